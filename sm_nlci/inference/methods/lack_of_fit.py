"""Halperin's lack-of-fit test: under the null, the residuals do not lie along the tangent plane.

At the true parameters the residuals are the errors. The derivatives of the mean there do not
depend on the data, so the F test of regressing the residuals on them is exact, however curved the
model is. To test theta alone, beta is fitted at theta0, and the derivatives of the columns by theta
are added as regressors: for ``hinge(x, theta)``, the column ``x > theta0``.

It assumes independent normal errors of constant variance. The test sees only whether the ssr is
flat at the null value, not whether it is low, so its sets also hold maxima and poor local minima,
and are often long or in pieces.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", adding ``x > 4.5`` lowers the ssr at 4.5
from 35.65 to 23.12. So F is 2.17 on 1 and 4 degrees of freedom, and p = 0.21.

References
----------
Benšić (1997). Confidence regions and intervals in nonlinear regression. Section 3 has the region
for all the parameters.

Siegmund and Zhang (1994). Confidence regions in broken line regression. Section 5 applies it to
a break, and reports one interval of a set that has several.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...formula import tree
from ...numerics.arrays import Array, batches, just_below, thin
from ...numerics.linalg import dot, orthonormalise, times
from ...numerics.roots import level_set
from ...optimize.scan import Nodes
from ...profile.cutoffs import f_quantile, f_tail
from .. import needs
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target
from .base import Method

# A derivative adds no direction if less than this share of it lies off the other columns.
_COLLINEAR = 1e-9
# Beyond this many rows a single break's closed forms are used, whose cost is free of n.
_MANY_ROWS = 300
# The set is read from the scan's nodes. Without closed forms each costs a regression, so they are
# thinned. The statistic need not be monotone between them, so few nodes have their cells cut.
_MOST_NODES, _FEW_NODES, _PARTS = 4000, 2000, 4


class _Anova(NamedTuple):
    """For each null value: the ssr along the tangent directions and off them, with their df."""

    explained: Array
    residual: Array
    df_explained: Array
    df_residual: Array

    @classmethod
    def join(cls, parts: Sequence[_Anova]) -> _Anova:
        return cls(*map(np.concatenate, zip(*parts)))


def _positions(fit: FittedModel, targets: Sequence[Target]) -> list[int] | None:
    """Where each parameter stands among the targets; None unless they are all the parameters."""
    names, labels = fit.setup.spec.names, ["".join(t.label.split()) for t in targets]
    plain = ["".join(name.split()) for name in names]
    return [labels.index(name) for name in plain] if sorted(labels) == sorted(plain) else None


def _is_all_thetas(fit: FittedModel, targets: Sequence[Target]) -> bool:
    indices = [target.theta_index for target in targets]
    return len(indices) == fit.design.n_theta and set(indices) == set(range(len(indices)))


def _whole_tangent_plane(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    if not _is_all_thetas(fit, targets) and _positions(fit, targets) is None:
        return "it is for all the nonlinear parameters together, or for all the parameters"
    if fit.design.space.jumps.any():
        return "it needs derivatives, and a threshold has none"
    if _is_all_thetas(fit, targets) and not fit.is_known:
        columns = fit.design.n_linear + len(_tangent_trees(fit))
        if columns >= fit.design.dimension:
            return "it leaves no degrees of freedom for the error"
    return None


def _tangent_trees(fit: FittedModel) -> list[tree.Node]:
    """Each column's derivative by each theta: they span the tangent plane whatever beta is."""
    mean = fit.design.mean
    found = (node for k in range(fit.design.n_theta) for node in mean.derivative_trees(k))
    return [node for node in dict.fromkeys(found) if node != tree.ZERO]


def _theta_anova(fit: FittedModel, theta: Array) -> _Anova:
    """For hypotheses on all the thetas, with beta fitted."""
    design, problem, scan = fit.design, fit.profile.problem, fit.profile.scan
    if scan and (formulas := scan.formulas) and formulas.is_single and design.nobs > _MANY_ROWS:
        # With the derivative added, the fit is the best that the segment's formula gives at any t.
        ssr = scan.ssr_at(theta[:, 0])
        gain, turns = formulas.free_gain(formulas.segments(theta[:, 0]))
        residual, df = np.where(turns, problem.null_ssr - gain, ssr), turns.astype(int)
        return _Anova(ssr - residual, residual, df, design.dimension - design.n_linear - df)
    trees, parts = _tangent_trees(fit), []
    for part in batches(len(theta), design.nobs * len(trees)):
        fits, basis, resid, *_ = problem.project(theta[part])
        vectors = np.concatenate([basis, np.nan_to_num(design.vectors(trees, theta[part]))], axis=1)
        factors = orthonormalise(vectors, problem.basis, _COLLINEAR)
        along, is_new = times(factors.basis, resid), ~factors.collinear
        explained = np.where(np.isfinite(fits.ssr), dot(along, along), np.inf)
        df = is_new[:, basis.shape[1] :].sum(axis=1)
        df_residual = design.dimension - len(problem.fixed) - is_new.sum(axis=1)
        parts.append(_Anova(explained, fits.ssr - dot(along, along), df, df_residual))
    return _Anova.join(parts)


