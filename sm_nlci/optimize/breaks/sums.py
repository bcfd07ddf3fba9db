"""Inner products of columns that break at theta, for every theta, from running sums.

Between neighbouring x, such a column is linear in theta, so its product with a fixed vector is
a line in theta and its product with another such column a parabola. The sums are built from
the gaps between neighbours, which keeps every term of a sum of squares positive, and they run
from whichever end of x is nearer, where the fixed columns allow it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...formula.breaks import BreakForm
from ...formula.tree import ONE, ZERO, Node, add
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array
from ...numerics.linalg import remove_span


class _Side(NamedTuple):
    """On one side of theta the columns are ``level + slope * |x - theta|``; None is zero."""

    is_right: bool
    level: Array | None
    slope: Array | None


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
    # Integers that hold the rounded value above the row's number sort far faster than argsort.
    bits = len(x).bit_length()
    keys = ((x - x.min()) / np.ptp(x) * 2.0 ** (62 - bits)).astype(np.int64) << bits
    keys |= np.arange(len(x))
    keys.sort()
    order = keys & ((1 << bits) - 1)
    ordered = x[order]
    if (ordered[1:] < ordered[:-1]).any():  # rounding made some values equal
        order = order[np.argsort(ordered, kind="stable")]
        ordered = x[order]
    return order, ordered


class BreakSums:
    """Polynomials in ``theta - anchors[k]`` on the segments ``edges[k] .. edges[k + 1]``.

    The last axis of every coefficient runs over the segments. The columns described are the
    moving ones less, on some segments, a line that the fixed columns span.
    """

    def __init__(self, problem: LeastSquares, form: BreakForm, limits: tuple[float, float]) -> None:
        self.problem, design = problem, problem.design
        x = design.mean.evaluate([form.x], design.rows, problem.anchor)[0]
        self._order, ordered = _sort(x)
        is_new = np.r_[True, ordered[1:] > ordered[:-1]]
        self._starts = None if is_new.all() else np.flatnonzero(is_new)
        knots = ordered if self._starts is None else ordered[self._starts]
        low, high = (
            given if np.isfinite(given) else end for given, end in zip(limits, knots[[0, -1]])
        )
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
        self._zones = self._plan(form, x, first, stop)
        self.anchors = np.concatenate(
            [knots[a + s[-1].is_right : b + s[-1].is_right] for a, b, s in self._zones]
        )

    def _multipliers(self, nodes: list[Node]) -> Array | None:
        if all(node == ZERO for node in nodes):
            return None
        if nodes == [ONE]:
            return np.ones((1, 1))
        return self.problem.design.raw(nodes, self.problem.anchor)

    def _plan(
        self, form: BreakForm, x: Array, first: int, stop: int
    ) -> list[tuple[int, int, list[_Side]]]:
        """Split the segments into zones, each with the sides on which its columns live."""
        pieces = list(form.columns.values())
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
        sides = [s for s in (left, right) if s.level is not None or s.slope is not None]
        self._line: tuple[Array, Array, float, float] | None = None
        if len(sides) == 2:
            return [(first, stop, sides)]
        (side,) = sides
        weight = side.level if side.slope is None else side.slope
        assert weight is not None
        weights = None if weight.size == 1 else (weight**2).sum(axis=0) + 1e-300
        middle = float(np.average(x, weights=weights))
        # The whole line, at theta = middle, and its change with theta.
        shape = (len(pieces), len(x))
        change = np.zeros(shape)
        if side.slope is not None:
            change += -side.slope if side.is_right else side.slope
        line = change * (middle - x)
        if side.level is not None:
            line += side.level
        shares = [self._shares_if_spanned(part) for part in (line, change)]
        if shares[0] is None or shares[1] is None:
            return [(first, stop, sides)]
        other = _Side(not side.is_right, None if side.level is None else -side.level, side.slope)
        split = int(np.clip(np.searchsorted(self._knots, middle) - 1, first, stop))
        self._line = (shares[0], shares[1], middle, split - first)
        self._line_is_below = side.is_right
        below, above = (other, side) if side.is_right else (side, other)
        return [z for z in ((first, split, [below]), (split, stop, [above])) if z[0] < z[1]]

    def _shares_if_spanned(self, columns: Array) -> Array | None:
        vectors = self.problem.design.whitener(columns)
        size = np.einsum("qn,qn->q", vectors, vectors)
        shares = remove_span(vectors, self.problem.basis)
        return shares if (np.einsum("qn,qn->q", vectors, vectors) <= 1e-24 * size).all() else None

    def line_shares(self, t: Array, segments: Array) -> Array | float:
        """What the line that was taken off adds to the coefficients on the fixed basis."""
        if self._line is None:
            return 0.0
        at_middle, change, middle, split = self._line
        taken_off = (segments < split) == self._line_is_below
        return (at_middle + change * (t - middle)[:, None, None]) * taken_off[:, None, None]

    def _sorted(self, values: Array) -> Array:
        return (
            values if self._order is None or values.shape[-1] == 1 else values.take(self._order, -1)
        )

    def _by_knot(self, values: Array) -> Array:
        if values.shape[-1] == 1:
            values = np.broadcast_to(values, (*values.shape[:-1], self.problem.design.nobs))
        if self._starts is not None:
            values = np.add.reduceat(values, self._starts, axis=-1)
        if any(self._padding):
            values = np.pad(values, [(0, 0)] * (values.ndim - 1) + [self._padding])
        return values

    def _accumulate(
        self,
        out: list[Array],
        zone: tuple[int, int, list[_Side]],
        side: _Side,
        weights: Array,
        power: int,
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
        start = first - self._zones[0][0]
        where = (..., slice(start, start + stop - first))
        out[0][where] += sums[power]
        if power:
            out[1][where] += (-power if side.is_right else power) * sums[power - 1]
        if power == 2:
            out[2][where] += sums[0]

    def _parts(self, side: _Side) -> list[tuple[Array, int]]:
        parts = ((side.level, 0), (side.slope, 1))
        return [(self._sorted(part), power) for part, power in parts if part is not None]

    def inner(self, vectors: Array) -> list[Array]:
        """Whitened columns times vectors: two coefficients of shape ``(q, len(vectors), K)``."""
        vectors = self._sorted(self.problem.design.whitener.transposed(vectors))
        q = len(self._parts(self._zones[0][2][0])[0][0])
        out = [np.zeros((q, len(vectors), self.count)) for _ in range(2)]
        for zone in self._zones:
            for side in zone[2]:
                for part, power in self._parts(side):
                    is_one = part.size == 1 and part.item() == 1
                    weights = vectors[None] if is_one else part[:, None] * vectors
                    self._accumulate(out, zone, side, weights, power)
        return out

    def gram(self) -> list[Array]:
        """Whitened columns times each other: three coefficients of shape ``(q, q, K)``."""
        whitener = self.problem.design.whitener
        if whitener.mixes_rows:
            return self._products(self.inner(np.eye(self.problem.design.nobs)))
        weights = 1.0 if whitener.factor is None else self._sorted(whitener.factor) ** 2
        q = len(self._parts(self._zones[0][2][0])[0][0])
        out = [np.zeros((q, q, self.count)) for _ in range(3)]
        for zone in self._zones:
            for side in zone[2]:
                parts = self._parts(side)
                for one, first_power in parts:
                    for other, second_power in parts:
                        product = one[:, None] * other * weights
                        self._accumulate(out, zone, side, product, first_power + second_power)
        return out

    @staticmethod
    def _products(lines: list[Array]) -> list[Array]:
        def product(one: Array, other: Array) -> Array:
            return np.einsum("irk,jrk->ijk", one, other)

        mixed = product(*lines)
        mixed += mixed.swapaxes(0, 1)
        return [product(lines[0], lines[0]), mixed, product(lines[1], lines[1])]

    def gram_off(self, shared: list[Array]) -> list[Array]:
        """`gram` of the columns less their projection, whose coefficients are `shared`."""
        gram = self.gram()
        for part, projected in zip(gram, self._products(shared)):
            part -= projected
        return gram
