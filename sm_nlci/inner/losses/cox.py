"""Cox's partial likelihood, as a deviance. `design.response.risk_sets` has its sums."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...design.design import Design
from ...design.response.family import RowLoss
from ...design.response.survival import Survival
from ...numerics.arrays import Array
from ...numerics.linalg import combine, times
from ..iterative.likelihood import Reference, Regressions, RowLikelihood
from ..iterative.newton import Expand, Expansion, Scales
from .base import Loss

# Rows whose hazard runs off would be a poor start at other thetas, so the reference keeps their
# log hazards within this distance of the median.
_REACH = 10.0


class CoxLikelihood(RowLikelihood):
    """Its columns are less their means in the strata.

    The rows are not independent: `rows` gives only the diagonal of the Hessian, for the guide.
    """

    effort = 8
    additive_power = None
    # No bound rules out segments here, so each costs a fit.
    proof_work = 250.0**2

    def __init__(self, design: Design) -> None:
        super().__init__(replace(design, whitener=design.whitener.reweighted(None)))
        assert isinstance(design.response, Survival)
        self.given = design
        self.survival = design.response
        self.risk_sets = self.survival.risk_sets
        self.y = np.zeros(design.nobs)
        self.ceiling = float(self.risk_sets.hazards(self.survival.given[None]).deviance[0]) + 1

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        found = self.risk_sets.hazards(eta + self.survival.given)
        return RowLoss(found.deviance, self.risk_sets.events - found.expected, found.expected)

    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        def expand(z: Array, index: Array) -> Expansion:
            own = tasks.pick(index)
            found = self.risk_sets.hazards(
                own.offset + self.survival.given + combine(z, own.columns)
            )
            gradient = times(own.columns, self.risk_sets.events - found.expected)
            return Expansion(
                found.deviance, gradient, self.risk_sets.information(found, own.columns)
            )

        return expand

    def first_reference(self) -> Reference:
        return self.reference(self.y, np.zeros(0), np.inf, 0)

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        middle = np.median(eta)
        scales = Scales(value, 1.0, float(self.risk_sets.events.mean()), 1.0)
        return Reference(eta.clip(middle - _REACH, middle + _REACH), psi, scales)

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        response = self.survival.at(eta)
        return self.given.at_predictor(response, eta + response.offset)


class CoxLoss(Loss):
    option = "Cox's partial likelihood"
    has_sandwich = True
    defaults_to_wald = False
    has_additive_errors = False
    has_independent_rows = False
    rewards_isolated_rows = True
    scale_source = "the partial likelihood"

    def __init__(self, ties: str) -> None:
        self.label = f"Partial Likelihood, {ties.title()}"

    def likelihood(self, design: Design) -> CoxLikelihood:
        return CoxLikelihood(design)

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        return 1.0

    def information_and_scores(
        self, design: Design, params: Array, columns: Array
    ) -> tuple[Array, Array]:
        survival = design.response
        assert isinstance(survival, Survival)
        sets = survival.risk_sets
        found = sets.hazards((design.fitted(params) + survival.given)[None])
        return sets.information(found, columns[None])[0], sets.score_residuals(
            found, columns[None]
        )[0]
