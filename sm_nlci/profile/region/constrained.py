"""The best fit under a hypothesis, from the kept points that come nearest to obeying it.

At a kept theta, holding an affine estimand at a value raises the ssr by the square of
``(value - centre) / error``. With an ssr of 10, a centre of 2 and an unscaled standard error of
0.5, the value 3 costs 14. The local search starts from the points at which this cost is least.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...inner.estimands import Constraints
from ...numerics.arrays import Array, batches
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import LocalSearch
from .population import TINY
from .sample import RegionSample


class _Effort(NamedTuple):
    """Starts for each hypothesis, and the arguments of `LocalSearch.hop`."""

    starts: int
    hops: int
    rounds: int
    patience: int


# Hypotheses up to this many get the full effort. More, as for a joint region, get less each, and
# a coarser tolerance.
_FEW = 64
_FULL_EFFORT = _Effort(6, 16, 6, 2)
_LESS_EFFORT = _Effort(2, 4, 2, 1)
_TOLERANCE = 1e-9
_COARSE_TOLERANCE = 1e-6
# The most iterations from one start; a ridge to infinity takes about 20.
_ITERATIONS = 60
# The pairs of a kept point and a hypothesis that are compared: about 50 ms of work. No fewer points
# than the second number are used, and no more for estimands that are not affine.
_COMPARISONS = 1_000_000
_LEAST_POINTS = 200
# Comparisons are light, so their batches are this many times the usual size.
_BATCH_FACTOR = 4
# Beta cannot meet a hypothesis on theta alone. Missing it by a third of the estimand's range in the
# region, between these quantiles, is then taken to cost one rise. A range is no less than rounding.
_QUANTILES = (0.1, 0.9)
_PARTS_OF_RANGE = 3
_ROUNDING = 1e-9


def _nearness(
    fitter: PointFitter, sample: RegionSample, constraints: Constraints, rise: float
) -> Array:
    """Minus the rough ssr if each point were made to obey each hypothesis."""
    points = sample.points
    estimands = constraints.estimands
    which, inverse = np.unique(constraints.which, return_inverse=True)
    inverse = inverse.reshape(constraints.which.shape)
    if estimands.is_affine:
        centre, error = fitter.moments(points, estimands, which[None])
    else:
        centre = estimands.value(np.c_[points.beta, points.theta][:, None], which)
        error = np.zeros(centre.shape)
    low, high = np.nanquantile(centre[points.ssr <= points.ssr.min() + rise], _QUANTILES, axis=0)
    floor = ((high - low) / _PARTS_OF_RANGE + _ROUNDING * np.abs(high) + TINY) / np.sqrt(rise)
    error = np.where(error > 0, error, floor)
    distance = (constraints.values - centre[:, inverse]) / error[:, inverse]
    ssr = points.ssr[:, None] + np.minimum(distance**2, 1 / TINY).sum(axis=-1)
    return np.where(np.isnan(ssr), -np.inf, -ssr)


def least_cost(
    fitter: PointFitter, sample: RegionSample, constraints: Constraints, rise: float
) -> Array:
    """For each hypothesis, the rough ssr of the kept point that comes nearest to obeying it."""
    return -_nearness(fitter, sample.thinned(_LEAST_POINTS), constraints, rise).max(axis=0)


def nearest_points(
    fitter: PointFitter, sample: RegionSample, constraints: Constraints, rise: float, count: int
) -> tuple[Points, Array]:
    """`count` starts for each hypothesis, and the hypothesis that each is for."""
    size = len(constraints.values)
    affordable = _COMPARISONS // size if constraints.estimands.is_affine else 0
    sample = sample.thinned(max(affordable, _LEAST_POINTS))
    points = []
    tasks = []
    each = len(sample.points.ssr) * constraints.values.shape[1] // _BATCH_FACTOR
    for part in batches(size, each):
        nearness = _nearness(fitter, sample, constraints.pick(part), rise)
        index, columns = sample.starts(nearness, count)
        points.append(sample.points.pick(index))
        tasks.append(part.start + columns)
    return pool(points), np.concatenate(tasks)


def local_fits(objective: FitObjective, sample: RegionSample, theta: Array) -> Points:
    """The point under each hypothesis that is reached downhill from its own `theta`."""
    search = LocalSearch(objective, sample.reference, sample.spread, _COARSE_TOLERANCE)
    every = np.arange(objective.size)
    search.run(search.evaluate(theta, every), every, _ITERATIONS)
    return _found(search)


def _found(search: LocalSearch) -> Points:
    points = search.best.points
    points.ssr[np.isneginf(search.best.score)] = np.inf
    return points


def constrained_fits(
    objective: FitObjective, sample: RegionSample, known: Array, tolerance: float = _TOLERANCE
) -> Points:
    """The best point under each hypothesis. `known` has more starts: ``(count, tasks, thetas)``."""
    constraints = objective.constraints
    effort = _FULL_EFFORT
    assert constraints is not None
    if objective.size > _FEW:
        effort = _LESS_EFFORT
        tolerance = _COARSE_TOLERANCE
    search = LocalSearch(objective, sample.reference, sample.spread, tolerance)
    every = np.arange(objective.size)
    left = every
    tried = []
    for theta in known:
        tried.append((search.evaluate(theta[left], left), left))
        search.offer(tried[-1][0], objective.score(*tried[-1]), left)
        if not len(left := every[~search.is_done(every)]):
            return search.best.points
    points = pool([points for points, _ in tried])
    tasks = np.concatenate([tasks for _, tasks in tried])
    near, owners = nearest_points(
        objective.fitter, sample, constraints.pick(left), objective.rise, effort.starts
    )
    points = pool([search.evaluate(near.theta, left[owners]), points])
    # A hypothesis that holds every theta leaves nothing to search.
    held = (constraints.estimands.parameter[constraints.which] >= 0).sum(axis=1)
    is_free = held < len(sample.spread)
    search.run(points, np.r_[left[owners], tasks], _ITERATIONS if is_free.any() else 0)
    if sample.has_kinks and is_free.any():
        search.hop(left, effort.hops, effort.rounds, effort.patience)
    search.finish(left[is_free[left]])
    return _found(search)
