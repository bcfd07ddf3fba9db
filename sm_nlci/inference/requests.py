"""Users' requests for sets and tests: check them, choose the method, and return users' units."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import FormulaError, InferenceWarning, NotApplicableError, warn
from ..inner.estimands import LinearEstimands
from ..numerics.intervals import BOUND, CROSSING, UNBOUNDED, Interval
from .existence.edge_breaks import away_from_edges
from .existence.strength import weak_terms
from .fitted_model import FitOptions, FittedModel, kept_with_fit
from .methods import REGISTRY
from .methods.base import Method
from .methods.calibrated import CALIBRATED, for_many_columns, has_uncertain_errors, is_in_doubt
from .methods.clr import CLR
from .methods.clr_exact import CLR_EXACT
from .methods.profile import PROFILE
from .methods.wald import WALD
from .open_ends import open_ends
from .options import check_alpha, check_choice, user_call
from .outcomes import ConfidenceSet, HypothesisTest, simulation_error
from .targets import Target, read_target


def default_method(fit: FittedModel | FitOptions) -> Method:
    """The fit's own `inference`; else the profile method, unless the loss asks for Wald's."""
    if name := (fit if isinstance(fit, FitOptions) else fit.options).inference:
        return REGISTRY[name]
    return WALD if fit.loss.defaults_to_wald else PROFILE


def method_named(fit: FittedModel, name: str | None) -> Method:
    if name is None:
        return default_method(fit)
    known = REGISTRY | {alias: method for method in REGISTRY.values() for alias in method.aliases}
    return known[check_choice(str(name).lower(), known, "method")]


@user_call
def printed_method(fit: FittedModel, name: str | None) -> Method:
    """The method asked for; else the profile, calibrated if its cutoff is in doubt."""
    if name is not None or fit.options.inference:
        return method_named(fit, name)
    return CALIBRATED if is_in_doubt(fit) else PROFILE


def applicable(fit: FittedModel, targets: Sequence[Target]) -> list[Method]:
    return [method for method in REGISTRY.values() if method.refusal(fit, targets) is None]


def explain_refusal(fit: FittedModel, method: Method, targets: Sequence[Target]) -> str | None:
    """Why the method does not apply, and which do; None if it applies."""
    if (reason := method.refusal(fit, targets)) is None:
        return None
    others = " or ".join(repr(other.name) for other in applicable(fit, targets))
    labels = ", ".join(repr(target.label) for target in targets)
    advice = f"Use {others}." if others else "No method does."
    return f"The method {method.name!r} does not apply to {labels}: {reason}. {advice}"


def choose(
    fit: FittedModel, name: str | None, targets: Sequence[Target], options: Mapping[str, Any]
) -> Method:
    """The method of this name, once it is known to apply and to take these options."""
    method = method_named(fit, name)
    if (reason := explain_refusal(fit, method, targets)) is not None:
        raise NotApplicableError(reason)
    for option in options:
        if option not in method.options:
            known = ", ".join(method.options) or "none"
            raise ValueError(
                f"The method {method.name!r} has no option {option!r}. Its options: {known}."
            )
    return method.in_effect(fit, targets, bool(options))


def _doubt(fit: FittedModel) -> str | None:
    """Why the profile cutoff may be too low."""
    if away_from_edges(fit):
        return "a break rests on so few rows that one of them may have drawn it there"
    if weak := weak_terms(fit):
        names = ", ".join(fit.setup.spec.theta_names[k] for k in weak)
        return f"the data do not show the term in {names} clearly"
    if has_uncertain_errors(fit):
        structure = fit.setup.inputs.structure
        what = "rho is" if structure.size == structure.order == 1 else "the errors' parameters are"
        return f"with so few data {'the robust variance is' if fit.is_robust else what} uncertain"
    if fit.design.space.jumps.any() and for_many_columns(fit) > 1:
        return "a threshold's does not count the coefficients, and they are many"
    return None


@user_call
def warn_if_in_doubt(fit: FittedModel, method: str | None) -> None:
    """Say so if the default method was taken, and its cutoff may be too low."""
    is_default = method is None and not (fit.options.inference or fit.loss.defaults_to_wald)
    if is_default and (reason := _doubt(fit)):
        warn(
            f"The profile cutoff may be too low: {reason}. Use method='calibrated', as the summary "
            f"does; method='profile' keeps these numbers.",
            InferenceWarning,
        )


def package(
    intervals: list[Interval], shift: float, estimate: float, alpha: float, *rest: Any
) -> ConfidenceSet:
    """A set in users' units. `rest` are the remaining fields of `ConfidenceSet`."""
    pairs = [(float(part.lower + shift), float(part.upper + shift)) for part in intervals]
    status = (
        (intervals[0].lower_status, intervals[-1].upper_status) if pairs else (CROSSING, CROSSING)
    )
    return ConfidenceSet(pairs, *status, float(estimate + shift), alpha, *rest)


