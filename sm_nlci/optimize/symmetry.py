"""Equivalent solutions: other values of theta that give the very same curve.

``A * exp(-k1 * x) + B * exp(-k2 * x)`` is unchanged when its terms are exchanged, a logistic curve
when its scale changes sign and its asymptotes are exchanged, and a wave when its phase moves by pi.
The estimate is put on a conventional branch, and the range of theta is then cut to that branch, so
that a set does not hold its own mirror image.

Changes of sign and exchanges are found by trial: each is applied to several good fits, and is a
`Mirror` if it keeps the sum of squares at all of them. Such a map is known everywhere, so the
searches can follow it. `branches` finds the equivalent solutions that are left.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from ..design.design import Design
from ..design.space import Mirror, Space
from ..design.trials.values import trial_values
from ..formula import tree
from ..formula.operations import derivative
from ..inner.least_squares import LeastSquares, Projection
from ..numerics.arrays import Array, batches, finite, sobol
from .descent import descend

# Sums of squares that agree to this share belong to the same curve.
_TIE = 1e-8
# The fits at which a symmetry must hold. Some may be lost to rounding on the other branch.
_TEST_POINTS = 10
# A parameter tells two branches apart clearly if they are this many standard errors apart in it.
_CLEAR = 4.0
# The test points are the best of some trial values, and of a few points in a box about the estimate
# whose width is a share of it. A tie at one point alone may be chance.
_TRIALS, _NEARBY, _NEARBY_WIDTH, _LEAST_TIES = 64, 3, 0.1, 2
# Where less than this share of a column is its own, rounding may exceed the tolerance of a tie.
_LEAST_OWN_SHARE = 1e-5
# Thetas that agree to this share are not worth exchanging. After an exchange the others are
# refitted in some steps, and curves within a multiple of the rounding noise are the same.
_SAME_THETA, _REFIT_STEPS, _TIE_NOISES = 1e-3, 25, 100
# Code that cannot be looked into makes every pair a candidate, so its thetas are limited.
_MOST_OPAQUE = 3
# A frequency is kept to the range of this many trial values, widened to these multiples of the
# estimate.
_FREQUENCY_TRIALS, _FREQUENCY_ROOM = 512, np.array([0.5, 2])


def _terms_by_trial(design: Design) -> list[tuple[int, ...]]:
    """Unknown code takes every theta, so see which of them change each column."""
    points = trial_values(design := design.subsample(_TRIALS), _TRIALS)
    moved = np.where(np.eye(design.n_theta)[:, None], np.roll(points, 1, axis=0), points)
    before, after = (finite(design.raw(design.mean.trees, theta)) for theta in (points, moved))
    acts = np.abs(after - before).max(axis=-1) > _TIE * np.abs(before).max(axis=(1, 2))[:, None]
    blocks = (tuple(np.flatnonzero(column).tolist()) for column in acts.any(axis=1).T)
    return list(dict.fromkeys(block for block in blocks if block))


def _terms(design: Design) -> list[tuple[int, ...]]:
    """The thetas of each term, in order of appearance."""
    mean = design.mean
    if mean.is_opaque and len(design.columns_with(range(design.n_theta))) > 1:
        return _terms_by_trial(design)
    position = {name: k for k, name in enumerate(mean.theta_names)}
    terms = [*mean.columns, *tree.operands(mean.offset, "add")]
    found = ([position[n.key] for n in tree.walk(term) if n.op == "param"] for term in terms)
    return list(dict.fromkeys(tuple(dict.fromkeys(block)) for block in found if block))


def _exchange(count: int, own: list[int], theirs: list[int]) -> Mirror:
    order = np.arange(count)
    order[own], order[theirs] = theirs, own
    return Mirror(order, np.ones(count), np.zeros(count))


def _pairs_within_terms(design: Design) -> list[tuple[int, int]]:
    pairs = (pair for block in _terms(design) for pair in combinations(sorted(block), 2))
    return list(dict.fromkeys(pairs))


def _alike(design: Design, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """A break and a width are no mirror images, though on a ridge only their sum may matter."""
    return [(i, j) for i, j in pairs if (i in design.space.axes) == (j in design.space.axes)]


def _sound_ssr(problem: LeastSquares, theta: Array) -> Array:
    """The sum of squares where it has enough digits to show a tie, else NaN.

    It is -1 where the model is undefined, which ties with nothing. Collinear columns give NaN: far
    out in a logistic curve's tail the column 1e-15 is sound, and its mirror image 1 - 1e-15 is not.
    """

    def sound(found: Projection) -> Array:
        ssr, regular = found.fits.ssr, found.fits.regular_ssr
        return np.where((found.own_share > _LEAST_OWN_SHARE) & (regular == ssr), ssr, np.nan)

    parts = batches(len(theta), problem.design.nobs * (len(problem.moving) + 1))
    ssr = np.concatenate([sound(problem.project(theta[part], thin=True)) for part in parts])
    return np.where(np.isinf(ssr), -1.0, ssr)


def _candidates(design: Design) -> list[Mirror]:
    """Changes of one or two signs, exchanges within a term, and exchanges of whole terms."""
    count, pairs = design.n_theta, _pairs_within_terms(design)
    same, flips = np.arange(count), [(k, k) for k in range(count)] + pairs
    found = [Mirror(same, np.where(np.isin(same, flip), -1, 1), np.zeros(count)) for flip in flips]
    found += [_exchange(count, [i], [j]) for i, j in _alike(design, pairs)]
    for one, other in combinations(_terms(design), 2):
        own, theirs = [k for k in one if k not in other], [k for k in other if k not in one]
        if own and len(own) == len(theirs):
            found.append(_exchange(count, own, theirs))
    return found


def find_mirrors(problem: LeastSquares, estimate: Array) -> list[Mirror]:
    """The changes of sign and exchanges that keep the sum of squares at several good fits."""
    nearby = estimate * (1 + _NEARBY_WIDTH * (sobol(_NEARBY, len(estimate)) - 0.5))
    points = np.r_[nearby, trial_values(problem.design, _TRIALS)]
    ssr = _sound_ssr(problem, points)
    kept = np.argsort(np.where(ssr >= 0, ssr, np.inf))[: min((ssr >= 0).sum(), _TEST_POINTS)]
    points, ssr = points[kept], ssr[kept]
    if not len(points):
        return []
    candidates = _candidates(problem.design)
    images = _sound_ssr(problem, np.concatenate([candidate(points) for candidate in candidates]))
    gaps = np.abs(images.reshape(len(candidates), -1) - ssr) - _TIE * ssr - problem.noise
    holds = ~(gaps > 0).any(axis=1) & ((gaps <= 0).sum(axis=1) >= _LEAST_TIES)
    found = [candidates[i] for i in np.flatnonzero(holds)]
    # Changing two signs adds nothing if one of them may change alone.
    alone = np.zeros(len(estimate), dtype=bool)
    for mirror in found:
        if (mirror.signs < 0).sum() == 1:
            alone |= mirror.signs < 0
    return [m for m in found if (m.signs < 0).sum() < 2 or not alone[m.signs < 0].any()]


def _angle_slopes(design: Design) -> dict[int, tree.Node]:
    """For each theta in the angle of a wave, the angle's derivative by it."""
    nodes = (part for root in design.mean.trees for part in tree.walk(root))
    angles = [node.args[0] for node in nodes if node.op in ("sin", "cos", "tan")]
    return {
        k: derivative(angle, name)
        for angle in angles[::-1]
        for k, name in enumerate(design.mean.theta_names)
        if name in tree.parameters(angle)
    }


