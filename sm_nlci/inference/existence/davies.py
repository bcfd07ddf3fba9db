"""Davies' bound for a test whose parameter exists only under the alternative.

If a term's coefficient is zero its theta means nothing, so the usual t test does not apply. The
statistic is instead M, the greatest |t| of the term over theta. For |t| to reach M it must be above
M at the lowest theta, or cross M upwards later. Adding the chance of the first to the expected
number of the second bounds the p-value::

    p <= 2 P(t > M) + (L / pi) * (1 + M**2 / df) ** (-(df - 1) / 2)

L is the angle that the term's column turns through, once the fixed columns are taken out of it,
and df is n less the number of coefficients. It assumes independent normal errors of constant
variance, and one column that is continuous in theta. It is closest for small p-values.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", M = 11.34, L = 2.532 and df = 5, so p is at
most 0.00009 + 0.00113 = 0.00122.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.arrays import Array
from ...profile.cutoffs import Cutoff, f_tail
from ...profile.grid import vertices
from ...profile.one_theta import OneThetaProfile

# A smooth curve is measured as a polygon of about this many arcs, which is slightly shorter.
_VERTICES = 1000
# A fall in the ssr within this multiple of rounding noise is no evidence for the term.
_LEAST_GAIN = 100


def curve_length(path: OneThetaProfile) -> float:
    """The angle that the one moving column turns through over the whole range of theta."""
    if formulas := path.scan.formulas:
        return float(formulas.arc_length(np.array([path.scan.limits[1]]))[0])
    if (coarse := path.scan.coarsened()) is not path.scan:
        path = OneThetaProfile(coarse)
    above_every_fit = 2 * path.problem.null_ssr
    return float(path.scan.arcs(vertices(path, above_every_fit, _VERTICES))[0].sum())


def tube_tail(square: Array | float, length: float, df: float, power: float) -> Array:
    """The chance that t**2 passes `square` at the start of a curve or rises through it later.

    `power` is ``df - 1`` if the variance is estimated afresh at each point of the curve, as in
    Davies' bound, and `df` if one independent estimate serves all, as in a band.
    """
    decay = np.exp(-square / 2) if np.isinf(df) else (1 + square / df) ** (-power / 2)
    return f_tail(square, 1, df) + length / np.pi * decay


@dataclass(frozen=True)
class DaviesCutoff(Cutoff):
    """The bound as the law of the greatest t**2, along a curve of this `length`."""

    length: float
    df: float

    @classmethod
    def along(cls, path: OneThetaProfile, is_known: bool) -> DaviesCutoff:
        df = path.problem.design.dimension - len(path.problem.fixed) - 1
        return cls(curve_length(path), np.inf if is_known else df)

    def tail(self, rise: Array | float) -> Array:
        return np.minimum(tube_tail(np.maximum(rise, 0), self.length, self.df, self.df - 1), 1.0)


def davies_bound(
    path: OneThetaProfile, known_variance: float | None, rise: float | None = None
) -> tuple[float, float]:
    """The greatest |t| of the moving column, and the bound on its p-value.

    Under another loss, its own `rise` takes the place of the square of that.
    """
    problem = path.problem
    law = DaviesCutoff.along(path, known_variance is not None)
    variance = known_variance or max(path.ssr, problem.noise) / law.df
    gain = problem.null_ssr - path.ssr
    greatest = float(np.sqrt(gain / variance)) if gain > _LEAST_GAIN * problem.noise else 0.0
    greatest = greatest if rise is None else float(np.sqrt(rise))
    return greatest, float(law.tail(greatest**2))
