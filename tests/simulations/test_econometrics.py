"""Coverage and levels in a clustered panel, and under AR(1) errors."""

import pytest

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
