"""Read the arguments that only a GLM's constructors have."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...exceptions import DataError, FormulaError
from ...formula.names import parse_code
from ...formula.specification import GLMForm
from ...numerics.arrays import Array
from ..reading import read_vector
from .family import Family


def _two_columns(left: str, kind: str) -> list[str]:
    if kind == "formula":
        terms = patsy.ModelDesc.from_formula(f"{left} ~ 1").lhs_termlist
        return [factor.code for term in terms for factor in term.factors]
    node = parse_code(left.strip())
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
    return [ast.unparse(part) for part in ast.iter_child_nodes(node)][::2] if is_sum else []


def read_form(formula: Any, kind: str, family: Family) -> tuple[str, GLMForm]:
    """The formula with one response, and what is to be kept of the one that was written."""
    left, tilde, right = str(formula).partition("~")
    if left.strip().startswith("cbind("):
        raise FormulaError("Write R's cbind(successes, failures) as `successes + failures ~ ...`.")
    counts = (
        _two_columns(left, kind) if family.name == "Binomial" and tilde and left.strip() else []
    )
    if len(counts) != 2:
        return formula, GLMForm(family.plain, formula)
    share = "({0}) / (({0}) + ({1}))".format(*counts)
    share = f"I({share})" if kind == "formula" else share
    return f"{share} ~{right}", GLMForm(family.plain, formula, tuple(counts))


def read_offset(
    family: Family, exposure: Any, offset: Any, frame: pd.DataFrame, keep: Array | None = None
) -> Array | None:
    """The offset plus the logarithm of the exposure on the frame's rows; None without either."""
    if exposure is None:
        return None if offset is None else read_vector(offset, frame, "offset", keep)
    if family.link.name != "log":
        raise FormulaError(
            f"`exposure` multiplies the mean, and so needs the log link, not {family.link.label}. "
            f"Use `offset`; for a binomial's trials, use `weights`."
        )
    values = read_vector(exposure, frame, "exposure", keep)
    with np.errstate(all="ignore"):
        logs = np.where(values < 0, -np.inf, np.log(values))
    return logs if offset is None else logs + read_vector(offset, frame, "offset", keep)


def check_offset(offset: Array | None, index: pd.Index) -> None:
    if offset is not None and (bad := ~np.isfinite(offset)).any():
        raise DataError(
            f"`exposure` must be positive and `offset` finite, but the row at index "
            f"{index[bad.argmax()]} is not so ({bad.sum()} such rows). Leave them out."
        )
