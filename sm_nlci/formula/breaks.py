"""Find the breaks in a model's trees."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from . import tree
from .terms import BREAK_TERMS, BUILT_IN
from .tree import ONE, ZERO, Node

_PIECEWISE_LINEAR = ("hinge", "hinge_left", "step")


class Location(NamedTuple):
    """A parameter that is a place on the axis `x`, on the rows where `rows` is not zero.

    The mean bends over about `width` on either side of it; a kink or a jump has none.
    """

    name: str
    x: Node
    op: str
    rows: Node
    width: Node


def _bend_width(node: Node) -> Node:
    """A break term's first width, in the unit of x; zero if it has none."""
    if node.op not in BREAK_TERMS or not (widths := BUILT_IN[node.op].widths(node)):
        return ZERO
    declared, width = widths[0]
    return width if declared.degree == 1 else tree.power(width, tree.const(1 / declared.degree))


def locations(trees: Iterable[Node]) -> list[Location]:
    """The parameters that stand as the break of a term, or are compared with data."""
    found = []
    for node in (part for root in trees for part in tree.walk(root)):
        pairs = []
        if node.op in BREAK_TERMS:
            pairs = [node.args[:2]]
        elif node.op in ("greater", "maximum", "minimum"):
            pairs = [node.args, node.args[::-1]]
        elif node.op in ("abs", "sign") and node.args[0].op == "add":
            first, second = node.args[0].args
            pairs = [(first, tree.neg(second)), (tree.neg(second), first)]
        width = _bend_width(node)
        for x, place in pairs:
            if not tree.has_data(x):
                continue
            if place.op == "param":
                found.append(Location(place.key, x, node.op, ONE, width))
            elif place.op == "pick":
                codes, *each = place.args
                found += [
                    Location(one.key, x, node.op, tree.in_level(codes, level), width)
                    for level, one in enumerate(each)
                    if one.op == "param"
                ]
    return list(dict.fromkeys(found))


class Pieces(NamedTuple):
    """A column as ``base + hinge * hinge(x, t) + hinge_left * ... + step * ...``."""

    base: Node
    hinge: Node
    hinge_left: Node
    step: Node


class BreakForm(NamedTuple):
    """The columns that move with one break, if all are straight on either side of it."""

    x: Node
    columns: dict[int, Pieces]


def _spell_out_groups(node: Node) -> Node | None:
    if node.op not in _PIECEWISE_LINEAR or node.args[1].op != "pick":
        return None
    x, (codes, *each) = node.args[0], node.args[1].args
    return tree.total(
        tree.mul(tree.in_level(codes, level), tree.call(node.op, x, place))
        for level, place in enumerate(each)
    )


@lru_cache(maxsize=256)  # every change of the response or the rows asks again
def break_form(columns: tuple[Node, ...], offset: Node, name: str) -> BreakForm | None:
    """The form that running sums can scan, or None if the parameter enters in another way."""
    if name in tree.parameters(offset):
        return None

    def is_atom(node: Node) -> bool:
        return (
            node.op in _PIECEWISE_LINEAR
            and node.args[1] == tree.param(name)
            and name not in tree.parameters(node.args[0])
        )

    axes, pieces = set(), {}
    for number, column in enumerate(columns):
        if name not in tree.parameters(column):
            continue
        form = tree.affine(tree.rewrite(column, _spell_out_groups), frozenset([name]), is_atom)
        if form is None:
            return None
        axes |= {atom.args[0] for atom in form if atom != ONE}
        by_op = {atom.op: multiplier for atom, multiplier in form.items()}
        pieces[number] = Pieces(*(by_op.get(op, ZERO) for op in ("const", *_PIECEWISE_LINEAR)))
    return BreakForm(axes.pop(), pieces) if len(axes) == 1 else None


class BreakTerm(NamedTuple):
    """A part ``weight * op(x, theta)`` of a column, or with the op "const" just ``weight``."""

    column: int
    theta: int
    op: str
    weight: Node


def break_terms(
    columns: Sequence[Node], names: Sequence[str]
) -> tuple[Node, list[BreakTerm]] | None:
    """The x and the terms of columns that hold only hinges and steps in one variable."""

    def is_atom(node: Node) -> bool:
        return (
            node.op in _PIECEWISE_LINEAR
            and node.args[1].op == "param"
            and not tree.parameters(node.args[0])
        )

    axes, terms = set(), []
    for number, column in enumerate(columns):
        form = tree.affine(tree.rewrite(column, _spell_out_groups), frozenset(names), is_atom)
        if form is None:
            return None
        for atom, weight in form.items():
            theta = 0 if atom == ONE else names.index(atom.args[1].key)
            axes |= set(atom.args[:1])
            terms += [BreakTerm(number, theta, atom.op, weight)] * (weight != ZERO)
    return (axes.pop(), terms) if len(axes) == 1 else None
