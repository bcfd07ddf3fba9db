import os

import matplotlib
import pytest
from hypothesis import settings

from sm_nlci import datasets

from .helpers import BROKEN_LINE, fit, fit_expression

os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the workers, which would fight over cores
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def renal():
    return fit(BROKEN_LINE, datasets.load("renal_a"))


@pytest.fixture
def bod():
    return fit_expression("y ~ a * (1 - exp(-b * x))", datasets.load("bod"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
