"""What can go wrong in a GLM alone: separation, a mean on an edge, and overdispersion.

The data separate if some rows can be fitted ever better, without harm to the rest, as coefficients
grow without bound. Those rows' means are then at an end of their range, and the other rows leave
some direction of the coefficients free. A mean that is merely extreme frees no direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...numerics.arrays import Array
from ...profile.cutoffs import f_tail
from ..fitted_model import FittedModel
from .survival import unbounded_coefficients

# A fit stops within 1e-10 of its limiting deviance, so a separated row's own is far below this.
_FITTED_EXACTLY = 1e-7
# A mean this near an edge, relative to the average response, lies on it.
_ON_THE_EDGE = 1e-7
# A set is probed this share of a piece inside its ends, at which the columns may be singular.
_INSIDE = 1e-4
# Singular values, and entries of a direction, below this share of the greatest are rounding.
_RANK, _INVOLVED = 1e-9, 1e-6
# At this dispersion intervals are a tenth too short. It must also be so unlikely by chance, on rows
# whose expected counts are large enough for Pearson's statistic to mean something.
_OVERDISPERSED, _BY_CHANCE, _LEAST_COUNT = 1.25, 0.02, 1.0
# With T binary rows for each effect, coefficients are too large by about 1 / T of themselves.
_SHORT_PANEL = 30


class GLMChecks(NamedTuple):
    """The rows that separate and the coefficients that they free; rows on an edge; a dispersion.

    `rows_per_effect` is given if it is so low as to bias a binary model. In Cox's model, the
    coefficients in `unbounded` take the place of the first two.
    """

    separated: int = 0
    infinite: tuple[str, ...] = ()
    on_edge: int = 0
    dispersion: float | None = None
    rows_per_effect: float | None = None
    unbounded: tuple[str, ...] = ()

    @property
    def diverges(self) -> bool:
        return bool(self.separated or self.unbounded)


def _freed(fit: FittedModel, theta: Array, others: Array) -> tuple[str, ...]:
    """The coefficients that the other rows do not determine."""
    design = fit.design
    columns = design.raw(design.mean.columns, theta)
    sizes = np.abs(columns).max(axis=1)  # a norm could overflow
    within = design.whitener.reweighted(None).take(np.flatnonzero(others))
    triangle = np.linalg.qr(within(columns[:, others] / sizes[:, None]).T, mode="r")
    free = linalg.null_space(np.r_[triangle, np.zeros((1, len(sizes)))], _RANK) / sizes[:, None]
    matrix = fit.setup.coordinates.matrix[:, : design.n_linear]
    is_moved = np.abs(matrix @ free) > _INVOLVED * np.abs(matrix) @ (1 / sizes[:, None])
    return tuple(name for name, moved in zip(fit.setup.spec.names, is_moved.any(axis=1)) if moved)


def separation(fit: FittedModel, params: Array) -> GLMChecks:
    """At the best coefficients for some theta."""
    family, design = fit.family, fit.design
    if family is None or design.response is None or not np.isfinite(params).all():
        return GLMChecks()
    if not fit.loss.has_independent_rows:
        return GLMChecks(unbounded=unbounded_coefficients(fit, params) if design.n_linear else ())
    y, mean = design.response.y, family.mean(design.predictor(params))
    unreached = [end for end in family.means if np.isinf(family.link(end))]
    is_limit = np.abs(mean - y) < _FITTED_EXACTLY * max(design.response.average, 1)
    if not (is_limit := is_limit & np.isin(y, unreached)).any() or not design.n_linear:
        return GLMChecks()
    infinite = _freed(fit, params[design.n_linear :], ~is_limit)
    return GLMChecks(int(is_limit.sum()) if infinite else 0, infinite)


def separates_within(fit: FittedModel, pieces: Sequence[tuple[float, float]]) -> bool:
    """Whether the data separate somewhere in a set of the only theta, in working units.

    That happens towards the ends of the data, and so of the pieces.
    """
    if fit.family is None or fit.design.n_theta != 1:
        return False
    t = np.array(pieces) @ [[1 - _INSIDE, _INSIDE], [_INSIDE, 1 - _INSIDE]]
    t = t[np.isfinite(t)]
    return len(t) > 0 and any(
        separation(fit, p).diverges for p in fit.profile.fits(t[:, None]).params
    )


def check_glm(fit: FittedModel) -> GLMChecks:
    family, response = fit.family, fit.design.response
    if family is None or response is None:
        return GLMChecks()
    found = separation(fit, fit.params)
    if not fit.loss.has_independent_rows:
        return found
    mean = family.mean(fit.predictor)
    for end in filter(np.isfinite, family.means):
        if np.isfinite(family.link(end)):
            moves = np.abs(fit.design.raw(fit.design.mean.columns, fit.optimum.theta)).any(axis=0)
            is_near = np.abs(mean - end) < _ON_THE_EDGE * abs(response.average)
            found = found._replace(on_edge=found.on_edge + int((is_near & moves).sum()))
    effects = fit.design.whitener.absorbed
    if family.name == "Binomial" and response.weights.sum() < _SHORT_PANEL * effects:
        found = found._replace(rows_per_effect=float(response.weights.sum() / effects))
    counts = response.weights * (np.minimum(mean, 1 - mean) if family.name == "Binomial" else mean)
    is_large = counts > _LEAST_COUNT
    if family.has_known_scale and fit.is_known and (df := is_large.sum() - len(fit.params)) > 0:
        ratio = float(fit.resid[is_large] @ fit.resid[is_large] / (df * fit.variance))
        if ratio > _OVERDISPERSED and f_tail(ratio, df, np.inf) < _BY_CHANCE:
            found = found._replace(dispersion=fit.ssr / fit.df_resid)
    return found
