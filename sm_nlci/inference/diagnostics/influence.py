"""statsmodels' influence measures, for the tangent plane and the fit's own residuals."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import OLS, OLSResults
from statsmodels.stats.outliers_influence import GLMInfluence, OLSInfluence

from ...exceptions import NotApplicableError
from ...numerics.arrays import Array
from ...profile.cutoffs import f_tail
from ..covariance import leverage
from ..fitted_model import FittedModel


class _ByPosition:
    """statsmodels joins its tables by label, which multiplies rows whose labels repeat."""

    _labels: pd.Index

    def summary_frame(self) -> pd.DataFrame:
        return super().summary_frame().set_axis(self._labels)  # type: ignore[misc]


class TangentInfluence(_ByPosition, OLSInfluence):
    """Deleting a row changes the fit as it would change a regression on the Jacobian.

    On a kink the residuals are not orthogonal to the Jacobian, so that regression is not run:
    it would have other residuals. A threshold has no derivative, and is left out.
    """

    def __init__(self, fit: FittedModel) -> None:
        coordinates, tangent = fit.setup.coordinates, fit.tangent
        smooth = ~fit.depends_on_jump(coordinates.matrix)
        jacobian = fit.design.jacobian(fit.params)
        jacobian[fit.design.n_linear :] = fit.design.slopes(tangent.slope_point)
        jacobian = np.linalg.solve(coordinates.matrix.T, jacobian)[smooth].T
        params = coordinates.to_public(fit.params)[smooth]
        root = (coordinates.matrix @ tangent.root)[smooth]
        self._labels = index = fit.setup.table.index
        frame = pd.DataFrame(
            jacobian, index if index.is_unique else None, np.array(coordinates.names)[smooth]
        )
        model = OLS(pd.Series(jacobian @ params + fit.resid, frame.index), frame)
        model.df_resid = fit.df_resid
        results = OLSResults(model, params, root @ root.T)
        results._cache.update(resid=fit.resid, wresid=fit.resid)
        super().__init__(results)
        self.k_vars += fit.design.whitener.absorbed
        self._leverage, self._effects = leverage(tangent), (root @ tangent.basis).T

    @property
    def hat_matrix_diag(self) -> Array:
        return self._leverage

    @property
    def cov_ratio(self) -> Array:
        """statsmodels divides two determinants, which would hold no absorbed effects."""
        share = self._res_looo["mse_resid"] / self.results.mse_resid
        return share**self.k_vars / (1 - self._leverage)

    @cached_property
    def _res_looo(self) -> dict[str, Any]:
        results, room = self.results, 1 - self._leverage
        variance = (results.ssr - self.resid**2 / room) / (results.df_resid - 1)
        determinant = np.linalg.det(results.normalized_cov_params) / room
        return {
            "params": results.params - self._effects * (self.resid / room)[:, None],
            "mse_resid": variance,
            "det_cov_params": variance ** len(results.params) * determinant,
        }


class TangentGLMInfluence(_ByPosition, GLMInfluence):
    """The same for a GLM, from one step of scoring with the expected information."""

    def __init__(self, fit: FittedModel, pearson: Array) -> None:
        tangent = TangentInfluence(fit)
        self.results = tangent.results
        self.exog = tangent.exog
        self.nobs, self.k_vars = self.exog.shape
        self.k_params = tangent.k_vars
        self.scale = fit.dispersion
        self.resid = pearson / np.sqrt(self.scale)
        self._tangent = tangent
        self._labels = tangent._labels
        self._unweighted = fit.design.whitener.undo
        self._slopes = fit.family.link.inverse(fit.predictor).slope if fit.family else 1.0

    @property
    def hat_matrix_diag(self) -> Array:
        return self._tangent.hat_matrix_diag

    @property
    def d_params(self) -> Array:
        return self.results.params - self._tangent.params_not_obsi

    @property
    def dfbetas(self) -> Array:
        return self.d_params / np.sqrt(self.scale * np.diag(self.results.normalized_cov_params))

    @property
    def d_fittedvalues_scaled(self) -> Array:
        return self.resid_studentized * np.sqrt(self.hat_matrix_diag / (1 - self.hat_matrix_diag))

    @property
    def d_linpred(self) -> Array:
        """The change in each row's own linear predictor."""
        return self._unweighted(np.sum(self.exog * self.d_params, axis=1))

    @property
    def d_linpred_scaled(self) -> Array:
        return np.sign(self._tangent.resid) * np.abs(self.d_fittedvalues_scaled)

    @property
    def d_fittedvalues(self) -> Array:
        return self.d_linpred * self._slopes

    def resid_score(self, *args: Any, **kwargs: Any) -> Array:
        raise NotApplicableError("Score residuals are not offered. See resid_studentized.")

    resid_score_factor = resid_score

    @property
    def cooks_distance(self) -> tuple[Array, Array]:
        distance = self.d_fittedvalues_scaled**2 / self.k_params
        return distance, f_tail(distance, self.k_params, self.results.df_resid)
