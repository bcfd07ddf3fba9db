"""Fill the region ``{theta : R(theta) <= level}`` with points, by an evolutionary search.

1. Evaluate a space-filling design over the whole range of theta, and descend from the best point
   of each cell of a coarse grid. This finds separate pieces.
2. In each round, take as parents the best fit in each cell of a randomly shifted grid, points
   spread over the region, and the points that hold the record for an end of some parameter's set.
3. Move a parent by the difference of two points inside, as in differential evolution, which follows
   ridges; or by a random step; or draw some of its thetas anew. Put some breaks on data points.
4. Push the records outwards by the local search, and stop when further rounds do not beat them.

In a large sample the region is close to an ellipsoid, and step 1 shows it. The rest is skipped.
The random numbers are fixed, so the same fit always gives the same points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from ...design.space import Space
from ...inner.estimands import LinearEstimands
from ...numerics import progress
from ...numerics.arrays import Array, evenly
from ...optimize.local.objectives import EndObjective, FitObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import LocalSearch

# Points in a round, in all and for each theta, and the numbers that it may handle: about 20 ms.
_ROUND_SIZES, _ROUND_PER_THETA, _ROUND_WORK = (48, 1200), 400, 2_500_000
# Rounds between two pushes of the records, and the most such cycles.
_ROUNDS, _MOST_CYCLES = 3, 8
# How often each move is made: a difference, a step, a factor, a new draw, one near the limits.
_MOVE_SHARES = (0.27, 0.2, 0.1, 0.33, 0.1)
# A record has moved if it gains this share of its distance from the middle of the set, at a place
# this many half-widths of the region away. The polish of each end finds any nearer gain.
_MOVED, _ELSEWHERE = 2e-3, 0.5
# Beyond this degeneracy, a record that moves is no sign of an unexplored part.
_CREEPING = 0.8
# The points kept inside the region, and the most coefficients whose records guide the search.
_KEPT, _MOST_COEFFICIENTS = 1500, 16
# Points are grouped into this many clusters, each of which offers one start to a local search.
_CLUSTERS = 48
# Points up to this many times the level's rise above the minimum may lead to another piece.
_NEAR = 4.0
# The region counts as an ellipsoid if the rise on that ellipsoid is right to this share.
_ELLIPSOID_ERROR = 0.1
# A region within this many radii of that ellipsoid has no far parts, and needs fewer starts.
_COMPACT = 3.0


@dataclass(frozen=True)
class RegionSample:
    """The kept points, in clusters that begin at the indices `firsts`. Some lie outside.

    `spread` is the region's typical width in each theta. `reference` is a good fit that is as far
    from degenerate as any: the estimate, unless that lies at infinity. `has_kinks` says that
    the sum of squares may have kinks in the region, and with them many local optima. The region
    `is_compact` if it is not much larger than the linear approximation's.
    """

    points: Points
    firsts: Array
    spread: Array
    reference: Points
    has_kinks: bool
    is_compact: bool
    is_settled: bool

    def thinned(self, count: int) -> RegionSample:
        """With about `count` points, some from each cluster."""
        kept = np.union1d(evenly(len(self.points.ssr), count), self.firsts)
        return replace(
            self, points=self.points.pick(kept), firsts=np.searchsorted(kept, self.firsts)
        )

    def joined(self, points: Points) -> RegionSample:
        """With more points, as one more cluster."""
        firsts = np.r_[self.firsts, len(self.points.ssr)]
        return replace(self, points=pool([self.points, points]), firsts=firsts)

    def starts(self, scores: Array, count: int) -> tuple[Array, Array]:
        """For each column of `scores`, the best points of its `count` best clusters."""
        return best_of_groups(scores, self.firsts, count)


def best_of_groups(scores: Array, firsts: Array, count: int) -> tuple[Array, Array]:
    """For each column, the best rows of its `count` best groups, which begin at `firsts`.

    Returns the indices of the rows, and of the columns that they are for.
    """
    tops = np.maximum.reduceat(scores, firsts)
    is_top = scores == tops.repeat(np.diff(np.r_[firsts, len(scores)]), axis=0)
    index = np.maximum.reduceat(is_top * np.arange(len(scores))[:, None], firsts)
    groups = np.argsort(-tops, axis=0, kind="stable")[:count]
    ranks, columns = np.nonzero(np.take_along_axis(tops, groups, 0) > -np.inf)
    return index[groups[ranks, columns], columns], columns


def by_cell(space: Space, theta: Array) -> tuple[Array, Array]:
    """An order that groups points whose breaks lie between the same data; each group's start."""
    cells = [np.searchsorted(axis.knots, theta[:, k]) for k, axis in space.axes.items()]
    order = np.lexsort([np.zeros(len(theta)), *cells])
    is_new = np.diff(np.reshape(cells, (-1, len(theta)))[:, order], prepend=-1).any(axis=0)
    return order, np.union1d(0, np.flatnonzero(is_new))


