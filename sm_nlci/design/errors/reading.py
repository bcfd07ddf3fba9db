"""Read the arguments that describe the errors: units, time, random coefficients and variance."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.table import Table, no_such_column, suggestion
from ...exceptions import DataError, FormulaError, NotApplicableError
from ...formula.evaluator import PERIODS, Evaluator
from ...formula.names import Names, classify, parse_code
from ...formula.specification import Specification, split_formula
from ...numerics.arrays import Array
from .levels import numbered, read_factors
from .serial import APART
from .variance import FITTED, SHORTHANDS

# Each order is a parameter of every fit, and each random coefficient adds a row of them.
_HIGHEST_ORDER = 12
_MOST_RANDOM = 6
# Times count as whole numbers of steps if they are within this share of a step.
_WHOLE = 1e-3


@dataclass(frozen=True)
class Structure:
    """The errors' structure as it was read. `groups` and `time` name columns of the table."""

    groups: str | None = None
    time: str | None = None
    order: int = 0
    random: tuple[str, ...] = ()
    variance: Specification | None = None
    instruments: dict[str, list[str]] | None = None

    @property
    def size(self) -> int:
        """The number of its parameters, beside the error variance."""
        slopes = len(self.variance.columns) - 1 if self.variance else 0
        return slopes + self.order + len(self.random) * (len(self.random) + 1) // 2


class Errors(NamedTuple):
    """The constructors' arguments that describe the errors, as the user gave them.

    A GLM or Cox's model has its `form`. The second has columns that are `carried` with the rows.
    """

    weights: Any = None
    sigma: Any = None
    absorb: Any = None
    ar: Any = None
    groups: Any = None
    time: Any = None
    random: Any = None
    variance: Any = None
    instruments: Any = None
    form: Any = None
    carried: Any = None

    @property
    def random_names(self) -> list[str]:
        if self.random is None:
            return []
        is_one = isinstance(self.random, str) or not np.iterable(self.random)
        return [self.random] if is_one else list(self.random)

    def check(self) -> None:
        is_order = isinstance(self.ar, numbers.Integral) and 0 <= int(self.ar) <= _HIGHEST_ORDER
        if self.ar is not None and not is_order:
            raise FormulaError(
                f"`ar` must be an order from 1 to {_HIGHEST_ORDER}, or None for independent "
                f"errors; got {self.ar!r}. For a longer memory, fit with cov_type='HAC'."
            )
        given = {"ar": self.ar, "random": self.random_names, "variance": self.variance is not None}
        for name in (
            name for name, is_given in given.items() if is_given and np.ndim(self.sigma) == 2
        ):
            raise FormulaError(
                f"Give `{name}` or a matrix `sigma`, not both: each sets the covariance."
            )
        if self.instruments is not None and (any(given.values()) or np.ndim(self.sigma) == 2):
            raise NotApplicableError(
                "`instruments` does not go with `ar`, `random`, `variance` or a matrix `sigma`. "
                "Fit "
                "with a robust `cov_type` instead."
            )
        if self.weights is not None and self.sigma is not None:
            raise FormulaError("Give `weights` or `sigma`, not both.")
        if self.absorb is not None and np.ndim(self.sigma) == 2:
            raise FormulaError(
                "`absorb` takes weights, but not a matrix `sigma`. Write the effects as C(...), "
                "or use a clustered covariance."
            )
        if self.random_names and self.groups is None:
            raise FormulaError(
                "`random` needs `groups`, the column of the units over which it varies."
            )

    def columns(self, frame: pd.DataFrame) -> tuple[Structure, dict[str, pd.Series]]:
        """The structure, as far as it needs no formula; and the columns that it names."""
        groups, time = (
            read_factors(getattr(self, what), frame, what) for what in ("groups", "time")
        )
        if len(groups) > 1:
            raise NotApplicableError(
                f"`groups` takes one factor; got {list(groups)}. Crossed and nested random effects "
                f"are not offered. Keep the units in `groups`, and give the other factor fixed "
                f"effects, with `absorb` or C(...)."
            )
        if len(time) > 1:
            raise FormulaError(f"`time` takes one column; got {list(time)}.")
        found = Structure(next(iter(groups), None), next(iter(time), None), int(self.ar or 0))
        return found, groups | time


