"""What a formula, an expression or a basis says, apart from any rows of data."""

from __future__ import annotations

import ast
import copy
import numbers
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.parse_formula import parse_formula

from ..data.formats import as_number
from ..data.table import Table, text_problem
from ..exceptions import DataError, FormulaError
from ..numerics.arrays import Array
from . import tree
from .breaks import locations
from .coding import Coding, check_size, choose_coding, level_numbers, plain_level, term_widths
from .evaluator import Evaluator
from .gaps import optional_columns
from .names import callee, match_column, name_of, no_such_parameter, parse_code, uses
from .piecewise.canonical import canonical_breaks
from .probing import removable
from .probing.across_rows import find_across_rows
from .probing.functions import roles_in, with_roles
from .rows import Rows
from .terms.curves import CurveCall
from .translate import Translator, group_code
from .tree import ONE, ZERO, Node

_CODED, _DUMMY = "#column ", "#level "


def split_formula(formula: Any, kind: str) -> tuple[str, list[list[str]]]:
    """The code of the response, and of each factor of each term on the right."""
    if not isinstance(formula, str) or "~" not in formula or not formula.split("~")[0].strip():
        raise FormulaError(f"The formula must be text of the form 'y ~ ...', not {formula!r}.")
    if kind == "expression":
        response, _, mean = formula.partition("~")
        return response.strip(), [[f"({mean.strip()})"]]
    if "**" in formula:
        _refuse_bare_powers(parse_formula(formula))
    description = patsy.ModelDesc.from_formula(formula)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) != 1:
        raise FormulaError("The formula needs one response. Wrap arithmetic on it in I().")
    return left[0], [[factor.code for factor in term.factors] for term in description.rhs_termlist]


def _refuse_bare_powers(node: Any) -> None:
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        code = node.origin.relevant_code()
        raise FormulaError(f"In a formula, {code} crosses terms and is no power. Write I({code}).")
    for child in node.args:
        _refuse_bare_powers(child)


class GLMForm(NamedTuple):
    """A GLM's family as plain data, and its formula as `written`.

    If that has two columns of `counts` on the left, the specification's formula has their share.
    With a method for `ties`, the model is Cox's, and the family that of its stand-in.
    """

    family: tuple[str, float, str, float]
    written: str
    counts: tuple[str, ...] = ()
    ties: str | None = None


