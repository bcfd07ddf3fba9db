import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sm_nlci import select_breaks
from sm_nlci.exceptions import NotApplicableError

from .. import plain
from ..helpers import (
    BROKEN_LINE,
    assert_printed,
    broken_line,
    ends,
    fit,
    fit_expression,
    shared,
    unwarned,
)


def hinges(count):
    return "y ~ x + " + " + ".join(f"hinge(x, t{i})" for i in range(count))


def random_breaks(seed, count, n):
    random = np.random.default_rng([seed, count])
    x = random.uniform(0, 10, n).round(random.choice([1, 6]))
    changes = random.choice([0, 0.5, 2]) * random.normal(size=count)
    y = plain.ramp(x[:, None], random.uniform(1, 9, count)) @ changes + 0.5 * random.normal(size=n)
    return pd.DataFrame({"x": x, "y": y})


def two_kinks(n=60, seed=0):
    data = broken_line(n, 0, seed, noise=0.4)
    return data.assign(y=data.y + 2 * plain.ramp(data.x, 3) - 3 * plain.ramp(data.x, 7))


def check_two_breaks(seed):
    data = random_breaks(seed, 2, 12 + seed % 25)
    with unwarned():
        res = fit(hinges(2), data)
    assert res.is_proven and res.params["t0"] < res.params["t1"]
    assert res.ssr == pytest.approx(
        plain.two_breaks(data.x.to_numpy(), data.y.to_numpy()), rel=1e-8
    )


@pytest.mark.parametrize("seed", range(15))
def test_two_breaks_against_exhaustive_search(seed):
    check_two_breaks(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15, 300))
def test_two_breaks_against_exhaustive_search_at_length(seed):
    check_two_breaks(seed)


