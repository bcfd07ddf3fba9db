"""What a built-in term declares about itself."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import tree
from ..tree import Node


@dataclass(frozen=True)
class Place:
    """A point on the axis of x, such as the centre of a peak. It may lie beyond the data.

    One that `is_break` divides two regimes, stays within the data, and obeys `trim` and `min_obs`.
    """

    is_break: bool = False


@dataclass(frozen=True)
class Width:
    """A distance along x, to the power `degree`. It is never negative.

    With `within_range`, that distance is at most the range of x, unless the user gives a bound.
    """

    degree: int = 1
    within_range: bool = False


@dataclass(frozen=True)
class Rate:
    """A multiplier of ``x**degree`` whose product with it has no unit. It may have either sign."""

    degree: int = 1


@dataclass(frozen=True)
class Shape:
    """A number of moderate size that the unit of x does not change, such as an exponent."""


Argument = Place | Width | Rate | Shape
BREAK = Place(is_break=True)


@dataclass(frozen=True)
class Term:
    """A function that formulas know by its name, with its exact derivatives.

    Its first argument is the variable, `x`. A name in any other place is a parameter, unless it is
    a column. `function` must broadcast, since it gets many values of the parameters at once.

    `partials` takes the term's own tree and those of its arguments, and returns the tree of the
    derivative by each argument. It is None for a function that is constant between its jumps.
    `arguments` says what each argument after x is. The search takes its sizes and bounds from
    that, so there is no default. A term that only serves in derivatives is not `public`.
    """

    function: Callable[..., Any]
    partials: Callable[..., list[Node]] | None
    arguments: tuple[Argument, ...]
    public: bool = True

    def __post_init__(self) -> None:
        name, (_, *rest) = self.function.__name__, inspect.signature(self.function).parameters
        is_known = all(isinstance(argument, Argument) for argument in self.arguments)
        if len(self.arguments) != len(rest) or not is_known:
            raise TypeError(
                f"{name}() must declare a Place(), Width(), Rate() or Shape() for each of {rest}; "
                f"got {self.arguments}."
            )
        if BREAK in self.arguments[1:]:
            raise TypeError(f"The break of {name}() must be the first argument after x.")

    @property
    def has_break(self) -> bool:
        return BREAK in self.arguments

    def widths(self, node: Node) -> list[tuple[Width, Node]]:
        """The widths in a call of this term, each with its tree."""
        pairs = zip(self.arguments, node.args[1:])
        return [(argument, arg) for argument, arg in pairs if isinstance(argument, Width)]


def chain(outer: Node, inner: Node) -> Node:
    """A product in which zero wins. Left of t, ``sqrt(hinge(x, t))`` has slope inf * 0."""
    return tree.mul(outer, inner, "chain")


def by_distance(slope: Node, *others: Node) -> list[Node]:
    """The partials of a function of ``x - theta``, given that by x and those after theta."""
    return [slope, tree.neg(slope), *others]
