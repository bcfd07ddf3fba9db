"""Roots, maxima and level sets of functions of one variable, many at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..design.arrays import EPS, Array

CROSSING, BOUND, UNBOUNDED = "crossing", "bound", "unbounded"


class Interval(NamedTuple):
    lower: float
    upper: float
    lower_status: str = CROSSING
    upper_status: str = CROSSING


def merge(intervals: Iterable[Interval], slack: float = 0.0) -> list[Interval]:
    """The union, as sorted intervals more than `slack` apart."""
    merged: list[Interval] = []
    for piece in sorted(intervals):
        if not merged or piece.lower > merged[-1].upper + slack:
            merged.append(piece)
        elif piece.upper > merged[-1].upper:
            merged[-1] = merged[-1]._replace(upper=piece.upper, upper_status=piece.upper_status)
    return merged


def find_edges(
    excess: Callable[[Array, Array], Array],
    inside: Array,
    outside: Array,
    at_inside: Array,
    at_outside: Array,
    tolerance: float,
) -> Array:
    """Where ``excess(points, lanes)`` passes zero, in each lane's bracket.

    This is regula falsi with Anderson and Björck's damping. It bisects where the excess is
    not finite or the bracket is slow to shrink, so it finds jumps and edges of domains too.
    """
    low, high, f_low, f_high = (
        np.array(part, dtype=float) for part in (inside, outside, at_inside, at_outside)
    )
    lanes, last = np.arange(len(low)), np.zeros(len(low))
    edges, first_width = low.copy(), np.abs(high - low)
    recent = first_width
    for count in range(1, 200):
        width = np.abs(high - low)
        going = width > np.maximum(1e-4 * tolerance * first_width[lanes], 4 * EPS * np.abs(low))
        if not going.all():
            lanes, low, high, f_low, f_high, last, width, recent = (
                part[going] for part in (lanes, low, high, f_low, f_high, last, width, recent)
            )
        if not len(lanes):
            break
        share = f_low / (f_low - f_high)
        usable = (share >= 0) & (share <= 1) & np.isfinite(f_high)
        if count % 5 == 0:
            usable, recent = usable & (width < 0.2 * recent), width
        point = low + np.where(usable, share, 0.5) * (high - low)
        value = excess(point, lanes)
        is_in, found = value <= 0, np.abs(value) <= tolerance
        damping = 1 - value / np.where(is_in, f_low, f_high)
        side = np.where(is_in, -1.0, 1.0)
        damping = np.where(side == last, np.where(damping > 0, damping, 0.5), 1.0)
        f_low, f_high = (
            np.where(is_in, value, f_low * damping),
            np.where(is_in, f_high * damping, value),
        )
        low, high = np.where(is_in | found, point, low), np.where(is_in & ~found, high, point)
        edges[lanes], last = low, side
    return edges


def level_set(
    excess: Callable[[Array], Array],
    nodes: Array,
    values: Array,
    limits: tuple[float, float],
    tolerance: float = 1e-10,
    final: Array | None = None,
) -> list[Interval]:
    """Where `excess` is not positive, given its values on nodes between which it is monotone.

    A set that holds the first or last node runs on to the limit. One that holds a node marked
    `final` stops there if the next is undefined.
    """
    inside = np.r_[False, values <= 0, False]
    first = np.flatnonzero(inside[1:-1] & ~inside[:-2])
    last = np.flatnonzero(inside[1:-1] & ~inside[2:])
    own, other = np.r_[first, last], np.r_[first - 1, last + 1]
    at_limit = (other < 0) | (other >= len(nodes))
    other = np.where(at_limit, own, other)
    undefined = ~np.isfinite(values[other])
    if final is not None:
        other = np.where(undefined & final[own], own, other)
    ends = find_edges(
        lambda t, _: excess(t), nodes[own], nodes[other], values[own], values[other], tolerance
    )
    ends = np.where(at_limit, np.repeat(limits, len(first)), ends)
    at_edge = at_limit | undefined
    if undefined.any():  # on the way to the edge of the domain there may be a crossing
        at_edge[undefined] = ~(np.abs(excess(ends[undefined])) <= 10 * tolerance)
    status = np.where(np.isinf(ends), UNBOUNDED, np.where(at_edge, BOUND, CROSSING)).tolist()
    count, places = len(first), ends.tolist()
    return list(map(Interval, places[:count], places[count:], status[:count], status[count:]))


def maximise(
    function: Callable[[Array, Array], Array],
    start: Array,
    stop: Array,
    tolerance: Any,
    points: int = 9,
    rounds: int = 18,
) -> tuple[Array, Array]:
    """The place and value of the maximum of ``function(points, lanes)`` in each lane's cell.

    Points crowd towards the ends of a cell, which turns a square-root edge into a line. A lane
    stops when a parabola through its best points promises less than `tolerance`.
    """
    place, best = np.array(start, dtype=float), np.full(len(start), -np.inf)
    lanes, fractions = np.arange(len(start)), np.linspace(0, 1, points)
    low, width = np.zeros(len(start)), np.ones(len(start))
    tolerance = np.broadcast_to(tolerance, place.shape)
    for count in range(rounds):
        if not len(lanes):
            break
        share = np.sin((low[:, None] + width[:, None] * fractions) * (np.pi / 2)) ** 2
        t = start[lanes, None] * (1 - share) + stop[lanes, None] * share
        values = function(t, lanes)
        values = np.where(np.isnan(values), -np.inf, values)
        rows, top = np.arange(len(lanes)), values.argmax(axis=1)
        peak = values[rows, top]
        better = peak > best[lanes]
        place[lanes[better]], best[lanes[better]] = t[rows, top][better], peak[better]
        middle = np.clip(top, 1, points - 2)
        before, centre, after = (values[rows, middle + i] for i in (-1, 0, 1))
        slope, bend = (after - before) / 2, 2 * centre - before - after
        # The whole bend bounds the gain, unless the best point is the cell's end.
        vertex = slope / bend
        at_end = (top != middle) & ((bend <= 0) | (np.abs(vertex) > 0.9)) & np.isfinite(bend)
        going = np.isfinite(peak) & ~at_end & ~(np.abs(bend) / 8 < tolerance[lanes])
        going |= np.isfinite(peak) & (count == 0) & (top != middle) & (bend > 0) & ~at_end
        cell = width / (points - 1)
        lanes, low, width = lanes[going], (low + (middle - 1) * cell)[going], 2 * cell[going]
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
        lambda t, lanes: function(t, rows[lanes]),
        start,
        stop,
        tolerance[rows],
        points=33 if len(rows) <= 32 else 9,
    )
    order = np.argsort(found)
    order = order[found[order] > best[rows[order]]]
    place[rows[order]], best[rows[order]] = found_place[order], found[order]
    return place, best


def with_neighbours(mask: Array) -> Array:
    """The marked places, and those next to them."""
    wider = mask.copy()
    wider[1:] |= mask[:-1]
    wider[:-1] |= mask[1:]
    return wider


def thin(count: int, size: int) -> Array:
    """About `size` indices below `count`, crowded at both ends, where few rows shape a fit."""
    if count <= size:
        return np.arange(count)
    near = np.geomspace(1, count / 2, size // 4) - 1
    spread = np.r_[near, np.linspace(0, count - 1, size // 2), count - 1 - near]
    return np.unique(np.round(spread).astype(int))
