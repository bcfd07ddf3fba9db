"""The nearest parameters that satisfy a hypothesis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..numerics.arrays import Array
from ..numerics.linalg import dot, times, transpose
from .base import LinearFits
from .estimands import Constraints
from .least_squares import LeastSquares


def least_move(rows: Array, gap: Array, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The shortest z with ``rows @ z = gap``, and its squared length.

    With `noise`, each equation may also be missed, at that variance.
    """
    size = np.maximum(np.abs(rows).max(axis=-1, initial=0), np.sqrt(noise))
    size = np.where(size > 0, size, 1e-100)
    rows, gap, noise = rows / size[..., None], gap / size, noise / size**2
    if gap.shape[-1] == 1:
        multipliers = gap / np.maximum(dot(rows, rows) + noise, 1e-14)
    else:
        gram = rows @ transpose(rows) + np.eye(gap.shape[-1]) * (noise + 1e-14)[..., None]
        gram = np.where(np.isfinite(gram).all(axis=(-1, -2), keepdims=True), gram, np.nan)
        multipliers = np.linalg.solve(gram, gap[..., None])[..., 0]
    return times(transpose(rows), multipliers), dot(gap, multipliers)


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
    gap = gap_at(point)
    for count in range(40):
        rows = gradient_at(point) @ root
        reach = np.sqrt(dot(rows, rows))
        # Late steps only restore the constraint, in case sliding along it does not settle.
        origin = z if count < 25 else np.zeros_like(z)
        move = least_move(rows, gap + times(rows, origin))[0] - origin
        share = np.ones((len(z), 1))
        for _ in range(12):
            trial = centre + times(root, z + share * move)
            new_gap = gap_at(trial)
            allowed = share * reach * np.sqrt(dot(move, move))[:, None] / 3
            allowed = allowed + 1e-12 * dot(np.abs(rows), np.abs(z)[:, None])
            bent = ~(np.abs(new_gap - (1 - share) * gap) <= allowed).all(axis=1)
            bent &= np.abs(trial - point).max(axis=1) > 1e-13 * np.abs(point).max(axis=1)
            if not bent.any():
                break
            share[bent] /= 2
        step = np.abs(trial - point)
        z, point, gap = z + share * move, trial, new_gap
        if not (step > 1e-9 * np.abs(point - centre) + 1e-13 * np.abs(point)).any():
            break
    gradient = np.abs(gradient_at(point))
    slack = np.minimum(1e-7 * np.abs(point - centre), 1e-4 * np.abs(point)) + 1e-11 * np.abs(point)
    met = (np.abs(gap) <= times(gradient, slack)).all(axis=1) & regular
    return point, np.where(met, dot(z, z), np.inf)


def constrain_beta(
    fits: LinearFits, constraints: Constraints, guess: Array | None = None
) -> tuple[Array, Array]:
    """The sum of squares and parameters at each fit's theta, with beta obeying the constraint."""
    estimands, m = constraints.estimands, fits.beta.shape[-1]
    active = estimands.uses_beta[constraints.which] | (estimands.noise[constraints.which] > 0)
    if not active.any():
        return fits.ssr, fits.params
    if estimands.is_affine:
        constant, loadings = estimands.linear(fits.theta[:, None], constraints.which)
        gap = (constraints.values - constant - dot(loadings, fits.beta[:, None])) * active
        z, excess = least_move(loadings @ fits.root, gap, estimands.noise[constraints.which])
        beta = fits.beta + times(fits.root, z)
    else:
        beta, excess = _nearest(
            lambda beta: np.where(active, constraints.gap(np.c_[beta, fits.theta]), 0.0),
            lambda beta: constraints.gradient(np.c_[beta, fits.theta])[..., :m],
            fits.beta,
            fits.root,
            fits.beta if guess is None else guess,
        )
    ssr = fits.ssr + excess
    return np.where(np.isnan(ssr), np.inf, ssr), np.c_[beta, fits.theta]


def singular_ssr(problem: LeastSquares, theta: Array, constraints: Constraints) -> float:
    """The sum of squares under one affine pin, at a theta where the columns are singular."""
    design, on_beta = problem.design, constraints.estimands.uses_beta[constraints.which[0]]
    vectors = design.vectors(design.mean.trees, theta)
    size = np.linalg.norm(vectors[:-1], axis=1)
    size[size == 0] = 1.0
    columns, y = vectors[:-1].T / size, design.whitener(design.y) - vectors[-1]
    constant, loadings = constraints.estimands.linear(theta, constraints.which[0, on_beta])
    rows, gap = loadings / size, constraints.values[0, on_beta] - constant
    resid = y - columns @ least_move(rows, gap)[0]
    free = columns @ linalg.null_space(rows)
    resid -= free @ np.linalg.lstsq(free, resid, rcond=1e-10)[0]
    return float(resid @ resid) if (rows.any(axis=1) | (gap == 0)).all() else np.inf


def constrain_theta(params: Array, constraints: Constraints, scale: Array) -> Array:
    """Theta moved, in units of `scale`, to obey the constraints on theta alone; NaN where it cannot."""
    estimands, m = constraints.estimands, constraints.estimands.n_linear
    beta, theta = np.nan_to_num(params[:, :m]), constraints.hold(params[:, m:])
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
