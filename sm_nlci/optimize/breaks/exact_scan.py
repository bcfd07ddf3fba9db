"""The exact profile of one break, in O(n log n)."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...inner.base import LinearFits, join
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, just_below, with_neighbours
from ...numerics.linalg import dot, invert_triangle, transpose
from ...numerics.maxima import maximise
from ..scan import Nodes, Scan, SegmentFormulas
from .sums import BreakSums

# Below this share of a column's squared length, what is left of it after projection is unsure.
_UNSURE = 1e-9
_AFFORDABLE = 2e7


class _Local(NamedTuple):
    """The factors of the moving columns at some thetas."""

    triangle: Array
    shared: Array
    coordinates: Array
    ssr: Array
    unsure: Array


def _at(polynomial: list[Array], segments: Array, u: Array) -> Array:
    """A polynomial's value on some segments, with these as the first axis."""
    value = polynomial[-1][..., segments]
    for part in polynomial[-2::-1]:
        value = value * u + part[..., segments]
    return value.transpose(2, 0, 1)


class BreakScan(Scan):
    """Between neighbouring x the sum of squares is a ratio of polynomials in theta.

    With one moving column it is ``null_ssr - line**2 / parabola``, whose two turning points have
    closed forms. With several, the least value on a segment is bracketed numerically.
    """

    def __init__(self, problem: LeastSquares, limits: tuple[float, float] | None = None) -> None:
        super().__init__(problem, limits)
        form = self.design.break_forms[self.index]
        self.sums = sums = BreakSums(problem, form, self.limits)
        self.limits = (float(sums.edges[0]), float(sums.edges[-1]))
        self.response = sums.inner(problem.resid[None])
        self.shared = sums.inner(problem.basis)
        self.gram = sums.gram_off(self.shared)
        self.is_single = len(problem.moving) == 1
        self.is_stepwise = not self.gram[2].any()
        self.is_proven = self.is_single or self.is_stepwise
        self._slack = 1e-11 * problem.null_ssr + problem.noise
        self._is_direct = False
        self._least_lost = np.inf
        self._nodes: tuple[float, Nodes] | None = None
        self.floors = self._floors()
        self.least = self._settle_range()
        self.has_regular_fit = bool(np.isfinite(self.least))
        # Running sums lose the digits of an almost exact fit.
        rounding = 1e-11 * self.design.nobs * problem.null_ssr + 100 * problem.noise
        self._is_direct = self.least < rounding

    @property
    def formulas(self) -> SegmentFormulas:
        return self

    @property
    def edges(self) -> Array:
        return self.sums.edges

    def segments(self, t: Array) -> Array:
        return np.clip(np.searchsorted(self.sums.edges, t, "right") - 1, 0, self.sums.count - 1)

    def _local(self, t: Array, segments: Array) -> _Local:
        u = t - self.sums.anchors[segments]
        gram, shared = _at(self.gram, segments, u), _at(self.shared, segments, u)
        coordinates = _at(self.response, segments, u)[..., 0]
        whole = dot(shared, shared) + np.einsum("kii->ki", gram)
        triangle, unsure = np.zeros(gram.shape), np.zeros(len(t), dtype=bool)
        for j in range(gram.shape[1]):  # Cholesky, on all the thetas at once
            lost = gram[:, j, j] <= _UNSURE * whole[:, j]
            unsure |= lost
            pivot = np.where(lost, np.inf, np.sqrt(gram[:, j, j]))
            triangle[:, j, j:] = row = gram[:, j, j:] / pivot[:, None]
            coordinates[:, j] /= pivot
            if j + 1 < gram.shape[1]:
                gram[:, j + 1 :, j + 1 :] -= row[:, 1:, None] * row[:, None, 1:]
                coordinates[:, j + 1 :] -= row[:, 1:] * coordinates[:, j, None]
        ssr = np.maximum(self.problem.null_ssr - dot(coordinates, coordinates), 0)
        return _Local(triangle, shared, coordinates, ssr, unsure)

    def _batches(self, count: int) -> list[slice]:
        return list(batches(count, self.design.n_linear * len(self.problem.moving))) or [slice(0)]

    def _can_check(self, unsure: Array) -> bool:
        return 0 < unsure.sum() * self.design.nobs * len(self.problem.moving) <= _AFFORDABLE

    def fits(self, theta: Array) -> LinearFits:
        if self._is_direct:
            return self.problem.fits(theta)
        return join([self._fits(theta[part]) for part in self._batches(len(theta))])

    def thin_fits(self, fits_at: Callable[[Array], LinearFits], t: Array) -> LinearFits:
        if self._is_direct:
            return super().thin_fits(fits_at, t)
        return join([self._fits(self.thetas(t[part]), True) for part in self._batches(len(t))])

    def _fits(self, theta: Array, thin: bool = False) -> LinearFits:
        t, problem = theta[:, self.index], self.problem
        segments = self.segments(t)
        local = self._local(t, segments)
        root = problem.root(local.triangle, local.shared + self.sums.line_shares(t, segments), thin)
        fits = problem.assemble(
            theta, local.ssr, root, problem.shares, local.coordinates, local.unsure
        )
        doubtful = local.unsure & ~self._vanishes(t, segments, local.unsure)
        if self._can_check(doubtful):
            direct = problem.fits(theta[doubtful])
            fits.ssr[doubtful], fits.beta[doubtful] = direct.ssr, direct.beta
            fits.root[doubtful] = direct.root[..., -root.shape[-1] :]
        return fits

    def _vanishes(self, t: Array, segments: Array, among: Array) -> Array:
        """Whether some column is exactly zero there, as at the ends of x."""
        vanishes = np.zeros(len(t), dtype=bool)
        if among.any():
            u = t[among] - self.sums.anchors[segments[among]]
            gram, shared = (_at(part, segments[among], u) for part in (self.gram, self.shared))
            vanishes[among] = ((np.einsum("kii->ki", gram) == 0) & ~shared.any(axis=2)).any(axis=1)
        return vanishes

    def _ssr(self, t: Array, segments: Array, check: bool = True) -> tuple[Array, Array]:
        """The sum of squares, and whether the columns are singular."""
        ssr, singular = np.empty(len(t)), np.empty(len(t), dtype=bool)
        for part in self._batches(len(t)):
            local = self._local(t[part], segments[part])
            ssr[part], singular[part] = local.ssr, local.unsure
        doubtful = singular & ~self._vanishes(t, segments, singular) if check else singular[:0]
        if self._can_check(doubtful):
            direct = self.problem.fits(self.thetas(t[doubtful]))
            ssr[doubtful], singular[doubtful] = direct.ssr, np.isinf(direct.regular_ssr)
        return ssr, singular

    def ssr_at(self, t: Array) -> Array:
        if self._is_direct:
            return super().ssr_at(t)
        return self._ssr(t, self.segments(t))[0]

    def _ends(self, segments: Array) -> tuple[Array, Array]:
        edges = self.sums.edges
        low, high = edges[segments], edges[segments + 1]
        if self.jumps:
            high = np.where(segments + 1 < self.sums.count, just_below(high), high)
        return low, high

    def free_gain(self, part: slice | Array) -> tuple[Array, Array]:
        """For one column: what the fit gains on each segment if theta may leave it, and
        whether the column really turns there.
        """
        n0, n1 = (line[0, 0, part] for line in self.response)
        d0, d1, d2 = (term[0, 0, part] for term in self.gram)
        determinant = d0 * d2 - d1 * d1 / 4
        gain = (n0 * (n0 * d2 - n1 * d1) + n1 * n1 * d0) / determinant
        return gain, (determinant > 1e-9 * d0 * d2) & (d2 > 0)

    def _floors(self) -> Array:
        """A lower bound of the sum of squares on each segment."""
        floors = np.empty(self.sums.count)
        if self.is_single and not self.is_stepwise:
            for part in batches(len(floors), 8):
                gain, turns = self.free_gain(part)
                floors[part] = np.where(turns, self.problem.null_ssr - gain, -np.inf)
            return floors
        if len(floors) <= 500:
            return np.full(len(floors), -np.inf)
        segments = np.arange(len(floors))
        low, high = self._ends(segments)
        places = [low] if self.is_stepwise else [low, (low + high) / 2, high]
        values, unsure = zip(*(self._ssr(t, segments, check=False) for t in places))
        floors = 2 * np.min(values, axis=0) - np.max(values, axis=0)
        return np.where(np.any(unsure, axis=0), -np.inf, floors)

    def _turning_points(self, segments: Array, low: Array, high: Array) -> Array:
        if self.is_stepwise:
            return np.empty((len(segments), 0))
        if self.is_single:
            n0, n1 = (line[0, 0, segments] for line in self.response)
            d0, d1, d2 = (term[0, 0, segments] for term in self.gram)
            u = np.array([(n0 * d1 / 2 - n1 * d0) / (n1 * d1 / 2 - n0 * d2), -n0 / n1])
            return (self.sums.anchors[segments] + u).T
        samples = 7 if len(segments) <= 3000 else 1
        t = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, samples + 2)

        def height(points: Array, tasks: Array) -> Array:
            ssr, singular = self._ssr(
                points.ravel(), segments[tasks].repeat(points.shape[1]), False
            )
            return np.where(singular, -np.inf, -ssr).reshape(points.shape)

        rows = np.arange(len(segments))
        values = height(t, rows)
        top = np.clip(values.argmax(axis=1), 1, samples)
        before, centre, after = (values[rows, top + i] for i in (-1, 0, 1))
        may_turn = np.flatnonzero(
            np.abs(after - before) < 3 * (2 * centre - before - after) - self._slack
        )
        t[:, 0] = np.nan
        t[may_turn, 0] = maximise(
            lambda points, tasks: height(points, may_turn[tasks]),
            t[may_turn, top[may_turn] - 1],
            t[may_turn, top[may_turn] + 1],
            1e-4 * self._slack,
        )[0]
        return t[:, :-1]

    def _nodes_of(self, segments: Array) -> Nodes:
        found = []
        if len(segments) > 2000 and self.is_single and not self.jumps:
            # Most segments need only their start and, in a few, a turning point.
            start = self.sums.edges[segments]
            ssr, singular = self._ssr(start, segments, check=False)
            turns = self._turning_points(segments, start, start)
            is_plain = np.isfinite(self.floors[segments]) & ~singular
            is_plain &= np.r_[is_plain[1:] & (np.diff(segments) == 1), False]
            for t in turns.T:
                is_plain &= ~((t > start) & (t < self.sums.edges[segments + 1]))
            found.append(Nodes(start[is_plain], ssr[is_plain], singular[is_plain]))
            segments = segments[~is_plain]
        t, ssr, singular = map(np.concatenate, zip(self._all_nodes_of(segments), *found))
        order = np.argsort(t, kind="stable")
        order = order[np.r_[True, np.diff(t[order]) > 0]]
        return Nodes(t[order], ssr[order], singular[order])

    def _all_nodes_of(self, segments: Array) -> Nodes:
        """Five nodes for each segment, sorted so that the best of equal ones comes first."""
        low, high = self._ends(segments)
        middle, margin = (low + high) / 2, 1e-9 * (high - low)
        inner = self._turning_points(segments, low, high)
        is_inside = (inner > (low + margin)[:, None]) & (inner < (high - margin)[:, None])
        t = np.sort(np.c_[low, np.where(is_inside, inner, middle[:, None]), middle, high], axis=1)
        ssr, singular = (
            part.reshape(t.shape) for part in self._ssr(t.ravel(), segments.repeat(t.shape[1]))
        )
        # Where the columns are singular at an edge, the limit from inside stands for it.
        for edge, other in ((0, high), (-1, low)):
            rows = np.flatnonzero(singular[:, edge] & ~singular.all(axis=1))
            if len(rows):
                share = 0.5 if self.is_single else 1e-3
                near = t[rows, edge] + share * (other[rows] - t[rows, edge])
                ssr[rows, edge] = self._ssr(near, segments[rows])[0]
        if self.jumps or not self.is_single:
            lost = singular.all(axis=1)
            self._least_lost = float(ssr[lost].min(initial=self._least_lost))
            ssr[lost] = np.inf
        order = np.lexsort((ssr.ravel(), t.ravel()))
        return Nodes(t.ravel()[order], ssr.ravel()[order], singular.ravel()[order])

    def nodes(self, level: float) -> Nodes:
        if self._nodes is None or self._nodes[0] < level:
            if self.sums.count <= 500:
                level, segments = np.inf, np.arange(self.sums.count)
            else:
                segments = np.flatnonzero(with_neighbours(self.floors <= level + self._slack))
            self._nodes = (level, self._nodes_of(segments))
        nodes = self._nodes[1]
        return self._checked(nodes, level) if self._is_direct else nodes

    def _checked(self, nodes: Nodes, level: float) -> Nodes:
        """Nodes with direct sums of squares, where running sums cannot tell them from `level`."""
        ssr = nodes.ssr.copy()
        close = np.flatnonzero((ssr <= self.least + 10 * self._slack) & ~nodes.singular)
        close = close[np.argsort(ssr[close])[: int(10 * _AFFORDABLE / self.design.nobs) + 1]]
        ssr[close] = self.problem.fits(self.thetas(nodes.t[close])).ssr
        for edge in np.flatnonzero(nodes.singular):
            same = [i for i in (edge - 1, edge + 1) if i in close]
            if same and abs(nodes.ssr[edge] - nodes.ssr[same[0]]) <= self._slack:
                ssr[edge] = ssr[same[0]]
        return nodes._replace(ssr=ssr)

    def _settle_range(self) -> float:
        """Narrow `limits` to where the fit exists, and return the least sum of squares there."""
        level = np.inf
        if self.sums.count > 500:
            trial = np.union1d(
                np.argmin(np.where(np.isfinite(self.floors), self.floors, np.inf)),
                np.linspace(0, self.sums.count - 1, 200).astype(int),
            )
            ssr, singular = self._ssr(self.sums.edges[trial], trial, check=False)
            level = float(np.where(singular, np.inf, ssr).min())
        nodes = self.nodes(level)
        least = float(np.where(nodes.singular, np.inf, nodes.ssr).min())
        # The range leaves out the end stretches on which some coefficient is not identified.
        if len(kept := nodes.t[np.isfinite(nodes.ssr)]):
            ends = np.where(np.isinf(nodes.ssr[[0, -1]]), kept[[0, -1]], self.limits)
            self.limits = (float(ends[0]), float(ends[1]))
        self.is_better_beyond = self._least_lost < least - 1e3 * self._slack
        return least

    @cached_property
    def theta(self) -> Array:  # type: ignore[override]
        return self.thetas(np.array([self._minimum[0]]))[0]

    @cached_property
    def flat(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.index,) if self._minimum[1] else ()

    @cached_property
    def _minimum(self) -> tuple[float, bool]:
        """The best place, and whether a whole stretch fits as well."""
        least, problem = self.least, self.problem
        nodes = self.nodes(least)
        ssr = np.where(nodes.singular, np.inf, nodes.ssr)
        least = ssr.min()
        rounding = problem.noise + np.sqrt(problem.noise * least)
        rounding += 1e-12 * least if self._is_direct else 1e-14 * problem.null_ssr
        tied = np.flatnonzero(ssr <= least + rounding)
        t = nodes.t[tied]
        if self.jumps:
            return t[0], False
        # Distinct nodes tie on a flat stretch, but also within rounding of a smooth minimum.
        segments = self.segments(t[:-1])
        widths = self.sums.edges[segments + 1] - self.sums.edges[segments]
        is_flat = (np.diff(t) > 0.1 * widths) & (np.diff(tied) == 1)
        if is_flat.any() and self._is_flat(segments[is_flat]):
            x = self.design.raw([self.design.break_forms[self.index].x], problem.anchor)
            return t[np.abs(t - np.median(np.unique(x))).argmin()], True
        on_edge = np.isin(t, self.sums.edges[self.segments(t)]) | (t == self.limits[1])
        return t[np.lexsort((ssr[tied], ~on_edge))[0]], False

    def _is_flat(self, segments: Array) -> bool:
        return (
            self._is_direct
            or self.design.nobs < 1000
            or not self.is_single
            or not self.free_gain(segments)[1].all()
        )

    def coordinates(self, vectors: Array, t: Array) -> Array:
        """Vectors that are off the fixed columns, on `directions`: ``(thetas, q, vectors)``."""
        segments = self.segments(t)
        local, u = self._local(t, segments), t - self.sums.anchors[segments]
        inverse = transpose(invert_triangle(local.triangle)) * ~local.unsure[:, None, None]
        result = np.empty((len(t), len(self.problem.moving), len(vectors)))
        for part in batches(len(vectors), self.design.nobs):
            products = _at(self.sums.inner(vectors[part]), segments, u)
            result[..., part] = inverse * products if self.is_single else inverse @ products
        return result

    def _turn(self, segments: Array, start: Array, stop: Array) -> Array:
        """The angle that the column turns through within segments."""
        d0, d1, d2 = (term[0, 0, segments] for term in self.gram)
        u, v = start - self.sums.anchors[segments], stop - self.sums.anchors[segments]
        area = np.sqrt(np.maximum(d0 * d2 - d1 * d1 / 4, 0)) * (stop - start)
        angle = np.arctan2(area, d0 + d1 * (u + v) / 2 + d2 * u * v)
        return np.where(self.free_gain(segments)[1], angle, 0.0)

    @cached_property
    def _arc_at_edges(self) -> Array:
        edges, every = self.sums.edges, np.arange(self.sums.count)
        turns = [self._turn(every[p], edges[:-1][p], edges[1:][p]) for p in batches(len(every), 8)]
        return np.cumsum(np.concatenate([[0.0], *turns]))

    def arc_length(self, t: Array) -> Array:
        """For one column, the angle that it turns through from the lower limit to each theta."""
        segments = self.segments(t)
        return self._arc_at_edges[segments] + self._turn(segments, self.sums.edges[segments], t)

    def arcs(self, t: Array) -> tuple[Array, Array]:
        return np.maximum(np.diff(self.arc_length(t)), 0), np.ones(len(t))
