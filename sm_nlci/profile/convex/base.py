"""The searches that a convex profile needs, and what they are when there is no theta."""

from __future__ import annotations

import numpy as np

from ...inner.estimands import Constraints, Estimands
from ...numerics.arrays import Array, finite
from ...numerics.intervals import Interval
from ...numerics.linalg import length
from ...optimize.any_loss import SearchedOptimum
from ...optimize.convex.goals import HeldFit, Points, SetEnd

# The level of the usual set lies about so many of the objective's units above the minimum.
USUAL_RISE = 4.0


class Search:
    """Finds the best point of each task of a goal. An answer never depends on earlier calls."""

    def __init__(self, optimum: SearchedOptimum) -> None:
        self.optimum, self.inner, self.unit = optimum, optimum.inner, optimum.unit
        self.design, self.m, self.least = optimum.design, optimum.design.n_linear, optimum.ssr
        self.estimate = Points(np.zeros(1, dtype=int), np.array([self.least]), optimum.params[None])

    def held_goal(self, constraints: Constraints) -> HeldFit:
        optimum = self.optimum
        errors = finite(length(optimum.tangent.root[self.m :]) * np.sqrt(self.unit))
        scale = np.where(errors > 0, errors, np.abs(optimum.theta) + (optimum.theta == 0))
        return HeldFit(self.inner, self.unit, constraints, optimum.problem, scale)

    def end_goal(self, estimands: Estimands, which: Array, levels: Array) -> SetEnd:
        """The lower ends of some estimands, and then their upper ends."""
        signs, units = np.repeat([-1.0, 1.0], len(which)), np.ones(2 * len(which))
        return SetEnd(self.inner, units, estimands, np.tile(which, 2), signs, np.tile(levels, 2))

    def set_units(self, goal: SetEnd, points: Points) -> None:
        """Give each task the change in its end that a unit of the objective would cause."""
        centre = -goal.signs * goal.estimands.value(self.optimum.params, goal.which)
        distance = np.abs(points.score - centre[points.task])
        is_known = np.isfinite(distance) & (distance > 0)
        task, count = points.task[is_known], len(centre)
        # A geometric mean, which a pole among the points does not swamp.
        logs = np.bincount(task, np.log(distance[is_known]), count)
        typical = np.exp(logs / np.maximum(np.bincount(task, minlength=count), 1))
        goal.units = typical * self.unit / (2 * np.maximum(goal.levels - self.least, self.unit))

    def sample(self, level: float) -> Points:
        """Free fits spread over the thetas that fit within a level."""
        return self.estimate

    def theta_set(self, index: int, level: float) -> list[Interval]:
        raise IndexError(index)

    def ends(self, goal: SetEnd) -> Points:
        """Each task's best point. Its score is minus infinity if the set has no end."""
        count = len(goal.signs)
        return goal(np.tile(self.optimum.params, (count, 1)), np.arange(count))

    def held(self, goal: HeldFit, start: Array | None, thorough: bool) -> Points:
        """Each task's best point. `start` has parameters near each."""
        return goal(self.starts(goal, start), np.arange(len(goal.units)))

    def starts(self, goal: HeldFit, start: Array | None) -> Array:
        params = np.tile(self.optimum.params, (len(goal.units), 1))
        if start is not None:
            params = np.where(np.isfinite(start).all(axis=1, keepdims=True), start, params)
        return params
