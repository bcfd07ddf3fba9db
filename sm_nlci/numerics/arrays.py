"""The array type, and the size of the batches that bound memory."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import qmc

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


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def with_neighbours(mask: Array) -> Array:
    """The marked places, and those next to them."""
    wider = mask.copy()
    wider[1:] |= mask[:-1]
    wider[:-1] |= mask[1:]
    return wider


def thin(count: int, size: int) -> Array:
    """About `size` indices below `count`, crowded at both ends, where few rows shape a fit."""
    if count <= size:
        return np.arange(count)
    near = np.geomspace(1, count / 2, size // 4) - 1
    spread = np.r_[near, np.linspace(0, count - 1, size // 2), count - 1 - near]
    return np.unique(np.round(spread).astype(int))


@lru_cache(maxsize=32)
def sobol(count: int, dimension: int, seed: int = 0) -> Array:
    return qmc.Sobol(dimension, seed=seed).random(1 << (count - 1).bit_length())[:count]
