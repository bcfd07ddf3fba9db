"""Profile sets for the parameters of an error model, with theta and all else at their best.

A standard deviation or a correlation is a curved function g of psi and the error variance. Rather
than hold it at a value, pull it towards one: minimise ``-2 log L + stiffness * (g - goal)**2``.
Wherever that ends, it is the best fit at its own value of g, and so a point on the profile. Moving
the goal traces the profile, and needs no constrained search.

For example, if the profile is ``100 * g**2`` and the stiffness 400, the goal 0.25 ends at g = 0.2,
where the profile is 4.

Theta takes the best of some points spread over its region, and then of closer ones around that.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from ...data.formats import as_number
from ...design.errors.whitening import ErrorModel
from ...exceptions import NotApplicableError
from ...inner.iterative.newton import minimum_of
from ...numerics.arrays import Array, evenly, finite
from ...numerics.intervals import CROSSING, DOMAIN, UNBOUNDED
from ...numerics.linalg import cholesky, orthonormalise, remove_span
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..outcomes import ConfidenceSet, HypothesisTest
from .report import error_parameters

# The points over the region, and those of each closer round, with their shares of its size.
_SPREAD = 30
_CLOSER = 12
_ROUNDS = (0.2, 0.03, 0.004)
# The stiffness for each row: twice what the rows say of the log of their standard deviation.
_STIFFNESS = 4.0
# On its own scale, a parameter that the data let go this far has no limit.
_FARTHEST = 24.0
# An end is found to this share of its distance; it is on an edge within the second number.
_ACCURACY = 1e-5
_ON_EDGE = 2e-3
_LOG_DEVIATIONS = 20.0


def error_parameter(fit: FittedModel, given: Any) -> str | None:
    """The error model's parameter that a target names, unless the mean has one of that name."""
    if fit.errors is None or not isinstance(given, str) or given in fit.setup.spec.names:
        return None
    names = {"".join(name.split()): name for name in error_parameters(fit) if name != "cv"}
    plain = "".join(given.split())
    return names.get(plain) or names.get(f"variance[{plain}]")


