"""The surface: all that the searches see of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..design.space import Space
from ..numerics.arrays import Array, batches, finite
from ..numerics.linalg import combine, dot, length, times

if TYPE_CHECKING:
    from .estimands import Constraints, Estimands
    from .least_squares import LeastSquares


class LinearFits(NamedTuple):
    """The best coefficients at several thetas, and the quadratic approximation around them.

    `ssr` is the objective: the sum of squares, or its analogue under another likelihood. At
    ``beta + root @ z`` it is higher by ``z @ z``: exactly in least squares, where ``root @ root.T``
    is the inverse of X'X, and otherwise roughly.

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


class Projection(NamedTuple):
    """Fits, with the orthonormal moving columns, the residuals and the columns' `lengths`.

    `own_share` is the least share of a moving column that lies off all the others, counted
    against the numbers from which it was subtracted. Rounding errors grow by its inverse.
    `surviving` is the share of each column that is left by that subtraction alone.
    """

    fits: LinearFits
    basis: Array
    resid: Array
    own_share: Array
    lengths: Array
    surviving: Array


class Slopes(NamedTuple):
    """The quadratic approximation of the objective in beta and theta, around some parameters.

    `fits` is its minimum over beta, with thin roots. The derivatives S of the mean by theta have
    the coordinates `on_columns` on the columns of the whole root. With ``S_off`` the rest of them,
    `gram` is ``S_off @ S_off.T`` and `pull` is ``S_off @ residuals``.
    """

    fits: LinearFits
    on_columns: Array
    gram: Array
    pull: Array


class FactoredSlopes(NamedTuple):
    """The same with whole roots: ``gram = triangle' triangle`` and ``pull = triangle' rhs``."""

    fits: LinearFits
    on_columns: Array
    triangle: Array
    rhs: Array


class EndTasks(NamedTuple):
    """For each end of a set: its estimand, -1 if it is the lower or 1 if the upper, its level."""

    which: Array
    signs: Array
    levels: Array

    @classmethod
    def both(cls, levels: Array) -> EndTasks:
        """The lower and the upper end of each estimand in turn. Each side may have its levels."""
        count = levels.shape[-1]
        levels = np.broadcast_to(levels, (2, count)).T.ravel()
        return cls(np.arange(count).repeat(2), np.tile([-1.0, 1.0], count), levels)

    def pick(self, index: Array | slice) -> EndTasks:
        return EndTasks(*(part[index] for part in self))


class Scored(NamedTuple):
    """For each of some fits: what a search maximises, and the coefficients that achieve it."""

    score: Array
    beta: Array


