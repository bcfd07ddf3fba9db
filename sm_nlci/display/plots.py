"""Plots. Each draws on the given axes, or on new ones, and returns the figure."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import dates
from ..inference.prediction.plot_data import PlotData, Series
from ..inference.regions.confidence_curve import CurveData
from ..inference.regions.joint import JointRegion
from ..numerics.arrays import Array, evenly
from .legends import STYLE, add_legend
from .log_axis import ZeroOnLogAxis
from .text import method_label

_STYLES = ("-", "--", ":", "-.")
# More groups than this hide one another on one pair of axes, and get a panel each.
_MOST_OVERLAID = 4
# In inches: a single plot; a panel; and the room for the labels and legend that panels share.
_FIGURE_SIZE, _PANEL_SIZE, _SHARED_SIZE = (6.4, 4.4), (2.5, 2.0), (0.6, 0.9)
# The left, bottom, width and height that the layout leaves to the axes even beside long labels. The
# legend's place is chosen within these, before the layout.
_LEAST_AXES = (0.14, 0.12, 0.84, 0.83)
# More points than the first hide the curve unless they are small and faint; more than the second
# make a vector file slow.
_DENSE, _RASTERIZED = 300, 5000
# The bars of the breaks' sets are stacked this share of the axes' height apart.
_BAR_SPACING = 0.02
# A plot of ratios shows at least the first logarithms, and none beyond the second number. Within so
# many decades its axis also marks 2 and 5.
_LEAST_RATIOS = (-0.5, 0.5)
_MOST_LOG_RATIO = 12.0
_FEW_DECADES = 3
# A line of a small panel's title has room for so many letters.
_TITLE_LETTERS = 34


def new_figure(size: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install sm_nlci with the extra [plot]."
        ) from error
    return pyplot.figure(figsize=size, layout="constrained")


def _axes(ax: Any) -> Any:
    if ax is None:
        ax = new_figure(_FIGURE_SIZE).subplots()
        ax.set_position(_LEAST_AXES)
        ax.set_in_layout(True)
    return ax


def scale_of(ax: Any) -> str:
    """The horizontal scale of the given axes, or of new ones."""
    return "linear" if ax is None else ax.get_xscale()


def as_text(label: str) -> str:
    return label.replace("$", r"\$")  # else matplotlib reads it as mathematics


def on_axis(values: Any, zone: str | None) -> Any:
    if zone is None:
        return values
    stamps = dates.to_dates(values, zone).tz_localize(None).to_numpy()
    return stamps if np.ndim(values) else stamps[0]


def label_axis(axis: Any, label: str, zone: str | None = None, is_short: bool = False) -> None:
    axis.set_label_text(as_text(label))
    if zone is not None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=2, maxticks=5) if is_short else AutoDateLocator()
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))


def _padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    margin = share * ((high - low) or abs(low) or 1.0)
    return low - margin, high + margin


def _vertical_limits(series: Sequence[Series]) -> tuple[float, float]:
    points = np.concatenate([np.r_[one.y, one.mean] for one in series])
    low, high = np.nanmin(points), np.nanmax(points)
    bands = np.concatenate(
        [(s.pointwise if s.simultaneous is None else s.simultaneous).ravel() for s in series]
    )
    # A band may be unbounded, or so wide that it would flatten the data.
    shown = np.clip(bands[np.isfinite(bands)], *_padded(low, high, 0.45))
    return _padded(shown.min(initial=low), shown.max(initial=high))


def point_style(count: int, colour: str) -> dict[str, Any]:
    is_dense = count > _DENSE
    return {
        "s": 5 if is_dense else 18,
        "color": colour,
        "alpha": 0.3 if is_dense else 0.85,
        "linewidths": 0,
        "zorder": 1.5 if is_dense else 3,
        "rasterized": count > _RASTERIZED,
    }


class _Panel:
    """One pair of axes of the plot of a fit. All the panels of a plot have the same limits.

    Heights, and the `limits`, are drawn at `shown` of themselves.
    """

    def __init__(
        self, ax: Any, picture: PlotData, limits: tuple[float, float], shown: Any = np.asarray
    ) -> None:
        self.ax = ax
        self.picture = picture
        self.limits = limits
        # What is on the axes already stays in view.
        self.earlier = ax.get_ylim() if ax.has_data() else ()
        self.shown = shown
        self.level, self.bars = f"{100 * (1 - picture.alpha):g}%", 0
        self.shared_labels: set[str] = set()
        self.zero = None
        if picture.xscale not in (None, ax.get_xscale()):
            ax.set_xscale(picture.xscale)
        if picture.xscale == "log" and any(one.grid[0] == 0 for one in picture.series):
            x = np.concatenate([one.x for one in picture.series])
            self.zero = ZeroOnLogAxis.beside(x[x > 0], ax)

    def draw(self, series: Sequence[Series]) -> None:
        is_alone = len(series) == 1
        for number, one in enumerate(series):
            colour = f"C{number}"
            self._points(one, "0.2" if is_alone else colour)
            label = "fit" if len(series) < len(self.picture.series) else as_text(one.label) or "fit"
            self.ax.plot(*self._curve(one.grid, one.mean), color=colour, linewidth=1.7, label=label)
            self._bands(one, colour)
            self._scatter(one, colour)
            self._breaks(one, "C3" if is_alone else colour)
        heights = [*self.shown(self.limits), *self.earlier]
        self.ax.set_ylim(
            sorted([min(heights), max(heights)], reverse=bool(self.ax.yaxis_inverted()))
        )
        if self.zero is not None:
            self.zero.mark(self.ax)

    def _scatter(self, one: Series, colour: str) -> None:
        """What the error model says of the points: each unit's curve, or their limits."""
        for number, curve in enumerate(() if one.units is None else one.units):
            label = None if number or "units" in self.shared_labels else "units"
            self.shared_labels.add("units")
            style = {"linewidth": 0.6, "alpha": 0.35, "zorder": 1.5, "label": label}
            self.ax.plot(*self._curve(one.grid, curve), color=colour, **style)
        for limit in () if one.observations is None else one.observations:
            style = {"linewidth": 0.8, "linestyle": ":", "label": self._once("of observations")}
            self.ax.plot(*self._curve(one.grid, limit), color=colour, **style)

    def entries(self) -> list[tuple[Any, str]]:
        """The legend's handles and labels, with the curves first."""
        found = zip(*self.ax.get_legend_handles_labels())
        return sorted(found, key=lambda entry: entry[1] in self.shared_labels)

    def positions(self, x: Any) -> Any:
        return on_axis(x, self.picture.zone) if self.zero is None else self.zero.positions(x)

    def _curve(self, grid: Array, values: Array) -> tuple[Any, Array]:
        values = self.shown(values)
        return (
            (self.positions(grid), values) if self.zero is None else self.zero.curve(grid, values)
        )

    def _once(self, name: str) -> str | None:
        """The label of what every group has, for the first group only."""
        label = f"{self.level} {name}"
        is_new = label not in self.shared_labels
        self.shared_labels.add(label)
        return label if is_new else None

    def _points(self, one: Series, colour: str) -> None:
        self.ax.scatter(self.positions(one.x), one.y, **point_style(len(one.x), colour))

    def _bands(self, one: Series, colour: str) -> None:
        for band, name, opacity in (
            (one.pointwise, "pointwise", 0.25),
            (one.simultaneous, "simultaneous", 0.13),
        ):
            if band is not None:
                x, ends = self._curve(one.grid, np.clip(band, *_padded(*self.limits, 2)))
                style = {"color": colour, "alpha": opacity, "linewidth": 0}
                self.ax.fill_between(x, *ends, label=self._once(name), **style)

    def _breaks(self, one: Series, colour: str) -> None:
        low, high = self.limits
        for place, pieces in one.breaks:
            self.bars += 1
            height = low + _BAR_SPACING * self.bars * (high - low)
            self.ax.axvline(self.positions(place), color=colour, linestyle=":", linewidth=1)
            for piece in pieces:
                self.ax.plot(
                    self.positions(np.array(piece)),
                    self.shown([height] * 2),
                    color=colour,
                    linewidth=4,
                    solid_capstyle="butt",
                    label=self._once("set for the break"),
                )


