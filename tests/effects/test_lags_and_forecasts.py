"""Lags within units and across gaps, and forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, signal

from sm_nlci import SemilinearModel, box_cox
from sm_nlci.exceptions import DataError, FormulaError, NotApplicableError, SpecificationWarning

from ..helpers import fit, shared, unwarned, words

SWITCHING = "y ~ lag(y) * step(lag(y), c)"


def lingering(data, decay):
    found = pd.Series(0.0, data.index)
    for _, unit in data.groupby("id"):
        for label, year in unit.year.items():
            past = unit[unit.year <= year]
            found[label] = (past.x * decay ** (year - past.year)).sum()
    return found


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {"id": np.repeat(list("abcd"), 15), "year": np.tile(np.arange(15) + 2000, 4)}
    )
    data = data.assign(x=random.exponential(size=60)).sample(52, random_state=0)
    data["y"] = random.normal(2 * lingering(data, 0.6), 0.3)
    data.loc[data.index[3], "y"] = np.nan
    return data


def test_lags_follow_units_and_time(panel):
    earlier = panel.set_index(["id", "year"]).x
    known = [earlier.get((unit, year - 2), np.nan) for unit, year in zip(panel.id, panel.year)]
    res = fit("y ~ x + lag(x, 2)", panel, groups="id", time="year")
    assert_allclose(res.params, smf.ols("y ~ x + known", panel.assign(known=known)).fit().params)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(panel).loc[res.fittedvalues.index], res.fittedvalues)
    assert res.predict({"x": [1], "lag(x, 2)": [1]}).item() == pytest.approx(res.params.sum())
    with pytest.raises((DataError, NotApplicableError), match="column"):
        res.predict(panel.assign(x=panel.x + 1))
    by_row = fit("y ~ lag(x)", panel, groups="id")
    shifted = panel.assign(known=panel.groupby("id").x.shift())
    assert_allclose(by_row.params, smf.ols("y ~ known", shifted).fit().params)
    with pytest.raises(DataError, match="Name the units"):
        fit("y ~ lag(x)", panel, time="year")


def test_adstock_against_sums_that_are_written_out(panel):
    def ssr(decay):
        return smf.ols("y ~ stock", panel.assign(stock=lingering(panel, decay))).fit().ssr

    best = optimize.minimize_scalar(ssr, bounds=(0.3, 0.9))
    res = fit("y ~ adstock(x, decay)", panel, groups="id", time="year")
    assert_allclose([res.params["decay"], res.ssr], [best.x, best.fun], rtol=1e-4)
    end = res.conf_set("decay").upper
    assert ssr(end) == pytest.approx(res.ssr + 4.043 * res.scale, rel=1e-3)
    assert "decay" in words(pickle.loads(pickle.dumps(res)))
    x = np.random.default_rng(0).normal(size=80)
    with unwarned():
        swinging = fit("y ~ adstock(x, decay)", {"x": x, "y": signal.lfilter([1], [1, 0.5], x)})
    assert swinging.params["decay"] == 0


@pytest.mark.parametrize("term", ["lag(x)", "adstock(x, 0.6)"])
def test_rows_outside_the_subset_are_history(panel, term):
    options = {"groups": "id", "time": "year"}
    late = panel.year > 2006
    res = fit(f"y ~ {term}", panel, subset=late, **options)
    assert_allclose(
        res.params, fit(f"y ~ {term}", panel.assign(y=panel.y.where(late)), **options).params
    )
    with pytest.raises(FormulaError, match="lags need `groups`"):
        fit(f"y ~ {term}", panel, absorb="id")


def test_a_forecast_starts_after_the_last_fitted_row():
    months = pd.date_range("2020-01-01", periods=42, freq="MS")
    data = pd.DataFrame({"t": months, "y": np.random.default_rng(0).normal(size=42)})
    res = fit("y ~ t + lag(y)", data[:39], time="t")
    assert len(res.forecast(2, data[39:41])) == 2
    with pytest.raises(DataError, match="follow the last fitted row"):
        res.forecast(2, data[40:])
    with pytest.warns(SpecificationWarning, match="after the row at index 40"):
        fit("y ~ lag(y)", data.assign(y=data.y[:41])).forecast(1)


def test_a_lag_of_ones_own_is_kept(panel):
    own = SemilinearModel.from_formula("y ~ lag(x)", panel, groups="id", eval_env={"lag": np.sqrt})
    assert_allclose(own.fit().params, smf.ols("y ~ np.sqrt(x)", panel).fit().params)


def test_box_cox_passes_through_the_logarithm():
    x = np.linspace(1, 20, 60)
    data = {"x": x, "y": np.random.default_rng(0).normal(box_cox(x, 0.1), 0.2)}
    res, log = fit("y ~ box_cox(x, lam)", data), fit("y ~ np.log(x)", data)
    assert res.ssr == pytest.approx(fit("y ~ I(x**lam)", data).ssr)
    assert res.test_value("lam", 0).statistic == pytest.approx((log.ssr - res.ssr) / res.scale)


def test_lynx():
    data = {"y": np.log10(shared("lynx").trapped)}
    res = fit("y ~ (lag(y) + lag(y, 2)) * step(lag(y, 2), c)", data, min_obs=17)
    assert_allclose([res.params["c"], res.ssr], [3.310056, 4.348191], atol=1e-6)
    expected = [0.588437, 1.264279, -0.428429, 1.165692, 1.599254, -1.011575]
    assert_allclose(res.regimes(method="delta").coef, expected, atol=1e-6)
    assert res.forecast(2)["mean"].iloc[0] == pytest.approx(3.348576, abs=1e-6)


def test_a_line_gives_the_interval_of_ols():
    data = pd.DataFrame({"x": np.arange(30.0), "y": np.random.default_rng(0).normal(size=30)})
    new = pd.DataFrame({"x": [30.0, 40]}, ["next", "later"])
    peer = smf.ols("y ~ x", data).fit().get_prediction(new)
    found = fit("y ~ x", data).forecast(2, new)
    assert list(found.index) == ["next", "later"]
    assert_allclose(found, np.c_[peer.predicted_mean, peer.conf_int(obs=True)], atol=0.15)


def test_ar_errors_and_lags_go_on_from_the_last_rows():
    y = signal.lfilter([1], [1, -0.5, -0.3], np.random.default_rng(0).normal(size=600))
    res = fit("y ~ 1", {"y": y}, ar=2)
    level, (first, second) = res.params.item(), res.ar_params
    one = first * (y[-1] - level) + second * (y[-2] - level)
    found = res.forecast(2)
    assert_allclose(found["mean"] - level, [one, first * one + second * (y[-1] - level)])
    assert_allclose(found.upper - found.lower, 3.92 * np.array([1, np.hypot(1, 0.5)]), rtol=0.06)
    assert_allclose(fit("y ~ y.shift(1) + lag(y, 2)", {"y": y}).forecast(2), found, atol=0.06)


def test_what_a_forecast_refuses(panel):
    series = panel[panel.id == "a"].sort_values("year").dropna().reset_index()
    with pytest.raises(NotApplicableError, match="one series"):
        fit("y ~ lag(y)", panel, groups="id").forecast(1)
    with pytest.raises(NotApplicableError, match="cannot continue"):
        fit("y ~ x.cumsum()", series).forecast(1)
    with pytest.raises(DataError, match=r"2 rows.*'x'"):
        fit("y ~ lag(y) + x", series).forecast(2)
    res = fit("y ~ lag(x)", series)
    expected = res.params.iloc[0] + res.params.iloc[1] * np.array([series.x.iloc[-1], 7])
    assert_allclose(res.forecast(2, {"x": [7, 0]})["mean"], expected)


@pytest.mark.slow
def test_coverage_of_a_threshold_autoregression():
    hits = []
    for seed in range(400):
        y = np.random.default_rng(seed).normal(size=205)
        for t in range(1, len(y)):
            y[t] += 0.7 * y[t - 1] + 0.5 if y[t - 1] <= 0.5 else -0.4 * y[t - 1] - 0.5
        with unwarned():
            found = fit(SWITCHING, {"y": y[50:200]}, trim=0.15).forecast(5, rng=seed)
        hits.append((found.lower <= y[200:]) & (y[200:] <= found.upper))
    print("forecasts", shares := np.mean(hits, axis=0))
    assert ((shares[[0, 4]] >= 0.93) & (shares[[0, 4]] <= 0.975)).all()
