"""The outline of a joint region of two targets.

A confidence region is often thin, slanted or curved, and would slip between the points of a plain
grid. So it is traced in a chart: a map from a rectangle of coordinates to the plane, under which
the region is roughly round. A chart supplies the map and a grid; marching squares does the rest.

- `_RidgeChart` serves when one target is the only theta and the other is linear in beta. The
  region then follows a ridge: the other target's estimate at each theta. If at ``t = 6`` that
  estimate is 1.5 and its half-width 0.4, the coordinates (6, -0.5) stand for the point (6, 1.3).
- `_ShearedChart` serves for any other pair. It straightens the Wald ellipse.

`_trace_slices` is a short cut on the ridge, for methods whose region is one interval at each theta.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...inner.estimands import FIRST
from ...numerics.arrays import Array, evenly
from ...numerics.contours import outlines
from ...numerics.roots import find_roots, level_set
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..methods.profile import set_at_level
from ..targets import Target

# From rows of points in the plane to values that are not positive within the region.
Excess = Callable[[Array], Array]

# Grid sizes: usual, and where each point costs a simulation. A piece between points is missed.
_ALONG_RIDGE, _ALONG_RIDGE_COARSE = 150, 20
_ACROSS_RIDGE, _ACROSS_RIDGE_COARSE = 61, 13
_SHEARED_SIDE, _SHEARED_SIDE_COARSE = 40, 20

# Across the ridge the grid is sinh(s) / 2 half-widths for |s| up to this: dense near the ridge,
# and reaching 8 half-widths.
_ACROSS_REACH = 3.5
# Another method's region may be larger than the profile's. So theta covers the profile set at a
# much smaller alpha, and for a method that accepts poor fits a multiple of that cutoff.
_ALPHA_DIVISOR, _POOR_FIT_FACTOR = 50, 100
# An unbounded theta is followed to twice its farthest finite end, or to this many half-widths.
_END_MULTIPLE, _HALF_WIDTH_MULTIPLE = 2.0, 3
# The ridge has a pole where it changes sign and is this many times wider than at the estimate.
_POLE_WIDTH = 30

# Slices of each piece: some crowded towards its tips, and more at the grid's points and at kinks.
# A threshold's outline has a corner at every knot, and gets more of those.
_CROWDED_SLICES, _KINK_SLICES, _JUMP_SLICES = 41, 60, 200
# The end of a slice is bracketed from a little beyond the usual half-width, in growing steps.
_FIRST_BRACKET, _BRACKET_GROWTH, _BRACKET_TRIES = 1.3, 2.5, 4

# The sheared box starts with a margin around the Wald ellipse and the targets' profile sets.
_WALD_MARGIN, _PROFILE_MARGIN = 1.2, 1.05
# In Wald half-widths: the most that a profile set may stretch the box, lest the grid grow too
# coarse; the length of the second target's set beyond which the ellipse's slant is no guide; and
# the core of the box, which has a grid of its own.
_LONGEST_SIDE, _UNLIKE_ELLIPSE, _CORE = 30, 4, 1.5
# A side with no standard error to go by is this share of the estimate.
_FALLBACK_SIDE = 0.1
# A side that the region touches at one of its probes moves out; at last the region is cut off.
_SIDE_PROBES, _BOX_GROWTH, _BOX_TRIES = 41, 1.7, 5


def trace(
    excess: Excess, fit: FittedModel, targets: Sequence[Target], alpha: float, method: Method
) -> list[Array]:
    """The closed curves on which `excess` is zero, in working units."""
    slot = _theta_slot(fit, targets)
    if slot is None or method.is_elliptic:
        return _trace_grids(_ShearedChart(excess, fit, targets, alpha, method))
    chart = _RidgeChart(excess, fit, targets, alpha, method, slot)
    return _trace_slices(chart) if method.has_interval_slices else _trace_grids(chart)


def _theta_slot(fit: FittedModel, targets: Sequence[Target]) -> int | None:
    """Which target is the only theta, if the other is linear in beta."""
    if fit.profile.scan is None or fit.profile.surface is not fit.profile.problem:
        return None
    for slot in (0, 1):
        other = targets[1 - slot].function
        if targets[slot].theta_index is not None and other.is_affine and other.uses_beta[0]:
            return slot
    return None


class _Chart(ABC):
    """Coordinates for the plane of two targets, and grids in them that cover the region."""

    def __init__(
        self,
        excess: Excess,
        fit: FittedModel,
        targets: Sequence[Target],
        alpha: float,
        method: Method,
    ) -> None:
        self.excess, self.fit, self.alpha, self.method = excess, fit, alpha, method
        self.targets, self.cutoff = targets, fit.cutoff(alpha, 2)
        self.gradient = np.array([target.gradient for target in targets])

    @abstractmethod
    def to_plane(self, coordinates: Array) -> Array:
        """The values of the two targets at each row of coordinates."""

    @abstractmethod
    def grids(self) -> list[tuple[Array, Array]]:
        """The values of the two coordinates, for each rectangle."""

    def excess_at(self, coordinates: Array) -> Array:
        return self.excess(self.to_plane(coordinates))


def _trace_grids(chart: _Chart) -> list[Array]:
    curves = [curve for u, v in chart.grids() for curve in outlines(chart.excess_at, u, v)]
    return [chart.to_plane(curve) for curve in curves]


class _RidgeChart(_Chart):
    """Theta, and the distance from the ridge in half-widths. Theta is the target in `slot`."""

    def __init__(
        self,
        excess: Excess,
        fit: FittedModel,
        targets: Sequence[Target],
        alpha: float,
        method: Method,
        slot: int,
    ) -> None:
        super().__init__(excess, fit, targets, alpha, method)
        self.slot, self.other = slot, targets[1 - slot].function

    def ridge(self, t: Array) -> tuple[Array, Array]:
        """At each theta, the other target's estimate and its Wald half-width."""
        centre, error = self.other.moments(self.fit.profile.fits(t[:, None]), FIRST)
        return centre, error * np.sqrt(self.fit.dispersion * self.cutoff)

    def pair(self, t: Array, value: Array) -> Array:
        """Points of the plane, in the order of the targets."""
        return np.c_[t, value] if self.slot == 0 else np.c_[value, t]

    def to_plane(self, coordinates: Array) -> Array:
        t, across = coordinates.T
        centre, half = self.ridge(t)
        return self.pair(t, centre + across * half)

    def grids(self) -> list[tuple[Array, Array]]:
        size = _ACROSS_RIDGE_COARSE if self.method.is_dear else _ACROSS_RIDGE
        across = np.sinh(np.linspace(-_ACROSS_REACH, _ACROSS_REACH, size)) / 2
        return [(t, across) for t in self._split_at_poles(self._thetas()) if len(t) > 1]

    def _thetas(self) -> Array:
        """Values of theta over the whole region."""
        fit, path = self.fit, self.fit.profile
        size = _ALONG_RIDGE_COARSE if self.method.is_dear else _ALONG_RIDGE
        inflation = fit.inflation(self.gradient).max()
        cutoff = fit.cutoff(self.alpha / _ALPHA_DIVISOR, 2) * (1 + fit.is_robust * inflation)
        t = path.grid(fit.level(cutoff), size)
        if self.method.accepts_poor_fits:
            t = np.union1d(t, path.grid(fit.level(_POOR_FIT_FACTOR * cutoff), size))
        if np.isinf(fit.path.scan.limits).any():
            reach = self._reach()
            t = np.unique(t.clip(path.theta[0] - reach, path.theta[0] + reach))
        return t

    def _reach(self) -> float:
        """How far from the estimate to follow a region that may be unbounded in theta."""
        path, distances = self.fit.profile, []
        # A rise of 1 is about one standard error away, and may be reached where the cutoff is not.
        multiples = (self.cutoff, _END_MULTIPLE), (1.0, _HALF_WIDTH_MULTIPLE * np.sqrt(self.cutoff))
        for rise, multiple in multiples:
            ends = np.ravel([part[:2] for part in path.theta_set(0, self.fit.level(rise))])
            distances += list(multiple * np.abs(ends[np.isfinite(ends)] - path.theta[0]))
        return max(distances, default=np.inf)

    def _split_at_poles(self, t: Array) -> list[Array]:
        """Runs of theta along which the ridge does not pass through infinity."""
        centre, half = self.ridge(t)
        t, centre, half = (part[np.isfinite(centre)] for part in (t, centre, half))
        if 0 in self.fit.design.break_forms:
            return [t]
        is_wide = half > _POLE_WIDTH * self.ridge(self.fit.profile.theta)[1]
        poles = is_wide[1:] & is_wide[:-1] & (centre[1:] * centre[:-1] < 0)
        return np.split(t, np.flatnonzero(poles) + 1)


