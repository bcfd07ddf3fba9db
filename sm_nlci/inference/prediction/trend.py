"""The trend of a fit in one variable: its straight and broken terms, and their scale.

The trend of ``y ~ t + hinge(t, theta) + np.sin(t)`` is all but the sine. The scale of
``y ~ np.log(x) + hinge(np.log(x), theta)`` is ``np.log(x)``.
"""

from __future__ import annotations

import ast
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.assembly import Setup
from ...design.new_rows import main_variable
from ...exceptions import NotApplicableError
from ...formula import tree
from ...formula.breaks import locations
from ...formula.names import callee, parse_code
from ...formula.specification import Specification, split_formula
from ...formula.terms import BREAK_TERMS
from ...numerics.arrays import Array
from .line import MeanLine

# A column is straight if it leaves its chord by less than a share of its range, plus rounding.
_STRAIGHT, _ROUNDING = 1e-7, 1e-13
# Shares of the range at which a term's shape is judged; uneven, so that no period fits them all.
_SHARES = (np.arange(257) + 0.3 * np.sin(np.arange(257) ** 2)) / 257
# A term whose slope changes this seldom on that grid is a broken line: each corner counts twice.
_MOST_CHANGES = 4
# A term that turns this often is seasonal, and is no part of one regime's curve.
_LEAST_TURNS = 2
# The highest power that is recognised as part of a polynomial trend.
_HIGHEST_POWER = 5


class Trend(NamedTuple):
    """A line with only the trend's terms, and the names of the coefficients of the others."""

    line: MeanLine
    omitted: list[str]


def fixed_breaks(spec: Specification) -> list[ast.Call]:
    """The hinges and steps at given numbers."""
    codes = (code for term in split_formula(spec.formula, spec.kind)[1] for code in term)
    return [
        node
        for code in codes
        for node in ast.walk(parse_code(code))
        if isinstance(node, ast.Call)
        and callee(node) in ("hinge", "hinge_left", "step")
        and not spec.holds_parameter(ast.unparse(node))
    ]


def factors_using(spec: Specification, nodes: list[tree.Node], name: str) -> list[str]:
    """The code of the factors in the leaves of some trees that use a variable."""
    factors = (
        factor
        for code in spec.codes_in(nodes)
        for factor in spec.factors_in(code)
        if factor == code or not spec.holds_parameter(factor)  # those are trees of their own
    )
    return [code for code in dict.fromkeys(factors) if name in spec.variables_in(code)]


def _is_category(spec: Specification, code: str) -> bool:
    return spec.coding is not None and code in spec.coding.levels


def trend_variable(setup: Setup, along: str | None) -> str:
    """As `main_variable`, but given breaks count too.

    The variable may also give categories, as in ``C(date.dt.month)``.
    """
    spec = setup.spec
    numeric = [
        name
        for name in spec.predictors
        if spec.kind != "basis"
        and setup.table.is_numeric(name)
        and name not in spec.levels
        and not all(_is_category(spec, code) for code in factors_using(spec, spec.trees, name))
    ]
    codes = spec.break_codes() or list(map(ast.unparse, fixed_breaks(spec))) if numeric else []
    broken = [name for name in numeric if any(name in spec.variables_in(c) for c in codes)]
    found = (broken or numeric) if along is None else [name for name in numeric if name == along]
    return found[0] if len(found) == 1 else main_variable(setup, along)


def on_scale(line: MeanLine, scale: str, x: Array) -> Array:
    """The values at `x` of the line's own variable, or of a transform of it."""
    if scale == line.along:
        return x
    new = _only(line, tree.data(scale)).rows(x)
    return new.spread(new.rows.leaves[scale, 0.0])


def slopes_of(columns: Array, u: Array) -> Array | None:
    """The slope of each column against `u`; None unless all are straight."""
    first, last = u.argmin(), u.argmax()
    slope = (columns[last] - columns[first]) / (u[last] - u[first])
    error = np.abs(columns - columns[first] - np.outer(u - u[first], slope))
    spread, rounding = np.ptp(columns, axis=0), _ROUNDING * np.abs(columns).max(axis=0)
    slope[spread <= rounding] = 0.0
    return slope if (error <= _STRAIGHT * spread + rounding).all() else None


def _only(line: MeanLine, node: tree.Node) -> MeanLine:
    return line.of(replace(line.mean, columns=(), offset=node))


def _grid(line: MeanLine) -> Array:
    low, high = line.range
    return low + (high - low) * _SHARES


def _is_straight(values: Array, u: Array) -> bool:
    return slopes_of(values[:, None], u) is not None


