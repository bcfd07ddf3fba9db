"""Saved results open whole: here, in a fresh process, and from files of earlier formats."""

import copy
import io
import os
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle

from sm_nlci import SemilinearModel, SemilinearResults
from sm_nlci.exceptions import FitWarning, NotApplicableError
from sm_nlci.results import saving

from ..helpers import BROKEN_LINE, ROOT, fit
from ..saved.samples import DATA, SAMPLES, SINCE, build

NEW = DATA.head(6)


def assert_same(ours, theirs):
    for name in ("params", "bse", "pvalues", "resid", "fittedvalues"):
        pd.testing.assert_series_equal(
            getattr(ours, name), getattr(theirs, name), check_index_type=False, rtol=1e-6
        )
    for name in ("llf", "ssr", "df_resid", "scale"):
        assert_allclose(getattr(ours, name), getattr(theirs, name))
    for name in ("rsquared", "rho", "alpha"):
        assert_allclose(getattr(ours, name, 0), getattr(theirs, name, 0), 1e-7)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), 1e-6)
    assert str(ours.summary()) == str(theirs.summary())


def assert_predicts(bare, expected, name):
    if name.startswith("absorbed"):  # the effects go with the rows
        with pytest.raises(NotApplicableError, match="remove_data"):
            bare.predict(NEW)
    else:
        assert_allclose(bare.predict(NEW), expected, 1e-6)


@pytest.mark.parametrize("name", SAMPLES)
def test_round_trips(name, tmp_path):
    res = build(name)
    res.save(tmp_path / "fit.pickle")
    assert_same(SemilinearResults.load(tmp_path / "fit.pickle"), res)
    assert_allclose(copy.deepcopy(res).conf_int(), res.conf_int())
    assert_allclose(pickle.loads(pickle.dumps(res.model)).fit().ssr, res.model.fit().ssr)


@pytest.mark.parametrize("name", SAMPLES)
def test_saved_state_names_no_internal_class(name):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    found = set()
    Recorder(io.BytesIO(pickle.dumps(build(name)))).load()
    plain = ("numpy.", "datetime.", "zoneinfo.", "builtins.")
    found -= {"sm_nlci.glm.SemilinearGLM", "sm_nlci.survival.SemilinearPHReg"}  # public classes
    assert {name for name in found if not name.startswith(plain)} == {
        "sm_nlci.results.SemilinearResultsWrapper",
        "sm_nlci.model._load_results",
    }


def test_fresh_process(tmp_path):
    res = build("transforms")
    res.save(tmp_path / "fit.pickle")
    NEW.to_pickle(tmp_path / "new.pickle")
    code = (
        "import pandas; res = pandas.read_pickle('fit.pickle');"
        "print(*res.predict(pandas.read_pickle('new.pickle')), *res.conf_int()[0])"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},  # this checkout, not an installed one
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(np.array(done.stdout.split(), float), [*res.predict(NEW), *res.conf_int()[0]])


@pytest.mark.parametrize("name", SAMPLES)
def test_without_data(name, tmp_path):
    whole = build(name)
    build(name).save(tmp_path / "fit.pickle", remove_data=True)
    res = load_pickle(tmp_path / "fit.pickle")
    assert str(res.summary()) == str(whole.summary())
    assert_allclose(res.conf_int(), whole.conf_int())
    assert_allclose(res.cov_params(), whole.cov_params())
    assert_predicts(res, whole.predict(NEW), name)
    for call in (lambda: res.resid, lambda: res.conf_int(0.1), res.predict, res.model.fit):
        with pytest.raises(NotApplicableError, match="remove_data"):
            call()


def test_removing_data_leaves_a_small_state_and_other_fits_whole():
    data = DATA.sample(20_000, replace=True, random_state=0)
    res = fit("y ~ x + hinge(x, theta)", data, {"cov_type": "cluster", "cov_kwds": {"groups": "k"}})
    other = res.model.fit()
    res.remove_data()
    assert len(pickle.dumps(res)) < 5000
    assert len(other.resid) == 20_000 and other.conf_int(0.1).notna().all(axis=None)


def test_columns_outside_the_formula_are_not_saved():
    state = pickle.dumps(fit(BROKEN_LINE, DATA.assign(secret="private")))
    assert not any(value == "private" for _, value, _ in pickletools.genops(state))


def decay(k):
    return np.exp(k * DATA.x)


def test_model_made_from_arrays():
    res = SemilinearModel(DATA.y, np.ones(len(DATA)), basis=decay).fit()
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), expected := res.conf_int())
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), expected)


def test_sets_can_be_pickled():
    found = fit("y ~ x + step(x, theta)", DATA).conf_set("theta")
    again = pickle.loads(pickle.dumps(found))
    assert again == found and found.lower in again and found.upper not in again


def test_a_later_format_asks_for_an_upgrade(renal, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", saving.FORMAT + 1)
        state = pickle.dumps(renal)
    with pytest.raises(ValueError, match="Upgrade sm_nlci"):
        pickle.loads(state)


@pytest.mark.parametrize(
    ("version", "name"),
    [(v, name) for name in SAMPLES for v in range(SINCE.get(name, 1), saving.FORMAT + 1)],
)
def test_files_of_every_format(version, name):
    whole, bare = load_pickle(ROOT / "tests" / "saved" / f"format_{version}.pickle")[name]
    assert_same(whole, build(name))
    assert_allclose(bare.conf_int(), whole.conf_int(), 1e-6)
    assert_predicts(bare, whole.predict(NEW), name)
    assert f"{whole.llf:.5g}" in str(bare.summary())
    assert getattr(bare, "rsquared", None) == getattr(whole, "rsquared", None)


def test_a_hand_written_break_of_format_1():
    """The release that saved it searched for this break; it is now rewritten as a step."""
    res, conf_int, predicted = load_pickle(ROOT / "tests" / "saved" / "format_1_by_hand.pickle")
    fresh = SemilinearModel.from_expression(res.model.formula, DATA).fit()
    pd.testing.assert_series_equal(res.params, fresh.params)
    assert_allclose(res.predict(DATA), predicted)
    assert_allclose(res.conf_int(), conf_int, 1e-6)
    assert_allclose(res.fittedvalues, predicted)
    assert "Test for a break (t)" in str(res.summary())


def test_a_saved_fit_at_another_optimum_warns(renal):
    load, (state, *rest) = renal._results.__reduce__()
    state["estimates"]["ssr"] *= 1.01
    with pytest.warns(FitWarning, match="new optimum"):
        load(state, *rest).conf_set("theta")
