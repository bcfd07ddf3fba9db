"""Trial values of the thetas, on scales that the data and the form of the model suggest.

Each parameter is traced up its tree to the first place that says how large it should be. In
``exp(-k * x)`` the argument should change by about 1 over the data; in ``K + x`` the two terms
should be comparable, or cancel at some x. A quasi-random number then spreads the values over
decades around that size. Since only the data set the sizes, the draws follow a change of units.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..formula import tree
from ..formula.terms import BREAK_TERMS
from ..formula.tree import ONE, Node
from ..numerics.arrays import Array, sobol

_COMPARISONS = ("greater", "maximum", "minimum")


class _ScaleHint(NamedTuple):
    """``factor * parameter**exponent`` should suit the `kind`, in relation to `reference`."""

    kind: str
    factor: Node
    exponent: float
    reference: Node = ONE


def _paths(node: Node, name: str) -> list[list[tuple[Node, int]]]:
    """For each place of a parameter in a tree, its ancestors and its slot in them, upwards."""
    if node.op == "param" or node.op == "pick" and tree.param(name) in node.args:
        return [[]] if name in tree.parameters(node) else []
    return [
        [*path, (node, slot)] for slot, arg in enumerate(node.args) for path in _paths(arg, name)
    ]


def _scale_hint(
    path: list[tuple[Node, int]], is_offset: bool, known: set[str], leniency: int
) -> _ScaleHint | None:
    """Follow a path upwards. More `leniency` passes over more parameters not yet drawn."""

    def is_known(node: Node) -> bool:
        return tree.parameters(node) <= known

    factor, exponent, terms, met_sum = ONE, 1.0, [], False
    for position, (node, slot) in enumerate(path):
        other = node.args[1 - slot] if len(node.args) == 2 else ONE
        if node.op == "add":
            terms += tree.operands(other, "add")
            if position + 1 < len(path) and path[position + 1][0].op == "add":
                continue
            usable = [term for term in terms if is_known(term)]
            if usable and (len(usable) == len(terms) or leniency):
                return _ScaleHint("balance", factor, exponent, tree.total(usable))
            if leniency < (1 if tree.has_data(factor) else 2):
                return None
            terms, met_sum = [], True
        elif node.op in ("neg", "abs"):
            factor = tree.neg(factor) if node.op == "neg" else factor
        elif node.op in ("mul", "div"):
            if not is_known(other) and leniency < 2:
                return None
            other = other if is_known(other) else ONE
            if node.op == "div" and slot == 1:
                factor, exponent = tree.div(other, factor), -exponent
            else:
                factor = (tree.mul if node.op == "mul" else tree.div)(factor, other)
        elif node.op == "pow" and slot == 0 and other.op == "const":
            factor, exponent = tree.power(tree.call("abs", factor), other), exponent * other.key
        elif node.op == "pow" and slot == 1:
            if is_known(other) and not tree.has_data(factor):
                factor = tree.mul(factor, tree.call("log", tree.call("abs", other)))
            return _ScaleHint(
                "power" if not tree.has_data(other) or not is_known(other) else "rate",
                factor,
                exponent,
            )
        elif node.op == "pow" or node.op.startswith("log"):
            return _ScaleHint("balance", factor, exponent, tree.const(-1))
        elif node.op in BREAK_TERMS and slot == 2:
            degree = 2 if node.op == "hyperbola" else 1
            if not is_known(node.args[0]):
                return None if leniency < 2 else _ScaleHint("any", factor, exponent)
            return _ScaleHint("width", factor, exponent / degree, node.args[0])
        elif node.op in BREAK_TERMS or node.op in _COMPARISONS:
            other = node.args[1 - slot]
            if is_known(other):
                kind = "place" if node.op in BREAK_TERMS else "balance"
                return _ScaleHint(kind, factor, exponent, tree.neg(other))
            return None if leniency < 2 else _ScaleHint("any", factor, exponent)
        elif node.op in ("opaque", "column"):
            return None if leniency < 3 else _ScaleHint("any", factor, exponent)
        elif node.op != "where":
            return _ScaleHint(
                "cycles" if node.op in ("sin", "cos", "tan") else "rate", factor, exponent
            )
    if is_offset:
        return _ScaleHint("response", factor, exponent)
    return None if leniency < 3 else _ScaleHint("any" if met_sum else "power", factor, exponent)


def _plan(design: Design) -> list[tuple[int, _ScaleHint]]:
    """An order in which to draw the thetas, each with its clue."""
    mean = design.mean
    paths = {
        k: [(p, root is mean.offset) for root in mean.trees for p in _paths(root, name)]
        for k, name in enumerate(mean.theta_names)
    }
    plan: list[tuple[int, _ScaleHint]] = []
    known: set[str] = set()
    while paths:
        k, hint = next(
            (k, hint)
            for leniency in range(4)
            for k, found in paths.items()
            for path, is_offset in found
            if (hint := _scale_hint(path, is_offset, known, leniency))
        )
        plan.append((k, hint))
        known.add(mean.theta_names[k])
        del paths[k]
    return plan


class _Sample:
    """Quantiles, for each draw, of the finite values over the rows."""

    def __init__(self, values: Any, count: int) -> None:
        values = np.atleast_2d(values)
        self.sorted = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
        self.last = np.maximum(np.isfinite(self.sorted).sum(axis=1) - 1, 0)
        self.rows = np.arange(count) % len(values)

    def __call__(self, share: Any) -> Array:
        last = self.last[self.rows]
        position = share * last
        below = np.floor(position).astype(int)
        low, high = (
            self.sorted[self.rows, below],
            self.sorted[self.rows, np.minimum(below + 1, last)],
        )
        return low + (position - below) * (high - low)

    def spread(self) -> Array:
        inner, whole = self(0.95) - self(0.05), self(1.0) - self(0.0)
        return np.where(inner > 0, inner, np.where(whole > 0, whole, np.abs(self(0.5))))


def _decades(share: Array, low: float, high: float) -> Array:
    return 10 ** (low + (high - low) * share)


def _values(hint: _ScaleHint, factor: Any, reference: Any, design: Design, u: Array) -> Array:
    """One theta's draws, from three uniform numbers for each: mode, size and row."""
    mode, size, row = u.T
    count, exponent = len(u), hint.exponent
    sign = np.where((mode * 16) % 1 < 0.6, 1.0, -1.0)

    def root(values: Array) -> Array:
        return np.sign(values) * np.abs(values) ** (1 / exponent)

    if hint.kind in ("balance", "place"):
        zeros = _Sample(-reference / factor, count)
        within, spread = zeros(size), zeros.spread()
        if hint.kind == "place":
            return root(within)
        reach = spread * _decades(size, -2, 1.5)
        beyond = np.where(sign > 0, zeros(1.0) + reach, zeros(0.0) - reach)
        typical = _Sample(np.abs(reference / factor) / (reference != 0), count)(row)
        alike = sign * typical * _decades(size, -2.5, 2)
        varies = zeros(1.0) > zeros(0.0)
        return root(
            np.where(
                (mode < 0.375) & varies, within, np.where((mode < 0.625) & varies, beyond, alike)
            )
        )
    if hint.kind == "width":
        degree = 1 / abs(exponent)
        return (_Sample(reference, count).spread() * _decades(size, -2.3, 0)) ** degree
    if hint.kind == "response":
        ratio = _Sample(design.y / factor, count)(row)
        return root(np.where(mode < 0.8, 1, -1) * ratio * _decades(size, -1, 1))
    if hint.kind == "any":
        return _blind_values(design, mode, size, row, sign)
    spread = _Sample(factor, count).spread()
    spread = np.where(spread > 0, spread, 1.0)
    if hint.kind == "cycles" and np.ndim(factor) and np.shape(factor)[-1] > 1:
        most = np.log10(design.nobs / 2)
        cycles = np.where(mode < 0.5, _decades(size, -0.7, most), size * 10**most)
        return root(2 * np.pi * cycles / spread)
    if hint.kind == "cycles":
        return root(2 * np.pi * (size - 0.5) / spread)
    if hint.kind == "power":
        return root(sign * _decades(size, -1, 1.2) / spread)
    # A rate: usually a few e-folds over the data, at times a few between close neighbours.
    degree = max(1.0, abs(exponent))
    wide = _decades(size, -1.5, np.log10(30 * design.nobs)) ** degree
    return root(sign * np.where(mode < 0.625, _decades(size, -0.5, 1.6) ** degree, wide) / spread)


