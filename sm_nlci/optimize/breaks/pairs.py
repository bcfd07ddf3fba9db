"""Two hinges at once: the least sum of squares over every pair of segments.

On a pair of segments each column is a combination of two vectors. The fit to all four bounds
the sum of squares from below, which rules out most pairs. In the others the minimum is that
free fit, if it puts both breaks inside their segments, or lies on an edge; all have closed forms.
"""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...formula.operations import derivative
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, evenly
from ...numerics.linalg import dot, invert_triangle, orthonormalise, times
from .sums import BreakSums


def are_plain_hinges(design: Design, first: int, second: int) -> bool:
    """Whether two thetas are continuous breaks, each in one column of its own."""
    columns = [design.columns_with([k]) for k in (first, second)]
    return (
        all(k in design.break_forms and not design.space.jumps[k] for k in (first, second))
        and len(columns[0]) == len(columns[1]) == 1
        and columns[0] != columns[1]
    )


def _solve_pair(g00: Array, g01: Array, g11: Array, r0: Array, r1: Array) -> tuple[Array, Array]:
    determinant = g00 * g11 - g01 * g01
    return (g11 * r0 - g01 * r1) / determinant, (g00 * r1 - g01 * r0) / determinant


def best_pairs(
    design: Design, theta: Array, pair: tuple[int, int], ceiling: float, most: int | None = None
) -> Array:
    """Places for two breaks that may fit better than `ceiling`, with the other thetas held.

    With `most`, only that many segments of the first break are tried.
    """
    problem, space = LeastSquares(design, pair, theta), design.space
    if not problem.is_regular:
        return np.empty((0, len(theta)))
    one, other = (
        BreakSums(problem, design.break_forms[k], (space.lower[k], space.upper[k])) for k in pair
    )
    if others := [c for c in space.chains if pair[0] in c.members and len(c.members) > 2]:
        whole = (space.lower[others[0].members[0]], space.upper[others[0].members[-1]])
        one, other = (BreakSums(problem, design.break_forms[k], whole) for k in pair)
    kept = evenly(other.count, 8 * most) if most else np.arange(other.count)
    response = [line[0, 0, kept] for line in other.inner(problem.resid[None])]
    gram = [term[0, 0, kept] for term in other.gram_off(other.inner(problem.basis))]
    gram[1] = gram[1] / 2
    column = design.mean.columns[design.columns_with(pair[:1])[0]]
    trees = [column, derivative(column, design.mean.theta_names[pair[0]])]
    tried = evenly(one.count, most or one.count)
    is_ordered = any(set(pair) <= set(chain.members) for chain in space.chains)
    found = [np.empty((0, len(theta)))]
    for part in batches(len(tried), 2 * design.nobs):
        low, high = one.edges[tried[part]], one.edges[tried[part] + 1]
        points = np.tile(theta, (len(low), 1))
        points[:, pair[0]] = middle = (low + high) / 2
        plane = orthonormalise(design.vectors(trees, points), problem.basis)
        own = plane.basis @ problem.resid
        cross = [
            line[0].reshape(len(low), 2, -1)[..., kept]
            for line in other.inner(plane.basis.reshape(-1, design.nobs))
        ]
        rest = [
            gram[i + j] - np.einsum("iak,iak->ik", cross[i], cross[j])
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]
        left = [response[i] - np.einsum("ia,iak->ik", own, cross[i]) for i in (0, 1)]
        free = _solve_pair(*rest, *left)
        floor = problem.null_ssr - dot(own, own)[:, None] - free[0] * left[0] - free[1] * left[1]
        is_sound = rest[0] * rest[2] - rest[1] ** 2 > 1e-9 * (gram[0] * rest[2] + rest[0] * gram[2])
        is_sound &= (rest[0] > 0) & (rest[2] > 0)
        hopeful = ~is_sound | (floor < ceiling + 1e-9 * problem.null_ssr)
        if is_ordered:
            hopeful &= other.edges[kept + 1] > low[:, None]
        i, j = np.nonzero(hopeful)
        cells = _Cells(
            plane.triangle[i],
            own[i],
            np.stack([cross[0][i, :, j], cross[1][i, :, j]], axis=-1),
            [term[j] for term in gram],
            [line[j] for line in response],
        )
        anchors, edges = other.anchors[kept[j]], (other.edges[kept[j]], other.edges[kept[j] + 1])
        u, v = cells.candidates(
            (low[i] - middle[i], high[i] - middle[i]),
            (edges[0] - anchors, edges[1] - anchors),
            (free[0][i, j], free[1][i, j]),
        )
        first = _onto(middle[i] + u, low[i], high[i])
        second = _onto(anchors + v, *edges)
        ssr = (problem.null_ssr - cells.gain(first - middle[i], second - anchors)).ravel()
        better = np.flatnonzero(ssr < ceiling)
        points = np.tile(theta, (len(better), 1))
        points[:, pair[0]], points[:, pair[1]] = first.ravel()[better], second.ravel()[better]
        points = space.in_order(points)
        allowed = space.allows(points)
        order = np.argsort(ssr[better][allowed])[:12]
        found.append(points[allowed][order])
    return np.unique(np.concatenate(found), axis=0)


def _onto(t: Array, low: Array, high: Array) -> Array:
    """Clip to a segment, with places within rounding of an edge exactly on it."""
    margin = 1e-9 * (high - low)
    return np.where(t < high - margin, np.where(t > low + margin, t, low), high)


class _Cells:
    """Pairs of segments. The first column is ``triangle @ (1, u)`` in an orthonormal plane, where
    the response is `own`. The second is linear in v, and ``cross @ (1, v)`` in that plane.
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
        (own, c0, c1), (response, length) = self._first(u), self._second(v)
        overlap = c0 + v * c1
        rest = length - overlap**2
        return np.where(rest > 1e-13 * length, own**2 + (response - own * overlap) ** 2 / rest, 0)

    def _best_u(self, second: Array) -> Array:
        """Given the two coefficients of the second column."""
        beta = times(invert_triangle(self.triangle), self.own - times(self.cross, second))
        return beta[:, 1] / beta[:, 0]

    def candidates(
        self, u_ends: tuple[Array, Array], v_ends: tuple[Array, Array], free: tuple[Array, Array]
    ) -> tuple[Array, Array]:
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
