"""Dates count as days since 1970-01-01."""

from __future__ import annotations

import datetime
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..exceptions import DataError
from ..numerics.arrays import Array

_DATE_TYPES = (datetime.date, np.datetime64, pd.Period)
_SECONDS_A_DAY = 86_400
# Rounding may move a stamp by this share of their range, and merge this share of them. Neither can
# happen if the range has this many floats for each stamp.
_ROUNDING, _MERGED, _PLAINLY_RESOLVED = 1e-4, 0.01, 1e4
# Numbers from 1500 to 2500 look like years. As days they would be dates from 1974 to 1976.
_A_YEAR, _YEARS_AROUND = 2000, 500


def is_date(value: Any) -> bool:
    return isinstance(value, _DATE_TYPES)


def column_to_days(column: pd.Series, zone: str = "") -> tuple[Array, str]:
    """Days since 1970 and the time zone ("" for none). Dates without a zone take `zone`."""
    if isinstance(column.dtype, pd.PeriodDtype):
        stamps = pd.DatetimeIndex(column.dt.to_timestamp())
    elif isinstance(column.dtype, (np.dtype, pd.DatetimeTZDtype)) and column.dtype.kind == "M":
        stamps = pd.DatetimeIndex(column)
    else:
        values = [v.start_time if isinstance(v, pd.Period) else v for v in column.astype(object)]
        zones = {str(v.tzinfo) for v in values if getattr(v, "tzinfo", None)}
        stamps = pd.DatetimeIndex(pd.to_datetime(values, utc=len(zones) > 1))
    if stamps.tz is None and zone:
        stamps = stamps.tz_localize(zone)
    if stamps.tz is not None:
        zone, stamps = _zone_name(stamps.tz), stamps.tz_convert(None)
    return (stamps.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D"), zone


def _zone_name(zone: datetime.tzinfo) -> str:
    """Text from which pandas gets the same zone back. dateutil's zones only know their file."""
    parts = str(getattr(zone, "_filename", "")).split("/")
    for name in (str(zone), *("/".join(parts[i:]) for i in range(len(parts)) if parts[i])):
        with suppress(KeyError, ValueError, OSError):
            if not name.startswith("tzfile"):
                pd.Timestamp(0, tz=name)
                return name
    offset = zone.utcoffset(None)
    return str(datetime.timezone(offset)) if offset else "UTC"


def standard_zone(zone: datetime.tzinfo) -> datetime.tzinfo:
    """The same zone as an object of Python's own, whichever library made it."""
    name = _zone_name(zone)
    if name == "UTC" or zone.utcoffset(None) is not None:
        return datetime.timezone(zone.utcoffset(None) or datetime.timedelta())
    return ZoneInfo(name)


def check_resolution(column: pd.Series, days: Array) -> None:
    """As days since 1970, stamps are good to a third of a microsecond."""
    if len(days) < 2 or np.ptp(days) > _PLAINLY_RESOLVED * len(days) * np.spacing(
        np.abs(days).max()
    ):
        return
    distinct, is_narrow = (
        column.nunique(),
        np.spacing(np.abs(days).max()) > _ROUNDING * np.ptp(days),
    )
    if distinct > 1 and (is_narrow or len(np.unique(days)) < (1 - _MERGED) * distinct):
        raise DataError(
            f"The times in column {column.name!r} are too close together to count as days since "
            f"1970, which resolve 0.3 microseconds. Count from the first instead: "
            f"(t - t.min()).dt.total_seconds(), or (t - t.min()).astype('int64')."
        )


def looks_like_a_year(value: Any, days: Array) -> bool:
    """Whether numbers that will count as days since 1970 were likely meant as years."""
    is_near = np.abs(np.asarray(value, dtype=float) - _A_YEAR) < _YEARS_AROUND
    return bool(np.size(value) and is_near.all() and not days.min() < _A_YEAR < days.max())


def to_days(value: Any, zone: str = "") -> float:
    """One date, or text that spells one, as days since 1970."""
    stamp = pd.Timestamp(value) if isinstance(value, str) else value
    return float(column_to_days(pd.Series([stamp], dtype=object), zone)[0][0])


def to_durations(days: Any) -> pd.TimedeltaIndex:
    """Numbers of days as durations, to the microsecond."""
    return pd.to_timedelta(np.round(np.atleast_1d(days) * _SECONDS_A_DAY * 1e6), "us")


def as_days(value: Any) -> Any:
    """Dates or durations, one or a Series of them, as days. Anything else stays as it is."""
    if isinstance(value, (pd.Timestamp, pd.Timedelta)):
        return as_days(pd.Series([value]))[0]
    kind = value.dtype.kind if isinstance(value, pd.Series) else None
    if kind == "m":
        return (value / pd.Timedelta(days=1)).to_numpy(dtype=float)
    return column_to_days(value)[0] if kind == "M" else value


def in_type_of(example: Any, number: Any) -> Any:
    """The inverse of `as_days` for one value; an integer stays one too."""
    if isinstance(example, pd.Timestamp):
        return to_dates(number, "UTC")[0].tz_convert(example.tz)
    if isinstance(example, pd.Timedelta):
        return to_durations(number)[0]
    return int(number) if isinstance(example, np.integer) and number % 1 == 0 else number


def to_dates(days: Any, zone: str) -> pd.DatetimeIndex:
    """Days since 1970 as dates; NaT for what no calendar holds, such as an unbounded end."""
    days = np.atleast_1d(np.asarray(days, dtype=float))
    valid = (days > -719_162) & (days < 2_932_896)
    ticks = np.round(np.where(valid, days, 0) * _SECONDS_A_DAY * 1e6).astype("int64")
    stamps = pd.DatetimeIndex(ticks.astype("datetime64[us]")).where(valid)
    return stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps
