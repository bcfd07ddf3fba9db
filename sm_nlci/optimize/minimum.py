"""The global minimum over several thetas."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..design.trial_values import trial_values
from ..inner.estimands import Constraints, LinearEstimands
from ..inner.least_squares import LeastSquares
from ..inner.tangent import Tangent
from ..numerics.arrays import Array
from .breaks.hinge_seeds import hinge_seeds
from .breaks.moves import BreakMoves, on_knots
from .breaks.partition import step_seeds
from .descent import best_of_each, descend, polish
from .local.objectives import FitObjective
from .local.points import pool
from .local.running_sums import fitter_for
from .local.search import LocalSearch
from .multistart import MOST_SEARCHED, coarsened, distinct, search
from .symmetry import branch_of, canonical, exchanged_solutions, find_mirrors

# The rows on which the search runs, and those on which breaks are then moved exactly.
_SEARCH_ROWS, _MOVE_ROWS = 400, 20_000
# A minimum on a subsample is followed up if it is within this many error variances of the best.
_PLAUSIBLE = 40
# The same for a second start of the exact moves.
_WORTH_MOVES = 3
# Starts from dynamic programming, and the numbers handled in screening the others.
_SEEDS, _SCREENING_WORK = 6, 3_000_000


@dataclass(frozen=True)
class Minimum:
    """The estimate, and the problem with theta kept to the estimate's branch.

    `minima` holds other local minima too. `equivalents` are whole parameter vectors that give the
    same curve and mean something else, and `at_infinity` the thetas whose best value is infinite.
    """

    problem: LeastSquares
    theta: Array
    minima: Array
    is_proven: bool = False
    at_infinity: tuple[int, ...] = ()
    equivalents: tuple[Array, ...] = ()


def find_minimum(problem: LeastSquares) -> Minimum | None:
    """None if the columns are singular or undefined wherever the search looked."""
    design = problem.design
    minima, is_proven = _local_minima(problem)
    if not len(minima):
        return None
    if len(design.break_forms) == design.n_theta:
        return Minimum(problem, minima[0], minima, is_proven)
    mirrors = find_mirrors(coarsened(problem, _SEARCH_ROWS), minima[0])
    theta = canonical(problem, mirrors, minima[0])
    frozen = on_knots(design, theta)
    theta = descend(problem, theta[None], frozen=frozen, iterations=1000, tolerance=1e-14)[1]
    theta = canonical(problem, mirrors, polish(problem, theta[0, design.n_linear :], frozen))
    tangent = Tangent(problem, problem.fits(theta[None]).params[0])
    # Where the fit is flat along a ridge, an exchange may give the same curve by chance.
    exchanged = [] if len(tangent.null) else exchanged_solutions(problem, theta)
    for mirror, _ in exchanged:
        if not any((mirror.order == known.order).all() for known in mirrors):
            mirrors.append(mirror)
    ssr = float(problem.fits(theta[None]).ssr[0])
    errors = np.linalg.norm(tangent.root[design.n_linear :], axis=1) * np.sqrt(ssr / design.nobs)
    at_infinity = _diverging(tangent, ssr, errors)
    space = branch_of(problem, mirrors, theta, errors)
    on_branch = problem.within(space)
    equivalents = tuple(p for _, p in exchanged if design.space.allows(p[design.n_linear :]))
    return Minimum(on_branch, theta, space.onto_branch(minima), False, at_infinity, equivalents)


def _local_minima(problem: LeastSquares) -> tuple[Array, bool]:
    """Best first, on all the rows; and whether the first is proven to be the global one."""
    design, m = problem.design, problem.design.n_linear
    space, breaks = design.space, design.break_forms
    if design.n_theta - len(breaks) > MOST_SEARCHED and not np.isnan(space.start).any():
        ssr, params = descend(problem, space.repair(space.start[None]), iterations=500)
        return params[np.isfinite(ssr), m:], False
    coarse = coarsened(problem, _SEARCH_ROWS)
    if len(breaks) == design.n_theta:
        ssr, theta = _descend_breaks(coarsened(problem, _MOVE_ROWS))
    else:
        ssr, theta = search(coarse)
    if not len(ssr) and coarse is not problem:
        ssr, theta = search(coarse := problem)
    if breaks and len(ssr):
        starts = 1 if len(breaks) == design.n_theta == 2 else 2
        is_rugged = len(breaks) < design.n_theta or starts > 1 and space.jumps.any()
        starts = 5 if is_rugged and coarse is problem else starts
        best = _place_breaks(problem, theta[:starts])
        is_proven = best.prove()
        return np.r_[best.theta[None], theta], is_proven
    if coarse is not problem and len(ssr):
        plausible = ssr <= ssr[0] * (1 + _PLAUSIBLE / _SEARCH_ROWS)
        hints = space.start[None][: int(not np.isnan(space.start).any())]
        for stage in dict.fromkeys([coarsened(problem, 5000), problem]):
            ssr, params = descend(
                stage, np.r_[theta[plausible][:6], space.repair(hints)], iterations=40
            )
            ssr, theta = distinct(ssr, params[:, m:], 6, 1e-9)
            plausible, hints = ssr <= ssr[:1] * (1 + _PLAUSIBLE / stage.design.nobs), hints[:0]
    return theta, False


def _descend_breaks(problem: LeastSquares) -> tuple[Array, Array]:
    """Local minima of a model with nothing but breaks, best first."""
    design, space = problem.design, problem.design.space
    seeds = np.r_[hinge_seeds(problem, _SEEDS), space.repair(space.start[None])]
    fitter = fitter_for(problem, trial_values(design, 1)[0])
    count = int(np.clip(_SCREENING_WORK // fitter.cost, 64, len(fitter.draws)))
    points = fitter(np.r_[seeds, fitter.draws[: count // (4 if design.n_theta == 2 else 1)]])
    order = (
        len(seeds) + np.argsort(points.ssr[len(seeds) :])[: min(8 * design.n_theta, count // 16)]
    )
    points = points.pick(np.r_[np.arange(len(seeds)), order])
    points = points.pick(np.isfinite(points.ssr))
    if not len(points.ssr):
        return points.ssr, points.theta
    least, rows = float(points.ssr.min()), np.arange(len(points.ssr))
    objective = FitObjective(fitter, len(rows), least, least / design.nobs + problem.noise)
    spread = np.ptp(fitter.draws, axis=0) / (4 * design.n_theta) + 1e-300
    local = LocalSearch(objective, points.pick([points.ssr.argmin()]), spread, 1e-2)
    local.run(points, rows, iterations=10)
    if design.n_theta > 2:  # two breaks are moved exactly, as a pair
        leaders = np.argsort(-local.best.score)[: max(len(rows) // 4, 1)]
        local.hop(leaders, 4 * design.n_theta, 2, 1)
    found = local.best.points
    if design.n_theta > 2:
        found = pool([found, fitter(step_seeds(problem, distinct(found.ssr, found.theta, 12)[1]))])
    return distinct(found.ssr, found.theta, 12, 1e-2 / design.nobs)


def _place_breaks(problem: LeastSquares, starts: Array) -> BreakMoves:
    design, middle = problem.design, coarsened(problem, _MOVE_ROWS)
    movers = [BreakMoves(middle, start) for start in starts]
    # A start that is far behind after the descent is not worth the dearer moves.
    ceiling = movers[0].ssr * (1 + _WORTH_MOVES / middle.design.nobs)
    is_mixed = len(design.break_forms) < design.n_theta
    movers = [one for one in movers if is_mixed or not one.ssr > ceiling]
    movers[0].improve()
    for mover in movers[1:]:
        mover.settle()
        if is_mixed or mover.ssr < movers[0].ssr or design.space.jumps.any():
            mover.improve()
    best = min(movers, key=lambda mover: mover.ssr)
    if middle is not problem:
        in_order = design.take(design.canonical_order)  # spares each scan a sort
        best = BreakMoves(LeastSquares(in_order), best.theta)
        best.settle()
    return best


def _diverging(tangent: Tangent, least: float, errors: Array) -> tuple[int, ...]:
    """The thetas that fit no worse when pushed far out."""
    problem, estimates = tangent.problem, tangent.params
    space, m = problem.design.space, problem.design.n_linear
    unit, theta = np.eye(len(estimates))[m:], estimates[m:]
    loose = tangent.is_undetermined(unit) | (errors > 30 * np.abs(theta))
    loose &= np.isinf(np.where(theta > 0, space.upper, space.lower)) & (theta != 0)
    which = np.flatnonzero(loose)
    if not len(which):
        return ()
    params, holds = np.tile(estimates, (len(which), 1)), np.ones(len(which), dtype=bool)
    for factor in (1.5, 3.0):
        constraints = Constraints(
            LinearEstimands(unit, m), which[:, None], factor * theta[which, None]
        )
        together = estimates * np.r_[np.ones(m), np.where(loose, factor, 1.0)]
        tasks = np.tile(np.arange(len(which)), 2)
        starts = np.r_[params, np.tile(together, (len(which), 1))]
        ssr, params = best_of_each(
            len(which), tasks, *descend(problem, starts, constraints.pick(tasks))
        )
        holds &= ssr <= least * (1 + 1e-7) + problem.noise
    return tuple(which[holds].tolist())
