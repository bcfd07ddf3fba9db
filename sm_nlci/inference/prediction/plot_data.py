"""Everything that the plot of a fit shows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...design.assembly import Setup
from ...design.new_rows import is_continuous, main_variable
from ...exceptions import NotApplicableError
from ...formula import tree
from ...formula.breaks import locations
from ...numerics.arrays import Array, evenly, just_above, just_below
from ..errors.units import unit_departures
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..requests import conf_set, printed_method
from ..targets import read_target
from . import bands
from .axis_scale import choose_scale
from .line import MeanLine
from .segments import Levels, breaks_on, lines_along, locations_on, places_of

# Points on a curve. With several thetas each costs a search, so there are fewer.
_POINTS, _POINTS_FOR_SEVERAL = 200, 80
# The grid also holds the ends of this many pieces of a break's set, where the band has corners.
_MOST_PIECES = 10
# More units' curves than this would hide the data.
_MOST_UNITS = 40
# In the place of a method: the curve alone.
NO_BAND = "#none"


@dataclass(frozen=True)
class Series:
    """One group's points and curve. `breaks` pairs each break with the pieces of its set.

    Under a variance function, `observations` has the limits that hold a new one at the estimates.
    With random coefficients, `units` has a row for each of some units' own curves.
    """

    label: str
    x: Array
    y: Array
    grid: Array
    mean: Array
    pointwise: Array
    simultaneous: Array | None
    breaks: list[tuple[float, list[tuple[float, float]]]]
    observations: Array | None = None
    units: Array | None = None


@dataclass(frozen=True)
class PlotData:
    """`xscale` is None where the axes keep the scale that they have."""

    series: list[Series]
    xlabel: str
    ylabel: str
    zone: str | None
    alpha: float
    xscale: str | None = None


def break_sets(line: MeanLine, alpha: float) -> list[tuple[float, list[tuple[float, float]]]]:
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
            if (method := printed_method(fit, None)).refusal(fit, [target]) is None:
                pieces = conf_set(fit, place.name, alpha, method.name).intervals
            ends = [
                (on_line(low - target.shift), on_line(high - target.shift)) for low, high in pieces
            ]
            found[index] = (on_line(theta[index]), ends)
    return list(found.values())


def _pointwise_band(line: MeanLine, grid: Array, alpha: float, method: str | None) -> Array:
    fit = line.fit
    return fit.ends_on_response_scale(
        line.ends(grid, fit.cutoff(alpha), method=printed_method(fit, method).name)
    )


def _points(line: MeanLine) -> Array:
    """The response, moved to the line's own values of the other variables."""
    fit, design = line.fit, line.fit.design
    resid = design.whitener.undo(fit.resid)
    if fit.family and (response := design.response):
        observed = fit.family.link(response.y.clip(*fit.family.means))
        resid = observed - fit.predictor
    return fit.on_response_scale(line.evaluate(line.data) + resid[line.selected])


def _simultaneous_band(line: MeanLine, grid: Array, alpha: float) -> Array | None:
    columns = {name: np.repeat(value, len(grid)) for name, value in line.others.items()}
    exog = pd.DataFrame(columns | {line.along: grid})
    try:
        found = bands.band(
            line.fit, exog, alpha, None, line.range, "both", power=2, center=None, spread=None
        )
    except NotApplicableError:
        return None
    return found[["lower", "upper"]].to_numpy().T


def curve_grid(line: MeanLine, ends: list[float], least: float | None) -> Array:
    """An even grid, with the breaks and the `ends` of their sets.

    Given the `least` positive x of the plot, it is even in logs, and has only zero below that.
    """
    design, (low, high) = line.fit.design, line.range
    places = np.r_[breaks_on(line), ends]
    if design.space.jumps.any() or design.n_theta < 2:
        places = np.r_[places, just_below(places), just_above(places)]
    count = _POINTS if design.n_theta < 2 else _POINTS_FOR_SEVERAL
    if least is None:
        return np.unique(np.r_[np.linspace(low, high, count), places].clip(low, high))
    if high == 0:
        return np.zeros(1)
    start = low or least
    return np.union1d(low, np.r_[np.geomspace(start, high, count), places].clip(start, high))


