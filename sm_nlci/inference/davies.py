"""Davies' bound for a test whose parameter exists only under the alternative."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..design.arrays import Array
from ..solve.curve import CurveScan
from ..solve.lattice import vertices
from ..solve.path import Path
from ..solve.scan import BreakScan
from .fit import f_tail


def curve_length(path: Path) -> float:
    """The angle that the one moving column turns through over the whole range of theta."""
    if isinstance(path, BreakScan):
        return float(path.arc_length(np.array([path.limits[1]]))[0])
    assert isinstance(path, CurveScan)
    if path.coarse is not path.problem:
        path = CurveScan(path.coarse)
    return float(path.arcs(vertices(path, 2 * path.problem.null_ssr, 1000))[0].sum())


def tube_tail(square: Any, length: float, df: float, power: float) -> Array:
    """The chance that t**2 passes `square` at the start of a curve or rises through it later."""
    decay = np.exp(-square / 2) if np.isinf(df) else (1 + square / df) ** (-power / 2)
    return f_tail(square, 1, df) + length / np.pi * decay


def davies_bound(path: Path, known_variance: float | None) -> tuple[float, float]:
    """The greatest |t| of the moving column, and the bound on its p-value."""
    problem = path.problem
    df = problem.design.nobs - len(problem.fixed) - 1 if known_variance is None else np.inf
    variance = known_variance or max(path.ssr, problem.noise) / df
    gain = problem.null_ssr - path.ssr
    greatest = float(np.sqrt(gain / variance)) if gain > 100 * problem.noise else 0.0
    return greatest, min(1.0, float(tube_tail(greatest**2, curve_length(path), df, df - 1)))
