"""The default test of a term, and the test of k breaks against k - 1."""

import numpy as np
import pandas as pd
import pytest

from ..helpers import BROKEN_LINE, broken_line, fit, shared, unwarned, words


@pytest.mark.parametrize(
    "formula, options, method",
    [
        (BROKEN_LINE, {}, "davies"),
        ("y ~ step(x, theta)", {}, "exact"),
        ("y ~ x + hinge(x, theta):g", {}, "exact"),
        (BROKEN_LINE, {"cov_type": "HC1"}, "bootstrap"),
    ],
)
def test_default_is_the_first_that_applies(formula, options, method):
    res = fit(formula, broken_line(), options)
    assert res.test_term("theta") == res.test_term("theta", method)


@pytest.mark.parametrize("sign, weak", [(1, "a"), (-1, "c")])
def test_only_the_needless_shift_in_the_interest_rate_is_weak(sign, weak):
    data = shared("published/realint").assign(t=lambda d: sign * np.arange(len(d)))
    two = words(fit("rate ~ step(t, a) + step(t, b)", data, min_obs=15))
    assert two.count("Test for") == 1 and "2 breaks against 1 (a, b)" in two and "weak" not in two
    three = words(fit("rate ~ step(t, a) + step(t, b) + step(t, c)", data, min_obs=15))
    assert three.count("Test for") == 1 and "against 2 (a, b, c): root of max F = 2.807" in three
    assert three.count("is weak") == 1 and f"The break {weak} is weak" in three


@pytest.mark.parametrize("second", ["hinge(z, b)", "step(x, b)", "hinge(x, b):z"])
def test_unlike_breaks_keep_a_line_each(second):
    with unwarned():
        text = words(fit(f"y ~ x + z + hinge(x, a) + {second}", broken_line()))
    assert "Test for a break (a)" in text and "Test for a break (b)" in text


@pytest.mark.slow
@pytest.mark.parametrize("term, count", [("hinge", 2), ("step", 2), ("hinge", 3)])
def test_level_of_k_against_one_fewer(term, count):
    random, x, draws = np.random.default_rng(0), np.linspace(0, 10, 60), 400
    places = np.linspace(0, 10, count + 1)[1:-1]
    shape = (lambda d: 2 * np.maximum(d, 0)) if term == "hinge" else (lambda d: 3.0 * (d > 0))
    mean = sum((-1) ** j * shape(x - place) for j, place in enumerate(places))
    terms = ["x"] * (term == "hinge") + [f"{term}(x, t{j})" for j in range(count)]
    rejected = 0
    for seed in range(draws):
        data = pd.DataFrame({"x": x, "y": mean + random.normal(size=len(x))})
        options = {} if term == "hinge" else {"reps": 399, "rng": seed}
        with unwarned():
            test = fit("y ~ " + " + ".join(terms), data).test_term("t0", **options)
        rejected += test.pvalue <= 0.05
    print(f"{term}, {count} against {count - 1}: {rejected / draws:.3f}")
    assert 0.015 < rejected / draws < 0.085
