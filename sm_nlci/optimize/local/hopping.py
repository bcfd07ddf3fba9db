"""Restarts for basin hopping: points around the best one, from which to search again.

Kinks leave a local optimum in many cells, and the best cell is usually near a good one. The first
restarts move each theta alone, up and then down, a break to the next cell. With two breaks these
are (+, 0), (-, 0), (0, +) and (0, -). Later restarts go a random distance, spread evenly in its
logarithm, and may move other thetas too.

Every task gets the same random numbers, so its answer does not depend on the other tasks.
"""

from __future__ import annotations

import numpy as np

from ...design.space import Space
from ...design.trials.values import places_on_rows
from ...numerics.arrays import Array, just_below
from .objectives import Objective

# A smooth theta hops by a large step, or by up to this many decades less.
_DECADES = 2
# The longest hop of a break spans half of the region's cells, but no fewer than this many.
_LEAST_CELLS = 3


def neighbours(
    objective: Objective,
    tasks: Array,
    theta: Array,
    scale: Array,
    region: Array,
    count: int,
    turn: int,
) -> Array:
    """Restarts ``(tasks, count, thetas)`` around each task's `theta`, for the round `turn`.

    `scale` is the size of a large step, and `region` has a rough lower and upper end of each theta.
    """
    space = objective.fitter.space
    size = theta.shape[1]
    random = np.random.default_rng(turn)
    number = turn * count + np.arange(count)
    leader = number // 2 % size  # the theta that is sure to move
    signs, shares = _directions(number, leader, size, random)
    found = theta[:, None] + signs * 10 ** (_DECADES * shares - _DECADES) * scale[:, None]
    for k, axis in space.axes.items():
        t = theta[:, k, None]
        longest = max(np.ptp(np.searchsorted(axis.knots, region[k])) / 2, _LEAST_CELLS)
        cells = np.round(longest ** shares[:, k]).astype(int)
        place = _cells_away(space, k, t, signs[:, k], cells)
        if space.jumps[k]:
            place = np.where(random.random(count) < 0.5, *space.flat_cell(k, place))
        found[..., k] = np.where(signs[:, k] != 0, place, t)
        # In the first round, one restart crosses the estimand's own kink.
        if turn == 0 and k < count and (kink := objective.kinks(k, tasks, theta[:, k])) is not None:
            found[:, -1 - k] = theta
            found[:, -1 - k, k] = np.where(kink <= t[:, 0], just_below(kink), kink)
    # A steep curve may fit one row freely, part of the way up. So it is tried on the nearest two.
    for k, rows in places_on_rows(objective.fitter.design).items() if turn == 0 else ():
        if (first := 2 * (size + k)) + 2 <= count:
            after = np.searchsorted(rows, theta[:, k, None])
            found[:, first : first + 2] = theta[:, None]
            found[:, first : first + 2, k] = rows[(after + [-1, 0]).clip(0, len(rows) - 1)]
    if space.chains:  # a break pushes its neighbours along
        for k in range(size):
            leads = leader == k
            found[:, leads] = space.repair(found[:, leads], k)
    return space.onto_branch(space.repair(found))


def _directions(
    number: Array, leader: Array, size: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """For each restart and theta: -1, 0 or 1, and the distance, from 0 (least) to 1 (most)."""
    shape = len(number), size
    own = (leader[:, None] == np.arange(size)) * 1.0
    own *= 1 - 2 * (number[:, None] % 2)
    is_first = (number < 2 * size)[:, None]
    others = random.choice([-1, 1], shape) * (random.random(shape) < 1 / size)
    signs = np.where((own != 0) | is_first, own, others)
    return signs, np.where(is_first, 0.0, random.random(shape))


def _cells_away(space: Space, k: int, t: Array, signs: Array, cells: Array) -> Array:
    """The middle of the cell that lies some `cells` to the right or left of the break k at `t`."""
    knots = space.axes[k].knots
    right = np.searchsorted(knots, t, "left") + cells - 1
    right += space.jumps[k] & (knots[right.clip(0, len(knots) - 1)] <= t)
    left = np.searchsorted(knots, t, "right") - 1 - cells
    cell = np.where(signs > 0, right, left).clip(0, len(knots) - 2)
    return (knots[cell] + knots[cell + 1]) / 2