def phases_of(design: Design) -> list[int]:
    return [k for k, slope in _angle_slopes(design).items() if not tree.has_data(slope)]


def _periods(problem: LeastSquares, theta: Array, index: int) -> Array:
    """Those of a half and a full turn of a phase that leave the sum of squares as it is."""
    design = problem.design
    rate = design.mean.evaluate([_angle_slopes(design)[index]], design.rows, theta)[0]
    shifts = np.pi * np.array([0.0, 1.0, 2.0]) / abs(rate)
    ssr = problem.fits(theta + np.outer(shifts, np.arange(len(theta)) == index)).ssr
    return shifts[1:][np.abs(ssr[1:] - ssr[0]) <= _TIE * ssr[0] + problem.noise]


def _nearest_turn(problem: LeastSquares, theta: Array) -> Array:
    """With each phase moved by whole turns towards its start value, or zero."""
    space = problem.design.space
    for k in phases_of(problem.design):
        for period in _periods(problem, theta, k)[-1:]:
            turns = np.round((theta[k] - np.nan_to_num(space.start[k])) / period)
            moved = theta - turns * period * (np.arange(len(theta)) == k)
            theta = moved if space.allows(moved) else theta
    return theta


def canonical(problem: LeastSquares, mirrors: list[Mirror], theta: Array) -> Array:
    """The image of theta nearest to the start values. Without any: positive, and ascending."""
    space, phases = problem.design.space, phases_of(problem.design)
    near, hinted = space.start, ~np.isnan(space.start)

    def is_better(mirror: Mirror) -> bool:
        image = mirror(theta)
        changed = image != theta
        changed[phases] = False  # the sign of a phase means nothing
        if not changed.any() or not space.allows(image):
            return False
        if (changed & hinted).any():
            size = np.abs(theta) + np.abs(image) + np.nan_to_num(np.abs(near))
            size = size + size[mirror.order]
            return bool(np.nansum(((image - near) / size) ** 2 - ((theta - near) / size) ** 2) < 0)
        first, last = np.flatnonzero(changed)[[0, -1]]
        if (mirror.signs < 0).any():  # most should be positive; the last one breaks a tie
            return bool((image[changed] > 0).sum() * 2 + (image[last] > 0) > changed.sum())
        return bool(image[first] < theta[first])

    for _ in range(len(theta) ** 2):
        if (better := next(filter(is_better, mirrors), None)) is None:
            break
        theta = better(theta)
    return _nearest_turn(problem, theta)


def exchanged_solutions(problem: LeastSquares, theta: Array) -> list[tuple[Mirror, Array]]:
    """The same curve with two thetas of one term exchanged, and any others refitted.

    In a one-compartment curve the rates of absorption and elimination trade places, and the volume
    changes with them. Unlike an exchange of whole terms, that is a different scientific claim.
    """
    design, count = problem.design, len(theta)
    pairs = [
        (i, j) for i, j in _alike(design, _pairs_within_terms(design)) if theta[i] * theta[j] > 0
    ]
    pairs = [
        (i, j) for i, j in pairs if not np.isclose(theta[i], theta[j], rtol=_SAME_THETA, atol=0)
    ]
    if not pairs or design.mean.is_opaque and count > _MOST_OPAQUE:
        return []
    mirrors = [_exchange(count, [i], [j]) for i, j in pairs]
    frozen = np.array([mirror.order != np.arange(count) for mirror in mirrors])
    starts = np.array([mirror(theta) for mirror in mirrors])
    free = Space(np.full(count, -np.inf), np.full(count, np.inf), theta, design.space.jumps)
    steps = _REFIT_STEPS if count > 2 else 0
    ssr, params = descend(problem.within(free), starts, frozen=frozen, iterations=steps)
    best = problem.fits(theta[None])
    change = design.whitener(design.fitted(params) - design.fitted(best.params))
    tolerance = _TIE * best.ssr + _TIE_NOISES * problem.noise
    is_same = np.isfinite(ssr) & ((change**2).sum(axis=1) <= tolerance)
    return [(mirror, row) for mirror, row, holds in zip(mirrors, params, is_same) if holds]


def _oriented(mirror: Mirror, theta: Array, errors: Array, phases: list[int]) -> Mirror:
    """With the normal of the estimate's branch, in a parameter that tells the branches apart."""
    gap = theta - mirror(theta)
    moved = np.flatnonzero((mirror.order != np.arange(len(theta))) | (mirror.signs < 0))
    moved = moved[::-1] if (mirror.signs < 0).any() else moved  # as in `canonical`
    moved = np.array([k for k in moved if k not in phases] or moved)
    clarity = np.nan_to_num(np.abs(gap) / np.hypot(errors, errors[mirror.order]))[moved]
    k = moved[(clarity > _CLEAR).argmax()]
    normal = np.zeros(len(theta))
    normal[mirror.order[k]] = -1.0
    normal[k] = 1.0
    return replace(mirror, normal=normal if normal @ theta >= 0 else -normal)


def _within_one_period(problem: LeastSquares, theta: Array, lower: Array, upper: Array) -> None:
    """Narrow the bounds of a wave's phase to one period, and of its frequency to the data's."""
    design = problem.design
    for k, slope in _angle_slopes(design).items():
        if tree.has_data(slope):  # beyond the frequencies that the fit tried lie only aliases
            tried = trial_values(design, _FREQUENCY_TRIALS)[:, k]
            sizes = np.abs(np.r_[tried, theta[k] * _FREQUENCY_ROOM])
            if design.mean.theta_names[k] not in tree.parameters(slope):
                lower[k] = -sizes.max() if np.isinf(lower[k]) else lower[k]
                upper[k] = sizes.max() if np.isinf(upper[k]) else upper[k]
            elif theta[k] > 0 >= lower[k]:  # a period
                lower[k] = sizes.min()
        elif np.isinf(upper[k] - lower[k]):
            for period in _periods(problem, theta, k)[:1]:
                lower[k] = max(lower[k], theta[k] - period / 2)
                upper[k] = min(upper[k], theta[k] + period / 2)


def branch_of(problem: LeastSquares, mirrors: list[Mirror], theta: Array, errors: Array) -> Space:
    """The range of theta, cut to the branch of the estimate, whose standard errors are given."""
    space, kept = problem.design.space, []
    lower, upper = space.lower.copy(), space.upper.copy()
    chained = [k for chain in space.chains for k in chain.members]
    for mirror in (
        _oriented(mirror, theta, errors, phases_of(problem.design)) for mirror in mirrors
    ):
        is_flip = np.count_nonzero(mirror.normal) == 1
        if is_flip and (np.where(mirror.signs < 0, space.lower == -space.upper, True)).all():
            k = int(np.abs(mirror.normal).argmax())
            (lower if mirror.normal[k] > 0 else upper)[k] = 0.0
        if not mirror.normal[chained].any():
            kept.append(mirror)
    _within_one_period(problem, theta, lower, upper)
    return replace(space, lower=lower, upper=upper, mirrors=kept)
