"""The global search over several thetas, by descent from many starts.

A descent finds only the minimum of the basin in which it starts. Fit A sin(w x + phi) to
sin(2 x + 1) at x = 0, 0.5, ..., 9.5, starting at phi = 1. From w = 1.7 it reaches the exact fit,
but from w = 1.3 and 2.5 it stops at sums of squares of 9.8 and 9.7. An inner fit costs far less
than a descent, so the search fits many points and descends from few. With these two thetas:

1. Fit 1,024 quasi-random trial values.
2. From the best third, choose up to 40 that are not neighbours.
3. Take 12 steps from each, and up to 60 more from the best 12 whose sums of squares differ.
4. Restart from the best minimum with one theta, or those of one term, drawn anew. This mends a fit
   in which only one term is wrong. Repeat until it stops helping.

Nothing proves that the best minimum found is the global one.
"""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..design.trials.values import trial_values
from ..formula import tree
from ..inner.base import Surface
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array
from .descent import descend

# Past this many smooth thetas without start values, a search would only seem to be global.
MOST_SEARCHED = 12
# The steps allowed from the user's start values, which are worth more patience than a trial value.
STEPS_FROM_START = 500
# A subsample that loses a column, such as a rare dummy, grows by this factor.
_GROWTH = 4
# The minima that are kept. Two count as one if their sums of squares agree to this share.
_KEPT = 12
_SAME_MINIMUM = 1e-6

# The effort grows with the number of thetas, up to a limit: trial values double for every two
# thetas, and starts are added for each.
_BASE_TRIALS = 512
_MOST_TRIALS = 4096
_BASE_STARTS = 8
_STARTS_PER_THETA = 16
_MOST_STARTS = 80
# If only some thetas have start values, one trial in this many uses them.
_HINTED_EVERY = 4
# Starts come from the best one in _SHORTLIST of the trials. They lie apart, in ranks, by this share
# of the spacing of a regular grid with twice as many points as there are starts.
_SHORTLIST = 3
_SEPARATION = 0.25

# Steps and tolerances: enough to rank all the starts, and then to converge from the leaders.
# Unconverged descents to one minimum still differ, so leaders must differ by a larger share.
_FIRST_STEPS = 12
_FIRST_TOLERANCE = 1e-7
_LEADER_STEPS = 60
_LEADER_TOLERANCE = 1e-10
_SAME_LEADER = 1e-4

# A round of restarts screens this many trials for each block of thetas. The blocks share a number
# of descents, and each gets at least a few.
_RESTART_TRIALS = 256
_RESTARTS = 32
_LEAST_RESTARTS = 2
# Rounds are limited for each theta, and end after this many without gain (one, for two thetas).
_ROUNDS_PER_THETA = 3
_IDLE_ROUNDS = 2
# A second minimum within this many error variances shows a weak signal, where noise makes more.
_RIVAL = 4
_IDLE_WITH_RIVALS = 4


def coarsened(problem: LeastSquares, size: int) -> LeastSquares:
    """The problem on at most `size` rows, unless these lose a column."""
    while size < problem.design.nobs:
        coarse = LeastSquares(problem.design.subsample(size))
        if coarse.is_regular:
            return coarse
        size *= _GROWTH
    return problem


def distinct(
    ssr: Array, theta: Array, count: int, gap: float = _SAME_MINIMUM
) -> tuple[Array, Array]:
    """The best points whose sums of squares differ by more than the share `gap`."""
    order = np.argsort(ssr, kind="stable")
    order = order[np.isfinite(ssr[order])]
    is_new = np.r_[True, np.diff(ssr[order]) > gap * ssr[order][1:]][: len(order)]
    return ssr[order[is_new][:count]], theta[order[is_new][:count]]


def _blocks(design: Design) -> Array:
    """Masks of thetas to draw anew together: each alone, and those that share a term."""
    mean = design.mean
    names = design.mean.theta_names
    terms = [*mean.columns, *tree.operands(mean.offset, "add")]
    groups = {tuple(name in tree.parameters(term) for name in names) for term in terms}
    masks = {*(g for g in groups if 1 < sum(g) < len(names)), *map(tuple, np.eye(len(names)) > 0)}
    return np.array(sorted(masks))


