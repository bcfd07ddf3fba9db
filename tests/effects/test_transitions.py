"""Smooth transitions, the plot of a switching slope, and UDmax."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from sm_nlci import logistic, select_breaks
from sm_nlci.exceptions import FormulaError

from ..helpers import fit, fit_expression, shared, unwarned, words

SMOOTH = "y ~ z + z:logistic(q, c, s)"


def transition(scale=0.4, mid=0.3, seed=0, n=300):
    q, z, noise = np.random.default_rng(seed).normal(size=(3, n))
    return pd.DataFrame({"q": q, "z": z, "y": 1 + z * (0.5 + logistic(q, mid, scale)) + noise / 4})


@pytest.mark.parametrize("origin", [0, 5000])
def test_regimes_are_the_limits_of_a_transition(origin):
    data = transition()
    res = fit(SMOOTH, data.assign(q=data.q + origin))
    table = res.regimes(method="profile").query("term == 'z'")
    for row, target in zip(table.itertuples(), ["z", "z + z:logistic(q, c, s)"]):
        found = res.conf_set(target)
        expected = [found.estimate, found.lower, found.upper]
        np.testing.assert_allclose([row.coef, row.lower, row.upper], expected, rtol=1e-4)
    assert ((table.lower < [0.5, 1.5]) & (table.upper > [0.5, 1.5])).all()
    assert table.nobs.iloc[0] == (data.q + origin <= res.params["c"]).sum()


def test_a_falling_transition_has_the_same_regimes():
    data = transition()
    rising = fit(SMOOTH, data).regimes(method="profile")
    falling = fit(SMOOTH, data, bounds={"s": (None, 0)}).regimes(method="profile")
    written = fit_expression("y ~ a + b * z + d * z * logistic(q, c, s)", data)
    for other in (falling, written.regimes(method="profile")):
        np.testing.assert_allclose(other.iloc[:, 2:], rising.iloc[:, 2:], rtol=1e-3)


@pytest.mark.parametrize("origin", [0, 5000])
def test_trim_keeps_rows_on_each_side_of_the_midpoint(origin):
    data = transition(mid=1.5)
    data["q"] += origin
    res = fit(SMOOTH, data, trim=0.2)
    assert res.params["c"] == pytest.approx(np.sort(data.q)[-60], abs=1e-9)
    with pytest.raises(FormulaError, match="No place for 'c'"):
        fit(SMOOTH, data, min_obs=200)


def test_a_sharp_transition_is_called_a_step():
    with unwarned():
        assert "step(q, c) has one parameter fewer" in words(fit(SMOOTH, transition(1e-9, n=100)))
    assert "sharp step" not in words(fit(SMOOTH, transition()))


def test_a_best_fit_at_a_scale_of_zero_is_called_a_step():
    data = pd.DataFrame({"q": np.arange(20.0)})
    data["y"] = 3 * (data.q > 9) + 0.2 * (-1) ** data.q
    with unwarned():
        assert "A sharp step" in words(fit("y ~ logistic(q, c, s)", data))


def test_a_switching_slope_is_drawn_by_regime():
    data = transition(1e-9)
    res = fit("y ~ z + z:step(q, c)", data)
    ax = res.plot().axes[0]
    assert ax.get_xlabel() == "z"
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines]
    np.testing.assert_allclose(slopes, res.regimes().query("term == 'z'").coef)
    assert res.plot(along="q").axes[0].get_xlabel() == "q"
    assert fit("y ~ z * step(q, c)", data).plot().axes[0].get_xlabel() == "q"


def plain_udmax(y, most, least):
    def ssr(cuts):
        return sum(len(part) * part.var() for part in np.split(y, cuts))

    found = []
    for m in range(1, most + 1):
        cuts = (c for c in combinations(range(len(y)), m) if min(np.diff([0, *c, len(y)])) >= least)
        best = min(map(ssr, cuts))
        found.append((ssr([]) - best) / m / (best / (len(y) - m - 1)))
    return max(found)


def test_udmax_and_its_law_are_those_of_brute_force():
    random = np.random.default_rng(3)
    y = random.normal(size=20) + 1.2 * (np.abs(np.arange(20) - 10) < 4)
    found = select_breaks("y ~ 1", {"y": y, "t": range(20)}, "t", 2, switching="all", min_obs=5)
    assert found.udmax.statistic == pytest.approx(plain_udmax(y, 2, 5))
    law = [plain_udmax(draw, 2, 5) for draw in random.normal(size=(400, 20))]
    share = np.mean(np.array(law) >= found.udmax.statistic)
    assert 0.02 < share < 0.5
    assert found.udmax.pvalue == pytest.approx(share, abs=0.05)
    assert "UDmax" in repr(pickle.loads(pickle.dumps(found)))


def test_udmax_of_the_real_interest_rate():
    data = shared("published/realint").assign(t=range(103))
    found = select_breaks("rate ~ 1", data, "t", switching="all", min_obs=15)
    assert found.udmax.statistic == pytest.approx(101 * (1214.921870 / 644.995518 - 1))
    assert found.udmax.pvalue < 0.001
    assert select_breaks("rate ~ 1", data, "t", 2, switching="all", ar=1, trim=0.3).udmax is None
