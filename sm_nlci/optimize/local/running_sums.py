"""Fits for several hinges and steps in one variable, at a cost that is free of n.

With the rows sorted by x, each term is ``weight * (height + slope * x)`` on a run of rows, and
zero elsewhere: ``hinge(x, 3)`` has the height -3 and the slope 1 on the rows with ``x > 3``. The
product of two terms is a quadratic in x on the overlap of their runs, so its sum is a difference of
running sums of 1, x and x**2. These give the normal equations. Where they would lose too many
digits, the columns are orthogonalised as usual.

For example, with x = 1, ..., 5, the hinges at 2 and at 3 overlap on x = 4 and 5. There the sums of
1, x and x**2 are 2, 9 and 41, so ``(x - 2) * (x - 3)`` sums to ``6 * 2 - 5 * 9 + 41 = 8``. The code
measures x from the middle of its range, which keeps more digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...formula import tree
from ...formula.breaks import BreakTerm, break_terms
from ...inner.base import Slopes, Surface
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import EPS, Array, batches
from ...numerics.linalg import dot
from .points import PointFitter, Points

# The rounding error allowed in a sum of squares, in error variances. It moves an end by less than
# a millionth of the set's width.
_ROUNDING = 1e-7
# The error variance is taken as ssr / n, with n at most this. Rounding errors grow with the sums,
# so a larger sample would otherwise lose the running sums where they save most.
_MOST_ROWS = 1000
# A fit this many error variances worse than the estimate needs only two digits of that gap.
_FAR = 100.0
# Below this share of the sums that it was subtracted from, a squared pivot has too few digits.
# The second share leaves enough for a fit that is far.
_SMALL_PIVOT = 1e-9
_LEAST_PIVOT = 1e-13
# The most numbers kept as running sums: 160 MB.
_MOST_SUMS = 2e7
# About the numbers handled for each term, and for each pair of terms, at one theta.
_TERM_COST = 20


class _Products(NamedTuple):
    """Some vectors times each other, and times the fixed basis followed by the residuals.

    The points are the last axis, here and in `_Runs`, since NumPy is slow along a short one.
    """

    gram: Array
    shared: Array


class _Runs(NamedTuple):
    """The products of the `terms`, of the `ones` on their runs, and between the two (`mixed`).

    `sizes` bounds the sums from which each term's square was found, and so its rounding error.
    """

    terms: _Products
    ones: _Products
    mixed: Array
    sizes: Array


def _off_fixed(gram: Array, left: Array, right: Array) -> Array:
    """Products of two sets of vectors, less their parts on the fixed basis."""
    return gram - np.einsum("ifk,jfk->ijk", left[:, :-1], right[:, :-1])


def _points_first(values: Array) -> Array:
    return np.ascontiguousarray(values.transpose(-1, *range(values.ndim - 1)))


def _tail_sums(values: Array) -> Array:
    """Along the first axis, the sum from each row on, and a last row of zeros."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


def _cholesky_solve(gram: Array, response: Array) -> tuple[Array, Array]:
    """Upper triangles U with ``U'U = gram``, and the solutions of ``U'z = response``.

    The arguments have the points as their last axis, and `gram` is overwritten.

    `np.linalg.cholesky` raises for the whole stack if one matrix is singular; here that one gets
    NaN or infinity. With `solve` it also took 6 times as long, for 1,000 matrices of order 3.
    """
    solution = response.copy()
    triangle = np.zeros(gram.shape)
    for j in range(len(gram)):
        pivot = np.sqrt(gram[j, j])
        triangle[j, j:] = row = gram[j, j:] / pivot
        solution[j] /= pivot
        gram[j + 1 :, j + 1 :] -= row[1:, None] * row[1:]
        solution[j + 1 :] -= row[1:] * solution[j]
    return triangle.transpose(2, 0, 1), solution.T


