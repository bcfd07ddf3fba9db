"""The law of a target's rise under its null, simulated at a cost that is free of n.

The F law takes the mean to be linear in theta. With a weak break it is not, since noise can put the
break anywhere. So the rise is simulated, with one theta moving over a grid and any others replaced
by their tangent plane.

A response enters only through its coordinates on the fixed columns and on the moving columns at
each theta of the grid. These are jointly normal, with the inner products of those columns as their
covariance, or with a sandwich of them after a robust fit. So they are drawn directly.

The law depends on the true parameters. They are taken to be those at which a wide profile set ends,
one null for each side, since that is where values are accepted or rejected. An estimand that
vanishes with the term, such as a change of slope, also gets the law with no term: that of the
greatest t over all places. One that has a kink where the break may lie gets a `KinkLaw`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ...design.design import Mean
from ...formula import tree
from ...inner.estimands import Estimands
from ...numerics.arrays import EPS, Array, sobol, thin
from ...numerics.linalg import dot, length, orthonormalise, principal_root
from ...profile.grid import Grid, gains, vertices
from ...profile.one_theta import OneThetaProfile, as_one_theta
from ...profile.solver import solve
from ..covariance import adjusted_meat
from ..fitted_model import FittedModel, kept_with_fit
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
# An eigenvalue below this share of the greatest is rounding.
_RANK = 1e-10
# The leading coordinates come from a Sobol sequence, which makes the quantiles several times as
# accurate as random draws would.
_SOBOL_DIMENSIONS = 16
# A vertex at which the estimand is undefined counts as this many standard errors from its value.
_FAR = 1e6
# The grid covers the thetas that fit within this many error variances: every theta of a term that
# is not clear, and none that a draw could favour if it is.
_REACH = 80.0
# Up to this t statistic of the term, single precision gives a rise to four decimals, in half the
# time.
_SINGLE_PRECISION = 30.0


@lru_cache(maxsize=8)
def _normals(reps: int, entropy: int, dimensions: int) -> Array:
    """Standard normals ``(dimensions, reps)``. The first Sobol coordinate is the variance's."""
    uniform = sobol(reps, _SOBOL_DIMENSIONS + 1, entropy % 2**32).T.clip(EPS, 1 - EPS)
    rest = np.random.default_rng(entropy).standard_normal((dimensions, reps))
    return np.r_[special.ndtri(uniform[1:]), rest][:dimensions]


@lru_cache(maxsize=32)
def _chi_square(reps: int, entropy: int, df: int) -> Array:
    uniform = sobol(reps, _SOBOL_DIMENSIONS + 1, entropy % 2**32)[:, 0].clip(EPS, 1 - EPS)
    return special.chdtri(df, uniform) if df > 0 else np.zeros(reps)


