"""Errors that follow a stationary autoregression of order one, AR(1).

Errors that lie g periods apart have the correlation ``rho ** g``. So each error, less that multiple
of the one before it, is new: with rho = 0.6 the errors 1, 2, 2 become 1, (2 - 0.6) / 0.8 and
(2 - 1.2) / 0.8. This is the transformation of Prais and Winsten, scaled so that the result has the
variance of the errors themselves, as in `GLS` with their correlation matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...numerics.arrays import Array
from .whitening import Mixing, Whitener


@dataclass(frozen=True, kw_only=True)
class Autoregressive(Whitener):
    """`periods` are whole numbers, one for each row. With weights, the weighted errors are AR(1).

    While `has_unknown_rho`, `rho` is only a placeholder, and the solver estimates it.
    """

    periods: Array
    rho: float = 0.0
    has_unknown_rho: bool = False

    mixes_rows = is_correlated = True

    def at(self, rho: float) -> Autoregressive:
        """The same errors, with this correlation taken as known."""
        return replace(self, rho=float(rho), has_unknown_rho=False)

    @cached_property
    def _order(self) -> Any:
        """The rows in order of time. Only a subsample has them in another."""
        return slice(None) if (np.diff(self.periods) > 0).all() else np.argsort(self.periods)

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """In order of time, the multiplier of each error, and that of the one before it."""
        gaps = np.diff(self.periods[self._order])
        carried = np.full(len(gaps), self.rho)
        carried[gaps > 1] **= gaps[gaps > 1]
        own = np.r_[1, ((1 - carried) * (1 + carried)) ** -0.5]
        return own, -carried * own[1:]

    def _on_rows(self, in_time: Array) -> Array:
        return in_time if isinstance(self._order, slice) else in_time[..., np.argsort(self._order)]

    def __call__(self, values: Array) -> Array:
        values, (own, before) = self._weighted(values)[..., self._order], self._bands
        result = values * own
        result[..., 1:] += values[..., :-1] * before
        return self._on_rows(result)

    def transposed(self, values: Array) -> Array:
        values, (own, before) = values[..., self._order], self._bands
        result = values * own
        result[..., :-1] += values[..., 1:] * before
        return self._weighted(self._on_rows(result))

    def undo(self, values: Array) -> Array:
        if not values.size:
            return values
        own, before = self._bands
        columns = values[..., self._order].reshape(-1, len(own)).T
        raw = linalg.solve_banded((1, 0), [own, np.r_[before, 0]], columns, check_finite=False)
        return super().undo(self._on_rows(raw.T.reshape(values.shape)))

    def take(self, index: Array) -> Whitener:
        return replace(self, root=super().take(index).root, periods=self.periods[index])

    @property
    def log_determinant(self) -> float:
        return super().log_determinant + float(np.log(self._bands[0]).sum())

    @property
    def row_weights(self) -> None:
        return None

    def mixing(self) -> Iterator[Mixing]:
        (own, before), rows = self._bands, np.arange(len(self.periods))[self._order]
        values, columns = np.r_[own, before], np.r_[rows, rows[:-1]]
        if self.root is not None:
            values = values * self.root[columns]
        yield Mixing(1, sparse.csr_array((values, (np.r_[rows, rows[1:]], columns))))
