"""The best fit under a hypothesis, from the kept points that come nearest to obeying it."""

from __future__ import annotations

import numpy as np

from ...design.arrays import Array, batches
from ..targets import Pin
from .ascent import Ascent
from .explore import Cloud
from .goals import BestFit
from .points import Evaluator, Points, pool

# Hypotheses up to this many get the full effort; more, as for a joint region, get less each.
_FEW = 64
# The pairs of a kept point and a hypothesis that are compared: about 50 ms of work.
_COMPARISONS = 1_000_000


def _nearness(evaluator: Evaluator, cloud: Cloud, pin: Pin, rise: float) -> Array:
    """About the sum of squares if each point were made to obey each hypothesis, negated."""
    points, targets = cloud.points, pin.targets
    which, inverse = np.unique(pin.which, return_inverse=True)
    inverse = inverse.reshape(pin.which.shape)
    if targets.is_affine:
        centre, error = evaluator.moments(points, targets, which[None])
    else:
        centre = targets.value(np.c_[points.beta, points.theta][:, None], which)
        error = np.zeros(centre.shape)
    # Beta cannot meet a hypothesis on theta. A third of the target's spread then costs one rise.
    low, high = np.nanquantile(centre[points.ssr <= points.ssr.min() + rise], [0.1, 0.9], axis=0)
    floor = ((high - low) / 3 + 1e-9 * np.abs(high) + 1e-300) / np.sqrt(rise)
    error = np.where(error > 0, error, floor)
    distance = (pin.values - centre[:, inverse]) / error[:, inverse]
    ssr = points.ssr[:, None] + np.minimum(distance**2, 1e300).sum(axis=-1)
    return np.where(np.isnan(ssr), -np.inf, -ssr)


def nearest_points(
    evaluator: Evaluator, cloud: Cloud, pin: Pin, rise: float, count: int
) -> tuple[Points, Array]:
    """`count` starts for each hypothesis, and the hypothesis that each is for."""
    size = len(pin.values)
    cloud = cloud.thinned(max(_COMPARISONS // size, 200) if pin.targets.is_affine else 200)
    points, rows = [], []
    for part in batches(size, len(cloud.points.ssr) * pin.values.shape[1] // 4):
        index, columns = cloud.starts(_nearness(evaluator, cloud, pin.lanes(part), rise), count)
        points.append(cloud.points.pick(index))
        rows.append(part.start + columns)
    return pool(points), np.concatenate(rows)


def constrained_fits(goal: BestFit, cloud: Cloud, known: Array, tolerance: float = 1e-9) -> Points:
    """The best point under each hypothesis of the goal. `known` has starts ``(count, size, d)``."""
    assert goal.pin is not None
    evaluator, is_few = goal.evaluator, goal.size <= _FEW
    search = Ascent(goal, cloud.reference, cloud.spread, tolerance if is_few else 1e-6)
    every, rows = np.arange(goal.size), np.tile(np.arange(goal.size), len(known))
    points = search.evaluate(np.concatenate(list(known)), rows)
    search.offer(points, goal.score(points, rows), rows)
    every = every[~goal.is_done(search.best.points.degeneracy, search.best.score, every)]
    if not len(every):
        return search.best.points
    near, owners = nearest_points(
        evaluator, cloud, goal.pin.lanes(every), goal.rise, 6 if is_few else 2
    )
    points = pool([search.evaluate(near.theta, every[owners]), points])
    rows = np.r_[every[owners], rows]
    is_free = (goal.pin.targets.parameter[goal.pin.which] >= 0).sum(axis=1) < len(cloud.spread)
    search.run(points, rows, iterations=60 * is_free.any())
    if cloud.has_kinks and is_free.any():
        search.hop(every, *((16, 6, 2) if is_few else (4, 2, 1)))
    search.finish(every[is_free[every]])
    found = search.best.points
    found.ssr[np.isneginf(search.best.score)] = np.inf
    return found
