"""Inner fits at many thetas, and the linear approximation of the mean at each.

A search may run towards a limit that floats cannot hold, so each fit has a *degeneracy*: how far it
is on the way to the edge of what can be computed. It is the greatest of three shares, counted in
decades: of the digits that a column may lose to collinearity, of the range of a column's length,
and of the distance of a smooth theta from its typical size. A rate that is 1,000 times its typical
size has gone 3 of the 9 decades allowed, so the degeneracy is at least 1/3.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...design.trials.values import trial_values
from ...formula import tree
from ...formula.breaks import locations
from ...inner.base import LinearFits, Slopes, Surface, join
from ...inner.estimands import Estimands
from ...inner.least_squares import CANCELLED
from ...numerics.arrays import Array, batches, finite
from ...numerics.linalg import dot, length, transpose

# The edge of what can be computed, in decades. With nine digits of a column lost to collinearity
# or cancellation, seven are left for the sum of squares. A theta nine decades from its typical
# size has reached its limiting model. Floats end near 1e308.
_LOST_DIGITS = 9.0
_THETA_DECADES = 9.0
_COLUMN_DECADES = 280.0
# A user's function is run one theta at a time, and a call takes as long as this many numbers.
_OPAQUE_COST = 8000
# The edge lies at least this many decades beyond the estimate, which may itself be at infinity.
_MARGIN_DECADES = 0.5
# Points in the space-filling design: a power of two, at which a Sobol sequence is balanced.
_DRAWS = 2048


class Points(NamedTuple):
    """Inner fits. `ssr` is infinite where theta is not allowed or the fit cannot be computed.

    `root` is a root of ``inv(X'X)``, without the columns `Surface.common` that all fits share.
    `degeneracy` runs from 0, for an ordinary fit, to 1 at the edge of what can be computed.
    """

    theta: Array
    ssr: Array
    beta: Array
    root: Array
    degeneracy: Array

    def pick(self, index: Array | slice | list[int] | list[np.intp]) -> Points:
        if isinstance(index, slice):
            return Points(*(part[index] for part in self))
        index = np.asarray(index)
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Points(*[part.take(index, axis=0) for part in self])  # faster than indexing

    @property
    def fits(self) -> LinearFits:
        """With thin roots."""
        return LinearFits(*self[:4])

    def put(self, index: Array, other: Points) -> None:
        for part, new in zip(self, other):
            part[index] = new


def pool(parts: Sequence[Points]) -> Points:
    """Several sets of points as one."""
    return Points(*map(np.concatenate, zip(*parts)))


class PointFitter:
    """Makes the inner fits of a surface, and measures their degeneracy.

    Attributes
    ----------
    cost
        About how many numbers are handled for one theta.
    draws
        A space-filling design over the range of theta.
    typical, is_smooth
        For each theta: its median size in `draws`, and whether it is neither a break nor a jump.
    """

    def __init__(self, surface: Surface, estimate: Array) -> None:
        self.surface = surface
        self.design = surface.design
        self.space = space = surface.design.space
        self.cost = self.design.nobs * (len(surface.moving) + 1) * surface.effort
        self.cost += _OPAQUE_COST * self.design.mean.is_opaque
        self.draws = space.repair(space.onto_branch(trial_values(self.design, _DRAWS)))
        self.typical = np.median(np.abs(self.draws), axis=0)
        self.typical[self.typical == 0] = 1.0
        self.is_smooth = ~np.isin(np.arange(len(estimate)), list(space.axes)) & ~space.jumps
        self._bends = self._widths_of_bends()
        reached = finite(self._fits_and_decades(estimate[None])[1][0])
        usual = np.array([_LOST_DIGITS, _COLUMN_DECADES, _THETA_DECADES])
        # The inner fit refuses cancelled columns wherever the estimate lies, so that edge is fixed.
        self._edges = np.r_[np.fmax(usual, reached[:-1] + _MARGIN_DECADES), -np.log10(CANCELLED)]

    def widened(self, decades: float) -> PointFitter:
        """The same, with so many decades of room for each smooth theta."""
        twin = copy.copy(self)
        twin._edges = np.fmax(self._edges, [0, 0, decades, 0])
        return twin

    def is_far(self, theta: Array) -> Array:
        """Whether each theta is smooth, and within a decade of its edge above."""
        return self.is_smooth & (np.abs(theta) > self.typical * 10 ** (_THETA_DECADES - 1))

    def _widths_of_bends(self) -> dict[int, tree.Node]:
        """For each break that is rounded wherever it appears, the tree of its width."""
        mean = self.design.mean
        widths = {}
        for k in self.space.axes:
            own = {p.width for p in locations(mean.trees) if p.name == mean.theta_names[k]}
            if len(own) == 1 and (width := own.pop()) != tree.ZERO and not tree.has_data(width):
                widths[k] = width
        return widths

    def has_kink(self, theta: Array) -> Array:
        """For each point and theta, whether the fit has kinks at the knots around it.

        A bend that is narrower than the gap between those knots acts as a kink.
        """
        found = np.tile(~self.is_smooth, (len(theta), 1))
        for k, node in self._bends.items():
            knots = self.space.axes[k].knots
            after = np.searchsorted(knots, theta[:, k]).clip(1, len(knots) - 1)
            width = self.design.mean.evaluate([node], self.design.rows, theta)[0]
            found[:, k] = width < knots[after] - knots[after - 1]
        return found

    def _fits_and_decades(self, theta: Array) -> tuple[LinearFits, Array]:
        """The inner fits, and for each the four measures of degeneracy."""
        found = self.surface.project(theta, thin=True)
        distance = np.log10(np.abs(theta) / self.typical)
        # Passing close to zero is no fault, so that side is never past the edge.
        distance = np.where(theta == 0, 0.0, np.abs(np.maximum(distance, -_THETA_DECADES)))
        decades = [
            -np.log10(found.own_share),
            np.abs(np.log10(found.lengths)).max(axis=1, initial=0.0),
            distance[:, self.is_smooth].max(axis=1, initial=0.0),
            -np.log10(found.surviving.min(axis=1, initial=1.0)),
        ]
        return found.fits, np.column_stack(decades)

    def _fit(self, theta: Array) -> Points:
        fits, decades = self._fits_and_decades(theta)
        degeneracy = (decades / self._edges).max(axis=1)
        ssr = np.where(degeneracy <= 1, fits.regular_ssr, np.inf)
        return Points(theta, ssr, fits.beta, fits.root, degeneracy)

    def __call__(self, theta: Array) -> Points:
        count = len(theta)
        m = self.design.n_linear
        allowed = np.flatnonzero(self.space.allows(theta))
        root = np.zeros((count, m, m - self.surface.common.shape[1]))
        points = Points(theta, np.full(count, np.inf), np.zeros((count, m)), root, np.ones(count))
        for part in batches(len(allowed), self.cost // self.surface.effort):
            if part.stop - part.start == count:
                return self._fit(theta)
            points.put(allowed[part], self._fit(theta[allowed[part]]))
        return points

    def _slopes(self, points: Points, params: Array) -> Slopes:
        return self.surface.slopes(points.fits, params)

    def slopes(self, points: Points, params: Array) -> Slopes:
        """At each point, for the coefficients in `params`, whose theta picks the side of a kink."""
        parts = batches(len(params), 2 * self.cost // self.surface.effort)
        found = [self._slopes(points.pick(part), params[part]) for part in parts]
        if len(found) == 1:
            return found[0]
        fits, *rest = zip(*found)
        return Slopes(join(fits), *map(np.concatenate, rest))

    def full(self, fits: LinearFits) -> LinearFits:
        """Fits with thin roots, with their whole roots."""
        common = np.broadcast_to(self.surface.common, (len(fits.ssr), *self.surface.common.shape))
        return fits._replace(root=np.concatenate([common, fits.root], 2))

    def moments(self, points: Points, estimands: Estimands, which: Array) -> tuple[Array, Array]:
        """Affine estimands' estimates and unscaled standard errors: ``(points, which)``.

        `which` has a row for each point, or one row for all.
        """
        constant, loadings = estimands.linear(points.theta[:, None], which)
        on_fixed = np.tensordot(loadings, self.surface.common, 1)
        # The estimands are the last axis, along which NumPy is fastest when they are many.
        maps = np.concatenate([points.beta[..., None], points.root], axis=-1)
        found = transpose(maps) @ transpose(loadings)
        rest = dot(on_fixed, on_fixed) + estimands.noise[which]
        return constant + found[:, 0], length(transpose(found[:, 1:]), rest)
