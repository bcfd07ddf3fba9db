"""`regimes` and `percent_change`.

The values for outside data files, and their sources, are in ../shared/data/README.md.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearModel
from sm_nlci.exceptions import NotApplicableError

from ..helpers import assert_printed, broken_line, ends, fit, fit_expression, shared, unwarned
from ..optimize.test_dynamic_program import every_partition, shifting, steps
from ..panels import COVARIANCES, covariance, panel

COEF, RATE = ["coef", "lower", "upper"], ["percent_change", "lower", "upper"]
LOG_LINE = "np.log(y) ~ x + hinge(x, theta)"


def growing(n=40, seed=0, change=1.5):
    return broken_line(n, change, seed).eval("y = exp(y / 20)")


@pytest.mark.parametrize(
    "terms, switching",
    [
        ("x", "S + x:S"),
        ("np.log(w) + C(g)", "C(g):S + np.log(w):S"),
        ("0 + C(g) + z", "C(g):S + S:z"),
    ],
)
@pytest.mark.parametrize("step", ["step(x, theta)", "step(x, 6)"])
def test_coefficients_are_those_of_separate_regressions(terms, switching, step):
    data = broken_line(90)
    with unwarned():
        res = fit(f"y ~ {terms} + {switching.replace('S', step)}", data, weights="w")
    table = res.regimes()
    for regime, rows in data.groupby(data.x > res.params.get("theta", 6)):
        own = table[table.regime == regime].set_index("term")
        peer = smf.wls(f"y ~ {terms}", rows, weights=rows.w).fit().params
        assert_allclose(own.coef[peer.index], peer, atol=1e-10)
        assert len(own) == len(peer)
        assert own.iloc[0][["start", "end", "nobs"]].tolist() == [
            *rows.x.agg(["min", "max"]),
            len(rows),
        ]


def test_known_break_has_the_intervals_of_ols():
    data = broken_line(60).eval("above = 1.0 * (x > 6)")
    peer = smf.ols("y ~ 0 + I(1 - above) + I(z * (1 - above)) + above + I(z * above)", data).fit()
    for res in (
        fit("y ~ z * step(x, 6)", data),
        fit("y ~ z * step(x, k)", data, fixed={"k": 6}),
        fit_expression("y ~ a + b * z + (c + d * z) * step(x, 6)", data),
    ):
        assert res.regimes(0.1).term.tolist() == ["Intercept", "z"] * 2
        assert_allclose(res.regimes(0.1)[COEF], np.c_[peer.params, peer.conf_int(0.1)])


def test_intervals_against_every_partition():
    data = shifting(26, 1, 2.5)
    res = fit(steps(3), data, min_obs=3)
    level = res.ssr + res.scale * stats.f.isf(0.05, 1, res.df_resid)
    sums, found = np.tril(np.ones((4, 4))), []
    for _, ssr, beta, design in every_partition(data, [np.ones(26)], 3, 3):
        if ssr <= level:
            half = np.sqrt(
                np.diag(sums @ np.linalg.inv(design.T @ design) @ sums.T) * (level - ssr)
            )
            found.append([sums @ beta - half, sums @ beta + half])
    table = res.regimes(method="profile")
    assert_allclose(table.lower, np.min(found, axis=(0, 1)))
    assert_allclose(table.upper, np.max(found, axis=(0, 1)))


@pytest.mark.parametrize(
    "options, method",
    [
        ({}, "profile"),
        ({}, "calibrated"),
        ({"cov_type": "HC1"}, "profile"),
        ({"norm": 1.5}, "wald"),
    ],
)
def test_each_row_is_a_target(options, method):
    data = broken_line(50, 1).eval("x = x + 2000")
    res = fit("y ~ x + z + hinge(x, theta)", data, options)
    table, hinge = res.regimes(0.1, method=method), "hinge(x, theta)"
    targets = ["Intercept", "x", "z", f"Intercept - theta * {hinge}", f"x + {hinge}", "z"]
    sets = [res.conf_set(target, 0.1, method) for target in targets]
    assert_allclose(table[COEF], [[one.estimate, *ends(one)] for one in sets], rtol=1e-6)
    assert table.end[0] == table.start[3] == res.params["theta"] and table.attrs["method"] == method


def test_default_method_is_the_summarys():
    weak, clear = (fit(LOG_LINE, growing(change=change)) for change in (0.5, 6))
    for call in ("regimes", "percent_change"):
        assert getattr(weak, call)().attrs["method"] == "calibrated"
        assert getattr(clear, call)().attrs["method"] == "profile"
        with pytest.raises(NotApplicableError, match="'clr' does not apply"):
            getattr(clear, call)(method="clr")


def test_spellings_give_one_table():
    data = broken_line(60).eval("y = y + 3 * (x > 6)")
    expected = fit("y ~ x * step(x, k)", data).regimes()
    for res in (
        fit("y ~ x + hinge(x, k) + step(x, k)", data),
        fit_expression("y ~ where(x < k, a + b * x, c + d * x)", data),
    ):
        assert res.regimes().nobs.equals(expected.nobs)
        assert_allclose(res.regimes()[COEF], expected[COEF], rtol=1e-6)


def test_terms_that_are_absent_or_fixed_in_a_regime():
    data = broken_line(60)
    table = fit("y ~ hinge_left(x, k)", data).regimes().set_index(["regime", "term"])
    assert table.loc[(1, "x"), COEF].tolist() == [0, 0, 0] and table.coef[0, "x"] > 0
    res = fit("y ~ x + hinge(x, k) + offset(z)", data, fixed={"x": 0.5})
    slopes = res.regimes().query("term == 'x'").coef
    assert_allclose(slopes, [0.5, 0.5 + res.params["hinge(x, k)"]])
    assert set(res.regimes().term) == {"Intercept", "x"}


def test_breaks_in_two_variables_need_along():
    res = fit("y ~ x + hinge(x, a) + z:step(w, b)", broken_line(70).eval("y = y + 3 * z * (w > 1)"))
    with pytest.raises(NotApplicableError, match=r"`along`: one of \['w', 'x'\]"):
        res.regimes()
    table = res.regimes(along="w", method="delta")
    assert table.term.tolist() == ["Intercept", "x", "hinge(x, a)", "z"] * 2
    assert table.coef[[3, 7]].tolist() == [0, pytest.approx(res.params["z:step(w, b)"])]


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x", "no step"),
        ("y ~ x + bent_cable(x, a, b)", "bends gradually"),
        ("y ~ x + hinge(x, a[g]):C(g)", "differ between groups"),
        ("y ~ np.sqrt(hinge(x, a))", "inside another function"),
        ("y ~ I(z * step(x, 3)) + step(x, a)", "not a factor of its own"),
        ("y ~ step(x, a) + hinge(np.log(x), b)", "several transforms"),
    ],
)
def test_models_without_regimes(formula, message):
    with unwarned(), pytest.raises(NotApplicableError, match=message):
        fit(formula, broken_line(60)).regimes()


def test_dates_and_saved_results():
    data = growing().assign(
        x=lambda d: pd.Timestamp("2000", tz="UTC") + pd.to_timedelta(d.x * 365.25, "D")
    )
    res, in_years = pickle.loads(pickle.dumps(fit(LOG_LINE, data))), fit(LOG_LINE, growing())
    table = res.percent_change(per=365.25)
    assert_allclose(table[RATE], in_years.percent_change()[RATE], rtol=1e-5)
    assert abs(table.start["average"] - data.x.min()) < pd.Timedelta("1ms")
    assert res.regimes().end[0] == table.end[0]
    known = fit("y ~ step(x, '2005-06-01')", data).regimes()
    assert known.nobs[0] == (data.x <= "2005-06-01").sum()


def test_cancer_rates():
    """The Joinpoint program's sample. The values are from weighted least squares at given joins,
    and from a brute-force search for free ones."""
    data = shared("published/cancer_rates").query("sex == 'Both'").eval("w = (rate / se) ** 2")
    formula = "np.log(rate) ~ year + hinge(year, {}) + hinge(year, {}) + hinge(year, {})"
    free, joins = formula.format(*"abc"), {"a": 1985, "b": 1995, "c": 1998}
    for res in (
        fit(formula.format(*joins.values()), data, weights="w"),
        fit(free, data, weights="w", fixed=joins),
    ):
        printed = "47.627343 0.807072 -1.818963 1.601182 -2.500706 -0.977859"
        assert_printed([res.ssr, *res.percent_change().percent_change], printed)
    res = fit(free, data, weights="w")
    table = res.percent_change()
    printed = "1985.026423 1995.368148 1998.242316 44.322102 -0.986305"
    assert_printed([*table.end[:3], res.ssr, table.percent_change["average"]], printed)


def test_rates_against_a_grid_of_breaks():
    data = growing(30)
    res, x, y = fit(LOG_LINE, data), data.x.to_numpy(), np.log(data.y.to_numpy())
    level, found = res.ssr + res.scale * stats.f.isf(0.05, 1, res.df_resid), []
    for theta in np.union1d(np.linspace(x.min(), x.max(), 3001), x)[1:-1]:
        design = np.c_[np.ones(30), x, np.maximum(x - theta, 0)]
        beta, ssr = np.linalg.lstsq(design, y, rcond=None)[:2]
        if ssr <= level:
            sums = np.array([[0, 1, 0], [0, 1, 1], [0, 1, (x.max() - theta) / np.ptp(x)]])
            half = np.sqrt(
                np.diag(sums @ np.linalg.inv(design.T @ design) @ sums.T) * (level - ssr)
            )
            found.append([sums @ beta - half, sums @ beta + half])
    expected = 100 * np.expm1([np.min(found, axis=(0, 1)), np.max(found, axis=(0, 1))])
    table = res.percent_change(method="profile")
    assert table.index.tolist() == [0, 1, "average"]
    assert_allclose(table[["lower", "upper"]], expected.T, rtol=1e-5)


def test_bases():
    data = growing().assign(logged=lambda d: np.log10(d.y))
    expected = fit(LOG_LINE, data).percent_change()[RATE]
    for response, base in [("np.log10(y)", None), ("I(np.log2(y / 5))", None), ("logged", 10)]:
        res = fit(f"{response} ~ x + hinge(x, theta)", data)
        assert_allclose(res.percent_change(base=base)[RATE], expected, rtol=1e-6)


def test_average_leaves_out_seasons_and_takes_in_steps():
    data = growing(80).eval("y = y * exp(0.3 * sin(3 * x) + 0.5 * (x > 3))")
    res = fit(LOG_LINE + " + np.sin(3 * x) + step(x, 3) + z", data)
    rise = res.params["x"] * np.ptp(data.x) + res.params["step(x, 3)"]
    rise += res.params["hinge(x, theta)"] * (data.x.max() - res.params["theta"])
    table = res.percent_change()
    assert table.percent_change["average"] == pytest.approx(100 * np.expm1(rise / np.ptp(data.x)))
    assert table.attrs["omitted"] == ["np.sin(3 * x)"]


def test_each_group_gets_its_average():
    data = growing(120, change=3)
    res = fit("np.log(y) ~ C(g) * x + hinge(x, theta[g]):C(g)", data)
    table = res.percent_change(method="profile").loc["average"].set_index("g")
    for name, rows in data.groupby("g"):
        first, last = (res.mean_at({"x": x, "g": name}) for x in rows.x.agg(["min", "max"]))
        found = res.conf_set((last - first) / np.ptp(rows.x), method="profile")
        expected = 100 * np.expm1([found.estimate, *ends(found)])
        assert_allclose(table.loc[name, RATE].astype(float), expected, rtol=1e-5)


def test_rates_under_another_loss():
    res = fit(LOG_LINE, growing(), {"norm": 1.5})
    slopes = res.segments()[["slope", "slope_lower", "slope_upper"]]
    assert_allclose(res.percent_change(method="wald")[RATE][:2], 100 * np.expm1(slopes))
    assert res.percent_change().attrs["method"] == "calibrated"


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x + hinge(x, a)", {}, "needs a log response.*base=np.e"),
        ("np.log1p(y) ~ x + hinge(x, a)", {}, "needs a log response"),
        ("I(2 * np.log(y)) ~ x + hinge(x, a)", {}, "needs a log response"),
        ("np.log(y) ~ np.log(x) + hinge(np.log(x), a)", {}, "elasticities"),
        ("np.log(y) ~ x + I(x**2)", {}, "not made of straight lines"),
        (LOG_LINE, {"per": 0}, "`per` is a positive number"),
        (LOG_LINE, {"base": 1}, "`base` must be"),
    ],
)
def test_refused_rates(formula, options, message):
    with unwarned(), pytest.raises(ValueError, match=message):
        fit(formula, growing()).percent_change(**options)


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_known_breaks_in_a_panel_have_the_intervals_of_wls(cov_type):
    """The panel is square, since for Driscoll and Kraay's df statsmodels counts the firms."""
    data = panel(12, 12, drop=0).eval("rate = exp(y / 20)")
    options = covariance(cov_type, data) | {"use_t": True}
    res = fit("np.log(rate) ~ z + x + hinge(x, 5)", data, options, absorb="firm", weights="w")
    sides = "np.log(rate) ~ C(firm) + z + np.minimum(x, 5) + np.maximum(x, 5)"
    peer = smf.wls(sides, data, weights=data.w).fit(**options)
    shares = np.array([5 - data.x.min(), data.x.max() - 5]) / np.ptp(data.x)
    test = peer.t_test(np.c_[np.zeros((3, 13)), [[1, 0], [0, 1], shares]])
    expected = np.c_[test.effect, test.conf_int()]
    assert_allclose(res.percent_change(method="profile")[RATE], 100 * np.expm1(expected))
    assert_allclose(res.regimes(method="profile").query("term == 'x'")[COEF], expected[:2])


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_absorbed_effects_give_the_tables_of_dummies(cov_type):
    data = panel(12, 10, drop=0).eval("rate = exp(y / 20)")
    formula, options = "np.log(rate) ~ z + x + hinge(x, theta)", covariance(cov_type, data)
    res = fit(formula, data, options, absorb="firm", weights="w")
    peer = fit(f"{formula} + C(firm)", data, options, weights="w")
    assert_allclose(*(one.percent_change(method="profile")[RATE] for one in (res, peer)), 1e-6)
    table, expected = (one.regimes(method="profile").set_index("term") for one in (res, peer))
    assert_allclose(table.loc[["x", "z"], COEF], expected.loc[["x", "z"], COEF], 1e-6)
    # The effects hold the level, so only its change is known.
    change = peer.conf_set("-theta * hinge(x, theta)", method="profile")
    assert_allclose(
        table.loc["Intercept (change)", COEF], [[0] * 3, [change.estimate, *ends(change)]], 1e-6
    )


def test_models_from_arrays_are_refused():
    data = growing()
    res = SemilinearModel(data.y, None, basis=lambda k: np.exp(k * data.x)).fit()
    for call in (res.regimes, res.percent_change):
        with pytest.raises(NotApplicableError, match="from_formula"):
            call()


@given(st.integers(0, 1000), st.sampled_from([0.01, 1.0, 1e4]))
def test_row_order_units_and_levels(seed, unit):
    data = growing(30, seed, 3)
    other = data.assign(x=(data.x + 1000) * unit, y=data.y * unit).sample(frac=1, random_state=0)
    with unwarned():
        res, moved = fit(LOG_LINE, data), fit(LOG_LINE, other)
    table, wide = (res.percent_change(alpha=alpha, method="profile") for alpha in (0.05, 0.01))
    assert_allclose(moved.percent_change(per=unit, method="profile")[RATE], table[RATE], 1e-5, 1e-6)
    assert (wide.lower <= table.lower).all() and (table.upper <= wide.upper).all()
    slopes = moved.regimes(method="profile").query("term == 'x'")[COEF]
    assert_allclose(100 * np.expm1(slopes * unit), table[RATE][:2], 1e-5, 1e-6)
