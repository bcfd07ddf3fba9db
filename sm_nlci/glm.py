"""The generalised linear model whose linear predictor has breaks or curves."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .data.table import as_frame, subset_mask
from .design.assembly import Inputs
from .design.errors.reading import Errors
from .design.limits import Limits
from .design.reading import read_formula, read_vector, with_spelling_hints
from .design.response.family import ESTIMATED_ALPHA, Family
from .design.response.impossible import refuse_impossible_rows
from .design.response.reading import check_offset, read_form, read_offset
from .design.response.rows import Response
from .exceptions import DataError, NotApplicableError
from .formula.specification import Specification
from .inference.covariance import read_covariance
from .inference.fitted_model import FitOptions, FittedModel
from .inference.options import check_choice, user_call
from .inference.prediction.pointwise import warn_if_out_of_range
from .inner.losses import loss_for
from .model import FormulaModel, _calling_scope, refuse_arguments
from .numerics.arrays import Array
from .results.glm import SemilinearGLMResults
from .results.typed import GLMFit

_NOT_OFFERED = {
    "ar": "A GLM has no additive errors to correlate. Fit with cov_type='HAC'.",
    "random": "Its likelihood would need an integral. Give each unit its own coefficient with "
    "C(g), or fit with cov_type='cluster'.",
    "groups": "To allow for units, fit with cov_type='cluster' and cov_kwds={'groups': ...}.",
    "time": "To allow for order in time, fit with cov_type='HAC'.",
    "variance": "A GLM's variance follows from its family: Gamma's is a constant coefficient of "
    "variation, and Tweedie's any power of the mean.",
    "instruments": "They need least squares: see SemilinearModel.",
    "sigma": "A GLM's variance follows from its family. Use `weights`, or a robust cov_type.",
    "var_weights": "They are called `weights` here.",
}


def _errors(weights: Any, absorb: Any, other: Mapping[str, Any]) -> Errors:
    refuse_arguments("SemilinearGLM", other, _NOT_OFFERED)
    return Errors(weights, absorb=absorb)


def _repeated(
    counts: Any, frame: pd.DataFrame, keep: Array | None, given: Mapping[str, Any], errors: Errors
) -> tuple[pd.DataFrame, Array | None, Mapping[str, Any], Errors]:
    """The rows, and all that was given for each, as often as `freq_weights` says."""
    counts = read_vector(counts, frame, "freq_weights", keep)
    counts = counts if keep is None else np.where(keep, counts, 0)
    if not (np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))).all():
        raise DataError(
            "`freq_weights` count rows, and must be whole numbers, at least 0. For other weights, "
            "use `weights`."
        )
    rows = np.repeat(np.arange(len(frame)), counts.astype(int))

    def repeat(values: Any, what: str) -> Any:
        if values is None or isinstance(values, str):
            return values
        return read_vector(values, frame, what, keep)[rows]

    factors = errors.absorb if isinstance(errors.absorb, (list, tuple)) else [errors.absorb]
    if not all(factor is None or isinstance(factor, str) for factor in factors):
        raise NotApplicableError("With `freq_weights`, give `absorb` as the names of columns.")
    offsets = {name: repeat(given[name], name) for name in ("exposure", "offset")}
    errors = errors._replace(weights=repeat(errors.weights, "weights"))
    return frame.iloc[rows], None, offsets, errors


class SemilinearGLM(FormulaModel):
    """A GLM whose linear predictor is nonlinear in a few parameters, such as breaks.

    It is made by `from_formula` or `from_expression`.

    Parameters
    ----------
    *args, **kwargs
        None is taken: there is no constructor from arrays.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from sm_nlci import SemilinearGLM, datasets
    >>> data = datasets.load("beetles")
    >>> model = SemilinearGLM.from_formula(
    ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
    ... )
    >>> round(float(model.fit().params["theta"]), 2)
    54.76
    """

    _results_class = SemilinearGLMResults
    # The arguments that made the offset. A loaded model does not know, and allows for both.
    _offset_parts = frozenset({"exposure", "offset"})
    _is_repeated = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise NotApplicableError("Make a SemilinearGLM with from_formula or from_expression.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Any = None,
        link: str | None = None,
        exposure: Any = None,
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        absorb: Any = None,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **other: Any,
    ) -> SemilinearGLM:
        """A GLM whose linear predictor is a patsy formula that may hold parameters.

        A formula is code, and is run as such: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + hinge(x, theta)"``. A binomial response is 0 or 1; or a share, with
            the trials as `weights`; or two columns, ``"successes + failures ~ ..."``.
        family : statsmodels family or its name, optional
            With any of statsmodels' links. The default is the Gaussian. ``"negativebinomial"`` has
            the log link, and its alpha is estimated and profiled; statsmodels' family of that name
            keeps the alpha that it was given.
        link : {"identity", "log", "logit", "probit", "cloglog", "loglog", "cauchy"}, optional
            In the place of the family's own. With ``"identity"`` the formula is the mean itself,
            as for a dose-response curve with a floor.
        exposure, offset : array_like, Series or column name, optional
            The offset, and the logarithm of the exposure, are added to the linear predictor.
        weights : array_like, Series or column name, optional
            statsmodels' ``var_weights``. With an estimated alpha they count repeated rows.
        freq_weights : array_like, Series or column name, optional
            How many times each row was observed. The rows are repeated so often, and the residuals
            and fitted values have an entry for each repeat. For one a row, use ``predict(data)``.
        absorb : column name, array_like, or a list of them, optional
            Factors whose fixed effects are estimated but not reported. A level whose counts are all
            zero, or whose binary responses are all alike, says nothing and is left out.
        data, subset, bounds, start, fixed, trim, min_obs, missing, eval_env
            As for `SemilinearModel.from_formula`.
        **other
            Refused, with the reason: such as ``ar`` and ``sigma``.

        Returns
        -------
        SemilinearGLM

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> model.exog_names
        ['Intercept', 'hinge(dose, theta)', 'theta']
        """
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        by_row = {"exposure": exposure, "offset": offset, "freq_weights": freq_weights}
        errors = _errors(weights, absorb, other)
        scope = _calling_scope(eval_env)
        family = Family.read(family, link)
        return cls._from_text(
            "formula", formula, data, subset, family, by_row, scope, limits, errors, missing
        )

    @classmethod
    def from_expression(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Any = None,
        link: str | None = None,
        exposure: Any = None,
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        absorb: Any = None,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **other: Any,
    ) -> SemilinearGLM:
        """A GLM whose linear predictor is written out in full. An expression is code.

        Parameters
        ----------
        formula : str
            Such as ``"dead + alive ~ slope * (dose - ed50)"``. With the identity link it is the
            mean.
        data, subset, family, exposure, offset, weights, bounds, start, fixed, trim, min_obs
            As for `from_formula`.
        link, freq_weights, absorb, missing, eval_env, **other
            As for `from_formula`.

        Returns
        -------
        SemilinearGLM

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_expression(
        ...     "dead + alive ~ slope * (dose - ed50)", data, family=sm.families.Binomial()
        ... )
        >>> round(float(model.fit().params["ed50"]), 2)
        59.43
        """
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        by_row = {"exposure": exposure, "offset": offset, "freq_weights": freq_weights}
        errors = _errors(weights, absorb, other)
        scope = _calling_scope(eval_env)
        family = Family.read(family, link)
        return cls._from_text(
            "expression", formula, data, subset, family, by_row, scope, limits, errors, missing
        )

    @classmethod
    @user_call
    def _from_text(
        cls,
        kind: str,
        formula: str,
        data: Any,
        subset: Any,
        family: Family,
        by_row: Mapping[str, Any],
        scope: Any,
        limits: Limits,
        errors: Errors,
        missing: str,
    ) -> SemilinearGLM:
        frame = as_frame(data)
        keep = subset_mask(subset, frame.index)
        if (counts := by_row["freq_weights"]) is not None:
            frame, keep, by_row, errors = _repeated(counts, frame, keep, by_row, errors)
        offset = read_offset(family, by_row["exposure"], by_row["offset"], frame, keep)
        with with_spelling_hints(formula, frame):
            text, form = read_form(formula, kind, family)
            errors = errors._replace(form=form)
            inputs = read_formula(kind, text, frame, keep, scope, limits, errors, missing, offset)
            check_offset(inputs.offset, inputs.table.index)
            model = cls._from_inputs(inputs.spec, inputs, frame)
        if counts is not None:
            spec = inputs.spec
            if spec.evaluator.across_rows or not set(spec.variables) <= set(frame.columns):
                raise NotApplicableError(
                    "`freq_weights` repeats the rows, so the formula can use neither other rows, "
                    "as a lag does, nor arrays outside the data. Make those columns of the data."
                )
            model._is_repeated = True
            model._own_attributes.add("_is_repeated")
        model._offset_parts = frozenset(k for k in ("exposure", "offset") if by_row[k] is not None)
        model._own_attributes.add("_offset_parts")
        return model

    def _attach(
        self, spec: Specification, inputs: Inputs | None, frame: pd.DataFrame | None = None
    ) -> None:
        assert spec.glm is not None
        self._family = Family.from_plain(*spec.glm.family)
        self._loss = loss_for(family=self._family)
        is_estimated = self._family.has_unknown_alpha
        self.family = ESTIMATED_ALPHA if is_estimated else self._family.to_statsmodels()
        super()._attach(spec, inputs, frame)
        self._own_attributes |= set(dir(SemilinearGLM))

    def _observed(self) -> Array:
        assert self._setup.design.response is not None
        return self._setup.design.response.y

    @property
    def _response(self) -> Response:
        """With any alpha at its estimate."""
        design = self._design if self._family.has_unknown_alpha else self._setup.design
        assert design.response is not None
        return design.response

    @user_call
    def fit(
        self,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        *,
        scale: Any = None,
        inference: str | None = None,
        search: str = "global",
        start_params: Any = None,
        method: Any = None,
        maxiter: Any = None,
        disp: Any = None,
    ) -> GLMFit:
        """Find the least deviance. No start values are needed.

        Parameters
        ----------
        cov_type, cov_kwds
            As for `SemilinearModel.fit`. Robust covariances use the expected information.
        use_t : bool, optional
            Whether to use t and F. By default, where the scale is estimated and errors are not
            robust.
        scale : {"X2", "dev"} or float, optional
            Estimate the scale from Pearson's chi-square or from the deviance, or take it as known.
            The default is 1 for the binomial, Poisson and negative binomial, and else ``"X2"``.
        inference : {"calibrated", "profile", "wald"}, optional
            One method for everything: the summary, `conf_int`, `pvalues`, predictions and tables.
            Without it the summary chooses, `conf_int` is the profile's and `pvalues` are Wald's.
        search : {"global", "local"}
            ``"local"`` descends from `start`, which every nonlinear parameter then needs, and
            profiles that minimum only. It suits a dear function, or a solution that you have
            chosen.
        start_params, method, maxiter, disp
            As for `SemilinearModel.fit`.

        Returns
        -------
        SemilinearGLMResults

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> round(model.fit(scale="X2").scale, 2)
        1.04
        """
        options = self._options(cov_type, cov_kwds, use_t, scale)
        refuse_impossible_rows(self._setup.design, self._setup.table.index)
        return self._results(options, inference, search)

    def _default_options(self) -> FitOptions:
        return self._options("nonrobust", None, None, None)

    def _options(self, cov_type: str, cov_kwds: Any, use_t: bool | None, scale: Any) -> FitOptions:
        labels = [own for name, own in (cov_kwds or {}).items() if name in ("groups", "time")]
        if self._is_repeated and any(np.size(own) > 2 for own in labels):
            raise NotApplicableError("With `freq_weights`, give `groups` and `time` by name.")
        cov_type, kwds = read_covariance(cov_type, cov_kwds, self._loss, self._setup, self._source)
        if isinstance(scale, str):
            scale = check_choice({"x2": "X2"}.get(scale, scale), ("X2", "dev"), "scale")
        elif scale is not None and not (
            isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf
        ):
            raise ValueError(f"`scale` must be 'X2', 'dev' or a positive number; got {scale!r}.")
        if scale is not None and self._family.has_unknown_alpha:
            raise NotApplicableError(
                "The estimated alpha already allows for overdispersion. Leave `scale` out, or give "
                "statsmodels' NegativeBinomial family with a known alpha."
            )
        if scale is not None and cov_type != "nonrobust":
            raise ValueError(f"cov_type={cov_type!r} sets the scale itself. Leave `scale` out.")
        if scale is None and self._family.has_known_scale and cov_type == "nonrobust":
            scale = 1.0
        if isinstance(scale, numbers.Real):
            cov_type, kwds = "fixed scale", {"scale": float(scale)}
        use_t = cov_type == "nonrobust" if use_t is None else bool(use_t)
        family, by_deviance = self._family.plain, scale == "dev"
        return FitOptions(cov_type, kwds, use_t, family=family, by_deviance=by_deviance)

    def _offset_for(self, exog: Any, index: pd.Index, exposure: Any, offset: Any) -> Array | float:
        """The model's own offset on its own rows; on new rows none, unless one is given."""
        if exposure is None and offset is None:
            return self._response.offset if exog is None else 0.0
        frame = pd.DataFrame(index=index)
        if isinstance(exposure, str) or isinstance(offset, str):
            is_new = exog is not None
            frame = (
                as_frame(exog) if is_new else self._fitted_rows(exposure=exposure, offset=offset)
            )
        if exog is None and self._response.offset.any() and self._family.link.name == "log":
            name = "exposure" if exposure is None else "offset" if offset is None else None
            if name in self._offset_parts:
                raise ValueError(
                    f"The model keeps only the sum of its offset and its log exposure, so give "
                    f"`{name}` too: its own values, or {int(name == 'exposure')} for none."
                )
        found = read_offset(self._family, exposure, offset, frame)
        assert found is not None
        check_offset(np.where(np.isnan(found), 0, found), index)
        return found

    @user_call
    def _predict_as(
        self,
        params: Any,
        exog: Any,
        fit: FittedModel | None,
        exposure: Any,
        offset: Any,
        which: str,
    ) -> pd.Series:
        eta = self._predict(params, exog, fit)
        eta = eta + self._offset_for(exog, eta.index, exposure, offset)
        if check_choice(which, ("mean", "linear"), "which") == "linear":
            return eta
        warn_if_out_of_range(self._family, eta.to_numpy())
        return pd.Series(self._family.mean(eta.to_numpy()), eta.index)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> Array:
        """The mean, or the linear predictor, at given parameters.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.
        exog, exposure, offset, which
            As for `SemilinearGLMResults.predict`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula(
        ...     "dead + alive ~ hinge(dose, theta)", data, family=sm.families.Binomial()
        ... )
        >>> model.predict([-2, 0.25, 52], {"dose": [60]})
        array([0.5])
        """
        found = self._predict_as(self._vector(params), exog, None, exposure, offset, which)
        return found.to_numpy(copy=True)

    @user_call
    def loglike(self, params: Any, scale: float | None = None) -> float:
        """The log-likelihood, as for statsmodels' ``GLM``.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.
        scale : float, optional
            By default 1, or Pearson's estimate at these parameters if the family has a scale.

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
        >>> round(model.loglike([-2, 0.25, 52]), 1)
        -16.8
        """
        working = self._working(params)
        eta = self._setup.design.predictor(working)
        return self._response.log_likelihood(eta, scale or self._scale_at(working))

    def _scale_at(self, working: Array) -> float:
        if self._family.has_known_scale:
            return 1.0
        resid = self._setup.design.reweighted(self._response, working).residuals(working)
        return float(resid @ resid) / self.df_resid

    @user_call
    def score(self, params: Any, scale: float | None = None) -> Array:
        """The gradient of `loglike` at a given scale; at a kink, the one from the right.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.
        scale : float, optional
            As for `loglike`.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from sm_nlci import SemilinearGLM, datasets
        >>> data = datasets.load("beetles")
        >>> model = SemilinearGLM.from_formula("dead ~ 1", data, family=sm.families.Poisson())
        >>> model.score([0]).round(6)
        array([283.])
        """
        working = self._working(params)
        design = self._setup.design.reweighted(self._response, working)
        gradient = design.jacobian(working) @ design.residuals(working)
        gradient /= scale or self._scale_at(working)
        return np.linalg.solve(self._setup.coordinates.matrix.T, gradient)

    def get_distribution(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered."""
        raise NotApplicableError("Use model.family.get_distribution, with the means from predict.")
