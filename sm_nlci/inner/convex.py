"""Three problems in beta under any convex objective, each reduced to `InnerFit.minimise`.

- `free_fit`: the least objective.
- `held_fit`: the same under linear constraints. Each constraint is solved for one coefficient,
  which is then substituted. Under ``b1 + 2 b2 = 6``, the predictor ``b1 u + b2 v`` is
  ``3 v + b1 (u - v / 2)``: a free fit with one column fewer, and an offset.
- `extremes`: the greatest value of a linear function among the betas that fit within a level. The
  held fit's objective is convex in the value held, so this is its one root above the free fit.

None needs a derivative of the objective.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import EPS, Array, finite
from ..numerics.linalg import dot, inner_products, invert_triangle, orthonormalise, times
from ..numerics.roots import find_roots
from .base import InnerFit

# Columns whose correlations have a smaller determinant are made orthonormal before a fit, as are
# those whose squared lengths leave this range.
_LEAST_DETERMINANT, _SQUARES = 1e-6, (1e-100, 1e100)
# A column with less than this share of its own has too few digits for a fit.
_COLLINEAR = 1e-9
# A pivot below this share of the terms that it came from is rounding; so is a gap below this size.
_NO_PIVOT, _NO_GAP = 1e-12, 1e-12
# A level is itself a computed root, so a fit may pass it by this share of the objective's unit.
LEVEL_SLACK = 1e-7
# Stepping outwards aims this far beyond the level, and lengthens a step by this factor at most. An
# end is infinite beyond this many first steps.
_OVERSHOOT, _MOST_GROWTH, _FARTHEST = 1.05, 10.0, 1e7
# The accuracy of an end, as a share of its distance from the free fit.
_END_TOLERANCE = 1e-7


class Solved(NamedTuple):
    """For each task: the answer, its beta, and whether the columns left beta undetermined."""

    value: Array
    beta: Array
    is_singular: Array


class _Conditioned(NamedTuple):
    """Columns of the same span. The original coefficients are `back` times theirs.

    `noise` is their relative rounding error, which is large if the originals were nearly collinear.
    """

    columns: Array
    back: Array
    n_lost: Array
    is_finite: Array
    noise: Array


def _conditioned(columns: Array, offset: Array) -> _Conditioned:
    """Collinear columns become zero, and so do a task's offset and columns if not finite."""
    count, m, n = columns.shape
    gram = inner_products(columns, columns)
    squares = np.einsum("tii->ti", gram)
    is_zero, back = squares == 0, np.tile(np.eye(m), (count, 1, 1))
    sizes = np.sqrt(squares + is_zero)
    scaled = finite(gram / (sizes[:, None] * sizes[..., None])) + back * is_zero[:, None]
    is_plain = (is_zero | (squares > _SQUARES[0]) & (squares < _SQUARES[1])).all(axis=1)
    is_finite = np.isfinite(offset.sum(axis=1))
    if len(poor := np.flatnonzero(~(is_plain & (np.linalg.det(scaled) > _LEAST_DETERMINANT)))):
        factors = orthonormalise(columns[poor], np.empty((0, n)), _COLLINEAR)
        columns, is_zero[poor] = columns.copy(), factors.collinear
        columns[poor], back[poor] = factors.basis, invert_triangle(factors.triangle)
        is_finite[poor] &= factors.finite.all(axis=1)
    back *= ~is_zero[:, None]
    noise = EPS * finite(np.abs(back * sizes[..., None])).max(axis=(1, 2), initial=0)
    noise *= np.isin(np.arange(count), poor)
    return _Conditioned(columns, back, is_zero.sum(axis=1), is_finite, noise)


def are_distinct(columns: Array) -> Array:
    """Whether each task's columns are ten times farther from collinear than a fit needs."""
    none = np.empty((0, columns.shape[-1]))
    return orthonormalise(columns.copy(), none, 10 * _COLLINEAR).collinear.sum(axis=1) == 0


