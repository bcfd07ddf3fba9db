"""The global search over several thetas."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..design.design import Design
from ..design.trial_values import trial_values
from ..formula import tree
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array
from .descent import descend

# Past this many smooth thetas without start values, a search would only seem to be global.
MOST_SEARCHED = 12


def coarsened(problem: LeastSquares, size: int) -> LeastSquares:
    """The problem on at most `size` rows, unless these lose a column."""
    while size < problem.design.nobs:
        coarse = LeastSquares(problem.design.subsample(size))
        if coarse.is_regular:
            return coarse
        size *= 4
    return problem


def distinct(ssr: Array, theta: Array, count: int, gap: float = 1e-6) -> tuple[Array, Array]:
    """The best points whose sums of squares differ."""
    order = np.argsort(ssr, kind="stable")
    order = order[np.isfinite(ssr[order])]
    is_new = np.r_[True, np.diff(ssr[order]) > gap * ssr[order][1:]][: len(order)]
    return ssr[order[is_new][:count]], theta[order[is_new][:count]]


def _blocks(design: Design) -> Array:
    """Masks of thetas to draw anew together: each alone, and those that share a term."""
    mean, names = design.mean, design.mean.theta_names
    terms = [*mean.columns, *tree.operands(mean.offset, "add")]
    groups = {tuple(name in tree.parameters(term) for name in names) for term in terms}
    masks = {*(g for g in groups if 1 < sum(g) < len(names)), *map(tuple, np.eye(len(names)) > 0)}
    return np.array(sorted(masks))


def _spread_out(ssr: Array, theta: Array, count: int) -> Array:
    """Good points that are not neighbours, so that they lead to different minima."""
    order = np.argsort(ssr, kind="stable")[: max(len(ssr) // 3, count)]
    order = order[np.isfinite(ssr[order])]
    ranks = (np.argsort(np.argsort(theta, axis=0), axis=0) / len(theta))[order]
    radius = 0.25 * (2 * count) ** (-1 / theta.shape[1])
    free = np.ones(len(order), dtype=bool)
    chosen: list[Any] = []
    while free.any() and len(chosen) < count:
        chosen.append(free.argmax())
        free &= np.abs(ranks - ranks[chosen[-1]]).max(axis=1) > radius
    return theta[order[chosen]]


def _race(problem: LeastSquares, starts: Array) -> tuple[Array, Array]:
    """A few steps from every start, and more from those that lead."""
    m = problem.design.n_linear
    ssr, params = descend(problem, starts, iterations=12, tolerance=1e-7)
    _, leaders = distinct(ssr, params[:, m:], 12, 1e-4)
    ssr, params = descend(problem, leaders, iterations=60, tolerance=1e-10)
    return ssr, params[:, m:]


def search(problem: LeastSquares) -> tuple[Array, Array]:
    """Local minima, best first: from a quasi-random design, then from changes to the best."""
    design, space = problem.design, problem.design.space
    count, hinted = design.n_theta, ~np.isnan(space.start)
    trials = trial_values(design, min(512 * 2 ** (count // 2), 4096))
    if hinted.any() and not hinted.all():
        trials[::4, hinted] = space.start[hinted]
        trials = space.repair(trials)

    def screen(theta: Array) -> Array:
        return np.where(space.allows(theta), problem.fits(theta).regular_ssr, np.inf)

    starts = _spread_out(screen(trials), trials, min(16 * count + 8, 80))
    ssr, theta = distinct(*_race(problem, starts), 12)
    if hinted.all():
        found, params = descend(problem, space.repair(space.start[None]), iterations=500)
        ssr, theta = distinct(np.r_[found, ssr], np.r_[params[:, design.n_linear :], theta], 12)
    blocks, idle = _blocks(design), 0
    for seed in range(1, 3 * count):
        if not len(ssr) or ssr[0] <= problem.noise or idle >= (1 if count == 2 else 2):
            break
        fresh = trial_values(design, 256, seed)
        restarts = []
        for block in blocks:
            changed = space.repair(
                space.in_order(np.where(block, fresh, theta[min(idle, len(ssr) - 1)]))
            )
            restarts.append(_spread_out(screen(changed), changed, max(2, 32 // len(blocks))))
        found, there = _race(problem, np.concatenate(restarts))
        idle = 0 if found.min(initial=np.inf) < ssr[0] * (1 - 1e-6) else idle + 1
        ssr, theta = distinct(np.r_[ssr, found], np.r_[theta, there], 12)
    return ssr, theta
