"""The searches of a convex profile over several thetas.

The region of the thetas that fit within a level is filled with points once, by a small evolutionary
search. For each task, a quadratic approximation in beta ranks those points; the best few are solved
exactly, and the local search goes on from them. The set of a theta is read from fits with that
theta held on a grid.
"""

from __future__ import annotations

import numpy as np

from ...design.trial_values import trial_values
from ...inner.base import LinearFits
from ...inner.constraints import constrain_beta
from ...inner.estimands import Constraints, LinearEstimands
from ...numerics.arrays import Array, batches, evenly, finite
from ...numerics.intervals import Interval
from ...numerics.linalg import length
from ...numerics.roots import level_set
from ...optimize.any_loss import SearchedOptimum
from ...optimize.convex.goals import BestFit, Goal, HeldFit, Points, SetEnd, pool
from ...optimize.convex.line import corners
from ...optimize.convex.several import improve
from .base import USUAL_RISE, Search

# Regions are explored for rises of `USUAL_RISE` times a power of this. Hypotheses use one rung.
_LADDER, _HIGHEST_RUNG, _HELD_RUNG = 3.0, 40, 1
# The points of a round: as many as so many numbers allow, within a range. Rounds, and points kept.
_ROUND_WORK, _ROUND_POINTS, _ROUNDS, _KEPT = 200_000, (24, 400), 8, 600
# Points this many rises above the minimum may still be parents: they may lead to another piece.
_NEAR = 2.0
# The shares of children made by a difference of two points, by a normal step, by a factor, and by a
# new draw; the decades of the moves' lengths; and the share of breaks that are put on a corner.
_MOVES, _DECADES, _ON_CORNER = (0.3, 0.2, 0.2, 0.3), (-1.0, 0.5), 0.3
# The points that are solved exactly for a task, and those that are then improved. With more tasks
# than a table of coefficients has, as in a plot, the effort is less.
_SOLVED, _IMPROVED, _FEW_TASKS, _SOLVED_IF_MANY = 16, 3, 40, 4
# An end this many typical half-widths away is infinite if a value so many times farther fits too.
_SUSPECT, _FARTHER = 30.0, 1e3
# The grid of a theta: its even points and its most corners. Beyond the points seen it has these
# multiples of their range, of which the last stands for infinity.
_GRID, _MOST_CORNERS = 12, 120
_OUTWARDS = np.array([0.05, 0.2, 0.5, 1.5, 5.0, 30.0, 1e3, 1e5])
# In profile t over its critical value: the accuracy of an end, and a miss that is searched again.
_ROOT_TOLERANCE, _NEAR_MISS = 1e-7, 0.1