def combine(beta: Array, columns: Array) -> Array:
    return (beta[:, None] @ columns)[:, 0]


def free_fit(
    inner: InnerFit,
    columns: Array,
    offset: Array,
    above: float = np.inf,
    n_zero: Array | int = 0,
) -> Solved:
    """`n_zero` columns of each task are known to be zero, and do not make it singular."""
    columns, back, n_lost, is_finite, noise = _conditioned(columns, offset)
    if not is_finite.all():
        offset = np.where(is_finite[:, None], offset, np.nan)
    value, beta = inner.minimise(columns, offset, noise, above)
    return Solved(np.where(is_finite, value, np.inf), times(back, beta), n_lost > n_zero)


class _Eliminated(NamedTuple):
    """The betas that obey some constraints: `point` plus any combination of `directions`."""

    point: Array
    directions: Array
    n_zero: Array
    is_met: Array


def _eliminate(columns: Array, rows: Array, gaps: Array) -> _Eliminated:
    """Gaussian elimination, pivoting on the coefficient whose column makes a change cheapest."""
    count, m, _ = columns.shape
    tasks, sizes = np.arange(count), np.sqrt(dot(columns, columns)) + _SQUARES[0]
    directions, point = np.tile(np.eye(m), (count, 1, 1)), np.zeros((count, m))
    is_met = np.isfinite(gaps).all(axis=1) & np.isfinite(rows).all(axis=(1, 2))
    for row, value in zip(finite(rows).swapaxes(0, 1), finite(gaps).T):
        slopes, gap = times(directions, row), value - dot(row, point)
        slopes *= np.abs(slopes) > _NO_PIVOT * times(np.abs(directions), np.abs(row))
        has_pivot = slopes.any(axis=1)
        is_met &= has_pivot | (np.abs(gap) <= _NO_GAP)
        if has_pivot.any():
            pivot = np.nan_to_num(np.abs(slopes) / sizes).argmax(axis=1)
            move = finite(directions[tasks, pivot] / slopes[tasks, pivot, None])
            point += move * gap[:, None]
            directions -= slopes[..., None] * move[:, None]
            directions[tasks[has_pivot], pivot[has_pivot]] = 0.0
    is_zero = ~directions.any(axis=2)
    dropped = is_zero.sum(axis=1).min(initial=m)
    kept = np.argsort(is_zero, axis=1, kind="stable")[:, : m - dropped]
    n_zero = is_zero.sum(axis=1) - dropped
    return _Eliminated(point, directions[tasks[:, None], kept], n_zero, np.asarray(is_met))


def held_fit(inner: InnerFit, columns: Array, offset: Array, rows: Array, gaps: Array) -> Solved:
    """The fit with ``rows @ beta = gaps``; infinite where no beta can obey that."""
    point, directions, n_zero, is_met = _eliminate(columns, rows, gaps)
    if point.any():
        offset = offset + combine(point, columns)
    value, own, is_singular = free_fit(inner, directions @ columns, offset, n_zero=n_zero)
    return Solved(np.where(is_met, value, np.inf), point + combine(own, directions), is_singular)


def extremes(
    inner: InnerFit, columns: Array, offset: Array, loadings: Array, levels: Array
) -> Solved:
    """The greatest ``loadings @ beta`` within each level; minus infinity if no beta fits so well.

    The offset should be near the answer. With an infinite end comes a beta far towards it.
    """
    columns, back, n_lost, is_finite, noise = _conditioned(columns, offset)
    loadings = combine(loadings, back)
    is_finite &= np.isfinite(loadings).all(axis=1)
    value, beta = inner.quick_extremes(columns, offset, finite(loadings), levels)
    value[~is_finite] = -np.inf
    if len(rest := np.flatnonzero(np.isnan(value))):
        parts = (part[rest] for part in (columns, offset, loadings, levels, noise))
        value[rest], beta[rest] = _by_bracketing(inner, *parts)
    return Solved(value, times(back, beta), n_lost > 0)


