"""Estimands: targets as functions of the working parameters, and constraints on them.

The working parameters are beta followed by theta. An estimand is affine if, for a given theta, it
is ``constant + loadings @ beta``; its interval at that theta then has a closed form. The mean of
``a + b * exp(-k * x)`` at x = 2 is affine, with the constant 0 and the loadings
``(1, exp(-2 * k))``. So is ``log(2) / k``, whose loadings are zero. ``a / b`` is not.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..design.design import Mean
from ..numerics.arrays import Array
from ..numerics.linalg import dot
from .base import LinearFits

# The `which` that picks the first estimand at every point.
FIRST = np.array(0)


class Submodel(NamedTuple):
    """A part of a model. The whole model's parameters are ``matrix @ own + rest``."""

    mean: Mean
    matrix: Array
    rest: Array

    def to_whole(self, params: Array) -> Array:
        return params @ self.matrix.T + self.rest


class Estimands(ABC):
    """Several scalar functions of the working parameters.

    `which` picks a function for each point, and broadcasts against the points' leading axes.

    Attributes
    ----------
    matrix
        If they are the rows of ``matrix @ params``; else None.
    is_affine
        Whether all are linear in beta for given theta.
    uses_beta, parameter, noise
        For each function: whether it depends on beta; the theta that it is, or -1; and the
        variance of a new observation that is added to it, in units of the error variance.
    """

    matrix: Array | None = None

    def __init__(self, size: int, n_linear: int) -> None:
        self.size = size
        self.n_linear = n_linear
        self.is_affine = True
        self.uses_beta = np.full(size, n_linear > 0)
        self.parameter = np.full(size, -1)
        self.noise = np.zeros(size)

    @abstractmethod
    def value(self, params: Array, which: Array) -> Array: ...

    @abstractmethod
    def gradient(self, params: Array, which: Array) -> Array: ...

    @abstractmethod
    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """For affine functions, the constant and the loadings on beta."""

    def kinks(self, index: int, which: Array) -> Array:
        """Values of one theta at which some of the functions have no derivative."""
        return np.zeros(0)

    def key(self, index: int) -> Hashable:
        """Equal for functions that are the same, apart from `noise`; answers are kept under it."""
        return self, index

    def without_noise(self) -> Estimands:
        quiet = copy.copy(self)
        quiet.noise = 0 * self.noise
        return quiet

    def within(self, submodel: Submodel, which: Array) -> Estimands:
        """Some of the functions, as functions of the only part of the model that they involve."""
        return _Within(self, submodel, which)

    def moments(
        self, fits: LinearFits, which: Array, common: Array | None = None
    ) -> tuple[Array, Array]:
        """For affine functions, the estimate at each fit and its unscaled standard error.

        `common` holds further columns of every fit's root.
        """
        constant, loadings = self.linear(fits.theta, which)
        spread = (loadings[..., None, :] @ fits.root)[..., 0, :]
        centre = constant + dot(loadings, fits.beta)
        if not self.uses_beta.all():  # these stay defined where beta is not
            free = ~self.uses_beta[which]
            centre = np.where(free, constant, centre)
            spread = np.where(free[..., None], 0.0, spread)
        variance = dot(spread, spread) + self.noise[which]
        if common is not None:
            shared = np.tensordot(loadings, common, 1)
            variance = variance + dot(shared, shared)
        if np.isinf(variance).any():  # far out on an exponential, only the square overflows
            return centre, np.where(np.isinf(variance), np.hypot.reduce(spread, -1), variance**0.5)
        return centre, np.sqrt(variance)


class LinearEstimands(Estimands):
    """The rows of ``matrix @ params``."""

    matrix: Array

    def __init__(self, matrix: Array, n_linear: int) -> None:
        super().__init__(len(matrix), n_linear)
        self.matrix = matrix
        self.uses_beta = np.any(matrix[:, :n_linear], axis=1)
        is_unit_row = ((matrix != 0).sum(axis=1) == 1) & (matrix.sum(axis=1) == 1)
        is_one_theta = is_unit_row & ~self.uses_beta
        self.parameter = np.where(is_one_theta, matrix.argmax(axis=1) - n_linear, -1)

    def value(self, params: Array, which: Array) -> Array:
        rows = self.matrix[which]
        # A parameter that is not used may be NaN.
        return np.where(rows == 0, 0.0, rows * params).sum(axis=-1)

    def gradient(self, params: Array, which: Array) -> Array:
        return self.matrix[which] + np.zeros(params.shape)

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        rows = self.matrix[which]
        return dot(rows[..., self.n_linear :], theta), rows[..., : self.n_linear]

    def key(self, index: int) -> Hashable:
        return self.matrix[index].tobytes()

    def within(self, submodel: Submodel, which: Array) -> Estimands:
        return LinearEstimands(self.matrix[which] @ submodel.matrix, len(submodel.mean.columns))


