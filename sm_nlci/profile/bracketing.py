"""Find the end of a target's set by walking outwards on its profile."""

from __future__ import annotations

import numpy as np

from ..inner.estimands import FIRST, Constraints, Estimands
from ..numerics.arrays import EPS, Array
from ..numerics.intervals import BOUND, CROSSING, UNBOUNDED, Interval, merge
from ..numerics.linalg import dot
from .base import Profile

_CLOSE = 1e-8
# An end is unbounded if the profile has levelled off this many first steps from the start.
_FAR = 1e6


class _Bracket:
    """One end. `inside` and `outside` are distances from the start, in the walk's direction."""

    def __init__(self, excess: float, params: Array, stride: float, room: float) -> None:
        self.inside, self.f_in, self.params = 0.0, excess, params
        self.outside, self.f_out = np.inf, np.inf
        self.previous: tuple[float, float] | None = None
        self.stride, self.room, self.growth = stride, room, 2.0
        self.streak, self.is_confirming, self.is_retrying = 0, False, False
        self.status: str | None = BOUND if room <= 0 else None

    def propose(self) -> float:
        if self.is_confirming or self.is_retrying:
            return self.outside
        if np.isinf(self.outside):
            ahead = self.stride * max(-self.f_in, 0.05)
            if self.previous is not None:
                slope = (self.f_in - self.previous[1]) / (self.inside - self.previous[0])
                ahead = min(-self.f_in / slope if slope > 0 else np.inf, self.growth * self.inside)
                self.growth = min(1.3 * self.growth, 30.0)
            return min(self.inside + ahead, self.room)
        share = self.f_in / (self.f_in - self.f_out * 0.5 ** max(self.streak - 1, 0))
        if self.streak < -1:
            share = self.f_in / (self.f_in - self.f_out * 2.0 ** (-self.streak - 1))
        if not 0 < share < 1 or self.f_out > 20 or abs(self.streak) > 6:
            share = 0.5
        return self.inside + share * (self.outside - self.inside)

    def learn(self, distance: float, excess: float, params: Array, resolution: float) -> None:
        confirmed, retried = self.is_confirming, self.is_retrying
        self.is_confirming = self.is_retrying = False
        if confirmed and excess > -100 * _CLOSE:
            self._stop()
        elif abs(excess) <= _CLOSE:
            self.inside = self.outside = distance
            self.f_in, self.f_out, self.params, self.is_confirming = excess, excess, params, True
        elif excess < 0:
            self.previous = (self.inside, self.f_in) if distance > self.inside else None
            self.inside, self.f_in, self.params = distance, excess, params
            self.streak = max(self.streak, 0) + 1
            if confirmed or retried:
                self.outside, self.streak, self.growth = np.inf, 0, 1.0
            self._check_for_no_end()
            # The point outside may only have been reached from too far away.
            self.is_retrying = self.streak % 3 == 0 and np.isfinite(self.outside)
        else:
            self.outside, self.f_out = distance, excess
            self.streak = self.streak if retried else min(self.streak, 0) - 1
        if self.status is None and self.outside - self.inside <= 1e-10 * self.inside + resolution:
            self.is_confirming = True

    def _check_for_no_end(self) -> None:
        if self.inside >= self.room:
            self.status = BOUND
        elif self.inside > 1e200 * self.stride or self._has_levelled_off(_FAR):
            self.status = UNBOUNDED

    def _has_levelled_off(self, distance: float) -> bool:
        if self.previous is None or self.inside < distance * self.stride:
            return False
        doublings = np.log2(self.inside / max(self.previous[0], 1e-300))
        return bool(self.f_in - self.previous[1] <= -1e-5 * self.f_in * doublings + 1e-9)

    def _stop(self) -> None:
        if np.isfinite(self.f_out) and self.inside < 1e3 * self.stride or self.f_in > -1e-3:
            self.status = CROSSING
        else:  # the profile stops below the level: the target's range ends, or the arithmetic's
            self.status = UNBOUNDED if self.inside >= 1e3 * self.stride else BOUND