def transform_of(line: MeanLine) -> str | None:
    """The code of the transform of the line's variable in which it breaks, if it is curved."""
    spec, x = line.fit.setup.spec, _grid(line)
    axes = [place.x for place in locations(line.mean.trees) if not tree.parameters(place.x)]
    codes = spec.codes_in(axes) + [ast.unparse(c.args[0]) for c in fixed_breaks(spec) if c.args]
    for code in codes:
        if line.along in spec.variables_in(code) and not _is_straight(on_scale(line, code, x), x):
            return code
    return None


def _has_break(line: MeanLine, node: tree.Node) -> bool:
    """Whether a tree holds a break in the line's variable, estimated or given."""
    spec = line.fit.setup.spec
    codes = factors_using(spec, [node], line.along)
    places = (p for p in locations(line.mean.trees) if factors_using(spec, [p.x], line.along))
    return bool(codes) and (
        any(part.op in BREAK_TERMS for part in tree.walk(node))
        or any(place.name in tree.parameters(node) for place in places)
        or any(callee(part) in BREAK_TERMS for code in codes for part in syntax_of(spec, code))
    )


def syntax_of(spec: Specification, code: str) -> list[ast.AST]:
    """The parts of a factor's code. A column's name, and the code of its groups, have none."""
    is_name = code in spec.evaluator.columns or code.startswith("#")
    return [] if is_name else list(ast.walk(parse_code(code)))


def _is_seasonal(values: Array) -> bool:
    moves = np.sign(np.diff(values))
    return bool(np.count_nonzero(np.diff(moves[moves != 0])) >= _LEAST_TURNS)


def _is_broken_line(values: Array, u: Array) -> bool:
    """Whether it is straight, and not flat, between a few corners or jumps."""
    slopes = np.diff(values) / np.diff(u)
    changes = np.abs(np.diff(slopes)) > _STRAIGHT * np.abs(slopes).max()
    return bool(changes.sum() <= _MOST_CHANGES and slopes[1:][~changes].any())


def _is_polynomial(values: Array, u: Array) -> bool:
    if not np.isfinite(values + u).all():
        return False
    fitted = np.polynomial.Polynomial.fit(u, values, _HIGHEST_POWER)(u)
    return bool(np.abs(fitted - values).max() <= _STRAIGHT * np.ptp(values))


def _objection(line: MeanLine, term: tree.Node, values: Array, u: Array) -> str | None:
    """Why a term with this curved factor cannot be left out of the trend."""
    if _has_break(line, term):
        return None if _is_seasonal(values) else "is curved on one side of a break"
    if _is_straight(values, _grid(line)):
        return f"is straight in {line.along!r} itself"
    if _is_broken_line(values, u):
        return "has a corner that is not written with hinge() or step()"
    if _is_polynomial(values, u) and not any(_has_break(line, root) for root in line.mean.trees):
        return "makes the trend a polynomial"
    return None


def _is_in_trend(line: MeanLine, term: tree.Node, name: str, scale: str) -> bool:
    """False for a term that lies beside the trend; an error for one that bends the trend."""
    spec, x = line.fit.setup.spec, _grid(line)
    factors = [f for f in tree.operands(term, "mul") if factors_using(spec, [f], line.along)]
    codes = factors_using(spec, [f for f in factors if f.op != "step"], line.along)
    if any(is_category := [_is_category(spec, code) for code in codes]):
        objections = [None if all(is_category) else "has a slope for each category"]
    else:
        u = on_scale(line, scale, x)
        shapes = (_only(line, f).columns(x)[:, 0] for f in factors if not _has_break(line, f))
        objections = [_objection(line, term, v, u) for v in shapes if not _is_straight(v, u)]
    for objection in filter(None, objections):
        raise NotApplicableError(
            f"The fit is not made of straight lines in {scale!r}: the term of {name!r} "
            f"{objection}. Give the slope that you want to conf_set as a target."
        )
    return not objections


def trend_of(line: MeanLine, scale: str) -> Trend:
    """The line without its seasonal terms, splines and other curves in the same variable."""
    kept, omitted = [], []
    for name, root in zip([*line.fit.setup.spec.columns, "offset"], line.mean.trees):
        terms = tree.operands(root, "add")
        own = [term for term in terms if _is_in_trend(line, term, name, scale)]
        kept.append(tree.total(own))
        omitted += [name] * (len(own) < len(terms))
    return Trend(line.of(replace(line.mean, columns=tuple(kept[:-1]), offset=kept[-1])), omitted)
