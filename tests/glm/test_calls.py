"""The calls of a GLM's results, and what they say when the data or the request are at fault."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearGLM, coverage_study, datasets, hinge, select_breaks
from sm_nlci.design.response.family import Family
from sm_nlci.exceptions import (
    DataError,
    FitWarning,
    FormulaError,
    InferenceWarning,
    NotApplicableError,
)
from sm_nlci.inference.existence.term_tests import alternative_for
from sm_nlci.inference.prediction.plot_data import plot_data

from ..helpers import BROKEN_LINE, HINGE, ends
from .designs import counts, family, fit_glm, theirs

DATA = counts()
GRID = {"x": np.array([1.0, 4.9, 8.0])}


@pytest.fixture(scope="module", params=["Poisson", "Binomial", "Gamma"])
def res(request):
    """The gamma's usual link is decreasing."""
    response = {"Poisson": "y", "Binomial": "wins + losses", "Gamma": "I(y + 0.5)"}[request.param]
    return fit_glm(f"{response} ~ x + hinge(x, theta)", counts(200), request.param, trim=0.1)


def test_every_call_tells_one_story_on_the_scale_of_the_response(res):
    table = res.get_prediction(GRID, "profile").summary_frame()
    assert list(table) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    band = res.conf_band(GRID)
    assert (band.lower < table.mean_ci_lower).all() and (band.upper > table.mean_ci_upper).all()
    assert_allclose(band["mean"], res.predict(GRID))
    assert res.conf_band(GRID, side="upper").lower.eq(0).all()
    for x, (mean, _, low, high) in zip(GRID["x"], table.to_numpy()):
        target = res.mean_at({"x": x})
        found = res.conf_set(target, method="profile")
        assert_allclose([found.estimate, *ends(found)], [mean, low, high], rtol=1e-6)
        assert_allclose(res.test_value(target, high, "profile").pvalue, 0.05, rtol=1e-3)
    low, high = ends(res.conf_set(res.mean_at({"x": 2.0}), method="profile"))
    assert_allclose(res.inverse_prediction(high, over=(0, 4)).lower, 2, rtol=1e-5)
    twice = res.conf_set(2 * res.mean_at({"x": 2.0}), method="profile")  # by the general search
    assert_allclose(ends(twice), [2 * low, 2 * high], rtol=1e-5)
    assert_allclose(
        res.segments().iloc[0].iloc[-2:].astype(float),
        res.conf_int(method="profile").loc["x"],
        rtol=0.05,
    )


def test_regions_and_curves(res):
    region = res.conf_region(["theta", HINGE])
    outline = np.concatenate(region.boundary())[::15]
    assert_allclose(
        [res.test_value(["theta", HINGE], p, "profile").pvalue for p in outline], 0.05, 0.02
    )
    curve = res.confidence_curve("theta", values=ends(res.conf_set("theta", method="profile")))
    assert_allclose(curve.to_frame()["confidence"], 0.95, rtol=1e-4)


def test_the_plot_shows_the_response(res):
    ax = res.plot().axes[0]
    points = next(c for c in ax.collections if len(c.get_offsets()) == res.nobs).get_offsets()
    assert_allclose(points[:, 1], res.model.endog, atol=1e-9)
    x, y = ax.lines[0].get_data()
    assert_allclose(y, res.predict({"x": x}))


def test_saving(res):
    text, copy = str(res.summary()), pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == text and type(copy.model) is SemilinearGLM
    copy.remove_data()
    copy = pickle.loads(pickle.dumps(copy))
    assert str(copy.summary()) == text and copy.deviance == res.deviance
    assert_allclose(copy.predict(GRID), res.predict(GRID))


def test_the_ed50_is_the_same_as_a_parameter_and_by_inversion():
    data, kind = datasets.load("beetles"), family("Binomial")
    line = fit_glm("dead + alive ~ dose", data, kind)
    own = SemilinearGLM.from_expression("dead + alive ~ b * (dose - ed50)", data, family=kind).fit()
    found = line.inverse_prediction(0.5)
    assert_allclose(
        [found.estimate, *ends(found)], [own.params.ed50, *own.conf_int().loc["ed50"]], 1e-6
    )


def test_percent_change_under_a_log_link():
    res = fit_glm("events ~ x + hinge(x, theta)", DATA, "Poisson", exposure="t")
    first = res.percent_change(method="profile").iloc[0][["percent_change", "lower", "upper"]]
    slope = np.r_[res.params.x, res.conf_int(method="profile").loc["x"]]
    assert_allclose(first.astype(float), 100 * np.expm1(slope))
    with pytest.raises(NotApplicableError, match="log link"):
        fit_glm("wins + losses ~ x + hinge(x, theta)", DATA, "Binomial").percent_change()


