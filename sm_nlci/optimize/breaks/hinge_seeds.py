"""Places for several hinges in one variable, by dynamic programming over data points.

Moving one or two breaks cannot find a spike that needs three. Here the best continuous line up
to each point is a parabola in its height there, and a few of these are kept for each point.
"""

from __future__ import annotations

import numpy as np

from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from .pairs import are_plain_hinges

_HEIGHTS = np.array([-2.0, -0.7, 0.7, 2.0])


def _stretches(x: Array, y: Array, weights: Array, knots: Array, least: int) -> list[Array]:
    """For each pair of knots, the sums that price a line between heights at the two.

    With u the share of the way, these are of (1 - u)**2, u (1 - u), u**2, y (1 - u), y u and y**2.
    """
    cell = np.searchsorted(knots, x).clip(1, None)
    terms = (weights, weights * x, weights * x * x, weights * y, weights * x * y, weights * y * y)
    totals = (np.cumsum(np.bincount(cell, term, len(knots))) for term in (*terms, None))
    w, wx, wxx, wy, wxy, wyy, count = (total - total[:, None] for total in totals)
    start, width = knots[:, None], knots - knots[:, None]
    u, uu = (wx - start * w) / width, (wxx - start * (2 * wx - start * w)) / width**2
    yu = (wxy - start * wy) / width
    is_allowed = (width > 0) & (count >= least - 1)
    sums = [np.maximum(w - 2 * u + uu, 0), u - uu, uu, wy - yu, yu]
    return [*(np.where(is_allowed, part, 0.0) for part in sums), np.where(is_allowed, wyy, np.inf)]


def hinge_seeds(problem: LeastSquares, count: int) -> Array:
    """Up to `count` good values of theta, if it is three or more hinges in one variable."""
    design, space = problem.design, problem.design.space
    members = space.chains[0].members if space.chains else []
    if len(members) < max(3, design.n_theta) or not are_plain_hinges(design, *members[:2]):
        return np.empty((0, design.n_theta))
    axis, whitener = space.chains[0].axis, design.whitener
    raw = design.raw([design.break_forms[members[0]].x], problem.anchor)[0]
    places = axis.knots[evenly(len(axis.knots), 700 if design.nobs <= 2000 else 300)]
    x, knots = (
        (values.clip(*places[[0, -1]]) - places[0]) / np.ptp(places) for values in (raw, places)
    )
    y = whitener.undo(problem.resid)
    y, weights = y / (y.std() + 1e-300), np.ones(len(y)) / whitener.variances
    near, cross, far, y_near, y_far, squares = _stretches(
        x, y, weights, knots, space.chains[0].least
    )
    ordered = np.lexsort((y, x))
    noise = np.diff(y[ordered]).std() / np.sqrt(2)

    # Each kept line costs a * height**2 - 2 * b * height + c.
    a, b, c = np.zeros((3, 1, len(knots), 1))
    c, parents, every = np.where(knots[:, None] == 0, c, np.inf), [], np.arange(len(knots))
    for _ in range(len(members) + 1):
        pull, stiffness = b + y_near, a + near + 1e-9 * weights.mean()
        share = cross / stiffness
        parts = (far - share * cross, y_far - share * pull, c + squares - pull * pull / stiffness)
        a, b, c = (part.reshape(-1, len(knots)) for part in parts)
        centre = b / np.maximum(a, 1e-9 * weights.mean())
        costs = c - b * centre
        best = costs.argmin(axis=0)
        heights = centre[best, every] + noise * _HEIGHTS[:, None]
        kept = np.array([best, *((c + h * (a * h - 2 * b)).argmin(axis=0) for h in heights)])
        parents.append(kept)
        a, b, c = (part[kept, every][..., None] for part in (a, b, c))

    last = np.argsort(costs[:, -1])[: 40 * count]
    last, found = last[np.isfinite(costs[last, -1])], []
    for kept in parents[-2::-1]:
        line, knot = np.divmod(last, len(knots))
        found.append(places[knot])
        last = kept[line, knot]
    theta = np.empty((len(last), design.n_theta))
    theta[:, members] = np.column_stack(found[::-1])
    theta = space.repair(theta)
    chosen: list[Array] = []
    for point in theta[space.allows(theta)]:  # the best, then those that differ from it
        if all(np.abs(point - other).max() > 0.02 * np.ptp(places) for other in chosen):
            chosen.append(point)
    return np.reshape(chosen[:count], (-1, design.n_theta))
