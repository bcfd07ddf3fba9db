"""Draw new errors from residuals, with the same random numbers for any residuals."""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...exceptions import InferenceWarning, NotApplicableError, warn
from ...numerics.arrays import Array
from ..covariance import cluster_count
from ..fitted_model import FittedModel
from ..options import check_choice
from .workers import Simulation, on_rows


class Resampler:
    """`scheme` is "normal", "residual" or "wild"; by default wild just for a robust fit."""

    def __init__(self, fit: FittedModel, scheme: str | None, simulation: Simulation) -> None:
        self.fit, self.simulation = fit, simulation
        default = "wild" if fit.is_robust else "normal"
        self.scheme = check_choice(scheme or default, ("normal", "residual", "wild"), "resampling")
        if fit.is_robust and self.scheme != "wild":
            raise NotApplicableError(
                f"{self.scheme!r} resampling assumes errors that are all alike, and this fit is "
                f"{fit.options.cov_type}. Use resampling='wild'."
            )
        if np.ndim(fit.options.cov_kwds.get("groups", 0)) == 2:
            raise NotApplicableError("The wild bootstrap takes one level of clusters, not two.")
        groups = fit.options.cov_kwds.get("groups")
        if groups is not None and (count := cluster_count(groups)) < 8:
            warn(
                f"{count} clusters have only {2**count} patterns of signs, too few for the wild "
                f"bootstrap to resolve a small p-value.",
                InferenceWarning,
            )
        self._kept: dict[int, Array] = {}

    def _numbers(self, design: Design, block: int, count: int) -> Array:
        random, options = self.simulation.generator(block), self.fit.options
        shape = (count, design.nobs)
        if self.scheme == "normal":
            return on_rows(design, random.standard_normal(shape))
        if self.scheme == "residual":
            return design.canonical_order[on_rows(design, random.integers(design.nobs, size=shape))]
        if "groups" in options.cov_kwds:
            groups = options.cov_kwds["groups"]
            return random.choice([-1.0, 1.0], (count, groups.max() + 1))[:, groups]
        if options.cov_type == "HAC":  # moving sums, whose correlations are Bartlett's weights
            span = options.cov_kwds["maxlags"] + 1
            sums = np.cumsum(random.standard_normal((count, design.nobs + span)), axis=1)
            return (sums[:, span:] - sums[:, :-span]) / np.sqrt(span)
        return on_rows(design, random.choice([-1.0, 1.0], shape))

    def errors(self, resid: Array, df: int, block: int, count: int) -> Array:
        """Whitened errors for one block, from residuals with `df` degrees of freedom."""
        design, numbers = self.fit.design, self._kept.get(block)
        if numbers is None:
            numbers = self._numbers(design, block, count)
            if self.simulation.reps * design.nobs <= 2e7:
                self._kept[block] = numbers
        if self.scheme == "normal":
            return numbers * np.sqrt(self.fit.variance if self.fit.is_known else resid @ resid / df)
        resid = resid - resid.mean() if self.scheme == "residual" else resid
        total = self.fit.variance * df / (resid @ resid) if self.fit.is_known else 1.0
        resid = resid * np.sqrt(total * design.nobs / df)
        return resid[numbers] if self.scheme == "residual" else resid * numbers
