"""The straight stretches of a fitted line, and their slopes."""

from __future__ import annotations

import ast
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data import dates
from ...data.formats import format_value
from ...design.new_rows import is_continuous, typical_values
from ...exceptions import NotApplicableError
from ...formula import tree
from ...formula.breaks import Location, locations
from ...formula.terms import BREAK_TERMS
from ...inner.estimands import Estimands, LinearEstimands
from ...numerics.arrays import Array
from ...numerics.roots import find_roots
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..options import check_alpha, user_call
from ..requests import printed_method
from .line import MeanLine
from .pointwise import mean_ends, pointwise_method
from .trend import fixed_breaks, on_scale, slopes_of, transform_of, trend_of, trend_variable

# The variables that name a line's group, each with its level.
Levels = tuple[tuple[str, Any], ...]
# Shares of a stretch at which it must be straight; irregular, so that no period fits them all.
_SHARES = np.array([0.1, 0.9, 0.31, 0.5, 0.77])


def _zeros(line: MeanLine, distance: Any) -> Array:
    """Where along the line a function of its rows passes zero."""

    def values(x: Array) -> Array:
        new = line.rows(x)
        return new.spread(distance(new) + np.zeros(new.rows.size))

    x = np.linspace(*line.range, 257)
    found = values(x)
    cells = np.flatnonzero(
        ((found[1:] > 0) != (found[:-1] > 0)) & np.isfinite(found[1:] + found[:-1])
    )
    unit = found[cells + 1] - found[cells]
    return find_roots(
        lambda t, i: values(t) / unit[i],
        x[cells],
        x[cells + 1],
        found[cells] / unit,
        found[cells + 1] / unit,
        1e-13,
    )


def places_of(line: MeanLine, node: tree.Node, theta: Array) -> Array:
    """Where along the line a tree, such as ``x - theta``, passes zero."""
    return _zeros(line, lambda new: line.mean.evaluate([node], new.rows, theta)[0])


def locations_on(line: MeanLine) -> list[Location]:
    """The estimated breaks that act on this line, and not only on other groups."""
    mean, theta = line.mean, line.fit.params[line.fit.design.n_linear :]
    rows = line.rows(np.linspace(*line.range, 257)).rows

    def acts(place: Location) -> bool:
        holding = [root for root in mean.trees if place.name in tree.parameters(root)]
        own, *columns = mean.evaluate([place.rows, *holding], rows, theta)
        return bool(np.all(own)) and any(np.any(column) for column in columns)

    return [place for place in locations(mean.trees) if acts(place)]


def breaks_on(line: MeanLine) -> Array:
    """Every corner and jump of the fitted line, and the ends of a bent cable's bend."""
    fit, found = line.fit, [np.zeros(0)]
    spec, mean, theta = fit.setup.spec, line.mean, fit.params[fit.design.n_linear :]
    for place in locations_on(line):
        if place.op in ("bent_cable", "hyperbola"):
            continue
        if place.x.op == "data" and place.x.key[0] == line.along:
            found.append(theta[[mean.theta_names.index(place.name)]] + place.x.key[1])
        else:
            found.append(places_of(line, tree.sub(place.x, tree.param(place.name)), theta))
    for node in {part for root in mean.trees for part in tree.walk(root) if part.op in BREAK_TERMS}:
        distance = tree.sub(*node.args[:2])
        if node.op == "bent_cable":
            edges = (tree.add(distance, node.args[2]), tree.sub(distance, node.args[2]))
            found += [places_of(line, edge, theta) for edge in edges]
        elif node.args[1].op not in ("param", "pick") and node.op != "hyperbola":
            found.append(places_of(line, distance, theta))
    for call in fixed_breaks(spec):
        arguments = ast.unparse(call).partition("(")[2]
        code = f"hinge({arguments} - hinge_left({arguments}"  # zero at the break
        found.append(_zeros(line, lambda new, c=code: spec.evaluator.numbers(c, new.table)))
    return np.unique(np.concatenate(found))


