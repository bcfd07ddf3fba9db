"""Levenberg-Marquardt on the projected problem, from many starts at once.

SciPy's solvers take one start at a time, and none takes a constraint on a derived quantity.
The steps are Kaufman's: beta is solved exactly at each theta.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inner.constraints import constrain_beta, constrain_theta
from ..inner.estimands import Constraints
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, batches
from ..numerics.linalg import dot, invert_triangle, orthonormalise, times, transpose


class _State(NamedTuple):
    """Points, each with the small least-squares problem ``matrix @ step = rhs`` in theta."""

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


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class _Descent:
    def __init__(
        self, problem: LeastSquares, constraints: Constraints | None, responses: Array | None
    ) -> None:
        self.problem, self.constraints, self.responses = problem, constraints, responses
        self.space, self.m = problem.design.space, problem.design.n_linear

    def visit(self, params: Array, tasks: Array, scale: Array | None) -> _State:
        """Linearise at each theta. With a `scale`, first move onto the constraint."""
        problem, m = self.problem, self.m
        constraints = None if self.constraints is None else self.constraints.pick(tasks)
        theta = params[:, m:]
        if constraints is not None and scale is not None:
            theta = constrain_theta(params, constraints, scale)
        responses = None if self.responses is None else self.responses[tasks]
        fits, basis, resid, *_ = problem.project(theta, responses)
        ssr = fits.regular_ssr
        if constraints is None:
            params = fits.params
        elif scale is not None:
            ssr, params = constrain_beta(fits._replace(ssr=ssr), constraints, params[:, :m])
        else:
            params = np.where(np.isfinite(params), params, fits.params)
        ssr = np.where(self.space.allows(theta), ssr, np.inf)

        slopes = _finite(problem.design.slopes(params))
        on_moving = slopes @ transpose(basis)
        slopes -= on_moving @ basis
        factors = orthonormalise(slopes, problem.basis, 1e-15)
        matrix, rhs = factors.triangle, times(factors.basis, _finite(resid))
        lengths = np.abs(matrix).max(axis=1, initial=0)
        if constraints is not None:
            on_columns = np.concatenate([factors.shared, on_moving], axis=-1)
            gradient = constraints.gradient(params)
            by_beta = gradient[..., :m] @ fits.root
            by_theta = gradient[..., m:] - by_beta @ transpose(on_columns)
            gap = constraints.gap(params) + times(gradient[..., :m], params[:, :m] - fits.beta)
            weight = self._constraint_weight(by_beta, by_theta, lengths, constraints)
            matrix = np.concatenate([matrix, _finite(weight @ by_theta)], axis=1)
            rhs = np.concatenate([rhs, _finite(times(weight, gap))], axis=1)
            soft = constraints.estimands.uses_beta[constraints.which][..., None]
            pull = np.abs(matrix[:, theta.shape[1] :] * soft).max(axis=1)
            lengths = np.maximum(lengths, np.minimum(pull, 1e3 * lengths))
        return _State(ssr, params, matrix, rhs, lengths)

    @staticmethod
    def _constraint_weight(
        by_beta: Array, by_theta: Array, lengths: Array, constraints: Constraints
    ) -> Array:
        """Whitens the constraint's equations by how cheaply beta can meet them."""
        typical = np.where(lengths > 0, lengths, np.inf)[:, None]
        stiff = 1e-7 * np.abs(by_theta / typical).max(axis=-1, initial=0)
        own = np.maximum(np.sqrt(constraints.estimands.noise[constraints.which]), stiff)
        rows = _finite(np.concatenate([by_beta, own[..., None] * np.eye(own.shape[1])], axis=-1))
        factors = orthonormalise(rows, np.empty((0, rows.shape[-1])), 1e-15)
        return transpose(invert_triangle(factors.triangle)) * ~factors.collinear[..., None]

    def step(self, state: _State, damping: Array, frozen: Array) -> tuple[Array, Array]:
        """The next parameters, and the fall in the sum of squares that they promise."""
        theta, space = state.params[:, self.m :], self.space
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
            factor = np.asarray(np.linalg.qr(_finite(rows), mode="r"))
            move = times(invert_triangle(factor[:, :count, :count]), factor[:, :count, count])
            move = np.where(frozen, 0.0, move / lengths)
            blocked = (theta <= space.lower) & (move < 0) | (theta >= space.upper) & (move > 0)
            if not blocked.any():
                break
            frozen = frozen | blocked
        change = times(state.matrix, move)
        params = state.params.copy()
        params[:, self.m :] = np.clip(theta + move, space.lower, space.upper)
        return params, dot(change, 2 * state.rhs - change)

    def begin(self, params: Array) -> _State:
        tasks = np.arange(len(params))
        state = self.visit(params, tasks, None)
        if self.constraints is None:
            return state
        # Follow the tangent to the constraint's new value, unless staying put is better.
        scale = _scale(state)
        best = self.visit(state.params, tasks, scale)
        if self.problem.design.n_theta:
            frozen = np.broadcast_to(self.space.jumps, scale.shape)
            ahead = self.visit(
                self.step(state, np.full(len(tasks), 1e-20), frozen)[0], tasks, scale
            )
            better = np.flatnonzero(ahead.ssr < best.ssr)
            best.update(better, ahead.pick(better))
        return best

    def run(self, params: Array, frozen: Array, iterations: int, tolerance: float) -> _State:
        state = self.begin(params)
        if self.constraints is not None:
            held = self.constraints.estimands.parameter[self.constraints.which]
            is_held = held[..., None] == np.arange(frozen.shape[1])
            frozen = frozen | is_held.any(axis=1)
        damping = np.full(len(params), 1e-3 if self.constraints is None else 1e-6)
        tasks = np.flatnonzero(np.isfinite(state.ssr) & ~frozen.all(axis=1))
        for _ in range(iterations):
            if not len(tasks):
                break
            here = state.pick(tasks)
            params, promise = self.step(here, damping[tasks], frozen[tasks])
            small = ~(promise > tolerance * here.ssr + self.problem.noise / 100)
            settled = small & (damping[tasks] < 1e-14)
            # A small promise under heavy damping may hide a long valley: look once without.
            if (small & ~settled).any():
                trial = np.where(small, 1e-18, damping[tasks])
                params, promise = self.step(here, trial, frozen[tasks])
                settled = ~(promise > tolerance * here.ssr + self.problem.noise / 100)
            going = ~settled
            tasks, params = tasks[going], params[going]
            promise, small = promise[going], small[going]
            if not len(tasks):
                break
            there = self.visit(params, tasks, _scale(state.pick(tasks)))
            gain = (state.ssr[tasks] - there.ssr) / promise
            better = gain > 0
            there.lengths[:] = np.maximum(there.lengths, 0.3 * state.lengths[tasks])
            state.update(tasks[better], there.pick(better))
            change = np.where(gain > 0.75, 0.15, np.where(gain > 0.25, 0.7, np.where(better, 2, 8)))
            was = damping[tasks]
            damping[tasks] = np.maximum(was * np.where(small, 1e-3, change), 1e-24)
            tasks = tasks[(better | ~small | (was > 1e-12) & (was < 1e-2)) & (was < 1e10)]
        return state


