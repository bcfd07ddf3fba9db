"""Hard cases for the search. The values and their sources are in the README beside the files."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_nlci import SemilinearGLM
from sm_nlci.inference.prediction.plot_data import plot_data

from ..glm.designs import family, fit_glm
from ..helpers import (
    BROKEN_LINE,
    assert_printed,
    broken_line,
    ends,
    fit,
    fit_expression,
    shared,
    unwarned,
)

TWO_HINGES = "y ~ x + hinge(x, a) + hinge(x, b)"
# The band's lower edge between the doses 20 and 36.5: the least floor of a curve that is all but a
# step below the dose 40. A grid of 1.2 million curves reaches it, where the README has 0.072.
MORTALITY_EDGE = 0.071
SHORT = 0.005  # of a set's width is the most by which an end may be wrong
DRAWN = 0.02  # of a band's width is the most by which its drawing may differ from it
MEGABYTE = 1e6


@pytest.fixture(autouse=True)
def without_warnings():
    """Most of these data rightly draw one, for a weak break or an open end."""
    with unwarned():
        yield


@pytest.fixture(scope="module")
def mortality():
    with unwarned():
        return SemilinearGLM.from_expression(
            "yes + no ~ floor + (1 - floor) * log_logistic(x, ed50, slope)",
            shared("published/steep_mortality"),
            family=family("Binomial", "Identity"),
        ).fit()


def test_a_steep_curves_slope_is_unbounded_above(mortality):
    ((lower, upper),) = mortality.conf_set("slope", method="profile").intervals
    assert_printed(lower, "5.2327")
    assert upper == np.inf


def test_a_steep_curves_band_stays_on_the_floor(mortality):
    band = mortality.get_prediction({"x": [20, 25, 30, 35, 36.5]}, "profile").conf_int()
    assert np.max(np.abs(band[:, 0] - MORTALITY_EDGE) / np.ptp(band, axis=1)) <= SHORT


def test_a_steep_curves_drawn_band_stays_on_the_floor(mortality):
    (series,) = plot_data(mortality._fit, None, 0.05, False, "profile").series
    lower, upper = series.pointwise[:, (series.grid >= 20) & (series.grid <= 36.5)]
    assert len(lower) >= 3
    assert np.max(np.abs(lower - MORTALITY_EDGE) / (upper - lower)) <= DRAWN


def test_a_median_with_two_hinges_finds_the_least_loss():
    res = fit(TWO_HINGES, shared("published/triceps"), {"quantile": 0.5})
    assert res.check_loss <= 103.622537 + 1e-6


def test_a_calibrated_mean_near_a_unit_root_is_of_the_datas_size_or_unbounded():
    data = shared("published/ozone_emissions")
    res = fit(BROKEN_LINE, data, ar=1)
    assert_printed(res.rho, "0.96")
    found = res.get_prediction({"x": [1965, 1988, 2010]}, "calibrated").conf_int()
    assert np.all(np.isinf(found) | (np.abs(found) < 10 * data.y.max())), found


def test_a_negative_binomial_profiles_its_alpha():
    res = SemilinearGLM.from_formula(
        "totabund ~ hinge(meandepth, theta)",
        shared("published/fishing"),
        family="negativebinomial",
        exposure="sweptarea",
    ).fit()
    assert_printed([res.params["theta"], res.alpha, -2 * res.llf], "1448.000 0.523268 1756.96544")
    assert_printed(ends(res.conf_set("theta", method="profile")), "1065.161 1690.882")


def test_a_norm_next_to_two_reaches_as_far_as_least_squares():
    data = shared("cases/weak_two_hinges")
    found = fit(TWO_HINGES, data, {"norm": 2.000001, "use_t": True}).conf_int(method="profile")
    expected = fit(TWO_HINGES, data).conf_int(method="profile").to_numpy()
    assert_printed(found.loc["hinge(x, a)", 0], "-40.21")
    assert np.max(np.abs(found.to_numpy() - expected) / np.ptp(expected, axis=1)[:, None]) < SHORT


def test_a_logit_set_covers_a_second_basin():
    res = fit_glm("y ~ x + hinge(x, a) + step(x, b)", shared("cases/logit_two_basins"), "Binomial")
    assert -0.73 in res.conf_set("x", method="profile")
    assert res.conf_int(method="profile").loc["x", 0] <= -0.73


@pytest.fixture(scope="module")
def counts():
    with unwarned():
        data = shared("cases/counts_near_limit")
        return fit_glm("y ~ logistic(x, a, b)", data, family("Poisson", "Identity"))


def test_a_curve_without_a_plateau_has_an_unbounded_coefficient(counts):
    found = counts.conf_set("logistic(x, a, b)", method="profile")
    assert found.upper == np.inf
    assert all(value in found for value in (1e18, 1e24, 1e30, 1e100))


@pytest.mark.parametrize("value", [1e24, 1e30, 1e100])
def test_a_test_far_out_has_the_limits_p_value(counts, value):
    assert_printed(counts.test_value("logistic(x, a, b)", value, method="profile").pvalue, "0.332")


def test_a_smooth_transition_in_a_panel_finds_its_finite_optimum():
    inputs = "(np.log(pcap) + np.log(pc) + np.log(emp))"
    formula = f"np.log(gsp) ~ unemp + {inputs} + {inputs}:logistic(unemp, c, s)"
    res = fit(formula, shared("published/produc"), absorb=["state", "year"])
    assert res.ssr <= 0.804647 + 1e-6


def test_peaks_with_bounded_amplitudes_are_found():
    peaks = " + ".join(f"A{k} * exp(-0.5 * ((x - mu{k}) / s{k})**2)" for k in range(3))
    bounds = {f"A{k}": (0, None) for k in range(3)}
    res = fit_expression(f"y ~ c + d * x + {peaks}", shared("published/raman_peaks"), bounds=bounds)
    assert_printed(res.ssr / 1e8, "5.417368")
    assert_printed(np.sort(res.params[["mu0", "mu1", "mu2"]]), "944.843 1074.868 1081.480")


def median_with_outlier(seed, value):
    data = broken_line(n=200, seed=seed)
    data.loc[7, "y"] = value
    return fit(BROKEN_LINE, data, {"quantile": 0.5})


@pytest.mark.parametrize("seed", range(3))
def test_the_size_of_an_outlier_does_not_move_a_median(seed):
    huge = median_with_outlier(seed, 999999999)
    assert_allclose(huge.params, median_with_outlier(seed, 100).params, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_size_of_an_outlier_does_not_split_a_medians_set(seed):
    (large,) = median_with_outlier(seed, 100).conf_set("theta", method="profile").intervals
    (huge,) = median_with_outlier(seed, 999999999).conf_set("theta", method="profile").intervals
    # The cutoff applies to the square of the loss, so the outlier moves the level a little.
    assert_allclose(huge, large, atol=SHORT * np.ptp(large))


@pytest.mark.parametrize("seed", [0, 3, 11])
def test_an_expression_for_a_crossing_has_the_set_of_inverse_prediction(seed):
    """The set is bounded for the first seed, and for the others the asymptote may be below 90."""
    x = np.arange(1.0, 9)
    y = 100 * (1 - np.exp(-0.2 * (x + 0.5))) + np.random.default_rng(seed).normal(0, 5, len(x))
    res = fit_expression("y ~ a * (1 - exp(-c * (x + b)))", {"x": x, "y": y.round(1)})
    expected = res.inverse_prediction(90, "x")
    assert np.isinf(expected.upper) == (seed != 0)
    found = res.conf_set("-log(1 - 90 / a) / c - b", method="profile")
    assert_allclose(found.intervals, expected.intervals, rtol=1e-4)


def peak_of_summary(rows, covariates, hinges, change):
    """The most bytes that a summary holds at once."""
    random = np.random.default_rng(0)
    others = pd.DataFrame(random.normal(size=(rows, covariates))).add_prefix("z")
    x = random.uniform(0, 10, rows)
    kinks = np.maximum(x - 6, 0) - (hinges - 1) * np.maximum(x - 3, 0)
    y = x + change * kinks + 0.1 * others.sum(axis=1) + random.normal(size=rows)
    terms = ["x", *(f"hinge(x, t{k})" for k in range(hinges)), *others.columns[:60]]
    if covariates > 60:  # a formula holds about 300 terms, so the rest are dummies
        terms.append("C(g)")
    res = fit(
        "y ~ " + " + ".join(terms),
        others.assign(x=x, y=y, g=np.arange(rows) % max(covariates - 59, 1)),
    )
    tracemalloc.start()
    try:
        res.summary()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


CHANGES = [pytest.param(1.5, id="clear"), pytest.param(0.02, id="weak")]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("hinges", [1, 2])
def test_a_summary_of_60_covariates_takes_little_memory(hinges, change):
    assert peak_of_summary(2000, 60, hinges, change) < 100 * MEGABYTE


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_summary_of_500_columns_takes_under_a_gigabyte(change):
    # Memory that grows with the square of the columns fails here, before it can fill the machine.
    assert peak_of_summary(2000, 60, 1, change) < 100 * MEGABYTE
    assert peak_of_summary(5000, 497, 1, change) < 1000 * MEGABYTE
