"""What is wrong with the estimates themselves, as facts that `display.notes` puts into words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...design.trials.scale_hints import scale_hints
from ...design.trials.values import trial_values
from ...numerics.arrays import Array
from ..covariance import CLUSTERED, leverage
from ..fitted_model import FittedModel
from .glm import GLMChecks, check_glm
from .order import Order, orders_kept
from .survival import EmptySegment, empty_segments

# A row with this leverage is fitted exactly, whatever its error.
_FULL_LEVERAGE = 1 - 1e-10
# An eigenvalue this far below zero, as a share of the greatest, is no rounding error.
_NEGATIVE = 1e-9
# A clustered covariance misses the error of an estimate that owes this share to one cluster.
_ONE_CLUSTER = 0.6
# Halving an estimate that the data have any hold on raises the objective by more than this share.
_NO_WORSE = 1e-6
# Trial values that are enough to show a theta's typical size.
_TRIALS = 64
# Standard deviations that differ by a factor of a million do not come from one instrument.
_LOG_RANGE = 2 * np.log(1e6)
# A random coefficient's parameter beyond this share of its limit is held back by it.
_NEAR_LIMIT = 0.999
# A residual below the first share of their spread is zero. The second share of such rows shows that
# the response has no density at the fitted quantile.
_ON_THE_FIT, _TIED = 1e-8, 0.05
# A quantile this near 0 or 1 needs at least so many rows beyond it for each parameter.
_EXTREME, _IN_TAIL = 0.25, 2


@dataclass(frozen=True)
class FitChecks:
    """Parameters are given by name, and rows by their labels."""

    is_exact: bool
    is_better_beyond: bool
    flat: list[str]
    at_infinity: list[str]
    at_zero: list[str]
    undetermined: list[str]
    rows_fitted_exactly: list[Any]
    in_one_cluster: list[str]
    has_negative_variance: bool
    glm: GLMChecks
    tied: int
    in_tail: float | None
    orders: list[Order]
    has_vanishing_variance: bool
    has_boundless_random: bool
    empty_segments: list[EmptySegment]


def _in_one_cluster(fit: FittedModel) -> list[str]:
    """The nonlinear terms' parameters that owe most of their variance to one cluster."""
    rows = [*fit.optimum.problem.moving, *range(fit.design.n_linear, len(fit.params))]
    effects = (fit.tangent.root[rows] @ fit.tangent.basis) ** 2
    ways = np.reshape(fit.options.cov_kwds["groups"], (fit.design.nobs, -1)).T
    return [
        fit.setup.spec.working_names[j]
        for j, effect in zip(rows, effects)
        if max(np.bincount(way, effect).max() for way in ways) > _ONE_CLUSTER * effect.sum()
    ]


def _limits(fit: FittedModel, is_loose: Array) -> tuple[list[str], list[str]]:
    """The thetas whose best value is infinite, and those whose best value is the limit zero.

    Zero is a limit for a named curve's positive parameters, and for a scale that x is divided by.
    """
    optimum, spec = fit.optimum, fit.setup.spec
    design = fit.design
    positive = {name for curve in spec.curves for name in curve.positive}
    infinite, zero = [], []
    for k, name in enumerate(spec.theta_names):
        is_far = k in optimum.at_infinity
        is_suspect = name in positive and design.space.lower[k] == 0 and not is_far
        if is_far or is_loose[spec.names.index(name)] and k not in design.space.axes:
            hint = scale_hints(design.mean)[k]
            is_scale = hint.kind == "width" or hint.kind == "rate" and hint.exponent < 0
            typical = np.median(np.abs(trial_values(design, _TRIALS)[:, k]))
            is_suspect |= is_scale and abs(optimum.theta[k]) < typical
        halved = np.where(np.arange(len(optimum.theta)) == k, 0.5, 1.0) * optimum.theta
        if is_suspect and optimum.fits(halved[None]).ssr[0] <= (1 + _NO_WORSE) * optimum.ssr:
            zero.append(name)
        elif is_far:
            infinite.append(name)
    return infinite, zero


def _tied(fit: FittedModel) -> int:
    """The rows on a quantile fit, if they are many more than it must pass through."""
    if fit.is_exact or fit.loss.quantile is None:
        return 0
    count = int((np.abs(fit.resid) < _ON_THE_FIT * np.sqrt(fit.variance)).sum())
    return count if count > 2 * len(fit.params) + _TIED * len(fit.resid) else 0


def _in_tail(fit: FittedModel) -> float | None:
    """The rows to be expected beyond an extreme quantile, if they are few."""
    if (quantile := fit.loss.quantile) is None:
        return None
    share = min(quantile, 1 - quantile)
    is_few = share < _EXTREME and share * len(fit.resid) < _IN_TAIL * len(fit.params)
    return share * len(fit.resid) if is_few else None


def _has_vanishing_variance(fit: FittedModel) -> bool:
    """Whether the variance function lets a few rows be fitted exactly."""
    if fit.errors is None or (variance := fit.errors.variance) is None or fit.is_exact:
        return False
    psi = fit.errors.variance_psi
    return bool(
        (np.abs(psi) >= variance.limits[1]).any() or np.ptp(variance.logs(psi)) > _LOG_RANGE
    )


def _has_boundless_random(fit: FittedModel) -> bool:
    if fit.errors is None or (random := fit.errors.random) is None or fit.is_exact:
        return False
    return bool((np.abs(fit.errors.random_psi) >= _NEAR_LIMIT * random.limits[1]).any())


def check_fit(fit: FittedModel) -> FitChecks:
    optimum, spec = fit.optimum, fit.setup.spec
    loose = fit.tangent.is_undetermined(fit.setup.coordinates.matrix)
    alone, clustered, is_negative = [], [], False
    if fit.is_robust and not fit.is_exact:
        # A row alone in an absorbed level is fitted exactly, but no estimate rests on it.
        is_alone = (leverage(fit.tangent) > _FULL_LEVERAGE) & fit.tangent.basis.round(12).any(0)
        alone = list(fit.setup.table.index[is_alone])
        clustered = _in_one_cluster(fit) if fit.options.cov_type in CLUSTERED else []
        values = np.linalg.eigvalsh(fit.meat)
        is_negative = values[0] < -_NEGATIVE * values[-1]
    return FitChecks(
        fit.is_exact,
        optimum.is_better_beyond,
        [spec.theta_names[k] for k in optimum.flat],
        *_limits(fit, loose),
        [name for name, is_loose in zip(spec.names, loose) if is_loose],
        alone,
        clustered,
        is_negative,
        check_glm(fit),
        _tied(fit),
        _in_tail(fit),
        orders_kept(fit),
        _has_vanishing_variance(fit),
        _has_boundless_random(fit),
        empty_segments(fit),
    )
