"""The printed summaries.

The renal values are those of ../shared/reference.md, found there by brute force.
"""

import html
import re

import pytest

from sm_nlci import datasets

from ..helpers import BROKEN_LINE, broken_line, fit, simulated, unwarned, words


def test_renal_summary_holds_the_reference_values(renal):
    text = words(renal)
    t = renal.test_value("x", 0).statistic ** 0.5
    assert f"x 7.4500 1.075 {t:.3f} 0.002 4.465 11.488" in text
    assert "estimate std err Profile (AF) CLR Wald" in text
    assert "theta 4.1638 0.2308 [3.5017, 4.8033] [3.4122, 4.8247] [3.5231, 4.8045]" in text
    assert "max |t| = 11.34, p = 0.00122 (Davies' bound)" in text
    assert "weak" not in text and "nan" not in text


def test_tables_share_one_width(renal):
    lines = str(renal.summary()).splitlines()
    assert {len(line) for line in lines if line.startswith("==")} == {78}
    assert max(map(len, lines)) == 78


def test_other_methods_and_levels(renal):
    assert "x 7.4500 1.075 6.929 0.002 5.158 9.742" in words(renal, alpha=0.1, method="wald")
    assert "Bayes" in words(renal, method="bayes")
    frame = renal.summary2(alpha=0.1).tables[1]
    assert frame.loc["x"].iloc[-2:].tolist() == renal.conf_int(0.1).loc["x"].tolist()
    assert "[3.4122, 4.8247]" in str(renal.summary2())


def test_notes_say_what_should_change_a_readers_mind(bod):
    weak = fit(BROKEN_LINE, simulated(7.5, 0.5))
    pieces = "is in 2 pieces: [2.1618, 9.5651] U [10.434, 11.401]"
    assert pieces in words(weak, alpha=0.1, method="profile")
    assert "is weak" in words(weak) and "by the calibrated method, since" in words(weak)
    assert "Profile intervals may be too short" in words(weak, method="profile")
    assert "reaches the upper end of the range in which a break" in words(
        fit(BROKEN_LINE, simulated(3.5, 0.5))
    )
    assert "Wald intervals are only for comparison" in words(bod)
    assert "b is unbounded: it has no upper end" in words(bod, alpha=0.01)
    cut = fit(BROKEN_LINE, datasets.load("renal_b"), bounds={"theta": (2, 5)})
    assert "estimate of theta lies on a bound" in words(cut)
    robust = fit(BROKEN_LINE, datasets.load("renal_b"), {"cov_type": "HC1"})
    assert "Test for a break (theta)" in words(robust) and "wild, by row" in words(robust)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x", {}),
        ("y ~ 0 + offset(np.exp(k * x))", {}),
        ("y ~ x * step(x, theta)", {}),
        ("y ~ step(x, theta)", {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
        ("y ~ x + hinge(x, a) + hinge(x, b)", {}),
        ("y ~ x + hinge(x, theta[g])", {}),
        ("y ~ x + bent_cable(x, theta, delta)", {}),
        ("y ~ x + hinge(x, theta)", {"norm": 1.5}),
    ],
)
def test_every_kind_of_model_has_a_summary_without_nan(formula, options):
    with unwarned():
        res = fit(formula, broken_line(40), options)
    for summary in (res.summary(), res.summary2()):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            assert not re.search(r"\bnan\b", text, re.IGNORECASE)
        assert all(name in summary.as_text() for name in res.params.index)


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_labels_stay_text(kind):
    data = broken_line().rename(columns={"y": "<i>y</i> & 5%", "x": "x_$"})
    data["g"] = data.g.map({"a": "a", "b": "<script>", "c": r"\input{c}"})
    res = fit('Q("<i>y</i> & 5%") ~ g + Q("x_$") + hinge(Q("x_$"), t_1[g])', data)
    summary = getattr(res, kind)()
    page = summary._repr_html_()
    assert "<script>" not in page and "<i>" not in page
    assert all(name in html.unescape(page) for name in res.params.index)
    latex = summary._repr_latex_()
    assert r"\input" not in latex and r"\textbackslash{}input\{c\}" in latex
    assert not re.search(r"(?<!\\)[%$_#<>]", latex)
