"""What estimating the errors' serial correlation costs in a small sample.

A fitted mean takes up some of the errors' slow drift, so maximum likelihood finds too low a rho,
and its intervals are too short. Restricted maximum likelihood (REML) allows for that. So a
likelihood ratio is referred to its law at a known rho, times a factor in the manner of Bartlett's::

    1 + log(v at REML / v at ML) + 0.75 * variance of (log v) from the error in rho

where v is the target's variance. For a variance that has a chi-square law, first-order theory gives
the last part a coefficient of 0.25; the rest is a margin for the estimated breaks. The logarithm
keeps the factor moderate as rho nears one, where v has no bound.

For example, with 150 rows let rho be 0.56 by ML and 0.60 by REML. A slope's variance is then
greater by a quarter, and its log has a variance of 0.1. So the factor is 1.3, and the set 14%
longer.

References
----------
statsmodels, ``MixedLM.loglike``, for the restricted likelihood. The factor is the project's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import optimize

from ..design.design import Design
from ..design.errors.serial import GREATEST_Z, Autoregressive
from ..numerics.arrays import Array
from ..numerics.linalg import dot
from ..profile.base import Profile
from ..profile.solver import solve
from .fitted_model import FitOptions, FittedModel, kept_with_fit

# A variance with m degrees of freedom raises a likelihood ratio's mean by 1.5 / m, and its log has
# the variance 2 / m. Two thirds of that are the bias of ML, and so count twice; a trend's slope
# then covers 0.955, and a break's place 0.939 to 0.948.
_PER_LOG_VARIANCE = 0.75
# The step in atanh(rho) for a derivative.
_STEP = 1e-3
# The accuracy of atanh(rho). A minimiser finds it only to about the root of the rounding error.
_TOLERANCE = 1e-8


def at_rho(design: Design, rho: float) -> Design:
    """A design with AR(1) errors, with this correlation taken as known."""
    errors = cast(Autoregressive, design.whitener.without_effects)
    return replace(design, whitener=design.whitener.with_errors(replace(errors, rho=float(rho))))


def z_error(rho: float, nobs: int) -> float:
    """The standard error of atanh(rho). The first row's variance keeps it finite near rho = 1."""
    return float((nobs * (1 - rho**2) + 1) ** -0.5)


def best_z(deviance: Callable[[float], float]) -> float:
    """The atanh(rho) that minimises a function of rho with one minimum."""
    limits, accuracy = (-GREATEST_Z, GREATEST_Z), {"xatol": _TOLERANCE}
    found = optimize.minimize_scalar(lambda z: deviance(np.tanh(z)), None, limits, options=accuracy)
    return float(found.x)


class Restricted:
    """REML on the tangent plane of a fit with AR(1) errors."""

    def __init__(self, profile: Profile) -> None:
        self.design = design = profile.design
        self._used = profile.tangent.basis.any(axis=1)  # a threshold has no derivative
        whitened = np.r_[profile.tangent.basis[self._used], design.residuals(profile.params)[None]]
        self._raw, self.df = design.whitener.undo(whitened), design.dimension - len(profile.params)
        self.z = best_z(self._deviance)
        self.rho = float(np.tanh(self.z))

    def _triangle(self, design: Design) -> Array:
        """Of the columns and then the residuals; its last entry is the root of the ssr."""
        return np.asarray(np.linalg.qr(design.whitener(self._raw).T, mode="r"))

    def _deviance(self, rho: float) -> float:
        logs = np.log(np.abs(np.diag(self._triangle(design := at_rho(self.design, rho)))))
        columns = logs[:-1].sum() + design.whitener.effects_log_determinant
        return 2 * (self.df * logs[-1] + columns - design.whitener.log_determinant)

    def log_variances(self, z: float, spread: Array, noise: Array | float) -> Array:
        """Of estimands with the coordinates `spread` on the fit's basis, at this atanh(rho)."""
        triangle = self._triangle(at_rho(self.design, np.tanh(z)))
        own = spread[:, self._used] @ np.linalg.inv(triangle[:-1, :-1])
        return np.log(triangle[-1, -1] ** 2 / self.df * (dot(own, own) + noise))


@kept_with_fit()
def restricted(fit: FittedModel) -> Restricted:
    return Restricted(fit.profile)


@kept_with_fit()
def _fit_at(fit: FittedModel, rho: float) -> FittedModel:
    profile = solve(at_rho(fit.design, rho), fit.setup.spec.working_names, False, thorough=False)
    twin = FittedModel(fit.setup, profile, FitOptions())
    twin.is_working = True
    return twin


def with_known_rho(fit: FittedModel, rho: float | None = None) -> FittedModel:
    """The fit by least squares at this rho, by default REML's; `fit` itself if it has no rho."""
    if not fit.estimates_correlation:
        return fit
    return _fit_at(fit, restricted(fit).rho if rho is None else rho)


@np.errstate(all="ignore")
def bartlett_factors(fit: FittedModel, gradient: Array, noise: Array | float = 0.0) -> Array:
    """For each row of `gradient`. What has no variance, as a threshold, takes the greatest."""
    reml, nobs, count = restricted(fit), fit.design.nobs, len(gradient)
    spread = np.r_[gradient @ fit.tangent.root, fit.tangent.root]
    noise = np.r_[np.zeros(count) + noise, np.zeros(len(fit.params))]
    below, at, above = (reml.log_variances(reml.z + k * _STEP, spread, noise) for k in (-1, 0, 1))
    bias = at - np.log(fit.ssr / nobs * (dot(spread, spread) + noise))
    error = (above - below) / (2 * _STEP) * z_error(reml.rho, nobs)
    factors = np.maximum(1 + bias + _PER_LOG_VARIANCE * error**2, 1)
    greatest = factors[np.isfinite(factors)].max(initial=1)
    return np.where(np.isfinite(factors), factors, greatest)[:count]
