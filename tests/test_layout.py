"""The package keeps its shape."""

import ast
import inspect

import pytest

import sm_nlci

from .helpers import ROOT

PACKAGE = ROOT / "sm_nlci"
# Each part may import only those before it.
LAYERS = [
    *("exceptions", "design", "solve", "inference", "display", "datasets", "views", "saving"),
    *("contracts", "fitted", "results", "model", "selection", "coverage", "__init__"),
]


def imports(path):
    """The first part of each imported name, counted from the package for its own modules."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) + 1 - node.level] if node.level else ()
            for alias in node.names:
                yield [*base, *(node.module or alias.name).split(".")][0]


def test_imports_run_one_way():
    paths = list(PACKAGE.rglob("*.py"))
    assert len(paths) > 50
    for path in paths:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        forbidden = {"sm_nlci", *LAYERS[LAYERS.index(own) + 1 :]}
        forbidden |= {"pandas", "patsy", "statsmodels"} if own == "solve" else set()
        forbidden |= {"solve"} if own == "display" else set()
        assert not forbidden & set(imports(path)), path


@pytest.mark.parametrize("name", sm_nlci.__all__)
def test_public_objects_have_an_example_and_a_place_in_the_reference(name):
    found = getattr(sm_nlci, name)
    assert inspect.ismodule(found) or ">>>" in found.__doc__
    assert name in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
