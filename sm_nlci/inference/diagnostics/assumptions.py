"""Tests of what the intervals assume of the errors: one spread, independent units, a normal shape.

Each is at the 5% level, and reports a fault only if that is also large enough to matter. They are
tried in that order of harm, serial correlation first, and only the first fault is reported: uneven
spread, for one, also looks like heavy tails.
"""

from __future__ import annotations

import keyword
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from ...design.errors.levels import numbered
from ...design.new_rows import is_continuous
from ...numerics.arrays import Array, evenly
from ...numerics.linalg import dot
from ...profile.cutoffs import f_tail
from ..covariance import DEPENDENT, leverage
from ..fitted_model import FittedModel
from .residuals import residual_tests
from .serial import SerialCorrelation, serial_correlation

_LEVEL = 0.05
# A variance that is wrong by this share makes a 95% interval cover 94%.
_NOTABLE = 0.1
# A row with more leverage than this has no residual to speak of.
_FULL_LEVERAGE = 1 - 1e-6
# With fewer degrees of freedom the residuals mostly show the design, and not the errors.
_LEAST_DF = 8
# So many rows show any change of spread that matters, and more would slow a summary.
_MOST_ROWS = 2000
# Huber's usual 1.345 standard deviations, in median absolute residuals.
_HUBER = 2.0
# Each round takes most of what is left of an outlier's pull.
_ROUNDS = 12
# Sizes that agree to these decimals of a standard deviation are tied, whatever the rounding.
_DECIMALS = 9


class UnevenSpread(NamedTuple):
    """The spread changes with a variable, or with the fitted mean if `term` is None."""

    term: str | None
    pvalue: float


class AlikeWithinGroups(NamedTuple):
    correlation: float


class NotNormal(NamedTuple):
    skew: float
    kurtosis: float


Fault = SerialCorrelation | AlikeWithinGroups | UnevenSpread | NotNormal


def _between_levels(values: Array, codes: Array) -> tuple[float, float]:
    """The p-value of a one-way analysis of variance, and the intraclass correlation."""
    sizes = np.bincount(codes)
    means = np.bincount(codes, values) / np.maximum(sizes, 1)
    count = int(np.count_nonzero(sizes))
    nobs = len(values)
    within = ((values - means[codes]) ** 2).sum()
    if not (1 < count < nobs and within > 0):
        return 1.0, 0.0
    ratio = sizes @ (means - values.mean()) ** 2 / (count - 1) / (within / (nobs - count))
    size = (nobs - sizes @ sizes / nobs) / (count - 1)
    return float(f_tail(ratio, count - 1, nobs - count)), (ratio - 1) / (ratio - 1 + size)


def _alike_within_groups(fit: FittedModel) -> AlikeWithinGroups | None:
    structure = fit.setup.inputs.structure
    if structure.groups is None or structure.random or fit.options.cov_type in DEPENDENT:
        return None
    codes = numbered(pd.Series(fit.setup.table.columns[structure.groups]))[0]
    pvalue, correlation = _between_levels(fit.working_resid, codes)
    added = correlation * (np.bincount(codes)[codes].mean() - 1)  # to the variance of a mean
    return AlikeWithinGroups(correlation) if pvalue < _LEVEL and added > _NOTABLE else None


def _sizes(fit: FittedModel) -> tuple[Array, Array]:
    """The rows that have a residual, and the normal scores of those residuals' sizes.

    An outlier drags a fit away from its neighbours, which then seem to spread too. So the residuals
    are those of Huber's fit on the tangent plane, measured from their median.
    """
    rows = evenly(fit.design.nobs, _MOST_ROWS)
    own = leverage(fit.tangent)[rows]
    rows, own = rows[own < _FULL_LEVERAGE], own[own < _FULL_LEVERAGE]
    basis = fit.tangent.basis[:, rows]
    if fit.design.nobs > _MOST_ROWS:
        basis = linalg.orth(basis.T).T
    resid = fit.resid[rows]
    for _ in range(_ROUNDS):
        centred = resid - np.median(resid)
        reach = _HUBER * np.median(np.abs(centred))
        resid = resid - basis @ centred.clip(-reach, reach) @ basis
    sizes = np.abs(resid - np.median(resid)) / np.sqrt(1 - own)
    sizes = np.round(sizes / np.sqrt(fit.variance), _DECIMALS)
    return rows, special.ndtri(stats.rankdata(sizes) / (len(rows) + 1))


