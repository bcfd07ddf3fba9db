"""Forecasts of one series, by simulating its next rows.

A threshold autoregression's mean two steps ahead is not the curve at the mean one step ahead, since
the first error may change the regime. So each path draws an error, feeds the result back into the
lags, and goes on. AR errors go on from the last residuals.

The mean is that of the paths at the estimates. Their errors come in pairs of opposite sign, so it
is exact one step ahead. For the interval, the model is first fitted again to some responses that
are simulated from it, and each such fit has its share of the paths.
"""

from __future__ import annotations

import ast
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.arima_process import arma_acovf

from ...data.table import Table, as_frame, read_table
from ...design.errors.estimated import EstimatedErrors
from ...design.errors.reading import time_steps
from ...design.new_rows import read_rows
from ...exceptions import DataError, NotApplicableError, SpecificationWarning, warn
from ...formula.evaluator import PERIODS
from ...formula.names import callee, parse_code
from ...numerics.arrays import Array
from ...profile.solver import solve
from ..fitted_model import FittedModel
from ..options import check_alpha, check_count, user_call

# So many fits give the estimates' share of the variance to a fifth, and that share is small.
_REFITS = 50
# With them, these paths give an end to 2% of a standard deviation.
_PATHS_PER_FIT = 400


class _Lag(NamedTuple):
    """Of the response, if `column` is None."""

    column: str | None
    order: int


def _lag_in(fit: FittedModel, code: str) -> _Lag:
    spec, call = fit.setup.spec, parse_code(code)
    parts: list[ast.expr] = []
    if isinstance(call, ast.Call) and callee(call) == "lag":
        parts = [*call.args, *(keyword.value for keyword in call.keywords)]
    elif isinstance(call, ast.Call) and getattr(call.func, "attr", None) == "shift":
        parts = [call.func.value, *call.args, *(keyword.value for keyword in call.keywords)]  # type: ignore[attr-defined]
    source, order, *rest = [*map(ast.unparse, parts), *["1"] * (len(parts) == 1)] or ["", ""]
    is_response = source == ast.unparse(parse_code(spec.response))
    is_input = source in spec.variables and source not in spec.variables_in(spec.response)
    if rest or not order.isdigit() or not int(order) or not (is_response or is_input):
        raise NotApplicableError(
            f"A forecast cannot continue {spec.describe(code)}. It takes lags of the response as "
            f"it stands on the left, such as lag({spec.response}, 2), and lags of other columns."
        )
    return _Lag(None if is_response else source, int(order))


def _refuse_unless_one_series(fit: FittedModel) -> None:
    inputs = fit.setup.inputs
    structure = inputs.structure
    is_weighted = inputs.weights is not None or inputs.sigma is not None or structure.variance
    if structure.groups or fit.setup.levels or is_weighted or not fit.loss.has_normal_theory:
        raise NotApplicableError(
            "A forecast needs least squares on one series, with no groups, absorbed effects, "
            "weights or variance function."
        )
    if fit.is_robust or fit.design.mean.bounds is not None:
        raise NotApplicableError(
            "A forecast simulates the errors, and so needs a model of them. Fit without "
            "`cov_type`, "
            "`instruments` and bounds on coefficients; for serial errors, with `ar`."
        )


def _last_rows(fit: FittedModel, count: int) -> Array:
    """The fitted rows of the last periods, oldest first."""
    table = fit.setup.table
    periods = table.columns.get(PERIODS, fit.setup.inputs.periods)
    if periods is None or len(periods) != table.size:
        periods = table.positions
    rows = np.argsort(periods)[len(periods) - count :]
    if (np.diff(periods[rows]) != 1).any():
        raise DataError(f"A forecast needs the series' last {count} periods, and some are missing.")
    return rows


def _check_start(fit: FittedModel, exog: pd.DataFrame) -> None:
    """The steps are the periods right after the last fitted row."""
    table, time = fit.setup.table, fit.setup.inputs.structure.time
    if time is not None and time in exog and table.is_numeric(time):
        zones = {name: zone for name, zone in table.zones.items() if name == time}
        new = read_table(exog, [time], missing="raise", zones=zones).columns[time]
        both = np.r_[np.sort(table.columns[time]), new]
        rows = np.arange(len(both))
        steps = time_steps(time, Table({time: both}, pd.Index(rows), rows, zones))
        if (np.diff(steps[table.size - 1 :]) != 1).any():
            raise DataError(
                f"`exog` must hold the periods of {time!r} that follow the last fitted row, in "
                f"order."
            )
    elif time is None and table.positions[-1] < len(table.source_index) - 1:
        warn(
            f"The data's last rows were not fitted, so the forecast starts after the row at index "
            f"{table.index[-1]}.",
            SpecificationWarning,
        )


