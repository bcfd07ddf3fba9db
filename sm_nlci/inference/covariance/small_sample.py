"""The bias and the noise of a sandwich that rests on few clusters, or on a kernel.

A target's robust variance is a quadratic form in the errors. Under a simple working model for them,
its mean and its variance can be written down. The mean corrects its bias, and the variance gives
Satterthwaite's degrees of freedom, ``2 mean**2 / variance``. So each target has its own variance
and its own F law, and no constant is tuned.

For the mean of ten equal clusters, the degrees of freedom are 9. If one cluster holds half of the
rows, they are about 2.5.

Clusters take the jackknife, with independent errors as the working model. HAC takes a kernel after
`prewhitening`, with AR(1) errors as the working model; the error in rho adds to the noise.

References
----------
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage
samples. Survey Methodology 28, 169-181. For the degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...design.errors.effects import Absorbing
from ...inner.tangent import Tangent
from ...numerics.arrays import Array
from .meat import in_time_order, lag_weights, left_out_residuals
from .prewhitening import on_innovations, prewhiten
from .reading import CLUSTERED, cluster_count

# With so many clusters of one size, F is within 5% of chi-square and the jackknife adds little.
ENOUGH_CLUSTERS = 50
# The step of a derivative by rho.
_STEP = 1e-4
# A sandwich whose mean is below this share of the true variance cannot see the target at all.
_UNSEEN = 1e-8


class Adjusted(NamedTuple):
    """A target's `variance`, which has been multiplied by `growth` to remove its bias."""

    variance: float
    df: float
    growth: float = 1.0


# From a target's coordinates on the tangent's basis.
Adjustment = Callable[[Array], Adjusted]


def _by_jackknife(tangent: Tangent, resid: Array, groups: Array) -> Adjustment:
    basis = tangent.basis
    left_out = left_out_residuals(tangent, basis, groups)
    whitener = tangent.problem.design.whitener
    effects = whitener.effects if isinstance(whitener, Absorbing) else None
    beside_effects = basis if effects is None else effects.remove(basis)

    def adjusted(spread: Array) -> Adjusted:
        weights, own = spread @ basis, spread @ left_out
        # Leaving out a cluster moves the estimate by the sum of own * resid over its rows.
        moves = np.bincount(groups, own * resid)
        variances = np.bincount(groups, own * weights)
        if not variances.sum() > _UNSEEN * (spread @ spread):
            return Adjusted(0.0, len(moves) - 1)
        shared = np.array([np.bincount(groups, own * column) for column in beside_effects])
        covariance = -shared.T @ shared
        if effects is not None:
            for group in range(len(moves)):
                left = effects.remove(own * (groups == group))
                covariance[group] += np.bincount(groups, own * left)
        np.fill_diagonal(covariance, variances)
        df = variances.sum() ** 2 / (covariance**2).sum()
        growth = spread @ spread / variances.sum()
        return Adjusted(moves @ moves * growth, max(df, 1.0), growth)

    return adjusted


def _by_kernel(tangent: Tangent, resid: Array, kwds: Mapping[str, Any]) -> Adjustment:
    basis = in_time_order(tangent.basis, kwds)
    white = prewhiten(basis, in_time_order(resid, kwds))
    weights = lag_weights(kwds)[: len(resid)]

    def product(values: Array, weights: Array) -> float:
        """The sum of the products of values some lags apart, with a weight for each lag."""
        window = np.r_[weights[:0:-1], weights]
        return float((values * ndimage.convolve1d(values, window, mode="constant")).sum())

    def adjusted(spread: Array) -> Adjusted:
        on_errors = spread @ basis
        own, below, above = (on_innovations(on_errors, white.rho + h) for h in (0, -_STEP, _STEP))
        true = own @ own
        mean = true - product(own * white.basis, weights)
        if not mean > _UNSEEN * true:
            return Adjusted(0.0, len(resid) - len(white.basis))
        noise = 2 * product(own**2, weights**2) / (true * mean)
        # An error in rho changes the log variance at the first rate. The kernel sees what is then
        # left in the innovations, at the second rate, and that part is in its own noise already.
        slope = np.log(above @ above / (below @ below)) / (2 * _STEP)
        seen = product(own, np.r_[0, weights[1:] * white.rho ** np.arange(len(weights) - 1)]) / true
        noise += white.rho_variance * max(slope**2 - seen**2, 0)
        growth = true / mean
        return Adjusted(product(own * white.resid, weights) * growth, max(2 / noise, 1.0), growth)

    return adjusted


def adjustment_for(
    tangent: Tangent, resid: Array, cov_type: str, kwds: Mapping[str, Any]
) -> Adjustment | None:
    """None if the sandwich serves as it is, or has no adjustment."""
    if cov_type == "HAC":
        return _by_kernel(tangent, resid, kwds)
    groups = kwds["groups"] if cov_type in CLUSTERED else None
    if groups is not None and groups.ndim == 1 and cluster_count(groups) < ENOUGH_CLUSTERS:
        return _by_jackknife(tangent, resid, groups)
    return None
