"""Sets under other likelihoods against those of least squares, and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from statsmodels.genmod import families

from sm_nlci import SemilinearGLM, SemilinearModel

from ..helpers import unwarned
from ..oracle_likelihoods import LIKELIHOODS
from ..region_designs import case
from .test_every_likelihood import SHORT, fitted, profile_ends

SMALL = (12, 30)  # rows, few enough for sets in pieces and for infinite ends
NESTED = 1e-6  # of a set's size is rounding, by which a narrower set may stick out
PHASES = [Phase.generate]  # shrinking would take minutes

# Each model with one theta is a family with two, from whose formula a term is left out.
ONE_THETA = {
    "hinge": ("two_hinges", "y ~ x + hinge(x, a)", ("Intercept", "x", "hinge(x, a)"), "a"),
    "step": ("two_steps", "y ~ step(x, a)", ("Intercept", "step(x, a)"), "a"),
    "decay": ("hinge_decay", "y ~ np.exp(-k * x)", ("Intercept", "np.exp(-k * x)"), "k"),
}
TWO_THETAS = ["two_hinges", "two_steps", "faint_peak", "logistic"]
SEEDS = st.integers(0, 10_000)


def design_of(model, seed, respond, sizes):
    if model not in ONE_THETA:
        return case(model, seed, respond, sizes)
    family, formula, linear, theta = ONE_THETA[model]
    design = case(family, seed, respond, sizes)
    return replace(design, formula=formula, linear=linear, nonlinear=(theta,))


def model_of(kind, design, **options):
    build = getattr(kind, f"from_{design.kind}")
    data = {"x": design.x, "y": design.y}
    return build(design.formula, data, bounds=design.bounds, eval_env={"np": np}, **options)


def norm_next_to_two(design):
    return model_of(SemilinearModel, design).fit(norm=2.000001, use_t=True)


def gaussian_family(design):
    return model_of(SemilinearGLM, design, family=families.Gaussian()).fit()


def sizes_of(ends):
    """Each set's width, or where that is infinite, one more than the size of its finite end."""
    finite = np.where(np.isfinite(ends), ends, 0)
    is_bounded = np.isfinite(ends).all(axis=1)
    return np.where(is_bounded, np.ptp(finite, axis=1), 1 + np.abs(finite).max(axis=1))[:, None]


def check_against_least_squares(fit, model, seed, noise):
    def respond(rng, signal, has_constant):
        return signal + rng.normal(0, noise * signal.std(), len(signal))

    design = design_of(model, seed, respond, SMALL)
    with unwarned():
        expected = profile_ends(model_of(SemilinearModel, design).fit(), design)
        found = profile_ends(fit(design), design)
    agrees = np.isclose(found, expected, rtol=0, atol=SHORT * sizes_of(expected))
    assert agrees.all(), (found[~agrees], expected[~agrees])


@pytest.mark.parametrize(("model", "seed"), [("decay", 199), ("logistic", 1774)])
def test_means_that_run_off_beyond_the_data_agree(model, seed):
    check_against_least_squares(norm_next_to_two, model, seed, 1.5)


NEARLY_LEAST_SQUARES = pytest.mark.parametrize("fit", [norm_next_to_two, gaussian_family])
NOISES = pytest.mark.parametrize("noise", [0.15, 1.5], ids=["clear", "weak"])


@NEARLY_LEAST_SQUARES
@NOISES
@settings(max_examples=6, phases=PHASES)
@given(model=st.sampled_from(list(ONE_THETA)), seed=SEEDS)
def test_one_theta_has_the_sets_of_least_squares(fit, noise, model, seed):
    check_against_least_squares(fit, model, seed, noise)


@NEARLY_LEAST_SQUARES
@NOISES
@settings(max_examples=2, phases=PHASES)
@given(model=st.sampled_from(TWO_THETAS), seed=SEEDS)
def test_two_thetas_have_the_sets_of_least_squares(fit, noise, model, seed):
    check_against_least_squares(fit, model, seed, noise)


def check_nested(likelihood, model, seed):
    law = LIKELIHOODS[likelihood]
    design = design_of(model, seed, law.respond, law.sizes)
    with unwarned():
        res = fitted(design, likelihood)
        narrow, wide = (profile_ends(res, design, alpha) for alpha in (0.1, 0.05))
    slack = NESTED * sizes_of(narrow)[:, 0]
    is_nested = (wide[:, 0] <= narrow[:, 0] + slack) & (narrow[:, 1] <= wide[:, 1] + slack)
    assert is_nested.all(), (narrow[~is_nested], wide[~is_nested])


# Binary data separate and are dear. The binomial stands for them here, and the slow test has both.
QUICK_LIKELIHOODS = [name for name in LIKELIHOODS if name != "binary"]


@pytest.mark.parametrize("likelihood", QUICK_LIKELIHOODS)
@settings(max_examples=2, phases=PHASES)
@given(model=st.sampled_from(list(ONE_THETA)), seed=SEEDS)
def test_sets_with_one_theta_are_nested_in_the_level(likelihood, model, seed):
    check_nested(likelihood, model, seed)


@pytest.mark.parametrize("likelihood", QUICK_LIKELIHOODS)
@settings(max_examples=2, phases=PHASES)
@given(model=st.sampled_from(["two_steps", "faint_peak"]), seed=SEEDS)
def test_sets_with_two_thetas_are_nested_in_the_level(likelihood, model, seed):
    check_nested(likelihood, model, seed)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@settings(max_examples=25, phases=PHASES)
@given(model=st.sampled_from([*TWO_THETAS, *ONE_THETA]), seed=SEEDS)
def test_sets_are_nested_in_the_level_at_length(likelihood, model, seed):
    check_nested(likelihood, model, seed)


@pytest.mark.slow
@NEARLY_LEAST_SQUARES
@NOISES
@settings(max_examples=25, phases=PHASES)
@given(model=st.sampled_from([*TWO_THETAS, *ONE_THETA]), seed=SEEDS)
def test_the_sets_of_least_squares_at_length(fit, noise, model, seed):
    check_against_least_squares(fit, model, seed, noise)
