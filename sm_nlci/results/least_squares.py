"""The results of a `SemilinearModel`: what rests on sums of squares, and a GLM does not have."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..exceptions import NotApplicableError
from ..inference.fitted_model import FitOptions
from ..profile.cutoffs import f_tail
from .semilinear import SemilinearResults


class LeastSquaresResults(SemilinearResults):
    """A fitted `SemilinearModel`, with the calls of `SemilinearResults`.

    A fit with `norm` or `quantile` has this class too.

    Attributes
    ----------
    rsquared, rsquared_adj, ess, mse_model, mse_total : float
        As for OLS, with the nonlinear parameters counted. A quantile fit has ``check_loss`` in
        their place.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> round(res.rsquared, 2)
    0.97
    """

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
        crit : {"aic", "bic", "hqic"}
            Akaike's, Schwarz's, or Hannan and Quinn's.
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
        return self.model.fit(cov_type, kwds, use_t, norm=self.norm, quantile=self.quantile)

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
        if hasattr(self, "rho"):
            raise NotApplicableError(
                "With ar=1 each fit has its own rho, so their sums of squares cannot be compared. "
                "Use compare_lr_test."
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
        return statistic, float(special.chdtrc(count, max(statistic, 0))), float(count)
