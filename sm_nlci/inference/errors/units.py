"""Each unit's own coefficients, and the variance of a new observation.

A unit's random coefficients are predicted by their mean given its residuals r, which is
``G Z' inv(V) r``. For a random intercept with twice the errors' variance, four residuals whose mean
is 3 give ``3 * 8 / 9``: the unit is drawn towards the population.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table, as_frame, no_such_column
from ...design.errors.levels import numbered
from ...design.errors.random_effects import RandomEffects
from ...design.errors.variance import FITTED
from ...design.new_rows import NewRows, with_columns
from ...exceptions import DataError, NotApplicableError
from ...formula.coding import plain_level
from ...numerics.arrays import Array
from ...numerics.linalg import dot
from ..fitted_model import FittedModel, kept_with_fit


def _random(fit: FittedModel) -> tuple[RandomEffects, Array]:
    if fit.errors is None or fit.errors.random is None:
        raise NotApplicableError("`by_unit` needs a model with `random` coefficients.")
    return fit.errors.random, fit.errors.random_root


def unit_labels(fit: FittedModel) -> pd.Index:
    return numbered(fit.setup.table.series(str(fit.setup.inputs.structure.groups)))[1]


@kept_with_fit()
def _whitened_loadings(fit: FittedModel) -> Array:
    random, root = _random(fit)
    return fit.design.whitener.without_effects(root.T @ random.on(random.rows)[0])


def unit_effects(fit: FittedModel) -> Array:
    """A row for each unit: its coefficients less the population's."""
    random, root = _random(fit)
    return (root @ random.units.sums(_whitened_loadings(fit) * fit.resid)).T


def units_of(fit: FittedModel, new: NewRows, exog: Any) -> Array:
    """The number of each new row's unit."""
    codes = _random(fit)[0].codes
    if exog is None:
        return codes
    name = str(fit.setup.inputs.structure.groups)
    if name not in (frame := as_frame(exog)):
        raise DataError(f"`by_unit`: {no_such_column(name, frame.columns)}")
    labels = np.asarray(frame[name])[new.table.positions]
    if ((found := unit_labels(fit).get_indexer(labels)) < 0).any():
        raise DataError(
            f"{name!r} has the unit {plain_level(labels[found.argmin()])!r}, which the model has "
            f"not seen. For a new unit, leave `by_unit` out."
        )
    return found


def unit_departures(fit: FittedModel, new: NewRows, codes: Array) -> Array:
    """Of some units' means from the population's. `codes` broadcasts against the rows."""
    return dot(_random(fit)[0].on(new.rows)[0].T, unit_effects(fit)[codes])


def unit_variances(fit: FittedModel, new: NewRows, codes: Array, gradient: Array) -> Array:
    """Of the error of a unit's predicted mean, in error variances.

    `gradient` is that of the population's mean. Its error is partly undone by the unit's residuals.
    """
    random, root = _random(fit)
    whitened = _whitened_loadings(fit)
    own = random.on(new.rows)[0].T @ root
    explained, shared = (
        np.einsum("ni,ijn->nj", own, random.units.sums(whitened[:, None] * other)[..., codes])
        for other in (whitened, fit.tangent.basis)
    )
    spread = gradient @ fit.tangent.root - shared
    return dot(spread, spread) + dot(own, own - explained)


def variance_variables(fit: FittedModel) -> list[str]:
    variance = fit.errors and fit.errors.variance
    return [name for name in variance.spec.variables if name != FITTED] if variance else []


def new_variances(
    fit: FittedModel,
    new: NewRows,
    mean: Array,
    weights: Array | float,
    others: Any = None,
    is_new_unit: bool = True,
    is_checked: bool = True,
) -> Array:
    """Of a new observation on each row, in error variances.

    `others` has the variables of the variance that the mean lacks: a frame with the rows, or one
    value of each. Unless `is_checked`, a row whose variance has no value gets NaN.
    """
    found = np.ones(new.rows.size) / weights
    if (errors := fit.errors) is None or not new.rows.size:
        return found
    if variance := errors.variance:
        table = _with_others(new.table, variance_variables(fit), others, variance.spec.zones)
        covariates = (variance.checked if is_checked else variance.covariates)(table, mean)
        logs = variance.logs(errors.variance_psi, covariates)
        found *= np.where(np.isfinite(logs), np.exp(logs), np.nan)
    if errors.random and is_new_unit:
        found += ((errors.random_root.T @ errors.random.on(new.rows)[0]) ** 2).sum(axis=0)
    return found


def _with_others(table: Table, names: list[str], others: Any, zones: Mapping[str, str]) -> Table:
    if not (names := [name for name in names if name not in table.columns]):
        return table
    frame = (
        as_frame(others)
        if hasattr(others, "keys") or hasattr(others, "columns")
        else pd.DataFrame()
    )
    for name in (name for name in names if name not in frame):
        raise DataError(f"A new observation's variance depends on {name!r}. Give that column too.")
    rows = table.positions if len(frame) > 1 else np.zeros(table.size, dtype=int)
    return with_columns(table, frame.iloc[rows], names, zones)
