"""A band that is only drawn, for one theta on an iterative surface.

The quadratic approximation at each theta of the level set gives a rough band, and says at which
thetas each of its ends may be reached. Exact ends are found at those thetas alone, and at first
only at every 16th x. The parameters that reach an end lie in the region, so their whole curve lies
in the band.

Between the exact x, the rough band is corrected by as much as it was wrong beside them. Say that it
was too short by 3% and by 4% of its width there. If one of the curves already passes it by 3.8%,
the end is settled. If not, and the difference matters, the x halfway between gets its own end.
"""

from __future__ import annotations

import numpy as np

from ..inner.base import EndTasks
from ..inner.estimands import Estimands
from ..numerics.arrays import Array, evenly
from .envelope import Piece, with_kinks
from .region.sample import best_of_groups

# The distance between the first points that are exact.
FIRST_STRIDE = 16
# This many at each end of the data are exact too, since few rows decide them.
_OUTERMOST = 4
# An end is settled if it is known to this share of the band's width.
_SETTLED = 0.007
# The numbers that the fits may handle, about 0.1 s of work; but their count is within a range.
_WORK = 800_000
_FITS = (60, 1000)
_ABRUPT = 5
# An end is tried at the best theta of some stretches of the set: of more, the fewer the rows are.
_STRETCHES = 24
_TRIED_ROWS = 1200
_LEAST_TRIED = 2
# With corners the promises are poor, so the thetas this many places from the best are tried too.
_SHIFTS = (9, 3, 1)


def drawn_heights(pieces: list[Piece], kinks: Array, estimands: Estimands, ends: EndTasks) -> Array:
    """The ends of means at neighbouring x, times their signs."""
    surface = pieces[0].surface
    design = pieces[0].surface.design
    own = np.concatenate([piece.grid for piece in pieces])
    added = [np.setdiff1d(with_kinks(piece, kinks, design.space.jumps[0]), own) for piece in pieces]
    outermost = [np.concatenate([piece.grid[[0, -1]], *piece.probes]) for piece in pieces]
    count = int(np.clip(_WORK // (design.nobs * surface.effort), *_FITS))
    if design.space.jumps[0] or not design.space.axes:  # a step or a curve may change abruptly
        count *= _ABRUPT
    grid = np.concatenate([own[evenly(len(own), count)], *outermost, *added])
    fits = surface.fits(np.unique(grid)[:, None])

    centre, error = estimands.moments(fits, ends.which[:, None])
    rough = ends.signs[:, None] * centre + error * np.sqrt(ends.levels[:, None] - fits.ssr)
    rough[np.isnan(rough)] = -np.inf
    firsts = evenly(len(fits.ssr), _STRETCHES)
    tried = max(_TRIED_ROWS // design.nobs, _LEAST_TRIED + 2 * surface.has_corners)
    heights = np.full(len(rough), -np.inf)
    best_fit = rough.argmax(axis=1)

    def solve(index: Array, tasks: Array) -> None:
        if not len(tasks):
            return
        score, beta = surface.ends(fits.pick(index), estimands, ends.pick(tasks))
        curves = ends.signs * estimands.value(np.c_[beta, fits.theta[index]][:, None], ends.which)
        curves[np.isnan(curves) | ~np.isfinite(score)[:, None]] = -np.inf
        curves[ends.levels[tasks, None] > ends.levels] = -np.inf
        curves[np.arange(len(tasks)), tasks] = score
        is_higher = curves.max(axis=0) > heights
        best_fit[is_higher] = index[curves.argmax(axis=0)][is_higher]
        heights[is_higher] = curves.max(axis=0)[is_higher]

    guide = rough.max(axis=1)
    widths = guide.reshape(-1, 2).sum(axis=1).repeat(2)
    is_exact = np.zeros(len(guide), dtype=bool)
    points = np.arange(len(guide)) // 2
    stride = FIRST_STRIDE
    if surface.has_corners:  # the rough band is then wrong by chance, differently at each x
        stride = 2 if design.nobs <= _TRIED_ROWS // 4 else 4
    wanted = (points % stride == 0) | (np.minimum(points, points[-1] - points) < _OUTERMOST)
    while len(tasks := np.flatnonzero(wanted)):
        index, owners = best_of_groups(rough[tasks].T, firsts, tried)
        if surface.has_corners and not is_exact.any():  # some x try every stretch
            some = np.flatnonzero(points[tasks] % (2 * FIRST_STRIDE) == 0)
            more, own = best_of_groups(rough[tasks[some]].T, firsts, _STRETCHES)
            solve(more, tasks[some[own]])
        solve(*np.unique([np.r_[index, best_fit[tasks]], np.r_[tasks[owners], tasks]], axis=1))
        for shift in _SHIFTS * surface.has_corners:
            index = best_fit[tasks] + np.array([[-shift], [shift]])
            # Ends that share their best theta with the last x have had its neighbours tried.
            is_new = (best_fit[tasks] != np.roll(best_fit[tasks], 2)) | (
                points[tasks] % FIRST_STRIDE == 0
            )
            solve(index[:, is_new].clip(0, len(fits.ssr) - 1).ravel(), np.tile(tasks[is_new], 2))
        is_exact[tasks] = True
        low, high = guide + widths * _range_nearby((heights - guide) / widths, is_exact)
        found = np.where(is_exact, heights, np.fmax(heights, low))
        wanted = ~is_exact & ~(high - found <= _SETTLED * widths)
        while stride > 1 and not (wanted & (points % stride == 0)).any():
            stride //= 2
        wanted &= points % stride == 0
    return np.where(found > -np.inf, found, np.nan)


def _range_nearby(values: Array, is_known: Array) -> Array:
    """The least and the greatest of the two known values on either side. Sides alternate."""
    found = np.empty((2, len(values)))
    for side in (0, 1):
        known = np.flatnonzero(is_known[side::2])
        after = np.searchsorted(known, np.arange(len(values) // 2))
        nearby = values[side::2][known.take(after + np.arange(-2, 2)[:, None], mode="clip")]
        found[:, side::2] = nearby.min(axis=0), nearby.max(axis=0)
    return found
