"""A GLM's response on the rows, and the least-squares problems that stand in for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.arrays import Array
from .family import Family

# A mean that can reach an edge of its range is kept this far inside, relative to its usual size.
MARGIN = 1e-12
# Working weights stay within this factor of that at the average response. A separated row would
# have none, and a row on an edge an infinite one.
_WEIGHT_RANGE = 1e14
# The first means lie this share of the way from the response to its average.
_SHRINKAGE = 0.3


@dataclass(frozen=True)
class Response:
    """`weights` include a binomial's `trials`. The predictor is the model's mean plus `offset`."""

    family: Family
    y: Array
    weights: Array
    offset: Array
    trials: Array

    def take(self, index: Array) -> Response:
        parts = (self.y, self.weights, self.offset, self.trials)
        return Response(self.family, *(part[index] for part in parts))

    @cached_property
    def average(self) -> float:
        """A mean that suits the response, strictly inside its range."""
        low, high = self.family.means
        average = float(np.average(self.y.clip(low, high), weights=self.weights))
        return average if low < average < high else 0.5

    def limits(self, margin: float = MARGIN) -> Array:
        """The predictors between which the deviance is computed as it stands."""
        family, (low, high) = self.family, self.family.means
        size = abs(self.average) or 1.0
        inner = [low + margin * size, high - margin if np.isfinite(high) else size / margin]
        is_edge = np.isfinite(family.edges)
        return np.where(is_edge, np.sort(family.link(inner)), family.link.reach(size))

    def working(self, eta: Array) -> tuple[Array, Array]:
        """The response and root weights of iteratively reweighted least squares there."""
        family = self.family
        at, usual = (
            family.link.inverse(own)
            for own in (eta.clip(*self.limits()), family.link(self.average))
        )
        typical = usual.slope**2 / family.variance(usual)
        weights = at.slope**2 / family.variance(at)
        weights = weights.clip(typical / _WEIGHT_RANGE, typical * _WEIGHT_RANGE)
        gap = self.y - at.mean
        if family.name == "Binomial":  # so that a mean near one keeps its digits
            gap = self.y * at.complement - (1 - self.y) * at.mean
        # Whitened residuals are Pearson's, whatever was done to the weights.
        resid = gap * np.sign(at.slope) / np.sqrt(family.variance(at) * weights)
        return eta - self.offset + resid, np.sqrt(weights * self.weights)

    def pilot(self) -> tuple[Array, Array]:
        """A least-squares problem that needs no fit, and whose solution gives the first starts."""
        family = self.family
        if family.is_least_squares:
            return self.y - self.offset, np.sqrt(self.weights)
        y, centre = self.y.clip(*family.means), np.full(len(self.y), self.average)
        if family.link.name == "log":  # the average rate, at each row's exposure
            exposure = np.exp(self.offset - self.offset.max())
            centre *= exposure / np.average(exposure, weights=self.weights)
            centre = np.minimum(centre, (family.means[1] + self.average) / 2)
        return self.working(family.link(y + _SHRINKAGE * (centre - y)))

    def log_likelihood(self, eta: Array, scale: float) -> float:
        """As statsmodels' `GLM` has it."""
        family, weights = self.family.to_statsmodels(), self.weights / self.trials
        mean = self.family.mean(eta.clip(*self.limits()))
        if self.family.name == "Binomial":
            family.n, mean = self.trials, np.minimum(mean, np.nextafter(1, 0))
        return float(family.loglike(self.y, mean, var_weights=weights, scale=scale))
