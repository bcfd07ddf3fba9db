"""Bounds on linear coefficients, against the free model and against SciPy's bounded solvers."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

from sm_nlci import SemilinearGLM, SemilinearModel
from sm_nlci.exceptions import NotApplicableError

from ..helpers import BROKEN_LINE, HINGE, broken_line, ends, fit

pytestmark = pytest.mark.filterwarnings("ignore::sm_nlci.exceptions.SemilinearWarning")

DATA = broken_line(50)
COUNTS = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(0.5 + DATA.y / 4)))
# A least slope for x that the free estimate falls short of.
FLOORS = {"squares": 0.75, "weights": 0.75, "median": 0.75, "poisson": 0.22}


def fitted(kind, formula=BROKEN_LINE, cov_type="nonrobust", **options):
    if kind == "poisson":
        family = sm.families.Poisson()
        return SemilinearGLM.from_formula(formula, COUNTS, family=family, **options).fit(cov_type)
    more = {"weights": {"weights": "w"}, "ar": {"ar": 1}, "absorb": {"absorb": "g"}}.get(kind, {})
    model = SemilinearModel.from_formula(formula, DATA, **options, **more)
    return model.fit(cov_type, quantile=0.5 if kind == "median" else None)


def plain(kind, thetas, low, high=np.inf):
    """The least objective at these breaks, with the slope of x between `low` and `high`."""
    x, n = DATA.x.to_numpy(), len(DATA)
    columns = np.column_stack([np.ones(n), x, *(np.maximum(x - t, 0) for t in thetas)])
    box = [(-np.inf, np.inf), (low, high), *[(-np.inf, np.inf)] * len(thetas)]
    if kind == "median":
        cost, rows = (
            np.r_[np.zeros(len(box)), np.ones(2 * n)],
            np.c_[columns, np.eye(n), -np.eye(n)],
        )
        return optimize.linprog(cost, None, None, rows, DATA.y, box + [(0, None)] * 2 * n).fun
    if kind == "poisson":
        y = COUNTS.y.to_numpy()

        def deviance(beta):
            mean = np.exp(columns @ beta / 10)
            return 2 * special.kl_div(y, mean).sum(), columns.T @ (mean - y) / 5

        box, tight = 10 * np.array(box), {"ftol": 1e-14, "gtol": 1e-9}
        start = 10 * optimize.lsq_linear(columns, np.log(y + 0.5), box.T / 10).x
        return optimize.minimize(deviance, start, jac=True, bounds=box, options=tight).fun
    root = np.sqrt(DATA.w.to_numpy()) if kind == "weights" else np.ones(n)
    found = optimize.lsq_linear(columns * root[:, None], DATA.y * root, np.transpose(box), "bvls")
    return 2 * found.cost


def objective(kind, res):
    if kind == "median":
        return np.abs(res.resid).sum()
    return res.deviance if kind == "poisson" else res.ssr


def least(function):
    grid = np.linspace(DATA.x.min() + 0.01, DATA.x.max() - 0.01, 30)
    best = np.argmin([function(t) for t in grid]).clip(1, len(grid) - 2)
    return optimize.minimize_scalar(function, bounds=grid[[best - 1, best + 1]]).fun


@pytest.mark.parametrize(
    ("kind", "cov_type"),
    [(kind, "nonrobust") for kind in [*FLOORS, "ar", "absorb"]] + [("squares", "HC1")],
)
def test_an_idle_bound_changes_nothing(kind, cov_type):
    def answers(res):
        test = res.test_term("theta")
        sets = res.conf_int(method="profile"), ends(res.conf_set("theta", method="calibrated"))
        slopes = res.segments().select_dtypes("number")
        return np.hstack(
            [np.ravel(a) for a in (res.params, res.bse, *sets, slopes, test.statistic)]
        )

    bounded = fitted(kind, cov_type=cov_type, bounds={"x": (-50, 50)}, trim=0.1)
    assert_allclose(answers(bounded), answers(fitted(kind, cov_type=cov_type, trim=0.1)), 1e-4)


@pytest.mark.parametrize("kind", FLOORS)
def test_an_active_bound_against_scipy(kind):
    floor = FLOORS[kind]
    res = fitted(kind, bounds={"x": (floor, None)})
    best, (lower, upper) = objective(kind, res), res.conf_int(method="profile").loc["x"]
    assert res.params["x"] == lower == floor
    assert_allclose(best, plain(kind, [res.params["theta"]], floor), 1e-7)
    assert best <= least(lambda t: plain(kind, [t], floor)) * (1 + 1e-7)
    levels = [plain(kind, [t], floor) for t in ends(res.conf_set("theta", method="profile"))]
    levels.append(least(lambda t: plain(kind, [t], upper, upper + 1e-12)))
    assert_allclose(levels, levels[0], 1e-4)
    if kind != "median":
        rise = special.chdtri(1, 0.05) if kind == "poisson" else special.fdtri(1, 46, 0.95)
        assert_allclose(levels[0], best + res.scale * rise, 1e-6)


@pytest.mark.parametrize("kind", ["squares", "poisson", "median"])
def test_two_breaks_against_scipy(kind):
    floor = FLOORS[kind] * 2
    res = fitted(kind, "y ~ x + hinge(x, a) + hinge(x, b)", bounds={"x": (floor, None)}, trim=0.2)
    best, grid = objective(kind, res), np.sort(DATA.x)[9:41:5]
    assert res.params["x"] == floor
    assert_allclose(best, plain(kind, res.params[["a", "b"]], floor), 1e-7)
    pairs = [(a, b) for i, a in enumerate(grid) for b in grid[i + 2 :]]
    assert best <= min(plain(kind, pair, floor) for pair in pairs) * (1 + 1e-7)


@pytest.mark.parametrize("kind", ["squares", "poisson", "ar", "absorb"])
def test_an_active_bound_gives_the_fit_with_that_coefficient_fixed(kind):
    floor = FLOORS.get(kind, 0.75)
    res, held = fitted(kind, bounds={"x": (floor, None)}), fitted(kind, fixed={"x": floor})
    assert_allclose(res.params.drop("x"), held.params, 1e-5)
    assert_allclose([res.llf, *res.fittedvalues], [held.llf, *held.fittedvalues], 1e-5)
    assert_allclose(res.test_term("theta").statistic, fitted(kind).test_term("theta").statistic)
    assert "leaves out the bounds" in " ".join(str(res.summary()).split())


def test_a_bound_in_one_group_leaves_the_others_alone():
    formula = "y ~ a[g] + b[g] * x + c[g] * hinge(x, t[g])"
    res = SemilinearModel.from_expression(formula, DATA, bounds={"b[a]": (1, None)}).fit()
    bounds = {"a": {"x": (1, None)}}
    parts = [fit(BROKEN_LINE, rows, bounds=bounds.get(g)) for g, rows in DATA.groupby("g")]
    assert res.params["b[a]"] == res.conf_int(method="profile").loc["b[a]", 0] == 1
    assert_allclose(res.ssr, sum(part.ssr for part in parts))


@pytest.mark.parametrize(
    "method",
    ["clr", "clr-exact", "bayes", "lack-of-fit", "bootstrap", "jackknife", "linear-jackknife"],
)
def test_methods_that_take_the_coefficients_as_free(method):
    options = {"reps": 99} if method == "bootstrap" else {}
    idle, free = (
        fit(BROKEN_LINE, DATA[:20], bounds=bounds).conf_set("theta", method=method, **options)
        for bounds in ({"x": (-50, None)}, None)
    )
    assert_allclose(ends(idle), ends(free), 1e-3)
    with pytest.raises(NotApplicableError, match="'x' lies on its bound"):
        fitted("squares", bounds={"x": (0.75, None)}).conf_set("theta", method=method)


def test_bounds_that_exclude_a_better_fit_elsewhere():
    data = DATA.assign(y=DATA.y - 1.9 * np.maximum(DATA.x - 2.5, 0))
    free = fit(BROKEN_LINE, data)
    res = fit(BROKEN_LINE, data, bounds={HINGE: (0, None) if free.params[HINGE] < 0 else (None, 0)})
    assert res.params[HINGE] * free.params[HINGE] < 0
    with pytest.raises(NotApplicableError, match="exclude a better fit"):
        res.conf_set("theta", method="bayes")
