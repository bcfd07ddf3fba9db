"""Davies' bound for a test whose parameter exists only under the alternative."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics.arrays import Array
from ...profile.cutoffs import f_tail
from ...profile.grid import vertices
from ...profile.one_theta import OneThetaProfile


def curve_length(path: OneThetaProfile) -> float:
    """The angle that the one moving column turns through over the whole range of theta."""
    if formulas := path.scan.formulas:
        return float(formulas.arc_length(np.array([path.scan.limits[1]]))[0])
    if (coarse := path.scan.coarsened()) is not path.scan:
        path = OneThetaProfile(coarse)
    return float(path.scan.arcs(vertices(path, 2 * path.problem.null_ssr, 1000))[0].sum())


def tube_tail(square: Any, length: float, df: float, power: float) -> Array:
    """The chance that t**2 passes `square` at the start of a curve or rises through it later."""
    decay = np.exp(-square / 2) if np.isinf(df) else (1 + square / df) ** (-power / 2)
    return f_tail(square, 1, df) + length / np.pi * decay


def davies_bound(path: OneThetaProfile, known_variance: float | None) -> tuple[float, float]:
    """The greatest |t| of the moving column, and the bound on its p-value."""
    problem = path.problem
    df = problem.design.nobs - len(problem.fixed) - 1 if known_variance is None else np.inf
    variance = known_variance or max(path.ssr, problem.noise) / df
    gain = problem.null_ssr - path.ssr
    greatest = float(np.sqrt(gain / variance)) if gain > 100 * problem.noise else 0.0
    return greatest, min(1.0, float(tube_tail(greatest**2, curve_length(path), df, df - 1)))
