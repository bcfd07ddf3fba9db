"""The profile of a model whose parameters belong to separate groups of rows.

The sum of squares is then a sum over the groups, so each is fitted alone. A target that involves
one group has the set that this group gives when its own sum of squares may rise by the whole
amount, since the others stay at their best. A contrast of two groups reads from a region of those
two. Treatment contrasts are no obstacle: ``Intercept + C(g)[T.b]`` is recoded as one intercept a
group.

For example, let three groups have the least ssr 4, 5 and 6, and let the level be 17. A parameter of
the first group has the set that this group alone gives at the level 17 - 5 - 6 = 6. A deviance adds
up in the same way, and so does a check loss once its square is undone.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..design.groups import Group, separate_groups
from ..design.space import BetaBounds, Mirror, Space
from ..formula import tree
from ..inner.base import LinearFits, Surface
from ..inner.estimands import Constraints, Estimands, Submodel
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, evenly
from ..numerics.intervals import Interval
from ..numerics.linalg import orthonormalise
from ..optimize.minimum import Minimum
from .base import Profile
from .region.profile import RegionProfile

# Below this share of a column's length, a part of it is rounding.
_ROUNDING = 1e-9
# A weight of a recoding that is within this share of a whole number is that number.
_WHOLE = 1e-10
# At the estimate alone, a coefficient of zero could hide a theta. So gradients are taken at this
# many points, which shift each parameter by up to this share.
_PROBES = 3
_SHIFT = 0.01
# The most points taken from one group's region.
_POINTS_PER_GROUP = 200


class GroupBlock(NamedTuple):
    """A group, and its own coefficients: the model's coefficients are ``recoding @ own``."""

    group: Group
    recoding: Array


class _Reading(NamedTuple):
    """The profile of some groups, its place in the whole model, and the other groups' part.

    Objectives add up once they are raised to `power`, and `rest` is on that scale.
    """

    profile: Profile
    submodel: Submodel
    rest: float
    power: float

    def own(self, level: Any) -> Any:
        """The level of these groups at which the whole model is at `level`."""
        return (level**self.power - self.rest) ** (1 / self.power)

    def whole(self, ssr: Array) -> Array:
        return (ssr**self.power + self.rest) ** (1 / self.power)


def find_blocks(problem: LeastSquares) -> list[GroupBlock] | None:
    """None unless there are several groups, and no coefficient is shared between them."""
    design = problem.design
    if design.whitener.mixes_rows or len(groups := separate_groups(design)) < 2:
        return None
    fixed = design.vectors([design.mean.columns[j] for j in problem.fixed], problem.anchor)
    lengths = np.linalg.norm(fixed, axis=1)
    blocks = []
    for group in groups:
        if (weights := _own_columns(problem, fixed, lengths, group.rows)) is None:
            return None
        count = weights.shape[1]
        recoding = np.zeros((design.n_linear, count + len(group.columns)))
        recoding[problem.fixed, :count] = weights
        recoding[group.columns, count + np.arange(len(group.columns))] = 1.0
        blocks.append(GroupBlock(group, recoding))
    return blocks if all(block.group.rows.any() for block in blocks) else None


def _own_columns(problem: LeastSquares, fixed: Array, lengths: Array, rows: Array) -> Array | None:
    """The weights that make a group's own columns from the `fixed` ones, of these `lengths`.

    An own column is a fixed one, set to zero outside the group's `rows`. If one is no combination
    of the fixed columns, its coefficient is shared with other groups, and the answer is None.
    """
    own = (fixed * rows)[fixed[:, rows].any(axis=1)]
    own = own[~orthonormalise(own[:, rows].copy(), np.empty((0, rows.sum()))).collinear]
    shares = own @ problem.basis.T
    sizes = np.linalg.norm(own, axis=1)
    if (np.linalg.norm(own - shares @ problem.basis, axis=1) > _ROUNDING * sizes).any():
        return None
    weights = problem.inverse @ shares.T
    weights[np.abs(weights) * lengths[:, None] < _ROUNDING * sizes] = 0.0
    is_whole = np.isclose(weights, weights.round(), rtol=_WHOLE, atol=0)
    return np.where(is_whole, weights.round(), weights)


