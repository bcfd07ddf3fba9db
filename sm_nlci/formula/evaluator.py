"""Run the parts of a formula that hold no parameter, on the data or on new rows."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..data import dates
from ..data.table import Table, text_problem
from ..exceptions import DataError, FormulaError
from ..numerics.arrays import Array
from .coding import level_numbers, plain_level
from .gaps import looks_across_rows, minds_series, required_names, select
from .names import callee, match_column, name_of, parse_code, uses
from .terms import BREAK_TERMS, TERMS
from .terms.lags import LAGS

# The column of each row's period, in a model with lags and with groups or time.
PERIODS = "#periods"
# The memory of which columns are first-stage residuals.
CONTROLS = "#controls"
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "ptp"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES} | {"average", "amin", "amax", "len"}
# What integers, dates and durations raise when floats stand in for them.
_WRONG_TYPE = (TypeError, IndexError, AttributeError)
# Most functions take one of these for every parameter.
_PLAIN_VALUES = (0.5, 2.0)


def is_stateful(function: Any) -> bool:
    return hasattr(function, "__patsy_stateful_transform__")


@dataclass
class Evaluator:
    """Evaluates code on a table, and remembers what new rows must not change.

    `memory` holds, by their code, the state of patsy's transforms and summaries such as
    ``x.mean()``, as they were on the first table; the categories of its columns; and which of them
    were integers or durations.

    Code first gets numbers as floats, so that ``x**2`` cannot overflow, and dates and durations as
    days. If it cannot use those, as ``t & 1`` cannot, it gets the columns in their own types.
    """

    scope: dict[str, Any]
    columns: Collection[str]
    memory: dict[str, Any] = field(default_factory=dict)

    @property
    def across_rows(self) -> dict[str, str]:
        """The code that looks across rows, with its reach. See `probing.across_rows`."""
        return {code: reach for code, (reach, _) in self.memory.get("#across", {}).items()}

    @property
    def derived(self) -> list[str]:
        """That code, where it counts as a variable of its own."""
        return [code for code, (_, own) in self.memory.get("#across", {}).items() if own]

    def __call__(self, code: str, table: Table, args: Sequence[Any] = ()) -> Any:
        """The value of `code`, in which ``_0``, ``_1``, ... stand for `args`."""
        with np.errstate(all="ignore"):
            return self.prepare(code, table)(args)

    def prepare(self, code: str, table: Table) -> Callable[[Sequence[Any]], Any]:
        """Compile `code` into a function of its arguments. See `gaps` for the rows it sees.

        A search calls that very often, so the caller silences NumPy's warnings, once.
        """
        if code in table.columns:
            return lambda args: self.column(table, code)
        first = self.memory.get(f"#first {code}", {})
        own = (table.whole or table).first_row(first)
        if not all(
            pd.Series(own[name]).equals(pd.Series(first[name]))
            for name in first
            if own[name] != first[name]
        ):
            return self._after_first_row(code, table, first)
        syntax, failure = parse_code(code), None
        # Code that minds the difference gets Series first, as in patsy; other code plain arrays.
        forms = (True, False) if minds_series(syntax, table.columns) else (False, True)
        tables = self._rows_for(syntax, table)
        attempts = [(rows, form, False) for rows in tables for form in forms]
        attempts += [(rows, True, True) for rows in tables]

        def takes_other_values(attempt: _Attempt, args: Sequence[Any]) -> bool:
            for value in _PLAIN_VALUES:
                with suppress(Exception):
                    attempt([np.full(np.shape(arg), value)[()] for arg in args])
                    return True
            return False

        def run(args: Sequence[Any]) -> Any:
            nonlocal failure
            for number, attempt in enumerate(compiled):
                lacks_method = isinstance(failure, AttributeError)
                if attempt.binder.own_types:
                    if failure is not None and not isinstance(failure, _WRONG_TYPE):
                        break
                elif attempt.binder.as_series > forms[0] and not lacks_method:
                    continue  # only a missing method calls for a Series
                try:
                    value = attempt(args)
                except (DataError, FormulaError, MemoryError, RecursionError):
                    raise
                except Exception as error:
                    if args and isinstance(error, ArithmeticError):
                        return np.nan  # overflow at a trial value means "not here"
                    if args and isinstance(error, ValueError) and takes_other_values(attempt, args):
                        return np.nan  # so does a value outside the function's domain
                    failure = failure or error
                else:
                    del compiled[:number]
                    return value
            assert failure is not None
            raise self._explain(code, table, failure) from failure

        compiled = [_Attempt(self, code, table, *attempt) for attempt in attempts]
        return run

    def _after_first_row(
        self, code: str, table: Table, first: dict[str, Array]
    ) -> Callable[[Sequence[Any]], Any]:
        """For code that starts from its first row: on new rows, that stays the fitted one."""
        columns = {
            name: np.r_[value, np.asarray(table.columns[name])] for name, value in first.items()
        }
        rows = np.arange(table.size + 1)
        run = self.prepare(code, Table(columns, pd.Index(rows), rows, table.zones))
        return lambda args: select(
            run([np.r_[arg[:1], arg] if np.ndim(arg) == 1 else arg for arg in args]),
            rows[1:],
            len(rows),
        )

    def _rows_for(self, syntax: ast.expr, table: Table) -> list[Table]:
        """The tables on which to try some code, in turn."""
        uses_column = any(match_column(name, table.columns) for name, _ in uses(syntax))
        if (whole := table.whole) is None or not uses_column:
            return [table]
        present = np.ones(whole.size, dtype=bool)
        for name in required_names(syntax):
            if (column := match_column(name, whole.columns)) is not None:
                present &= ~np.asarray(pd.isna(whole.columns[column]))
        is_across = looks_across_rows(syntax, whole.columns, self.scope)
        return [*[whole] * is_across, whole.take(np.flatnonzero(present)), table]

    def column(self, table: Table, name: str, as_label: bool = False) -> Any:
        values = table.columns[name]
        if as_label and name in table.zones:
            return table.series(name)
        if table.is_numeric(name) and f"#categories {name}" not in self.memory:
            # Integers overflow silently in x**2, but name their levels better in C(g).
            return values if as_label else values.astype(float, copy=False)
        return self._with_known_categories(name, values)

    def note_types(self, frame: pd.DataFrame) -> None:
        kinds = {name: frame[name].dtype.kind for name in self.columns if name in frame}
        self.memory |= {f"#type {name}": kind for name, kind in kinds.items() if kind in "ium"}

    def in_own_type(self, table: Table, name: str) -> pd.Series:
        values = self.column(table, name, as_label=True)
        if (kind := self.memory.get(f"#type {name}")) == "m":
            values = dates.to_durations(values)
        elif kind and values.dtype == float and (values % 1 == 0).all():
            values = values.astype(np.int64)  # a gap, or a new row, has made floats of them
        return pd.Series(values, table.index)

    def _with_known_categories(self, name: str, values: Any) -> Any:
        """New rows get the categories of the first, whose order decides a comparison."""
        key = f"#categories {name}"
        if key not in self.memory:
            if isinstance(values, pd.Categorical):
                self.memory[key] = ([plain_level(v) for v in values.categories], values.ordered)
            return values
        if isinstance(values, pd.Categorical):
            return values
        levels, is_ordered = self.memory[key]
        if not is_ordered and not pd.Series(values).dropna().isin(levels).all():
            return values  # the formula may not mind a new level
        codes, present = np.full(len(values), -1), ~pd.isna(values)
        codes[present] = level_numbers(name, values[present], levels)
        return pd.Categorical.from_codes(codes, levels, is_ordered)

    def numbers(self, code: str, table: Table, origin: float = 0.0) -> Array:
        """`code` less `origin`, as one float for each row."""
        exact = table.columns.get(code)
        if origin and isinstance(exact, np.ndarray) and exact.dtype.kind == "i":
            whole = int(origin)  # subtract first: floats cannot hold epoch nanoseconds
            return (exact - whole) - (origin - whole)
        values = self.as_floats(code, self(code, table), table)
        if values.ndim != 1:
            raise FormulaError(f"{code!r} gives {values.shape[1]} columns where one is needed.")
        return values - origin if origin else values

    def as_floats(self, code: str, value: Any, table: Table) -> Array:
        """A value as floats with one row for each of the table's, or an error that says why."""
        if type(value) is np.ndarray and value.dtype == float and value.shape == (table.size,):
            return value  # a search comes here for every trial value
        if isinstance(value, pd.Categorical) or np.asarray(value).dtype.kind not in "fiub":
            raise self._explain(code, table, TypeError("it does not give numbers"))
        values = np.asarray(value, dtype=float)
        if values.ndim == 0:
            return np.full(table.size, values)
        if len(values) != table.size or values.ndim > 2:
            raise DataError(
                f"{code!r} has shape {values.shape}, but there are {table.size} rows. "
                f"Make every variable of the formula a column of the data."
            )
        return values[:, 0] if values.shape[1:] == (1,) else values

    def _explain(self, code: str, table: Table, error: Exception) -> ValueError:
        used = [code] if code in table.columns else [name for name, _ in uses(parse_code(code))]
        for name in used:
            values = table.columns.get(name)
            if values is None or table.is_numeric(name) or values.dtype == bool:
                continue
            if isinstance(error, (TypeError, ValueError)):
                return DataError(
                    text_problem(name, values, table.index)
                    or f"Column {name!r} holds text or categories, such as {values[0]!r}, but "
                    f"{code!r} needs numbers. Convert it, with pd.to_numeric or pd.to_datetime. "
                    f"For a parameter in each group, write a[{name}]."
                )
        return FormulaError(f"Cannot evaluate {code!r}: {error}.{self._leftovers(used)}")

    def _leftovers(self, used: Sequence[str]) -> str:
        """A variable left over in a notebook may have taken a parameter's place."""
        found = {name: self.scope[name] for name in used if name in self.scope}
        names = [n for n, v in found.items() if not (callable(v) or isinstance(v, ModuleType))]
        return (
            f" It takes {', '.join(map(repr, names))} from the calling scope. To estimate a "
            f"parameter of that name, put it in `start` or `bounds`."
        ) * bool(names)