@dataclass
class Specification:
    """A mean ``offset(theta) + sum of beta[j] * columns[j](theta)``, as trees.

    The fields that are arguments are plain data, from which `interpret` derives the rest.
    `profiled` names parameters of an expression that have bounds.
    `optional` names the variables in which a gap does not drop a row.
    `fixed` holds known values of parameters. `orders` and `strict` are those of `Canonical`.
    `zero_over_zero` has the places at which the mean is a limit.
    `absorbed` names the factors whose effects are projected out. They take the constant's place,
    unless the model `keeps_constant`. Of their `unabsorbed` levels, some have `dummies`.
    """

    kind: str
    formula: str
    parameters: list[str]
    evaluator: Evaluator
    zones: dict[str, str]
    profiled: list[str] = field(default_factory=list)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    coding: Coding | None = None
    fixed: dict[str, Any] = field(default_factory=dict)
    absorbed: list[str] = field(default_factory=list)
    glm: GLMForm | None = None

    response: str = field(init=False)
    basis_width: int = field(init=False, default=0)
    variables: list[str] = field(init=False)
    optional: Collection[str] = field(init=False, default=())
    columns: dict[str, Node] = field(init=False)
    offset: Node = field(init=False)
    theta_names: list[str] = field(init=False)
    names: list[str] = field(init=False)
    orders: Sequence[Sequence[str]] = field(init=False, default=())
    strict: frozenset[str] = field(init=False, default=frozenset())
    keeps_constant: bool = field(init=False, default=False)
    dummies: dict[str, tuple[str, Any]] = field(init=False, default_factory=dict)
    unabsorbed: Mapping[str, Any] = field(init=False, default_factory=dict)
    curves: Sequence[CurveCall] = field(init=False, default=())
    zero_over_zero: Sequence[removable.Removable] = field(init=False, default=())

    def interpret(
        self, response: str, terms: Sequence[Sequence[str]], table: Table | None = None
    ) -> Specification:
        """Derive the trees. The first time, `table` gives the levels of categories."""
        self.response = response
        known = self.evaluator.columns
        translate = Translator(
            self.parameters, known, self.evaluator.scope, lambda g: self._levels_of(g, table)
        )
        self.curves = translate.curves  # which it fills as it reads
        syntax = {code: parse_code(code) for term in terms for code in term}
        used = (match_column(n, known) for node in syntax.values() for n, _ in uses(node))
        self.variables = list(dict.fromkeys(name for name in used if name is not None))
        self.optional = optional_columns(syntax.values(), self.variables)
        if translate.holds_parameter(parse_code(response)):
            raise FormulaError(
                f"The response {response!r} holds a name that is not a column. It cannot "
                f"hold a parameter, since sums of squares on different scales do not compare."
            )
        if self.kind == "expression":
            mean = self._probed(translate(syntax[terms[0][0]]), table)
            self._find_removable([mean], table)
            self._find_linear_parameters(mean, self._known_values([mean]))
        else:
            if (
                self.has_baseline and [] not in terms
            ):  # so that categories leave room for the effects
                terms = [[], *terms]
            self._code_terms(terms, syntax, translate, table)
            self._find_removable(self.trees, table)
            self.hold_fixed()
        if table is not None:
            leaves = (p.key[0] for root in self.trees for p in tree.walk(root) if p.op == "data")
            codes = [part for leaf in dict.fromkeys(leaves) for part in self.factors_in(leaf)]
            codes = [c for c in codes if not c.startswith("#") and c not in table.columns]
            find_across_rows(
                [c for c in codes if not self.holds_parameter(c)], self.evaluator, table
            )
        if self.has_baseline:
            constants = [name for name, node in self.columns.items() if node == ONE]
            self.columns = {k: node for k, node in self.columns.items() if k not in constants}
            self.names = [name for name in self.names if name not in constants]
        (*columns, self.offset), self.orders, self.strict = canonical_breaks(self.trees)
        self.columns = dict(zip(self.columns, columns))
        return self

    @property
    def has_baseline(self) -> bool:
        """Whether absorbed effects or a baseline hazard take the constant's place."""
        return bool(self.absorbed or self.glm and self.glm.ties)

    def _probed(self, root: Node, table: Table | None) -> Node:
        """With what experiments show of the code that could not be read."""

        def rule(node: Node) -> Node | None:
            roles = roles_in(node, self.evaluator, table) if node.op == "opaque" else None
            return roles and with_roles(node, roles, may_split=self.kind == "expression")

        return tree.rewrite(root, rule)

    def _find_removable(self, trees: Sequence[Node], table: Table | None) -> None:
        memory = self.evaluator.memory
        if table is not None and "#removable" not in memory:
            found = removable.find_removable(trees, lambda: self.rows(table, trees).sample())
            # Zero is the edge of a positive parameter's range, and no fit lies on it.
            edges = [{name} for curve in self.curves for name in curve.positive]
            memory["#removable"] = [
                tuple(p) for p in found if p.constant or {*p.slopes} not in edges
            ]
        self.zero_over_zero = [
            removable.Removable(*plane) for plane in memory.get("#removable", ())
        ]

    def _with_columns(self, columns: dict[str, Node]) -> Specification:
        twin = copy.copy(self)
        twin.columns, twin.names = self.columns | columns, [*self.names, *columns]
        return twin

    def with_constant(self) -> Specification:
        """The same model, with a column for the mean of the absorbed effects."""
        twin = self._with_columns({"mean effect": ONE})
        twin.keeps_constant = True
        return twin

    def with_dummies(self, levels: Mapping[str, Any], unabsorbed: Any) -> Specification:
        """The same model, with columns for some levels of the absorbed factors."""
        pairs = {f"{name}[{one!r}]": (name, one) for name, own in levels.items() for one in own}
        twin = self._with_columns({label: tree.data(_DUMMY + label) for label in pairs})
        twin.dummies = {_DUMMY + label: pair for label, pair in pairs.items()}
        twin.variables = list(dict.fromkeys([*self.variables, *self.absorbed]))
        twin.unabsorbed = unabsorbed
        return twin

    def dummy_leaves(self, table: Table) -> dict[Any, Array]:
        return {
            (code, 0.0): np.asarray(table.columns[name] == level, dtype=float)
            for code, (name, level) in self.dummies.items()
        }

    def _known_values(
        self, trees: Sequence[Node], coefficients: Sequence[str] = ()
    ) -> dict[str, float]:
        """The number for each name that `fixed` covers. ``a`` covers every ``a[level]``."""
        if not self.fixed:
            return {}
        thetas = _in_order(trees, self.parameters)
        zones = {p.name: self.zones.get(p.x.key[0]) for p in locations(trees) if p.x.op == "data"}
        values = {}
        for given, value in self.fixed.items():
            covered = [
                n for n in (*coefficients, *thetas) if "".join(n.split()) == "".join(given.split())
            ]
            covered = covered or [name for name in thetas if name.partition("[")[0] == given]
            if not covered:
                raise FormulaError(no_such_parameter("fixed", given, [*coefficients, *thetas]))
            for name in covered:
                values[name] = as_number(value, f"The fixed value of {name!r}", zones.get(name))
        if not np.isfinite(list(values.values())).all():
            raise FormulaError(f"The values in `fixed` must be finite; got {self.fixed}.")
        return values

    def hold_fixed(self) -> None:
        """Write in the fixed thetas, and move columns with a fixed coefficient to the offset."""
        if not (values := self._known_values(self.trees, list(self.columns))):
            return
        *each, offset = self._substituted(self.trees, values)
        columns = dict(zip(self.columns, each))
        known = (
            tree.mul(tree.const(values[n]), node) for n, node in columns.items() if n in values
        )
        self.offset = tree.total([offset, *known])
        self.columns = {name: node for name, node in columns.items() if name not in values}
        self.theta_names = [name for name in self.theta_names if name not in values]
        self.names = [*self.columns, *self.theta_names]

    def _substituted(self, trees: Sequence[Node], values: Mapping[str, float]) -> list[Node]:
        planes = self.zero_over_zero
        self.zero_over_zero = removable.with_known(planes, values)
        return [removable.substitute(root, values, planes) for root in trees]

    def _levels_of(self, column: str, table: Table | None) -> list[Any]:
        if table is not None and column not in self.levels:
            found = pd.Categorical(table.columns[column]).remove_unused_categories().categories
            check_size({f"a parameter for each level of {column!r}": len(found)}, table.size)
            self.levels[column] = [plain_level(level) for level in found]
        return self.levels[column]

    def _find_linear_parameters(self, mean: Node, known: Mapping[str, float]) -> None:
        (mean,) = self._substituted([mean], known)
        self.names = _in_order([mean], self.parameters)
        linear: list[str] = []
        bounded = [n for n in self.names if {n, n.partition("[")[0]} & set(self.profiled)]
        for name in [*(n for n in self.names if n not in bounded), *bounded]:
            if tree.linear_form(mean, [*linear, name]) is not None:
                linear.append(name)
        # The methods for one theta, such as Bayes', then serve a bounded parameter of a line.
        left_out = bounded if len(linear) == len(self.names) else []
        linear = [name for name in self.names if name in linear and name not in left_out]
        form = tree.linear_form(mean, linear)
        assert form is not None
        self.columns = {name: form[tree.param(name)] for name in linear}
        self.offset = form.get(ONE, ZERO)
        self.theta_names = [name for name in self.names if name not in linear]

    def _code_terms(
        self,
        terms: Sequence[Sequence[str]],
        syntax: dict[str, ast.expr],
        translate: Translator,
        table: Table | None,
    ) -> None:
        offsets = [code for code, node in syntax.items() if callee(node) == "offset"]
        if any(len(term) > 1 and set(term) & set(offsets) for term in terms):
            raise FormulaError("offset() cannot be part of an interaction. Multiply inside it.")
        trees = {
            code: self._probed(translate(node), table)
            for code, node in syntax.items()
            if code in offsets or translate.holds_parameter(node)
        }
        if self.coding is None:
            assert table is not None
            values = {
                code: np.ones(1) if code in trees else self._factor(code, node, table)
                for code, node in syntax.items()
            }
            estimated = [term for term in terms if not set(term) & set(offsets)]
            check_size(term_widths(estimated, values), table.size)
            self.coding = choose_coding(estimated, values)
        self.columns = {}
        for number, (name, product) in enumerate(zip(self.coding.names, self.coding.products)):
            plain = [code for code, _ in product if code not in trees]
            multiplier = tree.data(f"{_CODED}{number}") if plain else ONE
            if len(plain) == 1 and plain[0] not in self.coding.levels:
                column = match_column(name_of(syntax[plain[0]]), self.evaluator.columns)
                multiplier = tree.data(column) if column else multiplier
            nonlinear = (trees[code] for code, _ in product if code in trees)
            self.columns[name] = reduce(tree.mul, nonlinear, multiplier)
        self.offset = tree.total(trees[code] for code in offsets)
        self.theta_names = _in_order(trees.values(), self.parameters)
        self.names = [*self.columns, *self.theta_names]

    def _factor(self, code: str, node: ast.expr, table: Table) -> Any:
        """The value of a factor without parameters, from which patsy tells its type."""
        column = match_column(name_of(node), table.columns)
        value = self.evaluator(column or code, table)
        if column and isinstance(value, np.ndarray) and value.dtype == object:
            problem = text_problem(column, value, table.index)
            if problem:
                raise DataError(problem)
            return pd.Categorical(value)
        if np.ndim(value) == 0 and not hasattr(value, "contrast"):
            return self.evaluator.as_floats(code, value, table)
        return value

    @property
    def trees(self) -> list[Node]:
        return [*self.columns.values(), self.offset]

    @property
    def response_label(self) -> str:
        return self.glm.counts[0] if self.glm and self.glm.counts else self.response

    @property
    def working_names(self) -> list[str]:
        return [*self.columns, *self.theta_names]

    @property
    def scope_numbers(self) -> dict[str, float]:
        """The numbers taken from the calling scope."""
        scope = self.evaluator.scope
        return {k: float(v) for k, v in scope.items() if isinstance(v, numbers.Real) and k != "pi"}

    def describe(self, code: str) -> str:
        """A leaf's code as the user wrote it."""
        if code.startswith(_CODED) and self.coding:
            return self.coding.names[int(code[len(_CODED) :])]
        for node in (part for root in self.trees for part in tree.walk(root)):
            if node.op == "opaque" and node.key == code:
                names = [min(tree.parameters(arg), default="...") for arg in node.args]
                return re.sub(r"\b_(\d+)\b", lambda found: names[int(found[1])], code)  # noqa: B023
        return code

    def factors_in(self, code: str) -> list[str]:
        """The code of the factors whose product a leaf is."""
        if code.startswith(_CODED) and self.coding:
            return [part for part, _ in self.coding.products[int(code[len(_CODED) :])]]
        return [code]

    def variables_in(self, code: str) -> set[str]:
        """The columns that a leaf's or a factor's code uses."""
        known = self.evaluator.columns
        if code in self.dummies:
            return {self.dummies[code][0]}
        if code.startswith(_CODED):
            return set().union(*map(self.variables_in, self.factors_in(code)))
        if code in known or code.startswith(group_code("")):
            return {code.removeprefix(group_code(""))}
        return set(_variables(parse_code(code), known, self.evaluator.derived))

    @property
    def predictors(self) -> list[str]:
        """What a plot follows or holds: the variables, with a lag in the place of its column."""
        if not (derived := self.evaluator.derived):
            return self.variables
        used = set(self.absorbed if self.dummies else ()).union(
            *map(self.variables_in, self.codes_in(self.trees))
        )
        return [*(name for name in self.variables if name in used), *derived]

    @staticmethod
    def codes_in(trees: Iterable[Node]) -> list[str]:
        parts = [part for root in trees for part in tree.walk(root)]
        return [p.key[0] if p.op == "data" else p.key for p in parts if p.op in ("data", "opaque")]

    def break_codes(self) -> list[str]:
        """The code of the data in which there are breaks."""
        return self.codes_in(place.x for place in locations(self.trees))

    def nonlinear_codes(self) -> list[str]:
        """The code of the data in the factors that hold a theta."""
        parts = (part for root in self.trees for part in tree.operands(root, "mul"))
        return self.codes_in(part for part in parts if tree.parameters(part))

    def rows(self, table: Table, trees: Iterable[Node]) -> Rows:
        """Evaluate, on a table, every leaf that the trees need."""
        evaluator, coding = self.evaluator, self.coding
        groups = {group_code(column): column for column in self.levels}

        class Factors(dict):
            def __missing__(self, code: str) -> Array:
                assert coding is not None
                value = evaluator(code, table)
                if code in coding.levels:
                    self[code] = level_numbers(code, value, coding.levels[code])
                    evaluator.as_floats(code, self[code], table)  # checks the number of rows
                else:
                    self[code] = evaluator.as_floats(code, value, table)
                return self[code]

        factors, dummies = Factors(), self.dummy_leaves(table)

        def leaf(code: str, origin: float) -> Array:
            if code in self.dummies:
                return dummies[code, 0.0] - origin
            if code in groups:
                column = groups[code]
                return level_numbers(column, table.columns[column], self.levels[column])
            if coding is None or not code.startswith(_CODED):
                return evaluator.numbers(code, table, origin)
            product = coding.products[int(code[len(_CODED) :])]
            plain = [part for part in product if not self.holds_parameter(part[0])]
            return coding.column(plain, factors) - origin

        prepared: dict[str, Any] = {}

        def run(code: str, args: Sequence[Any]) -> Array:
            if code not in prepared:
                prepared[code] = evaluator.prepare(code, table)
            value = prepared[code](args)
            if code in batched and np.ndim(value) == 2:  # a row for each point
                return np.asarray(value, dtype=float)
            return evaluator.as_floats(code, value, table)

        nodes = [node for root in trees for node in tree.walk(root)]
        keys = dict.fromkeys(node.key for node in nodes if node.op == "data")
        roles = {node.key: roles_in(node, evaluator, None) for node in nodes if node.op == "opaque"}
        batched = [code for code, own in roles.items() if own and own.broadcasts]
        return Rows(table.size, {key: leaf(*key) for key in keys}, run, batched=batched)

    def holds_parameter(self, code: str) -> bool:
        return any(n in self.parameters and r != "function" for n, r in uses(parse_code(code)))


def _variables(node: ast.AST, columns: Collection[str], derived: Collection[str]) -> Iterator[str]:
    if derived and isinstance(node, ast.expr) and (code := ast.unparse(node)) in derived:
        yield code
    elif any(code in ast.unparse(node) for code in derived):
        for child in ast.iter_child_nodes(node):
            yield from _variables(child, columns, derived)
    else:
        yield from (c for name, _ in uses(node) if (c := match_column(name, columns)))


def _in_order(trees: Iterable[Node], spelt: Sequence[str]) -> list[str]:
    """The parameters of the trees, a group's levels together, in the order they are spelt."""
    found = dict.fromkeys(n.key for root in trees for n in tree.walk(root) if n.op == "param")
    return sorted(found, key=lambda name: spelt.index(name.partition("[")[0]))
