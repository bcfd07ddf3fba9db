"""Profiles in one theta: level sets, and all that follows from them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from ..inner.base import LinearFits
from ..inner.constraints import constrain_beta, singular_ssr
from ..inner.estimands import FIRST, Constraints, Estimands
from ..numerics.arrays import Array, batches, evenly, just_below, thin, with_neighbours
from ..numerics.intervals import Interval, merge
from ..numerics.maxima import refine_maxima
from ..numerics.roots import find_roots, level_set
from ..optimize.descent import best_of_each, descend
from ..optimize.scan import Nodes, Scan
from .base import Profile
from .bracketing import bracketed_set
from .envelope import (
    PROBES,
    Piece,
    piece_ends,
    piece_intervals,
    reach,
    stepwise_intervals,
    with_kinks,
)

_CROWDED = np.sin(np.linspace(0, np.pi / 2, 33)[1:-1]) ** 2


class OneThetaProfile(Profile):
    """The profile of a model with one theta, read from a scan of it."""

    scan: Scan

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.problem)
        self.scan, self.theta, self.is_proven = scan, scan.theta, scan.is_proven
        self.flat, self.at_infinity = scan.flat, scan.at_infinity
        self.is_better_beyond = scan.is_better_beyond
        self._pieces: dict[float, list[Piece]] = {}

    def fits(self, theta: Array) -> LinearFits:
        return self.scan.fits(theta)

    def pieces(self, level: float) -> list[Piece]:
        if level not in self._pieces:
            nodes = self.scan.nodes(level)
            intervals = level_set(
                lambda t: self.excess(self.scan.ssr_at(t), level),
                nodes.t,
                self.excess(nodes.ssr, level),
                self.scan.limits,
                final=nodes.singular,
            )
            if len(self._pieces) > 8:
                self._pieces.clear()
            self._pieces[level] = [self._piece(interval, nodes) for interval in intervals]
        return self._pieces[level]

    def _piece(self, interval: Interval, nodes: Nodes) -> Piece:
        low, high = interval[:2]
        inside = slice(np.searchsorted(nodes.t, low), np.searchsorted(nodes.t, high, "right"))
        t, singular = nodes.t[inside], nodes.singular[inside]
        if self.scan.jumps:
            grid = np.union1d(t[~singular], [end for end in (low, high) if np.isfinite(end)])
            return self._with_fits(interval, grid, (False, False), self.scan.fits_at)
        is_open = [np.isinf(low) or singular[0], np.isinf(high) or singular[-1]]
        outermost = [low if np.isfinite(low) else t[0], high if np.isfinite(high) else t[-1]]
        grid = np.union1d(t[thin(len(t), 400)], outermost)
        probes: list[Array] = [np.zeros(0), np.zeros(0)]
        for side in np.flatnonzero(is_open) if len(grid) > 1 else ():
            end, inner = (grid[-1], grid[-2]) if side else (grid[0], grid[1])
            if np.isinf(interval[side]):
                probes[side] = self.scan.estimate + (end - self.scan.estimate) / np.array(
                    [1.0, 2.0, 4.0]
                )
            else:
                probes[side] = end + (inner - end) * PROBES
        # Between few data points, an extreme may lie just past a kink.
        shares = np.array([0.02, 0.25, 0.5, 0.75, 0.98] if len(grid) < 150 else [0.5])[:, None]
        extra = [
            (grid[:-1] + shares * np.diff(grid)).ravel(),
            np.clip([self.scan.estimate], *grid[[0, -1]]),
        ]
        if np.isfinite(low) and np.isfinite(high):
            extra.append(low + (high - low) * _CROWDED)
        grid = np.unique(np.concatenate([grid, *extra]))
        if len(probes[0]):
            grid = np.r_[probes[0], grid[grid > probes[0][-1]]]
        if len(probes[1]):
            grid = np.r_[grid[grid < probes[1][-1]], probes[1][::-1]]
        opened = (bool(len(probes[0])), bool(len(probes[1])))
        fits_at = self.scan.fits_at if any(opened) else self.scan.fast_fits(low, high)
        return self._with_fits(interval, grid, opened, fits_at)

    def _with_fits(
        self,
        interval: Interval,
        grid: Array,
        opened: tuple[bool, bool],
        fits_at: Callable[[Array], LinearFits],
    ) -> Piece:
        if len(self.problem.fixed) < 10:
            return Piece(interval, grid, opened, fits_at)
        return Piece(
            interval, grid, opened, partial(self.scan.thin_fits, fits_at), self.problem.common
        )

    def grid(self, level: float, size: int | None = None) -> Array:
        """Sorted thetas over the level set: the pieces' grids, or about `size` of their points."""
        grid = np.concatenate([piece.grid for piece in self.pieces(level)])
        return (
            grid if size is None else np.union1d(grid[thin(len(grid), size)], [self.scan.estimate])
        )

    def fits_within(self, level: float) -> LinearFits:
        fits = self.scan.fits_at(self.grid(level, 40))
        return fits.pick(fits.regular_ssr <= level)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        return self.closures(index, [piece.interval for piece in self.pieces(level)])

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        if not estimands.is_affine:
            return bracketed_set(self, estimands, level)
        kinks, found = estimands.kinks(self.scan.index, np.arange(1)), []
        for piece in self.pieces(level):
            if self.scan.jumps:
                grid = with_kinks(piece, kinks, True)
                centre, half = self._stepwise_reach(
                    piece, grid, estimands, np.arange(1), np.array([level])
                )
                found += stepwise_intervals(piece, grid, centre[0], half[0])
            else:
                found += piece_intervals(piece, kinks, estimands, level, self.ssr)
        return merge(found)

    def _stepwise_reach(
        self, piece: Piece, grid: Array, estimands: Estimands, which: Array, levels: Array
    ) -> list[Array]:
        parts = []
        for part in batches(len(grid), len(which) * self.design.n_linear):
            fits = piece.fits_at(grid[part])
            found = reach(fits, estimands, which[:, None], levels[:, None], self.ssr, piece.common)
            parts.append(np.broadcast_arrays(*found))
        return [np.concatenate(side, axis=1) for side in zip(*parts)]

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        ends = np.full((2, estimands.size), np.nan)
        for piece in self.pieces(float(levels.max())):
            for part in batches(estimands.size, max(1000, len(piece.grid))):
                which = np.arange(estimands.size)[part]
                grid = with_kinks(piece, estimands.kinks(self.scan.index, which), self.scan.jumps)
                if self.scan.jumps:
                    centre, half = self._stepwise_reach(piece, grid, estimands, which, levels[part])
                    found = np.array(
                        [np.fmin.reduce(centre - half, 1), np.fmax.reduce(centre + half, 1)]
                    )
                else:
                    found = piece_ends(piece, grid, estimands, which, levels[part], self.ssr).values
                ends[0, part] = np.fmin(ends[0, part], found[0])
                ends[1, part] = np.fmax(ends[1, part], found[1])
        return ends

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        estimands = constraints.estimands
        if (estimands.parameter[constraints.which] == self.scan.index).any(axis=1).all():
            return self._constrained_at(
                constraints.hold(self.scan.thetas(np.zeros(len(constraints.values))))[
                    :, self.scan.index
                ],
                constraints,
            )
        uses_beta = estimands.uses_beta[constraints.which] | (
            estimands.noise[constraints.which] > 0
        )
        if not estimands.is_affine and start is not None and not thorough:
            return descend(self.problem, start, constraints)
        ssr = np.full(len(constraints.values), np.inf)
        params = np.tile(self.params, (len(ssr), 1))
        variance = max(self.ssr / self.design.nobs, self.problem.noise)
        tasks = np.arange(len(ssr))
        # An answer below a level is final once every theta below that level has been searched.
        for level in (self.ssr + 30 * variance, self.ssr + 1000 * variance, np.finfo(float).max):
            part = constraints.pick(tasks)
            if not uses_beta.all():
                found, there = self._constrained_by_roots(part, level)
            elif estimands.is_affine:
                found, there = self._constrained_on_grid(part, level)
            else:
                found, there = self._constrained_by_descent(part, level, start, tasks)
            better = found < ssr[tasks]
            ssr[tasks[better]], params[tasks[better]] = found[better], there[better]
            tasks = tasks[ssr[tasks] > level]
            if not len(tasks):
                break
        return ssr, params

    def _constrained_at(self, t: Array, constraints: Constraints) -> tuple[Array, Array]:
        allowed = (t >= self.scan.limits[0]) & (t <= self.scan.limits[1])
        fits = self.scan.fits_at(np.where(allowed, t, self.scan.estimate))
        ssr, params = constrain_beta(fits, constraints)
        if constraints.estimands.is_affine:
            for task in np.flatnonzero(np.isinf(ssr) & np.isfinite(fits.ssr)).tolist():
                ssr[task] = singular_ssr(
                    self.problem, fits.theta[task], constraints.pick(slice(task, task + 1))
                )
        return np.where(allowed, ssr, np.inf), params

    def _search_grid(self, level: float, kinks: Array) -> Array:
        """Like `grid`, but without the cost of finding the ends of the level set."""
        nodes = self.scan.nodes(level)
        near = with_neighbours(nodes.ssr <= level)
        t = nodes.t[near & np.isfinite(nodes.ssr)]
        kinks = kinks[(kinks > t[0]) & (kinks < t[-1])]
        if self.scan.jumps:
            return np.unique(np.r_[t, kinks, just_below(kinks)])
        t = np.union1d(t[thin(len(t), 200)], [self.scan.estimate])
        steps = np.arange(1, 4 if len(t) > 20 else 8)[:, None] / (4 if len(t) > 20 else 8)
        between = (t[:-1] + steps * np.diff(t)).ravel()
        ends = (
            [t[0] + (t[1] - t[0]) * PROBES, t[-1] + (t[-2] - t[-1]) * PROBES] if len(t) > 1 else []
        )
        return np.unique(np.concatenate([t, between, kinks, *ends]))

    def _constrained_on_grid(self, constraints: Constraints, level: float) -> tuple[Array, Array]:
        place = np.empty(len(constraints.values))
        base = self._search_grid(level, np.zeros(0))
        fits_at = self.scan.fast_fits(base[0], base[-1])
        for part in batches(len(place), max(2000, len(base) * constraints.values.shape[1])):
            some = constraints.pick(part)
            kinks = constraints.estimands.kinks(self.scan.index, some.which.ravel())
            grid = self._search_grid(level, kinks) if len(kinks) else base
            fits, count = fits_at(grid), len(some.values)
            rows, columns = np.divmod(np.arange(count * len(grid)), len(grid))
            values = -constrain_beta(fits.pick(columns), some.pick(rows))[0].reshape(count, -1)

            def height(t: Array, rows: Array, some: Constraints = some) -> Array:
                repeated = some.pick(rows.repeat(t.shape[1]))
                return -constrain_beta(fits_at(t.ravel()), repeated)[0].reshape(t.shape)

            if self.scan.jumps:
                place[part] = grid[values.argmax(axis=1)]
            else:
                tolerance = 1e-10 * max(self.ssr / self.design.nobs, self.problem.noise)
                place[part] = refine_maxima(height, grid, values, tolerance)[0]
        return constrain_beta(fits_at(place), constraints)

    def _constrained_by_roots(self, constraints: Constraints, level: float) -> tuple[Array, Array]:
        """A constraint on a function of theta alone holds only at that function's roots."""
        grid = self._search_grid(level, np.zeros(0))
        slot = int(np.argmin(constraints.estimands.uses_beta[constraints.which[0]]))

        def gap(t: Array, tasks: Array) -> Array:
            params = np.empty((*t.shape, len(self.params)))
            params[:] = self.params
            params[..., self.design.n_linear + self.scan.index] = t
            return (
                constraints.estimands.value(params, constraints.which[tasks, slot])
                - constraints.values[tasks, slot]
            )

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
            1e-11,
        )
        found, there = self._constrained_at(roots, constraints.pick(tasks))
        found[~(np.abs(gap(roots, tasks) / unit) < 1e-6)] = np.inf  # a pole, not a root
        return best_of_each(len(constraints.values), tasks, found, there)

    def _constrained_by_descent(
        self, constraints: Constraints, level: float, start: Array | None, tasks: Array
    ) -> tuple[Array, Array]:
        grid = self._search_grid(level, constraints.estimands.kinks(self.scan.index, FIRST))
        fits, count = self.scan.fits_at(grid[evenly(len(grid), 60)]), len(constraints.values)
        rows, columns = np.divmod(np.arange(count * len(fits.ssr)), len(fits.ssr))
        ssr, params = constrain_beta(fits.pick(columns), constraints.pick(rows))
        best = np.argsort(ssr.reshape(count, -1), axis=1)[:, :3]
        chosen = (best + len(fits.ssr) * np.arange(count)[:, None]).ravel()
        starts, rows = params[chosen], rows[chosen]
        if start is not None:
            starts, rows = np.r_[starts, start[tasks]], np.r_[rows, np.arange(count)]
        return best_of_each(count, rows, *descend(self.problem, starts, constraints.pick(rows)))


def as_one_theta(profile: Profile) -> OneThetaProfile:
    """A profile that has a `scan`, as its own type."""
    assert profile.scan is not None
    return cast(OneThetaProfile, profile)
