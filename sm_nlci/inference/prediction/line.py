"""The fitted mean along one variable."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.formats import as_number
from ...design.new_rows import NewRows, rows_along
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ..fitted_model import FittedModel
from .pointwise import mean_ends, pointwise_method


class MeanLine:
    """The mean along one variable, with the others held. `selected` are the rows it is for."""

    def __init__(
        self,
        fit: FittedModel,
        along: str,
        others: Mapping[str, Array],
        selected: Array | slice = slice(None),
    ) -> None:
        self.fit, self.along, self.others, self.selected = fit, along, others, selected
        self.zone = fit.setup.spec.zones.get(along)
        self.data = fit.setup.table.columns[along][selected].astype(float)
        self.range = (float(self.data.min()), float(self.data.max()))

    def rows(self, x: Array) -> NewRows:
        return rows_along(self.fit.setup, self.along, x, self.others)

    def evaluate(self, x: Array, what: str = "value") -> Array:
        """The fitted mean, or its "gradient"; NaN where the model is undefined."""
        new = self.rows(x)
        targets = MeanEstimands(self.fit.design.mean, new.rows)
        return new.spread(getattr(targets, what)(self.fit.params, np.arange(targets.size)))

    def ends(self, x: Array, cutoff: float, noise: float = 0.0, method: str | None = None) -> Array:
        """Pointwise intervals, by default by the fit's own method."""
        new = self.rows(x)
        targets = MeanEstimands(self.fit.design.mean, new.rows, noise)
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
