"""Seeded simulations of each method's level: a few draws in CI, many under `pytest -m slow`.

The limits hold as written for the long runs. Short runs are also allowed three simulation errors.
With `-rP`, pytest shows the measured shares.
"""

import numpy as np
import pandas as pd
import pytest

from sm_nlci import SemilinearModel, coverage_study, hinge

from ..helpers import BROKEN_LINE, HINGE, fit, fit_expression, unwarned

DAVIES = np.arange(-10.0, 11)
UNEVEN = np.array([1, 1.1, 1.3, 1.7, 2.4, 3.9, 5.7, 7.6, 8.4, 8.6])
INNER = {"bounds": {"theta": (-9, 9)}}
QUICK = 200


def runs(quick, cases, draws):
    """One case with few draws, and every case with many."""
    long = (pytest.param(case, draws, marks=pytest.mark.slow) for case in cases)
    return pytest.mark.parametrize("case, draws", [*((case, QUICK) for case in quick), *long])


def shares(verdicts, draws):
    with unwarned():
        found = [verdicts(np.random.default_rng([2011, i]), i) for i in range(draws)]
    return pd.DataFrame(found).mean()


def assert_between(found, low, high, draws):
    print(found.round(4).to_dict())
    slack = 3 * np.sqrt(0.05 * 0.95 / draws) if draws == QUICK else 0
    assert found.between(low - slack, high + slack).all()


def is_accepted(res, name, value, method):
    return res.test_value(name, value, method).pvalue > 0.05


def noisy(x, mean, random, noise=1.0):
    return pd.DataFrame({"x": x, "y": mean + noise * random.normal(size=len(x))})


@runs([0.5, "uneven"], [0.2, 0.5, 1, 2, 5, "uneven"], 10_000)
def test_clr_for_theta_and_jointly(case, draws):
    x, slope, change, theta, options = (
        (UNEVEN, -1, 1.5, 3, {}) if case == "uneven" else (DAVIES, 0, case, 0, INNER)
    )

    def verdicts(random, _):
        res = fit(BROKEN_LINE, noisy(x, slope * x + change * hinge(x, theta), random), **options)
        return {
            "theta": res.test_value("theta", theta, "clr").pvalue > 0.05,
            "joint": res.conf_region(["theta", HINGE], method="clr").contains([theta, change]),
        }

    assert_between(shares(verdicts, draws), 0.944, 0.965, draws)


@runs(["step"], ["step", "two columns"], 4000)
def test_exact_clr(case, draws):
    formula, term = {
        "step": ("y ~ x + step(x, theta)", DAVIES > 0),
        "two columns": ("y ~ x + hinge(x, theta):C(g)", 0.3 * hinge(DAVIES, 0)),
    }[case]

    def verdicts(random, seed):
        res = fit(formula, noisy(DAVIES, 2 * term, random).assign(g=DAVIES % 2), trim=0.2)
        return {"theta": res.test_value("theta", 0, "clr-exact", reps=199, rng=seed).pvalue > 0.05}

    # A threshold's statistic is often exactly zero, so its test may be conservative.
    assert_between(shares(verdicts, draws), 0.94, 0.975 if case == "step" else 0.96, draws)


@runs([0], [0], 10_000)
def test_size_of_the_tests_for_a_break(case, draws):
    def verdicts(random, seed):
        res = fit(BROKEN_LINE, noisy(DAVIES, 0, random), **INNER)
        return {
            "exact": res.test_term("theta", "exact", reps=199, rng=seed).pvalue <= 0.05,
            "davies": res.test_term("theta").pvalue <= 0.05,
        }

    found = shares(verdicts, draws)
    assert_between(found[["exact"]], 0.044, 0.056, draws)
    assert_between(found[["davies"]], 0.03, 0.056, draws)


@runs([], [0], 1000)
def test_size_of_the_test_for_a_second_break(case, draws):
    x = np.linspace(-10, 10, 60)

    def verdicts(random, seed):
        res = fit("y ~ x + hinge(x, a) + hinge(x, b)", noisy(x, hinge(x, 0), random), trim=0.1)
        return {"davies": res.test_term("b").pvalue <= 0.05}

    assert_between(shares(verdicts, draws), 0.02, 0.065, draws)


@runs([0.5], [0.5], 4000)
def test_lack_of_fit_is_exact(case, draws):
    def verdicts(random, _):
        res = fit(BROKEN_LINE, noisy(DAVIES, case * hinge(DAVIES, 0.4), random), **INNER)
        return {
            "theta": 0.4 in res.conf_set("theta", method="halperin"),
            "all": res.test_value(res.params.index, [0, 0, case, 0.4], "lack-of-fit").pvalue > 0.05,
        }

    assert_between(shares(verdicts, draws), 0.94, 0.96, draws)


@runs([0.2], [0, 0.2, 0.5, 1, 2, 5], 4000)
def test_bootstrap(case, draws):
    def verdicts(random, seed):
        res = fit(BROKEN_LINE, noisy(DAVIES, case * hinge(DAVIES, 0), random), **INNER)
        truths = {"Intercept": 0, "x": 0, HINGE: case} | ({"theta": 0} if case else {})
        pairs = [*truths.items(), *((res.mean_at({"x": x}), case * x) for x in (0, 2, 20))]
        return {
            str(target): res.test_value(target, value, "bootstrap", reps=99, rng=seed).pvalue > 0.05
            for target, value in pairs
        }

    assert_between(shares(verdicts, draws), 0.93, 0.975, draws)


