"""What users of notebooks, editors and statsmodels' other tools do without thinking."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.imputation import mice
from statsmodels.stats.mediation import Mediation
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_hac

from sm_nlci import SemilinearGLM, SemilinearModel, hinge, select_breaks
from sm_nlci.exceptions import DataError, NotApplicableError
from sm_nlci.numerics import progress
from sm_nlci.numerics.arrays import sobol

from ..helpers import BROKEN_LINE, fit

PROGRAM = """
from sm_nlci import SemilinearGLM, SemilinearModel, SemilinearPHReg
res = SemilinearModel.from_formula("y ~ x", {}).fit()
glm = SemilinearGLM.from_formula("y ~ x", {}).fit()
cox = SemilinearPHReg.from_formula("y ~ x", {}, "d").fit()
ends: float = res.conf_set("x").lower + res.rsquared + glm.deviance + cox.n_events + res.scale
res.pvalues.loc["x"], res.resid.iloc[0], res.cov_params().loc["x"], glm.tvalues.loc["x"]
res.conf_sett
glm.rsquared
cox.summry
"""


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, 120)
    frame = pd.DataFrame({"x": x, "z": random.normal(size=120), "g": np.arange(120) // 4})
    return frame.assign(
        y=frame.z + 2 * hinge(x, 5) + random.normal(size=120),
        k=random.poisson(3 * np.exp(0.5 * hinge(x, 5))),
        times=random.integers(0, 4, 120),
        years=random.uniform(1, 2, 120),
    )


@pytest.mark.slow
def test_a_type_checker_sees_the_results(tmp_path):
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--cache-dir", str(tmp_path), "-c", PROGRAM]
    command += ["--config-file=", "--ignore-missing-imports"]
    text = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    errors = [line.split(":")[1] for line in text.stdout.splitlines() if ": error" in line]
    assert errors == ["8", "9", "10"]


def test_an_editor_completes_the_results():
    jedi = pytest.importorskip("jedi")
    script = jedi.Script(PROGRAM + "res.", project=jedi.Project(Path(__file__).parents[2]))
    assert {"conf_set", "summary", "params", "rsquared"} <= {c.name for c in script.complete()}


def test_objects_show_themselves(data):
    renamed = data.rename(columns={"x": "<b>"})
    res = fit("y ~ hinge(Q('<b>'), theta)", renamed)
    shown = [res, res.get_prediction(), res.get_margeff(), res.conf_set(res.params.index[1])]
    for one in [*shown, res.test_term("theta"), select_breaks("y ~ x", data, "x", max_breaks=1)]:
        assert " at 0x" not in repr(one) and len(repr(one).splitlines()) < 20
        assert "<b>'" not in one._repr_html_() and "<td><b>" not in one._repr_html_()
    assert f"{res.params['theta']:.5g}" in repr(res) and "&lt;b&gt;" in res._repr_html_()
    res.remove_data()
    assert "120 rows" in repr(res)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    "kind, switch, is_shown",
    [(Terminal, "", True), (Terminal, "0", False), (io.StringIO, "", False)]
    + [(io.StringIO, "1", True), (type(None), "1", False)],
)
def test_the_bar_needs_someone_to_watch(monkeypatch, kind, switch, is_shown):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setenv("SM_NLCI_PROGRESS", switch)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress.watch():
        progress.tick()
        assert list(progress.counted(range(3), 3)) == [0, 1, 2]
    assert bool(stream and stream.getvalue()) == is_shown


def test_multiple_imputation(data):
    frame = data[["x", "y", "z"]].assign(z=data.z.where(data.index % 9 > 0))
    formula = "y ~ z + hinge(x, theta)"
    pooled = mice.MICE(formula, SemilinearModel, mice.MICEData(frame)).fit(1, 3)
    whole = fit(formula, data)
    assert (np.abs(pooled.params - whole.params) < 2 * whole.bse).all()


def test_mediation_is_refused_with_a_way_round(data):
    outcome = SemilinearModel.from_formula("y ~ z + k + hinge(x, theta)", data)
    with pytest.raises(NotApplicableError, match="ordinary formula"):
        Mediation(outcome, smf.ols("k ~ z", data), "z", "k").fit(n_rep=2)


def test_sandwiches_beside_a_step(data):
    res = fit("y ~ z + step(x, theta)", data)
    peer = smf.ols(f"y ~ z + I(x > {res.params['theta']!s})", data.assign()).fit()
    order = [0, 2, 1]
    for function, given in ((cov_hac, 2), (cov_cluster, data.g.to_numpy())):
        ours = function(res, given, use_correction=False)
        theirs = function(peer, given, use_correction=False)
        assert_allclose(ours[:3, :3], theirs[np.ix_(order, order)])
        assert np.isnan(ours[3]).all() and np.isnan(ours[:, 3]).all()


def test_edits_to_a_summary_reach_every_form(data):
    res = fit(BROKEN_LINE, data)
    first, second = res.summary(), res.summary2()
    first.add_extra_txt(["Added 5%"])
    first.tables[0].title = "Retitled"
    second.add_text("Added 5%")
    second.add_title("Retitled")
    second.add_df(pd.DataFrame({"Extra": [1.25]}, ["row"]))
    second.add_df(pd.DataFrame({"Corner": [1], "b": [2]}), index=False)
    assert "Corner" in second.as_html() and "Corner" in second.as_latex()
    for summary in (first, second):
        assert "Added 5%" in summary.as_html() and r"Added 5\%" in summary.as_latex()
        assert "Retitled" in summary.as_html() and "Retitled" in summary.as_latex()
    assert "Extra" in second.as_html() and "row & 1.2500" in second.as_latex()
    del first.tables[1]
    assert "Intercept" not in first.as_html()


def test_an_earlier_fit_stays_in_view(data):
    ax = Figure().subplots()
    fit(BROKEN_LINE, data).plot(ax=ax)
    fit(BROKEN_LINE, data.assign(y=data.y + 100)).plot(ax=ax)
    assert ax.get_ylim()[0] < data.y.min() and ax.get_ylim()[1] > data.y.max() + 100


def test_sobol_points_do_not_depend_on_how_scipy_is_seeded():
    assert_allclose(
        sobol(6, 2, 3)[[0, 5]], [[0.69940588, 0.53469226], [0.12799839, 0.30661069]], atol=1e-8
    )
    cells = (sobol(64, 5, 1) * 64).astype(int)
    assert (np.sort(cells, axis=0) == np.arange(64)[:, None]).all()


def poisson(formula, data, **options):
    ours = SemilinearGLM.from_formula(formula, data, family="poisson", **options).fit()
    return ours, smf.glm(formula, data, family=sm.families.Poisson(), **options).fit(tol=1e-13)


def test_frequency_weights(data):
    options = {"freq_weights": data.times.to_numpy(), "exposure": data.years.to_numpy()}
    ours, theirs = poisson("k ~ x", data, **options)
    for name in ("params", "bse", "llf", "deviance", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert len(ours.get_influence().summary_frame()) == data.times.sum()
    with pytest.raises(DataError, match="whole numbers"):
        SemilinearGLM.from_formula("k ~ x", data, freq_weights="years")
    outside = data.z.to_numpy()  # noqa: F841
    alike = np.tile([0, 2], 60)  # as many rows as before
    for formula in ("k ~ lag(x)", "k ~ outside"):
        with pytest.raises(NotApplicableError, match="repeats the rows"):
            SemilinearGLM.from_formula(formula, data, freq_weights=alike)
    with pytest.raises(NotApplicableError, match="by name"):
        ours.model.fit("cluster", {"groups": data.g})


def test_influence_in_a_glm(data):
    ours, theirs = poisson("k ~ x + z", data)
    expected = theirs.get_influence(observed=False).summary_frame()
    found = ours.get_influence().summary_frame()
    assert list(found) == list(expected)
    assert_allclose(found, expected, rtol=1e-4)
    for name in ("d_linpred", "d_linpred_scaled", "d_fittedvalues"):
        mine, peer = (getattr(res.get_influence(), name) for res in (ours, theirs))
        assert_allclose(mine, peer, rtol=1e-4)


@pytest.mark.parametrize("which, average", [("mean", False), ("linear", False), ("mean", True)])
def test_columns_and_averages_of_glm_predictions(data, which, average):
    ours, theirs = poisson("k ~ x", data)
    options = {"which": which, "average": average}
    options |= {"agg_weights": data.years.to_numpy() / data.years.mean()} if average else {}
    expected = theirs.get_prediction(data, **options).summary_frame()
    found = ours.get_prediction(data, "delta", **options).summary_frame()
    assert_allclose(found[list(expected)], expected, rtol=1e-5)


def test_the_average_has_the_profile_interval_of_the_total(data):
    res = SemilinearGLM.from_formula("k ~ hinge(x, theta)", data, family="poisson").fit()
    total = data.k.sum()

    def excess(mean):  # with an intercept, the total's likelihood is that of one Poisson count
        return 2 * (mean - total - total * np.log(mean / total)) - stats.chi2.isf(0.05, 1)

    ends = [optimize.brentq(excess, total, total * side) / len(data) for side in (0.5, 2)]
    assert_allclose(res.get_prediction(average=True).conf_int()[0], ends, rtol=1e-5)
    by_label = res.get_prediction(average=True, agg_weights=data.x.sort_values())
    assert_allclose(by_label.predicted, np.average(res.fittedvalues, weights=data.x))
