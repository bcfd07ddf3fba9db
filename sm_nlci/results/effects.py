"""The object that `get_margeff` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.formats import Brief
from ..display.text import Block, Summary
from ..inference import requests
from ..inference.fitted_model import FittedModel
from ..inference.options import user_call
from ..inference.targets import Target
from ..numerics.arrays import Array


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
