"""The gaps in a set.

Each point inside the region proves an interval of the estimand's values to be in the set. What lies
between those intervals is either a true gap or just unexplored. A constrained fit in the middle of
each stretch tells which: if it is inside the region, the stretch is split; if it is worse than the
level, the gap is real. That value is then a *barrier*, and the ends on either side are polished.

For a break with points at 2.0, 2.1 and 3.6, a fit at 2.05 would join the first two. A fit at 2.85
that is above the level parts the set, and polishing might leave the gap (2.3, 3.5).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.base import EndTasks
from ...inner.estimands import Constraints
from ...numerics.arrays import Array, evenly
from ...numerics.intervals import CROSSING, Interval, merge
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import Points, pool
from .constrained import constrained_fits
from .ends import Ends, EndSearch

# A stretch is tested if it is more than this share of the set. A narrower gap may be missed.
_NARROWEST = 2e-3
# Between two fits that both have less than this share of the level's rise, a gap would need a
# stretch of more than this share of the set.
_DEEP_INSIDE = 0.6
_NARROWEST_DEEP_INSIDE = 0.03
# Widths are measured on the scale of `_stretch_scale`. A set counts as no wider than this, or one
# that runs far out would make every stretch look narrow.
_WIDEST = 6
# Beyond this degeneracy, and this far out on that scale, the points on a ridge are sparse only
# because the search took long strides.
_FAR_DEGENERACY = 0.5
_FAR_OUT = 3
# A stretch spans decades if it is this share of its farther end: from 1 to 10, say.
_DECADES = 0.9
# With more knots than this, a narrow stretch is not tested just for holding one.
_MOST_KNOTS = 1000
# Stretches tested in each round, for each estimand, and the most rounds. A threshold gets more,
# since each of its cells needs a test of its own.
_STRETCHES = 30
_ROUNDS = 5
_THRESHOLD_ROUNDS = 20
# A test only tells inside from outside, so its fit needs few digits.
_TOLERANCE = 1e-4
# Where each interval costs an iteration, only this many points of the region give theirs.
_DEAR_POINTS = 200
_HUGE = 1e300


class FoundSet(NamedTuple):
    """An estimand's set, and the points that were found for it beyond the sample's."""

    intervals: list[Interval]
    points: Points


class _Stretch(NamedTuple):
    """Values of one estimand that no point covers: where to test, and the points on either side."""

    which: int
    probe: float
    below: int
    above: int


def _uncovered(low: Array, high: Array, order: Array) -> tuple[Array, Array]:
    """The intervals just below and above each stretch that none covers; `order` sorts `low`."""
    reach = np.maximum.accumulate(high[order])
    holder = order[np.maximum.accumulate(np.arange(len(order)) * (high[order] == reach))]
    is_open = low[order][1:] > reach[:-1]
    return holder[:-1][is_open], order[1:][is_open]


def _stretch_scale(
    low: Array, high: Array, start: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """For each stretch: its share of the set, its middle, and its distance from the set's middle.

    The set is made of the intervals from `low` to `high`. It can span many decades, so all three
    are measured on an arcsinh scale: linear in the bulk of the set, and logarithmic far from it.
    """
    first, middle, last = np.quantile((low + high) / 2, [0.25, 0.5, 0.75])
    unit = 2 * max(last - first, np.median(high - low)) or stop[-1] - start[0]
    ends = np.arcsinh((np.array([start, stop]) - middle) / unit)
    whole = min(np.ptp(np.arcsinh((np.array([low.min(), high.max()]) - middle) / unit)), _WIDEST)
    probe = middle + unit * np.sinh(ends.mean(axis=0))
    return (ends[1] - ends[0]) / whole, probe, np.abs(ends).min(axis=0)


class _Cover:
    """The intervals of one estimand at the points inside the region, and the barriers found."""

    def __init__(self, search: EndSearch, which: int, level: float, points: Points) -> None:
        self.search = search
        self.which = which
        self.level = level
        self.points = points.pick(points.ssr <= level)
        self.barriers = np.zeros(0)
        self._exact = np.zeros((2, 0))
        self._is_dear = search.estimands.uses_beta[which] and not search.fitter.surface.is_quadratic
        if self._is_dear:
            self.points = self.points.pick(evenly(len(self.points.ssr), _DEAR_POINTS))
        self.inherited = len(self.points.ssr)
        space = search.fitter.space
        index = int(search.estimands.parameter[which])
        self.knots = space.axes[index].knots if index in space.axes else None
        self.is_threshold = self.knots is not None and bool(space.jumps[index])

    def add(self, points: Points) -> None:
        self.points = pool([self.points, points.pick(points.ssr <= self.level)])

    def intervals(self) -> tuple[Array, Array]:
        """The lower and the upper end of the interval at each point."""
        search = self.search
        points = self.points
        if self._is_dear:
            fits = points.pick(np.arange(self._exact.shape[1], len(points.ssr)).repeat(2)).fits
            ends = EndTasks.both(np.full(len(fits.ssr) // 2, self.level))
            ends = ends._replace(which=0 * ends.which + self.which)
            new = ends.signs * search.fitter.surface.ends(fits, search.estimands, ends).score
            self._exact = np.hstack([self._exact, new.reshape(-1, 2).T])
            # An infinite end would hide the interval from the search for gaps.
            low, high = self._exact.clip(-_HUGE, _HUGE)
            return low, high
        centre, error = search.fitter.moments(points, search.estimands, np.array([[self.which]]))
        centre = centre[:, 0]
        half = error[:, 0] * np.sqrt(self.level - points.ssr)
        if self.is_threshold:  # the fit is the same all over a cell
            assert self.knots is not None
            after = np.searchsorted(self.knots, centre, "right").clip(1, len(self.knots) - 1)
            return self.knots[after - 1], self.knots[after]
        return centre - half, centre + half

    def stretches(self) -> list[_Stretch]:
        """The widest stretches that are not yet known to be gaps."""
        low, high = self.intervals()
        order = np.argsort(low)[: np.isfinite(low + high).sum()]
        below, above = _uncovered(low, high, order)
        if not len(below):
            return []
        start = high[below]
        stop = low[above]
        points = self.points
        width, probe, distance = _stretch_scale(low[order], high[order], start, stop)
        worst = np.maximum(points.ssr[below], points.ssr[above]) - self.search.least
        is_deep = worst < _DEEP_INSIDE * (self.level - self.search.least)
        is_wanted = width > np.where(is_deep, _NARROWEST_DEEP_INSIDE, _NARROWEST)
        if self.knots is not None:  # the profile of a break peaks on knots
            after = np.searchsorted(self.knots, probe).clip(1, len(self.knots) - 1)
            left = self.knots[after - 1]
            right = self.knots[after]
            knot = np.where(probe - left < right - probe, left, right)
            has_knot = (knot > start) & (knot < stop)
            probe = (left + right) / 2 if self.is_threshold else np.where(has_knot, knot, probe)
            if len(self.knots) <= _MOST_KNOTS:
                is_wanted |= self.is_threshold | (has_knot & ~is_deep)
        else:  # however narrow beside the set, a gap matters if it holds zero or spans decades
            holds_zero = (start < 0) & (stop > 0)
            is_wanted |= stop - start > _DECADES * np.maximum(np.abs(start), np.abs(stop))
            probe = np.where(holds_zero, 0.0, probe)
            width = width + holds_zero
        is_far = np.minimum(points.degeneracy[below], points.degeneracy[above]) > _FAR_DEGENERACY
        is_wanted &= ~is_far | (start * stop < 0) | (distance < _FAR_OUT)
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

    def found_set(self, ends: Array, status: Array) -> FoundSet:
        """The set between its two outer `ends`, which have the given `status`, less the gaps."""
        lower, upper = ends
        edges = [lower, *np.clip(np.ravel(self.gaps()), lower, upper), upper]
        labels = [status[0], *[CROSSING] * (len(edges) - 2), status[1]]
        parts = merge(
            Interval(float(edges[i]), float(edges[i + 1]), labels[i], labels[i + 1])
            for i in range(0, len(edges), 2)
        )
        return FoundSet(parts, self.points.pick(slice(self.inherited, None)))


def _test(search: EndSearch, covers: dict[int, _Cover], stretches: list[_Stretch]) -> None:
    """Fit under each stretch's probe, which gives either a new point or a barrier."""
    which = np.array([s.which for s in stretches])
    probes = np.array([s.probe for s in stretches])
    levels = np.array([covers[k].level for k in which])
    constraints = Constraints(search.estimands, which[:, None], probes[:, None])
    rise = float(levels.max()) - search.least
    objective = FitObjective(search.fitter, len(which), search.least, rise, constraints, levels)
    sides = np.array([covers[s.which].points.theta[[s.below, s.above]] for s in stretches])
    known = np.array([sides.mean(axis=1), sides[:, 0], sides[:, 1]])
    found = constrained_fits(objective, search.sample, known, _TOLERANCE)
    is_inside = -objective.score(found, np.arange(len(which))) <= levels
    for k, cover in covers.items():
        cover.add(found.pick((which == k) & is_inside))
        cover.barriers = np.union1d(cover.barriers, probes[(which == k) & ~is_inside])
    _polish_gaps(search, covers, which[~is_inside], probes[~is_inside])


