"""Cox's proportional hazards model, whose log hazard has breaks or curves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .data.table import as_frame, subset_mask
from .design.errors.levels import read_factors
from .design.errors.reading import Errors
from .design.limits import Limits
from .design.reading import read_formula, read_vector, with_spelling_hints
from .design.response.reading import check_offset
from .design.response.survival import ENTRY, POISSON, STATUS, STRATA, Survival
from .exceptions import NotApplicableError
from .formula.specification import GLMForm
from .glm import SemilinearGLM
from .inference.covariance import read_covariance
from .inference.fitted_model import FitOptions
from .inference.options import check_choice, user_call
from .inner.losses import loss_for
from .model import FormulaModel, SemilinearModel, _calling_scope, refuse_arguments
from .numerics.arrays import Array
from .results.survival import SemilinearPHRegResults
from .results.typed import PHRegFit


def _columns(frame: pd.DataFrame, keep: Array | None, status: Any, entry: Any, strata: Any) -> Any:
    given = {STATUS: 1 if status is None else status, ENTRY: 0 if entry is None else entry}
    found = {
        name: pd.Series(read_vector(values, frame, name[1:], keep), frame.index)
        for name, values in given.items()
    }
    for own in read_factors(strata, frame, "strata").values():
        if (first := found.get(STRATA)) is not None:
            own = (first.astype(str) + ", " + own.astype(str)).where(first.notna() & own.notna())
        found[STRATA] = own
    return found


_FOR_UNITS = "To allow for units, use `strata`, or give `groups` to fit."
_NO_ERRORS = "It has no additive errors to model."
_NOT_OFFERED = {
    **dict.fromkeys(["absorb", "groups", "random"], _FOR_UNITS),
    **dict.fromkeys(["ar", "variance", "sigma"], _NO_ERRORS),
    "instruments": "They need least squares: see SemilinearModel.",
}


class SemilinearPHReg(FormulaModel):
    """Cox's model, with a log hazard that is nonlinear in a few parameters, such as breaks.

    It is made by `from_formula` or `from_expression`.

    Parameters
    ----------
    *args, **kwargs
        None is taken: there is no constructor from arrays.

    Examples
    --------
    >>> from sm_nlci import SemilinearPHReg, datasets
    >>> data = datasets.load("patients")
    >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
    >>> round(float(model.fit().params["theta"]))
    5
    """

    _results_class = SemilinearPHRegResults

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise NotApplicableError("Make a SemilinearPHReg with from_formula or from_expression.")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        subset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        weights: Any = None,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        eval_env: Any = 0,
        **other: Any,
    ) -> SemilinearPHReg:
        """A model whose log hazard is a patsy formula that may hold parameters.

        A formula is code, and is run as such: never take one from an untrusted source.

        Parameters
        ----------
        formula : str
            Such as ``"time ~ age + x + hinge(x, theta)"``. The baseline hazard takes the place of
            the intercept.
        status : array_like, Series or column name, optional
            1 for an event, and 0 for a censored time. By default every time is an event.
        entry : array_like, Series or column name, optional
            When each row came under observation. As in ``PHReg``, it is at risk at that very time.
        strata : column name, array_like, or a list of them, optional
            Each stratum has its own baseline hazard.
        offset : array_like, Series or column name, optional
            It is added to the log hazard.
        ties : {"breslow", "efron"}
            The method for tied events. R's default is Efron's, which is the more accurate.
        weights : array_like, Series or column name, optional
            Case weights. They equal repeated rows only with Breslow's ties and the usual
            covariance. With sampling weights, fit with a robust cov_type.
        data, subset, missing, bounds, start, fixed, trim, min_obs, eval_env
            As for `SemilinearModel.from_formula`.
        **other
            Refused, with the reason: such as ``absorb`` and ``random``.

        Returns
        -------
        SemilinearPHReg

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> formula = "years ~ age + hinge(marker, theta)"
        >>> SemilinearPHReg.from_formula(formula, data, status="died").exog_names
        ['age', 'hinge(marker, theta)', 'theta']
        """
        refuse_arguments("SemilinearPHReg", other, _NOT_OFFERED)
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        rows = status, entry, strata, offset, weights, subset
        scope = _calling_scope(eval_env)
        return cls._from_text("formula", formula, data, rows, ties, scope, limits, missing)

    @classmethod
    def from_expression(
        cls,
        formula: str,
        data: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        subset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        weights: Any = None,
        bounds: Mapping[str, Any] | None = None,
        start: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        trim: float | None = None,
        min_obs: int | None = None,
        eval_env: Any = 0,
        **other: Any,
    ) -> SemilinearPHReg:
        """A model whose log hazard is written out in full. An expression is code.

        Parameters
        ----------
        formula : str
            Such as ``"time ~ b * logistic(x, mid, scale)"``.
        data, status, entry, strata, offset, subset, ties, missing, weights, bounds, start, fixed
            As for `from_formula`.
        trim, min_obs, eval_env
            As for `from_formula`.
        **other
            Refused, with the reason: such as ``absorb`` and ``random``.

        Returns
        -------
        SemilinearPHReg

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> SemilinearPHReg.from_expression("years ~ b * marker**p", data, "died").exog_names
        ['b', 'p']
        """
        refuse_arguments("SemilinearPHReg", other, _NOT_OFFERED)
        limits = Limits.checked(bounds, start, trim, min_obs, fixed)
        rows = status, entry, strata, offset, weights, subset
        scope = _calling_scope(eval_env)
        return cls._from_text("expression", formula, data, rows, ties, scope, limits, missing)

    @classmethod
    @user_call
    def _from_text(
        cls,
        kind: str,
        formula: str,
        data: Any,
        rows: tuple[Any, ...],
        ties: str,
        scope: Any,
        limits: Limits,
        missing: str,
    ) -> SemilinearPHReg:
        status, entry, strata, offset, weights, subset = rows
        frame = as_frame(data)
        keep = subset_mask(subset, frame.index)
        ties = check_choice(str(ties).lower(), ("breslow", "efron"), "ties")
        form = GLMForm(POISSON.plain, formula, ties=ties)
        errors = Errors(weights, form=form, carried=_columns(frame, keep, status, entry, strata))
        offset = None if offset is None else read_vector(offset, frame, "offset", keep)
        with with_spelling_hints(formula, frame):
            inputs = read_formula(
                kind, formula, frame, keep, scope, limits, errors, missing, offset
            )
            check_offset(inputs.offset, inputs.table.index)
            return cls._from_inputs(inputs.spec, inputs, frame)

    def _attach(self, spec: Any, inputs: Any, frame: pd.DataFrame | None = None) -> None:
        self.ties = spec.glm.ties
        self._loss = loss_for(ties=self.ties)
        super()._attach(spec, inputs, frame)
        self._own_attributes |= set(dir(SemilinearPHReg))

    def _observed(self) -> Array:
        return self._survival.time

    @property
    def _survival(self) -> Survival:
        assert isinstance(self._setup.design.response, Survival)
        return self._setup.design.response

    @property
    def status(self) -> Array:
        return self._survival.y

    def _default_options(self) -> FitOptions:
        return FitOptions("fixed scale", {"scale": 1.0}, False, ties=self.ties)

    @user_call
    def fit(
        self,
        groups: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        inference: str | None = None,
        search: str = "global",
        start_params: Any = None,
        method: Any = None,
        maxiter: Any = None,
        disp: Any = None,
    ) -> PHRegFit:
        """Find the greatest partial likelihood. No start values are needed.

        Parameters
        ----------
        groups : array_like, Series or column name, optional
            Clusters of dependent rows. As in ``PHReg``, the errors are then robust to them, with no
            correction for their number.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            ``"HC0"`` is Lin and Wei's robust covariance. It carries over to profile sets.
        cov_kwds, inference, search, start_params, method, maxiter, disp
            As for `SemilinearModel.fit`.

        Returns
        -------
        SemilinearPHRegResults

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
        >>> model.fit(cov_type="HC0").cov_type
        'HC0'
        """
        if groups is not None:
            if cov_type not in (None, "cluster"):
                raise ValueError(f"`groups` asks for clusters, not for cov_type={cov_type!r}.")
            cov_type = "cluster"
            cov_kwds = {"groups": groups, "use_correction": False, **(cov_kwds or {})}
        read = read_covariance(
            cov_type or "nonrobust", cov_kwds, self._loss, self._setup, self._source
        )
        check_choice(read[0], ("nonrobust", "HC0", "cluster"), "cov_type")
        options = self._default_options()
        if read[0] != "nonrobust":
            options = FitOptions(*read, False, ties=self.ties)
        return self._results(options, inference, search)

    @user_call
    def loglike(self, params: Any) -> float:
        """The log partial likelihood.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.

        Returns
        -------
        float

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg
        >>> model = SemilinearPHReg.from_formula("t ~ x", {"t": [1, 2, 3, 4], "x": [0, 1, 0, 1]})
        >>> round(model.loglike([0]), 3)
        -3.178
        """
        return self._survival.log_likelihood(self._setup.design.fitted(self._working(params)), 1.0)


def model_class(options: Mapping[str, Any]) -> Any:
    """The kind of model that takes these arguments of a constructor."""
    if options.keys() & {"status", "entry", "strata", "ties"}:
        return SemilinearPHReg
    return SemilinearGLM if options.keys() & {"family", "link"} else SemilinearModel
