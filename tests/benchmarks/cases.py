"""Each case gives, for a number of rows, our call and the peer's."""

from functools import partial

import lmfit
import numpy as np
import pandas as pd
import piecewise_regression
import pwlf
import statsmodels.formula.api as smf
from scipy.special import expit

from sm_nlci import SemilinearModel, bent_cable

from .common import hinge_data, look_at


def hinge_fit(data):
    return SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()


def ols(data):
    return smf.ols("y ~ x + known", data).fit()


def pwlf_fit(data, breaks=1):
    return pwlf.PiecewiseLinFit(data.x, data.y, seed=0).fit(breaks + 1)


def piecewise(data):
    return piecewise_regression.Fit(data.x.to_numpy(), data.y.to_numpy(), n_breakpoints=1)


def one_hinge(then, peer=ols, is_weak=False):
    def build(n):
        data = hinge_data(n, 1 / np.sqrt(n) if is_weak else 1.5)
        return lambda: then(hinge_fit(data)), lambda: peer(data)

    return build


def hinges(count):
    def make(n):
        data = hinge_data(n, 2.0, np.linspace(0, 10, count + 2)[1:-1])
        formula = "y ~ x + " + " + ".join(f"hinge(x, t{i})" for i in range(count))
        return data, lambda: SemilinearModel.from_formula(formula, data).fit()

    return make


def curve(expression, mean, noise, groups=1):
    def make(n):
        random = np.random.default_rng(0)
        x, g = random.uniform(0, 10, n), np.arange(n) % groups
        data = pd.DataFrame({"x": x, "y": mean(x, g) + noise * random.normal(size=n), "g": g})
        return data, lambda: SemilinearModel.from_expression(expression, data).fit()

    return make


SEVERAL = {
    "Two hinges": (hinges(2), {200: 150}),
    "Three hinges": (hinges(3), {200: 150, 5000: 400}),
    "Five hinges": (hinges(5), {200: 400}),
    "Logistic": (
        curve(
            "y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))", lambda x, g: 1 + 4 * expit(x - 5), 0.3
        ),
        {200: 150},
    ),
    "Bent cable": (
        curve(
            "y ~ a + b * x + c * bent_cable(x, theta, delta)",
            lambda x, g: 1 + 0.5 * x + 1.5 * bent_cable(x, 5, 2),
            0.5,
        ),
        {200: 150},
    ),
    "Hinge and decay": (
        curve(
            "y ~ a + b * exp(-k * x) + c * hinge(x, theta)",
            lambda x, g: 1 + 3 * np.exp(-0.8 * x) + 0.6 * np.maximum(x - 6, 0),
            0.3,
        ),
        {200: 150},
    ),
    "Decay and peak": (
        curve(
            "y ~ a * exp(-k * x) + b * exp(-0.5 * ((x - mu) / s)**2)",
            lambda x, g: 4 * np.exp(-0.4 * x) + 2 * np.exp(-0.5 * (x - 6) ** 2),
            0.3,
        ),
        {200: 150},
    ),
    "Five logistic curves": (
        curve(
            "y ~ lo[g] + (hi[g] - lo[g]) / (1 + exp((mid[g] - x) / s[g]))",
            lambda x, g: 1 + (3 + g / 2) * expit(x - 4 - g / 2),
            0.3,
            groups=5,
        ),
        {200: 400},
    ),
}


def several(count, peer):
    def build(n):
        data, fit = hinges(count)(n)
        return fit, lambda: peer(data)

    return build


def first_look(make):
    def build(n):
        fit, unit = make(n)[1], hinge_data(200)
        return lambda: look_at(fit()), lambda: ols(unit)

    return build


def beside_summary(make, then):
    def build(n):
        data, fit = make(n)
        return lambda: then(fit(), data), lambda: fit().summary()

    return build


def predict_every_row(res, data):
    return res.get_prediction(data).conf_int()


def invert(res, data):
    return res.inverse_prediction(
        data.y.median(), "x", at={"g": 0} if "[g]" in res.model.formula else None
    )