def _panel_axes(count: int, is_shared: bool = True) -> list[Any]:
    """Axes in a grid that is about square."""
    columns = int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    width, height = np.multiply(_PANEL_SIZE, (columns, rows)) + _SHARED_SIZE
    axes = list(
        new_figure((width, height))
        .subplots(rows, columns, sharex=is_shared, sharey=is_shared, squeeze=False)
        .flat
    )
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[count - columns : count]:
        lowest.tick_params(axis="x", which="both", labelbottom=True)
    return axes[:count]


def _plot_panels(picture: PlotData, limits: tuple[float, float]) -> Any:
    axes = _panel_axes(len(picture.series))
    handles: dict[str, Any] = {}
    for ax, one in zip(axes, picture.series):
        panel = _Panel(ax, picture, limits)
        panel.draw([one])
        handles |= {label: handle for handle, label in panel.entries()}
        ax.set_title(as_text(one.label), fontsize="medium")
        label_axis(ax.xaxis, "", picture.zone, is_short=True)
    figure = axes[0].figure
    figure.supxlabel(as_text(picture.xlabel), fontsize="medium")
    figure.supylabel(as_text(picture.ylabel), fontsize="medium")
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=len(handles), **STYLE
    )
    return figure


def plot_page(panels: Sequence[tuple[str, str, PlotData | None]]) -> Any:
    """Some groups' names, statuses and pictures. A group that failed has none."""
    axes = _panel_axes(len(panels), is_shared=False)
    for ax, (name, status, picture) in zip(axes, panels):
        lines = (
            textwrap.shorten(text, _TITLE_LETTERS, placeholder="...") for text in (name, status)
        )
        ax.set_title(as_text("\n".join(lines)), fontsize="small")
        ax.tick_params(labelsize="small")
        if picture is None:
            ax.set_axis_off()
            continue
        _Panel(ax, picture, _vertical_limits(picture.series)).draw(picture.series)
        label_axis(ax.xaxis, "", picture.zone, is_short=True)
        ax.figure.supxlabel(as_text(picture.xlabel), fontsize="medium")
        ax.figure.supylabel(as_text(picture.ylabel), fontsize="medium")
    return axes[0].figure