class Surface(ABC):
    """The objective as a function of theta, with everything else at its best value.

    Attributes
    ----------
    design
        Its mean, its rows and the range of theta.
    problem
        The least squares from which the covariance of the estimates is read.
    guide
        The least squares that follows the objective most closely near the estimates.
    moving
        The columns that hold a theta.
    scale
        The objective changes about this many times as much as the sum of squares of those two.
    common
        The first columns of every fit's root. A *thin* root leaves them out.
    noise
        An objective of about this size is rounding.
    effort
        The cost of a fit, in fits by least squares.
    is_quadratic
        Whether the objective is quadratic in beta, so that the closed forms are exact.
    has_corners
        Whether its minima and ends lie on corners, which steps on a parabola do not reach.
    resolution
        Objectives that differ by less than this share cannot be told apart.
    counts_noise
        Whether ends allow for an estimand's `noise`, the error of a new observation.
    additive_power
        The objective to this power is a sum over independent groups of rows; None if none is.
    """

    design: Design
    moving: list[int]
    noise: float
    effort = 1
    is_quadratic = True
    has_corners = False
    resolution = 0.0
    counts_noise = True
    additive_power: float | None = 1.0

    @property
    @abstractmethod
    def problem(self) -> LeastSquares: ...

    @property
    @abstractmethod
    def guide(self) -> LeastSquares: ...

    @property
    def is_jagged(self) -> bool:
        """Whether its difference from the guide varies at random from one theta to the next."""
        return self.has_corners or bool(self.design.space.jumps.any())

    @property
    def scale(self) -> float:
        return 1.0

    @property
    @abstractmethod
    def common(self) -> Array: ...

    @abstractmethod
    def within(self, space: Space) -> Surface:
        """The same surface, with theta kept to another range."""

    @abstractmethod
    def project(self, theta: Array, *, thin: bool = False) -> Projection:
        """The fit at each row of theta, with what shows how nearly singular its columns are."""

    def fits(self, theta: Array) -> LinearFits:
        each = self.design.nobs * max(1, len(self.moving))
        parts = list(batches(len(theta), each)) or [slice(0)]
        return join([self.project(theta[part]).fits for part in parts])

    @abstractmethod
    def held(
        self, fits: LinearFits, constraints: Constraints, guess: Array | None = None
    ) -> tuple[Array, Array]:
        """The objective and the parameters at each fit's theta, with beta obeying a hypothesis."""

    def ends(self, fits: LinearFits, estimands: Estimands, ends: EndTasks) -> Scored:
        """The end of an affine estimand's interval at each fit, times its sign. Roots are thin."""
        return self._exact_ends(fits, estimands, ends, self.quadratic_ends(fits, estimands, ends))

    def quadratic_ends(self, fits: LinearFits, estimands: Estimands, ends: EndTasks) -> Scored:
        """The same by the quadratic approximation: ``centre + error * sqrt(level - ssr)``.

        It is minus infinity for a fit above the level.
        """
        constant, loadings = estimands.linear(fits.theta, ends.which)
        fixed = self.common.shape[1]
        spread = np.concatenate([loadings @ self.common, combine(loadings, fits.root)], axis=1)
        error = length(spread, estimands.noise[ends.which])
        radius = np.sqrt(ends.levels - fits.ssr)
        score = ends.signs * (constant + dot(loadings, fits.beta)) + radius * error
        move = finite(spread * (ends.signs * radius / error)[:, None])
        beta = fits.beta + move[:, :fixed] @ self.common.T + times(fits.root, move[:, fixed:])
        return Scored(np.where(np.isnan(score), -np.inf, score), beta)

    def _exact_ends(
        self, fits: LinearFits, estimands: Estimands, ends: EndTasks, rough: Scored
    ) -> Scored:
        return rough

    def objective(self, params: Array, rough: Array) -> Array:
        """The objective at some parameters, at which the quadratic approximation has `rough`."""
        return rough

    @abstractmethod
    def slopes(self, fits: LinearFits, params: Array) -> Slopes:
        """At each fit, around the beta in `params`, whose theta picks the side of a kink."""

    @abstractmethod
    def factored_slopes(self, found: Projection, params: Array) -> FactoredSlopes: ...

    def tangent_fit(
        self, params: Array, low: Array, high: Array, held: Array | None = None
    ) -> tuple[Array, Array]:
        """The least objective with the mean replaced by its tangent, and the parameters' move.

        Theta moves by `low` to `high` at most, and the move is orthogonal to the rows `held`.
        """
        raise NotImplementedError

    def tangent_end(
        self, params: Array, low: Array, high: Array, gradients: Array, ends: Array
    ) -> Array:
        """Likewise the farthest move along each gradient. `ends` has the minima and the levels."""
        raise NotImplementedError

    def unit(self, least: float) -> float:
        """About the rise that one standard error causes, given the objective's minimum."""
        return least / (self.design.dimension - self.design.n_linear - self.design.n_theta)

    def level(self, least: float, unit: float, rise: Any) -> Any:
        """The objective at which a likelihood ratio statistic is `rise`."""
        return least + unit * rise

    def rise(self, least: float, unit: float, objective: Any) -> Any:
        """The inverse of `level`."""
        return (objective - least) / unit
