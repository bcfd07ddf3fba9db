"""A GLM's mean response, as an estimand."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..design.response.family import Family
from ..numerics.arrays import Array
from .estimands import Estimands


class LinkedEstimands(Estimands):
    """The inverse link of some linear `predictors`."""

    def __init__(self, predictors: Estimands, family: Family) -> None:
        super().__init__(predictors.size, predictors.n_linear)
        self.predictors, self.family, self.is_affine = predictors, family, False

    def value(self, params: Array, which: Array) -> Array:
        return self.family.link.inverse(self.predictors.value(params, which)).mean

    def gradient(self, params: Array, which: Array) -> Array:
        slope = self.family.link.inverse(self.predictors.value(params, which)).slope
        return np.asarray(slope)[..., None] * self.predictors.gradient(params, which)

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        raise TypeError("A mean under a link is not affine.")

    def kinks(self, index: int, which: Array) -> Array:
        return self.predictors.kinks(index, which)

    def key(self, index: int) -> Hashable:
        return "mean", self.predictors.key(index)
