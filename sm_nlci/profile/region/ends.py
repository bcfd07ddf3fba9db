"""The outer ends of affine estimands' sets, and whether they are finite.

The best kept points for an end are polished by the local search. The point at which the end is
reached is its *witness*. Many estimands at once, as in a plot, have similar witnesses. So they get
fewer starts each, and borrow from one another (`sharing`).

A search cannot reach infinity: it stops at the edge of what can be computed, where a column
underflows or loses its digits. When a witness lies there, the end is found again among points that
are only 60% of the way to that edge, in decades. If the end is then much nearer, it grows with the
edge and is infinite. If not, the limiting model has been reached and the end stands. For a logistic
curve with no plateau, `mid` stops at 1,700 and at 1,000, so it is unbounded, while the lower
asymptote stops at 0.5296 both times. This is a rule of thumb: it cannot tell an end that grows very
slowly from one that has a limit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...formula import tree
from ...inner.base import EndTasks
from ...inner.estimands import Estimands
from ...numerics.arrays import Array, batches, evenly, finite
from ...numerics.intervals import BOUND, CROSSING, DOMAIN, UNBOUNDED
from ...optimize.local.objectives import EndObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import LocalSearch
from .sample import CLUSTERS, RegionSample, best_of_groups, by_cell
from .sharing import (
    DEAR,
    LIGHT,
    best_among,
    exchange_witnesses,
    first_batch,
    polish_the_rest,
    with_own_kinks,
)

# Shares of the way from the plainest fit to the edge: where the edge begins, and the inner limit.
_AT_EDGE = 0.85
_INNER = 0.6
# Past the inner limit, an end of this many times its usual size counts as at the edge too. It grows
# so fast there that a search may stall short of it.
_HUGE = 1e15
# A mean beyond the data may overflow long before any column does. This end is about to.
_OVERFLOWING = 1e290
# And a positive theta that is this share of its typical size is about to underflow.
_UNDERFLOWING = 1e-100
# A theta at its edge that holds back another's end is moved on by so many decades.
_MORE_DECADES = 120.0
# Between the inner limit and the edge, an end that is linear in decades grows by 40% or more, and
# one that has a limit by next to nothing.
_GROWTH = 0.1
# So the inner ends need little precision: the points compared, the most ends that are polished,
# their iterations and their tolerance.
_INNER_POINTS = 2000
_INNER_ENDS = 4000
_INNER_ITERATIONS = 15
_INNER_TOLERANCE = 1e-3
# Dear fits get this many starts, or one if the region is compact,
# and this many restarts in a round of hopping.
_DEAR_STARTS = 2
_DEAR_HOPS = 4
# Each end also starts from the best cells between knots, this number over n of them: with few rows
# one cell differs most from the next.
_CELL_ROWS = 3000
# A point up to this many rises above the minimum may lie in a cell that reaches into the region.
_JUST_OUTSIDE = 1.4
# A theta is on a bound if within this share of the region's width, plus this many floats. A witness
# is short of the level if it leaves this share of the rise unused.
_ON_BOUND = 1e-9
_ON_BOUND_FLOATS = 8
_SHORT_OF_LEVEL = 1e-2
# What stopped such a witness is looked for this share of its size further on.
_JUST_BEYOND = 1e-4
# Ends that share witnesses take their starts from this many points, about a third of the sample,
# which shows the best clusters.
_SHARED_POINTS = 600


class Effort(NamedTuple):
    """How hard to search for each end.

    `starts` come from the clusters. `hops`, `rounds` and `patience` go to `LocalSearch.hop`, and
    `tolerance` and `optimism` to `LocalSearch`. `exchanges` is the most rounds in which ends
    restart from one another's witnesses.
    """

    starts: int
    hops: int
    rounds: int
    patience: int
    tolerance: float
    optimism: float = 0.0
    exchanges: int = 0


# Up to this many estimands are each searched alone, and from every cluster unless the region is
# compact. More share their witnesses.
FEW_TARGETS = 32
THOROUGH = Effort(starts=CLUSTERS, hops=24, rounds=8, patience=2, tolerance=1e-8, optimism=2.0)
COMPACT = Effort(starts=6, hops=20, rounds=8, patience=1, tolerance=1e-8)
SHARED = Effort(starts=8, hops=4, rounds=2, patience=1, tolerance=1e-4, optimism=2.0, exchanges=4)
SHARED_COMPACT = SHARED._replace(starts=2, tolerance=3e-4, optimism=0.0, exchanges=1)
# A band that is only drawn gets less. Its ends are to be right to 2% of its width.
DRAWN = SHARED._replace(starts=4, rounds=1, tolerance=3e-3)
DRAWN_COMPACT = Effort(starts=1, hops=4, rounds=1, patience=1, tolerance=7e-3)


class Ends(NamedTuple):
    """For each task: the end, its status, its witness, and whether the search converged."""

    values: Array
    status: Array
    witnesses: Points
    is_settled: Array


class EndSearch:
    """Finds the ends of some estimands' sets from a sample. `least` is the minimum of the ssr."""

    def __init__(
        self,
        fitter: PointFitter,
        sample: RegionSample,
        least: float,
        estimands: Estimands,
        is_drawn: bool = False,
    ) -> None:
        self.fitter = fitter
        self.sample = sample
        self.least = least
        self.estimands = estimands
        alone, shared = (COMPACT, SHARED_COMPACT) if sample.is_compact else (THOROUGH, SHARED)
        self.is_shared = estimands.size > FEW_TARGETS
        drawn = DRAWN_COMPACT if sample.is_compact else DRAWN
        self.is_drawn = is_drawn and self.is_shared
        self.effort = drawn if self.is_drawn else shared if self.is_shared else alone

    def __call__(self, ends: EndTasks, known: Points | None = None) -> Ends:
        """The ends, from the sample and from one `known` point each."""
        objective = self.objective(ends)
        search = self.polish(objective, known)
        points, score, is_settled = search.best
        plainest = float(self.sample.reference.degeneracy[0])
        is_huge = score > _HUGE * (np.abs(objective.origins) + objective.widths)
        at_edge = points.degeneracy > plainest + np.where(is_huge, _INNER, _AT_EDGE) * (
            1 - plainest
        )
        status = self._status(objective, points)
        score[status == UNBOUNDED] = np.inf
        if len(tasks := np.flatnonzero(at_edge & np.isfinite(score))):
            # At a low level the whole region may lie near the edge; it is then judged at the
            # level of the reference, which lies inside the inner limit.
            tail = ends.pick(tasks)
            tail = tail._replace(levels=np.maximum(tail.levels, self.sample.reference.ssr[0]))
            inner = self.objective(tail, cap=plainest + _INNER * (1 - plainest))
            end = score[tasks]
            nearer = self._inner_ends(inner, end, search)
            # An end that shrinks with the edge is zero, as for a width or a positive coefficient.
            vanishes = np.isfinite(nearer) & (_GROWTH * nearer < end) & (end <= 0)
            grows = end - nearer > _GROWTH * inner.extent(nearer, np.arange(len(tasks)))
            grows |= is_huge[tasks] & (nearer > end)  # the outer search gave up, being so far out
            grows &= ~vanishes & self._may_be_infinite(inner)
            score[tasks] = np.where(grows, np.inf, np.where(vanishes, 0.0, end))
            status[tasks[vanishes]] = np.where(self._may_be_infinite(inner), DOMAIN, BOUND)[
                vanishes
            ]
        index = self.estimands.parameter[ends.which]
        limit = np.where(
            ends.signs > 0, self.fitter.space.upper[index], self.fitter.space.lower[index]
        )
        score[(status == BOUND) & (index >= 0) & (limit == 0) & (points.degeneracy > _INNER)] = 0.0
        is_tiny = np.abs(score) < _UNDERFLOWING * self.fitter.typical[index]
        is_tiny &= (index >= 0) & (limit == 0)
        score[is_tiny] = 0.0
        status[is_tiny] = BOUND
        is_far = self.fitter.is_far(points.theta) & ~self.fitter.is_far(self.sample.reference.theta)
        is_far = is_far[np.arange(len(index)), index] & (index >= 0) & np.isinf(limit)
        score[is_far & (score > 0)] = np.inf
        is_held_back = (
            (index >= 0)
            & (self.fitter.space.lower[index] == 0)
            & (status == CROSSING)
            & np.isfinite(score)
        )
        if len(
            tasks := np.flatnonzero(is_held_back & self.fitter.is_far(points.theta).any(axis=1))
        ):
            farther = self._with_more_room(ends.pick(tasks), points.theta[tasks], index[tasks])
            score[tasks] = np.fmax(score[tasks], farther)
        score[score > _OVERFLOWING] = np.inf
        status[score == np.inf] = UNBOUNDED
        # Adding zero turns -0.0 into 0.0.
        values = np.where(np.isneginf(score), np.nan, objective.signs * score + 0.0)
        return Ends(values, status, points, is_settled | at_edge)

    def _with_more_room(self, ends: EndTasks, theta: Array, own: Array) -> Array:
        """The ends of thetas whose witnesses have another theta at its edge, with that far beyond.

        A theta that enters by its logarithm, as an ED50 does, nears its limit only slowly.
        """
        fitter = self.fitter.widened(2 * _MORE_DECADES)
        reference = self.sample.reference
        is_moved = fitter.is_far(theta) & (np.arange(theta.shape[1]) != own[:, None])
        starts = fitter(np.where(is_moved, theta * 10**_MORE_DECADES, theta))
        objective = EndObjective(fitter, self.estimands, ends, reference, self.least, 1.0, None)
        search = LocalSearch(objective, reference, self.sample.spread, self.effort.tolerance)
        tasks = np.flatnonzero((starts.ssr <= ends.levels) & is_moved.any(axis=1))
        if len(tasks):
            search.run(starts.pick(tasks), tasks)
        return search.best.score

    def objective(
        self, ends: EndTasks, cap: float = 1.0, barriers: Array | None = None
    ) -> EndObjective:
        reference = self.sample.reference
        return EndObjective(self.fitter, self.estimands, ends, reference, self.least, cap, barriers)

    def polish(self, objective: EndObjective, known: Points | None = None) -> LocalSearch:
        """The finished search for each end, from the sample and from one `known` point each."""
        sample = self.sample
        effort = self.effort
        every = np.arange(objective.size)
        search = LocalSearch(
            objective, sample.reference, sample.spread, effort.tolerance, effort.optimism
        )
        if known is not None:
            search.offer(known, objective.score(known, every), every)
        if self.is_shared:
            self._share(search, objective, known)
        else:
            self._from_sample(search, objective, sample, every, known)
        search.finish(every)
        return search

    def _share(self, search: LocalSearch, objective: EndObjective, known: Points | None) -> None:
        """Search for a first batch of the ends, and let the others borrow from it."""
        sample = self.sample
        thinned = self.sample.thinned(_SHARED_POINTS)
        first = first_batch(objective)
        every = np.arange(objective.size)
        has_rest = len(first) < objective.size
        if has_rest and not sample.is_compact:
            search.offer(*best_among(objective, thinned.points, every), every)
        self._from_sample(
            search, objective, sample if self.effort is SHARED else thinned, first, known
        )
        # In a compact region only kinks leave local optima, and later batches find those.
        if not sample.is_compact or sample.has_kinks and not has_rest:
            exchange_witnesses(search, objective, first, self.effort.exchanges)
        polish_the_rest(search, objective, sample, first)

    def _from_sample(
        self,
        search: LocalSearch,
        objective: EndObjective,
        sample: RegionSample,
        tasks: Array,
        known: Points | None,
    ) -> None:
        """Search for some ends from the best points of a sample, and hop if there are kinks."""
        effort = self.effort
        is_dear = self.fitter.cost > DEAR
        if is_dear:
            starts = 1 if sample.is_compact else _DEAR_STARTS
            effort = effort._replace(starts=starts, hops=_DEAR_HOPS)
        found = []
        for part in batches(len(tasks), sample.points.beta.size // LIGHT):
            heights = objective.heights(sample.points, tasks[None, part])
            index, columns = sample.starts(heights, effort.starts)
            found.append((sample.points.pick(index), tasks[part][columns]))
        if not is_dear and (self.effort is THOROUGH or self.effort is COMPACT and sample.has_kinks):
            found += self._cell_starts(objective, tasks)
        elif self.is_shared and sample.is_rugged:
            index, columns = sample.starts(
                self._just_outside(objective, sample.points, tasks), max(effort.starts // 2, 2)
            )
            found.append((sample.points.pick(index), tasks[columns]))
        if known is not None:
            found.append((known.pick(tasks), tasks))
        points, owners = zip(*found)
        chosen = pool(points), np.concatenate(owners)
        search.run(*(with_own_kinks(search, *chosen) if self.is_shared else chosen))
        if self._needs_hops(objective):
            search.hop(tasks, effort.hops, effort.rounds, effort.patience)

    def _needs_hops(self, objective: EndObjective) -> bool:
        if self.is_shared:  # others' witnesses do as well, if slopes can lead on from them
            return bool(self.fitter.space.jumps.any() or self.fitter.design.mean.is_opaque)
        if self.sample.has_kinks or self.effort is not THOROUGH:
            return self.sample.has_kinks
        # Towards a limit, a smooth curve may turn into a step.
        points = self.sample.points
        return bool(points.degeneracy[points.ssr < objective.levels.max()].max() > _INNER)

    def _just_outside(self, objective: EndObjective, points: Points, tasks: Array) -> Array:
        """The scores at a higher level of the points outside each end's own level."""
        higher = self.least + _JUST_OUTSIDE * objective.rises
        ends = EndTasks(objective.which, objective.signs, higher)
        heights = self.objective(ends, barriers=objective.barriers).heights(points, tasks[None])
        return np.where(points.ssr[:, None] > objective.levels[tasks], heights, -np.inf)

    def _cell_starts(self, objective: EndObjective, tasks: Array) -> list[tuple[Points, Array]]:
        """The best cells between knots: inside the region, and among those just outside it.

        A low cell may hold a sharp peak, so a wide region also offers some of every height.
        """
        order, firsts = by_cell(self.fitter.space, self.sample.points.theta)
        points = self.sample.points.pick(order)
        count = _CELL_ROWS // self.fitter.design.nobs
        inside = objective.heights(points, tasks[None])
        outside = self._just_outside(objective, points, tasks)
        others = count * (self.effort is THOROUGH)
        found = [
            best_of_groups(inside, firsts, count, others),
            best_of_groups(outside, firsts, count // 2),
        ]
        return [(points.pick(index), tasks[columns]) for index, columns in found]

    def _inner_ends(self, objective: EndObjective, outer: Array, earlier: LocalSearch) -> Array:
        """The ends within the inner limit, as far as it takes to tell if they are near `outer`.

        `earlier` is the search that found `outer`.
        """
        sample = self.sample
        every = np.arange(objective.size)
        met = pool([sample.points, earlier.history()[0]]) if self.is_shared else sample.points
        met = met.pick(met.degeneracy <= objective.cap)
        points, score = best_among(objective, met.pick(evenly(len(met.ssr), _INNER_POINTS)), every)
        tasks = np.flatnonzero(outer - score > _GROWTH * objective.extent(score, every))
        search = LocalSearch(objective, sample.reference, sample.spread, _INNER_TOLERANCE)
        search.offer(points, score, every)
        tasks = tasks[evenly(len(tasks), _INNER_ENDS)]
        search.run(points.pick(tasks), tasks, iterations=_INNER_ITERATIONS)
        return search.best.score

    def _may_be_infinite(self, objective: EndObjective) -> Array:
        """False for the end of a theta that has a bound on that side."""
        index = self.estimands.parameter[objective.which]
        space = self.fitter.space
        bound = np.where(objective.signs > 0, space.upper[index], space.lower[index])
        return (index < 0) | np.isinf(bound)

    def _status(self, objective: EndObjective, points: Points) -> Array:
        """Whether the data stop each end, or the range of theta, or the model's domain."""
        space = self.fitter.space
        index = self.estimands.parameter[objective.which]
        typical = np.where(self.fitter.is_smooth, self.fitter.typical, np.inf)
        size = np.minimum(self.sample.spread, typical)  # a region may span many decades
        near = _ON_BOUND * size + _ON_BOUND_FLOATS * np.spacing(np.abs(points.theta))
        at_lower = points.theta <= space.lower + near
        at_upper = points.theta >= space.upper - near
        at_outer = np.where(objective.signs[:, None] > 0, at_upper, at_lower)
        at_own_bound = at_outer[np.arange(objective.size), index]
        at_any_bound = ((at_lower | at_upper) & ~space.jumps).any(axis=1)
        status = np.where(np.where(index >= 0, at_own_bound, at_any_bound), BOUND, CROSSING)
        status = status.astype(object)
        has_room = objective.levels - points.ssr > _SHORT_OF_LEVEL * objective.rises
        is_smooth = np.where(index >= 0, self.fitter.is_smooth[index], self.fitter.is_smooth.all())
        is_smooth &= ~self.estimands.uses_beta[objective.which]
        for task in np.flatnonzero(has_room & is_smooth & (status == CROSSING)):
            own = objective.which[[task]]
            params = np.r_[points.beta[task], points.theta[task]]
            gradient = self.estimands.gradient(params, own)[0, self.fitter.design.n_linear :]
            direction = objective.signs[task] * np.sign(np.nan_to_num(gradient))
            status[task] = self._obstacle(points.theta[task], direction, index[task])
        return status

    def _obstacle(self, theta: Array, direction: Array, index: int) -> str:
        """What lies just beyond a witness that has stopped below the level."""
        design = self.fitter.design
        beyond = theta + _JUST_BEYOND * direction * np.maximum(np.abs(theta), self.sample.spread)
        if not self.fitter.space.allows(beyond):  # the edge of the estimate's branch
            return BOUND
        parts = [part for root in design.mean.trees for part in tree.walk(root)]
        sizes = np.abs(design.raw([part for part in parts if part.op in ("exp", "pow")], theta))
        is_outwards = index >= 0 and theta[index] * direction[index] > 0
        if is_outwards and finite(sizes).max(initial=0) > _OVERFLOWING:
            return UNBOUNDED  # only the range of floats holds it back
        # Otherwise the fit worsens abruptly, as when a steep curve passes a row.
        return CROSSING if np.isfinite(design.raw(design.mean.trees, beyond)).all() else DOMAIN
