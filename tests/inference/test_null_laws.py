"""Each shortcut to a null law, against responses drawn from the likelihood and plainly refitted.

The model is one step in a mean, so that a refit is a mean or a quantile on each side of each place.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

from sm_nlci.inference.existence.few_rows import best_multiples
from sm_nlci.inference.existence.term_tests import alternative_for
from sm_nlci.inference.simulation.draws import Draws, simulate
from sm_nlci.inference.simulation.workers import Simulation
from sm_nlci.inner.losses.lp import sparsity

from ..glm.designs import fit_glm
from ..helpers import fit, unwarned

STEP = "y ~ step(x, theta)"
LEVELS = 8


def places(nobs):
    return np.arange(nobs) * LEVELS // nobs


def plain_law(refit, draw, nobs, reps=6000):
    simulation = Simulation.checked(reps, 1, None, False)

    def responses(number, count):
        return draw(simulation.generator(number), (count, nobs))

    return simulate(refit, Draws(simulation, simulation.blocks(nobs), responses))


def losses(loss, y):
    """Without the step, and with it at the best place."""
    cuts = np.flatnonzero(np.diff(places(y.shape[1]))) + 1
    return loss(y), np.min([loss(y[:, :cut]) + loss(y[:, cut:]) for cut in cuts], axis=0)


def assert_same_pvalue(found, law, observed):
    expected = (law >= observed).mean()
    assert 0.01 < expected < 0.3
    assert found.pvalue == pytest.approx(expected, abs=3.5 * np.sqrt(expected / len(law)))


def greatest_f(y):
    without, with_step = losses(lambda part: part.var(axis=1) * part.shape[1], y)
    return (without / with_step - 1) * (y.shape[1] - 2)


@pytest.mark.parametrize("nobs", [8, 16, 200])  # the first is drawn by rows, the others reduced
def test_coordinates_against_refits(nobs):
    random = np.random.default_rng(0)
    data = random.normal(size=(20, nobs))
    y = data[np.argsort(greatest_f(data))[-2]]
    found = fit(STEP, {"x": places(nobs), "y": y}).test_term("theta", "exact")
    assert_allclose(found.statistic**2, greatest_f(y[None])[0])
    law = plain_law(greatest_f, lambda random, size: random.normal(size=size), nobs)
    assert_same_pvalue(found, law, found.statistic**2)


def test_the_grid_of_rho_against_refits():
    def draw(random, size, rho):
        noise = random.normal(size=size)
        noise[:, 0] /= np.sqrt(1 - rho**2)
        return signal.lfilter([1], [1, -rho], noise)

    def ratio(y):
        logs = []
        for rho in np.linspace(-0.6, 0.95, 63):
            whitener = np.eye(40) - rho * np.eye(40, k=-1)
            whitener[0, 0] = np.sqrt(1 - rho**2)
            white = y @ whitener.T
            means = [np.c_[x**0, x >= k][:, : 1 + (k > 0)] for k in range(LEVELS)]
            bases = [np.linalg.qr(whitener @ columns)[0] for columns in means]
            ssr = [(white**2).sum(1) - ((white @ basis) ** 2).sum(1) for basis in bases]
            logs.append(np.log(ssr) - np.log(1 - rho**2) / 40)
        least = np.min(logs, axis=0)
        return np.expm1(least[0] - least[1:].min(axis=0)) * 38

    x = places(40)
    data = draw(np.random.default_rng(0), (20, 40), 0.4)
    y = data[np.argsort(ratio(data))[-2]]
    res = fit(STEP, {"x": x, "y": y}, ar=1)
    found = res.test_term("theta", "exact")
    assert found.statistic**2 == pytest.approx(ratio(y[None])[0], rel=0.02)
    rho = alternative_for(res._fit, "theta").problem.design.whitener.rho
    law = plain_law(ratio, lambda random, size: draw(random, size, rho), 40, 3000)
    assert_same_pvalue(found, law, found.statistic**2)


def test_working_least_squares_against_refits_of_counts():
    def fall(y):
        without, with_step = losses(lambda part: -2 * special.xlogy(part.sum(1), part.mean(1)), y)
        return without - with_step

    data = np.random.default_rng(0).poisson(2, (20, 40))
    y = data[np.argsort(fall(data))[-2]]
    found = fit_glm(STEP, {"x": places(40), "y": y}, "Poisson").test_term("theta", "exact")
    law = plain_law(fall, lambda random, size: random.poisson(y.mean(), size), 40)
    assert_same_pvalue(found, law, fall(y[None])[0])


@pytest.mark.parametrize(
    "errors, quantile", [(stats.norm, 0.5), (stats.t(2), 0.5), (stats.norm, 0.9)]
)
@np.errstate(all="ignore")
def test_a_quantiles_factor_against_refits(errors, quantile):
    def centred(part):
        return part - np.quantile(part, quantile, axis=1, keepdims=True, method="inverted_cdf")

    def rise(y):
        cuts = np.flatnonzero(np.diff(places(nobs))) + 1
        resid = np.array([centred(y), *(np.c_[centred(y[:, :k]), centred(y[:, k:])] for k in cuts)])
        loss = (resid * (quantile - (resid < 0))).sum(axis=2)
        best = resid[1 + loss[1:].argmin(axis=0), np.arange(len(y))]
        unit = quantile * (1 - quantile) * np.array([sparsity(row, 3, quantile) for row in best])
        return 2 * (loss[0] - loss[1:].min(axis=0)) / unit

    nobs = 200
    y = errors.ppf((np.random.default_rng(0).permutation(nobs) + 0.5) / nobs)
    with unwarned():
        res = fit(STEP, {"x": places(nobs), "y": y}, {"quantile": quantile})
    usual = plain_law(greatest_f, lambda random, size: random.normal(size=size), nobs)
    cutoff = np.quantile(usual, 0.95) * alternative_for(res._fit, "theta").factor
    law = plain_law(
        rise, lambda random, size: errors.rvs(size=size, random_state=random), nobs, 3000
    )
    assert 0.025 < (law > cutoff).mean() < 0.065


@pytest.mark.parametrize("quantile", [0.1, 0.5])
@pytest.mark.parametrize("nobs", [8, 300])
@np.errstate(all="ignore")
def test_the_best_multiple_against_every_crossing(nobs, quantile):
    random = np.random.default_rng(0)
    unit = random.normal(size=nobs) * (np.arange(nobs) % 4 > 0)
    errors = random.standard_t(2, (20, nobs)) - stats.t.ppf(quantile, 2)

    def fall(multiples):
        resid = errors[:, None] - multiples[..., None] * unit
        before = (errors * (quantile - (errors < 0))).sum(axis=1, keepdims=True)
        return before - (resid * (quantile - (resid < 0))).sum(axis=2)

    expected = fall(errors[:, unit != 0] / unit[unit != 0]).max(axis=1)
    falls, multiples = best_multiples(unit, errors, quantile)
    assert_allclose(falls, expected, rtol=1e-3)
    assert_allclose(fall(multiples[:, None])[:, 0], expected, rtol=1e-3)


@np.errstate(all="ignore")
def test_a_quantiles_factor_ignores_units_and_the_order_of_rows():
    x, y = np.arange(60.0), np.random.default_rng(0).standard_t(3, 60)
    with unwarned():
        first, second = (
            alternative_for(fit(STEP, data, {"quantile": 0.3})._fit, "theta").factor
            for data in ({"x": x, "y": y}, {"x": x[::-1], "y": 1e50 * y[::-1]})
        )
    assert first == pytest.approx(second, rel=1e-3)
