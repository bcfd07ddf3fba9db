"""The global search over theta under any loss, through its inner fit alone.

Running sums serve only least squares, so here every theta costs a fit. The search starts on a
subsample, from the least-squares minima and from trial values. Smooth thetas descend by
Gauss-Newton steps, in which the linearised model is fitted under the loss itself. Each break visits
the knots, and the best place between each two. The best points are then refined on all the rows.
For a lone break in a small sample, every segment is either visited or ruled out by a bound.
"""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..design.trial_values import trial_values
from ..formula.tree import ZERO
from ..inner.base import InnerFit, LinearFits
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss
from ..numerics.arrays import Array, batches, evenly, finite, thin
from .multistart import distinct
from .optimum import Optimum
from .scan import Scan

# The rows of the subsample.
_SEARCH_ROWS = 1000
# Starts: nodes of the least-squares scan, and trial values, which double with each further theta.
_SCAN_STARTS, _BASE_TRIALS, _MOST_TRIALS = 300, 128, 1024
# The points that are kept. As many again for each theta descend, if their objectives differ by a
# share that suggests different basins.
_KEPT, _DIFFERENT = 4, 2e-4
# The steps of a descent: enough to rank the starts on the subsample, and to converge on all rows.
_COARSE_STEPS, _FULL_STEPS = 15, 100
# A step that fails is cut to a third, eight times at most.
_STEP_SHARES = 3.0 ** -np.arange(9)
# Shares of the objective: the least gains for which a descent and the sweeps over the breaks go on,
# the allowance for an inexact inner fit in a bound, and the difference that is still a tie.
_STEP_GAIN, _SWEEP_GAIN, _BOUND_SLACK, _TIE = 2e-13, 1e-9, 2e-6, 1e-12
_MOST_SWEEPS = 4
# The knots that a break visits: if it is the only theta, enough for all those of a small sample.
# Bounds are not worth their own fits for very few.
_LONE_PLACES, _PLACES, _LEAST_BOUNDED = _SEARCH_ROWS, 200, 30
# On all the rows it visits this many knots on each side, or fewer where each fit is slow.
_NEAR_PLACES, _MANY_ROWS, _NEAR_PLACES_IF_MANY_ROWS = 40, 20_000, 8


class _Moves:
    """Moves of theta that lower the objective of an inner fit."""

    def __init__(self, inner: InnerFit) -> None:
        self.inner, self.design = inner, inner.design

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The objective, infinite where theta is not allowed, and the parameters."""
        fits = self.inner.fits(theta)
        return np.where(self.design.space.allows(theta), fits.ssr, np.inf), fits.params

    def step(self, params: Array) -> Array:
        """The change in theta that is best for the linearised model.

        For a hinge that model is exact as far as the next x on either side.
        """
        design, move = self.design, np.empty(params.shape)
        for part in batches(len(params), design.nobs * (design.n_linear + 1)):
            jacobian, resid = design.jacobian(params[part]), design.residuals(params[part])
            move[part] = self.inner.regress(finite(jacobian), resid)[1]
        change = move[:, design.n_linear :]
        for k in design.break_forms:
            columns = design.columns_with([k])
            if len(columns) == 1:  # the derivative was scaled by the old coefficient
                change[:, k] /= 1 + move[:, columns[0]] / params[:, columns[0]]
        return finite(change)

    def descend(self, theta: Array, iterations: int) -> tuple[Array, Array]:
        """The objective and theta after some steps with a backtracking line search."""
        space, m = self.design.space, self.design.n_linear
        loss, params = self(theta)
        tasks = np.flatnonzero(np.isfinite(loss))
        for _ in range(iterations):
            if not len(tasks):
                break
            move, before = self.step(params[tasks]), loss[tasks]
            waiting = np.arange(len(tasks))
            for share in _STEP_SHARES:
                some = tasks[waiting]
                found, there = self(
                    np.clip(params[some, m:] + share * move[waiting], space.lower, space.upper)
                )
                better = found < loss[some]
                loss[some[better]], params[some[better]] = found[better], there[better]
                if not len(waiting := waiting[~better]):
                    break
            tasks = tasks[loss[tasks] < before * (1 - _STEP_GAIN)]
        return loss, params[:, m:]

    def not_ruled_out(self, places: Array, ceiling: float) -> Array:
        """Those of a lone break's sorted places that may fit no worse than `ceiling`.

        Over a run of places, no fit beats two free lines that ignore the rows in between.
        """
        design, mean = self.design, self.design.mean
        if design.whitener.mixes_rows or len(places) < _LEAST_BOUNDED:
            return places
        # About sqrt(places) runs balance the fits for the bounds against those within a run.
        edges = places[evenly(len(places), int(2 * np.sqrt(len(places))))]
        middle, x = (edges[1:] + edges[:-1]) / 2, design.raw([design.break_forms[0].x], edges[:1])
        slopes = [node for node in mean.derivative_trees(0) if node != ZERO]
        is_outside = (x <= edges[:-1, None]) | (x > edges[1:, None])
        vectors = design.vectors([*slopes, *mean.trees], middle[:, None]) * is_outside[:, None]
        y = design.whitener(design.y) * is_outside - vectors[:, -1]
        keep = self.inner.regress(vectors[:, :-1], y)[0] <= ceiling * (1 + _BOUND_SLACK)
        runs = (np.searchsorted(edges, places, side) - 1 for side in ("left", "right"))
        return places[np.any([keep[run.clip(0, len(keep) - 1)] for run in runs], axis=0)]

    def along(self, theta: Array, index: int, places: Array) -> tuple[Array, Array]:
        """Move one break over sorted data points, and to the best place between each two."""
        points = np.tile(theta, (2 * len(places) - 1, 1))
        points[:, index] = np.r_[places, (places[1:] + places[:-1]) / 2]
        points = self.design.space.in_order(points)
        loss, params = self(points)
        between = params[len(places) :][np.isfinite(loss[len(places) :])]
        if len(between) and not self.design.space.jumps[index]:
            more = between[:, self.design.n_linear :] + self.step(between)
            points, loss = np.r_[points, more], np.r_[loss, self(more)[0]]
        return loss, points


def _places(design: Design, index: int, near: float | None) -> Array:
    """Data points within a break's bounds: some all over, or all of those next to a place."""
    space = design.space
    low, high, knots = space.lower[index], space.upper[index], space.axes[index].knots
    places = np.unique(np.r_[knots, low, high])
    places = places[np.isfinite(places) & (places >= low) & (places <= high)]
    if near is None:
        return places[thin(len(places), _LONE_PLACES if design.n_theta == 1 else _PLACES)]
    reach = _NEAR_PLACES_IF_MANY_ROWS if design.nobs > _MANY_ROWS else _NEAR_PLACES
    return places[max(0, np.searchsorted(places, near) - reach) :][: 2 * reach]


