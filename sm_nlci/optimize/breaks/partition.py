"""Places for several steps in one variable, from the dynamic program.

If every coefficient switches at every step, the program gives the global minimum, and each step's
exact profile too. Whether they all do is read from the span of the columns, so the spelling does
not matter: ``x * (step(t, a) + step(t, b))``, nested ``where``, or a line with a hinge and a step
at each break.

If some coefficients are common to the regimes, or the errors are correlated, the sum of squares is
no sum over regimes. The common part is then held at its value in a given fit, and the rest is cut
as if the errors were independent. The result is only a start for a search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...design.design import Design
from ...design.space import Chain
from ...formula import tree
from ...formula.breaks import break_terms
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array, evenly
from ...numerics.linalg import orthonormalise
from .dynamic_program import Cuts, Partitions, partition, work_of

# The work up to which every place is tried, which takes about five seconds. With five steps and no
# trimming, that is 21,000 distinct x for shifts in the mean, and 13,800 for three coefficients.
MOST_WORK = 2e9
# Seeds are cut at no more than this many places, which takes some ten milliseconds.
_MOST_PLACES = 250
# Each refit and new cut lowers the sum of squares; few gain after the second.
_REFITS = 3
# Two sums of squares agree if they differ by at most this share, and some rounding noises.
_AGREEMENT, _NOISES = 1e-7, 1e4


def _chain_of_steps(design: Design) -> Chain | None:
    """The chain that holds every theta, if they are all steps that running sums can scan."""
    chains = design.space.chains
    if len(chains) != 1 or not chains[0].jumps:
        return None
    return (
        chains[0] if len(chains[0].members) == len(design.break_forms) == design.n_theta else None
    )


def switching_columns(design: Design) -> list[tree.Node] | None:
    """What the steps multiply, if theta is a chain of steps that all switch the same columns."""
    if (chain := _chain_of_steps(design)) is None:
        return None
    parts = [piece for form in design.break_forms.values() for piece in form.columns.values()]
    is_plain = all(
        p.hinge == p.hinge_left == tree.ZERO and not tree.parameters(p.step) for p in parts
    )
    own = design.break_forms[chain.members[0]].columns.values()
    return [piece.step for piece in own] if is_plain else None


def _independent(vectors: Array) -> Array:
    return vectors[~orthonormalise(vectors.copy(), vectors[:0]).collinear]


def _has_separate_rows(design: Design) -> bool:
    """Whether a row's whitened residual depends on that row alone."""
    return not design.whitener.mixes_rows and getattr(design.whitener, "absorbed", 0) == 0


def _regime_columns(design: Design) -> Array | None:
    """The whitened columns of each regime's own regression, if every coefficient switches.

    Within a regime, the model's columns are made of what multiplies its terms, and of that times x
    for a hinge. If these span q dimensions, the model lies within q for each regime. If it has just
    that many coefficients, it fills them.
    """
    found = break_terms(design.mean.columns, design.mean.theta_names)
    if found is None or _chain_of_steps(design) is None or not _has_separate_rows(design):
        return None
    x, terms = found
    nodes = [term.weight for term in sorted(terms, key=lambda term: term.op != "const")]
    nodes += [tree.mul(term.weight, x) for term in terms if term.op not in ("const", "step")]
    columns = _independent(design.vectors(list(dict.fromkeys(nodes)), np.zeros(design.n_theta)))
    return columns if len(columns) * (design.n_theta + 1) == design.n_linear else None


class _Places:
    """The rows in order, and the cells between distinct x in which a chain's steps may lie.

    With several designs, step r may lie wherever it may in any of them.
    """

    def __init__(self, designs: Sequence[Design], most: int | None = None) -> None:
        design, chain = designs[-1], designs[-1].space.chains[0]
        x = design.raw([design.break_forms[chain.members[0]].x], np.zeros(design.n_theta))[0]
        self.order, knots = np.argsort(x, kind="stable"), chain.axis.knots
        is_allowed = np.zeros((design.n_theta, len(knots) - 1), dtype=bool)
        for space in (one.space for one in designs):
            members = space.chains[0].members
            low, high = space.lower[members, None], space.upper[members, None]
            is_allowed[: len(members)] |= (knots[1:] > low) & (knots[:-1] <= high)
        cells = np.flatnonzero(is_allowed.any(axis=0))
        cells = cells[evenly(len(cells), most or len(cells))]
        self.knots: Array = np.r_[-np.inf, knots[cells], np.inf]
        self.cuts = Cuts(
            x[self.order].searchsorted(self.knots, "right"),
            np.pad(is_allowed[:, cells], [(0, 0), (1, 1)]),
            np.asarray(chain.axis.sorted.searchsorted(self.knots, "right")),
            chain.least,
        )

    def theta(self, design: Design, places: Array) -> Array:
        """The least theta of a design that cuts the rows at some places."""
        order = np.argsort(design.space.chains[0].members)
        return np.maximum(self.knots[places][..., order], design.space.lower)


