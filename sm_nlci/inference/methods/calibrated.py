"""Calibrated sets and tests: the most reliable method that applies to a target and a fit.

    one theta alone, under constant variance    the conditional test, "clr" or "clr-exact"
    several targets at once                     "clr"; else "bootstrap" if in doubt, or "profile"
    the profile cutoff is not in doubt          "profile"
    otherwise                                   the profile set, at a simulated cutoff

The cutoff is in doubt along a theta if its term is weak; if the target has a kink where the break
may lie, as the mean at the break has; or if the target is a threshold under dependent errors, or
any break under an error model. `simulation.null_law` then gives the law of the target's rise, and
the cutoff is its quantile, but never less than F's. Each theta in doubt adds its excess over F.

For example, with 17 degrees of freedom F allows a rise of 4.45 error variances at 95%. If the
simulation allows 6.0 along one break and 4.9 along another, the cutoff is
``4.45 + 1.55 + 0.45 = 6.45``.

A change of slope is zero at every theta if there is no break. So the law with no break also counts,
at the levels at which the data do not rule that out.

Under an error model the cutoff is that at its known parameters, widened as in `errors.reml`.
Under HAC or few clusters, F gives way to the target's own law from `covariance.small_sample`.

This is a parametric bootstrap at a few null values, and is not exact. It takes the least favourable
of them, and so errs on the long side.

References
----------
Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear and
non-linear terms. Electronic Journal of Statistics 5, 603-618. For the conditional test, and the
coverage of profile sets at a weak break.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...exceptions import NotApplicableError
from ...inner.estimands import FIRST, Estimands
from ...numerics.arrays import Array
from ...numerics.intervals import Interval
from ...profile.cutoffs import (
    BySide,
    Covering,
    Cutoff,
    FCutoff,
    Greater,
    Rescaled,
    Shifted,
    SimulatedCutoff,
)
from ..covariance import DEPENDENT
from ..errors.reml import for_estimated_errors, with_known_errors, with_random_walk
from ..existence.edge_breaks import away_from_edges
from ..existence.strength import simulable, weak_terms
from ..existence.term_tests import alternative_for, davies_law
from ..fitted_model import FittedModel, kept_with_fit
from ..outcomes import SetResult, TestResults
from ..simulation.null_law import Laws, null_laws
from ..simulation.workers import Simulation
from ..targets import Target, read_target
from .base import Method
from .bootstrap import BOOTSTRAP
from .clr import CLR
from .clr_exact import CLR_EXACT
from .profile import PROFILE, cutoff_of, ends_at, rise_under, set_at_level

# With Sobol draws, so many give a 95% cutoff to a few percent, in a few milliseconds.
_REPS = 1024
# The exact conditional test is dearer than the simulated cutoff beyond so many rows.
_MOST_ROWS_FOR_EXACT = 2000
# A target's kink matters if it lies in the break's profile set of this error rate, which is known
# already, made so much wider as to be about the 99% set.
_KINK_ALPHA, _KINK_WIDENING = 0.05, 1.4
# Of more estimands than this and than the coefficients, as in a plot, only so many are simulated.
# With several thetas each costs a simulation for every one, so they are fewer; more
# than that did not bring the interpolated cutoffs much nearer to their own.
_MOST_SIMULATED, _SIMULATED_FOR_SEVERAL = 32, 12
# The rest take the cutoffs of those with similar gradients, weighted by this inverse power of the
# squared distance, so that a band is smooth and follows its nearest neighbours.
_NEARNESS = 2
# With dummies for a short panel, Hansen's sets cover 75%. Up to this ratio of rows to degrees of
# freedom they still cover 93% in the limit, and his published cutoff stays.
_MANY_COLUMNS = 1.1
# A summary asks for each cutoff several times, so this many are kept.
_MOST_KEPT = 500
# For its errors' sake the profile is in doubt if its sets are 5% too short; they then cover 94%.
_NOTABLE_FACTOR = 1.1
_USUAL_ALPHA = 0.05
# A set under a random walk is followed out to this error rate, at so many places of the break.
_LEAST_COVERED = 0.002
_PLACES = 61


def _with_estimated_errors(
    fit: FittedModel, estimands: Estimands, which: Array, laws: list[Cutoff]
) -> list[Cutoff]:
    gradient = estimands.gradient(fit.params, which)
    return for_estimated_errors(fit, laws, gradient, estimands.noise[which])


def _from_inner_fit(fit: FittedModel, inner: FittedModel, law: Cutoff) -> Cutoff:
    """The law that gives `fit` the level of the objective that `law` gives to `inner`."""
    start = float(fit.rise(np.array(inner.profile.ssr)))
    return Shifted(Rescaled(law, inner.unit / fit.unit), start)


def _has_no_known_cutoff(fit: FittedModel) -> bool:
    return fit.options.cov_type in DEPENDENT


def for_many_columns(fit: FittedModel) -> float:
    """Hansen's statistic forgets the parameters that were fitted. This restores them, if many."""
    factor = fit.design.dimension / fit.df_resid
    return factor if factor > _MANY_COLUMNS and not fit.is_known else 1.0


