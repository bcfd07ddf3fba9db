"""An error model's estimates as plain data."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...design.errors.variance import FITTED, SHORTHANDS
from ...formula.coding import plain_level
from ..covariance.meat import first_stage_f
from ..fitted_model import FittedModel, kept_with_fit
from .units import unit_effects, unit_labels


def error_parameters(fit: FittedModel) -> dict[str, float]:
    """By maximum likelihood, and last the standard deviation of a typical row's own error."""
    errors = fit.errors
    assert errors is not None
    deviation = np.sqrt(fit.ssr / fit.design.nobs)
    found = {**errors.model.named(errors.psi, deviation), "sigma": deviation}
    variance = errors.variance
    if variance and variance.text == SHORTHANDS["cv"] and variance.fitted is not None:
        found["cv"] = deviation / np.exp(np.log(variance.fitted).mean())
    return {name: float(value) for name, value in found.items()}


@kept_with_fit()
def describe_first_stage(fit: FittedModel) -> dict[str, dict[str, float]]:
    """For each endogenous variable: the instruments' F, and the share that they explain."""
    stage, options = fit.first_stage, fit.options
    statistics = first_stage_f(stage, fit.design.dimension, options.cov_type, options.cov_kwds)
    explained = (stage.explained**2).sum(axis=1)
    shares = explained / (explained + (stage.resid**2).sum(axis=1))
    return {
        name: {"fvalue": float(value), "partial_rsquared": float(share)}
        for name, value, share in zip(fit.instruments or (), statistics, shares)
    }


def describe_errors(fit: FittedModel) -> dict[str, Any] | None:
    """`count` is the number of their parameters, apart from the error variance."""
    if (errors := fit.errors) is None:
        return None
    structure = fit.setup.inputs.structure
    params = error_parameters(fit)
    found: dict[str, Any] = {"params": params, "count": len(errors.psi), "groups": structure.groups}
    found["ar"] = [value for name, value in params.items() if name.startswith(("rho", "ar."))]
    if variance := errors.variance:
        slopes = {name: params[f"variance[{name}]"] for name in variance.names}
        found["variance"] = {f"np.log({FITTED})": 2.0} if "cv" in params else slopes
    if errors.random:
        root = errors.random_root * params["sigma"]
        found["random"] = list(errors.random.names)
        found["cov_re"] = root @ root.T
        found["units"] = [plain_level(label) for label in unit_labels(fit)]
        found["effects"] = unit_effects(fit)
    return found
