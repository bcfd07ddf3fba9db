"""The outline of a set in the plane, from a function that is not positive on it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import Array
from .roots import find_roots


def outlines(excess: Callable[[Array], Array], u: Array, v: Array) -> list[Array]:
    """Closed curves, by marching squares on the grid `u` by `v`; the grid's edge closes them.

    Every vertex off that edge is a root of `excess`, which takes rows of points.
    """
    # A border of repeated points that count as outside makes every curve closed.
    points = np.stack(np.meshgrid(np.r_[u[0], u, u[-1]], np.r_[v[0], v, v[-1]], indexing="ij"), -1)
    values = np.full(points.shape[:2], np.inf)
    values[1:-1, 1:-1] = excess(points[1:-1, 1:-1].reshape(-1, 2)).reshape(len(u), len(v))
    inside = values <= 0
    corners = np.array([inside[:-1, :-1], inside[1:, :-1], inside[1:, 1:], inside[:-1, 1:]])
    following = {}  # from each crossed side of a square, as (corner inside, corner outside)
    for i, j in zip(*np.nonzero(corners.any(axis=0) & ~corners.all(axis=0))):
        ring = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        for k in range(4):
            if inside[ring[k]] and not inside[ring[(k + 1) % 4]]:
                back = next(n % 4 for n in range(k + 2, k + 5) if inside[ring[n % 4]])
                following[ring[k], ring[(k + 1) % 4]] = (ring[back], ring[back - 1])
    if not following:
        return []
    sides = list(following)
    near, far = (tuple(np.array(ends).T) for ends in zip(*sides))
    start, step = points[near], points[far] - points[near]
    moves = np.flatnonzero(step.any(axis=1))
    share = np.zeros(len(sides))
    share[moves] = find_roots(
        lambda t, tasks: excess(start[moves[tasks]] + t[:, None] * step[moves[tasks]]),
        share[moves],
        share[moves] + 1,
        values[near][moves],
        values[far][moves],
        1e-4,
    )
    places = dict(zip(sides, start + share[:, None] * step))
    curves = []
    while following:
        side, curve = next(iter(following)), []
        while side in following:
            curve.append(places[side])
            side = following.pop(side)
        curves.append(np.array([*curve, curve[0]]))
    return curves
