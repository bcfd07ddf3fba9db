"""What the local search can maximise: the end of an estimand's set, or a constrained fit.

An objective holds several tasks, and the argument `tasks` says which of them each point is for.

At one theta, an affine estimand has the interval ``centre +- error * sqrt(level - ssr)``. With a
centre of 2, an unscaled standard error of 0.5, an ssr of 10 and a level of 14, that is (1, 3). The
score is 3 for the upper end and -1 for the lower, so that farther out is always higher.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...inner.base import EndTasks, Scored, Slopes
from ...inner.constraints import constrain_theta
from ...inner.estimands import FIRST, Constraints, Estimands
from ...numerics.arrays import Array, batches, finite
from ...numerics.linalg import (
    combine,
    dot,
    invert_triangle,
    length,
    orthonormalise,
    times,
    transpose,
)
from .points import PointFitter, Points
from .steps import Model

# A constraint on theta alone is given this much slack in the local model, relative to the scale
# of theta. Trial points are then moved onto it exactly.
_SLACK = 1e-5
# A constraint is dropped from the local model only if, up to rounding, it repeats the others.
_REDUNDANT = 1e-15
# Past this degeneracy, an end this many times its typical size needs no further push.
_NEAR_EDGE = 0.9
_FAR = 1e6
# An end is resolved relative to its own size, but at most to this share of the set's extent, plus
# the local model's reach. So an end near zero gets digits of its own, since sets can span decades.
_EXTENT_SHARE = 0.1
# A fit this many rises above the minimum is beyond any level in use, and a few digits are enough:
# its tolerance is this many times coarser.
_HOPELESS = 50
_COARSER = 1e3
# Keeps a divisor positive.
_TINY = 1e-300


class Objective(ABC):
    """`size` tasks to maximise. `rise`, that of a typical level, is the unit of the ssr."""

    def __init__(self, fitter: PointFitter, size: int, rise: float) -> None:
        self.fitter = fitter
        self.size = size
        self.rise = rise

    @abstractmethod
    def solve(self, points: Points, tasks: Array) -> Scored:
        """What is maximised, with its beta; minus infinity at a point that does not qualify."""

    def score(self, points: Points, tasks: Array) -> Array:
        return self.solve(points, tasks).score

    @abstractmethod
    def model(
        self, points: Points, params: Array, score: Array, scale: Array, tasks: Array
    ) -> Model:
        """The local model at each point, around its task's beta and a theta beside the point's."""

    @abstractmethod
    def tangent_step(
        self, params: Array, score: Array, low: Array, high: Array, tasks: Array
    ) -> tuple[Array, Array]:
        """The best score of the tangent model, found exactly, and the move that achieves it."""

    @abstractmethod
    def resolution(self, score: Array, reach: Array, tasks: Array) -> Array:
        """The change of score that tolerances are shares of."""

    def is_done(self, degeneracy: Array, score: Array, tasks: Array) -> Array:
        """Whether a score is so high that no more is wanted."""
        return np.zeros(len(tasks), dtype=bool)

    def is_tight(self, tasks: Array) -> Array:
        """Whether the best point lies on the level itself, so that a full step may overshoot."""
        return np.zeros(len(tasks), dtype=bool)

    def place(self, theta: Array, scale: Array, tasks: Array) -> Array:
        """Trial points, moved to where the objective allows them."""
        return theta

    def kinks(self, index: int, tasks: Array, near: Array | float = 0.0) -> Array | None:
        """For each task, a value of one theta at which its estimand has a kink, `near` some."""
        return None


def _own_kinks(estimands: Estimands, index: int, which: Array, near: Array | float) -> Array | None:
    """The estimands' kinks in one theta, if each has one; of a lone estimand's, the nearest."""
    if estimands.size == 1 and len(found := estimands.kinks(index, FIRST)) > 1:
        return found[np.abs((near + 0.0 * which)[:, None] - found).argmin(axis=1)]
    found = estimands.kinks(index, which)
    return found if len(found) == len(which) else None


class EndObjective(Objective):
    """How far the interval at a point reaches towards each of some `ends`.

    The fit `reference` gives `origins`, scores well inside the sets, and `widths`, their typical
    half-widths. `least` is the minimum of the ssr. Only points of at most `cap` in degeneracy
    qualify, and only intervals that begin before `barriers`, which are values in a set's gaps.
    """

    def __init__(
        self,
        fitter: PointFitter,
        estimands: Estimands,
        ends: EndTasks,
        reference: Points,
        least: float,
        cap: float = 1.0,
        barriers: Array | None = None,
    ) -> None:
        self.which, self.signs, self.levels = ends
        super().__init__(fitter, len(self.which), float(self.levels.max() - least))
        self.estimands = estimands
        self.cap = cap
        self.barriers = barriers
        self.rises = self.levels - least
        centre, error = fitter.moments(reference, estimands, self.which[None])
        self.origins = self.signs * centre[0]
        self.widths = error[0] * np.sqrt(self.rises)

    def heights(self, points: Points, tasks: Array) -> Array:
        """The scores ``(points, tasks)`` of the quadratic approximation, which rank the points.

        `tasks` has a row for each point, or one for all.
        """
        which = self.which[tasks]
        inverse = None
        if len(tasks) == 1 and tasks.size > 1:  # both ends of an estimand share its moments
            distinct, inverse = np.unique(which[0], return_inverse=True)
            which = distinct[None]
        centre, error = self.fitter.moments(points, self.estimands, which)
        if inverse is not None:
            centre = centre[:, inverse]
            error = error[:, inverse]
        centre = self.signs[tasks] * centre
        half = np.sqrt(self.levels[tasks] - points.ssr[:, None])
        half *= error
        heights = centre + half
        if self.barriers is not None:
            heights[centre - half >= self.signs[tasks] * self.barriers[tasks]] = -np.inf
        heights[np.isnan(heights)] = -np.inf
        heights[points.degeneracy > self.cap] = -np.inf
        return heights

    def solve(self, points: Points, tasks: Array) -> Scored:
        ends = EndTasks(self.which[tasks], self.signs[tasks], self.levels[tasks])
        surface = self.fitter.surface
        score, beta = surface.ends(points.fits, self.estimands, ends)
        if self.barriers is not None:
            other = surface.ends(points.fits, self.estimands, ends._replace(signs=-ends.signs))
            score[-other.score >= ends.signs * self.barriers[tasks]] = -np.inf
        score[points.degeneracy > self.cap] = -np.inf
        return Scored(score, beta)

    def model(
        self, points: Points, params: Array, score: Array, scale: Array, tasks: Array
    ) -> Model:
        which = self.which[tasks]
        signs = self.signs[tasks]
        rise = self.rises[tasks]
        slopes = self.fitter.slopes(points, params)
        fits = slopes.fits
        common = self.fitter.surface.common
        constant, loadings = self.estimands.linear(points.theta, which)
        centre = constant + dot(loadings, fits.beta)
        spread = np.concatenate([loadings @ common, combine(loadings, fits.root)], axis=1)
        error = length(spread, self.estimands.noise[which])
        direct = self.estimands.gradient(params, which)[:, len(common) :]
        # Theta moves the estimand directly, and through the beta that makes up for its move.
        gradient = finite((finite(direct) - times(slopes.on_columns, spread)) * scale)
        error = error * np.sqrt(rise)
        unit = np.maximum(np.maximum(np.abs(gradient).max(axis=1), error), _TINY)
        return Model(
            gram=finite(slopes.gram * scale[:, :, None] * scale[:, None] / rise[:, None, None]),
            pull=finite(slopes.pull * scale / rise[:, None]),
            room=(self.levels[tasks] - fits.ssr) / rise,
            value=signs * centre,
            unit=unit,
            gradient=gradient * (signs / unit)[:, None],
            variance=(error / unit) ** 2,
        )

    def tangent_step(
        self, params: Array, score: Array, low: Array, high: Array, tasks: Array
    ) -> tuple[Array, Array]:
        gradients = self.signs[tasks, None] * finite(
            self.estimands.gradient(params, self.which[tasks])
        )
        ends = np.array([self.levels - self.rises, self.levels])[:, tasks]
        move = self.fitter.surface.tangent_end(params, low, high, gradients, ends)
        return score + dot(gradients, move), move

    def is_tight(self, tasks: Array) -> Array:
        return self.widths[tasks] == 0

    def extent(self, score: Array, tasks: Array) -> Array:
        """About how far each end is from the middle of its set."""
        return np.abs(score - self.origins[tasks]) + self.widths[tasks]

    def resolution(self, score: Array, reach: Array, tasks: Array) -> Array:
        extent = self.extent(score, tasks)
        return np.minimum(extent, reach + np.minimum(np.abs(score), _EXTENT_SHARE * extent))

    def is_done(self, degeneracy: Array, score: Array, tasks: Array) -> Array:
        typical = np.abs(self.origins[tasks]) + self.widths[tasks]
        is_far = (score > _FAR * typical) & (degeneracy > _NEAR_EDGE)
        return is_far | (score == np.inf)

    def kinks(self, index: int, tasks: Array, near: Array | float = 0.0) -> Array | None:
        return _own_kinks(self.estimands, index, self.which[tasks], near)


class FitObjective(Objective):
    """Minus the sum of squares, under each hypothesis of `constraints` if there is one.

    A search stops once it is down to `enough`.
    """

    def __init__(
        self,
        fitter: PointFitter,
        size: int,
        least: float,
        rise: float,
        constraints: Constraints | None = None,
        enough: Array | float = -np.inf,
    ) -> None:
        super().__init__(fitter, size, rise)
        self.constraints = constraints
        self.least = least
        self.enough = np.broadcast_to(enough, size)

    def solve(self, points: Points, tasks: Array) -> Scored:
        ssr = points.ssr.copy()
        beta = points.beta.copy()
        if self.constraints is not None and self.constraints.estimands.uses_beta.any():
            usable = np.flatnonzero(np.isfinite(ssr))
            for part in batches(len(usable), beta.shape[1] ** 2):
                some = usable[part]
                fits = self.fitter.full(points.pick(some).fits)
                ssr[some], params = self.fitter.surface.held(
                    fits, self.constraints.pick(tasks[some])
                )
                beta[some] = params[:, : beta.shape[1]]
        return Scored(-ssr, beta)

    def restrained(self, points: Points, tasks: Array) -> tuple[Array, Array]:
        """The ssr and the parameters at each point, with beta obeying the constraint."""
        score, beta = self.solve(points, tasks)
        return -score, np.hstack([beta, points.theta])

    def model(
        self, points: Points, params: Array, score: Array, scale: Array, tasks: Array
    ) -> Model:
        slopes = self.fitter.slopes(points, params)
        gram = slopes.gram * scale[:, :, None] * scale[:, None] / self.rise
        pull = slopes.pull * scale / self.rise
        if self.constraints is not None:
            constraints = self.constraints.pick(tasks)
            jacobian, gap = self._linearise(constraints, params, slopes, scale)
            gram = gram + transpose(jacobian) @ jacobian
            pull = pull + times(transpose(jacobian), gap)
        zeros = np.zeros(len(tasks))
        return Model(finite(gram), finite(pull), zeros, score, zeros + self.rise)

    def tangent_step(
        self, params: Array, score: Array, low: Array, high: Array, tasks: Array
    ) -> tuple[Array, Array]:
        held = self.constraints and self.constraints.pick(tasks).gradient(params)
        value, move = self.fitter.surface.tangent_fit(params, low, high, held)
        return -value, move

    def _linearise(
        self, constraints: Constraints, params: Array, slopes: Slopes, scale: Array
    ) -> tuple[Array, Array]:
        """The constraints as further residuals: their derivatives by theta, and their values.

        To close a gap g, beta raises the ssr by ``g' inv(V) g``, where V is the estimands' unscaled
        covariance. So the gaps, whitened by V, add to the ssr as residuals do.
        """
        estimands = constraints.estimands
        which = constraints.which
        m = slopes.fits.beta.shape[1]
        root = np.sqrt(self.rise)
        gradient = finite(constraints.gradient(params))
        by_beta = gradient[..., :m] @ self.fitter.full(slopes.fits).root
        by_theta = (gradient[..., m:] - by_beta @ transpose(slopes.on_columns)) * scale[:, None]
        gap = constraints.gap(params) + times(gradient[..., :m], params[:, :m] - slopes.fits.beta)
        slack = _SLACK * np.abs(by_theta).max(axis=-1) * ~estimands.uses_beta[which]
        slack = np.maximum(slack, root * np.sqrt(estimands.noise[which]))
        spread = np.concatenate([root * by_beta, slack[..., None] * np.eye(gap.shape[1])], -1)
        factors = orthonormalise(finite(spread), np.empty((0, spread.shape[-1])), _REDUNDANT)
        weight = transpose(invert_triangle(factors.triangle)) * ~factors.collinear[..., None]
        return finite(weight @ by_theta), finite(times(weight, gap))

    def resolution(self, score: Array, reach: Array, tasks: Array) -> Array:
        rise = -score - self.least
        return np.where(rise > _HOPELESS * self.rise, _COARSER * rise, self.rise)

    def is_done(self, degeneracy: Array, score: Array, tasks: Array) -> Array:
        return -score <= self.enough[tasks]

    def place(self, theta: Array, scale: Array, tasks: Array) -> Array:
        if self.constraints is None:
            return theta
        constraints = self.constraints.pick(tasks)
        space = self.fitter.space
        beta = np.zeros((len(theta), constraints.estimands.n_linear))
        theta = constrain_theta(np.c_[beta, theta], constraints, scale)
        if space.chains:  # a break that is held pushes its neighbours out of the way
            held = constraints.estimands.parameter[constraints.which].max(axis=1)
            for k in np.unique(held[held >= 0]).tolist():
                theta[held == k] = space.repair(theta[held == k], k)
        return constraints.hold(theta)

    def kinks(self, index: int, tasks: Array, near: Array | float = 0.0) -> Array | None:
        if self.constraints is None or self.constraints.which.shape[1] > 1:
            return None
        return _own_kinks(self.constraints.estimands, index, self.constraints.which[tasks, 0], near)
