"""The inner fit: the best coefficients at given values of theta, under some loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..numerics.arrays import Array, batches


class LinearFits(NamedTuple):
    """Linear fits at several thetas; ``root @ root.T`` is the inverse of X'X.

    `ssr` is the objective on the scale of a sum of squares: under the Lp loss, the squared Lp norm
    of the residuals.
    Where X is singular `beta` is NaN; where it is not finite `ssr` is infinite too.
    """

    theta: Array
    ssr: Array
    beta: Array
    root: Array

    @property
    def params(self) -> Array:
        return np.concatenate([self.beta, self.theta], axis=-1)

    @property
    def regular_ssr(self) -> Array:
        return np.where(np.isfinite(self.beta).all(axis=-1), self.ssr, np.inf)

    def pick(self, index: Any) -> LinearFits:
        return LinearFits(*(part[index] for part in self))

    def shaped(self, shape: tuple[int, ...]) -> LinearFits:
        return LinearFits(*(part.reshape(*shape, *part.shape[1:]) for part in self))


def join(parts: Sequence[LinearFits]) -> LinearFits:
    return parts[0] if len(parts) == 1 else LinearFits(*map(np.concatenate, zip(*parts)))


class InnerFit(ABC):
    """The best coefficients of a design at given thetas.

    A loss has only to supply `regress`. It may override `fits` with something faster.
    """

    def __init__(self, design: Design) -> None:
        self.design = design

    @abstractmethod
    def regress(self, columns: Array, y: Array) -> tuple[Array, Array, Array]:
        """The objective, beta and a root of the inverse information, for a stack of regressions.

        `columns` is ``(tasks, m, n)`` and `y` is ``(tasks, n)``; both are whitened.
        """

    def fits(self, theta: Array) -> LinearFits:
        """The fit at each row of theta."""
        design, found = self.design, []
        for part in batches(len(theta), design.nobs * (design.n_linear + 1)):
            vectors = design.vectors(design.mean.trees, theta[part])
            y = design.whitener(design.y) - vectors[:, -1]
            found.append(LinearFits(theta[part], *self.regress(vectors[:, :-1], y)))
        return join(found)
