"""The results of a `SemilinearModel`: what rests on sums of squares, and a GLM does not have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..exceptions import NotApplicableError
from ..inference.estimates import within_tss
from ..inference.fitted_model import FitOptions
from ..profile.cutoffs import f_tail
from .semilinear import SemilinearResults

# A likelihood ratio below this is zero, but for the accuracy of the fits.
_NO_RISE = 1e-6


class LeastSquaresResults(SemilinearResults):
    """A fitted `SemilinearModel`, with the calls of `SemilinearResults`.

    A fit with `norm` or `quantile` has this class too.

    Attributes
    ----------
    rsquared, rsquared_adj, ess, mse_model, mse_total : float
        As for OLS, with the nonlinear parameters counted. A quantile fit has ``check_loss`` in
        their place.
    rsquared_within : float
        With `absorb`, the R-squared after the effects are taken out.
    first_stage : DataFrame
        With `instruments`, a row for each endogenous variable: ``fvalue``, the instruments' F under
        the fit's covariance, and ``partial_rsquared``.
    weights : Series
        With `M`, the weight that each row keeps, as in ``RLM``. `scale` is then a standard
        deviation.
    error_params : Series
        With `ar`, `random` or `variance`: all the parameters of the errors, under the names that
        `conf_set` takes.
    ar_params, variance_params : Series
        The autoregression's coefficients, and those of the log variance without its intercept.
    cov_re : DataFrame
        The covariance of the random coefficients.
    random_effects : dict
        For each unit, a Series of its coefficients less the population's.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> round(res.rsquared, 2)
    0.97
    """

    def _part_of_errors(self, part: str, argument: str) -> Any:
        if not len(self._errors.get(part, ())):
            raise AttributeError(f"This model was built without `{argument}`.")
        return self._errors[part]

    @property
    def first_stage(self) -> pd.DataFrame:
        if self._estimates.first_stage is None:
            raise AttributeError("This model was built without `instruments`.")
        return pd.DataFrame.from_dict(self._estimates.first_stage, orient="index")

    @property
    def weights(self) -> pd.Series:
        if not self._options.huber:
            raise AttributeError("Only a fit with `M` weights its rows. See model.weights.")
        fit = self._fit
        return pd.Series(fit.loss.row_weights(fit.resid), fit.setup.table.index)

    @property
    def error_params(self) -> pd.Series:
        return pd.Series(self._part_of_errors("params", "ar`, `random` or `variance"))

    @property
    def ar_params(self) -> pd.Series:
        values = self._part_of_errors("ar", "ar")
        return pd.Series(values, [f"ar.L{j + 1}" for j in range(len(values))])

    @property
    def variance_params(self) -> pd.Series:
        return pd.Series(self._part_of_errors("variance", "variance"))

    @property
    def cov_re(self) -> pd.DataFrame:
        names = self._part_of_errors("random", "random")
        return pd.DataFrame(self._errors["cov_re"], names, names, copy=True)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        names = pd.Index(self._part_of_errors("random", "random"))
        pairs = zip(self._errors["units"], self._errors["effects"].copy())
        return {unit: pd.Series(effects, names) for unit, effects in pairs}

    @property
    def _total(self) -> float:
        if "check_loss" in self._estimates.statistics:
            raise AttributeError("A quantile fit explains no sum of squares. See check_loss.")
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def ess(self) -> float:
        return self._total - self.ssr

    @property
    def mse_model(self) -> float:
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        return self._total / (self.df_resid + self.df_model)

    @property
    def rsquared(self) -> float:
        """About the mean if the model can fit a constant, else about zero, as for OLS."""
        return 1 - self.ssr / self._total if self._total > 1e-28 * self.uncentered_tss else 1.0

    @property
    def rsquared_within(self) -> float:
        """With `absorb`: the share that the model explains of what the effects leave."""
        if not self.model._spec.absorbed:
            raise AttributeError("Only a model with `absorb` has a within R-squared.")
        if (total := self._estimates.statistics.get("within_tss")) is None:  # an older file
            total = within_tss(self._fit.design)
        return 1 - self.ssr / total

    @property
    def rsquared_adj(self) -> float:
        return 1 - (self.nobs - self.k_constant) / self.df_resid * (1 - self.rsquared)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._count

    @property
    def bic(self) -> float:
        return float(-2 * self.llf + np.log(self.nobs) * self._count)

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """An information criterion, with the nonlinear parameters counted.

        Parameters
        ----------
        crit : {"aic", "aicc", "bic", "hqic"}
            Akaike's; the same corrected for few rows; Schwarz's; or Hannan and Quinn's.
        dk_params : int
            How many more parameters to count: 1 counts the variance, as R does.

        Returns
        -------
        float

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(res.info_criteria("aic", dk_params=1), 2)
        31.82
        """
        return self._criterion(crit, dk_params)

    def _refit(self, cov_type: str, kwds: dict[str, Any], use_t: bool) -> Any:
        if self._options.huber:
            raise NotApplicableError("A fit with `M` has only its own covariance.")
        return self.model.fit(
            cov_type, kwds, use_t, norm=self.norm, quantile=self.quantile, search=self._search
        )

    def _check_comparable(self, other: FitOptions) -> None:
        if not (self._options.loss.has_normal_theory and other.loss.has_normal_theory):
            raise NotApplicableError(
                "Models are compared by least squares. Refit with norm=2, or use test_value."
            )

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """The F test against a nested fit.

        Parameters
        ----------
        restricted : results
            A nested least-squares fit to the same rows, by this package or by OLS.

        Returns
        -------
        tuple
            The statistic, its p-value and the number of restrictions.

        Warns
        -----
        InferenceWarning
            If a nonlinear parameter exists only in this fit. Use `test_term` then.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> fixed = SemilinearModel.from_formula("y ~ x + hinge(x, 5)", data)
        >>> [round(value, 3) for value in res.compare_f_test(fixed.fit())]
        [12.803, 0.023, 1.0]
        """
        count = self._compared_with(restricted)
        if self._errors:
            raise NotApplicableError(
                "With `ar`, `random` or `variance` each fit has its own weights, so their sums of "
                "squares cannot be compared. Use compare_lr_test."
            )
        statistic = float((restricted.ssr - self.ssr) / count / self.mse_resid)
        return statistic, float(f_tail(statistic, count, self.df_resid)), float(count)

    def compare_lr_test(
        self, restricted: Any, large_sample: bool = False
    ) -> tuple[float, float, float]:
        """The likelihood ratio test against a nested fit.

        Parameters
        ----------
        restricted : results
            A nested least-squares fit to the same rows, by this package or by OLS.
        large_sample : bool
            As for statsmodels: ``compare_lm_test(restricted, use_lr=True)``, which follows
            `cov_type`. It needs a model with no theta.

        Returns
        -------
        tuple
            The statistic, its p-value and the number of restrictions.

        Warns
        -----
        InferenceWarning
            If a nonlinear parameter exists only in this fit. Use `test_term` then.

        Notes
        -----
        The error models may differ too. A random coefficient that is dropped has its variance on
        the boundary, so the law is an equal mixture of chi-square with that many degrees of
        freedom and with one fewer. If several are dropped at once, this p-value is an upper bound.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> fixed = SemilinearModel.from_formula("y ~ x + hinge(x, 5)", data)
        >>> round(res.compare_lr_test(fixed.fit())[0], 2)
        11.48
        """
        if large_sample:
            return self.compare_lm_test(restricted, use_lr=True)
        count, statistic = self._compared_with(restricted), float(2 * (self.llf - restricted.llf))
        pvalue = special.chdtrc(count, rise := max(statistic, 0))
        smaller = getattr(restricted, "_errors", {})
        if len(self._errors.get("random", ())) > len(smaller.get("random", ())):
            fewer = special.chdtrc(count - 1, rise) if count > 1 else rise < _NO_RISE
            pvalue = (pvalue + fewer) / 2
        return statistic, float(pvalue), float(count)
