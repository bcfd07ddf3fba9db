"""The array type, batches that bound memory, and small helpers for choosing points."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import qmc

from . import progress

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)

# Elements in one temporary array: large enough to hide NumPy's overhead, small enough for a cache.
_BATCH_ELEMENTS = 250_000
# The float next to zero is subnormal, and vanishes in a product. Even the square of this does not.
_LEAST_STEP = 1e-150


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


def just_below(values: ArrayLike) -> Array:
    """The next smaller floats, but at least `_LEAST_STEP` smaller."""
    return np.minimum(np.nextafter(values, -np.inf), np.subtract(values, _LEAST_STEP))


def just_above(values: ArrayLike) -> Array:
    return -just_below(np.negative(values))


def finite(values: Array) -> Array:
    """The values, with zero for those that are infinite or NaN."""
    return np.where(np.isfinite(values), values, 0.0)


def with_neighbours(mask: Array) -> Array:
    """The marked places, and those next to them."""
    wider = mask.copy()
    wider[1:] |= mask[:-1]
    wider[:-1] |= mask[1:]
    return wider


def thin(count: int, size: int) -> Array:
    """About `size` indices below `count`, crowded at both ends, where few rows shape a fit.

    Half are evenly spaced, and a quarter recede geometrically from each end.
    """
    if count <= size:
        return np.arange(count)
    near = np.geomspace(1, count / 2, size // 4) - 1
    spread = np.r_[near, np.linspace(0, count - 1, size // 2), count - 1 - near]
    return np.unique(np.round(spread).astype(int))


# The binary digits of a Sobol point.
_DIGITS = 30


@lru_cache(maxsize=32)
def sobol(count: int, dimension: int, seed: int = 0) -> Array:
    """Sobol points, with a random linear scramble of their binary digits and a digital shift.

    SciPy can scramble them too, but its `seed` and its `rng` give different points, and each is
    missing from some of its releases.
    """
    depth = (count - 1).bit_length()  # SciPy warns unless a power of two is drawn
    plain = qmc.Sobol(dimension, scramble=False).random(1 << depth)[:count]
    random = np.random.default_rng(seed)
    values = 1 << np.arange(_DIGITS)
    shift = random.integers(2, size=(dimension, _DIGITS), dtype=np.uint32) @ values
    matrices = random.integers(2, size=(dimension, _DIGITS, _DIGITS), dtype=np.uint32)
    columns = values[::-1] @ (np.tril(matrices, -1) + np.eye(_DIGITS, dtype=int))
    points = np.tile(shift, (count, 1))
    for digit in range(depth):
        points ^= ((plain * 2 ** (digit + 1)).astype(int) & 1) * columns[:, digit]
    return points / 2**_DIGITS
