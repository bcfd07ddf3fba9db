"""The inner fit at any place of one break, at a cost that is free of n.

On each segment, `BreakSums` gives the products of the moving columns with the response, with the
fixed columns and with each other, as polynomials in t. Their values at t are the normal equations
of the fit there. These square the condition number, so a fit that is nearly singular is repeated
on the rows themselves.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...inner.base import LinearFits, join
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches
from ...numerics.linalg import dot, invert_triangle, transpose
from ..scan import thetas_at
from .sums import BreakSums

# A pivot or determinant below this share of the terms it came from has too few digits to trust.
_UNSURE = 1e-9
# Unsure fits are repeated on the rows if that takes at most this many elements of columns.
# Beyond it they count as singular.
_MOST_REFITTED = 2e7
# About how many temporary numbers a closed form needs for one segment; it sets the batch size.
NUMBERS_PER_SEGMENT = 8


class _Factors(NamedTuple):
    """The moving columns at some t, as in a QR factorisation that follows the fixed columns.

    `shared` holds their coefficients on the fixed basis, `triangle` the factor of what is left,
    and `coordinates` the response on the new basis. Where `unsure`, a pivot was lost to rounding.
    """

    triangle: Array
    shared: Array
    coordinates: Array
    ssr: Array
    unsure: Array


def _at(polynomial: list[Array], segments: Array, u: Array) -> Array:
    """A polynomial's value on some segments, with these as the first axis."""
    value = polynomial[-1][..., segments]
    for part in polynomial[-2::-1]:
        value = value * u + part[..., segments]
    return value.transpose(2, 0, 1)


