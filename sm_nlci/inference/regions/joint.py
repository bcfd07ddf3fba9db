"""Joint confidence regions, and their outlines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from ...exceptions import NotApplicableError
from ...inner.estimands import FIRST
from ...numerics.arrays import Array, evenly
from ...numerics.contours import outlines
from ...numerics.roots import find_roots, level_set
from ...profile.one_theta import OneThetaProfile
from ..fitted_model import FittedModel
from ..methods.base import Method
from ..methods.profile import set_at_level
from ..options import user_call
from ..requests import read_values
from ..targets import Target


@dataclass(frozen=True)
class JointRegion:
    """The points at which a method's joint test does not reject."""

    fit: FittedModel
    targets: Sequence[Target]
    alpha: float
    method: Method
    options: dict[str, Any]

    @cached_property
    @user_call
    def window(self) -> Array:
        """Lower and upper limits to show of each target: infinite unless the region goes on."""
        window = np.array([[-np.inf] * 2, [np.inf] * 2])
        points = np.concatenate([*self.curves, self.estimate[None]])
        shift, size = [target.shift for target in self.targets], np.ptp(points, axis=0)
        cutoff = self.fit.cutoff(self.alpha, 2)
        for side, j in np.ndindex(2, 2):
            edge = (np.max if side else np.min)(points[:, j])
            beyond = points[points[:, j] == edge].mean(axis=0)
            beyond[j] += (2 * side - 1) * 0.01 * size[j]
            if self._excess(beyond[None] - shift)[0] < -0.02:
                window[side, j] = edge - (2 * side - 1) * 0.01 * size[j]
            # Near a pole the region may go on along a line too thin to find.
            half = self.fit.standard_errors(self.targets[j].gradient) * np.sqrt(cutoff)
            if abs(edge - self.estimate[j]) > 100 * half > 0:
                window[side, j] = self.estimate[j] + (2 * side - 1) * 5 * half
        return window

    def pvalues(self, points: Array) -> Array:
        return self.method.test(self.fit, self.targets, points, **self.options).pvalue

    @user_call
    def contains(self, point: Any) -> bool:
        return bool(self.pvalues(read_values(self.targets, point))[0] > self.alpha)

    def _excess(self, points: Array) -> Array:
        if not len(points):
            return np.zeros(0)
        pvalues = np.nan_to_num(self.pvalues(points))
        return special.ndtri(np.maximum(pvalues, 1e-100) / 2) / special.ndtri(self.alpha / 2) - 1

    @property
    def estimate(self) -> Array:
        return np.array([target.estimate + target.shift for target in self.targets])

    @cached_property
    @user_call
    def curves(self) -> list[Array]:
        """Closed curves in users' units. An unbounded region is cut off at a window's edge."""
        if len(self.targets) != 2:
            raise NotApplicableError(
                f"Only a region of two targets has an outline; this has {len(self.targets)}."
            )
        first, second = self.targets
        slots = [slot for slot in (0, 1) if self._has_ridge(slot)]
        if slots:
            is_interval = self.method.has_interval_slices
            trace = self._by_slices if is_interval else self._along_ridge
            grids = self._thetas(slots[0], 20 if self.method.is_dear else 150)
            found = [curve for grid in grids for curve in trace(slots[0], grid)]
        else:
            found = self._by_grid()
        return [curve + [first.shift, second.shift] for curve in found]

    def _has_ridge(self, slot: int) -> bool:
        """Whether one target is theta, and the region follows the other's estimate at each."""
        theta, other = self.targets[slot], self.targets[1 - slot].function
        return (
            not self.method.is_elliptic
            and self.fit.profile.scan is not None
            and theta.theta_index is not None
            and other.is_affine
            and bool(other.uses_beta[0])
        )

    def _ridge(self, slot: int, t: Array) -> tuple[Array, Array]:
        """At each theta, the other target's estimate and the usual half-width."""
        fit, other = self.fit, self.targets[1 - slot].function
        centre, error = other.moments(fit.profile.fits(t[:, None]), FIRST)
        return centre, error * np.sqrt(fit.variance * fit.cutoff(self.alpha, 2))

    def _thetas(self, slot: int, size: int) -> list[Array]:
        """Values of theta over the whole region, split where the ridge passes through a pole."""
        fit, path = self.fit, self.fit.path
        inflation = fit.inflation(np.array([target.gradient for target in self.targets])).max()
        cutoff = fit.cutoff(self.alpha / 50, 2) * (1 + fit.is_robust * inflation)
        grid = path.grid(fit.level(cutoff), size)
        if self.method.accepts_poor_fits:
            grid = np.union1d(grid, path.grid(fit.level(100 * cutoff), size))
        if np.isinf(path.scan.limits).any():
            reach = self._reach(path)
            grid = np.unique(grid.clip(path.scan.estimate - reach, path.scan.estimate + reach))
        centre, half = self._ridge(slot, grid)
        grid, centre, half = (part[np.isfinite(centre)] for part in (grid, centre, half))
        is_far = half > 30 * self._ridge(slot, fit.profile.theta)[1]
        poles = (
            is_far[1:]
            & is_far[:-1]
            & (centre[1:] * centre[:-1] < 0)
            & (0 not in fit.design.break_forms)
        )
        return [part for part in np.split(grid, np.flatnonzero(poles) + 1) if len(part) > 1]

    def _along_ridge(self, slot: int, grid: Array) -> list[Array]:
        """Marching squares, in coordinates that keep a thin, curved region in sight."""

        def placed(points: Array) -> Array:
            centre, half = self._ridge(slot, points[:, 0])
            return np.c_[points[:, 0], centre + points[:, 1] * half][:, :: 1 - 2 * slot]

        across = np.sinh(np.linspace(-3.5, 3.5, 13 if self.method.is_dear else 61)) / 2
        found = outlines(lambda at: self._excess(placed(at)), grid, across)
        return [placed(curve) for curve in found]

    def _reach(self, path: OneThetaProfile) -> float:
        """How far from the estimate to follow a region that may be unbounded in theta."""
        cutoff, distances = self.fit.cutoff(self.alpha, 2), []
        for level, factor in ((cutoff, 2.0), (1.0, 3 * np.sqrt(cutoff))):
            ends = np.ravel([part[:2] for part in path.theta_set(0, self.fit.level(level))])
            distances += list(factor * np.abs(ends[np.isfinite(ends)] - path.scan.estimate))
        return max(distances, default=np.inf)

    def _by_slices(self, slot: int, grid: Array) -> list[Array]:
        """At each theta, the region is an interval around the ridge."""
        path, other = self.fit.path, self.targets[1 - slot].function
        tolerance = self.method.tolerance

        def excess(t: Array, value: Array) -> Array:
            return self._excess(np.c_[t, value][:, :: 1 - 2 * slot])

        middle = partial(self._ridge, slot)
        spans = level_set(
            lambda t: excess(t, middle(t)[0]),
            grid,
            excess(grid, middle(grid)[0]),
            (grid[0], grid[-1]),
            tolerance,
        )
        curves = []
        for low, high, *_ in spans:
            kinks = np.r_[grid, other.kinks(0, FIRST)]
            kinks = np.sort(kinks[(kinks > low) & (kinks < high)])
            crowded = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 41)) ** 2
            t = np.union1d(
                crowded.clip(low, high), kinks[evenly(len(kinks), 200 if path.scan.jumps else 60)]
            )
            centre, half = middle(t)
            t, centre, half = (np.r_[part, part[::-1]] for part in (t, centre, half))
            half[len(t) // 2 :] *= -1
            reach = np.full(len(t), 1.3)
            for _ in range(4):
                outer = excess(t, centre + reach * half)
                reach[outer <= 0] *= 2.5
                if (outer > 0).all():
                    break
            share = find_roots(
                lambda s, i, t=t, c=centre, h=half: excess(t[i], c[i] + s * h[i]),  # type: ignore[misc]
                0 * reach,
                reach,
                np.minimum(excess(t, centre), 0),
                outer,
                tolerance,
            )
            curve = np.c_[t, centre + share * half][:, :: 1 - 2 * slot]
            curves.append(np.r_[curve, curve[:1]])
        return curves

    def _by_grid(self) -> list[Array]:
        """Marching squares, in coordinates sheared so that a Wald region is not a thin diagonal."""
        fit, targets = self.fit, self.targets
        centre = np.array([target.estimate for target in targets])
        gradient = np.array([target.gradient for target in targets])
        covariance, radius = fit.covariance(gradient), np.sqrt(fit.cutoff(self.alpha, 2))
        is_regular = np.diag(covariance).all() and not fit.tangent.is_undetermined(gradient).any()
        shear = covariance[0, 1] / covariance[0, 0] if is_regular else 0.0
        half = radius * np.sqrt(np.abs(np.diag(covariance) - [0, shear * covariance[0, 1]]))
        box = 1.2 * np.array([-half, half])
        if not self.method.is_elliptic:
            level = fit.level(fit.cutoff(self.alpha, 2))
            for j, target in enumerate(targets):
                ends = np.array([i[:2] for i in set_at_level(fit, target, level).intervals]).ravel()
                ends = 1.05 * (ends[np.isfinite(ends)] - centre[j])
                if j == 0 or not is_regular:
                    cap = 30 * half[j] if is_regular else np.inf
                    box[:, j] = np.clip(
                        [ends.min(initial=box[0, j]), ends.max(initial=box[1, j])], -cap, cap
                    )
                elif np.ptp(ends if len(ends) else [0]) > 4 * radius * np.sqrt(covariance[1, 1]):
                    shear, box[:, 1] = (
                        0.0,
                        radius * np.sqrt(covariance[1, 1]) * np.array([-1.2, 1.2]),
                    )
        box = np.where(box == 0, np.array([[-0.1], [0.1]]) * (np.abs(centre) + (centre == 0)), box)

        def placed(points: Array) -> Array:
            return centre + np.c_[points[:, 0], points[:, 1] + shear * points[:, 0]]

        for _ in range(5):  # widen each side that the region still touches
            u, v = np.linspace(box[0], box[1], 41).T
            sides = [[np.c_[0 * v + u[i], v], np.c_[u, 0 * u + v[i]]] for i in (0, -1)]
            touched = (
                (self._excess(placed(np.reshape(sides, (-1, 2)))) <= 0)
                .reshape(2, 2, -1)
                .any(axis=2)
            )
            if not touched.any():
                break
            box = np.where(touched, 1.7 * box, box)
        size = 20 if self.method.is_dear else 40
        u, v = (
            np.union1d(
                np.linspace(low, high, size),
                np.linspace(max(low, -1.5 * h), min(high, 1.5 * h), size + 1),
            )
            for low, high, h in zip(*box, half)
        )
        return [
            placed(curve) for curve in outlines(lambda points: self._excess(placed(points)), u, v)
        ]
