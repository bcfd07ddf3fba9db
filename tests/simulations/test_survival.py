"""Coverage of the summary's intervals, and levels, under Cox's and Huber's likelihoods."""

import pytest
from statsmodels.robust.norms import HuberT

from sm_nlci import SemilinearPHReg
from sm_nlci.inference.requests import printed_method

from ..helpers import BROKEN_LINE, HINGE, fit
from ..survival.plain import contaminated, survival_data
from .test_levels import assert_between, is_accepted, shares

pytestmark = pytest.mark.slow
DRAWS = 1000
# About 77% of the rows have an event.
ROWS = {100: 130, 500: 650}


def covered(res, slope, change):
    method = printed_method(res._fit, None).name
    truth = {"theta": 5, "x": slope, f"x + {HINGE}": slope + change}
    return {name: is_accepted(res, name, value, method) for name, value in truth.items()}


def cox(term, data, **options):
    return SemilinearPHReg.from_formula(f"time ~ z + {term}", data, "status", **options).fit()


# The change of slope is about 2.5 standard errors if it is weak, and 8 or more if it is clear.
@pytest.mark.parametrize(("events", "change"), [(100, 0.35), (100, 1.6), (500, 0.16), (500, 0.7)])
def test_a_cox_hinge(events, change):
    def verdicts(random, _):
        return covered(
            cox(f"x + {HINGE}", survival_data(random, ROWS[events], change)), -0.1, change
        )

    assert_between(shares(verdicts, DRAWS), 0.93, 0.975, DRAWS)


@pytest.mark.parametrize("change", [0.45, 2.0])
def test_a_huber_hinge(change):
    def verdicts(random, _):
        return covered(
            fit(BROKEN_LINE, contaminated(random, 100, change), {"M": HuberT()}), 0.5, change
        )

    assert_between(shares(verdicts, DRAWS), 0.93, 0.975, DRAWS)


@pytest.mark.parametrize("kind", ["cox hinge", "cox step", "huber hinge", "huber step"])
def test_level_of_the_test_for_a_break(kind):
    model, term = kind.split()
    term = f"x + {term}(x, theta)"

    def verdicts(random, seed):
        if model == "cox":
            res = cox(term, survival_data(random, ROWS[100], 0))
        else:
            res = fit(f"y ~ {term}", contaminated(random, 100, 0), {"M": HuberT()})
        options = {"reps": 399, "rng": seed} if "step" in term else {}
        return {"rejected": res.test_term("theta", **options).pvalue <= 0.05}

    assert_between(shares(verdicts, DRAWS), 0.03, 0.065, DRAWS)
