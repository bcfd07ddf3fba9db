"""Halperin's exact F test: under the null, the residuals do not lie along the tangent plane."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..design import tree
from ..design.arrays import Array, batches, just_below
from ..solve.linear import dot, orthonormalise, times
from ..solve.path import Path
from ..solve.scalar import level_set, thin
from ..solve.scan import BreakScan
from .clr import needs_constant_variance
from .fit import Fit, f_quantile, f_tail
from .outcomes import Found, Tests
from .targets import Target


def _positions(fit: Fit, targets: Sequence[Target]) -> list[int] | None:
    names, labels = fit.setup.spec.names, ["".join(t.label.split()) for t in targets]
    plain = ["".join(name.split()) for name in names]
    return [labels.index(name) for name in plain] if sorted(labels) == sorted(plain) else None


def _is_all_thetas(fit: Fit, targets: Sequence[Target]) -> bool:
    indices = [target.theta_index for target in targets]
    return len(indices) == fit.design.n_theta and set(indices) == set(range(len(indices)))


def refusal(fit: Fit, targets: Sequence[Target]) -> str | None:
    if not _is_all_thetas(fit, targets) and _positions(fit, targets) is None:
        return "it is for all the nonlinear parameters together, or for all the parameters"
    if fit.design.space.jumps.any():
        return "it needs derivatives, and a threshold has none"
    if fit.is_exact and not fit.is_known:
        return "the fit is exact"
    if _is_all_thetas(fit, targets) and not fit.is_known:
        columns = fit.design.n_linear + len(_tangent_trees(fit))
        if columns >= fit.design.nobs:
            return "it leaves no degrees of freedom for the error"
    return needs_constant_variance(fit)


def _tangent_trees(fit: Fit) -> list[tree.Node]:
    """Each column's derivative by each theta: they span the tangent plane whatever beta is."""
    mean = fit.design.mean
    found = (node for k in range(fit.design.n_theta) for node in mean.derivative_trees(k))
    return [node for node in dict.fromkeys(found) if node != tree.ZERO]


def _theta_split(fit: Fit, theta: Array) -> tuple[Array, Array, Array, Array]:
    """The sum of squares in the tangent directions and the rest, with their degrees of freedom."""
    design, profile = fit.design, fit.profile
    if isinstance(profile, BreakScan) and profile.is_single and design.nobs > 300:
        ssr = profile.ssr_at(theta[:, 0])
        gain, turns = profile.free_gain(profile.segments(theta[:, 0]))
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


def _full_split(fit: Fit, params: Array) -> tuple[Array, Array, Array, Array]:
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


def _verdict(fit: Fit, explained: Array, rest: Array, count: Array, left: Array) -> Tests:
    variance = fit.variance if fit.is_known else np.maximum(rest, fit.noise) / left
    statistic = np.where(count > 0, explained / np.maximum(count, 1) / variance, 0.0)
    statistic = np.where(np.isfinite(explained), statistic, np.inf)
    return Tests(
        statistic, f_tail(statistic, np.maximum(count, 1), np.inf if fit.is_known else left)
    )


def test(fit: Fit, targets: Sequence[Target], values: Array) -> Tests:
    if _is_all_thetas(fit, targets):
        theta = values[:, np.argsort([target.theta_index or 0 for target in targets])]
        split = _theta_split(fit, theta)
    else:
        public = (values + [target.shift for target in targets])[:, _positions(fit, targets)]
        params = np.array([fit.setup.coordinates.to_working(point) for point in public])
        theta, split = params[:, fit.design.n_linear :], _full_split(fit, params)
    allowed = fit.design.space.allows(theta)
    if isinstance(path := fit.profile, Path):
        allowed &= (theta[:, 0] >= path.limits[0]) & (theta[:, 0] <= path.limits[1])
    return _verdict(fit, np.where(allowed, split[0], np.inf), *split[1:])


def confidence_set(fit: Fit, target: Target, alpha: float) -> Found:
    path = fit.profile
    if not isinstance(path, Path):  # one coefficient and nothing else: the usual t interval
        return Found(path.target_set(target.function, fit.level(fit.cutoff(alpha))))
    critical = np.sqrt(f_quantile(alpha, 1, np.inf))

    def excess(t: Array) -> Array:
        statistic, pvalue, _ = _verdict(fit, *_theta_split(fit, t[:, None]))
        found = -special.ndtri(np.maximum(pvalue, 1e-300) / 2) / critical - 1
        return np.where(np.isinf(statistic), np.inf, found)

    nodes = path.nodes(np.finfo(float).max)
    t = nodes.t[np.isfinite(nodes.ssr)]
    is_cheap = isinstance(path, BreakScan) and path.is_single
    t = t if is_cheap else np.union1d(t[thin(len(t), 4000)], [path.estimate])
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
    intervals = level_set(excess, t, values, path.limits)
    return Found(path.closures(0, intervals, always=True))
