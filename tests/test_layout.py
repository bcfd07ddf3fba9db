"""The package keeps its shape."""

import ast
import re

from .helpers import ROOT

PACKAGE = ROOT / "sm_nlci"
# Each folder's parts may import only those before them. "*" stands for the files not named.
ORDER = {
    (): [
        *("exceptions", "numerics", "data", "formula", "design", "inner", "optimize", "profile"),
        *(
            "inference",
            "display",
            "datasets",
            "results",
            "model_base",
            "model",
            "glm",
            "survival",
            "selection",
            "coverage",
            "*",
        ),
    ],
    ("inference",): [
        *("*", "simulation", "existence", "methods", "requests"),
        *("prediction", "effects", "regions", "diagnostics", "summary"),
    ],
}
NUMERICAL = ("numerics", "inner", "optimize", "profile")
SOURCES = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}


def syntax(own):
    return ast.walk(ast.parse(SOURCES[own].read_text(encoding="utf-8")))


def imports(own):
    """Whether each imported name is the package's own, and its parts."""
    for node in syntax(own):
        if isinstance(node, ast.Import):
            yield from ((False, tuple(alias.name.split("."))) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = own[: len(own) - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ((node.level > 0, (*base, *module, alias.name)) for alias in node.names)


def rank(parts, folder):
    order, name = ORDER[folder], parts[len(folder)]
    return order.index(name if name in order else "*")


def test_imports_run_one_way():
    assert len(SOURCES) > 50
    for own in SOURCES:
        for is_own, parts in imports(own):
            outside = ["sm_nlci", *["pandas", "patsy", "statsmodels"] * (own[0] in NUMERICAL)]
            assert is_own or parts[0] not in outside, own
            assert not (is_own and own[0] == "display" and parts[0] in NUMERICAL[1:]), own
            for folder in ORDER if is_own else ():
                if own[: len(folder)] == parts[: len(folder)] == folder:
                    assert rank(parts, folder) <= rank(own, folder), (own, parts)


def test_folders_are_small_and_say_what_they_hold():
    for folder in {path.parent for path in SOURCES.values()}:
        assert len(list(folder.glob("*.py"))) <= 13, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))


def test_nothing_above_the_seam_asks_for_a_solvers_class():
    solvers = {
        node.name
        for own in SOURCES
        for node in syntax(own)
        if own[0] in NUMERICAL and isinstance(node, ast.ClassDef)
    }
    for own in (own for own in SOURCES if own[0] not in NUMERICAL):
        for node in syntax(own):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                assert not solvers & {getattr(n, "id", "") for n in ast.walk(node.args[1])}, own


def test_nothing_above_the_seam_asks_which_loss():
    """It reads what a loss offers. `FitOptions` only passes the user's arguments on."""
    for own in SOURCES:
        if own[0] in NUMERICAL:
            continue
        for node in syntax(own):
            name = getattr(node, "attr", None) or getattr(node, "id", "")
            assert name not in ("is_quadratic", "LpLoss", "QuantileLoss", "DevianceLoss"), own
            if isinstance(node, ast.Compare) and own[0] in ("inference", "display", "results"):
                assert not re.search(r"options\.(norm|quantile)", ast.unparse(node)), own
