"""Two hinges at once: the least sum of squares over every pair of segments.

While a hinge stays in one segment, its term is ``b x - b t`` on the same rows: a combination of
two fixed vectors. For a pair of segments, regress on all four vectors, as if the lines did not
have to meet within the segments. This "free fit" bounds the sum of squares from below, which rules
out most pairs. In the others the minimum is the free fit, if its lines do meet within the segments.
If not, one break or both lie on an edge. That makes nine candidates, all in closed form.

For example, fit a constant and two hinges to y = 0, 0, 0, 1, 3, 4, 6, 6, 6 at x = 0, ..., 8:

    segments          free fit   its lines meet at
    [2, 3], [6, 7]    0.2        2.31 and 6.06: both inside, so 0.2 is reached
    [2, 3], [5, 6]    0.167      2.22 and 6.22: one outside, so the edges are tried
    [1, 2], [3, 4]    1.6        no matter, since this pair cannot beat 0.2

The first is the global minimum. For each segment of the first hinge, running sums give the free
fits with all segments of the second in one pass over the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...design.design import Design
from ...formula.operations import derivative
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, evenly
from ...numerics.linalg import Factors, dot, invert_triangle, orthonormalise, times
from .sums import BreakSums

# A free fit is trusted as a bound if its determinant keeps this share of its terms, and the bound
# is given this share of `null_ssr` for rounding.
_UNSURE, _SLACK = 1e-9, 1e-9
# The second column is collinear if no more than this share of its squared length is its own.
_COLLINEAR = 1e-13
# A place within this share of a segment's width from an edge is on the edge.
_EDGE_MARGIN = 1e-9
# A partial search tries this many times as many segments of the second break as of the first:
# only the first costs a pass over the rows for each.
_SECOND_PER_FIRST = 8
# The candidates kept from each batch. The caller refits them on the rows, which settles near ties.
_KEPT = 12


def are_plain_hinges(design: Design, first: int, second: int) -> bool:
    """Whether two thetas are continuous breaks, each in one column of its own."""
    columns = [design.columns_with([k]) for k in (first, second)]
    return (
        all(k in design.break_forms and not design.space.jumps[k] for k in (first, second))
        and len(columns[0]) == len(columns[1]) == 1
        and columns[0] != columns[1]
    )


def _solve_pair(g00: Array, g01: Array, g11: Array, r0: Array, r1: Array) -> tuple[Array, Array]:
    """Cramer's rule: 20 times as fast as `numpy.linalg.solve` on 10,000 systems."""
    determinant = g00 * g11 - g01 * g01
    return (g11 * r0 - g01 * r1) / determinant, (g00 * r1 - g01 * r0) / determinant


def best_pairs(
    design: Design, theta: Array, pair: tuple[int, int], ceiling: float, most: int | None = None
) -> Array:
    """Places for two breaks that may fit better than `ceiling`, with the other thetas held.

    With `most`, only that many segments of the first break are tried.
    """
    problem, found = LeastSquares(design, pair, theta), [np.empty((0, len(theta)))]
    if not problem.is_regular:
        return found[0]
    search = _PairSearch(problem, pair, most)
    tried = evenly(search.first.count, most or search.first.count)
    for part in batches(len(tried), 2 * design.nobs):
        found.append(search.best_in(tried[part], ceiling))
    return np.unique(np.concatenate(found), axis=0)


def _sums(problem: LeastSquares, pair: tuple[int, int]) -> list[BreakSums]:
    """The running sums of both breaks. In a longer chain they may pass the other breaks."""
    design, space = problem.design, problem.design.space
    limits = [(space.lower[k], space.upper[k]) for k in pair]
    for chain in space.chains:
        if pair[0] in chain.members and len(chain.members) > 2:
            limits = [(space.lower[chain.members[0]], space.upper[chain.members[-1]])] * 2
            break
    return [BreakSums(problem, design.break_forms[k], own) for k, own in zip(pair, limits)]


