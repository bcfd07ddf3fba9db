"""The robust covariance of the estimates, from the full Jacobian and the fit's own residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.stats import sandwich_covariance as sandwich

from ...design.errors.effects import Absorbing
from ...design.errors.whitening import Whitener
from ...design.instruments import FirstStage
from ...exceptions import NotApplicableError
from ...inner.tangent import Tangent
from ...numerics.arrays import Array
from . import panel_hac
from .generated import Generated
from .prewhitening import on_innovations, prewhiten
from .reading import DEPENDENT, HETEROSKEDASTIC, JACKKNIFED, KERNELS, PANEL, cluster_count

# A leverage this close to one is one.
_NO_ROOM = 1e-10
# The most numbers in the basis of one cluster, for the jackknife: its SVD then takes seconds.
_MOST_PER_CLUSTER = 2e7


def leverage(tangent: Tangent) -> Array:
    whitener = tangent.problem.design.whitener
    own = np.einsum("kn,kn->n", tangent.basis, tangent.basis)
    return own + whitener.leverage if isinstance(whitener, Absorbing) else own


def _effects_on(whitener: Whitener, rows: Array) -> Array:
    """The absorbed effects' basis on one cluster's rows, less those that lie wholly within it."""
    if not isinstance(whitener, Absorbing):
        return np.zeros((0, len(rows)))
    if whitener.effects.count_on(rows) * len(rows) > _MOST_PER_CLUSTER:
        raise NotApplicableError(
            "The jackknife over clusters is too large: each cluster cuts across very many absorbed "
            "levels. Cluster by the absorbed factor, or use cov_type='cluster' and Wald intervals."
        )
    return whitener.effects.basis_on(rows)


def left_out_residuals(tangent: Tangent, resid: Array, groups: Array) -> Array:
    """Each cluster's residuals from the fit without it; a fixed effect of its own stays.

    The map is linear, and acts on the last axis.
    """
    order, found = np.argsort(groups, kind="stable"), resid.copy()
    basis, whitener = tangent.basis, tangent.problem.design.whitener
    if isinstance(whitener, Absorbing):  # a constant beside the effects must count once
        basis = whitener.effects.remove(basis)
    for rows in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
        _, size, right = np.linalg.svd(
            np.r_[basis[:, rows], _effects_on(whitener, rows)], full_matrices=False
        )
        room = 1 - size**2
        growth = np.where(room > _NO_ROOM, 1 / room - 1, -1.0)
        found[..., rows] += growth * (resid[..., rows] @ right.T) @ right
    return found


def _adjusted_residuals(tangent: Tangent, resid: Array, cov_type: str, groups: Any) -> Array:
    """Residuals are too small where the fit leans on them; some types make up for that."""
    if cov_type in JACKKNIFED:
        return left_out_residuals(tangent, resid, groups)
    if cov_type not in ("HC2", "HC3"):
        return resid
    room = 1 - leverage(tangent)
    # A row that the fit must pass through has no residual, and takes the common variance.
    common = np.sqrt(resid @ resid / (tangent.problem.design.dimension - len(tangent.basis)))
    return np.where(room > _NO_ROOM, resid / room ** (0.5 if cov_type == "HC2" else 1), common)


def lag_weights(kwds: Mapping[str, Any]) -> Array:
    """The kernel's weight for each lag, from zero."""
    return np.asarray(KERNELS.get(kwds["kernel"], kwds["kernel"])(kwds["maxlags"]), dtype=float)


def in_time_order(values: Array, kwds: Mapping[str, Any]) -> Array:
    """Along the last axis, for HAC in one series."""
    return values[..., np.argsort(kwds["time"])] if "time" in kwds else values


def _serial_scores(
    tangent: Tangent, resid: Array, vectors: Array, kwds: Mapping[str, Any], prewhitens: bool
) -> Array:
    resid, vectors = in_time_order(resid, kwds), in_time_order(vectors, kwds)
    if not prewhitens:
        return (vectors * resid).T
    white = prewhiten(in_time_order(tangent.basis, kwds), resid)
    return (on_innovations(vectors, white.rho) * white.resid).T


def _first_stage_scores(
    generated: Generated | None, vectors: Array, cov_type: str, kwds: Mapping[str, Any]
) -> Array | float:
    if generated is None:
        return 0.0
    scores = generated.scores(vectors)
    return (in_time_order(scores, kwds) if cov_type == "HAC" else scores).T


