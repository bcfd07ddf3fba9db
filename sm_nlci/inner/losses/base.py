"""What a loss must say, and the loss of least squares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...design.design import Design
from ...design.errors.whitening import ErrorModel
from ...design.response.family import RowLoss
from ...numerics.arrays import Array
from ...numerics.linalg import dot
from ..iterative.likelihood import Likelihood, Reference, RowLikelihood
from ..iterative.newton import Scales
from .normal import NormalLikelihood


class Loss(ABC):
    """What is minimised, and what follows from that for the estimates.

    Attributes
    ----------
    label : str
        Its name in a summary.
    has_normal_theory : bool
        Whether the exact theory of normal errors holds: F tests, and laws simulated for the fit
        itself. Otherwise laws are borrowed from its working least squares, in large samples.
    takes_projections : bool
        Whether absorbed effects and serial correlation can be removed from the data beforehand.
    quantile : float or None
        The quantile of the errors that it estimates, if it is one.
    scale_source : str or None
        What estimates the scale, for a loss that has a choice.
    defaults_to_wald : bool
        Whether intervals are Wald's unless a method is named.
    has_sandwich : bool
        Whether it has robust covariances.
    has_additive_errors : bool
        Whether a new observation is the fitted value plus a centred error, and so has an interval.
    has_independent_rows : bool
        Whether it is a sum over the rows. If not, it has `information_and_scores`.
    rewards_isolated_rows : bool
        Whether one unusual row can draw a break to itself; see `existence.edge_breaks`.
    estimates_scale : bool
        Whether its shape depends on a scale, which was estimated with the fit.
    option : str
        The argument of `fit` that asks for it, for messages.
    no_fit : str
        The error if the objective is infinite at every theta that was tried.
    keywords : mapping
        The `cov_kwds` that it takes, with their choices; the first is the default.
    """

    label: str
    option: str
    has_sandwich = False
    defaults_to_wald = True
    has_additive_errors = True
    has_independent_rows = True
    rewards_isolated_rows = False
    estimates_scale = False
    has_normal_theory = False
    takes_projections = False
    quantile: float | None = None
    scale_source: str | None = None
    no_fit = "The loss is not finite at any value that was tried. Give `start` or `bounds`."
    keywords: Mapping[str, Sequence[str]] = {}

    @abstractmethod
    def likelihood(self, design: Design) -> Likelihood | None:
        """The objective on the rows of a design; None if that is its plain sum of squares."""

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """Of whitened residuals, at the best scale. Their objective counts as at least `floor`.

        Only a loss of the residuals has this. A GLM's likelihood is that of its `Response`.
        """
        raise NotImplementedError

    def reported(self, ssr: float, objective: float) -> float:
        """The least objective as the results print it, given the residuals' sum of squares."""
        return objective

    def misfit(self, ssr: float, objective: float) -> float:
        """What estimates the error variance, once divided by its degrees of freedom."""
        return ssr

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float | None:
        """The factor on the inverse of J'J in the covariance; None if it is the error variance."""
        return None

    def statistics(self, resid: Array) -> dict[str, float]:
        """Measures of fit that the results report beside the likelihood."""
        return {}

    def rise_unit(self, resid: Array, n_params: int, dispersion: float, objective: float) -> float:
        """The objective's rise at the true value, over this, has the F or chi-square law.

        `resid` and `objective` are those of the estimates. The default suits a deviance.
        """
        return dispersion

    def working_residuals(self, resid: Array, n_params: int, dispersion: float) -> Array:
        """The loss's derivative on each row, scaled so that its variance is the dispersion."""
        return resid

    def row_weights(self, resid: Array) -> Array:
        """How much of its weight in least squares each row keeps."""
        return np.ones(len(resid))

    def information_and_scores(
        self, design: Design, params: Array, columns: Array
    ) -> tuple[Array, Array]:
        """Half of the objective's Hessian along some raw columns, and each row's part in its
        score.
        """
        raise NotImplementedError


class ResidualLikelihood(RowLikelihood):
    """A loss of the whitened residuals, which are taken to be alike."""

    proof_work = 1000.0**2

    def __init__(self, design: Design, loss: Loss) -> None:
        super().__init__(design)
        self.loss = loss

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        resid = self.y - eta
        count = min(n_params, len(eta) - 1)
        dispersion = unit = self.least_unit
        if value > self.least_unit:
            dispersion = max(self.loss.dispersion(resid, count, {}) or 0.0, dispersion)
            unit = max(self.loss.rise_unit(resid, count, dispersion, value), unit)
        return Reference(eta, psi, Scales(value, unit, unit / dispersion, np.sqrt(dispersion)))

    def guide(self, reference: Reference) -> tuple[Design, float]:
        eta, _, scales = reference
        errors = np.nan_to_num(self.loss.working_residuals(self.y - eta, 0, scales.size**2))
        return replace(self.design, y=self.design.whitener.undo(eta + errors)), scales.information


class _Squares(RowLikelihood):
    """The sum of squares, for a design whose bounds on beta leave it no closed form."""

    counts_noise = True
    effort = 3
    proof_work = 1000.0**2

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        resid = np.append(self.y, np.zeros(eta.shape[1] - len(self.y))) - eta
        return RowLoss(dot(resid, resid), resid, np.ones((1, eta.shape[1])))

    def guide(self, reference: Reference) -> tuple[Design, float]:
        return self.design, 1.0


class SquaredLoss(Loss):
    label = "Least Squares"
    option = "norm=2"
    has_sandwich = True
    has_normal_theory = True
    takes_projections = True
    defaults_to_wald = False

    def likelihood(self, design: Design) -> Likelihood | None:
        errors = design.whitener
        if isinstance(errors, ErrorModel):
            return NormalLikelihood(design, errors)
        return design.mean.bounds and _Squares(design)

    def reported(self, ssr: float, objective: float) -> float:
        return ssr  # the search's own may differ in the last digits

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        nobs = len(resid)
        return float(-nobs / 2 * (np.log(2 * np.pi * max(float(resid @ resid), floor) / nobs) + 1))
