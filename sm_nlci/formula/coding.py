"""patsy's choice of columns for a formula's terms, kept as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..data import dates
from ..exceptions import DataError, SpecificationWarning, warn
from ..numerics.arrays import Array

# A dense design of 4,000 columns takes minutes to factor, and one of 1e9 numbers 8 GB to hold.
MOST_COEFFICIENTS, MOST_CELLS = 4000, 1e9
# With fewer rows than this, one level a row is too little data rather than a column of IDs.
_FEW_LEVELS = 20


@dataclass(frozen=True)
class Coding:
    """How each column is a product of factors' columns.

    For each column, `products` lists pairs of a factor's code and either the number of one of
    its columns or, for a categorical factor, one contrast value for each of its `levels`.
    """

    names: list[str]
    terms: list[str]
    products: list[list[tuple[str, Any]]]
    levels: dict[str, list[Any]]

    def column(self, product: Sequence[tuple[str, Any]], values: Mapping[str, Array]) -> Array:
        """One column, from numeric factors' values and categorical factors' level numbers."""
        result: Any = 1.0
        for code, choice in product:
            value = values[code]
            if code in self.levels:
                result = result * np.asarray(choice)[value]
            else:
                result = result * (value[:, choice] if value.ndim == 2 else value)
        return result


def term_widths(terms: Sequence[Sequence[str]], values: Mapping[str, Any]) -> dict[str, int]:
    """At least how many columns each term gets, found before any is made."""

    def width(value: Any) -> int:
        is_wrapped = hasattr(value, "contrast")
        value = value.data if is_wrapped else value
        if np.ndim(value) == 1 and (
            is_wrapped
            or np.asarray(value).dtype.kind not in "fiu"
            or isinstance(value, pd.Categorical)
        ):
            return max(pd.Series(value).nunique() - 1, 1)
        return 1  # the columns of a matrix are in memory already

    widths = {code: width(value) for code, value in values.items()}
    return {repr(":".join(term)): math.prod(widths[code] for code in term) for term in terms}


def check_size(widths: Mapping[str, int], rows: int) -> None:
    """Refuse a model that could not be held, and name its widest part."""
    total = sum(widths.values())
    is_identifier = max(widths.values(), default=0) >= max(rows - 1, _FEW_LEVELS)
    if total <= MOST_COEFFICIENTS and total * rows <= MOST_CELLS and not is_identifier:
        return
    widest = max(widths, key=widths.__getitem__)
    raise DataError(
        f"The model would have {total:,} coefficients for {rows:,} rows, {widths[widest]:,} of "
        f"them from {widest}. It can take {MOST_COEFFICIENTS:,} coefficients, fewer than its "
        f"rows, and {MOST_CELLS:.0e} rows times coefficients. Is a column of IDs, or of numbers "
        f"or dates, used as a category? If not, pool the rare levels or, for fixed effects, use "
        f"`absorb`."
    )


def choose_coding(terms: Sequence[Sequence[str]], values: Mapping[str, Any]) -> Coding:
    """Let patsy order, code and name the terms, given the values of their factors."""
    values = {code: _with_plain_levels(value) for code, value in values.items()}
    factors = {code: patsy.LookupFactor(code) for term in terms for code in term}
    termlist = [patsy.Term([factors[code] for code in term]) for term in terms]
    (info,) = patsy.design_matrix_builders([termlist], lambda: iter([values]), eval_env=0)
    labels, products = [], []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            columns: list[list[tuple[str, Any]]] = [[]]
            for factor in subterm.factors:
                contrast = subterm.contrast_matrices.get(factor)
                width = info.factor_infos[factor].num_columns
                choices = range(width) if contrast is None else contrast.matrix.T.tolist()
                # In patsy the leftmost factor varies fastest.
                columns = [[*old, (factor.name(), new)] for new in choices for old in columns]
            products += columns
            labels += [term.name()] * len(columns)
    levels = {
        factor.name(): [plain_level(level) for level in about.categories]
        for factor, about in info.factor_infos.items()
        if about.type == "categorical"
    }
    for code, known in levels.items():
        _check_reference(code, getattr(values[code], "contrast", None), known)
    return Coding(list(info.column_names), labels, products, levels)


def _check_reference(code: str, contrast: Any, levels: Sequence[Any]) -> None:
    """patsy takes an integer that is no level for a position, as when a level has lost its rows."""
    given: Any = getattr(contrast, "reference", getattr(contrast, "omit", None))
    is_position = isinstance(given, (int, np.integer)) and given >= 0 and given not in levels
    if is_position and all(isinstance(level, (int, float)) for level in levels):
        warn(
            f"{code} has no complete row at the level {given}, so {given} is read as a position, "
            f"and stands for the level {levels[given]}. Name one of {list(levels)}.",
            SpecificationWarning,
        )


def _with_plain_levels(value: Any) -> Any:
    """Else patsy reads what C() wraps row by row, and names a level ``np.int64(1)``."""
    if hasattr(value, "contrast") and np.asarray(value.data).dtype != bool:
        return patsy.builtins.C(pd.Categorical(value.data), value.contrast, value.levels)
    return value


def plain_level(level: Any) -> Any:
    return level.item() if isinstance(level, np.generic) else level


def level_numbers(code: str, value: Any, levels: Sequence[Any]) -> Array:
    """The position of each value among the levels that the model knows."""
    if hasattr(value, "contrast"):  # wrapped by C()
        value = value.data
    if isinstance(value, pd.Series) and value.dtype.kind == "M":
        # Files of format 1 hold dates as their numbers of days.
        is_days = isinstance(levels[0], float)
        value = dates.column_to_days(value)[0] if is_days else pd.Categorical(value)
    codes, found = pd.factorize(value if isinstance(value, pd.Categorical) else np.asarray(value))
    position = {level: number for number, level in enumerate(levels)}
    for level in found:
        if level not in position:
            raise DataError(
                f"{code} has the level {plain_level(level)!r}, which the model has not seen. "
                f"Its levels are {list(levels)}."
            )
    if (codes < 0).any():
        raise DataError(f"{code} is missing in {(codes < 0).sum()} rows. Give each row a level.")
    return np.array([position[level] for level in found], dtype=int)[codes]
