"""The bar of other packages' formulas, as in ``(1 | Subject)``, which Python reads as an OR."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import patsy

from ...data.table import Table
from ...exceptions import FormulaError
from ..names import callee, parse_code

if TYPE_CHECKING:
    from ..specification import Specification

_MEANING = (
    "a bar is Python's OR, and not the notation of lme4, fixest or ivreg. For random effects, "
    "pass `groups` and `random`; for fixed effects, `absorb`; for an endogenous variable, "
    "`instruments`. For a bitwise OR, write it inside I()."
)


def _bare_ors(node: ast.AST) -> Iterator[ast.BinOp]:
    """The ORs that stand outside every call."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        yield node
    if not isinstance(node, ast.Call):
        for child in ast.iter_child_nodes(node):
            yield from _bare_ors(child)


def _is_boolean(node: ast.expr, spec: Specification, table: Table) -> bool:
    if isinstance(node, ast.Compare) or callee(node) == "step":
        return True
    if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.BitOr, ast.BitAnd)):
        return _is_boolean(node.left, spec, table) and _is_boolean(node.right, spec, table)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _is_boolean(node.operand, spec, table)
    if spec.holds_parameter(code := ast.unparse(node)):
        return False
    values = np.asarray(spec.evaluator(code, table))
    return values.ndim == 1 and values.dtype.kind in "fiub" and bool(np.isin(values, (0, 1)).all())


def refuse_bars(factors: Iterable[str], spec: Specification, table: Table) -> None:
    for node in (one for code in factors if "|" in code for one in _bare_ors(parse_code(code))):
        if not _is_boolean(node, spec, table):
            raise FormulaError(f"In {ast.unparse(node)!r}, {_MEANING}")


def explain_bar(formula: str, error: Exception) -> str | None:
    """For a formula that could not be parsed: the cause, if it has such a bar."""
    bare = re.sub(r"""(["']).*?\1""", "", formula)
    calls = re.compile(r"\w\([^()]*\)")
    while calls.search(bare):
        bare = calls.sub("f", bare)
    is_unreadable = isinstance(error, patsy.PatsyError) or "Cannot read" in str(error)
    is_borrowed = is_unreadable or bare.count("~") > 1 or "^" in bare
    return f"In {formula!r}, {_MEANING}" if "|" in bare and is_borrowed else None
