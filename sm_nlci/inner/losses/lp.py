"""The Lp loss, and the variance of its estimates.

An Lp fit has the covariance of least squares, with omega squared in the place of the error
variance. With ``psi(e) = sign(e) * |e|**(p - 1)``, omega squared is ``E[psi**2] / E[psi']**2``.
For p = 2 that is the variance itself. For p = 1 it is ``1 / (2 * f(median))**2``: under normal
errors pi / 2 times the variance, and under Laplace errors half of it.

References
----------
Benšić (1997). Confidence regions and intervals in nonlinear regression.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from ...design.design import Design
from ...design.response.family import RowLoss
from ...numerics.arrays import Array, finite
from ..iterative.likelihood import Likelihood, Regressions
from ..iterative.newton import Expand, Expansion, Scales
from .base import Loss, ResidualLikelihood
from .check import CheckLikelihood

# Bandwidths for estimating E[psi'], as multiples of n**(-1/3). For p > 1, the half-width of a
# difference quotient in standard deviations. For p = 1, Hall and Sheather's for the median at 95%:
# (1.5 * 1.96**2 / (2 * pi))**(1/3), in probability.
_QUOTIENT_BANDWIDTH = 2
_HALL_SHEATHER = 0.97
# For p < 2 the curvature is infinite at zero. Where that stalls a fit, the loss is first smoothed
# over these shares of the errors' size; the last always remains, and changes no digit that counts.
_SMOOTHINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
# A residual below this share of their norm is rounding.
ON_THE_FIT = 1e-13

# Omega squared over the error variance, for errors of a known shape.
_LP_FACTORS = {
    "normal": lambda p: (
        np.exp(special.gammaln(p - 0.5) - 2 * special.gammaln((p + 1) / 2)) * np.sqrt(np.pi) / 2
    ),
    "uniform": lambda p: 3 / (2 * p - 1),
    "laplace": lambda p: np.exp(special.gammaln(2 * p - 1) - 2 * special.gammaln(p)) / 2,
}


def lp_variance(resid: Array, n_params: int, norm: float, errors: str) -> float:
    """Benšić's omega squared, which takes the error variance's place after an Lp fit."""
    nobs = len(resid)
    variance = resid @ resid / (nobs - n_params)
    if errors != "estimated" or variance == 0:
        return float(variance * _LP_FACTORS.get(errors, lambda p: 1.0)(norm))
    if norm == 1:
        return sparsity(resid, n_params, 0.5) ** 2 / 4
    unit = resid / np.sqrt(variance)
    width = _QUOTIENT_BANDWIDTH * nobs ** (-1 / 3)

    def psi(values: Array) -> Array:
        return np.sign(values) * np.abs(values) ** (norm - 1)

    # A difference quotient, since psi' itself is infinite at zero for p < 2.
    slope = np.mean(psi(unit + width) - psi(unit - width)) / (2 * width)
    return float(variance * nobs / (nobs - n_params) * np.mean(psi(unit) ** 2) / slope**2)


def sparsity_window(resid: Array, n_params: int, quantile: float) -> tuple[Array, Array, Array]:
    """The sorted residuals; two shares either side of a quantile; and the residuals at those.

    The bandwidth is Hall and Sheather's. The residuals that the fit makes zero are left out.
    """
    rest = np.sort(resid[np.argsort(np.abs(resid))[n_params:]])
    z = special.ndtri(quantile)
    reach = _HALL_SHEATHER * (len(rest) * np.exp(z**2) * (2 * z**2 + 1)) ** (-1 / 3)
    while True:  # ties may fill the whole window, which is then widened
        shares = np.clip([quantile - reach, quantile + reach], 0, 1)
        ends = np.quantile(rest, shares)
        if np.ptp(ends) > ON_THE_FIT * np.abs(rest).sum() or np.ptp(shares) == 1:
            return rest, shares, ends
        reach *= 2


def sparsity(resid: Array, n_params: int, quantile: float) -> float:
    """One over the errors' density at a quantile, from order statistics either side of it."""
    rest, shares, ends = sparsity_window(resid, n_params, quantile)
    if len(rest) < 2:
        return 2 * float(np.abs(rest[0]))
    return float(np.ptp(ends) / np.ptp(shares) * (len(rest) + 1) / (len(rest) - 1))


