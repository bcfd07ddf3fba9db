"""Named curves: against the same curves written by hand, NIST's values, and coverage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import sm_nlci
from sm_nlci import SemilinearModel, coverage_study
from sm_nlci.exceptions import DataError, FitWarning, FormulaError, SpecificationWarning
from sm_nlci.formula.terms.curves import CURVES

from ..helpers import ends, fit, fit_expression, nist, shared, unwarned

DOSES = np.repeat([0, 0.1, 0.3, 1, 2, 3, 5, 7, 10, 30], 4)
# The textbook's form, and for each parameter a true value and its power of the unit of x.
CASES = {
    "logistic": ("1 / (1 + exp((p - x) / q))", {"p": (3, 1), "q": (1, 1)}),
    "log_logistic": ("1 - 1 / (1 + (x / p)**q)", {"p": (2, 1), "q": (1.5, 0)}),
    "gompertz": ("exp(-exp(-q * (x - p)))", {"p": (2, 1), "q": (0.7, -1)}),
    "weibull": ("1 - exp(-(x / p)**q)", {"p": (3, 1), "q": (0.8, 0)}),
    "michaelis_menten": ("x / (p + x)", {"p": (2, 1)}),
    "asymptotic": ("1 - exp(-p * x)", {"p": (0.4, -1)}),
    "box_cox": ("(x**p - 1) / p", {"p": (0.4, 0)}),
    "log_logistic5": (
        "1 - (1 + (2**(1 / r) - 1) * (x / p)**q)**-r",
        {"p": (2, 1), "q": (2.5, 0), "r": (0.6, 0)},
    ),
    "hormesis": (
        "(1 + r * x / p) / (1 + (1 + 2 * r) * (x / p)**q)",
        {"p": (4, 1), "q": (2.5, 0), "r": (2, 0)},
    ),
    "gaussian_peak": ("2**(-4 * ((x - p) / q)**2)", {"p": (4, 1), "q": (5, 1)}),
    "lorentzian_peak": ("q**2 / (q**2 + 4 * (x - p)**2)", {"p": (4, 1), "q": (3, 1)}),
    "exponential_decay": ("exp(-p * x)", {"p": (0.4, -1)}),
    "linear_plateau": ("where(x < p, x - p, 0)", {"p": (4, 1)}),
    "quadratic_plateau": ("where(x < p, (x - p)**2, 0)", {"p": (6, 1)}),
}
each_curve = pytest.mark.parametrize("name", CASES)


def truth(name):
    return {key: value for key, (value, _) in CASES[name][1].items()}


def call(name, group=""):
    return f"{name}(x, {', '.join(key + group for key in truth(name))})"


def by_hand(name, x, *values):
    return eval(CASES[name][0], vars(np) | dict(zip("pqr", values), x=x))


def sample(name, seed=0, stretch=1.0):
    shape = by_hand(name, DOSES, *truth(name).values())
    noise = 0.3 * np.random.default_rng(seed).normal(size=len(DOSES))
    return pd.DataFrame({"x": stretch * DOSES, "y": 1 + 5 * shape / np.ptp(shape) + noise})


def test_every_curve_has_a_test():
    assert CURVES.keys() - CASES.keys() == {"voigt_peak", "cosinor"}  # these have their own


@pytest.mark.parametrize("origin", [0, 5000])
def test_voigt_is_the_convolution(origin):
    x = np.linspace(0, 48, 60)
    t = np.linspace(-40, 40, 4001)
    shape = sm_nlci.lorentzian_peak(np.r_[20, x][:, None] - t, 20, 4) @ sm_nlci.gaussian_peak(
        t, 0, 6
    )
    assert_allclose(sm_nlci.voigt_peak(x, 20, 6, 4), shape[1:] / shape[0], rtol=1e-9)
    y = np.random.default_rng(0).normal(5 * shape[1:] / shape[0], 0.05)
    res = fit("y ~ voigt_peak(x, c, g, l)", {"x": x + origin, "y": y})
    params, cov = optimize.curve_fit(
        lambda x, a, b, *rest: a + b * sm_nlci.voigt_peak(x, *rest), x, y, [0, 5, 20, 6, 4]
    )
    assert_allclose(res.params - [0, 0, origin, 0, 0], params, rtol=1e-4, atol=1e-6)
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=1e-3)


def test_a_narrow_peak_far_from_zero_is_not_taken_for_a_limit():
    x = np.linspace(4999.9, 5000.1, 50)
    model = SemilinearModel.from_formula("y ~ 0 + lorentzian_peak(x, c, w)", {"x": x, "y": x})
    for width in (1e-4, 0.003, 0.03):
        assert_allclose(model.predict([1, 5000, width]), sm_nlci.lorentzian_peak(x, 5000, width))


@pytest.mark.parametrize("acrophase", [3, 10, 15, 21])
@pytest.mark.parametrize("period", ["24", "period"])
def test_a_cosinor_reports_the_time_of_a_peak(acrophase, period):
    x = np.linspace(0, 48, 60)
    y = np.random.default_rng(0).normal(2 * np.cos(np.pi * (x - acrophase) / 12), 0.1)
    res = fit(f"y ~ cosinor(x, peak, {period})", {"x": x, "y": y})
    assert_allclose(res.params[1:3], [2, acrophase], atol=0.25)
    if period == "24":
        line = fit("y ~ np.cos(np.pi * x / 12) + np.sin(np.pi * x / 12)", {"x": x, "y": y})
        assert_allclose(res.params.iloc[1], np.hypot(*line.params[1:]))


@each_curve
def test_equals_the_curve_written_by_hand(name):
    data, values = sample(name), truth(name).values()
    assert_allclose(
        getattr(sm_nlci, name)(DOSES, *values), by_hand(name, DOSES, *values), atol=1e-15
    )
    res = fit(f"y ~ {call(name)}", data)
    bounds = (
        {"q": (0, None)} if name in ("weibull", "log_logistic5") else None
    )  # else another curve
    hand = fit_expression(f"y ~ a + b * ({CASES[name][0]})", data, bounds=bounds)
    order = ["a", "b", *truth(name)]
    assert_allclose(res.params, hand.params[order], rtol=1e-6)
    sound = 3 if name == "log_logistic5" else None  # by hand, a small asymmetry overflows
    assert_allclose(res.conf_int()[:sound], hand.conf_int().loc[order][:sound], rtol=1e-4)
    # SciPy's errors come from differences, so they check the derivatives at the zero dose too.
    params, cov = optimize.curve_fit(
        lambda x, a, b, *rest: a + b * by_hand(name, x, *rest), DOSES, data.y, 1.01 * res.params
    )
    assert_allclose(res.params, params, rtol=1e-4)
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=1e-3)
    assert np.isfinite(res.model.hessian(res.params)).all()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.fittedvalues)


@each_curve
@settings(max_examples=3)
@given(decades=st.integers(-12, 12).filter(bool), seed=st.integers(0, 99))
def test_unit_of_x_and_order_of_rows_do_not_matter(name, decades, seed):
    unit, formula = 10.0**decades, f"y ~ a + b * {call(name)}"
    res = fit_expression(formula, sample(name, seed))
    other = fit_expression(formula, sample(name, seed, unit).sample(frac=1, random_state=seed))
    assert_allclose(other.ssr, res.ssr, rtol=1e-9)
    for key, (_, power) in CASES[name][1].items():
        assert_allclose(other.params[key] / unit**power, res.params[key], rtol=1e-5)


@each_curve
def test_a_curve_for_each_group_equals_separate_fits(name):
    parts = {"u": sample(name, 1), "v": sample(name, 2, stretch=2.5)}
    data = pd.concat([part.assign(g=g) for g, part in parts.items()], ignore_index=True)
    res = fit(f"y ~ C(g) + {call(name, '[g]')}:C(g)", data)
    for g, part in parts.items():
        alone = fit(f"y ~ {call(name)}", part)
        for key in truth(name):
            assert_allclose(res.params[f"{key}[{g}]"], alone.params[key], rtol=1e-5)


@pytest.mark.parametrize(
    ("problem", "mean", "targets"),
    [
        ("BoxBOD", "top * asymptotic(x, k)", ["top", "k"]),
        ("Misra1a", "top * asymptotic(x, k)", ["top", "k"]),
        ("Misra1d", "top * michaelis_menten(x, km)", ["top", "1 / km"]),
        ("Ratkowsky2", "top * logistic(x, mid, s)", ["top", "mid / s", "1 / s"]),
    ],
)
def test_against_nist(problem, mean, targets):
    """The certified values of NIST's Statistical Reference Datasets, read from its own files."""
    data, table, ssr = nist(problem)
    res = fit_expression(f"y ~ {mean}", data)
    assert_allclose(res.ssr, ssr, rtol=1e-8)
    assert_allclose([eval(t, res.params.to_dict()) for t in targets], table.params, rtol=1e-6)
    assert_allclose(res.bse["top"], table.bse["b1"], rtol=1e-5)


