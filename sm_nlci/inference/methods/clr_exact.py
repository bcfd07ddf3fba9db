"""The conditional likelihood ratio method, by simulation.

Given the fit at theta0 and the length of its residual, the residual's direction is uniform,
whatever the coefficients and the variance. The same draws serve every theta0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ...profile.grid import Grid, gains, vertices
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..simulation.normal_draws import DrawBlock, NormalDraws
from ..simulation.workers import Simulation
from ..targets import Target
from .base import Method
from .clr import CONDITIONING, Null, f_statistic, null_of
from .sets_from_tests import invert_theta, reach_of, widest_cutoff

REPS = 20_000


class _Conditional:
    def __init__(self, fit: FittedModel, cutoff: float, simulation: Simulation) -> None:
        self.fit, self.path = fit, fit.path
        t = vertices(self.path, reach_of(fit, cutoff), 200)
        self.grid = Grid.of(self.path, self.path.scan.thetas(t))
        self.draws = NormalDraws(self.grid, simulation)

    def rises(self, null: Null) -> Array:
        """For each null value and draw, by how much the best fit beats the null's."""
        usable = np.flatnonzero(np.isfinite(null.ssr))
        result = np.zeros((len(null.t), self.draws.simulation.reps))
        if len(usable):
            each = [self._statistic(null, task) for task in usable.tolist()]
            result[usable] = self.draws.statistics(lambda block: np.array([f(block) for f in each]))
        return result

    def _statistic(self, null: Null, task: int) -> Any:
        fit, grid, width = self.fit, self.grid, self.grid.width
        own = self.path.scan.directions(null.t[task, None])[0]
        overlap = grid.coordinates(own)
        tilt = null.tilt[task]
        fitted = own @ self.path.problem.resid - null.gap[task] * tilt
        # A draw's coordinates at theta0 follow from those at the vertices on either side.
        after = int(np.searchsorted(grid.theta[:, 0], null.t[task], "right"))
        near = slice(max(after - 1, 0), after + 1)
        neighbours = grid.directions(near)
        mix = np.linalg.lstsq(neighbours @ neighbours.T, neighbours @ own.T, rcond=1e-13)[0].T
        flat = overlap.reshape(-1, width)

        def statistic(block: DrawBlock) -> Array:
            at_null = mix @ block.coordinates[near].reshape(mix.shape[1], -1)
            spare = block.spare * null.is_joint
            length = block.lengths - (at_null**2).sum(axis=0) + spare**2
            scale = np.sqrt(fit.variance + 0 * length if fit.is_known else null.ssr[task] / length)
            moving = fitted[:, None] / scale + tilt[:, None] * spare
            shift = moving - at_null
            coordinates = flat * shift if width == 1 else flat @ shift
            coordinates += block.coordinates.reshape(coordinates.shape)
            if width == 1:
                best = np.maximum(coordinates.max(axis=0), -coordinates.min(axis=0)) ** 2
            else:
                best = gains(coordinates.reshape(block.coordinates.shape)).max(axis=0)
            return scale**2 * (spare**2 + np.maximum(best - (moving**2).sum(axis=0), 0))

        return statistic

    def observed(self, null: Null) -> Array:
        rise = null.ssr - self.path.ssr
        return np.where(
            rise > 1e-12 * self.path.ssr + 1e-14 * self.path.problem.null_ssr, rise, 0.0
        )


def test(
    fit: FittedModel,
    targets: Sequence[Target],
    values: Array,
    *,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> TestResults:
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    null = null_of(fit.path, targets, values)
    rise = (null.fits.ssr - fit.profile.ssr) / fit.variance
    cutoff = max(widest_cutoff(fit, 0.05), rise[np.isfinite(rise)].max(initial=0))
    method = _Conditional(fit, cutoff, simulation)
    pvalue = simulation.pvalue(method.rises(null), method.observed(null))
    return TestResults(
        f_statistic(fit, null), np.where(np.isinf(null.ssr), 0.0, pvalue), simulation.reps
    )


def confidence_set(
    fit: FittedModel,
    target: Target,
    alpha: float,
    *,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> SetResult:
    path, cutoff = fit.path, widest_cutoff(fit, min(alpha, 0.05))
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    method = _Conditional(fit, cutoff, simulation)

    def excess(t: Array) -> Array:
        null = null_of(path, [], t[:, None])
        return simulation.excess(method.rises(null), method.observed(null), alpha)

    return SetResult(invert_theta(path, excess, fit.level(cutoff), 1e-4), simulation.reps)


CLR_EXACT = Method(
    "clr-exact", CONDITIONING, test, confidence_set, label="CLR (exact)", tolerance=1e-3
)
METHODS = (CLR_EXACT,)
