"""The conditional likelihood ratio method, by simulation.

The test is that of `clr`. Given the fit at theta0 and the length of its residual, the residual's
direction is uniform, whatever the coefficients and the variance. So a response with the right
conditional law is that fit plus a normal draw, taken off the null model's columns and scaled to
that length. The p-value is the share of such responses whose rise is at least the observed one.
The same draws serve every theta0, so the ends of a set are roots of a continuous function.

It assumes independent normal errors of constant variance, and one theta. Unlike the bound, it
allows steps and several moving columns. The only errors are those of simulation and of the grid.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the 95% set is about 3.41 to 4.82.

References
----------
Siegmund and Zhang (1994). Confidence regions in broken line regression. Equation 10 defines
the test; the paper bounds this probability, where we simulate it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ...profile.grid import Grid, gains, vertices
from ..fitted_model import FittedModel
from ..outcomes import SetResult, TestResults
from ..simulation.draws import Coordinates, normal_coordinates, simulate
from ..simulation.workers import Simulation
from ..targets import Target
from .base import Method
from .clr import CONDITIONING, Null, f_statistic, null_of
from .sets_from_tests import invert_theta, reach_of, widest_cutoff

# A p-value of 0.05 then has a standard error of 0.0015.
REPS = 20_000
# Vertices of the grid on which each draw is fitted; the cost is in proportion.
_VERTICES = 200
# The grid reaches at least as far as that of a 95% set, so that tests and sets agree.
_USUAL_ALPHA = 0.05
# Neighbouring vertices have nearly the same direction: their Gram matrix is cut off at this ratio.
_GRAM_RCOND = 1e-13
# A rise within these shares of the least ssr, and of the ssr without the term, counts as zero.
_ZERO_RISE_BY_SSR, _ZERO_RISE_BY_TOTAL = 1e-12, 1e-14
# Tolerances for the ends of a set and the outline of a region; the simulation error is larger.
_END_TOLERANCE, _TOLERANCE = 1e-4, 1e-3


class _Conditional:
    """The conditional law of the rise, for null values within a cutoff."""

    def __init__(self, fit: FittedModel, cutoff: float, simulation: Simulation) -> None:
        self.fit, self.path = fit, fit.path
        t = vertices(self.path, reach_of(fit, cutoff), _VERTICES)
        self.grid = Grid.of(self.path, self.path.scan.thetas(t))
        self.draws = normal_coordinates(self.grid, simulation)

    def rises(self, null: Null) -> Array:
        """For each null value and draw, by how much the best fit beats the null's."""
        usable = np.flatnonzero(np.isfinite(null.ssr))
        result = np.zeros((len(null.t), self.draws.simulation.reps))
        if len(usable):
            each = [self._statistic(null, task) for task in usable.tolist()]
            result[usable] = simulate(lambda block: np.array([f(block) for f in each]), self.draws)
        return result

    def _statistic(self, null: Null, task: int) -> Callable[[Coordinates], Array]:
        """The function that turns a block of draws into their rises under one hypothesis."""
        fit, grid, tilt = self.fit, self.grid, null.tilt[task]
        own = self.path.scan.directions(null.t[task, None])[0]
        overlap = grid.coordinates(own).reshape(-1, grid.width)
        fitted = own @ self.path.problem.resid - null.gap[task] * tilt
        # A draw's coordinates at theta0 follow from those at the vertices on either side.
        after = int(np.searchsorted(grid.theta[:, 0], null.t[task], "right"))
        near = slice(max(after - 1, 0), after + 1)
        neighbours = grid.directions(near)
        mix = np.linalg.lstsq(neighbours @ neighbours.T, neighbours @ own.T, _GRAM_RCOND)[0].T

        def statistic(block: Coordinates) -> Array:
            at_null = mix @ block.moving[near].reshape(mix.shape[1], -1)
            # A joint hypothesis leaves the residual one more direction: the target's gap.
            gap = block.others[-1] * null.is_joint
            ssr = block.lengths - (at_null**2).sum(axis=0) + gap**2
            scale = np.sqrt(fit.variance if fit.is_known else null.ssr[task] / ssr)
            # In the draw's units, replace its coordinates at theta0 by those of the null fit.
            wanted = fitted[:, None] / scale + tilt[:, None] * gap
            best = _greatest_gain(block.moving, overlap, wanted - at_null)
            return scale**2 * (gap**2 + np.maximum(best - (wanted**2).sum(axis=0), 0))

        return statistic

    def observed(self, null: Null) -> Array:
        """The data's own rise at each null value."""
        path, rise = self.path, null.ssr - self.path.ssr
        rounding = _ZERO_RISE_BY_SSR * path.ssr + _ZERO_RISE_BY_TOTAL * path.problem.null_ssr
        return np.where(rise > rounding, rise, 0.0)


def _greatest_gain(coordinates: Array, overlap: Array, shift: Array) -> Array:
    """Each draw's greatest gain on the grid, once moved by `shift` along theta0's directions."""
    is_single = len(shift) == 1  # then no matrix product, and no array of squares, is needed
    moved = overlap * shift if is_single else overlap @ shift
    moved += coordinates.reshape(moved.shape)
    if is_single:
        return np.maximum(moved.max(axis=0), -moved.min(axis=0)) ** 2
    return gains(moved.reshape(coordinates.shape)).max(axis=0)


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
    cutoff = max(widest_cutoff(fit, _USUAL_ALPHA), rise[np.isfinite(rise)].max(initial=0))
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
    path, cutoff = fit.path, widest_cutoff(fit, min(alpha, _USUAL_ALPHA))
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    method = _Conditional(fit, cutoff, simulation)

    def excess(t: Array) -> Array:
        null = null_of(path, [], t[:, None])
        return simulation.excess(method.rises(null), method.observed(null), alpha)

    return SetResult(invert_theta(path, excess, fit.level(cutoff), _END_TOLERANCE), simulation.reps)


CLR_EXACT = Method(
    "clr-exact", CONDITIONING, test, confidence_set, label="CLR (exact)", tolerance=_TOLERANCE
)
METHODS = (CLR_EXACT,)
