"""The seam between the solvers and the methods of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from ..design.arrays import Array
from .linear import Fits, Problem
from .scalar import Interval
from .tangent import Tangent
from .targets import Pin, Targets


class Profile(ABC):
    """The sum of squares of a design, with the linear coefficients solved for.

    A `level` is a sum of squares: the set of a target is all its values at parameters that
    fit no worse. Callers silence NumPy's floating-point warnings.

    Attributes
    ----------
    theta
        The global minimum.
    is_proven
        Whether it comes from an exhaustive calculation and not from a search.
    flat, at_infinity
        The thetas in which the minimum is not unique, and those in which it is never reached.
    is_better_beyond
        Whether some theta that leaves a coefficient unidentified would fit better.
    has_rough_ends
        Whether `rough_ends` may differ from `outer_ends`.
    equivalents
        Other parameters that give the same curve, and would be read differently.
    """

    theta: Array
    is_proven = False
    flat: tuple[int, ...] = ()
    at_infinity: tuple[int, ...] = ()
    is_better_beyond = has_rough_ends = False
    equivalents: tuple[Array, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.design = problem, problem.design

    def fits(self, theta: Array) -> Fits:
        """The linear fit at each row of theta."""
        return self.problem.fits(theta)

    @cached_property
    def best(self) -> Fits:
        return self.fits(self.theta[None])

    @cached_property
    def params(self) -> Array:
        return self.best.params[0]

    @property
    def ssr(self) -> float:
        """The minimum, as this solver computes sums of squares: levels are counted from it."""
        return float(self.best.ssr[0])

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.problem, self.params)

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
    def target_set(self, targets: Targets, level: float) -> list[Interval]:
        """The set of a single target."""

    @abstractmethod
    def outer_ends(self, targets: Targets, levels: Array) -> Array:
        """The least and greatest value in each affine target's set: shape ``(2, size)``."""

    def rough_ends(
        self, targets: Targets, levels: Array, anchors: Sequence[tuple[Targets, Array]]
    ) -> Array:
        """Cheap ends that lie within `outer_ends`, and meet them at the targets in `anchors`."""
        return self.outer_ends(targets, levels)

    @abstractmethod
    def pinned(
        self, pin: Pin, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        """The least sum of squares under each hypothesis, and its parameters.

        `start` has parameters near each answer. Unless `thorough`, a local minimum will do.
        """

    @abstractmethod
    def sample(self, level: float) -> Fits:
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
