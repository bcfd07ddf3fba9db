"""Cox's partial likelihood, from running sums over the risk sets.

At each time of an event, the rows at risk have the total risk S, the sum of ``exp(eta)``. The row
that fails contributes ``exp(eta) / S``. Take the times 2, 5 and 7, all events, with the risks 4, 2
and 1. From the last time backwards, S is 1, 3 and 7, so the likelihood is ``4/7 * 2/3 * 1/1``.

Every other quantity is a running sum forwards. The baseline hazard rises by ``1 / S`` at each
event, to 0.143, 0.476 and 1.476. A row's *expected* events are its risk times the hazard that it
has lived through: 0.571, 0.952 and 1.476. Its score is its own events less those.

Of d tied events, Efron's method lets the l-th see a risk set from which the share l / d of their
own risk has gone. Breslow's lets each see the whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.arrays import Array
from ...numerics.linalg import inner_products, sparse_times, transpose


class Hazards(NamedTuple):
    """For a stack of predictors. `risks` are the rows', and `totals` what each event sees of them.

    Both are relative to ``exp(shift)``.
    """

    deviance: Array
    expected: Array
    risks: Array
    totals: Array
    shift: Array


def _matrix(times: Array, rows: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(rows)), (times, rows)), shape=shape)


def _in_blocks(
    first: Array, last: Array, rows: Array, shape: tuple[int, int]
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Each row's span of times as a few aligned blocks, whose lengths are powers of two.

    The times 1 to 6 are the blocks {1}, {2, 3}, {4, 5} and {6}. Returns which rows hold each block,
    and which blocks hold each time. With late entry a running sum would have to subtract the rows
    that go, and lose the digits of those that stay; sums over blocks only add.
    """
    count = shape[0]
    size = 1 << (count - 1).bit_length()
    low = first + size  # blocks are numbered as in a heap
    high = last + size + 1
    blocks, owners = [], []
    for _ in range(size.bit_length()):
        for is_taken, block in ((low % 2 == 1, low), (high % 2 == 1, high - 1)):
            blocks.append(block[is_taken & (low < high)])
            owners.append(rows[is_taken & (low < high)])
        low = (low + 1) // 2
        high = high // 2
    held = np.concatenate(blocks)
    times = np.arange(count).repeat(size.bit_length())
    above = (times + size) >> np.tile(np.arange(size.bit_length()), count)
    return (
        _matrix(held, np.concatenate(owners), (2 * size, shape[1])),
        _matrix(times, above, (count, 2 * size)),
    )


