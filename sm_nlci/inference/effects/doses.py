"""Effective doses, their ratios between groups, and the test of parallel curves.

The ED10 is the dose at which the curve has gone 10% of the way between its own limits. It is a
function of the parameters, and so a target like any other. Its value is found by solving for the
dose, so that any monotone curve will do, and its gradient by implicit differentiation.

For ``a + b * michaelis_menten(x, km)`` the limits are a and a + b. The share of the way is
``x / (km + x)`` whatever a and b are, so the ED10 is ``km / 9``, and depends on theta alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table
from ...design.design import Mean
from ...design.new_rows import main_variable, typical_values
from ...exceptions import DataError, NotApplicableError
from ...formula import tree
from ...formula.rows import Rows
from ...inner.combinations import Composition
from ...inner.estimands import Estimands
from ...numerics.arrays import Array, finite
from ...numerics.roots import find_roots
from ..arithmetic import MeanAt
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..prediction.line import MeanLine
from ..prediction.segments import Levels, lines_along
from ..requests import conf_set
from ..targets import Target
from .limits import FAR, CurveLimits

# The coordinates of doses that bracket a root: over the data, and then out to the end of floats.
_OVER_DATA = 7
_BEYOND = np.array([1.0, 3, 8, 20, 60, 200, 600])
# The share of the way is found to this precision, and differentiated by this step in the
# coordinate.
_TOLERANCE = 1e-13
_STEP = 1e-5
# A curve is checked at so many doses. It is monotone if it turns back by less than this share.
_CHECKED = 200
_ROUNDING = 1e-9
# Hormesis passes a limit by a part of the distance between the two. A peak passes it by far more.
_MOST_OVERSHOOT = 2.0


class _Curve:
    """One group's mean as a function of a coordinate of the dose, for any parameters.

    The coordinate is the logarithm of a dose that starts at zero, and otherwise an inverse sinh.
    """

    def __init__(self, line: MeanLine) -> None:
        self.line = line
        fit = line.fit
        self.family = fit.family if fit.family and fit.family.link.name != "identity" else None
        self.mean = line.mean
        limits = CurveLimits.of(self._on_scale(line.evaluate(FAR)))
        if not limits.exist:
            raise NotApplicableError(
                f"The fitted curve does not level off at two different heights along "
                f"{line.along!r}, so it has no "
                f"limits to measure an effect between. For the dose of a given response, pass "
                f"absolute=True."
            )
        self.ends = FAR[[int(limits.low), int(limits.high)]]
        self.is_dose = self.ends[0] >= 0 and line.range[1] > 0
        low, high = (
            np.log([line.data[line.data > 0].min(), line.range[1]]) if self.is_dose else (-1, 1)
        )
        self.grid = np.r_[low - _BEYOND[::-1], np.linspace(low, high, _OVER_DATA), high + _BEYOND]
        self.uses_beta = not self._keep_shape_alone()

    def _on_scale(self, values: Array) -> Array:
        return self.family.mean(values) if self.family else values

    def _keep_shape_alone(self) -> bool:
        """If the coefficients only shift and stretch the curve, keep one column as its mean."""
        fit = self.line.fit
        rows = self.rows(self.dose(self.grid[len(_BEYOND) - 1 : 1 - len(_BEYOND)]))
        for factor in (0.9, 1.0):
            values = self.mean.evaluate(self.mean.trees, rows, factor * fit.optimum.theta)
            changes = finite(np.array([own + np.zeros(rows.size) for own in values]))
            changes = changes - changes[:, :1]
            sizes = np.abs(changes).max(axis=1)
            shapes = changes[sizes > 0] / sizes[sizes > 0, None]
            if self.family or np.linalg.matrix_rank(shapes, _ROUNDING) != 1:
                return False
        shape = self.mean.trees[sizes.argmax()]
        self.mean = Mean((tree.ZERO,) * fit.design.n_linear, shape, self.mean.theta_names)
        return True

    def dose(self, u: Array) -> Array:
        low, high = self.line.range
        return np.exp(u) if self.is_dose else (low + high + (high - low) * np.sinh(u)) / 2

    def rows(self, x: Array) -> Rows:
        line = self.line
        spec = line.fit.setup.spec
        columns = {name: np.repeat(value, x.size) for name, value in line.others.items()}
        table = Table(columns | {line.along: x.ravel()}, pd.RangeIndex(x.size), np.arange(x.size))
        rows = spec.rows(replace(table, zones=spec.zones), self.mean.trees)
        return rows if x.ndim == 1 else rows.take(np.arange(x.size).reshape(x.shape))

    def values(self, params: Array, x: Array) -> Array:
        """For each row of parameters, at some doses or at its own row of them."""
        found = self.mean.value(self.rows(x), params[:, None])
        return self._on_scale(found + np.zeros((len(params), x.shape[-1])))

    def gradients(self, params: Array, x: Array) -> Array:
        rows = self.rows(x)
        shape = (len(params), x.shape[-1])
        found = np.stack(
            [g + np.zeros(shape) for g in self.mean.gradient(rows, params[:, None])], -1
        )
        if self.family:
            found *= self.family.link.inverse(self.mean.value(rows, params[:, None])).slope[
                ..., None
            ]
        return finite(found)

    def check(self, share: float) -> None:
        params = self.line.fit.params[None]
        low, high = self.values(params, self.ends)[0]
        u = np.linspace(self.grid[len(_BEYOND) - 3], self.grid[2 - len(_BEYOND)], _CHECKED)
        way = (self.values(params, self.dose(u))[0] - low) / (high - low)
        at_data = (self.values(params, self.line.data)[0] - low) / (high - low)
        if np.nanmax(np.abs(at_data - 0.5)) > 0.5 + _MOST_OVERSHOOT:
            raise NotApplicableError(
                "The fitted curve has a peak or a trough far beyond its two limits, so an effect "
                "cannot be measured between them. For the places of a given response, use "
                "inverse_prediction."
            )
        if np.count_nonzero(np.diff(way[np.isfinite(way)] > share + _ROUNDING)) > 1:
            raise NotApplicableError(
                f"The fitted curve passes {share:.0%} of its way more than once, so no one dose "
                f"has "
                f"that effect. inverse_prediction gives them all."
            )


class _EffectiveDose(Estimands):
    def __init__(self, curve: _Curve, share: float) -> None:
        super().__init__(1, curve.line.fit.design.n_linear)
        self.curve = curve
        self.share = share
        self.uses_beta[0] = curve.uses_beta
        self.is_affine = not curve.uses_beta
        curve.check(share)

    def _coordinates(self, params: Array) -> Array:
        """Infinite where the curve gets so far only beyond the range of floats."""
        curve = self.curve
        low, high = curve.values(params, curve.ends).T
        goal = low + self.share * (high - low)
        excess = (curve.values(params, curve.dose(curve.grid)) - goal[:, None]) / (high - low)[
            :, None
        ]
        after = (excess > 0).argmax(axis=1)
        found = np.where(excess[:, 0] > 0, -np.inf, np.where(excess[:, -1] <= 0, np.inf, np.nan))
        tasks = np.flatnonzero((after > 0) & np.isfinite(excess[np.arange(len(after)), after - 1]))
        after = after[tasks]

        def miss(u: Array, which: Array) -> Array:
            own = tasks[which]
            there = curve.values(params[own], curve.dose(u)[:, None])[:, 0]
            return (there - goal[own]) / (high - low)[own]

        brackets = (
            curve.grid[after - 1],
            curve.grid[after],
            excess[tasks, after - 1],
            excess[tasks, after],
        )
        found[tasks] = find_roots(miss, *brackets, _TOLERANCE)
        return found

    def value(self, params: Array, which: Array) -> Array:
        doses = self.curve.dose(self._coordinates(params.reshape(-1, params.shape[-1])))
        return doses.reshape(params.shape[:-1]) + np.zeros(which.shape)

    def gradient(self, params: Array, which: Array) -> Array:
        curve = self.curve
        flat = params.reshape(-1, params.shape[-1])
        x = curve.dose(finite(self._coordinates(flat))[:, None] + [-_STEP, 0, _STEP])
        slopes = np.diff(curve.values(flat, x[:, ::2])) / np.diff(x[:, ::2])
        low, high = curve.gradients(flat, curve.ends).swapaxes(0, 1)
        gap = low + self.share * (high - low) - curve.gradients(flat, x[:, 1:2])[:, 0]
        return (gap / slopes).reshape(params.shape) + np.zeros((*which.shape, 1))

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        params = np.concatenate([np.zeros((*theta.shape[:-1], self.n_linear)), theta], axis=-1)
        constant = self.value(params, which)
        return constant, np.zeros((*constant.shape, self.n_linear))


def group_lines(
    fit: FittedModel, along: str | None, at: Mapping[str, Any] | None
) -> dict[Levels, MeanLine]:
    """Each group's curve, with the variables in `at` held at those values."""
    along = main_variable(fit.setup, along)
    given = {
        name: value for name, value in typical_values(fit.setup, at).items() if name in (at or ())
    }
    return {
        levels: MeanLine(fit, along, {**line.others, **given}, line.selected)
        for levels, line in lines_along(fit, along).items()
        if all(given[name][0] == level for name, level in levels if name in given)
    }


