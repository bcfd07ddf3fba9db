"""The profile of a model with no theta: ordinary least squares."""

from __future__ import annotations

import numpy as np

from ..inner.base import LinearFits
from ..inner.constraints import constrain_beta
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array
from ..numerics.intervals import Interval
from .base import Profile
from .bracketing import bracketed_set
from .envelope import intervals_at


class LinearProfile(Profile):
    """There is one inner fit, so the set of a linear estimand is the usual t interval."""

    theta = np.zeros(0)
    is_proven = True

    def theta_set(self, index: int, level: float) -> list[Interval]:
        raise IndexError(index)

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        return [Interval(*self.outer_ends(estimands, np.array([level]))[:, 0].tolist())]

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        every = np.arange(estimands.size)
        centre, half = intervals_at(self.best, estimands, every, levels, self.ssr)
        return np.array([centre - half, centre + half])

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        for_each_task = self.best.pick(np.zeros(len(constraints.values), dtype=int))
        return constrain_beta(for_each_task, constraints, start)

    def fits_within(self, level: float) -> LinearFits:
        return self.best
