"""Improve the places of breaks by exact scans, one or two breaks at a time."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ...design.design import Design
from ...inner.constraints import constrain_beta, constrain_theta
from ...inner.estimands import Constraints
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from ..descent import descend
from .exact_scan import BreakScan
from .pairs import are_plain_hinges, best_pairs

# The most distinct x for which two breaks are solved exhaustively.
MOST_EXHAUSTIVE = 3000
# Two breaks that together explain less than this many error variances may be better placed far off.
_DISPENSABLE = 60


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
    problem: LeastSquares, constraints: Constraints, params: Array
) -> tuple[float, Array]:
    """The best fit under one constraint that ties a threshold to other thetas.

    Descent cannot slide along it. Each threshold visits data points, and the others follow.
    """
    design, m = problem.design, problem.design.n_linear
    space, most = design.space, max(20, 500_000 // design.nobs)
    found = [np.empty((0, design.n_theta))]
    for k in (k for k in space.axes if space.jumps[k]):
        knots = space.axes[k].knots
        nearest = knots[np.argsort(np.abs(knots - params[m + k]))[:most]]
        places = np.union1d(nearest, knots[evenly(len(knots), most)])
        starts = np.tile(params, (len(places), 1))
        starts[:, m + k] = places
        scale = np.where(np.arange(design.n_theta) == k, 1e-9, 1.0) + np.zeros((len(places), 1))
        theta = constrain_theta(starts, constraints.pick(np.zeros(len(places), dtype=int)), scale)
        stays = np.abs(theta[:, k] - places) <= 1e-9 * np.ptp(knots)
        theta[:, k] = places
        found.append(theta[stays & space.allows(theta)])
    theta = np.concatenate(found)
    if not len(theta):
        return np.inf, params
    fits = problem.fits(theta)
    each = constraints.pick(np.zeros(len(theta), dtype=int))
    ssr, there = constrain_beta(fits._replace(ssr=fits.regular_ssr), each)
    return float(ssr.min()), there[ssr.argmin()]


class BreakMoves:
    """The best theta so far, and the moves that try to beat it."""

    def __init__(self, problem: LeastSquares, theta: Array) -> None:
        self.problem, self.design = problem, problem.design
        self.theta, self.ssr = theta, np.inf
        # With very many rows, kinks leave minima a thousandth of an error variance apart.
        nobs = self.design.nobs
        self.tolerance = 1e-3 / nobs if nobs > 100_000 else 1e-9 / np.sqrt(nobs)
        self.offer(theta[None])

    def offer(self, points: Array) -> bool:
        """Adopt the best of some points; say whether it is clearly better."""
        points = points[self.design.space.allows(points)]
        if not len(points):
            return False
        ssr, before = self.problem.fits(points).regular_ssr, self.ssr
        if ssr.min() <= before * (1 + 1e-14):
            self.theta, self.ssr = points[ssr.argmin()], float(ssr.min())
        return self.ssr < before * (1 - self.tolerance) - self.problem.noise

    def slide(self) -> bool:
        frozen = on_knots(self.design, self.theta)
        if self.design.nobs > 100_000:  # too fine a kink to hold a break
            frozen[:] = False
        _, params = descend(
            self.problem,
            self.theta[None],
            frozen=frozen,
            iterations=12,
            tolerance=self.tolerance / 10,
        )
        return self.offer(params[:, self.design.n_linear :])

    def _places(self, index: int, theta: Array, ceiling: float, count: int) -> Array:
        """The best places for one break, which may pass others if they are alike."""
        space, found = self.design.space, [np.empty((0, len(theta)))]
        for roam in (True, False):
            scan = scan_along(self.design, index, theta, roam)
            if scan is None:
                break
            nodes = scan.nodes(min(ceiling, scan.least + 100 * scan.least / self.design.nobs))
            good = np.flatnonzero((nodes.ssr <= ceiling * (1 + 1e-12)) & ~nodes.singular)
            good = good[np.argsort(nodes.ssr[good], kind="stable")[:200]]
            points = space.in_order(scan.thetas(nodes.t[good]))
            points = points[space.allows(points)][:count]
            found.append(points)
            if len(points) and (np.delete(points[0], index) == np.delete(theta, index)).all():
                break
        return np.concatenate(found)

    def sweep(self) -> bool:
        """Take out each break in turn and put it back at its best place."""
        gained = False
        for index in self.design.break_forms:
            count = 1 if self.design.nobs > 5000 else 3
            gained |= self.offer(self._places(index, self.theta, self.ssr, count))
        return gained

    def settle(self) -> None:
        for _ in range(30):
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
        breaks = list(self.design.break_forms)
        chains = [breaks] if len(breaks) == 2 else [c.members for c in self.design.space.chains]
        for chain in self.design.space.chains:
            chains = [chain.members if set(c) == set(chain.members) else c for c in chains]
        return [pair for members in chains for pair in combinations(members, 2)]

    def _dispensable_pairs(self) -> list[tuple[int, int]]:
        """The pairs that the fit misses least. Any other would only be put back where it was."""
        pairs, fits = self.pairs(), self.problem.fits(self.theta[None])
        losses = np.zeros(len(pairs))
        for number, pair in enumerate(pairs if np.isfinite(fits.regular_ssr[0]) else ()):
            columns = self.design.columns_with(pair)
            shift = np.linalg.lstsq(fits.root[0, columns], fits.beta[0, columns], rcond=None)[0]
            losses[number] = shift @ shift
        limit = max([_DISPENSABLE * self.ssr / self.design.nobs, *np.sort(losses)[:2]])
        return [pairs[i] for i in np.argsort(losses) if losses[i] <= limit]

    def improve(self) -> None:
        """Move single breaks and pairs until nothing improves."""
        self.settle()
        design, count = self.design, len(self.pairs())

        def places(pair: tuple[int, int]) -> int:
            if not are_plain_hinges(design, *pair):
                return 120 // count
            return 300 if design.nobs <= 300 else 24

        for _ in range(10 * count):
            if not any(self.move_pair(pair, places(pair)) for pair in self._dispensable_pairs()):
                break
            self.settle()

    def prove(self) -> bool:
        """Search two breaks exhaustively, where that is possible; say whether it was."""
        design, axes = self.design, self.design.space.axes
        if design.n_theta != 2 or len(design.break_forms) != 2 or len(axes) != 2:
            return False
        forms = design.break_forms.values()
        only_steps = all(
            p.hinge.op == p.hinge_left.op == "const" and p.hinge.key == p.hinge_left.key == 0
            for form in forms
            for p in form.columns.values()
        )
        most = max(len(axis.knots) for axis in axes.values())
        affordable = most <= MOST_EXHAUSTIVE and most * design.nobs <= 10 * MOST_EXHAUSTIVE**2
        if not affordable or not (only_steps or are_plain_hinges(design, 0, 1)):
            return False
        self.move_pair(self.pairs()[0], None)
        self.sweep()
        return True