def _polish_gaps(
    search: EndSearch, covers: dict[int, _Cover], which: Array, barriers: Array
) -> None:
    """Push the intervals on either side of new barriers towards them."""
    edges = []
    starts = []
    for k, barrier in zip(which, barriers):
        cover = covers[k]
        if cover.is_threshold:  # its pieces are whole cells
            continue
        for sign, side in zip((1.0, -1.0), cover.beside(barrier) or ()):
            edges.append((k, sign, cover.level, barrier))
            starts.append(cover.points.pick([side]))
    if edges:
        owners, signs, levels, limits = map(np.array, zip(*edges))
        objective = search.objective(EndTasks(owners, signs, levels), barriers=limits)
        best = search.polish(objective, pool(starts)).best.points
        for k, cover in covers.items():
            cover.add(best.pick(owners == k))


def find_pieces(search: EndSearch, levels: Array, ends: Ends) -> list[FoundSet]:
    """The set of each of the search's estimands. `ends` has the lower and upper of each in turn."""
    covers = {}
    for k, level in enumerate(levels):
        covers[k] = _Cover(search, k, level, search.sample.points)
        covers[k].add(ends.witnesses.pick([2 * k, 2 * k + 1]))
    has_threshold = any(cover.is_threshold for cover in covers.values())
    for _ in range(_THRESHOLD_ROUNDS if has_threshold else _ROUNDS):
        if not (stretches := [s for cover in covers.values() for s in cover.stretches()]):
            break
        _test(search, covers, stretches)
    values = ends.values.reshape(-1, 2)
    status = ends.status.reshape(-1, 2)
    return [cover.found_set(values[k], status[k]) for k, cover in covers.items()]
