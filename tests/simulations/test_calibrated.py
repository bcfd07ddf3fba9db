"""Coverage of the calibrated method, with its choice among methods. Run with -m slow -s.

A set holds a value just when the test accepts it (tests/inference/test_calibrated.py), so each draw
tests the true values, which is cheaper than finding the sets.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from sm_nlci import SemilinearModel, hinge
from sm_nlci.inference import requests
from sm_nlci.inference.fitted_model import FittedModel
from sm_nlci.inference.methods.calibrated import cutoffs_of
from sm_nlci.inference.summary import gather_findings
from sm_nlci.inference.targets import read_target
from sm_nlci.inner.estimands import Constraints, LinearEstimands
from sm_nlci.profile.solver import solve

pytestmark = pytest.mark.filterwarnings("ignore::sm_nlci.exceptions.SemilinearWarning")
X = np.arange(-10.0, 11)


def refits(res, mean, noise, draws, seed):
    """Fits of the same model to new responses."""
    base = res._fit
    for draw in range(draws):
        y = mean + noise(np.random.default_rng([seed, draw]))
        design = base.design.with_response(y)
        with np.errstate(all="ignore"):
            profile = solve(design, base.setup.spec.working_names, False)
            yield FittedModel(replace(base.setup, design=design), profile, base.options)


def davies():
    data, bounds = {"x": X, "y": X**2}, {"theta": (-9, 9)}
    return SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data, bounds=bounds).fit()


def is_accepted(fit, target, value):
    return requests.test_value(fit, target, value, "calibrated").pvalue > 0.05


def is_within(fit, estimands, which, value, held):
    side = np.sign(value - estimands.value(fit.params, np.array(which)))
    return held <= fit.level(
        cutoffs_of(fit, estimands, np.array([which]))[0].on_side(side).rise(0.05)
    )


def each_accepted(fit, truth):
    if fit.design.n_theta == 1:
        return [is_accepted(fit, *pair) for pair in zip(fit.setup.spec.names, truth)]
    # One search for all the parameters takes a fifth of the time.
    every = np.arange(len(truth))
    estimands = LinearEstimands(np.eye(len(truth)), fit.design.n_linear)
    hypotheses = Constraints(estimands, every[:, None], np.array(truth, dtype=float)[:, None])
    held = fit.profile.constrained(hypotheses, thorough=False)[0]
    return [is_within(fit, estimands, k, value, held[k]) for k, value in enumerate(truth)]


def davies_coverage(change, draws):
    res, places = davies(), (0, 2, 20)
    given = ["Intercept", "x", "hinge(x, theta)", *(res.mean_at({"x": x}) for x in places)]
    targets = [read_target(res._fit, one).function for one in given]
    truth, covered = [0, 0, change, *(change * x for x in places)], []
    for fit in refits(res, change * hinge(X, 0), lambda rng: rng.normal(size=21), draws, 17):
        fits, row = fit.profile.fits(np.linspace(-9, 9, 721)[:, None]), []
        for target, value in zip(targets, truth):
            centre, error = target.moments(fits, np.array(0))
            held = np.nanmin(fits.ssr + ((centre - value) / error) ** 2)
            row.append(is_within(fit, target, 0, value, held))
        covered.append([*row, is_accepted(fit, "theta", 0)])
    return np.mean(covered, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("change", [0, 0.25, 0.5, 1, 2, 5])
def test_davies_design(change):
    found = davies_coverage(change, 4000)
    print(f"\nDavies {change}: intercept, slope, change, means at 0, 2, 20, theta {found.round(3)}")
    assert ((found >= 0.94) & (found <= 0.97)).all()


def test_change_of_slope_with_no_break():
    """Profile sets cover it about 77% of the time."""
    assert 0.92 <= davies_coverage(0, 150)[2] <= 0.99


@pytest.mark.slow
def test_printed_rows_with_no_break():
    excluded = []
    for fit in refits(davies(), 0 * X, lambda rng: rng.normal(size=21), 2000, 15):
        found = gather_findings(fit, 0.05, None)
        excludes = {name: not low <= 0 <= high for name, (low, high) in found.coefficients.items()}
        assert excludes == {name: pvalue < 0.05 for name, pvalue in found.pvalues.items()}
        excluded.append(excludes["hinge(x, theta)"])
    print(f"\nNo break: the printed change of slope excludes zero in {np.mean(excluded):.4f}")
    assert 0.04 <= np.mean(excluded) <= 0.06


def other_design(name, size):
    """A fit, the true mean, the true parameters, and a maker of errors."""
    rng = np.random.default_rng(0)
    n = 200 if "clusters" in name else 60
    x, groups, options = rng.uniform(0, 10, n), np.arange(n) % 40, {}
    if "step" in name:
        formula, truth, mean = "y ~ x + step(x, a)", [0, 0, size, 5], size * (x > 5)
    elif name == "two hinges":
        formula, truth = "y ~ x + hinge(x, a) + hinge(x, b)", [0, 0, size, -size, 3, 7]
        mean = size * (hinge(x, 3) - hinge(x, 7))
    else:
        formula, truth, mean = "y ~ x + hinge(x, a)", [0, 0, size, 5], size * hinge(x, 5)
    if "clusters" in name:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}

    def noise(rng):
        own = rng.normal(size=n)
        return (own + rng.normal(size=40)[groups]) / np.sqrt(2) if options else own

    data = pd.DataFrame({"x": x, "y": mean + noise(rng)})
    return SemilinearModel.from_formula(formula, data).fit(**options), mean, truth, noise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "draws"),
    [
        ("step", 1.5, 1000),
        ("hinge, 40 clusters", 0.3, 1000),
        ("hinge, 40 clusters", 2, 1000),
        ("step, 40 clusters", 1, 1000),
        ("two hinges", 0.8, 2000),
    ],
)
def test_other_designs(name, size, draws):
    res, mean, truth, noise = other_design(name, size)
    covered = [each_accepted(fit, truth) for fit in refits(res, mean, noise, draws, 16)]
    found = np.mean(covered, axis=0)
    print(f"\n{name}, {size}: {dict(zip(res.params.index, found.round(3).tolist()))}")
    assert ((found >= 0.93) & (found <= 0.98)).all()
