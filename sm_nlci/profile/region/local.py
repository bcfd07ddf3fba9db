"""The profile of one local minimum, for a dear function or a solution that the user has chosen.

The estimate is where a descent from the start values ends. Each end of a set is bracketed from
there, by descents with the target held at one value after another. Nothing else is looked at.
"""

from __future__ import annotations

import copy

import numpy as np

from ...exceptions import NotApplicableError, SearchError
from ...inner.base import EndTasks, LinearFits, Surface
from ...inner.estimands import Constraints, Estimands, LinearEstimands, OneOf
from ...inner.iterative.surface import IterativeSurface
from ...numerics.arrays import EPS, Array, sobol
from ...numerics.intervals import Interval
from ...numerics.linalg import principal_root
from ...optimize.descent import descend
from ...optimize.finishing import finish
from ...optimize.multistart import STEPS_FROM_START
from ..base import Profile
from ..bracketing import bracketed_set

# An ODE solver's values have fewer digits than floats, so a stricter descent would chase its error.
_TOLERANCE = 1e-10
# A value under test is approached in so many steps, each short enough to stay in the valley.
_STEPS_ON_THE_WAY = 6
# A drawn band tries so many points for each theta, out to this multiple of Wald's half-widths.
_DRAWN_POINTS = 128
_DRAWN_REACH = 1.5


class LocalProfile(Profile):
    is_drawn = False

    def __init__(self, surface: Surface, start: Array) -> None:
        design = surface.design
        if design.space.jumps.any():
            raise NotApplicableError(
                "A descent cannot move a threshold. Leave search='local' out, and use `bounds`."
            )
        if isinstance(surface, IterativeSurface):
            surface = surface.centred(start)
        ssr, params = descend(
            surface, start[None], iterations=STEPS_FROM_START, tolerance=_TOLERANCE
        )
        if np.isinf(ssr[0]):
            raise SearchError(
                "At `start` the model has no value, or its coefficients cannot be told apart. Give "
                "other values, or leave search='local' out."
            )
        self.theta = params[0, design.n_linear :]
        if isinstance(surface, IterativeSurface):
            self.theta = finish(surface.centred(self.theta), self.theta)
            surface = surface.centred(self.theta)
        super().__init__(surface)

    def theta_set(self, index: int, level: float) -> list[Interval]:
        m = self.design.n_linear
        return self.target_set(LinearEstimands(np.eye(len(self.params))[[m + index]], m), level)

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        return bracketed_set(self, estimands, level)

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        if self.is_drawn:
            return self._drawn_ends(estimands, levels)
        levels = np.broadcast_to(levels, (2, estimands.size))
        ends = np.empty(levels.shape)
        for j, own in enumerate(levels.T.tolist()):
            sets = {level: self.target_set(OneOf(estimands, j), level) for level in set(own)}
            ends[:, j] = sets[own[0]][0].lower, sets[own[1]][-1].upper
        return ends

    def for_drawing(self) -> LocalProfile:
        twin = copy.copy(self)
        twin.is_drawn = True
        return twin

    def _drawn_ends(self, estimands: Estimands, levels: Array) -> Array:
        """The best of the closed-form ends at some thetas around the estimate: a little short."""
        count = len(self.theta)
        spread = self.root[self.design.n_linear :]
        axes = principal_root(spread @ spread.T, EPS)
        moves = (2 * sobol(_DRAWN_POINTS * count, axes.shape[1]) - 1) @ axes.T
        theta = self.theta + _DRAWN_REACH * np.sqrt(levels.max() - self.ssr) * moves
        fits = self.fits(np.r_[self.theta[None], theta[self.design.space.allows(theta)]])
        fits = fits.pick(fits.regular_ssr < levels.max())
        fits = fits._replace(root=fits.root[..., self.surface.common.shape[1] :])
        tasks = EndTasks.both(levels)
        points, ends = np.divmod(np.arange(len(fits.ssr) * len(tasks.which)), len(tasks.which))
        rough = self.surface.quadratic_ends(fits.pick(points), estimands, tasks.pick(ends))
        best = rough.score.reshape(len(fits.ssr), -1).argmax(axis=0)
        return (
            (tasks.signs * self.surface.ends(fits.pick(best), estimands, tasks).score)
            .reshape(-1, 2)
            .T
        )

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        """Without a start, the highest objective on the way there from the estimate.

        So a value in another valley, which the sets leave out, is rejected too.
        """
        if start is not None:
            return descend(self.surface, start, constraints, tolerance=_TOLERANCE)
        params = np.tile(self.params, (len(constraints.values), 1))
        gap = constraints.gap(params)
        highest = np.full(len(params), self.ssr)
        for left in np.linspace(1, 0, _STEPS_ON_THE_WAY + 1)[1:]:
            nearer = constraints._replace(values=constraints.values - left * gap)
            ssr, found = descend(self.surface, params, nearer, tolerance=_TOLERANCE)
            params = np.where(np.isfinite(ssr)[:, None], found, params)
            highest = np.maximum(highest, ssr)
        return highest, params

    def fits_within(self, level: float) -> LinearFits:
        return self.best