@kept_with_fit()
def has_uncertain_errors(fit: FittedModel) -> bool:
    """Whether profile sets are too short for taking the errors' covariance as known."""
    matrix = fit.setup.coordinates.matrix
    laws: list[Cutoff]
    if is_weak_in_random_walk(fit):
        return True
    if fit.estimates_errors:
        laws = for_estimated_errors(fit, [FCutoff(fit.df_resid)] * len(matrix), matrix)
    elif fit.adjustment:
        laws = [Rescaled(FCutoff(own.df), own.variance) for own in map(fit.adjusted, matrix)]
    else:
        return False
    rises = np.array([law.rise(_USUAL_ALPHA) for law in laws])
    return bool((rises > _NOTABLE_FACTOR * fit.inflation(matrix) * fit.cutoff(_USUAL_ALPHA)).any())


def is_weak_in_random_walk(fit: FittedModel) -> bool:
    """Whether the fit's only theta is a break that would be weak in errors of a plausible random
    walk.
    """
    design = fit.design
    upper = with_random_walk(fit) if design.n_theta == 1 and design.space.axes else None
    return upper is not None and bool(weak_terms(upper))


def is_in_doubt(fit: FittedModel) -> bool:
    """Whether the profile cutoff is in doubt for some parameter."""
    if away_from_edges(fit):
        return True
    is_unsure = _has_no_known_cutoff(fit) or for_many_columns(fit) > 1 and not fit.estimates_errors
    return bool(
        weak_terms(fit) or fit.design.space.jumps.any() and is_unsure or has_uncertain_errors(fit)
    )


def _kinks_in_reach(fit: FittedModel, index: int, estimands: Estimands, which: Array) -> Array:
    kinks = np.unique(estimands.kinks(index, which))
    if len(kinks):
        pieces = fit.profile.theta_set(index, fit.level(fit.cutoff(_KINK_ALPHA)))
        low, high = pieces[0].lower, pieces[-1].upper
        kinks = kinks[np.abs(kinks - (low + high) / 2) <= _KINK_WIDENING * (high - low) / 2]
    return kinks


def thetas_in_doubt(fit: FittedModel, estimands: Estimands, which: Array) -> list[int]:
    """The thetas along which F, or Hansen's law, may not hold for some of these estimands."""
    if not (possible := simulable(fit)):
        return []
    space, doubtful = fit.design.space, set(weak_terms(fit))
    doubtful |= {
        k for k in space.axes.keys() - doubtful if len(_kinks_in_reach(fit, k, estimands, which))
    }
    if _has_no_known_cutoff(fit):
        by_theta = estimands.gradient(fit.params, which)[..., fit.design.n_linear :]
        doubtful |= set(np.flatnonzero(space.jumps & np.atleast_2d(by_theta).any(axis=0)).tolist())
    if (
        fit.is_working and fit.setup.inputs.structure.size
    ):  # no conditional test serves a break's place
        doubtful |= space.axes.keys() & set(np.ravel(estimands.parameter[which]).tolist())
    return sorted(doubtful & set(possible))


def _f_law(fit: FittedModel) -> FCutoff:
    """F, also where a robust fit asks for the normal: with clusters it has one fewer than they."""
    return FCutoff(np.inf if fit.is_known else fit.df_inference)


def _for_few_rows(fit: FittedModel, index: int) -> float:
    """The factor that the test for this break takes under another loss, so that the two agree."""
    if fit.loss.has_normal_theory:
        return 1.0
    try:
        return alternative_for(fit, fit.design.mean.theta_names[index]).factor
    except NotApplicableError:
        return 1.0


def _at_ends(fit: FittedModel, index: int, law: Laws) -> list[Array]:
    """The simulated rises under each null, of which the cutoff takes the least favourable."""
    # In a GLM a break that fits well seldom rests on few rows. Under a quantile one outlier near an
    # end can draw the break there, and so their factor counts.
    factor = 1.0 if fit.loss.quantile is None else _for_few_rows(fit, index)
    return [factor * draws for draws in law.at_ends]


def _without_term(fit: FittedModel, index: int, floor: Cutoff, draws: Array) -> Cutoff:
    """The law with no term: that of the test for the break, so that the two have one p-value."""
    with suppress(NotApplicableError):
        if (law := davies_law(fit, index)) is not None:
            return law
    return SimulatedCutoff(floor, [[draws * _for_few_rows(fit, index)]])


