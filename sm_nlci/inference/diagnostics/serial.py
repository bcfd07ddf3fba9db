"""Are the residuals plainly correlated in time, though the fit takes them as independent?

Time may be the order of the rows, an index or a column of dates, or a column whose name says so.
In a panel, neighbours must belong to one unit.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design.errors.levels import numbered
from ...numerics.arrays import Array
from ..covariance import DEPENDENT
from ..covariance.meat import in_time_order
from ..covariance.prewhitening import RULED_OUT, Prewhitened, prewhiten
from ..errors.reml import restricted
from ..fitted_model import FittedModel, kept_with_fit

# At this correlation a trend's interval is a fifth too short. It must also lie so many standard
# errors above zero, which chance does once in 700 fits.
_PLAIN, _ERRORS = 0.2, 3.0
_TIME = re.compile(r"(?i)t|time|year|yr|date|day|week|month|quarter|period")


class SerialCorrelation(NamedTuple):
    """The correlation of neighbouring residuals, and the `order` in which they are neighbours.

    It `is_in_order` if `ar` and HAC would take the rows so.
    """

    value: float
    order: str
    is_panel: bool
    is_in_order: bool


def _times(fit: FittedModel) -> dict[str, Array]:
    """Whatever may be time, by its name in a note."""
    table = fit.setup.table
    steps = np.diff((fit.design.response or fit.design).y)
    is_sorted_by_outcome = (steps.min() >= 0 or steps.max() <= 0) and np.mean(steps == 0) > 0.5
    found = {} if is_sorted_by_outcome else {"row order": np.arange(table.size)}
    for name, values in table.columns.items():
        is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "fi"
        is_time = name in (*table.zones, fit.setup.inputs.structure.time) or _TIME.fullmatch(name)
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
    setup = fit.setup
    structure = setup.inputs.structure
    is_given = setup.inputs.sigma is not None and fit.design.whitener.is_correlated
    if fit.is_exact or is_given or structure.random or fit.options.cov_type in DEPENDENT:
        return None
    units = setup.levels.codes[0] if setup.levels else None
    if structure.groups is not None:
        units = numbered(pd.Series(setup.table.columns[structure.groups]))[0]
    resid, found = fit.working_resid - fit.working_resid.mean(), []
    for order, time in _times(fit).items():
        if (pairs := _neighbours(time, units)) is None:
            continue
        earlier, later = (resid[rows] for rows in pairs)
        products = earlier * later
        value = products.sum() / np.sqrt((earlier @ earlier) * (later @ later))
        # This standard error holds under unequal variances too.
        if value > _PLAIN and products.sum() > _ERRORS * np.sqrt(products @ products):
            is_in_order = structure.time is not None or bool(
                np.all(np.less(*(np.arange(len(resid))[rows] for rows in pairs)))
            )
            found.append(SerialCorrelation(float(value), order, units is not None, is_in_order))
    return max(found, key=lambda one: one.value, default=None)


@kept_with_fit()
def _under_hac(fit: FittedModel) -> Prewhitened:
    kwds = fit.options.cov_kwds
    return prewhiten(*(in_time_order(own, kwds) for own in (fit.tangent.basis, fit.working_resid)))


def rho_beyond_lags(fit: FittedModel) -> float | None:
    """After HAC: the errors' rho, if their correlation is still plain where the kernel ends."""
    if fit.is_exact or fit.options.cov_type != "HAC":
        return None
    rho = _under_hac(fit).rho
    lags = fit.options.cov_kwds["maxlags"]
    # The kernel's weights fall from the first lag on, so it reaches about half of the way.
    return rho if max(rho, 0) ** (lags / 2 + 1) > _PLAIN else None


def may_be_random_walk(fit: FittedModel) -> bool:
    """For a fit that allows for serial errors: whether rho's upper limit is one."""
    if fit.is_exact:
        return False
    if fit.options.cov_type == "HAC":
        return _under_hac(fit).rise_at_one < RULED_OUT
    has_lags = fit.estimates_errors and fit.setup.inputs.structure.order > 0
    return has_lags and restricted(fit).as_random_walk is not None
