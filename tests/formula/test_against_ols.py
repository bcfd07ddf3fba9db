"""Formulas with no theta, on a frame with gaps, categories and dates, beside `smf.ols`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_nlci.exceptions import DataError, FormulaError, SpecificationWarning

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression

ROW = np.arange(90)
DATA = broken_line(90).assign(
    y=lambda d: d.y.mask(ROW % 13 == 4),
    z=lambda d: d.z.mask(ROW % 17 == 9),
    g=lambda d: d.g.astype(object).mask(ROW == 20),
    k=ROW % 4,
    dose=pd.Categorical.from_codes(ROW % 3, ["low", "mid", "high"], ordered=True),
    day=pd.Timestamp("2021-01-01") + pd.to_timedelta(ROW // 15 * 40, "D"),
    flag=ROW % 5 == 0,
)
DATA.index = 3 * ROW[::-1]


def lag(values):
    return values.shift(1)


RIGHT_SIDES = [
    *(
        "x",
        "x + z",
        "g * x",
        "0 + g + z",
        "C(k) + flag",
        "C(k, Sum):x",
        "dose + x",
        "C(dose, Poly)",
    ),
    *("x.shift(1)", "y.shift(1) + x", "z.shift(2) + z.shift(-1)", "x.diff()", "z.diff(2) + g"),
    *(
        "x.cumsum()",
        "z.cumsum()",
        "np.cumsum(z)",
        "w.pct_change()",
        "x.rolling(3).mean()",
        "lag(x)",
    ),
    *("x.groupby(k).shift(1)", "x.groupby(k).transform('mean')", "x.rank()", "np.gradient(x)"),
    *("z.fillna(0) + z.isna()", "z.ffill()", "z.interpolate()", "np.nan_to_num(z)"),
    *("np.log(w).diff()", "I((z * w).abs())", "I((x * w).rank())", "I(x / (x * w).std())"),
    *("np.log(w).shift(1):g", "bs(x, df=5)", "bs(x, df=4) + z", "cr(x, df=4) - 1", "center(x) * z"),
    *("standardize(x) + g", "I(x - x.mean()) + z", "I(z - np.mean(z))", "I(x > np.median(x))"),
    *("I(dose >= 'mid')", "I(dose < 'high'):x", "dose.cat.codes", "C(pd.qcut(x, 3))"),
    *("C(day)", "C(day) + z", "day.dt.month", "C(day.dt.quarter)", "I(g == 'a') + g:x"),
]


@pytest.mark.parametrize("right", RIGHT_SIDES)
def test_coefficients_rows_and_predictions(right):
    ours, theirs = fit(f"y ~ {right}", DATA), smf.ols(f"y ~ {right}", DATA).fit()
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=1e-7)
    pd.testing.assert_series_equal(ours.resid, theirs.resid, atol=1e-8)
    used = ours.resid.index
    for res in (ours, pickle.loads(pickle.dumps(ours))):
        assert_allclose(res.predict(DATA)[used], theirs.fittedvalues, atol=1e-8)
        assert_allclose(res.fittedvalues, theirs.fittedvalues, atol=1e-8)


def test_a_subset_comes_before_a_lag_and_a_missing_weight_after():
    data, formula = DATA.assign(w=DATA.w.mask(ROW == 30)), "np.log(x).diff() ~ z.shift(1)"
    ours = fit(formula, data, subset=data.k > 0, weights="w")
    rows = data[data.k > 0]
    theirs = smf.wls(
        "dx ~ lagged", rows.assign(dx=np.log(rows.x).diff(), lagged=rows.z.shift(1)), weights=rows.w
    ).fit()
    assert_allclose(ours.params, theirs.params)


def test_a_lag_beside_a_break():
    made = DATA.assign(lagged=DATA.x.shift(1))
    ours, expected = (
        fit("y ~ z + hinge(x.shift(1), t)", DATA),
        fit("y ~ z + hinge(lagged, t)", made),
    )
    assert_allclose(ours.conf_int(), expected.conf_int())


def test_a_comparison_does_not_hide_a_gap():
    assert fit("x ~ I(z > 0)", DATA).nobs == DATA.z.notna().sum()


def test_the_order_of_categories_holds_on_plain_text_and_without_data():
    res = fit("y ~ I(dose >= 'mid')", DATA)
    res.remove_data()
    low, mid, high = pickle.loads(pickle.dumps(res)).predict({"dose": ["low", "mid", "high"]})
    assert low != mid == high
    with pytest.raises(DataError, match="level 'huge'"):
        res.predict({"dose": ["huge"]})


def test_an_array_left_over_does_not_stand_in_for_a_column():
    x = np.arange(90.0)  # noqa: F841
    with pytest.raises(FormulaError, match=r"there is 'x '.*Q\('x '\)"):
        fit(BROKEN_LINE, DATA.rename(columns={"x": "x "}))
    with pytest.warns(SpecificationWarning, match="there is 'X'"):
        fit("y ~ x", DATA.rename(columns={"x": "X"}))


@pytest.mark.parametrize("make", [fit, fit_expression])
@pytest.mark.parametrize(
    "formula, names, message",
    [
        ("y ~ np.exp(b * dose.mg)", {"x": "dose.mg"}, r"Q\('dose.mg'\)"),
        ("y ~ np.exp(b * mass.kg)", {"x": "mass.kg"}, r"Q\('mass.kg'\)"),
        ("yield ~ hinge(x, t)", {"y": "yield"}, r"Q\('yield'\)"),
        ("y ~ hinge(yield, t)", {"x": "yield"}, r"Q\('yield'\)"),
        ("y ~ ifelse(x < t, x, t)", {}, "np.where"),
        ("y ~ pmin(x, t)", {}, "np.minimum"),
        ("y ~ np.exp(b * X)", {}, "'x'"),
        ("y ~ hinge(ph, t)", {"x": "pH"}, "'pH'"),
        ("Y ~ hinge(x, t)", {}, "'y'"),
    ],
)
def test_messages_lead_to_the_cure(make, formula, names, message):
    with pytest.raises(FormulaError, match=message):
        make(formula, DATA.rename(columns=names))


@pytest.mark.parametrize("formula", [BROKEN_LINE, "y ~ np.log(x)", "x ~ y"])
def test_a_stray_text_cell_is_named(formula):
    data = broken_line(3000).astype({"x": object})
    data.loc[2500, "x"] = "<0.1"
    with pytest.raises(DataError, match="'<0.1' at index 2500"):
        fit(formula, data)
