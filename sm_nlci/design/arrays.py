"""The array type, and the size of the batches that bound memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import progress

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)

# Elements in one temporary array: large enough to hide NumPy's overhead, small enough for a cache.
_BATCH_ELEMENTS = 250_000


def batches(count: int, elements_each: int) -> Iterator[slice]:
    """Split `count` items into slices of bounded total size."""
    size = max(1, _BATCH_ELEMENTS // max(1, elements_each))
    for start in range(0, count, size):
        progress.tick()
        yield slice(start, min(start + size, count))


def evenly(count: int, size: int) -> Array:
    """At most `size` evenly spaced indices below `count`, the first and last among them."""
    if count <= size:
        return np.arange(count)
    return np.round(np.linspace(0, count - 1, size)).astype(int)


def just_below(values: Any) -> Array:
    """The next smaller floats; below zero a normal one, which survives arithmetic."""
    return np.minimum(np.nextafter(values, -np.inf), np.subtract(values, 1e-150))


def just_above(values: Any) -> Array:
    return -just_below(np.negative(values))