def test_zero_doses_against_brute_force():
    """The value was computed by brute force for ``c + (d - c) / (1 + (x / e)**b)``."""
    with unwarned():
        found = fit("y ~ log_logistic(x, e, b)", shared("cases/dose_with_zeros")).conf_set("b")
    assert_allclose(ends(found), [0.51001, np.inf], rtol=1e-4)


def test_a_set_does_not_hold_the_logistics_mirror_image():
    """One of the points at which the symmetry is tried lies far out in the curve's tail."""
    res = fit("y ~ logistic(x, p, q)", sample("logistic"))
    assert (res.conf_int()[0] > 0).all()


def test_a_linear_plateau_is_a_break():
    data = sample("linear_plateau")
    res, hinge = fit("y ~ linear_plateau(x, p)", data), fit("y ~ hinge_left(x, p)", data)
    assert res.is_proven
    assert_allclose(res.params, hinge.params * [1, -1, 1])
    assert_allclose(ends(res.conf_set("p", method="clr")), ends(hinge.conf_set("p", method="clr")))
    assert_allclose(res.segments().slope, [res.params.iloc[1], 0], atol=1e-12)
    line = data.assign(y=data.x + np.random.default_rng(3).normal(size=len(data)))
    with unwarned():
        tests = [
            fit(f"y ~ {term}(x, p)", line).test_term("p")
            for term in ("linear_plateau", "hinge_left")
        ]
    assert_allclose(tests[0].pvalue, tests[1].pvalue)
    assert tests[0].pvalue > 0.05  # a steep line with no plateau has no break


