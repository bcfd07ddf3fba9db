"""Error models against statsmodels at a known theta, and against a dense likelihood."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tsa.arima.model import ARIMA

from ..helpers import BROKEN_LINE, HINGE, broken_line, ends, fit, fit_expression, unwarned
from .dense_oracle import design, disagreements

KNOWN = "y ~ x + hinge(x, 4)"
WRITTEN = "y ~ x + np.maximum(x - 4, 0)"


def subjects(count=20, seed=0, change=1.5, deviations=(1.5, 0.3, 0.0)):
    """Eight times each; the deviations are those of the intercept, the slope and its change."""
    random = np.random.default_rng(seed)
    unit, x = np.arange(count).repeat(8), np.tile(np.arange(8.0), count)
    effects = (random.normal(size=(count, 3)) * deviations + [2, 0.5, change])[unit]
    mean = (effects * np.c_[np.ones(len(x)), x, np.maximum(x - 3.6, 0)]).sum(axis=1)
    return pd.DataFrame({"id": unit, "x": x, "y": mean + random.normal(size=len(x))})


def assay(seed=0, cv=0.1):
    x = np.geomspace(0.03, 100, 8).repeat(3)
    mean = 0.2 + 2.8 * x**1.2 / (2**1.2 + x**1.2)
    return pd.DataFrame({"x": x, "y": mean * np.random.default_rng(seed).normal(1, cv, 24)})


ASSAY = "y ~ low + (high - low) * log_logistic(x, ed50, slope)"


@pytest.mark.parametrize(
    ("random", "formula"),
    [
        (["Intercept"], "1"),
        (["Intercept", "x"], "x"),
        (["Intercept", "x", "hinge(x, 4)"], WRITTEN[4:]),
    ],
)
def test_random_coefficients_are_mixedlms(random, formula):
    data = subjects(30, deviations=(1.5, 0.5, 0.8)).sample(frac=0.85, random_state=0)
    res = fit(KNOWN, data, groups="id", random=random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.mixedlm(WRITTEN, data, groups="id", re_formula=formula)
        peer = model.fit(reml=False, method="bfgs", gtol=1e-9)
    assert res.llf == pytest.approx(peer.llf, abs=1e-6)
    assert_allclose(res.params, peer.fe_params, rtol=1e-4)
    assert_allclose(res.bse, peer.bse_fe, rtol=1e-2)  # theirs allows for the variances' error
    assert_allclose(res.cov_re, peer.cov_re, rtol=2e-3, atol=1e-4)
    assert_allclose(res.scale, peer.scale, rtol=1e-4)
    assert_allclose(res.random_effects[7], peer.random_effects[7], atol=1e-3)
    assert_allclose(res.predict(by_unit=True), peer.fittedvalues, atol=2e-3)
    assert_allclose(res.predict(data), peer.predict(data), rtol=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("missing", [[], [5, 20, 21, 40, 42, 44]])
def test_autoregressions_are_arimas(order, missing):
    x = np.linspace(0, 10, 80)
    noise = np.convolve(np.random.default_rng(1).normal(size=82), [1, 0.8, 0.5], "valid")
    data = pd.DataFrame({"x": x, "y": x + noise, "t": 1900 + 2 * np.arange(80)})
    data.loc[missing, "y"] = np.nan
    res = fit(KNOWN, data, ar=order)
    model = ARIMA(data.y, np.c_[x, np.maximum(x - 4, 0)], (order, 0, 0))
    phi = res.ar_params.to_numpy()
    innovation = optimize.minimize_scalar(
        lambda v: -model.loglike(np.r_[res.params, phi, v]), bounds=(0.1, 9)
    )
    assert res.llf == pytest.approx(-innovation.fun, abs=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = model.fit()
    assert res.llf >= peer.llf - 1e-6
    assert_allclose(phi, peer.arparams, atol=2e-3)
    shuffled = fit(KNOWN, data.dropna().sample(frac=1, random_state=0), ar=order, time="t")
    assert shuffled.llf == pytest.approx(res.llf, abs=1e-7)


def test_a_variance_function_is_wls_at_its_best_weights():
    data = broken_line(80)
    data["y"] += data.x * data.z
    res = fit(KNOWN, data, variance="~ x + C(g)", weights="w")
    covariates = np.c_[data.g == "b", data.g == "c", data.x]

    def peer(slopes):
        return smf.wls(WRITTEN, data, weights=data.w * np.exp(-covariates @ slopes)).fit()

    best = optimize.minimize(lambda slopes: -peer(slopes).llf, np.zeros(3))
    assert_allclose(res.variance_params, best.x, atol=1e-4)
    at = peer(res.variance_params.to_numpy())
    assert_allclose([res.llf, *res.params, *res.bse], [at.llf, *at.params, *at.bse], rtol=1e-7)
    new = data.head(3)
    ours = res.get_prediction(new, "delta", weights="w").se_obs
    assert_allclose(ours, at.get_prediction().se_obs[:3])


@pytest.mark.parametrize("variance", ["cv", "power"])
@pytest.mark.parametrize("options", [{}, {"bounds": {"low": (0.22, 1)}}, {"weights": "w"}])
def test_a_variance_that_follows_the_mean_is_a_loop_of_weighted_fits(variance, options):
    data = assay().assign(w=1 + np.arange(24) % 2)
    res = fit_expression(ASSAY, data, variance=variance, **options)
    known = data.w if "weights" in options else 1
    power, mean = res.variance_params.iloc[0], res.fittedvalues
    plain = fit_expression(ASSAY, data, **options | {"weights": known * mean**-power})
    assert_allclose(res.params, plain.params, rtol=1e-5)
    assert_allclose(res.conf_int(method="profile"), plain.conf_int(method="profile"), rtol=1e-4)
    assert res.llf == pytest.approx(plain.llf)
    logs = np.log(mean) - np.log(mean).mean()
    best = optimize.minimize_scalar(lambda p: (known * res.resid**2 * np.exp(-p * logs)).sum()).x
    assert power == pytest.approx(2 if variance == "cv" else best, abs=1e-4)


@pytest.mark.parametrize("options", [{"random": ["Intercept"]}, {"ar": 1}, {"absorb": "id"}])
def test_a_power_goes_with_the_other_parts(options):
    data = subjects(10, deviations=(0.3, 0, 0)).assign(y=lambda d: d.y + 5)
    res = fit(BROKEN_LINE, data, variance="power", groups="id", **options)
    weights = res.fittedvalues ** -res.variance_params.iloc[0]
    plain = fit(BROKEN_LINE, data, weights=weights, groups="id", **options)
    assert res.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(res.conf_int(method="profile"), plain.conf_int(method="profile"), rtol=1e-4)


def test_a_balanced_mean_gets_students_interval():
    data = subjects(12).assign(y=lambda d: d.y - d.groupby("x").y.transform("mean") + 3)
    res = fit("y ~ 1", data, groups="id", random="Intercept")
    exact = stats.ttest_1samp(data.groupby("id").y.mean(), 2.5)
    found = res.conf_set("Intercept", method="calibrated")
    assert_allclose(ends(found), exact.confidence_interval(), rtol=1e-4)
    assert res.test_value("Intercept", 2.5, "calibrated").pvalue == pytest.approx(
        exact.pvalue, 1e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_and_the_ends_are_the_dense_likelihoods(seed):
    assert not disagreements(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(1000, 1200, 20))
def test_the_same_on_many_designs(first):
    assert not {seed: found for seed in range(first, first + 20) if (found := disagreements(seed))}


@settings(max_examples=5)
@given(seed=st.integers(0, 999), shift=st.floats(-1e3, 1e3), scale=st.sampled_from([1e-4, 1e3]))
def test_row_order_units_and_levels(seed, shift, scale):
    data, options = design(seed)
    moved = data.assign(x=data.x + shift, y=scale * data.y + shift).sample(frac=1, random_state=1)
    with unwarned():
        res, other = (fit(BROKEN_LINE, one, **options) for one in (data, moved))
        narrow, usual, wide = (res.conf_set(HINGE, alpha, "profile") for alpha in (0.2, 0.05, 0.01))
        found = np.array(ends(other.conf_set(HINGE, method="profile"))) / scale
    assert other.llf + len(data) * np.log(scale) == pytest.approx(res.llf, abs=1e-5)
    assert_allclose(found, ends(usual), rtol=1e-3, atol=1e-4)
    assert wide.lower <= usual.lower <= narrow.lower and narrow.upper <= usual.upper <= wide.upper
