"""Turn a test whose cutoff varies with the null value into a set, with few evaluations.

`excess` is the profile t of each null value over its critical value, less one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Array, evenly, with_neighbours
from ...numerics.intervals import BOUND, DOMAIN, Interval
from ...numerics.roots import level_set
from ...profile.one_theta import OneThetaProfile
from ..fitted_model import FittedModel
from ..targets import Target
from .profile import cutoff_of, set_at_level


def widest_cutoff(fit: FittedModel, alpha: float) -> float:
    """A cutoff, in error variances, above any that a calibrated test will use."""
    design = fit.design
    extra = 0.5 * len(fit.profile.problem.moving) if design.space.jumps.any() else 0.0
    return fit.cutoff(alpha / 200) * (1 + extra) + 2 * max(len(fit.profile.problem.moving) - 1, 0)


def reach_of(fit: FittedModel, cutoff: float) -> float:
    """The level beyond which data drawn under a null value within `cutoff` find no best fit."""
    return float(fit.level((2 * np.sqrt(cutoff) + 3) ** 2))


def invert_theta(
    path: OneThetaProfile, excess: Callable[[Array], Array], level: float, tolerance: float
) -> list[Interval]:
    """The set of the only theta. No value above `level` is in it."""
    nodes = path.scan.nodes(level)
    near = np.flatnonzero(with_neighbours(nodes.ssr <= level))
    t, ssr, singular = (part[near] for part in nodes)
    if not path.scan.jumps:
        ends = np.array([end for piece in path.pieces(level) for end in piece.interval[:2]])
        ends = ends[np.isfinite(ends) & ~np.isin(ends, t)]
        order = np.argsort(np.r_[t, ends])
        t, ssr = np.r_[t, ends][order], np.r_[ssr, np.full(len(ends), level)][order]
        singular = np.r_[singular, np.zeros(len(ends), dtype=bool)][order]
    # A singular node takes the verdict of the nearest regular one.
    regular = np.flatnonzero(~singular)
    stand_in = regular[np.round(np.interp(t, t[regular], np.arange(len(regular)))).astype(int)]
    values = np.where(ssr > level, np.where(np.isinf(ssr), np.inf, 1.0), np.nan)
    profile_t = np.sqrt(np.maximum(ssr - path.ssr, 0))
    waiting = np.flatnonzero(np.isnan(values))
    wanted = np.r_[waiting[evenly(len(waiting), 16 if len(waiting) > 48 else 48)], ssr.argmin()]
    for _ in range(30 if path.scan.jumps else 3):
        places, inverse = np.unique(stand_in[wanted], return_inverse=True)
        values[wanted] = excess(t[places])[inverse]
        wanted = _doubtful(values, profile_t, ssr <= level)
        if not len(wanted):
            break
    known = ~np.isnan(values)
    intervals = level_set(
        excess, t[known], values[known], path.scan.limits, tolerance, singular[known]
    )
    return path.closures(path.scan.index, intervals)


def _doubtful(values: Array, profile_t: Array, plausible: Array) -> Array:
    """The nodes not yet tested at which, judging by those that were, the verdict may turn."""
    unknown = np.isnan(values)
    informative = np.flatnonzero(~unknown & plausible & (values > -0.7) & np.isfinite(values))
    if not len(informative):
        informative = np.flatnonzero(~unknown & plausible)
    critical = profile_t[informative] / np.maximum(1 + values[informative], 1e-9)
    critical = np.interp(np.arange(len(values)), informative, critical)
    guess = np.where(unknown, profile_t / (critical + 1e-300) - 1, values)
    turns = np.flatnonzero((guess[1:] > 0) != (guess[:-1] > 0))
    slope = np.sign(np.diff(guess))
    moving = np.flatnonzero(slope)
    extremes = moving[1:][slope[moving[1:]] != slope[moving[:-1]]]
    extremes = extremes[np.abs(guess[extremes]) < 0.04]
    wanted = np.union1d(np.r_[turns, turns + 1], extremes[np.argsort(np.abs(guess[extremes]))[:12]])
    return wanted[unknown[wanted]]


def invert_target(
    fit: FittedModel,
    target: Target,
    excess: Callable[[Array], Array],
    alpha: float,
    tolerance: float,
) -> list[Interval]:
    """The set of any target, tested at the ends of a ladder of profile sets."""
    usual, unit = fit.cutoff(alpha), cutoff_of(fit, target).factor
    points = [target.estimate]
    for cutoff in (0.7 * usual, 1.2 * usual, 2 * usual, max(widest_cutoff(fit, alpha), 3 * usual)):
        pieces = set_at_level(fit, target, fit.level(cutoff * unit)).intervals
        points += [end for piece in pieces for end in piece[:2]]
        points += [(one.upper + other.lower) / 2 for one, other in zip(pieces, pieces[1:])]
        points += [(piece.lower + piece.upper) / 2 for piece in pieces if len(pieces) > 1]
    nodes = np.unique([point for point in points if np.isfinite(point)])
    span = np.ptp(nodes) or abs(target.estimate) or 1.0
    limits = [pieces[0].lower, pieces[-1].upper]
    for side, status in enumerate((pieces[0].lower_status, pieces[-1].upper_status)):
        if status not in (
            BOUND,
            DOMAIN,
        ):  # further points, for an open end or an unusually high cutoff
            steps = [0.5, 3, 30] if np.isinf(limits[side]) else [3]
            nodes = np.sort(np.r_[nodes, nodes[-side] + (2 * side - 1) * span * np.array(steps)])
            limits[side] = (2 * side - 1) * np.inf
    intervals = level_set(excess, nodes, excess(nodes), (limits[0], limits[1]), tolerance)
    index = target.theta_index
    return intervals if index is None else fit.profile.closures(index, intervals)
