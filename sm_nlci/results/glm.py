"""The results of a GLM: its own statistics, and predictions on the scale of the response."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..design.new_rows import read_rows
from ..exceptions import InferenceWarning, NotApplicableError, warn
from ..inference.effects.average import AveragePrediction
from ..inference.estimates import Estimates, null_fit
from ..inference.fitted_model import FitOptions, FittedModel
from ..inference.options import check_choice, user_call
from ..inference.prediction.absorbed import AbsorbedGLMPrediction
from ..inference.prediction.pointwise import GLMPrediction
from ..inference.requests import warn_if_in_doubt
from ..numerics.arrays import Array
from ..profile.cutoffs import f_tail
from .semilinear import SemilinearResults

# Users of OLS look for these, and are told what a GLM has in their place.
_SUMS_OF_SQUARES = ("rsquared", "rsquared_adj", "ess", "mse_model", "mse_total")


class SemilinearGLMResults(SemilinearResults):
    """A fitted `SemilinearGLM`, with the calls of `SemilinearResults`.

    Predictions, bands, `mean_at`, `inverse_prediction` and the plot are on the scale of the
    response. At new rows they take an exposure of one and no offset, unless given others.
    `segments` and `regimes` describe the linear predictor.

    Attributes
    ----------
    deviance, null_deviance, pearson_chi2, scale, llf, llnull : float
        As for statsmodels' ``GLM``. `aic` and `bic` come from `llf`, and count the nonlinear
        parameters; `bic_llf` is `bic`.
    alpha : float
        With ``family="negativebinomial"``, its estimate. The criteria count it, and the deviances
        and `llnull` hold it at that value.
    null : ndarray
        The fitted means of a constant predictor, beside the offset.
    fittedvalues, mu, resid_response, resid_pearson, resid_deviance, resid_working
        The fitted means, and four kinds of residual. `resid` is the first of them.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from sm_nlci import SemilinearGLM, datasets
    >>> data = datasets.load("beetles")
    >>> model = SemilinearGLM.from_formula(
    ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
    ... )
    >>> res = model.fit()
    >>> round(res.deviance, 2)
    5.65
    """

    def __init__(
        self, model: Any, estimates: Estimates, options: FitOptions, fit: FittedModel | None = None
    ) -> None:
        super().__init__(model, estimates, options, fit)
        found, self.family = estimates.statistics, model.family
        if "alpha" in found:
            self.alpha = found["alpha"]
            self.family = replace(model._family, parameter=self.alpha).to_statsmodels()
        self.deviance, self.null_deviance = found["deviance"], found["null_deviance"]
        self.scale, self.llnull, self.pearson_chi2 = found["scale"], found["llnull"], estimates.ssr
        if self.cov_type == "fixed scale":  # in a GLM that is the usual covariance
            self.cov_type, self.cov_kwds = "nonrobust", {}

    if not TYPE_CHECKING:  # it would let any name pass

        def __getattr__(self, name: str) -> Any:
            if name in _SUMS_OF_SQUARES:
                raise AttributeError(f"A GLM has no {name}. See deviance and pseudo_rsquared.")
            return object.__getattribute__(self, name)  # so that a property's own message is kept

    @property
    def _link_base(self) -> float | None:
        return np.e if self.model._family.link.name == "log" else None

    @property
    def _likelihood_kind(self) -> str:
        family = self.model._family
        if family.name == "Binomial":
            return f"successes in {self.model._response.trials.sum():g} trials"
        return "counts" if family.has_known_scale else super()._likelihood_kind

    @property
    def _is_quasi(self) -> bool:
        """Whether a scale was estimated for a family that has none, which leaves no likelihood."""
        return self.model._family.has_known_scale and self._options.cov_type == "nonrobust"

    @property
    def aic(self) -> float:
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        return self.info_criteria("bic")

    bic_llf = bic

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """An information criterion, with the nonlinear parameters counted.

        Parameters
        ----------
        crit : {"aic", "aicc", "bic", "hqic", "qaic"}
            ``"qaic"`` is for overdispersed counts and proportions: the AIC with the log-likelihood
            divided by `scale`.
        scale : float, optional
            For ``"qaic"``. Give every model the same, usually that of the largest.
        dk_params : int
            How many more parameters to count.

        Returns
        -------
        float

        Warns
        -----
        InferenceWarning
            For the other criteria, if a scale was estimated for counts or proportions.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> res = model.fit(scale="X2")
        >>> round(res.info_criteria("qaic", scale=res.scale))
        37
        """
        if (
            check_choice(str(crit).lower(), ("aic", "aicc", "bic", "hqic", "qaic"), "crit")
            == "qaic"
        ):
            if not self.model._family.has_known_scale:
                raise NotApplicableError("The QAIC is for counts and proportions. Use the AIC.")
            if scale is None or not scale > 0:
                raise ValueError("The QAIC needs a positive `scale`, the same for every model.")
            return -2 * self.model.loglike(self.params, 1.0) / scale + 2 * (self._count + dk_params)
        if self._is_quasi:
            warn(
                "With an estimated scale this family has no likelihood, so the criterion cannot "
                "compare fits. Use info_criteria('qaic', scale=...), with one scale for all.",
                InferenceWarning,
            )
        return self._criterion(crit, dk_params)

    @cached_property
    @user_call
    def null(self) -> Array:
        return self.model._family.mean(null_fit(self._fit.design, self.model._response)[1])

    @cached_property
    def fittedvalues(self) -> Array:
        return self.predict().to_numpy()

    @property
    def mu(self) -> Array:
        return self.fittedvalues

    @cached_property
    def resid(self) -> Array:
        return self.model.endog - self.fittedvalues

    @property
    def resid_response(self) -> Array:
        return self.resid * self.model._response.trials

    @property
    def resid_pearson(self) -> Any:
        return pd.Series(np.abs(self.wresid) * np.sign(self.resid), self._fit.setup.table.index)

    @property
    def resid_working(self) -> Array:
        return self._fit.design.whitener.undo(self.wresid)

    @property
    @user_call
    def resid_deviance(self) -> Array:
        response = self.model._response
        eta = self.predict(which="linear").to_numpy().clip(*response.limits())
        half = response.family.loss(response.y, eta).value
        return np.sign(self.resid) * np.sqrt(2 * response.weights * np.maximum(half, 0))

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """A measure of fit from the likelihoods of the model and of a constant.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's, or McFadden's.

        Returns
        -------
        float

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> res = model.fit()
        >>> round(res.pseudo_rsquared("mcf"), 2)
        0.9
        """
        if check_choice(kind, ("cs", "mcf"), "kind") == "mcf":
            return 1 - self.llf / self.llnull
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.nobs))

    def predict(  # type: ignore[override]
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> Any:
        """The fitted mean, or the linear predictor.

        Parameters
        ----------
        exog : frame or mapping, optional
            New rows; by default the model's own, with its own exposure and offset.
        transform : bool
            If False, `exog` holds the columns of the design matrix of a model with no theta.
        exposure, offset : array_like, number or column name, optional
            For these rows. New rows otherwise have an exposure of one and no offset.
        which : {"mean", "linear"}
            The scale of the answer.

        Returns
        -------
        Series

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> res = model.fit()
        >>> res.predict({"dose": [50, 65]}).round(2).tolist()
        [0.16, 0.81]
        """
        if not transform and exog is not None:
            more = {"exposure": exposure, "offset": offset, "which": which}
            return self.get_prediction(exog, "delta", transform=False, **more).predicted_mean
        fit = self._fit if exog is None else vars(self).get("_fit")
        return self.model._predict_as(self.params, exog, fit, exposure, offset, which)

    def get_prediction(  # type: ignore[override]
        self,
        exog: Any = None,
        method: str | None = None,
        *,
        weights: Any = None,
        transform: bool = True,
        row_labels: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
    ) -> Any:
        """Pointwise intervals for the mean on each row.

        Parameters
        ----------
        exog, transform, exposure, offset, which
            As for `predict`.
        method, weights, row_labels
            As for `SemilinearResults.get_prediction`.
        average : bool
            Whether to give one prediction: the average over the rows.
        agg_weights : array_like, optional
            The rows' weights in that average.

        Returns
        -------
        Prediction
            With `which`, ``summary_frame`` also has statsmodels' columns for that case:
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. An average has only those.

        Notes
        -----
        Each interval is that of the linear predictor, taken through the inverse link, so it stays
        within the mean's range. Only the Gaussian family with the identity link has intervals for
        a new observation.

        References
        ----------
        statsmodels, ``PredictionResultsMean.conf_int(method="endpoint")``, which takes Wald
        intervals through the link in the same way.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> res = model.fit()
        >>> res.get_prediction({"dose": [65]}, "profile").conf_int().round(2)
        array([[0.75, 0.86]])
        """
        fit = self._fit
        is_linear = check_choice(which or "mean", ("mean", "linear"), "which") == "linear"
        if agg_weights is not None and not average:
            raise ValueError("`agg_weights` needs average=True.")
        if average and not transform:
            raise NotApplicableError("An average needs the rows' variables: leave `transform` out.")
        if transform or exog is None:
            index = user_call(read_rows)(fit.setup, exog).table.source_index
        else:
            index = pd.DataFrame(exog if np.ndim(exog) == 2 else [exog]).index
        own = self.model._offset_for(exog, index, exposure, offset)
        warn_if_in_doubt(fit, method)
        if average:
            return AveragePrediction(fit, exog, method, own, is_linear, agg_weights)
        kind = AbsorbedGLMPrediction if fit.setup.levels else GLMPrediction
        found = kind(own, is_linear, fit, exog, method, weights, transform, row_labels)
        found.has_plain_columns = which is not None
        return found

    @user_call
    def get_influence(self) -> Any:
        """Leverage and influence, from one step of scoring on the tangent plane.

        Returns
        -------
        statsmodels.stats.outliers_influence.GLMInfluence
            As from ``GLMResults.get_influence(observed=False)``.

        Examples
        --------
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula("dead + alive ~ dose", data, family="binomial")
        >>> round(float(model.fit().get_influence().hat_matrix_diag.sum()), 6)
        2.0
        """
        from ..inference.diagnostics.influence import TangentGLMInfluence  # slow to import

        return TangentGLMInfluence(self._fit, self.resid_pearson.to_numpy())

    def outlier_test(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered; see `get_influence`."""
        raise NotApplicableError("A GLM's residuals are not normal. See get_influence.")

    def _refit(self, cov_type: str, kwds: dict[str, Any], use_t: bool) -> Any:
        return self.model.fit(cov_type, kwds, use_t, search=self._search)

    def _check_comparable(self, other: FitOptions) -> None:
        if other.family != self._options.family:
            raise NotApplicableError("Give a SemilinearGLM fit of the same family and link.")

    def _deviance_test(self, restricted: Any, df: float) -> tuple[float, float, float]:
        count = self._compared_with(restricted)
        fall = restricted.deviance - self.deviance
        if hasattr(self, "alpha"):  # deviances at different alphas do not compare
            fall = 2 * (self.llf - restricted.llf)
        statistic = float(fall / self.scale / count)
        return statistic, float(f_tail(statistic, count, df)), float(count)

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """The F test of the fall in the deviance, for a scale that is estimated.

        Parameters
        ----------
        restricted : SemilinearGLMResults
            A nested fit to the same rows.

        Returns
        -------
        tuple of float
            The statistic, its p-value, and the number of restrictions.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> flat = SemilinearGLM.from_formula("dead + alive ~ 1", data, family=model.family)
        >>> line = SemilinearGLM.from_formula("dead + alive ~ dose", data, family=model.family)
        >>> round(line.fit(scale="X2").compare_f_test(flat.fit())[0])
        247
        """
        is_known = self._options.cov_type == "fixed scale"
        return self._deviance_test(restricted, np.inf if is_known else self.df_resid)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The chi-square test of the fall in the deviance, over this fit's scale.

        Parameters
        ----------
        restricted : SemilinearGLMResults
            A nested fit to the same rows.

        Returns
        -------
        tuple of float
            The statistic, its p-value, and the number of restrictions.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> flat = SemilinearGLM.from_formula("dead + alive ~ 1", data, family=model.family)
        >>> line = SemilinearGLM.from_formula("dead + alive ~ dose", data, family=model.family)
        >>> round(line.fit().compare_lr_test(flat.fit())[0])
        277
        """
        statistic, pvalue, count = self._deviance_test(restricted, np.inf)
        return statistic * count, pvalue, count
