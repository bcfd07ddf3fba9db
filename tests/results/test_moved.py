"""The modules that old pickles name still lead to their contents."""

import pickle
import subprocess
import sys
from importlib import import_module

import pytest

import sm_nlci
from sm_nlci import _moved
from sm_nlci.formula.terms import TERMS
from sm_nlci.inference.regions.confidence_curve import CurveData
from sm_nlci.results import objects, saving

from ..helpers import ROOT

# Written out, so that a line dropped from `_moved.py` fails here.
OLD = {
    "design.terms": [
        TERMS[name] for name in ("hinge", "hinge_left", "step", "bent_cable", "hyperbola", "offset")
    ],
    "inference.curves": [CurveData],
    "saving": [saving.read_model, saving.read_results],
    "views": [sm_nlci.ConfidenceCurve, sm_nlci.ConfidenceRegion, objects.Curvature],
}


def reference(module, name):
    """The pickle of a class or function, as it was written when that lay in `module`."""
    return f"csm_nlci.{module}\n{name}\n.".encode()


def test_every_old_module_is_listed():
    assert OLD.keys() == _moved._MOVED.keys()


@pytest.mark.parametrize("module", OLD)
def test_old_names_lead_to_the_same_objects(module):
    for found in OLD[module]:
        assert getattr(import_module(f"sm_nlci.{module}"), found.__name__) is found
        assert pickle.loads(reference(module, found.__name__)) is found


@pytest.mark.parametrize("module", ["design.terms", "views"])
def test_an_old_name_opens_before_the_package_is_imported(module):
    code = f"import pickle; pickle.loads({reference(module, OLD[module][0].__name__)!r})"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
