"""What a search over theta seeks, as a score to be lowered.

At a given theta each goal is a convex problem in beta, from `inner.convex`. With the model replaced
by its tangent it is the same problem in beta and theta together, whose answer is a step of the
Gauss-Newton kind. For a hinge the tangent model is exact as far as the next x on either side:
``b * hinge(x, t + d)`` is ``b * hinge(x, t) - b * d * step(x, t)`` there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...design.design import stack
from ...inner.base import InnerFit
from ...inner.constraints import constrain_beta, constrain_theta
from ...inner.convex import Solved, combine, extremes, free_fit, held_fit
from ...inner.estimands import Constraints, Estimands
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, finite
from ...numerics.linalg import dot

# Under a constraint that is not linear in beta: the most steps at one theta, the factor on a step
# that failed, and the gain, in units of the objective, at which they stop.
_CURVED_STEPS, _SHORTER, _CURVED_GAIN = 30, 0.3, 1e-10
# A start with a term this many times as long as the response is dropped. Its rounding errors would
# stay in the offset, and might be taken for a better fit.
_WILD = 1e5


class Points(NamedTuple):
    """Parameters that were tried for some tasks. Where there is no fit, the score is infinite."""

    task: Array
    score: Array
    params: Array

    def pick(self, index: Any) -> Points:
        return Points(self.task[index], self.score[index], self.params[index])

    def put(self, index: Array, other: Points) -> None:
        self.score[index], self.params[index] = other.score, other.params

    def leaders(self, count: int = 1) -> Points:
        """The best points of each task, in the order of the tasks."""
        order = np.lexsort((self.score, self.task))
        tasks = self.task[order]
        return self.pick(order[np.arange(len(order)) - np.searchsorted(tasks, tasks) < count])


def pool(parts: Sequence[Points]) -> Points:
    return parts[0] if len(parts) == 1 else Points(*map(np.concatenate, zip(*parts)))


class Goal(ABC):
    """Some tasks on one inner fit. `units` are the changes in their scores that are of interest."""

    has_poles = False

    def __init__(self, inner: InnerFit, units: Array) -> None:
        self.inner, self.design, self.units = inner, inner.design, units
        self.m = self.design.n_linear

    @abstractmethod
    def _solve(
        self, columns: Array, offset: Array, params: Array, task: Array, free: Array | None
    ) -> Solved:
        """The score and the best move from `params`, whose predictor is `offset`.

        The columns are those of beta and, if `free` marks some thetas, of every theta.
        """

    def held(self, task: Array) -> Array:
        """The thetas that each task may not move."""
        return np.zeros((len(task), self.design.n_theta), dtype=bool)

    def _batches(self, count: int) -> list[slice]:
        return list(batches(count, self.design.nobs * (self.m + 1)))

    def _vectors(self, params: Array) -> tuple[Array, Array]:
        """The columns, and the predictor."""
        vectors = self.design.vectors(self.design.mean.trees, params[:, self.m :])
        return vectors[:, :-1], vectors[:, -1] + combine(params[:, : self.m], vectors[:, :-1])

    def __call__(self, params: Array, task: Array) -> Points:
        """The best beta at each theta. The betas given are starts, and may be NaN."""
        params, score = np.array(params, dtype=float), np.full(len(params), np.inf)
        allowed = np.flatnonzero(self.design.space.allows(params[:, self.m :]))
        for part in self._batches(len(allowed)):
            rows = allowed[part]
            own = finite(params[rows])
            columns, offset = self._vectors(own)
            terms = np.abs(own[:, : self.m]) * np.sqrt(dot(columns, columns))
            if (is_wild := terms.max(axis=1, initial=0) > _WILD * self.inner.length).any():
                own[is_wild, : self.m] = 0.0
                offset[is_wild] = self._vectors(own[is_wild])[1]
            value, move, is_singular = self._solve(columns, offset, own, task[rows], None)
            score[rows] = np.where(is_singular | np.isnan(value), np.inf, value)
            params[rows, : self.m] = own[:, : self.m] + move
        params[score == np.inf, : self.m] = np.nan
        return Points(task, score, params)

    def step(self, params: Array, task: Array, free: Array) -> tuple[Array, Array]:
        """The best score of the tangent model in which the `free` thetas move, and that move."""
        design, score, move = self.design, np.empty(len(task)), np.empty(params.shape)
        for part in self._batches(len(task)):
            own = params[part]
            columns, offset = self._vectors(own)
            slopes = stack(design.mean.slopes(design.rows, own[:, None]), offset.shape)
            slopes = design.whitener(finite(slopes)) * free[part, :, None]
            columns = np.concatenate([columns, slopes], axis=1)
            score[part], move[part], _ = self._solve(columns, offset, own, task[part], free[part])
        move[:, self.m :] *= free
        return score, finite(move)

    def _loadings(self, gradient: Array, free: Array | None) -> Array:
        """A gradient in the parameters that `_solve` may move."""
        if free is None:
            return gradient[..., : self.m]
        free = free.reshape(len(free), *[1] * (gradient.ndim - 2), -1)
        by_theta = np.where(free, finite(gradient[..., self.m :]), 0.0)
        return np.concatenate([gradient[..., : self.m], by_theta], axis=-1)


class BestFit(Goal):
    """One task, whose score is the objective. Above `above` it need not be exact."""

    def __init__(self, inner: InnerFit, unit: float, above: float = np.inf) -> None:
        super().__init__(inner, np.array([unit]))
        self.above = above

    def _solve(
        self, columns: Array, offset: Array, params: Array, task: Array, free: Array | None
    ) -> Solved:
        return free_fit(self.inner, columns, offset, self.above)

    def at(self, theta: Array, beta: Array | float = np.nan) -> Points:
        params = np.empty((len(theta), self.m + self.design.n_theta))
        params[:, : self.m], params[:, self.m :] = beta, theta
        return self(params, np.zeros(len(theta), dtype=int))


class HeldFit(Goal):
    """The objective under each task's hypothesis.

    The least-squares `problem` gives the metric in which beta is moved onto a curved constraint,
    and `scale` that for theta.
    """

    def __init__(
        self,
        inner: InnerFit,
        unit: float,
        constraints: Constraints,
        problem: LeastSquares,
        scale: Array,
    ) -> None:
        super().__init__(inner, np.full(len(constraints.values), unit))
        self.constraints, self.problem, self.scale = constraints, problem, scale

    def held(self, task: Array) -> Array:
        which = self.constraints.estimands.parameter[self.constraints.which[task]]
        return (which[..., None] == np.arange(self.design.n_theta)).any(axis=1)

    def _solve(
        self, columns: Array, offset: Array, params: Array, task: Array, free: Array | None
    ) -> Solved:
        own = self.constraints.pick(task)
        on_beta = own.estimands.uses_beta[own.which]
        rows = self._loadings(own.gradient(params), free)
        rows[..., : self.m] *= on_beta[..., None]
        gaps = np.where(on_beta, own.gap(params), 0.0)  # theta obeys the others already
        return held_fit(self.inner, columns, offset, rows, gaps)

    def __call__(self, params: Array, task: Array) -> Points:
        own, params = self.constraints.pick(task), np.array(params, dtype=float)
        if len(task) and self.design.n_theta:
            params[:, self.m :] = constrain_theta(params, own, np.tile(self.scale, (len(task), 1)))
        if own.estimands.is_affine or not own.estimands.uses_beta.any():
            return super().__call__(params, task)
        found = Points(task, np.full(len(task), np.inf), params)
        allowed = np.flatnonzero(self.design.space.allows(params[:, self.m :]))
        for part in self._batches(len(allowed)):
            found.put(allowed[part], self._on_curved(params[allowed[part]], task[allowed[part]]))
        return found

    def _on_curved(self, params: Array, task: Array) -> Points:
        """Steps on the constraint's tangent, each followed by a return to the constraint."""
        m, fits = self.m, self.problem.fits(params[:, self.m :])

        def restored(beta: Array, rows: Array) -> Points:
            near = fits.pick(rows)._replace(beta=beta)
            distance, there = constrain_beta(near, self.constraints.pick(task[rows]))
            columns, offset = self._vectors(finite(there))
            score = free_fit(self.inner, columns[:, :0], offset).value
            is_usable = np.isfinite(distance + fits.regular_ssr[rows])
            return Points(task[rows], np.where(is_usable, score, np.inf), there)

        rows, share = np.arange(len(task)), np.ones(len(task))
        best = restored(np.where(np.isnan(params[:, :m]), fits.beta, params[:, :m]), rows)
        for count in range(_CURVED_STEPS):
            own = finite(best.params[rows])
            promise, move, _ = self._solve(*self._vectors(own), own, task[rows], None)
            gain = (best.score[rows] - promise) * share[rows]
            going = (gain > _CURVED_GAIN * self.units[0]) & (np.isfinite(gain) | (count == 0))
            if not going.any():
                break
            rows, beta = rows[going], (own[:, :m] + share[rows, None] * move)[going]
            trial = restored(beta, rows)
            is_better = trial.score < best.score[rows]
            best.put(rows[is_better], trial.pick(is_better))
            share[rows] = np.minimum(share[rows] * np.where(is_better, 1 / _SHORTER, _SHORTER), 1)
        return best


class SetEnd(Goal):
    """Ends of affine estimands' sets. The score is the end, times minus the task's sign."""

    has_poles = True

    def __init__(
        self,
        inner: InnerFit,
        units: Array,
        estimands: Estimands,
        which: Array,
        signs: Array,
        levels: Array,
    ) -> None:
        super().__init__(inner, units)
        self.estimands, self.which, self.signs, self.levels = estimands, which, signs, levels

    def _solve(
        self, columns: Array, offset: Array, params: Array, task: Array, free: Array | None
    ) -> Solved:
        which, signs = self.which[task], self.signs[task]
        loadings = self._loadings(self.estimands.gradient(params, which), free) * signs[:, None]
        found = extremes(self.inner, columns, offset, loadings, self.levels[task])
        return found._replace(value=-signs * self.estimands.value(params, which) - found.value)
