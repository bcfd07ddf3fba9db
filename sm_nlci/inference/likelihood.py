"""Profile (approximate F) sets and tests: Davies, Withers and Nadarajah (2011).

A threshold's likelihood ratio has another limit law, and takes Hansen's (2000) cutoff.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..design.arrays import Array, just_below
from ..solve.linear import dot
from ..solve.targets import Pin, Targets
from .covariance import HETEROSKEDASTIC
from .fit import Fit, f_tail
from .outcomes import Found, Tests
from .targets import Target, joint
from .wald import needs_full_rank


def needs_least_squares(fit: Fit) -> str | None:
    if fit.options.norm != 2:
        return f"it needs least squares, and this fit has norm={fit.options.norm:g}"
    return None


def refusal(fit: Fit, targets: Sequence[Target]) -> str | None:
    kind = fit.options.cov_type
    if fit.is_robust and any(fit.depends_on_jump(target.gradient) for target in targets):
        if kind not in HETEROSKEDASTIC:
            return f"no cutoff is known for a threshold under {kind} errors"
        if len(targets) > 1:
            return "no robust joint cutoff is known for a threshold"
    return needs_least_squares(fit) or needs_full_rank(fit, targets)


def hansen_cutoff(alpha: float) -> float:
    return float(-2 * np.log(-np.expm1(np.log1p(-alpha) / 2)))


def hansen_tail(ratio: Array) -> Array:
    one_side = np.exp(-np.maximum(ratio, 0) / 2)
    return one_side * (2 - one_side)


def with_thresholds(tail: Callable[[Array], Array], count: int) -> Callable[[Any], Array]:
    """The tail of a likelihood ratio to which `count` thresholds add independent parts."""
    if not count:
        return tail
    edges = np.arange(0, 60 + 10 * count, 0.05)
    one, mass = -np.diff(hansen_tail(edges)), np.ones(1)
    for _ in range(count):
        mass = np.convolve(mass, one)[: len(one)]
    parts = edges[:-1] + count * edges[1] / 2

    def total(ratio: Any) -> Array:
        rest = np.subtract.outer(ratio, parts)
        return np.where(rest > 0, np.minimum(tail(np.maximum(rest, 0)), 1), 1.0) @ mass

    return total


def _threshold_unit(fit: Fit, index: int) -> float:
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


def unit(fit: Fit, target: Target) -> float:
    """By how much the target's cutoff is multiplied."""
    if target.thresholds:
        return max(_threshold_unit(fit, index) for index in target.thresholds)
    return float(fit.inflation(target.gradient[None])[0])


def level(fit: Fit, target: Target, alpha: float) -> float:
    cutoff = hansen_cutoff(alpha) if target.thresholds else fit.cutoff(alpha)
    return float(fit.level(cutoff * unit(fit, target)))


def at_level(fit: Fit, target: Target, height: float) -> Found:
    if target.theta_index is not None:
        return Found(fit.profile.theta_set(target.theta_index, height))
    return Found(fit.profile.target_set(target.function, height))


def confidence_set(fit: Fit, target: Target, alpha: float) -> Found:
    return at_level(fit, target, level(fit, target, alpha))


def levels_of(fit: Fit, targets: Targets, cutoff: float) -> Array:
    """The level of each of many affine targets, at one cutoff."""
    inflation = np.ones(targets.size)
    if fit.is_robust:
        gradient = targets.gradient(fit.params, np.arange(targets.size))
        inflation = fit.inflation(gradient, targets.noise)
    return fit.level(cutoff * inflation)


def outer_ends(fit: Fit, targets: Targets, cutoff: float) -> Array:
    """The outer ends of many affine targets' sets, at one cutoff."""
    return fit.profile.outer_ends(targets, levels_of(fit, targets, cutoff))


def rise(fit: Fit, targets: Sequence[Target], values: Array) -> Array:
    """How far the sum of squares rises under each hypothesis, in error variances."""
    ssr = fit.profile.pinned(Pin.all_of(joint(targets), values))[0]
    return np.maximum(ssr - fit.profile.ssr, 0) / fit.variance


def test(fit: Fit, targets: Sequence[Target], values: Array) -> Tests:
    statistic, count = rise(fit, targets, values), len(targets)
    if count == 1:
        statistic = statistic / unit(fit, targets[0])
        if targets[0].thresholds:
            return Tests(statistic, hansen_tail(statistic))
    elif jumps := sum(bool(target.thresholds) for target in targets):
        rest = count - jumps
        tail = (lambda ratio: f_tail(ratio / rest, rest, fit.df)) if rest else hansen_tail
        return Tests(statistic / count, with_thresholds(tail, jumps - (not rest))(statistic))
    elif fit.is_robust:
        # The ratio of the robust to the classical Wald statistic, in the hypothesis' direction.
        gradient = np.array([target.gradient for target in targets])
        spread, gap = gradient @ fit.tangent.root, values - [t.estimate for t in targets]
        robust = dot(gap, np.linalg.solve(fit.covariance(gradient), gap.T).T)
        classical = dot(gap, np.linalg.solve(fit.variance * spread @ spread.T, gap.T).T)
        statistic = np.where(classical > 0, statistic * robust / classical, statistic)
    return Tests(statistic / count, f_tail(statistic / count, count, fit.df))
