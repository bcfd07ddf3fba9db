"""One break: the fit and its sets.

Values "against reference" are those of ../shared/reference.md, found there by brute force.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sm_nlci import datasets
from sm_nlci.exceptions import FitWarning

from .. import plain
from ..helpers import (
    BROKEN_LINE,
    HINGE,
    assert_printed,
    broken_line,
    ends,
    fit,
    shared,
    simulated,
    unwarned,
)

RENAL = {
    "params": ("40.500000 7.450000 -15.260000 4.163827", "29.126667 7.668571 -25.138571 6.493739"),
    "bse": ("2.944614 1.075221 1.520592 0.230761", "4.582409 1.176654 2.496060 0.257828"),
    "ssr": ("23.122000 4.0", "145.374048 6.0"),
    "wald": ("3.523131 4.804522", "5.862858 7.124621"),
    "theta": ("3.501727 4.803264", "5.439464 7.457334"),
    "Intercept": ("31.431430 48.675558", "17.363547 40.339418"),
    "x": ("4.464708 11.487994", "4.686843 11.583336"),
    HINGE: ("-19.481840 -11.038160", "-31.657381 -19.030932"),
    f"x + {HINGE}": ("-10.795292 -5.331105", "-25.549576 -11.486664"),
    "Intercept + x * theta": ("66.633246 76.364193", "70.872704 86.728547"),
    "mean": ("64.715030 75.557663", "54.677434 66.500354"),
}


@pytest.mark.parametrize("patient", [0, 1])
def test_renal_against_reference(patient):
    res = fit(BROKEN_LINE, datasets.load("renal_" + "ab"[patient]))
    printed = {key: pair[patient] for key, pair in RENAL.items()}
    assert_printed(res.params, printed.pop("params"))
    assert_printed(res.bse, printed.pop("bse"))
    assert_printed([res.ssr, res.df_resid], printed.pop("ssr"))
    assert_printed(res.conf_int(method="wald").loc["theta"], printed.pop("wald"))
    assert_printed(ends(res.conf_set(res.mean_at({"x": 4}))), printed.pop("mean"))
    for target, values in printed.items():
        assert_printed(ends(res.conf_set(target)), values)
    for name, row in res.conf_int().iterrows():
        assert_printed(row, printed[name])


@pytest.mark.parametrize(
    ("truth", "estimates", "at_90", "at_95"),
    [
        ((7.5, 1), "0.8467 7.3181", "5.3212 8.6279", "4.7922 8.8741"),
        ((7.5, 0.5), "0.3467 7.0556", "2.6960 10.4184", "1.3335 11.4636"),
        ((3.5, 0.5), "0.4643 4.0000", "2.0473 5.6644", "1.1234 6.0301"),
        ((10.5, 1.5), "1.4779 11.000", "10.0243 11.7293", "9.3364 11.9022"),
        ((12.5, 2), "1.6738 12.7107", "10.6333 15.0000", "10.1235 15.0000"),
    ],
)
def test_simulated_against_reference(truth, estimates, at_90, at_95):
    res = fit(f"y ~ 0 + {HINGE}", simulated(*truth))
    assert_printed(res.params, estimates)
    assert_printed(ends(res.conf_set("theta", 0.1)), at_90)
    assert_printed(ends(res.conf_set("theta", method="af")), at_95)


def test_set_in_two_pieces():
    found = fit(BROKEN_LINE, simulated(7.5, 0.5)).conf_set("theta", 0.1)
    assert_printed(found.intervals, "2.1618 9.5651 10.4343 11.4012")
    assert 10 not in found and 11 in found
    assert found.length == pytest.approx(9.5651 - 2.1618 + 11.4012 - 10.4343, abs=1e-3)


def test_set_that_reaches_a_flat_end_runs_to_the_bound_and_frees_the_slope():
    with unwarned():
        res = fit(BROKEN_LINE, simulated(3.5, 0.5))
    found = res.conf_set("theta", 0.1)
    assert (found.intervals, found.lower_status, found.upper_status) == (
        [(1, 15)],
        "bound",
        "bound",
    )
    assert "unbounded" in (res.conf_set("x").lower_status, res.conf_set("x").upper_status)
    assert np.isfinite(ends(res.conf_set(res.mean_at({"x": 1})))).all()


@pytest.mark.parametrize(
    ("name", "estimate", "interval"),
    [
        ("published/stagnant_band", "0.0411058 0.009140197", "-0.0281763 0.0879913"),
        ("cases/local_optimum", "1.291881 0.04807403", "1.030336 1.499423"),
        ("cases/break_on_a_point", "9321.0000000000000 0.0002392811", "8887.837 9850.661"),
        ("cases/smooth_decay", "175.756438 81.031331", "148.389886 190.631117"),
    ],
)
def test_outside_cases(name, estimate, interval):
    res = fit(BROKEN_LINE, shared(name))
    assert_printed([res.params["theta"], res.ssr], estimate)
    assert_printed(res.conf_set("theta").intervals, interval)


def test_debt_and_growth():
    data = shared("published/us_debt_growth")
    data = data.assign(last=data.gdp_growth.shift(), debt=data.debt_gdp.shift())
    res = fit("gdp_growth ~ last + debt + hinge(debt, theta)", data, bounds={"theta": (10, 70)})
    assert_printed([res.nobs, res.params["theta"], res.ssr], "218.0 43.860664 3738.267280")
    assert_printed(res.conf_set("theta").intervals, "28.289692 70.000000")
    assert res.conf_set("theta").upper_status == "bound"
    assert_printed(res.conf_set("theta", 0.1).intervals, "32.827100 62.401235")
    assert_printed(res.get_robustcov_results("HC0").bse["theta"], "11.873645")


def test_fixed_intercept():
    res = fit(f"y ~ 0 + offset(6) + x + {HINGE}", shared("cases/fixed_intercept"))
    assert_printed([res.params["theta"], res.ssr], "5.848088 8.182577")


def test_exact_fit_with_a_flat_minimum():
    with pytest.warns(FitWarning) as caught:
        res = fit(BROKEN_LINE, {"x": [1, 2, 3, 4, 5], "y": [10, 10, 20, 30, 40]})
    assert ["exactly" in str(w.message) or "flat" in str(w.message) for w in caught] == [True, True]
    assert {w.filename.rpartition("/")[2] for w in caught} == {"helpers.py"}
    assert res.params["theta"] == 2
    assert_allclose(res.conf_set("theta").intervals, [(1, 2)], atol=1e-9)
    assert not np.isnan(np.c_[res.bse, res.pvalues, res.conf_int()]).any()
    assert "nan" not in str(res.summary())


@pytest.mark.parametrize("noise", [1e-4, 1e-7, 1e-10])
def test_almost_exact_fit_keeps_its_digits(noise):
    res = fit(BROKEN_LINE, broken_line(noise=noise))
    profile, wald = (res.conf_int(method=m).sub(res.params, axis=0) for m in ("profile", "wald"))
    assert_allclose(profile, wald, rtol=2e-3)


def random_case(seed):
    """A formula, data and options, with the same model for brute force."""
    random = np.random.default_rng(seed)
    n = random.integers(9, 36)
    x = [random.uniform(0, 10, n), random.integers(0, 9, n) * 1.0, random.lognormal(0, 1, n)][
        seed % 3
    ]
    x[:5] = [1, 2, 3, 4, 5]
    z, w = random.normal(size=n), random.uniform(0.2, 3, n)
    y = (
        0.3 * x
        + random.choice([0, 0.5, 3]) * plain.ramp(x, np.median(x))
        + z
        + random.normal(size=n)
    )
    fixed, columns = [
        ("x", [x * 0 + 1, x]),
        ("x + z", [x * 0 + 1, x, z]),
        ("1", [x * 0 + 1]),
        ("0 + x + z", [x, z]),
        ("x + I(x**2)", [x * 0 + 1, x, x**2]),
    ][random.choice(5, p=[0.35, 0.3, 0.15, 0.1, 0.1])]
    is_left, kind, options, whiten = random.random() < 0.3, random.random(), {}, None
    if kind < 0.3:
        options["weights"], whiten = w, np.diag(np.sqrt(w))
    elif kind < 0.4:
        options["sigma"] = 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        whiten = np.linalg.inv(np.linalg.cholesky(options["sigma"]))
    bounds = (1.5, 4.7) if random.random() < 0.2 else None
    term = (lambda x, t: plain.ramp(-x, -t)) if is_left else plain.ramp
    formula = f"y ~ {fixed} + {'hinge_left' if is_left else 'hinge'}(x, theta)"
    brute = plain.broken_line(x, y, np.column_stack(columns), whiten, bounds, term)
    return (
        formula,
        pd.DataFrame({"x": x, "y": y, "z": z}),
        options | {"bounds": bounds and {"theta": bounds}},
        brute,
    )


def check_against_brute_force(seed):
    formula, data, options, brute = random_case(seed)
    with unwarned():
        res = fit(formula, data, **options)
    assert res.ssr == pytest.approx(brute.least, rel=1e-8)
    assert_allclose(
        res.conf_set("theta").intervals, brute.theta_set(brute.level()), rtol=1e-6, atol=1e-8
    )
    for j, (name, row) in enumerate(res.conf_int().iloc[:-1].iterrows()):
        unit = np.eye(len(res.params) - 1)[j]
        expected = np.array(brute.target_ends(lambda t, unit=unit: unit, brute.level()))
        is_finite = np.isfinite(row.to_numpy())
        assert_allclose(row[is_finite], expected[is_finite], rtol=1e-6, atol=1e-7, err_msg=name)
        # Brute force stops 1e-6 short of a singular end, where an unbounded end is merely huge.
        assert (np.abs(expected[~is_finite]) > 1e3).all(), name
        assert_allclose(ends(res.conf_set(name)), row, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_against_brute_force(seed):
    check_against_brute_force(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40, 1000))
def test_against_brute_force_at_length(seed):
    check_against_brute_force(seed)


@pytest.mark.parametrize("change", [0, 0.1, 2])
def test_pruned_scan_of_many_rows(change):
    data = broken_line(700, change, seed=3)
    res, brute = (
        fit(BROKEN_LINE, data),
        plain.OneTheta(
            lambda t: np.c_[np.ones(700), data.x, plain.ramp(data.x, t)],
            data.y.to_numpy(),
            np.sort(data.x),
            2,
        ),
    )
    assert res.ssr == pytest.approx(brute.least, rel=1e-10)
    assert_allclose(res.conf_set("theta").intervals, brute.theta_set(brute.level()), rtol=1e-6)
    expected = brute.target_ends(lambda t: [1, 5, plain.ramp(5, t)], brute.level(), kinks=[5])
    assert_allclose(ends(res.conf_set(res.mean_at({"x": 5}))), expected, rtol=1e-6)


def summary_of(res, point, shift=0.0, x_unit=1.0, y_unit=1.0):
    table = res.conf_int()
    return np.r_[
        res.ssr / y_unit**2,
        (np.r_[res.params["theta"], table.loc["theta"]] - shift) / x_unit,
        table.loc[["x", HINGE]].to_numpy().ravel() * x_unit / y_unit,
        np.divide(ends(res.conf_set(res.mean_at({"x": point * x_unit + shift}))), y_unit),
    ]


@given(
    st.integers(0, 10_000),
    st.sampled_from([0.0, 0.3, 2.0]),
    st.sampled_from([1e-9, 1, 1e9]),
    st.sampled_from([1e-9, 1, 1e9]),
)
def test_units_origin_and_row_order_change_nothing(seed, change, x_unit, y_unit):
    data = broken_line(25, change, seed).round(3)
    data["x"] = np.round(data.x * 64) / 64  # so that the shift is exact
    point = data.x.min()
    with unwarned():
        expected = summary_of(fit(BROKEN_LINE, data), point)
        scaled = fit(
            BROKEN_LINE,
            data.assign(x=data.x * x_unit, y=data.y * y_unit).sample(frac=1, random_state=1),
        )
        shifted = fit(BROKEN_LINE, data.assign(x=data.x + 1e9))
        lifted = fit(BROKEN_LINE, data.assign(y=data.y + 1e6))
    assert_allclose(summary_of(scaled, point, 0, x_unit, y_unit), expected, rtol=1e-6, atol=1e-7)
    assert_allclose(summary_of(shifted, point, 1e9), expected, rtol=1e-6, atol=3e-7)
    assert_allclose(summary_of(lifted, point)[:-2], expected[:-2], rtol=1e-6, atol=1e-6)


@given(
    st.integers(0, 10_000), st.sampled_from(["theta", "x", "Intercept + x * theta", "log(theta)"])
)
def test_levels_are_nested(seed, target):
    with unwarned():
        res = fit(BROKEN_LINE, broken_line(20, 0.7, seed))
    narrow, wide = res.conf_set(target, 0.2), res.conf_set(target, 0.02)
    assert narrow.estimate in narrow
    assert all(
        any(a <= low and high <= b for a, b in wide.intervals) for low, high in narrow.intervals
    )


def test_break_on_the_second_greatest_x_takes_the_other_derivative():
    data = pd.DataFrame({"x": np.arange(8.0), "y": [0, 0.1, -0.1, 0, 0.1, -0.1, -0.3, 9]})
    with pytest.warns(FitWarning, match="flat"):
        res = fit(BROKEN_LINE, data)
    slope = -res.params[HINGE] * (data.x >= 6)
    jacobian = np.c_[np.ones(8), data.x, plain.ramp(data.x, 6), slope]
    assert res.params["theta"] == 6
    assert_allclose(res.cov_params(), res.scale * np.linalg.inv(jacobian.T @ jacobian))


@pytest.mark.parametrize("options", [{"trim": 0.25}, {"min_obs": 5}])
def test_trimming(options):
    data = broken_line(20, 0.0, seed=4)
    x = np.sort(data.x)
    res = fit(BROKEN_LINE, data, **options)
    assert res.ssr == pytest.approx(plain.broken_line(data.x, data.y, bounds=(x[4], x[-5])).least)
    assert res.conf_set("theta").intervals == [(x[4], x[-5])]


def test_bounds_beyond_the_data():
    data = broken_line(20, seed=2).eval("y = y + 6")
    res = fit(f"y ~ 0 + {HINGE}", data, bounds={"theta": (-30, None)})
    brute = plain.broken_line(data.x, data.y, np.empty((20, 0)), bounds=(-30, data.x.max()))
    assert res.params["theta"] == pytest.approx(brute.theta) and brute.theta < 0
    assert_allclose(res.conf_set("theta").intervals, brute.theta_set(brute.level()))


def test_x_that_differ_by_far_less_than_their_range_are_put_in_order():
    data = broken_line(40)
    data.loc[0, ["x", "y"]] = -1e20, 1.0
    formula, options = "y ~ hinge(x, theta)", {"bounds": {"theta": (1, 9)}}
    near = data.assign(x=data.x.clip(lower=0))
    assert_allclose(
        fit(formula, data, **options).conf_int(), fit(formula, near, **options).conf_int()
    )


def test_outlying_x_loses_no_digits():
    data = broken_line(30, seed=1)
    data.loc[0, ["x", "y"]] = 1e6, 2e6
    assert fit(BROKEN_LINE, data).ssr == pytest.approx(
        plain.broken_line(data.x, data.y).least, rel=1e-7
    )


@pytest.mark.parametrize("share", [0.03, 0.12, 0.5, 0.97])
def test_minimum_of_several_columns_anywhere_in_its_segment(share):
    x, g = np.arange(24) // 2, np.arange(24) % 2
    y = x + (1 + g) * np.maximum(x - 5 - share, 0) + 1e-5 * np.cos(np.arange(24) ** 2)
    res = fit("y ~ x + hinge(x, theta):C(g)", {"x": x, "y": y, "g": g})
    assert res.params["theta"] == pytest.approx(5 + share, abs=1e-4)
