"""Everything above the engine, under error models; and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearGLM, SemilinearModel, coverage_study, select_breaks
from sm_nlci.exceptions import (
    DataError,
    FitWarning,
    FormulaError,
    IdentificationError,
    NotApplicableError,
)

from ..helpers import (
    BROKEN_LINE,
    HINGE,
    assert_printed,
    broken_line,
    ends,
    fit,
    fit_expression,
    shared,
    unwarned,
    words,
)
from .test_against_others import ASSAY, KNOWN, assay, subjects

MIXED = {"groups": "id", "random": ["Intercept", "x"]}
OPTIONS = {
    "random": MIXED,
    "random hinge": {"groups": "id", "random": ["Intercept", HINGE]},
    "two lags": {"groups": "id", "time": "x", "ar": 2},
    "variance": {"variance": "~ x + C(half)"},
    "power": {"variance": "power"},
    "all": {"groups": "id", "random": "Intercept", "ar": 1, "variance": "~ x", "absorb": "third"},
}


@pytest.fixture(scope="module")
def data():
    found = subjects(12, change=4, deviations=(1, 0.2, 0.4))
    return found.assign(y=found.y + 5, half=found.id % 2, third=np.arange(96) % 3)


@pytest.mark.parametrize("name", OPTIONS)
def test_every_call_gives_an_answer_that_holds_together(data, name):
    res = fit(BROKEN_LINE, data, **OPTIONS[name])
    assert "Error model" in words(res) and "Error model" in res.summary().as_html()
    assert len(res.summary2().tables) >= 4
    with unwarned():
        profile, calibrated = (res.conf_set(HINGE, method=m) for m in ("profile", "calibrated"))
        assert (
            calibrated.lower < profile.lower < res.params[HINGE] < profile.upper < calibrated.upper
        )
        assert calibrated.length < 1.3 * profile.length
        assert res.test_value(HINGE, profile.upper).pvalue == pytest.approx(0.05, abs=1e-4)
        assert res.test_value(HINGE, calibrated.lower, "calibrated").pvalue == pytest.approx(
            0.05, abs=1e-3
        )
        assert res.test_term("theta").pvalue < 0.01
        assert res.segments().slope.iloc[0] == pytest.approx(res.params["x"])
        frame = res.get_prediction(data.head(8)).summary_frame()
        assert (frame.obs_ci_lower < frame.mean_ci_lower).all()
        assert (res.conf_band(data.head(8).assign(third=0)).upper > 0).all()
        x = res.inverse_prediction(
            frame.obs_ci_lower[6],
            "x",
            at={"half": 0} if name == "variance" else {"third": 0} if name == "all" else None,
            new_observation=True,
        )
        # Far out, a variance that grows with x takes in any y again.
        assert x.intervals[0][1] == pytest.approx(6, abs=2e-3)
        assert res.plot().axes[0].lines
    loaded = pickle.loads(pickle.dumps(res))
    assert words(loaded).split("Df Res")[1] == words(res).split("Df Res")[1]
    loaded.remove_data()
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(loaded)).error_params, res.error_params
    )


def test_sets_for_random_coefficients_are_lme4s():
    """lme4's confint, on Reaction ~ Days + (Days | Subject)."""
    sleep = shared("published/sleepstudy")
    res = fit("Reaction ~ Days", sleep, groups="Subject", random=["Intercept", "Days"])
    found = [ends(res.conf_set(name)) for name in res.error_params.index]
    assert_printed(found, "14.38 37.72 3.80 8.75 -0.48 0.68 22.90 28.86")


@pytest.mark.parametrize(
    ("options", "name", "known"),
    [
        ({"variance": "~ x"}, "variance[x]", lambda d, v: {"weights": np.exp(-v * d.x)}),
        (
            {"ar": 1},
            "rho",
            lambda d, v: {"sigma": v ** np.abs(np.subtract.outer(*[np.arange(len(d))] * 2))},
        ),
    ],
)
def test_a_set_for_an_error_parameter_lets_theta_move(options, name, known):
    data = broken_line(40, change=0.8).sort_values("x")
    res = fit(BROKEN_LINE, data, **options)
    for end in ends(res.conf_set(name)):
        held = fit(BROKEN_LINE, data, **known(data, end))
        assert 2 * (res.llf - held.llf) == pytest.approx(3.8415, abs=5e-3)
        assert res.test_value(name, end).pvalue == pytest.approx(0.05, abs=1e-3)


def test_a_variance_of_zero_and_a_correlation_of_one_are_plain_outcomes():
    data = subjects(10, deviations=(0, 0, 0))
    data["y"] -= 0.8 * (data.groupby("id").y.transform("mean") - data.y.mean())
    res = fit(BROKEN_LINE, data, groups="id", random="Intercept")
    assert res.llf == pytest.approx(fit(BROKEN_LINE, data).llf, abs=1e-7)
    assert "The variance of Intercept is estimated as zero" in words(res)
    found = res.conf_set("sd(Intercept)")
    assert (found.lower, found.lower_status) == (0, "domain") and 0.1 < found.upper < 0.5
    assert res.compare_lr_test(fit(BROKEN_LINE, data))[1] == pytest.approx(1, abs=1e-3)
    data["y"] += (data.id - 5) * (1 + data.x) / 5
    res = fit(BROKEN_LINE, data, **MIXED)
    assert "perfectly correlated" in words(res)
    assert res.conf_set("corr(Intercept, x)").upper == 1


