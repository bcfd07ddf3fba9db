"""The search over the whole range of one theta, by splitting the cells that may hide something.

The score is known at some nodes. How far it may stray from the chord across a cell is judged by the
changes of slope at the cell's two ends. For a convex score it dips by at most a quarter of their
sum times the width, and a rough score shows its roughness in the same changes. So no derivative is
needed, and the search suits any loss.

Take the scores 9, 1, 2 and 10 at t = 0, 1, 2 and 3. The slopes are -8, 1 and 8, so they change by 9
and 7 at the ends of the middle cell. It may dip by a few units, and is split. Far up a parabola the
slope outweighs its changes: such a cell counts as monotone, and is left alone.

Cells are split on knots while they hold any. What remains is smooth in the model, and is finished
by descent. A dip that leaves no trace at the nodes is missed, so this proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...design.design import Design
from ...inner.base import SLACK
from ...numerics.arrays import Array, finite, just_above, just_below
from .descent import descend
from .goals import Goal, Points, pool

# The dip allowed for, in widths times changes of slope. A threshold's score is a random walk, which
# strays farther than a curve does.
_DIP, _JUMP_DIP = 0.35, 1.0
# In units of the score: the error of a fit, and the dips that are left to descent and that are
# ignored beside a level.
_NOISE, _LEFT_TO_DESCENT, _IGNORED = 2e-9, 0.05, 1e-4
# A score that may have poles is taken as it is up to about so many units above the best.
_POLE_REACH = 10.0
# Rounds of splitting: enough to halve a million knots down to one. Next to an edge of the domain,
# where no slope is known, a cell is split in the first few only.
_ROUNDS, _BLIND_ROUNDS = 24, 4
# Up to this many numbers in a round's fits, overhead outweighs them, and cells are cut in four.
_SMALL_ROUND = 6000
_QUARTERS, _HALF = np.array([0.25, 0.5, 0.75]), np.array([0.5])
# Iterations of the descent within a cell, and the most cells of a task that get one.
_DESCENT_STEPS, _MOST_DESCENTS = 25, 6
# A cell this many floats wide is the two sides of a jump.
_JUMP_WIDTH, _JUMP_AT_ZERO = 8, 1e-149


def corners(design: Design, index: int, values: Array | None = None) -> Array:
    """Where a theta's score may have a kink or a jump: its knots, or `values`, and their sides."""
    space = design.space
    if values is None:
        values = space.axes[index].knots if index in space.axes else np.zeros(0)
    if space.jumps[index]:
        others = [] if index in design.break_forms else [just_above(values)]
        values = np.unique(np.concatenate([values, just_below(values), *others]))
    return values[(values >= space.lower[index]) & (values <= space.upper[index])]


class Cells(NamedTuple):
    """The stretches between neighbouring nodes. The score is taken to stay within two limits.

    The corners from `first` up to `stop` lie inside a cell. `best` is its task's least score.
    """

    floor: Array
    ceiling: Array
    dip: Array
    is_monotone: Array
    first: Array
    stop: Array
    is_wide: Array
    best: Array
    unit: Array


