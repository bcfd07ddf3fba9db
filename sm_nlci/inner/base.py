"""The inner fit: the best coefficients at given values of theta, under some loss."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..numerics.arrays import EPS, Array, batches

# The share of its excess by which an objective that is too high to matter may be wrong.
SLACK = 3e-3
# In an exact fit the unit is this many roundings of the response, and never zero.
_ROUNDING, _TINY = 1e4, 1e-280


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


class InnerFit:
    """The best coefficients of a design at given thetas, under an objective that is convex in them.

    A loss of the residuals has only to supply `regress`; any other loss supplies `minimise` and
    `saturated`. The rest may be overridden with something faster. Stacks of columns are
    ``(tasks, m, n)`` and other vectors ``(tasks, n)``, whitened as `design` whitens them. Columns
    may be zero, and there may be none.

    Attributes
    ----------
    information
        Roughly the objective's rise for each unit of squared change in the predictor. It sets only
        the length of first steps.
    proof_work
        The most rows times knots for which every segment of a lone break is accounted for.
    """

    information, proof_work = 1.0, 1e6

    def __init__(self, design: Design) -> None:
        self.design = design

    def regress(self, columns: Array, y: Array) -> tuple[Array, Array, Array]:
        """The objective, beta and a root of the inverse information, for a stack of regressions."""
        raise NotImplementedError

    @cached_property
    def saturated(self) -> Array:
        """The predictor at which every row's loss is least."""
        return self.design.whitener(self.design.y)

    @cached_property
    def length(self) -> float:
        return float(np.linalg.norm(self.saturated))

    def unit(self, least: float) -> float:
        """Roughly the rise that one standard error causes. It sets only tolerances."""
        rounding = (_ROUNDING * EPS * self.length) ** 2
        return max(least / self.design.nobs, rounding, _TINY)

    def minimise(
        self, columns: Array, offset: Array, noise: Array | float = 0.0, above: float = np.inf
    ) -> tuple[Array, Array]:
        """The least objective of the predictor ``offset + beta @ columns``, and its beta.

        The offset should be near the answer. `noise` is the relative rounding error of each task's
        columns. An objective that exceeds `above` may be too high
        by `SLACK` times that excess; NaN stands for the least objective of the stack.
        """
        return self.regress(columns, self.saturated - offset)[:2]

    def quick_extremes(
        self, columns: Array, offset: Array, loadings: Array, levels: Array
    ) -> tuple[Array, Array]:
        """Those answers to `convex.extremes` that come cheaply; the other values are NaN."""
        return np.full(len(offset), np.nan), np.zeros(loadings.shape)

    def fits(self, theta: Array) -> LinearFits:
        """The fit at each row of theta."""
        design, found = self.design, []
        for part in batches(len(theta), design.nobs * (design.n_linear + 1)):
            vectors = design.vectors(design.mean.trees, theta[part])
            y = self.saturated - vectors[:, -1]
            found.append(LinearFits(theta[part], *self.regress(vectors[:, :-1], y)))
        return join(found)