def lines_along(fit: FittedModel, along: str) -> dict[Levels, MeanLine]:
    """One line for each combination of the groups that shape the curve, keyed by their levels."""
    setup, spec = fit.setup, fit.setup.spec
    shaping: set[str] = set()
    for part in (p for root in spec.trees for p in tree.operands(root, "add")):
        used = {name for code in spec.codes_in([part]) for name in spec.variables_in(code)}
        shaping |= used if along in used else set()
    others = [name for name in spec.predictors if name in shaping and name != along]
    groups = {name: found for name in others if (found := _groups_in(fit, name)) is not None}
    lines = {}
    for levels in product(*(found.categories for found in groups.values())):
        rows = np.ones(setup.table.size, dtype=bool)
        for found, level in zip(groups.values(), levels):
            rows &= found == level
        if rows.any():
            held = dict(zip(groups, levels))
            values = typical_values(
                setup, {n: v for n, v in held.items() if not is_continuous(setup, n)}
            )
            for name in (name for name in groups if is_continuous(setup, name)):
                own = np.sort(setup.table.columns[name][rows])
                values[name] = own[[len(own) // 2]]
            lines[tuple(held.items())] = MeanLine(fit, along, values, rows)
    return lines


def _groups_in(fit: FittedModel, name: str) -> pd.Categorical | None:
    """A variable's levels, or the regimes between its thresholds; None if it has neither."""
    setup, mean = fit.setup, fit.design.mean
    if not is_continuous(setup, name):
        return pd.Categorical(setup.table.columns[name])
    cuts = {
        fit.params[fit.design.n_linear + mean.theta_names.index(place.name)] + place.x.key[1]
        for place in locations(mean.trees)
        if place.op == "step" and place.x.op == "data" and place.x.key[0] == name
    }
    if not cuts:
        return None
    edges = np.array([-np.inf, *sorted(cuts), np.inf])
    labels = [
        format_value(edge, setup.spec.zones.get(name), np.diff(edges).min()) for edge in edges
    ]
    codes = np.searchsorted(edges, setup.table.columns[name]) - 1
    return pd.Categorical.from_codes(codes, [f"({a}, {b}]" for a, b in zip(labels, labels[1:])])


class Segment(NamedTuple):
    """A straight stretch. `slope` holds the slope's weights on the coefficients, and a constant."""

    levels: Levels
    line: MeanLine
    start: float
    end: float
    slope: Array


def _slope(line: MeanLine, start: float, end: float, scale: str) -> Array | None:
    """The slope's weights on the coefficients, and a constant; None if the stretch is curved."""
    x = start + (end - start) * _SHARES
    slope = slopes_of(line.columns(x), on_scale(line, scale, x))
    if slope is None:
        return None
    return np.where(
        np.abs(slope - np.round(slope)) < 1e-9 * np.abs(np.round(slope)), np.round(slope), slope
    )


def _not_straight(scale: str) -> NotApplicableError:
    return NotApplicableError(
        f"The fit is not made of straight lines in {scale!r} whose slopes are sums of "
        f"coefficients. Give the slope that you want to conf_set as a target."
    )


def _segments_of(lines: dict[Levels, MeanLine], scale: str) -> list[Segment]:
    """The stretches between breaks, all of which must be straight but a bent cable's bend."""
    found = []
    for levels, line in lines.items():
        has_cable = any(p.op == "bent_cable" for root in line.mean.trees for p in tree.walk(root))
        edges = np.unique(np.r_[line.range, breaks_on(line)].clip(*line.range))
        for start, end in zip(edges, edges[1:]):
            slope = _slope(line, start, end, scale)
            if slope is None and has_cable:
                continue
            if slope is None or _moves_with_theta(line, start, end):
                raise _not_straight(scale)
            found.append(Segment(levels, line, start, end, slope))
    if not found:
        raise NotApplicableError(f"The fit has no straight stretch in {scale!r}.")
    return found


def _trend_segments(
    lines: dict[Levels, MeanLine], scale: str
) -> tuple[list[Segment], str, list[str]]:
    trends = {levels: trend_of(line, scale) for levels, line in lines.items()}
    found = _segments_of({levels: trend.line for levels, trend in trends.items()}, scale)
    omitted = dict.fromkeys(name for trend in trends.values() for name in trend.omitted)
    if omitted and not any(segment.slope.any() for segment in found):
        raise _not_straight(scale)
    return found, scale, list(omitted)


def find_segments(fit: FittedModel, along: str) -> tuple[list[Segment], str, list[str]]:
    """The segments of the whole fit or else of its trend, their scale, and the terms left out."""
    lines = lines_along(fit, along)
    if is_continuous(fit.setup, along):
        with suppress(NotApplicableError):
            return _segments_of(lines, along), along, []
    if (transform := transform_of(next(iter(lines.values())))) is not None:
        with suppress(NotApplicableError):
            return _trend_segments(lines, transform)
    return _trend_segments(lines, along)


def trusted_method(fit: FittedModel, name: str | None) -> Method:
    """The method asked for, or else that of the summary. It must serve many targets at once."""
    return pointwise_method(fit, printed_method(fit, name).name)


def with_ends(fit: FittedModel, estimands: Estimands, alpha: float, method: Method) -> Array:
    """A row for each affine estimand: its estimate, and the outer ends of its set."""
    ends = mean_ends(fit, estimands, fit.cutoff(alpha), method)
    return np.c_[estimands.value(fit.params, np.arange(estimands.size)), ends.T]


def sums_with_ends(fit: FittedModel, weights: Array, alpha: float, method: Method) -> Array:
    """`with_ends` for rows of weights on the coefficients, each followed by a constant."""
    matrix = np.c_[weights[:, :-1], np.zeros((len(weights), fit.design.n_theta))]
    found, free = np.zeros((len(weights), 3)), matrix.any(axis=1)
    found[free] = with_ends(fit, LinearEstimands(matrix[free], fit.design.n_linear), alpha, method)
    return found + weights[:, -1:]


def ranges_of(fit: FittedModel, along: str, found: list[Segment]) -> pd.DataFrame:
    """Each segment's group, start and end."""
    frame = pd.DataFrame([{**dict(s.levels), "start": s.start, "end": s.end} for s in found])
    if (zone := fit.setup.spec.zones.get(along)) is not None:
        frame["start"], frame["end"] = (dates.to_dates(frame[n], zone) for n in ("start", "end"))
    return frame


@user_call
def segments(
    fit: FittedModel, along: str | None, alpha: float, method: str | None = None
) -> pd.DataFrame:
    alpha, along = check_alpha(alpha), trend_variable(fit.setup, along)
    found, scale, omitted = find_segments(fit, along)
    frame, weights = ranges_of(fit, along, found), np.array([segment.slope for segment in found])
    columns = ["slope", "slope_lower", "slope_upper"]
    frame[columns] = sums_with_ends(fit, weights, alpha, pointwise_method(fit, method))
    frame.attrs = {"scale": scale, "omitted": omitted}
    return frame


def _moves_with_theta(line: MeanLine, start: float, end: float) -> bool:
    gradient = line.evaluate(start + (end - start) * np.array([0.3, 0.7]), "gradient")
    by_theta = gradient[:, line.fit.design.n_linear :]
    return bool((np.abs(by_theta[1] - by_theta[0]) > 1e-7 * np.abs(by_theta).max(axis=0)).any())
