"""What a loss must say, and the loss of least squares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..design.design import Design
from ..numerics.arrays import Array
from .base import InnerFit
from .least_squares import LeastSquares


class Loss(ABC):
    """What is minimised, and what follows from that for the estimates.

    Attributes
    ----------
    label : str
        Its name in a summary.
    is_quadratic : bool
        Whether the objective is a sum of squares. Profile sets, the exact scans, sandwich
        covariances and the methods for normal errors all rest on that.
    option : str
        The argument of `fit` that asks for it, for messages.
    keywords : mapping
        The `cov_kwds` that it takes, with their choices; the first is the default.
    """

    label: str
    is_quadratic: bool
    option: str
    keywords: Mapping[str, Sequence[str]] = {}

    @abstractmethod
    def inner_fit(self, design: Design) -> InnerFit: ...

    @abstractmethod
    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """Of whitened residuals, at the best scale. Their objective counts as at least `floor`."""

    @abstractmethod
    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        """The factor on the inverse of J'J that gives the covariance of the estimates."""


class SquaredLoss(Loss):
    label, is_quadratic, option = "Least Squares", True, "norm=2"

    def inner_fit(self, design: Design) -> InnerFit:
        return LeastSquares(design)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        nobs = len(resid)
        return float(-nobs / 2 * (np.log(2 * np.pi * max(float(resid @ resid), floor) / nobs) + 1))

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        return float(resid @ resid) / (len(resid) - n_params)
