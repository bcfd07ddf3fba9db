"""The words for what was found: warnings at the fit, and the notes of a summary."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.formats import format_intervals, format_value
from ..design.instruments import control_term
from ..design.limits import user_bounds
from ..inference import needs
from ..inference.covariance import cluster_count
from ..inference.diagnostics.checks import FitChecks
from ..inference.errors.report import describe_first_stage
from ..inference.existence.edge_breaks import LEAST_ROWS, away_from_edges
from ..inference.fitted_model import FittedModel
from ..inference.methods.base import Method
from ..inference.methods.calibrated import CALIBRATED, has_uncertain_errors, is_in_doubt
from ..inference.methods.clr import CLR
from ..inference.methods.profile import PROFILE
from ..inference.methods.wald import WALD
from ..inference.outcomes import ConfidenceSet
from ..inference.simulation.resampling import LEAST_CLUSTERS
from ..inference.summary import BreakFinding, Findings
from ..numerics.arrays import Array
from ..numerics.intervals import BOUND, DOMAIN, UNBOUNDED
from .assumptions import assumption_notes
from .error_notes import error_notes

# Below this count, clustered intervals that are not adjusted are plainly too short.
_FEW_CLUSTERS = 20
# The usual rule: below this F, two-stage least squares keeps over a tenth of least squares' bias.
_WEAK_INSTRUMENTS = 10
# Two curves are one if their squared distance is below this many error variances.
_SAME_CURVE = 1e-4
# Estimates that agree to this share have met: the fit is flat there to fourth order.
_MET = 1e-3
_ROWS_NAMED = 8


@dataclass(frozen=True)
class Report:
    """Plain data, so that it can be saved.

    `coefficients` maps each linear coefficient to its ends, `nonlinear` each theta to its ends by
    method, and `tests` each break to a method, a statistic and a p-value. A test stands for all the
    breaks that are `alike`. Without `pvalues` the coefficients have Wald's. Older saved reports
    lack the fields that have defaults. A report that outlives its data keeps that of
    `conf_int`'s default method too, in `by_profile`. `other_pieces` are those of a coefficient's
    set that lie beyond a gap at zero.
    """

    alpha: float
    method: str
    coefficients: dict[str, list[float]]
    nonlinear: dict[str, dict[str, list[float]]]
    zones: dict[str, str]
    tests: dict[str, tuple[str, float, float]]
    notes: list[str]
    pvalues: dict[str, float] | None = None
    residual_tests: dict[str, float] | None = None
    alike: dict[str, list[str]] = field(default_factory=dict)
    by_profile: dict[str, Any] | None = None
    open_ends: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    other_pieces: dict[str, list[list[float]]] = field(default_factory=dict)


def _limit_reached(fit: FittedModel, name: str, side: int) -> str:
    """What cuts a theta's set on one side."""
    setup = fit.setup
    k = setup.spec.theta_names.index(name)
    space, given = fit.design.space, setup.design.space
    end = ("lower", "upper")[side]
    limit, before = ((own.lower, own.upper)[side][k] for own in (space, given))
    shift = setup.coordinates.shift[setup.spec.names.index(name)]
    users = user_bounds(setup.inputs.limits, name, setup.date_zones.get(name))[side] - shift
    if limit == before == users and np.isfinite(users):
        return f"its {end} bound"
    if k in space.axes and np.isfinite(limit):
        return f"the {end} end of the range in which a break can be placed"
    if limit == before and np.isfinite(limit):
        return f"the {end} end of the range that its term allows"
    return f"the {end} edge of the estimate's branch, beyond which the curves repeat"


def _set_notes(fit: FittedModel, found: ConfidenceSet, is_extra: bool) -> list[str]:
    zone = fit.setup.date_zones.get(found.target)
    start, notes = f"The set for {found.target}", []
    if is_extra:
        start = f"The {found.method} set for {found.target}"
    if len(found.intervals) > 1:
        notes.append(
            f"{start} is in {len(found.intervals)} pieces: "
            f"{format_intervals(found.intervals, zone, found._open_ends)}. "
            f"The table shows its outer ends."
        )
    sides = {"lower": found.lower_status, "upper": found.upper_status}
    for side, (end, status) in enumerate(sides.items()):
        if status == BOUND:
            reached = _limit_reached(fit, found.target, side)
            notes.append(f"{start} reaches {reached}: the data do not limit it there.")
        elif status == DOMAIN:
            notes.append(
                f"{start} has its {end} end at the edge of the model's domain: beyond it the "
                f"formula has no value on some rows."
            )
    if open_ends := [side for side, status in sides.items() if status == UNBOUNDED]:
        notes.append(f"{start} is unbounded: it has no {' or '.join(open_ends)} end.")
    return notes


