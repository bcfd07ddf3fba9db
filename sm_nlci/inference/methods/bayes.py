"""The posterior of the only theta, after Smith and Cook (1980).

The prior is flat in the coefficients and in theta. That of the variance has `nu` degrees of
freedom and scale zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...exceptions import NotApplicableError
from ...numerics.arrays import Array, batches, thin
from ...numerics.intervals import Interval
from ...numerics.roots import level_set
from .. import needs
from ..fitted_model import FittedModel
from ..options import check_choice
from ..outcomes import SetResult, TestResults
from ..targets import Target
from .base import Method

_CELLS = 4000


def _proper_prior(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    if fit.design.n_theta != 1 or [target.theta_index for target in targets] != [0]:
        return "it is for the only nonlinear parameter of a model"
    if np.isinf(fit.path.scan.limits).any():
        name = fit.design.mean.theta_names[0]
        return f"a flat prior on an infinite range gives no posterior; give {name!r} `bounds`"
    return None


def _support(fit: FittedModel) -> tuple[float, float]:
    """The range of theta, less the end stretches on which the posterior is improper."""
    path = fit.path
    low, high = path.scan.limits
    if 0 in fit.design.break_forms and not path.scan.jumps:
        knots = fit.design.space.axes[0].knots
        inside = knots[(knots >= low) & (knots <= high)]
        parts = batches(len(inside), fit.design.n_linear**2)
        found = [np.isfinite(path.scan.fits_at(inside[part]).regular_ssr) for part in parts]
        if found and (regular := np.concatenate(found)).any():
            low = low if regular[0] else inside[regular][0]
            high = high if regular[-1] else inside[regular][-1]
    return low, high


class _Posterior:
    """The density on a fine grid that holds every data point where it matters."""

    def __init__(self, fit: FittedModel, nu: float) -> None:
        path, design = fit.path, fit.design
        self.fit, self.path = fit, path
        self.power = (design.nobs - design.n_linear + nu) / 2
        if not self.power > 0:
            raise ValueError(f"`nu` must exceed {design.n_linear - design.nobs}; got {nu!r}.")
        self.support = low, high = _support(fit)
        reach = fit.level(80.0) if fit.is_known else path.ssr * np.exp(min(40 / self.power, 100))
        t = path.scan.nodes(reach).t
        t = np.r_[
            t[thin(len(t), 200_000 if design.break_forms else 500)], path.grid(reach), low, high
        ]
        t = np.unique(t[(t >= low) & (t <= high)])
        parts = max(1, (_CELLS if design.break_forms or design.nobs < 2000 else 500) // len(t))
        self.edges = np.r_[
            (t[:-1, None] + np.diff(t)[:, None] * np.arange(parts) / parts).ravel(), t[-1]
        ]
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        self.logs = self.log_density(self.middles)
        self.mass = np.exp(self.logs - self.logs.max()) * np.diff(self.edges)
        self.mass /= self.mass.sum()
        self._check_proper()
        self.cumulative = np.r_[0, np.cumsum(self.mass)]

    def log_density(self, t: Array) -> Array:
        fit, parts = self.fit, []
        for part in batches(len(t), fit.design.n_linear**2):
            fits = self.path.scan.fits_at(t[part])
            ssr = fits.regular_ssr
            fall = ssr / (2 * fit.variance) if fit.is_known else self.power * np.log(ssr)
            volume = np.linalg.slogdet(np.nan_to_num(fits.root))[1]
            parts.append(np.where(np.isfinite(ssr), volume - fall, -np.inf))
        return np.concatenate(parts)

    def _check_proper(self) -> None:
        """Where the column vanishes the density has a pole, whose mass is infinite."""
        if self.fit.design.break_forms:
            return
        roots = self.path.scan.fits_at(self.middles).root
        volume = np.linalg.slogdet(np.nan_to_num(roots))[1]
        pole = volume.argmax()
        is_pole = volume[pole] - np.sum(self.mass * np.nan_to_num(volume, neginf=0)) > 6
        if is_pole and self.mass[max(pole - 5, 0) : pole + 6].sum() > 1e-4:
            name = self.fit.design.mean.theta_names[0]
            raise NotApplicableError(
                f"The posterior is improper: the column vanishes near {name} = "
                f"{self.middles[pole]:.3g}. Give `bounds` that leave that value out."
            )


def confidence_set(
    fit: FittedModel, target: Target, alpha: float, *, nu: float = 0.0, kind: str = "equal-tails"
) -> SetResult:
    check_choice(kind, ("equal-tails", "hpd"), "kind")
    posterior = _Posterior(fit, nu)
    if kind == "equal-tails":
        ends = np.interp([alpha / 2, 1 - alpha / 2], posterior.cumulative, posterior.edges)
        return SetResult([Interval(float(ends[0]), float(ends[1]))])
    order = np.argsort(-posterior.logs)
    order = order[np.isfinite(posterior.logs[order])]
    held = np.cumsum(posterior.mass[order]) - posterior.mass[order] / 2
    height = np.interp(1 - alpha, held, posterior.logs[order]) - 1e-9
    intervals = level_set(
        lambda t: height - posterior.log_density(t),
        posterior.middles,
        height - posterior.logs,
        posterior.support,
    )
    return SetResult(fit.profile.closures(0, intervals))


def test(
    fit: FittedModel,
    targets: Sequence[Target],
    values: Array,
    *,
    nu: float = 0.0,
    kind: str = "equal-tails",
) -> TestResults:
    """The statistic is the posterior mass below the value; the p-value, the least alpha whose
    set leaves the value out.
    """
    check_choice(kind, ("equal-tails", "hpd"), "kind")
    posterior, t = _Posterior(fit, nu), values[:, 0]
    below = np.interp(t, posterior.edges, posterior.cumulative)
    if kind == "equal-tails":
        return TestResults(below, np.clip(2 * np.minimum(below, 1 - below), 0, 1))
    order = np.argsort(posterior.logs)
    lower = np.searchsorted(posterior.logs[order], posterior.log_density(t) + 1e-9, "right")
    inside = (t >= posterior.support[0]) & (t <= posterior.support[1])
    return TestResults(below, np.r_[0, np.cumsum(posterior.mass[order])][lower] * inside)


BAYES = Method(
    "bayes",
    (_proper_prior, needs.error_variance, *needs.NORMAL_ERRORS),
    test,
    confidence_set,
    has_closed_sets=True,
)
METHODS = (BAYES,)
