"""Equivalent solutions: the estimate's branch, and sets that stay on it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from ..helpers import assert_printed, ends, fit, fit_expression, shared, unwarned, words

LIGHT = "y ~ (p*x + k - sqrt((p*x + k)**2 - 4*c*p*x*k)) / (2*c) - r0"
LAG = "(x + log(exp(-mu*x) + exp(-h0) - exp(-mu*x - h0)) / mu)"
BARANYI = f"log(y0) + mu*{LAG} - log(1 + (exp(mu*{LAG}) - 1) / (K/y0))"
THERMAL = (
    "y ~ r * exp(e/8.62e-5 * (1/288.15 - 1/(x + 273.15)))"
    " / (1 + exp(eh/8.62e-5 * (1/(th + 273.15) - 1/(x + 273.15))))"
)
FIVE = "y ~ c + (d - c) / (1 + (x / e)**b)**f"


def notes(res):
    return " ".join(res.summary().extra_txt.split())


def test_light_response():
    res = fit_expression(LIGHT, shared("published/light_response"))
    found = res.conf_set("k")
    assert_printed(
        [res.params["k"], *ends(found), res.params["c"]], "21.1703 20.7534 21.6061 0.775752"
    )
    assert res.ssr == pytest.approx(0.01162194, rel=1e-6)
    assert len(found.intervals) == 1
    assert "k = -6.1198, c = 0.22425" in notes(res)
    assert "bounds={'k': (None, 0)}" in notes(res)


@pytest.mark.parametrize("options", [{"start": {"k": -5}}, {"bounds": {"k": (None, 0)}}])
def test_the_mirror_can_be_asked_for(options):
    res = fit_expression(LIGHT, shared("published/light_response"), **options)
    assert_printed([res.params["k"], res.params["c"]], "-6.12 0.224")
    assert res.conf_set("k").upper < 0


def test_the_branch_holds_under_another_loss():
    res = fit_expression(LIGHT, shared("published/light_response"), {"norm": 1.5})
    assert 20 < res.conf_set("k", method="profile").lower < res.params["k"] < 22


def test_bacterial_growth():
    res = fit_expression(f"log(y) ~ {BARANYI}", shared("published/bacterial_growth"))
    found = [res.params["mu"], *ends(res.conf_set("mu")), res.params["K"], res.ssr]
    assert_printed(found, "0.271984 0.191944 0.368615 0.0950802 0.1589155")


def test_thermal_response():
    res = fit_expression(THERMAL, shared("published/thermal_response"))
    found = [*ends(res.conf_set("r")), *ends(res.conf_set("e")), res.conf_set("eh").lower]
    assert_printed(found, "0.128187 0.435613 0.381075 0.845210 4.39958")
    assert res.conf_set("eh").upper == np.inf


def test_five_parameters_on_ryegrass():
    res = fit_expression(
        FIVE, shared("published/ryegrass").rename(columns={"rootl": "y", "conc": "x"})
    )
    assert_printed(np.ravel(res.conf_set("d").intervals), "7.37 8.18")
    assert res.conf_set("b").upper_status == "unbounded"  # the power overflows near 900
    assert "A mirror image of the solution fits nearly as well" in notes(res)


# A formula, x, the true values, the noise, and bounds that leave the mirror out.
CURVES = {
    "light": (
        LIGHT,
        np.linspace(0, 40, 14) ** 2,
        {"p": 0.06, "k": 20, "c": 0.6, "r0": 1},
        0.1,
        "k",
    ),
    "growth": (
        f"y ~ {BARANYI}",
        np.arange(25.0),
        {"y0": 0.01, "mu": 0.5, "h0": 1.5, "K": 1},
        0.05,
        "mu",
    ),
    "thermal": (
        THERMAL,
        np.arange(14.0, 50, 2),
        {"r": 0.3, "e": 0.6, "eh": 4, "th": 38},
        0.03,
        "eh",
    ),
    "five": (
        FIVE,
        np.geomspace(0.1, 100, 24),
        {"c": 1, "d": 9, "e": 3, "b": 3, "f": 0.4},
        0.05,
        "b",
    ),
    "logistic": (
        "y ~ a / (1 + exp((m - x) / s)) + c",
        np.linspace(0, 10, 20),
        {"a": 3, "m": 5, "s": 1, "c": 1},
        0.1,
        "s",
    ),
    "bell": ("y ~ a * exp(-(x / s)**2)", np.linspace(0, 6, 15), {"a": 3, "s": 2}, 0.1, "s"),
    "inverted": (
        "y ~ a * exp(-x * (q + 1 / q))",
        np.linspace(0, 1, 15),
        {"a": 3, "q": 0.3},
        0.03,
        "q",
    ),
    "reflected": (
        "y ~ a * exp(-x * q * (6 - q))",
        np.linspace(0, 1, 15),
        {"a": 3, "q": 0.7},
        0.03,
        "q",
    ),
}
LIMITS = {"inverted": (0, 1), "reflected": (None, 3)}


@pytest.mark.parametrize("name", CURVES)
@settings(phases=[Phase.generate], max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_branch_and_sets_are_those_under_bounds_that_exclude_the_mirror(name, seed):
    formula, x, truth, noise, signed = CURVES[name]
    mean = eval(formula.partition("~")[2], vars(np) | truth | {"x": x})
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(seed).normal(mean, noise)})
    with unwarned():
        free = fit_expression(formula, data)
        bounded = fit_expression(formula, data, bounds={signed: LIMITS.get(name, (0, None))})
        np.testing.assert_allclose(free.params, bounded.params, rtol=1e-4)
        np.testing.assert_allclose(free.conf_int(), bounded.conf_int(), rtol=2e-3)


def test_two_basins_that_are_no_mirrors_both_stay():
    """A decay and a growth that fit about equally well are different curves."""
    x = np.linspace(-1, 1, 12)
    data = pd.DataFrame({"x": x, "y": x**2 + np.random.default_rng(1).normal(0, 0.25, 12)})
    with unwarned():
        found = fit("y ~ np.exp(k * x)", data).conf_set("k")
    assert found.lower < -1 and found.upper > 1


def test_a_bound_on_a_coefficient_can_break_a_mirror():
    """With the other sign of the slope the limits trade places, and so escape a one-sided bound."""
    x = np.geomspace(0.03, 100, 24)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).normal(3 * x / (2 + x), 0.1)})
    curve = "y ~ low + (high - low) * log_logistic(x, ed50, slope)"
    free = fit_expression(curve, data)
    escaped = fit_expression(curve, data, bounds={"low": (0.2, None)})
    assert escaped.ssr == pytest.approx(free.ssr)
    assert escaped.params["slope"] == pytest.approx(-free.params["slope"], rel=1e-5)
    held = fit_expression(curve, data, bounds={"low": (0.2, 1)})
    assert held.ssr == pytest.approx(fit_expression(curve, data, fixed={"low": 0.2}).ssr)


def test_estimates_that_meet_where_two_branches_do():
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    y = 40 * (np.exp(-0.3 * t) - np.exp(-0.4 * t)) + 0.2 * np.random.default_rng(0).normal(size=10)
    res = fit_expression("y ~ D * a / (a - b) * (exp(-b * t) - exp(-a * t))", {"t": t, "y": y})
    assert "keep to a <= b" in words(res)
    assert res.conf_set("a - b").upper < 1e-3
