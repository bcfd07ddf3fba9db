"""A response's deviance as a function of the linear predictor, for a stack of predictors."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.arrays import Array
from .family import RowLoss
from .rows import MARGIN, Response

# A barrier turns into a parabola at this share of its weight from the edge, and so stays finite.
_RELAXED = 1e-2
# A predictor may pass an edge by this share of its usual size.
_OVER_THE_EDGE = 1e-9
# No exponent exceeds this, so that sums of squared means stay finite.
_GREATEST_EXPONENT = 300.0


class Deviance:
    """A call gives each predictor's whole deviance, and its rows' weighted scores and curvatures.

    Attributes
    ----------
    has_edge
        Whether some predictors give a mean outside its range. Their deviance is infinite.
    size
        A change in the predictor that changes the mean by a good part of itself.
    """

    def __init__(self, response: Response) -> None:
        self.response, self.y, self.weights = response, response.y, response.weights
        self.family, link = response.family, response.family.link
        self.limits, self.has_edge = response.limits(), bool(np.isfinite(self.family.edges).any())
        usual = link.inverse(link(response.average))
        self.size = 1.0 if link.has_unit_scale else abs(usual.mean / usual.slope)
        self._is_weighted, self._form = (self.weights != 1).any(), Deviance._any
        # The commonest models have shortcuts, which are several times as fast.
        if (self.family.name, link.name) == ("Poisson", "log"):
            self._form, self._log_y = Deviance._poisson, np.log(self.y + (self.y == 0))
        elif (self.family.name, link.name) == ("Binomial", "logit") and not (self.y % 1).any():
            self._form, self._signs = Deviance._binary, 1 - 2 * self.y
            self._opposite = -self._signs

    def __call__(self, eta: Array) -> RowLoss:
        return self._form(self, eta)

    @property
    def is_convex(self) -> bool:
        """Whether no row's deviance bends downwards, over a wide range of its mean."""
        low, high = self.family.means
        means = self.response.average * np.geomspace(1e-4, 1e4, 33)
        eta = self.family.link(np.r_[means[(means > low) & (means < high)], 0.999][:, None])
        found = self.family.loss(np.array([self.y.min(), self.y.max()]), eta)
        return not (found.curvature < -1e-9 * np.abs(found.score) / self.size).any()

    @cached_property
    def _is_inside(self) -> Array:
        return (self.y > self.family.means[0]) & (self.y < self.family.means[1])

    def _weighted(self, half: Array, score: Array, curvature: Array) -> RowLoss:
        if self._is_weighted:
            score, curvature = score * self.weights, curvature * self.weights
        value = 2 * (half @ self.weights)
        return RowLoss(np.where(np.isnan(value), np.inf, value), score, curvature)

    def _binary(self, eta: Array) -> RowLoss:
        """For a response of 0 or 1, from the odds against the outcome that was seen."""
        odds = eta * self._signs
        beyond = (
            np.maximum(odds - _GREATEST_EXPONENT, 0) if odds.max() > _GREATEST_EXPONENT else None
        )
        np.exp(odds if beyond is None else odds - beyond, out=odds)
        total = odds + 1
        half = np.log(total) if beyond is None else np.log(total) + beyond
        chance = np.divide(odds, total, out=odds)
        curvature = np.divide(chance, total, out=total)
        return self._weighted(half, np.multiply(chance, self._opposite, out=chance), curvature)

    def _poisson(self, eta: Array) -> RowLoss:
        mean = np.minimum(eta, _GREATEST_EXPONENT)
        np.exp(mean, out=mean)
        score, half = self.y - mean, self._log_y - eta
        half *= self.y
        half -= score
        if eta.max() > _GREATEST_EXPONENT:  # go on as a line, so that a step back still gains
            half += mean * np.maximum(eta - _GREATEST_EXPONENT, 0)
        return self._weighted(half, score, mean)

    def _continued(self, eta: Array, limits: Array) -> RowLoss:
        """Beyond the limits a row's loss goes on as a parabola."""
        value, score, curvature = self.family.loss(self.y, inside := eta.clip(*limits))
        curvature = np.maximum(curvature, 0)
        if (gap := eta - inside).any():
            value, score = value + gap * (gap * curvature / 2 - score), score - gap * curvature
        return RowLoss(value, score, curvature)

    def _any(self, eta: Array) -> RowLoss:
        found = self._weighted(*self._continued(eta, self.limits))
        if self.has_edge:
            low, high = self.family.edges + _OVER_THE_EDGE * self.size * np.array([-1, 1])
            found.value[(eta.min(axis=1) < low) | (eta.max(axis=1) > high)] = np.inf
            # Only a response that is itself on an edge can have its mean there.
            is_pinned = (eta < self.limits[0]) | (eta > self.limits[1])
            is_pinned &= np.isfinite(self.family.edges)[(eta > self.limits[1]).astype(int)]
            found.value[(is_pinned & self._is_inside).any(axis=1)] = np.inf
        return found

    def with_barrier(self, eta: Array, share: float, unit: float) -> RowLoss:
        """The deviance, less ``share * unit`` times the log of each distance from an edge."""
        near = max(share * _RELAXED, MARGIN)
        value, score, curvature = self._weighted(*self._continued(eta, self.response.limits(near)))
        for sign, edge in zip((1, -1), self.family.edges):
            if np.isfinite(edge):
                distance = sign * (eta - edge) / self.size
                inside = np.maximum(distance, near)
                gap, weight = 1 - distance / inside, share * unit
                value = value + 2 * weight * (gap + gap**2 / 2 - np.log(inside)).sum(axis=1)
                score = score + sign * weight * (1 + gap) / (inside * self.size)
                curvature = curvature + weight / (inside * self.size) ** 2
        return RowLoss(value, score, curvature)
