"""Places where pandas, patsy or statsmodels would lead to a wrong number without a word."""

import threading

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance
from statsmodels.stats.outliers_influence import OLSInfluence

from sm_nlci import SemilinearGLM, SemilinearModel, exceptions
from sm_nlci.inference.simulation import workers

POISSON = sm.families.Poisson()


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    x, e, o = random.uniform(0, 4, 60), random.uniform(1, 9, 60), random.normal(0, 0.3, 60)
    frame = pd.DataFrame(
        {"x": x, "e": e, "o": o, "g": np.arange(60) // 10, "t": np.arange(60) % 10}
    )
    counts, positive = random.poisson(e * np.exp(0.3 * x + o)), random.gamma(4, np.exp(0.3 * x) / 4)
    return frame.assign(y=1 + x + random.normal(size=60), c=counts, p=positive)


def model(formula, data, **options):
    return SemilinearModel.from_formula(formula, data, **options)


@pytest.mark.parametrize("term", ["np.where(~b, x, 0)", "I(b * x)", "I(b * t)"])
def test_booleans_with_a_gap_stay_booleans(data, term):
    data["b"] = (data.o > 0).astype("boolean")
    data.loc[2, "b"] = pd.NA
    complete = data.dropna().astype({"b": bool})
    res, peer = model(f"y ~ {term}", data).fit(), smf.ols(f"y ~ {term}", complete).fit()
    assert_allclose(res.params, peer.params)
    assert_allclose(res.predict(data).dropna(), peer.fittedvalues)


def test_labels_out_of_order_in_a_subset_are_pointed_out(data):
    with pytest.warns(exceptions.SpecificationWarning, match="another order"):
        model("y ~ x", data, subset=data.sort_values("x").index[:40])
    assert model("y ~ x", data, subset=data.index[5:45]).fit().nobs == 40


def test_a_summary_of_dates_counts_in_days(data):
    data["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(data.t, "D")
    res = model("y ~ I(day - day.min())", data).fit()
    assert_allclose(res.params, smf.ols("y ~ t", data).fit().params)
    assert_allclose(res.predict(data[5:8]), res.fittedvalues[5:8])


def test_a_new_offset_never_drops_the_exposure(data):
    res = SemilinearGLM.from_formula("c ~ x", data, family=POISSON, exposure="e").fit()
    with pytest.raises(ValueError, match="give `exposure` too"):
        res.predict(offset=0)
    assert_allclose(res.predict(exposure="e", offset=0), res.fittedvalues)
    assert_allclose(res.predict(exposure=1), res.fittedvalues / data.e)


def test_scale_score_and_residuals_of_a_glm(data):
    robust = SemilinearGLM.from_formula("c ~ x", data, family=POISSON).fit("HC0")
    assert robust.scale == 1 and robust.resid_pearson.index.equals(data.index)
    gamma = sm.families.Gamma(sm.families.links.Log())
    ours, peer = (
        SemilinearGLM.from_formula("p ~ x", data, family=gamma),
        smf.glm("p ~ x", data, family=gamma),
    )
    assert_allclose(ours.score([0.2, 0.1]), peer.score(np.array([0.2, 0.1])))


def test_a_variance_function_of_ones_own_is_refused(data):
    family = sm.families.Poisson()
    family.variance = sm.families.varfuncs.mu_squared
    with pytest.raises(ValueError, match="variance function of its own"):
        SemilinearGLM.from_formula("c ~ x", data, family=family)


@pytest.mark.parametrize(
    "fit",
    [
        lambda formula, data: SemilinearGLM.from_formula(formula, data, family=POISSON).fit(),
        lambda formula, data: model(formula, data).fit(quantile=0.9),
        lambda formula, data: model(formula, data).fit(norm=1.5),
        lambda formula, data: model(formula, data, ar=1).fit(),
    ],
)
def test_anova_needs_plain_least_squares(data, fit):
    small, large = fit("c ~ 1", data), fit("c ~ x", data)
    with pytest.raises(exceptions.NotApplicableError, match="anova_lm"):
        sm.stats.anova_lm(small, large)


def test_a_quantile_fit_has_no_r_squared(data):
    assert not hasattr(model("y ~ x", data).fit(quantile=0.9), "rsquared")


def test_influence_with_absorbed_effects(data):
    data["y"] *= 10
    res, peer = model("y ~ x", data, absorb="g").fit(), smf.ols("y ~ x + C(g)", data).fit()
    assert_allclose(res.get_influence().cov_ratio, peer.get_influence().cov_ratio)
    for misreading in (OLSInfluence, lambda res: sandwich_covariance.cov_cluster(res, data.g)):
        with pytest.raises(exceptions.NotApplicableError, match="absorbed"):
            misreading(res)


def test_periods_as_text_need_an_order(data):
    labels = [f"m{k}" for k in range(3, 13)]
    text, linear = np.array(labels)[data.t], model("y ~ x", data)

    def errors(time):
        return linear.fit("hac-groupsum", {"time": time, "maxlags": 2}).bse

    with pytest.raises(exceptions.DataError, match="holds text"):
        errors(text)
    assert_allclose(errors(pd.Series(pd.Categorical(text, labels, ordered=True))), errors("t"))


def test_no_choice_of_df_correction_means_yes(data):
    res = model("y ~ x", data).fit("cluster", {"groups": "g", "df_correction": None})
    assert res.df_resid_inference == 5


def test_threads_obey_the_configured_number_of_jobs():
    with joblib.parallel_config(n_jobs=2):
        names = set(workers.run(lambda _: threading.current_thread().name, range(8), None, False))
    assert threading.current_thread().name not in names


@pytest.mark.parametrize("misreading", [OLSInfluence, sandwich_covariance.cov_hc3])
def test_leverages_from_the_columns_alone_are_refused(renal, misreading):
    with pytest.raises(exceptions.NotApplicableError, match="nonlinear parameters"):
        misreading(renal)


@pytest.mark.parametrize(
    "term",
    [
        "I(t & 1)",
        "I((t & 1) * whole**-1)",
        "I(np.arange(20.0)[t] ** 2)",
        "I((t.max() - t) & 3)",
        "wait.dt.days",
        "I(wait / pd.Timedelta('7D'))",
        "I(wait > pd.Timedelta('9D'))",
        "I((day - day.min()).dt.days)",
        "I((day - day.max()) / np.timedelta64(1, 'h'))",
        "I((wait - wait.max()).dt.total_seconds())",
        "np.clip(x, *np.quantile(x, [0.1, 0.9]))",
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_code_that_needs_a_columns_own_type(data, term, zone, tmp_path):
    data["whole"] = data.e.round()
    data["wait"] = pd.to_timedelta(53 * data.t + data.g, "h")
    data["day"] = pd.Timestamp("2020-03-20 06:30", tz=zone) + data.wait
    data.loc[[0, 59], "y"] = np.nan
    res, peer = model(f"y ~ {term}", data).fit(), smf.ols(f"y ~ {term}", data).fit()
    assert_allclose(res.params, peer.params, rtol=1e-6)
    res.save(tmp_path / "fit")
    for one in (res, type(res).load(tmp_path / "fit")):
        assert_allclose(one.predict(data[5:8]), peer.fittedvalues.loc[5:7], rtol=1e-6)
        assert_allclose(one.resid, peer.resid, atol=1e-6)


def test_a_difference_from_a_date_counts_in_days(data):
    data["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(data.t, "D")
    res = model("y ~ hinge(day - pd.Timestamp('2020-03-01'), a)", data).fit()
    assert_allclose(res.params, model("y ~ hinge(t, a)", data).fit().params)


@pytest.mark.parametrize("contrast", ["Treatment", "Sum"])
def test_a_reference_level_without_rows_is_pointed_out(data, contrast):
    formula = f"y ~ C(g, {contrast}(2))"
    assert len(model(formula, data).fit().params) == 6
    with pytest.warns(exceptions.SpecificationWarning, match="stands for the level 3"):
        model(formula, data.assign(y=data.y.where(data.g != 2)))


@pytest.mark.parametrize("as_given", [np.asarray, pd.Series])
def test_an_exposure_for_the_subset_alone(data, as_given):
    keep = data.t > 2
    given = {
        "exposure": as_given(data.e[keep]),
        "offset": as_given(data.o[keep]),
        "family": POISSON,
    }
    res = SemilinearGLM.from_formula("c ~ x", data, keep, **given).fit()
    peer = smf.glm("c ~ x", data, subset=keep, **given).fit()
    assert_allclose(res.params, peer.params)
    assert_allclose(res.null, peer.null)


def test_an_exposure_by_name_where_labels_repeat(data, tmp_path):
    data = data.assign(c=data.c.where(data.t > 0)).set_index("g")
    res = SemilinearGLM.from_formula("c ~ x + e", data, family=POISSON).fit()
    res.save(tmp_path / "fit")
    for one in (res, type(res).load(tmp_path / "fit")):
        assert_allclose(one.predict(exposure="e"), res.fittedvalues * data.dropna().e)


def test_criteria_for_overdispersed_counts(data):
    ours = SemilinearGLM.from_formula("c ~ x", data, family=POISSON)
    peer, quasi = smf.glm("c ~ x", data, family=POISSON).fit(), ours.fit(scale="X2")
    assert_allclose([ours.fit().aic, ours.fit().bic_llf], [peer.aic, peer.bic_llf])
    assert_allclose(quasi.info_criteria("qaic", 3.0), peer.info_criteria("qaic", 3.0))
    assert "AIC" in str(ours.fit().summary()) and "AIC" not in str(quasi.summary())
    with pytest.warns(exceptions.InferenceWarning, match="no likelihood"):
        assert quasi.aic < peer.aic
    with pytest.raises(ValueError, match="same for every model"):
        quasi.info_criteria("qaic")


def test_the_large_sample_likelihood_ratio(data):
    res, peer = model("y ~ x + o", data).fit("HC0"), smf.ols("y ~ x + o", data).fit(cov_type="HC0")
    expected = peer.compare_lr_test(smf.ols("y ~ x", data).fit()._results, large_sample=True)
    assert_allclose(res.compare_lr_test(model("y ~ x", data).fit(), True), tuple(expected))


def test_refusals_name_their_cause(data):
    binomial, inverse = sm.families.Binomial(), sm.families.links.InversePower()
    data["b"] = data.y > 3
    for formula, frame in [("C(b) ~ x", data), ("b ~ x", data.astype({"b": "category"}))]:
        with pytest.raises(exceptions.DataError, match="is categorical.*which is a success"):
            SemilinearGLM.from_formula(formula, frame, family=binomial)
    with pytest.raises(exceptions.DataError, match="fit the negative"):
        SemilinearGLM.from_formula("I(-p) ~ x", data, family=sm.families.Gaussian(inverse))
    with pytest.raises(exceptions.NotApplicableError, match="ar=1"):
        model("y ~ x", data, ar=1).fit().compare_lm_test(model("y ~ 1", data, ar=1).fit())
    with pytest.raises(ValueError, match="use_correction"):
        model("y ~ x", data).fit("hac-panel", {"groups": "g", "maxlags": 1, "use_correction": True})
    with pytest.raises(exceptions.FormulaError, match="^Cannot evaluate"):
        model("y ~ C(g + np.log())", data)  # the column c is no misspelling of C
