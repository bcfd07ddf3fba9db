"""Find an end of an estimand's set by bracketing a root of its profile.

This is for estimands that are not linear in beta, such as a ratio of coefficients. The profile is
the least ssr with the estimand held at a value. `Profile.excess` rescales it to be -1 at the
estimate and 0 at the level, so an end of the set is a root. From a value inside the set:

1. Step outwards, by secant extrapolation, until the excess is positive. That brackets a root.
2. Shrink the bracket by regula falsi, with the Illinois modification.
3. Confirm the root by a global constrained fit, since steps 1 and 2 use quick local ones. If that
   finds a better fit, the value is inside the set after all: go back to step 1.

If the profile levels off below the level, the end is infinite. In a linear model the excess is a
straight line, and the first step, the half-width of Wald's interval, lands on the root.

SciPy's root finders need a fixed function. Here each evaluation is an upper bound that depends on
where the fit started, so a point that was outside may prove to be inside.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inner.estimands import FIRST, Constraints, Estimands
from ..numerics.arrays import EPS, Array
from ..numerics.intervals import BOUND, CROSSING, DOMAIN, UNBOUNDED, Interval, merge
from ..numerics.linalg import dot
from .base import Profile

# The two tasks of a search: the lower and the upper end of the same estimand.
_DIRECTIONS = np.array([-1.0, 1.0])
_BOTH_ENDS = np.zeros(2, dtype=int)
# The unit of distance is Wald's half-width. These shares of the estimand's size replace it where
# it does not exist, and cap it where the estimate runs off to infinity.
_UNIT_IF_UNKNOWN = 0.25
_UNIT_AT_INFINITY = 0.5

# An excess this small is a root. The global fit confirms it unless it is lower by a wider margin.
_ROOT_TOLERANCE = 1e-8
_CONFIRMING_MARGIN = 100 * _ROOT_TOLERANCE
# A bracket is closed once its width is within these shares of its distance from the start, of the
# unit of distance, and of the estimand's value.
_WIDTH_BY_DISTANCE = 1e-10
_WIDTH_BY_UNIT = 1e-13
_WIDTH_BY_VALUE = 4 * EPS
# A closed bracket whose inner excess is this close to zero holds a root, whatever lies outside.
_NEARLY_ROOT = 1e-3

# Stepping outwards. The first step is at least this many units, even from next to the level.
_LEAST_FIRST_STEP = 0.05
# A later step is at most a multiple of the distance so far. The multiple starts small, so as not
# to leap over a gap in the set, and grows, so as to reach a far end in few steps.
_FIRST_GROWTH = 2.0
_GROWTH_RATE = 1.3
_MOST_GROWTH = 30.0
# Shrinking. Bisect where the outer excess is too large to interpolate, or one end keeps moving.
_STEEP_EXCESS = 20
_LONGEST_STREAK = 6
# After this many points inside in a row the outer one is fitted again, from a nearer start.
_RETRY_EVERY = 3

# Distances, in units, beyond which an end is infinite: if the constrained fit breaks down there,
# if the profile has levelled off, and in any case, before the arithmetic overflows.
_FAR_IF_FAILING = 1e3
_FAR_IF_LEVEL = 1e6
_FARTHEST = 1e200
# The profile has levelled off if doubling the distance closes less than this share of the gap to
# the level, give or take the error of a fit.
_LEVEL_SLOPE = 1e-5
_FIT_ERROR = 1e-9
# On a pole, rounding the parameters changes an end by this share of its distance from the start.
_POLE_ROUNDING = 1e-6
# An end of an estimand's range that is within this share of the start is taken to be zero.
_ZERO_END = 1e-8
# Safeguards: fits for one end, and separate intervals of one set.
_MOST_FITS = 400
_MOST_INTERVALS = 12
# Starts lie just inside the level: this share of the way along an axis, and its square in ssr.
_AXIS_SHARE = 0.999
_RISE_SHARE = 0.998


class _Starts(NamedTuple):
    """Values of an estimand that are in its set, each with a fit that shows it."""

    values: Array
    ssr: Array
    params: Array

    def pick(self, rows: Array) -> _Starts:
        return _Starts(self.values[rows], self.ssr[rows], self.params[rows])


class _Point(NamedTuple):
    """A distance from the start, towards the end that is sought, and the excess there."""

    distance: float
    excess: float


class _Bracket:
    """The search for one end. The caller fits at `next_distance`, and reports to `update`.

    Attributes
    ----------
    inside, outside, previous
        The farthest point in the set, the nearest beyond it (at infinity until a root is
        bracketed), and the point that was `inside` before.
    params
        The fit at `inside`, from which the next fit starts.
    unit, room
        The expected distance from the estimate to the end, and the distance to a bound.
    streak
        How many points in a row fell inside or, if negative, outside.
    status
        None until the end is found.
    """

    def __init__(self, excess: float, params: Array, unit: float, room: float) -> None:
        self.inside = _Point(0.0, excess)
        self.outside = _Point(np.inf, np.inf)
        self.previous: _Point | None = None
        self.params = params
        self.unit = unit
        self.room = room
        self.growth = _FIRST_GROWTH
        self.streak = 0
        self.is_confirming = False
        self.is_retrying = False
        self.status: str | None = BOUND if room <= 0 else None

    @property
    def is_bracketed(self) -> bool:
        return bool(np.isfinite(self.outside.distance))

    def next_distance(self) -> float:
        if self.is_confirming or self.is_retrying:
            return self.outside.distance
        return self._interpolate() if self.is_bracketed else self._step_outwards()

    def _step_outwards(self) -> float:
        distance, excess = self.inside
        step = self.unit * max(-excess, _LEAST_FIRST_STEP)
        if self.previous is not None:
            slope = (excess - self.previous.excess) / (distance - self.previous.distance)
            step = min(-excess / slope if slope > 0 else np.inf, self.growth * distance)
            self.growth = min(_GROWTH_RATE * self.growth, _MOST_GROWTH)
        return min(distance + step, self.room)

    def _interpolate(self) -> float:
        inside = self.inside
        outside = self.outside
        # The Illinois rule: each time that the same end moves again, the other's weight is halved.
        halvings = max(abs(self.streak) - 1, 0)
        weight = (0.5 if self.streak > 0 else 2.0) ** halvings
        share = inside.excess / (inside.excess - outside.excess * weight)
        if (
            not 0 < share < 1
            or outside.excess > _STEEP_EXCESS
            or abs(self.streak) > _LONGEST_STREAK
        ):
            share = 0.5
        return inside.distance + share * (outside.distance - inside.distance)

    def update(self, point: _Point, params: Array, resolution: float) -> None:
        """Take in a fit. Distances within `resolution` cannot be told apart."""
        was_confirming = self.is_confirming
        was_retrying = self.is_retrying
        self.is_confirming = self.is_retrying = False
        if was_confirming and point.excess > -_CONFIRMING_MARGIN:
            self.status = self._status_when_closed()
        elif abs(point.excess) <= _ROOT_TOLERANCE:
            self.inside = self.outside = point
            self.params = params
            self.is_confirming = True
        elif point.excess < 0:
            self._move_inside(point, params, was_outside=was_confirming or was_retrying)
        else:
            self.outside = point
            self.streak = self.streak if was_retrying else min(self.streak, 0) - 1
        width = self.outside.distance - self.inside.distance
        if self.status is None and width <= _WIDTH_BY_DISTANCE * self.inside.distance + resolution:
            self.is_confirming = True

    def _move_inside(self, point: _Point, params: Array, was_outside: bool) -> None:
        self.previous = self.inside if point.distance > self.inside.distance else None
        self.inside = point
        self.params = params
        self.streak = max(self.streak, 0) + 1
        if was_outside:  # the bracket held no root: step outwards again, with care
            self.outside = self.outside._replace(distance=np.inf)
            self.streak = 0
            self.growth = 1.0
        if point.distance >= self.room:
            self.status = BOUND
        elif point.distance > _FARTHEST * self.unit or self._has_levelled_off():
            self.status = UNBOUNDED
        self.is_retrying = self.streak % _RETRY_EVERY == 0 and self.is_bracketed

    def _has_levelled_off(self) -> bool:
        distance, excess = self.inside
        if self.previous is None or distance < _FAR_IF_LEVEL * self.unit:
            return False
        doublings = np.log2(distance / max(self.previous.distance, 1e-300))
        gain = excess - self.previous.excess
        return bool(gain <= -_LEVEL_SLOPE * excess * doublings + _FIT_ERROR)

    def _status_when_closed(self) -> str:
        if self.inside.excess > -_NEARLY_ROOT:
            return CROSSING
        # The profile stops short of the level: the arithmetic fails, it jumps, or the range ends.
        if self.inside.distance >= _FAR_IF_FAILING * self.unit:
            return UNBOUNDED
        return CROSSING if np.isfinite(self.outside.excess) else DOMAIN

    def result(self) -> tuple[float, str]:
        """The distance to the end and its status; the best guess if the search is unfinished."""
        status = self.status or (CROSSING if self.is_bracketed else UNBOUNDED)
        return (np.inf if status == UNBOUNDED else self.inside.distance), status


def _unit(profile: Profile, estimands: Estimands, level: float, origin: float) -> float:
    """The half-width of Wald's interval or, where that fails, a share of the estimand's size."""
    gradient = np.nan_to_num(estimands.gradient(profile.params, _BOTH_ENDS))
    spread = gradient @ profile.root
    half_width = np.sqrt((dot(spread, spread)[0] + estimands.noise[0]) * (level - profile.ssr))
    size = abs(origin) + dot(np.abs(gradient), np.abs(profile.params))[0]
    if not half_width > 0 or profile.tangent.is_undetermined(gradient)[0]:
        return size * _UNIT_IF_UNKNOWN if size > 0 else 1.0
    if profile.at_infinity and size > 0:
        return min(half_width, size * _UNIT_AT_INFINITY)
    return half_width


def _limits(profile: Profile, estimands: Estimands) -> Array:
    """The estimand's bounds if it is a theta; otherwise the whole line."""
    space = profile.design.space
    index = estimands.parameter[0]
    return np.array([space.lower[index], space.upper[index]] if index >= 0 else [-np.inf, np.inf])


