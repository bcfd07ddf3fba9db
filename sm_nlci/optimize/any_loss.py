"""The global search over theta under any loss, through its inner fit alone."""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..design.trial_values import trial_values
from ..formula.tree import ZERO
from ..inner.base import InnerFit, LinearFits
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss
from ..numerics.arrays import Array, batches, evenly, thin
from .multistart import distinct
from .optimum import Optimum
from .scan import Scan

_SEARCH_ROWS = 1000


class _Moves:
    """Moves of theta that lower the objective of an inner fit."""

    def __init__(self, inner: InnerFit) -> None:
        self.inner, self.design = inner, inner.design

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        fits = self.inner.fits(theta)
        return np.where(self.design.space.allows(theta), fits.ssr, np.inf), fits.params

    def step(self, params: Array) -> Array:
        """The change in theta that is best for the linearised model.

        For a hinge that model is exact as far as the next x on either side.
        """
        design, move = self.design, np.empty(params.shape)
        for part in batches(len(params), design.nobs * (design.n_linear + 1)):
            jacobian, resid = design.jacobian(params[part]), design.residuals(params[part])
            move[part] = self.inner.regress(np.nan_to_num(jacobian, posinf=0, neginf=0), resid)[1]
        change = move[:, design.n_linear :]
        for k in design.break_forms:
            columns = design.columns_with([k])
            if len(columns) == 1:  # the derivative was scaled by the old coefficient
                change[:, k] /= 1 + move[:, columns[0]] / params[:, columns[0]]
        return np.nan_to_num(change, posinf=0, neginf=0)

    def descend(self, theta: Array, iterations: int) -> tuple[Array, Array]:
        space, m = self.design.space, self.design.n_linear
        loss, params = self(theta)
        tasks, shares = np.flatnonzero(np.isfinite(loss)), 3.0 ** -np.arange(9)
        for _ in range(iterations):
            if not len(tasks):
                break
            move, before = self.step(params[tasks]), loss[tasks]
            waiting = np.arange(len(tasks))
            for share in shares:
                some = tasks[waiting]
                found, there = self(
                    np.clip(params[some, m:] + share * move[waiting], space.lower, space.upper)
                )
                better = found < loss[some]
                loss[some[better]], params[some[better]] = found[better], there[better]
                if not len(waiting := waiting[~better]):
                    break
            tasks = tasks[loss[tasks] < before * (1 - 2e-13)]
        return loss, params[:, m:]

    def hopeful(self, places: Array, ceiling: float) -> Array:
        """Those of a lone break's sorted places that may fit no worse than `ceiling`.

        Over a run of places, no fit beats two free lines that ignore the rows in between.
        """
        design, mean = self.design, self.design.mean
        if design.whitener.mixes_rows or len(places) < 30:
            return places
        edges = places[evenly(len(places), int(2 * np.sqrt(len(places))))]
        middle, x = (edges[1:] + edges[:-1]) / 2, design.raw([design.break_forms[0].x], edges[:1])
        slopes = [node for node in mean.derivative_trees(0) if node != ZERO]
        is_outside = (x <= edges[:-1, None]) | (x > edges[1:, None])
        vectors = design.vectors([*slopes, *mean.trees], middle[:, None]) * is_outside[:, None]
        y = design.whitener(design.y) * is_outside - vectors[:, -1]
        keep = self.inner.regress(vectors[:, :-1], y)[0] <= ceiling * (1 + 2e-6)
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
        return places[thin(len(places), 1000 if design.n_theta == 1 else 200)]
    reach = 8 if design.nobs > 20_000 else 40
    return places[max(0, np.searchsorted(places, near) - reach) :][: 2 * reach]


class SearchedOptimum(Optimum):
    """`minima` and `scan` are those of least squares, and show where to start."""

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
    space = design.space
    full, coarse = (_Moves(chosen.inner_fit(d)) for d in (design, design.subsample(_SEARCH_ROWS)))
    is_lone_break = scan is not None and scan.is_proven
    starts = [minima]
    if scan is not None and not is_lone_break:
        t = scan.nodes(scan.ssr).t
        starts.append(scan.thetas(t[evenly(len(t), 300)]))
    if not is_lone_break:
        starts.append(trial_values(coarse.design, 128 * min(2 ** (design.n_theta - 1), 8)))
    theta = np.concatenate(starts)
    loss, theta = distinct(coarse(theta)[0], theta, 4 + 4 * design.n_theta, 2e-4)
    if not is_lone_break:
        loss, theta = distinct(*coarse.descend(np.r_[theta, minima], 15), 4)
    for _ in range(1 if design.n_theta == 1 else 4):
        before = loss[0]
        for index in space.axes:
            places = _places(coarse.design, index, None)
            if is_lone_break:
                places = np.union1d(coarse.hopeful(places, loss[0]), theta[0])
            found, points = coarse.along(theta[0], index, places)
            loss, theta = distinct(np.r_[loss, found], np.r_[theta, points], 4, 0.0)
        if not loss[0] < before * (1 - 1e-9):
            break
    is_proven = is_lone_break and design.nobs <= _SEARCH_ROWS
    if not is_proven:
        loss, theta = distinct(*full.descend(theta, 100), 1)
        for index in space.axes:
            found, points = full.along(theta[0], index, _places(design, index, theta[0, index]))
            loss, theta = distinct(np.r_[loss, found], np.r_[theta, points], 1)
    return _regular(design, theta, full)[0], is_proven


def _regular(design: Design, theta: Array, loss: _Moves) -> Array:
    """The best theta: for a jump the data point below, for a hinge a flat end's inner one."""
    best, space = theta[:1].copy(), design.space
    for index in design.break_forms.keys() & space.axes.keys():
        knots = space.axes[index].knots
        other = best.copy()
        if space.jumps[index]:
            other[0, index] = knots[max(np.searchsorted(knots, best[0, index], "right") - 1, 0)]
        else:
            other[0, index] = np.clip(best[0, index], knots[1], knots[-2])
        if loss(other)[0][0] <= loss(best)[0][0] * (1 + 1e-12):
            best = other
    return best
