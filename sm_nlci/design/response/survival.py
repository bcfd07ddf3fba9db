"""Survival times as a response.

At given hazards, Cox's model is a Poisson model of each row's events, whose exposure is the
baseline hazard that the row has lived through. That model gives the least squares which stands in
for the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...exceptions import DataError
from ...numerics.arrays import Array
from .family import Family
from .links import Link
from .risk_sets import RiskSets
from .rows import Response

# The columns in which a model keeps its arguments of these names.
STATUS = "#status"
ENTRY = "#entry"
STRATA = "#strata"
POISSON = Family("Poisson", 1.0, Link("log"))
# A row that is never at risk is expected to have this share of an event, and not none.
_LEAST_EXPECTED = 1e-12


@dataclass(frozen=True)
class Survival(Response):
    """`y` is the status. Once there is a fit, `offset` holds the log baseline beside the
    `given`.
    """

    time: Array
    entry: Array
    strata: Array
    ties: str
    given: Array

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets(self.time, self.y, self.entry, self.strata, self.weights, self.ties)

    def take(self, index: Array) -> Survival:
        names = ("y", "weights", "offset", "trials", "time", "entry", "strata", "given")
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    def at(self, eta: Array) -> Survival:
        """With the baseline that goes with this predictor, which is without its offset."""
        expected = self.risk_sets.hazards((eta + self.given)[None]).expected[0] / self.weights
        twin = replace(self, offset=np.log(np.fmax(expected, _LEAST_EXPECTED)) - eta)
        vars(twin)["risk_sets"] = self.risk_sets
        return twin

    def log_likelihood(self, eta: Array, scale: float) -> float:
        """The partial one. This `eta` too is without its offset."""
        sets = self.risk_sets
        return sets.saturated - float(sets.hazards((eta + self.given)[None]).deviance[0]) / 2

    def pilot(self) -> tuple[Array, Array]:
        own = self.at(np.zeros(len(self.y)))
        return own.working(own.offset)


def _refuse(is_bad: Array, values: Array, rule: str, index: pd.Index, cure: str = "") -> None:
    if is_bad.any():
        raise DataError(
            f"{rule}, but is {values[is_bad][0]:g} at index {index[is_bad.argmax()]} "
            f"({is_bad.sum()} such rows). {cure}".strip()
        )


def check_survival(time: Array, status: Array, entry: Array, label: str, index: pd.Index) -> None:
    _refuse(time < 0, time, f"The time {label!r} must not be negative", index)
    cure = "1 is an event, and 0 a censored time. For another code, pass data.code == 2, say."
    _refuse(~np.isin(status, (0, 1)), status, "`status` must be 0 or 1", index, cure)
    _refuse(entry < 0, entry, "`entry` must not be negative", index)
    _refuse(entry > time, entry, f"`entry` must not be after the time {label!r}", index)
    if not status.any():
        raise DataError(
            "There are no events: `status` is 0 on every row, so no hazard can be told."
        )
