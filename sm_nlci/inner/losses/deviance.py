"""The deviance of a generalised linear model. At given theta the model is an ordinary GLM.

Some links let a mean leave its range, as the identity does for a probability. A row whose response
lies on such an edge may have its best mean there, and so gets a wall. Any other row keeps away from
the edge by itself, since its deviance is infinite there.

Where the data separate, steps go on until they gain nothing, which gives the limiting deviance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...design.design import Design
from ...design.errors.effects import Absorbing
from ...design.response.deviance import Deviance
from ...design.response.effects import GLMEffects
from ...design.response.family import Family, RowLoss
from ...numerics.arrays import Array, finite
from ...numerics.linalg import combine, inner_products, times
from ..iterative.likelihood import Likelihood, Reference, Regressions, RowLikelihood
from ..iterative.newton import Expand, Expansion, Scales
from .base import Loss

# A start beyond an edge is led back by deviances that go on as parabolas from these margins.
_MARGINS = (1e-1, 1e-3, 1e-6)
# Separated rows would be a poor start at other thetas, so the reference is kept within this many
# usual sizes of the response's own range.
_REACH = 10.0


class DevianceLikelihood(RowLikelihood):
    """Its columns are not whitened. Its `y` is the pilot's working response."""

    def __init__(self, design: Design, margin: float | None = None) -> None:
        super().__init__(replace(design, whitener=design.whitener.reweighted(None)))
        assert design.response is not None
        self.given = design
        self.response = design.response
        self.deviance = Deviance(self.response, margin)
        self.weights = design.whitener.without_effects(np.ones(design.nobs)) ** 2
        self._is_offset = self.response.offset.any()
        average = np.full((1, design.nobs), self.response.family.link(self.response.average))
        self.ceiling = float(self.deviance(average).value[0])
        # Accounting for every segment costs some twenty GLM fits at 1,000 rows, so it stops at 400.
        self.proof_work = 400.0**2 * self.deviance.is_convex

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        return self.deviance(eta + self.response.offset if self._is_offset else eta)

    @cached_property
    def _is_counts(self) -> bool:
        counts = self.response.y * self.response.weights
        return self.response.family.has_known_scale and np.allclose(counts, counts.round())

    def _scales(self, value: float, scale: float) -> Scales:
        unit = 1.0 if self._is_counts else max(scale, 1e-16 * self.ceiling / len(self.y) + 1e-280)
        return Scales(value, unit, float(self.weights.mean()), self.deviance.size)

    def first_reference(self) -> Reference:
        scales = self._scales(np.inf, 1e-4 * self.ceiling / len(self.y))
        return Reference(self.y, np.zeros(self.limits.shape[1]), scales)

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        pearson = 0.0
        if not self._is_counts:
            design = self.fitted_design(eta, psi)
            pearson = float(np.sum(design.whitener(design.y - eta) ** 2))
        reach = _REACH * self.deviance.size
        predictor = eta.clip(self.y.min() - reach, self.y.max() + reach)
        return Reference(predictor, psi, self._scales(value, pearson / max(len(eta) - n_params, 1)))

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        return self.given.at_predictor(self.response, eta + self.response.offset)

    @cached_property
    def saturated(self) -> Array:
        family = self.response.family
        eta = family.link(self.response.y.clip(*family.means))
        return eta.clip(*self.deviance.limits) - self.response.offset

    def with_walls(self, tasks: Regressions) -> Regressions:
        for sign, edge, rows in self.deviance.walls:
            walls = sign * tasks.columns[:, :, rows].swapaxes(1, 2)
            room = sign * (edge - self.response.offset[rows] - tasks.offset[:, rows])
            walls = np.hstack([tasks.walls, walls])
            room = np.hstack([tasks.room, room])
            tasks = tasks._replace(walls=walls, room=room)
        return tasks

    def restart(self) -> tuple[Array, Array]:
        return self.y, self.weights

    @cached_property
    def _relaxed(self) -> Sequence[Likelihood]:
        return [DevianceLikelihood(self.given, m) for m in _MARGINS if self.deviance.has_edge]

    def easier(self, scales: Scales) -> Sequence[Likelihood]:
        return self._relaxed


class AbsorbedLikelihood(DevianceLikelihood):
    """With absorbed effects, which are profiled out of every expansion.

    With the effects at their best, the gradient and the Hessian in the other coefficients are those
    of the columns less their weighted regressions on the dummies. So Newton's method takes the
    steps that it would with every dummy in the model, at a cost that is linear in the rows.
    """

    effort = 24
    additive_power = None

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        assert isinstance(design.whitener, Absorbing)
        self.y = design.y
        self.effects = GLMEffects(design.whitener)
        self.proof_work = 0.0  # the bounds on segments leave rows out, and so whole levels

    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        # Each task's last expansion predicts its effects at the next point.
        starts = tasks.offset.copy()
        slopes = tasks.columns.copy()

        def expand(z: Array, index: Array) -> Expansion:
            start = starts[index] + combine(z, slopes[index])
            rows = partial(self.rows, scales=scales)
            eta, (value, score, curvature) = self.effects.completed(rows, start, scales.unit)
            columns = tasks.pick(index).columns
            if columns.shape[1]:
                columns = columns - self.effects.fitted(columns * curvature[:, None], curvature)
            is_sound = (value < self.ceiling) & np.isfinite(columns.sum(axis=(1, 2)))
            starts[index[is_sound]] = (eta - combine(z, columns))[is_sound]
            slopes[index[is_sound]] = columns[is_sound]
            hessian = inner_products(columns * curvature[:, None], columns)
            return Expansion(value, times(columns, score), hessian)

        return expand

    def _with_effects(self, eta: Array) -> Array:
        return self.given.with_best_effects(finite(eta))

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        count = n_params + self.design.whitener.absorbed
        return super().reference(self._with_effects(eta), psi, value, count)

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        return super().fitted_design(self._with_effects(eta), psi)


class DevianceLoss(Loss):
    """Whitened residuals are Pearson's. With `by_deviance`, the deviance estimates the scale."""

    label = "Maximum Likelihood"
    has_sandwich = True
    defaults_to_wald = False
    has_additive_errors = False

    def __init__(self, family: Family, by_deviance: bool = False) -> None:
        self.family = family
        self.by_deviance = by_deviance
        self.option = f"the {family.name} family"
        self.scale_source = "the deviance" if by_deviance else "Pearson's chi-square"
        self.no_fit = (
            f"No parameters that were tried keep every mean between {family.means[0]:g} and "
            f"{family.means[1]:g}, as a {family.name} model with the {family.link.label} link "
            f"needs. Use another link, or give `start` or `bounds`."
        )

    def likelihood(self, design: Design) -> Likelihood:
        is_absorbing = isinstance(design.whitener, Absorbing)
        return AbsorbedLikelihood(design) if is_absorbing else DevianceLikelihood(design)

    def misfit(self, ssr: float, objective: float) -> float:
        return objective if self.by_deviance else ssr
