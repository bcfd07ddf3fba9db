"""The set of an estimand that is linear in beta, as the envelope of its intervals at each theta.

At a fixed theta the model is linear, and the values of ``l'beta`` that fit within a level are::

    l'beta(theta) +- sqrt(a(theta) * (level - ssr(theta))),    a = l' inv(X'X) l

The estimand's set is the union of these intervals over the set of theta. On one piece of that set
they move continuously, so only the least and the greatest end are needed. These are found on a
grid and refined. Three cases need more: at a pole, where the columns are singular inside the
piece, it is split; at an open end the limit is extrapolated; and with a step the intervals jump.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the 95% interval for the first slope is
4.879 to 10.021 at the estimate of theta. Over theta from 3.502 to 4.803 it widens to 4.465 to
11.488.

Under another likelihood that formula is the quadratic approximation. It then only guides the choice
of the grid points at which the ends are found exactly.

References
----------
Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear and
non-linear terms. Electronic Journal of Statistics 5, 603-618. Theorem 2.2, equations 3 and 4.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..inner.base import EndTasks, LinearFits, Surface
from ..inner.estimands import Estimands
from ..numerics.arrays import Array, batches, evenly, finite, just_below
from ..numerics.guided import Guided, affordable, points_per_cell
from ..numerics.intervals import BOUND, CROSSING, DOMAIN, UNBOUNDED, Interval, merge
from ..numerics.maxima import refine_maxima
from .base import rounding_width

FitsAt = Callable[[Array], LinearFits]

# Distances from a singular theta, in cells. A constant ratio lets the limit be extrapolated.
PROBES = np.array([1e-4, 1e-3, 1e-2])
# A piece's end is a computed root, so its ssr may pass the level by this share of the rise.
_LEVEL_SLACK = 1e-6
# An extreme that refinement carries this many times further out than the grid did is a pole.
_POLE_GROWTH = 300
# A piece is split at poles to this depth; beyond it, the gaps between their branches are filled.
_MOST_SPLITS = 3
# Around a pole a cell counts as no less than this share of |theta|, so that the probes stay clear
# of rounding. Grid points within 1 / `_POLE_CLEARANCE` cells give way to the probes.
_LEAST_CELL = 1e-3
_POLE_CLEARANCE = 50
# Singular fits are looked for at these multiples of the nearest probe's distance, which is then
# made this many times that of the farthest.
_SINGULAR_REACHES = 2.0 ** np.arange(-4, 30)
_CLEAR_OF_SINGULAR = 10
# Shares of an estimand's typical size: the accuracy of an extreme, a difference that counts as
# none, the least slope at a bound, and a half-width that counts as zero.
_ACCURACY = 1e-8
_NEGLIGIBLE = 1e-10
_LEAST_SLOPE = 1e-12
_NO_WIDTH = 1e-6
# The probes diverge if their last step is nearly as long as the one before (a logarithm's steps
# are equal), and is too large a share of the typical size to be rounding.
_DIVERGING_RATIO = 0.95
_DIVERGING_STEP = 1e-5
# An extrapolated limit below this share of the last step cannot be told from zero.
_ZERO_LIMIT = 1e-3
# Intervals that are apart by this share of their values are joined: the gap is rounding.
_MERGE_SLACK = 1e-9
# The accuracy of an extreme on an iterative surface, in this many rows. It is finer in fewer.
_LEAST_ACCURACY = 2e-3
_MANY_ROWS = 5000
# With corners it grows on, by up to this factor: the ends are then jagged on that scale.
_WITH_CORNERS = 4
# There a rough fit may be too high by this share of the rise.
_ROUGH_MISS = 0.15
# In fewer rows than this, single rows make the rough fits wrong by chance under any likelihood.
_FEW_ROWS = 400
# With corners, the points at these shares of the way from an open end are exact too.
_EDGE_SHARES = np.linspace(0.015, 0.15, 10)
# More ends than this share the first exact points that one end would get.
_FEW_ENDS = 64
# One cell of a step says little of the next, so this many times as many are solved at once.
_MORE_FOR_STEPS = 20


def accuracy(surface: Surface) -> float:
    """The share of its size to which an extreme is found."""
    if surface.is_quadratic:
        return _ACCURACY
    most = _WITH_CORNERS if surface.has_corners else 1
    return min((surface.design.nobs / _MANY_ROWS) ** 1.5, most) * _LEAST_ACCURACY


@dataclass(frozen=True)
class Piece:
    """A connected part of a level set, with a grid over it.

    An end is open if it is infinite or the columns are singular there. It then has `probes`: three
    grid points that close in on it geometrically, outermost first. `common` holds the columns, if
    any, that the roots of the fits leave out. Unless `surface` is quadratic, `fits_at` is rough.
    """

    interval: Interval
    level: float
    grid: Array
    probes: tuple[Array, Array]
    fits_at: FitsAt
    surface: Surface
    common: Array | None = None

    def exact_fits(self, t: Array) -> LinearFits:
        if self.surface.is_quadratic:
            return self.fits_at(t)
        distinct, inverse = np.unique(t, return_inverse=True)
        return self.surface.fits(distinct[:, None]).pick(inverse)

    def exact_heights(
        self, fits: LinearFits, estimands: Estimands, ends: EndTasks, least: float
    ) -> Array:
        """Each end at its own fit, times its sign. `least` is the minimum of the ssr."""
        is_near = fits.ssr < ends.levels + _LEVEL_SLACK * (ends.levels - least)
        fits = fits._replace(ssr=np.where(is_near, np.minimum(fits.ssr, ends.levels), fits.ssr))
        return self.surface.ends(fits, estimands, ends).score

    def split(self, pole: float) -> list[Piece]:
        """The parts on either side of a pole, each open towards it."""
        distances = np.sort(np.abs(self.grid - pole))
        cell = max(distances[:3][-1], _LEAST_CELL * abs(pole))
        # Next to a pole the columns lose their digits, and the probes must stay clear of that.
        offsets = cell * PROBES[0] * np.r_[_SINGULAR_REACHES, -_SINGULAR_REACHES]
        offsets = offsets[(pole + offsets > self.grid[0]) & (pole + offsets < self.grid[-1])]
        is_singular = np.isinf(self.exact_fits(pole + offsets).regular_ssr)
        singular_reach = np.abs(offsets[is_singular]).max(initial=0)
        cell = max(cell, _CLEAR_OF_SINGULAR * singular_reach / PROBES[0])
        low, high = np.minimum(cell, np.abs(self.grid[[0, -1]] - pole) * _POLE_CLEARANCE / 2)
        below = self.grid[self.grid < pole - low / _POLE_CLEARANCE]
        above = self.grid[self.grid > pole + high / _POLE_CLEARANCE]
        left = np.r_[below, pole - low * PROBES[::-1]]
        right = np.r_[pole + high * PROBES, above]
        halves = [
            replace(self, grid=left, probes=(self.probes[0], pole - low * PROBES)),
            replace(self, grid=right, probes=(pole + high * PROBES, self.probes[1])),
        ]
        return [half for half, rest in zip(halves, (below, above)) if len(rest)]


class PieceEnds(NamedTuple):
    """For each end: its extreme times its sign, whether a bound cuts it off, its pole or NaN."""

    heights: Array
    at_bound: Array
    poles: Array


class Heights(NamedTuple):
    """The ends of the intervals on a grid, turned so that every extreme is a maximum.

    There is a row for each of some ends.

    Attributes
    ----------
    values, half : (rows, grid)
        The ends times their signs, and the half-widths.
    middle : (rows,)
        The centre at the best fit, with the row's sign.
    usual, typical : (rows,)
        The half-width there; and the median distance of the values from `middle`, which is the
        scale for tolerances.
    overflows : (rows, 2)
        Whether the centre is too great for a float at the first and at the last point.
    """

    values: Array
    half: Array
    middle: Array
    usual: Array
    typical: Array
    overflows: Array

    @classmethod
    def of(cls, ssr: Array, centre: Array, half: Array, values: Array) -> Heights:
        best = int(np.argmin(ssr))
        distances = np.sort(np.abs(values - centre[:, best, None]), axis=1)
        median = np.isfinite(distances).sum(axis=1) // 2
        typical = distances[np.arange(len(values)), median]
        return cls(
            values, half, centre[:, best], half[:, best], typical, np.isinf(centre[:, [0, -1]])
        )

    def peaks(self) -> tuple[Array, Array]:
        """Each row's greatest value, and the size of the intervals within two points of it."""
        values = self.values
        rows = np.arange(len(self.values))
        highest = np.where(np.isnan(values), -np.inf, values).argmax(axis=1)
        peak = values[rows, highest]
        around = np.clip(highest + np.arange(-2, 3)[:, None], 0, values.shape[1] - 1)
        return peak, np.fmax.reduce(self.half[rows, around] + peak - values[rows, around])


