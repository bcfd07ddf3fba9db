"""What the estimated first stage of a control function adds to the covariance.

With ``y = mean + rho v + e``, the fitted column is v less its projection ``P v`` on the first
stage's columns. So the fit's error is ``e + rho P v``. A vector a then sees the error
``a'e + (P a)'(rho v)``: each row adds a second score to its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array


class Generated(NamedTuple):
    """`basis` spans the first stage. `error` is rho v, summed over the `width` control columns."""

    basis: Array
    error: Array
    width: int

    def scores(self, vectors: Array) -> Array:
        return vectors @ self.basis.T @ self.basis * self.error

    def classical(self, vectors: Array, resid: Array, df: int) -> Array:
        """The covariance of the coordinates on `vectors`, if all rows have one variance."""
        shared = vectors @ self.basis.T
        own = resid @ resid * vectors @ vectors.T + self.error @ self.error * shared @ shared.T
        return np.asarray(own / (df + self.width))
