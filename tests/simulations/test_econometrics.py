"""Coverage and levels in a clustered panel, and under AR(1) errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sm_nlci import SemilinearGLM, select_breaks

from ..design.test_serial import series
from ..helpers import BROKEN_LINE, HINGE, fit
from ..panels import clustered_threshold
from .test_levels import assert_between, is_accepted, shares

pytestmark = pytest.mark.slow
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
THRESHOLD, JUMP = "y ~ z + z:step(x, gamma)", "z:step(x, gamma)"
DRAWS = 1000


@pytest.mark.parametrize("jump", [0.25, 0.5])
def test_a_clustered_panel_threshold(jump):
    def verdicts(random, _):
        res = fit(
            THRESHOLD, clustered_threshold(random, jump=jump), CLUSTERED, absorb="firm", trim=0.1
        )
        slopes = {"z": 1, f"z + {JUMP}": 1 + jump, JUMP: jump}
        found = {name: is_accepted(res, name, b, "calibrated") for name, b in slopes.items()}
        return {"gamma": res.test_value("gamma", 0, "calibrated").pvalue > 0.05} | found

    assert_between(shares(verdicts, DRAWS), 0.93, 0.985, DRAWS)


@pytest.mark.parametrize("options", [{}, CLUSTERED])
def test_level_of_the_test_for_a_panel_threshold(options):
    def verdicts(random, seed):
        res = fit(THRESHOLD, clustered_threshold(random, jump=0), options, absorb="firm", trim=0.1)
        return {"rejected": res.test_term("gamma", reps=199, rng=seed).pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.035, 0.065, DRAWS)


def clustered_counts(random, jump):
    """80 firms in 6 years. Each has its own slope and dispersion, so only the mean is Poisson's."""
    firm, year = np.divmod(np.arange(480), 6)
    x = random.normal(size=480)
    z = random.normal(size=480)
    slope = 0.2 + jump * (x > 0) + random.normal(0, 0.1, 80)[firm]
    mean = np.exp(random.normal(1.5, 0.5, 80)[firm] + 0.05 * year + slope * z)
    shape = random.uniform(5, 20, 80)[firm]
    y = random.poisson(mean * random.gamma(shape) / shape)
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "y": y})
    options = {"family": sm.families.Poisson(), "absorb": ["firm", "year"], "trim": 0.1}
    return SemilinearGLM.from_formula(THRESHOLD, data, **options).fit(**CLUSTERED)


def test_a_clustered_poisson_threshold():
    def verdicts(random, _):
        res = clustered_counts(random, 0.35)
        truth = {"gamma": 0, "z": 0.2, f"z + {JUMP}": 0.55, JUMP: 0.35}
        return {k: res.test_value(k, b, "calibrated").pvalue > 0.05 for k, b in truth.items()}

    assert_between(shares(verdicts, DRAWS), 0.93, 0.975, DRAWS)


def test_level_of_the_test_for_a_poisson_threshold():
    def verdicts(random, seed):
        test = clustered_counts(random, 0).test_term("gamma", reps=199, rng=seed)
        return {"rejected": test.pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.035, 0.065, DRAWS)


def test_level_of_udmax():
    def verdicts(random, _):
        data = {"t": np.arange(90), "x": random.normal(size=90), "y": random.normal(size=90)}
        found = select_breaks("y ~ x", data, "t", 3, switching="all", trim=0.15)
        return {"rejected": found.udmax.pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.035, 0.065, DRAWS)


@pytest.mark.parametrize("change", [0.04, 0.15])
def test_a_break_under_serial_errors(change):
    def verdicts(random, _):
        res = fit(BROKEN_LINE, series(150, 0.6, change, random=random), ar=1)
        found = {}
        for name, value in {"theta": 75, "x": 0, HINGE: change}.items():
            found[f"{name}, profile"] = is_within = is_accepted(res, name, value, "profile")
            found[f"{name}, calibrated"] = is_within or is_accepted(res, name, value, "calibrated")
        return found

    found = shares(verdicts, DRAWS)
    print(found.filter(like="profile").round(4).to_dict())
    assert_between(found.filter(like="calibrated"), 0.93, 0.98, DRAWS)


def test_level_of_the_test_for_a_break_under_serial_errors():
    def verdicts(random, seed):
        res = fit(BROKEN_LINE, series(150, 0.6, 0, random=random), ar=1)
        return {"rejected": res.test_term("theta", reps=199, rng=seed).pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.035, 0.065, DRAWS)
