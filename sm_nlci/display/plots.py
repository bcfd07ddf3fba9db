"""Plots. Each draws on the given axes, or on new ones, and returns the figure."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np

from ..data import dates
from ..inference.prediction.plot_data import PlotData
from ..inference.regions.confidence_curve import CurveData
from ..inference.regions.joint import JointRegion
from ..numerics.arrays import Array
from .text import method_label

_STYLES = ("-", "--", ":", "-.")


def _axes(ax: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib: install sm_nlci with the extra [plot]."
            ) from error
        ax = pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    return ax


def _text(label: str) -> str:
    return label.replace("$", r"\$")  # else matplotlib reads it as mathematics


def _on_axis(values: Any, zone: str | None) -> Any:
    if zone is None:
        return values
    stamps = dates.to_dates(values, zone).tz_localize(None).to_numpy()
    return stamps if np.ndim(values) else stamps[0]


def _label(axis: Any, label: str, zone: str | None = None) -> None:
    axis.set_label_text(_text(label))
    if zone is not None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axis.set_major_locator(locator := AutoDateLocator())
        axis.set_major_formatter(ConciseDateFormatter(locator))


def _padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    margin = share * ((high - low) or abs(low) or 1.0)
    return low - margin, high + margin


def plot_fit(picture: PlotData, ax: Any) -> Any:
    ax, level = _axes(ax), f"{100 * (1 - picture.alpha):g}%"
    points = np.concatenate([np.r_[one.y, one.mean] for one in picture.series])
    low, high = np.nanmin(points), np.nanmax(points)
    bands = np.concatenate(
        [
            (s.pointwise if s.simultaneous is None else s.simultaneous).ravel()
            for s in picture.series
        ]
    )
    # A band may be unbounded, or so wide that it would flatten the data.
    shown = np.clip(bands[np.isfinite(bands)], *_padded(low, high, 0.45))
    limits = _padded(shown.min(initial=low), shown.max(initial=high))
    outside, seen, bars = _padded(*limits, 2), set(), count(1)

    def once(label: str) -> str | None:
        is_new = label not in seen
        seen.add(label)
        return label if is_new else None

    for number, one in enumerate(picture.series):
        colour, grid = f"C{number}", _on_axis(one.grid, picture.zone)
        is_dense, is_alone = len(one.x) > 300, len(picture.series) == 1
        ax.scatter(
            _on_axis(one.x, picture.zone),
            one.y,
            s=5 if is_dense else 18,
            color="0.2" if is_alone else colour,
            alpha=0.3 if is_dense else 0.85,
            linewidths=0,
            zorder=1.5 if is_dense else 3,
            rasterized=len(one.x) > 5000,
        )
        ax.plot(grid, one.mean, color=colour, linewidth=1.7, label=_text(one.label) or "fit")
        for band, name, opacity in (
            (one.pointwise, "pointwise", 0.25),
            (one.simultaneous, "simultaneous", 0.13),
        ):
            if band is not None:
                style = {
                    "color": colour,
                    "alpha": opacity,
                    "linewidth": 0,
                    "label": once(f"{level} {name}"),
                }
                ax.fill_between(grid, *np.clip(band, *outside), **style)
        for place, pieces in one.breaks:
            height = limits[0] + 0.02 * next(bars) * (limits[1] - limits[0])
            tone = "C3" if is_alone else colour
            ax.axvline(_on_axis(place, picture.zone), color=tone, linestyle=":", linewidth=1)
            for piece in pieces:
                style = {
                    "linewidth": 4,
                    "solid_capstyle": "butt",
                    "label": once(f"{level} set for the break"),
                }
                ax.plot(_on_axis(np.array(piece), picture.zone), [height] * 2, color=tone, **style)
    ax.set_ylim(limits)
    _label(ax.xaxis, picture.xlabel, picture.zone)
    _label(ax.yaxis, picture.ylabel)
    entries = sorted(zip(*ax.get_legend_handles_labels()), key=lambda item: item[1] in seen)
    ax.legend(*zip(*entries), frameon=False, fontsize="small")
    return ax.figure


def plot_curve(curve: CurveData, ax: Any) -> Any:
    ax, frame = _axes(ax), curve.frame
    values, size = _on_axis(frame["value"].to_numpy(), curve.zone), frame["profile_t"].abs()
    critical = curve.levels[1 - curve.alpha]
    reach = max(min(size.max(), 1.8 * critical), 1.15 * critical)
    ax.plot(size, values, color="C0", linewidth=1.7, label="likelihood")
    error = ((frame["value"] - curve.estimate) / frame["wald_t"]).median()
    if np.isfinite(error):
        wald = curve.estimate + error * reach * np.array([-1, 0, 1])
        ax.plot(
            [reach, 0, reach],
            _on_axis(wald, curve.zone),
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
    _label(ax.xaxis, "|t|")
    _label(ax.yaxis, curve.label, curve.zone)
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax.figure


def plot_ssr(curve: CurveData, ax: Any) -> Any:
    ax, frame = _axes(ax), curve.frame
    ax.plot(
        _on_axis(frame["value"].to_numpy(), curve.zone),
        frame["ssr"],
        linewidth=1.7,
        label="profile",
    )
    label = f"{100 * (1 - curve.alpha):g}% cutoff"
    ax.axhline(curve.cutoff_ssr, color="C3", linestyle="--", linewidth=1, label=label)
    ax.axvline(
        _on_axis(curve.estimate, curve.zone),
        color="0.35",
        linestyle=":",
        linewidth=1,
        label="estimate",
    )
    _label(ax.xaxis, curve.label, curve.zone)
    _label(ax.yaxis, "residual sum of squares")
    ax.legend(frameon=False, fontsize="small")
    return ax.figure


def plot_regions(regions: Sequence[JointRegion], ax: Any, style: dict[str, Any]) -> Any:
    outlines = [region.curves for region in regions]  # first, since it refuses other than two
    ax, (first, second) = _axes(ax), regions[0].targets
    drawn = [
        line.get_gid().split() for line in ax.lines if (line.get_gid() or "").startswith("region ")
    ]

    def placed(points: Array) -> list[Any]:
        return [_on_axis(points[..., 0], first.zone), _on_axis(points[..., 1], second.zone)]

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
        set_limits(*(_on_axis(end, zone) if np.isfinite(end) else None for end in (low, high)))
    _label(ax.xaxis, first.label, first.zone)
    _label(ax.yaxis, second.label, second.zone)
    ax.legend(frameon=False, fontsize="small")
    return ax.figure
