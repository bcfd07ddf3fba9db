"""Inverse prediction: the x whose interval for the response holds a given value.

The estimate is where the fitted curve meets y. The set holds each x at which the pointwise interval
for the mean, or for a new observation, holds y. It covers the true x just when that interval
covers y, so it has the same level. For a straight line this is Fieller's set, and like it, it may
be in pieces, unbounded or empty.

The set is read from a grid over the data and far beyond them, with the curve's breaks, turning
points and crossings of y added, so that no narrow piece falls between two points.

For ``y ~ a * (1 - exp(-b * x))`` on the data "bod", the 95% interval for the mean at x = 3 is
11.569 to 18.524. So the set for y = 11.569 ends at x = 3.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.formats import as_number, format_value
from ...design.new_rows import main_variable, typical_values
from ...exceptions import FormulaError, InferenceWarning, muted, warn
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array, just_above
from ...numerics.intervals import Interval
from ...numerics.roots import find_roots, level_set
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..methods.profile import PROFILE, levels_of
from ..options import check_alpha, check_count, user_call
from ..outcomes import ConfidenceSet
from ..requests import package
from .line import MeanLine
from .pointwise import check_new_observation, pointwise_method, warn_if_unweighted
from .segments import breaks_on

# The grid. Even points over the data, over the user's limits, and by ratio over positive data.
_DATA_POINTS, _LIMIT_POINTS, _LOG_POINTS = 81, 41, 30
# Distances beyond the data, in ranges of x: even at first, then by ratio out to what stands for
# infinity. A positive variable also goes towards zero, by the divisors.
_BEYOND = np.r_[np.linspace(0.02, 1, 15), np.geomspace(1.4, 1e9, 30)]
_DIVISORS = np.geomspace(1.5, 1e9, 20)
# Turning points are sought on this many points in each cell, and kept within `_TURN_RANGES` ranges
# of the middle of the data. A step within these shares of the mean and of the error is rounding.
_TURN_POINTS, _TURN_RANGES = 200, 3
_FLAT_BY_MEAN, _FLAT_BY_ERROR = 1e-12, 1e-9
# Within this many ranges of the data a NaN is taken for a gap in the model, not for an overflow.
_UNDEFINED_RANGES = 20
# Crossings of y are found to the first share of the mean's change over their cell. A change of
# sign that leaves more than the second is a jump or a pole.
_ROOT_TOLERANCE, _JUMP_GAP = 1e-13, 1e-6
# Ends are found to this many error standard deviations. The cap keeps infinite intervals usable.
_END_TOLERANCE, _MOST_EXCESS = 1e-8, 100
# A rough interval is checked where it misses by less than this share of its width.
_NEAR_MISS = 0.15
# An end is final this close to an exact interval, as a share of the set: its error is the square.
_SETTLED, _MOST_REFINEMENTS = 2e-3, 8


def _grid(line: MeanLine, limits: tuple[float, float]) -> tuple[Array, tuple[float, float]]:
    """Points over the data and far beyond them, and the limits within which the model exists."""
    low, high = line.range
    beyond = (high - low) * _BEYOND
    x = np.r_[np.linspace(low, high, _DATA_POINTS), low - beyond, high + beyond]
    if np.isfinite(limits).all():
        x = np.r_[x, np.linspace(*limits, _LIMIT_POINTS)]
    if low > 0:  # a variable on a log scale has its features close to zero
        x = np.r_[x, np.geomspace(low, high, _LOG_POINTS), low / _DIVISORS]
    try:
        line.rows(x)
    except FormulaError:  # a spline exists only over the data
        limits = (max(limits[0], low), min(limits[1], high))
    places = breaks_on(line)
    x = np.unique(np.r_[x, places, just_above(places), limits])
    return x[np.isfinite(x) & (x >= limits[0]) & (x <= limits[1])], limits


def _turns(line: MeanLine, x: Array) -> Array:
    """The peaks and troughs of the fitted curve, which may be narrower than the grid's cells."""
    if len(x) < 2:
        return x
    fine = (x[:-1, None] + np.diff(x)[:, None] * np.arange(_TURN_POINTS) / _TURN_POINTS).ravel()
    values = line.evaluate(fine)
    steps = np.diff(values)
    rounding = _FLAT_BY_MEAN * np.abs(values[1:]) + _FLAT_BY_ERROR * line.fit.variance**0.5
    moving = np.flatnonzero(np.abs(steps) > rounding)
    turns = fine[moving[1:][np.diff(np.sign(steps[moving])) != 0]]
    return turns[np.abs(turns - np.mean(line.range)) / np.ptp(line.range) <= _TURN_RANGES]


