"""Absorbed effects give the numbers of the model with dummies.

The values for outside data files, and their sources, are in ../shared/data/README.md.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sm_nlci import SemilinearModel, coverage_study
from sm_nlci.exceptions import (
    DataError,
    FormulaError,
    IdentificationError,
    NotApplicableError,
    SpecificationWarning,
)
from sm_nlci.inference.methods.profile import _variance_at_threshold

from ..helpers import (
    BROKEN_LINE,
    HINGE,
    assert_printed,
    ends,
    fit,
    fit_expression,
    shared,
    unwarned,
)
from ..panels import panel

DATA = panel()
LINE = "y ~ z + x + hinge(x, theta)"
FACTORS = [["firm"], ["firm", "year"], ["year", "shift", "firm"]]
COVARIANCES = [
    ("nonrobust", {}),
    ("fixed scale", {"scale": 2.0}),
    *((kind, {}) for kind in ("HC0", "HC1", "HC2", "HC3")),
    ("HAC", {"maxlags": 2, "use_correction": True}),
    *(
        (kind, {"groups": g})
        for kind in ("cluster", "cluster-crv3", "cluster-jk")
        for g in ("firm", "year")
    ),
    ("cluster", {"groups": ("firm", "year")}),
    ("cluster-crv3", {"groups": "region"}),
    ("hac-panel", {"groups": "firm", "time": "year", "maxlags": 2}),
    ("hac-groupsum", {"time": "year", "maxlags": 1}),
]


def both(formula, factors, data=DATA, fit_options=None, **options):
    dummies = formula + "".join(f" + C({name})" for name in factors)
    with unwarned():
        return (
            fit(formula, data, fit_options, absorb=factors, **options),
            fit(dummies, data, fit_options, **options),
        )


def assert_same_fit(ours, theirs, rtol=1e-7):
    names = ours.params.index
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name)[names], rtol, 1e-9)
    for name in ("ssr", "scale", "df_resid", "df_model", "rsquared", "rsquared_adj", "aic", "bic"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol, err_msg=name)
    for name in ("resid", "fittedvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=100 * rtol)


@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize(("cov_type", "kwds"), COVARIANCES)
def test_every_covariance(factors, cov_type, kwds):
    ours, theirs = both(LINE, factors, DATA, {"cov_type": cov_type, "cov_kwds": kwds}, weights="w")
    assert_same_fit(ours, theirs)
    assert list(ours.params.index) == ["z", "x", HINGE, "theta"]
    assert ours.is_proven
    for name in ("x", "theta"):
        assert_allclose(ends(ours.conf_set(name)), ends(theirs.conf_set(name)), 1e-6)
    new = DATA[DATA.firm > "f001"].head(3).assign(x=[2, 5, 9])
    assert_allclose(
        *(r.get_prediction(new, weights=1).summary_frame() for r in (ours, theirs)), 1e-6
    )


@pytest.mark.parametrize("factors", FACTORS[:2])
@pytest.mark.parametrize(
    "terms",
    [
        "hinge(x, theta)",
        "x + hinge_left(x, theta)",
        "np.abs(x - theta)",
        "z + x + z:hinge(x, theta) + hinge(x, theta)",
        "x + np.exp(theta * x)",
        "x + hinge(x, theta) + hinge(x, b)",
        "x + z:hinge(np.round(x), theta)",
    ],
)
def test_every_kind_of_term(factors, terms):
    data = DATA.eval("y = y - 3 * (x > 7) * (x - 7)") if "b)" in terms else DATA
    ours, theirs = both(f"y ~ {terms}", factors, data)
    assert_same_fit(ours, theirs, 1e-5)
    assert ours.is_proven == theirs.is_proven
    assert_allclose(ours.conf_int(), theirs.conf_int().loc[ours.params.index], 1e-3)
    assert_allclose(*(r.test_term("theta").statistic for r in (ours, theirs)), 1e-5)


@pytest.mark.parametrize("terms", ["z:step(x, theta)", "x * step(x, theta)", "I(z * (x < theta))"])
def test_threshold_against_a_fit_at_every_value(terms):
    data = panel(jump=1.0, change=0)
    res = fit(f"y ~ z + {terms}", data, absorb=["firm", "year"], min_obs=10)
    places = np.sort(data.x)[9:-10]
    plain = terms.replace("step(x, theta)", "I(1 * (x > {0!r}))").replace("< theta", "<= {0!r}")
    demean = np.eye(len(data)) - (
        (d := pd.get_dummies(data[["firm", "year"]].astype(str)).to_numpy(float))
        @ np.linalg.pinv(d)
    )
    columns = (smf.ols(f"y ~ z + {plain.format(t)}", data).exog[:, 1:] for t in places.tolist())
    ssr = np.array([np.linalg.lstsq(demean @ c, demean @ data.y, None)[1][0] for c in columns])
    assert_allclose(res.ssr, ssr.min())
    # In Hansen's statistic n is the rows less the effects.
    ratio = np.trace(demean) * (ssr / ssr.min() - 1)
    found = res.conf_set("theta", method="profile")
    inside = [t in found for t in places + 1e-9]
    assert inside == list(ratio <= -2 * np.log(1 - np.sqrt(0.95)))


@pytest.mark.parametrize("method", ["wald", "clr", "lack-of-fit", "bayes", "linear-jackknife"])
def test_every_method(method):
    ours, theirs = both(LINE, ["firm", "year"], panel(drop=0))
    with unwarned():
        assert_allclose(*(ends(r.conf_set("theta", method=method)) for r in (ours, theirs)), 1e-5)


@pytest.mark.parametrize("method", ["calibrated", "bootstrap", "clr-exact"])
def test_simulated_methods_agree_within_their_error(method):
    ours, theirs = both(LINE, ["firm", "year"], panel(change=0.9, years=3, firms=50))
    target, value = ("theta", 5.0) if method == "clr-exact" else ("x", 0.5)
    tests = [r.test_value(target, value, method, reps=4000) for r in (ours, theirs)]
    assert 0.01 < tests[1].pvalue < 0.95
    assert abs(tests[0].pvalue - tests[1].pvalue) < 4 * tests[1].simulation_error


@pytest.mark.parametrize("factors", FACTORS)
def test_means_hold_the_effects(factors):
    ours, theirs = both(LINE, factors, weights="w")
    p = {"x": 3, "z": 0, "firm": "f007", "year": 2000, "shift": 1}
    q = p | {"x": 7, "firm": "f011", "year": 2004}
    grid = pd.DataFrame(p | {"x": [2, 4, 8]})
    at = {name: p[name] for name in ["z", *factors]}
    for call in (
        lambda r: r.predict(DATA.assign(x=DATA.x + 1)),
        lambda r: r.model.predict(r.params, grid),
        lambda r: r.get_prediction().summary_frame(),
        lambda r: ends(r.conf_set(r.mean_at(p) - r.mean_at(q))),
        lambda r: r.test_value([r.mean_at(p), "theta"], [0, 5]).statistic,
        lambda r: r.conf_band(grid),
        lambda r: r.conf_band(),
        lambda r: ends(r.inverse_prediction(12, "x", at=at)),
        lambda r: r.segments(),
        lambda r: r.get_influence().hat_matrix_diag,
        lambda r: r.test_term("theta").pvalue,
    ):
        assert_allclose(call(ours), call(theirs), 1e-5)


def test_plot_holds_the_effects_at_their_mean():
    res = fit(LINE, DATA, {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}, absorb="firm")
    (axes,) = res.plot().axes
    points = next(c.get_offsets() for c in axes.collections if len(c.get_offsets()) == len(DATA))
    assert_allclose(points[:, 1].mean(), DATA.y.mean())
    assert "firm (24 levels)" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("nonrobust", {}), {"cov_type": "unadjusted"}),
        (("HC1", {}), {"cov_type": "robust"}),
        (
            ("cluster", {"groups": "firm"}),
            {"cov_type": "clustered", "cluster_entity": True, "group_debias": True},
        ),
        (
            ("hac-groupsum", {"time": "year", "maxlags": 2, "use_correction": "hac"}),
            {"cov_type": "kernel", "bandwidth": 2},
        ),
    ],
)
def test_against_panel_ols(ours, theirs):
    from linearmodels import PanelOLS

    res = SemilinearModel.from_formula("y ~ x + z", DATA, absorb=["firm", "year"], weights="w")
    res, data = res.fit(*ours), DATA.set_index(["firm", "year"])
    model = PanelOLS(
        data.y, data[["x", "z"]], weights=data.w, entity_effects=True, time_effects=True
    )
    other = model.fit(auto_df=False, **theirs)
    assert_allclose(res.params, other.params)
    assert_allclose(res.bse, other.std_errors)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.0, 1e9]), st.sampled_from([1e-6, 1.0, 1e5]))
def test_row_order_labels_effects_and_units_change_nothing(seed, shift, scale):
    data = panel(seed=seed)
    other = data.iloc[::-1].assign(
        x=lambda d: (d.x + shift / 1e4) * scale,
        y=lambda d: d.y + 1e5 * np.cos(d.year),
        firm=lambda d: d.firm.str[::-1].astype("category"),
    )
    first, second = (fit(LINE, d, absorb=["firm", "year"]) for d in (data, other))
    assert_allclose(second.ssr, first.ssr, 1e-7)
    found = np.divide(ends(second.conf_set("theta")), scale) - shift / 1e4
    assert_allclose(found, ends(first.conf_set("theta")), 1e-5)


def test_searches_on_a_subsample_keep_whole_units():
    data = panel(firms=900, years=3, drop=0)
    res = fit_expression("y ~ c + b * z + a * x + d * bent_cable(x, t, s)", data, absorb="firm")
    line = fit(LINE, data, absorb="firm")
    assert "c" not in res.params
    assert line.ssr - 10 < res.ssr <= line.ssr * (1 + 1e-9)


def test_every_constructor_and_form_of_factor():
    expected = fit(LINE, DATA, absorb=["firm", "year"])
    for factors in (
        DATA[["firm", "year"]],
        [DATA.firm.tolist(), "year"],
        ["firm", "year", "region"],
    ):
        assert_allclose(
            fit("y ~ 0 + z + x + hinge(x, theta)", DATA, absorb=factors).bse, expected.bse
        )
    model = SemilinearModel(
        DATA.y,
        DATA[["z", "x"]].assign(const=1.0),
        basis=lambda theta: np.maximum(DATA.x - theta, 0),
        bounds={"theta": (2, 8)},
        absorb=DATA[["firm", "year"]],
    )
    assert_allclose(model.fit().params, expected.params, 1e-5)
    assert_allclose(model.fit().fittedvalues, expected.fittedvalues, atol=1e-4)
    gappy = DATA.assign(firm=DATA.firm.mask(DATA.year == 2003))
    assert fit(LINE, gappy, absorb="firm").nobs == (DATA.year != 2003).sum()


def test_saved_results_keep_their_effects():
    res = fit(LINE, DATA, absorb=["firm", "year"])
    loaded = pickle.loads(pickle.dumps(res))
    assert_same_fit(loaded, res)
    loaded.remove_data()
    assert pickle.loads(pickle.dumps(loaded)).aic == res.aic
    with pytest.raises(NotApplicableError, match="remove_data"):
        loaded.predict(DATA)


def test_refusals_name_their_cause():
    res = fit(LINE, DATA, absorb=["firm", "year"])
    apart = DATA[(DATA.firm < "f012") == (DATA.year < 2003)]
    point = {"x": 1, "z": 0, "firm": "f005", "year": 2005}

    def absorbing(formula, factors, data=DATA, **options):
        return lambda: fit(formula, data, absorb=factors, **options)

    for error, words, call in [
        (IdentificationError, "'region' does not vary", absorbing("y ~ x + region", "firm")),
        (IdentificationError, "does not vary", absorbing("y ~ x + step(year, t)", "year")),
        (IdentificationError, "does not vary", absorbing("y ~ hinge(year, t)", ["firm", "year"])),
        (DataError, "Did you mean 'firm'", lambda: fit(LINE, DATA, absorb="frim")),
        (DataError, "too few rows", lambda: fit(LINE, DATA, absorb="w")),
        (FormulaError, "matrix", lambda: fit(LINE, DATA, absorb="firm", sigma=np.eye(len(DATA)))),
        (NotApplicableError, "only in least squares", lambda: res.model.fit(norm=1)),
        (DataError, "Give that column", lambda: res.predict(DATA[["x", "z"]])),
        (DataError, "has not seen", lambda: res.predict(point | {"firm": "new"})),
        (DataError, "no chain", lambda: absorbing("y ~ x", FACTORS[1], apart)().predict(point)),
        (NotApplicableError, "no mean", lambda: coverage_study(res, targets=[res.mean_at(point)])),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_a_large_category_points_to_absorb():
    with pytest.warns(SpecificationWarning, match="absorb='firm'"):
        SemilinearModel.from_formula(f"{BROKEN_LINE} + C(firm)", panel(firms=210))


def test_hansens_investment_panel():
    """The values were computed by brute force, with the data's description."""
    data, lagged = shared("published/invest"), ["q", "cashflow", "debt"]
    data[lagged] = data.groupby("firm")[lagged].shift()
    line = "invest ~ q + I(q**2 / 100) + I(q**3 / 1000) + debt + q:debt + cashflow"
    one, two = (
        f"{line} + cashflow:step(debt, a)" + more for more in ("", "+cashflow:step(debt, b)")
    )
    assert_printed(fit(line, data, absorb="firm").ssr, "17.861099")
    assert_printed(fit(one, data, absorb=["firm", "year"], min_obs=80).ssr, "17.473796")
    res = fit(one, data, absorb="firm", min_obs=80)
    slopes = res.params.iloc[5:7].cumsum()
    assert_printed([res.params["a"], res.ssr, *slopes], "0.01570 17.781651 0.055246 0.086264")
    assert_printed(res.conf_set("a").intervals, "0.01246 0.01302 0.01394 0.01808")
    wild, redrawn = res.test_term("a"), res.test_term("a", resampling="residual")
    assert (wild.resampling, redrawn.resampling) == ("wild, by firm", "residual, by firm")
    assert 0.09 < wild.pvalue < 0.16
    assert redrawn.pvalue < 0.012
    res = fit(two, data, absorb="firm", min_obs=80)
    assert_printed([*res.params[["a", "b"]], res.ssr], "0.01570 0.54003 17.723695")


