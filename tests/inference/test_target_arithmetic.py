import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sm_nlci import coverage_study
from sm_nlci.exceptions import FormulaError, InferenceWarning
from sm_nlci.inference.targets import read_target
from sm_nlci.inner.estimands import FIRST

from .. import plain
from ..helpers import BROKEN_LINE, HINGE, broken_line, ends, fit, fit_expression
from ..plain import ramp


def means(res, *places, **others):
    return [res.mean_at({"x": x, **others}) for x in places]


def estimand(res, target):
    return read_target(res._fit, target).function


def level(res):
    return res.ssr * (1 + stats.f.isf(0.05, 1, res.df_resid) / res.df_resid)


def ends_over(thetas, columns, y, loadings, height):
    """The union over `thetas` of the closed-form intervals of least squares."""
    thetas = list(thetas)
    designs = np.array([columns(*theta) for theta in thetas])
    inverses = np.linalg.pinv(designs)
    room = height - np.sum((y - np.einsum("gnp,gp->gn", designs, inverses @ y)) ** 2, axis=1)
    spread = np.einsum("gp,gpn->gn", [loadings(*theta) for theta in thetas], inverses)[room >= 0]
    half = np.sqrt(room[room >= 0] * np.sum(spread**2, axis=1))
    return min(spread @ y - half), max(spread @ y + half)


@pytest.mark.parametrize("origin", [0, 2000])
def test_difference_with_both_kinks_inside_the_set_of_the_break(origin):
    data = broken_line(30, 1.0)
    res, oracle = (
        fit(BROKEN_LINE, data.assign(x=data.x + origin)),
        plain.broken_line(data.x, data.y),
    )
    a, b = means(res, origin + 6.9, origin + 5.2)
    expected = oracle.target_ends(
        lambda t: [0, 1.7, ramp(6.9, t) - ramp(5.2, t)], oracle.level(), kinks=[5.2, 6.9]
    )
    assert_allclose(ends(res.conf_set(a - b)), expected, 1e-6)
    assert_allclose(ends(res.conf_set(1 - 2 * (a - b))), 1 - 2 * np.array(expected)[::-1], 1e-6)
    assert res.test_value(a - b + 3, expected[0] + 3).pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize(
    "combine, is_affine",
    [
        (lambda a, b, c: a - c, True),
        (lambda a, b, c: sum([a, b, -a / 4]), True),
        (lambda a, b, c: a / b, True),  # the asymptote cancels
        (lambda a, b, c: a / (b + 1), False),
        (lambda a, b, c: a**2, False),
        (lambda a, b, c: c * (a - b) + 1 / a, False),
        (lambda a, b, c: 1.05**a, False),
    ],
)
def test_ends_are_where_constrained_least_squares_reaches_the_level(bod, combine, is_affine):
    x, y = bod.model.data.frame.x, bod.model.data.frame.y

    def mean(p, x=x):
        return p[0] * (1 - np.exp(-p[1] * x))

    def value(p):
        return combine(mean(p, 4), mean(p, 2), p[0])

    target = combine(*means(bod, 4, 2), "a")
    found = bod.conf_set(target, 0.3)
    height = bod.ssr * (1 + stats.f.isf(0.3, 1, 4) / 4)
    assert estimand(bod, target).is_affine == is_affine
    assert found.estimate == pytest.approx(value(bod.params.to_numpy()))
    for end in ends(found):
        assert plain.constrained_ssr(mean, y, value, end, [bod.params]) == pytest.approx(
            height, 1e-5
        )
    slope = optimize.approx_fprime(bod.params.to_numpy(), value, 1e-7)
    half = stats.t.isf(0.025, 4) * np.sqrt(slope @ bod.cov_params() @ slope)
    assert bod.conf_set(target, method="wald").length == pytest.approx(2 * half, 1e-4)


def test_the_form_of_a_combination(renal):
    a, b = means(renal, 6, 3)
    one = estimand(renal, 2 * a - b - "Intercept")
    constant, loadings = one.linear(np.array([[2.0], [4.0]]), FIRST)
    assert one.is_affine and one.uses_beta[0] and not constant.any()
    assert_allclose(loadings, [[0, 9, 7], [0, 9, 4]])
    assert one.kinks(0, FIRST).tolist() == [3, 6] and len(one.kinks(0, np.zeros(2, int))) != 2
    keys = [
        estimand(renal, target).key(0) for target in (a - b, -b + a, b - a, a + b, a / b, b / a)
    ]
    assert keys[0] == keys[1] and len(set(keys)) == 5
    ratio = estimand(renal, a / "theta")
    assert ratio.is_affine
    assert_allclose(ratio.linear(np.array([4.0]), FIRST)[1], np.array([1, 6, 2]) / 4)
    assert renal.conf_set(a - a + "theta", method="clr").upper == pytest.approx(4.825, abs=1e-3)


