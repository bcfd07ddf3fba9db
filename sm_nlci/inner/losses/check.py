"""The likelihood of the check loss, which least absolute deviations and quantiles share.

With ``tilt = 2 q - 1``, ``sum(|r| + tilt * r)`` is twice the check loss of the quantile q. The
objective is its square. It is minimised exactly, by the simplex method.

The loss has no curvature of its own. On average it has twice the errors' density, which serves to
rank fits. But a local search must also keep the fit on the rows that it passes through, so those
get the weights ``1 / |r|`` of iteratively reweighted least squares besides.
"""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...design.response.family import RowLoss
from ...numerics.arrays import Array, finite
from ...numerics.linalg import combine
from ..iterative.likelihood import Reference, Regressions
from ..iterative.newton import Scales, Solved
from ..iterative.simplex import check_regression
from .base import Loss, ResidualLikelihood

# A residual below this share of the errors' size lies on the fit.
_ON_THE_FIT = 1e-6
# The weights 1 / |r| fade beyond about this many residuals from zero.
_NEAR_ROWS = 2.0


class CheckLikelihood(ResidualLikelihood):
    additive_power = 0.5
    effort = 8
    has_corners = True

    def __init__(self, design: Design, loss: Loss, quantile: float) -> None:
        super().__init__(design, loss)
        self.tilt = 2 * quantile - 1

    def _total(self, resid: Array) -> Array:
        return np.abs(resid).sum(axis=-1) + self.tilt * resid.sum(axis=-1)

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        resid = self.y - eta
        total = self._total(resid)[:, None]
        density = scales.information / total
        sizes = np.hypot(resid, _ON_THE_FIT * scales.size)
        near = 1 / (sizes * (1 + (resid * density * len(self.y) / _NEAR_ROWS) ** 2))
        return RowLoss(
            total[:, 0] ** 2, total * (resid / sizes + self.tilt), total * (density + near)
        )

    def minimise(self, tasks: Regressions, reference: Reference) -> Solved:
        scales = reference.scales
        z = check_regression(tasks, self.y, self.tilt, scales.size)
        is_found = np.isfinite(z.sum(axis=1))
        z = finite(z)
        value = self._total(self.y - tasks.offset - combine(z, tasks.columns)) ** 2
        hessian = np.tile(scales.information * np.eye(z.shape[1]), (len(z), 1, 1))
        return Solved(np.where(np.isnan(value), np.inf, value), z, hessian, is_found)

    def farthest(
        self, tasks: Regressions, reference: Reference, start: Array, directions: Array, ends: Array
    ) -> Array:
        scales = reference.scales
        tasks = tasks.moved(start)
        gaps = np.sqrt(ends[1]) - self._total(self.y - tasks.offset)
        steps = np.sqrt((ends[1] - ends[0]) / scales.information)
        return start + check_regression(
            tasks, self.y, self.tilt, scales.size, (directions, gaps, steps)
        )
