"""The conditional likelihood ratio method, by the upcrossing bound: Siegmund and Zhang (1994)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...inner.base import LinearFits
from ...inner.estimands import FIRST, Constraints
from ...numerics.arrays import Array, batches
from ...numerics.linalg import dot
from ...profile.cutoffs import f_tail
from ...profile.grid import Grid, vertices
from ...profile.one_theta import OneThetaProfile
from .. import needs
from ..existence.davies import davies_bound
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target, joint
from . import upcrossing
from .base import Method
from .sets_from_tests import invert_theta, reach_of, widest_cutoff

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _sufficient_statistic(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    """Under the null the model must be linear, so that there is something to condition on."""
    others = [target for target in targets if target.theta_index is None]
    if len(targets) - len(others) != 1 or len(others) > 1:
        name = fit.design.mean.theta_names[0]
        return f"it is for {name!r}, alone or jointly with one other target"
    if others and not (others[0].function.is_affine and others[0].function.uses_beta[0]):
        return f"{others[0].label!r} is not linear in the coefficients"
    if fit.profile.problem.offset_moves:
        return "the nonlinear parameter stands in a term with no coefficient of its own"
    if fit.variance < 1e-12 * fit.profile.problem.null_ssr or fit.is_exact and not fit.is_known:
        return "the fit is exact, or too nearly so"
    return None


CONDITIONING = (needs.one_theta, _sufficient_statistic, *needs.NORMAL_ERRORS)


def _one_continuous_column(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    if fit.design.space.jumps.any():
        return "the bound needs a mean that is continuous in the parameter, and a step is not"
    if len(fit.profile.problem.moving) != 1:
        return "the bound needs the parameter in one column, and here it is in several"
    return None


class Null(NamedTuple):
    """Hypotheses on theta and perhaps on one linear target.

    `gap` is the target's distance from its estimate at that theta, in units of the response,
    and `tilt` the moving columns' share in the direction in which the target changes.
    """

    t: Array
    fits: LinearFits
    gap: Array
    tilt: Array
    is_joint: bool

    @property
    def ssr(self) -> Array:
        return self.fits.ssr + self.gap**2

    def pick(self, tasks: Array) -> Null:
        fits = self.fits.pick(tasks)
        return Null(self.t[tasks], fits, self.gap[tasks], self.tilt[tasks], self.is_joint)


def null_of(path: OneThetaProfile, targets: Sequence[Target], values: Array) -> Null:
    slot = [target.theta_index for target in targets].index(0) if targets else 0
    t = values[:, slot]
    allowed = (t >= path.scan.limits[0]) & (t <= path.scan.limits[1])
    fits = path.scan.fits_at(np.where(allowed, t, path.scan.estimate))
    fits = fits._replace(ssr=np.where(allowed, fits.ssr, np.inf))
    width = len(path.problem.moving)
    if len(targets) < 2:
        return Null(t, fits, np.zeros(len(t)), np.zeros((len(t), width)), False)
    constant, loadings = targets[1 - slot].function.linear(fits.theta, FIRST)
    direction = (loadings[..., None, :] @ fits.root)[:, 0]
    size = np.sqrt(dot(direction, direction))
    gap = (constant + dot(loadings, fits.beta) - values[:, 1 - slot]) / size
    tilt = direction[:, -width:] / size[:, None]
    if (singular := np.isfinite(fits.ssr) & np.isinf(fits.regular_ssr)).any():
        ssr = path.constrained(Constraints.all_of(joint(targets), values[singular]))[0]
        gap[singular], tilt[singular] = np.sqrt(np.maximum(ssr - fits.ssr[singular], 0)), 0.0
    return Null(t, fits, np.nan_to_num(gap, nan=np.inf, posinf=np.inf), tilt, True)


def f_statistic(fit: FittedModel, null: Null) -> Array:
    return np.maximum(null.ssr - fit.profile.ssr, 0) / fit.variance / (1 + null.is_joint)


class _Curve:
    """The part of the curve of directions that matters for null values within a cutoff."""

    def __init__(self, fit: FittedModel, cutoff: float, count: int) -> None:
        self.fit, self.path = fit, fit.path
        t = vertices(self.path, reach_of(fit, cutoff), count)
        self.grid = Grid.of(self.path, self.path.scan.thetas(t if len(t) > 1 else t.repeat(2)))
        self.t = self.grid.theta[:, 0]
        self.angles, self.signs = self.path.scan.arcs(self.t)
        self.dimension = np.inf if fit.is_known else fit.design.nobs - len(self.path.problem.fixed)

    def pvalues(self, null: Null) -> Array:
        found = np.zeros(len(null.t))
        usable = np.flatnonzero(np.isfinite(null.ssr) & np.isfinite(null.fits.regular_ssr))
        size = max(self.fit.design.nobs, len(self.t) * (len(_NODES) if null.is_joint else 1) * 4)
        for part in batches(len(usable), size):
            tasks = usable[part]
            found[tasks] = self._pvalues(null.pick(tasks))
        return found

    def _pvalues(self, null: Null) -> Array:
        fit, path = self.fit, self.path
        own = path.scan.directions(null.t)[:, 0]
        along = own @ path.problem.resid
        cell = np.clip(np.searchsorted(self.t, null.t, "right") - 1, 0, len(self.angles) - 1)
        rho = self.grid.coordinates(own)[:, 0].T * self.signs
        tasks = np.arange(len(cell))
        rho *= np.where(rho[tasks, cell] + rho[tasks, cell + 1] < 0, -1.0, 1.0)[:, None]
        rise = np.maximum(null.ssr - path.ssr, 0)
        if not null.is_joint:
            found = self._conditional(rho, cell, along, null.fits.ssr, rise)
            return np.where(rise <= 1e-13 * path.ssr + 2e-15 * path.problem.null_ssr, 1.0, found)
        # Theorem 1: given the linear part's own coordinate, theta must make up the rest.
        angle = _NODES * (np.pi / 2)
        gap = np.sqrt(rise)[:, None] * np.sin(angle)
        unit = np.sqrt(np.full(len(cell), fit.variance) if fit.is_known else null.ssr)[:, None]
        sphere = self.dimension - 1
        weights = upcrossing.coordinate_density(gap / unit, sphere) / unit
        weights = weights * np.sqrt(rise)[:, None] * np.cos(angle) * _WEIGHTS * (np.pi / 2)
        given = self._conditional(
            rho.repeat(len(angle), axis=0),
            cell.repeat(len(angle)),
            (along[:, None] + (gap - null.gap[:, None]) * null.tilt).ravel(),
            (null.ssr[:, None] - gap**2).ravel(),
            (rise[:, None] - gap**2).ravel(),
        )
        alone = 2 * upcrossing.coordinate_tail(np.sqrt(rise) / unit[:, 0], sphere)
        return np.minimum(alone + dot(weights, np.nan_to_num(given.reshape(gap.shape))), 1.0)

    def _conditional(self, rho: Array, cell: Array, along: Array, ssr: Array, rise: Array) -> Array:
        """The bound on the chance that some theta fits better than theta0 by more than `rise`."""
        total = np.full(len(ssr), self.fit.variance) if self.fit.is_known else along**2 + ssr
        room = np.ones(len(ssr)) if self.fit.is_known else ssr / total
        z, w = along / np.sqrt(total), np.sqrt((along**2 + rise) / total)
        return upcrossing.bound(rho, self.angles, cell, z, w, room, self.dimension)


def _curve(fit: FittedModel, cutoff: float, is_joint: bool = False) -> _Curve:
    """Cutoffs are rounded up to a few values, so that calls share a curve."""
    base = widest_cutoff(fit, 0.05)
    cutoff = base * 3.0 ** min(np.ceil(np.log(max(cutoff / base, 1)) / np.log(3)), 10)
    count = 1200 if fit.design.nobs < 50 and not is_joint else 400
    if (key := ("curve", cutoff, count)) not in fit.cache:
        fit.cache[key] = _Curve(fit, cutoff, count)
    return fit.cache[key]


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    null = null_of(fit.path, targets, values)
    rise = (null.fits.ssr - fit.profile.ssr) / fit.variance
    pvalue = _curve(fit, rise[np.isfinite(rise)].max(initial=0), null.is_joint).pvalues(null)
    singular = np.isfinite(null.ssr) & np.isinf(null.fits.regular_ssr)
    if singular.any():  # the term vanishes there, so the hypothesis is that it is not needed
        pvalue[singular] = davies_bound(fit.path, fit.variance if fit.is_known else None)[1]
        if null.is_joint:  # and that the other target has its value: Bonferroni's bound
            other = f_tail(null.gap**2 / fit.variance, 1, fit.df)
            pvalue[singular] = np.minimum(2 * np.minimum(pvalue, other), 1)[singular]
    return TestResults(f_statistic(fit, null), pvalue)


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    path, cutoff = fit.path, widest_cutoff(fit, alpha)
    curve, df = _curve(fit, cutoff), np.inf if fit.is_known else fit.df_resid

    def as_t(pvalue: Array | float) -> Array:
        return -special.stdtrit(min(df, 1e9), np.maximum(pvalue, 1e-30) / 2)

    def excess(t: Array) -> Array:
        pvalue = curve.pvalues(null_of(path, [], t[:, None]))
        return np.minimum(as_t(pvalue) / as_t(alpha) - 1, 20)

    return SetResult(invert_theta(path, excess, fit.level(cutoff), 1e-6))


CLR = Method(
    "clr",
    (*CONDITIONING, _one_continuous_column),
    test,
    confidence_set,
    label="CLR",
    tolerance=1e-4,
)
METHODS = (CLR,)
