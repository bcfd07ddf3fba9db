"""The optimum and the ends of sets under Cox's and Huber's likelihoods, against brute force.

An end is right if a fit reaches the level there, and none gets within the level just beyond it.
"""

from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.robust.norms import HuberT

from sm_nlci import SemilinearModel, SemilinearPHReg, hinge

from ..helpers import unwarned
from .plain import Cox, Huber, contaminated, least, survival_data

# An end may be short by this share of its set's width, and an objective wrong by this many units.
SHORT = 0.005
SLACK = 2e-3


def design(seed, kind):
    """Odd seeds have two thetas. The data are small, and x is rounded so that it has ties."""
    random = np.random.default_rng([28, seed])
    count = 1 + seed % 2
    n = random.choice([30, 60, 120])
    terms = " + ".join(f"hinge(x, t{k})" for k in range(count))
    if kind == "huber":
        data = contaminated(random, n, random.choice([0.5, 3])).round({"x": 1 - count // 2})
        res = SemilinearModel.from_formula(f"y ~ x + {terms}", data, min_obs=5).fit(M=HuberT())
        return res, Huber(data.y, 1.345 * res.scale), data.x.to_numpy(), [np.ones(n)]
    is_tied, has_entry, has_strata, is_efron, is_weighted = random.random(5) < 0.5
    data = survival_data(random, n, random.choice([0.3, 1]), is_tied, has_entry, 1 + has_strata)
    data = data.round({"x": 1 - count // 2})
    ties = "efron" if is_efron else "breslow"
    weights = data.w if is_weighted else None
    model = SemilinearPHReg.from_formula(
        f"time ~ z + x + {terms}",
        data,
        "status",
        "entry",
        "g",
        ties=ties,
        weights=weights,
        min_obs=8,
    )
    return model.fit(), Cox(data, ties, weights), data.x.to_numpy(), [data.z.to_numpy()]


def check(seed, kind):
    with unwarned():
        res, objective, x, others = design(seed, kind)
        sets = {name: res.conf_set(name, method="profile") for name in ("x", "t0")}
    space = res._fit.design.space
    count = len(space.lower)
    unit = res._fit.unit

    def at(theta, slope=None):
        columns = [*others, *(hinge(x, t) for t in theta)]
        return (
            least(objective, columns + [x])
            if slope is None
            else least(objective, columns, slope * x)
        )

    def lowest(slope=None, first=None):
        """Over the knots and the places between them, and then onwards from the best."""
        knots = np.unique(x)
        places = np.union1d(knots, (knots[1:] + knots[:-1]) / 2) if count > 1 else knots
        grid = np.array(list(combinations(places, count)))
        if first is not None:
            grid = np.unique(np.c_[np.full(len(grid), first), grid[:, 1:]], axis=0)
        grid = grid[space.allows(grid)]
        if not len(grid):
            return np.inf
        values = np.array([at(theta, slope) for theta in grid])
        fixed = [] if first is None else [first]

        def free(rest):
            theta = np.r_[fixed, rest]
            return at(theta, slope) if space.allows(theta) else 1e30

        starts = grid[np.argsort(values)[:2], len(fixed) :]
        options = {"xatol": 1e-4, "fatol": 1e-5 * unit}
        refined = [
            optimize.minimize(free, start, method="Nelder-Mead", options=options).fun
            for start in (starts if starts.shape[1] else ())
        ]
        return min(values.min(), *refined, np.inf)

    best = at(res.params.filter(regex=r"^t\d"))
    assert best <= lowest() + SLACK * unit
    cutoff = stats.f.isf(0.05, 1, res.df_resid) if kind == "huber" else stats.chi2.isf(0.05, 1)
    level = best + unit * cutoff
    for name, found in sets.items():
        width = found.upper - found.lower
        for end, sign, status in (
            (found.lower, -1, found.lower_status),
            (found.upper, 1, found.upper_status),
        ):
            if status == "crossing":
                step = sign * SHORT * (width if np.isfinite(width) else abs(end - found.estimate))
                key = "slope" if name == "x" else "first"
                assert lowest(**{key: end + step}) > level - SLACK * unit, (name, end, "short")
                assert lowest(**{key: end - step}) < level + 10 * SLACK * unit, (name, end, "long")


@pytest.mark.parametrize("kind", ["cox", "huber"])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_few_designs(seed, kind):
    check(seed, kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cox", "huber"])
@pytest.mark.parametrize("seed", range(1000, 1100))
def test_many_designs(seed, kind):
    check(seed, kind)
