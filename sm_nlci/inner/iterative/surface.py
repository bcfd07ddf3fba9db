"""The surface of a likelihood whose coefficients are found by iteration.

At each theta the columns are made orthonormal exactly as for least squares, so both surfaces have
the same singular places. Each answer starts from the closed form that the quadratic approximation
gives, and is then corrected on the likelihood itself. A free fit starts from the projection of a
*reference* predictor, that of the estimates, so no answer depends on what was asked before.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...design.space import Space
from ...numerics.arrays import EPS, Array, batches, finite
from ...numerics.linalg import (
    cholesky,
    combine,
    dot,
    invert_triangle,
    length,
    orthonormalise,
    times,
    transpose,
)
from ..base import EndTasks, FactoredSlopes, LinearFits, Projection, Scored, Slopes, Surface
from ..constraints import constrain_beta
from ..estimands import Constraints, Estimands
from ..least_squares import LeastSquares
from .likelihood import Likelihood, Reference, Regressions
from .newton import TOLERANCE, Solved
from .ray import Ray

# A hypothesis cannot be met if the nearest coefficients miss it by this share of its terms.
_UNMET = 1e-7
# Under a hypothesis that is not linear in beta: the most steps, and the share of a failed one.
_CURVED_STEPS = 30
_SHORTER = 0.3
# An end is infinite if its standard error still grows by this factor over the last unit of psi.
_STILL_GROWING = 1.1


class _Frame(NamedTuple):
    """Regressions at some thetas, whose coefficients are ``beta + root @ z``."""

    tasks: Regressions
    beta: Array
    root: Array

    def moved(self, z: Array) -> _Frame:
        return _Frame(self.tasks.moved(z), self.beta + times(self.root, z), self.root)


class IterativeSurface(Surface):
    """A likelihood on its design. `estimate` is the reference's predictor, before any change."""

    is_quadratic = False
    resolution = 1e-13

    def __init__(
        self, likelihood: Likelihood, reference: Reference, estimate: Array | None = None
    ) -> None:
        self.likelihood = likelihood
        self.reference = reference
        self.estimate = reference.predictor if estimate is None else estimate
        self.design = design = likelihood.design
        self._frame = LeastSquares(design.with_response(design.whitener.undo(reference.predictor)))
        self.moving = self._frame.moving
        self.noise = 100 * TOLERANCE * reference.scales.unit
        self.effort = likelihood.effort
        self.has_corners = likelihood.has_corners
        self.counts_noise = likelihood.counts_noise
        self.additive_power = likelihood.additive_power
        self._k = len(reference.psi)

    @cached_property
    def problem(self) -> LeastSquares:
        design = self.likelihood.fitted_design(self.estimate, self.reference.psi)
        return LeastSquares(replace(design, space=self.design.space))

    @cached_property
    def _guide(self) -> tuple[LeastSquares, float]:
        design, factor = self.likelihood.guide(self.reference)
        return LeastSquares(replace(design, space=self.design.space)), factor

    @property
    def guide(self) -> LeastSquares:
        return self._guide[0]

    @property
    def scale(self) -> float:
        return self._guide[1]

    @cached_property
    def common(self) -> Array:
        return np.zeros((self.design.n_linear, 0))

    def within(self, space: Space) -> IterativeSurface:
        twin = copy.copy(self)
        twin.design = replace(self.design, space=space)
        for name in ("problem", "_guide"):
            vars(twin).pop(name, None)
        return twin

    def unit(self, least: float) -> float:
        return self.reference.scales.unit

    def level(self, least: float, unit: float, rise: Any) -> Any:
        return self.likelihood.level(least, unit, rise)

    def rise(self, least: float, unit: float, objective: Any) -> Any:
        return self.likelihood.rise(least, unit, objective)

    def centred(self, theta: Array) -> IterativeSurface:
        """The same surface, with the fit at this theta as its reference."""
        tasks = self._frame_of(self._frame.project(theta[None]), slice(None)).tasks
        exact = self.reference.scales._replace(least=np.inf)
        likelihood, found = self.likelihood.centred(tasks, self.reference._replace(scales=exact))
        if not np.isfinite(found.value[0]):
            return self
        psi, z = np.split(found.x, [self._k], axis=1)
        eta = tasks.moved(z).offset[0]
        count = self.design.n_linear + len(theta)
        reference = self.likelihood.reference(eta, psi[0], max(float(found.value[0]), 0.0), count)
        return IterativeSurface(likelihood, reference, eta).within(self.design.space)

    def _batches(self, index: Array) -> Iterator[Array]:
        # The simplex method has many small steps, whose overhead larger batches share.
        each = self.design.nobs * (self.design.n_linear + 1) // (1 + self.has_corners)
        return (index[part] for part in batches(len(index), each))

    def _frame_of(self, found: Projection, index: Array | slice) -> _Frame:
        fits = found.fits.pick(index)
        moving = found.basis[index]
        fixed = self._frame.basis
        columns = np.empty((len(moving), self.design.n_linear, self.design.nobs))
        columns[:, : len(fixed)] = fixed
        columns[:, len(fixed) :] = moving
        offset = self.reference.predictor - found.resid[index]
        blur = EPS / np.fmax(found.own_share[index], EPS**0.75)
        tasks = self._with_bounds(
            Regressions.free(columns, offset, blur, fits.theta), fits.beta, fits.root
        )
        return _Frame(tasks, fits.beta, fits.root)

    def _with_bounds(self, tasks: Regressions, beta: Array, root: Array) -> Regressions:
        """With the user's bounds on the coefficients ``beta + root @ z`` as walls."""
        if (bounds := self.design.mean.bounds) is None:
            return tasks
        walls = finite(bounds.rows @ root)
        sizes = length(walls) + 1e-300
        room = np.nan_to_num(bounds.limits - beta @ bounds.rows.T, nan=np.inf) / sizes
        return tasks._replace(walls=walls / sizes[..., None], room=room)

    def _frame_at(self, theta: Array, beta: Array) -> _Frame:
        """With z counted from these coefficients. The columns must be regular."""
        frame = self._frame_of(self._frame.project(theta), slice(None))
        return frame.moved(self._coordinates(frame, beta))

    def _coordinates(self, frame: _Frame, beta: Array) -> Array:
        order = self._frame.fixed + self.moving  # in which the root is triangular
        triangle = frame.root[:, order]
        is_regular = np.isfinite(triangle).all(axis=(1, 2)) & np.einsum("tii->ti", triangle).all(1)
        triangle[~is_regular] = np.eye(len(order))
        return finite(np.linalg.solve(triangle, (beta - frame.beta)[:, order, None])[..., 0])

    def _minimise(self, tasks: Regressions) -> Solved:
        """With x and the Hessian's Cholesky factor in z alone, psi being profiled out."""
        value, x, hessian, has_converged = self.likelihood.minimise(tasks, self.reference)
        if tasks.walls.shape[1]:  # a bound must hold to the last digit
            x = self.likelihood.problem(tasks, self.reference.scales).within_walls(x)
        return Solved(np.maximum(value, 0), x[:, self._k :], hessian, has_converged)

    def project(self, theta: Array, *, thin: bool = False) -> Projection:
        found = self._frame.project(theta)
        fits = found.fits
        k = self._k
        for index in self._batches(np.flatnonzero(np.isfinite(fits.ssr))):
            frame = self._frame_of(found, index)
            value, z, hessian, _ = self._minimise(frame.tasks)
            fits.ssr[index] = value
            fits.beta[index] = frame.beta + times(frame.root, z)
            fits.root[index] = frame.root @ invert_triangle(cholesky(hessian)[:, k:, k:])
        fits.beta[np.isinf(fits.ssr)] = np.nan
        return found

    def _with_noise(
        self, tasks: Regressions, rows: Array, noise: Array
    ) -> tuple[Regressions, Array]:
        """Each new observation becomes one more row and column, and a part of its estimand."""
        if not (self.counts_noise and noise.any()):
            return tasks, rows
        count = noise.shape[1]
        columns = np.pad(tasks.columns, [(0, 0), (0, count), (0, count)])
        columns[:, -count:, -count:] = np.eye(count)
        held, walls = (np.pad(one, [(0, 0), (0, 0), (0, count)]) for one in tasks[2:4])
        offset = np.pad(tasks.offset, [(0, 0), (0, count)])
        rows = np.concatenate([rows, np.sqrt(noise)[..., None] * np.eye(count)], axis=2)
        return Regressions(columns, offset, held, walls, *tasks[4:]), rows

    def _held_linear(
        self, frame: _Frame, loadings: Array, gaps: Array, noise: Array
    ) -> tuple[Array, Array]:
        """The best objective and beta, if ``loadings @ beta`` must change by `gaps`."""
        tasks, rows = self._with_noise(frame.tasks, finite(loadings @ frame.root), noise)
        factors = orthonormalise(rows.copy(), np.empty((0, rows.shape[2])))
        shares = combine(gaps, invert_triangle(factors.triangle))
        start = finite(combine(shares, factors.basis))
        value, z, *_ = self._minimise(tasks.moved(start)._replace(held=factors.basis))
        missed = np.abs(times(rows, start) - gaps) - _UNMET * times(np.abs(rows), np.abs(start))
        beta = frame.beta + times(frame.root, (start + z)[:, : self.design.n_linear])
        rounding = _UNMET * times(np.abs(loadings), np.abs(frame.beta))
        return np.where((missed <= rounding).all(axis=1), value, np.inf), beta

    def held(
        self, fits: LinearFits, constraints: Constraints, guess: Array | None = None
    ) -> tuple[Array, Array]:
        ssr, params = constrain_beta(fits, constraints, guess)
        estimands = constraints.estimands
        m = self.design.n_linear
        is_active = estimands.uses_beta[constraints.which] | (
            estimands.noise[constraints.which] > 0
        )
        ssr = ssr.copy()
        is_usable = np.isfinite(params.sum(axis=1) + fits.regular_ssr) & is_active.any(axis=1)
        for index in self._batches(np.flatnonzero(is_usable & np.isfinite(ssr))):
            own = constraints.pick(index)
            if estimands.is_affine:
                ssr[index], params[index, :m] = self._on_tangent(own, params[index])
            else:
                ssr[index], params[index] = self._on_curved(own, params[index], fits.pick(index))
        return ssr, params

    def _on_tangent(self, constraints: Constraints, params: Array) -> tuple[Array, Array]:
        """The fit under the hypotheses' linear approximations in beta at these parameters."""
        estimands = constraints.estimands
        which = constraints.which
        m = self.design.n_linear
        frame = self._frame_at(params[:, m:], params[:, :m])
        params = np.c_[frame.beta, params[:, m:]]
        on_beta = estimands.uses_beta[which]
        noise = estimands.noise[which]
        loadings = finite(constraints.gradient(params)[..., :m]) * on_beta[..., None]
        gaps = np.where(on_beta | (noise > 0), constraints.gap(params), 0.0)
        return self._held_linear(frame, loadings, gaps, noise)

    def objective(self, params: Array, rough: Array | None = None) -> Array:
        design = self.design
        found = np.empty(len(params))
        for index in self._batches(np.arange(len(params))):
            eta = design.whitener(np.array(design.fitted(params[index])))
            tasks = Regressions.free(
                eta[:, None][:, :0], eta, theta=params[index, design.n_linear :]
            )
            found[index] = self._minimise(tasks).value
        if (bounds := design.mean.bounds) is not None:
            beta = params[:, : design.n_linear]
            rounding = _UNMET * np.abs(beta) @ np.abs(bounds.rows).T
            found[(beta @ bounds.rows.T > bounds.limits + rounding).any(axis=1)] = np.inf
        return found

    def _on_curved(
        self, constraints: Constraints, params: Array, fits: LinearFits
    ) -> tuple[Array, Array]:
        """Steps on the hypothesis' tangent, each followed by a return to the hypothesis."""
        m = self.design.n_linear
        value = self.objective(params)
        shares = np.ones(len(params))
        tasks = np.arange(len(params))
        for _ in range(_CURVED_STEPS):
            promise, beta = self._on_tangent(constraints.pick(tasks), params[tasks])
            going = (value[tasks] - promise) * shares[tasks] > self.noise
            if not going.any():
                break
            tasks = tasks[going]
            beta = beta[going]
            beta = params[tasks, :m] + shares[tasks, None] * (beta - params[tasks, :m])
            near = fits.pick(tasks)._replace(beta=beta)
            distance, trial = constrain_beta(near, constraints.pick(tasks))
            found = np.where(np.isfinite(distance), self.objective(finite(trial)), np.inf)
            is_better = found < value[tasks]
            value[tasks[is_better]] = found[is_better]
            params[tasks[is_better]] = trial[is_better]
            shares[tasks] = np.where(is_better, 1.0, _SHORTER * shares[tasks])
        return value, params

    def _exact_ends(
        self, fits: LinearFits, estimands: Estimands, ends: EndTasks, rough: Scored
    ) -> Scored:
        score = rough.score.copy()
        beta = rough.beta.copy()
        is_wanted = estimands.uses_beta[ends.which] & np.isfinite(score)
        is_wanted &= fits.regular_ssr < ends.levels - self.noise
        for index in self._batches(np.flatnonzero(is_wanted)):
            own = fits.pick(index)
            some = ends.pick(index)
            score[index], beta[index] = self._ends(own, estimands, some, beta[index])
        return Scored(score, beta)

    def _ends(self, fits: LinearFits, estimands: Estimands, ends: EndTasks, near: Array) -> Scored:
        frame = self._frame_at(fits.theta, fits.beta)
        m = self.design.n_linear
        k = self._k
        constant, loadings = estimands.linear(fits.theta, ends.which)
        centre = ends.signs * (constant + dot(loadings, frame.beta))
        rows = ends.signs[:, None] * combine(loadings + 0 * near, frame.root)
        noise = estimands.noise[ends.which][:, None]
        tasks, rows = self._with_noise(frame.tasks, rows[:, None], noise)
        sizes = length(rows[:, 0])
        directions = finite(rows[:, 0] / sizes[:, None])
        start = np.zeros(rows[:, 0].shape)
        start[:, :m] = self._coordinates(frame, near)

        x = np.zeros((len(start), k + rows.shape[2]))
        reach: Array = np.zeros(len(start))
        levels = np.array([fits.ssr, ends.levels])
        if len(index := np.flatnonzero(directions.any(axis=1))):
            parts = start[index], directions[index], levels[:, index]
            x[index] = self.likelihood.farthest(tasks.pick(index), self.reference, *parts)
            reach = dot(x[:, k:], directions)
        if len(rest := np.flatnonzero(np.isnan(reach))):
            ray = Ray(
                self.likelihood,
                self.reference,
                tasks.pick(rest),
                directions[rest],
                *levels[:, rest],
            )
            reach[rest] = ray.reach()
            x[rest] = ray.x
        if self.likelihood.with_walls(tasks).walls.shape[1]:
            x = self.likelihood.problem(tasks, self.reference.scales).within_walls(x)
            reach = np.where(np.isinf(reach), reach, dot(x[:, k:], directions))
        if self.likelihood.has_open_limits:
            reach[self._grows_with_psi(tasks, x, directions)] = np.inf
        return Scored(
            centre + finite(sizes) * reach, frame.beta + times(frame.root, x[:, k : k + m])
        )

    def _grows_with_psi(self, tasks: Regressions, x: Array, directions: Array) -> Array:
        """The ends that only the limits of psi keep finite."""
        k = self._k
        limits = self.likelihood.limits
        is_on_limit = (x[:, :k] <= limits[0]) | (x[:, :k] >= limits[1])
        if not len(index := np.flatnonzero(is_on_limit.any(axis=1))):
            return index
        problem = self.likelihood.problem(tasks, self.reference.scales)
        inside = x[index]
        variances = []
        inside[:, :k] = inside[:, :k].clip(limits[0] + 1, limits[1] - 1)
        for point in (x[index], inside):
            root = invert_triangle(cholesky(problem.at(point, index).hessian[:, k:, k:]))
            variances.append(length(combine(directions[index], root)))
        return index[variances[0] > _STILL_GROWING * variances[1]]

    def slopes(self, fits: LinearFits, params: Array) -> Slopes:
        own, on_columns, triangle, rhs = self._slopes(fits.theta, params)
        return Slopes(own, on_columns, transpose(triangle) @ triangle, combine(rhs, triangle))

    def factored_slopes(self, found: Projection, params: Array) -> FactoredSlopes:
        return self._slopes(found.fits.theta, params)

    def _with_slopes(self, frame: _Frame, slopes: Array) -> tuple[Regressions, Array]:
        """The regressions on the columns and the slopes; and the slopes' coordinates on those."""
        columns = frame.tasks.columns
        n = self.design.nobs
        slopes = finite(slopes)
        shared = slopes @ transpose(columns)
        slopes -= shared @ columns
        factors = orthonormalise(slopes, np.empty((0, n)))
        is_lost = np.einsum("tii->ti", factors.triangle) < _UNMET**2 * length(shared)
        basis, triangle = (part * ~is_lost[..., None] for part in factors[:2])
        columns = np.concatenate([columns, basis], axis=1)
        tasks = Regressions.free(columns, frame.tasks.offset, frame.tasks.blur, frame.tasks.theta)
        # Walls are on beta, which must make up for the slopes' parts along the columns.
        by_slopes = -frame.tasks.walls @ transpose(shared) @ invert_triangle(triangle)
        walls = np.concatenate([frame.tasks.walls, by_slopes * basis.any(axis=2)[:, None]], axis=2)
        coordinates = np.concatenate([transpose(shared), triangle], axis=1)
        return tasks._replace(walls=walls, room=frame.tasks.room), coordinates

    def _best_psi(self, tasks: Regressions) -> Array:
        """At z = 0."""
        none = Regressions.free(tasks.columns[:, :0], tasks.offset, theta=tasks.theta)
        return self.likelihood.minimise(none, self.reference).x

    def _tilted(self, tasks: Regressions, coordinates: Array, psi: Array) -> Regressions:
        """With what a move of theta does to the likelihood itself, to first order."""
        if (slopes := self.likelihood.theta_slopes(tasks, psi)) is None:
            return tasks
        m = self.design.n_linear
        to_theta = invert_triangle(coordinates[:, m:]) * tasks.columns[:, None, m:].any(axis=3)
        tilt = np.pad(-combine(slopes, to_theta) / 2, [(0, 0), (m, 0)])
        return tasks._replace(tilt=finite(tilt))

    def _slopes(self, theta: Array, params: Array) -> FactoredSlopes:
        m = self.design.n_linear
        k = self._k
        frame = self._frame_at(theta, finite(params[:, :m]))
        tasks, coordinates = self._with_slopes(frame, self.design.slopes(params))
        x = np.zeros((len(theta), k + tasks.columns.shape[1]))
        if k:
            x[:, :k] = self._best_psi(tasks)
            tasks = self._tilted(tasks._replace(theta=params[:, m:]), coordinates, x[:, :k])
        problem = self.likelihood.problem(tasks, self.reference.scales)
        value, gradient, hessian = problem.at(x, np.arange(len(x)))
        upper = cholesky(hessian)
        inverse = invert_triangle(upper)
        pull = combine(gradient, inverse)
        z = slice(k, k + m)
        root = frame.root @ inverse[:, z, z]
        least = value - dot(pull[:, : k + m], pull[:, : k + m])
        fits = LinearFits(theta, least, frame.beta + times(root, pull[:, z]), root)
        whitened = upper[:, k:, k:] @ coordinates
        return FactoredSlopes(fits, transpose(whitened[:, :m]), whitened[:, m:], pull[:, k + m :])

    def _tangent(
        self, params: Array, low: Array, high: Array, from_reference: bool = False
    ) -> _Frame:
        """The tangent model, in which theta moves by `low` to `high` at most.

        Its coefficients are the changes of all the parameters.
        """
        m = self.design.n_linear
        d = self.design.n_theta
        frame = self._frame_of(self._frame.project(params[:, m:]), slice(None))
        if not from_reference:
            frame = frame.moved(self._coordinates(frame, params[:, :m]))
        slopes = self.design.slopes(params) * (low < high)[..., None]
        tasks, coordinates = self._with_slopes(frame, slopes)
        if self.likelihood.holds_theta:
            tasks = self._tilted(tasks, coordinates, self._best_psi(tasks))
        to_theta = invert_triangle(coordinates[:, m:]) * tasks.columns[:, None, m:].any(axis=3)
        to_theta = np.pad(to_theta, [(0, 0), (0, 0), (m, 0)])
        if np.isfinite([low, high]).any():
            sizes = np.tile(length(to_theta), 2) + 1e-300
            walls = np.hstack([to_theta, -to_theta]) / sizes[..., None]
            room = np.minimum(np.hstack([high, -low]) / sizes, 1 / EPS**2)
            tasks = tasks._replace(
                walls=np.hstack([tasks.walls, walls]), room=np.hstack([tasks.room, room])
            )
        to_beta = frame.root @ (np.eye(m, m + d) - coordinates[:, :m] @ to_theta)
        start = np.c_[frame.beta - params[:, :m], np.zeros(low.shape)]
        return _Frame(tasks, start, np.hstack([to_beta, to_theta]))

    def tangent_fit(
        self,
        params: Array,
        low: Array,
        high: Array,
        held: Array | None = None,
        from_reference: bool = False,
    ) -> tuple[Array, Array]:
        value = np.empty(len(params))
        move = np.empty(params.shape)
        for index in self._batches(np.arange(len(params))):
            tasks, start, root = self._tangent(
                params[index], low[index], high[index], from_reference
            )
            if held is not None:
                rows = finite(held[index] @ root)
                tasks = tasks._replace(
                    held=orthonormalise(rows, np.empty((0, rows.shape[2]))).basis
                )
            value[index], z, *_ = self._minimise(tasks)
            move[index] = start + times(root, z)
        return value, finite(move)

    def tangent_end(
        self, params: Array, low: Array, high: Array, gradients: Array, ends: Array
    ) -> Array:
        move = np.empty(params.shape)
        for index in self._batches(np.arange(len(params))):
            tasks, start, root = self._tangent(params[index], low[index], high[index])
            rows = combine(gradients[index], root)
            directions = finite(rows / length(rows)[:, None])
            x = self.likelihood.farthest(
                tasks, self.reference, 0 * directions, directions, ends[:, index]
            )
            move[index] = start + times(root, x[:, self._k :])
        return move

    def least_on(self, columns: Array, offset: Array) -> Array:
        """The least objective of any whitened columns and offset."""
        basis = orthonormalise(columns, np.empty((0, self.design.nobs))).basis
        tasks = Regressions.free(basis, offset)
        return self._minimise(tasks.moved(times(basis, self.reference.predictor - offset))).value
