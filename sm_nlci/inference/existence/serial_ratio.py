"""The test for a term under AR(1) errors: the likelihood ratio, with its law simulated.

A break and a high rho explain the same slow drift. So rho is estimated twice, without the term and
with it, for the data and for each draw alike. The draws come from the model without the term, at
its REML estimate of rho. Holding rho at that estimate would be simpler, and has little power: for
global temperatures it gives a p-value of 0.11, where this test gives under 0.001.

Each fit takes the best of a grid of theta and rho. One matrix product for each rho serves all the
draws, and a parabola through the best three refines rho.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ...design.errors.serial import Autoregressive
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array
from ...numerics.linalg import dot, remove_span
from ...profile.grid import Grid, gains
from ...profile.serial import GREATEST_Z, at_rho, z_error
from ..fitted_model import FittedModel
from ..simulation.resampling import Resampler
from ..simulation.workers import Simulation

# The grid of atanh(rho) runs from so many standard errors below the null's estimate to so many
# above, since a fitted term lowers it. With this many points the parabolas are good to about 0.02.
_BELOW, _ABOVE, _POINTS = 6, 3, 10


def _least(values: Array) -> Array:
    """The minimum over the first axis, on which the values are evenly spaced."""
    best = values.argmin(axis=0)
    middle = best.clip(1, len(values) - 2)
    below, at, above = (np.take_along_axis(values, middle[None] + k, 0)[0] for k in (-1, 0, 1))
    fall = (above - below) ** 2 / np.maximum(8 * (below + above - 2 * at), 1e-300)
    return np.where(best == middle, at - fall, values.min(axis=0))


class SerialRatio:
    """`grid` holds the term's thetas, under the errors of the null model."""

    def __init__(self, fit: FittedModel, grid: Grid, scheme: str = "normal") -> None:
        self.fit, self.scheme = fit, scheme
        self.problem = problem = grid.problem
        rho = cast(Autoregressive, problem.design.whitener).rho
        error = z_error(rho, problem.design.nobs)
        z = np.arctanh(rho) + error * np.linspace(-_BELOW, _ABOVE, _POINTS)
        self.grids = [
            Grid(
                LeastSquares(at_rho(problem.design, one), problem.free, problem.anchor), grid.theta
            )
            for one in np.tanh(z[z <= GREATEST_Z])
        ]
        self.df, self.width = problem.design.nobs - len(problem.fixed), grid.width
        self.observed = self._statistic(problem.resid[None])[0]

    def _statistic(self, errors: Array) -> Array:
        """The F that has the same likelihood ratio, for each row of whitened errors."""
        raw, logs = self.problem.design.whitener.undo(errors), []
        for grid in self.grids:
            whitener = grid.problem.design.whitener
            own = np.ascontiguousarray(whitener(raw))
            remove_span(own, grid.problem.basis)
            total = dot(own, own)
            ssr = np.maximum(
                [total, total - gains(grid.coordinates(own)).max(0)], self.problem.noise
            )
            logs.append(np.log(ssr) - 2 * whitener.log_determinant / raw.shape[1])
        without, with_term = _least(np.array(logs))
        return np.expm1(np.maximum(without - with_term, 0)) * (self.df - self.width) / self.width

    def simulated(self, simulation: Simulation) -> Array:
        resampler = Resampler(self.fit, self.scheme, simulation)

        def block(task: tuple[int, int]) -> Array:
            return self._statistic(resampler.errors(self.problem.resid, self.df, *task))

        size = len(self.grids[0]) * self.width
        tasks = simulation.blocks(max(self.problem.design.nobs, size))
        return np.concatenate(simulation.map(block, tasks))
