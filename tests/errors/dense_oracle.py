"""The normal likelihood with every error model, from one dense covariance matrix.

``python -m tests.errors.dense_oracle FIRST COUNT`` compares seeded designs with it.
"""

import sys

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats
from statsmodels.tsa.arima_process import arma_acf
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from ..helpers import HINGE, fit, unwarned

RANDOM = ([], ["Intercept"], ["Intercept", "x"], [HINGE], ["Intercept", HINGE])
CUTOFF = stats.chi2.ppf(0.95, 1)


def design(seed):
    """Six to nine units at up to seven times, in shuffled rows; and the model's options."""
    random = np.random.default_rng(seed)
    units = int(random.integers(6, 10))
    data = pd.DataFrame({"id": np.arange(units).repeat(7), "t": np.tile(np.arange(7), units)})
    data = data.sample(frac=random.choice([1, 0.85]), random_state=seed).reset_index(drop=True)
    n = len(data)
    data = data.assign(x=1.5 * data.t, z=random.normal(size=n), w=random.uniform(0.5, 2, n))
    data["site"] = random.integers(3, size=n)
    options = {}
    while not options:
        options = {
            "random": RANDOM[random.integers(5)],
            "ar": int(random.choice([0, 0, 1, 2])),
            "variance": [None, None, "~ x", "~ z"][random.integers(4)],
        }
        options = {name: value for name, value in options.items() if value}
    options |= {"groups": "id", "time": "t"}
    options |= {"weights": "w"} if random.random() < 0.3 else {}
    options |= {"absorb": "site"} if random.random() < 0.25 else {}
    dense = Dense(data.assign(y=0.0), options)
    truth = dense.start * random.uniform(0, 2, len(dense.start))
    noise = np.linalg.cholesky(dense.covariance(4.0, truth)) @ random.normal(size=n)
    change = random.choice([0.7, 2.0])
    return data.assign(y=0.3 * data.x + change * np.maximum(data.x - 4, 0) + noise), options


class Dense:
    def __init__(self, data, options, tries=1):
        self.tries = tries
        self.options = options
        self.x, self.y = data.x.to_numpy(), data.y.to_numpy()
        self.same_unit = data.id.to_numpy() == data.id.to_numpy()[:, None]
        self.lags = np.abs(data.t.to_numpy() - data.t.to_numpy()[:, None])
        self.weights = data.w.to_numpy() if "weights" in options else np.ones(len(data))
        self.levels = np.eye(3)[data.site] if "absorb" in options else np.ones((len(data), 1))
        self.random = options.get("random", [])
        self.order = options.get("ar", 0)
        name = options.get("variance", "")[2:]
        self.covariate = stats.zscore(data[name].to_numpy()) if name else None
        self.triangle = np.tril_indices(len(self.random))
        self.start = np.r_[
            [0.5] * bool(name), [-0.4, 0.1][: self.order], np.equal(*self.triangle) * 0.8
        ]

    def covariance(self, theta, psi):
        deviations = self.weights**-0.5
        if self.covariate is not None:
            deviations, psi = deviations * np.exp(psi[0] * self.covariate / 2), psi[1:]
        matrix = np.eye(len(self.x))
        if self.order:
            phi = constrain_stationary_univariate(psi[: self.order])
            matrix = arma_acf(np.r_[1, -phi], [1], 7)[self.lags]
        matrix = matrix * np.outer(deviations, deviations)
        if self.random:
            columns = {
                "Intercept": 1 + 0 * self.x,
                "x": self.x,
                HINGE: np.maximum(self.x - theta, 0),
            }
            z = np.column_stack(
                [columns[name] / np.sqrt(np.mean(columns[name] ** 2)) for name in self.random]
            )
            root = np.zeros((len(self.random),) * 2)
            root[self.triangle] = psi[self.order :]
            matrix = matrix + z @ root @ root.T @ z.T
        return matrix * self.same_unit

    def deviance(self, theta, psi, change=None):
        """-2 log L, with the change of slope free or held."""
        try:
            lower = np.linalg.cholesky(self.covariance(theta, psi))
        except np.linalg.LinAlgError:
            return 1e9
        hinge = np.maximum(self.x - theta, 0)
        vectors = [
            self.levels,
            self.x,
            *([hinge, self.y] if change is None else [self.y - change * hinge]),
        ]
        whitened = linalg.solve_triangular(lower, np.column_stack(vectors), lower=True)
        ssr = np.linalg.qr(whitened, mode="r")[-1, -1] ** 2
        n = len(self.y)
        return n * np.log(2 * np.pi * ssr / n) + n + 2 * np.log(np.diag(lower)).sum()

    def least(self, low, high, change=None):
        sizes = np.random.default_rng(0).uniform(-1, 3, (self.tries - 1, len(self.start)))
        sizes[:1, len(self.start) - len(self.triangle[0]) :] = 0.01  # hardly any random part
        bounds = [(low, high), *[(None, None)] * len(self.start)]
        return min(
            optimize.minimize(
                lambda v: self.deviance(v[0], v[1:], change),
                np.r_[(low + high) / 2, self.start * size],
                method="L-BFGS-B",
                bounds=bounds,
                options={"ftol": 1e-11},
            ).fun
            for size in (1.0, *sizes)
        )

    def by_segment(self, change=None):
        knots = np.unique(self.x)
        knots = np.r_[knots[0] + 1e-4, knots[1:-1], knots[-1] - 1e-4]
        return knots, np.array([self.least(*pair, change) for pair in zip(knots, knots[1:])])


def disagreements(seed, tries=1):
    """What the fit gets wrong, in units of -2 log L. The oracle's own misses get more starts."""
    data, options = design(seed)
    with unwarned():
        res = fit(f"y ~ x + {HINGE}", data, **options)
        thetas, changes = (res.conf_set(name, method="profile") for name in ("theta", HINGE))
    dense = Dense(data, options, tries)
    own = -2 * res.llf
    knots, least = dense.by_segment()

    def at(theta):
        theta = np.clip(theta, knots[0], knots[-1])
        return dense.least(theta, theta + 1e-12)

    found = {"optimum": max(own - least.min(), 0), "estimate": own - at(res.params["theta"])}
    for end in (end for piece in thetas.intervals for end in piece if knots[1] <= end <= knots[-2]):
        found[f"theta at {end:.4f}"] = at(end) - own - CUTOFF
    for low, high, value in zip(knots, knots[1:], least):  # no segment within the cutoff is missed
        if not any(a <= high and b >= low for a, b in thetas.intervals):
            found[f"segment from {low:.1f}"] = min(value - own - CUTOFF, 0)
    for end in filter(np.isfinite, (changes.lower, changes.upper)):
        found[f"change at {end:.4f}"] = dense.by_segment(end)[1].min() - own - CUTOFF
    found = {name: round(float(gap), 4) for name, gap in found.items() if not abs(gap) < 5e-3}
    return disagreements(seed, 6) if found and tries == 1 else found


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for number in range(first, first + count):
        print(number, disagreements(number) or "agrees", design(number)[1], flush=True)