def plot_ratios(picture: PlotData, ax: Any) -> Any:
    """Curves of ratios on a log scale. The points' x become ticks along the top."""
    ax = _axes(ax)
    tiny = np.finfo(float).tiny
    logs = [
        replace(one, mean=np.log(one.mean.clip(tiny)), pointwise=np.log(one.pointwise))
        for one in picture.series
    ]
    least, greatest = _vertical_limits([replace(one, y=np.array(_LEAST_RATIOS)) for one in logs])
    ax.set_yscale("log")
    panel = _Panel(
        ax, picture, (max(least, -_MOST_LOG_RATIO), min(greatest, _MOST_LOG_RATIO)), np.exp
    )
    panel.draw(logs)
    ax.axhline(1, color="0.5", linewidth=0.8, zorder=1)
    ax.yaxis.set_major_formatter("{x:g}")
    if np.ptp(panel.limits) < _FEW_DECADES * np.log(10):
        ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    ax.yaxis.set_minor_formatter("")
    for number, one in enumerate(picture.series):
        x = panel.positions(one.x[evenly(len(one.x), _RASTERIZED)])
        style = {"color": f"C{number}", "alpha": 0.5, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.985), "|", markersize=6, **style)
    label_axis(ax.xaxis, picture.xlabel, picture.zone)
    label_axis(ax.yaxis, picture.ylabel)
    add_legend(ax, panel.entries())
    return ax.figure


def plot_fit(picture: PlotData, ax: Any) -> Any:
    limits = _vertical_limits(picture.series)
    if ax is None and len(picture.series) > _MOST_OVERLAID:
        return _plot_panels(picture, limits)
    ax = _axes(ax)
    panel = _Panel(ax, picture, limits)
    panel.draw(picture.series)
    label_axis(ax.xaxis, picture.xlabel, picture.zone)
    label_axis(ax.yaxis, picture.ylabel)
    add_legend(ax, panel.entries())
    return ax.figure


