"""Inverse prediction: the x whose interval for the response holds a given value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.formats import as_number, format_value
from ...design.new_rows import main_variable, typical_values
from ...exceptions import FormulaError, InferenceWarning, warn
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array, just_below
from ...numerics.intervals import Interval
from ...numerics.roots import find_roots, level_set
from ..fitted_model import FittedModel
from ..methods.profile import levels_of
from ..options import check_alpha, user_call
from ..outcomes import ConfidenceSet
from ..requests import default_method, package
from .line import MeanLine
from .segments import breaks_on

# A rough interval is checked where it misses by less than this share of its width.
_NEAR_MISS = 0.15
# An end is final this close to an exact interval, as a share of the set: its error is the square.
_SETTLED, _MOST_REFINEMENTS = 2e-3, 8


def _grid(line: MeanLine, limits: tuple[float, float]) -> tuple[Array, tuple[float, float]]:
    """Points over the data and far beyond them, and the limits within which the model exists."""
    low, high = line.range
    beyond = (high - low) * np.r_[np.linspace(0.02, 1, 15), np.geomspace(1.4, 1e9, 30)]
    x = np.r_[np.linspace(low, high, 81), low - beyond, high + beyond]
    if np.isfinite(limits).all():
        x = np.r_[x, np.linspace(*limits, 41)]
    if low > 0:  # a variable on a log scale has its features close to zero
        x = np.r_[x, np.geomspace(low, high, 30), low / np.geomspace(1.5, 1e9, 20)]
    try:
        line.rows(x)
    except FormulaError:  # a spline exists only over the data
        limits = (max(limits[0], low), min(limits[1], high))
    places = breaks_on(line)
    x = np.unique(np.r_[x, places, -just_below(-places), limits])
    return x[np.isfinite(x) & (x >= limits[0]) & (x <= limits[1])], limits


def _turns(line: MeanLine, x: Array) -> Array:
    """The peaks and troughs of the fitted curve, which may be narrower than the grid's cells."""
    if len(x) < 2:
        return x
    fine = (x[:-1, None] + np.diff(x)[:, None] * np.arange(200) / 200).ravel()
    values = line.evaluate(fine)
    steps = np.diff(values)
    moving = np.flatnonzero(
        np.abs(steps) > 1e-12 * np.abs(values[1:]) + 1e-9 * line.fit.variance**0.5
    )
    turns = fine[moving[1:][np.diff(np.sign(steps[moving])) != 0]]
    reach = np.abs(turns - np.mean(line.range)) / np.ptp(line.range)
    return turns[reach <= 3]


def _holding(
    line: MeanLine, y: float, x: Array, limits: tuple[float, float], cutoff: float, noise: float
) -> list[Interval]:
    """Where the pointwise interval holds `y`, given places `x` that show all its turns.

    With several thetas an exact interval is dear. The set is then found from rough intervals, which
    are made exact at its ends and wherever they nearly hold `y`, until the ends stop moving.
    """
    fit, anchors = line.fit, []  # type: ignore[var-annotated]
    is_rough = fit.profile.has_rough_ends and not default_method(fit).is_elliptic

    def request(x: Array) -> tuple[MeanEstimands, Array]:
        targets = MeanEstimands(fit.design.mean, line.rows(x).rows, noise)
        return targets, levels_of(fit, targets, cutoff)

    def ends(x: Array) -> Array:
        if not is_rough or not (new := line.rows(x)).rows.size:
            return line.ends(x, cutoff, noise)
        return new.spread(fit.profile.rough_ends(*request(x), anchors).T).T

    def excess(lower: Array, upper: Array) -> Array:
        outside = np.arcsinh(np.maximum(lower - y, y - upper) / np.sqrt(fit.variance))
        return np.where(np.isnan(outside), np.inf, outside.clip(-100, 100))

    exact = np.zeros(0)
    for _ in range(_MOST_REFINEMENTS):
        lower, upper = ends(x)
        intervals = level_set(lambda t: excess(*ends(t)), x, excess(lower, upper), limits, 1e-8)
        if not is_rough:
            break
        miss = np.maximum(lower - y, y - upper) / (upper - lower)
        is_nearest = miss <= np.fmin(np.r_[np.inf, miss[:-1]], np.r_[miss[1:], np.inf])
        edges = np.ravel([part[:2] for part in intervals])
        edges = edges[np.isfinite(edges)]
        widths = np.minimum(np.ptp(edges) if len(edges) > 1 else np.inf, np.ptp(line.range))
        wanted = np.r_[edges, x[is_nearest & (miss > 0) & (miss < _NEAR_MISS)]]
        distance = np.abs(wanted[:, None] - exact).min(axis=1, initial=np.inf)
        wanted = wanted[distance > _SETTLED * widths]
        if not len(wanted) or not line.rows(wanted).rows.size:
            break
        anchors.append(request(wanted))
        exact = np.r_[exact, wanted]
    return intervals


