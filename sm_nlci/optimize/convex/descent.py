"""Descent on a goal's score, with each theta kept within a box.

Each iteration solves the tangent model, and moves along its step. If the score falls by the share r
of what that model promised, a parabola along the step has its minimum at ``1 / (2 - r)`` of it, and
the next step is scaled so. A step that gains nothing is shortened. A theta that reaches a side of
its box stays there while the step points outwards.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, finite
from .goals import Goal, Points

# A task stops at a promised gain below this share of its unit.
_TOLERANCE = 1e-9
# The range of a step's scale, the factors on one that failed, and the failures in a row allowed.
_SCALES, _SHORTENING, _MOST_FAILURES = (0.05, 8.0), (0.1, 0.5), 9
# Derivatives are taken this share of the box inside it, since its sides may be kinks.
_INSIDE = 1e-10


def _steps(goal: Goal, points: Points, low: Array, high: Array) -> tuple[Array, Array]:
    """The promised gain and the move, with the thetas that would leave their boxes held."""
    m, params = goal.m, points.params.copy()
    theta, margin = points.params[:, m:], finite(_INSIDE * (high - low))
    params[:, m:] = np.clip(theta, low + margin, high - margin)
    free = (low < high) & ~goal.held(points.task)
    gain, move = np.zeros(len(theta)), np.zeros(params.shape)
    rows = np.flatnonzero(free.any(axis=1))
    while len(rows):
        score, move[rows] = goal.step(params[rows], points.task[rows], free[rows])
        gain[rows] = points.score[rows] - score
        change = move[:, m:]
        leaves = free & ((theta <= low) & (change < 0) | (theta >= high) & (change > 0))
        free &= ~leaves
        gain[~free.any(axis=1)] = 0.0
        rows = np.flatnonzero(leaves.any(axis=1) & free.any(axis=1))
    return gain, move


def _growth(goal: Goal, params: Array, move: Array) -> Array:
    """For each break with one column, the relative change of that column's coefficient.

    The break's move is divided by one plus this, which makes the step exact within a segment.
    """
    design, growth = goal.design, np.zeros((len(params), goal.design.n_theta))
    for k in design.break_forms:
        if len(columns := design.columns_with([k])) == 1:
            growth[:, k] = move[:, columns[0]] / params[:, columns[0]]
    return finite(growth)


def descend(goal: Goal, start: Points, low: Array, high: Array, iterations: int) -> Points:
    """The points after descent. `low` and `high` have a row for each."""
    m, space, count = goal.m, goal.design.space, len(start.task)
    best = Points(start.task, start.score.copy(), start.params.copy())
    rows, scale = np.flatnonzero(np.isfinite(start.score)), np.ones(count)
    for _ in range(iterations):
        if not len(rows):
            break
        gain, move = _steps(goal, best.pick(rows), low[rows], high[rows])
        going = gain > _TOLERANCE * goal.units[best.task[rows]]
        rows, gain, move = rows[going], gain[going], move[going]
        origin, change = best.pick(rows), move[:, m:]
        growth = _growth(goal, origin.params, move)
        room = np.where(change > 0, high[rows], low[rows]) - origin.params[:, m:]
        to_side = room / (change - growth * room)
        to_side = np.where(to_side > 0, to_side, np.inf).min(axis=1, initial=np.inf)
        share = np.minimum(scale[rows], to_side * (1 + _INSIDE))
        waiting, is_done = np.arange(len(rows)), np.zeros(len(rows), dtype=bool)
        for _ in range(_MOST_FAILURES):
            if not len(waiting):
                break
            own, part = rows[waiting], share[waiting]
            trial = origin.params[waiting] + part[:, None] * move[waiting]
            moved = part[:, None] * change[waiting] / (1 + part[:, None] * growth[waiting])
            theta = np.clip(origin.params[waiting, m:] + moved, low[own], high[own])
            trial[:, m:] = space.repair(theta) if space.chains else theta
            found = goal(trial, origin.task[waiting])
            fall, tolerance = origin.score[waiting] - found.score, goal.units[found.task]
            tolerance = _TOLERANCE * tolerance
            # The minimum of the parabola that starts with the slope -2 * gain.
            bend = np.maximum(2 * part - fall / gain[waiting], 0)
            vertex = np.nan_to_num(part**2 / bend, nan=0.0)
            is_better = fall > 0
            best.put(own[is_better], found.pick(is_better))
            scale[own] = np.clip(vertex, *_SCALES)
            is_exact = np.abs(fall - gain[waiting]) <= tolerance
            is_tiny = (fall <= tolerance) & (part < to_side[waiting])
            is_done[waiting] = is_exact | is_tiny | (found.score == -np.inf) | ~is_better
            share[waiting] = np.clip(vertex, *np.multiply.outer(_SHORTENING, part))
            waiting = waiting[~is_better & (part * gain[waiting] > tolerance)]
        rows = rows[~is_done]
    return best
