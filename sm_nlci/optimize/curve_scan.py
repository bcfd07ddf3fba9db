"""The profile of one theta that enters in any way, by a dense scan."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ..design.trial_values import trial_values
from ..formula import tree
from ..inner.base import LinearFits
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, evenly, just_below, thin, with_neighbours
from ..numerics.linalg import dot
from ..numerics.maxima import maximise
from .descent import descend, polish
from .scan import Nodes, Scan

SCAN_ROWS = 2000
_MOST_NODES = 4000


class CurveScan(Scan):
    """Trial values are refined until neighbours leave similar residuals, then minima sharpened.

    With many rows the scan runs on a subsample, and only where that finds a plausible fit are
    all the rows used.
    """

    def __init__(self, problem: LeastSquares) -> None:
        super().__init__(problem)
        design = self.design
        self.coarse = problem
        if design.nobs > SCAN_ROWS:
            coarse = LeastSquares(design.subsample(SCAN_ROWS))
            self.coarse = coarse if coarse.is_regular else problem
        self._fast: dict[tuple[float, float], Callable[[Array], LinearFits]] = {}
        t, ssr = self._scan()
        self.has_regular_fit = bool(np.isfinite(ssr).any())
        if not self.has_regular_fit:
            return
        self._t, self._coarse_ssr = self._with_minima(t, ssr)
        self._ssr = self._coarse_ssr if self.coarse is problem else np.full(len(self._t), np.nan)
        self._settle()

    def coarsened(self) -> Scan:
        return self if self.coarse is self.problem else CurveScan(self.coarse)

    def _trial_values(self) -> Array:
        space, (low, high) = self.design.space, self.limits
        drawn = trial_values(self.coarse.design, 128)[:, 0]
        if self.index not in space.axes and np.isinf([low, high]).any():
            # Far enough out, and close enough to zero, to see the limits there.
            size = np.abs(drawn[drawn != 0])
            tails = np.r_[size.max() * 4.0 ** np.arange(1, 12), size.min() / 6.0 ** np.arange(1, 5)]
            drawn = np.r_[drawn, tails, -tails]
        elif np.isinf([low, high]).any():
            drawn = np.r_[
                drawn,
                np.median(drawn)
                + np.ptp(drawn) * np.outer([-1, 1], 4.0 ** np.arange(1, 8)).ravel(),
            ]
        else:
            drawn = np.r_[drawn, np.linspace(low, high, 33)]
        if self.index in space.axes:
            knots = space.axes[self.index].knots
            knots = knots[thin(len(knots), 2000 if self.jumps else 500)]
            drawn = np.r_[drawn, knots, (knots[1:] + knots[:-1]) / 2]
            if self.jumps:
                drawn = np.r_[drawn, just_below(knots), -just_below(-knots)]
        t = np.unique(np.r_[drawn, space.start, low, high])
        return t[np.isfinite(t) & (t >= low) & (t <= high)]

    def _look(self, t: Array) -> tuple[Array, Array]:
        """The sum of squares on the scan's rows, NaN where singular, and the residuals."""
        ssr, resid = [], []
        for start in range(0, len(t), size := max(1, 100_000 // self.coarse.design.nobs)):
            fits, _, part, *_ = self.coarse.project(t[start : start + size, None])
            ssr.append(
                np.where(np.isfinite(fits.ssr) & np.isinf(fits.regular_ssr), np.nan, fits.ssr)
            )
            resid.append(
                part[:, evenly(part.shape[1], SCAN_ROWS)] if part.shape[1] > SCAN_ROWS else part
            )
        return np.concatenate(ssr), np.concatenate(resid)

    def _scan(self) -> tuple[Array, Array]:
        t = self._trial_values()
        ssr, resid = self._look(t)
        for _ in range(0 if self.jumps else 5):
            least = np.min(ssr[np.isfinite(ssr)], initial=np.inf)
            step = resid[1:] - resid[:-1]
            moved, nearer = dot(step, step), np.minimum(ssr[1:], ssr[:-1])
            # Split a cell if the fit moves far enough in it to come near the best on the way.
            rough = (moved > 0.02 * nearer) & (
                np.sqrt(nearer) - 2 * np.sqrt(moved) < 1.5 * np.sqrt(least)
            )
            rough |= np.isinf(ssr[1:]) != np.isinf(ssr[:-1])
            cells = np.flatnonzero(rough)
            cells = cells[np.argsort(nearer[cells])[: min(100, _MOST_NODES - len(t))]]
            if not len(cells) or len(t) >= _MOST_NODES:
                break
            new = (t[cells, None] + np.diff(t)[cells, None] * np.array([0.25, 0.5, 0.75])).ravel()
            more = self._look(new)
            t, order = np.unique(np.r_[t, new], return_index=True)
            ssr, resid = np.r_[ssr, more[0]][order], np.r_[resid, more[1]][order]
        if self._oscillates():
            return self._with_all_frequencies(t, ssr)
        return self._defined(t, ssr)

    def _oscillates(self) -> bool:
        parts = (part for root in self.design.mean.trees for part in tree.walk(root))
        return any(part.op in ("sin", "cos", "tan") and tree.parameters(part) for part in parts)

    def _with_all_frequencies(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        """A wave has a narrow minimum for each frequency, and aliases beyond the data's highest."""
        new = trial_values(self.coarse.design, min(16 * self.coarse.design.nobs, 8192))[:, 0]
        keep = (t >= new.min()) & (t <= new.max()) | np.isin(t, self.design.space.start)
        t, order = np.unique(np.r_[t[keep], new], return_index=True)
        return self._defined(t, np.r_[ssr[keep], self.coarse.fits(new[:, None]).regular_ssr][order])

    def _defined(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        """Drop singular points and overflows; points outside the model's domain stay, as inf."""
        keep = ~np.isnan(ssr)
        t, ssr = t[keep], ssr[keep]
        bad = np.r_[False, np.isinf(ssr), False]
        keep = np.ones(len(t), dtype=bool)
        for first, stop in zip(
            np.flatnonzero(bad[1:] & ~bad[:-1]), np.flatnonzero(bad[:-1] & ~bad[1:])
        ):
            keep[first:stop] = self._is_outside_domain(t[first if first else stop - 1])
        return t[keep], ssr[keep]

    def _is_outside_domain(self, t: float) -> bool:
        design = self.coarse.design
        values, known = {design.mean.theta_names[0]: np.float64(t)}, {}  # type: ignore[var-annotated]
        try:
            with np.errstate(over="raise", under="raise"):
                found = [design.rows.value(root, values, known) for root in design.mean.trees]
        except FloatingPointError:
            return False
        return any(np.isnan(part).any() for part in found)

    def _with_minima(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        padded = np.r_[np.inf, ssr, np.inf]
        depth = np.maximum(padded[:-2], padded[2:]) - ssr
        minima = np.flatnonzero((ssr < padded[:-2]) & (ssr <= padded[2:]) & (depth > 1e-10 * ssr))
        minima = minima[np.argsort(ssr[minima])[:30]]
        hopeful = ssr[minima] - 2 * depth[minima] < ssr.min() * (1 + 100 / self.coarse.design.nobs)
        minima = minima[hopeful]
        own, other = np.r_[minima, minima], np.clip(np.r_[minima - 1, minima + 1], 0, len(t) - 1)
        place, height = maximise(
            lambda points, _: (
                -self.coarse.fits(points.reshape(-1, 1)).regular_ssr.reshape(points.shape)
            ),
            t[own],
            t[other],
            1e-6 * ssr[own] / self.coarse.design.nobs,
            rounds=18 if self.index in self.design.space.axes else 5,
        )
        gained = -height < ssr[own]
        t, order = np.unique(np.r_[t, place[gained]], return_index=True)
        return t, np.r_[ssr, -height[gained]][order]

    def _plausible(self, room: float) -> Array:
        """The nodes at which the subsample's fit is within `room` of its best, and neighbours."""
        ssr = self._coarse_ssr
        near = ssr <= ssr.min() * (1 + 40 / SCAN_ROWS) + room * SCAN_ROWS / self.design.nobs
        return with_neighbours(near)

    def _evaluate(self, wanted: Array) -> None:
        missing = np.flatnonzero(wanted & np.isnan(self._ssr))
        if len(missing):
            self._ssr[missing] = self.problem.fits(self._t[missing, None]).regular_ssr

    def _settle(self) -> None:
        """Choose the minimum among the nodes, on all the rows, and polish it."""
        problem, start = self.problem, self.design.space.start[0]
        if self.coarse is not problem:
            self._evaluate(self._plausible(0.0))
        ssr = np.where(np.isnan(self._ssr), np.inf, self._ssr)
        padded = np.r_[np.inf, ssr, np.inf]
        minima = np.flatnonzero((ssr <= padded[:-2]) & (ssr <= padded[2:]) & np.isfinite(ssr))
        minima = minima[np.argsort(ssr[minima], kind="stable")[:6]]
        minima = minima[ssr[minima] <= ssr.min() * 1.01 + problem.null_ssr * 1e-6]
        found, params = descend(problem, self._t[minima, None], iterations=30)
        t = params[:, -1]
        tied = np.flatnonzero(found <= found.min() * (1 + 1e-9) + problem.noise)
        keys = (np.abs(t[tied]), t[tied] < 0) if np.isnan(start) else (np.abs(t[tied] - start),)
        best = t[tied[np.lexsort(keys)[0]]]
        is_knot = self.index in self.design.space.axes and best in self.design.space.axes[0].knots
        self.theta = np.array([best]) if is_knot else polish(problem, np.array([best]))
        if self.jumps and self.index in self.design.space.axes:
            self.theta = self._t[ssr <= ssr.min() * (1 + 1e-12)][:1]
        new = np.r_[self.theta, t]
        self._t, order = np.unique(np.r_[new, self._t], return_index=True)
        self._coarse_ssr = np.r_[self.coarse.fits(new[:, None]).regular_ssr, self._coarse_ssr][
            order
        ]
        self._ssr = np.r_[self.ssr, found, self._ssr][order]
        for side in (0, -1):
            on_plateau = self._ssr[side] <= self.ssr * (1 + 1e-9) + problem.noise
            if on_plateau and np.isinf(self.limits[side]):
                self.at_infinity = (0,)

    def nodes(self, level: float) -> Nodes:
        if self.coarse is not self.problem:
            self._evaluate(self._plausible(min(2 * (level - self.ssr), 1e290)))
            while True:  # go on until every run of nodes below the level has an end above it
                wanted = with_neighbours(self._ssr <= level)
                if not np.isnan(self._ssr[wanted]).any():
                    break
                self._evaluate(wanted)
        known = ~np.isnan(self._ssr)
        t, ssr = self._t[known], self._ssr[known]
        singular = np.zeros(len(t), dtype=bool)
        if np.isfinite(self.limits[0]) and self._t[0] > self.limits[0]:
            t, ssr, singular = np.r_[self.limits[0], t], np.r_[ssr[0], ssr], np.r_[True, singular]
        if np.isfinite(self.limits[1]) and self._t[-1] < self.limits[1]:
            t, ssr, singular = np.r_[t, self.limits[1]], np.r_[ssr, ssr[-1]], np.r_[singular, True]
        return Nodes(t, ssr, singular)

    def fast_fits(self, low: float, high: float) -> Callable[[Array], LinearFits]:
        """A Chebyshev series in theta, if it matches the fits to nine digits."""
        if self.design.nobs < 50 or self.jumps or not low < high:
            return self.fits_at
        if (low, high) not in self._fast:
            self._fast[low, high] = self._interpolant(low, high) or self.fits_at
        return self._fast[low, high]

    def _interpolant(self, low: float, high: float) -> Callable[[Array], LinearFits] | None:
        m, is_large = self.design.n_linear, self.design.nobs > SCAN_ROWS
        for degree in (8, 16, 48) if is_large else (20, 48):
            points = chebyshev.chebpts2(degree + 1)
            fits = self.fits_at(low + (high - low) * (points + 1) / 2)
            values = np.c_[fits.ssr - self.ssr, fits.beta, fits.root.reshape(degree + 1, m * m)]
            if not np.isfinite(values).all():
                return None
            series = np.linalg.solve(chebyshev.chebvander(points, degree), values)
            rise, errors = values[:, 0].max(), np.abs(fits.root).max(axis=2, initial=0).min(axis=0)
            sizes = np.r_[rise + 1e-5 * self.ssr, errors * np.sqrt(rise), errors.repeat(m)]
            # With very many rows, kinks are too small to matter and too many to resolve.
            allowed = 1e-4 if is_large and self.index in self.design.space.axes else 1e-8
            if (np.abs(series[-2:]) <= allowed * sizes).all():
                break
        else:
            return None

        def interpolated(t: Array) -> LinearFits:
            found = chebyshev.chebvander(2 * (t - low) / (high - low) - 1, degree) @ series
            root = found[:, 1 + m :].reshape(len(t), m, m)
            return LinearFits(t[:, None], found[:, 0] + self.ssr, found[:, 1 : 1 + m], root)

        return interpolated
