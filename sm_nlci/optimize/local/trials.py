"""The trial points of one iteration of the local search.

No one step suits every problem, so a few variants of the Gauss-Newton step are offered: more and
less damped, a little short, and applied to the logarithm of theta, which follows a ridge to zero or
infinity. A step from 10 to 5 halves theta; in logarithms it goes to ``10 * exp(-0.5) = 6.07``, and
no step passes zero.

A break has a kink at every knot. So most trials stay within the cell between two knots, where the
local model is nearly exact, and stop on its edge. A break on an edge looks to the left and to the
right in turn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.base import Scored
from ...numerics.arrays import Array, just_above, just_below
from .objectives import Objective
from .points import Points
from .steps import Model, Step, solve_step

# In one step in logarithms, a theta grows or shrinks by at most e**3, about 20 times. The floor on
# its growth only keeps a divisor positive.
_MOST_GROWTH = 3.0
_LEAST_GROWTH = 1e-9
# A step that stops this share of its length short of a bound was meant to end on it.
_ON_BOUND = 1e-7


class _Trial(NamedTuple):
    """A factor on the damping, a share of the step, and whether it crosses kinks or takes logs.

    While a start's steps go as promised, only the trials marked `is_first` are evaluated.
    """

    damping: float
    share: float = 1.0
    crosses: bool = False
    in_logs: bool = False
    is_first: bool = False


_FULL = _Trial(1, is_first=True)
# A full step aims at the level itself, and may land just outside the region.
_SHORT = _Trial(1, 0.95, is_first=True)
_ACROSS = _Trial(1, 0.95, crosses=True, is_first=True)
_ALWAYS = [_FULL, _SHORT, _Trial(12)]
_FOR_KINKS = [_ACROSS, _Trial(1, 0.4, crosses=True)]
_FOR_CURVES = [
    _Trial(1 / 8),
    _Trial(12, 0.2),
    _Trial(1, in_logs=True),
    _Trial(1 / 8, 3.0, in_logs=True),
]
# The next iteration takes the damping of the trial that won: less if that went nearly the whole
# step, and more if it was cut short.
_NEARLY_WHOLE = 0.9
_AFTER_WHOLE = 0.5
_AFTER_CUT = 2.0


class Proposal(NamedTuple):
    """The `moves` from `theta` for each kind of step, and what the local model says of them.

    A move stays between `low` and `high`; all three are ``(kinds, starts, thetas)``. `promises` has
    the score promised by each, or minus infinity if it cannot get below the level. For each start,
    `value` is the model's, `reach` is that of the full step, and `on_kink` says that a break lies
    on the edge of its cell.
    """

    theta: Array
    moves: Array
    low: Array
    high: Array
    promises: Array
    value: Array
    reach: Array
    on_kink: Array


class Trials:
    """The trials that suit an objective. Those of one *kind* share a damping, a box and a step.

    Attributes
    ----------
    crosses, damping_factors
        For each trial: whether it may leave its cell, and the factor on the damping if it wins.
    kind_crosses
        For each kind, whether it may leave its cell.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.fitter = objective.fitter
        self.space = space = self.fitter.space
        self.has_smooth = len(self.fitter.design.break_forms) < len(space.lower)
        self._has_kinks = any(not space.jumps[k] for k in space.axes)
        self._trials = _ALWAYS + _FOR_KINKS * self._has_kinks + _FOR_CURVES * self.has_smooth
        dampings, shares, self.crosses, in_logs, self._is_first = map(np.array, zip(*self._trials))
        self._shares = shares
        self._takes_logs = in_logs
        self.damping_factors = dampings * np.where(shares > _NEARLY_WHOLE, _AFTER_WHOLE, _AFTER_CUT)
        self._kinds = list(dict.fromkeys((trial.damping, trial.crosses) for trial in self._trials))
        self._kind_dampings, self.kind_crosses = map(np.array, zip(*self._kinds))
        self._kind_of = np.array([self._kinds.index(one) for one in zip(dampings, self.crosses)])
        own = np.eye(len(space.lower))
        self._normals = np.vstack([own, -own, *(-mirror.normal for mirror in space.mirrors)])
        self._edges = {k: np.r_[-np.inf, axis.knots, np.inf] for k, axis in space.axes.items()}
        self._is_threshold = space.jumps & [k in space.axes for k in range(len(space.lower))]

    def wanted(self, tasks: Array, is_regular: Array, roams: Array) -> Array:
        """Which trials to evaluate for each start: all, unless its last step went as promised."""
        wanted = self._is_first[:, None] | ~is_regular
        wanted[self._trials.index(_SHORT)] &= ~is_regular | self.objective.is_tight(tasks)
        if self._has_kinks:
            wanted[self._trials.index(_ACROSS)] &= ~is_regular | roams
        return wanted

    def propose(
        self,
        points: Points,
        solved: Scored,
        tasks: Array,
        damping: Array,
        scale: Array,
        leftwards: bool,
    ) -> Proposal:
        """Every kind of step from each point. A break on a knot looks `leftwards`, or not."""
        theta = points.theta
        has_kink = self.fitter.has_kink(theta)
        own = self._beside_own_kinks(theta, has_kink, tasks, leftwards)
        low, high, inside = self._cells(theta, has_kink, own, leftwards)
        params = np.hstack([solved.beta, inside])
        model = first = self.objective.model(points, params, solved.score, scale, tasks)
        if self._is_threshold.any():
            model, theta = self._across_flat_cells(model, theta, scale, low, high)
        in_cell = ~self.kind_crosses[:, None, None] | self._is_threshold
        low = np.where(in_cell, low, np.maximum(own[0], self.space.lower))
        high = np.where(in_cell, high, np.minimum(own[1], self.space.upper))
        steps = self._steps(model, theta, scale, damping, low, high)
        promises = np.where(steps.room >= 0, steps.promise, -np.inf)
        on_kink = (inside != points.theta).any(axis=1)
        moves = steps.move * scale
        if self.fitter.surface.has_corners and not self._is_threshold.all():
            # The full step is that of the exact tangent model, no longer than its damping allows.
            some = np.flatnonzero(np.isfinite(solved.score))
            reach = scale / np.sqrt(damping)[:, None]
            box = np.maximum(low[0] - theta, -reach)[some], np.minimum(high[0] - theta, reach)[some]
            score = (solved.score + model.value - first.value)[some]
            promise, move = self.objective.tangent_step(params[some], score, *box, tasks[some])
            is_found = np.isfinite(promise)
            some = some[is_found]
            moves[0, some] = move[is_found, -theta.shape[1] :]
            promises[np.ix_(~self.kind_crosses, some)] = promise[is_found]
        return Proposal(theta, moves, low, high, promises, model.value, steps.reach[0], on_kink)

    def points(self, proposal: Proposal, trials: Array, starts: Array) -> Array:
        """The thetas for some pairs of a trial and a start."""
        index = self._kind_of[trials] * len(proposal.theta) + starts
        move, low, high = (
            part.reshape(-1, part.shape[-1]).take(index, axis=0)
            for part in (proposal.moves, proposal.low, proposal.high)
        )
        theta = proposal.theta.take(starts, axis=0)
        move = move * self._shares[trials, None]
        if len(logged := np.flatnonzero(self._takes_logs[trials])):
            move[logged] = self._in_logs(theta[logged], move[logged])
        there = theta + move
        near = _ON_BOUND * np.abs(move)
        there = np.where(there <= low + near, low, there)
        there = np.where(there >= high - near, high, there)
        return self.space.onto_branch(self.space.repair(there) if self.space.chains else there)

    def _beside_own_kinks(
        self, theta: Array, has_kink: Array, tasks: Array, leftwards: bool
    ) -> Array:
        """The least and greatest theta on each point's side of its estimand's own kinks.

        The estimand's slope changes at once there, so not even a step across cells may pass one.
        """
        found = np.empty((2, *theta.shape))
        found[0] = -np.inf
        found[1] = np.inf
        for k in self._edges:
            if (kink := self.objective.kinks(k, tasks, theta[:, k])) is not None:
                t = theta[:, k]
                is_sharp = has_kink[:, k]
                is_above = kink >= t if leftwards and not self.space.jumps[k] else kink > t
                found[0, :, k] = np.where(is_sharp & ~is_above, kink, -np.inf)
                found[1, :, k] = np.where(is_sharp & is_above, kink, np.inf)
        return found

    def _cells(
        self, theta: Array, has_kink: Array, own: Array, leftwards: bool
    ) -> tuple[Array, Array, Array]:
        """The edges of each point's cell, and where to take derivatives: just inside it."""
        low, high = self.space.windows(theta)
        inside = theta.copy()
        for k, edges in self._edges.items():
            t = theta[:, k]
            is_jump = self.space.jumps[k]
            looks_left = leftwards and not is_jump
            after = np.searchsorted(edges, t, "left" if looks_left else "right")
            below = np.maximum(edges[after - 1], own[0, :, k])
            above = np.minimum(edges[after], own[1, :, k])
            below = np.where(has_kink[:, k], below, -np.inf)
            above = np.where(has_kink[:, k], above, np.inf)
            if is_jump:
                below = np.minimum(just_above(below), t)
                above = np.maximum(just_below(above), t)
            else:
                inside[:, k] = np.where(t == above, just_below(t), t)
                inside[:, k] = np.where(t == below, just_above(t), inside[:, k])
            low[:, k] = np.maximum(low[:, k], below)
            high[:, k] = np.minimum(high[:, k], above)
        return low, high, inside

    def _across_flat_cells(
        self, model: Model, theta: Array, scale: Array, low: Array, high: Array
    ) -> tuple[Model, Array]:
        """Move each threshold to the better edge of its cell, in which the fit is constant."""
        if model.gradient is None:
            return model, theta
        gradient = model.gradient * self._is_threshold
        edge = np.where(gradient > 0, high, np.where(gradient < 0, low, theta))
        value = model.value + model.unit * (gradient * (edge - theta) / scale).sum(axis=1)
        return model._replace(value=value, gradient=model.gradient - gradient), edge

    def _steps(
        self, model: Model, theta: Array, scale: Array, damping: Array, low: Array, high: Array
    ) -> Step:
        """The step of each kind from each start, between `low` and `high` and on the branch."""
        to_mirrors = theta @ -self._normals[2 * theta.shape[1] :].T
        limits = np.concatenate([high - theta, theta - low, [to_mirrors] * len(low)], axis=-1)
        limits = np.where(limits >= 0, limits, np.inf)
        return solve_step(
            model, self._kind_dampings[:, None] * damping, self._normals, scale, limits
        )

    def _in_logs(self, theta: Array, move: Array) -> Array:
        """The move that has the same direction in the logarithms of the smooth thetas."""
        growth = move / theta * self.fitter.is_smooth
        shrink = np.minimum(
            _MOST_GROWTH / np.fmax.reduce(np.abs(growth), 1, initial=_LEAST_GROWTH), 1
        )
        relative = theta * np.expm1(growth * shrink[:, None])
        return np.where(self.fitter.is_smooth & (theta != 0), relative, move)
