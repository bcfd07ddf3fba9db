"""Rows that a GLM cannot fit at any parameters, such as deaths at a dose of zero."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...exceptions import IdentificationError
from ..design import Design
from ..trials.values import trial_values

# A mean that is the same at so many trial values does not depend on theta.
_TRIALS = 16
_ROWS_NAMED = 8


def refuse_impossible_rows(design: Design, index: pd.Index) -> None:
    """Name the rows whose mean is held at an end of its range, where the response is not."""
    response = design.response
    assert response is not None
    family = response.family
    if family.power == 0:  # a normal response may lie anywhere
        return
    theta = trial_values(design, _TRIALS) if design.n_theta else np.zeros((1, 0))
    stuck = np.arange(design.nobs)
    for point in theta:  # one at a time, since the first usually leaves no row
        values = design.mean.evaluate(design.mean.trees, design.rows.take(stuck), point)
        *columns, offset = np.broadcast_arrays(*values, stuck)[:-1]
        mean = family.mean(offset + response.offset[stuck])
        is_stuck = ~np.any(columns, axis=0) & np.isin(mean, family.means)
        is_stuck &= mean != response.y[stuck]
        stuck, mean = stuck[is_stuck], mean[is_stuck]
        if not len(stuck):
            return
    if design.space.axes:  # a break may yet pass these rows
        ends = np.array([design.space.lower, design.space.upper])
        is_break = np.isin(np.arange(design.n_theta), list(design.space.axes))
        ends = np.where(np.isfinite(ends) & is_break, ends, theta[0])
        if np.ptp(design.take(stuck).raw(design.mean.trees, np.r_[ends, theta]), axis=0).any():
            return
    rows = ", ".join(map(str, index[stuck[:_ROWS_NAMED]])) + ", ..." * (len(stuck) > _ROWS_NAMED)
    if mean[0] == family.means[0]:
        cure = "a floor, as in `floor + (1 - floor) * curve`"
        cure = cure if family.name == "Binomial" else "a floor, such as an intercept"
    else:
        cure = "a ceiling, as in `ceiling * curve`"
    raise IdentificationError(
        f"Whatever the parameters, the mean is {mean[0]:g} on {len(stuck)} rows whose response is "
        f"not, so the data are impossible under this model. They are at index {rows}. Give the "
        f"curve {cure}, or leave those rows out."
    )
