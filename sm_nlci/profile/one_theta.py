"""The profile of a model with one theta: its level sets, and the sets that follow from them.

The scan gives nodes between which the ssr is monotone. So the set of theta at a level ends at
roots between neighbouring nodes, and none of its pieces is missed. Each piece gets a grid, over
which `envelope` finds the set of any estimand that is linear in beta. Other estimands go to
`bracketing`, and fits under a hypothesis to `one_theta_constrained`.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the least ssr is 23.122, at 4.164, on 4
degrees of freedom. The 95% level is ``23.122 * (1 + 7.709 / 4) = 67.68``, and the ssr stays below
it on one piece, from 3.502 to 4.803.
"""

from __future__ import annotations

import copy
from functools import cache, partial
from typing import cast

import numpy as np

from ..inner.base import EndTasks, LinearFits
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array, batches, thin
from ..numerics.intervals import Interval, merge
from ..numerics.roots import level_set
from ..optimize.guided_scan import GuidedScan
from ..optimize.scan import Nodes, Scan
from .base import Profile
from .bracketing import bracketed_set
from .drawn import FIRST_STRIDE, drawn_heights
from .envelope import (
    PROBES,
    FitsAt,
    Piece,
    heights_on_grid,
    piece_ends,
    piece_intervals,
    stepwise_intervals,
    with_kinks,
)
from .one_theta_constrained import ConstrainedSearch

# A piece's grid keeps about this many nodes, so that its cost does not grow with n.
_MOST_NODES = 400
# Each cell gets its midpoint. Between few nodes an extreme may lie just past a kink, so the cells
# get more points, two of them close to the ends.
_FEW_NODES = 150
_SHARES_OF_WIDE_CELLS = (0.02, 0.25, 0.5, 0.75, 0.98)
# Shares of a whole piece. They crowd at its ends, where half-widths fall like a square root.
_SHARES_OF_PIECE = np.sin(np.linspace(0, np.pi / 2, 33)[1:-1]) ** 2
# Towards an infinite end, the probes lie at these shares of the way to the last node.
_SHARES_TO_INFINITY = np.array([1.0, 0.5, 0.25])
# From this many fixed columns on, the fits share that part of their roots, to save memory.
_MANY_FIXED_COLUMNS = 10
# The accuracy of the ends of theta's set in profile t; and the same where fits are iterative.
_ROOT_TOLERANCE = 1e-10
_ITERATIVE_TOLERANCE = 1e-8
# The cache of pieces is emptied beyond this many levels; a robust fit has one for each target.
_CACHED_LEVELS = 8
# `fits_within` only gives starting points, so a few will do.
_SAMPLE_SIZE = 40
# The least room allowed for an estimand in a batch: refining a maximum adds points to the grid.
_POINTS_PER_ESTIMAND = 1000


