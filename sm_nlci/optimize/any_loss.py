"""The global search over theta under any loss that is convex in beta.

Running sums serve only least squares, so here every theta costs a fit. The least-squares minima
give starts. One theta is searched over its whole range by `convex.line`. If it is a break in a
small sample, every segment is then either solved or ruled out by a bound, which proves the optimum.
Several thetas descend from the best of many trial values, at first on a subsample, and restart with
one theta drawn anew.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..design.trial_values import trial_values
from ..exceptions import IdentificationError
from ..formula.tree import ZERO
from ..inner.base import LinearFits
from ..inner.convex import are_distinct, free_fit
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss
from ..numerics.arrays import Array, batches, evenly, thin
from .breaks.exact_scan import BreakScan
from .convex.descent import descend
from .convex.goals import BestFit, Points, pool
from .convex.line import Line, corners
from .convex.several import improve
from .multistart import coarsened, distinct
from .optimum import Optimum
from .scan import Scan

# The first nodes of one theta: as many as so many numbers allow, within a range. A smooth theta's
# range is often unbounded, and takes some times as many.
_NODE_WORK, _NODES, _SMOOTH_FACTOR = 24_000, (20, 160), 3
# Among few knots, an even grid of this size is added.
_GRID = 33
# A limit at which the columns are singular gives way to a node inside the next cell: at the first
# of these shares of it at which the columns have digits to spare.
_SINGULAR_OFFSETS = np.array([1e-6, 1e-4, 1e-2])
# Bounds are not worth their own fits for fewer segments than this.
_LEAST_BOUNDED = 30
# One step solves a segment. A second allows for a break that is written in several columns.
_SEGMENT_STEPS = 8
# Shares of the objective's unit: the allowance for an inexact fit in a bound, and a tie.
_BOUND_SLACK, _TIE = 1e-3, 1e-8
# From so many rows on, the working least squares of a GLM is close enough to guide the search for a
# hinge. It is redone so many times at most. It is at rest once it promises a gain below the third
# number, in units, and keeps that promise to within the fourth.
_ROWS_TO_REWEIGHT, _REWEIGHTINGS, _NEAR, _AT_REST = 10_000, 6, 1e-3, 1e-6

# Several thetas. The rows of the subsample, and the trial values, which double with each theta.
_SEARCH_ROWS, _BASE_TRIALS, _MOST_TRIALS = 1000, 128, 1024
# The starts for each theta, which must differ by this share of the objective, and the minima kept.
_STARTS, _DIFFERENT, _KEPT = 4, 2e-4, 4
# Rounds of restarts, the draws for each theta in one, and the gain in units that earns another.
_RESTART_ROUNDS, _RESTART_DRAWS, _RESTART_GAIN = 4, 128, 1e-4
# A theta is at infinity if these multiples of it fit as well, to within this share of a unit.
_PUSHES, _NO_WORSE = np.array([3.0, 10.0]), 1e-6


class SearchedOptimum(Optimum):
    """The estimates under a loss. The `minima` and `scan` of least squares show where to start.

    Attributes
    ----------
    problem, design
        Those of the loss's working design at the estimates.
    inner, unit
        The inner fit, and roughly the rise of its objective that one standard error causes.
    seen
        Points that the search fitted on all the rows. Those of one theta are sorted by it.
    places, is_stepwise, limits, is_open
        For one theta: its corners, whether the fit is constant between them, its range, and at
        which ends of that there is no fit.
    working_scan
        The exact scan of the working least squares near the estimates, if the search made one.
    """

    working_scan: Scan | None = None

    def __init__(self, loss: Loss, problem: LeastSquares, minima: Array, scan: Scan | None) -> None:
        super().__init__(problem)
        self.loss, self.inner = loss, loss.inner_fit(self.design)
        first = BestFit(self.inner, 1.0).at(minima[:1])
        self.unit = self.inner.unit(float(np.nan_to_num(first.score[0], posinf=0.0)))
        self.seen, self.is_proven = first, not self.design.n_theta
        if scan is not None:
            self._search_one(scan, first)
        elif self.design.n_theta:
            self._search_several(minima, first)
        best = self.seen.leaders()
        if not np.isfinite(best.score[0]):
            raise IdentificationError(loss.no_fit)
        self._found = self._conventional(best)
        self.theta = self._found.params[0, self.design.n_linear :]
        self.at_infinity = self._diverging()
        if (working := loss.working_design(self.design, self._found.params[0])) is not self.design:
            self.problem, self.design = LeastSquares(working), working

    def fits(self, theta: Array) -> LinearFits:
        """The fits under the loss, with the roots of the working design."""
        return self.as_fits(BestFit(self.inner, self.unit).at(theta, self.params[: self._m]))

    @property
    def _m(self) -> int:
        return self.design.n_linear

    def as_fits(self, points: Points) -> LinearFits:
        beta, theta = points.params[:, : self._m], points.params[:, self._m :]
        return LinearFits(theta, points.score, beta, self.problem.fits(theta).root)

    @cached_property
    def best(self) -> LinearFits:
        return self.as_fits(self._found)

    @cached_property
    def params(self) -> Array:
        return self._found.params[0]

    @property
    def ssr(self) -> float:
        return float(self._found.score[0])

    def _first_nodes(self, scan: Scan) -> Array:
        """Thetas all over the range, and closer together towards the ends of a break's."""
        (low, high), design = self.limits, self.design
        count = int(np.clip(_NODE_WORK // design.nobs, *_NODES))
        t = self.places[thin(len(self.places), count)]
        if scan.formulas is None:
            own = scan.coarsened().nodes(-np.inf)
            kept = own.t[~own.singular]
            t = np.r_[t, kept[evenly(len(kept), _SMOOTH_FACTOR * count)]]
        elif len(self.places) < _GRID and not scan.jumps:
            t = np.r_[t, np.linspace(low, high, _GRID)]
        t = np.unique(np.r_[t, low, high, design.space.start])
        t = t[np.isfinite(t) & (t >= low) & (t <= high)]
        is_singular = np.isinf(scan.fits_at(t[[0, -1]]).regular_ssr) & (t[[0, -1]] == self.limits)
        self.is_open = is_singular | np.isinf(self.limits)
        for end, inner in [(0, 1), (-1, -2)] if len(t) > 1 else ():
            if is_singular[end]:
                near = t[end] + _SINGULAR_OFFSETS * (t[inner] - t[end])
                vectors = self.inner.design.vectors(design.mean.columns, near[:, None])
                t[end] = near[np.argmax(np.r_[are_distinct(vectors)[:-1], True])]
        return t

    def _search_one(self, scan: Scan, first: Points) -> None:
        self.limits, places = scan.limits, corners(self.design, 0)
        self.places = places[(places >= self.limits[0]) & (places <= self.limits[1])]
        self.is_stepwise = scan.jumps and scan.is_proven
        goal = BestFit(self.inner, self.unit, min(float(first.score[0]), np.finfo(float).max))
        t = self._first_nodes(scan)
        nodes = goal.at(t[:, None], scan.fits_at(t).beta if scan.formulas else np.nan)
        line = Line(goal, pool([first, nodes]), self.places)
        settled = self._by_reweighting(line, scan)
        line.settle(self.is_stepwise, settled)
        work = len(self.design.space.axes[0].knots) * self.design.nobs if scan.is_proven else np.inf
        self.is_proven = work <= self.inner.proof_work
        self.seen = self._with_every_segment(line) if self.is_proven else line.nodes

    def _by_reweighting(self, line: Line, scan: Scan) -> float:
        """Move the best node to the exact minimum of its working least squares, until it stays.

        Returns its score if it came to rest, and otherwise minus infinity.
        """
        is_large = self.design.nobs >= _ROWS_TO_REWEIGHT and self.loss.is_reweighted
        for _ in range(_REWEIGHTINGS if is_large and scan.formulas and not scan.jumps else 0):
            if not np.isfinite((best := line.nodes.leaders()).score[0]):
                break
            working = LeastSquares(self.loss.working_design(self.design, best.params[0]))
            own = BreakScan(working, scan.limits)
            if not own.has_regular_fit:
                break
            promise = float(own.ssr_at(best.params[:, -1])[0] - own.ssr_at(own.theta)[0])
            line.add(found := line.goal(own.params[None], best.task))
            gain = best.score[0] - found.score[0]
            if promise < _NEAR * self.unit and abs(gain - promise) < _AT_REST * self.unit:
                self.working_scan = own
                return float(best.score[0])
            if not gain > 0:
                break
        return -np.inf

    def _with_every_segment(self, line: Line) -> Points:
        """The nodes, with the best point of each segment that a bound does not rule out."""
        t = line.nodes.params[:, -1]
        edges = np.unique(np.r_[t[0], self.places.clip(t[0], t[-1]), t[-1]])
        least = float(line.nodes.score.min())
        cells = np.flatnonzero(self._may_reach(edges, least))
        low, high = edges[cells], edges[cells + 1]
        new = np.r_[low, high, (low + high)[: len(low) * (not self.is_stepwise)] / 2]
        line.add(line.goal(interpolated(line.nodes, new := np.setdiff1d(new, t)), _zeros(new)))
        if not self.is_stepwise:
            goal, middles = line.goal, np.searchsorted(line.nodes.params[:, -1], (low + high) / 2)
            start = line.nodes.pick(middles)
            line.add(descend(goal, start, low[:, None], high[:, None], _SEGMENT_STEPS))
        return line.nodes

    def _may_reach(self, edges: Array, ceiling: float) -> Array:
        """Whether each cell between these places of a lone break may fit no worse than `ceiling`.

        Over a run of cells, no fit beats two free lines that ignore the rows in between.
        """
        inner, count = self.inner, len(edges) - 1
        design, mean = inner.design, inner.design.mean
        if design.whitener.mixes_rows or count < _LEAST_BOUNDED:
            return np.ones(count, dtype=bool)
        # About sqrt(cells) runs balance the fits for the bounds against those within a run.
        cuts = evenly(len(edges), int(2 * np.sqrt(count)))
        low, high = edges[cuts[:-1], None], edges[cuts[1:], None]
        x = design.raw([design.break_forms[0].x], edges[:1])
        slopes = [node for node in mean.derivative_trees(0) if node != ZERO]
        bounds = np.empty(len(low))
        for part in batches(len(low), design.nobs * (self._m + len(slopes))):
            is_outside = (x <= low[part]) | (x > high[part])
            vectors = design.vectors([*slopes, *mean.trees], (low + high)[part] / 2)
            offset = np.where(is_outside, vectors[:, -1], inner.saturated)
            columns = vectors[:, :-1] * is_outside[:, None]
            bounds[part] = free_fit(inner, columns, offset).value
        return np.repeat(~(bounds > ceiling + _BOUND_SLACK * self.unit), np.diff(cuts))

    def _search_several(self, minima: Array, first: Points) -> None:
        small = coarsened(self.problem, _SEARCH_ROWS).design
        goal = full = BestFit(self.inner, self.unit)
        if small is not self.design:
            goal = BestFit(self.loss.inner_fit(small), self.unit)
        count, space = self.design.n_theta, self.design.space
        trials = trial_values(small, min(_BASE_TRIALS * 2 ** (count - 1), _MOST_TRIALS))
        screen = BestFit(goal.inner, self.unit, np.nan)
        starts = pool([goal.at(minima), _leading(screen.at(trials), _STARTS * count)])
        found = _each_improved(goal, starts)
        for seed in range(1, _RESTART_ROUNDS + 1):
            if not len(found.task):
                break
            fresh, theta = trial_values(small, _RESTART_DRAWS, seed), found.params[0, self._m :]
            changed = (space.in_order(np.where(own, fresh, theta)) for own in np.eye(count) > 0)
            starts = pool([_leading(screen.at(space.repair(one)), 2) for one in changed])
            before, found = found.score[0], _leading(pool([found, _each_improved(goal, starts)]))
            if found.score[0] > before - _RESTART_GAIN * self.unit:
                break
        if goal is not full:
            again = full(found.params, found.task)
            found = _each_improved(full, _leading(pool([first, again])))
        self.seen = pool([found, first])

    def _conventional(self, best: Points) -> Points:
        """Of equally good places: a jump's knot below, or the inner knot of a hinge's flat end."""
        goal, space, m = BestFit(self.inner, self.unit), self.design.space, self._m
        best = goal(best.params, best.task)  # a fit from its own answer gains the last digits
        for index in sorted(self.design.break_forms.keys() & space.axes.keys()):
            knots, other = space.axes[index].knots, best.params.copy()
            t = other[0, m + index]
            if space.jumps[index]:
                other[0, m + index] = knots[max(np.searchsorted(knots, t, "right") - 1, 0)]
            elif len(knots) > 2:
                other[0, m + index] = np.clip(t, knots[1], knots[-2])
            if other[0, m + index] != t:
                found = goal.at(other[:, m:])
                if found.score[0] <= best.score[0] + _TIE * self.unit:
                    best, self.flat = found, self.flat + (index,) * (not space.jumps[index])
        return best

    def _diverging(self) -> tuple[int, ...]:
        space, theta = self.design.space, self.theta
        is_free = np.isinf(np.where(theta > 0, space.upper, space.lower)) & (theta != 0)
        if not len(which := np.flatnonzero(is_free)):
            return ()
        factors = np.where(np.eye(len(theta))[which, None] > 0, _PUSHES[:, None], 1.0)
        pushed = BestFit(self.inner, self.unit).at((theta * factors).reshape(-1, len(theta)))
        holds = (pushed.score <= self.ssr + _NO_WORSE * self.unit).reshape(len(which), -1)
        return tuple(which[holds.all(axis=1)].tolist())


def _zeros(like: Array) -> Array:
    return np.zeros(len(like), dtype=int)


def interpolated(nodes: Points, t: Array) -> Array:
    """Starts for fits at some values of the only theta, from one task's sorted nodes."""
    known = nodes.params[np.isfinite(nodes.score)]
    params = np.full((len(t), nodes.params.shape[1]), np.nan)
    for j in range(params.shape[1] - 1 if len(known) else 0):
        params[:, j] = np.interp(t, known[:, -1], known[:, j])
    params[:, -1] = t
    return params


def _leading(points: Points, count: int = _KEPT) -> Points:
    """The best points whose objectives differ enough to suggest different basins."""
    score, params = distinct(points.score, points.params, count, _DIFFERENT)
    return Points(_zeros(score), score, params)


def _each_improved(goal: BestFit, starts: Points) -> Points:
    """The best of the minima that the starts lead to, each searched as a task of its own."""
    if not len(starts.task):
        return starts
    own = BestFit(goal.inner, float(goal.units[0]))
    own.units = np.repeat(own.units, len(starts.task))
    return _leading(improve(own, own(starts.params, np.arange(len(starts.task)))))
