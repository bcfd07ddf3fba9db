"""The local search: damped Gauss-Newton ascent from many starts at once, and basin hopping.

Each iteration builds the local model of `steps` at every start, and tries a few steps: more and
less damped, a little short, and applied to the logarithm of theta, which follows a ridge to zero
or infinity. The best of them by the true score is taken.

A break has a kink at every data point. So some trials stay within the cell between two data
points, where the model is nearly exact, and stop on its edge. A break on an edge looks to the
left and to the right in turn. Kinks also leave a local maximum in many cells, so `hop` restarts
from the cells around the best point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics import progress
from ...numerics.arrays import Array, just_above, just_below
from .objectives import Objective
from .points import PointFitter, Points, pool
from .steps import Model, Step, solve_step

# The first damping. It lets a step span several widths of the region where the fit allows.
_FIRST_DAMPING = 0.02
# A start is given up if its score would not be the best even with this many more promised gains.
# Within a cell the model of a break is nearly exact; a smooth ridge may bend and go on.
_OPTIMISM_FOR_BREAKS, _OPTIMISM_FOR_CURVES = 0.5, 5.0
# While steps deliver this share of their promise, only the first trials are evaluated.
_AS_PROMISED = 0.7
# Starts compete at this tolerance, and only the winner goes on to the one that was asked for.
_ROUGH = 2e-5
# In one step a theta grows or shrinks by at most e**3, about 20 times.
_MOST_GROWTH = 3.0
# Iterations without a gain after which a start has stalled; damping has then risen 1e9 times.
_MOST_FAILURES = 5
# Ridges to infinity take about 20 iterations, and a regular end about 6.
_MOST_ITERATIONS, _LAST_ITERATIONS = 80, 20
# A start that gains less than ten tolerances in this many iterations is stopped.
_CHECK_EVERY = 8


class _Trial(NamedTuple):
    """A factor on the damping, a share of the step, and whether it crosses kinks or takes logs."""

    damping: float
    share: float = 1.0
    crosses: bool = False
    in_logs: bool = False
    is_first: bool = False


_ALWAYS = [_Trial(1, is_first=True), _Trial(1, 0.95, is_first=True), _Trial(12)]
_FOR_KINKS = [_Trial(1, 0.95, crosses=True, is_first=True), _Trial(1, 0.4, crosses=True)]
_FOR_CURVES = [
    _Trial(1 / 8),
    _Trial(12, 0.2),
    _Trial(1, in_logs=True),
    _Trial(1 / 8, 3.0, in_logs=True),
]


class _Starts(NamedTuple):
    """The state of each start.

    `earlier` is its score at the last check.
    `idle` counts iterations with nothing to gain, and `failures` those that gained nothing.
    `is_regular` says that the last step went as promised, and `roams` that it crossed a kink.
    """

    rows: Array
    score: Array
    earlier: Array
    damping: Array
    idle: Array
    failures: Array
    is_regular: Array
    roams: Array

    def pick(self, index: Array) -> _Starts:
        return _Starts(*(part[index] for part in self))


class Best(NamedTuple):
    """For each problem of an objective: the best point, its score, and whether the search converged."""

    points: Points
    score: Array
    is_settled: Array


class LocalSearch:
    """A search on one objective. `best` holds the records, and `visited` every point it moved to.

    `centre` and `spread` say where the region is and how wide, in each theta.
    """

    def __init__(
        self, objective: Objective, centre: Points, spread: Array, tolerance: float
    ) -> None:
        self.objective, self.fitter, self.space = (
            objective,
            objective.fitter,
            objective.fitter.space,
        )
        self.centre, self.spread, self.tolerance = centre.theta[0], spread, tolerance
        points = centre.pick(np.zeros(objective.size, dtype=int))
        self.best = Best(
            points, np.full(objective.size, -np.inf), np.ones(objective.size, dtype=bool)
        )
        self.visited = [(points.pick(slice(0)), np.zeros(0, dtype=int))]
        has_smooth = len(self.fitter.design.break_forms) < len(spread)
        self.has_kinks = any(not self.space.jumps[k] for k in self.space.axes)
        self.trials = _ALWAYS + _FOR_KINKS * self.has_kinks + _FOR_CURVES * has_smooth
        self.optimism = _OPTIMISM_FOR_CURVES if has_smooth else _OPTIMISM_FOR_BREAKS
        self._kinds = list(dict.fromkeys((trial.damping, trial.crosses) for trial in self.trials))
        self._edges = {k: np.r_[-np.inf, axis.knots, np.inf] for k, axis in self.space.axes.items()}

    def scale(self, theta: Array) -> Array:
        """The size of a large step: the region's width, and more the farther out a point is."""
        distance = np.abs(theta - self.centre) + self.spread
        return np.minimum(distance, np.abs(theta) + self.fitter.typical)

    def evaluate(self, theta: Array, rows: Array) -> Points:
        return self.fitter(self.objective.place(theta, self.scale(theta), rows))

    def offer(self, points: Points, score: Array, rows: Array) -> None:
        """Record the points that beat the best so far."""
        order = np.argsort(score, kind="stable")
        order = order[score[order] > self.best.score[rows[order]]]
        self.best.points.put(rows[order], points.pick(order))
        self.best.score[rows[order]] = score[order]

    def run(
        self,
        points: Points,
        rows: Array,
        iterations: int = _MOST_ITERATIONS,
        roams: bool = True,
        tolerance: float = _ROUGH,
    ) -> None:
        """Ascend from each point, for the problem in `rows`. A start may lie outside the region.

        Unless it `roams`, a start is judged by what it can reach within its own cell.
        """
        if not (usable := np.isfinite(points.ssr)).any():
            return
        points, rows = points.pick(usable), rows[usable]
        score, count = self.objective.score(points, rows), len(rows)
        tolerance = max(tolerance, self.tolerance)
        self.offer(points, score, rows)
        self.visited.append((points, rows))
        counters, flags = np.zeros((2, count), dtype=int), np.tile([[True], [roams]], count)
        starts = _Starts(
            rows, score, score.copy(), np.full(count, _FIRST_DAMPING), *counters, *flags
        )
        for turn in range(iterations):
            rows = starts.rows
            is_done = self.objective.is_done(
                self.best.points.degeneracy[rows], self.best.score[rows], rows
            )
            going = ~is_done & (starts.failures < _MOST_FAILURES)
            if turn and not turn % _CHECK_EVERY:  # creeping along a kink is no progress
                enough = (
                    10
                    * tolerance
                    * self.objective.resolution(starts.score, np.inf + 0 * rows, rows)
                )
                going &= ~(starts.score - starts.earlier < enough)
                starts.earlier[:] = starts.score
            if not going.any():
                return
            progress.tick()
            points, starts = points.pick(going), starts.pick(going)
            self._iterate(points, starts, turn, tolerance)
        if iterations == _MOST_ITERATIONS:
            leads = (starts.score >= self.best.score[starts.rows]) & (starts.failures == 0)
            self.best.is_settled[starts.rows[leads]] = False

    def finish(self, rows: Array) -> None:
        """Take the records to the full tolerance."""
        if self.tolerance < _ROUGH:
            rows = rows[np.isfinite(self.best.score[rows])]
            self.run(self.best.points.pick(rows), rows, _LAST_ITERATIONS, False, self.tolerance)

    def _iterate(self, points: Points, starts: _Starts, turn: int, tolerance: float) -> None:
        """One step from each point, in place."""
        theta, model, steps, on_kink = self._propose(
            points, starts.rows, starts.damping, turn % 2 == 1
        )
        crosses = np.array([kind[1] for kind in self._kinds])[:, None]
        promises = np.where(steps.room >= 0, steps.promise, -np.inf)
        promise = np.where(crosses & ~starts.roams, -np.inf, promises).max(axis=0)
        is_idle = self._is_idle(starts, promise, model.value, steps.reach[0], tolerance)
        starts.idle[:] = np.where(is_idle, starts.idle + 1, 0)
        starts.failures[starts.idle > on_kink] = _MOST_FAILURES
        if not len(busy := np.flatnonzero(~is_idle)):
            return
        before = starts.pick(busy)
        there, new, chosen = self._try(theta[:, busy], before)
        is_nearer = np.isneginf(before.score) & (there.ssr < points.ssr[busy] * (1 - 1e-6))
        better = (new > before.score) | is_nearer
        moved, there = busy[better], there.pick(better)
        points.put(moved, there)
        starts.score[moved] = new[better]
        self.offer(there, new[better], starts.rows[moved])
        self.visited.append((there, starts.rows[moved]))

        change = np.array([t.damping * (0.5 if t.share > 0.9 else 2) for t in self.trials])[chosen]
        change = np.where(better, change, np.where(before.is_regular, 1, 64))
        starts.damping[busy] = np.maximum(before.damping * change, 1e-12)
        starts.failures[busy] = np.where(better, 0, before.failures + 1)
        starts.roams[busy] = better & np.array([trial.crosses for trial in self.trials])[chosen]
        delivered = (new - before.score) / (promises[0, busy] - before.score)
        is_regular = better & ~(delivered < _AS_PROMISED) & np.isfinite(new)
        # A smooth model that keeps its promises and still goes on is on a long ridge.
        starts.is_regular[busy] = is_regular & (turn < 2 or self.optimism == _OPTIMISM_FOR_BREAKS)

    def _is_idle(
        self, starts: _Starts, promise: Array, value: Array, reach: Array, tolerance: float
    ) -> Array:
        """Whether a start has converged, or has no prospect of a record."""
        rows, score = starts.rows, starts.score
        record, is_inside = self.best.score[rows], np.isfinite(score)
        gain = np.where(is_inside, promise - score, 0.03 * np.abs(promise - value))
        enough = tolerance * self.objective.resolution(promise, reach, rows)
        # Heavy damping hides what is left to gain.
        has_converged = is_inside & ~(gain * np.sqrt(np.maximum(starts.damping, 1)) > enough)
        has_prospect = promise + self.optimism * gain > record + enough * (score < record)
        return has_converged | ~has_prospect

    def _try(self, theta: Array, starts: _Starts) -> tuple[Points, Array, Array]:
        """The best of each start's trial points, its score, and which trial it was."""
        is_tried = np.array([trial.is_first for trial in self.trials])[:, None] | ~starts.is_regular
        is_tried[1] &= ~starts.is_regular | self.objective.is_tight(starts.rows)
        if self.has_kinks:
            is_tried[len(_ALWAYS)] &= ~starts.is_regular | starts.roams
        rows = np.broadcast_to(starts.rows, is_tried.shape)[is_tried]
        points = self.evaluate(theta[is_tried], rows)
        score, ssr = np.full(is_tried.shape, -np.inf), np.full(is_tried.shape, np.inf)
        score[is_tried], ssr[is_tried] = self.objective.score(points, rows), points.ssr
        chosen = np.where(score.max(axis=0) > -np.inf, score.argmax(axis=0), ssr.argmin(axis=0))
        index, columns = np.cumsum(is_tried).reshape(is_tried.shape) - 1, np.arange(len(chosen))
        return points.pick(index[chosen, columns]), score[chosen, columns], chosen

    def _cells(self, theta: Array, rows: Array, leftwards: bool) -> tuple[Array, Array, Array]:
        """The cell of each point, and where to take derivatives: just inside it."""
        low, high = self.space.windows(theta)
        inside, has_kink = theta.copy(), self.fitter.has_kink(theta)
        for k, edges in self._edges.items():
            t, is_jump = theta[:, k], self.space.jumps[k]
            looks_left = leftwards and not is_jump
            after = np.searchsorted(edges, t, "left" if looks_left else "right")
            below, above = edges[after - 1], edges[after]
            if (kink := self.objective.kinks(k, rows)) is not None:
                is_above = kink >= t if looks_left else kink > t
                below = np.where(is_above, below, np.maximum(below, kink))
                above = np.where(is_above, np.minimum(above, kink), above)
            below = np.where(has_kink[:, k], below, -np.inf)
            above = np.where(has_kink[:, k], above, np.inf)
            if is_jump:
                below, above = np.minimum(just_above(below), t), np.maximum(just_below(above), t)
            else:
                inside[:, k] = np.where(t == above, just_below(t), t)
                inside[:, k] = np.where(t == below, just_above(t), inside[:, k])
            low[:, k], high[:, k] = np.maximum(low[:, k], below), np.minimum(high[:, k], above)
        return low, high, inside

    def _propose(
        self, points: Points, rows: Array, damping: Array, leftwards: bool
    ) -> tuple[Array, Model, Step, Array]:
        """Trial points ``(trials, starts, thetas)``, the model, its steps, and who is on a kink."""
        space, theta = self.space, points.theta
        low, high, inside = self._cells(theta, rows, leftwards)
        scale = self.scale(theta)
        model = self.objective.model(points, inside, scale, rows)
        # The fit is the same all over a threshold's cell, so it goes straight to the better edge.
        is_flat = space.jumps & [k in space.axes for k in range(theta.shape[1])]
        if is_flat.any():
            model, theta = _across_flat_cells(model, theta, scale, (low, high), is_flat)
        kinds = self._kinds
        in_cell = ~np.array([kind[1] for kind in kinds])[:, None, None] | is_flat
        low, high = np.where(in_cell, low, space.lower), np.where(in_cell, high, space.upper)
        steps = _solve_all(self.fitter, model, theta, scale, kinds, damping, (low, high))
        trials = np.empty((len(self.trials), *theta.shape))
        for slot, trial in enumerate(self.trials):
            kind = kinds.index((trial.damping, trial.crosses))
            move = trial.share * steps.move[kind] * scale
            if trial.in_logs:
                growth = move / theta * self.fitter.is_smooth
                shrink = np.minimum(_MOST_GROWTH / np.nanmax(np.abs(growth), 1, initial=1e-9), 1)
                relative = theta * np.expm1(growth * shrink[:, None])
                move = np.where(self.fitter.is_smooth & (theta != 0), relative, move)
            there, near = theta + move, 1e-7 * np.abs(move)
            there = np.where(there <= low[kind] + near, low[kind], there)
            trials[slot] = np.where(there >= high[kind] - near, high[kind], there)
        if space.chains:
            trials = space.repair(trials)
        return space.onto_branch(trials), model, steps, (inside != points.theta).any(axis=1)

    def hop(self, every: Array, count: int, rounds: int, patience: int) -> None:
        """Restart `count` times beside each record, until `patience` rounds in a row gain nothing.

        Every problem gets the same random numbers, so its answer does not depend on the others.
        """
        idle = np.where(np.isfinite(self.best.score), 0, patience)
        for turn in range(rounds):
            is_done = self.objective.is_done(
                self.best.points.degeneracy[every], self.best.score[every], every
            )
            if not len(rows := every[(idle[every] < patience) & ~is_done]):
                return
            before = self.best.score[rows]
            theta = self._neighbours(self.best.points.theta[rows], rows, count, turn)
            starts = rows.repeat(count)
            self.run(self.evaluate(theta.reshape(len(starts), -1), starts), starts, roams=False)
            resolution = self.objective.resolution(before, np.full(len(rows), np.inf), rows)
            has_gained = self.best.score[rows] > before + _ROUGH * resolution
            idle[rows] = np.where(has_gained, 0, idle[rows] + 1)

    def _neighbours(self, theta: Array, rows: Array, count: int, turn: int) -> Array:
        """Points ``(problems, count, thetas)`` with one or two thetas moved, breaks by cells."""
        space, size, random = self.space, theta.shape[1], np.random.default_rng(turn)
        number = turn * count + np.arange(count)
        is_moved = (number[:, None] // 2 % size == np.arange(size)) * 1.0
        is_moved *= 1 - 2 * (number[:, None] % 2)
        is_first = (number < 2 * size)[:, None]  # first each theta alone, to the next cell
        others = random.choice([-1, 1], (count, size)) * (random.random((count, size)) < 1 / size)
        signs = np.where((is_moved != 0) | is_first, is_moved, others)
        shares = np.where(is_first, 0.0, random.random((count, size)))
        found = theta[:, None] + signs * 10 ** (2 * shares - 2) * self.scale(theta)[:, None]
        for k, axis in space.axes.items():
            knots, t = axis.knots, theta[:, k, None]
            span = np.searchsorted(knots, self.centre[k] + self.spread[k] * np.array([-1, 1]))
            cells = np.round(max(np.ptp(span) / 2, 3) ** shares[:, k]).astype(int)
            right = np.searchsorted(knots, t, "left") + cells - 1
            right += space.jumps[k] & (knots[right.clip(0, len(knots) - 1)] <= t)
            left = np.searchsorted(knots, t, "right") - 1 - cells
            cell = np.where(signs[:, k] > 0, right, left).clip(0, len(knots) - 2)
            place = (knots[cell] + knots[cell + 1]) / 2
            if space.jumps[k]:
                place = np.where(random.random(count) < 0.5, *space.flat_cell(k, place))
            found[..., k] = np.where(signs[:, k] != 0, place, t)
            if (kink := self.objective.kinks(k, rows)) is not None and not turn and k < count:
                found[:, -1 - k] = theta
                found[:, -1 - k, k] = np.where(kink <= t[:, 0], just_below(kink), kink)
        for k in range(size if space.chains else 0):  # a break pushes its neighbours along
            mine = number // 2 % size == k
            found[:, mine] = space.repair(found[:, mine], k)
        return space.onto_branch(space.repair(found))

    def history(self) -> tuple[Points, Array]:
        """Every point that was visited, and the problem that it was for."""
        points, rows = zip(*self.visited)
        return pool(points), np.concatenate(rows)


def _across_flat_cells(
    model: Model, theta: Array, scale: Array, cell: tuple[Array, Array], is_flat: Array
) -> tuple[Model, Array]:
    if model.gradient is None:
        return model, theta
    gradient = model.gradient * is_flat
    edge = np.where(gradient > 0, cell[1], np.where(gradient < 0, cell[0], theta))
    value = model.value + model.unit * (gradient * (edge - theta) / scale).sum(axis=1)
    return model._replace(value=value, gradient=model.gradient - gradient), edge


def _solve_all(
    fitter: PointFitter,
    model: Model,
    theta: Array,
    scale: Array,
    kinds: list[tuple[float, bool]],
    damping: Array,
    box: tuple[Array, Array],
) -> Step:
    """The step for each kind of trial and each start, within its box and on the branch."""
    count, size = theta.shape
    mirrors = np.reshape([mirror.normal for mirror in fitter.space.mirrors], (-1, size))
    normals = np.r_[np.eye(size), -np.eye(size), -mirrors] * scale[:, None]
    to_mirrors = np.broadcast_to(theta @ mirrors.T, (len(kinds), count, len(mirrors)))
    limits = np.concatenate([box[1] - theta, theta - box[0], to_mirrors], axis=-1)
    limits = np.where(limits >= 0, limits, np.inf).reshape(len(kinds) * count, -1)
    every = np.tile(np.arange(count), len(kinds))
    dampings = np.outer([kind[0] for kind in kinds], damping).ravel()
    step = solve_step(model.pick(every), dampings, normals[every], limits)
    return Step(*(part.reshape(len(kinds), count, *part.shape[1:]) for part in step))
