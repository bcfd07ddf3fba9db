"""Halperin's exact F test: under the null, the residuals do not lie along the tangent plane."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...formula import tree
from ...numerics.arrays import Array, batches, just_below, thin
from ...numerics.linalg import dot, orthonormalise, times
from ...numerics.roots import level_set
from ...profile.cutoffs import f_quantile, f_tail
from .. import needs
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..targets import Target
from .base import Method


def _positions(fit: FittedModel, targets: Sequence[Target]) -> list[int] | None:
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
        if columns >= fit.design.nobs:
            return "it leaves no degrees of freedom for the error"
    return None


def _tangent_trees(fit: FittedModel) -> list[tree.Node]:
    """Each column's derivative by each theta: they span the tangent plane whatever beta is."""
    mean = fit.design.mean
    found = (node for k in range(fit.design.n_theta) for node in mean.derivative_trees(k))
    return [node for node in dict.fromkeys(found) if node != tree.ZERO]


def _theta_split(fit: FittedModel, theta: Array) -> tuple[Array, Array, Array, Array]:
    """The sum of squares in the tangent directions and the rest, with their degrees of freedom."""
    design, profile = fit.design, fit.profile
    scan = profile.scan
    if scan and (formulas := scan.formulas) and formulas.is_single and design.nobs > 300:
        ssr = scan.ssr_at(theta[:, 0])
        gain, turns = formulas.free_gain(formulas.segments(theta[:, 0]))
        rest = np.where(turns, profile.problem.null_ssr - gain, ssr)
        return ssr - rest, rest, turns * 1, design.nobs - design.n_linear - turns
    trees, parts = _tangent_trees(fit), []
    for part in batches(len(theta), design.nobs * len(trees)):
        fits, basis, resid, *_ = profile.problem.project(theta[part])
        vectors = np.concatenate([basis, np.nan_to_num(design.vectors(trees, theta[part]))], axis=1)
        factors = orthonormalise(vectors, profile.problem.basis, 1e-9)
        along = times(factors.basis, resid)
        count = (~factors.collinear[:, basis.shape[1] :]).sum(axis=1)
        left = design.nobs - len(profile.problem.fixed) - (~factors.collinear).sum(axis=1)
        explained = np.where(np.isfinite(fits.ssr), dot(along, along), np.inf)
        parts.append((explained, fits.ssr - dot(along, along), count, left))
    explained, rest, count, left = map(np.concatenate, zip(*parts))
    return explained, rest, count, left


def _full_split(fit: FittedModel, params: Array) -> tuple[Array, Array, Array, Array]:
    design, problem, parts = fit.design, fit.profile.problem, []
    for part in batches(len(params), design.nobs * params.shape[1]):
        resid = np.array(design.residuals(params[part]))
        total = dot(resid, resid)
        factors = orthonormalise(
            np.nan_to_num(design.jacobian(params[part])), problem.basis[:0], 1e-9
        )
        along, count = times(factors.basis, resid), (~factors.collinear).sum(axis=1)
        parts.append(
            (
                np.where(np.isfinite(total), dot(along, along), np.inf),
                total - dot(along, along),
                count,
            )
        )
    explained, rest, count = map(np.concatenate, zip(*parts))
    return explained, rest, count, design.nobs - count


def _verdict(
    fit: FittedModel, explained: Array, rest: Array, count: Array, left: Array
) -> TestResults:
    variance = fit.variance if fit.is_known else np.maximum(rest, fit.noise) / left
    statistic = np.where(count > 0, explained / np.maximum(count, 1) / variance, 0.0)
    statistic = np.where(np.isfinite(explained), statistic, np.inf)
    return TestResults(
        statistic, f_tail(statistic, np.maximum(count, 1), np.inf if fit.is_known else left)
    )


def test(fit: FittedModel, targets: Sequence[Target], values: Array) -> TestResults:
    if _is_all_thetas(fit, targets):
        theta = values[:, np.argsort([target.theta_index or 0 for target in targets])]
        split = _theta_split(fit, theta)
    else:
        public = (values + [target.shift for target in targets])[:, _positions(fit, targets)]
        params = np.array([fit.setup.coordinates.to_working(point) for point in public])
        theta, split = params[:, fit.design.n_linear :], _full_split(fit, params)
    allowed = fit.design.space.allows(theta)
    if scan := fit.profile.scan:
        allowed &= (theta[:, 0] >= scan.limits[0]) & (theta[:, 0] <= scan.limits[1])
    return _verdict(fit, np.where(allowed, split[0], np.inf), *split[1:])


def confidence_set(fit: FittedModel, target: Target, alpha: float) -> SetResult:
    if not fit.design.n_theta:  # one coefficient and nothing else: the usual t interval
        return SetResult(fit.profile.target_set(target.function, fit.level(fit.cutoff(alpha))))
    path = fit.path
    critical = np.sqrt(f_quantile(alpha, 1, np.inf))

    def excess(t: Array) -> Array:
        statistic, pvalue, _ = _verdict(fit, *_theta_split(fit, t[:, None]))
        found = -special.ndtri(np.maximum(pvalue, 1e-300) / 2) / critical - 1
        return np.where(np.isinf(statistic), np.inf, found)

    nodes = path.scan.nodes(np.finfo(float).max)
    t = nodes.t[np.isfinite(nodes.ssr)]
    is_cheap = (formulas := path.scan.formulas) is not None and formulas.is_single
    t = t if is_cheap else np.union1d(t[thin(len(t), 4000)], [path.scan.estimate])
    if len(t) < 2000:
        t = np.r_[t, (t[:-1] + np.diff(t) * np.arange(1, 4)[:, None] / 4).ravel()]
    if 0 in fit.design.space.axes:  # the tangent turns abruptly at each data point
        knots = np.intersect1d(fit.design.space.axes[0].knots, t)[1:]
        t = np.r_[t, just_below(knots)]
    t = np.unique(t)
    values = excess(t)
    # At a singular end of the range, the verdict of the stretch beside it stands.
    for side in (0, -1):
        values[side] = values[1 + 3 * side] if nodes.singular[side] else values[side]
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
