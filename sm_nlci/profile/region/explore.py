"""Fill the region ``{theta : R(theta) <= level}`` with points, by an evolutionary search.

The search is guided by *records*: for each end of each parameter's set, the point that reaches
farthest so far.

1. Evaluate a space-filling design over the whole range of theta, and points around the ellipsoid
   that the linear approximation gives for the region. Descend from the best point in each box of a
   coarse grid, which finds separate pieces.
2. If the ellipsoid is right and nothing lies far from it, stop. This is usual in a large sample.
3. Breed a few rounds of new points (`moves`), and descend again from those far from the region.
4. Push the records outwards by the local search, and breed more rounds. Repeat until these rounds
   beat no record at a new place.

Thresholds in few rows skip all this: every way to place them is fitted.

The random numbers are fixed, so the same fit always gives the same points.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.distance import cdist

from ...inner.base import EndTasks
from ...inner.estimands import LinearEstimands
from ...numerics.arrays import Array, evenly
from ...optimize.breaks.partition import switching_columns
from ...optimize.local.objectives import EndObjective, FitObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import LocalSearch
from .moves import offspring, sharp_turns, steep_curves
from .population import NEAR, TINY, Population
from .sample import RegionSample, best_of_groups, by_cell, by_cluster

# Points in a round, in all and for each theta, and the numbers that it may handle: about 20 ms.
_ROUND_SIZES = (48, 1200)
_ROUND_PER_THETA = 400
_ROUND_WORK = 2_500_000
# Rounds between two pushes of the records, and the most such cycles.
_ROUNDS = 3
_MOST_CYCLES = 8
# A record has moved if it gains this share of its distance from the middle of the set. The polish
# of each end finds any gain nearby, so it must also lie elsewhere: this many half-widths away.
_MOVED = 2e-3
_ELSEWHERE = 0.5
# Beyond this degeneracy a record may creep on for ever, which is no sign of an unexplored part.
_CREEPING = 0.8
# Beyond this one the region runs towards a limit, in which a smooth curve may turn into a step.
_NEARS_LIMIT = 0.3
# The most coefficients whose records guide the search, since each adds two local searches.
_MOST_COEFFICIENTS = 16
# A push need only be finer than `_MOVED`: its starts for each record, iterations and tolerance.
_PUSH_STARTS = 2
_PUSH_ITERATIONS = 25
_PUSH_TOLERANCE = _MOVED / 10

# All the places of some thresholds are listed up to this many, and fitted up to this work, about
# half a second: two in 700 distinct x, or three in 80.
_MOST_CELLS = 500_000
_CELL_WORK = 4e7

# The radii at which the ellipsoid is sampled: just inside its surface, further in, and outside.
# Each gets one in this many of a round's points, but no fewer than the last number.
_RADII = (0.98, 0.7, 0.3, 2.0)
_PER_DIRECTION = 8
_LEAST_DIRECTIONS = 16
# The region counts as the ellipsoid if the rise at the first radius is right to this share, and no
# point of up to twice the level's rise lies beyond this radius.
_ELLIPSOID_ERROR = 0.1
_ELLIPSOID_REACH = 2
# A region within this many radii of the ellipsoid has no far parts, and needs fewer starts.
_COMPACT = 3.0
# Its records are still pushed if a fit handles no more numbers than this.
_CHEAP = 2000

# Descents cost several fits each, so for this many points of a round they get one box or cell, and
# one start from the boxes; but no fewer starts than the last number.
_PER_BOX = 4
_PER_DESCENT = 20
_LEAST_DESCENTS = 4
# A descent need only enter the region. It stops at this share of the level's rise, after this many
# iterations, or at this tolerance.
_WELL_INSIDE = 0.3
_DESCENT_ITERATIONS = 6
_DESCENT_TOLERANCE = 1e-2
# A remote start is up to this many rises above the minimum. Its distance is measured from this
# many points of the region.
_REMOTE_RISES = 2 * NEAR
_LANDMARKS = 300
# If the estimate exceeds the least degeneracy in the region by the first number, the reference is
# the best fit of those that exceed it by no more than the second.
_DEGENERATE = 0.3
_PLAIN = 0.1


class Exploration:
    """`axes` are those of the linear approximation's region for a unit rise, as columns."""

    def __init__(self, fitter: PointFitter, estimate: Points, axes: Array, level: float) -> None:
        self.fitter = fitter
        self.space = fitter.space
        self.estimate = estimate
        self.reference = estimate
        self._steep = estimate.pick(slice(0))
        self.least = float(estimate.ssr[0])
        self.level = level
        self.rise = level - self.least
        self.centre = estimate.theta[0]
        self.axes = axes * np.sqrt(self.rise)
        self.population = Population(fitter, estimate, np.linalg.norm(self.axes, axis=1), level)
        wanted = min(_ROUND_WORK // fitter.cost, _ROUND_PER_THETA * len(self.centre))
        self.round_size = int(np.clip(wanted, *_ROUND_SIZES))

    @property
    def points(self) -> Points:
        return self.population.points

    def run(self, seeds: Array) -> RegionSample:
        """Explore, given thetas that are known to fit well."""
        self.population.add(seeds)
        if self._add_every_cell():
            return self._finish(True)
        self.population.add(self.fitter.draws[: 2 * self.round_size])
        is_elliptic = self._sample_ellipsoid()
        self._descend_in_boxes()
        if is_elliptic and self._lies_within(_ELLIPSOID_REACH, self.level + self.rise):
            return self._finish(True)
        self._evolve(_ROUNDS)
        self._descend_in_boxes(remote_only=True)
        if self._is_plain():
            return self._finish(True)
        if self.space.axes:
            if len(turns := sharp_turns(self.population, self.round_size)):
                self.population.add(turns)
            self._descend_in_cells()
        if self.points.degeneracy[self.population.inside()].max() > _NEARS_LIMIT:
            self._descend_from_steep_curves()
        return self._settle()

    def widen(self, lower: RegionSample) -> RegionSample:
        """Explore from the sample of a level within `NEAR`, which has met this level's pieces."""
        self.population.keep(lower.points)
        if self._add_every_cell():
            return self._finish(True)
        if self._sample_ellipsoid() and self._lies_within(_ELLIPSOID_REACH, self.level + self.rise):
            return self._finish(True)
        self._evolve(1)
        return self._finish(True) if self._is_plain() else self._settle()

    def _is_plain(self) -> bool:
        """Whether fits are dear, and the polish of each end will reach all parts of the region."""
        is_far = self.points.degeneracy[self.population.inside()].max() > _NEARS_LIMIT
        return self.fitter.cost > _CHEAP and not is_far and self._lies_within(_COMPACT, self.level)

    def _add_every_cell(self) -> bool:
        """Thresholds alone take finitely many places. Fit them all, if they are few enough."""
        space = self.space
        count = len(self.centre)
        if (
            not space.jumps.all()
            or len(space.axes) < count
            or switching_columns(self.fitter.design) is None
        ):
            return False
        places = [
            np.unique(space.axes[k].knots.clip(space.lower[k], space.upper[k]))
            for k in range(count)
        ]
        cells = math.prod(map(len, places))
        if cells > _MOST_CELLS or cells * self.fitter.cost > _CELL_WORK * math.factorial(count):
            return False
        theta = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, count)
        found = self.fitter(theta[space.allows(theta)])
        self.population.keep(found.pick(found.ssr <= self.level + self.rise))
        return True

    def _sample_ellipsoid(self) -> bool:
        """Try points on, in and around the linear approximation's region; say if it is right."""
        shape = len(_RADII), max(self.round_size // _PER_DIRECTION, _LEAST_DIRECTIONS)
        directions = self.population.random.normal(size=(*shape, self.axes.shape[1]))
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True) + TINY
        theta = self.centre + (np.array(_RADII)[:, None, None] * directions) @ self.axes.T
        ssr = self.population.add(theta.reshape(-1, len(self.centre))).ssr.reshape(shape)
        ratios = (ssr[0] - self.least) / (self.rise * _RADII[0] ** 2)
        return bool((np.abs(ratios - 1) < _ELLIPSOID_ERROR).all())

    def _lies_within(self, radius: float, level: float) -> bool:
        """Whether all points below a level are inside the ellipsoid, scaled by `radius`."""
        if self.axes.shape[1] < len(self.centre):
            return False
        spread = self.population.spread
        scaled = (self.points.theta[self.points.ssr <= level] - self.centre) / spread
        radii = np.linalg.lstsq(self.axes / spread[:, None], scaled.T, rcond=None)[0]
        return bool((np.linalg.norm(radii, axis=0) < radius).all())

    def _descend_in_boxes(self, remote_only: bool = False) -> None:
        """Descend from the best fits of the boxes that hold no point of the region."""
        population = self.population
        points = self.points
        index = population.box_minima(self.round_size // _PER_BOX, self.round_size)
        is_wanted = points.ssr[index] > self.level
        if remote_only:  # a box beside the region would only lead back into it
            inside = population.coordinates(points.theta[points.ssr <= self.level])
            inside = inside[evenly(len(inside), _LANDMARKS)]
            distance = cdist(population.coordinates(points.theta[index]), inside, "chebyshev")
            is_wanted &= distance.min(axis=1) > _ELSEWHERE
            is_wanted &= points.ssr[index] < self.least + _REMOTE_RISES * self.rise
        count = max(self.round_size // _PER_DESCENT, _LEAST_DESCENTS)
        self._descend_from(points.pick(index[is_wanted][:count]))

    def _descend_in_cells(self) -> None:
        """Descend in the best cells between knots that hold no point of the region.

        A piece of the region may be a small part of one such cell.
        """
        points = self.points.pick(self.points.ssr < self.population.near_level)
        order, firsts = by_cell(self.space, points.theta)
        ssr = points.ssr[order]
        is_outside = np.minimum.reduceat(ssr, firsts) > self.level
        scores = np.where(is_outside.repeat(np.diff(np.r_[firsts, len(ssr)])), -ssr, -np.inf)
        index = best_of_groups(scores[:, None], firsts, self.round_size // _PER_BOX)[0]
        self._descend_from(points.pick(order[index]))

    def _descend_from_steep_curves(self) -> None:
        if len(theta := steep_curves(self.population, self.round_size)):
            found = self.population.add(theta)
            # Each is the only point of its small part, which thinning would not see.
            self._steep = found.pick(found.ssr <= self.level)
            near = np.flatnonzero(found.ssr < self.population.near_level)
            self._descend_from(found.pick(near[evenly(len(near), self.round_size // _PER_BOX)]))

    def _descend_from(self, starts: Points) -> None:
        if not (count := len(starts.ssr)):
            return
        enough = self.least + _WELL_INSIDE * self.rise
        step = self.population.coarse_step
        objective = FitObjective(self.fitter, count, self.least, self.rise, enough=enough)
        search = LocalSearch(objective, self.estimate, step, _DESCENT_TOLERANCE)
        search.run(starts, np.arange(count), iterations=_DESCENT_ITERATIONS)
        self.population.keep(search.history()[0])

    def _settle(self) -> RegionSample:
        """Push the records outwards, until further rounds do not beat them."""
        moved = np.arange(self._refresh_objective().size)
        for _ in range(_MOST_CYCLES):
            self._push(moved)
            if not len(moved := self._evolve(_ROUNDS)):
                break
        return self._finish(not len(moved))

    def _evolve(self, rounds: int) -> Array:
        """Breed some rounds, and return the ends whose records they moved."""
        population = self.population
        objective = self._refresh_objective()
        index, before = self._records(objective)
        places = population.coordinates(self.points.theta[index])
        for _ in range(rounds):
            population.add(offspring(population, index, self.round_size))
            index, after = self._records(objective)
            index = population.thin(index)
        moved = after > before + _MOVED * objective.extent(before, np.arange(objective.size))
        distance = np.abs(population.coordinates(self.points.theta[index]) - places).max(axis=1)
        moved &= distance > _ELSEWHERE
        return np.flatnonzero(moved & (self.points.degeneracy[index] < _CREEPING))

    def _push(self, tasks: Array) -> None:
        """Search locally for some of the ends, and keep the points met."""
        objective = self._refresh_objective()
        sample = self._sample(True)
        index, columns = sample.starts(objective.heights(sample.points, tasks[None]), _PUSH_STARTS)
        search = LocalSearch(objective, self.reference, sample.spread, _PUSH_TOLERANCE)
        search.run(sample.points.pick(index), tasks[columns], iterations=_PUSH_ITERATIONS)
        self.population.keep(search.history()[0])

    def _refresh_objective(self) -> EndObjective:
        """Update the spread and the reference, and return the objective whose records count.

        It has the ends of the thetas and of the coefficients, those of nonlinear terms first.
        """
        inside = self.points.pick(self.population.inside())
        self.population.measure_spread(inside)
        plainest = inside.degeneracy.min()
        if self.estimate.degeneracy[0] > plainest + _DEGENERATE:
            is_plain = inside.degeneracy <= plainest + _PLAIN
            self.reference = inside.pick([int(np.where(is_plain, inside.ssr, np.inf).argmin())])
        problem = self.fitter.surface
        m = self.fitter.design.n_linear
        used = list(dict.fromkeys([*problem.moving, *range(m)]))[:_MOST_COEFFICIENTS]
        rows = np.eye(m + len(self.centre))[[*used, *range(m, m + len(self.centre))]]
        ends = EndTasks.both(np.full(len(rows), self.level))
        return EndObjective(self.fitter, LinearEstimands(rows, m), ends, self.reference, self.least)

    def _records(self, objective: EndObjective) -> tuple[Array, Array]:
        """For each end, the index of the point that reaches farthest, and its score."""
        inside = self.population.inside()
        heights = objective.heights(self.points.pick(inside), np.arange(objective.size)[None])
        return inside[heights.argmax(axis=0)], heights.max(axis=0)

    def _finish(self, is_settled: bool) -> RegionSample:
        self.population.thin(self._records(self._refresh_objective())[0])
        self.population.points = self._on_both_edges(pool([self.points, self._steep]))
        return self._sample(is_settled)

    def _on_both_edges(self, points: Points) -> Points:
        """With thresholds on either edge of their cells, which a prediction may tell apart."""
        if not (thresholds := [k for k in self.space.axes if self.space.jumps[k]]):
            return points
        low = points.theta.copy()
        high = points.theta.copy()
        for k in thresholds:
            low[:, k], high[:, k] = self.space.flat_cell(k, points.theta[:, k])
        index = np.unique(low, axis=0, return_index=True)[1]
        found = [self.fitter(edge[index]) for edge in (low, high)]
        return pool([self.estimate, *(part.pick(np.isfinite(part.ssr)) for part in found)])

    def _sample(self, is_settled: bool) -> RegionSample:
        points = self.population.worth_keeping()
        is_inside = points.ssr <= self.level
        order, firsts = by_cluster(self.population.coordinates(points.theta), is_inside)
        has_kinks = bool(self.fitter.has_kink(points.theta[is_inside]).any())
        return RegionSample(
            points.pick(order),
            firsts,
            self.population.spread,
            self.reference,
            has_kinks=has_kinks or self.fitter.design.mean.is_opaque,
            is_compact=self._lies_within(_COMPACT, self.level),
            is_settled=is_settled,
        )
