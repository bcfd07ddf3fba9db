"""What serves any loss gives, for the squared loss, the answers of the least-squares path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sm_nlci.design.trials.values import trial_values
from sm_nlci.inner.base import EndTasks
from sm_nlci.inner.estimands import Constraints, LinearEstimands
from sm_nlci.inner.iterative.surface import IterativeSurface
from sm_nlci.inner.losses.lp import LpLoss
from sm_nlci.optimize.guided_scan import GuidedScan
from sm_nlci.optimize.minimum import corrected_minimum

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


def iterative(profile):
    likelihood = LpLoss(2).likelihood(profile.design)
    return IterativeSurface(likelihood, likelihood.first_reference())


@np.errstate(all="ignore")
def test_the_iterative_surface_agrees_with_the_closed_forms(profile):
    theta = np.r_[profile.theta[None], trial_values(profile.design, 16)]
    regular = np.isfinite(profile.problem.fits(theta).regular_ssr)
    assert regular.sum() > 8
    theta, m = theta[regular], profile.design.n_linear
    which = np.arange(len(theta)) % m
    estimands, found = LinearEstimands(np.eye(len(profile.params))[:m], m), []
    for surface in (profile.problem, iterative(profile)):
        fits = surface.fits(theta)
        thin = surface.project(theta, thin=True).fits
        ends = surface.ends(thin, estimands, EndTasks(which, (-1.0) ** which, 1.1 * fits.ssr))
        held = surface.held(fits, Constraints(estimands, which[:, None], np.ones((len(theta), 1))))
        slopes = surface.slopes(thin, held[1])
        covariance = fits.root @ fits.root.swapaxes(1, 2)
        found.append([fits.ssr, fits.beta, covariance, *ends, *held, slopes.gram, slopes.pull])
    for plain, own in zip(*found):
        assert_allclose(own, plain, rtol=1e-6, atol=1e-7 * np.abs(plain[0]).max() + 1e-6)


def test_the_generic_search_finds_the_least_squares_optimum(profile):
    # A poor start in place of the least-squares minima, which would give the answer away.
    start = trial_values(profile.design, 16)
    start = start[profile.design.space.allows(start)]
    ssr = profile.problem.fits(start).regular_ssr
    start = start[[np.where(np.isfinite(ssr), ssr, 0).argmax()]]
    with np.errstate(all="ignore"):
        if profile.scan:
            found = GuidedScan(iterative(profile), profile.scan)
        else:
            found = corrected_minimum(iterative(profile), start)
        fits = found.surface.fits(found.theta[None])
    assert_allclose(fits.ssr, profile.ssr, rtol=1e-7)
    assert_allclose(fits.params[0], profile.params, rtol=1e-3)