class _Paths:
    def __init__(self, fit: FittedModel, steps: int, exog: Any) -> None:
        spec = fit.setup.spec
        self.fit = fit
        self.lags = {code: _lag_in(fit, code) for code in spec.evaluator.across_rows}
        orders = [lag.order for lag in self.lags.values()]
        self.last = _last_rows(fit, max([*orders, fit.setup.inputs.structure.order]))
        self.inputs = (
            pd.DataFrame(index=pd.RangeIndex(1, steps + 1)) if exog is None else as_frame(exog)
        )
        needed = [name for name in spec.predictors if name not in self.lags]
        needed += [lag.column for lag in self.lags.values() if lag.column and lag.order < steps]
        if len(self.inputs) != steps or not set(needed) <= set(self.inputs.columns):
            raise DataError(
                f"`exog` needs {steps} rows, one for each step, with the columns {needed}."
            )

        _check_start(fit, self.inputs)

    def _lagged(self, lag: _Lag, step: int, y: list[Any]) -> Any:
        if lag.column is None:
            return y[-lag.order]
        if step >= lag.order:
            return self.inputs[lag.column].iloc[step - lag.order]
        return self.fit.setup.table.columns[lag.column][self.last[step - lag.order]]

    def simulate(self, params: Array, ar: Array, innovations: Array) -> Array:
        """`params` and `ar` have a row for each path, and `innovations` a row for each step."""
        setup, design = self.fit.setup, self.fit.design
        y: list[Any] = list(design.y[self.last])
        known = design.mean.value(design.rows.take(self.last), params[:, None])
        errors = list((design.y[self.last] - known + np.zeros((len(params), 1))).T)
        for step, new in enumerate(innovations):
            frame = self.inputs.iloc[[step] * len(params)].reset_index(drop=True)
            lagged = {code: self._lagged(lag, step, y) for code, lag in self.lags.items()}
            rows = read_rows(setup, frame.assign(**lagged)).rows
            if rows.size < len(params):
                raise DataError(
                    f"The formula has no value at step {step + 1}: `exog` has a gap, or some paths "
                    f"leave the formula's domain."
                )
            errors.append(new + sum(own * errors[-1 - j] for j, own in enumerate(ar.T)))
            y.append(design.mean.value(rows, params) + errors[-1])
        return np.array(y[len(self.last) :])


def _coefficients(errors: EstimatedErrors | None) -> Array:
    named = {} if errors is None else errors.model.named(errors.psi, np.ones(()), 0)
    return np.array([float(own) for name, own in named.items() if name.startswith(("rho", "ar."))])


@user_call
def forecast(fit: FittedModel, steps: Any, exog: Any, alpha: float, rng: Any) -> pd.DataFrame:
    steps, alpha = check_count(steps, "steps"), check_alpha(alpha)
    _refuse_unless_one_series(fit)
    paths, random = _Paths(fit, steps, exog), np.random.default_rng(rng)
    design, ar = fit.design, _coefficients(fit.errors)
    marginal = fit.variance * np.mean(design.whitener.variances)
    deviation = np.sqrt(marginal / arma_acovf(np.r_[1, -ar], [1], 1)[0])
    count = _REFITS * _PATHS_PER_FIT
    normals = random.standard_normal((steps, count // 2))
    normals = np.stack([normals, -normals], axis=-1).reshape(steps, count)
    mean = paths.simulate(
        np.tile(fit.params, (count, 1)), np.tile(ar, (count, 1)), deviation * normals
    )
    refits = []
    for white in np.sqrt(fit.variance) * random.standard_normal((_REFITS, design.nobs)):
        y = design.fitted(fit.params) + design.whitener.undo(white)
        names = fit.setup.spec.working_names
        refits.append(solve(fit.setup.design.with_response(y), names, False, thorough=False))
    params = np.repeat([own.params for own in refits], _PATHS_PER_FIT, axis=0)
    ars = np.repeat([_coefficients(own.errors) for own in refits], _PATHS_PER_FIT, axis=0)
    scales = 1.0 if fit.is_known else np.sqrt(fit.df_resid / random.chisquare(fit.df_resid, count))
    draws = paths.simulate(params, ars, deviation * scales * normals)
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=1)
    return pd.DataFrame(
        {"mean": mean.mean(axis=1), "lower": lower, "upper": upper}, paths.inputs.index
    )
