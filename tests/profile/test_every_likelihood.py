"""Sets with several thetas against brute force, under every likelihood.

``python -m tests.profile.test_every_likelihood LIKELIHOOD FIRST_SEED COUNT [FAMILY]`` prints a line
for each design. Unless a family is named, the seed chooses it.
"""

import sys
import time
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.genmod import families

from sm_nlci import SemilinearGLM, SemilinearModel

from .. import likelihood_oracle as oracle
from ..helpers import unwarned
from ..oracle_likelihoods import LIKELIHOODS, TRIALS
from ..region_designs import FAMILIES
from ..region_oracle import CONFIDENCE, plain_fit, targets

SHORT = 0.005  # of a set's width is the most by which an end may fall short
LONG = 0.05  # of a set's width is more than the oracle misses, where its witness has settled
BETTER = 0.005  # of the rise to the level; a smaller gain moves no end by SHORT
HUGE = 1e8  # the data are of order one, so an unconfirmed end beyond this is an edge of the search
WIDEST = 10  # times an end's distance from the estimate is the most that counts as a set's width
# A witness has not settled if it is within this many lines of an edge of the grid that the model
# does not have, if its columns are nearly dependent, or if a GLM's predictor shows separation.
EDGE_LINES = 8
SETTLED_CONDITION = 1e3
SETTLED_PREDICTOR = 12
SECOND_EFFORT = 2  # of the search that must confirm that an end is too long

GLM_FAMILIES = {
    "poisson": families.Poisson(),
    "binomial": families.Binomial(),
    "binary": families.Binomial(),
    "gamma": families.Gamma(families.links.Log()),
    "negativebinomial": "negativebinomial",
}
FIT_OPTIONS = {
    "norm1.5": {"norm": 1.5},
    "median": {"quantile": 0.5},
    "quantile0.8": {"quantile": 0.8},
}


class Fault(NamedTuple):
    kind: str  # "short", "optimum", "long" or "edge"
    target: object
    library: float
    oracle: float


class Comparison(NamedTuple):
    faults: list
    rows: int
    library_seconds: float
    oracle_seconds: float


def fitted(design, likelihood):
    data = {"x": design.x, "y": design.y}
    options = {"bounds": design.bounds, "eval_env": {"np": np}}
    model = SemilinearModel
    if likelihood in GLM_FAMILIES:
        model = SemilinearGLM
        options["family"] = GLM_FAMILIES[likelihood]
    if likelihood == "binomial":
        data["y"] = design.y / TRIALS
        options["weights"] = np.full(len(design.y), TRIALS)
    if likelihood == "ar1":
        options["ar"] = 1
    build = getattr(model, f"from_{design.kind}")
    return build(design.formula, data, **options).fit(**FIT_OPTIONS.get(likelihood, {}))


def profile_ends(res, design, alpha=1 - CONFIDENCE):
    """The outer ends of each target's set, with the means on the link's scale."""
    scale = {"which": "linear"} if isinstance(res.model, SemilinearGLM) else {}
    table = res.conf_int(alpha=alpha, method="profile").loc[[*design.linear, *design.nonlinear]]
    means = res.get_prediction({"x": design.new_x}, "profile", **scale).conf_int(alpha=alpha)
    return np.vstack([table, means])


def level_at(res, likelihood, cutoff):
    """The oracle's objective at `cutoff` units above the library's optimum."""
    if likelihood in FIT_OPTIONS:
        # The unit rests on the library's estimate of the errors' density. Its objective is squared.
        return res._fit.level(cutoff) ** (LIKELIHOODS[likelihood].power / 2)
    if likelihood in ("negativebinomial", "ar1"):
        return -2 * res.llf + cutoff
    return res.deviance + res.scale * cutoff


def cutoffs(design, likelihood):
    n = len(design.y)
    df = n - len(design.linear) - len(design.nonlinear)
    usual = stats.f(1, df) if likelihood == "gamma" else stats.chi2(1)
    hansen = -2 * np.log(1 - np.sqrt(CONFIDENCE))
    if likelihood == "gamma" or likelihood in FIT_OPTIONS:
        hansen *= df / n  # Hansen's statistic divides an estimated scale by n
    is_threshold = [design.steps and name in design.nonlinear for name in targets(design)]
    return np.where(is_threshold, hansen, usual.ppf(CONFIDENCE))


