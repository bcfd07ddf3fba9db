"""The recipes of the manual work. Those of architecture.md are followed in a copy of the code."""

import os
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_nlci.formula.terms.base import BREAK, Place, Term, Width

from .helpers import ROOT

# The other declarations. A name that starts with "log" must not pass for a logarithm.
MORE_TERMS = """
from ..tree import ONE, call
from .base import Rate, Shape


def ramp_up(x, rate):
    return -np.expm1(-np.multiply(rate, x))


def logistic_power(x, half, power):
    return 1 / (1 + np.divide(half, x) ** power)


def _logistic_partials(value, x, half, power):
    slope = mul(value, sub(ONE, value))
    by_log = mul(slope, power)
    return [div(by_log, x), neg(div(by_log, half)), mul(slope, call("log", div(x, half)))]


TERMS += (
    Term(ramp_up, lambda f, x, k: [mul(k, sub(ONE, f)), mul(x, sub(ONE, f))], (Rate(),)),
    Term(logistic_power, _logistic_partials, (Width(), Shape())),
)
"""
# A term, the same by hand, and its shape at the scale 1.
CASES = {
    "gauss_bump(x, c, w)": ("np.exp(-0.5 * ((x - c) / w) ** 2)", "exp(-((x - 7) / 0.8) ** 2)"),
    "gauss_bump(x - c, 0, w)": ("np.exp(-0.5 * ((x - c) / w) ** 2)", "exp(-((x - 3) / 0.8) ** 2)"),
    "ramp_up(x, k)": ("I(1 - np.exp(-k * x))", "1 - exp(-0.6 * x)"),
    "logistic_power(x, h, p)": ("I(1 / (1 + (h / x) ** p))", "1 / (1 + (4 / x) ** 3)"),
}
SCALES = (1, 1e6)
SCRIPT = f"""
import pickle
import numpy as np
import pandas as pd
from sm_nlci import SemilinearModel, gauss_bump

random, found = np.random.default_rng(0), {{"exported": gauss_bump(1, 1, 2)}}
base = pd.DataFrame({{"x": random.uniform(0.1, 10, 80), "e": random.normal(0, 0.2, 80)}})
for term, (by_hand, shape) in {CASES!r}.items():
    for scale in {SCALES!r}:
        data = base.assign(y=base.eval(f"1 + 3 * ({{shape}}) + e"), x=scale * base.x)
        fits = [SemilinearModel.from_formula(f"y ~ {{t}}", data).fit() for t in (term, by_hand)]
        found[term, scale] = [np.c_[res.params, res.bse, res.conf_int()] for res in fits]
res = fits[0]
found["intervals"] = res.conf_int(method="mine"), res.model.fit(use_t=False).conf_int(method="wald")
found["pvalue"] = res.test_value("p", res.conf_set("p", method="mine").upper, method="mine").pvalue
found["summary"] = str(res.summary(method="mine"))
model = SemilinearModel.from_formula("y ~ logistic_power(x, h, p)", data.assign(x=base.x))
found["loss"] = [model.fit(norm=p, use_t=True).conf_int(method="profile") for p in (7, 2)]
with open("found.pickle", "wb") as file:
    pickle.dump(found, file)
"""


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    package = shutil.copytree(ROOT / "sm_nlci", folder / "sm_nlci")
    terms, methods = package / "formula" / "terms", package / "inference" / "methods"
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    term, method, loss = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    for place, name, code in ((terms, "peaks", term + MORE_TERMS), (methods, "mine", method)):
        (place / f"{name}.py").write_text(code, encoding="utf-8")
        edit(place / "__init__.py", "_MODULES = (", f"_MODULES = ({name!r},")
    for place, source in ((terms, ".peaks"), (package, ".formula.terms")):
        export = f"from {source} import gauss_bump\n__all__ = ['gauss_bump',"
        edit(place / "__init__.py", "__all__ = [", export)
    losses = package / "inner" / "losses"
    (losses / "mine.py").write_text(loss, encoding="utf-8")
    edit(losses / "__init__.py", "from .lp import", "from .mine import MyLoss\nfrom .lp import")
    edit(losses / "__init__.py", ") -> Loss:", ") -> Loss:\n    if norm == 7: return MyLoss()")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return pickle.loads((folder / "found.pickle").read_bytes())


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("term", CASES)
def test_a_new_term_fits_as_its_spelling_by_hand(found, term, scale):
    ours, by_hand = found[term, scale]
    assert np.isfinite(ours).all()
    assert_allclose(ours, by_hand, rtol=1e-5)
    assert_allclose(ours[:2], found[term, 1][0][:2], rtol=1e-5)


def test_a_new_term_is_exported(found):
    assert found["exported"] == 1


def test_a_new_method_gives_sets_and_tests(found):
    assert_allclose(*found["intervals"])
    assert found["pvalue"] == pytest.approx(0.05)
    assert "mine" in found["summary"].lower()


@pytest.mark.parametrize(
    "arguments",
    [[], [()], [(Place(),)], [(Place, Width)], [("place", "width")], [(Width(), BREAK)]],
)
def test_a_term_must_declare_its_arguments(arguments):
    with pytest.raises(TypeError, match="argument|must declare"):
        Term(lambda x, centre, width: x, None, *arguments)


def test_a_new_likelihood_gives_sets_with_two_thetas(found):
    """The page's example is a sum of squares."""
    assert_allclose(*found["loss"], rtol=1e-5)


def test_cross_validation_with_scikit_learn():
    """The manual fences it as `py`, so that its other examples run without scikit-learn."""
    pytest.importorskip("sklearn")
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    scope = {"__name__": __name__}
    exec(code, scope)
    assert scope["search"].best_params_ == {"formula": "y ~ x + hinge(x, theta)"}
