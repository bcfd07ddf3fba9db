"""What the local search can maximise: the end of a target's set, or the fit under a constraint.

An objective holds several problems. `rows` says which of them each point is for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...inner.constraints import constrain_beta, constrain_theta
from ...inner.estimands import Constraints, Estimands
from ...numerics.arrays import Array, batches, finite
from ...numerics.linalg import invert_triangle, length, orthonormalise, times, transpose
from .points import PointFitter, Points
from .steps import Model

# A constraint on theta alone is given this much slack in the local model, relative to the scale
# of theta. Trial points are then moved onto it exactly.
_SLACK = 1e-5


class Objective(ABC):
    """`rise` is the unit of sums of squares: the height of a typical level above the minimum."""

    def __init__(self, fitter: PointFitter, size: int, rise: float) -> None:
        self.fitter, self.size, self.rise = fitter, size, rise

    @abstractmethod
    def score(self, points: Points, rows: Array) -> Array:
        """What is maximised; minus infinity at a point that does not qualify."""

    @abstractmethod
    def model(self, points: Points, theta: Array, scale: Array, rows: Array) -> Model:
        """The local model at each point, with derivatives taken at `theta` beside it."""

    @abstractmethod
    def resolution(self, score: Array, reach: Array, rows: Array) -> Array:
        """The change of score that tolerances are shares of."""

    def is_done(self, degeneracy: Array, score: Array, rows: Array) -> Array:
        """Whether a score is so high that no more is wanted."""
        return np.zeros(len(rows), dtype=bool)

    def is_tight(self, rows: Array) -> Array:
        """Whether the best point lies on the level itself, so that a full step may overshoot."""
        return np.zeros(len(rows), dtype=bool)

    def place(self, theta: Array, scale: Array, rows: Array) -> Array:
        """Trial points, moved to where the objective allows them."""
        return theta

    def kinks(self, index: int, rows: Array) -> Array | None:
        """For each row, a value of one theta at which its target has a kink."""
        return None


def _own_kinks(estimands: Estimands, index: int, which: Array) -> Array | None:
    found = estimands.kinks(index, which)
    return found if len(found) == len(which) else None


class EndObjective(Objective):
    """The far end, in the direction `signs`, of the intervals of the targets `which`.

    `origins` are values well inside the sets, and `widths` their typical half-widths. Only points
    of at most `cap` in degeneracy qualify, and only intervals that begin before `barriers`.
    """

    # At the edge of what can be computed, an end this many widths out needs no further push.
    _FAR, _NEAR_EDGE = 1e6, 0.9

    def __init__(
        self,
        fitter: PointFitter,
        estimands: Estimands,
        problems: tuple[Array, Array, Array],
        reference: Points,
        least: float,
        cap: float = 1.0,
        barriers: Array | None = None,
    ) -> None:
        self.which, self.signs, self.levels = problems
        super().__init__(fitter, len(self.which), float(self.levels.max() - least))
        self.estimands, self.cap, self.barriers, self.rises = (
            estimands,
            cap,
            barriers,
            self.levels - least,
        )
        centre, error = fitter.moments(reference, estimands, self.which[None])
        self.origins = self.signs * centre[0]
        self.widths = error[0] * np.sqrt(self.rises)

    def heights(self, points: Points, rows: Array) -> Array:
        """The scores ``(points, rows)``. `rows` has a row for each point, or one for all."""
        which, inverse = self.which[rows], None
        if len(rows) == 1 and rows.size > 1:  # both ends of a target share its moments
            distinct, inverse = np.unique(which[0], return_inverse=True)
            which = distinct[None]
        centre, error = self.fitter.moments(points, self.estimands, which)
        if inverse is not None:
            centre, error = centre[:, inverse], error[:, inverse]
        centre, half = self.signs[rows] * centre, np.sqrt(self.levels[rows] - points.ssr[:, None])
        half *= error
        heights = centre + half
        if self.barriers is not None:
            heights[centre - half >= self.signs[rows] * self.barriers[rows]] = -np.inf
        heights[np.isnan(heights)] = -np.inf
        heights[points.degeneracy > self.cap] = -np.inf
        return heights

    def score(self, points: Points, rows: Array) -> Array:
        return self.heights(points, rows[:, None])[:, 0]

    def witnesses(self, points: Points, rows: Array) -> tuple[Array, Array, Array, Array]:
        """The coefficients at the end of each point's interval; and the target's estimate, its
        loadings on the orthonormal basis, and its standard error.
        """
        fitter, which = self.fitter, self.which[rows]
        centre, spread = (x[:, 0] for x in fitter.spread(points, self.estimands, which[:, None]))
        error, common = length(spread, self.estimands.noise[which]), fitter.problem.common
        radius = self.signs[rows] * np.sqrt(np.maximum(self.levels[rows] - points.ssr, 0))
        move = finite(spread / error[:, None]) * radius[:, None]
        fixed = common.shape[1]
        beta = points.beta + move[:, :fixed] @ common.T + times(points.root, move[:, fixed:])
        return beta, centre, spread, error

    def model(self, points: Points, theta: Array, scale: Array, rows: Array) -> Model:
        beta, centre, spread, error = self.witnesses(points, rows)
        params, signs, rise = np.c_[beta, theta], self.signs[rows], self.rises[rows]
        slopes = self.fitter.slopes(points, params)
        direct = self.estimands.gradient(params, self.which[rows])[:, beta.shape[1] :]
        gradient = finite((finite(direct) - times(slopes.on_columns, spread)) * scale)
        error = error * np.sqrt(rise)
        unit = np.maximum(np.maximum(np.abs(gradient).max(axis=1), error), 1e-300)
        return Model(
            finite(slopes.gram * scale[:, :, None] * scale[:, None] / rise[:, None, None]),
            finite(slopes.pull * scale / rise[:, None]),
            (self.levels[rows] - points.ssr) / rise,
            signs * centre,
            unit,
            gradient * (signs / unit)[:, None],
            (error / unit) ** 2,
        )

    def is_tight(self, rows: Array) -> Array:
        return self.widths[rows] == 0

    def extent(self, score: Array, rows: Array) -> Array:
        """About how far each end is from the middle of its set."""
        return np.abs(score - self.origins[rows]) + self.widths[rows]

    def resolution(self, score: Array, reach: Array, rows: Array) -> Array:
        # An end near zero is wanted to several digits of its own, since sets can span decades.
        extent = self.extent(score, rows)
        return np.minimum(extent, reach + np.minimum(np.abs(score), 0.1 * extent))

    def is_done(self, degeneracy: Array, score: Array, rows: Array) -> Array:
        typical = np.abs(self.origins[rows]) + self.widths[rows]
        is_far = (score > self._FAR * typical) & (degeneracy > self._NEAR_EDGE)
        return is_far | (score == np.inf)

    def kinks(self, index: int, rows: Array) -> Array | None:
        return _own_kinks(self.estimands, index, self.which[rows])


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
        self.constraints, self.least, self.enough = (
            constraints,
            least,
            np.broadcast_to(enough, size),
        )

    def restrained(self, points: Points, rows: Array) -> tuple[Array, Array]:
        """The sum of squares and the parameters at each point, with beta obeying the constraint."""
        ssr, params = points.ssr.copy(), np.c_[points.beta, points.theta]
        if self.constraints is not None and self.constraints.estimands.uses_beta.any():
            usable = np.flatnonzero(np.isfinite(ssr))
            for part in batches(len(usable), points.beta.shape[1] ** 2):
                some = usable[part]
                fits = self.fitter.full(points.pick(some))
                ssr[some], params[some] = constrain_beta(fits, self.constraints.pick(rows[some]))
        return ssr, params

    def score(self, points: Points, rows: Array) -> Array:
        return -self.restrained(points, rows)[0]

    def model(self, points: Points, theta: Array, scale: Array, rows: Array) -> Model:
        ssr, params = self.restrained(points, rows)
        m, root = points.beta.shape[1], np.sqrt(self.rise)
        params[:, m:] = theta
        slopes = self.fitter.slopes(points, params)
        gram = slopes.gram * scale[:, :, None] * scale[:, None] / self.rise
        pull = slopes.pull * scale / self.rise
        if self.constraints is not None:
            constraints = self.constraints.pick(rows)
            gradient = finite(constraints.gradient(params))
            by_beta = gradient[..., :m] @ self.fitter.full(points).root
            by_theta = (gradient[..., m:] - by_beta @ transpose(slopes.on_columns)) * scale[:, None]
            gap = constraints.gap(params) + times(gradient[..., :m], params[:, :m] - points.beta)
            # Whiten the equations by how cheaply beta can meet them; then they are more rows.
            slack = (
                _SLACK
                * np.abs(by_theta).max(axis=-1)
                * ~constraints.estimands.uses_beta[constraints.which]
            )
            slack = np.maximum(
                slack, root * np.sqrt(constraints.estimands.noise[constraints.which])
            )
            spread = np.concatenate([root * by_beta, slack[..., None] * np.eye(gap.shape[1])], -1)
            factors = orthonormalise(finite(spread), np.empty((0, spread.shape[-1])), 1e-15)
            weight = transpose(invert_triangle(factors.triangle)) * ~factors.collinear[..., None]
            extra = finite(weight @ by_theta)
            gram = gram + transpose(extra) @ extra
            pull = pull + times(transpose(extra), finite(times(weight, gap)))
        return Model(finite(gram), finite(pull), 0 * points.ssr, -ssr, np.full(len(ssr), self.rise))

    def resolution(self, score: Array, reach: Array, rows: Array) -> Array:
        # Far above any level in use, a few digits are enough.
        rise = -score - self.least
        return np.where(rise > 50 * self.rise, 1e3 * rise, self.rise)

    def is_done(self, degeneracy: Array, score: Array, rows: Array) -> Array:
        return -score <= self.enough[rows]

    def place(self, theta: Array, scale: Array, rows: Array) -> Array:
        if self.constraints is None:
            return theta
        constraints, space = self.constraints.pick(rows), self.fitter.space
        beta = np.zeros((len(theta), constraints.estimands.n_linear))
        theta = constrain_theta(np.c_[beta, theta], constraints, scale)
        held = constraints.estimands.parameter[constraints.which].max(axis=1)
        for k in np.unique(held[held >= 0]).tolist() if space.chains else ():
            theta[held == k] = space.repair(theta[held == k], k)
        return constraints.hold(theta)

    def kinks(self, index: int, rows: Array) -> Array | None:
        if self.constraints is None or self.constraints.which.shape[1] > 1:
            return None
        return _own_kinks(self.constraints.estimands, index, self.constraints.which[rows, 0])
