"""What statsmodels and the packages built on it expect of any regression's results."""

from __future__ import annotations

import re
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import WaldTestResults

from ..exceptions import FormulaError, InferenceWarning, NotApplicableError, warn
from ..inference.estimates import Estimates
from ..inference.fitted_model import FitOptions
from ..inference.options import check_choice
from ..inference.targets import replace_names
from ..numerics.arrays import Array
from ..profile.cutoffs import f_tail

if TYPE_CHECKING:

    class LikelihoodModelResults:
        """What is inherited. statsmodels has no types, and a base without any hides every typo."""

        params: Any
        scale: float
        use_t: bool
        normalized_cov_params: Any

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...
        def cov_params(self, *args: Any, **kwargs: Any) -> Any: ...
        def t_test(self, *args: Any, **kwargs: Any) -> Any: ...
        def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any: ...
        def wald_test(self, *args: Any, **kwargs: Any) -> Any: ...

else:
    from statsmodels.base.model import LikelihoodModelResults


def _holds(errors: dict[str, Any], smaller: dict[str, Any]) -> bool:
    """Whether an error model has another as a special case."""
    has_units = smaller.get("random") or smaller.get("ar")
    is_fixed = "cv" in errors.get("params", ())  # its power cannot be zero
    return (
        all(
            set(smaller.get(part, ())) <= set(errors.get(part, ()))
            for part in ("random", "variance")
        )
        and len(smaller.get("ar", ())) <= len(errors.get("ar", ()))
        and (not has_units or smaller.get("groups") == errors.get("groups"))
        and (not is_fixed or "cv" in smaller.get("params", ()))
    )


