"""How large the numbers are from which a column is subtracted.

``1 - f`` is computed with an error of about 1e-16, however small it is. Where f is within 1e-16
of one, the column is noise, and noise can fit the residuals better than any true curve. So a
column is compared with its operands, here ``1 + |f|``, and not with itself.
"""

from __future__ import annotations

import numpy as np

from . import tree
from .rows import Rows
from .terms import BREAK_TERMS
from .tree import ONE, Node


def operand_size(node: Node, rows: Rows) -> Node | None:
    """The tree with each difference made a sum of sizes; None if nothing in it can cancel."""
    if not tree.parameters(node):
        return None

    def size(part: Node) -> Node:
        return operand_size(part, rows) or tree.call("abs", part)

    first = node.args[0] if node.args else node
    if node.op == "add":
        return tree.add(*map(size, node.args))
    if node.op in BREAK_TERMS and node.op not in ("step", "hyperbola"):
        # A hinge is a difference too, and vanishes as its break reaches the last x.
        x = None if tree.parameters(first) else rows.evaluate([first], {})[0]
        return None if x is None else tree.const(np.ptp(x))
    if node.op == "mul" and any(operand_size(part, rows) for part in node.args):
        return tree.mul(size(first), size(node.args[1]))
    if node.op not in ("neg", "div", "pow") or (inner := operand_size(first, rows)) is None:
        return None
    if node.op == "neg":
        return inner
    if node.op == "div":
        return tree.div(inner, tree.call("abs", node.args[1]))
    if node.args[1].op == "const" and node.args[1].key >= 1:
        return tree.mul(inner, tree.power(tree.call("abs", first), tree.sub(node.args[1], ONE)))
    return None
