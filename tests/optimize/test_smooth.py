"""The fit of smooth curves.

NIST's certified values are read from its own files.
Values "against reference" are those of ../shared/reference.md, found there by brute force.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sm_nlci import SemilinearModel, datasets
from sm_nlci.exceptions import FitWarning, FormulaError, IdentificationError

from .. import plain
from ..helpers import (
    BROKEN_LINE,
    assert_printed,
    broken_line,
    ends,
    fit,
    fit_expression,
    nist,
    shared,
    unwarned,
)

_NIST_NAMES = (
    "Bennett5 BoxBOD Chwirut1 Chwirut2 DanielWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1 Kirby2 "
    "Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson "
    "Ratkowsky2 Ratkowsky3 Roszman1 Thurber"
)
NIST = _NIST_NAMES.split()


def nist_fit(name, start=None):
    data, table, ssr = nist(name)
    formula = shared("nist/models").set_index("name").expression[name]
    return fit_expression(formula, data, start=start and table[start].to_dict()), table, ssr


@pytest.mark.parametrize("start", ["start1", "start2"])
@pytest.mark.parametrize("name", NIST)
def test_nist_from_the_published_starts(name, start):
    res, table, _ = nist_fit(name, start)
    assert_allclose(res.params[table.index], table.params, rtol=1e-7)
    if name != "Lanczos1":  # its residuals are rounding errors
        assert_allclose(res.bse[table.index], table.bse, rtol=1e-5)


@pytest.mark.parametrize("name", NIST)
def test_nist_with_no_start(name):
    res, _, ssr = nist_fit(name)
    assert res.ssr == pytest.approx(ssr, rel=1e-8, abs=1e-26)


def test_bod_against_reference(bod):
    assert_printed([*bod.params, bod.ssr], "19.142575 0.531091 25.990267")
    assert_printed(bod.conf_int(), "14.04936 38.45620 0.131398 1.808170")
    assert_printed(bod.conf_int(method="delta"), "12.21280 26.07235 -0.032755 1.094938")
    assert_printed(ends(bod.conf_set("a * b")), "4.86002 28.30338")
    assert_printed(ends(bod.conf_set("log(2) / b")), "0.383342 5.275183")
    assert_printed(ends(bod.conf_set(lambda p: np.log(2) / p["b"])), "0.383342 5.275183")
    for x, profile, wald in [
        (1, "7.88745 4.52140 13.39095", "3.70170 12.07320"),
        (3, "15.25167 11.56853 18.52403", "11.81331 18.69004"),
        (7, "18.67758 14.04166 24.57946", "13.39363 23.96153"),
    ]:
        found = bod.conf_set(bod.mean_at({"x": x}))
        assert_printed([found.estimate, *ends(found)], profile)
        assert_printed(ends(bod.conf_set(bod.mean_at({"x": x}), method="wald")), wald)


def test_bod_sets_at_99_percent_are_unbounded(bod):
    rate, level, half_life = (bod.conf_set(target, 0.01) for target in ("b", "a", "log(2) / b"))
    assert_printed(rate.lower, "-0.044494")
    assert (rate.upper, rate.upper_status) == (np.inf, "unbounded")
    assert ends(level) == [-np.inf, np.inf] and len(level.intervals) == 2
    for end in (level.intervals[0][1], level.intervals[1][0]):
        assert bod.test_value("a", end).pvalue == pytest.approx(0.01, rel=1e-5)
    assert_allclose(half_life.intervals, [(-np.inf, np.log(2) / rate.lower), (0, np.inf)])


def test_kelvin():
    res = fit_expression("y ~ a * exp(-b * x) + c", shared("cases/kelvin"))
    assert_printed([res.params["b"], res.params["c"], res.ssr], "-0.1598 112.9 0.003853")
    assert 0 < res.conf_set("a").lower < res.params["a"] < res.conf_set("a").upper < 1e-16


def test_square_root_onset():
    res = fit("y ~ np.sqrt(hinge(x, theta))", shared("cases/sqrt_onset"))
    assert_allclose(res.params, [0.5, np.sqrt(2), 3], atol=1e-6)
    assert np.isfinite(res.conf_int().to_numpy()).all() and np.isfinite(res.bse).all()


def test_logistic_level():
    data = shared("cases/logistic_level")
    res = fit_expression("y ~ top / (1 + exp((mid - log(x)) / s))", data)
    assert_printed(res.params, "468.50 3.03586 -0.12386")
    found = res.conf_set("exp(mid - s * log(9))")
    assert res.predict({"x": [found.estimate]})[0] == pytest.approx(res.params["top"] / 10)

    # With the x at a tenth of the top held, the curve has one nonlinear parameter left.
    def f_ratio(value):
        def columns(s):
            return special.expit(np.log(data.x.to_numpy() / value) / s - np.log(9))[:, None]

        ssr = plain.OneTheta(columns, data.y.to_numpy(), [-1, -0.01], 100).least
        return (ssr - res.ssr) / res.scale

    assert f_ratio(found.upper) == pytest.approx(stats.f.isf(0.05, 1, 9), rel=1e-6)
    # The curve's tail is a power law, which fits too, so no positive value is too small.
    assert (found.lower, found.lower_status) == (0, "domain")
    assert f_ratio(0.01) < stats.f.isf(0.05, 1, 9)


def test_best_fit_at_infinity_is_said_to_be_so():
    with pytest.warns(FitWarning, match="infinity.*'d'"):
        res = fit_expression("y ~ b / (1 + exp(-(c + d * x)))", shared("cases/step_like_logistic"))
    assert_printed(res.params["b"], "1.10307")
    found = res.conf_set("d")
    assert found.upper_status == "unbounded" and 0 < found.lower < 3
    assert not res.conf_int().isna().any(axis=None)


def test_isomerization():
    formula = (
        "rate ~ t1 * t3 * (n_pent - iso_pent / 1.632) "
        "/ (1 + t2 * hyd + t3 * n_pent + t4 * iso_pent)"
    )
    res = fit_expression(formula, shared("published/isomerization"))
    assert list(res.params.index) == ["t1", "t3", "t2", "t4"]
    assert_printed(
        [*res.params.sort_index(), res.ssr], "35.920 0.070843 0.037730 0.167134 3.234482"
    )
    assert res.conf_set("t2").upper_status == "unbounded"


@pytest.mark.parametrize(
    ("term", "printed"),
    [
        ("bent_cable", "0.0554442 0.4362283 0.004791367"),
        ("hyperbola", "0.0626394 0.0975551 0.005148470"),
    ],
)
def test_smooth_bends(term, printed):
    res = fit(f"y ~ x + {term}(x, theta, delta)", shared("published/stagnant_band"))
    assert_printed([*res.params[["theta", "delta"]], res.ssr], printed)


def random_curve(family, random):
    """An expression, its function and true parameters, for x in (0, 10)."""
    u = random.uniform
    return {
        "decay": (
            "a + b * exp(-k * x)",
            lambda x, a, b, k: a + b * np.exp(-k * x),
            [u(-1, 1), u(1, 3), u(0.1, 1.5)],
        ),
        "michaelis": ("V * x / (K + x)", lambda x, v, k: v * x / (k + x), [u(1, 3), u(0.3, 8)]),
        "logistic": (
            "lo + (hi - lo) / (1 + exp((mid - x) / s))",
            lambda x, lo, hi, mid, s: lo + (hi - lo) * special.expit((x - mid) / s),
            [u(-1, 0), u(1, 3), u(2, 8), u(0.3, 1.5)],
        ),
        "dose": (
            "lo + (hi - lo) / (1 + (x / c) ** h)",
            lambda x, lo, hi, c, h: lo + (hi - lo) / (1 + (x / np.abs(c)) ** h),
            [u(-1, 0), u(1, 3), u(1, 6), u(1, 5)],
        ),
        "power": ("a * x**b", lambda x, a, b: a * x**b, [u(0.5, 2), u(-1, 2)]),
        "two decays": (
            "a * exp(-k * x) + b * exp(-m * x)",
            lambda x, a, k, b, m: a * np.exp(-k * x) + b * np.exp(-m * x),
            [u(1, 3), u(0.05, 0.3), u(1, 3), u(0.6, 3)],
        ),
    }[family]


FAMILIES = ["decay", "michaelis", "logistic", "dose", "power", "two decays"]


def check_no_worse_than_a_start_at_the_truth(family, seed):
    random = np.random.default_rng([seed, FAMILIES.index(family)])
    expression, function, truth = random_curve(family, random)
    x = random.uniform(0.05, 10, random.integers(12, 80))
    y = function(x, *truth) + random.choice([0.01, 0.05, 0.2]) * random.normal(size=len(x))
    with np.errstate(all="ignore"):
        peer = (
            2
            * optimize.least_squares(
                lambda p: function(x, *p) - y, truth, xtol=1e-14, ftol=1e-14
            ).cost
        )
    x_unit, y_unit = 10 ** random.uniform(-6, 6, 2)
    with unwarned():
        res = fit_expression(f"y ~ {expression}", {"x": x * x_unit, "y": y * y_unit})
    assert res.ssr / y_unit**2 <= peer * (1 + 1e-7)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("family", FAMILIES)
def test_no_start_is_no_worse_than_the_truth(family, seed):
    check_no_worse_than_a_start_at_the_truth(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 200))
@pytest.mark.parametrize("family", FAMILIES)
def test_no_start_is_no_worse_than_the_truth_at_length(family, seed):
    check_no_worse_than_a_start_at_the_truth(family, seed)


def decay(n=40, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 8, n)
    return pd.DataFrame({"x": x, "y": 1 + 2 * np.exp(-0.6 * x) + noise * random.normal(size=n)})


@pytest.mark.parametrize(("n", "noise"), [(15, 0.1), (80, 0.2), (3000, 0.5)])
def test_one_theta_against_brute_force(n, noise):
    data = decay(n, noise=noise)
    res = fit("y ~ np.exp(-k * x)", data)
    brute = plain.OneTheta(
        lambda k: np.c_[np.ones(n), np.exp(-k * data.x)], data.y.to_numpy(), [0.01, 1, 3], 40
    )
    level = brute.level()
    expected = [brute.target_ends(lambda k, row=row: row, level) for row in np.eye(2)]
    assert_allclose(res.conf_int(), [*expected, *brute.theta_set(level)], rtol=1e-6)


@pytest.mark.parametrize("target", ["lo", "hi", "mid", "s", "hi / lo", "mid + 2 * s", "mid / s"])
def test_several_thetas_against_constrained_least_squares(target):
    random = np.random.default_rng(5)
    expression, function, _ = random_curve("logistic", random)
    x = np.linspace(0, 10, 25)
    y = function(x, 1, 3, 5, 1) + 0.15 * random.normal(size=25)
    res = fit_expression(f"y ~ {expression}", {"x": x, "y": y})
    found = res.conf_set(target)
    if target in res.params:
        assert_allclose(res.conf_int().loc[target], ends(found), rtol=1e-6)
    for end in ends(found):
        ssr = plain.constrained_ssr(
            lambda p: function(x, *p),
            y,
            lambda p: eval(target, dict(zip(res.params.index, p))),
            end,
            [res.params],
        )
        assert (ssr - res.ssr) / res.scale == pytest.approx(stats.f.isf(0.05, 1, 21), rel=1e-5)
        assert res.test_value(target, end).pvalue == pytest.approx(0.05, rel=1e-5)


@pytest.mark.parametrize("slope", [1.0, 0.05])
def test_ratio_of_coefficients_is_fiellers_set(slope):
    data = broken_line(20, 0, seed=1).eval(f"y = y - 0.5 * x + 3 + {slope} * x")
    res = fit("y ~ x", data)
    (a, b), cov, f = res.params, res.cov_params().to_numpy(), stats.f.isf(0.05, 1, 18)
    roots = np.sort(
        np.roots([b * b - f * cov[1, 1], -2 * (a * b - f * cov[0, 1]), a * a - f * cov[0, 0]])
    )
    expected = [roots] if slope == 1 else [(-np.inf, roots[0]), (roots[1], np.inf)]
    for target in ("Intercept / x", lambda p: p["Intercept"] / p["x"]):
        assert_allclose(res.conf_set(target).intervals, expected, rtol=1e-6)


def test_nonlinear_target_of_a_hinge_model(renal):
    plain_set, through_exp = renal.conf_set("x"), renal.conf_set("exp(x / 5)")
    assert_allclose(ends(through_exp), np.exp(np.divide(ends(plain_set), 5)), rtol=1e-6)
    assert_allclose(
        ends(renal.conf_set(lambda p: p["x"] ** 3)), np.power(ends(plain_set), 3), rtol=1e-6
    )


def test_three_ways_to_write_one_model_agree():
    data = decay()

    def custom(x, rate):
        return np.exp(-rate * x)

    expected = fit("y ~ np.exp(-k * x)", data)
    others = [
        fit_expression("y ~ a + b * exp(-k * x)", data),
        fit("y ~ custom(x, k)", data),
        SemilinearModel(data.y, np.ones(40), basis=lambda k: custom(data.x, k)).fit(),
    ]
    for res in others:
        assert_allclose(res.bse, expected.bse, rtol=1e-6)
        assert_allclose(res.conf_int(), expected.conf_int(), rtol=1e-6)


def test_basis_of_several_columns_and_missing_rows():
    data = decay(60).eval("y = y + sin(2 * x)")
    data.loc[3, "y"] = np.nan

    def basis(k, w):
        return np.c_[np.exp(-k * data.x), np.sin(w * data.x)]

    res = SemilinearModel(data.y, np.ones(60), basis=basis, bounds={"w": (0, 10)}).fit()
    expected = fit("y ~ np.exp(-k * x) + np.sin(w * x)", data)
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert res.resid.index.equals(expected.resid.index)


def test_model_with_no_linear_parameter():
    data = decay().eval("y = (y - 1) / 2")
    res = fit_expression("y ~ exp(-k * x)", data)
    estimate, cov = optimize.curve_fit(
        lambda x, k: np.exp(-k * x), data.x, data.y, [0.5], ftol=1e-15, xtol=1e-15
    )
    assert_allclose([res.params["k"], res.bse["k"]], [estimate[0], cov[0, 0] ** 0.5], rtol=1e-5)
    assert_allclose(
        ends(res.conf_set(res.mean_at({"x": 2})))[::-1], np.exp(-2 * res.conf_int().loc["k"])
    )


def test_tied_minima_follow_start_or_a_fixed_order():
    x = np.linspace(0, 10, 40)
    data = {"x": x, "y": 2 * np.exp(-0.2 * x) + 3 * np.exp(-2 * x) + 0.01 * np.sin(7 * x)}
    formula = "y ~ a * exp(-k * x) + b * exp(-m * x)"
    usual, swapped = (
        fit_expression(formula, data),
        fit_expression(formula, data, start={"k": 5, "m": 0.1}),
    )
    assert usual.params["k"] < usual.params["m"]
    assert_allclose(swapped.params[["b", "m", "a", "k"]], usual.params, rtol=1e-7)
    assert len(usual.conf_set("k").intervals) == 1
    bell = "y ~ a * exp(-x**2 / s**2)"
    assert (
        fit_expression(bell, data).params["s"]
        > 0
        > fit_expression(bell, data, start={"s": -1}).params["s"]
    )


@pytest.mark.parametrize(
    ("formula", "names"), [("y ~ a * b * x", "'a', 'b'"), ("y ~ a * exp(c - k * x)", "'a', 'c'")]
)
def test_inseparable_parameters_are_named(formula, names):
    with pytest.raises(IdentificationError, match=names):
        fit_expression(formula, decay())


def test_too_many_thetas_ask_for_start():
    formula = "y ~ " + " + ".join(f"np.exp(-k{i} * x)" for i in range(13))
    with pytest.raises(FormulaError, match="up to 12.*`start`"):
        fit(formula, decay())


def test_bounds_cut_a_smooth_set_and_hold_a_linear_parameter():
    res = fit_expression(
        "y ~ a + b * exp(-k * x)", decay(), bounds={"k": (None, 0.6), "a": (1.2, None)}
    )
    assert res.params["a"] == 1.2 and res.conf_set("a").lower_status == "bound"
    assert res.conf_set("k").upper <= 0.6


def test_the_edge_of_the_domain():
    data = decay(12, noise=0.6)
    found = fit("y ~ np.sqrt(x - c)", data).conf_set("c", 0.01)
    assert found.upper == pytest.approx(data.x.min(), abs=1e-8) and found.upper_status == "domain"


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + b * x + c * maximum(x - t, 0)",
        "y ~ where(x < t, a + b * x, a + b * t + c * (x - t))",
        "y ~ a + b * x + c * abs(x - t)",
    ],
)
def test_hinge_spelt_in_other_ways(formula):
    data = broken_line(40, 0.8)
    res, expected = fit_expression(formula, data), fit(BROKEN_LINE, data)
    assert res.ssr == pytest.approx(expected.ssr, rel=1e-9)
    assert_allclose(
        res.conf_set("t").intervals[0], expected.conf_set("theta").intervals[0], rtol=1e-6
    )


def test_quadratic_plateau_against_brute_force():
    data = datasets.load("bod")
    res = fit("y ~ I(hinge_left(x, t)**2)", data)
    brute = plain.broken_line(
        data.x, data.y, np.ones((6, 1)), term=lambda x, t: plain.ramp(-x, -t) ** 2
    )
    assert res.ssr == pytest.approx(brute.least)
    assert_allclose(res.conf_set("t").intervals, brute.theta_set(brute.level()), rtol=1e-6)


@given(st.integers(0, 1000), st.integers(-6, 6), st.integers(-6, 6))
def test_units_and_row_order_change_nothing(seed, x_power, y_power):
    data, x_unit, y_unit = decay(seed=seed), 10.0**x_power, 10.0**y_power
    other = data.assign(x=data.x * x_unit, y=data.y * y_unit).sample(frac=1, random_state=seed)
    found, expected = (fit("y ~ np.exp(-k * x)", frame).conf_int() for frame in (other, data))
    assert_allclose(found / np.array([[y_unit], [y_unit], [1 / x_unit]]), expected, rtol=1e-6)


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, 6])
def test_coefficients_are_unbounded_at_a_double_pole(seed):
    """As k goes to zero, a line and exp(k * x) become a parabola, with infinite coefficients."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 10, 40) * 10.0 ** (seed - 4)
    data = pd.DataFrame({"x": x, "y": (3 * x / x.max()) ** 2 + random.normal(size=40)})
    res = fit("y ~ x + np.exp(k * x)", data)
    assert 0 in res.conf_set("k")
    table, slope = res.conf_int(), res.conf_set("x")
    assert table.loc["x"].tolist() == [slope.lower, slope.upper] == [-np.inf, np.inf]
    assert table.iloc[2, 1] == res.conf_set("np.exp(k * x)").upper == np.inf
    (_, low), (high, _) = slope.intervals
    pvalues = [res.test_value("x", value).pvalue for value in (low, high, (low + high) / 2)]
    assert pvalues[:2] == pytest.approx([0.05, 0.05], abs=1e-4) and pvalues[2] < 0.05
