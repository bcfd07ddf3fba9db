"""Evaluate trees on rows of data, for many parameter values at once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
# A search ends on at most this many points, whose derivatives must have all their digits.
_FEW_POINTS = 4
# Rows that are enough to show the form of a function.
_SAMPLE = 20
# Unknown code's last results are kept, since each derivative asks again for those of the fit.
_KEPT_RESULTS = 12
_MOST_KEPT_NUMBERS = 200_000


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
    _recent: dict[Any, Array] = field(default_factory=dict, init=False, compare=False)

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
            points, which = _distinct(points)
        results = whole._at_points(node, names, points)
        return results[which.reshape(arrays[0].shape if names else ()), positions]

    def _at_points(self, node: Node, names: list[str], points: Array) -> Array:
        """With a row for each point."""

        def arguments(points: Array) -> list[Any]:
            return self.evaluate(node.args, dict(zip(names, points.T[..., None])))

        if node.op == "difference":
            return _differences(lambda at: arguments(at)[0], points, names.index(node.key))
        assert self.run is not None
        key = node, points.tobytes()
        if (found := self._recent.pop(key, None)) is None:
            if node.key in self.batched and len(points) > 1:
                shape = (len(points), self.size)
                found = np.broadcast_to(self.run(node.key, arguments(points)), shape)
            else:
                args = [_for_each(arg, len(points)) for arg in arguments(points)]
                found = np.array([self.run(node.key, own) for own in zip(*args)])
        if found.size <= _MOST_KEPT_NUMBERS:
            self._recent[key] = found
        for old in list(self._recent)[:-_KEPT_RESULTS]:
            self._recent.pop(old, None)
        return found


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct rows, and the number of each. `np.unique` by axis is several times slower."""
    keys = np.ascontiguousarray(points).view(f"V{points[0].nbytes}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return points[first], which


def _for_each(values: Any, count: int) -> Any:
    """An argument's value at each point: a number, or one for each row."""
    if np.ndim(values) < 2:
        return [values] * count
    return values[:, 0] if values.shape[1] == 1 else values


def _differences(function: Callable[[Array], Array], points: Array, k: int) -> Array:
    """The derivative by coordinate `k` at each point, with a step fitted to the function.

    Differences are central. Many points at once are a search's trials, for which a forward one will
    do where it shows a small but clear change.
    """
    size = np.where(points[:, k] == 0, 1.0, np.abs(points[:, k]))
    step = _FIRST_STEP * size
    todo = np.arange(len(points))
    centre = function(points)
    slopes = np.zeros(centre.shape)
    direction = np.arange(points.shape[1]) == k
    if len(points) > _FEW_POINTS:
        slopes = function(points + np.outer(step, direction)) - centre
        change = np.abs(slopes).max(axis=1)
        slopes /= step[:, None]
        is_clear = change >= _LEAST_CHANGE * np.abs(centre).max(axis=1)
        is_straight = change <= _MOST_BEND * np.ptp(centre, axis=1)
        todo = todo[~(is_clear & is_straight | (change == 0))]
    for _ in range(_STEP_ROUNDS if len(todo) else 0):
        move = np.outer(step[todo], direction)
        up, down = np.split(function(np.r_[points[todo] + move, points[todo] - move]), 2)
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
