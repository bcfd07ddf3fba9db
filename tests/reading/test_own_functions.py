"""A model given as a function is the model written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

from sm_nlci import SemilinearModel
from sm_nlci.exceptions import IdentificationError, SearchError

from ..helpers import broken_line, fit, fit_expression, unwarned


def peak(x, a, m, s):
    return a * np.exp(-0.5 * ((x - m) / s) ** 2)


def peaks(x, c, a1, m1, s1, a2, m2, s2):
    return c + peak(x, a1, m1, s1) + peak(x, a2, m2, s2)


def growth(x, low, high, mid, rate):
    return low + (high - low) * special.expit(rate * (x - mid))


def hidden_peaks(x, *args):
    return peaks(np.asarray(x, dtype=float), *args)  # no symbol survives this


def hidden_growth(x, *args):
    return growth(np.asarray(x, dtype=float), *map(float, args))  # nor does a batch


def single_peaks(x, *args):
    return hidden_peaks(x, *map(float, args))


PEAKS = "c + a1 * exp(-0.5 * ((x - m1) / s1)**2) + a2 * exp(-0.5 * ((x - m2) / s2)**2)"
MODELS = {
    "peaks": ("x, c, a1, m1, s1, a2, m2, s2", PEAKS, lambda x: peaks(x, 1, 5, 3.5, 0.6, 3, 6, 0.9)),
    "growth": (
        "x, low, high, mid, rate",
        "low + (high - low) * expit(rate * (x - mid))",
        lambda x: growth(x, 1, 4, 6, 1.3),
    ),
}


def drawn(name, origin, seed):
    x = np.linspace(0, 10, 80)
    y = np.random.default_rng(seed).normal(MODELS[name][2](x), 0.1)
    return pd.DataFrame({"x": x + origin, "y": y})


@pytest.mark.parametrize("origin", [0, 6555, 1e4])
@pytest.mark.parametrize(
    "name", ["peaks", "growth", "hidden_peaks", "hidden_growth", "single_peaks"]
)
@settings(phases=[Phase.generate], max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_a_function_has_the_fit_of_the_model_written_out(name, origin, seed):
    arguments, written, _ = MODELS[kind := name.rpartition("_")[2]]
    data = drawn(kind, origin, seed)
    res = fit_expression(f"y ~ {name}({arguments})", data)
    plain = fit_expression(f"y ~ {written}", data)
    assert res.ssr == pytest.approx(plain.ssr, rel=1e-7)
    np.testing.assert_allclose(res.params, plain.params[res.params.index], rtol=1e-4)
    np.testing.assert_allclose(res.bse, plain.bse[res.bse.index], rtol=1e-3)
    assert set(res.model._spec.theta_names) == set(plain.model._spec.theta_names)


def test_what_was_probed_is_saved():
    data = drawn("growth", 1e4, 0)
    res = fit_expression("y ~ hidden_growth(x, low, high, mid, rate)", data)
    expected = res.fittedvalues
    res.remove_data()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), expected)


def centred(x, k):
    return np.exp(-k * (x - np.mean(x)))


def branching(x, k):
    return np.exp(-k * x) if k > 0 else 1 + x * k


def forgiving(x, k):
    try:
        return np.exp(-float(k) * x)
    except TypeError:
        return k * x


def in_place(x, k):
    first = second = np.exp(-k * x)
    first *= 2
    return second


def clipped(x, a, k):
    return min(float(a), 50) * np.exp(-k * x)


@pytest.mark.parametrize("function", [centred, branching, forgiving, in_place])
def test_what_a_tree_cannot_say_is_run_as_it_is(function):
    data = broken_line()
    model = SemilinearModel.from_formula("y ~ 0 + f(x, k)", data, eval_env={"f": function})
    np.testing.assert_allclose(model.predict([1, 0.3]), function(data.x.to_numpy(), 0.3))


def test_a_parameter_that_is_linear_only_near_zero_is_not_taken_for_linear():
    model = SemilinearModel.from_expression("y ~ clipped(x, a, k)", broken_line())
    assert model._spec.theta_names == ["a", "k"]


def test_a_parameter_that_moves_a_column_only_on_the_real_rows_keeps_its_derivative():
    def late(x, a, b, k):
        x = np.asarray(x)
        return a * np.exp(-k * x / 10) + b * (1 + k * (x > 5))

    data = broken_line()
    res = SemilinearModel.from_expression("y ~ late(x, a, b, k)", data).fit()
    plain = fit_expression("y ~ a * exp(-k * x / 10) + b * (1 + k * (x > 5))", data)
    np.testing.assert_allclose(res.bse, plain.bse[res.bse.index], rtol=1e-3)


def test_a_kink_in_a_function_is_a_break():
    def joined(x, a, b, c, k):
        return np.where(x < k, a + b * x, a + b * k + c * (x - k))

    data = broken_line()
    res = fit_expression("y ~ joined(x, a, b, c, k)", data)
    plain = fit("y ~ x + hinge(x, k)", data)
    assert res.is_proven
    np.testing.assert_allclose(res.conf_set("k").intervals, plain.conf_set("k").intervals)


def test_a_failed_search_is_not_called_non_identification():
    data = drawn("peaks", 3.3e7, 0)

    def basis(m, s):
        return peak(data.x.to_numpy(), 1, m, s / 1e9)

    with pytest.raises(SearchError, match="`start` or `bounds`"), unwarned():
        SemilinearModel(data.y, np.ones(80), basis=basis).fit()
    with pytest.raises(IdentificationError, match="cannot separate"):
        fit_expression("y ~ c + a * peak(x, b, m, s)", data)
