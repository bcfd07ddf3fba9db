"""What a summary reports beyond the estimates: sets, tests for breaks, and checks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import NotApplicableError
from . import needs
from .diagnostics.checks import FitChecks, check_fit
from .existence.term_tests import methods_for, test_term
from .fitted_model import FittedModel
from .methods.base import Method
from .methods.clr import CLR
from .methods.clr_exact import CLR_EXACT
from .methods.profile import PROFILE
from .methods.wald import WALD
from .options import check_alpha, user_call
from .outcomes import ConfidenceSet, HypothesisTest
from .requests import conf_int, conf_set, default_method, explain_refusal, method_named
from .targets import read_target

# Beyond so many rows a summary leaves refits, and then simulations, to the user.
_MOST_ROWS_TO_REFIT, _MOST_ROWS_TO_SIMULATE = 50_000, 5000
# Enough to resolve a p-value of 0.001, in a tenth of the time of `test_term`'s default.
_REPS = 1999
# In Davies' design the profile cutoff holds its level only beyond about these.
_WEAK_PVALUE, _WEAK_T = 0.01, 4.5
# Wald's ends mislead once they are off by this share of their interval's length.
_POOR_APPROXIMATION = 0.15


@dataclass(frozen=True)
class BreakFinding:
    """The test for a break; None if it was left to the user, or has a `refusal`.

    `conditional` names the method for its place that holds its level even if it `is_weak`.
    """

    test: HypothesisTest | None = None
    is_weak: bool = False
    conditional: str | None = None
    refusal: str | None = None


@dataclass(frozen=True)
class Findings:
    """`method` was asked for; `coefficient_method` gave the ends in `coefficients`.

    `sets` holds each theta's sets by method, and `refusals` why it lacks the default one. For the
    thetas in `poorly_approximated`, the Wald interval is far from the profile set.
    """

    alpha: float
    method: Method
    coefficient_method: Method
    coefficients: dict[str, list[float]]
    sets: dict[str, dict[Method, ConfidenceSet]]
    refusals: dict[str, str]
    poorly_approximated: list[str]
    breaks: dict[str, BreakFinding]
    checks: FitChecks


def _break_finding(fit: FittedModel, name: str) -> BreakFinding:
    nobs = fit.design.nobs
    is_quick = nobs <= _MOST_ROWS_TO_REFIT or fit.design.n_theta == 1
    usable = methods_for(fit, name) if is_quick and not fit.is_robust else []
    if "davies" in usable:
        test = test_term(fit, name, "davies")
    elif usable and nobs <= _MOST_ROWS_TO_SIMULATE:
        test = test_term(fit, name, "exact", reps=_REPS, progress=False)
    else:
        return BreakFinding()
    is_weak = test.pvalue > _WEAK_PVALUE or test.statistic < _WEAK_T and test.method == "davies"
    targets = [read_target(fit, name)]
    conditional = (one.name for one in (CLR, CLR_EXACT) if one.refusal(fit, targets) is None)
    return BreakFinding(test, is_weak, next(conditional, None))


def _break_findings(fit: FittedModel) -> dict[str, BreakFinding]:
    design, found = fit.design, {}
    for k in sorted({*design.space.axes, *design.break_forms}):
        if needs.quadratic_loss(fit) is None:
            name = design.mean.theta_names[k]
            try:
                found[name] = _break_finding(fit, name)
            except NotApplicableError as error:
                found[name] = BreakFinding(refusal=str(error))
    return found


def _is_poorly_approximated(sets: Mapping[Method, ConfidenceSet]) -> bool:
    if PROFILE not in sets or WALD not in sets:
        return False
    ours, linear = sets[PROFILE], sets[WALD]
    gap = np.abs([ours.lower - linear.lower, ours.upper - linear.upper]).max()
    return not gap < _POOR_APPROXIMATION * linear.length


@user_call
def gather_findings(fit: FittedModel, alpha: float, name: str | None, **options: Any) -> Findings:
    alpha, method, default = check_alpha(alpha), method_named(fit, name), default_method(fit)
    spec, ends = fit.setup.spec, conf_int(fit, alpha, name, **options)[0]
    if not (covers_all := set(spec.columns) <= set(ends.index)):
        ends = conf_int(fit, alpha, None)[0]
    sets, refusals = {}, {}
    for label in spec.theta_names:
        targets = [read_target(fit, label)]
        sets[label] = {
            one: conf_set(fit, label, alpha, one.name, **(options if one is method else {}))
            for one in dict.fromkeys([default, CLR, WALD, method])
            if one.refusal(fit, targets) is None
        }
        if default is PROFILE and (reason := explain_refusal(fit, default, targets)):
            refusals[label] = reason
    return Findings(
        alpha,
        method,
        method if covers_all else default,
        {label: ends.loc[label].tolist() for label in spec.columns},
        sets,
        refusals,
        [label for label, own in sets.items() if _is_poorly_approximated(own) and not fit.is_exact],
        _break_findings(fit),
        check_fit(fit),
    )
