"""The conditional likelihood ratio (CLR) method, by the upcrossing bound.

The rise of the ssr at the true theta has a law that depends on beta and the variance; the profile
method takes it to be F. But under ``theta = theta0`` the model is linear, and the fit and its ssr
are sufficient statistics. Given them, the law of the rise is free of unknowns. The p-value is its
tail, which `upcrossing` bounds from above, and the set holds each theta0 that is not rejected.

A joint test of theta and a linear target splits the rise in two: the target's part at theta0,
which has a t law, and theta's part. The bound for the second is averaged over the first.

It assumes independent normal errors of constant variance, and one theta, in one column that is
continuous in it. The level then holds at any sample size, and is slightly conservative.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the 95% set is 3.412 to 4.825, where the
profile gives 3.502 to 4.803.

References
----------
Siegmund and Zhang (1994). Confidence regions in broken line regression. Section 2; the joint
test is Theorem 1, there for the coefficient of a fixed column. The intervals of Table 4 are too
short: they count the fixed columns in the dimension of the sphere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar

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
from ..fitted_model import FittedModel, kept_with_fit
from ..outcomes import SetResult, TestResults
from ..targets import Target, joint
from . import upcrossing
from .base import Method
from .sets_from_tests import invert_theta, reach_of, widest_cutoff

# The Gauss-Legendre rule for the joint test's integral. Each node costs one bound.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# Vertices of the curve. With few rows it is cheap to use more, except in a joint test.
_VERTICES, _VERTICES_IF_FEW, _FEW_ROWS = 400, 1200, 50
# Cutoffs are rounded up to the 95% one times a power of 3, so that calls share a curve.
_USUAL_ALPHA, _CUTOFF_RATIO, _HIGHEST_POWER = 0.05, 3.0, 10
# For the size of a batch: the bound holds several arrays with an entry for each vertex.
_ARRAYS_PER_VERTEX = 4
# Rises are differences of sums of squares. They are lost in rounding if the variance is below this
# share of the ssr without the term.
_LEAST_VARIANCE = 1e-12
# A rise within these shares of the least ssr, and of the ssr without the term, counts as zero.
_ZERO_RISE_BY_SSR, _ZERO_RISE_BY_TOTAL = 1e-13, 2e-15
# Ends are roots on the scale of t, found to this tolerance. The caps keep that scale finite.
_END_TOLERANCE = 1e-6
_MOST_DF, _LEAST_PVALUE, _MOST_EXCESS = 1e9, 1e-30, 20
# Outlines of regions are traced no closer than this, since the bound is only a sum over arcs.
_TOLERANCE = 1e-4


_Result = TypeVar("_Result")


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
    is_lost = fit.variance < _LEAST_VARIANCE * fit.profile.problem.null_ssr
    if is_lost or (fit.is_exact and not fit.is_known):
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

    Attributes
    ----------
    t, fits
        Each null value theta0, and the inner fit there.
    gap : (tasks,)
        The target's estimate at theta0 less its null value, scaled so that its square is what
        the constraint adds to the ssr. Zero if there is no such target.
    tilt : (tasks, q)
        How much the response's coordinates on the moving columns change for each unit of `gap`.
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
    """The hypothesis in each row of `values`. With no `targets`, they are values of theta."""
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


class _Position(NamedTuple):
    """Where each theta0 lies on the curve.

    `rho` holds the cosines between its direction and the vertices', `cell` is the arc that holds
    it, and `along` is the response's coordinate on its direction.
    """

    rho: Array
    cell: Array
    along: Array


class _Curve:
    """The part of the curve of directions that matters for null values within a cutoff."""

    def __init__(self, fit: FittedModel, cutoff: float, count: int) -> None:
        self.fit, self.path = fit, fit.path
        t = vertices(self.path, reach_of(fit, cutoff), count)
        self.grid = Grid.of(self.path, self.path.scan.thetas(t if len(t) > 1 else t.repeat(2)))
        self.t = self.grid.theta[:, 0]
        self.angles, self.signs = self.path.scan.arcs(self.t)
        self.dimension = (
            np.inf if fit.is_known else fit.design.dimension - len(self.path.problem.fixed)
        )

    def pvalues(self, null: Null) -> Array:
        """The bound for each hypothesis; zero where the columns at theta0 are singular."""
        found = np.zeros(len(null.t))
        usable = np.flatnonzero(np.isfinite(null.ssr) & np.isfinite(null.fits.regular_ssr))
        points = len(self.t) * (len(_NODES) if null.is_joint else 1)
        method = self._joint if null.is_joint else self._theta_alone
        for part in batches(len(usable), max(self.fit.design.nobs, points * _ARRAYS_PER_VERTEX)):
            tasks = usable[part]
            found[tasks] = method(null.pick(tasks))
        return found

    def _locate(self, t: Array) -> _Position:
        own = self.path.scan.directions(t)[:, 0]
        cell = np.clip(np.searchsorted(self.t, t, "right") - 1, 0, len(self.angles) - 1)
        rho = self.grid.coordinates(own)[:, 0].T * self.signs
        # A direction's sign is arbitrary: take the one that agrees with the nearest vertices.
        tasks = np.arange(len(cell))
        rho *= np.where(rho[tasks, cell] + rho[tasks, cell + 1] < 0, -1.0, 1.0)[:, None]
        return _Position(rho, cell, own @ self.path.problem.resid)

    def _theta_alone(self, null: Null) -> Array:
        path = self.path
        rise = np.maximum(null.ssr - path.ssr, 0)
        rounding = _ZERO_RISE_BY_SSR * path.ssr + _ZERO_RISE_BY_TOTAL * path.problem.null_ssr
        found = self._conditional(self._locate(null.t), null.fits.ssr, rise)
        return np.where(rise <= rounding, 1.0, found)

    def _joint(self, null: Null) -> Array:
        """Theorem 1: the target's gap gives the whole rise alone, or theta makes up the rest."""
        fit, (rho, cell, along) = self.fit, self._locate(null.t)
        rise, sphere = np.maximum(null.ssr - self.path.ssr, 0), self.dimension - 1
        unit = np.sqrt(np.full(len(cell), fit.variance) if fit.is_known else null.ssr)[:, None]
        alone = 2 * upcrossing.coordinate_tail(np.sqrt(rise) / unit[:, 0], sphere)
        # Integrate over smaller gaps. The sine removes the square-root edges of the integrand.
        angle = _NODES * (np.pi / 2)
        gap = np.sqrt(rise)[:, None] * np.sin(angle)
        weights = upcrossing.coordinate_density(gap / unit, sphere) / unit
        weights = weights * np.sqrt(rise)[:, None] * np.cos(angle) * _WEIGHTS * (np.pi / 2)
        along = along[:, None] + (gap - null.gap[:, None]) * null.tilt
        given = self._conditional(
            _Position(rho.repeat(len(angle), axis=0), cell.repeat(len(angle)), along.ravel()),
            (null.ssr[:, None] - gap**2).ravel(),
            (rise[:, None] - gap**2).ravel(),
        )
        return np.minimum(alone + dot(weights, np.nan_to_num(given.reshape(gap.shape))), 1.0)

    def _conditional(self, position: _Position, ssr: Array, rise: Array) -> Array:
        """The bound on the chance that some theta fits better than theta0 by more than `rise`."""
        rho, cell, along = position
        total = np.full(len(ssr), self.fit.variance) if self.fit.is_known else along**2 + ssr
        room = np.ones(len(ssr)) if self.fit.is_known else ssr / total
        z, w = along / np.sqrt(total), np.sqrt((along**2 + rise) / total)
        return upcrossing.bound(rho, self.angles, cell, z, w, room, self.dimension)


