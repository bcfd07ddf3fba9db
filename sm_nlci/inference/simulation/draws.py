"""Draws under a null fit, and the one function that turns them into a statistic's law.

A draw is a row of errors, as from `resampling`, or a shortcut for one. Least squares on a grid of
thetas sees normal errors only through their coordinates on the columns, and their length. Those
coordinates are jointly normal, with the columns' inner products as their covariance. So for 300
thetas in 100,000 rows, 300 normal numbers and one chi-square stand for a whole response.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import special

from ...numerics.arrays import EPS, Array, sobol
from ...numerics.linalg import dot, principal_root, remove_span
from ...profile.grid import Grid
from ..covariance import adjusted_meat
from ..covariance.small_sample import Adjusted
from ..fitted_model import FittedModel
from .workers import Simulation, on_rows, run

_Block = TypeVar("_Block")

# The most random numbers that are kept for the next hypothesis: 200 MB.
_MOST_KEPT = 2.5e7
# An eigenvalue below this share of the greatest is rounding.
RANK = 1e-10
# So many leading coordinates come from a Sobol sequence, whose quantiles are more accurate.
_SOBOL_DIMENSIONS = 16


@dataclass(frozen=True)
class Draws(Generic[_Block]):
    """`block` makes the draws of one of the `tasks`, from its number and its count of draws."""

    simulation: Simulation
    tasks: list[tuple[int, int]]
    block: Callable[[int, int], _Block]

    @staticmethod
    def of(simulation: Simulation, block: _Block) -> Draws[_Block]:
        return Draws(simulation, [(0, simulation.reps)], lambda number, count: block)


def simulate(statistic: Callable[[_Block], Array], draws: Draws[_Block]) -> Array:
    """A statistic's null law: its value for each draw, along the last axis."""
    own = draws.simulation
    parts = run(lambda task: statistic(draws.block(*task)), draws.tasks, own.n_jobs, own.progress)
    return np.concatenate(list(parts), axis=-1)


def replayed(block: Callable[[int, int], _Block], size: int) -> Callable[[int, int], _Block]:
    """Keep each block for the next hypothesis, unless their `size` together is too great."""
    kept: dict[int, _Block] = {}

    def once(number: int, count: int) -> _Block:
        return kept[number] if number in kept else kept.setdefault(number, block(number, count))

    return once if size <= _MOST_KEPT else block


class Coordinates(NamedTuple):
    """Errors of unit variance: on the `moving` columns, ``(thetas, q, draws)``, and their squared
    `lengths` off the fixed ones. `others` ends in a row of independent normals.
    """

    moving: Array
    lengths: Array
    others: Array


def normal_coordinates(grid: Grid, simulation: Simulation) -> Draws[Coordinates]:
    """Independent draws. Where the rows are few, it is cheaper to draw those and project them."""
    design = grid.problem.design
    size = len(grid) * grid.width
    dimension = design.dimension - len(grid.problem.basis)
    if is_reduced := size <= 1500 and dimension > 2 * size:
        values, vectors = np.linalg.eigh(grid.gram())
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def block(number: int, count: int) -> Coordinates:
        random = simulation.generator(number)
        draws = random.standard_normal((count, size if is_reduced else design.nobs))
        if is_reduced:
            moving = (root @ draws.T).reshape(len(grid), grid.width, count)
            lengths = dot(draws, draws) + random.chisquare(dimension - size, count)
        else:
            draws = design.whitener.within(on_rows(design, draws))
            remove_span(draws, grid.problem.basis)
            moving = grid.coordinates(draws)
            lengths = dot(draws, draws)
        return Coordinates(moving, lengths, random.standard_normal((1, count)))

    tasks = simulation.blocks(4 * (size if is_reduced else max(size, design.nobs // 4)))
    return Draws(simulation, tasks, replayed(block, size * simulation.reps))


def _uniform(simulation: Simulation) -> Array:
    points = sobol(simulation.reps, _SOBOL_DIMENSIONS + 1, simulation.entropy % 2**32)
    return points.T.clip(EPS, 1 - EPS)


@lru_cache(maxsize=8)
def _shared_normals(simulation: Simulation, size: int) -> Array:
    rest = np.random.default_rng(simulation.entropy).standard_normal((size, simulation.reps))
    return np.r_[special.ndtri(_uniform(simulation)[1:]), rest][:size]


def _normals(simulation: Simulation, count: int) -> Array:
    return _shared_normals(simulation, 1 << max(count, _SOBOL_DIMENSIONS).bit_length())[:count]


@lru_cache(maxsize=32)
def _chi_square(simulation: Simulation, df: float) -> Array:
    return special.chdtri(df, _uniform(simulation)[0]) if df > 0 else np.zeros(simulation.reps)


def with_noise(draws: Draws[Coordinates], own: Adjusted) -> Draws[Coordinates]:
    """A robust fit's draws, whose `lengths` are its estimated variance over the true one."""
    ratios = _chi_square(draws.simulation, own.df) / own.df / own.growth
    return Draws.of(draws.simulation, draws.block(*draws.tasks[0])._replace(lengths=ratios))


def sobol_coordinates(
    fit: FittedModel, grid: Grid, gram: Array, simulation: Simulation, dtype: type
) -> Draws[Coordinates]:
    """One block of quasi-random draws, whose `others` begin with those on the fixed columns.

    A robust fit's have its sandwich as their covariance, and their `lengths` come from
    `with_noise`.
    """
    fixed = len(grid.problem.basis)
    if fit.is_robust:
        vectors = np.r_[grid.problem.basis, grid.directions(slice(None))]
        options = fit.options
        meat = adjusted_meat(
            fit.tangent, fit.resid, vectors, options.cov_type, options.cov_kwds, fit.generated
        )
        root = principal_root(meat / fit.variance, RANK)
        normals = _normals(simulation, root.shape[1] + 1)
        on_fixed, moving = np.split(root @ normals[:-1], [fixed])
        others = np.r_[on_fixed, normals[-1:]]
        lengths = np.ones(simulation.reps)
    else:
        root = principal_root(gram, RANK)
        rank = root.shape[1]
        normals = _normals(simulation, rank + fixed + 1)
        # The fixed coordinates go early, among the Sobol numbers, unless dummies make them many.
        lead = min(fixed + 1, _SOBOL_DIMENSIONS // 4)
        own = normals[lead : lead + rank]
        moving = root @ own
        others = np.r_[normals[:lead], normals[lead + rank :]]
        lengths = dot(own.T, own.T) + _chi_square(simulation, fit.design.dimension - fixed - rank)
    moving = moving.reshape(len(grid), grid.width, -1).astype(dtype)
    return Draws.of(simulation, Coordinates(moving, lengths, others.astype(dtype)))
