"""What is too large is refused at once, with its likely cause."""

import subprocess
import sys

import pytest

from ..helpers import ROOT

# The cap on processor time is the test of speed; the process is killed beyond it.
SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np, pandas as pd, pytest
from tests.helpers import BROKEN_LINE, broken_line, fit, fit_expression

data = broken_line(60_000)
data = data.assign(id="p" + data.index.astype(str), k=data.index % 5001)
wide = pd.DataFrame(np.random.default_rng(0).normal(size=(1100, 1001))).add_prefix("v")
terms, small = list(wide.columns[1:]), fit(BROKEN_LINE, broken_line())
for call, message in [
    (lambda: fit(BROKEN_LINE + " + id", data), "59,999 of them from 'id'.*IDs"),
    (lambda: fit(BROKEN_LINE + " + C(id)", data.head(500)), "IDs"),
    (lambda: fit(BROKEN_LINE + " + C(k)", data), "5,000 of them from 'C.k.'"),
    (lambda: fit("y ~ C(k % 100):C(k // 50)", data), "4,000 coefficients"),
    (lambda: fit_expression("y ~ a[id] + b * x", data), "each level of 'id'"),
    (lambda: small.conf_set("theta", method="bootstrap", reps=10**9), "at most 10,000,000"),
    (lambda: fit("v0 ~ " + " + ".join(terms), wide), "too long"),
    (lambda: fit_expression("v0 ~ " + " + ".join(f"b{t} * {t}" for t in terms), wide), "too long"),
    (lambda: fit("y ~ np.ones((len(x), 9999)).cumsum(axis=0)", data), "more memory"),
]:
    with pytest.raises(ValueError, match=message):
        call()
assert len(fit("v0 ~ " + " + ".join(terms[:300]), wide).params) == 301
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the caps")
def test_under_a_cap_on_memory_and_time():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
