"""The profile of an iterative surface: against least squares' closed forms, and by brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_nlci import hinge
from sm_nlci.inference.targets import read_target
from sm_nlci.inner.losses.lp import LpLoss
from sm_nlci.profile.solver import profile_under

from ..convex_oracle import PlainProfile, lp_solver
from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, unwarned

DATA = broken_line(40, change=3, noise=0.7)


@pytest.mark.parametrize(
    ("formula", "more"),
    [
        ("y ~ x + z", ["x / Intercept"]),
        (BROKEN_LINE, [f"x + {HINGE}", "x * theta", "theta**2", f"x / {HINGE}"]),
        ("y ~ x * step(x, theta)", []),
        ("y ~ np.exp(k * x) + z", ["1 / k"]),
        ("y ~ x + offset(3 * hinge(x, theta))", []),
        ("y ~ np.exp(k * z) + x + hinge(x, theta)", None),
        ("y ~ x + bent_cable(x, theta, delta)", None),
    ],
)
def test_the_squared_loss_gives_the_sets_of_least_squares(formula, more):
    data = DATA.assign(y=DATA.y + np.exp(DATA.z)) if "k * z" in formula else DATA
    with unwarned():
        res = fit(formula, data)
    exact, level = res._fit.profile, res._fit.level(4.0)
    with np.errstate(all="ignore"):
        own = profile_under(LpLoss(2), res._fit.design, exact)
        assert not own.surface.is_quadratic
        for name in ["x", "theta"] if more is None else [*res.params.index, *more]:
            target = read_target(res._fit, name)
            found, expected = (
                profile.target_set(target.function, level)
                if target.theta_index is None
                else profile.theta_set(target.theta_index, level)
                for profile in (own, exact)
            )
            ends = [[part[:2] for part in parts] for parts in (found, expected)]
            assert_allclose(*ends, rtol=1e-5, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("norm", [1, 1.5])
def test_lp_sets_end_where_a_plain_fit_meets_the_level(norm):
    res = fit(BROKEN_LINE, DATA, {"norm": norm})
    x, level = DATA.x.to_numpy(), res._fit.level(res._fit.cutoff(0.05))
    ends = res.conf_int(method="profile")
    low, high = ends.loc["theta"]
    plain = PlainProfile(
        lp_solver(DATA.y.to_numpy(), norm),
        lambda t: np.c_[np.ones(len(x)), x, hinge(x, t)],
        np.unique(np.r_[np.linspace(low, high, 9), x[(x > low) & (x < high)]]),
    )
    assert_allclose([plain.at(low), plain.at(high)], level, rtol=1e-7)
    assert all(plain.at(t) > level for t in x[((x < low) | (x > high))][1:-1:3])
    for column, name in [(1, "x"), (2, HINGE)]:
        assert_allclose([plain.least(column, v, 1) for v in ends.loc[name]], level, rtol=1e-5)
        assert_allclose(res.test_value(name, ends.loc[name, 0], "profile").pvalue, 0.05, rtol=1e-4)
    assert res.conf_set("theta").method == "wald"


@pytest.mark.parametrize("norm", [1, 1.5, 3])
def test_in_a_large_linear_model_the_lp_profile_is_walds_interval(norm):
    res = fit("y ~ x", broken_line(3000, change=0, noise=1), {"norm": norm})
    own, wald = (np.ptp(res.conf_int(method=m).to_numpy(), axis=1) for m in ("profile", "wald"))
    assert_allclose(own, wald, rtol=0.2 if norm == 1 else 0.02)
    own, wald = (res.get_prediction({"x": [5]}, m).conf_int(obs=True) for m in ("profile", "wald"))
    assert_allclose(own, wald, atol=0.01)


def test_a_weak_break_widens_the_calibrated_lp_set():
    res = fit(BROKEN_LINE, broken_line(40, change=0.8, noise=1), {"norm": 1.5})
    usual, own = (res.conf_set("x", method=m) for m in ("profile", "calibrated"))
    assert own.method == "calibrated"
    assert own.lower <= usual.lower and own.upper >= usual.upper
    assert (own.lower, own.upper) != (usual.lower, usual.upper)