def variance_names(given: Any, frame: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[str, Names]:
    """The whole formula of the log variance, and its names."""
    text = SHORTHANDS.get(given, given) if isinstance(given, str) else None
    if text is None or not text.strip().startswith("~"):
        raise FormulaError(
            f"`variance` must be 'power', 'cv', or a formula for the log variance such as "
            f"'~ C(g) + np.log(x)'; got {given!r}."
        )
    formula = f"{FITTED} {text.strip()}"
    factors = [parse_code(code) for term in split_formula(formula, "formula")[1] for code in term]
    scope = {"np": np} if given in SHORTHANDS else scope
    names = classify(factors, frame.assign(**{FITTED: 1.0}), scope, (), is_expression=False)
    for name in names.parameters:
        raise FormulaError(f"`variance`: {no_such_column(name, frame.columns)}")
    return formula, names


def variance_spec(formula: str, names: Names, table: Table) -> Specification:
    stand_in = np.linspace(1, 2, table.size)
    table = replace(table, columns=table.columns | {FITTED: stand_in}, whole=None)
    spec = Specification(
        "formula", formula, [], Evaluator(names.scope, [*names.columns, FITTED]), table.zones
    )
    return interpret_variance(spec, table)


def interpret_variance(spec: Specification, table: Table | None = None) -> Specification:
    """The error variance is the formula's intercept, so it always has one."""
    response, terms = split_formula(spec.formula, "formula")
    return spec.interpret(response, terms if [] in terms else [[], *terms], table)


def random_names(errors: Errors, spec: Specification) -> tuple[str, ...]:
    """The random coefficients, spelt as the model spells them."""
    known = {"".join(name.split()): name for name in spec.columns}
    known |= {"Intercept": "Intercept"} if spec.absorbed else {}
    found = []
    for given in errors.random_names:
        plain = "Intercept" if str(given) == "1" else "".join(str(given).split())
        if plain in {part for name in spec.theta_names for part in (name, name.partition("[")[0])}:
            raise NotApplicableError(
                f"{given!r} is a nonlinear parameter, and only linear coefficients can be random: "
                f"{list(known.values())}. To give each unit its own, write "
                f"{given}[{errors.groups}] "
                f"in the formula."
            )
        if plain not in known:
            match = suggestion(str(given), known.values())
            raise FormulaError(
                f"`random` names {given!r}, which is not a coefficient of the model. "
                + (f"Did you mean {match!r}? " if match else "")
                + f"The coefficients are {list(known.values())}."
            )
        found.append(known[plain])
    if len(set(found)) > _MOST_RANDOM:
        raise NotApplicableError(
            f"`random` takes up to {_MOST_RANDOM} coefficients; got {len(found)}."
        )
    return tuple(dict.fromkeys(found))


def time_steps(name: str, table: Table) -> Array:
    """Times as whole numbers of their common step."""
    values = table.columns[name]
    if isinstance(values, pd.Categorical) and values.ordered:
        return values.codes.astype(np.int64)
    if not table.is_numeric(name):
        raise DataError(
            f"`time`: {name!r} holds text, which does not say what follows what. Give numbers, "
            f"dates or an ordered categorical."
        )
    if name in table.zones:  # months and days differ in length, so count them on the calendar
        stamps = pd.DatetimeIndex(table.series(name)).tz_localize(None)
        if stamps.day.nunique() == 1 and np.ptp(values) > 1 or stamps.is_month_end.all():
            values = np.asarray(12 * stamps.year + stamps.month)
        elif len(set(stamps.time)) == 1:
            values = np.asarray((stamps - stamps.min()).days)
    offsets = values - values.min()
    gaps = np.diff(np.unique(offsets))
    if (offsets % 1 == 0).all():
        step = np.gcd.reduce(gaps.astype(np.int64)) or 1
    else:
        least = gaps[gaps > _WHOLE * np.median(gaps)].min()
        step = offsets.max() / np.round(offsets.max() / least)
    steps = np.round(offsets / step)
    if np.abs(offsets / step - steps).max() > _WHOLE or steps.max() >= APART // 2:
        raise DataError(
            f"`time`: the values of {name!r} are not whole numbers of one step, as `ar` and lags "
            f"need. "
            f"Number the periods, or leave `time` out to take each unit's rows in their order."
        )
    return steps.astype(np.int64)


def with_periods(structure: Structure, table: Table) -> Table:
    """The table with the column that lags follow. A row of no unit or time has no neighbour."""
    whole = table.whole or table
    units = np.zeros(whole.size, dtype=np.int64)
    if structure.groups is not None:
        units = numbered(whole.columns[structure.groups])[0].astype(np.int64)
    steps = pd.Series(units).groupby(units).cumcount().to_numpy(copy=True)
    is_known = units >= 0
    if structure.time is not None:
        is_known &= ~np.asarray(pd.isna(whole.columns[structure.time]))
        steps[is_known] = time_steps(structure.time, whole.take(np.flatnonzero(is_known)))
    periods = np.where(is_known, units * APART + steps, -APART * (1 + np.arange(whole.size)))
    if not pd.Index(periods).is_unique:
        cure = "Average replicates" if structure.groups else "Name the units in `groups`"
        raise DataError(f"Lags need one row a period, and {structure.time!r} repeats. {cure}.")
    own = periods[np.searchsorted(whole.positions, table.positions)]
    whole = replace(whole, columns=whole.columns | {PERIODS: periods})
    return replace(table, columns=table.columns | {PERIODS: own}, whole=table.whole and whole)


def periods_of(structure: Structure, table: Table, units: Any, keep: Array | None) -> Array | None:
    """Each row's place in time, with the units far `APART`; None if nothing needs it.

    Without `time`, a missing row leaves a gap, and one outside `subset` does not. `units` has the
    label of every row of the frame.
    """
    if not structure.order and structure.time is None:
        return None
    size = len(table.source_index)
    codes = np.zeros(size, dtype=np.int64) if units is None else numbered(units)[0]
    if structure.time is None:
        counts = pd.Series(np.ones(size, dtype=np.int64) if keep is None else keep).groupby(codes)
        steps = counts.cumsum().to_numpy(dtype=np.int64)[table.positions] - (keep is None)
    elif structure.order:
        steps = time_steps(structure.time, table)
    else:
        steps = numbered(table.columns[structure.time])[0]
    periods = codes[table.positions].astype(np.int64) * APART + steps
    if (is_repeat := pd.Series(periods).duplicated().to_numpy()).any():
        row = int(is_repeat.argmax())
        first = table.index[int((periods == periods[row]).argmax())]
        cure = "Average replicates" if units is not None else "Name the units in `groups`"
        raise DataError(
            f"The rows at index {first} and {table.index[row]} have the same {structure.time!r}"
            + f" and {structure.groups!r}" * (units is not None)
            + f". A unit can have only one row at a time. {cure}, or leave `time` out."
        )
    return periods if structure.order else None