def test_a_difference_may_be_free_of_the_coefficients():
    data = broken_line(30).assign(y=lambda d: 3 + np.exp(-0.4 * d.x) + 0.05 * d.z)
    res = fit_expression("y ~ a + exp(-k * x)", data)
    a, b = means(res, 0, 2)
    assert not estimand(res, a - b).uses_beta[0]
    expected = 1 - np.exp(-2 * np.array(ends(res.conf_set("k"))))
    assert_allclose(ends(res.conf_set(a - b)), expected, 1e-6)
    assert_allclose(ends(res.conf_set((a - b) ** 2)), expected**2, 1e-6)


def test_zero_at_the_estimated_break_is_no_constant():
    data = broken_line(25, 0.6, noise=1.5).assign(y=lambda d: d.y - 0.5 * d.x)
    res = fit("y ~ hinge(x, theta)", data)
    oracle = plain.broken_line(data.x, data.y, fixed=np.ones(25))
    place = res.params["theta"] - 0.1
    found = res.conf_set(res.mean_at({"x": place}) - "Intercept")
    expected = oracle.target_ends(lambda t: [0, ramp(place, t)], oracle.level(), kinks=[place])
    assert found.estimate == 0 and found.length > 0
    assert_allclose(ends(found), expected, 1e-6, 1e-9)


@pytest.mark.parametrize("names", ["a", "ab"])
@pytest.mark.parametrize("seed", range(2))
def test_thresholds(names, seed):
    x = np.arange(24.0)
    y = 2.0 * (x > 7) + 2.0 * (x > 15) + np.random.default_rng(seed).normal(size=24)
    res = fit("y ~ " + " + ".join(f"step(x, {n})" for n in names), pd.DataFrame({"x": x, "y": y}))
    high, low = res.params["a"] + 0.7, res.params["a"] + 0.3  # in one gap between the data
    a, b = means(res, high, low)
    if names == "ab":
        with pytest.warns(InferenceWarning, match="one gap"):
            res.conf_set(a - b)
        high += 1
        a, b = means(res, high, low)
    limits = res._fit.design.space
    places = np.r_[x, x + 0.5, x + 0.9] if names == "a" else np.r_[x, x + 0.9]
    thetas = [
        t
        for t in itertools.combinations(np.sort(places), len(names))
        if (t >= limits.lower).all() and (t <= limits.upper).all() and np.diff(np.floor(t)).all()
    ]

    def columns(*theta, x=x):
        return np.stack([np.ones_like(x), *(1.0 * (x > t) for t in theta)], axis=-1)

    def loadings(*theta):
        return columns(*theta, x=high) - columns(*theta, x=low)

    height = res.ssr + res.scale * res._fit.cutoff(0.05)
    assert_allclose(
        ends(res.conf_set(a - b)), ends_over(thetas, columns, y, loadings, height), 1e-6, 1e-9
    )


def refined_ends(res, names, columns, y, loadings, kinks):
    """The ends over a grid of two breaks that holds the data and the kinks."""
    x = res.model.data.frame.x.to_numpy()
    axes = []
    for low, high in res.conf_int().loc[names].to_numpy():
        places = np.r_[np.linspace(low, high, 30), x, kinks]
        axes.append(np.unique(places[(places >= low) & (places <= high)]))
    return np.array(ends_over(itertools.product(*axes), columns, y, loadings, level(res)))


def held_ssr(theta, columns, y, loadings, value):
    """The least SSR at `theta` under one linear constraint."""
    inverse = np.linalg.pinv(columns(*theta))
    spread = loadings(*theta) @ inverse
    return plain.ssr_of(columns(*theta), y) + (spread @ y - value) ** 2 / (spread @ spread)


def slack(found, grid):
    """How far each end lies beyond the grid's, as a share of the set's length."""
    return (np.array(ends(found)) - grid) * [-1, 1] / found.length


def test_two_breaks():
    x = np.arange(24.0)
    y = ramp(x, 7.4) - 2 * ramp(x, 15.5) + np.random.default_rng(0).normal(0, 0.7, 24)
    res = fit("y ~ x + hinge(x, a) + hinge(x, b)", pd.DataFrame({"x": x, "y": y}))

    def columns(a, b, x=x):
        return np.stack([np.ones_like(x), x, ramp(x, a), ramp(x, b)], axis=-1)

    for high, low in [(15.4, 7.3), (15.7, 15.2)]:

        def loadings(a, b, high=high, low=low):
            return columns(a, b, high) - columns(a, b, low)

        a, b = means(res, high, low)
        grid = refined_ends(res, ["a", "b"], columns, y, loadings, [high, low])
        found = res.conf_set(a - b)
        assert (slack(found, grid) > -1e-6).all()
        for end in ends(found):
            fits = (
                optimize.minimize(
                    held_ssr, [7.4, start], (columns, y, loadings, end), "Nelder-Mead"
                )
                for start in (14.5, 15.5, 16.2)
            )
            assert min(one.fun for one in fits) == pytest.approx(level(res), 1e-3)
        assert res.test_value(a - b, found.upper).pvalue == pytest.approx(0.05, abs=1e-4)


