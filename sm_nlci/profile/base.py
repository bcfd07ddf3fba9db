"""The seam between the solvers and the methods of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ..inner.base import LinearFits
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array
from ..numerics.intervals import Interval
from ..optimize.optimum import Optimum
from ..optimize.scan import Scan


class Profile(Optimum, ABC):
    """The sum of squares of a design, with the linear coefficients solved for.

    A `level` is a sum of squares: the set of an estimand is all its values at parameters that
    fit no worse. Callers silence NumPy's floating-point warnings.

    Attributes
    ----------
    scan
        The sum of squares over the whole range of theta, if there is just one; else None.
    has_rough_ends
        Whether `rough_ends` may differ from `outer_ends`.
    """

    scan: Scan | None = None
    has_rough_ends = False

    @property
    def minima(self) -> Array:
        """The local minima that are known, best first."""
        return self.theta[None]

    @cached_property
    def usual_rise(self) -> float:
        """How far the level of a 95% set lies above the minimum."""
        df = self.design.nobs - len(self.params)
        floor = 30 * self.problem.noise if self.ssr <= 100 * self.problem.noise else 0.0
        return max(self.ssr / df, floor) * float(special.stdtrit(df, 0.975)) ** 2

    def excess(self, ssr: Array, level: float | Array) -> Array:
        """Negative below `level`, and nearly straight in a parameter on either side."""
        return np.sqrt(np.maximum(ssr - self.ssr, 0) / (level - self.ssr)) - 1

    @abstractmethod
    def theta_set(self, index: int, level: float) -> list[Interval]:
        """The set of one theta."""

    @abstractmethod
    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        """The set of a single target."""

    @abstractmethod
    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        """The least and greatest value in each affine target's set: shape ``(2, size)``."""

    def rough_ends(
        self, estimands: Estimands, levels: Array, anchors: Sequence[tuple[Estimands, Array]]
    ) -> Array:
        """Cheap ends that lie within `outer_ends`, and meet them at the targets in `anchors`."""
        return self.outer_ends(estimands, levels)

    @abstractmethod
    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        """The least sum of squares under each hypothesis, and its parameters.

        `start` has parameters near each answer. Unless `thorough`, a local minimum will do.
        """

    @abstractmethod
    def fits_within(self, level: float) -> LinearFits:
        """Fits spread over all the thetas whose sum of squares is at most `level`."""

    def closures(
        self, index: int, intervals: list[Interval], always: bool = False
    ) -> list[Interval]:
        """Move ends within rounding of a jump, or `always` of any data point, onto it."""
        space = self.design.space
        if not (always or space.jumps[index]) or index not in space.axes:
            return intervals
        knots = space.axes[index].knots

        def snap(end: float) -> float:
            near = knots[max(0, np.searchsorted(knots, end) - 1) :][:2]
            knot = near[np.abs(near - end).argmin()]
            return float(knot) if abs(knot - end) <= 8 * np.spacing(abs(knot)) + 1e-149 else end

        return [part._replace(lower=snap(part.lower), upper=snap(part.upper)) for part in intervals]
