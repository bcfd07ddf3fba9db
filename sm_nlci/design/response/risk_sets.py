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


def _matrix(signs: Array, times: Array, rows: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((signs, (times, rows)), shape=shape)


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

        # A row joins the backward sums at its last time at risk, and leaves before its first.
        last = keys.searchsorted(leaves, "right") - 1
        before = keys.searchsorted(enters) - 1
        joins = np.flatnonzero(last > before)
        goes = joins[(before[joins] >= 0) & (self.strata[before[joins]] == strata[joins])]
        signs = np.repeat([1.0, -1.0], [len(joins), len(goes)])
        shape = len(keys), len(time)
        self._steps = _matrix(signs, np.r_[last[joins], before[goes]], np.r_[joins, goes], shape)
        self._tied = _matrix(np.ones(len(dead)), self._of_event, dead, shape)
        self._steps_by_row = self._steps.T
        self._tied_by_row = self._tied.T
        self._firsts = firsts
        self._dead = dead
        self._has_late_entry = len(goes) > 0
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

    def _seen(self, values: Array, is_positive: bool = False) -> Array:
        """For each event, the sum of some values over its risk set."""
        sums = self._running(sparse_times(self._steps, values), True)
        if is_positive and self._has_late_entry:  # a difference of sums may have lost the events
            sums = np.maximum(sums, sparse_times(self._tied, values))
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
        found = sparse_times(self._steps_by_row, self._running(self._by_time(values), False))
        if self._gone.any():
            found -= sparse_times(self._tied_by_row, self._by_time(self._gone * values))
        return found

    def hazards(self, eta: Array) -> Hazards:
        shift = eta.max(axis=-1, keepdims=True)
        eta = eta - shift
        risks = np.exp(eta) * self.weights
        totals = self._seen(risks, is_positive=True)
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