def test_nested_error_models(data):
    none, one, two = (
        fit(KNOWN, data, groups="id", random=r) for r in (None, "Intercept", MIXED["random"])
    )
    statistic, pvalue, df = one.compare_lr_test(smf.ols("y ~ x + np.maximum(x - 4, 0)", data).fit())
    assert (statistic, df) == (pytest.approx(2 * (one.llf - none.llf)), 1)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1) / 2)
    statistic, pvalue, df = two.compare_lr_test(one)
    assert (pvalue, df) == (pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean()), 2)
    lags = [fit(KNOWN, data, groups="id", ar=p) for p in (1, 2)]
    statistic, pvalue, _ = lags[1].compare_lr_test(lags[0])
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    power, cv = (fit_expression(ASSAY, assay(), variance=v) for v in ("power", "cv"))
    assert power.compare_lr_test(cv)[2] == 1
    with pytest.raises(ValueError, match="special case"):
        two.compare_lr_test(lags[0])
    with pytest.raises(NotApplicableError, match="compare_lr_test"):
        two.compare_f_test(one)


def test_predictions_for_units(data):
    res = fit(KNOWN, data, **MIXED)
    new = pd.DataFrame({"x": [2.0, 9.0], "id": [3, 5]})
    z = np.c_[[1, 1], new.x]
    population = res.get_prediction(new, "delta")
    assert_allclose(population.var_resid, res.scale + np.diag(z @ res.cov_re.to_numpy() @ z.T))

    # Henderson's equations give the error of the fixed and the random coefficients together.
    def columns(d):
        own = np.eye(12)[d.id]
        return np.c_[
            np.ones(len(d)), d.x, np.maximum(d.x - 4, 0), own, own * d.x.to_numpy()[:, None]
        ]

    matrix = columns(data).T @ columns(data) / res.scale
    matrix[3:, 3:] += np.kron(np.linalg.inv(res.cov_re), np.eye(12))
    rows = np.linalg.solve(matrix, columns(new).T).T
    found = res.get_prediction(new, by_unit=True)
    assert_allclose(found.predicted_mean, rows @ columns(data).T @ data.y / res.scale)
    assert_allclose(found.se_mean**2, np.diag(rows @ columns(new).T))
    assert_allclose(found.se_obs**2, found.se_mean**2 + res.scale)
    with pytest.raises(DataError, match="unit 99, which the model has not seen"):
        res.predict(new.assign(id=99), by_unit=True)
    lines = fit(BROKEN_LINE, data, **MIXED).plot().axes[0].lines
    assert sum(line.get_linewidth() == 0.6 for line in lines) == 12


def test_a_new_observations_interval_follows_the_variance():
    res = fit_expression(ASSAY, assay(), variance="cv")
    found = res.get_prediction({"x": [0.03, 100]}, "delta")
    assert_allclose(
        np.sqrt(found.var_resid) / found.predicted_mean,
        res.error_params["cv"] * (24 / 20) ** 0.5,
        rtol=1e-5,
    )
    data = broken_line()
    with pytest.raises(DataError, match="depends on 'z'"):
        fit(BROKEN_LINE, data, variance="~ z").get_prediction({"x": [1]}, "delta").summary_frame()


def test_the_number_of_breaks_and_a_study_of_coverage(data):
    random = ["Intercept", "hinge(x, theta1)"]
    chosen = select_breaks("y ~ x", data, "x", 2, groups="id", random=random)
    assert chosen.n_breaks == 1 and list(chosen.results.cov_re) == random
    assert select_breaks("y ~ x", data, "x", 2, "sequential", variance="~ x", **MIXED).n_breaks == 1
    for res in (fit(KNOWN, data, **MIXED), fit(KNOWN, data, variance="power")):
        table = coverage_study(res, targets=["x"], methods=["profile"], reps=40, n_jobs=1)
        assert table.coverage[0] > 0.8
        assert table.mean_length[0] == pytest.approx(
            res.conf_set("x", method="profile").length, rel=0.25
        )


@pytest.mark.parametrize(
    "times",
    [
        lambda t: 1990 + t,
        lambda t: t / 4,
        lambda t: pd.date_range("2020-01-31", periods=9, freq=pd.offsets.MonthEnd())[t],
        lambda t: pd.date_range("2020-03-25", periods=9, tz="Europe/Oslo")[t],
        lambda t: pd.period_range("2020Q1", periods=9, freq="Q")[t],
        lambda t: pd.Categorical.from_codes(t, list("ihgfedcba"), ordered=True),
    ],
)
def test_time_in_any_form_shows_the_same_gaps(data, times):
    gappy = data.assign(y=data.y.mask(data.index.isin([3, 12, 13])))
    expected = fit(KNOWN, gappy, groups="id", ar=1)
    rows = gappy.dropna().sample(frac=1, random_state=0)
    found = fit(KNOWN, rows.assign(t=times(rows.x.to_numpy(int))), groups="id", time="t", ar=1)
    assert (found.llf, found.rho) == pytest.approx((expected.llf, expected.rho), abs=1e-6)
    assert "run on through the 3 missing rows" in words(found)