class Line:
    """The nodes of every task of a goal, sorted by task and theta."""

    def __init__(self, goal: Goal, nodes: Points, places: Array) -> None:
        self.goal, self.places = goal, places
        self.jumps = bool(goal.design.space.jumps[0]) and len(places) > 1
        self.nodes = self._sorted(nodes)

    @staticmethod
    def _sorted(nodes: Points) -> Points:
        order = np.lexsort((nodes.score, nodes.params[:, -1], nodes.task))
        task, t = nodes.task[order], nodes.params[order, -1]
        is_new = np.ones(len(t), dtype=bool)
        is_new[1:] = (task[1:] != task[:-1]) | (t[1:] != t[:-1])
        return nodes.pick(order[is_new])

    def add(self, nodes: Points) -> None:
        self.nodes = self._sorted(pool([self.nodes, nodes]))

    def cells(self) -> Cells:
        task, score, params = self.nodes
        t, least = params[:, -1], np.full(len(self.goal.units), np.inf)
        np.minimum.at(least, task, score)
        if self.goal.has_poles:  # on a log scale, so that a pole upwards draws no splits
            reach = _POLE_REACH * self.goal.units[task]
            squashed = least[task] + reach * np.arcsinh((score - least[task]) / reach)
            score = np.where(np.isfinite(squashed), squashed, score)
        best, unit, is_cell = least[task[1:]], self.goal.units[task[1:]], task[1:] == task[:-1]
        u = np.interp(t, self.places, np.arange(len(self.places))) if self.jumps else t
        left, right, width = score[:-1], score[1:], u[1:] - u[:-1]
        lower, upper = np.minimum(left, right), np.maximum(left, right)
        slope = np.where(is_cell & np.isfinite(upper), (right - left) / width, np.nan)
        error = (_NOISE * unit + SLACK * (lower - best)) / width
        change = np.full(len(t), np.nan)
        change[1:-1] = np.maximum(np.abs(slope[1:] - slope[:-1]) - error[1:] - error[:-1], 0)
        before, after = change[:-1], change[1:]
        total = np.where(np.isnan(before + after), 2 * np.fmax(before, after), before + after)
        dip = (_JUMP_DIP if self.jumps else _DIP) * width * total
        # Towards an edge of the domain the neighbour's slope may go on.
        steepest = np.full(len(t) + 1, np.nan)
        steepest[1:-1] = np.abs(slope)
        dip = np.where(np.isinf(upper), width * np.fmax(steepest[:-2], steepest[2:]), dip)
        dip = np.where(np.isnan(dip), np.inf, dip)
        rise = finite(upper - lower)
        is_monotone = (rise >= 4 * dip) | ~is_cell | np.isinf(lower)
        # The depth of a parabola of this dip below the lower end.
        beyond = np.where(is_monotone, 0.0, dip * (1 - rise / (4 * dip)) ** 2)
        first = np.searchsorted(self.places, t[:-1], "right")
        stop = np.searchsorted(self.places, t[1:], "left")
        is_wide = t[1:] - t[:-1] > _JUMP_WIDTH * np.spacing(np.abs(t[1:])) + _JUMP_AT_ZERO
        limits = lower - beyond, upper + beyond
        return Cells(*limits, dip, is_monotone, first, stop, is_wide & is_cell, best, unit)

    def _split(self, cells: Cells, which: Array) -> None:
        shares = _QUARTERS if len(which) * self.goal.design.nobs <= _SMALL_ROUND else _HALF
        left, right = (self.nodes.params[which + side, None] for side in (0, 1))
        low, high, first = left[..., -1], right[..., -1], cells.first[which, None]
        count = cells.stop[which, None] - first
        t = low + shares * (high - low)
        if len(self.places):
            on_corner = self.places.take(first + (shares * count).astype(int), mode="clip")
            t = np.where(count > 0, on_corner, t)
        params = left + ((t - low) / (high - low))[..., None] * (right - left)
        params = np.where(np.isnan(params), np.fmax(left, right), params)
        params[..., -1] = t
        is_new = np.ones(t.shape, dtype=bool)
        is_new[:, 1:] = t[:, 1:] > t[:, :-1]
        self.add(self.goal(params[is_new], self.nodes.task[which][np.nonzero(is_new)[0]]))

    def _refine(self, matters: Callable[[Cells], Array], least_dip: float, is_flat: bool) -> Cells:
        for count in range(_ROUNDS):
            cells = self.cells()
            is_known = np.isfinite(cells.dip + cells.ceiling) | (count < _BLIND_ROUNDS)
            is_curved = (cells.dip > least_dip * cells.unit) & is_known & (not is_flat)
            wanted = cells.is_wide & ~cells.is_monotone & matters(cells)
            if not len(which := np.flatnonzero(wanted & ((cells.stop > cells.first) | is_curved))):
                return cells
            self._split(cells, which)
        return self.cells()

    def settle(self, is_flat: bool, settled: float = -np.inf) -> None:
        """Add each task's best point. If `is_flat`, no point between corners can beat both.

        A node whose score is `settled` or less is known to be the best of the cells beside it.
        """

        def is_open() -> Array:
            return np.minimum(self.nodes.score[:-1], self.nodes.score[1:]) > settled

        def may_be_better(cells: Cells) -> Array:
            return (cells.floor < cells.best - _NOISE * cells.unit) & is_open()

        cells = self._refine(may_be_better, _LEFT_TO_DESCENT, is_flat)
        # The cells beside the best node are searched whatever their slopes suggest.
        is_beside = np.minimum(self.nodes.score[:-1], self.nodes.score[1:]) <= cells.best
        is_beside &= np.isfinite(cells.best) & (cells.stop <= cells.first) & is_open()
        which = np.flatnonzero(
            cells.is_wide & (is_beside | ~cells.is_monotone & may_be_better(cells))
        )
        if not is_flat and len(which):
            ranked = Points(self.nodes.task[which], cells.floor[which], which)
            self.descend_in(ranked.leaders(_MOST_DESCENTS).params)

    def descend_in(self, which: Array) -> None:
        """Add the best point of some cells, found from the better end of each."""
        t, score = self.nodes.params[:, -1:], self.nodes.score
        start = self.nodes.pick(which + (score[which + 1] < score[which]))
        self.add(descend(self.goal, start, t[which], t[which + 1], _DESCENT_STEPS))

    def resolve(self, level: float, is_flat: bool) -> None:
        """Add nodes until the score crosses `level` once at most between neighbours."""

        def may_cross(cells: Cells) -> Array:
            return (cells.floor <= level) & (cells.ceiling > level)

        self._refine(may_cross, _IGNORED, is_flat)