class SegmentFits:
    """The `SegmentFormulas` of a problem whose only free theta is a break within `limits`.

    Attributes
    ----------
    response, shared, gram
        Polynomials in ``u = t - anchor``: the moving columns times the residuals of the fixed
        columns, times the fixed basis, and, off that basis, times each other.
    is_single, is_stepwise
        Whether just one column moves, and whether the fit is constant on each segment.
    """

    def __init__(self, problem: LeastSquares, limits: tuple[float, float]) -> None:
        self.problem, self.nobs = problem, problem.design.nobs
        (self.index,) = problem.free
        self.sums = sums = BreakSums(problem, problem.design.break_forms[self.index], limits)
        self.count = sums.count
        self.response = sums.inner(problem.resid[None])
        self.shared = sums.inner(problem.basis)
        self.gram, self._whole = sums.gram_off(self.shared)
        self.is_single = len(problem.moving) == 1
        self.is_stepwise = not self.gram[2].any()

    @property
    def edges(self) -> Array:
        return self.sums.edges

    def segments(self, t: Array) -> Array:
        return np.clip(np.searchsorted(self.edges, t, "right") - 1, 0, self.count - 1)

    def _factors(self, t: Array, segments: Array) -> _Factors:
        u = t - self.sums.anchors[segments]
        gram, shared = _at(self.gram, segments, u), _at(self.shared, segments, u)
        coordinates = _at(self.response, segments, u)[..., 0]
        whole = dot(shared, shared) + np.einsum("kii->ki", gram)
        if self._whole is not None:
            whole = np.einsum("kii->ki", _at(self._whole, segments, u))
        triangle, unsure = np.zeros(gram.shape), np.zeros(len(t), dtype=bool)
        # Cholesky's method. NumPy's refuses a whole stack if one matrix in it is singular.
        for j in range(gram.shape[1]):
            lost = gram[:, j, j] <= _UNSURE * whole[:, j]
            unsure |= lost
            pivot = np.where(lost, np.inf, np.sqrt(gram[:, j, j]))
            triangle[:, j, j:] = row = gram[:, j, j:] / pivot[:, None]
            coordinates[:, j] /= pivot
            if j + 1 < gram.shape[1]:
                gram[:, j + 1 :, j + 1 :] -= row[:, 1:, None] * row[:, None, 1:]
                coordinates[:, j + 1 :] -= row[:, 1:] * coordinates[:, j, None]
        ssr = np.maximum(self.problem.null_ssr - dot(coordinates, coordinates), 0)
        return _Factors(triangle, shared, coordinates, ssr, unsure)

    def _batches(self, count: int) -> list[slice]:
        each = self.problem.design.n_linear * len(self.problem.moving)
        return list(batches(count, each)) or [slice(0)]

    def _to_refit(self, t: Array, segments: Array, unsure: Array) -> Array:
        """The indices of the unsure fits to repeat on the rows; none if they are too many.

        A column that is exactly zero, as at the ends of x, is singular beyond doubt.
        """
        which = np.flatnonzero(unsure)
        if len(which):
            u = t[which] - self.sums.anchors[segments[which]]
            gram, shared = (_at(part, segments[which], u) for part in (self.gram, self.shared))
            is_zero = (np.einsum("kii->ki", gram) == 0) & ~shared.any(axis=2)
            which = which[~is_zero.any(axis=1)]
        is_affordable = len(which) * self.nobs * len(self.problem.moving) <= _MOST_REFITTED
        return which if is_affordable else which[:0]

    def fits(self, theta: Array) -> LinearFits:
        return join([self._fits(theta[part], False) for part in self._batches(len(theta))])

    def thin_fits(self, t: Array) -> LinearFits:
        """As `Scan.thin_fits`."""
        parts = self._batches(len(t))
        return join([self._fits(thetas_at(self.problem, t[part]), True) for part in parts])

    def _fits(self, theta: Array, thin: bool) -> LinearFits:
        t, problem = theta[:, self.index], self.problem
        segments = self.segments(t)
        factors = self._factors(t, segments)
        shared = factors.shared + self.sums.line_shares(t, segments)
        root = problem.root(factors.triangle, shared, thin)
        fits = problem.assemble(
            theta, factors.ssr, root, problem.shares, factors.coordinates, factors.unsure
        )
        if len(again := self._to_refit(t, segments, factors.unsure)):
            direct = problem.fits(theta[again])
            fits.ssr[again], fits.beta[again] = direct.ssr, direct.beta
            fits.root[again] = direct.root[..., -root.shape[-1] :]
        return fits

    def rough_ssr(self, t: Array, segments: Array) -> tuple[Array, Array]:
        """The sum of squares from the running sums alone, and whether it is unsure."""
        ssr, unsure = np.empty(len(t)), np.empty(len(t), dtype=bool)
        for part in self._batches(len(t)):
            factors = self._factors(t[part], segments[part])
            ssr[part], unsure[part] = factors.ssr, factors.unsure
        return ssr, unsure

    def ssr(self, t: Array, segments: Array) -> tuple[Array, Array]:
        """The sum of squares, and whether the columns are singular."""
        ssr, singular = self.rough_ssr(t, segments)
        if len(again := self._to_refit(t, segments, singular)):
            direct = self.problem.fits(thetas_at(self.problem, t[again]))
            ssr[again], singular[again] = direct.ssr, np.isinf(direct.regular_ssr)
        return ssr, singular

    def coordinates(self, vectors: Array, t: Array) -> Array:
        """Vectors that are off the fixed columns, on `directions`: ``(thetas, q, vectors)``."""
        segments = self.segments(t)
        factors, u = self._factors(t, segments), t - self.sums.anchors[segments]
        inverse = transpose(invert_triangle(factors.triangle)) * ~factors.unsure[:, None, None]
        result = np.empty((len(t), len(self.problem.moving), len(vectors)))
        for part in batches(len(vectors), self.nobs):
            products = _at(self.sums.inner(vectors[part]), segments, u)
            result[..., part] = inverse * products if self.is_single else inverse @ products
        return result

    # The rest is for one moving column, whose fit lowers the sum of squares by the "gain"
    # (n0 + n1 u)**2 / (d0 + d1 u + d2 u**2).

    def free_gain(self, part: slice | Array) -> tuple[Array, Array]:
        """The greatest gain on each segment if t may leave it, and whether the column turns.

        A column that only changes its length has the same gain everywhere.
        """
        n0, n1 = (line[0, 0, part] for line in self.response)
        d0, d1, d2 = (term[0, 0, part] for term in self.gram)
        determinant = d0 * d2 - d1 * d1 / 4
        gain = (n0 * (n0 * d2 - n1 * d1) + n1 * n1 * d0) / determinant
        # Where a two-sided column falls into the fixed ones' span, only rounding is left of it.
        is_own = d0 > _UNSURE * (self.shared[0][0][:, part] ** 2).sum(axis=0)
        if self._whole is not None:
            is_own &= (d0 > _UNSURE * self._whole[0][0, 0, part]) & (
                d2 > _UNSURE * self._whole[2][0, 0, part]
            )
        return gain, (determinant > _UNSURE * d0 * d2) & (d2 > 0) & is_own

    def turning_points(self, segments: Array) -> Array:
        """For each segment, the t of the greatest gain and of no gain. Both may lie outside it."""
        n0, n1 = (line[0, 0, segments] for line in self.response)
        d0, d1, d2 = (term[0, 0, segments] for term in self.gram)
        u = np.array([(n0 * d1 / 2 - n1 * d0) / (n1 * d1 / 2 - n0 * d2), -n0 / n1])
        return (self.sums.anchors[segments] + u).T

    def _angle(self, segments: Array, start: Array, stop: Array) -> Array:
        """The angle between the columns at two places in the same segment."""
        d0, d1, d2 = (term[0, 0, segments] for term in self.gram)
        u, v = start - self.sums.anchors[segments], stop - self.sums.anchors[segments]
        area = np.sqrt(np.maximum(d0 * d2 - d1 * d1 / 4, 0)) * (stop - start)
        angle = np.arctan2(area, d0 + d1 * (u + v) / 2 + d2 * u * v)
        return np.where(self.free_gain(segments)[1], angle, 0.0)

    @cached_property
    def _arc_at_edges(self) -> Array:
        every, low, high = np.arange(self.count), self.edges[:-1], self.edges[1:]
        parts = batches(self.count, NUMBERS_PER_SEGMENT)
        angles = [self._angle(every[part], low[part], high[part]) for part in parts]
        return np.cumsum(np.concatenate([[0.0], *angles]))

    def arc_length(self, t: Array) -> Array:
        """The angle that the column turns through from the lower limit to each t."""
        segments = self.segments(t)
        return self._arc_at_edges[segments] + self._angle(segments, self.edges[segments], t)
