"""The union, over an interval of theta, of an affine target's intervals at each theta."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..inner.base import LinearFits
from ..inner.estimands import Estimands
from ..numerics.arrays import Array, just_below
from ..numerics.intervals import BOUND, CROSSING, UNBOUNDED, Interval, merge
from ..numerics.maxima import refine_maxima

_SIGNS = np.array([-1.0, 1.0])[:, None]
PROBES = np.array([1e-4, 1e-3, 1e-2])


@dataclass(frozen=True)
class Piece:
    """A connected part of a level set, with a grid over it.

    An end is `open` if it is infinite or the columns are singular there. The three grid points
    nearest to it then close in on it geometrically. `common` holds the columns, if any, that the
    roots of the fits leave out.
    """

    interval: Interval
    grid: Array
    open: tuple[bool, bool]
    fits_at: Callable[[Array], LinearFits]
    common: Array | None = None

    def split(self, pole: float) -> list[Piece]:
        near = np.abs(self.grid - pole)
        spacing = max(np.sort(near)[min(2, len(near) - 1)], 1e-3 * abs(pole))
        below, above = (
            self.grid[self.grid < pole - spacing / 50],
            self.grid[self.grid > pole + spacing / 50],
        )
        halves = [
            replace(
                self, grid=np.r_[below, pole - spacing * PROBES[::-1]], open=(self.open[0], True)
            ),
            replace(self, grid=np.r_[pole + spacing * PROBES, above], open=(True, self.open[1])),
        ]
        return [half for half, rest in zip(halves, (below, above)) if len(rest)]


class PieceEnds(NamedTuple):
    """Arrays of shape ``(2, targets)``, lower ends first. `poles` is NaN where there is none."""

    values: Array
    at_bound: Array
    poles: Array


def reach(
    fits: LinearFits,
    estimands: Estimands,
    which: Array,
    levels: Array,
    least: float,
    common: Array | None = None,
) -> tuple[Array, Array]:
    """Centre and half-width of each target's interval at each fit; NaN above the level."""
    centre, error = estimands.moments(fits, which, common)
    room = levels - fits.ssr
    room = np.where(room > -1e-6 * (levels - least), np.maximum(room, 0), np.nan)
    return centre, error * np.sqrt(room)


def with_kinks(piece: Piece, kinks: Array, jumps: bool) -> Array:
    grid = piece.grid
    low, high = grid[2 if piece.open[0] else 0], grid[-3 if piece.open[1] else -1]
    kinks = np.r_[kinks, just_below(kinks)] if jumps else kinks
    kinks = kinks[(kinks > low) & (kinks < high)]
    return np.union1d(grid, kinks) if len(kinks) else grid


