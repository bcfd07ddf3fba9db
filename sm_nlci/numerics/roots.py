"""Roots, maxima and level sets of functions of one variable, many at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import EPS, Array
from .intervals import BOUND, CROSSING, UNBOUNDED, Interval


def find_roots(
    excess: Callable[[Array, Array], Array],
    inside: Array,
    outside: Array,
    at_inside: Array,
    at_outside: Array,
    tolerance: float,
) -> Array:
    """Where ``excess(points, tasks)`` passes zero, in each task's bracket.

    This is regula falsi with Anderson and Björck's damping. It bisects where the excess is
    not finite or the bracket is slow to shrink, so it finds jumps and edges of domains too.
    """
    low, high, f_low, f_high = (
        np.array(part, dtype=float) for part in (inside, outside, at_inside, at_outside)
    )
    tasks, last = np.arange(len(low)), np.zeros(len(low))
    edges, first_width = low.copy(), np.abs(high - low)
    recent = first_width
    for count in range(1, 200):
        width = np.abs(high - low)
        going = width > np.maximum(1e-4 * tolerance * first_width[tasks], 4 * EPS * np.abs(low))
        if not going.all():
            tasks, low, high, f_low, f_high, last, width, recent = (
                part[going] for part in (tasks, low, high, f_low, f_high, last, width, recent)
            )
        if not len(tasks):
            break
        share = f_low / (f_low - f_high)
        usable = (share >= 0) & (share <= 1) & np.isfinite(f_high)
        if count % 5 == 0:
            usable, recent = usable & (width < 0.2 * recent), width
        point = low + np.where(usable, share, 0.5) * (high - low)
        value = excess(point, tasks)
        is_in, found = value <= 0, np.abs(value) <= tolerance
        damping = 1 - value / np.where(is_in, f_low, f_high)
        side = np.where(is_in, -1.0, 1.0)
        damping = np.where(side == last, np.where(damping > 0, damping, 0.5), 1.0)
        f_low, f_high = (
            np.where(is_in, value, f_low * damping),
            np.where(is_in, f_high * damping, value),
        )
        low, high = np.where(is_in | found, point, low), np.where(is_in & ~found, high, point)
        edges[tasks], last = low, side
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
    ends = find_roots(
        lambda t, _: excess(t), nodes[own], nodes[other], values[own], values[other], tolerance
    )
    ends = np.where(at_limit, np.repeat(limits, len(first)), ends)
    at_edge = at_limit | undefined
    if undefined.any():  # on the way to the edge of the domain there may be a crossing
        at_edge[undefined] = ~(np.abs(excess(ends[undefined])) <= 10 * tolerance)
    status = np.where(np.isinf(ends), UNBOUNDED, np.where(at_edge, BOUND, CROSSING)).tolist()
    count, places = len(first), ends.tolist()
    return list(map(Interval, places[:count], places[count:], status[:count], status[count:]))
