"""Huber's loss."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.robust import norms

from sm_nlci import SemilinearModel, coverage_study, select_breaks
from sm_nlci.exceptions import DataError, NotApplicableError

from ..helpers import BROKEN_LINE, fit, unwarned, words
from .plain import contaminated

HUBER = {"M": norms.HuberT()}


def sample(seed=0, **options):
    return contaminated(np.random.default_rng(seed), **options)


@pytest.mark.parametrize("t", [1.345, 0.8])
def test_a_known_break_gives_rlm(t):
    data = sample()
    res = fit(BROKEN_LINE, data, {"M": norms.HuberT(t)}, fixed={"theta": 5})
    plain = smf.rlm("y ~ x + np.maximum(x - 5, 0)", data, M=norms.HuberT(t)).fit(
        tol=1e-13, maxiter=500
    )
    assert_allclose(res.params, plain.params, rtol=1e-5)
    assert_allclose(res.bse, plain.bse, rtol=1e-5)
    assert_allclose([res.scale, *res.weights], [plain.scale, *plain.weights], rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [BROKEN_LINE, "y ~ x + step(x, theta)", "y ~ np.exp(k * x)", "y ~ hinge(x, a) + hinge(x, b)"],
)
def test_the_scale_is_that_of_the_residuals(formula):
    res = fit(formula, sample(1), HUBER)
    assert res.scale == pytest.approx(np.median(np.abs(res.resid)) / 0.6744897502, rel=1e-3)
    worst = np.abs(res.resid).idxmax()
    assert f"most of all those at index {worst} (" in words(res)
    assert words(pickle.loads(pickle.dumps(res))) == words(res)


def test_a_wide_corner_gives_least_squares():
    data = sample()
    res, plain = (
        fit(BROKEN_LINE, data, {"M": norms.HuberT(1e3)}),
        fit(BROKEN_LINE, data),
    )
    assert_allclose(res.conf_int(method="profile"), plain.conf_int(method="profile"), atol=1e-5)
    assert res.llf == pytest.approx(plain.llf)
    assert fit(BROKEN_LINE, data, {"M": norms.LeastSquares()}).ssr == plain.ssr


@settings(phases=[Phase.generate], max_examples=3)
@given(seed=st.integers(0, 999), shift=st.floats(-1e3, 1e3), scale=st.floats(1e-3, 1e3))
def test_order_units_and_the_size_of_an_outlier_change_nothing(seed, shift, scale):
    data = sample(seed, change=3)
    row = (data.x - 2.5).abs().idxmin()
    data.loc[row, "y"] = 100
    other = data.assign(y=shift + scale * data.y.mask(data.index == row, 1e7)).iloc[::-1]
    res, moved = (fit(BROKEN_LINE, one, HUBER, trim=0.1) for one in (data, other))
    assert moved.scale / scale == pytest.approx(res.scale, rel=1e-3)
    ends = [one.conf_set("theta", method="profile").intervals for one in (res, moved)]
    assert_allclose(*ends, rtol=1e-3)


def test_other_calls():
    data = sample(change=3)
    found = select_breaks("y ~ x", data, "x", 2, trim=0.1, **HUBER)
    assert found.n_breaks == 1
    res = found.results
    assert res.test_term("theta1").pvalue < 1e-4
    assert len(res.plot().axes) == 1 and len(res.segments()) == 2
    study = coverage_study(res, scale=1, targets=["theta1"], methods=["profile"], reps=20)
    assert study.coverage[0] > 0.7


def test_refusals():
    data = sample()
    with pytest.raises(NotApplicableError, match="TukeyBiweight is not known to be convex"):
        fit(BROKEN_LINE, data, {"M": norms.TukeyBiweight()})
    with pytest.raises(ValueError, match="Give one of"):
        fit(BROKEN_LINE, data, HUBER | {"quantile": 0.5})
    with pytest.raises(ValueError, match="needs least squares"):
        fit(BROKEN_LINE, data, HUBER | {"cov_type": "HC1"})
    with pytest.raises(NotApplicableError, match="does not go with"):
        SemilinearModel.from_formula(BROKEN_LINE, data, ar=1).fit(**HUBER)
    with pytest.raises(DataError, match="as good as zero"), unwarned():
        fit("y ~ x", data.assign(y=data.y.where(data.index < 10, 3.0)), HUBER)


def test_an_outlier_at_the_edge_does_not_decide_the_sets():
    data = contaminated(np.random.default_rng(1), 100, 0.8).sort_values("x")
    data.iloc[-1, 1] += 200
    res = fit(BROKEN_LINE, data, HUBER)
    kept = fit(BROKEN_LINE, data, HUBER, min_obs=10)
    assert res.params["theta"] > data.x.iloc[-4] and "set `min_obs`" in words(res)
    found, inner = (one.conf_set("theta", method="calibrated") for one in (res, kept))
    assert 5 not in res.conf_set("theta", method="profile") and 5 in found
    assert abs(found.lower - inner.lower) < 0.1 * inner.length
    assert_allclose(res.test_term("theta").statistic, kept.test_term("theta").statistic, rtol=0.05)
