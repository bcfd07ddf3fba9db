"""Profile confidence sets by brute force, sharing no code with the library.

Every end comes from a theta that was fitted and lies in the region, so an end can fall short
but cannot overshoot. An end that is really infinite comes out as a large finite number.

The search lays a grid, zooms in on its local minima of the SSR, lays a finer grid over the
region, and zooms in on the best few hills of each end. All fits serve all targets.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

CONFIDENCE = 0.95
MAX_CONDITION = 1e8
MAX_SCALE = 1e140  # a column beyond this or its inverse is near to overflow or underflow
BATCH = 1000  # thetas fitted at once, to stay in the cache
FINE_POINTS = {2: 120, 3: 36}  # along each axis of the grid over the region, by dimension
VALLEYS = 30  # local minima of the SSR that are followed, since each may hold a thin piece
HILLS = 4  # local maxima of each end that are followed
CLOUD = 12  # points of one zoom round, per dimension
ELITE_SHARE = 0.2  # of a cloud shapes the next one
MEMORY = 0.4  # weight of a cloud's old shape in the next, so that it does not collapse
GROWTH = 1.5  # widens the elite's shape, so that a cloud can travel along a ridge
STOP_SHARE = 0.3  # of the moves stop at the next grid line, where kinks and edges lie
SCOUT_ROUNDS = 14  # for every start
POLISH_ROUNDS = 35  # for the best point of each end
POLISH_SIZES = (1.0, 0.03)  # first clouds of the successive polishes, in grid cells


class Fits(NamedTuple):
    """Fits at many thetas. The targets are the coefficients, theta, and the means at new_x."""

    theta: np.ndarray  # (N, d)
    ssr: np.ndarray  # (N,), infinite where theta is dropped
    value: np.ndarray  # (N, targets)
    spread: np.ndarray  # (N, targets): the square root of a, and zero for theta

    def take(self, rows):
        return Fits(*(field[rows] for field in self))


def _join(parts):
    return Fits(*map(np.concatenate, zip(*parts)))


def targets(case):
    return [*case.linear, *case.nonlinear, *case.new_x]


def levels(case, ssr):
    """Delta for each target."""
    n, m, d = len(case.y), len(case.linear), len(case.nonlinear)
    df = n - m - d
    delta = np.full(len(targets(case)), ssr * (1 + stats.f.ppf(CONFIDENCE, 1, df) / df))
    if case.steps:
        delta[m : m + d] = ssr * (1 - 2 * np.log(1 - np.sqrt(CONFIDENCE)) / n)
    return delta


def plain_fit(case, theta):
    """One fit by lstsq: a dict of "ssr", "beta", "condition", and by target "value" and "a"."""
    theta = np.asarray(theta, float)
    columns = case.columns(case.x, theta)[0]
    norms = np.hypot.reduce(columns, axis=0)  # the squares may underflow
    norms[norms == 0] = 1
    scaled = columns / norms
    solution = np.linalg.lstsq(scaled, case.y)[0]
    beta, m = solution / norms, len(norms)
    rows = np.vstack([np.eye(m), np.zeros((len(theta), m)), case.columns(case.new_x, theta)[0]])
    value = rows @ beta
    value[m : m + len(theta)] = theta
    with np.errstate(over="ignore"):
        a = np.sum(np.linalg.lstsq(scaled.T, (rows / norms).T)[0] ** 2, axis=0)
    return {
        "ssr": float(np.sum((case.y - scaled @ solution) ** 2)),
        "beta": beta,
        "condition": np.linalg.cond(scaled),
        "value": dict(zip(targets(case), value)),
        "a": dict(zip(targets(case), a)),
    }


class Factors(NamedTuple):
    """The columns at many thetas. `columns @ inverse` is an orthonormal basis of their span."""

    columns: np.ndarray  # (N, n, m)
    inverse: np.ndarray  # (N, m, m)
    rows: np.ndarray  # (N, targets, m): the targets in that basis, and zero for theta
    projection: np.ndarray  # (N, m): y in that basis
    ssr: np.ndarray  # (N,), infinite where theta is dropped


def factor(case, theta):
    n, m = len(case.y), len(case.linear)
    columns = case.columns(case.x, theta)
    norms = np.sqrt(np.einsum("tij,tij->tj", columns, columns))
    sound = np.all((norms > 1 / MAX_SCALE) & (norms < MAX_SCALE), axis=1)
    # With y as a last column, the triangle holds Q'y and the length of the residual.
    stacked = np.empty((len(theta), m + 1, n)).swapaxes(1, 2)
    stacked[:, :, :m], stacked[:, :, m] = columns / norms[:, None], case.y
    stacked[~sound] = 0
    triangle = np.linalg.qr(stacked, mode="r")
    square = triangle[:, :m, :m]
    sound &= np.all(np.abs(np.einsum("tii->ti", square)) > 1 / MAX_CONDITION, axis=1)
    square[~sound] = np.eye(m)
    inverse = np.linalg.inv(square)
    # The Frobenius norms bound the condition number from above, within a factor of m.
    sound &= m * np.einsum("tij,tij->t", inverse, inverse) <= MAX_CONDITION**2
    inverse /= norms[:, :, None]
    no_rows = np.zeros((*theta.shape, m))
    rows = np.concatenate([inverse, no_rows, case.columns(case.new_x, theta) @ inverse], axis=1)
    ssr = np.where(sound, triangle[:, m, m] ** 2, np.inf)
    return Factors(columns, inverse, rows, triangle[:, :m, m], ssr)


def _least_squares(case, theta):
    factors = factor(case, theta)
    rows = factors.rows
    m = len(case.linear)
    value = np.einsum("tij,tj->ti", rows, factors.projection)
    value[:, m : m + theta.shape[1]] = theta
    spread = np.sqrt(np.einsum("tij,tij->ti", rows, rows))
    return Fits(theta, factors.ssr, value, spread)


def heights_of(fits, delta):
    """Minus the lower ends, then the upper ends: (N, 2 targets), -inf outside the region."""
    half = fits.spread * np.sqrt(delta - fits.ssr[:, None])
    heights = np.hstack([half - fits.value, half + fits.value])
    return np.where(np.isfinite(heights), heights, -np.inf)


class _Grid:
    def __init__(self, case, fit, axes):
        theta = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        self.allowed = case.allows(theta)
        self.fits = fit(theta[self.allowed])

    def hills(self, height, count):
        """The thetas of the highest local maxima, with one for each plateau."""
        full = np.full(self.allowed.shape, -np.inf)
        full[self.allowed] = height
        box = ndimage.find_objects(np.isfinite(full).astype(np.int8))
        if box:
            full[box[0]] = ndimage.maximum_filter(full[box[0]], 3)
        tops = np.flatnonzero(np.isfinite(height) & (height == full[self.allowed]))
        distinct = np.unique(-height[tops].astype(np.float32), return_index=True)[1]
        return self.fits.theta[tops[distinct[:count]]]


def _subdivide(axis, parts):
    return np.interp(np.arange((len(axis) - 1) * parts + 1) / parts, np.arange(len(axis)), axis)


def _neighbours(axes, theta):
    """The grid lines at or below theta, and those at or above it."""
    below = [axis[np.searchsorted(axis, t, "right") - 1] for axis, t in zip(axes, theta.T)]
    above = [axis[np.searchsorted(axis, t)] for axis, t in zip(axes, theta.T)]
    return np.transpose(below), np.transpose(above)


def cell_sizes(axes, theta):
    return np.transpose([np.interp(t, axis, np.gradient(axis)) for axis, t in zip(axes, theta.T)])


def zoom(case, fit, centre, size, score, rounds, rng):
    """Climb from each centre, yielding the fits of every round.

    A round fits a random cloud round each best point so far. The next cloud takes the shape of
    this one's best moves, because a square window stalls on a thin slanting ridge.
    `score(fits, owner)` rates each fit for the start that owns it.
    """
    (starts, d), centre = centre.shape, centre.copy()
    points, each = CLOUD * d, np.arange(starts)
    elite = round(ELITE_SHARE * points)
    limits = np.transpose([axis[[0, -1]] for axis in case.axes])
    shape = size[:, :, None] * np.eye(d)
    best = score(fit(centre), each)
    for _ in range(rounds):
        cloud = np.clip(centre[:, None] + rng.normal(size=(starts, points, d)) @ shape, *limits)
        below, above = _neighbours(case.axes, centre)
        stopped = np.clip(cloud, below[:, None], above[:, None])
        cloud = np.where(rng.random(cloud.shape) < STOP_SHARE, stopped, cloud)
        allowed = case.allows(cloud)
        fits = fit(cloud[allowed])
        yield fits
        scores = np.full(allowed.shape, -np.inf)
        scores[allowed] = score(fits, np.nonzero(allowed)[0])
        order = each[:, None], np.argsort(-scores, axis=1)[:, :elite]
        cloud, scores = cloud[order], scores[order]
        # Points outside the region count as no move, which shrinks the cloud.
        moves = (cloud - centre[:, None]) * np.isfinite(scores)[:, :, None]
        better = scores[:, 0] > best
        weight = np.sqrt((1 - MEMORY) / elite) * np.where(better, GROWTH, 1)[:, None, None]
        shape = np.linalg.qr(np.hstack([np.sqrt(MEMORY) * shape, weight * moves]), mode="r")
        centre[better], best[better] = cloud[better, 0], scores[better, 0]


class Search:
    """Keeps the fits that may be in the region, and the level, which falls with the least SSR."""

    fine_points = FINE_POINTS
    valleys = VALLEYS
    hills = HILLS

    def __init__(self, case, ssr, effort):
        self.case, self.given, self.effort = case, ssr, effort
        self.rng = np.random.default_rng(effort)
        self.ratios = levels(case, 1.0)
        self.kept, self.least = [], np.inf

    @property
    def delta(self):
        return self.ratios * (self.least if self.given is None else self.given)

    def fit_batch(self, theta):
        return _least_squares(self.case, theta)

    def fit(self, theta):
        return _join(map(self.fit_batch, np.array_split(theta, len(theta) // BATCH + 1)))

    def keep(self, fits):
        self.least = min(self.least, fits.ssr.min(initial=np.inf))
        self.kept.append(fits.take(fits.ssr <= max(self.delta.max(), self.least)))

    def inside(self):
        fits, self.kept = _join(self.kept), []
        self.keep(fits)
        return self.kept[0]

    def grid(self, axes):
        grid = _Grid(self.case, self.fit, axes)
        self.keep(grid.fits)
        return grid

    def zoom(self, starts, size, score, rounds):
        rounds = rounds * self.effort
        fits = _join(zoom(self.case, self.fit, starts, size, score, rounds, self.rng))
        self.keep(fits)

    def descend(self, starts, rounds):
        size = cell_sizes(self.case.axes, starts)
        self.zoom(starts, size, lambda fits, _: -fits.ssr, rounds)

    def climb(self, starts, ends, size, rounds):
        delta = self.delta

        def score(fits, owner):
            return heights_of(fits, delta)[np.arange(len(owner)), ends[owner]]

        self.zoom(starts, size, score, rounds)

    def polish_minimum(self):
        fits = self.inside()
        self.descend(fits.theta[[fits.ssr.argmin()]], 2 * POLISH_ROUNDS)

    def region_axes(self):
        """The case's axes, cut down to one line beyond the region and subdivided."""
        axes, points = [], self.fine_points[len(self.case.axes)] * self.effort
        for axis, t in zip(self.case.axes, self.inside().theta.T):
            first, last = np.searchsorted(axis, [t.min(), t.max()])
            part = axis[max(first - 2, 0) : last + 2]
            axes.append(_subdivide(part, max(points // len(part), 1)))
        return axes

    def coarse_axes(self):
        return [_subdivide(axis, self.effort) for axis in self.case.axes]

    def run(self):
        case, effort = self.case, self.effort
        coarse = self.grid(self.coarse_axes())
        if case.steps:
            return
        valleys = coarse.hills(-coarse.fits.ssr, self.valleys * effort)
        self.descend(valleys, SCOUT_ROUNDS)
        self.polish_minimum()

        axes = self.region_axes()
        fine = self.grid(axes)
        heights = heights_of(fine.fits, self.delta)
        # The ends of theta tie along a grid line; the SSR's room to spare tells their hills apart.
        room = (self.delta[0] - fine.fits.ssr) / (self.delta[0] - self.least)
        bonus = 0.5 * room[:, None] * cell_sizes(axes, fine.fits.theta)
        for first in len(case.linear) + np.array([0, len(self.ratios)]):
            heights[:, first : first + len(axes)] += bonus
        hills = [fine.hills(height, self.hills * effort) for height in heights.T]
        ends = np.repeat(np.arange(len(hills)), [len(tops) for tops in hills])
        starts = np.concatenate(hills)
        self.climb(starts, ends, cell_sizes(axes, starts), SCOUT_ROUNDS)
        self.polish_ends(axes)

    def polish_ends(self, axes):
        for size in POLISH_SIZES * self.effort:
            self.polish_minimum()
            fits = self.inside()
            starts = fits.theta[heights_of(fits, self.delta).argmax(axis=0)]
            ends = np.arange(len(starts))
            self.climb(starts, ends, size * cell_sizes(axes, starts), POLISH_ROUNDS)


def reach(case, ssr=None, effort=1):
    """The least SSR found, and how far each target's set is proved to reach.

    Returns {"ssr", "theta", "ends": {target: (lower, upper)}, "witnesses": {target: (theta,
    theta)}}. Levels count from `ssr` if it is given, and the ends are NaN if no theta reaches
    them. A whole `effort` above 1 multiplies the grids' density, the starts and the rounds.
    """
    search = Search(case, ssr, effort)
    with np.errstate(all="ignore"):
        search.run()
        fits = search.inside()
        heights = heights_of(fits, search.delta)
    best = heights.max(axis=0)
    lower, upper = np.where(np.isfinite(best), best, np.nan).reshape(2, -1) * [[-1], [1]]
    if case.steps:
        # A cell is open above: its witness is the last float before the next x.
        thresholds = slice(len(case.linear), len(case.linear) + len(case.nonlinear))
        upper[thresholds] = np.nextafter(upper[thresholds], np.inf)
    witnesses = fits.theta[heights.argmax(axis=0).reshape(2, -1)]
    return {
        "ssr": float(search.least),
        "theta": fits.theta[fits.ssr.argmin()].copy(),
        "ends": dict(zip(targets(case), zip(lower.tolist(), upper.tolist()))),
        "witnesses": dict(zip(targets(case), zip(*witnesses))),
    }
