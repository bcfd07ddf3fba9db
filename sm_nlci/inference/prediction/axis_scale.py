"""Whether the plot of a fit has a linear or a logarithmic horizontal axis."""

from __future__ import annotations

import ast

import numpy as np

from ...design.assembly import Setup
from ...exceptions import DataError
from ...formula import tree
from ...formula.names import match_column, name_of, parse_code
from ...formula.specification import Specification
from ..options import check_choice
from .trend import factors_using, syntax_of

# Over fewer decades than this, a linear axis does not crowd the small values.
_LEAST_DECADES = 1.5
_LOGARITHMS = ("log", "log2", "log10")


def choose_scale(setup: Setup, along: str, asked: str | None, axes_scale: str) -> str | None:
    """The scale to set, or None to leave the axes with the one that they have."""
    obstacle = _obstacle_to_logs(setup, along)
    if asked is not None:
        if check_choice(asked, ("linear", "log"), "xscale") == "log" and obstacle:
            raise DataError(f"xscale='log' cannot show {along!r}, which holds {obstacle}.")
        return asked
    if obstacle or axes_scale not in ("linear", "log"):
        return None
    x = setup.table.columns[along].astype(float)
    is_wide = np.ptp(np.log10(x[x > 0])) > _LEAST_DECADES
    return "log" if axes_scale == "log" or is_wide and _is_in_logs(setup.spec, along) else None


def _obstacle_to_logs(setup: Setup, along: str) -> str | None:
    x = setup.table.columns[along]
    if along in setup.spec.zones:
        return "dates"
    return "negative values" if x.min() < 0 else "only zeros" if x.max() == 0 else None


def _is_in_logs(spec: Specification, along: str) -> bool:
    """Whether the model takes the log, or an estimated power, of a multiple of the variable."""
    for node in (part for root in spec.trees for part in tree.walk(root)):
        is_power = node.op == "pow" and tree.parameters(node.args[1])
        if (is_power or node.op in _LOGARITHMS) and _is_multiple(spec, node.args[0], along):
            return True
    return any(
        ast.unparse(part.func).rpartition(".")[2] in _LOGARITHMS
        and _is_written_as_multiple(part.args[0], along)
        for code in factors_using(spec, spec.trees, along)
        for part in syntax_of(spec, code)
        if isinstance(part, ast.Call) and part.args
    )


def _is_multiple(spec: Specification, node: tree.Node, along: str) -> bool:
    """Whether the variable is a factor or a divisor of a tree, as in ``x / e``."""
    if node.op == "data":
        code = node.key[0]
        is_code = bool(syntax_of(spec, code))
        return _is_written_as_multiple(parse_code(code), along) if is_code else code == along
    return node.op in ("mul", "div") and any(_is_multiple(spec, arg, along) for arg in node.args)


def _is_written_as_multiple(syntax: ast.expr, along: str) -> bool:
    if isinstance(syntax, ast.BinOp) and isinstance(syntax.op, (ast.Mult, ast.Div)):
        return any(_is_written_as_multiple(side, along) for side in (syntax.left, syntax.right))
    return match_column(name_of(syntax), [along]) is not None
