"""Read a user's function by calling it on symbols that record what is done to them.

Given ``def peak(x, a, m): return a * np.exp(-((x - m) ** 2))``, each operation on a symbol returns
a symbol that holds the tree so far. The result is the tree of the same model written out, so its
linear parameters, places and widths are known as for any other.

Anything that a tree cannot say, such as an ``if`` on a parameter or a sum over the rows, ends the
attempt, and the function is then run as it is. A tree is kept only if it gives the function's own
values on some made-up numbers.
"""

from __future__ import annotations

import ast
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from .. import tree
from ..rows import Rows
from ..tree import ONE, ZERO, Node

# A loop can double a tree at each turn. Three Gaussian peaks on a line take about 50 nodes.
_MOST_NODES = 400
# The made-up numbers: some rows, at each of these sizes. Only rounding may differ.
_ROWS = 7
_SIZES = (1.0, -1.0, 30.0)
_SAME = 1e-9

Builders = Mapping[Any, Callable[..., Node]]


class _Recorder:
    """`builders` gives the tree of each NumPy function, and of each operator by its syntax."""

    def __init__(self, builders: Builders) -> None:
        self.builders = builders
        self.has_failed = False

    def fail(self) -> Any:
        self.has_failed = True  # the function may catch the error, and go on
        raise TypeError("a symbol has no value")

    def node(self, value: Any) -> Node:
        if isinstance(value, _Symbol):
            return value.node
        is_number = isinstance(value, (numbers.Real, np.bool_))
        return tree.const(value) if is_number else self.fail()

    def apply(self, operation: Any, *args: Any) -> _Symbol:
        if operation not in self.builders:
            self.fail()
        node = self.builders[operation](*map(self.node, args))
        if sum(1 for _ in tree.walk(node)) > _MOST_NODES:
            self.fail()
        return _Symbol(self, node)


def _operator(syntax: type, is_reflected: bool = False) -> Callable[..., _Symbol]:
    def method(self: _Symbol, *other: Any) -> _Symbol:
        return self.recorder.apply(syntax, *((*other, self) if is_reflected else (self, *other)))

    return method


class _Symbol:
    def __init__(self, recorder: _Recorder, node: Node) -> None:
        self.recorder = recorder
        self.node = node

    __add__, __radd__ = _operator(ast.Add), _operator(ast.Add, True)
    __sub__, __rsub__ = _operator(ast.Sub), _operator(ast.Sub, True)
    __mul__, __rmul__ = _operator(ast.Mult), _operator(ast.Mult, True)
    __truediv__, __rtruediv__ = _operator(ast.Div), _operator(ast.Div, True)
    __pow__, __rpow__ = _operator(ast.Pow), _operator(ast.Pow, True)
    __gt__, __lt__ = _operator(ast.Gt), _operator(ast.Lt)
    __ge__, __le__ = _operator(ast.GtE), _operator(ast.LtE)
    __and__, __or__ = _operator(ast.BitAnd), _operator(ast.BitOr)
    __neg__, __pos__ = _operator(ast.USub), _operator(ast.UAdd)
    __invert__, __abs__ = _operator(ast.Invert), _operator(np.abs)  # type: ignore[arg-type]

    def _has_no_value(self, *args: Any, **kwargs: Any) -> Any:
        return self.recorder.fail()

    __bool__ = __float__ = __len__ = __array__ = __getitem__ = __eq__ = __ne__ = _has_no_value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            self.recorder.fail()
        return self.recorder.apply(_SYNTAX.get(ufunc, ufunc), *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        apply = self.recorder.apply
        if function in (np.zeros_like, np.ones_like):
            return _Symbol(self.recorder, ONE if function is np.ones_like else ZERO)
        if options:
            self.recorder.fail()
        if function is np.clip:
            limits = zip((np.maximum, np.minimum), args[1:])
            return reduce(lambda u, f: u if f[1] is None else apply(f[0], u, f[1]), limits, args[0])
        return apply(function, *args)


_SYNTAX: dict[np.ufunc, type] = {
    np.add: ast.Add,
    np.multiply: ast.Mult,
    np.divide: ast.Div,
    np.power: ast.Pow,
    np.negative: ast.USub,
    np.greater: ast.Gt,
    np.less: ast.Lt,
    np.greater_equal: ast.GtE,
    np.less_equal: ast.LtE,
}


def _agrees(call: Callable[[Sequence[Any]], Any], args: Sequence[Node], root: Node) -> bool:
    """Whether the tree gives the function's values, of which some must be finite."""
    random = np.random.default_rng(0)
    parts = [part for arg in args for part in tree.walk(arg)]
    levels = {part.args[0].key: len(part.args) - 1 for part in parts if part.op == "pick"}
    is_checked = False
    for size in _SIZES:
        leaves = {p.key: size * random.uniform(0.2, 3, _ROWS) for p in parts if p.op == "data"}
        leaves |= {key: np.arange(_ROWS) % count for key, count in levels.items()}
        point = {p.key: np.float64(random.uniform(0.6, 1.6)) for p in parts if p.op == "param"}
        point = {name: value * size for name, value in point.items()}
        expected, *values = Rows(_ROWS, leaves).evaluate([root, *args], point)
        found = call(values)
        if not np.allclose(found, expected, rtol=_SAME, atol=_SAME, equal_nan=True):
            return False
        is_checked |= bool(np.isfinite(found).any())
    return is_checked


def traced(
    call: Callable[[Sequence[Any]], Any], args: Sequence[Node], builders: Builders
) -> Node | None:
    """The tree of ``call(args)``; None if it has none."""
    if any(part.op == "opaque" for arg in args for part in tree.walk(arg)):
        return None
    recorder = _Recorder(builders)
    try:
        with np.errstate(all="ignore"):
            root = recorder.node(call([_Symbol(recorder, arg) for arg in args]))
            holds_all = all(tree.parameters(arg) <= tree.parameters(root) for arg in args)
            return (
                root
                if holds_all and not recorder.has_failed and _agrees(call, args, root)
                else None
            )
    except Exception:  # the function is the user's; it is run again, and its errors reported then
        return None
