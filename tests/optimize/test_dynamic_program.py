"""Several steps at which every coefficient switches: against exhaustive search, and ruptures."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sm_nlci.exceptions import FitWarning
from sm_nlci.optimize.breaks import partition

from ..helpers import assert_printed, fit, fit_expression, shared, unwarned

NAMES = list("abcde")


def steps(count, terms="1"):
    every = " + ".join(f"step(t, {name})" for name in NAMES[:count])
    return f"y ~ {every}" if terms == "1" else f"y ~ ({terms}) * ({every})"


def shifting(n, seed, size=1.0, tied=False):
    random = np.random.default_rng(seed)
    t = random.integers(n // 2, size=n) if tied else random.permutation(n)
    x, z, noise = random.normal(size=(3, n))
    y = size * (4 * t // (t.max() + 1) % 2) * (1 + x) + z + noise
    return pd.DataFrame({"t": 1.0 * t, "x": x, "z": z, "y": y, "w": random.uniform(0.2, 5, n)})


def every_partition(data, columns, count, least=1, weights=1.0, common=()):
    """Each allowed tuple of cuts, with its ssr, coefficients and unscaled covariance."""
    t, root = data.t.to_numpy(), np.sqrt(weights) * np.ones(len(data))
    own, y = np.column_stack(columns), data.y.to_numpy() * np.asarray(root)
    for cuts in itertools.combinations(np.unique(t)[:-1], count):
        if np.bincount(np.searchsorted(cuts, t)).min() >= least:
            design = np.column_stack([*(own * (t > c)[:, None] for c in (-np.inf, *cuts)), *common])
            design = design * np.asarray(root)[:, None]
            beta, ssr, rank, _ = np.linalg.lstsq(design, y, rcond=1e-10)
            if rank == design.shape[1]:
                yield cuts, ssr[0], beta, design


def best_partition(*args, **kwargs):
    return min(every_partition(*args, **kwargs), key=lambda found: found[1])[:2]


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("terms, count, least", [("1", 4, 1), ("x", 3, 3), ("x + t", 2, 1)])
def test_against_exhaustive_search(terms, count, least, weighted, tied):
    data = shifting(20, count + tied, tied=tied)
    columns = [np.ones(20), *(data[name] for name in terms.split(" + ") if name != "1")]
    weights = data.w if weighted else 1.0
    cuts, ssr = best_partition(data, columns, count, least, weights)
    with unwarned():
        res = fit(steps(count, terms), data, min_obs=least, weights=weights)
    assert res.is_proven and res.ssr == pytest.approx(ssr, rel=1e-10)
    assert tuple(res.params[NAMES[:count]]) == cuts


@pytest.mark.parametrize(
    "bounds",
    [
        {"a": (6.5, 8.2), "c": (None, 14)},
        {"b": (3.2, 3.4)},
        {"a": (12, 16), "b": (1, 4), "c": (5, 11)},
    ],
)
def test_bounds_between_data_points_and_in_another_order(bounds):
    data = shifting(20, 5)
    res = fit(steps(3), data, bounds=bounds, trim=0.1)
    order = res.params[NAMES[:3]].sort_values().index
    limits = [[end or 99 for end in bounds.get(name, (-9, 99))] for name in order]
    limits = [(-9 if low == 99 else low, high) for low, high in limits]
    ssr = min(
        ssr
        for cuts, ssr, *_ in every_partition(data, [np.ones(20)], 3, 2)
        if all(low < cut + 1 and cut <= high for cut, (low, high) in zip(cuts, limits))
    )
    assert res.is_proven and res.ssr == pytest.approx(ssr)
    assert all(low <= res.params[name] <= high for name, (low, high) in zip(order, limits))


def test_rows_on_which_nothing_switches_do_not_count_towards_min_obs():
    data = shifting(24, 3).assign(x=lambda d: d.x * (d.t % 3 > 0))
    res = fit("y ~ 0 + x + x:(step(t, a) + step(t, b) + step(t, c))", data, min_obs=3)
    ssr = best_partition(data[data.x != 0], [data.x[data.x != 0]], 3, 3)[1]
    assert res.is_proven and res.ssr == pytest.approx(ssr + (data.y[data.x == 0] ** 2).sum())


def test_regime_with_collinear_columns_is_passed_over_with_a_warning():
    data = shifting(24, 1, 0).assign(x=lambda d: 1.0 * (d.t > 9) * (d.t % 2))
    data["y"] += 30 * (data.t > 4)
    with pytest.warns(FitWarning, match="a better fit lies outside"):
        res = fit(steps(3, "x"), data)
    cuts, ssr = best_partition(data, [np.ones(24), data.x], 3)
    assert res.is_proven and res.ssr == pytest.approx(ssr) and res.params["a"] == cuts[0] > 9
    # Where the best regimes are regular, the singular ones go unmentioned.
    data["y"] += -30 * (data.t > 4) + 30.0 * (data.t > 13) + 30 * (data.t > 18)
    assert fit(steps(2, "x"), data).params[["a", "b"]].tolist() == [13, 18]


def test_every_spelling_is_proven():
    data = shifting(40, 2)
    expected = fit(steps(3, "t"), data, min_obs=4)
    broken = " + ".join(f"hinge(t, {name}) + step(t, {name})" for name in "abc")
    nested = (
        "where(t <= a, p + q * t, where(t <= b, r + s * t, where(t <= c, u + v * t, m + k * t)))"
    )
    for res in (
        fit(f"y ~ t + {broken}", data, min_obs=4),
        fit_expression(f"y ~ {nested}", data, min_obs=4),
        fit(steps(3, "t") + " + offset(2 * t)", data, min_obs=4),
    ):
        assert res.is_proven and res.ssr == pytest.approx(expected.ssr)


@pytest.mark.parametrize("seed", range(4))
def test_partial_switching_is_searched_and_finds_the_best(seed):
    data = shifting(22, seed)
    res = fit(steps(3, "x") + " + z", data, min_obs=3)
    ssr = best_partition(data, [np.ones(22), data.x], 3, 3, common=[data.z])[1]
    assert not res.is_proven and res.ssr == pytest.approx(ssr)


def test_correlated_errors_and_other_losses_are_not_proven():
    data = shifting(30, 0, 4).sort_values("t")
    sigma = 0.5 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    assert not fit(steps(3), data, sigma=sigma).is_proven
    assert not fit(steps(3), data, {"norm": 1.5}).is_proven


def test_beyond_the_limit_of_work_the_fit_is_searched(monkeypatch):
    data = shifting(600, 0)
    expected = fit(steps(3, "x"), data)
    monkeypatch.setattr(partition, "MOST_WORK", 1e5)
    res = fit(steps(3, "x"), data)
    assert expected.is_proven and not res.is_proven and res.ssr == pytest.approx(expected.ssr)


def test_huge_jump_beside_small_ones():
    data = shifting(60, 4, 2)
    expected = fit(steps(3), data.eval("y = y + 100 * (t > 29)"))
    res = fit(steps(3), data.eval("y = y + 1e9 * (t > 29)"))
    assert res.is_proven and res.ssr == pytest.approx(expected.ssr, rel=1e-5)
    assert res.params[NAMES[:3]].equals(expected.params[NAMES[:3]])


def test_short_regime_of_a_quadratic_trend():
    data = shifting(1500, 0, 0).eval("y = y + 100 * (t > 700) * (t <= 704) * (t - 702) ** 2")
    data["y"] += 300 * data.t.between(701, 704)
    res = fit(steps(2, "t + I(t**2)"), data)
    assert res.is_proven and res.params[["a", "b"]].tolist() == [700, 704]


def test_exact_fit():
    data = shifting(30, 0).eval("y = 1.0 * (t > 5) + 2 * (t > 11) - 7 * (t > 20)")
    with pytest.warns(FitWarning, match="exactly"):
        res = fit(steps(3), data)
    assert res.is_proven and res.params[NAMES[:3]].tolist() == [5, 11, 20]


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_row_order_units_and_direction_change_nothing(seed, unit):
    data = shifting(30, seed, tied=True)
    other = data.assign(t=(1000 - data.t) * unit, x=data.x * unit + 50 * unit, y=data.y / unit)
    with unwarned():
        res = fit(steps(3, "x"), other.sample(frac=1, random_state=0), min_obs=4)
        expected = fit(steps(3, "x"), data, min_obs=4)
    assert res.is_proven and res.ssr * unit**2 == pytest.approx(expected.ssr, rel=1e-8)


@pytest.mark.parametrize("count", [2, 5])
def test_against_ruptures(count):
    ruptures = pytest.importorskip("ruptures")
    data = shifting(90, count).sort_values("t")
    signal = np.c_[data.y, np.ones(90), data.x]
    peer = ruptures.Dynp("linear", min_size=6, jump=1).fit(signal)
    ends = peer.predict(count)
    res = fit(steps(count, "x"), data, min_obs=6)
    assert (res.params[NAMES[:count]] + 1).tolist() == ends[:-1]
    assert res.ssr == pytest.approx(peer.cost.sum_of_costs(ends))


@pytest.mark.parametrize("seed, tied", [(0, False), (1, False), (2, True)])
def test_sets_against_exhaustive_search(seed, tied):
    data = shifting(28, seed, 2.5, tied)
    res = fit(steps(3), data, min_obs=2)
    cuts, ssr, beta, designs = map(np.array, zip(*every_partition(data, [np.ones(28)], 3, 2)))
    ratio = 28 * (ssr / ssr.min() - 1)
    for j, name in enumerate("abc"):
        found, knots = res.conf_set(name, method="profile"), np.unique(data.t)
        least = np.array([ratio[cuts[:, j] == t].min(initial=np.inf) for t in knots])
        inside = [any(low <= t + 0.5 < high for low, high in found.intervals) for t in knots]
        assert inside == list(least <= -2 * np.log(1 - np.sqrt(0.95)))
        tests = [res.test_value(name, t + 0.5, "profile").statistic for t in knots]
        assert_allclose(tests, least, atol=1e-9)
    room = ssr.min() + res.scale * res._fit.cutoff(0.05) - ssr
    variances = np.einsum("kii->ki", np.linalg.inv(designs.swapaxes(1, 2) @ designs))
    half, beta = np.sqrt(variances * room.clip(0)[:, None])[room >= 0], beta[room >= 0]
    expected = np.c_[(beta - half).min(axis=0), (beta + half).max(axis=0)]
    assert_allclose(res.conf_int(method="profile")[:4], expected)


def test_memory_grows_in_proportion_to_the_rows():
    data = shifting(3000, 0)
    tracemalloc.start()
    res = fit(steps(3), data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.is_proven and peak < 3000**2  # an eighth of an n by n array of floats


def test_realint():
    data = shared("published/realint").assign(t=np.arange(1, 104), y=lambda d: d.rate)
    assert_printed([fit(steps(5), data, min_obs=16).ssr], "488.32")
    res = fit(steps(2), data, min_obs=15)
    sets = [res.conf_set(name, method="profile").intervals for name in "ab"]
    assert sets == [[(43, 50)], [(76, 77), (78, 81)]]
