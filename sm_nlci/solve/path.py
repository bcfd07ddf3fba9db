"""Profiles in one theta: level sets, and all that follows from them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..design.arrays import Array, batches, evenly, just_below
from .constraints import restrain_beta, singular_ssr
from .descent import best_of_each, descend
from .envelope import (
    PROBES,
    Piece,
    piece_ends,
    piece_intervals,
    reach,
    stepwise_intervals,
    with_kinks,
)
from .linear import Fits, Problem, dot, join
from .profile import Profile
from .scalar import Interval, find_edges, level_set, merge, refine_maxima, thin, with_neighbours
from .targets import FIRST, Pin, Targets
from .walk import walk_set

_CROWDED = np.sin(np.linspace(0, np.pi / 2, 33)[1:-1]) ** 2


class Nodes(NamedTuple):
    """Sorted values of theta, and the sum of squares, which is monotone between them.

    At a `singular` node, `ssr` is the limit from the side on which the fit exists.
    """

    t: Array
    ssr: Array
    singular: Array


class Path(Profile):
    """A profile with one free theta, which moves within `limits`."""

    def __init__(self, problem: Problem, limits: tuple[float, float] | None = None) -> None:
        super().__init__(problem)
        (self.index,) = problem.free
        space = self.design.space
        self.limits = limits or (float(space.lower[self.index]), float(space.upper[self.index]))
        self.jumps = bool(space.jumps[self.index])
        self._pieces: dict[float, list[Piece]] = {}

    @abstractmethod
    def nodes(self, level: float) -> Nodes:
        """Nodes that cover every theta whose sum of squares is at most `level`."""

    def thetas(self, t: Array) -> Array:
        theta = np.empty((len(t), self.design.n_theta))
        theta[:] = self.problem.anchor
        theta[:, self.index] = t
        return theta

    @property
    def estimate(self) -> float:
        return float(self.theta[self.index])

    def fits_at(self, t: Array) -> Fits:
        return self.fits(self.thetas(t))

    def ssr_at(self, t: Array) -> Array:
        return self.fits_at(t).ssr

    def fast_fits(self, low: float, high: float) -> Callable[[Array], Fits]:
        """`fits_at` on an interval, or a cheaper function that agrees with it."""
        return self.fits_at

    def thin_fits(self, fits_at: Callable[[Array], Fits], t: Array) -> Fits:
        """Fits whose root lacks the problem's `common` columns, which fixed effects make many."""
        parts = (fits_at(t[part]) for part in batches(len(t), self.design.n_linear**2))
        first = len(self.problem.fixed)
        return join([fits._replace(root=fits.root[..., first:].copy()) for fits in parts])

    def directions(self, t: Array) -> Array:
        """The moving columns, orthonormal and off the fixed ones: shape ``(len(t), q, n)``."""
        return self.problem.project(self.thetas(t))[1]

    def arcs(self, t: Array) -> tuple[Array, Array]:
        """For one moving column: the angle that its direction turns through from each sorted
        theta to the next, and signs that keep the direction continuous.
        """
        angles, flips, last = [], [], np.empty((0, self.design.nobs))
        for part in batches(len(t), self.design.nobs):
            unit = np.r_[last, self.directions(t[part])[:, 0]]
            flip = np.where(dot(unit[1:], unit[:-1]) < 0, -1.0, 1.0)
            chord = unit[1:] - flip[:, None] * unit[:-1]
            angles.append(2 * np.arcsin(np.sqrt(dot(chord, chord)) / 2))
            flips.append(flip)
            last = unit[-1:]
        return np.concatenate(angles), np.cumprod(np.concatenate([[1.0], *flips]))

    def pieces(self, level: float) -> list[Piece]:
        if level not in self._pieces:
            nodes = self.nodes(level)
            intervals = level_set(
                lambda t: self.excess(self.ssr_at(t), level),
                nodes.t,
                self.excess(nodes.ssr, level),
                self.limits,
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
        if self.jumps:
            grid = np.union1d(t[~singular], [end for end in (low, high) if np.isfinite(end)])
            return self._with_fits(interval, grid, (False, False), self.fits_at)
        is_open = [np.isinf(low) or singular[0], np.isinf(high) or singular[-1]]
        outermost = [low if np.isfinite(low) else t[0], high if np.isfinite(high) else t[-1]]
        grid = np.union1d(t[thin(len(t), 400)], outermost)
        probes: list[Array] = [np.zeros(0), np.zeros(0)]
        for side in np.flatnonzero(is_open) if len(grid) > 1 else ():
            end, inner = (grid[-1], grid[-2]) if side else (grid[0], grid[1])
            if np.isinf(interval[side]):
                probes[side] = self.estimate + (end - self.estimate) / np.array([1.0, 2.0, 4.0])
            else:
                probes[side] = end + (inner - end) * PROBES
        # Between few data points, an extreme may lie just past a kink.
        shares = np.array([0.02, 0.25, 0.5, 0.75, 0.98] if len(grid) < 150 else [0.5])[:, None]
        extra = [
            (grid[:-1] + shares * np.diff(grid)).ravel(),
            np.clip([self.estimate], *grid[[0, -1]]),
        ]
        if np.isfinite(low) and np.isfinite(high):
            extra.append(low + (high - low) * _CROWDED)
        grid = np.unique(np.concatenate([grid, *extra]))
        if len(probes[0]):
            grid = np.r_[probes[0], grid[grid > probes[0][-1]]]
        if len(probes[1]):
            grid = np.r_[grid[grid < probes[1][-1]], probes[1][::-1]]
        opened = (bool(len(probes[0])), bool(len(probes[1])))
        fits_at = self.fits_at if any(opened) else self.fast_fits(low, high)
        return self._with_fits(interval, grid, opened, fits_at)

    def _with_fits(
        self,
        interval: Interval,
        grid: Array,
        opened: tuple[bool, bool],
        fits_at: Callable[[Array], Fits],
    ) -> Piece:
        if len(self.problem.fixed) < 10:
            return Piece(interval, grid, opened, fits_at)
        return Piece(interval, grid, opened, partial(self.thin_fits, fits_at), self.problem.common)

    def grid(self, level: float, size: int | None = None) -> Array:
        """Sorted thetas over the level set: the pieces' grids, or about `size` of their points."""
        grid = np.concatenate([piece.grid for piece in self.pieces(level)])
        return grid if size is None else np.union1d(grid[thin(len(grid), size)], [self.estimate])

    def sample(self, level: float) -> Fits:
        fits = self.fits_at(self.grid(level, 40))
        return fits.pick(fits.regular_ssr <= level)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        return self.closures(index, [piece.interval for piece in self.pieces(level)])

    def target_set(self, targets: Targets, level: float) -> list[Interval]:
        if not targets.is_affine:
            return walk_set(self, targets, level)
        kinks, found = targets.kinks(self.index, np.arange(1)), []
        for piece in self.pieces(level):
            if self.jumps:
                grid = with_kinks(piece, kinks, True)
                centre, half = self._stepwise_reach(
                    piece, grid, targets, np.arange(1), np.array([level])
                )
                found += stepwise_intervals(piece, grid, centre[0], half[0])
            else:
                found += piece_intervals(piece, kinks, targets, level, self.ssr)
        return merge(found)

    def _stepwise_reach(
        self, piece: Piece, grid: Array, targets: Targets, which: Array, levels: Array
    ) -> list[Array]:
        parts = []
        for part in batches(len(grid), len(which) * self.design.n_linear):
            fits = piece.fits_at(grid[part])
            found = reach(fits, targets, which[:, None], levels[:, None], self.ssr, piece.common)
            parts.append(np.broadcast_arrays(*found))
        return [np.concatenate(side, axis=1) for side in zip(*parts)]

    def outer_ends(self, targets: Targets, levels: Array) -> Array:
        ends = np.full((2, targets.size), np.nan)
        for piece in self.pieces(float(levels.max())):
            for part in batches(targets.size, max(1000, len(piece.grid))):
                which = np.arange(targets.size)[part]
                grid = with_kinks(piece, targets.kinks(self.index, which), self.jumps)
                if self.jumps:
                    centre, half = self._stepwise_reach(piece, grid, targets, which, levels[part])
                    found = np.array(
                        [np.fmin.reduce(centre - half, 1), np.fmax.reduce(centre + half, 1)]
                    )
                else:
                    found = piece_ends(piece, grid, targets, which, levels[part], self.ssr).values
                ends[0, part] = np.fmin(ends[0, part], found[0])
                ends[1, part] = np.fmax(ends[1, part], found[1])
        return ends

    def pinned(
        self, pin: Pin, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        targets = pin.targets
        if (targets.parameter[pin.which] == self.index).any(axis=1).all():
            return self._pinned_at(
                pin.hold(self.thetas(np.zeros(len(pin.values))))[:, self.index], pin
            )
        uses_beta = targets.uses_beta[pin.which] | (targets.noise[pin.which] > 0)
        if not targets.is_affine and start is not None and not thorough:
            return descend(self.problem, start, pin)
        ssr = np.full(len(pin.values), np.inf)
        params = np.tile(self.params, (len(ssr), 1))
        variance = max(self.ssr / self.design.nobs, self.problem.noise)
        lanes = np.arange(len(ssr))
        # An answer below a level is final once every theta below that level has been searched.
        for level in (self.ssr + 30 * variance, self.ssr + 1000 * variance, np.finfo(float).max):
            part = pin.lanes(lanes)
            if not uses_beta.all():
                found, there = self._pinned_by_roots(part, level)
            elif targets.is_affine:
                found, there = self._pinned_on_grid(part, level)
            else:
                found, there = self._pinned_by_descent(part, level, start, lanes)
            better = found < ssr[lanes]
            ssr[lanes[better]], params[lanes[better]] = found[better], there[better]
            lanes = lanes[ssr[lanes] > level]
            if not len(lanes):
                break
        return ssr, params

    def _pinned_at(self, t: Array, pin: Pin) -> tuple[Array, Array]:
        allowed = (t >= self.limits[0]) & (t <= self.limits[1])
        fits = self.fits_at(np.where(allowed, t, self.estimate))
        ssr, params = restrain_beta(fits, pin)
        if pin.targets.is_affine:
            for lane in np.flatnonzero(np.isinf(ssr) & np.isfinite(fits.ssr)).tolist():
                ssr[lane] = singular_ssr(
                    self.problem, fits.theta[lane], pin.lanes(slice(lane, lane + 1))
                )
        return np.where(allowed, ssr, np.inf), params

    def _search_grid(self, level: float, kinks: Array) -> Array:
        """Like `grid`, but without the cost of finding the ends of the level set."""
        nodes = self.nodes(level)
        near = with_neighbours(nodes.ssr <= level)
        t = nodes.t[near & np.isfinite(nodes.ssr)]
        kinks = kinks[(kinks > t[0]) & (kinks < t[-1])]
        if self.jumps:
            return np.unique(np.r_[t, kinks, just_below(kinks)])
        t = np.union1d(t[thin(len(t), 200)], [self.estimate])
        steps = np.arange(1, 4 if len(t) > 20 else 8)[:, None] / (4 if len(t) > 20 else 8)
        between = (t[:-1] + steps * np.diff(t)).ravel()
        ends = (
            [t[0] + (t[1] - t[0]) * PROBES, t[-1] + (t[-2] - t[-1]) * PROBES] if len(t) > 1 else []
        )
        return np.unique(np.concatenate([t, between, kinks, *ends]))

    def _pinned_on_grid(self, pin: Pin, level: float) -> tuple[Array, Array]:
        place = np.empty(len(pin.values))
        base = self._search_grid(level, np.zeros(0))
        fits_at = self.fast_fits(base[0], base[-1])
        for part in batches(len(place), max(2000, len(base) * pin.values.shape[1])):
            some = pin.lanes(part)
            kinks = pin.targets.kinks(self.index, some.which.ravel())
            grid = self._search_grid(level, kinks) if len(kinks) else base
            fits, count = fits_at(grid), len(some.values)
            rows, columns = np.divmod(np.arange(count * len(grid)), len(grid))
            values = -restrain_beta(fits.pick(columns), some.lanes(rows))[0].reshape(count, -1)

            def height(t: Array, rows: Array, some: Pin = some) -> Array:
                repeated = some.lanes(rows.repeat(t.shape[1]))
                return -restrain_beta(fits_at(t.ravel()), repeated)[0].reshape(t.shape)

            if self.jumps:
                place[part] = grid[values.argmax(axis=1)]
            else:
                tolerance = 1e-10 * max(self.ssr / self.design.nobs, self.problem.noise)
                place[part] = refine_maxima(height, grid, values, tolerance)[0]
        return restrain_beta(fits_at(place), pin)

    def _pinned_by_roots(self, pin: Pin, level: float) -> tuple[Array, Array]:
        """A pin on a function of theta alone holds only at that function's roots."""
        grid = self._search_grid(level, np.zeros(0))
        slot = int(np.argmin(pin.targets.uses_beta[pin.which[0]]))

        def gap(t: Array, lanes: Array) -> Array:
            params = np.empty((*t.shape, len(self.params)))
            params[:] = self.params
            params[..., self.design.n_linear + self.index] = t
            return pin.targets.value(params, pin.which[lanes, slot]) - pin.values[lanes, slot]

        gaps = gap(grid[None], np.arange(len(pin.values))[:, None])
        lanes, cells = np.nonzero(gaps[:, 1:] * gaps[:, :-1] <= 0)
        before, after = gaps[lanes, cells], gaps[lanes, cells + 1]
        unit = np.where(after == before, 1.0, after - before)
        roots = find_edges(
            lambda t, i: gap(t, lanes[i]) / unit[i],
            grid[cells],
            grid[cells + 1],
            before / unit,
            after / unit,
            1e-11,
        )
        found, there = self._pinned_at(roots, pin.lanes(lanes))
        found[~(np.abs(gap(roots, lanes) / unit) < 1e-6)] = np.inf  # a pole, not a root
        return best_of_each(len(pin.values), lanes, found, there)

    def _pinned_by_descent(
        self, pin: Pin, level: float, start: Array | None, lanes: Array
    ) -> tuple[Array, Array]:
        grid = self._search_grid(level, pin.targets.kinks(self.index, FIRST))
        fits, count = self.fits_at(grid[evenly(len(grid), 60)]), len(pin.values)
        rows, columns = np.divmod(np.arange(count * len(fits.ssr)), len(fits.ssr))
        ssr, params = restrain_beta(fits.pick(columns), pin.lanes(rows))
        best = np.argsort(ssr.reshape(count, -1), axis=1)[:, :3]
        chosen = (best + len(fits.ssr) * np.arange(count)[:, None]).ravel()
        starts, rows = params[chosen], rows[chosen]
        if start is not None:
            starts, rows = np.r_[starts, start[lanes]], np.r_[rows, np.arange(count)]
        return best_of_each(count, rows, *descend(self.problem, starts, pin.lanes(rows)))
