"""Rewrite hand-written breaks in hinges and steps, which have exact solvers.

Decide every switch on each stretch between the breaks, and multiply out. A column is then its
leftmost piece plus, for each break k, the change D across it, where ``x > k``. If D is straight in
k, it is ``jump + slope * (x - k)``: a step and a hinge.

For example ``where(x < k, x, k)`` is x on the left and k on the right. D is ``k - x``, with no jump
and the slope -1, so the column is ``x - hinge(x, k)``.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from .. import tree
from ..tree import ONE, ZERO, Node
from .branches import break_at, breaks_in, decided
from .polynomial import Polynomial, vanishes

# Nested breaks are tried in every order up to this many; beyond, only as written and reversed.
_MOST_PERMUTED = 4
_BY_HAND = ("greater", "maximum", "minimum", "abs", "sign", "where")


class Canonical(NamedTuple):
    """The rewritten trees, and what was assumed to rewrite them.

    Each list in `orders` names breaks that must ascend. The thresholds in `strict` were written as
    ``x < k``, which leaves a row at k in the upper regime, where `step` leaves it in the lower.
    """

    trees: list[Node]
    orders: list[list[str]]
    strict: frozenset[str]


def _is_by_hand(node: Node) -> bool:
    return any(
        part.op in _BY_HAND or part.op == "mul" and all(map(tree.parameters, part.args))
        for part in tree.walk(node)
    )


def _straight(piece: Polynomial, place: Node) -> tuple[Polynomial, Polynomial] | None:
    """The intercept and the slope in a break's place; None if the piece is curved in it."""
    powers = piece.by_power(place)
    if powers is None or len(powers) > 2:
        return None
    return powers[0], powers[1] if len(powers) == 2 else Polynomial()


def _in_hinges(node: Node, x: Node, places: Sequence[Node]) -> Polynomial | None:
    """One tree, for breaks that ascend as listed; None if it has no such form."""
    orders = ([*places[:count], x, *places[count:]] for count in range(len(places) + 1))
    pieces = [Polynomial.of(decided(node, order)) for order in orders]
    names = frozenset().union(*map(tree.parameters, places))
    axis, base, terms = Polynomial.of(x), pieces[0], Polynomial()
    for place, before, after in zip(places, pieces, pieces[1:]):
        first, change = _straight(base, place), _straight(after.plus(before, -1), place)
        if first is None or change is None:
            return None
        # Left of all breaks, k is x + hinge_left(x, k); beyond k, the hinge keeps that true.
        base, jump = first[0].plus(first[1].times(axis)), change[0].plus(change[1].times(axis))
        weights = {
            "hinge_left": first[1],
            "hinge": first[1].plus(change[1]).scaled(-1),
            "step": Polynomial() if vanishes(jump) else jump,
        }
        for op, weight in weights.items():
            if tree.parameters(weight.as_tree()) & names:
                return None
            terms = terms.plus(weight.times(Polynomial.of(tree.call(op, x, place))))
    return base.plus(terms)


def _keeps_everything(trees: Sequence[Node], forms: Sequence[Polynomial | None]) -> bool:
    """In the wrong order, nested breaks lose a regime or a parameter."""
    kept = [tree.parameters(form.as_tree()) for form in forms if form]
    wanted = frozenset().union(*map(tree.parameters, trees))
    return len(kept) == len(forms) and frozenset().union(*kept) == wanted


def _on_axis(trees: list[Node], x: Node, places: list[Node]) -> tuple[list[Node], list[Node]]:
    """The trees with their breaks in x rewritten, and the order that this needs, if any."""
    names = frozenset().union(*map(tree.parameters, places))
    held = [j for j, root in enumerate(trees) if tree.parameters(root) & names]

    def forms(order: Sequence[Node]) -> list[Polynomial | None]:
        return [_in_hinges(trees[j], x, order) for j in held]

    found, needed = forms(places), []
    if found != forms(places[::-1]):
        is_few = len(places) <= _MOST_PERMUTED
        orders = map(list, itertools.permutations(places) if is_few else (places, places[::-1]))
        valid = [o for o in orders if _keeps_everything([trees[j] for j in held], forms(o))]
        if len(valid) != 1 or any(place.op != "param" for place in places):
            return trees, []
        found, needed = forms(valid[0]), valid[0]
    rewritten = list(trees)
    for j, form in zip(held, found):
        if form is not None and form != Polynomial.of(trees[j]):
            rewritten[j] = form.as_tree()
    return rewritten, needed


def _as_term(node: Node) -> Node | None:
    """A comparison as a step, and a clip at zero as a hinge, which hold inside any function."""
    if not (found := break_at(node)):
        return None
    if node.op in ("greater", "step"):
        step = tree.call("step", *found[0])
        return step if found[1] else tree.sub(ONE, step)
    if node.op not in ("maximum", "minimum") or ZERO not in node.args:
        return None
    slope = Polynomial.of(tree.add(*node.args))[found[0].x,]
    is_right = (slope > 0) == (node.op == "maximum")
    term = tree.call("hinge" if is_right else "hinge_left", *found[0])
    return tree.mul(tree.const(slope if is_right else -slope), term)


def canonical_breaks(trees: list[Node]) -> Canonical:
    if not any(map(_is_by_hand, trees)):
        return Canonical(trees, [], frozenset())
    tests = (break_at(p) for root in trees for p in tree.walk(root) if p.op in ("greater", "step"))
    strict = frozenset().union(*(tree.parameters(at[0].place) for at in tests if at and not at[1]))
    trees, orders = [tree.rewrite(root, _as_term) for root in trees], []
    found = breaks_in(trees)
    for x in dict.fromkeys(one.x for one in found):
        trees, order = _on_axis(trees, x, [one.place for one in found if one.x == x])
        orders += [[place.key for place in order]] if order else []
    return Canonical(trees, orders, strict)


def fewest_moving(columns: Sequence[Node]) -> tuple[list[Node], Array]:
    """Columns with the same span, of which as few as possible hold a break; and the matrix that
    makes them from the old ones.

    ``1 - step`` and ``step`` become 1 and ``step``. This is Gauss-Jordan elimination on the terms
    that hold a parameter.
    """
    matrix, moving = np.eye(len(columns)), [j for j, c in enumerate(columns) if tree.parameters(c)]
    forms = {j: Polynomial.of(columns[j]) for j in moving}
    for j in sorted(moving, key=lambda j: len(forms[j])):
        for pivot in list(forms[j].moving())[:1]:
            for other in (i for i in moving if i != j and pivot in forms[i]):
                factor = -forms[other][pivot] / forms[j][pivot]
                forms[other] = forms[other].plus(forms[j], factor)
                matrix[other] += factor * matrix[j]
    if all(form.moving() for form in forms.values()) or not all(forms.values()):
        return list(columns), np.eye(len(columns))
    return [forms[j].as_tree() if j in forms else c for j, c in enumerate(columns)], matrix