def _by_bracketing(
    inner: InnerFit, columns: Array, offset: Array, loadings: Array, levels: Array, noise: Array
) -> tuple[Array, Array]:
    least, beta = inner.minimise(columns, offset, noise)
    is_inside = least <= levels + LEVEL_SLACK * inner.unit(float(levels.max()))
    value = np.where(is_inside, dot(loadings, beta), -np.inf)
    if len(tasks := np.flatnonzero((least < levels) & loadings.any(axis=1))):
        ray = _Ray(inner, *(part[tasks] for part in (columns, offset, loadings, beta, noise)))
        distance = ray.reach(least[tasks], levels[tasks] - least[tasks])
        value[tasks] += distance
        beta[tasks] += ray.moves
    return value, beta


class _Ray:
    """Held fits, as the value held moves up from that of the free fit.

    `moves` is the change in beta at the farthest distance that is known to be within the level.
    """

    def __init__(
        self,
        inner: InnerFit,
        columns: Array,
        offset: Array,
        loadings: Array,
        beta: Array,
        noise: Array,
    ) -> None:
        self.noise = noise
        self.inner, self.columns, self.centre = inner, columns, offset + combine(beta, columns)
        factors = orthonormalise(columns.copy(), np.empty((0, columns.shape[-1])))
        root = invert_triangle(factors.triangle) * ~factors.collinear[:, None]
        spread = combine(loadings, root)
        self.variance = dot(spread, spread) / inner.information
        # The change in beta for each unit of distance: at first, that of least squares.
        self.slope = times(root, spread) / dot(spread, spread)[:, None]
        self.free = _eliminate(columns, loadings[:, None], np.zeros((len(beta), 1))).directions
        self.free_columns, self.moves = self.free @ columns, np.zeros(beta.shape)

    def _excess(self, distance: Array, tasks: Array, least: Array, room: Array) -> Array:
        """The root of the rise over the room, less one."""
        move = self.slope[tasks] * distance[:, None]
        offset = self.centre[tasks] + combine(move, self.columns[tasks])
        found, own = self.inner.minimise(self.free_columns[tasks], offset, self.noise[tasks])
        excess = np.sqrt(np.maximum(found - least[tasks], 0) / room[tasks]) - 1
        move += combine(own, self.free[tasks])
        is_inside = excess <= _END_TOLERANCE
        self.moves[tasks[is_inside]] = move[is_inside]
        self.slope[tasks[is_inside]] = (move / distance[:, None])[is_inside]
        return excess

    def reach(self, least: Array, room: Array) -> Array:
        """The distance at which the objective has risen by `room`."""
        first = np.sqrt(self.variance * room)
        # Where the data separate, the free fit itself lies far out, and the way back is long.
        back = np.abs(self.centre).max(axis=1) / np.abs(combine(self.slope, self.columns)).max(
            axis=1
        )
        farthest = np.fmax(_FARTHEST * first, _MOST_GROWTH * finite(back))
        inside, at_inside = np.zeros(len(room)), np.full(len(room), -1.0)
        outside, at_outside, tasks = first.copy(), np.zeros(len(room)), np.arange(len(room))
        while len(tasks):
            at_outside[tasks] = self._excess(outside[tasks], tasks, least, room)
            tasks = tasks[(at_outside[tasks] <= 0) & (outside[tasks] < farthest[tasks])]
            inside[tasks], at_inside[tasks] = outside[tasks], at_outside[tasks]
            outside[tasks] *= np.minimum(_OVERSHOOT / (1 + at_inside[tasks]), _MOST_GROWTH)
        distance, ended = np.full(len(room), np.inf), np.flatnonzero(~(at_outside <= 0))
        distance[ended] = find_roots(
            lambda t, some: self._excess(t, ended[some], least, room),
            inside[ended],
            outside[ended],
            at_inside[ended],
            at_outside[ended],
            _END_TOLERANCE,
        )
        return distance