class SearchedOptimum(Optimum):
    """The estimates under a loss. The `minima` and `scan` of least squares show where to start."""

    def __init__(self, loss: Loss, problem: LeastSquares, minima: Array, scan: Scan | None) -> None:
        super().__init__(problem)
        self._inner = loss.inner_fit(self.design)
        self.theta, self.is_proven = _minimise(loss, self.design, minima, scan)

    def fits(self, theta: Array) -> LinearFits:
        return self._inner.fits(theta)


def _minimise(chosen: Loss, design: Design, minima: Array, scan: Scan | None) -> tuple[Array, bool]:
    """The best theta, and whether every value was accounted for."""
    if not design.n_theta:
        return np.zeros(0), True
    full, coarse = (_Moves(chosen.inner_fit(d)) for d in (design, design.subsample(_SEARCH_ROWS)))
    is_lone_break = scan is not None and scan.is_proven
    starts = minima if is_lone_break else _starts(coarse.design, minima, scan)
    loss, theta = distinct(coarse(starts)[0], starts, _KEPT * (1 + design.n_theta), _DIFFERENT)
    if not is_lone_break:
        loss, theta = distinct(*coarse.descend(np.r_[theta, minima], _COARSE_STEPS), _KEPT)
    theta = _sweep_breaks(coarse, loss, theta, is_lone_break)
    is_proven = is_lone_break and design.nobs <= _SEARCH_ROWS
    if not is_proven:
        theta = _refine(full, theta)
    return _conventional(design, theta, full)[0], is_proven


def _starts(design: Design, minima: Array, scan: Scan | None) -> Array:
    starts = [minima]
    if scan is not None:
        t = scan.nodes(scan.ssr).t
        starts.append(scan.thetas(t[evenly(len(t), _SCAN_STARTS)]))
    count = min(_BASE_TRIALS * 2 ** (design.n_theta - 1), _MOST_TRIALS)
    return np.concatenate([*starts, trial_values(design, count)])


def _sweep_breaks(moves: _Moves, loss: Array, theta: Array, is_lone_break: bool) -> Array:
    """The best points after each break of the leading one has visited its whole range."""
    design = moves.design
    for _ in range(1 if design.n_theta == 1 else _MOST_SWEEPS):
        before = loss[0]
        for index in design.space.axes:
            places = _places(design, index, None)
            if is_lone_break:
                places = np.union1d(moves.not_ruled_out(places, loss[0]), theta[0])
            found, points = moves.along(theta[0], index, places)
            loss, theta = distinct(np.r_[loss, found], np.r_[theta, points], _KEPT, 0.0)
        if not loss[0] < before * (1 - _SWEEP_GAIN):
            break
    return theta


def _refine(moves: _Moves, theta: Array) -> Array:
    """The best point after a descent, with each break then tried on the knots near it."""
    loss, theta = distinct(*moves.descend(theta, _FULL_STEPS), 1)
    for index in moves.design.space.axes:
        found, points = moves.along(theta[0], index, _places(moves.design, index, theta[0, index]))
        loss, theta = distinct(np.r_[loss, found], np.r_[theta, points], 1)
    return theta


def _conventional(design: Design, theta: Array, loss: _Moves) -> Array:
    """Of equally good places: for a jump the knot below, for a hinge a flat end's inner knot."""
    best, space = theta[:1].copy(), design.space
    for index in design.break_forms.keys() & space.axes.keys():
        knots = space.axes[index].knots
        other = best.copy()
        if space.jumps[index]:
            other[0, index] = knots[max(np.searchsorted(knots, best[0, index], "right") - 1, 0)]
        else:
            other[0, index] = np.clip(best[0, index], knots[1], knots[-2])
        if loss(other)[0][0] <= loss(best)[0][0] * (1 + _TIE):
            best = other
    return best
