"""Coverage and the level of the test for a break, in GLMs and under the quantile and Lp losses."""

import numpy as np
import pandas as pd
import pytest

from sm_nlci import hinge
from sm_nlci.inference.methods import calibrated

from ..glm.designs import draw, fit_glm
from ..helpers import BROKEN_LINE, HINGE, fit, unwarned
from .test_levels import assert_between, is_accepted, shares

X = np.linspace(0, 10, 200)
# The intercept, the slope, and a clear and a weak change of slope at x = 5.
CURVES = {
    "Binomial": (-2.5, 1.0, {"clear": -2.0, "weak": -0.6}),
    "Poisson": (0.0, 0.3, {"clear": -0.6, "weak": -0.12}),
    "median": (0.0, 0.0, {"clear": 2.0, "weak": 0.3}),
    "median, outliers": (0.0, 0.0, {"clear": 2.0, "weak": 0.4}),
    "L1.5": (0.0, 0.0, {"clear": 2.0, "weak": 0.3}),
    "0.9": (0.0, 0.0, {"clear": 2.0, "weak": 0.4}),
}
LOSSES = {"median": {"quantile": 0.5}, "L1.5": {"norm": 1.5}, "0.9": {"quantile": 0.9}}
LOSSES["median, outliers"] = LOSSES["median"]
DRAWS = 1000


def fitted(name, slope, change, random, formula=BROKEN_LINE, **options):
    mean = CURVES[name][0] + slope * X + change * hinge(X, 5)
    if name in LOSSES:
        errors = random.standard_t(2, 200) if "outliers" in name else random.normal(size=200)
        return fit(formula, pd.DataFrame({"x": X, "y": mean + errors}), LOSSES[name])
    return fit_glm(formula, pd.DataFrame({"x": X, "y": draw(name, mean, random)}), name, options)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), [("clear", "profile"), ("weak", "calibrated")])
@pytest.mark.parametrize("name", CURVES)
def test_coverage(name, kind, method):
    _, slope, changes = CURVES[name]
    slope = slope if kind == "clear" or name != "Binomial" else 0.5
    truth = {"theta": 5, "x": slope, HINGE: changes[kind], f"x + {HINGE}": slope + changes[kind]}

    def verdicts(random, _):
        res = fitted(name, slope, changes[kind], random)
        return {key: is_accepted(res, key, value, method) for key, value in truth.items()}

    draws = 4 * DRAWS if kind == "clear" and name not in LOSSES else DRAWS  # these lie near a limit
    assert_between(shares(verdicts, draws), 0.93, 0.97, draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        *((name, BROKEN_LINE, {}) for name in CURVES),
        *((name, "y ~ x + step(x, theta)", {}) for name in ["Binomial", "Poisson", "median"]),
        ("Poisson", BROKEN_LINE, {"cov_type": "HC1"}),
    ],
)
def test_level_of_the_test_for_a_break(name, formula, options):
    def verdicts(random, seed):
        res = fitted(
            name, {"Binomial": 0.4, "Poisson": 0.15}.get(name, 0), 0, random, formula, **options
        )
        more = {"reps": 399, "rng": seed} if options or "step" in formula else {}
        return {"rejected": res.test_term("theta", **more).pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.025, 0.065, DRAWS)


def test_a_value_on_a_flat_minimum():
    """The held fit ties with the free one, and rounding puts it a little lower."""
    with unwarned():
        res = fitted("median, outliers", 0, 0.4, np.random.default_rng([2011, 709]))
        assert res.test_value(f"x + {HINGE}", 0.4, "profile").pvalue == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("name", "is_longer"), [("median, outliers", True), ("Poisson", False)])
def test_outliers_lengthen_a_quantiles_weak_sets(name, is_longer, monkeypatch):
    def pvalue():
        with unwarned():
            res = fitted(name, CURVES[name][1], CURVES[name][2]["weak"], np.random.default_rng(3))
            return res.test_value("theta", 2.5, "calibrated").pvalue

    found = pvalue()
    monkeypatch.setattr(calibrated, "_for_few_rows", lambda fit, index: 1.0)
    assert found > 1.05 * pvalue() if is_longer else found == pvalue()
