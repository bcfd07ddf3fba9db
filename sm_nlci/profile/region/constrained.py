"""The best fit under a hypothesis, from the kept points that come nearest to obeying it."""

from __future__ import annotations

import numpy as np

from ...inner.estimands import Constraints
from ...numerics.arrays import Array, batches
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.search import LocalSearch
from .explore import RegionSample

# Hypotheses up to this many get the full effort; more, as for a joint region, get less each.
_FEW = 64
# The pairs of a kept point and a hypothesis that are compared: about 50 ms of work.
_COMPARISONS = 1_000_000


def _nearness(
    fitter: PointFitter, sample: RegionSample, constraints: Constraints, rise: float
) -> Array:
    """About the sum of squares if each point were made to obey each hypothesis, negated."""
    points, estimands = sample.points, constraints.estimands
    which, inverse = np.unique(constraints.which, return_inverse=True)
    inverse = inverse.reshape(constraints.which.shape)
    if estimands.is_affine:
        centre, error = fitter.moments(points, estimands, which[None])
    else:
        centre = estimands.value(np.c_[points.beta, points.theta][:, None], which)
        error = np.zeros(centre.shape)
    # Beta cannot meet a hypothesis on theta. A third of the target's spread then costs one rise.
    low, high = np.nanquantile(centre[points.ssr <= points.ssr.min() + rise], [0.1, 0.9], axis=0)
    floor = ((high - low) / 3 + 1e-9 * np.abs(high) + 1e-300) / np.sqrt(rise)
    error = np.where(error > 0, error, floor)
    distance = (constraints.values - centre[:, inverse]) / error[:, inverse]
    ssr = points.ssr[:, None] + np.minimum(distance**2, 1e300).sum(axis=-1)
    return np.where(np.isnan(ssr), -np.inf, -ssr)


def nearest_points(
    fitter: PointFitter, sample: RegionSample, constraints: Constraints, rise: float, count: int
) -> tuple[Points, Array]:
    """`count` starts for each hypothesis, and the hypothesis that each is for."""
    size = len(constraints.values)
    sample = sample.thinned(
        max(_COMPARISONS // size, 200) if constraints.estimands.is_affine else 200
    )
    points, rows = [], []
    for part in batches(size, len(sample.points.ssr) * constraints.values.shape[1] // 4):
        index, columns = sample.starts(
            _nearness(fitter, sample, constraints.pick(part), rise), count
        )
        points.append(sample.points.pick(index))
        rows.append(part.start + columns)
    return pool(points), np.concatenate(rows)


def constrained_fits(
    objective: FitObjective, sample: RegionSample, known: Array, tolerance: float = 1e-9
) -> Points:
    """The best point under each hypothesis of the objective. `known` has starts ``(count, size, d)``."""
    assert objective.constraints is not None
    fitter, is_few = objective.fitter, objective.size <= _FEW
    search = LocalSearch(objective, sample.reference, sample.spread, tolerance if is_few else 1e-6)
    every, rows = np.arange(objective.size), np.tile(np.arange(objective.size), len(known))
    points = search.evaluate(np.concatenate(list(known)), rows)
    search.offer(points, objective.score(points, rows), rows)
    every = every[~objective.is_done(search.best.points.degeneracy, search.best.score, every)]
    if not len(every):
        return search.best.points
    near, owners = nearest_points(
        fitter, sample, objective.constraints.pick(every), objective.rise, 6 if is_few else 2
    )
    points = pool([search.evaluate(near.theta, every[owners]), points])
    rows = np.r_[every[owners], rows]
    is_free = (objective.constraints.estimands.parameter[objective.constraints.which] >= 0).sum(
        axis=1
    ) < len(sample.spread)
    search.run(points, rows, iterations=60 * is_free.any())
    if sample.has_kinks and is_free.any():
        search.hop(every, *((16, 6, 2) if is_few else (4, 2, 1)))
    search.finish(every[is_free[every]])
    found = search.best.points
    found.ssr[np.isneginf(search.best.score)] = np.inf
    return found
