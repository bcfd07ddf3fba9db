"""Seeded panels."""

import numpy as np
import pandas as pd


def panel(firms=24, years=6, seed=0, change=2.0, jump=0.0, drop=0.2):
    """Unbalanced and shuffled, with singletons, and effects that are correlated with x."""
    random = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effect = 3 * random.normal(size=firms)[firm]
    x, z = 5 + effect / 3 + 2 * random.normal(size=len(firm)), random.normal(size=len(firm))
    y = effect + np.sin(year) + z + x / 2 + change * np.maximum(x - 5, 0) + jump * z * (x > 5)
    data = pd.DataFrame(
        {
            "firm": [f"f{one:03}" for one in firm],
            "year": 2000 + year,
            "region": firm % 8,
            "shift": random.integers(3, size=len(firm)),
            "x": x,
            "z": z,
            "w": random.uniform(0.5, 2, len(firm)),
            "y": y + random.normal(size=len(firm)),
        }
    )
    if drop:
        data = data[(random.uniform(size=len(data)) > drop) & (firm > 1) | (year == 0)]
        data = data.sample(frac=1, random_state=seed)
    return data


def clustered_threshold(random, firms=100, years=8, jump=0.5):
    """The slope of z changes at x = 0. Within a firm z, x and the errors are all persistent."""

    def persistent():
        values = random.normal(size=(years, firms))
        for t in range(1, years):
            values[t] = 0.6 * values[t - 1] + 0.8 * values[t]
        return values.T.ravel()

    firm = np.repeat(np.arange(firms), years)
    x, z, spread = persistent(), persistent(), random.uniform(0.5, 1.5, firms)[firm]
    y = random.normal(size=firms)[firm] + z + jump * z * (x > 0) + spread * persistent()
    return pd.DataFrame({"firm": firm, "x": x, "z": z, "y": y})


COVARIANCES = ["nonrobust", "fixed scale", "HC1", "HC3"]
COVARIANCES += ["cluster", "HAC", "hac-panel", "hac-groupsum"]


def covariance(cov_type, data):
    """The arguments of `fit`, ours and statsmodels', for a panel that is sorted by firm."""
    firms, years = pd.factorize(data.firm)[0], (data.year - data.year.min()).to_numpy()
    keywords = {
        "cluster": {"groups": firms},
        "HAC": {"maxlags": 2},
        "hac-panel": {"maxlags": 2, "groups": firms},
        "hac-groupsum": {"maxlags": 2, "time": years},
    }
    return {"cov_type": cov_type, "cov_kwds": keywords.get(cov_type)}