class RiskSets:
    """A row is at risk in its stratum from its `entry` to its `time`, both included.

    Attributes
    ----------
    times, strata
        The distinct times of events in each stratum, in order, and their strata.
    """

    def __init__(
        self, time: Array, status: Array, entry: Array, strata: Array, weights: Array, ties: str
    ) -> None:
        self.weights = weights
        self.events = weights * status
        values = np.unique(np.r_[time, entry])
        leaves, enters = (strata * len(values) + values.searchsorted(t) for t in (time, entry))
        dead = np.flatnonzero(status)
        dead = dead[np.argsort(leaves[dead], kind="stable")]
        keys, firsts, self._of_event, counts = np.unique(leaves[dead], True, True, True)
        self.strata = keys // len(values)
        self.times = values[keys % len(values)]

        # A row joins the backward sums at its last time at risk.
        last = keys.searchsorted(leaves, "right") - 1
        before = keys.searchsorted(enters) - 1
        joins = np.flatnonzero(last > before)
        shape = len(keys), len(time)
        self._blocks = None
        self._steps = _matrix(last[joins], joins, shape)
        if ((before[joins] >= 0) & (self.strata[before[joins]] == strata[joins])).any():
            self._steps, self._blocks = _in_blocks(before[joins] + 1, last[joins], joins, shape)
        self._tied = _matrix(self._of_event, dead, shape)
        self._steps_by_row = self._steps.T
        self._tied_by_row = self._tied.T
        self._firsts = firsts
        self._dead = dead
        self._longest = int(np.bincount(self.strata).max())

        tied = self._tied @ weights
        self._event_weights = (tied / counts)[self._of_event]
        self._gone = np.zeros(len(dead))
        if ties == "efron":
            self._gone = (np.arange(len(dead)) - firsts[self._of_event]) / counts[self._of_event]
        # The log-likelihood's supremum, so that the deviance is not negative.
        self.saturated = -float(
            self._event_weights @ np.log((1 - self._gone) * tied[self._of_event])
        )

    def _running(self, values: Array, is_backward: bool) -> Array:
        """Sums within each stratum, along the last axis."""
        order = slice(None, None, -1 if is_backward else 1)
        values = values[..., order]
        if self._longest == len(self.strata):
            return values.cumsum(axis=-1)[..., order]
        # Doubling adds only numbers of one stratum. One long sum would lose a small stratum's
        # digits.
        values = values.copy()
        strata = self.strata[order]
        for gap in 2 ** np.arange((self._longest - 1).bit_length()):
            values[..., gap:] += values[..., :-gap] * (strata[gap:] == strata[:-gap])
        return values[..., order]

    def _spread(self, values: Array, is_backward: bool) -> Array:
        """Backwards, from where the rows join to every time at risk. Forwards, its transpose."""
        if self._blocks is None:
            return self._running(values, is_backward)
        return sparse_times(self._blocks if is_backward else self._blocks.T, values)

    def _seen(self, values: Array) -> Array:
        """For each event, the sum of some values over its risk set."""
        sums = self._spread(sparse_times(self._steps, values), True)
        if len(self._dead) == len(self.times):
            return sums
        sums = sums[..., self._of_event]
        if self._gone.any():
            sums -= self._gone * sparse_times(self._tied, values)[..., self._of_event]
        return sums

    def _by_time(self, values: Array) -> Array:
        return np.add.reduceat(values, self._firsts, axis=-1)

    def _lived_through(self, values: Array) -> Array:
        """For each row, the sum of some values over the events that it was at risk for."""
        found = sparse_times(self._steps_by_row, self._spread(self._by_time(values), False))
        if self._gone.any():
            found -= sparse_times(self._tied_by_row, self._by_time(self._gone * values))
        return found

    def hazards(self, eta: Array) -> Hazards:
        shift = eta.max(axis=-1, keepdims=True)
        eta = eta - shift
        risks = np.exp(eta) * self.weights
        totals = self._seen(risks)
        expected = risks * np.maximum(self._lived_through(self._event_weights / totals), 0)
        deviance = 2 * (self.saturated + np.log(totals) @ self._event_weights - eta @ self.events)
        deviance = np.where(np.isfinite(deviance), deviance, np.inf)
        return Hazards(deviance, expected, risks, totals, shift)

    def _means(self, found: Hazards, columns: Array) -> Array:
        """Of each task's columns, over each event's risk set."""
        return self._seen(columns * found.risks[:, None]) / found.totals[:, None]

    def information(self, found: Hazards, columns: Array) -> Array:
        """The sum over the events of the columns' covariances in their risk sets."""
        means = self._means(found, columns)
        squares = inner_products(columns * found.expected[:, None], columns)
        return squares - (means * self._event_weights) @ transpose(means)

    def score_residuals(self, found: Hazards, columns: Array) -> Array:
        """Each row's share in the score, which counts what it adds to others' risk sets."""
        means = self._means(found, columns)
        own = self._by_time(means) / np.bincount(self._of_event)
        observed = self.events * (columns - sparse_times(self._tied_by_row, own))
        lived = self._lived_through(means * (self._event_weights / found.totals)[:, None])
        return observed - columns * found.expected[:, None] + found.risks[:, None] * lived

    def cumulative_hazard(self, found: Hazards) -> Array:
        """At each of the `times`, for a predictor that equals the `shift`."""
        return self._running(self._by_time(self._event_weights / found.totals), False)
