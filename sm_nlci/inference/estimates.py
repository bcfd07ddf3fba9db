"""The numbers of a fit as plain data, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Array
from ..numerics.linalg import remove_span
from ..profile.base import Profile
from .fitted_model import FittedModel


@dataclass(frozen=True)
class Estimates:
    """`covariance` is finite. It says nothing of the parameters marked as `jumps`, which have no
    standard error, or along the `null` directions, which the data do not determine.
    """

    params: Array
    covariance: Array
    unscaled_covariance: Array
    jumps: Array
    null: Array
    nobs: int
    df_inference: int
    k_constant: int
    ssr: float
    centered_tss: float
    uncentered_tss: float
    llf: float
    is_proven: bool


def constant_count(profile: Profile) -> int:
    """One if the columns span a constant, as statsmodels counts it."""
    problem = profile.problem
    ones = np.array(problem.design.whitener(np.ones(problem.design.nobs)))
    size = ones @ ones
    remove_span(ones, problem.basis)
    if ones @ ones > 1e-20 * size and len(problem.moving) > 1:  # as in lo * (1 - f) + hi * f
        remove_span(ones, problem.project(profile.theta[None])[1][0])
    return int(ones @ ones <= 1e-20 * size)


def estimates_of(fit: FittedModel) -> Estimates:
    design, coordinates = fit.design, fit.setup.coordinates
    matrix, root = coordinates.matrix, coordinates.matrix @ fit.tangent.root
    y, ones = design.whitener(design.y), design.whitener(np.ones(design.nobs))
    centred = y - ones * (ones @ y / (ones @ ones))
    covariance = fit.covariance(matrix)
    np.fill_diagonal(covariance, fit.variances(matrix))  # the same, unless one is negative
    return Estimates(
        coordinates.to_public(fit.params),
        covariance,
        root @ root.T,
        fit.depends_on_jump(matrix),
        fit.tangent.null @ matrix.T,
        design.nobs,
        fit.df_inference,
        constant_count(fit.profile),
        fit.ssr,
        float(centred @ centred),
        float(y @ y),
        fit.loss.log_likelihood(fit.resid, fit.noise / 100) + design.whitener.log_determinant,
        bool(fit.is_proven),
    )