def _without_overflow(line: MeanLine, x: Array, gaps: Array) -> tuple[Array, Array]:
    """Drop outer points where the mean overflows: the last finite one stands for them."""
    finite = np.flatnonzero(np.isfinite(gaps))
    if not len(finite):
        return x, gaps
    is_defined = np.isin(np.arange(len(x)), line.rows(x).table.positions)
    is_between = (x > x[finite[0]]) & (x < x[finite[-1]])
    is_near = np.abs(x - np.mean(line.range)) < _UNDEFINED_RANGES * np.ptp(line.range)
    keep = np.isfinite(gaps) | ~is_defined | is_between | (np.isnan(gaps) & is_near)
    return x[keep], gaps[keep]


def _crossings(line: MeanLine, y: float, x: Array, gaps: Array) -> Array:
    """Where the fitted mean is `y`, given its `gaps` from `y` on the grid `x`."""
    cells = np.flatnonzero((gaps[1:] * gaps[:-1] <= 0) & (gaps[1:] != gaps[:-1]))
    if not len(cells):
        return np.zeros(0)
    unit = gaps[cells + 1] - gaps[cells]
    roots = find_roots(
        lambda t, i: (line.evaluate(t) - y) / unit[i],
        x[cells],
        x[cells + 1],
        gaps[cells] / unit,
        gaps[cells + 1] / unit,
        _ROOT_TOLERANCE,
    )
    return roots[np.abs(line.evaluate(roots) - y) <= _JUMP_GAP * np.abs(unit)]


class _Inversion:
    """Finds where the pointwise interval holds `y`. A new observation has a `weight`.

    With several thetas an exact interval is costly. The set is then found from rough intervals,
    which are made exact at its ends and wherever they nearly hold `y`, until the ends stop moving.
    """

    def __init__(
        self, line: MeanLine, y: float, cutoff: float, weight: float | None, method: Method
    ) -> None:
        self.method = method
        self.line, self.fit, self.y, self.cutoff, self.weight = line, line.fit, y, cutoff, weight
        self.is_rough = self.fit.profile.has_rough_ends and method is PROFILE
        self.is_rough &= self.fit.profile.surface.counts_noise or weight is None
        self.anchors: list[tuple[MeanEstimands, Array]] = []

    def solve(self, x: Array, limits: tuple[float, float]) -> list[Interval]:
        """The set, given places `x` that show all the turns of the curve."""
        exact = np.zeros(0)
        for _ in range(_MOST_REFINEMENTS):
            ends = self._ends(x)
            intervals = level_set(
                lambda t: self._excess(self._ends(t)), x, self._excess(ends), limits, _END_TOLERANCE
            )
            if not self.is_rough:
                break
            wanted = self._in_doubt(x, ends, intervals, exact)
            if not len(wanted) or not self.line.rows(wanted).rows.size:
                break
            self.anchors.append(self._with_levels(wanted))
            exact = np.r_[exact, wanted]
        return intervals

    def _with_levels(self, x: Array) -> tuple[MeanEstimands, Array]:
        """The means at `x`, and the level of each one's interval."""
        estimands = self.line.estimands(self.line.rows(x), self.weight)
        return estimands, levels_of(self.fit, estimands, self.cutoff)

    def _ends(self, x: Array) -> Array:
        if not self.is_rough or not (new := self.line.rows(x)).rows.size:
            return self.line.ends(x, self.cutoff, self.weight, self.method.name)
        return new.spread(self.fit.profile.rough_ends(*self._with_levels(x), self.anchors).T).T

    def _miss(self, ends: Array) -> Array:
        """How far `y` lies outside each interval; negative inside."""
        return np.maximum(ends[0] - self.y, self.y - ends[1])

    def _excess(self, ends: Array) -> Array:
        """The miss on a scale that suits a root finder, however fast the curve grows."""
        excess = np.arcsinh(self._miss(ends) / np.sqrt(self.fit.variance))
        return np.where(np.isnan(excess), np.inf, excess.clip(-_MOST_EXCESS, _MOST_EXCESS))

    def _in_doubt(self, x: Array, ends: Array, intervals: list[Interval], exact: Array) -> Array:
        """The ends of the set and the nearest misses, unless an `exact` place lies close by."""
        miss = self._miss(ends) / (ends[1] - ends[0])
        is_nearest = miss <= np.fmin(np.r_[np.inf, miss[:-1]], np.r_[miss[1:], np.inf])
        edges = np.ravel([(part.lower, part.upper) for part in intervals])
        edges = edges[np.isfinite(edges)]
        width = np.minimum(np.ptp(edges) if len(edges) > 1 else np.inf, np.ptp(self.line.range))
        wanted = np.r_[edges, x[is_nearest & (miss > 0) & (miss < _NEAR_MISS)]]
        distance = np.abs(wanted[:, None] - exact).min(axis=1, initial=np.inf)
        return wanted[distance > _SETTLED * width]


