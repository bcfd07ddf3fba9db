"""Cox's model and Huber's loss, beside statsmodels' fits with the break known."""

import numpy as np
import statsmodels.formula.api as smf
from statsmodels.robust.norms import HuberT

from sm_nlci import SemilinearModel, SemilinearPHReg

from ..survival.plain import contaminated, survival_data

KNOWN = "x + np.maximum(x - 5, 0)"


def beside_phreg(n):
    data = survival_data(np.random.default_rng(0), n)
    make = SemilinearPHReg.from_formula
    return (
        lambda: make("time ~ z + x + hinge(x, theta)", data, status="status").fit().conf_int(),
        lambda: smf.phreg(f"time ~ z + {KNOWN}", data, status="status").fit(),
    )


def beside_rlm(n):
    data = contaminated(np.random.default_rng(0), n)
    make = SemilinearModel.from_formula
    return (
        lambda: make("y ~ x + hinge(x, theta)", data).fit(M=HuberT()).conf_int(),
        lambda: smf.rlm(f"y ~ {KNOWN}", data).fit(),
    )


CASES = [
    ("Cox hinge: fit, `conf_int()`", "`smf.phreg`, break known", beside_phreg, {500: 3, 50_000: 3}),
    ("Huber hinge: fit, `conf_int()`", "`smf.rlm`, break known", beside_rlm, {500: 10, 50_000: 10}),
]
