"""The negative binomial likelihood with the log link, whose alpha is estimated and profiled.

A count has the variance ``mu + alpha * mu**2``. Its log-likelihood is Poisson's in the limit of
alpha = 0, and an estimate of zero is an ordinary outcome. The objective is -2 log L, less that of
a Poisson model which fits every row, so at alpha = 0 it is the Poisson deviance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ...design.design import Design
from ...design.response.family import RowLoss
from ...numerics.arrays import Array
from ...numerics.linalg import combine, inner_products
from ..iterative.likelihood import Reference, Regressions
from ..iterative.newton import Expand, Expansion, Scales, with_parameters
from .deviance import DevianceLikelihood, DevianceLoss

# alpha is ``expm1(psi)`` times the alpha at which an average count has this share more variance
# than Poisson's. So psi is like log(alpha), but reaches zero.
_SLIGHT = 0.3
_GREATEST_PSI = 30.0
# Stands for an alpha of zero, which the formulas divide by.
_NO_ALPHA = 1e-100
# From this 1 / alpha on, Stirling's series has more digits than a difference of log gammas.
_STIRLING = 30.0
# No exponent exceeds this, so that means stay finite.
_GREATEST_EXPONENT = 300.0


def rising_logs(y: Array, alpha: Array) -> Array:
    """The sum of ``log(1 + j * alpha)`` over j = 0, ..., y - 1; also for y that are not whole."""

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    size = 1 / alpha
    series = (y + size - 0.5) * np.log1p(y * alpha) - y + remainder(y + size) - remainder(size)
    if (size >= _STIRLING).all():
        return series
    direct = special.gammaln(y + size) - special.gammaln(size) + y * np.log(alpha)
    return np.where(size >= _STIRLING, series, direct)


class NegativeBinomialLikelihood(DevianceLikelihood):
    limits = np.array([[0.0], [_GREATEST_PSI]])
    additive_power = None
    effort = 8

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.proof_work = 0.0  # the bounds on segments leave rows out, and so would change alpha
        y = self.response.y
        weights = self.response.weights
        self._counts, which = np.unique(y, return_inverse=True)
        self._count_weights = np.bincount(which, weights)
        self._constant = float(weights @ (special.xlogy(y, y) - y))

    def alpha(self, psi: Array) -> Array:
        return np.expm1(psi) * _SLIGHT / self.response.average + _NO_ALPHA

    def _rows_at(self, eta: Array, alpha: Array) -> RowLoss:
        """For a stack of alphas ``(points, tasks, 1)``. The curvature is that of the first."""
        y = self.response.y
        weights = self.response.weights
        eta = np.minimum(eta + self.response.offset, _GREATEST_EXPONENT)
        mean = np.exp(eta)
        excess = alpha * mean
        logs = np.log1p(excess)
        half = logs @ (weights * y) + logs @ weights / alpha[..., 0] - eta @ (weights * y)
        half += self._constant - rising_logs(self._counts, alpha) @ self._count_weights
        excess += 1
        curvature = weights * (1 + alpha[0] * y) * (mean / excess[0]) / excess[0]
        return RowLoss(2 * half, weights * (y - mean) / excess, curvature)

    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        def expand(x: Array, index: Array) -> Expansion:
            own = tasks.pick(index)
            eta = own.offset + combine(x[:, 1:], own.columns)

            def at(psi: Array) -> Expansion:
                value, score, curvature = self._rows_at(eta, self.alpha(psi))
                gradient = (own.columns @ score.transpose(1, 2, 0)).transpose(2, 0, 1)
                hessian = inner_products(own.columns * curvature[:, None], own.columns)
                return Expansion(value, gradient, hessian)

            return with_parameters(at, x[:, :1], self.limits)

        return expand

    def first_reference(self) -> Reference:
        return super().first_reference()._replace(psi=np.ones(1))

    def _at_alpha(self, psi: Array) -> DevianceLikelihood:
        family = replace(self.response.family, parameter=float(self.alpha(psi)[0]))
        return DevianceLikelihood(
            self.given.with_glm_response(replace(self.response, family=family))
        )

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        return self._at_alpha(psi).fitted_design(eta, psi)

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        found = self._at_alpha(psi).reference(eta, psi, value, n_params)
        return found._replace(scales=found.scales._replace(unit=1.0))

    def guide(self, reference: Reference) -> tuple[Design, float]:
        return self._at_alpha(reference.psi).guide(reference)


class NegativeBinomialLoss(DevianceLoss):
    def likelihood(self, design: Design) -> NegativeBinomialLikelihood:
        return NegativeBinomialLikelihood(design)