@user_call
def conf_set(
    fit: FittedModel, given: Any, alpha: float, method: str | None, **options: Any
) -> ConfidenceSet:
    alpha = check_alpha(alpha)
    target = read_target(fit, given)
    own = target.predictor or target
    found = _set_of(fit, alpha, choose(fit, method, [own], options), options, given, own)
    return found if own is target else _on_response_scale(fit, found)


def _on_response_scale(fit: FittedModel, found: ConfidenceSet) -> ConfidenceSet:
    """A set for a GLM's mean. Where it reaches an end of the mean's range, that is a bound."""
    assert fit.family is not None
    pieces = sorted(map(tuple, fit.ends_on_response_scale(np.array(found.intervals).T).T.tolist()))
    status = [found.lower_status, found.upper_status]
    if fit.family.link.inverse(fit.family.link(0.5)).slope < 0:
        status.reverse()
    for side, limit in enumerate(fit.family.means):
        if pieces[-side][side] == limit:
            status[side] = BOUND if np.isfinite(limit) else UNBOUNDED
    estimate = float(fit.family.mean(found.estimate))
    return ConfidenceSet(
        pieces,
        status[0],
        status[1],
        estimate,
        found.alpha,
        found.method,
        found.target,
        found.simulation_error,
    )


def _request(
    alpha: float, chosen: Method, options: dict[str, Any], given: Any = "", *_: Target
) -> Hashable:
    """The key of an answer. A method that fails at kinks is not kept, since it warns each time."""
    is_kept = isinstance(given, str) and not options and not chosen.fails_at_kinks
    return (given, alpha, chosen.name) if is_kept else None


@kept_with_fit(key=_request)
def _set_of(
    fit: FittedModel,
    alpha: float,
    chosen: Method,
    options: dict[str, Any],
    given: Any,
    target: Target,
) -> ConfidenceSet:
    name = chosen.name
    found = chosen.confidence_set(fit, target, alpha, **options)
    if not found.intervals:
        warn(
            f"The {name} set for {target.label!r} is empty: the model fits badly at every value.",
            InferenceWarning,
        )

    @user_call
    def accepts(value: float) -> bool:
        if chosen.has_closed_sets:
            return True
        test = chosen.test(fit, [target], np.array([[target.from_public(value)]]), **options)
        return bool(test.pvalue[0] >= alpha * (1 - 1e-4) - simulation_error(alpha, test.reps) / 2)

    estimate = target.estimate if found.centre is None else found.centre
    error = simulation_error(alpha, found.reps)
    result = package(
        found.intervals,
        target.shift,
        estimate,
        alpha,
        name,
        target.label,
        error,
        target.zone,
        accepts,
    )
    if not chosen.has_closed_sets:
        shift = target.shift
        ends = open_ends(fit, target.theta_index, found.intervals, lambda t: accepts(t + shift))
        result = replace(result, _open_ends=tuple(float(end + shift) for end in ends))
    return result


def read_targets(fit: FittedModel, given: Any) -> list[Target]:
    several = isinstance(given, (list, tuple, pd.Index, np.ndarray))
    targets = [read_target(fit, one) for one in (given if several else [given])]
    if len(targets) != 1:
        gradient = np.nan_to_num([target.gradient for target in targets]).reshape(
            -1, len(fit.params)
        )
        gradient = gradient / (np.abs(gradient).max(axis=0, initial=0) + 1e-300)
        gradient = gradient / (np.abs(gradient).max(axis=1, keepdims=True) + 1e-300)
        if not targets or np.linalg.matrix_rank(gradient, 1e-13) < len(targets):
            labels = [target.label for target in targets]
            raise FormulaError(
                f"The targets {labels} must be distinct, none following from the others."
            )
    return targets


