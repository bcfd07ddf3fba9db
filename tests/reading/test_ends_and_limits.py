"""Limits at 0/0, what stops a set, and the order of unlike breaks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sm_nlci import SemilinearGLM
from sm_nlci.exceptions import FitWarning, IdentificationError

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
from .test_mirrors import notes

CES = "log(output) ~ a - nu / rho * log(delta * capital**-rho + (1 - delta) * labor**-rho)"
BOX_COX = "log(output) ~ a + b * (capital**lam - 1) / lam + c * (labor**lam - 1) / lam"


def cobb_douglas(data):
    return smf.ols("np.log(output) ~ np.log(capital) + np.log(labor)", data).fit()


@pytest.mark.parametrize(("formula", "name"), [(CES, "rho"), (BOX_COX, "lam")])
def test_the_limit_at_zero_is_the_model_in_logs(formula, name):
    data = shared("published/metals")
    res, limit = fit_expression(formula, data), cobb_douglas(data)
    for value in (0, 1e-15, -1e-12):
        statistic = res.test_value(name, value).statistic
        assert statistic == pytest.approx((limit.ssr - res.ssr) / res.scale, rel=1e-6)
    assert fit_expression(formula, data, fixed={name: 0}).ssr == pytest.approx(limit.ssr, rel=1e-8)


def test_the_ces_function():
    res = fit_expression(CES, shared("published/metals"))
    assert_printed(res.test_value("rho", 0).pvalue, "0.2433")
    assert_printed(np.ravel(res.conf_set("rho").intervals), "-8.3708 0.99196")
    res.remove_data()
    at_zero = res.model.predict([0, 1, 0, 0.5], {"capital": [4.0], "labor": [9.0]})
    assert at_zero == pytest.approx(np.log(6), rel=1e-9)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_two_rates_may_be_equal(unit):
    t = np.linspace(0.2, 8, 20)
    y = 5 * t * np.exp(-0.7 * t) + np.random.default_rng(3).normal(0, 0.1, 20)
    data = pd.DataFrame({"t": t * unit, "y": y})
    with unwarned():
        res = fit_expression("y ~ d * (exp(-ke * t) - exp(-ka * t)) / (ka - ke)", data)
        equal = fit_expression("y ~ d * t * exp(-k * t)", data)
        found = res.test_value("ka - ke", 0).statistic
    assert found == pytest.approx((equal.ssr - res.ssr) / res.scale, abs=1e-4)


def test_a_zero_over_zero_on_one_row():
    x = np.arange(-60.0, -15, 5)
    rate = np.where(x == -40, 10, (x + 40) / (1 - np.exp(-(x + 40.0 + (x == -40)) / 10)))
    data = pd.DataFrame({"x": x, "y": rate + np.random.default_rng(0).normal(0, 0.3, len(x))})
    res = fit_expression("y ~ a * (x - h) / (1 - exp(-(x - h) / s))", data)
    near = res.test_value("h", -40.0001).statistic
    assert res.test_value("h", -40).statistic == pytest.approx(near, abs=1e-3)
    data = data.assign(x=x + 60, y=lambda d: np.r_[0.2, -np.expm1(-0.2 * d.x[1:]) / d.x[1:]])
    with unwarned():
        res = fit_expression("y ~ a * (1 - exp(-k * x)) / x", data)
    np.testing.assert_allclose(res.params, [1, 0.2], rtol=1e-6)


def test_a_pole_stays_a_pole():
    data = broken_line().assign(y=lambda d: d.z + np.exp(0.3 * d.x) / 0.3)
    res = fit_expression("y ~ c + exp(b * x) / b", data)
    assert res.test_value("b", 0).pvalue == 0


def test_an_abrupt_rise_is_a_crossing():
    data = shared("published/drug_screen").query(
        "drug == 'abemaciclib' and cell_line == 'MCF10A-HMS'"
    )
    found = fit_expression("viability ~ c + (d - c) / (1 + (dose / e)**b)", data).conf_set("e")
    np.testing.assert_allclose(ends(found), [1.5575e-8, 2.8e-7], rtol=6e-3)
    assert (found.lower_status, found.upper_status) == ("crossing", "crossing")


@pytest.mark.parametrize("fixed", [None, {"lo": 5.6}])
def test_the_edge_of_the_domain_is_no_bound(fixed):
    data, curve = shared("published/moth_development"), "y ~ a * x * (x - lo) * sqrt(hi - x)"
    res = fit_expression(curve, data, fixed=fixed)
    found = res.conf_set("hi")
    assert (found.lower, found.lower_status) == (pytest.approx(35), "domain")
    assert "edge of the domain" in repr(found)
    assert "edge of the model's domain" in notes(res) and "do not limit" not in notes(res)
    res = fit_expression(curve, data, fixed=fixed, bounds={"hi": (34, 35.05)})
    assert res.conf_set("hi").upper_status == "bound"
    assert "reaches its upper bound" in notes(res)


def test_a_breaks_own_range_is_not_called_the_users_bound():
    res = fit(BROKEN_LINE, broken_line(change=0))
    assert "end of the range in which a break can be placed" in notes(res)
    assert "its lower bound" not in notes(res)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("term", ["logistic(x, m, s)", "np.tanh((x - 4.9) / s)"])
def test_a_scale_that_shrinks_is_not_said_to_grow(term, seed):
    x = np.linspace(0, 10, 30)
    y = 2.0 * (x > 4.9) + np.random.default_rng(seed).normal(0, 0.05, 30)
    y[14:16] += [-0.2, 0.2]  # steeper than any curve
    y[[12, 13, 16, 17]] += [-0.2, -0.2, 0.2, 0.2]
    with pytest.warns(FitWarning) as caught:
        res = fit(f"y ~ {term}", pd.DataFrame({"x": x, "y": y}))
    said = " ".join(str(one.message) for one in caught)
    assert "'s' shrinks to zero" in said and "grows without" not in said
    assert res.conf_set("s", method="profile").lower == 0


def test_the_order_of_unlike_breaks():
    data = shared("published/electricity")
    left, right = "hinge_left(Temperature, a)", "hinge(Temperature, b)"
    with pytest.warns(FitWarning, match=r"other order .* a = 32.024 and b = 20.39"):
        res = fit(f"Demand ~ WorkDay + {left} + {right}", data)
    assert_printed([*res.params[["a", "b"]], res.ssr], "19.2447 28.3088 43550.73")
    assert "in the order of their terms, a < b" in notes(res)
    res = fit(f"Demand ~ WorkDay + {right} + {left}", data)
    assert_printed([*res.params[["a", "b"]], res.ssr], "32.0238 20.3901 41083.09")
    assert "b < a" in notes(res) and "other order" not in notes(res)
    alike = fit(f"Demand ~ WorkDay + Temperature + {left} + {right}", data)
    assert "order of their terms" not in notes(alike)


def test_deaths_among_the_controls():
    data = shared("published/selenium")
    family = sm.families.Binomial(sm.families.links.Identity(), check_link=False)
    curve = "log_logistic(x, ed50[g], slope[g])"
    with pytest.raises(IdentificationError, match=r"index 0, 6, 12, 20\. .* a floor"):
        SemilinearGLM.from_expression(f"yes + no ~ {curve}", data, family=family).fit()
    res = SemilinearGLM.from_expression(
        f"yes + no ~ {curve}", data[data.x > 0], family=family
    ).fit()
    assert_printed(res.params.filter(like="ed50"), "252.256 378.46 119.713 88.805")
    floor = f"yes + no ~ floor + (1 - floor) * {curve}"
    assert 0 < SemilinearGLM.from_expression(floor, data, family=family).fit().params["floor"] < 0.1
