"""The profile under AR(1) errors, whose correlation rho is profiled along with the coefficients.

At a given rho the model is generalised least squares, with an ordinary profile and a sum of squares
S. Up to a constant, ``-2 log L = n log S - 2 log |W|``, where W is the whitening matrix. So a rise
in -2 log L is a level of S at each rho, and a set is the union over rho of the sets at those
levels.

For example, let n = 100, and S = 50 at the estimates. A 95% set allows a rise of 3.84, so there the
level is ``50 * exp(3.84 / 100) = 51.96``. At a rho whose log determinant is lower by 1, the level
is ``50 * exp((3.84 - 2) / 100) = 50.93``; if its least S is above that, it adds nothing to the set.

Callers count a rise as ``(level - ssr) / variance``, so this profile's levels are on that scale.
The values of rho lie on a lattice in ``atanh(rho)``, so that every call can reuse their profiles.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import cast

import numpy as np
from scipy import optimize

from ..design.design import Design
from ..design.errors.serial import Autoregressive
from ..inner.base import LinearFits
from ..inner.estimands import Constraints, Estimands
from ..numerics.arrays import Array
from ..numerics.intervals import Interval, merge
from ..numerics.lattice import lattice_maxima
from .base import Profile

# The greatest atanh(rho): there rho is 1 - 1.2e-5, and whitening is all but differencing.
GREATEST_Z = 6.0
# The likelihood may have several modes, as when a break and a high rho explain the same drift. One
# is looked for between each pair of these.
_STARTS = np.r_[-GREATEST_Z, np.arctanh([-0.8, -0.4, 0, 0.3, 0.55, 0.75, 0.9, 0.97]), GREATEST_Z]
# The accuracy of atanh(rho). A minimiser finds it only to about the root of the rounding error.
_TOLERANCE = 1e-7
# Lattice points per standard error of atanh(rho), and the first ones that a search tries. With one
# theta an end is short by at most 1e-6 of its half-width, and a piece is missed only if it is
# within 0.02 of the cutoff. With several, each point costs a whole region, and the bounds are 1e-3
# and 0.25.
_FINE, _COARSE = (256, range(-512, 513, 64)), (6, range(-6, 7, 6))
# Profiles are kept up to so many rows in all, and at least so many of them.
_KEPT_ROWS, _LEAST_KEPT = 500_000, 4
# A level this close above a profile's minimum gives a single point.
_ABOVE = 1 + 1e-12
# The greatest rise per row: exp of it is finite, and beyond any fit.
_MOST_RISE = 200.0


def at_rho(design: Design, rho: float) -> Design:
    """A design with AR(1) errors, with this correlation taken as known."""
    return replace(design, whitener=cast(Autoregressive, design.whitener).at(rho))


def z_error(rho: float, nobs: int) -> float:
    """The standard error of atanh(rho). The first row's variance keeps it finite near rho = 1."""
    return float((nobs * (1 - rho**2) + 1) ** -0.5)


def best_z(deviance: Callable[[float], float]) -> float:
    """The atanh(rho) that minimises a function of rho with one minimum."""
    limits, accuracy = (-GREATEST_Z, GREATEST_Z), {"xatol": _TOLERANCE / 10}
    found = optimize.minimize_scalar(lambda z: deviance(np.tanh(z)), None, limits, options=accuracy)
    return float(found.x)


def _deviance(design: Design, ssr: Array | float) -> Array:
    """-2 log L, up to a constant."""
    return design.nobs * np.log(ssr) - 2 * design.whitener.log_determinant


def _most_likely(design: Design, solve: Callable[[Design], Profile]) -> Profile:
    """The profile at the best rho. That rho is also the best one for its own residuals."""
    profile_at = lru_cache(_LEAST_KEPT)(lambda z: solve(at_rho(design, np.tanh(z))))

    @cache
    def pull(z: float) -> float:
        resid = design.y - design.fitted(profile_at(z).params)

        def deviance(rho: float) -> float:
            other = at_rho(design, rho)
            return float(_deviance(other, np.sum(other.whitener(resid) ** 2)))

        return best_z(deviance) - z

    # `best_z` lies between the outermost starts, so their pulls point inwards.
    is_upward = np.r_[True, [pull(z) > 0 for z in _STARTS[1:-1]], False]
    modes = [
        profile_at(optimize.brentq(pull, _STARTS[k], _STARTS[k + 1], xtol=_TOLERANCE))
        for k in np.flatnonzero(is_upward[:-1] & ~is_upward[1:])
    ]
    return min(modes, key=lambda mode: float(_deviance(mode.design, mode.ssr)))


def serial_profile(design: Design, solve: Callable[[Design], Profile]) -> Profile:
    """`solve` gives the profile at a known rho. An exact fit says nothing of rho, and takes 0."""
    independent = solve(at_rho(design, 0.0))
    return (
        independent if independent.is_exact else SerialProfile(_most_likely(design, solve), solve)
    )


