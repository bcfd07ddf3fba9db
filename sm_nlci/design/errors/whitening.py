"""Weights and error covariances, as a linear map that makes the errors alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...exceptions import DataError
from ...numerics.arrays import Array, batches, evenly

# From psi ``(..., len(index), k)`` and an index of tasks, to ``(..., len(index), i, j)``.
Products = Callable[[Array, Array], Array]


class Mixing(NamedTuple):
    """A part of a whitened column's squared length: ``sign * |matrix @ raw column|**2``.

    The matrix is dense or sparse.
    """

    sign: int
    matrix: Any


@dataclass(frozen=True)
class Whitener:
    """Acts on the last axis. This class has independent errors, and `root` weights or none.

    Attributes
    ----------
    mixes_rows
        Whether a whitened row draws on other rows.
    is_correlated
        Whether the errors themselves are dependent.
    has_unknown_psi
        Whether it is an `ErrorModel`, whose parameters are still to be estimated.
    absorbed
        The number of fixed effects that are projected out.
    """

    root: Array | None = None

    mixes_rows = is_correlated = has_unknown_psi = False

    def __call__(self, values: Array) -> Array:
        return self._weighted(values)

    def _weighted(self, values: Array) -> Array:
        return values if self.root is None else values * self.root

    def transposed(self, values: Array) -> Array:
        """The vector whose product with a raw column is that of `values` with the whitened one."""
        return self._weighted(values)

    def undo(self, values: Array) -> Array:
        """A raw vector that whitens to `values`."""
        return values if self.root is None else values / self.root

    def take(self, index: Array) -> Whitener:
        return Whitener(None if self.root is None else self.root[index])

    def spread_sample(self, order: Array, size: int) -> Array:
        """About `size` rows that stand for all of them, which come in this `order`."""
        return order[evenly(len(order), size)]

    @property
    def variances(self) -> Array | float:
        """Each row's variance, in units of the error variance."""
        return 1.0 if self.root is None else self.root**-2

    @property
    def log_determinant(self) -> float:
        return 0.0 if self.root is None else float(np.log(self.root).sum())

    @property
    def row_weights(self) -> Array | float | None:
        """A whitened column's squared length is its sum of squares at these, plus `mixing`."""
        return 1.0 if self.root is None else self.root**2

    def mixing(self) -> Iterator[Mixing]:
        return iter(())

    @property
    def absorbed(self) -> int:
        return 0

    @property
    def without_effects(self) -> Whitener:
        """The same errors, with nothing projected out."""
        return self

    def with_errors(self, errors: Whitener) -> Whitener:
        """The same effects beside other correlated errors."""
        return errors

    @property
    def effects_log_determinant(self) -> float:
        """Half that of the inner products of the whitened dummies, up to a constant."""
        return 0.0

    def within(self, values: Array) -> Array:
        """Vectors on the whitened scale, such as simulated errors, less their fixed effects."""
        return values


@dataclass(frozen=True, kw_only=True)
class ErrorModel(Whitener, ABC):
    """Errors whose covariance has parameters psi that are still to be estimated.

    Until then it whitens by the known weights alone, and its methods take values that are already
    so weighted. psi is on a scale on which a change of one is large, and zero leaves the errors
    independent. The last axis of `psi` holds the parameters.
    """

    has_unknown_psi = True

    @property
    @abstractmethod
    def limits(self) -> Array:
        """The least psi, and in a second row the greatest."""

    @property
    def known_part(self) -> Whitener:
        return Whitener(self.root)

    @property
    def trials(self) -> Array:
        """Some values of psi, one to a row, of which a fit starts from the best."""
        return np.zeros((1, self.limits.shape[1]))

    @abstractmethod
    def at(self, psi: Array) -> Whitener:
        """The same errors, weights included, with this psi taken as known."""

    @abstractmethod
    def products(self, left: Array, right: Array) -> Products:
        """The whitened inner products of stacks ``(tasks, i, n)`` and ``(tasks or 1, j, n)``."""

    @abstractmethod
    def log_determinants(self, psi: Array) -> Array:
        """Of the matrix that whitens at each psi, without the known weights."""

    @abstractmethod
    def take(self, index: Array) -> ErrorModel: ...


@dataclass(frozen=True, kw_only=True)
class Correlated(Whitener):
    """Errors with any covariance; `inverse` is that of its lower Cholesky factor."""

    inverse: Array

    mixes_rows = is_correlated = True

    @classmethod
    def from_covariance(cls, sigma: Array) -> Correlated:
        if not np.isfinite(sigma).all() or np.abs(sigma - sigma.T).max() > 1e-8 * sigma.max():
            raise DataError("`sigma` must be a finite, symmetric matrix.")
        try:
            lower = linalg.cholesky(sigma, lower=True)
        except linalg.LinAlgError:
            raise DataError("`sigma` must be positive definite; this matrix is not.") from None
        return cls(inverse=linalg.solve_triangular(lower, np.eye(len(sigma)), lower=True))

    def __call__(self, values: Array) -> Array:
        return values @ self.inverse.T

    def transposed(self, values: Array) -> Array:
        return values @ self.inverse

    def undo(self, values: Array) -> Array:
        return linalg.solve_triangular(self.inverse, values.T, lower=True).T

    def take(self, index: Array) -> Whitener:
        root = self.undo(np.eye(len(self.inverse)))[:, index]
        return Correlated.from_covariance(root.T @ root)

    @property
    def variances(self) -> Array:
        return (self.undo(np.eye(len(self.inverse))) ** 2).sum(axis=0)

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.diag(self.inverse)).sum())

    @property
    def row_weights(self) -> None:
        return None

    def mixing(self) -> Iterator[Mixing]:
        size = len(self.inverse)
        return (Mixing(1, self.inverse[part]) for part in batches(size, size))
