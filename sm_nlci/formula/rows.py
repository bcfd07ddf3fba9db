"""Evaluate trees on rows of data, for many parameter values at once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.arrays import Array
from .operations import OPERATIONS
from .tree import Node, parameters


@dataclass(frozen=True)
class Rows:
    """The values of the data leaves on some rows.

    `run` evaluates opaque code on the rows of the source table, and `source` says which of
    those these are.
    """

    size: int
    leaves: Mapping[Any, Array]
    run: Callable[[str, Sequence[Any]], Array] | None = None
    source: tuple[Rows, Array] | None = None

    def take(self, index: Array) -> Rows:
        """Some of the rows; `index` may have any shape."""
        whole, positions = self.source or (self, None)
        leaves = {key: values[index] for key, values in self.leaves.items()}
        source = (whole, index if positions is None else positions[index])
        return replace(self, size=index.size, leaves=leaves, source=source)

    def evaluate(self, nodes: Sequence[Node], values: Mapping[str, Any]) -> list[Any]:
        """Each tree's value, broadcast between the rows and the parameters' arrays."""
        known: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            return [self.value(node, values, known) for node in nodes]

    def value(self, node: Node, values: Mapping[str, Any], known: dict[Node, Any]) -> Any:
        op = node.op
        if op == "const":
            return node.key
        if op == "param":
            return values[node.key]
        if op == "data":
            return self.leaves[node.key]
        if node not in known:
            if op == "column":
                known[node] = self.value(node.args[0], values, known)[..., node.key]
            elif op in ("opaque", "difference"):
                known[node] = self._one_point_at_a_time(node, values)
            else:
                args = [self.value(arg, values, known) for arg in node.args]
                known[node] = OPERATIONS[op][0](*args)
        return known[node]

    def _one_point_at_a_time(self, node: Node, values: Mapping[str, Any]) -> Array:
        # Unknown code may not broadcast, and may need every row at once (a cumulative sum).
        whole, positions = self.source or (self, np.arange(self.size))
        names = sorted(parameters(node))
        if not any(np.ndim(values[name]) for name in names):
            return whole._at_point(node, {name: values[name] for name in names})[positions]
        arrays = np.broadcast_arrays(*(values[name] for name in names))
        points, which = np.unique(
            np.stack([array.ravel() for array in arrays], axis=1), axis=0, return_inverse=True
        )
        results = np.stack([whole._at_point(node, dict(zip(names, point))) for point in points])
        return results[which.reshape(arrays[0].shape), positions]

    def _at_point(self, node: Node, point: dict[str, Any]) -> Array:
        if node.op == "opaque":
            assert self.run is not None
            return self.run(node.key, self.evaluate(node.args, point))

        def moved(by: float) -> Array:
            return self.evaluate(node.args, {**point, node.key: point[node.key] + by})[0]

        return _central_difference(moved, abs(point[node.key]) or 1.0)


def _central_difference(moved: Callable[[float], Array], size: float) -> Array:
    """A derivative by differences, with a step fitted to the function's own scale."""
    centre, step = moved(0.0), 1e-5 * size
    for _ in range(6):
        up, down = moved(step), moved(-step)
        slope = (up - down) / (2 * step)
        change, bend = np.abs(up - down).max(), np.abs(up - 2 * centre + down).max()
        if 0 < change < 1e-8 * np.abs(centre).max() and bend < 1e-4 * change:
            step *= 30
        elif not bend <= 1e-3 * change and step > 1e-11 * size:
            step /= 30
        else:
            break
    return slope
