"""Wald (delta method) intervals and tests."""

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
    inverse = np.linalg.pinv(covariance / np.outer(unit, unit), 1e-14, hermitian=True)
    impossible = ((errors == 0) & (gap != 0)).any(axis=1)
    return np.where(impossible, np.inf, dot(gap / unit @ inverse, gap / unit))


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    gradient = np.array([target.gradient for target in targets])
    gap = (values - [target.estimate for target in targets]) * ~fit.tangent.is_undetermined(
        gradient
    )
    statistic = distance(gap, fit.covariance(gradient)) / len(targets)
    return TestResults(statistic, f_tail(statistic, len(targets), fit.df))


def outer_ends(fit: FittedModel, estimands: Estimands, cutoff: float) -> Array:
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
