"""Errors that follow a stationary autoregression of order p, within units and across gaps.

The parameters are the partial autocorrelations, each through tanh, so every value is stationary.
To whiten an error, subtract its best prediction from the earlier ones, and divide by that
prediction's standard error. After p periods in a row, nothing before them matters. So a row's
*window* goes back to the latest such run, or to its unit's first row.

For example, with p = 2 and the periods 1, 2, 3, 5, 6, 7, the windows of the last three rows are
(2, 3), (2, 3, 5) and (5, 6). Windows with the same pattern of lags share one small solve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from .serial import APART, GREATEST_Z

# Where gaps never stop, a window ends after this many rows, by when the rest adds next to nothing.
_LONGEST_WINDOW = 50
# The correlations' matrix loses digits for each partial autocorrelation near one, so with several
# each stops at tanh of this, 0.9993.
_GREATEST_OF_SEVERAL = 4.0
# The likelihood may have several modes in the first.
_TRIAL_FIRSTS = (0.0, 0.5, 0.9)


class _Windows(NamedTuple):
    """Those of one length: their `rows`, the `earlier` ones, and the number of each one's pattern.

    `lags` holds, for each pattern, the place among all the distinct lags of each pair's lag.
    """

    rows: Array
    earlier: Array
    pattern: Array
    lags: Array


def coefficients_of(psi: Array) -> tuple[Array, Array]:
    """By Durbin and Levinson's recursion: the coefficients, and the correlations at lags p to 0."""
    phi = np.zeros((*psi.shape[:-1], 0))
    rho = np.ones((*psi.shape[:-1], 1))
    left = rho
    for partial in np.moveaxis(np.tanh(psi)[..., None], -2, 0):
        predicted = (phi * rho[..., :-1]).sum(axis=-1, keepdims=True)
        rho = np.concatenate([predicted + partial * left, rho], axis=-1)
        phi = np.concatenate([phi - partial * phi[..., ::-1], partial], axis=-1)
        left = left * (1 - partial**2)
    return phi, rho


def _correlations(psi: Array, lags: Array) -> Array:
    """At any lags, by powers of the matrix that moves p correlations on by one period."""
    phi, rho = coefficients_of(psi)
    p = psi.shape[-1]
    step = np.zeros((*psi.shape, p)) + np.eye(p, k=1)
    step[..., 0] = phi
    states = np.repeat(rho[..., None, 1:], len(lags), axis=-2)
    for bit in range(int(lags.max(initial=0)).bit_length()):
        states = np.where((lags >> bit & 1)[:, None], states @ step, states)
        step = step @ step
    return states[..., -1]


@dataclass(frozen=True)
class Autoregression:
    """`periods` are whole numbers, one a row, on which units lie `APART`."""

    periods: Array
    size: int

    @property
    def limits(self) -> Array:
        return np.outer(
            [-1, 1], [GREATEST_Z if self.size == 1 else _GREATEST_OF_SEVERAL] * self.size
        )

    @property
    def trials(self) -> Array:
        return np.outer(np.arctanh(_TRIAL_FIRSTS), np.arange(self.size) == 0)

    def take(self, index: Array) -> Autoregression:
        return replace(self, periods=self.periods[index])

    def named(self, psi: Array) -> dict[str, Array]:
        phi = np.moveaxis(coefficients_of(psi)[0], -1, 0)
        return {"rho": phi[0]} if self.size == 1 else {f"ar.L{j + 1}": v for j, v in enumerate(phi)}

    @cached_property
    def _windows(self) -> tuple[list[_Windows], Array]:
        """Also the distinct lags."""
        order = np.argsort(self.periods)
        t = self.periods[order]
        rows = np.arange(len(t))
        gaps = np.diff(t, prepend=t[0] - APART)
        in_a_row = rows - np.maximum.accumulate(rows * (gaps > 1)) + 1
        run_starts = np.maximum.accumulate((rows - self.size + 1) * (in_a_row >= self.size))
        unit_starts = np.maximum.accumulate(rows * (gaps >= APART // 2))
        lengths = np.minimum(
            rows - np.maximum(unit_starts, np.r_[0, run_starts[:-1]]), _LONGEST_WINDOW
        )
        found = []
        for length in np.unique(lengths[lengths > 0]):
            window = rows[lengths == length, None] + np.arange(-length, 1)
            patterns, which = np.unique(t[window[:, -1:]] - t[window], axis=0, return_inverse=True)
            lags = np.abs(patterns[:, :, None] - patterns[:, None])
            found.append(_Windows(order[window[:, -1]], order[window[:, :-1]], which.ravel(), lags))
        distinct = np.unique(np.concatenate([[0], *(one.lags.ravel() for one in found)]))
        return [one._replace(lags=np.searchsorted(distinct, one.lags)) for one in found], distinct

    def filters(self, psi: Array) -> list[Array]:
        """For each length of window: each row's weights on its window, and last on itself."""
        windows, lags = self._windows
        correlations = _correlations(psi, lags)
        found = []
        for one in windows:
            matrix = correlations[..., one.lags]
            weights = np.linalg.solve(matrix[..., :-1, :-1], matrix[..., :-1, -1:])[..., 0]
            left = 1 - (weights * matrix[..., -1, :-1]).sum(axis=-1, keepdims=True)
            own = np.concatenate([-weights, np.ones(left.shape)], axis=-1) / np.sqrt(left)
            found.append(own[..., one.pattern, :])
        return found

    def log_determinants(self, filters: list[Array]) -> Any:
        return sum(np.log(own[..., -1]).sum(axis=-1) for own in filters)

    def whiten(self, filters: list[Array], values: Array) -> Array:
        """`values` is ``(..., vectors, n)``, and its first axes broadcast with those of psi."""
        if not filters:
            return values
        result = values * np.ones((*filters[0].shape[:-2], 1, 1))
        for (rows, earlier, *_), own in zip(self._windows[0], filters):
            total = values[..., rows] * own[..., None, :, -1]
            for j, columns in enumerate(earlier.T):
                total += values[..., columns] * own[..., None, :, j]
            result[..., rows] = total
        return result

    def matrix(self, psi: Array) -> Any:
        """The same at one psi, as a sparse matrix."""
        first = np.ones(len(self.periods), dtype=bool)
        parts = []
        for (rows, earlier, *_), own in zip(self._windows[0], self.filters(psi)):
            first[rows] = False
            parts.append((own.ravel(), rows.repeat(own.shape[1]), np.c_[earlier, rows].ravel()))
        parts.append((np.ones(first.sum()), np.flatnonzero(first), np.flatnonzero(first)))
        values, *places = map(np.concatenate, zip(*parts))
        return sparse.csr_array((values, places), shape=(len(first),) * 2)
