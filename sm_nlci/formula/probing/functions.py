"""The parts that the parameters play in a function that cannot be traced.

Take ``f(x, a, m, s) = a * scipy.stats.norm.pdf(x, m, s)``. Three experiments on the data, moved
close to zero so that nothing underflows, show what a tree would:

1. f is a straight line in `a`, whatever the others are. So `a` is a coefficient, and its column is
   ``f(x, 1, m, s) - f(x, 0, m, s)``.
2. That column stays as it is when one number is added to x and `m`. So `m` is a place along x.
3. It changes only by a factor when x, `m` and `s` are all doubled. So `s` is a width. A rate would
   have to be halved, and a shape left alone.

A fourth shows which parameters a column does not hold, so that no derivative is taken by those. A
fifth shows whether the function takes a column of values for each parameter. If so, a whole batch
of trial values costs one call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ...data.table import Table
from ...exceptions import DataError, FormulaError
from ...numerics.arrays import Array
from .. import tree
from ..evaluator import Evaluator
from ..names import match_column, parse_code, uses
from ..tree import ONE, ZERO, Node
from .across_rows import FIRST, reach_of

# Values agree if they differ by less than this share of the greatest.
_SAME = 1e-9
# An ODE solver's values change by up to this share with the rows that it is given.
_SOLVERS_ERROR = 1e-3
# The range to which each variable is moved, and that of the parameters.
_X_RANGE = (0.2, 3.0)
_PARAMETER_RANGE = (0.4, 0.9)  # a share, such as a filter's decay, must stay below one
# A coefficient must keep to its line over these values, so that no `abs` or `clip` hides in it.
_FAR_VALUES = (-1e6, -0.7, 2.3, 1e6)
# The experiments on a column number 4 to the power of its parameters.
_MOST_PARAMETERS = 5
# The power of x's unit that a parameter has: a shape, a width, a rate, and a variance.
_DEGREES = (0, 1, -1, 2)
_SHIFT = 0.37
_STRETCH = 1.7


class Roles(NamedTuple):
    """Of the arguments of some code, by position.

    `has_rest` says whether anything is left with the `linear` ones at zero. `units` maps an
    argument to a variable and to its degree in that variable's unit, or to "place". `idle` lists,
    for the rest and then for each linear one's column, the arguments that have no effect on it.
    """

    broadcasts: bool
    linear: list[int]
    has_rest: bool
    units: dict[int, tuple[str, Any]]
    idle: Sequence[Sequence[int]] = ()


def _agree(one: Array, other: Array, size: float = 0.0) -> bool:
    size = max(size, np.abs(one).max(), np.abs(other).max())
    return bool(np.isfinite(size) and np.abs(one - other).max() <= _SAME * size)


class _Experiments:
    def __init__(self, evaluator: Evaluator, code: str, table: Table, count: int) -> None:
        self.evaluator = replace(evaluator, memory=dict(evaluator.memory))
        self.memory = evaluator.memory
        self.code = code
        used = {match_column(name, table.columns) for name, _ in uses(parse_code(code))}
        self.columns = [name for name in table.columns if name in used]
        numeric = filter(table.is_numeric, self.columns)
        self.variables = [name for name in numeric if np.ptp(table.columns[name]) > 0]
        moved = {name: self._moved(table.columns[name]) for name in self.variables}
        self.table = replace(table, columns=table.columns | moved, whole=None)
        self.points = np.random.default_rng(0).uniform(*_PARAMETER_RANGE, (2, count))
        self.on_data = self._function(table)
        self.function = self._function(self.table)

    @staticmethod
    def _moved(values: Array) -> Array:
        return np.interp(values - values.min(), [0, np.ptp(values)], _X_RANGE)

    def _function(self, table: Table) -> Callable[[Sequence[Any]], Array]:
        run = self.evaluator.prepare(self.code, table)
        return lambda point: self.evaluator.as_floats(self.code, run(list(point)), table)

    def note_reach(self, source: Table) -> None:
        point = self.points[0]
        reach = reach_of(lambda rows: self._function(rows)(point), self.table, _SOLVERS_ERROR)
        if reach == FIRST:
            self.memory[f"#first {self.code}"] = source.first_row(self.columns)
        elif reach is not None:
            self.memory.setdefault("#across", {})[self.code] = (reach, False)

    def broadcasts(self) -> bool:
        each = np.array([self.function(point) for point in self.points])
        try:
            together = self.evaluator(self.code, self.table, list(self.points.T[..., None]))
        except FormulaError:
            return False
        return np.shape(together) == each.shape and _agree(np.asarray(together), each)

    @staticmethod
    def parts(function: Callable[..., Array], point: Array, linear: list[int]) -> list[Array]:
        """The value with every coefficient at zero, and then each one's column."""
        point = point.copy()
        point[linear] = 0.0
        rest = function(point)
        return [rest, *(function(point + (np.arange(len(point)) == j)) - rest for j in linear)]

    def is_linear(self, linear: list[int]) -> bool:
        trials = [(self.function, point) for point in self.points]
        trials.append((self.on_data, self.points[0]))
        for function, point in trials:
            rest, *columns = self.parts(function, point, linear)
            if function is self.function and not np.any(columns[-1]):
                return False
            for value in _FAR_VALUES:
                there = point.copy()
                there[linear] *= value
                found = function(there)
                size = np.abs(np.r_[rest, np.ravel(columns)]).max() * abs(value)
                is_undefined = function is self.on_data and not np.isfinite(found + rest).all()
                if not is_undefined and not _agree(found, rest + there[linear] @ columns, size):
                    return False
        return True

    def has_rest(self, linear: list[int]) -> bool:
        trials = product((self.function, self.on_data), self.points)
        return any(np.nan_to_num(self.parts(f, point, linear)[0]).any() for f, point in trials)

    def affects(self, linear: list[int]) -> list[list[int]]:
        """For each of the `parts`, the other arguments on which it depends."""
        first, second = self.points
        found: list[list[int]] = [[] for _ in range(len(linear) + 1)]
        before = self.parts(self.function, first, linear)
        size = float(np.abs(before).max())
        for k in (k for k in range(len(first)) if k not in linear):
            point = np.where(np.arange(len(first)) == k, second, first)
            for own, old, new in zip(found, before, self.parts(self.function, point, linear)):
                own += [k] * (not _agree(old, new, size))
        return found

    def idle(self, linear: list[int]) -> list[list[int]]:
        """For each of the `parts`, the arguments that move only other parts, wherever tried."""
        affects = self.affects(linear)
        found = [sorted(set().union(*affects) - set(own)) for own in affects]
        point = self.points[0]
        for function in (self.function, self.on_data):
            before = np.array(self.parts(function, point, linear))
            for k, value in product(set().union(*found), _FAR_VALUES):
                there = np.where(np.arange(len(point)) == k, value, point)
                gaps = np.abs(self.parts(function, there, linear) - before)
                for own, gap, old in zip(found, gaps, before):
                    if k in own and (gap > _SAME * np.abs(old)).any():
                        own.remove(k)
        return found

    def units(self, linear: list[int]) -> dict[int, Any]:
        found: dict[int, Any] = {}
        for name, (j, own) in product(self.variables, enumerate(self.affects(linear))):
            if own and len(own) <= _MOST_PARAMETERS:
                for k, unit in self._units_in(name, linear, j, own):
                    found[k] = found.get(k) if unit == 0 and k in found else (name, unit)
        return found

    def _units_in(
        self, name: str, linear: list[int], part: int, own: list[int]
    ) -> Iterator[tuple[int, Any]]:
        point = self.points[0]
        x = self.table.columns[name]
        before = self.parts(self.function, point, linear)[part]

        def column_for(values: Array) -> Callable[[Array], Array]:
            table = replace(self.table, columns=self.table.columns | {name: values})
            function = self._function(table)
            only = [] if not part else [linear[part - 1]]
            others = np.isin(np.arange(len(point)), linear)
            return lambda there: self.parts(function, np.where(others, 0.0, there), only)[-1]

        shifted = column_for(x + _SHIFT)
        subsets = (set(one) for size in range(len(own)) for one in combinations(own, size + 1))
        moves = ((one, _SHIFT * np.isin(np.arange(len(point)), list(one))) for one in subsets)
        places = next((one for one, move in moves if _agree(shifted(point + move), before)), set())
        yield from ((k, "place") for k in places)
        stretched = column_for(x * _STRETCH)
        others = [k for k in own if k not in places]
        for degrees in product(_DEGREES, repeat=len(others)):
            powers = np.zeros(len(point))
            powers[[*places, *others]] = [*[1] * len(places), *degrees]
            after = stretched(point * _STRETCH**powers)
            if after.any() and _agree(after * (after @ before) / (after @ after), before):
                yield from zip(others, degrees)
                return


