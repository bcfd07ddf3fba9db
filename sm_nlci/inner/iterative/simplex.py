"""Regressions under the check loss, many at once, by the simplex method.

Some best fit with m coefficients passes through m rows. Release one of them, and the fit can move
along a line, an *edge*. The best point on that line is a weighted median, at which the fit passes
through another row. Exchange rows until none gains.

Take y = 0, 1, 2, 3, 10 at x = 0, ..., 4. The line through the first and last rows has the slope
2.5 and the loss 9. Release the last. The slopes from the first row to the others are 1, 1, 1 and
2.5, with the weights x = 1, 2, 3 and 4. Their weighted median is 1, and ``y = x`` has the least
loss, 6.

For the end of an interval, one edge changes the estimand and the others do not. The least loss is
convex in the estimand, so Newton's method along that edge, between exchanges, reaches the level.

Rows far from the start keep the sign of their residuals, so that their loss is linear. They are
summed into one term, and the answer is checked against them afterwards.

On 100 regressions of 200 rows this is over 25 times as fast as a loop over SciPy's `linprog`.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ...numerics.linalg import combine, dot, times
from .likelihood import Regressions

# Ties could make the exchanges cycle, so the residuals are perturbed by this share of their size.
_TIE_BREAK = 1e-10
# A row that moves less than this share of the greatest move would be an unstable pivot.
_LEAST_PIVOT = 1e-11
# An exchange must lower the loss at more than this rate, which rounding alone does not.
_LEAST_DESCENT = 1e-9
# A guard against cycling: this many exchanges for each coefficient, and one for each row.
_EXCHANGES = 50
# Three standard errors from the start, about this many times sqrt(m n) rows have changed sides.
_KEPT_ROWS = 2.5
# If some other row has, this many times as many are kept.
_GROWTH = 3
# A wall is a row with this many times the weight of all the others together.
_WALL_WEIGHT = 1e3


class _Table:
    """The edges and the residuals of tasks with the loss ``sum(|resid|) - linear @ z``.

    Both hold the rows, then the linear term, then z; so one subtraction updates them all.
    """

    def __init__(self, columns: Array, resid: Array, linear: Array) -> None:
        count, m, self.n = columns.shape
        units = np.broadcast_to(np.eye(m), (count, m, m))
        self.edges = np.concatenate([columns, linear[..., None], units], axis=2)
        self.state = np.concatenate([resid, np.zeros((count, m + 1))], axis=1)
        self.is_frozen = ~np.asarray(self.edges[..., : self.n + 1].any(axis=2))
        self.rows = np.full((count, m), -1)  # the row that each edge releases

    def keep(self, mask: Array) -> None:
        self.edges = self.edges[mask]
        self.state = self.state[mask]
        self.is_frozen = self.is_frozen[mask]
        self.rows = self.rows[mask]

    def freeze(self, vectors: Array) -> Array:
        """Make one edge change ``vectors @ z`` by one, and the others not at all. Return it."""
        slopes = times(self.edges[..., self.n + 1 :], vectors) * ~self.is_frozen
        tasks = np.arange(len(slopes))
        chosen = np.abs(slopes).argmax(axis=1)
        pivot = slopes[tasks, chosen]
        tasks, own, pivot = (part[np.abs(pivot) > _LEAST_PIVOT] for part in (tasks, chosen, pivot))
        edge = self.edges[tasks, own] / pivot[:, None]
        self.edges[tasks] -= slopes[tasks, :, None] * edge[:, None]
        self.edges[tasks, own] = edge
        self.is_frozen[tasks, own] = True
        return chosen

    def gains(self) -> Array:
        """The rate at which the loss falls along each edge, apart from the row that it releases."""
        signs = np.sign(self.state[:, : self.n + 1])
        signs[:, -1] = 1.0
        return (self.edges[..., : self.n + 1] @ signs[..., None])[..., 0]

    def loss(self) -> Array:
        return np.abs(self.state[:, : self.n]).sum(axis=1) + self.state[:, self.n]

    def exchange(self, tasks: Array, leaving: Array) -> Array:
        """Go to the best point of some tasks' edges. Says for which the loss falls without end."""
        some = tasks if len(tasks) < len(self.state) else slice(None)
        edge = self.edges[tasks, leaving]
        state = self.state[some]
        each = np.arange(len(tasks))
        change = edge[:, : self.n]
        weight = np.abs(change)
        is_moved = weight > _LEAST_PIVOT * weight.max(axis=1, keepdims=True)
        order = np.where(is_moved, state[:, : self.n] / change, np.inf).argsort(axis=1)
        total = weight.take(order + self.n * each[:, None]).cumsum(axis=1)
        is_past = total >= (total[:, -1:] + edge[:, self.n, None]) / 2
        entering = order[each, is_past.argmax(axis=1)]
        is_endless = ~(np.abs(edge[:, self.n]) < total[:, -1]) | ~is_moved[each, entering]
        edge /= edge[each, entering, None]
        self.state[some] = state - state[each, entering, None] * edge
        self.edges[some] -= self.edges[tasks, :, entering][..., None] * edge[:, None]
        self.edges[tasks, leaving] = edge
        self.rows[tasks, leaving] = entering
        return is_endless


