"""Working coordinates, in which data far from zero lose no digits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..formula import tree
from ..formula.breaks import locations
from ..formula.piecewise.canonical import fewest_moving
from ..formula.rows import Rows
from ..formula.specification import Specification
from ..formula.terms import BREAK_TERMS, BUILT_IN
from ..formula.tree import Node
from ..numerics.arrays import Array
from .design import Mean


@dataclass(frozen=True)
class Coordinates:
    """The parameters that users see are ``shift + matrix @ working``, in the order of `names`.

    The thresholds at the indices `strict` were written as ``x < k``. Users see them one float
    higher, so that their own formula splits the rows as the fit does.
    """

    names: list[str]
    matrix: Array
    shift: Array
    strict: tuple[int, ...] = ()

    def to_public(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._nudged(params @ self.matrix.T + self.shift, np.inf)

    def to_working(self, params: Array) -> Array:
        return np.linalg.solve(self.matrix, self._nudged(params.copy(), -np.inf) - self.shift)

    def _nudged(self, public: Array, towards: float) -> Array:
        for j in self.strict:
            public[..., j] = np.nextafter(public[..., j], towards)
        return public


def _origin(values: Array) -> float:
    """Zero, or for values far from it one of them, whose differences from the rest are exact."""
    low, high = float(values.min()), float(values.max())
    far = low < high and min(abs(low), abs(high)) > 2 * (high - low)
    return low if far else 0.0


def centre(spec: Specification, rows: Rows | None) -> tuple[Mean, Coordinates]:
    """The mean in working coordinates; without rows, these are the users' own."""
    columns, offset = list(spec.columns.values()), spec.offset
    working = spec.working_names
    matrix, shift = np.eye(len(working)), np.zeros(len(working))
    if rows is not None:
        origins = _break_origins(spec, rows)
        columns = [_move_breaks(_own_level(column, rows), origins) for column in columns]
        offset = _move_breaks(offset, origins)
        shift[len(columns) :] = [origins.get(name, 0.0) for name in spec.theta_names]
        matrix[: len(columns), : len(columns)] = _recombine(columns, rows)
    order = [working.index(name) for name in spec.names]
    origins = dict(zip(working, shift))
    planes = [plane._replace(constant=plane.gap(origins)) for plane in spec.zero_over_zero]
    thetas = tuple(spec.theta_names)
    mean = Mean(tuple(columns), offset, thetas, None, planes, _has_known_branches(spec))
    steps = {place.name for place in locations(spec.trees) if place.op == "step"} & spec.strict
    strict = tuple(j for j, name in enumerate(spec.names) if name in steps)
    return mean, Coordinates(spec.names, matrix[order], shift[order], strict)


def _has_known_branches(spec: Specification) -> bool:
    """Terms and named curves have no equivalent solutions but by exchanges and changes of sign."""
    calls = [part.args for root in spec.trees for part in tree.walk(root) if part.op in BUILT_IN]
    args = [arg for own in (*calls, *(curve.args for curve in spec.curves)) for arg in own[1:]]
    plain = (tree.parameters(arg) for arg in args if arg.op in ("param", "pick"))
    return set(spec.theta_names) <= frozenset().union(*plain)


def _recombine(columns: list[Node], rows: Rows) -> Array:
    """Replace the columns by better ones of the same span, and return the matrix that gives the
    old coefficients from the new. As few as possible hold a break, and plain data are centred.
    """
    mixing, centring = np.eye(len(columns)), np.eye(len(columns))
    if sum(map(bool, map(tree.parameters, columns))) > 1 and locations(columns):
        columns[:], mixing = fewest_moving(columns)
    for j, column in enumerate(columns if tree.ONE in columns else ()):
        if column.op == "data" and (origin := _origin(rows.leaves[column.key])):
            centring[columns.index(tree.ONE), j] = -origin
            columns[j] = tree.data(column.key[0], origin)
    return mixing.T @ centring


def _break_origins(spec: Specification, rows: Rows) -> dict[str, float]:
    origins: dict[str, float] = {}
    for place in locations(spec.trees):
        if place.op in BREAK_TERMS and place.x.op == "data":
            origins.setdefault(place.name, _origin(rows.leaves[place.x.key]))
    return {name: origin for name, origin in origins.items() if origin}


def _less(place: Node, origin: float) -> Node:
    """One group's break may be fixed while the others are estimated."""
    return tree.const(place.key - origin) if place.op == "const" else place


def _move_breaks(root: Node, origins: Mapping[str, float]) -> Node:
    def rule(node: Node) -> Node | None:
        if node.op in BREAK_TERMS and node.args[0].op == "data":
            x, place, *rest = node.args
            found = {origins.get(name) for name in tree.parameters(place)}
            if place.op in ("param", "pick") and len(found) == 1 and (origin := found.pop()):
                others = (tree.rewrite(arg, rule) for arg in rest)
                codes, known = place.args[:1], (_less(arg, origin) for arg in place.args[1:])
                place = place._replace(args=(*codes, *known))
                return tree.call(node.op, tree.data(x.key[0], origin), place, *others)
        if node.op == "param" and node.key in origins:
            return tree.add(node, tree.const(origins[node.key]))
        return None

    return tree.rewrite(root, rule) if origins else root


def _own_level(column: Node, rows: Rows) -> Node:
    """In a column that is zero outside one group, ``theta[g]`` is that group's alone."""
    plain = [part for part in tree.operands(column, "mul") if not tree.parameters(part)]

    def rule(node: Node) -> Node | None:
        if node.op != "pick":
            return None
        used = np.ones(rows.size, dtype=bool)
        for values in rows.evaluate(plain, {}):
            used &= values != 0
        levels = np.unique(rows.leaves[node.args[0].key][used])
        return node.args[1 + levels[0]] if len(levels) == 1 else None

    return tree.rewrite(column, rule)
