"""Siegmund and Zhang's bound on the conditional p-value of the likelihood ratio test.

Take the fixed columns out of the response and of the moving column, and scale both to length 1.
The response is then a point U on a sphere in d dimensions, and the column traces a curve g(theta)
on it. The best fit has the greatest ``|g(theta) . U|``, w. Under the null, U is uniform given
``z = g(theta0) . U``. For the coordinate to get from z to w it must cross w upwards somewhere, so
the p-value is at most the expected number of upcrossings, going away from theta0 on both sides,
on g and on -g. Rice's formula gives that number as an integral along the curve::

    integral of  E(mu + tau V)+ * (the density of the coordinate at w)

    rho   = g(theta) . g(theta0)
    mu    = rho' (z - w rho) / (1 - rho**2)
    tau^2 = (1 - rho'**2 / (1 - rho**2)) (1 - z**2 - (w - rho z)**2 / (1 - rho**2))

Here rho' is the derivative by arc length, and V is a coordinate on the sphere of dimension d - 3.
We split ``E(mu + tau V)+`` into ``max(mu, 0)`` and ``tau E(V - |mu| / tau)+``. The first part, the
drift, has a closed integral: the total increase of the chance to lie above w. That takes in a spike
next to theta0, which quadrature would miss. The second, the remainder, is bounded, and is summed
by the midpoint rule.

On a great circle tau is 0, and the bound is the t test of a linear model. With d = 6, z = 0.6 and
w = 0.8, t squared is ``4 (0.64 - 0.36) / (1 - 0.64) = 3.11`` on 4 degrees of freedom: p = 0.153.

References
----------
Siegmund and Zhang (1994). Confidence regions in broken line regression. Theorem 2, with v = 0
and d = m - 1; the great circle is equation 18. Equation 21 lacks the square on ``w - rho z``, and
the first ``f_(m-3)`` of equation 22 should be ``f_(m-2)``, as in equation 50.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ...numerics.arrays import Array

# A coordinate is taken never to pass 8 standard deviations, where the normal tail is 6e-16.
_MOST_DEVIATIONS = 8.0
# Points of the table of E(V - x)+. Linear interpolation is then good to 4e-6 of its greatest value.
_TABLE_SIZE = 1500
# An arc shorter than this has no direction that rounding leaves, and adds nothing.
_LEAST_ANGLE = 1e-12
# Floors that stand for zero in a divisor, and in the dimension of a sphere of two points.
_TINY, _LEAST_DIMENSION = 1e-300, 1e-12


def coordinate_tail(x: Array, dimension: float) -> Array:
    """P(V > x) for one coordinate V of a uniform point on the sphere of this dimension.

    A circle has dimension 1. An infinite dimension stands for a standard normal V.
    """
    if np.isinf(dimension):
        return special.ndtr(-x)
    x = np.clip(x, -1, 1)
    half = special.betaincc(0.5, max(dimension, _LEAST_DIMENSION) / 2, x * x) / 2
    return np.where(x > 0, half, 1 - half)


def coordinate_density(x: Array, dimension: float) -> Array:
    """The density of the same coordinate."""
    # This is `scipy.stats.rdist.pdf`, which takes 8 times as long on 100 points, 4 times on 20,000.
    if np.isinf(dimension):
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    inside = np.abs(x) < 1
    logs = (dimension / 2 - 1) * np.log1p(-np.where(inside, x * x, 0.0))
    return np.exp(logs - special.betaln(0.5, dimension / 2)) * inside


@lru_cache(maxsize=16)
def _excess_table(dimension: float) -> tuple[Array, Array]:
    """E(V - x)+ on an even grid of x, from 0 to where it vanishes."""
    if np.isinf(dimension):
        x = np.linspace(0, _MOST_DEVIATIONS, _TABLE_SIZE)
        return x, coordinate_density(x, dimension) - x * coordinate_tail(x, dimension)
    x = np.linspace(0, min(1.0, _MOST_DEVIATIONS / np.sqrt(dimension + 1)), _TABLE_SIZE)
    partial_mean = coordinate_density(x, dimension + 2) / (dimension + 1)
    return x, np.maximum(partial_mean - x * coordinate_tail(x, dimension), 0)


def _expected_excess(x: Array, dimension: float) -> Array:
    """E(V - x)+ for x >= 0, from the table."""
    # An even grid needs no search: `np.interp` takes 7 times as long on 20,000 unsorted points.
    grid, values = _excess_table(dimension)
    in_last_cell = len(grid) - 1.001
    position = np.minimum(np.nan_to_num(x / grid[1], nan=np.inf), in_last_cell)
    index = position.astype(int)
    return values[index] + (position - index) * (values[index + 1] - values[index])


class _Condition(NamedTuple):
    """What is given in each task; see `bound`. Here z has a sign, for the curve g or for -g."""

    z: Array
    w: Array
    room: Array
    dimension: float

    def chance_above(self, rho: Array, tasks: Array) -> Array:
        """The chance that the coordinate exceeds w, where the cosine with theta0 is `rho`."""
        spread = np.sqrt(np.maximum(1 - rho**2, _TINY) * self.room[tasks])
        return coordinate_tail((self.w[tasks] - rho * self.z[tasks]) / spread, self.dimension - 2)


class _Arcs(NamedTuple):
    """The curve between vertices, as arcs of great circles, each seen from its middle.

    Attributes
    ----------
    angles : (arcs,)
        Their lengths.
    rho, rate, sine2 : (tasks, arcs)
        The cosine with theta0, its derivative, and ``1 - rho**2``.
    sideways : (tasks, arcs)
        The first factor of tau squared: zero if the arc heads straight to or from theta0.
    """

    angles: Array
    rho: Array
    rate: Array
    sine2: Array
    sideways: Array

    @classmethod
    def between(cls, rho: Array, angles: Array, cell: Array) -> _Arcs:
        middle = np.clip((rho[:, 1:] + rho[:, :-1]) / (2 * np.cos(angles / 2)), -1, 1)
        rate = np.diff(rho, axis=1) / (2 * np.sin(angles / 2) + _TINY)
        sine2 = np.maximum(1 - middle**2, _TINY)
        is_straight = (np.arange(len(angles)) == cell[:, None]) | (angles < _LEAST_ANGLE)
        return cls(angles, middle, rate, sine2, np.where(is_straight, 0.0, 1 - rate**2 / sine2))


def bound(
    rho: Array, angles: Array, cell: Array, z: Array, w: Array, room: Array, dimension: float
) -> Array:
    """The bound for each task.

    Parameters
    ----------
    rho : (tasks, vertices)
        The cosines between the direction at theta0 and at the curve's vertices.
    angles : (vertices - 1,)
        The length of the curve between neighbouring vertices.
    cell : (tasks,)
        The arc that holds theta0.
    z, w, room : (tasks,)
        The coordinate at theta0, the greatest absolute one, and ``1 - z**2``. With known variance
        the coordinates are in standard deviations and `room` is 1.
    dimension
        The number of rows less the number of fixed columns; infinite with known variance.
    """
    rho = np.clip(rho, -1, 1)
    arcs, total = _Arcs.between(rho, angles, cell), np.zeros(len(z))
    for signed in (np.abs(z), -np.abs(z)):
        given = _Condition(signed, w, room, dimension)
        total += _drift(rho, cell, given)
        total += _remainder(arcs, given)
    return np.minimum(total, 1.0)


def _remainder(arcs: _Arcs, given: _Condition) -> Array:
    """The integral of ``tau E(V - |mu| / tau)+`` times the density, over the arcs that count."""
    z, w, room, dimension = given
    is_normal = np.isinf(dimension)
    spread = np.sqrt(arcs.sine2 * room[:, None])
    height = (w[:, None] - arcs.rho * z[:, None]) / spread  # w as a standard coordinate
    highest = _MOST_DEVIATIONS if is_normal else min(1.0, _MOST_DEVIATIONS / np.sqrt(dimension))
    task, arc = np.nonzero((np.abs(height) < highest) & (arcs.sideways > 0))
    height = height[task, arc]
    mu = arcs.rate[task, arc] * (z[task] - w[task] * arcs.rho[task, arc]) / arcs.sine2[task, arc]
    tau = np.sqrt(arcs.sideways[task, arc] * (1.0 if is_normal else room[task] * (1 - height**2)))
    density = coordinate_density(height, dimension - 2) / spread[task, arc]
    terms = tau * _expected_excess(np.abs(mu) / tau, dimension - 3) * density * arcs.angles[arc]
    return np.bincount(task, terms, len(z))


def _drift(rho: Array, cell: Array, given: _Condition) -> Array:
    """The total increase, going away from theta0, of the chance that the coordinate exceeds w.

    That chance depends on theta only through rho, and has one peak, at ``rho = z / w``. An arc
    that moves towards the peak adds the chance at its far end, or at the peak if it passes it,
    less the chance at its near end. Along a run of such arcs these terms cancel, so the vertices
    are first given weights, and the chance is computed only where a weight is left.
    """
    tasks, arcs = np.arange(len(cell)), np.arange(rho.shape[1] - 1)
    is_right, is_own = arcs > cell[:, None], arcs == cell[:, None]
    peak = given.z / given.w
    near = np.where(is_right, rho[:, :-1], rho[:, 1:])
    far = np.where(is_right, rho[:, 1:], rho[:, :-1])
    is_above = near > peak[:, None]
    increases = (is_above == (far < near)) & ~is_own
    passes = increases & (is_above != (far > peak[:, None]))
    stops_short = increases & ~passes
    weights = np.zeros(rho.shape, dtype=np.int8)
    weights[:, 1:] += (stops_short & is_right).astype(np.int8) - (increases & ~is_right)
    weights[:, :-1] += (stops_short & ~is_right).astype(np.int8) - (increases & is_right)
    peaks = passes.sum(axis=1)
    for vertex in (cell, cell + 1):  # the two arcs that leave theta0, where the chance is 0
        passed = rho[tasks, vertex] <= peak
        peaks += passed
        weights[tasks, vertex] += ~passed
    task, vertex = np.nonzero(weights)
    chances = given.chance_above(rho[task, vertex], task) * weights[task, vertex]
    return np.bincount(task, chances, len(tasks)) + peaks * given.chance_above(peak, tasks)
