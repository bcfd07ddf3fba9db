"""Translate Python syntax into a tree."""

from __future__ import annotations

import ast
import copy
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import itemgetter
from typing import Any, cast

import numpy as np
import patsy.builtins

from ..exceptions import FormulaError
from . import tree
from .evaluator import is_stateful
from .names import match_column, name_of, uses
from .operations import OPERATIONS
from .probing.tracing import traced
from .terms import PARAMETRIC_TERMS, offset
from .terms.curves import CurveCall, curve_of
from .tree import ONE, ZERO, Node, call, const


def _above(left: Node, right: Node) -> Node:
    is_step = right.op in ("param", "pick") and tree.has_data(left)
    return call("step" if is_step else "greater", left, right)


def _either(left: Node, right: Node) -> Node:
    return call("where", left, ONE, right)


def _heaviside(value: Node, at_zero: Node) -> Node:
    """At zero it is 0 or 1; a fit never rests on the value between that some give it."""
    return tree.sub(ONE, call("greater", ZERO, value)) if at_zero != ZERO else _above(value, ZERO)


_BINARY: dict[type, Callable[[Node, Node], Node]] = {
    ast.Add: tree.add,
    ast.Sub: tree.sub,
    ast.Mult: tree.mul,
    ast.Div: tree.div,
    ast.Pow: tree.power,
    ast.BitAnd: tree.mul,
    ast.BitOr: _either,
    ast.Gt: _above,
    ast.Lt: lambda left, right: _above(right, left),
    ast.GtE: lambda left, right: tree.sub(ONE, _above(right, left)),
    ast.LtE: lambda left, right: tree.sub(ONE, _above(left, right)),
}


_UNARY: dict[type, Callable[[Node], Node]] = {
    ast.USub: tree.neg,
    ast.UAdd: lambda operand: operand,
    ast.Invert: lambda test: tree.sub(ONE, test),
}
_CLIP_KEYWORDS = {
    **dict.fromkeys(("a_min", "min", "lower"), "maximum"),
    **dict.fromkeys(("a_max", "max", "upper"), "minimum"),
}


