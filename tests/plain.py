"""Slow, plain implementations, which share no code with the package."""

import itertools

import numpy as np
from scipy import integrate, optimize, stats


def ramp(x, theta):
    return np.maximum(x - theta, 0)


def ssr_of(columns, y):
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    resid = y - columns @ np.linalg.lstsq(columns, y, rcond=1e-11)[0]
    return resid @ resid


class OneTheta:
    """Brute force for `columns(theta)`: a grid in each cell between `knots`, then Brent."""

    def __init__(self, columns, y, knots, per_cell=12):
        self.columns, self.y = columns, y
        knots = np.asarray(knots, dtype=float)
        # The very ends may be singular, so the grid stops just short of them.
        cells = [np.linspace(a, b, per_cell + 1) for a, b in zip(knots, knots[1:])]
        self.grid = np.unique(np.concatenate(cells))
        self.limits = knots[0], knots[-1]
        self.beside = np.r_[knots[:-1] + 0.005 * np.diff(knots), knots[1:] - 0.005 * np.diff(knots)]
        for side, inner in ((0, 1), (-1, -2)):
            if np.linalg.matrix_rank(columns(self.grid[side]), 1e-9) < columns(knots[0]).shape[1]:
                self.grid[side] += 1e-5 * (self.grid[inner] - self.grid[side])
        self.grid = np.union1d(
            self.grid, self._minima(self.ssr, np.union1d(self.grid, self.beside))
        )
        self.values = np.array([self.ssr(t) for t in self.grid])
        self.least, self.theta = self.values.min(), self.grid[self.values.argmin()]
        self.df = len(y) - columns(self.theta).shape[1] - 1

    def ssr(self, theta):
        return ssr_of(self.columns(theta), self.y)

    @staticmethod
    def _minima(function, grid, most=50):
        values = np.array([np.inf, *map(function, grid), np.inf])
        low = np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] <= values[2:]))
        # One point stands for the inside of a plateau.
        low = low[
            np.maximum(values[low], values[low + 2]) - values[low + 1] > 1e-9 * abs(values.min())
        ]
        found = [grid[values[1:-1].argmin()]]
        for i in low[np.argsort(values[low + 1])][:most]:
            found.append(grid[i])
            for j in {max(i - 1, 0), min(i + 1, len(grid) - 1)} - {i}:
                a, width = grid[i], grid[j] - grid[i]
                share = optimize.minimize_scalar(
                    lambda s, a=a, width=width: function(a + s * width),
                    bounds=(0, 1),
                    options={"xatol": 1e-9},
                ).x
                found.append(a + share * width)
        return found

    def level(self, alpha=0.05):
        return self.least * (1 + stats.f.isf(alpha, 1, self.df) / self.df)

    def theta_set(self, level):
        inside, found = self.values <= level, []
        if inside[0]:
            found.append(self.limits[0])
        for i in np.flatnonzero(inside[1:] != inside[:-1]):
            found.append(
                optimize.brentq(lambda t: self.ssr(t) - level, *self.grid[i : i + 2], xtol=1e-14)
            )
        if inside[-1]:
            found.append(self.limits[1])
        return np.reshape(found, (-1, 2))

    def target_ends(self, loadings, level, extra=0.0, kinks=()):
        """Davies, Withers and Nadarajah's (3) and (4)."""

        def end(theta, sign):
            columns, weights = self.columns(theta), np.asarray(loadings(theta), dtype=float)
            inverse = np.linalg.pinv(columns, rcond=1e-14)
            resid = self.y - columns @ (inverse @ self.y)
            spread = weights @ inverse
            return -sign * spread @ self.y - np.sqrt(
                (spread @ spread + extra) * max(level - resid @ resid, 0)
            )

        found = [np.inf, np.inf]
        for low, high in self.theta_set(level):
            grid = np.r_[self.grid, self.beside, kinks, np.linspace(low, high, 21)].clip(
                self.grid[0], self.grid[-1]
            )
            grid = np.unique(grid[(grid >= low) & (grid <= high)])
            for side, sign in enumerate((-1, 1)):
                places = self._minima(lambda t, sign=sign: end(t, sign), grid, most=8)
                found[side] = min(found[side], *(end(t, sign) for t in places))
        return found[0], -found[1]


def broken_line(x, y, fixed=None, whiten=None, bounds=None, term=ramp):
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    fixed = np.c_[np.ones(len(x)), x] if fixed is None else fixed
    whiten = np.eye(len(x)) if whiten is None else whiten
    low, high = bounds or (x.min(), x.max())
    knots = np.unique(np.r_[low, x[(x > low) & (x < high)], high])
    return OneTheta(lambda t: whiten @ np.column_stack([fixed, term(x, t)]), whiten @ y, knots)