class RegressionResults(LikelihoodModelResults):
    """The statistics and Wald tests that every fit has, from the estimates alone."""

    model: Any

    def __init__(self, model: Any, estimates: Estimates, options: FitOptions) -> None:
        self._estimates, self._options = estimates, options
        self.nobs, count = float(estimates.nobs), len(estimates.params) + estimates.absorbed
        self.df_resid, self.df_model = self.nobs - count, float(count - estimates.k_constant)
        self.ssr, self.df_resid_inference = estimates.ssr, estimates.df_inference
        self.centered_tss, self.uncentered_tss = estimates.centered_tss, estimates.uncentered_tss
        unscaled = self._marked(estimates.unscaled_covariance)
        # statsmodels' sandwiches multiply by this matrix. With NaN in a threshold's row alone, they
        # give NaN for it, and the right values for the rest.
        unscaled[np.ix_(~estimates.jumps, estimates.jumps)] = 0.0
        self.mse_resid = self.ssr / self.df_resid
        usual = self.ssr / self.nobs if "random" in self._errors else self.mse_resid
        scale = options.huber[1] if options.huber else options.cov_kwds.get("scale", usual)
        super().__init__(model, estimates.params, unscaled, scale, use_t=options.use_t)
        self.k_constant = estimates.k_constant
        self.cov_type, self.cov_kwds = options.cov_type, dict(options.cov_kwds)
        self.norm, self.quantile = options.norm, options.quantile
        self.is_proven = estimates.is_proven

    def _marked(self, covariance: Array) -> Array:
        """NaN for what has no standard error, and infinite variance for what is undetermined."""
        jumps, loose = self._estimates.jumps, self._estimates.null.any(axis=0)
        marked = np.where(np.add.outer(jumps | loose, jumps | loose), np.nan, covariance)
        marked[loose, loose] = np.inf
        return marked

    @property
    def _likelihood_kind(self) -> str:
        return "a continuous response"

    @property
    def llf(self) -> float:
        return self._estimates.llf

    @property
    def _count(self) -> int:
        """The parameters that the information criteria charge for."""
        found = self._estimates
        return (
            len(self.params)
            + found.absorbed
            + self._errors.get("count", 0)
            + ("alpha" in found.statistics)
        )

    @property
    def _errors(self) -> dict[str, Any]:
        """The error model, as in `describe_errors`. Formats before 5 have only rho."""
        found = self._estimates
        if found.errors is None and found.rho is not None:
            params = {"rho": found.rho, "sigma": (found.ssr / found.nobs) ** 0.5}
            return {"params": params, "count": 1, "ar": [found.rho]}
        return found.errors or {}

    @property
    def rho(self) -> float:
        """With ``ar=1``, the estimated correlation between the errors of neighbouring rows."""
        if self._estimates.rho is None:
            raise AttributeError("Only a model with ar=1 has rho. For any order, see ar_params.")
        return self._estimates.rho

    @property
    def check_loss(self) -> float:
        """After a quantile fit, the sum of the check function of the whitened residuals."""
        if "check_loss" not in self._estimates.statistics:
            raise AttributeError("Only a fit with `quantile` has a check loss.")
        return self._estimates.statistics["check_loss"]

    @property
    def _sample_size(self) -> float:
        return self.nobs

    def _criterion(self, crit: str, dk_params: int) -> float:
        size = self._sample_size
        penalties = {"aic": 2, "bic": np.log(size), "hqic": 2 * np.log(np.log(max(size, 2)))}
        room = size - self._count - dk_params - 1
        penalties["aicc"] = 2 * size / room if room > 0 else np.inf
        penalty = penalties[check_choice(str(crit).lower(), penalties, "crit")]
        return float(-2 * self.llf + penalty * (self._count + dk_params))

    @cached_property
    def bse(self) -> Array:
        return np.sqrt(np.abs(np.diag(self.cov_params())))

    @cached_property
    def _wald(self) -> tuple[Array, Array]:
        """Wald's statistics and their p-values."""
        with np.errstate(all="ignore"):  # a coefficient at infinity has no finite ratio
            ratios = self.params / self.bse
        return ratios, f_tail(ratios**2, 1, self.df_resid_inference if self.use_t else np.inf)

    @cached_property
    def tvalues(self) -> Array:
        return self._wald[0]

    @cached_property
    def pvalues(self) -> Array:
        return self._wald[1]

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Array:
        """The covariance of the estimates, or of the linear combinations in `r_matrix`.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other
            As for statsmodels' ``OLSResults.cov_params``.

        Returns
        -------
        DataFrame or ndarray
            A threshold's row and column are NaN, and an undetermined parameter's variance is
            infinite.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.cov_params().round(2)
              a     b
        a  6.23 -0.43
        b -0.43  0.04
        """
        estimates = self._estimates
        if cov_p is None:
            cov_p = estimates.covariance if scale is None else scale * estimates.unscaled_covariance
            if r_matrix is None:
                cov_p = self._marked(cov_p)
            else:
                self._check_testable(np.atleast_2d(r_matrix))
        return super().cov_params(r_matrix, column, None, cov_p, other)

    def _check_testable(self, matrix: Array) -> None:
        estimates = self._estimates
        moved = np.abs(matrix @ estimates.null.T) > 1e-7 * np.abs(matrix) @ np.abs(estimates.null.T)
        if matrix[:, estimates.jumps].any() or moved.any():
            what = "that the data do not determine" if moved.any() else "that is a threshold"
            raise NotApplicableError(
                f"The hypothesis holds a parameter {what}, which has no standard error. "
                "Use test_value."
            )

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        names = self.model.exog_names
        stand_ins = [f"_p{j}" for j in range(len(names))]

        def replaced(item: Any) -> Any:
            if isinstance(item, dict):
                return {replaced(key): value for key, value in item.items()}
            if isinstance(item, list):
                return [replaced(part) for part in item]
            is_text = isinstance(item, str)
            return replace_names(item, names, stand_ins.__getitem__) if is_text else item

        try:
            found = patsy.DesignInfo(stand_ins).linear_constraint(replaced(r_matrix))
        except patsy.PatsyError as error:
            cause = re.sub(r"_p(\d+)", lambda match: names[int(match[1])], error.message)
            raise FormulaError(
                f"Cannot read {r_matrix!r}: {cause}. The parameters are {names}."
            ) from None
        return found.coefs, found.constants

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Wald tests of linear hypotheses, one by one. Names may be spaced in any way.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, such as ``"x = 0"``. One on a threshold is refused.
        cov_p, use_t
            As for statsmodels' ``OLSResults.t_test``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.t_test("x + hinge(x,theta) = 0").effect.round(2)
        array([-7.81])
        """
        return super().t_test(self._constraints(r_matrix), cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """A joint Wald test of linear hypotheses. ``f_test`` is this with ``use_f=True``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as for `t_test`.
        cov_p, invcov, use_f, df_constraints, scalar
            As for statsmodels' ``OLSResults.wald_test``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> round(float(res.f_test("x = 7, theta = 4").pvalue), 2)
        0.56
        """
        matrix, values = self._constraints(r_matrix)
        if invcov is None:  # statsmodels judges the rank unscaled, and so loses rows in odd units
            variances = np.diag(self.cov_params(r_matrix=matrix, cov_p=cov_p))
            errors = np.sqrt(np.abs(variances))[:, None]
            matrix, values = (part / np.where(errors > 0, errors, 1) for part in (matrix, values))
        return super().wald_test(
            (matrix, values), cov_p, invcov, use_f, df_constraints, scalar is not False
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: Any = True,
    ) -> WaldTestResults:
        """A Wald test for the coefficients of each term.

        These treat the nonlinear parameters as identified. Whether a term that holds one is
        needed at all is a question for `test_term`.

        Parameters
        ----------
        skip_single, extra_constraints, combine_terms
            As for statsmodels' ``OLSResults.wald_test_terms``.
        scalar : bool
            Has no effect: the statistics are always numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> list(res.wald_test_terms().table.index)
        ['Intercept', 'x', 'hinge(x, theta)']
        """
        spec, unit = self.model._spec, np.eye(len(self.params))
        terms = spec.coding.terms if spec.coding else list(spec.columns)
        if spec.coding:
            terms = [term for term, name in zip(terms, spec.coding.names) if name in spec.columns]
        rows = unit[[spec.names.index(name) for name in spec.columns]]
        groups = {term: rows[np.equal(terms, term)] for term in terms}
        tests = [(term, part) for term, part in groups.items() if len(part) > 1 or not skip_single]
        tests += [(text, rows[[text in term for term in terms]]) for text in combine_terms or ()]
        tests += extra_constraints or []
        records = []
        for _, constraint in tests:
            test, count = self.wald_test(constraint), len(self._constraints(constraint)[0])
            records.append([test.statistic, float(test.pvalue), count])
            records[-1] += [test.df_denom] if self.use_t else []
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        table = pd.DataFrame(records, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered; use `t_test`, or `conf_set` on a difference of coefficients."""
        raise NotApplicableError(
            "t_test_pairwise is not offered. Give the differences to t_test or conf_set."
        )

    def _overall_test(self) -> Any:
        if self.model._spec.theta_names or self.df_model < 1:
            raise AttributeError(
                "This model has no overall F test; for a nonlinear term, use test_term."
            )
        if self._estimates.absorbed:
            raise AttributeError(
                "There is no overall F test with absorbed effects. Give the slopes to f_test."
            )
        rows = np.eye(len(self.params))
        if self.k_constant:  # all the directions but the one that adds a constant
            exog = self.model.exog / np.linalg.norm(self.model.exog, axis=0)
            constant = np.linalg.lstsq(exog, np.ones(len(exog)), rcond=None)[0]
            lead = np.abs(constant).argmax()
            constant = constant / np.linalg.norm(self.model.exog, axis=0)
            rows[:, lead] -= np.where(
                np.ptp(exog[:, lead]) > 0, constant / constant[lead], rows[lead]
            )
            rows = np.delete(rows, lead, axis=0)
        return self.f_test(rows)

    @property
    def fvalue(self) -> float:
        """The overall F statistic, for a model with no nonlinear parameter."""
        return float(self._overall_test().fvalue)

    @property
    def f_pvalue(self) -> float:
        return float(self._overall_test().pvalue)

    def _check_comparable(self, other: FitOptions) -> None:
        """Raise unless a fit with these options can be compared with this one."""
        raise NotImplementedError

    def _compared_with(self, restricted: Any) -> float:
        """The number of restrictions, after checks that the comparison means something."""
        self._check_comparable(getattr(restricted, "_options", FitOptions()))
        if self._estimates.first_stage is not None:
            raise NotApplicableError("This comparison leaves out the first stage. Use f_test.")
        count = restricted.df_resid - self.df_resid
        smaller = getattr(restricted, "_errors", {})
        of_errors = self._errors.get("count", 0) - smaller.get("count", 0)
        if not _holds(self._errors, smaller):
            raise ValueError(
                "The restricted model's errors must be a special case of this one's: the same "
                "units, and no other random coefficient, lag or term of the variance. Compare "
                "other models by AIC."
            )
        if restricted.nobs != self.nobs or min(count, of_errors) < 0 or count + of_errors == 0:
            raise ValueError("The restricted model must have the same rows and fewer parameters.")
        spec, other = self.model._spec, getattr(restricted.model, "_spec", None)
        extra = len(spec.theta_names) - (len(other.theta_names) if other else 0)
        if extra > 0 and restricted.df_resid - self.df_resid > extra:
            warn(
                "A nonlinear parameter exists only under the alternative, so this statistic "
                "does not have its usual distribution and the p-value is too small. Use test_term.",
                InferenceWarning,
            )
        elif extra > 0 and self._estimates.jumps.any():
            warn(
                "A threshold's likelihood ratio is not chi-square. Use test_value.",
                InferenceWarning,
            )
        if {self.cov_type, getattr(restricted, "cov_type", "nonrobust")} != {"nonrobust"}:
            warn(
                "This comparison ignores cov_type: it assumes a constant, unknown variance.",
                InferenceWarning,
            )
        return count + of_errors