def _applied(piece: ast.expr, argument: ast.expr) -> ast.expr:
    """The body of a lambda with its argument written in; anything else as it is."""
    if not isinstance(piece, ast.Lambda) or len(piece.args.args) != 1:
        return piece
    name = piece.args.args[0].arg

    class Inline(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return argument if node.id == name else node

    return Inline().visit(copy.deepcopy(piece.body))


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
    for op, term in PARAMETRIC_TERMS.items():
        known[term] = (len(inspect.signature(term).parameters), _operation(op))
    known[np.sqrt] = known[math.sqrt] = (1, lambda u: tree.power(u, const(0.5)))
    known[np.square] = (1, lambda u: tree.power(u, const(2)))
    known[np.subtract] = (2, tree.sub)
    known[np.fmax], known[np.fmin] = known[np.maximum], known[np.minimum]
    known[np.fabs], known[np.heaviside] = known[np.abs], (2, _heaviside)
    known[np.logical_and], known[np.logical_or] = (2, tree.mul), (2, _either)
    known[np.where] = (3, _operation("where"))
    known[offset] = known[patsy.builtins.I] = (1, lambda u: u)
    return known | {
        max: known[np.maximum],
        min: known[np.minimum],
        abs: known[np.abs],
        pow: known[np.power],
    }


_KNOWN = _known_functions()
_BUILDERS: dict[Any, Any] = {
    **_BINARY,
    **_UNARY,
    **{function: build for function, (_, build) in _KNOWN.items()},
}


def level_name(name: str, level: Any) -> str:
    return f"{name}[{level}]"


def group_code(column: str) -> str:
    """The code of the leaf that numbers a column's levels."""
    return f"#levels {column}"


@dataclass(frozen=True)
class Translator:
    """Builds trees. Each largest part without a parameter becomes one leaf.

    Named curves are written out, and their calls are collected in `curves`.
    """

    parameters: Collection[str]
    columns: Collection[str]
    scope: Mapping[str, Any]
    levels_of: Callable[[str], Sequence[Any]]
    curves: list[CurveCall] = field(default_factory=list)

    def holds_parameter(self, node: ast.AST) -> bool:
        return any(n in self.parameters and role != "function" for n, role in uses(node))

    def __call__(self, node: ast.expr) -> Node:
        if not self.holds_parameter(node):
            return self._leaf(node)
        if isinstance(node, ast.Name):
            return tree.param(node.id)
        if isinstance(node, ast.Subscript) and name_of(node.value) in self.parameters:
            return self._by_group(node)
        if isinstance(node, ast.UnaryOp) and type(node.op) in _UNARY:
            return _UNARY[type(node.op)](self(node.operand))
        if isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
            return _BINARY[type(node.op)](self(node.left), self(node.right))
        if isinstance(node, ast.Compare) and all(type(op) in _BINARY for op in node.ops):
            sides = [self(side) for side in (node.left, *node.comparators)]
            tests = (_BINARY[type(op)](u, v) for op, u, v in zip(node.ops, sides, sides[1:]))
            return reduce(tree.mul, tests)
        if isinstance(node, ast.IfExp):
            return call("where", self(node.test), self(node.body), self(node.orelse))
        known = self._call(node) if isinstance(node, ast.Call) else None
        return self._opaque(node) if known is None else known

    def _call(self, node: ast.Call) -> Node | None:
        """The tree of a call whose meaning is known; None for any other."""
        is_name = isinstance(node.func, ast.Name)  # a column or a parameter may share it
        if not is_name and (self._uses_column(node.func) or self.holds_parameter(node.func)):
            return self._method_call(node)
        function = self._constant(node.func)
        if curve := curve_of(function):
            trees = tuple(map(self, self._term_arguments(node, function)))
            self.curves.append(CurveCall(curve, trees))
            return curve.expand(*trees)
        if function is np.clip:
            return self._clip(node.args[0], node.args[1:], node.keywords)
        if function in (np.piecewise, np.select) and not node.keywords:
            return self._cases(node.args) if function is np.select else self._piecewise(node.args)
        args = (
            self._term_arguments(node, function) if function in PARAMETRIC_TERMS.values() else None
        )
        count, build = _KNOWN.get(function, (None, None))
        if build is None or args is None and (node.keywords or len(node.args) != count):
            return self._traced(function, node)
        return build(*map(self, args or node.args))

    def _traced(self, function: Any, node: ast.Call) -> Node | None:
        """The tree of a call of the user's own function, if its steps can be followed."""
        trees: list[Node] = []

        def filler(arg: ast.expr) -> Callable[[Sequence[Any]], Any]:
            """Makes the argument, given a value for each of `trees`."""
            if not (self._uses_column(arg) or self.holds_parameter(arg)):
                known = self._constant(arg)
                return lambda values: known
            if isinstance(arg, (ast.List, ast.Tuple)):
                parts = [filler(part) for part in arg.elts]
                return lambda values: [part(values) for part in parts]
            trees.append(self(arg))
            return itemgetter(len(trees) - 1)

        parts = [*node.args, *(option.value for option in node.keywords)]
        if any(isinstance(part, (ast.Starred, ast.Lambda, ast.Dict)) for part in parts):
            return None
        args = [filler(arg) for arg in node.args]
        options = {str(option.arg): filler(option.value) for option in node.keywords}

        def run(values: Sequence[Any]) -> Any:
            named = {name: option(values) for name, option in options.items()}
            return function(*(arg(values) for arg in args), **named)

        return traced(run, trees, _BUILDERS)

    def _method_call(self, node: ast.Call) -> Node | None:
        if not isinstance(node.func, ast.Attribute):
            return None
        owner, name = node.func.value, node.func.attr
        if name == "astype" and isinstance(owner, (ast.Compare, ast.BoolOp)):
            return self(owner)
        if name == "abs":
            return call("abs", self(owner))
        return self._clip(owner, node.args, node.keywords) if name == "clip" else None

    def _clip(
        self, value: ast.expr, limits: Sequence[ast.expr], keywords: Sequence[ast.keyword]
    ) -> Node | None:
        given = dict(zip(("maximum", "minimum"), limits))
        given |= {_CLIP_KEYWORDS.get(k.arg or "", ""): k.value for k in keywords}
        if "" in given:
            return None
        result = self(value)
        for op in ("maximum", "minimum"):
            if op in given and ast.unparse(given[op]) != "None":
                result = call(op, result, self(given[op]))
        return result

    def _cases(self, args: Sequence[ast.expr]) -> Node | None:
        """``np.select``: the first condition that holds chooses."""
        if len(args) < 2 or not all(isinstance(arg, (ast.List, ast.Tuple)) for arg in args[:2]):
            return None
        tests, values = (cast(ast.List, arg).elts for arg in args[:2])
        result = self(args[2]) if len(args) > 2 else ZERO
        for test, value in reversed(list(zip(tests, values))):
            result = call("where", self(test), self(value), result)
        return result if len(tests) == len(values) else None

    def _piecewise(self, args: Sequence[ast.expr]) -> Node | None:
        """``np.piecewise``: the last condition that holds chooses, and one more piece the rest."""
        if len(args) != 3 or not isinstance(args[2], (ast.List, ast.Tuple)):
            return None
        tests = args[1].elts if isinstance(args[1], (ast.List, ast.Tuple)) else [args[1]]
        values = [_applied(piece, args[0]) for piece in args[2].elts]
        chosen, rest = values[: len(tests)], values[len(tests) :]
        return self._cases([ast.List(tests[::-1]), ast.List(chosen[::-1]), *rest])

    def _term_arguments(self, node: ast.Call, term: Callable[..., Any]) -> list[ast.expr]:
        try:
            keywords: dict[Any, Any] = {k.arg: k.value for k in node.keywords}
            args = list(inspect.signature(term).bind(*node.args, **keywords).args)
        except TypeError as error:
            usage = ", ".join(inspect.signature(term).parameters)
            raise FormulaError(
                f"In {ast.unparse(node)!r}: {error}. Write {term.__name__}({usage})."
            ) from None
        if not self._uses_column(args[0]) and self.columns and self._uses_column(args[1]):
            raise FormulaError(f"In {ast.unparse(node)!r}, the column must come first.")
        return args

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
