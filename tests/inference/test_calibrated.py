"""The calibrated method: its simulated laws against plain refits, and one story from every call."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearGLM, SemilinearModel, datasets, hinge
from sm_nlci.exceptions import InferenceWarning
from sm_nlci.inference.simulation.kink_law import KinkLaw, off_kinks
from sm_nlci.inference.simulation.null_law import null_laws
from sm_nlci.inference.simulation.workers import Simulation
from sm_nlci.inference.targets import read_target
from sm_nlci.profile.cutoffs import FCutoff, Greater, SimulatedCutoff

from ..helpers import fit, unwarned

X = np.arange(-10.0, 11)
LINE = "y ~ x + hinge(x, theta)"
GROUPS = np.arange(120) % 30
COVARIANCES = {
    "plain": {},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
}


def davies(change, seed=1, scale=1.0, order=slice(None)):
    y = scale * (change * hinge(X, 0) + np.random.default_rng(seed).normal(size=21))
    data = pd.DataFrame({"x": X, "y": y}).iloc[order]
    return SemilinearModel.from_formula(LINE, data, bounds={"theta": (-9, 9)}).fit()


def weak(formula, covariance="plain", **options):
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 10, 120)
    y = 0.4 * hinge(x, 4) + 0.8 * (x > 6) + rng.normal(size=120)
    model = SemilinearModel.from_formula(formula, {"x": x, "y": y}, trim=0.1, **options)
    return model.fit(**COVARIANCES[covariance])


def plain_rises(mean, column, value, draws=6000):
    """The F statistic for one coefficient's value, by least squares at each theta of a grid."""
    y = mean[:, None] + np.random.default_rng(0).normal(size=(21, draws))
    free, held = [], []
    for theta in np.linspace(-9, 9, 181):
        design = np.c_[np.ones(21), X, hinge(X, theta)]
        rest, response = np.delete(design, column, 1), y - value * design[:, [column]]
        free.append(np.linalg.lstsq(design, y, rcond=None)[1])
        held.append(np.linalg.lstsq(rest, response, rcond=None)[1])
    return (np.min(held, axis=0) / np.min(free, axis=0) - 1) * 17


def laws_of(res, label):
    simulation = Simulation.checked(8192, 0, 1, False)
    with np.errstate(all="ignore"):
        laws = null_laws(res._fit, 0, 1.0, simulation)
        return laws.of(read_target(res._fit, label).function, 0, 1.0, None)


def test_law_with_no_break_is_that_of_plain_refits():
    res = davies(0)
    laws, levels = laws_of(res, "hinge(x, theta)"), [0.5, 0.9, 0.95]
    expected = np.quantile(plain_rises(0 * X, 2, 0), levels)
    assert_allclose(np.quantile(laws.without_term, levels), expected, rtol=0.05)
    assert laws.gain == pytest.approx(res.test_value("hinge(x, theta)", 0).statistic, rel=1e-4)
    assert laws_of(res, "x").without_term is None


@pytest.mark.parametrize("side", [0, 1])
def test_law_at_an_end_is_that_of_plain_refits(side):
    res = davies(0.6)
    value = res.conf_int(0.01, "profile").loc["x"].iloc[side]
    fits = []
    for theta in np.linspace(-9, 9, 721):
        design = np.c_[np.ones(21), hinge(X, theta)]
        beta, (ssr,) = np.linalg.lstsq(design, res.model.endog - value * X, rcond=None)[:2]
        fits.append((ssr, value * X + design @ beta))
    mean = min(fits, key=lambda fit: fit[0])[1]
    sigma = np.sqrt(res.scale)
    expected = np.quantile(plain_rises(mean / sigma, 1, value / sigma), [0.8, 0.95])
    assert_allclose(np.quantile(laws_of(res, "x").at_ends[side], [0.8, 0.95]), expected, rtol=0.1)


