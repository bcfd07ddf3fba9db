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

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.design import Design
from ...design.errors.whitening import ErrorModel
from ...numerics.arrays import Array
from ...numerics.linalg import dot, times, transpose
from ..iterative.likelihood import Likelihood, Reference, Regressions
from ..iterative.newton import Expansion, Problem, Scales, with_parameters

# The greatest rise for each row: exp of it is finite, and beyond any fit.
_MOST_RISE = 200.0


class _Products:
    """The expansions of some regressions. Rows beyond the data's are new observations of zero."""

    def __init__(self, errors: ErrorModel, y: Array, tasks: Regressions) -> None:
        self.errors = errors
        self.nobs = len(y)
        resid = np.append(y, np.zeros(tasks.offset.shape[1] - len(y))) - tasks.offset
        vectors = np.concatenate([tasks.columns, resid[:, None]], axis=1)
        self.products = errors.products(own := vectors[..., : len(y)], own)
        self.new = vectors[..., len(y) :] @ transpose(vectors[..., len(y) :])

    def gram(self, psi: Array, index: Array) -> Array:
        factor = np.exp(-2 * self.errors.log_determinants(psi) / self.nobs)
        return (self.products(psi, index) + self.new[index]) * factor[..., None, None]

    def __call__(self, x: Array, index: Array) -> Expansion:
        psi, z = np.split(x, [self.errors.limits.shape[1]], axis=1)
        weights = np.concatenate([-z, np.ones((len(z), 1))], axis=1)

        def at(psi: Array) -> Expansion:
            gram = self.gram(psi, index)
            products = times(gram, weights)
            return Expansion(dot(products, weights), products[..., :-1], gram[0, :, :-1, :-1])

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

    def along(self, tasks: Regressions, scales: Scales) -> _Products:
        return _Products(self.errors, self.y, tasks)

    def start(self, tasks: Regressions, reference: Reference, problem: Problem) -> Array:
        """The best fit at some values of psi, since the likelihood may have several modes in it."""
        assert isinstance(problem.expand, _Products)
        trials = np.concatenate([reference.psi[None], self.errors.trials])
        count, m = tasks.columns.shape[:2]
        index = np.tile(np.arange(count), len(trials))
        psi = trials.repeat(count, axis=0)
        gram = problem.expand.gram(psi, index)
        gradient = gram[:, -1:, :-1]
        hessian = gram[:, :-1, :-1]
        hessian = hessian + np.eye(m) * ~hessian.any(axis=2, keepdims=True)
        z = problem._replace(held=tasks.held).solve(hessian, gradient, index)[:, 0]
        values = np.nan_to_num(gram[:, -1, -1] - dot(gradient[:, 0], z), nan=np.inf)
        best = values.reshape(len(trials), count).argmin(axis=0) * count + np.arange(count)
        return np.concatenate([psi[best], np.nan_to_num(z[best])], axis=1)

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        squares = float(np.sum((self.y - eta) ** 2)) + self.least_unit
        unit = max(value / len(eta), self.least_unit)
        size = np.sqrt(squares / len(eta))
        return Reference(eta, psi, Scales(value, unit, unit / size**2, size))

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        return replace(self.design, whitener=self.errors.at(psi))

    def guide(self, reference: Reference) -> tuple[Design, float]:
        factor = np.exp(-2 * self.errors.log_determinants(reference.psi) / len(self.y))
        return self.fitted_design(*reference[:2]), float(factor)

    def level(self, least: float, unit: float, rise: Any) -> Any:
        return least * np.exp(np.minimum(rise / len(self.y), _MOST_RISE))

    def rise(self, least: float, unit: float, objective: Any) -> Any:
        return len(self.y) * np.log(objective / least)
