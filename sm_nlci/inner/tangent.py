"""The linear approximation of the mean at one point."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..numerics.arrays import Array, just_below
from ..numerics.linalg import COLLINEAR, Factors, orthonormalise
from .least_squares import LeastSquares


class Tangent:
    """The factored Jacobian J; ``root @ root.T`` is a generalised inverse of J'J.

    On a data point a break's derivative uses ``x > theta``, or ``x >= theta`` where that would
    leave J singular. `null` holds the directions in which the mean does not change; jumps,
    which have no derivative, are not among them.
    """

    def __init__(self, problem: LeastSquares, params: Array) -> None:
        self.problem, self.params = problem, params
        design, m = problem.design, problem.design.n_linear
        self._jumps = np.r_[np.zeros(len(problem.moving), dtype=bool), design.space.jumps]
        self.slope_point = params
        factors = self._factor(params)
        for k in design.space.axes:
            if (factors.collinear & ~self._jumps).any():
                point = self.slope_point.copy()
                point[m + k] = just_below(point[m + k])
                other = self._factor(point)
                if other.collinear.sum() < factors.collinear.sum():
                    factors, self.slope_point = other, point
        self._factors = factors
        order = np.argsort([*problem.fixed, *problem.moving, *range(m, len(params))])
        root = problem.root(factors.triangle, factors.shared)[order]
        none = np.zeros(len(problem.fixed), dtype=bool)
        self.null = root[:, np.r_[none, factors.collinear & ~self._jumps]].T
        self.root = root * ~np.r_[none, factors.collinear]
        lengths = np.r_[
            np.linalg.norm(problem.factors.triangle, axis=0),
            np.linalg.norm(np.r_[factors.triangle, factors.shared.T], axis=0),
        ][order]
        weight = np.abs(self.null) * np.where(lengths > 0, lengths, 1e-300)
        self.null[weight <= 1e-7 * weight.max(axis=1, initial=0, keepdims=True)] = 0.0

    def _factor(self, point: Array) -> Factors:
        design = self.problem.design
        columns = design.vectors(self.problem.moving_trees, self.params[design.n_linear :])
        vectors = np.concatenate([columns, design.slopes(point)])
        by_differences = design.mean.is_opaque
        return orthonormalise(vectors, self.problem.basis, 1e-8 if by_differences else COLLINEAR)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal rows that span J; a change of y moves the estimate by ``root @ basis``."""
        return np.concatenate([self.problem.basis, self._factors.basis])

    def is_undetermined(self, gradient: Array) -> Array:
        """Whether functions with these gradients change along a null direction."""
        return (np.abs(gradient @ self.null.T) > 1e-7 * np.abs(gradient) @ np.abs(self.null.T)).any(
            axis=-1
        )
