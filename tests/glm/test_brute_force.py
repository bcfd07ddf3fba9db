"""The optimum and the ends of sets, against plain fits on a dense grid of theta."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from sm_nlci import hinge
from sm_nlci.exceptions import DataError, FitWarning
from sm_nlci.numerics import guided

from ..convex_oracle import PlainProfile, deviance_solver
from ..helpers import BROKEN_LINE, unwarned
from .designs import counts, draw, family, fit_glm

TERMS = [
    (BROKEN_LINE, lambda x, t: [x, hinge(x, t)]),
    ("y ~ hinge(x, theta)", lambda x, t: [hinge(x, t)]),
    ("y ~ x + step(x, theta)", lambda x, t: [x, x > t]),
    ("y ~ np.exp(-theta * x)", lambda x, t: [np.exp(-t * x)]),
]
# In units of the scale. A witness near separation is found only to about this.
TOLERANCE = 2e-3
QUICK = (2, 3, 37, 270)  # a step, a curve, a hinge, and a deviance that ends in a cliff
# A coefficient is unbounded through breaks at such distances from the outer data.
CLOSE = np.geomspace(1e-7, 0.3, 28)


def design(seed):
    """From 12 to 150 rows; a third have ties in x, and a third are sparse."""
    random = np.random.default_rng([16, seed])
    name, n = ["Binomial", "Poisson", "Gamma"][seed % 3], random.choice([12, 20, 35, 60, 150])
    x = random.uniform(0, 10, n).round(random.choice([0, 3, 3]))
    eta = random.choice([-2, 0, 1]) + 0.1 * x + random.choice([0, -0.3, 0.6]) * hinge(x, 5)
    return name, pd.DataFrame({"x": x, "y": draw(name, eta, random)})


@pytest.mark.parametrize(
    "seed", [s if s in QUICK else pytest.param(s, marks=pytest.mark.slow) for s in range(300)]
)
def test_one_theta(seed):
    (name, data), (formula, moving) = design(seed), TERMS[seed % 4]
    x, is_smooth, jumps = data.x.to_numpy(), "exp" in formula, "step" in formula
    kind = family(name, "Log" if name == "Gamma" else None)
    if data.y.max() == 0 or name == "Binomial" and data.y.min() == 1:
        with pytest.raises(DataError, match="nothing to fit"):
            fit_glm(formula, data, kind)
        return
    with unwarned():
        res = fit_glm(
            formula, data, kind, **({"bounds": {"theta": (0.05, 2)}} if is_smooth else {})
        )
        table, found = res.conf_int(method="profile"), res.conf_set("theta", method="profile")
    knots = np.unique(x)
    grid = np.union1d(knots, np.linspace(knots[0], knots[-1], 40))[int("x +" in formula) : -1]
    if is_smooth or jumps:
        grid = np.linspace(0.05, 2, 40) if is_smooth else knots[:-1]
    plain = PlainProfile(
        deviance_solver(data.y.to_numpy(), name),
        lambda t: np.column_stack([np.ones(len(x)), *moving(x, t)]),
        np.union1d(grid, res.params["theta"]),
    )
    polished, slack = 0 if jumps else 3, TOLERANCE * res.scale
    assert_allclose(res.deviance, plain.least(polished=polished), atol=1e-5 * res.scale)
    level = own = res.deviance + res.scale * res._fit.cutoff(0.05)
    if jumps:
        factor = 1 if name != "Gamma" else res.df_resid / res.nobs
        own = res.deviance - 2 * np.log(1 - np.sqrt(0.95)) * res.scale * factor
    for t in plain.grid:
        assert (t in found) == ((value := plain.at(t)) <= own) or abs(value - own) < slack, t
    for column, (label, both) in enumerate(table.iloc[:-1].iterrows()):
        for sign, end in zip((-1, 1), both):
            if np.isfinite(end):  # no theta fits better there, and the witness fits that well
                assert plain.least(column, end, polished) > level - slack, (label, end)
                assert res.test_value(label, end, "profile").pvalue > 0.049, (label, end)
                near = PlainProfile(plain.solve, plain.columns_at, plain.grid)
                if not jumps:
                    near.grid = np.union1d(
                        near.grid, np.linspace(found.lower, found.upper, 30)[1:-1]
                    )
                assert near.least(column, end, polished) < level + 10 * slack, (label, end)
            else:
                far = sign * (60 + 2 * abs(res.params[label]))
                near = np.r_[knots[:2, None], knots[-2:, None]] + np.r_[-CLOSE, CLOSE]
                near = np.r_[plain.grid, [] if is_smooth else near.ravel().clip(x.min(), x.max())]
                free = PlainProfile(plain.solve, plain.columns_at, np.unique(near))
                fits = (free.least(column, far * times, polished) for times in (1, 100, 1e4))
                assert any(value < level + slack for value in fits), (label, end)


@pytest.mark.parametrize(
    ("seed", "row", "expected"),
    [
        (1, 1, [-np.inf, -0.26968]),  # the way back from a coefficient of 1e15
        (12, 0, [-0.85619, 2.37409]),  # rounding errors beside a singular limit
        (100, 0, [-np.inf, np.inf]),  # a limit that is singular well inside its cell
        (130, 1, [-np.inf, np.inf]),  # a start whose means overflow
        (165, 1, [-np.inf, np.inf]),  # a row with no curvature left
    ],
)
def test_ends_under_separation(seed, row, expected):
    """`test_one_theta` confirms these by brute force, slowly."""
    name, data = design(seed)
    with unwarned():
        table = fit_glm(TERMS[seed % 4][0], data, name).conf_int(method="profile")
    assert_allclose(table.iloc[row], expected, atol=1e-4)


def test_two_hinges():
    data = counts(60, change=-1.2).eval("y = y + 8 * (x > 8) * (x - 8)").round(1)
    res = fit_glm("y ~ x + hinge(x, a) + hinge(x, b)", data, "Poisson", trim=0.1)
    x, solve = data.x.to_numpy(), deviance_solver(data.y.to_numpy(), "Poisson")

    def deviance(a, b):
        return solve(np.c_[np.ones(60), x, hinge(x, a), hinge(x, b)], np.zeros(60))

    def along_a(b):
        start = min(np.arange(2, 7, 0.25), key=lambda a: deviance(a, b))
        return optimize.minimize_scalar(deviance, bounds=(start - 0.3, start + 0.3), args=(b,)).fun

    assert_allclose(res.deviance, deviance(*res.params[["a", "b"]]))
    assert res.deviance < min(map(along_a, np.arange(7, 9, 0.25))) + 1e-6
    low, high = res.conf_int(method="profile").loc["b"]
    assert_allclose([along_a(low), along_a(high)], res.deviance + 3.841459, atol=1e-3)


@pytest.mark.parametrize("name", ["Poisson", "Binomial"])
def test_reweighting_many_rows_gives_the_plain_searchs_answer(name, monkeypatch):
    data = counts(12_000).eval("share = wins > losses")
    formula = BROKEN_LINE.replace("y", "y" if name == "Poisson" else "share")
    quick = fit_glm(formula, data, name)
    assert quick._fit.profile.scan._guide is not None
    table = quick.conf_int()
    monkeypatch.setattr(guided, "_FIRST_POINTS", (60, 60))  # so that little rests on the guide
    slow = fit_glm(formula, data, name)
    assert_allclose(quick.deviance, slow.deviance, atol=1e-5, rtol=0)
    assert_allclose((table - slow.conf_int()).T / slow.bse.to_numpy(), 0, atol=1e-3)


def test_a_best_fit_on_the_edge_of_the_means_range():
    x, y = np.arange(8.0), np.array([0, 0, 0, 1, 3, 4, 9, 8.0])
    with pytest.warns(FitWarning, match="on 1 rows it lies on the edge"):
        res = fit_glm("y ~ x", {"x": x, "y": y}, family("Poisson", "Identity"))
    assert_allclose(res.params, [0, y.sum() / x.sum()], atol=1e-7)

    def deviance(slope):
        found = optimize.minimize_scalar(
            lambda a: 2 * special.kl_div(y, a + slope * x).sum(),
            bounds=(0, 5),
            options={"xatol": 1e-10},
        )
        return found.fun

    table = res.conf_int()
    assert_allclose([*map(deviance, table.loc["x"])], res.deviance + 3.841459, atol=1e-5)
    assert_allclose(table.loc["Intercept", 0], 0, atol=1e-6)
