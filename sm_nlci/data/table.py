"""Turn the data as users have them into plain columns, and say what is wrong with them."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataError, SpecificationWarning, warn
from ..numerics.arrays import Array
from . import dates

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_DATE_KINDS = ("datetime", "datetime64", "date", "period")
# Distinct values that are enough to tell what a text column was meant to hold.
_TEXTS_EXAMINED = 1000


@dataclass(frozen=True)
class Table:
    """Columns of floats, integers, booleans, text or categories, without missing values.

    `zones` names the columns that were dates. `positions` places the rows among those of
    the user's frame, whose index is `source_index`. If incomplete rows were dropped, `whole` still
    has them, for code that looks across rows. A column that only such code reads may have gaps.
    """

    columns: dict[str, Any]
    source_index: pd.Index
    positions: Array
    zones: dict[str, str] = field(default_factory=dict)
    whole: Table | None = None

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        whole = self.size == len(self.source_index)
        return self.source_index if whole else self.source_index[self.positions]

    def take(self, rows: Array) -> Table:
        columns = {name: _as_booleans(values[rows]) for name, values in self.columns.items()}
        return replace(self, columns=columns, positions=self.positions[rows])

    def is_numeric(self, name: str) -> bool:
        values = self.columns[name]
        return isinstance(values, np.ndarray) and values.dtype.kind in "fi"

    def first_row(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: np.asarray(self.columns[name][:1]) for name in names}

    def series(self, name: str) -> pd.Series:
        values = self.columns[name]
        if name in self.zones:
            values = dates.to_dates(values, self.zones[name])
        return pd.Series(values, index=self.index, name=name)

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: self.series(name).array for name in self.columns}, self.index)


def _as_booleans(values: Any) -> Any:
    """Booleans that were objects for the sake of their gaps, once those are gone."""
    is_boolean = (
        values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "boolean"
    )
    return values.astype(bool) if is_boolean else values


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame from a frame of any library, a mapping or a record array."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        data = data.to_dict() if data.name is None else {data.name: data}
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            data = data.to_dict(as_series=False)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if not (isinstance(data, Mapping) or records or getattr(data, "dtype", np.dtype(float)).names):
        raise DataError(
            f"The data must be a data frame or a mapping of names to columns, "
            f"not {type(data).__name__}."
        )
    if isinstance(data, Mapping):
        data = dict(data)
        if all(np.ndim(values) == 0 for values in data.values()):
            data = {name: [value] for name, value in data.items()}
    try:
        return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"The columns do not make a table: {error}.") from None


def suggestion(name: str, known: Iterable[Any], cutoff: float = 0.6) -> str | None:
    """The known name that `name` may be a misspelling of."""
    folded = {str(other).strip(" \ufeff\xa0").casefold(): str(other) for other in known}
    matches = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[matches[0]] if matches else None


def no_such_column(name: str, known: Iterable[Any]) -> str:
    names = [str(other) for other in known]
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    message = f"There is no column {name!r} in the data."
    if any(mark in other for other in names[:1] for mark in ";\t|") or names[:1] == ["sep="]:
        return f"{message} The header is {listed}: read the file with the right `sep`."
    if sum(other.startswith("Unnamed: ") for other in names) * 2 >= len(names) > 0:
        return f"{message} The header is {listed}: skip the lines above it with `skiprows`."
    match = suggestion(name, names)
    return f"{message} Did you mean {match!r}?" if match else f"{message} It has {listed}."


def _plain_column(column: pd.Series, zone: str | None) -> tuple[Any, str | None]:
    """A column without missing values in a plain dtype, and its time zone if it holds dates."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array.remove_unused_categories(), None
    kind = dtype.kind
    if kind not in "fiubMmc":
        inferred = pd.api.types.infer_dtype(column.astype(object))
        if inferred in _DATE_KINDS or (zone is not None and inferred == "string"):
            kind = "M"
        elif inferred in _NUMBER_KINDS:
            kind = "i" if inferred == "integer" else "f"
        elif inferred == "boolean":
            kind = "b"
    if kind == "M":
        try:
            return dates.column_to_days(column, zone or "")
        except ValueError as error:
            raise DataError(f"Column {column.name!r} must hold dates: {error}") from None
    if kind == "m":
        return dates.as_days(column), None
    if kind == "c":
        raise DataError(f"Column {column.name!r} is complex. Use its real part or its modulus.")
    if kind in "iu" and len(column) and dtype != np.int64 and column.max() >= 2**63:
        kind = "f"
    plain = {"f": float, "i": np.int64, "u": np.int64, "b": bool}.get(kind, object)
    return column.to_numpy(dtype=plain, copy=True), None