class _Within(Estimands):
    """Some estimands of a whole model, as functions of a submodel's parameters."""

    def __init__(self, whole: Estimands, submodel: Submodel, which: Array) -> None:
        super().__init__(len(which), len(submodel.mean.columns))
        self.whole = whole
        self.submodel = submodel
        self.which = which
        self.is_affine = whole.is_affine
        self.uses_beta = whole.uses_beta[which]
        self.noise = whole.noise[which]
        self._thetas = submodel.matrix[whole.n_linear :, self.n_linear :].argmax(axis=0).tolist()
        own = [self._thetas.index(k) if k >= 0 else -1 for k in whole.parameter[which]]
        self.parameter = np.array(own)

    def value(self, params: Array, which: Array) -> Array:
        return self.whole.value(self.submodel.to_whole(params), self.which[which])

    def gradient(self, params: Array, which: Array) -> Array:
        params = self.submodel.to_whole(params)
        return self.whole.gradient(params, self.which[which]) @ self.submodel.matrix

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        m = self.whole.n_linear
        (_, matrix, rest) = self.submodel
        whole_theta = theta @ matrix[m:, self.n_linear :].T + rest[m:]
        constant, loadings = self.whole.linear(whole_theta, self.which[which])
        return constant + loadings @ rest[:m], loadings @ matrix[:m, : self.n_linear]

    def kinks(self, index: int, which: Array) -> Array:
        return self.whole.kinks(self._thetas[index], self.which[which])

    def key(self, index: int) -> Hashable:
        return self.whole.key(int(self.which[index]))


class OneOf(Estimands):
    """One of several estimands, as a single one."""

    def __init__(self, whole: Estimands, index: int) -> None:
        super().__init__(1, whole.n_linear)
        self.whole = whole
        self.index = index
        self.is_affine = whole.is_affine
        self.uses_beta = whole.uses_beta[[index]]
        self.parameter = whole.parameter[[index]]
        self.noise = whole.noise[[index]]

    def value(self, params: Array, which: Array) -> Array:
        return self.whole.value(params, which + self.index)

    def gradient(self, params: Array, which: Array) -> Array:
        return self.whole.gradient(params, which + self.index)

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        return self.whole.linear(theta, which + self.index)


class JointEstimands(Estimands):
    """Single estimands of any kinds, side by side."""

    def __init__(self, parts: Sequence[Estimands]) -> None:
        super().__init__(len(parts), parts[0].n_linear)
        self.parts = parts
        self.is_affine = all(part.is_affine for part in parts)
        self.uses_beta = np.array([part.uses_beta[0] for part in parts])
        self.parameter = np.array([part.parameter[0] for part in parts])

    def _choose(self, which: Array, options: Sequence[Array], is_vector: bool) -> Array:
        chosen = which[..., None] if is_vector else which
        return np.select([chosen == i for i in range(self.size)], options)

    def value(self, params: Array, which: Array) -> Array:
        return self._choose(which, [part.value(params, FIRST) for part in self.parts], False)

    def gradient(self, params: Array, which: Array) -> Array:
        return self._choose(which, [part.gradient(params, FIRST) for part in self.parts], True)

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        constants, loadings = zip(*(part.linear(theta, FIRST) for part in self.parts))
        return self._choose(which, constants, False), self._choose(which, loadings, True)

    def kinks(self, index: int, which: Array) -> Array:
        return np.concatenate([part.kinks(index, FIRST) for part in self.parts])


class Constraints(NamedTuple):
    """Hypotheses, one a task: the estimands ``which[task]`` take the values ``values[task]``."""

    estimands: Estimands
    which: Array
    values: Array

    @classmethod
    def all_of(cls, estimands: Estimands, values: Array) -> Constraints:
        """Every estimand at once, at each row of `values`."""
        values = np.asarray(values, dtype=float).reshape(-1, estimands.size)
        return cls(estimands, np.broadcast_to(np.arange(estimands.size), values.shape), values)

    def pick(self, index: Array | slice) -> Constraints:
        return Constraints(self.estimands, self.which[index], self.values[index])

    def gap(self, params: Array) -> Array:
        """The required values less the actual ones, at each task's parameters."""
        return self.values - self.estimands.value(params[:, None], self.which)

    def gradient(self, params: Array) -> Array:
        """The gradient of the estimands, which is minus that of the gap."""
        return self.estimands.gradient(params[:, None], self.which)

    def hold(self, theta: Array) -> Array:
        """A copy of theta, with those that are themselves constrained set to their values."""
        theta = theta.copy()
        held = self.estimands.parameter[self.which]
        tasks, slots = np.nonzero(held >= 0)
        theta[tasks, held[tasks, slots]] = self.values[tasks, slots]
        return theta
