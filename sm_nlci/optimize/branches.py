"""Equivalent solutions of any form, found by fitting the model to its own fitted curve.

In the thermal response ``r * exp(e * u) / (1 + exp(eh * (u - u0)))``, the pair (e - eh, -eh) gives
the same curve as (e, eh), with another r. No change of sign or exchange of `symmetry` shows that.
But with the fitted curve as the response, both pairs fit exactly, so descents from many starts find
the second. One of the two becomes the estimate, and the range of theta is cut between them: here at
eh = 0.

Two branches may also share only some of their curves. In ``c + (d - c) / (1 + (x / e)**b)**f``, a
negative b with c and d exchanged gives the same curve if f is 1, and a slightly different one
otherwise. Such a rival fits nearly as well, and would put the values of c into the set for d. It is
cut off too, and the summary says so.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..design.design import Design
from ..design.space import Space
from ..design.trials.values import trial_values
from ..inner.base import Surface
from ..inner.least_squares import LeastSquares
from ..inner.tangent import Tangent
from ..numerics.arrays import Array
from .descent import descend
from .multistart import coarsened, screen
from .symmetry import phases_of

# Enough rows to tell two curves apart.
_ROWS = 200
# The trial values, the starts chosen among them, and the further starts for each change of sign.
_TRIALS = 256
_STARTS = 12
_STARTS_PER_SIGN = 3
# Steps from every start, and from those that have come near the curve.
_FIRST_STEPS = 12
_MORE_STEPS = 60
_COME_NEAR = 100
# A rival matters if it is within this many error variances, a 99.9% set's rise. It is the same
# curve within the second number.
_MATTERS = 11.0
_SAME_CURVE = 1e-9
# Values that agree to this share are equal. A descent to an exact fit leaves far less.
_SAME_VALUE = 1e-4
# The places between two solutions at which to look for a worse fit that parts them.
_BETWEEN = np.linspace(0, 1, 9)[1:-1, None]
# A theta is loose if its standard error is this many times its size, as on a ridge to infinity.
_LOOSE = 10
# The values at which an exponent, or its logarithm, drops out of a formula.
_PLAIN_VALUES = (1.0, 0.0)


class Branch(NamedTuple):
    """The estimate, the range that holds its branch alone, and the solutions that are cut off."""

    theta: Array
    space: Space
    others: list[Array]


class _Curve:
    """The fitted curve as a response. Distances from it are in error variances."""

    def __init__(self, surface: Surface, theta: Array) -> None:
        best = surface.fits(theta[None])
        self.params = best.params[0]
        self.theta = theta
        whole = surface.guide.design
        design = coarsened(surface.guide, _ROWS).design
        self.problem = LeastSquares(design.with_response(design.fitted(self.params)))
        self.design = self.problem.design
        variance = surface.unit(float(best.ssr[0])) / surface.scale * design.nobs / whole.nobs
        self.unit = max(variance, self.problem.noise / _SAME_CURVE**1.5)

    def distances(self, theta: Array) -> Array:
        return self.problem.fits(theta).regular_ssr / self.unit

    def is_parted_from(self, other: Array) -> bool:
        return bool(self.distances(self.theta + _BETWEEN * (other - self.theta)).max() > _MATTERS)

    def is_determined(self, params: Array) -> bool:
        m = self.design.n_linear
        tangent = Tangent(self.problem, params)
        errors = np.linalg.norm(tangent.root[m:], axis=1) * np.sqrt(self.unit)
        sizes = np.maximum(np.abs(params[m:]), np.abs(self.theta))
        return not len(tangent.null) and bool((errors <= _LOOSE * sizes).all())

    def rivals(self) -> Array:
        """The thetas of the other local minima that matter, nearest to the curve first."""
        space = self.design.space
        m = self.design.n_linear
        trials = space.onto_branch(trial_values(self.design, _TRIALS))
        starts = [screen(self.problem, trials, _STARTS)]
        for k in np.flatnonzero(_may_change_sign(self.design)):
            opposite = np.r_[trials, np.where(np.eye(len(self.theta))[[k]], trials, self.theta)]
            opposite[:, k] = -np.sign(self.theta[k]) * np.abs(opposite[:, k])
            flipped = np.where(np.arange(len(self.theta)) == k, -self.theta, self.theta)
            starts += [screen(self.problem, opposite, _STARTS_PER_SIGN), flipped[None]]
        theta = np.concatenate(starts)
        for steps, most in ((_FIRST_STEPS, _COME_NEAR * _MATTERS), (_MORE_STEPS, _MATTERS)):
            ssr, params = descend(self.problem, theta, iterations=steps)
            theta = params[np.argsort(ssr)[: (ssr < most * self.unit).sum()], m:]
            theta = theta[~_is_equal(theta, self.theta).all(axis=1)]
            is_repeat = np.tril(_is_equal(theta[:, None], theta).all(axis=2), -1).any(axis=1)
            theta = theta[~is_repeat & np.array([*map(self.is_parted_from, theta)], dtype=bool)]
        return theta

    def is_mirrored_in_part(self, k: int) -> bool:
        """Whether theta k's sign stops mattering once one other theta takes a plain value."""
        count = len(self.theta)
        for j, value in product(np.flatnonzero(np.arange(count) != k), _PLAIN_VALUES):
            pair = np.tile(np.where(np.arange(count) == j, value, self.theta), (2, 1))
            pair[1, k] *= -1
            params = self.problem.fits(pair).params
            gap = np.subtract(*self.design.residuals(params))
            if gap @ gap < _SAME_CURVE * self.unit and not len(
                Tangent(self.problem, params[0]).null
            ):
                return True
        return False


