"""The model: from a formula, an expression or arrays, to a fit."""

from __future__ import annotations

import inspect
import numbers
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .data.snapshot import Snapshot
from .data.table import as_frame
from .design.assembly import Inputs, set_up
from .design.coordinates import centre
from .design.errors.reading import Errors
from .design.errors.variance import FITTED
from .design.limits import Limits
from .design.new_rows import read_rows, rows_of
from .design.reading import read_arrays, read_formula, with_spelling_hints
from .display.notes import fit_warnings
from .exceptions import FitWarning, NotApplicableError, warn
from .formula.specification import Specification
from .inference.covariance import read_covariance
from .inference.diagnostics.checks import check_fit
from .inference.estimates import estimates_of
from .inference.fitted_model import FitOptions, FittedModel
from .inference.options import check_choice, check_inference, user_call
from .inner.losses import loss_for
from .model_base import RegressionModel
from .numerics.arrays import Array
from .results import saving
from .results.least_squares import LeastSquaresResults
from .results.semilinear import SemilinearResults, SemilinearResultsWrapper
from .results.typed import LeastSquaresFit


def _calling_scope(eval_env: Any) -> Mapping[str, Any]:
    """The variables of the frame `eval_env` levels above the caller of a constructor."""
    if not isinstance(eval_env, numbers.Integral):
        return getattr(eval_env, "namespace", eval_env) or {}
    frame = inspect.currentframe()
    for _ in range(int(eval_env) + 2):
        frame = frame.f_back if frame else None
    return ChainMap(frame.f_locals, frame.f_globals) if frame and int(eval_env) >= 0 else {}


def refuse_arguments(model: str, given: Mapping[str, Any], reasons: Mapping[str, str]) -> None:
    """Arguments that other models take are refused with their reason, and any other as unknown."""
    for name in given:
        if name not in reasons:
            raise TypeError(f"{model} has no argument {name!r}.")
        raise NotApplicableError(f"{model} takes no `{name}`. {reasons[name]}")


class FormulaModel(RegressionModel):
    """What `SemilinearModel` and `SemilinearGLM` share: attaching data, predicting and saving."""

    _results_class: type[SemilinearResults] = LeastSquaresResults

    @classmethod
    def _from_inputs(
        cls, spec: Specification, inputs: Inputs | None, frame: pd.DataFrame | None = None
    ) -> Any:
        model = cls.__new__(cls)
        model._attach(spec, inputs, frame)
        return model

    @user_call
    def _attach(
        self, spec: Specification, inputs: Inputs | None, frame: pd.DataFrame | None = None
    ) -> None:
        """Without `inputs`, the model has no rows and can only predict."""
        self._spec, self._inputs = spec, inputs
        endog = pd.Series([], dtype=float)
        if inputs is not None:
            self._setup = set_up(inputs)
            endog = pd.Series(self._observed(), self._setup.table.index, copy=False)
        super().__init__(endog.rename(spec.response_label))
        del self.exog, self.k_constant  # these wait for the fit
        self.formula = spec.glm.written if spec.glm else spec.formula or None
        self.nobs = float(len(endog))
        frame = inputs.table.frame() if frame is None and inputs else frame
        self._source = Snapshot(pd.DataFrame() if frame is None else frame, spec.evaluator.columns)
        self.data.frame = None if frame is None else self._source.frame
        self.data.xnames = self.data.param_names = list(spec.names)
        if spec.formula:
            self.data.formula = self.formula
        self._own_attributes = {*vars(self), *dir(FormulaModel), "_own_attributes"}

    def _observed(self) -> Array:
        return self._setup.design.y

    @user_call
    def _fit(self, options: FitOptions) -> FittedModel:
        pilot = self._least_squares_for(options.loss)  # it may narrow the setup's range of theta
        return FittedModel(self._setup, pilot, options)

    @user_call
    def _predict(self, params: Any, exog: Any, fit: FittedModel | None = None) -> pd.Series:
        if self._inputs is None and exog is not None and not self._spec.absorbed:
            mean, coordinates = centre(self._spec, None)
            new, working = rows_of(self._spec, mean.trees, exog), coordinates.to_working(params)
            values = mean.value(new.rows, working) + np.zeros(new.rows.size)
        else:
            new = read_rows(self._setup, exog)
            working = self._working(params) if fit is None else fit.params
            design = self._design if self._spec.absorbed else self._setup.design
            values = self._setup.predicted(new.rows, new.table, working, design.whitener)
        return pd.Series(new.spread(values), new.table.source_index)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """The mean at given parameters.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.
        exog : frame or mapping, optional
            New rows; by default the model's own.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.model.predict([20, 0.5], {"x": [2]}).round(2)
        array([12.64])
        """
        return self._predict(self._vector(params), exog).to_numpy(copy=True)

    def _fitted_rows(self, **named: Any) -> pd.DataFrame:
        """The columns that some arguments name, by position since labels may repeat."""
        names = {what: name for what, name in named.items() if isinstance(name, str)}
        frame = pd.DataFrame({n: self._source.column(n, what) for what, n in names.items()})
        table = self._setup.table  # a loaded model has no other rows
        return frame if len(frame) == table.size else frame.iloc[table.positions]

    def _get_init_kwds(self) -> Any:
        """statsmodels asks for these in order to rebuild a model from its design matrix."""
        raise NotApplicableError(
            "This tool of statsmodels rebuilds a model from its design matrix, which cannot hold "
            "nonlinear parameters. For Mediation, write the estimates into an ordinary formula, "
            "such as 'y ~ m + hinge(x, 4.2)'; its intervals then take them as known."
        )

    def _without_data(self) -> Any:
        return self._from_inputs(saving.without_data(self._spec), None)

    def _subclass(self) -> tuple[Any, ...]:
        """For a subclass, the further arguments of the loaders: it, and the attributes it added."""
        if type(self) is SemilinearModel:
            return ()
        return type(self), {k: v for k, v in vars(self).items() if k not in self._own_attributes}

    def _reduce_results(self, results: SemilinearResults) -> Any:
        parts = (results._estimates, results._options, results._kept)
        state = saving.results_state(self._spec, self._inputs, *parts)
        return _load_results, (state, *self._subclass())

    def __reduce__(self) -> Any:
        return _load_model, (saving.model_state(self._spec, self._inputs), *self._subclass())

    def _default_options(self) -> FitOptions:
        return FitOptions()

    def _results(self, options: FitOptions, inference: Any = None, search: Any = "global") -> Any:
        is_local = check_choice(search, ("global", "local"), "search") == "local"
        options = replace(options, inference=check_inference(inference), is_local=is_local)
        model = self._searching(is_local)
        fit = model._fit(options)
        options = fit.options
        for message in fit_warnings(fit, check_fit(fit)):
            warn(message, FitWarning)
        model = model._bound_to(fit.loss, fit.optimum)
        return SemilinearResultsWrapper(self._results_class(model, estimates_of(fit), options, fit))


