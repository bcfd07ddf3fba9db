"""Choose the solver for a design, and refuse designs that none can solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..design.design import Design
from ..design.errors.estimated import EstimatedErrors
from ..design.errors.whitening import ErrorModel
from ..design.response.survival import Survival
from ..design.trials.scale_hints import scale_hints
from ..design.trials.values import trial_values
from ..exceptions import FormulaError, IdentificationError, SearchError
from ..inner.base import Surface
from ..inner.iterative.surface import IterativeSurface
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss, SquaredLoss
from ..inner.losses.huber import HuberLoss
from ..inner.tangent import Tangent
from ..numerics.arrays import Array, finite
from ..numerics.linalg import invert_triangle, orthonormalise
from ..optimize.breaks.exact_scan import BreakScan
from ..optimize.breaks.partition import exact_steps
from ..optimize.curve_scan import scan_one_branch
from ..optimize.guided_scan import GuidedScan
from ..optimize.minimum import corrected_minimum, find_minimum
from ..optimize.multistart import MOST_SEARCHED, coarsened
from ..optimize.rescaling import rescaled
from ..optimize.reweighting import reweighted
from .base import Profile
from .grouped import GroupedProfile, design_of, find_blocks, group_designs
from .linear import LinearProfile
from .one_theta import OneThetaProfile
from .region.local import LocalProfile
from .region.profile import RegionProfile
from .region.steps import StepProfile

# On some rows, a column that varies by less than this share of its size has missed the data.
_SOME_ROWS = 200
_FLAT = 1e-3
# Fewer trial values than this do not show that a model is singular everywhere.
_LEAST_ALIKE = 8
# The scale of an exact fit is this multiple of its rounding errors.
_EXACT_SCALE = 100


def solve(
    design: Design, names: Sequence[str], check: bool = True, thorough: bool = True
) -> Profile:
    """The profile of a design whose working parameters have these names.

    With `check`, parameters that no data of this design could separate are an error. A fit that
    only serves another need not be `thorough`: several breaks are then not placed exhaustively.
    """
    if isinstance(errors := design.whitener, ErrorModel):
        return _with_errors(design, errors, names, check, thorough)
    problem = LeastSquares(design)
    if not problem.is_regular:
        _refuse_collinear(design, problem.fixed, problem.anchor, names)
    if design.space.is_local:
        return LocalProfile(problem, design.space.repair(design.space.start))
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
        groups = [solve(*part, False, thorough) for part in group_designs(design, blocks, names)]
        profile = GroupedProfile(design, blocks, groups, lambda part, _: LeastSquares(part))
    elif design.n_theta > 1 and (steps := exact_steps([problem])[0]):
        profile = StepProfile(steps)
    elif design.n_theta > 1:
        minimum = find_minimum(problem, thorough)
        profile = None if minimum is None else RegionProfile(minimum)
    else:
        scan = BreakScan(problem) if design.break_forms else scan_one_branch(problem)
        profile = OneThetaProfile(scan) if scan.has_regular_fit else None
    if profile is None:
        points = trial_values(design, 64)
        columns = finite(design.subsample(_SOME_ROWS).raw(problem.moving_trees, points))
        varies = np.ptp(columns, axis=-1) > _FLAT * np.abs(columns).max(axis=-1, initial=0)
        if not varies.all(axis=-1).any():
            _refuse_if_lost(design, design.mean.theta_names)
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


def _with_errors(
    design: Design, errors: ErrorModel, names: Sequence[str], check: bool, thorough: bool
) -> Profile:
    """A fit with independent errors gives the starts."""
    found = solve(replace(design, whitener=errors.independent), names, check, thorough=False)
    psi = np.zeros(errors.limits.shape[1])
    if found.is_exact:  # it says nothing of the errors
        errors = errors.with_mean(design.y) if errors.follows_mean else errors
    elif errors.follows_mean:

        def fit(weighted: Design) -> Profile:
            return profile_under(SquaredLoss(), weighted, solve(weighted, names, False, thorough))

        return reweighted(design, found, fit)
    else:
        found = _corrected(SquaredLoss(), design, found)
        assert isinstance(found.surface, IterativeSurface)
        psi = found.surface.reference.psi
    found.errors = EstimatedErrors(errors.at_theta(found.theta[None]), psi, not found.is_exact)
    return found


def profile_under(
    loss: Loss, design: Design, pilot: Profile, known: Profile | None = None
) -> Profile:
    """The profile of any loss on a design. That of least squares, the `pilot`, gives the starts.

    Unless it has an error model, the pilot knows nothing of bounds on the coefficients. `known`
    is the profile of another mean on the same rows, whose groups serve where they are the same.
    """
    if not loss.has_normal_theory:
        return _corrected(loss, design, pilot, known)
    if pilot.design.mean.bounds is None or not pilot.surface.is_quadratic:
        return pilot
    return _corrected(loss, replace(pilot.design, space=design.space), pilot)


def profile_with_scale(t: float, design: Design, pilot: Profile) -> tuple[float, Profile]:
    """The scale of Huber's loss, and its profile."""
    if pilot.is_exact:  # no residual comes near any corner
        scale = float(np.sqrt(pilot.problem.noise)) * _EXACT_SCALE
        return scale, _corrected(HuberLoss(t, scale), design, pilot)
    loss, profile = rescaled(design, pilot.theta, t, lambda loss: _corrected(loss, design, pilot))
    return loss.scale, profile


