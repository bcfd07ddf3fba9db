"""What each operation of a tree computes, and its exact derivative."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from .terms import BUILT_IN
from .terms.base import chain
from .tree import (
    ONE,
    ZERO,
    Node,
    add,
    call,
    const,
    div,
    mul,
    neg,
    parameters,
    power,
    sub,
    total,
)


def _product_where_zero_wins(left: Any, right: Any) -> Any:
    product = np.multiply(left, right)
    if np.isnan(product).any():
        return np.where((left == 0) | (right == 0), 0.0, product)
    return product


def _pick(codes: Any, *values: Any) -> Any:
    return sum(np.where(codes == level, value, 0.0) for level, value in enumerate(values))


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


def _square(node: Node) -> Node:
    return power(node, const(2))


def _inverse_root(node: Node) -> Node:
    return power(node, const(-0.5))


def _bell(node: Node, rate: float, height: float) -> Node:
    return mul(const(height), call("exp", mul(const(-rate), _square(node))))


def _either(first_wins: Node) -> list[Node]:
    return [first_wins, sub(ONE, first_wins)]


def _voigt_slopes(_: Node, u: Node, a: Node) -> list[Node]:
    """From ``w'(z) = 2i / sqrt(pi) - 2 z w(z)``."""
    real = call("voigt", u, a)
    imaginary = call("voigt_imaginary", u, a)
    by_u = sub(mul(a, imaginary), mul(u, real))
    by_a = sub(add(mul(u, imaginary), mul(a, real)), const(1 / math.sqrt(math.pi)))
    return [mul(const(2), by_u), mul(const(2), by_a)]


def _voigt_imaginary_slopes(own: Node, u: Node, a: Node) -> list[Node]:
    by_u, by_a = _voigt_slopes(own, u, a)
    return [neg(by_a), by_u]


# name: (function, its partial derivatives given the node itself and its arguments)
OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., list[Node]] | None]] = {
    "add": (np.add, lambda f, u, v: [ONE, ONE]),
    "neg": (np.negative, lambda f, u: [const(-1)]),
    "mul": (np.multiply, lambda f, u, v: [v, u]),
    "chain": (_product_where_zero_wins, lambda f, u, v: [v, u]),
    "div": (np.divide, lambda f, u, v: [div(ONE, v), neg(div(f, v))]),
    "pow": (
        np.power,
        lambda f, u, v: [mul(v, power(u, sub(v, ONE))), chain(f, call("log", u))],
    ),
    "exp": (np.exp, lambda f, u: [f]),
    "expm1": (np.expm1, lambda f, u: [call("exp", u)]),
    "log": (np.log, lambda f, u: [div(ONE, u)]),
    "log1p": (np.log1p, lambda f, u: [div(ONE, add(ONE, u))]),
    "log2": (np.log2, lambda f, u: [div(const(1 / math.log(2)), u)]),
    "log10": (np.log10, lambda f, u: [div(const(1 / math.log(10)), u)]),
    "sin": (np.sin, lambda f, u: [call("cos", u)]),
    "cos": (np.cos, lambda f, u: [neg(call("sin", u))]),
    "tan": (np.tan, lambda f, u: [add(ONE, _square(f))]),
    "arcsin": (np.arcsin, lambda f, u: [_inverse_root(sub(ONE, _square(u)))]),
    "arccos": (np.arccos, lambda f, u: [neg(_inverse_root(sub(ONE, _square(u))))]),
    "arctan": (np.arctan, lambda f, u: [div(ONE, add(ONE, _square(u)))]),
    "sinh": (np.sinh, lambda f, u: [call("cosh", u)]),
    "cosh": (np.cosh, lambda f, u: [call("sinh", u)]),
    "tanh": (np.tanh, lambda f, u: [power(call("cosh", u), const(-2))]),
    "arcsinh": (np.arcsinh, lambda f, u: [_inverse_root(add(ONE, _square(u)))]),
    "expit": (special.expit, lambda f, u: [mul(f, call("expit", neg(u)))]),
    "log_expit": (special.log_expit, lambda f, u: [call("expit", neg(u))]),
    # The real and the imaginary part of Faddeeva's function at u + ia:
    "voigt": (lambda u, a: special.wofz(u + 1j * a).real, _voigt_slopes),
    "voigt_imaginary": (lambda u, a: special.wofz(u + 1j * a).imag, _voigt_imaginary_slopes),
    "erf": (special.erf, lambda f, u: [_bell(u, 1, 2 / math.sqrt(math.pi))]),
    "ndtr": (special.ndtr, lambda f, u: [_bell(u, 0.5, 1 / math.sqrt(2 * math.pi))]),
    "abs": (np.abs, lambda f, u: [call("sign", u)]),
    "maximum": (np.maximum, lambda f, u, v: _either(call("greater", u, v))),
    "minimum": (np.minimum, lambda f, u, v: _either(call("greater", v, u))),
    **{name: (term.function, term.partials) for name, term in BUILT_IN.items()},
    # A parameter of unknown code, with the variable along which it is a place or has a unit:
    "as_place": (lambda u, x: u, lambda f, u, x: [ONE, ZERO]),
    "in_unit": (lambda u, x, degree: u, lambda f, u, x, degree: [ONE, ZERO, ZERO]),
    # Constant between their jumps:
    "sign": (np.sign, None),
    "greater": (_as_number(np.greater), None),
    "equal": (_as_number(np.equal), None),
    # Differentiated branch by branch:
    "idle": (lambda u: u, None),  # an argument of unknown code that this call of it does not use
    "where": (np.where, None),
    "pick": (_pick, None),
}


@lru_cache(maxsize=4096)
def derivative(node: Node, name: str) -> Node:
    """The tree of the derivative by one parameter; at a break, the one from the right."""
    if name not in parameters(node):
        return ZERO
    if node.op == "param":
        return ONE
    if node.op == "opaque" and all(a.op == "idle" for a in node.args if name in parameters(a)):
        return ZERO
    if node.op in ("opaque", "column", "difference"):
        return Node("difference", (node,), name)
    if node.op in ("where", "pick"):
        return call(node.op, node.args[0], *(derivative(arg, name) for arg in node.args[1:]))
    partials = OPERATIONS[node.op][1]
    if partials is None:
        return ZERO
    return total(
        chain(partial, derivative(arg, name))
        for partial, arg in zip(partials(node, *node.args), node.args)
    )
