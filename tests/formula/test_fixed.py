"""Known values of parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_nlci import SemilinearModel
from sm_nlci.exceptions import FormulaError

from ..helpers import BROKEN_LINE, assert_printed, broken_line, fit, fit_expression, shared

DATA = broken_line(60, 2)


def test_enzyme_molar():
    data = shared("cases/enzyme_molar")
    res = fit_expression("y ~ kcat * E * x / (Km + x)", data, fixed={"E": 1e-6})
    assert list(res.params.index) == ["kcat", "Km"] and res.df_resid == len(data) - 2
    assert_printed(res.params, "6.658832 0.000457")
    assert "Held fixed: E = 1e-06" in str(res.summary())


@pytest.mark.parametrize(
    "make, formula, fixed, written",
    [
        (fit, BROKEN_LINE, {"theta": 5}, "y ~ x + hinge(x, 5)"),
        (fit, BROKEN_LINE, {"x": 0.5}, "y ~ offset(0.5 * x) + hinge(x, theta)"),
        (fit, BROKEN_LINE, {"hinge(x,theta)": 2}, "y ~ x + offset(2 * hinge(x, theta))"),
        (fit, "y ~ x + bent_cable(x, t, d)", {"d": 1.5}, "y ~ x + bent_cable(x, t, 1.5)"),
        (fit_expression, "y ~ a + b * exp(k * x)", {"a": 1}, "y ~ 1 + b * exp(k * x)"),
        (fit_expression, "y ~ a[g] + b * exp(k * x)", {"a": 1}, "y ~ 1 + b * exp(k * x)"),
    ],
)
def test_equals_the_number_written_in(make, formula, fixed, written):
    res, expected = make(formula, DATA, fixed=fixed), make(written, DATA)
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(found.conf_int(), expected.conf_int(), 1e-6)
        assert_allclose(found.predict(DATA.head()), expected.predict(DATA.head()), 1e-6)
        assert (found.df_resid, found.aic) == pytest.approx((expected.df_resid, expected.aic))
    assert len(res.wald_test_terms().table) == len(expected.wald_test_terms().table)


@pytest.mark.parametrize("origin", [0, 1000])
def test_one_groups_break(origin):
    data, formula = DATA.assign(x=DATA.x + origin), "y ~ a + b * x + c * hinge(x, t[g])"
    res = fit_expression(formula, data, fixed={"t[b]": origin + 5})
    free = fit_expression(formula, data)
    rise = (res.ssr - free.ssr) / free.scale
    assert "t[b]" not in res.params and rise == pytest.approx(
        free.test_value("t[b]", origin + 5).statistic, rel=1e-5
    )


def test_a_date_and_a_basis():
    days = DATA.assign(x=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.x, "D"))
    expected = fit("y ~ x + hinge(x, 5)", DATA).ssr
    assert fit(BROKEN_LINE, days, fixed={"theta": "2020-01-06"}).ssr == pytest.approx(expected)
    model = SemilinearModel(
        DATA.y, np.ones(60), basis=lambda k, p: np.exp(k * DATA.x**p), fixed={"p": 1}
    )
    assert_allclose(model.fit().params, fit("y ~ np.exp(k * x)", DATA).params, 1e-6)


@pytest.mark.parametrize(
    "fixed, message",
    [({"thetta": 5}, "Did you mean 'theta'"), ({"theta": np.inf}, "finite"), (5, "must map")],
)
def test_mistakes(fixed, message):
    with pytest.raises(FormulaError, match=message):
        fit(BROKEN_LINE, DATA, fixed=fixed)
