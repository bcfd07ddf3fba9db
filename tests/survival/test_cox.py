"""Cox's model: against statsmodels and outside values, its calls, and its messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import survdiff

from sm_nlci import SemilinearPHReg, compare_models, fit_by, hinge, results_table, select_breaks
from sm_nlci.exceptions import DataError, FitWarning, IdentificationError, NotApplicableError

from ..helpers import shared, unwarned, words
from .plain import Cox, least, survival_data

HINGE = "time ~ z + x + hinge(x, theta)"


def sample(seed=0, **options):
    return survival_data(np.random.default_rng(seed), **{"n": 200, "change": 1.0} | options)


def cox(formula, data, **options):
    return SemilinearPHReg.from_formula(formula, data, **{"status": "status"} | options)


def test_pbc():
    formula = "time ~ age + bili + hinge(bili, theta)"
    res = cox(formula, shared("published/pbc"), status="died", ties="efron").fit()
    assert_allclose(res.params, [0.044371, 1.109036, -1.030903, 2.590893], atol=2e-6)
    assert -2 * res.llf == pytest.approx(1554.51354, abs=1e-5)
    found = res.conf_set("theta", method="profile")
    assert_allclose(found.intervals, [[2.176384, 3.425738]], atol=1e-5)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "g"}, {"entry": "entry"}, {"strata": "g", "entry": "entry", "offset": "z"}],
)
def test_a_known_break_gives_phreg(ties, options):
    data = sample(is_tied=True, has_entry=True, strata=3)
    res = cox(
        "time ~ C(w) + x + hinge(x, theta)", data, ties=ties, fixed={"theta": 5}, **options
    ).fit()
    arrays = {name: data[column].to_numpy() for name, column in options.items()}
    plain = smf.phreg(
        "time ~ C(w) + x + hinge(x, 5)", data, status=data.status, ties=ties, **arrays
    ).fit()
    assert_allclose(res.params, plain.params, rtol=1e-5)
    assert_allclose(res.cov_params(), plain.cov_params(), rtol=1e-4, atol=1e-9)
    assert res.llf == pytest.approx(plain.llf) == pytest.approx(res.model.loglike(res.params))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_robust_errors_are_the_infinitesimal_jackknife(ties):
    """A row's influence is the derivative of the estimates by its weight."""
    data = sample(n=40, is_tied=ties == "breslow", has_entry=True, strata=2)
    options = {"entry": "entry", "strata": "g", "ties": ties}
    formula = "time ~ x + z"
    model = cox(formula, data, **options)
    steps = 1e-3 * np.eye(len(data))
    moved = [
        [cox(formula, data, weights=1 + s * own, **options).fit().params for own in steps]
        for s in (1, -1)
    ]
    influence = np.subtract(*moved) / 2e-3
    assert_allclose(model.fit(cov_type="HC0").cov_params(), influence.T @ influence, rtol=1e-2)
    sums = influence.reshape(20, 2, 2).sum(axis=1)
    with unwarned():
        assert_allclose(model.fit(groups=data.index // 2).cov_params(), sums.T @ sums, rtol=1e-2)


def test_weights_count_subjects():
    data = sample(is_tied=True)
    res, repeated = (
        cox(HINGE, data, weights="w").fit(),
        cox(HINGE, data.loc[data.index.repeat(data.w)]).fit(),
    )
    assert_allclose(res.params, repeated.params, rtol=1e-5)
    assert_allclose(res.conf_int(method="profile"), repeated.conf_int(method="profile"), rtol=1e-4)


@settings(phases=[Phase.generate], max_examples=3)
@given(seed=st.integers(0, 999), shift=st.floats(-1e4, 1e4), unit=st.floats(1e-3, 1e3))
def test_order_and_units_change_nothing(seed, shift, unit):
    data = sample(seed)
    other = data.assign(x=unit * (data.x + shift), time=np.sqrt(data.time)).iloc[::-1]
    with unwarned():
        res, moved = (cox(HINGE, one, trim=0.05).fit() for one in (data, other))
        wide, narrow = (res.conf_set("theta", alpha) for alpha in (0.01, 0.2))
        assert_allclose(
            moved.conf_int().loc["theta"] / unit - shift, res.conf_int().loc["theta"], atol=1e-3
        )
    assert moved.llf == pytest.approx(res.llf, abs=1e-6)
    assert wide.lower <= narrow.lower < narrow.upper <= wide.upper


def test_a_step_and_its_test():
    data = sample(change=0)
    data["time"] /= np.where(data.x > 6, 2.0, 1)
    res = cox("time ~ step(x, cut)", data, trim=0.15).fit()
    objective = Cox(data, "breslow")
    cuts = np.sort(data.x)[29:-30]
    values = [least(objective, [data.x > cut]) for cut in cuts]
    assert res.params["cut"] == cuts[np.argmin(values)]
    ranks = max(survdiff(data.time, data.status, data.x > cut)[0] for cut in cuts)
    test = res.test_term("cut")
    assert test.statistic**2 == pytest.approx(ranks, rel=0.15)
    assert test.pvalue > 5 * stats.chi2.sf(test.statistic**2, 1)


def test_hazard_ratios_segments_and_the_plot():
    res = cox(HINGE, sample()).fit()
    theta = res.params["theta"]
    found = res.hazard_ratio([2, 8, 9], reference=8, method="profile")
    assert_allclose(found.loc[8], 1)
    last = res.segments(method="profile").iloc[1]
    assert_allclose(found.loc[9], last.filter(like="hazard_ratio"), rtol=1e-4)
    ratio = res.conf_set(
        res.mean_at({"x": 2, "z": 0}) / res.mean_at({"x": 8, "z": 0}), method="profile"
    )
    assert_allclose(found.loc[2], [ratio.estimate, ratio.lower, ratio.upper], rtol=1e-3)
    ax = res.plot(reference=3).axes[0]
    x, y = ax.lines[0].get_data()
    expected = res.params["x"] * (x - 3) + res.params["hinge(x, theta)"] * (
        hinge(x, theta) - hinge(3, theta)
    )
    assert_allclose(np.log(y), expected, atol=1e-9)
    assert ax.get_yscale() == "log"


def test_survival_curves_are_breslows():
    data = sample(is_tied=True, strata=2)
    res = cox(HINGE, data, strata="g").fit()
    risks = res.predict(pred_type="hr")
    new = pd.DataFrame({"x": [1, 8], "z": 0, "g": [0, 1]}, ["low", "high"])
    curves = res.survival_function(new, [0, 0.4, 1], strata="g")
    for label, row in new.iterrows():
        own = data[data.g == row.g]
        steps = [1 / risks[own.index][own.time >= t].sum() for t in own.time[own.status == 1]]
        baseline = [
            np.sum(steps, where=own.time[own.status == 1].to_numpy() <= t) for t in curves.index
        ]
        assert_allclose(
            curves[label], np.exp(-np.multiply(baseline, res.predict(new, "hr")[label]))
        )
    assert_allclose(
        res.martingale_residuals, data.status - res.predict(pred_type="cumhaz"), atol=1e-6
    )
    with pytest.raises(DataError, match="own baseline"):
        res.survival_function(new)


def test_selection_tables_groups_and_saving():
    data = sample(n=400, strata=2)
    found = select_breaks("time ~ z + x", data, "x", 2, status="status", trim=0.1)
    assert found.n_breaks == 1
    res = found.results
    assert found.table.bic[1] == pytest.approx(-2 * res.llf + 4 * np.log(data.status.sum()))
    assert select_breaks("time ~ 1", data, "x", 1, status="status", term="step").n_breaks == 1
    line = cox("time ~ z + x", data).fit()
    assert compare_models({"line": line, "kink": res}).weight["kink"] > 0.99
    assert "Cox" in str(results_table([line, res])) and "No. Events" in words(res)
    assert (fit_by(HINGE, data, "g", status="status").pvalue < 0.01).all()
    loaded = pickle.loads(pickle.dumps(res))
    assert words(loaded) == words(res)
    assert_allclose(loaded.survival_function(data[:2]), res.survival_function(data[:2]))
    loaded.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(loaded)).predict(data[:2]), res.predict(data[:2]))
    with pytest.raises(NotApplicableError, match="no mean response"):
        res.inverse_prediction(1)