def first_stage_f(
    stage: FirstStage, dimension: int, cov_type: str, kwds: Mapping[str, Any]
) -> Array:
    """For each endogenous variable, Wald's F for the excluded instruments, under this
    covariance.
    """
    count, found = len(stage.excluded), []
    df = dimension - count - np.count_nonzero(stage.exogenous.any(axis=1))
    for resid, explained in zip(stage.resid, stage.explained):
        covariance = np.eye(count) * (resid @ resid) / df
        if cov_type != "nonrobust":
            scores = stage.excluded * resid
            scores = in_time_order(scores, kwds) if cov_type == "HAC" else scores
            covariance = _sum_of_products(scores.T, cov_type, kwds, False) * len(resid) / df
        found.append(explained @ np.linalg.pinv(covariance) @ explained / count)
    return np.array(found)


def _sum_of_products(
    scores: Array, cov_type: str, kwds: Mapping[str, Any], corrects: bool | str
) -> Array:
    """The covariance of the sum of the rows of `scores`."""
    arrays = (scores, np.eye(scores.shape[1]))
    if cov_type in HETEROSKEDASTIC:
        return scores.T @ scores
    if cov_type == "HAC":
        kernel = KERNELS.get(kwds["kernel"], kwds["kernel"])
        return np.atleast_2d(sandwich.cov_hac_simple(arrays, kwds["maxlags"], kernel, corrects))
    if cov_type in PANEL:
        weights = lag_weights(kwds)
        return panel_hac.covariance(scores, kwds.get("groups"), kwds["time"], weights, corrects)
    if kwds["groups"].ndim == 1:
        return np.atleast_2d(sandwich.cov_cluster(arrays, kwds["groups"], corrects))
    return np.atleast_2d(
        sandwich.cov_cluster_2groups(arrays, kwds["groups"], use_correction=corrects)[0]
    )


def products_of_scores(scores: Array, cov_type: str, kwds: Mapping[str, Any]) -> Array:
    """The same for scores along the last axis, with the correction that the keywords ask for."""
    return _sum_of_products(scores.T, cov_type, kwds, kwds.get("use_correction", True))


def robust_meat(
    tangent: Tangent,
    resid: Array,
    cov_type: str,
    kwds: Mapping[str, Any],
    generated: Generated | None,
) -> Array:
    """The covariance of the response's coordinates on the tangent's basis."""
    (count, nobs), groups = tangent.basis.shape, kwds.get("groups")
    dimension = tangent.problem.design.dimension
    if generated and cov_type == "nonrobust":
        return generated.classical(tangent.basis, resid, dimension - count)
    corrects = kwds.get("use_correction", cov_type != "HAC")
    if cov_type == "HAC":
        scores = _serial_scores(tangent, resid, tangent.basis, kwds, bool(kwds.get("prewhite")))
    else:
        scores = (tangent.basis * _adjusted_residuals(tangent, resid, cov_type, groups)).T
    scores = scores + _first_stage_scores(generated, tangent.basis, cov_type, kwds)
    # As in two-stage least squares, the control columns do not count as parameters.
    counted = count - (generated.width if generated else 0)
    if cov_type == "cluster-jk":  # about the mean of the refits, not about the estimate
        sizes = np.bincount(kwds["groups"])
        scores = scores - scores.sum(axis=0) / len(sizes) / sizes[groups, None]
    if cov_type in JACKKNIFED:
        factor = 1 - corrects / cluster_count(kwds["groups"])
        return factor * _sum_of_products(scores, cov_type, kwds, False)
    factor = nobs / (nobs - count) if cov_type == "HC1" else 1
    if cov_type == "HC1" or corrects and cov_type in DEPENDENT:  # the effects count as parameters
        factor *= (nobs - count) / (dimension - counted)
    return factor * _sum_of_products(scores, cov_type, kwds, corrects)


def adjusted_meat(
    tangent: Tangent,
    resid: Array,
    vectors: Array,
    cov_type: str,
    kwds: Mapping[str, Any],
    generated: Generated | None,
) -> Array:
    """The covariance of the errors' coordinates on any vectors, from jackknife residuals.

    These keep a level better than the raw ones, whatever the fit's own correction is. Under HAC,
    prewhitened ones do.
    """
    if generated and cov_type == "nonrobust":
        df = tangent.problem.design.dimension - len(tangent.basis)
        return generated.classical(vectors, resid, df)
    if cov_type == "HAC":
        scores = _serial_scores(tangent, resid, vectors, kwds, generated is None)
    else:
        groups = kwds.get("groups")
        kind = "cluster-crv3" if groups is not None and groups.ndim == 1 else "HC3"
        scores = (vectors * _adjusted_residuals(tangent, resid, kind, groups)).T
    scores = scores + _first_stage_scores(generated, vectors, cov_type, kwds)
    return _sum_of_products(scores, cov_type, kwds, False)
