"""Instruments, by a control function.

An endogenous variable is regressed on the instruments and the model's exogenous columns. What that
first stage leaves holds all that the variable shares with the error. So with the residual as one
more column, the other coefficients are causal, whatever terms the variable enters. In a linear
model they are those of two-stage least squares.

For ``y ~ x + hinge(x, theta)`` with z for x, the first stage is ``x ~ z``, and the model that is
fitted is ``y ~ x + hinge(x, theta) + x_resid``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.table import no_such_column
from ..exceptions import DataError, FormulaError, IdentificationError, SpecificationWarning, warn
from ..formula import tree
from ..numerics.arrays import Array
from ..numerics.linalg import orthonormalise
from .assembly import Setup

# A column with less than this share of its length left is a sum of the others.
_COLLINEAR = 1e-8


def control_name(variable: str) -> str:
    return f"{variable}_resid"


def control_term(variable: str) -> str:
    """The same as the formula names it."""
    name = control_name(variable)
    return name if name.isidentifier() else f"Q({name!r})"


def read_instruments(given: Any, frame: pd.DataFrame) -> dict[str, list[str]]:
    if not isinstance(given, Mapping) or not given:
        raise FormulaError(
            f"`instruments` maps each endogenous column to its excluded instruments, as in "
            f"{{'educ': ['z1', 'z2']}}; got {given!r}."
        )
    found = {name: [own] if isinstance(own, str) else list(own) for name, own in given.items()}
    excluded = dict.fromkeys(name for own in found.values() for name in own)
    for name in [*found, *excluded]:
        if name not in frame.columns:
            raise DataError(f"`instruments`: {no_such_column(name, frame.columns)}")
        if not pd.api.types.is_numeric_dtype(frame[name]):
            raise DataError(
                f"`instruments`: {name!r} must hold numbers. Make dummies of a category."
            )
    for name in found:
        if name in excluded or control_name(name) in frame.columns:
            raise FormulaError(
                f"`instruments`: {name!r} cannot be an instrument too, and the data cannot have a "
                f"column {control_name(name)!r}, which names its first stage's residual."
            )
    if len(excluded) < len(found):
        raise IdentificationError(
            f"There are too few instruments: {len(excluded)}, for {len(found)} endogenous "
            f"variables."
        )
    return found


def warn_if_only_transformed(setup: Setup, instruments: Mapping[str, list[str]]) -> None:
    """A first stage for x, in a model of log(x), is not the one that its author has in mind."""
    spec = setup.spec
    for name in instruments:
        codes = [code for code in spec.codes_in(spec.trees) if name in spec.variables_in(code)]
        if not {name, f"Q({name!r})"} & set(codes):
            warn(
                f"The first stage is for {name!r} itself, and the formula holds only {codes[0]}. "
                f"The estimates are biased unless that first stage is linear, with errors "
                f"independent of the instruments. To instrument the transform, give it a column.",
                SpecificationWarning,
            )


class FirstStage(NamedTuple):
    """In whitened rows. Every variable's first stage has all the instruments.

    `exogenous` and `excluded` are orthonormal, and `resid` has a row for each endogenous variable.
    `explained` holds those variables' coordinates on `excluded`.
    """

    exogenous: Array
    excluded: Array
    resid: Array
    explained: Array


def first_stage(setup: Setup, instruments: Mapping[str, list[str]]) -> FirstStage:
    spec, design, columns = setup.spec, setup.design, setup.table.columns
    endogenous = {*instruments, *map(control_name, instruments)}
    used = [set().union(*map(spec.variables_in, spec.codes_in([root]))) for root in spec.trees]
    for name in (name for name in instruments if not any(name in own for own in used)):
        raise FormulaError(f"`instruments`: the formula's right side does not use {name!r}.")
    trees = [
        root
        for root, own in zip(design.mean.columns, used)
        if not tree.parameters(root) and not own & endogenous
    ]
    known = design.vectors(trees, np.zeros(design.n_theta)) if trees else np.zeros((0, design.nobs))
    names = list(dict.fromkeys(name for own in instruments.values() for name in own))
    given, x = (
        design.whitener(np.array([columns[name] for name in own], dtype=float))
        for own in (names, instruments)
    )
    factors = orthonormalise(np.r_[known, given], known[:0], _COLLINEAR)
    exogenous, excluded = np.split(factors.basis, [len(known)])
    if (is_lost := factors.collinear[len(known) :]).any():
        raise IdentificationError(
            f"The instrument {names[is_lost.argmax()]!r} adds nothing to the model's exogenous "
            f"columns, its effects and the other instruments. An instrument must be left out of "
            f"the "
            f"formula."
        )
    return FirstStage(exogenous, excluded, x - x @ factors.basis.T @ factors.basis, x @ excluded.T)
