"""The fitted mean along one variable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.formats import as_number
from ...design.design import Mean
from ...design.new_rows import NewRows, rows_along, typical
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ..errors.units import new_variances, variance_variables
from ..fitted_model import FittedModel
from .pointwise import mean_ends, pointwise_method


class MeanLine:
    """The mean along one variable, with the others held. `selected` are the rows it is for.

    `mean` is the model's own, or some of its terms; the rest are then never evaluated.
    """

    def __init__(
        self,
        fit: FittedModel,
        along: str,
        others: Mapping[str, Array],
        selected: Array | slice = slice(None),
        mean: Mean | None = None,
    ) -> None:
        self.fit, self.along, self.others, self.selected = fit, along, others, selected
        self.mean = mean or fit.design.mean
        self._setup = replace(fit.setup, design=replace(fit.design, mean=self.mean))
        self.zone = fit.setup.spec.zones.get(along)
        self.data = fit.setup.table.columns[along][selected].astype(float)
        self.range = (float(self.data.min()), float(self.data.max()))

    def of(self, mean: Mean) -> MeanLine:
        """The same line, for some of the model's terms."""
        return MeanLine(self.fit, self.along, self.others, self.selected, mean)

    def columns(self, x: Array) -> Array:
        """The columns at the estimate, and last the offset; NaN where they are undefined."""
        new, theta = self.rows(x), self.fit.params[self.fit.design.n_linear :]
        values = self.mean.evaluate(self.mean.trees, new.rows, theta)
        return new.spread(np.column_stack([value + np.zeros(new.rows.size) for value in values]))

    def rows(self, x: Array) -> NewRows:
        return rows_along(self._setup, self.along, x, self.others)

    def evaluate(self, x: Array, what: str = "value") -> Array:
        """The fitted mean, or its "gradient"; NaN where the model is undefined."""
        new = self.rows(x)
        targets = MeanEstimands(self.mean, new.rows)
        return new.spread(getattr(targets, what)(self.fit.params, np.arange(targets.size)))

    def estimands(self, new: NewRows, weight: float | None = None) -> MeanEstimands:
        """The means on some rows or, with a `weight`, new observations."""
        means = MeanEstimands(self.mean, new.rows)
        if weight is None:
            return means
        fit = self.fit
        fitted = means.value(fit.params, np.arange(means.size))
        others = {
            name: self.others.get(name, typical(fit.setup, name))
            for name in variance_variables(fit)
        }
        noise = new_variances(fit, new, fitted, weight, others, is_checked=False)
        # Where the variance has no value, as at a mean below zero, only the mean's error is left.
        return MeanEstimands(self.mean, new.rows, np.nan_to_num(noise))

    def ends(
        self, x: Array, cutoff: float, weight: float | None = None, method: str | None = None
    ) -> Array:
        """Pointwise intervals, by default by the fit's own method."""
        new = self.rows(x)
        targets = self.estimands(new, weight)
        return new.spread(
            mean_ends(self.fit, targets, cutoff, pointwise_method(self.fit, method)).T
        ).T

    def read_range(self, over: Any) -> tuple[float, float]:
        pair: Any = over.get(self.along) if isinstance(over, Mapping) else over
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"`over` must be a pair (low, high) for {self.along!r}; got {over!r}.")
        low, high = (
            default if end is None else as_number(end, "An end of `over`", self.zone)
            for end, default in zip(pair, (-np.inf, np.inf))
        )
        if not low <= high:
            raise ValueError(f"`over` is reversed: {over!r}. Put the lower end first.")
        return low, high
