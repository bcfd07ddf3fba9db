"""The global minimum over several thetas.

Local minima are found on a subsample: by `multistart`, or, if all thetas are breaks, by a local
search from random and dynamically programmed places. The best go on to all the rows, where breaks
are moved exactly and smooth thetas descend. With smooth thetas the winner is then polished, put on
its conventional branch, and checked for thetas whose best value is infinite.

Under any other likelihood, the minima of least squares are the starts of the same local search on
the likelihood itself. The exact moves are then made on its guide, and kept where they gain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..design.design import Design
from ..design.space import Mirror
from ..design.trials.values import trial_values
from ..inner.base import LinearFits, Surface
from ..inner.estimands import Constraints, LinearEstimands
from ..inner.iterative.surface import IterativeSurface
from ..inner.least_squares import LeastSquares
from ..inner.tangent import Tangent
from ..numerics.arrays import Array
from .branches import choose_branch
from .breaks.hinge_seeds import hinge_seeds
from .breaks.moves import BreakMoves, on_knots
from .breaks.partition import step_seeds
from .descent import best_of_each, descend, polish
from .finishing import conventional, finish
from .local.objectives import FitObjective
from .local.points import PointFitter, Points, pool
from .local.running_sums import fitter_for
from .local.search import LocalSearch
from .multistart import MOST_SEARCHED, STEPS_FROM_START, coarsened, distinct, has_rivals, search
from .symmetry import branch_of, canonical, exchanged_solutions, find_mirrors

# The rows on which the search runs, and those on which breaks are then moved exactly.
_SEARCH_ROWS = 400
_MORE_SEARCH_ROWS = 2000
_MOVE_ROWS = 20_000
# A minimum on a subsample is followed up if it is within this many error variances of the best.
_PLAUSIBLE = 40
# The same for a second start of the exact moves.
_WORTH_MOVES = 3
# Starts from dynamic programming, and the numbers handled in screening the others.
_SEEDS = 6
_SCREENING_WORK = 3_000_000

# The best few minima of the subsample descend on a middling number of rows, where steps are still
# cheap, and then on all. Those that agree to a share of the sum of squares have merged.
_FOLLOWED = 6
_MIDDLE_ROWS = 5000
_FOLLOW_STEPS = 40
_MERGED = 1e-9
# The winner may still have a long flat valley to follow, so its descent is long and strict.
_FINAL_STEPS = 1000
_FINAL_TOLERANCE = 1e-14
# The starts of the exact moves. Steps, and breaks mixed with smooth thetas, leave more local minima
# and get more starts, if the sample is small.
_MOVE_STARTS = 2
_RUGGED_MOVE_STARTS = 5

# Breaks alone: the fewest draws screened, and the factor saved for two breaks, which are moved
# exactly as a pair anyway. The local search starts from some draws for each break, but from no
# more than one in _DRAWS_PER_START.
_LEAST_SCREENED = 64
_PAIR_SAVING = 4
_STARTS_PER_BREAK = 8
_DRAWS_PER_START = 16
# It only has to find the basins. Its first steps are 1 / _STEPS_PER_SHARE of a break's share of the
# range, and it stops after a few iterations or at a gain of a small part of an error variance.
_STEPS_PER_SHARE = 4
_LOCAL_ITERATIONS = 10
_LOCAL_TOLERANCE = 1e-2
# The best one in _LEADER_RATIO of its results are restarted nearby, to leave shallow minima, until
# a round gains nothing.
_LEADER_RATIO = 4
_HOPS_PER_BREAK = 4
_HOP_ROUNDS = 2
# The minima that are kept, and a step size for a break whose draws do not vary.
_KEPT = 12
_TINY = 1e-300

# An iterative surface makes a new guide for as long as the exact moves gain, this many at most.
_MOST_GUIDES = 4
# Under bounds, a mirror must keep the objective to this share at so many trial values.
_SAME_FIT = 1e-4
_MIRROR_TRIALS = 16

# A theta is suspected of diverging if its standard error is this many times its size. It diverges
# if each of these multiples of it fits as well, to within a share of the sum of squares.
_LOOSE = 30
_PUSHES = (1.5, 3.0)
_NO_WORSE = 1e-7


@dataclass(frozen=True)
class Minimum:
    """The estimate, and the surface with theta kept to the estimate's branch.

    `minima` holds other local minima too. `equivalents` are whole parameter vectors that give the
    same curve and mean something else, and `at_infinity` the thetas whose best value is infinite.
    """

    surface: Surface
    theta: Array
    minima: Array
    is_proven: bool = False
    at_infinity: tuple[int, ...] = ()
    equivalents: tuple[Array, ...] = ()
    flat: tuple[int, ...] = ()


def find_minimum(problem: LeastSquares, thorough: bool = True) -> Minimum | None:
    """None if the columns are singular or undefined wherever the search looked."""
    design = problem.design
    minima, is_proven = _local_minima(problem, thorough)
    if not len(minima):
        return None
    if len(design.break_forms) == design.n_theta:
        return Minimum(problem, minima[0], minima, is_proven)
    mirrors = find_mirrors(coarsened(problem, _SEARCH_ROWS), minima[0])
    theta = canonical(problem, mirrors, minima[0])
    frozen = on_knots(design, theta)
    _, params = descend(
        problem, theta[None], frozen=frozen, iterations=_FINAL_STEPS, tolerance=_FINAL_TOLERANCE
    )
    theta = canonical(problem, mirrors, polish(problem, params[0, design.n_linear :], frozen))
    return _on_its_branch(Minimum(problem, theta, minima), mirrors)


def corrected_minimum(surface: IterativeSurface, seeds: Array) -> Minimum | None:
    """The minimum of an iterative surface, given those of least squares; None if it has no fit."""
    design = surface.design
    minima = seeds
    surface = surface.centred(seeds[surface.fits(seeds).regular_ssr.argmin()])
    is_smooth = len(design.break_forms) < design.n_theta
    if is_smooth and design.n_theta - len(design.break_forms) <= MOST_SEARCHED:
        is_small = design.nobs <= _MORE_SEARCH_ROWS
        minima = np.r_[
            search(surface if is_small else coarsened(surface.guide, _MORE_SEARCH_ROWS))[1], seeds
        ]
    for turn in range(_MOST_GUIDES):
        before = surface.reference.scales.least
        ssr, minima = _search_locally(
            surface, minima, is_wide=bool(design.break_forms) and not turn
        )
        if not len(ssr):
            return None
        surface = surface.centred(minima[0])
        if (
            not design.break_forms
            or not surface.guide.is_regular
            or turn
            and ssr[0] > before - surface.noise
        ):
            break
        moves = BreakMoves(coarsened(surface.guide, _MOVE_ROWS), minima[0])
        moves.improve()
        minima = np.array([minima[0], moves.theta, *minima[1:]])
    theta = finish(surface, minima[0])
    mirrors = []
    if is_smooth:
        mirrors = find_mirrors(coarsened(surface.guide, _SEARCH_ROWS), theta)
        mirrors = [mirror for mirror in mirrors if _keeps_bounds(surface, mirror, theta)]
        theta = canonical(surface.guide, mirrors, theta)
    theta, flat = conventional(surface, theta)
    found = Minimum(surface.centred(theta), theta, np.r_[theta[None], minima], flat=flat)
    return _on_its_branch(found, mirrors) if is_smooth else found


def _keeps_bounds(surface: Surface, mirror: Mirror, theta: Array) -> bool:
    """Whether a mirror of the free model is one under the bounds on its coefficients too."""
    if surface.design.mean.bounds is None:
        return True
    points = np.r_[theta[None], trial_values(surface.design, _MIRROR_TRIALS)]
    own, image = (surface.fits(one).regular_ssr for one in (points, mirror(points)))
    return not (np.abs(own - image) > _SAME_FIT * own + surface.noise)[
        np.isfinite(own + image)
    ].any()


def _on_its_branch(found: Minimum, mirrors: list[Mirror]) -> Minimum:
    """With its equivalent solutions and its infinite thetas, and with theta kept to its branch."""
    kept = _within_mirrors(found, list(mirrors))
    if found.surface.design.mean.has_known_branches:
        return kept
    theta, space, others = choose_branch(kept.surface, kept.theta)
    if (theta != kept.theta).any():
        surface = found.surface
        if isinstance(surface, IterativeSurface):
            theta = finish(surface := surface.centred(theta), theta)
        else:
            theta = polish(surface.problem, theta, on_knots(surface.design, theta))
        theta = canonical(surface.guide, mirrors, theta)
        moved = replace(
            found, surface=surface, theta=theta, minima=np.r_[theta[None], found.minima]
        )
        rivals = np.array([kept.theta, *(other[surface.design.n_linear :] for other in others)])
        kept = _within_mirrors(moved, list(mirrors))
        theta, space, others = choose_branch(kept.surface, theta, rivals, may_move=False)
    minima = kept.minima[space.allows(kept.minima)] if others else kept.minima
    equivalents = (*kept.equivalents, *others)
    return replace(kept, surface=kept.surface.within(space), minima=minima, equivalents=equivalents)


def _within_mirrors(found: Minimum, mirrors: list[Mirror]) -> Minimum:
    """The same, as far as changes of sign and exchanges go."""
    surface = found.surface
    theta = found.theta
    guide = surface.guide
    design = surface.design
    m = surface.design.n_linear
    best = surface.fits(theta[None])
    tangent = Tangent(guide, best.params[0])
    # Where the fit is flat along a ridge, an exchange may give the same curve by chance.
    exchanged = [] if len(tangent.null) else exchanged_solutions(guide, theta)
    exchanged = [
        pair
        for pair in exchanged
        if design.mean.bounds is None or _ties(surface, best, pair[1][m:])
    ]
    for mirror, _ in exchanged:
        if not any((mirror.order == known.order).all() for known in mirrors):
            mirrors.append(mirror)
    ssr = float(best.ssr[0])
    errors = np.linalg.norm(tangent.root[m:], axis=1) * np.sqrt(surface.unit(ssr) / surface.scale)
    space = branch_of(guide, mirrors, theta, errors)
    others = [params[m:] for _, params in exchanged if design.space.allows(params[m:])]
    return replace(
        found,
        surface=surface.within(space),
        minima=space.onto_branch(found.minima),
        at_infinity=_diverging(surface, tangent, ssr, errors),
        equivalents=tuple(surface.fits(other[None]).params[0] for other in others),
    )


def _ties(surface: Surface, best: LinearFits, theta: Array) -> bool:
    return bool(surface.fits(theta[None]).ssr[0] <= best.ssr[0] * (1 + _SAME_FIT) + surface.noise)


def _local_minima(problem: LeastSquares, thorough: bool) -> tuple[Array, bool]:
    """Best first, on all the rows; and whether the first is proven to be the global one."""
    design = problem.design
    m = problem.design.n_linear
    space = design.space
    breaks = design.break_forms
    if design.n_theta - len(breaks) > MOST_SEARCHED and not np.isnan(space.start).any():
        ssr, params = descend(problem, space.repair(space.start[None]), iterations=STEPS_FROM_START)
        return params[np.isfinite(ssr), m:], False
    coarse = coarsened(problem, _SEARCH_ROWS)
    if len(breaks) == design.n_theta:
        middle = coarsened(problem, _MOVE_ROWS)
        seeds = np.r_[hinge_seeds(middle, _SEEDS, thorough), space.repair(space.start[None])]
        ssr, theta = _search_locally(middle, seeds)
    else:
        ssr, theta = search(coarse)
        if coarse is not problem and has_rivals(coarse, ssr):  # too few rows to show the best basin
            ssr, theta = search(coarse := coarsened(problem, _MORE_SEARCH_ROWS))
    if not len(ssr) and coarse is not problem:
        ssr, theta = search(coarse := problem)
    if not len(ssr):
        return theta, False
    if not breaks:
        return theta if coarse is problem else _follow_up(problem, ssr, theta), False
    if coarse is not problem and len(breaks) < design.n_theta:
        theta = _follow_up(problem, ssr, theta)
    if not len(theta):
        return theta, False
    best = _place_breaks(problem, theta[: _count_move_starts(design, coarse is problem)])
    is_proven = thorough and best.prove()
    return np.r_[best.theta[None], theta], is_proven


def _count_move_starts(design: Design, is_small: bool) -> int:
    if len(design.break_forms) == design.n_theta == 2:
        return 1
    is_rugged = len(design.break_forms) < design.n_theta or design.space.jumps.any()
    return _RUGGED_MOVE_STARTS if is_rugged and is_small else _MOVE_STARTS


def _follow_up(problem: LeastSquares, ssr: Array, theta: Array) -> Array:
    """Minima on all the rows, from those of the subsample and from the user's start values."""
    space = problem.design.space
    m = problem.design.n_linear
    plausible = ssr <= ssr[0] * (1 + _PLAUSIBLE / _SEARCH_ROWS)
    hints = theta[:0] if np.isnan(space.start).any() else space.repair(space.start[None])
    for stage in dict.fromkeys([coarsened(problem, _MIDDLE_ROWS), problem]):
        starts = np.r_[theta[plausible][:_FOLLOWED], hints]
        ssr, params = descend(stage, starts, iterations=_FOLLOW_STEPS)
        if np.isinf(ssr).all():  # a steep curve through one row may overflow on other rows
            ssr, theta = search(stage)
            params = np.c_[np.zeros((len(theta), m)), theta]
        ssr, theta = distinct(ssr, params[:, m:], _FOLLOWED, _MERGED)
        plausible = ssr <= ssr[:1] * (1 + _PLAUSIBLE / stage.design.nobs)
        hints = hints[:0]
    return theta


