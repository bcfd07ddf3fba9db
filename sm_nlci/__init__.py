"""Regression with breaks, thresholds and nonlinear terms, and confidence sets to trust."""

from . import _moved, datasets, exceptions
from .coverage import coverage_study
from .formula.terms import bent_cable, hinge, hinge_left, hyperbola, offset, step
from .formula.terms.curves import (
    asymptotic,
    gompertz,
    linear_plateau,
    log_logistic,
    logistic,
    michaelis_menten,
    quadratic_plateau,
    weibull,
)
from .glm import SemilinearGLM
from .inference.outcomes import ConfidenceSet
from .model import SemilinearModel
from .results import SemilinearResults
from .results.glm import SemilinearGLMResults
from .results.objects import ConfidenceCurve, ConfidenceRegion
from .selection import select_breaks

_moved.register()

__all__ = [
    "ConfidenceCurve",
    "ConfidenceRegion",
    "ConfidenceSet",
    "SemilinearGLM",
    "SemilinearGLMResults",
    "SemilinearModel",
    "SemilinearResults",
    "asymptotic",
    "bent_cable",
    "coverage_study",
    "datasets",
    "exceptions",
    "gompertz",
    "hinge",
    "hinge_left",
    "hyperbola",
    "linear_plateau",
    "log_logistic",
    "logistic",
    "michaelis_menten",
    "offset",
    "quadratic_plateau",
    "select_breaks",
    "step",
    "weibull",
]
