"""Levenberg-Marquardt descent in theta, from many starts at once.

Beta is solved exactly at each theta (variable projection), so the steps are in theta alone. Each
step regresses the residuals on the derivatives of the mean by theta, with the columns projected out
of them (Kaufman's approximation). A ridge penalty, the damping, shortens the step. It is lowered
when the sum of squares falls as the linearised model promised, and raised when it does not.

For example, fit b exp(-k x) to y = 8, 4, 2, 1 at x = 0, ..., 3. At k = 0.5 the best b is 7.33, and
the sum of squares 1.54. With J the projected derivative and r the residuals, J'r = 8.86 and
J'J = 51.5, so the undamped step is 0.172. It leads to k = 0.672 and a sum of 0.015, and the next
step to 0.6929. The answer is log 2 = 0.6931.

A constraint adds a row to the regression, weighted by how cheaply beta could meet it instead. After
each step, the point is moved back onto the constraint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inner.base import LinearFits, Surface
from ..inner.constraints import constrain_theta
from ..inner.estimands import Constraints
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, batches, finite
from ..numerics.linalg import dot, invert_triangle, orthonormalise, times, transpose

# Why not scipy.optimize.least_squares: it takes no constraint on a derived quantity, and one start
# at a time. Given the same projected residuals and Jacobian it reached the same minima, but took 14
# ("lm") to 18 ("trf") times as long, for 40 starts of a logistic curve on 60 rows.

# The damping is relative to derivatives of unit size. It starts lower under a constraint, where the
# start is usually the solution for a nearby value.
_FIRST_DAMPING = 1e-3
_FIRST_CONSTRAINED_DAMPING = 1e-6
# It has a floor, from which it can grow again, and a ceiling, at which a task is given up.
_LEAST_DAMPING = 1e-24
_MOST_DAMPING = 1e10
# Steps that deliver these shares of the promised fall are good and fair. The damping is multiplied
# by a factor after a good, fair, poor or failed step.
_GOOD_RATIO = 0.75
_FAIR_RATIO = 0.25
_AFTER_GOOD = 0.15
_AFTER_FAIR = 0.7
_AFTER_POOR = 2
_AFTER_FAILED = 8
# A small promise may hide a long valley, unless the damping is negligible. A step with almost none
# then probes for it, and the damping is cut. After a failed probe, a task goes on only if its
# damping was within a range.
_NEGLIGIBLE_DAMPING = 1e-14
_PROBE_DAMPING = 1e-18
_AFTER_PROBE = 1e-3
_RETRY_ABOVE = 1e-12
_RETRY_BELOW = 1e-2
# Gauss-Newton steps, onto a constraint and in polishing, are damped only against division by zero.
_TANGENT_DAMPING = 1e-20
_POLISH_DAMPING = 1e-26

# By default a descent ends after this many steps, or when one promises this share of the ssr.
_ITERATIONS = 100
_TOLERANCE = 1e-12
# It also ends at a promise this many times smaller than the problem's rounding noise.
_BELOW_NOISE = 100
# Polishing goes on to a promise far below the precision of the ssr. It lets that rise by rounding:
# by a share of itself, and by a multiple of the product of the residuals with their error.
_POLISH_TOLERANCE = 1e-19
_POLISH_RISE = 1e-12
_POLISH_NOISES = 4

# Only constraints that are collinear to machine precision are dropped; damping handles the rest.
_COLLINEAR = 1e-15
# A derivative's size shrinks to no less than this share in one step, so that a theta whose effect
# fades does not take huge steps.
_SIZE_MEMORY = 0.3
# A constraint may raise that size by at most this factor.
_MOST_STIFFENING = 1e3
# A constraint that beta cannot help to meet would have infinite weight. It gets about the inverse
# of this, relative to the data.
_LEAST_SOFTNESS = 1e-7
# Floors for the sizes that are inverted to give scales: relative to the greatest, and absolute.
_LEAST_SIZE_SHARE = 1e-8
_LEAST_SIZE = 1e-100


class _State(NamedTuple):
    """Points, each with the small least-squares problem ``matrix @ step = rhs`` in theta.

    `lengths` are the sizes of the derivatives by each theta, which give the steps their units.
    """

    ssr: Array
    params: Array
    matrix: Array
    rhs: Array
    lengths: Array

    def pick(self, tasks: Array) -> _State:
        return _State(*(part[tasks] for part in self))

    def update(self, tasks: Array, other: _State) -> None:
        for part, new in zip(self, other):
            part[tasks] = new


class _Step(NamedTuple):
    """The next parameters, and the fall in the sum of squares that they promise."""

    params: Array
    promise: Array


class _Descent:
    """A batch of tasks, each with its own start and perhaps its own constraint and response."""

    def __init__(
        self, surface: Surface, constraints: Constraints | None, responses: Array | None
    ) -> None:
        self.surface = surface
        self.constraints = constraints
        self.responses = responses
        self.space = surface.design.space
        self.m = surface.design.n_linear

    def visit(self, params: Array, tasks: Array, scale: Array | None) -> _State:
        """Linearise at each theta. With a `scale`, first move onto the constraint."""
        surface = self.surface
        m = self.m
        constraints = None if self.constraints is None else self.constraints.pick(tasks)
        theta = params[:, m:]
        if constraints is not None and scale is not None:
            theta = constrain_theta(params, constraints, scale)
        if self.responses is None:
            found = surface.project(theta)
        else:
            found = surface.problem.project(theta, responses=self.responses[tasks])
        fits = found.fits
        ssr = fits.regular_ssr
        if constraints is None:
            params = fits.params
        elif scale is not None:
            ssr, params = surface.held(fits._replace(ssr=ssr), constraints, params[:, :m])
        else:
            params = np.where(np.isfinite(params), params, fits.params)
        ssr = np.where(self.space.allows(theta), ssr, np.inf)

        fits, on_columns, matrix, rhs = surface.factored_slopes(found, params)
        state = _State(ssr, params, matrix, rhs, np.abs(matrix).max(axis=1, initial=0))
        if constraints is None:
            return state
        return self._with_constraint_rows(state, constraints, fits, on_columns)

    def _with_constraint_rows(
        self, state: _State, constraints: Constraints, fits: LinearFits, on_columns: Array
    ) -> _State:
        """`on_columns` holds the derivatives' coordinates on the basis of the columns."""
        params = state.params
        m = self.m
        gradient = constraints.gradient(params)
        by_beta = gradient[..., :m] @ fits.root
        by_theta = gradient[..., m:] - by_beta @ transpose(on_columns)
        gap = constraints.gap(params) + times(gradient[..., :m], params[:, :m] - fits.beta)
        weight = self._constraint_weight(by_beta, by_theta, state.lengths, constraints)
        rows = finite(weight @ by_theta)
        uses_beta = constraints.estimands.uses_beta[constraints.which][..., None]
        stiffness = np.abs(rows * uses_beta).max(axis=1)
        return state._replace(
            matrix=np.concatenate([state.matrix, rows], axis=1),
            rhs=np.concatenate([state.rhs, finite(times(weight, gap))], axis=1),
            lengths=np.clip(stiffness, state.lengths, _MOST_STIFFENING * state.lengths),
        )

    @staticmethod
    def _constraint_weight(
        by_beta: Array, by_theta: Array, lengths: Array, constraints: Constraints
    ) -> Array:
        """Whitens the constraint's equations by how cheaply beta can meet them."""
        typical = np.where(lengths > 0, lengths, np.inf)[:, None]
        softness = _LEAST_SOFTNESS * np.abs(by_theta / typical).max(axis=-1, initial=0)
        own = np.maximum(np.sqrt(constraints.estimands.noise[constraints.which]), softness)
        rows = finite(np.concatenate([by_beta, own[..., None] * np.eye(own.shape[1])], axis=-1))
        factors = orthonormalise(rows, np.empty((0, rows.shape[-1])), _COLLINEAR)
        return transpose(invert_triangle(factors.triangle)) * ~factors.collinear[..., None]

    def step(self, state: _State, damping: Array, frozen: Array) -> _Step:
        """The damped step. A theta that it would push through its bound is frozen too."""
        theta = state.params[:, self.m :]
        space = self.space
        lengths = np.where(state.lengths > 0, state.lengths, 1.0)
        count = theta.shape[1]
        ridge = np.sqrt(damping)[:, None, None] * np.eye(count)
        rhs = np.concatenate([state.rhs, np.zeros(theta.shape)], axis=1)[..., None]
        for _ in range(count):
            matrix = np.concatenate([state.matrix * (~frozen / lengths)[:, None], ridge], axis=1)
            # Heavy rows first: Householder's method then keeps the light ones' digits.
            rows = np.concatenate([matrix, rhs], axis=2)
            if self.constraints is not None:
                rows = np.roll(rows, -count, axis=1)
            factor = np.asarray(np.linalg.qr(finite(rows), mode="r"))
            move = times(invert_triangle(factor[:, :count, :count]), factor[:, :count, count])
            move = np.where(frozen, 0.0, move / lengths)
            blocked = (theta <= space.lower) & (move < 0) | (theta >= space.upper) & (move > 0)
            if not blocked.any():
                break
            frozen = frozen | blocked
        change = times(state.matrix, move)
        params = state.params.copy()
        params[:, self.m :] = np.clip(theta + move, space.lower, space.upper)
        return _Step(params, dot(change, 2 * state.rhs - change))

    def begin(self, params: Array) -> _State:
        tasks = np.arange(len(params))
        state = self.visit(params, tasks, None)
        if self.constraints is None:
            return state
        # Follow the tangent to the constraint's new value, unless staying put is better.
        scale = _scale(state)
        best = self.visit(state.params, tasks, scale)
        if self.surface.design.n_theta:
            frozen = np.broadcast_to(self.space.jumps, scale.shape)
            step = self.step(state, np.full(len(tasks), _TANGENT_DAMPING), frozen)
            ahead = self.visit(step.params, tasks, scale)
            better = np.flatnonzero(ahead.ssr < best.ssr)
            best.update(better, ahead.pick(better))
        return best

    def _propose(
        self, state: _State, damping: Array, frozen: Array, tolerance: float
    ) -> tuple[_Step, Array, Array]:
        """The steps, which of them are probes, and which promise enough to be tried."""
        enough = tolerance * state.ssr + self.surface.noise / _BELOW_NOISE
        step = self.step(state, damping, frozen)
        is_probe = ~(step.promise > enough)
        if (is_probe & ~(damping < _NEGLIGIBLE_DAMPING)).any():
            step = self.step(state, np.where(is_probe, _PROBE_DAMPING, damping), frozen)
        return step, is_probe, step.promise > enough

    def run(self, params: Array, frozen: Array, iterations: int, tolerance: float) -> _State:
        state = self.begin(params)
        damping = np.full(len(params), _FIRST_DAMPING)
        if self.constraints is not None:
            damping[:] = _FIRST_CONSTRAINED_DAMPING
            held = self.constraints.estimands.parameter[self.constraints.which]
            frozen = frozen | (held[..., None] == np.arange(frozen.shape[1])).any(axis=1)
        tasks = np.flatnonzero(np.isfinite(state.ssr) & ~frozen.all(axis=1))
        for _ in range(iterations):
            if not len(tasks):
                break
            step, is_probe, going = self._propose(
                state.pick(tasks), damping[tasks], frozen[tasks], tolerance
            )
            tasks = tasks[going]
            is_probe = is_probe[going]
            if not len(tasks):
                break
            there = self.visit(step.params[going], tasks, _scale(state.pick(tasks)))
            ratio = (state.ssr[tasks] - there.ssr) / step.promise[going]
            better = ratio > 0
            there.lengths[:] = np.maximum(there.lengths, _SIZE_MEMORY * state.lengths[tasks])
            state.update(tasks[better], there.pick(better))
            was = damping[tasks]
            damping[tasks] = _next_damping(was, ratio, is_probe)
            may_retry = ~is_probe | (was > _RETRY_ABOVE) & (was < _RETRY_BELOW)
            tasks = tasks[(better | may_retry) & (was < _MOST_DAMPING)]
        return state