def _with_gaps(column: pd.Series, zone: str | None) -> tuple[Any, str | None]:
    """`_plain_column`, with NaN or None in the gaps."""
    present = ~np.asarray(pd.isna(column.array))
    if present.all() or isinstance(column.dtype, pd.CategoricalDtype):
        return _plain_column(column, zone)
    values, zone = _plain_column(column[present], zone)
    filled = np.full(
        len(column), *((np.nan, float) if values.dtype.kind in "fi" else (None, object))
    )
    filled[present] = values
    return filled, zone


def _table_of(
    raw: Mapping[str, pd.Series], index: pd.Index, keep: Array, zones: Mapping[str, str]
) -> Table:
    positions, columns, found = np.flatnonzero(keep), {}, {}
    for name, column in raw.items():
        kept = column if len(positions) == len(index) else column.iloc[positions]
        columns[name], zone = _with_gaps(kept, zones.get(name))
        if zone is not None:
            found[name] = zone
    return Table(columns, index, positions, found)


def _named_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise DataError(no_such_column(name, frame.columns))
    if frame[name].ndim != 1:
        raise DataError(f"Several columns are named {name!r}. Rename all but one.")
    return frame[name]


def read_table(
    frame: pd.DataFrame,
    names: Iterable[str],
    *,
    subset: Array | None = None,
    usable: Array | bool = True,
    optional: Collection[str] = (),
    missing: str = "drop",
    extra: Mapping[str, pd.Series] | None = None,
    zones: Mapping[str, str] | None = None,
) -> Table:
    """Copy the named columns, on the complete and `usable` rows of the `subset`.

    A gap in an `optional` column leaves its row complete.
    """
    extra = extra or {}
    raw = {name: extra[name] if name in extra else _named_column(frame, name) for name in names}
    subset = np.ones(len(frame), dtype=bool) if subset is None else subset
    keep = subset & usable
    for name in (name for name in raw if name not in optional):
        absent = np.asarray(pd.isna(raw[name].array)) & keep
        if missing != "drop" and absent.any():
            raise DataError(
                f"Column {name!r} is missing in {absent.sum()} rows, first at index "
                f"{frame.index[absent.argmax()]}. Fill them, or pass missing='drop'."
            )
        keep &= ~absent
    table = _table_of(raw, frame.index, keep, zones or {})
    if (keep == subset).all():
        return table
    return replace(table, whole=_table_of(raw, frame.index, subset, zones or {}))


def align(values: Any, index: pd.Index, what: str) -> pd.Series:
    """One value for each row: a Series is matched by its index, anything else by position."""
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values
        if not values.index.is_unique or not index.is_unique:
            raise DataError(
                f"`{what}` cannot be matched to the rows, since an index holds duplicates and "
                f"the two differ. Pass a column name or an array."
            )
        if not index.isin(values.index).all():
            lacking = index[~index.isin(values.index)]
            raise DataError(
                f"The index of `{what}` lacks {len(lacking)} of the data's rows, first "
                f"{lacking[0]}. To match by position, pass an array."
            )
        return values.reindex(index)
    array = np.asarray(values)
    if array.shape != (len(index),):
        raise DataError(
            f"`{what}` must hold one value for each of the {len(index)} rows; "
            f"its shape is {array.shape}."
        )
    return pd.Series(array, index=index)


