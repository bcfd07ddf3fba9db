"""Gauss-Newton steps for the local search, in closed form.

Near a point, a step d in theta lowers the ssr by about ``2 pull'd - d'M d``, where M is `gram` plus
Levenberg-Marquardt damping on its diagonal. The steps that stay below the level form an ellipsoid:

    (d - c)' M (d - c) <= r,    with the centre c = inv(M) pull and r = room + c'pull.

To minimise, the step goes to c. To push an estimand with the gradient g to its end, theta and beta
share the room r, and the estimand gains most at

    d = c + inv(M) g sqrt(r) / reach,    with reach**2 = variance + g' inv(M) g.

A step that would pass a bound is held on it. That cuts the ellipsoid by a plane and leaves another
ellipsoid, by the formulas for conditioning a normal distribution. This is an active-set method that
never releases a bound; the next iteration starts afresh.

For example, with one theta, ``gram = 4``, no pull or damping, and a `room` of 1, the ellipsoid is
``|d| <= 0.5``. If the estimand is theta itself, the step is 0.5, or less if a bound is nearer.

There are few thetas and many points, so the arrays here have the thetas as their first axes. NumPy
then loops over the points, which is several times as fast.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array

# The diagonal of a system grows by this share, so that it can be inverted; far below any damping.
_RIDGE = 1e-13
# Keeps the distance to a bound positive.
_TINY = 1e-300


class Model(NamedTuple):
    """The local model at each of some points, in units of theta in which damping is isotropic.

    `room` is how far the ssr may still rise; the room left is what remains of it after a step d.
    An estimand is about ``value + unit * (gradient'd + sqrt(variance * room left))``. To minimise
    instead, `gradient` is None, and the score is ``value + unit * room left``.
    """

    gram: Array
    pull: Array
    room: Array
    value: Array
    unit: Array
    gradient: Array | None = None
    variance: Array | None = None


class Step(NamedTuple):
    """A move in theta, the room at the ellipsoid's centre, and the score that the model promises.

    `reach` is the half-width of the estimand's range over an ellipsoid with a room of 1.
    """

    move: Array
    room: Array
    promise: Array
    reach: Array


def _inner(left: Array, right: Array) -> Array:
    return np.einsum("i...,i...->...", left, right)


def _inverse(matrix: Array) -> Array:
    """Of positive definite matrices, in place, by Gauss-Jordan elimination.

    It needs no scaling, though the thetas' curvatures may differ by many decades.
    """
    for j in range(len(matrix)):
        column, reciprocal = matrix[:, j].copy(), 1 / matrix[j, j]
        matrix[:, j], matrix[j, j] = 0.0, 1.0
        row = matrix[j] * reciprocal
        matrix -= column[:, None] * row
        matrix[j] = row
    return matrix


def solve_step(model: Model, damping: Array, normals: Array, scale: Array, limits: Array) -> Step:
    """The best steps d with ``normals @ (scale * d) <= limits``; bounds are added greedily.

    Each point gets several kinds of step. `damping` is ``(kinds, points)``, as are the first axes
    of `limits` and of the results.
    """
    size, kinds = model.pull.shape[1], len(damping)

    def for_each_kind(values: Array) -> Array:
        return np.concatenate([values.T] * kinds, axis=-1)

    matrix, pull, scale = map(for_each_kind, (model.gram, model.pull, scale))
    diagonal = np.einsum("iik->ik", matrix)
    diagonal += damping.ravel()
    diagonal *= 1 + _RIDGE
    inverse = _inverse(matrix)
    move = centre = _inner(inverse, pull)
    room = for_each_kind(model.room) + _inner(centre, pull)
    if model.gradient is not None and model.variance is not None:
        gradient, variance = for_each_kind(model.gradient), for_each_kind(model.variance)
    limits, every = limits.reshape(len(room), -1).T.copy() + _TINY, np.arange(len(room))
    for held in range(size + 1):
        if model.gradient is not None:  # go from the ellipsoid's centre to its farthest point
            outwards = _inner(inverse, gradient)
            reach = np.sqrt(variance + np.maximum(_inner(outwards, gradient), 0))
            radius = np.sqrt(np.maximum(room, 0))
            move = centre + outwards * np.where(reach > 0, radius / reach, 0.0)
        overshoot = normals @ (move * scale) / limits
        passes = overshoot.max(axis=0) > 1
        if held == size or not passes.any():
            break
        # Hold each step that passes a bound on the first one that it meets.
        first = overshoot.argmax(axis=0)
        normal, limit = normals.T.take(first, axis=1) * scale, limits[first, every]
        limits[first, every] = np.where(passes, np.inf, limit)
        direction = _inner(inverse, normal)
        spread = _inner(direction, normal)
        weight = np.where(passes & (spread > 0), 1 / spread, 0.0)
        gap = np.where(passes, limit - _inner(normal, centre), 0.0)
        move = centre = centre + direction * (gap * weight)
        room -= gap**2 * weight
        inverse -= direction[:, None] * (direction * weight)
    if model.gradient is None:
        gain, reach = room, np.ones(len(room))
    else:
        gain = _inner(gradient, centre) + radius * reach
    room, gain, reach = (part.reshape(damping.shape) for part in (room, gain, reach))
    move = move.T.reshape(*damping.shape, size)
    return Step(move, room, model.value + model.unit * gain, model.unit * reach)
