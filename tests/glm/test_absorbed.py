"""A GLM with absorbed effects is the same model with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

from sm_nlci import SemilinearGLM, coverage_study, results_table
from sm_nlci.exceptions import DataError, FitWarning, NotApplicableError

from ..helpers import shared, unwarned, words

F = sm.families
HINGE = "y ~ x + z + hinge(x, theta)"
FAMILIES = {
    "poisson": (F.Poisson(), lambda r, eta: r.poisson(np.exp(eta + 1))),
    "gamma": (F.Gamma(F.links.Log()), lambda r, eta: r.gamma(5, np.exp(eta) / 5)),
    "negative binomial": (F.NegativeBinomial(alpha=0.3), lambda r, eta: r.poisson(np.exp(eta + 1))),
    "logit": (F.Binomial(), lambda r, eta: r.binomial(20, special.expit(eta - 1)) / 20),
    "probit": (
        F.Binomial(F.links.Probit()),
        lambda r, eta: r.binomial(20, special.ndtr(eta - 1)) / 20,
    ),
    "gaussian": (F.Gaussian(), lambda r, eta: r.normal(eta, 0.3)),
}


def panel(name="poisson", seed=0, firms=12, years=8):
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    own = random.normal(0, 0.5, firms)[firm]
    data = pd.DataFrame({"firm": firm, "year": year, "z": random.normal(size=len(firm))})
    data["x"] = random.uniform(0, 4, len(firm)) + own
    data["kind"] = random.integers(3, size=len(firm))
    eta = own + 0.05 * year + 0.2 * data.z - 0.2 * data.x + 0.9 * np.maximum(data.x - 2, 0)
    data["y"] = FAMILIES[name][1](random, eta)
    data["w"] = 20.0 if name in ("logit", "probit") else random.integers(1, 3, len(firm))
    return data.sample(frac=0.9, random_state=seed)


def both(formula, data, absorb, name="poisson", fit=None, **options):
    make = SemilinearGLM.from_formula
    options |= {"family": FAMILIES[name][0], "weights": "w"}
    dummies = " + ".join([formula, *(f"C({factor})" for factor in absorb)])
    models = make(formula, data, absorb=absorb, **options), make(dummies, data, **options)
    return [model.fit(**fit or {}) for model in models]


def assert_alike(res, plain, rtol=1e-4):
    names = res.params.index
    np.testing.assert_allclose(res.params, plain.params[names], rtol=rtol, atol=1e-6)
    np.testing.assert_allclose(res.bse, plain.bse[names], rtol=10 * rtol)
    for name in ("deviance", "llf", "aic", "df_resid", "null_deviance", "scale"):
        assert getattr(res, name) == pytest.approx(getattr(plain, name), rel=1e-5), name
    np.testing.assert_allclose(res.fittedvalues, plain.fittedvalues, rtol=rtol, atol=1e-6)
    for name in names:
        ends = [np.ravel(one.conf_set(name).intervals) for one in (res, plain)]
        np.testing.assert_allclose(*ends, rtol=10 * rtol, atol=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    with unwarned():
        assert_alike(*both(HINGE, panel(name), ["firm", "year"], name))


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("y ~ x + z", ["firm", "year", "kind"]),
        ("y ~ z + x:step(x, theta)", ["firm"]),
        ("y ~ z + np.exp(k * x)", ["firm"]),
        ("y ~ z + logistic(x, mid, 0.4)", ["year", "firm"]),
    ],
)
def test_every_kind_of_term(formula, absorb):
    assert_alike(*both(formula, panel(seed=1), absorb))


@pytest.mark.parametrize("cov_type", ["HC1", "HC3", "cluster", "cluster-crv3"])
def test_robust_covariances(cov_type):
    fit = {"cov_type": cov_type, "cov_kwds": {"groups": "firm"} if "cl" in cov_type else None}
    with unwarned():
        assert_alike(*both(HINGE, panel(seed=2), ["firm", "year"], fit=fit))


def test_means_tests_and_the_plot():
    data = panel(seed=3)
    res, plain = both(HINGE, data, ["firm", "year"])
    new = data.head(4).assign(x=[0.5, 1.5, 2.5, 3.5])
    frames = [one.get_prediction(new, exposure=2).summary_frame() for one in (res, plain)]
    np.testing.assert_allclose(*frames, rtol=1e-3)
    point = res.mean_at({"x": 3, "z": 0, "firm": 2, "year": 1})
    np.testing.assert_allclose(*(one.conf_set(point).intervals for one in (res, plain)), rtol=1e-3)
    tests = [one.test_term("theta") for one in (res, plain)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-3)
    np.testing.assert_allclose(res.segments(), plain.segments().iloc[:2, -5:], rtol=1e-3)
    margins = [one.get_margeff(method="eydx").margeff["x"] for one in (res, plain)]
    assert margins[0] == pytest.approx(margins[1], rel=1e-4)
    with pytest.raises(NotApplicableError, match="absorbed effects"):
        res.get_margeff()
    # The curve is that of the mean effect, with z at its mean.
    x, y = res.plot().axes[0].lines[0].get_data()
    eta = res.predict(data.assign(x=x[0], z=data.z.mean()), which="linear")
    assert np.log(y[0]) == pytest.approx(eta.mean(), abs=1e-4)
    assert "firm, year" in str(results_table([res]))
    loaded = pickle.loads(pickle.dumps(res))
    np.testing.assert_allclose(loaded.predict(new), res.predict(new), rtol=1e-6)
    assert coverage_study(res, targets=["z"], methods=["wald"], reps=20).coverage[0] > 0.7


@settings(phases=[Phase.generate], max_examples=3)
@given(seed=st.integers(0, 1000), shift=st.floats(-100, 100), exposure=st.floats(1e-3, 1e6))
def test_order_origin_and_exposure_change_nothing(seed, shift, exposure):
    data = panel(seed=seed)
    other = data.assign(x=data.x + shift, e=exposure * (1 + data.firm)).iloc[::-1]
    options = {"family": F.Poisson(), "absorb": ["firm", "year"]}
    with unwarned():
        res = SemilinearGLM.from_formula(HINGE, data, **options).fit()
        moved = SemilinearGLM.from_formula(HINGE, other, exposure="e", **options).fit()
    assert moved.deviance == pytest.approx(res.deviance, rel=1e-7)
    np.testing.assert_allclose(moved.params - [0, 0, 0, shift], res.params, atol=1e-4)


def test_levels_that_are_all_zero_are_dropped_and_counted():
    data = panel()
    data.loc[data.firm < 2, "y"] = 0
    res = SemilinearGLM.from_formula(HINGE, data, family=F.Poisson(), absorb="firm").fit()
    rest = SemilinearGLM.from_formula(
        HINGE, data[data.firm >= 2], family=F.Poisson(), absorb="firm"
    )
    np.testing.assert_allclose(res.params, rest.fit().params, rtol=1e-6)
    assert res.nobs == rest.nobs
    assert "responses are all zero: 2 of firm" in words(res)
    with pytest.raises(DataError, match="infinite"):
        res.predict(data[data.firm == 0])


def test_a_regressor_that_separates_is_named():
    data = panel()
    data["never"] = (data.index % 11 == 0) * 1.0
    data["y"] *= 1 - data.never
    with pytest.warns(FitWarning, match=r"separate.*\['never'\]"):
        SemilinearGLM.from_formula("y ~ x + never", data, family=F.Poisson(), absorb="firm").fit()


def test_a_short_binary_panel_warns_of_its_bias():
    data = panel(firms=60, years=4)
    data["y"] = (data.y > data.y.median()) * 1
    with pytest.warns(FitWarning, match="biased away from zero"):
        res = SemilinearGLM.from_formula(
            "y ~ x + z", data, family=F.Binomial(), absorb="firm"
        ).fit()
    varied = data[data.groupby("firm").y.transform("nunique") == 2]
    plain = smf.glm("y ~ x + z + C(firm)", varied, family=F.Binomial()).fit()
    np.testing.assert_allclose(res.params, plain.params[["x", "z"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "reason"),
    [("negativebinomial", "estimated alpha"), (F.Gamma(), "needs a link")],
)
def test_refusals(family, reason):
    data = panel()
    with pytest.raises(NotApplicableError, match=reason):
        SemilinearGLM.from_formula(HINGE, data.assign(y=data.y + 1), family=family, absorb="firm")


def test_pyfixest():
    """The values of its fepois (0.60), without small-sample corrections."""
    data = shared("published/fatalities")
    options = {"family": F.Poisson(), "absorb": ["state", "year"]}
    model = SemilinearGLM.from_formula("fatal ~ beertax + unemp + np.log(pop)", data, **options)
    res = model.fit("cluster", {"groups": "state", "use_correction": False})
    np.testing.assert_allclose(res.params, [-0.26769307, -0.04573729, 1.04142772], atol=1e-7)
    np.testing.assert_allclose(res.bse, [0.12559271, 0.00631651, 0.2794898], rtol=1e-5)
    assert res.deviance == pytest.approx(817.3348)


def test_fatalities():
    options = {"family": F.Poisson(), "exposure": "pop", "absorb": ["state", "year"]}
    formula = "fatal ~ beertax + unemp + hinge(unemp, theta)"
    res = SemilinearGLM.from_formula(formula, shared("published/fatalities"), **options).fit()
    np.testing.assert_allclose(res.params, [-0.272807, -0.051549, 0.014183, 9.2], atol=1e-6)
    assert res.deviance == pytest.approx(798.278486, abs=1e-6)
    np.testing.assert_allclose(res.conf_set("theta").intervals, [[8.008420, 10.079947]], atol=1e-5)
