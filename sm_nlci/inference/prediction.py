"""Pointwise intervals for the mean and for new observations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import Array
from ..design.new_rows import read_rows
from ..design.reading import check_positive, read_vector
from ..design.table import as_frame
from ..exceptions import NotApplicableError
from . import likelihood
from .fit import Fit
from .functions import MeanTargets
from .methods import method_name
from .options import check_alpha, quietly


def pointwise_method(fit: Fit, method: str | None) -> str:
    name = method_name(fit, method)
    reason = likelihood.needs_least_squares(fit) if name == "profile" else None
    if name not in ("profile", "wald"):
        reason = "many rows take only 'profile' and 'delta'; for one, use conf_set(mean_at(...))"
    if reason:
        raise NotApplicableError(f"The method {name!r} does not apply: {reason}.")
    return name


def mean_ends(fit: Fit, targets: MeanTargets, cutoff: float, method: str) -> Array:
    """Lower and upper ends for the mean on each row, at a cutoff in error variances."""
    if not targets.size:
        return np.zeros((2, 0))
    every = np.arange(targets.size)
    mean = targets.value(fit.params, every)
    if method == "profile":
        return np.where(np.isfinite(mean), likelihood.outer_ends(fit, targets, cutoff), np.nan)
    half = np.sqrt(cutoff) * fit.standard_errors(targets.gradient(fit.params, every), targets.noise)
    return np.array([mean - half, mean + half])


class Prediction:
    """Predicted means with pointwise intervals. Made by ``results.get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        One value a row; NaN for a row with missing values.
    row_labels : Index

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> res.get_prediction({"x": [4]}).conf_int(obs=True).round(2)
    array([[61.6 , 78.95]])
    """

    def __init__(self, fit: Fit, exog: Any, method: str | None, weights: Any) -> None:
        self._fit, self.method = fit, pointwise_method(fit, method)
        self._new = new = read_rows(fit.setup, exog)
        self.row_labels = new.table.source_index
        self._targets = MeanTargets(fit.design.mean, new.rows)
        self._noise: Array | float = 1.0
        if weights is not None:
            is_named = isinstance(weights, str) and exog is not None
            frame = as_frame(exog) if is_named else pd.DataFrame(index=self.row_labels)
            values = read_vector(weights, frame, "weights")[new.table.positions]
            check_positive(values, new.table.index, "weights")
            self._noise = 1 / values
        elif exog is None:
            self._noise = fit.design.whitener.variances

    @cached_property
    @quietly
    def predicted_mean(self) -> Array:
        return self._new.spread(
            self._targets.value(self._fit.params, np.arange(self._targets.size))
        )

    @quietly
    def _errors(self, noise: Array | float) -> Array:
        gradient = self._targets.gradient(self._fit.params, np.arange(self._targets.size))
        return self._new.spread(self._fit.standard_errors(gradient, noise))

    @cached_property
    def se_mean(self) -> Array:
        return self._errors(0.0)

    @cached_property
    def se_obs(self) -> Array:
        return self._errors(self._noise)

    @quietly
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The interval for the mean on each row or, with `obs`, for a new observation."""
        fit = self._fit
        targets = MeanTargets(fit.design.mean, self._new.rows, self._noise if obs else 0.0)
        return self._new.spread(
            mean_ends(fit, targets, fit.cutoff(check_alpha(alpha)), self.method).T
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """statsmodels' six columns: the mean, its standard error, and both intervals."""
        values = np.c_[
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        columns = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return pd.DataFrame(values, index=self.row_labels, columns=columns)
