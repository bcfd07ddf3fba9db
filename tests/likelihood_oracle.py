"""Profile sets by brute force under any likelihood, sharing no code with the library.

The search is that of `region_oracle`. It ranks thetas on a few Newton steps, with ends read from a
parabola. The leaders of each end are then solved in full, and climb on their true ends. An end
counts only if the objective at its coefficients, evaluated plainly, is within the level. So it can
fall short but cannot overshoot.
"""

from typing import NamedTuple

import numpy as np

from . import region_oracle
from .region_oracle import Fits, cell_sizes, heights_of

COARSE_POINTS = {2: 150, 3: 40}  # at most, along each axis of the first grid, by dimension
LEADERS = 25  # thetas with the best approximate end that are solved in full, for each end
OTHERS = 100  # and thetas drawn from the region, in case the parabola misleads
CLIMBS = ((1.0, 20), (0.1, 16))  # the first cloud of each climb in grid cells, and its rounds
RIDGE = 1e-12  # of a Hessian's trace is added to its diagonal, since separation makes it singular
MARGIN = 1e-6  # of the room below the level is left unused, so that rounding stays inside
RETREATS = 4  # moves towards the best fit, for an end that is still outside the level


class Solved(NamedTuple):
    """Fits at many thetas, with the coefficients in an orthonormal basis of the columns."""

    theta: np.ndarray
    factors: region_oracle.Factors
    basis: np.ndarray
    coordinates: np.ndarray
    objective: np.ndarray  # infinite where theta is dropped
    information: np.ndarray


class Witness(NamedTuple):
    """Parameters within the level, and the value that they give a target."""

    value: float
    theta: np.ndarray
    beta: np.ndarray


class Reach(NamedTuple):
    least: float
    ends: dict  # for each target, its lower and its upper witness; None if no theta is inside


def _times(matrices, vectors):
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _dot(left, right):
    return np.einsum("...i,...i->...", left, right)


def _solve(hessian, vectors):
    """The inverse Hessian times each column of `vectors`."""
    identity = np.eye(hessian.shape[1])
    trace = np.einsum("tii->t", hessian)[:, None, None]
    is_sound = np.isfinite(trace) & (trace > 1e-200)
    return np.linalg.solve(
        np.where(is_sound, hessian + RIDGE * trace * identity, identity), vectors
    )


def _walk(likelihood, basis, coordinates, step_of, steps):
    """Where so many steps lead, and the parabola there."""
    eta = _times(basis, coordinates)
    parabola = likelihood.parabola(basis, eta, None)
    for _ in range(steps):
        step = step_of(parabola)
        move = _times(basis, step)
        share = likelihood.step_share(eta, move)[:, None]
        coordinates = coordinates + share * step
        eta = eta + share * move
        parabola = likelihood.parabola(basis, eta, parabola.state)
    return coordinates, parabola


def solve(case, likelihood, theta, steps):
    def downhill(parabola):
        return _solve(parabola.hessian, parabola.pull[:, :, None])[:, :, 0]

    factors = region_oracle.factor(case, theta)
    # With the rows last in memory, products over them are several times faster.
    basis = (factors.inverse.swapaxes(1, 2) @ factors.columns.swapaxes(1, 2)).swapaxes(1, 2)
    coordinates, parabola = _walk(likelihood, basis, likelihood.pilot() @ basis, downhill, steps)
    is_sound = np.isfinite(factors.ssr) & np.isfinite(parabola.objective)
    objective = np.where(is_sound, parabola.objective, np.inf)
    information = likelihood.information(_times(basis, coordinates), parabola)
    return Solved(theta, factors, basis, coordinates, objective, information)


def push(likelihood, solved, fit, direction, level):
    """For the fits numbered `fit`, the coefficients within `level` that go furthest in `direction`.

    Returns them, and whether the plain objective there is within the level.
    """
    basis = solved.basis[fit]
    centre = solved.coordinates[fit]
    least = solved.objective[fit]
    aim = level - MARGIN * (level - least)

    def outwards(parabola):
        both = _solve(parabola.hessian, np.stack([parabola.pull, direction], axis=2))
        down, along = np.moveaxis(both, 2, 0)
        room = np.maximum(aim - parabola.objective + _dot(down, parabola.pull), 0)
        return down + along * np.nan_to_num(np.sqrt(room / _dot(along, direction)))[:, None]

    end, parabola = _walk(likelihood, basis, centre, outwards, likelihood.exact_steps)
    columns = solved.factors.columns[fit]
    for _ in range(RETREATS):
        # A convex objective lies below its chord.
        share = np.where(
            parabola.objective <= level, 1, (aim - least) / (parabola.objective - least)
        )
        share = np.nan_to_num(share).clip(0, 1)[:, None]
        end = np.where(share > 0, centre + share * (end - centre), centre)
        beta = _times(solved.factors.inverse[fit], end)
        parabola = likelihood.parabola(basis, _times(columns, beta), parabola.state)
        if np.all(parabola.objective <= level):
            break
    return end, parabola.objective <= level


