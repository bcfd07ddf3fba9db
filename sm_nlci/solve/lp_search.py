"""The global search over theta for an Lp fit."""

from __future__ import annotations

import numpy as np

from ..design.arrays import Array, batches, evenly
from ..design.design import Design
from ..design.tree import ZERO
from .draws import draw
from .lp import lp_regression
from .path import Path
from .profile import Profile
from .scalar import thin
from .scan import BreakScan
from .search import distinct

_SEARCH_ROWS = 1000


class _Loss:
    """The Lp norm of the residuals, with beta solved for."""

    def __init__(self, design: Design, norm: float) -> None:
        self.design, self.norm = design, norm

    def _parts(self, count: int) -> list[slice]:
        return list(batches(count, self.design.nobs * (self.design.n_linear + 1)))

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        design = self.design
        loss, params = np.empty(len(theta)), np.c_[np.empty((len(theta), design.n_linear)), theta]
        for part in self._parts(len(theta)):
            vectors = design.vectors(design.mean.trees, theta[part])
            y = design.whitener(design.y) - vectors[:, -1]
            loss[part], params[part, : design.n_linear] = lp_regression(
                vectors[:, :-1], y, self.norm
            )
        return np.where(design.space.allows(theta), loss, np.inf), params

    def step(self, params: Array) -> Array:
        """The change in theta that is best for the linearised model.

        For a hinge that model is exact as far as the next x on either side.
        """
        design, move = self.design, np.empty(params.shape)
        for part in self._parts(len(params)):
            jacobian, resid = design.jacobian(params[part]), design.residuals(params[part])
            move[part] = lp_regression(
                np.nan_to_num(jacobian, posinf=0, neginf=0), resid, self.norm
            )[1]
        change = move[:, design.n_linear :]
        for k in design.break_forms:
            columns = design.columns_with([k])
            if len(columns) == 1:  # the derivative was scaled by the old coefficient
                change[:, k] /= 1 + move[:, columns[0]] / params[:, columns[0]]
        return np.nan_to_num(change, posinf=0, neginf=0)

    def descend(self, theta: Array, iterations: int) -> tuple[Array, Array]:
        space, m = self.design.space, self.design.n_linear
        loss, params = self(theta)
        lanes, shares = np.flatnonzero(np.isfinite(loss)), 3.0 ** -np.arange(9)
        for _ in range(iterations):
            if not len(lanes):
                break
            move, before = self.step(params[lanes]), loss[lanes]
            waiting = np.arange(len(lanes))
            for share in shares:
                some = lanes[waiting]
                found, there = self(
                    np.clip(params[some, m:] + share * move[waiting], space.lower, space.upper)
                )
                better = found < loss[some]
                loss[some[better]], params[some[better]] = found[better], there[better]
                if not len(waiting := waiting[~better]):
                    break
            lanes = lanes[loss[lanes] < before * (1 - 1e-13)]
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
        keep = lp_regression(vectors[:, :-1], y, self.norm)[0] <= ceiling * (1 + 1e-6)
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


def lp_fit(profile: Profile, norm: float) -> tuple[Array, bool]:
    """The parameters of least Lp norm, and whether every theta was accounted for."""
    design, space = profile.design, profile.design.space
    full, coarse = _Loss(design, norm), _Loss(design.subsample(_SEARCH_ROWS), norm)
    if not design.n_theta:
        return full(np.zeros((1, 0)))[1][0], True
    is_lone_break = isinstance(profile, BreakScan) and (profile.is_single or profile.is_stepwise)
    starts = [profile.theta[None], getattr(profile, "minima", np.empty((0, design.n_theta)))]
    if isinstance(profile, Path) and not is_lone_break:
        t = profile.nodes(profile.ssr).t
        starts.append(profile.thetas(t[evenly(len(t), 300)]))
    if not is_lone_break:
        starts.append(draw(coarse.design, 128 * min(2 ** (design.n_theta - 1), 8)))
    theta = np.concatenate(starts)
    loss, theta = distinct(coarse(theta)[0], theta, 4 + 4 * design.n_theta, 1e-4)
    if not is_lone_break:
        loss, theta = distinct(*coarse.descend(np.r_[theta, starts[0], starts[1]], 15), 4)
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
    return full(_regular(profile, theta, full))[1][0], is_proven


def _regular(profile: Profile, theta: Array, loss: _Loss) -> Array:
    """The best theta: for a jump the data point below, for a hinge a flat end's inner one."""
    best, space = theta[:1].copy(), profile.design.space
    for index in profile.design.break_forms.keys() & space.axes.keys():
        knots = space.axes[index].knots
        other = best.copy()
        if space.jumps[index]:
            other[0, index] = knots[max(np.searchsorted(knots, best[0, index], "right") - 1, 0)]
        else:
            other[0, index] = np.clip(best[0, index], knots[1], knots[-2])
        if loss(other)[0][0] <= loss(best)[0][0] * (1 + 1e-12):
            best = other
    return best
