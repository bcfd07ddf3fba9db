"""The limits of a curve along one variable, between which its effect is measured."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array

# The places at which the limits are read. Even the square of the fourth is a float. The last
# stands in for zero where that has no value, as in a logarithm.
FAR = np.array([-1e150, 0.0, 1e100, 1e150, np.inf, 1e-300])
# Values agree if they differ by less than this share of the distance between the limits.
_SAME = 1e-6


class CurveLimits(NamedTuple):
    """For some curves: which of the `FAR` places give their limits, and whether they have any."""

    low: Array
    high: Array
    exist: Array

    @classmethod
    def of(cls, values: Array) -> CurveLimits:
        """From each curve's values at those places.

        A curve starts at zero unless it has another limit far below, as a logistic curve has.
        """
        below, at_zero, far, farther, infinite, near_zero = np.moveaxis(values, -1, 0)
        start = np.where(np.isnan(at_zero), 5, 1)
        at_zero = np.where(np.isnan(at_zero), near_zero, at_zero)
        top = np.where(np.isfinite(infinite), infinite, farther)
        has_own = np.isfinite(below) & (np.abs(below - top) > _SAME * np.abs(at_zero - top))
        span = np.abs(top - np.where(has_own, below, at_zero))
        has_settled = np.isfinite(infinite) | (np.abs(far - farther) <= _SAME * span)
        exist = has_settled & np.isfinite(span) & (span > 0)
        return cls(np.where(has_own, 0, start), np.where(np.isfinite(infinite), 4, 3), exist)

    def shares(self, far: Array, values: Array) -> Array:
        """How far along their way some values of each curve are, given those at `FAR`."""
        low, high = (np.take_along_axis(far, own[..., None], -1) for own in self[:2])
        return (values - low) / (high - low)
