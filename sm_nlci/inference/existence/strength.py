"""How clearly the data show each term that holds a theta.

Where a term is weak, noise can move its theta far, and the F cutoff of a profile set is too low.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...exceptions import NotApplicableError
from ...formula import tree
from ...numerics.arrays import EPS, finite
from ...numerics.linalg import orthonormalise
from ..errors.reml import with_known_errors
from ..fitted_model import FittedModel, kept_with_fit
from .term_tests import alternative_for, null_columns

# In Davies' design of 21 rows, the worst profile set covers 90% at a t of 4, and 93% at 7.
CLEAR = 8.0
# A column adds to the span if more than this share of it is new.
_NEW = 1e-8


def _strength(fit: FittedModel, index: int) -> float:
    """The root of the F sum for a term, beside the null model and the other thetas' derivatives."""
    design, theta = fit.design, fit.optimum.theta
    null, terms = null_columns(fit, [index])
    is_plain = design.n_theta == 1 and not fit.is_robust
    if is_plain and (path := alternative_for(fit, design.mean.theta_names[0]).path) is not None:
        return float(np.sqrt(max(path.problem.null_ssr - path.ssr, 0) / fit.variance))
    sharing = frozenset().union(*map(tree.parameters, terms))
    others = [k for k, name in enumerate(design.mean.theta_names) if name not in sharing]
    slopes = finite(design.slopes(fit.tangent.slope_point)[others])
    vectors = np.r_[design.vectors(null, theta), slopes, design.vectors(terms, theta)]
    own = orthonormalise(vectors, vectors[:0], _NEW).basis[-len(terms) :]
    coordinates = own @ (
        fit.resid
        + design.whitener(design.fitted(fit.params) - design.raw([design.mean.offset], theta)[0])
    )
    variance = fit.variance
    if fit.is_robust:
        along = coordinates @ own @ fit.tangent.basis.T
        variance = max(variance, along @ fit.meat @ along / (along @ along + EPS * variance))
    return float(np.sqrt(coordinates @ coordinates / variance))


def simulable(fit: FittedModel) -> list[int]:
    """The thetas that move only columns with a coefficient. The others have no term to lose."""
    if fit.is_exact or fit.design.space.is_local:
        return []
    mean = fit.design.mean
    return [
        k for k, name in enumerate(mean.theta_names) if name not in tree.parameters(mean.offset)
    ]


@kept_with_fit()
def weak_terms(fit: FittedModel) -> dict[int, float]:
    """The thetas whose terms are not clear, with their strengths."""
    if (known := with_known_errors(fit)) is not fit:
        return weak_terms(known)
    found = {}
    for index in simulable(fit):
        with suppress(NotApplicableError):  # no hypothesis removes it
            found[index] = _strength(fit.working, index)
    return {k: value for k, value in found.items() if value < CLEAR}
