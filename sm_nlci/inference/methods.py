"""The table of methods, and the calls that choose from it."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import FormulaError, InferenceWarning, NotApplicableError, warn
from ..solve.scalar import CROSSING, Interval
from ..solve.targets import LinearTargets
from . import bayes, bootstrap, clr, clr_exact, lack_of_fit, likelihood, wald
from .fit import Fit
from .jackknife import Jackknife
from .options import check_alpha, check_choice, quietly
from .outcomes import ConfidenceSet, HypothesisTest, simulation_error
from .targets import Target, read_target

# Each method offers refusal(fit, targets), confidence_set(fit, target, alpha, **options) and
# test(fit, targets, values, **options).
METHODS: dict[str, Any] = {
    "profile": likelihood,
    "wald": wald,
    "clr": clr,
    "clr-exact": clr_exact,
    "lack-of-fit": lack_of_fit,
    "bayes": bayes,
    "jackknife": Jackknife(linear=False),
    "linear-jackknife": Jackknife(linear=True),
    "bootstrap": bootstrap,
}
ALIASES = {"af": "profile", "delta": "wald", "halperin": "lack-of-fit"}


def method_name(fit: Fit, method: str | None) -> str:
    if method is None:
        return "profile" if fit.options.norm == 2 else "wald"
    name = check_choice(str(method).lower(), [*METHODS, *ALIASES], "method")
    return ALIASES.get(name, name)


def applicable(fit: Fit, targets: Sequence[Target]) -> list[str]:
    return [name for name, method in METHODS.items() if method.refusal(fit, targets) is None]


def refusal(fit: Fit, name: str, targets: Sequence[Target]) -> str | None:
    """Why the method does not apply, and which do; None if it applies."""
    reason = METHODS[name].refusal(fit, targets)
    if reason is None:
        return None
    others = applicable(fit, targets)
    labels = ", ".join(repr(target.label) for target in targets)
    advice = f"Use {' or '.join(map(repr, others))}." if others else "No method does."
    return f"The method {name!r} does not apply to {labels}: {reason}. {advice}"


def options_of(name: str) -> list[str]:
    arguments = inspect.signature(METHODS[name].test).parameters.values()
    return [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]


def choose(
    fit: Fit, method: str | None, targets: Sequence[Target], options: Mapping[str, Any]
) -> str:
    name = method_name(fit, method)
    if (reason := refusal(fit, name, targets)) is not None:
        raise NotApplicableError(reason)
    for option in options:
        if option not in options_of(name):
            known = ", ".join(options_of(name)) or "none"
            raise ValueError(f"The method {name!r} has no option {option!r}. Its options: {known}.")
    return name


def package(
    intervals: list[Interval], shift: float, estimate: float, alpha: float, *rest: Any
) -> ConfidenceSet:
    """A set in users' units. `rest` are the remaining fields of `ConfidenceSet`."""
    pairs = [(float(part.lower + shift), float(part.upper + shift)) for part in intervals]
    status = (
        (intervals[0].lower_status, intervals[-1].upper_status) if pairs else (CROSSING, CROSSING)
    )
    return ConfidenceSet(pairs, *status, float(estimate + shift), alpha, *rest)


@quietly
def conf_set(
    fit: Fit, given: Any, alpha: float, method: str | None, **options: Any
) -> ConfidenceSet:
    alpha, target = check_alpha(alpha), read_target(fit, given)
    name = choose(fit, method, [target], options)
    key = ("set", given, alpha, name) if isinstance(given, str) and not options else None
    if key in fit.cache and "jackknife" not in name:
        return fit.cache[key]
    found = METHODS[name].confidence_set(fit, target, alpha, **options)
    if not found.intervals:
        warn(
            f"The {name} set for {target.label!r} is empty: the model fits badly at every value.",
            InferenceWarning,
        )

    @quietly
    def accepts(value: float) -> bool:
        if name in ("wald", "bayes") or "jackknife" in name:
            return True
        test = METHODS[name].test(fit, [target], np.array([[value - target.shift]]), **options)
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
    if key:
        fit.cache[key] = result
    return result


def read_targets(fit: Fit, given: Any) -> list[Target]:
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


@quietly
def test_value(
    fit: Fit, given: Any, value: Any, method: str | None, **options: Any
) -> HypothesisTest:
    targets = read_targets(fit, given)
    name = choose(fit, method, targets, options)
    statistic, pvalue, reps = METHODS[name].test(
        fit, targets, read_values(targets, value), **options
    )
    error = simulation_error(pvalue[0], reps)
    return HypothesisTest(float(statistic[0]), float(pvalue[0]), name, error)


@quietly
def conf_int(
    fit: Fit, alpha: float, method: str | None, **options: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The outer ends for each parameter, and the reason for each row that is NaN."""
    alpha, name, spec = check_alpha(alpha), method_name(fit, method), fit.setup.spec
    key = ("conf_int", alpha, name)
    if key in fit.cache and not options and "jackknife" not in name:
        return fit.cache[key]
    targets = {label: read_target(fit, label) for label in spec.names}
    reasons = {label: METHODS[name].refusal(fit, [target]) for label, target in targets.items()}
    usable = [label for label in spec.names if reasons[label] is None]
    choose(fit, name, [targets[(usable or spec.theta_names or spec.names)[-1]]], options)
    ends = {}
    if name == "profile" and spec.columns:  # all the coefficients in one pass
        rows = np.array([targets[label].gradient for label in spec.columns])
        found = likelihood.outer_ends(fit, LinearTargets(rows, len(rows)), fit.cutoff(alpha))
        ends = dict(zip(spec.columns, found.T.tolist()))
    for label in (label for label in usable if label not in ends):
        one = conf_set(fit, label, alpha, name, **options)
        ends[label] = [one.lower, one.upper]
    # Tables of models need a row for every parameter from the default method.
    labels = spec.names if name == method_name(fit, None) else usable
    table = np.array([ends.get(label, [np.nan, np.nan]) for label in labels])
    missing = [refusal(fit, name, [targets[label]]) or "" for label in labels if label not in ends]
    result = pd.DataFrame(table, index=labels), missing
    if not options:
        fit.cache[key] = result
    return result


@quietly
def compare_intervals(
    fit: Fit, given: Any, alpha: float, methods: Any, conditional: bool, **options: Any
) -> pd.DataFrame:
    target = read_target(fit, given)
    chosen = (
        applicable(fit, [target])
        if methods is None
        else [methods]
        if isinstance(methods, str)
        else methods
    )
    if methods is None and fit.design.break_forms:
        chosen = [name for name in chosen if "jackknife" not in name]
    taken = {label: options_of(method_name(fit, label)) for label in chosen}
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


def _conditional_levels(fit: Fit, target: Target, found: ConfidenceSet) -> dict[str, float]:
    """The confidence level at which the conditional test would put an end at each of these."""
    name = choose(fit, "clr" if clr.refusal(fit, [target]) is None else "clr-exact", [target], {})
    ends = np.array([[found.lower], [found.upper]]) - target.shift
    pvalue = METHODS[name].test(fit, [target], np.nan_to_num(ends)).pvalue
    is_crossing = np.array([found.lower_status, found.upper_status]) == CROSSING
    return dict(
        zip(("level_lower", "level_upper"), np.where(is_crossing, 1 - pvalue, 1.0).tolist())
    )
