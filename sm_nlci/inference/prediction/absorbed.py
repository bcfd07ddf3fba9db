"""Predictions that hold a row's own level or unit: its absorbed effects, or its random ones.

The first are made for a few levels at a time; see `inference.at_levels`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...exceptions import NotApplicableError
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ...numerics.progress import counted
from ..at_levels import with_dummies
from ..errors.units import new_variances, unit_departures, unit_variances, units_of
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from .pointwise import GLMPrediction, Prediction, mean_ends

# The levels of the largest factor in one batch. Each batch costs a fit, which grows with their
# square; near this number the cost for each level is least.
_LEVELS_AT_ONCE = 24
# A batch also ends at this many levels of any other factor.
_OTHER_LEVELS_AT_ONCE = 64


class AbsorbedPrediction(Prediction):
    """The means hold each row's fixed effects, and the intervals allow for their error."""

    @cached_property
    def _codes(self) -> list[Array]:
        levels, whitener = self._fit.setup.absorbed
        return levels.codes_of(self._new.table, whitener)

    def _batches(self) -> Iterator[Array]:
        largest = self._fit.setup.absorbed[1].effects.largest
        keys = [
            np.unique(own, return_inverse=True)[1]
            // (_LEVELS_AT_ONCE if j == largest else _OTHER_LEVELS_AT_ONCE)
            for j, own in enumerate(self._codes)
        ]
        batch = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        parts = np.split(np.argsort(batch, kind="stable"), np.cumsum(np.bincount(batch))[:-1])
        return counted(iter(parts), len(parts))

    def _each(
        self, function: Callable[[FittedModel, MeanEstimands], Array], noise: Array | float
    ) -> Array:
        """Two numbers for each row, from the means of each batch."""
        new, found = self._new, np.zeros((self._targets.size, 2))
        for index in self._batches() if len(found) else ():
            fit = with_dummies(self._fit, [own[index] for own in self._codes])
            rows, dummies = new.rows.take(index), fit.setup.spec.dummy_leaves(new.table.take(index))
            rows = replace(rows, leaves={**rows.leaves, **dummies})
            own = np.broadcast_to(noise, len(found))[index]
            found[index] = function(fit, MeanEstimands(fit.design.mean, rows, own)).T
        return new.spread(found)

    def _values(self) -> Array:
        return self._new.spread(
            self._fit.setup.predicted(
                self._new.rows, self._new.table, self._fit.params, self._fit.design.whitener
            )
        )

    @user_call
    def _errors(self, noise: Array | float) -> Array:
        def errors(fit: FittedModel, means: MeanEstimands) -> Array:
            gradient = means.gradient(fit.params, np.arange(means.size))
            return fit.standard_errors(gradient, means.noise)[None]

        return self._each(errors, noise)[:, 0]

    @user_call
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The interval for the mean on each row or, with `obs`, for a new observation."""
        cutoff, noise = self._fit.cutoff(check_alpha(alpha)), self._new_noise() if obs else 0.0
        return self._each(lambda fit, means: mean_ends(fit, means, cutoff, self._method), noise)


class AbsorbedGLMPrediction(GLMPrediction, AbsorbedPrediction):
    """The same, taken through the inverse link."""


class UnitPrediction(Prediction):
    """The means hold each row's unit's random coefficients, and the intervals are Wald's."""

    @cached_property
    def _codes(self) -> Array:
        return units_of(self._fit, self._new, self._exog)

    @cached_property
    @user_call
    def predicted_mean(self) -> Array:
        fit, new = self._fit, self._new
        population = fit.setup.predicted(new.rows, new.table, fit.params, fit.design.whitener)
        return new.spread(population + unit_departures(fit, new, self._codes))

    @cached_property
    @user_call
    def _noise(self) -> Array:
        fit, new = self._fit, self._new
        means = self._means - unit_departures(fit, new, self._codes)
        return new_variances(fit, new, means, self._weights, self._exog, is_new_unit=False)

    @user_call
    def _errors(self, noise: Array | float) -> Array:
        fit = self._fit
        if fit.setup.levels:
            raise NotApplicableError(
                "With `absorb`, a unit's own mean has no interval. Use predict."
            )
        gradient = self._targets.gradient(fit.params, np.arange(self._targets.size))
        variances = unit_variances(fit, self._new, self._codes, gradient) + noise
        return self._new.spread(np.sqrt(fit.variance * variances))

    @user_call
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """The interval for the unit's mean on each row or, with `obs`, for a new observation."""
        half = np.sqrt(self._fit.cutoff(check_alpha(alpha))) * (
            self.se_obs if obs else self.se_mean
        )
        return np.c_[self.predicted_mean - half, self.predicted_mean + half]
