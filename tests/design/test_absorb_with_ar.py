"""Absorbed effects beside AR(1) errors, against dummies and against a dense likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from sm_nlci.exceptions import NotApplicableError
from sm_nlci.inference.errors.reml import restricted

from ..helpers import BROKEN_LINE, broken_line, fit

pytestmark = pytest.mark.filterwarnings("ignore::sm_nlci.exceptions.SemilinearWarning")

DATA = broken_line(60, noise=0).assign(h=np.arange(60) // 20)
DATA["y"] += signal.lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=60)) + DATA.h
GAPPY = DATA.assign(y=DATA.y.mask(DATA.index.isin([7, 30, 31])))


@pytest.mark.parametrize(
    ("formula", "data", "factors", "weights"),
    [
        (BROKEN_LINE, DATA, ["g"], None),
        (BROKEN_LINE, GAPPY, ["g", "h"], "w"),
        ("y ~ x + step(x, theta)", DATA, ["h"], None),
    ],
)
def test_against_dummies(formula, data, factors, weights):
    def answers(res):
        names, new = ["x", "theta"], res.get_prediction(DATA[:2], "profile")
        test = res.test_term("theta", reps=199)
        return {
            "estimates": [
                *res.params[names],
                res.bse["x"],
                res.rho,
                *restricted(res._fit).errors.psi,
            ],
            "fit": [res.llf, res.aic, res.df_resid, res.df_model, res.scale, *res.resid],
            "profile": res.conf_int(method="profile").loc[names],
            "test": [test.statistic, test.pvalue],
            "predictions": np.c_[new.predicted_mean, new.conf_int(), new.conf_int(obs=True)],
            "slopes": res.segments().select_dtypes("number") if "hinge" in formula else 0,
        }

    ours = fit(formula, data, absorb=factors, ar=1, weights=weights)
    theirs = fit(formula + "".join(f" + C({f})" for f in factors), data, ar=1, weights=weights)
    expected = answers(theirs)
    for name, found in answers(ours).items():
        assert_allclose(found, expected[name], 1e-5, 1e-6, err_msg=name)
    # The two simulate their cutoffs in different coordinates.
    found, wanted = (res.conf_set("x", method="calibrated", reps=40_000) for res in (ours, theirs))
    assert_allclose(found.length, wanted.length, 0.02)
    assert f"{theirs.rho:.4f}" in str(ours.summary())


def test_against_a_dense_likelihood():
    res, rows = fit(BROKEN_LINE, GAPPY, absorb="g", ar=1), GAPPY.dropna()
    lags = np.abs(np.subtract.outer(*[rows.index.to_numpy()] * 2))

    def minus_llf(point):
        columns = np.c_[pd.get_dummies(rows.g), rows.x, np.maximum(rows.x - point[0], 0), rows.y]
        lower = np.linalg.cholesky(np.tanh(point[1]) ** lags)
        white = np.linalg.solve(lower, columns)
        variance = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=None)[1][0] / len(rows)
        return len(rows) / 2 * np.log(2 * np.pi * np.e * variance) + np.log(lower.diagonal()).sum()

    best = optimize.minimize(minus_llf, [6, 0.5], method="Nelder-Mead", tol=1e-7)
    expected = [best.x[0], np.tanh(best.x[1]), -best.fun]
    assert_allclose([res.params["theta"], res.rho, res.llf], expected, 1e-5)


def test_too_many_levels_are_refused():
    with pytest.raises(NotApplicableError, match="up to 200 levels"):
        fit(BROKEN_LINE, broken_line(603), absorb=np.arange(603) // 3, ar=1)