@pytest.mark.parametrize("scale", [None, "X2"])
def test_select_breaks(scale):
    found = select_breaks(
        "events ~ x", DATA, "x", 2, family=family("Poisson"), exposure="t", scale=scale, trim=0.1
    )
    line, table = theirs("events ~ x", DATA, "Poisson", exposure=DATA.t), found.table
    assert found.n_breaks == 1
    assert_allclose(table.deviance[0], line.deviance)
    unit = (table.deviance[0] - table.deviance[1]) / (table.aic[0] - table.aic[1] + 4)
    assert unit == pytest.approx(1) if scale is None else 0.7 < unit < 1.3 and unit != 1


def test_the_test_for_a_break_is_of_the_fall_in_the_deviance():
    data = counts(change=-0.05)
    res, line = fit_glm(BROKEN_LINE, data, "Poisson"), theirs("y ~ x", data, "Poisson")
    bound, simulated = res.test_term("theta"), res.test_term("theta", "exact")
    assert bound.statistic == simulated.statistic
    assert 1.001 < (line.deviance - res.deviance) / bound.statistic**2 < 1.02  # Bartlett's factor
    single = stats.chi2.sf(bound.statistic**2, 1)
    assert 3 * single < simulated.pvalue < bound.pvalue * 1.2 < 2 * simulated.pvalue
    robust = res.model.fit("HC1").test_term("theta")
    assert robust.method == "bootstrap" and robust.pvalue < 0.05


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.floats(-1e4, 1e4), st.floats(1e-3, 1e3))
def test_row_order_units_and_nested_levels(seed, shift, factor):
    data = counts(80, seed=seed, name="Gamma")
    other = data.assign(x=shift + factor * data.x, y=data.y / factor).sample(frac=1, random_state=0)
    first, second = (
        fit_glm(BROKEN_LINE, d, family("Gamma", "Log"), trim=0.1) for d in (data, other)
    )
    one, two = (np.array(ends(r.conf_set("theta", method="profile"))) for r in (first, second))
    assert_allclose((two - shift) / factor, one, rtol=1e-5)
    assert_allclose(first.deviance, second.deviance)
    inner = first.conf_set("theta", 0.2, "profile")
    assert one[0] <= inner.lower and inner.upper <= one[1]


def test_separation_is_named_and_its_set_is_one_sided():
    data = pd.DataFrame({"x": np.arange(12.0), "y": [0, 1, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1]})
    with pytest.warns(FitWarning, match=r"separate: 4 rows.*\['step\(x, theta\)'\] grow"):
        res = fit_glm("y ~ step(x, theta)", data, "Binomial")
    assert_allclose(res.deviance, -2 * (3 * np.log(3 / 8) + 5 * np.log(5 / 8)))
    low, high = res.conf_int(method="profile").iloc[1]
    assert 0 < low < 3 and high == np.inf
    assert res.conf_set(res.mean_at({"x": 11}), method="profile").upper == 1
    with pytest.warns(FitWarning, match="separate: 12 rows"):
        res = fit_glm("I(x > 5) ~ x", data, "Binomial")
    assert res.deviance < 1e-8 and "separate" in str(res.summary())
    with pytest.warns(FitWarning, match="separate: 6 rows"):
        fit_glm("I(y * (x > 5)) ~ I(x > 5)", data, "Poisson")
    # An extreme mean alone is no separation.
    fit_glm("y ~ x", pd.concat([data, pd.DataFrame({"x": [200.0], "y": [1]})]), "Binomial")


@pytest.mark.parametrize(
    ("formula", "kind", "options", "error", "words"),
    [
        ("wins ~ x", "Binomial", {}, DataError, "between 0 and 1.*successes"),
        ("wins + I(-losses / 99) ~ x", "Binomial", {}, DataError, "is negative"),
        ("cbind(wins, losses) ~ x", "Binomial", {}, FormulaError, "successes . failures"),
        ("z ~ x", "Poisson", {}, DataError, "not be negative"),
        ("I(y * (x > 1)) ~ x", "Gamma", {}, DataError, "be positive.*Tweedie"),
        ("I(0 * y) ~ x", "Poisson", {}, DataError, "nothing to fit"),
        ("wins + losses ~ x", "Poisson", {}, FormulaError, "one response"),
        ("share ~ x", "Binomial", {"exposure": "t"}, FormulaError, "log link"),
        ("y ~ x", "Poisson", {"exposure": "z"}, DataError, "must be positive"),
        ("y ~ x", sm.families.Poisson, {}, FormulaError, "an instance"),
        ("y ~ x", "Poisson", {"ar": 1}, NotApplicableError, "HAC"),
        ("y ~ 0 + z", family("Poisson", "Identity"), {}, ValueError, "keep every mean between"),
    ],
)
def test_bad_models(formula, kind, options, error, words):
    with pytest.raises(error, match=words):
        fit_glm(formula, DATA, kind, **options)


