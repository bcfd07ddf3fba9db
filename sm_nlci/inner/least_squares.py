"""Least squares in the linear coefficients, for many values of theta at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design.design import Design, stack
from ..design.space import Space
from ..formula import tree
from ..formula.cancellation import operand_size
from ..numerics.arrays import EPS, Array, batches, finite
from ..numerics.linalg import (
    COLLINEAR,
    dot,
    invert_triangle,
    orthonormalise,
    remove_span,
    times,
    transpose,
)
from .base import FactoredSlopes, LinearFits, Projection, Slopes, Surface, join
from .constraints import constrain_beta
from .estimands import Constraints

# A column that is less than this share of what it was subtracted from has under seven digits, and
# its rounding errors would show in the sum of squares.
CANCELLED = 1e-9
# A descent drops only the derivatives that are collinear to machine precision.
_COLLINEAR_SLOPES = 1e-15


class LeastSquares(Surface):
    """A design in which the thetas in `free` move, and the others stay at `anchor`.

    The columns that do not move are factored once: `basis` spans them, and `resid` is the
    whitened response less its part in that span.
    """

    def __init__(
        self, design: Design, free: Sequence[int] | None = None, anchor: Array | None = None
    ) -> None:
        self.design = design
        mean = design.mean
        self.free = list(range(design.n_theta) if free is None else free)
        self.anchor = np.zeros(design.n_theta) if anchor is None else anchor
        self.moving = design.columns_with(self.free)
        self.fixed = [j for j in range(design.n_linear) if j not in self.moving]
        self.moving_trees = [mean.columns[j] for j in self.moving]
        free_names = {mean.theta_names[k] for k in self.free}
        self.offset_moves = bool(tree.parameters(mean.offset) & free_names)

        columns = design.vectors([mean.columns[j] for j in self.fixed], self.anchor)
        self.factors = orthonormalise(columns, np.empty((0, design.nobs)))
        self.basis = self.factors.basis
        self.inverse = invert_triangle(self.factors.triangle)
        y = design.whitener.without_effects(design.y)
        self.y = design.whitener.within(y)
        # Rounding alone leaves a sum of squares of about this size.
        self.noise = max((8 * EPS) ** 2 * float(y @ y), 1e-280)
        if mean.offset != tree.ZERO and not self.offset_moves:
            self.y = self.y - design.vectors([mean.offset], self.anchor)[0]
        self.resid = self.y.copy()
        self.shares = remove_span(self.resid, self.basis)
        self.null_ssr = float(self.resid @ self.resid)
        if self.null_ssr < 1e-4 * (self.shares @ self.shares):
            self.shares += remove_span(self.resid, self.basis)
            self.null_ssr = float(self.resid @ self.resid)

    @property
    def problem(self) -> LeastSquares:
        return self

    @property
    def guide(self) -> LeastSquares:
        return self

    def within(self, space: Space) -> LeastSquares:
        """The same problem, with theta kept to another range."""
        twin = copy.copy(self)
        twin.design = replace(self.design, space=space)
        return twin

    @property
    def is_regular(self) -> bool:
        return not self.factors.collinear.any()

    @cached_property
    def _row_order(self) -> Array:
        return np.argsort(self.fixed + self.moving)

    @cached_property
    def _operand_sizes(self) -> dict[int, tree.Node]:
        """For each moving column that is a difference, the size of what is subtracted."""
        if len(self.free) == 1 and self.free[0] in self.design.break_forms:
            return {}  # its scan finds the places at which a column vanishes
        sizes = (operand_size(node, self.design.rows) for node in self.moving_trees)
        return {j: size for j, size in enumerate(sizes) if size is not None}

    def _columns(self, theta: Array) -> tuple[Array, Array, Array | float]:
        """The whitened moving columns, and the shares that survive cancellation and absorption."""
        design = self.design
        sizes = self._operand_sizes
        count = len(self.moving)
        nodes = [*self.moving_trees, *sizes.values()]
        values = design.mean.evaluate(nodes, design.rows, theta[:, None])
        columns = stack(values[:count], (len(theta), design.nobs))
        surviving = np.ones(columns.shape[:-1])
        for j, size in zip(sizes, values[count:]):
            if design.mean.divisors:  # a row on which the limit of 0/0 was taken has no size
                size = np.where(np.isfinite(size), size, 0.0)
            surviving[:, j] = np.abs(columns[:, j]).max(axis=-1) / np.atleast_1d(size).max(axis=-1)
        whitened = design.whitener(columns)
        if not design.whitener.absorbed:
            return whitened, surviving, 1.0
        before = np.abs(design.whitener.without_effects(columns)).max(axis=-1)
        return whitened, surviving, np.abs(whitened).max(axis=-1) / before

    def project(
        self, theta: Array, *, thin: bool = False, responses: Array | None = None
    ) -> Projection:
        """Regress the response on the columns at each theta.

        `responses`, whitened and one for each theta, take the place of `y`.
        """
        columns, surviving, within = self._columns(theta)
        factors = orthonormalise(columns, self.basis)
        resid = self.resid
        shares = self.shares
        if self.offset_moves or responses is not None:
            resid = np.array(self.y if responses is None else responses)
            if self.offset_moves:
                resid = resid - self.design.vectors([self.design.mean.offset], theta)[:, 0]
            shares = remove_span(resid, self.basis)
        coordinates = (factors.basis @ resid[..., None])[..., 0]
        if len(self.moving) == 1:
            resid = resid - coordinates * factors.basis[:, 0]
        else:
            resid = resid - (coordinates[:, None] @ factors.basis)[:, 0]
        ssr = dot(resid, resid)
        ssr = np.where(factors.finite.all(axis=-1) & np.isfinite(ssr), ssr, np.inf)
        root = self.root(factors.triangle, factors.shared, thin)
        inverse = root[:, len(self.fixed) :, root.shape[-1] - len(self.moving) :]
        inflation = inverse * factors.lengths[..., None]
        own = (surviving * within / np.sqrt(dot(inflation, inflation))).min(axis=-1, initial=1.0)
        singular = factors.collinear.any(axis=-1) | np.isinf(ssr) | ~(own > COLLINEAR)
        singular |= (surviving < CANCELLED).any(axis=-1)
        fits = self.assemble(theta, ssr, root, shares, coordinates, singular)
        return Projection(fits, factors.basis, resid, own, factors.lengths, surviving)

    def root(self, triangle: Array, shared: Array, thin: bool = False) -> Array:
        """The inverse triangular factor of the fixed columns followed by others.

        If `thin`, its first columns are left out: they are `common` to every theta.
        """
        r = len(self.fixed)
        q = triangle.shape[-1]
        root = np.zeros((*triangle.shape[:-2], r + q, q if thin else r + q))
        first = root.shape[-1] - q
        root[..., :r, :first] = self.inverse[:, :first]
        root[..., r:, first:] = inverse = invert_triangle(triangle)
        effect = transpose(shared @ -self.inverse.T)
        root[..., :r, first:] = effect * inverse if q == 1 else effect @ inverse
        return root

    @cached_property
    def common(self) -> Array:
        return np.r_[self.inverse, np.zeros((len(self.moving), len(self.fixed)))][self._row_order]

    def thin_fits(self, fits_at: Callable[[Array], LinearFits], points: Array) -> LinearFits:
        """Fits whose root lacks the `common` columns, which fixed effects make many."""
        parts = list(batches(len(points), self.design.n_linear**2)) or [slice(0)]
        found = (fits_at(points[part]) for part in parts)
        first = len(self.fixed)
        return join([fits._replace(root=fits.root[..., first:].copy()) for fits in found])

    def assemble(
        self, theta: Array, ssr: Array, root: Array, shares: Array, moving: Array, singular: Array
    ) -> LinearFits:
        """Fits from the response's coordinates on the fixed and the moving basis."""
        if self.fixed and self.moving and self.moving[0] < self.fixed[-1]:
            root = root[:, self._row_order]
        beta = shares @ self.common.T + times(
            root[..., root.shape[-1] - len(self.moving) :], moving
        )
        beta[singular] = np.nan
        return LinearFits(theta, ssr, beta, root)

    def held(
        self, fits: LinearFits, constraints: Constraints, guess: Array | None = None
    ) -> tuple[Array, Array]:
        return constrain_beta(fits, constraints, guess)

    def slopes(self, fits: LinearFits, params: Array) -> Slopes:
        found = self.project(fits.theta, thin=True)
        slopes = finite(self.design.slopes(params))
        on_fixed = remove_span(slopes, self.basis)
        on_moving = slopes @ transpose(found.basis)
        slopes -= on_moving @ found.basis
        on_columns = np.concatenate([on_fixed, on_moving], axis=-1)
        return Slopes(fits, on_columns, slopes @ transpose(slopes), times(slopes, found.resid))

    def factored_slopes(self, found: Projection, params: Array) -> FactoredSlopes:
        """By orthogonalising, which keeps twice the digits that `slopes` does."""
        slopes = finite(self.design.slopes(params))
        on_moving = slopes @ transpose(found.basis)
        slopes -= on_moving @ found.basis
        factors = orthonormalise(slopes, self.basis, _COLLINEAR_SLOPES)
        on_columns = np.concatenate([factors.shared, on_moving], axis=-1)
        rhs = times(factors.basis, finite(found.resid))
        return FactoredSlopes(found.fits, on_columns, factors.triangle, rhs)