def _robust_warnings(checks: FitChecks, kind: str) -> Iterator[str]:
    if checks.rows_fitted_exactly:
        yield (
            f"Some estimate rests on the single row at index {checks.rows_fitted_exactly[0]}, "
            f"whose residual is zero, so {kind} cannot see its error. Robust intervals that "
            f"depend on it are unreliable. For a break, set `trim` or `min_obs`."
        )
    elif checks.in_one_cluster:
        yield (
            f"The estimates of {checks.in_one_cluster} rest mostly on one cluster, whose error a "
            f"clustered covariance cannot see: their intervals are too short. "
            f"Use method='bootstrap'."
        )
    if checks.has_negative_variance:
        yield (
            f"The {kind} covariance gives some combinations a negative variance; their "
            f"intervals fall back on the classical one. "
            + ("Cluster in one way." if kind == "cluster" else "Use the Bartlett kernel.")
        )


def fit_warnings(fit: FittedModel, checks: FitChecks) -> Iterator[str]:
    """Whatever is wrong with the estimates themselves."""
    if checks.glm.separated:
        yield (
            f"The data separate: {checks.glm.separated} rows are fitted ever better as "
            f"{list(checks.glm.infinite)} grow without bound. Those estimates and their standard "
            f"errors are arbitrary. The deviance is its limit, and profile sets show how far the "
            f"data bound them."
            + " For a break, set `trim` or `min_obs`."
            * bool(fit.design.space.axes)
        )
    if checks.glm.unbounded:
        yield (
            f"The partial likelihood only grows as {list(checks.glm.unbounded)} grow without "
            f"bound: "
            f"the events are perfectly ordered by them. Those estimates and their standard errors "
            f"are arbitrary. The likelihood is its limit, and profile sets show how far the data "
            f"bound them."
        )
    for name, is_above, rows in checks.empty_segments:
        yield (
            f"None of the {rows} rows in the segment {'above' if is_above else 'below'} {name} has "
            f"an event, so the data give only an upper limit for their hazard. Set `trim` or "
            f"`min_obs` to keep more rows there."
        )
    if each := checks.glm.rows_per_effect:
        yield (
            f"With a binary response and {each:.3g} observations for each absorbed effect, the "
            f"coefficients are biased away from zero, by roughly {1 / max(each - 1, 1):.0%}, and "
            f"their intervals do not allow for that. Least squares with `absorb` has no such bias."
        )
    if checks.tied:
        yield (
            f"{checks.tied} rows lie exactly on the fit. Its intervals assume a continuous "
            f"response, and do not hold with so many ties. For counts, use SemilinearGLM."
        )
    if checks.in_tail is not None:
        yield (
            f"Only about {checks.in_tail:.2g} rows lie beyond this quantile, which is too few for "
            f"its intervals to hold. Fit a quantile nearer to the median."
        )
    if checks.glm.on_edge:
        yield (
            f"The best fit would take the mean outside its range, so on {checks.glm.on_edge} rows "
            f"it lies on the edge. Standard errors mean little there. Consider another link."
        )
    if checks.is_exact and not checks.glm.separated and not (fit.family and fit.is_known):
        yield (
            "The model fits the data exactly. Standard errors and confidence sets show "
            "rounding, or values that fit equally well, and not sampling error."
        )
    if checks.flat:
        yield (
            f"The minimum is flat: a stretch of values of {checks.flat[0]!r} fits "
            f"equally well. The estimate is its inner end."
        )
    if checks.is_better_beyond:
        yield (
            f"{fit.setup.spec.theta_names[0]!r} ranges only where every coefficient is identified, "
            f"and a better fit lies outside that range: some group or regime has too few rows on "
            f"one side of it. Let fewer coefficients change, or leave that group out."
        )
    if checks.at_infinity:
        yield (
            f"The best fit lies at infinity: it does not worsen as "
            f"{', '.join(map(repr, checks.at_infinity))} grows without bound. "
            f"That estimate is arbitrary, and its confidence set is unbounded."
        )
    if checks.at_zero:
        yield (
            f"The best fit lies at a limit of the curve: it does not worsen as "
            f"{', '.join(map(repr, checks.at_zero))} shrinks to zero. That estimate is arbitrary, "
            f"as is a coefficient that grows to match it. The data may not have this shape."
        )
    elif checks.undetermined and not (checks.flat or checks.at_infinity or checks.glm.diverges):
        yield (
            f"At the estimate the data cannot separate {checks.undetermined}: their "
            f"standard errors are infinite. Profile sets still hold."
        )
    if fit.errors and not fit.errors.is_settled:
        yield (
            "The mean and the variance that follows it did not come to agree, as happens when a "
            "break swings between two places. Let the variance depend on a column instead."
        )
    if checks.has_vanishing_variance:
        yield (
            "The variance function makes some rows all but exact, and the likelihood has no "
            "maximum. Pool the levels that have few rows, or simplify `variance`."
        )
    for name, own in describe_first_stage(fit).items() if fit.instruments else ():
        if own["fvalue"] < _WEAK_INSTRUMENTS:
            yield (
                f"The instruments for {name} are weak: the first stage's F is {own['fvalue']:.3g}. "
                f"The estimates are biased towards least squares, and the intervals do not hold."
            )
    if checks.has_boundless_random:
        yield (
            "The units differ by over 80,000 times the errors' standard deviation, which is more "
            "than `random` can fit, so the results are wrong. With so little error, fixed effects "
            "lose nothing: use `absorb`."
        )
    for first, second, better, gain in checks.orders:
        if better:
            zone = fit.setup.date_zones.get(first)
            places = [format_value(value, zone, abs(np.subtract(*better))) for value in better]
            yield (
                f"The other order of the breaks fits better: {first} = {places[0]} and {second} = "
                f"{places[1]}, with a likelihood ratio statistic of {gain:.3g}. To get it, write "
                f"the term in {second} first."
            )
    yield from _robust_warnings(checks, fit.options.cov_type)


