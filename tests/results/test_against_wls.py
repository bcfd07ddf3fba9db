"""Every attribute and helper of OLS and WLS, on a model with no theta."""

import copy
import pickle
import warnings

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats import diagnostic, sandwich_covariance

from sm_nlci import SemilinearModel, coverage_study
from sm_nlci.exceptions import NotApplicableError

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression

DATA, FORMULA = broken_line(50, 0), "y ~ g + x + z"
KNOWN = {"cov_type": "fixed scale", "cov_kwds": {"scale": 4.0}}


@pytest.fixture(params=[(None, {}), ("w", {}), ("w", {"cov_type": "HC1"})], ids=str)
def pair(request):
    weights, options = request.param
    theirs = smf.wls(FORMULA, DATA, weights=DATA.w) if weights else smf.ols(FORMULA, DATA)
    return fit(FORMULA, DATA, options, weights=weights), theirs.fit(**options)


def assert_same_attributes(ours, theirs, different=()):
    names = [name for name in dir(theirs) if not name.startswith("_") and name not in different]
    assert [name for name in names if not hasattr(ours, name)] == []
    values = {name: getattr(theirs, name) for name in names}
    numeric = [name for name in names if np.asarray(values[name]).dtype.kind in "fib"]
    assert len(numeric) >= 6
    for name in numeric:
        assert_allclose(getattr(ours, name), values[name], 1e-7, 1e-12, err_msg=name)


def test_attributes(pair):
    ours, theirs = pair
    # The first is a by-product of one covariance; the second is statsmodels' own bookkeeping.
    assert_same_attributes(ours, theirs, ("het_scale", "cov_params_default"))
    assert_same_attributes(ours.model, theirs.model)
    assert_same_attributes(ours.get_prediction(), theirs.get_prediction())
    assert ours.model.exog_names == theirs.model.exog_names


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.info_criteria("hqic", 1),
        lambda res: sandwich_covariance.cov_hac(res, 3),
        lambda res: sandwich_covariance.cov_cluster(res, np.arange(50) % 9),
        lambda res: sandwich_covariance.cov_hc3(res._results),
        lambda res: diagnostic.het_breuschpagan(res.resid, res.model.exog),
        lambda res: res.model.whiten(np.ones((50, 2))),
        lambda res: res.predict(res.model.exog[:3], transform=False),
        lambda res: res.get_prediction(res.model.exog[:3], transform=False).conf_int(),
        lambda res: (
            res.get_prediction(DATA.head(2), weights=np.ones(2), row_labels=[7, 9])
            .summary_frame()
            .loc[9]
            .iloc[:4]
        ),
        lambda res: sm.graphics.plot_fit(res, "x").axes[0].collections[0].get_segments(),
    ],
)
def test_helpers(pair, call):
    assert_allclose(*map(call, pair), 1e-7)


def test_what_only_ols_offers():
    ours, theirs, small = (
        fit(FORMULA, DATA),
        smf.ols(FORMULA, DATA).fit(),
        smf.ols("y ~ x", DATA).fit(),
    )
    assert_allclose(ours.outlier_test(), theirs.outlier_test())
    assert_allclose(ours.compare_lm_test(small), theirs.compare_lm_test(small._results))
    point = (ours.params.to_numpy() + 0.02, np.arange(5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # statsmodels' own, on what it returns
        assert_allclose(ours.el_test(*point)[:2], theirs.el_test(*point)[:2], 1e-6)
    with pytest.raises(NotApplicableError, match="no nonlinear parameter"):
        fit(BROKEN_LINE, DATA).compare_lm_test(small)


def test_a_known_scale():
    ours, theirs = fit(FORMULA, DATA, KNOWN), smf.ols(FORMULA, DATA).fit(**KNOWN)
    assert ours.scale == 4.0
    assert_allclose([ours.mse_resid, ours.llf], [theirs.mse_resid, theirs.llf])


def test_exog_matches_its_names_and_sandwiches_allow_for_theta():
    res = fit_expression("y ~ a * exp(k * x) + c", broken_line(50))
    columns = dict(zip(res.model.exog_names, res.model.exog.T, strict=True))
    assert_allclose(
        res.params["a"] * columns["a"] + res.params["c"] * columns["c"], res.fittedvalues
    )
    robust = res.get_robustcov_results("HAC", maxlags=3, use_correction=True)
    assert_allclose(sandwich_covariance.cov_hac(res, 3), robust.cov_params(), 1e-6)


def test_the_model_of_an_lp_fit_is_at_that_fit():
    model = SemilinearModel.from_formula(BROKEN_LINE, broken_line(50))
    before, res = model.fit(), model.fit(norm=1)
    for one in (before, res, pickle.loads(pickle.dumps(res)), res.model.fit()):
        assert_allclose(one.model.exog @ one.params.iloc[:3], one.fittedvalues)
        assert one.model.loglike(one.params) == pytest.approx(one.llf)
    assert abs(before.params["theta"] - res.params["theta"]) > 0.01


class Labelled(SemilinearModel):
    pass


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_subclass_survives_pickling(clone):
    model = Labelled.from_formula(BROKEN_LINE, broken_line())
    model.label = "mine"
    for again in (clone(model), clone(model.fit()).model):
        assert type(again) is Labelled and again.label == "mine"


def test_simulations_under_the_multiprocessing_backend(renal):
    def simulate(**options):
        study = coverage_study(renal, targets=["theta"], reps=40, **options)
        return study.mean_length.tolist(), renal.test_term("theta", "exact", **options)

    with joblib.parallel_config("multiprocessing"):
        found = simulate(n_jobs=2)
    assert found == simulate()
