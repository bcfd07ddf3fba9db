"""The results of a fit: the statsmodels face of the methods of inference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from ..data.formats import Brief, format_value
from ..design.limits import date_zones
from ..display.notes import Report, write_report
from ..display.summaries import Content
from ..display.text import STARRED, Summary, Summary2
from ..exceptions import InferenceWarning, SemilinearWarning, muted, warn
from ..inference import requests
from ..inference.arithmetic import MeanAt
from ..inference.at_levels import for_targets
from ..inference.covariance import HETEROSKEDASTIC
from ..inference.diagnostics.curvature import measure_curvature
from ..inference.errors import sets as error_sets
from ..inference.estimates import Estimates
from ..inference.existence.term_tests import test_term
from ..inference.fitted_model import FitOptions, FittedModel
from ..inference.options import check_alpha, user_call
from ..inference.outcomes import ConfidenceSet, HypothesisTest
from ..inference.regions.confidence_curve import trace_curve
from ..inference.regions.joint import JointRegion
from ..inference.summary import gather_findings, pvalues_by, statistics_of
from ..inference.targets import read_target
from ..numerics.arrays import Array
from . import saving
from .foreign_tools import GUARDED, refuse_misreading
from .laboratory import LaboratoryResults
from .objects import ConfidenceCurve, ConfidenceRegion, Curvature


class SemilinearResults(LaboratoryResults, Brief):
    """What every fit offers. Made by `SemilinearModel.fit` and `SemilinearGLM.fit`.

    Read `summary` first. `conf_set` describes the *targets* and *methods* that the other calls
    take. `LeastSquaresResults` and `SemilinearGLMResults` each add their measures of fit and their
    comparisons of models.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates, and Wald's standard errors and tests. A threshold has no standard error, and
        is NaN in the last three. After ``fit(inference=...)`` the tests are by that method, and no
        break has one.
    ssr, scale, llf, aic, bic, nobs, df_model, df_resid : float
        As for OLS, with the nonlinear parameters counted. So are OLS's other attributes, but only a
        model with no nonlinear parameter has ``fvalue``.
    resid, wresid, fittedvalues : Series
        The residuals, the same after weights or whitening, and the fitted mean.
    rho : float
        With ``ar=1``, the errors' estimated correlation between neighbouring rows.
    is_proven : bool
        Whether the optimum comes from an exhaustive calculation and not from a search.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> res.params.round(2).to_dict()
    {'Intercept': 40.5, 'x': 7.45, 'hinge(x, theta)': -15.26, 'theta': 4.16}
    """

    def __init__(
        self, model: Any, estimates: Estimates, options: FitOptions, fit: FittedModel | None = None
    ) -> None:
        super().__init__(model, estimates, options)
        # What `remove_data` keeps: the default report, and the default intervals.
        self._kept: tuple[Report, Array] | None = None
        if fit is not None:
            self._fit = fit

    @cached_property
    def pvalues(self) -> Array:
        if self._options.inference in (None, "wald"):
            return self._wald[1]
        if self._kept:
            known = self._kept[0].pvalues or {}
            return np.array([known.get(name, np.nan) for name in self.model.exog_names])
        return pvalues_by(self._fit, self._options.inference).copy()

    @cached_property
    def tvalues(self) -> Array:
        if self._options.inference in (None, "wald"):
            return self._wald[0]
        df = self.df_resid_inference if self.use_t else np.inf
        return statistics_of(self.pvalues, np.copysign(self._wald[0], self.params), df)

    def _warn_if_summary_differs(self) -> None:
        """Wald's p-values are the default, and the summary's may give another verdict."""
        if self._options.inference is not None:
            return
        if self._kept:
            own = self._kept[0].pvalues or {}
        elif self.model._spec.theta_names or self._fit.is_robust or self._fit.errors:
            with muted(SemilinearWarning):
                own = dict(zip(self.model.exog_names, pvalues_by(self._fit, None)))
        else:
            return
        for name, wald in zip(self.model.exog_names, self.pvalues):
            pair = sorted([wald, other := own.get(name, np.nan)])
            if any(pair[0] < level <= pair[1] for level in STARRED):
                warn(
                    f"The summary's p-values differ from these, which are Wald's: {name} has "
                    f"{other:.3f} there and {wald:.3f} here. For one method throughout, use "
                    f"fit(inference='calibrated'); inference='wald' keeps these numbers.",
                    InferenceWarning,
                )
                return

    def _kept_report(self, alpha: float, method: str | None) -> Report | None:
        if self._kept is None or alpha != (report := self._kept[0]).alpha:
            return None
        if report.by_profile and method == report.by_profile["method"]:
            return Report(**report.by_profile)
        return report if method in (None, report.method) else None

    def mean_at(self, point: Mapping[str, Any]) -> MeanAt:
        """The mean response at one point, as a target.

        It combines by ``+ - * / **`` and `sum` with numbers and with other targets of the same
        fit, text included: ``res.mean_at(p) - res.mean_at(q)``, ``res.mean_at(p) / "Intercept"``.
        The result is a target too.

        Parameters
        ----------
        point : mapping
            One value for each variable of the formula, and a level of each absorbed factor.

        Returns
        -------
        target
            For `conf_set`, `test_value` and the other calls that take one.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.conf_set(res.mean_at({"x": 4}))
        <95% profile set for mean at x = 4: [64.715, 75.558]; estimate 70.3>
        >>> res.conf_set(res.mean_at({"x": 2}) - res.mean_at({"x": 1}))
        <95% profile set for mean(x = 2) - mean(x = 1): [4.4647, 11.488]; estimate 7.45>
        """
        if not hasattr(point, "items") or any(np.size(value) != 1 for _, value in point.items()):
            raise ValueError(
                "mean_at takes one point, such as {'x': 3}. For several, use get_prediction."
            )
        target = MeanAt(
            {name: list(value)[0] if np.ndim(value) else value for name, value in point.items()},
            self._fit.params.tobytes(),
        )
        user_call(read_target)(for_targets(self._fit, target), target)
        return target

    def conf_int(
        self, alpha: float = 0.05, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """The outer ends of each parameter's confidence set.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : str, optional
            One of those listed under `conf_set`, and by default the same.
        **options
            For the method; see `conf_set`.

        Returns
        -------
        DataFrame
            The columns 0 and 1, as in statsmodels. Only the parameters that the method applies to
            have a row.

        Notes
        -----
        The intervals hold one at a time, not jointly, and assume what `conf_set` does. They hide
        any gap in a set, and whether an end is a bound; `conf_set` shows both.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618. Theorem 2.2.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.conf_int(method="clr").round(3)
                   0      1
        theta  3.412  4.825
        """
        default = requests.default_method(self._options).name
        if self._kept and method in (None, default) and alpha == self._kept[0].alpha:
            return pd.DataFrame(self._kept[1], index=self.model.exog_names, copy=True)
        table, missing = requests.conf_int(self._fit, alpha, method, **options)
        requests.warn_if_in_doubt(self._fit, method)
        for reason in missing:
            warn(f"A row of the intervals is not available. {reason}", InferenceWarning)
        return table.copy()

    @overload
    def conf_set(
        self, target: list[Any], alpha: float = ..., method: str | None = ..., **options: Any
    ) -> list[ConfidenceSet]: ...

    @overload
    def conf_set(
        self, target: Any, alpha: float = ..., method: str | None = ..., **options: Any
    ) -> ConfidenceSet: ...

    def conf_set(
        self, target: Any, alpha: float = 0.05, method: str | None = None, **options: Any
    ) -> ConfidenceSet | list[ConfidenceSet]:
        """One target's confidence set, as it is: in pieces, cut by a bound, or unbounded.

        Parameters
        ----------
        target : str, callable or target
            A parameter's name, an expression in those names such as ``"log(2) / b"``, a function of
            the Series of parameters, or `mean_at`. A list of them gives a list of sets, each at
            its own level; for a joint one see `conf_region`.
        alpha : float
            One less the confidence level.
        method : str, optional
            ``"profile"`` (the default), ``"calibrated"`` (the most reliable that applies),
            ``"wald"``, ``"clr"``, ``"clr-exact"``, ``"lack-of-fit"``, ``"bayes"``, ``"jackknife"``,
            ``"linear-jackknife"`` or ``"bootstrap"``. After an Lp fit the default is ``"wald"``,
            and after ``fit(inference=...)`` it is that method.
        **options
            Methods that simulate take ``reps``, ``rng``, ``n_jobs`` and ``progress``. The bootstrap
            also takes ``resampling``, the jackknives ``simultaneous``, and Bayes ``nu`` and
            ``kind``.

        Returns
        -------
        ConfidenceSet

        Warns
        -----
        InferenceWarning
            If no method is named and a term is weak, so that the profile set may be too short.

        Notes
        -----
        The profile set holds each value at which the best fit is within an F cutoff of the best of
        all. It does not depend on how the model is parameterised. It assumes that the mean has the
        right form, and errors as the fit's ``cov_type`` describes. Its level is approximate, and
        too low where a break is weak; ``"calibrated"`` then simulates the cutoff.

        The conditional (CLR), lack-of-fit and Bayes methods also assume normal errors of constant
        variance. Wald's interval and the jackknives assume that the model is close to linear over
        the interval.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618. For the profile set.

        Siegmund and Zhang (1994). Confidence regions in broken line regression. For the conditional
        and Bayes methods.

        Benšić (1997). Confidence regions and intervals in nonlinear regression. For the lack-of-fit
        and jackknife methods.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets, hinge
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.conf_set("x + hinge(x, theta)")
        <95% profile set for x + hinge(x, theta): [-10.795, -5.3311]; estimate -7.81>
        """
        if isinstance(target, (list, tuple, pd.Index, np.ndarray)):
            each: Any = [self.conf_set(one, alpha, method, **options) for one in target]
            return each
        if name := error_sets.error_parameter(self._fit, target):
            return error_sets.conf_set(self._fit, name, alpha, method, **options)
        found = requests.conf_set(for_targets(self._fit, target), target, alpha, method, **options)
        requests.warn_if_in_doubt(self._fit, method)
        return found

    def compare_intervals(
        self,
        target: Any,
        alpha: float = 0.05,
        methods: Sequence[str] | None = None,
        *,
        conditional_level: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """One target's set by several methods, side by side.

        Parameters
        ----------
        target : str, callable or target
            A parameter, an expression in parameters, a function of `params`, or `mean_at`.
        alpha : float
            One less the confidence level.
        methods : list of str, optional
            By default all that apply; at a kink, not the jackknives.
        conditional_level : bool
            For the only nonlinear parameter, add ``level_lower`` and ``level_upper``: the level at
            which the conditional test would put an end of its own set there.
        **options
            Each goes to the methods that take it; see `conf_set`.

        Returns
        -------
        DataFrame
            A row for each method: ``lower``, ``upper``, ``length`` and the number of ``pieces``.

        Notes
        -----
        Each row assumes what its method does; see `conf_set`. Choose the method before you look:
        the shortest of several intervals does not hold its level.

        References
        ----------
        Siegmund and Zhang (1994). Confidence regions in broken line regression. Sections 4 and 5
        compare the methods.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.compare_intervals("theta", methods=["profile", "wald"]).round(2)
                 lower  upper  length  pieces
        method
        profile   3.50    4.8    1.30       1
        wald      3.52    4.8    1.28       1
        """
        return requests.compare_intervals(
            for_targets(self._fit, target), target, alpha, methods, conditional_level, **options
        )

    def test_value(
        self, target: Any, value: Any, method: str | None = None, **options: Any
    ) -> HypothesisTest:
        """Test that a target has a value, or that a list of targets have a list of values.

        Parameters
        ----------
        target : str, callable, target, or a list of them
            As for `conf_set`.
        value : float, date, or a list of them
            The value of each under the null hypothesis.
        method : str, optional
            One of those listed under `conf_set`, and by default the same.
        **options
            For the method; see `conf_set`.

        Returns
        -------
        HypothesisTest
            The statistic is an F ratio, except that it is Hansen's likelihood ratio for a threshold
            by ``"profile"``, and the posterior mass below the value by ``"bayes"``.

        Notes
        -----
        The test is two-sided. It is the one that `conf_set` inverts, and assumes the same. To ask
        whether there is a break at all, use `test_term`.

        References
        ----------
        Siegmund and Zhang (1994). Confidence regions in broken line regression. Sections 2 and 3.1.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(res.test_value(["a", "b"], [20, 0.3]).pvalue, 3)
        0.133
        """
        if name := error_sets.error_parameter(self._fit, target):
            return error_sets.test_value(self._fit, name, value, method, **options)
        found = requests.test_value(
            for_targets(self._fit, target), target, value, method, **options
        )
        requests.warn_if_in_doubt(self._fit, method)
        return found

    def test_term(self, param: str, method: str | None = None, **options: Any) -> HypothesisTest:
        """Test whether a break, or the terms that hold a nonlinear parameter, are needed at all.

        Parameters
        ----------
        param : str
            The nonlinear parameter.
        method : {"davies", "exact", "bootstrap"}, optional
            Davies' bound, simulation under normal errors, or the wild bootstrap; by default the
            first of these that applies. A threshold in a panel takes the bootstrap, by unit.
        **options
            The last two take ``reps``, ``rng``, ``n_jobs`` and ``progress``. The bootstrap also
            takes ``resampling``: ``"wild"``, ``"residual"`` or ``"normal"``. In a panel, ``"wild"``
            gives each unit's residuals one random sign, and ``"residual"`` redraws whole units'
            residuals, which assumes that the units are alike.

        Returns
        -------
        HypothesisTest
            The statistic is the greatest ``|t|`` over the parameter; for several columns, the root
            of the greatest F.

        Notes
        -----
        Without the term its parameter has no meaning, so the usual t test is too generous. These
        tests allow for the search over the parameter. The first two assume independent normal
        errors of constant variance. Bounds on linear coefficients are left out, which keeps the
        level; so the break that is found may be one that they forbid.

        The null model holds every curve that the model can be with no break. So a plateau is tested
        against a straight line, however it is written. Other parameters are refitted, so any one of
        k alike breaks gives the test of k against k - 1. Terms that hold several parameters are
        fitted on a fixed design of their values, which keeps the level but may fall short of the
        best fit.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618. Section 3 shows the power
        of the test of Davies (1987).

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> round(res.test_term("theta").pvalue, 4)
        0.0012
        """
        return test_term(self._fit, param, method, **options)

    def conf_region(
        self, params: Sequence[Any], alpha: float = 0.05, method: str | None = None, **options: Any
    ) -> ConfidenceRegion:
        """The joint confidence region of a list of targets.

        Parameters
        ----------
        params : list
            The targets, each as for `conf_set`.
        alpha : float
            One less the confidence level.
        method : str, optional
            One of those listed under `conf_set`, and by default the same.
        **options
            For the method; see `conf_set`.

        Returns
        -------
        ConfidenceRegion

        Notes
        -----
        The region holds the points that the joint `test_value` accepts. It holds for all its
        targets at once, so it reaches further along each than that target's own set. Only Wald's
        and the jackknives' regions are always ellipsoids.

        References
        ----------
        Siegmund and Zhang (1994). Confidence regions in broken line regression. Sections 2 and 3.1.

        Benšić (1997). Confidence regions and intervals in nonlinear regression. Section 3.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.conf_region(["a", "b"]).contains([20, 0.5])
        True
        """
        fit = for_targets(self._fit, params)
        targets = user_call(requests.read_targets)(fit, params)
        chosen = user_call(requests.choose)(fit, method, targets, options)
        return ConfidenceRegion(JointRegion(fit, targets, check_alpha(alpha), chosen, options))

    def confidence_curve(
        self,
        target: Any,
        alpha: float = 0.05,
        *,
        values: Any = None,
        points: int = 101,
        method: str | None = None,
    ) -> ConfidenceCurve:
        """A target's profile, which shows its set at every level.

        Parameters
        ----------
        target : str, callable or target
            A parameter, an expression in parameters, a function of `params`, or `mean_at`.
        alpha : float
            The level that the plot marks, and that the default values reach past.
        values : array_like, optional
            Where to compute the profile.
        points : int
            Without `values`, about how many to take.
        method : {"profile", "calibrated"}, optional
            For the confidence of each value. By default the profile, unless the fit's `inference`
            is calibrated or the profile has no cutoff, as for a threshold under clusters.

        Returns
        -------
        ConfidenceCurve

        Notes
        -----
        The curve is the signed root of the profile test's statistic, and assumes what the profile
        method does. Wald's intervals are straight lines in the plot, so the gap between the two
        shows at which levels they mislead.

        References
        ----------
        Kahng (2013). Accuracy of linear approximation for fitted values in nonlinear regression.
        Section 2.2, after Cook and Weisberg (1990).

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> figure = res.confidence_curve("log(2) / b").plot()
        """
        return ConfidenceCurve(
            trace_curve(for_targets(self._fit, target), target, alpha, values, points, method)
        )

    def curvature(
        self, alpha: float = 0.05, transform: Mapping[str, Any] | None = None
    ) -> Curvature:
        """How far the model is from linear at the estimate.

        Parameters
        ----------
        alpha : float
            The level of the regions that the guides refer to.
        transform : mapping, optional
            New parameters' names and their targets, as many as the model has parameters.

        Returns
        -------
        Curvature

        Notes
        -----
        The measures compare the mean's second derivatives with its first, so the model must be
        smooth at the estimate. Either kind of curvature spoils Wald's intervals. Other parameters
        can remove the parameter-effects curvature, and profile sets do not suffer from it; the
        intrinsic curvature belongs to the model and the design.

        References
        ----------
        Kahng (2013). Accuracy of linear approximation for fitted values in nonlinear regression.
        Sections 2.1 and 2.3, after Bates and Watts (1980).

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(res.curvature(transform={"slope": "a * b", "b": "b"}).intrinsic, 3)
        0.301
        """
        return Curvature(**vars(measure_curvature(self._fit, alpha, transform)))

    def _report(self, alpha: float, method: str | None, options: dict[str, Any]) -> Report:
        return write_report(self._fit, gather_findings(self._fit, alpha, method, **options))

    def _content(self, alpha: float, method: str | None, options: dict[str, Any]) -> Content:
        found = self._kept_report(alpha, method) or self._report(alpha, method, options)
        return Content.of(self, found)

    def summary(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        slim: bool = False,
        **options: Any,
    ) -> Summary:
        """The estimates with their intervals, tests of the residuals and for breaks, and notes.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : str, optional
            For the intervals and p-values; see `conf_set`. By default ``"calibrated"`` if the
            profile cutoff is in doubt for any parameter, and otherwise ``"profile"``.
        yname, xname, title : optional
            Labels for the response, for each of `params`, and for the whole. Notes keep the
            formula's names.
        slim : bool
            Whether to shorten the first table, and leave out the tests of the residuals.
        **options
            For the method; see `conf_set`.

        Returns
        -------
        Summary
            statsmodels' class, with ``as_text``, ``as_csv``, ``as_html`` and ``as_latex``. Its
            ``tables`` hold the fit's statistics, the coefficients, the nonlinear parameters, and
            last the tests of the residuals.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> "Test for a break (theta)" in str(res.summary())
        True
        """
        return self._content(alpha, method, options).styled(yname, xname, title, slim).summary()

    def summary2(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        float_format: str = "%.4f",
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        **options: Any,
    ) -> Summary2:
        """The summary, with data frames as its tables.

        Parameters
        ----------
        alpha, method, yname, xname, title, **options
            As for `summary`.
        float_format : str
            How numbers are printed.

        Returns
        -------
        Summary
            The class of statsmodels' ``summary2``, which has no CSV.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.summary2().tables[1].shape
        (3, 6)
        """
        content = self._content(alpha, method, options)
        return content.styled(yname, xname, title).summary2(float_format)

    def remove_data(self) -> None:
        """Drop the rows. The estimates, `predict`, and `summary` and `conf_int` at 95% remain.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.remove_data()
        >>> res.conf_int().shape
        (4, 2)
        """
        with muted(SemilinearWarning):
            if self._kept is None:
                report = self._report(0.05, None, {})
                if report.method != (default := requests.default_method(self._fit).name):
                    report = replace(report, by_profile=asdict(self._report(0.05, default, {})))
                _ = self.pvalues  # a method other than Wald's needs the rows
                self._kept = report, self.conf_int().to_numpy()
        self.model = self.model._without_data()
        kwds = dict(self._options.cov_kwds)
        for name in ("groups", "time"):
            self.cov_kwds.pop(name, None)
            kwds.pop(name, None)
        self._options = replace(self._options, cov_kwds=kwds)
        for name in ("_fit", "resid", "wresid", "fittedvalues"):
            self.__dict__.pop(name, None)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open saved results, whichever release and version of pandas saved them.

        The file is a pickle, and so may run code: load only files that you trust.

        Parameters
        ----------
        fname : path or binary file

        Returns
        -------
        SemilinearResults

        Examples
        --------
        >>> import io
        >>> from sm_nlci import SemilinearModel, SemilinearResults, datasets
        >>> data, file = datasets.load("renal_a"), io.BytesIO()
        >>> SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit().save(file)
        >>> SemilinearResults.load(io.BytesIO(file.getvalue())).nobs
        8.0
        """
        return saving.load(fname)

    def _in_brief(self) -> tuple[str, pd.DataFrame, str]:
        """Only what the fit has at hand, so that showing it computes nothing."""
        model = self.model
        zones = date_zones(model._spec) if model._spec.zones else {}
        cells = [format_value(v, zones.get(k)) for k, v in zip(model.exog_names, self.params)]
        title = f"{type(model).__name__} fit to {self.nobs:.0f} rows"
        title += f": {model.formula}" if model.formula else ""
        table = pd.DataFrame({"estimate": cells}, model.exog_names)
        return title, table, "For intervals and tests, call summary()."

    def __reduce__(self) -> Any:
        return self.model._reduce_results(self)


class SemilinearResultsWrapper(ResultsWrapper):
    """Labels the arrays of `SemilinearResults` with the names of parameters and rows."""

    __module__ = "sm_nlci.results"  # saved files name it so
    load = SemilinearResults.load
    _wrap_attrs = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        **dict.fromkeys([f"{kind}_se" for kind in HETEROSKEDASTIC], "columns"),
        **dict.fromkeys(["resid", "wresid", "fittedvalues"], "rows"),
        **dict.fromkeys(["resid_response", "resid_deviance", "resid_working"], "rows"),
        "normalized_cov_params": "cov",
    }

    def __getattribute__(self, name: str) -> Any:
        found = super().__getattribute__(name)
        if name == "pvalues":
            object.__getattribute__(self, "_results")._warn_if_summary_differs()
        if name in GUARDED:
            refuse_misreading(name, object.__getattribute__(self, "_results"))
        return found

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """The covariance of the estimates, or of the linear combinations in `r_matrix`."""
        found = self._results.cov_params(r_matrix, column, *args, **kwargs)
        return self.model.data.attach_cov(found) if r_matrix is None and column is None else found

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()

    def __reduce__(self) -> Any:
        return SemilinearResultsWrapper, (self._results,)
