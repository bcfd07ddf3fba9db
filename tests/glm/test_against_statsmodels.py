"""With theta fixed a fit is statsmodels' GLM; with the Gaussian family it is least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from ..helpers import BROKEN_LINE, broken_line, fit
from .designs import counts, family, fit_glm, theirs

DATA = counts().eval("positive = y + 0.5").eval("binary = share > 0.5").astype({"binary": int})
NEW = pd.DataFrame({"x": [1.0, 5.5, 9.0]})
SHARES = ["Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log", "LogC", "Identity"]
PAIRS = [
    *(("share", family("Binomial", link)) for link in SHARES),
    ("binary", family("Binomial")),
    *(("y", family("Poisson", link)) for link in ["Log", "Sqrt", "Identity"]),
    ("y", family("NegativeBinomial", alpha=0.3)),
    ("y", family("NegativeBinomial", sm.families.links.NegativeBinomial(0.3), alpha=0.3)),
    *(("positive", family("Gamma", link)) for link in ["InversePower", "Log", "Identity"]),
    *(("positive", family("InverseGaussian", link)) for link in ["InverseSquared", "Log"]),
    ("y", family("Tweedie", var_power=1.5)),
    ("positive", family("Tweedie", sm.families.links.Power(0.3), var_power=2.5)),
    *(("positive", family("Gaussian", link)) for link in ["Identity", "Log", "InversePower"]),
]


def name(item):
    return item if isinstance(item, str) else f"{type(item).__name__}-{type(item.link).__name__}"


def assert_same(ours, other):
    for what in [
        *("params", "bse", "deviance", "null_deviance", "pearson_chi2", "scale", "llf", "aic"),
        *("fittedvalues", "resid_pearson", "resid_deviance", "resid_response", "df_resid"),
    ]:
        assert_allclose(getattr(ours, what), getattr(other, what), 2e-5, 2e-5, err_msg=what)


@pytest.mark.parametrize(("response", "kind"), PAIRS, ids=name)
def test_every_family_and_link(response, kind):
    weights = DATA.trials if response == "share" else DATA.t
    ours = fit_glm(f"{response} ~ x + hinge(x, k)", DATA, kind, weights=weights, fixed={"k": 5})
    start = {"start_params": ours.params.to_numpy() * 1.001}
    other = theirs(f"{response} ~ x + np.maximum(x - 5, 0)", DATA, kind, start, var_weights=weights)
    assert_same(ours, other)
    assert_allclose(ours.predict(NEW), other.predict(NEW), rtol=1e-5)
    assert_allclose(ours.get_prediction(NEW).se_mean, other.get_prediction(NEW).se_mean, rtol=1e-4)


@pytest.mark.parametrize(("response", "kind"), PAIRS, ids=name)
def test_an_end_of_a_set_is_where_statsmodels_deviance_meets_the_cutoff(response, kind):
    ours = fit_glm(f"{response} ~ x + hinge(x, theta)", DATA, kind, weights="trials", trim=0.1)
    cutoff = ours.scale * ours._fit.cutoff(0.05)
    for end in ours.conf_int(method="profile").loc["theta"]:
        formula = f"{response} ~ x + np.maximum(x - {end!r}, 0)"
        # From its own start, statsmodels leaves the range of some links.
        start = {"start_params": fit_glm(formula, DATA, kind, weights="trials").params * 1.0001}
        other = theirs(formula, DATA, kind, start, var_weights=DATA.trials)
        assert_allclose(other.deviance - ours.deviance, cutoff, rtol=1e-5)


@pytest.mark.parametrize("scale", [None, "X2", "dev", 2.5])
def test_two_columns_and_the_scale(scale):
    formula = "wins + losses ~ x + z"
    ours, other = (f(formula, DATA, "Binomial", {"scale": scale}) for f in (fit_glm, theirs))
    for what in ["params", "deviance", "llf", "llnull", "resid_response", "fittedvalues"]:
        assert_allclose(getattr(ours, what), getattr(other, what), 1e-6, 1e-7, err_msg=what)
    # statsmodels' own "X2" leaves out the trials of a two-column response.
    expected = {None: 1, "X2": other.pearson_chi2 / 117, "dev": other.deviance / 117}
    assert_allclose(ours.scale, expected.get(scale, scale))
    assert_allclose(ours.bse**2 / ours.scale, other.bse**2 / other.scale, rtol=1e-5)
    assert ours.use_t == isinstance(scale, str)


def test_exposure_and_offset():
    both = {"exposure": DATA.t, "offset": 0.1 * DATA.z}
    ours, other = (f("events ~ x", DATA, "Poisson", **both) for f in (fit_glm, theirs))
    assert_same(ours, other)
    assert_allclose(ours.model.loglike(ours.params * 1.1), other.model.loglike(other.params * 1.1))
    assert_allclose(ours.model.score(ours.params), 0, atol=1e-4)
    assert_allclose(ours.model.score(ours.params * 1.1), other.model.score(other.params * 1.1))
    assert_allclose(ours.pseudo_rsquared(), other.pseudo_rsquared())
    for more in [{}, {"exposure": np.array([2.0, 3, 4]), "offset": np.ones(3)}]:
        assert_allclose(ours.predict(NEW, **more), other.predict(NEW, **more), rtol=1e-6)
        found = ours.get_prediction(NEW, "wald", **more).summary_frame()
        assert_allclose(found, other.get_prediction(NEW, **more).summary_frame(), rtol=1e-5)
    assert_allclose(ours.get_prediction().predicted_mean, other.fittedvalues, rtol=1e-6)
    assert_allclose(ours.predict(DATA, exposure="t", offset=both["offset"]), ours.fittedvalues)
    assert_allclose(ours.predict(NEW, which="linear"), np.log(ours.predict(NEW)))


@pytest.mark.parametrize(
    ("cov_type", "kwds"), [("HC0", None), ("cluster", {"groups": DATA.g}), ("HAC", {"maxlags": 3})]
)
@pytest.mark.parametrize("formula", ["y ~ x + z", "wins + losses ~ x + z"])
def test_robust_covariances(formula, cov_type, kwds):
    kind, options = "Poisson" if formula[0] == "y" else "Binomial", {"cov_type": cov_type}
    ours, other = (f(formula, DATA, kind, options | {"cov_kwds": kwds}) for f in (fit_glm, theirs))
    assert_allclose(ours.cov_params(), other.cov_params(), rtol=1e-5)
    assert_allclose(ours.llf, other.llf)
    assert_allclose(ours.conf_int(), other.conf_int(), atol=0.1 * other.bse.max())
    assert_allclose(np.ptp(ours.conf_int().values, 1), np.ptp(other.conf_int().values, 1), 0.02)


@pytest.mark.parametrize("kind", [None, family("Tweedie", "Identity", var_power=0)])
@pytest.mark.parametrize("formula", [BROKEN_LINE, "y ~ x * step(x, theta)", "y ~ np.exp(k * x)"])
def test_the_gaussian_family_is_least_squares(formula, kind):
    data = broken_line(50, change=3)
    ours = fit_glm(formula, data.eval("y = y + z"), kind, weights="w", offset="z")
    other = fit(formula, data, weights="w")
    assert_allclose(ours.deviance, other.ssr)
    assert_allclose(ours.bse, other.bse, rtol=1e-4)
    assert_allclose(*(res.conf_int(method="profile") for res in (ours, other)), rtol=1e-4)
    found = [res.get_prediction(NEW, "profile").conf_int() for res in (ours, other)]
    assert_allclose(*found, rtol=1e-4)
    if kind is None:
        assert_allclose(ours.llf, other.llf)
        assert_allclose(*(res.conf_int(method="calibrated") for res in (ours, other)), rtol=1e-6)


def test_nested_fits():
    small, large = (fit_glm(formula, DATA, "Poisson") for formula in ["y ~ x", "y ~ x + z + t"])
    statistic, pvalue, count = large.compare_lr_test(small)
    assert_allclose([statistic, count], [2 * (large.llf - small.llf), 2])
    assert_allclose(pvalue, np.exp(-statistic / 2))
    quasi = large.model.fit(scale="X2")
    assert_allclose(quasi.compare_f_test(small)[0], statistic / 2 / quasi.scale)
