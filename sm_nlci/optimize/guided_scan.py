"""The scan of one theta on an iterative surface, where every value costs a fit.

Its nodes are those of a scan of least squares. For a break, that is the exact scan of the surface's
*guide*, the least squares that matches the objective near the estimates. `Guided` then fits the
likelihood itself only at the nodes that may hold the minimum, or lie next to a level.

For example, take a Poisson hinge in 100,000 rows. The guide gives the deviance at every x to within
a small fraction of its cutoff, and about twenty exact fits confirm that.

In a small sample every segment of a lone break is then either solved or ruled out by a bound, which
proves the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ..formula.tree import ZERO
from ..inner.base import LinearFits, join
from ..inner.iterative.surface import IterativeSurface
from ..numerics.arrays import Array, batches, evenly, finite, thin, with_neighbours
from ..numerics.guided import Guided, affordable, points_per_cell
from ..numerics.linalg import times
from .breaks.exact_scan import BreakScan
from .finishing import conventional, settle
from .scan import Nodes, Scan

# The guide is made anew around a fit that beats its centre by a unit, this many times at most.
_MOST_CENTRES = 5
# In a large sample a unit hardly moves the fit, so it takes one for this many rows.
_ROWS_PER_UNIT = 2500
# The guide's own nodes cover this many units above its minimum; this many knots cover the rest.
_NEAR = 40.0
_FAR_KNOTS = 200
# However dear the fits, this many are spread over the range.
_LEAST_NODES = 5
# The exact fits behind rough ones may handle this many numbers, about 50 ms of work; or a share of
# that, if they serve a single request.
_ROUGH_WORK = 600_000
_PASSING_SHARE = 0.1
# A few will do if the guide is right at them to this share of a unit and of a standard error.
_CLOSE = 0.1
# At an end of the data, this many more are spread over the outermost points of a grid.
_EDGE_NODES = 20
_EDGE_POINTS = 80
# A singular node is fitted this share of the way to its neighbour, as in the exact scan.
_LIMIT_OFFSET = 1e-3
# Nodes are refined to this share of a unit. Minima within the second number are then finished,
# the best few of them.
_REFINED_TO = 1e-3
_CONTENDING = 0.5
_MOST_FINISHED = 6
# With more rows than this the nodes lie closer, and so that second number shrinks.
_FEW_ROWS = 300
# Bounds are not worth their own fits for fewer segments than this.
_LEAST_BOUNDED = 30


class GuidedScan(Scan):
    """`pilot` is a scan of any least squares with the same columns."""

    surface: IterativeSurface

    def __init__(self, surface: IterativeSurface, pilot: Scan) -> None:
        self._pilot = pilot
        self.limits = pilot.limits
        self.jumps = pilot.jumps
        self._is_stepwise = pilot.jumps and pilot.is_proven
        self._levels: dict[float, Nodes] = {}
        self._centre_on(surface, pilot.theta)
        gain = float(np.clip(surface.design.nobs / _ROWS_PER_UNIT, 1, _NEAR))
        for _ in range(_MOST_CENTRES):
            if not (self._guide and self._recentre(self._guide.theta, gain)):
                break
        for _ in range(_MOST_CENTRES):
            if not self._recentre(self._best_node(), gain if self._guide else _NEAR):
                break
        else:
            self._best_node()
        self._minima = self._finished()
        self.has_regular_fit = bool(np.isfinite(self._minima.regular_ssr).any())
        if not self.has_regular_fit:
            return
        self.theta, self.flat = conventional(self.surface, self._choose())
        super().__init__(self.surface.centred(self.theta), pilot.limits)
        fits_as_well = -self._search.values[0, [0, -1]] <= self.ssr + self.surface.noise
        self.at_infinity = (0,) * bool((fits_as_well & np.isinf(self.limits)).any())

    def _centre_on(self, surface: IterativeSurface, theta: Array) -> None:
        self.surface = surface.centred(theta)
        self._guide = self._guide_scan()
        self._scale = self.surface.scale if self._guide else 1.0

    def _guide_scan(self) -> BreakScan | None:
        if self._pilot.formulas is None or not self.surface.guide.is_regular:
            return None
        scan = BreakScan(self.surface.guide, self.limits)
        return scan if scan.has_regular_fit else None

    def _recentre(self, theta: Array, gain: float) -> bool:
        """Move the centre to a theta, if that fits better by so many units."""
        least, unit, *_ = self.surface.reference.scales
        if is_better := self.surface.fits(theta[None]).regular_ssr[0] < least - gain * unit:
            self._centre_on(self.surface, theta)
        return bool(is_better)

    def _grid(self) -> Nodes:
        """The nodes, with the guide's values on the scale of the objective; else with zeros."""
        guide = self._guide
        surface = self.surface
        if guide is None:
            t, ssr, singular = self._pilot.coarsened().nodes(-np.inf)
            return Nodes(t, 0 * finite(ssr), singular)
        own = guide.nodes(guide.least + _NEAR * surface.reference.scales.unit / surface.scale)
        edges = guide.formulas.edges
        far = np.setdiff1d(edges[thin(len(edges), _FAR_KNOTS)], own.t)
        far = far[(far >= self.limits[0]) & (far <= self.limits[1])]
        fits = guide.fits_at(far)
        far_nodes = Nodes(far, fits.ssr, np.isinf(fits.regular_ssr))
        t, ssr, singular = map(np.concatenate, zip(own, far_nodes))
        order = np.argsort(t)
        return Nodes(t[order], surface.scale * ssr[order], singular[order])

    def _best_node(self) -> Array:
        """Make the grid, and fit its nodes until the best is known."""
        self._nodes = t, guide, singular = self._grid()
        places = t.copy()
        for node in np.flatnonzero(singular & (len(t) > 1)).tolist():
            other = node + 1 if node == 0 or node + 1 < len(t) and singular[node - 1] else node - 1
            places[node] += (_LIMIT_OFFSET if self._guide else 1.0) * (t[other] - t[node])
        # The nodes of one cell of a step share one fit.
        cells = np.arange(len(t))
        if self._is_stepwise:
            knots = self.surface.design.space.axes[0].knots
            cells = np.searchsorted(knots, t, "right")
        _, first, self._cells = np.unique(cells, return_index=True, return_inverse=True)
        self._places = places[first]

        def negative_ssr(_: Array, columns: Array) -> Array:
            return -self.surface.fits(self._places[columns, None]).regular_ssr

        wanted = np.zeros(len(first), dtype=bool)
        count = max(affordable(self._cost), _LEAST_NODES)
        scales = self.surface.reference.scales
        spread = np.linspace(t[0], t[-1], count) if self._guide else t[evenly(len(t), 3 * count)]
        wanted[np.searchsorted(t[first], spread).clip(0, len(first) - 1)] = True
        wanted[thin(len(first), count) if count > 20 else np.argmin(guide[first])] = True
        grid = np.arange(len(first), dtype=float) if self.jumps else t[first]
        self._search = Guided(
            negative_ssr, grid, -guide[first][None], wanted, self.surface.is_jagged
        )
        self._search.maximise(_REFINED_TO * scales.unit, points_per_cell(self._cost))
        return self._places[
            [np.where(self._search.is_known, self._search.values, -np.inf).argmax()]
        ]

    @property
    def _cost(self) -> int:
        return self.surface.design.nobs * self.surface.effort

    def _finished(self) -> LinearFits:
        """Fits that include the best: the local minima of the nodes, and the cells beside them."""
        surface = self.surface
        search = self._search
        ssr = np.where(search.is_known[0], -search.values[0], np.inf)
        padded = np.r_[np.inf, ssr, np.inf]
        is_minimum = (ssr <= padded[:-2]) & (ssr <= padded[2:])
        depth = np.nan_to_num(np.fmax(*(finite(side - ssr) for side in (padded[:-2], padded[2:]))))
        margin = _CONTENDING * min(_FEW_ROWS / surface.design.nobs, 1)
        is_minimum &= ssr - depth <= ssr.min() + margin * surface.reference.scales.unit
        minima = np.flatnonzero(is_minimum & np.isfinite(ssr))
        minima = minima[np.argsort(ssr[minima], kind="stable")[:_MOST_FINISHED]]
        fits = surface.fits(self._places[minima, None])
        if not self._is_stepwise:
            t = self._places
            axes = surface.design.space.axes
            # A smooth minimum may lie anywhere between the nodes that were fitted.
            nodes = np.arange(len(t)) if axes else np.flatnonzero(search.is_known[0])
            places = np.searchsorted(nodes, minima)
            own, below, above = (t[nodes[(places + i).clip(0, len(nodes) - 1)]] for i in (0, -1, 1))
            # A knot is a kink, so the cells on its two sides are searched apart.
            is_knot = np.isin(own, axes[0].knots if axes else []) | self.jumps
            low = np.r_[below, own[is_knot]][:, None]
            high = np.r_[np.where(is_knot, own, above), above[is_knot]][:, None]
            if self.jumps:  # the two sides of a jump are no cell
                high = np.where(high - low > 8 * np.spacing(np.abs(high)), high, low)
            fits = settle(surface, join([fits, fits.pick(is_knot)]), low, high)
        design = surface.design
        work = len(design.space.axes[0].knots) * design.nobs if self._pilot.is_proven else np.inf
        self.is_proven = work <= surface.likelihood.proof_work and len(minima) > 0
        if self.is_proven:
            fits = join([fits, self._in_every_segment(float(fits.regular_ssr.min()))])
        return fits

    def _in_every_segment(self, ceiling: float) -> LinearFits:
        """The best fits of the segments that may fit better than `ceiling`."""
        surface = self.surface
        m = self.surface.design.n_linear
        knots = surface.design.space.axes[0].knots
        (first, last) = self._places[[0, -1]]
        edges = np.unique(np.r_[first, knots.clip(first, last), last])
        ceiling -= surface.noise
        cells = np.flatnonzero(self._may_reach(edges, ceiling))
        low = edges[cells, None]
        high = edges[cells + 1, None]
        if self._is_stepwise:
            return surface.fits(np.unique([low, high])[:, None])
        # The tangent model holds every fit of its segment. Its own best lies within, or else the
        # segment's best lies on an edge.
        params = np.c_[np.zeros((len(low), m)), (low + high) / 2]
        params[:, surface.moving[0]] = 1.0
        bounds, move = surface.tangent_fit(params, low - np.inf, high + np.inf, from_reference=True)
        change = move[:, m:] / (1 + move[:, surface.moving[:1]]) * (len(surface.moving) == 1)
        t = np.clip(params[:, m:] + finite(change), low, high)
        t, low, high = (part[bounds < ceiling] for part in (t, low, high))
        inner = surface.fits(t)
        outer = surface.fits(np.unique([low, high])[:, None])
        is_open = (inner.regular_ssr < ceiling) | (len(surface.moving) > 1)
        inner = settle(surface, inner.pick(is_open), low[is_open], high[is_open])
        return join([inner, outer.pick(outer.regular_ssr < ceiling)])

    def _may_reach(self, edges: Array, ceiling: float) -> Array:
        """Whether each cell between these places of a lone break may fit better than `ceiling`.

        Over a run of cells, no fit beats two free lines that ignore the rows in between.
        """
        surface = self.surface
        count = len(edges) - 1
        design = surface.design
        if design.whitener.mixes_rows or count < _LEAST_BOUNDED:
            return np.ones(count, dtype=bool)
        # About sqrt(cells) runs balance the fits for the bounds against those within a run.
        cuts = evenly(len(edges), int(2 * np.sqrt(count)))
        low = edges[cuts[:-1], None]
        high = edges[cuts[1:], None]
        x = design.raw([design.break_forms[0].x], edges[:1])
        slopes = [node for node in design.mean.derivative_trees(0) if node != ZERO]
        bounds = np.empty(len(low))
        for part in batches(len(low), design.nobs * (design.n_linear + len(slopes))):
            is_outside = (x <= low[part]) | (x > high[part])
            vectors = design.vectors([*slopes, *design.mean.trees], (low + high)[part] / 2)
            offset = np.where(is_outside, vectors[:, -1], surface.likelihood.saturated)
            bounds[part] = surface.least_on(vectors[:, :-1] * is_outside[:, None], offset)
        slack = _REFINED_TO * surface.reference.scales.unit
        return np.repeat(~(bounds > ceiling + slack), np.diff(cuts))

    def _choose(self) -> Array:
        t = self._minima.theta[:, 0]
        ssr = self._minima.regular_ssr
        tied = t[ssr <= ssr.min() + self.surface.noise / 10]
        if self.jumps:
            return tied.min(keepdims=True)
        return t[[ssr.argmin()]] if self._guide else self._pilot.nearest_start(tied)

    def nodes(self, level: float) -> Nodes:
        """Only those next to the level are sure to be exact. The rest lie on its right side."""
        if level not in self._levels:
            self._levels = dict(list(self._levels.items())[-8:])
            self._levels[level] = self._nodes_for(level)
        return self._levels[level]

    def _nodes_for(self, level: float) -> Nodes:
        def may_cross(values: Array, doubt: Array) -> Array:
            crosses = np.diff(values[0] >= -level, append=values[0, -1] >= -level)
            crosses[1:] |= crosses[:-1].copy()
            return (np.abs(values + level) < doubt) | crosses

        search = self._search.copy()
        search.refine(may_cross, points_per_cell(self._cost))
        ssr = np.maximum(-search.values[0], self.ssr)[self._cells]
        fits = self._minima.pick(np.isfinite(self._minima.regular_ssr))
        t = np.r_[self.theta, fits.theta[:, 0], self._nodes.t]
        ssr = np.r_[self.ssr, fits.ssr, ssr]
        singular = np.r_[np.zeros(len(fits.ssr) + 1, dtype=bool), self._nodes.singular]
        t, order = np.unique(t, return_index=True)
        return Nodes(t, ssr[order], singular[order])

    def fast_fits(self, low: float, high: float) -> Callable[[Array], LinearFits]:
        t = self._places[with_neighbours((self._places >= low) & (self._places <= high))]
        grid = np.unique(np.r_[t, low, high, self.estimate].clip(low, high))
        return self.rough_fits(grid[np.isfinite(grid)], _PASSING_SHARE)

    def rough_fits(self, grid: Array, share: float) -> Callable[[Array], LinearFits]:
        """Exact at some points of a grid, as many as this share of the usual work allows.

        Between them, they are the guide's fits plus the interpolated difference.
        """
        count = int(share * _ROUGH_WORK / self._cost)
        # Next to the ends of the data few rows lie beyond a break, and the guide is poor.
        inward = np.unique(np.geomspace(1, min(len(grid), _EDGE_POINTS), _EDGE_NODES).astype(int))
        from_ends = np.searchsorted(self._places, grid[[0, -1]]) - [0, len(self._places)]
        first, last = np.abs(from_ends) < _EDGE_NODES
        edges = np.r_[inward[: first * _EDGE_NODES] - 1, len(grid) - inward[: last * _EDGE_NODES]]
        exact = self.fits_at(grid[np.union1d(edges, evenly(len(grid), _LEAST_NODES))])
        if count > _LEAST_NODES and not self._follows_guide(exact):
            exact = self.fits_at(grid[np.union1d(edges, evenly(len(grid), count))])
        exact = exact.pick(np.isfinite(exact.regular_ssr))
        if len(exact.ssr) < 2 or not self.surface.guide.is_regular:
            return self.fits_at
        known = exact.theta[:, 0]
        gaps = cache(lambda: self._gaps(exact))

        def interpolated(t: Array) -> LinearFits:
            place = np.interp(t, known, np.arange(len(known)))
            found = exact.pick(place.round().astype(int))
            if len(others := np.flatnonzero(found.theta[:, 0] != t)):
                before = np.minimum(place[others].astype(int), len(known) - 2)
                weight = place[others] - before
                rise, shift, factor = (
                    (gap[before].T * (1 - weight) + gap[before + 1].T * weight).T for gap in gaps()
                )
                ssr, beta, root = self._guided(t[others])
                found.ssr[others] = ssr + rise
                found.beta[others] = beta + times(root, shift)
                found.root[others] = root @ factor
            return found._replace(theta=t[:, None])

        return interpolated

    def _gaps(self, exact: LinearFits) -> tuple[Array, Array, Array]:
        """From the guide's fits to these: in its standard errors, which stay finite at a pole."""
        ssr, beta, root = self._guided(exact.theta[:, 0])
        sizes = np.linalg.norm(root, axis=2, keepdims=True)
        inverse = np.linalg.pinv(finite(root / sizes))
        shift = times(inverse, finite((exact.beta - beta) / sizes[..., 0]))
        return finite(exact.ssr - ssr), shift, inverse @ finite(exact.root / sizes)

    def _follows_guide(self, exact: LinearFits) -> bool:
        if self._guide is None or self.surface.is_jagged:
            return False
        rise, shift, _ = self._gaps(exact)
        unit = self.surface.reference.scales.unit
        return bool(np.ptp(rise) < _CLOSE * unit and np.abs(shift).max() < _CLOSE * unit**0.5)

    def _guided(self, t: Array) -> tuple[Array, Array, Array]:
        """The guide's fits, on the scale of the objective."""
        scale = self._scale if self._guide else self.surface.scale
        _, ssr, beta, root = (
            self._guide.fits_at(t) if self._guide else self.surface.guide.fits(t[:, None])
        )
        return scale * ssr, beta, root / np.sqrt(scale)
