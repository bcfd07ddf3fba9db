"""What a built-in term declares about itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import tree
from ..tree import Node


class Term(NamedTuple):
    """A function that formulas know by its name, with its exact derivatives.

    Its first argument is the variable. A name in any other place is a parameter, unless it is a
    column. `function` must broadcast, since it gets many values of the parameters at once.

    `partials` takes the term's own tree and those of its arguments, and returns the tree of the
    derivative by each argument. It is None for a function that is constant between its jumps.
    With `has_break`, the second argument is a place on the axis of the first, and stays within
    the data. A term that only serves in derivatives is not `public`.
    """

    function: Callable[..., Any]
    partials: Callable[..., list[Node]] | None
    has_break: bool = False
    public: bool = True


def chain(outer: Node, inner: Node) -> Node:
    """A product in which zero wins. Left of t, ``sqrt(hinge(x, t))`` has slope inf * 0."""
    return tree.mul(outer, inner, "chain")


def by_distance(slope: Node, *others: Node) -> list[Node]:
    """The partials of a function of ``x - theta``, given that by x and those after theta."""
    return [slope, tree.neg(slope), *others]
