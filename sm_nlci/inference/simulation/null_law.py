"""The law of a target's rise under its null, simulated at a cost that is free of n.

The F law takes the mean to be linear in theta. With a weak break it is not, since noise can put the
break anywhere. So the rise is simulated, with one theta moving over a grid and any others replaced
by their tangent plane. The draws are coordinates on those columns; see `draws`.

The law depends on the true parameters. They are taken to be those at which a wide profile set ends,
one null for each side, since that is where values are accepted or rejected. An estimand that
vanishes with the term, such as a change of slope, also gets the law with no term: that of the
greatest t over all places. One that has a kink where the break may lie gets a `KinkLaw`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...design.design import Mean
from ...formula import tree
from ...inner.estimands import Estimands
from ...numerics.arrays import EPS, Array, thin
from ...numerics.linalg import dot, length, orthonormalise
from ...profile.grid import Grid, gains, vertices
from ...profile.one_theta import OneThetaProfile, as_one_theta
from ...profile.solver import solve
from ..covariance.small_sample import Adjusted
from ..fitted_model import FittedModel, kept_with_fit
from .draws import RANK, Coordinates, simulate, sobol_coordinates, with_noise
from .kink_law import KinkLaw, off_kinks
from .workers import Simulation

# The vertices along a continuous column's curve, and the places of a threshold, whose fit is
# rougher. With many rows each costs a pass over them, so there are fewer.
_VERTICES, _PLACES, _MANY_ROWS, _FEWER = 64, 160, 20_000, 0.6
# The nulls lie at the ends of the profile set of this error rate, just beyond calibrated 95% ends.
_NULL_ALPHA = 0.01
# With the break on an estimand's kink, the law is widest where the term's t is about 3. The null's
# t goes towards that by up to two standard errors, since with its estimate the sets cover only 94%.
_HARDEST, _PLAUSIBLE = 3.0, 2.0
# A vertex at which the estimand is undefined counts as this many standard errors from its value.
_FAR = 1e6
# The grid covers the thetas that fit within this many error variances: every theta of a term that
# is not clear, and none that a draw could favour if it is.
_REACH = 80.0
# Up to this t statistic of the term, single precision gives a rise to four decimals, in half the
# time.
_SINGLE_PRECISION = 30.0


@kept_with_fit()
def _along_one_theta(fit: FittedModel, index: int) -> tuple[OneThetaProfile, list[int]]:
    """The profile of one theta, and the other thetas whose derivatives are its last columns."""
    if fit.design.n_theta == 1:
        return fit.path, []
    design, theta = fit.design, fit.optimum.theta
    names, others = design.mean.theta_names, [k for k in range(design.n_theta) if k != index]
    slopes = design.slopes(fit.tangent.slope_point)
    vectors = np.r_[design.vectors(design.mean.columns, theta), slopes[others]]
    is_new = ~orthonormalise(vectors, vectors[:0], RANK**0.5).collinear[design.n_linear :]
    linear = [k for k, keep in zip(others, is_new) if keep]
    leaves = {(f"#slope {k}", 0.0): design.whitener.undo(slopes[k]) for k in linear}
    held = {names[k]: theta[k] for k in others}
    *columns, offset = (tree.substitute(root, held) for root in design.mean.trees)
    mean = Mean(
        (*columns, *(tree.data(*key) for key in leaves)),
        offset,
        (names[index],),
        zero_over_zero=design.mean.zero_over_zero,
    )
    low, high = design.space.windows(theta)
    space = replace(design.space.part([index]), lower=low[[index]], upper=high[[index]])
    rows = replace(design.rows, leaves={**design.rows.leaves, **leaves})
    labels = [f"column {j}" for j in range(len(mean.columns) + 1)]
    return as_one_theta(
        solve(replace(design, mean=mean, space=space, rows=rows), labels, False)
    ), linear


def _grid_of(path: OneThetaProfile, level: float) -> Grid:
    scan = path.scan
    count = _PLACES if scan.jumps else _VERTICES
    count = int(count * (_FEWER if path.design.nobs > _MANY_ROWS else 1))
    t = vertices(path, level, count)
    if len(t) > count and len(path.problem.moving) == 1 and not scan.jumps:
        arc = np.r_[0, np.cumsum(scan.arcs(t)[0])]
        t = t[np.searchsorted(arc, np.linspace(0, arc[-1], count)).clip(0, len(t) - 1)]
    t = t[thin(len(t), count)]
    return Grid.of(path, scan.thetas(np.unique(np.r_[t, scan.estimate])))


class _Linearised(NamedTuple):
    """An estimand on the grid: its estimates, unscaled errors and unit loadings on the basis."""

    centre: Array
    error: Array
    loadings: Array
    noise: Array


class Laws(NamedTuple):
    """Simulated rises under the nulls `at_ends`, and `without_term`, whose own rise is `gain`.

    `at_kinks` has the laws of fits that hold the break on one of the estimand's own kinks.
    """

    at_ends: list[Array]
    without_term: Array | None
    gain: float
    at_kinks: Sequence[KinkLaw] = ()


class NullLaws:
    """Simulates rises while the theta `index` moves as far as `reach` error variances allow."""

    def __init__(self, fit: FittedModel, index: int, reach: float, simulation: Simulation) -> None:
        self.fit = fit
        self.index = index
        self.path, self.linear = _along_one_theta(fit, index)
        self.grid = grid = _grid_of(self.path, self.path.ssr + fit.variance * reach)
        self.t = grid.theta[:, 0]
        self.rises = (grid.fits.ssr - self.path.ssr) / fit.variance
        gram = grid.gram()
        self.overlaps = gram.reshape(len(grid), grid.width, len(grid), grid.width)
        # The data's own coordinates, in error standard deviations.
        self.observed = grid.coordinates(grid.problem.resid[None])[..., 0] / np.sqrt(fit.variance)
        is_small = np.abs(self.observed).max() < _SINGLE_PRECISION
        self.dtype = np.float32 if is_small else np.float64
        self.fixed = len(grid.problem.basis)
        self.draws = sobol_coordinates(fit, grid, gram, simulation, self.dtype)

    def _linearised(self, estimands: Estimands, which: int) -> _Linearised:
        fit, fits, m = self.fit, self.grid.fits, self.fit.design.n_linear
        params, one = np.tile(fit.params, (len(self.t), 1)), np.array(which)
        params[:, :m], params[:, m + self.index] = fits.beta[:, :m], self.t
        slopes = estimands.gradient(np.concatenate([params, fit.params[None]]), one)
        by_theta = slopes[-1, m:][self.linear]
        centre = estimands.value(params, one) + fits.beta[:, m:] @ by_theta
        gradient = np.hstack([slopes[:-1, :m], np.tile(by_theta, (len(params), 1))])
        spread = self.grid.spread(gradient)
        error = length(spread, estimands.noise[which])
        unit = np.where(error > 0, error, np.inf)
        noise = np.sqrt(estimands.noise[which]) / unit
        return _Linearised(centre / np.sqrt(fit.variance), error, spread / unit[:, None], noise)

    def of(self, estimands: Estimands, which: int, inflation: float, own: Adjusted) -> Laws:
        """The simulated rises of one estimand, whose robust variance has its `own` law
        freedom.
        """
        draws = with_noise(self.draws, own) if self.fit.is_robust else self.draws
        target = self._linearised(estimands, which)
        room = self.fit.cutoff(_NULL_ALPHA) * inflation - self.rises
        is_usable = (room >= 0) & np.isfinite(target.centre + target.error)
        radius = np.sqrt(np.maximum(room, 0))
        places = estimands.kinks(self.index, np.array(which))
        places = places[(places >= self.t[0]) & (places <= self.t[-1])]
        kinks = [g for g in np.abs(self.t - places[:, None]).argmin(axis=1) if is_usable[g]]
        bends = [] if self.path.scan.jumps else list(dict.fromkeys(kinks))
        nulls = []
        for sign in (-1, 1):
            ends = np.where(is_usable, sign * target.centre + target.error * radius, -np.inf)
            # The law is widest with a threshold at the estimand's own x, and the estimate seldom
            # lies there, so the vertex nearest to it is tried too.
            for g in dict.fromkeys([int(ends.argmax()), *([] if bends else kinks)]):
                move = sign * radius[g] * np.append(target.loadings[g], target.noise[g])
                nulls.append((g, move))
        count = len(nulls)
        nulls += [(g, self._to_hardest(g)) for g in bends]

        def statistic(block: Coordinates) -> Array:
            errors = self._errors(target, block)
            return np.array([self._rises(target, block, errors, *null, bends) for null in nulls])

        laws = simulate(statistic, draws)
        at_ends = [off_kinks(law[0], law[1:]) for law in laws[:count]]
        at_kinks = [
            KinkLaw(law[0], law[1 + j], g, target.centre, target.error, self.rises)
            for j, (g, law) in enumerate(zip(bends, laws[count:]))
        ]
        on_others = np.nan_to_num(np.c_[target.loadings[:, : self.fixed], target.noise])
        if not target.error.any() or np.abs(on_others).max(initial=0) > RANK**0.5:
            return Laws(at_ends, None, 0.0, at_kinks)
        # The rise at which the estimand takes the value that it has with no term.
        gaps = dot(target.loadings[:, self.fixed :], self.observed) ** 2
        gain = float(np.nanmin(self.rises + gaps)) * (1 - RANK**0.5)
        return Laws(at_ends, simulate(partial(self._no_term, target), draws), gain, at_kinks)

    def _errors(self, target: _Linearised, block: Coordinates) -> Array:
        """The estimand's standardised error at each vertex, for each draw."""
        on_others = np.c_[target.loadings[:, : self.fixed], target.noise]
        errors = on_others.astype(self.dtype) @ block.others
        for column, loading in enumerate(target.loadings[:, self.fixed :].T.astype(self.dtype)):
            errors += loading[:, None] * block.moving[:, column]
        return errors

    def _no_term(self, target: _Linearised, block: Coordinates) -> Array:
        gain = gains(block.moving)
        free = gain.max(axis=0)
        held = np.fmax.reduce(gain - self._errors(target, block) ** 2)
        return (free - held) / self._variances(block, free, 0, np.zeros(self.grid.width))

    def _to_hardest(self, vertex: int) -> Array:
        """The move that takes the term's t at a vertex as near to `_HARDEST` as is plausible."""
        own = self.observed[vertex]
        size = float(np.linalg.norm(own)) + EPS
        move = own / size * np.clip(_HARDEST - size, -_PLAUSIBLE, _PLAUSIBLE)
        return np.concatenate([np.zeros(self.fixed), move, [0.0]])

    def _rises(
        self,
        target: _Linearised,
        block: Coordinates,
        errors: Array,
        null: int,
        move: Array,
        kinks: list[int],
    ) -> Array:
        """Under the best fit at vertex `null`, after a `move` along each of the target's errors.

        Further rows have the rises if theta is held too, at each of the vertices `kinks`.
        """
        loadings = target.loadings
        own = self.observed[null] + move[self.fixed : -1]
        mean = self.overlaps[:, :, null] @ own
        squares = block.moving + mean[..., None].astype(self.dtype)
        squares *= squares
        gain = squares[:, 0] if self.grid.width == 1 else squares.sum(axis=1)
        free = gain.max(axis=0)
        if target.error.any():
            # Each vertex's estimate changes as the data are replaced by the null's mean.
            change = loadings[:, : self.fixed] @ move[: self.fixed] + target.noise * move[-1]
            change += dot(loadings[:, self.fixed :], mean - self.observed)
            value = target.centre[null] + target.error[null] * change[null]
            bias = (target.centre - value) / target.error + change
            # A difference across a break is exactly zero wherever the break lies outside it.
            bias[(target.error == 0) & (target.centre == value)] = 0.0
            bias = np.where(np.isnan(bias), _FAR, bias.clip(-_FAR, _FAR)).astype(self.dtype)
            gap = errors + bias[:, None]
            held = self._best_under_null(gain, gap)
            on_kinks = gain[kinks] - gap[kinks] ** 2
        else:  # a function of this theta alone
            held = gain[null]
            on_kinks = gain[kinks]
        rises = np.vstack([np.maximum(free - held, 0), free - on_kinks])
        return rises / self._variances(block, free, null, own)

    def _best_under_null(self, gain: Array, gap: Array) -> Array:
        held = np.square(gap)
        np.subtract(gain, held, out=held)
        if not self.path.scan.jumps:
            # Between neighbours on opposite sides of the value, some theta meets it exactly.
            is_above, gap, gain = gap > 0, gap.ravel(), gain.ravel()
            before = np.flatnonzero(is_above[1:] != is_above[:-1])
            after = before + held.shape[1]
            share = gap[before] / (gap[before] - gap[after])
            between = gain[before] + (gain[after] - gain[before]) * share
            held.put(before, np.maximum(held.take(before), between))
        return held.max(axis=0)

    def _variances(self, block: Coordinates, free: Array, null: int, own: Array) -> Array | float:
        """Each draw's estimate of the error variance, over the true one."""
        fit = self.fit
        if fit.is_known:
            return 1.0
        if fit.is_robust:
            return block.lengths
        total = block.lengths + 2 * own @ block.moving[null] + own @ own
        df = fit.design.dimension - self.path.design.n_linear - 1
        return np.maximum(total - free, EPS) / df


@kept_with_fit()
def _within_reach(fit: FittedModel, index: int, reach: float, simulation: Simulation) -> NullLaws:
    return NullLaws(fit.working, index, reach, simulation)


def null_laws(fit: FittedModel, index: int, inflation: float, simulation: Simulation) -> NullLaws:
    """Laws that serve an estimand with this inflation."""
    reach = _REACH * 4.0 ** np.ceil(np.log(max(inflation, 1)) / np.log(4))
    return _within_reach(fit, index, reach, simulation)
