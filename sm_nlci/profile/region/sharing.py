"""Many ends at once: each borrows the witnesses of the others, and only some are polished.

The means at neighbouring x reach their ends at nearly the same theta. So a witness that was found
for one end is a good start for another, and often as good as its own.

Of 10,000 ends, say, 200 are searched in full, and every other end takes the best of their
witnesses. The next 600 are then polished from what they took. If only those near x = 5 gain, the
ends elsewhere are left as they are, and the next batch is taken from near x = 5. Ends count as near
if their estimands' gradients point the same way.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, batches, evenly, finite
from ...numerics.linalg import length
from ...optimize.local.objectives import EndObjective
from ...optimize.local.points import Points, pool
from ...optimize.local.search import LocalSearch
from .population import TINY
from .sample import RegionSample

# Scores are light to compute, so `batches` may take this many times the usual number.
LIGHT = 4
# A fit that handles more numbers than this (about 2,000 rows) is dear, and gets a lighter search.
DEAR = 6000
# Up to the first number of ends, as in a plot, all are searched in full; of more, the second
# number. Batches shrink for dear fits, down to the last.
_ALL_AT_ONCE = 400
_BATCH = 200
_LEAST_BATCH = 12
# Each later batch is this many times the last, since a search's cost is mostly for each iteration.
# So many of its ends show where polishing gains.
_GROWTH = 3
_PROBES = 600
# The witnesses of others from which an end restarts: with a sorted x, one from either side.
_BORROWED = 2
# A gain of this share of an end's extent, half of the 0.1% of the width that sets are held to,
# shows that borrowing was not enough.
_GAIN = 5e-4
# An end stays to be polished unless the nearest that gained is this many times as far from it as
# the nearest that did not.
_FARTHER = 2.0
# A break is moved onto a kink that lies within this many of the region's half-widths.
_REACH = 3.0


def best_among(objective: EndObjective, points: Points, tasks: Array) -> tuple[Points, Array]:
    """For each of some ends, the point that reaches farthest, and its score."""
    index = np.empty(len(tasks), dtype=int)
    score = np.empty(len(tasks))
    for part in batches(len(tasks), len(points.ssr) * (points.beta.shape[1] + 1) // LIGHT):
        heights = objective.heights(points, tasks[None, part])
        index[part] = heights.argmax(axis=0)
        score[part] = heights.max(axis=0)
    if not objective.fitter.surface.is_quadratic:  # its heights only rank the points
        score = objective.score(points.pick(index), tasks)
    return points.pick(index), score


def first_batch(objective: EndObjective) -> Array:
    """The ends that are searched in full."""
    share = min(DEAR / objective.fitter.cost, 1)
    count = _ALL_AT_ONCE if objective.size <= share * _ALL_AT_ONCE else int(share * _BATCH)
    return evenly(objective.size, max(count, _LEAST_BATCH))


def _witnesses(search: LocalSearch, tasks: Array, most: int) -> Points:
    """The distinct witnesses of some ends."""
    points = search.best.points
    index = np.unique(points.theta[tasks], axis=0, return_index=True)[1]
    return points.pick(tasks[index[evenly(len(index), most)]])


def _has_gained(search: LocalSearch, objective: EndObjective, before: Array, tasks: Array) -> Array:
    score = search.best.score[tasks]
    return score > before + max(_GAIN, search.tolerance) * objective.extent(score, tasks)


def with_own_kinks(search: LocalSearch, points: Points, tasks: Array) -> tuple[Points, Array]:
    """Some starts, and copies of them with the nearest break moved onto the estimand's own kink.

    A mean's end is often reached with a break at its very x, where no other end's witness has one.
    """
    space = search.fitter.space
    objective = search.objective
    kinks = {k: found for k in space.axes if (found := objective.kinks(k, tasks)) is not None}
    if not kinks or not len(tasks):
        return points, tasks
    gaps = np.array([np.abs(points.theta[:, k] - x) / search.spread[k] for k, x in kinks.items()])
    theta = points.theta.copy()
    is_moved = (gaps.min(axis=0) > 0) & (gaps.min(axis=0) < _REACH)
    for number, (k, x) in enumerate(kinks.items()):
        rows = is_moved & (gaps.argmin(axis=0) == number)
        theta[rows, k] = x[rows]
        theta[rows] = space.repair(theta[rows], k)
    if not is_moved.any():
        return points, tasks
    moved = search.evaluate(theta[is_moved], tasks[is_moved])
    return pool([points, moved]), np.r_[tasks, tasks[is_moved]]


def exchange_witnesses(
    search: LocalSearch, objective: EndObjective, tasks: Array, rounds: int
) -> None:
    """Restart some ends from the best witnesses of the others, for as long as that gains."""
    donors = tasks
    for _ in range(rounds):
        points = _witnesses(search, donors, _ALL_AT_ONCE)
        before = search.best.score[tasks]
        heights = objective.heights(points, tasks[None])
        heights[(points.theta[:, None] == search.best.points.theta[tasks]).all(axis=2)] = -np.inf
        index = np.argsort(-heights, axis=0, kind="stable")[:_BORROWED]
        is_usable = np.take_along_axis(heights, index, 0) > -np.inf
        owners = tasks[np.nonzero(is_usable)[1]]
        search.run(*with_own_kinks(search, points.pick(index[is_usable]), owners))
        if not len(donors := tasks[_has_gained(search, objective, before, tasks)]):
            return
    search.offer(*best_among(objective, _witnesses(search, donors, _ALL_AT_ONCE), tasks), tasks)


def _directions(objective: EndObjective, sample: RegionSample) -> Array:
    """For each end, a unit vector along its estimand's gradient, in standard errors."""
    fitter = objective.fitter
    reference = sample.reference
    estimands = objective.estimands
    params = np.r_[reference.beta[0], reference.theta[0]]
    every = np.arange(estimands.size)
    gradient = finite(estimands.gradient(params, every))
    m = estimands.n_linear
    on_beta = gradient[:, :m] @ fitter.full(reference.fits).root[0] * np.sqrt(objective.rise)
    noise = np.sqrt(estimands.noise * objective.rise)
    vectors = finite(np.c_[on_beta, gradient[:, m:] * sample.spread, noise])
    vectors /= length(vectors)[:, None] + TINY
    return vectors[objective.which] * objective.signs[:, None]


