"""The posterior of the only theta, by Smith and Cook's method.

The prior is flat in beta and in theta. That of the variance has `nu` degrees of freedom and scale
zero; a lower `nu` gives longer intervals. Integrating out the m coefficients and the variance
leaves the density::

    det(X'X) ** (-1 / 2) * ssr(theta) ** (-(n - m + nu) / 2)

With a known variance the second factor is ``exp(-ssr / (2 variance))``. It is integrated by the
midpoint rule. Where a column vanishes the determinant does too, and the mass is infinite; so a
hinge's prior stops at the outermost knots at which the columns are regular.

It assumes independent normal errors of constant variance, and a bounded range of theta. The sets
are credible sets, and promise no coverage. For ``y ~ x + hinge(x, theta)`` on the data "renal_a",
the prior runs from 2 to 7, and the 95% interval with equal tails is 3.437 to 4.863.

References
----------
Siegmund and Zhang (1994). Confidence regions in broken line regression. Section 3.2 gives Smith
and Cook's prior for the variance, but not the density. The Bayesian intervals of its Table 4 are
shorter than this density gives.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...exceptions import NotApplicableError
from ...inner.base import LinearFits
from ...numerics.arrays import Array, batches, thin
from ...numerics.intervals import Interval
from ...numerics.roots import level_set
from .. import needs
from ..fitted_model import FittedModel
from ..options import check_choice
from ..outcomes import SetResult, TestResults
from ..targets import Target
from .base import Method

_KINDS = ("equal-tails", "hpd")
# The grid is fine wherever the ssr's factor is within exp(-40), or 4e-18, of its peak. The cap on
# the log of the ratio of the ssr keeps that level finite when the power is near zero.
_LOG_DEPTH, _MOST_LOG_RATIO = 40, 100
# A break's density has a kink at each knot and costs little, so nearly all its nodes are kept.
_MOST_BREAK_NODES, _MOST_SMOOTH_NODES = 200_000, 500
# Cells are cut until there are about this many; fewer where each costs a fit to many rows.
_CELLS, _CELLS_IF_COSTLY, _MANY_ROWS = 4000, 500, 2000
# A pole: the log of the determinant's factor passes its posterior mean by `_POLE_HEIGHT`, and the
# `_POLE_CELLS` on either side hold enough mass to move a quantile.
_POLE_HEIGHT, _POLE_CELLS, _POLE_MASS = 6, 5, 1e-4
# Log densities this close are tied, so that a flat stretch is in or out of a set as a whole.
_TIE = 1e-9


def _proper_prior(fit: FittedModel, targets: Sequence[Target]) -> str | None:
    if fit.design.n_theta != 1 or [target.theta_index for target in targets] != [0]:
        return "it is for the only nonlinear parameter of a model"
    if np.isinf(fit.path.scan.limits).any():
        name = fit.design.mean.theta_names[0]
        return f"a flat prior on an infinite range gives no posterior; give {name!r} `bounds`"
    return None


def _support(fit: FittedModel) -> tuple[float, float]:
    """The range of theta, less the end stretches on which the posterior is improper."""
    scan = fit.path.scan
    low, high = scan.limits
    if 0 not in fit.design.break_forms or scan.jumps:
        return low, high
    knots = fit.design.space.axes[0].knots
    knots = knots[(knots >= low) & (knots <= high)]
    regular = np.zeros(len(knots), dtype=bool)
    for part in batches(len(knots), fit.design.n_linear**2):
        regular[part] = np.isfinite(scan.fits_at(knots[part]).regular_ssr)
    if regular.any():
        low = low if regular[0] else knots[regular][0]
        high = high if regular[-1] else knots[regular][-1]
    return low, high


def _log_volume(fits: LinearFits) -> Array:
    """The log of ``det(X'X) ** (-1 / 2)``."""
    return np.linalg.slogdet(np.nan_to_num(fits.root))[1]


class _Posterior:
    """The density on a fine grid of cells.

    Attributes
    ----------
    edges, cumulative
        The edges of the cells, and the mass below each.
    middles, logs, mass
        For each cell: its midpoint, the log density there up to a constant, and its mass.
    """

    def __init__(self, fit: FittedModel, nu: float) -> None:
        design = fit.design
        self.fit, self.path = fit, fit.path
        self.power = (design.dimension - design.n_linear + nu) / 2
        if not self.power > 0:
            raise ValueError(f"`nu` must exceed {design.n_linear - design.dimension}; got {nu!r}.")
        self.support = _support(fit)
        self.edges = self._edges()
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        self.logs = self.log_density(self.middles)
        self.mass = np.exp(self.logs - self.logs.max()) * np.diff(self.edges)
        self.mass /= self.mass.sum()
        self._check_proper()
        self.cumulative = np.r_[0, np.cumsum(self.mass)]

    def _edges(self) -> Array:
        fit, path, (low, high) = self.fit, self.path, self.support
        if fit.is_known:
            level = fit.level(2 * _LOG_DEPTH)
        else:
            level = path.ssr * np.exp(min(_LOG_DEPTH / self.power, _MOST_LOG_RATIO))
        is_break = bool(fit.design.break_forms)
        t = path.scan.nodes(level).t
        t = t[thin(len(t), _MOST_BREAK_NODES if is_break else _MOST_SMOOTH_NODES)]
        t = np.r_[t, path.grid(level), low, high]
        t = np.unique(t[(t >= low) & (t <= high)])
        cells = _CELLS if is_break or fit.design.nobs < _MANY_ROWS else _CELLS_IF_COSTLY
        parts = max(1, cells // len(t))
        return np.r_[(t[:-1, None] + np.diff(t)[:, None] * np.arange(parts) / parts).ravel(), t[-1]]

    def log_density(self, t: Array) -> Array:
        fit, parts = self.fit, []
        for part in batches(len(t), fit.design.n_linear**2):
            fits = self.path.scan.fits_at(t[part])
            ssr = fits.regular_ssr
            fall = ssr / (2 * fit.variance) if fit.is_known else self.power * np.log(ssr)
            parts.append(np.where(np.isfinite(ssr), _log_volume(fits) - fall, -np.inf))
        return np.concatenate(parts)

    def _check_proper(self) -> None:
        """Where the column vanishes the density has a pole, whose mass is infinite."""
        if self.fit.design.break_forms:
            return
        volume = _log_volume(self.path.scan.fits_at(self.middles))
        pole = volume.argmax()
        height = volume[pole] - np.sum(self.mass * np.nan_to_num(volume, neginf=0))
        around = self.mass[max(pole - _POLE_CELLS, 0) : pole + _POLE_CELLS + 1]
        if height > _POLE_HEIGHT and around.sum() > _POLE_MASS:
            name = self.fit.design.mean.theta_names[0]
            raise NotApplicableError(
                f"The posterior is improper: the column vanishes near {name} = "
                f"{self.middles[pole]:.3g}. Give `bounds` that leave that value out."
            )


def confidence_set(
    fit: FittedModel, target: Target, alpha: float, *, nu: float = 0.0, kind: str = "equal-tails"
) -> SetResult:
    """The credible set with equal tails, or that of highest posterior density ("hpd")."""
    check_choice(kind, _KINDS, "kind")
    posterior = _Posterior(fit, nu)
    if kind == "equal-tails":
        ends = np.interp([alpha / 2, 1 - alpha / 2], posterior.cumulative, posterior.edges)
        return SetResult([Interval(float(ends[0]), float(ends[1]))])
    order = np.argsort(-posterior.logs)
    order = order[np.isfinite(posterior.logs[order])]
    held = np.cumsum(posterior.mass[order]) - posterior.mass[order] / 2
    height = np.interp(1 - alpha, held, posterior.logs[order]) - _TIE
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
    check_choice(kind, _KINDS, "kind")
    posterior, t = _Posterior(fit, nu), values[:, 0]
    below = np.interp(t, posterior.edges, posterior.cumulative)
    if kind == "equal-tails":
        return TestResults(below, np.clip(2 * np.minimum(below, 1 - below), 0, 1))
    order = np.argsort(posterior.logs)
    lower = np.searchsorted(posterior.logs[order], posterior.log_density(t) + _TIE, "right")
    inside = (t >= posterior.support[0]) & (t <= posterior.support[1])
    return TestResults(below, np.r_[0, np.cumsum(posterior.mass[order])][lower] * inside)


BAYES = Method(
    "bayes",
    (needs.known_errors, _proper_prior, needs.error_variance, *needs.NORMAL_ERRORS),
    test,
    confidence_set,
    has_closed_sets=True,
)
METHODS = (BAYES,)