def _half_widths(error: Array, ssr: Array, levels: Array, least: float) -> Array:
    """NaN above the level. `least` is the minimum of the ssr."""
    room = levels - ssr
    return error * np.sqrt(np.where(room > -_LEVEL_SLACK * (levels - least), room.clip(0), np.nan))


def with_kinks(piece: Piece, kinks: Array, jumps: bool) -> Array:
    """The piece's grid with the estimands' own kinks."""
    grid = piece.grid
    kinks = np.r_[kinks, just_below(kinks)] if jumps else kinks
    kinks = kinks[(kinks > grid[0]) & (kinks < grid[-1])]
    return np.union1d(grid, kinks) if len(kinks) else grid


def _moments_on_grid(
    piece: Piece, grid: Array, estimands: Estimands, ends: EndTasks
) -> tuple[Array, Array, Array]:
    """The ssr on the grid; and for each end, its estimates times its sign, and their errors."""
    which, inverse = np.unique(ends.which, return_inverse=True)
    parts = []
    for part in batches(len(grid), len(which) * piece.surface.design.n_linear):
        fits = piece.fits_at(grid[part])
        moments = np.broadcast_arrays(*estimands.moments(fits, which[:, None], piece.common))
        parts.append((fits.ssr, fits.regular_ssr, *moments))
    ssr, regular, centre, error = (np.concatenate(part, axis=-1) for part in zip(*parts))
    return np.array([ssr, regular]), ends.signs[:, None] * centre[inverse], error[inverse]


