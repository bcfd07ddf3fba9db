"""Intervals whose ends say how they came about."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

# An end is where a function crosses its level, or the limit of the allowed range, or the edge of
# the domain on which the model has a value, or infinite.
CROSSING, BOUND, DOMAIN, UNBOUNDED = "crossing", "bound", "domain", "unbounded"


class Interval(NamedTuple):
    lower: float
    upper: float
    lower_status: str = CROSSING
    upper_status: str = CROSSING


def merge(intervals: Iterable[Interval], slack: float = 0.0) -> list[Interval]:
    """The union, as sorted intervals more than `slack` apart."""
    merged: list[Interval] = []
    for piece in sorted(intervals):
        if not merged or piece.lower > merged[-1].upper + slack:
            merged.append(piece)
        elif piece.upper > merged[-1].upper:
            merged[-1] = merged[-1]._replace(upper=piece.upper, upper_status=piece.upper_status)
    return merged
