"""The numbers of a fit as plain data, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..design.arrays import Array
from ..solve.linear import remove_span
from ..solve.lp import lp_norm
from ..solve.profile import Profile
from .fit import Fit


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


def log_likelihood(resid: Array, norm: float, floor: float = 0.0) -> float:
    """For whitened errors of density ``exp(-|e / scale|**norm)``, at the best scale."""
    nobs = len(resid)
    size = max(np.sqrt(resid @ resid) if norm == 2 else float(lp_norm(resid, norm)), np.sqrt(floor))
    log_scale = np.log(size) + np.log(norm / nobs) / norm
    return float(-nobs * (log_scale + np.log(2) + special.gammaln(1 + 1 / norm) + 1 / norm))


def estimates_of(fit: Fit) -> Estimates:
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
        log_likelihood(fit.resid, fit.options.norm, fit.noise / 100)
        + design.whitener.log_determinant,
        bool(fit.is_proven),
    )
