"""Code whose value on one row depends on other rows: a lag, a filter, a rank.

Such code cannot simply be run again on new rows. To find it, each part of a factor that is not
plainly a function of one row is run on some of the rows, and compared with its values among all of
them. Which subsets leave it unchanged shows how far it reaches:

    reach   unchanged on                        example
    FIRST   any rows that follow the first      the solution of an ODE from the first time on
    NEAR    a run of rows, but for gaps at      x.shift(1), x.rolling(3).mean()
            its ends
    PAST    the first so many rows              x.cumsum(), x.ewm(alpha=0.3).mean()
    ALL     none of these                       x.rank(), scipy.stats.zscore(x)

If such a part gives one number a row and holds no parameter, it becomes a *derived variable*: a
column of its own, named by its code, which a plot follows or holds like any other.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ...data.table import Table
from ...exceptions import DataError, FormulaError
from ...numerics.arrays import Array, evenly
from ..evaluator import Evaluator, is_stateful
from ..names import match_column, name_of, parse_code, uses
from ..terms import TERMS
from ..terms.curves import curve_of

FIRST, NEAR, PAST, ALL = "first", "near", "past", "all"
_ROW_BY_ROW = (np.where, np.clip, patsy.builtins.I, patsy.builtins.C, *TERMS.values())
# So few rows cost next to nothing, and show any dependence as well as many.
_SAMPLE = 40
# Values count as changed beyond this share of their spread.
_ROUNDING = 1e-9


def _is_row_by_row(node: ast.AST, evaluator: Evaluator) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword))
    try:
        function = eval(ast.unparse(node.func), TERMS | evaluator.scope)
    except (NameError, AttributeError):  # a method of a column
        return False
    is_known = any(function is known for known in _ROW_BY_ROW) or curve_of(function)
    return bool(is_known) or isinstance(function, np.ufunc) or is_stateful(function)


def _doubtful_parts(node: ast.AST, evaluator: Evaluator) -> Iterator[str]:
    has_column = any(match_column(name, evaluator.columns) for name, _ in uses(node))
    if not has_column or name_of(node) is not None:
        return
    if not _is_row_by_row(node, evaluator):
        yield ast.unparse(node)
        return
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "func", None):
            yield from _doubtful_parts(child, evaluator)


def reach_of(function: Callable[[Table], Any], table: Table, tolerance: float) -> str | None:
    """None if each row's value depends on that row alone."""
    table = replace(table, whole=None)
    whole = np.asarray(function(table))
    is_numeric = whole.dtype.kind in "fiub"
    finite = whole[np.isfinite(whole)].astype(float) if is_numeric else np.zeros(0)
    slack = tolerance * np.ptp(finite) + _ROUNDING**2 if finite.size else 0.0

    def is_unchanged(rows: Array, allows_gaps: bool = False) -> bool:
        try:
            found = np.asarray(function(table.take(rows)))
        except (DataError, FormulaError):
            return False
        known = whole[rows] if whole.shape[:1] == (table.size,) else whole
        if found.shape != known.shape:
            return False
        is_gap = pd.isna(found) & (allows_gaps | pd.isna(known))
        if is_numeric and found.dtype.kind in "fiub":
            return bool(np.all(is_gap | np.isclose(found, known, rtol=_ROUNDING**1.5, atol=slack)))
        return bool(np.all(is_gap | (found.astype(str) == known.astype(str))))

    rows = np.arange(table.size)
    head, tail = np.array_split(rows, 2)
    samples = [part[evenly(len(part), _SAMPLE)] for part in (rows[1::2], tail, head)]
    if all(map(is_unchanged, samples)):
        return None
    if all(is_unchanged(np.union1d(0, sample)) for sample in samples):
        return FIRST
    if is_unchanged(tail, allows_gaps=True) and is_unchanged(head, allows_gaps=True):
        return NEAR
    return PAST if is_unchanged(head) and is_unchanged(rows[:-1]) else ALL


def find_across_rows(codes: Iterable[str], evaluator: Evaluator, table: Table) -> None:
    """Remember the reach of each part of some factors, and which parts are derived variables."""
    codes = [code for code in codes if code not in table.columns]
    parts = (part for code in codes for part in _doubtful_parts(parse_code(code), evaluator))
    for code in dict.fromkeys(parts):
        try:
            values = np.asarray(evaluator(code, table))
            reach = reach_of(lambda rows, code=code: evaluator(code, rows), table, _ROUNDING)  # type: ignore[misc]
        except (DataError, FormulaError):  # it has a value only within its factor, or on other rows
            continue
        if reach is not None and values.ndim == 0 and values.dtype.kind in "fiu":
            evaluator.memory[f"#constant {code}"] = values.item()
        elif reach is not None:
            is_variable = values.shape == (table.size,) and values.dtype.kind in "fiu"
            evaluator.memory.setdefault("#across", {})[code] = (reach, is_variable)


def reads_own_row(code: str, name: str) -> bool:
    """Whether a column enters some code other than through a shift."""

    def reads(node: ast.AST) -> bool:
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "shift":
            return False
        return name_of(node) == name or any(map(reads, ast.iter_child_nodes(node)))

    return reads(parse_code(code))


def fitted_rows_among(new: Table, frame: pd.DataFrame, known: Table) -> Array | None:
    """For each new row, its place among the `known` ones; None unless all are there.

    A row is known if its values are those at its position, or at its label, or at the one row with
    the same response and variables.
    """
    old = known.frame()
    names = [name for name in new.columns if name in old]
    values = new.frame()[names]
    candidates = [new.positions] if len(new.source_index) == known.size else []
    if old.index.is_unique and old.index.nlevels == new.index.nlevels:
        candidates.append(old.index.get_indexer(new.index))
    if len(old.columns) > 1 and set(old.columns) <= set(frame.columns):
        is_alone = ~old.duplicated(keep=False).to_numpy()
        rows = pd.MultiIndex.from_frame(frame[old.columns].iloc[new.positions])
        found = pd.MultiIndex.from_frame(old[is_alone]).get_indexer(rows)
        candidates.append(np.r_[np.flatnonzero(is_alone), -1][found])
    for places in (places for places in candidates if (places >= 0).all()):
        there, here = old[names].iloc[places].to_numpy(object), values.to_numpy(object)
        if ((there == here) | pd.isna(there) & pd.isna(here)).all():
            return places
    return None
