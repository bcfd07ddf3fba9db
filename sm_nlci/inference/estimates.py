"""The numbers of a fit as plain data, in the parameters that users see."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..design.design import Design
from ..design.response.deviance import Deviance
from ..design.response.rows import Response
from ..design.response.survival import Survival
from ..design.trials.values import trial_values
from ..inner.estimands import LinearEstimands
from ..inner.iterative.likelihood import Regressions
from ..inner.least_squares import LeastSquares
from ..inner.losses.deviance import DevianceLikelihood
from ..numerics.arrays import Array
from ..numerics.linalg import remove_span
from ..optimize.descent import descend
from ..optimize.multistart import coarsened
from ..optimize.optimum import Optimum
from .errors.report import describe_errors, describe_first_stage
from .fitted_model import FittedModel

# The share of a constant's squared length that may be left by columns that span it, and by a curve
# that only approaches it.
_SPANNED, _CONSTANT = 1e-20, 1e-12
# A curve mostly turns flat as some theta goes to zero or to infinity. Failing that, a short descent
# from a few starts decides, on enough rows to show any shape.
_FACTORS, _STARTS, _ITERATIONS, _ROWS = (0.0, 1e-9, 1e9, -1e9), 4, 25, 100


@dataclass(frozen=True)
class Estimates:
    """`covariance` is finite. It says nothing of the parameters marked as `jumps`, which have no
    standard error, or along the `null` directions, which the data do not determine. `statistics`
    are those that only some losses have, and `errors` describes an error model.
    """

    params: Array
    covariance: Array
    unscaled_covariance: Array
    jumps: Array
    null: Array
    nobs: int
    df_inference: int
    k_constant: int
    ssr: float
    centered_tss: float
    uncentered_tss: float
    llf: float
    is_proven: bool
    absorbed: int = 0
    rho: float | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    errors: dict[str, Any] | None = None
    first_stage: dict[str, dict[str, float]] | None = None


def _spans_constant(optimum: Optimum) -> bool:
    problem = optimum.problem
    ones = np.array(problem.design.whitener(np.ones(problem.design.nobs)))
    size = ones @ ones
    remove_span(ones, problem.basis)
    if ones @ ones > _SPANNED * size and len(problem.moving) > 1:  # as in lo * (1 - f) + hi * f
        remove_span(ones, problem.project(optimum.theta[None]).basis[0])
    return bool(ones @ ones <= _SPANNED * size)


def _can_be_constant(optimum: Optimum) -> bool:
    """Whether the model fits its own mean response, at some theta or in a limit."""
    design, theta = optimum.design, optimum.theta
    flat = design.with_response(np.full(design.nobs, design.y.mean() or 1.0))
    whole = LeastSquares(flat)
    coarse = coarsened(whole, _ROWS)

    def fits_well(problem: LeastSquares, points: Array) -> Array:
        y = problem.design.whitener(problem.design.y)
        return problem.fits(points).ssr / (y @ y)

    factors = np.concatenate([np.where(np.eye(len(theta)), f, 1.0) for f in _FACTORS])
    points = np.r_[theta * factors, np.outer(_FACTORS, theta), theta[None]]
    points = design.space.repair(points)
    misfit = fits_well(coarse, points)
    if misfit.min() > _CONSTANT:
        starts = np.r_[points[np.argsort(misfit)[:_STARTS]], trial_values(coarse.design, _STARTS)]
        points = descend(coarse, starts, iterations=_ITERATIONS)[1][:, design.n_linear :]
        misfit = fits_well(coarse, points)
    return bool(fits_well(whole, points[[misfit.argmin()]])[0] <= _CONSTANT)


def constant_count(optimum: Optimum) -> int:
    """One if the model can fit a constant, so that it is compared with the mean."""
    may_search = len(optimum.theta) > 0 and not optimum.design.space.is_local
    return int(_spans_constant(optimum) or may_search and _can_be_constant(optimum))


def null_fit(design: Design, response: Response) -> tuple[float, Array]:
    """The deviance of a GLM with a constant alone, and its predictor with the offset."""
    plain = replace(design, whitener=design.whitener.without_effects)
    likelihood = DevianceLikelihood(plain.with_glm_response(response))
    size = design.nobs**-0.5
    start = response.family.link(response.average) - response.offset.mean()
    tasks = Regressions.free(np.full((1, 1, design.nobs), size), np.full((1, design.nobs), start))
    found = likelihood.minimise(tasks, likelihood.first_reference())
    return max(float(found.value[0]), 0.0), start + size * found.x[0] + response.offset


def _glm_statistics(fit: FittedModel, response: Response) -> dict[str, float]:
    design = fit.design
    null_deviance, null_predictor = null_fit(design, response)
    scale = reported = 1.0 if fit.is_robust and response.family.has_known_scale else fit.variance
    if response.family.is_least_squares and not fit.is_known:  # as for OLS
        scale *= fit.df_resid / design.nobs
    eta = fit.predictor
    found = {"deviance": fit.profile.ssr}
    if fit.options.estimates_alpha:
        deviance = float(Deviance(response)(eta[None]).value[0])
        found = {"deviance": deviance, "alpha": round(response.family.parameter, 50)}
    return found | {
        "null_deviance": null_deviance,
        "scale": reported,
        "llf": response.log_likelihood(eta, scale),
        "llnull": response.log_likelihood(null_predictor, scale),
    }


def within_tss(design: Design) -> float:
    """The response's sum of squares about the absorbed effects."""
    y, ones = design.whitener(design.y), design.whitener(np.ones(design.nobs))
    if ones.any():  # the effects have left the constant to the model
        y = y - ones * (ones @ y / (ones @ ones))
    return float(y @ y)


