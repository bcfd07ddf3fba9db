"""The cutoff: how far the objective may rise above its minimum within a confidence set.

A cutoff is the law of that rise at the true value, in error variances. For one smooth target it is
F with one degree of freedom in the numerator, so with a known variance the 95% set allows a rise
of 3.84. For a threshold it is Hansen's law, and the same set allows 7.35.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ..numerics.arrays import Array

# No test has a critical t beyond this; a tail that is still above alpha there never falls to it.
_HIGHEST_ROOT = 1e12
# Hansen's law is convolved on a grid: its tail at 60 is 2e-13, and the step gives four digits.
_CONVOLUTION_REACH, _CONVOLUTION_STEP = 60, 0.05
# Each threshold moves the sum to the right, so the grid is made longer by this much.
_REACH_PER_THRESHOLD = 10
# A critical t is found to nearly full precision, so that sets agree with their tests.
_ROOT_TOLERANCE = 1e-13
# A simulated law is read at these error rates, as far as this many draws lie above the quantile.
_SIMULATED_ALPHAS, _LEAST_ABOVE = np.array([0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.001]), 10


# `scipy.stats.f.isf` (1.17) takes 19 times as long, and loses digits in the tail: for F(2, 20) it
# is off by 2e-6 at alpha = 1e-12 and infinite at 1e-17, where this is exact to rounding.
def f_quantile(alpha: float, count: int, df: float) -> float:
    """The upper point of F, or with infinite `df` of chi-square over `count`."""
    if np.isinf(df):
        return float(special.chdtri(count, alpha) / count)
    # F is a multiple of B / (1 - B) for a beta variable B. Both are found without subtracting.
    tail = special.betaincinv(df / 2, count / 2, alpha)
    share = special.betainccinv(count / 2, df / 2, alpha)
    return float(df / count * share / tail)


# `scipy.stats.f.sf` takes 8 times as long for one value.
def f_tail(statistic: Array | float, count: Array | float, df: Array | float) -> Array:
    """The chance above a value of F, or with infinite `df` of chi-square over `count`."""
    statistic = np.maximum(statistic, 0)
    if np.all(np.isinf(df)):
        return special.chdtrc(count, count * statistic)
    return np.where(np.isinf(statistic), 0.0, special.fdtrc(count, df, statistic))


class Cutoff(ABC):
    """The law of the rise of the objective at the true value, in error variances."""

    @abstractmethod
    def tail(self, rise: Array | float) -> Array:
        """The chance of a greater rise: the p-value."""

    def on_side(self, side: int) -> Cutoff:
        """The law for values below the estimate (-1), or above it (1)."""
        return self

    def rise(self, alpha: float) -> float:
        """How far the objective may rise within the set of error rate `alpha`."""
        if self.tail(0.0) <= alpha:
            return 0.0
        high = 1.0
        while self.tail(high**2) > alpha:
            if (high := 2 * high) > _HIGHEST_ROOT:
                return np.inf
        root = optimize.brentq(lambda c: self.tail(c * c) - alpha, 0, high, xtol=_ROOT_TOLERANCE)
        return float(root) ** 2


@dataclass(frozen=True)
class FCutoff(Cutoff):
    """For `count` smooth targets. With infinite `df` it is chi-square."""

    df: float
    count: int = 1

    def tail(self, rise: Array | float) -> Array:
        return f_tail(rise / self.count, self.count, self.df)

    def rise(self, alpha: float) -> float:
        return self.count * f_quantile(alpha, self.count, self.df)


class HansenCutoff(Cutoff):
    """For a threshold: the greater of two exponentials of mean 2, one for each side of it."""

    def tail(self, rise: Array | float) -> Array:
        one_side = np.exp(-np.maximum(rise, 0) / 2)
        return one_side * (2 - one_side)

    def rise(self, alpha: float) -> float:
        return float(-2 * np.log(-np.expm1(np.log1p(-alpha) / 2)))


@dataclass(frozen=True)
class Rescaled(Cutoff):
    """Another law times a factor, such as a target's ratio of robust to classical variance."""

    law: Cutoff
    factor: float

    def tail(self, rise: Array | float) -> Array:
        return self.law.tail(rise / self.factor)

    def rise(self, alpha: float) -> float:
        return self.law.rise(alpha) * self.factor

    def on_side(self, side: int) -> Cutoff:
        return Rescaled(self.law.on_side(side), self.factor)


@dataclass(frozen=True)
class Shifted(Cutoff):
    """Another law, for a rise that is counted from `start` above the minimum."""

    law: Cutoff
    start: float

    def tail(self, rise: Array | float) -> Array:
        return self.law.tail(np.maximum(rise - self.start, 0))

    def rise(self, alpha: float) -> float:
        return self.law.rise(alpha) + self.start

    def on_side(self, side: int) -> Cutoff:
        return Shifted(self.law.on_side(side), self.start)


