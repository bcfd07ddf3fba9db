"""Pointwise intervals for the mean and for new observations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...data.formats import Brief
from ...data.table import as_frame
from ...design.new_rows import read_columns, read_rows
from ...design.reading import check_positive, read_vector
from ...design.response.family import Family
from ...exceptions import InferenceWarning, NotApplicableError, warn
from ...inner.estimands import Estimands
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ..errors.units import new_variances
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..options import check_alpha, user_call
from ..requests import method_named

# A fit on the edge of the mean's range may pass it by this much.
_ROUNDING = 1e-8


def pointwise_method(fit: FittedModel, name: str | None) -> Method:
    method = method_named(fit, name)
    if method.outer_ends is None:
        reason = (
            "many rows take only 'profile' and 'delta', or 'calibrated'; "
            "for one, use conf_set(mean_at(...))"
        )
    elif not (reason := method.refusal(fit, []) or ""):
        return method
    raise NotApplicableError(f"The method {method.name!r} does not apply: {reason}.")


def check_new_observation(fit: FittedModel) -> None:
    if fit.instruments:
        raise NotApplicableError(
            "There is no interval for a new observation in a fit with `instruments`: its error "
            "depends on how the endogenous variable came by its value."
        )
    if not fit.loss.has_additive_errors:
        raise NotApplicableError(
            f"There is no interval for a new observation in a fit with {fit.loss.option}: it is "
            f"not the fitted value plus a normal error."
        )


def warn_if_unweighted(fit: FittedModel, argument: str) -> None:
    """For a new observation that was given no weight."""
    weights = 1 / np.asarray(fit.setup.design.whitener.variances)
    if not np.allclose(weights, 1):
        warn(
            f"The fit is weighted, and the new observation was given no weight, so it takes 1. "
            f"The fitted rows have weights from {weights.min():.3g} to {weights.max():.3g}, and "
            f"the interval depends on their unit. Pass `{argument}`.",
            InferenceWarning,
        )


def read_for_rows(values: Any, exog: Any, labels: pd.Index, what: str) -> Array:
    """A number for each row of a prediction. A name is that of a column of `exog`."""
    is_named = isinstance(values, str) and exog is not None
    return read_vector(values, as_frame(exog) if is_named else pd.DataFrame(index=labels), what)


def mean_ends(fit: FittedModel, means: Estimands, cutoff: float, method: Method) -> Array:
    """Lower and upper ends for each estimand, at a cutoff in error variances."""
    assert method.outer_ends is not None
    if not means.size:
        return np.zeros((2, 0))
    is_defined = ~np.isnan(means.value(fit.params, np.arange(means.size)))  # it may overflow
    return np.where(is_defined, method.outer_ends(fit, means, cutoff), np.nan)


class Prediction(Brief):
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

    def __init__(
        self,
        fit: FittedModel,
        exog: Any,
        method: str | None,
        weights: Any,
        transform: bool = True,
        row_labels: Any = None,
    ) -> None:
        self._fit, self._method = fit, pointwise_method(fit, method)
        self.method, self._mean = self._method.name, fit.design.mean
        if transform or exog is None:
            new = read_rows(fit.setup, exog)
        else:
            self._mean, new = read_columns(fit.setup, exog)
        self._new, self.row_labels = new, new.table.source_index
        self._targets = MeanEstimands(self._mean, new.rows)
        self.df, self.dist = fit.df_inference, stats.t if np.isfinite(fit.df) else stats.norm
        self.dist_args = (fit.df_inference,) * bool(np.isfinite(fit.df))
        self._exog = exog
        self._weights: Array | float = 1.0
        self._lacks_weights = weights is None and exog is not None
        if weights is not None:
            values = read_for_rows(weights, exog, self.row_labels, "weights")[new.table.positions]
            check_positive(values, new.table.index, "weights")
            self._weights = values
        elif exog is None:
            self._weights = 1 / fit.setup.design.whitener.variances
        if row_labels is not None:
            self.row_labels = pd.Index(row_labels)

    @property
    def predicted(self) -> Array:
        return self.predicted_mean

    @property
    def se(self) -> Array:
        return self.se_mean

    @property
    def var_pred_mean(self) -> Array:
        return self.se_mean**2

    var_pred = var_pred_mean

    @property
    def var_resid(self) -> Array:
        return self._new.spread(self._fit.variance * self._noise + np.zeros(self._targets.size))

    @cached_property
    @user_call
    def predicted_mean(self) -> Array:
        return self._values()

    def _values(self) -> Array:
        """Of the formula; in a GLM, of the linear predictor without its offset."""
        every = np.arange(self._targets.size)
        return self._new.spread(self._targets.value(self._fit.params, every))

    @user_call
    def _errors(self, noise: Array | float) -> Array:
        gradient = self._targets.gradient(self._fit.params, np.arange(self._targets.size))
        return self._new.spread(self._fit.standard_errors(gradient, noise))

    @cached_property
    def se_mean(self) -> Array:
        return self._errors(0.0)

    @cached_property
    def se_obs(self) -> Array:
        return self._errors(self._new_noise())

    @cached_property
    @user_call
    def _noise(self) -> Array:
        return new_variances(self._fit, self._new, self._means, self._weights, self._exog)

    @property
    def _means(self) -> Array:
        return self.predicted_mean[self._new.table.positions]

    def _new_noise(self) -> Array | float:
        """A new observation's variance on each row, in error variances."""
        check_new_observation(self._fit)
        if self._lacks_weights:
            warn_if_unweighted(self._fit, "weights")
        return self._noise

    @user_call
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The interval on each row.

        Parameters
        ----------
        obs : bool
            Whether it is for a new observation, and not for the mean.
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            The lower and upper ends, of shape ``(rows, 2)``.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.get_prediction({"x": [4]}).conf_int().round(1)
        array([[64.7, 75.6]])
        """
        fit = self._fit
        targets = MeanEstimands(self._mean, self._new.rows, self._new_noise() if obs else 0.0)
        return self._new.spread(
            mean_ends(fit, targets, fit.cutoff(check_alpha(alpha)), self._method).T
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error, and both intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            statsmodels' columns: ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.get_prediction({"x": [4]}).summary_frame().obs_ci_lower.round(1).tolist()
        [61.6]
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        has_observations = self._fit.loss.has_additive_errors and not self._fit.instruments
        for kind in ("mean", "obs")[: 1 + has_observations]:
            lower, upper = self.conf_int(kind == "obs", alpha).T
            columns |= {f"{kind}_ci_lower": lower, f"{kind}_ci_upper": upper}
        return pd.DataFrame(columns, index=self.row_labels)

    def _in_brief(self) -> tuple[str, pd.DataFrame, str]:
        table = pd.DataFrame({"mean": self.predicted_mean}, self.row_labels)
        advice = f"For {self.method} intervals, call summary_frame()."
        return f"Predictions for {len(table)} rows", table, advice


def warn_if_out_of_range(family: Family, eta: Array) -> None:
    low, high = family.edges
    if count := int(np.sum((eta < low - _ROUNDING) | (eta > high + _ROUNDING))):
        warn(
            f"On {count} rows the {family.link.label} link gives no mean between "
            f"{family.means[0]:g} and {family.means[1]:g}. They get the nearer of these ends.",
            InferenceWarning,
        )


class GLMPrediction(Prediction):
    """A GLM's means or, if `is_linear`, its linear predictors. Each row has an `offset`."""

    has_plain_columns = False

    @user_call
    def __init__(self, offset: Array | float, is_linear: bool, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._offset, self._family = offset, None if is_linear else self._fit.family
        self.linpred = self._values() + offset
        if self._family:
            warn_if_out_of_range(self._family, self.linpred)

    @cached_property
    @user_call
    def predicted_mean(self) -> Array:
        return self._family.mean(self.linpred) if self._family else self.linpred

    @user_call
    def _errors(self, noise: Array | float) -> Array:
        slope = self._family.link.inverse(self.linpred).slope if self._family else 1.0
        return super()._errors(noise) * np.abs(slope)

    @user_call
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The interval on each row: that of the linear predictor, through the inverse link."""
        ends = super().conf_int(obs, alpha).T + self._offset
        return (self._fit.ends_on_response_scale(ends) if self._family else ends).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and its interval, on each row."""
        table = super().summary_frame(alpha)
        if self.has_plain_columns:
            table[["predicted", "se", "ci_lower", "ci_upper"]] = table.iloc[:, :4]
        return table