def heights_on_grid(
    piece: Piece, grid: Array, estimands: Estimands, ends: EndTasks, least: float
) -> Heights:
    """On an iterative surface, only those that may be the greatest are sure to be exact."""
    surface = piece.surface
    levels = ends.levels[:, None]
    (ssr, regular), centre, error = _moments_on_grid(piece, grid, estimands, ends)
    if surface.is_quadratic:
        half = _half_widths(error, ssr, levels, least)
        return Heights.of(regular, centre, half, centre + half)
    half = error * np.sqrt(np.maximum(levels - ssr, 0))
    is_outside = (ssr > levels + _ROUGH_MISS * (levels - least)) & (levels < piece.level)

    def exact(rows: Array, columns: Array) -> Array:
        found = np.full(len(rows), -np.inf)
        wanted = np.flatnonzero(~is_outside[rows, columns])
        fits = piece.exact_fits(grid[columns[wanted]])
        found[wanted] = piece.exact_heights(fits, estimands, ends.pick(rows[wanted]), least)
        return found

    guide = np.where(is_outside | np.isnan(centre + half), -np.inf, centre + half)
    cost = surface.design.nobs * surface.effort * max(len(guide) / _FEW_ENDS, 1)
    first = is_outside.copy()
    design = surface.design
    jumps = design.space.jumps[0]
    first[:, evenly(len(grid), affordable(cost) * (_MORE_FOR_STEPS if jumps else 1))] = True
    first[np.arange(len(guide)), guide.argmax(axis=1)] = True
    first[:, np.isin(grid, np.concatenate(piece.probes))] = True
    for side, probes in enumerate(piece.probes):
        if surface.has_corners and len(probes):  # beside few rows, its quadratic is far out
            inward = (len(grid) * _EDGE_SHARES).astype(int)
            first[:, -1 - inward if side else inward] = True
    places = np.arange(len(grid), dtype=float) if jumps else grid
    search = Guided(exact, places, guide, first, surface.is_jagged or design.nobs < _FEW_ROWS)
    sizes = Heights.of(regular, centre, half, search.values).peaks()[1]
    search.maximise(accuracy(surface) * finite(sizes), points_per_cell(cost * len(guide) / 2))
    values = search.up_to_best()
    return Heights.of(regular, centre, half, np.where(values > -np.inf, values, np.nan))


