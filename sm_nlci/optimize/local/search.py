"""The local search: damped Gauss-Newton ascent from many starts at once, and basin hopping.

Each iteration builds a local model at every start (`steps`), proposes a few trial points from it
(`trials`), and moves to the one with the best true score. The damping then falls or rises, as in
the Levenberg-Marquardt method.

The starts of one task compete for its *record*, the best score so far. A start stops when its model
promises too little, or when it has no prospect of the record. With breaks alone, a start that has
the score 5 and is promised 6 may hope for ``6 + 0.5 * (6 - 5) = 6.5``, and stops if the record is
7. `run` takes the starts to a rough tolerance, `hop` restarts around the records (`hopping`), and
`finish` takes the records alone to the full tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.base import Scored
from ...numerics import progress
from ...numerics.arrays import Array
from .hopping import neighbours
from .objectives import Objective
from .points import Points, pool
from .trials import Proposal, Trials

# The first damping lets a step span several widths of the region where the fit allows. The least
# stays above the ridge that `steps` adds.
_FIRST_DAMPING = 0.02
_LEAST_DAMPING = 1e-12
# If every trial fails, the damping rises by this factor. After this many iterations in a row with
# no gain, a start has stalled; the damping has then risen up to 1e9 times.
_AFTER_FAILURE = 64
_MOST_FAILURES = 5
# A start is given up if its score would not be the best even with this many more promised gains.
# Within a cell the model of a break is nearly exact; a smooth ridge may bend and go on.
_OPTIMISM_FOR_BREAKS = 0.5
_OPTIMISM_FOR_CURVES = 5.0
# A start outside the region has no score. Its gain is taken as this share of the distance from its
# estimate to its promised end, and it moves if that lowers its ssr by more than the second
# share of the rise.
_GAIN_OUTSIDE = 0.03
_NEARER = 1e-5
# While steps deliver this share of their promise, only the first trials are evaluated. A smooth
# model that still goes on after this many steps is on a long ridge, and needs all the trials.
_AS_PROMISED = 0.7
_PLAIN_STEPS = 2
# Starts compete at this tolerance, and only the winner goes on to the one that was asked for.
_ROUGH = 2e-5
# Ridges to infinity take about 20 iterations, and a regular end about 6.
_MOST_ITERATIONS = 80
_LAST_ITERATIONS = 20
# A start that gains less than this many tolerances in this many iterations creeps along a kink,
# and is stopped.
_LEAST_PROGRESS = 10
_CHECK_EVERY = 8


class _Starts(NamedTuple):
    """The state of each start.

    `beta` achieves its score, and `earlier` is its score at the last check of progress.
    `idle` counts iterations with nothing to gain, and `failures` those that gained nothing.
    `is_regular` says that the last step went as promised, and `roams` that it could cross a kink.
    """

    tasks: Array
    score: Array
    beta: Array
    earlier: Array
    damping: Array
    idle: Array
    failures: Array
    is_regular: Array
    roams: Array

    @classmethod
    def new(cls, tasks: Array, solved: Scored, roams: bool) -> _Starts:
        count = len(tasks)
        score = solved.score
        idle, failures = np.zeros((2, count), dtype=int)
        damping = np.full(count, _FIRST_DAMPING)
        is_regular = np.full(count, True)
        return cls(
            tasks, *solved, score.copy(), damping, idle, failures, is_regular, np.full(count, roams)
        )

    def pick(self, index: Array) -> _Starts:
        return _Starts(*(part[index] for part in self))


class Best(NamedTuple):
    """For each task: the best point, its score, and whether the search converged."""

    points: Points
    score: Array
    is_settled: Array


class LocalSearch:
    """A search on one objective. `best` holds the records, and `visited` every point it moved to.

    `centre` and `spread` say where the region is and how wide, in each theta. A higher `optimism`
    than the model's default keeps losing starts going for longer.
    """

    def __init__(
        self,
        objective: Objective,
        centre: Points,
        spread: Array,
        tolerance: float,
        optimism: float = 0.0,
    ) -> None:
        self.objective = objective
        self.fitter = objective.fitter
        self.trials = Trials(objective)
        self.centre = centre.theta[0]
        self.spread = spread
        self.tolerance = tolerance
        size = objective.size
        points = centre.pick(np.zeros(size, dtype=int))
        self.best = Best(points, np.full(size, -np.inf), np.ones(size, dtype=bool))
        self.visited = [(points.pick(slice(0)), np.zeros(0, dtype=int))]
        default = _OPTIMISM_FOR_CURVES if self.trials.has_smooth else _OPTIMISM_FOR_BREAKS
        self.optimism = max(default, optimism)
        self._trusts_model = self.optimism == _OPTIMISM_FOR_BREAKS

    def scale(self, theta: Array) -> Array:
        """The size of a large step: the region's width, and more the farther out a point is."""
        distance = np.abs(theta - self.centre) + self.spread
        return np.minimum(distance, np.abs(theta) + self.fitter.typical)

    def evaluate(self, theta: Array, tasks: Array) -> Points:
        """The inner fits, after theta is moved to where its task allows it."""
        return self.fitter(self.objective.place(theta, self.scale(theta), tasks))

    def offer(self, points: Points, score: Array, tasks: Array) -> None:
        """Record the points that beat the best so far."""
        order = np.argsort(score, kind="stable")  # so that a task's best point is written last
        order = order[score[order] > self.best.score[tasks[order]]]
        self.best.points.put(tasks[order], points.pick(order))
        self.best.score[tasks[order]] = score[order]

    def is_done(self, tasks: Array) -> Array:
        """Whether each task's record is as high as the objective wants."""
        best = self.best
        return self.objective.is_done(best.points.degeneracy[tasks], best.score[tasks], tasks)

    def history(self) -> tuple[Points, Array]:
        """Every point that was visited, and the task that it was for."""
        points, tasks = zip(*self.visited)
        return pool(points), np.concatenate(tasks)

    def run(
        self,
        points: Points,
        tasks: Array,
        iterations: int = _MOST_ITERATIONS,
        roams: bool = True,
        tolerance: float = _ROUGH,
    ) -> None:
        """Ascend from each point, for its task. A start may lie outside the region.

        Unless it `roams`, a start is judged by what it can reach within its own cell. A task is
        unsettled if its leading start still gains after the default number of `iterations`.
        """
        if not (usable := np.isfinite(points.ssr)).any():
            return
        points = points.pick(usable)
        tasks = tasks[usable]
        solved = self.objective.solve(points, tasks)
        tolerance = max(tolerance, self.tolerance)
        self.offer(points, solved.score, tasks)
        self.visited.append((points, tasks))
        starts = _Starts.new(tasks, solved, roams)
        for turn in range(iterations):
            going = ~self.is_done(starts.tasks) & (starts.failures < _MOST_FAILURES)
            if turn and turn % _CHECK_EVERY == 0:
                enough = _LEAST_PROGRESS * tolerance * self._resolution(starts.score, starts.tasks)
                going &= ~(starts.score - starts.earlier < enough)
                starts.earlier[:] = starts.score
            if not going.any():
                return
            progress.tick()
            points = points.pick(going)
            starts = starts.pick(going)
            self._iterate(points, starts, turn, tolerance)
        if iterations == _MOST_ITERATIONS:
            leads = (starts.score >= self.best.score[starts.tasks]) & (starts.failures == 0)
            self.best.is_settled[starts.tasks[leads]] = False

    def hop(self, tasks: Array, count: int, rounds: int, patience: int) -> None:
        """Restart `count` times by each record, until `patience` rounds in a row gain nothing."""
        idle = np.where(np.isfinite(self.best.score), 0, patience)
        region = self.centre[:, None] + self.spread[:, None] * np.array([-1, 1])
        for turn in range(rounds):
            if not len(going := tasks[(idle[tasks] < patience) & ~self.is_done(tasks)]):
                return
            before = self.best.score[going]
            theta = self.best.points.theta[going]
            theta = neighbours(self.objective, going, theta, self.scale(theta), region, count, turn)
            owners = going.repeat(count)
            self.run(self.evaluate(theta.reshape(len(owners), -1), owners), owners, roams=False)
            has_gained = self.best.score[going] > before + _ROUGH * self._resolution(before, going)
            idle[going] = np.where(has_gained, 0, idle[going] + 1)

    def finish(self, tasks: Array) -> None:
        """Take the records to the full tolerance."""
        if self.tolerance < _ROUGH:
            tasks = tasks[np.isfinite(self.best.score[tasks])]
            self.run(self.best.points.pick(tasks), tasks, _LAST_ITERATIONS, False, self.tolerance)

    def _resolution(self, score: Array, tasks: Array) -> Array:
        """The objective's resolution, where no local model gives a reach."""
        return self.objective.resolution(score, np.full(len(tasks), np.inf), tasks)

    def _iterate(self, points: Points, starts: _Starts, turn: int, tolerance: float) -> None:
        """One step from each point, in place."""
        scale = self.scale(points.theta)
        leftwards = turn % 2 == 1
        solved = Scored(starts.score, starts.beta)
        proposal = self.trials.propose(
            points, solved, starts.tasks, starts.damping, scale, leftwards
        )
        is_idle = self._is_idle(starts, proposal, tolerance)
        starts.idle[:] = np.where(is_idle, starts.idle + 1, 0)
        # An idle start stops; one on a kink first looks to the other side.
        starts.failures[starts.idle > proposal.on_kink] = _MOST_FAILURES
        if not len(busy := np.flatnonzero(~is_idle)):
            return
        before = starts.pick(busy)
        there, (score, beta), chosen = self._best_trial(proposal, busy, before)
        is_nearer = np.isneginf(before.score) & (
            there.ssr < points.ssr[busy] - _NEARER * self.objective.rise
        )
        better = (score > before.score) | is_nearer
        moved = busy[better]
        there = there.pick(better)
        points.put(moved, there)
        starts.score[moved] = score[better]
        starts.beta[moved] = beta[better]
        self.offer(there, score[better], starts.tasks[moved])
        self.visited.append((there, starts.tasks[moved]))

        # A regular start that fails has yet to try the other trials, so it keeps its damping.
        on_failure = np.where(before.is_regular, 1, _AFTER_FAILURE)
        factor = np.where(better, self.trials.damping_factors[chosen], on_failure)
        starts.damping[busy] = np.maximum(before.damping * factor, _LEAST_DAMPING)
        starts.failures[busy] = np.where(better, 0, before.failures + 1)
        starts.roams[busy] = better & self.trials.crosses[chosen]
        delivered = (score - before.score) / (proposal.promises[0, busy] - before.score)
        is_regular = better & ~(delivered < _AS_PROMISED) & np.isfinite(score)
        starts.is_regular[busy] = is_regular & (turn < _PLAIN_STEPS or self._trusts_model)

    def _is_idle(self, starts: _Starts, proposal: Proposal, tolerance: float) -> Array:
        """Whether a start has converged, or has no prospect of a record."""
        tasks = starts.tasks
        score = starts.score
        is_barred = self.trials.kind_crosses[:, None] & ~starts.roams
        promise = np.where(is_barred, -np.inf, proposal.promises).max(axis=0)
        record = self.best.score[tasks]
        is_inside = np.isfinite(score)
        outside = _GAIN_OUTSIDE * np.abs(promise - proposal.value)
        gain = np.where(is_inside, promise - score, outside)
        enough = tolerance * self.objective.resolution(promise, proposal.reach, tasks)
        # Heavy damping hides what is left to gain.
        has_converged = is_inside & ~(gain * np.sqrt(np.maximum(starts.damping, 1)) > enough)
        has_prospect = promise + self.optimism * gain > record + enough * (score < record)
        return has_converged | ~has_prospect

    def _best_trial(
        self, proposal: Proposal, busy: Array, starts: _Starts
    ) -> tuple[Points, Scored, Array]:
        """The best trial point of each of the `busy` starts, its score, and which trial it was.

        If all lie outside the region, the best is the one with the least ssr.
        """
        is_tried = self.trials.wanted(starts.tasks, starts.is_regular, starts.roams)
        trials, owners = np.nonzero(is_tried)
        tasks = starts.tasks[owners]
        points = self.evaluate(self.trials.points(proposal, trials, busy[owners]), tasks)
        score = np.full(is_tried.shape, -np.inf)
        ssr = np.full(is_tried.shape, np.inf)
        solved = self.objective.solve(points, tasks)
        score[is_tried] = solved.score
        ssr[is_tried] = points.ssr
        chosen = np.where(score.max(axis=0) > -np.inf, score.argmax(axis=0), ssr.argmin(axis=0))
        index = (np.cumsum(is_tried).reshape(is_tried.shape) - 1)[chosen, np.arange(len(chosen))]
        return points.pick(index), Scored(solved.score[index], solved.beta[index]), chosen
