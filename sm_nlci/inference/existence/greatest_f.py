"""The statistic of a test for a term: its greatest F on a grid of thetas, for data and draws."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.errors.estimated import EstimatedErrors
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from ...numerics.linalg import dot, remove_span
from ...profile.grid import Grid, gains
from ..fitted_model import FittedModel
from ..simulation.draws import Coordinates, normal_coordinates, simulate
from ..simulation.resampling import Resampler
from ..simulation.workers import Simulation

# The grid of atanh(rho), in standard errors from the null's estimate, which a fitted term lowers.
_Z_GRID = np.linspace(-6, 3, 7)
# Each rho has its own grid of theta, so a curve keeps only this many. Data and draws share them.
_SERIAL_THETAS = 100


class GreatestF:
    """`grid` holds the term's thetas, under the errors of the null model."""

    def __init__(self, fit: FittedModel, grid: Grid) -> None:
        self.fit = fit
        self.grid = grid
        self.problem = grid.problem
        self.null_df = self.problem.design.dimension - len(self.problem.fixed)
        self.df = self.null_df - grid.width

    def of_gain(self, gain: Any, total: Any) -> Array:
        """For a term that takes `gain` off the null model's sum of squares, `total`."""
        variance = np.maximum(total - gain, self.problem.noise) / self.df
        variance = self.fit.variance if self.fit.is_known else variance
        return np.maximum(gain, 0) / self.grid.width / variance

    def of_errors(self, errors: Array) -> Array:
        """For each row of whitened errors, which it may overwrite."""
        remove_span(errors, self.problem.basis)
        return self.of_gain(gains(self.grid.coordinates(errors)).max(axis=0), dot(errors, errors))

    def on_grid(self) -> Array:
        """For the data, fitted just as the draws are."""
        return self.of_errors(self.problem.resid[None].copy())[0]

    def resampled_law(self, resampler: Resampler, size: int | None = None) -> Array:
        """`size` is the count of numbers that a draw takes up, which sets the blocks."""
        size = size or max(self.problem.design.nobs, len(self.grid) * self.grid.width)
        return simulate(self.of_errors, resampler.draws(self.problem.resid, self.null_df, size))

    def normal_law(self, simulation: Simulation) -> Array:
        unit = self.problem.null_ssr / self.null_df + self.problem.noise * 1e6
        unit = self.fit.variance if self.fit.is_known else unit

        def statistic(block: Coordinates) -> Array:
            return self.of_gain(unit * gains(block.moving).max(axis=0), unit * block.lengths)

        return simulate(statistic, normal_coordinates(self.grid, simulation))


def _least(values: Array) -> Array:
    """The minimum over the first axis, on which the values are evenly spaced."""
    best = values.argmin(axis=0)
    middle = best.clip(1, len(values) - 2)
    below, at, above = (np.take_along_axis(values, middle[None] + k, 0)[0] for k in (-1, 0, 1))
    fall = (above - below) ** 2 / np.maximum(8 * (below + above - 2 * at), 1e-300)
    return np.where(best == middle, at - fall, values.min(axis=0))


class SerialF(GreatestF):
    """Under autoregressive errors: the F that has the same likelihood ratio.

    A break and a high rho explain the same slow drift. So rho is estimated without the term and
    with it, for the data and for each draw alike; holding it fixed would have little power. The
    draws come from the model without the term, at its REML estimate of rho. Each fit takes the best
    of a grid of theta and rho, and a parabola through the best three refines rho. The errors' other
    parameters stay as they are in `errors`, the null's.
    """

    def __init__(self, fit: FittedModel, grid: Grid, errors: EstimatedErrors) -> None:
        super().__init__(fit, grid)
        design = self.problem.design
        first = errors.model.first_serial
        # The first row's variance keeps the standard error of atanh(rho) finite near rho = 1.
        error = (design.nobs / np.cosh(errors.psi[first]) ** 2 + 1) ** -0.5
        psi = errors.psi + np.outer(error * _Z_GRID, np.arange(len(errors.psi)) == first)
        psi = psi[psi[:, first] <= errors.model.limits[1, first]]
        designs = (replace(design, whitener=errors.model.at(one)) for one in psi)
        problems = (LeastSquares(one, self.problem.free, self.problem.anchor) for one in designs)
        theta = grid.theta
        if len(self.problem.free) == 1 and not design.space.jumps.any():
            theta = theta[evenly(len(theta), _SERIAL_THETAS)]
        self.grids = [Grid(problem, theta) for problem in problems]

    def of_errors(self, errors: Array) -> Array:
        raw = self.problem.design.whitener.undo(errors)
        logs = []
        for grid in self.grids:
            whitener = grid.problem.design.whitener
            own = np.ascontiguousarray(whitener(raw))
            remove_span(own, grid.problem.basis)
            total = dot(own, own)
            ssr = np.array([total, total - gains(grid.coordinates(own)).max(axis=0)])
            ssr = np.maximum(ssr, self.problem.noise)
            logs.append(np.log(ssr) - 2 * whitener.log_determinant / raw.shape[1])
        without, with_term = _least(np.array(logs))
        return np.expm1(np.maximum(without - with_term, 0)) * self.df / self.grid.width

    def normal_law(self, simulation: Simulation) -> Array:
        return self.resampled_law(Resampler(self.fit, "normal", simulation))


def statistic_for(fit: FittedModel, grid: Grid, errors: EstimatedErrors | None) -> GreatestF:
    """`errors` are those of the null model, if they are estimated."""
    is_serial = errors is not None and errors.model.first_serial is not None
    return SerialF(fit, grid, errors) if errors and is_serial else GreatestF(fit, grid)
