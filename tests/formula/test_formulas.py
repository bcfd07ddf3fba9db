"""Formulas mean what they mean to patsy and statsmodels."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Binomial

from sm_nlci import SemilinearGLM, SemilinearModel, datasets, hinge
from sm_nlci.exceptions import SpecificationWarning

from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, fit_expression

DATA = broken_line(80).assign(k=np.arange(80) % 4, flag=np.arange(80) % 3 == 0)
SIGMA = 0.5 ** np.abs(np.subtract.outer(np.arange(80), np.arange(80)))
STATISTICS = (
    *("params", "bse", "tvalues", "pvalues", "llf", "aic", "bic", "ssr", "scale", "rsquared"),
    *("rsquared_adj", "resid", "wresid", "fittedvalues", "nobs", "df_model", "df_resid", "fvalue"),
    *("f_pvalue", "centered_tss", "ess", "mse_resid", "normalized_cov_params"),
)


def assert_same_fit(ours, theirs):
    assert list(ours.params.index) == list(theirs.params.index)
    assert ours.resid.index.equals(theirs.resid.index)
    for name in STATISTICS:
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-11, err_msg=name)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x",
        "y ~ 0 + x + z",
        "y ~ 0 + g + x",
        "y ~ x * g + C(k, Sum) + flag",
        "y ~ C(g, Treatment('b')):z + I(x**2)",
        "np.log(w) ~ bs(x, df=4) + center(z):C(k)",
        "y ~ standardize(x) + I(z > 0) + (z + w)**2",
        "y ~ x + hinge(x, 6)",
        "y ~ C(k % 2) + C(k, levels=[3, 2, 1, 0]):x + C(flag):z",
        "y ~ C(pd.cut(x, [-1, 3, 6, 11])) + cr(z, df=3, constraints='center')",
    ],
)
def test_formula_without_a_parameter_equals_ols(formula):
    ours, theirs = fit(formula, DATA), smf.ols(formula, DATA).fit()
    assert_same_fit(ours, theirs)
    new = DATA.iloc[[7, 3, 20]]
    pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))


def test_weights_and_sigma_equal_wls_and_gls():
    formula = "y ~ x + g"
    assert_same_fit(fit(formula, DATA, weights="w"), smf.wls(formula, DATA, weights=DATA.w).fit())
    assert_same_fit(fit(formula, DATA, sigma=SIGMA), smf.gls(formula, DATA, sigma=SIGMA).fit())
    assert_same_fit(fit(formula, DATA, sigma=DATA.w), smf.gls(formula, DATA, sigma=DATA.w).fit())


def test_known_variance_equals_ols():
    options = {"cov_type": "fixed scale", "cov_kwds": {"scale": 2.0}}
    ours, theirs = fit("y ~ x", DATA, options), smf.ols("y ~ x", DATA).fit(**options)
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(ours.pvalues, theirs.pvalues)


def test_subset_and_missing_rows_equal_ols():
    data = DATA.assign(y=DATA.y.mask(DATA.index % 9 == 0), g=DATA.g.mask(DATA.index % 11 == 3))
    subset = data.x > 2
    assert_same_fit(
        fit("y ~ x + g", data, subset=subset), smf.ols("y ~ x + g", data, subset=subset).fit()
    )


def test_a_missing_value_under_a_stateful_transform_drops_only_its_row():
    data = DATA.assign(z=DATA.z.mask(DATA.index == 5))
    formula = "y ~ center(z) + x + hinge(x, theta)"
    assert_allclose(fit(formula, data).params, fit(formula, data.dropna()).params)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + hinge(x, theta) + g + bs(z, df=4)",
        "y ~ hinge(x, theta):C(g) + x",
        "y ~ x + hinge(x, theta) * C(g)",
        "y ~ 0 + hinge(center(x), theta) + C(k)",
        "y ~ x + hinge(np.log(x), theta):w",
    ],
)
def test_columns_are_patsys_at_the_estimate(formula):
    res = fit(formula, DATA)
    scope = patsy.EvalEnvironment([{"theta": res.params["theta"], "hinge": hinge, "np": np}])
    columns = patsy.dmatrices(formula, DATA, scope, return_type="dataframe")[1]
    assert list(res.params.index) == [*columns.columns, "theta"]
    assert res.df_resid == len(DATA) - len(res.params)
    assert_allclose(res.model.exog, columns, atol=1e-10)
    assert_allclose(res.params.iloc[:-1], np.linalg.lstsq(columns, DATA.y, rcond=None)[0])
    assert_allclose(res.predict(DATA.iloc[:4]), res.fittedvalues.iloc[:4])


def test_a_leftover_theta_never_replaces_the_parameter():
    theta, hinge, C = 2.0, None, 3  # noqa: F841, F811
    res = SemilinearModel.from_formula("y ~ x + hinge(x, theta) + C(g)", DATA).fit()
    assert abs(res.params["theta"] - 6) < 1


def test_a_number_from_the_calling_scope_is_reported():
    rate = 0.3  # noqa: F841
    with pytest.warns(SpecificationWarning, match="rate = 0.3 from the calling scope"):
        res = fit("y ~ np.exp(rate * x)", DATA)
    assert "rate = 0.3 was taken from the calling scope" in str(res.summary())
    assert "rate" in fit("y ~ np.exp(rate * x)", DATA, start={"rate": 1}).params
    assert "rate" in fit_expression("y ~ a * exp(rate * x)", DATA).params


@pytest.mark.parametrize("q", ["text", np.ones(3), [1, 2], pd.DataFrame({"a": [1]}), None])
def test_a_leftover_that_is_no_number_is_named(q):
    with pytest.raises(ValueError, match="takes 'q' from the calling scope"):
        fit("y ~ np.exp(-q * x)", DATA)


def test_short_names_are_parameters_and_functions_come_from_the_caller():
    def bump(x, x0):
        return np.exp(-((x - x0) ** 2))

    own, spelt_out = fit("y ~ x + bump(x, x0)", DATA), fit("y ~ x + np.exp(-(x - x0)**2)", DATA)
    assert_allclose(own.params, spelt_out.params, 1e-6)


def test_a_column_in_a_parameters_place_is_data():
    res = fit("y ~ x + hinge(x, k)", DATA)
    assert_same_fit(res, smf.ols("y ~ x + hinge(x, k)", DATA).fit())


def test_summaries_of_a_column_are_not_recomputed_on_new_rows():
    res = fit("y ~ I(x - x.mean()) + hinge(x, theta)", DATA)
    assert_allclose(res.predict(DATA.iloc[:3]), res.fittedvalues.iloc[:3])


def test_prediction_keeps_the_index_and_refuses_a_new_level():
    res = fit("y ~ g + x + hinge(x, theta)", DATA)
    new = pd.DataFrame({"x": [1, np.nan, 9], "g": "b"}, index=["p", "q", "r"])
    params = res.params
    expected = params["Intercept"] + params["g[T.b]"] + params["x"] * new.x
    expected += params[HINGE] * hinge(new.x, params["theta"])
    pd.testing.assert_series_equal(res.predict(new), expected, check_names=False)
    with pytest.raises(ValueError, match="level 'd', which the model has not seen"):
        res.predict({"x": [1], "g": ["d"]})


def test_offset_of_a_column():
    res = fit("y ~ offset(0.5 * x) + hinge(x, theta)", DATA)
    moved = fit("y ~ hinge(x, theta)", DATA.assign(y=DATA.y - 0.5 * DATA.x))
    assert_allclose(res.conf_int(), moved.conf_int())
    assert_allclose(res.predict({"x": [8]}), moved.predict({"x": [8]}) + 4)


def test_the_beetles_have_their_known_logit_fit():
    data = datasets.load("beetles").assign(x=lambda d: np.log10(d.dose))
    res = SemilinearGLM.from_formula("dead + alive ~ x", data, family=Binomial()).fit()
    assert_allclose([*res.params, res.deviance], [-60.72, 34.27, 11.23], rtol=2e-3)


@pytest.mark.parametrize(
    "name", [name for name in datasets.names() if name not in ("beetles", "patients")]
)
def test_datasets_are_fresh_copies_with_a_source(name):
    spoilt = datasets.load(name)
    spoilt.loc[0, "y"] = np.nan
    data = datasets.load(name)
    assert list(data.columns) == ["x", "y"] and data.notna().all(axis=None)
    assert "Table" in data.attrs["source"]
    assert fit(BROKEN_LINE, data).nobs == len(data)
