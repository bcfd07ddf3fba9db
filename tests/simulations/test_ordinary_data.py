"""The summary's intervals on data that break an assumption: its note, and the cure that it names.

Each design has several versions, with other sizes, layouts of x and laws of the errors. The
methods were settled on the earlier ones, and the manual reports the last. One runs by
``python -m tests.simulations.test_ordinary_data NAME VERSION DRAWS``.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from sm_nlci import SemilinearModel, hinge
from sm_nlci.display.assumptions import assumption_notes
from sm_nlci.inference.requests import printed_method

from ..helpers import BROKEN_LINE, unwarned

TRUTH = {"Intercept": 1.0, "x": 0.5, "hinge(x, theta)": 1.5, "theta": 5.0}


class Case(NamedTuple):
    """`errors(x, random, version)` are added to the broken line; `sizes` go by version."""

    sizes: tuple
    errors: object
    fitting: dict = {}
    building: dict = {}
    interval: dict = {}


def places(size, random, version):
    return np.linspace(0, 10, size) if version == 0 else np.sort(10 * random.beta(1.3, 1.3, size))


def innovations(size, random, version):
    return random.normal(size=size) if version == 0 else random.logistic(size=size) / 1.81


def sound(x, random, version):
    return 0.5 * innovations(len(x), random, version)


def spreading(quantile=0.5):
    def errors(x, random, version):
        centre = stats.logistic.ppf(quantile) / 1.81 if version else stats.norm.ppf(quantile)
        spread = 0.15 + 0.13 * x if version else 0.2 * 8 ** (x / 10)
        return spread * (innovations(len(x), random, version) - centre)

    return errors


def serial(rho, size=0.5):
    def errors(x, random, version):
        new = innovations(len(x) + 200, random, version) * np.sqrt(1 - rho**2)
        return size * signal.lfilter([1], [1, -rho], new)[200:]

    return errors


def clusters_of(size, version):
    """Ten, nine or eight, the greatest with a third of the rows."""
    shares = 1.45 ** np.arange(10 - version)
    found = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(size) + 0.5) / size)
    return np.random.default_rng(size).permutation(found)


def clustered(x, random, version):
    groups = clusters_of(len(x), version)
    level, slope, bend = innovations((3, 10), random, version)[:, groups]
    return 0.3 * (level + slope * (x - 5) / 3 + bend * np.abs(x - 5) / 3) + sound(
        x, random, version
    )


def skewed(x, random, version):
    sigma = 1 if version == 0 else 1.1
    return 0.3 * (random.lognormal(0, sigma, len(x)) - np.exp(sigma**2 / 2))


LAGS = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
RESAMPLED = {"method": "bootstrap", "resampling": "residual", "reps": 199, "n_jobs": 1}
CASES = {
    "sound": Case((60, 35), sound),
    "sound, normal": Case((25, 30), lambda x, random, _: sound(x, random, 0)),
    "sound, median": Case((200, 150), sound, {"quantile": 0.5}),
    "sound, HAC": Case((100, 140, 90), sound, LAGS),
    "spread": Case((100, 80), spreading()),
    "spread, variance": Case((100, 80), spreading(), building={"variance": "~ x"}),
    "spread, HC3": Case((100, 80), spreading(), {"cov_type": "HC3"}),
    "median": Case((200, 240), spreading(), {"quantile": 0.5}),
    "median, HC1": Case((200, 240), spreading(), {"quantile": 0.5, "cov_type": "HC1"}),
    "0.9 quantile": Case((200, 240), spreading(0.9), {"quantile": 0.9}),
    "0.9 quantile, HC1": Case((200, 240), spreading(0.9), {"quantile": 0.9, "cov_type": "HC1"}),
    "HAC, 0.3": Case((100, 70, 130), serial(0.3), LAGS),
    "HAC, 0.9": Case((100, 150, 120), serial(0.9), LAGS),
    "HAC, 0.8, step": Case((200, 170, 220), serial(0.8), LAGS),
    "ar, 0.5": Case((100, 120), serial(0.5), building={"ar": 1}),
    "ar, 0.9, short": Case((40, 50), serial(0.9), building={"ar": 1}),
    "ar, 0.9": Case((100, 85), serial(0.9), building={"ar": 1}),
    "ar, 0.8, step": Case((200, 170, 220), serial(0.8), building={"ar": 1}),
    "clusters": Case((200, 260, 180), clustered, {"cov_type": "cluster"}, {"groups": "id"}),
    "groups": Case((200, 260), clustered, building={"groups": "id"}),
    "assay": Case((24, 21), None),
    "assay, variance": Case((24, 21), None, building={"variance": "power"}),
    "weak break": Case((30, 40), lambda *given: 4 * sound(*given), building={"trim": 0.1}),
    "lognormal": Case((25, 30), skewed),
    "lognormal, resampled": Case((25, 30), skewed, interval=RESAMPLED),
}
NOTES = {
    "uneven": "spread of the residuals",
    "serial": "residuals are correlated",
    "near one": "random walk",
    "beyond": "beyond the kernel",
    "skew": "skewed or",
    "groups": "alike within",
}


def draw(name, version, seed):
    """The fit to one seed's data, and the true parameters."""
    case, random = CASES[name], np.random.default_rng([version, seed])
    if case.errors is None:
        dose = np.geomspace(0.1 + 0.1 * version, 30, case.sizes[version] // 3).repeat(3)
        y = 3 * dose / (2 + dose) * (1 + 0.1 * innovations(len(dose), random, version))
        model = SemilinearModel.from_expression(
            "y ~ top * x / (half + x)", {"x": dose, "y": y}, **case.building
        )
        return model.fit(), {"top": 3, "half": 2}
    x = places(size := case.sizes[version], random, version)
    formula, truth, mean = BROKEN_LINE, TRUTH, 1 + 0.5 * x + 1.5 * hinge(x, 5)
    building = case.building
    if "step" in name:
        formula, mean, building = "y ~ step(x, theta)", 1.0 + (x > 5), building | {"trim": 0.1}
        truth = {"Intercept": 1.0, "step(x, theta)": 1.0, "theta": x[x <= 5].max()}
    y = mean + case.errors(x, random, version)
    data = {"x": x, "y": y, "id": clusters_of(size, version)}
    return SemilinearModel.from_formula(formula, data, **building).fit(**case.fitting), truth


def outcome(name, version, seed):
    with unwarned(), np.errstate(all="ignore"):
        res, truth = draw(name, version, seed)
        if options := CASES[name].interval:
            return {k: res.test_value(k, v, **options).pvalue > 0.05 for k, v in truth.items()}
        if name == "weak break":
            last = res.segments(method="calibrated").iloc[-1]
            found = res.inverse_prediction(9.5, over=(7.9, 8.1), method="calibrated")
            return {"last slope": last.slope_lower <= 2 <= last.slope_upper, "x at 9.5": 8 in found}
        method = printed_method(res._fit, None).name
        if "ar" in CASES[name].building:  # the far ends of these sets are dear, and tests agree
            hits = {k: res.test_value(k, v, method).pvalue > 0.05 for k, v in truth.items()}
        else:
            ends = res.conf_int(method=method)
            hits = {k: ends.loc[k, 0] <= v <= ends.loc[k, 1] for k, v in truth.items()}
        text = " ".join(assumption_notes(res._fit))
    return hits | {f"note: {k}": words in text for k, words in NOTES.items()}


def shares(name, version, draws):
    return pd.DataFrame([outcome(name, version, seed) for seed in range(draws)]).mean()


def reported(name):
    found = shares(name, len(CASES[name].sizes) - 1, 1000)
    print(name, found[found > 0].round(3).to_dict())
    is_note = found.index.str.startswith("note")
    return found[~is_note], found[is_note]


NOTED = {
    "spread": "uneven",
    "median": "uneven",
    "0.9 quantile": "uneven",
    "assay": "uneven",
    "groups": "groups",
    "HAC, 0.9": "beyond",
    "HAC, 0.8, step": "beyond",
    "lognormal": "skew",
}


MISSES = ("ar, 0.9", "ar, 0.9, short", "ar, 0.8, step", "spread, variance")
SHORT = pytest.mark.xfail(reason="Outside the aim; docs/coverage.md has the figures.")


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTED)
def test_a_broken_assumption_is_harmless_or_noted(name):
    covered, notes = reported(name)
    assert covered.min() >= 0.93 or notes[f"note: {NOTED[name]}"] >= 0.75


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[SHORT] * (name in MISSES)) for name in CASES if name not in NOTED],
)
def test_the_cures_cover(name):
    covered, notes = reported(name)
    assert covered.between(0.92, 0.975).all()
    # The last version's errors are logistic, and so have heavy tails.
    apart = ["note: near one"] + ["note: skew"] * (name != "sound, normal")
    assert (notes.drop(apart, errors="ignore") <= 0.06).all()


if __name__ == "__main__":
    for name in sys.argv[1].split(";"):
        found = shares(name, *map(int, sys.argv[2:]))
        print(name, found[found > 0].round(3).to_dict(), flush=True)
