"""The exact profile of one break, in O(n log n).

While the break t stays between two neighbouring x, the same rows lie on each side of it, and its
column is linear in t. With one such column the sum of squares on that segment is

    null_ssr - line(t)**2 / parabola(t),

where `null_ssr` is that of the fixed columns alone. Off those columns, `line` is the column's
product with y and `parabola` its squared length. The ratio has two turning points, both in closed
form. With the ends of the segments they are the nodes between which the sum of squares is
monotone, and so the best node is the global minimum.

For example, fit a constant and a hinge to y = 0, 0, 1, 3, 4 at x = 0, ..., 4. For t in [1, 2] the
column is (0, 0, 2 - t, 3 - t, 4 - t), and the sum of squares is

    13.2 - (12.6 - 3.2 t)**2 / (12.8 - 7.2 t + 1.2 t**2).

It falls from 0.206 at t = 1 to 1/6 at t = 11/9, which is the estimate, and rises to 1.19 at t = 2.

With several columns the turning points are found numerically, so the minimum is not proven unless
all are steps. With many segments, nodes are made only where a lower bound of the sum of squares,
the segment's "floor", is below the level that is asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...design.span import with_fewest_moving
from ...inner.base import LinearFits
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, just_below, with_neighbours
from ...numerics.maxima import maximise
from ..scan import Nodes, Scan, SegmentFormulas
from .segment_fits import NUMBERS_PER_SEGMENT, SegmentFits

# Up to this many segments all get nodes at once. Beyond it, the best of some evenly spaced trials
# gives a level, and the floors rule out the segments above that.
_FEW_SEGMENTS, _TRIAL_SEGMENTS = 500, 200
# Beyond this many segments, those on which the sum of squares is monotone get one node, not five.
_MANY_SEGMENTS = 2000

# The allowance for rounding in the running sums, as a share of `null_ssr`: the "slack".
_SLACK = 1e-11
# A fit is almost exact if it leaves less than n slacks, or this many times the rounding noise.
# Nodes within some slacks of its minimum are refitted on the rows, up to a number of elements.
_EXACT_NOISES, _REFIT_SLACKS, _MOST_REFITTED = 100, 10, 2e8
# A singular fit is reported as better only if it wins by this many slacks.
_CLEARLY_BETTER = 1e3
# Nodes tie within these shares of the number that sets their rounding: the minimum for a fit on
# the rows, and `null_ssr` for running sums.
_DIRECT_TIE, _SUMS_TIE = 1e-12, 1e-14

# With several columns, each segment is sampled at this many inner points, or only in the middle
# if there are very many. A minimum is then refined to a share of the slack.
_SAMPLES, _MOST_SAMPLED, _REFINED_TO = 7, 3000, 1e-4
# It is refined if a parabola through three samples has its vertex within this many spacings of the
# middle one. An exact parabola would need only 1.
_VERTEX_REACH = 1.5

# Shares of a segment's width: a turning point this near an edge is the edge; the limit at a
# singular edge is read this far inside; and tied nodes this far apart suggest a flat stretch.
_EDGE_MARGIN, _LIMIT_OFFSET, _FLAT_WIDTH = 1e-9, 1e-3, 0.1
# From this many rows on, a segment may be so short that its nodes tie though it is not flat.
_DENSE_ROWS = 1000


class _NodeTable(NamedTuple):
    """Nodes, and the least sum of squares on the segments left out as singular throughout."""

    nodes: Nodes
    least_singular: float


class _Estimate(NamedTuple):
    """The best place, and whether a whole stretch fits as well."""

    t: float
    is_flat: bool


def _single_column(problem: LeastSquares, limits: tuple[float, float]) -> SegmentFits | None:
    """The closed forms of the same span in one moving column, if it can be written so."""
    design = problem.design
    if design.n_theta > 1 or design.space.jumps.any():
        return None
    other = with_fewest_moving(design)
    return SegmentFits(LeastSquares(other), limits) if len(other.columns_with([0])) == 1 else None


class BreakScan(Scan):
    """The scan of a theta that enters only as the place of hinges and steps.

    `least` is the least sum of squares, as the running sums give it. `limits` leave out the end
    stretches on which some coefficient is not identified.
    """

    def __init__(self, problem: LeastSquares, limits: tuple[float, float] | None = None) -> None:
        super().__init__(problem, limits)
        self._formulas = formulas = SegmentFits(problem, self.limits)
        self._single = formulas if formulas.is_single else _single_column(problem, self.limits)
        self.is_proven = self._single is not None or formulas.is_stepwise
        self._slack = _SLACK * problem.null_ssr + problem.noise
        self._floors = self._lower_bounds()

        # The nodes are cached, and serve every level up to `_covered`.
        self._covered = self._first_level()
        self._nodes, least_singular = self._nodes_below(self._covered)
        self.limits = self._identified_range(self._nodes)
        self.least = float(np.where(self._nodes.singular, np.inf, self._nodes.ssr).min())
        self.has_regular_fit = bool(np.isfinite(self.least))
        self.is_better_beyond = least_singular < self.least - _CLEARLY_BETTER * self._slack
        # Running sums lose the digits of an almost exact fit, which is then made on the rows.
        rounding = _SLACK * self.design.nobs * problem.null_ssr + _EXACT_NOISES * problem.noise
        self._is_direct = self.least < rounding

    @property
    def formulas(self) -> SegmentFormulas:
        return self._formulas

    def fits(self, theta: Array) -> LinearFits:
        return self.problem.fits(theta) if self._is_direct else self._formulas.fits(theta)

    def thin_fits(self, fits_at: Callable[[Array], LinearFits], t: Array) -> LinearFits:
        return super().thin_fits(fits_at, t) if self._is_direct else self._formulas.thin_fits(t)

    def ssr_at(self, t: Array) -> Array:
        if self._is_direct:
            return super().ssr_at(t)
        return self._formulas.ssr(t, self._formulas.segments(t))[0]

    def arcs(self, t: Array) -> tuple[Array, Array]:
        return np.maximum(np.diff(self._formulas.arc_length(t)), 0), np.ones(len(t))

    def nodes(self, level: float) -> Nodes:
        if self._covered < level:
            self._covered, self._nodes = level, self._nodes_below(level).nodes
        return self._refitted(self._nodes) if self._is_direct else self._nodes

    def _ends(self, segments: Array) -> tuple[Array, Array]:
        """The first and last t of segments. At a jump, an edge belongs to the next segment."""
        edges = self._formulas.edges
        low, high = edges[segments], edges[segments + 1]
        if self.jumps:
            high = np.where(segments + 1 < self._formulas.count, just_below(high), high)
        return low, high

    def _lower_bounds(self) -> Array:
        """The floor of each segment; minus infinity where none is known."""
        formulas, count = self._formulas, self._formulas.count
        if formulas.is_single and not formulas.is_stepwise:
            floors = np.empty(count)
            for part in batches(count, NUMBERS_PER_SEGMENT):
                gain, turns = formulas.free_gain(part)
                floors[part] = np.where(turns, self.problem.null_ssr - gain, -np.inf)
            return floors
        if count <= _FEW_SEGMENTS:
            return np.full(count, -np.inf)
        # The least of some samples less their range: exact for steps, otherwise an estimate.
        segments = np.arange(count)
        low, high = self._ends(segments)
        places = [low] if formulas.is_stepwise else [low, (low + high) / 2, high]
        values, unsure = zip(*(formulas.rough_ssr(t, segments) for t in places))
        floors = 2 * np.min(values, axis=0) - np.max(values, axis=0)
        return np.where(np.any(unsure, axis=0), -np.inf, floors)

    def _first_level(self) -> float:
        """A level that the minimum cannot exceed."""
        formulas = self._formulas
        if formulas.count <= _FEW_SEGMENTS:
            return np.inf
        trials = np.union1d(
            np.argmin(np.where(np.isfinite(self._floors), self._floors, np.inf)),
            np.linspace(0, formulas.count - 1, _TRIAL_SEGMENTS).astype(int),
        )
        ssr, unsure = formulas.rough_ssr(formulas.edges[trials], trials)
        return float(np.where(unsure, np.inf, ssr).min())

    def _identified_range(self, nodes: Nodes) -> tuple[float, float]:
        ends = self._formulas.edges[[0, -1]]
        if len(kept := nodes.t[np.isfinite(nodes.ssr)]):
            ends = np.where(np.isinf(nodes.ssr[[0, -1]]), kept[[0, -1]], ends)
        return float(ends[0]), float(ends[1])

    def _nodes_below(self, level: float) -> _NodeTable:
        """The nodes of the segments that may reach `level`, and of their neighbours."""
        if self._formulas.count <= _FEW_SEGMENTS:
            segments = np.arange(self._formulas.count)
        else:
            segments = np.flatnonzero(with_neighbours(self._floors <= level + self._slack))
        starts = []
        if len(segments) > _MANY_SEGMENTS and self._formulas.is_single and not self.jumps:
            monotone, segments = self._split_off_monotone(segments)
            starts.append(monotone)
        nodes, least_singular = self._all_nodes_of(segments)
        t, ssr, singular = map(np.concatenate, zip(nodes, *starts))
        order = np.argsort(t, kind="stable")
        order = order[np.r_[True, np.diff(t[order]) > 0]]
        return _NodeTable(Nodes(t[order], ssr[order], singular[order]), least_singular)

    def _split_off_monotone(self, segments: Array) -> tuple[Nodes, Array]:
        """The starts of the segments that need no other node, and the remaining segments."""
        edges = self._formulas.edges
        start = edges[segments]
        ssr, unsure = self._formulas.rough_ssr(start, segments)
        is_plain = np.isfinite(self._floors[segments]) & ~unsure
        # The start of the next segment must be there to stand for this one's end.
        is_plain &= np.r_[is_plain[1:] & (np.diff(segments) == 1), False]
        for t in self._turning_points(segments).T:
            is_plain &= ~((t > start) & (t < edges[segments + 1]))
        return Nodes(start[is_plain], ssr[is_plain], unsure[is_plain]), segments[~is_plain]

    def _all_nodes_of(self, segments: Array) -> _NodeTable:
        """The ends, middle and turning points of segments. Of equal t, the best comes first."""
        formulas = self._formulas
        low, high = self._ends(segments)
        middle, margin = (low + high) / 2, _EDGE_MARGIN * (high - low)
        inner = self._turning_points(segments)
        is_inside = (inner > (low + margin)[:, None]) & (inner < (high - margin)[:, None])
        t = np.sort(np.c_[low, np.where(is_inside, inner, middle[:, None]), middle, high], axis=1)
        ssr, singular = formulas.ssr(t.ravel(), segments.repeat(t.shape[1]))
        ssr, singular = ssr.reshape(t.shape), singular.reshape(t.shape)
        is_all_singular = singular.all(axis=1)

        # Where the columns are singular at an edge, the limit from inside stands for it. A single
        # column then keeps its direction over the whole segment, so the middle gives that limit.
        share = 0.5 if formulas.is_single else _LIMIT_OFFSET
        for edge, other in ((0, high), (-1, low)):
            if len(rows := np.flatnonzero(singular[:, edge] & ~is_all_singular)):
                near = t[rows, edge] + share * (other[rows] - t[rows, edge])
                ssr[rows, edge] = formulas.ssr(near, segments[rows])[0]
        least_singular = np.inf
        if self.jumps or not formulas.is_single:
            least_singular = float(ssr[is_all_singular].min(initial=np.inf))
            ssr[is_all_singular] = np.inf
        order = np.lexsort((ssr.ravel(), t.ravel()))
        nodes = Nodes(t.ravel()[order], ssr.ravel()[order], singular.ravel()[order])
        return _NodeTable(nodes, least_singular)

    def _turning_points(self, segments: Array) -> Array:
        """For each segment, a row of places at which the sum of squares may turn."""
        if self._formulas.is_stepwise:
            return np.empty((len(segments), 0))
        if self._single is not None:
            return self._single.turning_points(segments)
        return self._sampled_minima(segments)

    def _sampled_minima(self, segments: Array) -> Array:
        """For each segment, its inner minimum or NaN, and then the points that were sampled."""
        low, high = self._ends(segments)
        samples = _SAMPLES if len(segments) <= _MOST_SAMPLED else 1
        t = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, samples + 2)

        def negative_ssr(points: Array, tasks: Array) -> Array:
            each = segments[tasks].repeat(points.shape[1])
            ssr, unsure = self._formulas.rough_ssr(points.ravel(), each)
            return np.where(unsure, -np.inf, -ssr).reshape(points.shape)

        rows = np.arange(len(segments))
        values = negative_ssr(t, rows)
        top = np.clip(values.argmax(axis=1), 1, samples)
        before, centre, after = (values[rows, top + i] for i in (-1, 0, 1))
        bend = 2 * centre - before - after
        may_turn = np.flatnonzero(np.abs(after - before) < 2 * _VERTEX_REACH * bend - self._slack)
        start, stop = (t[may_turn, top[may_turn] + i] for i in (-1, 1))
        t[:, 0] = np.nan
        t[may_turn, 0] = maximise(
            lambda points, tasks: negative_ssr(points, may_turn[tasks]),
            start,
            stop,
            _REFINED_TO * self._slack,
        )[0]
        return t[:, :-1]

    def _refitted(self, nodes: Nodes) -> Nodes:
        """The nodes, fitted on the rows where running sums cannot tell them from the minimum."""
        ssr = nodes.ssr.copy()
        close = np.flatnonzero((ssr <= self.least + _REFIT_SLACKS * self._slack) & ~nodes.singular)
        close = close[np.argsort(ssr[close])[: int(_MOST_REFITTED / self.design.nobs) + 1]]
        ssr[close] = self.problem.fits(self.thetas(nodes.t[close])).ssr
        for edge in np.flatnonzero(nodes.singular):  # a limit follows the neighbour that gave it
            same = [i for i in (edge - 1, edge + 1) if i in close]
            if same and abs(nodes.ssr[edge] - nodes.ssr[same[0]]) <= self._slack:
                ssr[edge] = ssr[same[0]]
        return nodes._replace(ssr=ssr)

    # These two are attributes in `Optimum`. Here they are lazy: `BreakMoves` needs neither.

    @cached_property
    def theta(self) -> Array:  # type: ignore[override]
        return self.thetas(np.array([self._estimate.t]))[0]

    @cached_property
    def flat(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.index,) if self._estimate.is_flat else ()

    @cached_property
    def _estimate(self) -> _Estimate:
        """Of tied nodes: a jump's first, a flat stretch's most central, or else one on a knot."""
        problem, formulas = self.problem, self._formulas
        nodes = self.nodes(self.least)
        ssr = np.where(nodes.singular, np.inf, nodes.ssr)
        least = ssr.min()
        rounding = problem.noise + np.sqrt(problem.noise * least)
        rounding += _DIRECT_TIE * least if self._is_direct else _SUMS_TIE * problem.null_ssr
        tied = np.flatnonzero(ssr <= least + rounding)
        t = nodes.t[tied]
        if self.jumps:
            return _Estimate(t[0], False)
        if self._is_flat(t, np.diff(tied) == 1):
            x = self.design.raw([self.design.break_forms[self.index].x], problem.anchor)
            return _Estimate(t[np.abs(t - np.median(np.unique(x))).argmin()], True)
        on_edge = np.isin(t, formulas.edges[formulas.segments(t)]) | (t == self.limits[1])
        return _Estimate(t[np.lexsort((ssr[tied], ~on_edge))[0]], False)

    def _is_flat(self, t: Array, are_neighbours: Array) -> bool:
        """Whether tied nodes span a flat stretch, and not just the bottom of a smooth minimum."""
        formulas = self._formulas
        segments = formulas.segments(t[:-1])
        widths = formulas.edges[segments + 1] - formulas.edges[segments]
        segments = segments[(np.diff(t) > _FLAT_WIDTH * widths) & are_neighbours]
        if not len(segments):
            return False
        if self._is_direct or self.design.nobs < _DENSE_ROWS or not formulas.is_single:
            return True
        return not formulas.free_gain(segments)[1].all()