def _starts(seeds: Array, fitter: PointFitter, is_wide: bool) -> Points:
    """The seeds and, if `is_wide`, the best of the fitter's draws; where they have a fit."""
    n_theta = fitter.design.n_theta
    count = int(np.clip(_SCREENING_WORK // fitter.cost, _LEAST_SCREENED, len(fitter.draws)))
    screened = count // _PAIR_SAVING if n_theta == 2 else count
    points = fitter(np.r_[seeds, fitter.draws[: screened * is_wide]])
    wanted = min(_STARTS_PER_BREAK * n_theta, count // _DRAWS_PER_START)
    best = len(seeds) + np.argsort(points.ssr[len(seeds) :])[:wanted]
    points = points.pick(np.r_[np.arange(len(seeds)), best])
    return points.pick(np.isfinite(points.ssr))


def _search_locally(surface: Surface, seeds: Array, is_wide: bool = True) -> tuple[Array, Array]:
    """The minima that the local search reaches from some seeds and from draws, best first."""
    design = surface.design
    first = trial_values(design, 1)[0] if surface.is_quadratic else seeds[0]
    fitter = fitter_for(surface, first)
    points = _starts(seeds, fitter, is_wide)
    if not len(points.ssr):
        return points.ssr, points.theta
    least = float(points.ssr.min())
    rows = np.arange(len(points.ssr))
    objective = FitObjective(fitter, len(rows), least, unit := surface.unit(least) + surface.noise)
    ranges = np.where(fitter.is_smooth, 4 * fitter.typical, np.ptp(fitter.draws, axis=0))
    spread = ranges / (_STEPS_PER_SHARE * design.n_theta) + _TINY
    local = LocalSearch(objective, points.pick([points.ssr.argmin()]), spread, _LOCAL_TOLERANCE)
    local.run(points, rows, iterations=_LOCAL_ITERATIONS)
    found = local.best.points
    # Two breaks of least squares are moved exactly, as a pair.
    if design.space.axes and (design.n_theta > 2 or not surface.is_quadratic):
        leaders = np.argsort(-local.best.score)[: max(len(rows) // _LEADER_RATIO, 1)]
        local.hop(leaders, _HOPS_PER_BREAK * design.n_theta, _HOP_ROUNDS, 1)
        found = local.best.points
        steps = step_seeds(surface.guide, distinct(found.ssr, found.theta, _KEPT)[1])
        found = pool([found, fitter(steps)])
    return distinct(found.ssr, found.theta, _KEPT, _LOCAL_TOLERANCE * unit / (least + unit))


def _place_breaks(problem: LeastSquares, starts: Array) -> BreakMoves:
    """The best result of exact moves from some starts, of which the first is the best."""
    design = problem.design
    middle = coarsened(problem, _MOVE_ROWS)
    movers = [BreakMoves(middle, start) for start in starts]
    # A start that is far behind after the descent is not worth the dearer moves.
    ceiling = movers[0].ssr * (1 + _WORTH_MOVES / middle.design.nobs)
    is_mixed = len(design.break_forms) < design.n_theta
    movers = [one for one in movers if is_mixed or not one.ssr > ceiling]
    movers[0].improve()
    for mover in movers[1:]:
        mover.settle()
        is_better = mover.ssr < movers[0].ssr * (1 - mover.tolerance)  # and not the same minimum
        if is_mixed or is_better or design.space.jumps.any():
            mover.improve()
    best = min(movers, key=lambda mover: mover.ssr)
    if middle is not problem:
        in_order = design.take(design.canonical_order)  # spares each scan a sort
        best = BreakMoves(LeastSquares(in_order), best.theta)
        best.settle()
    return best


def _diverging(surface: Surface, tangent: Tangent, least: float, errors: Array) -> tuple[int, ...]:
    """The thetas that fit no worse when pushed far out."""
    estimates = tangent.params
    space = surface.design.space
    m = surface.design.n_linear
    unit = np.eye(len(estimates))[m:]
    theta = estimates[m:]
    loose = tangent.is_undetermined(unit) | (errors > _LOOSE * np.abs(theta))
    loose &= np.isinf(np.where(theta > 0, space.upper, space.lower)) & (theta != 0)
    which = np.flatnonzero(loose)
    if not len(which):
        return ()
    params = np.tile(estimates, (len(which), 1))
    holds = np.ones(len(which), dtype=bool)
    for factor in _PUSHES:
        constraints = Constraints(
            LinearEstimands(unit, m), which[:, None], factor * theta[which, None]
        )
        # Start from the last fit, and also with all the suspects pushed together.
        together = estimates * np.r_[np.ones(m), np.where(loose, factor, 1.0)]
        tasks = np.tile(np.arange(len(which)), 2)
        starts = np.r_[params, np.tile(together, (len(which), 1))]
        ssr, params = best_of_each(
            len(which), tasks, *descend(surface, starts, constraints.pick(tasks))
        )
        holds &= (
            ssr <= least + _NO_WORSE * surface.design.nobs * surface.unit(least) + surface.noise
        )
    return tuple(which[holds].tolist())