def _shares(percents: Array) -> Array:
    if not ((percents > 0) & (percents < 100)).all():
        raise ValueError(f"An effect is a percentage between 0 and 100; got {percents.tolist()}.")
    return percents / 100


def _base(lines: Mapping[Levels, MeanLine], given: Any) -> Levels:
    labels = {tuple(level for _, level in levels): levels for levels in lines}
    if (key := given if isinstance(given, tuple) else (given,)) not in labels or len(lines) < 2:
        known = [own[0] if len(own) == 1 else own for own in labels if own]
        raise DataError(f"`relative_to` must be one of several groups {known}; got {given!r}.")
    return labels[key]


def _targets(
    fit: FittedModel, lines: Mapping[Levels, MeanLine], percents: Array, relative_to: Any
) -> Iterator[tuple[Levels, float, Target]]:
    curves = {levels: _Curve(line) for levels, line in lines.items()}
    base = None if relative_to is None else curves.pop(_base(lines, relative_to))
    ratio = tree.div(tree.param("own"), tree.param("base"))
    for levels, curve in curves.items():
        for percent, share in zip(percents.tolist(), _shares(percents)):
            dose: Estimands = _EffectiveDose(curve, share)
            if base is not None:
                parts = {"own": dose, "base": _EffectiveDose(base, share)}
                dose = Composition(ratio, parts, fit.params, fit.design.space)
            yield levels, percent, Target(f"ED{percent:g}", dose, fit)


