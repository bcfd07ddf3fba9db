"""Robust covariances, resampling and Lp fits.

Values "against reference" are those of ../shared/reference.md, found there by brute force.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sm_nlci import bent_cable, datasets
from sm_nlci.exceptions import DataError, FitWarning, InferenceWarning, NotApplicableError

from .. import plain
from ..helpers import (
    BROKEN_LINE,
    HINGE,
    assert_printed,
    broken_line,
    ends,
    fit,
    fit_expression,
    unwarned,
)

GROUPS = np.arange(80) // 5


def jacobian_of(res, x):
    change, theta = res.params[[HINGE, "theta"]]
    return np.c_[x * 0 + 1, x, plain.ramp(x, theta), -change * (x > theta)]


@pytest.mark.parametrize(
    ("cov_type", "kwds"),
    [
        *((f"HC{i}", None) for i in range(4)),
        ("HAC", {"maxlags": 3}),
        ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
        ("cluster", {"groups": GROUPS}),
        ("cluster", {"groups": GROUPS, "use_correction": False, "df_correction": False}),
        ("cluster", {"groups": np.c_[GROUPS, np.arange(80) % 30]}),
        ("fixed scale", {"scale": 2.0}),
    ],
)
@pytest.mark.parametrize("use_t", [None, True])
def test_covariances_equal_statsmodels_on_the_jacobian(cov_type, kwds, use_t):
    data = broken_line(80, seed=4)
    options = {"cov_type": cov_type, "cov_kwds": kwds, "use_t": use_t}
    res = fit(BROKEN_LINE, data, options, weights="w")
    jacobian = jacobian_of(res, data.x.to_numpy())
    assert res.params["theta"] not in data.x.to_numpy()
    peer = sm.WLS(res.resid + jacobian @ res.params, jacobian, data.w).fit(**options)
    assert_allclose(res.cov_params(), peer.cov_params())
    assert_allclose(res.pvalues, peer.pvalues, atol=1e-12)
    assert_allclose(res.conf_int(method="wald"), peer.conf_int())
    linear = fit("y ~ x", data, options)
    assert_allclose(
        linear.conf_int(), sm.OLS(data.y, sm.add_constant(data.x)).fit(**options).conf_int()
    )


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + z + C(firm)"])
@pytest.mark.parametrize("kind", ["cluster-crv3", "cluster-jk"])
def test_cluster_jackknife_against_plain_refits(formula, kind):
    data, slopes = broken_line(80).assign(firm=GROUPS), ["x", "z"]
    res = fit(formula, data, {"cov_type": kind, "cov_kwds": {"groups": "firm"}})
    refits = [fit(formula, data[data.firm != firm]).params[slopes] for firm in range(16)]
    centre = np.mean(refits, axis=0) if kind == "cluster-jk" else res.params[slopes].to_numpy()
    changes = np.array(refits) - centre
    assert_allclose(res.cov_params().loc[slopes, slopes], 15 / 16 * changes.T @ changes)


def test_robust_cutoff_is_scaled_by_the_targets_variance_ratio():
    data = broken_line(40, seed=1)
    res, robust = fit(BROKEN_LINE, data), fit(BROKEN_LINE, data, {"cov_type": "HC3"})
    brute = plain.broken_line(data.x, data.y)
    levels = res.ssr + res.scale * stats.chi2.isf(0.05, 1) * (robust.bse / res.bse) ** 2
    expected = [brute.target_ends(lambda t, j=j: np.eye(3)[j], levels.iloc[j]) for j in range(3)]
    assert_allclose(robust.conf_int(), [*expected, *brute.theta_set(levels["theta"])], rtol=1e-6)
    assert robust.test_value("x", expected[1][0]).pvalue == pytest.approx(0.05, rel=1e-5)


def test_groups_align_by_index_and_follow_dropped_rows():
    data = broken_line(80).assign(firm=GROUPS).set_axis(np.arange(80)[::-1] * 2)
    data.iloc[3, 1] = np.nan
    expected = fit(
        BROKEN_LINE, data.dropna(), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    ).bse
    for groups in (
        "firm",
        data.firm.sort_index(),
        GROUPS,
        data.dropna().firm.astype(str),
        list(np.delete(GROUPS, 3)),
    ):
        assert_allclose(
            fit(BROKEN_LINE, data, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}).bse,
            expected,
        )
    with pytest.raises(DataError, match="one value for each"):
        fit(BROKEN_LINE, data, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS[:50]}})


def test_threshold_under_robust_errors():
    data = broken_line(300, 0).eval("y = 1.5 * (x > 5) + z * (0.2 + 2 * exp(-(x - 5)**2))")
    plain_set, robust = (
        fit("y ~ step(x, t)", data, o).conf_set("t") for o in ({}, {"cov_type": "HC0"})
    )
    assert robust.length > plain_set.length
    res = fit("y ~ step(x, t)", data, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}})
    with pytest.raises(NotApplicableError, match="threshold under HAC"):
        res.conf_set("t")
    with pytest.warns(InferenceWarning, match="not available"):
        assert list(res.conf_int().isna()[0]) == [False, False, True]
    assert "Calibrated" in str(res.summary()) and "not available" not in str(res.summary())


def test_jackknife_against_reference(bod):
    sets = [bod.conf_set(name, method="jackknife") for name in "ab"]
    assert_printed([found.estimate for found in sets], "18.860141 0.479402")
    assert_printed(
        [found.length / 2 / stats.t.isf(0.025, 4) for found in sets], "1.999490 0.209823"
    )
    shadow = bod.conf_set("a", method="jackknife", simultaneous=True)
    assert shadow.length / 2 == pytest.approx(
        np.sqrt(2 / 4 * stats.f.isf(0.05, 2, 4) * 6) * 1.999490, rel=1e-6
    )
    (outline,) = bod.conf_region(["a", "b"], method="jackknife").boundary()
    assert_allclose([outline[:, 0].min(), outline[:, 0].max()], ends(shadow), rtol=2e-3)


def test_both_jackknives_agree_with_plain_refits_of_a_linear_model():
    data = broken_line(15)
    res = fit("y ~ x", data)
    pseudo = [
        15 * res.params["x"] - 14 * np.polyfit(*data.drop(i)[["x", "y"]].to_numpy().T, 1)[0]
        for i in range(15)
    ]
    expected = stats.t.interval(0.95, 13, np.mean(pseudo), stats.sem(pseudo))
    for method in ("jackknife", "linear-jackknife"):
        assert_allclose(ends(res.conf_set("x", method=method)), expected)


@pytest.mark.parametrize("method", ["jackknife", "linear-jackknife"])
def test_jackknife_warns_at_a_kink_and_refuses_a_step(method):
    with pytest.warns(InferenceWarning, match="unreliable at a kink"):
        assert 6 in fit(BROKEN_LINE, broken_line(30, 3)).conf_set("theta", method=method)
    with pytest.raises(NotApplicableError, match="step"):
        fit("y ~ step(x, t)", broken_line()).conf_int(method=method)


@pytest.mark.parametrize("resampling", ["normal", "residual"])
def test_bootstrap_of_a_linear_model_is_the_t_interval(resampling):
    res = fit("y ~ x", broken_line(60, 0))
    found, expected = (
        res.conf_set("x", method="bootstrap", resampling=resampling, reps=9999),
        res.conf_set("x"),
    )
    assert_allclose(ends(found), ends(expected), atol=0.025 * expected.length)


def test_wild_bootstrap_against_plain_sign_flips():
    data = broken_line(60, 0).eval("y = 0.5 * x + z * x")
    found = fit("y ~ x", data).conf_set("x", method="bootstrap", resampling="wild", reps=9999)
    signs, columns = (
        np.random.default_rng(0).choice([-1, 1], (60, 20_000)),
        np.c_[np.ones(60), data.x],
    )
    for end in ends(found):
        resid = (data.y - end * data.x).to_numpy()
        y = np.c_[resid, (resid - resid.mean())[:, None] * signs]
        ratio = y.var(axis=0) / np.linalg.lstsq(columns, y, rcond=None)[1]
        assert np.mean(ratio[1:] >= ratio[0]) == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize(
    ("target", "row", "value"),
    [(HINGE, lambda t: [0, 0, 1], 0.4), ({"x": 5}, lambda t: [1, 5, plain.ramp(5, t)], 2.6)],
)
def test_bootstrap_against_plain_refits(target, row, value):
    data, grid = broken_line(20, 0.6, seed=2), np.linspace(1, 9, 401)
    with unwarned():
        res = fit(BROKEN_LINE, data, bounds={"theta": (1, 9)})

    def refit(y):
        free, held, means = [], [], []
        for theta in grid:
            columns = np.c_[np.ones(20), data.x, plain.ramp(data.x, theta)]
            spread, fitted = (
                row(theta) @ np.linalg.pinv(columns),
                columns @ np.linalg.pinv(columns) @ y,
            )
            means.append(fitted[:, 0] - spread * (spread @ y[:, 0] - value) / (spread @ spread))
            free.append(((y - fitted) ** 2).sum(axis=0))
            held.append(free[-1] + (spread @ y - value) ** 2 / (spread @ spread))
        return np.min(held, axis=0), np.min(free, axis=0), means[np.argmin(held, axis=0)[0]]

    held, free, mean = refit(data[["y"]].to_numpy())
    again = refit(
        mean[:, None] + np.sqrt(held / 17) * np.random.default_rng(0).normal(size=(20, 10_000))
    )
    test = res.test_value(
        res.mean_at(target) if isinstance(target, dict) else target, value, "bootstrap", reps=9999
    )
    assert (
        0.01
        < test.pvalue
        == pytest.approx(np.mean(again[0] / again[1] >= held / free), abs=5 * test.simulation_error)
    )


@pytest.mark.parametrize(
    ("formula", "target"),
    [
        (BROKEN_LINE, "Intercept / hinge(x, theta)"),
        (BROKEN_LINE, "log(theta)"),
        ("y ~ x + bent_cable(x, t, d)", "t"),
        ("y ~ x + hinge(x, a) + hinge(z, b)", "a"),
        ("y ~ x + offset(3 * hinge(x, t))", "x"),
    ],
)
def test_bootstrap_of_any_target_is_near_the_profile_for_a_clear_break(formula, target):
    data = broken_line(60, 0, noise=0.3)
    bend = bent_cable(data.x, 6, 2.0 * ("cable" in formula))
    res = fit(formula, data.assign(y=data.y + 3 * bend + 0.3 * abs(data.z)))
    found, usual = res.conf_set(target, method="bootstrap", reps=399), res.conf_set(target)
    assert_allclose(ends(found), ends(usual), atol=0.15 * usual.length)


@pytest.mark.parametrize("method", ["bootstrap", "clr-exact"])
def test_simulations_repeat_for_any_number_of_workers(renal, method):
    one, two, other = (
        renal.conf_set("theta", method=method, reps=9999, **o)
        for o in ({}, {"n_jobs": 2}, {"rng": 1})
    )
    assert one.intervals == two.intervals != other.intervals
    assert renal.test_value("theta", one.lower, method, reps=9999).pvalue == pytest.approx(
        0.05, abs=5e-4
    )


def test_wild_bootstrap_tests_for_a_break_by_cluster():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}
    data = broken_line(80, 0, noise=0.2).sort_values("x")
    data["y"] += np.random.default_rng(5).normal(size=16)[GROUPS]
    assert fit(BROKEN_LINE, data).test_term("theta").pvalue < 0.01
    with pytest.warns(FitWarning, match="one cluster"):
        res = fit(BROKEN_LINE, data, options)
    assert res.test_term("theta", "bootstrap").pvalue > 0.05
    assert (
        fit(BROKEN_LINE, broken_line(80, 2), options).test_term("theta", "bootstrap").pvalue < 0.01
    )


def least_absolute(columns, y):
    identity, width = np.eye(len(y)), columns.shape[1]
    cost = np.r_[np.zeros(width), np.ones(2 * len(y))]
    bounds = [(None, None)] * width + [(0, None)] * (2 * len(y))
    return optimize.linprog(
        cost, A_eq=np.c_[columns, identity, -identity], b_eq=y, bounds=bounds
    ).fun


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 60))]
)
def test_l1_is_never_worse_than_quantreg_on_a_grid(seed):
    data = broken_line(30 + 10 * (seed % 5), [0, 1.5][seed % 2], seed).round(seed % 3)
    with unwarned():
        res = fit(BROKEN_LINE, data, {"norm": 1})
    knots = np.unique(data.x)
    designs = [
        np.c_[data.x * 0 + 1, data.x, plain.ramp(data.x, t)]
        for t in np.r_[knots[1:-1], np.linspace(*knots[[1, -2]], 100)]
    ]
    loss = res.resid.abs().sum()
    assert (
        res.is_proven
        and loss <= min(sm.QuantReg(data.y, d).fit().resid.abs().sum() for d in designs) + 1e-9
    )
    assert loss == pytest.approx(
        least_absolute(
            res.model.exog * [1, 1, 0]
            + np.outer(plain.ramp(data.x, res.params["theta"]), [0, 0, 1]),
            data.y,
        )
    )


@pytest.mark.parametrize("norm", [1, 1.1, 1.5, 3])
@pytest.mark.parametrize(
    ("expression", "function"),
    [
        ("a + b * exp(-k * x)", lambda x, a, b, k: a + b * np.exp(-k * x)),
        ("a + b * hinge(x, t)", lambda x, a, b, t: a + b * plain.ramp(x, t)),
        ("a / (1 + exp((m - x) / s))", lambda x, a, m, s: a * special.expit((x - m) / s)),
    ],
)
def test_lp_fit_is_a_minimum(expression, function, norm):
    data = broken_line(50, 0)
    data["y"] = function(data.x, 2, 3, 0.8) + 0.1 * np.random.default_rng(1).standard_t(3, 50)
    res = fit_expression(f"y ~ {expression}", data, {"norm": norm})

    def loss(params):
        return np.sum(np.abs(data.y - function(data.x, *params)) ** norm)

    peers = [
        optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-12).fun
        for start in ([2, 3, 0.8], res.params)
    ]
    assert loss(res.params) <= min(peers) * (1 + 1e-8)


def test_norm_two_is_least_squares(renal):
    again = fit(BROKEN_LINE, datasets.load("renal_a"), {"norm": 2.0})
    pd.testing.assert_frame_equal(again.conf_int(), renal.conf_int())
    assert_allclose(
        fit(BROKEN_LINE, datasets.load("renal_a"), {"norm": 2 + 1e-7}).params,
        renal.params,
        rtol=1e-6,
    )


@pytest.mark.parametrize("norm", [1, 1.5, 3])
@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("normal", stats.norm()),
        ("uniform", stats.uniform(-(3**0.5), 12**0.5)),
        ("laplace", stats.laplace(0, 0.5**0.5)),
    ],
)
def test_closed_forms_of_omega_against_integration(errors, law, norm):
    data = broken_line()
    res = fit(BROKEN_LINE, data, {"norm": norm, "cov_kwds": {"errors": errors}})
    slope = (
        2 * law.pdf(0)
        if norm == 1
        else 2 * (norm - 1) * law.expect(lambda e: e ** (norm - 2), lb=0)
    )
    omega = 2 * law.expect(lambda e: e ** (2 * norm - 2), lb=0) / slope**2
    jacobian = jacobian_of(res, data.x.to_numpy())
    assert_allclose(
        res.cov_params(), omega * res.scale * np.linalg.inv(jacobian.T @ jacobian), rtol=1e-6
    )


def test_lp_fit_defaults_to_wald_and_says_so():
    res = fit(BROKEN_LINE, broken_line(), {"norm": 1})
    assert_allclose(res.conf_int()[1], res.params + stats.norm.isf(0.025) * res.bse)
    assert "This is an L1 fit. conf_int() gives Wald" in str(res.summary())
    assert (
        np.isfinite(res.get_prediction().summary_frame().to_numpy()).all()
        and len(res.segments()) == 2
    )
    for call in (
        lambda: res.conf_int(method="bootstrap"),
        res.get_influence,
    ):
        with pytest.raises(NotApplicableError, match="least squares"):
            call()
