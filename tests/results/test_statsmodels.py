"""The contracts of statsmodels, and of the packages that tabulate its results."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools import numdiff

from sm_nlci import hinge
from sm_nlci.exceptions import InferenceWarning, NotApplicableError

from ..helpers import BROKEN_LINE, HINGE, ROOT, broken_line, fit, fit_expression

DATA = broken_line(60, seed=3)
FORMULA = "y ~ g + x + hinge(x, theta)"


@pytest.fixture(scope="module")
def res():
    return fit(FORMULA, DATA)


@pytest.fixture(scope="module")
def tangent(res):
    """OLS on the Jacobian, which has the same estimates where the optimum is stationary."""
    assert res.params["theta"] not in set(DATA.x)
    jacobian = pd.DataFrame(res.model.exog, columns=res.params.index[:-1])
    jacobian["theta"] = -res.params[HINGE] * (DATA.x > res.params["theta"])
    return sm.OLS(res.resid + jacobian @ res.params, jacobian).fit()


def test_classes_and_statistics(res, tangent):
    assert isinstance(res.model, LikelihoodModel)
    assert isinstance(res._results, LikelihoodModelResults)
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic", "scale", "df_resid", "df_model"):
        assert_allclose(getattr(res, name), getattr(tangent, name), 1e-8, err_msg=name)
    pd.testing.assert_frame_equal(res.cov_params(), tangent.cov_params())
    assert_allclose(res.conf_int(method="wald"), tangent.conf_int())
    assert_allclose(res.rsquared, 1 - res.resid.var() / DATA.y.var())


@pytest.mark.parametrize("weights", [None, "w"])
def test_likelihood_and_its_derivatives(weights):
    res = fit_expression("y ~ a + b * exp(k * x) + c * w", DATA, weights=weights)
    model, point = res.model, res.params.to_numpy() * 1.02
    resid = DATA.y - model.predict(point)
    root = np.sqrt(DATA.w) if weights else 1.0
    deviation = np.sqrt(np.mean((root * resid) ** 2)) / root
    assert_allclose(model.loglike(point), stats.norm.logpdf(resid, 0, deviation).sum())
    assert_allclose(model.loglike(res.params), res.llf)
    assert_allclose(
        model.score(point), numdiff.approx_fprime(point, model.loglike, centered=True), 1e-5
    )
    assert_allclose(
        model.hessian(point), numdiff.approx_fprime(point, model.score, centered=True), 1e-5
    )


def test_wald_tests_with_any_spacing(res, tangent):
    for text in ("x+hinge(x,theta)=2, theta=6", "x + hinge( x , theta ) = 2,theta = 6"):
        theirs = "x + hinge(x, theta) = 2, theta = 6"
        assert_allclose(res.t_test(text).pvalue, tangent.t_test(theirs).pvalue)
        assert_allclose(res.f_test(text).pvalue, tangent.f_test(theirs).pvalue)
        assert_allclose(
            res.wald_test(text, use_f=False).statistic,
            tangent.wald_test(theirs, use_f=False, scalar=True).statistic,
        )
    assert_allclose(res.t_test(np.eye(6)).tvalue, res.tvalues)
    with pytest.raises(ValueError, match="The parameters are"):
        res.t_test("slope = 0")


def test_terms_are_tested_as_by_ols(res, tangent):
    table = res.wald_test_terms().table
    assert list(table.index) == ["Intercept", "g", "x", HINGE]
    assert_allclose(table.loc["g", "pvalue"], tangent.f_test("g[T.b], g[T.c]").pvalue)
    ours = fit("y ~ g * x", DATA).wald_test_terms(combine_terms=["g"]).table
    theirs = smf.ols("y ~ g * x", DATA).fit().wald_test_terms(combine_terms=["g"], scalar=True)
    assert list(ours.index) == list(theirs.table.index)
    assert_allclose(ours.pvalue, theirs.table.pvalue.astype(float))


def test_nested_models(res):
    small = fit(BROKEN_LINE, DATA)
    statistic = (small.ssr - res.ssr) / 2 / res.scale
    pvalue = stats.f.sf(statistic, 2, 54)
    assert_allclose(res.compare_f_test(small), [statistic, pvalue, 2])
    assert_allclose(sm.stats.anova_lm(small, res).iloc[1][["F", "Pr(>F)"]], [statistic, pvalue])
    ratio = 60 * np.log(small.ssr / res.ssr)
    assert_allclose(res.compare_lr_test(small), [ratio, stats.chi2.sf(ratio, 2), 2])
    known = smf.ols("y ~ g + x + at_five", DATA.assign(at_five=hinge(DATA.x, 5))).fit()
    assert_allclose(res.compare_f_test(known)[1], res.test_value("theta", 5).pvalue)


def test_comparison_warns_where_theta_exists_only_under_the_alternative(res):
    line = smf.ols("y ~ g + x", DATA).fit()
    for compare in (res.compare_f_test, res.compare_lr_test):
        with pytest.warns(InferenceWarning, match="only under the alternative"):
            compare(line)
    with pytest.raises(ValueError, match="same rows"):
        res.compare_f_test(smf.ols("y ~ x", DATA.head(30)).fit())


def test_what_would_be_wrong_raises(res):
    for kind in (1, 2, 3):
        with pytest.raises(AttributeError, match="two nested fits"):
            sm.stats.anova_lm(res, typ=kind)
    with pytest.raises(NotApplicableError):
        res.t_test_pairwise("g")
    with pytest.raises(NotApplicableError):
        res.predict(np.ones((1, 5)), transform=False)
    with pytest.raises(NotApplicableError, match="threshold"):
        fit("y ~ step(x, theta)", DATA).t_test("theta = 5")
    assert not hasattr(res, "fvalue")


def test_every_inherited_method_has_been_looked_at(res):
    """A release of statsmodels that adds a method fails here until it is checked."""

    def inherited(instance):
        names = (name for name in dir(type(instance)) if not name.startswith("_"))
        found = {name: getattr(type(instance), name) for name in names}
        return {
            name
            for name, value in found.items()
            if callable(value) and value.__module__.startswith("statsmodels")
        }

    assert inherited(res.model) <= {"initialize"}
    assert inherited(res._results) <= {
        "f_test",
        "initialize",
        "load",
        "save",
        "normalized_cov_params",
    }


def test_influence_equals_that_of_the_tangent_plane(res, tangent):
    ours, theirs = res.get_influence(), tangent.get_influence()
    pd.testing.assert_frame_equal(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)
    assert_allclose(ours.cov_ratio, theirs.cov_ratio)


def test_influence_on_a_kink_uses_the_fits_own_residuals():
    res = next(
        res
        for res in (fit(BROKEN_LINE, broken_line(20, seed=seed)) for seed in range(50))
        if res.params["theta"] in set(res.model.data.frame.x)
    )
    found = res.get_influence()
    expected = res.resid / np.sqrt(res.scale * (1 - found.hat_matrix_diag))
    assert_allclose(found.resid_studentized_internal, expected)


def test_robust_results(res, tangent):
    ours = res.get_robustcov_results("HAC", maxlags=3)
    assert_allclose(ours.bse, tangent.get_robustcov_results("HAC", maxlags=3).bse)
    assert ours.use_t and res.cov_type == "nonrobust"


def test_tables_beside_ols(res):
    columns = [smf.ols("y ~ g + x", DATA).fit(), res, fit("y ~ x + step(x, theta)", DATA)]
    table = summary_col(columns, info_dict={"N": lambda r: f"{r.nobs:.0f}"}).tables[0]
    assert table.loc["theta"].iloc[1] == f"{res.params['theta']:.4f}"
    assert table.loc["R-squared"].iloc[1] == f"{res.rsquared:.4f}"
    gazer = Stargazer(columns)
    gazer.show_confidence_intervals(True)
    low, high = res.conf_int().loc["theta"]
    for text in (gazer.render_html(), gazer.render_latex()):
        assert f"({low:.3f} , {high:.3f})" in text


def test_formula_engine_of_statsmodels_changes_nothing(res):
    code = (
        "from tests.results.test_statsmodels import *; res = fit(FORMULA, DATA); res.summary(); "
        "res.wald_test_terms(); print(res.f_test('g[T.b], theta = 6').pvalue)"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code],
        env=os.environ | {"SM_FORMULA_ENGINE": "formulaic"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(float(done.stdout), res.f_test("g[T.b], theta = 6").pvalue)