@kept_with_fit()
def _kept_curve(fit: FittedModel, cutoff: float, count: int) -> _Curve:
    return _Curve(fit, cutoff, count)


def _curve(fit: FittedModel, cutoff: float, is_joint: bool = False) -> _Curve:
    """A curve that serves at least this cutoff."""
    base = widest_cutoff(fit, _USUAL_ALPHA)
    power = np.ceil(np.log(max(cutoff / base, 1)) / np.log(_CUTOFF_RATIO))
    cutoff = base * _CUTOFF_RATIO ** min(power, _HIGHEST_POWER)
    count = _VERTICES_IF_FEW if fit.design.nobs < _FEW_ROWS and not is_joint else _VERTICES
    return _kept_curve(fit, cutoff, count)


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
        return -special.stdtrit(min(df, _MOST_DF), np.maximum(pvalue, _LEAST_PVALUE) / 2)

    def excess(t: Array) -> Array:
        pvalue = curve.pvalues(null_of(path, [], t[:, None]))
        return np.minimum(as_t(pvalue) / as_t(alpha) - 1, _MOST_EXCESS)

    return SetResult(invert_theta(path, excess, fit.level(cutoff), _END_TOLERANCE))


def _on_fewest_columns(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Inference on theta alone depends only on the span, which may need fewer moving columns."""

    @wraps(function)
    def wrapper(fit: FittedModel, given: Target | Sequence[Target], *rest: Any) -> _Result:
        targets = given if isinstance(given, Sequence) else [given]
        is_theta = all(target.theta_index is not None for target in targets)
        return function(fit.with_fewest_moving if is_theta else fit, given, *rest)

    return wrapper


CLR = Method(
    "clr",
    (*CONDITIONING, _on_fewest_columns(_one_continuous_column)),
    _on_fewest_columns(test),
    _on_fewest_columns(confidence_set),
    label="CLR",
    tolerance=_TOLERANCE,
)
METHODS = (CLR,)
