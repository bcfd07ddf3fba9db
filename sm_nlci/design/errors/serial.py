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
from ...numerics.linalg import transpose
from .whitening import ErrorModel, Mixing, Products, Whitener

# The greatest atanh(rho): there rho is 1 - 1.2e-5, and whitening is all but differencing.
GREATEST_Z = 6.0
# Units follow one another at this many periods, across which no correlation is left.
APART = 2**32
# The likelihood may have several modes, as when a break and a high rho explain the same drift.
_TRIAL_RHOS = (-0.6, 0.0, 0.5, 0.8, 0.95)


@dataclass(frozen=True, kw_only=True)
class SerialErrors(ErrorModel):
    """AR(1) errors at these `periods`, whose one parameter is ``atanh(rho)``."""

    periods: Array

    is_correlated = True

    @property
    def limits(self) -> Array:
        return np.array([[-GREATEST_Z], [GREATEST_Z]])

    @property
    def trials(self) -> Array:
        return np.arctanh(_TRIAL_RHOS)[:, None]

    def at(self, psi: Array) -> Whitener:
        return Autoregressive(self.root, periods=self.periods, rho=float(np.tanh(psi[0])))

    def take(self, index: Array) -> SerialErrors:
        return SerialErrors(Whitener(self.root).take(index).root, periods=self.periods[index])

    @cached_property
    def _gaps(self) -> tuple[Any, Array, Array, Array]:
        """The rows in order of time; the distinct gaps between them, their places and counts."""
        order = _in_order_of_time(self.periods)
        return order, *np.unique(
            np.diff(self.periods[order]).clip(max=APART // 2), False, True, True
        )

    def _carried(self, psi: Array) -> Array:
        return np.tanh(psi) ** self._gaps[1].astype(int)

    def named(self, psi: Array, deviation: Any, index: Any = 0) -> dict[str, Array]:
        return {"rho": np.tanh(psi[..., 0])}

    @property
    def first_serial(self) -> int:
        return 0

    def products(self, left: Array, right: Array) -> Products:
        """An innovation is ``change + (1 - rho) * previous``: that keeps digits near rho = 1."""
        order, gaps, which, counts = self._gaps

        def parts(vectors: Array, number: int) -> tuple[Array, Array]:
            vectors = vectors[..., order]
            rows = slice(None) if len(gaps) == 1 else which == number
            previous = vectors[..., :-1][..., rows]
            return vectors[..., 1:][..., rows] - previous, previous

        sums = []
        for number in range(len(gaps)):
            own = parts(left, number)
            other = [transpose(part) for part in (own if right is left else parts(right, number))]
            mixed = own[0] @ other[1]
            mixed = mixed + (transpose(mixed) if right is left else own[1] @ other[0])
            sums += [own[0] @ other[0], mixed, own[1] @ other[1]]
        first = np.argmin(self.periods, keepdims=True)
        sums.append(left[..., first] * transpose(right[..., first]))
        stacked = np.stack(sums, axis=1).reshape(len(left), len(sums), -1)

        def at(psi: Array, index: Array) -> tuple[Array, Array]:
            carried = self._carried(psi)[..., None]
            weights = (1 - carried) ** np.arange(-1, 2) / (1 + carried)
            weights = np.concatenate([weights.reshape(*psi.shape[:-1], -1), np.ones(psi.shape)], -1)
            gram = weights[..., None, :] @ stacked[index if len(stacked) > 1 else 0]
            logs = -np.log((1 - carried) * (1 + carried))[..., 0] @ counts / 2
            return gram.reshape(*psi.shape[:-1], *sums[0].shape[1:]), logs

        return at


def _in_order_of_time(periods: Array) -> Any:
    return slice(None) if (np.diff(periods) > 0).all() else np.argsort(periods)


@dataclass(frozen=True, kw_only=True)
class Autoregressive(Whitener):
    """`periods` are whole numbers, one a row. With weights, the weighted errors are AR(1)."""

    periods: Array
    rho: float = 0.0

    mixes_rows = is_correlated = True

    @cached_property
    def _order(self) -> Any:
        return _in_order_of_time(self.periods)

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
        values = self._weighted(values)[..., self._order]
        (own, before) = self._bands
        result = values * own
        result[..., 1:] += values[..., :-1] * before
        return self._on_rows(result)

    def transposed(self, values: Array) -> Array:
        values = values[..., self._order]
        (own, before) = self._bands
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

    def undo_transposed(self, values: Array) -> Array:
        own, before = self._bands
        columns = super().undo(values)[..., self._order].reshape(-1, len(own)).T
        found = linalg.solve_banded((0, 1), [np.r_[0, before], own], columns, check_finite=False)
        return self._on_rows(found.T.reshape(values.shape))

    def take(self, index: Array) -> Whitener:
        return replace(self, root=super().take(index).root, periods=self.periods[index])

    @property
    def log_determinant(self) -> float:
        return super().log_determinant + float(np.log(self._bands[0]).sum())

    @property
    def row_weights(self) -> None:
        return None

    def mixing(self) -> Iterator[Mixing]:
        (own, before) = self._bands
        rows = np.arange(len(self.periods))[self._order]
        values = np.r_[own, before]
        columns = np.r_[rows, rows[:-1]]
        if self.root is not None:
            values = values * self.root[columns]
        yield Mixing(1, sparse.csr_array((values, (np.r_[rows, rows[1:]], columns))))