@pytest.mark.parametrize("name", ["logistic", "gompertz", "linear_plateau", "quadratic_plateau"])
def test_places_are_dates_where_x_is(name):
    data, first = sample(name), pd.Timestamp("2024-03-01")
    plain = fit(f"y ~ {call(name)}", data).conf_set("p")
    dated = fit(f"y ~ {call(name)}", data.assign(x=first + pd.to_timedelta(data.x, unit="D")))
    found = dated.conf_set("p")
    assert_allclose(np.subtract(ends(found), first.timestamp() / 86400), ends(plain), rtol=1e-4)
    assert "2024-03-" in str(found)


def test_a_function_of_ones_own_keeps_priority():
    def logistic(x, rate, known):
        return 1 - np.exp(-rate * x / known)

    known, data = 2.0, sample("asymptotic")  # noqa: F841 (the formula reads it)
    res = fit("y ~ logistic(x, k, known)", data)
    assert list(res.params.index[2:]) == ["k"]
    assert_allclose(res.params["k"] / 2, fit("y ~ asymptotic(x, k)", data).params["k"], rtol=1e-6)


def growth(x, rate):
    return 1 - np.exp(-rate * x)


def test_a_saved_function_of_ones_own_stays_ones_own():
    res = SemilinearModel.from_formula(
        "y ~ weibull(x, k)", sample("asymptotic"), eval_env={"weibull": growth}
    ).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict({"x": [1]}), res.predict({"x": [1]}))


