"""The minima of many small groups, and the outer ends of their thetas' sets, all in one batch.

The steps are those of a single fit, with less work for each group:

1. Fit each group's trial values, descend from the best that are not neighbours, and finish the
   leaders. See `optimize.multistart`.
2. For an end, start from the outermost point that is known to lie within the level. Step outwards
   with that theta held and the others descending, until the fit is worse than the level.
3. Find the crossing between the last two steps.
4. Just beyond it, and far beyond it, try the other thetas' trial values again. If one fits within
   the level, the descent had kept to the wrong valley, and step 2 goes on from there.

An end is the theta's bound if the steps reach that, or reach fits that no longer depend on it. A
curve whose midpoint lies far beyond the doses is such a fit.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...inner.stack import Stack
from ...numerics.arrays import Array
from ...numerics.roots import find_roots
from ...optimize.descent import descend

# The descents from each group's trial values: their number, steps and tolerance.
_STARTS = 10
_FIRST_STEPS = 8
_FIRST_TOLERANCE = 1e-4
# The leaders go on. Two count as one if their sums of squares agree to this share.
_LEADERS = 3
_SAME_LEADER = 1e-4
_LEADER_STEPS = 60
_LEADER_TOLERANCE = 1e-9
# Starts lie at least this far apart in some theta, as a share of the ranks of its trial values.
_SEPARATION = 0.12
# A descent with one theta held starts next to its answer.
_HELD_STEPS = 12
_HELD_TOLERANCE = 1e-6
# This share of the trial values lies beyond the usual ones, on each side.
_UNUSUAL = 0.05
# Out there, a step that changes the profile t by less than this share shows that it has levelled
# off.
_LEVEL = 1e-6
# The first step outwards is this share of the trial values' spread, and each is so much longer.
_FIRST_STEP = 0.02
_GROWTH = 2.5
# After so many steps an end lies a million spreads away, and is infinite.
_MOST_STEPS = 20
# The profile t is found to this share of its critical value.
_END_TOLERANCE = 1e-6
# A jump of the profile, as where a steep curve passes a dose, is placed to this share of a step.
_JUMP_SHARE = 1e-4
# Step 4 tries so many trial values, this share of the end's distance from the estimate beyond it.
_RETRIED = 24
_RETRIED_STARTS = 2
_BEYOND = 0.005
_MOST_ROUNDS = 4
# An end is a crossing if its profile t is within this share of the critical value.
_CROSSING = 1e-2
# A column with less than this share of its own has reached its limiting shape.
_FADING = 1e-6


class Minima(NamedTuple):
    """For each group: its best `params` and `ssr`, and all the `points` fitted, with `values`."""

    params: Array
    ssr: Array
    points: Array
    values: Array


def _descend(
    stack: Any, points: Array, steps: int, tolerance: float, held: int | None = None
) -> Any:
    flat = points.reshape(-1, points.shape[-1])
    frozen = np.arange(flat.shape[1]) == held
    ssr, params = descend(stack, flat, frozen=frozen, iterations=steps, tolerance=tolerance)
    return ssr.reshape(points.shape[:-1]), params.reshape(*points.shape[:-1], -1)


def _pick(values: Array, columns: Array) -> Array:
    return values[np.arange(len(values))[:, None], columns]


def _spread_out(ssr: Array, points: Array, count: int) -> Array:
    """The columns of each group's good points that are not neighbours."""
    ranks = points[..., :-1].argsort(axis=1).argsort(axis=1).astype(np.float32) / ssr.shape[1]
    ssr = ssr.copy()
    chosen = []
    for _ in range(count):
        chosen.append(best := ssr.argmin(axis=1, keepdims=True))
        ssr[(np.abs(ranks - _pick(ranks, best)) < _SEPARATION).all(axis=2)] = np.inf
    return np.concatenate(chosen, axis=1)


def find_minima(stack: Stack, trials: Array) -> Minima:
    """`trials` has the same number of points for each group."""
    m = stack.design.n_linear
    screened = stack.ssr(trials)
    starts = _pick(trials, _spread_out(screened, trials, _STARTS))
    first, params = _descend(stack, starts, _FIRST_STEPS, _FIRST_TOLERANCE)
    order = first.argsort(axis=1)
    ranked = _pick(first, order)
    is_repeat = np.diff(ranked, axis=1, prepend=-np.inf) < _SAME_LEADER * ranked
    leaders = _pick(order, is_repeat.argsort(axis=1, kind="stable")[:, :_LEADERS])
    last, final = _descend(stack, _pick(params, leaders)[..., m:], _LEADER_STEPS, _LEADER_TOLERANCE)
    best = last.argmin(axis=1, keepdims=True)
    points = np.concatenate([final[..., m:], params[..., m:], trials], axis=1)
    values = np.concatenate([last, first, screened], axis=1)
    return Minima(_pick(final, best)[:, 0], _pick(last, best)[:, 0], points, values)


