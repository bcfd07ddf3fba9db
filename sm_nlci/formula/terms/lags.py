"""Terms that look back in time, within each unit.

In a formula they follow the model's `groups` and `time`, which the evaluator passes as `periods`:
whole numbers that rise by one from each period to the next, and lie far apart between units.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

from ...exceptions import FormulaError
from ...numerics.arrays import Array

# At this decay an effect keeps half of its size for 700 periods.
MOST_DECAY = 0.999


def lag(x: Any, k: int = 1, *, periods: Any = None) -> Any:
    """The value of x in the same unit, `k` periods earlier.

    Parameters
    ----------
    x : array_like
        The variable.
    k : int
        How many periods to go back; a negative number goes forward.
    periods : array_like of int, optional
        Each row's period. A formula fills it in from `groups` and `time`. By default the rows are
        consecutive periods.

    Returns
    -------
    ndarray
        NaN where the unit has no row in that period.

    Examples
    --------
    >>> from sm_nlci import lag
    >>> lag([5, 6, 7], periods=[1, 2, 4])
    array([nan,  5., nan])
    """
    if not isinstance(k, numbers.Integral):
        raise FormulaError(f"lag() goes back a whole number of periods; got {k!r}.")
    values = np.asarray(x, dtype=float)
    periods = np.arange(len(values)) if periods is None else np.asarray(periods)
    return np.r_[values, np.nan][pd.Index(periods).get_indexer(periods - k)]


def adstock(x: Any, decay: Any, *, periods: Any = None) -> Any:
    """``x[t] + decay * adstock[t - 1]``: an input whose effect lingers, within each unit.

    Parameters
    ----------
    x : array_like
        The input, such as advertising. It counts as zero before a unit's first row, and in a period
        that has no row or no value.
    decay : float
        The share of the effect that is left after a period. It is at least 0, and less than 1.
    periods : array_like of int, optional
        As for `lag`.

    Returns
    -------
    ndarray
        NaN where x is.

    Examples
    --------
    >>> from sm_nlci import adstock
    >>> adstock([8, 0, 1], 0.5, periods=[1, 2, 4])
    array([8., 4., 2.])
    """
    values = np.asarray(x, dtype=float)
    inputs = np.nan_to_num(values)
    if periods is None:
        return np.where(np.isnan(values), np.nan, signal.lfilter([1], [1, -decay], inputs))
    order = np.argsort(periods)
    found = np.empty(len(values))
    found[order] = _accumulated(inputs[order], decay ** np.diff(np.asarray(periods)[order]))
    return np.where(np.isnan(values), np.nan, found)


def _accumulated(inputs: Array, kept: Array) -> Array:
    """``found[t] = inputs[t] + kept[t - 1] * found[t - 1]``. Each pass doubles the rows it
    spans.
    """
    found = inputs.copy()
    kept = np.r_[0.0, kept]
    span = 1
    while span < len(found) and kept.any():
        found[span:] += kept[span:] * found[:-span]
        kept[span:] *= kept[:-span].copy()
        span *= 2
    return found


LAGS = {"lag": lag, "adstock": adstock}