def fitter_for(surface: Surface, estimate: Array) -> PointFitter:
    """Running sums where the model allows them, else the general fitter."""
    if not surface.is_quadratic:
        return PointFitter(surface, estimate)
    problem = surface.problem
    design = problem.design
    found = break_terms(problem.moving_trees, design.mean.theta_names)
    if found is None or problem.offset_moves or design.whitener.mixes_rows:
        return PointFitter(problem, estimate)
    axis, terms = found
    weights = len({term.weight for term in terms})
    # Three powers of x for each pair of weights; two for each fixed column and the residuals.
    if design.nobs * weights * (3 * weights + 2 * len(problem.fixed) + 2) > _MOST_SUMS:
        return PointFitter(problem, estimate)
    return RunningSums(problem, estimate, axis, terms)


class RunningSums(PointFitter):
    """A fitter for moving columns that are sums of `terms`, all breaks in the variable `axis`."""

    surface: LeastSquares

    def __init__(
        self, problem: LeastSquares, estimate: Array, axis: tree.Node, terms: list[BreakTerm]
    ) -> None:
        super().__init__(problem, estimate)
        design = self.design
        nodes = list(dict.fromkeys(term.weight for term in terms))
        self._direct_cost = self.cost
        self._least = problem.fits(estimate[None]).ssr[0]
        each = _TERM_COST * (len(terms) + 1) + 2 * len(problem.fixed) + design.n_linear
        self.cost = len(terms) * each
        x = design.raw([axis], estimate)[0]
        order = np.argsort(x, kind="stable")
        self._x = x[order]
        self._middle = (x.min() + x.max()) / 2
        self._half_range = np.ptp(x) / 2
        weights = design.vectors(nodes, estimate).T[order]
        powers = (self._x - self._middle)[:, None] ** np.arange(3)
        pairs = (weights[:, :, None] * weights[:, None]).reshape(len(x), -1)
        self._pair_sums = np.array([_tail_sums(pairs * p[:, None]).ravel() for p in powers.T])
        vectors = np.c_[problem.basis.T, problem.resid][order]
        mixed = (weights[:, :, None] * vectors[:, None]).reshape(len(x), -1)
        sums = [_tail_sums(mixed * p[:, None]).reshape(-1, vectors.shape[1]) for p in powers.T[:2]]
        self._vector_sums = np.array(sums)
        self._weights = len(nodes)

        self._weight = np.array([nodes.index(term.weight) for term in terms])
        self._theta = np.array([term.theta for term in terms])
        self._column = np.array([term.column for term in terms])
        ops = np.array([term.op for term in terms])
        self._slope = 1.0 * (ops == "hinge") - (ops == "hinge_left")
        self._is_right = (ops == "hinge") | (ops == "step")
        self._is_left = ops == "hinge_left"
        self._to_columns = 1.0 * (np.arange(len(problem.moving))[:, None] == self._column)
        self._to_thetas = 1.0 * (np.arange(len(estimate))[:, None] == self._theta)
        self._has_own_columns = np.array_equal(self._to_columns, np.eye(len(problem.moving)))
        self._has_own_thetas = np.array_equal(self._to_thetas, np.eye(len(estimate)))

    def _runs(self, theta: Array) -> _Runs:
        place = theta.T[self._theta]
        count = self._weights
        cut = np.searchsorted(self._x, place, "right")
        slope = self._slope[:, None]
        weight = self._weight[:, None]
        start = cut * self._is_right[:, None]
        first = np.maximum(start[:, None], start)
        pair = (weight * count + weight.T)[..., None]
        moments = self._pair_sums.take(first * count**2 + pair, axis=1)
        sizes = np.einsum("iik->ik", moments[0]) * np.where(slope, 2 * self._half_range, 1.0) ** 2
        shared = self._vector_sums.take(start * count + weight, axis=1)
        if self._is_left.any():  # runs that stop before the last row
            stop = np.where(self._is_left[:, None], cut, len(self._x))
            last = np.maximum(np.minimum(stop[:, None], stop), first)
            moments -= self._pair_sums.take(last * count**2 + pair, axis=1)
            shared -= self._vector_sums.take(stop * count + weight, axis=1)
        height = np.where(slope == 0, 1.0, slope * (self._middle - place))
        by_power = height[:, None] * moments[:2] + slope[:, None] * moments[1:]
        on_ones, on_x = np.ascontiguousarray(shared.transpose(0, 1, 3, 2))
        terms = _Products(
            by_power[0] * height + by_power[1] * slope,
            height[:, None] * on_ones + slope[:, None] * on_x,
        )
        return _Runs(terms, _Products(moments[0], on_ones), by_power[0], sizes)

    def _fit(self, theta: Array) -> Points:
        problem = self.surface
        ((gram, shared), _, _, sizes) = self._runs(theta)
        gram = _off_fixed(gram, shared, shared)
        if not self._has_own_columns:
            gram = np.einsum("ai,bj,ijk->abk", self._to_columns, self._to_columns, gram)
            shared = np.tensordot(self._to_columns, shared, 1)
            sizes = self._to_columns @ sizes
        triangle, coordinates = _cholesky_solve(gram, shared[:, -1])
        pivots = (np.einsum("kjj->jk", triangle) ** 2 / sizes).min(axis=0)
        is_sure = pivots > _LEAST_PIVOT
        ssr = problem.null_ssr - dot(coordinates, coordinates)
        root = problem.root(triangle, _points_first(shared[:, :-1]), thin=True)
        fits = problem.assemble(theta, ssr, root, problem.shares, coordinates, ~is_sure)
        # A fit that is not sure has NaN for beta, so it is made again too.
        error = EPS * (fits.beta.T[problem.moving] ** 2 * sizes).sum(axis=0)
        variance = ssr / min(self.design.nobs, _MOST_ROWS)
        rise = ssr - self._least
        near = _ROUNDING * variance * (pivots > _SMALL_PIVOT)
        allowed = np.where(rise > _FAR * variance, rise / _FAR, near)
        unsure = np.flatnonzero(~(error < allowed))
        points = Points(*fits, np.zeros(len(theta)))
        for part in batches(len(unsure), self._direct_cost):
            points.put(unsure[part], super()._fit(theta[unsure[part]]))
        return points

    def _slopes(self, points: Points, params: Array) -> Slopes:
        """A hinge's derivative is a constant on its run, and a step has none."""
        m = self.design.n_linear
        moving = self.surface.moving
        terms, ones, mixed, _ = self._runs(params[:, m:])
        is_bend = ~self.space.jumps[self._theta]
        heights = params.T[moving][self._column] * (-self._slope * is_bend)[:, None]
        gram = _off_fixed(ones.gram, ones.shared, ones.shared) * heights * heights[:, None]
        mixed = _off_fixed(mixed, terms.shared, ones.shared) * heights
        shared = ones.shared * heights[:, None]
        response = terms.shared[:, -1]
        if not self._has_own_columns:
            mixed = np.tensordot(self._to_columns, mixed, 1)
            response = self._to_columns @ response
        if not self._has_own_thetas:
            gram = np.einsum("ai,bj,ijk->abk", self._to_thetas, self._to_thetas, gram)
            mixed = self._to_thetas @ mixed
            shared = np.tensordot(self._to_thetas, shared, 1)
        # The root takes the moving columns to their orthonormal basis.
        root = np.ascontiguousarray(points.root.transpose(1, 2, 0)[moving])
        on_moving = np.einsum("cbk,ctk->tbk", root, mixed)
        coordinates = np.einsum("cbk,ck->bk", root, response)
        gram -= np.einsum("sbk,tbk->stk", on_moving, on_moving)
        pull = shared[:, -1] - np.einsum("tbk,bk->tk", on_moving, coordinates)
        on_columns = np.concatenate([shared[:, :-1], on_moving], axis=1)
        return Slopes(points.fits, *map(_points_first, (on_columns, gram, pull)))
