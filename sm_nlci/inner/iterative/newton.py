"""Newton's method for many small regressions at once, under any smooth objective.

Around a point the objective is about ``value - 2 g'd + d'H d`` after a step d. So the step to the
minimum is ``inv(H) g``, and it promises the gain ``g'd``. A step that fails is shortened. For
example, take three Poisson counts with the mean 4, and the start ``beta = log 3``. Then g = 3 and
H = 9, and the step of 0.333 reaches 1.432. The next reaches 1.387, and the answer is 1.386.

The same parabola gives the end of an interval for ``a'beta``: from its minimum, go along
``inv(H) a`` until it has risen to the level. Repeating that converges as fast as the fit does.

Linear inequalities, such as a bound on a coefficient, are *walls*. Beyond one the objective rises
by a very steep parabola, and a step stops at the first wall that it meets. This is an active-set
method, in which the parabola's pull is the Lagrange multiplier.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import EPS, Array, finite
from ...numerics.linalg import dot, times, transpose

# A fit stops at an error below this share of the unit, which no p-value or end shows.
TOLERANCE = 1e-9
# Far above the minimum, by more than this many units, that share of the excess may be wrong too.
_FAR = 25.0
_SLACK = 1e-3
# Where rows separate, the Hessian loses its digits as the predictor runs off. So the tolerance
# grows by this much for each usual size that it has gone, up to the second number.
_PER_DISTANCE = 1e-10
_COARSEST = 1e-3
# Under separation each step gains less than one digit, so a fit may take this many.
_MOST_STEPS = 80
# An end that has not converged after this many steps is left to a slower method.
_END_STEPS = 12
# The share of a failed step that is tried next, and the share at which a task is given up.
_SHORTER = 0.25
_SHORTEST = 1e-9
# Along an exponential, each gain is about 1 / e of the last. Every other step is then made this
# many times longer, which cuts their number to a third.
_STRIDE = 6.0
_EXPONENTIAL_RATES = (0.25, 0.6)
# No step is longer than this multiple of the predictor's usual size and its way so far.
_LONGEST_STEP = 10.0
# The curvature of a wall over that of the objective. A fit passes it by the inverse of this.
_STIFFNESS = 1e9
# A point this share of the predictor's usual size before a wall touches it.
_TOUCHING = 1e-13
# The relative step for derivatives by the error model's parameters: near the fourth root of EPS.
_DIFFERENCE = 1e-4
# A curvature of this share of the objective is no rounding. If negative, a step along it is at
# least the second number.
_CURVED = 1e-6
_OFF_SADDLE = 0.2
# `minimum_of` starts from this value, and its tolerance is this many times the usual one.
_HEIGHT = 1000.0
_COARSER = 100.0


class Expansion(NamedTuple):
    """Each task's objective after a step d is about ``value - 2 gradient'd + d'hessian d``."""

    value: Array
    gradient: Array
    hessian: Array

    def pick(self, index: Array) -> Expansion:
        return Expansion(*(part[index] for part in self))

    def put(self, index: Array, other: Expansion) -> None:
        for part, new in zip(self, other):
            part[index] = new


# From points, and the tasks that they belong to.
Expand = Callable[[Array, Array], Expansion]


class Scales(NamedTuple):
    """The sizes that set tolerances and the lengths of steps.

    `least` is the best objective known, and `unit` the rise that one standard error causes.
    `information` is a usual curvature, and `size` a change of one row's predictor that matters.
    """

    least: float
    unit: float
    information: float
    size: float


