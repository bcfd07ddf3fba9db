"""Exact bands for a straight line, of Bowden's shapes.

The band is ``fit +- h * s * shape(x)`` over an interval of x, with::

    shape(x) = (1 + |(x - center) / spread| ** power) ** (1 / power)

The line's two coefficients have an error that, standardised, is a radius r times a uniform
direction, where ``r**2 / 2`` has the law F(2, df). For each direction let m be the greatest error
over the interval, in units of the shape, at radius 1. The band fails just if ``r > h / m``. So its
error rate is the average of that F tail over the directions, and h is where it equals alpha.

It assumes independent normal errors of constant variance. For x = 0, 1, ..., 10, with power 2 and
the default centre and spread, the 95% value of h is 0.865 over the data. Over the whole line it is
Working and Hotelling's ``sqrt(2 F(2, 9) / 11) = 0.880``.

References
----------
Piegorsch, West, Al-Saidy and Bradley (2000). Asymmetric confidence bands for simple linear
regression over bounded intervals. Computational Statistics & Data Analysis 34, 193-217. Section 1.1
defines the bands, with a spread of 1 and without the absolute value. The integral above is not
taken from the paper.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ...numerics.arrays import Array

# The midpoint rule over directions. The integrand has kinks, so its error falls as 1 / count ** 2.
_DIRECTIONS = 4096
_ANGLES = (np.arange(_DIRECTIONS) + 0.5) * (2 * np.pi / _DIRECTIONS)
# These stand for an infinite end, in spreads, and for ``power - 1`` when it is zero.
_FARTHEST, _LEAST_POWER = 1e15, 1e-12
# The relative accuracy of h.
_TOLERANCE = 1e-13
# The narrowest band. Its width is averaged over this many points. It may have several minima, so
# centres are first tried up to a margin beyond the interval, and the best is then refined. The
# margin and the tolerance are shares of the interval.
_WIDTH_POINTS, _TRIAL_CENTERS, _MARGIN, _CENTER_TOLERANCE = 2000, 33, 0.5, 1e-6


@dataclass(frozen=True)
class Bowden:
    """The band ``fit +- h * s * shape(x)`` over an interval.

    The error of the fit at x is ``s * (level + (x - origin) * slope) @ u``, where u is a standard
    bivariate t on `df` degrees of freedom.
    """

    level: Array
    slope: Array
    origin: float
    over: tuple[float, float]
    power: float
    center: float
    spread: float
    df: float
    two_sided: bool

    def shape(self, x: Array) -> Array:
        return self._norm((x - self.center) / self.spread)

    def _norm(self, z: Array) -> Array:
        """The shape at z spreads from the centre, in a form that is safe for any power."""
        larger, smaller = np.maximum(np.abs(z), 1), np.minimum(np.abs(z), 1)
        return larger * (1 + (smaller / larger) ** self.power) ** (1 / self.power)

    def _suprema(self) -> Array:
        """For each direction of u, the greatest error over the interval, in units of the shape."""
        u = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
        # The error is a + b z, at z spreads from the centre.
        a = (self.level + (self.center - self.origin) * self.slope) @ u
        b = self.spread * self.slope @ u
        low, high = np.clip(
            (np.array(self.over) - self.center) / self.spread, -_FARTHEST, _FARTHEST
        )
        # Its ratio to the shape is greatest where that is stationary, at an end, or at a corner of
        # the shape: 0 for power 1, and -1 and 1 for an infinite power.
        stationary = np.sign(a * b) * np.abs(b / a) ** (1 / max(self.power - 1, _LEAST_POWER))
        others = [np.full(len(a), point) for point in (low, high, -1, 0, 1)]
        z = np.clip([stationary, *others], low, high)
        ratios = (a + b * z) / self._norm(z)
        return (np.abs(ratios) if self.two_sided else ratios).max(axis=0)

    def _radius_tail(self, square: Array) -> Array:
        """The chance that the squared length of u exceeds `square`."""
        # `scipy.special.fdtrc` takes 2.4 times as long on 4,096 directions.
        if np.isinf(self.df):
            return np.exp(-square / 2)
        return (1 + square / self.df) ** (-self.df / 2)

    def critical_value(self, alpha: float) -> float:
        """The h at which the band fails with chance `alpha`."""
        suprema = self._suprema()
        missed = suprema[suprema > 0]  # in the other directions a one-sided band always covers

        def excess(h: float) -> float:
            return self._radius_tail((h / missed) ** 2).sum() / len(suprema) - alpha

        if excess(0.0) <= 0:
            raise ValueError(f"A one-sided band needs a smaller `alpha` than {alpha:g}.")
        high = missed.max()
        while excess(high) > 0:
            high *= 2
        return float(optimize.brentq(excess, 0, high, xtol=_TOLERANCE * high))

    def narrowest(self, alpha: float) -> Bowden:
        """The same band about the centre that gives the least average width."""
        low, high = self.over
        if np.isinf(self.over).any():
            raise ValueError("center='narrowest' needs a bounded interval in `over`.")
        x = low + (high - low) * (np.arange(_WIDTH_POINTS) + 0.5) / _WIDTH_POINTS

        def width(share: float) -> float:
            band = replace(self, center=low + share * (high - low))
            return band.critical_value(alpha) * float(band.shape(x).mean())

        own = (self.center - low) / (high - low)
        trials = np.linspace(min(own, 0) - _MARGIN, max(own, 1) + _MARGIN, _TRIAL_CENTERS)
        shares = np.union1d(trials, [own])
        best = int(np.argmin([width(share) for share in shares]))
        bracket = shares[max(best - 1, 0)], shares[min(best + 1, len(shares) - 1)]
        found = optimize.minimize_scalar(
            width, bounds=bracket, options={"xatol": _CENTER_TOLERANCE}
        ).x
        return replace(self, center=float(low + min(found, shares[best], key=width) * (high - low)))
