"""The profile test, calibrated by simulating from the best fit under each null value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...inner.estimands import FIRST, Constraints
from ...numerics.arrays import Array, evenly
from ...numerics.intervals import Interval
from ...numerics.linalg import dot, remove_span
from ...optimize.descent import descend
from ...profile.grid import Grid, gains, vertices
from .. import needs
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..simulation.draws import simulate
from ..simulation.resampling import Resampler
from ..simulation.workers import Simulation
from ..targets import Target, joint
from .base import Method
from .sets_from_tests import invert_target, invert_theta, reach_of, widest_cutoff

REPS = 999


def _residuals(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    return "the fit is exact" if fit.is_exact else None


def _first_cutoff(fit: FittedModel, targets: Sequence[Target], alpha: float) -> float:
    """A cutoff that the calibrated one should stay below."""
    gradient = np.array([target.gradient for target in targets])
    if fit.depends_on_jump(gradient).any():  # it has no variance, but the coefficients do
        gradient = np.eye(len(fit.params))
    return widest_cutoff(fit, min(alpha, 0.05)) * max(1.0, float(fit.inflation(gradient).max()))


class _Calibration:
    """Refits every resample at once: on a grid of thetas and, where need be, by descent."""

    def __init__(
        self, fit: FittedModel, targets: Sequence[Target], cutoff: float, resampler: Resampler
    ) -> None:
        self.fit, self.resampler, self.simulation = fit, resampler, resampler.simulation
        self.profile = profile = fit.profile
        self.function = function = joint(targets)
        self.highest_cutoff = 0.0
        self.is_theta = not function.uses_beta.any()
        reach = reach_of(fit, cutoff)
        self.is_simple = (
            function.size == 1 and function.is_affine and not profile.problem.offset_moves
        )
        if scan := profile.scan:
            t = np.union1d(vertices(fit.path, reach, 120), fit.path.grid(reach, 24))
            kinks = function.kinks(0, FIRST)
            theta = scan.thetas(np.union1d(t, kinks[(kinks > t[0]) & (kinks < t[-1])]))
        else:
            theta = profile.fits_within(fit.level(cutoff)).theta
            theta = theta[evenly(len(theta), 600)]
            self.is_simple &= not fit.design.n_theta
        self.grid = None if profile.problem.offset_moves else Grid.of(profile, theta)
        self.size = 2 * max(fit.design.nobs, len(theta))

    def statistics(self, values: Array) -> tuple[Array, Array]:
        """F for the data, and for each resample, under each hypothesis."""
        fit = self.fit
        constraints = Constraints.all_of(self.function, values)
        ssr, params = self.profile.constrained(constraints)
        rise = np.maximum(ssr - self.profile.ssr, 0)
        rise[rise <= 1e-12 * self.profile.ssr] = 0.0
        simulated = np.zeros((len(ssr), self.simulation.reps))
        for task in np.flatnonzero(np.isfinite(ssr) & np.isfinite(params).all(axis=1) & (rise > 0)):
            simulated[task] = self._simulate(constraints.pick(np.array([task])), params[task])
        return rise / fit.variance / self.function.size, simulated

    def invert(self, target: Target, alpha: float, cutoff: float) -> list[Interval]:
        def excess(values: Array) -> Array:
            observed, simulated = self.statistics(values)
            found = self.simulation.excess(simulated, observed, alpha)
            near = np.abs(found) < 1
            used = observed[near] / (1 + found[near]) ** 2
            self.highest_cutoff = used.max(initial=self.highest_cutoff)
            return found

        if self.profile.scan and target.theta_index is not None:
            return invert_theta(self.fit.path, excess, self.fit.level(cutoff), 1e-3)
        return invert_target(self.fit, target, excess, alpha, 1e-3)

    def _simulate(self, constraints: Constraints, params: Array) -> Array:
        fit, design = self.fit, self.fit.design
        resid = design.residuals(params)
        mean = self.profile.problem.y - resid
        null = Grid.of(self.profile, params[None, design.n_linear :]) if self.is_simple else None

        def statistic(errors: Array) -> Array:
            y = mean + errors
            free, held = (
                self._on_grid(y, constraints, null)
                if null
                else self._by_descent(y, constraints, params)
            )
            free = np.minimum(free, held)
            variance = fit.variance if fit.is_known else free / fit.df_resid
            return (held - free) / variance / self.function.size

        df = fit.df_resid + self.function.size
        return simulate(statistic, self.resampler.draws(resid, df, self.size))

    def _tables(
        self, grid: Grid, y: Array, shares: Array, constraints: Constraints | None
    ) -> tuple[Array, Any]:
        """For each theta and resample: the sum of squares, and the target's scaled distance."""
        coordinates = grid.coordinates(y)
        ssr = dot(y, y) - gains(coordinates)
        if constraints is None:
            return ssr, None
        constant, loadings = self.function.linear(grid.theta, FIRST)
        weights = grid.spread(loadings)
        size = np.sqrt(dot(weights, weights))[:, None] + 1e-150
        weights, fixed = weights / size, shares.shape[1]
        gap = weights[:, :fixed] @ shares.T + (constant[:, None] - constraints.values[0]) / size
        gap += np.einsum("gq,gqb->gb", weights[:, fixed:], coordinates)
        return ssr, gap

    def _on_grid(self, y: Array, constraints: Constraints, null: Grid) -> tuple[Array, Array]:
        assert self.grid is not None
        shares = remove_span(y, self.profile.problem.basis)
        on_beta = None if self.is_theta else constraints
        (ssr, gap), (held, own_gap) = (
            self._tables(at, y, shares, on_beta) for at in (self.grid, null)
        )
        if self.is_theta:
            return ssr.min(axis=0), held[0]
        held = np.minimum((held + own_gap**2)[0], (ssr + gap**2).min(axis=0))
        if not self.fit.design.space.jumps.any():
            # Between neighbours on opposite sides of the value, some theta meets it exactly.
            cell, draw = np.nonzero(gap[1:] * gap[:-1] < 0)
            share = gap[cell, draw] / (gap[cell, draw] - gap[cell + 1, draw])
            np.minimum.at(held, draw, ssr[cell, draw] * (1 - share) + ssr[cell + 1, draw] * share)
        return ssr.min(axis=0), held

    def _by_descent(self, y: Array, constraints: Constraints, params: Array) -> tuple[Array, Array]:
        design, problem, count = self.fit.design, self.profile.problem, len(y)
        each = constraints.pick(np.zeros(count, dtype=int))
        free_starts, held_starts = [np.tile(params, (count, 1))], [np.tile(params, (count, 1))]
        if self.grid is not None and len(self.grid) > 1:
            off = y.copy()
            shares = remove_span(off, problem.basis)
            is_linear = self.function.size == 1 and self.function.is_affine and not self.is_theta
            ssr, gap = self._tables(self.grid, off, shares, constraints if is_linear else None)
            free_starts.append(self.grid.fits.params[ssr.argmin(axis=0)])
            grid = self.grid
            if (self.function.parameter >= 0).any():
                theta = constraints.pick(np.zeros(len(grid), dtype=int)).hold(grid.theta)
                theta = np.r_[theta[design.space.allows(theta)], params[None, design.n_linear :]]
                grid = Grid.of(self.profile, np.unique(theta, axis=0))
                ssr = self._tables(grid, off, shares, None)[0]
            held_starts.append(
                grid.fits.params[(ssr + (gap**2 if is_linear else 0)).argmin(axis=0)]
            )

        def least(starts: list[Array], constraints: Constraints | None) -> Array:
            found = [
                descend(problem, s, constraints, responses=y, iterations=12, tolerance=1e-6)[0]
                for s in starts
            ]
            return np.min(found, axis=0)

        return least(free_starts, None), least(held_starts, each)