def subset_mask(subset: Any, index: pd.Index) -> Array | None:
    """The rows that `subset`, a boolean mask or index labels, selects."""
    if subset is None:
        return None
    if isinstance(subset, slice):
        mask = pd.Series(False, index=index)
        mask.loc[subset] = True
        return mask.to_numpy()
    if isinstance(subset, str):
        raise DataError("`subset` takes a boolean mask or index labels, such as `data.x > 0`.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        return align(subset, index, "subset").astype("boolean").fillna(False).to_numpy(dtype=bool)
    labels = pd.Index(subset)
    if not labels.isin(index).all():
        raise DataError(f"`subset` holds {labels[~labels.isin(index)][0]}, not in the index.")
    if not labels.is_unique and index.is_unique:
        raise DataError("`subset` repeats labels. To repeat rows, pass `data.loc[labels]`.")
    mask = index.isin(labels)
    if index.is_unique and not index[mask].equals(labels):
        warn(
            "`subset` lists labels in another order than the data's. The rows keep the data's "
            "order, unlike in statsmodels, and so do lags and arrays that are given for the subset "
            "alone. To reorder the rows, pass `data.loc[labels]`.",
            SpecificationWarning,
        )
    return mask


def warn_of_twin_labels(what: str, values: Any) -> None:
    """Labels such as "Oslo" and "oslo " are separate levels, and seldom meant to be."""
    seen: dict[str, str] = {}
    for label in (one for one in pd.unique(np.asarray(values, object)) if isinstance(one, str)):
        plain = unicodedata.normalize("NFKC", label).strip().casefold()
        if (twin := seen.setdefault(plain, label)) != label:
            warn(
                f"{what} has the labels {twin!a} and {label!a}, which differ only in case, outer "
                f"spaces or Unicode form. They count as separate levels. If they are one, clean "
                f"the column with .str.normalize('NFKC').str.strip().str.lower().",
                SpecificationWarning,
            )
            return


def text_problem(name: str, values: Any, index: pd.Index) -> str | None:
    """If a text column looks as though it should hold numbers or dates, why and what to do."""
    every = pd.Series(np.asarray(values, dtype=object)).dropna()
    text = pd.Series(every.unique()[:_TEXTS_EXAMINED]).astype(str).str.strip()
    numeric = pd.to_numeric(text, errors="coerce").notna()
    commas = text.str.fullmatch(r"[-+]?[\d. ]*\d,\d+([eE][-+]?\d+)?")
    dressed = text.str.fullmatch(r"[-+−(']?[$€£]?\s?[-−]?\d[\d,.'\s]*\s?[%$€£)-]?")
    start = f"Column {name!r} holds"
    if text.str.match(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{2,4}").mean() > 0.5:
        return f"{start} dates as text, such as {text[0]!r}. Convert it with pd.to_datetime."
    if commas.any() and (numeric | commas).mean() > 0.5:
        return (
            f"{start} numbers with commas as text, such as {text[commas].iloc[0]!r}. Read the "
            f"file with decimal=',' if that is a decimal comma, or else with thousands=','."
        )
    if (numeric | dressed).mean() > 0.5:
        stray = every[pd.to_numeric(every, errors="coerce").isna()]
        example = (
            repr(str(stray.iloc[0])) + f" at index {index[stray.index[0]]}"
            if len(stray)
            else repr(text[0])
        )
        others = f", one of {len(stray)} cells that are no numbers" * (len(stray) > 1)
        return (
            f"{start} numbers stored as text, such as {example}{others}. Convert it with "
            f"pd.to_numeric (errors='coerce' makes stray text missing), or write C({name}) if "
            f"these are categories."
        )
    return None