class SemilinearModel(FormulaModel):
    """A regression that is linear in its coefficients, and nonlinear in a few other parameters.

    Most models are made by `from_formula` or `from_expression`. This constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or None
        The columns that hold no nonlinear parameter. No constant is added.
    basis : callable
        ``basis(**theta)`` returns the other columns, with shape ``(n,)`` or ``(n, k)``.
    bounds, start, fixed, weights, sigma, absorb, ar, missing
        As for `from_formula`.

    Examples
    --------
    >>> import numpy as np
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("bod")
    >>> model = SemilinearModel(data.y, None, basis=lambda b: 1 - np.exp(-b * data.x))
    >>> model.fit().params.round(3).to_dict()
    {'basis': 19.143, 'b': 0.531}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        basis: Callable[..., Any],
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        weights: Any = None,
        sigma: Any = None,
        absorb: Any = None,
        ar: int | None = None,
        missing: str = "drop",
    ) -> None:
        limits = Limits.checked(bounds, start, None, None, fixed)
        inputs = read_arrays(
            endog, exog, basis, limits, Errors(weights, sigma, absorb, ar), missing
        )
        self._attach(inputs.spec, inputs)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        weights: Any = None,
        sigma: Any = None,
        absorb: Any = None,
        ar: int | None = None,
        groups: Any = None,
        time: Any = None,
        random: Sequence[str] | str | None = None,
        variance: str | None = None,
        instruments: Mapping[str, Any] | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> SemilinearModel:
        """A model from a patsy formula whose factors may hold parameters.

        A formula is code, and is run as such: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + hinge(x, theta)"`` or ``"y ~ np.exp(-k * x)"``.
        data : frame or mapping
            pandas, polars or Arrow. It is never changed.
        subset : boolean mask or index labels, optional
            The rows to use.
        bounds : mapping, optional
            ``{"theta": (low, high)}``; either end may be None. A linear coefficient may have
            bounds too. Estimates and profile sets obey them; Wald's intervals and `test_term` do
            not, and the other methods are refused while a bound binds.
        start : mapping, optional
            Hints, never needed. Where minima tie, the one nearest to them is taken.
        fixed : mapping, optional
            Known values of parameters or coefficients. They are neither counted nor listed.
        weights : array_like, Series or column name, optional
            Inverse relative variances, as in `WLS`.
        sigma : array_like, optional
            The errors' covariance up to a factor, or its diagonal, as in `GLS`.
        absorb : column name, array_like, or a list of them, optional
            Factors whose fixed effects are projected out, and not reported. They take the place of
            the intercept. The first is the unit of a panel, by which residuals are resampled.
        ar : int, optional
            The errors are autoregressive of this order, within `groups`, and the fit is by exact
            maximum likelihood. Without `time` the rows are in order; one with a missing value
            counts as a period, and one outside `subset` does not.
        groups : column name or array_like, optional
            The independent units, such as subjects. They are also the default clusters.
        time : column name or array_like, optional
            Orders each unit's rows, and shows their gaps: whole steps of a number, or dates.
        random : list of str, optional
            Linear coefficients that vary over `groups`, jointly normal with a free covariance.
            The fit is by maximum likelihood.
        variance : str, optional
            A formula for the log variance, such as ``"~ C(g) + np.log(x)"``, in which ``fitted``
            is the fitted mean. ``"power"`` is ``"~ np.log(fitted)"``, and ``"cv"`` holds that
            power at 2.
        instruments : mapping, optional
            Each endogenous column's excluded instruments, as in ``{"educ": ["z1", "z2"]}``. Its
            first stage's residual, ``educ_resid``, joins the formula as a control function.
        trim, min_obs : optional
            The least share, and the least number, of rows in each segment.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        eval_env : int or mapping
            Where other names are looked up: so many frames above the caller, or the mapping.

        Returns
        -------
        SemilinearModel

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_b")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> round(float(res.params["theta"]), 3)
        6.494
        """
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        scope = _calling_scope(eval_env)
        errors = Errors(weights, sigma, absorb, ar, groups, time, random, variance, instruments)
        return cls._from_text("formula", formula, data, subset, scope, limits, errors, missing)

    @classmethod
    def from_expression(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        weights: Any = None,
        sigma: Any = None,
        absorb: Any = None,
        ar: int | None = None,
        groups: Any = None,
        time: Any = None,
        random: Sequence[str] | str | None = None,
        variance: str | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> SemilinearModel:
        """A model written out in full, as for R's ``nls``.

        Every name that is not a column, a function or ``pi`` is a parameter. Those that enter
        linearly are found and solved for exactly. An expression is code, and is run as such.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ a * exp(-k * x) + c"``.
        data, subset, bounds, start, fixed, weights, sigma, absorb, ar, trim, min_obs, missing
            As for `from_formula`.
        groups, time, random, variance
            As for `from_formula`.
        eval_env : int or mapping
            As for `from_formula`.

        Returns
        -------
        SemilinearModel

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.params.round(3).to_dict()
        {'a': 19.143, 'b': 0.531}
        """
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        scope = _calling_scope(eval_env)
        errors = Errors(weights, sigma, absorb, ar, groups, time, random, variance)
        return cls._from_text("expression", formula, data, subset, scope, limits, errors, missing)

    @classmethod
    @user_call
    def _from_text(cls, kind: str, formula: str, data: Any, *rest: Any) -> SemilinearModel:
        frame = as_frame(data)
        with with_spelling_hints(formula, frame):
            inputs = read_formula(kind, formula, frame, *rest)
            return cls._from_inputs(inputs.spec, inputs, frame)

    def _checked_quantile(self, quantile: Any, norm: float) -> float:
        if not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
            raise ValueError(f"`quantile` must be one number between 0 and 1; got {quantile!r}.")
        if norm != 2:
            raise ValueError("Give `norm` or `quantile`, not both: each chooses the loss.")
        if self._setup.design.whitener.is_correlated and self._setup.inputs.sigma is not None:
            raise NotApplicableError(
                "A matrix `sigma` mixes the rows, and so their quantiles. Use `weights`."
            )
        return float(quantile)

    @staticmethod
    def _checked_norm(
        given: Any, norm: float, quantile: float | None
    ) -> tuple[float, float] | None:
        """Huber's t, and a scale that is still to be estimated."""
        if given is None:
            return None
        from statsmodels.robust import norms  # imported late: most fits never need it

        if norm != 2 or quantile is not None:
            raise ValueError("Give one of `M`, `norm` and `quantile`: each chooses the loss.")
        if type(given) is norms.LeastSquares:
            return None
        if type(given) is norms.HuberT and 0 < given.t < np.inf:
            return float(given.t), np.nan
        if isinstance(given, norms.RobustNorm) and not isinstance(
            given, (norms.HuberT, norms.MQuantileNorm)
        ):
            raise NotApplicableError(
                f"{type(given).__name__} is not known to be convex. A loss that is not has several "
                f"minima even at a known break, so neither the fit nor its sets could be trusted. "
                f"Use HuberT, or quantile=0.5."
            )
        raise ValueError(f"`M` must be sm.robust.norms.HuberT(t) with a positive t; got {given!r}.")

    @user_call
    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        norm: float = 2,
        quantile: float | None = None,
        M: Any = None,
        inference: str | None = None,
        search: str = "global",
        start_params: Any = None,
        method: Any = None,
        maxiter: Any = None,
        disp: Any = None,
    ) -> LeastSquaresFit:
        """Find the global minimum. No start values are needed.

        Parameters
        ----------
        cov_type : str
            ``"nonrobust"``, ``"fixed scale"``, ``"HC0"`` to ``"HC3"``, ``"HAC"``, ``"cluster"``,
            or the jackknives over clusters, ``"cluster-crv3"`` and ``"cluster-jk"``; for panels,
            ``"hac-panel"`` and Driscoll and Kraay's ``"hac-groupsum"``. It carries over to profile
            sets.
        cov_kwds : mapping, optional
            statsmodels' keywords: ``scale``, the known variance; ``maxlags``, ``kernel``,
            ``prewhite`` (for HAC without ``maxlags``, the lags are automatic and this is true);
            ``groups`` and ``time``, each a column or its name;
            ``use_correction``, ``df_correction``. After an Lp
            fit, ``errors`` may be ``"normal"``, ``"uniform"`` or ``"laplace"``.
        use_t : bool, optional
            Whether to use t and F. By default, only for Huber's loss, and for non-robust least
            squares without profiled errors.
        norm : float
            Minimise the sum of the residuals' absolute values to this power, at least 1.
        quantile : float, optional
            Fit this quantile of the response in the place of its mean: 0.5 for the median.
        M : statsmodels.robust.norms.HuberT, optional
            Minimise Huber's loss, which resists outliers in the response. The scale is estimated as
            in ``RLM``, and the sets hold it at its estimate.
        inference : {"calibrated", "profile", "wald"}, optional
            One method for everything: the summary, `conf_int`, `pvalues`, predictions and tables.
            Without it the summary chooses, `conf_int` is the profile's and `pvalues` are Wald's.
        search : {"global", "local"}
            ``"local"`` descends from `start`, which every nonlinear parameter then needs, and
            profiles that minimum only. It suits a dear function, or a solution that you have
            chosen.
        start_params, method, maxiter, disp
            Taken, as statsmodels' tools pass them, and ignored. Hints go in the model's `start`.

        Returns
        -------
        SemilinearResults

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> robust = res.model.fit(cov_type="HC1")
        >>> round(float(robust.bse["theta"]), 2)
        0.26
        """
        if not (isinstance(norm, numbers.Real) and 1 <= float(norm) < np.inf):
            raise ValueError(f"`norm` must be a finite number, at least 1; got {norm!r}.")
        quantile = None if quantile is None else self._checked_quantile(quantile, norm)
        huber = self._checked_norm(M, norm, quantile)
        loss = loss_for(norm, quantile, huber=huber)
        if self._spec.absorbed and not loss.takes_projections:
            raise NotApplicableError(
                f"Effects can be absorbed only in least squares, not with {loss.option}. Write "
                f"them as C(...)."
            )
        cov_type, kwds = read_covariance(cov_type, cov_kwds, loss, self._setup, self._source)
        structure = self._setup.inputs.structure
        if structure.instruments and (not loss.has_normal_theory or cov_type == "fixed scale"):
            raise NotApplicableError(
                "`instruments` needs least squares, with an estimated variance."
            )
        given = {
            f"ar={structure.order}": structure.order,
            "`random`": structure.random,
            "`variance`": structure.variance,
        }
        # A variance that follows the mean ends as known weights, which any covariance can take.
        is_profiled = bool(structure.order or structure.random) or bool(
            structure.variance and FITTED not in structure.variance.variables
        )
        if (
            any(given.values())
            and not loss.takes_projections
            or is_profiled
            and cov_type != "nonrobust"
        ):
            other = f"cov_type={cov_type!r}" if loss.takes_projections else loss.option
            named = " and ".join(name for name, value in given.items() if value)
            raise NotApplicableError(
                f"A fit with {named} is a normal likelihood that already allows for those errors, "
                f"and does not go with {other}. Leave one of them out."
            )
        if use_t is None:
            has_t = loss.has_normal_theory or loss.estimates_scale
            use_t = cov_type == "nonrobust" and has_t and not is_profiled
        options = FitOptions(cov_type, kwds, bool(use_t), float(norm), quantile, huber=huber)
        return self._results(options, inference, search)


# Saved files name these two functions, so they keep their names and their module.
def _load_model(
    state: dict[str, Any],
    cls: type[FormulaModel] = SemilinearModel,
    attributes: Mapping[str, Any] | None = None,
) -> FormulaModel:
    model = cls._from_inputs(*saving.read_model(state))
    model.__dict__.update(attributes or {})
    return model


def _load_results(state: dict[str, Any], *subclass: Any) -> SemilinearResults:
    model = _load_model(state, *subclass)
    estimates, options, kept = saving.read_results(state)
    results = model._results_class(
        model._searching(options.is_local)._bound_to(options.loss), estimates, options
    )
    results._kept = kept
    return results
