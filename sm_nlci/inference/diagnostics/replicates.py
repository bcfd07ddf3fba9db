"""The test of a fitted mean against a free mean for each distinct row of the predictors.

Replicates show the error alone, the *pure error*. What the model's misfit exceeds that by is its
lack of fit. In the 24 rows of "ryegrass", at 7 doses, the sum of squares is 5.400 and the pure
error 5.180, so ``F = (0.220 / 3) / (5.180 / 17) = 0.241``.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...design.response.deviance import Deviance
from ...exceptions import NotApplicableError
from ...numerics.arrays import Array
from ...profile.cutoffs import f_tail
from ..fitted_model import FittedModel
from ..options import user_call
from ..outcomes import HypothesisTest


def _cells(fit: FittedModel) -> Array:
    setup = fit.setup
    design = fit.design
    columns = [setup.table.columns[name] for name in [*setup.spec.predictors, *setup.spec.absorbed]]
    columns += [design.response.offset] if design.response else []
    codes = [pd.factorize(values)[0] for values in [np.zeros(design.nobs), *columns]]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def _pure_error(fit: FittedModel, cells: Array) -> float:
    design = fit.setup.design
    response = design.response if fit.family else None
    weights = response.weights if response else np.ones(design.nobs) / design.whitener.variances
    y = response.y if response else design.y
    means = (np.bincount(cells, weights * y) / np.bincount(cells, weights))[cells]
    if response is None:
        return float(weights @ (y - means) ** 2)
    eta = response.family.link(means.clip(*response.family.means)).clip(*response.limits())
    return float(Deviance(response)(eta[None]).value[0])


@user_call
def lack_of_fit(fit: FittedModel) -> HypothesisTest:
    is_likelihood = fit.loss.has_normal_theory or fit.family and not fit.options.estimates_alpha
    if not is_likelihood or fit.is_robust or fit.errors or fit.design.whitener.is_correlated:
        raise NotApplicableError(
            "The test needs least squares or a GLM with a known alpha, and independent errors with "
            "no `variance` or robust cov_type. For a variance that is known, give `weights`."
        )
    cells = _cells(fit)
    df = np.inf if fit.is_known else len(cells) - cells.max() - 1
    count = cells.max() + 1 - (len(cells) - fit.df_resid)
    if df < 1:
        raise NotApplicableError(
            "The test needs replicates, and no two rows have the same predictors."
        )
    if count < 1:
        raise NotApplicableError("The model has a parameter for each distinct row of predictors.")
    pure = _pure_error(fit, cells)
    variance = fit.variance if fit.is_known else max(pure, fit.noise) / df
    statistic = max(fit.profile.ssr - pure, 0) / count / variance
    return HypothesisTest(float(statistic), float(f_tail(statistic, count, df)), "lack of fit")