def _distances(directions: Array, others: Array) -> Array:
    """From each of some unit vectors to the nearest of the others."""
    cosines = np.empty(len(directions))
    for part in batches(len(directions), len(others) // LIGHT):
        cosines[part] = (directions[part] @ others.T).max(axis=1, initial=-1)
    return np.sqrt(np.maximum(2 - 2 * cosines, 0))


def _has_own_kink(objective: EndObjective, sample: RegionSample) -> Array:
    """Whether a break may lie on an estimand's own kink, where no other end's witness puts it."""
    every = np.arange(objective.size)
    found = np.zeros(objective.size, dtype=bool)
    theta = sample.points.theta[sample.points.ssr <= objective.levels.max()]
    for k in objective.fitter.space.axes:
        if (kinks := objective.kinks(k, every)) is not None:
            found |= (kinks >= theta[:, k].min()) & (kinks <= theta[:, k].max())
    return found


def polish_the_rest(
    search: LocalSearch, objective: EndObjective, sample: RegionSample, batch: Array
) -> None:
    """Lend the witnesses of a finished batch to the other ends, and polish those that need it."""
    if not len(waiting := np.setdiff1d(np.arange(objective.size), batch)):
        return
    directions = _directions(objective, sample)
    at_kink = _has_own_kink(objective, sample)
    donors = batch
    size = len(batch)
    while len(waiting):
        if len(donors):
            search.offer(
                *best_among(objective, _witnesses(search, donors, _BATCH), waiting), waiting
            )
        # Sorted by witness, an evenly spaced batch holds some of the ends that share each.
        waiting = waiting[np.argsort(search.best.points.ssr[waiting], kind="stable")]
        size = _GROWTH * size
        batch = waiting[evenly(len(waiting), size)]
        before = search.best.score[batch]
        waiting = np.setdiff1d(waiting, batch)
        search.run(search.best.points.pick(batch), batch)
        has_gained = _has_gained(search, objective, before, batch)
        donors = batch[has_gained]
        probes = evenly(len(batch), _PROBES)
        to_gain, to_none = (
            _distances(directions[waiting], directions[some])
            for some in (
                donors[evenly(len(donors), _PROBES)],
                batch[probes][~has_gained[probes]],
            )
        )
        waiting = waiting[at_kink[waiting] | (to_gain < _FARTHER * to_none) & (len(donors) > 0)]