def has_settled(design, likelihood, witness):
    """Whether the witness is an ordinary point, from which the end does not run on out of sight."""
    if witness is None:
        return False
    for index, axis in enumerate(design.axes):
        for edge, inner in [(axis[0], axis[EDGE_LINES]), (axis[-1], axis[-1 - EDGE_LINES])]:
            beyond = witness.theta.copy()
            beyond[index] = np.nextafter(edge, 2 * edge - inner)
            is_near = abs(witness.theta[index] - edge) <= abs(inner - edge)
            if is_near and not design.steps and design.allows(beyond[None])[0]:
                return False
    columns = design.columns(design.x, witness.theta)[0]
    if likelihood in GLM_FAMILIES and np.abs(columns @ witness.beta).max() > SETTLED_PREDICTOR:
        return False
    if np.abs(np.log(np.abs(columns).max(axis=0))).max() > np.log(SETTLED_CONDITION):
        return False
    return plain_fit(design, witness.theta)["condition"] < SETTLED_CONDITION


def wrong_ends(design, likelihood, found, estimates, proved):
    settled = {
        name: [has_settled(design, likelihood, witness) for witness in pair]
        for name, pair in proved.ends.items()
    }
    is_compact = np.all(list(settled.values()))
    for name, pair, estimate in zip(targets(design), found, estimates):
        for sign, end, witness, is_settled in zip((-1, 1), pair, proved.ends[name], settled[name]):
            reached = np.nan if witness is None else witness.value
            fault = (name, float(end), reached)
            if np.isnan(end):
                yield Fault("short", *fault)
            elif np.isinf(end):
                if is_compact:
                    yield Fault("long", *fault)
            else:
                # A set with one infinite end counts as twice as wide as its finite side.
                arm = abs(end - estimate)
                width = pair[1] - pair[0] if np.isfinite(pair).all() else 2 * arm
                if arm > 0:
                    width = min(width, WIDEST * max(arm, 1))
                excess = sign * (end - reached)
                if excess < -SHORT * width - 1e-9:
                    yield Fault("short", *fault)
                elif abs(end) > HUGE and not excess <= LONG * width:
                    yield Fault("edge", *fault)
                elif is_settled and excess > LONG * width + 1e-9:
                    yield Fault("long", *fault)


def compare(family, likelihood, seed):
    design = LIKELIHOODS[likelihood].case(family, seed)
    start = time.perf_counter()
    with unwarned():
        res = fitted(design, likelihood)
        found = profile_ends(res, design)
    middle = time.perf_counter()
    beta = res.params[list(design.linear)].to_numpy()
    theta = res.params[list(design.nonlinear)].to_numpy()
    least = level_at(res, likelihood, 0.0)
    levels = level_at(res, likelihood, cutoffs(design, likelihood))
    loss = LIKELIHOODS[likelihood](design.y)
    for effort in (1, SECOND_EFFORT):
        proved = oracle.reach(design, loss, levels, theta, effort)
        with np.errstate(all="ignore"):
            estimates = np.r_[beta, theta, design.columns(design.new_x, theta)[0] @ beta]
            faults = list(wrong_ends(design, likelihood, found, estimates, proved))
        if proved.least < least - BETTER * (levels.min() - least):
            faults.append(Fault("optimum", "objective", float(least), proved.least))
        if {fault.kind for fault in faults} != {"long"}:
            break
    return Comparison(faults, len(design.y), middle - start, time.perf_counter() - middle)


def shortfalls(family, likelihood, seed):
    """The ends that are short, long or an edge of the search, and any better optimum.

    A short end and a better optimum are proved. A long end is only out of the oracle's reach.
    """
    return compare(family, likelihood, seed).faults


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


