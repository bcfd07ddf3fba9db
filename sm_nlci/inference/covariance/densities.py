"""The errors' density at a quantile, on each row.

Rows of small spread hold a quantile fit more firmly, in proportion to that density. So to first
order the fit is least squares with the densities as its weights, and its sandwich is that one's.

The errors are taken to have one shape, and a scale whose log is linear in the model's columns. A
row's density is then that of the standardised errors, over its scale. A kernel on each row would
assume less, but at the 0.9 quantile of 200 rows it rests on about 20 residuals.
"""

from __future__ import annotations

import numpy as np

from ...inner.losses.lp import sparsity
from ...numerics.arrays import Array

# Scoring converges linearly, and these rounds leave less than the scales' own error by far.
_ROUNDS = 30
# No row's scale is taken to be more than this factor from the typical one, so that a few rows
# which the fit passes through cannot take all the weight.
_MOST_RATIO = 10.0


def local_densities(basis: Array, resid: Array, quantile: float) -> Array:
    """For the residuals of a quantile fit whose columns have the orthonormal `basis`."""
    count = len(basis)
    # The rows that the fit passes through say nothing of their scale.
    is_free = np.ones(len(resid), dtype=bool)
    is_free[np.argsort(np.abs(resid))[:count]] = False
    logs = np.zeros(len(resid))
    for _ in range(_ROUNDS):
        standard = resid / np.exp(logs)
        sizes = np.abs(standard - np.median(standard))
        # Roots of the sizes, whose mean is the least moved by outliers; a gamma model's scores.
        roots = np.sqrt(sizes)
        scores = np.where(is_free, roots / (roots[is_free].mean() or 1.0) - 1, 0.0)
        logs += basis @ scores @ basis
        logs = (logs - np.median(logs)).clip(-np.log(_MOST_RATIO), np.log(_MOST_RATIO))
    scales = np.exp(logs)
    return 1 / (scales * (sparsity(resid / scales, count, quantile) or 1.0))
