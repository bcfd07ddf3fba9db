"""The fits in the saved files. ``python -m tests.saved.samples`` writes those of a new format."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.robust.norms import HuberT

from sm_nlci import SemilinearGLM, SemilinearModel, SemilinearPHReg
from sm_nlci.results import saving

_ROW = np.arange(36)
# No random generator, whose stream may change between releases of NumPy.
DATA = pd.DataFrame(
    {
        "x": (7 * _ROW % 36 + 1) / 4,
        "z": np.cos(_ROW**2),
        "g": np.array(["a", "b", "c"])[_ROW // 2 % 3],
        "k": _ROW % 12,
        "w": 1 + _ROW % 4 / 2,
    },
    index=[f"row {i}" for i in _ROW],
).assign(
    y=lambda d: 1 + d.x / 2 + 2 * np.maximum(d.x - 5, 0) + np.sin(_ROW**3) / 2,
    day=lambda d: pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(40 * d.x, "D"),
    source=lambda d: d.x + np.sin(_ROW),
    band=lambda d: pd.cut(d.z, [-2, 0, 2]),
    gappy=lambda d: d.z.mask(_ROW == 20),
    grade=pd.Categorical(_ROW % 3, [2, 0, 1], ordered=True),
)

# name: formula, the model's options, the fit's options
SAMPLES = {
    "transforms": (
        "y ~ x + hinge(center(x), theta) + bs(z, df=4) + C(g, Sum) + np.log(w)",
        {"weights": "w", "trim": 0.1},
        {},
    ),
    "dates": (
        "y ~ day + hinge(day, theta) + band",
        {"bounds": {"theta": (pd.Timestamp("2020-03-01"), None)}, "subset": DATA.k > 0},
        {"cov_type": "cluster", "cov_kwds": {"groups": "k"}},
    ),
    "expression": (
        "y ~ a[g] + b * exp(rate * (x - x.mean()))",
        {"sigma": 0.3 ** np.abs(_ROW - _ROW[:, None]), "start": {"rate": 0.1}},
        {"cov_type": "fixed scale", "cov_kwds": {"scale": 0.5}},
    ),
    "threshold": ("y ~ x * step(x, theta) + cr(z, df=3, constraints='center')", {}, {}),
    "absolute": ("y ~ x + hinge(x, theta) + standardize(z)", {}, {"norm": 1}),
    "fixed": ("y ~ x + z + bent_cable(x, theta, delta)", {"fixed": {"delta": 1, "z": 0.1}}, {}),
    "lag": ("y ~ x + hinge(x, theta) + x.shift() + gappy", {}, {}),
    "categories": ("y ~ x + hinge(x, theta) + I(grade > 2)", {}, {}),
    "absorbed": ("y ~ x + hinge(x, theta)", {"absorb": "g", "weights": "w"}, {}),
    "serial": ("y ~ x + hinge(x, theta) + gappy", {"ar": 1}, {}),
    "quantile": ("y ~ x + hinge(x, theta)", {}, {"quantile": 0.6}),
    "counts": (
        "np.round(y**2) ~ x + hinge(x, theta)",
        {"family": families.NegativeBinomial(alpha=0.01), "exposure": "w", "trim": 0.2},
        {"scale": "dev"},
    ),
    "shares": (
        "np.round(y**2) + I(20 + k) ~ x + hinge(x, theta)",
        {"family": families.Binomial(families.links.Probit()), "trim": 0.2},
        {},
    ),
    "bounded": ("y ~ x + hinge(x, theta)", {"bounds": {"x": (0.6, None)}, "trim": 0.2}, {}),
    "absorbed serial": ("y ~ x + hinge(x, theta)", {"absorb": "g", "ar": 1}, {}),
    "overdispersed": (
        "np.round(y**2) ~ x + hinge(x, theta)",
        {"family": "negativebinomial", "exposure": "w", "trim": 0.2},
        {},
    ),
    "mixed": ("y ~ x + hinge(x, theta)", {"groups": "g", "random": ["Intercept"], "ar": 2}, {}),
    "variance": ("y ~ x + hinge(x, theta)", {"variance": "~ C(g) + standardize(w)"}, {}),
    "power": ("y ~ x + hinge(x, theta)", {"variance": "power", "trim": 0.2}, {}),
    "instruments": ("y ~ x + hinge(x, theta)", {"instruments": {"x": "source"}}, {}),
    "absorbed counts": (
        "np.round(y**2) ~ x + hinge(x, theta)",
        {"family": "poisson", "absorb": "g", "trim": 0.2},
        {},
    ),
    "local": ("y ~ logistic(x, mid, s)", {"start": {"mid": 7, "s": 1}}, {"search": "local"}),
    "huber": ("y ~ x + hinge(x, theta)", {}, {"M": HuberT()}),
    "cox": (
        "I(100 / np.round(y + 3 * z + 5)) ~ hinge(x, theta)",
        {"status": _ROW % 5 > 0, "strata": "g", "ties": "efron", "trim": 0.2},
        {},
    ),
}
# The first format that holds a sample, where that is not format 1.
SINCE = {"fixed": 2, "lag": 2, "categories": 2}
SINCE |= dict.fromkeys(["absorbed", "serial", "quantile", "counts", "shares"], 3)
SINCE |= dict.fromkeys(["bounded", "absorbed serial", "overdispersed"], 4)
SINCE |= dict.fromkeys(["mixed", "variance", "power", "instruments", "absorbed counts"], 5)
SINCE |= dict.fromkeys(["local", "huber", "cox"], 5)


def build(name):
    formula, options, fit_options = SAMPLES[name]
    make = SemilinearModel.from_expression if name == "expression" else SemilinearModel.from_formula
    make = SemilinearGLM.from_formula if "family" in options else make
    make = SemilinearPHReg.from_formula if "status" in options else make
    return make(formula, DATA, **options).fit(**fit_options)


if __name__ == "__main__":
    pairs = {name: (build(name), build(name)) for name in SAMPLES}
    for _, bare in pairs.values():
        bare.remove_data()
    with Path(__file__).with_name(f"format_{saving.FORMAT}.pickle").open("xb") as file:
        pickle.dump(pairs, file, protocol=4)
