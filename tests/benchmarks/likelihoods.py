"""A first look at a fit under every likelihood, and the memory of wide models.

``python -m tests.benchmarks "Poisson,"`` runs the rows of one likelihood, and ``"one clear break"``
or ``"two hinges"`` those of one model.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import signal, special

from sm_nlci import SemilinearGLM, SemilinearModel, hinge

from .common import hinge_data, look_at

ONE_BREAK = "y ~ x + hinge(x, theta)"
KNOWN_BREAK = "y ~ x + hinge(x, 5)"
NOISE = 0.5  # of additive errors, which then say about as much as counts near 4 do
RHO = 0.5  # of the serial errors
GAMMA_SHAPE = 4  # gives the gamma response a relative error of NOISE
COUNT_SHAPE = 4  # one over the negative binomial's alpha
COUNT_LEVEL = 1.5  # added to the predictor of counts, so that few are zero
GROUPS = 6


class Likelihood(NamedTuple):
    draw: Callable  # (random, predictor) -> y
    model: type
    model_options: dict
    fit_options: dict

    def fit(self, formula, data, kind="formula"):
        build = getattr(self.model, f"from_{kind}")
        return build(formula, data, **self.model_options).fit(**self.fit_options)


def counts(random, eta):
    return random.poisson(np.exp(COUNT_LEVEL + eta))


def binary(random, eta):
    # A binary row says little, so its predictor is tripled to keep a clear break clear.
    return random.binomial(1, special.expit(3 * eta))


def gamma(random, eta):
    return random.gamma(GAMMA_SHAPE, np.exp(eta) / GAMMA_SHAPE)


def spread_counts(random, eta):
    return random.poisson(random.gamma(COUNT_SHAPE, np.exp(COUNT_LEVEL + eta) / COUNT_SHAPE))


def additive(random, eta):
    return eta + NOISE * random.normal(size=len(eta))


def serial(random, eta):
    return eta + signal.lfilter([NOISE], [1, -RHO], random.normal(size=len(eta)))


def glm(draw, family):
    return Likelihood(draw, SemilinearGLM, {"family": family}, {})


LIKELIHOODS = {
    "Poisson": glm(counts, sm.families.Poisson()),
    "Logit": glm(binary, sm.families.Binomial()),
    "Gamma": glm(gamma, sm.families.Gamma(sm.families.links.Log())),
    "Negative binomial": glm(spread_counts, "negativebinomial"),
    "Median": Likelihood(additive, SemilinearModel, {}, {"quantile": 0.5}),
    "Quantile 0.9": Likelihood(additive, SemilinearModel, {}, {"quantile": 0.9}),
    "L1.5": Likelihood(additive, SemilinearModel, {}, {"norm": 1.5}),
    "AR(1)": Likelihood(serial, SemilinearModel, {"ar": 1}, {}),
}


class Mean(NamedTuple):
    formula: str
    predictor: Callable
    kind: str = "formula"


def zigzag(count):
    """A line that turns at even steps, between -1 and 1."""
    corners = np.linspace(0, 10, count + 2)
    heights = -((-1.0) ** np.arange(count + 2))
    formula = "y ~ x + " + " + ".join(f"hinge(x, t{k})" for k in range(count))
    return Mean(formula, lambda x: np.interp(x, corners, heights))


CLEAR = zigzag(1)._replace(formula=ONE_BREAK)
# The change of slope shrinks with n, so that it stays under one standard error.
WEAK = Mean(ONE_BREAK, lambda x: 0.1 * (x - 5) + 0.5 * hinge(x, 5) / np.sqrt(len(x)))
ONE_THETA = {"one clear break": CLEAR, "one weak break": WEAK}
SEVERAL = {
    "two hinges": zigzag(2),
    "three hinges": zigzag(3),
    "logistic curve": Mean(
        "y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))",
        lambda x: 2 * special.expit(x - 5) - 1,
        "expression",
    ),
}


def simulate(likelihood, mean, n, seed=0):
    random = np.random.default_rng(seed)
    x = np.sort(random.uniform(0, 10, n))
    return pd.DataFrame({"x": x, "y": likelihood.draw(random, mean.predictor(x))})


def first_look(likelihood, mean):
    def build(n):
        data = simulate(likelihood, mean, n)
        unit = simulate(LIKELIHOODS["Poisson"], CLEAR, 200)
        return (
            lambda: look_at(likelihood.fit(mean.formula, data, mean.kind)),
            lambda: smf.glm(KNOWN_BREAK, unit, family=sm.families.Poisson()).fit(),
        )

    return build


def beside_quantreg(n):
    median = LIKELIHOODS["Median"]
    data = simulate(median, CLEAR, n)
    return (
        lambda: median.fit(ONE_BREAK, data).summary(),
        lambda: smf.quantreg(KNOWN_BREAK, data).fit(q=0.5),
    )


def beside_separate_fits(n):
    poisson = LIKELIHOODS["Poisson"]
    parts = [simulate(poisson, CLEAR, n // GROUPS, seed).assign(g=seed) for seed in range(GROUPS)]
    data = pd.concat(parts, ignore_index=True)
    formula = "y ~ a[g] + b[g] * x + c[g] * hinge(x, theta[g])"
    return (
        lambda: poisson.fit(formula, data, "expression").summary(),
        lambda: [poisson.fit(ONE_BREAK, part).summary() for part in parts],
    )


def with_covariates(count, change, n):
    """Beyond 60, the covariates are dummies."""
    others = pd.DataFrame(np.random.default_rng(1).normal(size=(n, 60))).add_prefix("z")
    formula = " + ".join([ONE_BREAK, *others]) + " + C(g)" * (count > 60)
    others["g"] = np.arange(n) % (count - 59)
    return SemilinearModel.from_formula(formula, hinge_data(n, change).join(others)).fit()


LOOK = "fit, `summary()`, `plot()`"
UNIT = "`smf.glm`, n = 200"

# task, peer, builder, and for each number of rows the greatest ratio aimed at
CASES = [
    *(
        (f"{name}, {label}: {LOOK}", UNIT, first_look(likelihood, mean), {200: 100, 2000: 100})
        for name, likelihood in LIKELIHOODS.items()
        for label, mean in ONE_THETA.items()
    ),
    *(
        (
            f"{name}, {label}: {LOOK}",
            UNIT,
            first_look(LIKELIHOODS[name], mean),
            {200: 400, 1000: 400},
        )
        for name in ("Poisson", "Logit", "Median", "AR(1)")
        for label, mean in SEVERAL.items()
    ),
    ("Median, many rows: fit, `summary()`", "`smf.quantreg`", beside_quantreg, {30_000: 20}),
    (
        "Poisson, six groups with a break each: fit, `summary()`",
        "own, six separate fits",
        beside_separate_fits,
        {1200: 2},
    ),
]

# task, number of rows, fit, and the most megabytes aimed at
WIDE = [
    (f"One {strength} hinge, {label}", n, partial(with_covariates, count, change), aim)
    for label, count, n, aim in [("60 covariates", 60, 2000, 100), ("500 columns", 497, 5000, 1000)]
    for strength, change in [("clear", 1.5), ("weak", 0.02)]
]
