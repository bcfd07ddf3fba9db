"""Which rows a piece of code must see, when some have missing values.

statsmodels evaluates each factor on all the rows, and drops the incomplete ones afterwards. That
matters to code that looks across rows: ``x.shift(1)`` after a dropped row must not reach past it,
and the knots of ``bs(x)`` do not move because y has a gap. So code runs on every row on which its
own columns are present or, if it may look at other rows, on all of them.

A row is dropped if a column is missing in it, even where the code would hide that, as ``x > 3``
does. The exception is a column that is only read through a call made for gaps.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..numerics.arrays import Array
from .names import callee, match_column, name_of, uses

# Calls that may have a value on a row where their input has none.
_GAP_AWARE = {
    *("shift", "fillna", "ffill", "bfill", "interpolate", "combine_first", "rolling", "expanding"),
    *("ewm", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "roll"),
    "lag",
}
# NumPy's functions that look along the rows.
_ALONG_ROWS = {
    "cumsum",
    "cumprod",
    "diff",
    "ediff1d",
    "gradient",
    "convolve",
    "accumulate",
    "adstock",
}


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return callee(node) or getattr(node.func, "attr", None)


def required_names(node: ast.AST) -> set[str]:
    """The names that are read outside any call made for gaps."""
    if (name := name_of(node)) is not None:
        return {name}
    if _called(node) in _GAP_AWARE:
        return set()
    return set().union(*map(required_names, ast.iter_child_nodes(node)))


def optional_columns(factors: Iterable[ast.AST], columns: Collection[str]) -> set[str]:
    required = {match_column(n, columns) for factor in factors for n in required_names(factor)}
    return {column for column in columns if column not in required}


def has_method(node: ast.AST, columns: Collection[str]) -> bool:
    """Whether the code takes a method or attribute of something computed from a column."""
    owners = (part.value for part in ast.walk(node) if isinstance(part, ast.Attribute))
    return any(match_column(name, columns) for owner in owners for name, _ in uses(owner))


def minds_series(node: ast.AST, columns: Collection[str]) -> bool:
    """A Series has its own methods, and a running sum of it passes over a gap."""
    sums = (_called(part) in ("cumsum", "cumprod") for part in ast.walk(node))
    return has_method(node, columns) or any(sums)


def looks_across_rows(node: ast.AST, columns: Collection[str], scope: Mapping[str, Any]) -> bool:
    def is_users_own(name: str | None) -> bool:
        home = getattr(scope.get(name or ""), "__module__", None) or "numpy"
        return home.partition(".")[0] not in ("numpy", "scipy", "patsy", "sm_nlci", "builtins")

    called = [_called(part) for part in ast.walk(node)]
    return has_method(node, columns) or any(
        name in _GAP_AWARE or name in _ALONG_ROWS or is_users_own(name) for name in called
    )


def select(value: Any, index: Array, size: int) -> Any:
    """Some rows of what code gave on `size` rows."""
    if hasattr(value, "contrast"):  # wrapped by C()
        return patsy.builtins.C(select(value.data, index, size), value.contrast, value.levels)
    if np.shape(value)[:1] != (size,):
        return value
    if isinstance(value, (pd.Series, pd.DataFrame)):
        return value.iloc[index]
    return (value if isinstance(value, pd.Categorical) else np.asarray(value))[index]
