"""The average of a GLM's predictions over some rows, as one target."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...design.new_rows import read_rows
from ...exceptions import DataError, NotApplicableError
from ...inner.estimands import Estimands
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array, batches
from .. import requests
from ..fitted_model import FittedModel
from ..options import user_call
from ..prediction.pointwise import read_for_rows
from ..targets import Target


class _Average(Estimands):
    """Of the means, or of the linear predictors if there is no `link`."""

    def __init__(self, rows: MeanEstimands, offset: Array, shares: Array, link: Any) -> None:
        super().__init__(1, rows.n_linear)
        self.rows = rows
        self.offset = offset
        self.shares = shares
        self.link = link
        self.is_affine = link is None

    def _over_rows(self, params: Array, is_gradient: bool) -> Array:
        flat = params.reshape(-1, params.shape[-1])
        every = np.arange(self.rows.size)
        found = np.zeros(flat.shape if is_gradient else len(flat))
        for part in batches(len(flat), len(every) * flat.shape[1]):
            mean = self.rows.value(flat[part, None], every) + self.offset
            slope = np.ones(mean.shape)
            if self.link:
                at = self.link.inverse(mean)
                mean, slope = at.mean, at.slope * slope
            if is_gradient:
                gradient = self.rows.gradient(flat[part, None], every)
                found[part] = np.einsum("br,brk->bk", slope * self.shares, gradient)
            else:
                found[part] = mean @ self.shares
        return found.reshape(params.shape if is_gradient else params.shape[:-1])

    def value(self, params: Array, which: Array) -> Array:
        return self._over_rows(params, False) + np.zeros(which.shape)

    def gradient(self, params: Array, which: Array) -> Array:
        return self._over_rows(params, True) + np.zeros((*which.shape, 1))

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        beta = np.zeros((*theta.shape[:-1], self.n_linear))
        params = np.concatenate([beta, theta], axis=-1)
        return self.value(params, which), self.gradient(params, which)[..., : self.n_linear]


class AveragePrediction:
    """One average, with the attributes and the columns of statsmodels' predictions."""

    @user_call
    def __init__(
        self,
        fit: FittedModel,
        exog: Any,
        method: str | None,
        offset: Array | float,
        is_linear: bool,
        weights: Any,
    ) -> None:
        if fit.setup.spec.absorbed:
            raise NotApplicableError(
                "An average's interval would leave out the error of the absorbed effects. Write "
                "them as C(...)."
            )
        new = read_rows(fit.setup, exog)
        labels = new.table.source_index
        count = len(labels)
        shares = read_for_rows(1 if weights is None else weights, exog, labels, "agg_weights")
        if not (np.isfinite(shares).all() and shares.sum() > 0):
            raise ValueError(f"`agg_weights` needs {count} finite numbers, with a positive sum.")
        offset = offset + np.zeros(count)
        if new.rows.size < count or np.isnan(offset).any():
            raise DataError("Some of the rows to average over have missing values. Drop them.")
        link = fit.family.link if fit.family and not is_linear else None
        rows = MeanEstimands(fit.design.mean, new.rows)
        self._fit = fit
        self._method = "wald" if method == "delta" else requests.method_named(fit, method).name
        self._target = Target("average", _Average(rows, offset, shares / shares.sum(), link), fit)
        self.predicted = self.predicted_mean = np.array([self._target.estimate])
        self.se = self.se_mean = np.ravel(fit.standard_errors(self._target.gradient))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The outer ends of the average's set, of shape ``(1, 2)``."""
        found = requests.conf_set(self._fit, self._target, alpha, self._method)
        return np.array([[found.lower, found.upper]])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row: ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``."""
        table = np.c_[self.predicted, self.se, self.conf_int(alpha)]
        return pd.DataFrame(table, columns=["predicted", "se", "ci_lower", "ci_upper"])

    def __repr__(self) -> str:
        return f"<average prediction {self.predicted[0]:.5g}, standard error {self.se[0]:.5g}>"
