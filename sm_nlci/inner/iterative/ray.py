"""The end of an interval where Newton's method fails, as it does under separation.

The estimand is held at ever farther values. The objective is convex in the value held, so it meets
the level once, or else the end is infinite. Say that the level is 4 above the free fit, and that
the held fits at the distances 1, 30 and 900 are 0, 1 and 25 above it. The end then lies between 30
and 900, where a root finder takes over.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ...numerics.linalg import length
from ...numerics.roots import find_roots
from .likelihood import Likelihood, Reference, Regressions

# Stepping outwards aims this far beyond the level, and lengthens a step by this factor at most.
_OVERSHOOT = 1.05
_MOST_GROWTH = 30.0
# An end is infinite beyond this many first steps, where the columns' rounding would begin to show.
_FARTHEST = 1e7
# The accuracy of such an end, as a share of its distance from the free fit.
_END_TOLERANCE = 1e-7
# An excess above this would only slow the interpolation down.
_STEEP = 2.0
# The most searches for one end.
_RETRIES = 3


class Ray:
    """Held fits, as an estimand moves from the free fit along a direction.

    `x` is the farthest point that is known to be within the level, and `nearest` is its excess.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        reference: Reference,
        tasks: Regressions,
        directions: Array,
        least: Array,
        levels: Array,
    ) -> None:
        self.likelihood = likelihood
        self.reference = reference
        self.tasks = tasks._replace(held=directions[:, None])
        self.least = least
        self.room = levels - least
        self.imprecision = self.likelihood.problem(tasks, self.reference.scales).imprecision
        self.nearest = np.full(len(least), -1.0)
        self.slope = directions.copy()  # the change in z for each unit of distance
        self.x = np.c_[np.tile(self.reference.psi, (len(least), 1)), 0 * directions]

    def _excess(self, distance: Array, index: Array) -> Array:
        """The root of the rise over the room, less one."""
        start = self.slope[index] * distance[:, None]
        found = self.likelihood.minimise(self.tasks.pick(index).moved(start), self.reference)
        excess = np.sqrt(np.maximum(found.value - self.least[index], 0) / self.room[index]) - 1
        z = found.x[:, len(self.reference.psi) :]
        excess[np.abs(excess) < self.imprecision(start, index)] = 0.0
        z += start
        is_inside = excess <= _END_TOLERANCE
        self.nearest[index[is_inside]] = excess[is_inside]
        self.x[index[is_inside]] = found.x[is_inside]
        self.slope[index[is_inside]] = (z / distance[:, None])[is_inside]
        return np.minimum(excess, _STEEP)

    def reach(self) -> Array:
        """The distance at which the objective meets the level."""
        first = np.sqrt(self.room / self.reference.scales.information)
        count = len(self.room)
        # Where the data separate, the free fit itself lies far out, and the way back is long.
        farthest = np.fmax(_FARTHEST * first, _MOST_GROWTH * length(self.tasks.offset))
        distance = np.zeros(count)
        index = np.arange(count)
        for _ in range(_RETRIES):
            distance[index] = self._root(index, distance[index], first[index], farthest[index])
            # A fit may seem to be outside only because it started too far from its minimum.
            index = index[np.isfinite(distance[index]) & (self.nearest[index] < -0.5)]
            first = np.fmax(first, 2 * distance)
        return distance

    def _root(self, tasks: Array, inside: Array, outside: Array, farthest: Array) -> Array:
        """Step outwards until the level is passed, and then find it; infinite if it never is."""
        at_inside = self.nearest[tasks]
        at_outside = np.zeros(len(tasks))
        index = np.arange(len(tasks))
        while len(index):
            at_outside[index] = self._excess(outside[index], tasks[index])
            index = index[(at_outside[index] <= 0) & (outside[index] < farthest[index])]
            inside[index] = outside[index]
            at_inside[index] = at_outside[index]
            outside[index] *= np.minimum(_OVERSHOOT / (1 + at_inside[index]), _MOST_GROWTH)
        distance = np.full(len(tasks), np.inf)
        ended = np.flatnonzero(~(at_outside <= 0))
        distance[ended] = find_roots(
            lambda t, some: self._excess(t, tasks[ended[some]]),
            inside[ended],
            outside[ended],
            at_inside[ended],
            at_outside[ended],
            _END_TOLERANCE,
        )
        return distance