def decay_data(n):
    random = np.random.default_rng(0)
    x = random.uniform(0, 8, n)
    return pd.DataFrame({"x": x, "y": 1 + 2 * np.exp(-0.6 * x) + 0.1 * random.normal(size=n)})


def decay_fit(data):
    return SemilinearModel.from_expression("y ~ a + b * exp(-k * x)", data).fit()


def decay(n):
    data = decay_data(n)
    x, y = data.to_numpy().T.copy()

    def peer():
        start = lmfit.create_params(a=1.0, b=2.0, k=0.6)
        minimizer = lmfit.Minimizer(
            lambda p: p["a"].value + p["b"].value * np.exp(-p["k"].value * x) - y, start
        )
        return lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])

    return lambda: decay_fit(data).conf_int(), peer


def band(make_data, make_fit):
    def build(n):
        data = make_data(n)
        new = pd.DataFrame({"x": np.linspace(data.x.min(), data.x.max(), 200)})
        return lambda: make_fit(data).conf_band(new), lambda: make_fit(data).conf_int()

    return build


def intervals(res):
    return res.conf_int()


def clr(res):
    return res.conf_set("theta", method="clr")


def bootstrap(target):
    return lambda res: res.conf_set(target, method="bootstrap")


HINGE, OLS, OWN = "One hinge: fit, `conf_int()`", "`smf.ols`", "own fit, `conf_int()`"

# task, peer, builder, and for each number of rows the greatest ratio aimed at
CASES = [
    (HINGE, OLS, one_hinge(intervals), {100: 3, 10_000: 4, 1_000_000: 3}),
    (
        "Weak hinge: fit, `conf_int()`",
        OLS,
        one_hinge(intervals, is_weak=True),
        {100: None, 10_000: None, 1_000_000: None},
    ),
    (HINGE, "pwlf", one_hinge(intervals, pwlf_fit), {100: None, 10_000: None}),
    (HINGE, "piecewise-regression", one_hinge(intervals, piecewise), {100: None, 1000: None}),
    ("One hinge: fit, CLR set", OLS, one_hinge(clr), {300: 20, 100_000: 50}),
    ("Weak hinge: fit, CLR set", OLS, one_hinge(clr, is_weak=True), {300: 20, 100_000: 50}),
    (
        "One hinge: fit, `summary()`",
        OLS,
        one_hinge(lambda res: res.summary()),
        {100: 5, 10_000: 5, 1_000_000: 5},
    ),
    (
        "Weak hinge: fit, `summary()`",
        OLS,
        one_hinge(lambda res: res.summary(), is_weak=True),
        {100: 40, 10_000: 40, 1_000_000: 40},
    ),
    ("One hinge: fit, bootstrap set for θ", OLS, one_hinge(bootstrap("theta")), {100: 200}),
    ("One hinge: fit, bootstrap set for a slope", OLS, one_hinge(bootstrap("x")), {100: 200}),
    ("Decay: fit, `conf_int()`", "lmfit, good start", decay, {100: 0.5, 100_000: 0.5}),
    ("One hinge: fit, band at 200 points", OWN, band(hinge_data, hinge_fit), {100: 5, 100_000: 5}),
    ("Decay: fit, band at 200 points", OWN, band(decay_data, decay_fit), {100: 5, 100_000: 5}),
    ("Two hinges: fit", "pwlf", several(2, partial(pwlf_fit, breaks=2)), {10_000: 0.1}),
    ("Five hinges: fit", "pwlf", several(5, partial(pwlf_fit, breaks=5)), {10_000: 0.1}),
    ("Five hinges: fit", OLS, several(5, ols), {1_000_000: 200}),
]
CASES += [
    (f"{name}: fit, `summary()`, `plot()`", "`smf.ols`, n = 200", first_look(make), aims)
    for name, (make, aims) in SEVERAL.items()
]
CASES += [
    (
        f"{name}: fit, {call}",
        "own fit, `summary()`",
        beside_summary(make, then),
        dict.fromkeys(aims, 1),
    )
    for call, then in [("`get_prediction`", predict_every_row), ("`inverse_prediction`", invert)]
    for name, (make, aims) in SEVERAL.items()
    if name in ("Three hinges", "Five hinges", "Logistic", "Five logistic curves")
]
