"""The points that an exploration has met, and how to choose among them without losing variety.

The best fits crowd around the estimate, so points are chosen one to a box of a coarse grid. Of
points at 0.1, 0.2 and 5.3 with the ssr 10, 11 and 13, boxes of width 1 keep the first and the last,
which may be all that is known of a second piece. Each use shifts the grid at random, so that no
point is always hidden by the same neighbour.
"""

from __future__ import annotations

import numpy as np

from ...numerics import progress
from ...numerics.arrays import Array, evenly
from ...optimize.local.points import PointFitter, Points, pool

# Points up to this many times the level's rise above the minimum may lead to another piece.
NEAR = 4.0
# Keeps a divisor positive.
TINY = 1e-300
# Thinning keeps about this many points inside the region and near it, and the best of the minima
# of this many boxes. It waits until there are twice as many points as it keeps inside.
_KEPT, _KEPT_NEAR, _KEPT_MINIMA, _THINNING_BOXES = 1500, 375, 300, 600
# Far worse fits serve only as starts for far hypotheses, so a large sample holds only this many,
# from this many boxes.
_FAR_MINIMA, _FAR_BOXES = 100, 200
# Ranges lie between these quantiles, since the extremes may be many decades out.
_QUANTILES = (0.1, 0.9)
# With no better guide, a large step is the range of the design over this number.
_STEPS_IN_RANGE = 10
# The region's width is measured from its points once there are more than this many.
_ENOUGH_INSIDE = 20
# A smooth theta below e**-3 of its typical size is measured in logarithms too, with a factor of
# e**3 as the unit, down to this share of that size.
_LOG_UNIT, _SMALLEST = 3, 1e-9
# A grid spans at most this many thetas, chosen at random: more would leave few boxes along each.
_GRID_THETAS = 3
# Two primes, with which a box's coordinates are hashed to one number.
_HASH_BASE, _HASH_MODULUS = 1009.0, 1000003.0


class Population:
    """The points met so far, inside the region or not. The first is the estimate.

    `widths` are the half-widths of the linear approximation's region in each theta.

    Attributes
    ----------
    least, rise, near_level
        The minimum of the ssr, the level's rise, and the ssr below which a point is `NEAR`.
    range, coarse_step, spread
        For each theta: the range of the space-filling design, a large step within that, and the
        region's typical half-width.
    """

    def __init__(self, fitter: PointFitter, estimate: Points, widths: Array, level: float) -> None:
        self.fitter, self.points, self.centre = fitter, estimate, estimate.theta[0]
        self.least, self.level = float(estimate.ssr[0]), level
        self.rise = level - self.least
        self.near_level = self.least + NEAR * self.rise
        self.random = np.random.default_rng(0)
        self._sorted_draws = np.sort(fitter.draws, axis=0)
        low, high = np.quantile(fitter.draws, _QUANTILES, axis=0)
        self.range = high - low
        self.coarse_step = self.range / _STEPS_IN_RANGE
        spread = np.minimum(widths, self.range)
        self.spread = np.where(spread > 0, spread, self.coarse_step + TINY)

    def add(self, theta: Array) -> Points:
        """Fit at each theta, and keep the fits that can be computed. Returns them all."""
        progress.tick()
        found = self.fitter(self.fitter.space.onto_branch(theta))
        self.keep(found)
        return found

    def keep(self, found: Points) -> None:
        self.points = pool([self.points, found.pick(np.isfinite(found.ssr))])

    def inside(self) -> Array:
        """The indices of the points inside the region."""
        return np.flatnonzero(self.points.ssr <= self.level)

    def measure_spread(self, inside: Points) -> None:
        """Take `spread` from the points inside the region, if there are enough."""
        if len(inside.ssr) > _ENOUGH_INSIDE:
            low, high = np.quantile(inside.theta, _QUANTILES, axis=0)
            measured = np.minimum((high - low) / 2, self.range)
            self.spread = np.where(high > low, measured, self.spread)

    def coordinates(self, theta: Array) -> Array:
        """Half-widths of the region near the estimate; logarithms far from it or close to zero."""
        near = np.arcsinh((theta - self.centre) / self.spread)
        size = np.log(np.maximum(np.abs(theta / self.fitter.typical), _SMALLEST))
        return near + np.minimum(size + _LOG_UNIT, 0) / _LOG_UNIT * self.fitter.is_smooth

    def one_in_each_box(self, index: Array, boxes: int, values: Array) -> Array:
        """Of the points `index`, the one of least value in each box of a grid over them."""
        return index[
            self._least_in_boxes(self.coordinates(self.points.theta[index]), boxes, values)
        ]

    def box_minima(self, boxes: int, count: int) -> Array:
        """The `count` best among the best fits in the boxes of a grid over the whole range.

        A point's coordinate is the share of the space-filling design that lies below it.
        """
        ranks = [np.searchsorted(*pair) for pair in zip(self._sorted_draws.T, self.points.theta.T)]
        shares = np.column_stack(ranks) / len(self._sorted_draws)
        best = self._least_in_boxes(shares, boxes, self.points.ssr)
        return best[np.argsort(self.points.ssr[best], kind="stable")[:count]]

    def _least_in_boxes(self, coordinates: Array, boxes: int, values: Array) -> Array:
        """The index of the least value in each of about `boxes` boxes of a shifted grid."""
        used = self.random.permutation(coordinates.shape[1])[:_GRID_THETAS]
        scaled = coordinates[:, used] / (np.ptp(coordinates[:, used], axis=0) + TINY)
        shifted = scaled * boxes ** (1 / len(used)) + self.random.random(len(used))
        code = np.floor(shifted) @ (_HASH_BASE ** np.arange(len(used)) % _HASH_MODULUS)
        order = np.lexsort((values, code))
        return order[np.r_[True, np.diff(code[order]) != 0][: len(order)]]

    def thin(self, records: Array) -> Array:
        """Drop points where they crowd, but none of `records`. Returns their new indices."""
        points = self.points
        if len(points.ssr) <= 2 * _KEPT:
            return records
        kept = [np.zeros(1, dtype=int), records, self.box_minima(_THINNING_BOXES, _KEPT_MINIMA)]
        is_inside = points.ssr <= self.level
        is_near = ~is_inside & (points.ssr <= self.near_level)
        for mask, count in ((is_inside, _KEPT), (is_near, _KEPT_NEAR)):
            if len(index := np.flatnonzero(mask)):
                sparse = self.one_in_each_box(index, count, points.ssr[index])
                kept += [sparse, index[evenly(len(index), max(count - len(sparse), 2))]]
        index = np.unique(np.concatenate(kept))
        self.points = points.pick(index)
        return np.searchsorted(index, records)

    def worth_keeping(self) -> Points:
        """The points for a sample: of many, those near the region and a few others."""
        if len(self.points.ssr) <= _KEPT:
            return self.points
        is_kept = self.points.ssr <= self.near_level
        is_kept[self.box_minima(_FAR_BOXES, _FAR_MINIMA)] = True
        return self.points.pick(is_kept)
