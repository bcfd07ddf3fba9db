"""Evaluate trees on rows of data, for many parameter values at once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.arrays import Array, evenly
from .operations import OPERATIONS
from .tree import Node, parameters

# A difference starts with a step of this share of the parameter, and never goes below the second.
_FIRST_STEP = 1e-5
_LEAST_STEP = 1e-11
# The step grows if the change is lost in rounding, and shrinks if the function bends over it.
_LEAST_CHANGE = 1e-8
_MOST_BEND = 1e-3
_STEP_FACTOR = 30
_STEP_ROUNDS = 6
# Rows that are enough to show the form of a function.
_SAMPLE = 20


@dataclass(frozen=True)
class Rows:
    """The values of the data leaves on some rows.

    `run` evaluates opaque code on the rows of the source table, and `source` says which of
    those these are. The code in `batched` takes a column of values for each argument.
    """

    size: int
    leaves: Mapping[Any, Array]
    run: Callable[[str, Sequence[Any]], Array] | None = None
    source: tuple[Rows, Array] | None = None
    batched: Collection[str] = ()

    def take(self, index: Array) -> Rows:
        """Some of the rows; `index` may have any shape."""
        whole, positions = self.source or (self, None)
        leaves = {key: values[index] for key, values in self.leaves.items()}
        source = (whole, index if positions is None else positions[index])
        return replace(self, size=index.size, leaves=leaves, source=source)

    def sample(self) -> Rows:
        """A few complete rows, among them those with each leaf's least and greatest value."""
        leaves = np.array([np.zeros(self.size), *self.leaves.values()])
        rows = np.flatnonzero(np.isfinite(leaves).all(axis=0))
        if not len(rows):
            return self
        extremes = np.r_[leaves[:, rows].argmin(axis=1), leaves[:, rows].argmax(axis=1)]
        return self.take(rows[np.union1d(evenly(len(rows), _SAMPLE), extremes)])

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
                known[node] = self._unknown_code(node, values)
            else:
                args = [self.value(arg, values, known) for arg in node.args]
                known[node] = OPERATIONS[op][0](*args)
        return known[node]

    def _unknown_code(self, node: Node, values: Mapping[str, Any]) -> Array:
        # It may need every row at once, as a cumulative sum does.
        whole, positions = self.source or (self, np.arange(self.size))
        names = sorted(parameters(node))
        arrays = np.broadcast_arrays(*(values[name] for name in names))
        points = np.array([array.ravel() for array in arrays]).T if names else np.zeros((1, 0))
        which = np.arange(len(points))
        if len(points) > 1 and (node.key not in self.batched or np.shape(arrays[0])[-1] > 1):
            points, which = np.unique(points, axis=0, return_inverse=True)
        results = whole._at_points(node, names, points)
        return results[which.reshape(arrays[0].shape if names else ()), positions]

    def _at_points(self, node: Node, names: list[str], points: Array) -> Array:
        """With a row for each point."""

        def arguments(points: Array) -> list[Any]:
            return self.evaluate(node.args, dict(zip(names, points.T[..., None])))

        if node.op == "difference":
            return _central_differences(lambda at: arguments(at)[0], points, names.index(node.key))
        assert self.run is not None
        if node.key in self.batched and len(points) > 1:
            return np.broadcast_to(self.run(node.key, arguments(points)), (len(points), self.size))
        args = [_for_each(arg, len(points)) for arg in arguments(points)]
        return np.array([self.run(node.key, own) for own in zip(*args)])


def _for_each(values: Any, count: int) -> Any:
    """An argument's value at each point: a number, or one for each row."""
    if np.ndim(values) < 2:
        return [values] * count
    return values[:, 0] if values.shape[1] == 1 else values


def _central_differences(function: Callable[[Array], Array], points: Array, k: int) -> Array:
    """The derivative by coordinate `k` at each point, with a step fitted to the function."""
    size = np.where(points[:, k] == 0, 1.0, np.abs(points[:, k]))
    step = _FIRST_STEP * size
    todo = np.arange(len(points))
    for turn in range(_STEP_ROUNDS):
        move = np.outer(step[todo], np.arange(points.shape[1]) == k)
        up, down = np.split(function(np.r_[points[todo] + move, points[todo] - move]), 2)
        if not turn:
            slopes = np.zeros(up.shape)
            if (up == down).all():  # a column of a function seldom holds all its parameters
                break
            centre = function(points)
        slopes[todo] = (up - down) / (2 * step[todo, None])
        change = np.abs(up - down).max(axis=1)
        bend = np.abs(up - 2 * centre[todo] + down).max(axis=1)
        is_lost = (change > 0) & (change < _LEAST_CHANGE * np.abs(centre[todo]).max(axis=1))
        is_short = is_lost & (bend < _MOST_BEND / 10 * change)
        is_long = ~is_short & ~(bend <= _MOST_BEND * change) & (step > _LEAST_STEP * size)[todo]
        step[todo] *= np.where(is_short, _STEP_FACTOR, 1 / _STEP_FACTOR)
        if not len(todo := todo[is_short | is_long]):
            break
    return slopes
