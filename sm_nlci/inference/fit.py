"""A fitted model, in working coordinates: what every method of inference starts from."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..design.arrays import Array
from ..design.assembly import Setup
from ..solve.linear import dot
from ..solve.lp_search import lp_fit
from ..solve.profile import Profile
from ..solve.tangent import Tangent
from .covariance import CLUSTERED, cluster_count, leverage, lp_variance, robust_meat


@dataclass(frozen=True)
class FitOptions:
    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] = field(default_factory=dict)
    use_t: bool = True
    norm: float = 2.0


def f_quantile(alpha: float, count: int, df: float) -> float:
    """The upper point of F, or with infinite `df` of chi-square over `count`."""
    if np.isinf(df):
        return float(special.chdtri(count, alpha) / count)
    tail = special.betaincinv(df / 2, count / 2, alpha)
    share = special.betainccinv(count / 2, df / 2, alpha)
    return float(df / count * share / tail)


def f_tail(statistic: Any, count: Any, df: Any) -> Array:
    statistic = np.maximum(statistic, 0)
    if np.all(np.isinf(df)):
        return special.chdtrc(count, count * statistic)
    return np.where(np.isinf(statistic), 0.0, special.fdtrc(count, df, statistic))


class Fit:
    """The estimates and their spread.

    Attributes
    ----------
    variance
        The error variance, estimated or known; never below what rounding leaves.
    df
        The degrees of freedom of t and F; infinite where the normal distribution is used.
    """

    def __init__(self, setup: Setup, profile: Profile, options: FitOptions) -> None:
        self.setup, self.profile, self.options = setup, profile, options
        self.design = design = profile.design
        self.cache: dict[Any, Any] = {}
        self.params, self.is_proven = profile.params, profile.is_proven
        if options.norm != 2:
            self.params, self.is_proven = lp_fit(profile, options.norm)
        self.resid = design.residuals(self.params)
        self.ssr = float(self.resid @ self.resid)
        self.df_resid = design.nobs - len(self.params)
        self.noise = profile.problem.noise
        self.is_exact = self.ssr <= 100 * self.noise
        self.variance = max(self.ssr / self.df_resid, 30 * self.noise if self.is_exact else 0.0)
        self.is_known = options.cov_type == "fixed scale"
        self.is_robust = options.cov_type not in ("nonrobust", "fixed scale")
        if self.is_known:
            self.variance = float(options.cov_kwds["scale"])
        self.df_inference = self.df_resid
        if "groups" in options.cov_kwds and options.cov_kwds.get("df_correction", True):
            self.df_inference = cluster_count(options.cov_kwds["groups"]) - 1
        self.df = float(self.df_inference) if options.use_t else np.inf

    @cached_property
    def tangent(self) -> Tangent:
        if self.options.norm == 2:
            return self.profile.tangent
        return Tangent(self.profile.problem, self.params)

    @cached_property
    def meat(self) -> Array:
        """The estimates' covariance is ``root @ meat @ root.T``, with the tangent's root."""
        options, count = self.options, len(self.params)
        if self.is_robust and not self.is_exact:
            return robust_meat(self.tangent, self.resid, options.cov_type, options.cov_kwds)
        if options.norm != 2 and not self.is_exact:
            errors = options.cov_kwds.get("errors", "estimated")
            return np.eye(count) * max(
                lp_variance(self.resid, count, options.norm, errors), self.noise
            )
        return np.eye(count) * self.variance

    def covariance(self, gradient: Array) -> Array:
        """Of linear functions of the parameters, as far as the data determine them."""
        spread = gradient @ self.tangent.root
        return spread @ self.meat @ spread.T

    def variances(self, gradient: Array) -> Array:
        spread = gradient @ self.tangent.root
        found = dot(spread @ self.meat, spread)
        return np.where(found < 0, self.variance * dot(spread, spread), found)

    def standard_errors(self, gradient: Array, noise: Array | float = 0.0) -> Array:
        """Infinite for what the data do not determine."""
        errors = np.sqrt(self.variances(gradient) + noise * self.variance)
        return np.where(self.tangent.is_undetermined(gradient), np.inf, errors)

    def inflation(self, gradient: Array, noise: Array | float = 0.0) -> Array:
        """Each target's ratio of robust to classical variance."""
        if not self.is_robust:
            return np.ones(len(gradient))
        spread = gradient @ self.tangent.root
        classical = self.variance * (dot(spread, spread) + noise)
        ratio = (self.variances(gradient) + noise * self.variance) / classical
        return np.where(ratio > 1e-12, ratio, 1.0)

    def level(self, cutoff: Any) -> Any:
        """The sum of squares that lies `cutoff` error variances above the least."""
        return self.profile.ssr + self.variance * cutoff

    def cutoff(self, alpha: float, count: int = 1) -> float:
        """The F cutoff for `count` targets, in error variances."""
        return count * f_quantile(alpha, count, self.df)

    def depends_on_jump(self, gradient: Array) -> Array:
        return (gradient[..., self.design.n_linear :][..., self.design.space.jumps] != 0).any(
            axis=-1
        )

    def doubts(self) -> list[str]:
        """Whatever is wrong with the estimates themselves, in plain words."""
        profile, names = self.profile, self.setup.spec.theta_names
        found = []
        if self.is_exact:
            found.append(
                "The model fits the data exactly. Standard errors and confidence sets show "
                "rounding, or values that fit equally well, and not sampling error."
            )
        if self.options.norm == 2 and profile.flat:
            found.append(
                f"The minimum is flat: a stretch of values of {names[profile.flat[0]]!r} fits "
                f"equally well. The estimate is its inner end."
            )
        if self.options.norm == 2 and profile.is_better_beyond:
            found.append(
                f"{names[0]!r} ranges only where every coefficient is identified, and a better fit "
                f"lies outside that range: some group or regime has too few rows on one side of "
                f"it. Let fewer coefficients change, or leave that group out."
            )
        if self.options.norm == 2 and profile.at_infinity:
            found.append(
                f"The best fit lies at infinity: it does not worsen as "
                f"{', '.join(repr(names[k]) for k in profile.at_infinity)} grows without bound. "
                f"That estimate is arbitrary, and its confidence set is unbounded."
            )
        elif len(self.tangent.null) and not profile.flat:
            loose = self.tangent.is_undetermined(self.setup.coordinates.matrix)
            found.append(
                f"At the estimate the data cannot separate "
                f"{[name for name, bad in zip(self.setup.spec.names, loose) if bad]}: their "
                f"standard errors are infinite. Profile sets still hold."
            )
        return found + (self._robust_doubts() if self.is_robust and not self.is_exact else [])

    def _robust_doubts(self) -> list[str]:
        found, kind = [], self.options.cov_type
        if len(alone := np.flatnonzero(leverage(self.tangent) > 1 - 1e-10)):
            found.append(
                f"Some estimate rests on the single row at index {self.setup.table.index[alone[0]]}"
                f", whose residual is zero, so {kind} cannot see its error. Robust intervals that "
                f"depend on it are unreliable. For a break, set `trim` or `min_obs`."
            )
        elif kind in CLUSTERED and (names := self._in_one_cluster()):
            found.append(
                f"The estimates of {names} rest mostly on one cluster, whose error a clustered "
                f"covariance cannot see: their intervals are too short. Use method='bootstrap'."
            )
        values = np.linalg.eigvalsh(self.meat)
        if values[0] < -1e-9 * values[-1]:
            found.append(
                f"The {kind} covariance gives some combinations a negative variance; their "
                f"intervals fall back on the classical one. "
                + ("Use the Bartlett kernel." if kind == "HAC" else "Cluster in one way.")
            )
        return found

    def _in_one_cluster(self) -> list[str]:
        """The nonlinear terms' parameters that owe most of their variance to one cluster."""
        rows = [*self.profile.problem.moving, *range(self.design.n_linear, len(self.params))]
        effects = (self.tangent.root[rows] @ self.tangent.basis) ** 2
        ways = np.reshape(self.options.cov_kwds["groups"], (self.design.nobs, -1)).T
        return [
            self.setup.spec.working_names[j]
            for j, effect in zip(rows, effects)
            if max(np.bincount(way, effect).max() for way in ways) > 0.6 * effect.sum()
        ]