def read_values(targets: Sequence[Target], given: Any) -> np.ndarray:
    """One point in working units, from a value, a list of them, or a mapping by label."""
    if isinstance(given, (Mapping, pd.Series)) and all(t.label in given for t in targets):
        given = [given[target.label] for target in targets]
    values = list(given) if np.ndim(given) else [given]
    if len(values) != len(targets):
        raise ValueError(
            f"Give one value for each of the {len(targets)} targets; got {len(values)}."
        )
    point = np.array([[target.working_value(value) for target, value in zip(targets, values)]])
    if np.isinf(point).any():
        raise ValueError(f"The values to test must be finite; got {values}.")
    return point


@user_call
def test_value(
    fit: FittedModel, given: Any, value: Any, method: str | None, **options: Any
) -> HypothesisTest:
    targets = read_targets(fit, given)
    values = read_values(targets, value)
    for j, target in enumerate(targets):
        if target.predictor is not None:
            targets[j], values[0, j] = target.predictor, fit.on_link_scale(values[0, j])
    chosen = choose(fit, method, targets, options)
    statistic, pvalue, reps = chosen.test(fit, targets, values, **options)
    error = simulation_error(pvalue[0], reps)
    return HypothesisTest(float(statistic[0]), float(pvalue[0]), chosen.name, error)


@user_call
def conf_int(
    fit: FittedModel, alpha: float, method: str | None, **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The outer ends for each parameter, and the reason for each row that is NaN."""
    return _table_of(fit, check_alpha(alpha), method_named(fit, method), options)


@kept_with_fit(key=_request)
def _table_of(
    fit: FittedModel, alpha: float, chosen: Method, options: dict[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    spec = fit.setup.spec
    name = chosen.name
    targets = {label: read_target(fit, label) for label in spec.names}
    reasons = {label: chosen.refusal(fit, [target]) for label, target in targets.items()}
    usable = [label for label in spec.names if reasons[label] is None]
    choose(fit, name, [targets[(usable or spec.theta_names or spec.names)[-1]]], options)
    ends = {}
    if chosen.outer_ends and spec.columns and not options:  # all the coefficients in one pass
        rows = np.array([targets[label].gradient for label in spec.columns])
        found = chosen.outer_ends(fit, LinearEstimands(rows, len(rows)), fit.cutoff(alpha))
        ends = dict(zip(spec.columns, found.T.tolist()))
    for label in (label for label in usable if label not in ends):
        one = conf_set(fit, label, alpha, name, **options)
        ends[label] = [one.lower, one.upper]
    # Tables of models need a row for every parameter from the default method.
    labels = spec.names if chosen is default_method(fit) else usable
    table = np.array([ends.get(label, [np.nan, np.nan]) for label in labels])
    missing = [
        explain_refusal(fit, chosen, [targets[label]]) or ""
        for label in labels
        if label not in ends
    ]
    return pd.DataFrame(table, index=labels), missing


@user_call
def compare_intervals(
    fit: FittedModel, given: Any, alpha: float, methods: Any, conditional: bool, **options: Any
) -> pd.DataFrame:
    target = read_target(fit, given)
    chosen = [methods] if isinstance(methods, str) else methods
    if methods is None:
        usable, has_kinks = applicable(fit, [target]), bool(fit.design.break_forms)
        usable = [method for method in usable if method.delegate is None]
        chosen = [method.name for method in usable if not (has_kinks and method.fails_at_kinks)]
    taken = {label: method_named(fit, label).options for label in chosen}
    for option in options.keys() - {option for known in taken.values() for option in known}:
        raise ValueError(f"None of the methods {list(chosen)} has an option {option!r}.")
    rows = {}
    for label in chosen:
        own = {option: value for option, value in options.items() if option in taken[label]}
        try:
            found = conf_set(fit, given, alpha, label, **own)
        except NotApplicableError:
            if methods is not None:
                raise
            continue
        rows[label] = {
            "lower": found.lower,
            "upper": found.upper,
            "length": found.length,
            "pieces": len(found.intervals),
        }
        if conditional:
            rows[label] |= _conditional_levels(fit, target, found)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _conditional_levels(fit: FittedModel, target: Target, found: ConfidenceSet) -> dict[str, float]:
    """The confidence level at which the conditional test would put an end at each of these."""
    chosen = choose(fit, (CLR_EXACT if CLR.refusal(fit, [target]) else CLR).name, [target], {})
    ends = np.array([[found.lower], [found.upper]]) - target.shift
    pvalue = chosen.test(fit, [target], np.nan_to_num(ends)).pvalue
    is_crossing = np.array([found.lower_status, found.upper_status]) == CROSSING
    return dict(
        zip(("level_lower", "level_upper"), np.where(is_crossing, 1 - pvalue, 1.0).tolist())
    )
