"""Absorbed effects beside `smf.ols`, and GLMs beside `smf.glm`."""

from operator import methodcaller

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

from sm_nlci import SemilinearGLM, SemilinearModel, hinge

FORMULA, KNOWN = "y ~ x + hinge(x, theta)", "y ~ x + hinge(x, 5)"


def panel(n):
    """Ten rows a firm."""
    random, firm = np.random.default_rng(0), np.arange(n) // 10
    effect, x = random.normal(size=n // 10)[firm], random.uniform(0, 10, n)
    return pd.DataFrame(
        {"firm": firm, "x": x, "y": effect + x + hinge(x, 5) + random.normal(size=n)}
    )


def absorbed(data):
    return SemilinearModel.from_formula(FORMULA, data, absorb="firm").fit().summary()


def beside_ols(n):
    data = panel(n)
    return lambda: absorbed(data), lambda: smf.ols(KNOWN, data).fit()


def beside_a_tenth(n):
    large, small = panel(n), panel(n // 10)
    return lambda: absorbed(large), lambda: absorbed(small)


def counts(n):
    data = panel(n).assign(year=np.arange(n) % 10)
    random = np.random.default_rng(1)
    effect = random.normal(0, 0.5, n // 10)[data.firm] + 0.02 * data.year
    return data.assign(y=random.poisson(np.exp(effect + 0.2 * data.x - 0.4 * hinge(data.x, 5))))


def absorbed_counts(data, absorb="firm"):
    family = sm.families.Poisson()
    return SemilinearGLM.from_formula(FORMULA, data, family=family, absorb=absorb).fit().summary()


def beside_plain_counts(absorb):
    def build(n):
        data = counts(n)
        return (
            lambda: absorbed_counts(data, absorb),
            lambda: smf.glm(KNOWN, data, family=sm.families.Poisson()).fit(),
        )

    return build


def beside_exogenous(finish, cov_type):
    def build(n):
        z, shared, noise = np.random.default_rng(0).normal(size=(3, n))
        data = pd.DataFrame({"z": z, "x": z + shared})
        data["y"] = data.x - 2 * hinge(data.x, 0) + shared + noise
        make = SemilinearModel.from_formula
        return (
            lambda: finish(make(FORMULA, data, instruments={"x": "z"}).fit(cov_type)),
            lambda: finish(make(FORMULA, data).fit(cov_type)),
        )

    return build


def beside_glm(name):
    def build(n):
        random, family = np.random.default_rng(0), getattr(sm.families, name)()
        x = random.uniform(0, 10, n)
        if name == "Poisson":
            y = random.poisson(np.exp(1 + 0.2 * x - 0.5 * hinge(x, 5)))
        else:
            y = random.binomial(1, special.expit(-2 + 0.7 * x - 1.4 * hinge(x, 5)))
        data = pd.DataFrame({"x": x, "y": y})
        return (
            lambda: SemilinearGLM.from_formula(FORMULA, data, family=family).fit().conf_int(),
            lambda: smf.glm(KNOWN, data, family=family).fit(),
        )

    return build


ABSORBED = "One hinge, n / 10 absorbed levels: fit, `summary()`"
CASES = [
    (ABSORBED, "`smf.ols`, no effects", beside_ols, {200_000: 100}),
    (ABSORBED, "own, a tenth the size", beside_a_tenth, {200_000: 15, 2_000_000: 15}),
    *(
        (
            f"Poisson hinge, n / 10 absorbed levels{label}: fit, `summary()`",
            "`smf.glm`, no effects",
            beside_plain_counts(absorb),
            {100_000: 50},
        )
        for label, absorb in (("", "firm"), (" and 10 years", ["firm", "year"]))
    ),
    *(
        (
            f"An instrumented hinge, {cov_type}: fit, `{call}()`",
            "own, no instruments",
            beside_exogenous(methodcaller(call), cov_type),
            {1000: 3, 100_000: 3},
        )
        for call, cov_type in (
            ("conf_int", "nonrobust"),
            ("summary", "nonrobust"),
            ("summary", "HC1"),
        )
    ),
    *(
        (
            f"{label} hinge: fit, `conf_int()`",
            "`smf.glm`",
            beside_glm(name),
            {1000: 10, 100_000: 10},
        )
        for label, name in [("Poisson", "Poisson"), ("Logit", "Binomial")]
    ),
]
