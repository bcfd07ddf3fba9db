"""Each regime's own coefficients.

Within a regime every break is decided: a step is 0 or 1, and a hinge is 0 or ``x - theta``. Writing
that in, and collecting the multiples of each term, gives the regime's coefficients as targets.

Take ``a + b * x + c * hinge(x, theta) + d * z * step(x, theta)``:

    regime   Intercept       x       z
    0        a               b       0
    1        a - c * theta   b + c   d

A smooth transition, ``logistic(x, mid, scale)``, counts as a step at `mid` in a model that has no
break. Its regimes are then the two limits, which the coefficients approach far from `mid`.

Terms are compared by their values on the rows, since patsy may code a category in one way beside a
step and in another way alone.
"""

from __future__ import annotations

import ast
import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data import dates
from ...design.design import stack
from ...exceptions import NotApplicableError
from ...formula import tree
from ...formula.breaks import locations
from ...formula.names import callee, match_column, name_of, parse_code, uses
from ...formula.piecewise.polynomial import Monomial, Polynomial
from ...formula.terms import BREAK_TERMS
from ...formula.terms.curves import CurveCall
from ...formula.tree import ONE, ZERO, Node
from ...inner.estimands import JointEstimands
from ...inner.model_estimands import ExpressionEstimand
from ...numerics.arrays import Array
from ...numerics.linalg import orthonormalise
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..options import check_alpha, user_call
from .segments import sums_with_ends, trusted_method, with_ends
from .trend import syntax_of

_SHARP = ("step", "hinge", "hinge_left")
# In a term that is a sum of others, a part or a fraction below this share of it is rounding.
_ROUNDING = 1e-9
# Effects absorb a term if they leave less than this share of it; they are removed by iteration.
_ABSORBED = 1e-6


class _Break(NamedTuple):
    """A place in the trees, its value, the rows above it, and whether the fit jumps there."""

    place: Node
    value: float
    is_above: Array
    jumps: bool


