"""Coefficients that vary over units, jointly normal with a free covariance.

A unit's errors then have the covariance ``I + Z G Z'``, where Z holds the columns of the random
coefficients. Write ``Z = Q R`` on the unit's rows, with Q orthonormal. A vector's part off Q is not
affected, and its coordinates c on Q have the covariance ``M = I + R G R'``. So a whitened sum of
squares is ``|v|**2 - |c|**2`` plus ``c' inv(M) c``, summed over the units. Once Q and c are known,
any G costs one tiny factorisation for each unit.

For example, take a random intercept of variance 2 and a unit with the values 1, 2, 3, 6. Then R = 2
and c = 6, the part off Q has the squared length 14, and the whole is ``14 + 36 / 9 = 18``.

The parameters are the entries of a triangular root of G, for columns that have been made
orthonormal at each theta. Their signs are free, so a variance of zero or a correlation of one is an
ordinary point. They pass through sinh, so that a large ratio of variances is a few steps away.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...formula import tree
from ...formula.operations import derivative
from ...formula.rows import Rows
from ...numerics.arrays import Array, finite
from ...numerics.linalg import invert_triangle, orthonormalise, transpose
from ..design import Mean, stack

# sinh of this is 80,000 standard deviations of the error.
_GREATEST = 12.0
_TRIAL_DIAGONALS = (0.4, 2.0)
# Within a unit, a column with less than this share of its length left is a sum of the others.
_COLLINEAR = 1e-7
# A derivative by theta changes a column by this share.
_DIFFERENCE = 1e-5

_lower_triangle = cache(np.tril_indices)


class Units:
    """Sums over the rows of each unit. `codes` number the units from zero, with none left out."""

    def __init__(self, codes: Array) -> None:
        self.codes = codes
        self.order: Any = slice(None) if (np.diff(codes) >= 0).all() else np.argsort(codes)
        self._starts = np.flatnonzero(np.diff(codes[self.order], prepend=-1))
        self.count = len(self._starts)

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values[..., self.order], self._starts, axis=-1)

    def factor(self, columns: Array) -> tuple[Array, Array]:
        """Q, ``(..., q, n)``, and R, ``(..., q, q, units)``, by Gram and Schmidt in every unit."""
        q = columns.shape[-2]
        basis = np.array(columns)
        triangle = np.zeros((*columns.shape[:-2], q, q, self.count))
        squares = self.sums(columns**2)
        for j in range(q):
            own = basis[..., j, :]
            for i in range(j):
                triangle[..., i, j, :] = self.sums(basis[..., i, :] * own)
                own -= triangle[..., i, j, self.codes] * basis[..., i, :]
            left = self.sums(own**2) if j else squares[..., 0, :]
            is_new = left > _COLLINEAR**2 * squares[..., j, :]
            triangle[..., j, j, :] = np.sqrt(left) * is_new
            own *= (is_new / np.sqrt(np.where(is_new, left, 1.0)))[..., self.codes]
        return basis, triangle


class UnitSums(NamedTuple):
    """All that the likelihood needs of the rows, for two stacks of vectors.

    `within` has their products off every Q. The coordinates are ``(..., q, vectors, units)``.
    """

    triangle: Array
    within: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, units: Units, columns: Array, left: Array, right: Array) -> UnitSums:
        basis, triangle = units.factor(columns)
        own = units.sums(basis[..., :, None, :] * left[..., None, :, :])
        other = (
            own if right is left else units.sums(basis[..., :, None, :] * right[..., None, :, :])
        )
        within = left @ transpose(right) - (own @ transpose(other)).sum(axis=-3)
        return cls(triangle, within, own, other)

    def pick(self, index: Array) -> UnitSums:
        parts = [part[index] if len(part) > 1 else part for part in self[: 3 + self.has_two]]
        return UnitSums(parts[0], parts[1], parts[2], parts[-1])

    @property
    def has_two(self) -> bool:
        return self.right is not self.left

    def products(self, root: Array) -> tuple[Array, Array]:
        """The whitened products and the whitening's log determinant, at roots ``(..., q, q)``."""
        q = root.shape[-1]
        # Loops over q, with the units as the long axis, are far faster than a stack of solves.
        spread = [transpose(root) @ self.triangle[..., i, :, :] for i in range(q)]
        lower: dict[tuple[int, int], Array] = {}
        for i in range(q):
            for j in range(i + 1):
                entry = np.einsum("...ku,...ku->...u", spread[i], spread[j]) + (i == j)
                entry -= sum(lower[i, k] * lower[j, k] for k in range(j))
                lower[i, j] = np.sqrt(np.maximum(entry, 1.0)) if i == j else entry / lower[j, j]

        def whitened(coordinates: Array) -> list[Array]:
            found: list[Array] = []
            for i in range(q):
                own = coordinates[..., i, :, :]
                for k in range(i):
                    own = own - lower[i, k][..., None, :] * found[k]
                found.append(own * (1 / lower[i, i])[..., None, :])
            return found

        left = whitened(self.left)
        right = whitened(self.right) if self.has_two else left
        between = sum(one @ transpose(other) for one, other in zip(left, right))
        diagonal = np.prod([lower[i, i] for i in range(q)], axis=0)
        return self.within + between, -np.log(diagonal).sum(axis=-1)