class _Profile:
    """Of one parameter, for rises of up to `reach` in -2 log L."""

    def __init__(self, fit: FittedModel, name: str, method: str | None, reach: float) -> None:
        assert fit.errors is not None
        if method not in (None, "profile"):
            raise NotApplicableError(f"{name!r} belongs to the errors, and has only profile sets.")
        if fit.is_exact or fit.is_robust or fit.is_known or fit.design.mean.bounds is not None:
            raise NotApplicableError(
                f"There is no set for {name!r} in an exact fit, with bounds on coefficients, or "
                f"with another `cov_type`: it needs the plain likelihood."
            )
        self.fit = fit
        self.name = name
        self.model: ErrorModel = fit.errors.model
        self.estimate = error_parameters(fit)[name]
        self.deviation = np.sqrt(fit.ssr / fit.design.nobs)
        self.start = np.r_[fit.errors.psi, 0.0]
        self.limits = np.c_[self.model.limits, [-_LOG_DEVIATIONS, _LOG_DEVIATIONS]]
        theta = fit.optimum.theta[None]
        if fit.design.n_theta:
            theta = np.r_[theta, fit.profile.fits_within(fit.level(reach)).theta]
        self.theta = theta[evenly(len(theta), _SPREAD)]
        usual = np.r_[self.model.trials[0], 0.0]
        small, large = self._values(self.model, np.array([usual, usual + 1]), 0)
        self.unit = small / 4 if name.startswith("sd(") else abs(large - small)
        if name.startswith("corr("):  # it is all but one at the usual psi, if x is far from zero
            self.unit = 1 - small**2
        self.origin = float(self.scaled(self.estimate))
        self.least = 0.0
        self.least = self.at(self.origin)[1]

    def _values(self, model: ErrorModel, x: Array, index: Any) -> Array:
        deviation = self.deviation * np.exp(x[..., -1])
        return (
            deviation
            if self.name == "sigma"
            else model.named(x[..., :-1], deviation, index)[self.name]
        )

    def scaled(self, values: Any) -> Array:
        """On a scale on which a change of one is large; it is smooth at a variance of zero."""
        if self.name.startswith("sd("):
            return np.arcsinh((values / self.unit) ** 2) / 2
        if self.name.startswith("corr("):  # Fisher's z, but finite at one
            return np.arcsinh(values / np.sqrt(np.maximum(1 - values**2, 0) + self.unit / 4))
        if self.name == "sigma":
            return np.log(values / self.deviation)
        return values / self.unit if self.name.startswith("variance[") else values

    def _pulled(self, theta: Array, start: Array, goal: float) -> tuple[Array, Array, float, float]:
        """The best of these thetas, its x, its value of the parameter, and its -2 log L."""
        design = self.fit.design
        model = self.model.at_theta(theta)
        raw = design.raw(design.mean.trees, theta)
        raw[:, -1] = design.y - raw[:, -1]
        vectors = model.known_part(finite(raw))
        basis = orthonormalise(vectors[:, :-1].copy(), vectors[0, :0]).basis
        for own, resid in zip(basis, vectors[:, -1]):
            remove_span(resid, own)
        vectors[:, :-1] = basis
        products = model.products(vectors, vectors)

        def deviance(x: Array, index: Array) -> Array:
            gram, logs = products(x[..., :-1], index)
            ssr = cholesky(gram.reshape(-1, *gram.shape[-2:]))[:, -1, -1].reshape(logs.shape) ** 2
            variance = (self.deviation * np.exp(x[..., -1])) ** 2
            return ssr / variance + 2 * design.nobs * x[..., -1] - 2 * logs - self.least

        def pulled(x: Array, index: Array) -> Array:
            miss = self.scaled(self._values(model, x, index)) - goal
            return deviance(x, index) + _STIFFNESS * design.nobs * miss**2

        values, x, _ = minimum_of(pulled, np.tile(start, (len(theta), 1)), self.limits)
        best = np.where(np.isfinite(raw).all(axis=(1, 2)), values, np.inf).argmin(0, keepdims=True)
        own = x[best][None]
        return (
            theta[best[0]],
            x[best[0]],
            self._values(model, own, best).item(),
            deviance(own, best).item(),
        )

    def at(self, goal: float) -> tuple[float, float]:
        """A value of the parameter, and the rise there."""
        space = self.fit.design.space
        theta, x, value, rise = self._pulled(self.theta, self.start, goal)
        moves = (self.theta - self.theta.mean(axis=0))[evenly(len(self.theta), _CLOSER // 2)]
        for share in _ROUNDS if len(theta) else ():
            near = space.repair(theta + share * np.r_[0 * moves[:1], moves, -moves])
            theta, x, value, rise = self._pulled(near[space.allows(near)], x, goal)
        return value, rise

    def follow(
        self, side: int, excess: Callable[[float, float], float]
    ) -> tuple[float, float, bool]:
        """The point on one side at which `excess` turns positive; and whether it ever does."""
        inside = 0.0
        outside = 4 / np.sqrt(self.fit.design.nobs)

        def at(distance: float) -> tuple[float, float]:
            return self.at(self.origin + side * distance) if distance else (self.estimate, 0.0)

        while excess(*(point := at(outside))) < 0:
            if outside > _FARTHEST:
                return *point, False
            inside, outside = outside, 3 * outside
        distance = optimize.brentq(
            lambda t: excess(*at(t)), inside, outside, xtol=_ACCURACY * outside
        )
        return *at(distance), True

    def edge(self, side: int, value: float) -> tuple[float, str]:
        """The end of a set that no value on one side leaves."""
        if side < 0 and self.name.startswith(("sd(", "sigma")):
            return 0.0, DOMAIN
        if self.name.startswith(("corr(", "rho")):
            return float(side), DOMAIN
        return (value, DOMAIN) if self.name.startswith("ar.") else (side * np.inf, UNBOUNDED)


@user_call
def conf_set(fit: FittedModel, name: str, alpha: float, method: str | None) -> ConfidenceSet:
    cutoff = float(special.chdtri(1, alpha := check_alpha(alpha)))
    profile = _Profile(fit, name, method, cutoff)
    ends = []
    for side in (-1, 1):
        value, _, crosses = profile.follow(side, lambda _, rise: max(rise, 0) ** 0.5 - cutoff**0.5)
        edge = profile.edge(side, value)
        is_on_edge = (
            name.startswith(("sd(", "corr(")) and abs(value - edge[0]) < _ON_EDGE * profile.unit
        )
        ends.append((value, CROSSING) if crosses and not is_on_edge else edge)
    (lower, below), (upper, above) = ends
    return ConfidenceSet([(lower, upper)], below, above, profile.estimate, alpha, "profile", name)


@user_call
def test_value(fit: FittedModel, name: str, given: Any, method: str | None) -> HypothesisTest:
    wanted = as_number(given, f"The value for {name!r}", None)
    profile = _Profile(fit, name, method, float(special.chdtri(1, _ACCURACY)))
    side = 1 if wanted > profile.estimate else -1
    value, rise, is_reached = profile.follow(side, lambda value, _: side * (value - wanted))
    if not is_reached and side * (wanted - profile.edge(side, value)[0]) > 0:
        raise ValueError(f"{name!r} cannot be {wanted:g}.")
    rise = max(rise, 0.0)
    return HypothesisTest(rise, float(special.chdtrc(1, rise)), "profile")
