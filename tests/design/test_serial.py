"""AR(1) errors, against the normal likelihood written out with its whole covariance matrix.

The values for outside data files, and their sources, are in ../shared/data/README.md.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

from sm_nlci import SemilinearModel, coverage_study, hinge, select_breaks
from sm_nlci.exceptions import FormulaError, NotApplicableError
from sm_nlci.inference.errors.reml import restricted

from ..helpers import BROKEN_LINE, HINGE, assert_printed, ends, fit, shared

CHI_SQUARE = 3.841458821


def series(n=50, rho=0.5, change=0.4, seed=0, random=None):
    random, x = random or np.random.default_rng(seed), np.arange(float(n))
    noise = random.normal(size=n)
    noise[0] /= np.sqrt(1 - rho**2)
    y = change * hinge(x, n / 2) + signal.lfilter([1], [1, -rho], noise)
    return pd.DataFrame({"x": x, "y": y, "w": 1 + x % 3, "z": np.sin(x**2)})


def deviance_at(rho, y, columns, time, weights=1.0, is_restricted=False):
    """-2 log L, with the coefficients and the variance at their best."""
    scale = np.ones(len(y)) / np.sqrt(weights)
    lower = linalg.cholesky(
        rho ** np.abs(time - time[:, None]) * np.outer(scale, scale), lower=True
    )
    y, columns = (linalg.solve_triangular(lower, part, lower=True) for part in (y, columns))
    ssr, n = (
        np.linalg.lstsq(columns, y, rcond=None)[1][0],
        len(y) - is_restricted * columns.shape[1],
    )
    extra = np.linalg.slogdet(columns.T @ columns)[1] * is_restricted
    return n * (np.log(2 * np.pi * ssr / n) + 1) + 2 * np.log(np.diag(lower)).sum() + extra


def best(*arguments):
    options = {"bounds": (-0.99, 0.99), "options": {"xatol": 1e-9}}
    return optimize.minimize_scalar(deviance_at, args=arguments, **options)


def test_global_temperature():
    res = fit("Anomaly ~ Year + hinge(Year, theta)", shared("published/global_temperature"), ar=1)
    assert_printed([res.params.theta, res.rho, -2 * res.llf], "1971.000000 0.617544 -334.128241")
    assert_printed(ends(res.conf_set("theta", method="profile")), "1958.64952 1979.39306")
    assert res.aic == pytest.approx(-2 * res.llf + 2 * 5)


@pytest.mark.parametrize(
    ("rho", "is_weighted", "has_gaps"),
    [(0.5, False, False), (-0.6, True, False), (0.7, True, True)],
)
def test_estimates_and_sets_follow_the_plain_likelihood(rho, is_weighted, has_gaps):
    data = series(rho=rho)
    data.loc[[3, 4, 20] if has_gaps else [], "y"] = np.nan
    res = fit(BROKEN_LINE, data, ar=1, weights="w" if is_weighted else None)
    x, y, w = data.dropna()[["x", "y", "w"]].to_numpy().T
    rest = (x.astype(int), w if is_weighted else 1.0)

    def at(t, change=None):
        if change is None:
            return best(y, np.c_[x**0, x, hinge(x, t)], *rest)
        return best(y - change * hinge(x, t), np.c_[x**0, x], *rest)

    found = at(res.params.theta)
    assert_allclose([found.x, found.fun], [res.rho, -2 * res.llf], rtol=1e-5)
    assert min(at(t).fun for t in x[2:-2:2]) > found.fun - 1e-8
    table, level = res.conf_int(method="profile"), found.fun + CHI_SQUARE
    assert_allclose([at(t).fun for t in table.loc["theta"]], level, atol=1e-5)
    for change in table.loc[HINGE]:
        grid = np.union1d(np.linspace(*table.loc["theta"], 25), x[np.abs(x - res.params.theta) < 4])
        assert -1e-5 < min(at(t, change).fun for t in grid) - level < 0.02
        assert_allclose(res.test_value(HINGE, change, "profile").pvalue, 0.05, rtol=1e-3)


def test_a_threshold_takes_hansens_cutoff():
    data = series(change=0).eval("y = y + 3 * (x > 24)")
    res, (x, y) = fit("y ~ step(x, theta)", data, ar=1), data[["x", "y"]].to_numpy().T
    found = res.conf_set("theta", method="profile")
    rises = np.array([best(y, np.c_[x**0, x > t], x.astype(int)).fun + 2 * res.llf for t in x[:-1]])
    assert abs(rises.min()) < 1e-6 and 0 < (rises < 7.352).sum() < 49
    assert [t in found for t in x[:-1]] == list(rises < 7.352)
    assert "theta is a threshold" in str(res.summary())


def test_a_subset_is_a_series_of_its_own():
    data = series()
    kept = data.x % 5 > 0
    assert_allclose(fit("y ~ x", data, ar=1, subset=kept).llf, fit("y ~ x", data[kept], ar=1).llf)


def test_calibration_rests_on_reml_and_fades_with_the_rows():
    data = series(change=0)
    res, (x, y) = fit("y ~ x", data, ar=1), data[["x", "y"]].to_numpy().T
    plain = best(y, np.c_[x**0, x], x.astype(int), 1.0, True).x
    assert_allclose(np.tanh(restricted(res._fit).errors.psi), plain, rtol=1e-5)
    many = fit("y ~ x", series(2000, change=0), ar=1)
    factors = [cutoff_ratio(one) for one in (res, many)]
    assert_allclose(
        factors[0], plain_cutoff(y, np.c_[x**0, x], x.astype(int)) / 3.841459, rtol=2e-3
    )
    # In a long series REML adds 2 (1 + rho) / n to rho. A slope's variance goes as (1 - rho)**-2.
    rho = many.rho
    bias, spread = 2 + 4 * (1 + rho) / (1 - rho), 2 + 4 * (1 + rho) / (1 - rho)
    # F exceeds chi-square by (c + 1) / 4 of that variance, and the logarithm takes back c / 4.
    assert_allclose(2000 * (factors[1] - 1), bias + spread / 4, rtol=0.05)


def plain_cutoff(y, columns, time, step=1e-3):
    """For the last coefficient, from dense matrices and differences in atanh(rho)."""

    def at(z, df):
        inverse = np.linalg.inv(np.tanh(z) ** np.abs(time - time[:, None]))
        unscaled = np.linalg.inv(columns.T @ inverse @ columns)
        weights = unscaled @ columns.T @ inverse
        resid = y - columns @ weights @ y
        return resid @ inverse @ resid / df, unscaled[-1, -1], weights[-1]

    found = []
    for is_restricted in (True, False):
        df = len(y) - 2 * is_restricted
        z = np.arctanh(best(y, columns, time, 1.0, is_restricted).x) + np.array([-step, 0, step])
        deviances = [deviance_at(np.tanh(one), y, columns, time, 1.0, is_restricted) for one in z]
        error = (np.diff(deviances, 2)[0] / 2 / step**2) ** -0.5
        scale, unscaled, weights = map(np.array, zip(*(at(one, df) for one in z)))
        slope = np.diff(np.log(scale * unscaled)[::2])[0] / (2 * step) * error
        move = (weights[2] - weights[0]) / (2 * step) * error
        added = move @ np.tanh(z[1]) ** np.abs(time - time[:, None]) @ move * is_restricted
        found.append((scale[1] * (unscaled[1] + added), 2 / (2 / df + slope**2)))
    (restricted_variance, nu), (variance, m) = found
    return m * np.log1p(restricted_variance / variance * stats.f.ppf(0.95, 1, nu) / m)


def cutoff_ratio(res):
    end = res.conf_set("x", method="calibrated").upper
    return res.test_value("x", end, "profile").statistic / 3.841459


def test_other_calls_allow_for_the_correlation():
    data = series(80, 0.7).eval("y = y / 10")
    res, naive = (fit("np.log(np.exp(y)) ~ x + hinge(x, theta)", data, ar=ar) for ar in (1, None))
    at = {"x": [60.0]}
    for width in [
        lambda r: np.ptp(r.get_prediction(at, "profile").conf_int()),
        lambda r: np.ptp(r.conf_band(at).to_numpy()),
        lambda r: r.inverse_prediction(0.8, over=(40, 80)).length,
        lambda r: r.percent_change(method="profile").eval("upper - lower").iloc[1],
    ]:
        assert 1.3 < width(res) / width(naive) < 3.5
    assert "correlated in row order" in str(naive.summary())
    text = str(res.summary())
    assert "AR(1) rho" in text and "correlated" not in text
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text
    assert "correlated" not in str(fit(BROKEN_LINE, series(80, 0)).summary())


def test_a_drift_is_not_taken_for_breaks():
    data = series(100, 0.8, change=0, seed=1)
    options = {"switching": "all", "trim": 0.15, "criterion": "sequential"}
    chosen = [select_breaks("y ~ 1", data, "x", 1, ar=ar, **options).n_breaks for ar in (1, None)]
    assert chosen[0] == 0 < chosen[1]
    assert fit(BROKEN_LINE, series(change=1), ar=1).test_term("theta", reps=199).pvalue < 0.01


def test_a_coverage_study_draws_correlated_errors():
    res = fit("y ~ x", series(200, 0.6, change=0), ar=1)
    study = coverage_study(res, targets=["x"], methods=["wald"], reps=20, progress=False)
    assert_allclose(study.mean_length, 2 * 1.96 * res.bse.x, rtol=0.15)


def test_refusals():
    data = series()
    for options in [{"ar": 1.5}, {"ar": -1}, {"ar": 1, "sigma": np.eye(50)}]:
        with pytest.raises(FormulaError, match="`ar`"):
            SemilinearModel.from_formula("y ~ x", data, **options)
    res = fit(BROKEN_LINE, data, ar=1)
    for options in [{"cov_type": "HC1"}, {"cov_type": "fixed scale"}, {"norm": 1}]:
        with pytest.raises(NotApplicableError, match="ar=1"):
            res.model.fit(**options)
    for method in ["clr", "clr-exact", "bootstrap", "bayes", "lack-of-fit", "jackknife"]:
        with pytest.raises(NotApplicableError, match="correlat|ar=1|independent"):
            res.conf_set("theta", method=method)
    with pytest.raises(NotApplicableError, match="compare_lr_test"):
        res.compare_f_test(fit(BROKEN_LINE, data, ar=1, fixed={"x": 0}))
    assert res.compare_lr_test(fit(BROKEN_LINE, data))[2] == 1
