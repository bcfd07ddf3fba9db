"""The last digits of a minimum on an iterative surface, by exact fits of the tangent model.

With the mean replaced by its tangent in theta, the model is linear, and its fit under the
likelihood itself is a step of the Gauss-Newton kind. Unlike a step on the quadratic approximation,
it lands on the very corner at which a check loss has its minimum.

For a hinge the tangent model is exact as far as the next x on either side: ``b * hinge(x, t + d)``
is ``b * hinge(x, t) - b * d * step(x, t)`` there.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ..inner.base import LinearFits
from ..inner.iterative.surface import IterativeSurface
from ..numerics.arrays import Array, just_above, just_below

# Steps converge quadratically, unless they follow a ridge to infinity.
_MOST_STEPS = 30
# After a step that fails, the next may be this share as long; after one that gains, twice as long.
_SHORTER = 0.25
# The cells that a minimum may cross after its first steps.
_MOST_CELLS = 10
# With more breaks than this on knots, the cells that touch a point are too many to visit all.
_MOST_COMBINED = 3


def settle(surface: IterativeSurface, fits: LinearFits, low: Array, high: Array) -> LinearFits:
    """The minimum near each of some fits, with its theta between a row of `low` and of `high`."""
    m = surface.design.n_linear
    space = surface.design.space
    fits = LinearFits(*(part.copy() for part in fits))
    tasks = np.flatnonzero(np.isfinite(fits.regular_ssr) & (low < high).any(axis=1))
    reach = np.full(low.shape, np.inf)
    promised = np.full(len(low), np.inf)
    for _ in range(_MOST_STEPS):
        if not len(tasks):
            break
        params = fits.params[tasks]
        theta = fits.theta[tasks]
        # Derivatives are taken just inside the box, since its sides may be kinks.
        inside = np.clip(theta, just_above(low[tasks]), just_below(high[tasks]))
        params[:, m:] = np.where(low[tasks] < high[tasks], inside, theta)
        least = np.maximum(low[tasks] - theta, -reach[tasks])
        promise, move = surface.tangent_fit(
            params, least, np.minimum(high[tasks] - theta, reach[tasks])
        )
        move = move[:, m:]
        promise = fits.ssr[tasks] - promise
        # The objective is too flat to show the gain of the last steps, which are taken on trust
        # for as long as they shrink.
        is_slight = ~(promise > surface.noise / 100)
        is_last = ~(promise > surface.noise / 1e6) | is_slight & (promise > promised[tasks] / 2)
        promised[tasks] = promise
        theta = theta + move
        near = 1e-7 * np.abs(move)
        theta = np.where(theta <= low[tasks] + near, low[tasks], theta)
        theta = np.where(theta >= high[tasks] - near, high[tasks], theta)
        trial = surface.fits(space.repair(theta))
        gain = np.where(space.allows(trial.theta), fits.ssr[tasks] - trial.regular_ssr, -np.inf)
        is_taken = gain > -surface.noise / 100 * is_slight
        for part, new in zip(fits, trial):
            part[tasks[is_taken]] = new[is_taken]
        reach[tasks] = np.where(is_taken[:, None], 2 * reach[tasks], _SHORTER * np.abs(move))
        tasks = tasks[~is_last]
    return fits


def _boxes(surface: IterativeSurface, theta: Array) -> tuple[Array, Array]:
    """The whole range around a point, and each cell between knots that touches it. Jumps stay."""
    space = surface.design.space
    low, high = (np.where(space.jumps, theta, end) for end in space.windows(theta))
    bends = [k for k in space.axes if not space.jumps[k]]
    boxes = [np.array([low, high])]
    for sides in product((False, True), repeat=min(len(bends), _MOST_COMBINED)):
        boxes.append(boxes[0].copy())
        for number, k in enumerate(bends):
            edges = np.r_[-np.inf, space.axes[k].knots, np.inf]
            after = np.searchsorted(
                edges, theta[k], "right" if sides[number % _MOST_COMBINED] else "left"
            )
            boxes[-1][:, k] = edges[after - 1 : after + 1].clip(low[k], high[k])
    found = np.unique(boxes, axis=0)
    return found[:, 0], found[:, 1]


def finish(surface: IterativeSurface, theta: Array) -> Array:
    """The minimum that a point leads to, through the cells that touch it."""
    best = surface.fits(theta[None])
    for _ in range(_MOST_CELLS):
        low, high = _boxes(surface, best.theta[0])
        found = settle(surface, best.pick(np.zeros(len(low), dtype=int)), low, high)
        before = best.ssr[0]
        best = found.pick([found.regular_ssr.argmin()])
        if len(low) == 1 or not before - best.ssr[0] > surface.noise:
            break
    return best.theta[0]


def conventional(surface: IterativeSurface, theta: Array) -> tuple[Array, tuple[int, ...]]:
    """Of equally good places: a jump's knot below, or the inner knot of a hinge's flat end.

    Also the hinges that were so moved.
    """
    design = surface.design
    flat = []
    for k in sorted(design.break_forms.keys() & design.space.axes.keys()):
        knots = design.space.axes[k].knots
        other = theta.copy()
        if design.space.jumps[k]:
            other[k] = knots[max(np.searchsorted(knots, theta[k], "right") - 1, 0)]
        elif len(knots) > 2:
            other[k] = np.clip(theta[k], knots[1], knots[-2])
        if other[k] != theta[k] and design.space.allows(other):
            own, moved = surface.fits(np.array([theta, other])).regular_ssr
            if moved <= own + surface.noise:
                theta = other
                flat += [k] * (not design.space.jumps[k])
    return theta, tuple(flat)
