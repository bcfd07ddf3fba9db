"""The scale of Huber's loss: the one that the residuals of the fit at that scale give back.

As in statsmodels' `RLM`, it is their median absolute value over 0.6745. At one theta, reweighted
least squares finds the coefficients and the scale together. The scale moves the best theta only a
little, and theta moves the scale only a little. So the two are alternated: first in the valley at
hand, and then by the global search, until that stays in the same valley.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import special

from ..design.design import Design
from ..exceptions import DataError
from ..inner.least_squares import LeastSquares
from ..inner.losses.huber import HuberLoss
from ..numerics.arrays import EPS, Array, finite
from .optimum import Optimum

_Found = TypeVar("_Found", bound=Optimum)

_NORMAL_MEDIAN = float(special.ndtri(0.75))
# The scale has settled when it changes by less than this share: at one theta, and as theta moves.
_AT_ONE_THETA = 1e-8
_SETTLED = 1e-5
# The most rounds of each kind. A break that swings between two places never settles.
_MOST_REWEIGHTINGS = 200
_MOST_LOCAL = 12
_MOST_GLOBAL = 4
# A scale below this share of the residuals' mean size is zero.
_NO_SCALE = 1e-9


def _scale_at(
    problem: LeastSquares, theta: Array, t: float, near: Array | None
) -> tuple[float, Array]:
    """The scale and the residuals. `near` are the residuals of a similar fit."""
    found = problem.project(theta[None], thin=True)
    basis = np.concatenate([problem.basis, found.basis[0]])
    basis = basis[basis.any(axis=1)]
    plain = found.resid[0]
    resid = plain if near is None else near
    scale = 0.0
    for turn in range(_MOST_REWEIGHTINGS):
        before = scale
        sizes = np.abs(resid)
        scale = float(np.median(sizes)) / _NORMAL_MEDIAN
        if scale <= _NO_SCALE * sizes.mean():
            raise DataError(
                "Over half of the rows lie exactly on the fit, or some residual is a billion times "
                "theirs. So the robust scale is as good as zero, and Huber's loss has no corner. "
                "Fit the median, with quantile=0.5."
            )
        if turn > 1 and abs(scale - before) <= _AT_ONE_THETA * scale:
            break
        weighted = basis * HuberLoss(t, scale).row_weights(resid)
        resid = plain - np.linalg.solve(weighted @ basis.T, weighted @ plain) @ basis
    return scale, resid


def _newton_step(design: Design, theta: Array, loss: HuberLoss, resid: Array) -> Array:
    """The move of theta that is best in the tangent model, if no row crosses the corner."""
    m = design.n_linear
    columns = design.vectors(design.mean.columns, theta)
    fitted = design.residuals(np.r_[np.zeros(m), theta]) - resid
    beta = np.linalg.lstsq(columns.T, fitted, rcond=None)[0]
    jacobian = np.r_[columns, finite(design.slopes(np.r_[beta, theta]))]
    lengths = np.linalg.norm(jacobian, axis=1) + EPS**2
    jacobian /= lengths[:, None]
    inner = jacobian[:, np.abs(resid) <= loss.corner]
    step = np.linalg.lstsq(inner @ inner.T, jacobian @ loss.scores(resid), rcond=None)[0]
    return (step / lengths)[m:]


def _in_valley(
    problem: LeastSquares, theta: Array, loss: HuberLoss, resid: Array
) -> tuple[float, Array]:
    """The scale and the residuals near the minimum that theta leads to."""
    space = problem.design.space
    step = _newton_step(problem.design, theta, loss, resid)
    for _ in range(_MOST_LOCAL):
        trial = space.repair(theta + step)
        if not step.any() or not space.allows(trial):
            break
        if not np.isfinite(problem.fits(trial[None]).regular_ssr[0]):
            step = step / 2
            continue
        scale, moved = _scale_at(problem, trial, loss.t, resid)
        is_settled = abs(scale - loss.scale) <= _SETTLED * scale
        new = HuberLoss(loss.t, scale)
        if new.objective(moved) <= new.objective(resid):
            theta, loss, resid = trial, new, moved
            step = _newton_step(problem.design, theta, loss, resid)
        else:
            step = step / 2
        if is_settled:
            break
    return loss.scale, resid


def rescaled(
    design: Design, theta: Array, t: float, search: Callable[[HuberLoss], _Found]
) -> tuple[HuberLoss, _Found]:
    """From the least squares' theta. `search` gives the global minimum of a loss."""
    problem = LeastSquares(design)
    scale, resid = _scale_at(problem, theta, t, None)
    for _ in range(_MOST_GLOBAL):
        scale, resid = _in_valley(problem, theta, HuberLoss(t, scale), resid)
        found = search(loss := HuberLoss(t, scale))
        theta = found.theta
        scale, resid = _scale_at(problem, theta, t, resid)
        if abs(scale - loss.scale) <= 10 * _SETTLED * scale:
            break
    return loss, found
