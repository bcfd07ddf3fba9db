"""What a likelihood must say, and how its regressions are solved unless it knows better."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...design.design import Design
from ...design.response.family import RowLoss
from ...numerics.arrays import EPS, Array
from ...numerics.linalg import combine, inner_products, times
from . import newton
from .newton import Expand, Expansion, Problem, Scales, Solved

# The guide's weights stay within this factor of their mean, or it would seem singular.
_WEIGHT_RANGE = 1e4
# In an exact fit the unit is the square of this many roundings of the response.
_ROUNDINGS = 1e4
# A fit that has easier stages to fall back on hands over to them after this many steps.
_FIRST_STEPS = 20


class Regressions(NamedTuple):
    """A stack of tasks. Each has the predictor ``offset + z @ columns``, with orthonormal columns.

    z is orthogonal to the orthonormal rows `held`, and keeps ``walls @ z <= room``. `blur` is the
    relative rounding error of the columns. A column, or a row of `held`, may be zero.

    Where the likelihood itself depends on theta, each task has its `theta`. If z also stands for a
    move of that, the objective falls by ``2 * tilt @ z`` on its account.
    """

    columns: Array
    offset: Array
    held: Array
    walls: Array
    room: Array
    blur: Array
    theta: Array
    tilt: Array

    @classmethod
    def free(
        cls, columns: Array, offset: Array, blur: Array | float = EPS, theta: Array | None = None
    ) -> Regressions:
        none = np.zeros((len(columns), 0, columns.shape[1]))
        empty = np.zeros(none.shape[:2])
        theta = empty if theta is None else theta
        return cls(columns, offset, none, none, empty, blur + 0 * offset[:, 0], theta, empty)

    def pick(self, index: Array) -> Regressions:
        """`index` is sorted, and holds no task twice."""
        is_all = len(index) == len(self.offset)
        return self if is_all else Regressions(*(part[index] for part in self))

    def moved(self, z: Array) -> Regressions:
        """The same tasks, with z counted from these points."""
        offset = self.offset + combine(z, self.columns)
        return self._replace(offset=offset, room=self.room - times(self.walls, z))


class Reference(NamedTuple):
    """A good fit, from which all others start. `psi` holds the likelihood's own parameters."""

    predictor: Array
    psi: Array
    scales: Scales


