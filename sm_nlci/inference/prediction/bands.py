"""Bands that hold the whole curve at once."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
from ..covariance import CLUSTERED
from ..existence.davies import tube_tail
from ..fitted_model import FittedModel
from ..options import check_alpha, check_choice, user_call
from .bowden import Bowden
from .line import MeanLine
from .pointwise import mean_ends, pointwise_method


def _curve_length(line: MeanLine, over: tuple[float, float]) -> float:
    """The length of the unit gradient's curve, jumps included, refined where it turns most."""
    fit, (low, high) = line.fit, over
    if np.isinf(over).any():
        return np.inf
    values, vectors = np.linalg.eigh(fit.meat)
    root = fit.tangent.root @ (vectors * np.sqrt(np.maximum(values, 0)))
    x = np.linspace(low, high, 400)
    for turn in range(6):
        unit = line.evaluate(x, "gradient") @ root
        size = np.sqrt(dot(unit, unit))
        x, unit = x[size > 0], unit[size > 0] / size[size > 0, None]
        chords = np.linalg.norm(np.diff(unit, axis=0), axis=1)
        angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
        wide = np.flatnonzero(angles > 0.01)
        if not len(wide) or turn == 5:
            break
        x = np.union1d(x, x[wide, None] + np.diff(x)[wide, None] * np.arange(1, 8) / 8)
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


def _straight(line: MeanLine) -> tuple[Array, Array, float] | None:
    """If the model is a straight line in one variable: its gradient at an origin, and per unit."""
    fit, (low, high) = line.fit, line.range
    if fit.design.n_theta or fit.design.n_linear != 2 or len(fit.setup.spec.variables) != 1:
        return None
    x = low + (high - low) * np.array([0, 1, 0.137, 0.41, 0.5, 0.83])
    gradient = line.evaluate(x, "gradient")
    slope = (gradient[1] - gradient[0]) / (x[1] - x[0])
    error = gradient - gradient[0] - np.outer(x - low, slope)
    is_straight = (np.abs(error) <= 1e-9 * np.abs(gradient).max(axis=0)).all()
    return (gradient[0], slope, low) if is_straight else None


def _bowden(
    line: MeanLine, over: tuple[float, float], alpha: float, side: str, shape: dict[str, Any]
) -> Bowden:
    fit, straight = line.fit, _straight(line)
    assert straight is not None
    level, slope = (
        part @ fit.tangent.root @ np.linalg.cholesky(fit.meat / fit.variance)
        for part in straight[:2]
    )
    # These defaults are the mean and the standard deviation of x, as the fit weights it.
    middle = -(level @ slope) / (slope @ slope)
    usual = float(np.linalg.norm(level + middle * slope) / np.linalg.norm(slope))
    power, center, spread = shape["power"], shape["center"], shape["spread"]
    power, spread = (
        as_number(power, "`power`", None),
        usual if spread is None else as_number(spread, "`spread`", None),
    )
    if power < 1 or not 0 < spread < np.inf:
        raise ValueError(
            f"`power` must be at least 1 and `spread` positive; got {power} and {spread}."
        )
    is_narrowest = isinstance(center, str) and center == "narrowest"
    place = (
        straight[2] + middle
        if center is None or is_narrowest
        else as_number(center, "`center`", line.zone)
    )
    band = Bowden(level, slope, straight[2], over, power, place, spread, fit.df, side == "both")
    return band.narrowest(alpha) if is_narrowest else band


def _line_through(fit: FittedModel, new: NewRows, over: Any) -> MeanLine | None:
    """The line on which the rows lie, or None if they vary in several variables."""
    setup, columns = fit.setup, new.table.columns
    if setup.spec.kind == "basis" or not new.table.size:
        return None
    varying = [name for name in setup.spec.variables if (columns[name] != columns[name][0]).any()]
    named = list(over) if isinstance(over, Mapping) else []
    if len({*varying, *named}) > 1 or varying and not is_continuous(setup, varying[0]):
        return None
    along = main_variable(setup, (named or varying or [None])[0])
    return MeanLine(
        fit, along, {name: np.asarray(columns[name][:1]) for name in setup.spec.variables}
    )


@user_call
def band(
    fit: FittedModel,
    exog: Any,
    alpha: float,
    method: str | None,
    over: Any,
    side: str,
    **shape: Any,
) -> pd.DataFrame:
    alpha, side = check_alpha(alpha), check_choice(side, ("both", "upper", "lower"), "side")
    setup, new = fit.setup, read_rows(fit.setup, exog)
    index = new.table.source_index
    if (
        exog is None
        and len(setup.spec.variables) > 1
        and setup.spec.kind != "basis"
        and method != "scheffe"
    ):
        along = main_variable(setup, next(iter(over)) if isinstance(over, Mapping) else None)
        new = rows_along(setup, along, setup.table.columns[along], typical_values(setup))
    line = _line_through(fit, new, over) if setup.spec.variables else None
    is_straight = line is not None and _straight(line) is not None
    method = method or ("bowden" if is_straight else "tube")
    check_choice(method, ("tube", "scheffe", "bowden"), "method")
    if method == "bowden" and not is_straight:
        raise NotApplicableError(
            "Bowden's bands are for a straight line, `y ~ x`. Use 'tube' or 'scheffe'."
        )
    if method != "bowden" and shape != {"power": 2, "center": None, "spread": None}:
        raise NotApplicableError(
            "`power`, `center` and `spread` shape only Bowden's band for a straight line."
        )
    if method == "tube" and line is None:
        raise NotApplicableError(
            "The tube band runs along one numeric variable, with the others held constant. "
            "Vary one column of `exog`, or use method='scheffe'."
        )
    if fit.options.cov_type in ("HAC", *CLUSTERED) and fit.design.space.jumps.any():
        raise NotApplicableError(
            f"No band is known for a threshold under {fit.options.cov_type} errors."
        )
    attrs: dict[str, Any] = {"method": method, "alpha": alpha}
    if line is not None:
        x = new.table.columns[line.along].astype(float)
        span = (
            (min(line.range[0], x.min()), max(line.range[1], x.max()))
            if over is None
            else line.read_range(over)
        )
        if exog is not None and (x.min() < span[0] or x.max() > span[1]):
            raise ValueError(f"`exog` goes beyond `over`, where the band does not hold: {over!r}.")
        attrs["over"] = span
    targets = MeanEstimands(fit.design.mean, new.rows)
    mean = targets.value(fit.params, np.arange(targets.size))
    if method == "bowden":
        assert line is not None
        exact = _bowden(line, span, alpha, side, shape)
        critical = exact.critical_value(alpha)
        half = critical * np.sqrt(fit.variance) * exact.shape(x)
        ends = np.array([mean - half, mean + half])
        attrs |= {
            "power": exact.power,
            "center": float(exact.center),
            "spread": float(exact.spread),
        }
    else:
        length = _curve_length(line, span) if line is not None and method == "tube" else np.inf
        critical = _critical_value(fit, alpha, length, 2 if side == "both" else 1)
        ends = mean_ends(fit, targets, critical**2, pointwise_method(fit, None))
    if side != "both":
        ends[int(side == "lower")] = np.inf if side == "lower" else -np.inf
    frame = pd.DataFrame(
        new.spread(np.c_[mean, ends.T]), index=index, columns=["mean", "lower", "upper"]
    )
    if exog is None and line is not None and method != "scheffe":
        frame = frame[(x >= span[0]) & (x <= span[1])]
    frame.attrs = {"critical_value": critical, **attrs}
    return frame