class ExactSteps:
    """The proven minimum of a model in which every coefficient switches at every step.

    Attributes
    ----------
    theta
        The best steps among those that leave every coefficient identified.
    is_better_beyond
        Whether a regime with collinear columns, such as a dummy that is constant in it, would give
        a better fit.
    """

    def __init__(self, problem: LeastSquares, program: _Program) -> None:
        self.problem, self._program, count = problem, program, problem.design.n_theta
        self.ssr, places = program.forward.best(count)
        self.theta = program.places.theta(problem.design, places)
        self._slack = _AGREEMENT * self.ssr + _NOISES * np.sqrt(problem.noise * self.ssr)
        self._slack += _NOISES * problem.noise
        self.is_better_beyond = program.with_singular.best(count)[0] < self.ssr - self._slack

    @property
    def holds(self) -> bool:
        """Whether the model's own fit at theta is allowed, is regular, and has the same ssr."""
        if np.isinf(self.ssr) or not self.problem.design.space.allows(self.theta):
            return False
        return abs(self.problem.fits(self.theta[None]).regular_ssr[0] - self.ssr) <= self._slack

    @cached_property
    def _backward(self) -> Partitions:
        program = self._program
        cuts = program.places.cuts
        cuts = replace(cuts, is_allowed=cuts.is_allowed[: self.problem.design.n_theta]).mirrored()
        return partition(program.columns[:, ::-1], program.response[:, ::-1], cuts)

    def _rank(self, index: int) -> int:
        return self.problem.design.space.chains[0].members.index(index)

    def profile(self, index: int) -> tuple[Array, Array]:
        """The x at which each cell starts, and the least ssr with one theta in that cell.

        That is the least of the rows before it plus the least of the rows after it.
        """
        rank, program = self._rank(index), self._program
        after = self._backward.costs[0, self.problem.design.n_theta - rank, ::-1]
        return program.places.knots[1:-1], (program.forward.costs[0, rank + 1] + after)[1:-1]

    def best_with(self, index: int, cells: Array) -> Array:
        """The best thetas with one of them in each of some cells of its `profile`."""
        design, program, rank = self.problem.design, self._program, self._rank(index)
        places, last = cells + 1, len(program.places.knots) - 1
        before = program.forward.cuts_before(places, rank)
        after = last - self._backward.cuts_before(last - places, design.n_theta - 1 - rank)
        return program.places.theta(design, np.c_[before, places, after[:, ::-1]])


class _Program:
    """One pass of the dynamic program, which the models with up to so many steps share."""

    def __init__(self, places: _Places, columns: Array, response: Array) -> None:
        self.places = places
        self.columns, self.response = columns[:, places.order], response[None, places.order]
        self.forward = self.with_singular = partition(self.columns, self.response, places.cuts)
        if self.forward.met_singular:
            self.with_singular = partition(self.columns, self.response, places.cuts, True)


def exact_steps(problems: Sequence[LeastSquares]) -> list[ExactSteps | None]:
    """The proven minimum of each problem, or None where the dynamic program cannot give it.

    The problems differ only in their number of steps, of which the last has the most.
    """
    designs = [problem.design for problem in problems]
    columns = _regime_columns(designs[-1])
    if columns is None or any(_regime_columns(design) is None for design in designs[:-1]):
        return [None] * len(problems)
    orders = [design.space.chains[0].members for design in designs]
    if any(order != orders[-1][: len(order)] for order in orders):  # bounds have reordered them
        return [None] * len(problems)
    places = _Places(designs)
    if work_of(places.cuts, len(columns)) > MOST_WORK:
        return [None] * len(problems)
    program = _Program(places, columns, problems[-1].resid)
    found = (ExactSteps(problem, program) for problem in problems)
    return [steps if steps.holds else None for steps in found]


class StepGains:
    """For any responses, what 1, 2, ... steps of a design take off their sums of squares.

    Only the switching columns are fitted, and at no more than `most` places. So a gain is exact if
    every coefficient switches and there are no more places, and otherwise somewhat less.
    """

    def __init__(self, design: Design, switching: list[tree.Node], most: int) -> None:
        self._places = _Places([design], most)
        columns = design.raw(switching, np.zeros(design.n_theta)) * design.whitener.variances**-0.5
        self._columns = _independent(columns)[:, self._places.order]
        self.width = len(self._columns)

    def __call__(self, responses: Array) -> Array:
        """With a row for each response; minus infinity where so many steps have no room."""
        table = partition(self._columns, responses[:, self._places.order], self._places.cuts)
        return table.costs[:, 1:2, -1] - table.costs[:, 2:, -1]


def step_seeds(problem: LeastSquares, starts: Array) -> Array:
    """From each start, the best cuts while the coefficients that do not switch are held."""
    design = problem.design
    if (switching := switching_columns(design)) is None:
        return starts[:0]
    places, scale = _Places([design], _MOST_PLACES), design.whitener.variances**-0.5
    columns = _independent(design.raw(switching, problem.anchor) * scale)[:, places.order]

    def held(params: Array) -> Array:
        """The response less the part of a fit that does not switch."""
        steps = design.raw(problem.moving_trees, params[design.n_linear :])
        resid = design.whitener.undo(design.residuals(params))
        return ((resid + params[problem.moving] @ steps) * scale)[places.order]

    found, theta = starts[:0], starts
    for _ in range(_REFITS):
        fits = problem.fits(theta)
        if not (responses := [held(p) for p in fits.params[np.isfinite(fits.regular_ssr)]]):
            break
        table = partition(columns, np.array(responses), places.cuts)
        best = (table.best(design.n_theta, j) for j in range(len(responses)))
        new = {tuple(places.theta(design, cuts)) for cost, cuts in best if np.isfinite(cost)}
        theta = np.reshape(sorted(new - set(map(tuple, found))), (-1, design.n_theta))
        found = np.r_[found, theta]
    return found
