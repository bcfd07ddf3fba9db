import os

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats

from sm_nlci import SemilinearModel, coverage_study
from sm_nlci.exceptions import NotApplicableError

from .helpers import BROKEN_LINE, broken_line, fit

DATA = broken_line(20)


def test_against_a_plain_loop():
    model, drawn = SemilinearModel.from_formula(BROKEN_LINE, DATA, trim=0.2), {}

    def errors(rng, size):
        values = rng.standard_normal(size)
        drawn[values[0]] = values
        return values

    truth = {"Intercept": 1, "x": 0, "hinge(x, theta)": 1.5, "theta": 5}
    study = coverage_study(model, truth, scale=4, errors=errors, reps=30, alpha=0.3)
    fits = [
        fit(BROKEN_LINE, DATA.assign(y=model.predict(truth) + 2 * e), trim=0.2)
        for e in drawn.values()
    ]
    assert len(fits) == 30 and len(study) == 8
    for row in study.itertuples():
        sets = [res.conf_set(row.target, 0.3, row.method) for res in fits]
        assert row.coverage == np.mean([truth[row.target] in found for found in sets])
        assert_allclose(row.mean_length, np.mean([found.length for found in sets]))
        assert_allclose(row.simulation_error**2, row.coverage * (1 - row.coverage) / 30)
        assert row.power == np.mean([res.test_term("theta").pvalue <= 0.3 for res in fits])


@pytest.mark.parametrize(
    "name, law",
    [
        ("normal", stats.norm()),
        ("t", stats.t(5)),
        ("Laplace", stats.laplace()),
        ("logistic", stats.logistic()),
        ("uniform", stats.uniform()),
        ("Gumbel", stats.gumbel_r()),
        ("skew normal", stats.skewnorm(5)),
    ],
)
def test_errors_follow_their_law_with_unit_variance(name, law):
    from sm_nlci.coverage import _ERRORS

    values = _ERRORS[name.lower().replace(" ", "-")](np.random.default_rng(0), 50_000, 5)
    assert stats.kstest(law.mean() + law.std() * values, law.cdf).pvalue > 0.001
    study = coverage_study(fit("y ~ x", DATA, weights="w"), errors=name, reps=100, targets="x")
    assert study.coverage.between(0.88, 1).all() and "power" not in study


def test_refusals(renal):
    with pytest.raises(NotApplicableError, match="'clr' does not apply to 'x'"):
        coverage_study(renal, targets=["x"], methods=["clr"])
    with pytest.raises(ValueError, match="true `params`"):
        coverage_study(renal.model)
    with pytest.raises(ValueError, match="must return 8 finite numbers"):
        coverage_study(renal, errors=lambda rng, size: rng.normal(size=3))


def small_study(res, **options):
    resamples = {"bootstrap": {"reps": 39}}
    methods = ["profile", "bootstrap"]
    return coverage_study(
        res, targets=["theta"], methods=methods, method_options=resamples, reps=45, **options
    )


def test_short_work_is_quiet_and_seeds_matter(renal, capsys):
    one, other = (coverage_study(renal, targets="theta", reps=25, rng=seed) for seed in (0, 1))
    assert capsys.readouterr() == ("", "")
    assert not one.equals(other)


def test_workers_change_nothing():
    res = fit("y ~ center(x) + hinge(x, theta) + np.log(w)", DATA)
    pd.testing.assert_frame_equal(small_study(res, n_jobs=2), small_study(res))


def test_dask_cluster_gives_the_numbers_of_one_process(renal):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(
            **options, dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config("dask"):
            found = small_study(renal, n_jobs=-1)
            caller = os.getpid()

            def errors(random, size):  # all but the trial draws must come from a worker
                return random.normal(size=size) * (1 if os.getpid() == caller else 1e-3)

            marked = coverage_study(renal, targets=["x"], errors=errors, reps=40, n_jobs=-1)
            exact = renal.test_term("theta", "exact", n_jobs=-1)
        ran = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(ran.values()) >= 2
    assert (marked.mean_length < 0.01 * renal.bse.x).all()
    pd.testing.assert_frame_equal(found, small_study(renal))
    assert exact == renal.test_term("theta", "exact")
