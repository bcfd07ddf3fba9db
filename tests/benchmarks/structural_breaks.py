"""Bai and Perron's breaks in a regression, beside `smf.ols` and ruptures' dynamic program."""

import numpy as np
import pandas as pd
import ruptures
import statsmodels.formula.api as smf

from sm_nlci import SemilinearModel, select_breaks

BREAKS = 5


def regression(n):
    random, t = np.random.default_rng(0), np.arange(n)
    x, regime = random.normal(size=n), t * (BREAKS + 1) // n
    return pd.DataFrame({"t": t, "x": x, "y": regime % 2 * (1 + x) + random.normal(size=n)})


def fit(data, least):
    steps = " + ".join(f"step(t, t{j})" for j in range(BREAKS))
    return SemilinearModel.from_formula(f"y ~ x * ({steps})", data, min_obs=least).fit()


def select(data, least):
    return select_breaks("y ~ x", data, "t", BREAKS, switching="all", min_obs=least)


def ols(data, least):
    return smf.ols("y ~ x", data).fit()


def dynp(data, least):
    """At every row, as we are. Its default tries only each fifth."""
    signal = np.c_[data.y, np.ones(len(data)), data.x]
    return ruptures.Dynp("linear", min_size=least, jump=1).fit(signal).predict(BREAKS)


def beside(ours, peer, trim):
    def build(n):
        data, least = regression(n), round(trim * n)
        return lambda: ours(data, least), lambda: peer(data, least)

    return build


FIT, SELECT = "Five structural breaks: fit", "Zero to five structural breaks: `select_breaks`"
OLS = "`smf.ols`"

# task, peer, builder, and for each number of rows the greatest ratio aimed at
CASES = [
    (f"{FIT}, 5% a regime", OLS, beside(fit, ols, 0.05), {2000: 300}),
    (f"{SELECT}, 5% a regime", OLS, beside(select, ols, 0.05), {2000: 300}),
    (f"{SELECT}, 15% a regime", OLS, beside(select, ols, 0.15), {2000: 300}),
    (f"{SELECT}, 15% a regime", "ruptures' `Dynp`", beside(select, dynp, 0.15), {2000: 0.1}),
]
