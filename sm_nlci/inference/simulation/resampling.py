"""Draw new errors from residuals, with the same random numbers for any residuals.

    "normal"     independent normal errors
    "residual"   residuals drawn with replacement; in a panel, whole units' residuals
    "wild"       residuals times random signs: one for each row, cluster or unit; or, for serial
                 errors, times moving sums of normal numbers

Redrawing whole units assumes that they are alike, and the wild bootstrap does not.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...exceptions import InferenceWarning, NotApplicableError, warn
from ...numerics.arrays import Array
from ..covariance import cluster_count
from ..fitted_model import FittedModel
from ..options import check_choice
from .draws import Draws, replayed
from .workers import Simulation, on_rows

# The first absorbed factor is the unit of a panel if it has so many levels. Fewer are groups, such
# as regions, and too few to resample.
_LEAST_UNITS = 20
# A unit is redrawn from those with as many rows. At most this share of the rows may have fewer than
# so many units to choose from.
_MOST_WITHOUT_PEERS, _LEAST_PEERS = 0.1, 5
# Fewer clusters have too few patterns of signs for a p-value of 0.01.
LEAST_CLUSTERS = 8


def is_panel(fit: FittedModel) -> bool:
    levels = fit.setup.levels
    return levels is not None and cluster_count(levels.codes[0]) >= _LEAST_UNITS


def _rows_by_size(codes: tuple[Array, ...]) -> list[Array]:
    """For each number of rows that units have, those units' rows: ``(units, rows)``."""
    order, sizes = np.lexsort(codes[::-1]), np.bincount(codes[0])
    own = sizes[codes[0][order]]
    found = [order[own == size].reshape(-1, size) for size in np.unique(sizes)]
    if sum(rows.size for rows in found if len(rows) < _LEAST_PEERS) > _MOST_WITHOUT_PEERS * len(
        own
    ):
        raise NotApplicableError(
            "Whole units' residuals can be redrawn only among units with as many rows, and this "
            "panel is too unbalanced for that. Use resampling='wild'."
        )
    return found


class Resampler:
    """`scheme` is "normal", "residual" or "wild"; by default wild just for a robust fit.

    `description` says what is drawn.
    """

    def __init__(self, fit: FittedModel, scheme: str | None, simulation: Simulation) -> None:
        self.fit, self.simulation = fit, simulation
        default = "wild" if fit.is_robust else "normal"
        self.scheme = check_choice(scheme or default, ("normal", "residual", "wild"), "resampling")
        if fit.is_robust and self.scheme != "wild":
            raise NotApplicableError(
                f"{self.scheme!r} resampling assumes errors that are all alike, and this fit is "
                f"{fit.options.cov_type}. Use resampling='wild'."
            )
        kwds, levels = fit.options.cov_kwds, fit.setup.levels
        self._groups, by = kwds.get("groups"), "cluster" if "groups" in kwds else "row"
        if self._groups is not None and self._groups.ndim == 2:
            raise NotApplicableError("The wild bootstrap takes one level of clusters, not two.")
        if self._groups is not None and (count := cluster_count(self._groups)) < LEAST_CLUSTERS:
            warn(
                f"{count} clusters have only {2**count} patterns of signs, too few for the wild "
                f"bootstrap to resolve a small p-value.",
                InferenceWarning,
            )
        self._units: list[Array] = []
        if self._groups is None and "maxlags" in kwds:
            by = "stretches of time"
        elif self._groups is None and levels and is_panel(fit) and self.scheme != "normal":
            self._groups, by = levels.codes[0], next(iter(levels.labels))
            self._units = _rows_by_size(levels.codes) if self.scheme == "residual" else []
        self.description = f"{self.scheme}, by {by}"
        self._replayed = replayed(self._numbers, simulation.reps * fit.design.nobs)

    def _numbers(self, block: int, count: int) -> Array:
        """For "residual", the row that each row draws; else what multiplies it."""
        random, design = self.simulation.generator(block), self.fit.design
        shape, kwds = (count, design.nobs), self.fit.options.cov_kwds
        if self.scheme == "normal":
            return on_rows(design, random.standard_normal(shape))
        if self._units:
            drawn = np.empty(shape, dtype=int)
            for rows in self._units:
                drawn[:, rows] = rows[random.integers(len(rows), size=(count, len(rows)))]
            return drawn
        if self.scheme == "residual":
            return design.canonical_order[on_rows(design, random.integers(design.nobs, size=shape))]
        if self._groups is not None:
            return random.choice([-1.0, 1.0], (count, self._groups.max() + 1))[:, self._groups]
        if "maxlags" in kwds:  # moving sums, whose correlations are Bartlett's weights
            span, time = kwds["maxlags"] + 1, kwds.get("time", np.arange(design.nobs))
            sums = np.cumsum(random.standard_normal((count, time.max() + 1 + span)), axis=1)
            return (sums[:, span:] - sums[:, :-span])[:, time] / np.sqrt(span)
        return on_rows(design, random.choice([-1.0, 1.0], shape))

    def draws(self, resid: Array, df: int, size: int) -> Draws[Array]:
        """The `errors`, in blocks for a statistic that takes up `size` numbers for each draw."""
        return Draws(self.simulation, self.simulation.blocks(size), partial(self.errors, resid, df))

    def errors(self, resid: Array, df: int, block: int, count: int) -> Array:
        """Whitened errors for one block, from residuals with `df` degrees of freedom."""
        fit = self.fit
        design = fit.design
        numbers = self._replayed(block, count)
        if self.scheme == "normal":
            errors = numbers * np.sqrt(fit.variance if fit.is_known else resid @ resid / df)
            return design.whitener.within(errors)
        resid = resid - resid.mean() if self.scheme == "residual" else resid
        total = fit.variance * df / (resid @ resid) if fit.is_known else 1.0
        # Whole units keep their length when the effects are taken out again; single rows lose some.
        size = design.nobs if self._groups is None else design.dimension
        resid = resid * np.sqrt(total * size / df)
        errors = resid[numbers] if self.scheme == "residual" else resid * numbers
        return design.whitener.within(np.ascontiguousarray(errors))
