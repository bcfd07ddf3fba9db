"""The gaps in a set.

Each point inside the region proves an interval of the target's values to be in the set. What lies
between those intervals is either a true gap or just unexplored. A constrained fit in the middle of
each stretch tells which: if it is inside the region, the stretch is split; if it is worse than the
level, the gap is real, and the ends on either side of it are polished.

For a break with points at 2.0, 2.1 and 3.6, a fit at 2.05 would join the first two. A fit at 2.85
that is above the level parts the set, and polishing might leave the gap (2.3, 3.5).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.estimands import Constraints
from ...numerics.arrays import Array
from ...numerics.intervals import CROSSING, Interval, merge
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import Points, pool
from .constrained import constrained_fits
from .ends import Ends, EndSearch

# A stretch is tested if it is more than this share of the set. A narrower gap may be missed.
_NARROWEST = 2e-3
# Between two fits that are both well inside, a gap would need a wider stretch than this.
_NARROWEST_DEEP_INSIDE = 0.03
# A stretch spans decades if it is this share of its farther end: from 1 to 10, say.
_DECADES = 0.9
# Stretches tested in each round, for each target, and the most rounds.
_STRETCHES, _ROUNDS = 30, 5


class _Stretch(NamedTuple):
    """Values of one target that no point covers, the points on either side, and where to test."""

    target: int
    probe: float
    below: int
    above: int


class _Cover:
    """The intervals of one target at the points inside the region."""

    def __init__(self, search: EndSearch, which: int, level: float, points: Points) -> None:
        self.search, self.which, self.level = search, which, level
        self.points, self.barriers = points.pick(points.ssr <= level), np.zeros(0)
        self.inherited = len(self.points.ssr)
        space, index = search.fitter.space, int(search.estimands.parameter[which])
        self.knots = space.axes[index].knots if index in space.axes else None
        self.is_threshold = self.knots is not None and bool(space.jumps[index])

    def add(self, points: Points) -> None:
        self.points = pool([self.points, points.pick(points.ssr <= self.level)])

    def intervals(self) -> tuple[Array, Array]:
        search, points = self.search, self.points
        centre, error = search.fitter.moments(points, search.estimands, np.array([[self.which]]))
        centre, half = centre[:, 0], error[:, 0] * np.sqrt(self.level - points.ssr)
        if self.is_threshold:  # the fit is the same all over a cell
            assert self.knots is not None
            after = np.searchsorted(self.knots, centre, "right").clip(1, len(self.knots) - 1)
            return self.knots[after - 1], self.knots[after]
        return centre - half, centre + half

    def stretches(self) -> list[_Stretch]:
        """The widest stretches that are not yet known to be gaps."""
        low, high = self.intervals()
        order = np.argsort(low)[: np.isfinite(low + high).sum()]
        reach = np.maximum.accumulate(high[order])
        holder = order[np.maximum.accumulate(np.arange(len(order)) * (high[order] == reach))]
        is_open = low[order][1:] > reach[:-1]
        below, above = holder[:-1][is_open], order[1:][is_open]
        if not len(below):
            return []
        start, stop, points = high[below], low[above], self.points
        # Sets can span many decades, so far from their middle widths are measured in logarithms.
        first, middle, last = np.quantile((low + high)[order] / 2, [0.25, 0.5, 0.75])
        unit = 2 * max(last - first, np.median((high - low)[order])) or stop[-1] - start[0]
        ends = np.arcsinh((np.array([start, stop]) - middle) / unit)
        whole = min(np.ptp(np.arcsinh((np.array([low[order[0]], reach[-1]]) - middle) / unit)), 6)
        width, probe = (ends[1] - ends[0]) / whole, middle + unit * np.sinh(ends.mean(axis=0))
        worst = np.maximum(points.ssr[below], points.ssr[above]) - self.search.least
        is_deep = worst < 0.6 * (self.level - self.search.least)
        is_wanted = width > np.where(is_deep, _NARROWEST_DEEP_INSIDE, _NARROWEST)
        if self.knots is not None:  # the profile of a break peaks on data points
            after = np.searchsorted(self.knots, probe).clip(1, len(self.knots) - 1)
            left, right = self.knots[after - 1], self.knots[after]
            knot = np.where(probe - left < right - probe, left, right)
            has_knot = (knot > start) & (knot < stop)
            probe = (left + right) / 2 if self.is_threshold else np.where(has_knot, knot, probe)
            is_wanted |= (self.is_threshold | has_knot & ~is_deep) & (len(self.knots) <= 1000)
        # Narrow as it may be beside the whole set, a gap matters if it holds zero or spans decades.
        if self.knots is None:
            holds_zero = (start < 0) & (stop > 0)
            is_wanted |= stop - start > _DECADES * np.maximum(np.abs(start), np.abs(stop))
            probe, width = np.where(holds_zero, 0.0, probe), width + holds_zero
        # Far out on a ridge the points are sparse only because the search took long strides.
        is_far = np.minimum(points.degeneracy[below], points.degeneracy[above]) > 0.5
        is_wanted &= ~is_far | (start * stop < 0) | (np.abs(ends).min(axis=0) < 3)
        is_wanted &= np.searchsorted(self.barriers, start) == np.searchsorted(self.barriers, stop)
        is_wanted &= (probe > start) & (probe < stop)
        chosen = np.flatnonzero(is_wanted)[np.argsort(-width[is_wanted])[:_STRETCHES]]
        return [_Stretch(self.which, probe[i], below[i], above[i]) for i in chosen]

    def beside(self, barrier: float) -> tuple[int, int] | None:
        """The points whose intervals end nearest to a barrier; None if one of them holds it."""
        low, high = self.intervals()
        if ((low <= barrier) & (high >= barrier)).any():
            return None
        return (
            int(np.where(high < barrier, high, -np.inf).argmax()),
            int(np.where(low > barrier, low, np.inf).argmin()),
        )

    def gaps(self) -> list[tuple[float, float]]:
        low, high = self.intervals()
        sides = {found for barrier in self.barriers if (found := self.beside(barrier))}
        return sorted((float(high[below]), float(low[above])) for below, above in sides)


def _test(search: EndSearch, covers: dict[int, _Cover], stretches: list[_Stretch]) -> None:
    """Fit under the value in the middle of each stretch, and polish the edges of real gaps."""
    which, probes = (np.array(part) for part in list(zip(*stretches))[:2])
    levels = np.array([covers[k].level for k in which])
    constraints = Constraints(search.estimands, which[:, None], probes[:, None])
    rise = float(levels.max()) - search.least
    objective = FitObjective(search.fitter, len(which), search.least, rise, constraints, levels)
    sides = np.array([covers[s.target].points.theta[[s.below, s.above]] for s in stretches])
    known = np.array([sides[:, 0], sides[:, 1], sides.mean(axis=1)])
    found = constrained_fits(objective, search.sample, known, 1e-4)
    is_inside = -objective.score(found, np.arange(len(which))) <= levels
    for k, cover in covers.items():
        cover.add(found.pick((which == k) & is_inside))
        cover.barriers = np.union1d(cover.barriers, probes[(which == k) & ~is_inside])
    edges = [
        (k, sign, covers[k].level, probe, covers[k].points.pick([side]))
        for k, probe in zip(which[~is_inside], probes[~is_inside])
        if not covers[k].is_threshold
        for sign, side in zip((1.0, -1.0), covers[k].beside(probe) or ())
    ]
    if edges:
        *numbers, points = zip(*edges)
        owners, signs, heights, barriers = map(np.array, numbers)
        edge_objective = search.objective((owners, signs, heights), barriers=barriers)
        best = search.polish(edge_objective, pool(points)).points
        for k, cover in covers.items():
            cover.add(best.pick(owners == k))


def find_pieces(
    search: EndSearch, which: Array, levels: Array, ends: Ends
) -> list[tuple[list[Interval], Points]]:
    """The set of each target in `which`, with the points found for it beyond the sample's.

    `ends` holds the lower and the upper end of each target in turn.
    """
    covers = {}
    for slot, (k, level) in enumerate(zip(which.tolist(), levels)):
        covers[k] = _Cover(search, k, level, search.sample.points)
        covers[k].add(ends.witnesses.pick([2 * slot, 2 * slot + 1]))
    for _ in range(_ROUNDS * (1 + 3 * any(cover.is_threshold for cover in covers.values()))):
        if not (stretches := [s for cover in covers.values() for s in cover.stretches()]):
            break
        _test(search, covers, stretches)
    sets = []
    for slot, cover in enumerate(covers.values()):
        (lower, upper), status = (part[2 * slot : 2 * slot + 2] for part in ends[:2])
        edges = [lower, *np.clip(np.ravel(cover.gaps()), lower, upper), upper]
        labels = [status[0], *[CROSSING] * (len(edges) - 2), status[1]]
        parts = merge(
            Interval(float(edges[i]), float(edges[i + 1]), labels[i], labels[i + 1])
            for i in range(0, len(edges), 2)
        )
        sets.append((parts, cover.points.pick(slice(cover.inherited, None))))
    return sets