def test_simulated_cutoffs():
    floor = FCutoff(np.inf)
    draws = 2 * stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, 1)
    doubled, tripled = (SimulatedCutoff(floor, [[draws, draws / 9]] * count) for count in (1, 2))
    for alpha in (0.4, 0.05, 0.03):
        assert doubled.rise(alpha) == pytest.approx(2 * floor.rise(alpha), rel=0.01)
        assert tripled.rise(alpha) == pytest.approx(3 * floor.rise(alpha), rel=0.01)
        assert doubled.tail(doubled.rise(alpha)) == pytest.approx(alpha)
    assert SimulatedCutoff(floor, [[draws / 9]]).rise(0.05) == pytest.approx(3.841459)
    greater = Greater(floor, doubled, start=7.0)
    assert (greater.rise(0.05), greater.rise(0.1)) == (doubled.rise(0.05), floor.rise(0.1))
    assert greater.tail(5.0) == pytest.approx(doubled.tail(7.0))


def test_the_result_names_the_method_that_it_used():
    clear, faint = davies(5), davies(0.5)
    for res, target, name in [
        (faint, "theta", "clr"),
        (faint, "x", "calibrated"),
        (clear, "x", "profile"),
        (clear, clear.mean_at({"x": 5}), "profile"),
        (clear, clear.mean_at({"x": 0}), "calibrated"),
        (weak("y ~ x + step(x, theta)"), "theta", "clr-exact"),
    ]:
        assert res.conf_set(target, method="calibrated").method == name
        assert res.test_value(target, 1, method="calibrated", reps=499, rng=2).method == name
    assert faint.test_value(["x", "Intercept"], [0, 0], "calibrated", reps=99).method == "bootstrap"
    assert clear.conf_region(["x", "theta"], method="calibrated").method == "clr"
    absolute = SemilinearModel.from_formula(LINE, datasets.load("renal_b")).fit(norm=1)
    assert absolute.conf_set("x", method="calibrated").method == "calibrated"


def test_a_clear_break_costs_little_length():
    for seed in range(5):
        res = davies(5, seed)
        own, usual = (res.conf_int(method=m).diff(axis=1)[1] for m in ("calibrated", "profile"))
        assert_allclose(own, usual, rtol=0.05)


@pytest.mark.parametrize(
    ("formula", "covariance"),
    [
        *((f, c) for f in (LINE, "y ~ x + step(x, theta)") for c in COVARIANCES),
        ("y ~ x * step(x, theta)", "plain"),
        ("y ~ x + hinge(x, theta) + step(x, b)", "plain"),
        ("y ~ x + hinge(x, theta) + hinge(x, b)", "cluster"),
    ],
)
def test_one_story(formula, covariance):
    res = weak(formula, covariance)
    table, mean = res.conf_int(method="calibrated"), res.mean_at({"x": 5})
    band = res.get_prediction({"x": [5]}, method="calibrated")
    printed = res.summary2().tables[1]
    assert list(table.index) == list(res.params.index) and np.isfinite(table.loc["theta"]).all()
    for target, ends in (("x", table.loc["x"]), (mean, band.conf_int()[0])):
        found, usual = (res.conf_set(target, method=m) for m in ("calibrated", "profile"))
        assert_allclose([found.lower, found.upper], ends, atol=1e-4 * found.length)
        if covariance == "cluster":  # the target's own F takes the place of the profile's
            gradient = read_target(res._fit, target).gradient
            factor, df, _ = res._fit.adjusted(gradient)
            rise = factor * stats.f.isf(0.05, 1, df) / res._fit.inflation(gradient[None])[0]
            usual = res.conf_set(target, stats.chi2.sf(rise, 1), "profile")
        assert usual.length * (1 - 1e-6) <= found.length < 2 * usual.length
        for end in (found.lower, found.upper):
            assert res.test_value(target, end, "calibrated").pvalue == pytest.approx(0.05, rel=0.01)
    assert_allclose(printed.loc["x"].iloc[-2:], table.loc["x"])
    pvalue = res.test_value("x", 0, "calibrated").pvalue
    assert printed.loc["x"].iloc[3] == pytest.approx(pvalue, rel=1e-3)
    assert "by the calibrated method" in " ".join(str(res.summary()).split())


