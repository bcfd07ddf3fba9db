"""The profile of several thetas, whose every answer is read from the explored region.

Exploring is the dear part, so it is done only for a ladder of levels: the usual 95% level and, when
asked, those whose rises are 3, 9, ... times as high. A request reads from the first rung at or
above its own level. A 99% set in a large sample has 6.63 / 3.84 = 1.7 times the usual rise, and
reads from rung 1.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from ...exceptions import InferenceWarning, warn
from ...inner.base import EndTasks, LinearFits
from ...inner.estimands import FIRST, Constraints, Estimands, LinearEstimands
from ...numerics.arrays import Array, evenly
from ...numerics.intervals import Interval
from ...optimize.breaks.moves import along_constraint
from ...optimize.descent import best_of_each, descend
from ...optimize.local.objectives import FitObjective
from ...optimize.local.points import PointFitter, pool
from ...optimize.local.running_sums import fitter_for
from ...optimize.minimum import Minimum
from ..base import Profile
from ..bracketing import bracketed_set
from .constrained import constrained_fits, least_cost, local_fits, nearest_points
from .ends import FEW_TARGETS, Ends, EndSearch
from .explore import Exploration
from .pieces import FoundSet, find_pieces
from .sample import RegionSample
from .sharing import best_among

# The ratio of rises between rungs: rung 1 holds the 99% level and most bands. Tests look no higher
# than rung 2, and the highest rung keeps an infinite level finite.
_LADDER = 3.0
_HIGHEST_FOR_TESTS = 2
_HIGHEST = 40
# A level within this share of a rung's rise counts as that rung's.
_SAME_LEVEL = 1e-3
# Callers reach one level by different arithmetic and must get one answer, so a rise is rounded to
# this many bits.
_LEVEL_BITS = 30
# The most estimands whose ends are kept, each a few hundred bytes; and whose sets, with all their
# points.
_MOST_ENDS = 2000
_MOST_SETS = 100
# An axis of the linear approximation's ellipsoid that is shorter than this, with each theta on its
# own scale, is rounding.
_LEAST_AXIS = 1e-13
# A fit that beats the estimate by this share of the usual rise is worth a warning.
_BETTER_FIT = 0.01
# The points of the sample that `fits_within` returns, besides the witnesses.
_FITS_WITHIN = 300
# Starts from the sample for each hypothesis that is not affine.
_DESCENTS = 3
# A ridge is followed in steps of this many decades of the estimand.
_RIDGE_DECADES = 10


class RegionProfile(Profile):
    """The profile of a surface with several thetas.

    An answer starts from the kept points and never changes them, so the order of calls is
    immaterial. Answers are kept only to save time.
    """

    has_rough_ends = True
    _is_drawn = False

    def __init__(self, minimum: Minimum) -> None:
        super().__init__(minimum.surface)
        self.theta = minimum.theta
        self._minima = minimum.minima
        self.is_proven = minimum.is_proven
        self.at_infinity = minimum.at_infinity
        self.equivalents = minimum.equivalents
        self.flat = minimum.flat
        self._samples: dict[int, RegionSample] = {}
        self._ends: dict[tuple[Hashable, ...], Ends] = {}
        self._sets: dict[Hashable, FoundSet] = {}
        self._theta_sets: dict[Hashable, list[list[Interval]]] = {}

    @property
    def minima(self) -> Array:
        return self._minima

    @cached_property
    def fitter(self) -> PointFitter:
        return fitter_for(self.surface, self.theta)

    def _rung(self, level: float) -> int:
        rungs = np.log(max((level - self.ssr) / self.usual_rise, 1.0)) / np.log(_LADDER)
        return int(np.ceil(min(rungs, _HIGHEST) - _SAME_LEVEL))

    def _level_of(self, rung: int) -> float:
        return self.ssr + self.usual_rise * _LADDER**rung

    def sample(self, level: float) -> RegionSample:
        """The kept points of the first rung that is at least `level`."""
        if (rung := self._rung(level)) not in self._samples:
            self._samples[rung] = self._explore(rung)
        return self._samples[rung]

    def _explore(self, rung: int) -> RegionSample:
        estimate = self.fitter(self.theta[None])._replace(ssr=np.array([self.ssr]))
        search = Exploration(self.fitter, estimate, self._ellipsoid_axes(), self._level_of(rung))
        if rung == 0:
            return search.run(self.minima)
        usual = self.sample(self.ssr)
        if rung == 1:
            return search.widen(usual)
        return search.run(np.r_[self.minima, usual.points.theta])

    def _ellipsoid_axes(self) -> Array:
        """The axes of the linear approximation's region for a unit rise, as columns."""
        root = self.root[self.design.n_linear :]
        units = np.abs(root).max(axis=1)[:, None]
        vectors, sizes, _ = np.linalg.svd(np.nan_to_num(root / units), full_matrices=False)
        return (units * vectors * sizes)[:, sizes > _LEAST_AXIS]

    def _report(self, sample: RegionSample, ends: Ends) -> None:
        if not (sample.is_settled and ends.is_settled.all()):
            warn(
                "The search of the confidence region ran out before it settled, so a set may be "
                "too short. Give `bounds` for the nonlinear parameters, or simplify the model.",
                InferenceWarning,
            )
        if (gain := self.ssr - sample.points.ssr.min()) > _BETTER_FIT * self.usual_rise:
            warn(
                f"The search of the confidence region met a fit whose sum of squares is lower by "
                f"{gain:.3g}, so the estimates are not the best and the sets are too long. Refit "
                f"with `start` or `bounds` for {list(self.design.mean.theta_names)}.",
                InferenceWarning,
            )

    def _search(self, estimands: Estimands, levels: Array) -> EndSearch:
        return EndSearch(
            self.fitter, self.sample(float(levels.max())), self.ssr, estimands, self._is_drawn
        )

    def for_drawing(self) -> Profile:
        twin = copy.copy(self)  # it shares the samples, also those that are explored later
        twin._is_drawn = True
        twin._ends = {}
        return twin

    def _rounded(self, levels: Array) -> Array:
        mantissa, exponent = np.frexp((levels - self.ssr) / self.usual_rise)
        rises = np.ldexp(np.round(mantissa * 2**_LEVEL_BITS), exponent - _LEVEL_BITS)
        return self.ssr + self.usual_rise * rises

    def _key(self, estimands: Estimands, index: int, *levels: float) -> Hashable:
        return estimands.key(index), float(estimands.noise[index]), *levels

    def ends(self, estimands: Estimands, levels: Array) -> Ends:
        """The lower and the upper end of each affine estimand in turn, with their witnesses."""
        levels = self._rounded(levels)
        if estimands.size > _MOST_ENDS:
            return self._find_ends(estimands, levels)
        key = tuple(
            self._key(estimands, k, *own) for k, own in enumerate(np.atleast_2d(levels).T.tolist())
        )
        if key not in self._ends:
            found = self._find_ends(estimands, levels)
            if sum(map(len, self._ends)) > _MOST_ENDS:
                self._ends.clear()
            self._ends[key] = found
        return self._ends[key]

    def _find_ends(self, estimands: Estimands, levels: Array) -> Ends:
        search = self._search(estimands, levels)
        tasks = EndTasks.both(levels)
        narrower = None if search.is_drawn else self._narrower_ends(estimands, levels)
        found = search(tasks, None if narrower is None else narrower.witnesses)
        if narrower is not None:
            is_wider = tasks.signs * narrower.values > tasks.signs * found.values
            found.values[is_wider] = narrower.values[is_wider]
            found.status[is_wider] = narrower.status[is_wider]
        self._report(search.sample, found)
        return found

    def _narrower_ends(self, estimands: Estimands, levels: Array) -> Ends | None:
        """The ends of sets that these must hold: without the noise, or at the usual level."""
        if estimands.noise.any():
            return self.ends(estimands.without_noise(), levels)
        is_higher = levels.min() > self.ssr + (1 + _SAME_LEVEL) * self.usual_rise
        if is_higher and estimands.uses_beta.all():
            return self.ends(estimands, np.full(estimands.size, self._level_of(0)))
        return None

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        return self.ends(estimands, levels).values.reshape(-1, 2).T

    def rough_ends(
        self, estimands: Estimands, levels: Array, anchors: Sequence[tuple[Estimands, Array]]
    ) -> Array:
        search = self._search(estimands, levels)
        tasks = EndTasks.both(levels)
        points = pool([search.sample.points, *(self.ends(*anchor).witnesses for anchor in anchors)])
        scores = best_among(search.objective(tasks), points, np.arange(2 * estimands.size))[1]
        return (tasks.signs * np.where(scores > -np.inf, scores, np.nan)).reshape(-1, 2).T

    def _find_sets(self, estimands: Estimands, level: float) -> None:
        levels = np.full(estimands.size, level)
        ends = self.ends(estimands, levels)
        search = self._search(estimands, levels)
        if len(self._sets) > _MOST_SETS:
            self._sets.clear()
        for k, found in enumerate(find_pieces(search, levels, ends)):
            self._sets[self._key(estimands, k, level)] = found

    def _set(self, estimands: Estimands, level: float) -> FoundSet:
        """The set of a single affine estimand."""
        level = float(self._rounded(np.array(level)))
        key = self._key(estimands, 0, level)
        index = estimands.parameter[0]
        if key not in self._sets and index >= 0:
            m = self.design.n_linear
            count = self.design.n_theta
            # A summary wants every theta, and all at once cost little more than one.
            is_usual = self._rung(level) == 0 and count <= FEW_TARGETS
            wanted = np.arange(count) if is_usual or self.design.space.jumps.all() else [index]
            self._find_sets(LinearEstimands(np.eye(m + count)[m:][wanted], m), level)
        if key not in self._sets:
            self._find_sets(estimands, level)
        return self._sets[key]

    def theta_set(self, index: int, level: float) -> list[Interval]:
        m = self.design.n_linear
        estimand = LinearEstimands(np.eye(len(self.params))[[m + index]], m)
        return self.closures(index, self._set(estimand, level).intervals)

    def theta_set_among(self, index: int, levels: Callable[[int], float]) -> list[Interval]:
        m = self.design.n_linear
        count = self.design.n_theta
        if count > FEW_TARGETS or self.design.space.jumps.all():
            return self.theta_set(index, levels(index))
        heights = self._rounded(np.array([levels(k) for k in range(count)]))
        # Kept apart from the sets that were found alone, so that the order of calls is immaterial.
        if (key := tuple(heights.tolist())) not in self._theta_sets:
            thetas = LinearEstimands(np.eye(m + count)[m:], m)
            found = find_pieces(self._search(thetas, heights), heights, self.ends(thetas, heights))
            self._theta_sets = {key: [one.intervals for one in found]}
        return self.closures(index, self._theta_sets[key][index])

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        return self._set(estimands, level).intervals

    def fits_within(self, level: float) -> LinearFits:
        sample = self.sample(level)
        points = sample.points.pick(sample.points.ssr <= level)
        count = len(self.params)
        rows = np.eye(count)[evenly(count, FEW_TARGETS)]
        estimands = LinearEstimands(rows, self.design.n_linear)
        levels = np.full(len(rows), level)
        witnesses = self.ends(estimands, levels).witnesses
        points = points.pick(evenly(len(points.ssr), _FITS_WITHIN))
        return self.fitter.full(pool([points, witnesses]).fits)

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        if start is not None and not thorough and not self.design.space.jumps.any():
            return self._local_fits(constraints, start)
        count = len(constraints.values)
        level = self._level_of(0)
        estimands = constraints.estimands
        ssr = np.full(count, np.inf)
        params = np.tile(self.params, (count, 1))
        params = params if start is None else np.where(np.isfinite(start), start, params)

        def improve(sample: RegionSample, tasks: Array) -> None:
            found, there = self._constrained_from(sample, constraints.pick(tasks), params[tasks])
            better = found < ssr[tasks]
            ssr[tasks[better]] = found[better]
            params[tasks[better]] = there[better]

        sample = self.sample(level)
        if thorough and estimands.size == 1 and estimands.is_affine:  # so that test and set agree
            sample = sample.joined(self._set(estimands, level).points)
        if not thorough and estimands.is_affine:  # one search, in the sample that it will need
            is_above = least_cost(self.fitter, sample, constraints, self.usual_rise) > level
            improve(self.sample(self._level_of(int(is_above.any()))), np.arange(count))
            return ssr, params
        if estimands.size == 1 and estimands.is_affine and estimands.uses_beta[0]:
            params = self._along_ridge(sample, constraints, params)
        improve(sample, np.arange(count))
        # A fit above the usual level may have a better one in a piece that only a higher rung has.
        if len(above := np.flatnonzero(ssr > level + _SAME_LEVEL * self.usual_rise)):
            highest = self._level_of(_HIGHEST_FOR_TESTS if thorough else 1)
            improve(self.sample(min(ssr[above].max(), highest)), above)
        return ssr, params

    def _along_ridge(self, sample: RegionSample, constraints: Constraints, start: Array) -> Array:
        """Starts for values many decades out, from the fits at two nearer ones.

        On a ridge to infinity, such as a curve's tail, theta is about linear in the value's log.
        """
        estimands = constraints.estimands
        values = constraints.values
        error = self.fitter.moments(sample.reference, estimands, FIRST[None])[1]
        size = np.abs(estimands.value(self.params, FIRST)) + error[0] * np.sqrt(self.usual_rise)
        shares = np.log10(np.abs(values) / size) / _RIDGE_DECADES
        if len(far := np.flatnonzero((shares[:, 0] > 3) & np.isfinite(shares[:, 0]))):
            held = constraints.pick(far)
            steps = np.sign(values[far]) * size
            near, next_ = (
                self._constrained_from(
                    sample,
                    Constraints(estimands, held.which, steps * 10.0 ** (k * _RIDGE_DECADES)),
                    start[far],
                )[1]
                for k in (1, 2)
            )
            ahead = near + (shares[far] - 1) * (next_ - near)
            start[far] = np.where(np.isfinite(ahead), ahead, start[far])
        return start

    def _local_fits(self, constraints: Constraints, start: Array) -> tuple[Array, Array]:
        """The best fit under each hypothesis that is reached downhill from its `start`."""
        if not constraints.estimands.is_affine:
            return descend(self.surface, start, constraints)
        objective = FitObjective(self.fitter, len(start), self.ssr, self.usual_rise, constraints)
        points = local_fits(objective, self.sample(self.ssr), start[:, self.design.n_linear :])
        return objective.restrained(points, np.arange(len(start)))

    def _constrained_from(
        self, sample: RegionSample, constraints: Constraints, start: Array
    ) -> tuple[Array, Array]:
        """The least ssr under each hypothesis and its parameters, from a sample and `start`."""
        count = len(start)
        m = self.design.n_linear
        estimands = constraints.estimands
        every = np.arange(count)
        rise = self.usual_rise
        candidates = []
        if not estimands.is_affine:  # Newton's method for beta is too slow to run at every trial
            points, tasks = nearest_points(self.fitter, sample, constraints, rise, _DESCENTS)
            starts = np.r_[start, np.c_[points.beta, points.theta]]
            tasks = np.r_[every, tasks]
            descended = descend(self.surface, starts, constraints.pick(tasks))
            ssr, params = best_of_each(count, tasks, *descended)
            candidates.append((ssr, params))
            start = np.where(np.isfinite(params), params, start)
        if estimands.is_affine or sample.has_kinks:
            objective = FitObjective(self.fitter, count, self.ssr, rise, constraints)
            points = constrained_fits(objective, sample, start[None, :, m:])
            candidates.append(objective.restrained(points, every))
        owners = np.tile(every, len(candidates))
        ssr, params = best_of_each(count, owners, *map(np.concatenate, zip(*candidates)))
        if self.design.space.jumps.any():
            self._scan_tied_thetas(constraints, ssr, params)
        return ssr, params

    def _scan_tied_thetas(self, constraints: Constraints, ssr: Array, params: Array) -> None:
        """Improve, in place, the fits under hypotheses that tie thetas together, such as b - a = 2.

        The ssr has no slope in a threshold, so the local search cannot slide along such a tie.
        """
        estimands = constraints.estimands
        which = constraints.which
        is_tie = ~estimands.uses_beta[which] & (estimands.parameter[which] < 0)
        for task in np.flatnonzero(is_tie.any(axis=1)).tolist():
            near = params[task] if np.isfinite(ssr[task]) else self.params
            own = constraints.pick(slice(task, task + 1))
            found, there = along_constraint(self.surface, own, near)
            if found < ssr[task]:
                ssr[task] = found
                params[task] = there
