"""Rows at which to predict: from users' new data, or along one variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import dates
from ..data.table import Table, as_frame, no_such_column, read_table
from ..exceptions import DataError, NotApplicableError, SpecificationWarning, warn
from ..formula import tree
from ..formula.evaluator import CONTROLS
from ..formula.probing.across_rows import ALL, NEAR, fitted_rows_among, reads_own_row
from ..formula.rows import Rows
from ..formula.specification import Specification
from ..numerics.arrays import Array
from .assembly import Setup
from .design import Mean


@dataclass(frozen=True)
class NewRows:
    """The complete rows among those of a frame."""

    rows: Rows
    table: Table

    def spread(self, values: Array) -> Array:
        """Values for the complete rows, in their places among NaN for the others."""
        result = np.full((len(self.table.source_index), *values.shape[1:]), np.nan)
        result[self.table.positions] = values
        return result


def _complete(
    spec: Specification, trees: Sequence[tree.Node], table: Table, source: Table | None = None
) -> NewRows:
    """`source` has the same rows among the fitted ones, if code needs their neighbours."""
    if spec.kind == "basis":
        raise NotApplicableError(
            "A model made from arrays cannot predict at new rows, since `basis` holds its own "
            "data. Write the model with from_formula or from_expression."
        )
    rows = spec.rows(source or table, trees)
    undefined = np.zeros(table.size, dtype=bool)
    for values in rows.leaves.values():
        undefined |= np.isnan(values)
    if undefined.any():
        rows, table = rows.take(np.flatnonzero(~undefined)), table.take(np.flatnonzero(~undefined))
    return NewRows(rows, table)


def _with_neighbours(
    spec: Specification, new: Table, frame: pd.DataFrame, fitted: Table | None
) -> Table | None:
    """For code that looks across rows: the new rows as they stand among the fitted ones.

    None if they are other rows. They then count as a series of their own, where that has a meaning.
    """
    known = fitted and (fitted.whole or fitted)
    if known and (places := fitted_rows_among(new, frame, known)) is not None:
        return replace(known.take(places), whole=known)
    has_start = known and len(frame) >= known.size and frame.index[0] == known.index[0]
    for code, reach in spec.evaluator.across_rows.items():
        if reach == ALL:
            cure = f"give its values as a column {code!r}, or " * (code in spec.evaluator.derived)
            raise NotApplicableError(
                f"{spec.describe(code)} depends on all the rows at once, so on other rows it would "
                f"be another variable than the one that was fitted. To predict, {cure}fit with a "
                f"transform that keeps its state, such as patsy's center, standardize or bs."
            )
        if reach != NEAR and not has_start:
            warn(
                f"{spec.describe(code)} depends on all the earlier rows, and is computed as though "
                f"the series began with these. To continue the fitted series, pass its rows "
                f"followed by the new ones.",
                SpecificationWarning,
            )
    return None


def rows_of(
    spec: Specification, trees: Sequence[tree.Node], data: Any, fitted: Table | None = None
) -> NewRows:
    """`fitted` has the model's own rows, unless they were removed."""
    factors = [] if spec.keeps_constant else spec.absorbed
    if len(spec.variables) == 1 and not hasattr(data, "columns") and not isinstance(data, Mapping):
        is_records = isinstance(data, list) and any(isinstance(row, Mapping) for row in data)
        is_row = isinstance(data, pd.Series) and spec.variables[0] in data.index
        if np.ndim(data) <= 1 and not is_records and not is_row:  # the one variable's values
            data = {spec.variables[0]: data}
    if isinstance(data, pd.Series) and set(spec.variables) <= set(data.index):
        data = data.to_dict()
    frame = pd.DataFrame(index=range(len(data))) if spec.kind == "basis" else as_frame(data)
    evaluator = spec.evaluator
    # On new rows the endogenous variables are set from outside, and share nothing with the error.
    frame = frame.assign(**{n: 0.0 for n in evaluator.memory.get(CONTROLS, ()) if n not in frame})
    is_derived = all(code in frame and code in evaluator.derived for code in evaluator.across_rows)
    variables = spec.predictors if is_derived else spec.variables
    names = [] if spec.kind == "basis" else list(dict.fromkeys([*variables, *factors]))
    if not spec.variables and not len(frame):
        frame = pd.DataFrame(index=[0])
    for name in (name for name in names if name in factors and name not in frame):
        raise DataError(f"The mean holds the absorbed effect of {name!r}. Give that column too.")
    table = read_table(frame, names, optional=spec.optional, zones=spec.zones)
    for name in table.zones.keys() - spec.zones.keys():
        raise DataError(f"Column {name!r} holds dates, but held numbers when the model was made.")
    table = _without_categories(table, spec.zones)
    source = None if is_derived else _with_neighbours(spec, table, frame, fitted)
    new = _complete(spec, trees, table, source)
    for curve in spec.curves:
        curve.values(new.rows.leaves)  # refuses a negative dose
    return new


def _without_categories(table: Table, zones: Mapping[str, str]) -> Table:
    """Plain values, since the new categories need not be the old ones, nor in their order."""
    columns = {
        name: np.asarray(values) if isinstance(values, pd.Categorical) else values
        for name, values in table.columns.items()
    }
    own = {name: zone for name, zone in zones.items() if name in columns}
    whole = table.whole and _without_categories(table.whole, zones)
    return replace(table, columns=columns, zones=own, whole=whole)


def with_columns(
    table: Table, frame: pd.DataFrame, names: Sequence[str], zones: Mapping[str, str]
) -> Table:
    """New rows with some more variables, from a frame of the same rows."""
    more = _without_categories(read_table(frame, names, missing="raise", zones=zones), zones)
    return replace(
        table, columns=table.columns | more.columns, zones=table.zones | more.zones, whole=None
    )


