"""Simulated screens."""

import numpy as np
import pandas as pd

from sm_nlci import hinge, log_logistic

CURVE = "y ~ log_logistic(x, ed50, slope)"
DOSES = np.repeat(np.geomspace(1e-9, 1e-5, 10), 2)


def screen(count, seed=0, noise=0.06):
    """A quarter of the curves are flat, and a quarter have their midpoint near or past the top."""
    random = np.random.default_rng(seed)
    kind = np.arange(count)[:, None] % 4
    place = random.uniform(size=(count, 1))
    ed50 = 10 ** np.where(kind == 1, -5.3 + place, -8 + 2 * place)
    fall = (kind > 0) * random.uniform(0.5, 1, (count, 1))
    y = 1 - fall * log_logistic(DOSES, ed50, random.uniform(0.7, 2.5, (count, 1)))
    columns = {"well": np.arange(count).repeat(len(DOSES)), "x": np.tile(DOSES, count)}
    return pd.DataFrame(columns | {"y": random.normal(y, noise).ravel()})


def broken_lines(count, seed=0, size=30):
    """Each has its own x."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 10, (count, size))
    y = x / 2 + random.uniform(0, 2, (count, 1)) * hinge(x, random.uniform(3, 7, (count, 1)))
    columns = {"well": np.arange(count).repeat(size), "x": x.ravel()}
    return pd.DataFrame(columns | {"y": random.normal(y).ravel()})
