"""Decide which names in a formula are columns, parameters, and things of the caller's."""

from __future__ import annotations

import ast
import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy.builtins
from scipy import special

from ..data import dates
from ..data.table import no_such_column, suggestion
from ..exceptions import FormulaError, SpecificationWarning, warn
from .terms import PARAMETRIC_TERMS, TERMS
from .terms.curves import CURVES, curve_of
from .terms.lags import LAGS

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ALIASES = {"np": np, "numpy": np, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_ALIASES |= {name: getattr(special, name) for name in ("erf", "erfc", "expit", "logit", "ndtr")}
_ABSENT = object()
_FROM_R = {
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "factor": "C",
    "plogis": "expit",
    "qlogis": "logit",
    "pnorm": "ndtr",
    "ln": "np.log",
    "ns": "cr",
}
# How alike a name must be to a column to count as its misspelling, and its least length: shorter
# names, such as x0 beside x, are mostly parameters.
_MISSPELT, _SHORTEST_MISSPELT = 0.75, 4


@dataclass
class Names:
    """The names of a formula, each in order of first appearance."""

    columns: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    scope: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)


def parse_code(code: str) -> ast.expr:
    """The syntax tree of an expression, with every ``Q("name")`` read as a name."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise FormulaError(
            f"Cannot read {code.strip()!r}: {error.msg}. Write a name that holds spaces or "
            f'signs as Q("the name"), and name no parameter by a keyword such as lambda.'
        ) from None
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise FormulaError(
            f"In {code.strip()!r}, `^` is Python's exclusive or. Write a power with `**`, "
            f"in a formula inside I(): I(x**2)."
        )
    return tree


def name_of(node: ast.AST) -> str | None:
    """The name that a node spells, bare or as ``Q("name")``."""
    if isinstance(node, ast.Name):
        return node.id
    if callee(node) == "Q":
        assert isinstance(node, ast.Call)
        if len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return str(node.args[0].value)
    return None


def callee(node: ast.AST) -> str | None:
    """The name of the function, if the node calls one by a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def match_column(name: str | None, columns: Collection[Any]) -> str | None:
    """The column with this name. Python reads some letters, such as µ, as others."""
    if name is None or name in columns:
        return name
    if name.isascii():
        return None
    return next((c for c in columns if unicodedata.normalize("NFKC", str(c)) == name), None)


def uses(node: ast.AST, role: str = "value") -> Iterator[tuple[str, str]]:
    """Each name with its role: function, owner (of an attribute), slot, operand or value."""
    name = name_of(node)
    if name is not None:
        yield name, role if isinstance(node, ast.Name) else "quoted"
    elif isinstance(node, ast.Call):
        yield from uses(node.func, "function")
        is_term = callee(node) in PARAMETRIC_TERMS
        for position, arg in enumerate(node.args):
            yield from uses(arg, "slot" if is_term and position else "value")
        for option in node.keywords:
            yield from uses(option.value, "slot" if is_term and option.arg != "x" else "value")
    elif isinstance(node, ast.Attribute):
        yield from uses(node.value, "owner")
    elif isinstance(node, ast.Subscript):
        yield from uses(node.value, role)
        yield from uses(node.slice)
    else:
        inner = "operand" if isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Compare)) else "value"
        local = {n.arg for n in ast.walk(node) if isinstance(n, ast.arg)}
        for child in ast.iter_child_nodes(node):
            yield from (use for use in uses(child, inner) if use[0] not in local)


def find_function(name: str, scope: Mapping[str, Any]) -> Any:
    """A function or module by name: the terms first, so that no variable can hide them.

    A named curve or a lag gives way to a function of the caller's, but to no other variable.
    """
    if name in TERMS:
        return TERMS[name]
    found = scope.get(name, _ABSENT)
    if name in CURVES and not callable(found):
        return CURVES[name].function
    if name in LAGS and not callable(found):
        return LAGS[name]
    if found is not _ABSENT and (callable(found) or name not in _PATSY and not hasattr(np, name)):
        return found
    for source in (_PATSY, _ALIASES, vars(builtins), vars(np)):
        if name in source:
            return source[name]
    cure = f"Write {_FROM_R[name]} for R's {name}." if name in _FROM_R else "Import or define it."
    if name not in _FROM_R and (match := suggestion(name, [*TERMS, *CURVES])):
        cure += f" Did you mean {match!r}?"
    raise FormulaError(f"The formula uses {name!r}, which is not defined. {cure}")


def _curve_parameters(factor: ast.expr, scope: Mapping[str, Any]) -> Iterator[str]:
    """The names that stand in a parameter's place in a named curve."""
    for node in (part for part in ast.walk(factor) if isinstance(part, ast.Call)):
        name = callee(node) or ""
        function = find_function(name, scope) if name in (*CURVES, *LAGS) else scope.get(name)
        if curve_of(function) or function is LAGS["adstock"]:
            for arg in [*node.args[1:], *(k.value for k in node.keywords if k.arg != "x")]:
                yield from (found for found, role in uses(arg, "slot") if role == "slot")


