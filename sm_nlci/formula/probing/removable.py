"""Quotients that are 0/0 at some parameters, and have a limit there.

Box and Cox's ``(x**lam - 1) / lam`` is 0/0 at ``lam = 0``, and near it loses a digit for each
decade that lam shrinks. Yet it is smooth there, with the value log x. So in a narrow band around
the zero of a denominator, the mean is interpolated from four points outside the band. At x = e and
a width of 0.001, the values at lam = -0.002, -0.001, 0.001 and 0.002 give the limit, 1, to 12
digits.

A denominator that is linear in the parameters, such as ``lam`` or ``ka - ke``, is tried when the
model is made. The width is the greatest at which the interpolation gives the true values inside the
band; at a pole none does. Other values of the remaining parameters may need a narrower band, so
each use checks it again.

A denominator that holds data, as in ``(1 - exp(-k * x)) / x``, vanishes only on single rows. Those
rows get the same interpolation in the data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import tree
from ..rows import Rows
from ..tree import ONE, Node

# The points of the interpolation, and those at which it is checked, in widths of the band.
_NODES = np.array([-2.0, -1.0, 1.0, 2.0])
_CHECKS = np.array([-0.5, 0.5])
_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES))
# The widths to try. The interpolation must be right to this share of the values' size.
_WIDTHS = 10.0 ** np.arange(2, -16, -0.5)
_ACCURACY = 1e-10
# At other parameters a band is narrowed by these factors, until it is right to the second share.
# An error above the third is no rounding.
_NARROWER = 10.0 ** -np.arange(12)
_STILL_ACCURATE = 1e-9
_NO_ROUNDING = 1e-4
# Values for the other parameters that are special to no function.
_GENERIC = (0.37, 0.83)
# On a single row, two widths must agree on the limit to this share.
_ROW_ACCURACY = 1e-7


class Removable(NamedTuple):
    """The mean has a limit where ``constant + sum of slopes[name] * name`` is zero."""

    slopes: dict[str, float]
    constant: float
    width: float

    def gap(self, values: Mapping[str, Any]) -> Any:
        return self.constant + sum(slope * values[name] for name, slope in self.slopes.items())

    def moved(self, values: Mapping[str, Any], gap: Any) -> dict[str, Any]:
        """The same values, but for the first parameter, which makes the denominator `gap`."""
        name, slope = next(iter(self.slopes.items()))
        return {**values, name: values[name] + (gap - self.gap(values)) / slope}


def _weights(place: Any) -> list[Any]:
    """Lagrange's, on the four nodes."""
    return [np.polyval(coefficients, place) for coefficients in _TO_WEIGHTS.T]


def denominators(trees: Sequence[Node]) -> list[Node]:
    """The factors by which something that holds a parameter is divided."""
    found = []
    for node in (part for root in trees for part in tree.walk(root)):
        is_inverse = node.op == "pow" and node.args[1].op == "const" and node.args[1].key < 0
        if node.op == "div" or is_inverse:
            found += tree.operands(node.args[0 if is_inverse else 1], "mul")
    bases = (p.args[0] if p.op == "pow" and p.args[1].op == "const" else p for p in found)
    return [node for node in dict.fromkeys(bases) if node.op != "const"]


def may_vanish(node: Node) -> bool:
    """Whether it holds data, and is not a positive number plus an exponential or a power."""
    terms = tree.operands(node, "add")
    is_positive = all(t.op in ("exp", "pow") or t.op == "const" and t.key > 0 for t in terms)
    return tree.has_data(node) and not is_positive


def _planes(trees: Sequence[Node]) -> list[Removable]:
    planes = []
    for node in denominators(trees):
        for each in node.args[1:] if node.op == "pick" else [node]:
            names = sorted(tree.parameters(each))
            form = None if tree.has_data(each) or not names else tree.linear_form(each, names)
            if form is not None:
                numbers = dict(zip(form, map(float, Rows(1, {}).evaluate(list(form.values()), {}))))
                constant = numbers.pop(ONE, 0.0)
                if slopes := {name.key: slope for name, slope in numbers.items() if slope}:
                    planes.append(Removable(slopes, constant, 0.0))
    return planes


def _width(plane: Removable, trees: Sequence[Node], rows: Rows, point: dict[str, float]) -> float:
    """Zero where no band is wanted, as at a pole, and NaN if the trees show nothing at this
    point.
    """
    if not any(np.isnan(one).any() for one in rows.evaluate(trees, plane.moved(point, 0.0))):
        return 0.0  # it has a value there as it stands, as a Lorentzian peak of no width has
    gaps = np.outer(_WIDTHS, np.r_[_NODES, _CHECKS])[..., None]
    found = rows.evaluate(trees, plane.moved(point, gaps))
    values = np.stack([np.broadcast_to(one, (*gaps.shape[:2], rows.size)) for one in found], 2)
    outer, inner = values[:, : len(_NODES)], values[:, len(_NODES) :]
    error = np.abs(np.einsum("nc,wntr->wctr", _weights(_CHECKS), outer) - inner).max(axis=(1, 3))
    size = np.abs(values).max(axis=(1, 3))
    is_smooth = (error <= _ACCURACY * size).all(axis=1) & np.isfinite(size).all(axis=1)
    # A curve that has turned into a step, or underflowed, is flat on either side and has no limit.
    moves = (np.abs(outer[:, -1] - outer[:, -2]).max(axis=-1) > _ACCURACY * size).any(axis=1)
    if not moves.any():
        return np.nan
    return float(_WIDTHS[is_smooth & moves][0]) if (is_smooth & moves).any() else 0.0