class SeveralThetas(Search):
    def __init__(self, optimum: SearchedOptimum) -> None:
        super().__init__(optimum)
        self.space = self.design.space
        self._regions: dict[int, tuple[Points, LinearFits]] = {}
        self._sets: dict[tuple[int, float], list[Interval]] = {}

    def _rung(self, level: float) -> int:
        rungs = np.log(max((level - self.least) / (USUAL_RISE * self.unit), 1)) / np.log(_LADDER)
        return int(np.ceil(min(rungs, _HIGHEST_RUNG)))

    def _region(self, rung: int) -> tuple[Points, LinearFits]:
        """Points in and near a rung's region, and their fits with the roots of least squares."""
        if rung not in self._regions:
            points = self._explore(USUAL_RISE * self.unit * _LADDER**rung)
            self._regions[rung] = points, self.optimum.as_fits(points)
        return self._regions[rung]

    def _explore(self, rise: float) -> Points:
        m, optimum, random = self.m, self.optimum, np.random.default_rng(0)
        count = int(np.clip(_ROUND_WORK // self.design.nobs, *_ROUND_POINTS))
        goal, draws = (
            BestFit(self.inner, self.unit, self.least + rise),
            trial_values(self.design, count),
        )
        axes = finite(optimum.tangent.root) * np.sqrt(rise)
        around = optimum.params + random.normal(size=(count, axes.shape[1])) @ axes.T / 2
        around[:, m:] = self.space.repair(around[:, m:])
        first = goal(around, np.zeros(count, dtype=int))
        points = pool([self.estimate, optimum.seen, first, goal.at(draws)])
        for _ in range(_ROUNDS):
            points = self._thinned(points, rise)
            children = self._children(points, rise, draws, random)
            points = pool([points, goal(children, np.zeros(count, dtype=int))])
        return self._thinned(points, rise)

    def _records(self, points: Points, rise: float) -> Array:
        """The points inside with the least and the greatest value of each parameter."""
        inside = np.flatnonzero(points.score <= self.least + rise)
        params = points.params[inside]
        return inside[np.r_[params.argmin(axis=0), params.argmax(axis=0)]]

    def _thinned(self, points: Points, rise: float) -> Points:
        """The records, and the best point in each box of a grid on the ranks of the thetas."""
        points = points.pick(np.isfinite(points.score))
        is_near = points.score <= self.least + _NEAR * rise
        is_near[np.argsort(points.score)[: _ROUND_POINTS[0]]] = True
        points = points.pick(is_near)
        if len(points.task) <= _KEPT:
            return points
        theta = points.params[:, self.m :]
        ranks = np.argsort(np.argsort(theta, axis=0), axis=0) / len(theta)
        boxes = np.floor(ranks * _KEPT ** (1 / theta.shape[1]))
        order = np.argsort(points.score, kind="stable")
        first = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
        return points.pick(np.union1d(first, self._records(points, rise)))

    def _children(
        self, points: Points, rise: float, draws: Array, random: np.random.Generator
    ) -> Array:
        """Half of the parents hold a record, and so push the region's edges outwards."""
        (count, size), m, known = draws.shape, self.m, points.params[:, self.m :]
        parents = np.array(random.integers(len(known), size=count))
        parents[::2] = random.choice(self._records(points, rise), len(parents[::2]))
        params, theta = points.params[parents], known[parents]
        is_moved = random.random(theta.shape) < 0.5
        is_moved[np.arange(count), random.integers(size, size=count)] = True
        reach = 10 ** random.uniform(*_DECADES, (count, 1))
        one, other = known[random.integers(len(known), size=(2, count))]
        normal = reach * random.normal(size=theta.shape)
        moves = [
            theta + reach * (one - other),
            np.where(is_moved, theta + normal * np.abs(one - other), theta),
            np.where(is_moved, theta * np.exp(normal), theta),
            np.where(is_moved, random.permutation(draws), theta),
        ]
        theta = self.space.in_order(np.choose(random.choice(4, (count, 1), p=_MOVES), moves))
        for k in self.space.axes:
            if len(places := corners(self.design, k)):
                nearest = places.take(np.searchsorted(places, theta[:, k]), mode="clip")
                theta[:, k] = np.where(random.random(count) < _ON_CORNER, nearest, theta[:, k])
        params[:, m:] = self.space.repair(theta)
        return params

    def sample(self, level: float) -> Points:
        points = self._region(self._rung(level))[0]
        return points.pick(points.score <= level)

    def _from_ranked(self, goal: Goal, starts: Array, more: Points, thorough: bool) -> Points:
        """The best of each task, from `starts` of the shape ``(tasks, points, parameters)``."""
        task = np.repeat(np.arange(len(starts)), starts.shape[1])
        found = pool([more, goal(starts.reshape(len(task), -1), task)])
        if isinstance(goal, SetEnd):
            self.set_units(goal, found)
        return improve(goal, found.leaders(_IMPROVED if thorough else 1), thorough)

    def _best_ranked(self, ranks: Array, count: int) -> Array:
        """In each row: half of `count` from the very best points, and half from the next best."""
        order = np.argsort(np.nan_to_num(ranks, nan=np.inf), axis=1, kind="stable")
        picks = np.r_[np.arange(count // 2), count // 2 * np.arange(1, count // 2 + 1)]
        return order[:, picks[picks < order.shape[1]]]

    def ends(self, goal: SetEnd) -> Points:
        points, fits = self._region(self._rung(float(goal.levels.max())))
        count, first = len(goal.signs), super().ends(goal)
        thorough = count <= _FEW_TASKS
        # The exact ends at the estimate scale the quadratic approximation.
        centre, error = goal.estimands.moments(self.optimum.best, goal.which)
        factor = (-first.score - goal.signs * centre) / (error * np.sqrt(goal.levels - self.least))
        factor = np.where(np.isfinite(factor), factor, 1.0)
        chosen = []
        for part in batches(count, len(points.task) * len(self.optimum.params)):
            centre, error = goal.estimands.moments(fits, goal.which[part, None])
            half = factor[part, None] * error * np.sqrt(goal.levels[part, None] - fits.ssr)
            ranks = -goal.signs[part, None] * centre - half
            chosen.append(self._best_ranked(ranks, _SOLVED if thorough else _SOLVED_IF_MANY))
        best = self._from_ranked(goal, points.params[np.concatenate(chosen)], first, thorough)
        self._mark_infinite(goal, first, best)
        return best

    def _mark_infinite(self, goal: SetEnd, first: Points, best: Points) -> None:
        """A search that ran far out may have stopped only because floats did."""
        centre = -goal.signs * goal.estimands.value(self.optimum.params, goal.which)
        distance = centre - best.score
        rows = np.flatnonzero(
            np.isfinite(distance) & (distance > _SUSPECT * (centre - first.score))
        )
        params = best.params[rows]
        for factor in np.geomspace(1, _FARTHER, 7)[1:]:
            if not len(rows):
                return
            values = goal.signs[rows] * (factor * distance[rows] - centre[rows])
            held = self.held_goal(
                Constraints(goal.estimands, goal.which[rows, None], values[:, None])
            )
            found = improve(held, held(params, np.arange(len(rows))), False)
            fits = found.score <= goal.levels[rows]
            rows, params = rows[fits], found.params[fits]
        best.score[rows] = -np.inf

    def held(self, goal: HeldFit, start: Array | None, thorough: bool) -> Points:
        first = super().held(goal, start, thorough)
        if start is not None and not thorough:
            return improve(goal, first, False)
        count, constraints = len(first.task), goal.constraints
        thorough &= count <= _FEW_TASKS
        points, fits = self._region(_HELD_RUNG)
        size, starts = len(points.task), []
        spread = finite(np.ptp(np.percentile(fits.theta, [10, 90], axis=0), axis=0)) + goal.scale
        for part in batches(count, size * len(self.optimum.params) ** 2):
            tasks = np.arange(count)[part]
            own, every = (
                constraints.pick(np.repeat(tasks, size)),
                np.tile(np.arange(size), len(tasks)),
            )
            ranks, params = constrain_beta(fits.pick(every), own)
            # A hypothesis on theta alone is met by moving theta, which costs a rise as well.
            gaps = own.gap(params) / length(own.gradient(params)[..., self.m :] * spread)
            gaps = np.where(own.estimands.uses_beta[own.which], 0.0, gaps)
            ranks = ranks + self.unit * (_GRID * length(gaps)) ** 2
            best = self._best_ranked(
                ranks.reshape(-1, size), _SOLVED if thorough else _SOLVED_IF_MANY
            )
            starts.append(
                params.reshape(len(tasks), size, -1)[np.arange(len(tasks))[:, None], best]
            )
        return self._from_ranked(
            goal, self._repaired(goal, np.concatenate(starts)), first, thorough
        )

    def _repaired(self, goal: HeldFit, starts: Array) -> Array:
        """Starts whose other breaks have made room for one that is held."""
        held = goal.held(np.arange(len(starts)))
        for k in np.flatnonzero(held.any(axis=0)) if self.space.chains else ():
            rows = np.flatnonzero(held[:, k])
            own = goal.constraints.pick(np.repeat(rows, starts.shape[1]))
            theta = own.hold(starts[rows, :, self.m :].reshape(len(own.values), -1))
            starts[rows, :, self.m :] = self.space.repair(theta, int(k)).reshape(
                len(rows), -1, held.shape[1]
            )
        return starts

    def theta_set(self, index: int, level: float) -> list[Interval]:
        if (index, level) not in self._sets:
            self._sets[index, level] = self._find_set(index, level)
        return self._sets[index, level]

    def _grid(self, index: int, level: float) -> Array:
        seen, estimate = self.sample(level).params[:, self.m + index], self.optimum.theta[index]
        seen = np.unique(np.r_[seen, estimate])
        low, high = seen[0], seen[-1]
        reach = _OUTWARDS * ((high - low) or abs(estimate) or 1.0)
        t = np.r_[seen[evenly(len(seen), _GRID)], np.linspace(low, high, _GRID), estimate]
        places = corners(self.design, index)
        first, stop = np.searchsorted(places, [low - reach[1], high + reach[1]])
        places = places[max(first - 2, 0) : stop + 2]
        t = np.r_[t, low - reach, high + reach, places[evenly(len(places), _MOST_CORNERS)]]
        return np.unique(t.clip(self.space.lower[index], self.space.upper[index]))

    def _find_set(self, index: int, level: float) -> list[Interval]:
        m, rise = self.m, level - self.least
        estimand = LinearEstimands(np.eye(len(self.optimum.params))[[m + index]], m)

        def fits_at(t: Array) -> Points:
            goal = self.held_goal(Constraints.all_of(estimand, t))
            return self.held(goal, None, True)

        def excess(score: Array) -> Array:
            return np.sqrt(np.maximum(score - self.least, 0) / rise) - 1

        def excess_at(t: Array) -> Array:
            """From the known fits on either side, which may lie in different valleys."""
            goal = self.held_goal(Constraints.all_of(estimand, t))
            order = np.argsort(known[0].params[:, m + index], kind="stable")
            after = np.searchsorted(known[0].params[order, m + index], t)
            starts = known[0].params[order.take(np.c_[after - 1, after], mode="clip")]
            none = known[0].pick(slice(0))
            found = self._from_ranked(goal, self._repaired(goal, starts), none, True)
            known[0] = pool([known[0], found])
            return excess(found.score)

        t = self._grid(index, level)
        known = [fits_at(t)]
        # Each fit gets a second start from its neighbours, and the thorough search near the level.
        values = excess(known[0].score)
        near = np.flatnonzero((values > 0) & (np.r_[values[1:], 1] * np.r_[1, values[:-1]] <= 0))
        near = np.union1d(near, np.flatnonzero((values > 0) & (values < _NEAR_MISS)))
        if len(near):
            goal = self.held_goal(Constraints.all_of(estimand, t[near]))
            starts = known[0].params.take(near[:, None] + np.arange(-1, 2), axis=0, mode="clip")
            none = known[0].pick(slice(0))
            again = self._from_ranked(goal, self._repaired(goal, starts), none, True)
            is_better = again.score < known[0].score[near]
            known[0].put(near[is_better], again.pick(is_better))
        values = np.where(t == self.optimum.theta[index], -1.0, excess(known[0].score))
        limits = float(self.space.lower[index]), float(self.space.upper[index])
        return level_set(excess_at, t, values, limits, _ROOT_TOLERANCE)
