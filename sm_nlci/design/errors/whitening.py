"""Weights and error covariances, as a linear map that makes the errors alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...exceptions import DataError
from ...formula.tree import Node
from ...numerics.arrays import Array, batches, evenly

# From psi ``(..., len(index), k)`` and an index of tasks, to the whitened inner products
# ``(..., len(index), i, j)``, and the log determinants of the whitening without the known weights.
Products = Callable[[Array, Array], tuple[Array, Array]]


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

    def undo_transposed(self, values: Array) -> Array:
        """The inverse of `transposed`. Its squared length is the variance of a sum of errors."""
        return self.undo(values)

    def with_thetas(self, names: Collection[str], instead: Sequence[Node]) -> Whitener:
        """The errors of a model that keeps only these thetas, and has some columns `instead`."""
        return self

    def take(self, index: Array) -> Whitener:
        return Whitener(None if self.root is None else self.root[index])

    def reweighted(self, root: Array | None) -> Whitener:
        """Independent errors with a GLM's working weights, and the same absorbed effects."""
        return Whitener(root)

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
    def take(self, index: Array) -> ErrorModel: ...

    @property
    def independent(self) -> Whitener:
        """The errors of the first fit, which gives the starts."""
        return self.at(np.zeros(self.limits.shape[1]))

    @property
    def without_absorbed(self) -> ErrorModel:
        return self

    def named(self, psi: Array, deviation: Any, index: Any = 0) -> dict[str, Array]:
        """The parameters that users see, given the errors' standard deviation and the tasks."""
        return {f"psi[{j}]": psi[..., j] for j in range(psi.shape[-1])}

    def mean_variance(self, psi: Array) -> Array:
        """That of a typical row, in error variances."""
        return np.ones(psi.shape[:-1])

    @property
    def first_serial(self) -> int | None:
        """The place in psi of the atanh of the correlation between neighbours, if it has one."""
        return None

    @property
    def holds_theta(self) -> bool:
        """Whether the covariance depends on theta, as that of a random change of slope does."""
        return False

    def at_theta(self, theta: Array, step: Array | None = None) -> ErrorModel:
        """For tasks with these thetas, each moved along its tangent by a row of `step`."""
        return self

    @property
    def theta_steps(self) -> Array:
        """For each task and theta, a step that suits a derivative; zero if it has no effect."""
        raise NotImplementedError

    @property
    def follows_mean(self) -> bool:
        """Whether the variance depends on the fitted mean. It then has the next two methods."""
        return False

    def with_mean(self, fitted: Array) -> ErrorModel:
        raise NotImplementedError

    def with_known_variance(self, psi: Array) -> Whitener:
        """With the variance function taken as known, at its part of psi."""
        raise NotImplementedError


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

    def undo_transposed(self, values: Array) -> Array:
        return values @ self.undo(np.eye(len(self.inverse))).T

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
