"""Comparison of models, lack of fit, the plots of residuals, and the local search."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from statsmodels.tools import eval_measures

from sm_nlci import SemilinearGLM, SemilinearModel, compare_models, datasets
from sm_nlci.exceptions import FormulaError, NotApplicableError

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression, unwarned, words


def replicated():
    random = np.random.default_rng(0)
    x = np.repeat(np.arange(1.0, 7), 3)
    return pd.DataFrame({"x": x, "y": random.poisson(9 * np.sqrt(x)), "w": 1 + np.arange(18) % 4})


def test_criteria_weights_and_averages():
    data = replicated()
    fits = {"line": fit("y ~ x", data), "curve": fit("y ~ 0 + michaelis_menten(x, k)", data)}
    table = compare_models(fits | {"power": fit("y ~ box_cox(x, p)", data)})
    plain = smf.ols("y ~ x", data).fit()
    assert_allclose(table.iloc[0, :3], [plain.aic, eval_measures.aicc(plain.llf, 18, 2), plain.bic])
    odds = np.exp((table.aicc.min() - table.aicc) / 2)
    assert_allclose(table.weight, odds / odds.sum())
    both = compare_models(fits, "bic")
    expected = sum(both.weight[name] * res.predict({"x": [9]}) for name, res in fits.items())
    assert_allclose(both.predict({"x": [9]}), expected)
    assert type(pickle.loads(pickle.dumps(both))) is pd.DataFrame


def test_fits_that_do_not_compare():
    data = replicated()
    others = {
        "different rows": fit("y ~ x", data[1:]),
        "different responses": fit("np.log(y) ~ x", data),
        "do not compare": SemilinearGLM.from_formula("y ~ x", data, family="poisson").fit(),
        "no fit of this package": smf.ols("y ~ x", data).fit(),
    }
    for reason, other in others.items():
        with pytest.raises(ValueError, match=reason):
            compare_models({"first": fit("y ~ x", data), "second": other})


def test_lack_of_fit_is_the_test_against_cell_means():
    data = replicated()
    line, cells = (smf.wls(f"y ~ {terms}", data, weights=data.w).fit() for terms in ("x", "C(x)"))
    assert_allclose(
        tuple(fit("y ~ x", data, weights="w").lack_of_fit()), cells.compare_f_test(line)[:2]
    )
    line, cells = (
        smf.glm(f"y ~ {t}", data, family=sm.families.Poisson()).fit() for t in ("x", "C(x)")
    )
    found = SemilinearGLM.from_formula("y ~ x", data, family="poisson").fit().lack_of_fit()
    assert found.statistic == pytest.approx((line.deviance - cells.deviance) / 4)
    for res, reason in (
        (fit("y ~ x", broken_line()), "replicates"),
        (fit("y ~ C(x)", data), "each distinct"),
        (fit("y ~ x", data, {"cov_type": "HC1"}), "independent errors"),
    ):
        with pytest.raises(NotApplicableError, match=reason):
            res.lack_of_fit()


def test_the_residual_plots_show_statsmodels_numbers():
    data = replicated()
    influence = smf.ols("y ~ x", data).fit().get_influence()
    axes = fit("y ~ x", data).plot_diagnostics().axes
    expected = np.c_[influence.hat_matrix_diag, influence.resid_studentized_internal]
    assert_allclose(axes[4].collections[0].get_offsets(), expected)
    tops = [segment[1, 1] for segment in axes[5].collections[0].get_segments()]
    assert_allclose(tops, influence.cooks_distance[0])


@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"cov_type": "HC1"}])
def test_other_fits_have_residual_plots(options):
    assert len(fit(BROKEN_LINE, broken_line(), options).plot_diagnostics().axes) == 6


def test_a_local_ode_fit_takes_few_solves():
    calls = []

    def concentration(t, ka, ke, volume):
        calls.append(ka)
        flows = np.array([[-ka, 0], [ka, -ke]], dtype=float)
        with np.errstate(all="ignore"), unwarned():
            path = integrate.odeint(lambda s, _: flows @ s, [100, 0], np.r_[0, t], rtol=1e-9)
        return path[1:, 1] / volume

    t = np.linspace(0.5, 24, 15)
    y = np.random.default_rng(0).normal(concentration(t, 1.2, 0.15, 8), 0.2)
    start = {"ka": 1, "ke": 0.1, "volume": 10}
    formula = "y ~ concentration(t, ka, ke, volume)"
    res = SemilinearModel.from_expression(formula, {"t": t, "y": y}, start=start).fit(
        search="local"
    )
    assert len(calls) < 300
    params, cov = optimize.curve_fit(concentration, t, y, list(start.values()), epsfcn=1e-10)
    assert_allclose(res.params, params, rtol=1e-4)
    assert_allclose(res.bse, np.sqrt(np.diag(cov)), rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"norm": 1.5}])
def test_at_a_lone_minimum_local_and_global_agree(options):
    data = replicated()
    formula = "y ~ a * x / (k + x)"
    near = fit_expression(formula, data, options | {"search": "local"}, start={"k": 1})
    best = fit_expression(formula, data, options)
    assert_allclose(near.params, best.params, rtol=1e-4)
    assert_allclose(near.conf_int(method="profile"), best.conf_int(method="profile"), rtol=1e-3)
    assert "search was local" in words(near)
    assert len(near.plot().axes) == 1


def test_a_local_search_stays_in_its_valley():
    x = np.arange(0, 10, 0.25)
    data = {"x": x, "y": np.random.default_rng(0).normal(np.sin(2 * x) + 0.8 * np.sin(5 * x), 0.1)}
    model = SemilinearModel.from_formula("y ~ 0 + np.sin(w * x)", data, start={"w": 4.9})
    res = model.fit(search="local")
    assert res.params["w"] == pytest.approx(5, abs=0.05)
    assert 4.5 < res.conf_set("w").lower < res.conf_set("w").upper < 5.5
    assert model.fit().params["w"] == pytest.approx(2, abs=0.05)
    for other in (pickle.loads(pickle.dumps(res)), res.get_robustcov_results()):
        assert other.conf_set("w").estimate == pytest.approx(res.params["w"])


def test_a_local_glm():
    formula = "dead + alive ~ slope * (dose**p - c)"
    start = {"p": 1, "c": 60, "slope": 0.2}
    options = {"family": "binomial", "fixed": {"c": 60}, "start": start}
    model = SemilinearGLM.from_expression(formula, datasets.load("beetles"), **options)
    assert_allclose(model.fit(search="local").conf_int(), model.fit().conf_int(), rtol=1e-4)


def test_what_a_local_search_needs():
    with pytest.raises(FormulaError, match="needs `start` for"):
        fit(BROKEN_LINE, broken_line(), {"search": "local"})
    with pytest.raises(NotApplicableError, match="threshold"):
        fit("y ~ step(x, t)", broken_line(), {"search": "local"}, start={"t": 5})