def test_separate_groups():
    x, is_b = np.tile(np.arange(14.0), 2), np.repeat([0.0, 1.0], 14)
    y = 2 * ramp(x, 5.5 + 2 * is_b) + np.random.default_rng(0).normal(0, 0.7, 28)
    data = pd.DataFrame({"x": x, "y": y, "g": np.where(is_b, "b", "a")})
    res = fit("y ~ C(g) * x + hinge(x, theta[g]):C(g)", data)

    def columns(s, t, x=x, b=is_b):
        a = 1 - b
        return np.stack([a, a * x, a * ramp(x, s), b, b * x, b * ramp(x, t)], axis=-1)

    for points in [((7.6, 1.0), (5.4, 0.0)), ((5.8, 0.0), (5.3, 0.0))]:

        def loadings(s, t, points=points):
            return columns(s, t, *points[0]) - columns(s, t, *points[1])

        a, b = (res.mean_at({"x": at, "g": "ab"[int(group)]}) for at, group in points)
        grid = refined_ends(res, ["theta[a]", "theta[b]"], columns, y, loadings, np.ravel(points))
        assert_allclose(slack(res.conf_set(a - b), grid), 2.5e-3, atol=2.501e-3)
    assert [len(estimand(res, a - b).kinks(k, FIRST)) for k in range(2)] == [2, 0]


def test_every_call_takes_a_combination(renal):
    a, b = means(renal, 2, 1)
    target, label = a - b, "mean(x = 2) - mean(x = 1)"  # the slope, wherever the break may be
    table = renal.compare_intervals(target, methods=["profile", "wald"])
    assert_allclose(table, renal.compare_intervals("x", methods=["profile", "wald"]), 1e-6)
    region = renal.conf_region([target, HINGE])
    assert region.params[0] == label and [7, -15] in region and [12, -5] not in region
    curves = [renal.confidence_curve(t, values=[6, 9]).to_frame() for t in (target, "x")]
    assert_allclose(*curves, 1e-6)
    study = coverage_study(renal, targets=[2 * target + 1], reps=5, n_jobs=1)
    assert study.target[0] == f"2 * ({label}) + 1" and study.truth[0] == pytest.approx(15.9)
    assert pickle.loads(pickle.dumps(target)) == target


def test_labels_and_operands(renal):
    a, b = means(renal, 2, 1)
    for target, label in [
        (-a, "-A"),
        (a - (b - 1), "A - (B - 1)"),
        (-(a + b) / (2 * b), "(-(A + B)) / (2 * B)"),
        ((a**2) ** -1, "(A ** 2) ** (-1)"),
        ("x + theta" - a * HINGE, f"(x + theta) - A * {HINGE}"),
        (np.float64(2) * a + (lambda p: p["x"]), "2 * A + target"),
        (np.array([1, -1]) @ [a, b], "1 * A + (-1) * B"),
        (sum([a, b] * 600), "A + B + ... (1197 more) + B"),
    ]:
        assert str(target) == label.replace("A", "mean(x = 2)").replace("B", "mean(x = 1)")
    assert renal.conf_set(sum([a, b] * 10) / 20).estimate == pytest.approx(40.5 + 1.5 * 7.45)


def test_refusals(renal, bod):
    a, b, zero, one = means(renal, 6, 3, 0, 0.5)
    for target, message in [
        (a - a + 2, "terms cancel, and it is always 2"),
        (0.1 * a + 0.2 * a - 0.3 * a, "always 0"),
        (0 * a, "always 0"),
        (zero - "Intercept", "always 0"),
        ((one - zero) / "x", "always 0.5"),
        (a / a, "always 1"),
        (a * b - b * a, "always 0"),
        (a / (b - b), "divides by zero"),
        ((-a) ** 0.5, "undefined at the estimates"),
        (a - "Intercpt", "Did you mean 'Intercept'"),
    ]:
        with pytest.raises(FormulaError, match=message):
            renal.conf_set(target)
    for other, message in [
        (np.nan, "finite"),
        (None, "finite"),
        (*means(bod, 1), "different fits"),
    ]:
        with pytest.raises(FormulaError, match=message):
            a - other
