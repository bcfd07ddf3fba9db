"""A fitted model, in working coordinates: what every method of inference starts from."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from ..design.assembly import Setup
from ..design.design import Design
from ..design.errors.whitening import Whitener
from ..design.instruments import FirstStage, control_term, first_stage
from ..design.response.family import Family
from ..design.span import with_fewest_moving
from ..inner.estimands import Estimands
from ..inner.least_squares import LeastSquares
from ..inner.losses import Loss, loss_for
from ..inner.tangent import Tangent
from ..numerics.arrays import Array
from ..numerics.linalg import dot
from ..profile.base import Profile
from ..profile.cutoffs import FCutoff
from ..profile.one_theta import OneThetaProfile, as_one_theta
from ..profile.solver import profile_under, profile_with_scale, solve
from .covariance import independent_count, robust_meat
from .covariance.densities import local_densities
from .covariance.generated import Generated
from .covariance.meat import products_of_scores
from .covariance.small_sample import Adjusted, Adjustment, adjustment_for

# A coefficient within this share of its standard error, or of its set, lies on a bound.
_ON_BOUND = 1e-7
# Along a coefficient that grows without bound, the information is no less than this rounding error.
_LEAST_INFORMATION = 1e-14

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class FitOptions:
    """A GLM's known scale is the covariance "fixed scale", and its `family` is plain data.

    `inference` names the one method for everything, if the user chose one. A fit `is_selected` if
    the data chose its number of breaks, and `is_local` if it only descends from its start values.
    `huber` holds that loss's t and its scale, which is NaN until a fit has estimated it. `ties` is
    the method of Cox's model.
    """

    cov_type: str = "nonrobust"
    cov_kwds: dict[str, Any] = field(default_factory=dict)
    use_t: bool = True
    norm: float = 2.0
    quantile: float | None = None
    family: tuple[str, float, str, float] | None = None
    by_deviance: bool = False
    inference: str | None = None
    is_selected: bool = False
    is_local: bool = False
    huber: tuple[float, float] | None = None
    ties: str | None = None

    @property
    def loss(self) -> Loss:
        family = Family.from_plain(*self.family) if self.family else None
        return loss_for(self.norm, self.quantile, family, self.by_deviance, self.huber, self.ties)

    @property
    def estimates_alpha(self) -> bool:
        return self.family is not None and Family.from_plain(*self.family).has_unknown_alpha

    @property
    def for_least_squares(self) -> FitOptions:
        return FitOptions(self.cov_type, self.cov_kwds, self.use_t)


def labels_of(design: Design) -> list[str]:
    """Names for the parameters of a design that users never see."""
    return [*(f"column {j}" for j in range(design.n_linear)), *design.mean.theta_names]


class FittedModel:
    """The estimates and their spread.

    Attributes
    ----------
    profile, optimum
        The profile of the fit's own loss, which is also its optimum.
    least_squares
        The profile of least squares, from which the search under another loss started.
    errors
        The error model at its estimates, if there is one.
    variance
        The error variance, estimated or known; never below what rounding leaves.
    df
        The degrees of freedom of t and F; infinite where the normal distribution is used.
    is_working
        Whether it only stands in for a fit under another likelihood.
    """

    is_working = False

    def __init__(
        self,
        setup: Setup,
        least_squares: Profile,
        options: FitOptions,
        known: Profile | None = None,
    ) -> None:
        self.setup, self.least_squares, self.options = setup, least_squares, options
        self._kept: dict[object, dict[Hashable, Any]] = {}  # only `kept_with_fit` reads it
        self._original: FittedModel | None = None
        if options.huber and np.isnan(options.huber[1]):
            scale, profile = profile_with_scale(options.huber[0], setup.design, least_squares)
            self.options = replace(options, huber=(options.huber[0], scale))
        else:
            profile = profile_under(options.loss, setup.design, least_squares, known)
        self.loss = self.options.loss
        self.profile = self.optimum = profile
        self.design = design = profile.design
        self.params, self.is_proven = self.optimum.params, self.optimum.is_proven
        self.resid = design.residuals(self.params)
        self.ssr = float(self.resid @ self.resid)
        self.df_resid = design.dimension - len(self.params)
        self.noise = profile.problem.noise
        self.is_exact = self.ssr <= 100 * self.noise
        misfit = self.loss.misfit(self.ssr, profile.ssr)
        self.errors = profile.errors
        # With random coefficients the variance is that of maximum likelihood, as in `MixedLM`.
        divisor = design.nobs if self.errors and self.errors.random else self.df_resid
        self.variance = max(misfit / divisor, 30 * self.noise if self.is_exact else 0.0)
        self.is_known = options.cov_type == "fixed scale"
        self.instruments = setup.inputs.structure.instruments
        # An estimated first stage also gives each target a variance other than the classical one.
        self.is_robust = options.cov_type not in ("nonrobust", "fixed scale") or bool(
            self.instruments
        )
        if self.is_known:
            self.variance = float(options.cov_kwds["scale"])
        self.df_inference = self.df_resid
        if count := independent_count(options.cov_type, options.cov_kwds):
            self.df_inference = count - 1
        self.df = float(self.df_inference) if options.use_t else np.inf

    @property
    def has_local_densities(self) -> bool:
        return self.is_robust and self.loss.quantile is not None and not self.is_exact

    @cached_property
    def _density_roots(self) -> Array:
        """The roots of the weights that make least squares behave as a quantile fit does."""
        assert (quantile := self.loss.quantile) is not None
        densities = local_densities(self.optimum.tangent.basis, self.resid, quantile)
        return np.sqrt(densities * np.sqrt(self.dispersion / (quantile * (1 - quantile))))

    @cached_property
    def _working_whitener(self) -> Whitener:
        whitener = self.design.whitener
        return Whitener(whitener(self._density_roots)) if self.has_local_densities else whitener

    @cached_property
    def tangent(self) -> Tangent:
        if not self.has_local_densities:
            return self.optimum.tangent
        weighted = replace(self.design, whitener=self._working_whitener)
        return Tangent(LeastSquares(weighted), self.params)

    @cached_property
    def working_resid(self) -> Array:
        """The residuals of the least squares that behaves as this fit does, after whitening."""
        count = self.design.nobs - self.df_resid
        errors = self.loss.working_residuals(self.resid, count, self.dispersion)
        return errors / self._density_roots if self.has_local_densities else errors

    @property
    def estimates_errors(self) -> bool:
        """Whether the errors' covariance has estimated parameters, on which the intervals rest."""
        errors = self.errors
        return bool(
            errors and len(errors.psi) and not (self.is_exact or self.is_robust or self.is_known)
        )

    @property
    def family(self) -> Family | None:
        """The family through whose link means are reported; None if they need no link or range."""
        family = self.design.response and self.design.response.family
        return family if family and not family.is_least_squares else None

    @cached_property
    def predictor(self) -> Array:
        """A GLM's linear predictor on the rows, with its offset and its absorbed effects."""
        return self.design.predictor(self.params)

    def on_response_scale(self, values: Array) -> Array:
        """The means that go with values of the formula: in a GLM, of the linear predictor."""
        return self.family.mean(values) if self.family else values

    def on_link_scale(self, mean: float) -> float:
        """The value of the formula that gives a mean which a user has named."""
        if self.family is None:
            return mean
        low, high = self.family.means
        if not (low <= mean <= high and np.isfinite(found := float(self.family.link(mean)))):
            raise ValueError(
                f"This model's mean lies strictly between {low:g} and {high:g}; got {mean:g}."
            )
        return found

    def ends_on_response_scale(self, ends: Array) -> Array:
        """The same for lower and upper ends, along the first axis. A link may exchange them."""
        return np.sort(self.family.mean(ends), axis=0) if self.family else ends

    def for_drawing(self) -> FittedModel:
        """The same fit, with a lighter search for its bands. It keeps no values of its own."""
        twin = copy.copy(self)
        twin._kept = {}
        twin._original = self._original or self
        twin.profile = self.profile.for_drawing()
        return twin

    @property
    def path(self) -> OneThetaProfile:
        """Least squares along the only theta, for a method that declares `needs.one_theta`."""
        return as_one_theta(self.least_squares)

    @cached_property
    def with_fewest_moving(self) -> FittedModel:
        """The same fit of one theta, in as few moving columns as its span allows."""
        design = with_fewest_moving(self.design) if self.design.n_theta == 1 else self.design
        if design is self.design:
            return self
        return FittedModel(
            self.setup, solve(design, self.setup.spec.working_names, False), self.options
        )

    @cached_property
    def dispersion(self) -> float:
        """The factor on the inverse of J'J in the classical covariance."""
        if self.is_known or self.is_exact:
            return self.variance
        count = self.design.nobs - self.df_resid
        own = self.loss.dispersion(self.resid, count, self.options.cov_kwds)
        return self.variance if own is None else max(own, self.noise)

    @cached_property
    def unit(self) -> float:
        """The rise of the objective that counts as one; for least squares, the error variance."""
        if self.is_exact:
            return self.variance
        least, count = self.profile.ssr, self.design.nobs - self.df_resid
        unit = self.loss.rise_unit(self.resid, count, self.dispersion, least)
        return max(unit, self.profile.surface.resolution * least)

    @cached_property
    def working(self) -> FittedModel:
        """The least-squares fit that behaves as this one does, to first order.

        Its response is the fitted curve plus the loss's working residuals. Laws that are simulated
        for it serve this fit, in its own `unit`.
        """
        return self if self.loss.has_normal_theory else self.working_fit(self.design)

    def working_fit(self, other: Design) -> FittedModel:
        """Least squares for the mean of any design, on this fit's working response and weights."""
        whitener = self._working_whitener
        y = self.design.fitted(self.params) + whitener.undo(self.working_resid)
        design = replace(other, y=y, whitener=whitener, response=None)
        profile = solve(design, labels_of(design), check=False, thorough=False)
        twin = FittedModel(
            replace(self.setup, design=design), profile, self.options.for_least_squares
        )
        twin.is_working = True
        twin.variance = self.dispersion
        return twin

    @cached_property
    def first_stage(self) -> FirstStage:
        assert self.instruments is not None
        return first_stage(self.setup, self.instruments)

    @cached_property
    def generated(self) -> Generated | None:
        if not self.instruments:
            return None
        stage = self.first_stage
        public = self.setup.coordinates.to_public(self.params)
        terms = [self.setup.spec.names.index(control_term(name)) for name in self.instruments]
        return Generated(
            np.r_[stage.exogenous, stage.excluded], public[terms] @ stage.resid, len(terms)
        )

    @cached_property
    def meat(self) -> Array:
        """The estimates' covariance is ``root @ meat @ root.T``, with the tangent's root."""
        options = self.options
        if self.is_robust and not self.loss.has_independent_rows:
            bread, scores = self._bread_and_scores
            return bread @ products_of_scores(scores, options.cov_type, options.cov_kwds) @ bread
        if self.is_robust and not self.is_exact:
            return robust_meat(
                self.tangent, self.working_resid, options.cov_type, options.cov_kwds, self.generated
            )
        return self.classical_meat

    @cached_property
    def _bread_and_scores(self) -> tuple[Array, Array]:
        """Where rows share their information, the working least squares overstates it."""
        columns = self.design.whitener.without_effects.undo(self.tangent.basis)
        information, scores = self.loss.information_and_scores(self.design, self.params, columns)
        information += np.diag(~columns.any(axis=1) + _LEAST_INFORMATION)
        return np.linalg.inv(information), scores

    @cached_property
    def classical_meat(self) -> Array:
        """The same under the model's own errors."""
        if self.loss.has_independent_rows:
            return np.eye(len(self.params)) * self.dispersion
        return self._bread_and_scores[0]

    @cached_property
    def adjustment(self) -> Adjustment | None:
        """What allows for the bias and noise of this fit's sandwich, if it needs that."""
        if (
            not (self.is_robust and self.loss.has_independent_rows)
            or self.is_exact
            or self.instruments
        ):
            return None
        options = self.options
        return adjustment_for(self.tangent, self.working_resid, options.cov_type, options.cov_kwds)

    def adjusted(self, gradient: Array, noise: float = 0.0) -> Adjusted:
        """A target's variance as a multiple of the classical one, with what is known of its law.

        A threshold has no variance, and takes the least favourable law of its terms' coefficients.
        """
        inflation = float(self.inflation(gradient[None], noise)[0])
        if self.adjustment is None:
            return Adjusted(inflation, np.inf if self.is_known else self.df_inference)
        spread = np.nan_to_num(gradient) @ self.tangent.root
        variance, df, growth = self.adjustment(spread)
        if not variance > 0:
            terms = [*map(self.adjustment, self.tangent.root[self.optimum.problem.moving])]
            df = min([self.df_inference, *(term.df for term in terms)])
            return Adjusted(inflation, df, max((term.growth for term in terms), default=1.0))
        total = variance + noise * self.variance
        df = min(df * (total / variance) ** 2, self.df_resid)
        return Adjusted(total / (self.dispersion * (spread @ spread + noise)), df, growth)

    def covariance(self, gradient: Array) -> Array:
        """Of linear functions of the parameters, as far as the data determine them."""
        spread = gradient @ self.tangent.root
        return spread @ self.meat @ spread.T

    def variances(self, gradient: Array) -> Array:
        spread = gradient @ self.tangent.root
        found = dot(spread @ self.meat, spread)
        return np.where(found < 0, self.dispersion * dot(spread, spread), found)

    def standard_errors(self, gradient: Array, noise: Array | float = 0.0) -> Array:
        """Infinite for what the data do not determine."""
        errors = np.sqrt(self.variances(gradient) + noise * self.variance)
        return np.where(self.tangent.is_undetermined(gradient), np.inf, errors)

    def inflation(self, gradient: Array, noise: Array | float = 0.0) -> Array:
        """Each target's ratio of robust to classical variance."""
        if not self.is_robust:
            return np.ones(len(gradient))
        spread = gradient @ self.tangent.root
        classical = dot(spread @ self.classical_meat, spread) + self.dispersion * noise
        ratio = (self.variances(gradient) + noise * self.variance) / classical
        return np.where(ratio > 1e-12, ratio, 1.0)

    def level(self, cutoff: Any) -> Any:
        """The objective that lies `cutoff` units above the least."""
        return self.profile.surface.level(self.profile.ssr, self.unit, cutoff)

    def rise(self, objective: Array) -> Array:
        """How many units each objective lies above the least."""
        least = self.profile.ssr
        return self.profile.surface.rise(least, self.unit, np.maximum(objective, least))

    def onto_bounds(self, estimands: Estimands, ends: Array) -> tuple[Array, Array]:
        """Lower and upper ends, put exactly on the bounds of their coefficients if those cut them.

        Also which ends are so cut.
        """
        bounds, is_cut = self.design.mean.bounds, np.zeros(ends.shape, dtype=bool)
        if bounds is None or (matrix := estimands.matrix) is None:
            return ends, is_cut
        rows, ends = np.pad(bounds.rows, [(0, 0), (0, self.design.n_theta)]), ends.copy()
        near = _ON_BOUND * np.nan_to_num(ends[1] - ends[0], posinf=0) + _ON_BOUND**2 * np.abs(ends)
        for side, sign in enumerate((-1, 1)):
            own, bound = np.nonzero((sign * matrix[:, None] == rows).all(axis=2))
            is_near = sign * ends[side, own] >= bounds.limits[bound] - near[side, own]
            ends[side, own[is_near]] = sign * bounds.limits[bound[is_near]] + 0.0
            is_cut[side, own[is_near]] = True
        return ends, is_cut

    @cached_property
    def on_bounds(self) -> Array:
        """Which of the public parameters are coefficients that lie on a bound."""
        matrix, bounds = self.setup.coordinates.matrix, self.design.mean.bounds
        if bounds is None:
            return np.zeros(len(matrix), dtype=bool)
        rows = np.pad(bounds.rows, [(0, 0), (0, self.design.n_theta)])
        errors = np.sqrt(self.variance) * np.linalg.norm(rows @ self.tangent.root, axis=1)
        active = rows[bounds.limits - rows @ self.params <= _ON_BOUND * errors]
        return (np.abs(matrix[:, None]) == np.abs(active)).all(axis=2).any(axis=1)

    def cutoff(self, alpha: float, count: int = 1) -> float:
        """The F cutoff for `count` targets, in error variances."""
        return FCutoff(self.df, count).rise(alpha)

    def depends_on_jump(self, gradient: Array) -> Array:
        return (gradient[..., self.design.n_linear :][..., self.design.space.jumps] != 0).any(
            axis=-1
        )


_OfFit = Callable[Concatenate[FittedModel, _Arguments], _Value]


def kept_with_fit(
    key: Callable[..., Hashable] | None = None, most: int | None = None
) -> Callable[[_OfFit[_Arguments, _Value]], _OfFit[_Arguments, _Value]]:
    """Compute a function of a fit once for each of its other arguments, while the fit lives.

    Only the function can reach its values. `key` takes the other arguments, and gives what the
    value depends on; by default that is all of them, and None keeps nothing. Beyond `most` values,
    the oldest is dropped. A copy for drawing asks its original, and so never uses its own search.
    """

    def decorate(function: _OfFit[_Arguments, _Value]) -> _OfFit[_Arguments, _Value]:
        @wraps(function)
        def kept(fit: FittedModel, /, *args: _Arguments.args, **named: _Arguments.kwargs) -> _Value:
            fit = fit._original or fit
            values: dict[Hashable, _Value] = fit._kept.setdefault(kept, {})
            own = key(*args, **named) if key else (args, *named.items())
            if own in values:
                return values[own]
            value = function(fit, *args, **named)
            if own is not None:
                values[own] = value
            if most is not None and len(values) > most:
                del values[next(iter(values))]
            return value

        return kept

    return decorate
