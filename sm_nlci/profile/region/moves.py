"""One generation of the evolutionary search: choose parents, and move each at random.

A third of the parents are the best fits in the boxes of a grid, which keeps separate pieces alive.
A third are spread over the region, and a third hold the record for an end of some parameter's set.
Each makes one of five moves:

- By a share of the difference of two points inside, as in differential evolution. This follows
  ridges: with (1, 2) and (3, 6) inside, half of their difference takes (4, 8) to (5, 10).
- By a normal step in some of its thetas.
- By a common factor in some of its smooth thetas.
- To a new draw of some of its thetas, from the space-filling design.
- To such a draw, shrunk towards zero or a bound, where a limiting model may fit well.

Some breaks are then put on knots or beside each other, since ends often lie there.
"""

from __future__ import annotations

import numpy as np

from ...design.space import Space
from ...design.trials.values import places_on_rows
from ...numerics.arrays import Array, evenly
from .population import Population

# How often each move is made, in the order above.
_MOVE_SHARES = (0.27, 0.2, 0.1, 0.33, 0.1)
# The boxes from which parents come. The minima of this many are parents even if they are not near
# the region, so that the search goes on elsewhere.
_BOXES = 300
_LEAST_MINIMA = 15
# The right length of a move is unknown, so its logarithm to base 10 is uniform between these: for
# a step, in large steps; for a difference, in that difference; for shrinking, in the divisor.
_STEP_DECADES = (-2.5, 0.5)
_DIFFERENCE_DECADES = (-1.5, 0.2)
_SHRINK_DECADES = (1, 5)
# The standard deviation of a factor's logarithm, as a multiple of the step's length, and at most.
_FACTOR_PER_STEP = 8
_MOST_FACTOR = 5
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
    theta = _moved(population, population.points.theta[parents], varied)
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
    """Points with a curve's place on a row or between two, and its width made far smaller.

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
        places = np.union1d(zeros, (zeros[1:] + zeros[:-1]) / 2)
        theta[:, k] = np.resize(places[evenly(len(places), count)], count)
        found.append(fitter.space.repair(theta))
    return np.concatenate([fitter.draws[:0], *found])


def _moved(population: Population, theta: Array, varied: Array) -> Array:
    """Each theta after one of the five moves. The points `varied` give the differences."""
    random = population.random
    fitter = population.fitter
    (count, size) = theta.shape
    # About one theta moves, or half of them, or all; and always at least one.
    is_moved = random.random((count, size)) < random.choice([1 / size, 0.5, 1.0], (count, 1))
    is_moved[np.arange(count), random.integers(size, size=count)] = True
    length = 10 ** random.uniform(*_STEP_DECADES, (count, 1))
    by_difference = _by_difference(population, theta, varied)
    distance = np.abs(theta - population.centre) + population.spread
    scale = np.minimum(distance, np.abs(theta) + population.range)
    stepped = theta + length * scale * random.normal(size=theta.shape)
    deviation = np.minimum(_FACTOR_PER_STEP * length, _MOST_FACTOR)
    factor = np.exp(random.normal(size=(count, 1)) * deviation)
    fresh = fitter.draws[random.integers(len(fitter.draws), size=count)]
    moves = [
        by_difference,
        np.where(is_moved, stepped, theta),
        np.where(is_moved, np.where(fitter.is_smooth, theta * factor, stepped), theta),
        np.where(is_moved, fresh, theta),
        np.where(is_moved, _towards_limits(fitter.space, fresh, random), theta),
    ]
    return np.choose(random.choice(len(moves), (count, 1), p=_MOVE_SHARES), moves)


def _by_difference(population: Population, theta: Array, varied: Array) -> Array:
    """The move of differential evolution; for half of the points, in the logarithms of theta."""
    random = population.random
    count = len(theta)
    one, other = population.points.theta[random.choice(varied, (2, count))]
    share = 10 ** random.uniform(*_DIFFERENCE_DECADES, (count, 1))
    in_logs = population.fitter.is_smooth & (one * other > 0) & (random.random((count, 1)) < 0.5)
    return np.where(in_logs, theta * (one / other) ** share, theta + share * (one - other))


def _towards_limits(space: Space, theta: Array, random: np.random.Generator) -> Array:
    """Points shrunk towards the nearer bound, or towards zero if that is infinite."""
    limit = np.where(theta - space.lower < space.upper - theta, space.lower, space.upper)
    limit = np.where(np.isinf(limit), 0.0, limit)
    decades = random.uniform(*_SHRINK_DECADES, (len(theta), 1)) + random.random(theta.shape)
    return limit + (theta - limit) * 10**-decades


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
