"""Maxima of functions of one variable, many at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array


def maximise(
    function: Callable[[Array, Array], Array],
    start: Array,
    stop: Array,
    tolerance: Any,
    points: int = 9,
    rounds: int = 18,
) -> tuple[Array, Array]:
    """The place and value of the maximum of ``function(points, tasks)`` in each task's cell.

    Points crowd towards the ends of a cell, which turns a square-root edge into a line. A task
    stops when a parabola through its best points promises less than `tolerance`.
    """
    place, best = np.array(start, dtype=float), np.full(len(start), -np.inf)
    tasks, fractions = np.arange(len(start)), np.linspace(0, 1, points)
    low, width = np.zeros(len(start)), np.ones(len(start))
    tolerance = np.broadcast_to(tolerance, place.shape)
    for count in range(rounds):
        if not len(tasks):
            break
        share = np.sin((low[:, None] + width[:, None] * fractions) * (np.pi / 2)) ** 2
        t = start[tasks, None] * (1 - share) + stop[tasks, None] * share
        values = function(t, tasks)
        values = np.where(np.isnan(values), -np.inf, values)
        rows, top = np.arange(len(tasks)), values.argmax(axis=1)
        peak = values[rows, top]
        better = peak > best[tasks]
        place[tasks[better]], best[tasks[better]] = t[rows, top][better], peak[better]
        middle = np.clip(top, 1, points - 2)
        before, centre, after = (values[rows, middle + i] for i in (-1, 0, 1))
        slope, bend = (after - before) / 2, 2 * centre - before - after
        # The whole bend bounds the gain, unless the best point is the cell's end.
        vertex = slope / bend
        at_end = (top != middle) & ((bend <= 0) | (np.abs(vertex) > 0.9)) & np.isfinite(bend)
        going = np.isfinite(peak) & ~at_end & ~(np.abs(bend) / 8 < tolerance[tasks])
        going |= np.isfinite(peak) & (count == 0) & (top != middle) & (bend > 0) & ~at_end
        cell = width / (points - 1)
        tasks, low, width = tasks[going], (low + (middle - 1) * cell)[going], 2 * cell[going]
    return place, best


def _peaks(values: Array, tolerance: Array, count: int) -> tuple[Array, Array]:
    """Row and column of the highest local maxima of each row that could still be its best.

    Differences within `tolerance` count as none, so a plateau has peaks only at its ends.
    """
    padded = np.full((len(values), values.shape[1] + 2), -np.inf)
    padded[:, 1:-1] = values
    rows, columns = np.nonzero(
        values + tolerance[:, None] >= np.maximum(padded[:, :-2], padded[:, 2:])
    )
    height = values[rows, columns]
    drops = height - padded[rows, np.array([columns, columns + 2])]
    drop = np.where(np.isfinite(drops), drops, 0).max(axis=0)
    keep = (drops.max(axis=0) > tolerance[rows]) & (height + 4 * drop >= values.max(axis=1)[rows])
    order = np.flatnonzero(keep)[np.lexsort((-height[keep], rows[keep]))]
    rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    return rows[order[rank < count]], columns[order[rank < count]]


def refine_maxima(
    function: Callable[[Array, Array], Array], grid: Array, values: Array, tolerance: Any
) -> tuple[Array, Array]:
    """Each row's maximum, from its `values` on a sorted grid and ``function(points, rows)``."""
    values = np.where(np.isnan(values), -np.inf, values)
    top = values.argmax(axis=1)
    place, best = grid[top], values[np.arange(len(values)), top]
    tolerance = np.broadcast_to(tolerance, best.shape)
    rows, columns = _peaks(values, tolerance, 4)
    rows, others = np.r_[rows, rows], np.r_[columns - 1, columns + 1]
    exists = (others >= 0) & (others < len(grid))
    rows, start, stop = rows[exists], grid[np.r_[columns, columns][exists]], grid[others[exists]]
    found_place, found = maximise(
        lambda t, tasks: function(t, rows[tasks]),
        start,
        stop,
        tolerance[rows],
        points=33 if len(rows) <= 32 else 9,
    )
    order = np.argsort(found)
    order = order[found[order] > best[rows[order]]]
    place[rows[order]], best[rows[order]] = found_place[order], found[order]
    return place, best