def test_calls_with_no_meaning(res):
    for method in ["clr", "clr-exact", "bootstrap", "jackknife", "bayes"]:
        with pytest.raises(NotApplicableError, match="needs least squares"):
            res.conf_set("theta", method=method)
    for call in [
        lambda: res.get_prediction(GRID, "wald").conf_int(obs=True),
        lambda: res.inverse_prediction(0.5, new_observation=True),
    ]:
        with pytest.raises(NotApplicableError, match="family"):
            call()
    with pytest.raises(ValueError, match="lies strictly between"):
        res.inverse_prediction(-1)
    with pytest.raises(ValueError, match="`scale`"):
        res.model.fit("HC0", scale="X2")
    assert not hasattr(res, "rsquared")


def test_a_prediction_outside_the_means_range_warns():
    res = fit_glm(
        "share ~ x", DATA.query("x < 5"), family("Binomial", "Identity"), weights="trials"
    )
    with pytest.warns(InferenceWarning, match="On 1 rows"):
        assert res.predict({"x": [2, 50]})[1] == 1


def test_missing_rows_and_a_family_that_was_used_before():
    kind = family("Binomial")
    theirs("wins + losses ~ x", DATA[:50], kind)
    holed = DATA.assign(z=DATA.z.where(DATA.x > 1), x=DATA.x.where(DATA.x < 9))
    found, expected = (
        fit_glm("wins + losses ~ x", d, kind, offset="z") for d in (holed, holed.dropna())
    )
    assert_allclose([found.llf, *found.params], [expected.llf, *expected.params])
    assert len(kind.n) == 50


@pytest.mark.parametrize(
    "kind",
    [
        *map(family, ["Binomial", "Poisson", "Gamma", "InverseGaussian", "Gaussian"]),
        family("NegativeBinomial", alpha=0.7),
        family("Tweedie", var_power=1.4),
    ],
)
def test_draws_have_the_familys_moments(kind):
    own, size = Family.read(kind), 100_000
    scale = 1 if own.has_known_scale else 0.5
    y = own.draw(np.random.default_rng(0), np.full(size, 0.4), np.full(size, 3.0), scale)
    assert_allclose([y.mean(), y.var()], [0.4, scale * kind.variance(np.array([0.4]))[0] / 3], 0.03)


def test_a_coverage_study_draws_from_the_family():
    res = fit_glm("events ~ x", DATA.query("x < 5"), "Poisson", exposure="t")
    study = coverage_study(res, targets=["x"], methods=["wald"], reps=100, progress=False)
    assert 0.88 < study.coverage[0] < 1
    assert_allclose(study.mean_length, 2 * 1.96 * res.bse.x, rtol=0.02)
    with pytest.raises(NotApplicableError, match="nothing to simulate"):
        coverage_study(res.model.fit(scale="X2"), reps=2)


def test_bartletts_factor_for_a_column_on_few_counts():
    """The term rests on the last row, whose expected count is 2."""
    data = {"x": np.arange(400.0), "y": np.tile([1, 3], 200)}
    res = fit_glm("y ~ step(x, theta)", data, "Poisson", bounds={"theta": (398, 398.5)})
    expected = 1 + 1 / 12  # one over six times the count
    assert_allclose(alternative_for(res._fit, "theta").factor, expected, atol=2e-3)


def test_a_response_of_labels_or_truth_values():
    data = DATA.assign(s=np.where(DATA.y > 5, "yes", "no"), b=DATA.y > 5).sort_values("b")
    with pytest.raises(DataError, match=r"I\(s == 'no'\)"):
        fit_glm("s ~ x", data, "Binomial")
    res = fit_glm("b ~ x", data, "Binomial")
    assert_allclose(res.params, fit_glm("I(s == 'yes') ~ x", data, "Binomial").params)
    assert "correlated" not in str(res.summary())  # the rows are sorted by outcome, not by time


def test_a_plotted_band_is_close_to_the_exact_one(res):
    (series,) = plot_data(res._fit, None, 0.05, False, "profile").series
    exact = res.get_prediction({"x": series.grid[::9]}, "profile").conf_int().T
    assert np.abs((series.pointwise[:, ::9] - exact) / (exact[1] - exact[0])).max() < 0.03


def test_a_coefficients_set_has_a_gap_where_two_breaks_fit():
    x = np.linspace(0, 10, 61)
    y = np.round(np.exp(5 + 0.1 * (hinge(x, 3) - hinge(x, 7))))
    res = fit_glm(BROKEN_LINE, {"x": x, "y": y}, "Poisson", {"scale": 2}, trim=0.1)
    falling, rising = res.conf_set(HINGE, method="profile").intervals
    assert falling[1] < 0 < rising[0]
    pvalues = [res.test_value(HINGE, end, "profile").pvalue for end in (falling[1], rising[0])]
    assert_allclose(pvalues, 0.05, rtol=1e-3)
