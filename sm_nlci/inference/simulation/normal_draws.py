"""Standard normal responses, reduced to their coordinates on a grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.linalg import dot, remove_span
from ...profile.grid import Grid
from .workers import Simulation, on_rows

_KEPT_ELEMENTS = 2.5e7


class DrawBlock(NamedTuple):
    """Draws off the fixed columns: coordinates ``(thetas, q, draws)`` and squared lengths.

    `spare` is one more independent normal for each draw.
    """

    coordinates: Array
    lengths: Array
    spare: Array


class NormalDraws:
    """With many rows, only the span of the grid is drawn, and the rest as a chi-square."""

    def __init__(self, grid: Grid, simulation: Simulation) -> None:
        self.grid, self.simulation = grid, simulation
        problem, size = grid.problem, len(grid) * grid.width
        self.dimension = problem.design.dimension - len(problem.basis)
        self.root = None
        if size <= 1500 and self.dimension > 2 * size:
            values, vectors = np.linalg.eigh(grid.gram())
            self.root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        each = size if self.root is not None else max(size, problem.design.nobs // 4)
        self.tasks = simulation.blocks(4 * each)
        self._kept: dict[int, DrawBlock] = {}
        self._keeps = size * simulation.reps <= _KEPT_ELEMENTS

    def _block(self, number: int, count: int) -> DrawBlock:
        if number in self._kept:
            return self._kept[number]
        grid, random = self.grid, self.simulation.generator(number)
        if self.root is None:
            design = grid.problem.design
            draws = on_rows(design, random.standard_normal((count, design.nobs)))
            draws = design.whitener.within(draws)
            remove_span(draws, grid.problem.basis)
            coordinates, lengths = grid.coordinates(draws), dot(draws, draws)
        else:
            draws = random.standard_normal((count, len(self.root)))
            coordinates = (self.root @ draws.T).reshape(len(grid), grid.width, count)
            lengths = dot(draws, draws) + random.chisquare(self.dimension - len(self.root), count)
        block = DrawBlock(coordinates, lengths, random.standard_normal(count))
        if self._keeps:
            self._kept[number] = block
        return block

    def statistics(self, function: Callable[[DrawBlock], Array]) -> Array:
        """A function of each block, joined along the last axis."""
        parts = self.simulation.map(lambda task: function(self._block(*task)), self.tasks)
        return np.concatenate(parts, axis=-1)
