"""A response's deviance as a function of the linear predictor, for a stack of predictors."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from .family import RowLoss
from .rows import MARGIN, Response

# No exponent exceeds this, so that sums of squared means stay finite.
_GREATEST_EXPONENT = 300.0


class Deviance:
    """A call gives each predictor's whole deviance, and its rows' weighted scores and curvatures.

    Attributes
    ----------
    has_edge
        Whether some predictors give a mean outside its range. Their deviance is infinite or, given
        a `margin`, goes on as a parabola from that far inside.
    walls
        For each such edge that some responses lie on: -1 if it is the lower and 1 if the upper, its
        predictor, and those rows. Their deviance stays finite beyond it.
    size
        A change in the predictor that changes the mean by a good part of itself.
    """

    def __init__(self, response: Response, margin: float | None = None) -> None:
        self.response, self.y, self.weights = response, response.y, response.weights
        self.family, link = response.family, response.family.link
        self.limits = response.limits(margin or MARGIN)
        self.has_edge = bool(np.isfinite(self.family.edges).any())
        self.walls, self._barred = [], []
        for sign, edge, limit in zip((-1, 1), self.family.edges, self.limits):
            if np.isfinite(edge):
                end = self.family.means[int(link.inverse(limit).mean > response.average)]
                is_on_edge = (self.y - end) * (response.average - end) <= 0
                self.walls += [(sign, edge, np.flatnonzero(is_on_edge))] * bool(is_on_edge.any())
                self._barred += [(sign, limit, ~is_on_edge)] * (margin is None)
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
        for sign, limit, rows in self._barred:
            found.value[((sign * (eta - limit) > 0) & rows).any(axis=1)] = np.inf
        return found