def piece_ends(
    piece: Piece, grid: Array, estimands: Estimands, ends: EndTasks, least: float
) -> PieceEnds:
    """The extremes of some ends over one piece. `least` is the minimum of the ssr."""
    met_singular = np.zeros(len(ends.which), dtype=bool)

    def height(t: Array, rows: Array) -> Array:
        fits = piece.exact_fits(t.ravel())
        met_singular[rows[(fits.regular_ssr > fits.ssr).reshape(t.shape).any(axis=1)]] = True
        if not piece.surface.is_quadratic:
            each = ends.pick(rows.repeat(t.shape[1]))
            return piece.exact_heights(fits, estimands, each, least).reshape(t.shape)
        fits = fits.shaped(t.shape)
        (which, signs, levels) = (part[rows, None] for part in ends)
        centre, error = estimands.moments(fits, which, piece.common)
        return signs * centre + _half_widths(error, fits.ssr, levels, least)

    heights = heights_on_grid(piece, grid, estimands, ends, least)
    middle = heights.middle
    typical = heights.typical
    # Near a pole the typical size is huge, so accuracy is also set by the size at the extreme.
    peak, local = heights.peaks()
    tolerance = np.where(peak < np.inf, accuracy(piece.surface) * np.fmin(typical, local), np.inf)
    place, top = refine_maxima(
        height,
        grid,
        heights.values,
        tolerance,
        piece.surface.is_quadratic,
        piece.surface.has_corners,
    )
    is_pole = (top - middle > _POLE_GROWTH * np.maximum(peak - middle, typical)) & (typical > 0)
    # At a double pole, as at k = 0 in x + exp(k * x), the digits run out before it has grown so.
    usual = heights.usual
    is_pole |= met_singular & (top - middle > _POLE_GROWTH * usual) & (usual > 0)
    top, at_bound = _with_ends_of_piece(piece, grid, heights, np.where(is_pole, np.inf, top))
    return PieceEnds(top, at_bound, np.where(is_pole, place, np.nan))


def _with_ends_of_piece(
    piece: Piece, grid: Array, heights: Heights, top: Array
) -> tuple[Array, Array]:
    """The maxima `top`, raised to any limit at an open end, and whether a bound cuts each off."""
    at_bound = np.zeros(len(top), dtype=bool)
    typical = heights.typical
    for side, status in enumerate((piece.interval.lower_status, piece.interval.upper_status)):
        inward = heights.values[:, ::-1] if side else heights.values
        probes = piece.probes[side]
        if len(probes) and np.isin(probes, grid).all():
            limit = _limit_of_probes(heights.values[:, np.searchsorted(grid, probes)], typical)
            outermost = inward[np.arange(len(top)), np.isfinite(inward).argmax(axis=1)]
            is_leading = outermost >= np.where(np.isfinite(inward), inward, -np.inf).max(axis=1)
            limit[heights.overflows[:, side] & is_leading] = np.inf
            is_higher = limit > top
            top = np.where(is_higher, limit, top)
            # An interval with no width there marks the end of the estimand's own range.
            is_point = heights.half[:, -side] <= _NO_WIDTH * typical
            at_bound = np.where(is_higher, (status in (BOUND, DOMAIN)) | is_point, at_bound)
        elif status in (BOUND, DOMAIN) and inward.shape[1] > 1:
            is_rising = inward[:, 0] - inward[:, 1] > _LEAST_SLOPE * typical
            at_bound |= is_rising & (inward[:, 0] >= top - _NEGLIGIBLE * typical)
    return top, at_bound


