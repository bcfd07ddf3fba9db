"""The reference is made from the docstrings, so each must be whole. Doctest runs their examples."""

import inspect
import re

import pytest

import sm_nlci
from sm_nlci import datasets
from sm_nlci.inference.outcomes import HypothesisTest
from sm_nlci.inference.prediction.pointwise import Prediction
from sm_nlci.results.least_squares import LeastSquaresResults
from sm_nlci.results.objects import ConfidenceCurve, ConfidenceRegion, Curvature
from sm_nlci.selection import BreakSelection

RETURNED = [
    BreakSelection,
    ConfidenceCurve,
    ConfidenceRegion,
    Curvature,
    HypothesisTest,
    LeastSquaresResults,
    Prediction,
]
# These say what they assume, and where it comes from.
INFERENCE = {
    *("conf_int", "conf_set", "compare_intervals", "conf_region", "confidence_curve", "curvature"),
    *("test_value", "test_term", "get_prediction", "conf_band", "inverse_prediction"),
    *("segments", "regimes", "percent_change", "select_breaks", "coverage_study"),
}


def public_objects():
    """Each function, class and method of the package's own that users may call, once."""
    exported = [getattr(module, name) for module in (sm_nlci, datasets) for name in module.__all__]
    found = [item for item in [*exported, *RETURNED] if not inspect.ismodule(item)]
    for owner in list(filter(inspect.isclass, found)):
        members = (getattr(owner, name) for name in dir(owner) if not name.startswith("_"))
        found += [getattr(member, "__func__", member) for member in members if callable(member)]
    own = [item for item in found if item.__module__.startswith("sm_nlci")]
    offered = [item for item in own if not (item.__doc__ or "").startswith("Not offered")]
    return list(dict.fromkeys(offered))


def sections(item):
    parts = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""))
    return dict(zip(parts[1::2], parts[2::2]))


each_object = pytest.mark.parametrize("item", public_objects(), ids=lambda item: item.__qualname__)


def test_the_list_reaches_inherited_methods():
    assert {item.__name__ for item in public_objects()} > INFERENCE | {"loglike", "load", "hinge"}


@each_object
def test_docstring_is_whole(item):
    found = sections(item)
    assert ">>>" in found.get("Examples", "")
    if inspect.isclass(item) and not hasattr(item, "from_formula"):
        return  # users get it from a call, and do not construct it
    signature = inspect.signature(item)
    heads = re.findall(r"^(\S[^:\n]*)", found.get("Parameters", ""), re.MULTILINE)
    described = [name.strip(" *") for head in heads for name in head.split(",")]
    assert sorted(described) == sorted(signature.parameters.keys() - {"self", "cls"})
    assert inspect.isclass(item) or signature.return_annotation == "None" or "Returns" in found
    if item.__name__ in INFERENCE and not item.__qualname__.startswith("Prediction."):
        assert {"Notes", "References"} <= found.keys()