class Problem(NamedTuple):
    """Some tasks in the coordinates x, which stay between the two rows of `limits`.

    Steps are orthogonal to the orthonormal rows `held`, and keep ``walls @ x <= room``. `blur` is
    the relative rounding error of each task's columns, and `length` that of a long step.
    `remoteness` is the distance from the response to the predictor at x = 0.
    """

    expand: Expand
    limits: Array
    held: Array
    walls: Array
    room: Array
    blur: Array
    scales: Scales
    length: float
    remoteness: Array

    def _past_walls(self, x: Array, tasks: Array) -> tuple[Array, Array]:
        """How far each point lies beyond each wall, and whether it touches that."""
        past = times(self.walls[tasks], x) - self.room[tasks]
        return past, past >= -_TOUCHING * self.scales.size

    def at(self, x: Array, tasks: Array) -> Expansion:
        """The expansion with its walls, and with a Hessian that can be inverted."""
        value, gradient, hessian = self.expand(x, tasks)
        information = self.scales.information
        if self.walls.shape[1]:
            past, touches = self._past_walls(x, tasks)
            walls = self.walls[tasks] * touches[..., None]
            past = np.where(touches, past, 0.0)
            value = value + _STIFFNESS * information * dot(past, past)
            gradient = gradient - _STIFFNESS * information * times(transpose(walls), past)
            hessian = hessian + _STIFFNESS * information * transpose(walls) @ walls
        is_defined = np.isfinite(value + hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
        if not is_defined.all():
            value = np.where(is_defined, value, np.inf)
            gradient[~is_defined] = 0.0
            hessian[~is_defined] = 0.0
        # A separated row costs nothing to move, so a huge step could fit its column's rounding.
        diagonal = np.einsum("tii->ti", hessian)
        diagonal += 30 * (EPS * diagonal + information * self.blur[tasks, None])
        return Expansion(value, gradient, hessian)

    def solve(self, hessian: Array, vectors: Array, tasks: Array | slice) -> Array:
        """``inv(H)`` times each of a task's vectors, among the steps that it may take."""
        if self.held.shape[1]:
            across = transpose(self.held[tasks]) @ self.held[tasks]
            along = np.eye(across.shape[1]) - across
            hessian = along @ hessian @ along + self.scales.information * across
            return transpose(along @ _solve(hessian, along @ transpose(vectors)))
        return transpose(_solve(hessian, transpose(vectors)))

    def allowed(self, x: Array, step: Array, tasks: Array) -> tuple[Array, Array]:
        """The share of each step that may be taken, and whether the same walls then touch."""
        longest = _LONGEST_STEP * (self.length + np.sqrt(dot(x, x)))
        share = longest / np.maximum(np.sqrt(dot(step, step)), longest)
        if not self.walls.shape[1]:
            return share, share == 1
        past, touches = self._past_walls(x, tasks)
        change = times(self.walls[tasks], step)
        to_wall = np.where(~touches & (change > 0), -past / change, np.inf).min(axis=1)
        leaves = touches & (past + change < -_TOUCHING * self.scales.size)
        share = np.minimum(share, to_wall)
        return share, (share == 1) & ~leaves.any(axis=1)

    def is_short(self, step: Array) -> Array:
        """Whether a last step may be taken unchecked. A flat objective may end in a cliff."""
        return dot(step, step) * self.scales.information < self.scales.unit

    def within_walls(self, x: Array) -> Array:
        """The nearest points that pass no wall. An end that a wall stops is pressed into that."""
        past, touches = self._past_walls(x, np.arange(len(x)))
        if len(tasks := np.flatnonzero((past > 0).any(axis=1))):
            walls = self.walls[tasks] * touches[tasks, :, None]
            x[tasks] -= times(np.linalg.pinv(walls, _STIFFNESS**-0.5), past[tasks].clip(0))
        return x

    def imprecision(self, x: Array, tasks: Array) -> Array:
        """The share of a unit to which fits near these points can be found at best."""
        distance = np.maximum(self.remoteness[tasks] + np.sqrt(dot(x, x)) - self.length, 0)
        return self.blur[tasks] + np.fmin(_PER_DISTANCE * distance / self.length, _COARSEST)

    def tolerance(self, x: Array, value: Array, tasks: Array) -> Array:
        least, unit = self.scales[:2]
        excess = np.maximum(value - least - _FAR * unit, 0)
        return (
            (TOLERANCE + self.imprecision(x, tasks)) * unit
            + 8 * EPS * np.abs(value)
            + _SLACK * excess
        )


def _solve(matrix: Array, vectors: Array) -> Array:
    try:
        return np.linalg.solve(matrix, vectors)
    except np.linalg.LinAlgError:  # one task is singular to the last digit
        return np.linalg.pinv(matrix) @ vectors


class Solved(NamedTuple):
    """For each task: the least objective, where it is, the Hessian there, and if it converged."""

    value: Array
    x: Array
    hessian: Array
    has_converged: Array


def _error(size: Array, last: Array) -> Array:
    """What a step of this squared size leaves wrong, judged by the rate at which steps shrink."""
    return size * size / np.maximum(last, size + 1e-300)


def minimise(problem: Problem, x: Array, at: Expansion, steps: int = _MOST_STEPS) -> Solved:
    """From the points `x`, whose expansions are `at`. Both are overwritten."""
    count = len(x)
    has_converged = np.zeros(count, dtype=bool)
    last = np.zeros(count)  # the gain that the last whole step promised
    shares = np.ones(count)
    tasks = np.flatnonzero(np.isfinite(at.value))
    for turn in range(steps):
        if not len(tasks):
            break
        here = at.pick(tasks)
        step = problem.solve(here.hessian, here.gradient[:, None], tasks)[:, 0]
        gain = dot(here.gradient, step)
        share, is_whole = problem.allowed(x[tasks], step, tasks)
        tolerance = problem.tolerance(x[tasks], here.value - 2 * gain, tasks)
        is_short = problem.is_short(step)
        is_done = is_whole & (_error(gain, last[tasks] * is_short) <= tolerance)
        if is_done.any():
            done = tasks[is_done]
            has_converged[done] = True
            x[done] = (x[done] + (step * is_short[:, None])[is_done]).clip(*problem.limits)
            at.value[done] -= gain[is_done]
            tasks, step, gain, share = (part[~is_done] for part in (tasks, step, gain, share))
            if not len(tasks):
                break
        share *= shares[tasks]
        if turn % 2 == 0 and turn and not problem.walls.shape[1]:
            low, high = np.outer(_EXPONENTIAL_RATES, last[tasks])
            share[(gain > low) & (gain < high)] *= _STRIDE
        trial = (x[tasks] + share[:, None] * step).clip(*problem.limits)
        there = problem.at(trial, tasks)
        is_better = there.value <= at.value[tasks] + 8 * EPS * np.abs(at.value[tasks])
        x[tasks[is_better]] = trial[is_better]
        at.put(tasks[is_better], there.pick(is_better))
        last[tasks] = np.where(is_better & (share == 1), gain, 0.0)
        shares[tasks] = np.where(is_better | (share > 1), 1.0, _SHORTER * shares[tasks])
        tasks = tasks[shares[tasks] > _SHORTEST]
    return Solved(at.value, x, at.hessian, has_converged)


def farthest(problem: Problem, x: Array, directions: Array, levels: Array, room: Array) -> Array:
    """The point within each level that lies farthest along a direction; NaN if not found.

    The search starts from `x`, near the answer. `room` is each level less the task's minimum.
    """
    found = np.full(x.shape, np.nan)
    tasks: Array = np.arange(len(x))
    last = room * (problem.walls.shape[1] == 0)
    before: Array = np.zeros(
        x.shape
    )  # the last step, half of which is taken back if it went too far
    for _ in range(_END_STEPS + problem.walls.shape[1].bit_length()):
        at = problem.at(x, tasks)
        vectors = np.stack([at.gradient, directions[tasks]], axis=1)
        downhill, outwards = problem.solve(at.hessian, vectors, tasks).swapaxes(0, 1)
        left = levels[tasks] - at.value + dot(at.gradient, downhill)
        reach = np.sqrt(np.maximum(left, 0) / dot(directions[tasks], outwards))
        step = downhill + reach[:, None] * outwards
        # Where no curvature is left, only the objective shows how far away the level is.
        miss = (at.value - levels[tasks]) ** 2 / (4 * room[tasks])
        size = np.maximum(dot(step, times(at.hessian, step)), miss)
        share, is_whole = problem.allowed(x, step, tasks)
        is_defined = np.isfinite(at.value)
        tolerance = (100 * TOLERANCE + problem.imprecision(x, tasks)) * problem.scales.unit
        is_short = problem.is_short(step)
        is_done = _error(size, last * is_short) <= tolerance + 100 * EPS * levels[tasks]
        is_done &= is_whole & is_defined & (left > 0)
        share[is_done & ~is_short] = 0.0
        before = np.where(is_defined[:, None], share[:, None] * step, before / 2)
        x = (x + np.where(is_defined[:, None], before, -before)).clip(*problem.limits)
        found[tasks[is_done]] = x[is_done]
        last = np.where(is_whole & is_defined, size, 0.0)
        going = ~is_done & np.isfinite(x).all(axis=1) & before.any(axis=1)
        tasks, x, last, before = (part[going] for part in (tasks, x, last, before))
        if not len(tasks):
            break
    return found


def minimum_of(
    deviance: Callable[[Array, Array], Array], x: Array, limits: Array
) -> tuple[Array, Array, Array]:
    """Of some functions on the scale of -2 log L: their values, places and halved Hessians.

    `deviance` takes a stack of points ``(points, tasks, k)`` and the index of the tasks. A change
    of one in a coordinate is large.
    """
    count, k = x.shape
    # Some thresholds are relative to the values, so those start from a known size.
    shift = _HEIGHT - (start := deviance(x[None], np.arange(count))[0])

    def expand(x: Array, index: Array) -> Expansion:
        def at(points: Array) -> Expansion:
            none = np.zeros((len(index), 0, 0))
            return Expansion(deviance(points, index) + shift[index], points[..., :0], none)

        return with_parameters(at, x, limits)

    none = np.zeros((count, 0, k))
    zeros = np.zeros(count)
    scales = Scales(np.inf, _COARSER, 1.0, 1.0)
    problem = Problem(expand, limits, none, none, none[..., 0], zeros + EPS, scales, k, zeros)
    found = minimise(problem, x.copy(), problem.at(x, np.arange(count)))
    return np.where(np.isfinite(start), found.value - shift, np.inf), found.x, found.hessian


@cache
def _stencil(k: int) -> tuple[Array, Array, Array]:
    """The pairs of coordinates; and the steps for differences: none, up, down, and up in pairs."""
    first, second = np.triu_indices(k, 1)
    units = np.eye(k)
    steps = np.concatenate([0 * units[:1], units, -units, units[first] + units[second]])
    return first, second, steps


def with_parameters(at: Callable[[Array], Expansion], psi: Array, limits: Array) -> Expansion:
    """The expansion in further parameters `psi` and then z, from central differences in psi.

    `at` gives the expansions in z at a stack of psi, ``(points, tasks, k)``; only the first needs
    its Hessian. The curvature in psi is made positive, and so great that no step exceeds one.
    """
    k = psi.shape[1]
    centre = psi.clip(limits[0] + _DIFFERENCE, limits[1] - _DIFFERENCE)
    first, second, stencil = _stencil(k)
    units = np.eye(k)
    values, gradients, hessian = at(centre + _DIFFERENCE * stencil[:, None])
    ups = values[1 : k + 1] - values[0]
    downs = values[k + 1 : 2 * k + 1] - values[0]

    pull = (downs - ups).T / (4 * _DIFFERENCE)
    own = (ups + downs).T[..., None] * units
    own[:, first, second] = own[:, second, first] = (
        values[2 * k + 1 :] - values[0] - ups[first] - ups[second]
    ).T
    own = finite(own) / (2 * _DIFFERENCE**2)
    mixed = (gradients[k + 1 : 2 * k + 1] - gradients[1 : k + 1]).swapaxes(0, 1) / (2 * _DIFFERENCE)

    # On a limit the differences were taken just inside it.
    shift = psi - centre
    value = values[0] - dot(shift, 2 * pull - times(own, shift))
    gradient = gradients[0] - times(transpose(mixed), shift)
    pull = finite(pull - times(own, shift))
    is_free = ~((psi <= limits[0]) & (pull < 0) | (psi >= limits[1]) & (pull > 0))
    pull = pull * is_free
    mixed = finite(mixed) * is_free[..., None]

    ridge = EPS * np.einsum("tii->t", hessian)[:, None, None] * np.eye(hessian.shape[1])
    explained = finite(mixed @ _solve(finite(hessian + ridge), transpose(mixed)))
    sizes, axes = np.linalg.eigh(own * is_free[:, None] * is_free[..., None] - explained)
    # On a saddle, such as a variance of zero that should not be, the gradient shows no way down.
    if (is_saddle := sizes < -_CURVED * np.abs(value)[:, None]).any():
        along = times(transpose(axes), pull)
        more = np.maximum(-_OFF_SADDLE * sizes - np.abs(along), 0) * np.where(along < 0, -1, 1)
        pull = pull + times(axes, more * is_saddle)
    sizes = np.maximum(np.abs(sizes), np.abs(pull).max(axis=1, keepdims=True))
    own = explained + (axes * sizes[:, None]) @ transpose(axes)
    own += units * (~is_free * np.abs(value)[:, None])[:, None]
    rows = [np.concatenate([own, mixed], 2), np.concatenate([transpose(mixed), hessian], 2)]
    return Expansion(value, np.concatenate([pull, gradient], 1), np.concatenate(rows, 1))
