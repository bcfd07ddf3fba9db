"""The calls of a result that a laboratory needs: effective doses, and checks of the fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..display.residual_plots import plot_residuals
from ..exceptions import NotApplicableError
from ..inference import requests
from ..inference.at_levels import at_mean_effect
from ..inference.diagnostics.replicates import lack_of_fit
from ..inference.diagnostics.residual_plots import residual_data
from ..inference.effects import doses
from ..inference.options import user_call
from ..inference.outcomes import HypothesisTest
from ..inference.prediction.inverse import inverse_prediction
from .predictions import PredictionResults


class LaboratoryResults(PredictionResults):
    """Effective doses, parallel curves, lack of fit and the plots of residuals."""

    def effective_dose(
        self,
        effects: Any = 50,
        alpha: float = 0.05,
        *,
        absolute: bool = False,
        relative_to: Any = None,
        along: str | None = None,
        at: Mapping[str, Any] | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """The doses that have some effects, for each group, with their intervals.

        Parameters
        ----------
        effects : float or list of float
            Percentages of the way from the curve's limit at low doses to that at high ones.
        alpha : float
            One less the confidence level.
        absolute : bool
            Whether the effects are instead values of the response, as in `inverse_prediction`.
        relative_to : label, optional
            A group. The table then holds each other group's dose over that group's.
        along : str, optional
            The dose; by default the variable of the nonlinear terms.
        at : mapping, optional
            The other variables; by default their means or commonest levels.
        method : str, optional
            As for `conf_set`.

        Returns
        -------
        DataFrame
            ``estimate``, and the outer ends ``lower`` and ``upper``, by group and effect.

        Notes
        -----
        The intervals allow for the estimated limits. In a GLM the limits are those of the mean, so
        under the logit link the ED50 has a probability of one half.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * asymptotic(x, b)", data).fit()
        >>> res.effective_dose([50, 90], method="profile").round(2)
                 estimate  lower  upper
        percent
        50.0         1.31   0.38   5.28
        90.0         4.34   1.27  17.52
        """
        fit = at_mean_effect(self._fit)
        effects = np.atleast_1d(np.asarray(effects, dtype=float))
        if effects.ndim != 1 or not len(effects):
            raise ValueError("Give one effect, or a list of them.")
        if not absolute:
            found = doses.effective_dose(fit, effects, alpha, along, at, relative_to, method)
        elif relative_to is not None or self.model._spec.absorbed:
            raise NotApplicableError("absolute=True goes with neither `relative_to` nor `absorb`.")
        else:
            rows = []
            for levels, line in user_call(doses.group_lines)(fit, along, at).items():
                held = {name: value[0] for name, value in line.others.items()}
                for y in effects.tolist():
                    options = (line.along, alpha, held, False, None, None, method)
                    rows.append((levels, y, inverse_prediction(fit, y, *options)))
            found = doses.dose_table(rows, "response")
        requests.warn_if_in_doubt(self._fit, method)
        return found

    def test_parallel(self, shift: str | None = None) -> HypothesisTest:
        """Test that the groups' curves have the same limits and shape, and differ only in place.

        One ratio of doses then holds for every effect, and is the relative potency.

        Parameters
        ----------
        shift : str, optional
            The parameter that may still differ; by default a named curve's first, such as the ED50.

        Returns
        -------
        HypothesisTest
            The F test from the profile.

        Examples
        --------
        >>> import numpy as np
        >>> from sm_nlci import SemilinearModel, log_logistic
        >>> x, g = np.tile(2.0 ** np.arange(8), 2), np.repeat(["a", "b"], 8)
        >>> y = log_logistic(x, np.repeat([8, 20], 8), 2) + 0.02 * np.sin(np.arange(16) ** 2)
        >>> formula = "y ~ log_logistic(x, ed50[g], slope[g])"
        >>> res = SemilinearModel.from_formula(formula, {"x": x, "g": g, "y": y}).fit()
        >>> res.test_parallel().pvalue > 0.05
        True
        """
        fit = at_mean_effect(self._fit)
        targets = doses.parallel_hypotheses(fit, shift)
        return requests.test_value(fit, targets, [0] * len(targets), "profile")

    def lack_of_fit(self) -> HypothesisTest:
        """Test the model against a free mean for each distinct row of its predictors.

        Returns
        -------
        HypothesisTest
            F, from the sums of squares or the deviances. With a known scale, its law is that of
            chi-square over its degrees of freedom, and it needs no replicates.

        Examples
        --------
        >>> from sm_nlci import SemilinearModel
        >>> data = {"x": [1, 1, 2, 2, 3, 3], "y": [1.0, 1.2, 2.9, 3.1, 3.2, 3.4]}
        >>> round(SemilinearModel.from_formula("y ~ x", data).fit().lack_of_fit().pvalue, 3)
        0.007
        """
        return lack_of_fit(self._fit)

    def plot_diagnostics(self, along: str | None = None) -> Any:
        """Draw the residuals against the fit and x, their normal plot, spread and influence.

        Residuals are whitened and standardised; in a GLM they are Pearson's. Leverage and Cook's
        distance are those of the tangent plane. It needs matplotlib.

        Parameters
        ----------
        along : str, optional
            The x; by default the variable of the nonlinear terms.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_b")
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> figure = res.plot_diagnostics()
        """
        return plot_residuals(residual_data(self._fit, self.fittedvalues, along))