@kept_with_fit()
def _along_one_theta(fit: FittedModel, index: int) -> tuple[OneThetaProfile, list[int]]:
    """The profile of one theta, and the other thetas whose derivatives are its last columns."""
    if fit.design.n_theta == 1:
        return fit.path, []
    design, theta = fit.design, fit.optimum.theta
    names, others = design.mean.theta_names, [k for k in range(design.n_theta) if k != index]
    slopes = design.slopes(fit.tangent.slope_point)
    vectors = np.r_[design.vectors(design.mean.columns, theta), slopes[others]]
    is_new = ~orthonormalise(vectors, vectors[:0], _RANK**0.5).collinear[design.n_linear :]
    linear = [k for k, keep in zip(others, is_new) if keep]
    leaves = {(f"#slope {k}", 0.0): design.whitener.undo(slopes[k]) for k in linear}
    held = {names[k]: theta[k] for k in others}
    *columns, offset = (tree.substitute(root, held) for root in design.mean.trees)
    mean = Mean((*columns, *(tree.data(*key) for key in leaves)), offset, (names[index],))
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
        self.fit, self.index, self.simulation = fit, index, simulation
        self.path, self.linear = _along_one_theta(fit, index)
        self.grid = grid = _grid_of(self.path, self.path.ssr + fit.variance * reach)
        self.t, problem = grid.theta[:, 0], grid.problem
        self.rises = (grid.fits.ssr - self.path.ssr) / fit.variance
        gram = grid.gram()
        self.overlaps = gram.reshape(len(grid), grid.width, len(grid), grid.width)
        # The data's own coordinates, in error standard deviations.
        self.observed = grid.coordinates(problem.resid[None])[..., 0] / np.sqrt(fit.variance)
        self.lengths: Array | None
        fixed, moving, self.lengths = self._robust_draws() if fit.is_robust else self._draws(gram)
        is_small = np.abs(self.observed).max() < _SINGLE_PRECISION
        self.dtype = np.float32 if is_small else np.float64
        self.on_fixed = fixed.astype(self.dtype)
        self.on_moving = moving.reshape(len(grid), grid.width, -1).astype(self.dtype)

    def _normals(self, count: int) -> Array:
        size = 1 << max(count, _SOBOL_DIMENSIONS).bit_length()  # so that calls share the numbers
        return _normals(self.simulation.reps, self.simulation.entropy, size)[:count]

    def _chi_square(self, df: int) -> Array:
        return _chi_square(self.simulation.reps, self.simulation.entropy, df)

    def _draws(self, gram: Array) -> tuple[Array, Array, Array]:
        """Errors on the fixed columns and one spare; on the directions; their length off those."""
        root, fixed = principal_root(gram, _RANK), len(self.grid.problem.basis)
        rank = root.shape[1]
        # The fixed coordinates go early, among the Sobol numbers, unless dummies make them many.
        normals, lead = self._normals(rank + fixed + 1), min(fixed + 1, _SOBOL_DIMENSIONS // 4)
        own = normals[lead : lead + rank]
        rest = self._chi_square(self.fit.design.dimension - fixed - rank)
        return np.r_[normals[:lead], normals[lead + rank :]], root @ own, dot(own.T, own.T) + rest

    def _robust_draws(self) -> tuple[Array, Array, None]:
        fit, fixed = self.fit, len(self.grid.problem.basis)
        vectors = np.r_[self.grid.problem.basis, self.grid.directions(slice(None))]
        meat = adjusted_meat(
            fit.tangent, fit.resid, vectors, fit.options.cov_type, fit.options.cov_kwds
        )
        root = principal_root(meat / fit.variance, _RANK)
        normals = self._normals(root.shape[1] + 1)
        draws = root @ normals[:-1]
        return np.r_[draws[:fixed], normals[-1:]], draws[fixed:], None

    def _linearised(self, estimands: Estimands, which: int) -> _Linearised:
        fit, fits, m = self.fit, self.grid.fits, self.fit.design.n_linear
        params, one = np.tile(fit.params, (len(self.t), 1)), np.array(which)
        params[:, :m], params[:, m + self.index] = fits.beta[:, :m], self.t
        slopes = estimands.gradient(np.concatenate([params, fit.params[None]]), one)
        by_theta = slopes[-1, m:][self.linear]
        centre = estimands.value(params, one) + fits.beta[:, m:] @ by_theta
        gradient = np.hstack([slopes[:-1, :m], np.tile(by_theta, (len(params), 1))])
        spread = (gradient[:, None] @ fits.root)[:, 0]
        error = length(spread, estimands.noise[which])
        unit = np.where(error > 0, error, np.inf)
        noise = np.sqrt(estimands.noise[which]) / unit
        return _Linearised(centre / np.sqrt(fit.variance), error, spread / unit[:, None], noise)

    def of(self, estimands: Estimands, which: int, inflation: float) -> Laws:
        """The simulated rises of one estimand."""
        target, fixed = self._linearised(estimands, which), len(self.on_fixed) - 1
        errors = np.c_[target.loadings[:, :fixed], target.noise].astype(self.dtype) @ self.on_fixed
        for column, loading in enumerate(target.loadings[:, fixed:].T.astype(self.dtype)):
            errors += loading[:, None] * self.on_moving[:, column]
        room = self.fit.cutoff(_NULL_ALPHA) * inflation - self.rises
        is_usable = (room >= 0) & np.isfinite(target.centre + target.error)
        radius = np.sqrt(np.maximum(room, 0))
        places = estimands.kinks(self.index, np.array(which))
        places = places[(places >= self.t[0]) & (places <= self.t[-1])]
        kinks = [g for g in np.abs(self.t - places[:, None]).argmin(axis=1) if is_usable[g]]
        jumps, bends = (kinks, []) if self.path.scan.jumps else ([], list(dict.fromkeys(kinks)))
        at_ends, at_kinks = [], []
        for sign in (-1, 1):
            ends = np.where(is_usable, sign * target.centre + target.error * radius, -np.inf)
            # The law is widest with a threshold at the estimand's own x, and the estimate seldom
            # lies there, so the vertex nearest to it is tried too.
            for g in dict.fromkeys([int(ends.argmax()), *jumps]):
                move = sign * radius[g] * np.append(target.loadings[g], target.noise[g])
                rises, held = self._rises(target, errors, g, move, bends)
                at_ends.append(off_kinks(rises, held))
        for g in bends:
            rises, (held,) = self._rises(target, errors, g, self._to_hardest(g), [g])
            at_kinks.append(KinkLaw(rises, held, g, target.centre, target.error, self.rises))
        on_others = np.nan_to_num(np.c_[target.loadings[:, :fixed], target.noise])
        if not target.error.any() or np.abs(on_others).max(initial=0) > _RANK**0.5:
            return Laws(at_ends, None, 0.0, at_kinks)
        gain = gains(self.on_moving)
        free, held = gain.max(axis=0), np.fmax.reduce(gain - errors**2)
        rises = (free - held) / self._variances(free, 0, np.zeros(self.grid.width))
        # The rise at which the estimand takes the value that it has with no term.
        gaps = dot(target.loadings[:, fixed:], self.observed) ** 2
        return Laws(
            at_ends, rises, float(np.nanmin(self.rises + gaps)) * (1 - _RANK**0.5), at_kinks
        )

    def _to_hardest(self, vertex: int) -> Array:
        """The move that takes the term's t at a vertex as near to `_HARDEST` as is plausible."""
        own = self.observed[vertex]
        size = float(np.linalg.norm(own)) + EPS
        move = own / size * np.clip(_HARDEST - size, -_PLAUSIBLE, _PLAUSIBLE)
        return np.concatenate([np.zeros(len(self.on_fixed) - 1), move, [0.0]])

    def _rises(
        self, target: _Linearised, errors: Array, null: int, move: Array, kinks: list[int]
    ) -> tuple[Array, Array]:
        """Under the best fit at vertex `null`, after a `move` along each of the target's errors.

        Also the rises if theta is held too, at each of the vertices `kinks`.
        """
        fixed, loadings = len(self.on_fixed) - 1, target.loadings
        own = self.observed[null] + move[fixed:-1]
        mean = self.overlaps[:, :, null] @ own
        squares = self.on_moving + mean[..., None].astype(self.dtype)
        squares *= squares
        gain = squares[:, 0] if self.grid.width == 1 else squares.sum(axis=1)
        free = gain.max(axis=0)
        if target.error.any():
            # Each vertex's estimate changes as the data are replaced by the null's mean.
            change = loadings[:, :fixed] @ move[:fixed] + target.noise * move[-1]
            change += dot(loadings[:, fixed:], mean - self.observed)
            value = target.centre[null] + target.error[null] * change[null]
            bias = (target.centre - value) / target.error + change
            bias = np.where(np.isnan(bias), _FAR, bias.clip(-_FAR, _FAR)).astype(self.dtype)
            gap = errors + bias[:, None]
            held, on_kinks = self._best_under_null(gain, gap), gain[kinks] - gap[kinks] ** 2
        else:  # a function of this theta alone
            held, on_kinks = gain[null], gain[kinks]
        variances = self._variances(free, null, own)
        return np.maximum(free - held, 0) / variances, (free - on_kinks) / variances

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

    def _variances(self, free: Array, null: int, own: Array) -> Array | float:
        """Each draw's estimate of the error variance, over the true one."""
        fit = self.fit
        if fit.is_known:
            return 1.0
        if self.lengths is None:  # a robust covariance is about as uncertain as t says
            return self._chi_square(fit.df_inference) / fit.df_inference
        total = self.lengths + 2 * own @ self.on_moving[null] + own @ own
        df = fit.design.dimension - self.path.design.n_linear - 1
        return np.maximum(total - free, EPS) / df


@kept_with_fit()
def _within_reach(fit: FittedModel, index: int, reach: float, simulation: Simulation) -> NullLaws:
    return NullLaws(fit.working, index, reach, simulation)


def null_laws(fit: FittedModel, index: int, inflation: float, simulation: Simulation) -> NullLaws:
    """Laws that serve an estimand with this inflation."""
    reach = _REACH * 4.0 ** np.ceil(np.log(max(inflation, 1)) / np.log(4))
    return _within_reach(fit, index, reach, simulation)