def _best_in_cells(cells: Array, values: Array) -> Array:
    """The index of the least value in each cell, for rows of integer coordinates."""
    code = cells @ (1009.0 ** np.arange(cells.shape[1]) % 1000003.0)
    order = np.lexsort((values, code))
    return order[np.r_[True, np.diff(code[order]) != 0][: len(order)]]


class Exploration:
    """`axes` are those of the linear approximation's region for a unit rise, as columns."""

    def __init__(self, fitter: PointFitter, estimate: Points, axes: Array, level: float) -> None:
        self.fitter, self.space, self.estimate = fitter, fitter.space, estimate
        self.least, self.level = float(estimate.ssr[0]), level
        self.rise, self.centre = level - self.least, estimate.theta[0]
        self.axes, self.random = axes * np.sqrt(self.rise), np.random.default_rng(0)
        wanted = min(_ROUND_WORK // fitter.cost, _ROUND_PER_THETA * len(self.centre))
        self.size = int(np.clip(wanted, *_ROUND_SIZES))
        self.sorted_draws = np.sort(fitter.draws, axis=0)
        self.range = np.subtract(*np.quantile(fitter.draws, [0.9, 0.1], axis=0))
        self.spread = np.minimum(np.linalg.norm(self.axes, axis=1), self.range)
        self.spread = np.where(self.spread > 0, self.spread, self.range / 10 + 1e-300)
        self.points, self.reference = estimate, estimate

    def run(self, seeds: Array) -> RegionSample:
        """Explore, given thetas that are known to fit well."""
        self._add(seeds)
        self._add(self.fitter.draws[: 2 * self.size])
        is_elliptic = self._sample_ellipsoid()
        self._descend()
        if is_elliptic and self._lies_within(2, self.level + self.rise):
            return self._finish(True)
        self._evolve(_ROUNDS)
        self._descend(remote_only=True)
        if self.space.axes and not self._lies_within(_COMPACT, self.level):
            self._descend_between_data()
        return self._settle()

    def widen(self, lower: RegionSample) -> RegionSample:
        """Explore from the sample of a level within `_NEAR`, which has met this level's pieces."""
        self._keep(lower.points)
        if self._sample_ellipsoid() and self._lies_within(2, self.level + self.rise):
            return self._finish(True)
        self._evolve(1)
        return self._settle()

    def _evolve(self, rounds: int) -> Array:
        """Run some rounds, and return the ends whose records they moved."""
        objective = self._objective()
        index, before = self._records(objective)
        places = self._near_coordinates(self.points.theta[index])
        for _ in range(rounds):
            self._add(self._offspring(index))
            index, after = self._records(objective)
            index = self._thin(index)
        moved = after > before + _MOVED * objective.extent(before, np.arange(objective.size))
        distance = np.abs(self._near_coordinates(self.points.theta[index]) - places).max(axis=1)
        moved &= distance > _ELSEWHERE
        # At the edge of what can be computed, a record may creep on for ever.
        return np.flatnonzero(moved & (self.points.degeneracy[index] < _CREEPING))

    def _settle(self) -> RegionSample:
        """Push the records outwards, until further rounds do not beat them."""
        moved = np.arange(self._objective().size)
        for _ in range(_MOST_CYCLES):
            self._push(moved)
            if not len(moved := self._evolve(_ROUNDS)):
                break
        return self._finish(not len(moved))

    def _finish(self, is_settled: bool) -> RegionSample:
        self._thin(self._records(self._objective())[0])
        self.points = self._on_both_edges(self.points)
        return self._sample(is_settled)

    def _add(self, theta: Array) -> Points:
        progress.tick()
        found = self.fitter(self.space.onto_branch(theta))
        self._keep(found)
        return found

    def _keep(self, found: Points) -> None:
        self.points = pool([self.points, found.pick(np.isfinite(found.ssr))])

    def _sample_ellipsoid(self) -> bool:
        """Try points on, in and around the linear approximation's region; say if it is right."""
        count = max(self.size // 8, 16)
        directions = self.random.normal(size=(4, count, self.axes.shape[1]))
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True) + 1e-300
        radii = np.array([0.98, 0.7, 0.3, 2.0])[:, None, None]
        theta = (self.centre + (radii * directions) @ self.axes.T).reshape(4 * count, -1)
        rises = (self._add(theta).ssr - self.least).reshape(4, count, 1) / (self.rise * radii**2)
        return bool((np.abs(rises[0] - 1) < _ELLIPSOID_ERROR).all())

    def _lies_within(self, radius: float, level: float) -> bool:
        """Whether all points below a level are inside the ellipsoid, scaled by `radius`."""
        if self.axes.shape[1] < len(self.centre):
            return False
        scaled = (self.points.theta[self.points.ssr <= level] - self.centre) / self.spread
        radii = np.linalg.lstsq(self.axes / self.spread[:, None], scaled.T, rcond=None)[0]
        return bool((np.linalg.norm(radii, axis=0) < radius).all())

    def _ranks(self, theta: Array) -> Array:
        """Compact coordinates: the share of the space-filling design that lies below a point."""
        ranks = [np.searchsorted(*pair) for pair in zip(self.sorted_draws.T, theta.T)]
        return np.column_stack(ranks) / len(self.sorted_draws)

    def _near_coordinates(self, theta: Array) -> Array:
        """Widths of the region near the estimate, and logarithms far from it or close to zero."""
        near = np.arcsinh((theta - self.centre) / self.spread)
        size = np.log(np.maximum(np.abs(theta / self.fitter.typical), 1e-9))
        return near + np.minimum(size + 3, 0) / 3 * self.fitter.is_smooth

    def _shifted_grid(self, coordinates: Array, cells: float, values: Array) -> Array:
        """The best point in each of about `cells` cells over the range of up to three thetas."""
        used = self.random.permutation(coordinates.shape[1])[:3]
        scaled = coordinates[:, used] / (np.ptp(coordinates[:, used], axis=0) + 1e-300)
        shifted = scaled * cells ** (1 / len(used)) + self.random.random(len(used))
        return _best_in_cells(np.floor(shifted), values)

    def _cell_minima(self, cells: int, count: int) -> Array:
        """The `count` best among the best fits of the cells of a grid over the whole range."""
        best = self._shifted_grid(self._ranks(self.points.theta), cells, self.points.ssr)
        return best[np.argsort(self.points.ssr[best], kind="stable")[:count]]

    def _descend(self, remote_only: bool = False) -> None:
        """Descend from the best fits of cells that hold no point of the region."""
        points, index = self.points, self._cell_minima(self.size // 4, self.size)
        is_wanted = points.ssr[index] > self.level
        if remote_only:  # a cell beside the region would only lead back into it
            inside = self._near_coordinates(points.theta[points.ssr <= self.level])
            inside = inside[evenly(len(inside), 300)]
            distance = cdist(self._near_coordinates(points.theta[index]), inside, "chebyshev")
            is_wanted &= distance.min(axis=1) > 0.5
            is_wanted &= points.ssr[index] < self.least + 2 * _NEAR * self.rise
        self._descend_from(points.pick(index[is_wanted][: max(self.size // 20, 4)]))

    def _descend_between_data(self) -> None:
        """Descend in the best cells between the data that hold no point of the region.

        A piece of the region may be a small part of one such cell.
        """
        points = self.points.pick(self.points.ssr < self.least + _NEAR * self.rise)
        order, firsts = by_cell(self.space, points.theta)
        ssr = points.ssr[order]
        is_outside = np.minimum.reduceat(ssr, firsts) > self.level
        scores = np.where(is_outside.repeat(np.diff(np.r_[firsts, len(ssr)])), -ssr, -np.inf)
        index = best_of_groups(scores[:, None], firsts, self.size // 4)[0]
        self._descend_from(points.pick(order[index]))

    def _descend_from(self, starts: Points) -> None:
        if not (count := len(starts.ssr)):
            return
        enough = self.least + 0.3 * self.rise
        objective = FitObjective(self.fitter, count, self.least, self.rise, enough=enough)
        search = LocalSearch(objective, self.estimate, self.range / 10, 1e-2)
        search.run(starts, np.arange(count), iterations=6)
        self._keep(search.history()[0])

    def _objective(self) -> EndObjective:
        """The ends of the thetas and the coefficients, those of nonlinear terms first."""
        problem, m = self.fitter.problem, self.fitter.design.n_linear
        inside = self.points.pick(self.points.ssr <= self.level)
        low, high = np.quantile(inside.theta, [0.1, 0.9], axis=0)
        if len(inside.ssr) > 20:
            self.spread = np.where(
                high > low, np.minimum((high - low) / 2, self.range), self.spread
            )
        plainest = inside.degeneracy.min()
        if self.estimate.degeneracy[0] > plainest + 0.3:
            is_plain = inside.degeneracy <= plainest + 0.1
            self.reference = inside.pick([np.where(is_plain, inside.ssr, np.inf).argmin()])
        used = [*problem.moving, *problem.fixed][:_MOST_COEFFICIENTS]
        rows = np.eye(m + len(self.centre))[[*used, *range(m, m + len(self.centre))]]
        which, signs = np.arange(len(rows)).repeat(2), np.tile([-1.0, 1.0], len(rows))
        problems = (which, signs, np.full(len(which), self.level))
        return EndObjective(
            self.fitter, LinearEstimands(rows, m), problems, self.reference, self.least
        )

    def _records(self, objective: EndObjective) -> tuple[Array, Array]:
        inside = np.flatnonzero(self.points.ssr <= self.level)
        heights = objective.heights(self.points.pick(inside), np.arange(objective.size)[None])
        return inside[heights.argmax(axis=0)], heights.max(axis=0)

    def _push(self, rows: Array) -> None:
        objective, sample = self._objective(), self._sample(True)
        index, columns = sample.starts(objective.heights(sample.points, rows[None]), 2)
        search = LocalSearch(objective, self.reference, self.spread, _MOVED / 10)
        search.run(sample.points.pick(index), rows[columns], iterations=25)
        self._keep(search.history()[0])

    def _offspring(self, records: Array) -> Array:
        points, random, space, count = self.points, self.random, self.space, self.size
        inside = np.flatnonzero(points.ssr <= self.level)
        coordinates = self._near_coordinates(points.theta[inside])
        varied = inside[self._shifted_grid(coordinates, 300, random.random(len(inside)))]
        minima = self._cell_minima(300, 300)
        minima = minima[: max((points.ssr[minima] < self.least + _NEAR * self.rise).sum(), 15)]
        parents = [random.choice(group, count // 3) for group in (minima, varied, records)]
        theta = points.theta[np.concatenate(parents)]
        count, size = theta.shape
        is_moved = random.random((count, size)) < random.choice([1 / size, 0.5, 1.0], (count, 1))
        is_moved[np.arange(count), random.integers(size, size=count)] = True
        length = 10 ** random.uniform(-2.5, 0.5, (count, 1))
        one, other = points.theta[random.choice(varied, (2, count))]
        share = 10 ** random.uniform(-1.5, 0.2, (count, 1))
        in_logs = self.fitter.is_smooth & (one * other > 0) & (random.random((count, 1)) < 0.5)
        scale = np.minimum(np.abs(theta - self.centre) + self.spread, np.abs(theta) + self.range)
        step = length * scale * random.normal(size=theta.shape)
        factor = np.exp(random.normal(size=(count, 1)) * np.minimum(8 * length, 5))
        fresh = self.fitter.draws[random.integers(len(self.fitter.draws), size=count)]
        moves = [
            np.where(in_logs, theta * (one / other) ** share, theta + share * (one - other)),
            np.where(is_moved, theta + step, theta),
            np.where(
                is_moved, np.where(self.fitter.is_smooth, theta * factor, theta + step), theta
            ),
            np.where(is_moved, fresh, theta),
            np.where(is_moved, self._towards_limits(fresh), theta),
        ]
        theta = np.choose(random.choice(len(moves), (count, 1), p=_MOVE_SHARES), moves)
        return space.repair(self._onto_kinks(space.in_order(theta)))

    def _towards_limits(self, theta: Array) -> Array:
        """Points shrunk towards zero or the nearer bound, where a limiting model may fit well."""
        lower, upper = self.space.lower, self.space.upper
        limit = np.where(theta - lower < upper - theta, lower, upper)
        limit = np.where(np.isinf(limit), 0.0, limit)
        decades = self.random.uniform(1, 5, (len(theta), 1)) + self.random.random(theta.shape)
        return limit + (theta - limit) * 10**-decades

    def _onto_kinks(self, theta: Array) -> Array:
        """Ends often lie where breaks are on data points, or as close together as they may be."""
        random = self.random
        for chain in self.space.chains:
            rows = np.flatnonzero(random.random(len(theta)) < 0.2)
            mover = random.choice(chain.members, len(rows))
            other = random.choice(chain.members, len(rows))
            theta[rows, mover] = theta[rows, other]  # `repair` then parts them by the least gap
            rows, mover, other = (part[: len(rows) // 2] for part in (rows, mover, other))
            theta[rows, mover] = theta[rows, other] = random.choice(chain.axis.knots, len(rows))
        theta, all_at_once = self.space.in_order(theta), random.random(len(theta)) < 0.15
        for k, axis in self.space.axes.items():
            rows = np.flatnonzero(all_at_once | (random.random(len(theta)) < 0.25))
            index = np.searchsorted(axis.knots, theta[rows, k]) - random.integers(2, size=len(rows))
            theta[rows, k] = axis.knots[index.clip(0, len(axis.knots) - 1)]
        return theta

    def _thin(self, records: Array) -> Array:
        """Drop points where they crowd, but no cell's best fit. Return the records' new indices."""
        points = self.points
        if len(points.ssr) <= 2 * _KEPT:
            return records
        kept = [np.zeros(1, dtype=int), records, self._cell_minima(600, 300)]
        is_inside = points.ssr <= self.level
        is_near = ~is_inside & (points.ssr <= self.least + _NEAR * self.rise)
        for mask, count in ((is_inside, _KEPT), (is_near, _KEPT // 4)):
            if len(index := np.flatnonzero(mask)):
                coordinates = self._near_coordinates(points.theta[index])
                sparse = index[self._shifted_grid(coordinates, count, points.ssr[index])]
                kept += [sparse, index[evenly(len(index), max(count - len(sparse), 2))]]
        index = np.unique(np.concatenate(kept))
        self.points = points.pick(index)
        return np.searchsorted(index, records)

    def _on_both_edges(self, points: Points) -> Points:
        """With thresholds on either edge of their cells, which a prediction may tell apart."""
        low, high = points.theta.copy(), points.theta.copy()
        thresholds = [k for k in self.space.axes if self.space.jumps[k]]
        for k in thresholds:
            low[:, k], high[:, k] = self.space.flat_cell(k, points.theta[:, k])
        if not thresholds:
            return points
        index = np.unique(low, axis=0, return_index=True)[1]
        found = [self.fitter(edge[index]) for edge in (low, high)]
        return pool([self.estimate, *(part.pick(np.isfinite(part.ssr)) for part in found)])

    def _sample(self, is_settled: bool) -> RegionSample:
        """Cluster the points around centres chosen farthest first, so a small piece has its own."""
        points = self.points
        if len(points.ssr) > _KEPT:  # far worse fits serve only as starts for far hypotheses
            is_kept = points.ssr <= self.least + _NEAR * self.rise
            is_kept[self._cell_minima(200, 100)] = True
            points = points.pick(is_kept)
        coordinates = self._near_coordinates(points.theta).T.copy()
        is_inside = points.ssr <= self.level
        distance, cluster = np.full(len(is_inside), np.inf), np.zeros(len(is_inside), dtype=int)
        for number in range(_CLUSTERS):
            centre = coordinates[:, np.where(is_inside, distance, -1).argmax(), None]
            new = ((coordinates - centre) ** 2).sum(axis=0)
            cluster[new < distance], distance = number, np.minimum(new, distance)
        order = np.argsort(cluster, kind="stable")
        firsts = np.flatnonzero(np.r_[True, np.diff(cluster[order]) > 0])
        has_kinks = bool(self.fitter.has_kink(points.theta[is_inside]).any())
        has_kinks = has_kinks or self.fitter.design.mean.is_opaque
        shape = has_kinks, self._lies_within(_COMPACT, self.level), is_settled
        return RegionSample(points.pick(order), firsts, self.spread, self.reference, *shape)
