"""Data and shorthands that the tests share."""

import contextlib
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sm_nlci import SemilinearModel, datasets
from sm_nlci.exceptions import SemilinearWarning

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
BROKEN_LINE = "y ~ x + hinge(x, theta)"
HINGE = "hinge(x, theta)"


def fit(formula, data, fit_options=None, **options):
    return SemilinearModel.from_formula(formula, data, eval_env=1, **options).fit(
        **(fit_options or {})
    )


def fit_expression(formula, data, fit_options=None, **options):
    return SemilinearModel.from_expression(formula, data, eval_env=1, **options).fit(
        **(fit_options or {})
    )


@contextlib.contextmanager
def unwarned():
    """For loops over random data, some of which rightly draw the package's own warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemilinearWarning)
        yield


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the outside data file {name} is not beside this checkout")
    return SHARED / name


def shared(name):
    return pd.read_csv(shared_file(f"{name}.csv"))


def nist(name):
    """The data; a table of both starts, the estimates and their errors; and the certified SSR."""
    text = shared_file(f"nist/{name}.dat").read_text()
    rows = re.findall(r"^\s*(b\d+)\s*=((?:\s+[-+.\dEe]+){4})\s*$", text, re.MULTILINE)
    table = pd.DataFrame(
        {key: map(float, values.split()) for key, values in rows},
        index=["start1", "start2", "params", "bse"],
    ).T
    header, *lines = text[text.rindex("Data:") + 5 :].strip().splitlines()
    data = pd.DataFrame(np.loadtxt(lines), columns=header.split())
    return data, table, float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])


def simulated(theta, beta):
    """Siegmund and Zhang's simulated data."""
    data = datasets.load("siegmund_zhang_errors")
    return data.assign(y=data.y + beta * np.maximum(data.x - theta, 0))


def broken_line(n=60, change=1.5, seed=0, noise=1.0):
    random = np.random.default_rng(seed)
    x, z = random.uniform(0, 10, n), random.normal(size=n)
    y = 1 + 0.5 * x + change * np.maximum(x - 6, 0) + noise * random.normal(size=n)
    groups = random.choice(["a", "b", "c"], n)
    return pd.DataFrame({"x": x, "y": y, "z": z, "g": groups, "w": random.uniform(0.5, 2, n)})


def davies_design(change, random, n=21):
    x = np.arange(n) - (n - 1) / 2
    return pd.DataFrame({"x": x, "y": change * np.maximum(x, 0) + random.normal(size=n)})


def words(res, **options):
    """The summary as one line."""
    return " ".join(str(res.summary(**options)).split())


def ends(found):
    return [found.lower, found.upper]


def assert_printed(actual, printed):
    """Agreement with numbers given as text, to one unit of the last digit of each."""
    words = printed.split()
    actual = np.ravel(actual)
    assert len(actual) == len(words), (actual, printed)
    for value, word in zip(actual, words):
        assert abs(value - float(word)) <= 1.0001 * 10.0 ** -len(word.partition(".")[2]), (
            value,
            word,
        )
