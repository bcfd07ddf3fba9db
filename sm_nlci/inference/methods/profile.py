"""Profile (approximate F) sets and tests: Davies, Withers and Nadarajah (2011).

A threshold's likelihood ratio has another limit law, and takes Hansen's (2000) cutoff.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...inner.estimands import Constraints, Estimands
from ...numerics.arrays import Array, just_below
from ...numerics.linalg import dot
from ...profile.cutoffs import FCutoff, HansenCutoff, Rescaled, f_tail, with_thresholds
from .. import needs
from ..covariance import HETEROSKEDASTIC
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target, joint
from .base import Method


def _known_cutoff(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    kind = fit.options.cov_type
    if fit.is_robust and any(fit.depends_on_jump(target.gradient) for target in targets):
        if kind not in HETEROSKEDASTIC:
            return f"no cutoff is known for a threshold under {kind} errors"
        if len(targets) > 1:
            return "no robust joint cutoff is known for a threshold"
    return None


def _threshold_unit(fit: FittedModel, index: int) -> float:
    """The unit of a threshold's likelihood ratio, in error variances."""
    design = fit.design
    if fit.is_known or fit.is_exact:
        return 1.0
    if not fit.is_robust or index not in design.space.axes:
        return fit.df_resid / design.nobs
    # Hansen's eta squared: the error variance at the threshold, weighted by the jump's size.
    axis, place = design.space.axes[index], fit.params[design.n_linear + index]
    extremes = np.tile(fit.params, (2, 1))
    extremes[:, design.n_linear + index] = just_below(axis.knots[0]), axis.knots[-1]
    jump = design.whitener(np.subtract(*design.fitted(extremes)))
    x = axis.values
    if index in design.break_forms:
        x = design.raw([design.break_forms[index].x], fit.params[design.n_linear :])[0]
    # Epanechnikov's kernel on ranks, so that the scale of the threshold variable is immaterial.
    distance = (np.searchsorted(axis.sorted, x) + np.searchsorted(axis.sorted, x, "right")) / 2
    distance = np.abs(distance - np.searchsorted(axis.sorted, place, "right")) / len(axis.values)
    width = max(0.68 * len(axis.values) ** -0.2, 2 * distance[jump != 0].min(initial=1))
    weight = np.maximum(1 - (distance / width) ** 2, 0) * jump**2
    local = weight @ fit.resid**2 / weight.sum() if weight.any() else fit.ssr / design.nobs
    return float(local / fit.variance)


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
    return SetResult(fit.profile.target_set(target.function, height))


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    return set_at_level(fit, target, level_of(fit, target, alpha))


def levels_of(fit: FittedModel, targets: Estimands, cutoff: float) -> Array:
    """The level of each of many affine targets, at one cutoff."""
    inflation = np.ones(targets.size)
    if fit.is_robust:
        gradient = targets.gradient(fit.params, np.arange(targets.size))
        inflation = fit.inflation(gradient, targets.noise)
    return fit.level(cutoff * inflation)


def outer_ends(fit: FittedModel, targets: Estimands, cutoff: float) -> Array:
    """The outer ends of many affine targets' sets, at one cutoff."""
    return fit.profile.outer_ends(targets, levels_of(fit, targets, cutoff))


def rise_under(fit: FittedModel, targets: Sequence[Target], values: Array) -> Array:
    """How far the sum of squares rises under each hypothesis, in error variances."""
    ssr = fit.profile.constrained(Constraints.all_of(joint(targets), values))[0]
    return np.maximum(ssr - fit.profile.ssr, 0) / fit.variance


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    statistic, count = rise_under(fit, targets, values), len(targets)
    if count == 1:
        cutoff = cutoff_of(fit, targets[0])
        return TestResults(statistic / cutoff.factor, cutoff.tail(statistic))
    if jumps := sum(bool(target.thresholds) for target in targets):
        rest = count - jumps
        law = with_thresholds(FCutoff(fit.df, rest) if rest else HansenCutoff(), jumps - (not rest))
        return TestResults(statistic / count, law.tail(statistic))
    if fit.is_robust:
        # The ratio of the robust to the classical Wald statistic, in the hypothesis' direction.
        gradient = np.array([target.gradient for target in targets])
        spread, gap = gradient @ fit.tangent.root, values - [t.estimate for t in targets]
        robust = dot(gap, np.linalg.solve(fit.covariance(gradient), gap.T).T)
        classical = dot(gap, np.linalg.solve(fit.variance * spread @ spread.T, gap.T).T)
        statistic = np.where(classical > 0, statistic * robust / classical, statistic)
    return TestResults(statistic / count, f_tail(statistic / count, count, fit.df))


PROFILE = Method(
    "profile",
    (_known_cutoff, needs.quadratic_loss, needs.full_rank),
    test,
    confidence_set,
    aliases=("af",),
    label="Profile (AF)",
    outer_ends=outer_ends,
)
METHODS = (PROFILE,)
