"""The ends of many affine targets' sets at once, where kinks in theta would stall a descent.

An end is the extreme over theta of the interval at that theta. A pattern search finds it with
no derivatives: along the axes, which the kinks follow, and along the level set's own slant.
"""

from __future__ import annotations

import numpy as np

from ..design.arrays import Array, batches
from .draws import sobol
from .envelope import reach
from .linear import Fits
from .profile import Profile
from .targets import Targets

_STARTS = 4


def _starts(heights: Array, theta: Array) -> Array:
    """For each row the highest point, and the highest of those far from the ones before."""
    chosen, unit = [], theta / (np.ptp(theta, axis=0) + 1e-300)
    for _ in range(_STARTS):
        chosen.append(heights.argmax(axis=1))
        is_near = np.abs(unit - unit[chosen[-1], None]).max(axis=-1) < 0.06
        heights = np.where(is_near, -np.inf, heights)
    return theta[np.column_stack(chosen)]


def _onto_kinks(theta: Array, kinks: dict[int, Array]) -> Array:
    """Each point with one break at a time moved to the nearest kink on either side."""
    moved = np.repeat(theta[:, None], 2 * len(kinks), axis=1)
    for slot, (k, places) in enumerate(kinks.items()):
        after = np.searchsorted(places, theta[:, k])[:, None] + [-1, 0]
        moved[:, 2 * slot : 2 * slot + 2, k] = places[after.clip(0, len(places) - 1)]
    return moved


def climb(profile: Profile, known: Fits, targets: Targets, levels: Array) -> Array:
    """Like `Profile.outer_ends`, from fits that are `known` all over the level set."""
    space, every = profile.design.space, np.arange(targets.size)
    which, signs = np.tile(every, 2), np.repeat([-1.0, 1.0], targets.size)

    def heights(fits: Fits, rows: Array) -> Array:
        own = which[rows, None]
        centre, half = reach(fits, targets, own, levels[own], profile.ssr)
        found = signs[rows, None] * centre + half
        return np.where(np.isnan(found), -np.inf, found)

    rows = np.arange(len(which))
    parts = batches(len(rows), known.params.size)
    theta = np.concatenate([_starts(heights(known, rows[p]), known.theta) for p in parts])
    theta, rows, count = theta.reshape(-1, theta.shape[-1]), rows.repeat(_STARTS), theta.shape[-1]
    kinks = {k: np.union1d(axis.knots, targets.kinks(k, every)) for k, axis in space.axes.items()}
    centred = known.theta - known.theta.mean(axis=0)
    slant = np.linalg.qr(centred, mode="r") * 3 / np.sqrt(len(centred))
    errors = np.linalg.norm(profile.tangent.root[-count:], axis=1)
    axes = np.diag(np.ptp(known.theta, axis=0) + errors * np.sqrt(levels.max() - profile.ssr) / 9)
    turns = sobol(512, count) - 0.5

    best, size = np.full(len(rows), -np.inf), np.full(len(rows), 0.1)
    drift, lanes = np.zeros(theta.shape), np.arange(len(rows))
    for turn in range(120):
        askew = turns[4 * turn : 4 * turn + 2]
        moves = np.r_[axes, askew[:1, : len(slant)] @ slant * 2, askew[1:] @ axes * 2]
        here = theta[lanes, None]
        trial = np.concatenate(
            [
                here + size[lanes, None, None] * np.r_[moves, -moves],
                here + drift[lanes, None],
                _onto_kinks(theta[lanes], kinks),
            ],
            axis=1,
        ).clip(space.lower, space.upper)
        points, inverse = np.unique(trial.reshape(-1, count), axis=0, return_inverse=True)
        fits = profile.fits(points).pick(inverse.reshape(trial.shape[:2]))
        found = np.where(space.allows(trial), heights(fits, rows[lanes]), -np.inf)
        top, there = found.max(axis=1), trial[np.arange(len(lanes)), found.argmax(axis=1)]
        better = top > best[lanes]
        drift[lanes] = np.where(better[:, None], drift[lanes] + there - theta[lanes], 0) * 0.9
        theta[lanes[better]], best[lanes[better]] = there[better], top[better]
        size[lanes] *= np.where(better, 1.0, 0.35)
        leads = best >= best.reshape(-1, _STARTS).max(axis=1).repeat(_STARTS)
        lanes = np.flatnonzero(size > np.where(leads, 1e-5, 5e-3))
        if not len(lanes):
            break
    return (signs * best.reshape(-1, _STARTS).max(axis=1)).reshape(2, -1)
