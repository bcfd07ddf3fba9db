"""The manual's examples run, and print what it shows."""

import contextlib
import io
import re

import nbclient
import nbformat
import pytest

import sm_nlci

from .helpers import ROOT, broken_line, fit, fit_expression, unwarned

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:```text\n(.*?)```\n)?", re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def by_name(paths):
    return pytest.mark.parametrize("path", paths, ids=[path.name for path in paths])


@by_name([path for path in PAGES if EXAMPLE.search(read(path))])
def test_examples(path):
    scope = {}
    for code, shown in EXAMPLE.findall(read(path)):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        assert printed.getvalue().split() == shown.split(), code


def test_quickstart_is_the_readmes_first_example():
    assert EXAMPLE.search(read(PAGES[0]))[1] == read(ROOT / "docs" / "quickstart.py")


@pytest.mark.parametrize(
    "formula", sorted({f for path in PAGES for f in re.findall(r"\| `(y ~ [^`]+)` \|", read(path))})
)
def test_formulas_in_tables(formula):
    data = broken_line(90).assign(q=lambda d: d.x)
    with unwarned():
        assert (fit_expression if " exp(" in formula else fit)(formula, data).rsquared > 0.5


@by_name(PAGES)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([\w/.]+)\)", read(path))
    assert [target for target in targets if not (path.parent / target).exists()] == []


@by_name(sorted((ROOT / "docs" / "notebooks").glob("*.ipynb")))
def test_notebooks(path):
    notebook = nbclient.execute(nbformat.read(path, 4))
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


def test_study_script_fills_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    import davies_study

    monkeypatch.setattr(davies_study, "CHANGES", [0.5, 5])
    with unwarned():
        davies_study.write(tmp_path, *davies_study.simulate(draws=4, jobs=1))
    page = read(tmp_path / "study.md")
    assert len(re.findall(r"-->\n\|", page)) == 6 and "c = 0.2 |" not in page
    assert all((tmp_path / name).exists() for name in re.findall(r"\((figures/.*?)\)", page))


def test_the_site_lists_every_public_name():
    listed = read(ROOT / "docs" / "api.rst")
    assert [name for name in sm_nlci.__all__ if not re.search(rf"\b{name}\b", listed)] == []
