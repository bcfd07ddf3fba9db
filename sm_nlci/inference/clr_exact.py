"""The conditional likelihood ratio method, by simulation.

Given the fit at theta0 and the length of its residual, the residual's direction is uniform,
whatever the coefficients and the variance. The same draws serve every theta0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..design.arrays import Array
from ..solve.lattice import Lattice, gains, vertices
from ..solve.path import Path
from .clr import Null, conditioning_refusal, f_statistic, null_of
from .fit import Fit
from .inversion import invert_theta, reach_of, widest_cutoff
from .normal_draws import Block, NormalDraws
from .outcomes import Found, Tests
from .simulation import Simulation
from .targets import Target

REPS = 20_000
refusal = conditioning_refusal


class _Conditional:
    def __init__(self, fit: Fit, cutoff: float, simulation: Simulation) -> None:
        assert isinstance(fit.profile, Path)
        self.fit, self.path = fit, fit.profile
        t = vertices(self.path, reach_of(fit, cutoff), 200)
        self.lattice = Lattice(self.path, self.path.thetas(t))
        self.draws = NormalDraws(self.lattice, simulation)

    def rises(self, null: Null) -> Array:
        """For each null value and draw, by how much the best fit beats the null's."""
        usable = np.flatnonzero(np.isfinite(null.ssr))
        result = np.zeros((len(null.t), self.draws.simulation.reps))
        if len(usable):
            each = [self._statistic(null, lane) for lane in usable.tolist()]
            result[usable] = self.draws.statistics(lambda block: np.array([f(block) for f in each]))
        return result

    def _statistic(self, null: Null, lane: int) -> Any:
        fit, lattice, width = self.fit, self.lattice, self.lattice.width
        own = self.path.directions(null.t[lane, None])[0]
        overlap = lattice.coordinates(own)
        tilt = null.tilt[lane]
        fitted = own @ self.path.problem.resid - null.gap[lane] * tilt
        # A draw's coordinates at theta0 follow from those at the vertices on either side.
        after = int(np.searchsorted(lattice.theta[:, 0], null.t[lane], "right"))
        near = slice(max(after - 1, 0), after + 1)
        neighbours = lattice.directions(near)
        mix = np.linalg.lstsq(neighbours @ neighbours.T, neighbours @ own.T, rcond=1e-13)[0].T
        flat = overlap.reshape(-1, width)

        def statistic(block: Block) -> Array:
            at_null = mix @ block.coordinates[near].reshape(mix.shape[1], -1)
            spare = block.spare * null.is_joint
            length = block.lengths - (at_null**2).sum(axis=0) + spare**2
            scale = np.sqrt(fit.variance + 0 * length if fit.is_known else null.ssr[lane] / length)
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
    fit: Fit,
    targets: Sequence[Target],
    values: Array,
    *,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Tests:
    assert isinstance(fit.profile, Path)
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    null = null_of(fit.profile, targets, values)
    rise = (null.fits.ssr - fit.profile.ssr) / fit.variance
    cutoff = max(widest_cutoff(fit, 0.05), rise[np.isfinite(rise)].max(initial=0))
    method = _Conditional(fit, cutoff, simulation)
    pvalue = simulation.pvalue(method.rises(null), method.observed(null))
    return Tests(f_statistic(fit, null), np.where(np.isinf(null.ssr), 0.0, pvalue), simulation.reps)


def confidence_set(
    fit: Fit,
    target: Target,
    alpha: float,
    *,
    reps: int = REPS,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Found:
    path, cutoff = fit.profile, widest_cutoff(fit, min(alpha, 0.05))
    assert isinstance(path, Path)
    simulation = Simulation.checked(reps, rng, n_jobs, progress)
    method = _Conditional(fit, cutoff, simulation)

    def excess(t: Array) -> Array:
        null = null_of(path, [], t[:, None])
        return simulation.excess(method.rises(null), method.observed(null), alpha)

    return Found(invert_theta(path, excess, fit.level(cutoff), 1e-4), simulation.reps)