def _break_notes(fit: FittedModel, name: str, found: BreakFinding) -> Iterator[str]:
    if found.refusal:
        yield f"There is no p-value for the break {name}. {found.refusal}"
    elif found.test is None:
        yield f"The test for the break takes longer at this size; see test_term({name!r})."
    elif found.test.resampling:
        yield f"The test for the break {name} resamples residuals: {found.test.resampling}."
        groups = fit.options.cov_kwds.get("groups")
        if groups is not None and (count := cluster_count(groups)) < LEAST_CLUSTERS:
            yield f"With {count} clusters, that p-value cannot fall below about {2 / 2**count:.2g}."
            return
    if found.is_weak:
        yield f"The break {name} is weak: the data leave doubt that it exists, or where it lies."
        if (count := len(found.alike)) > 1:
            yield (
                f"Of the {count} breaks, {name} is the one that the best fit with {count - 1} does "
                f"without. The test does not judge the others; select_breaks compares each number."
            )


def _equivalent_note(fit: FittedModel, other: Array) -> str:
    coordinates, m = fit.setup.coordinates, fit.design.n_linear
    here, there = (coordinates.to_public(params) for params in (fit.params, other))
    changed = np.flatnonzero(~np.isclose(here, there, rtol=1e-4, atol=0))
    listed = ", ".join(f"{coordinates.names[j]} = {there[j]:.5g}" for j in changed)
    theta, image = fit.optimum.theta, other[m:]
    space = fit.design.space
    if len(outside := np.flatnonzero((image < space.lower) | (image > space.upper))):
        k = int(outside[0])
        middle = np.clip(image, space.lower, space.upper)[k]
    else:
        k = int(np.flatnonzero(np.isin(image, theta) & (image != theta))[0])
        middle = (theta[k] + image[k]) / 2
    bounds = f"({middle:.3g}, None)" if image[k] > theta[k] else f"(None, {middle:.3g})"
    advice = f"To get it, fit with bounds={{{fit.setup.spec.theta_names[k]!r}: {bounds}}}."
    gap = fit.design.residuals(other) - fit.resid
    if gap @ gap <= _SAME_CURVE * fit.variance:
        return (
            f"Another solution gives the very same curve: {listed}. The data cannot choose between "
            f"them. {advice}"
        )
    return (
        f"A mirror image of the solution fits nearly as well: {listed}. Its parameters have other "
        f"meanings, so the sets leave it out. {advice}"
    )