@user_call
def inverse_prediction(
    fit: FittedModel,
    y: Any,
    along: str | None,
    alpha: float,
    at: Mapping[str, Any] | None,
    weight: float | None,
    over: Any,
) -> ConfidenceSet:
    """With a `weight`, `y` is a new observation of that weight."""
    alpha, y = check_alpha(alpha), as_number(y, "`y`", None)
    if weight is not None and not 0 < weight < np.inf or np.isinf(y):
        raise ValueError(f"`y` must be finite and `weight` positive; got {y} and {weight}.")
    along = main_variable(fit.setup, along)
    line = MeanLine(fit, along, typical_values(fit.setup, at))
    x, limits = _grid(line, (-np.inf, np.inf) if over is None else line.read_range(over))
    x = np.union1d(x, _turns(line, x))

    gaps = line.evaluate(x) - y
    if np.isfinite(gaps).any():  # beyond an overflow, the last verdict stands
        finite = np.flatnonzero(np.isfinite(gaps))
        defined = np.isin(np.arange(len(x)), line.rows(x).table.positions)
        keep = np.isfinite(gaps) | ~defined | (x > x[finite[0]]) & (x < x[finite[-1]])
        keep |= np.isnan(gaps) & (np.abs(x - np.mean(line.range)) < 20 * np.ptp(line.range))
        x, gaps = x[keep], gaps[keep]
    cells = np.flatnonzero((gaps[1:] * gaps[:-1] <= 0) & (gaps[1:] != gaps[:-1]))
    unit = gaps[cells + 1] - gaps[cells]
    roots = find_roots(
        lambda t, i: (line.evaluate(t) - y) / unit[i],
        x[cells],
        x[cells + 1],
        gaps[cells] / unit,
        gaps[cells + 1] / unit,
        1e-13,
    )
    roots = roots[np.abs(line.evaluate(roots) - y) <= 1e-6 * np.abs(unit)] if len(roots) else roots
    x = np.union1d(x, roots)
    intervals = _holding(line, y, x, limits, fit.cutoff(alpha), 1 / weight if weight else 0.0)
    if not len(roots):
        warn(
            f"The fitted mean is {y:g} at no value of {along!r}, so the estimate is NaN"
            + ("." if intervals else " and the set is empty."),
            InferenceWarning,
        )
    outside = np.abs(roots - np.clip(roots, *line.range))
    estimate = roots[outside.argmin()] if len(roots) else np.nan
    label = f"{along} at {fit.setup.spec.response} = {y:g}"
    for name, (value,) in line.others.items():
        shown = (
            format_value(value, fit.setup.spec.zones.get(name))
            if isinstance(value, float)
            else value
        )
        label += f", {name} = {shown}" * (name != along)
    return package(intervals, 0.0, estimate, alpha, default_method(fit).name, label, 0.0, line.zone)
