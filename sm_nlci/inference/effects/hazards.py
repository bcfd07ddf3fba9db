"""Hazard ratios along a variable, and survival curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.formats import as_number, format_value
from ...data.table import align, as_frame
from ...design.errors.levels import numbered
from ...design.new_rows import main_variable, read_rows, typical_values
from ...design.response.survival import STRATA, Survival
from ...exceptions import DataError, InferenceWarning, NotApplicableError, warn
from ...formula import tree
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..prediction.axis_scale import choose_scale
from ..prediction.line import MeanLine
from ..prediction.plot_data import PlotData, Series, break_sets, curve_grid
from ..prediction.segments import lines_along, trusted_method, with_ends


def _log_ratios(line: MeanLine, x: Array, reference: float) -> MeanEstimands:
    """The predictor at each x less that at the reference, as one mean on rows that hold both."""
    if line.mean.is_opaque:
        raise NotApplicableError(
            "Hazard ratios need a formula that is written out. Give conf_set a ratio of two "
            "mean_at targets instead."
        )
    own, base = (line.rows(values).rows for values in (x, np.full(len(x), reference)))
    if not own.size == base.size == len(x):
        raise DataError(f"The formula has no value at some of these values of {line.along!r}.")

    def at_reference(node: tree.Node) -> tree.Node | None:
        return tree.data(f"#reference {node.key[0]}", node.key[1]) if node.op == "data" else None

    *columns, offset = (
        tree.sub(root, tree.rewrite(root, at_reference)) for root in line.mean.trees
    )
    leaves = {
        (f"#reference {code}", origin): values for (code, origin), values in base.leaves.items()
    }
    mean = replace(line.mean, columns=tuple(columns), offset=offset)
    return MeanEstimands(mean, replace(own, leaves={**own.leaves, **leaves}))


def _ratios(line: MeanLine, x: Array, reference: float, alpha: float, method: str | None) -> Array:
    """A row for each x: the ratio and its ends."""
    found = np.zeros((len(x), 3))
    if (is_other := x != reference).any():
        estimands = _log_ratios(line, x[is_other], reference)
        found[is_other] = with_ends(line.fit, estimands, alpha, trusted_method(line.fit, method))
    return np.exp(found)


def _reference(fit: FittedModel, along: str, given: Any) -> float:
    if given is None:
        return float(np.median(fit.setup.table.columns[along]))
    return as_number(given, "`reference`", fit.setup.spec.zones.get(along))


@user_call
def hazard_ratios(
    fit: FittedModel,
    values: Any,
    reference: Any,
    along: str | None,
    at: Mapping[str, Any] | None,
    alpha: float,
    method: str | None,
) -> pd.DataFrame:
    along = main_variable(fit.setup, along)
    line = MeanLine(fit, along, typical_values(fit.setup, at))
    given = list(values) if np.ndim(values) else [values]
    x = np.array([as_number(value, f"A value of {along!r}", line.zone) for value in given])
    reference = _reference(fit, along, reference)
    found = _ratios(line, x, reference, check_alpha(alpha), method)
    frame = pd.DataFrame(found, pd.Index(given, name=along), ["estimate", "lower", "upper"])
    frame.attrs = {"reference": reference}
    return frame


@user_call
def hazard_picture(
    fit: FittedModel,
    reference: Any,
    along: str | None,
    alpha: float,
    method: str | None,
    xscale: str | None,
    axes_scale: str,
) -> PlotData:
    """Its points are the events, whose heights are left to the plot."""
    setup = fit.setup
    alpha = check_alpha(alpha)
    along = main_variable(setup, along)
    reference = _reference(fit, along, reference)
    xscale = choose_scale(setup, along, xscale, axes_scale)
    x = setup.table.columns[along]
    least = float(x[x > 0].min()) if xscale == "log" else None
    series = []
    for levels, line in lines_along(fit.for_drawing(), along).items():
        sets = break_sets(line, alpha)
        grid = curve_grid(line, [reference, *np.ravel([p for _, own in sets for p in own])], least)
        ratios = _ratios(line, grid, reference, alpha, method).T
        events = line.data[_survival(fit).y[line.selected] > 0]
        label = ", ".join(f"{name} = {level}" for name, level in levels)
        series.append(
            Series(label, events, np.nan * events, grid, ratios[0], ratios[1:], None, sets)
        )
    zone = setup.spec.zones.get(along)
    ylabel = f"hazard ratio against {along} = {format_value(reference, zone)}"
    return PlotData(series, along, ylabel, zone, alpha, xscale)


def _survival(fit: FittedModel) -> Survival:
    assert isinstance(fit.design.response, Survival)
    return fit.design.response


def _strata_of(fit: FittedModel, exog: Any, strata: Any, index: pd.Index) -> Array:
    table = fit.setup.table
    if STRATA not in table.columns or exog is None and strata is None:
        return _survival(fit).strata if exog is None else np.zeros(len(index), dtype=int)
    labels = numbered(table.columns[STRATA])[1]
    if strata is None:
        raise DataError(f"Each stratum has its own baseline. Give `strata`: one of {list(labels)}.")
    if isinstance(strata, str) and exog is not None and strata in (frame := as_frame(exog)):
        strata = frame[strata]
    values = align(strata if np.ndim(strata) else [strata] * len(index), index, "strata")
    if ((codes := labels.get_indexer(values)) < 0).any():
        raise DataError(
            f"There is no stratum {values.iloc[codes.argmin()]!r}, only {list(labels)}."
        )
    return codes


@user_call
def cumulative_hazards(
    fit: FittedModel, exog: Any, times: Array, strata: Any, offset: Array | float
) -> tuple[pd.Index, Array]:
    """The rows' labels, and their hazards up to `times`, which has one row or a row for each."""
    survival = _survival(fit)
    sets = survival.risk_sets
    found = sets.hazards((fit.design.fitted(fit.params) + survival.given)[None])
    steps = sets.cumulative_hazard(found)[0]
    new = read_rows(fit.setup, exog)
    index = new.table.source_index
    eta = new.spread(fit.design.mean.value(new.rows, fit.params) + np.zeros(new.rows.size)) + offset
    codes = _strata_of(fit, exog, strata, index)
    times = np.broadcast_to(times, (len(index), times.shape[1]))
    baseline = np.zeros(times.shape)
    for code in np.unique(codes):
        own = sets.strata == code
        last = survival.time[survival.strata == code].max(initial=0)
        if (times[codes == code] > last).any():
            warn(
                f"Follow-up ends at the time {last:g}. Beyond it the data say nothing, and the "
                f"hazard is taken as zero.",
                InferenceWarning,
            )
        passed = sets.times[own].searchsorted(times[codes == code], "right")
        baseline[codes == code] = np.r_[0.0, steps[own]][passed]
    baseline[np.isnan(times)] = np.nan
    return index, np.exp(np.log(baseline) + (eta - found.shift[0])[:, None])
