"""Marginal effects: the mean's derivative by a variable, through every term that holds it.

For ``y ~ x + hinge(x, theta)`` the derivative is the first slope below theta, and the sum of both
coefficients above it. Its average over the rows depends on theta, by the share of rows on each
side. It is a target like any other, so its set allows for that.

The derivative is that of the formula's trees, by the chain rule: each piece of data moves at its
own rate, which comes from a difference. A jump has no derivative and adds nothing. A category's
effect is the change from its first level.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table
from ...design.design import Mean
from ...design.new_rows import typical_values
from ...exceptions import DataError, NotApplicableError
from ...formula import tree
from ...formula.evaluator import CONTROLS
from ...formula.operations import derivative
from ...formula.rows import Rows
from ...inner.estimands import FIRST, Estimands
from ...inner.model_estimands import MeanEstimands
from ...numerics.arrays import Array, batches
from ..fitted_model import FittedModel
from ..options import check_choice, user_call
from ..targets import Target

# The step of a difference, in standard deviations of the variable: the cube root of rounding.
_STEP = 1e-5
# Of the two one-sided differences, one that is this many times the other has met a jump.
_JUMP = 100.0
# The step of a derivative by a parameter, in standard errors, unless it is a break's.
_PARAMETER_STEP = 1e-4
_MOVE = "#move"


class _Effect(Estimands):
    """The average effect over some rows.

    For a number, `second` is the derivative of the predictor `first`. For a category it is the
    predictor at the other level. `is_relative` asks for the effect on the log of the mean.
    """

    def __init__(
        self,
        fit: FittedModel,
        first: MeanEstimands,
        second: MeanEstimands,
        is_change: bool,
        is_relative: bool,
    ) -> None:
        super().__init__(1, first.n_linear)
        self.first = first
        self.second = second
        self.is_change = is_change
        self.is_relative = is_relative
        self.link = fit.family.link if fit.family else None
        name = self.link.name if self.link else "identity"
        self.is_affine = name == ("log" if is_relative else "identity")
        self._rows = np.arange(first.size)
        errors = np.sqrt(fit.variances(np.eye(len(fit.params))))
        # Rows cross a break one by one, and only a step across many of them shows the trend.
        is_break = np.isin(np.arange(len(errors)) - self.n_linear, list(fit.design.space.axes))
        self._steps = errors * np.where(is_break & (first.size > 1), 1.0, _PARAMETER_STEP)

    def _mean_and_slope(self, predictor: Array) -> tuple[Array, Any]:
        if self.link is None:
            return predictor, 1.0
        at = self.link.inverse(predictor)
        return at.mean, at.slope

    def _on_rows(self, params: Array) -> Array:
        first, second = (
            own.value(params[:, None], self._rows) for own in (self.first, self.second)
        )
        mean, slope = self._mean_and_slope(first)
        if not self.is_change:
            return second * slope / (mean if self.is_relative else 1.0)
        other = self._mean_and_slope(second)[0]
        return np.log(other / mean) if self.is_relative else other - mean

    def value(self, params: Array, which: Array) -> Array:
        flat = params.reshape(-1, params.shape[-1])
        found = np.zeros(len(flat))
        for part in batches(len(flat), len(self._rows)):
            found[part] = self._on_rows(flat[part]).mean(axis=1)
        return found.reshape(params.shape[:-1]) + np.zeros(which.shape)

    def gradient(self, params: Array, which: Array) -> Array:
        moves = np.diag(self._steps)
        up, down = (self.value(params[..., None, :] + move, FIRST) for move in (moves, -moves))
        slopes = (up - down) / np.where(self._steps > 0, 2 * self._steps, 1.0)
        return slopes + np.zeros((*which.shape, 1))

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        flat = theta.reshape(int(np.prod(theta.shape[:-1])), theta.shape[-1])
        found = np.zeros((len(flat), 1 + self.n_linear))
        for part in batches(len(flat), len(self._rows) * found.shape[1]):
            for sign, own in [(1, self.second), (-1, self.first)][: 1 + self.is_change]:
                constant, loadings = own.linear(flat[part, None], self._rows)
                found[part] += sign * np.c_[constant.mean(axis=1), loadings.mean(axis=1)]
        found = found.reshape(*theta.shape[:-1], 1 + self.n_linear) + np.zeros((*which.shape, 1))
        return found[..., 0], found[..., 1:]

    def kinks(self, index: int, which: Array) -> Array:
        return self.first.kinks(index, FIRST) if len(self._rows) == 1 else np.zeros(0)


def _is_number(fit: FittedModel, name: str) -> bool:
    """A variable that is cut into classes, as in ``I(x > 3)``, is still a number."""
    spec = fit.setup.spec
    codes = spec.coding.levels if spec.coding else ()
    is_label = any(re.match(rf"C\((Q\(.)?{re.escape(name)}(.\))?\s*[,)]", code) for code in codes)
    return fit.setup.table.is_numeric(name) and not is_label and name not in spec.levels


def _rows_with(fit: FittedModel, columns: Mapping[str, Any]) -> Rows:
    size = len(next(iter(columns.values())))
    table = Table(dict(columns), pd.RangeIndex(size), np.arange(size), fit.setup.spec.zones)
    return fit.setup.rows(table)


def _slopes(fit: FittedModel, columns: Mapping[str, Any], name: str, by_log: bool) -> MeanEstimands:
    """The predictor's derivative on each row, by a variable or by its log."""
    mean, x = fit.design.mean, columns[name].astype(float)
    step = _STEP * np.nanstd(fit.setup.table.columns[name])
    if (x > 0).all():  # a logarithm or a power bends most near zero
        step = np.minimum(step, _STEP * x)
    rows, below, above = (_rows_with(fit, {**columns, name: x + h}) for h in (0, -step, step))
    rates = {}
    for key, values in rows.leaves.items():
        before, after = (values - below.leaves[key]) / step, (above.leaves[key] - values) / step
        lesser = np.where(np.abs(before) < np.abs(after), before, after)
        is_smooth = ~(np.abs(before + after) > _JUMP * np.abs(lesser))  # and a NaN stays one
        rates[f"#rate {key}", 0.0] = np.where(is_smooth, (before + after) / 2, lesser) * (
            x if by_log else 1
        )

    def moved(node: tree.Node) -> tree.Node | None:
        if node.op != "data" or not rates[f"#rate {node.key}", 0.0].any():
            return None
        return tree.add(node, tree.mul(tree.param(_MOVE), tree.data(f"#rate {node.key}")))

    *own, offset = (
        tree.substitute(derivative(tree.rewrite(root, moved), _MOVE), {_MOVE: 0.0})
        for root in mean.trees
    )
    slopes = Mean(tuple(own), offset, mean.theta_names, zero_over_zero=mean.zero_over_zero)
    return MeanEstimands(slopes, replace(rows, leaves={**rows.leaves, **rates}))


