"""Put an error model together from its parts, and check that the rows can estimate them."""

from __future__ import annotations

import numpy as np

from ...data.table import Table
from ...exceptions import DataError, FormulaError, IdentificationError
from ...formula import tree
from ...formula.rows import Rows
from ...formula.specification import Specification
from ...numerics.arrays import Array
from ...numerics.linalg import orthonormalise
from ..coordinates import Coordinates
from ..design import Mean
from .autoregression import Autoregression
from .composite import Composite
from .levels import numbered
from .random_effects import RandomEffects
from .reading import Structure
from .serial import APART, SerialErrors
from .variance import VarianceFunction
from .whitening import Whitener

# Entries of an inverse below this are rounding.
_DECIMALS = 14


def _column_of(name: str, spec: Specification, mean: Mean, coordinates: Coordinates) -> tree.Node:
    """A coefficient's own column, as a sum of the working ones."""
    if name not in spec.columns:
        return tree.ONE  # the intercept, whose place absorbed effects have taken
    weights = np.linalg.inv(coordinates.matrix)[: len(mean.columns), spec.names.index(name)]
    return tree.total(map(tree.mul, map(tree.const, weights.round(_DECIMALS)), mean.columns))


def _unit_codes(structure: Structure, spec: Specification, table: Table) -> Array:
    name = str(structure.groups)
    codes, labels = numbered(table.columns[name])
    if len(labels) < 2:
        raise DataError(
            f"`groups`: {name!r} holds one unit, and `random` needs several to vary over. Leave "
            f"`random` out."
        )
    if len(labels) == len(codes):
        raise DataError(
            f"`groups`: each unit of {name!r} has one row, so its own coefficients cannot be told "
            f"from the error. Name a column whose values recur."
        )
    for factor in spec.absorbed if "Intercept" in structure.random else ():
        own = numbered(table.columns[factor])[0]
        if len(np.unique(own * len(labels) + codes)) == own.max() + 1:
            raise IdentificationError(
                f"The absorbed effects of {factor!r} already give each unit its own intercept. "
                f"Leave 'Intercept' out of `random`, or {factor!r} out of `absorb`."
            )
    return codes


def _checked(variance: VarianceFunction) -> VarianceFunction:
    if not (variance.size or variance.follows_mean):
        raise FormulaError(
            f"variance={variance.text!r} has nothing to estimate. Leave it out, or give known "
            f"variances through `weights`."
        )
    if not variance.follows_mean:
        covariates = variance.checked(variance.table, None)[:-1]
        vectors = np.r_[np.ones((1, variance.table.size)), covariates]
        if (is_lost := orthonormalise(vectors, vectors[:0]).collinear[1:]).any():
            raise IdentificationError(
                f"In `variance`, {variance.names[is_lost.argmax()]!r} is constant, or follows from "
                f"the other terms. Remove it."
            )
    return variance


def error_model(
    structure: Structure,
    known: Whitener,
    periods: Array | None,
    spec: Specification,
    table: Table,
    mean: Mean,
    rows: Rows,
    coordinates: Coordinates,
) -> Whitener:
    """`known` has the user's weights, and is all that there is if nothing is to be estimated."""
    serial = random = variance = None
    if structure.variance:
        variance = _checked(VarianceFunction(structure.variance, table))
    if periods is not None:
        if len(np.unique(periods // APART)) == len(periods):
            raise DataError(
                f"`ar`: each unit of {structure.groups!r} has one row, and so no series."
            )
        if structure.order == 1 and not (variance or structure.random):
            return SerialErrors(known.root, periods=periods)  # it has sums that are free of n
        serial = Autoregression(periods, structure.order)
    if structure.random:
        columns = tuple(_column_of(name, spec, mean, coordinates) for name in structure.random)
        codes = _unit_codes(structure, spec, table)
        random = RandomEffects(structure.random, columns, mean, rows, codes, known.root)
    if not (variance or serial or random):
        return known
    return Composite(known.root, variance=variance, serial=serial, random=random)
