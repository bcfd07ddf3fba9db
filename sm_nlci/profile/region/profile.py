"""The profile of several thetas, whose every answer is read from the explored region."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from ...exceptions import InferenceWarning, warn
from ...inner.base import LinearFits
from ...inner.estimands import Constraints, Estimands, LinearEstimands
from ...numerics.arrays import Array, evenly
from ...numerics.intervals import Interval
from ...optimize.breaks.moves import along_constraint
from ...optimize.descent import best_of_each, descend
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import PointFitter, Points, pool
from ...optimize.local.running_sums import fitter_for
from ...optimize.minimum import Minimum
from ..base import Profile
from ..bracketing import bracketed_set
from .constrained import constrained_fits, nearest_points
from .ends import FEW_TARGETS, Ends, EndSearch, best_among, both_ends
from .explore import Exploration, RegionSample
from .pieces import find_pieces

# The region is explored for the usual 95% level and, when asked, for rises 3, 9, ... times as
# high. One step holds the 99% level and most bands. Tests look no higher than two.
_LADDER, _HIGHEST_FOR_TESTS = 3.0, 2
# The most answers kept, each a few hundred bytes.
_MOST_KEPT = 5000


class RegionProfile(Profile):
    """An answer starts from the kept points and never changes them, so the order of calls is
    immaterial. Answers are kept only to save time.
    """

    has_rough_ends = True

    def __init__(self, minimum: Minimum) -> None:
        super().__init__(minimum.problem)
        self.theta, self._minima = minimum.theta, minimum.minima
        self.is_proven, self.at_infinity = minimum.is_proven, minimum.at_infinity
        self.equivalents = minimum.equivalents
        self._samples: dict[int, RegionSample] = {}
        self._ends: dict[Hashable, Ends] = {}
        self._sets: dict[Hashable, tuple[list[Interval], Points]] = {}

    @property
    def minima(self) -> Array:
        return self._minima

    @cached_property
    def fitter(self) -> PointFitter:
        return fitter_for(self.problem, self.theta)

    def _step(self, level: float) -> int:
        steps = np.log(max((level - self.ssr) / self.usual_rise, 1.0)) / np.log(_LADDER)
        return int(np.ceil(min(steps, 40) - 1e-3))

    def sample(self, level: float) -> RegionSample:
        """The kept points of the first explored level that is at least `level`."""
        if (step := self._step(level)) not in self._samples:
            estimate = self.fitter(self.theta[None])._replace(ssr=np.array([self.ssr]))
            vectors, sizes, _ = np.linalg.svd(np.nan_to_num(self._theta_root()[0]), False)
            axes = (self._theta_root()[1][:, None] * vectors * sizes)[:, sizes > 1e-13]
            height = self.ssr + self.usual_rise * _LADDER**step
            search = Exploration(self.fitter, estimate, axes, height)
            self._samples[step] = (
                search.widen(self.sample(self.ssr)) if step == 1 else search.run(self._seeds(step))
            )
        return self._samples[step]

    def _seeds(self, step: int) -> Array:
        return np.r_[self.minima, self.sample(self.ssr).points.theta] if step else self.minima

    def _theta_root(self) -> tuple[Array, Array]:
        root = self.tangent.root[self.design.n_linear :]
        sizes = np.abs(root).max(axis=1)
        return root / sizes[:, None], sizes

    def _report(self, sample: RegionSample, ends: Ends) -> None:
        if not (sample.is_settled and ends.is_settled.all()):
            warn(
                "The search of the confidence region ran out before it settled, so a set may be "
                "too short. Give `bounds` for the nonlinear parameters, or simplify the model.",
                InferenceWarning,
            )
        if (gain := self.ssr - sample.points.ssr.min()) > 0.01 * self.usual_rise:
            warn(
                f"The search of the confidence region met a fit whose sum of squares is lower by "
                f"{gain:.3g}, so the estimates are not the best and the sets are too long. Refit "
                f"with `start` or `bounds` for {list(self.design.mean.theta_names)}.",
                InferenceWarning,
            )

    def _search(self, estimands: Estimands, levels: Array) -> EndSearch:
        return EndSearch(self.fitter, self.sample(float(levels.max())), self.ssr, estimands)

    def _rounded(self, levels: Array) -> Array:
        """Callers reach one level by different arithmetic, and must get one answer for it."""
        mantissa, exponent = np.frexp((levels - self.ssr) / self.usual_rise)
        return self.ssr + self.usual_rise * np.ldexp(np.round(mantissa * 2**30), exponent - 30)

    def _key(self, estimands: Estimands, index: int, level: float) -> Hashable:
        return estimands.key(index), float(estimands.noise[index]), level

    def ends(self, estimands: Estimands, levels: Array) -> Ends:
        """The lower and the upper end of each affine target in turn, with their witnesses."""
        key, levels = None, self._rounded(levels)
        if estimands.size <= _MOST_KEPT:
            key = tuple(self._key(estimands, k, level) for k, level in enumerate(levels.tolist()))
        if key in self._ends:
            return self._ends[key]
        # A set must hold the narrower one of the same target, so it starts from those witnesses.
        narrower = None
        if estimands.noise.any():
            quiet = copy.copy(estimands)
            quiet.noise = 0 * estimands.noise
            narrower = self.ends(quiet, levels)
        elif levels.min() > self.ssr + 1.001 * self.usual_rise and estimands.uses_beta.all():
            narrower = self.ends(estimands, np.full(estimands.size, self.ssr + self.usual_rise))
        search, problems = self._search(estimands, levels), both_ends(levels)
        signs = problems[1]
        found = search(problems, narrower and narrower.witnesses)
        if narrower is not None:
            is_wider = signs * narrower.values > signs * found.values
            found.values[is_wider] = narrower.values[is_wider]
            found.status[is_wider] = narrower.status[is_wider]
        self._report(search.sample, found)
        if key is not None:
            if sum(map(len, self._ends)) > _MOST_KEPT:  # type: ignore[arg-type]
                self._ends.clear()
            self._ends[key] = found
        return found

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        return self.ends(estimands, levels).values.reshape(-1, 2).T

    def rough_ends(
        self, estimands: Estimands, levels: Array, anchors: Sequence[tuple[Estimands, Array]]
    ) -> Array:
        search = self._search(estimands, levels)
        problems = both_ends(levels)
        points = [search.sample.points, *(self.ends(*anchor).witnesses for anchor in anchors)]
        scores = best_among(
            search.objective(problems), pool(points), np.arange(2 * estimands.size)
        )[1]
        return (problems[1] * np.where(scores > -np.inf, scores, np.nan)).reshape(-1, 2).T

    def _find_sets(self, estimands: Estimands, level: float) -> None:
        every, levels = np.arange(estimands.size), np.full(estimands.size, level)
        ends, search = self.ends(estimands, levels), self._search(estimands, levels)
        if len(self._sets) > _MOST_KEPT // 50:
            self._sets.clear()
        for k, found in enumerate(find_pieces(search, every, levels, ends)):
            self._sets[self._key(estimands, k, level)] = found

    def _set(self, estimands: Estimands, index: int, level: float) -> tuple[list[Interval], Points]:
        """An affine target's set, and the points that were found for it."""
        level = float(self._rounded(np.array(level)))
        key = self._key(estimands, index, level)
        if key not in self._sets and estimands.parameter[index] >= 0:
            m, count = self.design.n_linear, self.design.n_theta
            # A summary wants every theta, and all at once cost little more than one.
            is_usual = self._step(level) == 0 and count <= FEW_TARGETS
            wanted = (
                np.arange(count)
                if is_usual or self.design.space.jumps.all()
                else [estimands.parameter[index]]
            )
            self._find_sets(LinearEstimands(np.eye(m + count)[m:][wanted], m), level)
        if key not in self._sets:
            self._find_sets(estimands, level)
        return self._sets[key]

    def theta_set(self, index: int, level: float) -> list[Interval]:
        m = self.design.n_linear
        target = LinearEstimands(np.eye(len(self.params))[[m + index]], m)
        return self.closures(index, self._set(target, 0, level)[0])

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        return self._set(estimands, 0, level)[0]

    def fits_within(self, level: float) -> LinearFits:
        sample = self.sample(level)
        points = sample.points.pick(sample.points.ssr <= level)
        count = len(self.params)
        rows = np.eye(count)[evenly(count, FEW_TARGETS)]
        estimands, levels = LinearEstimands(rows, self.design.n_linear), np.full(len(rows), level)
        witnesses = self.ends(estimands, levels).witnesses
        return self.fitter.full(pool([points.pick(evenly(len(points.ssr), 300)), witnesses]))

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        if start is not None and not thorough and not self.design.space.jumps.any():
            return descend(self.problem, start, constraints)
        count, level = len(constraints.values), self.ssr + self.usual_rise
        ssr, params = np.full(count, np.inf), np.tile(self.params, (count, 1))
        params = params if start is None else np.where(np.isfinite(start), start, params)
        sample, rows = self.sample(level), np.arange(count)
        if (
            constraints.estimands.size == 1 and constraints.estimands.is_affine
        ):  # so that test and set agree
            sample = sample.joined(self._set(constraints.estimands, 0, level)[1])
        for step in (0, _HIGHEST_FOR_TESTS):
            found, there = self._constrained_from(sample, constraints.pick(rows), params[rows])
            better = found < ssr[rows]
            ssr[rows[better]], params[rows[better]] = found[better], there[better]
            if step or not len(rows := rows[ssr[rows] > level + 1e-3 * self.usual_rise]):
                break
            highest = min(ssr[rows].max(), self.ssr + self.usual_rise * _LADDER**_HIGHEST_FOR_TESTS)
            sample = self.sample(highest)
        return ssr, params

    def _constrained_from(
        self, sample: RegionSample, constraints: Constraints, start: Array
    ) -> tuple[Array, Array]:
        count, m, estimands = len(start), self.design.n_linear, constraints.estimands
        every, candidates = np.arange(count), []
        if not estimands.is_affine:  # Newton's method for beta is too slow to run at every trial
            points, rows = nearest_points(self.fitter, sample, constraints, self.usual_rise, 3)
            starts, rows = np.r_[start, np.c_[points.beta, points.theta]], np.r_[every, rows]
            candidates.append(
                best_of_each(count, rows, *descend(self.problem, starts, constraints.pick(rows)))
            )
            start = np.where(np.isfinite(candidates[0][1]), candidates[0][1], start)
        if estimands.is_affine or sample.has_kinks:
            objective = FitObjective(self.fitter, count, self.ssr, self.usual_rise, constraints)
            candidates.append(
                objective.restrained(constrained_fits(objective, sample, start[None, :, m:]), every)
            )
        ssr, params = best_of_each(
            count, np.tile(every, len(candidates)), *map(np.concatenate, zip(*candidates))
        )
        ties_thetas = ~estimands.uses_beta[constraints.which] & (
            estimands.parameter[constraints.which] < 0
        )
        for row in np.flatnonzero(ties_thetas.any(axis=1) & self.design.space.jumps.any()).tolist():
            near = params[row] if np.isfinite(ssr[row]) else self.params
            found, there = along_constraint(
                self.problem, constraints.pick(slice(row, row + 1)), near
            )
            if found < ssr[row]:
                ssr[row], params[row] = found, there
        return ssr, params
