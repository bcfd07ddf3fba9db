"""Many fits in one call."""

from contextlib import suppress

import numpy as np
import statsmodels.formula.api as smf
from scipy import optimize

from sm_nlci import fit_by

from ..laboratory.screens import CURVE, broken_lines, screen


def curves(data):
    return fit_by(CURVE, data, "well", targets="ed50", progress=False)


def hill(x, top, bottom, log_ed50, slope):
    return bottom + (top - bottom) / (1 + np.exp(slope * (np.log(x) - log_ed50)))


def loop_of_curve_fit(data):
    for _, rows in data.groupby("well"):
        x, y = rows.x.to_numpy(), rows.y.to_numpy()
        with suppress(RuntimeError):
            optimize.curve_fit(hill, x, y, [y.max(), y.min(), np.log(x).mean(), 1])


def beside_curve_fit(n):
    data = screen(n)
    return lambda: curves(data), lambda: loop_of_curve_fit(data)


def beside_a_tenth(n):
    large, small = screen(n), screen(n // 10)
    return lambda: curves(large), lambda: curves(small)


def beside_ols(n):
    data = broken_lines(n)
    known = "y ~ x + np.maximum(x - 5, 0)"
    return (
        lambda: fit_by("y ~ x + hinge(x, theta)", data, "well", progress=False),
        lambda: [smf.ols(known, rows).fit() for _, rows in data.groupby("well")],
    )


CURVES = "`fit_by`, n four-parameter curves of 20 rows, with the ED50's set"
CASES = [
    (CURVES, "a loop of `curve_fit`", beside_curve_fit, {1000: 3}),
    (CURVES, "own, a tenth the size", beside_a_tenth, {10_000: 12}),
    (
        "`fit_by`, n broken lines of 30 rows, with the break's set",
        "a loop of `smf.ols`",
        beside_ols,
        {1000: 3},
    ),
]