def piece_ends(
    piece: Piece, grid: Array, estimands: Estimands, which: Array, levels: Array, least: float
) -> PieceEnds:
    """The extremes of the targets over one piece. `least` is the minimum sum of squares."""
    count = len(which)
    fits = piece.fits_at(grid)
    centre, half = reach(fits, estimands, which[:, None], levels[:, None], least, piece.common)
    centre, half = np.broadcast_arrays(centre, half)
    heights = np.r_[half - centre, half + centre]  # both ends as maxima
    # The size of the interval at the best fit, or for a function of theta alone its spread.
    best = np.argmin(fits.regular_ssr)
    middle = np.r_[-centre[:, best], centre[:, best]]
    typical = np.sort(np.abs(heights - middle[:, None]), axis=1)
    typical = typical[np.arange(2 * count), np.isfinite(typical).sum(axis=1) // 2 % len(grid)]

    def height(t: Array, rows: Array) -> Array:
        local = piece.fits_at(t.ravel()).shaped(t.shape)
        chosen = rows[:, None] % count
        centre, half = reach(local, estimands, which[chosen], levels[chosen], least, piece.common)
        return half + np.where(rows[:, None] < count, -centre, centre)

    rows, highest = (
        np.arange(2 * count),
        np.where(np.isnan(heights), -np.inf, heights).argmax(axis=1),
    )
    on_grid = heights[rows, highest]
    # Near a pole the typical size is huge, so accuracy is also set by the size at the extreme.
    around = np.clip(highest + np.arange(-2, 3)[:, None], 0, len(grid) - 1)
    local = np.fmax.reduce(half[rows % count, around] + on_grid - heights[rows, around])
    place, top = refine_maxima(height, grid, heights, 1e-8 * np.fmin(typical, local))
    is_pole = (top - middle > 300 * np.maximum(on_grid - middle, typical)) & (typical > 0)
    top = np.where(is_pole, np.inf, top)

    at_bound = np.zeros(2 * count, dtype=bool)
    for side, status in enumerate(piece.interval[2:]):
        inward = heights[:, ::-1] if side else heights
        if piece.open[side]:
            near, far = inward[:, 0] - inward[:, 1], inward[:, 1] - inward[:, 2]
            rising = (near > 1e-10 * typical) & (far > 0)
            diverges = rising & (near >= 0.95 * far) & (near > 1e-5 * typical)
            rising &= (near < 0.95 * far) | diverges
            limit = np.where(diverges, np.inf, inward[:, 0] + near**2 / (far - near))  # Aitken
            limit = np.where(np.abs(limit) < 1e-3 * near, 0.0, limit)
            reached = rising & (limit > top)
            top = np.where(reached, limit, top)
            narrow = np.tile(half[:, -side] <= 1e-6 * typical[:count], 2)
            at_bound = np.where(reached, (status == BOUND) | narrow, at_bound)
        elif status == BOUND and len(grid) > 1:
            falls = inward[:, 0] - inward[:, 1] > 1e-12 * typical
            at_bound |= falls & (inward[:, 0] >= top - 1e-10 * typical)
    poles = np.where(is_pole, place, np.nan)
    return PieceEnds(_SIGNS * top.reshape(2, -1), at_bound.reshape(2, -1), poles.reshape(2, -1))


def piece_intervals(
    piece: Piece, kinks: Array, estimands: Estimands, level: float, least: float, splits: int = 3
) -> list[Interval]:
    """A single target's values over one piece: an interval, or several if it has poles."""
    grid = with_kinks(piece, kinks, False)
    ends = piece_ends(piece, grid, estimands, np.arange(1), np.array([level]), least)
    poles = ends.poles[np.isfinite(ends.poles)]
    if len(poles) and splits:
        halves = piece.split(float(poles[0]))
        return [
            part
            for half in halves
            for part in piece_intervals(half, kinks, estimands, level, least, splits - 1)
        ]
    lower, upper = ends.values[:, 0].tolist()
    status = [
        UNBOUNDED if np.isinf(end) else BOUND if at_bound else CROSSING
        for end, at_bound in zip((lower, upper), ends.at_bound[:, 0])
    ]
    return [Interval(lower, upper, *status)] if lower <= upper else []


def stepwise_intervals(piece: Piece, grid: Array, centre: Array, half: Array) -> list[Interval]:
    """The same where the fit jumps between grid points that are a rounding error apart."""
    lower, upper = centre - half, centre + half
    joined = np.diff(grid) > 8 * np.spacing(np.abs(grid[1:])) + 1e-149
    cells = np.flatnonzero(np.r_[True, ~joined])
    lower, upper = np.fmin.reduceat(lower, cells), np.fmax.reduceat(upper, cells)
    status = np.full(len(cells), CROSSING, dtype=object)
    for side in (0, 1):
        if piece.interval[2 + side] == BOUND:
            status[-side] = BOUND
    order = np.argsort(lower)
    order = order[np.isfinite(lower[order])]
    # Keep only the cells that open or extend a run of overlapping intervals.
    order = order[upper[order] >= np.maximum.accumulate(upper[order])]
    parts = map(
        Interval, lower[order].tolist(), upper[order].tolist(), status[order], status[order]
    )
    return merge(parts, slack=1e-9 * float(np.abs(upper[order]).max(initial=0)))