def _waiting(brackets: list[_Bracket]) -> tuple[Array, bool]:
    """The brackets to fit next, and whether globally. Global fits wait, to be made together."""
    unfinished = np.array([bracket.status is None for bracket in brackets])
    local = unfinished & ~np.array([bracket.is_confirming for bracket in brackets])
    return np.flatnonzero(local if local.any() else unfinished), not local.any()


def _is_on_pole(estimands: Estimands, start: Array, brackets: list[_Bracket]) -> Array:
    """The ends that only rounding keeps finite, as that of ``-log(a - 90)`` where a can be 90."""
    params = np.array([start, *(bracket.params for bracket in brackets)])
    gradient = estimands.gradient(params, np.zeros(len(params), dtype=int))
    at_start, *rounding = EPS * dot(np.abs(gradient), np.abs(params))
    distances = np.array([bracket.inside.distance for bracket in brackets])
    least = np.maximum(_POLE_ROUNDING * distances, at_start / _POLE_ROUNDING)
    return np.isfinite(rounding) & (rounding > least)


def _interval_around(
    profile: Profile, estimands: Estimands, level: float, start: _Starts
) -> Interval:
    """The part of the set that holds one start. Its two ends are sought in the same batch."""
    origin = start.values[0]
    limits = _limits(profile, estimands)
    unit = _unit(profile, estimands, level, origin)
    excess = profile.excess(start.ssr, level)[0]
    brackets = [_Bracket(excess, start.params[0], unit, room) for room in np.abs(limits - origin)]
    for _ in range(_MOST_FITS):
        tasks, thorough = _waiting(brackets)
        if not len(tasks):
            break
        distances = np.array([brackets[task].next_distance() for task in tasks])
        values = np.clip(origin + _DIRECTIONS[tasks] * distances, limits[0], limits[1])
        near = np.array([brackets[task].params for task in tasks])
        constraints = Constraints(estimands, _BOTH_ENDS[tasks, None], values[:, None])
        ssr, params = profile.constrained(constraints, near, thorough)
        points = map(_Point, distances, profile.excess(ssr, level))
        resolutions = _WIDTH_BY_UNIT * unit + _WIDTH_BY_VALUE * np.abs(values)
        for task, point, there, resolution in zip(tasks, points, params, resolutions):
            brackets[task].update(point, there, resolution)
    reached, status = zip(*(bracket.result() for bracket in brackets))
    ends = origin + _DIRECTIONS * np.array(reached)
    is_pole = _is_on_pole(estimands, start.params[0], brackets)
    ends[is_pole] = _DIRECTIONS[is_pole] * np.inf
    status = tuple(UNBOUNDED if pole else own for pole, own in zip(is_pole, status))
    if estimands.parameter[0] < 0:
        # Bracketing only closes in on the end of a range, which is most often zero.
        ends[np.isin(status, (BOUND, DOMAIN)) & (np.abs(ends) < _ZERO_END * abs(origin))] = 0.0
    return Interval(float(ends[0]), float(ends[1]), *status)


