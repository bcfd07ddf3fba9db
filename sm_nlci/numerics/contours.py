"""The outline of a set in the plane, from a function that is not positive on it.

contourpy's marching squares says which edges of a grid the outline crosses, and in what order.
Each crossing is then found as a root along its edge. Interpolation would not do: the function
may jump, or be undefined outside the set.

For the disc ``u**2 + v**2 - 0.25 <= 0`` on the grid -1, 0, 1, only the centre is inside. The
outline crosses the four edges that leave it, each at 0.5; interpolation would say 0.25.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from contourpy import contour_generator

from .arrays import Array
from .roots import find_roots

# The level at which the set's indicator is contoured. Being below 1/2, it joins grid points of
# the set that touch only diagonally, so a thin slanting set stays in one piece.
_INDICATOR_LEVEL = 0.25
# The excess allowed at a vertex; outlines are for drawing.
_VERTEX_TOLERANCE = 1e-4


def outlines(excess: Callable[[Array], Array], u: Array, v: Array) -> list[Array]:
    """Closed curves around the set, on the grid `u` by `v`; the grid's border closes them.

    Every vertex off that border is a root of `excess`, which takes rows of points.
    """
    # A frame of repeated points that count as outside makes every curve closed.
    points = np.stack(np.meshgrid(np.r_[u[0], u, u[-1]], np.r_[v[0], v, v[-1]], indexing="ij"), -1)
    values = np.full(points.shape[:2], np.inf)
    values[1:-1, 1:-1] = excess(points[1:-1, 1:-1].reshape(-1, 2)).reshape(len(u), len(v))
    is_inside = values <= 0
    lines = contour_generator(z=is_inside.T, line_type="Separate").lines(_INDICATOR_LEVEL)
    loops = [np.asarray(line)[:-1] for line in lines]
    if not loops:
        return []
    # Vertices come as fractional indices, nearer to the outer end of their edge.
    indices = np.concatenate(loops)
    nearer = np.round(indices)
    farther = np.round(nearer + (indices - nearer) / _INDICATOR_LEVEL)
    inner, outer = tuple(farther.astype(int).T), tuple(nearer.astype(int).T)
    vertices = _roots_on_edges(excess, points[inner], points[outer], values[inner], values[outer])
    curves = np.split(vertices, np.cumsum([len(loop) for loop in loops])[:-1])
    return [np.r_[curve, curve[:1]] for curve in curves]


def _roots_on_edges(
    excess: Callable[[Array], Array], inner: Array, outer: Array, at_inner: Array, at_outer: Array
) -> Array:
    """The root between each inner point and its outer one, unless the two coincide."""
    vertices, moves = inner.copy(), (inner != outer).any(axis=1)
    start, step = inner[moves], (outer - inner)[moves]
    share = find_roots(
        lambda share, tasks: excess(start[tasks] + share[:, None] * step[tasks]),
        np.zeros(len(start)),
        np.ones(len(start)),
        at_inner[moves],
        at_outer[moves],
        _VERTEX_TOLERANCE,
    )
    vertices[moves] = start + share[:, None] * step
    return vertices
