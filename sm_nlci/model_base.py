"""What statsmodels and its helpers expect of a regression model: its matrices and likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.data import PandasData
from statsmodels.base.model import LikelihoodModel

from .design.assembly import Inputs, Setup
from .design.design import Design
from .design.errors.whitening import Whitener
from .design.rhythms import around_peaks
from .exceptions import FormulaError, NotApplicableError
from .formula.specification import Specification
from .inference.estimates import constant_count
from .inference.options import user_call
from .inner.losses import Loss, SquaredLoss
from .numerics.arrays import Array
from .optimize.optimum import Optimum
from .profile.base import Profile
from .profile.origin import check_origin
from .profile.solver import profile_under, solve

# The cached attributes that differ between losses.
_AT_THE_ESTIMATES = ("_optimum", "wexog", "exog")


class _Data(PandasData):
    frame: pd.DataFrame | None = None

    @property
    def design_info(self) -> Any:
        raise AttributeError(
            "A semilinear model has no fixed design matrix. For an analysis of variance, give "
            "anova_lm two nested fits, or use wald_test_terms and test_term."
        )

    model_spec = design_info


class RegressionModel(LikelihoodModel):
    """The attributes of `WLS`. Those that depend on theta are taken at the estimates.

    These are the least-squares estimates. The results of another loss hold a copy of the model that
    is bound to that loss.
    """

    _spec: Specification
    _inputs: Inputs | None
    _loss: Loss = SquaredLoss()

    def _handle_data(
        self, endog: Any, exog: Any, missing: str, hasconst: Any, **kwargs: Any
    ) -> _Data:
        return _Data(endog, exog, missing, hasconst)

    @cached_property
    def _setup(self) -> Setup:
        raise NotApplicableError(
            "This needs the data, which remove_data has dropped. Fit the model again."
        )

    @user_call
    def _solved(self, thorough: bool) -> Profile:
        profile = solve(self._setup.design, self._spec.working_names, thorough=thorough)
        if (narrowed := around_peaks(self._setup, profile.params)) is not self._setup:
            self._setup = narrowed
            return self._solved(thorough)
        if not self._setup.design.space.is_local:
            check_origin(profile, self._spec.working_names)
        return profile

    @cached_property
    def _profile(self) -> Profile:
        return self._solved(thorough=True)

    @cached_property
    def _pilot(self) -> Profile:
        if len(self._setup.design.break_forms) > 1:
            return self._solved(thorough=False)
        return self._profile

    def _least_squares_for(self, loss: Loss) -> Profile:
        """Under any other loss, least squares only gives the starts."""
        return self._profile if loss.has_normal_theory else self._pilot

    @property
    def _design(self) -> Design:
        """The design, with any serial correlation or working weights held at the estimates."""
        design = self._setup.design
        if design.response:
            return self._optimum.design
        return self._profile.design if design.whitener.has_unknown_psi else design

    @cached_property
    @user_call
    def _optimum(self) -> Optimum:
        pilot = self._least_squares_for(self._loss)
        return profile_under(self._loss, self._setup.design, pilot)

    def _searching(self, is_local: bool) -> Any:
        """The same model, whose minimum is local or global."""
        setup = self._setup if self._inputs is not None else None
        if setup is None or not setup.design.n_theta or setup.design.space.is_local == is_local:
            return self
        space = setup.design.space
        if is_local and np.isnan(space.start).any():
            missing = [n for n, v in zip(self._spec.theta_names, space.start) if np.isnan(v)]
            raise FormulaError(f"search='local' needs `start` for {missing}, in the constructor.")
        twin = type(self).__new__(type(self))
        stale = (*_AT_THE_ESTIMATES, "_profile", "_pilot", "k_constant")
        twin.__dict__.update({k: v for k, v in vars(self).items() if k not in stale})
        design = replace(setup.design, space=replace(space, is_local=is_local))
        twin._setup = replace(setup, design=design)
        return twin

    def _bound_to(self, loss: Loss, optimum: Optimum | None = None) -> Any:
        if loss.option == self._loss.option and not loss.estimates_scale:
            if optimum is not None:
                self._optimum = optimum
            return self
        twin = type(self).__new__(type(self))
        twin.__dict__.update({k: v for k, v in vars(self).items() if k not in _AT_THE_ESTIMATES})
        twin.__dict__.update({"_loss": loss} | ({"_optimum": optimum} if optimum else {}))
        return twin

    @cached_property
    @user_call
    def wexog(self) -> Array:
        """The whitened derivatives of the mean by every parameter; zero for a threshold."""
        design, tangent = self._design, self._optimum.tangent
        columns = design.vectors(design.mean.columns, self._optimum.theta)
        jacobian = np.r_[columns, design.slopes(tangent.slope_point)]
        return np.linalg.solve(self._setup.coordinates.matrix.T, jacobian).T

    @cached_property
    def exog(self) -> Array | None:
        """Column j belongs to ``exog_names[j]``. It stops at the last linear coefficient."""
        if self._inputs is None:
            return None
        last = max(map(self._spec.names.index, self._spec.columns), default=-1)
        return self._design.whitener.undo(self.wexog.T[: last + 1]).T

    @cached_property
    def k_constant(self) -> int:
        if self._inputs is None:
            return 0
        return user_call(constant_count)(self._least_squares_for(self._loss))

    @property
    def rank(self) -> int:
        return len(self._spec.names)

    @property
    def _absorbed(self) -> int:
        return 0 if self._inputs is None else self._setup.design.whitener.absorbed

    @property
    def df_model(self) -> float:
        return float(self.rank + self._absorbed - self.k_constant)

    @property
    def df_resid(self) -> float:
        return float(self._setup.design.dimension - self.rank)

    @property
    def weights(self) -> Array:
        """The inverse of each row's relative variance."""
        design = self._design if self._spec.glm else self._setup.design
        whitener = design.whitener
        if whitener.has_unknown_psi:  # with the estimated variance function
            whitener = Whitener(self._design.whitener.root)
        return np.ones(design.nobs) / whitener.variances

    @property
    def wendog(self) -> Array:
        return self.whiten(self.endog)

    def whiten(self, x: Any) -> Array:
        """Transform values on the rows so that their errors are alike.

        Parameters
        ----------
        x : array_like
            Its first axis is the rows.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> model = SemilinearModel.from_formula("y ~ x", data, weights=[1, 1, 1, 4, 4, 9])
        >>> model.whiten([1, 1, 1, 1, 1, 1])
        array([1., 1., 1., 2., 2., 3.])
        """
        return self._design.whitener(np.asarray(x, dtype=float).T).T

    @property
    def normalized_cov_params(self) -> Array:
        root = self._setup.coordinates.matrix @ self._optimum.tangent.root
        return root @ root.T

    @property
    def pinv_wexog(self) -> Array:
        tangent = self._optimum.tangent
        return self._setup.coordinates.matrix @ tangent.root @ tangent.basis

    @property
    def wexog_singular_values(self) -> Array:
        return np.linalg.svd(self.wexog, compute_uv=False)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """The weights of the rows in the Hessian, as for ``WLS``.

        Parameters
        ----------
        params, scale, observed
            They have no effect.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> model = SemilinearModel.from_formula("y ~ x", data, weights=[1, 1, 1, 4, 4, 9])
        >>> model.hessian_factor([0, 1])
        array([1., 1., 1., 4., 4., 9.])
        """
        return self.weights

    @user_call
    def get_distribution(
        self, params: Any, scale: float, exog: Any = None, dist_class: Any = None
    ) -> Any:
        """The distribution of the response, as for ``OLS``.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.
        scale : float
            The variance.
        exog : frame or mapping, optional
            New rows; by default the model's own.
        dist_class : optional
            A distribution of SciPy's that takes ``loc`` and ``scale``; by default the normal.

        Returns
        -------
        frozen distribution

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.model.get_distribution(res.params, 4, {"x": [2]}).std()
        array([2.])
        """
        return (dist_class or stats.norm)(loc=self.predict(params, exog), scale=np.sqrt(scale))

    def fit_regularized(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered."""
        raise NotApplicableError("There are no penalised fits: their intervals would not hold.")

    def _require_normal_theory(self) -> None:
        if not self._loss.has_normal_theory:
            raise NotApplicableError(
                f"The likelihood's derivatives need least squares, not {self._loss.option}."
            )

    def _vector(self, params: Any) -> Array:
        names = self._spec.names
        if isinstance(params, (Mapping, pd.Series)) and all(name in params for name in names):
            params = [params[name] for name in names]
        if isinstance(params, Mapping) or np.shape(params) != (len(names),):
            raise ValueError(f"`params` must hold one value for each of {names}.")
        return np.asarray(params, dtype=float)

    def _working(self, params: Any) -> Array:
        return self._setup.coordinates.to_working(self._vector(params))

    @user_call
    def loglike(self, params: Any) -> float:
        """The log-likelihood, with the scale at its best value; for least squares, as for OLS.

        With ``ar=1``, rho is held at its estimate.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.

        Returns
        -------
        float

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> round(res.model.loglike(res.params), 3)
        -12.912
        """
        design = self._design
        return (
            self._loss.log_likelihood(design.residuals(self._working(params)), 1e-300)
            + design.whitener.log_determinant
        )

    @user_call
    def score(self, params: Any) -> Array:
        """The gradient of `loglike`; at a kink, the one from the right.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.model.score([20, 0.5]).round(2)
        array([-0.42, -3.95])
        """
        self._require_normal_theory()
        design, working = self._design, self._working(params)
        resid = design.residuals(working)
        gradient = design.nobs / (resid @ resid) * (design.jacobian(working) @ resid)
        return np.linalg.solve(self._setup.coordinates.matrix.T, gradient)

    @user_call
    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.model.hessian(res.params).round(1)
        array([[  -0.9,   -9.3],
               [  -9.3, -132.8]])
        """
        self._require_normal_theory()
        design, working = self._design, self._working(params)
        resid, jacobian = design.residuals(working), design.jacobian(working)
        ssr, pull = resid @ resid, jacobian @ resid
        bend = design.second_derivatives(working) @ resid - jacobian @ jacobian.T
        inverse = np.linalg.inv(self._setup.coordinates.matrix)
        return inverse.T @ (design.nobs / ssr * (bend + 2 * np.outer(pull, pull) / ssr)) @ inverse

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`.

        Parameters
        ----------
        params : array_like or mapping
            A value for each parameter, in order or by name.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, datasets
        >>> data = datasets.load("bod")
        >>> res = SemilinearModel.from_expression("y ~ a * (1 - exp(-b * x))", data).fit()
        >>> res.model.information(res.params).diagonal().round(1)
        array([  0.9, 132.8])
        """
        return -self.hessian(params)
