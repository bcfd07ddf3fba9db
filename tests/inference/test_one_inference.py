"""One method for a whole fit, a summary that agrees with itself, and the notes on assumptions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from sm_nlci import SemilinearGLM, select_breaks
from sm_nlci.display.assumptions import assumption_notes
from sm_nlci.exceptions import InferenceWarning, NotApplicableError

from ..errors.test_against_others import ASSAY, assay
from ..helpers import BROKEN_LINE, davies_design, fit, fit_expression, unwarned, words
from ..simulations.test_ordinary_data import draw

HINGE = "hinge(x, theta)"
STEP = "y ~ x + step(x, theta)"


@pytest.fixture(scope="module")
def noise():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {"x": np.arange(60.0), "y": random.normal(size=60), "id": np.arange(60) % 12}
    )


@pytest.mark.parametrize("method", ["calibrated", "profile", "wald"])
def test_one_method_for_everything(noise, method):
    default = fit(BROKEN_LINE, noise, trim=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = default.model.fit(inference=method)
        table = res.summary2().tables[1]
        assert_allclose(table.iloc[:, 2], res.tvalues[:3])
        assert_allclose(table.iloc[:, 3], res.pvalues[:3])
        assert_allclose(res.conf_int(), default.conf_int(method=method))
        for name, ends in table.iloc[:, 4:].iterrows():  # a gap at zero parts the table's ends
            pieces = np.ravel(res.conf_set(name).intervals)
            assert np.isclose(ends.to_numpy()[:, None], pieces).any(axis=1).all()
        assert res.test_value(HINGE, 0).pvalue == pytest.approx(res.pvalues[HINGE], rel=1e-3)
        assert res.get_prediction({"x": [3]}).method == method
        assert res.inverse_prediction(0).method == method
        assert_allclose(res.segments(), default.segments(method=method))
    loaded = pickle.loads(pickle.dumps(res))
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert_allclose(loaded.pvalues, res.pvalues)
    assert_allclose(loaded.conf_int(), res.conf_int())


def test_a_table_of_models_stars_what_the_summary_does(noise):
    res = fit(STEP, noise, trim=0.1)
    with pytest.warns(InferenceWarning, match="summary's p-values differ"):
        assert res.pvalues["step(x, theta)"] < 0.05
    own = res.model.fit(inference="calibrated")
    assert own.pvalues["step(x, theta)"] > 0.1
    assert "*" not in summary_col(own, stars=True).tables[0].loc["step(x, theta)"].item()


def test_a_glm_and_a_selection_take_it(noise):
    data = noise.assign(y=np.random.default_rng(1).poisson(3, 60))
    model = SemilinearGLM.from_formula(BROKEN_LINE, data, family=sm.families.Poisson(), trim=0.2)
    assert model.fit(inference="wald").conf_set("x").method == "wald"
    chosen = select_breaks("y ~ x", noise, "x", max_breaks=1, inference="wald").results
    assert chosen.conf_set("x").method == "wald"
    assert "take it as known" in words(pickle.loads(pickle.dumps(chosen)))
    assert "select_breaks chose" not in words(chosen.model.fit())
    with pytest.raises(ValueError, match="`inference` must be one of"):
        model.fit(inference="bootstrap")


@pytest.mark.parametrize("formula", [BROKEN_LINE, STEP])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}])
def test_each_statistic_has_its_p_value(noise, formula, options):
    res = fit(formula, noise, options, trim=0.1)
    table = res.summary2().tables[1]
    law = stats.t(res.df_resid) if res.use_t else stats.norm
    assert_allclose(2 * law.sf(np.abs(table.iloc[:, 2])), table.iloc[:, 3], atol=5e-5)
    assert "Test for a break (theta)" in words(res)


@pytest.mark.parametrize("seed", range(6))
def test_a_hinge_and_its_break_have_one_p_value(seed):
    res = fit(BROKEN_LINE, davies_design(0.4, np.random.default_rng(seed)), trim=0.1)
    row = res.summary2().tables[1].loc[HINGE]
    assert row.iloc[3] == pytest.approx(res.test_term("theta").pvalue, abs=0.004)


def test_segments_inverse_and_curve_follow_the_calibrated_sets():
    res = fit(BROKEN_LINE, davies_design(0.6, np.random.default_rng(2)), trim=0.1)
    slope = res.conf_set(f"x + {HINGE}", method="calibrated")
    row = res.segments(method="calibrated").iloc[1]
    assert_allclose([row.slope_lower, row.slope_upper], [slope.lower, slope.upper], rtol=1e-4)
    with pytest.warns(InferenceWarning, match="may be too low"):
        assert res.segments().slope_lower[1] > row.slope_lower
    mean = res.conf_set(res.mean_at({"x": 8}), method="calibrated")
    found = res.inverse_prediction(mean.upper, over=(5, 10), method="calibrated")
    assert found.lower == pytest.approx(8, abs=0.1)
    curve = res.confidence_curve(f"x + {HINGE}", values=[slope.lower], method="calibrated")
    assert curve.to_frame().confidence.item() == pytest.approx(0.95, abs=1e-3)
    with pytest.raises(NotApplicableError, match="'profile' or 'calibrated'"):
        res.confidence_curve("x", method="wald")


def test_a_clustered_threshold_has_a_confidence_curve(noise):
    data = noise.assign(y=noise.y + 2 * (noise.x > 30))
    res = fit("y ~ step(x, theta)", data, {"cov_type": "cluster"}, groups="id")
    curve, found = res.confidence_curve("theta"), res.conf_set("theta", method="calibrated")
    inside = curve.to_frame().query("confidence < 0.95").value
    assert_allclose([inside.min(), inside.max()], [found.lower, found.upper], atol=1e-6)
    assert curve.plot().axes


@pytest.mark.parametrize(
    ("name", "note", "cure"),
    [
        ("spread", "variance='", "spread, variance"),
        ("spread", "cov_type='HC3'", "spread, HC3"),
        ("0.9 quantile", "cov_type='HC1'", "0.9 quantile, HC1"),
        ("groups", "random=['Intercept'] or cov_type='cluster'", "clusters"),
        ("lognormal", "resampling='residual'", None),
        ("ar, 0.9, short", "random walk", "ar, 0.5"),
        ("HAC, 0.9", "ar=1 in place of HAC", "HAC, 0.3"),
    ],
)
def test_a_note_names_the_cure_and_leaves_with_it(name, note, cure):
    def count(case, words):
        with unwarned(), np.errstate(all="ignore"):
            notes = [" ".join(assumption_notes(draw(case, 0, s)[0]._fit)) for s in range(8)]
        return sum(bool(text) and words in text for text in notes)

    assert count(name, note) >= 4
    assert count(cure or "sound", "") <= 1


def test_an_assay_is_sent_to_a_variance_function():
    assert "variance='power'" in words(fit_expression(ASSAY, assay(0)))


def test_the_advice_on_spread_can_be_followed():
    x = np.linspace(0, 10, 100)
    data = {"my x": x, "y": np.random.default_rng(0).normal(-5 - x, 0.1 + 0.2 * x)}
    assert """variance='~ Q("my x")'""" in words(fit('y ~ Q("my x")', data))
    assert "spread of" not in words(fit('y ~ Q("my x")', data, variance='~ Q("my x")'))


def test_too_few_lags_are_noted():
    new = np.random.default_rng(0).normal(size=600)
    for t in range(2, 600):
        new[t] += 1.5 * new[t - 1] - 0.7 * new[t - 2]
    data = {"x": np.arange(600.0), "y": new}
    assert "needs ar=2." in words(fit("y ~ x", data, ar=1))
    assert "residuals are correlated" not in words(fit("y ~ x", data, ar=2))
