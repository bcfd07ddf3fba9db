"""Read what users give as a target."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import dates
from ..data.formats import as_number
from ..data.table import suggestion
from ..design.new_rows import read_rows, warn_of_years
from ..exceptions import DataError, FormulaError, InferenceWarning, NotApplicableError, warn
from ..formula import tree
from ..formula.names import find_function, parse_code, uses
from ..formula.translate import Translator
from ..inner.combinations import CANCELLED, Combined, Composition, FreeOfBeta, WeightedSum
from ..inner.estimands import FIRST, Estimands, JointEstimands, LinearEstimands
from ..inner.linked import LinkedEstimands
from ..inner.model_estimands import CallableEstimand, ExpressionEstimand, MeanEstimands
from ..numerics.arrays import Array
from .arithmetic import Combination, MeanAt, name_of_function
from .fitted_model import FittedModel, kept_with_fit

_OPERATIONS: dict[str, Callable[..., tree.Node]] = {"*": tree.mul, "/": tree.div, "**": tree.power}


@dataclass(frozen=True)
class Target:
    """A function of the working parameters; users see its value plus `shift`.

    A GLM's mean has its linear `predictor` too. That is affine, and its set maps to the mean's.
    """

    label: str
    function: Estimands
    fit: FittedModel
    shift: float = 0.0
    zone: str | None = None
    predictor: Target | None = None

    @cached_property
    def estimate(self) -> float:
        return float(self.function.value(self.fit.params, FIRST))

    @cached_property
    def gradient(self) -> Array:
        return self.function.gradient(self.fit.params, FIRST)

    @property
    def theta_index(self) -> int | None:
        """Which theta the target is, if it is one."""
        index = int(self.function.parameter[0])
        return None if index < 0 else index

    @property
    def thresholds(self) -> list[int]:
        """The thresholds that the target is a function of, if of nothing else."""
        used = np.flatnonzero(self.gradient[self.function.n_linear :])
        alone = not self.function.uses_beta[0] and self.fit.design.space.jumps[used].all()
        return used.tolist() if alone else []

    def working_value(self, value: Any) -> float:
        number = as_number(value, f"The value for {self.label!r}", self.zone)
        if self.zone is not None and isinstance(value, numbers.Real):
            table = self.fit.setup.table
            if all(dates.looks_like_a_year(number, table.columns[name]) for name in table.zones):
                warn_of_years(f"The axis of {self.label!r}")
        return self.from_public(number)

    def from_public(self, value: float) -> float:
        if self.theta_index is not None:
            coordinates = self.fit.setup.coordinates
            name = self.fit.design.mean.theta_names[self.theta_index]
            if coordinates.names.index(name) in coordinates.strict:
                value = float(np.nextafter(value, -np.inf))
        return value - self.shift


def joint(targets: Sequence[Target]) -> Estimands:
    return (
        targets[0].function if len(targets) == 1 else JointEstimands([t.function for t in targets])
    )


def replace_names(text: str, names: Sequence[str], by: Callable[[int], str]) -> str:
    """Replace each parameter's name in `text`, however it is spaced or quoted."""
    order = sorted(range(len(names)), key=lambda j: -len(names[j]))

    def pattern(name: str) -> str:
        tokens = ("[\"']" if t in "\"'" else re.escape(t) for t in re.findall(r"\w+|\S", name))
        return "(" + r"\s*".join(tokens) + (r"(?![\w(])" if re.match(r"\w", name[-1]) else "") + ")"

    either = r"(?<![\w.])(?:" + "|".join(pattern(names[j]) for j in order) + ")"
    return re.sub(either, lambda match: by(order[(match.lastindex or 1) - 1]), text)


def read_target(fit: FittedModel, given: Any) -> Target:
    if isinstance(given, Target):
        return given
    if isinstance(given, str):
        target = _from_text(fit, given)
    elif isinstance(given, MeanAt):
        if fit.setup.spec.absorbed and not fit.setup.spec.unabsorbed:
            raise NotApplicableError("With absorbed effects, this call takes no mean as a target.")
        new = read_rows(fit.setup, {name: [value] for name, value in given.point.items()})
        if new.rows.size != 1:
            raise DataError(f"The model is undefined for the {given}.")
        target = Target(str(given), MeanEstimands(fit.design.mean, new.rows), fit)
        if fit.family:
            is_plain = fit.family.link.name == "identity"
            mean = target.function if is_plain else LinkedEstimands(target.function, fit.family)
            target = Target(target.label, mean, fit, predictor=target)
    elif isinstance(given, Combination):
        target = _from_combination(fit, given)
    elif callable(given):
        target = _simplified(Target(name_of_function(given), _callable(fit, given), fit))
    else:
        raise FormulaError(
            f"A target is a parameter's name, an expression in those names, a function of the "
            f"parameters, results.mean_at(...), or arithmetic on that; got {given!r}."
        )
    if not np.isfinite(target.estimate):
        raise FormulaError(f"The target {target.label!r} is undefined at the estimates.")
    return target


