"""Places for several steps in one variable, by Bai and Perron's dynamic program.

When every coefficient switches at every step, the sum of squares is a sum over the regimes, and
each regime is a regression of its own. The best way to cut the rows up to j into r regimes is then
the best cut of the rows up to some i into r - 1, and one more regime from i to j.

For example, cut y = 0, 0, 5, 5, 9 into three regimes, each with its own constant:

    last regime   its cost   best two regimes before it   their cost
    5, 5, 9       10.67      0 | 0                        0
    5, 9          8          0, 0 | 5                     0
    9             0          0, 0 | 5, 5                  0

The last row wins. The right half of the table is looked up, having been found in the same way.

When other coefficients are common to the regimes, they are held at their values in a given fit.
The result is then only a start for a search.
"""

from __future__ import annotations

import numpy as np

from ...design.design import Design
from ...design.space import Chain
from ...formula import tree
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, batches, evenly
from ...numerics.linalg import orthonormalise

# A pivot below this share of its diagonal entry marks a regime with collinear columns.
_SINGULAR = 1e-10
# Seeds are cut at no more than this many places, which takes a few milliseconds.
_MOST_PLACES = 250
# Each refit and new cut lowers the sum of squares; few gain after the second.
_REFITS = 3


def regime_costs(sums: Array, stops: Array) -> Array:
    """The sum of squares of each regime ``(start, stop)``; infinite where it is singular.

    `sums` holds running sums of the products of the columns and, last, the response:
    ``(q + 1, q + 1, places)``. Gaussian elimination leaves the residual sum in the last corner.
    NumPy's solvers would refuse the whole stack for one singular regime.
    """
    gram = sums[..., None, stops] - sums[..., : stops[-1], None]
    sizes = np.einsum("iijk->ijk", gram).copy()
    is_regular = np.arange(stops[-1])[:, None] < stops
    for j in range(len(gram) - 1):
        is_regular &= gram[j, j] > _SINGULAR * sizes[j]
        for i in range(j + 1, len(gram)):
            gram[i, i:] -= gram[j, i:] * (gram[j, i] / gram[j, j])
    return np.where(is_regular, np.maximum(gram[-1, -1], 0), np.inf)


def best_partitions(vectors: Array, edges: Array, least: int, is_allowed: Array) -> list[Array]:
    """For 1, 2, ... cuts, the indices in `edges` of the best ones; empty if there are none.

    `vectors` holds the columns and the response, with the rows in order. A cut at ``edges[i]``
    leaves that many rows before it, and ``is_allowed[r, i]`` says if cut r may lie there.
    """
    count, size = is_allowed.shape
    sums = np.zeros((len(vectors), len(vectors), size))
    for i, vector in enumerate(vectors):
        sums[i, i:, 1:] = np.cumsum(vectors[i:] * vector, axis=1)[:, edges[1:] - 1]
    costs, parents = np.full((count + 1, size), np.inf), np.zeros((count + 1, size), dtype=int)
    for part in batches(size - 1, size * len(vectors) ** 2 // 4):
        stops = np.arange(part.start, part.stop) + 1
        regimes = regime_costs(sums, stops)
        regimes[edges[stops] - edges[: stops[-1], None] < least] = np.inf
        costs[0, stops] = regimes[0]
        for r in range(1, count + 1):
            totals = np.where(is_allowed[r - 1], costs[r - 1], np.inf)[: stops[-1], None] + regimes
            costs[r, stops], parents[r, stops] = totals.min(axis=0), totals.argmin(axis=0)
    found = []
    for last in range(1, count + 1):
        cuts = [size - 1]
        for r in range(last, 0, -1):
            cuts.append(parents[r, cuts[-1]])
        found.append(np.array(cuts[:0:-1] if np.isfinite(costs[last, -1]) else [], dtype=int))
    return found


def switching_columns(design: Design) -> list[tree.Node] | None:
    """What the steps multiply, if theta is a chain of steps that all switch the same columns."""
    chains = design.space.chains
    if len(chains) != 1 or len(chains[0].members) < design.n_theta or design.whitener.mixes_rows:
        return None
    parts = [piece for form in design.break_forms.values() for piece in form.columns.values()]
    is_plain = all(
        p.hinge == p.hinge_left == tree.ZERO and not tree.parameters(p.step) for p in parts
    )
    own = design.break_forms[chains[0].members[0]].columns.values()
    return [piece.step for piece in own] if is_plain else None


class _Cutter:
    """The best steps of a chain, with the columns that do not switch held at a given fit."""

    def __init__(self, problem: LeastSquares, chain: Chain, switching: list[tree.Node]) -> None:
        self.problem, self.chain = problem, chain
        design, space, knots = problem.design, problem.design.space, chain.axis.knots
        x = design.raw([design.break_forms[chain.members[0]].x], problem.anchor)[0]
        self.order = np.argsort(x, kind="stable")
        columns = design.vectors(switching, problem.anchor)
        self.basis = orthonormalise(columns.copy(), columns[:0]).basis[:, self.order]
        self.places = places = np.r_[-np.inf, knots[evenly(len(knots), _MOST_PLACES)]]
        self.edges = np.r_[np.searchsorted(x[self.order], places[:-1], "right"), len(x)]
        low, high = space.lower[chain.members, None], space.upper[chain.members, None]
        self.is_allowed = (places >= low) & (places <= high)

    def __call__(self, theta: Array) -> Array:
        """The distinct thetas that come from the fits at the rows of `theta`."""
        problem, design = self.problem, self.problem.design
        fits, seeds = problem.fits(theta), []
        for params in fits.params[np.isfinite(fits.regular_ssr)]:
            steps = design.vectors(problem.moving_trees, params[design.n_linear :])
            partial_resid = design.residuals(params) + params[problem.moving] @ steps
            vectors = np.r_[self.basis, [partial_resid[self.order]]]
            cuts = best_partitions(vectors, self.edges, self.chain.least, self.is_allowed)[-1]
            if len(cuts):
                seeds.append(self.places[cuts][np.argsort(self.chain.members)])
        return np.unique(np.reshape(seeds, (-1, design.n_theta)), axis=0)


def step_seeds(problem: LeastSquares, starts: Array) -> Array:
    """From each start, the best cuts while the coefficients that do not switch are held."""
    if (switching := switching_columns(problem.design)) is None:
        return starts[:0]
    cut = _Cutter(problem, problem.design.space.chains[0], switching)
    found, theta = [starts[:0]], starts
    for _ in range(_REFITS):
        seen = {point.tobytes() for point in np.concatenate(found)}
        theta = np.array([point for point in cut(theta) if point.tobytes() not in seen])
        if not len(theta):
            break
        found.append(theta)
    return np.concatenate(found)
