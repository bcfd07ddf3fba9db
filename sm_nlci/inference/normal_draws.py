"""Standard normal responses, reduced to their coordinates on a lattice."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..design.arrays import Array
from ..solve.lattice import Lattice
from ..solve.linear import dot, remove_span
from .simulation import Simulation, on_rows

_KEPT_ELEMENTS = 2.5e7


class Block(NamedTuple):
    """Draws off the fixed columns: coordinates ``(thetas, q, draws)`` and squared lengths.

    `spare` is one more independent normal for each draw.
    """

    coordinates: Array
    lengths: Array
    spare: Array


class NormalDraws:
    """With many rows, only the span of the lattice is drawn, and the rest as a chi-square."""

    def __init__(self, lattice: Lattice, simulation: Simulation) -> None:
        self.lattice, self.simulation = lattice, simulation
        problem, size = lattice.problem, len(lattice) * lattice.width
        self.dimension = problem.design.nobs - len(problem.basis)
        self.root = None
        if size <= 1500 and self.dimension > 2 * size:
            values, vectors = np.linalg.eigh(lattice.gram())
            self.root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        each = size if self.root is not None else max(size, problem.design.nobs // 4)
        self.tasks = simulation.blocks(4 * each)
        self._kept: dict[int, Block] = {}
        self._keeps = size * simulation.reps <= _KEPT_ELEMENTS

    def _block(self, number: int, count: int) -> Block:
        if number in self._kept:
            return self._kept[number]
        lattice, random = self.lattice, self.simulation.generator(number)
        if self.root is None:
            design = lattice.problem.design
            draws = on_rows(design, random.standard_normal((count, design.nobs)))
            remove_span(draws, lattice.problem.basis)
            coordinates, lengths = lattice.coordinates(draws), dot(draws, draws)
        else:
            draws = random.standard_normal((count, len(self.root)))
            coordinates = (self.root @ draws.T).reshape(len(lattice), lattice.width, count)
            lengths = dot(draws, draws) + random.chisquare(self.dimension - len(self.root), count)
        block = Block(coordinates, lengths, random.standard_normal(count))
        if self._keeps:
            self._kept[number] = block
        return block

    def statistics(self, function: Callable[[Block], Array]) -> Array:
        """A function of each block, joined along the last axis."""
        parts = self.simulation.map(lambda task: function(self._block(*task)), self.tasks)
        return np.concatenate(parts, axis=-1)