def _covariance_notes(fit: FittedModel, method: Method) -> Iterator[str]:
    options = fit.options
    if fit.loss.defaults_to_wald and method is WALD:
        yield (
            f"This is an {fit.loss.label.removesuffix(' norm')} fit. Its intervals are Wald "
            f"intervals from the asymptotic variance omega^2 "
            f"({options.cov_kwds.get('errors', 'estimated')} errors)."
            + " For a break they are somewhat too short; see method='profile'."
            * bool(fit.design.break_forms)
        )
    elif fit.loss.defaults_to_wald:
        yield (
            f"This is an {fit.loss.label.removesuffix(' norm')} fit. conf_int() gives Wald "
            f"intervals, unless it is given method={method.name!r}."
        )
    elif fit.loss.scale_source and not fit.is_robust:
        if not fit.is_known:
            yield f"The scale is estimated from {fit.loss.scale_source}."
    elif fit.is_known:
        yield f"The error variance is taken as known: {fit.variance:g}."
    elif options.cov_type != "nonrobust":
        scaled = " Profile cutoffs are scaled to match." if method is PROFILE else ""
        yield f"Standard errors are robust ({options.cov_type}).{scaled}"
    if options.cov_type == "HAC":
        prewhitened = ", after prewhitening" * bool(options.cov_kwds.get("prewhite"))
        yield f"The kernel has {options.cov_kwds['maxlags']} lags{prewhitened}."
    if fit.adjustment and method is CALIBRATED:
        own = "prewhitening" if options.cov_type == "HAC" else "the jackknife over clusters"
        yield (
            f"The intervals take their variances from {own}, and allow for the noise in those. "
            f"The standard errors do not."
        )
    if options.cov_type == "hac-groupsum":
        count = cluster_count(options.cov_kwds["time"])
        yield f"There are {count} periods." + " With so few, intervals are too short." * (
            count < _FEW_CLUSTERS
        )
    if "groups" in options.cov_kwds:
        count, advice = cluster_count(options.cov_kwds["groups"]), ""
        if count < _FEW_CLUSTERS and not fit.adjustment:
            advice = " With so few, intervals are too short."
        yield f"There are {count} clusters.{advice}"


def _instrument_notes(fit: FittedModel) -> Iterator[str]:
    for name, own in describe_first_stage(fit).items() if fit.instruments else ():
        yield (
            f"{name} is instrumented, with a first-stage F of {own['fvalue']:.4g}. The coefficient "
            f"of {control_term(name)} tests whether it is endogenous, and every interval allows "
            f"for the first stage."
        )
    if len(fit.instruments or ()) > 1:
        yield (
            "Each F judges one variable alone. Instruments that move all the variables alike can "
            "be weak although every F is large."
        )


def _glm_notes(fit: FittedModel, findings: Findings) -> Iterator[str]:
    if dispersion := findings.checks.glm.dispersion:
        cure = "cov_type='HC1'" if fit.options.estimates_alpha else "scale='X2'"
        yield (
            f"The data vary more than the family allows: Pearson's scale is {dispersion:.3g}, so "
            f"the intervals are too short. Fit with {cure}."
        )
    if findings.separating:
        yield (
            f"The data separate at some values in the set for {', '.join(findings.separating)}. "
            f"Such a value keeps its limiting deviance."
        )


def _transition_notes(fit: FittedModel, findings: Findings) -> Iterator[str]:
    spec = fit.setup.spec
    for x, mid, scale in dict.fromkeys(call.args for call in spec.curves if call.is_transition):
        sets = [own for m, own in findings.sets.get(scale.key, {}).items() if m is not WALD]
        if scale.op == "param" and sets and sets[0].lower <= 0 <= sets[0].upper:
            yield (
                f"A sharp step fits about as well as the best transition: the set for {scale.key} "
                f"reaches zero. step({spec.describe(x.key[0])}, {mid.key}) has one parameter fewer."
            )