def two_breaks(x, y):
    """The least SSR of a line with two hinges: each break on a data point, or free in a gap."""
    knots, best = np.unique(x), np.inf
    options = [(k, k) for k in knots] + list(zip(knots, knots[1:]))
    for pair in itertools.combinations(options, 2):
        columns = [np.ones(len(x)), x]
        for low, high in pair:
            columns += [ramp(x, low)] + [1.0 * (x > low)] * int(high > low)
        beta = np.linalg.lstsq(np.column_stack(columns), y, rcond=None)[0]
        places, position = [], 2
        for low, high in pair:
            shift = -beta[position + 1] / beta[position] if high > low and beta[position] else 0
            places.append(np.clip(low + shift, low, high))
            position += 1 + (high > low)
        best = min(best, ssr_of(np.column_stack([*columns[:2], *(ramp(x, t) for t in places)]), y))
    return best


def unit_curve(fixed, column):
    """The direction of a column off the fixed ones, as a function of theta."""
    off = np.eye(len(fixed)) - fixed @ np.linalg.pinv(fixed)

    def direction(theta):
        vector = off @ column(theta)
        return vector / np.linalg.norm(vector)

    return off, direction


def clr_bound(fixed, column, y, knots, theta0, least):
    """Rice's formula as it stands, by adaptive quadrature, and the closed form next to theta0."""
    off, gamma = unit_curve(fixed, column)
    d, resid = len(y) - fixed.shape[1], off @ y
    z0, w = gamma(theta0) @ resid / np.linalg.norm(resid), np.sqrt(1 - least / (resid @ resid))

    def law(k):
        return stats.beta(k / 2, k / 2, loc=-1, scale=2)

    laws = {k: law(k) for k in (d - 1, d - 2, d - 3)}

    def integrand(theta, z, away):
        h = 1e-6
        speed = away * (gamma(theta + h) - gamma(theta - h)) / (2 * h)
        rho, rate = gamma(theta) @ gamma(theta0), speed @ gamma(theta0)
        room = 1 - z**2 - (w - rho * z) ** 2 / (1 - rho**2)
        if room <= 0:
            return 0.0
        mu = rate * (z - w * rho) / (1 - rho**2)
        tau = np.sqrt(max(speed @ speed - rate**2 / (1 - rho**2), 1e-20) * room)
        spread = np.sqrt((1 - rho**2) * (1 - z**2))
        rise = mu * laws[d - 3].cdf(mu / tau) + tau * laws[d - 1].pdf(mu / tau) / (d - 2)
        return rise * laws[d - 2].pdf((w - rho * z) / spread) / spread

    total = 0.0
    for away, path in ((1, knots[knots > theta0]), (-1, knots[knots < theta0][::-1])):
        for z in (z0, -z0) if len(path) else ():
            r = max(z / w, gamma(path[0]) @ gamma(theta0))
            total += laws[d - 2].sf((w - z * r) / np.sqrt((1 - z**2) * (1 - r**2)))
            for cell in zip(path, path[1:]):
                nodes, weights = np.polynomial.legendre.leggauss(24)
                low, width = min(cell), abs(cell[1] - cell[0])
                total += (
                    width
                    / 2
                    * weights
                    @ [integrand(low + width * (s + 1) / 2, z, away) for s in nodes]
                )
    return total


def conditional_pvalue(columns, y, grid, theta0, reps=20_000):
    """Redraw the residual's direction at theta0, and refit over a grid."""
    random, null = np.random.default_rng(1), columns(theta0)
    off = np.eye(len(y)) - null @ np.linalg.pinv(null)
    noise = off @ random.normal(size=(len(y), reps))
    resid = off @ y
    responses = np.c_[
        y, (y - resid)[:, None] + noise * np.linalg.norm(resid) / np.linalg.norm(noise, axis=0)
    ]
    fitted = [np.linalg.qr(columns(t))[0].T @ responses for t in np.r_[grid, theta0]]
    best = np.max([(part**2).sum(axis=0) for part in fitted], axis=0)
    return np.mean(best[1:] >= best[0] * (1 - 1e-12))


def posterior_quantiles(columns, y, knots, nu, shares):
    def density(theta):
        design = columns(theta)
        return np.linalg.det(design.T @ design) ** -0.5 * ssr_of(design, y) ** (
            -(len(y) - design.shape[1] + nu) / 2
        )

    grid = np.unique(np.concatenate([np.linspace(a, b, 300) for a, b in zip(knots, knots[1:])]))
    mass = integrate.cumulative_trapezoid([density(t) for t in grid], grid, initial=0)
    return np.interp(shares, mass / mass[-1], grid)


def constrained_ssr(mean, y, target, value, starts):
    """The least SSR with `target(params) = value`, by SLSQP from several starts."""
    fits = [
        optimize.minimize(
            lambda p: np.sum((y - mean(p)) ** 2),
            start,
            method="SLSQP",
            constraints={"type": "eq", "fun": lambda p: target(p) - value},
            options={"ftol": 1e-13, "maxiter": 500},
        )
        for start in starts
    ]
    return min(one.fun for one in fits if abs(target(one.x) - value) < 1e-7 * (1 + abs(value)))
