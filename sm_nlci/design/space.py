"""Where the nonlinear parameters may lie."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Array, just_below


@dataclass(frozen=True)
class Axis:
    """The values of the variable in which a parameter is a break."""

    values: Array

    @cached_property
    def sorted(self) -> Array:
        return np.sort(self.values)

    @cached_property
    def knots(self) -> Array:
        return self.sorted[np.r_[True, self.sorted[1:] > self.sorted[:-1]]]


@dataclass(frozen=True)
class Chain:
    """Breaks in one variable that stay in order, with `least` rows between neighbours.

    A row on a hinge counts for both sides, and a segment needs two distinct x for its slope.
    """

    members: list[int]
    axis: Axis
    least: int
    jumps: bool

    def next_after(self, theta: Array) -> Array:
        """The least place for the break that follows one at `theta`."""
        side = "right" if self.jumps else "left"

        def nth(values: Array, count: int) -> Array:
            index = np.searchsorted(values, theta, side) + count - 1  # type: ignore[call-overload]
            return np.where(index < len(values), values[np.minimum(index, len(values) - 1)], np.inf)

        earliest = nth(self.axis.knots, 1 if self.jumps else 2)
        return np.maximum(earliest, nth(self.axis.sorted, self.least)) if self.least else earliest

    def last_before(self, theta: Array) -> Array:
        """The greatest place for the break that precedes one at `theta`."""

        def nth(values: Array, count: int) -> Array:
            index = np.searchsorted(values, theta, "right") - count
            return np.where(index >= 0, values[np.maximum(index, 0)], -np.inf)

        latest = nth(self.axis.knots, 1 if self.jumps else 2)
        latest = np.minimum(latest, nth(self.axis.sorted, self.least)) if self.least else latest
        return just_below(latest) if self.jumps else latest


@dataclass(frozen=True)
class Space:
    """Bounds, breaks and hints, by the position of each nonlinear parameter.

    `jumps` marks parameters at which the mean is discontinuous. `start` is NaN where no hint
    was given.
    """

    lower: Array
    upper: Array
    start: Array
    jumps: Array
    axes: dict[int, Axis] = field(default_factory=dict)
    chains: list[Chain] = field(default_factory=list)

    def part(self, kept: list[int]) -> Space:
        """The space of some of the thetas; breaks gain the room that their neighbours leave."""
        lower, upper, chains = self.lower.copy(), self.upper.copy(), []
        for chain in self.chains:
            members = [k for k in chain.members if k in kept]
            if members and members != chain.members:
                lower[members], upper[members] = lower[chain.members[0]], upper[chain.members[-1]]
            if len(members) > 1:
                chains.append(replace(chain, members=[kept.index(k) for k in members]))
        axes = {kept.index(k): axis for k, axis in self.axes.items() if k in kept}
        return Space(lower[kept], upper[kept], self.start[kept], self.jumps[kept], axes, chains)

    def allows(self, theta: Array) -> Array:
        allowed = np.all((theta >= self.lower) & (theta <= self.upper), axis=-1)
        for chain in self.chains:
            places = theta[..., chain.members]
            allowed &= (places[..., 1:] >= chain.next_after(places[..., :-1])).all(axis=-1)
        return allowed

    def in_order(self, theta: Array) -> Array:
        theta = theta.copy()
        for chain in self.chains:
            theta[..., chain.members] = np.sort(theta[..., chain.members], axis=-1)
        return theta

    def repair(self, theta: Array, held: int | None = None) -> Array:
        """Nearby allowed points, where there are any; parameter `held` stays as it is."""
        theta = np.clip(theta, self.lower, self.upper)
        for chain in self.chains:
            members = chain.members
            pivot = members.index(held) if held in members else 0
            for before, after in zip(members[pivot:], members[pivot + 1 :]):
                earliest = chain.next_after(theta[..., before])
                theta[..., after] = np.maximum(theta[..., after], earliest)
            for before, after in list(zip(members, members[1 : pivot + 1]))[::-1]:
                latest = chain.last_before(theta[..., after])
                theta[..., before] = np.minimum(theta[..., before], latest)
        return theta

    def window(self, index: int, theta: Array) -> tuple[float, float]:
        """How far one parameter may move while the others stay."""
        low, high = self.lower[index], self.upper[index]
        for chain in (chain for chain in self.chains if index in chain.members):
            place = chain.members.index(index)
            if place > 0:
                low = max(low, chain.next_after(theta[chain.members[place - 1]]))
            if place + 1 < len(chain.members):
                high = min(high, chain.last_before(theta[chain.members[place + 1]]))
        return float(low), float(high)