def _estimate_notes(fit: FittedModel, findings: Findings) -> Iterator[str]:
    names, space, theta = fit.setup.spec.theta_names, fit.design.space, fit.optimum.theta
    if steps := [names[k] for k in np.flatnonzero(space.jumps)]:
        subject = f"{steps[0]} is" if len(steps) == 1 else f"Each of {', '.join(steps)} is"
        cutoff = ", and its profile set takes Hansen's cutoff" * (
            PROFILE in findings.sets[steps[0]]
        )
        yield f"{subject} a threshold: it has no standard error{cutoff}."
    cut = [names[k] for k in np.flatnonzero((theta <= space.lower) | (theta >= space.upper))]
    for name in [*np.array(fit.setup.spec.names)[fit.on_bounds], *cut]:
        yield (
            f"The estimate of {name} lies on a bound of its range, where standard "
            f"errors mean little. A wider range may hold a better fit."
        )
    if any(found.test for found in findings.breaks.values()) and needs.idle_bounds(fit):
        yield "The test for a break leaves out the bounds on coefficients."
    yield from _transition_notes(fit, findings)
    for first, second, *_ in findings.checks.orders:
        yield (
            f"The breaks are kept in the order of their terms, {first} < {second}. The optimum and "
            f"the sets hold for that order."
        )
    if space.is_local:
        yield (
            "The search was local: this is the minimum next to `start`, and the sets hold only "
            "what is joined to it. A better fit may lie elsewhere."
        )
    elif space.axes and not fit.is_proven:
        yield "The optimum was found by a search, and is not proven to be the global one."
    for mirror in space.mirrors:
        pair = np.argsort(mirror.normal)[[0, -1]]
        has_met = np.ptp(theta[pair]) <= _MET * np.abs(theta[pair]).max()
        if np.count_nonzero(mirror.normal) == 2 and has_met:
            first, second = (names[k] for k in pair)
            yield (
                f"{first} and {second} can be exchanged without changing the curve, and their "
                f"estimates meet, where standard errors mean little. The sets keep to {first} <= "
                f"{second}; `start` can choose the other order."
            )
    yield from (_equivalent_note(fit, params) for params in fit.optimum.equivalents[:3])


def _outlier_notes(fit: FittedModel) -> Iterator[str]:
    if not fit.options.huber:
        return
    weights = fit.loss.row_weights(fit.resid)
    rows = np.argsort(weights, kind="stable")[: np.count_nonzero(weights < 1)]
    labels = fit.setup.table.index
    listed = ", ".join(f"{labels[row]} ({weights[row]:.2g})" for row in rows[:_ROWS_NAMED])
    note = f"Huber's loss weights down {len(rows)} of the {len(weights)} rows"
    if len(rows):
        note += f", most of all those at index {listed}; `weights` has them all"
    yield f"{note}. Its scale is {fit.options.huber[1]:.4g}, from the median absolute residual."


def _edge_notes(fit: FittedModel) -> Iterator[str]:
    if away_from_edges(fit):
        yield (
            f"A segment holds so few rows that one of them may have drawn its break there. The "
            f"calibrated intervals and the test for the break rest on the best fit without such a "
            f"segment. To estimate that fit, set `min_obs`, say to {LEAST_ROWS}."
        )


def _data_notes(fit: FittedModel) -> Iterator[str]:
    table = fit.setup.table
    for name, value in fit.setup.spec.scope_numbers.items():
        yield f"{name} = {value:g} was taken from the calling scope, and is not estimated."
    if known := ", ".join(f"{name} = {value}" for name, value in fit.setup.spec.fixed.items()):
        yield f"Held fixed: {known}."
    if levels := fit.setup.levels:
        listed = ", ".join(f"{name} ({len(own)} levels)" for name, own in levels.labels.items())
        yield f"Absorbed fixed effects, which count in R-squared: {listed}."
        if lost := [
            f"{n} of {name}" for name, n in zip(levels.labels, fit.setup.uninformative) if n
        ]:
            is_binary = fit.family is not None and fit.family.name == "Binomial"
            alike = "all alike" if is_binary else "all zero"
            yield f"Levels left out, since their responses are {alike}: {', '.join(lost)}."
    if dropped := len(table.source_index) - table.size:
        reason = "in those levels, " * bool(fit.setup.uninformative)
        yield f"Rows left out, as {reason}missing or outside the subset: {dropped}."


