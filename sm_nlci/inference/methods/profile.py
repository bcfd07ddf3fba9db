"""Profile (approximate F) sets and tests.

A value of a target is in its set if the best fit with the target held there has an ssr of at most
``least + variance * F(1, n - k)``. This is exact in a linear model with normal errors. Otherwise
it is an approximation that no change of parameters affects; it undercovers when a break is weak.

Under a robust covariance the rise is scaled by the target's ratio of robust to classical variance.
A threshold's likelihood ratio has another limit law, and takes Hansen's cutoff.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the 95% level is
``23.122 + 5.7805 * 7.709 = 67.68``, and the set for theta is 3.502 to 4.803.

References
----------
Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear and
non-linear terms. Electronic Journal of Statistics 5, 603-618. Equation 2.

Siegmund and Zhang (1994). Confidence regions in broken line regression. Section 3.1, for joint
regions.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...design.errors.effects import Absorbing
from ...inner.estimands import Constraints, Estimands
from ...numerics.arrays import Array, just_below
from ...numerics.intervals import BOUND
from ...numerics.linalg import dot
from ...profile.cutoffs import FCutoff, HansenCutoff, Rescaled, f_tail, with_thresholds
from .. import needs
from ..covariance import DEPENDENT
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target, joint
from .base import Method

# The bandwidth is this times n ** (-1 / 5): the normal reference rule for Epanechnikov's kernel,
# 2.34 standard deviations, where ranks over n have a standard deviation of 1 / sqrt(12).
_BANDWIDTH, _BANDWIDTH_POWER = 0.68, -0.2
# A row that is alone in its absorbed level keeps no more than this share of its error.
_LEAST_KEPT = 1e-8


def _known_cutoff(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    kind = fit.options.cov_type
    if fit.is_robust and any(fit.depends_on_jump(target.gradient) for target in targets):
        if kind in DEPENDENT:
            return f"no cutoff is known for a threshold under {kind} errors"
        if len(targets) > 1:
            return "no robust joint cutoff is known for a threshold"
    return None


def _threshold_unit(fit: FittedModel, index: int) -> float:
    """The unit of a threshold's likelihood ratio, in error variances."""
    design = fit.design
    if fit.is_known or fit.is_exact or fit.errors and fit.errors.is_profiled:
        return 1.0
    if not fit.is_robust or index not in design.space.axes:
        return fit.df_resid / design.dimension  # Hansen's statistic divides the ssr by n
    return float(_variance_at_threshold(fit, index) / fit.dispersion)


def _variance_at_threshold(fit: FittedModel, index: int) -> float:
    """Hansen's eta squared: the error variance near the threshold, weighted by the squared jump."""
    design, axis = fit.design, fit.design.space.axes[index]
    extremes = np.tile(fit.params, (2, 1))
    extremes[:, design.n_linear + index] = just_below(axis.knots[0]), axis.knots[-1]
    whitener = fit.tangent.problem.design.whitener
    jump = whitener.without_effects(np.subtract(*design.fitted(extremes)))
    # Absorbed effects take up part of each error: half of its variance, with two rows a level.
    kept = 1 - whitener.leverage if isinstance(whitener, Absorbing) else np.ones(len(jump))
    jump = jump * (kept > _LEAST_KEPT)
    distance = _rank_distance(fit, index)
    # The kernel must reach at least one row that has a jump.
    nearest = distance[jump != 0].min(initial=1)
    width = max(_BANDWIDTH * len(axis.values) ** _BANDWIDTH_POWER, 2 * nearest)
    weight = np.maximum(1 - (distance / width) ** 2, 0) * jump**2
    squares = fit.working_resid**2 / np.maximum(kept, _LEAST_KEPT)
    return weight @ squares / weight.sum() if weight.any() else squares.mean()


def _rank_distance(fit: FittedModel, index: int) -> Array:
    """Each row's distance from a threshold in ranks over n, which no rescaling of x changes."""
    design, theta = fit.design, fit.params[fit.design.n_linear :]
    axis = design.space.axes[index]
    x = axis.values
    if index in design.break_forms:
        x = design.raw([design.break_forms[index].x], theta)[0]
    midranks = (np.searchsorted(axis.sorted, x) + np.searchsorted(axis.sorted, x, "right")) / 2
    return np.abs(midranks - np.searchsorted(axis.sorted, theta[index], "right")) / len(axis.values)


def cutoff_of(fit: FittedModel, target: Target) -> Rescaled:
    """The law of the target's rise: F or Hansen's, scaled to the fit's covariance."""
    if target.thresholds:
        return Rescaled(HansenCutoff(), max(_threshold_unit(fit, k) for k in target.thresholds))
    return Rescaled(FCutoff(fit.df), float(fit.inflation(target.gradient[None])[0]))


