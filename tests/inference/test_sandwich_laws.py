"""Few clusters, HAC and quantile sandwiches, against dense matrices and other libraries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from sm_nlci.inference.errors.reml import restricted

from ..helpers import BROKEN_LINE, fit, unwarned
from ..simulations.test_ordinary_data import clusters_of, draw, serial


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(5)
    x = np.linspace(0, 10, 80)
    y = 1 + 0.5 * x + 2 * np.maximum(x - 5, 0) + serial(0.6)(x, random, 0)
    return pd.DataFrame({"x": x, "z": random.normal(size=80), "y": y, "id": clusters_of(80, 0)})


def columns(data):
    return np.c_[np.ones(len(data)), data.x, data.z]


def half_widths(res):
    return np.diff(res.conf_int(method="calibrated"), axis=1)[:, 0] / 2


def test_few_clusters_against_refits_and_dense_moments(data):
    X, y = columns(data), data.y.to_numpy()
    whole = np.linalg.pinv(X)
    changes = []
    for group in np.unique(data.id):
        without = np.zeros(whole.shape)
        without[:, data.id != group] = np.linalg.pinv(X[data.id != group])
        changes.append(without - whole)
    expected = []
    for j in range(3):
        moves = np.array(changes)[:, j]
        values = np.linalg.eigvalsh(moves @ moves.T)
        variance = ((moves @ y) ** 2).sum() * (whole[j] @ whole[j]) / values.sum()
        expected.append(stats.t.isf(0.025, values.sum() ** 2 / (values**2).sum()) * variance**0.5)
    for kind in ("cluster", "cluster-crv3"):
        res = fit("y ~ x + z", data, {"cov_type": kind}, groups="id")
        assert_allclose(half_widths(res), expected, rtol=1e-7)


def test_equal_clusters_give_the_t_test_of_their_means(data):
    equal = data.assign(id=np.arange(80) % 10)
    found = fit("y ~ 1", equal, {"cov_type": "cluster"}, groups="id").conf_int(method="calibrated")
    expected = stats.ttest_1samp(equal.groupby("id").y.mean(), 0).confidence_interval()
    assert_allclose(found.iloc[0], expected)


def test_absorbed_effects_across_clusters_count_as_dummies_do(data):
    rows = data.assign(id=np.arange(80) % 4, k=np.arange(80) // 4)
    options = {"cov_type": "cluster", "inference": "calibrated"}
    dummies = fit("y ~ z + C(k)", rows, options, groups="id")
    absorbed = fit("y ~ z", rows, options, groups="id", absorb="k")
    assert_allclose(absorbed.conf_int().loc["z"], dummies.conf_int().loc["z"])


@pytest.mark.parametrize("kwds", [{}, {"maxlags": 2}])
def test_hac_follows_the_models_time(data, kwds):
    rows = data.assign(t=np.arange(80))
    options = {"cov_type": "HAC", "cov_kwds": kwds, "inference": "calibrated"}
    ordered = fit(BROKEN_LINE, rows, options)
    shuffled = fit(BROKEN_LINE, rows.sample(frac=1, random_state=0), options, time="t")
    assert_allclose(shuffled.bse, ordered.bse, rtol=1e-5)
    assert_allclose(shuffled.conf_int(), ordered.conf_int(), rtol=0.01)


def dense_prewhitening(X, y):
    def root(rho):
        return linalg.cholesky(linalg.toeplitz(rho ** np.arange(len(y))) / (1 - rho**2), lower=True)

    def parts(rho):
        white, response = np.linalg.solve(root(rho), X), np.linalg.solve(root(rho), y)
        return white, response - white @ np.linalg.pinv(white) @ response

    def deviance(rho):
        white, resid = parts(rho)
        logs = 2 * np.log(np.diag(root(rho))).sum() + np.linalg.slogdet(white.T @ white)[1]
        return (len(y) - X.shape[1]) * np.log(resid @ resid) + logs

    rho = optimize.minimize_scalar(deviance, bounds=(-0.99, 0.99), options={"xatol": 1e-9}).x
    curvature = (deviance(rho + 1e-3) + deviance(rho - 1e-3) - 2 * deviance(rho)) / 1e-6
    return rho, 2 / curvature, root, *parts(rho)


def test_hac_against_dense_matrices(data):
    X, y = columns(data), (data.y - 2 * np.maximum(data.x - 5, 0)).to_numpy()
    rho, rho_variance, root, white, resid = dense_prewhitening(X, y)
    lags = np.abs(np.subtract.outer(*[np.arange(80)] * 2))
    kernel = np.maximum(1 - lags / 4, 0)  # the automatic 3 lags of 80 rows
    left = np.eye(80) - white @ np.linalg.pinv(white)
    errors, expected = [], []
    for a in np.linalg.pinv(X):
        b, above, below = (a @ root(rho + h) for h in (0, 1e-5, -1e-5))
        form = kernel * np.outer(b, b)
        mean = np.trace(form @ left)
        slope = np.log(above @ above / (below @ below)) / 2e-5
        seen = (form * (lags > 0) * rho ** (lags - 1.0)).sum() / (b @ b)
        noise = 2 * (form**2).sum() / (b @ b * mean) + rho_variance * max(slope**2 - seen**2, 0)
        errors.append(np.sqrt(resid @ form @ resid))
        expected.append(stats.t.isf(0.025, min(2 / noise, 77)) * errors[-1] * (b @ b / mean) ** 0.5)
    res = fit("y ~ x + z", data.assign(y=y), {"cov_type": "HAC"})
    assert_allclose(res.bse, errors, rtol=1e-5)
    assert_allclose(half_widths(res), expected, rtol=1e-3)
    # With given lags the standard errors stay statsmodels', and the calibrated set is the same.
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
    plain = fit("y ~ x + z", data.assign(y=y), options)
    assert_allclose(plain.bse, smf.ols("y ~ x + z", data.assign(y=y)).fit(**options).bse)
    assert_allclose(half_widths(plain), expected, rtol=1e-3)


@pytest.mark.parametrize("quantile", [0.5, 0.9])
@pytest.mark.parametrize("kind", ["HC1", "cluster"])
def test_a_quantiles_sandwich_against_the_true_densities(quantile, kind):
    """Clusters of two equal rows double the variance."""
    random = np.random.default_rng(1)
    x = random.uniform(0, 10, 20_000)
    spread = 0.2 * 8 ** (x / 10)
    # Evenly spread errors leave no sampling noise in their density.
    errors = stats.norm.ppf((random.permutation(len(x)) + 0.5) / len(x)) - stats.norm.ppf(quantile)
    data = pd.DataFrame({"x": x, "y": x + spread * errors, "id": np.arange(len(x))})
    X, density = np.c_[np.ones(len(x)), x], stats.norm.pdf(stats.norm.ppf(quantile)) / spread
    bread = np.linalg.inv(X.T * density @ X)
    true = np.sqrt(np.diag(quantile * (1 - quantile) * bread @ X.T @ X @ bread))
    data = pd.concat([data] * (2 if kind == "cluster" else 1), ignore_index=True)
    res = fit("y ~ x", data, {"quantile": quantile, "cov_type": kind}, groups="id")
    assert_allclose(res.bse, true, rtol=0.07)
    assert_allclose(np.diff(res.conf_int(), axis=1)[:, 0] / 3.92, true, rtol=0.2)
    assert res.model.fit(quantile=quantile).bse["Intercept"] * (2**0.5) ** (kind == "cluster") > (
        1.3 * true[0]
    )


def test_what_a_quantile_refuses(data):
    with pytest.raises(ValueError, match="cluster by stretches of time"):
        fit(BROKEN_LINE, data, {"quantile": 0.5, "cov_type": "HAC"})


@settings(max_examples=3, phases=[Phase.generate])
@given(st.floats(-100, 100), st.floats(0.01, 100), st.integers(0, 99))
@pytest.mark.parametrize(
    "options", [{"cov_type": "HAC"}, {"cov_type": "cluster"}, {"cov_type": "HC1", "quantile": 0.6}]
)
def test_units_order_and_nesting(data, options, shift, scale, seed):
    other = data.assign(x=data.x + shift, y=data.y * scale - shift)
    if options["cov_type"] != "HAC":
        other = other.sample(frac=1, random_state=seed)
    with unwarned():
        one, two = (fit(BROKEN_LINE, rows, options, groups="id") for rows in (data, other))
        found = one.conf_int(method="calibrated")
        assert_allclose(two.conf_int(method="calibrated")[1:3], found[1:3] * scale, rtol=0.01)
        inner = one.conf_int(0.1, "calibrated")
    assert (found[0] <= inner[0]).all() and (inner[1] <= found[1]).all()


def test_a_breaks_set_holds_the_one_under_a_random_walk():
    with unwarned():
        res, _ = draw("ar, 0.9, short", 0, 3)
        rho = np.tanh(restricted(res._fit).as_random_walk.psi[0])
        rows = {"x": np.linspace(0, 10, 40), "y": res.model.endog}
        known = fit(BROKEN_LINE, rows, sigma=linalg.toeplitz(rho ** np.arange(40)))
        found, usual = res.conf_set("theta", method="calibrated"), res.conf_set("theta")
        held = known.conf_set("theta", method="profile")
    assert found.lower <= held.lower + 0.02 and found.upper >= held.upper - 0.02
    assert usual.length < found.length < 2 * held.length
    assert res.test_value("theta", found.upper, "calibrated").pvalue == pytest.approx(
        0.05, abs=1e-3
    )
