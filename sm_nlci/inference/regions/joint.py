"""Joint confidence regions: which points they hold, their outlines, and what of them to show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...exceptions import NotApplicableError
from ...numerics.arrays import Array
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..options import user_call
from ..requests import read_values
from ..targets import Target
from .tracing import trace

# Smaller p-values count as this one, which keeps their normal scores finite.
_LEAST_PVALUE = 1e-100
# An outline was cut off if a point this share of its extent beyond it is clearly inside: by an
# excess well below the error of tracing.
_MARGIN, _CLEARLY_INSIDE = 0.01, -0.02
# Near a pole a region may go on along a line too thin to find. One that reaches this many Wald
# half-widths is taken to do so, and only the first few are shown.
_ENDLESS_HALF_WIDTHS, _SHOWN_HALF_WIDTHS = 100, 5


@dataclass(frozen=True)
class JointRegion:
    """The points at which a method's joint test does not reject."""

    fit: FittedModel
    targets: Sequence[Target]
    alpha: float
    method: Method
    options: dict[str, Any]

    @property
    def estimate(self) -> Array:
        return np.array([target.estimate + target.shift for target in self.targets])

    @property
    def _shift(self) -> Array:
        """What is added to working values to give those that users see."""
        return np.array([target.shift for target in self.targets])

    def pvalues(self, points: Array) -> Array:
        return self.method.test(self.fit, self.targets, points, **self.options).pvalue

    @user_call
    def contains(self, point: Any) -> bool:
        return bool(self.pvalues(read_values(self.targets, point))[0] > self.alpha)

    def _excess(self, points: Array) -> Array:
        """The p-value's normal score over the critical one, less 1: zero on the outline.

        Unlike the p-value it grows about linearly with distance, so its roots are found quickly.
        """
        if not len(points):
            return np.zeros(0)
        pvalues = np.maximum(np.nan_to_num(self.pvalues(points)), _LEAST_PVALUE)
        return special.ndtri(pvalues / 2) / special.ndtri(self.alpha / 2) - 1

    @cached_property
    @user_call
    def curves(self) -> list[Array]:
        """Closed curves in users' units. An unbounded region is cut off at a window's edge."""
        if len(self.targets) != 2:
            raise NotApplicableError(
                f"Only a region of two targets has an outline; this has {len(self.targets)}."
            )
        found = trace(self._excess, self.fit, self.targets, self.alpha, self.method)
        return [curve + self._shift for curve in found]

    @cached_property
    @user_call
    def window(self) -> Array:
        """Lower and upper limits to show of each target: infinite unless the region goes on."""
        points = np.concatenate([*self.curves, self.estimate[None]])
        return np.array([[self._limit(points, j, sign) for j in (0, 1)] for sign in (-1, 1)])

    def _limit(self, points: Array, j: int, sign: int) -> float:
        """The window's limit for target `j`, on the side of the outline that `sign` gives."""
        edge, estimate = sign * np.max(sign * points[:, j]), self.estimate[j]
        radius = np.sqrt(self.fit.cutoff(self.alpha, 2))
        half = (self.fit.standard_errors(self.targets[j].gradient) * radius).item()
        if abs(edge - estimate) > _ENDLESS_HALF_WIDTHS * half > 0:
            return estimate + sign * _SHOWN_HALF_WIDTHS * half
        margin = sign * _MARGIN * np.ptp(points[:, j])
        beyond = points[points[:, j] == edge].mean(axis=0)
        beyond[j] += margin
        is_cut_off = self._excess(beyond[None] - self._shift)[0] < _CLEARLY_INSIDE
        return edge - margin if is_cut_off else sign * np.inf
