"""Siegmund and Zhang's (1994) bound on the conditional level of the likelihood ratio test.

The direction of the moving column traces a curve on a sphere. Given the response's coordinate
z at theta0, the bound is the expected number of times that its coordinate rises through w along
the curve, going away from theta0. Rice's integrand is split in two. Its drift has a closed form:
the total rise of the chance to lie above w. That takes in the spike next to theta0, and leaves
to quadrature a remainder that is bounded, and zero wherever the curve is a great circle.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from ...numerics.arrays import Array


def coordinate_tail(x: Array, dimension: float) -> Array:
    """P(U > x) for one coordinate of a uniform point on a sphere, or a normal if infinite."""
    if np.isinf(dimension):
        return special.ndtr(-x)
    x = np.clip(x, -1, 1)
    half = special.betaincc(0.5, max(dimension, 1e-12) / 2, x * x) / 2
    return np.where(x > 0, half, 1 - half)


def coordinate_density(x: Array, dimension: float) -> Array:
    if np.isinf(dimension):
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    inside = np.abs(x) < 1
    logs = (dimension / 2 - 1) * np.log1p(-np.where(inside, x * x, 0.0))
    return np.exp(logs - special.betaln(0.5, dimension / 2)) * inside


@lru_cache(maxsize=16)
def _excess_table(dimension: float) -> tuple[Array, Array]:
    """E (U - x)+ on a grid of x that reaches to where it vanishes."""
    if np.isinf(dimension):
        x = np.linspace(0, 8, 1500)
        return x, coordinate_density(x, dimension) - x * coordinate_tail(x, dimension)
    x = np.linspace(0, min(1.0, 8 / np.sqrt(dimension + 1)), 1500)
    head = coordinate_density(x, dimension + 2) / (dimension + 1)
    return x, np.maximum(head - x * coordinate_tail(x, dimension), 0)


def _excess(x: Array, dimension: float) -> Array:
    grid, values = _excess_table(dimension)
    position = np.minimum(np.nan_to_num(x / grid[1], nan=np.inf), len(grid) - 1.001)
    index = position.astype(int)
    return values[index] + (position - index) * (values[index + 1] - values[index])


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
    arcs = np.arange(len(angles))
    is_right, is_own = arcs > cell[:, None], arcs == cell[:, None]
    # Each arc as a great circle, at its middle.
    middle = np.clip((rho[:, 1:] + rho[:, :-1]) / (2 * np.cos(angles / 2)), -1, 1)
    rate = np.diff(rho, axis=1) / (2 * np.sin(angles / 2) + 1e-300)
    apart = np.maximum(1 - middle**2, 1e-300)
    bend = np.where(is_own | (angles < 1e-12), 0.0, 1 - rate**2 / apart)
    total = np.zeros(len(z))
    for signed in (np.abs(z), -np.abs(z)):
        total += _drift(rho, is_right, is_own, cell, signed, w, room, dimension)
        spread = np.sqrt(apart * room[:, None])
        height = (w[:, None] - middle * signed[:, None]) / spread
        reach = 8.0 if np.isinf(dimension) else min(1.0, 8 / np.sqrt(dimension))
        task, arc = np.nonzero((np.abs(height) < reach) & (bend > 0))
        height = height[task, arc]
        mu = rate[task, arc] * (signed[task] - w[task] * middle[task, arc]) / apart[task, arc]
        tau = np.sqrt(
            bend[task, arc] * (1.0 if np.isinf(dimension) else room[task] * (1 - height**2))
        )
        density = coordinate_density(height, dimension - 2) / spread[task, arc]
        terms = tau * _excess(np.abs(mu) / tau, dimension - 3) * density * angles[arc]
        total += np.bincount(task, terms, len(z))
    return np.minimum(total, 1.0)


def _drift(
    rho: Array,
    is_right: Array,
    is_own: Array,
    cell: Array,
    z: Array,
    w: Array,
    room: Array,
    dimension: float,
) -> Array:
    """The total rise, going away from theta0, of the chance that the coordinate exceeds w."""

    def height(cosine: Array, tasks: Array) -> Array:
        return (w[tasks] - cosine * z[tasks]) / np.sqrt(
            np.maximum(1 - cosine**2, 1e-300) * room[tasks]
        )

    tasks = np.arange(len(z))
    peak = z / w  # the cosine at which that chance is greatest
    start = np.where(is_right, rho[:, :-1], rho[:, 1:])
    stop = np.where(is_right, rho[:, 1:], rho[:, :-1])
    is_above = start > peak[:, None]
    rises = (is_above == (stop < start)) & ~is_own
    passes = rises & (is_above != (stop > peak[:, None]))
    # Successive rises cancel but for their ends, which leaves few chances to compute.
    count = np.zeros(rho.shape, dtype=np.int8)
    ends = rises & ~passes
    count[:, 1:] += (ends & is_right).astype(np.int8) - (rises & ~is_right)
    count[:, :-1] += (ends & ~is_right).astype(np.int8) - (rises & is_right)
    peaks = passes.sum(axis=1)
    for vertex in (cell, cell + 1):  # the two arcs that leave theta0, where the chance is 0
        passed = rho[tasks, vertex] <= peak
        peaks += passed
        count[tasks, vertex] += ~passed
    task, vertex = np.nonzero(count)
    chances = coordinate_tail(height(rho[task, vertex], task), dimension - 2) * count[task, vertex]
    return np.bincount(task, chances, len(z)) + peaks * coordinate_tail(
        height(peak, tasks), dimension - 2
    )
