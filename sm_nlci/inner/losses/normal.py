"""The normal likelihood of errors whose covariance has parameters psi of its own.

With the covariance ``sigma**2 V(psi)`` and the whitened sum of squares S, and sigma at its best
value, ``-2 log L = n log(S |V|**(1 / n))`` up to a constant. So the objective is a sum of squares
still, and a rise c in -2 log L multiplies it by ``exp(c / n)``.

For example, let n = 100, and let the least objective be 50. A 95% set allows a rise of 3.84, so its
level is ``50 * exp(3.84 / 100) = 51.96``.

The rows enter only through the inner products of the columns and the residuals under V. Where the
error model can give those for any psi from a few sums, the iteration costs nothing in n.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...design.design import Design
from ...design.errors.whitening import ErrorModel
from ...numerics.arrays import Array, finite
from ...numerics.linalg import dot, times, transpose
from ..iterative import newton
from ..iterative.likelihood import Likelihood, Reference, Regressions
from ..iterative.newton import Expansion, Problem, Scales, Solved, with_parameters

# The greatest rise for each row: exp of it is finite, and beyond any fit.
_MOST_RISE = 200.0
# A second mode in psi, as when drift is either serial correlation or a random slope, is followed if
# -2 log L is higher there by between these.
_SAME_MODE = 1e-3
_RIVAL_MODE = 10.0


class _Products:
    """The expansions of some regressions. Rows beyond the data's are new observations of zero."""

    def __init__(self, errors: ErrorModel, y: Array, tasks: Regressions) -> None:
        self.errors = errors
        self.nobs = len(y)
        resid = np.append(y, np.zeros(tasks.offset.shape[1] - len(y))) - tasks.offset
        vectors = np.concatenate([tasks.columns, resid[:, None]], axis=1)
        self.tilt = tasks.tilt
        errors = errors.at_theta(tasks.theta) if tasks.theta.shape[1] else errors
        self.products = errors.products(own := vectors[..., : len(y)], own)
        self.new = vectors[..., len(y) :] @ transpose(vectors[..., len(y) :])

    def gram(self, psi: Array, index: Array) -> Array:
        gram, logs = self.products(psi, index)
        return (gram + self.new[index]) * np.exp(-2 * logs / self.nobs)[..., None, None]

    def __call__(self, x: Array, index: Array) -> Expansion:
        psi, z = np.split(x, [self.errors.limits.shape[1]], axis=1)
        weights = np.concatenate([-z, np.ones((len(z), 1))], axis=1)

        def at(psi: Array) -> Expansion:
            gram = self.gram(psi, index)
            products = times(gram, weights)
            value, gradient = dot(products, weights), products[..., :-1]
            if self.tilt.shape[1]:
                tilt = np.pad(self.tilt[index], [(0, 0), (0, z.shape[1] - self.tilt.shape[1])])
                value, gradient = value - 2 * dot(tilt, z), gradient + tilt
            return Expansion(value, gradient, gram[0, :, :-1, :-1])

        return with_parameters(at, psi, self.errors.limits)


