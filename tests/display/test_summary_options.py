"""The summary's labels, residual tests, exports and brackets."""

import csv
import html
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import stattools

from sm_nlci.inference.diagnostics.residuals import residual_tests

from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, unwarned


def shift(n=60, size=1.0):
    data = pd.DataFrame({"x": np.arange(1.0, n + 1)})
    data["y"] = size * (data.x > n / 2) + np.random.default_rng(3).normal(size=n)
    return data.assign(u=data.x / 10 + 1e6, day=pd.date_range("2020", periods=n))


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_labels_replace_the_names(renal, kind):
    summary = getattr(renal, kind)(yname="Flow", xname=["c", "Day", "Bend", "Onset"], title="Mine")
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert all(label in text for label in ("Flow", "Day", "Bend", "(Onset)", "Mine"))
        assert "Intercept" not in text and "Semilinear Regression" not in text
    with pytest.raises(ValueError, match="each of the 4 parameters.*got 3"):
        getattr(renal, kind)(xname=["c", "Day", "Bend"])


def test_slim_and_positional_arguments(renal):
    slim = str(renal.summary(0.1, "wald", slim=True))
    assert "90% intervals" in slim and "R-squared" in slim
    assert "AIC" not in slim and "Omnibus" not in slim


@pytest.mark.filterwarnings("ignore:.*kurtosistest")
@pytest.mark.parametrize("n", [8, 25, 2000])
def test_residual_tests_against_statsmodels(n):
    data = broken_line(n)
    res = fit(BROKEN_LINE, data.assign(y=data.y + np.exp(data.z)), weights=data.w)
    resid, found = res.wresid.to_numpy(), residual_tests(res._fit)
    names = "omnibus omnibus_pvalue jarque_bera jarque_bera_pvalue skew kurtosis durbin_watson"
    expected = [*stattools.omni_normtest(resid), *stattools.jarque_bera(resid)]
    assert_allclose([found[k] for k in names.split()], [*expected, stattools.durbin_watson(resid)])


def test_residual_table_is_that_of_ols_and_outlives_the_data():
    res = fit("y ~ x", broken_line())
    theirs = smf.ols("y ~ x", broken_line()).fit().summary().tables[2].as_text()
    res.remove_data()
    ours = pickle.loads(pickle.dumps(res)).summary().tables[2].as_text()
    assert ours.split()[1:-1] == theirs.partition("Cond. No.")[0].split()[1:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "formula, y, missing",
    [
        ("y ~ 1", [1, 3], 2),
        ("y ~ x", [1, 3, 2, 7, 4, 4, 9], 2),
        ("y ~ x", range(20), 7),
        ("y ~ 0 + x", [1, 1, 1], 6),
    ],
)
def test_undefined_residual_tests_are_marked(formula, y, missing):
    with unwarned():
        res = fit(formula, pd.DataFrame({"x": np.arange(len(y)) - 1.0, "y": y}))
    text = res.summary().tables[-1].as_text()
    assert text.count("n/a") == missing and "nan" not in text


def test_csv_keeps_commas_and_quotes_in_one_field(renal):
    summary = renal.summary(title='A "b", c')
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    by_label = {row[0]: row[1:] for row in rows if row}
    assert rows[0] == ['A "b", c'] and len(by_label[HINGE]) == 6
    assert by_label["theta"][2] == "[3.5017, 4.8033]"
    assert by_label[f"Formula: {BROKEN_LINE}"] == []
    table = pd.read_csv(io.StringIO(summary.tables[1].as_csv()), index_col=0)
    assert_allclose(table.coef, renal.params[table.index], atol=1e-4)


def test_single_tables_escape_labels_once(renal):
    label = r"<i>&\input{a}_5%"
    for table in renal.summary(yname=label, xname=[label] * 4, title=label).tables[:3]:
        for page in (table.as_html(), table._repr_html_()):
            assert "<i>" not in page and html.escape(label) in page
        for latex in (table.as_latex_tabular(), table._repr_latex_()):
            assert r"\input" not in latex and r"\&\textbackslash{}input\{a\}\_5\%" in latex
        assert label in table.as_text()


def test_other_packages_tables_take_a_threshold():
    res = fit("y ~ step(x, theta)", shift())
    columns = [smf.ols("y ~ x", shift()).fit(), res]
    gazer = Stargazer(columns)
    for text in (str(summary_col(columns, stars=True)), gazer.render_html(), gazer.render_latex()):
        assert f"({res.bse.iloc[1]:.2f}" in text
    assert res.bse.dtype == float and np.isnan(res.bse["theta"])


@pytest.mark.parametrize(
    "term, size, options",
    [
        ("step(x, a)", 1, {}),
        ("step(u, a)", 1, {}),
        ("step(day, a)", 1, {}),
        ("I(1.0 * (x < a))", 1, {}),
        ("I(1.0 * (x <= a))", 1, {}),
        ("I(1.0 * (x >= a))", 0, {}),
        ("I(1.0 * (x < a))", 0, {"bounds": {"a": (20, 40)}}),
        ("step(-x, a)", 1, {}),
        ("x * step(x, a)", 1, {}),
        ("step(x, a) + hinge(x, a)", 2, {}),
        ("step(x, a) + step(x, b)", 3, {"min_obs": 10}),
        ("step(x, a)", 0, {}),
        ("step(x, a)", 0, {"bounds": {"a": (20, 40)}}),
        ("step(x, a)", 0, {"bounds": {"a": (20.5, 40.5)}}),
        ("hinge(x, a)", 1, {}),
    ],
)
def test_brackets_say_which_ends_belong(term, size, options):
    with unwarned():
        res = fit(f"y ~ {term}", shift(size=size), **options)
    found = res.conf_set("a")
    marks = [("(["[low in found], ")]"[high in found]) for low, high in found.intervals]
    shown = marks if len(marks) <= 6 else marks[:3] + marks[-2:]
    for one in (found, pickle.loads(pickle.dumps(found))):
        assert re.findall(r"([\[(]).*?([\])])", repr(one)) == shown
    cell = res.summary().tables[2].data[1][3].strip()
    assert (cell[0], cell[-1]) == (marks[0][0], marks[-1][1])
