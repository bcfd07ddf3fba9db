"""Bands that hold the whole curve at once.

A straight line has Bowden's exact bands; see `bowden`. Any other band is made of the pointwise
intervals, with their critical t raised to a value c:

- "scheffe" takes ``c**2 = k F(k, n - k)``. The band then holds every curve in the joint region of
  the k parameters, and serves any rows at all.
- "tube" serves one variable over a range, and is narrower. Along it the mean's gradient, scaled
  to unit standard error, traces a curve of length L on a sphere. Hotelling's tube formula gives
  ``alpha = 2 P(t > c) + (L / pi) * (1 + c**2 / df) ** (-df / 2)``. Scheffé's value caps it.

Both take the model to be linear near the estimate, so their levels are approximate. A threshold
adds a part with Hansen's law to ``c**2``.

For ``y ~ x + hinge(x, theta)`` on the data "renal_a", the pointwise 95% value is 2.776, the tube's
over the data is 4.720, and Scheffé's is 5.055.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.formats import as_number
from ...design.new_rows import (
    NewRows,
    is_continuous,
    main_variable,
    read_rows,
    rows_along,
    typical_values,
)
from ...exceptions import NotApplicableError
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array
from ...numerics.linalg import dot
from ...profile.cutoffs import Cutoff, FCutoff, with_thresholds
from ..covariance import DEPENDENT
from ..existence.davies import tube_tail
from ..fitted_model import FittedModel
from ..options import check_alpha, check_choice, user_call
from .bowden import Bowden
from .line import MeanLine
from .pointwise import mean_ends, pointwise_method

# The gradient's curve is measured as a polygon. An arc wider than `_WIDE_ANGLE` radians is cut into
# parts, a few times over: a jump never narrows, and is counted as the arc across it.
_FIRST_POINTS, _WIDE_ANGLE, _PARTS, _MOST_REFINEMENTS = 400, 0.01, 8, 5
# A model is a straight line if its gradient is linear, to this relative error, at these shares of
# the range: both ends, and uneven places between, which a periodic term is unlikely to match.
_STRAIGHT_SHARES, _STRAIGHT_TOLERANCE = np.array([0, 1, 0.137, 0.41, 0.5, 0.83]), 1e-9


class _Shape(NamedTuple):
    """The options of Bowden's band, as the user gave them."""

    power: float = 2
    center: Any = None
    spread: float | None = None


class _StraightLine(NamedTuple):
    """The gradient of the mean at x is ``level + (x - origin) * slope``."""

    level: Array
    slope: Array
    origin: float


class _Stretch(NamedTuple):
    """The line on which the rows lie, their places on it, and the range where the band holds."""

    line: MeanLine
    x: Array
    over: tuple[float, float]


class _Ends(NamedTuple):
    """A band's lower and upper ends, its critical value, and Bowden's shape if it has one."""

    values: Array
    critical: float
    shape: dict[str, float]


def _curve_length(line: MeanLine, over: tuple[float, float]) -> float:
    """The length of the unit gradient's curve, jumps included, refined where it turns most."""
    fit, (low, high) = line.fit, over
    if np.isinf(over).any():
        return np.inf
    values, vectors = np.linalg.eigh(fit.meat)
    root = fit.tangent.root @ (vectors * np.sqrt(np.maximum(values, 0)))
    x = np.linspace(low, high, _FIRST_POINTS)
    for refinements in range(_MOST_REFINEMENTS + 1):
        unit = line.evaluate(x, "gradient") @ root
        size = np.sqrt(dot(unit, unit))
        x, unit = x[size > 0], unit[size > 0] / size[size > 0, None]
        chords = np.linalg.norm(np.diff(unit, axis=0), axis=1)
        angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
        wide = np.flatnonzero(angles > _WIDE_ANGLE)
        if not len(wide) or refinements == _MOST_REFINEMENTS:
            break
        x = np.union1d(x, x[wide, None] + np.diff(x)[wide, None] * np.arange(1, _PARTS) / _PARTS)
    return float(angles.sum())


@dataclass(frozen=True)
class _TubeCutoff(Cutoff):
    """The greatest squared t along a curve of this `length`, on one side or on two."""

    length: float
    df: float
    sides: int

    def tail(self, rise: Array | float) -> Array:
        return tube_tail(rise, self.length, self.df, self.df) * self.sides / 2