def _places(fit: FittedModel, at: str, atexog: Mapping[str, Any] | None) -> dict[str, Array]:
    """Each variable on the rows over which the effects are averaged."""
    setup = fit.setup
    if atexog is not None and (
        not hasattr(atexog, "items") or any(np.ndim(v) for _, v in atexog.items())
    ):
        raise ValueError("`atexog` gives one value for each variable by name, such as {'x': 3}.")
    typical = typical_values(setup, atexog)
    columns = {}
    for name in setup.spec.predictors:
        own = np.asarray(setup.table.columns[name])
        if name in (atexog or ()):
            own = np.repeat(typical[name], len(own) if at == "overall" else 1)
        elif at != "overall" and _is_number(fit, name):
            own = np.array([0.0 if at == "zero" else (np.mean if at == "mean" else np.median)(own)])
        elif at != "overall":
            own = typical[name]
        columns[name] = own
    return columns


def _refuse_unless_defined(fit: FittedModel, is_relative: bool) -> None:
    spec, response = fit.setup.spec, fit.design.response
    if fit.design.mean.is_opaque or set(spec.evaluator.across_rows) - set(spec.evaluator.derived):
        raise NotApplicableError(
            "Marginal effects need a formula that is written out, and in which each row has a mean "
            "of its own. Take a difference of mean_at targets instead."
        )
    if is_relative and re.match(r"(np\.)?log", spec.response) and spec.response.endswith(")"):
        raise NotApplicableError(
            "The response is a logarithm already: method='dyex' gives the elasticity, and 'dydx' "
            "the relative change."
        )
    if is_relative and spec.absorbed and not fit.family:
        raise NotApplicableError(
            "With absorbed effects, take the log of the response and method='dydx' or 'dyex'."
        )
    is_free_of_offset = fit.family and fit.family.link.name == (
        "log" if is_relative else "identity"
    )
    is_shifted = response and (response.offset.any() or fit.family and spec.absorbed)
    if is_shifted and not is_free_of_offset:
        raise NotApplicableError(
            "With an offset, an exposure or absorbed effects, the marginal effects would depend on "
            "those. Under a log link, method='eydx' and 'eyex' do not."
        )


def _effects(
    fit: FittedModel, columns: dict[str, Array], method: str
) -> Iterator[tuple[str, _Effect]]:
    is_relative, by_log = method.startswith("ey"), method.endswith("ex")
    mean = fit.design.mean
    controls = fit.setup.spec.evaluator.memory.get(CONTROLS, ())
    for name, own in ((name, own) for name, own in columns.items() if name not in controls):
        if by_log and name in fit.setup.spec.zones:  # a date has no zero, and so no elasticity
            continue
        if _is_number(fit, name):
            first = MeanEstimands(mean, _rows_with(fit, columns))
            yield name, _Effect(fit, first, _slopes(fit, columns, name, by_log), False, is_relative)
        elif not by_log and name not in fit.setup.spec.absorbed:
            levels = pd.Categorical(fit.setup.table.columns[name]).remove_unused_categories()
            base, *others = (
                MeanEstimands(mean, _rows_with(fit, columns | {name: np.repeat(level, len(own))}))
                for level in np.asarray(levels.categories)[:, None]
            )
            for level, other in zip(levels.categories[1:], others):
                yield f"{name}[T.{level}]", _Effect(fit, base, other, True, is_relative)


@user_call
def marginal_effects(
    fit: FittedModel, at: str, method: str, atexog: Mapping[str, Any] | None
) -> list[Target]:
    check_choice(at, ("overall", "mean", "median", "zero"), "at")
    check_choice(method, ("dydx", "eyex", "dyex", "eydx"), "method")
    _refuse_unless_defined(fit, method.startswith("ey"))
    targets = []
    for label, effect in _effects(fit, _places(fit, at, atexog), method):
        target = Target(label, effect, fit)
        means = fit.on_response_scale(effect.first.value(fit.params, np.arange(effect.first.size)))
        if not np.isfinite(target.estimate) or effect.is_relative and means.min() <= 0:
            raise DataError(
                f"The effect of {label} is undefined there: the formula must have a derivative"
                + ", and the mean be positive" * effect.is_relative
                + ", on every row."
            )
        targets.append(target)
    return targets
