"""Regression with breaks, thresholds and nonlinear terms, and confidence sets to trust."""

from . import _moved, datasets, exceptions
from .averaging import compare_models
from .by_group.call import fit_by
from .comparison import results_table
from .coverage import coverage_study
from .formula.terms import bent_cable, hinge, hinge_left, hyperbola, offset, step
from .formula.terms.curves import (
    asymptotic,
    box_cox,
    gompertz,
    linear_plateau,
    log_logistic,
    logistic,
    michaelis_menten,
    quadratic_plateau,
    weibull,
)
from .formula.terms.lags import adstock, lag
from .formula.terms.shapes import (
    cosinor,
    exponential_decay,
    gaussian_peak,
    hormesis,
    log_logistic5,
    lorentzian_peak,
    voigt_peak,
)
from .glm import SemilinearGLM
from .inference.outcomes import ConfidenceSet
from .model import SemilinearModel
from .results import SemilinearResults
from .results.glm import SemilinearGLMResults
from .results.objects import ConfidenceCurve, ConfidenceRegion
from .results.survival import SemilinearPHRegResults
from .selection import select_breaks
from .survival import SemilinearPHReg

_moved.register()

__all__ = [
    "ConfidenceCurve",
    "ConfidenceRegion",
    "ConfidenceSet",
    "SemilinearGLM",
    "SemilinearGLMResults",
    "SemilinearModel",
    "SemilinearPHReg",
    "SemilinearPHRegResults",
    "SemilinearResults",
    "adstock",
    "asymptotic",
    "bent_cable",
    "box_cox",
    "coverage_study",
    "datasets",
    "exceptions",
    "fit_by",
    "compare_models",
    "cosinor",
    "exponential_decay",
    "gaussian_peak",
    "hormesis",
    "log_logistic5",
    "lorentzian_peak",
    "voigt_peak",
    "gompertz",
    "hinge",
    "hinge_left",
    "hyperbola",
    "lag",
    "linear_plateau",
    "log_logistic",
    "logistic",
    "michaelis_menten",
    "offset",
    "quadratic_plateau",
    "results_table",
    "select_breaks",
    "step",
    "weibull",
]
