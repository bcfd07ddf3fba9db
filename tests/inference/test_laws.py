"""Cutoffs, variance factors and p-values, each against its formula written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import hinge
from sm_nlci.inference.simulation.resampling import Resampler
from sm_nlci.inference.simulation.workers import Simulation

from ..helpers import BROKEN_LINE, broken_line, fit

STEP = "y ~ x + step(x, theta)"
DATA = broken_line(40, change=0).eval("y = y + 2.5 * (x > 5)")


def rise_at(res, t, data=DATA):
    return fit(STEP, data, fixed={"theta": t}).ssr - res.ssr


def test_hansens_statistic_and_its_law():
    res = fit(STEP, DATA)
    for t in (4.0, 6.0):
        statistic = 40 * rise_at(res, t) / res.ssr
        expected = [statistic, 1 - (1 - np.exp(-statistic / 2)) ** 2]
        assert_allclose(tuple(res.test_value("theta", t, "profile")), expected)


def test_hansens_eta_squared_is_the_variance_at_the_threshold():
    """That is 4 here. It is 1 over most of the range."""
    x, random = np.linspace(0, 10, 8000), np.random.default_rng(0)
    data = {"x": x, "y": (x > 5) + np.where(np.abs(x - 5) < 1.5, 2, 1) * random.normal(size=8000)}
    res = fit(STEP, data, {"cov_type": "HC0"})
    assert_allclose(rise_at(res, 4, data) / res.test_value("theta", 4, "profile").statistic, 4, 0.1)


def test_davies_bound_from_a_polygon_of_residual_columns():
    data = broken_line(25, change=0.8)
    found, x = fit(BROKEN_LINE, data).test_term("theta", "davies"), data.x.to_numpy()
    basis = np.linalg.qr(np.c_[x**0, x])[0]
    columns = hinge(x, np.sort(x)[1:-1, None])
    columns -= columns @ basis @ basis.T
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    length, t, df = np.arccos((columns[1:] * columns[:-1]).sum(axis=1)).sum(), found.statistic, 22
    crossings = length / np.pi * (1 + t**2 / df) ** (-(df - 1) / 2)
    assert_allclose(found.pvalue, 2 * stats.t.sf(t, df) + crossings, rtol=1e-6)


@pytest.mark.parametrize("method", ["exact", "bootstrap"])
def test_a_simulated_test_has_the_t_statistic_and_counts_the_data_as_a_draw(method):
    res = fit(BROKEN_LINE, data := broken_line(20, change=8))
    found = res.test_term("theta", method, reps=99)
    known = fit(BROKEN_LINE, data, fixed={"theta": res.params.theta})
    assert_allclose(tuple(found), [known.tvalues.iloc[-1], 0.01])


@pytest.mark.parametrize("scheme", ["normal", "residual", "wild"])
def test_resampled_errors_have_the_estimated_variance(scheme):
    res = fit("y ~ x + z + w", broken_line(12, change=0))
    resampler = Resampler(res._fit, scheme, Simulation.checked(2000, 0, None, False))
    assert_allclose(np.mean(resampler.errors(res._fit.resid, 8, 0, 2000) ** 2), res.scale, 0.03)


def test_a_calibrated_change_of_slope_has_the_pvalue_of_the_test_for_the_break():
    fits = [fit(BROKEN_LINE, broken_line(30, change=0.8, seed=seed)) for seed in range(8)]
    pairs = [(res, res.test_term("theta", "exact").pvalue) for res in fits]
    pairs = [pair for pair in pairs if 0.01 < pair[1] < 0.5]  # where its cutoff is simulated
    assert len(pairs) > 2
    for res, absent in pairs:
        found = res.test_value("hinge(x, theta)", 0, "calibrated")
        assert abs(found.pvalue - absent) < 3 * found.simulation_error
