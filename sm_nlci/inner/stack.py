"""Least squares for many small groups at once, as one surface.

Each group has the same mean and its own rows, padded to one length with rows of no weight. The
group's number is one more coordinate, which is a jump and so never moves. So a batch of points may
belong to any groups, and `optimize.descent` runs on all of them together.

A theta that is bounded below by zero is searched in logarithms. The fit of a flat or unfinished
curve often lies at zero or at infinity, which a descent then reaches in a few steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..design.design import Design, stack
from ..design.space import Mirror, Space
from ..formula.cancellation import operand_size
from ..formula.rows import Rows
from ..numerics.arrays import Array, batches, finite
from ..numerics.linalg import (
    dot,
    invert_triangle,
    orthonormalise,
    times,
    transpose,
)
from .base import FactoredSlopes, LinearFits, Projection
from .least_squares import CANCELLED

# The greatest logarithm of a theta. Its exponential, and that of its negative, can be squared.
FARTHEST = 300.0
# As in `LeastSquares.factored_slopes`.
_COLLINEAR_SLOPES = 1e-15
# Arrays of a batch hold about this many numbers for each row of each point, and stay in the cache.
_NUMBERS_PER_ROW = 6


class Stack:
    """The part of a `Surface` that a descent needs. Points are (coordinates of theta, group).

    `design` gives the mean and the range of theta. `leaves`, `y` and `root` have a row for each
    group, and `root` holds the roots of the weights.
    """

    noise = 1e-280

    def __init__(self, design: Design, leaves: dict[object, Array], y: Array, root: Array) -> None:
        space = design.space
        # Limits at 0/0 are not taken: a group that needs them has no fit here.
        self.mean = replace(design.mean, zero_over_zero=(), takes_limits=False)
        self.leaves = leaves
        self.y = y * root
        self.root = root
        self.is_log = (space.lower == 0) & np.isinf(space.upper)
        sizes = (operand_size(node, design.rows) for node in self.mean.columns)
        self._sizes = {j: size for j, size in enumerate(sizes) if size is not None}
        lower = np.where(self.is_log, -FARTHEST, space.lower)
        upper = np.where(self.is_log, FARTHEST, space.upper)
        mirrors = [
            Mirror(np.r_[m.order, len(lower)], np.r_[m.signs, 1], np.r_[m.normal, 0])
            for m in space.mirrors
            if not self.is_log[m.signs < 0].any()  # the bound at zero has chosen that branch
        ]
        start = np.full(len(lower) + 1, np.nan)
        jumps = np.r_[space.jumps, True]
        wider = Space(np.r_[lower, 0], np.r_[upper, len(y)], start, jumps, mirrors=mirrors)
        mean = replace(self.mean, theta_names=(*self.mean.theta_names, "#group"))
        self.design = replace(design, mean=mean, y=y[0], space=wider)

    def points(self, theta: Array, groups: Array) -> Array:
        coordinates = np.where(self.is_log, np.log(theta).clip(-FARTHEST, FARTHEST), theta)
        return np.concatenate([coordinates, groups[..., None] + 0 * theta[..., :1]], axis=-1)

    def thetas(self, points: Array) -> Array:
        return np.where(self.is_log, np.exp(points[..., :-1]), points[..., :-1])

    def _rows(self, groups: Array) -> Rows:
        return Rows(self.y.shape[1], {key: own[groups] for key, own in self.leaves.items()})

    def project(self, points: Array) -> Projection:
        groups = points[:, -1].astype(int)
        root = self.root[groups]
        m = len(self.mean.columns)
        nodes = [*self.mean.trees, *self._sizes.values()]
        values = self.mean.evaluate(nodes, self._rows(groups), self.thetas(points)[:, None])
        columns = stack(values[:m], root.shape)
        surviving = np.ones(columns.shape[:2])
        for j, size in zip(self._sizes, values[m + 1 :]):
            surviving[:, j] = np.abs(columns[:, j]).max(axis=1) / np.atleast_1d(size).max(axis=-1)
        columns *= root[:, None]
        factors = orthonormalise(columns, np.empty((0, root.shape[1])))
        resid = self.y[groups] - values[m] * root
        coordinates = times(factors.basis, resid)
        resid -= np.einsum("tj,tjn->tn", coordinates, factors.basis)
        ssr = dot(resid, resid)
        ssr = np.where(factors.finite.all(axis=1) & np.isfinite(ssr), ssr, np.inf)
        inverse = invert_triangle(factors.triangle)
        shares = surviving * np.einsum("tii->ti", factors.triangle) / factors.lengths
        own = shares.min(axis=1, initial=1.0)
        beta = times(inverse, coordinates)
        beta[~(own > CANCELLED) | np.isinf(ssr)] = np.nan
        fits = LinearFits(points, ssr, beta, inverse)
        return Projection(fits, factors.basis, resid, own, factors.lengths, surviving)

    def ssr(self, points: Array) -> Array:
        """At points of any shape; infinite where they have no fit or are not allowed."""
        flat = points.reshape(-1, points.shape[-1])
        found = np.empty(len(flat))
        for part in batches(len(flat), _NUMBERS_PER_ROW * self.y.shape[1]):
            found[part] = self.project(flat[part]).fits.regular_ssr
        return np.where(self.design.space.allows(flat), found, np.inf).reshape(points.shape[:-1])

    def factored_slopes(self, found: Projection, params: Array) -> FactoredSlopes:
        points = found.fits.theta
        groups = points[:, -1].astype(int)
        theta = self.thetas(points)
        own = np.concatenate([params[:, : len(self.mean.columns)], theta], axis=1)
        slopes = stack(self.mean.slopes(self._rows(groups), own[:, None]), found.resid.shape)
        slopes *= self.root[groups, None] * np.where(self.is_log, theta, 1.0)[..., None]
        slopes = finite(slopes)
        on_columns = slopes @ transpose(found.basis)
        slopes -= on_columns @ found.basis
        factors = orthonormalise(slopes, np.empty((0, self.y.shape[1])), _COLLINEAR_SLOPES)
        triangle = np.pad(factors.triangle, [(0, 0), (0, 0), (0, 1)])
        return FactoredSlopes(
            found.fits, on_columns, triangle, times(factors.basis, finite(found.resid))
        )