def _statistics(fit: FittedModel) -> dict[str, float]:
    if isinstance(survival := fit.design.response, Survival):
        llf = survival.risk_sets.saturated - fit.profile.ssr / 2
        llnull = survival.log_likelihood(np.zeros(fit.design.nobs), 1.0)
        return {"llf": llf, "llnull": llnull, "events": float(survival.risk_sets.events.sum())}
    if fit.design.response:
        return _glm_statistics(fit, fit.design.response)
    llf = fit.loss.log_likelihood(fit.resid, fit.noise / 100) + fit.design.whitener.log_determinant
    within = {"within_tss": within_tss(fit.design)} if fit.setup.levels else {}
    return {"llf": llf} | within | fit.loss.statistics(fit.resid)


def estimates_of(fit: FittedModel) -> Estimates:
    design, coordinates = fit.design, fit.setup.coordinates
    matrix, root = coordinates.matrix, coordinates.matrix @ fit.tangent.root
    y, ones = map(design.whitener.without_effects, (design.y, np.ones(design.nobs)))
    centred = y - ones * (ones @ y / (ones @ ones))
    covariance = fit.covariance(matrix)
    np.fill_diagonal(covariance, fit.variances(matrix))  # the same, unless one is negative
    statistics = _statistics(fit)
    errors = describe_errors(fit)
    params = coordinates.to_public(fit.params)
    if design.mean.bounds is not None:  # rounding must not leave an estimate beyond its bound
        each = LinearEstimands(matrix, design.n_linear)
        ends, is_cut = fit.onto_bounds(each, np.tile(params, (2, 1)))
        params = np.where(is_cut[0], ends[0], ends[1])
    return Estimates(
        params,
        covariance,
        root @ root.T,
        fit.depends_on_jump(matrix),
        fit.tangent.null @ matrix.T,
        design.nobs,
        fit.df_inference,
        constant_count(fit.least_squares),
        fit.ssr,
        float(centred @ centred),
        float(y @ y),
        statistics.pop("llf"),
        bool(fit.is_proven),
        design.whitener.absorbed,
        errors["params"].get("rho") if errors else None,
        statistics,
        errors,
        describe_first_stage(fit) if fit.instruments else None,
    )