@pytest.mark.parametrize("seed", [2, 5])
def test_a_pole_at_which_a_column_turns_into_the_effects(seed):
    res = fit("y ~ x + np.exp(theta * x)", panel(seed=seed, change=0.1), absorb="firm")
    assert res.conf_set("x", method="profile").intervals == [(-np.inf, np.inf)]


@pytest.mark.parametrize("term", ["step(q, g)", "x:step(q, g)"])
@pytest.mark.parametrize("periods", [2, 8])
def test_hansens_scale_is_the_error_variance_at_the_threshold(term, periods):
    """The effects take up part of each error, and all of a jump in the level."""
    random, n = np.random.default_rng(0), 8000
    x, q = random.normal(size=n), random.uniform(size=n)
    data = pd.DataFrame({"x": x, "q": q, "firm": np.arange(n) // periods})
    deviation = np.where((np.abs(q - 0.5) < 0.2) | (periods == 2), 2, 0.5)
    data["y"] = (q > 0.5) * (x if ":" in term else 1) + deviation * random.normal(size=n)
    res = SemilinearModel.from_formula(f"y ~ x + {term}", data, absorb="firm").fit("HC1")
    assert 3.4 < _variance_at_threshold(res._fit, 0) < 4.4


def test_a_threshold_beside_many_dummies_counts_them():
    random, n = np.random.default_rng(1), 160
    x, q = random.normal(size=n), random.uniform(size=n)
    data = pd.DataFrame({"x": x, "q": q, "firm": np.arange(n) // 2})
    data["y"] = 3 * x * (q > 0.5) + random.normal(size=n)
    res = SemilinearModel.from_formula("y ~ x + x:step(q, g) + C(firm)", data).fit("HC0")
    statistic = res.test_value("g", 0.45, method="profile").statistic * res.df_resid / n
    tail = res.test_value("g", 0.45, method="calibrated").pvalue
    assert_allclose(tail, 1 - (1 - np.exp(-statistic / 2)) ** 2, rtol=1e-4)
    assert tail > 2 * res.test_value("g", 0.45, method="profile").pvalue
    with pytest.warns(UserWarning, match="does not count the coefficients"):
        res.conf_set("g")
