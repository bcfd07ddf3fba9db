"""Borrowed syntax, labels and weights; and what a fit keeps, saves and exports."""

import csv
import io
import pickle
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from sm_nlci import SemilinearModel, SemilinearResults, coverage_study, select_breaks
from sm_nlci.exceptions import DataError, FormulaError, InferenceWarning, SpecificationWarning

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression, shared_file


@pytest.fixture
def data():
    frame = broken_line().assign(unit=np.arange(60) % 6, year=2000 + np.arange(60) // 6)
    return frame.assign(low=frame.z < -1, high=frame.w > 1.5, female=frame.unit % 2)


@pytest.mark.parametrize(
    "tail",
    [
        *("+ (1 | unit)", "+ (1 | g)", "+ (1 | female)", "+ (x | unit)", "+ (1 + x || unit)"),
        *("| year", "| unit + year", "| unit^year", "+ unit | year", "| year | z ~ w"),
    ],
)
def test_a_bar_is_refused(data, tail):
    with pytest.raises(FormulaError, match="`groups` and `random`.*`absorb`"):
        fit(f"{BROKEN_LINE} {tail}", data)


def test_a_bar_in_an_expression_is_refused(data):
    with pytest.raises(FormulaError, match="`groups` and `random`"):
        fit_expression("y ~ a * exp(-k * x) + (1 | unit)", data)


@pytest.mark.parametrize("term", ["(low | high)", "I(unit | year)", "I((z > 1) | (x < 2))"])
def test_a_true_or_keeps_working(data, term):
    expected = smf.ols(f"y ~ x + {term}", data).fit().ssr
    assert fit(f"y ~ x + {term}", data).ssr == pytest.approx(expected)


def test_a_new_observation_of_a_weighted_fit_needs_a_weight(data):
    res = fit(BROKEN_LINE, data.assign(w=data.w * 1e4), weights="w")
    new = {"x": [3]}
    with pytest.warns(InferenceWarning, match="given no weight.*`weights`"):
        res.get_prediction(new).summary_frame()
    with pytest.warns(InferenceWarning, match="given no weight.*`weight`"):
        res.inverse_prediction(4, new_observation=True)
    res.get_prediction(new).conf_int()  # warnings are errors here
    res.get_prediction().conf_int(obs=True)
    res.inverse_prediction(4, new_observation=True, weight=1e4)
    small = fit(BROKEN_LINE, data, weights="w").get_prediction(new, weights=1).conf_int(obs=True)
    np.testing.assert_allclose(res.get_prediction(new, weights=1e4).conf_int(obs=True), small)


@pytest.mark.parametrize("twin", ["Café", "café ", "cafe\u0301"])
def test_labels_that_look_alike(data, twin):
    data["g"] = data.g.map({"a": "café", "b": twin, "c": "tea"})
    for formula, options in (
        (f"{BROKEN_LINE} + g", {}),
        ("y ~ x + hinge(x, theta[g])", {}),
        (BROKEN_LINE, {"absorb": "g"}),
    ):
        with pytest.warns(SpecificationWarning, match="differ only in case"):
            SemilinearModel.from_formula(formula, data, **options)
    with pytest.warns(SpecificationWarning, match="differ only in case"):
        fit("y ~ x", data, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}})
    fit("y ~ x + g.str.normalize('NFKC').str.strip().str.lower()", data)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("ignore_index", [False, True])
def test_sorting_the_frame_after_the_fit_changes_nothing(data, ignore_index):
    res = fit(BROKEN_LINE, data)
    before = res.get_robustcov_results("cluster", groups="unit").bse
    data.sort_values("y", inplace=True, ignore_index=ignore_index)
    data["later"] = data.unit
    data.loc[:, "unit"] = 0
    np.testing.assert_allclose(res.get_robustcov_results("cluster", groups="unit").bse, before)
    if ignore_index:
        with pytest.raises(DataError, match="rows have changed"):
            res.get_robustcov_results("cluster", groups="later")
    else:
        np.testing.assert_allclose(res.get_robustcov_results("cluster", groups="later").bse, before)


@pytest.mark.parametrize("name", ["annual_periods", "time_zone"])
def test_files_from_pandas_2_1_open(name):
    res = SemilinearResults.load(shared_file(f"saved/{name}.pickle"))
    index = res.fittedvalues.index
    assert index.tz is not None if name == "time_zone" else index[0] == pd.Period("1900", "Y")
    assert res.conf_set("theta").lower < res.params["theta"]
    again = pickle.dumps(res)
    assert b"pytz" not in again
    assert list(pickle.loads(again).fittedvalues.index) == list(index)


def test_no_call_touches_the_filters_that_threads_share(data, monkeypatch):
    callers = []
    enter = warnings.catch_warnings.__enter__

    def spy(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", spy)
    res = select_breaks("y ~ x", data, "x", max_breaks=1).results
    coverage_study(res, reps=4, methods=["wald"], n_jobs=1, progress=False)
    res.remove_data()
    assert not [name for name in callers if name.startswith("sm_nlci")]


def test_one_threads_silence_is_not_anothers(data):
    from sm_nlci.exceptions import SemilinearWarning, muted, warn

    with pytest.warns(InferenceWarning, match="heard") as caught, muted(SemilinearWarning):
        warn("dropped", InferenceWarning)
        thread = threading.Thread(target=warn, args=("heard", InferenceWarning))
        thread.start()
        thread.join()
    assert len(caught) == 1


def endless(x, k):
    return endless(x, k)


def test_only_a_long_formula_is_called_too_long(data):
    with pytest.raises(RecursionError):
        fit("y ~ endless(x, k)", data)
    with pytest.raises(FormulaError, match="too long"):
        fit_expression("y ~ a * x" + " + a * x" * 900, data)

    def nested(depth):
        return nested(depth - 1) if depth else fit(BROKEN_LINE, data)

    with pytest.raises(RecursionError):
        for depth in range(sys.getrecursionlimit() - 200, sys.getrecursionlimit(), 5):
            nested(depth)


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1"])
def test_a_label_stays_text_in_a_spreadsheet(data, label):
    res = fit(BROKEN_LINE, data.assign(y=-data.y))
    summary = res.summary(yname=label, xname=[label, "x", "hinge", label], title=label)
    for text in (summary.as_csv(), summary.tables[1].as_csv()):
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert "'" + label.strip() in cells and label.strip() not in cells
        assert any(cell.startswith("-") and float(cell) < 0 for cell in cells)
