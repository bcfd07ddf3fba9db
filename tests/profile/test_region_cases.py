"""Models with several thetas on which searches from the estimate fall short.

The values come with the data files. "Reaches" means that a point inside the cutoff is known there.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from sm_nlci.exceptions import FitWarning, InferenceWarning

from .. import plain
from ..helpers import assert_printed, broken_line, ends, fit, fit_expression, shared, unwarned

TWO_HINGES = "y ~ x + hinge(x, a) + hinge(x, b)"
TWO_DECAYS = "y ~ A * exp(-k1 * x) + B * exp(-k2 * x)"
LOGISTIC = "y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))"


def assert_reaches(res, target, *values):
    found = res.conf_set(target)
    for value in values:
        assert value in found, (value, found)
        assert res.test_value(target, value).pvalue >= 0.05


def test_hidden_piece_of_two_hinges():
    res = fit(TWO_HINGES, shared("cases/two_hinges_hidden_piece"))
    assert_reaches(res, "b", 3.65)
    assert_reaches(res, "hinge(x, a)", -23.04)
    assert_reaches(res, "hinge(x, b)", 22.75)
    assert_printed(res.conf_int().iloc[[2, 3]].to_numpy()[[0, 1], [0, 1]], "-23.04 22.75")
    assert len(res.conf_set("b").intervals) == 2 and res.test_value("b", 5.5).pvalue < 0.05
    assert res.conf_region(["a", "b"], stats.f.sf(stats.f.isf(0.05, 1, 24) / 2, 2, 24)).contains(
        [3.51, 3.65]
    )


def test_three_hinges_at_close_x():
    res = fit(f"{TWO_HINGES} + hinge(x, c)", shared("cases/three_hinges_close_x"))
    assert_reaches(res, "hinge(x, c)", -104.67, 294.5)
    assert_reaches(res, "hinge(x, b)", -296.0)
    assert_allclose(res.conf_int().loc["hinge(x, c)"], [-104.67, 294.5], rtol=1e-3)


def test_ridge_of_a_bent_cable():
    with pytest.warns(FitWarning, match="delta"):
        res = fit("y ~ x + bent_cable(x, theta, delta)", shared("cases/cable_ridge"))
    assert_reaches(res, "theta", 0.061, 9.9)
    assert_reaches(res, "x", 4.39)
    assert_reaches(res, "delta", 9.85)


def test_faint_peak():
    formula, bounds = "y ~ c + A * exp(-0.5 * ((x - mu) / s)**2)", {"mu": (0, 10), "s": (0.2, 5)}
    res = fit_expression(formula, shared("cases/faint_peak"), bounds=bounds)
    assert_reaches(res, "mu", 1.15, 9.33)
    assert_reaches(res, "A", -3.867)
    assert len(res.conf_set("mu").intervals) == 3 and 0 not in res.conf_set("A")


def test_logistic_with_no_plateau():
    res = fit_expression(LOGISTIC, shared("cases/logistic_no_plateau"))
    assert_reaches(res, "lo", 0.5296)
    assert_reaches(res, res.mean_at({"x": 6.8}), 2.0712)
    found = res.conf_set("mid")
    assert (found.upper, found.upper_status) == (np.inf, "unbounded")
    assert np.isfinite(res.conf_int().loc[["lo", "s"]].to_numpy()).all()


def test_two_exponentials():
    res = fit_expression(TWO_DECAYS, shared("cases/two_exponentials"))
    assert res.params["k1"] < res.params["k2"]
    assert_reaches(res, "B", 13.79)
    assert res.conf_set("B").upper < 13.8


def test_two_rates_that_can_meet():
    res = fit_expression(TWO_DECAYS, shared("cases/two_equal_rates"))
    table = res.conf_int()
    assert table.loc[["A", "B"]].to_numpy().tolist() == [[-np.inf, np.inf]] * 2
    sizes = np.abs([end for name in table.index for end in np.ravel(res.conf_set(name).intervals)])
    assert ((sizes == 0) | np.isinf(sizes) | (sizes > 1e-6) & (sizes < 1e6)).all()


def test_hinge_beside_a_decay():
    res = fit("y ~ np.exp(-k * x) + hinge(x, a)", shared("cases/hinge_and_decay"))
    assert_reaches(res, res.mean_at({"x": 0.5}), 484.06)
    row = res.get_prediction({"x": [0.5]}).summary_frame().iloc[0]
    assert row.obs_ci_lower < row.mean_ci_lower and 484.06 < row.mean_ci_upper < row.obs_ci_upper


def test_dose_curve_stays_on_its_branch():
    res = fit_expression("y ~ c + (d - c) / (1 + (x / e)**b)", shared("cases/dose_with_zeros"))
    ((lower, upper),) = res.conf_set("b").intervals
    assert_printed(lower, "0.51001")
    assert upper == np.inf and res.test_value("b", -res.params["b"]).pvalue == 0


def test_asymptote_by_group():
    formula = "y ~ a[g] + (y0[g] - a[g]) * exp(-b[g] * x)"
    found = fit_expression(formula, shared("cases/asymptote_by_group")).conf_set("b[a]")
    assert_printed(found.lower, "0.20493")
    assert (found.upper, found.upper_status, len(found.intervals)) == (np.inf, "unbounded", 1)


def test_stretched_decays():
    formula = "y ~ 4 + p1 * exp(-(x / tau1)**mu1) + p2 * exp(-(x / tau2)**mu2)"
    bounds = {"mu1": (0, 1), "mu2": (0, 1)}
    res = fit_expression(formula, shared("cases/stretched_decay"), bounds=bounds)
    with unwarned():  # six parameters on ten rows: the search may say that it has not settled
        assert_reaches(res, "p2", -6.103)
        assert_reaches(res, "tau1", 1000)


def test_users_own_function_with_a_kink():
    def lines(x, x0, y0, k1, k2):
        return np.piecewise(
            x, [x < x0], [lambda x: k1 * (x - x0) + y0, lambda x: k2 * (x - x0) + y0]
        )

    res = fit_expression("y ~ lines(x, x0, y0, k1, k2)", shared("cases/own_function_kink"))
    same = fit("y ~ x + hinge(x, x0)", shared("cases/own_function_kink"))
    assert res.params["x0"] == pytest.approx(6, abs=0.01)
    assert res.ssr == pytest.approx(same.ssr, rel=1e-6)
    assert "x0" in str(res.summary()) and res.plot().axes
    for own, built_in in (("x0", "x0"), ("k1", "x")):
        found, expected = (np.array(ends(r.conf_set(t))) for r, t in ((res, own), (same, built_in)))
        assert_allclose(found, expected, rtol=0, atol=1e-3 * np.ptp(expected))


def logistic_groups(count, rows=25):
    random = np.random.default_rng(3)
    x, g = random.uniform(0, 10, count * rows), np.arange(count * rows) % count
    mid, top = random.uniform(3, 7, count), random.uniform(2, 5, count)
    y = top[g] * special.expit((x - mid[g]) / 0.7) + 0.15 * random.normal(size=len(x))
    return pd.DataFrame({"x": x, "y": y, "g": [f"g{level:02}" for level in g]})


BY_GROUP = "y ~ lo[g] + (hi[g] - lo[g]) / (1 + exp((mid[g] - x) / s[g]))"


def test_a_curve_for_each_of_eleven_groups_equals_separate_fits():
    data = logistic_groups(11)
    res = fit_expression(BY_GROUP, data)
    separate = {level: fit_expression(LOGISTIC, part) for level, part in data.groupby("g")}
    assert res.ssr == pytest.approx(sum(one.ssr for one in separate.values()), rel=1e-9)
    # With the pooled variance known, a group alone has the same rise at this level.
    alpha = stats.chi2.sf(stats.f.isf(0.05, 1, res.df_resid), 1)
    alone = separate["g07"].model.fit("fixed scale", {"scale": res.scale})
    for name in ("hi", "mid"):
        assert_allclose(ends(res.conf_set(f"{name}[g07]")), ends(alone.conf_set(name, alpha)), 1e-6)
    assert_allclose(
        res.get_prediction({"x": [2, 5], "g": ["g07", "g07"]}).conf_int(obs=True),
        alone.get_prediction({"x": [2, 5]}).conf_int(True, alpha),
        atol=1e-6,
    )


@pytest.mark.parametrize("target", ["mid[g00] - mid[g02]", "hi[g01] / hi[g02]"])
def test_contrast_of_groups_against_constrained_least_squares(target):
    data = logistic_groups(3)
    res, g = fit_expression(BY_GROUP, data), np.arange(75) % 3
    assert list(res.params.index[::3]) == ["lo[g00]", "hi[g00]", "mid[g00]", "s[g00]"]

    def mean(p):
        lo, hi, mid, s = p.reshape(4, 3)[:, g]
        return lo + (hi - lo) * special.expit((data.x.to_numpy() - mid) / s)

    function = (lambda p: p[6] - p[8]) if "mid" in target else (lambda p: p[4] / p[5])
    for end in ends(res.conf_set(target)):
        ssr = plain.constrained_ssr(mean, data.y.to_numpy(), function, end, [res.params])
        assert (ssr - res.ssr) / res.scale == pytest.approx(stats.f.isf(0.05, 1, 63), rel=1e-5)


def test_groups_with_treatment_contrasts_equal_groups_with_their_own_levels():
    data = broken_line(90, 2, noise=0.5)
    contrasts = fit("y ~ C(g) * x + hinge(x, t[g]):C(g)", data, weights="w")
    levels = fit_expression("y ~ a[g] + b[g] * x + c[g] * hinge(x, t[g])", data, weights="w")
    assert contrasts.is_proven and contrasts.ssr == pytest.approx(levels.ssr)
    for one, other in (("x", "b[a]"), ("C(g)[T.c]:x", "b[c] - b[a]"), ("t[b]", "t[b]")):
        assert_allclose(ends(contrasts.conf_set(one)), ends(levels.conf_set(other)), rtol=1e-6)
        assert contrasts.test_value(one, levels.conf_set(other).upper).pvalue == pytest.approx(
            0.05, rel=1e-4
        )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ A * (exp(-ka * x) - exp(-ke * x))",
        "y ~ 100 * ka / (V * (ka - ke)) * (exp(-ke * x) - exp(-ka * x))",
    ],
)
def test_summary_lists_the_solution_with_exchanged_rates(formula):
    x = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24] * 2)
    noise = 0.1 * np.random.default_rng(0).normal(size=20)
    data = {"x": x, "y": 8 * (np.exp(-0.1 * x) - np.exp(-1.5 * x)) + noise}
    res = fit_expression(formula, data)
    text = " ".join(str(res.summary()).split())
    assert "Another solution gives the very same curve" in text
    assert f"ka = {res.params['ke']:.5g}" in text and len(res.conf_set("ka").intervals) == 1
    other = fit_expression(formula, data, bounds=eval(text.split("bounds=")[1].split("}")[0] + "}"))
    assert_allclose(other.params[["ke", "ka"]], res.params[["ka", "ke"]], rtol=1e-6)
    assert_allclose(ends(other.conf_set("ke")), ends(res.conf_set("ka")), rtol=1e-5)
    assert "Another solution" not in str(other.summary())


def test_exchanging_whole_terms_needs_no_note():
    assert "Another" not in str(
        fit_expression(TWO_DECAYS, shared("cases/two_exponentials")).summary()
    )


@pytest.mark.parametrize(
    "formula", ["y ~ A * sin(w * x + phi)", "y ~ A * cos(2 * pi * (x - phi) / w)"]
)
def test_a_wave_keeps_to_one_period_of_its_phase(formula):
    x = np.linspace(0, 10, 40)
    y = np.sin(2 * x + 1) + 0.2 * np.random.default_rng(0).normal(size=40)
    res = fit_expression(formula, {"x": x, "y": y})
    assert_allclose(res.conf_int(), res.conf_int(method="wald"), atol=0.01)


def test_a_search_that_runs_out_says_so(monkeypatch):
    res = fit_expression(LOGISTIC, shared("cases/logistic_no_plateau"))
    monkeypatch.setattr("sm_nlci.profile.region.explore._MOST_CYCLES", 0)
    with pytest.warns(InferenceWarning, match="may be too short"):
        res.conf_set("mid")


@pytest.mark.parametrize("delay", [0.0, 1e6])
def test_a_long_call_shows_a_bar(monkeypatch, capsys, delay):
    monkeypatch.setattr("sm_nlci.numerics.progress.DELAY", delay)
    monkeypatch.setenv("SM_NLCI_PROGRESS", "1")
    res = fit(TWO_HINGES, broken_line())
    for call in (res.conf_int, lambda: res.inverse_prediction(3)):
        capsys.readouterr()
        call()
        assert ("steps" in capsys.readouterr().err) == (delay == 0)
    res.test_value("a", 3, "bootstrap", reps=19, progress=False)
    assert capsys.readouterr().err == ""


def test_a_very_low_level_near_the_edge_of_the_floats_holds_the_estimates():
    x = np.linspace(0.2, 10, 30)
    y = x + 0.1 * x * x + np.random.default_rng(0).normal(0, 0.2, 30)
    with unwarned():
        res = fit_expression("y ~ V * x**h / (K**h + x**h)", {"x": x, "y": y})
        table = res.conf_int(0.99)
    assert (table[0] <= res.params).all() and (res.params <= table[1]).all()
    assert np.ptp(table.loc["h"]) < 0.01


def test_a_minimum_of_the_subsample_that_overflows_on_all_the_rows():
    random = np.random.default_rng(6000)
    x, e, z = random.uniform(0, 10, 6000), random.normal(size=6000), random.normal(size=6000)
    data = {"x": x, "z": z, "y": x + np.maximum(x - 6, 0) + e}
    with unwarned():
        res = fit("y ~ x + hinge(x, t) + np.exp(-k * z)", data)
    assert abs(res.params["t"] - 6) < 0.2 and res.ssr < fit("y ~ x + hinge(x, t)", data).ssr