class _OpenModel:
    """The users' own trees, in which the breaks at given numbers have nodes too."""

    def __init__(self, fit: FittedModel) -> None:
        self.fit, self.spec, self.table = fit, fit.setup.spec, fit.setup.table
        self.public = dict(zip(self.spec.names, fit.setup.coordinates.to_public(fit.params)))
        self._given: set[str] = set()
        self.trees = [tree.rewrite(root, self._opened) for root in self.spec.trees]
        if not any(part.op in BREAK_TERMS for root in self.trees for part in tree.walk(root)):
            steps = dict(map(self._as_step, (c for c in self.spec.curves if c.is_transition)))
            self.trees = [tree.rewrite(root, steps.get) for root in self.trees]
        self._without_given = copy.copy(self.spec)
        if (coding := self.spec.coding) is not None:
            products = [[f for f in each if f[0] not in self._given] for each in coding.products]
            self._without_given.coding = replace(coding, products=products)

    def _as_step(self, call: CurveCall) -> tuple[Node, Node]:
        """A transition's tree, and the step that it is far from its midpoint."""
        step = tree.call("step", *call.args[:2])
        rises = self.spec.rows(self.table, call.args).evaluate(call.args[2:], self.public)[0] > 0
        return call.curve.expand(*call.args), step if np.all(rises) else tree.sub(ONE, step)

    def _given_break(self, code: str) -> Node | None:
        """The node of a factor such as ``step(year, 1973)``."""
        call = next(iter(syntax_of(self.spec, code)), None)
        if not isinstance(call, ast.Call) or callee(call) not in _SHARP or len(call.args) != 2:
            return None
        x, place = map(ast.unparse, call.args)
        if self.spec.variables_in(place):
            return None
        evaluator = self.spec.evaluator
        gaps = evaluator.numbers(f"hinge({x}, {place}) - hinge_left({x}, {place})", self.table)
        x = match_column(name_of(call.args[0]), evaluator.columns) or x
        value = (evaluator.numbers(x, self.table) - gaps)[np.abs(gaps).argmin()]
        return tree.call(str(callee(call)), tree.data(x), tree.const(value))

    def _opened(self, node: Node) -> Node | None:
        if node.op != "data":
            return None
        codes = self.spec.factors_in(node.key[0])
        codes = [c for c in codes if c == node.key[0] or not self.spec.holds_parameter(c)]
        given = {code: found for code in codes if (found := self._given_break(code))}
        self._given |= given.keys()
        return reduce(tree.mul, given.values(), ONE if len(given) == len(codes) else node)

    def values(self, nodes: Sequence[Node]) -> Array:
        """Trees on the fitted rows, at the estimates."""
        rows = self._without_given.rows(self.table, nodes)
        return stack(rows.evaluate(nodes, self.public), (self.table.size,))

    def variables(self, node: Node) -> set[str]:
        return set().union(*map(self.spec.variables_in, self.spec.codes_in([node])))

    def axis(self, along: str | None) -> Node:
        """The one tree in which the breaks lie, or those that use the variable `along`."""
        calls = (part for root in self.trees for part in tree.walk(root) if part.op in BREAK_TERMS)
        axes = dict.fromkeys([*(c.args[0] for c in calls), *(p.x for p in locations(self.trees))])
        found = [x for x in axes if along is None or along in self.variables(x)]
        if not found:  # the column of a lag stands for the lag
            codes = {x: map(parse_code, self.spec.codes_in([x])) for x in axes}
            found = [x for x in axes if any(along == n for c in codes[x] for n, _ in uses(c))]
        if len(found) == 1:
            return found[0]
        names = sorted(set().union(*map(self.variables, axes)))
        if not found:
            raise NotApplicableError(
                "The model has no step(), hinge() or logistic(), and so no regimes."
                if not axes
                else f"`along` must be a variable with breaks, one of {names}; got {along!r}."
            )
        if along is None and len(names) > 1:
            raise NotApplicableError(
                f"Say whose breaks part the regimes with `along`: one of {names}."
            )
        raise _no_regimes("its breaks lie in several transforms of one variable")

    def breaks(self, x: Node) -> list[_Break]:
        """In order of their places."""
        design, jumps = self.fit.design, defaultdict[Node, bool](bool)
        for part in (part for root in self.trees for part in tree.walk(root)):
            if part.op in _SHARP and part.args[0] == x:
                jumps[part.args[1]] |= part.op == "step"
        if any(p.x == x and p.op not in _SHARP for p in locations(self.trees)) or not jumps:
            raise _no_regimes("it bends gradually, or its break is no step() or hinge()")
        if tree.parameters(x) or any(place.op not in ("param", "const") for place in jumps):
            raise _no_regimes("its breaks differ between groups, or move with other parameters")
        # Working coordinates part the rows just as the fit does, however far x is from zero.
        theta, found = self.fit.optimum.theta, []
        working = {p.name: tree.sub(p.x, tree.param(p.name)) for p in locations(design.mean.trees)}
        for place in jumps:
            value = self.public[place.key] if place.op == "param" else place.key
            if place.key in working:
                gaps = design.raw([working[place.key]], theta)[0]
            else:
                gaps = self.values([x])[0] - value
            found.append(_Break(place, value, gaps > 0, jumps[place]))
        return sorted(found, key=lambda one: one.value)

    def label(self, term: Monomial, column: str) -> str:
        """A term's name. `column` is the coefficient in whose column it first appears."""
        if any(atom.op != "data" for atom in term):
            return column
        names = []
        for code in (atom.key[0] for atom in term):
            name, factors = self.spec.describe(code), self.spec.factors_in(code)
            for factor in factors if name != code else ():
                if factor in self._given or self.spec.holds_parameter(factor):
                    name = f":{name}:".replace(f":{factor}:", ":")[1:-1]
            names.append(name)
        return ":".join(names) or "Intercept"


def _no_regimes(reason: str) -> NotApplicableError:
    return NotApplicableError(
        f"The model has no table of regimes: {reason}. For slopes use segments(), or give the "
        f"coefficient that you want to conf_set as a target."
    )


