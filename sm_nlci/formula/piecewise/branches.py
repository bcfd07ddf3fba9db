"""The curve on either side of a break.

Every way to write a break switches on the sign of ``x - k``. Once that sign is given, the switch
can be decided: left of k, ``minimum(x, k)`` is x and ``where(x < k, a, b)`` is a.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import tree
from ..breaks import Location
from ..tree import ONE, ZERO, Node
from .polynomial import Polynomial


class Break(NamedTuple):
    """A parameter, or one for each group, that is a place on the axis `x`."""

    x: Node
    place: Node


# For each operation that switches: the tree whose sign decides, and the results if it is positive
# and if it is negative.
_SWITCHES: dict[str, Callable[..., tuple[Node, Node, Node]]] = {
    "step": lambda u, v: (tree.sub(u, v), ONE, ZERO),
    "greater": lambda u, v: (tree.sub(u, v), ONE, ZERO),
    "hinge": lambda u, v: (tree.sub(u, v), tree.sub(u, v), ZERO),
    "hinge_left": lambda u, v: (tree.sub(u, v), ZERO, tree.sub(v, u)),
    "maximum": lambda u, v: (tree.sub(u, v), u, v),
    "minimum": lambda u, v: (tree.sub(u, v), v, u),
    "abs": lambda u: (u, u, tree.neg(u)),
    "sign": lambda u: (u, ONE, tree.const(-1)),
}
_REBUILD: dict[str, Callable[..., Node]] = {
    "add": tree.add,
    "neg": tree.neg,
    "mul": tree.mul,
    "div": tree.div,
}


def _difference(node: Node) -> tuple[Node, Node] | None:
    """The atoms u and v, if the tree is a positive multiple of ``u - v``."""
    terms = sorted(Polynomial.of(node).items(), key=lambda term: -term[1])
    if len(terms) != 2 or terms[0][1] != -terms[1][1] or {len(key) for key, _ in terms} != {1}:
        return None
    return terms[0][0][0], terms[1][0][0]


def break_at(node: Node) -> tuple[Break, bool] | None:
    """The break at which an operation switches, and whether it tests ``x > k``."""
    if node.op not in _SWITCHES or not (pair := _difference(_SWITCHES[node.op](*node.args)[0])):
        return None
    for x, place in (pair, pair[::-1]):
        if x.op == "data" and place.op in ("param", "pick"):
            return Break(x, place), x is pair[0]
    return None


def decided(node: Node, order: Sequence[Node]) -> Node:
    """The tree where the atoms in `order`, which are x and some places, ascend as listed."""
    if not tree.parameters(node) or node.op in ("param", "pick", "opaque"):
        return node
    args = tuple(decided(arg, order) for arg in node.args)
    if node.op == "where" and args[0].op == "const":
        return args[1] if args[0].key else args[2]
    if node.op in _SWITCHES:
        test, if_positive, if_negative = _SWITCHES[node.op](*args)
        if (pair := _difference(test)) and set(pair) <= set(order):
            return if_positive if order.index(pair[0]) > order.index(pair[1]) else if_negative
        if node.op in ("maximum", "minimum") and args[0].op == args[1].op == "const":
            return if_positive if test.key > 0 else if_negative
    return _REBUILD[node.op](*args) if node.op in _REBUILD else node._replace(args=args)


def breaks_in(trees: Sequence[Node]) -> list[Break]:
    """In order of appearance. In ``minimum(maximum(x, a), b)``, b shows only once a is decided."""
    found: dict[Break, None] = {}
    for root in trees:
        own = dict.fromkeys(at[0] for part in tree.walk(root) if (at := break_at(part)))
        found |= own
        has_clip = any(part.op in ("maximum", "minimum") for part in tree.walk(root))
        for x, place in list(own)[:1] if has_clip else ():
            sides = [decided(root, order) for order in ([x, place], [place, x])]
            found |= dict.fromkeys(breaks_in([side for side in sides if side != root]))
    return list(found)


def without_break(node: Node, place: Location, edges: tuple[float, float]) -> list[Node]:
    """Columns that span what a column can be when the break lies at either edge of the data.

    ``hinge(x, k)`` is zero or ``x - k``, which gives x and 1. A side that is no polynomial in k,
    such as ``sqrt(x - k)``, is taken at the edge itself.
    """
    k = tree.param(place.name)

    def straight(part: Node) -> Node | None:
        """Far from its bend a cable is a hinge. The other groups' breaks have no bearing."""
        if part.op == "pick" and k in part.args:
            return k
        is_cable = part.op == "bent_cable" and place.name in tree.parameters(part.args[1])
        return tree.rewrite(tree.call("hinge", *part.args[:2]), straight) if is_cable else None

    found = []
    for order, edge in zip(([k, place.x], [place.x, k]), edges):
        side = decided(tree.rewrite(node, straight), order)
        if (powers := Polynomial.of(side).by_power(k)) is not None:
            found += [tree.mul(part.as_tree(), place.rows) for part in powers if part]
        else:
            found.append(tree.substitute(node, {place.name: edge}))
    return found
