"""Fit many responses at once, on a fixed set of thetas."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, batches, thin, with_neighbours
from ..optimize.scan import Scan
from .base import Profile
from .one_theta import OneThetaProfile


def vertices(
    path: OneThetaProfile, level: float, count: int, include: Array | None = None
) -> Array:
    """Sorted thetas that span all of a level set, close enough to stand for the whole.

    For one continuous column, about `count` divide the curve of its directions evenly.
    """
    nodes = path.scan.nodes(level)
    usable = np.isfinite(nodes.ssr) & ~nodes.singular
    near = with_neighbours(nodes.ssr <= level)
    ends = [end for piece in path.pieces(level) for end in piece.grid[[0, -1]]]
    ends = np.r_[ends, [] if include is None else include]
    t = nodes.t[usable & (nodes.t >= ends.min()) & (nodes.t <= ends.max())]
    if path.scan.jumps:
        t = nodes.t[usable & near]
        return t[np.r_[np.diff(t) > 8 * np.spacing(np.abs(t[1:])) + 1e-149, True]]
    if formulas := path.scan.formulas:
        edges = formulas.edges
        within = edges[
            np.searchsorted(edges, ends.min()) : np.searchsorted(edges, ends.max(), "right")
        ]
        within = within[~np.isin(within, nodes.t[~usable])]
        t = np.unique(np.r_[within, t[[0, -1]] if len(t) else [], ends])
        if not formulas.is_single:
            return np.union1d(t[thin(len(t), 400)], path.grid(level, count))
        arc = formulas.arc_length(t)
        if len(t) > 400:
            t = t[
                np.unique(
                    np.searchsorted(arc, np.linspace(arc[0], arc[-1], count)).clip(0, len(t) - 1)
                )
            ]
            t = np.union1d(t, [ends.min(), ends.max()])
    else:
        t = np.union1d(t, ends)
        if len(path.problem.moving) != 1:
            return np.union1d(t[thin(len(t), count)], path.grid(level, count))
        arc = np.r_[0, np.cumsum(path.scan.arcs(t)[0])]
        t = t[np.r_[True, np.diff(np.floor(4 * count * arc / max(arc[-1], 1e-300))) > 0]]
        t = np.union1d(t, [ends.min(), ends.max()])
    for _ in range(4 if len(t) > 1 else 0):
        angles = path.scan.arcs(t)[0]
        parts = np.ceil(count * angles / (1.5 * angles.sum() + 1e-300)).astype(int).clip(1, 40)
        if parts.max() == 1:
            break
        cell = np.repeat(np.arange(len(parts)), parts)
        share = (np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]) / parts[cell]
        t = np.unique(np.r_[t[cell] + share * np.diff(t)[cell], t[-1]])
    return t


class Grid:
    """Thetas at which the columns are regular, with the fits there."""

    def __init__(self, problem: LeastSquares, theta: Array, scan: Scan | None = None) -> None:
        self.problem, self._formulas = problem, scan.formulas if scan else None
        fits = (scan or problem).fits(theta)
        self.fits = fits.pick(np.isfinite(fits.regular_ssr))
        self.theta, self.width = self.fits.theta, len(self.problem.moving)

    @classmethod
    def of(cls, profile: Profile, theta: Array) -> Grid:
        return cls(profile.problem, theta, profile.scan)

    def __len__(self) -> int:
        return len(self.theta)

    def directions(self, part: slice | Array) -> Array:
        """The orthonormal moving columns at some of the thetas, as rows."""
        return self.problem.project(self.theta[part])[1].reshape(-1, self.problem.design.nobs)

    @cached_property
    def _all_directions(self) -> Array | None:
        is_scan = self._formulas is not None
        n = self.problem.design.nobs
        fits_in_memory = len(self) * self.width * n <= 2e7
        return self.directions(slice(None)) if fits_in_memory and (n < 500 or not is_scan) else None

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