def test(
    fit: FittedModel,
    targets: Sequence[Target],
    values: Array,
    *,
    resampling: str | None = None,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TestResults:
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    method = _Calibration(
        fit, targets, _first_cutoff(fit, targets, 0.05), Resampler(fit, resampling, simulation)
    )
    observed, simulated = method.statistics(values)
    pvalue = np.where(np.isinf(observed), 0.0, simulation.pvalue(simulated, observed))
    return TestResults(observed, pvalue, simulation.reps)


def confidence_set(
    fit: FittedModel,
    target: Target,
    alpha: float,
    *,
    resampling: str | None = None,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> SetResult:
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    resampler, cutoff = Resampler(fit, resampling, simulation), _first_cutoff(fit, [target], alpha)
    for _ in range(4):
        method = _Calibration(fit, [target], cutoff, resampler)
        intervals = method.invert(target, alpha, cutoff)
        if method.highest_cutoff < cutoff:
            break
        cutoff = 2 * method.highest_cutoff  # the set may have been cut short
    return SetResult(intervals, simulation.reps)


BOOTSTRAP = Method(
    "bootstrap",
    (_residuals, needs.normal_theory, needs.known_errors, needs.known_columns, needs.idle_bounds),
    test,
    confidence_set,
    has_interval_slices=False,
    is_dear=True,
)
METHODS = (BOOTSTRAP,)
