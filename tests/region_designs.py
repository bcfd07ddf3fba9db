"""Seeded designs with several nonlinear parameters, for `region_oracle`.

Nothing here comes from the library: the columns and the rules for theta are written out afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

ROWS = (15, 100)
NOISE = (0.03, 1.0)  # sigma is log-uniform on this range, and the signals are of order one
ROUNDED_SHARE = 0.4  # of the designs have x rounded to two decimals
BREAK_POINTS = {2: 120, 3: 30}  # even points added to the data points, by number of breaks


@dataclass(frozen=True, eq=False)
class Case:
    kind: str  # "formula" or "expression"
    formula: str
    x: np.ndarray
    y: np.ndarray
    new_x: tuple
    linear: tuple  # coefficient names, in the order of the columns
    nonlinear: tuple
    columns: Callable  # (x, theta of shape (N, d)) -> (N, len(x), m)
    allows: Callable  # theta of shape (N, d) -> (N,)
    axes: tuple  # the oracle's grid, one sorted array per theta; it looks no further out
    bounds: dict | None = None
    steps: bool = False  # theta are thresholds, so the grid is exhaustive


def _batched(columns):
    """Turn f(x, theta_1, theta_2, ...) -> list of columns into `Case.columns`."""

    def batched(x, theta):
        x, theta = np.asarray(x, float), np.atleast_2d(theta)
        with np.errstate(all="ignore"):
            parts = columns(x, *theta.T[:, :, None])
        shape = (len(theta), len(x))
        return np.stack([np.broadcast_to(part, shape) for part in parts], axis=1).swapaxes(1, 2)

    return batched


def _box(lower, upper):
    return lambda theta: np.all((theta >= lower) & (theta <= upper), axis=-1)


def _break_axis(u, points):
    return np.union1d(u, np.linspace(u[0], u[-1], points))


def _rate_axis():
    # Even near zero and geometric far out, up to where exp(-k x) leaves the floats.
    side = np.union1d(0.03 * np.sinh(np.linspace(0.03, 6, 75)), np.geomspace(7, 1e5, 25))
    return np.concatenate([-side[side < 100][::-1], side])


def _signs(rng, count):
    return rng.choice([-1, 1], count)


def _hinges(rng, x, names):
    u, count = np.unique(x), len(names)
    terms = [f"hinge(x, {name})" for name in names]

    def allows(theta):
        held = np.searchsorted(u, theta[..., 1:], "right") - np.searchsorted(u, theta[..., :-1])
        return _box(u[1], u[-2])(theta) & np.all(held >= 2, axis=-1)

    theta = 10 * (np.arange(1, count + 1) + rng.uniform(-0.35, 0.35, count)) / (count + 1)
    beta = [1, rng.normal(0, 0.3), *(_signs(rng, count) * rng.uniform(0.4, 1.5, count))]
    model = {
        "kind": "formula",
        "formula": "y ~ x + " + " + ".join(terms),
        "linear": ("Intercept", "x", *terms),
        "nonlinear": names,
        "columns": _batched(lambda x, *breaks: [1, x, *(np.maximum(x - t, 0) for t in breaks)]),
        "allows": allows,
        "axes": (_break_axis(u[1:-1], BREAK_POINTS[count]),) * count,
    }
    return model, theta, beta


def _two_steps(rng, x):
    u = np.unique(x)

    def allows(theta):
        cell = np.searchsorted(u, theta, "right")
        return (cell[..., 0] >= 1) & (cell[..., 0] < cell[..., 1]) & (cell[..., 1] < len(u))

    # Both ends of every cell, so a new x inside a cell has a threshold on each side of it.
    axis = np.union1d(u[:-1], np.nextafter(u[1:], -np.inf))
    model = {
        "kind": "formula",
        "formula": "y ~ step(x, a) + step(x, b)",
        "linear": ("Intercept", "step(x, a)", "step(x, b)"),
        "nonlinear": ("a", "b"),
        "columns": _batched(lambda x, a, b: [1.0, x > a, x > b]),
        "allows": allows,
        "axes": (axis, axis),
        "steps": True,
    }
    beta = [1, *(_signs(rng, 2) * rng.uniform(0.2, 0.8, 2))]
    return model, rng.uniform([2, 5.5], [4.5, 8]), beta


def _bent_cable(rng, x):
    def columns(x, theta, delta):
        past = x - theta
        bend = (past + delta) ** 2 / (4 * delta)
        return [1, x, np.where(np.abs(past) < delta, bend, np.maximum(past, 0))]

    widths = np.union1d(np.linspace(0, 1, 70), np.geomspace(1e-4, 0.1, 15))
    model = {
        "kind": "formula",
        "formula": "y ~ x + bent_cable(x, theta, delta)",
        "linear": ("Intercept", "x", "bent_cable(x, theta, delta)"),
        "nonlinear": ("theta", "delta"),
        "columns": _batched(columns),
        "allows": _box([x.min(), 0], [x.max(), np.ptp(x)]),
        "axes": (_break_axis(np.unique(x), 150), np.ptp(x) * widths),
    }
    beta = [1, rng.normal(0, 0.3), rng.choice([-1, 1]) * rng.uniform(0.3, 1.2)]
    return model, rng.uniform([3, 0.2], [7, 3]), beta


def _logistic(rng, x):
    u, far = np.unique(x), np.geomspace(0.1, 1e7, 50)
    mids = [u, (u[1:] + u[:-1]) / 2, np.linspace(0, 15, 60), u[0] - far, u[-1] + far]
    scales = np.union1d(np.geomspace(1e-4, 1e7, 56), np.geomspace(0.1, 8, 50))
    model = {
        "kind": "expression",
        "formula": "y ~ lo + (hi - lo) / (1 + exp((mid - x) / s))",
        "linear": ("lo", "hi"),
        "nonlinear": ("mid", "s"),
        "columns": _batched(lambda x, mid, s: [expit((mid - x) / s), expit((x - mid) / s)]),
        "allows": lambda theta: theta[..., 1] >= 0,  # at zero the curve is a step
        "axes": (np.unique(np.concatenate(mids)), scales),
    }
    theta = [x.max() + rng.uniform(-1.5, 2), rng.uniform(0.8, 2.5)]
    return model, theta, [1, rng.uniform(4, 10)]


def _faint_peak(rng, x):
    model = {
        "kind": "expression",
        "formula": "y ~ c + A * exp(-0.5 * ((x - mu) / s)**2)",
        "bounds": {"mu": (0, 10), "s": (0.2, 5)},
        "linear": ("c", "A"),
        "nonlinear": ("mu", "s"),
        "columns": _batched(lambda x, mu, s: [1, np.exp(-0.5 * ((x - mu) / s) ** 2)]),
        "allows": _box([0, 0.2], [10, 5]),
        "axes": (np.linspace(0, 10, 301), np.geomspace(0.2, 5, 80)),
    }
    return model, rng.uniform([2, 0.4], [8, 1.5]), [1, rng.uniform(0.2, 0.6)]


def _hinge_decay(rng, x):
    model = {
        "kind": "formula",
        "formula": "y ~ np.exp(-k * x) + hinge(x, a)",
        "linear": ("Intercept", "np.exp(-k * x)", "hinge(x, a)"),
        "nonlinear": ("k", "a"),
        "columns": _batched(lambda x, k, a: [1, np.exp(-k * x), np.maximum(x - a, 0)]),
        "allows": _box([-np.inf, x.min()], [np.inf, x.max()]),
        "axes": (_rate_axis(), _break_axis(np.unique(x), 80)),
    }
    beta = [1, rng.uniform(1, 3), rng.choice([-1, 1]) * rng.uniform(0.15, 0.7)]
    return model, rng.uniform([0.2, 3], [1.2, 8]), beta


def _two_exponentials(rng, x):
    model = {
        "kind": "expression",
        "formula": "y ~ A * exp(-k1 * x) + B * exp(-k2 * x)",
        "linear": ("A", "B"),
        "nonlinear": ("k1", "k2"),
        "columns": _batched(lambda x, k1, k2: [np.exp(-k1 * x), np.exp(-k2 * x)]),
        "allows": lambda theta: theta[..., 0] < theta[..., 1],
        "axes": (_rate_axis(), _rate_axis()),
    }
    return model, rng.uniform([0.05, 0.6], [0.3, 2]), rng.uniform(3, 8, 2)


def _sine(rng, x):
    model = {
        "kind": "expression",
        "formula": "y ~ c + A * sin(w * x + phi)",
        "bounds": {"w": (0.3, 6), "phi": (0, np.pi)},
        "linear": ("c", "A"),
        "nonlinear": ("w", "phi"),
        "columns": _batched(lambda x, w, phi: [1, np.sin(w * x + phi)]),
        "allows": _box([0.3, 0], [6, np.pi]),
        "axes": (np.linspace(0.3, 6, 500), np.linspace(0, np.pi, 60)),
    }
    beta = [1, rng.choice([-1, 1]) * rng.uniform(0.15, 0.6)]
    return model, rng.uniform([0.6, 0], [5, np.pi]), beta


_BUILDERS = {
    "two_hinges": lambda rng, x: _hinges(rng, x, ("a", "b")),
    "three_hinges": lambda rng, x: _hinges(rng, x, ("a", "b", "c")),
    "two_steps": _two_steps,
    "bent_cable": _bent_cable,
    "logistic": _logistic,
    "faint_peak": _faint_peak,
    "hinge_decay": _hinge_decay,
    "two_exponentials": _two_exponentials,
    "sine": _sine,
}
FAMILIES = list(_BUILDERS)


def _add_noise(rng, signal, has_constant):
    sigma = np.exp(rng.uniform(*np.log(NOISE)))
    return signal + rng.normal(0, sigma, len(signal))


def case(family, seed, respond=_add_noise, sizes=ROWS):
    """`respond(rng, signal, has_constant)` draws y. It may shift the signal if `has_constant`."""
    rng = np.random.default_rng([seed, *family.encode()])
    rows = round(np.exp(rng.uniform(*np.log(sizes))))
    x = np.sort(rng.uniform(0.01, 9.99, rows))
    if rng.random() < ROUNDED_SHARE:
        x = x.round(2)
    model, theta, beta = _BUILDERS[family](rng, x)
    y = respond(rng, model["columns"](x, theta)[0] @ beta, family != "two_exponentials")
    # One place in each quarter of the range, and one just outside it.
    places = [*(np.arange(4) + rng.uniform(0.1, 0.9, 4)) / 4, rng.choice([-0.03, 1.03])]
    new_x = tuple(float(x[0] + np.ptp(x) * place) for place in places)
    return Case(x=x, y=y, new_x=new_x, **model)
