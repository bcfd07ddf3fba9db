"""Fixed effects that are projected out of every column, so that their dummies are never built.

By the theorem of Frisch, Waugh and Lovell, regressing y on X and on dummies D gives the same
coefficients and residuals as regressing y on X after D is projected out of both. That holds at each
theta, so the whole profile is that of the model with dummies.

For one factor the projection subtracts each level's weighted mean: 1, 3, 10, 14 in the firms a, a,
b, b becomes -1, 1, -2, 2. With several, the factor with the most levels is treated so. The others
are solved for from their normal equations with that factor eliminated (a Schur complement), whose
pivoted Cholesky factorisation also finds the levels that are redundant.

This is direct. The alternating projections of pyhdfe and pyfixest iterate anew for each column, and
a search projects thousands; nor do they give the leverages, or the exact rank for three factors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...exceptions import DataError
from ...numerics.arrays import Array, batches, evenly
from ...numerics.linalg import COLLINEAR, dot
from .whitening import Mixing, Whitener

# The most levels outside the largest factor. Their dense matrix then takes 200 MB.
MOST_MINOR_LEVELS = 5000
# A dummy of length one is redundant if the square of its own part is below this. Normal equations
# leave a rounding error of about 1e-13 there.
_REDUNDANT = 1e-10
# A projection that leaves less than this share of a squared length has lost two digits, and is
# repeated; so is every one if a pivot is this small.
_CANCELLATION = 1e-4
# A subsample keeps about this many rows of a level, or all. Fewer would be mostly absorbed.
_ROWS_PER_LEVEL = 20


def _unit_dummies(codes: Array, root: Array) -> tuple[Any, Array]:
    """A sparse row of length one for each level, and the lengths that they had."""
    rows = np.flatnonzero(codes >= 0)
    lengths = np.sqrt(np.bincount(codes[rows], root[rows] ** 2, minlength=1))
    entries = (root[rows] / lengths[codes[rows]], (codes[rows], rows))
    return sparse.csr_matrix(entries, shape=(len(lengths), len(codes))), lengths


class Effects:
    """The span of some factors' whitened dummies.

    `codes` holds each row's level in each factor, or -1 where it has no effect.

    Attributes
    ----------
    major
        The orthonormal dummies of the factor with the most levels, as sparse rows.
    is_free
        For each factor, which levels have an effect of their own. The others' is zero.
    """

    def __init__(self, codes: Sequence[Array], root: Array) -> None:
        self.codes = codes
        self.root = root
        dummies, self._lengths = zip(*(_unit_dummies(one, root) for one in codes))
        sizes = [len(lengths) for lengths in self._lengths]
        self._ends = np.cumsum(sizes)
        self.largest = int(np.argmax([np.count_nonzero(one) for one in self._lengths]))
        is_major = np.repeat(np.arange(len(codes)) == self.largest, sizes)
        is_used = np.concatenate(self._lengths) > 0
        major = np.flatnonzero(is_used & is_major)
        minor = np.flatnonzero(is_used & ~is_major)
        if len(minor) > MOST_MINOR_LEVELS:
            raise DataError(
                f"Beside its largest factor, `absorb` takes up to {MOST_MINOR_LEVELS:,} levels in "
                f"all; these have {len(minor):,}. Use a coarser factor."
            )
        every = sparse.vstack(dummies, format="csr")
        self.major = every[major]
        self._triangle, kept = self._eliminated(every[minor])
        self._minor = every[minor[kept]]
        self._cross = (self._minor @ self.major.T).tocsc()
        self._free = np.r_[major, minor[kept]]
        self._dummies = every[self._free]
        self.rank = len(self._free)
        self.is_free = np.split(np.isin(np.arange(len(is_used)), self._free), self._ends[:-1])

    def _eliminated(self, minor: Any) -> tuple[Array, Array]:
        """The triangular factor of the minor dummies off the major ones; and those that it has."""
        cross = minor @ self.major.T
        schur = (minor @ minor.T - cross @ cross.T).toarray()
        if schur.diagonal().max(initial=0) <= _REDUNDANT:
            return np.zeros((0, 0)), np.zeros(0, dtype=int)
        triangle, pivots, rank, _ = linalg.lapack.dpstrf(schur, _REDUNDANT)
        return np.triu(triangle[:rank, :rank]), pivots[:rank] - 1

    def _coefficients(self, flat: Array) -> Array:
        """Of each vector's regression on the free dummies, with the vectors as the last axis."""
        found = self._dummies @ flat.T
        count = self.major.shape[0]
        if len(self._triangle):
            rest = found[count:] - self._cross @ found[:count]
            found[count:] = linalg.cho_solve((self._triangle, False), rest, check_finite=False)
            found[:count] -= self._cross.T @ found[count:]
        return found

    @property
    def dummies(self) -> Array:
        """Those of the free levels, whitened, as dense rows."""
        return self._dummies.toarray()

    def whiten(self, values: Array) -> Array:
        return values * self.root

    def remove(self, values: Array) -> Array:
        """Whitened vectors off the span. One that lies in it becomes zero, not rounding noise."""
        flat = values.reshape(-1, values.shape[-1])
        left = flat - (self._dummies.T @ self._coefficients(flat)).T
        size = dot(flat, flat)
        is_shaky = (self._triangle.diagonal() ** 2 < _CANCELLATION).any()
        if len(again := np.flatnonzero(is_shaky | (dot(left, left) < _CANCELLATION * size))):
            part = left[again] - (self._dummies.T @ self._coefficients(left[again])).T
            left[again] = part * ~(dot(part, part) < COLLINEAR**2 * size[again])[:, None]
        return np.ascontiguousarray(left).reshape(values.shape)

    def of(self, vector: Array) -> list[Array]:
        """Each factor's effects in the regression of a whitened vector."""
        found = np.zeros(self._ends[-1])
        found[self._free] = self._coefficients(vector[None])[:, 0]
        found[self._free] /= np.concatenate(self._lengths)[self._free]
        return np.split(found, self._ends[:-1])

    def are_estimable(self, codes: Sequence[Array]) -> Array:
        """Whether the data determine the sum of the effects of each combination of levels.

        They do not if, say, the firm and the year belong to parts of a panel that never meet. Such
        a sum is not recovered from rows that hold arbitrary effects.
        """
        truth = [
            np.sin(np.arange(1.0, len(one) + 1) ** 2 + j) for j, one in enumerate(self.is_free)
        ]
        found = self.of(self.whiten(np.sum([one[own] for one, own in zip(truth, self.codes)], 0)))
        return np.abs(sum((a - b)[new] for a, b, new in zip(truth, found, codes))) < _REDUNDANT**0.5

    def minor_basis(self, rows: Array | slice = slice(None)) -> Iterator[Array]:
        """On some rows, batches of the orthonormal vectors that the other factors add."""
        if not len(self._triangle):
            return
        minor, major = (part[rows] for part in self._by_row)
        if not isinstance(rows, slice):  # few rows: cheaper than going through all the levels
            yield ((minor - major @ self._cross.T) @ self._inverse).T
            return
        for part in batches(len(self._triangle), minor.shape[0]):
            weights = self._inverse[:, part]
            yield (minor @ weights - major @ (self._cross.T @ weights)).T

    @cached_property
    def _by_row(self) -> tuple[Any, Any]:
        return self._minor.T.tocsr(), self.major.T.tocsr()

    @cached_property
    def _inverse(self) -> Array:
        return linalg.solve_triangular(self._triangle, np.eye(len(self._triangle)))

    def _cut_levels(self, rows: Array) -> Array:
        """The levels of the largest factor that have rows both among these and elsewhere."""
        codes = self.codes[self.largest][rows]
        levels, counts = np.unique(codes[codes >= 0], return_counts=True)
        return levels[counts < self._counts[levels]]

    @cached_property
    def _counts(self) -> Array:
        return np.bincount(self.codes[self.largest] + 1)[1:]

    def count_on(self, rows: Array) -> int:
        return len(self._cut_levels(rows)) + len(self._triangle)

    def basis_on(self, rows: Array) -> Array:
        """An orthonormal basis of the span, on some rows, less the levels wholly within them."""
        levels = self._cut_levels(rows)[:, None]
        major = (self.codes[self.largest][rows] == levels) * self.root[rows]
        return np.vstack([major / self._lengths[self.largest][levels], *self.minor_basis(rows)])

    @cached_property
    def leverage(self) -> Array:
        own = np.asarray(self.major.power(2).sum(axis=0))[0]
        return sum((dot(part.T, part.T) for part in self.minor_basis()), own)


