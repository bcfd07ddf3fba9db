"""Smooth curves by least squares, for a batch of groups at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..design.assembly import Inputs, Setup, set_up
from ..design.coordinates import centre
from ..design.design import Design
from ..design.errors.whitening import Whitener
from ..design.trials.scale_hints import scale_hints
from ..design.trials.values import trial_values
from ..formula import tree
from ..formula.rows import Rows
from ..inference.existence.flat import FlatTest, split_columns
from ..inner.stack import Stack
from ..numerics.arrays import Array
from ..numerics.linalg import dot, orthonormalise
from ..optimize.symmetry import phases_of
from ..profile.region.stacked import find_minima, outer_ends
from ..profile.solver import solve
from .status import dose_variable, statuses

# Beyond these a group's own search costs no more, and is the surer.
MOST_ROWS = 400
_MOST_THETAS = 3
# Trial values for one theta. They double with each further one.
_TRIALS = 128
# A sum of squares below this share of the response's own is that of an exact fit.
_EXACT = 1e-20


def template_of(inputs: Inputs, targets: Sequence[str]) -> Setup | None:
    """The mean and the branch that all groups share, from one that shows the curve clearly.

    None if the groups cannot be stacked: if the range of theta depends on their data, say.
    """
    setup = set_up(inputs)
    design = setup.design
    spec = inputs.spec
    mean = design.mean
    is_smooth = 0 < design.n_theta <= _MOST_THETAS and not (design.space.axes or mean.is_opaque)
    is_trimmed = inputs.limits.trim or inputs.limits.min_obs
    if not is_smooth or mean.bounds or is_trimmed or not set(targets) <= set(spec.theta_names):
        return None
    if any(part.op == "step" for root in mean.trees for part in tree.walk(root)):
        return None
    profile = solve(design, spec.working_names)
    space = profile.design.space
    ends = np.array([space.lower, space.upper])
    is_shared = (ends == [design.space.lower, design.space.upper]) | (ends == 0)
    if profile.equivalents or not is_shared.all() or phases_of(design):
        return None
    # Only an exchange of thetas that are alike keeps its meaning in the stack's logarithms.
    is_log = (space.lower == 0) & np.isinf(space.upper)
    if any((is_log[mirror.order] != is_log).any() for mirror in space.mirrors):
        return None
    mean, coordinates = centre(spec, None)
    rows = spec.rows(setup.table, mean.trees)
    return replace(
        setup, design=replace(design, mean=mean, rows=rows, space=space), coordinates=coordinates
    )


class _Batch:
    """The groups' rows, each group's in the order of its data and padded with its last."""

    def __init__(self, template: Setup, inputs: Inputs, sizes: Array) -> None:
        spec = inputs.spec
        self.template = template
        self.sizes = sizes
        leaves = spec.rows(inputs.table, template.design.mean.trees).leaves
        y = spec.evaluator.numbers(spec.response, inputs.table)
        root = np.ones(len(y)) if inputs.weights is None else np.sqrt(inputs.weights)
        order = np.lexsort([y, root, *leaves.values(), np.arange(len(sizes)).repeat(sizes)])
        within = np.arange(sizes.max())
        index = order[(sizes.cumsum() - sizes)[:, None] + np.minimum(within, sizes[:, None] - 1)]
        self.index = index
        self.leaves = {key: values[index] for key, values in leaves.items()}
        self.y = y[index]
        self.root = root[index] * (within < sizes[:, None])

    def design(self, group: int) -> Design:
        size = self.sizes[group]
        rows = Rows(size, {key: values[group, :size] for key, values in self.leaves.items()})
        whitener = Whitener(self.root[group, :size])
        return replace(self.template.design, rows=rows, y=self.y[group, :size], whitener=whitener)

    def designs_alike(self) -> list[Array]:
        """The groups that have the same trial values and the same law of their test."""
        hints = scale_hints(self.template.design.mean).values()
        parts = [self.root, *self.leaves.values()]
        parts += [self.y] * any(hint.kind == "response" for hint in hints)
        found: dict[bytes, list[int]] = {}
        for group, values in enumerate(np.concatenate(parts, axis=1)):
            found.setdefault(values.tobytes(), []).append(group)
        return list(map(np.array, found.values()))


def _without_thetas(stack: Stack) -> Array:
    """Each group's sum of squares with no column that holds a theta; infinite if the offset
    does.
    """
    mean = stack.mean
    if tree.parameters(mean.offset):
        return np.full(len(stack.y), np.inf)
    nodes = [node for node in mean.columns if not tree.parameters(node)]
    *columns, offset = Rows(0, stack.leaves).evaluate([*nodes, mean.offset], {})
    vectors = [own * stack.root for own in columns] + [stack.y - offset * stack.root]
    factors = orthonormalise(np.stack(vectors, axis=1), np.empty((0, stack.y.shape[1])))
    return factors.triangle[:, -1, -1] ** 2


def fit_stacked(
    template: Setup, inputs: Inputs, sizes: Array, targets: Sequence[str], alpha: float
) -> list[dict[str, Any] | None]:
    """A row of the table for each group, or None if it needs a fit of its own.

    `inputs` holds the groups' rows in turn.
    """
    spec = inputs.spec
    design = template.design
    space = design.space
    batch = _Batch(template, inputs, sizes)
    stack = Stack(design, batch.leaves, batch.y, batch.root)
    null, terms = split_columns(spec, design)
    known = tree.ZERO if tree.parameters(design.mean.offset) else design.mean.offset
    responses = stack.y - Rows(0, batch.leaves).evaluate([known], {})[0] * batch.root
    count = _TRIALS * 2 ** (design.n_theta - 1)
    theta = np.empty((len(sizes), count, design.n_theta))
    pvalues = np.empty(len(sizes))
    for groups in batch.designs_alike():
        own = batch.design(groups[0])
        theta[groups] = trials = space.onto_branch(trial_values(own, count))
        test = FlatTest(own, null, terms, trials[: FlatTest.count(own)])
        pvalues[groups] = [test.pvalue(responses[group, : own.nobs]) for group in groups]
    if not np.isnan(space.start).any():
        theta[:, -1] = space.repair(space.start)
    trials = stack.points(theta, np.arange(len(sizes))[:, None])
    found = find_minima(stack, trials)

    m = design.n_linear
    params = np.c_[found.params[:, :m], stack.thetas(found.params[:, m:])]
    df = sizes - params.shape[1]
    levels = found.ssr * (1 + special.stdtrit(df, 1 - alpha / 2) ** 2 / df)
    columns = dict(zip(spec.names, template.coordinates.to_public(params).T))
    is_free = _without_thetas(stack) <= levels
    for name in targets:
        k = spec.theta_names.index(name)
        ends = outer_ends(stack, found, trials, levels, k, is_free)
        ends = np.where(np.isnan(ends), [space.lower[k], space.upper[k]], ends)
        columns[f"{name}_lower"], columns[f"{name}_upper"] = ends.T

    ranges = np.zeros((len(sizes), 2))
    if along := dose_variable(template):
        doses = inputs.table.columns[along][batch.index]
        ranges = np.c_[doses.min(axis=1), doses.max(axis=1)]
    words = statuses(template, params, ranges, pvalues <= alpha)
    columns |= {"ssr": found.ssr, "nobs": sizes, "pvalue": pvalues}
    # An exact fit needs the care of a single fit.
    is_sound = np.isfinite(params.sum(axis=1)) & (found.ssr > _EXACT * dot(stack.y, stack.y))
    rows = zip(*(values.tolist() for values in columns.values()), words)
    return [dict(zip([*columns, "status"], row)) if ok else None for row, ok in zip(rows, is_sound)]
