"""Error models on outside data, against the values of R's lmer, gls, gnls and arima."""

import numpy as np
import pytest

from ..helpers import assert_printed, ends, fit, fit_expression, shared

HINGE = "hinge(Days, theta)"


def profile(res, name):
    return ends(res.conf_set(name, method="profile"))


def test_sleepstudy():
    data = shared("published/sleepstudy")
    res = fit(f"Reaction ~ {HINGE}", data, groups="Subject", random=["Intercept", HINGE])
    assert_printed(res.params, "260.4002 11.40090 1.32186")
    assert_printed(res.error_params, "25.0843 6.2747 0.246 25.35704")
    assert_printed([-2 * res.llf, np.sqrt(res.scale)], "1749.94104 25.35704")
    assert_printed(np.sqrt(np.diag(res.cov_re)), "25.0843 6.2747")
    assert_printed(res.random_effects[308], "10.4995 9.8854")
    assert_printed(profile(res, "theta"), "0.000000 2.189650")
    assert res.aic == pytest.approx(1749.94104 + 2 * 6)


def test_orange():
    curve = "circumference ~ A * logistic(age, mid, scale)"
    res = fit_expression(curve, shared("published/orange"), groups="Tree", random=["A"])
    assert_printed(res.params, "192.0532 727.906 348.073")
    assert_printed([*res.error_params, -2 * res.llf], "31.6463 7.84301 263.14377")
    lower, upper = profile(res, "A")
    assert lower < 160 and 223 < upper < 235


def test_ovary():
    waves = "follicles ~ np.sin(w * Time) + np.cos(w * Time)"
    res = fit(waves, shared("published/ovary"), groups="Mare", ar=1, bounds={"w": (3, 10)})
    assert_printed([res.params["w"], res.rho, -2 * res.llf], "5.87399 0.738845 1563.97601")
    assert_printed(profile(res, "w"), "4.861459 7.456867")


def test_global_temperature_with_two_lags():
    data = shared("published/global_temperature")
    res = fit("Anomaly ~ Year + hinge(Year, theta)", data, ar=2, time="Year")
    found = [res.params["theta"], *res.ar_params, -2 * res.llf]
    assert_printed(found, "1971.0000 0.61580 0.00281 -334.129562")
    assert_printed(profile(res, "theta"), "1958.5654 1979.4491")


def test_prestige():
    formula = "prestige ~ education + income + hinge(income, theta)"
    res = fit(formula, shared("published/prestige"), variance="~ np.log(income)")
    found = [res.params["theta"], *res.variance_params, -2 * res.llf]
    assert_printed(found, "5092.000 -0.430501 682.816903")
    assert_printed(profile(res, "theta"), "3643.376 7400.112")


def test_dnase():
    curve = "density ~ bottom + (top - bottom) * log_logistic(conc, ed50, slope)"
    res = fit_expression(curve, shared("published/dnase"), variance="power")
    assert_printed([*res.params, *res.variance_params], "0.024828 2.41319 4.35950 0.957323 0.62714")
    assert_printed(profile(res, "ed50"), "3.839 5.071")
