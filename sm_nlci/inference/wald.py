"""Wald (delta method) intervals and tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..design.arrays import Array
from ..solve.linear import dot
from ..solve.scalar import CROSSING, UNBOUNDED, Interval
from .covariance import cluster_count
from .fit import Fit, f_tail
from .outcomes import Found, Tests
from .targets import Target


def refusal(fit: Fit, targets: Sequence[Target]) -> str | None:
    for target in targets:
        if fit.depends_on_jump(target.gradient):
            return "a threshold has no standard error"
        if not np.isfinite(target.gradient).all():
            return f"{target.label!r} has no derivative at the estimates"
    return needs_full_rank(fit, targets)


def needs_full_rank(fit: Fit, targets: Sequence[Target]) -> str | None:
    """A robust covariance of several targets may be singular where the classical one is not."""
    if len(targets) < 2 or not fit.is_robust:
        return None
    spread = np.nan_to_num([target.gradient for target in targets]) @ fit.tangent.root
    basis = linalg.orth((spread / (np.linalg.norm(spread, axis=1, keepdims=True) + 1e-300)).T)
    is_full = (np.linalg.eigvalsh(basis.T @ fit.meat @ basis) > 1e-10 * fit.variance).all()
    groups = fit.options.cov_kwds.get("groups")
    if is_full and (groups is None or cluster_count(groups) > len(targets)):
        return None
    return f"their {fit.options.cov_type} covariance is singular; there may be too few clusters"


def symmetric(centre: float, half_width: float) -> Interval:
    status = CROSSING if np.isfinite(half_width) else UNBOUNDED
    return Interval(centre - half_width, centre + half_width, status, status)


def confidence_set(fit: Fit, target: Target, alpha: float) -> Found:
    error = float(fit.standard_errors(target.gradient))
    return Found([symmetric(target.estimate, error * np.sqrt(fit.cutoff(alpha)).item())])


def distance(gap: Array, covariance: Array) -> Array:
    """The squared Mahalanobis length of each row, whatever the units of its entries."""
    errors = np.sqrt(np.diag(covariance))
    unit = np.where(errors > 0, errors, 1.0)
    inverse = np.linalg.pinv(covariance / np.outer(unit, unit), 1e-14, hermitian=True)
    impossible = ((errors == 0) & (gap != 0)).any(axis=1)
    return np.where(impossible, np.inf, dot(gap / unit @ inverse, gap / unit))


def test(fit: Fit, targets: Sequence[Target], values: Array) -> Tests:
    gradient = np.array([target.gradient for target in targets])
    gap = (values - [target.estimate for target in targets]) * ~fit.tangent.is_undetermined(
        gradient
    )
    statistic = distance(gap, fit.covariance(gradient)) / len(targets)
    return Tests(statistic, f_tail(statistic, len(targets), fit.df))
