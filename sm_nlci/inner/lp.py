"""The Lp loss."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from ..design.design import Design
from ..numerics.arrays import Array
from .base import InnerFit
from .losses import Loss, SquaredLoss
from .lp_regression import lp_norm, lp_regression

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
        return _median_sparsity(resid, n_params) ** 2 / 4
    unit = resid / np.sqrt(variance)
    width = 2 * nobs ** (-1 / 3)

    def psi(values: Array) -> Array:
        return np.sign(values) * np.abs(values) ** (norm - 1)

    slope = np.mean(psi(unit + width) - psi(unit - width)) / (2 * width)
    return float(variance * nobs / (nobs - n_params) * np.mean(psi(unit) ** 2) / slope**2)


def _median_sparsity(resid: Array, n_params: int) -> float:
    """Cox and Hinkley's estimate of 1 / f(median), from order statistics either side of it.

    The residuals that the fit makes zero are left out.
    """
    rest = np.sort(resid[np.argsort(np.abs(resid))[n_params:]])
    if len(rest) < 2:
        return 2 * float(np.abs(rest[0]))
    reach = min(0.97 * len(rest) ** (-1 / 3), 0.5)  # Hall and Sheather's bandwidth
    low, high = np.quantile(rest, [0.5 - reach, 0.5 + reach])
    return float((high - low) / (2 * reach) * (len(rest) + 1) / (len(rest) - 1))


class LpFit(InnerFit):
    def __init__(self, design: Design, norm: float) -> None:
        super().__init__(design)
        self.norm = norm

    def regress(self, columns: Array, y: Array) -> tuple[Array, Array, Array]:
        size, beta, root = lp_regression(columns, y, self.norm)
        return size**2, beta, root


class LpLoss(Loss):
    """The sum of the residuals' absolute values to the power `norm`."""

    is_quadratic = False
    keywords = {"errors": ("estimated", *_LP_FACTORS)}

    def __init__(self, norm: float) -> None:
        self.norm, self.label, self.option = norm, f"L{norm:g} norm", f"norm={norm:g}"

    def inner_fit(self, design: Design) -> InnerFit:
        return LpFit(design, self.norm)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """For errors of density ``exp(-|e / scale|**norm)``."""
        nobs, norm = len(resid), self.norm
        size = max(float(lp_norm(resid, norm)), np.sqrt(floor))
        log_scale = np.log(size) + np.log(norm / nobs) / norm
        return float(-nobs * (log_scale + np.log(2) + special.gammaln(1 + 1 / norm) + 1 / norm))

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        return lp_variance(resid, n_params, self.norm, keywords.get("errors", "estimated"))


def loss_for(norm: float) -> Loss:
    return SquaredLoss() if norm == 2 else LpLoss(norm)