def test_many_rows_are_close_to_one_at_a_time():
    res, x = weak(LINE), np.linspace(0, 10, 80)
    many = res.get_prediction({"x": x}, method="calibrated").conf_int()[::5]
    few = res.get_prediction({"x": x[::5]}, method="calibrated").conf_int()
    assert_allclose(np.diff(many), np.diff(few), rtol=0.05)  # as the manual says
    assert np.diff(few).mean() > 1.02 * np.diff(res.get_prediction({"x": x[::5]}).conf_int()).mean()


def test_row_order_scale_and_nested_levels():
    res = davies(0.7)
    table = res.conf_int(method="calibrated").iloc[:3]
    other = davies(0.7, scale=1e6, order=slice(None, None, -1)).conf_int(method="calibrated")
    assert_allclose(other.iloc[:3] / 1e6, table, rtol=0.02)
    inner = res.conf_int(0.2, "calibrated").iloc[:3]
    assert (table[0] < inner[0]).all() and (inner[1] < table[1]).all()


def test_defaults_keep_their_numbers_and_warn():
    faint, clear = davies(0.5), davies(5)
    for call in (lambda r: r.conf_int(), lambda r: r.conf_set("x"), lambda r: r.test_value("x", 0)):
        with pytest.warns(InferenceWarning, match="method='calibrated'"):
            call(faint)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            call(clear)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected, text = faint.conf_int(method="profile"), str(faint.summary())
    by_profile = str(faint.summary(method="profile"))
    assert faint.conf_int().equals(expected)
    faint.remove_data()
    assert faint.conf_int(method="profile").equals(expected)
    assert (str(faint.summary()), str(faint.summary(method="profile"))) == (text, by_profile)


@pytest.mark.parametrize(
    ("formula", "n"),
    [
        (LINE, 60),
        ("y ~ x + z + hinge(x, theta)", 6000),
        ("y ~ x + z + hinge(x, a) + hinge(x, b)", 60),
        ("y ~ 0 + C(g) + C(g):x + C(g):hinge(x, theta[g])", 60),
    ],
)
def test_printed_pvalues_are_those_of_the_test(formula, n):
    rng = np.random.default_rng(4)
    x, z = rng.uniform(0, 10, (2, n))
    y = 4 * hinge(x, 3) - 4 * hinge(x, 7) * ("b)" in formula) + 0.05 * z + rng.normal(size=n)
    res = SemilinearModel.from_formula(formula, {"x": x, "z": z, "y": y, "g": np.arange(n) % 2})
    res = res.fit()
    method = "calibrated" if "Calibrated" in str(res.summary()) else "profile"
    printed = res.summary2().tables[1].iloc[:, 3]
    expected = [res.test_value(label, 0, method).pvalue for label in printed.index]
    assert_allclose(printed, expected, rtol=1e-3, atol=5e-5)
    assert printed.max() > 0.01 > printed.min()


def test_a_gap_at_zero_does_not_contradict_the_pvalue():
    data = datasets.load("bod")
    res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
    assert res.conf_int(0.01, "profile").loc["a", 0] == -np.inf
    row = res.summary2(0.01, "profile").tables[1].loc["a"]
    assert row.iloc[3] < 0.01 and row.iloc[4] == pytest.approx(11.531, abs=1e-3)
    text = " ".join(str(res.summary(0.01, "profile")).split())
    other = res.conf_set("a", 0.01, "profile").intervals[0][1]
    assert "with a gap at zero" in text and f"11.531 inf or -inf {other:.3f}" in text