def _label(line: MeanLine, y: float) -> str:
    """Such as "x at y = 3, z = 0"."""
    spec = line.fit.setup.spec
    parts = [f"{line.along} at {spec.response_label} = {y:g}"]
    for name, (value,) in line.others.items():
        if name != line.along:
            shown = format_value(value, spec.zones.get(name)) if isinstance(value, float) else value
            parts.append(f"{name} = {shown}")
    return ", ".join(parts)


@user_call
def inverse_prediction(
    fit: FittedModel,
    y: Any,
    along: str | None,
    alpha: float,
    at: Mapping[str, Any] | None,
    is_observation: bool,
    weight: float | None,
    over: Any,
    method: str | None = None,
    replicates: Any = 1,
) -> ConfidenceSet:
    """`y` is a mean, or the mean of some new observations, each of this `weight`."""
    replicates = check_count(replicates, "replicates")
    weight = weight if is_observation else None
    alpha, y = check_alpha(alpha), as_number(y, "`y`", None)
    if (weight is not None and not 0 < weight < np.inf) or np.isinf(y):
        raise ValueError(f"`y` must be finite and `weight` positive; got {y} and {weight}.")
    if is_observation:
        check_new_observation(fit)
        if weight is None:
            warn_if_unweighted(fit, "weight")
            weight = 1.0
        weight *= replicates
    along, given, y = main_variable(fit.setup, along), y, fit.on_link_scale(y)
    line = MeanLine(fit, along, typical_values(fit.setup, at))
    low, high = (-np.inf, np.inf) if over is None else line.read_range(over)
    if any(curve.dose == along for curve in fit.setup.spec.curves):
        low, high = max(low, 0.0), max(high, 0.0)
    x, limits = _grid(line, (low, high))
    x = np.union1d(x, _turns(line, x))
    x, gaps = _without_overflow(line, x, line.evaluate(x) - y)
    roots = _crossings(line, y, x, gaps)
    chosen = pointwise_method(fit, method)
    inversion = _Inversion(line, y, fit.cutoff(alpha), weight, chosen)
    intervals = inversion.solve(np.union1d(x, roots), limits)
    if not len(roots):
        warn(
            f"The fitted mean is {given:g} at no value of {along!r}, so the estimate is NaN"
            + ("." if intervals else " and the set is empty."),
            InferenceWarning,
        )
    # Of several crossings, the estimate is the first within the data, or else the nearest to them.
    outside = np.abs(roots - np.clip(roots, *line.range))
    estimate = roots[outside.argmin()] if len(roots) else np.nan
    return package(
        intervals, 0.0, estimate, alpha, chosen.name, _label(line, given), 0.0, line.zone
    )


@user_call
def inverse_table(fit: FittedModel, y: Any, replicates: Any, options: Any) -> pd.DataFrame:
    """For many responses. `options` are the further arguments of `inverse_prediction`."""
    responses = pd.Series(y, dtype=float)
    if np.shape(replicates) not in ((), responses.shape):
        raise ValueError(
            f"Give one number of `replicates`, or one for each of the {len(responses)}."
        )
    if isinstance(replicates, pd.Series) and isinstance(y, pd.Series):
        replicates = replicates.reindex(y.index)
    _, _, _, is_observation, weight, *_ = options
    if is_observation and weight is None:
        warn_if_unweighted(fit, "weight")
    table = np.full((len(responses), 4), np.nan)
    counts = np.broadcast_to(replicates, len(responses)).tolist()
    with muted(InferenceWarning):
        for row, value, count in zip(table, responses, counts):
            if not np.isnan(value):
                found = inverse_prediction(fit, value, *[*options, count])
                row[:] = found.estimate, found.lower, found.upper, len(found.intervals)
    if missed := int(np.sum(np.isnan(table[:, 0]) & responses.notna())):
        warn(
            f"The fitted curve reaches {missed} of the responses nowhere, so their estimates are "
            f"NaN. So are the ends of a set that is empty.",
            InferenceWarning,
        )
    found_all = pd.DataFrame(table, responses.index, ["estimate", "lower", "upper", "pieces"])
    found_all.insert(0, "response", responses)
    return found_all.fillna({"pieces": 0}).astype({"pieces": int})
