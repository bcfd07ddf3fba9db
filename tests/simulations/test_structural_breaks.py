"""The level of the sequential tests, and the coverage of `regimes` and `percent_change`."""

import numpy as np
import pandas as pd
import pytest

from sm_nlci import select_breaks

from ..helpers import fit, unwarned

pytestmark = pytest.mark.slow
N = 120


def errors(kind, random, x):
    noise = random.normal(size=N + 50)
    if kind == "serial":
        for i in range(1, len(noise)):
            noise[i] += 0.6 * noise[i - 1]
    noise = noise[50:]
    if kind == "uneven":
        noise = noise * (0.5 + np.abs(x)) * np.where(np.arange(N) < 40, 2, 1)
    return random.standard_t(5, N) if kind == "heavy" else noise


def within(share, low, high, draws):
    """Whether a share lies between two limits, give or take two standard errors."""
    slack = 2 * np.sqrt(0.05 * 0.95 / draws)
    return np.all((share >= low - slack) & (share <= high + slack))


HAC = {"cov_type": "HAC", "cov_kwds": {"maxlags": 8}}


@pytest.mark.parametrize(
    "formula, switching, breaks, kind, options",
    [
        ("y ~ 1", "all", 0, "normal", {}),
        ("y ~ x", "all", 0, "normal", {}),
        ("y ~ x", "all", 1, "normal", {}),
        ("y ~ x", "all", 2, "normal", {}),
        ("y ~ x", ["Intercept"], 0, "normal", {}),
        ("y ~ x", "all", 1, "heavy", {}),
        ("y ~ x", "all", 0, "uneven", {"cov_type": "HC1"}),
        ("y ~ x", "all", 1, "uneven", {"cov_type": "HC1"}),
        ("y ~ 1", "all", 0, "serial", HAC),
        ("y ~ 1", "all", 1, "serial", HAC),
    ],
)
def test_level_of_one_more_step(formula, switching, breaks, kind, options):
    random, t, draws, rejected = np.random.default_rng(1), np.arange(N), 600, []
    for _ in range(draws):
        x = random.normal(size=N)
        y = 3.0 * (t * (breaks + 1) // N % 2) + errors(kind, random, x)
        with unwarned():
            table = select_breaks(
                formula, {"t": t, "x": x, "y": y}, "t", breaks + 1,
                switching=switching, trim=0.15, **options,
            ).table  # fmt: skip
        rejected.append(table.pvalue[breaks + 1] <= 0.05)
    print(f"{breaks + 1} against {breaks}: level {np.mean(rejected):.3f}")
    assert within(np.mean(rejected), 0.03, 0.06, draws)


def covered(table, truth):
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def report(hits, draws):
    shares = {method: np.mean(found, axis=0) for method, found in hits.items()}
    for method, share in shares.items():
        print(method or "default", share.round(3))
    assert within(shares[None], 0.945, 0.99, draws)


@pytest.mark.parametrize(
    "size, kind, cov_type",
    [(2.0, "normal", "nonrobust"), (0.7, "normal", "nonrobust"), (2.0, "uneven", "HC3")],
)
def test_coverage_of_regimes(size, kind, cov_type):
    random, t, draws = np.random.default_rng(2), np.arange(N), 300
    hits = {None: [], "profile": [], "delta": []}
    for _ in range(draws):
        x = random.normal(size=N)
        data = {"t": t, "x": x, "y": size * (t // 40 % 2) * (1 + x) + errors(kind, random, x)}
        with unwarned():
            res = fit("y ~ x * (step(t, a) + step(t, b))", data, {"cov_type": cov_type}, trim=0.15)
            for method, found in hits.items():
                found.append(covered(res.regimes(method=method), [0, 0, size, size, 0, 0]))
    report(hits, draws)


@pytest.mark.parametrize(
    "joins, slopes, draws",
    [([15], [0.02, -0.02], 500), ([15], [0.004, -0.002], 500), ([10, 20], [0.01, -0.02, 0], 200)],
)
def test_coverage_of_percent_changes(joins, slopes, draws):
    random, year = np.random.default_rng(3), np.arange(31.0)
    trend = np.interp(year, [0, *joins, 30], np.cumsum([0, *np.diff([0, *joins, 30]) * slopes]))
    truth = 100 * np.expm1([*slopes, trend[-1] / 30])
    formula = "np.log(rate) ~ year" + "".join(f" + hinge(year, join{j})" for j in joins)
    hits = {None: [], "profile": [], "delta": []}
    for _ in range(draws):
        data = pd.DataFrame({"year": year, "rate": np.exp(trend + 0.03 * random.normal(size=31))})
        with unwarned():
            res = fit(formula, data, min_obs=3)
            for method, found in hits.items():
                found.append(covered(res.percent_change(method=method), truth))
    report(hits, draws)
