"""What serves any loss gives, for the squared loss, the answers of the least-squares path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_nlci.design.trial_values import trial_values
from sm_nlci.inner.base import InnerFit
from sm_nlci.inner.least_squares import LeastSquares
from sm_nlci.inner.losses import SquaredLoss
from sm_nlci.optimize.any_loss import SearchedOptimum

from ..helpers import BROKEN_LINE, broken_line, fit, unwarned

ROWS = np.arange(80)
DATA = broken_line(len(ROWS), change=3, noise=0.5)
CASES = {
    "hinge": (BROKEN_LINE, {}),
    "weights": (BROKEN_LINE + " + z", {"weights": "w"}),
    "correlated": (BROKEN_LINE, {"sigma": 0.4 ** np.abs(ROWS - ROWS[:, None])}),
    "step": ("y ~ x * step(x, theta)", {}),
    "smooth": ("y ~ np.exp(k * x) + z", {}),
    "offset": ("y ~ x + offset(3 * hinge(x, theta))", {}),
    "cable": ("y ~ x + bent_cable(x, theta, delta)", {}),
    "two breaks": ("y ~ x + hinge(x, a) + hinge(x, b)", {}),
}


@pytest.fixture(scope="module", params=CASES)
def profile(request):
    formula, options = CASES[request.param]
    with unwarned():
        return fit(formula, DATA, **options)._fit.profile


def test_regress_agrees_with_the_projection(profile):
    inner = SquaredLoss().inner_fit(profile.design)
    theta = np.r_[profile.theta[None], trial_values(profile.design, 16)]
    fast, plain = inner.fits(theta), InnerFit.fits(inner, theta)
    regular = np.isfinite(fast.regular_ssr)
    assert regular.sum() > 8
    fast, plain = fast.pick(regular), plain.pick(regular)
    assert_allclose(plain.ssr, fast.ssr, rtol=1e-8)
    assert_allclose(plain.beta, fast.beta, rtol=1e-6)
    assert_allclose(*(f.root @ f.root.swapaxes(1, 2) for f in (plain, fast)), rtol=1e-6)


def test_regress_on_any_columns():
    random = np.random.default_rng(0)
    columns, y = random.normal(size=(3, 4, len(ROWS))), random.normal(size=(3, len(ROWS)))
    columns[1, 2, 5] = y[2, 0] = np.nan
    before = columns.copy()
    with np.errstate(all="ignore"):
        ssr, beta, root = LeastSquares(fit(BROKEN_LINE, DATA)._fit.design).regress(columns, y)
    expected, (least,), *_ = np.linalg.lstsq(columns[0].T, y[0], rcond=None)
    assert_allclose(ssr, [least, np.inf, np.inf])
    assert_allclose(beta[0], expected)
    assert_allclose(root[0] @ root[0].T, np.linalg.inv(columns[0] @ columns[0].T))
    assert_allclose(columns, before)


def test_the_generic_search_finds_the_least_squares_optimum(profile):
    # A poor start in place of the least-squares minima, which would give the answer away.
    start = trial_values(profile.design, 16)
    start = start[profile.design.space.allows(start)]
    ssr = profile.problem.fits(start).regular_ssr
    start = start[[np.where(np.isfinite(ssr), ssr, 0).argmax()]]
    with np.errstate(all="ignore"):
        found = SearchedOptimum(SquaredLoss(), profile.problem, start, profile.scan)
    # With two breaks the generic descent stops about 1e-8 above the exact minimum.
    assert_allclose(found.ssr, profile.ssr, rtol=1e-7)
    assert_allclose(found.params, profile.params, rtol=1e-3)
