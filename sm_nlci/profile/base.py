"""The seam between the solvers and the methods of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ..inner.base import LinearFits
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array
from ..numerics.intervals import Interval
from ..optimize.optimum import Optimum
from ..optimize.scan import Scan

# A fit is exact if its ssr is within this multiple of rounding noise. Its variance is then raised
# to the second multiple, so that levels stay apart. `FittedModel` does the same.
_EXACT_FIT = 100
_VARIANCE_FLOOR = 30
# A few units in the last place; near zero, a little more than the step of `just_below`.
_ROUNDING_ULPS = 8
_ROUNDING_AT_ZERO = 1e-149


def rounding_width(t: Array) -> Array:
    """The distance within which two thetas are the same place, or the two sides of a jump."""
    return _ROUNDING_ULPS * np.spacing(np.abs(t)) + _ROUNDING_AT_ZERO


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
    def is_exact(self) -> bool:
        return self.ssr <= _EXACT_FIT * self.problem.noise

    @property
    def minima(self) -> Array:
        """The local minima that are known, best first."""
        return self.theta[None]

    @cached_property
    def usual_rise(self) -> float:
        """How far the level of a 95% set lies above the minimum."""
        df = self.design.dimension - len(self.params)
        floor = _VARIANCE_FLOOR * self.problem.noise if self.is_exact else 0.0
        unit = max(self.surface.unit(self.ssr), floor)
        cutoff = special.stdtrit(df, 0.975) ** 2
        return float(self.surface.level(self.ssr, unit, cutoff)) - self.ssr

    @property
    def root(self) -> Array:
        """At ``params + root @ z`` the objective is higher by about ``z @ z``."""
        return self.tangent.root / np.sqrt(self.surface.scale)

    def excess(self, ssr: Array, level: float | Array) -> Array:
        """The profile t over its critical value, less one: -1 at the minimum and 0 at `level`.

        Unlike the ssr, it is nearly straight in a parameter, which suits root finders.
        """
        return np.sqrt(np.maximum(ssr - self.ssr, 0) / (level - self.ssr)) - 1

    @abstractmethod
    def theta_set(self, index: int, level: float) -> list[Interval]:
        """The set of one theta."""

    def theta_set_among(self, index: int, levels: Callable[[int], float]) -> list[Interval]:
        """The same, where each theta has its own level. The others' sets may be found alongside."""
        return self.theta_set(index, levels(index))

    @abstractmethod
    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        """The set of a single estimand."""

    @abstractmethod
    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        """The least and greatest value in each affine estimand's set: shape ``(2, size)``.

        The lower ends and the upper ends may have a row of `levels` each.
        """

    def for_drawing(self) -> Profile:
        """The same profile, with a lighter search for many ends at once, as a plot needs."""
        return self

    def rough_ends(
        self, estimands: Estimands, levels: Array, anchors: Sequence[tuple[Estimands, Array]]
    ) -> Array:
        """Cheap ends that lie within `outer_ends`, and meet them at the estimands in `anchors`."""
        return self.outer_ends(estimands, levels)

    @abstractmethod
    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        """The least sum of squares under each hypothesis, and its parameters.

        `start` has parameters near each answer. Unless `thorough`, a lighter search will do.
        """

    @abstractmethod
    def fits_within(self, level: float) -> LinearFits:
        """Fits spread over all the thetas whose sum of squares is at most `level`."""

    def grid(self, level: float, size: int) -> Array:
        """About `size` sorted values of the only theta, over its set at a level."""
        seen = np.r_[self.fits_within(level).theta[:, 0], self.theta]
        pieces = np.array([part[:2] for part in self.theta_set(0, level)])
        ends = np.where(np.isfinite(pieces), pieces, [seen.min(), seen.max()])
        return np.union1d(np.linspace(ends[:, 0], ends[:, 1], size // len(ends) + 2), self.theta)

    def closures(
        self, index: int, intervals: list[Interval], always: bool = False
    ) -> list[Interval]:
        """The closed intervals: an end within rounding of a knot is moved onto it.

        This is done only for a theta at which the fit jumps, unless `always`.
        """
        space = self.design.space
        if not (always or space.jumps[index]) or index not in space.axes:
            return intervals
        knots = space.axes[index].knots

        def snap(end: float) -> float:
            near = knots[max(0, np.searchsorted(knots, end) - 1) :][:2]
            knot = near[np.abs(near - end).argmin()]
            return float(knot) if abs(knot - end) <= rounding_width(knot) else end

        return [part._replace(lower=snap(part.lower), upper=snap(part.upper)) for part in intervals]
