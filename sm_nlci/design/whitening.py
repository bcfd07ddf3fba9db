"""Weights and error covariances, as a linear map that makes the errors alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..exceptions import DataError
from ..numerics.arrays import Array


@dataclass(frozen=True)
class Whitener:
    """Acts on the last axis. `factor` is None, root weights, or an inverse Cholesky factor."""

    factor: Array | None = None

    @classmethod
    def from_covariance(cls, sigma: Array) -> Whitener:
        if not np.isfinite(sigma).all() or np.abs(sigma - sigma.T).max() > 1e-8 * sigma.max():
            raise DataError("`sigma` must be a finite, symmetric matrix.")
        try:
            lower = linalg.cholesky(sigma, lower=True)
        except linalg.LinAlgError:
            raise DataError("`sigma` must be positive definite; this matrix is not.") from None
        return cls(linalg.solve_triangular(lower, np.eye(len(sigma)), lower=True))

    @property
    def mixes_rows(self) -> bool:
        return self.factor is not None and self.factor.ndim == 2

    def __call__(self, values: Array) -> Array:
        if self.factor is None:
            return values
        return values @ self.factor.T if self.mixes_rows else values * self.factor

    def transposed(self, values: Array) -> Array:
        """The vector whose product with a raw column is that of `values` with the whitened one."""
        return values @ self.factor if self.factor is not None and self.mixes_rows else self(values)

    def undo(self, values: Array) -> Array:
        if self.factor is None:
            return values
        if self.mixes_rows:
            return linalg.solve_triangular(self.factor, values.T, lower=True).T
        return values / self.factor

    def take(self, index: Array) -> Whitener:
        if self.factor is None or not self.mixes_rows:
            return Whitener(None if self.factor is None else self.factor[index])
        root = self.undo(np.eye(len(self.factor)))[:, index]
        return Whitener.from_covariance(root.T @ root)

    @property
    def variances(self) -> Array | float:
        """Each row's variance, in units of the error variance."""
        if self.factor is None:
            return 1.0
        return (
            (self.undo(np.eye(len(self.factor))) ** 2).sum(axis=0)
            if self.mixes_rows
            else self.factor**-2
        )

    @property
    def log_determinant(self) -> float:
        if self.factor is None:
            return 0.0
        return float(np.log(np.diag(self.factor) if self.mixes_rows else self.factor).sum())