class _Ends:
    """Some ends of theta number k. Each has a point `inside` its level, which moves outwards."""

    def __init__(self, stack: Stack, found: Minima, trials: Array, levels: Array, k: int) -> None:
        self.stack = stack
        self.trials = trials
        self.k = k
        self.groups = np.arange(len(levels)).repeat(2)
        self.signs = np.tile([-1.0, 1.0], len(levels))
        self.least = found.ssr[self.groups]
        self.levels = levels[self.groups]
        self.estimates = found.params[self.groups, stack.design.n_linear + k]
        usual = np.quantile(trials[..., k], [_UNUSUAL, 1 - _UNUSUAL], axis=1)
        self.far = usual.T.ravel()
        self.spreads = np.ptp(usual, axis=0)[self.groups]
        space = stack.design.space
        self.limits = np.where(self.signs < 0, space.lower[k], space.upper[k])
        outwards = self.signs[:, None] * found.points[self.groups, :, k]
        is_inside = found.values[self.groups] <= self.levels[:, None]
        outermost = np.where(is_inside, outwards, -np.inf).argmax(axis=1)
        self.inside = found.points[self.groups, outermost]
        self.at_inside = self._excess(found.values[self.groups, outermost], slice(None))
        self.is_open = np.zeros(len(self.groups), dtype=bool)

    def _excess(self, ssr: Array, tasks: Array | slice) -> Array:
        least = self.least[tasks]
        return np.sqrt(np.maximum(ssr - least, 0) / (self.levels[tasks] - least)) - 1

    def _held(self, starts: Array, values: Array, tasks: Array) -> Array:
        """The excess with theta held at some values. Fits within the level become `inside`."""
        starts = starts.copy()
        starts[:, self.k] = values
        ssr, params = _descend(self.stack, starts, _HELD_STEPS, _HELD_TOLERANCE, self.k)
        excess = self._excess(ssr, tasks)
        is_inside = excess <= _END_TOLERANCE
        self.inside[tasks[is_inside]] = params[is_inside, self.stack.design.n_linear :]
        self.at_inside[tasks[is_inside]] = np.minimum(excess[is_inside], 0)
        return excess

    def _is_far(self, tasks: Array) -> Array:
        """Whether the point inside lies beyond nearly all of the trial values."""
        return self.signs[tasks] * (self.inside[tasks, self.k] - self.far[tasks]) > 0

    def _towards_limit(self, tasks: Array, distances: Array) -> Array:
        signs = self.signs[tasks]
        reached = signs * self.inside[tasks, self.k] + distances
        return signs * np.minimum(reached, signs * self.limits[tasks])

    def _step_out(self, tasks: Array) -> tuple[Array, Array]:
        """For each end, a value outside the set and its excess."""
        outside = np.zeros(len(self.groups))
        excess = np.zeros(len(self.groups))
        for turn in range(_MOST_STEPS):
            values = self._towards_limit(tasks, _FIRST_STEP * _GROWTH**turn * self.spreads[tasks])
            outside[tasks] = values
            before = self.at_inside[tasks]
            excess[tasks] = self._held(self.inside[tasks], values, tasks)
            is_inside = excess[tasks] <= _END_TOLERANCE
            is_level = (np.abs(excess[tasks] - before) < _LEVEL) & self._is_far(tasks)
            self.is_open[tasks[is_inside & (is_level | (values == self.limits[tasks]))]] = True
            if not len(tasks := tasks[is_inside & ~self.is_open[tasks]]):
                break
        self.is_open[tasks] = True
        return outside, excess

    def _retry(self, tasks: Array) -> Array:
        """The ends beyond which other trial values fit within the level."""
        distances = np.abs(self.inside[tasks, self.k] - self.estimates[tasks])
        beyond = _BEYOND * np.minimum(distances, self.spreads[tasks])
        to_far = self.signs[tasks] * (self.far[tasks] - self.inside[tasks, self.k])
        others = self.trials.shape[2] - 2
        is_moved = np.zeros(len(self.groups), dtype=bool)
        for gaps, count in ((beyond, _RETRIED_STARTS), (to_far, 1)) if others else ():
            is_wanted = (gaps >= beyond) & ~is_moved[tasks]
            if not len(own := tasks[is_wanted]):
                continue
            values = self._towards_limit(own, gaps[is_wanted])
            points = self.trials[self.groups[own], : _RETRIED * others**2]
            chosen = points.copy()
            chosen[..., self.k] = values[:, None]
            apart = np.delete(points, self.k, axis=2)
            starts = _pick(chosen, _spread_out(self.stack.ssr(chosen), apart, count))
            own = own.repeat(count)
            excess = self._held(starts.reshape(len(own), -1), values.repeat(count), own)
            is_moved[own[excess <= _END_TOLERANCE]] = True
        return np.flatnonzero(is_moved)

    def find(self, tasks: Array) -> None:
        for _ in range(_MOST_ROUNDS):
            if not len(tasks):
                break
            outside, excess = self._step_out(tasks)
            if not len(tasks := tasks[~self.is_open[tasks]]):
                break

            def held(values: Array, which: Array, tasks: Array = tasks) -> Array:
                return self._held(self.inside[tasks[which]], values, tasks[which])

            inner = self.inside[tasks, self.k]
            known = self.at_inside[tasks], excess[tasks]
            find_roots(held, inner, outside[tasks], *known, _END_TOLERANCE, _JUMP_SHARE)
            beyond = self.inside[tasks]
            beyond[:, self.k] = outside[tasks]
            is_defined = np.isfinite(self.stack.project(beyond).fits.ssr)
            miss = np.where(np.isinf(excess[tasks]), _JUMP_SHARE, _CROSSING)
            is_fading = self.stack.project(self.inside[tasks]).own_share < _FADING
            is_limit = (self.at_inside[tasks] < -miss) & is_defined
            is_limit &= is_fading | self._is_far(tasks)
            self.is_open[tasks[is_limit]] = True
            tasks = self._retry(tasks[~is_limit]) if not is_limit.all() else tasks[:0]


def outer_ends(
    stack: Stack, found: Minima, trials: Array, levels: Array, k: int, is_free: Array
) -> Array:
    """The lower and the upper end of one theta in each group; NaN where it is at its bound.

    In a group that `is_free`, the columns without a theta fit within the level.
    """
    ends = _Ends(stack, found, trials, levels, k)
    ends.is_open = is_free[ends.groups]
    ends.find(np.flatnonzero(~ends.is_open & np.isfinite(ends.least)))
    return np.where(ends.is_open, np.nan, stack.thetas(ends.inside)[:, k]).reshape(-1, 2)
