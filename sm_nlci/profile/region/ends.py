"""The outer ends of affine targets' sets, and whether they are finite.

The best kept points for an end are polished by the local search. The point at which the end is
reached is its *witness*.

A search cannot reach infinity: it stops at the edge of what can be computed, where a column
underflows or loses its digits. When a witness lies there, the end is found again among points that
are only 60% of the way to that edge, in decades. If the end is then much nearer, it grows with the
edge and is infinite. If not, the limiting model has been reached and the end stands. For a logistic
curve with no plateau, `mid` stops at 1,700 and at 1,000, so it is unbounded, while the lower
asymptote stops at 0.5296 both times.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.estimands import Estimands
from ...numerics.arrays import Array, batches, evenly
from ...numerics.intervals import BOUND, CROSSING, UNBOUNDED
from ...optimize.local.objectives import EndObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import Best, LocalSearch
from .explore import RegionSample, best_of_groups, by_cell

# Shares of the way from the plainest fit to the edge: where the edge begins, and the inner limit.
_AT_EDGE, _INNER = 0.85, 0.6
# Between the inner limit and the edge, an end that is linear in decades grows by 40% or more, and
# one that has a limit by next to nothing.
_GROWTH = 0.1
# Ends beyond this many are polished in samples, for as long as that gains `_SAMPLE_GAIN`.
_SAMPLE, _LEAST_SAMPLE, _SAMPLE_GAIN = 400, 12, 1e-3
# Fits dearer than this (about 2,000 rows) are polished with the least effort.
_DEAR = 6000


class Effort(NamedTuple):
    """Starts for each end; restarts in each round of hopping, its most rounds, and those without a
    gain that end it; the tolerance; and the least `LocalSearch.doubt`.
    """

    starts: int
    hops: int
    rounds: int
    patience: int
    tolerance: float
    optimism: float = 0.0


# A few targets are each searched alone, and from every cluster unless the region is compact. Many,
# as in a plot, have similar witnesses and share them.
FEW_TARGETS = 32
THOROUGH, COMPACT = Effort(48, 24, 8, 2, 1e-8, 2.0), Effort(6, 20, 8, 1, 1e-8)
SHARED = Effort(2, 4, 2, 1, 1e-4)
# Each end also starts from the best cells between the data, this number over n of them: with few
# rows one cell differs most from the next.
_CELL_ROWS = 3000
# A point up to this many rises above the minimum may lie in a cell that reaches into the region.
_JUST_OUTSIDE = 1.4


class Ends(NamedTuple):
    """For each problem: the end, its status, its witness, and whether the search converged."""

    values: Array
    status: Array
    witnesses: Points
    is_settled: Array


def both_ends(levels: Array) -> tuple[Array, Array, Array]:
    """The targets, signs and levels for the lower and the upper end of each target in turn."""
    return np.arange(len(levels)).repeat(2), np.tile([-1.0, 1.0], len(levels)), levels.repeat(2)


def best_among(objective: EndObjective, points: Points, rows: Array) -> tuple[Points, Array]:
    """For each of some ends, the point that reaches farthest, and its score."""
    index, score = np.empty(len(rows), dtype=int), np.empty(len(rows))
    for part in batches(len(rows), len(points.ssr) * (points.beta.shape[1] + 1) // 4):
        heights = objective.heights(points, rows[None, part])
        index[part], score[part] = heights.argmax(axis=0), heights.max(axis=0)
    return points.pick(index), score


class EndSearch:
    """Finds ends from a sample. `visited` collects the points met, with the target they were for."""

    def __init__(
        self, fitter: PointFitter, sample: RegionSample, least: float, estimands: Estimands
    ) -> None:
        self.fitter, self.sample, self.least, self.estimands = fitter, sample, least, estimands
        self.effort = COMPACT if sample.is_compact else THOROUGH
        self.effort = self.effort if estimands.size <= FEW_TARGETS else SHARED
        self.visited: list[tuple[Points, Array]] = []

    def objective(
        self, problems: tuple[Array, Array, Array], **limits: float | Array
    ) -> EndObjective:
        reference = self.sample.reference
        return EndObjective(self.fitter, self.estimands, problems, reference, self.least, **limits)  # type: ignore[arg-type]

    def polish(self, objective: EndObjective, known: Points | None = None) -> Best:
        """The best point for each problem, from the sample and from one `known` point each."""
        search = LocalSearch(
            objective, self.sample.reference, self.sample.spread, self.effort.tolerance
        )
        search.optimism = max(search.optimism, self.effort.optimism)
        every = np.arange(objective.size)
        if known is not None:
            search.offer(known, objective.score(known, every), every)
        batch = int(np.clip(_SAMPLE * _DEAR / self.fitter.cost, _LEAST_SAMPLE, _SAMPLE))
        batch = batch if self.effort is SHARED else objective.size
        if batch < objective.size:
            search.offer(*best_among(objective, self.sample.thinned(600).points, every), every)
        self._from_sample(search, evenly(objective.size, batch), known)
        if self.effort is SHARED:
            self._share(search, evenly(objective.size, batch), batch)
        search.finish(every)
        points, rows = search.history()
        self.visited.append((points, objective.which[rows]))
        return search.best

    def _from_sample(self, search: LocalSearch, rows: Array, known: Points | None) -> None:
        sample, effort, objective = self.sample, self.effort, search.objective
        assert isinstance(objective, EndObjective)
        is_dear = self.fitter.cost > _DEAR
        if effort is SHARED:  # a third of the sample shows which clusters hold the best starts
            sample = sample.thinned(600)
        found = [(sample.reference.pick(0 * rows[:0]), rows[:0])]
        for part in batches(len(rows), sample.points.beta.size // 4):
            heights = objective.heights(sample.points, rows[None, part])
            index, columns = sample.starts(
                heights, 2 - sample.is_compact if is_dear else effort.starts
            )
            found.append((sample.points.pick(index), rows[part][columns]))
        if effort is THOROUGH and sample.has_kinks and not is_dear:
            found += self._cell_starts(objective, rows)
        if known is not None:
            found.append((known.pick(rows), rows))
        points, owners = zip(*found)
        search.run(pool(points), np.concatenate(owners))
        # Towards its limits a smooth curve may turn into a step, and have kinks too.
        is_wild = (
            effort is THOROUGH
            and sample.points.degeneracy[sample.points.ssr < objective.levels.max()].max() > _INNER
        )
        if sample.has_kinks or is_wild:
            search.hop(rows, 4 if is_dear else effort.hops, effort.rounds, effort.patience)

    def _cell_starts(self, objective: EndObjective, rows: Array) -> list[tuple[Points, Array]]:
        """The best cells between the data: inside the region, and among those just outside it."""
        order, firsts = by_cell(self.fitter.space, self.sample.points.theta)
        points, count = self.sample.points.pick(order), _CELL_ROWS // self.fitter.design.nobs
        raised = self.objective(
            (objective.which, objective.signs, self.least + _JUST_OUTSIDE * objective.rises)
        )
        raised.barriers, inside = objective.barriers, objective.heights(points, rows[None])
        outside = np.where(np.isneginf(inside), raised.heights(points, rows[None]), -np.inf)
        found = [best_of_groups(inside, firsts, count), best_of_groups(outside, firsts, count // 2)]
        return [(points.pick(index), rows[columns]) for index, columns in found]

    def _share(self, search: LocalSearch, fresh: Array, batch: int) -> None:
        """Offer new witnesses to every end, and polish a sample of those that take one up."""
        objective, best, every = search.objective, search.best, np.arange(search.objective.size)
        assert isinstance(objective, EndObjective)
        is_polished = np.isin(every, fresh)
        while len(fresh):
            before = best.score.copy()
            index = np.unique(best.points.theta[fresh], axis=0, return_index=True)[1]
            offered = best.points.pick(fresh[index[evenly(len(index), _SAMPLE)]])
            search.offer(*best_among(objective, offered, every), every)
            tolerance = _SAMPLE_GAIN * objective.extent(best.score, every)
            is_polished &= ~(best.score > before + tolerance / 10)
            waiting = np.flatnonzero(~is_polished)
            # Sorted by witness, an even sample holds some of the ends that share each.
            waiting = waiting[np.argsort(best.points.ssr[waiting], kind="stable")]
            rows, before = waiting[evenly(len(waiting), batch)], best.score.copy()
            search.run(best.points.pick(rows), rows)
            is_polished[rows], batch = True, 2 * batch
            fresh = np.flatnonzero(best.score > before + tolerance)

    def __call__(self, problems: tuple[Array, Array, Array], known: Points | None = None) -> Ends:
        objective = self.objective(problems)
        points, score, is_settled = self.polish(objective, known)
        plainest = float(self.sample.reference.degeneracy[0])
        at_edge = points.degeneracy > plainest + _AT_EDGE * (1 - plainest)
        status = np.where(self._is_cut(objective, points), BOUND, CROSSING).astype(object)
        if len(rows := np.flatnonzero(at_edge & np.isfinite(score))):
            cap = plainest + _INNER * (1 - plainest)
            inner = self.objective(tuple(part[rows] for part in problems), cap=cap)  # type: ignore[arg-type]
            nearer, end = self._inner_ends(inner, score[rows]), score[rows]
            # An end that shrinks with the edge is zero, as for a width or a positive coefficient.
            vanishes = (nearer < 0) & (np.abs(end) < -_GROWTH * nearer)
            grows = end - nearer > _GROWTH * inner.extent(nearer, np.arange(len(rows)))
            grows &= ~vanishes & self._may_be_infinite(inner)
            score[rows] = np.where(grows, np.inf, np.where(vanishes, 0.0, end))
            status[rows[vanishes]] = BOUND
        status[score == np.inf] = UNBOUNDED
        values = np.where(np.isneginf(score), np.nan, objective.signs * score + 0.0)
        return Ends(values, status, points, is_settled | at_edge)

    def _inner_ends(self, objective: EndObjective, outer: Array) -> Array:
        """The ends within the inner limit, as far as it takes to tell if they are near `outer`."""
        every = np.arange(objective.size)
        met = pool(
            [self.sample.points, self.visited[-1][0]]
            if self.effort is SHARED
            else [self.sample.points]
        )
        met = met.pick(met.degeneracy <= objective.cap)
        points, score = best_among(objective, met.pick(evenly(len(met.ssr), 2000)), every)
        rows = np.flatnonzero(outer - score > _GROWTH * objective.extent(score, every))
        search = LocalSearch(objective, self.sample.reference, self.sample.spread, 1e-3)
        search.offer(points, score, every)
        rows = rows[evenly(len(rows), 10 * _SAMPLE)]
        search.run(points.pick(rows), rows, iterations=15)
        return search.best.score

    def _may_be_infinite(self, objective: EndObjective) -> Array:
        index, space = self.estimands.parameter[objective.which], self.fitter.space
        return (index < 0) | np.isinf(
            np.where(objective.signs > 0, space.upper[index], space.lower[index])
        )

    def _is_cut(self, objective: EndObjective, points: Points) -> Array:
        """Whether the range of theta, and not the data, stops each end."""
        space, index = self.fitter.space, self.estimands.parameter[objective.which]
        near = 1e-9 * self.sample.spread + 8 * np.spacing(np.abs(points.theta))
        at_lower, at_upper = points.theta <= space.lower + near, points.theta >= space.upper - near
        own = np.where(objective.signs[:, None] > 0, at_upper, at_lower)[
            np.arange(objective.size), index
        ]
        # A theta that stops below the level has met the edge of its domain, or of its branch.
        has_room = objective.levels - points.ssr > 1e-2 * objective.rises
        is_blocked = (
            has_room & ~self.estimands.uses_beta[objective.which] & self.fitter.is_smooth[index]
        )
        return is_blocked | np.where(
            index >= 0, own, ((at_lower | at_upper) & ~space.jumps).any(axis=1)
        )