def _in_regime(model: _OpenModel, root: Node, x: Node, passed: dict[Node, bool]) -> Polynomial:
    """A tree where x is above just the places that it has `passed`."""

    def decided(atom: Node) -> Polynomial:
        if atom.op in _SHARP and atom.args[0] == x:
            gap = tree.sub(*atom.args)
            sides = {"step": (ZERO, ONE), "hinge": (ZERO, gap), "hinge_left": (tree.neg(gap), ZERO)}
            return Polynomial.of(sides[atom.op][passed[atom.args[1]]])
        if atom not in passed and any(
            part in passed and part.op == "param" or part.op in _SHARP and part.args[0] == x
            for part in tree.walk(atom)
        ):
            raise _no_regimes("a break stands inside another function")
        if atom.op == "data" and _hides_break(model, atom, x):
            raise _no_regimes("a given break is not a factor of its own, as in z:step(x, 5)")
        return Polynomial.of(atom)

    total = Polynomial()
    for atoms, weight in Polynomial.of(root).items():
        total = total.plus(
            reduce(Polynomial.times, map(decided, atoms), Polynomial.of(ONE)), weight
        )
    return total


def _hides_break(model: _OpenModel, leaf: Node, x: Node) -> bool:
    spec = model.spec
    return any(
        callee(part) in BREAK_TERMS and spec.variables_in(ast.unparse(part)) & model.variables(x)
        for code in spec.factors_in(leaf.key[0])
        if code not in model._given and (code == leaf.key[0] or not spec.holds_parameter(code))
        for part in syntax_of(spec, code)
    )


class _Part(NamedTuple):
    """In one regime, a column holds ``weight * places * term``. The last column is the offset."""

    regime: int
    column: int
    places: Monomial
    term: Monomial
    weight: float


def _parts(model: _OpenModel, x: Node, breaks: list[_Break]) -> list[_Part]:
    found = []
    for regime in range(len(breaks) + 1):
        passed = {one.place: j < regime for j, one in enumerate(breaks)}
        for column, root in enumerate(model.trees):
            for atoms, weight in _in_regime(model, root, x, passed).items():
                places = tuple(atom for atom in atoms if atom in passed)
                term = tuple(atom for atom in atoms if atom not in passed)
                found.append(_Part(regime, column, places, term, weight))
    return found


def _product(atoms: Monomial) -> Node:
    return reduce(tree.mul, atoms, ONE)


def _listed_terms(model: _OpenModel, parts: list[_Part]) -> tuple[list[str], dict[Monomial, Array]]:
    """The names of the terms that get rows, and every term as a sum of those."""
    names, first = [*model.spec.columns, "offset"], dict[Monomial, _Part]()
    is_plain = [not any(p.op in _SHARP for p in tree.walk(root)) for root in model.trees]
    for part in sorted(parts, key=lambda p: (p.column == len(names) - 1, not is_plain[p.column])):
        first.setdefault(part.term, part)
    terms, nodes = list(first), [_product(term) for term in first]
    values = model.values(nodes)
    # A term that holds a theta equals no other at every theta, whatever it does at the estimate.
    is_data = np.array([not tree.parameters(node) for node in nodes])
    is_new = np.ones(len(terms), dtype=bool)
    is_new[is_data] = ~orthonormalise(values[is_data], values[:0]).collinear
    sums, sizes, known = np.eye(len(terms)), np.linalg.norm(values, axis=1), is_new & is_data
    for j in np.flatnonzero(~is_new):
        shares = np.linalg.lstsq((values[known] / sizes[known, None]).T, values[j], rcond=None)[0]
        weights = np.where(np.abs(shares) > _ROUNDING * sizes[j], shares / sizes[known], 0.0)
        is_whole = np.abs(weights - np.round(weights)) < _ROUNDING * np.abs(weights)
        sums[j, j], sums[j, known] = 0.0, np.where(is_whole, np.round(weights), weights)
    # An offset gets no row of its own, unless it breaks.
    is_new &= [first[term].column < len(names) - 1 or not is_plain[-1] for term in terms]
    whitener, labels = model.fit.design.whitener, []
    for j in np.flatnonzero(is_new):
        column = first[terms[j]].column
        is_own = model.spec.kind == "formula" and model.trees[column] == nodes[j]
        labels.append(names[column] if is_own else model.label(terms[j], names[column]))
        size = np.linalg.norm(values[j] * whitener.variances**-0.5)
        if np.linalg.norm(whitener(values[j])) < _ABSORBED * size:
            labels[-1] += " (change)"
    return labels, dict(zip(terms, sums[:, is_new]))


