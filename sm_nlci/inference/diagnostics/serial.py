"""Are the residuals plainly correlated in time, though the fit takes them as independent?

Time may be the order of the rows, an index or a column of dates, or a column whose name says so.
In a panel, neighbours must belong to one unit.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...numerics.arrays import Array
from ..covariance import DEPENDENT
from ..fitted_model import FittedModel

# At this correlation a trend's interval is a fifth too short. It must also lie so many standard
# errors above zero, which chance does once in 700 fits.
_PLAIN, _ERRORS = 0.2, 3.0
_TIME = re.compile(r"(?i)t|time|year|yr|date|day|week|month|quarter|period")


class SerialCorrelation(NamedTuple):
    """The correlation of neighbouring residuals, and the `order` in which they are neighbours."""

    value: float
    order: str
    is_panel: bool


def _times(fit: FittedModel) -> dict[str, Array]:
    """Whatever may be time, by its name in a note."""
    table = fit.setup.table
    steps = np.diff((fit.design.response or fit.design).y)
    is_sorted_by_outcome = (steps.min() >= 0 or steps.max() <= 0) and np.mean(steps == 0) > 0.5
    found = {} if is_sorted_by_outcome else {"row order": np.arange(table.size)}
    for name, values in table.columns.items():
        is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fi"
        is_time = name in table.zones or _TIME.fullmatch(name)
        if is_time and is_numeric and name != fit.setup.spec.response:
            found[f"the order of {name}"] = values
    if isinstance(table.index, (pd.DatetimeIndex, pd.PeriodIndex)):
        found["the order of the index"] = table.index.asi8
    return found


def _neighbours(time: Array, units: Array | None) -> tuple[Array | slice, Array | slice] | None:
    """The earlier and the later row of each pair. Rows with equal times have no order."""
    if units is None and (np.diff(time) > 0).all():
        return slice(None, -1), slice(1, None)
    units = np.zeros(len(time)) if units is None else units
    order = np.lexsort([time, units])
    is_pair = np.diff(units[order]) == 0
    if (np.diff(time[order])[is_pair] == 0).any():
        return None
    return order[:-1][is_pair], order[1:][is_pair]


def serial_correlation(fit: FittedModel) -> SerialCorrelation | None:
    """The greatest correlation that is plain, if there is one."""
    if fit.is_exact or fit.design.whitener.is_correlated or fit.options.cov_type in DEPENDENT:
        return None
    units = fit.setup.levels.codes[0] if fit.setup.levels else None
    resid, found = fit.resid - fit.resid.mean(), []
    for order, time in _times(fit).items():
        if (pairs := _neighbours(time, units)) is None:
            continue
        earlier, later = (resid[rows] for rows in pairs)
        products = earlier * later
        value = products.sum() / np.sqrt((earlier @ earlier) * (later @ later))
        # This standard error holds under unequal variances too.
        if value > _PLAIN and products.sum() > _ERRORS * np.sqrt(products @ products):
            found.append(SerialCorrelation(float(value), order, units is not None))
    return max(found, key=lambda one: one.value, default=None)
