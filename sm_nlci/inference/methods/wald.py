"""Wald (delta method) intervals and tests.

The model and the target are replaced by their tangents at the estimate. With the target's gradient
g and the estimates' covariance V, classical or robust, the interval is
``estimate +- t * sqrt(g' V g)``, and a joint test refers the Mahalanobis distance to F.

It assumes that both are nearly linear over the interval, which fails for a weak break or a strongly
curved model. For ``y ~ a * (1 - exp(-b * x))`` on the data "bod", the 95% interval for b is -0.033
to 1.095, where the profile gives 0.131 to 1.808.

References
----------
Kahng (2013). Accuracy of linear approximation for fitted values in nonlinear regression.
Equations 2.5 and 2.6; the standard error printed above 2.6 lacks s and a square root.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...inner.estimands import Estimands
from ...numerics.arrays import Array
from ...numerics.intervals import CROSSING, UNBOUNDED, Interval
from ...numerics.linalg import dot
from ...profile.cutoffs import f_tail
from .. import needs
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target
from .base import Method

# Eigenvalues of a correlation matrix below this share of the greatest are rounding error.
_RCOND = 1e-14


def symmetric(centre: float, half_width: float) -> Interval:
    status = CROSSING if np.isfinite(half_width) else UNBOUNDED
    return Interval(centre - half_width, centre + half_width, status, status)


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    error = float(fit.standard_errors(target.gradient))
    return SetResult([symmetric(target.estimate, error * np.sqrt(fit.cutoff(alpha)).item())])


def distance(gap: Array, covariance: Array) -> Array:
    """The squared Mahalanobis length of each row, whatever the units of its entries."""
    errors = np.sqrt(np.diag(covariance))
    unit = np.where(errors > 0, errors, 1.0)
    inverse = np.linalg.pinv(covariance / np.outer(unit, unit), _RCOND, hermitian=True)
    impossible = ((errors == 0) & (gap != 0)).any(axis=1)
    return np.where(impossible, np.inf, dot(gap / unit @ inverse, gap / unit))


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    gradient = np.array([target.gradient for target in targets])
    # No value is rejected for a target that the data do not determine.
    is_determined = ~fit.tangent.is_undetermined(gradient)
    gap = (values - [target.estimate for target in targets]) * is_determined
    statistic = distance(gap, fit.covariance(gradient)) / len(targets)
    return TestResults(statistic, f_tail(statistic, len(targets), fit.df))


def outer_ends(fit: FittedModel, estimands: Estimands, cutoff: float) -> Array:
    """The ends of many estimands' intervals, at one cutoff: shape ``(2, size)``."""
    every = np.arange(estimands.size)
    errors = fit.standard_errors(estimands.gradient(fit.params, every), estimands.noise)
    return estimands.value(fit.params, every) + np.outer([-1, 1], np.sqrt(cutoff) * errors)


WALD = Method(
    "wald",
    (needs.derivatives, needs.full_rank),
    test,
    confidence_set,
    aliases=("delta",),
    outer_ends=outer_ends,
    is_elliptic=True,
    has_closed_sets=True,
)
METHODS = (WALD,)
