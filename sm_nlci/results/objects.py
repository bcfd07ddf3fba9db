"""Results of inference that can draw or print themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.formats import Brief
from ..display import plots
from ..display.summaries import curvature_summary
from ..display.text import Block, Summary
from ..inference import requests
from ..inference.diagnostics.curvature import CurvatureMeasures
from ..inference.fitted_model import FittedModel
from ..inference.options import check_alpha, check_choice, user_call
from ..inference.regions.confidence_curve import CurveData
from ..inference.regions.joint import JointRegion
from ..inference.requests import choose
from ..inference.targets import Target
from ..numerics.arrays import Array


class ConfidenceRegion:
    """A joint confidence region. Made by ``results.conf_region``.

    Attributes
    ----------
    params : list of str
        The targets.
    alpha : float
        One less the confidence level.
    method : str
        The method that was used.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> region = res.conf_region(["theta", "hinge(x, theta)"], method="clr")
    >>> region.contains([4, -15]), region.contains([6, -15])
    (True, False)
    """

    def __init__(self, region: JointRegion) -> None:
        self._region = region
        self.params = [target.label for target in region.targets]
        self.alpha, self.method = region.alpha, region.method.name

    def contains(self, point: Any) -> bool:
        """Whether the joint test accepts a point. ``point in region`` is the same.

        Parameters
        ----------
        point : sequence or mapping
            A value for each target, in order or by name.

        Returns
        -------
        bool

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> region = res.conf_region(["a", "b"], method="wald")
        >>> region.contains({"a": 20, "b": 0.5})
        True
        """
        return self._region.contains(point)

    __contains__ = contains

    def boundary(self) -> list[Array]:
        """For two targets, the outline.

        It is traced on a grid, and may lose a sliver that `contains` accepts. Where the region is
        unbounded, it is cut off well beyond the estimate.

        Returns
        -------
        list of ndarray
            One closed curve of shape ``(points, 2)`` for each piece.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> region = res.conf_region(["a", "b"], method="wald")
        >>> len(region.boundary())
        1
        """
        return [curve.copy() for curve in self._region.curves]

    def plot(
        self,
        ax: Any = None,
        *,
        methods: Sequence[str] | None = None,
        alphas: Sequence[float] | None = None,
        **style: Any,
    ) -> Any:
        """For two targets, draw the outline.

        Parameters
        ----------
        ax : Axes, optional
            Regions drawn on the same axes get a colour for each method and a dash for each level.
        methods, alphas : list, optional
            Overlay these methods at these levels, in place of the region's own.
        **style
            Properties of matplotlib's lines.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> region = res.conf_region(["a", "b"], method="wald")
        >>> figure = region.plot(alphas=[0.05, 0.2])
        """
        own, regions = self._region, []
        for method in methods or [self.method]:
            chosen = choose(own.fit, method, own.targets, {})
            for alpha in map(check_alpha, alphas or [own.alpha]):
                options = own.options if chosen is own.method else {}
                is_own = (chosen, alpha) == (own.method, own.alpha)
                regions.append(
                    own if is_own else replace(own, method=chosen, alpha=alpha, options=options)
                )
        return plots.plot_regions(regions, ax, style)

    def __repr__(self) -> str:
        return f"<{100 * (1 - self.alpha):g}% {self.method} region for {', '.join(self.params)}>"


class ConfidenceCurve:
    """A target's profile, which shows its set at every level. Made by ``results.confidence_curve``.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("bod")
    >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
    >>> curve = res.confidence_curve("b", values=[0.2, 1.0])
    >>> curve.to_frame().round(2)
       value    ssr  profile_t  wald_t  confidence
    0    0.2  56.43      -2.16   -1.63        0.90
    1    1.0  42.85       1.61    2.31        0.82
    """

    def __init__(self, data: CurveData) -> None:
        self._data = data

    def to_frame(self) -> pd.DataFrame:
        """The curve as a table.

        Returns
        -------
        DataFrame
            ``value``, ``ssr``, ``profile_t``, ``wald_t`` and ``confidence``. Both t are negative
            below the estimate. ``wald_t`` is NaN for a threshold, which has no standard error.
            ``confidence`` is the level of the profile set that ends at the value.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> curve = res.confidence_curve("b", values=[0.2, 0.5, 1.0])
        >>> curve.to_frame().profile_t.round(1).tolist()
        [-2.2, -0.2, 1.6]
        """
        return self._data.frame.copy()

    def plot(self, ax: Any = None, *, kind: str = "curve") -> Any:
        """Draw the curve.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        kind : {"curve", "ssr"}
            Cook and Weisberg's plot, or the sum of squares and its cutoff.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> curve = res.confidence_curve("b", values=[0.2, 0.5, 1.0])
        >>> figure = curve.plot(kind="ssr")
        """
        is_curve = check_choice(kind, ("curve", "ssr"), "kind") == "curve"
        return (plots.plot_curve if is_curve else plots.plot_ssr)(self._data, ax)

    def __repr__(self) -> str:
        return f"<confidence curve for {self._data.label}, at {len(self._data.frame)} values>"


@dataclass(frozen=True, repr=False, eq=False)
class Curvature(CurvatureMeasures):
    """How far a model is from linear at the estimate. Made by ``results.curvature``.

    Attributes
    ----------
    parameter_effects, intrinsic : float
        Bates and Watts' maximum relative curvatures.
    rms_parameter_effects, rms_intrinsic : float
        Their root mean squares over all directions.
    guide : float
        ``1 / sqrt(F(p, n - p))``. Curvature near or above it spoils the linear approximation.
    axis_ratios : ndarray
        The axes of the likelihood region over the radius of the linear one.
    subset : DataFrame
        Cook and Goldberg's ``parameter_effects`` and ``intrinsic`` for each parameter alone.
    subset_guide : float
        ``1 / (2 sqrt(F(1, n - p)))``.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("bod")
    >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
    >>> found = res.curvature()
    >>> print(f"{found.parameter_effects:.3f} {found.intrinsic:.3f} {found.guide:.3f}")
    2.172 0.301 0.379
    """

    def summary(self) -> Summary:
        """The measures beside their guides, and a verdict in words.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> "intrinsic" in res.curvature().summary().as_text().lower()
        True
        """
        return curvature_summary(self)

    def __repr__(self) -> str:
        return str(self.summary())


class MarginalEffects(Brief):
    """Slopes or elasticities, by variable. Made by ``results.get_margeff``.

    Attributes
    ----------
    margeff, margeff_se : Series
        The effects, and their standard errors by the delta method.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> res.get_margeff(atexog={"x": 2}).margeff.round(2).to_dict()
    {'x': 7.45}
    """

    @user_call
    def __init__(self, fit: FittedModel, targets: list[Target], title: str) -> None:
        self._fit = fit
        self._targets = targets
        self._title = title
        labels = [target.label for target in targets]
        self.margeff = pd.Series([target.estimate for target in targets], labels, dtype=float)
        errors = [fit.standard_errors(target.gradient) for target in targets]
        self.margeff_se = pd.Series(np.array(errors), labels, dtype=float)

    def _in_brief(self) -> tuple[str, pd.DataFrame, str]:
        table = pd.DataFrame({"effect": self.margeff, "std_err": self.margeff_se})
        return self._title, table, "For intervals, call summary()."

    def _ends(self, target: Target, alpha: float, method: str) -> Array:
        if not target.gradient.any():  # a variable that only moves a step has no slope
            return np.full(2, target.estimate)
        found = requests.conf_set(self._fit, target, alpha, method)
        return np.array([found.lower, found.upper])

    @user_call
    def conf_int(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The outer ends of each effect's confidence set, which allows for the nonlinear
        parameters.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"calibrated", "profile", "wald"}, optional
            By default that of the fit's summary.

        Returns
        -------
        DataFrame
            The columns 0 and 1.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> res = SemilinearModel.from_formula("y ~ x", datasets.load("bod")).fit()
        >>> res.get_margeff().conf_int().round(2).loc["x"].tolist()
        [-0.05, 3.49]
        """
        name = requests.printed_method(self._fit, method).name
        ends = [self._ends(target, alpha, name) for target in self._targets]
        return pd.DataFrame(np.reshape(ends, (-1, 2)), self.margeff.index)

    def summary_frame(self, alpha: float = 0.05, method: str | None = None) -> pd.DataFrame:
        """The effects, their standard errors and their intervals, as numbers.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> res = SemilinearModel.from_formula("y ~ x", datasets.load("bod")).fit()
        >>> list(res.get_margeff().summary_frame())
        ['effect', 'std_err', 'lower', 'upper']
        """
        table = pd.concat([self.margeff, self.margeff_se, self.conf_int(alpha, method)], axis=1)
        return table.set_axis(["effect", "std_err", "lower", "upper"], axis=1)

    @user_call
    def summary(self, alpha: float = 0.05, method: str | None = None) -> Summary:
        """The effects with their standard errors and intervals.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> res = SemilinearModel.from_formula("y ~ x", datasets.load("bod")).fit()
        >>> "dydx" in str(res.get_margeff().summary())
        True
        """
        table = self.summary_frame(alpha, method)
        rows = [[name, *(f"{value:.5g}" for value in own)] for name, *own in table.itertuples()]
        headers = ["effect", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        name, spec = requests.printed_method(self._fit, method).name, self._fit.setup.spec
        lines = [
            f"The effects are on {spec.response_label}. The intervals are by the {name} method."
        ]
        if self._fit.design.space.jumps.any():
            lines.append("A derivative leaves out the jumps at thresholds.")
        if spec.zones:
            lines.append("The effect of a date is per day.")
        return Summary([Block(rows, headers, self._title)], lines)
