"""Marginal effects against statsmodels, and against sums that are written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearGLM, hinge
from sm_nlci.exceptions import DataError, NotApplicableError

from ..helpers import BROKEN_LINE, fit, unwarned


def rows(seed, size=150):
    random = np.random.default_rng(seed)
    x, z = random.uniform(1, 10, (2, size))
    y = 5 + 0.5 * x + 1.5 * hinge(x, 5) + random.normal(size=size)
    data = pd.DataFrame({"x": x, "z": z, "y": y, "g": random.choice(list("abc"), size)})
    return data.assign(count=random.poisson(y / 2), event=1 * (y > random.normal(9, 4, size)))


DATA = rows(0)


@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("name", ["event", "count"])
def test_against_the_discrete_models(name, at, method):
    peer, family = {"event": (smf.logit, "Binomial"), "count": (smf.poisson, "Poisson")}[name]
    expected = peer(f"{name} ~ x + z", DATA).fit(disp=0).get_margeff(at, method)
    model = SemilinearGLM.from_formula(
        f"{name} ~ x + z", DATA, family=getattr(sm.families, family)()
    )
    found = model.fit().get_margeff(at, method)
    assert_allclose(found.margeff, expected.margeff, rtol=1e-5)
    assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-4)
    assert_allclose(found.conf_int(method="wald"), expected.conf_int(), rtol=1e-3)
    if at == "overall":
        assert_allclose(np.diff(found.conf_int()), np.diff(expected.conf_int()), rtol=0.06)


def test_through_every_term():
    res = fit("y ~ np.log(z) * x + I(x**2) + hinge(x, theta) + C(g) + I(z > 4)", DATA)
    b = res.params
    by_x = b["x"] + b["np.log(z):x"] * np.log(DATA.z) + 2 * b["I(x ** 2)"] * DATA.x
    by_x += b["hinge(x, theta)"] * (DATA.x > b["theta"])
    by_z = (b["np.log(z)"] + b["np.log(z):x"] * DATA.x) / DATA.z
    found = res.get_margeff().margeff[["x", "z", "g[T.c]"]]
    assert_allclose(found, [by_x.mean(), by_z.mean(), b["C(g)[T.c]"]], rtol=1e-6)
    at_cut = res.get_margeff(atexog={"z": 4}).margeff["z"]
    assert at_cut == pytest.approx((by_z * DATA.z).mean() / 4, rel=1e-4)


def test_the_set_of_an_average_against_brute_force():
    res = fit(BROKEN_LINE, DATA)
    level, ends = res.ssr + res.scale * stats.f.isf(0.05, 1, res.df_resid), []
    for theta in np.linspace(3, 7, 2001):
        X = np.c_[np.ones(len(DATA)), DATA.x, hinge(DATA.x, theta)]
        beta, (ssr,), *_ = np.linalg.lstsq(X, DATA.y, rcond=None)
        weights = np.array([0, 1, (DATA.x > theta).mean()])
        if ssr <= level:
            half = np.sqrt(weights @ np.linalg.solve(X.T @ X, weights) * (level - ssr))
            ends += [weights @ beta - half, weights @ beta + half]
    found = res.get_margeff().conf_int(method="profile").loc["x"]
    assert_allclose(found, [min(ends), max(ends)], atol=0.02 * np.ptp(ends))
    assert "dydx, at overall" in str(res.get_margeff().summary())


def test_absorbed_effects_steps_and_refusals():
    absorbed, dummies = fit(BROKEN_LINE, DATA, absorb="g"), fit(f"{BROKEN_LINE} + g", DATA)
    assert_allclose(absorbed.get_margeff().conf_int(), dummies.get_margeff().conf_int()[:1], 1e-3)
    with unwarned():
        assert fit("y ~ step(x, c)", DATA).get_margeff().conf_int().loc["x"].tolist() == [0, 0]
    with pytest.raises(NotApplicableError, match="log of the response"):
        absorbed.get_margeff(method="eyex")
    with pytest.raises(NotApplicableError, match="logarithm already"):
        fit("np.log(y) ~ x", DATA).get_margeff(method="eyex")
    with pytest.raises(DataError, match="must have a derivative"):
        fit("y ~ np.sqrt(event)", DATA).get_margeff()
    wide = fit("y ~ np.log(x)", DATA.assign(x=10**DATA.x))
    assert wide.get_margeff(method="dyex").margeff.item() == pytest.approx(
        wide.params.iloc[1], rel=1e-3
    )
    with pytest.raises(DataError, match="mean be positive"):
        fit("I(y - 10) ~ x", DATA).get_margeff(method="eydx")


@pytest.mark.slow
def test_coverage():
    hits = []
    for seed in range(1000, 2000):
        data = rows(seed)
        low, high = fit(BROKEN_LINE, data).get_margeff().conf_int().loc["x"]
        hits.append(low <= 0.5 + 1.5 * (data.x > 5).mean() <= high)
    print("average marginal effect", np.mean(hits))
    assert 0.93 <= np.mean(hits) <= 0.975
