"""How large each theta should be, read from where it stands in the formula.

Take ``a * exp(-k * x)``. Start at `k` and walk up the tree, keeping the expression met so far in
the form ``factor * k**exponent``:

    node    expression     rule
    k       1 * k          the start
    neg     -1 * k         a sign goes into the factor
    mul     -x * k         so does a known multiplier
    exp                    the argument of a function should change by about 1 over the data

The hint is that `k` is a rate with the factor ``-x``; `trial_values` turns that into numbers. In
``exp(-x / tau)`` the division makes the exponent -1. In ``x / (K + x)`` the walk ends at the sum,
whose terms should be of like size, or cancel at some x. At a built-in term it ends with what the
term declares of that argument.

A factor may hold only data and thetas that are drawn already. In ``exp((mid - x) / scale)`` the
walk from `scale` meets `mid`, so it waits until `mid` has been placed among the x. If every theta
is waiting, the rules become more lenient, a step at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from ...formula import tree
from ...formula.terms import BUILT_IN
from ...formula.terms.base import Argument, Place, Rate, Width
from ...formula.tree import ONE, Node
from ..design import Mean

Kind = Literal["balance", "place", "width", "rate", "power", "cycles", "response", "any"]

# Degrees of leniency towards parameters not yet drawn: wait for them; leave them out of sums;
# leave them out anywhere; and settle for a guess where no rule has given a hint.
_STRICT, _SKIP_TERMS, _SKIP_ALL, _GUESS = _LENIENCIES = range(4)


class ScaleHint(NamedTuple):
    """What ``factor * theta**exponent`` should be like. By `kind`:

    balance
        Of the size of `reference`, or such as to cancel it at some row.
    place
        A break: it cancels `reference` at some row.
    width
        The width of a bend or a peak: a part of the range of `reference`.
    rate, power, cycles
        The argument of a function such as exp; an exponent; an angle.
    response
        Of the size of y.
    any
        Nothing is known.
    """

    kind: Kind
    factor: Node
    exponent: float
    reference: Node = ONE


class _Step(NamedTuple):
    """An ancestor of a parameter, and the slot of the argument that holds the parameter.

    Nested additions make one step, whose `terms` are the rest of the sum.
    """

    node: Node
    slot: int
    terms: tuple[Node, ...] = ()

    @property
    def other(self) -> Node:
        """The other of the first two arguments."""
        return self.node.args[1 - self.slot]


class _Walk(NamedTuple):
    """A walk up a tree, whose expression so far is ``factor * theta**exponent``."""

    drawn: frozenset[str]
    leniency: int
    factor: Node = ONE
    exponent: float = 1.0
    has_passed_sum: bool = False

    def knows(self, node: Node) -> bool:
        return tree.parameters(node) <= self.drawn

    def hint(self, kind: Kind, reference: Node = ONE) -> ScaleHint:
        return ScaleHint(kind, self.factor, self.exponent, reference)

    def guess(self, leniency: int, kind: Kind = "any") -> ScaleHint | None:
        """A vague hint if the walk is that lenient; otherwise it waits."""
        return self.hint(kind) if self.leniency >= leniency else None


# A rule walks on, ends the walk with a hint, or returns None to wait for other thetas.
_Outcome = _Walk | ScaleHint | None


def _unchanged(walk: _Walk, step: _Step) -> _Outcome:
    return walk


def _negation(walk: _Walk, step: _Step) -> _Outcome:
    return walk._replace(factor=tree.neg(walk.factor))


def _sum(walk: _Walk, step: _Step) -> _Outcome:
    """``K + x``: balance the known terms. If there are none, look further up."""
    known = [term for term in step.terms if walk.knows(term)]
    if known and (len(known) == len(step.terms) or walk.leniency >= _SKIP_TERMS):
        return walk.hint("balance", tree.total(known))
    needed = _SKIP_TERMS if tree.has_data(walk.factor) else _SKIP_ALL
    return walk._replace(has_passed_sum=True) if walk.leniency >= needed else None


def _product(walk: _Walk, step: _Step) -> _Outcome:
    """``k * x``, ``k / x`` or ``x / tau``: the other operand joins the factor."""
    other = step.other
    if not walk.knows(other):
        if walk.leniency < _SKIP_ALL:
            return None
        other = ONE
    if step.node.op == "mul":
        return walk._replace(factor=tree.mul(walk.factor, other))
    if step.slot == 0:
        return walk._replace(factor=tree.div(walk.factor, other))
    return walk._replace(factor=tree.div(other, walk.factor), exponent=-walk.exponent)


def _power(walk: _Walk, step: _Step) -> _Outcome:
    """``s**2`` changes the exponent. In ``r**x``, which is ``exp(x * log(r))``, r is logged."""
    if step.slot == 1:
        return _exponent(walk, base=step.other)
    if step.other.op != "const":
        return _logarithm(walk, step)
    factor = tree.power(tree.call("abs", walk.factor), step.other)
    return walk._replace(factor=factor, exponent=walk.exponent * step.other.key)


def _exponent(walk: _Walk, base: Node) -> ScaleHint:
    """In ``x**p``, which is ``exp(p * log(x))``, p is a rate."""
    if not walk.knows(base):
        return walk.hint("power")
    if not tree.has_data(walk.factor):
        walk = walk._replace(factor=tree.mul(walk.factor, tree.call("log", tree.call("abs", base))))
    return walk.hint("rate" if tree.has_data(base) else "power")


def _logarithm(walk: _Walk, step: _Step) -> _Outcome:
    """The argument of a logarithm should be near 1."""
    return walk.hint("balance", tree.const(-1))


def _comparison(walk: _Walk, step: _Step) -> _Outcome:
    """``maximum(x, c)``: the two sides should meet at some row."""
    if not walk.knows(step.other):
        return walk.guess(_SKIP_ALL)
    return walk.hint("balance", tree.neg(step.other))


def _term(walk: _Walk, step: _Step) -> _Outcome:
    """``bent_cable(x, place, width)``: each argument is measured against x, as it is declared."""
    x, *args = step.node.args
    declared = BUILT_IN[step.node.op].arguments
    if step.slot == 0:
        return _variable(walk, list(zip(declared, args)))
    argument = declared[step.slot - 1]
    if not isinstance(argument, (Place, Width, Rate)):
        return walk.hint("power")
    if not walk.knows(x):
        return walk.guess(_SKIP_ALL)
    if isinstance(argument, Place):
        return _meeting(walk, argument, x)
    if isinstance(argument, Width):
        return ScaleHint("width", walk.factor, walk.exponent / argument.degree, x)
    return walk._replace(factor=tree.mul(walk.factor, _raised(x, argument.degree))).hint("rate")


def _variable(walk: _Walk, arguments: list[tuple[Argument, Node]]) -> _Outcome:
    """``hinge(k * x, 3)``: the first argument that has a unit sets the size of x."""
    for argument, node in arguments:
        if not isinstance(argument, (Place, Width, Rate)):
            continue
        if not walk.knows(node):
            return walk.guess(_SKIP_ALL)
        if isinstance(argument, Place):
            return _meeting(walk, argument, node)
        exponent = (1 if isinstance(argument, Rate) else -1) / argument.degree
        return walk._replace(factor=tree.mul(walk.factor, _raised(node, exponent))).hint("rate")
    return walk.hint("rate")


def _meeting(walk: _Walk, place: Place, other: Node) -> ScaleHint:
    """A break meets x at some row. Any other place may lie beyond the data too."""
    return walk.hint("place" if place.is_break else "balance", tree.neg(other))


def _raised(node: Node, exponent: float) -> Node:
    return node if exponent == 1 else tree.power(tree.call("abs", node), tree.const(exponent))


def _angle(walk: _Walk, step: _Step) -> _Outcome:
    return walk.hint("cycles")


def _marked(walk: _Walk, step: _Step) -> _Outcome:
    """An argument of unknown code, whose part along x was found by experiment."""
    x = step.node.args[1]
    if step.node.op == "as_place":
        return _meeting(walk, Place(), x)
    if (degree := step.node.args[2].key) > 0:
        return ScaleHint("width", walk.factor, walk.exponent / degree, x)
    return (
        walk._replace(factor=tree.mul(walk.factor, x)).hint("rate")
        if degree
        else walk.hint("power")
    )


def _unknown_code(walk: _Walk, step: _Step) -> _Outcome:
    return walk.guess(_GUESS)


def _other_function(walk: _Walk, step: _Step) -> _Outcome:
    """exp, tanh and the like change most while their argument changes by about 1."""
    return walk.hint("rate")


_Rule = Callable[[_Walk, _Step], _Outcome]
_RULES: dict[str, _Rule] = {
    "add": _sum,
    "neg": _negation,
    "pow": _power,
    **dict.fromkeys(("abs", "where", "idle"), _unchanged),
    **dict.fromkeys(("mul", "div"), _product),
    **dict.fromkeys(("greater", "maximum", "minimum"), _comparison),
    **dict.fromkeys(BUILT_IN, _term),
    **dict.fromkeys(("sin", "cos", "tan"), _angle),
    **dict.fromkeys(("as_place", "in_unit"), _marked),
    **dict.fromkeys(("opaque", "column"), _unknown_code),
}


def _rule(op: str) -> _Rule:
    return _RULES.get(op, _logarithm if op.startswith("log") else _other_function)


def _paths(node: Node, name: str) -> list[list[_Step]]:
    """For each place of a parameter in a tree, the steps from there up to the root."""
    if node.op == "param" or node.op == "pick" and tree.param(name) in node.args:
        return [[]] if name in tree.parameters(node) else []
    return [
        _extended(path, _Step(node, slot))
        for slot, arg in enumerate(node.args)
        for path in _paths(arg, name)
    ]


def _extended(path: list[_Step], step: _Step) -> list[_Step]:
    if step.node.op != "add":
        return [*path, step]
    terms = tuple(tree.operands(step.other, "add"))
    if path and path[-1].node.op == "add":
        path, terms = path[:-1], path[-1].terms + terms
    return [*path, step._replace(terms=terms)]


def _scale_hint(walk: _Walk, path: list[_Step], is_offset: bool) -> ScaleHint | None:
    """Apply each node's rule, from a parameter upwards, until one ends the walk."""
    for step in path:
        outcome = _rule(step.node.op)(walk, step)
        if not isinstance(outcome, _Walk):
            return outcome
        walk = outcome
    if is_offset:  # no coefficient multiplies it, so it is on the scale of y
        return walk.hint("response")
    return walk.guess(_GUESS, "any" if walk.has_passed_sum else "power")


def scale_hints(mean: Mean) -> dict[int, ScaleHint]:
    """The hint for each theta by its index, in the order in which they can be drawn."""
    waiting = {
        k: [(path, root is mean.offset) for root in mean.trees for path in _paths(root, name)]
        for k, name in enumerate(mean.theta_names)
    }
    hints: dict[int, ScaleHint] = {}
    while waiting:
        drawn = frozenset(mean.theta_names[k] for k in hints)
        k, hint = next(
            (k, hint)
            for leniency in _LENIENCIES
            for k, paths in waiting.items()
            for path, is_offset in paths
            if (hint := _scale_hint(_Walk(drawn, leniency), path, is_offset))
        )
        hints[k] = hint
        del waiting[k]
    return hints
