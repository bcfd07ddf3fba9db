"""The profile of one theta that enters in any way, by an adaptive scan.

The scan fits trial values over the whole range, and splits the cells in which a minimum could hide.
The sum of squares at a cell's ends cannot show that, but the residuals can: they are a point that
moves with theta, and the sum of squares is its squared distance from zero. If the point moves
little across a cell, it cannot have come much nearer to zero on the way.

For example, fit b exp(-k x) to y = 8, 4, 2, 1 at x = 0, ..., 3:

    cell       lengths of the residuals   distance between them
    [0.5, 1]   1.24 and 1.44              2.64
    [4, 5]     4.45 and 4.54              0.10

In the first cell the residuals move far enough to pass through zero, and they do, at k = log 2. It
is split, and the second is not. The local minima among the nodes are then refined, and the best is
polished by descent. A path that leaves and returns within one cell is missed, so nothing is proven.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ..design.trials.values import trial_values
from ..formula import tree
from ..inner.base import LinearFits
from ..inner.least_squares import LeastSquares
from ..numerics.arrays import Array, evenly, just_above, just_below, thin, with_neighbours
from ..numerics.linalg import dot
from ..numerics.maxima import maximise
from .branches import choose_branch, cut_at
from .descent import descend, polish
from .scan import Nodes, Scan
from .symmetry import find_mirrors

# The rows on which the scan runs. A node is refitted on all rows if it is within this many error
# variances of the subsample's best, which sampling alone might explain.
SCAN_ROWS = 2000
_PLAUSIBLE = 40
# Elements in one batch of residuals, which bounds the temporary arrays.
_BATCH_ELEMENTS = 100_000
# Stands for an infinite rise, and can still be multiplied.
_HUGE = 1e290

# The first nodes: trial values, and an even grid if the range is bounded.
_TRIALS = 128
_GRID = 33
# An unbounded range is followed far enough out, and close enough to zero, to see the limits there.
# These multiply the greatest and divide the least trial value, or multiply the range of a place.
_FAR_OUT = 4.0 ** np.arange(1, 12)
_NEAR_ZERO = 6.0 ** np.arange(1, 5)
_FAR_PLACES = 4.0 ** np.arange(1, 8)
# The knots that become nodes. A jump gets more, since its cells are never split.
_KNOTS = 500
_JUMP_KNOTS = 2000
# A wave has about one minimum for each row, and each needs several trial values.
_WAVE_TRIALS_PER_ROW = 16
_MOST_WAVE_TRIALS = 8192

# A cell is split if the residuals' squared move exceeds a share of the sum of squares, and a detour
# of some times that move would bring their length within a factor of the least.
_LARGE_MOVE = 0.02
_DETOUR = 2
_NEAR_LEAST = 1.5
# It is cut into quarters. Limits on the rounds, the cells in each, and the nodes bound the work.
_CUTS = np.array([0.25, 0.5, 0.75])
_ROUNDS = 5
_CELLS_PER_ROUND = 100
_MOST_NODES = 4000

# A local minimum is refined if its depth, as a share of the sum of squares, is more than rounding.
# It must be among the best, and twice its depth must take it within some error variances of them.
_LEAST_DEPTH = 1e-10
_MOST_REFINED = 30
_WORTH_REFINING = 100
# Refining stops at this share of an error variance. At a kink it converges slowly, in more rounds.
_REFINED_TO = 1e-6
_SMOOTH_ROUNDS = 5
_KINK_ROUNDS = 18
# A few minima then descend: those within a factor of the best or, since that may be an exact fit,
# within a share of `null_ssr`.
_DESCENTS = 6
_DESCENT_STEPS = 30
_CONTENDER = 1.01
_CONTENDER_SHARE = 1e-6
# Sums of squares tie within these shares: after a descent, and on the flat cell of a jump.
_TIE = 1e-9
_JUMP_TIE = 1e-12

# Below this many rows, fits are too cheap to be worth interpolating.
_LEAST_INTERPOLATED_ROWS = 50
# The degrees to try. With many rows the interval is short and each fit dear, so they start lower.
_DEGREES = (20, 48)
_DEGREES_IF_MANY_ROWS = (8, 16, 48)
# The last terms of a series must be below this share of what they describe. With very many rows,
# kinks are too small to matter and too many to resolve, and get a looser tolerance.
_SERIES_TOLERANCE = 1e-8
_KINKED_TOLERANCE = 1e-4
# The rise counts as at least this share of the sum of squares, whose rounding it inherits.
_LEAST_RISE = 1e-5


def _cells_to_split(ssr: Array, resid: Array) -> Array:
    """The cells that may hide a good fit or hold the edge of the model's domain, best first."""
    least = np.min(ssr[np.isfinite(ssr)], initial=np.inf)
    step = resid[1:] - resid[:-1]
    moved = dot(step, step)
    nearer = np.minimum(ssr[1:], ssr[:-1])
    may_be_good = np.sqrt(nearer) - _DETOUR * np.sqrt(moved) < _NEAR_LEAST * np.sqrt(least)
    holds_edge = np.isinf(ssr[1:]) != np.isinf(ssr[:-1])
    cells = np.flatnonzero((moved > _LARGE_MOVE * nearer) & may_be_good | holds_edge)
    return cells[np.argsort(nearer[cells])]


