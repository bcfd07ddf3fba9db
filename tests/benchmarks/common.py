"""What the cases share. It needs none of the peers, so the tests can use it too."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot

matplotlib.use("Agg")


def hinge_data(n, change=1.5, places=(6.0,)):
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, n)
    kinks = sum(change * (-1) ** i * np.maximum(x - place, 0) for i, place in enumerate(places))
    y = 1 + 0.5 * x + kinks + random.normal(size=n)
    return pd.DataFrame({"x": x, "y": y, "known": np.maximum(x - places[0], 0)})


def look_at(res):
    res.summary()
    pyplot.close(res.plot())