def _limit_of_probes(inward: Array, typical: Array) -> Array:
    """The limit that each row rises to at an open end, by Aitken's extrapolation; else NaN.

    Probes of 1.75, 1.5 and 1, outermost first, give 2. Probes of 3, 2 and 1 give infinity.
    """
    last = inward[:, 0] - inward[:, 1]
    before = inward[:, 1] - inward[:, 2]
    is_rising = (last > _NEGLIGIBLE * typical) & (before > 0)
    converges = last < _DIVERGING_RATIO * before
    diverges = ~converges & (last > _DIVERGING_STEP * typical)
    limit = np.where(diverges, np.inf, inward[:, 0] + last**2 / (before - last))
    limit = np.where(np.abs(limit) < _ZERO_LIMIT * last, 0.0, limit)
    return np.where(is_rising & (converges | diverges), limit, np.nan)


def piece_intervals(
    piece: Piece,
    kinks: Array,
    estimands: Estimands,
    level: float,
    least: float,
    splits: int = _MOST_SPLITS,
) -> list[Interval]:
    """A single estimand's values over one piece: an interval, or several if it has poles."""
    grid = with_kinks(piece, kinks, jumps=False)
    ends = piece_ends(piece, grid, estimands, EndTasks.both(np.array([level])), least)
    poles = ends.poles[np.isfinite(ends.poles)]
    if len(poles) and splits:
        return [
            part
            for half in piece.split(float(poles[0]))
            for part in piece_intervals(half, kinks, estimands, level, least, splits - 1)
        ]
    lower, upper = (ends.heights * [-1, 1]).tolist()
    cut = BOUND if BOUND in piece.interval[2:] else DOMAIN
    status = [
        UNBOUNDED if np.isinf(end) else cut if at_bound else CROSSING
        for end, at_bound in zip((lower, upper), ends.at_bound)
    ]
    return [Interval(lower, upper, *status)] if lower <= upper else []


def stepwise_intervals(piece: Piece, grid: Array, heights: Array) -> list[Interval]:
    """A single estimand's values over one piece of a step, from its `heights` on the grid.

    Grid points that are a rounding error apart are the two sides of a jump. Each stretch between
    jumps gives one interval.
    """
    is_jump = ~(np.diff(grid) > rounding_width(grid[1:]))
    starts = np.flatnonzero(np.r_[True, is_jump])
    lower, upper = np.fmax.reduceat(heights, starts, axis=1) * [[-1], [1]]
    status = np.full(len(starts), CROSSING, dtype=object)
    if piece.interval.lower_status == BOUND:
        status[0] = BOUND
    if piece.interval.upper_status == BOUND:
        status[-1] = BOUND
    order = np.argsort(lower)
    order = order[lower[order] <= upper[order]]
    # Keep only the stretches that open or extend a run of overlapping intervals.
    order = order[upper[order] >= np.maximum.accumulate(upper[order])]
    lower = lower[order]
    upper = upper[order]
    status = status[order]
    labels = (np.where(np.isinf(end), UNBOUNDED, status) for end in (lower, upper))
    parts = map(Interval, lower.tolist(), upper.tolist(), *labels)
    return merge(parts, slack=_MERGE_SLACK * float(np.abs(finite(upper)).max(initial=0)))
