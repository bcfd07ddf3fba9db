"""The maxima of several dear functions of one whole number, which are evaluated together.

Each function's best point so far and its two neighbours give a parabola, whose top is tried next.
If the best point is the outermost, the search steps twice as far out. For example, the values 1, 4
and 3 at -8, 0 and 8 lead to the point 2.

SciPy's scalar minimisers would take each function to points of its own. Here one evaluation serves
all the functions, and since the points are whole numbers, later searches can reuse them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from .arrays import Array

# A smooth function needs about three rounds, and one that is followed far out about ten.
_MOST_ROUNDS = 14
# Beyond so many functions, as in a plot, the points are kept to three binary digits and to a
# sixteenth of the first ones' reach. There are then a few dozen at most.
_MANY_FUNCTIONS, _DIGITS, _PARTS_OF_REACH = 24, 3, 16


def _proposals(points: Array, values: Array) -> Array:
    """The next point for each function that has one. `values` is ``(functions, points)``."""
    values = values[np.isfinite(values.max(axis=1))]
    best, rows = values.argmax(axis=1), np.arange(len(values))
    # Beyond the outermost points stand two more, as far again as the whole search reaches.
    reach = points[-1] - points[0]
    places = np.r_[points[0] - 2 * reach, points, points[-1] + 2 * reach].astype(float)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    left, right = points[best] - places[best], places[best + 2] - points[best]
    fall_left, fall_right = (values[rows, best] - padded[rows, best + k] for k in (0, 2))
    top = (fall_left * right**2 - fall_right * left**2) / (fall_left * right + fall_right * left)
    # Beside a point at which the function is undefined, go halfway to it.
    is_leftward = np.isinf(fall_left) & (np.isfinite(fall_right) | (left > right))
    move = np.where(np.isfinite(top), top, np.where(is_leftward, -left, right)) / 2
    return (points[best] + move)[(fall_left > 0) & (fall_right > 0)]


def lattice_maxima(
    values_at: Callable[[list[int]], Array], first: Iterable[int], limits: tuple[int, int]
) -> list[int]:
    """The sorted points that the search tried, from at least two `first` ones within `limits`.

    `values_at(points)` has a row for each function, and -inf where that is undefined. It is asked
    again for the points that it has seen.
    """
    points = np.unique(np.clip(list(first), *limits))
    finest = max(int(np.abs(points).max()) // _PARTS_OF_REACH, 1)
    for _ in range(_MOST_ROUNDS):
        wanted = _proposals(points, values := values_at(points.tolist()))
        unit = np.ones(len(wanted))
        if len(values) > _MANY_FUNCTIONS:
            unit = np.maximum(2.0 ** (np.frexp(wanted)[1] - _DIGITS), finest)
        new = np.setdiff1d((np.round(wanted / unit) * unit).clip(*limits).astype(int), points)
        if not len(new):
            break
        points = np.union1d(points, new)
    return points.tolist()
