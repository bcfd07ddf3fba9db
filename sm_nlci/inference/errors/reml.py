"""What estimating the errors' covariance costs in a small sample.

Maximum likelihood finds too small a variance for a target, since the fitted mean takes up part of
the errors, and that variance is itself uncertain. Restricted maximum likelihood (REML) allows for
the first, and Satterthwaite's degrees of freedom for the second: with v the target's variance by
REML, ``t**2 = distance**2 / v`` has about the law F(1, nu), where ``nu = 2 / variance of log v``.
Kenward and Roger add to v what the estimated weights add to the estimate's own variance.

A likelihood ratio is not quadratic in the distance, since the variance grows to absorb it. It is
about ``m log(1 + distance**2 / (m v))``, with v and its degrees of freedom m now by maximum
likelihood. So each value of F gives a likelihood ratio, and the cutoff follows.

For the mean of a balanced design with random intercepts all of this is exact. With 12 units, nu is
11, m is 12, and REML's v is greater by 12 / 11. F allows 4.84, so the cutoff is
``12 log(1 + 4.84 / 11) = 4.38`` in the place of chi-square's 3.84. No constant is tuned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ...design.errors.effects import Absorbing
from ...design.errors.estimated import EstimatedErrors
from ...inner.iterative.newton import minimum_of
from ...numerics.arrays import Array
from ...numerics.linalg import cholesky, dot, invert_triangle, orthonormalise, transpose
from ...profile.base import Profile
from ...profile.cutoffs import Cutoff, f_quantile, f_tail
from ...profile.solver import solve
from ..covariance.prewhitening import MOST_RHO, RULED_OUT
from ..fitted_model import FitOptions, FittedModel, kept_with_fit

# The step of a derivative by psi, in standard errors.
_STEP = 1e-3
# A dummy with less than this share of its own is the constant that the model keeps.
_REDUNDANT = 1e-7


class Restricted:
    """REML on the tangent plane of a fit with an error model. `errors` has its estimates."""

    def __init__(self, profile: Profile) -> None:
        assert profile.errors is not None
        self.fitted = profile.errors
        design = profile.design
        self.nobs = design.nobs
        self.df = design.dimension - len(profile.params)
        self._model = model = profile.errors.model.without_absorbed
        self._used = profile.tangent.basis.any(axis=1)  # a threshold has no derivative
        whitened = np.r_[profile.tangent.basis[self._used], design.residuals(profile.params)[None]]
        vectors = model.known_part(design.whitener.undo(whitened))
        if isinstance(effects := profile.errors.model, Absorbing):
            columns = np.r_[vectors[:-1], effects.effects.dummies]
            is_new = ~orthonormalise(columns.copy(), columns[:0], _REDUNDANT).collinear
            vectors = np.r_[columns[is_new], vectors[-1:]]
        self._vectors = vectors
        self._products = model.products(stack := vectors[None], stack)
        psi, self._axes = self._minimum(is_restricted=True)
        self.errors = replace(profile.errors, psi=psi)

    def _triangles(self, psi: Array) -> tuple[Array, Array]:
        """Of the columns and then the residuals, whose last entry is the root of the ssr."""
        gram, logs = self._products(psi.reshape(-1, 1, psi.shape[-1]), np.zeros(1, dtype=int))
        return cholesky(gram[:, 0]), logs[:, 0]

    def _deviance(self, psi: Array, is_restricted: bool = True) -> Array:
        triangle, logs = self._triangles(psi)
        diagonal = np.log(np.einsum("tii->ti", triangle))
        own = self.nobs * diagonal[:, -1]
        if is_restricted:
            own = self.df * diagonal[:, -1] + diagonal[:, :-1].sum(axis=1)
        return 2 * (own - logs).reshape(psi.shape[:-1])

    @cached_property
    def as_random_walk(self) -> EstimatedErrors | None:
        """The errors with rho all but one; None if the data rule that out.

        Of several lags, rho is the first partial autocorrelation. The rest of psi is held.
        """
        first = self._model.first_serial
        psi = np.tile(self.errors.psi, (2, 1))
        psi[1, first] = max(np.arctanh(MOST_RHO), psi[0, first])
        at_estimate, at_one = self._deviance(psi)
        return replace(self.errors, psi=psi[1]) if at_one - at_estimate < RULED_OUT else None

    def _minimum(self, is_restricted: bool) -> tuple[Array, Array]:
        """The estimate of psi, and the rows of a root of its covariance."""

        def deviance(psi: Array, _: Array) -> Array:
            return self._deviance(psi, is_restricted)

        _, psi, information = minimum_of(deviance, self.fitted.psi[None], self._model.limits)
        sizes, axes = np.linalg.eigh(information[0])
        # A change of one in psi is large, and where the data say less no parabola holds.
        return psi[0], (axes / np.sqrt(np.maximum(sizes, 1.0))).T

    @cached_property
    def _likelihoods_axes(self) -> Array:
        return self._minimum(is_restricted=False)[1]

    @cached_property
    def _added(self) -> Array:
        """The covariance that the error in psi adds to the estimates, in error variances."""
        columns = self._model.known_part.undo(self._vectors[:-1])

        def weights_on_rows(psi: Array) -> Array:
            whitener = self._model.at(psi)
            whitened = whitener(columns)
            return whitener.transposed(np.linalg.solve(whitened @ whitened.T, whitened))

        psi = self.errors.psi
        centre = weights_on_rows(psi)
        changes = np.array([weights_on_rows(psi + _STEP * axis) - centre for axis in self._axes])
        changes = self._model.at(psi).undo_transposed(changes[:, : self._used.sum()] / _STEP)
        return (changes @ transpose(changes)).sum(axis=0)

    def _variances(
        self, psi: Array, axes: Array, df: float, spread: Array, noise: Array
    ) -> tuple[Array, Array, float]:
        """Of some estimands at psi; their degrees of freedom; and the error variance."""
        points = psi + _STEP * np.r_[0 * axes[:1], axes, -axes]
        triangle = self._triangles(points)[0]
        own = spread @ invert_triangle(triangle[:, :-1, :-1])[:, : spread.shape[1]]
        growth = self._model.mean_variance(points) / self._model.mean_variance(self.fitted.psi)
        scales = triangle[:, -1, -1] ** 2 / df
        variances = scales[:, None] * (dot(own, own) + np.outer(growth, noise))
        slopes = np.subtract(*np.split(np.log(variances[1:]), 2)) / (2 * _STEP)
        return variances[0], 2 / (2 / df + (slopes**2).sum(axis=0)), scales[0]

    def small_sample(self, spread: Array, noise: Array, variance: float) -> Array:
        """A `SmallSample`'s numbers, for estimands with the coordinates `spread` on the basis.

        `variance` is the error variance in which the fit measures a rise, if psi is held.
        """
        spread = spread[:, self._used]
        own, nu, scale = self._variances(self.errors.psi, self._axes, self.df, spread, noise)
        added = scale * dot(spread @ self._added, spread)
        # At held weights the variance is also too small by as much; a profile makes up for that.
        own = own + added * (2 if self._model.follows_mean else 1)
        if not self.fitted.is_profiled:
            return np.c_[own / (variance * (dot(spread, spread) + noise)), nu, np.inf + nu]
        known = self.fitted.psi, self._likelihoods_axes, self.nobs
        likelihoods, m, _ = self._variances(*known, spread, noise)
        return np.c_[own / likelihoods, nu, m]


@dataclass(frozen=True)
class SmallSample(Cutoff):
    """A `law` that holds at known psi, on the scale of F(1, `df`), for psi being estimated."""

    law: Cutoff
    df: float
    ratio: float
    nu: float
    m: float

    def tail(self, rise: Array | float) -> Array:
        wald = rise if np.isinf(self.m) else self.m * np.expm1(rise / self.m)
        chance = np.maximum(f_tail(wald / self.ratio, 1, self.nu), np.finfo(float).tiny)
        return self.law.tail(special.stdtrit(self.df, chance / 2) ** 2)

    def rise(self, alpha: float) -> float:
        chance = float(f_tail(self.law.rise(alpha), 1, self.df))
        wald = self.ratio * f_quantile(chance, 1, self.nu)
        return float(wald if np.isinf(self.m) else self.m * np.log1p(wald / self.m))

    def on_side(self, side: int) -> Cutoff:
        return replace(self, law=self.law.on_side(side))


@kept_with_fit()
def restricted(fit: FittedModel) -> Restricted:
    return Restricted(fit.profile)


def with_errors(fit: FittedModel, errors: EstimatedErrors) -> FittedModel:
    """The fit by least squares, with these errors taken as known."""
    design = replace(fit.design, whitener=errors.whitener)
    profile = solve(design, fit.setup.spec.working_names, False, thorough=False)
    twin = FittedModel(fit.setup, profile, FitOptions())
    twin.is_working = True
    return twin


@kept_with_fit()
def _at_reml(fit: FittedModel) -> FittedModel:
    return with_errors(fit, restricted(fit).errors)


@kept_with_fit()
def with_random_walk(fit: FittedModel) -> FittedModel | None:
    """The same at rho's upper limit, if that is one; else None."""
    if not (fit.estimates_errors and fit.setup.inputs.structure.order):
        return None
    errors = restricted(fit).as_random_walk
    return None if errors is None else with_errors(fit, errors)


def with_known_errors(fit: FittedModel) -> FittedModel:
    """The same at REML's estimates; `fit` itself if it estimates none."""
    return _at_reml(fit) if fit.estimates_errors else fit


@np.errstate(all="ignore")
def for_estimated_errors(
    fit: FittedModel, laws: list[Cutoff], gradient: Array, noise: Array | float = 0.0
) -> list[Cutoff]:
    """Widen each row's law. A threshold has no variance, and takes the widest."""
    count = len(gradient)
    spread = np.r_[gradient @ fit.tangent.root, fit.tangent.root]
    noise = np.r_[np.zeros(count) + noise, np.zeros(len(fit.params))]
    found = restricted(fit).small_sample(spread, noise, fit.variance)
    is_known = np.isfinite(found[:, :2]).all(axis=1)
    if not is_known.any():
        return laws
    found[~is_known] = found[is_known][(found[:, 0] * (1 + 2 / found[:, 1]))[is_known].argmax()]
    return [SmallSample(law, fit.df_resid, *own) for law, own in zip(laws, found.tolist())]
