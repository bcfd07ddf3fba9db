"""Cox's and Huber's objectives, written as the textbooks have them, and brute force over theta."""

import numpy as np
import pandas as pd
from scipy import optimize

from sm_nlci import hinge


def survival_data(random, n=150, change=0.6, is_tied=False, has_entry=False, strata=1, place=5):
    x = random.uniform(0, 10, n)
    z = random.normal(size=n)
    g = random.integers(strata, size=n)
    hazard = (1 + g) * np.exp(-0.1 * x + change * hinge(x, place) + 0.4 * z)
    entry = random.uniform(0, 0.5, n) * (random.random(n) < 0.5) * has_entry
    death = entry + random.exponential(1 / hazard)
    end = entry + random.exponential(3, n)
    time = np.minimum(death, end)
    if is_tied:
        time = np.ceil(time * 5) / 5
        entry = np.floor(entry * 5) / 5
    columns = {"time": time, "status": (death < end) * 1, "entry": entry, "g": g, "x": x, "z": z}
    return pd.DataFrame(columns | {"w": random.integers(1, 4, n)})


class Cox:
    """-2 log partial likelihood, with a matrix of who is at risk for each event."""

    def __init__(self, data, ties, weights=None):
        t, status, entry, g = (data[name].to_numpy() for name in ("time", "status", "entry", "g"))
        w = np.ones(len(t)) if weights is None else np.asarray(weights, dtype=float)
        rows, self.counts = [], []
        for stratum, time in sorted(set(zip(g[status == 1], t[status == 1]))):
            at_risk = (g == stratum) & (entry <= time) & (t >= time)
            dead = (g == stratum) & (t == time) & (status == 1)
            for j in range(dead.sum()):
                rows.append(w * (at_risk - (ties == "efron") * dead * j / dead.sum()))
                self.counts.append(w[dead].mean())
        self.matrix = np.array(rows)
        self.events = w * status

    def __call__(self, eta):
        """With its gradient."""
        risks = np.exp(eta - eta.max())
        totals = self.matrix @ risks + 1e-300
        value = np.log(totals) @ self.counts - self.events @ (eta - eta.max())
        return 2 * value, 2 * (risks * (self.counts / totals @ self.matrix) - self.events)


class Huber:
    def __init__(self, y, corner):
        self.y = np.asarray(y)
        self.corner = corner

    def __call__(self, eta):
        r = self.y - eta
        k = self.corner
        return np.where(abs(r) < k, r**2, 2 * k * abs(r) - k**2).sum(), -2 * r.clip(-k, k)


def least(objective, columns, offset=0.0):
    basis, sizes, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    basis = basis[:, sizes > 1e-10 * sizes[0]] * np.sqrt(len(basis))

    def at(z):
        value, gradient = objective(offset + basis @ z)
        return value, gradient @ basis

    start = np.linalg.lstsq(
        basis, getattr(objective, "y", 0) - offset + 0 * basis[:, 0], rcond=None
    )[0]
    return optimize.minimize(at, start, jac=True, method="BFGS", options={"gtol": 1e-6}).fun


def contaminated(random, n=100, change=1.5, place=5):
    """A tenth of the errors are ten times as wide."""
    x = random.uniform(0, 10, n)
    errors = random.normal(size=n) * np.where(random.random(n) < 0.1, 10, 1)
    return pd.DataFrame({"x": x, "y": 1 + 0.5 * x + change * hinge(x, place) + errors})
