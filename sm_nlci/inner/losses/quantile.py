"""The check loss of quantile regression, and the variance of its estimates.

For the quantile q a residual r costs ``q * r`` if it is positive, and ``(q - 1) * r`` if not. If
the errors are alike, the estimates have the covariance of least squares with ``q (1 - q) s**2`` in
the place of the error variance. The sparsity s is one over the errors' density at that quantile.
Twice the rise of the loss, over ``q (1 - q) s``, is then chi-square in a large sample.

For normal errors of variance one and q = 0.9, s is 5.70. So the variance is 2.92 times that of
least squares, and a 95% set lets the loss rise by 0.985. The cutoff is applied to the square of the
loss, so that holds to first order: the rise is about 2% less at 200 rows, and 10% less at 20.

References
----------
SAS/STAT User's Guide, The QUANTSELECT Procedure, "Quasi-Likelihood Ratio Tests". For the chi-square
law, which it credits to Koenker and Machado.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...design.design import Design
from ...numerics.arrays import Array
from ..iterative.likelihood import Likelihood
from .base import Loss
from .check import CheckLikelihood
from .lp import ON_THE_FIT, sparsity


def check_loss(resid: Array, quantile: float) -> float:
    return float(resid @ (quantile - (resid < 0)))


class QuantileLoss(Loss):
    defaults_to_wald = False
    has_additive_errors = False
    has_sandwich = True
    quantile: float

    def __init__(self, quantile: float) -> None:
        self.quantile = quantile
        self.label = f"Quantile {quantile:g}"
        self.option = f"quantile={quantile!r}"

    def likelihood(self, design: Design) -> Likelihood:
        return CheckLikelihood(design, self, self.quantile)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """For errors with the asymmetric Laplace density."""
        q = self.quantile
        nobs = len(resid)
        loss = max(check_loss(resid, q), np.sqrt(floor) / 2)
        return float(nobs * (np.log(q * (1 - q) * nobs / loss) - 1))

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        return self.quantile * (1 - self.quantile) * sparsity(resid, n_params, self.quantile) ** 2

    def statistics(self, resid: Array) -> dict[str, float]:
        return {"check_loss": check_loss(resid, self.quantile)}

    def rise_unit(self, resid: Array, n_params: int, dispersion: float, objective: float) -> float:
        return float(2 * np.sqrt(objective * dispersion * self.quantile * (1 - self.quantile)))

    def working_residuals(self, resid: Array, n_params: int, dispersion: float) -> Array:
        scores = (self.quantile - (resid < 0)) * (np.abs(resid) > ON_THE_FIT * np.abs(resid).sum())
        return scores * np.sqrt(dispersion * (len(resid) - n_params) / (scores @ scores))
