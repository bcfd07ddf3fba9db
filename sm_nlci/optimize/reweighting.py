"""Pseudo-likelihood: the fit of a model whose variance depends on its own mean.

Maximum likelihood would bend the mean to suit the variance, and is biased if the variance function
is a little wrong. So the two are fitted in turn, until they agree:

1. With the fitted mean as a known covariate, estimate the variance's parameters.
2. With the variances as known weights, fit the mean.

For example, under a constant coefficient of variation the mean of 1, 2 and 6 is 3 at every turn,
whereas maximum likelihood with a known coefficient would move it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..design.design import Design
from ..design.errors.effects import Absorbing
from ..design.errors.estimated import EstimatedErrors
from ..design.errors.whitening import ErrorModel
from ..exceptions import DataError
from ..inner.iterative.likelihood import Regressions
from ..inner.least_squares import LeastSquares
from ..inner.losses.normal import NormalLikelihood
from ..numerics.arrays import Array
from .descent import descend
from .optimum import Optimum

_Fit = TypeVar("_Fit", bound=Optimum)

# The turns end when no row's log variance changes by more than this, which no printed digit shows.
_SETTLED = 1e-6
_MOST_TURNS = 60


def _mean(design: Design, params: Array) -> Array:
    """With any absorbed effects."""
    if not isinstance(design.whitener, Absorbing):
        return np.array(design.fitted(params))
    return design.y - design.whitener.undo(design.residuals(params))


def _variance_step(design: Design, errors: ErrorModel, params: Array, psi: Array) -> Array:
    """The best psi for the residuals at these parameters."""
    if not len(psi):
        return psi
    likelihood = NormalLikelihood(design, errors)
    eta = likelihood.design.whitener(np.array(design.fitted(params)))
    value = float(np.sum((likelihood.y - eta) ** 2))
    reference = likelihood.reference(eta, psi, value, 0)
    tasks = Regressions.free(eta[None, None][:, :0], eta[None])
    return likelihood.minimise(tasks, reference).x[0]


def reweighted(design: Design, first: _Fit, fit: Callable[[Design], _Fit]) -> _Fit:
    """From a `first` fit without the variance. `fit` finds the global minimum of a design."""
    errors = design.whitener
    assert isinstance(errors, ErrorModel)
    m = design.n_linear
    found: _Fit | None = None
    params = first.params
    mean = _mean(first.design, params)
    psi = np.zeros(errors.limits.shape[1])
    logs = np.zeros(design.nobs)
    last_change = np.inf
    try:
        errors.with_mean(mean).with_known_variance(psi)
    except DataError:  # without weights, a small mean can come out negative
        mean = np.maximum(mean, np.quantile(np.abs(design.y), 0.1)) * (mean != 0)
    for _ in range(_MOST_TURNS):
        model = errors.with_mean(mean).at_theta(params[None, m:])
        new_psi = _variance_step(design, model, params, psi)
        weighted = replace(design, whitener=model.with_known_variance(new_psi))
        new_logs = np.log(weighted.whitener.variances)
        change = np.abs(new_logs - logs).max()
        if change < _SETTLED and found is not None:
            break
        logs, psi, kept = new_logs, new_psi, model
        # A global search for several thetas is dear, so it only confirms where the turns settle.
        is_plain = not weighted.whitener.has_unknown_psi and design.mean.bounds is None
        found = None
        if is_plain and design.n_theta > 1 and _SETTLED <= change < last_change:
            params = descend(LeastSquares(weighted), params[None, m:])[1][0]
        else:
            found = fit(weighted)
            params, weighted = found.params, found.design
        # Turns that swing back and forth are damped.
        mean = mean + (_mean(weighted, params) - mean) * (1.0 if change < last_change else 0.5)
        last_change = change
    if found is None:
        found = fit(replace(design, whitener=kept.with_known_variance(psi)))
    rest = found.errors.psi if found.errors else psi[:0]
    psi = np.r_[psi[: len(psi) - len(rest)], rest]
    model = kept.at_theta(found.theta[None])
    found.errors = EstimatedErrors(model, psi, bool(len(rest)), bool(change < _SETTLED))
    return found
