"""One generation of the evolutionary search: choose parents, and move each at random.

A third of the parents are the best fits in the boxes of a grid, which keeps separate pieces alive.
A third are spread over the region, and a third hold the record for an end of some parameter's set.
Half of them take a normal step in some of their thetas, and the others draw some anew from the
space-filling design. Some breaks are then put on knots or beside each other, since ends often lie
there.
"""

from __future__ import annotations

import numpy as np

from ...design.space import Space
from ...design.trial_values import places_on_rows
from ...numerics.arrays import Array, evenly
from .population import Population

# The boxes from which parents come. The minima of this many are parents even if they are not near
# the region, so that the search goes on elsewhere.
_BOXES = 300
_LEAST_MINIMA = 15
# The right length of a step is unknown, so its logarithm to base 10 is uniform between these.
_STEP_DECADES = (-2.5, 0.5)
# The shares of points with two breaks side by side, with all breaks on knots, and with a given one.
_SIDE_BY_SIDE = 0.2
_ALL_ON_KNOTS = 0.15
_ONE_ON_KNOT = 0.25
# The gaps that `sharp_turns` tries. Later ones are wider, and so give smaller coefficients.
_NARROWEST = 40
# `steep_curves` changes a usual width by these decades, to about the gap between rows or less.
_STEEP_DECADES = (0.5, 2.5)


def offspring(population: Population, records: Array, count: int) -> Array:
    """About `count` new thetas. `records` has the indices of the points that hold the records."""
    random = population.random
    space = population.fitter.space
    inside = population.inside()
    varied = population.one_in_each_box(inside, _BOXES, random.random(len(inside)))
    minima = population.box_minima(_BOXES, _BOXES)
    near = (population.points.ssr[minima] < population.near_level).sum()
    groups = minima[: max(near, _LEAST_MINIMA)], varied, records
    parents = np.concatenate([random.choice(group, count // len(groups)) for group in groups])
    theta = _moved(population, population.points.theta[parents])
    return space.repair(_onto_kinks(space, space.in_order(theta), random))


def sharp_turns(population: Population, count: int) -> Array:
    """Points with two hinges across one of the narrowest gaps between the data.

    Such a pair acts as a step, and its coefficients grow as the gap shrinks. So the ends of their
    sets lie in a few tiny cells, which random moves seldom hit.
    """
    space = population.fitter.space
    random = population.random
    found = []
    parents = population.points.theta[random.choice(population.inside(), count)]
    for chain in (chain for chain in space.chains if not chain.jumps):
        knots = chain.axis.knots
        theta = parents.copy()
        rows = np.arange(count)[:, None]
        gaps = np.resize(np.argsort(np.diff(knots))[:_NARROWEST], count)
        pairs = random.permuted(np.tile(chain.members, (count, 1)), axis=1)[:, :2]
        theta[rows, pairs] = np.c_[knots[gaps], knots[gaps + 1]]
        found.append(space.in_order(theta))
    return np.concatenate([parents[:0], *found])


def steep_curves(population: Population, count: int) -> Array:
    """Points with a curve's place on a row of the data, and its width made far smaller.

    A steep curve acts as a step, except that one row may lie part of the way up. That row is then
    fitted freely, in a tiny part of the region for each row. Which theta is the width is not known,
    nor whether it is written as a rate, so all the other smooth ones shrink or grow.
    """
    fitter = population.fitter
    random = population.random
    found = []
    for k, zeros in places_on_rows(fitter.design).items():
        theta = fitter.draws[random.integers(len(fitter.draws), size=count)]
        decades = random.uniform(*_STEEP_DECADES, (count, 1)) * random.choice([-1, 1], (count, 1))
        theta = np.where(fitter.is_smooth, theta * 10**decades, theta)
        theta[:, k] = np.resize(zeros[evenly(len(zeros), count)], count)
        found.append(fitter.space.repair(theta))
    return np.concatenate([fitter.draws[:0], *found])


def _moved(population: Population, theta: Array) -> Array:
    random = population.random
    fitter = population.fitter
    (count, size) = theta.shape
    # About one theta moves, or half of them, or all; and always at least one.
    is_moved = random.random((count, size)) < random.choice([1 / size, 0.5, 1.0], (count, 1))
    is_moved[np.arange(count), random.integers(size, size=count)] = True
    length = 10 ** random.uniform(*_STEP_DECADES, (count, 1))
    distance = np.abs(theta - population.centre) + population.spread
    scale = np.minimum(distance, np.abs(theta) + population.range)
    stepped = theta + length * scale * random.normal(size=theta.shape)
    fresh = fitter.draws[random.integers(len(fitter.draws), size=count)]
    return np.where(is_moved, np.where(random.random((count, 1)) < 0.5, stepped, fresh), theta)


def _onto_kinks(space: Space, theta: Array, random: np.random.Generator) -> Array:
    """Put some breaks together, half of those at a new place, and some breaks on a nearby knot."""
    for chain in space.chains:
        rows = np.flatnonzero(random.random(len(theta)) < _SIDE_BY_SIDE)
        mover = random.choice(chain.members, len(rows))
        other = random.choice(chain.members, len(rows))
        theta[rows, mover] = theta[rows, other]  # `repair` then parts them by the least gap
        rows, mover, other = (part[: len(rows) // 2] for part in (rows, mover, other))
        theta[rows, mover] = theta[rows, other] = random.choice(chain.axis.knots, len(rows))
    theta, all_at_once = space.in_order(theta), random.random(len(theta)) < _ALL_ON_KNOTS
    for k, axis in space.axes.items():
        rows = np.flatnonzero(all_at_once | (random.random(len(theta)) < _ONE_ON_KNOT))
        index = np.searchsorted(axis.knots, theta[rows, k]) - random.integers(2, size=len(rows))
        theta[rows, k] = axis.knots[index.clip(0, len(axis.knots) - 1)]
    return theta
