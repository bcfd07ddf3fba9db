"""The notes of a summary that describe its error model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..design.errors.estimated import EstimatedErrors
from ..design.errors.serial import APART
from ..inference.errors.report import error_parameters
from ..inference.fitted_model import FittedModel

# A random part below this share of the errors' standard deviation is zero, to the fit's accuracy.
_NO_VARIANCE = 2e-3


def error_notes(fit: FittedModel) -> Iterator[str]:
    if (errors := fit.errors) is None or fit.is_exact:
        return
    inputs = fit.setup.inputs
    structure = inputs.structure
    params = error_parameters(fit)
    if inputs.periods is not None:
        steps = np.diff(
            np.sort(inputs.periods[np.isin(inputs.table.positions, fit.setup.table.positions)])
        )
        if gaps := int((steps[steps < APART // 2] - 1).sum()):
            yield f"The AR({structure.order}) errors run on through the {gaps} missing rows."
    if errors.variance:
        held = " The sets hold the weights at their estimates." * errors.variance.follows_mean
        yield (
            f"The log variance is linear in {errors.variance.text.lstrip('~ ')}, and sigma is the "
            f"standard deviation of a typical row.{held}"
        )
    if errors.random:
        yield (
            f"The coefficients are the population's; {', '.join(structure.random)} vary over "
            f"{structure.groups}."
        )
        yield from _boundary_notes(errors)
    if set(params) - {"rho", "sigma", "cv"}:
        yield (
            f"conf_set gives the sets of the errors' parameters, as in "
            f"conf_set({next(iter(params))!r})."
        )


def _boundary_notes(errors: EstimatedErrors) -> Iterator[str]:
    random = errors.random
    assert random is not None
    columns = random.on(random.rows)[0] * np.sqrt(np.mean(1 / errors.model.variances))
    sizes = np.sqrt((columns**2).mean(axis=1))
    is_zero = sizes * np.linalg.norm(errors.random_root, axis=1) < _NO_VARIANCE
    for name in np.array(random.names)[is_zero]:
        yield (
            f"The variance of {name} is estimated as zero: the units differ in it no more than "
            f"chance would make them. That is a valid fit, and its correlations mean nothing."
        )
    # The spread of the units' curves, which does not depend on where x has its zero.
    spreads = (
        np.linalg.svd(columns.T @ errors.random_root, compute_uv=False) / random.rows.size**0.5
    )
    if (spreads > _NO_VARIANCE).sum() < (~is_zero).sum() > 1:
        yield (
            "The random coefficients are estimated as perfectly correlated. That is a valid fit, "
            "and common with few units; the data would do with fewer random coefficients."
        )