def _spread_out(ssr: Array, theta: Array, count: int) -> Array:
    """Good points that are not neighbours, so that they lead to different minima."""
    order = np.argsort(ssr, kind="stable")[: max(len(ssr) // _SHORTLIST, count)]
    order = order[np.isfinite(ssr[order])]
    ranks = (np.argsort(np.argsort(theta, axis=0), axis=0) / len(theta))[order]
    radius = _SEPARATION * (2 * count) ** (-1 / theta.shape[1])
    free = np.ones(len(order), dtype=bool)
    chosen: list[int] = []
    while free.any() and len(chosen) < count:
        chosen.append(int(free.argmax()))
        free &= np.abs(ranks - ranks[chosen[-1]]).max(axis=1) > radius
    return theta[order[chosen]]


def _descend_in_stages(surface: Surface, starts: Array) -> tuple[Array, Array]:
    """A few steps from every start, and more from those that lead."""
    m = surface.design.n_linear
    ssr, params = descend(surface, starts, iterations=_FIRST_STEPS, tolerance=_FIRST_TOLERANCE)
    _, leaders = distinct(ssr, params[:, m:], _KEPT, _SAME_LEADER)
    ssr, params = descend(surface, leaders, iterations=_LEADER_STEPS, tolerance=_LEADER_TOLERANCE)
    return ssr, params[:, m:]


def screen(surface: Surface, trials: Array, count: int) -> Array:
    """Up to `count` starts among the trial values."""
    ssr = np.where(surface.design.space.allows(trials), surface.fits(trials).regular_ssr, np.inf)
    return _spread_out(ssr, trials, count)


def _first_minima(surface: Surface) -> tuple[Array, Array]:
    """The minima that the trial values and the user's start values lead to."""
    design = surface.design
    space = surface.design.space
    count = design.n_theta
    hinted = ~np.isnan(space.start)
    trials = trial_values(design, min(_BASE_TRIALS * 2 ** (count // 2), _MOST_TRIALS))
    if hinted.any() and not hinted.all():
        trials[::_HINTED_EVERY, hinted] = space.start[hinted]
        trials = space.repair(trials)
    starts = screen(surface, trials, min(_BASE_STARTS + _STARTS_PER_THETA * count, _MOST_STARTS))
    ssr, theta = distinct(*_descend_in_stages(surface, starts), _KEPT)
    if hinted.all():
        start = space.repair(space.start[None])
        found, params = descend(surface, start, iterations=STEPS_FROM_START)
        ssr = np.r_[found, ssr]
        theta = np.r_[params[:, design.n_linear :], theta]
        ssr, theta = distinct(ssr, theta, _KEPT)
    return ssr, theta


def _restarts(surface: Surface, theta: Array, blocks: Array, seed: int) -> Array:
    """Starts that differ from one minimum in one block of thetas each."""
    space = surface.design.space
    fresh = trial_values(surface.design, _RESTART_TRIALS, seed)
    each = max(_LEAST_RESTARTS, _RESTARTS // len(blocks))
    changed = (space.repair(space.in_order(np.where(block, fresh, theta))) for block in blocks)
    return np.concatenate([screen(surface, trials, each) for trials in changed])


def has_rivals(surface: Surface, ssr: Array) -> bool:
    """Whether these distinct minima, best first, show a weak signal."""
    return len(ssr) > 1 and ssr[1] < ssr[0] + _RIVAL * surface.unit(ssr[0])


def search(surface: Surface) -> tuple[Array, Array]:
    """The sums of squares and the thetas of local minima, best first."""
    ssr, theta = _first_minima(surface)
    count = surface.design.n_theta
    blocks = _blocks(surface.design)
    idle = 0
    patience = 1 if count == 2 else _IDLE_ROUNDS
    if has_rivals(surface, ssr):
        patience = _IDLE_WITH_RIVALS
        blocks = np.r_[blocks, [np.ones(count, dtype=bool)]]
    for seed in range(1, _ROUNDS_PER_THETA * count):
        if not len(ssr) or ssr[0] <= surface.noise or idle >= patience:
            break
        # After a round without gain, the next best minimum takes its turn.
        starts = _restarts(surface, theta[min(idle, len(ssr) - 1)], blocks, seed)
        found, there = _descend_in_stages(surface, starts)
        idle = 0 if found.min(initial=np.inf) < ssr[0] * (1 - _SAME_MINIMUM) else idle + 1
        ssr, theta = distinct(np.r_[ssr, found], np.r_[theta, there], _KEPT)
    return ssr, theta
