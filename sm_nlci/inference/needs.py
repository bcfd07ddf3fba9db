"""What a method may need of a fit. Each gives the reason why it is not met, or None."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import linalg

from .covariance import cluster_count
from .fitted_model import FittedModel
from .targets import Target

Need = Callable[[FittedModel, Sequence[Target]], str | None]

# Below this share of the error variance, a robust variance is zero but for rounding.
_SINGULAR = 1e-10
# Two searches for one minimum agree to this share of the error variance.
_SAME_FIT = 1e-4


def first_unmet(
    wanted: Iterable[Need], fit: FittedModel, targets: Sequence[Target] = ()
) -> str | None:
    return next(filter(None, (need(fit, targets) for need in wanted)), None)


def normal_theory(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    if fit.loss.has_normal_theory:
        return None
    return f"it needs least squares, and this fit has {fit.loss.option}"


def known_columns(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    return "it leaves out the error of the instruments' first stage" if fit.instruments else None


def constant_variance(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    if not fit.is_robust:
        return None
    if reason := known_columns(fit):
        return reason
    kind = fit.options.cov_type
    return f"it assumes independent errors of constant variance, and this fit is {kind}"


def known_errors(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    if not fit.estimates_errors:
        return None
    return "it takes the errors' variances and correlations as known, and this fit estimates them"


def idle_bounds(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    if fit.on_bounds.any():
        name = fit.setup.spec.names[int(fit.on_bounds.argmax())]
        return f"it takes the coefficients as free, and {name!r} lies on its bound"
    rise = fit.profile.ssr - fit.least_squares.ssr
    if fit.loss.has_normal_theory and rise > _SAME_FIT * fit.variance:
        return "it takes the coefficients as free, and their bounds exclude a better fit"
    return None


# What the exact theory of the normal linear model rests on.
NORMAL_ERRORS = (constant_variance, normal_theory, known_errors, idle_bounds)


def one_theta(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    if reason := known_errors(fit) or idle_bounds(fit):
        return reason
    if fit.least_squares.scan is not None:
        return None
    if fit.design.space.is_local:
        return "it needs the whole range of theta, and this fit's search is local"
    return f"it needs a model with one nonlinear parameter, and this has {fit.design.n_theta}"


def error_variance(fit: FittedModel, targets: Sequence[Target] = ()) -> str | None:
    return "the fit is exact" if fit.is_exact and not fit.is_known else None


def derivatives(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    for target in targets:
        if fit.depends_on_jump(target.gradient):
            return "a threshold has no standard error"
        if not np.isfinite(target.gradient).all():
            return f"{target.label!r} has no derivative at the estimates"
    return None


def full_rank(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    """A robust covariance of several targets may be singular where the classical one is not."""
    if len(targets) < 2 or not fit.is_robust:
        return None
    spread = np.nan_to_num([target.gradient for target in targets]) @ fit.tangent.root
    basis = linalg.orth((spread / (np.linalg.norm(spread, axis=1, keepdims=True) + 1e-300)).T)
    is_full = (np.linalg.eigvalsh(basis.T @ fit.meat @ basis) > _SINGULAR * fit.variance).all()
    groups = fit.options.cov_kwds.get("groups")
    if is_full and (groups is None or cluster_count(groups) > len(targets)):
        return None
    return f"their {fit.options.cov_type} covariance is singular; there may be too few clusters"