@dataclass(frozen=True)
class BySide(Cutoff):
    """A law for each side of the estimate. Where the side is not given, the greater counts."""

    below: Cutoff
    above: Cutoff

    def tail(self, rise: Array | float) -> Array:
        return np.maximum(self.below.tail(rise), self.above.tail(rise))

    def rise(self, alpha: float) -> float:
        return max(self.below.rise(alpha), self.above.rise(alpha))

    def on_side(self, side: int) -> Cutoff:
        return self.below if side < 0 else self.above


class SimulatedCutoff(Cutoff):
    """A law that is at least `floor`, from simulated rises.

    `draws` holds, for each of some sources, the rises under each of its nulls. At a few error rates
    each source adds the excess of its greatest quantile over the floor's. Between
    those rates the roots of the two cutoffs are joined by lines; beyond, they keep their ratio.
    Each of `widenings` may raise the cutoffs further, given the quantiles' ranks and those cutoffs.
    """

    def __init__(
        self,
        floor: Cutoff,
        draws: Sequence[Sequence[Array]],
        widenings: Sequence[Callable[[Array, Array], Array]] = (),
    ) -> None:
        self.floor, reps = floor, len(draws[0][0])
        alphas = _SIMULATED_ALPHAS[: max((_SIMULATED_ALPHAS * reps >= _LEAST_ABOVE).sum(), 1)]
        usual = np.array([floor.rise(alpha) for alpha in alphas])
        ranks = np.minimum(np.ceil((1 - alphas) * (reps + 1)).astype(int), reps) - 1
        excess = sum(
            np.maximum(np.sort(nulls, axis=1)[:, ranks].max(axis=0) - usual, 0) for nulls in draws
        )
        own = usual + excess
        own = np.max([own, *(widening(ranks, own) for widening in widenings)], axis=0)
        # The excess may fall in the tail, but the cutoff must rise.
        own = np.maximum.accumulate(own) * (1 + 1e-9 * np.arange(len(alphas)))
        self._usual, self._own = (
            np.sqrt(np.r_[0, knots, knots[-1] * _HIGHEST_ROOT**2]) for knots in (usual, own)
        )

    def tail(self, rise: Array | float) -> Array:
        root = np.interp(np.sqrt(np.maximum(rise, 0)), self._own, self._usual)
        return self.floor.tail(root**2)

    def rise(self, alpha: float) -> float:
        return float(np.interp(np.sqrt(self.floor.rise(alpha)), self._usual, self._own) ** 2)


@dataclass(frozen=True)
class Greater(Cutoff):
    """The greater of two cutoffs. The `second` counts only where it is at least `start`."""

    first: Cutoff
    second: Cutoff
    start: float

    def tail(self, rise: Array | float) -> Array:
        return np.maximum(self.first.tail(rise), self.second.tail(np.maximum(rise, self.start)))

    def rise(self, alpha: float) -> float:
        other = self.second.rise(alpha)
        return max(self.first.rise(alpha), other if other >= self.start else 0.0)


class Covering(Cutoff):
    """The least cutoff whose sets hold another test's: some values' `rises`, and its `pvalues`."""

    def __init__(self, rises: Array, pvalues: Array) -> None:
        order = np.argsort(rises)
        self._roots = np.sqrt(np.r_[0, rises[order]])
        self._tails = np.r_[1, np.maximum.accumulate(pvalues[order][::-1])[::-1]]

    def tail(self, rise: Array | float) -> Array:
        return np.interp(np.sqrt(np.maximum(rise, 0)), self._roots, self._tails, right=0.0)


class _WithThresholds(Cutoff):
    """The sum of a variable of any `law` and `count` of Hansen's, all independent.

    Hansen's law is rounded to the midpoints of a grid, and convolved with itself. The tail is then
    the average, over that sum's values, of the chance that `law` exceeds the rest of the rise.
    """

    def __init__(self, law: Cutoff, count: int) -> None:
        edges = np.arange(0, _CONVOLUTION_REACH + _REACH_PER_THRESHOLD * count, _CONVOLUTION_STEP)
        one, mass = -np.diff(HansenCutoff().tail(edges)), np.ones(1)
        for _ in range(count):
            mass = np.convolve(mass, one)[: len(one)]
        self._law, self._mass = law, mass
        self._sums = edges[:-1] + count * _CONVOLUTION_STEP / 2

    def tail(self, rise: Array | float) -> Array:
        rest = np.subtract.outer(rise, self._sums)
        tails = np.minimum(self._law.tail(np.maximum(rest, 0)), 1)
        return np.where(rest > 0, tails, 1.0) @ self._mass


def with_thresholds(law: Cutoff, count: int) -> Cutoff:
    """The law of a rise to which each of `count` thresholds adds an independent part."""
    return _WithThresholds(law, count) if count else law