@pytest.mark.parametrize(
    "seed",  # in 25 and 51 the best fit has a spike of three breaks; in 18, breaks far from knots
    [
        s if s in (0, 1, 2, 18, 25, 51) else pytest.param(s, marks=pytest.mark.slow)
        for s in range(200)
    ],
)
def test_never_worse_than_pwlf(seed):
    pwlf = pytest.importorskip("pwlf")
    count = 2 + seed % 4
    data = random_breaks(seed, count, [40, 100, 250, 600][seed // 4 % 4])
    peer = pwlf.PiecewiseLinFit(data.x, data.y, seed=seed)
    peer.fit(count + 1)
    with unwarned():
        assert fit(hinges(count), data).ssr <= peer.ssr * (1 + 1e-8)


def test_each_breaks_set_reoptimises_the_other():
    data = two_kinks(30)
    res, x = fit(hinges(2), data), data.x.to_numpy()
    level, knots = res.ssr + res.scale * stats.f.isf(0.05, 1, res.df_resid), np.sort(x)
    for end in ends(res.conf_set("t0")):
        bounds = (knots[knots >= end][1], knots[-2])
        brute = plain.broken_line(
            x, data.y, np.c_[np.ones(30), x, plain.ramp(x, end)], bounds=bounds
        )
        assert brute.least == pytest.approx(level, rel=1e-7)


def test_coefficients_of_two_breaks_against_a_grid():
    data = two_kinks(30)
    res, x = fit(hinges(2), data), data.x.to_numpy()
    level, table = res.ssr + res.scale * stats.f.isf(0.05, 1, res.df_resid), res.conf_int()

    def end(theta, j, sign):
        inverse = np.linalg.pinv(columns := np.c_[np.ones(30), x, plain.ramp(x[:, None], theta)])
        room = level - plain.ssr_of(columns, data.y)
        return (
            1e9
            if room < 0
            else -sign * inverse[j] @ data.y - np.sqrt(inverse[j] @ inverse[j] * room)
        )

    grid = np.stack(
        np.meshgrid(*(np.linspace(*table.loc[t], 25) for t in ("t0", "t1"))), -1
    ).reshape(-1, 2)
    for j in range(4):
        for side, sign in enumerate((-1, 1)):
            start = min(grid, key=lambda theta, j=j, sign=sign: end(theta, j, sign))
            best = optimize.minimize(
                end, start, (j, sign), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-11}
            )
            assert table.iloc[j, side] == pytest.approx(-sign * best.fun, rel=1e-5)


def test_min_obs_keeps_breaks_apart():
    data = random_breaks(3, 3, 60)
    with unwarned():
        edges = [0, *fit(hinges(3), data, min_obs=12).params[-3:], 10]
    assert min(data.x.between(a, b).sum() for a, b in zip(edges, edges[1:])) >= 12


def test_breaks_in_different_variables():
    data = broken_line(50, noise=0.3).eval("y = y + 2 * (z - 0.3) * (z > 0.3)")
    res = fit("y ~ x + hinge(x, a) + hinge(z, b)", data)
    fixed = np.c_[np.ones(50), data.x, plain.ramp(data.z, res.params["b"])]
    assert res.is_proven and res.ssr == pytest.approx(
        plain.broken_line(data.x, data.y, fixed).least
    )
    assert_allclose(res.params[["a", "b"]], [6, 0.3], atol=0.3)


def test_tied_coefficients():
    res = fit("y ~ I(hinge(x, a) - hinge(x, b))", shared("cases/flat_slope_flat"))
    assert_printed([*res.params[["a", "b"]], res.ssr], "449.8044 800.000000 0.6404723")
    assert_allclose(res.segments().slope, [0, res.params.iloc[1], 0])


@pytest.mark.parametrize("n", [45, 700])
def test_one_theta_in_several_columns(n):
    data = broken_line(n, seed=2)
    res = fit("y ~ x + hinge(x, theta):C(g)", data, bounds={"theta": (1, 8)})
    dummies, x = pd.get_dummies(data.g).to_numpy(), data.x.to_numpy()
    knots = np.unique(x.clip(1, 8))
    brute = plain.OneTheta(
        lambda t: np.c_[x * 0 + 1, x, dummies * plain.ramp(x, t)[:, None]],
        data.y.to_numpy(),
        knots,
        4,
    )
    assert res.ssr == pytest.approx(brute.least, rel=1e-10)
    expected = [brute.target_ends(lambda t, row=row: row, brute.level()) for row in np.eye(5)]
    assert_allclose(res.conf_int(), [*expected, *brute.theta_set(brute.level())], rtol=1e-6)
    assert list(res.segments().g) == list("aabbcc")


def test_a_break_for_each_group_equals_separate_fits():
    data = broken_line(90, 2, noise=0.5).query("g != 'c'")
    res = fit("y ~ 0 + C(g) + x:C(g) + hinge(x, theta[g]):C(g)", data)
    separate = {level: fit(BROKEN_LINE, part) for level, part in data.groupby("g")}
    assert_allclose(
        res.params[["theta[a]", "theta[b]"]], [r.params["theta"] for r in separate.values()]
    )
    assert res.ssr == pytest.approx(sum(r.ssr for r in separate.values()))
    brutes = [plain.broken_line(part.x, part.y) for _, part in data.groupby("g")]
    for end in ends(res.conf_set("theta[a] - theta[b]")):
        least = min(brutes[0].ssr(t + end) + brutes[1].ssr(t) for t in np.linspace(4, 8, 2000))
        assert (least - res.ssr) / res.scale == pytest.approx(
            stats.f.isf(0.05, 1, res.df_resid), rel=2e-3
        )
    written_out = fit_expression("y ~ a[g] + b[g] * x + c[g] * hinge(x, t[g])", data)
    assert written_out.ssr == pytest.approx(res.ssr) and "c[b]" in written_out.params


def test_each_groups_segments_end_at_its_own_break():
    res = fit("y ~ x + hinge(x, t[g]):C(g)", broken_line(90))
    table = res.segments()
    assert table.g.tolist() == list("aabbcc")
    assert_allclose(table.end[::2], res.params[["t[a]", "t[b]", "t[c]"]])


def test_groups_in_a_smooth_term():
    data = broken_line(90)
    data["y"] = 3 * np.exp(-data.g.map({"a": 0.2, "b": 0.5, "c": 1.5}) * data.x) + 0.02 * data.z
    res = fit_expression("y ~ top * exp(-k[g] * x)", data)
    assert_allclose(res.params, [3, 0.2, 0.5, 1.5], rtol=0.05)
    assert res.predict({"x": [1.0], "g": ["b"]})[0] == pytest.approx(
        res.params["top"] * np.exp(-res.params["k[b]"])
    )


def test_broken_plane():
    data = broken_line(150, 0, noise=0.2).eval("y = y + 2 * (x + 1.5 * z - 5) * (x + 1.5 * z > 5)")
    res = fit("y ~ x + z + hinge(x + b * z, theta)", data)
    fixed = np.c_[np.ones(150), data.x, data.z]
    peer = optimize.minimize(
        lambda p: plain.ssr_of(np.c_[fixed, plain.ramp(data.x + p[0] * data.z, p[1])], data.y),
        [1.5, 5],
        method="Nelder-Mead",
    )
    assert res.ssr <= peer.fun * (1 + 1e-9) and not res.is_proven
    assert 1.5 in res.conf_set("b", 0.01) and 5 in res.conf_set("theta", 0.01)


def test_nile():
    res = fit("volume ~ step(year, theta)", sm.datasets.nile.load_pandas().data)
    assert res.params["theta"] == 1898 and np.isnan(res.bse["theta"]) and res.is_proven
    found = res.conf_set("theta")
    assert found.lower in found and found.upper not in found
    with pytest.raises(NotApplicableError, match="no standard error.*'profile'"):
        res.conf_set("theta", method="wald")


def test_growth_threshold():
    logs = "LogGDP1960 + LogInvGDP + LogPopGwth + LogSchool"
    formula = f"GDPGwth ~ ({logs}) * step(GDP1960, theta)"
    res = fit(formula, shared("published/growth_threshold"))
    found = res.conf_set("theta")
    assert_printed([res.params["theta"], res.ssr], "863.000 8.024881")
    assert ends(found) == [594, 1842] and len(found.intervals) > 1


@pytest.mark.parametrize("n", [40, 800])
@pytest.mark.parametrize(
    "terms", ["step(x, theta)", "step(x, theta):(z + w)", "hinge(x, theta) + step(x, theta)"]
)
def test_steps_against_every_split(terms, n):
    data = broken_line(n, 0, seed=6).eval(f"y = y + {8 / n**0.5} * (x > 4)")
    res, x = fit(f"y ~ x + {terms}", data, min_obs=5), data.x.to_numpy()
    moving = (
        {"s": [x * 0 + 1], "h": [x, x * 0 + 1]}[terms[0]] if ":" not in terms else [data.z, data.w]
    )
    knots = np.sort(x)[4:-5]
    designs = [np.c_[x * 0 + 1, x, np.column_stack(moving) * (x > t)[:, None]] for t in knots]
    ssr = np.array([plain.ssr_of(design, data.y) for design in designs])
    assert res.params["theta"] == knots[ssr.argmin()] and res.ssr == pytest.approx(ssr.min())
    found, cutoff = res.conf_set("theta"), -2 * np.log(1 - np.sqrt(0.95))
    assert [t in found for t in knots] == list(n * (ssr / ssr.min() - 1) <= cutoff)
    room = ssr.min() * (1 + stats.f.isf(0.05, 1, res.df_resid) / res.df_resid) - ssr
    rows = np.array([np.linalg.pinv(design)[1] for design, left in zip(designs, room) if left >= 0])
    centre, half = rows @ data.y, np.sqrt((rows**2).sum(axis=1) * room[room >= 0])
    assert_allclose(res.conf_int().loc["x"], [(centre - half).min(), (centre + half).max()])


def test_mean_inside_a_thresholds_set_takes_both_regimes():
    x = np.r_[0:10, 20:30]
    res = fit("y ~ step(x, theta)", {"x": x, "y": 10.0 * (x > 15) + np.sin(x)})
    assert_allclose(
        np.mean(res.conf_set(res.mean_at({"x": 15})).intervals, axis=1), [0, 10], atol=0.5
    )


def test_two_thresholds_against_every_pair():
    data = broken_line(30, 0, seed=1).eval("y = y - 0.5 * x + 2 * (x > 3) - 2 * (x > 7)")
    res, x = fit("y ~ step(x, a) + step(x, b)", data), data.x.to_numpy()
    knots = np.sort(x)[:-1]
    ssr = np.array(
        [
            [
                plain.ssr_of(np.c_[x * 0 + 1, x > a, x > b], data.y) if a < b else np.inf
                for b in knots
            ]
            for a in knots
        ]
    )
    assert res.is_proven and res.ssr == pytest.approx(ssr.min())
    for axis, name in ((1, "a"), (0, "b")):
        accepted = 30 * (ssr.min(axis=axis) / ssr.min() - 1) <= -2 * np.log(1 - np.sqrt(0.95))
        assert [t in res.conf_set(name) for t in knots] == list(accepted)
    assert np.isfinite(res.conf_int().to_numpy()).all()


def test_hinge_beside_a_smooth_term():
    data = broken_line(120, 2, noise=0.2).eval("y = y + 4 * exp(-1.5 * w)")
    res = fit("y ~ x + hinge(x, theta) + np.exp(-k * w)", data)
    fixed = np.c_[np.ones(120), data.x, np.exp(-res.params["k"] * data.w)]
    assert res.ssr == pytest.approx(plain.broken_line(data.x, data.y, fixed).least)
    assert 6 in res.conf_set("theta", 0.01)


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_units_and_row_order_change_nothing(seed, unit):
    data = two_kinks(25, seed)
    other = data.assign(x=(data.x + 1000) * unit, y=data.y / unit).sample(frac=1, random_state=0)
    with unwarned():
        res, expected = fit(hinges(2), other), fit(hinges(2), data)
    assert res.ssr * unit**2 == pytest.approx(expected.ssr, rel=1e-7)


@pytest.mark.parametrize("criterion", ["bic", "sequential"])
def test_select_breaks(criterion):
    found = select_breaks(
        "y ~ x", two_kinks(120), "x", max_breaks=4, criterion=criterion, alpha=0.01
    )
    assert found.n_breaks == 2 and found.table.ssr.is_monotonic_decreasing
    assert found.results.bic == pytest.approx(found.table.bic[2])
    assert_allclose(found.results.params[["theta1", "theta2"]], [3, 7], atol=0.3)
    assert select_breaks("y ~ x", broken_line(120, 0), "x", 2, criterion).n_breaks == 0


def test_select_steps_compares_models_on_the_same_rows():
    data = broken_line(80, 0).eval("y = z + 4 * (x > 5)")
    data.loc[:4, "x"] = np.nan
    found = select_breaks("y ~ 1", data, "x", 2, term="step", trim=0.1)
    assert found.n_breaks == 1 and list(found.table.df_resid) == [74, 72, 70]
