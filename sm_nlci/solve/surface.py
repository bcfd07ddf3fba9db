"""The profile of several thetas."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..design.arrays import Array, evenly, just_below
from .climb import climb
from .constraints import restrain_beta
from .descent import best_of_each, descend, polish
from .draws import sobol
from .envelope import reach
from .linear import Fits, Problem, join
from .moves import Placement, along_pin, on_knots, scan_along
from .profile import Profile
from .scalar import Interval, level_set, thin, with_neighbours
from .search import MOST_SEARCHED, coarsened, distinct, search
from .seeds import chain_seeds
from .symmetry import canonical, find_symmetries
from .targets import LinearTargets, Pin, Targets
from .walk import walk, walk_set

_SEARCH_ROWS, _MOVE_ROWS = 400, 20_000
# With more rows than this, kinks are too small to trap a descent near the estimate.
_SMOOTH_ROWS = 5000
# Up to this many targets, each end is confirmed by exact scans of its own.
_FEW_TARGETS = 10


class Surface(Profile):
    """Sets come from walks on each target's profile, begun at every good fit that is known."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._traces: dict[int, dict[float, tuple[float, Array]]] = {}
        self._samples: dict[float, Fits] = {}
        self.minima = self._local_minima()
        self.has_regular_fit = len(self.minima) > 0
        if self.has_regular_fit:
            self.theta = self._finish()
            self.at_infinity = self._runaways()

    def _local_minima(self) -> Array:
        """Best first, on all the rows."""
        problem, design, m = self.problem, self.design, self.design.n_linear
        space, breaks = design.space, design.break_forms
        coarse = coarsened(problem, _SEARCH_ROWS)
        if design.n_theta - len(breaks) > MOST_SEARCHED and not np.isnan(space.start).any():
            ssr, params = descend(problem, space.repair(space.start[None]), iterations=500)
            return params[np.isfinite(ssr), m:]
        only_breaks = len(breaks) == design.n_theta
        effort = 1.0 if not only_breaks else 0.15 if design.n_theta == 2 else 0.6
        ssr, theta = search(coarse, effort)
        if not len(ssr) and coarse is not problem:
            ssr, theta = search(coarse := problem, effort)
        if breaks and len(ssr):
            middle = coarsened(problem, _MOVE_ROWS)
            starts = 1 if only_breaks and design.n_theta == 2 else 5 if coarse is problem else 2
            seeds = chain_seeds(middle, 3 if design.nobs <= 2000 else 1)
            placements = [Placement(middle, start) for start in np.r_[seeds, theta[:starts]]]
            for placement in placements:
                placement.improve()
            best = min(placements, key=lambda placement: placement.ssr)
            if middle is not problem:
                in_order = design.take(design.canonical_order)  # spares each scan a sort
                best = Placement(Problem(in_order), best.theta)
                best.settle()
            self.is_proven = best.prove()
            return np.r_[best.theta[None], theta]
        if coarse is not problem and len(ssr):
            plausible = ssr <= ssr[0] * (1 + 40 / _SEARCH_ROWS)
            hints = space.start[None][: int(not np.isnan(space.start).any())]
            for stage in dict.fromkeys([coarsened(problem, 5000), problem]):
                starts = np.r_[theta[plausible][:6], space.repair(hints)]
                ssr, params = descend(stage, starts, iterations=40)
                ssr, theta = distinct(ssr, params[:, m:], 6, 1e-9)
                plausible, hints = ssr <= ssr[:1] * (1 + 40 / stage.design.nobs), hints[:0]
        return theta

    def _finish(self) -> Array:
        problem, design, theta = self.problem, self.design, self.minima[0]
        if len(design.break_forms) == design.n_theta:
            return theta
        frozen = on_knots(design, theta)
        theta = descend(problem, theta[None], frozen=frozen, iterations=1000, tolerance=1e-14)[1]
        theta = polish(problem, theta[0, design.n_linear :], frozen)
        coarse = coarsened(problem, _SEARCH_ROWS)
        generic = theta * (1 + 0.1 * (sobol(3, design.n_theta) - 0.5))
        symmetries = find_symmetries(coarse, generic)
        theta = canonical(problem, symmetries, theta, design.space.start)
        self.minima = np.array([canonical(problem, symmetries, t, theta) for t in self.minima])
        return theta

    def _runaways(self) -> tuple[int, ...]:
        """The thetas that fit no worse when pushed far out."""
        design, m = self.design, self.design.n_linear
        space, tangent = design.space, self.tangent
        unit = np.eye(len(self.params))[m:]
        errors = np.linalg.norm(tangent.root[m:], axis=1) * np.sqrt(self.ssr / design.nobs)
        loose = tangent.is_undetermined(unit) | (errors > 30 * np.abs(self.theta))
        loose &= np.isinf(np.where(self.theta > 0, space.upper, space.lower)) & (self.theta != 0)
        which = np.flatnonzero(loose)
        if not len(which):
            return ()
        params, holds = np.tile(self.params, (len(which), 1)), np.ones(len(which), dtype=bool)
        for factor in (1.5, 3.0):
            pin = Pin(LinearTargets(unit, m), which[:, None], factor * self.theta[which, None])
            together = self.params * np.r_[np.ones(m), np.where(loose, factor, 1.0)]
            lanes = np.tile(np.arange(len(which)), 2)
            starts = np.r_[params, np.tile(together, (len(which), 1))]
            ssr, params = best_of_each(
                len(which), lanes, *descend(self.problem, starts, pin.lanes(lanes))
            )
            holds &= ssr <= self.ssr * (1 + 1e-7) + self.problem.noise
        return tuple(which[holds].tolist())

    @cached_property
    def _others(self) -> Fits:
        """The local minima that are not the estimate, or one of its images."""
        fits = self.fits(self.minima)
        return fits.pick((fits.regular_ssr > self.ssr * (1 + 1e-7)) & np.isfinite(fits.regular_ssr))

    def sample(self, level: float) -> Fits:
        if level not in self._samples:
            design = self.design
            found = [self.best, self._others]
            for index in design.break_forms if self._is_rough else ():
                if index in design.space.axes:
                    self.theta_set(index, level)  # fills its trace
                traced = [p for ssr, p in self._traces.get(index, {}).values() if ssr <= level]
                points = np.array(traced).reshape(-1, len(self.params))[:, design.n_linear :]
                found.append(self.fits(points[evenly(len(points), 200)]))
                for theta in [self.theta, *points[evenly(len(points), 4)]]:
                    for other in design.break_forms:
                        scan = (
                            scan_along(design, other, theta)
                            if other != index or theta is self.theta
                            else None
                        )
                        if scan is not None and scan.least < level:
                            nodes = scan.nodes(level)
                            t = nodes.t[(nodes.ssr <= level) & ~nodes.singular]
                            found.append(scan.fits_at(t[thin(len(t), 60)]))
            fits = join(found)
            self._samples[level] = fits.pick(fits.regular_ssr <= level)
        return self._samples[level]

    @property
    def _is_rough(self) -> bool:
        return self.design.nobs <= _SMOOTH_ROWS or bool(self.design.space.jumps.any())

    def pinned(
        self, pin: Pin, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        count, design = len(pin.values), self.design
        starts = np.tile(self.params, (count, 1)) if start is None else start
        thorough = thorough or bool(design.space.jumps.any())
        if thorough and start is None and not design.space.jumps.any():
            starts = self._approach(pin)
        ssr, params = self._descended(pin, starts, thorough)
        on_thetas = ~pin.targets.uses_beta[pin.which] & (pin.targets.parameter[pin.which] < 0)
        for lane in np.flatnonzero(on_thetas.any(axis=1) & design.space.jumps.any()).tolist():
            near = params[lane] if np.isfinite(ssr[lane]) else self.params
            found, there = along_pin(self.problem, pin.lanes(slice(lane, lane + 1)), near)
            if found < ssr[lane]:
                ssr[lane], params[lane] = found, there
        if thorough and design.break_forms and self._is_rough:
            for lane in range(count if count * design.nobs <= 200_000 else 0):
                ssr[lane], params[lane] = self._scanned(
                    pin.lanes(np.array([lane])), ssr[lane], params[lane]
                )
        return ssr, params

    def _descended(self, pin: Pin, starts: Array, thorough: bool) -> tuple[Array, Array]:
        """Local minima from one start a lane and, if `thorough`, from other known fits too."""
        design, count = self.design, len(starts)
        lanes, m, starts = np.arange(count), design.n_linear, starts.copy()
        if thorough:
            others = self._promising(pin)
            starts = np.r_[starts, others.reshape(-1, len(self.params))]
            lanes = np.r_[lanes, lanes.repeat(others.shape[1])]
        some = pin.lanes(lanes)
        held = some.targets.parameter[some.which].max(axis=1)
        for k in np.unique(held[held >= 0]) if design.space.chains else ():
            rows = held == k
            starts[rows, m:] = design.space.repair(some.hold(starts[:, m:])[rows], k)
        iterations = 15 if design.break_forms else 100
        return best_of_each(
            count, lanes, *descend(self.problem, starts, some, iterations=iterations)
        )

    def _approach(self, pin: Pin) -> Array:
        """Parameters found by moving the pinned values out from the estimate in stages."""
        params = np.tile(self.params, (len(pin.values), 1))
        gap = pin.gap(params)
        for share in (0.1, 0.3, 0.6) if self.design.nobs <= _SMOOTH_ROWS else ():
            stage = pin._replace(values=pin.values - (1 - share) * gap)
            ssr, there = self.pinned(stage, params, thorough=False)
            params = np.where(np.isfinite(ssr)[:, None], there, params)
        return params

    def _promising(self, pin: Pin) -> Array:
        """For each lane, the known fits that come nearest to meeting its pin."""
        known = join([self.best, self._others, *self._samples.values()])
        known = known.pick(evenly(len(known.ssr), 2000 if pin.targets.is_affine else 30))
        count, size = len(pin.values), len(known.ssr)
        if not pin.targets.uses_beta[pin.which].any():
            chosen = np.tile(np.arange(min(size, 1 + len(self._others.ssr), 4)), (count, 1))
        else:
            columns = np.arange(size)
            ssr = [restrain_beta(known, pin.lanes(np.full(size, lane)))[0] for lane in range(count)]
            chosen = columns[np.argsort(ssr, axis=1)[:, : 3 if self._is_rough else 1]]
        return known.params[chosen]

    def _scanned(self, pin: Pin, ssr: float, params: Array) -> tuple[float, Array]:
        """Improve one pinned fit by exact scans of each break that the pin leaves free."""
        design, m = self.design, self.design.n_linear
        held = pin.targets.parameter[pin.which[0]]
        if (~pin.targets.uses_beta[pin.which[0]] & (held < 0)).any() or not pin.targets.is_affine:
            return ssr, params
        if not np.isfinite(params[m:]).all():
            params = np.r_[
                params[:m], design.space.repair(pin.hold(self.theta[None])[0], held.max())
            ]
        free = [k for k in design.break_forms if k not in held]
        on_beta = pin.targets.uses_beta[pin.which[0]]
        rest = Pin(pin.targets, pin.which[:, on_beta], pin.values[:, on_beta])
        if not design.space.allows(params[m:]) or (pin.hold(params[None, m:]) != params[m:]).any():
            return ssr, params
        for _ in range(6):
            before = ssr
            for index in free:
                scan = scan_along(design, index, params[m:])
                if scan is None:
                    continue
                found, there = scan.pinned(rest) if on_beta.any() else ([scan.ssr], [scan.params])
                if found[0] < ssr:
                    ssr, params = found[0], there[0]
            # Far above any level in use, a few digits are enough.
            variance, rise = self.ssr / design.nobs, ssr - self.ssr
            enough = 1e-3 * rise if rise > 200 * variance else 1e-7 * variance
            if len(free) == design.n_theta - len(held[held >= 0]) == 1 or ssr >= before - enough:
                break
            frozen = on_knots(design, params[m:])
            found, there = descend(self.problem, params[None], pin, frozen=frozen, iterations=10)
            if found[0] < ssr:
                ssr, params = found[0], there[0]
        return ssr, params

    def _unit_target(self, index: int) -> Targets:
        m = self.design.n_linear
        return LinearTargets(np.eye(len(self.params))[m + index, None], m)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        space = self.design.space
        if index not in space.axes or index not in self.design.break_forms or not self._is_rough:
            return walk_set(self, self._unit_target(index), level)
        nodes = self._trace_nodes(index, level)
        limits = (float(space.lower[index]), float(space.upper[index]))
        intervals = level_set(
            lambda t: self.excess(self._trace(index, t), level),
            nodes,
            self.excess(self._trace(index, nodes), level),
            limits,
            tolerance=1e-8 if not space.jumps[index] else 1e-13,
        )
        return self.closures(index, intervals)

    def _trace_nodes(self, index: int, level: float) -> Array:
        """Places for one break: all over its range, and densely where it may fit well."""
        space = self.design.space
        low, high = space.lower[index], space.upper[index]
        knots = space.axes[index].knots
        knots = knots[(knots >= low) & (knots <= high)]
        few = 60 if self.design.n_theta == 2 else 20
        found = [
            knots[thin(len(knots), few)],
            [low, high, self.theta[index]],
            self.minima[:, index],
        ]
        scan = scan_along(self.design, index, self.theta)
        if scan is not None:
            wider = self.ssr + 3 * (level - self.ssr)
            nodes = scan.nodes(wider)
            near = np.flatnonzero(with_neighbours(nodes.ssr <= wider))
            found.append(
                nodes.t[near[evenly(len(near), 4 * few if space.jumps[index] else few // 2)]]
            )
        t = np.unique(np.concatenate(found))
        if space.jumps[index]:
            starts = np.union1d(self._cell_start(index, t), [low])
            after = np.searchsorted(knots, starts, "right")
            t = np.unique(np.r_[starts, just_below(knots[after[after < len(knots)]]), high])
        return t[(t >= low) & (t <= high)]

    def _cell_start(self, index: int, t: Array) -> Array:
        space = self.design.space
        knots = space.axes[index].knots
        below = knots[np.maximum(np.searchsorted(knots, t, "right") - 1, 0)]
        return np.maximum(below, space.lower[index])

    def _trace(self, index: int, t: Array) -> Array:
        """The profile of one break, from the estimate outwards so that each fit seeds the next."""
        known = self._traces.setdefault(index, {self.theta[index]: (self.ssr, self.params)})
        t = self._cell_start(index, t) if self.design.space.jumps[index] else t
        targets, space, m = self._unit_target(index), self.design.space, self.design.n_linear
        is_pair = self.design.n_theta == len(self.design.break_forms) == 2

        def neighbour(place: float) -> Array:
            found = (other for other, (ssr, _) in known.items() if np.isfinite(ssr))
            params = known[min(found, key=lambda other: abs(other - place))][1].copy()
            params[m + index] = place
            return np.r_[params[:m], space.repair(params[m:], index)]

        new = np.setdiff1d(t, list(known))
        new = new[np.argsort(np.abs(new - self.theta[index]))]
        pin = Pin.all_of(targets, new)
        ssr, params = np.full(len(new), np.inf), np.array([neighbour(place) for place in new])
        if len(new) and not is_pair:  # for a pair, one exact scan of the other break settles it
            ssr, params = self._descended(pin, params, True)
        for lane, place in enumerate(new):
            near = neighbour(place)
            seeded = self.fits(near[None, m:])
            if not ssr[lane] <= seeded.regular_ssr[0] and space.allows(near[m:]):
                ssr[lane], params[lane] = np.inf, near
            known[place] = self._scanned(pin.lanes(slice(lane, lane + 1)), ssr[lane], params[lane])
        return np.array([known[place][0] for place in t])

    def target_set(self, targets: Targets, level: float) -> list[Interval]:
        return walk_set(self, targets, level)

    def outer_ends(self, targets: Targets, levels: Array) -> Array:
        fits, every = self.sample(float(levels.max())), np.arange(targets.size)
        if (
            targets.size > _FEW_TARGETS
            and self.design.break_forms
            and self.design.nobs <= _SMOOTH_ROWS
        ):
            return climb(self, fits, targets, levels)
        shrunk = self.ssr + 0.99 * (levels - self.ssr)
        chosen, values = np.empty((2, targets.size), dtype=int), np.empty((2, targets.size))
        for k in every:
            centre, half = reach(fits, targets, every[k], shrunk[k], self.ssr)
            for side, sign in enumerate((-1, 1)):
                heights = np.nan_to_num(sign * centre + half, nan=-np.inf)
                chosen[side, k], values[side, k] = heights.argmax(), sign * heights.max()
        which = np.tile(every, 2)
        pin = Pin(targets, which[:, None], values.reshape(-1, 1))
        ssr, params = restrain_beta(fits.pick(chosen.ravel()), pin)
        signs = np.repeat([-1.0, 1.0], targets.size)
        ssr, params = self._no_worse(pin, ssr, params)
        ends, _ = walk(self, targets, which, signs, levels[which], (values.ravel(), ssr, params))
        return ends.reshape(2, -1)

    def _no_worse(self, pin: Pin, ssr: Array, params: Array) -> tuple[Array, Array]:
        found, there = descend(self.problem, params, pin, iterations=15)
        return np.minimum(found, ssr), np.where((found < ssr)[:, None], there, params)