def _solve(table: _Table, noise: Array, ends: tuple[Array, Array, Array] | None) -> Array:
    """Each task's z, or NaN. `noise` was added to the residuals, and is taken out at the last.

    `ends` holds the directions, the loss that may be added to that at z = 0, and a step's length.
    """
    count = len(table.state)
    m = table.edges.shape[1]
    n = table.n
    found = np.full((count, m), np.nan)
    tasks = np.arange(count)
    if ends is not None:
        outward = table.freeze(ends[0])
        levels = table.loss() + ends[1]
        longest = ends[2].copy()
    for _ in range(_EXCHANGES * m + n):
        gains = table.gains()
        sizes = np.where(table.is_frozen, 0.0, np.where(table.rows < 0, np.inf, np.abs(gains)))
        is_done = ~(sizes.max(axis=1, initial=0) > 1 + _LEAST_DESCENT)
        busy = np.flatnonzero(~is_done)
        is_lost = np.zeros(len(tasks), dtype=bool)
        if ends is not None and len(ready := np.flatnonzero(is_done)):
            own = tasks[ready]
            edge = outward[tasks[ready]]
            gap = levels[own] - table.loss()[ready]
            slope = -gains[ready, edge]
            move = np.where(slope > 0, np.minimum(gap / slope, longest[own]), longest[own])
            longest[own] *= np.where(move == longest[own], 2, 1)
            is_done[ready] = np.abs(gap) <= np.abs(noise).max() + 1e-14 * np.abs(levels[own])
            is_lost[ready] = ~is_done[ready] & (gap < 0) & (slope <= 0)
            table.state[ready] -= (move * ~is_done[ready])[:, None] * table.edges[ready, edge]
        if len(busy):
            is_lost[busy] = table.exchange(busy, sizes[busy].argmax(axis=1))
        if is_done.any() or is_lost.any():
            undone = np.append(noise, 0.0)[table.rows[is_done]]
            moves = table.edges[is_done, :, n + 1 :]
            found[tasks[is_done]] = -table.state[is_done, n + 1 :] - combine(undone, moves)
            if not (going := ~(is_done | is_lost)).any():
                break
            tasks = tasks[going]
            table.keep(going)
    return found


def _on_nearest_rows(
    tasks: Regressions, resid: Array, tilt: float, size: float, kept: int, ends: tuple | None
) -> Array:
    """The answer if only the `kept` rows nearest to the start may change sides; else NaN."""
    columns = tasks.columns
    signs = np.zeros(resid.shape)
    own = resid
    n = resid.shape[1]
    if kept < n:
        distance = resid * resid / (np.einsum("tjn,tjn->tn", columns, columns) + 1e-300)
        rows = np.argpartition(distance, kept, axis=1)[:, :kept]
        signs = np.sign(resid)
        np.put_along_axis(signs, rows, 0.0, axis=1)
        columns = np.take_along_axis(columns, rows[:, None], axis=2)
        own = np.take_along_axis(resid, rows, axis=1)
    linear = times(tasks.columns, signs + tilt)
    if tasks.walls.shape[1]:  # |r| - r is zero on one side of a row, and rises on the other
        weight = _WALL_WEIGHT * np.sqrt(n)
        columns = np.concatenate([columns, weight * tasks.walls.swapaxes(1, 2)], axis=2)
        own = np.concatenate([own, weight * np.minimum(tasks.room, weight * size)], axis=1)
        linear -= weight * tasks.walls.sum(axis=1)
    noise = _TIE_BREAK * size * np.sin(np.arange(1, own.shape[1] + 1) ** 1.5)  # but not random
    table = _Table(columns, own + noise, linear)
    for vectors in tasks.held.swapaxes(0, 1):
        table.freeze(vectors)
    z = _solve(table, noise, ends)
    if kept < n:
        changed = (signs * (resid - combine(z, tasks.columns))).min(axis=1) < -_TIE_BREAK * size
        z[changed] = np.nan
    return z


def check_regression(
    tasks: Regressions, y: Array, tilt: float, size: float, ends: tuple | None = None
) -> Array:
    """The z that minimises ``sum(|r| + tilt * r)`` for residuals r of about this `size`; or NaN.

    With `ends`, as for `_solve`, it is the z that lies farthest along a direction instead.
    """
    count, m, n = tasks.columns.shape
    if not m:
        return np.zeros((count, 0))
    z = np.full((count, m), np.nan)
    resid = y - tasks.offset
    rest = np.arange(count)
    kept = int(_KEPT_ROWS * np.sqrt(m * n))
    while len(rest):
        kept = n if _GROWTH * kept > n else kept
        own = ends and tuple(part[rest] for part in ends)
        z[rest] = _on_nearest_rows(tasks.pick(rest), resid[rest], tilt, size, kept, own)
        if kept == n:
            break
        rest = rest[np.isnan(dot(z[rest], z[rest]))]
        kept *= _GROWTH
    return z
