"""Choose the solver for a design, and refuse designs that none can solve."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..design.design import Design
from ..design.trial_values import trial_values
from ..exceptions import FormulaError, IdentificationError
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss
from ..inner.tangent import Tangent
from ..numerics.linalg import invert_triangle, orthonormalise
from ..optimize.any_loss import SearchedOptimum
from ..optimize.breaks.exact_scan import BreakScan
from ..optimize.breaks.partition import exact_steps
from ..optimize.curve_scan import CurveScan
from ..optimize.minimum import find_minimum
from ..optimize.multistart import MOST_SEARCHED, coarsened
from .base import Profile
from .convex.profile import ConvexProfile
from .grouped import GroupedProfile, find_blocks
from .linear import LinearProfile
from .one_theta import OneThetaProfile
from .region.profile import RegionProfile
from .region.steps import StepProfile
from .serial import at_rho, serial_profile


def solve(design: Design, names: Sequence[str], check: bool = True) -> Profile:
    """The profile of a design whose working parameters have these names.

    With `check`, parameters that no data of this design could separate are an error.
    """
    if design.whitener.has_unknown_rho:
        if check:
            solve(at_rho(design, 0.0), names)
        return serial_profile(design, partial(solve, names=names, check=False))
    problem = LeastSquares(design)
    if not problem.is_regular:
        _refuse_collinear(design, problem.fixed, problem.anchor, names)
    smooth = [k for k in range(design.n_theta) if k not in design.break_forms]
    stems = {design.mean.theta_names[k].partition("[")[0] for k in smooth}
    if len(stems) > MOST_SEARCHED and np.isnan(design.space.start).any():
        raise FormulaError(
            f"The global search takes up to {MOST_SEARCHED} nonlinear parameters, and this model "
            f"has {len(smooth)}. Give `start` for each of them."
        )
    profile: Profile | None
    if design.n_theta == 0:
        return LinearProfile(problem)
    if design.n_theta > 1 and (blocks := find_blocks(problem)):
        profile = GroupedProfile(problem, blocks, names, partial(solve, check=False))
    elif design.n_theta > 1 and (steps := exact_steps([problem])[0]):
        profile = StepProfile(steps)
    elif design.n_theta > 1:
        minimum = find_minimum(problem)
        profile = None if minimum is None else RegionProfile(minimum)
    else:
        scan = BreakScan(problem) if design.break_forms else CurveScan(problem)
        profile = OneThetaProfile(scan) if scan.has_regular_fit else None
    if profile is None:
        points = trial_values(design, 64)
        # A column that is zero says less about the cause than one that is collinear.
        zeros = [np.sum(~design.raw(problem.moving_trees, t).any(axis=1)) for t in points]
        for theta in points[np.argsort(zeros, kind="stable")]:
            if np.isfinite(problem.fits(theta[None]).ssr[0]) and design.space.allows(theta):
                _refuse_collinear(design, problem.fixed + problem.moving, theta, names)
        raise IdentificationError(
            f"The model is undefined at every value tried for {list(design.mean.theta_names)}. "
            f"Check for logarithms or roots of negative numbers, or give `start`."
        )
    if check and len(profile.tangent.null):
        _refuse_if_never_identified(profile, names)
    return profile


def profile_under(loss: Loss, profile: Profile) -> Profile:
    """The profile of any loss. That of least squares gives the starts."""
    if loss.is_quadratic:
        return profile
    return ConvexProfile(SearchedOptimum(loss, profile.problem, profile.minima, profile.scan))


def _refuse_collinear(
    design: Design, columns: list[int], theta: np.ndarray, names: Sequence[str]
) -> None:
    vectors = design.vectors([design.mean.columns[j] for j in columns], theta)
    factors = orthonormalise(vectors, np.empty((0, design.nobs)))
    if not factors.collinear.any():
        return
    last = int(factors.collinear.argmax())
    name = names[columns[last]]
    if not factors.finite[last]:
        raise IdentificationError(f"The column of {name!r} is not finite. Check its formula.")
    weights = np.abs(invert_triangle(factors.triangle)[:last, last])
    weights *= np.linalg.norm(factors.triangle, axis=0)[:last]
    others = [names[columns[j]] for j in np.flatnonzero(weights > 1e-7 * weights.max(initial=0))]
    if not others and design.raw([design.mean.columns[columns[last]]], theta).any():
        raise IdentificationError(
            f"{name!r} does not vary beyond the absorbed effects, so its coefficient cannot be "
            f"told from them. Remove it, or absorb fewer factors."
        )
    if not others:
        raise IdentificationError(f"The column of {name!r} is zero on every row. Remove it.")
    is_constant = np.ptp(design.raw([design.mean.columns[columns[last]]], theta)) == 0
    remedy = "Remove one of them."
    if design.columns_with(range(design.n_theta)) and last >= len(columns) - len(
        design.columns_with(range(design.n_theta))
    ):
        remedy = "Remove one of them, or add rows: there may be too few distinct x."
    raise IdentificationError(
        f"{name!r} is {'constant, and so ' if is_constant else ''}collinear with "
        f"{', '.join(map(repr, others))}, so their coefficients cannot be told apart. {remedy}"
    )


def _refuse_if_never_identified(profile: Profile, names: Sequence[str]) -> None:
    """A Jacobian that is singular at other points too is the model's fault, not the fit's."""
    design = profile.design
    problem = coarsened(profile.problem, 2000)
    points = trial_values(problem.design, 64)
    fits = problem.fits(points[design.space.allows(points)])
    tangents = []
    for params in fits.params[np.argsort(fits.regular_ssr)[: np.isfinite(fits.regular_ssr).sum()]]:
        # Coefficients of zero would hide a theta that other data could reveal.
        beta = params[: design.n_linear]
        beta += (1 + np.arange(len(beta)) / 7) * np.where(beta == 0, 1.0, 0.1 * beta)
        tangents.append(Tangent(problem, params))
        if not len(tangents[-1].null):
            return
    if not tangents:
        return
    null = min(tangents, key=lambda tangent: len(tangent.null)).null
    tangled = [name for name, involved in zip(names, np.any(null, axis=0)) if involved]
    raise IdentificationError(
        f"The data cannot separate the parameters {tangled}: different values give the same fit. "
        f"Remove or fix one of them, or add rows; there may be too few distinct x."
    )
