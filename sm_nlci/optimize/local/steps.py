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
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.linalg import dot, times

# Added to the unit diagonal of a system, so that it can be inverted; far below any damping in use.
_RIDGE = 1e-13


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

    def pick(self, index: Array) -> Model:
        picked = Model(*(part[index] for part in self[:5]))
        if self.gradient is None or self.variance is None:
            return picked
        return picked._replace(gradient=self.gradient[index], variance=self.variance[index])


class Step(NamedTuple):
    """A move in theta, the room at the ellipsoid's centre, and the score that the model promises.

    `reach` is the half-width of the estimand's range over an ellipsoid with a room of 1.
    """

    move: Array
    room: Array
    promise: Array
    reach: Array


def solve_step(model: Model, damping: Array, normals: Array, limits: Array) -> Step:
    """The best step d with ``normals @ d <= limits``, to which bounds are added greedily."""
    count, size = model.pull.shape
    matrix = model.gram + damping[:, None, None] * np.eye(size)
    # Invert with a unit diagonal, since the thetas' curvatures may differ by many decades.
    scale = np.abs(np.einsum("kii->ki", matrix)) ** -0.5
    scale = scale[:, :, None] * scale[:, None]
    inverse = np.linalg.inv(matrix * scale + _RIDGE * np.eye(size)) * scale
    centre = times(inverse, model.pull)
    room = model.room + dot(centre, model.pull)
    step = Step(np.zeros((count, size)), *np.zeros((3, count)))
    rows, limits = np.arange(count), limits.copy()
    for held in range(size + 1):
        found = _farthest(model.pick(rows) if held else model, inverse, centre, room)
        for part, new in zip(step, found):
            part[rows] = new
        along = times(normals, found.move)
        share = np.where((along > limits) & (along > 0), limits / along, np.inf)
        going = np.flatnonzero(share.min(axis=1) < np.inf)
        if not len(going) or held == size:
            break
        # Hold each step that passes a bound on the first one that it meets.
        first = share[going].argmin(axis=1)
        normal, limit = normals[going, first], limits[going, first]
        rows, normals, limits, inverse = rows[going], normals[going], limits[going], inverse[going]
        limits[np.arange(len(rows)), first] = np.inf
        direction = times(inverse, normal)
        variance = dot(direction, normal)
        variance = np.where(variance > 0, variance, np.inf)
        gap = limit - dot(normal, centre[going])
        centre = centre[going] + direction * (gap / variance)[:, None]
        room = room[going] - gap**2 / variance
        inverse = inverse - direction[:, :, None] * (direction / variance[:, None])[:, None]
    return step


def _farthest(model: Model, inverse: Array, centre: Array, room: Array) -> Step:
    """The best point of an ellipsoid, whose matrix is given by its `inverse`."""
    if model.gradient is None:
        return Step(centre, room, model.value + model.unit * room, model.unit)
    direction = times(inverse, model.gradient)
    reach = np.sqrt(model.variance + np.maximum(dot(direction, model.gradient), 0))
    radius = np.sqrt(np.maximum(room, 0))
    move = centre + direction * np.where(reach > 0, radius / reach, 0.0)[:, None]
    promise = model.value + model.unit * (dot(model.gradient, centre) + radius * reach)
    return Step(move, room, promise, model.unit * reach)
