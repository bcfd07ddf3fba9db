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

from ...design import progress
from ...design.arrays import Array, evenly
from ..targets import LinearTargets
from .ascent import Ascent
from .goals import BestFit, End
from .points import Evaluator, Points, pool

# Points in a round, and the numbers that a round may handle: about 20 ms of work.
_ROUND_SIZES, _ROUND_WORK = (48, 1200), 2_500_000
# Rounds between two pushes of the records, and the most such cycles.
_ROUNDS, _MOST_CYCLES = 3, 8
# How often each move is made: a difference, a step, a factor, a new draw, one near the limits.
_MOVE_SHARES = (0.27, 0.2, 0.1, 0.33, 0.1)
# A record has moved if it gains this share of its distance from the middle of the set.
_MOVED = 2e-3
# The points kept inside the region, and the most coefficients whose records guide the search.
_KEPT, _MOST_COEFFICIENTS = 1500, 16
# Points are grouped into this many clusters, each of which offers one start to a local search.
_CLUSTERS = 48
# Points up to this many times the level's rise above the minimum may lead to another piece.
_NEAR = 4.0
# The region counts as an ellipsoid if the rise on that ellipsoid is right to this share.
_ELLIPSOID_ERROR = 0.1


@dataclass(frozen=True)
class Cloud:
    """The kept points, in clusters that begin at the indices `firsts`. Some lie outside.

    `spread` is the region's typical width in each theta. `reference` is a good fit that is as far
    from degenerate as any: the estimate, unless that lies at infinity.
    """

    points: Points
    firsts: Array
    spread: Array
    reference: Points
    is_settled: bool

    def thinned(self, count: int) -> Cloud:
        """With about `count` points, some from each cluster."""
        kept = np.union1d(evenly(len(self.points.ssr), count), self.firsts)
        return replace(
            self, points=self.points.pick(kept), firsts=np.searchsorted(kept, self.firsts)
        )

    def joined(self, points: Points) -> Cloud:
        """With more points, as one more cluster."""
        firsts = np.r_[self.firsts, len(self.points.ssr)]
        return replace(self, points=pool([self.points, points]), firsts=firsts)

    def starts(self, scores: Array, count: int) -> tuple[Array, Array]:
        """For each column of `scores`, the best points of its `count` best clusters.

        Returns the indices of the points, and of the columns that they are for.
        """
        tops = np.maximum.reduceat(scores, self.firsts)
        is_top = scores == tops.repeat(np.diff(np.r_[self.firsts, len(scores)]), axis=0)
        index = np.maximum.reduceat(is_top * np.arange(len(scores))[:, None], self.firsts)
        clusters = np.argsort(-tops, axis=0, kind="stable")[:count]
        ranks, columns = np.nonzero(np.take_along_axis(tops, clusters, 0) > -np.inf)
        return index[clusters[ranks, columns], columns], columns


def _best_in_cells(cells: Array, values: Array) -> Array:
    """The index of the least value in each cell, for rows of integer coordinates."""
    code = cells @ (1009.0 ** np.arange(cells.shape[1]) % 1000003.0)
    order = np.lexsort((values, code))
    return order[np.r_[True, np.diff(code[order]) != 0][: len(order)]]