@pytest.mark.parametrize(
    "formula", ["time ~ logistic(x, mid, s)", "time ~ hinge(x, a) + step(z, b)"]
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"groups": np.arange(200) // 4}])
def test_other_terms_have_summaries(formula, options):
    with unwarned():
        res = cox(formula, sample(), trim=0.1).fit(**options)
        assert "n/a n/a" not in words(res)
    assert res.llf > cox("time ~ x", sample()).fit().llf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": 0}, "no events"),
        ({"status": lambda d: d.status + 1}, "must be 0 or 1"),
        ({"time": lambda d: d.time - 1}, "must not be negative"),
        ({"entry": 99}, "must not be after"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(DataError, match=message):
        cox(HINGE, sample().assign(**change), entry="entry")


def test_a_constant_has_no_effect():
    with pytest.raises(IdentificationError, match="constant within each stratum"):
        cox("time ~ x + g", sample(strata=2), strata="g").fit()


def test_a_likelihood_that_only_grows():
    data = sample()
    data["safe"] = (data.index % 10 == 0) & (data.status == 0)
    with pytest.warns(FitWarning, match=r"only grows as \['safe\[T.True\]'\]"):
        res = cox("time ~ x + safe", data).fit()
    found = res.conf_set("safe[T.True]")
    assert found.lower == -np.inf
    objective = Cox(data, "breslow")
    rise = least(objective, [data.x], found.upper * data.safe.to_numpy()) + 2 * res.llf
    assert rise == pytest.approx(3.8415, abs=1e-2)


def test_a_segment_without_events():
    data = sample(change=0)
    data.loc[data.x > 8.5, "status"] = 0
    with pytest.warns(FitWarning) as caught:
        cox("time ~ step(x, cut)", data).fit()
    assert any("in the segment above cut has an event" in str(one.message) for one in caught)


def test_late_entry_keeps_its_digits_when_the_hazard_drifts():
    random = np.random.default_rng(1)
    period = np.tile(np.arange(12), 20)
    z = random.normal(size=240)
    data = pd.DataFrame({"z": z, "drifting": z + 8 * period, "time": period + 1.0})
    options = {"status": random.random(240) < 0.2 * np.exp(0.7 * z), "entry": period + 0.001}
    plain, drifting = (
        SemilinearPHReg.from_formula(f"time ~ {name}", data, **options).fit()
        for name in ("z", "drifting")
    )
    assert_allclose(drifting.bse, plain.bse, rtol=1e-6)
    assert_allclose(drifting.conf_int(), plain.conf_int(), rtol=1e-5)
    assert_allclose(plain.predict(offset="z"), (plain.params["z"] + 1) * z)
