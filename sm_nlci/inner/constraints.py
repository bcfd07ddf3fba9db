"""The best fit under a hypothesis, found as the nearest parameters that satisfy it.

At a given theta, write the coefficients as ``beta + root @ z``, where `beta` is the free fit and
``root @ root.T`` is the inverse of X'X. The ssr then rises by exactly ``z @ z``. So the constrained
fit is the shortest z that satisfies the constraints, and the data are not needed again.

With ``beta = (1, 2)`` and the identity for `root`, the hypothesis ``b1 + b2 = 5`` leaves a gap of
2. The shortest z with ``z1 + z2 = 2`` is (1, 1): the fit moves to (2, 3), and the ssr rises by 2.
A nonlinear constraint is replaced by its tangent, and this step is repeated.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..design.design import Design
from ..numerics.arrays import Array
from ..numerics.linalg import dot, times, transpose
from .base import LinearFits
from .estimands import Constraints

# A ridge on equations scaled to size 1, and the scale given to a row of zeros. With them, an
# equation that cannot be met costs a huge distance, and not a division by zero.
_RIDGE = 1e-14
_ZERO_ROW_SIZE = 1e-100
# Steps towards a nonlinear constraint. The first ones also slide along it, to shorten z. In case
# that does not settle, the rest only restore the constraint.
_MOST_STEPS = 40
_SLIDING_STEPS = 25
# A step is halved, so many times at most, while the gap departs from its tangent by more than this
# share of the most that the step could change it.
_HALVINGS = 12
_LINEARITY = 1 / 3
# Relative changes that are taken for rounding: in a gap, and in a point.
_GAP_ROUNDING = 1e-12
_POINT_ROUNDING = 1e-13
# The iteration ends when steps are below this share of the distance travelled.
_CONVERGED = 1e-9
# A constraint is met if a small move would close its gap: the lesser of a share of the distance
# travelled and a share of the point's size, plus an allowance for rounding.
_MET_BY_DISTANCE = 1e-7
_MET_BY_SIZE = 1e-4
_MET_BY_ROUNDING = 1e-11
# Among columns of length 1, a singular value below this share of the greatest counts as zero.
_SINGULAR = 1e-10


def least_move(rows: Array, gap: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The shortest z with ``rows @ z = gap``, and its squared length.

    With `noise`, each equation may also be missed, at that variance.
    """
    size = np.maximum(np.abs(rows).max(axis=-1, initial=0), np.sqrt(noise))
    size = np.where(size > 0, size, _ZERO_ROW_SIZE)
    rows = rows / size[..., None]
    gap = gap / size
    noise = noise / size**2
    if gap.shape[-1] == 1:
        multipliers = gap / np.maximum(dot(rows, rows) + noise, _RIDGE)
    else:
        gram = rows @ transpose(rows) + np.eye(gap.shape[-1]) * (noise + _RIDGE)[..., None]
        gram = np.where(np.isfinite(gram).all(axis=(-1, -2), keepdims=True), gram, np.nan)
        multipliers = np.linalg.solve(gram, gap[..., None])[..., 0]
    return times(transpose(rows), multipliers), dot(gap, multipliers)


class _Iterate(NamedTuple):
    """A point ``centre + root @ z`` for each task, and the constraints' gaps there."""

    z: Array
    point: Array
    gap: Array


def _nearest(
    gap_at: Callable[[Array], Array],
    gradient_at: Callable[[Array], Array],
    centre: Array,
    root: Array,
    guess: Array,
) -> tuple[Array, Array]:
    """The point ``centre + root @ z`` with the shortest z at which a smooth gap vanishes.

    Returns it and the squared length of z, which is infinite where Newton's method fails.
    """
    point = np.where(np.isfinite(guess), guess, centre)
    size = np.abs(root).max(axis=-1, keepdims=True)
    regular = np.all(np.isfinite(root), axis=(1, 2)) & np.all(np.isfinite(centre), axis=1)
    scaled = np.where(regular[:, None, None], root / size, np.eye(root.shape[-1]))
    z = np.linalg.solve(scaled, (point - centre)[..., None] / size)[..., 0]
    current = _Iterate(z, point, gap_at(point))
    for count in range(_MOST_STEPS):
        rows = gradient_at(current.point) @ root
        origin = current.z if count < _SLIDING_STEPS else np.zeros_like(z)
        move = least_move(rows, current.gap + times(rows, origin))[0] - origin
        previous = current
        current = _damped_step(gap_at, centre, root, current, rows, move)
        point = current.point
        negligible = _CONVERGED * np.abs(point - centre) + _POINT_ROUNDING * np.abs(point)
        if not (np.abs(point - previous.point) > negligible).any():
            break
    met = _is_met(current, gradient_at(point), centre) & regular
    return point, np.where(met, dot(current.z, current.z), np.inf)