def test_other_things_may_have_a_curves_name():
    data = sample("gompertz")
    expected = fit("y ~ gompertz(x, p, q)", data).params.to_numpy()
    renamed = data.rename(columns={"x": "gompertz"})
    leftovers = {"gompertz": np.zeros(len(data)), "p": 1.0, "q": "text"}
    models = [
        SemilinearModel.from_formula("y ~ gompertz(gompertz, p, q)", renamed),
        SemilinearModel.from_expression("y ~ a + b * gompertz(x, gompertz, logistic)", data),
        SemilinearModel.from_formula("y ~ gompertz(x, p, rate=q)", data, eval_env=leftovers),
        SemilinearModel.from_formula("y ~ S(x, p, q)", data, eval_env={"S": sm_nlci.gompertz}),
    ]
    for model in models:
        assert_allclose(model.fit().params, expected, rtol=1e-7)


def test_bounds_give_the_other_weibull_curve():
    noise = 0.01 * np.random.default_rng(0).normal(size=len(DOSES))
    data = pd.DataFrame({"x": DOSES, "y": sm_nlci.weibull(DOSES, 2, -1.5) + noise})
    usual = fit("y ~ weibull(x, scale, shape)", data)
    other = fit("y ~ weibull(x, scale, shape)", data, bounds={"shape": (None, 0)})
    assert usual.params["shape"] > 0 and usual.ssr > 2 * other.ssr
    assert_allclose(other.params[["scale", "shape"]], [2, -1.5], rtol=0.05)


@pytest.mark.parametrize("name", ["log_logistic", "weibull", "michaelis_menten"])
def test_a_dose_is_never_negative(name):
    """Michaelis and Menten's hyperbola has a second branch there, beyond its pole."""
    res = fit(f"y ~ {call(name)}", sample(name))
    found = res.inverse_prediction(res.predict({"x": [2]})[0], "x")
    assert len(found.intervals) == 1 and 2 in found
    least = res.inverse_prediction(res.predict({"x": [1e-3]})[0], "x")
    assert (least.lower, least.lower_status) == (0, "bound")
    with pytest.raises(DataError, match="not negative, but 'x' goes down to -3"):
        res.predict({"x": [1, -3]})


def test_what_a_curve_cannot_fit_is_named():
    data = sample("asymptotic")
    with pytest.raises(DataError, match="not negative, but 'x' goes down to -1"):
        fit("y ~ log_logistic(x, p, q)", data.assign(x=data.x - 1))
    with pytest.raises(FormulaError, match=r"Write gompertz\(x, inflection, rate\)"):
        fit("y ~ gompertz(x, p)", data)
    with pytest.raises(FormulaError, match="Did you mean 'log_logistic'"):
        fit("y ~ loglogistic(x, p, q)", data)
    with pytest.warns(SpecificationWarning, match=r"write \(x - 2000\)"):
        SemilinearModel.from_formula("y ~ asymptotic(x, p)", data.assign(x=data.x + 2000))
    with pytest.warns(FitWarning, match="'p' shrinks to zero"):
        fit("y ~ asymptotic(x, p)", data.assign(y=data.y + data.x**2))


@pytest.mark.slow
@each_curve
def test_coverage(name):
    height = 5 / np.ptp(by_hand(name, DOSES, *truth(name).values()))
    model = SemilinearModel.from_expression(f"y ~ a + b * {call(name)}", sample(name))
    params = {"a": 1, "b": height, **truth(name)}
    with unwarned():
        table = coverage_study(
            model, params, scale=0.3**2, targets=list(params), methods=["profile"], reps=1000
        )
    print(table)
    assert table["coverage"].between(0.928, 0.972).all()  # 3.2 standard errors on either side
