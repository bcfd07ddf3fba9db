"""What a loss must say, and the loss of least squares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...design.design import Design
from ...numerics.arrays import Array
from ..base import InnerFit
from ..least_squares import LeastSquares


class Loss(ABC):
    """What is minimised, and what follows from that for the estimates.

    Attributes
    ----------
    label : str
        Its name in a summary.
    is_quadratic : bool
        Whether the objective is a sum of squares. The exact scans and the methods for normal
        errors rest on that.
    defaults_to_wald : bool
        Whether intervals are Wald's unless a method is named.
    is_reweighted : bool
        Whether least squares on its `working_design` matches the objective to second order.
    has_sandwich : bool
        Whether robust covariances may be made from the residuals of its `working_design`.
    has_additive_errors : bool
        Whether a new observation is the fitted value plus a centred error, and so has an interval.
    option : str
        The argument of `fit` that asks for it, for messages.
    no_fit : str
        The error if the objective is infinite at every theta that was tried.
    keywords : mapping
        The `cov_kwds` that it takes, with their choices; the first is the default.
    """

    label: str
    is_quadratic: bool
    option: str
    has_sandwich, defaults_to_wald, has_additive_errors = False, True, True
    is_reweighted = False
    no_fit = "The loss is not finite at any value that was tried. Give `start` or `bounds`."
    keywords: Mapping[str, Sequence[str]] = {}

    @abstractmethod
    def inner_fit(self, design: Design) -> InnerFit: ...

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """Of whitened residuals, at the best scale. Their objective counts as at least `floor`.

        Only a loss of the residuals has this. A GLM's likelihood is that of its `Response`.
        """
        raise NotImplementedError

    def misfit(self, ssr: float, objective: float) -> float:
        """What estimates the error variance, once divided by its degrees of freedom."""
        return ssr

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        """The factor on the inverse of J'J that gives the covariance of the estimates."""
        return float(resid @ resid) / (len(resid) - n_params)

    def rise_unit(self, resid: Array, n_params: int, dispersion: float, objective: float) -> float:
        """The objective's rise at the true value, over this, has the F or chi-square law.

        `resid` and `objective` are those of the estimates. The default suits a deviance.
        """
        return dispersion

    def working_design(self, design: Design, params: Array) -> Design:
        """The design whose Jacobian and residuals give the covariance at these parameters."""
        return design

    def working_residuals(self, resid: Array, n_params: int, dispersion: float) -> Array:
        """The loss's derivative on each row, scaled so that its variance is the dispersion."""
        return resid


class SquaredLoss(Loss):
    label, is_quadratic, option = "Least Squares", True, "norm=2"
    has_sandwich, defaults_to_wald = True, False

    def inner_fit(self, design: Design) -> InnerFit:
        return LeastSquares(design)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        nobs = len(resid)
        return float(-nobs / 2 * (np.log(2 * np.pi * max(float(resid @ resid), floor) / nobs) + 1))