def _damped_step(
    gap_at: Callable[[Array], Array],
    centre: Array,
    root: Array,
    start: _Iterate,
    rows: Array,
    move: Array,
) -> _Iterate:
    """Go as much of `move` as the tangent, whose slopes in z are `rows`, describes well."""
    greatest_change = np.sqrt(dot(rows, rows)) * np.sqrt(dot(move, move))[:, None]
    rounding = _GAP_ROUNDING * dot(np.abs(rows), np.abs(start.z)[:, None])
    least_step = _POINT_ROUNDING * np.abs(start.point).max(axis=1)
    share = np.ones((len(move), 1))
    for _ in range(_HALVINGS):
        point = centre + times(root, start.z + share * move)
        gap = gap_at(point)
        allowed = _LINEARITY * share * greatest_change + rounding
        is_too_long = ~(np.abs(gap - (1 - share) * start.gap) <= allowed).all(axis=1)
        is_too_long &= np.abs(point - start.point).max(axis=1) > least_step
        if not is_too_long.any():
            break
        share[is_too_long] /= 2
    return _Iterate(start.z + share * move, point, gap)


def _is_met(found: _Iterate, gradient: Array, centre: Array) -> Array:
    distance = np.abs(found.point - centre)
    size = np.abs(found.point)
    slack = np.minimum(_MET_BY_DISTANCE * distance, _MET_BY_SIZE * size) + _MET_BY_ROUNDING * size
    return np.asarray((np.abs(found.gap) <= times(np.abs(gradient), slack)).all(axis=1))


def constrain_beta(
    fits: LinearFits, constraints: Constraints, guess: Array | None = None
) -> tuple[Array, Array]:
    """The ssr and parameters at each fit's theta, with beta obeying the constraints."""
    estimands = constraints.estimands
    m = fits.beta.shape[-1]
    active = estimands.uses_beta[constraints.which] | (estimands.noise[constraints.which] > 0)
    if not active.any():
        return fits.ssr, fits.params
    if estimands.is_affine:
        constant, loadings = estimands.linear(fits.theta[:, None], constraints.which)
        gap = (constraints.values - constant - dot(loadings, fits.beta[:, None])) * active
        z, rise = least_move(loadings @ fits.root, gap, estimands.noise[constraints.which])
        beta = fits.beta + times(fits.root, z)
    else:
        beta, rise = _nearest(
            lambda beta: np.where(active, constraints.gap(np.c_[beta, fits.theta]), 0.0),
            lambda beta: constraints.gradient(np.c_[beta, fits.theta])[..., :m],
            fits.beta,
            fits.root,
            fits.beta if guess is None else guess,
        )
    ssr = fits.ssr + rise
    return np.where(np.isnan(ssr), np.inf, ssr), np.c_[beta, fits.theta]


def singular_ssr(design: Design, theta: Array, constraints: Constraints) -> float:
    """The ssr under one task's affine constraints, at a theta where the columns are singular."""
    on_beta = constraints.estimands.uses_beta[constraints.which[0]]
    vectors = design.vectors(design.mean.trees, theta)
    size = np.linalg.norm(vectors[:-1], axis=1)
    size[size == 0] = 1.0
    columns = vectors[:-1].T / size
    y = design.whitener(design.y) - vectors[-1]
    constant, loadings = constraints.estimands.linear(theta, constraints.which[0, on_beta])
    rows = loadings / size
    gap = constraints.values[0, on_beta] - constant
    resid = y - columns @ least_move(rows, gap)[0]
    free = columns @ linalg.null_space(rows)
    resid -= free @ np.linalg.lstsq(free, resid, rcond=_SINGULAR)[0]
    return float(resid @ resid) if (rows.any(axis=1) | (gap == 0)).all() else np.inf


def constrain_theta(params: Array, constraints: Constraints, scale: Array) -> Array:
    """The nearest theta, in units of `scale`, that obeys the constraints on it alone; or NaN."""
    estimands = constraints.estimands
    m = constraints.estimands.n_linear
    beta = np.nan_to_num(params[:, :m])
    theta = constraints.hold(params[:, m:])
    active = ~estimands.uses_beta[constraints.which] & (estimands.noise[constraints.which] == 0)
    if not (active & (estimands.parameter[constraints.which] < 0)).any():
        return theta
    theta, distance = _nearest(
        lambda theta: np.where(active, constraints.gap(np.c_[beta, theta]), 0.0),
        lambda theta: constraints.gradient(np.c_[beta, theta])[..., m:] * active[..., None],
        theta,
        scale[..., None] * np.eye(theta.shape[1]),
        theta,
    )
    return np.where(np.isfinite(distance)[:, None], constraints.hold(theta), np.nan)
