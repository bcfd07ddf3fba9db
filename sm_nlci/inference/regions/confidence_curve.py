"""Confidence curves: Cook and Weisberg's, for any target as in Kahng (2013)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import NotApplicableError
from ...numerics.arrays import Array, evenly, just_below
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..methods.calibrated import CALIBRATED
from ..methods.profile import PROFILE, cutoff_of, rise_under
from ..methods.wald import WALD
from ..options import check_alpha, check_count, user_call
from ..requests import choose, method_named
from ..targets import Target, read_target

# A smaller p-value has no finite statistic to plot.
_LEAST_PVALUE = 1e-16
# A set's own ends have its error rate to within this share.
_ON_END = 1e-3


@dataclass(frozen=True)
class CurveData:
    """A traced profile. `levels` maps confidence levels to the profile t that each needs.

    The profile of a threshold `is_stepwise`: it is constant from one data value up to the next.
    """

    frame: pd.DataFrame
    label: str
    zone: str | None
    estimate: float
    alpha: float
    cutoff_ssr: float
    levels: dict[float, float]
    is_stepwise: bool = False


def _least(fit: FittedModel) -> float:
    """The objective at the estimates, as the results report it."""
    return fit.loss.reported(fit.ssr, fit.profile.ssr)


def _values(fit: FittedModel, target: Target, alpha: float, points: int, method: Method) -> Array:
    """Values out to a fifth of alpha, or where that is far off, to a few times the usual set."""
    sets = [method.confidence_set(fit, target, a).intervals for a in (alpha / 5, alpha, 0.5)]
    estimate, ends = target.estimate, np.array([[s[0].lower, s[-1].upper] for s in sets])
    for row, pieces in zip(ends, sets):  # a far piece of its own need not be followed
        own = min(pieces, key=lambda part: abs(estimate - np.clip(estimate, *part[:2])))
        row[:] = np.where(np.isinf(row), own[:2], row)
    reach = np.abs(ends - estimate)
    typical = reach[np.isfinite(reach)].max(initial=0) or abs(estimate) or 1.0
    usual = np.where(
        np.isfinite(reach[1]), reach[1], np.where(np.isfinite(reach[2]), 4 * reach[2], typical)
    )
    outer = np.minimum(reach[0], 2 * usual)
    share = np.linspace(0, 1, points // 2 + 1) ** 1.3
    values = np.r_[estimate - outer[0] * share, estimate + outer[1] * share]
    extra = [end for piece in sets[1] for end in piece[:2]]
    index = target.theta_index
    if index is not None:
        space = fit.design.space
        values = values.clip(space.lower[index], space.upper[index])
        if index in space.axes:
            knots = space.axes[index].knots
            knots = knots[(knots > values.min()) & (knots < values.max())]
            knots = knots[evenly(len(knots), 2 * points)]
            extra += [*knots, *(just_below(knots) if space.jumps[index] else [])]
    return np.unique(np.r_[values, [end for end in extra if values.min() <= end <= values.max()]])


def _method_for(fit: FittedModel, target: Target, name: str | None) -> Method:
    if name is None:
        is_needed = fit.options.inference == CALIBRATED.name or PROFILE.refusal(fit, [target])
        name = (CALIBRATED if is_needed else PROFILE).name
    if (method := method_named(fit, name)) not in (PROFILE, CALIBRATED):
        raise NotApplicableError(f"A confidence curve is 'profile' or 'calibrated', not {name!r}.")
    return choose(fit, method.name, [target], {})


def _calibrated_pvalues(fit: FittedModel, target: Target, grid: Array, method: Method) -> Array:
    return np.where(grid == target.estimate, 1.0, method.test(fit, [target], grid[:, None]).pvalue)


@user_call
def trace_curve(
    fit: FittedModel, given: Any, alpha: float, values: Any, points: int, name: str | None = None
) -> CurveData:
    alpha, target = check_alpha(alpha), read_target(fit, given)
    method = _method_for(fit, target, name)
    if values is None:
        grid = _values(fit, target, alpha, check_count(points, "points", 3), method)
    else:
        grid = np.unique([target.working_value(value) for value in values])
    rise = rise_under(fit, [target], grid[:, None])
    grid, rise = (
        grid[np.isfinite(rise)],
        np.where(grid == target.estimate, 0, rise)[np.isfinite(rise)],
    )
    cutoff = cutoff_of(fit, target)
    statistic = rise / cutoff.factor
    pvalues = cutoff.tail(rise)
    height = cutoff.rise(alpha)
    if method is not PROFILE:  # each value gets the statistic that its p-value belongs to
        pvalues = _calibrated_pvalues(fit, target, grid, method)
        statistic = np.array([cutoff.law.rise(p) for p in np.maximum(pvalues, _LEAST_PVALUE)])
        height = rise[pvalues >= alpha * (1 - _ON_END)].max(initial=0)
    error = fit.standard_errors(target.gradient) if WALD.refusal(fit, [target]) is None else np.nan
    frame = pd.DataFrame(
        {
            "value": grid + target.shift,
            "ssr": _least(fit) + rise * fit.unit,
            "profile_t": np.sign(grid - target.estimate) * np.sqrt(statistic),
            "wald_t": (grid - target.estimate) / error,
            "confidence": 1 - pvalues,
        }
    )
    levels = {
        1 - a: float(np.sqrt(cutoff.law.rise(a)))
        for a in sorted({0.5, 0.2, 0.1, 0.05, 0.01, 0.001, alpha})
    }
    height = _least(fit) + height * fit.unit
    estimate, is_stepwise = target.estimate + target.shift, bool(target.thresholds)
    return CurveData(frame, target.label, target.zone, estimate, alpha, height, levels, is_stepwise)