class OneThetaProfile(Profile):
    """The profile of a model with one theta, read from a scan of it."""

    scan: Scan
    _is_drawn = False

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.surface)
        self.scan = scan
        self.theta = scan.theta
        self.is_proven = scan.is_proven
        self.flat = scan.flat
        self.at_infinity = scan.at_infinity
        self.equivalents = scan.equivalents
        self.is_better_beyond = scan.is_better_beyond
        self._pieces: dict[float, list[Piece]] = {}

    def fits(self, theta: Array) -> LinearFits:
        return self.scan.fits(theta)

    def pieces(self, level: float) -> list[Piece]:
        """The connected parts of the set of theta, in order."""
        if level not in self._pieces:
            nodes = self.scan.nodes(level)
            intervals = level_set(
                lambda t: self.excess(self.scan.ssr_at(t), level),
                nodes.t,
                self.excess(nodes.ssr, level),
                self.scan.limits,
                _ROOT_TOLERANCE if self.surface.is_quadratic else _ITERATIVE_TOLERANCE,
                final=nodes.singular,
            )
            if len(self._pieces) > _CACHED_LEVELS:
                self._pieces.clear()
            self._pieces[level] = [self._piece(interval, level, nodes) for interval in intervals]
        return self._pieces[level]

    def _piece(self, interval: Interval, level: float, nodes: Nodes) -> Piece:
        low = interval.lower
        high = interval.upper
        inside = slice(np.searchsorted(nodes.t, low), np.searchsorted(nodes.t, high, "right"))
        t = nodes.t[inside]
        singular = nodes.singular[inside]
        if self.scan.jumps:  # each side of each jump is a node, and all must be kept
            grid = np.union1d(t[~singular], [end for end in (low, high) if np.isfinite(end)])
            return self._with_fits(interval, level, grid, (t[:0], t[:0]))
        outermost = [low if np.isfinite(low) else t[0], high if np.isfinite(high) else t[-1]]
        coarse = np.union1d(t[thin(len(t), _MOST_NODES)], outermost)
        below = self._probes(low, singular[0], coarse)
        above = self._probes(high, singular[-1], coarse[::-1])
        grid = self._subdivided(coarse, low, high)
        if len(below) and np.isfinite(low):
            grid = grid[grid > below[-1]]
        if len(above) and np.isfinite(high):
            grid = grid[grid < above[-1]]
        return self._with_fits(
            interval, level, np.union1d(grid, np.r_[below, above]), (below, above)
        )

    def _probes(self, end: float, is_singular: bool, inward: Array) -> Array:
        """Three points that close in on an open end, outermost first; none for another end.

        `inward` is the piece's grid, in order from that end.
        """
        if len(inward) < 2 or not (np.isinf(end) or is_singular):
            return np.zeros(0)
        if np.isinf(end):
            return self.scan.estimate + (inward[0] - self.scan.estimate) * _SHARES_TO_INFINITY
        return inward[0] + (inward[1] - inward[0]) * PROBES

    def _subdivided(self, grid: Array, low: float, high: float) -> Array:
        """The grid of a piece with points inside its cells, and with the estimate."""
        shares = np.array(_SHARES_OF_WIDE_CELLS if len(grid) < _FEW_NODES else [0.5])[:, None]
        extra = [
            (grid[:-1] + shares * np.diff(grid)).ravel(),
            np.clip([self.scan.estimate], grid[0], grid[-1]),
        ]
        if np.isfinite(low) and np.isfinite(high):
            extra.append(low + (high - low) * _SHARES_OF_PIECE)
        return np.unique(np.concatenate([grid, *extra]))

    def _with_fits(
        self, interval: Interval, level: float, grid: Array, probes: tuple[Array, Array]
    ) -> Piece:
        scan = self.scan
        surface = self.surface
        if not surface.is_quadratic:
            rough = cache(lambda: self._rough_fits(grid, level))  # a set of theta needs none
            return Piece(interval, level, grid, probes, lambda t: rough()(t), surface)
        fits_at = scan.fits_at if any(map(len, probes)) else scan.fast_fits(*interval[:2])
        if len(self.problem.fixed) < _MANY_FIXED_COLUMNS:
            return Piece(interval, level, grid, probes, fits_at, surface)
        thin_fits = partial(scan.thin_fits, fits_at)
        return Piece(interval, level, grid, probes, thin_fits, surface, surface.common)

    def _rough_fits(self, grid: Array, level: float) -> FitsAt:
        """For one piece's grid, with its share of the exact fits."""
        assert isinstance(self.scan, GuidedScan)
        return self.scan.rough_fits(grid, len(grid) / len(self.grid(level)))

    def grid(self, level: float, size: int | None = None) -> Array:
        """Sorted thetas over the level set: the pieces' grids, or about `size` of their points."""
        grid = np.concatenate([piece.grid for piece in self.pieces(level)])
        if size is None:
            return grid
        return np.union1d(grid[thin(len(grid), size)], [self.scan.estimate])

    def fits_within(self, level: float) -> LinearFits:
        fits = self.scan.fits_at(self.grid(level, _SAMPLE_SIZE))
        return fits.pick(fits.regular_ssr <= level)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        return self.closures(index, [piece.interval for piece in self.pieces(level)])

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        first = np.arange(1)
        found = []
        kinks = estimands.kinks(self.scan.index, first)
        for piece in self.pieces(level):
            if self.scan.jumps:
                grid = with_kinks(piece, kinks, jumps=True)
                heights = heights_on_grid(
                    piece, grid, estimands, EndTasks.both(np.array([level])), self.ssr
                )
                found += stepwise_intervals(piece, grid, heights.values)
            else:
                found += piece_intervals(piece, kinks, estimands, level, self.ssr)
        return merge(found)

    def for_drawing(self) -> Profile:
        twin = copy.copy(self)
        twin._is_drawn = True
        return twin

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        ends = EndTasks.both(levels)
        pieces = self.pieces(float(levels.max()))
        if self._is_drawn and not self.surface.is_quadratic and estimands.size > FIRST_STRIDE:
            kinks = estimands.kinks(self.scan.index, np.arange(estimands.size))
            return (ends.signs * drawn_heights(pieces, kinks, estimands, ends)).reshape(-1, 2).T
        found = np.full(len(ends.which), np.nan)
        for piece in pieces:
            for part in batches(len(found), max(_POINTS_PER_ESTIMAND, len(piece.grid)) // 2):
                some = ends.pick(part)
                kinks = estimands.kinks(self.scan.index, some.which)
                grid = with_kinks(piece, kinks, self.scan.jumps)
                found[part] = np.fmax(found[part], self._extremes(piece, grid, estimands, some))
        return (ends.signs * found).reshape(-1, 2).T

    def _extremes(self, piece: Piece, grid: Array, estimands: Estimands, ends: EndTasks) -> Array:
        if self.scan.jumps:
            return np.fmax.reduce(heights_on_grid(piece, grid, estimands, ends, self.ssr).values, 1)
        return piece_ends(piece, grid, estimands, ends, self.ssr).heights

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        return ConstrainedSearch(self, self.scan).solve(constraints, start, thorough)


def as_one_theta(profile: Profile) -> OneThetaProfile:
    """A profile that has a `scan`, as its own type."""
    assert profile.scan is not None
    return cast(OneThetaProfile, profile)
