"""Find the groups of rows that have nonlinear parameters of their own.

In ``a[g] * exp(-k[g] * x)`` each level of g has its own rows, columns and thetas. The rows on which
a parameter acts are read from the trees, so they hold for every value of theta.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..formula import tree
from ..formula.rows import Rows
from ..formula.tree import Node
from ..numerics.arrays import Array
from .design import Design


class Group(NamedTuple):
    """A mask of rows, and the thetas and the moving columns that act on those rows alone."""

    rows: Array
    thetas: list[int]
    columns: list[int]


class _Supports:
    def __init__(self, rows: Rows) -> None:
        self.rows, self.everywhere = rows, np.ones(rows.size, dtype=bool)
        self._known: dict[Node, dict[str, Array]] = {}

    def of_value(self, node: Node) -> Array:
        """The rows on which a tree may be other than zero."""
        if not tree.parameters(node):
            return self.everywhere & (self.rows.evaluate([node], {})[0] != 0)
        if node.op in ("add", "mul"):
            left, right = map(self.of_value, node.args)
            return left | right if node.op == "add" else left & right
        return self.of_value(node.args[0]) if node.op in ("neg", "div") else self.everywhere

    def of_parameters(self, node: Node) -> dict[str, Array]:
        """For each parameter, the rows on which a tree depends on it."""
        if node.op == "param":
            return {node.key: self.everywhere}
        if node not in self._known:
            found: dict[str, Array] = {}
            for slot, arg in enumerate(node.args):
                if not tree.parameters(arg):
                    continue
                mask = self.everywhere
                if node.op == "pick":
                    mask = self.of_value(tree.in_level(node.args[0], slot - 1))
                elif node.op == "mul" or node.op == "div" and slot == 1:
                    mask = self.of_value(node.args[1 - slot])
                for name, rows in self.of_parameters(arg).items():
                    # Unknown code may carry a value from one row to another.
                    acts = self.everywhere if node.op == "opaque" else rows & mask
                    if acts.any():
                        found[name] = found[name] | acts if name in found else acts
            self._known[node] = found
        return self._known[node]


def separate_groups(design: Design) -> list[Group]:
    """Groups that share no row. The last has no theta if some rows have none."""
    mean, supports = design.mean, _Supports(design.rows)
    moving, count = design.columns_with(range(design.n_theta)), design.n_theta
    masks = np.zeros((count + len(moving), design.nobs), dtype=bool)
    for root in mean.trees:
        for name, rows in supports.of_parameters(root).items():
            masks[mean.theta_names.index(name)] |= rows
        if masks.all(axis=1).any():
            return [Group(supports.everywhere, list(range(count)), moving)]
    for slot, j in enumerate(moving):
        masks[count + slot] = supports.of_value(mean.columns[j])
    members = csr_array(masks)
    labels = csgraph.connected_components(members @ members.T, directed=False)[1]
    groups = [
        Group(
            masks[labels == label].any(axis=0),
            np.flatnonzero(labels[:count] == label).tolist(),
            [j for j, own in zip(moving, labels[count:]) if own == label],
        )
        for label in np.unique(labels)
    ]
    rest = ~reduce(np.logical_or, (group.rows for group in groups))
    return groups + [Group(rest, [], [])] * bool(rest.any())
