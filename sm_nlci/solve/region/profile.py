"""The profile of several thetas, whose every answer is read from the explored region."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from ...design.arrays import Array, evenly
from ...exceptions import InferenceWarning, warn
from ..descent import best_of_each, descend
from ..linear import Fits
from ..minimum import Minimum
from ..moves import along_pin
from ..profile import Profile
from ..scalar import Interval
from ..targets import LinearTargets, Pin, Targets
from ..walk import walk_set
from .constrained import constrained_fits, nearest_points
from .ends import FEW_TARGETS, Ends, EndSearch, best_among, both_ends
from .explore import Cloud, Exploration
from .goals import BestFit
from .pieces import find_pieces
from .points import Evaluator, Points, pool
from .running_sums import evaluator_for

# The region is explored for the usual 95% level and, when asked, for rises 3, 9, ... times as
# high. One step holds the 99% level and most bands. Tests look no higher than two.
_LADDER, _HIGHEST_FOR_TESTS = 3.0, 2
# The most answers kept, each a few hundred bytes.
_MOST_KEPT = 5000


class Region(Profile):
    """An answer starts from the kept points and never changes them, so the order of calls is
    immaterial. Answers are kept only to save time.
    """

    has_rough_ends = True

    def __init__(self, minimum: Minimum) -> None:
        super().__init__(minimum.problem)
        self.theta, self.minima = minimum.theta, minimum.minima
        self.is_proven, self.at_infinity = minimum.is_proven, minimum.at_infinity
        self.equivalents = minimum.equivalents
        self._clouds: dict[int, Cloud] = {}
        self._ends: dict[Hashable, Ends] = {}
        self._sets: dict[Hashable, tuple[list[Interval], Points]] = {}

    @cached_property
    def evaluator(self) -> Evaluator:
        return evaluator_for(self.problem, self.theta)

    def _step(self, level: float) -> int:
        steps = np.log(max((level - self.ssr) / self.usual_rise, 1.0)) / np.log(_LADDER)
        return int(np.ceil(min(steps, 40) - 1e-3))

    def cloud(self, level: float) -> Cloud:
        """The kept points of the first explored level that is at least `level`."""
        if (step := self._step(level)) not in self._clouds:
            estimate = self.evaluator(self.theta[None])._replace(ssr=np.array([self.ssr]))
            vectors, sizes, _ = np.linalg.svd(np.nan_to_num(self._theta_root()[0]), False)
            axes = (self._theta_root()[1][:, None] * vectors * sizes)[:, sizes > 1e-13]
            height = self.ssr + self.usual_rise * _LADDER**step
            search = Exploration(self.evaluator, estimate, axes, height)
            self._clouds[step] = (
                search.widen(self.cloud(self.ssr)) if step == 1 else search.run(self._seeds(step))
            )
        return self._clouds[step]

    def _seeds(self, step: int) -> Array:
        return np.r_[self.minima, self.cloud(self.ssr).points.theta] if step else self.minima

    def _theta_root(self) -> tuple[Array, Array]:
        root = self.tangent.root[self.design.n_linear :]
        sizes = np.abs(root).max(axis=1)
        return root / sizes[:, None], sizes

    def _report(self, cloud: Cloud, ends: Ends) -> None:
        if not (cloud.is_settled and ends.is_settled.all()):
            warn(
                "The search of the confidence region ran out before it settled, so a set may be "
                "too short. Give `bounds` for the nonlinear parameters, or simplify the model.",
                InferenceWarning,
            )
        if (gain := self.ssr - cloud.points.ssr.min()) > 0.01 * self.usual_rise:
            warn(
                f"The search of the confidence region met a fit whose sum of squares is lower by "
                f"{gain:.3g}, so the estimates are not the best and the sets are too long. Refit "
                f"with `start` or `bounds` for {list(self.design.mean.theta_names)}.",
                InferenceWarning,
            )

    def _search(self, targets: Targets, levels: Array) -> EndSearch:
        return EndSearch(self.evaluator, self.cloud(float(levels.max())), self.ssr, targets)

    def _rounded(self, levels: Array) -> Array:
        """Callers reach one level by different arithmetic, and must get one answer for it."""
        mantissa, exponent = np.frexp((levels - self.ssr) / self.usual_rise)
        return self.ssr + self.usual_rise * np.ldexp(np.round(mantissa * 2**30), exponent - 30)

    def _key(self, targets: Targets, index: int, level: float) -> Hashable:
        return targets.key(index), float(targets.noise[index]), level

    def ends(self, targets: Targets, levels: Array) -> Ends:
        """The lower and the upper end of each affine target in turn, with their witnesses."""
        key, levels = None, self._rounded(levels)
        if targets.size <= _MOST_KEPT:
            key = tuple(self._key(targets, k, level) for k, level in enumerate(levels.tolist()))
        if key in self._ends:
            return self._ends[key]
        # A set must hold the narrower one of the same target, so it starts from those witnesses.
        narrower = None
        if targets.noise.any():
            quiet = copy.copy(targets)
            quiet.noise = 0 * targets.noise
            narrower = self.ends(quiet, levels)
        elif levels.min() > self.ssr + 1.001 * self.usual_rise and targets.uses_beta.all():
            narrower = self.ends(targets, np.full(targets.size, self.ssr + self.usual_rise))
        search, problems = self._search(targets, levels), both_ends(levels)
        signs = problems[1]
        found = search(problems, narrower and narrower.witnesses)
        if narrower is not None:
            is_wider = signs * narrower.values > signs * found.values
            found.values[is_wider] = narrower.values[is_wider]
            found.status[is_wider] = narrower.status[is_wider]
        self._report(search.cloud, found)
        if key is not None:
            if sum(map(len, self._ends)) > _MOST_KEPT:  # type: ignore[arg-type]
                self._ends.clear()
            self._ends[key] = found
        return found

    def outer_ends(self, targets: Targets, levels: Array) -> Array:
        return self.ends(targets, levels).values.reshape(-1, 2).T

    def rough_ends(
        self, targets: Targets, levels: Array, anchors: Sequence[tuple[Targets, Array]]
    ) -> Array:
        search = self._search(targets, levels)
        problems = both_ends(levels)
        points = [search.cloud.points, *(self.ends(*anchor).witnesses for anchor in anchors)]
        scores = best_among(search.goal(problems), pool(points), np.arange(2 * targets.size))[1]
        return (problems[1] * np.where(scores > -np.inf, scores, np.nan)).reshape(-1, 2).T

    def _find_sets(self, targets: Targets, level: float) -> None:
        every, levels = np.arange(targets.size), np.full(targets.size, level)
        ends, search = self.ends(targets, levels), self._search(targets, levels)
        if len(self._sets) > _MOST_KEPT // 50:
            self._sets.clear()
        for k, found in enumerate(find_pieces(search, every, levels, ends)):
            self._sets[self._key(targets, k, level)] = found

    def _set(self, targets: Targets, index: int, level: float) -> tuple[list[Interval], Points]:
        """An affine target's set, and the points that were found for it."""
        level = float(self._rounded(np.array(level)))
        key = self._key(targets, index, level)
        if key not in self._sets and targets.parameter[index] >= 0:
            m, count = self.design.n_linear, self.design.n_theta
            # A summary wants every theta, and all at once cost little more than one.
            is_usual = self._step(level) == 0 and count <= FEW_TARGETS
            wanted = (
                np.arange(count)
                if is_usual or self.design.space.jumps.all()
                else [targets.parameter[index]]
            )
            self._find_sets(LinearTargets(np.eye(m + count)[m:][wanted], m), level)
        if key not in self._sets:
            self._find_sets(targets, level)
        return self._sets[key]

    def theta_set(self, index: int, level: float) -> list[Interval]:
        m = self.design.n_linear
        target = LinearTargets(np.eye(len(self.params))[[m + index]], m)
        return self.closures(index, self._set(target, 0, level)[0])

    def target_set(self, targets: Targets, level: float) -> list[Interval]:
        if not targets.is_affine:
            return walk_set(self, targets, level)
        return self._set(targets, 0, level)[0]

    def sample(self, level: float) -> Fits:
        cloud = self.cloud(level)
        points = cloud.points.pick(cloud.points.ssr <= level)
        count = len(self.params)
        rows = np.eye(count)[evenly(count, FEW_TARGETS)]
        targets, levels = LinearTargets(rows, self.design.n_linear), np.full(len(rows), level)
        witnesses = self.ends(targets, levels).witnesses
        return self.evaluator.full(pool([points.pick(evenly(len(points.ssr), 300)), witnesses]))

    def pinned(
        self, pin: Pin, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        if start is not None and not thorough and not self.design.space.jumps.any():
            return descend(self.problem, start, pin)
        count, level = len(pin.values), self.ssr + self.usual_rise
        ssr, params = np.full(count, np.inf), np.tile(self.params, (count, 1))
        params = params if start is None else np.where(np.isfinite(start), start, params)
        cloud, rows = self.cloud(level), np.arange(count)
        if pin.targets.size == 1 and pin.targets.is_affine:  # so that test and set agree
            cloud = cloud.joined(self._set(pin.targets, 0, level)[1])
        for step in (0, _HIGHEST_FOR_TESTS):
            found, there = self._pinned_from(cloud, pin.lanes(rows), params[rows])
            better = found < ssr[rows]
            ssr[rows[better]], params[rows[better]] = found[better], there[better]
            if step or not len(rows := rows[ssr[rows] > level + 1e-3 * self.usual_rise]):
                break
            highest = min(ssr[rows].max(), self.ssr + self.usual_rise * _LADDER**_HIGHEST_FOR_TESTS)
            cloud = self.cloud(highest)
        return ssr, params

    def _pinned_from(self, cloud: Cloud, pin: Pin, start: Array) -> tuple[Array, Array]:
        count, m, targets = len(start), self.design.n_linear, pin.targets
        every, candidates = np.arange(count), []
        if not targets.is_affine:  # Newton's method for beta is too slow to run at every trial
            points, rows = nearest_points(self.evaluator, cloud, pin, self.usual_rise, 3)
            starts, rows = np.r_[start, np.c_[points.beta, points.theta]], np.r_[every, rows]
            candidates.append(
                best_of_each(count, rows, *descend(self.problem, starts, pin.lanes(rows)))
            )
            start = np.where(np.isfinite(candidates[0][1]), candidates[0][1], start)
        if targets.is_affine or cloud.has_kinks:
            goal = BestFit(self.evaluator, count, self.ssr, self.usual_rise, pin)
            candidates.append(
                goal.restrained(constrained_fits(goal, cloud, start[None, :, m:]), every)
            )
        ssr, params = best_of_each(
            count, np.tile(every, len(candidates)), *map(np.concatenate, zip(*candidates))
        )
        ties_thetas = ~targets.uses_beta[pin.which] & (targets.parameter[pin.which] < 0)
        for row in np.flatnonzero(ties_thetas.any(axis=1) & self.design.space.jumps.any()).tolist():
            near = params[row] if np.isfinite(ssr[row]) else self.params
            found, there = along_pin(self.problem, pin.lanes(slice(row, row + 1)), near)
            if found < ssr[row]:
                ssr[row], params[row] = found, there
        return ssr, params