def lp_norm(resid: Array, norm: float) -> Array:
    """Scaled first, since the powers in `np.linalg.norm` overflow when p is large."""
    size = np.abs(resid).max(axis=-1, keepdims=True) + 1e-300
    return size[..., 0] * (np.abs(resid / size) ** norm).sum(axis=-1) ** (1 / norm)


class LpLikelihood(ResidualLikelihood):
    """The squared Lp norm of the residuals, for p > 1."""

    effort = 6

    def __init__(self, design: Design, loss: LpLoss, smoothing: float = _SMOOTHINGS[-1]) -> None:
        super().__init__(design, loss)
        self.lp = loss
        self.smoothing = smoothing
        self.additive_power = loss.norm / 2

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        p = self.lp.norm
        resid = self.y - eta
        squares = resid * resid
        smoothed = squares + (self.smoothing * scales.size) ** 2
        greatest = smoothed.max(axis=1, keepdims=True)  # keeps high powers from overflowing
        powers = (smoothed / greatest) ** (p / 2)
        total = powers.sum(axis=1, keepdims=True)
        value = greatest * total ** (2 / p)
        weights = powers / smoothed * (value / total)
        return RowLoss(value[:, 0], weights * resid, weights * (1 + (p - 2) * squares / smoothed))

    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        by_rows = super().along(tasks, scales)

        def expand(z: Array, index: Array) -> Expansion:
            """The root and the square around the sum add one outer product to its Hessian."""
            value, gradient, hessian = by_rows(z, index)
            outer = gradient[:, None] * finite(gradient / value[:, None])[..., None]
            return Expansion(value, gradient, hessian + (2 - self.lp.norm) * outer)

        return expand

    def easier(self, scales: Scales) -> Sequence[Likelihood]:
        return [LpLikelihood(self.design, self.lp, s) for s in _SMOOTHINGS[:-1] if self.lp.norm < 2]


class LpLoss(Loss):
    """The sum of the residuals' absolute values to the power `norm`."""

    keywords = {"errors": ("estimated", *_LP_FACTORS)}

    def __init__(self, norm: float) -> None:
        self.norm = norm
        self.label = f"L{norm:g} norm"
        self.option = f"norm={norm:g}"
        self.quantile = 0.5 if norm == 1 else None

    def likelihood(self, design: Design) -> Likelihood:
        return CheckLikelihood(design, self, 0.5) if self.norm == 1 else LpLikelihood(design, self)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """For errors of density ``exp(-|e / scale|**norm)``."""
        nobs = len(resid)
        norm = self.norm
        size = max(float(lp_norm(resid, norm)), np.sqrt(floor))
        log_scale = np.log(size) + np.log(norm / nobs) / norm
        return float(-nobs * (log_scale + np.log(2) + special.gammaln(1 + 1 / norm) + 1 / norm))

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        return lp_variance(resid, n_params, self.norm, keywords.get("errors", "estimated"))

    def _scores(self, resid: Array) -> tuple[Array, float]:
        """psi of the residuals over their Lp norm; zero on rows that the fit passes through."""
        size = float(lp_norm(resid, self.norm))
        shares = np.abs(resid) / size
        return np.sign(resid) * shares ** (self.norm - 1) * (shares > ON_THE_FIT), size

    def rise_unit(self, resid: Array, n_params: int, dispersion: float, objective: float) -> float:
        """The sum of powers rises by ``p / 2 * omega * sd(psi)`` times a chi-square variable."""
        scores, size = self._scores(resid)
        return size * float(np.sqrt(dispersion * (scores @ scores) / (len(resid) - n_params)))

    def working_residuals(self, resid: Array, n_params: int, dispersion: float) -> Array:
        scores = self._scores(resid)[0]
        return scores * np.sqrt(dispersion * (len(resid) - n_params) / (scores @ scores))
