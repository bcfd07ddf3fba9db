"""The profile of a model with no theta, such as ordinary least squares."""

from __future__ import annotations

import numpy as np

from ..inner.base import EndTasks, LinearFits
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array, batches
from ..numerics.intervals import CROSSING, UNBOUNDED, Interval
from .base import Profile
from .bracketing import bracketed_set


class LinearProfile(Profile):
    """There is one inner fit. In least squares a linear estimand has the usual t interval."""

    theta = np.zeros(0)
    is_proven = True

    def theta_set(self, index: int, level: float) -> list[Interval]:
        raise IndexError(index)

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        ends = self.outer_ends(estimands, np.array([level]))[:, 0].tolist()
        return [Interval(*ends, *(UNBOUNDED if np.isinf(end) else CROSSING for end in ends))]

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        tasks = EndTasks.both(levels)
        found = np.empty(2 * estimands.size)
        thin = self.best._replace(root=self.best.root[..., self.surface.common.shape[1] :])
        for part in batches(len(found), thin.root.size + thin.beta.size):
            fits = thin.pick(np.zeros(part.stop - part.start, dtype=int))
            found[part] = self.surface.ends(fits, estimands, tasks.pick(part)).score
        return np.where(found > -np.inf, tasks.signs * found, np.nan).reshape(-1, 2).T

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        for_each_task = self.best.pick(np.zeros(len(constraints.values), dtype=int))
        return self.surface.held(for_each_task, constraints, start)

    def fits_within(self, level: float) -> LinearFits:
        return self.best
