"""Random coefficients beside `smf.mixedlm`, variance functions and own functions beside plain
fits.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sm_nlci import SemilinearModel

from .common import hinge_data

FORMULA = "y ~ x + hinge(x, theta)"
CURVE = "y ~ low + (high - low) * log_logistic(x, ed50, slope)"


def subjects(n):
    """Ten rows a subject."""
    random, unit = np.random.default_rng(0), np.arange(n) // 10
    x = np.arange(n) % 10 + random.uniform(-0.3, 0.3, n)
    intercept, slope = (random.normal(size=(n // 10, 2)) * [1.5, 0.3])[unit].T
    known = np.maximum(x - 5, 0)
    y = intercept + (0.5 + slope) * x + 1.5 * known + random.normal(size=n)
    return pd.DataFrame({"id": unit, "x": x, "y": y, "known": known})


def mixed(data):
    model = SemilinearModel.from_formula(FORMULA, data, groups="id", random=["Intercept", "x"])
    return model.fit().summary()


def beside_mixedlm(n):
    data = subjects(n)
    return lambda: mixed(data), lambda: smf.mixedlm(
        "y ~ x + known", data, groups="id", re_formula="x"
    ).fit(reml=False)


def beside_a_tenth(n):
    large, small = subjects(n), subjects(n // 10)
    return lambda: mixed(large), lambda: mixed(small)


def beside_plain(formula, variance):
    def build(n):
        data = hinge_data(n)
        make = SemilinearModel.from_formula
        if formula == CURVE:
            make, x = SemilinearModel.from_expression, np.geomspace(0.03, 100, n)
            data = pd.DataFrame({"x": x, "y": 0.2 + 3 * x / (2 + x)})
            data["y"] *= np.random.default_rng(0).normal(1, 0.1, n)
        return (
            lambda: make(formula, data, variance=variance).fit().summary(),
            lambda: make(formula, data).fit().summary(),
        )

    return build


def peaks(x, c, a1, m1, s1, a2, m2, s2):
    return c + a1 * np.exp(-0.5 * ((x - m1) / s1) ** 2) + a2 * np.exp(-0.5 * ((x - m2) / s2) ** 2)


def untraceable(x, *args):
    return peaks(np.asarray(x), *args)


def unbatched(x, *args):
    return peaks(np.asarray(x), *map(float, args))


def beside_written(name, origin):
    def build(n):
        x = np.linspace(0, 10, n)
        y = np.random.default_rng(0).normal(peaks(x, 1, 5, 3.5, 0.6, 3, 6, 0.9), 0.1)
        data = pd.DataFrame({"x": x + origin, "y": y})
        written = "c + a1 * exp(-0.5 * ((x - m1) / s1)**2) + a2 * exp(-0.5 * ((x - m2) / s2)**2)"
        own = f"{name}(x, c, a1, m1, s1, a2, m2, s2)"
        return tuple(
            lambda mean=mean: SemilinearModel.from_expression(f"y ~ {mean}", data).fit()
            for mean in (own, written)
        )

    return build


MIXED = "One hinge, n / 10 subjects, random intercept and slope: fit, `summary()`"
CASES = [
    (MIXED, "`smf.mixedlm`, break known", beside_mixedlm, {200: 3, 10_000: 3}),
    (MIXED, "own, a tenth the size", beside_a_tenth, {10_000: 15, 100_000: 15}),
    *(
        (
            f"{label}, `variance={variance!r}`: fit, `summary()`",
            "own, constant variance",
            beside_plain(formula, variance),
            dict.fromkeys(sizes, 10),
        )
        for label, formula, variance, sizes in (
            ("One hinge", FORMULA, "~ x", (200, 10_000)),
            ("One hinge", FORMULA, "power", (200, 10_000)),
            ("Four-parameter curve", CURVE, "power", (24,)),
            ("Four-parameter curve", CURVE, "~ np.log(x)", (24,)),
        )
    ),
    *(
        (
            f"Two peaks near {origin:g}, {label}: fit",
            "own, written out",
            beside_written(name, origin),
            {100: 5},
        )
        for name, label in (
            ("peaks", "as a function"),
            ("untraceable", "as a function that cannot be traced"),
            ("unbatched", "as one that takes only numbers"),
        )
        for origin in (0, 1e4)
    ),
]
