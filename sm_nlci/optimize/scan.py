"""The interface of a scan: the sum of squares over the whole range of one theta."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..inner.base import LinearFits, Surface
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, batches
from ..numerics.linalg import dot
from .optimum import Optimum


class Nodes(NamedTuple):
    """Sorted values of theta, and the sum of squares, which is monotone between them.

    At a `singular` node, `ssr` is the limit from the side on which the fit exists.
    """

    t: Array
    ssr: Array
    singular: Array


class SegmentFormulas(Protocol):
    """Closed forms on the segments between data points, at a cost that is free of n."""

    is_single: bool

    @property
    def edges(self) -> Array:
        """The ends of the segments, in order."""

    def segments(self, t: Array) -> Array:
        """The segment that holds each theta."""

    def free_gain(self, part: slice | Array) -> tuple[Array, Array]:
        """For one column: its greatest fall in ssr on each segment, if theta may leave that.

        The second array says whether the column's direction changes on the segment.
        """

    def coordinates(self, vectors: Array, t: Array) -> Array:
        """Vectors that are off the fixed columns, on `Scan.directions`: ``(t, q, vectors)``."""

    def arc_length(self, t: Array) -> Array:
        """For one column, the angle that it turns through from the lower limit to each theta."""


def thetas_at(problem: LeastSquares, t: Array) -> Array:
    """Whole rows of theta, with the problem's only free one at each t."""
    theta = np.empty((len(t), problem.design.n_theta))
    theta[:] = problem.anchor
    theta[:, problem.free[0]] = t
    return theta


class Scan(Optimum, ABC):
    """The sum of squares as the one free theta moves within `limits`. A value of it is called t.

    `has_regular_fit` is False if the columns are singular or undefined wherever it looked.
    """

    has_regular_fit: bool

    def __init__(self, surface: Surface, limits: tuple[float, float] | None = None) -> None:
        super().__init__(surface)
        (self.index,) = self.problem.free
        space = self.design.space
        self.limits = limits or (float(space.lower[self.index]), float(space.upper[self.index]))
        self.jumps = bool(space.jumps[self.index])

    @property
    def formulas(self) -> SegmentFormulas | None:
        """The closed forms, if this scan has them."""
        return None

    def coarsened(self) -> Scan:
        """A scan on few enough rows to evaluate everywhere."""
        return self

    @abstractmethod
    def nodes(self, level: float) -> Nodes:
        """Nodes that cover every theta whose sum of squares is at most `level`."""

    def thetas(self, t: Array) -> Array:
        return thetas_at(self.problem, t)

    @property
    def estimate(self) -> float:
        return float(self.theta[self.index])

    def nearest_start(self, tied: Array) -> Array:
        """Of tied minima, the one that is nearest to the start, or else the least positive one."""
        start = self.design.space.start[self.index]
        keys = (np.abs(tied), tied < 0) if np.isnan(start) else (np.abs(tied - start),)
        return tied[np.lexsort(keys)[:1]]

    def fits_at(self, t: Array) -> LinearFits:
        return self.fits(self.thetas(t))

    def ssr_at(self, t: Array) -> Array:
        return self.fits_at(t).ssr

    def fast_fits(self, low: float, high: float) -> Callable[[Array], LinearFits]:
        """`fits_at` on an interval, or a cheaper function.

        That agrees with it on a quadratic surface, and otherwise serves only to rank thetas.
        """
        return self.fits_at

    def thin_fits(self, fits_at: Callable[[Array], LinearFits], t: Array) -> LinearFits:
        """As `LeastSquares.thin_fits`, unless the scan has a cheaper way."""
        return self.problem.thin_fits(fits_at, t)

    def directions(self, t: Array) -> Array:
        """The moving columns, orthonormal and off the fixed ones: shape ``(len(t), q, n)``."""
        return self.problem.project(self.thetas(t))[1]

    def arcs(self, t: Array) -> tuple[Array, Array]:
        """For one moving column: the angle that its direction turns through from each sorted
        theta to the next, and signs that keep the direction continuous.
        """
        angles = []
        flips = []
        last = np.empty((0, self.design.nobs))
        for part in batches(len(t), self.design.nobs):
            unit = np.r_[last, self.directions(t[part])[:, 0]]
            flip = np.where(dot(unit[1:], unit[:-1]) < 0, -1.0, 1.0)
            chord = unit[1:] - flip[:, None] * unit[:-1]
            angles.append(2 * np.arcsin(np.sqrt(dot(chord, chord)) / 2))
            flips.append(flip)
            last = unit[-1:]
        return np.concatenate(angles), np.cumprod(np.concatenate([[1.0], *flips]))
