"""The straight stretches of a fitted line, and their slopes."""

from __future__ import annotations

import ast
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...data import dates
from ...data.formats import format_value
from ...design.new_rows import is_continuous, main_variable, typical_values
from ...exceptions import NotApplicableError
from ...formula import tree
from ...formula.breaks import Location, locations
from ...formula.names import callee, parse_code
from ...formula.specification import split_formula
from ...formula.terms import BREAK_TERMS
from ...inner.estimands import LinearEstimands
from ...numerics.arrays import Array
from ...numerics.roots import find_roots
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..requests import default_method
from .line import MeanLine
from .pointwise import mean_ends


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
    return _zeros(line, lambda new: line.fit.design.mean.evaluate([node], new.rows, theta)[0])


def locations_on(line: MeanLine) -> list[Location]:
    """The estimated breaks that act on this line, and not only on other groups."""
    mean, theta = line.fit.design.mean, line.fit.params[line.fit.design.n_linear :]
    rows = line.rows(np.linspace(*line.range, 257)).rows

    def acts(place: Location) -> bool:
        holding = [root for root in mean.trees if place.name in tree.parameters(root)]
        own, *columns = mean.evaluate([place.rows, *holding], rows, theta)
        return bool(np.all(own)) and any(np.any(column) for column in columns)

    return [place for place in locations(mean.trees) if acts(place)]


def breaks_on(line: MeanLine) -> Array:
    """Every corner and jump of the fitted line, and the ends of a bent cable's bend."""
    fit, found = line.fit, [np.zeros(0)]
    spec, mean, theta = fit.setup.spec, fit.design.mean, fit.params[fit.design.n_linear :]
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
    for code in _fixed_breaks(fit):
        found.append(_zeros(line, lambda new, c=code: spec.evaluator.numbers(c, new.table)))
    return np.unique(np.concatenate(found))


def _fixed_breaks(fit: FittedModel) -> list[str]:
    """For each break at a given number, code that is zero there."""
    spec, codes = fit.setup.spec, []
    for term in split_formula(spec.formula, spec.kind)[1]:
        for node in (part for code in term for part in ast.walk(parse_code(code))):
            if callee(node) in ("hinge", "hinge_left", "step") and not spec.holds_parameter(
                ast.unparse(node)
            ):
                arguments = ast.unparse(node).partition("(")[2]
                codes.append(f"hinge({arguments} - hinge_left({arguments}")
    return codes


def lines_along(fit: FittedModel, along: str | None) -> dict[tuple[tuple[str, Any], ...], MeanLine]:
    """One line for each combination of the groups that shape the curve, keyed by their levels."""
    setup, spec = fit.setup, fit.setup.spec
    along = main_variable(setup, along)
    shaping: set[str] = set()
    for part in (p for root in spec.trees for p in tree.operands(root, "add")):
        used = {name for code in spec.codes_in([part]) for name in spec.variables_in(code)}
        shaping |= used if along in used else set()
    others = [name for name in spec.variables if name in shaping and name != along]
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


def _slope(line: MeanLine, start: float, end: float) -> Array | None:
    """The slope's weights on the coefficients, and a constant; None if the stretch is curved."""
    fit = line.fit
    x = start + (end - start) * np.array([0.1, 0.9, 0.31, 0.5, 0.77])
    new = line.rows(x)
    values = fit.design.mean.evaluate(
        fit.design.mean.trees, new.rows, fit.params[fit.design.n_linear :]
    )
    columns = np.column_stack([value + np.zeros(len(x)) for value in values])
    slope = (columns[1] - columns[0]) / (x[1] - x[0])
    error = np.abs(columns - columns[0] - np.outer(x - x[0], slope))
    slope[np.ptp(columns, axis=0) <= 1e-13 * np.abs(columns).max(axis=0)] = 0.0
    if (error > 1e-7 * np.ptp(columns, axis=0) + 1e-13 * np.abs(columns).max(axis=0)).any():
        return None
    return np.where(
        np.abs(slope - np.round(slope)) < 1e-9 * np.abs(np.round(slope)), np.round(slope), slope
    )


@user_call
def segments(fit: FittedModel, along: str | None, alpha: float) -> pd.DataFrame:
    alpha, records, weights = check_alpha(alpha), [], []
    parts = [part for root in fit.design.mean.trees for part in tree.walk(root)]
    has_cable = any(part.op == "bent_cable" for part in parts)
    for levels, line in lines_along(fit, along).items():
        low, high = line.range
        edges = np.unique(np.r_[low, high, breaks_on(line)].clip(low, high))
        for start, end in zip(edges, edges[1:]):
            slope = _slope(line, start, end)
            if (
                slope is None
                and not has_cable
                or slope is not None
                and _moves_with_theta(line, start, end)
            ):
                raise NotApplicableError(
                    f"The fit is not made of straight lines in {line.along!r} whose slopes are "
                    f"sums of coefficients. Give the slope that you want to conf_set as a target."
                )
            if slope is not None:
                records.append({**dict(levels), "start": start, "end": end})
                weights.append(slope)
    if not records:
        raise NotApplicableError(f"The fit has no straight stretch in {line.along!r}.")
    frame, table = pd.DataFrame(records), np.array(weights)
    matrix = np.c_[table[:, :-1], np.zeros((len(table), fit.design.n_theta))]
    slopes = matrix @ fit.params
    ends, free = np.array([slopes, slopes]), matrix.any(axis=1)
    estimands = LinearEstimands(matrix[free], fit.design.n_linear)
    ends[:, free] = mean_ends(fit, estimands, fit.cutoff(alpha), default_method(fit))
    frame[["slope", "slope_lower", "slope_upper"]] = np.c_[slopes, ends.T] + table[:, -1:]
    if line.zone is not None:
        frame["start"], frame["end"] = (
            dates.to_dates(frame[name], line.zone) for name in ("start", "end")
        )
    return frame


def _moves_with_theta(line: MeanLine, start: float, end: float) -> bool:
    gradient = line.evaluate(start + (end - start) * np.array([0.3, 0.7]), "gradient")
    by_theta = gradient[:, line.fit.design.n_linear :]
    return bool((np.abs(by_theta[1] - by_theta[0]) > 1e-7 * np.abs(by_theta).max(axis=0)).any())
