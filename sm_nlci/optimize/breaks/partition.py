"""Places for several steps in one variable, by dynamic programming.

When every coefficient switches at every step, the sum of squares is a sum over the regimes, and
each regime is a regression of its own. The best way to cut the rows up to j into r regimes is then
the best cut of the rows up to some i into r - 1, and one more regime from i to j. For the rows
``0, 0, 5, 5, 9`` and a constant, the best two regimes of the first four rows cost 0, and so the
best three of all five cost 0 too. This is the method of Bai and Perron (2003).

When other coefficients are common to the regimes, they are held at their values in a given fit.
The result then fits no worse than that fit, but is only a start for a search.
"""

from __future__ import annotations

import numpy as np

from ...design.design import Design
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


def step_seeds(problem: LeastSquares, starts: Array) -> Array:
    """From each start, the best cuts while the coefficients that do not switch are held."""
    design, space = problem.design, problem.design.space
    if (nodes := switching_columns(design)) is None:
        return starts[:0]
    chain = space.chains[0]
    x = design.raw([design.break_forms[chain.members[0]].x], problem.anchor)[0]
    order, columns = np.argsort(x, kind="stable"), design.vectors(nodes, problem.anchor)
    basis = orthonormalise(columns.copy(), columns[:0]).basis[:, order]
    places = np.r_[-np.inf, chain.axis.knots[evenly(len(chain.axis.knots), _MOST_PLACES)]]
    edges = np.r_[np.searchsorted(x[order], places[:-1], "right"), len(x)]
    low, high = space.lower[chain.members, None], space.upper[chain.members, None]
    found, theta = [starts[:0]], starts
    for _ in range(_REFITS):
        fits, seeds = problem.fits(theta), []
        for params in fits.params[np.isfinite(fits.regular_ssr)]:
            jumps = params[problem.moving] @ design.vectors(
                problem.moving_trees, params[design.n_linear :]
            )
            vectors = np.r_[basis, [(design.residuals(params) + jumps)[order]]]
            cuts = best_partitions(vectors, edges, chain.least, (places >= low) & (places <= high))
            seeds += [places[cuts[-1]][np.argsort(chain.members)]] if len(cuts[-1]) else []
        seen = {point.tobytes() for point in np.concatenate(found)}
        fresh = [
            p
            for p in np.unique(np.reshape(seeds, (-1, design.n_theta)), axis=0)
            if p.tobytes() not in seen
        ]
        if not fresh:
            break
        found.append(theta := np.array(fresh))
    return np.concatenate(found)
