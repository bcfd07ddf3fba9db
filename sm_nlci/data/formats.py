"""Single numbers and dates: from users, and for them."""

from __future__ import annotations

import html
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import FormulaError
from . import dates

# A longer table shows only its first and last rows.
_ROWS_SHOWN = 12


def as_number(value: Any, what: str, zone: str | None) -> float:
    """A number, or on an axis of dates a date, as a float."""
    try:
        if zone is not None and isinstance(value, str) or dates.is_date(value):
            number = dates.to_days(value, zone or "")
        else:
            number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        kind = "number" if zone is None else "date or a number"
        raise FormulaError(f"{what} must be a {kind}; got {value!r}.")
    return number


def format_value(value: float, zone: str | None = None, width: float = np.inf) -> str:
    """A number or a date, with enough digits to show differences of about `width`."""
    if np.isnan(value):
        return "n/a"
    value = 0.0 if abs(value) < np.finfo(float).tiny else value  # just above a threshold at zero
    stamp = pd.NaT if zone is None else dates.to_dates(value, zone)[0]
    if stamp is not pd.NaT:
        unit, form = ("s", "%Y-%m-%d %H:%M:%S") if width < 0.05 else ("min", "%Y-%m-%d %H:%M")
        stamp = stamp.tz_localize(None)
        return (
            stamp.round("D").strftime("%Y-%m-%d")
            if width > 20
            else stamp.round(unit).strftime(form)
        )
    extra = np.log10(abs(value) / width) if 0 < width < abs(value) < np.inf else 0
    return f"{value:.{min(max(5, int(extra) + 3), 15)}g}"


def format_interval(
    low: float, high: float, zone: str | None, width: float, open_ends: Collection[float] = ()
) -> str:
    """With a round bracket at an end that is infinite, or among the `open_ends`."""
    return (
        ("(" if np.isinf(low) or low in open_ends else "[")
        + f"{format_value(low, zone, width)}, {format_value(high, zone, width)}"
        + (")" if np.isinf(high) or high in open_ends else "]")
    )


def format_intervals(
    intervals: Sequence[Sequence[float]], zone: str | None, open_ends: Collection[float] = ()
) -> str:
    finite = [end for pair in intervals for end in pair[:2] if np.isfinite(end)]
    width = np.ptp(finite) if len(finite) > 1 else np.inf
    parts = [format_interval(low, high, zone, width, open_ends) for low, high, *_ in intervals]
    shown = parts if len(parts) <= 6 else [*parts[:3], "...", *parts[-2:]]
    return " U ".join(shown) or "empty"


class Brief:
    """Shows itself as a title, a short table and a line of advice, in text and in HTML."""

    def _in_brief(self) -> tuple[str, pd.DataFrame, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table, advice = self._in_brief()
        return f"{title}\n{table.to_string(max_rows=_ROWS_SHOWN)}\n{advice}"

    def _repr_html_(self) -> str:
        title, table, advice = self._in_brief()
        rows = table.to_html(max_rows=_ROWS_SHOWN)
        return f"<p><b>{html.escape(title)}</b></p>\n{rows}\n<p>{html.escape(advice)}</p>"
