import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from sm_nlci import SemilinearGLM, results_table

from ..helpers import BROKEN_LINE, fit


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x, firm = random.uniform(0, 10, 240), np.arange(240) % 24
    y = random.normal(firm / 10 - 0.3 * x + np.maximum(x - 5, 0))
    date = pd.date_range("2020-01-01", periods=240)
    return pd.DataFrame({"x": x, "y": y, "firm": firm, "date": date, "n": random.poisson(3, 240)})


def cells(table, label, below=0):
    rows = [re.findall(r">([^<]*)</t[hd]>", line) for line in table.as_html().splitlines()]
    return rows[[row[:1] for row in rows].index([label]) + below][1:]


def test_the_cells_are_the_summarys(data):
    ols = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    kink = fit(BROKEN_LINE, data, {"cov_type": "cluster"}, groups="firm", absorb="firm")
    count = SemilinearGLM.from_formula("n ~ x", data, family=sm.families.Poisson()).fit()
    table = results_table([ols, kink, count, smf.glm("n ~ x", data).fit()])
    row = kink.summary2().tables[1].loc["x"]
    stars = "*" * (row.iloc[3] < np.array([0.1, 0.05, 0.01])).sum()
    assert cells(table, "x")[:2] == [f"{ols.params.x:.3f}***", f"{row.iloc[0]:.3f}{stars}"]
    assert cells(table, "x", 1)[1] == f"[{row.iloc[4]:.3f}, {row.iloc[5]:.3f}]"
    assert float(cells(table, "theta")[1]) == pytest.approx(kink.params.theta, abs=1e-3)
    assert cells(table, "Clusters") == ["24", "24", "", ""]
    assert cells(table, "Absorbed effects") == ["", "firm", "", ""]
    assert cells(table, "Test for a break (theta), p")[1] == "&lt; 0.001"
    assert cells(results_table([ols], below="se"), "x", 1) == [f"({ols.bse.x:.3f})"]
    within = 1 - kink.ssr / smf.ols("y ~ C(firm)", data).fit().ssr
    assert kink.rsquared_within == pytest.approx(within)
    assert cells(table, "Within R²")[1] == f"{within:.3f}"
    bare = pickle.loads(pickle.dumps(kink))
    bare.remove_data()
    assert str(results_table(bare)) == str(results_table(kink))


def test_a_break_in_noise_has_no_stars_and_a_date_is_a_date(data):
    res = fit("n ~ step(date, theta)", data, trim=0.1)
    table = results_table({"Step": res})
    assert "*" not in cells(table, "step(date, theta)")[0]
    assert re.fullmatch(r"2020-\d\d-\d\d", cells(table, "theta")[0])


def test_labels_are_chosen_and_stay_text(data):
    res, label = fit(BROKEN_LINE, data), r"<b>50% & \input{x}_"
    table = results_table({label: res}, rename={"x": label}, keep=["theta", "x"])
    assert "Intercept" not in str(table) and str(table).index("\ntheta") < str(table).rindex(label)
    assert "<b>" not in table.as_html() and r"\input" not in table.as_latex()
    assert table.as_latex().count(r"50\% \&") == 2 and "$-$0." in table.as_latex()
    assert "Intercept" not in str(results_table([res], drop="Intercept"))
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        results_table([res], drop=["thet"])
    with pytest.raises(ValueError, match="two parameters of one fit"):
        results_table([res], rename={"x": "Intercept"})
    with pytest.raises(ValueError, match="takes fitted results"):
        results_table([res.model])
