"""Data and shorthands for the tests of GLMs."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

from sm_nlci import SemilinearGLM, hinge


def family(name, link=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels' own, about links and a default alpha
        link = getattr(sm.families.links, link)() if isinstance(link, str) else link
        return getattr(sm.families, name)(link, **options, check_link=False)


def fit_glm(formula, data, kind, fit_options=None, **options):
    kind = family(kind) if isinstance(kind, str) else kind
    return SemilinearGLM.from_formula(formula, data, family=kind, eval_env=1, **options).fit(
        **(fit_options or {})
    )


def theirs(formula, data, kind, fit_options=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = family(kind) if isinstance(kind, str) else kind
        res = smf.glm(formula, data, family=kind, **options).fit(
            **{"tol": 1e-13, "maxiter": 500, **(fit_options or {})}
        )
        res.llf, res.llnull, res.null_deviance, res.bse  # noqa: B018 (these warn when first read)
        return res


def draw(name, eta, random):
    if name == "Binomial":
        return random.binomial(1, special.expit(eta))
    return random.poisson(np.exp(eta)) if name == "Poisson" else random.gamma(4, np.exp(eta) / 4)


def counts(n=120, change=-0.6, seed=0, name="Poisson"):
    """A peak at x = 5. `share` is of `trials`, and `t` is an exposure."""
    random = np.random.default_rng(seed)
    x, z, t = random.uniform(0, 10, n), random.normal(size=n), random.uniform(0.5, 2, n)
    eta, trials = 0.3 * x + change * hinge(x, 5), random.integers(5, 30, n)
    wins = random.binomial(trials, special.expit(2 * eta - 1.5))
    columns = {"x": x, "z": z, "t": t, "trials": trials, "wins": wins, "losses": trials - wins}
    return pd.DataFrame(
        columns
        | {"y": draw(name, eta + 1, random), "share": wins / trials, "g": np.arange(n) % 30}
        | {"events": random.poisson(t * np.exp(eta + 1))}
    )
