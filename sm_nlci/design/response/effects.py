"""Absorbed effects in a GLM: the best effects for given values of the rest of the predictor.

They cannot be projected out once, as in least squares, since the rows' weights depend on the fit.
So Newton's method finds them. Each step regresses the rows' scores on the dummies, with the rows'
curvatures as weights.

Take one firm with the Poisson counts 2 and 6, and the means 2 and 4 before its effect. The scores
add up to 2 and the curvatures to 6, so the step is 0.333. The next reaches 0.2887, and the answer
is ``log(8 / 6) = 0.2877``.

For the factor with the most levels that regression is a weighted mean. The other factors are solved
for by conjugate gradients with that one eliminated, which in a panel takes a few rounds. The direct
solver of `errors.effects` would need a factorisation for each task and each step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.arrays import EPS, Array, finite
from ...numerics.linalg import dot, sparse_times
from ..errors.effects import Absorbing
from .family import Family, RowLoss

# A step that gains less than this share of the unit is the last. It leaves an error of about 1e-10.
_LAST_GAIN = 1e-7
# No step moves a row's predictor by more than this: an exponential would overshoot.
_LONGEST_STEP = 4.0
# A mean that is far too high falls by a factor of e in each step, so a fit may take this many.
_MOST_STEPS = 100
# Conjugate gradients stop when they miss less than this share of a weighted sum of squares.
_MISSED = 1e-14


class _Dummies:
    """Those of some factors, side by side. Both methods act on the last axis."""

    def __init__(self, codes: Sequence[Array]) -> None:
        rows = [np.flatnonzero(own >= 0) for own in codes]
        starts = np.cumsum([0, *(own.max() + 1 for own in codes)])
        levels = np.concatenate([own[r] + start for own, r, start in zip(codes, rows, starts)])
        entries = (np.ones(len(levels)), (levels, np.concatenate(rows)))
        self.count = max(int(starts[-1]), 1)
        self._by_level = sparse.csc_matrix(entries, shape=(self.count, len(codes[0])))
        self._by_row = self._by_level.T

    def sums(self, values: Array) -> Array:
        return sparse_times(self._by_level, values)

    def on_rows(self, effects: Array) -> Array:
        return sparse_times(self._by_row, effects)


class Completed(NamedTuple):
    """Predictors with their best effects, and the loss just before the last step.

    Its `value` is already that after the step.
    """

    eta: Array
    loss: RowLoss


class GLMEffects:
    """The effects that a whitener absorbs. Beside a constant, their mean over the rows is zero."""

    def __init__(self, whitener: Absorbing) -> None:
        codes = list(whitener.codes)
        self._major = _Dummies([codes.pop(whitener.effects.largest)])
        self._minor = _Dummies(codes) if codes else None
        self._keeps_constant = whitener.keeps_constant

    def fitted(self, weighted: Array, weights: Array) -> Array:
        """The regressions of vectors ``(tasks, k, n)``, given times the `weights` ``(tasks,
        n)``.
        """
        weights = (weights + EPS * weights.mean(axis=1, keepdims=True))[:, None]
        if not self._keeps_constant:
            return self._fitted(weighted, weights)
        # One more regression gives the direction in which a sum of zero is restored at least cost.
        found = self._fitted(np.concatenate([weighted, np.ones(weights.shape)], axis=1), weights)
        sums = found.sum(axis=2, keepdims=True)
        return found[:, :-1] - found[:, -1:] * (sums[:, :-1] / sums[:, -1:])

    def _fitted(self, weighted: Array, weights: Array) -> Array:
        major = self._major
        minor = self._minor
        totals = major.sums(weights)

        def by_major(weighted: Array) -> Array:
            return major.on_rows(finite(major.sums(weighted) / totals))

        found = by_major(weighted)
        if minor is None:
            return found
        diagonal = minor.sums(weights)
        enough = _MISSED * dot(weighted, weighted / weights)
        left = minor.sums(weighted - weights * found)
        direction = finite(left / diagonal)
        missed = dot(left, direction)
        for _ in range(2 * minor.count + 10):  # without rounding, `count` rounds would be exact
            if not (is_going := missed > enough).any():
                break
            move = minor.on_rows(direction)
            move -= by_major(weights * move)
            change = minor.sums(weights * move)
            share = finite(is_going * missed / dot(direction, change))[..., None]
            found += share * move
            left -= share * change
            scaled = finite(left / diagonal)
            before = missed
            missed = is_going * dot(left, scaled)
            direction = scaled + finite(missed / before)[..., None] * direction
        return found

    def completed(self, rows: Callable[[Array], RowLoss], eta: Array, unit: float) -> Completed:
        """Add the effects that minimise the loss `rows` to each of a stack of predictors."""
        eta = eta.copy()
        loss = RowLoss(*map(np.array, rows(eta)))
        shares = np.ones(len(eta))
        tasks = np.flatnonzero(np.isfinite(loss.value))
        for _ in range(_MOST_STEPS):
            if not len(tasks):
                break
            score = loss.score[tasks]
            step = self.fitted(score[:, None], loss.curvature[tasks])[:, 0]
            gain = dot(step, score)
            is_done = ~(gain > _LAST_GAIN * unit + 8 * EPS * loss.value[tasks])
            done = tasks[is_done]
            eta[done] += finite(step[is_done])
            loss.value[done] -= finite(gain[is_done])
            tasks = tasks[~is_done]
            step = step[~is_done]
            if len(tasks):
                share = shares[tasks] * np.minimum(_LONGEST_STEP / np.abs(step).max(axis=1), 1)
                trial = eta[tasks] + share[:, None] * step
                there = rows(trial)
                is_better = there.value <= loss.value[tasks]
                for part, new in zip((eta, *loss), (trial, *there)):
                    part[tasks[is_better]] = new[is_better]
                shares[tasks] = np.where(is_better, 1.0, shares[tasks] / 4)
        return Completed(eta, loss)


def informative_rows(family: Family, y: Array, codes: Sequence[Array]) -> Array:
    """The rows of the levels whose effects are finite.

    A level whose counts are all zero is fitted perfectly by an effect of minus infinity, whatever
    the coefficients are. So is one whose binary responses are all alike. Leaving one out may make
    a level of another factor such.
    """
    is_kept = np.ones(len(y), dtype=bool)
    before = 0
    while before != (before := int(is_kept.sum())):
        for own in codes:
            is_kept &= (np.bincount(own, is_kept & (y > family.means[0])) > 0)[own]
            is_kept &= (np.bincount(own, is_kept & (y < family.means[1])) > 0)[own]
    return is_kept
