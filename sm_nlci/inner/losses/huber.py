"""Huber's loss: the square of a small residual, and a line beyond a multiple of the scale.

With the corner at k, a residual r costs ``r**2`` within it, and ``2 k |r| - k**2`` beyond. So no
row pulls on the fit with a force above k. At the usual 1.345 scales, the estimates are 95% as
efficient as least squares under normal errors. The median is 64%.

The scale is known here. `optimize.rescaling` finds the one that agrees with the fit's residuals.

References
----------
statsmodels, ``RLMResults.bcov_scaled``, for the covariance "H1" of Huber (1981).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special

from ...design.design import Design
from ...design.response.family import RowLoss
from ...numerics.arrays import Array
from ...numerics.linalg import dot
from ..iterative.likelihood import Likelihood
from ..iterative.newton import Scales
from .base import Loss, ResidualLikelihood

# Beyond the corner the loss has no curvature, and a column that rests on such rows would take an
# endless step. They keep this share of their weight in reweighted least squares. Where that stalls
# a fit, they first get the larger shares.
_CURVATURES = (1.0, 1e-2, 1e-5)


class HuberLikelihood(ResidualLikelihood):
    effort = 4

    def __init__(self, design: Design, loss: HuberLoss, share: float = _CURVATURES[-1]) -> None:
        super().__init__(design, loss)
        self.huber = loss
        self.share = share

    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        resid = self.y - eta
        score = self.huber.scores(resid)
        curvature = np.where(score == resid, 1.0, self.share * score / resid)
        return RowLoss(dot(score, 2 * resid - score), score, curvature)

    def easier(self, scales: Scales) -> Sequence[Likelihood]:
        return [HuberLikelihood(self.design, self.huber, share) for share in _CURVATURES[:-1]]


class HuberLoss(Loss):
    """The corner lies at `t` times the `scale`."""

    label = "Huber"
    defaults_to_wald = False
    estimates_scale = True
    rewards_isolated_rows = True

    def __init__(self, t: float, scale: float) -> None:
        self.t = t
        self.scale = scale
        self.corner = t * scale
        self.option = f"M=HuberT({t!r})"

    def likelihood(self, design: Design) -> Likelihood:
        return HuberLikelihood(design, self)

    def scores(self, resid: Array) -> Array:
        return resid.clip(-self.corner, self.corner)

    def objective(self, resid: Array) -> float:
        score = self.scores(resid)
        return float(score @ (2 * resid - score))

    def row_weights(self, resid: Array) -> Array:
        return self.corner / np.maximum(np.abs(resid), self.corner)

    def log_likelihood(self, resid: Array, floor: float = 0.0) -> float:
        """For errors that are normal in the middle and exponential in the tails."""
        t = self.t
        sizes = np.maximum(np.abs(resid), np.sqrt(floor / len(resid)))

        def excess(log_scale: float) -> float:
            z = sizes / np.exp(log_scale)
            return float(np.mean(np.minimum(z, t) * z)) - 1

        middle = np.log(sizes.mean())
        log_scale = optimize.brentq(excess, middle - 20, middle + 20)
        z = sizes / np.exp(log_scale)
        score = np.minimum(z, t)
        area = np.sqrt(2 * np.pi) * special.erf(t / np.sqrt(2)) + 2 * np.exp(-(t**2) / 2) / t
        return float(-score @ (z - score / 2) - len(z) * (log_scale + np.log(area)))

    def _inner_share(self, resid: Array) -> float:
        return max(int(np.sum(np.abs(resid) <= self.corner)), 1) / len(resid)

    def dispersion(self, resid: Array, n_params: int, keywords: Mapping[str, Any]) -> float:
        scores = self.scores(resid)
        share = self._inner_share(resid)
        few_rows = 1 + n_params / len(resid) * (1 - share) / share
        return float((few_rows / share) ** 2 * (scores @ scores) / (len(resid) - n_params))

    def rise_unit(self, resid: Array, n_params: int, dispersion: float, objective: float) -> float:
        """The objective bends only on the rows within the corner."""
        return dispersion * self._inner_share(resid)

    def working_residuals(self, resid: Array, n_params: int, dispersion: float) -> Array:
        scores = self.scores(resid)
        return scores * np.sqrt(dispersion * (len(resid) - n_params) / (scores @ scores))
