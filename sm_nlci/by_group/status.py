"""What a screener must know of each fitted curve, in plain words."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..design.assembly import Setup
from ..design.new_rows import main_variable, rows_along, typical_values
from ..exceptions import DataError, FormulaError, NotApplicableError
from ..inference.effects.limits import FAR, CurveLimits
from ..numerics.arrays import Array

TOO_FEW_ROWS = "too few rows"
# A curve has a plateau if it has gone this share of its way at the highest dose.
_PLATEAU = 0.9
# A monotone curve passes its limits by no more than this share of its way.
_ROUNDING = 1e-6


def dose_variable(setup: Setup) -> str | None:
    """The one variable in which the model is a smooth curve, if there is one."""
    design = setup.design
    if not design.n_theta or design.space.axes:
        return None
    try:
        return main_variable(setup, None)
    except NotApplicableError:
        return None


def _shares(setup: Setup, along: str, params: Array, ranges: Array) -> Array:
    """How far along its way each curve is at its least and its greatest dose; NaN without
    limits.
    """
    x = np.concatenate([ranges, np.tile(FAR, (len(ranges), 1))], axis=1)
    new = rows_along(setup, along, x.ravel(), typical_values(setup))
    own = params.repeat(x.shape[1], axis=0)[new.table.positions]
    values = new.spread(setup.design.mean.value(new.rows, own) + np.zeros(len(own)))
    ends, far = np.split(values.reshape(x.shape), [2], axis=1)
    limits = CurveLimits.of(far)
    shares = limits.shares(far, ends)
    is_monotone = (np.abs(shares - 0.5) <= 0.5 + _ROUNDING).all(axis=1)
    return np.where((limits.exist & is_monotone)[:, None], shares, np.nan)


def statuses(setup: Setup, params: Array, ranges: Array, has_effect: Array) -> list[str]:
    """For fits of one mean, with working `params` and the `ranges` of their doses."""
    shares = np.full((len(params), 2), np.nan)
    if (along := dose_variable(setup)) is not None and has_effect.any():
        with suppress(DataError, FormulaError, NotApplicableError):  # no value beyond the data
            shares = _shares(setup, along, params, ranges)
    first, last = shares.T
    cases = [~has_effect, (first > 0.5) | (last < 0.5), last < _PLATEAU]
    words = ["no effect", "estimate outside the doses", "no plateau"]
    return np.select(cases, words, "fine").tolist()