def _known_values(profile: Profile, estimands: Estimands, level: float) -> _Starts:
    """The estimate, fits over the region, and the ends of the axes of their ellipsoids of beta."""
    fits = profile.fits_within(level)
    axes = _AXIS_SHARE * np.sqrt(level - fits.ssr)[:, None, None] * fits.root.swapaxes(1, 2)
    if estimands.is_affine:  # only the direction in which the estimand changes most is needed
        gradient = estimands.gradient(fits.params, FIRST)[:, : estimands.n_linear]
        along = (axes @ gradient[..., None])[..., 0]
        axes = (along / np.sqrt(dot(along, along))[:, None])[:, None] @ axes
    moves = np.nan_to_num(np.concatenate([axes, -axes], axis=1))
    moved = np.repeat(fits.params, moves.shape[1], axis=0)
    moved[:, : estimands.n_linear] += moves.reshape(len(moved), estimands.n_linear)
    moved_ssr = np.repeat((1 - _RISE_SHARE) * fits.ssr + _RISE_SHARE * level, moves.shape[1])
    moved_ssr = profile.surface.objective(moved, moved_ssr)
    moved = moved[moved_ssr <= level]
    moved_ssr = moved_ssr[moved_ssr <= level]
    params = np.r_[profile.params[None], fits.params, moved]
    return _Starts(estimands.value(params, FIRST), np.r_[profile.ssr, fits.ssr, moved_ssr], params)


def bracketed_set(profile: Profile, estimands: Estimands, level: float) -> list[Interval]:
    """A single estimand's set, which may be in pieces.

    The ends are bracketed from the estimate, and then from the best-fitting known value that no
    interval holds yet.
    """
    known = _known_values(profile, estimands, level)
    found = []
    uncovered = np.isfinite(known.values)
    for _ in range(_MOST_INTERVALS):
        if not uncovered.any():
            break
        best = np.where(uncovered, known.ssr, np.inf).argmin(axis=0, keepdims=True)
        interval = _interval_around(profile, estimands, level, known.pick(best))
        found.append(interval)
        uncovered &= (known.values < interval.lower) | (known.values > interval.upper)
        uncovered[best] = False
    return merge(found)
