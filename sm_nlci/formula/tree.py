"""Expression trees: the one form that formulas, expressions and targets are reduced to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple


class Node(NamedTuple):
    """An operation and its arguments.

    Leaves are ``const`` (the key is the number), ``param`` (its name) and ``data`` (the code of
    an expression free of parameters, and an origin to subtract from it). ``pick`` takes group
    codes and one value for each level. ``opaque`` is code that the package cannot look into.
    """

    op: str
    args: tuple[Node, ...] = ()
    key: Any = None


def const(value: float) -> Node:
    return Node("const", key=float(value))


def param(name: str) -> Node:
    return Node("param", key=name)


def data(code: str, origin: float = 0.0) -> Node:
    return Node("data", key=(code, origin))


def call(op: str, *args: Node) -> Node:
    return Node(op, args)


ZERO, ONE = const(0), const(1)


def add(left: Node, right: Node) -> Node:
    if left.op == right.op == "const":
        return const(left.key + right.key)
    return right if left == ZERO else left if right == ZERO else call("add", left, right)


def neg(node: Node) -> Node:
    if node.op == "const":
        return const(-node.key)
    return node.args[0] if node.op == "neg" else call("neg", node)


def sub(left: Node, right: Node) -> Node:
    return add(left, neg(right))


def mul(left: Node, right: Node, op: str = "mul") -> Node:
    if ZERO in (left, right):
        return ZERO
    return right if left == ONE else left if right == ONE else call(op, left, right)


def div(left: Node, right: Node) -> Node:
    return left if left == ZERO or right == ONE else call("div", left, right)


def power(base: Node, exponent: Node) -> Node:
    return base if exponent == ONE else ONE if exponent == ZERO else call("pow", base, exponent)


def total(nodes: Iterable[Node]) -> Node:
    return reduce(add, nodes, ZERO)


def in_level(codes: Node, level: int) -> Node:
    """One on the rows of a group, zero elsewhere."""
    return call("equal", codes, const(level))


def walk(node: Node) -> Iterator[Node]:
    """Every node, parents first and from left to right."""
    yield node
    for child in node.args:
        yield from walk(child)


def operands(node: Node, op: str) -> list[Node]:
    """The terms of a sum, or the factors of a product, however they are bracketed."""
    return [part for arg in node.args for part in operands(arg, op)] if node.op == op else [node]


@lru_cache(maxsize=4096)
def parameters(node: Node) -> frozenset[str]:
    """The names of the parameters in a tree."""
    if node.op == "param":
        return frozenset([node.key])
    return frozenset().union(*map(parameters, node.args))


def has_data(node: Node) -> bool:
    return any(part.op in ("data", "opaque") for part in walk(node))


def rewrite(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """Replace each outermost node for which `rule` gives a new one."""
    replacement = rule(node)
    if replacement is not None:
        return replacement
    return node._replace(args=tuple(rewrite(child, rule) for child in node.args))


def affine(
    node: Node, names: frozenset[str], is_variable: Callable[[Node], bool]
) -> dict[Node, Node] | None:
    """Write a tree as a sum of variables times coefficients that are free of `names`.

    The rest stands under the key `ONE`. Returns None if the tree has no such form.
    """
    if not parameters(node) & names:
        return {ONE: node}
    if is_variable(node):
        return {node: ONE}
    if node.op == "pick":
        codes, *values = node.args
        spelt_out = total(mul(in_level(codes, i), value) for i, value in enumerate(values))
        return affine(spelt_out, names, is_variable)
    varying = [i for i, arg in enumerate(node.args) if parameters(arg) & names]
    linear_in = {"add": [0, 1], "neg": [0], "mul": varying[:1], "div": [0], "where": [1, 2]}
    slots = linear_in.get(node.op, [])
    if not set(varying) <= set(slots):
        return None
    parts = {}
    for slot in slots:
        part = affine(node.args[slot], names, is_variable)
        if part is None:
            return None
        parts[slot] = part
    builders: dict[str, Callable[..., Node]] = {"add": add, "neg": neg, "mul": mul, "div": div}
    build = builders.get(node.op, lambda *args: call("where", *args))
    return {
        variable: build(
            *(parts[i].get(variable, ZERO) if i in parts else a for i, a in enumerate(node.args))
        )
        for variable in dict.fromkeys(key for part in parts.values() for key in part)
    }


def linear_form(node: Node, names: Iterable[str]) -> dict[Node, Node] | None:
    """`affine`, with the parameters themselves as the variables."""
    return affine(node, frozenset(names), lambda part: part.op == "param")


def substitute(node: Node, values: Mapping[str, float]) -> Node:
    """The tree with some parameters replaced by numbers."""
    return rewrite(
        node, lambda n: const(values[n.key]) if n.op == "param" and n.key in values else None
    )