def test_groups_are_the_default_clusters(data):
    ours = fit(BROKEN_LINE, data, {"cov_type": "cluster"}, groups="id", variance="cv")
    named = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    assert_allclose(ours.bse, fit(BROKEN_LINE, data, named, weights=ours.model.weights).bse)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": "id", "random": "theta"}, NotApplicableError, r"theta\[id\]"),
        ({"groups": ["id", "x"], "random": "x"}, NotApplicableError, "Crossed .* `absorb`"),
        ({"groups": "id", "random": "slope"}, FormulaError, "not a coefficient"),
        ({"random": "x"}, FormulaError, "needs `groups`"),
        ({"groups": "ID", "random": "x"}, DataError, "Did you mean 'id'"),
        ({"groups": np.zeros(96), "random": "x"}, DataError, "one unit"),
        ({"groups": np.arange(96), "random": "x"}, DataError, "has one row"),
        ({"groups": np.arange(96), "ar": 1}, DataError, "has one row"),
        ({"absorb": "id", **MIXED}, IdentificationError, "already give each unit"),
        ({"time": "x", "ar": 1}, DataError, "index 0 and 8 have the same 'x'.*`groups`"),
        ({"groups": "half", "time": "x"}, DataError, "same 'x' and 'half'"),
        ({"time": "y", "ar": 1}, DataError, "not whole numbers of one step"),
        ({"variance": "x"}, FormulaError, "'power', 'cv', or a formula"),
        ({"variance": "~ 1"}, FormulaError, "nothing to estimate"),
        ({"variance": "~ dose"}, FormulaError, "no column 'dose'"),
        ({"variance": "~ np.log(x)"}, DataError, "no finite value on 12 rows"),
        ({"variance": "~ x + I(2 * x)"}, IdentificationError, "follows from"),
        ({"variance": "~ x", "sigma": np.eye(96)}, FormulaError, "not both"),
    ],
)
def test_bad_input_gets_a_plain_message(data, options, error, message):
    with pytest.raises(error, match=message):
        SemilinearModel.from_formula(BROKEN_LINE, data, **options)


def test_what_does_not_go_together(data):
    with pytest.raises(DataError, match="fitted mean is zero on 12 rows"):
        fit("y ~ 0 + x + hinge(x, theta)", data, variance="power")
    for options in (MIXED, {"variance": "~ x"}, {"variance": "cv"}):
        with pytest.raises(NotApplicableError, match="does not go with"):
            fit(BROKEN_LINE, data, {"quantile": 0.5}, **options)
    with pytest.raises(NotApplicableError, match="does not go with cov_type='HC1'"):
        fit(BROKEN_LINE, data, {"cov_type": "HC1"}, **MIXED)
    with pytest.raises(NotApplicableError, match="correlations as known"):
        fit(BROKEN_LINE, data, **MIXED).conf_set("theta", method="clr")
    for name, cure in {"random": "cluster", "variance": "Gamma", "groups": "cluster"}.items():
        with pytest.raises(NotApplicableError, match=cure):
            SemilinearGLM.from_formula(BROKEN_LINE, data, family=sm.families.Gamma(), **{name: "x"})
    with pytest.warns(FitWarning, match="no maximum"):
        on_the_fit = data.y.mask(data.index == 5, fit(KNOWN, data).fittedvalues)
        fit(KNOWN, data.assign(y=on_the_fit, alone=data.index == 5), variance="~ alone")


def _stepped(origin=0, spread=2.0):
    random = np.random.default_rng(0)
    unit, t = np.repeat(np.arange(20), 8), np.tile(np.arange(8.0), 20)
    level, slope = random.normal([[0], [0.5]], [[spread], [0.5]], (2, 20))[:, unit]
    return {"id": unit, "x": t + origin, "y": level + slope * t + random.normal(3 * (t > 3), 0.5)}


def test_a_correlation_near_one_for_the_origin_of_x_alone():
    name, gaps = "corr(Intercept, x)", []
    for origin in (200, 2000):
        res = fit("y ~ x + step(x, c)", _stepped(origin), groups="id", random=["Intercept", "x"])
        found = res.conf_set(name)
        gaps.append((1 + np.array([found.lower, found.upper])) * origin**2)
        assert res.test_value(name, 0).pvalue < 1e-10
        assert "perfectly correlated" not in words(res)
    assert gaps[0] == pytest.approx(gaps[1], rel=0.03)  # 1 + corr falls with the origin's square
    assert 2 < gaps[1][1] / gaps[1][0] < 10


def test_units_that_differ_by_more_than_can_be_fitted():
    with pytest.warns(FitWarning, match="80,000 times"):
        fit("y ~ x + step(x, c)", _stepped(spread=1e6), groups="id", random="Intercept")
