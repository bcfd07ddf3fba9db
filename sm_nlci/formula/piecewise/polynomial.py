"""Trees multiplied out, so that equal things compare equal and terms can cancel.

``b * (x - k) + b * k`` becomes ``{b * x: 1}``. Whatever is no sum, product or small power, such as
``exp(x)``, is an *atom*, and is not looked into.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from contextlib import suppress
from functools import reduce

from .. import tree
from ..names import name_of
from ..tree import ONE, ZERO, Node

# Higher powers are atoms: no break is written with one, and multiplying out grows fast.
_SMALL_POWERS = tuple(map(tree.const, (2, 3, 4)))
# A sum this small beside its terms is zero, as in 0.1 + 0.2 - 0.3.
_CANCELLED = 1e-12

Monomial = tuple[Node, ...]


class Polynomial(dict[Monomial, float]):
    """The coefficient of each product of atoms. None is zero, and the empty product is one."""

    @classmethod
    def of(cls, node: Node) -> Polynomial:
        if node.op == "const":
            return cls({(): node.key} if node.key else {})
        if node.op == "neg":
            return cls.of(node.args[0]).scaled(-1)
        if node.op == "add":
            return cls.of(node.args[0]).plus(cls.of(node.args[1]))
        if node.op == "mul":
            return cls.of(node.args[0]).times(cls.of(node.args[1]))
        if node.op == "div" and node.args[1] != ZERO:
            top, bottom = node.args
            inverse = tree.const(1 / bottom.key) if bottom.op == "const" else tree.div(ONE, bottom)
            return cls.of(top).times(
                cls.of(inverse) if bottom.op == "const" else cls({(inverse,): 1.0})
            )
        if node.op == "pow" and node.args[1] in _SMALL_POWERS:
            return reduce(cls.times, [cls.of(node.args[0])] * int(node.args[1].key))
        return cls({(node,): 1.0})

    def scaled(self, factor: float) -> Polynomial:
        return Polynomial({key: factor * value for key, value in self.items() if factor})

    def plus(self, other: Polynomial, factor: float = 1.0) -> Polynomial:
        total = Polynomial(self)
        for key, value in other.scaled(factor).items():
            total[key] = total.get(key, 0.0) + value
            if abs(total[key]) <= _CANCELLED * abs(value):
                del total[key]
        return total

    def times(self, other: Polynomial) -> Polynomial:
        total = Polynomial()
        for own, factor in self.items():
            products = {tuple(sorted(own + key, key=repr)): v for key, v in other.items()}
            total = total.plus(Polynomial(products), factor)
        return total

    def by_power(self, atom: Node) -> list[Polynomial] | None:
        """The coefficients of 1, `atom`, its square and so on.

        None if the atom's parameters also stand inside some other atom.
        """
        names = tree.parameters(atom)
        parts = [Polynomial() for _ in range(1 + max((k.count(atom) for k in self), default=0))]
        for key, value in self.items():
            rest = tuple(other for other in key if other != atom)
            if any(tree.parameters(other) & names for other in rest):
                return None
            parts[key.count(atom)][rest] = value
        return parts

    def moving(self) -> Polynomial:
        """The terms that hold a parameter."""
        return Polynomial({k: v for k, v in self.items() if any(map(tree.parameters, k))})

    def as_tree(self) -> Node:
        terms = (reduce(tree.mul, key, tree.const(value)) for key, value in self.items())
        return tree.total(terms)


_ARITHMETIC: dict[type, Callable[[Node, Node], Node]] = {
    ast.Add: tree.add,
    ast.Sub: tree.sub,
    ast.Mult: tree.mul,
    ast.Div: tree.div,
    ast.Pow: tree.power,
}


def _opened(syntax: ast.expr) -> Node:
    if isinstance(syntax, ast.Constant) and isinstance(syntax.value, (int, float)):
        return tree.const(syntax.value)
    if isinstance(syntax, ast.UnaryOp) and isinstance(syntax.op, ast.USub):
        return tree.neg(_opened(syntax.operand))
    if isinstance(syntax, ast.BinOp) and type(syntax.op) in _ARITHMETIC:
        return _ARITHMETIC[type(syntax.op)](_opened(syntax.left), _opened(syntax.right))
    return tree.data(name_of(syntax) or ast.unparse(syntax))


def vanishes(polynomial: Polynomial) -> bool:
    """Whether it is zero once the arithmetic inside its data, such as ``x - 1``, is opened too."""

    def rule(node: Node) -> Node | None:
        if node.op == "data":
            with suppress(SyntaxError):  # the name of a column, and no code
                return _opened(ast.parse(node.key[0], mode="eval").body)
        return None

    return not Polynomial.of(tree.rewrite(polynomial.as_tree(), rule))