def cutoffs_of(
    fit: FittedModel, estimands: Estimands, which: Array, simulation: Simulation | None = None
) -> list[Cutoff]:
    """The law of the rise for each of some estimands."""
    if fit.estimates_errors:
        known = cutoffs_of(with_known_errors(fit), estimands, which, simulation)
        return _with_estimated_errors(fit, estimands, which, known)
    if inner := away_from_edges(fit):
        laws = cutoffs_of(inner, estimands, which, simulation)
        return [_from_inner_fit(fit, inner, law) for law in laws]
    simulation = simulation or Simulation.checked(_REPS, 0, None, False)
    inflation = fit.inflation(estimands.gradient(fit.params, which), estimands.noise[which])
    return [
        _simulated_cutoff(fit, estimands, one, factor, simulation)
        for one, factor in zip(which, inflation.tolist())
    ]


def _cutoff_key(
    estimands: Estimands, which: int, inflation: float, simulation: Simulation
) -> Hashable:
    return estimands.key(int(which)), float(estimands.noise[which]), simulation


@kept_with_fit(key=_cutoff_key, most=_MOST_KEPT)
def _simulated_cutoff(
    fit: FittedModel, estimands: Estimands, which: int, inflation: float, simulation: Simulation
) -> Cutoff:
    gradient = estimands.gradient(fit.params, np.array([which]))[0]
    own = fit.adjusted(gradient, float(estimands.noise[which]))
    floor = Rescaled(FCutoff(own.df), own.variance)
    if not (doubtful := thetas_in_doubt(fit, estimands, np.array(which))):
        return floor
    laws = {
        k: null_laws(fit, k, inflation, simulation).of(estimands, which, inflation, own)
        for k in doubtful
    }
    draws = [_at_ends(fit, k, law) for k, law in laws.items()]
    kinks = [kink for law in laws.values() for kink in law.at_kinks]

    def on_side(side: int) -> Cutoff:
        cutoff: Cutoff = SimulatedCutoff(
            floor, draws, [partial(kink.reach, side) for kink in kinks]
        )
        for k, law in laws.items():
            if law.without_term is not None:
                cutoff = Greater(cutoff, _without_term(fit, k, floor, law.without_term), law.gain)
        return cutoff

    return BySide(on_side(-1), on_side(1)) if kinks else on_side(1)


def _tails(cutoff: Cutoff, rises: Array, distances: Array) -> Array:
    """The p-values of values that lie at these signed distances from the estimate."""
    return np.where(distances < 0, cutoff.on_side(-1).tail(rises), cutoff.on_side(1).tail(rises))


def _by_side(cutoff: Cutoff, alpha: float) -> list[float]:
    return [cutoff.on_side(side).rise(alpha) for side in (-1, 1)]


def _set_by_side(fit: FittedModel, target: Target, rises: list[float]) -> list[Interval]:
    """The values below the estimate at one cutoff, and those above it at another."""
    if rises[0] == rises[1]:
        return set_at_level(fit, target, fit.level(rises[0])).intervals
    below, above = (set_at_level(fit, target, fit.level(rise)).intervals for rise in rises)
    below = [part for part in below if part.lower <= target.estimate] or below[:1]
    above = [part for part in above if part.upper >= target.estimate] or above[-1:]
    middle = above[0]._replace(lower=below[-1].lower, lower_status=below[-1].lower_status)
    return [*below[:-1], middle, *above[1:]]


@kept_with_fit(key=lambda target, simulation: simulation)
def _over_rho(fit: FittedModel, target: Target, simulation: Simulation) -> Cutoff:
    """For the only theta: a cutoff whose sets hold those that a random walk would give.

    A break in the wrong place takes up the errors' drift. Rho is then estimated too low, and that
    place looks certain. No law at the estimate of rho can show this.
    """
    upper = with_random_walk(fit)
    assert upper is not None
    own = read_target(upper, target.label)
    law = cutoff_for(upper, own, simulation)
    pieces = upper.profile.theta_set(0, upper.level(law.rise(_LEAST_COVERED)))
    places = np.linspace(pieces[0].lower, pieces[-1].upper, _PLACES)[:, None]
    rises = rise_under(fit, [target], places)
    pvalues = law.tail(rise_under(upper, [own], places))
    return Covering(rises[np.isfinite(rises)], pvalues[np.isfinite(rises)])


def cutoff_for(fit: FittedModel, target: Target, simulation: Simulation) -> Cutoff:
    if fit.estimates_errors:
        known = cutoff_for(with_known_errors(fit), target, simulation)
        own = _with_estimated_errors(fit, target.function, np.arange(1), [known])[0]
        if target.theta_index is None or not is_weak_in_random_walk(fit):
            return own
        return Greater(own, _over_rho(fit, target, simulation), 0.0)
    if inner := away_from_edges(fit):
        return _from_inner_fit(fit, inner, cutoff_for(inner, target, simulation))
    if target.thresholds and not thetas_in_doubt(fit, target.function, FIRST):
        return Rescaled(cutoff_of(fit, target), for_many_columns(fit))
    return cutoffs_of(fit, target.function, np.arange(1), simulation)[0]


