"""Improve the places of breaks by exact scans, one or two breaks at a time.

This is coordinate descent in which each move is global: a break is taken out, and put back at the
best place on its whole range while the others stay. Two breaks that help only together, such as
the two sides of a bump, are moved as a pair.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...design.design import Design
from ...formula.tree import ZERO
from ...inner.base import Surface
from ...inner.constraints import constrain_theta
from ...inner.estimands import Constraints
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from ..descent import descend
from .exact_scan import BreakScan
from .pairs import are_plain_hinges, best_pairs

# Two breaks are solved exhaustively up to this many distinct x, and this product of distinct x
# and rows: the work grows as that product.
MOST_EXHAUSTIVE = 3000
_MOST_EXHAUSTIVE_WORK = 10 * MOST_EXHAUSTIVE**2
# Two breaks that together explain less than this many error variances may be better placed far off.
_DISPENSABLE = 60
# The pairs that explain least are moved in any case.
_ALWAYS_MOVED = 2

# A gain counts if it exceeds this share of the sum of squares over sqrt(n). With very many rows,
# kinks are too fine to hold a break, and leave minima about _KINK_GAIN error variances apart.
_LEAST_GAIN = 1e-9
_VERY_MANY_ROWS = 100_000
_KINK_GAIN = 1e-3
# Allowances for rounding, as shares of the sum of squares: in a fit on the rows, and in a scan.
_FIT_TIE = 1e-14
_SCAN_TIE = 1e-12
# The descent between exact moves is short, and stops at this share of the least gain that counts.
_DESCENT_STEPS = 12
_DESCENT_SHARE = 0.1
# Limits on loops that end sooner when nothing gains: sweeps, and moves for each pair.
_MOST_SWEEPS = 30
_MOVES_PER_PAIR = 10

# A scan offers nodes within this many error variances of its minimum. The best of them are
# checked against the spacing of the breaks, and a few are refitted: just one if rows are many.
_NEAR_BEST = 100
_MOST_CHECKED = 200
_REFITTED = 3
_MANY_ROWS = 5000
# The places tried for the first break of a pair. Hinges try every segment of a small sample, and
# a few of a larger one. Other pairs need a scan for each place, and so share a number of scans.
_SMALL_SAMPLE = 300
_HINGE_PLACES = 24
_SHARED_SCANS = 120

# Under a constraint, a threshold visits this many elements' worth of knots, and at least a few.
_VISITING_WORK = 500_000
_LEAST_VISITS = 20
# Its scale is this small so that the other thetas move instead, and it counts as having stayed if
# it moved by this share of the range of x.
_HELD = 1e-9


def scan_along(design: Design, index: int, theta: Array, roam: bool = False) -> BreakScan | None:
    """The exact profile of one break, between its neighbours or, if it may `roam`, past them."""
    space = design.space
    low, high = space.windows(theta)
    limits = (float(low[index]), float(high[index]))
    for chain in space.chains:
        if roam and index in chain.members:
            limits = (float(space.lower[chain.members[0]]), float(space.upper[chain.members[-1]]))
    problem = LeastSquares(design, [index], theta)
    if not problem.is_regular or not limits[0] <= limits[1]:
        return None
    scan = BreakScan(problem, limits)
    return scan if scan.has_regular_fit else None


def on_knots(design: Design, theta: Array) -> Array:
    """Which thetas are breaks on a data point, where descent cannot move them."""
    found = np.zeros(theta.shape, dtype=bool)
    for k, axis in design.space.axes.items():
        nearest = np.minimum(np.searchsorted(axis.knots, theta[..., k]), len(axis.knots) - 1)
        found[..., k] = axis.knots[nearest] == theta[..., k]
    return found


def along_constraint(
    problem: Surface, constraints: Constraints, params: Array
) -> tuple[float, Array]:
    """The best fit under one constraint that ties a threshold to other thetas.

    Descent cannot slide along it. Each threshold visits data points, and the others follow.
    """
    design = problem.design
    m = problem.design.n_linear
    space = design.space
    most = max(_LEAST_VISITS, _VISITING_WORK // design.nobs)
    found = [np.empty((0, design.n_theta))]
    for k in (k for k in space.axes if space.jumps[k]):
        knots = space.axes[k].knots
        nearest = knots[np.argsort(np.abs(knots - params[m + k]))[:most]]
        places = np.union1d(nearest, knots[evenly(len(knots), most)])
        starts = np.tile(params, (len(places), 1))
        starts[:, m + k] = places
        scale = np.where(np.arange(design.n_theta) == k, _HELD, 1.0) + np.zeros((len(places), 1))
        theta = constrain_theta(starts, constraints.pick(np.zeros(len(places), dtype=int)), scale)
        stays = np.abs(theta[:, k] - places) <= _HELD * np.ptp(knots)
        theta[:, k] = places
        found.append(theta[stays & space.allows(theta)])
    theta = np.concatenate(found)
    if not len(theta):
        return np.inf, params
    fits = problem.fits(theta)
    each = constraints.pick(np.zeros(len(theta), dtype=int))
    ssr, there = problem.held(fits._replace(ssr=fits.regular_ssr), each)
    return float(ssr.min()), there[ssr.argmin()]


def _has_only_steps(design: Design) -> bool:
    pieces = (piece for form in design.break_forms.values() for piece in form.columns.values())
    return all(piece.hinge == piece.hinge_left == ZERO for piece in pieces)


class BreakMoves:
    """The best theta so far, and the moves that try to beat it."""

    def __init__(self, problem: LeastSquares, theta: Array) -> None:
        self.problem = problem
        self.design = problem.design
        self.theta = theta
        self.ssr = np.inf
        nobs = self.design.nobs
        self.tolerance = (
            _KINK_GAIN / nobs if nobs > _VERY_MANY_ROWS else _LEAST_GAIN / np.sqrt(nobs)
        )
        self.offer(theta[None])

    def offer(self, points: Array) -> bool:
        """Adopt the best of some points; say whether it is clearly better."""
        points = points[self.design.space.allows(points)]
        if not len(points):
            return False
        ssr = self.problem.fits(points).regular_ssr
        before = self.ssr
        if ssr.min() <= before * (1 + _FIT_TIE):
            self.theta = points[ssr.argmin()]
            self.ssr = float(ssr.min())
        return self.ssr < before * (1 - self.tolerance) - self.problem.noise

    def slide(self) -> bool:
        """Descend in the thetas that are not on a knot."""
        frozen = on_knots(self.design, self.theta)
        if self.design.nobs > _VERY_MANY_ROWS:
            frozen[:] = False
        _, params = descend(
            self.problem,
            self.theta[None],
            frozen=frozen,
            iterations=_DESCENT_STEPS,
            tolerance=_DESCENT_SHARE * self.tolerance,
        )
        return self.offer(params[:, self.design.n_linear :])

    def _places(self, index: int, theta: Array, ceiling: float, count: int) -> Array:
        """The best places for one break, which may pass others if they are alike."""
        space = self.design.space
        found = [np.empty((0, len(theta)))]
        for roam in (True, False):
            scan = scan_along(self.design, index, theta, roam)
            if scan is None:
                break
            level = scan.least + _NEAR_BEST * scan.least / self.design.nobs
            nodes = scan.nodes(min(ceiling, level))
            good = np.flatnonzero((nodes.ssr <= ceiling * (1 + _SCAN_TIE)) & ~nodes.singular)
            good = good[np.argsort(nodes.ssr[good], kind="stable")[:_MOST_CHECKED]]
            points = space.in_order(scan.thetas(nodes.t[good]))
            points = points[space.allows(points)][:count]
            found.append(points)
            if len(points) and (np.delete(points[0], index) == np.delete(theta, index)).all():
                break  # the best place passes no other break, so a narrower scan adds nothing
        return np.concatenate(found)

    def sweep(self) -> bool:
        """Take out each break in turn and put it back at its best place."""
        gained = False
        for index in self.design.break_forms:
            count = 1 if self.design.nobs > _MANY_ROWS else _REFITTED
            gained |= self.offer(self._places(index, self.theta, self.ssr, count))
        return gained

    def settle(self) -> None:
        """Descend and move single breaks until nothing improves."""
        for _ in range(_MOST_SWEEPS):
            self.slide()
            if not self.sweep():
                break

    def move_pair(self, pair: tuple[int, int], most: int | None) -> bool:
        """Take out two breaks and put both back. `most` limits the places tried for the first."""
        design = self.design
        if are_plain_hinges(design, *pair):
            return self.offer(best_pairs(design, self.theta, pair, self.ssr, most))
        if pair[0] not in design.space.axes:
            return False
        knots = design.space.axes[pair[0]].knots
        gained = False
        for place in knots[evenly(len(knots), most or len(knots))]:
            theta = self.theta.copy()
            theta[pair[0]] = place
            theta = design.space.repair(theta, pair[0])
            if theta[pair[0]] == place and design.space.allows(theta):
                gained |= self.offer(self._places(pair[1], theta, self.ssr, 1))
        return gained

    def pairs(self) -> list[tuple[int, int]]:
        """The breaks to move together: those in one chain, or the only two. Each is in order."""
        breaks = list(self.design.break_forms)
        chains = [chain.members for chain in self.design.space.chains]
        if len(breaks) == 2:
            chains = [next((c for c in chains if set(c) == set(breaks)), breaks)]
        return [pair for members in chains for pair in combinations(members, 2)]

    def _dispensable_pairs(self) -> list[tuple[int, int]]:
        """The pairs that the fit misses least. Any other would only be put back where it was."""
        pairs = self.pairs()
        fits = self.problem.fits(self.theta[None])
        losses = np.zeros(len(pairs))
        for number, pair in enumerate(pairs if np.isfinite(fits.regular_ssr[0]) else ()):
            columns = self.design.columns_with(pair)
            shift = np.linalg.lstsq(fits.root[0, columns], fits.beta[0, columns], rcond=None)[0]
            losses[number] = shift @ shift  # the rise if their coefficients were zero
        limit = max([_DISPENSABLE * self.ssr / self.design.nobs, *np.sort(losses)[:_ALWAYS_MOVED]])
        return [pairs[i] for i in np.argsort(losses) if losses[i] <= limit]

    def improve(self) -> None:
        """Move single breaks and pairs until nothing improves."""
        self.settle()
        design = self.design
        count = len(self.pairs())

        def places(pair: tuple[int, int]) -> int:
            if not are_plain_hinges(design, *pair):
                return _SHARED_SCANS // count
            return _SMALL_SAMPLE if design.nobs <= _SMALL_SAMPLE else _HINGE_PLACES

        for _ in range(_MOVES_PER_PAIR * count):
            if not any(self.move_pair(pair, places(pair)) for pair in self._dispensable_pairs()):
                break
            self.settle()

    def prove(self) -> bool:
        """Search two breaks exhaustively, where that is possible; say whether it was."""
        design = self.design
        axes = self.design.space.axes
        if design.n_theta != 2 or len(design.break_forms) != 2 or len(axes) != 2:
            return False
        most = max(len(axis.knots) for axis in axes.values())
        if most > MOST_EXHAUSTIVE or most * design.nobs > _MOST_EXHAUSTIVE_WORK:
            return False
        if not (_has_only_steps(design) or are_plain_hinges(design, 0, 1)):
            return False
        self.move_pair(self.pairs()[0], None)
        self.sweep()
        return True
