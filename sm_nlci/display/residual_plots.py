"""The figure of residual plots."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..inference.diagnostics.residual_plots import ResidualData
from ..numerics.arrays import Array
from .log_axis import ZeroOnLogAxis
from .plots import as_text, label_axis, new_figure, on_axis, point_style

_FIGURE_SIZE = (9.6, 5.8)
# The trend of the spread is that of the means of so many runs of rows, each with at least a few.
_RUNS = 6
_LEAST_IN_RUN = 4
# So many of the most influential rows are named.
_NAMED = 3
_GUIDE = {"color": "0.5", "linewidth": 0.8}
_RESIDUAL = "standardised residual"


def _trend(x: Array, y: Array) -> Array:
    runs = np.array_split(np.argsort(x), min(_RUNS, max(len(x) // _LEAST_IN_RUN, 1)))
    return np.array([[x[run].mean(), y[run].mean()] for run in runs]).T


def _against_x(ax: Any, data: ResidualData, style: dict[str, Any]) -> None:
    is_log = data.xscale == "log"
    if is_log:
        ax.set_xscale("log")
    zero = ZeroOnLogAxis.beside(data.x[data.x > 0], ax) if is_log and not data.x.all() else None
    ax.scatter(zero.positions(data.x) if zero else on_axis(data.x, data.zone), data.resid, **style)
    ax.axhline(0, **_GUIDE)
    label_axis(ax.xaxis, data.xlabel, data.zone, is_short=True)
    ax.set(title=f"Residuals against {as_text(data.xlabel)}", ylabel=_RESIDUAL)
    if zero:
        zero.mark(ax)


def plot_residuals(data: ResidualData) -> Any:
    figure = new_figure(_FIGURE_SIZE)
    fitted, along, normal, spread, weight, influence = figure.subplots(2, 3).flat
    count = len(data.resid)
    style = point_style(count, "C0")

    fitted.scatter(data.fitted, data.resid, **style)
    fitted.axhline(0, **_GUIDE)
    fitted.set(title="Residuals against the fit", xlabel="fitted value", ylabel=_RESIDUAL)
    _against_x(along, data, style)

    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    normal.scatter(quantiles, np.sort(data.resid), **style)
    normal.plot(*[quantiles[[0, -1]]] * 2, **_GUIDE)
    normal.set(title="Normal plot", xlabel="normal quantile", ylabel=_RESIDUAL)

    sizes = np.sqrt(np.abs(data.resid))
    spread.scatter(data.fitted, sizes, **style)
    spread.plot(*_trend(data.fitted, sizes), color="C3", linewidth=1.2)
    spread.set(title="Spread", xlabel="fitted value", ylabel="root of the residual's size")

    weight.scatter(data.leverage, data.resid, **style)
    weight.axhline(0, **_GUIDE)
    weight.locator_params("x", nbins=4)
    weight.set(title="Leverage", xlabel="leverage", ylabel=_RESIDUAL)

    influence.vlines(np.arange(count), 0, data.cooks, linewidth=1, rasterized=style["rasterized"])
    influence.set(title="Influence", xlabel="row", ylabel="Cook's distance")
    influence.margins(y=0.1)
    for row in np.argsort(-data.cooks)[:_NAMED]:
        label = as_text(str(data.labels[row]))
        influence.text(row, data.cooks[row], label, ha="center", va="bottom", fontsize="small")
    return figure