@dataclass(frozen=True)
class RandomEffects:
    """The `columns` of the coefficients with these `names`, as trees of `mean`, on `rows`.

    Columns may hold thetas, whose values are in `theta`, a row for each task. With a `step`, each
    column is moved along its tangent by that change in theta. `root` holds the known weights'
    roots.
    """

    names: tuple[str, ...]
    columns: tuple[tree.Node, ...]
    mean: Mean
    rows: Rows
    codes: Array
    root: Array | None = None
    theta: Array | None = None
    step: Array | None = None

    @property
    def size(self) -> int:
        return len(self.names) * (len(self.names) + 1) // 2

    @property
    def limits(self) -> Array:
        return np.outer([-1, 1], [_GREATEST] * self.size)

    @property
    def trials(self) -> Array:
        return np.outer(_TRIAL_DIAGONALS, np.equal(*np.tril_indices(len(self.names))))

    @cached_property
    def units(self) -> Units:
        return Units(self.codes)

    @property
    def holds_theta(self) -> bool:
        return any(map(tree.parameters, self.columns))

    def at_theta(self, theta: Array, step: Array | None = None) -> RandomEffects:
        if not self.holds_theta:
            return self
        twin = replace(self, theta=theta, step=step)
        vars(twin)["units"] = self.units
        return twin

    def with_thetas(
        self, names: Collection[str], instead: Sequence[tree.Node]
    ) -> RandomEffects | None:
        """With `instead` for the columns that hold any other theta; None if no column is left."""
        kept = [node for node in self.columns if tree.parameters(node) <= set(names)]
        kept += instead if len(kept) < len(self.columns) else ()
        labels = tuple(map(str, range(len(kept))))
        mean = replace(self.mean, theta_names=tuple(names))
        found = replace(self, names=labels, columns=tuple(kept), mean=mean, theta=None)
        return found if kept else None

    def take(self, index: Array) -> RandomEffects:
        codes = np.unique(self.codes[index], return_inverse=True)[1]
        root = None if self.root is None else self.root[index]
        return replace(self, rows=self.rows.take(index), codes=codes, root=root)

    def _values(self, nodes: Sequence[tree.Node], rows: Rows) -> Array:
        theta = np.zeros((1, len(self.mean.theta_names))) if self.theta is None else self.theta
        return stack(self.mean.evaluate(nodes, rows, theta[:, None]), (len(theta), rows.size))

    def _slopes(self, name: str, rows: Rows) -> Array:
        return finite(self._values([derivative(node, name) for node in self.columns], rows))

    def on(self, rows: Rows) -> Array:
        """Z on any rows: ``(tasks or 1, q, n)``."""
        found = self._values(self.columns, rows)
        for name, step in zip(self.mean.theta_names, () if self.step is None else self.step.T):
            if step.any():
                found += self._slopes(name, rows) * step[:, None, None]
        return found

    @property
    def theta_steps(self) -> Array:
        sizes = np.abs(self.on(self.rows)).max(axis=-1)
        slopes = (
            np.abs(self._slopes(name, self.rows)).max(axis=-1) for name in self.mean.theta_names
        )
        return finite(
            _DIFFERENCE / np.array([finite(own / sizes).max(axis=-1) for own in slopes]).T
        )

    @cached_property
    def _normalised(self) -> tuple[Array, Array]:
        columns = finite(self.on(self.rows) * (1.0 if self.root is None else self.root))
        factors = orthonormalise(columns, np.empty((0, self.rows.size)))
        is_kept = np.sqrt(self.rows.size) * ~factors.collinear
        return factors.basis * is_kept[..., None], invert_triangle(factors.triangle) * is_kept[
            :, None
        ]

    @property
    def basis(self) -> Array:
        """The weighted columns, made orthogonal and of mean square one: ``(tasks or 1, q, n)``."""
        return self._normalised[0]

    def roots(self, psi: Array) -> Array:
        """Of the covariance of the coefficients of `basis`, in error variances."""
        q = len(self.names)
        found = np.zeros((*psi.shape[:-1], q, q))
        found[(..., *_lower_triangle(q))] = np.sinh(psi)
        return found

    def own_roots(self, psi: Array, index: Any = 0) -> Array:
        """The same for the model's own coefficients, at the thetas of the tasks in `index`."""
        back = self._normalised[1]
        return back[index if len(back) > 1 else 0] @ self.roots(psi)

    def named(self, psi: Array, deviation: Array, index: Any) -> dict[str, Array]:
        root = self.own_roots(psi, index)
        sizes = np.linalg.norm(root, axis=-1)
        found = {f"sd({name})": deviation * sizes[..., j] for j, name in enumerate(self.names)}
        unit = root / (sizes[..., None] + 1e-300)
        for (i, one), (j, other) in combinations(enumerate(self.names), 2):
            found[f"corr({one}, {other})"] = (unit[..., i, :] * unit[..., j, :]).sum(axis=-1)
        return found