def _critical_value(fit: FittedModel, alpha: float, length: float, sides: int) -> float:
    """The tube formula's value, or Scheffé's where that is smaller."""
    jumps = int(fit.design.space.jumps.sum())
    laws: list[Cutoff] = [FCutoff(fit.df, len(fit.params) - jumps)]
    if np.isfinite(length):
        laws.append(_TubeCutoff(length, fit.df, sides))
    return float(np.sqrt(min(with_thresholds(law, jumps).rise(alpha) for law in laws)))


def _straight(line: MeanLine) -> _StraightLine | None:
    """The model as a straight line in one variable, if it is one."""
    fit, (low, high) = line.fit, line.range
    if fit.design.n_theta or fit.design.n_linear != 2 or len(fit.setup.spec.predictors) != 1:
        return None
    x = low + (high - low) * _STRAIGHT_SHARES
    gradient = line.evaluate(x, "gradient")
    slope = (gradient[1] - gradient[0]) / (x[1] - x[0])
    error = gradient - gradient[0] - np.outer(x - low, slope)
    is_straight = (np.abs(error) <= _STRAIGHT_TOLERANCE * np.abs(gradient).max(axis=0)).all()
    return _StraightLine(gradient[0], slope, low) if is_straight else None


def _bowden(
    line: MeanLine, over: tuple[float, float], alpha: float, side: str, shape: _Shape
) -> Bowden:
    """Bowden's band for a straight line, with the defaults of `shape` filled in."""
    fit, straight = line.fit, _straight(line)
    assert straight is not None
    factor = np.linalg.cholesky(fit.meat / fit.variance)
    level = straight.level @ fit.tangent.root @ factor
    slope = straight.slope @ fit.tangent.root @ factor
    # The defaults are the mean and the standard deviation of x, as the fit weights it.
    middle = -(level @ slope) / (slope @ slope)
    center = straight.origin + middle
    spread = float(np.linalg.norm(level + middle * slope) / np.linalg.norm(slope))
    power = as_number(shape.power, "`power`", None)
    if shape.spread is not None:
        spread = as_number(shape.spread, "`spread`", None)
    if power < 1 or not 0 < spread < np.inf:
        raise ValueError(
            f"`power` must be at least 1 and `spread` positive; got {power} and {spread}."
        )
    is_narrowest = isinstance(shape.center, str) and shape.center == "narrowest"
    if shape.center is not None and not is_narrowest:
        center = as_number(shape.center, "`center`", line.zone)
    two_sided = side == "both"
    found = Bowden(level, slope, straight.origin, over, power, center, spread, fit.df, two_sided)
    return found.narrowest(alpha) if is_narrowest else found


def _line_through(fit: FittedModel, new: NewRows, over: Any) -> MeanLine | None:
    """The line on which the rows lie, or None if they vary in several variables."""
    setup, columns = fit.setup, new.table.columns
    if setup.spec.kind == "basis" or not new.table.size:
        return None
    varying = [name for name in setup.spec.predictors if (columns[name] != columns[name][0]).any()]
    named = list(over) if isinstance(over, Mapping) else []
    if len({*varying, *named}) > 1 or (varying and not is_continuous(setup, varying[0])):
        return None
    along = main_variable(setup, (named or varying or [None])[0])
    return MeanLine(
        fit, along, {name: np.asarray(columns[name][:1]) for name in setup.spec.predictors}
    )


def _rows(fit: FittedModel, exog: Any, method: str | None, over: Any) -> tuple[NewRows, Any]:
    """The rows of the band, and the index for the result.

    By default they are the data; for a band along one variable, with the others held typical.
    """
    setup, new = fit.setup, read_rows(fit.setup, exog)
    index = new.table.source_index
    has_others = len(setup.spec.predictors) > 1 and setup.spec.kind != "basis"
    if exog is None and has_others and method != "scheffe":
        along = main_variable(setup, next(iter(over)) if isinstance(over, Mapping) else None)
        new = rows_along(setup, along, setup.table.columns[along], typical_values(setup))
    return new, index