def _scale(state: _State) -> Array:
    return 1 / np.maximum(state.lengths, 1e-8 * state.lengths.max(initial=1e-100))


def descend(
    problem: LeastSquares,
    start: Array,
    constraints: Constraints | None = None,
    *,
    frozen: Array | None = None,
    responses: Array | None = None,
    iterations: int = 100,
    tolerance: float = 1e-12,
) -> tuple[Array, Array]:
    """The sum of squares and the parameters at a local minimum near each row of `start`.

    Rows hold theta, or beta and theta. The sum is infinite where no allowed point was found.
    """
    design = problem.design
    params = np.full((len(start), design.n_linear + design.n_theta), np.nan)
    params[:, params.shape[1] - start.shape[1] :] = start
    still = design.space.jumps | (False if frozen is None else frozen)
    still = np.broadcast_to(still, (len(start), design.n_theta))
    ssr = np.empty(len(start))
    for part in batches(len(start), design.nobs * max(1, design.n_theta)):
        descent = _Descent(
            problem,
            None if constraints is None else constraints.pick(part),
            None if responses is None else responses[part],
        )
        state = descent.run(params[part], still[part], iterations, tolerance)
        ssr[part], params[part] = state.ssr, state.params
    return ssr, params


def polish(problem: LeastSquares, theta: Array, frozen: Array | None = None) -> Array:
    """The last digits of a minimum, which the sum of squares is too flat to show.

    Gauss-Newton steps go on for as long as they shrink.
    """
    design, task = problem.design, np.arange(1)
    descent, damping = _Descent(problem, None, None), np.array([1e-26])
    still = (design.space.jumps | (False if frozen is None else frozen))[None]
    state = descent.visit(np.r_[np.zeros(design.n_linear), theta][None], task, None)
    params, promise = descent.step(state, damping, still)
    for _ in range(100):
        if not promise[0] > 1e-19 * state.ssr[0]:
            break
        there = descent.visit(params, task, None)
        params, next_promise = descent.step(there, damping, still)
        rounding = 1e-12 * state.ssr[0] + 4 * np.sqrt(problem.noise * state.ssr[0])
        if not (there.ssr[0] <= state.ssr[0] + rounding and next_promise[0] < promise[0]):
            break
        state, promise = there, next_promise
    return state.params[0, design.n_linear :]


def best_of_each(count: int, tasks: Array, ssr: Array, params: Array) -> tuple[Array, Array]:
    """The least sum of squares found for each of `count` tasks, and its parameters."""
    best, chosen = np.full(count, np.inf), np.full((count, params.shape[1]), np.nan)
    order = np.argsort(-ssr)
    best[tasks[order]], chosen[tasks[order]] = ssr[order], params[order]
    return best, chosen
