"""Drawn bands against pointwise sets, and means that overflow."""

import numpy as np
import pytest

from sm_nlci import SemilinearModel
from sm_nlci.inference.prediction.segments import lines_along

from ..benchmarks.likelihoods import CLEAR, LIKELIHOODS, SEVERAL, WEAK, simulate
from ..helpers import unwarned

MEANS = {"clear": CLEAR, "weak": WEAK, "two": SEVERAL["two hinges"]}
QUICK = [("Poisson", "weak", 200), ("Median", "clear", 200), ("AR(1)", "two", 200)]
NAMES = ["Poisson", "Logit", "Gamma", "Negative binomial", "Median", "Quantile 0.9", "AR(1)"]
EVERY = [(name, mean, n) for name in NAMES for mean in MEANS for n in (200, 1000)]


def marks_of(case):
    if case == ("Median", "weak", 1000):
        return [pytest.mark.slow, pytest.mark.xfail(reason="one end is 2.4% short")]
    return [] if case in QUICK else [pytest.mark.slow]


@pytest.mark.parametrize(
    ("name", "mean", "n"),
    [pytest.param(*one, marks=marks_of(one)) for one in EVERY],
)
def test_a_drawn_band_is_within_two_percent(name, mean, n):
    likelihood = LIKELIHOODS[name]
    with unwarned(), np.errstate(all="ignore"):
        fit = likelihood.fit(MEANS[mean].formula, simulate(likelihood, MEANS[mean], n, 7))._fit
        line, drawn = (lines_along(one, "x")[()] for one in (fit, fit.for_drawing()))
        x = np.linspace(*line.range, 80 if mean == "two" else 200)
        some = np.linspace(1, len(x) - 3, 12).astype(int)
        exact = line.ends(x[some], 3.84)
        found = drawn.ends(x, 3.84)[:, some]
        widths = np.minimum(np.ptp(exact, axis=0), 10)  # a logit's set may be one-sided
        errors = np.where(found == exact, 0, np.abs(found - exact) / widths)
    print(f"{name}, {mean}, {n} rows: worst {errors.max():.4f}")
    assert errors.max() < 0.02


def test_a_mean_beyond_a_curve_that_turns_into_a_spike_is_unbounded():
    """As k falls, the curve fits the last row alone, and runs off just past that."""
    x = np.linspace(1, 10, 16)
    y = np.sin(7 * x) + 2.5 * (x == 10)
    with unwarned():
        res = SemilinearModel.from_formula("y ~ np.exp(-k * x)", {"x": x, "y": y}).fit()
        assert res.conf_set("k", method="profile").lower == -np.inf
        inside, beyond = res.get_prediction({"x": [5, 10.5]}, "profile").conf_int()
    assert np.abs(inside).max() < 1
    assert beyond[1] == np.inf
    assert not np.isnan(beyond[0])