def level_of(fit: FittedModel, target: Target, alpha: float) -> float:
    return float(fit.level(cutoff_of(fit, target).rise(alpha)))


def set_at_level(fit: FittedModel, target: Target, height: float) -> SetResult:
    if target.theta_index is not None:
        return SetResult(fit.profile.theta_set(target.theta_index, height))
    pieces = fit.profile.target_set(target.function, height)
    if fit.design.mean.bounds is not None and pieces:
        outer = np.array([[pieces[0].lower], [pieces[-1].upper]])
        (lower, upper), is_cut = fit.onto_bounds(target.function, outer)
        pieces = list(pieces)
        if is_cut[0, 0]:
            pieces[0] = pieces[0]._replace(lower=float(lower[0]), lower_status=BOUND)
        if is_cut[1, 0]:
            pieces[-1] = pieces[-1]._replace(upper=float(upper[0]), upper_status=BOUND)
    return SetResult(pieces)


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    return set_at_level(fit, target, level_of(fit, target, alpha))


def levels_of(fit: FittedModel, targets: Estimands, cutoff: float) -> Array:
    """The level of each of many affine targets, at one cutoff."""
    inflation = np.ones(targets.size)
    if fit.is_robust:
        gradient = targets.gradient(fit.params, np.arange(targets.size))
        inflation = fit.inflation(gradient, targets.noise)
    return fit.level(cutoff * inflation)


def ends_at(fit: FittedModel, targets: Estimands, levels: Array) -> Array:
    """The outer ends of many affine targets' sets, each at its own level or pair of levels.

    Where the profile cannot count a new observation's normal error, that is
    added to each arm of the mean's interval in quadrature, which is exact for a linear model.
    """
    find = fit.profile.outer_ends
    if fit.profile.surface.counts_noise or not targets.noise.any():
        return fit.onto_bounds(targets, find(targets, levels))[0]
    ends = find(targets.without_noise(), levels)
    centre = targets.value(fit.params, np.arange(targets.size))
    own = np.sqrt(fit.rise(levels) * fit.variance * targets.noise)
    return centre + np.hypot(ends - centre, own) * [[-1], [1]]


def outer_ends(fit: FittedModel, targets: Estimands, cutoff: float) -> Array:
    """The outer ends of many affine targets' sets, at one cutoff."""
    return ends_at(fit, targets, levels_of(fit, targets, cutoff))


def tails(fit: FittedModel, targets: Estimands, rises: Array) -> Array:
    gradient = targets.gradient(fit.params, np.arange(targets.size))
    return f_tail(rises / fit.inflation(gradient), 1, fit.df)


def rise_under(fit: FittedModel, targets: Sequence[Target], values: Array) -> Array:
    """How far the sum of squares rises under each hypothesis, in error variances."""
    return fit.rise(fit.profile.constrained(Constraints.all_of(joint(targets), values))[0])


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    statistic, count = rise_under(fit, targets, values), len(targets)
    if count == 1:
        cutoff = cutoff_of(fit, targets[0])
        return TestResults(statistic / cutoff.factor, cutoff.tail(statistic))
    if jumps := sum(bool(target.thresholds) for target in targets):
        smooth = count - jumps
        if smooth:
            law = with_thresholds(FCutoff(fit.df, smooth), jumps)
        else:
            law = with_thresholds(HansenCutoff(), jumps - 1)
        return TestResults(statistic / count, law.tail(statistic))
    if fit.is_robust:
        statistic = _made_robust(fit, targets, values, statistic)
    return TestResults(statistic / count, f_tail(statistic / count, count, fit.df))


def _made_robust(fit: FittedModel, targets: Sequence[Target], values: Array, rise: Array) -> Array:
    """Each rise, times the ratio of its hypothesis' robust to its classical Wald statistic."""
    gradient = np.array([target.gradient for target in targets])
    spread, gap = gradient @ fit.tangent.root, values - [target.estimate for target in targets]
    robust = dot(gap, np.linalg.solve(fit.covariance(gradient), gap.T).T)
    classical = dot(gap, np.linalg.solve(spread @ fit.classical_meat @ spread.T, gap.T).T)
    return np.where(classical > 0, rise * robust / classical, rise)


PROFILE = Method(
    "profile",
    (_known_cutoff, needs.full_rank),
    test,
    confidence_set,
    aliases=("af",),
    label="Profile (AF)",
    outer_ends=outer_ends,
    tails=tails,
)
METHODS = (PROFILE,)