def _along(scores: Array, values: Array) -> tuple[float, float]:
    """The two-sided p-value of a rank correlation, and that correlation."""
    if np.ptp(values) == 0:
        return 1.0, 0.0
    r = float(np.corrcoef(scores, stats.rankdata(values))[0, 1])
    df = len(scores) - 2
    return float(f_tail(df * r**2 / max(1 - r**2, 1e-300), 1, df)), r


def _quoted(name: str) -> str:
    """A column as a formula names it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f'Q("{name}")'


def _uneven_spread(fit: FittedModel) -> UnevenSpread | None:
    """Half of the level goes to a spread that grows with the mean, and half to the variables."""
    is_allowed_for = fit.options.cov_type not in ("nonrobust", "fixed scale")
    if is_allowed_for or not (fit.loss.has_additive_errors or fit.loss.quantile):
        return None
    setup = fit.setup
    rows, scores = _sizes(fit)
    if np.ptp(scores) == 0:
        return None
    found = []
    for name in setup.spec.predictors:
        values = setup.table.columns[name][rows]
        if not is_continuous(setup, name):
            pvalue, share = _between_levels(scores, numbered(pd.Series(values))[0])
            found.append((pvalue, np.sqrt(max(share, 0)), f"C({_quoted(name)})"))
        elif np.ndim(values) == 1:
            pvalue, r = _along(scores, values)
            found.append((pvalue, abs(r), _quoted(name)))
    tests: list[tuple[float, float, str | None]]
    tests = [(2 * len(found) * pvalue, size, term) for pvalue, size, term in found]
    fitted = fit.design.fitted(fit.params)[rows]
    if not setup.levels and fitted.min() > 0:
        pvalue, r = _along(scores, fitted)
        tests.append((pvalue if r > 0 else 1.0, r, None))
    pvalue, size, term = min(tests, key=lambda test: test[0], default=(1.0, 0.0, None))
    # That correlation is about the standard deviation of the rows' log spreads.
    return UnevenSpread(term, pvalue) if pvalue < _LEVEL and size > _NOTABLE / 2 else None


def _not_normal(fit: FittedModel) -> NotNormal | None:
    """An estimate is a weighted sum of errors, and keeps their shape as far as few rows lead it."""
    if not fit.loss.has_normal_theory or fit.is_robust:
        return None
    tests = residual_tests(fit)
    if not tests.get("omnibus_pvalue", 1) < _LEVEL:
        return None
    design = fit.design
    rows = [*fit.optimum.problem.moving, *range(design.n_linear, len(fit.params))]
    squares = (fit.tangent.root[rows or slice(None)] @ fit.tangent.basis) ** 2
    kept = np.nanmax(np.r_[0, dot(squares, squares) / squares.sum(axis=1) ** 2])
    skew, kurtosis = tests["skew"], tests["kurtosis"]
    return NotNormal(skew, kurtosis) if kept * max(skew**2, kurtosis - 3) > _NOTABLE else None


@np.errstate(all="ignore")
def first_fault(fit: FittedModel) -> Fault | None:
    if fit.is_exact or not fit.loss.has_independent_rows:
        return None
    if found := _alike_within_groups(fit) or serial_correlation(fit):
        return found
    if fit.df_resid < _LEAST_DF or fit.family:
        return None
    return _uneven_spread(fit) or _not_normal(fit)