def _blind_values(design: Design, mode: Array, size: Array, row: Array, sign: Array) -> Array:
    """With no clue: sizes of the data and their inverses, places among them, and any size."""
    anything = sign * np.where(mode < 0.3, _decades(size, -2, 2), _decades(size, -10, 10))
    leaves = [values for values in design.rows.leaves.values() if np.ptp(values) > 0]
    if not leaves:
        return anything
    chosen = np.stack(leaves)[(row * len(leaves)).astype(int)]
    sample = _Sample(chosen, len(mode))
    scaled = sign * sample.spread() ** np.where(mode < 0.75, 1, -1) * _decades(size, -2, 2)
    return np.where(mode < 0.6, anything, np.where(mode < 0.9, scaled, sample(size)))


def _within(values: Array, low: float, high: float, u: Array) -> Array:
    """Keep draws inside their bounds, and cover a finite range evenly as well."""
    if np.isfinite(low) and np.isfinite(high):
        keep = (values >= low) & (values <= high) & (u[:, 2] < 0.7)
        return np.where(keep, values, low + (high - low) * u[:, 1])
    values = np.where(values < low, 2 * low - values, values)
    return np.where(values > high, 2 * high - values, values)


def trial_values(design: Design, count: int, seed: int = 0) -> Array:
    """`count` values of theta within the bounds. Some may leave the model undefined."""
    space, mean = design.space, design.mean
    uniform = sobol(count, 3 * design.n_theta, seed).reshape(count, 3, -1)
    rows = design.subsample(100)
    theta = np.ones((count, design.n_theta))
    for k, hint in _plan(design):
        factor, reference = mean.evaluate([hint.factor, hint.reference], rows.rows, theta[:, None])
        u = uniform[:, [1, 0, 2], k]
        values = _values(hint, factor, reference, rows if hint.kind != "cycles" else design, u)
        if k in space.axes and hint.kind == "place":
            values = _Sample(space.axes[k].sorted, count)(u[:, 1])
        values = np.where(np.isfinite(values), values, _decades(u[:, 1], -2, 2))
        theta[:, k] = _within(values, space.lower[k], space.upper[k], u)
    return space.repair(space.in_order(theta))
