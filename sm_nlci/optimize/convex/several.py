"""The local search over several thetas, for any goal.

Smooth thetas descend, and hinges with them, across knots. A kink at every knot leaves many shallow
minima, and a threshold has no slope at all. So the search then goes on cell by cell: it descends
within the cells that touch the best point, and from cells ever farther along each break, and
repeats this from any better point.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from ...numerics.arrays import Array
from .descent import descend
from .goals import Goal, Points, pool
from .line import corners

# Iterations of the first descent, of one from a distant cell, and of one within a cell.
_FIRST_STEPS, _DISTANT_STEPS, _CELL_STEPS = 40, 2, 8
# The cells that a break visits on each side: these many corners away, or only the nearest.
_LADDER, _SHORT_LADDER = (
    np.array([1, 2, 3, 4, 6, 9, 14, 22, 35, 60, 100, 170, 300]),
    np.array([1, 2]),
)
# Of the distant cells, so many of the best descend.
_DESCENDED = 6
# Rounds, and the gain in one, in the goal's units, that is worth another.
_ROUNDS, _GAIN = 12, 1e-7
# With more breaks than this, the cells that touch a point are too many to visit all.
_MOST_COMBINED = 3


class _Cells:
    """The cells of a goal's breaks."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.m, self.space = goal, goal.m, goal.design.space
        self.edges = {
            k: np.unique(np.r_[self.space.lower[k], corners(goal.design, k), self.space.upper[k]])
            for k in self.space.axes
        }

    def whole(self, theta: Array) -> tuple[Array, Array]:
        """The box of a free descent: the whole range, but none for a threshold."""
        space = self.space
        return np.where(space.jumps, theta, space.lower), np.where(space.jumps, theta, space.upper)

    def touching(self, best: Points) -> Points:
        """The best point of each cell that holds a point, or has it on a side."""
        count, theta = len(self.edges), best.params[:, self.m :]
        sides = np.array(list(product((0, 1), repeat=min(count, _MOST_COMBINED))))
        boxes = []
        for side in sides[:, np.arange(count) % _MOST_COMBINED]:
            low, high = self.whole(theta)
            for (k, edges), is_right in zip(self.edges.items(), side):
                above = np.searchsorted(edges, theta[:, k], "right" if is_right else "left")
                above = above.clip(1, len(edges) - 1)
                low[:, k], high[:, k] = edges[above - 1], edges[above]
            boxes.append(np.c_[np.arange(len(theta)), low, high])
        distinct = np.unique(np.concatenate(boxes), axis=0)
        low, high = np.hsplit(distinct[:, 1:], 2)
        return descend(self.goal, best.pick(distinct[:, 0].astype(int)), low, high, _CELL_STEPS)

    def distant(self, best: Points, ladder: Array) -> Points:
        """Points with one break, or all alike, moved by some corners; the best then descend."""
        m, moves, trials, tasks = self.m, np.r_[-ladder, ladder], [], []
        groups = [[k] for k in self.edges] + [list(self.edges)] * (len(self.edges) > 1)
        held = np.repeat(self.goal.held(best.task), len(moves), axis=0)
        for group in groups:
            params = np.repeat(best.params, len(moves), axis=0)
            for k in group:
                edges = self.edges[k][np.isfinite(self.edges[k])]
                place = np.searchsorted(edges, best.params[:, m + k])[:, None] + moves
                moved = edges.take(place.ravel(), mode="clip")
                params[:, m + k] = np.where(held[:, k], params[:, m + k], moved)
            is_moved = ~held[:, group].any(axis=1)
            trials.append(params[is_moved])
            tasks.append(np.repeat(best.task, len(moves))[is_moved])
        distinct = np.unique(np.c_[np.concatenate(tasks), np.concatenate(trials)], axis=0)
        found = self.goal(distinct[:, 1:], distinct[:, 0].astype(int)).leaders(_DESCENDED)
        return descend(self.goal, found, *self.whole(found.params[:, m:]), _DISTANT_STEPS)


def improve(goal: Goal, starts: Points, is_thorough: bool = True) -> Points:
    """The best point that was found for each task, in the order of the tasks."""
    cells = _Cells(goal)
    steps = _CELL_STEPS if cells.edges else _FIRST_STEPS
    found = descend(goal, starts, *cells.whole(starts.params[:, goal.m :]), steps)
    if not cells.edges:
        best = found.leaders()
        return descend(goal, best, *cells.whole(best.params[:, goal.m :]), _FIRST_STEPS)
    best, rows = found.leaders(), np.arange(len(np.unique(found.task)))
    for _ in range(_ROUNDS):
        if not len(rows := rows[np.isfinite(best.score[rows])]):
            break
        own = best.pick(rows)
        far = cells.distant(own, _LADDER if is_thorough else _SHORT_LADDER)
        near = cells.touching(pool([own, far.leaders(2 if is_thorough else 1)]))
        best.put(rows, pool([own, far, near]).leaders())
        rows = rows[own.score - best.score[rows] > _GAIN * goal.units[own.task]]
    return best