def _trace_slices(chart: _RidgeChart) -> list[Array]:
    """Find the stretches of the ridge that are inside, then both ends of slices across each.

    This tests a few points for each theta where marching squares tests 61. On 40 to 60 rows,
    marching squares took 2.5 times as long for a threshold, and over 3 times as long for CLR.
    """

    def excess_on_ridge(t: Array) -> Array:
        return chart.excess(chart.pair(t, chart.ridge(t)[0]))

    curves = []
    for grid, _ in chart.grids():
        values, limits = excess_on_ridge(grid), (grid[0], grid[-1])
        for piece in level_set(excess_on_ridge, grid, values, limits, chart.method.tolerance):
            curve = _slice_ends(chart, _slice_places(chart, grid, piece.lower, piece.upper))
            curves.append(np.r_[curve, curve[:1]])
    return curves


def _slice_places(chart: _RidgeChart, grid: Array, low: float, high: float) -> Array:
    """The thetas at which to slice the piece from `low` to `high`."""
    kinks = np.r_[grid, chart.other.kinks(0, FIRST)]
    kinks = np.sort(kinks[(kinks > low) & (kinks < high)])
    most = _JUMP_SLICES if chart.fit.path.scan.jumps else _KINK_SLICES
    crowded = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, _CROWDED_SLICES)) ** 2
    return np.union1d(crowded.clip(low, high), kinks[evenly(len(kinks), most)])


