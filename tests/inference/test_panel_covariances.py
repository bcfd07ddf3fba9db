"""Panel HAC and Driscoll and Kraay's covariances, and resampling by unit."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sm_nlci.exceptions import DataError, NotApplicableError

from ..helpers import BROKEN_LINE, fit
from ..panels import panel

BALANCED, GAPPY = panel(years=12, drop=0), panel(years=12)


def robust(data, cov_type, formula="y ~ x + z", **kwds):
    return fit(formula, data, {"cov_type": cov_type, "cov_kwds": kwds})


@pytest.mark.parametrize(
    "correction", [{}, *({"use_correction": c} for c in (False, "hac", "cluster"))]
)
@pytest.mark.parametrize(
    ("cov_type", "key"), [("hac-panel", "groups"), ("hac-panel", "time"), ("hac-groupsum", "time")]
)
def test_against_statsmodels(cov_type, key, correction):
    labels = BALANCED.firm if key == "groups" else BALANCED.year - 2000
    kwds = {key: labels.to_numpy(), "maxlags": 3, **correction}
    theirs = smf.ols("y ~ x + z", BALANCED).fit(cov_type=cov_type, cov_kwds=kwds)
    assert_allclose(robust(BALANCED, cov_type, **kwds).cov_params(), theirs.cov_params())


@pytest.mark.parametrize("cov_type", ["hac-panel", "hac-groupsum"])
def test_shuffled_rows_with_gaps_against_every_pair(cov_type):
    units = {"groups": "firm"} if cov_type == "hac-panel" else {}
    res = robust(
        GAPPY, cov_type, BROKEN_LINE, time="year", maxlags=2, use_correction=False, **units
    )
    x, year, firm = (GAPPY[name].to_numpy() for name in ("x", "year", "firm"))
    *_, change, theta = res.params
    jacobian = np.c_[x**0, x, np.maximum(x - theta, 0), -change * (x > theta)]
    weights = np.maximum(1 - np.abs(year - year[:, None]) / 3, 0)
    weights *= firm == firm[:, None] if units else 1
    effects = np.linalg.pinv(jacobian) * res.resid.to_numpy()
    assert_allclose(res.cov_params(), effects @ weights @ effects.T)
    assert res.df_resid_inference == (23 if units else 11)
    assert (
        res.test_term("theta").resampling
        == f"wild, by {'cluster' if units else 'stretches of time'}"
    )


def test_refusals():
    with pytest.raises(ValueError, match="'time'"):
        robust(GAPPY, "hac-groupsum", maxlags=1)
    with pytest.raises(ValueError, match="`groups` or `time`"):
        robust(GAPPY, "hac-panel", maxlags=1)
    with pytest.raises(DataError, match="several rows in one period"):
        robust(GAPPY, "hac-panel", maxlags=1, groups="region", time="year")
    uneven = panel(years=60, drop=0.5, jump=1)
    with pytest.raises(NotApplicableError, match="too unbalanced"):
        fit("y ~ z:step(x, t)", uneven, absorb="firm").test_term("t", resampling="residual")


def test_wild_bootstrap_by_unit_against_plain_refits():
    data = panel(change=0, jump=0.35, years=4, drop=0)
    data = data.assign(y=data.y * (1 + data.region / 8))
    res = fit("y ~ x + z + z:step(x, t)", data, absorb="firm", min_obs=10)
    x, z, firm = data.x.to_numpy(), data.z.to_numpy(), data.firm.factorize()[0]
    null = np.c_[np.eye(24)[firm], x, z]
    off = np.eye(len(x)) - null @ np.linalg.pinv(null)
    terms = (z * (x > np.sort(x)[9:-10, None])) @ off
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)

    def share(y):
        return ((y @ off @ terms.T) ** 2).max(axis=-1) / ((y @ off) ** 2).sum(axis=-1)

    signs = np.random.default_rng(1).choice([-1, 1], (20_000, 24))[:, firm]
    expected = np.mean(share(signs * (off @ data.y)) >= share(data.y.to_numpy()))
    found = res.test_term("t", reps=20_000)
    assert 0.02 < expected < 0.9
    assert abs(found.pvalue - expected) < 5 * found.simulation_error
    assert "wild, by firm" in " ".join(str(res.summary()).split())