class SerialProfile(Profile):
    """`centre` is the profile at the estimate of rho. Its design, with that rho, is this one's."""

    estimates_rho = True

    def __init__(self, centre: Profile, solve: Callable[[Design], Profile]) -> None:
        super().__init__(centre.problem)
        self.centre, self.solve, design = centre, solve, centre.design
        self.theta, self.flat, self.at_infinity = centre.theta, centre.flat, centre.at_infinity
        self.is_better_beyond, self.equivalents = centre.is_better_beyond, centre.equivalents
        self._variance = centre.ssr / (design.dimension - len(centre.params))
        self._least = float(_deviance(design, centre.ssr))
        rho = cast(Autoregressive, design.whitener).rho
        per_error, self._first = _FINE if design.n_theta <= 1 else _COARSE
        self._z, self._step = np.arctanh(rho), z_error(rho, design.nobs) / per_error
        low, high = (np.array([-GREATEST_Z, GREATEST_Z]) - self._z) / self._step
        self._limits = int(low), int(high)
        self._kept: dict[int, Profile] = {}

    def fits(self, theta: Array) -> LinearFits:
        return self.centre.fits(theta)

    def fits_within(self, level: float) -> LinearFits:
        return self.centre.fits_within(level)

    def _at(self, point: int) -> Profile:
        if point == 0:
            return self.centre
        if point not in self._kept:
            if len(self._kept) > max(_KEPT_ROWS // self.design.nobs, _LEAST_KEPT):
                del self._kept[next(iter(self._kept))]
            rho = np.tanh(self._z + point * self._step)
            self._kept[point] = self.solve(at_rho(self.design, rho))
        return self._kept[point]

    def _own_level(self, profile: Profile, level: Array | float) -> Array:
        """The sum of squares at which the profile of one rho meets a level of this one."""
        rise = (level - self.ssr) / self._variance
        room = self._least + rise - _deviance(profile.design, profile.ssr)
        return profile.ssr * np.exp(np.minimum(room / self.design.nobs, _MOST_RISE))

    def _union(
        self, set_at: Callable[[Profile, float], list[Interval]], level: float
    ) -> list[Interval]:
        """Each end of each piece of the union is taken to the rho that moves it farthest."""

        @cache
        def own_set(point: int) -> list[Interval]:
            own = float(self._own_level(profile := self._at(point), level))
            return set_at(profile, own) if point == 0 or own > profile.ssr * _ABOVE else []

        def union(points: list[int]) -> list[Interval]:
            return merge(part for point in points for part in own_set(point))

        def reaches(points: list[int]) -> Array:
            lowers = [piece.lower for piece in union(points)]
            found = np.full((len(lowers), 2, len(points)), -np.inf)
            for j, point in enumerate(points):
                for part in own_set(point):
                    ends = found[np.searchsorted(lowers, part.lower, "right") - 1, :, j]
                    ends[:] = np.maximum(ends, [-part.lower, part.upper])
            return found.reshape(-1, len(points))

        return union(lattice_maxima(reaches, self._first, self._limits))

    def theta_set(self, index: int, level: float) -> list[Interval]:
        return self._union(lambda profile, own: profile.theta_set(index, own), level)

    def target_set(self, estimands: Estimands, level: float) -> list[Interval]:
        return self._union(lambda profile, own: profile.target_set(estimands, own), level)

    def outer_ends(self, estimands: Estimands, levels: Array) -> Array:
        signs = np.array([[-1], [1]])

        @cache
        def reach(point: int) -> Array:
            own = self._own_level(profile := self._at(point), levels)
            is_reached = (own > profile.ssr * _ABOVE) | (point == 0)
            if not is_reached.any():
                return np.full(2 * estimands.size, -np.inf)
            ends = signs * profile.outer_ends(estimands, np.where(is_reached, own, own.max()))
            return np.where(is_reached & ~np.isnan(ends), ends, -np.inf).ravel()

        def reaches(points: list[int]) -> Array:
            return np.column_stack([reach(point) for point in points])

        found = reaches(lattice_maxima(reaches, self._first, self._limits)).max(axis=1)
        return signs * np.where(found == -np.inf, np.nan, found).reshape(2, -1)

    def constrained(
        self, constraints: Constraints, start: Array | None = None, thorough: bool = True
    ) -> tuple[Array, Array]:
        @cache
        def fits(point: int) -> tuple[Array, Array]:
            ssr, params = (profile := self._at(point)).constrained(constraints, start, thorough)
            rise = _deviance(profile.design, ssr) - self._least
            return np.where(np.isnan(rise), np.inf, rise), params

        def likelihoods(points: list[int]) -> Array:
            return -np.column_stack([fits(point)[0] for point in points])

        # These are smooth in rho and defined everywhere, so three points will do for a start.
        points = lattice_maxima(likelihoods, (self._first[0], 0, self._first[-1]), self._limits)
        rises, params = map(np.array, zip(*map(fits, points)))
        best = rises.argmin(axis=0), np.arange(rises.shape[1])
        return self.ssr + self._variance * rises[best], params[best]
