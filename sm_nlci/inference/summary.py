"""What a summary reports beyond the estimates: sets, tests for breaks, and checks."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..exceptions import InferenceWarning, NotApplicableError, muted
from ..inner.estimands import Constraints, LinearEstimands
from ..numerics.arrays import Array
from ..profile.cutoffs import f_tail
from .diagnostics.checks import FitChecks, check_fit
from .diagnostics.glm import separates_within
from .diagnostics.residuals import residual_tests
from .existence.strength import weak_terms
from .existence.term_tests import alike_breaks, least_needed, methods_for, test_term
from .fitted_model import FittedModel, kept_with_fit
from .methods.base import Method
from .methods.calibrated import CALIBRATED
from .methods.clr import CLR
from .methods.profile import PROFILE, outer_ends
from .methods.wald import WALD
from .options import check_alpha, user_call
from .outcomes import ConfidenceSet, HypothesisTest
from .requests import conf_int, conf_set, explain_refusal, printed_method, test_value
from .targets import read_target

# Beyond so many rows a summary leaves refits, and then simulations, to the user.
_MOST_ROWS_TO_REFIT, _MOST_ROWS_TO_SIMULATE = 50_000, 5000
# Enough to resolve a p-value of 0.001, in a tenth of the time of `test_term`'s default.
_REPS = 1999
# A break is called weak short of these: in Davies' design its set then spans much of the range.
_WEAK_PVALUE, _WEAK_T = 0.01, 4.5
# With fewer rows the conditional set can differ from the profile's even at a clear break.
_FEW_ROWS = 50
# A p-value below the first number prints as 0.0000, and a full search for it spans every theta.
# That is spared if zero is so many half-widths from the estimate, and if also: with one theta, the
# set of that error rate excludes it; with several, a local search rises so many times its cutoff.
_NEGLIGIBLE = 5e-5
_FAR = 2.5
# Beyond this, SciPy's quantiles of t lose their digits.
_LEAST_PVALUE = 1e-100
# In a linear model the two p-values agree to this share, or better.
_SAME_PVALUE = 1e-6
_USUAL_ALPHA = 0.05


@dataclass(frozen=True)
class BreakFinding:
    """The test for a break; None if it was left to the user, or has a `refusal`.

    Breaks that are `alike` share one finding, under the name of the least needed if one is weak.
    """

    test: HypothesisTest | None = None
    is_weak: bool = False
    refusal: str | None = None
    alike: tuple[str, ...] = ()


@dataclass(frozen=True)
class Findings:
    """`method` was asked for; `coefficient_method` gave the ends in `coefficients`.

    `sets` holds each theta's sets by method, and `refusals` why it lacks the default one. For the
    coefficients in `in_pieces`, zero lies between pieces of the set, and the ends are those on the
    estimate's side of it. `pvalues` go with the ends; without them Wald's are printed.
    """

    alpha: float
    method: Method
    coefficient_method: Method
    coefficients: dict[str, list[float]]
    sets: dict[str, dict[Method, ConfidenceSet]]
    refusals: dict[str, str]
    pvalues: dict[str, float]
    in_pieces: dict[str, ConfidenceSet]
    breaks: dict[str, BreakFinding]
    checks: FitChecks
    residual_tests: dict[str, float]
    separating: list[str]


def _break_finding(fit: FittedModel, name: str) -> BreakFinding:
    nobs = fit.design.nobs
    is_quick = nobs <= _MOST_ROWS_TO_REFIT or fit.design.n_theta == 1
    usable = methods_for(fit, name) if is_quick else []
    if "davies" in usable:
        test = test_term(fit, name, "davies")
    elif usable and nobs <= _MOST_ROWS_TO_SIMULATE:
        with muted(InferenceWarning):  # the notes count the clusters
            test = test_term(fit, name, usable[0], reps=_REPS, progress=False)
    else:
        return BreakFinding()
    is_weak = test.pvalue > _WEAK_PVALUE or test.statistic < _WEAK_T and test.method == "davies"
    return BreakFinding(test, is_weak)


def _break_findings(fit: FittedModel) -> dict[str, BreakFinding]:
    names, found = fit.design.mean.theta_names, {}
    for group in () if fit.design.space.is_local else alike_breaks(fit.design):
        try:
            finding = _break_finding(fit, names[group[0]])
        except NotApplicableError as error:
            finding = BreakFinding(refusal=str(error))
        alike = tuple(names[k] for k in group) if len(group) > 1 else ()
        name = names[least_needed(fit, group) if finding.is_weak else group[0]]
        found[name] = replace(finding, alike=alike)
    return found


def _rises_at_zero(fit: FittedModel, rows: Array, ends: Array) -> Array:
    """Each coefficient's rise at zero. The full search is spared where it is plainly huge."""
    estimands, count = LinearEstimands(rows, len(rows)), len(rows)

    def rises(which: Array, start: Array | None = None) -> Array:
        zero = Constraints(estimands, which[:, None], np.zeros((len(which), 1)))
        ssr = fit.profile.constrained(zero, start, thorough=False)[0]
        return fit.rise(ssr)

    found, estimates = np.zeros(count), rows @ fit.params
    is_far = np.abs(estimates) > _FAR * np.abs(ends - estimates[:, None]).min(axis=1)
    is_far &= (ends.prod(axis=1) > 0) & (fit.adjustment is None)  # else the tails are heavy
    if fit.design.n_theta <= 1:
        is_far &= fit.design.nobs > _MOST_ROWS_TO_SIMULATE
        if is_far.any():
            is_far &= outer_ends(fit, estimands, fit.cutoff(_NEGLIGIBLE)).prod(axis=0) > 0
        found[is_far] = np.inf
    elif weak_terms(fit):  # a local search then proves little
        is_far[:] = False
    elif len(far := np.flatnonzero(is_far)):
        found[far] = rises(far, np.tile(fit.params, (len(far), 1)))
        is_far &= np.isfinite(found) & (
            found > _FAR * fit.cutoff(_NEGLIGIBLE) * fit.inflation(rows)
        )
    if len(near := np.flatnonzero(~is_far)):
        found[near] = rises(near)
    return found


