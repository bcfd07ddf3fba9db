"""The values on a grid of a function that is dear to evaluate, given a cheap approximation.

The function is evaluated at a few points. Its difference from the approximation, the *guide*, is
interpolated between them. How far that difference may stray from a line is judged by the changes of
its slope at the two ends of each cell: a parabola strays by a quarter of their sum times
``(t - a) (b - t) / (b - a)``. More points are evaluated wherever that doubt could matter.

Say that the differences at t = 0, 2, 4 and 6 are 0, 1, 1 and 0. The slope changes by 0.5 at both 2
and 4, so at t = 3 the difference is put at 1, give or take 0.5. If a maximum is wanted, and the
guide at 3 is lower than at 2 by more than that, the function is never evaluated there.

A *jagged* difference, such as that of a check loss, is also taken to stray as a Brownian bridge
does. A peak that leaves no trace in the guide or at the evaluated points is missed.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .arrays import Array, finite, just_below

# The doubt allowed for, as a multiple of what a parabola would leave.
_MARGIN = 4.0
# And for a jagged difference, in standard deviations of the bridge.
_DEVIATIONS = 2.5
# The mean of the root of a standard normal variable's size.
_MEAN_ROOT = 0.822
# Enough rounds to halve a cell of a million points down to one.
_ROUNDS = 20
# The first points may handle this many numbers in all, about 3 ms of work, within a range.
_FIRST_WORK = 60_000
_FIRST_POINTS = (3, 200)
# A point of up to this many numbers costs far less than the overhead of a round.
_CHEAP = 4000


class Guided:
    """Some functions, one to a row, on a sorted grid. `exact` takes rows and columns.

    Attributes
    ----------
    values, doubt
        Exact where `is_known`, and elsewhere estimated to within the doubt.
    """

    def __init__(
        self,
        exact: Callable[[Array, Array], Array],
        grid: Array,
        guide: Array,
        first: Array,
        is_jagged: bool,
    ) -> None:
        """`first` marks the points to evaluate at once."""
        self.is_jagged = is_jagged
        self.exact = exact
        self.grid = grid
        self.guide = finite(guide)
        self.values = np.full(guide.shape, np.nan)
        self.doubt = np.zeros(guide.shape)
        self.is_known = np.zeros(guide.shape, dtype=bool)
        wanted = np.broadcast_to(first, guide.shape).copy()
        wanted[:, [0, -1]] = True
        self._evaluate(np.flatnonzero(wanted))

    def copy(self) -> Guided:
        twin = object.__new__(Guided)
        vars(twin).update(vars(self))
        twin.values, twin.doubt = self.values.copy(), self.doubt.copy()
        twin.is_known = self.is_known.copy()
        return twin

    def _evaluate(self, index: Array) -> None:
        rows, columns = np.divmod(index, len(self.grid))
        self.values[rows, columns] = self.exact(rows, columns)
        self.is_known[rows, columns] = True
        rows = np.unique(rows)
        self.values[rows], self.doubt[rows] = self._interpolated(rows)

    def _interpolated(self, rows: Array) -> tuple[Array, Array]:
        values = self.values[rows]
        guide = self.guide[rows]
        is_known = self.is_known[rows]
        nodes = np.flatnonzero(is_known)
        columns = nodes % len(self.grid)
        exact = values.take(nodes)
        t = self.grid[columns]
        gaps = exact - guide.take(nodes)
        widths = np.append(np.where(columns[1:] > 0, t[1:] - t[:-1], np.nan), np.nan)
        slopes = np.append(gaps[1:] - gaps[:-1], np.nan) / widths
        changes = np.abs(np.diff(slopes, prepend=np.nan, append=np.nan))
        before = changes[:-1]
        after = changes[1:]
        total = np.where(np.isfinite(before), before, after) + np.where(
            np.isfinite(after), after, before
        )
        bends = np.nan_to_num(_MARGIN / 4 * total / widths, nan=np.inf, posinf=np.inf)

        # Beside a value that is not finite nothing is known; between two, none is taken to be.
        following = np.append(gaps[1:], np.nan)
        is_defined = np.isfinite(gaps)
        is_next_defined = np.isfinite(following)
        bends[is_defined != is_next_defined] = np.inf
        bends[~is_defined & ~is_next_defined] = 0.0
        gaps = np.where(~is_defined & is_next_defined, following, gaps)

        counts = np.diff(nodes, append=values.size)
        start, width, gap, slope, bend = (
            part.repeat(counts).reshape(values.shape)
            for part in (t, widths, gaps, finite(slopes), bends)
        )
        distance = self.grid - start
        doubt = bend * distance * (width - distance)
        if self.is_jagged:
            row = nodes // len(self.grid)
            is_cell = np.isfinite(slopes)
            # The mean root is not swayed by the few wide cells in which the difference has a trend.
            roots = np.bincount(row, finite(slopes**2 * widths) ** 0.25) / np.bincount(row, is_cell)
            variance = (roots / _MEAN_ROOT) ** 4
            bridge = variance[:, None] * distance * (width - distance) / width
            doubt = np.fmax(doubt, _DEVIATIONS * np.sqrt(bridge))
        estimates = guide + gap + slope * distance
        return np.where(is_known, values, estimates), np.where(is_known, 0.0, doubt)

    def refine(self, matters: Callable[[Array, Array], Array], each: int = 1) -> None:
        """Evaluate until no other point `matters`, given the values and the doubt.

        In each round a cell gets `each` points, spread evenly over those that matter.
        """
        for _ in range(_ROUNDS):
            if not len(index := np.flatnonzero(matters(self.values, self.doubt) & ~self.is_known)):
                return
            cells = np.searchsorted(np.flatnonzero(self.is_known), index)
            firsts = np.flatnonzero(np.diff(cells, prepend=-1))
            counts = np.diff(firsts, append=len(index))
            shares = np.arange(1, each + 1)[:, None] / (each + 1)
            self._evaluate(index[np.unique(firsts + (shares * counts).astype(int))])

    def up_to_best(self) -> Array:
        """The values, with no estimate as high as the best exact value of its row."""
        best = np.where(self.is_known, self.values, -np.inf).max(axis=1, keepdims=True)
        return np.where(self.is_known, self.values, np.minimum(self.values, just_below(best)))

    def maximise(self, tolerance: Array | float, each: int = 1) -> None:
        """Evaluate until no other point can beat a row's best by more than its `tolerance`."""

        def may_be_best(values: Array, doubt: Array) -> Array:
            best = np.fmax.reduce(np.where(self.is_known, values, -np.inf), axis=1, initial=-np.inf)
            return values + doubt > (best + tolerance)[:, None]

        self.refine(may_be_best, each)


def affordable(cost: float) -> int:
    """How many points to evaluate at once, if each handles this many numbers."""
    return int(np.clip(_FIRST_WORK // cost, *_FIRST_POINTS))


def points_per_cell(cost: float) -> int:
    """Where points are cheap, more of them in each round save the overhead of further rounds."""
    return 3 if cost <= _CHEAP else 1
