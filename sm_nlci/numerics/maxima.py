"""Maxima of functions of one variable, many at a time.

The method is a grid search that zooms in. Evaluate a cell at a few points, keep the stretch between
the best point's two neighbours, and repeat. With 9 points each round keeps 2 of 8 intervals, so
after five rounds a thousandth of the cell is left. All points of all tasks go into one call of
the function, whose cost is mostly overhead when it is given few.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import Array

# Points in a round, and rounds: these narrow a cell to 4**-18, or 1e-11, of its width.
_POINTS = 9
_ROUNDS = 18
# With few tasks overhead dominates, so more points in fewer rounds are cheaper.
_FEW_TASKS = 32
_POINTS_IF_FEW = 33
# A function whose cost is not overhead gets fewer, and fewer of its peaks are refined.
_POINTS_IF_DEAR = 5
_PEAKS_IF_DEAR = 2
# A parabola whose vertex is this many steps from the middle point peaks at the end, or beyond it.
_VERTEX_AT_END = 0.9
# Of a row's local maxima on the grid, this many of the highest are refined. One is passed over
# if it would fall short of the best even after gaining this many times its drop to a neighbour.
_MOST_PEAKS = 4
_GAIN_IN_DROPS = 4


# On sums of squares of 60 rows this is 24 times as fast as a loop over SciPy's `minimize_scalar`
# for 200 tasks, and as fast for 2.
def maximise(
    function: Callable[[Array, Array], Array],
    start: Array,
    stop: Array,
    tolerance: Array | float,
    points: int = _POINTS,
    rounds: int = _ROUNDS,
    has_corners: bool = False,
) -> tuple[Array, Array]:
    """The place and value of the maximum of ``function(points, tasks)`` in each task's cell.

    Points crowd towards the ends of a cell, which turns a square-root edge into a line. A task
    stops when a parabola through its best points promises less than `tolerance`.
    """
    place = np.array(start, dtype=float)
    best = np.full(len(start), -np.inf)
    tasks = np.arange(len(start))
    fractions = np.linspace(0, 1, points)
    low = np.zeros(len(start))
    width = np.ones(len(start))
    tolerance = np.broadcast_to(tolerance, place.shape)
    for count in range(rounds):
        if not len(tasks):
            break
        share = np.sin((low[:, None] + width[:, None] * fractions) * (np.pi / 2)) ** 2
        t = start[tasks, None] * (1 - share) + stop[tasks, None] * share
        values = function(t, tasks)
        values = np.where(np.isnan(values), -np.inf, values)
        rows = np.arange(len(tasks))
        top = values.argmax(axis=1)
        peak = values[rows, top]
        better = peak > best[tasks]
        place[tasks[better]] = t[rows, top][better]
        best[tasks[better]] = peak[better]
        middle = np.clip(top, 1, points - 2)
        going = np.isfinite(peak) & _may_gain(values, middle, top, tolerance[tasks], count == 0)
        if has_corners:  # a parabola says nothing of what lies between two points
            going |= (
                peak - values[rows, np.where(top == middle, top - 1, middle)] > tolerance[tasks]
            )
        step = width / (points - 1)
        tasks = tasks[going]
        low = (low + (middle - 1) * step)[going]
        width = 2 * step[going]
    return place, best


def _may_gain(values: Array, middle: Array, top: Array, tolerance: Array, is_first: bool) -> Array:
    """Whether to zoom in, judged by the parabola through the three points around `middle`."""
    rows = np.arange(len(values))
    before, centre, after = (values[rows, middle + i] for i in (-1, 0, 1))
    slope = (after - before) / 2
    bend = 2 * centre - before - after
    is_end_best = top != middle
    rises_to_end = ((bend <= 0) | (np.abs(slope / bend) > _VERTEX_AT_END)) & np.isfinite(bend)
    # The vertex is within half a step of the best point, and so at most bend / 8 above it.
    is_flat = np.abs(bend) / 8 < tolerance
    if is_first:  # the first grid is too coarse to rule out a peak next to an end
        is_flat &= ~(is_end_best & (bend > 0))
    return ~(is_end_best & rises_to_end) & ~is_flat


def _peaks(values: Array, tolerance: Array, most: int) -> tuple[Array, Array]:
    """Row and column of the highest local maxima of each row that could still be its best.

    Differences within `tolerance` count as none, so a plateau has peaks only at its ends.
    """
    padded = np.full((len(values), values.shape[1] + 2), -np.inf)
    padded[:, 1:-1] = values
    neighbours = np.maximum(padded[:, :-2], padded[:, 2:])
    rows, columns = np.nonzero(values + tolerance[:, None] >= neighbours)
    height = values[rows, columns]
    drops = height - padded[rows, np.array([columns, columns + 2])]
    hoped_for = height + _GAIN_IN_DROPS * np.where(np.isfinite(drops), drops, 0).max(axis=0)
    keep = (drops.max(axis=0) > tolerance[rows]) & (hoped_for >= values.max(axis=1)[rows])
    order = np.flatnonzero(keep)[np.lexsort((-height[keep], rows[keep]))]
    rank_in_row = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    chosen = order[rank_in_row < most]
    return rows[chosen], columns[chosen]


def refine_maxima(
    function: Callable[[Array, Array], Array],
    grid: Array,
    values: Array,
    tolerance: Array | float,
    is_cheap: bool = True,
    has_corners: bool = False,
) -> tuple[Array, Array]:
    """Each row's maximum, from its `values` on a sorted grid and ``function(points, rows)``.

    The cells on either side of a peak are searched apart, since a grid point may be a kink.
    """
    values = np.where(np.isnan(values), -np.inf, values)
    top = values.argmax(axis=1)
    place = grid[top]
    best = values[np.arange(len(values)), top]
    tolerance = np.broadcast_to(tolerance, best.shape)
    if is_cheap or has_corners:
        rows, columns = _peaks(values, tolerance, _MOST_PEAKS)
    else:  # a smooth peak lies at most a quarter of its drop above the grid
        rows, columns = _peaks(values, 4 * tolerance, _PEAKS_IF_DEAR)
    rows = np.r_[rows, rows]
    others = np.r_[columns - 1, columns + 1]
    exists = (others >= 0) & (others < len(grid))
    rows = rows[exists]
    start = grid[np.r_[columns, columns][exists]]
    stop = grid[others[exists]]
    found_place, found = maximise(
        lambda t, tasks: function(t, rows[tasks]),
        start,
        stop,
        tolerance[rows],
        points=(_POINTS_IF_FEW if len(rows) <= _FEW_TASKS else _POINTS)
        if is_cheap
        else _POINTS_IF_DEAR,
        has_corners=has_corners,
    )
    order = np.argsort(found)  # a row's highest is assigned last, and so stays
    order = order[found[order] > best[rows[order]]]
    place[rows[order]] = found_place[order]
    best[rows[order]] = found[order]
    return place, best
