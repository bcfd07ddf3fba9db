"""The numerical description of a model: all that the solvers see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..formula import tree
from ..formula.breaks import BreakForm, break_form, locations
from ..formula.operations import derivative
from ..formula.probing import removable
from ..formula.rows import Rows
from ..formula.tree import ZERO, Node
from ..numerics.arrays import Array
from .errors.effects import Absorbing
from .errors.whitening import Whitener
from .response.deviance import Deviance
from .response.effects import GLMEffects
from .response.rows import Response
from .space import BetaBounds, Space


@dataclass(frozen=True)
class Mean:
    """``offset(theta) + sum of beta[j] * columns[j](theta)``.

    A parameter vector is beta, then theta. Leading axes of `theta` and `params` broadcast
    against the leaves of `rows`, and results gain one last axis. `bounds` are the user's on beta.
    It `has_known_branches` if each theta is just an argument of a built-in term or a named curve.
    Unless it `takes_limits`, a row on which it is 0/0 has no value.
    """

    columns: tuple[Node, ...]
    offset: Node
    theta_names: tuple[str, ...]
    bounds: BetaBounds | None = field(default=None, compare=False)
    zero_over_zero: Sequence[removable.Removable] = field(default=(), compare=False)
    has_known_branches: bool = field(default=False, compare=False)
    takes_limits: bool = field(default=True, compare=False)

    @property
    def trees(self) -> list[Node]:
        return [*self.columns, self.offset]

    @cached_property
    def is_opaque(self) -> bool:
        """Whether it holds code that the package cannot look into."""
        return any(part.op == "opaque" for root in self.trees for part in tree.walk(root))

    @cached_property
    def signature(self) -> str:
        """Equal for means that are the same. Unlike the trees, it is hashed only once."""
        return repr(self.trees)

    @cached_property
    def break_axes(self) -> dict[str, list[Node]]:
        """For each theta that is a break, the data in which it is one."""
        found: dict[str, list[Node]] = {}
        for place in locations(self.trees):
            if not tree.parameters(place.x) and place.x not in found.get(place.name, []):
                found.setdefault(place.name, []).append(place.x)
        return found

    def evaluate(self, nodes: Sequence[Node], rows: Rows, theta: Array) -> list[Any]:
        values = {name: theta[..., k] for k, name in enumerate(self.theta_names)}
        planes = [plane for plane in self.zero_over_zero if plane.slopes.keys() <= values.keys()]

        def run(rows: Rows, nodes: Sequence[Node] = nodes) -> list[Any]:
            return removable.evaluate(nodes, rows, values, planes)

        if not self.divisors:
            return run(rows)
        with np.errstate(all="ignore"):
            return removable.on_single_rows(run(rows), self.divisors, rows, run)

    @cached_property
    def divisors(self) -> list[Node]:
        """Those that may vanish on single rows."""
        found = removable.denominators([root for root in self.trees if tree.parameters(root)])
        is_wanted = self.takes_limits and not self.is_opaque
        return [node for node in found if removable.may_vanish(node)] if is_wanted else []

    def combine(self, nodes: Sequence[Node], rows: Rows, params: Array) -> Any:
        """Add up `nodes`, one for each column and one for the offset, as the mean does."""
        return self._total(
            nodes, self.evaluate(nodes, rows, params[..., len(self.columns) :]), params
        )

    @staticmethod
    def _total(nodes: Sequence[Node], values: Sequence[Any], params: Array) -> Any:
        *columns, result = values
        with np.errstate(all="ignore"):
            for j, column in enumerate(columns):
                if nodes[j] != ZERO:
                    result = result + params[..., j] * column
        return result

    def value(self, rows: Rows, params: Array) -> Any:
        return self.combine(self.trees, rows, params)

    def derivative_trees(self, *which: int) -> list[Node]:
        """The trees, differentiated by each of the given thetas in turn."""
        nodes = self.trees
        for k in which:
            nodes = [derivative(node, self.theta_names[k]) for node in nodes]
        return nodes

    @cached_property
    def _slope_trees(self) -> list[Node]:
        return [node for k in range(len(self.theta_names)) for node in self.derivative_trees(k)]

    def slopes(self, rows: Rows, params: Array) -> list[Any]:
        """The derivative of the mean by each theta."""
        m, nodes = len(self.columns), self._slope_trees
        values = self.evaluate(nodes, rows, params[..., m:])  # at once, since they share parts
        return [
            self._total(nodes[j : j + m + 1], values[j : j + m + 1], params)
            for j in range(0, len(nodes), m + 1)
        ]

    def gradient(self, rows: Rows, params: Array) -> list[Any]:
        """The derivative of the mean by each parameter."""
        columns = self.evaluate(self.columns, rows, params[..., len(self.columns) :])
        return columns + self.slopes(rows, params)


def stack(values: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """Broadcast values to `shape` and stack them before its last axis, the rows."""
    result = np.empty((*shape[:-1], len(values), shape[-1]))
    for j, value in enumerate(values):
        result[..., j, :] = value
    return result


@dataclass(frozen=True)
class Design:
    """A mean on rows of data, with a response. Vectors over the rows are last axes.

    Parameters are in working coordinates, where columns and breaks are centred. In a GLM the mean
    is the linear predictor, and `y` and `whitener` are a least-squares stand-in for its `response`.
    """

    mean: Mean
    rows: Rows
    y: Array
    whitener: Whitener
    space: Space
    response: Response | None = None

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def dimension(self) -> int:
        """Of the space in which the whitened response lies: the rows, less absorbed effects."""
        return self.nobs - self.whitener.absorbed

    @property
    def n_linear(self) -> int:
        return len(self.mean.columns)

    @property
    def n_theta(self) -> int:
        return len(self.mean.theta_names)

    def raw(self, nodes: Sequence[Node], theta: Array) -> Array:
        """Trees at each theta, not whitened: shape ``(..., len(nodes), n)``."""
        values = self.mean.evaluate(nodes, self.rows, theta[..., None, :])
        return stack(values, (*theta.shape[:-1], self.nobs))

    def vectors(self, nodes: Sequence[Node], theta: Array) -> Array:
        return self.whitener(self.raw(nodes, theta))

    def fitted(self, params: Array) -> Array:
        value = self.mean.value(self.rows, params[..., None, :])
        return np.broadcast_to(value, (*params.shape[:-1], self.nobs))

    def residuals(self, params: Array) -> Array:
        return self.whitener(self.y - self.fitted(params))

    def slopes(self, params: Array) -> Array:
        """Whitened derivatives by theta; zero for a jump, which has none."""
        values = self.mean.slopes(self.rows, params[..., None, :])
        values = [0.0 if jumps else value for value, jumps in zip(values, self.space.jumps)]
        return self.whitener(stack(values, (*params.shape[:-1], self.nobs)))

    def jacobian(self, params: Array) -> Array:
        columns = self.vectors(self.mean.columns, params[..., self.n_linear :])
        return np.concatenate([columns, self.slopes(params)], axis=-2)

    def second_derivatives(self, params: Array) -> Array:
        """The whitened Hessian of the mean: shape ``(k, k, n)``."""
        m, result = self.n_linear, np.zeros((len(params), len(params), self.nobs))
        for k in range(self.n_theta):
            mixed = self.raw(self.mean.derivative_trees(k)[:m], params[m:])
            result[:m, m + k] = result[m + k, :m] = mixed
            for j in range(k + 1):
                both = self.mean.combine(self.mean.derivative_trees(k, j), self.rows, params)
                result[m + j, m + k] = result[m + k, m + j] = both
        return self.whitener(result)

    def columns_with(self, which: Sequence[int]) -> list[int]:
        """The columns that hold any of the given thetas."""
        names = {self.mean.theta_names[k] for k in which}
        return [j for j, node in enumerate(self.mean.columns) if tree.parameters(node) & names]

    @cached_property
    def break_forms(self) -> dict[int, BreakForm]:
        """The thetas that running sums can scan."""
        mean = self.mean
        forms = (break_form(mean.columns, mean.offset, name) for name in mean.theta_names)
        return {k: form for k, form in enumerate(forms) if form is not None}

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the rows that does not depend on the one they came in."""
        leaves = self.rows.leaves
        moving = [node for node in self.mean.trees if tree.parameters(node)]
        first = [n.key for root in moving for n in tree.walk(root) if n.op == "data"]
        keys = [leaves[key] for key in dict.fromkeys([*first, *leaves])]
        # Two-valued leaves, such as dummies, would leave the main variable unsorted.
        keys.sort(key=lambda values: bool(np.isin(values, (values.min(), values.max())).all()))
        if keys:
            order = np.argsort(keys[0])
            if (np.diff(keys[0][order]) > 0).all():
                return order
        return np.lexsort([self.y, *keys[3::-1]])

    def take(self, index: Array) -> Design:
        rows, whitener = self.rows.take(index), self.whitener.take(index)
        response = self.response and self.response.take(index)
        return replace(self, rows=rows, y=self.y[index], whitener=whitener, response=response)

    def subsample(self, size: int) -> Design:
        """About `size` rows, spread evenly over the data."""
        if self.nobs <= size:
            return self
        return self.take(self.whitener.spread_sample(self.canonical_order, size))

    def with_glm_response(self, response: Response) -> Design:
        y, root = response.pilot()
        return replace(self, y=y, whitener=self.whitener.reweighted(root), response=response)

    def at_predictor(self, response: Response, eta: Array) -> Design:
        """For a GLM, the working response and weights at this whole predictor."""
        y, root = response.working(eta)
        return replace(self, y=y, whitener=self.whitener.reweighted(root), response=response)

    def with_best_effects(self, values: Array) -> Array:
        """A GLM's predictor less its offset, with any absorbed effects at their best."""
        response = self.response
        if response is None or not isinstance(self.whitener, Absorbing):
            return values
        effects = GLMEffects(self.whitener)
        weights = self.whitener.without_effects(np.ones((1, self.nobs))) ** 2
        start = values + effects.fitted((weights * (self.y - values))[None], weights)[0]
        deviance = Deviance(response)
        unit = float(deviance(start + response.offset).value[0]) / self.nobs
        found = effects.completed(deviance, start + response.offset, min(unit, 1.0))
        return found.eta[0] - response.offset

    def predictor(self, params: Array) -> Array:
        """A GLM's whole linear predictor, with its offset and its absorbed effects."""
        assert self.response is not None
        return self.with_best_effects(self.fitted(params)) + self.response.offset

    def reweighted(self, response: Response, params: Array) -> Design:
        """For a GLM, the working response and weights at these parameters."""
        return self.at_predictor(response, self.predictor(params))

    def with_response(self, y: Array) -> Design:
        twin = replace(self, y=y)
        vars(twin)["break_forms"] = self.break_forms
        return twin