class _Search(region_oracle.Search):
    """Ends are numbered as in `heights_of`: every lower one, and then every upper one."""

    fine_points = {2: 90, 3: 24}
    valleys = 20
    hills = 3

    def __init__(self, case, likelihood, levels, effort):
        super().__init__(case, None, effort)
        self.likelihood = likelihood
        self.levels = levels
        self.least_solved = np.inf
        self.heights = np.full(2 * len(levels), -np.inf)
        self.thetas = np.full((2 * len(levels), len(case.nonlinear)), np.nan)
        self.betas = np.full((2 * len(levels), len(case.linear)), np.nan)

    @property
    def delta(self):
        return self.levels

    def coarse_axes(self):
        if self.case.steps:
            return self.case.axes
        most = COARSE_POINTS[len(self.case.axes)] * self.effort
        return [
            axis[np.unique(np.linspace(0, len(axis) - 1, most).round().astype(int))]
            for axis in super().coarse_axes()
        ]

    def fit_batch(self, theta):
        return self.approximate(
            solve(self.case, self.likelihood, theta, self.likelihood.rough_steps)
        )

    def approximate(self, solved):
        rows = solved.factors.rows
        first = len(self.case.linear)
        value = _times(rows, solved.coordinates)
        value[:, first : first + solved.theta.shape[1]] = solved.theta
        along = _solve(solved.information, rows.swapaxes(1, 2)).swapaxes(1, 2)
        return Fits(solved.theta, solved.objective, value, np.sqrt(_dot(along, rows)))

    def solve(self, theta):
        solved = solve(self.case, self.likelihood, theta, self.likelihood.exact_steps)
        self.least_solved = min(self.least_solved, solved.objective.min(initial=np.inf))
        return solved

    def true_heights(self, solved, fit, end):
        """How far each numbered fit reaches towards its end. The best so far are recorded."""
        heights = np.full(len(fit), -np.inf)
        inside = np.flatnonzero(solved.objective[fit] <= self.levels[end % len(self.levels)])
        fit = fit[inside]
        end = end[inside]
        side, target = np.divmod(end, len(self.levels))
        sign = 2 * side - 1
        direction = sign[:, None] * solved.factors.rows[fit, target]
        reached, is_within = push(self.likelihood, solved, fit, direction, self.levels[target])
        theta = solved.theta[fit]
        own_theta = (target - len(self.case.linear))[:, None] == np.arange(theta.shape[1])
        found = _dot(direction, reached) + sign * _dot(own_theta, theta)
        found = np.where(is_within & np.isfinite(found), found, -np.inf)
        for each in np.unique(end):
            best = np.where(end == each, found, -np.inf).argmax()
            if end[best] == each and found[best] > self.heights[each]:
                self.heights[each] = found[best]
                self.thetas[each] = theta[best]
                self.betas[each] = solved.factors.inverse[fit[best]] @ reached[best]
        heights[inside] = found
        return heights

    def try_for_every_end(self, theta):
        fit, end = np.indices((len(theta), len(self.heights))).reshape(2, -1)
        self.true_heights(self.solve(theta), fit, end)

    def solve_leaders(self):
        fits = self.inside()
        leaders = np.argsort(-heights_of(fits, self.levels), axis=0)[: LEADERS * self.effort]
        end = np.indices(leaders.shape)[1].ravel()
        self.true_heights(self.solve(fits.theta[leaders.ravel()]), np.arange(len(end)), end)
        others = self.rng.permutation(len(fits.ssr))[: OTHERS * self.effort]
        self.try_for_every_end(fits.theta[[fits.ssr.argmin(), *others]])

    def climb(self, starts, ends, size, rounds):
        if len(starts):
            super().climb(starts, ends, size, rounds)

    def climb_exactly(self, starts, size, score, rounds):
        rounds *= self.effort
        for _ in region_oracle.zoom(self.case, self.solve, starts, size, score, rounds, self.rng):
            pass

    def polish_minimum(self):
        fits = self.inside()
        self.descend(fits.theta[[fits.ssr.argmin()]], region_oracle.SCOUT_ROUNDS)

    def polish_ends(self, axes):
        self.solve_leaders()
        fits = self.inside()
        best = fits.theta[[fits.ssr.argmin()]]
        size, rounds = CLIMBS[-1]
        self.climb_exactly(best, size * cell_sizes(axes, best), lambda s, _: -s.objective, rounds)
        ends = np.flatnonzero(np.isfinite(self.heights))

        def score(solved, owner):
            return self.true_heights(solved, np.arange(len(owner)), ends[owner])

        for size, rounds in CLIMBS if len(ends) else ():
            starts = self.thetas[ends]
            self.climb_exactly(starts, size * cell_sizes(axes, starts), score, rounds)
            self.try_for_every_end(self.thetas[ends])


def reach(case, likelihood, levels, hint=None, effort=1):
    """The least objective found, and a witness for each end of each target's set.

    `levels` has one entry for each target. The theta `hint` is tried along with the grid, so that a
    region that is too thin for the grid is not lost.
    """
    search = _Search(case, likelihood, np.asarray(levels, float), effort)
    with np.errstate(all="ignore"):
        if hint is not None:
            hint = np.clip(hint, *np.transpose([axis[[0, -1]] for axis in case.axes]))[None]
            search.keep(search.fit(hint[case.allows(hint)]))
        search.run()
        if case.steps:
            search.solve_leaders()
    signs = np.repeat([-1, 1], len(levels))
    witnesses = [
        Witness(float(value), theta, beta) if np.isfinite(value) else None
        for value, theta, beta in zip(signs * search.heights, search.thetas, search.betas)
    ]
    pairs = zip(witnesses[: len(levels)], witnesses[len(levels) :])
    return Reach(
        float(min(search.least, search.least_solved)), dict(zip(region_oracle.targets(case), pairs))
    )
