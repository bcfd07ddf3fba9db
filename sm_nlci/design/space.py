"""Where the nonlinear parameters may lie."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Array, just_above, just_below


class BetaBounds(NamedTuple):
    """Bounds on linear coefficients, as ``rows @ beta <= limits``."""

    rows: Array
    limits: Array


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

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """`next_after` and `last_before`, by the number of knots that a break has passed."""
        knots, rows = self.axis.knots, self.axis.sorted
        passed = np.arange(len(knots) + 1)
        rows_passed = np.flatnonzero(np.r_[True, rows[1:] > rows[:-1], True])

        def nth(values: Array, index: Array) -> Array:
            return np.r_[-np.inf, values, np.inf].take(index + 1, mode="clip")

        distinct = 1 if self.jumps else 2
        earliest, latest = nth(knots, passed + distinct - 1), nth(knots, passed - distinct)
        if self.least:
            earliest = np.maximum(earliest, nth(rows, rows_passed + self.least - 1))
            latest = np.minimum(latest, nth(rows, rows_passed - self.least))
        return earliest, just_below(latest) if self.jumps else latest

    def next_after(self, theta: Array) -> Array:
        """The least place for the break that follows one at `theta`."""
        return self._limits[0][
            self.axis.knots.searchsorted(theta, "right" if self.jumps else "left")
        ]

    def last_before(self, theta: Array) -> Array:
        """The greatest place for the break that precedes one at `theta`."""
        return self._limits[1][self.axis.knots.searchsorted(theta, "right")]


@dataclass(frozen=True)
class Mirror:
    """Changes of sign and exchanges that give the same curve: ``theta[order] * signs``.

    Of the two equivalent points, the one with ``theta @ normal >= 0`` is on the chosen branch.
    """

    order: Array
    signs: Array
    normal: Array

    def __call__(self, theta: Array) -> Array:
        return theta[..., self.order] * self.signs


@dataclass(frozen=True)
class Space:
    """Bounds, breaks and hints, by the position of each nonlinear parameter.

    `jumps` marks parameters at which the mean is discontinuous. `start` is NaN where no hint
    was given. `mirrors` keep theta on one branch of a model with equivalent solutions. If it
    `is_local`, only the minimum next to `start` is sought.
    """

    lower: Array
    upper: Array
    start: Array
    jumps: Array
    axes: dict[int, Axis] = field(default_factory=dict)
    chains: list[Chain] = field(default_factory=list)
    mirrors: list[Mirror] = field(default_factory=list)
    is_local: bool = False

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

    def _is_within_bounds(self, theta: Array) -> Array:
        return np.all((theta >= self.lower) & (theta <= self.upper), axis=-1)

    def _is_off_branch(self, theta: Array, mirror: Mirror) -> Array:
        # A point whose image the bounds rule out is the only one to give its curve.
        return (theta @ mirror.normal < 0) & self._is_within_bounds(mirror(theta))

    def onto_branch(self, theta: Array) -> Array:
        """The equivalent of each point on the chosen branch."""
        for mirror in self.mirrors * min(len(self.mirrors), 3):  # one move may undo another
            theta = np.where(self._is_off_branch(theta, mirror)[..., None], mirror(theta), theta)
        return theta

    def allows(self, theta: Array) -> Array:
        allowed = self._is_within_bounds(theta)
        for mirror in self.mirrors:
            allowed &= ~self._is_off_branch(theta, mirror)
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

    def flat_cell(self, index: int, t: Array) -> tuple[Array, Array]:
        """The least and greatest place of a threshold that splits the rows as `t` does."""
        edges = np.r_[-np.inf, self.axes[index].knots, np.inf]
        after = np.searchsorted(edges, t, "right").clip(1, len(edges) - 1)
        # Just inside the data points, since a comparison may be written with or without equality.
        low = np.maximum(just_above(edges[after - 1]), self.lower[index])
        high = np.minimum(just_below(edges[after]), self.upper[index])
        return np.where(np.isinf(low), t, np.minimum(low, high)), np.where(np.isinf(high), t, high)

    def windows(self, theta: Array) -> tuple[Array, Array]:
        """At each point, how far each parameter may move while the others stay."""
        low, high = np.full(theta.shape, self.lower), np.full(theta.shape, self.upper)
        for chain in self.chains:
            before, after = chain.members[:-1], chain.members[1:]
            low[..., after] = np.maximum(low[..., after], chain.next_after(theta[..., before]))
            high[..., before] = np.minimum(high[..., before], chain.last_before(theta[..., after]))
        return low, high
