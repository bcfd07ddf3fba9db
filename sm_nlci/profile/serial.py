"""A design with AR(1) errors at a known rho, and the best rho for a function of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import optimize

from ..design.design import Design
from ..design.errors.serial import GREATEST_Z, Autoregressive

# The accuracy of atanh(rho). A minimiser finds it only to about the root of the rounding error.
_TOLERANCE = 1e-8


def at_rho(design: Design, rho: float) -> Design:
    """A design with AR(1) errors, with this correlation taken as known."""
    errors = cast(Autoregressive, design.whitener.without_effects)
    return replace(design, whitener=design.whitener.with_errors(replace(errors, rho=float(rho))))


def z_error(rho: float, nobs: int) -> float:
    """The standard error of atanh(rho). The first row's variance keeps it finite near rho = 1."""
    return float((nobs * (1 - rho**2) + 1) ** -0.5)


def best_z(deviance: Callable[[float], float]) -> float:
    """The atanh(rho) that minimises a function of rho with one minimum."""
    limits, accuracy = (-GREATEST_Z, GREATEST_Z), {"xatol": _TOLERANCE}
    found = optimize.minimize_scalar(lambda z: deviance(np.tanh(z)), None, limits, options=accuracy)
    return float(found.x)