class _Segments(NamedTuple):
    """Segments, and the place in each from which a break is measured."""

    low: Array
    high: Array
    origin: Array

    def pick(self, index: Array) -> _Segments:
        return _Segments(self.low[index], self.high[index], self.origin[index])

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.low - self.origin, self.high - self.origin


class _FreeFits(NamedTuple):
    """The free fit for each segment of the first break (rows) and of the second (columns).

    `second` holds the coefficients of the second break's two vectors. `ssr` is a lower bound where
    `is_sound`.
    """

    second: tuple[Array, Array]
    ssr: Array
    is_sound: Array


class _PairSearch:
    """What is computed once for two hinges: the second's sums on the segments that it may take.

    Off the fixed columns, the second column is ``e0 + v e1``, with v measured from the segment's
    anchor. `response` holds the products of e0 and e1 with y, and `gram` is e0 e0, e0 e1, e1 e1.
    """

    def __init__(self, problem: LeastSquares, pair: tuple[int, int], most: int | None) -> None:
        self.problem, self.pair, design = problem, pair, problem.design
        self.first, self.second = _sums(problem, pair)
        second = self.second
        self.kept = kept = evenly(second.count, _SECOND_PER_FIRST * most if most else second.count)
        self.segments = _Segments(second.edges[kept], second.edges[kept + 1], second.anchors[kept])
        self.response = [line[0, 0, kept] for line in second.inner(problem.resid[None])]
        self.gram = [term[0, 0, kept] for term in second.gram_off(second.inner(problem.basis))[0]]
        self.gram[1] = self.gram[1] / 2
        column = design.mean.columns[design.columns_with(pair[:1])[0]]
        self.trees = [column, derivative(column, design.mean.theta_names[pair[0]])]
        self.is_ordered = any(set(pair) <= set(chain.members) for chain in design.space.chains)

    def best_in(self, tried: Array, ceiling: float) -> Array:
        """The best thetas below `ceiling` with the first break in one of the `tried` segments."""
        problem, nobs = self.problem, self.problem.design.nobs
        low, high = self.first.edges[tried], self.first.edges[tried + 1]
        segments = _Segments(low, high, (low + high) / 2)
        plane = self._planes(segments.origin)
        own = plane.basis @ problem.resid
        cross = [
            line[0].reshape(len(low), 2, -1)[..., self.kept]
            for line in self.second.inner(plane.basis.reshape(-1, nobs))
        ]
        free = self._free_fits(own, cross)
        may_win = ~free.is_sound | (free.ssr < ceiling + _SLACK * problem.null_ssr)
        if self.is_ordered:
            may_win &= self.segments.high > low[:, None]
        i, j = np.nonzero(may_win)
        pairs = _SegmentPairs(
            plane.triangle[i],
            own[i],
            np.stack([cross[0][i, :, j], cross[1][i, :, j]], axis=-1),
            [term[j] for term in self.gram],
            [line[j] for line in self.response],
        )
        one, other = segments.pick(i), self.segments.pick(j)
        u, v = pairs.candidates(one.ends, other.ends, (free.second[0][i, j], free.second[1][i, j]))
        first = _onto(one.origin + u, one.low, one.high)
        second = _onto(other.origin + v, other.low, other.high)
        ssr = problem.null_ssr - pairs.gain(first - one.origin, second - other.origin)
        better = ssr < ceiling
        return self._best_allowed(first[better], second[better], ssr[better])

    def _planes(self, places: Array) -> Factors:
        """At each place, an orthonormal basis of the first column and its derivative."""
        points = np.tile(self.problem.anchor, (len(places), 1))
        points[:, self.pair[0]] = places
        return orthonormalise(self.problem.design.vectors(self.trees, points), self.problem.basis)

    def _free_fits(self, own: Array, cross: list[Array]) -> _FreeFits:
        """From the coordinates in each plane of the response (`own`) and of e0 and e1 (`cross`)."""
        gram = self.gram
        # The normal equations of e0 and e1, with the plane projected out.
        g00, g01, g11 = (
            gram[i + j] - np.einsum("iak,iak->ik", cross[i], cross[j])
            for i, j in ((0, 0), (0, 1), (1, 1))
        )
        r0, r1 = (self.response[i] - np.einsum("ia,iak->ik", own, cross[i]) for i in (0, 1))
        b0, b1 = _solve_pair(g00, g01, g11, r0, r1)
        ssr = self.problem.null_ssr - dot(own, own)[:, None] - b0 * r0 - b1 * r1
        is_sound = g00 * g11 - g01**2 > _UNSURE * (gram[0] * g11 + g00 * gram[2])
        return _FreeFits((b0, b1), ssr, is_sound & (g00 > 0) & (g11 > 0))

    def _best_allowed(self, first: Array, second: Array, ssr: Array) -> Array:
        space = self.problem.design.space
        points = np.tile(self.problem.anchor, (len(ssr), 1))
        points[:, self.pair[0]], points[:, self.pair[1]] = first, second
        points = space.in_order(points)
        allowed = space.allows(points)
        return points[allowed][np.argsort(ssr[allowed])[:_KEPT]]


