"""Duncan's jackknife, and Fox, Hinkley and Larntz's linear jackknife.

Refit without each row in turn, and form the pseudo-values ``n * estimate - (n - 1) * refit``.
They are treated as a sample, with mean T and covariance S. With k parameters, Duncan's region is::

    (T - value)' inv(S) (T - value) <= k / (n - k) * F(k, n - k)

Its projection on one target is the `simultaneous` interval. The default is the marginal interval
``T +- t(n - k) * sqrt(S / n)``. A joint test of fewer than k targets has their number in place of
k, except in ``n - k``. The linear jackknife replaces each refit by the one in the tangent plane,
which needs only the row's residual and leverage.

It assumes independent rows, and estimates that are smooth in the data: not those of a step, and
hardly those of a hinge. For ``y ~ a * (1 - exp(-b * x))`` on the data "bod", b is 0.531, and its
pseudo-values have the mean 0.479, with a standard error of 0.210.

References
----------
Benšić (1997). Confidence regions and intervals in nonlinear regression. Section 3 gives Duncan's
region and the simultaneous interval. It only mentions the linear jackknife.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...exceptions import IdentificationError, InferenceWarning, NotApplicableError, warn
from ...inner.estimands import FIRST
from ...inner.least_squares import LeastSquares
from ...numerics.arrays import Array
from ...optimize.descent import descend, polish
from ...profile.cutoffs import f_quantile, f_tail
from ...profile.solver import profile_under, solve
from .. import needs
from ..covariance import HETEROSKEDASTIC, leverage
from ..fitted_model import FittedModel, kept_with_fit
from ..outcomes import SetResult, TestResults
from ..simulation.workers import run
from ..targets import Target
from . import wald
from .base import Method
from .wald import WALD

# A row with a leverage this close to 1 is alone in determining some parameter.
_MOST_LEVERAGE = 1 - 1e-9
# More than a descent's default: a pseudo-value multiplies the error of a refit by n - 1.
_REFIT_ITERATIONS = 500


def _can_leave_out_rows(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    if fit.design.space.jumps.any():
        return "the jackknife is inconsistent for a model with a step"
    dependent = fit.is_robust and fit.options.cov_type not in HETEROSKEDASTIC
    if dependent or fit.design.whitener.is_correlated:
        return "leaving out one row at a time needs independent errors"
    if fit.df_resid < 2 or len(fit.tangent.null) or leverage(fit.tangent).max() > _MOST_LEVERAGE:
        return "without some row the parameters are not determined"
    return None


def _refit_without(fit: FittedModel, row: int) -> Array:
    design = fit.design.take(np.delete(np.arange(fit.design.nobs), row))
    if design.space.axes or not design.n_theta or design.mean.bounds is not None:
        return profile_under(fit.loss, design, solve(design, fit.setup.spec.working_names)).params
    # Staying with the minimum at hand keeps exchangeable terms in their places.
    problem = LeastSquares(design)
    params = descend(problem, fit.params[None], iterations=_REFIT_ITERATIONS)[1][0]
    return problem.fits(polish(problem, params[design.n_linear :])[None]).params[0]


@kept_with_fit(key=lambda n_jobs, progress: ())
def _refits(fit: FittedModel, n_jobs: int | None, progress: bool) -> Array:
    """The parameters without each row. They serve every target."""
    rows = range(fit.design.nobs)
    try:
        refits = run(lambda row: _refit_without(fit, row), rows, n_jobs, progress, "processes")
        return np.array(list(refits))
    except IdentificationError as error:
        raise NotApplicableError(f"The jackknife fails with one row left out. {error}") from None


def pseudo_values(
    fit: FittedModel, targets: Sequence[Target], linear: bool, n_jobs: int | None, progress: bool
) -> Array:
    """One row for each observation, one column for each target."""
    nobs, estimates = fit.design.nobs, np.array([target.estimate for target in targets])
    if fit.design.break_forms:
        warn(
            "The jackknife is unreliable at a kink, where the estimates are not smooth in the "
            "data. Prefer method='profile' or 'bootstrap'.",
            InferenceWarning,
        )
    if linear:
        tangent = fit.tangent
        changes = tangent.root @ (tangent.basis * fit.resid / (1 - leverage(tangent)))
        return estimates + (nobs - 1) * (np.array([t.gradient for t in targets]) @ changes).T
    refits = _refits(fit, n_jobs, progress)
    without = np.column_stack([target.function.value(refits, FIRST) for target in targets])
    if not np.isfinite(without).all():
        raise NotApplicableError("The jackknife fails: without some row the target is undefined.")
    return estimates + (nobs - 1) * (estimates - without)


class Jackknife:
    """Intervals are marginal, or with `simultaneous` the projections of Duncan's region."""

    def __init__(self, linear: bool) -> None:
        self.linear = linear

    @staticmethod
    def _scaling(fit: FittedModel, count: int, simultaneous: bool) -> tuple[int, float]:
        """The numerator's degrees of freedom, and what divides the pseudo-values' covariance."""
        count = max(count, len(fit.params)) if simultaneous else count
        return count, fit.df_resid if simultaneous or count > 1 else fit.design.nobs

    def confidence_set(
        self,
        fit: FittedModel,
        target: Target,
        alpha: float,
        *,
        simultaneous: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> SetResult:
        values = pseudo_values(fit, [target], self.linear, n_jobs, progress)
        count, divisor = self._scaling(fit, 1, simultaneous)
        cutoff = count * f_quantile(alpha, count, fit.df_resid)
        centre, half = float(values.mean()), float(np.sqrt(cutoff * values.var(ddof=1) / divisor))
        return SetResult([wald.symmetric(centre, half)], centre=centre)

    def test(
        self,
        fit: FittedModel,
        targets: Sequence[Target],
        values: Array,
        *,
        simultaneous: bool = False,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> TestResults:
        pseudo = pseudo_values(fit, targets, self.linear, n_jobs, progress)
        count, divisor = self._scaling(fit, len(targets), simultaneous)
        covariance = np.atleast_2d(np.cov(pseudo, rowvar=False)) / divisor
        statistic = wald.distance(values - pseudo.mean(axis=0), covariance) / count
        return TestResults(statistic, f_tail(statistic, count, fit.df_resid))


METHODS = tuple(
    Method(
        name,
        (
            needs.known_columns,
            _can_leave_out_rows,
            needs.normal_theory,
            needs.idle_bounds,
            *WALD.needs,
        ),
        one.test,
        one.confidence_set,
        is_elliptic=True,
        has_closed_sets=True,
        fails_at_kinks=True,
    )
    for name, one in (("jackknife", Jackknife(False)), ("linear-jackknife", Jackknife(True)))
)
