"""The factors in `absorb`: their levels on the fitted rows, and their effects at new ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table, align, no_such_column
from ...exceptions import DataError
from ...formula.coding import plain_level
from ...formula.specification import Specification
from ...numerics.arrays import Array
from .effects import Absorbing


def read_factors(absorb: Any, frame: pd.DataFrame, what: str = "absorb") -> dict[str, pd.Series]:
    """Each factor by name, from names of columns, or from arrays of labels."""
    if absorb is None:
        return {}
    if isinstance(absorb, pd.DataFrame):
        absorb = [absorb.iloc[:, j] for j in range(absorb.shape[1])]
    elif isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        absorb = list(absorb.T)
    is_several = isinstance(absorb, (list, tuple)) and (
        len(absorb) != len(frame) or all(np.ndim(one) or one in frame for one in absorb)
    )
    factors = {}
    for j, given in enumerate(absorb if is_several else [absorb]):
        if isinstance(given, str):
            if given not in frame.columns:
                raise DataError(f"`{what}`: {no_such_column(given, frame.columns)}")
            factors[given] = frame[given]
            continue
        values = align(given, frame.index, what)
        name = values.name if isinstance(values.name, str) else f"{what}{j + 1}"
        is_taken = name in factors or name in frame.columns and not values.equals(frame[name])
        factors[f"{what}{j + 1}" if is_taken else name] = values
    return factors


def numbered(values: Any) -> tuple[Array, pd.Index]:
    """Each value's number, or -1 if it is missing, and the labels: sorted, if they can be."""
    codes, labels = pd.factorize(values, sort=pd.api.types.infer_dtype(values)[:5] != "mixed")
    return codes, pd.Index(np.asarray(labels))


@dataclass(frozen=True)
class Levels:
    """For each absorbed factor, its `labels` and the number of each fitted row's."""

    labels: dict[str, pd.Index]
    codes: tuple[Array, ...]

    @classmethod
    def of(cls, table: Table, names: list[str]) -> Levels:
        codes, labels = zip(*(numbered(table.columns[name]) for name in names))
        for name, own in zip(names, codes):
            if (own < 0).any():
                raise DataError(f"`absorb`: {name!r} is missing in {(own < 0).sum()} rows.")
        return cls(dict(zip(names, labels)), codes)

    def whitener(self, spec: Specification, root: Array | None) -> Absorbing:
        """The projection off all the effects that have no column in `spec`."""
        codes = tuple(
            np.where(np.isin(own, labels.get_indexer(spec.unabsorbed[name])), -1, own)
            if spec.unabsorbed
            else own
            for (name, labels), own in zip(self.labels.items(), self.codes)
        )
        return Absorbing(root, codes=codes, keeps_constant=spec.keeps_constant)

    def codes_of(self, table: Table, whitener: Absorbing) -> list[Array]:
        """The levels of new rows, once it is known that the data determine their effects."""
        found = []
        for name, labels in self.labels.items():
            values = np.asarray(table.columns[name])
            found.append(labels.get_indexer(values))
            if (found[-1] < 0).any():
                raise DataError(
                    f"{name!r} has the level {plain_level(values[found[-1].argmin()])!r}, which "
                    f"the model has not seen, and so has no effect for."
                    + " A level whose effect would be infinite is left out of the fit."
                    * whitener.has_plain_mean
                )
        if len(found) > 1 and not (is_known := whitener.effects.are_estimable(found)).all():
            raise DataError(
                f"The data do not determine the joint effect of {list(self.labels)} in the row at "
                f"index {table.index[is_known.argmin()]}: no chain of rows links its levels."
            )
        return found

    def effects_at(self, table: Table, whitener: Absorbing, resid: Array) -> Array:
        """The sum of the effects on new rows, from the response less the rest of the mean."""
        effects = whitener.effects.of(whitener.without_effects(resid))
        return np.sum([own[new] for own, new in zip(effects, self.codes_of(table, whitener))], 0)
