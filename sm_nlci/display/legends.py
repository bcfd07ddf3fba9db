"""Legends that cover nothing: inside the axes where there is room, else beside them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small"}
_PLACES = (
    *("upper left", "upper right", "lower right", "lower left"),
    *("upper center", "lower center", "center right", "center left"),
)
# The clearance around a legend, in points: a marker's radius, and some room for the layout to move.
_CLEARANCE = 4
# The most entries in a column beside axes of the usual height.
_MOST_ROWS = 18
# Axes give up no more than this share of their width to a legend beside them.
_MOST_WIDTH = 0.5


def add_legend(ax: Any, entries: Sequence[tuple[Any, str]] | None = None) -> None:
    """Draw the legend of `entries`, pairs of a handle and a label; by default of all labels."""
    handles, labels = zip(*entries) if entries else ax.get_legend_handles_labels()
    if ax.get_legend() is not None:
        ax.get_legend().remove()
    figure = ax.figure.figure  # the whole figure, if the axes are in a part of one
    ax.get_xlim(), ax.get_ylim()  # reading the limits applies any pending autoscaling
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    for place in _PLACES:
        legend = ax.legend(handles, labels, loc=place, **STYLE)
        box = legend.get_window_extent()
        fits = ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
        if fits and not any(_overlaps(ax, box.padded(_CLEARANCE * figure.dpi / 72))):
            return
    columns = -(-len(labels) // _MOST_ROWS)
    legend = ax.legend(
        handles, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, **STYLE
    )
    if engine is None:
        _make_room(ax, legend)


def _overlaps(ax: Any, box: Any) -> Iterator[bool]:
    """For each line, set of points and band, whether it enters a box on the display."""
    from matplotlib.collections import PathCollection

    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        yield box.count_contains(path.vertices) > 0 or path.intersects_bbox(box, filled=False)
    for group in ax.collections:
        if isinstance(group, PathCollection):
            points = group.get_offset_transform().transform(np.asarray(group.get_offsets()))
            yield box.count_contains(points) > 0
        else:
            paths = map(group.get_transform().transform_path, group.get_paths())
            yield any(path.intersects_bbox(box, filled=True) for path in paths)


def _make_room(ax: Any, legend: Any) -> None:
    """Narrow axes that no layout engine manages, so that the legend stays within their place."""
    position, cell = ax.get_position(), ax.get_subplotspec()
    place = position if cell is None else cell.get_position(ax.figure)
    excess = legend.get_window_extent().x1 / ax.figure.bbox.width - place.x1
    excess -= ax.figure.bbox.x0 / ax.figure.bbox.width
    if excess > 0:
        width = max(position.width - excess, (1 - _MOST_WIDTH) * place.width)
        ax.set_position([position.x0, position.y0, width, position.height])
        ax.set_in_layout(True)
