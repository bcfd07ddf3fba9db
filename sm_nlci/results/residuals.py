"""What statsmodels offers from the rows of a fit: residuals, robust errors and influence."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.regression import linear_model

from ..exceptions import FitWarning, NotApplicableError, warn
from ..inference import needs
from ..inference.covariance import HETEROSKEDASTIC
from ..inference.fitted_model import FittedModel
from ..inference.options import user_call
from ..numerics.arrays import Array
from .regression import RegressionResults

# Sums of squares that differ by more than this share belong to different optima.
_SAME_OPTIMUM = 1e-6


def _robust_covariance(kind: str) -> property:
    return property(lambda self: self.get_robustcov_results(kind)._results.cov_params())


def _robust_errors(kind: str) -> property:
    return property(lambda self: self.get_robustcov_results(kind)._results.bse)


class ResidualResults(RegressionResults):
    """Results that know their rows. After loading, the fit is redone when first needed."""

    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_robust_covariance, HETEROSKEDASTIC)
    HC0_se, HC1_se, HC2_se, HC3_se = map(_robust_errors, HETEROSKEDASTIC)

    @cached_property
    def _fit(self) -> FittedModel:
        fit = self.model._fit(self._options)
        if abs(fit.ssr - self.ssr) > _SAME_OPTIMUM * self.ssr + 100 * fit.noise:
            warn(
                f"The saved estimates have a sum of squares of {self.ssr:.7g}, but this release "
                f"finds an optimum with {fit.ssr:.7g}. `params` and the fit statistics are the "
                f"saved ones; residuals, predictions, sets and tests use the new optimum. Call "
                f"`model.fit()` for results that agree.",
                FitWarning,
            )
        return fit

    @cached_property
    def wresid(self) -> Array:
        return self._fit.resid.copy()

    @cached_property
    def resid(self) -> Array:
        return self._fit.design.whitener.undo(self.wresid)

    @cached_property
    def fittedvalues(self) -> Array:
        fit = self._fit
        return fit.setup.predicted(
            fit.design.rows, fit.setup.table, fit.params, fit.design.whitener
        )

    @property
    def resid_pearson(self) -> Array:
        return self.wresid / (self.scale if self._options.huber else np.sqrt(self.scale))

    @property
    def eigenvals(self) -> Array:
        """Of J'J, greatest first; a threshold, which has no derivative, is left out."""
        return np.linalg.svd(self.model.wexog[:, ~self._estimates.jumps], compute_uv=False) ** 2

    @property
    def condition_number(self) -> float:
        return float(np.sqrt(self.eigenvals[0] / self.eigenvals[-1]))

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwds: Any
    ) -> Any:
        """The same fit with another covariance.

        Parameters
        ----------
        cov_type : str
            As for `SemilinearModel.fit`.
        use_t : bool, optional
            By default as in this fit.
        **kwds
            The ``cov_kwds``.

        Returns
        -------
        SemilinearResults

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.get_robustcov_results("HC0").cov_type
        'HC0'
        """
        return self._refit(cov_type, kwds, self.use_t if use_t is None else use_t)

    @property
    def _search(self) -> str:
        return "local" if self._options.is_local else "global"

    def _refit(self, cov_type: str, kwds: dict[str, Any], use_t: bool) -> Any:
        """The model's `fit` with this covariance, and otherwise with the same options."""
        raise NotImplementedError

    @user_call
    def get_influence(self) -> Any:
        """Leverage and influence, for the tangent plane and the whitened residuals.

        Returns
        -------
        statsmodels.stats.outliers_influence.OLSInfluence

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(float(res.get_influence().hat_matrix_diag.sum()), 6)
        2.0
        """
        from ..inference.diagnostics.influence import (
            TangentInfluence,  # slow to import, and seldom used
        )

        if (reason := needs.normal_theory(self._fit)) is not None:
            raise NotApplicableError(f"Influence does not apply: {reason}.")
        return TangentInfluence(self._fit)

    def outlier_test(self, method: str = "bonf", alpha: float = 0.05, **options: Any) -> Any:
        """statsmodels' test of each studentized residual, on the tangent plane.

        Parameters
        ----------
        method, alpha, **options
            As for statsmodels' ``OLSResults.outlier_test``.

        Returns
        -------
        DataFrame
            Each row's studentized residual, and its p-value before and after adjustment.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> list(res.outlier_test().columns)
        ['student_resid', 'unadj_p', 'bonf(p)']
        """
        from statsmodels.stats.outliers_influence import outlier_test  # slow to import

        return outlier_test(self, method, alpha, **options)

    def _as_ols(self, call: str) -> Any:
        """The same fit by statsmodels, for what it offers only to linear least squares."""
        fit = self._fit
        if hasattr(self, "rho"):
            raise NotApplicableError(f"{call} does not allow for ar=1. Use compare_lr_test.")
        if fit.design.n_theta or not fit.loss.has_normal_theory or fit.setup.levels:
            raise NotApplicableError(
                f"{call} needs least squares with no nonlinear parameter or absorbed effect. "
                f"Use test_value, test_term or conf_set."
            )
        kwds = {k: v for k, v in self.cov_kwds.items() if v is not None}
        wexog = self.model.wexog
        return linear_model.OLS(wexog @ self.params + self.wresid, wexog).fit(
            cov_type=self.cov_type, cov_kwds=kwds or None, use_t=self.use_t
        )

    def compare_lm_test(self, restricted: Any, demean: bool = True, use_lr: bool = False) -> Any:
        """The Lagrange multiplier test against a nested fit, for a model with no theta.

        Parameters
        ----------
        restricted, demean, use_lr
            As for statsmodels' ``OLSResults.compare_lm_test``.

        Returns
        -------
        tuple
            The statistic, its p-value and the number of restrictions.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("siegmund_zhang_errors")
        >>> res = SemilinearModel.from_formula("y ~ x", data).fit()
        >>> level = SemilinearModel.from_formula("y ~ 1", data).fit()
        >>> round(float(res.compare_lm_test(level)[1]), 2)
        0.59
        """
        return self._as_ols("compare_lm_test").compare_lm_test(
            getattr(restricted, "_results", restricted), demean, use_lr
        )

    def el_test(self, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' empirical likelihood test, for a model with no theta.

        Parameters
        ----------
        *args, **kwargs
            As for statsmodels' ``OLSResults.el_test``.

        Returns
        -------
        tuple
            The statistic and its p-value, then whatever else was asked for.

        Examples
        --------
        >>> import numpy as np
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("siegmund_zhang_errors")
        >>> res = SemilinearModel.from_formula("y ~ x", data).fit()
        >>> found = res.el_test(np.zeros(1), np.array([1]), return_weights=True, ret_params=True)
        >>> round(float(found[1]), 1)
        0.5
        """
        return self._as_ols("el_test").el_test(*args, **kwargs)

    def conf_int_el(self, *args: Any, **kwargs: Any) -> Any:
        """statsmodels' empirical likelihood interval, for a model with no theta.

        Parameters
        ----------
        *args, **kwargs
            As for statsmodels' ``OLSResults.conf_int_el``.

        Returns
        -------
        tuple
            The lower and upper ends.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("siegmund_zhang_errors")
        >>> res = SemilinearModel.from_formula("y ~ x", data).fit()
        >>> [round(end, 1) for end in res.conf_int_el(1)]
        [-0.1, 0.1]
        """
        return self._as_ols("conf_int_el").conf_int_el(*args, **kwargs)