def roles_in(node: Node, evaluator: Evaluator, table: Table | None) -> Roles | None:
    """Found on the first table, and remembered. None if the code gives no numbers there."""
    key = f"#roles {node.key}"
    if key not in evaluator.memory and table is not None:
        trial = _Experiments(evaluator, node.key, table, len(node.args))
        try:
            with np.errstate(all="ignore"):
                trial.on_data(trial.points[0])  # so that summaries are those of the data
                trial.note_reach(table.whole or table)
                if not all(np.isfinite(trial.function(point)).all() for point in trial.points):
                    return None
                linear: list[int] = []
                for j in range(len(node.args)):
                    linear += [j] * trial.is_linear([*linear, j])
                found = trial.broadcasts(), linear, trial.has_rest(linear), trial.units(linear)
                idle = trial.idle(linear) if linear else []
        except (DataError, FormulaError):  # made-up values may be none that the function takes
            return None
        evaluator.memory[key] = (*found, idle)
    return Roles(*evaluator.memory[key]) if key in evaluator.memory else None


def with_roles(node: Node, roles: Roles, may_split: bool) -> Node:
    """The tree of some code, with its parameters marked and, if it `may_split`, as a sum."""
    args = list(node.args)
    for k, (name, unit) in roles.units.items():
        x = tree.data(name)
        is_place = unit == "place"
        args[k] = tree.call(
            *(("as_place", args[k], x) if is_place else ("in_unit", args[k], x, tree.const(unit)))
        )
    is_plain = all(arg.op in ("param", "pick") for arg in node.args)
    is_shared = len(set(node.args)) < len(node.args)
    if not (may_split and roles.linear and is_plain) or is_shared:
        return node._replace(args=tuple(args))

    def at(coefficient: int | None) -> Node:
        values = {j: ONE if j == coefficient else ZERO for j in roles.linear}
        part = 0 if coefficient is None else 1 + roles.linear.index(coefficient)
        if roles.idle and not roles.has_rest:  # else each call holds the rest's parameters too
            values |= {k: tree.call("idle", args[k]) for k in roles.idle[part]}
        return node._replace(args=tuple(values.get(k, arg) for k, arg in enumerate(args)))

    rest = at(None) if roles.has_rest else ZERO
    return tree.total(
        [rest, *(tree.mul(node.args[j], tree.sub(at(j), rest)) for j in roles.linear)]
    )
