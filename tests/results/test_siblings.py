"""The results of least squares and of a GLM share a base, which holds only what both have."""

import pickle

import numpy as np
import pytest

from sm_nlci import SemilinearGLMResults, SemilinearResults
from sm_nlci.results.least_squares import LeastSquaresResults

from ..glm.designs import fit_glm
from ..helpers import fit

DATA = {"x": np.arange(12.0), "y": [1, 0, 2, 1, 3, 2, 5, 4, 4, 7, 6, 9]}


def test_both_are_semilinear_results_and_neither_is_the_other():
    line, counts = fit("y ~ x", DATA), fit_glm("y ~ x", DATA, "Poisson")
    for res, own, other in [
        (line, LeastSquaresResults, SemilinearGLMResults),
        (counts, SemilinearGLMResults, LeastSquaresResults),
    ]:
        for one in (res._results, pickle.loads(pickle.dumps(res))._results):
            assert isinstance(one, SemilinearResults) and type(one) is own
            assert not isinstance(one, other)


@pytest.mark.parametrize("name", ["rsquared", "rsquared_adj", "ess", "mse_model", "mse_total"])
def test_a_glm_inherits_no_sum_of_squares_and_says_what_it_has(name):
    res = fit_glm("y ~ x", DATA, "Poisson")
    assert name not in dir(res) and name in dir(fit("y ~ x", DATA))
    with pytest.raises(AttributeError, match=f"A GLM has no {name}. See deviance"):
        getattr(res, name)


@pytest.mark.parametrize("name, words", [("rho", "ar=1"), ("nothing", "no attribute 'nothing'")])
def test_other_missing_attributes_keep_their_messages(name, words):
    with pytest.raises(AttributeError, match=words):
        getattr(fit_glm("y ~ x", DATA, "Poisson"), name)
