"""The profile of several steps at which every coefficient switches.

The dynamic program gives each step's own profile exactly, so its set and its test need no search.
Other targets are read from the explored region, which starts from fits all along those profiles.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...inner.estimands import Constraints
from ...numerics.arrays import Array, evenly, just_below
from ...numerics.intervals import BOUND, CROSSING, Interval
from ...optimize.breaks.partition import ExactSteps
from ...optimize.minimum import Minimum
from .profile import RegionProfile

# Starts are the best few local minima of each step's profile, and some cells within this many times
# the rise of a 95% set, which holds the 99% sets.
_MINIMA, _CELLS, _REACH = 12, 48, 2.0


class StepProfile(RegionProfile):
    """A region of thetas whose minimum, and whose shadow on each theta, are proven."""

    def __init__(self, steps: ExactSteps) -> None:
        super().__init__(Minimum(steps.problem, steps.theta, steps.theta[None], is_proven=True))
        self._steps, self.is_better_beyond = steps, steps.is_better_beyond

    @cached_property
    def _starts(self) -> Array:
        found: list[tuple[float, tuple[float, ...]]] = []
        for index in range(self.design.n_theta):
            ssr = self._steps.profile(index)[1]
            padded = np.r_[np.inf, ssr, np.inf]
            dips = np.flatnonzero((ssr < padded[:-2]) & (ssr <= padded[2:]))
            near = np.flatnonzero(ssr <= self.ssr + _REACH * self.usual_rise)
            cells = np.r_[dips[np.argsort(ssr[dips])[:_MINIMA]], near[evenly(len(near), _CELLS)]]
            found += zip(ssr[cells], map(tuple, self._steps.best_with(index, cells)))
        return np.array(list(dict.fromkeys([tuple(self.theta), *(t for _, t in sorted(found))])))

    @property
    def minima(self) -> Array:
        return self._starts

    def theta_set(self, index: int, level: float) -> list[Interval]:
        space, (starts, ssr) = self.design.space, self._steps.profile(index)
        knots, possible = space.axes[index].knots, np.flatnonzero(np.isfinite(ssr))
        low = np.maximum(starts, space.lower[index])
        high = just_below(knots[np.searchsorted(knots, starts, "right")])
        high = np.minimum(high, space.upper[index])
        # Levels count from the fit's own ssr, which differs from the program's by rounding.
        is_inside = ssr - ssr.min() <= level - self.ssr
        runs = np.flatnonzero(np.diff(np.r_[False, is_inside, False])).reshape(-1, 2) - [0, 1]
        pieces = [
            Interval(
                float(low[first]),
                float(high[last]),
                BOUND if first == possible[0] else CROSSING,
                BOUND if last == possible[-1] else CROSSING,
            )
            for first, last in runs
        ]
        return self.closures(index, pieces)

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        held = constraints.estimands.parameter[constraints.which]
        if held.shape[1] > 1 or not held.size or (held < 0).any():
            return super().constrained(constraints, start, thorough)
        theta, is_possible = np.tile(self.theta, (len(held), 1)), np.zeros(len(held), dtype=bool)
        for index in np.unique(held).tolist():
            tasks, (starts, ssr) = held[:, 0] == index, self._steps.profile(index)
            cells = (np.searchsorted(starts, constraints.values[tasks, 0], "right") - 1).clip(0)
            is_possible[tasks] = np.isfinite(ssr[cells])
            theta[tasks & is_possible] = self._steps.best_with(index, cells[is_possible[tasks]])
        theta = constraints.hold(theta)
        fits = self.fits(theta)
        is_possible &= self.design.space.allows(theta)
        return np.where(is_possible, fits.regular_ssr, np.inf), fits.params