def scan_one_branch(problem: LeastSquares) -> CurveScan:
    """The scan, without the mirror image of the estimate, such as -s in ``exp(-(x / s)**2)``."""
    scan = CurveScan(problem)
    space = problem.design.space
    if not len(scan.ties) or problem.design.mean.bounds is not None:
        return scan
    if space.lower[0] == -space.upper[0] and scan.estimate and not space.axes:
        opposite = problem.fits(-scan.theta[None]).ssr[0]
        is_tie = opposite <= scan.ssr * (1 + _TIE) + problem.noise
        if is_tie and find_mirrors(scan.coarse, scan.theta):
            return scan_one_branch(problem.within(cut_at(space, 0, 0.0, scan.estimate)))
    if len(scan.ties) < 2 or scan.at_infinity:
        return scan
    branch = choose_branch(problem, scan.theta, scan.ties[:, None], may_move=False)
    if not branch.others:
        return scan
    cut = CurveScan(problem.within(branch.space))
    cut.equivalents = tuple(other for other in branch.others if other[-1] * cut.estimate > 0)
    return cut


class CurveScan(Scan):
    """The scan of a theta that running sums cannot serve.

    With many rows the scan runs on a subsample, and only where that finds a plausible fit are
    all the rows used. At the nodes `_t`, `_coarse_ssr` is the subsample's sum of squares, and
    `_ssr` that of all the rows, or NaN until it is needed. `ties` are the minima that fit best.
    """

    def __init__(self, problem: LeastSquares) -> None:
        super().__init__(problem)
        design = self.design
        self.coarse = problem
        self.ties = np.zeros(0)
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
        if self.coarse is not problem:
            self._evaluate(self._plausible(0.0))
        t, ssr = self._descend_from_best_nodes()
        self.theta = self._choose(t, ssr)
        self._add_nodes(np.r_[self.theta, t], np.r_[self.ssr, ssr])
        fits_as_well = self._ssr[[0, -1]] <= self.ssr * (1 + _TIE) + problem.noise
        if (fits_as_well & np.isinf(self.limits)).any():
            self.at_infinity = (0,)

    def coarsened(self) -> Scan:
        return self if self.coarse is self.problem else CurveScan(self.coarse)

    def _trial_values(self) -> Array:
        space = self.design.space
        (low, high) = self.limits
        drawn = trial_values(self.coarse.design, _TRIALS)[:, 0]
        if not np.isinf([low, high]).any():
            more = np.linspace(low, high, _GRID)
        elif self.index in space.axes:
            more = np.median(drawn) + np.ptp(drawn) * np.r_[-_FAR_PLACES, _FAR_PLACES]
        else:
            size = np.abs(drawn[drawn != 0])
            tails = np.r_[size.max() * _FAR_OUT, size.min() / _NEAR_ZERO]
            more = np.r_[tails, -tails]
        if self.index in space.axes:
            knots = space.axes[self.index].knots
            knots = knots[thin(len(knots), _JUMP_KNOTS if self.jumps else _KNOTS)]
            more = np.r_[more, knots, (knots[1:] + knots[:-1]) / 2]
            if self.jumps:
                more = np.r_[more, just_below(knots), just_above(knots)]
        t = np.unique(np.r_[drawn, more, space.start, low, high])
        return t[np.isfinite(t) & (t >= low) & (t <= high)]

    def _coarse_fits(self, t: Array) -> tuple[Array, Array]:
        """The sum of squares on the scan's rows, NaN where singular, and the residuals."""
        ssr = []
        resid = []
        nobs = self.coarse.design.nobs
        for start in range(0, len(t), size := max(1, _BATCH_ELEMENTS // nobs)):
            fits, _, part, *_ = self.coarse.project(t[start : start + size, None])
            is_singular = np.isfinite(fits.ssr) & np.isinf(fits.regular_ssr)
            ssr.append(np.where(is_singular, np.nan, fits.ssr))
            resid.append(part[:, evenly(nobs, SCAN_ROWS)] if nobs > SCAN_ROWS else part)
        return np.concatenate(ssr), np.concatenate(resid)

    def _scan(self) -> tuple[Array, Array]:
        """The nodes after splitting, and the sum of squares on the scan's rows."""
        t = self._trial_values()
        ssr, resid = self._coarse_fits(t)
        for _ in range(0 if self.jumps else _ROUNDS):
            cells = _cells_to_split(ssr, resid)[: min(_CELLS_PER_ROUND, _MOST_NODES - len(t))]
            if not len(cells) or len(t) >= _MOST_NODES:
                break
            new = (t[cells, None] + np.diff(t)[cells, None] * _CUTS).ravel()
            new_ssr, new_resid = self._coarse_fits(new)
            t, order = np.unique(np.r_[t, new], return_index=True)
            ssr = np.r_[ssr, new_ssr][order]
            resid = np.r_[resid, new_resid][order]
        if self._oscillates():
            return self._with_all_frequencies(t, ssr)
        return self._defined(t, ssr)

    def _oscillates(self) -> bool:
        parts = (part for root in self.design.mean.trees for part in tree.walk(root))
        return any(part.op in ("sin", "cos", "tan") and tree.parameters(part) for part in parts)

    def _with_all_frequencies(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        """A wave has a narrow minimum for each frequency, and aliases beyond the data's highest."""
        count = min(_WAVE_TRIALS_PER_ROW * self.coarse.design.nobs, _MOST_WAVE_TRIALS)
        new = trial_values(self.coarse.design, count)[:, 0]
        keep = (t >= new.min()) & (t <= new.max()) | np.isin(t, self.design.space.start)
        t, order = np.unique(np.r_[t[keep], new], return_index=True)
        return self._defined(t, np.r_[ssr[keep], self.coarse.fits(new[:, None]).regular_ssr][order])

    def _defined(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        """Drop singular points and overflows; points outside the model's domain stay, as inf."""
        keep = ~np.isnan(ssr)
        t = t[keep]
        ssr = ssr[keep]
        bad = np.r_[False, np.isinf(ssr), False]
        keep = np.ones(len(t), dtype=bool)
        for first, stop in np.flatnonzero(np.diff(bad)).reshape(-1, 2):
            # One point decides for a run of infinite values: one that is next to a finite value.
            keep[first:stop] = self._is_outside_domain(t[first if first else stop - 1])
        return t[keep], ssr[keep]

    def _is_outside_domain(self, t: float) -> bool:
        design = self.coarse.design
        values = {design.mean.theta_names[0]: np.float64(t)}
        known: dict[tree.Node, Array] = {}
        try:
            with np.errstate(over="raise", under="raise"):
                found = [design.rows.value(root, values, known) for root in design.mean.trees]
        except FloatingPointError:
            return False
        return any(np.isnan(part).any() for part in found)

    def _with_minima(self, t: Array, ssr: Array) -> tuple[Array, Array]:
        """Add the least point of the cells on each side of the promising local minima."""
        nobs = self.coarse.design.nobs
        padded = np.r_[np.inf, ssr, np.inf]
        depth = np.maximum(padded[:-2], padded[2:]) - ssr
        is_minimum = (ssr < padded[:-2]) & (ssr <= padded[2:]) & (depth > _LEAST_DEPTH * ssr)
        minima = np.flatnonzero(is_minimum)
        minima = minima[np.argsort(ssr[minima])[:_MOST_REFINED]]
        minima = minima[ssr[minima] - 2 * depth[minima] < ssr.min() * (1 + _WORTH_REFINING / nobs)]
        own = np.r_[minima, minima]
        other = np.clip(np.r_[minima - 1, minima + 1], 0, len(t) - 1)
        place, height = maximise(
            lambda points, _: (
                -self.coarse.fits(points.reshape(-1, 1)).regular_ssr.reshape(points.shape)
            ),
            t[own],
            t[other],
            _REFINED_TO * ssr[own] / nobs,
            rounds=_KINK_ROUNDS if self.index in self.design.space.axes else _SMOOTH_ROUNDS,
        )
        gained = -height < ssr[own]
        t, order = np.unique(np.r_[t, place[gained]], return_index=True)
        return t, np.r_[ssr, -height[gained]][order]

    def _plausible(self, room: float) -> Array:
        """The nodes at which the subsample's fit is within `room` of its best, and neighbours."""
        ssr = self._coarse_ssr
        near = ssr <= ssr.min() * (1 + _PLAUSIBLE / SCAN_ROWS) + room * SCAN_ROWS / self.design.nobs
        return with_neighbours(near)

    def _evaluate(self, wanted: Array) -> None:
        missing = np.flatnonzero(wanted & np.isnan(self._ssr))
        if len(missing):
            self._ssr[missing] = self.problem.fits(self._t[missing, None]).regular_ssr

    def _known_ssr(self) -> Array:
        return np.where(np.isnan(self._ssr), np.inf, self._ssr)

    def _descend_from_best_nodes(self) -> tuple[Array, Array]:
        """The places and sums of squares of the best local minima, on all the rows."""
        ssr = self._known_ssr()
        padded = np.r_[np.inf, ssr, np.inf]
        minima = np.flatnonzero((ssr <= padded[:-2]) & (ssr <= padded[2:]) & np.isfinite(ssr))
        minima = minima[np.argsort(ssr[minima], kind="stable")[:_DESCENTS]]
        ceiling = ssr.min() * _CONTENDER + self.problem.null_ssr * _CONTENDER_SHARE
        starts = self._t[minima[ssr[minima] <= ceiling], None]
        found, params = descend(self.problem, starts, iterations=_DESCENT_STEPS)
        return params[:, -1], found

    def _choose(self, t: Array, ssr: Array) -> Array:
        """The estimate, given the local minima."""
        space = self.design.space
        is_place = self.index in space.axes
        if self.jumps and is_place:  # the first node of the best flat cell
            known = self._known_ssr()
            return self._t[known <= known.min() * (1 + _JUMP_TIE)][:1]
        self.ties = t[ssr <= ssr.min() * (1 + _TIE) + self.problem.noise]
        best = self.nearest_start(self.ties)
        is_on_knot = is_place and best[0] in space.axes[0].knots
        return best if is_on_knot else polish(self.problem, best)

    def _add_nodes(self, t: Array, ssr: Array) -> None:
        coarse_ssr = self.coarse.fits(t[:, None]).regular_ssr
        self._t, order = np.unique(np.r_[t, self._t], return_index=True)
        self._coarse_ssr = np.r_[coarse_ssr, self._coarse_ssr][order]
        self._ssr = np.r_[ssr, self._ssr][order]

    def nodes(self, level: float) -> Nodes:
        if self.coarse is not self.problem:
            self._evaluate(self._plausible(min(2 * (level - self.ssr), _HUGE)))
            while True:  # go on until every run of nodes below the level has an end above it
                wanted = with_neighbours(self._ssr <= level)
                if not np.isnan(self._ssr[wanted]).any():
                    break
                self._evaluate(wanted)
        known = ~np.isnan(self._ssr)
        t = self._t[known]
        ssr = self._ssr[known]
        singular = np.zeros(len(t), dtype=bool)
        if np.isfinite(self.limits[0]) and self._t[0] > self.limits[0]:
            t = np.r_[self.limits[0], t]
            ssr = np.r_[ssr[0], ssr]
            singular = np.r_[True, singular]
        if np.isfinite(self.limits[1]) and self._t[-1] < self.limits[1]:
            t = np.r_[t, self.limits[1]]
            ssr = np.r_[ssr, ssr[-1]]
            singular = np.r_[singular, True]
        return Nodes(t, ssr, singular)

    def fast_fits(self, low: float, high: float) -> Callable[[Array], LinearFits]:
        """A Chebyshev series in theta, if it matches the fits closely enough."""
        if self.design.nobs < _LEAST_INTERPOLATED_ROWS or self.jumps or not low < high:
            return self.fits_at
        if (low, high) not in self._fast:
            self._fast[low, high] = self._interpolant(low, high) or self.fits_at
        return self._fast[low, high]

    def _interpolant(self, low: float, high: float) -> Callable[[Array], LinearFits] | None:
        m = self.design.n_linear
        is_large = self.design.nobs > SCAN_ROWS
        is_kinked = is_large and self.index in self.design.space.axes
        allowed = _KINKED_TOLERANCE if is_kinked else _SERIES_TOLERANCE
        for degree in _DEGREES_IF_MANY_ROWS if is_large else _DEGREES:
            points = chebyshev.chebpts2(degree + 1)
            fits = self.fits_at(low + (high - low) * (points + 1) / 2)
            values = np.c_[fits.ssr - self.ssr, fits.beta, fits.root.reshape(degree + 1, m * m)]
            if not np.isfinite(values).all():
                return None
            series = np.linalg.solve(chebyshev.chebvander(points, degree), values)
            rise = values[:, 0].max()
            errors = np.abs(fits.root).max(axis=2, initial=0).min(axis=0)
            sizes = np.r_[rise + _LEAST_RISE * self.ssr, errors * np.sqrt(rise), errors.repeat(m)]
            if (np.abs(series[-2:]) <= allowed * sizes).all():
                break
        else:
            return None

        def interpolated(t: Array) -> LinearFits:
            found = chebyshev.chebvander(2 * (t - low) / (high - low) - 1, degree) @ series
            root = found[:, 1 + m :].reshape(len(t), m, m)
            return LinearFits(t[:, None], found[:, 0] + self.ssr, found[:, 1 : 1 + m], root)

        return interpolated
