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
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import EPS, Array, batches
from ...numerics.linalg import dot, times, transpose
from .points import PointFitter, Points, Slopes

# The rounding error allowed in a sum of squares, in error variances. It moves an end by less than
# a millionth of the set's width.
_ROUNDING = 1e-7
# The error variance is taken as ssr / n, with n at most this. Rounding errors grow with the sums,
# so a larger sample would otherwise lose the running sums where they save most.
_MOST_ROWS = 1000
# A fit this many error variances worse than the estimate needs only two digits of that gap.
_FAR = 100.0
# Below this share of the sums that it was subtracted from, a squared pivot has too few digits.
_SMALL_PIVOT = 1e-9
# The most numbers kept as running sums: 160 MB.
_MOST_SUMS = 2e7
# About the numbers handled for each term, and for each pair of terms, at one theta.
_TERM_COST = 20


class _Products(NamedTuple):
    """Terms times each other (off the fixed columns), the fixed basis, and the residuals.

    `sizes` bounds the sums from which each term's square was found, and so its rounding error.
    """

    gram: Array
    shared: Array
    response: Array
    sizes: Array


def _tail_sums(values: Array) -> Array:
    """Along the first axis, the sum from each row on, and a last row of zeros."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


def _cholesky_solve(gram: Array, response: Array) -> tuple[Array, Array]:
    """Upper triangles U with ``U'U = gram``, and the solutions of ``U'z = response``.

    `np.linalg.cholesky` raises for the whole stack if one matrix is singular; here that one gets
    NaN or infinity. With `solve` it also took 6 times as long, for 1,000 matrices of order 3.
    """
    gram, solution = gram.T.copy(), response.T.copy()  # faster with the points as the last axis
    triangle = np.zeros(gram.shape)
    for j in range(len(gram)):
        pivot = np.sqrt(gram[j, j])
        triangle[j, j:] = row = gram[j, j:] / pivot
        solution[j] /= pivot
        gram[j + 1 :, j + 1 :] -= row[1:, None] * row[1:]
        solution[j + 1 :] -= row[1:] * solution[j]
    return triangle.transpose(2, 0, 1), solution.T


def fitter_for(problem: LeastSquares, estimate: Array) -> PointFitter:
    """Running sums where the model allows them, else the general fitter."""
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

    def __init__(
        self, problem: LeastSquares, estimate: Array, axis: tree.Node, terms: list[BreakTerm]
    ) -> None:
        super().__init__(problem, estimate)
        design, nodes = self.design, list(dict.fromkeys(term.weight for term in terms))
        self._direct_cost, self._least = self.cost, problem.fits(estimate[None]).ssr[0]
        each = _TERM_COST * (len(terms) + 1) + 2 * len(problem.fixed) + design.n_linear
        self.cost = len(terms) * each
        x = design.raw([axis], estimate)[0]
        order = np.argsort(x, kind="stable")
        self._x, self._middle = x[order], (x.min() + x.max()) / 2
        self._half_range = np.ptp(x) / 2
        weights = design.vectors(nodes, estimate).T[order]
        powers = (self._x - self._middle)[:, None] ** np.arange(3)
        pairs = (weights[:, :, None] * weights[:, None]).reshape(len(x), -1)
        self._pair_sums = [_tail_sums(pairs * power[:, None]).ravel() for power in powers.T]
        vectors = np.c_[problem.basis.T, problem.resid][order]
        mixed = weights[:, :, None] * vectors[:, None]
        self._vector_sums = [_tail_sums(mixed * p[:, None, None]) for p in powers.T[:2]]

        self._weight = np.array([nodes.index(term.weight) for term in terms])
        self._theta = np.array([term.theta for term in terms])
        self._column = np.array([term.column for term in terms])
        ops = np.array([term.op for term in terms])
        self._slope = 1.0 * (ops == "hinge") - (ops == "hinge_left")
        self._is_right, self._is_left = (ops == "hinge") | (ops == "step"), ops == "hinge_left"
        self._to_columns = 1.0 * (np.arange(len(problem.moving))[:, None] == self._column)

    def _products(self, theta: Array, with_slopes: bool) -> _Products:
        """The products of the terms and, if asked, of their derivatives by theta after them."""
        place, count = theta[:, self._theta], self._vector_sums[0].shape[1]
        cut = np.searchsorted(self._x, place, "right")
        start, stop = cut * self._is_right, np.where(self._is_left, cut, len(self._x))
        slope, weight = self._slope, self._weight
        height = np.where(slope == 0, 1.0, slope * (self._middle - place))
        if with_slopes:  # a hinge's derivative is constant on the same run
            start, stop, weight = np.tile(start, 2), np.tile(stop, 2), np.tile(weight, 2)
            height, slope = np.c_[height, 0 * height - slope], np.r_[slope, 0 * slope]
        first = np.maximum(start[:, :, None], start[:, None])
        pair = weight[:, None] * count + weight
        moments = [sums[first * count**2 + pair] for sums in self._pair_sums]
        sizes = np.einsum("kii->ki", moments[0]) * np.where(slope, 2 * self._half_range, 1.0) ** 2
        shared = [sums[start, weight] for sums in self._vector_sums]
        if self._is_left.any():  # runs that stop before the last row
            last = np.maximum(np.minimum(stop[:, :, None], stop[:, None]), first) * count**2 + pair
            moments = [part - sums[last] for part, sums in zip(moments, self._pair_sums)]
            shared = [part - sums[stop, weight] for part, sums in zip(shared, self._vector_sums)]
        left = height[:, :, None]
        gram = (left * moments[0] + slope[:, None] * moments[1]) * height[:, None]
        gram += (left * moments[1] + slope[:, None] * moments[2]) * slope
        products = left * shared[0] + slope[:, None] * shared[1]
        on_fixed = np.ascontiguousarray(products[..., :-1])
        gram -= on_fixed @ transpose(on_fixed).copy()
        return _Products(gram, on_fixed, products[..., -1], sizes)

    @staticmethod
    def _combined(products: _Products, matrix: Array) -> _Products:
        """The products of the combinations of terms that are the rows of `matrix`."""
        gram, shared, response, sizes = products
        return _Products(
            matrix @ gram @ transpose(matrix),
            matrix @ shared,
            times(matrix, response),
            times(matrix**2, sizes),
        )

    def _fit(self, theta: Array) -> Points:
        problem, products = self.problem, self._products(theta, False)
        if len(self._column) > len(problem.moving):
            products = self._combined(products, self._to_columns)
        triangle, coordinates = _cholesky_solve(products.gram, products.response)
        is_sure = (np.einsum("kjj->kj", triangle) ** 2 > _SMALL_PIVOT * products.sizes).all(axis=1)
        ssr = problem.null_ssr - dot(coordinates, coordinates)
        root = problem.root(triangle, products.shared, thin=True)
        fits = problem.assemble(theta, ssr, root, problem.shares, coordinates, ~is_sure)
        # A fit that is not sure has NaN for beta, so it is made again too.
        error = EPS * dot(fits.beta[:, problem.moving] ** 2, products.sizes)
        variance, rise = ssr / min(self.design.nobs, _MOST_ROWS), ssr - self._least
        allowed = np.where(rise > _FAR * variance, rise / _FAR, _ROUNDING * variance)
        unsure = np.flatnonzero(~(error < allowed))
        points = Points(*fits, np.zeros(len(theta)))
        for part in batches(len(unsure), self._direct_cost):
            points.put(unsure[part], super()._fit(theta[unsure[part]]))
        return points

    def _slopes(self, points: Points, params: Array) -> Slopes:
        m, moving, terms = self.design.n_linear, self.problem.moving, len(self._column)
        q, d = len(moving), params.shape[1] - m
        matrix = np.zeros((len(params), q + d, 2 * terms))
        # The first rows make the orthonormal basis of the columns, the others the slopes.
        matrix[:, :q, :terms] = transpose(points.root[:, moving]) @ self._to_columns
        coefficients = params[:, moving][:, self._column] * ~self.space.jumps[self._theta]
        matrix[:, q + self._theta, terms + np.arange(terms)] = coefficients
        gram, shared, response, _ = self._combined(self._products(params[:, m:], True), matrix)
        on_moving = gram[:, q:, :q]
        return Slopes(
            np.concatenate([shared[:, q:], on_moving], axis=-1),
            gram[:, q:, q:] - on_moving @ transpose(on_moving),
            response[:, q:] - times(on_moving, response[:, :q]),
        )
