"""Errors made of up to three parts, which compose in this order.

1. A variance function divides each row by its standard deviation.
2. An autoregression filters those rows within each unit.
3. Random coefficients add to the covariance. Their columns go through the first two steps too.

So a unit has the covariance ``S R S + Z G Z'``, in error variances, with S the diagonal of standard
deviations and R the autoregression's correlations. psi lists the parts' parameters in that order.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...formula.tree import Node
from ...numerics.arrays import Array, evenly
from ...numerics.linalg import transpose
from .autoregression import Autoregression
from .random_effects import RandomEffects, Units, UnitSums
from .variance import VarianceFunction
from .whitening import ErrorModel, Mixing, Products, Whitener

# A subsample keeps at least so many units, and thins their rows if it must.
_LEAST_UNITS = 20


def _times(matrix: Any, values: Array) -> Array:
    flat = values.reshape(-1, values.shape[-1])
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(*values.shape[:-1], matrix.shape[0])


@dataclass(frozen=True, kw_only=True)
class Structured(Whitener):
    """The same errors at known parameters. `root` includes the variance function.

    The random part of a unit's errors is ``loadings.T @ u``, for a standard normal u. It is
    whitened by the symmetric root, which shrinks each unit's rows along a few directions.
    """

    serial: Autoregression | None = None
    serial_psi: Array | None = None
    loadings: Array | None = None
    codes: Array | None = None

    mixes_rows = is_correlated = True

    @cached_property
    def _filter(self) -> Any:
        return None if self.serial is None else self.serial.matrix(self.serial_psi)  # type: ignore[arg-type]

    def _before_units(self, values: Array) -> Array:
        values = self._weighted(values)
        return values if self.serial is None else _times(self._filter, values)

    @cached_property
    def _directions(self) -> tuple[Any, Array]:
        """Orthonormal sparse rows, and the standard deviation along each."""
        assert self.loadings is not None and self.codes is not None
        units = Units(self.codes)
        basis, triangle = units.factor(self._before_units(self.loadings))
        axes, sizes, _ = np.linalg.svd(np.moveaxis(triangle, -1, 0))
        values = np.einsum("nij,in->nj", axes[self.codes], basis)
        n, q = values.shape
        places = (self.codes[:, None] * q + np.arange(q)).ravel(), np.arange(n).repeat(q)
        matrix = sparse.csr_array((values.ravel(), places), shape=(units.count * q, n))
        return matrix, np.hypot(1, sizes.ravel())

    @cached_property
    def _directions_by_row(self) -> Any:
        return self._directions[0].T.tocsr()

    def _stretched(self, values: Array, power: int) -> Array:
        if self.loadings is None:
            return values
        matrix, deviations = self._directions
        return values + _times(
            self._directions_by_row, _times(matrix, values) * (deviations**power - 1)
        )

    def _unfiltered(self, values: Array, how: str) -> Array:
        if self.serial is None or not values.size:
            return values
        return self._solver.solve(values.reshape(-1, values.shape[-1]).T, how).T.reshape(
            values.shape
        )

    @cached_property
    def _solver(self) -> Any:
        return splu(sparse.csc_matrix(self._filter))

    def __call__(self, values: Array) -> Array:
        return self._stretched(self._before_units(values), -1)

    def transposed(self, values: Array) -> Array:
        values = self._stretched(values, -1)
        return self._weighted(values if self.serial is None else _times(self._filter.T, values))

    def undo(self, values: Array) -> Array:
        return super().undo(self._unfiltered(self._stretched(values, 1), "N"))

    def undo_transposed(self, values: Array) -> Array:
        return self._stretched(self._unfiltered(super().undo(values), "T"), 1)

    def take(self, index: Array) -> Whitener:
        found = replace(
            self, root=super().take(index).root, serial=self.serial and self.serial.take(index)
        )
        if self.loadings is None or self.codes is None:
            return found
        codes = np.unique(self.codes[index], return_inverse=True)[1]
        return replace(found, loadings=self.loadings[:, index], codes=codes)

    def spread_sample(self, order: Array, size: int) -> Array:
        """Whole units, if they are many: a row alone says little beside its unit's effects."""
        if self.codes is None:
            return super().spread_sample(order, size)
        units = self.codes[order][np.sort(np.unique(self.codes[order], return_index=True)[1])]
        chosen = units[evenly(len(units), max(size * len(units) // len(order), _LEAST_UNITS))]
        return super().spread_sample(order[np.isin(self.codes[order], chosen)], size)

    @property
    def variances(self) -> Array | float:
        return super().variances + (
            0.0 if self.loadings is None else (self.loadings**2).sum(axis=0)
        )

    @property
    def log_determinant(self) -> float:
        serial = 0.0 if self.serial is None else np.log(self._filter.diagonal()).sum()
        units = 0.0 if self.loadings is None else np.log(self._directions[1]).sum()
        return super().log_determinant + float(serial - units)

    @property
    def row_weights(self) -> Array | float | None:
        return super().row_weights if self.serial is None else None

    def mixing(self) -> Iterator[Mixing]:
        root = 1.0 if self.root is None else self.root
        if self.serial is not None:
            yield Mixing(1, sparse.csr_array(self._filter * root))
        if self.loadings is not None:
            matrix, deviations = self._directions
            matrix = matrix * np.sqrt(1 - deviations**-2)[:, None]
            matrix = matrix if self.serial is None else matrix @ self._filter
            yield Mixing(-1, sparse.csr_array(matrix * root))


@dataclass(frozen=True, kw_only=True)
class Composite(ErrorModel):
    """Any of the three parts may be absent."""

    variance: VarianceFunction | None = None
    serial: Autoregression | None = None
    random: RandomEffects | None = None

    @property
    def is_correlated(self) -> bool:  # type: ignore[override]
        return bool(self.serial or self.random)

    @property
    def _parts(self) -> list[Any]:
        return [part for part in (self.variance, self.serial, self.random) if part]

    def split(self, psi: Array) -> list[Array]:
        """The parameters of the variance, of the autoregression and of the random coefficients."""
        sizes = [part.size if part else 0 for part in (self.variance, self.serial)]
        return [psi[..., : sizes[0]], psi[..., sizes[0] : sum(sizes)], psi[..., sum(sizes) :]]

    @cached_property
    def limits(self) -> Array:
        return np.hstack([part.limits for part in self._parts])

    @cached_property
    def trials(self) -> Array:
        return np.array([np.concatenate(one) for one in product(*(p.trials for p in self._parts))])

    @property
    def first_serial(self) -> int | None:
        return (self.variance.size if self.variance else 0) if self.serial else None

    @property
    def holds_theta(self) -> bool:
        return self.random is not None and self.random.holds_theta

    def at_theta(self, theta: Array, step: Array | None = None) -> Composite:
        return replace(self, random=self.random.at_theta(theta, step)) if self.random else self

    @property
    def theta_steps(self) -> Array:
        assert self.random is not None
        return self.random.theta_steps

    def with_thetas(self, names: Collection[str], instead: Sequence[Node]) -> Whitener:
        found = replace(self, random=self.random and self.random.with_thetas(names, instead))
        return found if found._parts else self.known_part

    @property
    def follows_mean(self) -> bool:
        return self.variance is not None and self.variance.follows_mean

    def with_mean(self, fitted: Array) -> Composite:
        assert self.variance is not None
        return replace(self, variance=replace(self.variance, fitted=fitted))

    def _root(self, psi: Array) -> Array | None:
        if self.variance is None:
            return self.root
        return self._weighted(np.exp(-self.variance.logs(self.split(psi)[0]) / 2))

    def with_known_variance(self, psi: Array) -> Whitener:
        rest = replace(self, root=self._root(psi), variance=None)
        return rest if rest._parts else rest.known_part

    @property
    def independent(self) -> Whitener:
        return self.known_part

    def take(self, index: Array) -> Composite:
        variance, serial, random = (
            p and p.take(index) for p in (self.variance, self.serial, self.random)
        )
        root = self.known_part.take(index).root
        return Composite(root, variance=variance, serial=serial, random=random)  # type: ignore[arg-type]

    def at(self, psi: Array) -> Whitener:
        if not self.is_correlated:
            return Whitener(self._root(psi))
        _, serial_psi, random_psi = self.split(psi)
        found = Structured(self._root(psi), serial=self.serial, serial_psi=serial_psi)
        if (random := self.random) is None:
            return found
        loadings = random.own_roots(random_psi).T @ random.on(random.rows)[0]
        return replace(found, loadings=loadings, codes=random.codes)

    def named(self, psi: Array, deviation: Any, index: Any = 0) -> dict[str, Array]:
        of_variance, of_serial, of_random = self.split(psi)
        return {
            **(self.random.named(of_random, deviation, index) if self.random else {}),
            **(self.serial.named(of_serial) if self.serial else {}),
            **(self.variance.named(of_variance) if self.variance else {}),
        }

    def mean_variance(self, psi: Array) -> Array:
        return 1 + (np.sinh(self.split(psi)[2]) ** 2).sum(axis=-1)

    @cached_property
    def _random_columns(self) -> Array:
        """Weighted as the values are. The weights may have changed since they were normalised."""
        assert self.random is not None
        own = self.random.root
        return self._weighted(self.random.basis if own is None else self.random.basis / own)

    def products(self, left: Array, right: Array) -> Products:
        random = self.random
        if random and not (self.variance or self.serial):  # the rows are needed only once
            sums = UnitSums.of(random.units, self._random_columns, left, right)
            return lambda psi, index: sums.pick(index).products(random.roots(psi))

        def at(psi: Array, index: Array) -> tuple[Array, Array]:
            of_variance, of_serial, of_random = self.split(psi)
            roots = (
                np.exp(-self.variance.logs(of_variance) / 2)[..., None, :]
                if self.variance
                else None
            )
            filters = self.serial.filters(of_serial) if self.serial else []

            def whitened(values: Array) -> Array:
                values = values[index] if len(values) > 1 else values
                values = values if roots is None else values * roots
                return self.serial.whiten(filters, values) if self.serial else values

            own = whitened(left)
            other = own if right is left else whitened(right)
            logs = np.zeros(psi.shape[:-1]) + (
                self.serial.log_determinants(filters) if self.serial else 0
            )
            if random is None:
                return own @ transpose(other), logs
            sums = UnitSums.of(random.units, whitened(self._random_columns), own, other)
            gram, more = sums.products(random.roots(of_random))
            return gram, logs + more

        return at