class Likelihood(ABC):
    """An objective, on the scale of a deviance, as a function of the predictor on the rows.

    Predictors and columns are whitened as `design` whitens them.

    Attributes
    ----------
    limits, has_open_limits
        The least and the greatest value of each of its own parameters psi, such as a correlation;
        and whether they only stand for infinity.
    ceiling
        A start with a higher objective is a poor one.
    effort, has_corners, counts_noise, additive_power
        As for a `Surface`.
    holds_theta
        Whether it depends on theta other than through the predictor.
    proof_work
        The most rows times knots for which every segment of a lone break is accounted for.
    """

    limits = np.zeros((2, 0))
    has_open_limits = False
    ceiling = np.inf
    effort = 4
    has_corners = False
    counts_noise = False
    additive_power: float | None = 1.0
    proof_work = 0.0
    holds_theta = False

    def __init__(self, design: Design) -> None:
        self.design = design
        self.y = design.whitener(design.y)

    @abstractmethod
    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        """The expansions in the coordinates psi and then z."""

    @abstractmethod
    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        """From a fit with this predictor and objective."""

    @abstractmethod
    def guide(self, reference: Reference) -> tuple[Design, float]:
        """A design whose sum of squares, times a factor, follows the objective near a fit."""

    def fitted_design(self, eta: Array, psi: Array) -> Design:
        """The design whose Jacobian and residuals give the covariance at this fit."""
        return self.design

    def centred(self, task: Regressions, reference: Reference) -> tuple[Likelihood, Solved]:
        """The fit of one task, and the likelihood that takes it as its reference."""
        return self, self.minimise(task, reference)

    def theta_slopes(self, tasks: Regressions, psi: Array) -> Array | None:
        """The objective's derivatives by theta at z = 0, other than through the predictor."""
        return None

    def first_reference(self) -> Reference:
        """A start that needs no fit."""
        spread = np.abs(self.y - np.median(self.y))
        size = float(np.median(spread) or spread.mean() or 1.0)
        scales = Scales(np.inf, 1e-4 * size**2, 1.0, size)
        return Reference(self.y, np.zeros(self.limits.shape[1]), scales)

    @property
    def least_unit(self) -> float:
        return (_ROUNDINGS * EPS * float(np.median(np.abs(self.y)))) ** 2 * len(self.y) + 1e-280

    @property
    def saturated(self) -> Array:
        """The predictor at which every row costs nothing."""
        return self.y

    def level(self, least: float, unit: float, rise: Any) -> Any:
        return least + unit * rise

    def rise(self, least: float, unit: float, objective: Any) -> Any:
        return (objective - least) / unit

    def with_walls(self, tasks: Regressions) -> Regressions:
        """With the walls that keep the predictor within its range."""
        return tasks

    def restart(self) -> tuple[Array, Array]:
        """The response and the weights of a least squares whose fit is a safe start."""
        return self.y, np.ones(len(self.y))

    def easier(self, scales: Scales) -> Sequence[Likelihood]:
        """Ever closer approximations that Newton's method can follow where it stalls on this."""
        return ()

    def problem(self, tasks: Regressions, scales: Scales) -> Problem:
        k = self.limits.shape[1]
        m = tasks.columns.shape[1]
        tasks = self.with_walls(tasks)
        held, walls = (
            np.concatenate([np.zeros((*rows.shape[:2], k)), rows], axis=2) if k else rows
            for rows in (tasks.held, tasks.walls)
        )
        limits = np.concatenate([self.limits, [[-np.inf] * m, [np.inf] * m]], axis=1)
        length = scales.size * np.sqrt(len(self.y)) + k
        expand = self.along(tasks, scales)
        remoteness = np.linalg.norm(tasks.offset[:, : len(self.y)] - self.y, axis=1)
        return Problem(
            expand, limits, held, walls, tasks.room, tasks.blur, scales, length, remoteness
        )

    def _restarts(self, tasks: Regressions, reference: Reference) -> Array:
        y, weights = self.restart()
        weighted = tasks.columns * weights
        hessian = inner_products(weighted, tasks.columns)
        hessian += EPS * weights.mean() * np.eye(hessian.shape[1])
        gradient = times(weighted, y - tasks.offset)
        plain = self.problem(tasks, reference.scales)._replace(held=tasks.held)
        return _coordinates(reference, plain.solve(hessian, gradient[:, None], slice(None))[:, 0])

    def start(self, tasks: Regressions, reference: Reference, problem: Problem) -> Array:
        """The x from which each task is minimised."""
        return _coordinates(reference, np.zeros(tasks.columns.shape[:2]))

    def minimise(self, tasks: Regressions, reference: Reference) -> Solved:
        """The least objective of each task, at x = (psi, z)."""
        problem = self.problem(tasks, reference.scales)
        every = np.arange(len(tasks.offset))
        x = self.start(tasks, reference, problem)
        at = problem.at(x, every)
        if len(poor := np.flatnonzero(~(at.value < self.ceiling))):
            start = self._restarts(tasks.pick(poor), reference)
            other = problem.at(start, poor)
            is_better = other.value < at.value[poor]
            x[poor[is_better]] = start[is_better]
            at.put(poor[is_better], other.pick(is_better))
        if not (easier := self.easier(reference.scales)):
            return newton.minimise(problem, x, at)
        found = newton.minimise(problem, x, at, _FIRST_STEPS)
        if len(rest := np.flatnonzero(~found.has_converged)):
            x = x[rest]
            every = np.arange(len(rest))
            for stage in (*easier, self):
                problem = stage.problem(tasks.pick(rest), reference.scales)
                again = newton.minimise(problem, x, problem.at(x, every))
            is_better = again.value <= found.value[rest]
            for part, new in zip(found, again):
                part[rest[is_better]] = new[is_better]
        return found

    def farthest(
        self, tasks: Regressions, reference: Reference, start: Array, directions: Array, ends: Array
    ) -> Array:
        """The x = (psi, z) within a level that is farthest along each direction in z; or NaN.

        z = 0 is the free fit, and `start` is near the answer. The two rows of `ends` are the free
        fits' objectives and the levels.
        """
        problem = self.problem(tasks, reference.scales)
        every = np.arange(len(start))
        origin, x = (_coordinates(reference, z) for z in (0 * start, start))
        x = origin + problem.allowed(origin, x - origin, every)[0][:, None] * (x - origin)
        directions = _coordinates(reference, directions) - origin
        return newton.farthest(problem, x, directions, ends[1], ends[1] - ends[0])


def _coordinates(reference: Reference, z: Array) -> Array:
    return np.concatenate([np.tile(reference.psi, (len(z), 1)), z], axis=1)


class RowLikelihood(Likelihood):
    """A sum over independent rows. It has only to supply `rows`."""

    @abstractmethod
    def rows(self, eta: Array, scales: Scales) -> RowLoss:
        """For a stack of predictors: each one's objective, and its rows' scores and curvatures.

        These are minus half of the objective's derivative by the row's predictor, and half of its
        second derivative, which must not be negative. For a sum of squares: the residual, and 1.
        """

    def along(self, tasks: Regressions, scales: Scales) -> Expand:
        def expand(z: Array, index: Array) -> Expansion:
            columns = tasks.columns
            offset = tasks.offset
            if len(index) < len(offset):
                columns = columns[index]
                offset = offset[index]
            eta = offset + combine(z, columns) if z.any() else offset
            value, score, curvature = self.rows(eta, scales)
            hessian = inner_products(columns * curvature[:, None], columns)
            return Expansion(value, times(columns, score), hessian)

        return expand

    def reference(self, eta: Array, psi: Array, value: float, n_params: int) -> Reference:
        first = self.first_reference().scales
        _, score, curvature = self.rows(eta[None], first)
        information = float(curvature.mean())
        unit = float((score**2).sum()) / information / max(len(eta) - n_params, 1)
        scales = Scales(value, max(unit, self.least_unit), information, first.size)
        return Reference(eta, psi, scales)

    def guide(self, reference: Reference) -> tuple[Design, float]:
        """Iteratively reweighted least squares, at the reference."""
        _, score, curvature = (part[0] for part in self.rows(reference[0][None], reference.scales))
        usual = reference.scales.information
        weights = curvature.clip(usual / _WEIGHT_RANGE, usual * _WEIGHT_RANGE)
        whitener = self.design.whitener
        root = whitener.without_effects(np.sqrt(weights))
        y = whitener.undo(reference.predictor + score / weights)
        return replace(self.design, y=y, whitener=whitener.reweighted(root), response=None), 1.0