def _callable(fit: FittedModel, function: Callable[[pd.Series], Any]) -> CallableEstimand:
    coordinates, names = fit.setup.coordinates, pd.Index(fit.setup.coordinates.names)

    def of_vector(public: Array) -> Any:
        return function(pd.Series(public, names))

    try:
        size = np.size(of_vector(coordinates.to_public(fit.params)))
    except KeyError as error:
        raise FormulaError(
            f"The target asks for {error}, but the parameters are {list(names)}."
        ) from error
    if size != 1:
        raise FormulaError(f"A target must return one number; this one returns {size}.")
    errors = np.sqrt(fit.variances(np.eye(len(names))))
    return CallableEstimand(coordinates, fit.design.n_linear, of_vector, fit.params, errors)


def _simplified(target: Target) -> Target:
    """A callable that just picks a theta is that theta."""
    fit, function = target.fit, target.function
    if not function.uses_beta[0]:
        points = fit.params + np.outer([0.0, 1.3, -0.7], 1 + np.abs(fit.params))
        public, values = fit.setup.coordinates.to_public(points), function.value(points, FIRST)
        for name, column in zip(fit.setup.spec.names, public.T):
            if (column == values).all():
                return read_target(fit, name)
    return target


def _linear(fit: FittedModel, label: str, weights: Array, constant: float) -> Target:
    coordinates = fit.setup.coordinates
    function = LinearEstimands((weights @ coordinates.matrix)[None], fit.design.n_linear)
    zones = [fit.setup.date_zones.get(n) for n, w in zip(coordinates.names, weights) if w]
    zone = zones[0] if None not in zones and weights.sum() == 1 else None
    return Target(label, function, fit, constant + float(weights @ coordinates.shift), zone)


@kept_with_fit()
def _from_text(fit: FittedModel, text: str) -> Target:
    names = fit.setup.spec.names
    if text in names:
        return _linear(fit, text, np.eye(len(names))[names.index(text)], 0.0)
    code = replace_names(text, names, lambda j: f"_p{j}").strip()
    stand_ins = {f"_p{j}": name for j, name in enumerate(names)}
    try:
        syntax = parse_code(code)
        scope = {
            name: np.pi if name == "pi" else find_function(name, {})
            for name, role in uses(syntax)
            if name not in stand_ins and (name == "pi" or role in ("function", "owner"))
        }
        unknown = [name for name, _ in uses(syntax) if name not in scope and name not in stand_ins]
    except FormulaError as error:
        if "^" in code:
            raise FormulaError(
                f"In the target {text!r}, write a power with `**`, not `^`."
            ) from error
        unknown = [text]
    if unknown or not any(name in stand_ins for name, _ in uses(syntax)):
        match = suggestion(text, names) or suggestion(unknown[0] if unknown else text, names)
        raise FormulaError(
            f"The target {text!r} is not a parameter or an expression in parameters. "
            + (f"Did you mean {match!r}? " if match else "")
            + f"The parameters are {names}."
        )
    root = Translator(stand_ins, (), scope, lambda column: ())(syntax)
    if tree.has_data(root):

        def function(params: Any) -> Any:
            return eval(code, scope | dict(zip(stand_ins, params.to_numpy())))

        return Target(text, _callable(fit, function), fit)
    root = tree.rewrite(root, lambda n: tree.param(stand_ins[n.key]) if n.op == "param" else None)
    function_of = ExpressionEstimand(fit.setup.coordinates, list(fit.setup.spec.columns), root)
    if tree.linear_form(root, names) is None:
        return Target(text, function_of, fit)
    weights, constant = function_of.public_line()
    if not weights.any():
        raise FormulaError(f"The target {text!r} does not depend on the parameters.")
    return _linear(fit, text, weights, constant)


class _Sum(NamedTuple):
    """A constant plus estimands with weights. With no `terms` it is a number."""

    terms: list[tuple[float, Estimands]]
    constant: float

    def times(self, factor: float) -> _Sum:
        return _Sum(
            [(factor * weight, part) for weight, part in self.terms], factor * self.constant
        )