def _surface(loss: Loss, design: Design) -> IterativeSurface | None:
    likelihood = loss.likelihood(design)
    return IterativeSurface(likelihood, likelihood.first_reference()) if likelihood else None


def _surface_at(loss: Loss, design: Design, theta: Array) -> Surface:
    surface = _surface(loss, design)
    return LeastSquares(design) if surface is None else surface.centred(theta)


def _corrected(loss: Loss, design: Design, pilot: Profile, known: Profile | None = None) -> Profile:
    if (surface := _surface(loss, design)) is None:  # a group that has no bounds of its own
        return pilot
    profile: Profile | None
    if not design.n_theta:
        profile = LinearProfile(surface.centred(pilot.theta))
    elif design.space.is_local:
        profile = LocalProfile(surface, pilot.theta)
    elif isinstance(pilot, GroupedProfile) and pilot.separates(surface):
        groups = []
        for block, own in zip(pilot.blocks, pilot.groups):
            part = design_of(design, [block])
            same = known.group_like(block, part) if isinstance(known, GroupedProfile) else None
            groups.append(same or _corrected(loss, part, own))
        profile = GroupedProfile(design, pilot.blocks, groups, partial(_surface_at, loss))
    elif pilot.scan is not None:
        scan = GuidedScan(surface.within(pilot.design.space), pilot.scan)
        profile = OneThetaProfile(scan) if scan.has_regular_fit else None
    else:
        minimum = corrected_minimum(surface, pilot.minima)
        profile = RegionProfile(minimum) if minimum else None
    if profile is None or not np.isfinite(profile.ssr):
        raise IdentificationError(loss.no_fit)
    return profile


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
    if not others and isinstance(design.response, Survival):
        raise IdentificationError(
            f"{name!r} is constant, or constant within each stratum, so the baseline hazard leaves "
            f"it no effect. Remove it."
        )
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


def _refuse_if_lost(design: Design, names: Sequence[str]) -> None:
    """Trial values of no known size may all have missed, and then say nothing of the model."""
    space = design.space
    is_guided = ~np.isnan(space.start) | np.isfinite(space.upper - space.lower)
    hints = scale_hints(design.mean)
    blind = [
        design.mean.theta_names[k] for k in hints if hints[k].kind == "any" and not is_guided[k]
    ]
    if lost := [name for name in blind if name in names]:
        raise SearchError(
            f"The search found no values of {lost} at which each parameter changes the fit in a "
            f"way of its own. The formula does not show their sizes, so give `start` or `bounds` "
            f"for them."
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
    # What the model cannot separate is so wherever it is tried, and has an effect there.
    alike = [tangent for tangent in tangents if len(tangent.null) == len(null)]
    slopes = problem.design.slopes(alike[0].params)
    if 2 * len(alike) <= len(tangents) or len(alike) < _LEAST_ALIKE or not slopes.any(axis=1).all():
        _refuse_if_lost(design, tangled)
    raise IdentificationError(
        f"The data cannot separate the parameters {tangled}: different values give the same fit. "
        f"Remove or fix one of them, or add rows; there may be too few distinct x."
    )