def warn_of_years(what: str) -> None:
    warn(
        f"{what} holds dates, so its numbers count as days since 1970. If they are years, give "
        f"dates such as '2020-01-01'.",
        SpecificationWarning,
    )


def read_rows(setup: Setup, data: Any) -> NewRows:
    """The rows of `data`, or without it those that the model was fitted to."""
    if data is None:
        table = setup.table
        own = replace(table, source_index=table.index, positions=np.arange(table.size), whole=None)
        return NewRows(setup.design.rows, own)
    new = rows_of(setup.spec, setup.design.mean.trees, data, setup.inputs.table)
    for name in new.table.zones:
        days, known = new.table.columns[name], setup.table.columns[name]
        is_number = (
            isinstance(data, (Mapping, pd.DataFrame)) and np.asarray(data[name]).dtype.kind in "fi"
        )
        if is_number and dates.looks_like_a_year(days, known):
            warn_of_years(repr(name))
    return new


def read_columns(setup: Setup, exog: Any) -> tuple[Mean, NewRows]:
    """Rows of the design matrix itself, and the mean that reads them."""
    design = setup.design
    if design.n_theta or design.mean.offset != tree.ZERO or setup.levels:
        raise NotApplicableError(
            "`exog` must hold the formula's variables. transform=False needs a model with no "
            "nonlinear parameter, no offset and no absorbed effects."
        )
    matrix = np.atleast_2d(np.asarray(exog, dtype=float))
    matrix = matrix.T if np.ndim(exog) == 1 and design.n_linear == 1 else matrix
    if matrix.shape[1:] != (design.n_linear,):
        raise DataError(f"With transform=False, `exog` needs the columns {setup.spec.names}.")
    leaves = {(f"#exog {j}", 0.0): c for j, c in enumerate((matrix @ setup.coordinates.matrix).T)}
    index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(matrix))
    new = NewRows(Rows(len(matrix), leaves), Table({}, index, np.arange(len(matrix))))
    return Mean(tuple(tree.data(*key) for key in leaves), tree.ZERO, ()), new


def is_continuous(setup: Setup, name: str) -> bool:
    """Whether a variable may take values between those of the data."""
    spec = setup.spec
    categorical = spec.coding.levels if spec.coding else ()
    is_label = name in spec.levels or any(name in spec.variables_in(code) for code in categorical)
    is_label |= name in spec.unabsorbed
    return setup.table.is_numeric(name) and not is_label


def main_variable(setup: Setup, along: str | None) -> str:
    """The variable to follow: the one named, else the one that the nonlinear terms use."""
    spec = setup.spec
    usable = [name for name in spec.predictors if is_continuous(setup, name)]
    if spec.kind == "basis":
        raise NotApplicableError("This needs a model made by from_formula or from_expression.")
    if along is not None:
        if along not in usable:
            raise DataError(
                f"`along` must be one of the formula's numeric variables {usable}; got {along!r}."
            )
        return along
    for codes in (spec.break_codes(), spec.nonlinear_codes(), usable):
        found = [name for name in usable if any(name in spec.variables_in(c) for c in codes)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise NotApplicableError(f"Say which variable to follow with `along`: one of {usable}.")


def typical(setup: Setup, name: str) -> Array:
    """An array of one value: a variable's mean, or its commonest level."""
    column = setup.table.columns[name]
    variance = setup.inputs.structure.variance
    is_label = (
        variance
        and variance.coding
        and any(name in variance.variables_in(code) for code in variance.coding.levels)
    )
    if is_continuous(setup, name) and (name in setup.spec.predictors or not is_label):
        return np.array([np.nanmean(column)])
    return np.asarray(pd.Series(column).mode())[:1]


def typical_values(setup: Setup, given: Mapping[str, Any] | None = None) -> dict[str, Array]:
    """For each variable an array of one value: the one given, else its mean or commonest level."""
    spec, values = setup.spec, {}
    for name in (name for name, value in dict(given or {}).items() if np.ndim(value)):
        raise DataError(f"`at` takes one value for each variable, and {name!r} has several.")
    given = {name: [value] for name, value in dict(given or {}).items()}
    variance = setup.inputs.structure.variance
    for name in given.keys() - {*spec.predictors, *(variance.variables if variance else ())}:
        raise DataError(f"`at`: {no_such_column(name, spec.predictors)}")
    table = read_table(pd.DataFrame(given), given, missing="raise", zones=spec.zones)
    for name in spec.predictors:
        values[name] = np.asarray(table.columns[name]) if name in given else typical(setup, name)
    for name in given.keys() - values.keys():
        values[name] = np.asarray(table.columns[name])
    return values


def rows_along(setup: Setup, along: str, x: Array, others: Mapping[str, Array]) -> NewRows:
    """Rows on which one variable takes the values `x`, and the others one value each."""
    evaluator = setup.spec.evaluator
    for code in evaluator.across_rows:
        if code not in evaluator.derived or code != along and reads_own_row(code, along):
            raise NotApplicableError(
                f"{setup.spec.describe(code)} depends on other rows, so the mean is no curve in "
                f"{along!r} alone. Use predict or get_prediction on the fitted rows."
            )
    columns = {name: np.repeat(value, len(x)) for name, value in others.items()} | {along: x}
    table = Table(columns, pd.RangeIndex(len(x)), np.arange(len(x)), setup.spec.zones)
    return _complete(setup.spec, setup.design.mean.trees, table)
