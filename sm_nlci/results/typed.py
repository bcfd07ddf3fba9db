"""The results as editors and type checkers see them. None of these classes is ever instantiated.

`fit` returns statsmodels' kind of wrapper, which passes each attribute on and labels the arrays. No
static tool can follow that, so `fit` is declared to return one of these.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from .glm import SemilinearGLMResults
from .least_squares import LeastSquaresResults
from .survival import SemilinearPHRegResults


class _Labelled:
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    resid: pd.Series
    wresid: pd.Series
    fittedvalues: pd.Series
    normalized_cov_params: pd.DataFrame

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        raise NotImplementedError


class LeastSquaresFit(_Labelled, LeastSquaresResults):
    pass


class GLMFit(_Labelled, SemilinearGLMResults):
    resid_response: pd.Series
    resid_deviance: pd.Series
    resid_working: pd.Series


class PHRegFit(_Labelled, SemilinearPHRegResults):
    pass