@dataclass(frozen=True, kw_only=True)
class Absorbing(Whitener):
    """Weights, and then the projection off the effects of the levels in `codes`.

    If it `keeps_constant`, the effects have a weighted mean of zero, and leave room for an
    intercept. Weights that change with the fit do not count in that mean: it `has_plain_mean`.
    """

    codes: tuple[Array, ...]
    keeps_constant: bool = False
    has_plain_mean: bool = False

    mixes_rows = True

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.codes, self._weighted(np.ones(len(self.codes[0]))))

    @cached_property
    def _constant(self) -> Array:
        ones = self.without_effects(np.ones(len(self.codes[0])))
        if self.has_plain_mean:
            ones = 1 / ones - self.effects.remove(1 / ones)
        return ones / np.linalg.norm(ones)

    def within(self, values: Array) -> Array:
        left = self.effects.remove(values)
        if self.keeps_constant:
            left += (values @ self._constant)[..., None] * self._constant
        return left

    def __call__(self, values: Array) -> Array:
        return self.within(self.without_effects(values))

    def transposed(self, values: Array) -> Array:
        return self.without_effects.transposed(self.within(values))

    def take(self, index: Array) -> Whitener:
        codes = tuple(one[index] for one in self.codes)
        return replace(self, root=super().take(index).root, codes=codes)

    def reweighted(self, root: Array | None) -> Whitener:
        return replace(self, root=root, has_plain_mean=True)

    def spread_sample(self, order: Array, size: int) -> Array:
        """Rows of some levels of the largest factor: rows alone in their levels say nothing."""
        codes = self.codes[self.effects.largest][order]
        levels = codes[np.sort(np.unique(codes, return_index=True)[1])]
        count = max(size * len(levels) // len(order), size // _ROWS_PER_LEVEL, 1)
        is_chosen = np.isin(codes, levels[evenly(len(levels), count)]) | (codes < 0)
        chosen = super().spread_sample(order[is_chosen], size)
        has_room = 4 * self.take(chosen).absorbed <= 3 * len(chosen)
        return chosen if has_room or size >= len(order) else self.spread_sample(order, 2 * size)

    def mixing(self) -> Iterator[Mixing]:
        root = self.effects.root
        yield Mixing(-1, self.effects.major.multiply(root))
        yield from (Mixing(-1, part * root) for part in self.effects.minor_basis())
        if self.keeps_constant:
            yield Mixing(1, (self._constant * root)[None])

    @property
    def absorbed(self) -> int:
        return self.effects.rank - self.keeps_constant

    @property
    def without_effects(self) -> Whitener:
        return Whitener(self.root)

    @property
    def leverage(self) -> Array:
        return self.effects.leverage - self.keeps_constant * self._constant**2
