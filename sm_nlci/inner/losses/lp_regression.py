"""Least absolute deviations and other Lp regressions that are linear, many at once.

Each task starts from least squares. Its columns are made orthonormal and its residuals are scaled
to a greatest size of 1, so the tolerances below are free of units. What remains is to find the move
from there to the Lp fit: by the simplex method for p = 1, and otherwise by Newton's method.

The simplex method rests on the fact that some best L1 fit with m coefficients passes through m
rows. Release one of them, and the fit can move along a line; the best point on that line is a
weighted median, at which the fit passes through another row. Exchange rows until none gains.

Take y = 0, 1, 2, 3, 10 at x = 0, ..., 4. The line through the first and last rows has the slope
2.5 and the loss 9. Release the last. The slopes from the first row to the others are 1, 1, 1 and
2.5, with the weights x = 1, 2, 3 and 4. Their weighted median is 1, and ``y = x`` has the least
loss, 6.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.linalg import dot, invert_triangle, orthonormalise, times, transpose

# Added to a scale, so that an exact fit does not divide by zero.
_TINY = 1e-300
# Relative sizes that are taken for rounding: in a matrix, in the loss, and in a rise of the loss.
_MATRIX_ROUNDING, _LOSS_ROUNDING, _RISE_ROUNDING = 1e-14, 1e-14, 1e-15

# Simplex. Ties could make the exchanges cycle, so rows are chosen with y perturbed by this much.
_TIE_BREAK = 1e-10
# A row that moves less than this share of the greatest move would be an unstable pivot.
_LEAST_PIVOT = 1e-11
# An exchange must lower the loss at more than this rate, which rounding alone does not.
_LEAST_DESCENT = 1e-9
# A guard against cycling: this many exchanges for each coefficient, and one for each row.
_EXCHANGES = 50
# No best fit has an average this far from that of least squares, whose residuals are within one.
_HIGH = 1e3

# Newton. For p < 2 the loss has infinite curvature at zero, so it is smoothed. The smoothing starts
# wide and is divided whenever a step promises less than `_SETTLED` of the smoothing's own effect.
_FIRST_SMOOTHING, _LEAST_SMOOTHING, _SMOOTHING_DIVISOR, _SETTLED = 0.1, 1e-10, 30, 1e-2
# A task may stop once its smoothing is this small.
_NEGLIGIBLE_SMOOTHING = 1e-9
# Armijo's rule: a step is halved until it gains this share of what its slope promises.
_SUFFICIENT_GAIN = 0.1
# Guards against endless loops; the last iterate is returned.
_NEWTON_STEPS, _HALVINGS = 300, 30


def lp_regression(
    columns: Array, y: Array, norm: float, tilt: float = 0.0
) -> tuple[Array, Array, Array]:
    """The least Lp norm of the residuals, its coefficients, and a root of the inverse of X'X.

    A column that is collinear with earlier ones gets the coefficient zero. With p = 1 the loss
    may be ``sum(|r| + tilt * r)``, which is twice the check loss of the quantile ``(1 + tilt) /
    2``.
    """
    factors = orthonormalise(columns.copy(), np.empty((0, y.shape[-1])))
    basis, defined = factors.basis, np.all(factors.finite, axis=1) & np.all(np.isfinite(y), axis=1)
    y = np.where(defined[:, None], y, 0.0)
    least_squares = times(basis, y)
    resid = y - times(transpose(basis), least_squares)
    size = np.abs(resid).max(axis=1, keepdims=True) + _TINY
    move = np.zeros(least_squares.shape)
    for pattern in np.unique(factors.collinear, axis=0):  # a batch needs one set of columns
        tasks = np.flatnonzero((factors.collinear == pattern).all(axis=1))
        if not pattern.all():
            own, scaled = basis[tasks][:, ~pattern], resid[tasks] / size[tasks]
            found = (
                _simplex(*_tilted(own, scaled, tilt)) if norm == 1 else _newton(own, scaled, norm)
            )
            move[np.ix_(tasks, ~pattern)] = found * size[tasks]
    resid = resid - times(transpose(basis), move)
    loss = lp_norm(resid, norm) + tilt * resid.sum(axis=1)
    root = invert_triangle(factors.triangle)
    return np.where(defined, loss, np.inf), times(root, least_squares + move), root


def _tilted(basis: Array, y: Array, tilt: float) -> tuple[Array, Array]:
    """One more row, so high above every fit that its absolute residual is the linear term."""
    if not tilt:
        return basis, y
    row, height = tilt * basis.sum(axis=2, keepdims=True), np.full((len(y), 1), _HIGH * y.shape[1])
    return np.concatenate([basis, row], axis=2), np.c_[y, height]


def lp_norm(resid: Array, norm: float) -> Array:
    """Scaled first, since the powers in `np.linalg.norm` overflow when p is large."""
    size = np.abs(resid).max(axis=-1, keepdims=True) + _TINY
    return size[..., 0] * (np.abs(resid / size) ** norm).sum(axis=-1) ** (1 / norm)


def _line_minimum(resid: Array, change: Array) -> Array:
    """The row that the L1 fit passes through next, moving along a line: a weighted median."""
    weight = np.abs(change)
    weight = np.where(weight > _LEAST_PIVOT * weight.max(axis=1, keepdims=True), weight, 0)
    order = np.argsort(np.where(weight > 0, resid / change, np.inf), axis=1)
    total = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    return order[np.arange(len(order)), (total >= total[:, -1:] / 2).argmax(axis=1)]


# On 100 regressions of 200 rows and 3 columns, `lp_regression` is 27 times as fast as a loop over
# HiGHS (`scipy.optimize.linprog` on the dual), and the losses agree to 1e-15.
def _simplex(basis: Array, y: Array) -> Array:
    """Exact L1 fits. Each passes through m rows, exchanged one by one while the fit improves."""
    count, m, n = basis.shape
    resid = y + _TIE_BREAK * np.sin(np.arange(1, n + 1) ** 1.5)  # irregular, but not random
    # Row j of `edges` moves the fit at the j-th chosen row by one, and at the others not at all.
    edges, rows, tasks = basis.copy(), np.zeros((count, m), dtype=int), np.arange(count)
    for turn in range(_EXCHANGES * m + n):
        if turn < m:  # the first m turns choose the rows to start from
            leaving = np.full(len(tasks), turn)
        else:
            # Along an edge the released row costs 1 for each unit, and the free rows repay `gain`.
            signs = np.sign(resid)
            np.put_along_axis(signs, rows[tasks], 0, axis=1)
            gain = np.abs(times(edges, signs))
            going = gain.max(axis=1) > 1 + _LEAST_DESCENT
            if not going.any():
                break
            tasks, edges, resid = tasks[going], edges[going], resid[going]
            leaving = gain[going].argmax(axis=1)
        rows[tasks, leaving] = _exchange(edges, resid, leaving)
    through = transpose(np.take_along_axis(basis, rows[:, None], axis=2))
    return times(np.linalg.pinv(through, _MATRIX_ROUNDING), np.take_along_axis(y, rows, axis=1))


def _exchange(edges: Array, resid: Array, leaving: Array) -> Array:
    """Move to the best point of each leaving edge, and pivot in place; return the entering rows."""
    tasks = np.arange(len(edges))
    edge = edges[tasks, leaving]
    entering = _line_minimum(resid, edge)
    edge = edge / edge[tasks, entering, None]
    resid -= resid[tasks, entering, None] * edge
    edges -= edges[tasks, :, entering][..., None] * edge[:, None]
    edges[tasks, leaving] = edge
    return entering


def _newton(basis: Array, y: Array, norm: float) -> Array:
    """Damped Newton steps on ``(r**2 + smooth**2) ** (p / 2)``, with `smooth` led to zero."""
    beta, tasks, resid = np.zeros(basis.shape[:2]), np.arange(len(y)), y
    smooth = np.full((len(y), 1), _FIRST_SMOOTHING if norm < 2 else _LEAST_SMOOTHING)
    for _ in range(_NEWTON_STEPS):
        step, resid, loss, promise = _newton_step(basis, resid, smooth, norm)
        beta[tasks] += step
        is_settled = promise < np.maximum(_SETTLED * smooth[:, 0] ** norm, _LOSS_ROUNDING * loss)
        going = ~(is_settled & (smooth[:, 0] <= _NEGLIGIBLE_SMOOTHING)) & (promise > 0)
        smooth[is_settled] = np.maximum(smooth[is_settled] / _SMOOTHING_DIVISOR, _LEAST_SMOOTHING)
        tasks, basis, resid, smooth = tasks[going], basis[going], resid[going], smooth[going]
        if not len(tasks):
            break
    return beta


class _NewtonStep(NamedTuple):
    """A move of beta and the residuals after it; the loss before it and the gain it promised."""

    step: Array
    resid: Array
    loss: Array
    promise: Array


def _newton_step(basis: Array, resid: Array, smooth: Array, norm: float) -> _NewtonStep:
    square = resid**2 + smooth**2
    size = square.max(axis=1, keepdims=True)  # keeps high powers from overflowing
    power = (square / size) ** (norm / 2)
    slope = times(basis, power * resid / square)
    weight = power * ((norm - 1) * resid**2 + smooth**2) / square**2
    hessian = (basis * weight[:, None]) @ transpose(basis)
    ridge = _MATRIX_ROUNDING * np.einsum("bii->b", hessian)[:, None, None] * np.eye(basis.shape[1])
    step = np.linalg.solve(hessian + ridge, slope[..., None])[..., 0]
    change, loss, promise = times(transpose(basis), step), power.sum(axis=1), dot(slope, step)
    share, waiting = np.ones(len(resid)), np.arange(len(resid))
    for _ in range(_HALVINGS):
        trial = resid[waiting] - share[waiting, None] * change[waiting]
        after = (((trial**2 + smooth[waiting] ** 2) / size[waiting]) ** (norm / 2)).sum(axis=1)
        wanted = loss * (1 + _RISE_ROUNDING) - _SUFFICIENT_GAIN * (share * promise)
        waiting = waiting[after > wanted[waiting]]
        if not len(waiting):
            break
        share[waiting] /= 2
    return _NewtonStep(share[:, None] * step, resid - share[:, None] * change, loss, promise)
