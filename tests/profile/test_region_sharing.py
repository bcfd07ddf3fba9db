"""Many ends that share one search, against a search for each alone."""

import numpy as np
import pytest

from sm_nlci import SemilinearModel
from sm_nlci.inference.prediction.plot_data import plot_data
from sm_nlci.inference.prediction.segments import lines_along

from ..helpers import unwarned
from ..region_designs import FAMILIES, case
from .test_region_oracle import fitted


def weak_hinges(count):
    random = np.random.default_rng(0)
    x, places = random.uniform(0, 10, 200), np.linspace(0, 10, count + 2)[1:-1]
    y = sum(2 * (-1) ** k * np.maximum(x - place, 0) for k, place in enumerate(places))
    formula = "y ~ x + " + " + ".join(f"hinge(x, t{k})" for k in range(count))
    return SemilinearModel.from_formula(formula, {"x": x, "y": y + random.normal(size=200)}).fit()


def test_many_rows_and_drawn_bands_beside_weak_hinges():
    """Their ends often have a break on the row's own x, and so cannot be borrowed."""
    res = weak_hinges(3)
    (series,) = plot_data(res._fit, None, 0.05, False, "profile").series
    grid, many = series.grid[::3], np.r_[series.grid[::3], np.linspace(0, 10, 1200)]
    parts = np.array_split(grid, 2)
    alone = np.concatenate([res.get_prediction({"x": x}, "profile").conf_int() for x in parts])
    shared = res.get_prediction({"x": many}, "profile").conf_int()[: len(grid)]
    width = np.ptp(alone, axis=1, keepdims=True)
    assert (np.abs(shared - alone) < 0.002 * width).all()
    assert (np.abs(series.pointwise.T[::3] - alone) < 0.01 * width).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FAMILIES, 3, 5])
def test_shortfalls_of_shared_searches(name):
    with unwarned(), np.errstate(all="ignore"):
        fit = (fitted(case(name, 4)) if name in FAMILIES else weak_hinges(name))._fit
        line, drawn = (lines_along(one, "x")[()] for one in (fit, fit.for_drawing()))
        x = np.linspace(*line.range, 96)
        alone = np.hstack([line.ends(part, 9.0) for part in np.array_split(x, 3)])
        found = np.array([one.ends(x, 9.0) for one in (line, drawn)])
        short = np.nan_to_num((found - alone) * [[1], [-1]] / np.ptp(alone, axis=0))
    worst, notable = short.max(axis=(1, 2)).round(4), (short > 0.02).sum(axis=(1, 2))
    print(f"\n{name}, predicted and drawn: worst {worst}, over 2% {notable}")
    assert notable[0] <= 3 and notable[1] <= 3  # of 192 ends
