"""The calls of a result that describe its fitted curve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..display import plots
from ..exceptions import NotApplicableError
from ..inference.at_levels import at_mean_effect, for_rows, for_typical_row
from ..inference.effects.forecast import forecast
from ..inference.effects.marginal import marginal_effects
from ..inference.prediction import bands
from ..inference.prediction.absorbed import AbsorbedPrediction, UnitPrediction
from ..inference.prediction.inverse import inverse_prediction, inverse_table
from ..inference.prediction.plot_data import plot_data
from ..inference.prediction.pointwise import Prediction
from ..inference.prediction.rates import percent_change
from ..inference.prediction.regimes import regimes
from ..inference.prediction.segments import segments
from ..inference.requests import warn_if_in_doubt
from .objects import MarginalEffects
from .residuals import ResidualResults


class PredictionResults(ResidualResults):
    """Predictions, bands, segments, regimes and the plot."""

    @property
    def _link_base(self) -> float | None:
        """The base of the logarithm that links the mean to the formula, if one does."""
        return None

    def predict(self, exog: Any = None, transform: bool = True, *, by_unit: bool = False) -> Any:
        """The fitted mean at new rows.

        Parameters
        ----------
        exog : frame or mapping, optional
            The formula's variables; by default the rows of the fit.
        transform : bool
            If False, `exog` holds the columns of a model with no theta, as for OLS.
        by_unit : bool
            With `random` coefficients: whether to give the mean of each row's own unit, and not
            that of the population.

        Returns
        -------
        Series
            With the index of `exog`; NaN where a value is missing.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.predict({"x": [2, 6]}).round(2).tolist()
        [55.4, 57.18]
        """
        if by_unit:
            found = UnitPrediction(self._fit, exog, "delta", None)
            return pd.Series(found.predicted_mean, found.row_labels)
        if not transform and exog is not None:
            return Prediction(self._fit, exog, "delta", None, transform=False).predicted_mean
        return self.model._predict(self.params, exog, vars(self).get("_fit"))

    def get_prediction(
        self,
        exog: Any = None,
        method: str | None = None,
        *,
        weights: Any = None,
        transform: bool = True,
        row_labels: Any = None,
        by_unit: bool = False,
    ) -> Prediction:
        """Pointwise intervals for the mean, and for a new observation, on each row.

        Parameters
        ----------
        exog : frame, optional
            New rows; by default those of the fit.
        method : {"profile", "calibrated", "delta"}, optional
            As for `conf_set`; ``"delta"`` is Wald's.
        weights : array_like, number or column name, optional
            Of the new observations. By default 1, or for the fitted rows their own.
        transform : bool
            If False, `exog` holds the columns of a model with no theta, as for OLS.
        row_labels : array_like, optional
            The index of the result; by default that of `exog`.
        by_unit : bool
            With `random` coefficients: whether the rows belong to known units. The intervals are
            then Wald's. Otherwise the mean is the population's, and a new observation is from a
            new unit.

        Returns
        -------
        Prediction

        Notes
        -----
        The interval for the mean on a row holds the outer ends of the `conf_set` of `mean_at` that
        row. It holds for one row at a time; `conf_band` holds for all at once. The interval for a
        new observation also assumes that its error is normal and independent of the data, however
        many rows there are.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618. Examples 1.2 and 1.3.

        Kahng (2013). Accuracy of linear approximation for fitted values in nonlinear regression.
        Section 3.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.get_prediction({"x": [4]}).summary_frame().round(1).iloc[0].tolist()
        [70.3, 2.0, 64.7, 75.6, 61.6, 78.9]
        """
        if by_unit:
            if method not in (None, "delta", "wald"):
                raise NotApplicableError("A unit's own mean has only method='delta'.")
            return UnitPrediction(self._fit, exog, "delta", weights, transform, row_labels)
        kind = AbsorbedPrediction if self._fit.setup.levels else Prediction
        found = kind(self._fit, exog, method, weights, transform, row_labels)
        warn_if_in_doubt(self._fit, method)
        return found

    def conf_band(
        self,
        exog: Any = None,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        over: Any = None,
        side: str = "both",
        power: float = 2,
        center: Any = None,
        spread: float | None = None,
    ) -> pd.DataFrame:
        """A band that holds the whole curve at once.

        Parameters
        ----------
        exog : frame, optional
            Rows that vary in one variable. By default the fitted rows within `over`, with other
            variables at their means or commonest levels.
        alpha : float
            One less the confidence level.
        method : {"bowden", "tube", "scheffe"}, optional
            By default Bowden's exact band for a straight line, else the tube band. Scheffé's serves
            any rows at all.
        over : pair, optional
            The interval on which the band holds; by default the range of the data and `exog`.
        side : {"both", "upper", "lower"}
            The limit that is left out is infinite.
        power, center, spread
            Bowden's shape. `center` may be ``"narrowest"``, for the least average width. The
            defaults give Working and Hotelling's.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper`` on each row, and ``attrs["critical_value"]``.

        Notes
        -----
        Bowden's band is exact under normal errors. The others are the pointwise intervals at a
        greater critical value, which takes the model to be linear near the estimate. Their levels
        are approximate, and are not calibrated for a weak break.

        References
        ----------
        Piegorsch, West, Al-Saidy and Bradley (2000). Asymmetric confidence bands for simple linear
        regression over bounded intervals. Computational Statistics & Data Analysis 34, 193-217.
        Section 1.1.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(res.conf_band({"x": [2, 4]}).attrs["critical_value"], 2)
        3.73
        """
        is_typical = exog is None and method != "scheffe"
        fit = for_typical_row(self._fit) if is_typical else for_rows(self._fit, exog)
        return bands.band(
            fit, exog, alpha, method, over, side, power=power, center=center, spread=spread
        )

    def inverse_prediction(
        self,
        y: Any,
        along: str | None = None,
        alpha: float = 0.05,
        at: Mapping[str, Any] | None = None,
        *,
        new_observation: bool = False,
        replicates: Any = None,
        weight: float | None = None,
        over: Any = None,
        method: str | None = None,
    ) -> Any:
        """The set of x at which the mean is `y`: those whose pointwise interval holds it.

        Parameters
        ----------
        y : float or array_like
            The response to solve for, or many.
        along : str, optional
            The variable to solve for; by default that of the nonlinear terms.
        alpha : float
            One less the confidence level.
        at : mapping, optional
            The other variables; by default their means or commonest levels.
        new_observation : bool
            Whether `y` is an observation, and not a mean.
        replicates : int or array_like, optional
            Each `y` is the mean of so many new observations, as in back-calculating an assay.
        weight : float, optional
            That observation's weight. Without it, it is 1, and a weighted fit warns.
        over : pair, optional
            Where to look; by default wherever the model is defined.
        method : {"profile", "calibrated", "delta"}, optional
            As for `get_prediction`.

        Returns
        -------
        ConfidenceSet
            Where the curve meets `y` more than once, the estimate is the first crossing within the
            data. For many responses, a frame: ``response``, ``estimate``, the outer ends ``lower``
            and ``upper``, and the number of ``pieces``.

        Notes
        -----
        The set holds the true x just when the pointwise interval there holds `y`, so it has that
        interval's level. For a straight line it is Fieller's set, and like it may be in pieces,
        unbounded or empty. `y` counts as known: for the x of half the effect, which depends on the
        estimates, give its expression to `conf_set`.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618. For the pointwise
        intervals.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.inverse_prediction(55, "x")
        <95% profile set for x at y = 55: [1.2846, 2.3962] U [5.8395, 6.7143]; estimate 1.9463>
        """
        fit = for_typical_row(self._fit, at)
        is_observation = new_observation or replicates is not None
        options = (along, alpha, at, is_observation, weight, over, method)
        counts = 1 if replicates is None else replicates
        if np.ndim(y) > 1:
            raise ValueError("`y` is one response or a list. For replicates, give each mean.")
        if np.ndim(y):
            found: Any = inverse_table(fit, y, counts, options)
        else:
            found = inverse_prediction(fit, y, *options, counts)
        warn_if_in_doubt(self._fit, method)
        return found

    def segments(
        self, along: str | None = None, alpha: float = 0.05, *, method: str | None = None
    ) -> pd.DataFrame:
        """Each straight stretch's range and slope, with an interval that allows for the breaks.

        Groups with lines of their own get rows of their own, and a column that names them. So do
        the regimes of a threshold in a variable other than `along`.

        For a break in a transform, as in ``hinge(np.log(x), theta)``, the range is in x and the
        slope is per unit of the transform. Beside seasonal terms, splines and other curves, the
        slope is that of the trend: the straight and broken terms only.

        Parameters
        ----------
        along : str, optional
            The variable of the lines; by default that of the breaks.
        alpha : float
            One less the confidence level.
        method : {"profile", "calibrated", "delta"}, optional
            As for `get_prediction`.

        Returns
        -------
        DataFrame
            ``start``, ``end``, ``slope``, ``slope_lower`` and ``slope_upper``. ``attrs["scale"]``
            names what the slope is per unit of, and ``attrs["omitted"]`` lists the coefficients
            of the terms in `along` that are not part of the trend.

        Notes
        -----
        Each slope is a target, and its interval holds the outer ends of its `conf_set`.
        It ranges over all the places of the breaks that fit well. Their number
        counts as known.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.segments().round(2)
           start   end  slope  slope_lower  slope_upper
        0   1.00  4.16   7.45         4.46        11.49
        1   4.16  8.00  -7.81       -10.80        -5.33
        """
        found = segments(self._fit, along, alpha, method)
        warn_if_in_doubt(self._fit, method)
        return found

    def regimes(
        self, alpha: float = 0.05, *, along: str | None = None, method: str | None = None
    ) -> pd.DataFrame:
        """Each regime's own coefficients, with intervals that allow for the estimated breaks.

        A regime is a stretch between steps or hinges. `params` holds the changes at the breaks, and
        this table their sums. Coefficients that do not change are listed in every regime. In a
        model without breaks, the regimes are the two limits of a ``logistic`` transition.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        along : str, optional
            The variable whose breaks part the regimes, if there are breaks in several.
        method : {"calibrated", "profile", "delta"}, optional
            By default that of the summary.

        Returns
        -------
        DataFrame
            A row for each ``regime``, counted from 0, and ``term``: the regime's ``start``, ``end``
            and ``nobs``, then ``coef``, ``lower`` and ``upper``. At a step, the range holds the
            regime's own first and last values; at a hinge it reaches the break. A row on a break
            belongs to the regime below. ``attrs["method"]`` names the method.

        Notes
        -----
        Each coefficient is a target, and its interval holds the outer ends of its `conf_set`. So it
        ranges over all the places of the breaks that fit well. Their number counts as known.

        References
        ----------
        Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear
        and non-linear terms. Electronic Journal of Statistics 5, 603-618.

        Examples
        --------
        >>> from statsmodels.datasets import nile
        >>> from sm_nlci import SemilinearModel
        >>> flow = nile.load_pandas().data
        >>> res = SemilinearModel.from_formula("volume ~ step(year, theta)", flow).fit()
        >>> res.regimes().round(0)
           regime       term   start     end  nobs    coef   lower   upper
        0       0  Intercept  1871.0  1898.0    28  1098.0  1050.0  1146.0
        1       1  Intercept  1899.0  1970.0    72   850.0   820.0   880.0
        """
        return regimes(self._fit, alpha, along, method)

    def percent_change(
        self,
        along: str | None = None,
        alpha: float = 0.05,
        *,
        per: float = 1,
        base: float | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """For a log response or a log link: each segment's percent change, and the average.

        Parameters
        ----------
        along : str, optional
            The variable of the trend; by default that of the breaks.
        alpha : float
            One less the confidence level.
        per : float
            The change is over this many units of `along`. Dates count in days, so an annual change
            takes 365.25.
        base : float, optional
            For a column that holds logarithms already, their base. ``np.log``, ``np.log2`` and
            ``np.log10`` in the formula need none.
        method : {"calibrated", "profile", "delta"}, optional
            By default that of the summary.

        Returns
        -------
        DataFrame
            ``start``, ``end``, ``percent_change``, ``lower`` and ``upper``, for the rows of
            `segments` and then for ``"average"``. Groups with lines of their own each get an
            average. ``attrs["method"]`` names the method.

        Notes
        -----
        The average is the constant rate that takes the fitted trend from its first value to its
        last, any steps included. For a broken line it is the average annual percent change of Clegg
        and others. All the intervals allow for the estimated breaks, but not for choosing their
        number.

        References
        ----------
        The manual of the R package segmented, "Average annual per cent change in segmented trend
        analysis". It gives the average of Clegg and others (2009), whose interval holds the breaks
        fixed.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("np.log(y) ~ x + hinge(x, theta)", data).fit()
        >>> res.percent_change()["percent_change"].round(1).tolist()
        [13.6, -13.4, -1.9]
        """
        base = self._link_base if base is None else base
        return percent_change(self._fit, along, alpha, method, per, base)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Mapping[str, Any] | None = None
    ) -> MarginalEffects:
        """Each variable's effect on the mean, through every term that holds it.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average the effect over the fitted rows, or take it where each number has that value and
            each category its commonest level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity: ``e`` marks the side that is in
            logs.
        atexog : mapping, optional
            Values for some variables, by name.

        Returns
        -------
        MarginalEffects

        Notes
        -----
        A category's effect is the change from its first level, and it has no elasticity. A jump
        adds nothing to a derivative. An average is over these rows, which count as fixed.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> res.get_margeff().margeff.round(2).to_dict()
        {'x': -0.18}
        """
        targets = marginal_effects(self._fit, at, method, atexog)
        return MarginalEffects(self._fit, targets, f"Marginal effects: {method}, at {at}")

    def forecast(
        self, steps: int, exog: Any = None, alpha: float = 0.05, *, rng: Any = 0
    ) -> pd.DataFrame:
        """The next values of the series, by simulation, with lags and AR errors carried forward.

        Parameters
        ----------
        steps : int
            How many periods after the last fitted row.
        exog : frame, optional
            A row for each step, with the formula's variables other than lags.
        alpha : float
            One less the confidence level.
        rng : int or Generator
            The seed.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, on the scale of the formula's left side.

        Notes
        -----
        The interval is for the new observation, and allows for both noise and estimation. It
        assumes normal errors of constant variance.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> res = SemilinearModel.from_formula("y ~ lag(y)", datasets.load("renal_b")).fit()
        >>> res.forecast(3).shape
        (3, 3)
        """
        return forecast(self._fit, steps, exog, alpha, rng)

    def plot(
        self,
        ax: Any = None,
        *,
        along: str | None = None,
        alpha: float = 0.05,
        band: bool = True,
        method: str | None = None,
        xscale: str | None = None,
    ) -> Any:
        """Draw the data, the curve, its bands and each break's set.

        With covariates the points are partial residuals. More than four groups get a panel each,
        unless `ax` is given. Absorbed effects are held at their mean. It needs matplotlib.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        along : str, optional
            The variable on the horizontal axis; by default that of the nonlinear terms. If only
            slopes switch at a threshold, it is the first such variable, with a line for each
            regime.
        alpha : float
            One less the confidence level.
        band : bool
            Whether to draw the simultaneous band as well as the pointwise one.
        method : {"calibrated", "profile", "delta"}
            For the pointwise band; by default that of the summary. With ``band=False``,
            ``"delta"`` is quick for any model.
        xscale : {"linear", "log"}, optional
            By default log if `ax` has a log scale, or if the model is written in ``log(x)`` or is
            a power curve in x, and positive x spans over 1.5 decades. On a log axis, x = 0 is
            shown at the left, set off from the rest.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> figure = res.plot()
        """
        fit = at_mean_effect(self._fit)
        picture = plot_data(fit, along, alpha, band, method, xscale, plots.scale_of(ax))
        return plots.plot_fit(picture, ax)
