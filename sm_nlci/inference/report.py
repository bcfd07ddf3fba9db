"""What a summary says beyond the estimates: intervals, tests for breaks, and notes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.arrays import Array
from ..exceptions import NotApplicableError
from ..solve.scalar import BOUND, UNBOUNDED
from . import methods, term_tests
from .covariance import cluster_count
from .fit import Fit
from .options import check_alpha, quietly
from .outcomes import ConfidenceSet, format_intervals
from .targets import read_target

# Beyond this many rows a summary leaves refits and simulations to the user.
_QUICK_ROWS = 50_000


@dataclass(frozen=True)
class Report:
    """Plain data, so that it can be saved.

    `coefficients` maps each linear coefficient to its ends, `nonlinear` each theta to its ends by
    method, and `tests` each break to a method, a statistic and a p-value.
    """

    alpha: float
    method: str
    coefficients: dict[str, list[float]]
    nonlinear: dict[str, dict[str, list[float]]]
    zones: dict[str, str]
    tests: dict[str, tuple[str, float, float]]
    notes: list[str]


def _set_notes(found: ConfidenceSet, zone: str | None) -> list[str]:
    start, notes = f"The {found.method} set for {found.target}", []
    if len(found.intervals) > 1:
        notes.append(
            f"{start} is in {len(found.intervals)} pieces: "
            f"{format_intervals(found.intervals, zone)}. The table shows its outer ends."
        )
    sides = {"lower": found.lower_status, "upper": found.upper_status}
    if cut := [side for side, status in sides.items() if status == BOUND]:
        notes.append(
            f"{start} reaches its {' and '.join(cut)} bound: the data do not limit it there."
        )
    if open_ends := [side for side, status in sides.items() if status == UNBOUNDED]:
        notes.append(f"{start} is unbounded: it has no {' or '.join(open_ends)} end.")
    return notes


def _break_tests(fit: Fit, notes: list[str]) -> dict[str, tuple[str, float, float]]:
    design, tests = fit.design, {}
    breaks = [
        name
        for k, name in enumerate(design.mean.theta_names)
        if k in {*design.space.axes, *design.break_forms}
    ]
    for name in breaks if fit.options.norm == 2 else ():
        if fit.is_robust:
            notes.append(
                f"To test for the break with these errors, use "
                f"test_term({name!r}, method='bootstrap')."
            )
            continue
        try:
            is_quick = design.nobs <= _QUICK_ROWS
            usable = term_tests.methods_for(fit, name) if is_quick or design.n_theta == 1 else []
            if "davies" in usable:
                test = term_tests.test_term(fit, name, "davies")
            elif usable and design.nobs <= _QUICK_ROWS // 10:
                test = term_tests.test_term(fit, name, "exact", reps=1999, progress=False)
            else:
                notes.append(
                    f"The test for the break takes longer at this size; see test_term({name!r})."
                )
                continue
        except NotApplicableError:
            continue
        tests[name] = (test.method, test.statistic, test.pvalue)
        if test.pvalue > 0.01 or test.statistic < 4.5 and test.method == "davies":
            conditional = {"clr", "clr-exact"} & set(
                methods.applicable(fit, [read_target(fit, name)])
            )
            better = f"method={min(conditional)!r} for {name} and " if conditional else ""
            notes.append(
                f"The break {name} is weak: at a statistic of {test.statistic:.3g}, profile "
                f"intervals may be too short. Use {better}method='bootstrap' for "
                f"{'other' if conditional else 'all'} targets."
            )
    return tests


def _equivalent_note(fit: Fit, other: Array) -> str:
    coordinates, m = fit.setup.coordinates, fit.design.n_linear
    here, there = (coordinates.to_public(params) for params in (fit.profile.params, other))
    changed = np.flatnonzero(~np.isclose(here, there, rtol=1e-4, atol=0))
    listed = ", ".join(f"{coordinates.names[j]} = {there[j]:.5g}" for j in changed)
    theta, image = fit.profile.theta, other[m:]
    k = int(np.flatnonzero(np.isin(image, theta) & (image != theta))[0])
    middle = f"{(theta[k] + image[k]) / 2:.3g}"
    bounds = f"({middle}, None)" if image[k] > theta[k] else f"(None, {middle})"
    return (
        f"Another solution gives the very same curve: {listed}. The data cannot choose between "
        f"them. To get it, fit with bounds={{{fit.setup.spec.theta_names[k]!r}: {bounds}}}."
    )


def _fit_notes(fit: Fit, method: str) -> list[str]:
    options, spec, table = fit.options, fit.setup.spec, fit.setup.table
    notes = fit.doubts()
    if options.norm != 2:
        notes.append(
            f"This is an L{options.norm:g} fit. Its intervals are Wald intervals from the "
            f"asymptotic variance omega^2 ({options.cov_kwds.get('errors', 'estimated')} errors)."
            + " For a break they are somewhat too short."
            * bool(fit.design.break_forms)
        )
    elif fit.is_known:
        notes.append(f"The error variance is taken as known: {fit.variance:g}.")
    elif fit.is_robust:
        scaled = " Profile cutoffs are scaled to match." if method == "profile" else ""
        notes.append(f"Standard errors are robust ({options.cov_type}).{scaled}")
    if "groups" in options.cov_kwds:
        count = cluster_count(options.cov_kwds["groups"])
        few = " With so few, intervals are too short; see method='bootstrap'." * (count < 20)
        if count < 50 and options.cov_type == "cluster":
            few = few or " If they differ in their regressors, cov_type='cluster-crv3' is safer."
        notes.append(f"There are {count} clusters.{few}")
    for k in np.flatnonzero(fit.design.space.jumps):
        name = spec.theta_names[k]
        has_set = methods.refusal(fit, "profile", [read_target(fit, name)]) is None
        cutoff = ", and its profile set takes Hansen's cutoff" * has_set
        notes.append(f"{name} is a threshold: it has no standard error{cutoff}.")
    theta, space = fit.params[fit.design.n_linear :], fit.design.space
    for k in np.flatnonzero((theta <= space.lower) | (theta >= space.upper)):
        notes.append(
            f"The estimate of {spec.theta_names[k]} lies on a bound of its range, where standard "
            f"errors mean little. A wider range may hold a better fit."
        )
    if fit.design.space.axes and not fit.is_proven:
        notes.append("The optimum was found by a search, and is not proven to be the global one.")
    notes += [_equivalent_note(fit, params) for params in fit.profile.equivalents[:3]]
    for name, value in spec.scope_numbers.items():
        notes.append(f"{name} = {value:g} was taken from the calling scope, and is not estimated.")
    if dropped := len(table.source_index) - table.size:
        notes.append(f"Rows left out, as missing or outside the subset: {dropped}.")
    return notes


def _unbounded_note(fit: Fit, labels: list[str]) -> str:
    listed = ", ".join(labels[:6]) + ", ..." * (len(labels) > 6)
    note = f"The sets for {listed} are unbounded; conf_set shows any gaps in them."
    if fit.design.break_forms:
        note += " A break near an end of the data frees the outer slope; `trim` prevents that."
    if fit.is_robust:
        note += (
            " A coefficient's robust cutoff may admit breaks that the break's own set rules "
            "out; method='wald' is then the better guide."
        )
    return note


@quietly
def report(fit: Fit, alpha: float, method: str | None, **options: Any) -> Report:
    alpha, name, default = (
        check_alpha(alpha),
        methods.method_name(fit, method),
        methods.method_name(fit, None),
    )
    spec, zones = fit.setup.spec, fit.setup.date_zones
    chosen = methods.conf_int(fit, alpha, name, **options)[0]
    covers_all = set(spec.columns) <= set(chosen.index)
    ends = chosen if covers_all else methods.conf_int(fit, alpha, None)[0]
    notes, nonlinear, poor = _fit_notes(fit, name), {}, []
    shown = list(dict.fromkeys([default, "clr", "wald", name]))
    for label in spec.theta_names:
        target, sets = read_target(fit, label), {}
        for one in shown:
            if methods.METHODS[one].refusal(fit, [target]) is None:
                sets[one] = methods.conf_set(
                    fit, label, alpha, one, **(options if one == name else {})
                )
            elif one == default and fit.options.norm == 2:
                notes.append(
                    f"The set for {label} is not available. {methods.refusal(fit, one, [target])}"
                )
        nonlinear[label] = {one: [found.lower, found.upper] for one, found in sets.items()}
        for one, found in sets.items():
            if one != "wald" and (one != "clr" or len(found.intervals) > 1 or name == "clr"):
                notes += _set_notes(found, zones.get(label))
        if {"profile", "wald"} <= set(sets) and not fit.is_exact:
            gap = np.abs(np.subtract(nonlinear[label]["profile"], nonlinear[label]["wald"])).max()
            poor += [label] if not gap < 0.15 * sets["wald"].length else []
    if unbounded := [label for label in spec.columns if np.isinf(ends.loc[label]).any()]:
        notes.append(_unbounded_note(fit, unbounded))
    if poor:
        notes.append(
            f"The linear approximation is poor for {', '.join(poor)}: standard errors, Wald "
            f"intervals and the p-values of the coefficients mislead."
        )
    tests = _break_tests(fit, notes)
    coefficients = {label: ends.loc[label].tolist() for label in spec.columns}
    return Report(
        alpha, name if covers_all else default, coefficients, nonlinear, zones, tests, notes
    )