def bracket_ends(
    profile: Profile,
    estimands: Estimands,
    which: Array,
    directions: Array,
    levels: Array,
    start: tuple[Array, Array, Array],
) -> tuple[Array, list[str]]:
    """The end of each task's set and its status.

    `start` holds, for each task, a value in the set, its sum of squares and its parameters.
    """
    origin, ssr, params = start
    gradient = np.nan_to_num(estimands.gradient(profile.params, which))
    spread = gradient @ profile.tangent.root
    stride = np.sqrt((dot(spread, spread) + estimands.noise[which]) * (levels - profile.ssr))
    size = np.abs(origin) + dot(np.abs(gradient), np.abs(profile.params))
    doubtful = ~(stride > 0) | profile.tangent.is_undetermined(gradient)
    stride = np.where(doubtful, np.where(size > 0, size / 4, 1.0), stride)
    if profile.at_infinity:
        stride = np.where(size > 0, np.minimum(stride, size / 2), stride)
    room, space = np.full(len(origin), np.inf), profile.design.space
    for task in np.flatnonzero(estimands.parameter[which] >= 0):
        limit = (space.upper if directions[task] > 0 else space.lower)[
            estimands.parameter[which[task]]
        ]
        room[task] = abs(limit - origin[task])

    brackets = list(map(_Bracket, profile.excess(ssr, levels), params, stride, room))
    for _ in range(400):
        for thorough in (False, True):
            tasks = np.flatnonzero(
                [w.status is None and w.is_confirming == thorough for w in brackets]
            )
            if len(tasks):
                break
        else:
            break
        distances = np.array([brackets[task].propose() for task in tasks])
        values = origin[tasks] + directions[tasks] * distances
        for i, k in enumerate(estimands.parameter[which[tasks]]):
            values[i] = np.clip(values[i], space.lower[k], space.upper[k]) if k >= 0 else values[i]
        near = np.array([brackets[task].params for task in tasks])
        constraints = Constraints(estimands, which[tasks, None], values[:, None])
        found, there = profile.constrained(constraints, near, thorough)
        excess = profile.excess(found, levels[tasks])
        for i, task in enumerate(tasks):
            resolution = 1e-13 * stride[task] + 4 * EPS * abs(values[i])
            brackets[task].learn(distances[i], excess[i], there[i], resolution)
    status = [w.status or (UNBOUNDED if np.isinf(w.outside) else CROSSING) for w in brackets]
    reached = [np.inf if s == UNBOUNDED else w.inside for w, s in zip(brackets, status)]
    ends = origin + directions * np.array(reached)
    # A walk only closes in on the end of a target's range, which is most often zero.
    is_zero = np.equal(status, BOUND) & (np.abs(ends) < 1e-8 * np.abs(origin))
    return np.where(is_zero & (estimands.parameter[which] < 0), 0.0, ends), status


def bracketed_set(profile: Profile, estimands: Estimands, level: float) -> list[Interval]:
    """A single target's set: walks from the estimate, and from any other value known to fit."""
    fits = profile.fits_within(level)
    # Each fit, and the ends of the axes of its ellipsoid of coefficients.
    reach = 0.999 * np.sqrt(level - fits.ssr)[:, None, None] * fits.root.swapaxes(1, 2)
    if estimands.is_affine:
        gradient = estimands.gradient(fits.params, FIRST)[:, : estimands.n_linear]
        along = (reach @ gradient[..., None])[..., 0]
        reach = (along / np.sqrt(dot(along, along))[:, None])[:, None] @ reach
    moves = np.nan_to_num(np.concatenate([reach, -reach], axis=1))
    seeds = np.repeat(fits.params, moves.shape[1], axis=0)
    seeds[:, : estimands.n_linear] += moves.reshape(len(seeds), estimands.n_linear)
    seeds = np.r_[profile.params[None], fits.params, seeds]
    ssr = np.r_[profile.ssr, fits.ssr, np.repeat(0.002 * fits.ssr + 0.998 * level, moves.shape[1])]
    values = estimands.value(seeds, FIRST)

    found: list[Interval] = []
    waiting = np.isfinite(values)
    for _ in range(12):
        if not waiting.any():
            break
        seed = np.where(waiting, ssr, np.inf).argmin().repeat(2)
        ends, status = bracket_ends(
            profile,
            estimands,
            np.zeros(2, dtype=int),
            np.array([-1.0, 1.0]),
            np.full(2, level),
            (values[seed], ssr[seed], seeds[seed]),
        )
        found.append(Interval(float(ends[0]), float(ends[1]), *status))
        waiting &= (values < ends[0]) | (values > ends[1])
        waiting[seed] = False
    return merge(found)