def _full_anova(fit: FittedModel, params: Array) -> _Anova:
    """For hypotheses on all the parameters."""
    design, no_columns, parts = fit.design, fit.profile.problem.basis[:0], []
    for part in batches(len(params), design.nobs * params.shape[1]):
        resid = np.array(design.residuals(params[part]))
        total = dot(resid, resid)
        jacobian = np.nan_to_num(design.jacobian(params[part]))
        factors = orthonormalise(jacobian, no_columns, _COLLINEAR)
        along, df = times(factors.basis, resid), (~factors.collinear).sum(axis=1)
        explained = np.where(np.isfinite(total), dot(along, along), np.inf)
        parts.append(_Anova(explained, total - dot(along, along), df, design.dimension - df))
    return _Anova.join(parts)


def _f_test(fit: FittedModel, anova: _Anova) -> TestResults:
    explained, residual, df_explained, df_residual = anova
    variance = fit.variance if fit.is_known else np.maximum(residual, fit.noise) / df_residual
    count = np.maximum(df_explained, 1)
    statistic = np.where(df_explained > 0, explained / count / variance, 0.0)
    statistic = np.where(np.isfinite(explained), statistic, np.inf)
    return TestResults(statistic, f_tail(statistic, count, np.inf if fit.is_known else df_residual))


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    if _is_all_thetas(fit, targets):
        theta = values[:, np.argsort([target.theta_index or 0 for target in targets])]
        anova = _theta_anova(fit, theta)
    else:
        public = (values + [target.shift for target in targets])[:, _positions(fit, targets)]
        params = np.array([fit.setup.coordinates.to_working(point) for point in public])
        theta, anova = params[:, fit.design.n_linear :], _full_anova(fit, params)
    allowed = fit.design.space.allows(theta)
    if scan := fit.profile.scan:
        allowed &= (theta[:, 0] >= scan.limits[0]) & (theta[:, 0] <= scan.limits[1])
    return _f_test(fit, anova._replace(explained=np.where(allowed, anova.explained, np.inf)))


def _trial_values(fit: FittedModel, nodes: Nodes) -> Array:
    """Sorted thetas at which to test, close enough to show every piece of the set."""
    scan, t = fit.path.scan, nodes.t[np.isfinite(nodes.ssr)]
    if scan.formulas is None or not scan.formulas.is_single:
        t = np.union1d(t[thin(len(t), _MOST_NODES)], [scan.estimate])
    if len(t) < _FEW_NODES:
        t = np.r_[t, (t[:-1] + np.diff(t) * np.arange(1, _PARTS)[:, None] / _PARTS).ravel()]
    if 0 in fit.design.space.axes:  # the tangent turns abruptly at each knot
        knots = np.intersect1d(fit.design.space.axes[0].knots, t)[1:]
        t = np.r_[t, just_below(knots)]
    return np.unique(t)


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    if not fit.design.n_theta:  # one coefficient and nothing else: the usual t interval
        return SetResult(fit.profile.target_set(target.function, fit.level(fit.cutoff(alpha))))
    path = fit.path
    critical = np.sqrt(f_quantile(alpha, 1, np.inf))

    def excess(t: Array) -> Array:
        """On the scale of a normal score, since the degrees of freedom vary with theta."""
        found = _f_test(fit, _theta_anova(fit, t[:, None]))
        score = -special.ndtri(np.maximum(found.pvalue, 1e-300) / 2)
        return np.where(np.isinf(found.statistic), np.inf, score / critical - 1)

    nodes = path.scan.nodes(np.finfo(float).max)
    t = _trial_values(fit, nodes)
    values = excess(t)
    # A singular end of the range is in the set if the stretch beside it is.
    for end, beside in ((0, 1), (-1, -2)):
        if nodes.singular[end]:
            values[end] = values[beside]
    intervals = level_set(excess, t, values, path.scan.limits)
    return SetResult(path.closures(0, intervals, always=True))


LACK_OF_FIT = Method(
    "lack-of-fit",
    (_whole_tangent_plane, needs.error_variance, *needs.NORMAL_ERRORS),
    test,
    confidence_set,
    aliases=("halperin",),
    has_interval_slices=False,
    accepts_poor_fits=True,
)
METHODS = (LACK_OF_FIT,)
