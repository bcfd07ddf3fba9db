"""Slow, plain profiles of one theta under any convex loss, to compare the fast ones with."""

import numpy as np
from scipy import optimize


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
