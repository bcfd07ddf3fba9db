"""Roots and level sets of functions of one variable, many at a time.

Roots are found by regula falsi: cut the bracket where the chord between its ends is zero. Alone,
that may move the same end for ever. So when one end moves twice in a row, the value at the other is
scaled down, by Anderson and Björck's factor ``1 - new value / value it replaces``.

For ``t**2 - 2`` on [0, 2], the chords give 1 and then 4/3, with the values -1 and -2/9. The lower
end has moved twice, so the value 2 at the upper end is scaled by 7/9. The next point is 1.4167,
where the plain chord would give 1.4; the root is 1.4142.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import EPS, Array
from .intervals import BOUND, CROSSING, DOMAIN, UNBOUNDED, Interval

# A guard against endless loops; the inner end of the bracket is then returned.
_MOST_STEPS = 199
# A jump has no small excess. It counts as found when its bracket has shrunk to this share of the
# tolerance, relative to the first width, or to a few floats.
_JUMP_SHARE, _FEW_FLOATS = 1e-4, 4 * EPS
# Every few steps, a bracket that has not shrunk to this share since the last check is bisected.
_CHECK_EVERY, _EXPECTED_SHRINKAGE = 5, 0.2
# An end whose excess is within this many tolerances of zero is a crossing, and not a domain's edge.
_CROSSING_SLACK = 10


# On sums of squares of 60 rows, a loop over SciPy's `brentq` takes 2 times as long for 2 tasks and
# 100 times for 200. `elementwise.find_root` takes 2 to 3 times as long, and is not in SciPy 1.12.
def find_roots(
    excess: Callable[[Array, Array], Array],
    inside: Array,
    outside: Array,
    at_inside: Array,
    at_outside: Array,
    tolerance: float,
    jump_share: float | None = None,
) -> Array:
    """Where ``excess(points, tasks)`` passes zero, in each task's bracket.

    The excess is not positive at `inside`. A step bisects where the excess is not finite or the
    bracket is slow to shrink, so jumps and the edges of domains are found too: by default to
    many digits, or to a `jump_share` of the bracket.
    """
    inner, outer, f_inner, f_outer = (
        np.array(part, dtype=float) for part in (inside, outside, at_inside, at_outside)
    )
    tasks, last_side = np.arange(len(inner)), np.zeros(len(inner))
    roots, checked_width = inner.copy(), np.abs(outer - inner)
    least_width = (jump_share or _JUMP_SHARE * tolerance) * checked_width
    for count in range(1, _MOST_STEPS + 1):
        width = np.abs(outer - inner)
        going = width > np.maximum(least_width[tasks], _FEW_FLOATS * np.abs(inner))
        if not going.all():
            state = tasks, inner, outer, f_inner, f_outer, last_side, width, checked_width
            tasks, inner, outer, f_inner, f_outer, last_side, width, checked_width = (
                part[going] for part in state
            )
        if not len(tasks):
            break
        share = f_inner / (f_inner - f_outer)
        usable = (share >= 0) & (share <= 1) & np.isfinite(f_outer)
        if count % _CHECK_EVERY == 0:
            usable, checked_width = usable & (width < _EXPECTED_SHRINKAGE * checked_width), width
        point = inner + np.where(usable, share, 0.5) * (outer - inner)
        value = excess(point, tasks)
        is_in, is_root = value <= 0, np.abs(value) <= tolerance
        side = np.where(is_in, -1.0, 1.0)
        f_inner, f_outer = _damped(f_inner, f_outer, value, is_in, side == last_side)
        # At a root both ends move to the point, which finishes the task.
        inner = np.where(is_in | is_root, point, inner)
        outer = np.where(is_in & ~is_root, outer, point)
        roots[tasks], last_side = inner, side
    return roots


# An end between nodes on either side of zero is zero, if it is this share of the inner one.
_AT_ZERO = 1e-7


def _damped(
    f_inner: Array, f_outer: Array, value: Array, is_in: Array, is_repeat: Array
) -> tuple[Array, Array]:
    """The values at both ends, once `value` has replaced one. A useless factor becomes a half."""
    factor = 1 - value / np.where(is_in, f_inner, f_outer)
    factor = np.where(is_repeat, np.where(factor > 0, factor, 0.5), 1.0)
    return np.where(is_in, value, f_inner * factor), np.where(is_in, f_outer * factor, value)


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
    # Each end lies between the first or last node of a run inside, and its neighbour outside.
    own, other = np.r_[first, last], np.r_[first - 1, last + 1]
    at_limit = (other < 0) | (other >= len(nodes))
    other = np.where(at_limit, own, other)
    undefined = ~np.isfinite(values[other])
    if final is not None:
        other = np.where(undefined & final[own], own, other)
    ends = find_roots(
        lambda t, _: excess(t), nodes[own], nodes[other], values[own], values[other], tolerance
    )
    # A jump at zero, as in exp(-x / tau), is only closed in on.
    is_zero = np.abs(ends) < _AT_ZERO * np.abs(nodes[own])
    ends = np.where(is_zero & (nodes[own] * nodes[other] <= 0), 0.0, ends)
    ends = np.where(at_limit, np.repeat(limits, len(first)), ends)
    at_edge = undefined.copy()
    if undefined.any():  # on the way to the edge of the domain there may be a crossing
        at_edge[undefined] = ~(np.abs(excess(ends[undefined])) <= _CROSSING_SLACK * tolerance)
    is_cut = at_limit | at_edge & (False if final is None else final[own])
    status = np.select(
        [np.isinf(ends), is_cut, at_edge], [UNBOUNDED, BOUND, DOMAIN], CROSSING
    ).tolist()
    count, places = len(first), ends.tolist()
    return list(map(Interval, places[:count], places[count:], status[:count], status[count:]))
