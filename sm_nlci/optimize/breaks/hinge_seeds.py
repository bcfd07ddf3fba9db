"""Places for several hinges in one variable, by dynamic programming over knots.

Moving one or two breaks cannot find a spike that needs three. The dynamic program for steps does
not apply either, since the pieces of a broken line must meet. But they share only their height at
the hinge. So the least cost of the rows up to a knot, with given hinges before it, is a parabola
in the line's height h at that knot. One more piece turns it into a parabola at a later knot.

For example, take y = 0, 1, 0, 0 at x = 0, ..., 3, and lines that end at x = 3 after one hinge:

    hinge at 1:   h**2 + 0.2 (1 + h)**2
    hinge at 2:   h**2 + 2/3

The first has the lower minimum, 1/6. But if later rows pull h above 0.83 the second is cheaper, so
neither can be dropped. An exact method would keep every parabola that is lowest somewhere. This
one keeps five for each knot: the lowest, and those that are lowest at four heights near its
vertex. The results are therefore only starts for a search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...design.space import Chain
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from .pairs import are_plain_hinges

# Fewer hinges are placed exactly, by a scan or as a pair.
_LEAST_HINGES = 3
# The heights at which the lowest parabola is kept, in error deviations from the best height.
_HEIGHTS = np.array([-2.0, -0.7, 0.7, 2.0])
# Time and memory grow as the square of the number of knots, so they are thinned, and more so in a
# large sample. A spike between two kept knots may be missed.
_MOST_KNOTS = 700
_MANY_ROWS = 2000
_KNOTS_IF_MANY_ROWS = 300
# Between few knots, a hinge gains much from lying off them, and lines on knots alone are ranked
# wrongly. So the gaps are divided, up to this many places, which cost some milliseconds.
_ENOUGH_PLACES = 200
# The best lines are near copies of each other. So this many are traced for each seed that is
# wanted, and a seed must differ from the better ones by a share of the range of x.
_TRACED_PER_SEED = 40
_LEAST_DIFFERENCE = 0.02
# Guards against division by zero: for a height that no row determines, as a share of a row's
# weight, and for residuals that are all zero.
_RIDGE = 1e-9
_TINY = 1e-300


class _Pieces(NamedTuple):
    """The cost of a straight piece from height g at one knot (row) to h at another (column):

    ``near g**2 + 2 cross g h + far h**2 - 2 y_near g - 2 y_far h + squares``.
    """

    near: Array
    cross: Array
    far: Array
    y_near: Array
    y_far: Array
    squares: Array


def _pieces(x: Array, y: Array, weights: Array, knots: Array, least: int, spans: Array) -> _Pieces:
    """The costs of all pieces; infinite for those that `spans` rules out or hold too few rows."""
    cell = np.searchsorted(knots, x).clip(1, None)
    terms = (weights, weights * x, weights * x * x, weights * y, weights * x * y, weights * y * y)
    totals = (np.cumsum(np.bincount(cell, term, len(knots))) for term in (*terms, None))
    w, wx, wxx, wy, wxy, wyy, count = (total - total[:, None] for total in totals)
    # A row that is a share u of the way along is fitted by g (1 - u) + h u.
    start = knots[:, None]
    width = knots - knots[:, None]
    u = (wx - start * w) / width
    uu = (wxx - start * (2 * wx - start * w)) / width**2
    yu = (wxy - start * wy) / width
    is_allowed = spans & (count >= least - 1)
    sums = [np.maximum(w - 2 * u + uu, 0), u - uu, uu, wy - yu, yu]
    near, cross, far, y_near, y_far = (np.where(is_allowed, part, 0.0) for part in sums)
    return _Pieces(near, cross, far, y_near, y_far, np.where(is_allowed, wyy, np.inf))


def _extend_lines(
    pieces: _Pieces, knots: Array, hinges: int, deviation: float, ridge: float
) -> tuple[Array, list[Array]]:
    """The least cost of each line that reaches the last knot, and the lines kept at each stage.

    A line is numbered ``parent * len(knots) + knot``: its last piece starts at that knot, and
    continues the line that was kept there in position `parent`.
    """
    # Each kept line costs a * height**2 - 2 * b * height + c.
    a, b, c = np.zeros((3, 1, len(knots), 1))
    c = np.where(knots[:, None] == 0, c, np.inf)
    stages = []
    every = np.arange(len(knots))
    for _ in range(hinges + 1):
        # Add a piece, and minimise over the height at its start.
        linear = b + pieces.y_near
        quadratic = a + pieces.near + ridge
        share = pieces.cross / quadratic
        a = (pieces.far - share * pieces.cross).reshape(-1, len(knots))
        b = (pieces.y_far - share * linear).reshape(a.shape)
        c = (c + pieces.squares - linear * linear / quadratic).reshape(a.shape)
        vertex = b / np.maximum(a, ridge)
        costs = c - b * vertex
        best = costs.argmin(axis=0)
        heights = vertex[best, every] + deviation * _HEIGHTS[:, None]
        kept = np.array([best, *((c + h * (a * h - 2 * b)).argmin(axis=0) for h in heights)])
        stages.append(kept)
        a, b, c = (part[kept, every][..., None] for part in (a, b, c))
    return costs[:, -1], stages


def _trace_back(lines: Array, stages: list[Array]) -> Array:
    """For each of some lines that reach the last knot, the knots of its hinges in order."""
    found = []
    for kept in stages[-2::-1]:
        parent, knot = np.divmod(lines, kept.shape[1])
        found.append(knot)
        lines = kept[parent, knot]
    return np.column_stack(found[::-1])


def _best_hinges(problem: LeastSquares, chain: Chain, places: Array, count: int) -> Array:
    """The hinges, among `places`, of the best broken lines through the fixed columns' residuals."""
    design = problem.design
    whitener = problem.design.whitener
    raw = design.raw([design.break_forms[chain.members[0]].x], problem.anchor)[0]
    x, knots = (
        (values.clip(*places[[0, -1]]) - places[0]) / np.ptp(places) for values in (raw, places)
    )
    y = whitener.undo(problem.resid)
    y, weights = y / (y.std() + _TINY), np.ones(len(y)) / whitener.variances
    first, last = (np.searchsorted(chain.axis.knots, places, side) for side in ("left", "right"))
    spans = last - first[:, None] >= 2  # a piece needs two values of x
    pieces = _pieces(x, y, weights, knots, chain.least, spans)
    deviation = np.diff(y[np.lexsort((y, x))]).std() / np.sqrt(2)
    ridge = _RIDGE * weights.mean()
    costs, stages = _extend_lines(pieces, knots, len(chain.members), deviation, ridge)
    lines = np.argsort(costs)[:count]
    return places[_trace_back(lines[np.isfinite(costs[lines])], stages)]


