"""Everything that the plot of a fit shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import NotApplicableError
from ...formula import tree
from ...numerics.arrays import Array, just_above, just_below
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..requests import conf_set, default_method
from ..targets import read_target
from . import bands
from .line import MeanLine
from .segments import breaks_on, lines_along, locations_on, places_of


@dataclass(frozen=True)
class Series:
    """One group's points and curve. `breaks` pairs each break with the pieces of its set."""

    label: str
    x: Array
    y: Array
    grid: Array
    mean: Array
    pointwise: Array
    simultaneous: Array | None
    breaks: list[tuple[float, list[tuple[float, float]]]]


@dataclass(frozen=True)
class PlotData:
    series: list[Series]
    xlabel: str
    ylabel: str
    zone: str | None
    alpha: float


def _break_sets(line: MeanLine, alpha: float) -> list[tuple[float, list[tuple[float, float]]]]:
    """Each estimated break on the line, and its set on the line's own scale."""
    fit, found = line.fit, {}
    mean, theta = fit.design.mean, fit.params[fit.design.n_linear :]
    own = line.rows(np.array(line.range)).rows
    for place in locations_on(line):
        index = mean.theta_names.index(place.name)

        def on_line(value: float, place: Any = place, index: int = index) -> float:
            if place.x.op == "data" and place.x.key[0] == line.along:
                return float(np.clip(value + place.x.key[1], *line.range))
            distance = tree.sub(place.x, tree.const(value))
            zeros = places_of(line, distance, theta)
            nearer = np.abs(mean.evaluate([distance], own, theta)[0] + np.zeros(2)).argmin()
            return float(zeros[0]) if len(zeros) else line.range[nearer]

        if np.ptp(mean.evaluate([place.x], own, theta)[0]) > 0:
            target = read_target(fit, place.name)
            pieces = []
            if default_method(fit).refusal(fit, [target]) is None:
                pieces = conf_set(fit, place.name, alpha, None).intervals
            ends = [
                (on_line(low - target.shift), on_line(high - target.shift)) for low, high in pieces
            ]
            found[index] = (on_line(theta[index]), ends)
    return list(found.values())


@user_call
def plot_data(
    fit: FittedModel, along: str | None, alpha: float, with_band: bool, method: str | None
) -> PlotData:
    alpha, setup, series = check_alpha(alpha), fit.setup, []
    resid = fit.design.y - fit.design.fitted(fit.params)
    lines = lines_along(fit, along)
    for levels, line in lines.items():
        sets = _break_sets(line, alpha)
        ends = [end for _, pieces in sets for piece in pieces[:10] for end in piece]
        places = np.r_[breaks_on(line), ends]
        if fit.design.space.jumps.any() or fit.design.n_theta < 2:
            places = np.r_[places, just_below(places), just_above(places)]
        grid = np.linspace(*line.range, 200 if fit.design.n_theta < 2 else 80)
        grid = np.unique(np.r_[grid, places].clip(*line.range))
        simultaneous = None
        if with_band:
            columns = {name: np.repeat(value, len(grid)) for name, value in line.others.items()}
            exog = pd.DataFrame(columns | {line.along: grid})
            try:
                found = bands.band(
                    fit, exog, alpha, None, line.range, "both", power=2, center=None, spread=None
                )
                simultaneous = found[["lower", "upper"]].to_numpy().T
            except NotApplicableError:
                simultaneous = None
        label = ", ".join(f"{name} = {level}" for name, level in levels)
        points = line.evaluate(line.data) + resid[line.selected]
        pointwise = line.ends(grid, fit.cutoff(alpha), method=method)
        series.append(
            Series(
                label, line.data, points, grid, line.evaluate(grid), pointwise, simultaneous, sets
            )
        )
    held = [
        name for name in setup.spec.variables if name != line.along and name not in dict(levels)
    ]
    ylabel = setup.spec.response + (" (partial residuals)" if held else "")
    return PlotData(series, line.along, ylabel, line.zone, alpha)
