"""What can go wrong in Cox's model alone: a segment without events, and a likelihood that only
grows.

If a column orders the events perfectly, as when one group has none, its coefficient grows without
bound. The information along it then vanishes, since every event's risk set is dominated by rows
like its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...design.response.survival import Survival
from ...numerics.arrays import Array
from ...numerics.linalg import invert_triangle, orthonormalise
from ..fitted_model import FittedModel

# A fit stops within 1e-9 of its limit, and leaves about that much information along such a column.
_NO_INFORMATION = 1e-7
# An entry of a direction below this share of the greatest is rounding.
_INVOLVED = 1e-4


class EmptySegment(NamedTuple):
    """The break that the rows lie above, or else below, and their number."""

    name: str
    is_above: bool
    rows: int


def unbounded_coefficients(fit: FittedModel, params: Array) -> tuple[str, ...]:
    design = fit.design
    columns = design.raw(design.mean.columns, params[design.n_linear :])
    columns = design.whitener.reweighted(None)(columns)
    factors = orthonormalise(columns, columns[:0])
    information = fit.loss.information_and_scores(design, params, factors.basis)[0]
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    directions = invert_triangle(factors.triangle) @ vectors[:, values < _NO_INFORMATION]
    sizes = np.abs(directions) * factors.lengths[:, None]
    is_moved = (sizes > _INVOLVED * sizes.max(axis=0, initial=0)).any(axis=1)
    matrix = fit.setup.coordinates.matrix[:, : design.n_linear]
    return tuple(name for name, row in zip(fit.setup.spec.names, matrix) if row[is_moved].any())


def empty_segments(fit: FittedModel) -> list[EmptySegment]:
    """Those without an event, between a break and the next one or the end of the data."""
    design = fit.design
    survival = design.response
    if not isinstance(survival, Survival):
        return []
    theta = fit.optimum.theta
    found = []
    for k, form in design.break_forms.items():
        x = design.raw([form.x], theta)[0]
        others = [theta[j] for j, other in design.break_forms.items() if other.x == form.x]
        segments = np.searchsorted(np.sort(others), x)
        below = int(np.searchsorted(np.sort(others), theta[k]))
        for segment in (0, 1) if below == 0 else (below + 1,):
            if (rows := segments == segment).any() and not survival.y[rows].any():
                found.append(EmptySegment(design.mean.theta_names[k], segment > 0, int(rows.sum())))
    return found