def _is_equal(one: Array, other: Array) -> Array:
    return np.abs(one - other) <= _SAME_VALUE * np.abs(other)


def _may_change_sign(design: Design) -> Array:
    """The sign of a break, or of a phase, means nothing."""
    space = design.space
    is_placed = np.isin(np.arange(design.n_theta), [*space.axes, *phases_of(design)])
    return (space.lower < 0) & (space.upper > 0) & ~is_placed & ~space.jumps


def _preferred(design: Design, solutions: Array, is_determined: bool) -> int:
    """The one nearest to the start values; else that with the fewest negative parameters."""
    m = design.n_linear
    theta = solutions[:, m:]
    start = design.space.start
    differs = ~_is_equal(theta, theta[0]).all(axis=0)
    if (hinted := differs & ~np.isnan(start)).any():
        size = np.abs(np.r_[theta, start[None]]).max(axis=0)
        return int((((theta - start) / size)[:, hinted] ** 2).sum(axis=1).argmin())
    negative = (theta < 0)[:, _may_change_sign(design)].sum(axis=1)
    # The last keys only make the choice independent of which solution the search met first.
    order = theta[:, differs].T[::-1] if is_determined else ()
    return int(np.lexsort([*order, negative, negative + (solutions[:, :m] < 0).sum(axis=1)])[0])


def _cut_between(design: Design, theta: Array, other: Array, errors: Array) -> Space:
    """The range of theta, with a bound that leaves out `other`.

    A parameter that changes its sign is cut at zero, and one that is inverted at one. Any other is
    cut half way. `errors` show which parameter tells the two apart most clearly.
    """
    space = design.space
    changes_sign = _may_change_sign(design) & (theta * other < 0)
    is_flipped = changes_sign & _is_equal(other, -theta)
    is_inverted = _is_equal(theta * other, np.ones(1)) & ~_is_equal(other, theta)
    clarity = np.nan_to_num(np.minimum(np.abs(theta), np.abs(theta - other)) / errors)
    is_place = np.isin(np.arange(len(theta)), list(space.axes))
    k = int(np.lexsort([clarity, ~is_place, is_inverted, changes_sign, is_flipped])[-1])
    middle = np.sign(theta[k]) if is_inverted[k] else (theta[k] + other[k]) / 2
    return cut_at(space, k, 0.0 if changes_sign[k] else middle, theta[k])


def cut_at(space: Space, k: int, place: float, kept: float) -> Space:
    lower, upper = space.lower.copy(), space.upper.copy()
    (lower if kept > place else upper)[k] = place
    return replace(space, lower=lower, upper=upper)


def choose_branch(
    surface: Surface, theta: Array, rivals: Array | None = None, may_move: bool = True
) -> Branch:
    """For the best fit `theta`. Its `rivals` are searched for, unless they are known."""
    curve = _Curve(surface, theta)
    design = surface.design
    m = design.n_linear
    rivals = curve.rivals() if rivals is None else rivals[[*map(curve.is_parted_from, rivals)]]
    if not len(rivals):
        return Branch(theta, design.space, [])
    fits = surface.fits(np.r_[theta[None], rivals])
    rises = (fits.regular_ssr[1:] - fits.ssr[0]) / (surface.unit(fits.ssr[0]) + surface.noise)
    is_same = (curve.distances(rivals) < _SAME_CURVE) & (rises < _SAME_VALUE)
    solutions = fits.params[np.r_[True, is_same]]
    is_determined = curve.is_determined(curve.params)
    params = solutions[_preferred(design, solutions, is_determined) if may_move else 0]
    errors = np.linalg.norm(Tangent(curve.problem, params).root[m:], axis=1)
    others = []
    # On a ridge, points that are far apart give one curve, and are no mirror images.
    for other in filter(curve.is_determined, solutions) if is_determined else ():
        if (other != params).any() and design.space.allows(other[m:]):
            design = replace(design, space=_cut_between(design, params[m:], other[m:], errors))
            others.append(other)
    for other in fits.params[1:][rises < _MATTERS]:
        for k in np.flatnonzero(_may_change_sign(design) & (other[m:] * params[m:] < 0)).tolist():
            if design.space.allows(other[m:]) and curve.is_mirrored_in_part(k):
                design = replace(design, space=cut_at(design.space, k, 0.0, params[m + k]))
                others.append(other)
    return Branch(params[m:], design.space, others)