def find_removable(trees: Sequence[Node], rows_for: Callable[[], Rows]) -> list[Removable]:
    """`rows_for` is called only if there is a denominator to try."""
    if not (planes := _planes(trees)):
        return []
    rows = rows_for()
    names = sorted(frozenset().union(*map(tree.parameters, trees)))
    generic = np.linspace(*_GENERIC, len(names))
    sizes = [np.abs(values).max() for values in rows.leaves.values()]
    found = []
    for plane in planes:
        # The other parameters may be plain numbers, or rates in the data's unit.
        points = (
            dict(zip(names, generic / unit)) for unit in (1.0, max(sizes, default=1.0) or 1.0)
        )
        with np.errstate(all="ignore"):
            widths = [_width(plane, trees, rows, point) for point in points]
        if widths := [width for width in widths if width > 0]:
            found.append(plane._replace(width=min(widths)))
    return found


def substitute(node: Node, values: Mapping[str, float], planes: Sequence[Removable]) -> Node:
    """`tree.substitute`, with the limit where the values lie in a band."""
    for plane in planes:
        is_known = plane.slopes.keys() <= values.keys() & tree.parameters(node)
        if is_known and abs(gap := plane.gap(values)) < plane.width:
            others = [other for other in planes if other is not plane]
            parts = (substitute(node, plane.moved(values, t * plane.width), others) for t in _NODES)
            weights = map(tree.const, _weights(gap / plane.width))
            return tree.total(map(tree.mul, weights, parts))
    return tree.substitute(node, values)


def with_known(planes: Sequence[Removable], values: Mapping[str, float]) -> list[Removable]:
    """The planes in the parameters that are left."""
    found = []
    for plane in planes:
        free = {name: slope for name, slope in plane.slopes.items() if name not in values}
        if free:
            constant = plane.gap({**values, **dict.fromkeys(free, 0.0)})
            found.append(Removable(free, constant, plane.width))
    return found


def evaluate(
    nodes: Sequence[Node], rows: Rows, values: Mapping[str, Any], planes: Sequence[Removable]
) -> list[Any]:
    """`Rows.evaluate`, with the limits in the bands around some planes."""
    if not planes:
        return rows.evaluate(nodes, values)
    plane, *others = planes
    found = evaluate(nodes, rows, values, others)
    gap = plane.gap(values)
    if not np.any(np.abs(gap) < plane.width):
        return found

    def at(place: float) -> list[Any]:
        return evaluate(nodes, rows, plane.moved(values, place), others)

    moving = [j for j, node in enumerate(nodes) if plane.slopes.keys() & tree.parameters(node)]
    best = list(found)
    errors: dict[int, Any] = dict.fromkeys(moving, np.inf)
    is_open: dict[int, Any] = dict.fromkeys(moving, np.abs(gap) < plane.width)
    with np.errstate(all="ignore"):
        for width in plane.width * _NARROWER:
            *outer, check = (at(t * width) for t in (*_NODES, _CHECKS[1]))
            is_inside = np.abs(gap) < width
            for j in moving:
                parts = [one[j] for one in outer]
                miss = np.abs(sum(map(np.multiply, _weights(_CHECKS[1]), parts)) - check[j])
                error = np.nan_to_num(_greatest(miss) / _greatest(np.abs(check[j])))
                # A narrower band is better unless its error is that of rounding.
                is_better = is_open[j] & ((error < errors[j]) | (errors[j] > _NO_ROUNDING))
                inner = np.where(
                    is_inside, sum(map(np.multiply, _weights(gap / width), parts)), found[j]
                )
                best[j] = np.where(is_better & ~np.isnan(inner), inner, best[j])
                errors[j] = error
                is_open[j] = is_better & is_inside & (error > _STILL_ACCURATE) & (gap != 0)
            if not any(map(np.any, is_open.values())):
                break
    return best


def _greatest(values: Any) -> Any:
    """Over the rows."""
    return np.fmax.reduce(values, axis=-1, keepdims=True) if np.ndim(values) else values


def on_single_rows(
    found: list[Any], divisors: Sequence[Node], rows: Rows, run: Callable[..., list[Any]]
) -> list[Any]:
    """`found`, which is ``run(rows)``, with the limit wherever a zero divisor has left it NaN.

    ``run(rows, divisors)`` evaluates the divisors.
    """
    if not any(np.isnan(value).any() for value in found):
        return found
    for divisor, size in zip(divisors, run(rows, divisors)):
        open_places = [np.isnan(value) & (size == 0) for value in found]
        if not any(places.any() for places in open_places):
            continue
        key = next(part.key for part in tree.walk(divisor) if part.op == "data")
        x = rows.leaves[key]
        last = [np.nan] * len(found)
        for width in _WIDTHS[::2] * max(np.abs(x).max(), 1.0):
            outer = [run(replace(rows, leaves={**rows.leaves, key: x + t * width})) for t in _NODES]
            for j, parts in enumerate(zip(*outer)):
                limit = sum(map(np.multiply, _weights(0.0), parts))
                slack = _ROW_ACCURACY * np.abs(limit)
                # At an odd pole the weights cancel, but the two sides stay far apart.
                is_joined = np.abs(parts[2] - parts[1]) <= np.abs(parts[3] - parts[0])
                is_settled = open_places[j] & (np.abs(limit - last[j]) <= slack) & is_joined
                found[j] = np.where(is_settled, limit, found[j]) if is_settled.any() else found[j]
                open_places[j] = open_places[j] & ~is_settled
                last[j] = limit
            if not any(places.any() for places in open_places):
                break
    return found
