"""Fit a batch of groups, each by the cheapest way that gives the answers of its own fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..data.table import Table
from ..design.assembly import Inputs, Setup, set_up
from ..design.rhythms import around_peaks
from ..exceptions import SemilinearWarning, TooFewRowsError, muted
from ..inference.existence.flat import flat_pvalue
from ..inference.fitted_model import FitOptions, FittedModel
from ..inference.requests import conf_set
from ..numerics.arrays import Array
from ..numerics.progress import watch
from ..profile.origin import check_origin
from ..profile.solver import solve
from ..survival import model_class
from .stacked import MOST_ROWS, fit_stacked
from .status import TOO_FEW_ROWS, dose_variable, statuses

Row = dict[str, Any]
# What a group's data can cause. Anything else is a fault of the call, or of the package.
_FAILURES = (ValueError, ArithmeticError, patsy.PatsyError)


@dataclass(frozen=True)
class Recipe:
    """How one group is fitted: the arguments of the constructor and of `fit`."""

    formula: str
    is_expression: bool
    options: Mapping[str, Any]
    fitting: Mapping[str, Any]
    targets: Sequence[str] | None
    alpha: float

    def model(self, frame: pd.DataFrame) -> Any:
        kind = model_class(self.options)
        make = kind.from_expression if self.is_expression else kind.from_formula
        return make(self.formula, frame, **self.options)

    def results(self, frame: pd.DataFrame) -> Any:
        return self.model(frame).fit(**self.fitting)


def rows_of(inputs: Inputs, index: Array) -> Inputs:
    """Some rows of a model whose code works row by row, as if they were all."""
    table = inputs.table
    columns = {name: values[index] for name, values in table.columns.items()}
    labels = table.source_index[table.positions[index]]
    own = Table(columns, labels, np.arange(len(index)), table.zones)
    return replace(
        inputs, table=own, weights=None if inputs.weights is None else inputs.weights[index]
    )


def _row_of(fit: FittedModel, recipe: Recipe) -> Row:
    setup = fit.setup
    row: Row = dict(zip(setup.spec.names, setup.coordinates.to_public(fit.params).tolist()))
    for target in setup.spec.theta_names if recipe.targets is None else recipe.targets:
        found = conf_set(fit, target, recipe.alpha, None)
        row.setdefault(target, found.estimate)
        row |= {f"{target}_lower": found.lower, f"{target}_upper": found.upper}
    pvalue = flat_pvalue(fit)
    along = dose_variable(setup)
    doses = setup.table.columns[along] if along else np.zeros(1)
    ranges = np.array([[doses.min(), doses.max()]], dtype=float)
    (status,) = statuses(setup, fit.params[None], ranges, np.array([pvalue <= recipe.alpha]))
    ssr = fit.loss.reported(fit.ssr, fit.profile.ssr)
    return row | {"ssr": ssr, "nobs": fit.design.nobs, "pvalue": pvalue, "status": status}


def _least_squares(inputs: Inputs) -> FittedModel:
    setup = set_up(inputs)
    profile = solve(setup.design, inputs.spec.working_names)
    if (narrowed := around_peaks(setup, profile.params)) is not setup:
        setup = narrowed
        profile = solve(setup.design, inputs.spec.working_names)
    check_origin(profile, inputs.spec.working_names)
    return FittedModel(setup, profile, FitOptions())


class Job(NamedTuple):
    """Some groups, whose rows follow one another in `data`.

    That is `Inputs` if the formula was read once for all. With a `template` they are stacked.
    """

    recipe: Recipe
    data: Inputs | pd.DataFrame
    sizes: Array
    template: Setup | None = None

    def _alone(self, index: Array) -> Row:
        try:
            if not len(index):
                raise TooFewRowsError
            if isinstance(self.data, Inputs):
                return _row_of(_least_squares(rows_of(self.data, index)), self.recipe)
            return _row_of(self.recipe.results(self.data.iloc[index])._fit, self.recipe)
        except TooFewRowsError:
            return {"nobs": len(index), "status": TOO_FEW_ROWS}
        except _FAILURES as error:
            return {"nobs": len(index), "status": str(error)}

    def _stackable(self, inputs: Inputs, template: Setup) -> Array:
        """The groups with enough rows, and with none that a single fit would drop or refuse."""
        spec = inputs.spec
        table = inputs.table
        leaves = spec.rows(table, template.design.mean.trees).leaves
        is_bad = ~np.isfinite(spec.evaluator.numbers(spec.response, table))
        for key, values in leaves.items():
            is_bad |= ~np.isfinite(values) if key[0] in table.columns else np.isnan(values)
        for curve in (curve for curve in spec.curves if curve.dose):
            is_bad |= leaves[curve.args[0].key] < 0
        count = len(self.sizes)
        has_bad = np.bincount(np.arange(count).repeat(self.sizes), is_bad, count) > 0
        return ~has_bad & (self.sizes > len(spec.names)) & (self.sizes <= MOST_ROWS)

    def run(self) -> list[Row]:
        found: list[Row | None] = [None] * len(self.sizes)
        with muted(SemilinearWarning), np.errstate(all="ignore"), watch(False):
            if isinstance(self.data, Inputs) and self.template is not None:
                is_stacked = self._stackable(self.data, self.template)
                if is_stacked.any():
                    inputs = rows_of(self.data, np.flatnonzero(is_stacked.repeat(self.sizes)))
                    targets = self.recipe.targets
                    targets = inputs.spec.theta_names if targets is None else targets
                    sizes = self.sizes[is_stacked]
                    rows = fit_stacked(self.template, inputs, sizes, targets, self.recipe.alpha)
                    for group, row in zip(np.flatnonzero(is_stacked), rows):
                        found[group] = row
            each = np.split(np.arange(self.sizes.sum()), self.sizes.cumsum()[:-1])
            return [row or self._alone(index) for row, index in zip(found, each)]