def dose_table(rows: list[tuple[Levels, float, Any]], name: str) -> pd.DataFrame:
    """From the groups, the effects and their sets."""
    records = [
        {
            **dict(levels),
            name: effect,
            "estimate": own.estimate,
            "lower": own.lower,
            "upper": own.upper,
        }
        for levels, effect, own in rows
    ]
    return pd.DataFrame(records).set_index(list(records[0])[:-3])


@user_call
def effective_dose(
    fit: FittedModel,
    percents: Array,
    alpha: float,
    along: str | None,
    at: Mapping[str, Any] | None,
    relative_to: Any,
    method: str | None,
) -> pd.DataFrame:
    alpha = check_alpha(alpha)
    rows = []
    for levels, percent, target in _targets(
        fit, group_lines(fit, along, at), percents, relative_to
    ):
        if not np.isfinite(target.estimate):
            raise NotApplicableError(f"The fitted curve is so flat that it has no {target.label}.")
        rows.append((levels, percent, conf_set(fit, target, alpha, method)))
    return dose_table(rows, "percent")


@user_call
def parallel_hypotheses(fit: FittedModel, shift: str | None) -> list[Any]:
    """Targets that are zero if the groups' curves differ only in the parameter `shift`."""
    spec = fit.setup.spec
    lines = list(group_lines(fit, None, None).values())
    stems: dict[str, list[str]] = {}
    for name in (name for name in spec.theta_names if "[" in name):
        stems.setdefault(name.partition("[")[0], []).append(name)
    if shift is None:
        places = {name for call in spec.curves for name in tree.parameters(call.args[1])}
        shift = next((stem for stem, names in stems.items() if names[0] in places), None)
    if len(lines) < 2 or shift not in stems:
        raise NotApplicableError(
            f"The test needs a curve whose place along the doses differs by group, as in "
            f"log_logistic(x, ed50[g], slope[g]). Name that parameter with `shift`; those that "
            f"differ are {list(stems)}."
        )
    found: list[Any] = [
        f"{name} - {names[0]}"
        for stem, names in stems.items()
        if stem != shift
        for name in names[1:]
    ]
    gradients: list[Array] = []
    ends = [_Curve(line).ends for line in lines]
    for side in (0, 1):
        slopes = [
            finite(line.evaluate(own[[side]], "gradient"))[0] for line, own in zip(lines, ends)
        ]
        first, *others = (
            MeanAt({name: value[0] for name, value in line.others.items()} | {line.along: x})
            for line, x in zip(lines, np.clip(ends, FAR[0], -FAR[0])[:, side])
        )
        for other, slope in zip(others, slopes[1:]):
            if np.linalg.matrix_rank([*gradients, slope - slopes[0]], _ROUNDING) > len(gradients):
                gradients.append(slope - slopes[0])
                found.append(other - first)
    if not found:
        raise NotApplicableError(f"The model already has parallel curves: only {shift} differs.")
    return found
