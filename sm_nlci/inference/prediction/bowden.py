"""Exact bands for a straight line, of Bowden's shapes: Piegorsch and others (2000)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ...numerics.arrays import Array

_ANGLES = (np.arange(4096) + 0.5) * (2 * np.pi / 4096)


@dataclass(frozen=True)
class Bowden:
    """The band ``fit +- h * S * shape(x)`` over an interval.

    The error of the fit at x is ``S * (level + (x - origin) * slope) @ u`` for standard u.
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
        larger, smaller = np.maximum(np.abs(z), 1), np.minimum(np.abs(z), 1)
        return larger * (1 + (smaller / larger) ** self.power) ** (1 / self.power)

    def _suprema(self) -> Array:
        """For each direction of u, the greatest error over the interval, in units of the shape."""
        u = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
        a, b = (
            (self.level + (self.center - self.origin) * self.slope) @ u,
            self.spread * self.slope @ u,
        )
        low, high = np.clip((np.array(self.over) - self.center) / self.spread, -1e15, 1e15)
        turning = np.sign(a * b) * np.abs(b / a) ** (1 / max(self.power - 1, 1e-12))
        z = np.clip(
            [turning, *(np.full(len(a), point) for point in (low, high, -1, 0, 1))], low, high
        )
        ratios = (a + b * z) / self._norm(z)
        return (np.abs(ratios) if self.two_sided else ratios).max(axis=0)

    def critical_value(self, alpha: float) -> float:
        suprema = self._suprema()
        missed = suprema[suprema > 0]  # in the other directions a one-sided band always covers

        def excess(h: float) -> float:
            radius = (h / missed) ** 2
            tail = (
                np.exp(-radius / 2)
                if np.isinf(self.df)
                else (1 + radius / self.df) ** (-self.df / 2)
            )
            return tail.sum() / len(suprema) - alpha

        if excess(0.0) <= 0:
            raise ValueError(f"A one-sided band needs a smaller `alpha` than {alpha:g}.")
        high = missed.max()
        while excess(high) > 0:
            high *= 2
        return float(optimize.brentq(excess, 0, high, xtol=1e-13 * high))

    def narrowest(self, alpha: float) -> Bowden:
        """The same band about the centre that gives the least average width."""
        low, high = self.over
        if np.isinf(self.over).any():
            raise ValueError("center='narrowest' needs a bounded interval in `over`.")
        x = low + (high - low) * (np.arange(2000) + 0.5) / 2000

        def width(share: float) -> float:
            band = replace(self, center=low + share * (high - low))
            return band.critical_value(alpha) * float(band.shape(x).mean())

        own = (self.center - low) / (high - low)
        shares = np.union1d(np.linspace(min(own, 0) - 0.5, max(own, 1) + 0.5, 33), [own])
        best = int(np.argmin([width(share) for share in shares]))
        bracket = shares[max(best - 1, 0)], shares[min(best + 1, len(shares) - 1)]
        found = optimize.minimize_scalar(width, bounds=bracket, options={"xatol": 1e-6}).x
        return replace(self, center=float(low + min(found, shares[best], key=width) * (high - low)))