def _next_damping(damping: Array, ratio: Array, is_probe: Array) -> Array:
    """After steps that delivered `ratio` times the fall that they promised."""
    factor = np.where(ratio > 0, _AFTER_POOR, _AFTER_FAILED)
    factor = np.where(ratio > _FAIR_RATIO, _AFTER_FAIR, factor)
    factor = np.where(ratio > _GOOD_RATIO, _AFTER_GOOD, factor)
    return np.maximum(damping * np.where(is_probe, _AFTER_PROBE, factor), _LEAST_DAMPING)


def _scale(state: _State) -> Array:
    """How far each theta must move to change the fit by about one unit."""
    floor = _LEAST_SIZE_SHARE * state.lengths.max(initial=_LEAST_SIZE)
    return 1 / np.maximum(state.lengths, floor)


def descend(
    surface: Surface,
    start: Array,
    constraints: Constraints | None = None,
    *,
    frozen: Array | None = None,
    responses: Array | None = None,
    iterations: int = _ITERATIONS,
    tolerance: float = _TOLERANCE,
) -> tuple[Array, Array]:
    """The sum of squares and the parameters at a local minimum near each row of `start`.

    Rows hold theta, or beta and theta. The sum is infinite where no allowed point was found.
    Jumps and the thetas marked in `frozen` stay. `responses`, one for each row, replace y.
    """
    design = surface.design
    params = np.full((len(start), design.n_linear + design.n_theta), np.nan)
    params[:, params.shape[1] - start.shape[1] :] = start
    still = design.space.jumps | (False if frozen is None else frozen)
    still = np.broadcast_to(still, (len(start), design.n_theta))
    ssr = np.empty(len(start))
    for part in batches(len(start), design.nobs * max(1, design.n_theta)):
        descent = _Descent(
            surface,
            None if constraints is None else constraints.pick(part),
            None if responses is None else responses[part],
        )
        state = descent.run(params[part], still[part], iterations, tolerance)
        ssr[part] = state.ssr
        params[part] = state.params
    return ssr, params


