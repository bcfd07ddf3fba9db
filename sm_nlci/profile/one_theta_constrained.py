"""The best fit under a hypothesis, in a model with one theta.

At a given t the best beta under the hypothesis comes from `constrain_beta`, so what is left is a
search over t. It depends on what the hypothesis constrains:

- theta itself, as in ``theta = 4``: there is nothing to search;
- a function of theta alone, as in ``log(2) / theta = 3``: only that equation's roots are tried;
- estimands that are linear in beta, as in ``slope = 0``: a grid, refined around its best points;
- anything else: local descents from the best points of a grid.

A constraint can only raise the ssr at each t. So if the search over the level set of theta finds
a fit below that level, no t outside can beat it. Low levels are tried first, as their sets are
small.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..inner.constraints import constrain_beta, singular_ssr
from ..inner.estimands import FIRST, Constraints
from ..numerics.arrays import Array, batches, evenly, finite, just_below, thin, with_neighbours
from ..numerics.guided import Guided, affordable, points_per_cell
from ..numerics.maxima import refine_maxima
from ..numerics.roots import find_roots
from ..optimize.descent import best_of_each, descend
from ..optimize.scan import Scan
from .base import Profile
from .envelope import PROBES, FitsAt, accuracy

# The rises, in error variances, of the levels searched before the whole range. The first holds
# the usual cutoffs. They affect the cost, and how fine the grid is near the estimate.
_RISES = (30, 1000)
# The grid keeps about `_MOST_NODES` nodes, and cuts each cell into parts: more if there are few.
_MOST_NODES = 200
_FEW_NODES = 20
_PARTS = 4
_PARTS_IF_FEW = 8
# The least room allowed for a task in a batch: refining a minimum adds points to the grid.
_POINTS_PER_TASK = 2000
# A minimum is refined to this many error variances, far below what a p-value shows.
_SSR_TOLERANCE = 1e-10
# Where fits are iterative: to this share of the squared rise, up to the second of the rise itself.
_ITERATIVE_TOLERANCE = 1e-6
_FAR_TOLERANCE = 1e-2
# Roots are found to the first share of the function's change over their cell. A change of sign
# that leaves more than the second is a pole.
_ROOT_TOLERANCE = 1e-11
_POLE_GAP = 1e-6
# Descents are costly, so only the best few of the trial points start one.
_TRIAL_POINTS = 60
_DESCENTS = 3


class ConstrainedSearch:
    """`Profile.constrained` for one theta. Each search gives every task's ssr and parameters."""

    def __init__(self, profile: Profile, scan: Scan) -> None:
        self.scan = scan
        self.surface = profile.surface
        self.ssr = profile.ssr
        self.params = profile.params
        self.variance = max(self.surface.unit(profile.ssr), profile.problem.noise)

    def solve(
        self, constraints: Constraints, start: Array | None, thorough: bool
    ) -> tuple[Array, Array]:
        estimands = constraints.estimands
        index = self.scan.index
        if (estimands.parameter[constraints.which] == index).any(axis=1).all():
            theta = constraints.hold(self.scan.thetas(np.zeros(len(constraints.values))))
            return self._at(theta[:, index], constraints)
        if not estimands.is_affine and start is not None and not thorough:
            return descend(self.surface, start, constraints)
        return self._by_levels(constraints, start)

    def _by_levels(self, constraints: Constraints, start: Array | None) -> tuple[Array, Array]:
        """Search ever wider level sets, each for the tasks that have no fit below the last."""
        estimands = constraints.estimands
        which = constraints.which
        is_on_theta_alone = ~(estimands.uses_beta[which] | (estimands.noise[which] > 0))
        tasks = np.arange(len(constraints.values))
        ssr = np.full(len(tasks), np.inf)
        params = np.tile(self.params, (len(tasks), 1))
        levels = [self.ssr + rise * self.variance for rise in _RISES]
        for level in (*levels, float(np.finfo(float).max)):
            part = constraints.pick(tasks)
            if is_on_theta_alone.any():
                found, there = self._at_roots(part, level)
            elif estimands.is_affine:
                found, there = self._on_grid(part, level)
            else:
                found, there = self._by_descent(
                    part, level, None if start is None else start[tasks]
                )
            better = found < ssr[tasks]
            ssr[tasks[better]] = found[better]
            params[tasks[better]] = there[better]
            tasks = tasks[ssr[tasks] > level]
            if not len(tasks):
                break
        return ssr, params

    def _at(self, t: Array, constraints: Constraints) -> tuple[Array, Array]:
        """Each task's fit at its own t; the ssr is infinite beyond the limits of theta."""
        allowed = (t >= self.scan.limits[0]) & (t <= self.scan.limits[1])
        fits = self.scan.fits_at(np.where(allowed, t, self.scan.estimate))
        ssr, params = self.surface.held(fits, constraints)
        if constraints.estimands.is_affine and self.surface.is_quadratic:
            for task in np.flatnonzero(np.isinf(ssr) & np.isfinite(fits.ssr)).tolist():
                own = constraints.pick(slice(task, task + 1))
                ssr[task] = singular_ssr(self.surface.design, fits.theta[task], own)
        return np.where(allowed, ssr, np.inf), params

    def _grid(self, level: float, kinks: Array) -> Array:
        """Sorted thetas over a level set and a node beyond it, which saves finding its ends."""
        nodes = self.scan.nodes(level)
        t = nodes.t[with_neighbours(nodes.ssr <= level) & np.isfinite(nodes.ssr)]
        kinks = kinks[(kinks > t[0]) & (kinks < t[-1])]
        if self.scan.jumps:
            return np.unique(np.r_[t, kinks, just_below(kinks)])
        t = np.union1d(t[thin(len(t), _MOST_NODES)], [self.scan.estimate])
        parts = _PARTS if len(t) > _FEW_NODES else _PARTS_IF_FEW
        points = [t, kinks, (t[:-1] + np.arange(1, parts)[:, None] / parts * np.diff(t)).ravel()]
        if len(t) > 1:  # the columns may be singular at an end, but not next to it
            points += [t[0] + (t[1] - t[0]) * PROBES, t[-1] + (t[-2] - t[-1]) * PROBES]
        return np.unique(np.concatenate(points))

    def _on_grid(self, constraints: Constraints, level: float) -> tuple[Array, Array]:
        place = np.empty(len(constraints.values))
        base = self._grid(level, np.zeros(0))
        fits_at = self.scan.fast_fits(base[0], base[-1])
        size = max(_POINTS_PER_TASK, len(base) * constraints.values.shape[1])
        for part in batches(len(place), size):
            some = constraints.pick(part)
            kinks = constraints.estimands.kinks(self.scan.index, some.which.ravel())
            grid = self._grid(level, kinks) if len(kinks) else base
            values = self._negative_ssr(fits_at, some, grid[None], np.arange(len(some.values)))
            exact = partial(self._negative_ssr, fits_at, some)
            tolerance: Array | float = _SSR_TOLERANCE * self.variance
            if not self.surface.is_quadratic:
                exact = partial(self._negative_held, some)
                values, tolerance = self._corrected(exact, grid, values)
            if self.scan.jumps:
                place[part] = grid[values.argmax(axis=1)]
            else:
                place[part] = refine_maxima(
                    exact,
                    grid,
                    values,
                    tolerance,
                    self.surface.is_quadratic,
                    self.surface.has_corners,
                )[0]
        exact_fits = fits_at if self.surface.is_quadratic else self.scan.fits_at
        found = [
            self.surface.held(exact_fits(place[part]), constraints.pick(part))
            for part in batches(len(place), self.surface.design.n_linear**2)
        ]
        ssr, params = map(np.concatenate, zip(*found))
        return ssr, params

    def _negative_ssr(
        self, fits_at: FitsAt, constraints: Constraints, t: Array, tasks: Array
    ) -> Array:
        """Minus the approximate constrained ssr. `t` has a row for each task, or one."""
        own = constraints.pick(tasks)
        m = self.surface.design.n_linear
        if own.values.shape[1] == 1 and self.surface.is_quadratic:  # thin roots spare the memory
            fits = self.scan.thin_fits(fits_at, t.ravel()).shaped(t.shape)
            centre, error = own.estimands.moments(fits, own.which, self.surface.common)
            gap = own.values - centre
            ssr = fits.ssr + np.where(gap == 0, 0.0, gap / error) ** 2
            return np.where(np.isnan(ssr), -np.inf, -ssr)
        fits = fits_at(t.ravel())
        found = np.empty(len(tasks) * t.shape[1])
        for part in batches(len(found), m * m):
            pairs = np.arange(part.start, part.stop)
            found[part] = constrain_beta(fits.pick(pairs % t.size), own.pick(pairs // t.shape[1]))[
                0
            ]
        return -found.reshape(len(tasks), -1)

    def _negative_held(self, constraints: Constraints, t: Array, tasks: Array) -> Array:
        """Minus the exact constrained objective, where each row of `t` belongs to a task."""
        distinct, inverse = np.unique(t, return_inverse=True)
        fits = self.scan.fits_at(distinct).pick(inverse.ravel())
        return -self.surface.held(fits, constraints.pick(tasks.repeat(t.shape[1])))[0].reshape(
            t.shape
        )

    def _corrected(
        self, exact: Callable[[Array, Array], Array], grid: Array, rough: Array
    ) -> tuple[Array, Array]:
        """The values on the grid, exact where they may be the greatest; and their tolerances."""
        cost = self.surface.design.nobs * self.surface.effort * np.sqrt(len(rough))
        first = np.zeros(rough.shape, dtype=bool)
        first[:, evenly(len(grid), affordable(cost) + 2)] = True
        first[np.arange(len(rough)), rough.argmax(axis=1)] = True
        # Far from its minimum the quadratic approximation is no guide.
        is_near = rough.max(axis=1, keepdims=True) > -self.ssr - _RISES[0] * self.variance
        guide = np.maximum(rough, -self.ssr - 2 * _RISES[0] * self.variance) * is_near
        places = np.arange(len(grid), dtype=float) if self.scan.jumps else grid
        search = Guided(
            lambda rows, at: exact(grid[at, None], rows)[:, 0],
            places,
            guide,
            first,
            self.surface.is_jagged,
        )
        rises = finite(-np.where(search.is_known, search.values, -np.inf).max(axis=1) - self.ssr)
        tolerance = _ITERATIVE_TOLERANCE * (self.variance + rises**2 / self.variance)
        tolerance = np.minimum(tolerance, _FAR_TOLERANCE * (self.variance + rises))
        tolerance = np.maximum(tolerance, accuracy(self.surface) * (self.variance + rises))
        search.maximise(tolerance, points_per_cell(cost))
        return search.up_to_best(), tolerance

    def _at_roots(self, constraints: Constraints, level: float) -> tuple[Array, Array]:
        """A constraint on a function of theta alone holds only at that function's roots."""
        grid = self._grid(level, np.zeros(0))
        estimands = constraints.estimands
        slot = int(np.argmin(estimands.uses_beta[constraints.which[0]]))

        def gap(t: Array, tasks: Array) -> Array:
            params = np.empty((*t.shape, len(self.params)))
            params[:] = self.params
            params[..., self.surface.design.n_linear + self.scan.index] = t
            value = estimands.value(params, constraints.which[tasks, slot])
            return value - constraints.values[tasks, slot]

        gaps = gap(grid[None], np.arange(len(constraints.values))[:, None])
        tasks, cells = np.nonzero(gaps[:, 1:] * gaps[:, :-1] <= 0)
        before = gaps[tasks, cells]
        after = gaps[tasks, cells + 1]
        unit = np.where(after == before, 1.0, after - before)
        roots = find_roots(
            lambda t, i: gap(t, tasks[i]) / unit[i],
            grid[cells],
            grid[cells + 1],
            before / unit,
            after / unit,
            _ROOT_TOLERANCE,
        )
        found, there = self._at(roots, constraints.pick(tasks))
        found[~(np.abs(gap(roots, tasks) / unit) < _POLE_GAP)] = np.inf
        return best_of_each(len(constraints.values), tasks, found, there)

    def _by_descent(
        self, constraints: Constraints, level: float, start: Array | None
    ) -> tuple[Array, Array]:
        grid = self._grid(level, constraints.estimands.kinks(self.scan.index, FIRST))
        fits = self.scan.fits_at(grid[evenly(len(grid), _TRIAL_POINTS)])
        count = len(constraints.values)
        size = len(fits.ssr)
        tasks, points = np.divmod(np.arange(count * size), size)
        ssr, params = constrain_beta(fits.pick(points), constraints.pick(tasks))
        best = np.argsort(ssr.reshape(count, -1), axis=1)[:, :_DESCENTS]
        chosen = (best + size * np.arange(count)[:, None]).ravel()
        starts = params[chosen]
        tasks = tasks[chosen]
        if start is not None:
            starts = np.r_[starts, start]
            tasks = np.r_[tasks, np.arange(count)]
        return best_of_each(count, tasks, *descend(self.surface, starts, constraints.pick(tasks)))
