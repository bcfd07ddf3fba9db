"""Effective doses, parallel curves and back-calculation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sm_nlci import SemilinearGLM, datasets, hormesis, log_logistic
from sm_nlci.exceptions import DataError, InferenceWarning, NotApplicableError

from ..helpers import fit, fit_expression, shared, unwarned

X = np.repeat([0, 0.3, 1, 2, 4, 8, 20, 60], 3)
BY_HERBICIDE = "log_logistic(Dose, ed50[Herbicide], slope[Herbicide])"


def sample(shape, seed=0):
    return pd.DataFrame({"x": X, "y": np.random.default_rng(seed).normal(1 + 4 * shape, 0.15)})


def row_of(found):
    return [found.estimate, found.lower, found.upper]


def test_ryegrass():
    res = fit("rootl ~ log_logistic(conc, ed50, slope)", shared("published/ryegrass"))
    expected = [
        [1.463709, 1.102346, 1.903059],
        [3.057955, 2.691098, 3.475387],
        [6.388625, 5.028082, 8.799250],
    ]
    assert_allclose(res.effective_dose([10, 50, 90]), expected, atol=2e-6)
    assert res.lack_of_fit().pvalue == pytest.approx(0.86648, abs=1e-5)


def test_mustard():
    data = shared("published/mustard")
    res = fit(f"DryMatter ~ {BY_HERBICIDE}", data)
    assert_allclose(res.effective_dose(50).estimate, [28.64, 66.93], atol=0.005)
    ratio = res.effective_dose(50, relative_to="Bentazone").loc[("Glyphosate", 50)]
    assert_allclose(ratio[1:], [1.9015, 2.8745], atol=1e-4)
    assert len(res.effective_dose(50, at={"Herbicide": "Bentazone"})) == 1
    with pytest.raises(DataError, match="Glyphosate"):
        res.effective_dose(relative_to="water")
    parallel = fit("DryMatter ~ log_logistic(Dose, ed50[Herbicide], slope)", data)
    free = fit(f"DryMatter ~ C(Herbicide) * {BY_HERBICIDE}", data)
    for one in (res, free):
        with unwarned():
            expected = one.compare_f_test(parallel)[:2]
        assert_allclose(tuple(one.test_parallel()), expected, rtol=1e-4)
    with pytest.raises(NotApplicableError, match="already has parallel"):
        parallel.test_parallel()


@pytest.mark.parametrize(
    ("mean", "closed_form"),
    [
        ("a + b * michaelis_menten(x, k)", "k / 4"),
        ("a + b * weibull(x, k, s)", "k * (-log(0.8))**(1 / s)"),
        ("a + (b - a) / (1 + (x / k)**s)", "k * 0.25**(1 / s)"),
        ("a + b * logistic(x, k, s)", "k + s * log(0.25)"),
        ("a + b * exp(-k * x)", "-log(0.8) / k"),
    ],
)
def test_the_set_is_that_of_the_closed_form(mean, closed_form):
    res = fit_expression(f"y ~ {mean}", sample(log_logistic(X, 3, 2)))
    found = res.effective_dose(20, method="profile").iloc[0]
    assert_allclose(found, row_of(res.conf_set(closed_form, method="profile")), rtol=1e-5)
    found = res.effective_dose(20, method="wald").iloc[0]
    assert_allclose(found, row_of(res.conf_set(closed_form, method="wald")), rtol=1e-5)


def test_a_glm_has_the_limits_of_its_mean():
    data = datasets.load("beetles")
    res = SemilinearGLM.from_formula("dead + alive ~ dose", data, family="binomial").fit()
    expected = row_of(res.conf_set("(log(9) - Intercept) / dose"))
    assert_allclose(res.effective_dose(90).iloc[0], expected, rtol=1e-6)
    assert_allclose(res.effective_dose(0.9, absolute=True).iloc[0], expected, rtol=1e-6)
    formula = "dead + alive ~ floor + (1 - floor) * log_logistic(dose, ed50, slope)"
    res = SemilinearGLM.from_expression(formula, data, family="binomial", link="identity").fit()
    assert_allclose(res.effective_dose(50).iloc[0], row_of(res.conf_set("ed50")), rtol=1e-5)


def test_hormesis_has_doses_on_its_falling_side():
    res = fit("y ~ hormesis(x, ed50, slope, s)", sample(hormesis(X, 8, 2.5, 3)))
    assert_allclose(res.effective_dose(50).iloc[0], row_of(res.conf_set("ed50")), rtol=1e-4)


def test_refusals():
    data = sample(log_logistic(X, 3, 2))
    with pytest.raises(NotApplicableError, match="does not level off"):
        fit("y ~ x", data).effective_dose(50)
    with pytest.raises(ValueError, match="percentage"):
        fit("y ~ log_logistic(x, e, s)", data).effective_dose([50, 100])


def test_a_peak_has_no_effective_dose():
    x = np.linspace(0, 20, 60)
    y = np.random.default_rng(0).normal(5 / (1 + (x - 9) ** 2), 0.1)
    res = fit("y ~ lorentzian_peak(x, centre, width)", {"x": x, "y": y})
    with pytest.raises(NotApplicableError, match="a peak or a trough"):
        res.effective_dose(50)
    with pytest.raises(DataError, match="one value for each"):
        res.inverse_prediction(2, at={"x": [1, 2]})
    with pytest.raises(ValueError, match="one response or a list"):
        res.inverse_prediction([[2, 3], [2, 3]])


def test_logits_in_the_log_dose_by_group():
    beetles = datasets.load("beetles")
    data = pd.concat([beetles.assign(g="a"), beetles.assign(g="b", dose=2 * beetles.dose)])
    model = SemilinearGLM.from_formula("dead + alive ~ g * np.log(dose)", data, family="binomial")
    res = model.fit()
    first = np.exp(-res.params["Intercept"] / res.params["np.log(dose)"])
    assert_allclose(res.effective_dose(50, along="dose").estimate, [first, 2 * first], rtol=1e-6)


def test_a_local_search_rejects_the_values_of_another_valley():
    x = np.arange(30.0)  # at whole x, the frequencies w and w + 2 pi give one curve
    data = {"x": x, "y": np.random.default_rng(0).normal(np.sin(x), 0.2)}
    res = fit_expression("y ~ a * sin(w * x)", data, {"search": "local"}, start={"w": 1})
    found = res.conf_set("w")
    assert res.test_value("w", res.params["w"] + 2 * np.pi).pvalue < 1e-6
    assert_allclose(res.test_value("w", found.upper).pvalue, 0.05, rtol=1e-3)


def test_back_calculation():
    res = fit("y ~ log_logistic(x, e, s)", sample(log_logistic(X, 3, 2)))
    y = pd.Series([2, 4, 30, np.nan], list("abcd"))
    with pytest.warns(InferenceWarning, match="1 of the responses"):
        table = res.inverse_prediction(y, replicates=[1, 3, 1, 1])
    assert list(table.index) == list("abcd") and table.pieces.tolist() == [1, 1, 0, 0]
    assert_allclose(table.iloc[0, 1:4], row_of(res.inverse_prediction(2, new_observation=True)))
    # At each end, the interval for a mean of three new observations just reaches the response.
    ends = res.get_prediction({"x": table.iloc[1, 2:4].tolist()}, weights=3).conf_int(obs=True)
    assert_allclose([ends[0, 1], ends[1, 0]], 4, rtol=1e-4)


@pytest.mark.slow
def test_coverage():
    truth = 3 * np.array([1 / 3, 3])
    hits = []
    for seed in range(500):
        res = fit("y ~ log_logistic(x, e, s)", sample(log_logistic(X, 3, 2), seed))
        table = res.effective_dose([10, 90], method="profile")
        hits.append((table.lower < truth) & (truth < table.upper))
    print(found := np.mean(hits, axis=0))
    assert ((found > 0.93) & (found < 0.975)).all()