def _slice_ends(chart: _RidgeChart, t: Array) -> Array:
    """The upper end of the slice at each theta, and then the lower ends on the way back."""
    centre, half = chart.ridge(t)
    t, centre, half = np.r_[t, t[::-1]], np.r_[centre, centre[::-1]], np.r_[half, -half[::-1]]
    every = np.arange(len(t))

    def excess(across: Array, tasks: Array) -> Array:
        return chart.excess(chart.pair(t[tasks], centre[tasks] + across * half[tasks]))

    inner, outer = np.zeros(len(t)), np.full(len(t), _FIRST_BRACKET)
    for _ in range(_BRACKET_TRIES):
        at_outer = excess(outer, every)
        outer[at_outer <= 0] *= _BRACKET_GROWTH
        if (at_outer > 0).all():
            break
    at_inner = np.minimum(excess(inner, every), 0)  # at a tip, rounding may leave it just outside
    across = find_roots(excess, inner, outer, at_inner, at_outer, chart.method.tolerance)
    return chart.pair(t, centre + across * half)


class _ShearedChart(_Chart):
    """Distances from the estimate: the first target's, and the second's less its regression on it.

    `box` has the lower limits of the two coordinates in its first row, and the upper in its second.
    """

    def __init__(
        self,
        excess: Excess,
        fit: FittedModel,
        targets: Sequence[Target],
        alpha: float,
        method: Method,
    ) -> None:
        super().__init__(excess, fit, targets, alpha, method)
        self.centre = np.array([target.estimate for target in targets])
        covariance, radius = fit.covariance(self.gradient), np.sqrt(self.cutoff)
        variances = np.diag(covariance)
        is_regular = variances.all() and not fit.tangent.is_undetermined(self.gradient).any()
        self.shear = covariance[0, 1] / variances[0] if is_regular else 0.0
        self.half = radius * np.sqrt(np.abs(variances - [0, self.shear * covariance[0, 1]]))
        self.box = _WALD_MARGIN * np.array([-self.half, self.half])
        if method.is_elliptic:
            return
        if is_regular:
            self._stretch(0, _LONGEST_SIDE * self.half[0])
            self._drop_misleading_shear(radius * np.sqrt(variances[1]))
        else:
            self._stretch(0, np.inf)
            self._stretch(1, np.inf)

    def _profile_ends(self, j: int) -> Array:
        """The finite ends of a target's profile set, from its estimate and with a margin."""
        found = set_at_level(self.fit, self.targets[j], self.fit.level(self.cutoff))
        ends = np.ravel([interval[:2] for interval in found.intervals])
        return _PROFILE_MARGIN * (ends[np.isfinite(ends)] - self.centre[j])

    def _stretch(self, j: int, cap: float) -> None:
        """Take a target's profile set into the box, as far as `cap`."""
        ends = np.r_[self._profile_ends(j), self.box[:, j]]
        self.box[:, j] = np.clip([ends.min(), ends.max()], -cap, cap)

    def _drop_misleading_shear(self, wald_half: float) -> None:
        ends = self._profile_ends(1)
        if len(ends) and np.ptp(ends) > _UNLIKE_ELLIPSE * wald_half:
            self.shear = 0.0
            self.box[:, 1] = wald_half * np.array([-_WALD_MARGIN, _WALD_MARGIN])

    def to_plane(self, coordinates: Array) -> Array:
        u, v = coordinates.T
        return self.centre + np.c_[u, v + self.shear * u]

    def grids(self) -> list[tuple[Array, Array]]:
        size = _SHEARED_SIDE_COARSE if self.method.is_dear else _SHEARED_SIDE
        u, v = (
            np.union1d(
                np.linspace(low, high, size),
                np.linspace(max(low, -core), min(high, core), size + 1),
            )
            for low, high, core in zip(*self._enclosing_box(), _CORE * self.half)
        )
        return [(u, v)]

    def _enclosing_box(self) -> Array:
        """The box, with each side moved out until the region no longer touches it."""
        fallback = _FALLBACK_SIDE * (np.abs(self.centre) + (self.centre == 0))
        box = np.where(self.box == 0, [-fallback, fallback], self.box)
        for _ in range(_BOX_TRIES):
            u, v = np.linspace(box[0], box[1], _SIDE_PROBES).T
            sides = [
                [np.c_[np.full_like(v, u[end]), v], np.c_[u, np.full_like(u, v[end])]]
                for end in (0, -1)
            ]
            is_inside = self.excess_at(np.reshape(sides, (-1, 2))) <= 0
            touched = is_inside.reshape(2, 2, -1).any(axis=2)
            if not touched.any():
                break
            box = np.where(touched, _BOX_GROWTH * box, box)
        return box