def design_of(design: Design, blocks: Sequence[GroupBlock]) -> Design:
    """The model on the rows of some groups, in their own coefficients."""
    thetas = [k for block in blocks for k in block.group.thetas]
    names = tuple(design.mean.theta_names[k] for k in thetas)
    part = design.take(np.flatnonzero(np.any([block.group.rows for block in blocks], axis=0)))

    def own(node: tree.Node) -> tree.Node | None:
        """Resolve a choice by group that these rows all make alike; set other thetas to one."""
        if node.op == "pick" and np.ptp(codes := part.rows.leaves[node.args[0].key]) == 0:
            return tree.rewrite(node.args[1 + int(codes[0])], own)
        return tree.ONE if node.op == "param" and node.key not in names else None

    def column(weights: Array) -> tree.Node:
        parts = zip(weights[weights != 0], np.flatnonzero(weights))
        return tree.total(tree.mul(tree.const(w), design.mean.columns[j]) for w, j in parts)

    columns = (tree.rewrite(column(w), own) for block in blocks for w in block.recoding.T)
    bounds = design.mean.bounds
    if bounds is not None:
        rows = bounds.rows @ np.hstack([block.recoding for block in blocks])
        is_own = rows.any(axis=1)
        bounds = BetaBounds(rows[is_own], bounds.limits[is_own]) if is_own.any() else None
    offset = tree.rewrite(design.mean.offset, own)
    mean = replace(
        design.mean, columns=tuple(columns), offset=offset, theta_names=names, bounds=bounds
    )
    return replace(part, mean=mean, space=design.space.part(thetas))


def group_designs(
    design: Design, blocks: list[GroupBlock], names: Sequence[str]
) -> Iterator[tuple[Design, list[str]]]:
    """The model of each group alone, with names for its parameters."""
    for block in blocks:
        part = design_of(design, [block])
        labels = [names[np.flatnonzero(weights)[-1]] for weights in block.recoding.T]
        yield part, [*labels, *part.mean.theta_names]


def _joined_space(space: Space, places: list[list[int]], parts: list[Space]) -> Space:
    """`space`, with the branch that each part keeps to in the thetas at its `places`."""
    lower = space.lower.copy()
    upper = space.upper.copy()
    mirrors = []
    count = len(space.lower)
    for own, part in zip(places, parts):
        lower[own] = part.lower
        upper[own] = part.upper
        for mirror in part.mirrors:
            order = np.arange(count)
            signs = np.ones(count)
            normal = np.zeros(count)
            order[own] = np.array(own)[mirror.order]
            signs[own] = mirror.signs
            normal[own] = mirror.normal
            mirrors.append(Mirror(order, signs, normal))
    return replace(space, lower=lower, upper=upper, mirrors=mirrors)


def _in_whole(places: list[list[int]], chosen: Iterable[Sequence[int]]) -> tuple[int, ...]:
    """The indices of the thetas `chosen` in each group, given the `places` of its thetas."""
    return tuple(own[k] for own, some in zip(places, chosen) for k in some)


