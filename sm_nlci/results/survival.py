"""The results of Cox's model: hazard ratios and survival curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import as_frame
from ..design.reading import read_vector
from ..display import plots
from ..exceptions import NotApplicableError
from ..inference.effects import hazards
from ..inference.estimates import Estimates
from ..inference.fitted_model import FitOptions, FittedModel
from ..inference.options import check_choice
from ..numerics.arrays import Array
from ..profile.cutoffs import f_tail
from .semilinear import SemilinearResults


def _refusal(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise NotApplicableError(
            f"Cox's model has no mean response, and so no {name}. See hazard_ratio, segments and "
            f"survival_function."
        )

    method.__doc__ = "Not offered."
    return method


class SemilinearPHRegResults(SemilinearResults):
    """A fitted `SemilinearPHReg`, with the sets and tests of `SemilinearResults`.

    Coefficients are log hazard ratios. `mean_at` is the hazard against a row whose columns are all
    zero, so a ratio of two is a hazard ratio.

    Attributes
    ----------
    llf, llnull : float
        The log partial likelihood, and that with no covariates.
    n_events : float
    aic, bic : float
        They count the nonlinear parameters. The BIC's penalty is the log of the events.
    martingale_residuals : Series
        Each row's events less those expected. `resid` is the same.

    Examples
    --------
    >>> from sm_nlci import SemilinearPHReg, datasets
    >>> data = datasets.load("patients")
    >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
    >>> model.fit().n_events > 100
    True
    """

    get_prediction = _refusal("get_prediction")
    conf_band = _refusal("conf_band")
    inverse_prediction = _refusal("inverse_prediction")
    effective_dose = _refusal("effective_dose")
    test_parallel = _refusal("test_parallel")
    lack_of_fit = _refusal("lack_of_fit")
    get_margeff = _refusal("get_margeff")
    forecast = _refusal("forecast")
    plot_diagnostics = _refusal("plot_diagnostics")

    def __init__(
        self, model: Any, estimates: Estimates, options: FitOptions, fit: FittedModel | None = None
    ) -> None:
        super().__init__(model, estimates, options, fit)
        self.llnull = estimates.statistics["llnull"]
        self.n_events = estimates.statistics["events"]
        self.scale = 1.0
        self.df_model = float(len(self.params))
        self.df_resid = self.nobs - self.df_model
        if self.cov_type == "fixed scale":  # here that is the usual covariance
            self.cov_type, self.cov_kwds = "nonrobust", {}

    @property
    def _link_base(self) -> float:
        return np.e

    @property
    def _likelihood_kind(self) -> str:
        found = self._estimates.statistics
        return f"{found['events']:g} events, with a null value of {found['llnull']:.8g}"

    @property
    def _count(self) -> int:
        return len(self.params)

    @property
    def _sample_size(self) -> float:
        return self.n_events

    @property
    def aic(self) -> float:
        return self._criterion("aic", 0)

    @property
    def bic(self) -> float:
        return self._criterion("bic", 0)

    def info_criteria(self, crit: str, dk_params: int = 0) -> float:
        """An information criterion, in which the events count as the sample's size.

        Parameters
        ----------
        crit : {"aic", "aicc", "bic", "hqic"}
            Which one.
        dk_params : int
            How many more parameters to count.

        Returns
        -------
        float

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> res = SemilinearPHReg.from_formula("years ~ marker", data, status="died").fit()
        >>> res.info_criteria("aic") == 2 - 2 * res.llf
        True
        """
        return self._criterion(crit, dk_params)

    @cached_property
    def fittedvalues(self) -> Array:
        return self.predict().to_numpy()

    @cached_property
    def resid(self) -> Array:
        return self.model.status - np.exp(self._fit.predictor)

    @property
    def martingale_residuals(self) -> pd.Series:
        return pd.Series(self.resid, self._fit.setup.table.index)

    def _offset(self, exog: Any, offset: Any) -> Array | float:
        if offset is None:
            return self.model._survival.given if exog is None else 0.0
        return read_vector(offset, self._rows(exog, offset=offset), "offset")

    def _rows(self, exog: Any, **named: Any) -> pd.DataFrame:
        if exog is not None:
            return as_frame(exog)
        if any(isinstance(name, str) for name in named.values()):
            return self.model._fitted_rows(**named)
        return pd.DataFrame(index=self._fit.setup.table.index)

    def predict(  # type: ignore[override]
        self,
        exog: Any = None,
        pred_type: str = "lhr",
        *,
        endog: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> pd.Series:
        """Each row's hazard ratio, cumulative hazard or survival, as for ``PHReg``.

        Parameters
        ----------
        exog : frame or mapping, optional
            New rows; by default the model's own, with their times, strata and offset.
        pred_type : {"lhr", "hr", "cumhaz", "surv"}
            The log hazard ratio, or that ratio, against a row whose columns are all zero; or the
            cumulative hazard or the probability of survival.
        endog : float, array_like or column name, optional
            The times for the last two.
        strata, offset : value, array_like or column name, optional
            Those of the new rows.

        Returns
        -------
        Series

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> res = SemilinearPHReg.from_formula("years ~ marker", data, status="died").fit()
        >>> res.predict({"marker": [2, 8]}, "surv", endog=5).is_monotonic_decreasing
        True
        """
        if check_choice(pred_type, ("lhr", "hr", "cumhaz", "surv"), "pred_type") in ("lhr", "hr"):
            fit = self._fit if exog is None else vars(self).get("_fit")
            eta = self.model._predict(self.params, exog, fit) + self._offset(exog, offset)
            return eta if pred_type == "lhr" else np.exp(eta)
        if endog is None and exog is not None:
            raise ValueError(f"pred_type={pred_type!r} needs the times, as `endog`.")
        rows = self._rows(exog, endog=endog)
        times = self.model.endog if endog is None else read_vector(endog, rows, "endog")
        offset = self._offset(exog, offset)
        index, found = hazards.cumulative_hazards(self._fit, exog, times[:, None], strata, offset)
        return pd.Series(found[:, 0] if pred_type == "cumhaz" else np.exp(-found[:, 0]), index)

    def survival_function(
        self, exog: Any, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Survival curves at given covariates. They are estimates, without intervals.

        Parameters
        ----------
        exog : frame or mapping
            A row for each curve.
        times : array_like, optional
            By default zero and each time of an event. After the last, a curve stays level.
        strata, offset
            As for `predict`.

        Returns
        -------
        DataFrame
            A row for each time, and a column for each row of `exog`.

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> res = SemilinearPHReg.from_formula("years ~ marker", data, status="died").fit()
        >>> res.survival_function({"marker": [2, 8]}, [0, 1, 5]).shape
        (3, 2)
        """
        if times is None:
            times = np.union1d(0, self.model._survival.risk_sets.times)
        times = np.atleast_1d(np.asarray(times, dtype=float))
        offset = self._offset(exog, offset)
        index, found = hazards.cumulative_hazards(self._fit, exog, times[None], strata, offset)
        return pd.DataFrame(np.exp(-found.T), pd.Index(times, name=self.model.endog_names), index)

    def hazard_ratio(
        self,
        values: Any,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        along: str | None = None,
        at: Mapping[str, Any] | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """The hazard at some values of a variable, over that at a reference value.

        Parameters
        ----------
        values : float or array_like
            Of the variable.
        reference : float, optional
            By default its median.
        alpha : float
            One less the confidence level.
        along : str, optional
            The variable; by default that of the nonlinear terms.
        at : mapping, optional
            Any variables that interact with it; by default their means or commonest levels.
        method : {"calibrated", "profile", "delta"}, optional
            By default that of the summary.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. The intervals allow for the estimated breaks.

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
        >>> bool(model.fit().hazard_ratio(9, reference=2).lower[9] > 1)
        True
        """
        return hazards.hazard_ratios(self._fit, values, reference, along, at, alpha, method)

    def segments(
        self, along: str | None = None, alpha: float = 0.05, *, method: str | None = None
    ) -> pd.DataFrame:
        """Each straight stretch's slope of the log hazard, and its hazard ratio per unit.

        Parameters
        ----------
        along, alpha, method
            As for `SemilinearResults.segments`.

        Returns
        -------
        DataFrame
            Its columns, and ``hazard_ratio``, ``hazard_ratio_lower`` and ``hazard_ratio_upper``.

        Notes
        -----
        The ratios are the exponentials of the slopes and of their ends. They assume proportional
        hazards.

        References
        ----------
        statsmodels, ``PHRegResults.summary``, whose hazard ratios and ends are made in the same
        way.

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
        >>> float(model.fit().segments(method="profile").hazard_ratio[0])
        1.0
        """
        frame = super().segments(along, alpha, method=method)
        with np.errstate(over="ignore"):
            for end in ("", "_lower", "_upper"):
                frame[f"hazard_ratio{end}"] = np.exp(frame[f"slope{end}"])
        return frame

    def plot(  # type: ignore[override]
        self,
        ax: Any = None,
        *,
        reference: Any = None,
        along: str | None = None,
        alpha: float = 0.05,
        method: str | None = None,
        xscale: str | None = None,
    ) -> Any:
        """Draw the hazard ratio along a variable, with its pointwise band and each break's set.

        Ticks along the top show the events. It needs matplotlib.

        Parameters
        ----------
        ax, xscale
            As for `SemilinearResults.plot`.
        reference, along, alpha, method
            As for `hazard_ratio`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> model = SemilinearPHReg.from_formula("years ~ hinge(marker, theta)", data, "died")
        >>> figure = model.fit().plot()
        """
        scales = xscale, plots.scale_of(ax)
        picture = hazards.hazard_picture(self._fit, reference, along, alpha, method, *scales)
        return plots.plot_ratios(picture, ax)

    def _refit(self, cov_type: str, kwds: dict[str, Any], use_t: bool) -> Any:
        return self.model.fit(cov_type=cov_type, cov_kwds=kwds, search=self._search)

    def _check_comparable(self, other: FitOptions) -> None:
        if other.ties != self._options.ties:
            raise NotApplicableError("Give a SemilinearPHReg fit with the same method for ties.")

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The likelihood ratio test against a nested fit.

        Parameters
        ----------
        restricted : SemilinearPHRegResults
            A fit to the same rows, in the same strata.

        Returns
        -------
        tuple of float
            The statistic, its p-value, and the number of restrictions.

        Examples
        --------
        >>> from sm_nlci import SemilinearPHReg, datasets
        >>> data = datasets.load("patients")
        >>> small, large = (
        ...     SemilinearPHReg.from_formula(f"years ~ {terms}", data, status="died").fit()
        ...     for terms in ("marker", "marker + age")
        ... )
        >>> large.compare_lr_test(small)[2]
        1.0
        """
        count = self._compared_with(restricted)
        if restricted._likelihood_kind != self._likelihood_kind:
            raise ValueError("The restricted model must have the same events and risk sets.")
        statistic = 2 * (self.llf - restricted.llf)
        return statistic, float(f_tail(statistic / count, count, np.inf)), float(count)
