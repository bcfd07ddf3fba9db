"""Squares of a break column's sums over blocks of rows, for every place of the break.

Absorbed effects and serial errors tie rows together in small blocks: the rows of a firm, or two
neighbours in time. A whitened column's squared length then holds the square of a weighted sum over
each block. Between neighbouring x each sum is a line in the place t, and when t passes a row, only
the blocks of that row change. So the total follows from one change for each row of each block.

For example, let the column be 1 where x > t, for one firm with x = 1, 3, 4 and another with x = 2.
As t falls past 4, 3, 2 and 1, the row's own firm had the sum 0, 1, 0 and 2, so the squares grow by
1, 3, 1 and 5. Their running total is 1, 4, 5 and 10, which is 3**2 + 1**2.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics.arrays import Array


def _sums_before(values: Array, blocks: Array) -> Array:
    """Along the last axis, the sum of the earlier values in each one's block.

    Each pass doubles the reach. Differences of one running sum would lose a small block's digits
    to the large ones before it.
    """
    sums, reach = np.zeros(values.shape), 1
    sums[..., 1:] = values[..., :-1] * (blocks[1:] == blocks[:-1])
    while (is_same := blocks[reach:] == blocks[:-reach]).any():
        sums[..., reach:] += sums[..., :-reach] * is_same
        reach *= 2
    return sums


def growth_of_squares(matrix: Any, first: Array | None, change: Array) -> Array:
    """How the products of the blocks' sums grow as the rows change, one after the other.

    Parameters
    ----------
    matrix
        Sparse weights ``(blocks, n)``, with the rows of the data in the order in which they change.
    first, change
        The columns before any change (None for zero), and what each row adds when it changes. Both
        are ``(2, q, n)``: the two coefficients of a line.

    Returns
    -------
    The three coefficients of a parabola, ``(3, q, q, 1 + n)``: at first, and then each growth.
    """
    matrix = matrix.tocsr().sorted_indices()
    rows, size = matrix.indices, matrix.shape[1]
    blocks = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    steps = change[..., rows] * matrix.data
    # With s before and d added, the square grows by 2 d (s + d / 2).
    middle = _sums_before(steps, blocks) + steps / 2
    count = change.shape[1]
    half = np.zeros((3, count, count, 1 + size))
    if first is not None:
        start = (matrix @ first.reshape(-1, size).T).T.reshape(2, count, -1)
        middle += start[..., blocks]
    for a, b, i, j in np.ndindex(2, 2, count, count):
        half[a + b, i, j, 1:] += np.bincount(rows, steps[a, i] * middle[b, j], size)
        if first is not None:
            half[a + b, i, j, 0] += start[a, i] @ start[b, j] / 2
    return half + half.swapaxes(1, 2)
