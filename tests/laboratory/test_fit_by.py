"""Each row of the table is that of the group's own fit."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearModel, fit_by, log_logistic
from sm_nlci.by_group import jobs
from sm_nlci.exceptions import DataError, FormulaError

from ..helpers import BROKEN_LINE, shared, unwarned
from .screens import CURVE, DOSES, broken_lines, screen

SCREEN = "viability ~ log_logistic(dose, ed50, slope)"


def assert_like_single_fits(table, targets, rtol=0.01):
    for group, row in table.iterrows():
        with unwarned():
            res = table.results(group)
            sets = res.conf_set(targets)
        least = res._fit.loss.reported(res.ssr, res._fit.profile.ssr)
        assert row.ssr == pytest.approx(least, rel=1e-3), group
        assert row.nobs == res.nobs
        for target, found in zip(targets, sets):
            ends = row[[f"{target}_lower", f"{target}_upper"]].astype(float)
            assert_allclose(ends, [found.lower, found.upper], rtol=rtol, err_msg=str(group))
        if row.status == "fine" and np.isfinite(res.bse).all():
            gaps = (row[res.params.index].astype(float) - res.params) / res.bse
            assert np.abs(gaps).max() < 0.05, group


@pytest.fixture
def only_stacked(monkeypatch):
    monkeypatch.setattr(jobs.Job, "_alone", None)


@pytest.mark.parametrize("every", [12, pytest.param(1, marks=pytest.mark.slow)])
def test_drug_screen(every, only_stacked):
    data = shared("published/drug_screen")
    table = fit_by(SCREEN, data, ["drug", "cell_line"], targets=["ed50"])
    assert len(table) == 216
    assert list(table.columns[-6:]) == [
        "ed50_lower",
        "ed50_upper",
        "ssr",
        "nobs",
        "pvalue",
        "status",
    ]
    own = table.loc[("abemaciclib", "MCF10A-HMS")]
    assert_allclose([own.ed50_lower, own.ed50_upper], [1.5575e-8, 2.8e-7], rtol=0.006)
    assert_like_single_fits(table[::every], ["ed50"])


@pytest.mark.parametrize(
    ("formula", "options", "targets"),
    [
        (CURVE, {"weights": "w"}, ["ed50"]),
        (CURVE, {"bounds": {"ed50": (1e-9, 1e-5), "slope": (0.3, 5)}}, ["ed50", "slope"]),
        (CURVE, {"fixed": {"slope": 1}}, ["ed50"]),
        ("y ~ lo + (hi - lo) * logistic(np.log(x), mid, 1)", {"expression": True}, ["mid"]),
        ("y ~ z + michaelis_menten(x, km)", {}, ["km"]),
    ],
)
def test_stacked_fits_of_unequal_groups(formula, options, targets, only_stacked):
    data = screen(6, seed=1).sample(frac=0.85, random_state=0)
    data = data.assign(w=1 + data.index % 3, z=np.sin(data.index))
    assert_like_single_fits(fit_by(formula, data, "well", **options), targets)


@pytest.mark.parametrize(
    "options",
    [{}, {"trim": 0.2}, {"cov_type": "HC3"}, {"ar": 1}, {"quantile": 0.5}, {"variance": "~ x"}],
)
def test_any_option_of_a_single_fit(options):
    targets = ["theta", "x + hinge(x, theta)"]
    table = fit_by(BROKEN_LINE, broken_lines(2), "well", targets=targets, **options)
    assert_like_single_fits(table, targets, 1e-6)
    assert (table.pvalue < 0.01).all()


def test_a_glm_with_arrays_for_options():
    data = screen(4, noise=0)
    data["y"] = np.random.default_rng(0).poisson(50 * data.y)
    options = {"family": "poisson", "exposure": np.full(len(data), 50.0), "subset": data.well < 3}
    table = fit_by(CURVE, data, "well", targets="ed50", **options)
    assert table.status.iloc[[0, 2]].tolist() == ["no effect", "fine"]
    assert_like_single_fits(table[2:], ["ed50"], 1e-6)


def test_a_summary_in_the_formula_is_each_groups_own():
    table = fit_by("y ~ center(x) + hinge(x, theta)", broken_lines(2), "well")
    assert table.Intercept[1] == pytest.approx(table.results(1).params["Intercept"])


def test_statuses_and_bad_groups():
    noise = np.random.default_rng(0).normal(0, 0.005, len(DOSES))
    ed50 = {"fine": 1e-7, "no plateau": 4e-6, "estimate outside the doses": 3e-5}
    parts = {word: 1 - log_logistic(DOSES, value, 1) + noise for word, value in ed50.items()}
    parts |= {"no effect": 1 + noise, "constant": 1 + 0 * noise, "infinite": noise}
    frames = [pd.DataFrame({"g": word, "x": DOSES, "y": y}) for word, y in parts.items()]
    frames[-1]["y"] = np.where(DOSES < 1e-6, noise, np.inf)
    frames += [
        frames[0][:3].assign(g="too few rows"),
        frames[0].assign(g="empty", y=np.nan),
        frames[0].assign(g="negative", x=-DOSES),
        frames[0].assign(g="one dose", x=1e-7),
        frames[0].assign(g=None),
    ]
    table = fit_by(CURVE, pd.concat(frames, ignore_index=True), "g")
    status = table.status.to_dict()
    for word in (*ed50, "no effect", "too few rows"):
        assert status.pop(word) == word
    assert (status.pop("constant"), status.pop("empty")) == ("no effect", "too few rows")
    assert "is infinite" in status.pop("infinite") and "not negative" in status.pop("negative")
    assert "collinear" in status.pop("one dose") and not status
    assert len(table.plot_fits().axes) == len(table)
    assert len(table[table.status == "fine"].plot_fits().axes) == 1
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame


def test_a_fault_of_the_call_is_raised():
    data = screen(3)
    with pytest.raises(DataError, match="no column 'wel'"):
        fit_by(CURVE, data, "wel")
    with pytest.raises(FormulaError, match="ed50"):
        fit_by(CURVE, data, "well", targets=["ec50"])
    with pytest.raises(ValueError, match="cov_type"):
        fit_by(CURVE, data, "well", cov_type="HC9")
    with pytest.raises(TypeError, match="weight"):
        fit_by(CURVE, data, "well", weight="x")


def test_the_table_is_the_same_for_any_workers(monkeypatch):
    monkeypatch.setattr("sm_nlci.by_group.call._STACKED_PER_JOB", 5)
    data = screen(12)
    table = fit_by(CURVE, data, "well")
    pd.testing.assert_frame_equal(fit_by(CURVE, data, "well", n_jobs=2), table, check_exact=True)
    with joblib.parallel_config("threading", n_jobs=3):
        pd.testing.assert_frame_equal(fit_by(CURVE, data, "well"), table, check_exact=True)


@settings(phases=[Phase.generate], max_examples=3)
@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-3, 1e9]), scale=st.floats(0.01, 100))
def test_order_and_units_change_nothing(seed, unit, scale):
    data = screen(8, seed)
    other = data.assign(x=data.x * unit, y=5 + data.y * scale).sample(frac=1, random_state=seed)
    table, moved = (fit_by(CURVE, one, "well", targets="ed50") for one in (data, other))
    assert_allclose(moved.ssr / scale**2, table.ssr, rtol=1e-3)
    ends = ["ed50_lower", "ed50_upper"]
    assert_allclose(moved[ends] / unit, table[ends], rtol=0.01)
    assert_allclose(moved.pvalue, table.pvalue, rtol=0.02)


def test_without_a_theta_the_pvalue_is_that_of_f():
    data = broken_lines(6).assign(y=np.random.default_rng(0).normal(size=180))
    expected = [stats.linregress(g.x, g.y).pvalue for _, g in data.groupby("well")]
    assert_allclose(fit_by("y ~ x", data, "well").pvalue, expected, atol=0.08)


def test_level_and_coverage():
    random = np.random.default_rng(5)
    data = screen(1000)
    flat = fit_by(CURVE, data.assign(y=random.normal(size=len(data))), "well", targets=[])
    assert 0.035 < (flat.pvalue <= 0.05).mean() < 0.065
    data["y"] = random.normal(log_logistic(data.x, 1e-7, 1), 0.05)
    table = fit_by(CURVE, data, "well", targets="ed50")
    assert 0.93 < ((table.ed50_lower < 1e-7) & (table.ed50_upper > 1e-7)).mean() < 0.97


def test_a_local_search_follows_its_start():
    data = shared("cases/local_optimum")
    best = SemilinearModel.from_formula(BROKEN_LINE, data).fit()
    table = fit_by(BROKEN_LINE, data.assign(g=1), "g", start={"theta": 1.3}, search="local")
    assert table.theta[1] == pytest.approx(best.params["theta"], rel=1e-5)
