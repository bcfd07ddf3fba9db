"""Dates count as days since 1970-01-01."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.arrays import Array

_DATE_TYPES = (datetime.date, np.datetime64, pd.Period)
_SECONDS_A_DAY = 86_400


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
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"
    return str(zone)


def to_days(value: Any, zone: str = "") -> float:
    """One date, or text that spells one, as days since 1970."""
    stamp = pd.Timestamp(value) if isinstance(value, str) else value
    return float(column_to_days(pd.Series([stamp], dtype=object), zone)[0][0])


def to_dates(days: Any, zone: str) -> pd.DatetimeIndex:
    """Days since 1970 as dates; NaT for what no calendar holds, such as an unbounded end."""
    days = np.atleast_1d(np.asarray(days, dtype=float))
    valid = (days > -719_162) & (days < 2_932_896)
    ticks = np.round(np.where(valid, days, 0) * _SECONDS_A_DAY * 1e6).astype("int64")
    stamps = pd.DatetimeIndex(ticks.astype("datetime64[us]")).where(valid)
    return stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps
