"""Translate Python syntax into a tree."""

from __future__ import annotations

import ast
import copy
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from ..exceptions import FormulaError
from . import tree
from .evaluator import is_stateful
from .names import match_column, name_of, uses
from .operations import OPERATIONS
from .terms import BREAK_TERMS, offset
from .tree import ONE, ZERO, Node, call, const


def _above(left: Node, right: Node) -> Node:
    is_step = right.op in ("param", "pick") and tree.has_data(left)
    return call("step" if is_step else "greater", left, right)


def _maximum(left: Node, right: Node) -> Node:
    """``maximum(x - theta, 0)`` is a hinge, and gets the hinge's exact solver."""
    inner = left if right == ZERO else right if left == ZERO else ZERO
    if inner.op == "add" and inner.args[1].op == "neg":
        first, second = inner.args[0], inner.args[1].args[0]
        if first.op == "data" and second.op == "param":
            return call("hinge", first, second)
        if first.op == "param" and second.op == "data":
            return call("hinge_left", second, first)
    return call("maximum", left, right)


_BINARY: dict[type, Callable[[Node, Node], Node]] = {
    ast.Add: tree.add,
    ast.Sub: tree.sub,
    ast.Mult: tree.mul,
    ast.Div: tree.div,
    ast.Pow: tree.power,
    ast.Gt: _above,
    ast.Lt: lambda left, right: _above(right, left),
    ast.GtE: lambda left, right: tree.sub(ONE, _above(right, left)),
    ast.LtE: lambda left, right: tree.sub(ONE, _above(left, right)),
}


def _operation(op: str) -> Callable[..., Node]:
    return lambda *args: call(op, *args)


def _known_functions() -> dict[Any, tuple[int, Callable[..., Node]]]:
    """Each function that has a tree of its own, with its number of arguments."""
    known: dict[Any, tuple[int, Callable[..., Node]]] = {}
    for op, (function, _) in OPERATIONS.items():
        if isinstance(function, np.ufunc):
            known[function] = (function.nin, _operation(op))
        if hasattr(math, op):
            known[getattr(math, op)] = known[function]
    for op, term in BREAK_TERMS.items():
        known[term] = (len(inspect.signature(term).parameters), _operation(op))
    known[np.sqrt] = known[math.sqrt] = (1, lambda u: tree.power(u, const(0.5)))
    known[np.square] = (1, lambda u: tree.power(u, const(2)))
    known[np.subtract] = (2, tree.sub)
    known[np.maximum] = known[max] = (2, _maximum)
    known[np.where] = (3, _operation("where"))
    known[np.clip] = (3, lambda u, low, high: call("minimum", call("maximum", u, low), high))
    known[offset] = known[patsy.builtins.I] = (1, lambda u: u)
    return known | {min: known[np.minimum], abs: known[np.abs], pow: known[np.power]}


_KNOWN = _known_functions()


def level_name(name: str, level: Any) -> str:
    return f"{name}[{level}]"


def group_code(column: str) -> str:
    """The code of the leaf that numbers a column's levels."""
    return f"#levels {column}"


@dataclass(frozen=True)
class Translator:
    """Builds trees. Each largest part without a parameter becomes one leaf."""

    parameters: Collection[str]
    columns: Collection[str]
    scope: Mapping[str, Any]
    levels_of: Callable[[str], Sequence[Any]]

    def holds_parameter(self, node: ast.AST) -> bool:
        return any(n in self.parameters and role != "function" for n, role in uses(node))

    def __call__(self, node: ast.expr) -> Node:
        if not self.holds_parameter(node):
            return self._leaf(node)
        if isinstance(node, ast.Name):
            return tree.param(node.id)
        if isinstance(node, ast.Subscript) and name_of(node.value) in self.parameters:
            return self._by_group(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, (ast.USub, ast.UAdd)):
            operand = self(node.operand)
            return tree.neg(operand) if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
            return _BINARY[type(node.op)](self(node.left), self(node.right))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _BINARY:
            return _BINARY[type(node.ops[0])](self(node.left), self(node.comparators[0]))
        if isinstance(node, ast.Call) and not self.holds_parameter(node.func):
            known = self._known_call(node)
            if known is not None:
                return known
        return self._opaque(node)

    def _uses_column(self, node: ast.AST) -> bool:
        return any(match_column(n, self.columns) for n, role in uses(node) if role != "function")

    def _constant(self, node: ast.expr) -> Any:
        try:
            return eval(ast.unparse(node), dict(self.scope))
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {ast.unparse(node)!r}: {error}") from error

    def _leaf(self, node: ast.expr) -> Node:
        if not self._uses_column(node):
            value = self._constant(node)
            if np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiub":
                return const(value)
        return tree.data(match_column(name_of(node), self.columns) or ast.unparse(node))

    def _by_group(self, node: ast.Subscript) -> Node:
        name, column = name_of(node.value), match_column(name_of(node.slice), self.columns)
        if column is None:
            raise FormulaError(
                f"In {ast.unparse(node)!r}, the brackets must hold the name of a column, whose "
                f"levels each get their own {name}."
            )
        each = (tree.param(level_name(str(name), level)) for level in self.levels_of(column))
        return call("pick", tree.data(group_code(column)), *each)

    def _known_call(self, node: ast.Call) -> Node | None:
        if self._uses_column(node.func):
            return None
        function = self._constant(node.func)
        count, build = _KNOWN.get(function, (None, None))
        args = node.args
        if function in BREAK_TERMS.values():
            try:
                keywords: dict[Any, Any] = {k.arg: k.value for k in node.keywords}
                args = list(inspect.signature(function).bind(*args, **keywords).args)
            except TypeError as error:
                usage = ", ".join(inspect.signature(function).parameters)
                raise FormulaError(
                    f"In {ast.unparse(node)!r}: {error}. Write {function.__name__}({usage})."
                ) from None
            if not self._uses_column(args[0]) and self.columns and self._uses_column(args[1]):
                raise FormulaError(f"In {ast.unparse(node)!r}, the column must come first.")
        elif node.keywords:
            return None
        is_none = any(isinstance(arg, ast.Constant) and arg.value is None for arg in args)
        return build(*map(self, args)) if build and len(args) == count and not is_none else None

    def _opaque(self, node: ast.expr) -> Node:
        for part in ast.walk(node):
            if isinstance(part, ast.Call) and self.holds_parameter(part):
                function = self.scope.get(name_of(part.func) or "")
                if is_stateful(function) or function is patsy.builtins.C:
                    raise FormulaError(
                        f"In {ast.unparse(part)!r}, a parameter stands inside "
                        f"{ast.unparse(part.func)}(), a stateful transform that is fixed once and "
                        f"cannot follow it. Transform the column, as in hinge(center(x), theta)."
                    )
        outer, args = self, []

        class Placeholders(ast.NodeTransformer):
            def visit(self, part: ast.AST) -> Any:
                base = part.value if isinstance(part, ast.Subscript) else part
                if isinstance(base, ast.Name) and base.id in outer.parameters:
                    assert isinstance(part, ast.expr)
                    args.append(outer(part))
                    return ast.Name(f"_{len(args) - 1}", ast.Load())
                return self.generic_visit(part)

        code = ast.unparse(Placeholders().visit(copy.deepcopy(node)))
        return Node("opaque", tuple(args), code)