def _onto(t: Array, low: Array, high: Array) -> Array:
    """Clip to a segment, with places within rounding of an edge exactly on it."""
    margin = _EDGE_MARGIN * (high - low)
    return np.where(t < high - margin, np.where(t > low + margin, t, low), high)


class _SegmentPairs:
    """The fit on pairs of segments, with the breaks at u and v from their origins.

    The first column is ``triangle @ (1, u)`` in an orthonormal plane, where the response is `own`.
    The second is linear in v, and its projection on that plane is ``cross @ (1, v)``.
    """

    def __init__(
        self, triangle: Array, own: Array, cross: Array, gram: list[Array], response: list[Array]
    ) -> None:
        self.triangle, self.own, self.cross = triangle, own, cross
        self.gram, self.response = gram, response

    def _first(self, u: Array) -> tuple[Array, Array, Array]:
        """The first column, made a unit vector, times the response and the second's two parts."""
        vector = self.triangle[..., 0] + u[..., None] * self.triangle[..., 1]
        unit = vector / np.sqrt(dot(vector, vector))[..., None]
        return dot(unit, self.own), dot(unit, self.cross[..., 0]), dot(unit, self.cross[..., 1])

    def _second(self, v: Array) -> tuple[Array, Array]:
        """The second column times the response, and times itself."""
        gram = self.gram
        return self.response[0] + v * self.response[1], gram[0] + v * (2 * gram[1] + v * gram[2])

    def gain(self, u: Array, v: Array) -> Array:
        """How far the two columns lower the sum of squares; zero where they are collinear."""
        (own, c0, c1), (response, length) = self._first(u), self._second(v)
        overlap = c0 + v * c1
        rest = length - overlap**2
        gain = own**2 + (response - own * overlap) ** 2 / rest
        return np.where(rest > _COLLINEAR * length, gain, 0)

    def _best_u(self, second: Array) -> Array:
        """The best first break, given the two coefficients of the second column."""
        beta = times(invert_triangle(self.triangle), self.own - times(self.cross, second))
        return beta[:, 1] / beta[:, 0]

    def candidates(
        self, u_ends: tuple[Array, Array], v_ends: tuple[Array, Array], free: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """The u and v of the free fit, of the best point on each edge, and of the corners."""
        points = [(self._best_u(np.stack(free, axis=-1)), free[1] / free[0])]
        for u in u_ends:
            own, c0, c1 = self._first(u)
            beta = _solve_pair(
                self.gram[0] - c0 * c0,
                self.gram[1] - c0 * c1,
                self.gram[2] - c1 * c1,
                self.response[0] - own * c0,
                self.response[1] - own * c1,
            )
            points += [(u, beta[1] / beta[0]), (u, v_ends[0]), (u, v_ends[1])]
        for v in v_ends:
            response, length = self._second(v)
            overlap = self.cross[..., 0] + v[:, None] * self.cross[..., 1]
            size = (response - dot(overlap, self.own)) / (length - dot(overlap, overlap))
            points.append((self._best_u(np.stack([size, size * v], axis=-1)), v))
        u, v = np.array(points).swapaxes(0, 1)
        return u, v