def polish(problem: LeastSquares, theta: Array, frozen: Array | None = None) -> Array:
    """The last digits of a minimum, which the sum of squares is too flat to show.

    Gauss-Newton steps go on for as long as they shrink.
    """
    design = problem.design
    task = np.arange(1)
    descent = _Descent(problem, None, None)
    damping = np.array([_POLISH_DAMPING])
    still = (design.space.jumps | (False if frozen is None else frozen))[None]
    state = descent.visit(np.r_[np.zeros(design.n_linear), theta][None], task, None)
    params, promise = descent.step(state, damping, still)
    for _ in range(_ITERATIONS):
        if not promise[0] > _POLISH_TOLERANCE * state.ssr[0]:
            break
        there = descent.visit(params, task, None)
        params, next_promise = descent.step(there, damping, still)
        rounding = _POLISH_RISE * state.ssr[0]
        rounding += _POLISH_NOISES * np.sqrt(problem.noise * state.ssr[0])
        if not (there.ssr[0] <= state.ssr[0] + rounding and next_promise[0] < promise[0]):
            break
        state = there
        promise = next_promise
    return state.params[0, design.n_linear :]


def best_of_each(count: int, tasks: Array, ssr: Array, params: Array) -> tuple[Array, Array]:
    """The least sum of squares found for each of `count` tasks, and its parameters."""
    best = np.full(count, np.inf)
    chosen = np.full((count, params.shape[1]), np.nan)
    order = np.argsort(-ssr)
    best[tasks[order]] = ssr[order]
    chosen[tasks[order]] = params[order]
    return best, chosen