def _unbounded_note(fit: FittedModel, labels: list[str]) -> str:
    listed = ", ".join(labels[:6]) + ", ..." * (len(labels) > 6)
    note = f"The sets for {listed} are unbounded; conf_set shows any gaps in them."
    if fit.design.break_forms:
        note += " A break near an end of the data frees the outer slope; `trim` prevents that."
    if fit.adjustment and has_uncertain_errors(fit):
        note += " The robust variances are themselves too uncertain to limit them."
    elif fit.is_robust:
        note += (
            " A coefficient's robust cutoff may admit breaks that the break's own set rules "
            "out; method='wald' is then the better guide."
        )
    return note


def _interval_notes(fit: FittedModel, findings: Findings) -> Iterator[str]:
    for label, sets in findings.sets.items():
        if label in findings.refusals:
            yield f"The set for {label} is not available. {findings.refusals[label]}"
        for place, (method, found) in enumerate(sets.items()):
            if method is not WALD:
                yield from _set_notes(fit, found, place > 0)
    if unbounded := [name for name, ends in findings.coefficients.items() if np.isinf(ends).any()]:
        yield _unbounded_note(fit, unbounded)
    for label, found in findings.in_pieces.items():
        yield f"The set for {label} is in {len(found.intervals)} pieces, with a gap at zero."


def _method_note(fit: FittedModel, findings: Findings) -> Iterator[str]:
    """Which intervals are printed, and why."""
    method, shown = findings.coefficient_method, {m for own in findings.sets.values() for m in own}
    note = f"The intervals and p-values are by the {method.name} method"
    if method is PROFILE:
        note += " (AF: approximate F)"
    if method is CALIBRATED and is_in_doubt(fit):
        note += ", since the profile's usual cutoff may be too low for these data"
    note += "."
    if findings.pvalues and (fit.design.n_theta or method is not PROFILE):
        letter = "t" if fit.options.use_t else "z"
        note += f" Each {letter} is that of its p-value."
    names = {CLR: "CLR (conditional likelihood ratio)", WALD: "Wald"}
    others = [name for one, name in names.items() if one in shown - {method, findings.method}]
    if findings.method is CLR:
        note += f" {names[CLR]} applies only to the nonlinear parameter."
    if others:
        note += f" {' and '.join(others)} intervals are only for comparison."
    yield note
    if method is PROFILE and is_in_doubt(fit):
        cure = "Use inference='calibrated'" if fit.options.inference else "Leave `method` out"
        yield f"Profile intervals may be too short for these data. {cure}."


def write_report(fit: FittedModel, findings: Findings) -> Report:
    notes = [
        *_method_note(fit, findings),
        *fit_warnings(fit, findings.checks),
        *_covariance_notes(fit, findings.method),
        *_instrument_notes(fit),
        *_glm_notes(fit, findings),
        *_outlier_notes(fit),
        *_edge_notes(fit),
        *assumption_notes(fit),
        *error_notes(fit),
        *_estimate_notes(fit, findings),
        *_data_notes(fit),
        *_interval_notes(fit, findings),
        *(note for item in findings.breaks.items() for note in _break_notes(fit, *item)),
    ]
    nonlinear = {
        label: {method.name: [found.lower, found.upper] for method, found in sets.items()}
        for label, sets in findings.sets.items()
    }
    tests = {
        name: (found.test.method, found.test.statistic, found.test.pvalue)
        for name, found in findings.breaks.items()
        if found.test is not None
    }
    method, zones = findings.coefficient_method.name, fit.setup.date_zones
    return Report(
        findings.alpha,
        method,
        findings.coefficients,
        nonlinear,
        zones,
        tests,
        notes,
        findings.pvalues,
        residual_tests=findings.residual_tests if fit.loss.has_additive_errors else None,
        alike={name: list(found.alike) for name, found in findings.breaks.items() if found.alike},
        open_ends={
            label: {method.name: list(found._open_ends) for method, found in sets.items()}
            for label, sets in findings.sets.items()
        },
        other_pieces={
            label: [list(part) for part in found.intervals if sum(part) * found.estimate < 0]
            for label, found in findings.in_pieces.items()
        },
    )