class Exploration:
    """`axes` are those of the linear approximation's region for a unit rise, as columns."""

    def __init__(self, evaluator: Evaluator, estimate: Points, axes: Array, level: float) -> None:
        self.evaluator, self.space, self.estimate = evaluator, evaluator.space, estimate
        self.least, self.level = float(estimate.ssr[0]), level
        self.rise, self.centre = level - self.least, estimate.theta[0]
        self.axes, self.random = axes * np.sqrt(self.rise), np.random.default_rng(0)
        self.size = int(np.clip(_ROUND_WORK // evaluator.cost, *_ROUND_SIZES))
        self.sorted_draws = np.sort(evaluator.draws, axis=0)
        self.range = np.subtract(*np.quantile(evaluator.draws, [0.9, 0.1], axis=0))
        self.spread = np.minimum(np.linalg.norm(self.axes, axis=1), self.range)
        self.spread = np.where(self.spread > 0, self.spread, self.range / 10 + 1e-300)
        self.points, self.reference = estimate, estimate

    def run(self, seeds: Array) -> Cloud:
        """Explore, given thetas that are known to fit well."""
        self._add(seeds)
        self._add(self.evaluator.draws[: 2 * self.size])
        is_elliptic = self._sample_ellipsoid()
        self._descend()
        is_settled = is_elliptic and self._lies_within_ellipsoid()
        for cycle in range(0 if is_settled else _MOST_CYCLES):
            goal = self._goal()
            before = self._records(goal)[1]
            for _ in range(_ROUNDS):
                self._add(self._offspring(self._records(goal)[0]))
                self._thin(goal)
            index, after = self._records(goal)
            moved = after > before + _MOVED * goal.extent(before, np.arange(goal.size))
            # At the edge of what can be computed, a record may creep on for ever.
            moved &= self.points.degeneracy[index] < 0.8
            if is_settled := bool(cycle and not moved.any()):
                break
            if not cycle:
                self._descend(remote_only=True)
            self._push(np.flatnonzero(moved | (cycle == 0)))
        self._thin(self._goal())
        self.points = self._on_both_edges(self.points)
        return self._cloud(is_settled)

    def _add(self, theta: Array) -> Points:
        progress.tick()
        found = self.evaluator(self.space.onto_branch(theta))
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
        is_regular = self.axes.shape[1] == len(self.centre)
        return bool(is_regular and (np.abs(rises[0] - 1) < _ELLIPSOID_ERROR).all())

    def _lies_within_ellipsoid(self) -> bool:
        near = self.points.theta[self.points.ssr < self.least + 2 * self.rise]
        scaled = (near - self.centre) / self.spread
        radii = np.linalg.lstsq(self.axes / self.spread[:, None], scaled.T, rcond=None)[0]
        return bool((np.linalg.norm(radii, axis=0) < 2).all())

    def _ranks(self, theta: Array) -> Array:
        """Compact coordinates: the share of the space-filling design that lies below a point."""
        ranks = [np.searchsorted(*pair) for pair in zip(self.sorted_draws.T, theta.T)]
        return np.column_stack(ranks) / len(self.sorted_draws)

    def _near_coordinates(self, theta: Array) -> Array:
        """Widths of the region near the estimate, and logarithms far from it or close to zero."""
        near = np.arcsinh((theta - self.centre) / self.spread)
        size = np.log(np.maximum(np.abs(theta / self.evaluator.typical), 1e-9))
        return near + np.minimum(size + 3, 0) / 3 * self.evaluator.is_smooth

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
        starts = points.pick(index[is_wanted][: max(self.size // 20, 4)])
        if not (count := len(starts.ssr)):
            return
        enough = self.least + 0.3 * self.rise
        goal = BestFit(self.evaluator, count, self.least, self.rise, enough=enough)
        search = Ascent(goal, self.estimate, self.range / 10, 1e-2)
        search.run(starts, np.arange(count), iterations=6)
        self._keep(search.history()[0])

    def _goal(self) -> End:
        """The ends of the thetas and the coefficients, those of nonlinear terms first."""
        problem, m = self.evaluator.problem, self.evaluator.design.n_linear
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
        return End(self.evaluator, LinearTargets(rows, m), problems, self.reference, self.least)

    def _records(self, goal: End) -> tuple[Array, Array]:
        inside = np.flatnonzero(self.points.ssr <= self.level)
        heights = goal.heights(self.points.pick(inside), np.arange(goal.size)[None])
        return inside[heights.argmax(axis=0)], heights.max(axis=0)

    def _push(self, rows: Array) -> None:
        goal, cloud = self._goal(), self._cloud(True)
        index, columns = cloud.starts(goal.heights(cloud.points, rows[None]), 2)
        search = Ascent(goal, self.reference, self.spread, _MOVED / 10)
        search.run(cloud.points.pick(index), rows[columns], iterations=25)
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
        in_logs = self.evaluator.is_smooth & (one * other > 0) & (random.random((count, 1)) < 0.5)
        scale = np.minimum(np.abs(theta - self.centre) + self.spread, np.abs(theta) + self.range)
        step = length * scale * random.normal(size=theta.shape)
        factor = np.exp(random.normal(size=(count, 1)) * np.minimum(8 * length, 5))
        fresh = self.evaluator.draws[random.integers(len(self.evaluator.draws), size=count)]
        moves = [
            np.where(in_logs, theta * (one / other) ** share, theta + share * (one - other)),
            np.where(is_moved, theta + step, theta),
            np.where(
                is_moved, np.where(self.evaluator.is_smooth, theta * factor, theta + step), theta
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

    def _thin(self, goal: End) -> None:
        """Drop points where they crowd, but no record and no cell's best fit."""
        points = self.points
        if len(points.ssr) <= 2 * _KEPT:
            return
        kept = [np.zeros(1, dtype=int), self._records(goal)[0], self._cell_minima(600, 300)]
        is_inside = points.ssr <= self.level
        is_near = ~is_inside & (points.ssr <= self.least + _NEAR * self.rise)
        for mask, count in ((is_inside, _KEPT), (is_near, _KEPT // 4)):
            if len(index := np.flatnonzero(mask)):
                coordinates = self._near_coordinates(points.theta[index])
                sparse = index[self._shifted_grid(coordinates, count, points.ssr[index])]
                kept += [sparse, index[evenly(len(index), max(count - len(sparse), 2))]]
        self.points = points.pick(np.unique(np.concatenate(kept)))

    def _on_both_edges(self, points: Points) -> Points:
        """With thresholds on either edge of their cells, which a prediction may tell apart."""
        low, high = points.theta.copy(), points.theta.copy()
        thresholds = [k for k in self.space.axes if self.space.jumps[k]]
        for k in thresholds:
            low[:, k], high[:, k] = self.space.flat_cell(k, points.theta[:, k])
        if not thresholds:
            return points
        index = np.unique(low, axis=0, return_index=True)[1]
        found = [self.evaluator(edge[index]) for edge in (low, high)]
        return pool([self.estimate, *(part.pick(np.isfinite(part.ssr)) for part in found)])

    def _cloud(self, is_settled: bool) -> Cloud:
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
        return Cloud(points.pick(order), firsts, self.spread, self.reference, is_settled)