def plot_curve(curve: CurveData, ax: Any) -> Any:
    ax, frame = _axes(ax), curve.frame
    values, size = on_axis(frame["value"].to_numpy(), curve.zone), frame["profile_t"].abs()
    critical = curve.levels[1 - curve.alpha]
    reach = max(min(size.max(), 1.8 * critical), 1.15 * critical)
    steps = "steps-pre" if curve.is_stepwise else "default"  # the values run up the vertical axis
    ax.plot(size, values, color="C0", linewidth=1.7, drawstyle=steps, label="likelihood")
    errors = ((frame["value"] - curve.estimate) / frame["wald_t"]).dropna()
    if len(errors) and np.isfinite(error := errors.median()):
        wald = curve.estimate + error * reach * np.array([-1, 0, 1])
        ax.plot(
            [reach, 0, reach],
            on_axis(wald, curve.zone),
            "--",
            color="0.35",
            linewidth=1.1,
            label="Wald",
        )
    ax.axvline(critical, color="C3", linestyle=":", linewidth=1)
    ax.set_xlim(0, reach)
    ticks = {level: t for level, t in curve.levels.items() if t <= reach}
    top = ax.secondary_xaxis("top")
    top.set_xticks(list(ticks.values()), [f"{100 * level:g}%" for level in ticks])
    top.set_xlabel("confidence level")
    label_axis(ax.xaxis, "|t|")
    label_axis(ax.yaxis, curve.label, curve.zone)
    add_legend(ax)
    return ax.figure


def plot_ssr(curve: CurveData, ax: Any) -> Any:
    ax, frame = _axes(ax), curve.frame
    ax.plot(
        on_axis(frame["value"].to_numpy(), curve.zone),
        frame["ssr"],
        linewidth=1.7,
        drawstyle="steps-post" if curve.is_stepwise else "default",
        label="profile",
    )
    label = f"{100 * (1 - curve.alpha):g}% cutoff"
    ax.axhline(curve.cutoff_ssr, color="C3", linestyle="--", linewidth=1, label=label)
    ax.axvline(
        on_axis(curve.estimate, curve.zone),
        color="0.35",
        linestyle=":",
        linewidth=1,
        label="estimate",
    )
    label_axis(ax.xaxis, curve.label, curve.zone)
    label_axis(ax.yaxis, "residual sum of squares")
    add_legend(ax)
    return ax.figure


def plot_regions(regions: Sequence[JointRegion], ax: Any, style: dict[str, Any]) -> Any:
    outlines = [region.curves for region in regions]  # first, since it refuses other than two
    ax, (first, second) = _axes(ax), regions[0].targets
    drawn = [
        line.get_gid().split() for line in ax.lines if (line.get_gid() or "").startswith("region ")
    ]

    def placed(points: Array) -> list[Any]:
        return [on_axis(points[..., 0], first.zone), on_axis(points[..., 1], second.zone)]

    for region, curves in zip(regions, outlines):
        drawn.append(["region", region.method.name, str(region.alpha)])
        methods, levels = (list(dict.fromkeys(item[i] for item in drawn)) for i in (1, 2))
        own = {
            "color": f"C{methods.index(region.method.name)}",
            "linestyle": _STYLES[levels.index(str(region.alpha)) % len(_STYLES)],
            "linewidth": 1.4,
            "label": f"{100 * (1 - region.alpha):g}% {method_label(region.method.name)}",
        }
        for number, curve in enumerate(curves):
            (line,) = ax.plot(*placed(curve), gid=" ".join(drawn[-1]), **own)
            line.set(**style)
            if number:
                line.set_label("_another piece")
    ax.plot(*placed(regions[0].estimate), "+", color="0.1", markersize=9)
    # An unbounded region runs off the axes, and does not seem closed where it was cut off.
    for j, (set_limits, zone) in enumerate([(ax.set_xlim, first.zone), (ax.set_ylim, second.zone)]):
        low, high = (
            pick(region.window[side, j] for region in regions)
            for side, pick in enumerate((max, min))
        )
        set_limits(*(on_axis(end, zone) if np.isfinite(end) else None for end in (low, high)))
    label_axis(ax.xaxis, first.label, first.zone)
    label_axis(ax.yaxis, second.label, second.zone)
    add_legend(ax)
    return ax.figure
