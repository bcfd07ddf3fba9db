"""What methods of inference return."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import dates
from ..data.formats import as_number, format_intervals, format_value
from ..exceptions import NotApplicableError
from ..numerics.arrays import Array
from ..numerics.intervals import BOUND, DOMAIN, Interval


class TestResults(NamedTuple):
    """A method's verdicts on several hypotheses; `reps` is 0 unless they were simulated."""

    statistic: Array
    pvalue: Array
    reps: int = 0


class SetResult(NamedTuple):
    """A method's set, in working units; `reps` is 0 unless it was simulated."""

    intervals: list[Interval]
    reps: int = 0
    centre: float | None = None


def simulation_error(probability: float, reps: int) -> float:
    return float(np.sqrt(probability * (1 - probability) / reps)) if reps else 0.0


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a test. It unpacks as ``statistic, pvalue``.

    Attributes
    ----------
    statistic, pvalue : float
    method : str
    simulation_error : float
        The standard error of a simulated p-value, else 0.
    resampling : str or None
        For a bootstrap test of a term, what was drawn, such as ``"wild, by firm"``.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> test = res.test_value("theta", 5)
    >>> round(test.statistic, 2), round(test.pvalue, 4)
    (12.8, 0.0232)
    """

    statistic: float
    pvalue: float
    method: str
    simulation_error: float = 0.0
    resampling: str | None = None

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue))

    def _repr_html_(self) -> str:
        row = {"statistic": f"{self.statistic:.4g}", "p-value": f"{self.pvalue:.4g}"}
        if self.simulation_error:
            row["its simulation error"] = f"{self.simulation_error:.2g}"
        method = ", ".join(filter(None, [self.method, self.resampling]))
        return pd.DataFrame(row, [method]).to_html()


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A confidence set as it is: in pieces, cut by a bound, or unbounded.

    Attributes
    ----------
    intervals : list of pairs
        The closures of the pieces, in order. ``value in the_set`` also knows whether an end
        itself belongs, and a threshold's set prints so: ``[a, b)``.
    lower, upper : float
        The outer ends; NaN for an empty set.
    lower_status, upper_status : {"crossing", "bound", "domain", "unbounded"}
        Whether the data rule out what lies beyond the end; a bound cuts the set; the model or the
        target has no value beyond it; or the set has no end.
    estimate, alpha, method, target
        What the set is for.
    simulation_error : float
        The standard error, from simulation, of the set's level; else 0.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> found = res.conf_set("theta")
    >>> found
    <95% profile set for theta: [3.5017, 4.8033]; estimate 4.1638>
    >>> 4 in found, found.upper_status
    (True, 'crossing')
    """

    intervals: list[tuple[float, float]]
    lower_status: str
    upper_status: str
    estimate: float
    alpha: float
    method: str
    target: str
    simulation_error: float = 0.0
    _zone: str | None = None
    _accepts: Callable[[float], bool] | None = field(default=None, compare=False)
    _open_ends: tuple[float, ...] = field(default=(), compare=False)

    @property
    def lower(self) -> float:
        return self.intervals[0][0] if self.intervals else np.nan

    @property
    def upper(self) -> float:
        return self.intervals[-1][1] if self.intervals else np.nan

    @property
    def length(self) -> float:
        """The total length of the pieces."""
        return float(sum(high - low for low, high in self.intervals))

    def __contains__(self, value: Any) -> bool:
        value = as_number(value, "The value", self._zone)
        if np.isinf(value) or not any(low <= value <= high for low, high in self.intervals):
            return False
        is_end = any(value in pair for pair in self.intervals)
        return self._accepts(value) if is_end and self._accepts else True

    def as_dates(self) -> list[tuple[pd.Timestamp, pd.Timestamp]]:
        """The intervals of a target that is a date.

        Returns
        -------
        list of pairs of Timestamp
            With NaT for an unbounded end.

        Examples
        --------
        >>> import pandas as pd
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("renal_a").assign(x=pd.date_range("2024-03-01", periods=8))
        >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
        >>> [f"{end:%B %d}" for end in res.conf_set("theta").as_dates()[0]]
        ['March 03', 'March 04']
        """
        if self._zone is None and self.target.isidentifier() and self.target != "target":
            raise NotApplicableError(f"{self.target!r} is not a date.")
        return [tuple(dates.to_dates(pair, self._zone or "")) for pair in self.intervals]

    def __repr__(self) -> str:
        width = self.upper - self.lower if self.upper > self.lower else np.inf
        note = f"; estimate {format_value(self.estimate, self._zone, width)}"
        note *= not np.isnan(self.estimate)
        for status, place in ((BOUND, "a bound"), (DOMAIN, "the edge of the domain")):
            cut = [side for side in ("lower", "upper") if getattr(self, f"{side}_status") == status]
            note += f"; {' and '.join(cut)} end at {place}" if cut and self.intervals else ""
        return (
            f"<{100 * (1 - self.alpha):g}% {self.method} set for {self.target}: "
            f"{format_intervals(self.intervals, self._zone, self._open_ends)}{note}>"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>"

    def __getstate__(self) -> dict[str, Any]:
        # The test holds the whole fit; keep only its verdicts on the ends.
        ends = [end for pair in self.intervals for end in pair if end in self]
        return vars(self) | {"_accepts": ends.__contains__}