def _pvalues(
    fit: FittedModel, method: Method, ends: Array, options: dict[str, Any]
) -> dict[str, float]:
    """For each coefficient's being zero."""
    labels = fit.setup.spec.columns
    if method is WALD or not labels:
        return {}
    if method.tails is None or options:
        return {label: test_value(fit, label, 0, method.name, **options).pvalue for label in labels}
    rows = np.array([read_target(fit, label).gradient for label in labels])
    estimands = LinearEstimands(rows, len(rows))
    return dict(zip(labels, method.tails(fit, estimands, _rises_at_zero(fit, rows, ends)).tolist()))


def _beside_zero(found: ConfidenceSet) -> list[float]:
    """The outer ends of the pieces on the estimate's side of zero."""
    own = [piece for piece in found.intervals if sum(np.sign(piece)) * found.estimate > 0]
    return [own[0][0], own[-1][1]] if own else [found.lower, found.upper]


def _separates(fit: FittedModel, label: str, found: ConfidenceSet | None) -> bool:
    shift = read_target(fit, label).shift
    return found is not None and separates_within(
        fit, [(a - shift, b - shift) for a, b in found.intervals]
    )


@user_call
@kept_with_fit()
def pvalues_by(fit: FittedModel, name: str | None) -> Array:
    """For each parameter's being zero, by a method or else the summary's. A break has none."""
    method, spec = printed_method(fit, name), fit.setup.spec
    ends = conf_int(fit, _USUAL_ALPHA, method.name)[0].loc[list(spec.columns)].to_numpy()
    found = _pvalues(fit, method, ends, {})
    for k, label in enumerate(spec.theta_names if name else ()):
        if k not in fit.design.space.axes and k not in fit.design.break_forms:
            with suppress(NotApplicableError):
                found[label] = test_value(fit, label, 0, method.name).pvalue
    return np.array([found.get(label, np.nan) for label in spec.names])


def statistics_of(pvalues: Array, wald: Array, df: float) -> Array:
    """The t that each p-value belongs to, with the sign of Wald's. His own if p is his, or all
    but zero.
    """
    is_walds = (pvalues < _LEAST_PVALUE) | np.isclose(
        f_tail(wald**2, 1, df), pvalues, _SAME_PVALUE, 0
    )
    own = -special.stdtrit(df, np.maximum(pvalues, _LEAST_PVALUE) / 2)
    return np.where(is_walds & (wald != 0), wald, np.copysign(own, wald))


@user_call
def gather_findings(fit: FittedModel, alpha: float, name: str | None, **options: Any) -> Findings:
    alpha, method = check_alpha(alpha), printed_method(fit, name)
    default = CALIBRATED if method is CALIBRATED else printed_method(fit, None)
    spec, ends = fit.setup.spec, conf_int(fit, alpha, method.name, **options)[0]
    row_method, row_options = method, options
    if not set(spec.columns) <= set(ends.index):
        row_method, row_options, ends = default, {}, conf_int(fit, alpha, default.name)[0]
    coefficients = {label: ends.loc[label].tolist() for label in spec.columns}
    pvalues = _pvalues(fit, row_method, ends.loc[list(spec.columns)].to_numpy(), row_options)
    gaps = {}
    for label, pvalue in pvalues.items():
        if pvalue < alpha and coefficients[label][0] < 0 < coefficients[label][1]:
            found = conf_set(fit, label, alpha, row_method.name, **row_options)
            if 0 in found:  # the light search fell short of the set's
                pvalues[label] = test_value(fit, label, 0, row_method.name, **row_options).pvalue
            else:
                gaps[label], coefficients[label] = found, _beside_zero(found)
    sets, refusals = {}, {}
    second = [CLR] if default is PROFILE and fit.design.nobs < _FEW_ROWS else []
    for label in spec.theta_names:
        targets = [read_target(fit, label)]
        sets[label] = {
            one: conf_set(fit, label, alpha, one.name, **(options if one is method else {}))
            for one in dict.fromkeys([default, *second, WALD, method])
            if one.refusal(fit, targets) is None
        }
        if default is not WALD and (reason := explain_refusal(fit, default, targets)):
            refusals[label] = reason
    return Findings(
        alpha,
        method,
        row_method,
        coefficients,
        sets,
        refusals,
        pvalues,
        gaps,
        _break_findings(fit),
        check_fit(fit),
        residual_tests(fit),
        [label for label, own in sets.items() if _separates(fit, label, own.get(default))],
    )
