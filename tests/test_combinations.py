"""Every likelihood, error model, covariance, kind of term and call: an answer, or a reason."""

import io
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.robust.norms import HuberT

from sm_nlci import SemilinearGLM, SemilinearModel, SemilinearPHReg, hinge, logistic
from sm_nlci.exceptions import NotApplicableError

from .helpers import unwarned

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
SIZE = 120
# The class, the response, the model's options and the fit's.
LIKELIHOODS = {
    "Least squares": (SemilinearModel, "y", {}, {}),
    "Quantile": (SemilinearModel, "y", {}, {"quantile": 0.6}),
    "Lp": (SemilinearModel, "y", {}, {"norm": 1.5}),
    "Huber": (SemilinearModel, "y", {}, {"M": HuberT()}),
    "GLM": (SemilinearGLM, "count", {"family": "poisson"}, {}),
    "Negative binomial": (SemilinearGLM, "count", {"family": "negativebinomial"}, {}),
    "Cox": (SemilinearPHReg, "time", {"status": "status"}, {}),
}
ERRORS = {
    "Plain": {},
    "`weights`": {"weights": "w"},
    "`absorb`": {"absorb": "unit"},
    "`ar`": {"ar": 1},
    "`variance`": {"variance": "~ z"},
    "`random`": {"groups": "unit", "random": ["Intercept"]},
    "`instruments`": {"instruments": {"x": "source"}},
}
COVARIANCES = {
    "usual": {},
    "HC": {"cov_type": "HC0"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(SIZE) // 6}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
}
TERMS = {
    "hinge": ("x + hinge(x, theta)", lambda x: 0.5 * hinge(x, 5)),
    "step": ("step(x, theta)", lambda x: 2.0 * (x > 5)),
    "curve": ("logistic(x, theta, s)", lambda x: 2.5 * logistic(x, 5, 1)),
}


def rows(term, seed):
    random = np.random.default_rng(seed)
    source = random.uniform(0.5, 9.5, SIZE)
    x = source + random.normal(0, 0.3, SIZE)
    unit = np.arange(SIZE) // 6
    z = random.normal(size=SIZE)
    mean = TERMS[term][1](x) + 0.2 * z + random.normal(0, 0.1, SIZE // 6)[unit]
    columns = {"x": x, "z": z, "unit": unit, "source": source, "w": random.uniform(1, 2, SIZE)}
    return pd.DataFrame(columns).assign(
        y=random.normal(mean, 0.25),
        count=random.poisson(8 * np.exp(mean) * random.gamma(30, 1 / 30, SIZE)),
        time=random.exponential(np.exp(-2 * mean)),
        status=random.random(SIZE) < 0.85,
    )


def fitted(likelihood, errors, covariance, term, seed=0):
    """None if it is refused."""
    kind, response, own, fit_options = LIKELIHOODS[likelihood]
    formula = f"{response} ~ z + {TERMS[term][0]}"
    try:
        model = kind.from_formula(formula, rows(term, seed), **own, **ERRORS[errors])
        return model.fit(**fit_options, **COVARIANCES[covariance])
    except (NotApplicableError, ValueError) as refusal:
        assert isinstance(refusal, NotApplicableError) or "cov_type" in str(refusal)
        assert len(str(refusal).split()) > 5
        return None


def holds(lower, value, upper):
    slack = 1e-6 * (1 + np.abs(value))
    assert np.all(lower <= value + slack) and np.all(value <= upper + slack)


def summary(res):
    assert "nan" not in str(res.summary()).split()


def conf_int(res):
    wide, narrow = res.conf_int(), res.conf_int(0.2)
    for name in wide.index[wide[0].isna()]:
        with pytest.raises(NotApplicableError):
            res.conf_set(name)
        wide, narrow = wide.drop(name), narrow.drop(name)
    holds(narrow[0], res.params[narrow.index], narrow[1])
    holds(wide[0], narrow[0], np.inf)
    holds(-np.inf, narrow[1], wide[1])


def calibrated(res):
    found = res.conf_set("z", method="calibrated")
    assert found.lower < res.params["z"] < found.upper
    assert_allclose(res.test_value("z", found.upper, "calibrated").pvalue, 0.05, atol=0.005)


def term_test(res):
    assert 0 <= res.test_term("theta").pvalue < 0.2


def point():
    return {"x": [2.0, 7.0], "z": [0.0, 0.0], "unit": [0, 0], "source": [2.0, 7.0]}


def prediction(res):
    table = res.get_prediction(point()).summary_frame()
    holds(table.mean_ci_lower, table["mean"], table.mean_ci_upper)
    assert_allclose(table["mean"], res.predict(point()), rtol=1e-6)


def segments(res):
    table = res.segments()
    holds(table.slope_lower, table.slope, table.slope_upper)


def inverse(res):
    ends = res.predict(point())
    found = res.inverse_prediction(float(ends.mean()), "x")
    assert found.intervals or np.isnan(found.estimate)
    assert np.isnan(found.estimate) or found.lower <= found.estimate <= found.upper


def margins(res):
    table = res.get_margeff().summary_frame()
    holds(table.lower, table.effect, table.upper)


def influence(res):
    holds(0, res.get_influence().hat_matrix_diag, 1)


def plot(res):
    assert res.plot(ax=Figure().subplots()).axes[0].lines


def saving(res):
    res.save(file := io.BytesIO())
    assert_allclose(pickle.loads(file.getvalue()).conf_int(), res.conf_int(), rtol=1e-5)


CALLS = {
    "`summary`": summary,
    "`conf_int`": conf_int,
    "Calibrated sets and tests": calibrated,
    "`test_term`": term_test,
    "`get_prediction`": prediction,
    "`segments`": segments,
    "`inverse_prediction`": inverse,
    "`get_margeff`": margins,
    "`get_influence`": influence,
    "`plot`": plot,
    "`save`": saving,
}


def answered(res):
    found = []
    for name, call in CALLS.items():
        try:
            call(res)
            found.append(name)
        except NotApplicableError as refusal:
            assert len(str(refusal).split()) > 5
    return found


def printed(row, column):
    """A cell of the manual's tables."""
    for table in PAGE.read_text().split("\n\n"):
        cells = [[cell.strip() for cell in line.split("|")] for line in table.splitlines()]
        for line in cells[2:] if column in cells[0] else ():
            if line[1] == row:
                return line[cells[0].index(column)]
    raise KeyError((row, column))


def covariances_of(likelihood, errors):
    with unwarned():
        found = [name for name in COVARIANCES if fitted(likelihood, errors, name, "hinge")]
    return "all" if len(found) == len(COVARIANCES) else ", ".join(found) or "no"


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_manual_says_which_fits_there_are(likelihood):
    for errors in ERRORS:
        assert printed(likelihood, errors) == covariances_of(likelihood, errors)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_manual_says_which_calls_there_are(likelihood):
    with unwarned():
        found = answered(fitted(likelihood, "Plain", "usual", "hinge"))
    assert found == [call for call in CALLS if printed(call, likelihood) == "yes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "case"),
    list(enumerate(product(LIKELIHOODS, ERRORS, COVARIANCES, TERMS))),
    ids=lambda value: "-".join(value) if isinstance(value, tuple) else None,
)
def test_every_call_answers_or_refuses(seed, case):
    offered = printed(*case[:2])
    with unwarned():
        res = fitted(*case, seed)
        assert (res is not None) == (offered == "all" or case[2] in offered.split(", "))
        if res is not None:
            assert {"`summary`", "`conf_int`", "`save`"} <= set(answered(res))
