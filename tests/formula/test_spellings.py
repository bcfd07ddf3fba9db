"""One model gives one answer, however it is written."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sm_nlci import hinge, hinge_left
from sm_nlci.exceptions import DataError, FitWarning, NotApplicableError

from ..helpers import assert_printed, ends, fit, fit_expression, shared, unwarned

# Each model's mean, and its spellings. Those that begin with "y =" are expressions.
MODELS = {
    "broken line": (
        lambda x: 0.5 * x - hinge(x, 6),
        [
            "y ~ x + hinge(x, k)",
            "y ~ x + np.where(x > k, x - k, 0)",
            "y ~ x + I((x - k) * (x >= k))",
            "y ~ x + np.clip(x - k, 0, None)",
            "y ~ np.minimum(x, k) + I((x - k).clip(lower=0))",
            "y = a + b * x + c * abs(x - k)",
            "y = where(x < k, a + b * (x - 1), a + b * (k - 1) + c * (x - k))",
            "y = a + (b * (x - k) if x < k else c * (x - k))",
            "y = piecewise(x, [x < k], [lambda u: b * u + a - b * k, lambda u: c * u + a - c * k])",
        ],
    ),
    "linear plateau": (
        lambda x: -0.6 * hinge_left(x, 5),
        [
            "y ~ hinge_left(x, k)",
            "y ~ np.minimum(x, k)",
            "y ~ x.clip(upper=k)",
            "y = where(x < k, a + b * x, a + b * k)",
            "y = (x <= k) * (a + b * x) + (x > k) * (a + b * k)",
        ],
    ),
    "quadratic plateau": (
        lambda x: -0.15 * hinge_left(x, 6) ** 2,
        [
            "y ~ I(hinge_left(x, k)**2)",
            "y = a + c * minimum(x - k, 0)**2",
            "y = where(x < k, a + c * (x**2 - 2 * k * x), a - c * k**2)",
        ],
    ),
    "shift": (
        lambda x: 1.5 * (x > 4),
        [
            "y ~ step(x, k)",
            "y ~ I(x < k)",
            "y ~ np.sign(x - k)",
            "y = where(x <= k, a, b)",
            "y = a + b * heaviside(x - k, 1)",
        ],
    ),
    "two lines": (
        lambda x: (x > 4) * (3 - 0.4 * x),
        ["y ~ x * step(x, k)", "y = where(x < k, a1 + b1 * x, a2 + b2 * x)"],
    ),
    "ramp": (
        lambda x: np.clip(x, 3, 7),
        ["y ~ I(hinge(x, k) - hinge(x, j))", "y = a + b * clip(x, k, j)"],
    ),
    "three levels": (
        lambda x: 2.0 * (x > 3) - 3 * (x > 7),
        [
            "y ~ step(x, k) + step(x, j)",
            "y = where(x > j, c, where(x > k, b, a))",
            "y = a * (x <= k) + b * ((x > k) & (x <= j)) + c * (x > j)",
        ],
    ),
    "two kinks": (
        lambda x: x - 2 * hinge(x, 3) + 2 * hinge(x, 7),
        [
            "y ~ x + hinge(x, k) + hinge(x, j)",
            "y = a + b * minimum(x, k) + c * (clip(x, k, j) - k) + d * maximum(x - j, 0)",
        ],
    ),
    "asymptote": (
        lambda x: 6 - 5 * np.exp(-0.4 * x),
        ["y ~ np.exp(-k * x)", "y = a - d * exp(-k * x)", "y = a * (1 - exp(-k * (x + b)))"],
    ),
}


def sample(mean, seed, rows=40, noise=0.5):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 10, rows).round(1)
    return pd.DataFrame({"x": x, "y": mean(x) + noise * random.normal(size=rows)})


def spelt(text, data, **options):
    return (fit_expression if "y =" in text else fit)(
        text.replace("y =", "y ~", 1), data, **options
    )


def answers(res):
    prediction = res.get_prediction({"x": [1.05, 4.55, 9.05]})
    found = {
        "ssr": res.ssr,
        "rsquared": res.rsquared_adj,
        "k": res.params["k"],
        "error": res.bse["k"],
        "set": np.ravel(res.conf_set("k").intervals),
        "means": prediction.predicted_mean,
        "intervals": prediction.conf_int(),
    }
    if "exp" not in res.model.formula:
        found["test"] = list(res.test_term("k", "exact", reps=199))
    return found


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 10_000))
def test_every_spelling_agrees(model, seed):
    mean, spellings = MODELS[model]
    with unwarned():
        first, *others = (answers(spelt(text, sample(mean, seed))) for text in spellings)
    for text, other in zip(spellings[1:], others):
        for name, expected in first.items():
            assert_allclose(other[name], expected, 1e-5, 1e-6, err_msg=f"{name} of {text}")


@pytest.mark.parametrize("text", MODELS["broken line"][1][1:])
def test_a_kink_by_hand_gets_the_exact_scan_clr_and_segments(text):
    data = sample(MODELS["broken line"][0], 2)
    res, built_in = spelt(text, data), spelt("y ~ x + hinge(x, k)", data)
    assert built_in.params["k"] in set(data.x)  # where the derivative has two sides
    assert res.is_proven and res.bse["k"] == pytest.approx(built_in.bse["k"])
    assert_allclose(res.segments(), built_in.segments(), 1e-6)
    for method in ("clr", "lack-of-fit"):
        assert_allclose(*(r.conf_set("k", method=method).intervals for r in (res, built_in)), 1e-5)
    assert_allclose(list(res.test_term("k")), list(built_in.test_term("k")), 1e-6)


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">="])
def test_the_users_own_formula_at_the_estimates_gives_the_fit(sign):
    data = sample(MODELS["shift"][0], 0)
    res = fit_expression(f"y ~ where(x {sign} k, a, b)", data)
    k, a, b = res.params
    assert_allclose(res.fittedvalues, np.where(eval(f"x {sign} k", {"x": data.x, "k": k}), a, b))
    assert_allclose(res.model.predict(res.params), res.fittedvalues)
    found = res.conf_set("k")
    assert k in found and (found.lower in found) == (sign in ("<=", ">")) != (found.upper in found)


def test_no_break():
    data = shared("cases/no_break")
    for text in MODELS["two lines"][1]:
        statistic, pvalue = spelt(text, data).test_term("k", "exact")
        assert_printed([statistic, pvalue], "1.3466 0.89")


@pytest.mark.parametrize(
    "text, mean",
    [
        ("y = where(x < k, a + b * x, a + b * k)", lambda x: x),
        ("y ~ hinge(x, k)", lambda x: x),
        ("y = where(x < k, a + c * (x - k)**2, a)", lambda x: -0.1 * (x - 12) ** 2),
    ],
)
def test_a_plateau_is_not_found_in_a_curve_that_has_none(text, mean):
    with unwarned():
        pvalues = [spelt(text, sample(mean, seed)).test_term("k").pvalue for seed in range(100)]
    assert stats.binomtest(sum(p <= 0.1 for p in pvalues), 100, 0.1).pvalue > 0.02


def test_a_real_plateau_is_found():
    for model in ("linear plateau", "quadratic plateau"):
        mean, spellings = MODELS[model]
        assert spelt(spellings[-1], sample(mean, 0, 100, 0.1)).test_term("k").pvalue < 1e-4


def test_where_there_is_no_null_there_is_no_pvalue():
    res = fit_expression("y ~ a - minimum(x, k)", sample(lambda x: -np.minimum(x, 5), 0))
    text = " ".join(str(res.summary()).split())
    assert "There is no p-value for the break k" in text and "Test for a break" not in text
    with pytest.raises(NotApplicableError, match="no hypothesis removes it"):
        res.test_term("k")


@pytest.mark.parametrize(
    "text, is_centred",
    [
        ("y = a * (1 - exp(-c * (x + b)))", True),
        ("y = a * exp(c * x)", True),
        ("y = v * (x + 1) / (K + x + 1)", True),
        ("y = exp(a + c * x)", True),
        ("y = v * (x - x.min()) / (K + x)", False),
        ("y = 3 + sin(c * x)", False),
        ("y ~ 0 + x + hinge(x, k)", False),
    ],
)
def test_a_model_that_can_fit_a_constant_is_compared_with_the_mean(text, is_centred):
    data = sample(MODELS["asymptote"][0], 0, 60)
    with unwarned():
        res = spelt(text, data)
        assert ("cannot fit a constant" in " ".join(str(res.summary()).split())) != is_centred
    total = ((data.y - is_centred * data.y.mean()) ** 2).sum()
    assert res.rsquared == pytest.approx(1 - res.ssr / total)


LOGISTIC = "y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))"


def test_logistic_cancellation():
    with unwarned():
        res = fit_expression(LOGISTIC, shared("cases/logistic_cancellation"))
    assert_printed([res.ssr, res.params["lo"]], "13.173632 0.97583")


@pytest.mark.parametrize("seed", range(15))
def test_rounding_noise_never_wins(seed):
    data = sample(lambda x: 1 + 8 * special.expit((x - 9.7) / 1.6), seed, 60, 0.45)
    with unwarned():
        res = fit_expression(LOGISTIC, data)
    lo, hi, mid, s = res.params
    exact = lo * special.expit((mid - data.x) / s) + hi * special.expit((data.x - mid) / s)
    assert res.ssr == pytest.approx(((data.y - exact) ** 2).sum(), rel=1e-7)
    plain = optimize.least_squares(
        lambda p: p[0] + p[1] * special.expit((data.x - p[2]) / p[3]) - data.y, [1, 8, 9.7, 1.6]
    )
    assert res.ssr <= 2 * plain.cost * (1 + 1e-6) and abs(lo) < 10


def test_decay_in_years():
    data, formula = shared("cases/decay_in_years"), "y ~ np.exp(-k * x) + hinge(x, a)"
    years = data.assign(x=data.x + 2000)
    for res in (fit(formula, data), fit(formula.replace("k * x", "k * (x - 2000)"), years)):
        found = [res.params["k"], *ends(res.conf_set("k")), res.ssr]
        assert_printed(found, "0.791105 0.672651 0.923262 2.563080")
    for text in (formula, "y ~ np.exp(-k * x)", "y = a + b * r**x"):
        with pytest.raises(DataError, match="Subtract an origin"):
            spelt(text, years)


def test_a_rate_near_the_end_of_the_floats_draws_a_warning_and_a_slow_one_none():
    data = sample(lambda x: 5 * np.exp(-0.295 * x), 0, 100, 0.1)
    with pytest.warns(FitWarning, match="may be cut short"):
        fit("y ~ np.exp(-k * x)", data.assign(x=data.x + 2000))
    slow = fit("y ~ np.exp(-k * x)", data.assign(x=10 * data.x + 2000))
    assert slow.params["k"] == pytest.approx(fit("y ~ np.exp(-k * x)", data).params["k"] / 10)


def test_a_curve_with_no_coefficient_on_many_rows():
    data = sample(lambda x: np.exp(0.2 * x), 0, 80)
    found = fit_expression("y ~ exp(k * x)", data).conf_set("k")
    assert 0.19 < found.lower < 0.2 < found.upper < 0.21
