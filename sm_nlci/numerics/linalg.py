"""Linear algebra on stacks of small problems, with vectors along the last axis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .arrays import Array

# A column is collinear with others if no more than this share of its length is its own.
COLLINEAR = 1e-11
# A projection that leaves less than this share of a vector has lost two digits, and is repeated.
_CANCELLATION = 1e-2
# Vectors with lengths outside this range are rescaled, so that their products stay within floats.
_SHORTEST = 1e-100
_LONGEST = 1e100
# A vector whose entries are all below this is close to underflow, and counts as zero.
_NEGLIGIBLE = 1e-290
# The squares of numbers outside this range are close to underflow or overflow.
_LEAST_SQUARABLE = 1e-150
_GREATEST_SQUARABLE = 1e150
_FEW_VECTORS = 5
# Vectors of this length meet a sparse matrix one at a time, which is cheaper than transposing them.
_LONG = 3000


def dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)


def times(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def inner_products(left: Array, right: Array) -> Array:
    """Of two stacks of vectors. For a few vectors, BLAS is twice as fast if given one at a time."""
    if not 0 < right.shape[-2] <= _FEW_VECTORS:
        return left @ transpose(right)
    return np.concatenate([left @ right[..., j, :, None] for j in range(right.shape[-2])], axis=-1)


def sparse_times(matrix: Any, vectors: Array) -> Array:
    """A sparse matrix times each of a stack of vectors."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    if matrix.nnz < _LONG or not len(flat):
        found = np.ascontiguousarray((matrix @ flat.T).T)
    else:
        found = np.array([matrix @ one for one in flat]) if len(flat) > 1 else matrix @ flat[0]
    return found.reshape(*vectors.shape[:-1], matrix.shape[0])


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


# `np.linalg.qr` takes 1.2 to 1.7 times as long on stacks of 25 to 1,000 with up to 3 vectors (it is
# faster on a single one). It would also give a collinear vector an arbitrary direction, and take
# that out of the later ones.
def orthonormalise(vectors: Array, against: Array, tolerance: float = COLLINEAR) -> Factors:
    """Classical Gram-Schmidt with reorthogonalisation, on stacks ``(..., q, n)``, in place.

    `against` holds orthonormal rows common to all tasks, which are taken out first. Then each
    vector loses its parts along the earlier ones, and is scaled to length 1. Of (3, 4) and (1, 0),
    the first becomes (0.6, 0.8). The second has 0.6 along that, which leaves (0.64, -0.48), of
    length 0.8. So the triangle is ``[[5, 0.6], [0, 0.8]]``.
    """
    count = vectors.shape[-2]
    size = np.ones(vectors.shape[:-1])
    finite = np.ones(vectors.shape[:-1], dtype=bool)
    lengths = np.sqrt(dot(vectors, vectors))
    if not ((lengths > _SHORTEST) & (lengths < _LONGEST)).all():
        size, finite = _rescale(vectors)
        lengths = np.sqrt(dot(vectors, vectors))
    shared = remove_span(vectors, against)
    triangle = np.zeros((*size.shape, count))
    collinear = np.zeros(size.shape, dtype=bool)
    for j in range(count):
        vector = vectors[..., j : j + 1, :]
        own = _remove_earlier(vectors, j, triangle)
        if not (own > _CANCELLATION * lengths[..., j]).all():
            if len(against):
                again = vector @ against.T
                vector -= again @ against
                shared[..., j, :] += again[..., 0, :]
            own = _remove_earlier(vectors, j, triangle)
        collinear[..., j] = lost = own <= tolerance * lengths[..., j]
        triangle[..., j, j] = np.where(lost, 0.0, own)
        vector *= (~lost / np.where(lost, 1.0, own))[..., None, None]
    triangle = triangle * size[..., None, :]
    shared = shared * size[..., None]
    return Factors(vectors, triangle, shared, collinear, finite, lengths * size)


def _rescale(vectors: Array) -> tuple[Array, Array]:
    """Divide vectors by their greatest entries, in place. Return those, and which are finite."""
    size = np.abs(vectors).max(axis=-1)
    finite = np.isfinite(size)
    usable = finite & (size > _NEGLIGIBLE)
    size = np.where(usable, size, 1.0)
    vectors[~usable] = 0.0
    vectors /= size[..., None]
    return size, finite


def _remove_earlier(vectors: Array, j: int, triangle: Array) -> Array:
    """Move vector j's parts along the earlier ones into the triangle; return the length left."""
    vector = vectors[..., j : j + 1, :]
    earlier = vectors[..., :j, :]
    if j:
        shares = vector @ transpose(earlier)
        vector -= shares * earlier if j == 1 else shares @ earlier
        triangle[..., :j, j] += shares[..., 0, :]
    return np.sqrt(dot(vector, vector))[..., 0]


# On 1,000 triangles of 3 by 3, `np.linalg.inv` takes 6 times as long.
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
    is_extreme = (found > _GREATEST_SQUARABLE) | (found < _LEAST_SQUARABLE) & (
        vectors.shape[-1] > 0
    )
    if is_extreme.any():
        found[is_extreme] = np.hypot.reduce(np.abs(vectors[is_extreme]), axis=-1)
    return found


def principal_root(matrix: Array, tolerance: float) -> Array:
    """R with ``R @ R.T`` a symmetric matrix: its principal axes, longest first, with fixed signs.

    Those whose variance is below `tolerance` of the greatest are left out.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > tolerance * values[-1])[::-1]
    signs = np.where(np.exp(-np.arange(len(values)) / len(values)) @ vectors[:, kept] < 0, -1, 1)
    return vectors[:, kept] * (signs * np.sqrt(values[kept]))


def combine(weights: Array, vectors: Array) -> Array:
    """For each task, the sum of its vectors times their weights."""
    return (weights[..., None, :] @ vectors)[..., 0, :]


def cholesky(matrix: Array) -> Array:
    """Upper triangles U with ``U'U = matrix``, for stacks that are positive up to rounding."""
    try:
        return transpose(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:  # it refuses the whole stack if one pivot is not positive
        rest = matrix.copy()
        upper = np.zeros(matrix.shape)
        for j in range(matrix.shape[1]):
            pivot = np.fmax(rest[:, j, j], COLLINEAR * matrix[:, j, j] / 1e4 + _NEGLIGIBLE)
            rest[:, j, j] = pivot
            upper[:, j, j:] = row = rest[:, j, j:] / np.sqrt(pivot)[:, None]
            rest[:, j + 1 :, j + 1 :] -= row[:, 1:, None] * row[:, None, 1:]
        return upper
