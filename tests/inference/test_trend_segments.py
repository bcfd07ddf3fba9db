import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_nlci.exceptions import NotApplicableError

from .. import plain
from ..helpers import ends, fit, fit_expression

T = np.arange(1.0, 61)
NOISE = np.random.default_rng(0).normal(0, 0.3, 60)
DATA = pd.DataFrame(
    {
        "t": T,
        "y": 0.2 * T - 0.5 * plain.ramp(T, 33.3) + np.sin(2 * np.pi * T / 12) + NOISE,
        "month": T.astype(int) % 12,
        "date": pd.date_range("2015-01-01", periods=60, freq="MS"),
        "z": np.cos(T**2),
        "g": ["a", "b"] * 30,
    }
)
X = np.geomspace(0.01, 1000, 60)
DOSES = DATA.assign(x=X, y=np.log(X) - 2 * plain.ramp(np.log(X), 1) + NOISE)
LOG = "np.log(x) + hinge(np.log(x), theta)"
TREND, SINE = "t + hinge(t, theta)", "np.sin(2 * np.pi * t / 12)"


@pytest.mark.parametrize(
    "formula, data, u, others, theta_in_x, scale",
    [
        (f"y ~ {LOG}", DOSES, np.log(X), [], np.exp, "np.log(x)"),
        (f"y ~ {TREND} + {SINE}", DATA, T, [np.sin(2 * np.pi * T / 12)], float, "t"),
    ],
)
def test_against_a_plain_profile(formula, data, u, others, theta_in_x, scale):
    oracle = plain.broken_line(u, data.y, np.column_stack([u**0, *others, u]))
    table, place = fit(formula, data).segments(), theta_in_x(oracle.theta)
    x = X if data is DOSES else T
    assert table.attrs == {"scale": scale, "omitted": [SINE] * len(others)}
    assert_allclose(table[["start", "end"]], [[x[0], place], [place, x[-1]]], 1e-6)
    for row, after in zip(table.itertuples(), (0, 1)):
        weights = [0] * (1 + len(others)) + [1, after]
        expected = oracle.target_ends(lambda t, w=weights: w, oracle.level())
        assert_allclose([row.slope_lower, row.slope_upper], expected, 1e-6)


@pytest.mark.parametrize(
    "x, beside",
    [
        ("t", "C(month)"),
        ("t", "C(t % 12)"),
        ("t", "I(t % 12)"),
        ("t", "bs(z, df=4)"),
        ("t", "cc(t % 12, df=4, constraints='center')"),
        ("t", f"{SINE} * z"),
        ("t", f"{SINE} + {SINE}:step(t, theta)"),
        ("date", "C(date.dt.month)"),
        ("date", "C(date.dt.month) + z"),
        ("date", "np.cos(date.dt.day_of_year / 58.1)"),
    ],
)
def test_the_slope_is_that_of_the_trend(x, beside):
    res = fit(f"y ~ {x} + hinge({x}, theta) + {beside}", DATA)
    table, targets = res.segments(), [x, f"{x} + hinge({x}, theta)"]
    assert_allclose(table.slope, res.params[[x, f"hinge({x}, theta)"]].cumsum())
    assert_allclose(table.iloc[:, -2:], [ends(res.conf_set(t)) for t in targets], 1e-6)
    assert table.start[0] == DATA[x][0] and table.attrs["scale"] == x


def test_other_spellings_of_a_transform():
    expected = fit(f"y ~ {LOG}", DOSES).segments()
    written_out = fit_expression("y ~ a + b * log10(x) + c * maximum(log10(x) - k, 0)", DOSES)
    assert_allclose(written_out.segments(), expected * [1, 1, *[np.log(10)] * 3], 1e-6)
    assert written_out.segments().attrs["scale"] == "log10(x)"
    given = fit("y ~ np.log(x) + hinge(np.log(x), 1)", DOSES)
    assert_allclose(given.segments()[["end", "slope"]].T, [[np.e, 1000], given.params[1:].cumsum()])
    groups = fit("y ~ C(g) * np.log(x) + hinge(np.log(x), theta[g]):C(g)", DOSES)
    assert_allclose(groups.segments().end[::2], np.exp(groups.params[-2:]))


def test_trends_with_no_break_a_bend_a_spline_or_an_estimated_phase():
    res = fit("y ~ date + C(date.dt.month)", DATA)
    assert_allclose(res.segments().iloc[0, 3:].astype(float), res.conf_int().loc["date"])
    res = fit(f"y ~ t + bent_cable(t, theta, 3) + {SINE}", DATA)
    assert_allclose(res.segments().slope, res.params.iloc[1:3].cumsum())
    res = fit("y ~ bs(t, df=4) + hinge(t, theta)", DATA)
    assert_allclose(res.segments().slope, [0, res.params["hinge(t, theta)"]])
    assert len(res.segments().attrs["omitted"]) == 4
    text = "y ~ a + b * t + c * hinge(t, 33) + d * sin(pi * t / 6 + phase)"
    res = fit_expression(text, DATA, bounds={"phase": (-1, 1)})
    assert_allclose(res.segments().slope, res.params[["b", "c"]].cumsum())


@pytest.mark.parametrize(
    "terms, cause",
    [
        ("bs(t, df=5)", "straight lines"),
        (SINE, "straight lines"),
        ("np.log(t) + step(t, theta)", "straight lines"),
        ("t + I(t**2)", "polynomial"),
        ("t + I(hinge(t, theta)**2)", "straight lines"),
        ("t + hinge(np.log(t), theta)", "straight lines"),
        ("t + np.log(t):step(t, theta)", "curved on one side"),
        (f"{TREND} + np.maximum(t - 10, 0)", "not written with hinge"),
        ("t + t:C(t % 2)", "slope for each category"),
    ],
)
def test_no_straight_trend(terms, cause):
    with pytest.raises(NotApplicableError, match=cause):
        fit(f"y ~ {terms}", DATA).segments()