def test(
    fit: FittedModel,
    targets: Sequence[Target],
    values: Array,
    *,
    reps: int = _REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TestResults:
    cutoff = cutoff_for(fit, targets[0], Simulation.checked(reps, rng, n_jobs, progress))
    rise = rise_under(fit, targets, values)
    pvalues = _tails(cutoff, rise, values[:, 0] - targets[0].estimate)
    return TestResults(rise / cutoff_of(fit, targets[0]).factor, pvalues, reps)


def confidence_set(
    fit: FittedModel,
    target: Target,
    alpha: float,
    *,
    reps: int = _REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> SetResult:
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    if (index := target.theta_index) is None:
        rises = _by_side(cutoff_for(fit, target, simulation), alpha)
        return SetResult(_set_by_side(fit, target, rises))._replace(reps=reps)

    def level_of_theta(k: int) -> float:
        one = target if k == index else read_target(fit, fit.setup.spec.theta_names[k])
        return float(fit.level(cutoff_for(fit, one, simulation).rise(alpha)))

    return SetResult(fit.profile.theta_set_among(index, level_of_theta))._replace(reps=reps)


def _spread_out(points: Array, count: int) -> Array:
    """Some points, each the farthest from those before it."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if not distance.any():
            break
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def _rises(fit: FittedModel, estimands: Estimands, alpha: float) -> Array:
    """The cutoffs of the lower ends, and in a second row those of the upper ends."""
    every = np.arange(estimands.size)
    if estimands.size <= _MOST_SIMULATED or estimands.size <= estimands.n_linear:
        return np.array([_by_side(one, alpha) for one in cutoffs_of(fit, estimands, every)]).T
    gradient = np.nan_to_num(estimands.gradient(fit.params, every))
    points, inflation = gradient @ fit.tangent.root, fit.inflation(gradient, estimands.noise)
    chosen = _spread_out(
        points, _SIMULATED_FOR_SEVERAL if fit.design.n_theta > 1 else _MOST_SIMULATED
    )
    known = np.array([_by_side(one, alpha) for one in cutoffs_of(fit, estimands, chosen)]).T
    distance = np.array([((points - points[j]) ** 2).sum(axis=1) for j in chosen])
    weights = np.where(distance > 0, distance.min(axis=0) / distance, 1.0) ** _NEARNESS
    return inflation * (known / inflation[chosen] @ weights) / weights.sum(axis=0)


def outer_ends(fit: FittedModel, estimands: Estimands, cutoff: float) -> Array:
    """The outer ends of many affine estimands' sets, at the level of an F cutoff."""
    alpha = float(FCutoff(fit.df).tail(cutoff))
    levels = fit.level(_rises(fit, estimands, alpha))
    return ends_at(fit, estimands, levels[0] if np.array_equal(*levels) else levels)


def tails(fit: FittedModel, estimands: Estimands, rises: Array) -> Array:
    cutoffs = cutoffs_of(fit, estimands, np.arange(estimands.size))
    return np.array([cutoff.tail(rise) for cutoff, rise in zip(cutoffs, rises)])


def _delegate(fit: FittedModel, targets: Sequence[Target]) -> Method | None:
    """The other method that serves best, if one does."""
    if fit.estimates_errors:  # a joint set is refused, with the bootstrap's reason
        return BOOTSTRAP if len(targets) > 1 else None
    if away_from_edges(fit) and len(targets) == 1:
        return None
    is_small = fit.design.nobs <= _MOST_ROWS_FOR_EXACT
    for method in (CLR, CLR_EXACT) if is_small else (CLR,):
        if method.refusal(fit, targets) is None:
            return method
    is_sure = not any(thetas_in_doubt(fit, target.function, FIRST) for target in targets)
    if len(targets) > 1:
        is_sure &= not has_uncertain_errors(fit) or BOOTSTRAP.refusal(fit, targets) is not None
        return PROFILE if is_sure and PROFILE.refusal(fit, targets) is None else BOOTSTRAP
    is_sure &= not targets[0].thresholds or for_many_columns(fit) == 1
    return PROFILE if is_sure and _f_law(fit).df == fit.df and not fit.adjustment else None


def _delegate_applies(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    method = _delegate(fit, targets) if targets else None
    return method.refusal(fit, targets) if method else None


CALIBRATED = replace(
    PROFILE,
    name="calibrated",
    needs=(_delegate_applies,),
    test=test,
    confidence_set=confidence_set,
    aliases=(),
    label="Calibrated",
    outer_ends=outer_ends,
    tails=tails,
    delegate=_delegate,
)
METHODS = (CALIBRATED,)