class NormalLikelihood(Likelihood):
    """Its columns are whitened by the known part of the error model alone."""

    counts_noise = True
    additive_power = None
    has_open_limits = True

    def __init__(self, design: Design, errors: ErrorModel) -> None:
        super().__init__(replace(design, whitener=errors.known_part))
        self.errors = errors
        self.limits = errors.limits
        self.holds_theta = errors.holds_theta
        self.rivals = np.zeros((0, self.limits.shape[1]))

    def centred(self, task: Regressions, reference: Reference) -> tuple[Likelihood, Solved]:
        """From every trial value of psi. The modes that this finds are the other fits' starts."""
        psi = np.concatenate([reference.psi[None], self.errors.trials])
        tasks = Regressions(*(part.repeat(len(psi), axis=0) for part in task))
        problem = self.problem(tasks, reference.scales)
        x = self._starts(tasks, problem, psi, np.arange(len(psi)))[1]
        found = newton.minimise(problem, x, problem.at(x, np.arange(len(psi))))
        found = Solved(*(part[np.argsort(found.value)] for part in found))
        rises = self.rise(max(found.value[0], self.least_unit), 1.0, found.value)
        is_rival = (np.diff(rises, prepend=0) > _SAME_MODE) & (rises < _RIVAL_MODE)
        twin = copy.copy(self)
        twin.errors = self.errors.at_theta(task.theta)
        twin.rivals = found.x[is_rival, : psi.shape[1]]
        return twin, Solved(*(part[:1] for part in found))

    def theta_slopes(self, tasks: Regressions, psi: Array) -> Array | None:
        if not self.holds_theta:
            return None
        resid = (self.y - tasks.offset)[:, None]
        every = np.arange(len(resid))
        steps = self.errors.at_theta(tasks.theta).theta_steps
        slopes = np.zeros(steps.shape)
        for k, sign in product(np.flatnonzero(steps.any(axis=0)), (1, -1)):
            move = sign * steps * (np.arange(steps.shape[1]) == k)
            gram, logs = self.errors.at_theta(tasks.theta, move).products(resid, resid)(psi, every)
            slopes[:, k] += sign * gram[:, 0, 0] * np.exp(-2 * logs / len(self.y))
        return finite(slopes / (2 * steps))

    def along(self, tasks: Regressions, scales: Scales) -> _Products:
        return _Products(self.errors, self.y, tasks)

    def _starts(
        self, tasks: Regressions, problem: Problem, psi: Array, index: Array
    ) -> tuple[Array, Array]:
        """For some tasks, each at its psi: the least objective, and its x."""
        assert isinstance(problem.expand, _Products)
        gram = problem.expand.gram(psi, index)
        gradient = gram[:, -1:, :-1]
        hessian = gram[:, :-1, :-1]
        hessian = hessian + np.eye(hessian.shape[1]) * ~hessian.any(axis=2, keepdims=True)
        z = problem._replace(held=tasks.held).solve(hessian, gradient, index)[:, 0]
        values = np.nan_to_num(gram[:, -1, -1] - dot(gradient[:, 0], z), nan=np.inf)
        return values, np.concatenate([psi, np.nan_to_num(z)], axis=1)

    def start(self, tasks: Regressions, reference: Reference, problem: Problem) -> Array:
        """The best fit at some values of psi, since the likelihood may have several modes in it."""
        trials = np.concatenate([reference.psi[None], self.errors.trials])
        count = len(tasks.offset)
        index = np.tile(np.arange(count), len(trials))
        values, x = self._starts(tasks, problem, trials.repeat(count, axis=0), index)
        return x[values.reshape(len(trials), count).argmin(axis=0) * count + np.arange(count)]

    def minimise(self, tasks: Regressions, reference: Reference) -> Solved:
        found = super().minimise(tasks, reference)
        every = np.arange(len(tasks.offset))
        for psi in self.rivals:
            problem = self.problem(tasks, reference.scales)
            x = self._starts(tasks, problem, np.tile(psi, (len(every), 1)), every)[1]
            other = newton.minimise(problem, x, problem.at(x, every))
            is_better = other.value < found.value
            for part, new in zip(found, other):
                part[is_better] = new[is_better]
        return found

    def farthest(
        self, tasks: Regressions, reference: Reference, start: Array, directions: Array, ends: Array
    ) -> Array:
        x = super().farthest(tasks, reference, start, directions, ends)
        k = len(reference.psi)
        for psi in self.rivals:
            other = super().farthest(tasks, reference._replace(psi=psi), start, directions, ends)
            is_farther = dot(other[:, k:] - x[:, k:], directions) > 0
            x[is_farther] = other[is_farther]
        return x

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        squares = float(np.sum((self.y - eta) ** 2)) + self.least_unit
        unit = max(value / len(eta), self.least_unit)
        size = np.sqrt(squares / len(eta))
        return Reference(eta, psi, Scales(value, unit, unit / size**2, size))

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        return replace(self.design, whitener=self.errors.at(psi))

    def guide(self, reference: Reference) -> tuple[Design, float]:
        design = self.fitted_design(*reference[:2])
        logs = design.whitener.log_determinant - self.errors.log_determinant
        return design, float(np.exp(-2 * logs / len(self.y)))

    def level(self, least: float, unit: float, rise: Any) -> Any:
        return least * np.exp(np.minimum(rise / len(self.y), _MOST_RISE))

    def rise(self, least: float, unit: float, objective: Any) -> Any:
        return len(self.y) * np.log(objective / least)
