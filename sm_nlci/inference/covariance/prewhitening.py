"""HAC after taking first-order serial correlation out of the errors.

A kernel with a few lags misses most of a strong correlation. But an estimate's error ``a'e`` is
also ``b'u``, where ``u[t] = e[t] - rho e[t - 1]`` are the innovations and
``b[t] = a[t] + rho b[t + 1]``. The innovations are nearly independent, so a few lags serve for
them. For a mean at rho = 0.5, b is twice a, and the variance is four times that of as many
innovations.

This is Andrews and Monahan's idea, with one autoregression for the errors in the place of theirs
for the scores. So it does not depend on how the model is parameterised, and serves any number of
columns. Residuals understate rho, so it is estimated by restricted maximum likelihood (REML).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from ...numerics.arrays import Array
from ...numerics.linalg import cholesky

# At this rho, errors stay correlated for a thousand rows: they are a random walk to any kernel.
MOST_RHO = 0.999
# A greater rho is ruled out, one-sided at 5%, if the restricted deviance rises by this much.
RULED_OUT = 2.71
# The step of the second difference that gives rho's variance.
_STEP = 5e-4


def innovations(values: Array, rho: float) -> Array:
    """Along the last axis. The first is scaled to have the variance of the rest."""
    first = values[..., :1] * np.sqrt(1 - rho**2)
    return np.concatenate([first, values[..., 1:] - rho * values[..., :-1]], axis=-1)


def on_innovations(weights: Array, rho: float) -> Array:
    """The weights on the innovations that give the same sum as `weights` on the errors."""
    found = signal.lfilter([1.0], [1.0, -rho], weights[..., ::-1])[..., ::-1]
    found[..., 0] /= np.sqrt(1 - rho**2)
    return found


class Prewhitened(NamedTuple):
    """`basis` is orthonormal and spans the columns' innovations; `resid` are the errors' own.

    `rise_at_one` is how far the restricted deviance rises if the errors are a random walk.
    """

    rho: float
    rho_variance: float
    rise_at_one: float
    basis: Array
    resid: Array


def prewhiten(basis: Array, resid: Array) -> Prewhitened:
    """For the residuals of a fit on the orthonormal rows of `basis`."""
    vectors = np.r_[basis[basis.any(axis=1)], resid[None] / np.linalg.norm(resid)]
    count, nobs = len(vectors) - 1, len(resid)
    whole = vectors @ vectors.T
    inner = vectors[:, 1:-1] @ vectors[:, 1:-1].T
    lagged = vectors[:, 1:] @ vectors[:, :-1].T

    def deviance(rho: float) -> float:
        gram = whole - rho * (lagged + lagged.T) + rho**2 * inner
        logs = 2 * np.log(np.diag(cholesky(gram[None])[0]))
        return float((nobs - count) * logs[-1] + logs[:-1].sum() - np.log(1 - rho**2))

    best = optimize.minimize_scalar(
        deviance, bounds=(-MOST_RHO, MOST_RHO), method="bounded", options={"xatol": 1e-9}
    )
    rho = float(best.x)
    curvature = (deviance(rho + _STEP) + deviance(rho - _STEP) - 2 * best.fun) / _STEP**2
    own = np.linalg.qr(innovations(vectors[:-1], rho).T)[0].T
    left = innovations(resid, rho)
    # Where the deviance is flat, rho's variance is at most that of a uniform law on its range.
    variance = 2 / max(curvature, 6.0)
    return Prewhitened(rho, variance, deviance(MOST_RHO) - best.fun, own, left - own @ left @ own)
