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

from functools import partial

import numpy as np

from ..inner.constraints import constrain_beta, singular_ssr
from ..inner.estimands import FIRST, Constraints
from ..numerics.arrays import Array, batches, evenly, just_below, thin, with_neighbours
from ..numerics.maxima import refine_maxima
from ..numerics.roots import find_roots
from ..optimize.descent import best_of_each, descend
from ..optimize.scan import Scan
from .base import Profile
from .envelope import PROBES, FitsAt

# The rises, in error variances, of the levels searched before the whole range. The first holds
# the usual cutoffs. They affect the cost, and how fine the grid is near the estimate.
_RISES = (30, 1000)
# The grid keeps about `_MOST_NODES` nodes, and cuts each cell into parts: more if there are few.
_MOST_NODES, _FEW_NODES = 200, 20
_PARTS, _PARTS_IF_FEW = 4, 8
# The least room allowed for a task in a batch: refining a minimum adds points to the grid.
_POINTS_PER_TASK = 2000
# A minimum is refined to this many error variances, far below what a p-value shows.
_SSR_TOLERANCE = 1e-10
# Roots are found to the first share of the function's change over their cell. A change of sign
# that leaves more than the second is a pole.
_ROOT_TOLERANCE, _POLE_GAP = 1e-11, 1e-6
# Descents are costly, so only the best few of the trial points start one.
_TRIAL_POINTS, _DESCENTS = 60, 3


class ConstrainedSearch:
    """`Profile.constrained` for one theta. Each search gives every task's ssr and parameters."""

    def __init__(self, profile: Profile, scan: Scan) -> None:
        self.scan, self.problem = scan, profile.problem
        self.ssr, self.params = profile.ssr, profile.params
        self.variance = max(profile.ssr / profile.design.nobs, self.problem.noise)

    def solve(
        self, constraints: Constraints, start: Array | None, thorough: bool
    ) -> tuple[Array, Array]:
        estimands, index = constraints.estimands, self.scan.index
        if (estimands.parameter[constraints.which] == index).any(axis=1).all():
            theta = constraints.hold(self.scan.thetas(np.zeros(len(constraints.values))))
            return self._at(theta[:, index], constraints)
        if not estimands.is_affine and start is not None and not thorough:
            return descend(self.problem, start, constraints)
        return self._by_levels(constraints, start)

    def _by_levels(self, constraints: Constraints, start: Array | None) -> tuple[Array, Array]:
        """Search ever wider level sets, each for the tasks that have no fit below the last."""
        estimands, which = constraints.estimands, constraints.which
        is_on_theta_alone = ~(estimands.uses_beta[which] | (estimands.noise[which] > 0))
        tasks = np.arange(len(constraints.values))
        ssr, params = np.full(len(tasks), np.inf), np.tile(self.params, (len(tasks), 1))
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
            ssr[tasks[better]], params[tasks[better]] = found[better], there[better]
            tasks = tasks[ssr[tasks] > level]
            if not len(tasks):
                break
        return ssr, params

    def _at(self, t: Array, constraints: Constraints) -> tuple[Array, Array]:
        """Each task's fit at its own t; the ssr is infinite beyond the limits of theta."""
        allowed = (t >= self.scan.limits[0]) & (t <= self.scan.limits[1])
        fits = self.scan.fits_at(np.where(allowed, t, self.scan.estimate))
        ssr, params = constrain_beta(fits, constraints)
        if constraints.estimands.is_affine:
            for task in np.flatnonzero(np.isinf(ssr) & np.isfinite(fits.ssr)).tolist():
                own = constraints.pick(slice(task, task + 1))
                ssr[task] = singular_ssr(self.problem, fits.theta[task], own)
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
            fits, count = fits_at(grid), len(some.values)
            tasks, points = np.divmod(np.arange(count * len(grid)), len(grid))
            ssr = constrain_beta(fits.pick(points), some.pick(tasks))[0].reshape(count, -1)
            if self.scan.jumps:
                place[part] = grid[ssr.argmin(axis=1)]
            else:
                function = partial(_negative_ssr, fits_at, some)
                place[part] = refine_maxima(function, grid, -ssr, _SSR_TOLERANCE * self.variance)[0]
        return constrain_beta(fits_at(place), constraints)

    def _at_roots(self, constraints: Constraints, level: float) -> tuple[Array, Array]:
        """A constraint on a function of theta alone holds only at that function's roots."""
        grid, estimands = self._grid(level, np.zeros(0)), constraints.estimands
        slot = int(np.argmin(estimands.uses_beta[constraints.which[0]]))

        def gap(t: Array, tasks: Array) -> Array:
            params = np.empty((*t.shape, len(self.params)))
            params[:] = self.params
            params[..., self.problem.design.n_linear + self.scan.index] = t
            value = estimands.value(params, constraints.which[tasks, slot])
            return value - constraints.values[tasks, slot]

        gaps = gap(grid[None], np.arange(len(constraints.values))[:, None])
        tasks, cells = np.nonzero(gaps[:, 1:] * gaps[:, :-1] <= 0)
        before, after = gaps[tasks, cells], gaps[tasks, cells + 1]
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
        count, size = len(constraints.values), len(fits.ssr)
        tasks, points = np.divmod(np.arange(count * size), size)
        ssr, params = constrain_beta(fits.pick(points), constraints.pick(tasks))
        best = np.argsort(ssr.reshape(count, -1), axis=1)[:, :_DESCENTS]
        chosen = (best + size * np.arange(count)[:, None]).ravel()
        starts, tasks = params[chosen], tasks[chosen]
        if start is not None:
            starts, tasks = np.r_[starts, start], np.r_[tasks, np.arange(count)]
        return best_of_each(count, tasks, *descend(self.problem, starts, constraints.pick(tasks)))


def _negative_ssr(fits_at: FitsAt, constraints: Constraints, t: Array, tasks: Array) -> Array:
    """Minus the constrained ssr, where each row of `t` belongs to one of the tasks."""
    repeated = constraints.pick(tasks.repeat(t.shape[1]))
    return -constrain_beta(fits_at(t.ravel()), repeated)[0].reshape(t.shape)