def _choose_method(
    fit: FittedModel, line: MeanLine | None, method: str | None, shape: _Shape
) -> str:
    """The method that was asked for, or the default; an error if it does not apply."""
    is_straight = line is not None and _straight(line) is not None
    method = method or ("bowden" if is_straight and not fit.family else "tube")
    check_choice(method, ("tube", "scheffe", "bowden"), "method")
    if method == "bowden":
        if not is_straight:
            raise NotApplicableError(
                "Bowden's bands are for a straight line, `y ~ x`. Use 'tube' or 'scheffe'."
            )
    elif shape != _Shape():
        raise NotApplicableError(
            "`power`, `center` and `spread` shape only Bowden's band for a straight line."
        )
    if method == "tube" and line is None:
        raise NotApplicableError(
            "The tube band runs along one numeric variable, with the others held constant. "
            "Vary one column of `exog`, or use method='scheffe'."
        )
    if fit.options.cov_type in DEPENDENT and fit.design.space.jumps.any():
        raise NotApplicableError(
            f"No band is known for a threshold under {fit.options.cov_type} errors."
        )
    return method


def _stretch(line: MeanLine, new: NewRows, over: Any, must_hold_rows: bool) -> _Stretch:
    """By default the band holds over the data and the new rows."""
    x = new.table.columns[line.along].astype(float)
    if over is None:
        low, high = min(line.range[0], x.min()), max(line.range[1], x.max())
    else:
        low, high = line.read_range(over)
    if must_hold_rows and (x.min() < low or x.max() > high):
        raise ValueError(f"`exog` goes beyond `over`, where the band does not hold: {over!r}.")
    return _Stretch(line, x, (low, high))


def _bowden_ends(stretch: _Stretch, mean: Array, alpha: float, side: str, shape: _Shape) -> _Ends:
    exact = _bowden(stretch.line, stretch.over, alpha, side, shape)
    critical = exact.critical_value(alpha)
    half = critical * np.sqrt(stretch.line.fit.variance) * exact.shape(stretch.x)
    used = {"power": exact.power, "center": float(exact.center), "spread": float(exact.spread)}
    return _Ends(np.array([mean - half, mean + half]), critical, used)


def _widened_ends(
    fit: FittedModel, estimands: MeanEstimands, tube: _Stretch | None, alpha: float, side: str
) -> _Ends:
    """Pointwise intervals at the tube's critical value or, without one, at Scheffé's."""
    length = np.inf if tube is None else _curve_length(tube.line, tube.over)
    critical = _critical_value(fit, alpha, length, 2 if side == "both" else 1)
    return _Ends(mean_ends(fit, estimands, critical**2, pointwise_method(fit, None)), critical, {})


def _values(fit: FittedModel, mean: Array, ends: Array, side: str) -> Array:
    values = np.c_[fit.on_response_scale(mean), fit.ends_on_response_scale(ends).T]
    low, high = fit.family.means if fit.family else (-np.inf, np.inf)
    if side == "upper":
        values[:, 1] = low
    elif side == "lower":
        values[:, 2] = high
    return values


@user_call
def band(
    fit: FittedModel,
    exog: Any,
    alpha: float,
    method: str | None,
    over: Any,
    side: str,
    **options: Any,
) -> pd.DataFrame:
    """The table of `conf_band`. `options` are Bowden's `power`, `center` and `spread`."""
    alpha, side = check_alpha(alpha), check_choice(side, ("both", "upper", "lower"), "side")
    shape, (new, index) = _Shape(**options), _rows(fit, exog, method, over)
    line = _line_through(fit, new, over) if fit.setup.spec.predictors else None
    method = _choose_method(fit, line, method, shape)
    stretch = None if line is None else _stretch(line, new, over, must_hold_rows=exog is not None)
    estimands = MeanEstimands(fit.design.mean, new.rows)
    mean = estimands.value(fit.params, np.arange(estimands.size))
    if method == "bowden":
        assert stretch is not None
        ends = _bowden_ends(stretch, mean, alpha, side, shape)
    else:
        ends = _widened_ends(fit, estimands, stretch if method == "tube" else None, alpha, side)
    values = new.spread(_values(fit, mean, ends.values, side))
    frame = pd.DataFrame(values, index=index, columns=["mean", "lower", "upper"])
    attrs: dict[str, Any] = {"critical_value": ends.critical, "method": method, "alpha": alpha}
    if stretch is not None:
        low, high = attrs["over"] = stretch.over
        if exog is None and method != "scheffe":
            frame = frame[(stretch.x >= low) & (stretch.x <= high)]
    frame.attrs = attrs | ends.shape
    return frame
