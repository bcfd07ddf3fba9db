"""Least absolute deviations and other Lp regressions that are linear, many at once."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array
from ..numerics.linalg import dot, invert_triangle, orthonormalise, times, transpose


def lp_regression(columns: Array, y: Array, norm: float) -> tuple[Array, Array, Array]:
    """The least Lp norm of the residuals, its coefficients, and a root of the inverse of X'X.

    A column that is collinear with earlier ones gets the coefficient zero.
    """
    factors = orthonormalise(columns.copy(), np.empty((0, y.shape[-1])))
    basis, defined = factors.basis, np.all(factors.finite, axis=1) & np.all(np.isfinite(y), axis=1)
    y = np.where(defined[:, None], y, 0.0)
    least_squares = times(basis, y)
    resid = y - times(transpose(basis), least_squares)
    size = np.abs(resid).max(axis=1, keepdims=True) + 1e-300
    move = np.zeros(least_squares.shape)
    for pattern in np.unique(factors.collinear, axis=0):
        tasks = np.flatnonzero((factors.collinear == pattern).all(axis=1))
        if not pattern.all():
            own, target = basis[tasks][:, ~pattern], resid[tasks] / size[tasks]
            found = _simplex(own, target) if norm == 1 else _newton(own, target, norm)
            move[np.ix_(tasks, ~pattern)] = found * size[tasks]
    loss = lp_norm(resid - times(transpose(basis), move), norm)
    root = invert_triangle(factors.triangle)
    return np.where(defined, loss, np.inf), times(root, least_squares + move), root


def lp_norm(resid: Array, norm: float) -> Array:
    size = np.abs(resid).max(axis=-1, keepdims=True) + 1e-300
    return size[..., 0] * (np.abs(resid / size) ** norm).sum(axis=-1) ** (1 / norm)


def _line_minimum(resid: Array, change: Array) -> Array:
    """The row that the L1 fit passes through next, moving along a line: a weighted median."""
    weight = np.where(
        np.abs(change) > 1e-11 * np.abs(change).max(axis=1, keepdims=True), np.abs(change), 0
    )
    order = np.argsort(np.where(weight > 0, resid / change, np.inf), axis=1)
    total = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    return order[np.arange(len(order)), (total >= total[:, -1:] / 2).argmax(axis=1)]


def _simplex(basis: Array, y: Array) -> Array:
    """Exact L1 fits. Each passes through m rows, exchanged one by one while the fit improves."""
    count, m, n = basis.shape
    # Ties would make the exchange cycle; the last solve uses the true y.
    resid = y + 1e-10 * np.sin(np.arange(1, n + 1) ** 1.5)
    # Row j of `edges` moves the fit at the j-th chosen row by one, and at the others not at all.
    edges, rows, tasks = basis.copy(), np.zeros((count, m), dtype=int), np.arange(count)
    for turn in range(50 * m + n):
        here = np.arange(len(tasks))
        if turn < m:
            leaving = np.full(len(tasks), turn)
        else:
            signs = np.sign(resid)
            signs[here[:, None], rows[tasks]] = 0
            pull = np.abs(times(edges, signs))
            going = pull.max(axis=1) > 1 + 1e-9
            tasks, edges, resid, leaving = (
                tasks[going],
                edges[going],
                resid[going],
                pull[going].argmax(axis=1),
            )
            here = np.arange(len(tasks))
            if not len(tasks):
                break
        edge = edges[here, leaving]
        rows[tasks, leaving] = entering = _line_minimum(resid, edge)
        edge = edge / edge[here, entering, None]
        resid = resid - resid[here, entering, None] * edge
        edges -= edges[here, :, entering][..., None] * edge[:, None]
        edges[here, leaving] = edge
    through = transpose(np.take_along_axis(basis, rows[:, None], axis=2))
    return times(np.linalg.pinv(through, 1e-14), np.take_along_axis(y, rows, axis=1))


def _newton(basis: Array, y: Array, norm: float) -> Array:
    """Damped Newton steps on ``(r**2 + smooth**2) ** (p / 2)``, with `smooth` led to zero."""
    beta, tasks = np.zeros(basis.shape[:2]), np.arange(len(y))
    smooth = np.full((len(y), 1), 0.1 if norm < 2 else 1e-10)
    resid = y.copy()
    for _ in range(300):
        square = resid**2 + smooth**2
        size = square.max(axis=1, keepdims=True)
        power = (square / size) ** (norm / 2)
        slope = times(basis, power * resid / square)
        weight = power * ((norm - 1) * resid**2 + smooth**2) / square**2
        hessian = (basis * weight[:, None]) @ transpose(basis)
        ridge = 1e-14 * np.einsum("bii->b", hessian)[:, None, None] * np.eye(basis.shape[1])
        step = np.linalg.solve(hessian + ridge, slope[..., None])[..., 0]
        change, loss, promise = times(transpose(basis), step), power.sum(axis=1), dot(slope, step)
        share, waiting = np.ones(len(tasks)), np.arange(len(tasks))
        for _ in range(30):
            trial = resid[waiting] - share[waiting, None] * change[waiting]
            after = (((trial**2 + smooth[waiting] ** 2) / size[waiting]) ** (norm / 2)).sum(axis=1)
            waiting = waiting[
                after > loss[waiting] * (1 + 1e-15) - 0.1 * (share * promise)[waiting]
            ]
            if not len(waiting):
                break
            share[waiting] /= 2
        beta[tasks] += share[:, None] * step
        resid = resid - share[:, None] * change
        is_close = promise < np.maximum(1e-2 * smooth[:, 0] ** norm, 1e-14 * loss)
        going = ~(is_close & (smooth[:, 0] <= 1e-9)) & (promise > 0)
        smooth = np.where(is_close[:, None], np.maximum(smooth / 30, 1e-10), smooth)
        tasks, basis, resid, smooth = tasks[going], basis[going], resid[going], smooth[going]
        if not len(tasks):
            break
    return beta