def _observations(line: MeanLine, grid: Array, alpha: float) -> Array | None:
    fit = line.fit
    if not (fit.errors and fit.errors.variance) or fit.errors.random:
        return None
    new = line.rows(grid)
    weight = float(np.median(1 / fit.setup.design.whitener.variances))
    half = new.spread(np.sqrt(fit.cutoff(alpha) * fit.variance * line.estimands(new, weight).noise))
    return line.evaluate(grid) + np.outer([-1, 1], half)


def _unit_curves(line: MeanLine, grid: Array) -> Array | None:
    fit = line.fit
    if not (fit.errors and fit.errors.random):
        return None
    codes = np.unique(fit.errors.random.codes[line.selected])
    new = line.rows(grid)
    departures = unit_departures(fit, new, codes[evenly(len(codes), _MOST_UNITS), None])
    return line.evaluate(grid) + new.spread(departures.T).T


def _series(
    line: MeanLine,
    levels: Levels,
    alpha: float,
    with_band: bool,
    method: str | None,
    least: float | None,
) -> Series:
    fit, sets = line.fit, break_sets(line, alpha)
    ends = [end for _, pieces in sets for piece in pieces[:_MOST_PIECES] for end in piece]
    grid = curve_grid(line, ends, least)
    mean = fit.on_response_scale(line.evaluate(grid))
    is_bare = method == NO_BAND
    pointwise = np.array([mean, mean]) if is_bare else _pointwise_band(line, grid, alpha, method)
    band = _simultaneous_band(line, grid, alpha) if with_band else None
    if band is not None and printed_method(fit, method).delegate:  # its cutoff may be the higher
        band = np.array([np.minimum(band[0], pointwise[0]), np.maximum(band[1], pointwise[1])])
    return Series(
        label=", ".join(f"{name} = {level}" for name, level in levels),
        x=line.data,
        y=_points(line),
        grid=grid,
        mean=mean,
        simultaneous=band,
        pointwise=pointwise,
        breaks=sets,
        observations=_observations(line, grid, alpha),
        units=_unit_curves(line, grid),
    )


def _switching_variable(setup: Setup) -> str | None:
    """The first variable whose slope switches at a threshold, if nothing else does.

    The response against the threshold variable would then show nothing.
    """
    spec = setup.spec
    places = locations(spec.trees)
    if not places or any(place.op != "step" for place in places):
        return None
    thresholds = set().union(*map(spec.variables_in, spec.break_codes()))
    found = []
    for root in filter(tree.parameters, spec.trees):
        used = set().union(*map(spec.variables_in, spec.codes_in([root]))) - thresholds
        if not (own := [n for n in spec.predictors if n in used and is_continuous(setup, n)]):
            return None
        found += own
    return found[0]


@user_call
def plot_data(
    fit: FittedModel,
    along: str | None,
    alpha: float,
    with_band: bool,
    method: str | None,
    xscale: str | None = None,
    axes_scale: str = "linear",
) -> PlotData:
    """`xscale` is the scale that was asked for, and `axes_scale` the one that the axes have."""
    alpha, setup = check_alpha(alpha), fit.setup
    along = main_variable(setup, along or _switching_variable(setup))
    xscale, x = choose_scale(setup, along, xscale, axes_scale), setup.table.columns[along]
    least = float(x[x > 0].min()) if xscale == "log" else None
    lines = lines_along(fit.for_drawing(), along)
    series = [_series(line, key, alpha, with_band, method, least) for key, line in lines.items()]
    held = set(setup.spec.predictors) - {along, *dict(next(iter(lines)))}
    ylabel, glm = setup.spec.response_label, setup.spec.glm
    if glm and glm.counts:
        ylabel = f"share of {ylabel}"
    if setup.inputs.offset is not None:
        ylabel += " per unit of exposure" if glm and glm.family[2] == "log" else " with no offset"
    ylabel += " (partial residuals)" if held or setup.levels else ""
    return PlotData(series, along, ylabel, setup.spec.zones.get(along), alpha, xscale)
