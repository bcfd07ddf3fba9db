"""The profile of a model with no theta: ordinary least squares."""

from __future__ import annotations

import numpy as np

from ..design.arrays import Array
from .constraints import restrain_beta
from .envelope import reach
from .linear import Fits
from .profile import Profile
from .scalar import Interval
from .targets import Pin, Targets
from .walk import walk_set


class Point(Profile):
    theta = np.zeros(0)
    is_proven = has_regular_fit = True

    def theta_set(self, index: int, level: float) -> list[Interval]:
        raise IndexError(index)

    def target_set(self, targets: Targets, level: float) -> list[Interval]:
        if not targets.is_affine:
            return walk_set(self, targets, level)
        return [Interval(*self.outer_ends(targets, np.array([level]))[:, 0].tolist())]

    def outer_ends(self, targets: Targets, levels: Array) -> Array:
        centre, half = reach(self.best, targets, np.arange(targets.size), levels, self.ssr)
        return np.array([centre - half, centre + half])

    def pinned(
        self, pin: Pin, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        return restrain_beta(self.best.pick(np.zeros(len(pin.values), dtype=int)), pin, start)

    def sample(self, level: float) -> Fits:
        return self.best