def _coefficients(
    fit: FittedModel, weights: dict[Monomial, Array], alpha: float, method: Method
) -> Array:
    """The estimate and the ends of each sum of coefficients times products of places.

    `weights` has, for each such product, a row for each sum: on the coefficients, and a constant.
    """
    spec, coordinates, m = fit.setup.spec, fit.setup.coordinates, fit.design.n_linear
    whole = np.stack(list(weights.values()), axis=1)
    distinct, which = np.unique(whole, axis=0, return_inverse=True)
    found, moves = np.empty((len(distinct), 3)), distinct[:, 1:].any(axis=(1, 2))
    to_working = np.eye(m + 1)
    to_working[:m, :m] = coordinates.matrix[[spec.names.index(name) for name in spec.columns], :m]
    found[~moves] = sums_with_ends(fit, distinct[~moves, 0] @ to_working, alpha, method)
    factors = [*map(tree.param, spec.columns), ONE]
    roots = [
        tree.total(
            _product((tree.const(weight), *places, factor))
            for places, row in zip(weights, rows)
            for weight, factor in zip(row, factors)
        )
        for rows in distinct[moves]
    ]
    if targets := [ExpressionEstimand(coordinates, list(spec.columns), root) for root in roots]:
        found[moves] = with_ends(fit, JointEstimands(targets), alpha, method)
    return found[which.ravel()]


def _ranges(model: _OpenModel, x: Node, breaks: list[_Break]) -> pd.DataFrame:
    values, regime = model.values([x])[0], np.sum([one.is_above for one in breaks], axis=0)
    edges = np.clip([-np.inf, *(one.value for one in breaks), np.inf], values.min(), values.max())
    at_rows, rows = [True, *(one.jumps for one in breaks), True], []
    for j in range(len(breaks) + 1):
        own = values[regime == j]
        start = own.min() if at_rows[j] and len(own) else edges[j]
        end = own.max() if at_rows[j + 1] and len(own) else edges[j + 1]
        rows.append({"start": start, "end": end, "nobs": len(own)})
    frame = pd.DataFrame(rows)
    if x.op == "data" and (zone := model.spec.zones.get(x.key[0])) is not None:
        frame["start"], frame["end"] = (dates.to_dates(frame[n], zone) for n in ("start", "end"))
    return frame


@user_call
def regimes(fit: FittedModel, alpha: float, along: str | None, method: str | None) -> pd.DataFrame:
    alpha, chosen = check_alpha(alpha), trusted_method(fit, method)
    if fit.setup.spec.kind == "basis":
        raise NotApplicableError("This needs a model made by from_formula or from_expression.")
    model = _OpenModel(fit)
    breaks = model.breaks(x := model.axis(along))
    parts = _parts(model, x, breaks)
    labels, sums = _listed_terms(model, parts)
    shape = (len(breaks) + 1, len(labels), len(model.trees))
    weights = {places: np.zeros(shape) for places in [(), *(part.places for part in parts)]}
    for part in parts:
        weights[part.places][part.regime, :, part.column] += part.weight * sums[part.term]
    flat = {places: array.reshape(-1, shape[-1]) for places, array in weights.items()}
    frame = pd.DataFrame([(j, label) for j in range(shape[0]) for label in labels])
    frame = frame.set_axis(["regime", "term"], axis=1).join(_ranges(model, x, breaks), on="regime")
    frame[["coef", "lower", "upper"]] = _coefficients(fit, flat, alpha, chosen)
    frame.attrs = {"scale": model.label((x,), "x"), "method": chosen.name}
    return frame
