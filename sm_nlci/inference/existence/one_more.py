"""Bai and Perron's tests of k steps against k + 1, and of none against any number.

The k steps of the smaller fit stay where they are. One more is tried at every place that `bounds`,
`trim` and `min_obs` allow beside them, and the statistic is the greatest F. Bai and Perron refer it
to tables of its limit. Here its law is simulated on the model's own columns, with normal errors, or
by the wild bootstrap after a robust fit. So any trimming and any regressors will do.

For example, with steps after the rows 47 and 79 of 103, and 15 rows a regime, the new one is tried
after the rows 15 to 32 and 62 to 64. With no place left, the statistic is 0 and the p-value 1.

With no step in the smaller fit and normal errors, the test is exact. Otherwise it takes those steps
as known, which holds as they become clear. Steps that are in doubt make it conservative.

Their UDmax is the greatest F of 1, 2, ... steps against none. It finds what one step would miss,
such as a level that rises and then returns. Its law is simulated in the same way.

References
----------
The manual of the R package mbreaks, "Sequential Sup F tests". It describes the test of Bai and
Perron (1998).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from ...numerics.linalg import dot, remove_span
from ...optimize.breaks.exact_scan import BreakScan
from ...optimize.breaks.partition import StepGains, switching_columns
from ...profile.cutoffs import f_tail
from ...profile.grid import Grid
from ..errors.reml import restricted, with_known_errors
from ..fitted_model import FittedModel
from ..options import user_call
from ..outcomes import HypothesisTest, simulation_error
from ..simulation.draws import simulate
from ..simulation.resampling import Resampler
from ..simulation.workers import Simulation
from .greatest_f import statistic_for

# A first few draws settle a p-value that is plainly large. Any other gets enough for an error of
# 0.005 at 5%.
_PILOT_REPS, _PLAINLY_LARGE, _REPS = 199, 0.25, 1999
# Data and draws are fitted at the same places, so thinning these keeps the level. So many lose no
# power to speak of.
_MOST_PLACES = 2000
# For UDmax each draw costs the square of the places.
_MOST_JOINT_PLACES = 60


def applies(larger: FittedModel) -> bool:
    """Whether a fit is by least squares, and has nothing but steps."""
    design = larger.design
    are_steps = design.space.jumps.all() and len(design.break_forms) == design.n_theta
    return bool(larger.loss.has_normal_theory and are_steps)


def _new_places(smaller: FittedModel, larger: FittedModel) -> Grid | None:
    """The larger model with its last step free, and the others as the smaller fit has them."""
    # Whatever was estimated of the errors' covariance is taken from the null fit.
    design = replace(larger.design, whitener=with_known_errors(smaller).design.whitener)
    space, new = design.space, design.n_theta - 1
    problem = LeastSquares(design, [new], np.r_[smaller.optimum.theta, 0])
    knots = space.axes[new].knots
    theta = np.tile(problem.anchor, (len(knots) + design.n_theta, 1))
    theta[:, new] = np.r_[knots, space.lower]  # a bound between two x stands for their cell
    theta = np.unique(theta[space.allows(space.in_order(theta))], axis=0)
    if not len(theta):
        return None
    scan = BreakScan(problem, (knots[0], knots[-1]))
    return Grid(problem, theta[evenly(len(theta), _MOST_PLACES)], scan)


@user_call
def one_more_step(smaller: FittedModel, larger: FittedModel) -> HypothesisTest:
    """The larger model is the smaller with one more step, which is its last theta."""
    method = "bootstrap" if smaller.is_robust else "exact"
    if not (grid := _new_places(smaller, larger)):
        return HypothesisTest(0.0, 1.0, method)
    errors = restricted(smaller).errors if smaller.estimates_errors else None
    test = statistic_for(smaller, grid, errors)
    observed = test.on_grid()
    if not (smaller.is_robust or smaller.estimates_errors):
        df = np.inf if smaller.is_known else test.df
        bound = len(grid) * float(f_tail(observed, grid.width, df))
        if bound < 1 / (_REPS + 1):  # less than the draws could show
            return HypothesisTest(float(observed), bound, "bonferroni")
    if smaller.is_robust:
        size = smaller.design.nobs * grid.width
        return _by_simulation(
            lambda draws: test.resampled_law(Resampler(smaller, "wild", draws), size),
            float(observed),
            method,
        )
    return _by_simulation(test.normal_law, float(observed), method)


def _by_simulation(
    law: Callable[[Simulation], Array], observed: float, method: str
) -> HypothesisTest:
    for reps in (_PILOT_REPS, _REPS):
        simulation = Simulation.checked(reps, 0, None, True)
        if (
            pvalue := float(simulation.pvalue(law(simulation), np.array(observed)))
        ) > _PLAINLY_LARGE:
            break
    return HypothesisTest(observed, pvalue, method, simulation_error(pvalue, reps))


@user_call
def udmax(fits: Sequence[FittedModel]) -> HypothesisTest | None:
    """From the fits with 0, 1, 2, ... steps. None unless their errors are independent."""
    null = fits[0]
    largest = fits[-1].design
    if len(fits) < 2 or not applies(fits[-1]) or null.errors or largest.whitener.is_correlated:
        return None
    is_chain = largest.n_theta > 1
    switching = switching_columns(largest) if is_chain else None
    if null.is_exact or null.design.n_theta or is_chain and switching is None:
        return None
    if switching is None:
        return one_more_step(null, fits[1])
    gains = StepGains(largest, switching, _MOST_JOINT_PLACES)
    counts = gains.width * np.arange(1, len(fits))

    def greatest_f(gain: Array, total: Array) -> Array:
        variance = np.maximum(total - gain, null.noise) / (null.df_resid - counts)
        return np.nanmax(gain / counts / (null.variance if null.is_known else variance), axis=-1)

    def of_errors(errors: Array) -> Array:
        remove_span(errors, null.optimum.problem.basis)
        return greatest_f(gains(errors), dot(errors, errors)[:, None])

    def law(simulation: Simulation) -> Array:
        size = max(null.design.nobs, _MOST_JOINT_PLACES * len(fits))
        resampler = Resampler(null, None, simulation)
        return simulate(of_errors, resampler.draws(null.resid, null.df_resid, size))

    compared = float(of_errors(null.resid[None].copy())[0])  # fitted just as the draws are
    found = _by_simulation(law, compared, "bootstrap" if null.is_robust else "exact")
    exact = greatest_f(null.ssr - np.array([fit.ssr for fit in fits[1:]]), np.array(null.ssr))
    return replace(found, statistic=float(exact))