QUICK = [
    ("two_hinges", "poisson"),
    ("logistic", "poisson"),
    ("three_hinges", "binomial"),
    ("sine", "binomial"),
    ("two_steps", "binary"),
    ("two_hinges", "binary"),
    ("bent_cable", "gamma"),
    ("two_exponentials", "gamma"),
    ("hinge_decay", "negativebinomial"),
    ("two_steps", "negativebinomial"),
    ("faint_peak", "norm1.5"),
    ("two_hinges", "median"),
    ("logistic", "median"),
    ("bent_cable", "quantile0.8"),
    ("two_hinges", "ar1"),
    ("sine", "ar1"),
]


@pytest.mark.parametrize(("family", "likelihood"), QUICK)
def test_against_brute_force(family, likelihood):
    assert not shortfalls(family, likelihood, 0)


@pytest.mark.parametrize(
    ("likelihood", "seed"),
    [
        ("negativebinomial", 16),  # a mean that overflows before its columns do
        ("quantile0.8", 9),  # an end on a corner of the check loss
    ],
)
def test_ends_that_are_easy_to_miss(likelihood, seed):
    assert not shortfalls(family_of(seed), likelihood, seed)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_against_brute_force_at_length(likelihood):
    found = {seed: shortfalls(family_of(seed), likelihood, seed) for seed in range(1000, 1100)}
    found = {seed: faults for seed, faults in found.items() if faults}
    print(f"{likelihood}: {len(found)} of 100 designs have a fault", found)
    kinds = [{fault.kind for fault in faults} for faults in found.values()]
    designs = Counter(kind for each in kinds for kind in each)
    assert sum(bool(each & {"short", "optimum"}) for each in kinds) <= 1
    assert designs["edge"] == 0
    assert designs["long"] <= 5  # the oracle misses a thin piece now and then


def textbook_objective(likelihood, y, eta):
    """The oracle's objective from the densities of SciPy and the deviances of statsmodels."""
    resid = y - eta

    def least(function, low, high):
        return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-8}).fun

    def negative_binomial(alpha):
        return -2 * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta))).sum()

    def serial(rho):
        rows = np.arange(len(y))
        correlation = rho ** np.abs(rows[:, None] - rows)
        variance = resid @ np.linalg.solve(correlation, resid) / len(y)
        return -2 * stats.multivariate_normal.logpdf(resid, cov=variance * correlation)

    if likelihood == "negativebinomial":
        return least(negative_binomial, 1e-7, 40)
    if likelihood == "ar1":
        return least(serial, -0.9999, 0.9999)
    if likelihood == "norm1.5":
        return np.sum(np.abs(resid) ** 1.5)
    if likelihood in FIT_OPTIONS:
        return 2 * resid @ (FIT_OPTIONS[likelihood]["quantile"] - (resid < 0))
    if likelihood in ("binomial", "binary"):
        trials = LIKELIHOODS[likelihood].trials
        return trials * families.Binomial().deviance(y / trials, special.expit(eta))
    return GLM_FAMILIES[likelihood].deviance(y, np.exp(eta))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_oracles_witnesses_lie_on_the_level(likelihood):
    design = LIKELIHOODS[likelihood].case("two_steps", 1)
    loss = LIKELIHOODS[likelihood](design.y)
    names = targets(design)
    least = oracle.reach(design, loss, np.full(len(names), -np.inf)).least
    rise = 0.1 * least if likelihood in FIT_OPTIONS else 2.0
    proved = oracle.reach(design, loss, np.full(len(names), least + rise))
    for index, name in enumerate(design.linear):
        for witness in proved.ends[name]:
            eta = design.columns(design.x, witness.theta)[0] @ witness.beta
            share = (textbook_objective(likelihood, design.y, eta) - least) / rise
            assert witness.value == pytest.approx(witness.beta[index])
            assert share <= 1 + 1e-6
            assert share > 0.99 or not has_settled(design, likelihood, witness)


def main(likelihood, first_seed, count, family=None):
    for seed in range(int(first_seed), int(first_seed) + int(count)):
        name = family or family_of(seed)
        found = compare(name, likelihood, seed)
        faults = [f"{f.kind} {f.target}: {f.library:.6g} for {f.oracle:.6g}" for f in found.faults]
        print(
            f"{likelihood} {name} seed {seed}, {found.rows} rows:",
            f"library {found.library_seconds:.1f} s, oracle {found.oracle_seconds:.1f} s:",
            "; ".join(faults) or "agrees",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
