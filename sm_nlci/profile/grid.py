"""Fit many responses at once, on a fixed set of thetas.

A simulation needs the best fit to each of thousands of responses. Take the fixed columns out of a
response and of the moving columns, and make the latter orthonormal: call them the directions at
that theta. The fall in the ssr at theta is then the squared length of the response's coordinates
on its directions. So one matrix product gives the ssr of every response at every theta of a grid.

With one moving column the direction traces a curve on the unit sphere. A response whose best
direction is at an angle e from the nearest vertex loses the share ``sin(e)**2`` of its gain:
0.01% at 0.01 radians. That is why vertices are spaced by angle, and not by theta.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, batches, thin, with_neighbours
from ..optimize.scan import Scan, SegmentFormulas
from .base import Profile, rounding_width
from .one_theta import OneThetaProfile

# Up to this many knots are all kept as vertices: the curve has a corner at each.
_MOST_KNOTS = 400
# Nodes are thinned to this many for each vertex that is wanted.
_NODES_PER_VERTEX = 4
# An arc longer than `_LONG_ARC` times the even length is cut into parts. Equal steps in theta are
# not equal in angle, so this is repeated; the limits bound the work where the direction jumps.
_LONG_ARC = 1.5
_MOST_PARTS = 40
_MOST_PASSES = 4
# The directions are stored up to this many numbers (160 MB). From `_MANY_ROWS` on, a scan's closed
# forms are used instead: their cost is rows plus thetas, not rows times thetas.
_STORED_ELEMENTS = 2e7
_MANY_ROWS = 500


def vertices(
    path: OneThetaProfile, level: float, count: int, include: Array | None = None
) -> Array:
    """Sorted thetas that span a level set and `include`, close enough to stand for the whole.

    For one continuous column, about `count` divide the curve of its directions evenly.
    """
    scan = path.scan
    nodes = path.scan.nodes(level)
    usable = np.isfinite(nodes.ssr) & ~nodes.singular
    if scan.jumps:  # one theta for each cell
        t = nodes.t[usable & with_neighbours(nodes.ssr <= level)]
        return t[np.r_[np.diff(t) > rounding_width(t[1:]), True]]
    ends = np.concatenate([piece.grid[[0, -1]] for piece in path.pieces(level)])
    ends = ends if include is None else np.r_[ends, include]
    t = nodes.t[usable & (nodes.t >= ends.min()) & (nodes.t <= ends.max())]
    if formulas := scan.formulas:
        knots = _knots_between(formulas, ends.min(), ends.max(), nodes.t[~usable])
        t = np.unique(np.r_[knots, t[:1], t[-1:], ends])
        if not formulas.is_single:
            return np.union1d(t[thin(len(t), _MOST_KNOTS)], path.grid(level, count))
        t = _thin_knots(formulas, t, count)
    else:
        t = np.union1d(t, ends)
        if len(path.problem.moving) != 1:
            return np.union1d(t[thin(len(t), count)], path.grid(level, count))
        t = _thin_nodes(scan, t, _NODES_PER_VERTEX * count)
    return _cut_long_arcs(scan, t, count)


def _knots_between(formulas: SegmentFormulas, low: float, high: float, unusable: Array) -> Array:
    edges = formulas.edges
    knots = edges[np.searchsorted(edges, low) : np.searchsorted(edges, high, "right")]
    return knots[~np.isin(knots, unusable)]


def _thin_knots(formulas: SegmentFormulas, t: Array, count: int) -> Array:
    """All of `t` if they are few; otherwise about `count`, at equal angles, and both ends."""
    if len(t) <= _MOST_KNOTS:
        return t
    arc = formulas.arc_length(t)
    chosen = np.searchsorted(arc, np.linspace(arc[0], arc[-1], count)).clip(0, len(t) - 1)
    return np.union1d(t[chosen], t[[0, -1]])


def _thin_nodes(scan: Scan, t: Array, count: int) -> Array:
    """The first of `t` in each of `count` arcs of equal angle, and both ends."""
    arc = np.r_[0, np.cumsum(scan.arcs(t)[0])]
    is_first = np.r_[True, np.diff(np.floor(count * arc / max(arc[-1], 1e-300))) > 0]
    return np.union1d(t[is_first], t[[0, -1]])


def _cut_long_arcs(scan: Scan, t: Array, count: int) -> Array:
    """Add thetas until no arc is much longer than the whole curve over `count`."""
    if len(t) < 2:
        return t
    for _ in range(_MOST_PASSES):
        angles = scan.arcs(t)[0]
        parts = np.ceil(count * angles / (_LONG_ARC * angles.sum() + 1e-300))
        parts = parts.astype(int).clip(1, _MOST_PARTS)
        if parts.max() == 1:
            break
        cell = np.repeat(np.arange(len(parts)), parts)
        share = (np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
        t = np.unique(np.r_[t[cell] + share * np.diff(t)[cell], t[-1]])
    return t


class Grid:
    """Thetas at which the columns are regular, with the fits there.

    `width` is the number of moving columns, q. The roots of `fits` are thin.
    """

    def __init__(self, problem: LeastSquares, theta: Array, scan: Scan | None = None) -> None:
        self.problem = problem
        self._formulas = scan.formulas if scan else None
        fits = problem.thin_fits((scan or problem).fits, theta)
        self.fits = fits.pick(np.isfinite(fits.regular_ssr))
        self.theta = self.fits.theta
        self.width = len(self.problem.moving)

    @classmethod
    def of(cls, profile: Profile, theta: Array) -> Grid:
        return cls(profile.problem, theta, profile.scan)

    def __len__(self) -> int:
        return len(self.theta)

    def spread(self, loadings: Array) -> Array:
        """Each theta's row of loadings, or one for all, times its whole root."""
        moving = (loadings[..., None, :] @ self.fits.root)[:, 0]
        common = self.problem.common
        return np.hstack([np.broadcast_to(loadings @ common, (len(self), common.shape[1])), moving])

    def directions(self, part: slice | Array) -> Array:
        """The orthonormal moving columns at some of the thetas, as rows."""
        return self.problem.project(self.theta[part])[1].reshape(-1, self.problem.design.nobs)

    @cached_property
    def _all_directions(self) -> Array | None:
        """The directions at every theta, if they are worth storing."""
        nobs = self.problem.design.nobs
        is_too_large = len(self) * self.width * nobs > _STORED_ELEMENTS
        if is_too_large or (self._formulas is not None and nobs >= _MANY_ROWS):
            return None
        return self.directions(slice(None))

    def coordinates(self, vectors: Array) -> Array:
        """Vectors that are off the fixed columns, on the directions: ``(thetas, q, vectors)``."""
        if self._all_directions is not None:
            found = self._all_directions @ vectors.T
        elif self._formulas is not None:
            return self._formulas.coordinates(vectors, self.theta[:, self.problem.free[0]])
        else:
            parts = batches(len(self), self.width * self.problem.design.nobs)
            found = np.concatenate([self.directions(part) @ vectors.T for part in parts])
        return found.reshape(len(self), self.width, len(vectors))

    def gram(self) -> Array:
        """The inner products of all the directions."""
        parts = batches(len(self), self.width * self.problem.design.nobs)
        blocks = [self.coordinates(self.directions(part)) for part in parts]
        return np.concatenate(blocks, axis=-1).reshape(len(self) * self.width, -1)


def gains(coordinates: Array) -> Array:
    """The fall in the sum of squares at each theta, for each vector."""
    return np.einsum("gqb,gqb->gb", coordinates, coordinates)
