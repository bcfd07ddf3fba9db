"""Which ends of a threshold's set do not belong to it.

``step(x, theta)`` splits the rows alike for every theta from one x up to, but not including, the
next. So a piece that ends on a data point is ``[a, b)``; written as ``x < theta`` it is ``(a, b]``.
Testing each end would tell the same, but with several thetas every test is a search.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..numerics.intervals import Interval
from ..profile.base import rounding_width
from .fitted_model import FittedModel


def open_ends(
    fit: FittedModel, index: int | None, pieces: Sequence[Interval], accepts: Callable[..., bool]
) -> list[float]:
    """The ends that theta number `index` cannot take. `accepts` tests one value of it."""
    space, coordinates, found = fit.design.space, fit.setup.coordinates, []
    if index is None or not space.jumps[index] or index not in space.axes:
        return []
    knots = space.axes[index].knots
    is_strict = coordinates.names.index(fit.design.mean.theta_names[index]) in coordinates.strict
    bound = (space.lower if is_strict else space.upper)[index]
    for piece in pieces:
        end = piece.lower if is_strict else piece.upper
        knot = knots[np.abs(knots - end).argmin()]
        is_on_knot = piece.lower < piece.upper and abs(knot - end) <= rounding_width(knot)
        # A user's bound on a knot is all that is left of the next cell, which may be accepted.
        if is_on_knot and not (bound == knot and accepts(end)):
            found.append(end)
    return found
