"""Cases in which a method's usual route breaks down."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import coverage_study, hinge, select_breaks
from sm_nlci.exceptions import FitWarning, InferenceWarning, NotApplicableError

from .. import plain
from ..helpers import BROKEN_LINE, broken_line, ends, fit, fit_expression, unwarned


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def late_group(place):
    """The rows of group a begin only at x = 2."""
    x = np.linspace(0, 10, 400)
    g = np.where((x > 2) & (np.arange(400) % 2 == 0), "a", "b")
    return pd.DataFrame({"x": x, "g": g, "y": 2 * hinge(x, place) + 0.5 * noise(400)})


BY_GROUP = "y ~ x * C(g) + hinge(x, theta):C(g)"


def test_posterior_skips_a_long_singular_stretch():
    res = fit(BY_GROUP, late_group(5))
    assert_allclose(ends(res.conf_set("theta", method="bayes")), ends(res.conf_set("theta")), 2e-3)


def test_fit_and_tests_share_one_range_and_a_better_fit_beyond_it_is_reported():
    with pytest.warns(FitWarning, match="a better fit lies outside"):
        res = fit(BY_GROUP, late_group(1))
    assert res.conf_set("theta").lower_status == "bound"
    for method in ("profile", "clr-exact", "bootstrap", "lack-of-fit"):
        assert res.test_value("theta", 1, method).pvalue == 0


def test_joint_test_where_the_hinge_vanishes():
    data = pd.DataFrame({"x": np.arange(1.0, 21), "y": noise(20, 1)})
    with unwarned():
        res = fit(BROKEN_LINE, data)
    ratio = (plain.ssr_of(data[["x"]].to_numpy(), data.y.to_numpy()) - res.ssr) / 2 / res.scale
    targets = ["theta", "Intercept"]
    assert_allclose(res.test_value(targets, [20, 0]).pvalue, stats.f.sf(ratio, 2, 16))
    for method in ("clr", "clr-exact"):
        assert res.test_value(targets, [20, 0], method).pvalue > 0.2
        assert res.test_value(targets, [20, 5], method).pvalue < 0.001


def test_bootstrap_set_of_a_clustered_threshold_agrees_with_its_test():
    random, x, cluster = np.random.default_rng(1), np.arange(400) / 400, np.arange(400) // 20
    y = 2 * (x > 0.5) + random.normal(size=20)[cluster] + 0.3 * random.normal(size=400)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    res = fit("y ~ step(x, g)", pd.DataFrame({"x": x, "y": y}), options)
    found = res.conf_set("g", method="bootstrap")
    assert found.lower < 0.45 and found.upper > 0.55
    for value in np.arange(0.401, 0.62, 0.02):
        assert (value in found) == (res.test_value("g", value, "bootstrap").pvalue > 0.05)


def test_thresholds_take_hansens_law_in_differences_and_joint_tests():
    x = np.arange(120.0)
    y = 1.2 * ((x >= 40) & (x < 80)) + noise(120)
    res = fit("y ~ step(x, a) + step(x, b)", pd.DataFrame({"x": x, "y": y}), min_obs=6)
    least = min(plain.ssr_of(np.c_[x * 0 + 1, x > a, x > a + 40], y) for a in range(5, 74))
    assert_allclose(res.test_value("b - a", 40).statistic, 120 * (least / res.ssr - 1))
    random = np.random.default_rng(0)
    hansen = 2 * random.exponential(size=(2, 2, 200_000)).max(axis=0)
    for targets, values, law in [
        (["a", "b"], [36, 79], hansen.sum(axis=0)),
        (["a", "Intercept"], [36, 0], hansen[0] + random.f(1, 115, 200_000)),
    ]:
        test = res.test_value(targets, values)
        assert 0.01 < test.pvalue == pytest.approx(np.mean(law > 2 * test.statistic), abs=0.004)


def test_inverse_prediction_finds_narrow_features():
    x = np.linspace(0, 100, 1000)
    data = pd.DataFrame({"x": x, "y": 5 * np.exp(-(((x - 50.6) / 0.4) ** 2)) + 0.1 * noise(1000)})
    found = fit("y ~ np.exp(-((x - 50.6) / 0.4)**2)", data).inverse_prediction(2.5)
    roots = 50.6 + 0.4 * np.sqrt(np.log(2)) * np.array([-1, 1])
    assert_allclose(np.mean(found.intervals, axis=1), roots, atol=0.02)
    wave = fit("y ~ np.sin(4 * x)", data.assign(y=np.sin(4 * x) + 0.1 * noise(1000)))
    assert len(wave.inverse_prediction(0.5, over=(0, 100)).intervals) == 128


def test_robust_errors_warn_of_an_estimate_that_rests_on_one_row():
    data = pd.DataFrame({"x": np.arange(20.0), "y": noise(20) + 8 * (np.arange(20) == 19)})
    with pytest.warns(FitWarning, match="single row at index 19"):
        res = fit("y ~ step(x, g)", data, {"cov_type": "HC3"})
    assert_allclose(res.bse.iloc[1], res.model.fit().bse.iloc[1], 0.05)


@pytest.mark.parametrize("method", ["profile", "wald"])
def test_joint_tests_need_more_clusters_than_targets(method):
    with unwarned():
        res = fit(BROKEN_LINE, broken_line(), {"cov_type": "cluster", "cov_kwds": {"groups": "g"}})
    with pytest.raises(NotApplicableError, match="too few clusters"):
        res.test_value(["Intercept", "x", "theta"], [1, 0.5, 6], method)


def test_a_break_that_rests_on_one_cluster_draws_a_warning():
    data = broken_line(200).assign(firm=lambda d: np.where(d.x > 5.5, 0, d.index % 30))
    with pytest.warns(FitWarning, match="hinge.*rest mostly on one cluster"):
        res = fit(BROKEN_LINE, data, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}})
    assert "There are 30 clusters" in str(res.summary())


def test_wild_bootstrap_with_two_clusters_cannot_reject():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(60) % 2}}
    with unwarned():
        res = fit(BROKEN_LINE, broken_line(change=3), options)
    with pytest.warns(InferenceWarning, match="only 4 patterns"):
        assert res.test_term("theta", "bootstrap").pvalue == pytest.approx(0.5, abs=0.05)


def test_negative_two_way_variance_is_replaced_everywhere():
    data = broken_line().assign(a=np.arange(60) % 6, b=np.arange(60) // 10)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": ["a", "b"]}}
    with pytest.warns(FitWarning, match="negative variance"):
        res = fit("y ~ x + C(a) + C(b)", data, options)
    assert_allclose(res.conf_int(method="wald")[1], res.params + stats.norm.isf(0.025) * res.bse)
    assert_allclose(res.conf_int(), res.conf_int(method="wald"))


def test_each_regime_has_its_own_segment_and_line():
    data = broken_line().assign(y=lambda d: d.z * (1 + 2 * (d.x > 6)) + 0.3 * noise(60, 5))
    res = fit("y ~ z * step(x, theta)", data)
    table = res.segments("z")
    assert_allclose(table.slope, res.params[["z", "z:step(x, theta)"]].cumsum())
    assert table.x[0] == f"(-inf, {res.params['theta']:.5g}]"
    assert sum(line.get_label()[:4] == "x = " for line in res.plot(along="z").axes[0].lines) == 2


def test_r_squared_finds_a_constant_among_the_nonlinear_columns():
    one = fit_expression("y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))", broken_line())
    other = fit_expression("y ~ lo + d / (1 + exp((mid - x) / s))", broken_line())
    assert_allclose([one.rsquared, one.df_model], [other.rsquared, 3])


@pytest.mark.parametrize("term", ["hinge(x, t)", "step(x, t)", "np.exp(t * x)"])
def test_many_fixed_effects_agree_with_their_own_tests(term):
    data = broken_line(120).assign(firm=np.arange(120) % 15)
    res = fit(f"y ~ {term} + x + C(firm)", data)
    target = res.mean_at({"x": 7, "firm": 3})
    found = {name: res.conf_int().loc[name] for name in ("C(firm)[T.4]", "x", term)}
    for name, pair in [*found.items(), (target, ends(res.conf_set(target)))]:
        assert_allclose([res.test_value(name, end).pvalue for end in pair], 0.05, 1e-5)


def test_selection_uses_a_known_variance():
    data = broken_line(change=0.05, noise=0.01)
    assert select_breaks("y ~ x", data, "x", 1).n_breaks == 1
    assert select_breaks("y ~ x", data, "x", 1, cov_type="fixed scale").n_breaks == 0


def test_study_refuses_true_breaks_out_of_order():
    with unwarned():
        res = fit("y ~ hinge(x, a) + hinge(x, b)", broken_line())
    with pytest.raises(ValueError, match="ascending"):
        coverage_study(res, [0, 1, 1, 7, 3])


@pytest.mark.parametrize(
    "formula", ["y ~ x + hinge(x, a) + hinge(x, b)", "y ~ x + step(x, a) + step(x, b)"]
)
def test_many_rows_of_a_model_with_two_breaks_agree_with_single_sets(formula):
    data = broken_line(40)
    res = fit(formula, data.assign(y=data.y - 2 * hinge(data.x, 3)))
    x = np.linspace(0.1, 9.9, 25)
    single = [ends(res.conf_set(res.mean_at({"x": place}))) for place in x[::6]]
    assert_allclose(res.get_prediction({"x": x}).conf_int()[::6], single, atol=1e-5)
