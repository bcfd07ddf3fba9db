"""Quantile fits, against statsmodels' QuantReg and linear programs."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import hinge
from sm_nlci.exceptions import FitWarning, NotApplicableError
from sm_nlci.inference.existence.term_tests import alternative_for

from ..convex_oracle import PlainProfile, quantile_solver
from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, unwarned

DATA = broken_line(50, change=3, noise=0.7)


@pytest.mark.parametrize("quantile", [0.03, 0.25, 0.5, 0.9])
@pytest.mark.parametrize("digits", [0, 6])
def test_with_theta_fixed_it_solves_the_linear_program(quantile, digits):
    data, formula = DATA.round(digits), "y ~ x + hinge(x, 6) + C(g)"
    with unwarned():
        res, other = fit(formula, data, {"quantile": quantile}), smf.quantreg(formula, data)
    resid = other.fit(quantile, max_iter=10_000).resid
    assert res.check_loss <= resid @ (quantile - (resid < 0)) + 1e-10
    least = quantile_solver(data.y.to_numpy(), quantile)(other.exog, np.zeros(50))
    assert_allclose(2 * res.check_loss, np.sqrt(least))


def test_sets_end_where_a_plain_fit_meets_the_level():
    res, x = fit(BROKEN_LINE, DATA, {"quantile": 0.75}), DATA.x.to_numpy()
    table, level = res.conf_int(method="profile"), res._fit.level(res._fit.cutoff(0.05))
    low, high = table.loc["theta"]
    plain = PlainProfile(
        quantile_solver(DATA.y.to_numpy(), 0.75),
        lambda t: np.c_[np.ones(len(x)), x, hinge(x, t)],
        np.unique(np.r_[np.linspace(low, high, 9), x[(x > low) & (x < high)]]),
    )
    assert_allclose((2 * res.check_loss) ** 2, plain.least(), rtol=1e-6)
    assert_allclose([plain.at(low), plain.at(high)], level, rtol=1e-7)
    assert_allclose([plain.least(2, end, 2) for end in table.loc[HINGE]], level, rtol=1e-5)


@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_in_a_large_sample_errors_and_sets_have_their_known_size(quantile):
    data = broken_line(20_000, change=0, noise=2)
    res = fit("y ~ x", data, {"quantile": quantile})
    factor = np.sqrt(quantile * (1 - quantile)) / stats.norm.pdf(stats.norm.ppf(quantile))
    assert_allclose(res.bse, factor * fit("y ~ x", data).bse, rtol=0.07)
    assert_allclose(np.ptp(res.conf_int().to_numpy(), axis=1), 2 * 1.96 * res.bse, rtol=0.15)


def test_the_median_is_l1_and_a_quantile_mirrors():
    median, l1 = (
        fit(BROKEN_LINE, DATA, loss, weights="w") for loss in ({"quantile": 0.5}, {"norm": 1})
    )
    assert_allclose(median.params, l1.params)
    assert_allclose(median.bse, l1.bse)
    upper = fit(BROKEN_LINE, DATA, {"quantile": 0.8})
    lower = fit(BROKEN_LINE, DATA.assign(y=-DATA.y), {"quantile": 0.2})
    assert_allclose(*(r.conf_int(method="profile").loc["theta"] for r in (upper, lower)))


def test_summary_saving_and_refusals():
    res = fit(BROKEN_LINE, DATA, {"quantile": 0.8})
    text = str(res.summary())
    assert "Quantile 0.8" in text and "R-squared" not in text and "Test for a break" in text
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text
    with pytest.raises(NotApplicableError, match="new observation"):
        res.get_prediction({"x": [1]}, "wald").conf_int(obs=True)
    for options, words in [
        ({"quantile": 90}, "between 0 and 1"),
        ({"quantile": 0.5, "norm": 1}, "not both"),
        ({"quantile": 0.5, "cov_type": "HAC"}, "or clusters"),
    ]:
        with pytest.raises(ValueError, match=words):
            res.model.fit(**options)
    for options, words in [
        ({"sigma": np.eye(50)}, "mixes"),
        ({"absorb": "g"}, "C"),
        ({"ar": 1}, "ar=1"),
    ]:
        with pytest.raises(NotApplicableError, match=words):
            fit("y ~ x", DATA, {"quantile": 0.5}, **options)


def test_ties_and_extreme_quantiles_warn():
    with pytest.warns(FitWarning, match="rows lie exactly on the fit"):
        res = fit("y ~ z", DATA.assign(y=1.0 * (DATA.x > 8)), {"quantile": 0.3})
    assert (res.bse > 0.01).all()
    with pytest.warns(FitWarning, match="about 0.5 rows lie beyond"):
        fit("y ~ x", DATA, {"quantile": 0.99})


@np.errstate(all="ignore")
def test_outliers_raise_the_bar_for_a_break():
    random, x = np.random.default_rng(0), np.linspace(0, 10, 200)
    with unwarned():
        light, heavy = (
            fit(BROKEN_LINE, {"x": x, "y": y}, {"quantile": 0.5})._fit
            for y in (random.normal(size=200), random.standard_cauchy(200))
        )
    assert 0.75 < alternative_for(light, "theta").factor < 0.92
    assert alternative_for(heavy, "theta").factor > 1.5