def _from_combination(fit: FittedModel, given: Combination) -> Target:
    label = str(given)
    terms, constant = _collapsed(fit, _expanded(fit, given))
    if not np.isfinite(constant):
        raise FormulaError(f"The target {label!r} is undefined at the estimates.")
    if not terms:
        raise FormulaError(
            f"The target {label!r} does not depend on the parameters: its terms cancel, and it is "
            f"always {constant + 0.0:g}."
        )
    target = Target(label, terms[0][1], fit, constant)
    _warn_of_shared_gaps(target)
    return target


def _warn_of_shared_gaps(target: Target) -> None:
    """The search over several thetas tries a threshold only at the edges of a gap in the data."""
    design = target.fit.design
    for index, axis in design.space.axes.items():
        if design.n_theta > 1 and design.space.jumps[index]:
            kinks = np.setdiff1d(target.function.kinks(index, FIRST), axis.knots)
            kinks = kinks[(kinks > design.space.lower[index]) & (kinks < design.space.upper[index])]
            if (np.diff(np.searchsorted(axis.knots, kinks)) == 0).any():
                warn(
                    f"Two points of the target {target.label!r} lie in one gap between the data. "
                    f"With several nonlinear parameters, its set may miss the values that it has "
                    f"when a threshold lies between those points.",
                    InferenceWarning,
                )
                return


def _expanded(fit: FittedModel, given: Any) -> _Sum:
    """An operand as a sum, with multiples and sums of sums multiplied out."""
    if isinstance(given, float):
        return _Sum([], given)
    if not isinstance(given, Combination):
        target = read_target(fit, given)
        return _Sum([(1.0, target.function)], target.shift)
    operands = [_expanded(fit, operand) for operand in given.operands]
    if given.operator != "+":
        return _operated(fit, given, *operands)
    signed = [operand.times(sign) for sign, operand in zip(given.signs, operands)]
    return _Sum([term for one in signed for term in one.terms], sum(one.constant for one in signed))


def _operated(fit: FittedModel, given: Combination, left: _Sum, right: _Sum) -> _Sum:
    """A product, a ratio or a power. Where it is only a multiple, it stays a sum."""
    left, right, operator = _collapsed(fit, left), _collapsed(fit, right), given.operator
    if operator == "*" and not (left.terms and right.terms):
        return left.times(right.constant) if left.terms else right.times(left.constant)
    if operator == "/" and not right.terms:
        if right.constant == 0:
            raise FormulaError(f"The target {str(given)!r} divides by zero.")
        return left.times(1 / right.constant)
    if not (left.terms or right.terms):
        return _Sum([], float(np.power(left.constant, right.constant)))
    sides = {"left": left, "right": right}
    nodes = (
        tree.add(tree.param(name) if side.terms else tree.ZERO, tree.const(side.constant))
        for name, side in sides.items()
    )
    root = _OPERATIONS[operator](*nodes)
    parts = {name: side.terms[0][1] for name, side in sides.items() if side.terms}
    return _simplest(Composition(root, parts, fit.params, fit.design.space), 0.0)


def _collapsed(fit: FittedModel, total: _Sum) -> _Sum:
    """The same sum with one term of weight one, or with none if its terms cancel."""
    terms = _like_terms_joined(total.terms)
    if not terms:
        return _Sum([], total.constant)
    weights, parts = zip(*terms)
    if weights == (1.0,) and parts[0].parameter[0] >= 0:  # a theta keeps its own methods
        return _Sum(terms, total.constant)
    return _simplest(WeightedSum(parts, weights, fit.params, fit.design.space), total.constant)


def _simplest(whole: Combined, constant: float) -> _Sum:
    if whole.constant is not None:
        return _Sum([], constant + whole.constant)
    needs_no_change = whole.is_affine or whole.uses_beta[0]
    return _Sum([(1.0, whole if needs_no_change else FreeOfBeta(whole))], constant)


def _like_terms_joined(terms: list[tuple[float, Estimands]]) -> list[tuple[float, Estimands]]:
    alike: dict[Hashable, tuple[list[float], Estimands]] = {}
    for weight, part in terms:
        alike.setdefault(part.key(0), ([], part))[0].append(weight)
    return [
        (sum(weights), part)
        for weights, part in alike.values()
        if abs(sum(weights)) > CANCELLED * sum(map(abs, weights))
    ]
