"""The user's frame as it was when the model was made, for columns that are named later."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from ..exceptions import DataError
from .table import no_such_column

# From pandas 3 on, a shallow copy is safe from changes to the original, and costs nothing.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Snapshot:
    """`frame` does not follow the user's own, which may be sorted or edited after the fit."""

    def __init__(self, live: pd.DataFrame, used: Iterable[str]) -> None:
        self.frame = live.copy(deep=not _COPIES_ON_WRITE)
        self._live = live
        self._used = [name for name in used if name in live.columns]

    def column(self, name: str, what: str) -> pd.Series:
        """A column that was added later serves too, if its rows can be told for the same."""
        if name in self.frame.columns:
            return self.frame[name]
        if name not in self._live.columns:
            raise DataError(f"`{what}`: {no_such_column(name, self._live.columns)}")
        live = self._live
        if live.index.is_unique and self.frame.index.isin(live.index).all():
            live = live.loc[self.frame.index]
        if not live.reindex(columns=self._used).equals(self.frame[self._used]):
            raise DataError(
                f"`{what}`: the column {name!r} was added after the model was made, and the "
                f"frame's rows have changed since. Make the model again."
            )
        return live[name]