def test_a_mean_beside_a_weak_break_has_a_cutoff_for_each_side():
    res = davies(0.5)
    target = res.mean_at({"x": 0})
    found, profile = (res.conf_set(target, method=name) for name in ("calibrated", "profile"))
    ends = np.array([found.lower, found.upper])
    tests = [res.test_value(target, end, method="calibrated") for end in ends]
    assert_allclose([test.pvalue for test in tests], 0.05, rtol=1e-3)
    assert_allclose(res.get_prediction({"x": [0]}, "calibrated").conf_int()[0], ends, rtol=1e-6)
    # Only a lower mean draws this convex break onto x, so only the lower end needs the wide law.
    assert tests[0].statistic > 1.15 * tests[1].statistic and found.upper >= profile.upper


def test_second_cutoff_gives_the_right_level_on_the_kink():
    """With one free coordinate and one more that is held, the usual cutoff rejects 10%."""
    draws = np.linspace(0, 5, 1000)
    law = KinkLaw(
        draws, draws + 2, 1, np.array([0.0, 1.0]), np.array([1.0, 2.0]), np.array([0, 2.75])
    )
    # The second cutoff is 4.75 + 2, which leaves 4 of room: the ends are 1 - 4 and 1 + 4.
    ranks, usual = np.array([949]), np.array([4.5])
    assert_allclose([law.reach(side, ranks, usual)[0] for side in (-1, 1)], 6.75, rtol=1e-3)
    assert law.reach(1, ranks, np.array([4.8]))[0] == 0
    assert off_kinks(draws, np.where(draws > 2.5, draws, 9)[None]).max() == pytest.approx(2.5, 0.01)


def test_sets_at_a_clear_break_are_little_longer_than_the_profiles():
    ratios = []
    for seed in range(20):
        y = 2 * hinge(X, 0) + np.random.default_rng(seed).normal(size=21)
        res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", {"x": X, "y": y}).fit()
        targets = ["x", "hinge(x, theta)", "theta", *(res.mean_at({"x": x}) for x in (0, 2))]
        lengths = [
            [res.conf_set(t, method=m).length for t in targets] for m in ("calibrated", "af")
        ]
        ratios.append(np.divide(*lengths))
    assert (np.mean(ratios, axis=0) < 1.05).all() and np.mean(ratios, axis=0)[3] > 1.01


@pytest.mark.parametrize("kind", ["two hinges", "robust", "median", "serial", "counts"])
def test_sets_tests_and_predictions_agree_at_a_kink(kind):
    random, x = np.random.default_rng(3), np.linspace(0, 10, 60)
    data = {"x": x, "y": 0.4 * hinge(x, 5) + random.normal(size=60)}
    formula = "y ~ x + hinge(x, a)" + " + hinge(x, b)" * (kind == "two hinges")
    options = {"robust": {"cov_type": "HC1"}, "median": {"quantile": 0.5}}.get(kind, {})
    model = SemilinearModel.from_formula(formula, data, trim=0.1, ar=int(kind == "serial") or None)
    if kind == "counts":
        data["y"] = random.poisson(np.exp(1 + 0.15 * hinge(x, 5)))
        model = SemilinearGLM.from_formula(formula, data, trim=0.1, family=sm.families.Poisson())
    with unwarned():
        res = model.fit(**options)
        target = res.mean_at({"x": 5})
        found, usual = (res.conf_set(target, method=name) for name in ("calibrated", "profile"))
        ends = [found.lower, found.upper]
        pvalues = [res.test_value(target, end, method="calibrated").pvalue for end in ends]
        predicted = res.get_prediction({"x": [5]}, "calibrated").conf_int()[0]
    assert_allclose(pvalues, 0.05, rtol=0.02)
    assert_allclose(predicted, ends, atol=1e-3 * found.length)
    assert usual.length < found.length < 1.6 * usual.length


def test_a_difference_that_no_plausible_step_divides_is_zero():
    x = np.arange(200.0)
    res = fit("y ~ step(x, cut)", {"x": x, "y": np.random.default_rng(0).normal(0.9 * (x > 99))})
    assert res.conf_set("cut", 0.01, "calibrated").lower > 30
    found = res.conf_set(res.mean_at({"x": 20}) - res.mean_at({"x": 5}), method="calibrated")
    assert found.intervals == [(0, 0)]
