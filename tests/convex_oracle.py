"""Slow, plain profiles of one theta under any convex loss, to compare the fast ones with."""

import numpy as np
from scipy import linalg, optimize, special


def lp_solver(y, norm):
    """The least squared Lp norm of ``y - offset - columns @ beta``, by SciPy."""

    def solve(columns, offset):
        target = y - offset
        if norm == 1:  # the dual linear program
            zeros = np.zeros(columns.shape[1])
            return optimize.linprog(-target, A_eq=columns.T, b_eq=zeros, bounds=(-1, 1)).fun ** 2
        basis = np.linalg.qr(columns)[0]

        def loss(beta):
            resid = target - basis @ beta
            power = np.abs(resid) ** (norm - 1)
            return power @ np.abs(resid), -norm * (np.sign(resid) * power) @ basis

        found = optimize.minimize(loss, basis.T @ target, jac=True, options={"gtol": 1e-9})
        return found.fun ** (2 / norm)

    return solve


class PlainProfile:
    """`solve(columns, offset)` is the least objective, and `columns_at(t)` has shape (n, m)."""

    def __init__(self, solve, columns_at, grid):
        self.solve, self.columns_at, self.grid = solve, columns_at, np.asarray(grid)

    def at(self, t, column=None, value=0.0):
        """The objective at one theta, with one coefficient held if `column` is given."""
        columns = self.columns_at(t)
        if column is None:
            return self.solve(columns, np.zeros(len(columns)))
        return self.solve(np.delete(columns, column, axis=1), value * columns[:, column])

    @np.errstate(invalid="ignore")
    def least(self, column=None, value=0.0, polished=2):
        """The least objective over the grid, and within the cells beside its best few points."""
        found = np.array([self.at(t, column, value) for t in self.grid])
        best = found.min()
        for j in np.argsort(found)[:polished]:
            for low in {max(j - 1, 0), min(j, len(found) - 2)}:
                result = optimize.minimize_scalar(
                    self.at,
                    bounds=self.grid[low : low + 2],
                    args=(column, value),
                    options={"xatol": 1e-7 * np.ptp(self.grid)},
                )
                best = min(best, result.fun)
        return best


def quantile_solver(y, quantile):
    """The square of twice the least check loss, from the dual linear program."""

    def solve(columns, offset):
        zeros, bounds = np.zeros(columns.shape[1]), (quantile - 1, quantile)
        return (
            2 * optimize.linprog(offset - y, A_eq=columns.T, b_eq=zeros, bounds=bounds).fun
        ) ** 2

    return solve


def _logit(y, eta):
    loss = y * np.logaddexp(0, -eta) + (1 - y) * np.logaddexp(0, eta)
    mean = special.expit(eta)
    return loss - special.entr(y) - special.entr(1 - y), mean - y, mean * special.expit(-eta)


def _poisson(y, eta):
    mean = np.exp(np.minimum(eta, 30))  # and a line beyond, which no best fit reaches
    loss = special.xlogy(y, y) - y * eta - y + mean * (1 + np.maximum(eta - 30, 0))
    return loss, mean - y, mean


def _gamma(y, eta):
    ratio = y * np.exp(-eta)
    return ratio - 1 - np.log(y) + eta, 1 - ratio, ratio


def deviance_solver(y, family, weights=1.0):
    """The least deviance, or its limit, by plain Newton steps. The link is the logit or the log."""
    rows = {"Binomial": _logit, "Poisson": _poisson, "Gamma": _gamma}[family]

    def total(eta):
        return 2 * np.sum(weights * rows(y, eta)[0])

    @np.errstate(all="ignore")
    def solve(columns, offset):
        basis = linalg.orth(columns / (np.linalg.norm(columns, axis=0) + 1e-300), 1e-11)
        eta = offset - basis @ (basis.T @ offset)
        for _ in range(300):
            _, slope, bend = rows(y, eta)
            hessian = basis.T @ (basis * (weights * bend)[:, None])
            if not np.isfinite(hessian).all():
                return np.inf
            hessian += 1e-14 * (np.trace(hessian) + 1e-9) * np.eye(len(hessian))
            step, before = basis @ np.linalg.solve(hessian, basis.T @ (weights * slope)), total(eta)
            while not total(eta - step) <= before and np.abs(step).max() > 1e-12:
                step = step / 2
            while total(eta - 2 * step) < total(eta - step) - 1e-9:
                step = 2 * step
            eta = eta - step
            if before - total(eta) < 1e-11:
                break
        return total(eta)

    return solve