@cache
def _slots(count: int) -> list[str]:
    return [f"_{i}" for i in range(count)]


class _Attempt:
    """Code compiled for the rows of `source`, whose values are wanted on those of `table`."""

    def __init__(
        self,
        evaluator: Evaluator,
        code: str,
        table: Table,
        source: Table,
        as_series: bool,
        own_types: bool,
    ) -> None:
        self.code, self.table, self.source = code, table, source
        self.binder = _Binder(evaluator, source, as_series, own_types)

    @cached_property
    def _compiled(self) -> Any:
        return self.binder.compile(self.binder.visit(parse_code(self.code)))

    def __call__(self, args: Sequence[Any]) -> Any:
        compiled = self._compiled
        scope = self.binder.bound.copy()
        scope.update(zip(_slots(len(args)), args))
        value = eval(compiled, scope)
        if self.binder.own_types:
            value = dates.as_days(value)
        if self.source is self.table:
            return value
        index = np.searchsorted(self.source.positions, self.table.positions)
        return select(value, index, self.source.size)


class _Binder(ast.NodeTransformer):
    """Replaces columns and remembered things by private names, so that none can collide."""

    def __init__(
        self, evaluator: Evaluator, table: Table, as_series: bool, own_types: bool
    ) -> None:
        self.evaluator, self.table, self.as_series = evaluator, table, as_series
        self.own_types, self.as_label = own_types, False
        self.bound: dict[str, Any] = TERMS | evaluator.scope

    def bind(self, value: Any) -> ast.expr:
        name = f"_bound{len(self.bound)}"
        self.bound[name] = value
        return ast.Name(name, ast.Load())

    def compile(self, node: ast.expr) -> Any:
        return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")

    def run(self, node: ast.expr) -> Any:
        return eval(self.compile(node), self.bound)

    def column_of(self, node: ast.AST) -> str | None:
        return match_column(name_of(node), self.evaluator.columns)

    def visit(self, node: ast.AST) -> Any:
        """Parts that look across rows are taken as they were found, if the table has them."""
        if isinstance(node, (ast.Call, ast.Subscript, ast.Attribute)):
            code = ast.unparse(node)
            if (key := f"#constant {code}") in self.evaluator.memory:
                return self.bind(self.evaluator.memory[key])
            if code in self.table.columns and code in self.evaluator.derived:
                return self.bind(self.table.columns[code])
        return super().visit(node)

    def visit_Name(self, node: ast.expr) -> ast.expr:
        if (name := self.column_of(node)) is None:
            return node
        if self.own_types:
            return self.bind(self.evaluator.in_own_type(self.table, name))
        as_label = self.as_label and name not in self.table.zones
        values = self.evaluator.column(self.table, name, as_label)
        return self.bind(pd.Series(values, self.table.index) if self.as_series else values)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = self.column_of(node.value)
        if name is None or self.own_types:
            return self.generic_visit(node)
        values = pd.Series(self.evaluator.column(self.table, name, True), self.table.index)
        return ast.Attribute(self.bind(values), node.attr, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if self.column_of(node):
            return self.visit_Name(node)
        code, memory = ast.unparse(node), self.evaluator.memory
        called = callee(node) or getattr(node.func, "attr", None)
        if called in _SUMMARIES and code in memory and not self.own_types:
            return self.bind(memory[code])
        node = copy.copy(node)
        zone = self.table.zones.get(self.column_of(node.args[0]) or "") if node.args else None
        node.args = [self.argument(arg, called, zone) for arg in node.args]
        node.keywords = [ast.keyword(k.arg, self.visit(k.value)) for k in node.keywords]
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        if _holds_argument(node.func):  # a method of something that a parameter shapes
            return node
        function = self.run(node.func)
        if memory.get(PERIODS) and any(function is own for own in LAGS.values()):
            if PERIODS not in self.table.columns:
                raise DataError(
                    f"{called}() follows the fitted rows' groups and time, and so has no value on "
                    f"other rows. Give each lag as a column that is named by its code, such as "
                    f"'lag(y)'. An adstock has values only on the fitted rows."
                )
            node.keywords.append(ast.keyword("periods", self.bind(self.table.columns[PERIODS])))
        if getattr(function, "__is_stateful_transform__", False):  # formulaic's keep their state so
            node.keywords.append(ast.keyword("_state", self.bind(memory.setdefault(code, {}))))
        elif is_stateful(function):
            node.func = self.bind(self.transform(function, node, code).transform)
        elif called in _SUMMARIES and not _holds_argument(node):
            if np.ndim(value := self.run(node)) == 0:
                number = (int if called == "len" else float)(dates.as_days(value))
                kept = memory.setdefault(code, number)
                return self.bind(dates.in_type_of(value, kept) if self.own_types else kept)
            is_quantiles = called.endswith(("quantile", "percentile")) and len(node.args) == 2
            if is_quantiles and isinstance(value, np.ndarray) and not node.keywords:
                return self.bind(memory.setdefault(code, value))
        return node

    def argument(self, node: ast.expr, called: str | None, zone: str | None) -> ast.expr:
        if called == "C" and (name := self.column_of(node)) is not None:
            return self.bind(self.evaluator.column(self.table, name, True))
        if called == "C" and not self.as_label:
            self.as_label = True
            node, self.as_label = self.visit(node), False
            return node
        return self.beside_dates(node, zone if called in BREAK_TERMS else None)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        zones = (self.table.zones.get(self.column_of(side) or "") for side in sides)
        zone = next((zone for zone in zones if zone is not None), None)
        left, *others = (self.beside_dates(side, zone) for side in sides)
        return ast.Compare(left, node.ops, others)

    def beside_dates(self, node: ast.expr, zone: str | None) -> ast.expr:
        """Beside a column of dates, a date or its text counts as days too."""
        has_column = any(self.column_of(part) for part in ast.walk(node))
        node = self.visit(node)
        if zone is None or self.own_types or has_column or _holds_argument(node):
            return node
        value = self.run(node)
        is_date = isinstance(value, str) or dates.is_date(value)
        return self.bind(dates.to_days(value, zone) if is_date else value)

    def transform(self, function: Any, node: ast.Call, code: str) -> Any:
        transform, memory = function.__patsy_stateful_transform__(), self.evaluator.memory
        if code not in memory:

            def memorize(values: Any, *args: Any, **options: Any) -> None:
                is_gap = np.asarray(pd.isna(values)).reshape(len(values), -1).any(axis=1)
                transform.memorize_chunk(
                    values[~is_gap] if is_gap.any() else values, *args, **options
                )

            self.run(ast.Call(self.bind(memorize), node.args, node.keywords))
            transform.memorize_finish()
            memory[code] = dict(vars(transform))
        vars(transform).update(memory[code])
        return transform


def _holds_argument(node: ast.AST) -> bool:
    return any(name[0] == "_" and name[1:].isdigit() for name, _ in uses(node))