CURVES = {
    "hinge": ("y ~ a + b * x + c * hinge(x, t)", lambda x: hinge(x, 4), 1.0),
    "exponential": ("y ~ a + b * exp(-k * x)", lambda x: 1 + 2 * np.exp(-0.5 * x), 0.2),
    "Michaelis-Menten": ("y ~ v * x / (K + x)", lambda x: 3 * x / (2 + x), 0.2),
}


@runs(["hinge"], CURVES, 2000)
def test_tube_band_holds_the_whole_curve(case, draws):
    formula, mean, noise = CURVES[case]
    x = 0.2 + 9.8 * np.linspace(0, 1, 25) ** 1.3
    grid = np.union1d(np.linspace(x[0], x[-1], 80), [4])

    def verdicts(random, _):
        band = fit_expression(formula, noisy(x, mean(x), random, noise)).conf_band({"x": grid})
        return {"tube": ((band.lower <= mean(grid)) & (mean(grid) <= band.upper)).all()}

    assert_between(shares(verdicts, draws), 0.93, 0.97, draws)


@runs(["HC3", "cluster"], ["HC3", "cluster", "cluster-crv3"], 2000)
def test_robust_profile_sets_cover_where_classical_ones_do_not(case, draws):
    """Where x is almost constant within clusters, only the jackknife's covariance is enough."""
    groups = np.arange(200) // 5
    x = np.linspace(0, 10, 200)
    if case == "cluster":
        x = np.random.default_rng(0).uniform(0, 10, 200)
    elif case == "cluster-crv3":
        x = (groups + 0.5) / 4 + np.random.default_rng(0).uniform(-0.3, 0.3, 200)
    truths = {"Intercept": 1, "x": 0.5, HINGE: 2, "theta": 5}

    def verdicts(random, _):
        if case == "HC3":
            errors, options = (0.2 + 0.08 * (x - 5) ** 2) * random.normal(size=200), {}
        else:
            errors = 0.7 * random.normal(size=40)[groups] + 0.7 * random.normal(size=200)
            if case == "cluster":  # each cluster has a slope of its own too
                errors += 0.3 * random.normal(size=40)[groups] * (x - 5)
            options = {"cov_kwds": {"groups": groups}, "use_t": True}
        data = pd.DataFrame({"x": x, "y": 1 + 0.5 * x + 2 * hinge(x, 5) + errors})
        model = SemilinearModel.from_formula(BROKEN_LINE, data)
        fits = {"classical": model.fit(), "robust": model.fit(case, **options)}
        if case == "cluster-crv3":
            fits["plain"] = model.fit("cluster", **options)
        return {
            f"{kind} {name}": low <= truths[name] <= high
            for kind, res in fits.items()
            for name, low, high in res.conf_int().itertuples()
        }

    found = shares(verdicts, draws)
    print(found.filter(regex="classical|plain").round(4).to_dict())
    assert found.filter(like="classical").min() < 0.88
    assert_between(found.filter(like="robust"), 0.92, 0.975, draws)


@runs([1.1], [1, 1.1, 1.5, 3], 4000)
def test_lp_intervals_of_a_line(case, draws):
    x = np.linspace(0, 10, 200)
    res = fit("y ~ x", noisy(x, x, np.random.default_rng(0)), {"norm": case})
    study = coverage_study(res, [0, 1], scale=1, methods=["wald"], reps=draws, progress=False)
    assert_between(study.set_index("target")["coverage"], 0.93, 0.97, draws)


@runs([0.1], [0.1], 2000)
def test_methods_for_a_smooth_curve(case, draws):
    x = np.linspace(0.5, 8, 40)
    data = noisy(x, 2 * np.exp(-0.5 * x), np.random.default_rng(0), case)
    res = fit_expression("y ~ a * exp(-k * x)", data, bounds={"k": (0.01, 5)})
    methods = ["profile", "wald", "clr", "bayes", "linear-jackknife"]
    study = coverage_study(res, targets=["k"], methods=methods, reps=draws, progress=False)
    assert_between(study.set_index("method")["coverage"], 0.93, 0.97, draws)


PROFILE_TABLE = {
    0: [0.903, 0.940, 0.943, 0.911, 0.403],
    0.2: [0.901, 0.912, 0.943, 0.928, 0.527],
    0.5: [0.919, 0.908, 0.944, 0.938, 0.763],
    1: [0.937, 0.930, 0.944, 0.944, 0.878],
    2: [0.948, 0.937, 0.950, 0.949, 0.935],
    5: [0.954, 0.943, 0.953, 0.952, 0.952],
}


@runs([0.2], PROFILE_TABLE, 2000)
def test_profile_and_wald_against_a_brute_force_study(case, draws):
    """The table is from 20,000 draws of an independent program."""
    res = fit(BROKEN_LINE, noisy(DAVIES, hinge(DAVIES, 0), np.random.default_rng(0)), **INNER)
    targets = ["theta", *(res.mean_at({"x": x}) for x in (0, 2, 20))]
    study = coverage_study(
        res, [0, 0, case, 0], scale=1, targets=targets, reps=draws, progress=False
    )
    expected = np.array(PROFILE_TABLE[case])
    errors = np.sqrt(expected * (1 - expected) * (1 / draws + 1 / 20_000))
    print(study["coverage"][:5].tolist())
    assert (abs(study["coverage"][:5] - expected) < 3.5 * errors).all()