class GroupedProfile(Profile):
    """A profile that passes each request on to the profile of the groups that it involves.

    `groups` are the profiles of the `blocks`. `surface_at` gives the surface of a design, which is
    the whole or some of the groups, given its estimates.
    """

    has_rough_ends = True

    def __init__(
        self,
        design: Design,
        blocks: list[GroupBlock],
        groups: list[Profile],
        surface_at: Callable[[Design, Array], Surface],
    ) -> None:
        self.blocks = blocks
        self.groups = groups
        self._whole = design
        self._surface_at = surface_at
        self.theta = np.empty(design.n_theta)
        places = [block.group.thetas for block in blocks]
        for own, group in zip(places, groups):
            self.theta[own] = group.theta
        spaces = [group.design.space for group in self.groups]
        super().__init__(
            surface_at(design, self.theta).within(_joined_space(design.space, places, spaces))
        )
        self.is_proven = all(group.is_proven for group in self.groups)
        self.flat = _in_whole(places, (group.flat for group in self.groups))
        self.at_infinity = _in_whole(places, (group.at_infinity for group in self.groups))
        self._parts: dict[tuple[int, ...], Profile] = {}
        for number, group in enumerate(self.groups):
            group.usual_rise = self._own_rise(group, self.usual_rise)
            self._parts[number,] = group
        self.equivalents = tuple(
            self._submodel((number,)).to_whole(params)
            for number, group in enumerate(self.groups)
            for params in group.equivalents
        )

    def group_like(self, block: GroupBlock, design: Design) -> Profile | None:
        """The profile of the group that has the rows of this block and the mean of this design."""
        for own, group in zip(self.blocks, self.groups):
            mean = group.design.mean
            is_same = mean.trees == design.mean.trees and mean.bounds is design.mean.bounds
            if is_same and np.array_equal(own.group.rows, block.group.rows):
                return group
        return None

    def separates(self, surface: Surface) -> bool:
        """Whether another surface of the same columns is a sum over these groups too."""
        bounds = surface.design.mean.bounds
        touched = [(bounds.rows @ b.recoding).any(axis=1) for b in self.blocks] if bounds else [0]
        return surface.additive_power is not None and bool(np.max(np.sum(touched, axis=0)) <= 1)

    def _as_part(self, part: Profile, submodel: Any = None) -> _Reading:
        power = self.surface.additive_power
        assert power is not None
        return _Reading(part, submodel, self.ssr**power - part.ssr**power, power)

    def _own_rise(self, part: Profile, rise: float) -> float:
        return float(self._as_part(part).own(self.ssr + rise) - part.ssr)

    def _spread(
        self, theta: Array, places: list[list[int]], groups: list[Profile], rise: float
    ) -> Array:
        """The estimate, and copies with one group's thetas spread over that group's region."""
        found = [theta[None]]
        for own, group in zip(places, groups):
            thetas = group.fits_within(group.ssr + self._own_rise(group, rise)).theta
            found.append(np.tile(theta, (min(len(thetas), _POINTS_PER_GROUP), 1)))
            found[-1][:, own] = thetas[evenly(len(thetas), _POINTS_PER_GROUP)]
        return np.concatenate(found)

    def _matrix(self, numbers: Sequence[int]) -> Array:
        """From the parameters of some groups to those of the whole model."""
        m = self.design.n_linear
        blocks = [self.blocks[number] for number in numbers]
        recoding = np.concatenate([block.recoding for block in blocks], axis=1)
        thetas = np.eye(len(self.params))[:, [m + k for b in blocks for k in b.group.thetas]]
        return np.c_[np.pad(recoding, [(0, self.design.n_theta), (0, 0)]), thetas]

    def _submodel(self, numbers: tuple[int, ...]) -> Submodel:
        """Some groups as a part of the whole model, with the others at their estimates."""
        others = (n for n in range(len(self.blocks)) if n not in numbers)
        rest = sum((self._matrix([n]) @ self.groups[n].params for n in others), 0 * self.params)
        return Submodel(self._part(numbers).design.mean, self._matrix(numbers), rest)

    def _part(self, numbers: tuple[int, ...]) -> Profile:
        """The profile of some groups together."""
        if numbers not in self._parts:
            self._parts[numbers] = self._joint_profile(numbers)
        return self._parts[numbers]

    def _joint_profile(self, numbers: tuple[int, ...]) -> RegionProfile:
        groups = [self.groups[number] for number in numbers]
        design = design_of(self._whole, [self.blocks[number] for number in numbers])
        stops = np.cumsum([group.design.n_theta for group in groups])
        places = [list(range(b - g.design.n_theta, b)) for b, g in zip(stops, groups)]
        space = _joined_space(design.space, places, [group.design.space for group in groups])
        theta = np.concatenate([group.theta for group in groups])
        far = _in_whole(places, (group.at_infinity for group in groups))
        seeds = self._spread(theta, places, groups, self.usual_rise)
        surface = self._surface_at(design, theta).within(space)
        profile = RegionProfile(Minimum(surface, theta, seeds, at_infinity=far))
        profile.usual_rise = self._own_rise(profile, self.usual_rise)
        return profile

    def _involved(self, estimands: Estimands) -> Array:
        """For each estimand and group, whether the estimand depends on the group's parameters."""
        # Sines give irregular shifts with no random numbers; the first point is the estimate.
        shifts = _SHIFT * np.sin(np.outer(np.arange(_PROBES), np.arange(1, len(self.params) + 1)))
        points = self.params + shifts * np.where(self.params == 0, 1.0, self.params)
        gradient = estimands.gradient(points[:, None], np.arange(estimands.size))
        gradient = np.where(np.isfinite(gradient), gradient, 1.0)
        matrices = (self._matrix([number]) for number in range(len(self.blocks)))
        depends = (
            np.abs(gradient @ t) > _ROUNDING * (np.abs(gradient) @ np.abs(t)) for t in matrices
        )
        return np.column_stack([mask.any(axis=(0, 2)) for mask in depends])

    def _reading(self, involved: Array) -> _Reading:
        """Where to read an answer that involves the marked groups."""
        numbers = tuple(np.flatnonzero(involved).tolist()) or (0,)
        return self._as_part(self._part(numbers), self._submodel(numbers))

    def _by_groups(self, estimands: Estimands) -> Iterator[tuple[Array, _Reading]]:
        """The estimands that involve the same groups, and where to read them."""
        patterns, inverse = np.unique(self._involved(estimands), axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            yield np.flatnonzero(inverse.ravel() == number), self._reading(pattern)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        number = next(n for n, block in enumerate(self.blocks) if index in block.group.thetas)
        group = self.groups[number]
        own = self.blocks[number].group.thetas.index(index)
        return group.theta_set(own, self._as_part(group).own(level))

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        which, part = next(self._by_groups(estimands))
        return part.profile.target_set(estimands.within(part.submodel, which), part.own(level))

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        ends = np.empty((2, estimands.size))
        for which, part in self._by_groups(estimands):
            own = estimands.within(part.submodel, which)
            ends[:, which] = part.profile.outer_ends(own, part.own(levels[..., which]))
        return ends

    def for_drawing(self) -> Profile:
        twin = copy.copy(self)
        twin._parts = {numbers: part.for_drawing() for numbers, part in self._parts.items()}
        return twin

    def rough_ends(
        self, estimands: Estimands, levels: Array, anchors: Sequence[tuple[Estimands, Array]]
    ) -> Array:
        part = self._reading(self._involved(estimands).max(axis=0))
        first, *others = (
            (some.within(part.submodel, np.arange(some.size)), part.own(heights))
            for some, heights in [(estimands, levels), *anchors]
        )
        return part.profile.rough_ends(*first, others)

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        count = len(constraints.values)
        involved = self._involved(constraints.estimands)
        ssr = np.empty(count)
        params = np.empty((count, len(self.params)))
        patterns = involved[constraints.which].max(axis=1)
        for pattern in np.unique(patterns, axis=0):  # each hypothesis needs only its own groups
            tasks = np.flatnonzero((patterns == pattern).all(axis=1))
            part, submodel, *_ = reading = self._reading(pattern)
            used, which = np.unique(constraints.which[tasks], return_inverse=True)
            estimands = constraints.estimands.within(submodel, used)
            own = Constraints(estimands, which.reshape(len(tasks), -1), constraints.values[tasks])
            near = None if thorough or start is None else np.tile(part.params, (len(tasks), 1))
            found, there = part.constrained(own, near, thorough)
            ssr[tasks] = reading.whole(found)
            params[tasks] = submodel.to_whole(there)
        return ssr, params

    def fits_within(self, level: float) -> LinearFits:
        places = [block.group.thetas for block in self.blocks]
        return self.fits(self._spread(self.theta, places, self.groups, level - self.ssr))
