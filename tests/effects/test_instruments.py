"""Control functions, against linearmodels and against stacked estimating equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

from sm_nlci import SemilinearModel, hinge, select_breaks
from sm_nlci.exceptions import (
    FitWarning,
    FormulaError,
    IdentificationError,
    NotApplicableError,
    SpecificationWarning,
)

from ..helpers import BROKEN_LINE, fit, shared, unwarned, words

BOTH = {"x": ["z1", "z2"]}


def rows(seed, size=300, change=1.5, strength=1.0):
    random = np.random.default_rng(seed)
    z1, z2, w, v, e = random.normal(size=(5, size))
    x = 5 + strength * (z1 + 0.5 * z2) + 0.3 * w + v
    y = 1 + 0.5 * x + change * hinge(x, 5) + w + v + 0.7 * e
    columns = {"x": x, "y": y, "w": w, "z1": z1, "z2": z2, "id": np.arange(size) % 30}
    return pd.DataFrame(columns).assign(weight=random.uniform(1, 3, size))


DATA = rows(0)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cov_type": "HC0"}, {"cov_type": "robust"}),
        ({"cov_type": "HC1"}, {"cov_type": "robust", "debiased": True}),
        ({"cov_type": "cluster"}, {"cov_type": "clustered", "clusters": DATA.id, "debiased": True}),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
def test_a_line_is_two_stage_least_squares(ours, theirs, weights):
    iv = pytest.importorskip("linearmodels.iv")
    peer = iv.IV2SLS.from_formula("y ~ 1 + w + [x ~ z1 + z2]", DATA, weights=DATA.get(weights))
    peer = peer.fit(**theirs)
    res = fit("y ~ w + x", DATA, ours, instruments=BOTH, groups="id", weights=weights)
    assert_allclose(res.params[:3], peer.params)
    assert_allclose(res.bse[:3], peer.std_errors)
    assert_allclose(np.diff(res.conf_int())[:3, 0], np.diff(peer.conf_int())[:, 0], rtol=0.05)


def test_a_kink_against_the_stacked_sandwich():
    res = fit(f"{BROKEN_LINE} + w", DATA, {"cov_type": "HC0"}, instruments=BOTH)
    Z, x = np.c_[np.ones(300), DATA[["w", "z1", "z2"]]], DATA.x.to_numpy()
    first = np.linalg.lstsq(Z, x, rcond=None)[0]

    def mean(p):
        return np.c_[np.ones(300), x, hinge(x, p[5]), DATA.w, x - Z @ p[6:]] @ p[:5]

    params = np.r_[res.params, first]
    jacobian = approx_fprime(params, mean, centered=True)
    own, resid = jacobian[:, :6], DATA.y.to_numpy() - mean(params)
    bread = np.linalg.inv(np.r_[own.T @ jacobian, np.c_[np.zeros((4, 6)), Z.T @ Z]])
    moves = np.c_[own * resid[:, None], Z * (x - Z @ first)[:, None]] @ bread.T
    assert_allclose(res.bse, np.linalg.norm(moves, axis=0)[:6], rtol=1e-5)


def test_card():
    data, formula = shared("card"), "lwage ~ educ + exper + black + south + smsa"
    res = fit(formula, data, {"cov_type": "HC0"}, instruments={"educ": "nearc4"})
    assert_allclose([res.params.educ, res.bse.educ], [0.131850, 0.048790], atol=1e-6)
    assert res.model.fit().first_stage.fvalue.item() == pytest.approx(16.7268, abs=1e-4)
    with unwarned():
        kink = fit(f"{formula} + hinge(educ, theta)", data, instruments={"educ": "nearc4"})
    found = kink.params[["theta", "educ", "hinge(educ, theta)"]]
    assert_allclose(found, [12, 0.152043, -0.031523], atol=1e-6)


@pytest.mark.parametrize("formula", [BROKEN_LINE, "y ~ x * step(w, theta)"])
def test_absorbed_effects_and_every_call(formula):
    data = DATA.assign(z1=DATA.z1.mask(DATA.index == 4))
    options = {"instruments": BOTH, "groups": "id", "trim": 0.1, "weights": "weight"}
    res = fit(formula, data, {"cov_type": "cluster"}, absorb="id", **options)
    peer = fit(f"{formula} + C(id)", data, {"cov_type": "cluster"}, **options)
    assert res.nobs == 299
    assert_allclose(res.bse, peer.bse[res.bse.index], rtol=1e-6)
    assert_allclose(res.first_stage, peer.first_stage)
    assert "first-stage F of" in words(loaded := pickle.loads(pickle.dumps(res)))
    gap = res.fittedvalues - loaded.predict(data).drop(4)
    stage = smf.wls("x ~ z1 + z2 + C(id)", data, weights=data.weight).fit()
    assert_allclose(gap, res.params.x_resid * stage.resid)
    assert "x_resid" not in res.get_margeff().margeff
    assert res.conf_set(res.mean_at({"x": 5, "w": 0, "id": 3})).length > 0
    assert res.plot().axes and len(res.regimes())


def test_weak_and_impossible_instruments():
    with pytest.warns(FitWarning, match="instruments for x are weak"):
        fit("y ~ x", rows(0, strength=0.05), instruments=BOTH)
    build = SemilinearModel.from_formula
    with pytest.raises(IdentificationError, match="too few instruments"):
        build("y ~ x + w", DATA, instruments={"x": "z1", "w": "z1"})
    with pytest.raises(IdentificationError, match="left out of the formula"):
        build("y ~ x + z1", DATA, instruments=BOTH)
    with pytest.raises(FormulaError, match="does not use 'x'"):
        build("y ~ w", DATA, instruments=BOTH)
    with pytest.raises(NotApplicableError, match="does not go with `ar`"):
        build("y ~ x", DATA, instruments=BOTH, ar=1)
    res = fit(BROKEN_LINE, DATA, instruments=BOTH)
    with pytest.raises(NotApplicableError, match="needs least squares"):
        res.model.fit(quantile=0.5)
    with pytest.raises(NotApplicableError, match="new observation"):
        res.get_prediction().conf_int(obs=True)
    assert "obs_ci_lower" not in res.get_prediction(DATA[:2]).summary_frame()
    for method in ("clr", "bootstrap", "jackknife"):
        with pytest.raises(NotApplicableError, match="first stage"):
            res.conf_set("theta", method=method)
    assert select_breaks("y ~ x + w", DATA, "x", max_breaks=2, instruments=BOTH).n_breaks == 1


@pytest.mark.slow
def test_coverage_and_the_level_of_the_test():
    truth, hits = {"x": 0.5, "hinge(x, theta)": 1.5, "theta": 5}, []
    for seed in range(1000, 2000):
        with unwarned():
            res = fit(
                f"{BROKEN_LINE} + w", rows(seed), {"inference": "calibrated"}, instruments=BOTH
            )
            ends = res.conf_int()
            null = fit(f"{BROKEN_LINE} + w", rows(seed, change=0), instruments=BOTH, trim=0.05)
            is_kept = null.test_term("theta", reps=199, rng=seed, n_jobs=1).pvalue > 0.05
        hits.append([*(ends.loc[k, 0] <= v <= ends.loc[k, 1] for k, v in truth.items()), is_kept])
    print("instruments", shares := np.mean(hits, axis=0))
    assert ((shares >= 0.93) & (shares <= 0.975)).all()


def test_a_variable_that_enters_only_through_a_transform_warns():
    with pytest.warns(SpecificationWarning, match="give it a column"):
        SemilinearModel.from_formula("y ~ np.log(x + 5)", DATA, instruments=BOTH)
