"""Inner products of columns that break at t, for every t, from running sums.

Between neighbouring x, such a column is linear in t. So its product with a fixed vector is a line
in t, and its product with another such column a parabola. Their coefficients are moments of the
rows on one side, about a knot of the segment that is called its anchor. Each segment's moments
follow from its neighbour's, so one pass over the sorted rows gives them all.

For example, take the column max(x - t, 0) at x = 0, ..., 4, and the vector v = 0, 0, 1, 3, 4. With
u = t - anchor, their product is S1 - S0 u. Here S0 sums v, and S1 sums v (x - anchor), over the
rows from the anchor on:

    segment   anchor   S0          S1
    [3, 4]    4        4           0
    [2, 3]    3        4 + 3 = 7   0 + 4 * gap = 4
    [1, 2]    2        7 + 1 = 8   4 + 7 * gap = 11

Each gap is 1. At t = 1.5 the product is 11 - 8 * (-0.5) = 15, which is 0.5 * 1 + 1.5 * 3 + 2.5 * 4.

Two things save digits. The sums are built from the gaps, which keeps every term of a sum of squares
positive. And they run from whichever end of x is nearer, where the fixed columns allow it. Near the
low end, max(x - t, 0) is almost the line x - t, and would cancel when that is projected out. If the
fixed columns span the line, the small difference max(t - x, 0) gives the same fit, and is used.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...formula.breaks import BreakForm, Pieces
from ...formula.tree import ONE, ZERO, Node, add
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array
from ...numerics.linalg import remove_span
from .block_sums import growth_of_squares

# The fixed columns span a vector if they leave at most this share of its squared length: twelve
# digits, which allows for rounding alone.
_SPANNED = 1e-24
# Keeps the weights of a mean from summing to zero.
_TINY = 1e-300
# The bits of a sort key: what an int64 holds, less one to spare.
_KEY_BITS = 62


class _Side(NamedTuple):
    """On one side of theta the columns are ``level + slope * |x - theta|``; None is zero."""

    is_right: bool
    level: Array | None
    slope: Array | None


class _Zone(NamedTuple):
    """The segments from knot `first` to knot `stop`, and the sides on which the columns live."""

    first: int
    stop: int
    sides: list[_Side]


class _Line(NamedTuple):
    """The line that is taken off the columns on the segments below `split`, or on the others.

    Its coefficients on the fixed basis are ``at_middle + change * (t - middle)``.
    """

    at_middle: Array
    change: Array
    middle: float
    split: int
    is_below: bool


def _moments(weights: Array, gaps: Array, degree: int) -> list[Array]:
    """For each knot, sums over it and all before it of weight times distance to a power."""
    sums = [np.cumsum(weights, axis=-1)]
    for power in range(1, degree + 1):
        steps = sums[0][..., :-1] * gaps
        if power == 2:
            steps += sums[1][..., :-1] + sums[1][..., :-1]
            steps *= gaps
        sums.append(np.zeros(weights.shape))
        np.cumsum(steps, axis=-1, out=sums[-1][..., 1:])
    return sums


def _sort(x: Array) -> tuple[Array | None, Array]:
    """The order that sorts x, or None if it is sorted, and the sorted values."""
    if (x[1:] >= x[:-1]).all():
        return None, x
    # Each key holds the rounded value above the row's number. On a million rows this is 1.6 times
    # as fast as NumPy 2.4's argsort, and 4.7 times as fast as its stable one.
    bits = len(x).bit_length()
    keys = ((x - x.min()) / np.ptp(x) * 2.0 ** (_KEY_BITS - bits)).astype(np.int64) << bits
    keys |= np.arange(len(x))
    keys.sort()
    order = keys & ((1 << bits) - 1)
    ordered = x[order]
    if (ordered[1:] < ordered[:-1]).any():  # rounding made some values equal
        order = order[np.argsort(ordered, kind="stable")]
        ordered = x[order]
    return order, ordered


def _split(zone: _Zone, line: _Line) -> list[_Zone]:
    """A one-sided zone as two, whose columns each live between the break and the nearer end."""
    (side,), split = zone.sides, zone.first + line.split
    other = _Side(not side.is_right, None if side.level is None else -side.level, side.slope)
    below, above = (other, side) if side.is_right else (side, other)
    halves = (_Zone(zone.first, split, [below]), _Zone(split, zone.stop, [above]))
    return [half for half in halves if half.first < half.stop]


class BreakSums:
    """Polynomials in ``theta - anchors[k]`` on the segments ``edges[k] .. edges[k + 1]``.

    The last axis of every coefficient runs over the segments. The columns described are the
    moving ones less, on some segments, a line that the fixed columns span.
    """

    def __init__(self, problem: LeastSquares, form: BreakForm, limits: tuple[float, float]) -> None:
        self.problem, design = problem, problem.design
        x = design.mean.evaluate([form.x], design.rows, problem.anchor)[0]
        self._order, ordered = _sort(x)
        self._x = ordered
        is_new = np.r_[True, ordered[1:] > ordered[:-1]]
        self._starts = None if is_new.all() else np.flatnonzero(is_new)
        knots = ordered if self._starts is None else ordered[self._starts]
        low = limits[0] if np.isfinite(limits[0]) else knots[0]
        high = limits[1] if np.isfinite(limits[1]) else knots[-1]
        # A limit beyond the data becomes a knot without rows.
        self._padding = (int(low < knots[0]), int(high > knots[-1]))
        if any(self._padding):
            knots = np.r_[[low][: self._padding[0]], knots, [high][: self._padding[1]]]
        self._knots, self._gaps = knots, np.diff(knots)
        jumps = bool(design.space.jumps[problem.free].any())
        first = min(int(np.searchsorted(knots, low, "right")) - 1, len(knots) - 2)
        stop = int(np.searchsorted(knots, high, "right" if jumps else "left"))
        stop = min(max(stop, first + 1), len(knots) - 1)
        self.edges = np.r_[low, knots[first + 1 : stop], high]
        self.count = stop - first
        self._width = len(form.columns)
        whole = _Zone(first, stop, self._sides(list(form.columns.values())))
        self._line = self._spanned_line(whole, x)
        self._zones = [whole] if self._line is None else _split(whole, self._line)
        self.anchors = np.concatenate([self._anchors(zone) for zone in self._zones])

    def _anchors(self, zone: _Zone) -> Array:
        """Each segment's right knot if the columns have a right side, and otherwise its left."""
        shift = int(zone.sides[-1].is_right)
        return self._knots[zone.first + shift : zone.stop + shift]

    def _multipliers(self, nodes: list[Node]) -> Array | None:
        if all(node == ZERO for node in nodes):
            return None
        if nodes == [ONE]:
            return np.ones((1, 1))
        return self.problem.design.raw(nodes, self.problem.anchor)

    def _sides(self, pieces: list[Pieces]) -> list[_Side]:
        """The sides of the break on which some column is not zero."""
        left = _Side(
            False,
            self._multipliers([p.base for p in pieces]),
            self._multipliers([p.hinge_left for p in pieces]),
        )
        right = _Side(
            True,
            self._multipliers([add(p.base, p.step) for p in pieces]),
            self._multipliers([p.hinge for p in pieces]),
        )
        return [s for s in (left, right) if s.level is not None or s.slope is not None]

    def _spanned_line(self, zone: _Zone, x: Array) -> _Line | None:
        """One-sided columns, continued over all the rows, if the fixed columns span that."""
        if len(zone.sides) == 2:
            return None
        (side,) = zone.sides
        weight = side.level if side.slope is None else side.slope
        assert weight is not None
        weights = None if weight.size == 1 else (weight**2).sum(axis=0) + _TINY
        middle = float(np.average(x, weights=weights))
        change = np.zeros((self._width, len(x)))
        if side.slope is not None:
            change += -side.slope if side.is_right else side.slope
        line = change * (middle - x)
        if side.level is not None:
            line += side.level
        of_line, of_change = self._shares_if_spanned(line), self._shares_if_spanned(change)
        if of_line is None or of_change is None:
            return None
        split = int(np.clip(np.searchsorted(self._knots, middle) - 1, zone.first, zone.stop))
        return _Line(of_line, of_change, middle, split - zone.first, side.is_right)

    def _shares_if_spanned(self, columns: Array) -> Array | None:
        whitener = self.problem.design.whitener
        vectors = whitener.without_effects(columns)
        size = np.einsum("qn,qn->q", vectors, vectors)
        vectors = whitener.within(vectors)
        shares = remove_span(vectors, self.problem.basis)
        left = np.einsum("qn,qn->q", vectors, vectors)
        return shares if (left <= _SPANNED * size).all() else None

    def line_shares(self, t: Array, segments: Array) -> Array | float:
        """What the line that was taken off adds to the coefficients on the fixed basis."""
        if (line := self._line) is None:
            return 0.0
        taken_off = (segments < line.split) == line.is_below
        shares = line.at_middle + line.change * (t - line.middle)[:, None, None]
        return shares * taken_off[:, None, None]

    def _sorted(self, values: Array) -> Array:
        return (
            values if self._order is None or values.shape[-1] == 1 else values.take(self._order, -1)
        )

    def _by_knot(self, values: Array) -> Array:
        """Sorted values, summed over the rows of each knot."""
        if values.shape[-1] == 1:
            values = np.broadcast_to(values, (*values.shape[:-1], self.problem.design.nobs))
        if self._starts is not None:
            values = np.add.reduceat(values, self._starts, axis=-1)
        if any(self._padding):
            values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [self._padding])
        return values

    def _accumulate(
        self, out: list[Array], zone: _Zone, side: _Side, weights: Array, power: int
    ) -> None:
        """Add the polynomial of the sum, over one side, of weights times distance to a power."""
        first, stop, sides = zone
        weights = self._by_knot(weights)
        if side.is_right:
            sums = _moments(weights[..., :first:-1], self._gaps[:first:-1], power)
            sums = [part[..., : -(stop - first) - 1 : -1] for part in sums]
        else:
            sums = _moments(weights[..., :stop], self._gaps[: stop - 1], power)
            sums = [part[..., first:] for part in sums]
            if len(sides) == 2 and power:  # measure from the right knot, as the other side does
                gaps = self._gaps[first:stop]
                if power == 2:
                    sums[2] = sums[2] + gaps * (2 * sums[1] + gaps * sums[0])
                sums[1] = sums[1] + gaps * sums[0]
        start = first - self._zones[0].first
        where = (..., slice(start, start + stop - first))
        out[0][where] += sums[power]
        if power:
            out[1][where] += (-power if side.is_right else power) * sums[power - 1]
        if power == 2:
            out[2][where] += sums[0]

    def _parts(self, side: _Side) -> list[tuple[Array, int]]:
        """A side's sorted multipliers, each with the power of the distance that it multiplies."""
        parts = ((side.level, 0), (side.slope, 1))
        return [(self._sorted(part), power) for part, power in parts if part is not None]

    def inner(self, vectors: Array) -> list[Array]:
        """Whitened columns times vectors: two coefficients of shape ``(q, len(vectors), K)``."""
        return self._raw_inner(self.problem.design.whitener.transposed(vectors))

    def _raw_inner(self, vectors: Array) -> list[Array]:
        vectors = self._sorted(vectors)
        out = [np.zeros((self._width, len(vectors), self.count)) for _ in range(2)]
        for zone in self._zones:
            for side in zone.sides:
                for part, power in self._parts(side):
                    is_one = part.size == 1 and part.item() == 1
                    weights = vectors[None] if is_one else part[:, None] * vectors
                    self._accumulate(out, zone, side, weights, power)
        return out

    def _weighted_gram(self) -> list[Array]:
        """The columns times each other, row by row: three coefficients of shape ``(q, q, K)``."""
        out = [np.zeros((self._width, self._width, self.count)) for _ in range(3)]
        if (weights := self.problem.design.whitener.row_weights) is None:
            return out
        weights = self._sorted(weights) if isinstance(weights, np.ndarray) else weights
        for zone in self._zones:
            for side in zone.sides:
                parts = self._parts(side)
                for one, first_power in parts:
                    for other, second_power in parts:
                        product = one[:, None] * other * weights
                        self._accumulate(out, zone, side, product, first_power + second_power)
        return out

    def _as_line(self, side: _Side, centre: float) -> Array:
        """A side's columns on all the sorted rows, as a line in ``t - centre``: ``(2, q, n)``."""
        line = np.zeros((2, self._width, len(self._x)))
        if side.slope is not None:
            line[1] = self._sorted(-side.slope if side.is_right else side.slope)
            line[0] = line[1] * (centre - self._x)
        if side.level is not None:
            line[0] += self._sorted(side.level)
        return line

    def _block_gram(self, matrix: Any, zone: _Zone) -> Array:
        """The products of sparse sums of the columns, on the segments of one zone."""
        side, *right = zone.sides
        way = slice(None, None, -1 if side.is_right else 1)
        # Digits are saved by measuring from the first row at which the columns are not zero.
        is_live = np.abs(self._as_line(side, 0.0)).sum(axis=(0, 1))[way] > 0
        centre = self._x[len(self._x) // 2] if right else self._x[way][is_live.argmax()]
        first = self._as_line(right[0], centre) if right else None
        change = self._as_line(side, centre)[..., way] - (0 if first is None else first)
        order = np.arange(len(self._x)) if self._order is None else self._order
        totals = growth_of_squares(matrix.tocsr()[:, order[way]], first, change).cumsum(axis=-1)
        on_left = np.searchsorted(self._x, self._knots[zone.first : zone.stop], "right")
        c0, c1, c2 = totals[..., len(self._x) - on_left if side.is_right else on_left]
        shift = self._anchors(zone) - centre
        return np.array([c0 + shift * (c1 + shift * c2), c1 + 2 * shift * c2, c2])

    def _mixed_gram(self, matrix: Any) -> list[Array]:
        if not sparse.issparse(matrix):
            return self._products(self._raw_inner(matrix))
        return list(np.concatenate([self._block_gram(matrix, zone) for zone in self._zones], -1))

    @staticmethod
    def _products(lines: list[Array]) -> list[Array]:
        """The parabolas that are the inner products of lines, summed over their second axis."""

        def product(one: Array, other: Array) -> Array:
            return np.einsum("irk,jrk->ijk", one, other)

        mixed = product(*lines)
        mixed += mixed.swapaxes(0, 1)
        return [product(lines[0], lines[0]), mixed, product(lines[1], lines[1])]

    def gram_off(self, shared: list[Array]) -> tuple[list[Array], list[Array] | None]:
        """The whitened columns times each other, less their projection with coefficients `shared`.

        Also the same before any projection, if fixed effects took a part that `shared` lacks.
        """
        gram, whitener = self._weighted_gram(), self.problem.design.whitener
        whole = [part.copy() for part in gram] if whitener.absorbed else None
        for sign, matrix in whitener.mixing():
            for part, mixed in zip(gram, self._mixed_gram(matrix)):
                part += sign * mixed
        for part, projected in zip(gram, self._products(shared)):
            part -= projected
        return gram, whole
