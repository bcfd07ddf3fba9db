"""The summary's intervals, and the test for a break, under error models.

``python -m tests.simulations.test_error_models NAME FIRST COUNT`` runs one design on other seeds.
"""

import sys

import numpy as np
import pandas as pd
import pytest

from sm_nlci.inference.requests import printed_method

from ..errors.test_against_others import ASSAY, assay, subjects
from ..helpers import BROKEN_LINE, fit, fit_expression, unwarned

MIXED = {"groups": "id", "random": ["Intercept", "x"]}


def spreading(seed, change=1.5):
    """The standard deviation grows tenfold along x."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 10, 100)
    y = random.normal(1 + 0.5 * x + change * np.maximum(x - 5, 0), 0.2 * 10 ** (x / 10))
    return pd.DataFrame({"x": x, "y": y})


def lagged(seed, change):
    data = subjects(12, seed, change, (0, 0, 0))
    new = np.random.default_rng([seed, 1]).normal(size=(12, 60))
    for t in range(2, 60):
        new[:, t] += 0.5 * new[:, t - 1] + 0.2 * new[:, t - 2]
    return data.assign(
        y=2 + 0.5 * data.x + change * np.maximum(data.x - 3.6, 0) + new[:, -8:].ravel()
    )


# The fit to one seed's data, and the true parameters.
DESIGNS = {
    "assay, cv": (lambda s: fit_expression(ASSAY, assay(s), variance="cv"), [0.2, 3, 2, 1.2]),
    "assay, power": (lambda s: fit_expression(ASSAY, assay(s), variance="power"), [0.2, 3, 2, 1.2]),
    "spread": (lambda s: fit(BROKEN_LINE, spreading(s), variance="~ x"), [1, 0.5, 1.5, 5]),
    "12 subjects": (lambda s: fit(BROKEN_LINE, subjects(12, s), **MIXED), [2, 0.5, 1.5, 3.6]),
    "40 subjects": (lambda s: fit(BROKEN_LINE, subjects(40, s), **MIXED), [2, 0.5, 1.5, 3.6]),
}
NO_BREAK = {
    "spread": lambda s: fit(BROKEN_LINE, spreading(s, 0), variance="~ x"),
    "12 subjects": lambda s: fit(BROKEN_LINE, subjects(12, s, 0), **MIXED),
    "two lags": lambda s: fit(BROKEN_LINE, lagged(s, 0), groups="id", ar=2),
}


def coverage(name, seeds):
    draw, truth = DESIGNS[name]
    hits = []
    for seed in seeds:
        with unwarned():
            res = draw(seed)
            ends = res.conf_int(method=printed_method(res._fit, None).name)
        hits.append((ends[0] <= truth) & (truth <= ends[1]))
    return pd.DataFrame(hits).mean()


def rejections(name, seeds):
    with unwarned():
        options = {"reps": 199, "n_jobs": 1} if name == "two lags" else {}
        return np.mean(
            [NO_BREAK[name](s).test_term("theta", **options).pvalue <= 0.05 for s in seeds]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_coverage(name):
    found = coverage(name, range(10_000, 11_000))
    print(name, found.round(3).to_dict())
    assert found.between(0.93, 0.975).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", NO_BREAK)
def test_level_of_the_test_for_a_break(name):
    found = rejections(name, range(10_000, 10_400))
    print(name, found)
    assert 0.02 <= found <= 0.075


if __name__ == "__main__":
    first, count = map(int, sys.argv[2:])
    print(sys.argv[1], coverage(sys.argv[1], range(first, first + count)).round(3).to_dict())
