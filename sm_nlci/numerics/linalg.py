"""Linear algebra on stacks of small problems, with vectors along the last axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Array

# A column is collinear with others if no more than this share of its length is its own.
COLLINEAR = 1e-11


def dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def remove_span(vectors: Array, basis: Array) -> Array:
    """Take an orthonormal basis out of contiguous vectors, in place; return its coefficients."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    shares = flat @ basis.T
    if len(basis):
        flat -= shares * basis if len(basis) == 1 else shares @ basis
    return shares.reshape(*vectors.shape[:-1], len(basis))


class Factors(NamedTuple):
    """``vectors = shared @ against + triangle.T @ basis``.

    A vector that is `collinear` with earlier ones, or not finite, has a zero basis vector.
    `lengths` are those of the vectors as they were given.
    """

    basis: Array
    triangle: Array
    shared: Array
    collinear: Array
    finite: Array
    lengths: Array


def orthonormalise(vectors: Array, against: Array, tolerance: float = COLLINEAR) -> Factors:
    """Gram-Schmidt on stacks ``(..., q, n)``, in place, repeated where it cancels."""
    count = vectors.shape[-2]
    size = np.ones(vectors.shape[:-1])
    length = np.sqrt(dot(vectors, vectors))
    finite = np.ones(size.shape, dtype=bool)
    if not ((length > 1e-100) & (length < 1e100)).all():
        size = np.abs(vectors).max(axis=-1)
        finite = np.isfinite(size)
        usable = finite & (size > 1e-290)
        size = np.where(usable, size, 1.0)
        vectors[~usable] = 0.0
        vectors /= size[..., None]
        length = np.sqrt(dot(vectors, vectors))
    shared = remove_span(vectors, against)
    triangle = np.zeros((*size.shape, count))
    collinear = np.zeros(size.shape, dtype=bool)
    for j in range(count):
        vector, earlier = vectors[..., j : j + 1, :], vectors[..., :j, :]
        for repeat in (False, True):
            if repeat and len(against):
                again = vector @ against.T
                vector -= again @ against
                shared[..., j, :] += again[..., 0, :]
            if j:
                shares = vector @ transpose(earlier)
                vector -= shares * earlier if j == 1 else shares @ earlier
                triangle[..., :j, j] += shares[..., 0, :]
            own = np.sqrt(dot(vector, vector))[..., 0]
            if (own > 1e-2 * length[..., j]).all():
                break
        collinear[..., j] = lost = own <= tolerance * length[..., j]
        triangle[..., j, j] = np.where(lost, 0.0, own)
        vector *= (~lost / np.where(lost, 1.0, own))[..., None, None]
    triangle, shared = triangle * size[..., None, :], shared * size[..., None]
    return Factors(vectors, triangle, shared, collinear, finite, length * size)


def invert_triangle(triangle: Array) -> Array:
    """Invert stacks of upper triangles; a zero on the diagonal counts as a one."""
    count = triangle.shape[-1]
    inverse = np.zeros(triangle.shape)
    for j in range(count):
        pivot = triangle[..., j, j]
        inverse[..., j, j] = reciprocal = 1 / np.where(pivot == 0, 1.0, pivot)
        if j:
            above = times(inverse[..., :j, :j], triangle[..., :j, j])
            inverse[..., :j, j] = -above * reciprocal[..., None]
    return inverse


def length(vectors: Array, extra: Array | float = 0.0) -> Array:
    """``sqrt(sum(vectors**2) + extra)``, also where the squares would overflow or underflow."""
    found = np.sqrt(dot(vectors, vectors) + extra)
    is_extreme = (found > 1e150) | (found < 1e-150) & (vectors.shape[-1] > 0)
    if is_extreme.any():
        found[is_extreme] = np.hypot.reduce(np.abs(vectors[is_extreme]), axis=-1)
    return found