def _places(knots: Array, nobs: int, thorough: bool) -> Array:
    """The knots: thinned if they are many, and with points between them if they are few."""
    if (parts := _ENOUGH_PLACES // len(knots)) > 1:
        steps = np.arange((len(knots) - 1) * parts + 1) / parts
        return np.interp(steps, np.arange(len(knots)), knots)
    most = _MOST_KNOTS if nobs <= _MANY_ROWS else _KNOTS_IF_MANY_ROWS
    return knots[evenly(len(knots), most if thorough else _ENOUGH_PLACES // 2)]


def hinge_seeds(problem: LeastSquares, count: int, thorough: bool = True) -> Array:
    """Up to `count` good values of theta, if it is three or more hinges in one variable."""
    design = problem.design
    space = problem.design.space
    members = space.chains[0].members if space.chains else []
    is_one_chain = len(members) >= max(_LEAST_HINGES, design.n_theta)
    if not is_one_chain or not are_plain_hinges(design, *members[:2]):
        return np.empty((0, design.n_theta))
    chain = space.chains[0]
    places = _places(chain.axis.knots, design.nobs, thorough)
    hinges = _best_hinges(problem, chain, places, _TRACED_PER_SEED * count)
    theta = space.repair(hinges[:, np.argsort(members)])
    chosen: list[Array] = []
    apart = _LEAST_DIFFERENCE * np.ptp(places)
    for point in theta[space.allows(theta)]:  # the best, then those that differ from it
        if all(np.abs(point - other).max() > apart for other in chosen):
            chosen.append(point)
    return np.reshape(chosen[:count], (-1, design.n_theta))
