"""The negative binomial whose alpha is estimated, against statsmodels' discrete model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sm_nlci import SemilinearGLM, coverage_study, select_breaks
from sm_nlci.exceptions import DataError, NotApplicableError

from ..helpers import BROKEN_LINE, ends

pytestmark = pytest.mark.filterwarnings("ignore::sm_nlci.exceptions.SemilinearWarning")

FAMILY = "negativebinomial"
TRUTH = {"Intercept": 1.5, "x": -0.1, "hinge(x, theta)": 0.7, "theta": 5.0}


def counts(seed=0, n=100):
    random = np.random.default_rng(seed)
    x, t = random.uniform(0, 10, n), random.uniform(0.5, 2, n)
    mean = t * np.exp(1.5 - 0.1 * x + 0.7 * np.maximum(x - 5, 0))
    y, tight = random.negative_binomial(3, 3 / (3 + mean)), random.binomial(120, mean / 240)
    return pd.DataFrame({"x": x, "t": t, "y": y, "tight": tight, "k": 1 + np.arange(n) % 3})


DATA = counts()


def model(formula=BROKEN_LINE, data=DATA, family=FAMILY, **options):
    return SemilinearGLM.from_formula(formula, data, family=family, exposure="t", **options)


def discrete(*thetas, slope=None):
    columns = [np.ones(len(DATA)), *[DATA.x] * (slope is None)]
    columns = np.column_stack(columns + [np.maximum(DATA.x - theta, 0) for theta in thetas])
    plain = sm.NegativeBinomial(DATA.y, columns, offset=np.log(DATA.t) + (slope or 0) * DATA.x)
    return plain.fit(disp=0, gtol=1e-7, maxiter=200, skip_hessian=True)


def best_over_theta(**held):
    return -optimize.minimize_scalar(lambda t: -discrete(t, **held).llf, bounds=(3, 7)).fun


def test_against_statsmodels():
    res = model().fit()
    plain, line = discrete(res.params["theta"]), discrete()
    assert_allclose([*res.params.iloc[:3], res.alpha, res.llf], [*plain.params, plain.llf], 1e-5)
    assert_allclose([res.aic, *res.fittedvalues], [plain.aic + 2, *plain.predict()], 1e-5)
    assert res.llf >= best_over_theta() - 1e-7
    at_ends = [discrete(theta).llf for theta in ends(res.conf_set("theta", method="profile"))]
    at_ends += [best_over_theta(slope=b) for b in ends(res.conf_set("x", method="profile"))]
    assert_allclose(2 * (res.llf - np.array(at_ends)), stats.chi2.isf(0.05, 1), 1e-3)
    rise = 2 * (plain.llf - line.llf)
    assert_allclose(res.compare_lr_test(model("y ~ x").fit())[0], rise, 1e-6)
    assert 0.8 * rise < res.test_term("theta").statistic ** 2 <= rise * (1 + 1e-6)
    assert f"{res.alpha:.5g}" in str(res.summary())
    chosen = select_breaks("y ~ x", DATA, "x", max_breaks=1, family=FAMILY, exposure="t")
    assert_allclose(chosen.table["aic"], [line.aic, res.aic], 1e-7)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_alpha_widens_profile_sets_and_not_standard_errors(cov_type):
    res = model().fit(cov_type)
    known = model(family=sm.families.NegativeBinomial(alpha=res.alpha)).fit(cov_type)
    assert_allclose([*res.bse, res.deviance], [*known.bse, known.deviance], 1e-5)
    ours, theirs = (np.diff(r.get_prediction(DATA[:3], "profile").conf_int()) for r in (res, known))
    assert (theirs < ours).all() and (ours < 1.05 * theirs).all()


def test_without_overdispersion_it_is_poisson():
    formula = "tight ~ x + hinge(x, theta)"
    res, poisson = model(formula).fit(), model(formula, family=sm.families.Poisson()).fit()
    assert res.alpha == 0
    assert_allclose(
        [*res.params, res.llf, res.aic], [*poisson.params, poisson.llf, poisson.aic + 2]
    )
    assert_allclose(res.conf_int(), poisson.conf_int(), 0.01)


def test_weights_count_repeated_rows():
    res, long = model(weights="k").fit(), model(data=DATA.loc[DATA.index.repeat(DATA.k)]).fit()
    assert_allclose([res.alpha, res.llf, *res.bse], [long.alpha, long.llf, *long.bse], 1e-5)
    assert_allclose(res.conf_int(), long.conf_int(), 1e-5)
    with pytest.raises(NotApplicableError, match="repeated rows"):
        coverage_study(res, reps=2)
    with pytest.raises(DataError, match="give the totals"):
        model("I(y / k) ~ x", weights="k")


def test_refusals():
    res = model().fit()
    for words, call in [
        ("already allows", lambda: res.model.fit(scale="X2")),
        ("new observation", lambda: res.get_prediction(DATA[:1]).conf_int(obs=True)),
        ("needs least squares", lambda: res.conf_set("theta", method="bootstrap")),
    ]:
        with pytest.raises(NotApplicableError, match=words):
            call()


def test_a_study_draws_with_the_fitted_alpha():
    res = model("y ~ x").fit()
    study = coverage_study(res, targets=["x"], methods=["wald"], reps=20)
    assert_allclose(study.mean_length, 3.92 * res.bse["x"], 0.1)


@pytest.mark.slow
def test_coverage():
    hits = []
    for seed in range(300):
        found = model(data=counts(seed)).fit().conf_int(method="profile")
        hits.append([found.loc[k, 0] <= value <= found.loc[k, 1] for k, value in TRUTH.items()])
    print(coverage := np.mean(hits, axis=0))
    assert (np.abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)).all()
