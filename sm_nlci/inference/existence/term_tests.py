"""Is a break, or any term that holds a theta, needed at all? Without it that theta has no meaning.

The null model holds every curve that the model can be with no break; see `design.span`. For a
smooth term it is the model without that term. The statistic is the greatest gain over theta from
adding the term to the null model, and its law allows for that choice of theta.

Under another loss the gain is that loss's own, such as a fall in the deviance. Its law is that of
least squares with the working residuals and weights of the null fit, which holds in large samples.

Both models leave out any bounds on linear coefficients. A null within them keeps the test's level.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.table import suggestion
from ...design.design import Design, Mean
from ...design.errors.estimated import EstimatedErrors
from ...design.span import adding_to, interior_theta, unbroken_columns
from ...design.trials.values import trial_values
from ...exceptions import FormulaError, IdentificationError, NotApplicableError
from ...formula import tree
from ...formula.tree import Node
from ...inner.least_squares import LeastSquares
from ...profile.base import Profile
from ...profile.cutoffs import Cutoff, Rescaled
from ...profile.grid import Grid, vertices
from ...profile.one_theta import OneThetaProfile, as_one_theta
from ...profile.solver import solve
from .. import needs
from ..errors.reml import Restricted, restricted, with_errors
from ..fitted_model import FittedModel, kept_with_fit, labels_of
from ..options import check_choice, user_call
from ..outcomes import HypothesisTest, simulation_error
from ..simulation.resampling import Resampler, is_panel
from ..simulation.workers import Simulation
from .davies import DaviesCutoff, davies_bound
from .edge_breaks import away_from_edges
from .few_rows import few_rows_factor
from .greatest_f import SerialF, statistic_for

_REPS = {"exact": 20_000, "bootstrap": 999}
# The thetas at which draws are refitted: along a path, or in a design of several thetas, which is
# cut to a quarter for columns of more than so many numbers.
_VERTICES, _DESIGN_POINTS, _SMALL_COLUMNS = 300, 4096, 4000


class _Alternative(NamedTuple):
    """The model whose moving columns are under test. With one theta, also its profile.

    Under another loss, these belong to the `working` fit, and `rise` is the loss's own gain, over
    the `factor` of `few_rows`. Under an error model, `errors` are the null model's.
    """

    problem: LeastSquares
    path: OneThetaProfile | None = None
    working: FittedModel | None = None
    rise: float | None = None
    factor: float = 1.0
    errors: EstimatedErrors | None = None


def _thetas_named(fit: FittedModel, param: Any) -> list[int]:
    names = fit.design.mean.theta_names
    wanted = "".join(str(param).split())
    found = [
        k
        for k, name in enumerate(names)
        if wanted in ("".join(name.split()), name.partition("[")[0])
    ]
    if not found:
        match = suggestion(str(param), names)
        raise FormulaError(
            f"test_term takes a nonlinear parameter, one of {list(names)}; got {param!r}."
            + (f" Did you mean {match!r}?" if match else "")
        )
    return found


def _part(design: Design, columns: list[tree.Node], offset: tree.Node, thetas: list[int]) -> Design:
    names = tuple(design.mean.theta_names[k] for k in thetas)
    mean = replace(
        design.mean, columns=tuple(columns), offset=offset, theta_names=names, bounds=None
    )
    return replace(design, mean=mean, space=design.space.part(thetas))


def _unnamed(design: Design) -> Hashable:
    """The model, whatever its thetas are called."""
    numbered = {name: tree.param(str(k)) for k, name in enumerate(design.mean.theta_names)}
    trees = (
        tree.rewrite(root, lambda n: numbered[n.key] if n.op == "param" else None)
        for root in design.mean.trees
    )
    space = design.space
    return (*trees, *(part.tobytes() for part in (space.lower, space.upper, space.start)))


@kept_with_fit(key=_unnamed)
def _null_fit(fit: FittedModel, design: Design) -> Profile:
    """Leaving out any one of several alike breaks leaves the same model, so it is fitted once."""
    return solve(design, labels_of(design), thorough=not fit.is_working)


def null_columns(fit: FittedModel, tested: list[int]) -> tuple[list[Node], list[Node]]:
    """The columns of the null model, and those that the alternative adds to them."""
    design, mean = fit.design, fit.design.mean
    if any(mean.theta_names[k] in tree.parameters(mean.offset) for k in tested):
        raise NotApplicableError(
            f"{mean.theta_names[tested[0]]!r} stands in a term with no coefficient of its own, so "
            f"no hypothesis removes it. Test a value of it with test_value."
        )
    moving = design.columns_with(tested)
    null = [node for j, node in enumerate(mean.columns) if j not in moving]
    terms = [mean.columns[j] for j in moving]
    theta = interior_theta(design, fit.optimum.theta, tested)
    if more := adding_to(design, null, unbroken_columns(design, tested), theta):
        null += more
        terms = adding_to(design, null, terms, theta)
    if not terms or len(null) + len(terms) + 1 >= design.dimension:
        raise NotApplicableError(
            f"These rows cannot tell a break at {mean.theta_names[tested[0]]!r} from the curves "
            f"that the model allows with none, so there is no test for it."
        )
    return null, terms


def _on_tangent_plane(
    fit: FittedModel, null_design: Design, terms: list[Node], own: list[int]
) -> Design:
    """The terms, beside the tangent plane of the best fit of a null model that has thetas."""
    design, null = fit.design, _null_fit(fit, null_design)
    plane = design.whitener.undo(null.tangent.basis[null.tangent.basis.any(axis=1)])
    leaves = {(f"#tangent {j}", 0.0): column for j, column in enumerate(plane)}
    values = dict(zip(null_design.mean.theta_names, null.theta))
    columns = [*(tree.data(*key) for key in leaves), *(tree.substitute(t, values) for t in terms)]
    leaves["#fit", 0.0] = null.design.fitted(null.params)
    other = _part(design, columns, tree.data("#fit"), own)
    return replace(other, rows=replace(other.rows, leaves={**other.rows.leaves, **leaves}))


def _under_any_loss(
    fit: FittedModel, tested: list[int], null: list[Node], terms: list[Node], kept: list[int]
) -> _Alternative:
    design, mean = fit.setup.design, fit.design.mean

    def fitted(columns: list[Node], thetas: list[int]) -> FittedModel:
        part = _part(design, columns, mean.offset, thetas)
        profile = solve(part, labels_of(part), check=False, thorough=False)
        return FittedModel(replace(fit.setup, design=part), profile, fit.options, fit.profile)

    without, full = fitted(null, kept), fit
    if {*null, *terms} != set(mean.columns) or mean.bounds is not None:
        full = fitted(null + terms, list(range(design.n_theta)))
    working = without.working_fit(design)
    rise = float(full.rise(np.array(without.profile.ssr)))
    found = _alternative(working, tested)._replace(working=working)
    if fit.is_robust:  # the wild bootstrap compares the working fit's gain, a score statistic
        return found
    factor = few_rows_factor(without, full, found.path) if found.path else 1.0
    return found._replace(rise=rise / factor, factor=factor)


def _under_null_errors(fit: FittedModel, tested: list[int], null: Design) -> _Alternative:
    """Data and draws take their errors from the model without the term, random or not."""
    assert fit.errors is not None
    model = fit.errors.model
    if model.follows_mean:  # the null's mean may be one that the variance cannot follow
        errors = restricted(fit).errors
    else:
        # A random hinge with no break is a random slope, if the null has gained that slope.
        gained = [node for node in null.mean.columns if node not in fit.design.mean.columns]
        null = replace(null, whitener=model.with_thetas(null.mean.theta_names, gained))
        profile = solve(null, labels_of(null), check=False)
        if profile.errors is None:  # the term was all that was random
            plain = replace(fit.errors, psi=0 * fit.errors.psi)
            return _alternative(working := with_errors(fit, plain), tested)._replace(
                working=working
            )
        errors = Restricted(profile).errors
    working = with_errors(fit, errors)
    return _alternative(working, tested)._replace(working=working, errors=errors)


@kept_with_fit(key=tuple)
def _alternative(fit: FittedModel, tested: list[int]) -> _Alternative:
    design, mean = fit.design, fit.design.mean
    null, terms = null_columns(fit, tested)
    remaining = frozenset().union(*map(tree.parameters, [*null, mean.offset]))
    kept = [k for k, name in enumerate(mean.theta_names) if name in remaining]
    own = [k for k in range(design.n_theta) if k not in kept]
    if not fit.loss.has_normal_theory:
        return _under_any_loss(fit, tested, null, terms, kept)
    if fit.estimates_errors:
        return _under_null_errors(fit, tested, _part(design, null, mean.offset, kept))
    if not kept and {*null, *terms} == set(mean.columns):
        return _Alternative(fit.profile.problem, fit.path if len(own) == 1 else None)
    try:
        other = _part(design, null + terms, mean.offset, own)
        if kept:
            other = _on_tangent_plane(fit, _part(design, null, mean.offset, kept), terms, own)
        if len(own) > 1:
            return _Alternative(LeastSquares(other))
        profile = solve(other, labels_of(other), check=False)
        return _Alternative(profile.problem, as_one_theta(profile))
    except IdentificationError:
        raise NotApplicableError(
            f"The model without {mean.theta_names[tested[0]]!r} cannot be fitted, so there is no "
            f"test for it. Test a value of it with test_value."
        ) from None


def _refusal(fit: FittedModel, method: str, alternative: _Alternative) -> str | None:
    if method == "bootstrap":
        return None
    reason, path = needs.constant_variance(fit), alternative.path
    if (
        method == "davies"
        and alternative.errors
        and alternative.errors.model.first_serial is not None
    ):
        reason = reason or needs.known_errors(fit)
    is_curve = path is not None and len(path.problem.moving) == 1 and not path.scan.jumps
    if method == "davies" and not is_curve:
        return reason or "it needs one parameter in one continuous column"
    return reason


def methods_for(fit: FittedModel, param: str) -> list[str]:
    alternative = alternative_for(fit, param)
    # In a panel, a threshold's test is very sensitive to unequal variances between the units.
    by_unit = is_panel(fit) and alternative.problem.design.space.jumps.any()
    order = ("bootstrap", "exact") if by_unit else ("davies", *_REPS)
    return [m for m in order if _refusal(fit, m, alternative) is None]


def alternative_for(fit: FittedModel, param: Any) -> _Alternative:
    return _alternative(away_from_edges(fit) or fit, _thetas_named(fit, param))


@kept_with_fit()
def davies_law(fit: FittedModel, index: int) -> Cutoff | None:
    """The law of the fit's rise when its only theta's term is left out, if Davies' test gives
    it.
    """
    if fit.design.n_theta > 1 or fit.design.mean.bounds is not None:
        return None
    alternative = _alternative(fit, [index])
    null, terms = null_columns(fit, [index])
    if _refusal(fit, "davies", alternative) or {*null, *terms} != set(fit.design.mean.columns):
        return None
    assert alternative.path is not None
    law = DaviesCutoff.along(alternative.path, fit.is_known)
    if alternative.rise is not None:
        return Rescaled(law, alternative.factor)
    # The test's variance does not count theta among the parameters.
    return Rescaled(law, 1.0 if fit.is_known else fit.df_resid / law.df)


def _are_exchangeable(mean: Mean, first: int, second: int) -> bool:
    a, b = mean.theta_names[first], mean.theta_names[second]
    swap = {a: tree.param(b), b: tree.param(a)}
    *columns, offset = (
        tree.rewrite(root, lambda n: swap.get(n.key) if n.op == "param" else None)
        for root in mean.trees
    )
    return offset == mean.offset and set(columns) == set(mean.columns)


def alike_breaks(design: Design) -> list[list[int]]:
    """All the breaks, in groups that share one test: of k such breaks against k - 1.

    The null model is refitted, so it is the same whichever of the group is left out.
    """
    groups: list[list[int]] = []
    chain_of = {k: i for i, chain in enumerate(design.space.chains) for k in chain.members}
    for k in sorted({*design.space.axes, *design.break_forms}):
        peers = (g for g in groups if k in chain_of and chain_of.get(g[0]) == chain_of[k])
        if group := next((g for g in peers if _are_exchangeable(design.mean, g[0], k)), None):
            group.append(k)
        else:
            groups.append([k])
    return groups


def least_needed(fit: FittedModel, group: list[int]) -> int:
    """Of alike breaks, the one that the best fit with one fewer does without."""
    if len(group) == 1:
        return group[0]
    design, null = fit.design, null_columns(fit, group[:1])[0]
    remaining = frozenset().union(*map(tree.parameters, [*null, design.mean.offset]))
    kept = [k for k, name in enumerate(design.mean.theta_names) if name in remaining]
    theta = _null_fit(fit, _part(design, null, design.mean.offset, kept)).theta
    fewer = np.sort(theta[[kept.index(k) for k in group[1:]]])
    places = fit.optimum.theta[group]
    moves = [np.abs(np.sort(np.delete(places, j)) - fewer).sum() for j in range(len(group))]
    return group[int(np.argmin(moves))]


@user_call
def test_term(fit: FittedModel, param: Any, method: str | None, **options: Any) -> HypothesisTest:
    if method is None:
        method = methods_for(fit, param)[0]  # the order is by cost, and then by power
    check_choice(method, ("davies", *_REPS), "method")
    alternative = alternative_for(fit, param)
    if (reason := _refusal(fit, method, alternative)) is not None:
        others = " or ".join(map(repr, methods_for(fit, param)))
        raise NotApplicableError(f"The {method!r} test does not apply: {reason}. Use {others}.")
    allowed = [] if method == "davies" else ["reps", "rng", "n_jobs", "progress"]
    for option in options.keys() - {*allowed, *["resampling"] * (method == "bootstrap")}:
        raise ValueError(f"The {method!r} test has no option {option!r}.")
    if method == "davies":
        assert alternative.path is not None
        known = fit.variance if fit.is_known else None
        return HypothesisTest(*davies_bound(alternative.path, known, alternative.rise), method)
    settings = {"reps": _REPS[method], "rng": 0, "n_jobs": None, "progress": True, **options}
    scheme = settings.pop("resampling", "wild")
    return _simulated(
        alternative.working or fit, alternative, method, scheme, Simulation.checked(**settings)
    )


def _simulated(
    fit: FittedModel,
    alternative: _Alternative,
    method: str,
    scheme: str,
    simulation: Simulation,
) -> HypothesisTest:
    """The statistic is the root of the greatest F, which for one column is the greatest |t|."""
    problem, path = alternative[:2]
    if path is not None:
        t = vertices(path, 2 * problem.null_ssr + problem.noise + fit.variance, _VERTICES)
        grid = Grid.of(path, path.scan.thetas(t))
    else:  # data and draws alike are fitted on one design of thetas, so the test stays exact
        is_small = problem.design.nobs * len(problem.moving) < _SMALL_COLUMNS
        theta = trial_values(problem.design, _DESIGN_POINTS // (1 if is_small else 4))
        grid = Grid(problem, theta[problem.design.space.allows(theta)])
    test = statistic_for(fit, grid, alternative.errors)
    resampler = Resampler(fit, scheme, simulation) if method == "bootstrap" else None
    law = test.resampled_law(resampler) if resampler else test.normal_law(simulation)
    if is_serial := isinstance(test, SerialF):
        observed = compared = test.on_grid()
    elif alternative.rise is not None:
        observed = compared = np.array(alternative.rise / grid.width)
    else:
        gain = problem.null_ssr - (path.ssr if path else grid.fits.ssr.min())
        observed = test.of_gain(gain * (gain > 100 * problem.noise), problem.null_ssr)
        # A resample that repeats the data is fitted on the grid, and must tie with them.
        compared = np.minimum(observed, test.on_grid() * (1 - 2e-7)) if resampler else observed
    pvalue = float(simulation.pvalue(law, compared))
    error = simulation_error(pvalue, simulation.reps)
    drawn = resampler.description if resampler and not is_serial else None
    return HypothesisTest(float(np.sqrt(observed)), pvalue, method, error, drawn)