def classify(
    factors: Iterable[ast.expr],
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    declared: Collection[str],
    *,
    is_expression: bool,
) -> Names:
    """Sort the names of a formula. `declared` are those in `bounds` and `start`."""
    factors = list(factors)
    all_uses = [list(uses(factor)) for factor in factors]
    in_slots = {name for found in all_uses for name, role in found if role == "slot"}
    in_slots |= {name for factor in factors for name in _curve_parameters(factor, scope)}
    names, declared = Names(), {*declared, *in_slots}
    for factor, found in zip(factors, all_uses):
        kinds = {
            name: _sort(names, name, role, frame, scope, declared, is_expression)
            for name, role in found
        }
        unknown = [name for name, kind in kinds.items() if kind == "unknown"]
        _check_unknown(unknown, "data" in kinds.values(), factor, frame.columns, is_expression)
    names.columns = list(dict.fromkeys(names.columns))
    names.parameters = list(dict.fromkeys(names.parameters))
    return names


def _sort(
    names: Names,
    name: str,
    role: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    declared: Collection[str],
    is_expression: bool,
) -> Literal["data", "unknown", "other"]:
    """Enter one name in `names`, and say what it is."""
    if role != "function" and (column := match_column(name, frame.columns)) is not None:
        names.columns.append(column)
        return "data"
    value = _ABSENT if is_expression else _scope_value(name, role, scope)
    if role == "function" or role == "owner" and not _is_column(value, len(frame)):
        is_own = role == "owner" and name in scope
        names.scope[name] = scope[name] if is_own else find_function(name, scope)
        return "data" if isinstance(names.scope[name], pd.DataFrame) else "other"
    if name in declared:
        names.parameters.append(name)
        return "other"
    if value is not _ABSENT:
        return _take_from_scope(names, name, value, frame)
    if name in frame.index.names:
        raise FormulaError(f"{name!r} is in the index, not a column. Use reset_index().")
    if name == "pi":
        return _take_from_scope(names, name, np.pi, frame)
    if role == "quoted":
        raise FormulaError(no_such_column(name, frame.columns))
    names.parameters.append(name)
    return "unknown"


def _take_from_scope(
    names: Names, name: str, value: Any, frame: pd.DataFrame
) -> Literal["data", "other"]:
    if not _is_column(value, len(frame)):
        names.scope[name] = dates.to_days(value) if dates.is_date(value) else value
        return "other"
    twin = suggestion(name, frame.columns, cutoff=1.0)
    if twin is not None and twin in frame.columns and not np.array_equal(value, frame[twin]):
        message = (
            f"There is no column {name!r}, but there is {twin!r}, and an array {name!r} with other "
            f"values in the calling scope. For the column, rename it or write Q({twin!r})."
        )
        if twin.strip() != twin or not twin.isprintable():  # no one means a name with a blank
            raise FormulaError(message)
        warn(f"{message} The array is used.", SpecificationWarning)
    names.columns.append(name)
    names.arrays[name] = value
    return "data"


def _scope_value(name: str, role: str, scope: Mapping[str, Any]) -> Any:
    value = scope.get(name, _ABSENT)
    if value is _ABSENT and role == "value":
        value = _PATSY.get(name, vars(builtins).get(name, _ABSENT))
        return value if isinstance(value, type) else _ABSENT  # a contrast, or a dtype
    # Arithmetic on a function, say scipy's `gamma`, can only mean a parameter.
    return _ABSENT if role == "operand" and callable(value) else value


def _is_column(value: Any, size: int) -> bool:
    return isinstance(value, pd.Series) or isinstance(value, np.ndarray) and value.shape == (size,)


def _check_unknown(
    unknown: list[str], has_data: bool, factor: ast.expr, columns: pd.Index, is_expression: bool
) -> None:
    if unknown and not has_data and not (is_expression and len(unknown) == 1 and callee(factor)):
        likely = next((name for name in unknown if suggestion(name, columns)), unknown[-1])
        message = no_such_column(likely, columns)
        if isinstance(factor, ast.Name) and not is_expression and "It has" in message:
            message += " To write the coefficients out, as in `a * x`, use from_expression."
        if not is_expression or suggestion(likely, columns) or isinstance(factor, ast.Name):
            raise FormulaError(message)
    for name in unknown:
        match = (
            suggestion(name, columns, cutoff=_MISSPELT) if len(name) >= _SHORTEST_MISSPELT else None
        )
        if match is None:
            continue
        message = (
            f"{name!r} is not a column. Did you mean {match!r}? If {name!r} is a parameter, "
            f"name it in `start` or `bounds`."
        )
        if not is_expression:
            raise FormulaError(message)
        warn(message, SpecificationWarning)


def no_such_parameter(option: str, name: str, known: Sequence[str]) -> str:
    match = suggestion(str(name), known)
    return f"`{option}` names {name!r}, which is not a parameter of the model. " + (
        f"Did you mean {match!r}?" if match else f"These are {list(known)}."
    )


def spelling_hint(formula: str, columns: Iterable[Any]) -> str | None:
    """For a formula that has failed: the cure, if it spells a column as Python cannot."""
    bare = re.sub(r"""(["']).*?\1""", "", formula)  # quoted names are in order
    words = set(re.findall(r"\b\w+\b(?!\s*\()", bare))  # C in C(g) is no column c
    for column in sorted(map(str, columns), key=len, reverse=True):
        is_odd = not column.isidentifier() or keyword.iskeyword(column)
        is_used = re.search(rf"(?<![\w.]){re.escape(column)}(?!\w)", bare)
        if is_odd and is_used and re.search(r"[^\W\d]", column) and column == column.strip():
            return f"Python cannot read {column!r} as a name. For that column, write Q({column!r})."
    for column in (c for c in map(str, columns) if c not in words):
        for word in (w for w in words if w.casefold() == column.casefold() and w not in columns):
            return f"Names are case-sensitive: for the column, write {column!r}, not {word!r}."
    return None
