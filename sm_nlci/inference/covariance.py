"""The covariance of the estimates, from the full Jacobian and the fit's own residuals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance as sandwich

from ..data.table import align, no_such_column
from ..design.assembly import Setup
from ..design.errors.effects import Absorbing
from ..design.errors.levels import numbered
from ..design.errors.whitening import Whitener
from ..exceptions import DataError, NotApplicableError
from ..inner.losses import Loss
from ..inner.tangent import Tangent
from ..numerics.arrays import Array
from . import panel_hac
from .options import check_choice, check_count

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
CLUSTERED = ("cluster", "cluster-crv3")
PANEL = ("hac-panel", "hac-groupsum")
DEPENDENT = ("HAC", *CLUSTERED, *PANEL)
_LAGS = ("maxlags", "kernel", "weights_func", "use_correction")
_KEYWORDS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "fixed scale": ("scale",),
    **dict.fromkeys(HETEROSKEDASTIC, ()),
    "HAC": _LAGS,
    "hac-panel": ("groups", "time", *_LAGS, "df_correction"),
    "hac-groupsum": ("time", *_LAGS, "df_correction"),
    **dict.fromkeys(CLUSTERED, ("groups", "use_correction", "df_correction")),
}
# A leverage this close to one is one.
_NO_ROOM = 1e-10
# The most numbers in the basis of one cluster, for the jackknife: its SVD then takes seconds.
_MOST_PER_CLUSTER = 2e7
_KERNELS = {"bartlett": sandwich.weights_bartlett, "uniform": sandwich.weights_uniform}


def read_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, loss: Loss, setup: Setup, frame: Any
) -> tuple[str, dict[str, Any]]:
    """The type in its usual spelling, and its keywords checked and matched to the rows."""
    spellings = {name.lower().replace(" ", "_"): name for name in _KEYWORDS}
    cov_type = spellings.get(str(cov_type).lower().replace(" ", "_"), cov_type)
    check_choice(cov_type, _KEYWORDS, "cov_type")
    kwds, allowed = dict(cov_kwds or {}), _KEYWORDS[cov_type]
    if not loss.is_quadratic and cov_type != "nonrobust":
        raise ValueError(f"cov_type={cov_type!r} needs least squares, that is norm=2.")
    allowed = (*allowed, *loss.keywords)
    for name, choices in loss.keywords.items():
        check_choice(kwds.get(name, choices[0]), choices, name)
    for name in kwds:
        if name not in allowed:
            raise ValueError(
                f"cov_type={cov_type!r} takes the keywords {list(allowed)}, not {name!r}."
            )
    if cov_type == "fixed scale":
        kwds["scale"] = scale = kwds.get("scale", 1.0)
        if np.ndim(scale) or not 0 < scale < np.inf:
            raise ValueError(
                f"`scale` is the known error variance, a positive number; got {scale!r}."
            )
    elif cov_type in ("HAC", *PANEL):
        if kwds.get("maxlags") is None:
            raise ValueError(
                f"cov_type={cov_type!r} needs a number of lags: cov_kwds={{'maxlags': 4}}."
            )
        kwds["maxlags"] = check_count(kwds["maxlags"], "maxlags", 0)
        kwds["kernel"] = kwds.pop("weights_func", kwds.get("kernel", "bartlett"))
        if not callable(kwds["kernel"]):
            check_choice(kwds["kernel"], _KERNELS, "kernel")
        if cov_type in PANEL:
            kwds |= _read_panel(cov_type, kwds, setup, frame)
    elif cov_type in CLUSTERED:
        if kwds.get("groups") is None:
            raise ValueError("Clustered errors need cov_kwds={'groups': a column or its name}.")
        kwds["groups"] = _read_groups(kwds["groups"], setup, frame)
        if cov_type != "cluster" and kwds["groups"].ndim == 2:
            raise ValueError(f"cov_type={cov_type!r} takes one column of `groups`, not two.")
    return cov_type, kwds


def _read_panel(cov_type: str, kwds: Mapping[str, Any], setup: Setup, frame: Any) -> dict[str, Any]:
    """Each row's period and, for "hac-panel", its unit; and the correction, by its name."""
    groups, time = (
        None if kwds.get(what) is None else _read_labels(kwds[what], setup, frame, what)
        for what in ("groups", "time")
    )
    default = "hac" if cov_type == "hac-panel" else "cluster"
    correction = kwds.get("use_correction", default)
    correction = default if correction is True else correction or False
    if correction:
        check_choice(correction, ("hac", "cluster"), "use_correction")
    if cov_type == "hac-panel":
        groups, time = panel_hac.units_and_periods(groups, time)
        return {"groups": groups, "time": time, "use_correction": correction}
    if time is None:
        raise ValueError("cov_type='hac-groupsum' needs cov_kwds={'time': a column or its name}.")
    return {"time": time, "use_correction": correction}


def _read_groups(groups: Any, setup: Setup, frame: pd.DataFrame) -> Array:
    """Cluster numbers on the fitted rows: one column, or two."""
    if isinstance(groups, pd.DataFrame):
        groups = tuple(groups.iloc[:, j] for j in range(groups.shape[1]))
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = tuple(groups.T)
    if isinstance(groups, (tuple, list)) and len(groups) <= 2:
        both = np.column_stack([_read_groups(part, setup, frame) for part in groups])
        return both if len(groups) == 2 else both[:, 0]
    return _read_labels(groups, setup, frame, "groups")


def _read_labels(groups: Any, setup: Setup, frame: pd.DataFrame, what: str) -> Array:
    """The number of each fitted row's label, in the labels' own order."""
    table, kind = setup.table, "cluster" if what == "groups" else "period"
    if isinstance(groups, str):
        if groups not in frame.columns:
            raise DataError(f"`{what}`: {no_such_column(groups, frame.columns)}")
        groups = frame[groups]
    is_labelled = isinstance(groups, pd.Series)
    if groups.index.equals(table.source_index) if is_labelled else len(groups) != table.size:
        values = align(groups, table.source_index, what).iloc[table.positions]
    else:
        values = align(groups, table.index, what)
    codes, labels = numbered(values)
    if (codes < 0).any():
        raise DataError(f"`{what}` is missing in {(codes < 0).sum()} rows. Give each a {kind}.")
    if len(labels) < 2:
        raise DataError(f"`{what}` holds one {kind}; these errors need several.")
    return codes


def cluster_count(groups: Array) -> int:
    return int(groups.max(axis=0).min()) + 1


def independent_count(cov_type: str, kwds: Mapping[str, Any]) -> int | None:
    """The number of clusters or periods that sets the degrees of freedom, if one does."""
    labels = kwds.get("time" if cov_type == "hac-groupsum" else "groups")
    return cluster_count(labels) if labels is not None and kwds.get("df_correction", True) else None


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


def _left_out_residuals(tangent: Tangent, resid: Array, groups: Array) -> Array:
    """Each cluster's residuals from the fit without it; a fixed effect of its own stays."""
    order, found = np.argsort(groups, kind="stable"), resid.copy()
    basis, whitener = tangent.basis, tangent.problem.design.whitener
    if isinstance(whitener, Absorbing):  # a constant beside the effects must count once
        basis = whitener.effects.remove(basis)
    for rows in np.split(order, np.cumsum(np.bincount(groups))[:-1]):
        _, size, right = np.linalg.svd(
            np.r_[basis[:, rows], _effects_on(whitener, rows)], full_matrices=False
        )
        room = 1 - size**2
        found[rows] += np.where(room > _NO_ROOM, 1 / room - 1, -1.0) * (right @ resid[rows]) @ right
    return found


def _adjusted_residuals(tangent: Tangent, resid: Array, cov_type: str, groups: Any) -> Array:
    """Residuals are too small where the fit leans on them; some types make up for that."""
    if cov_type == "cluster-crv3":
        return _left_out_residuals(tangent, resid, groups)
    if cov_type not in ("HC2", "HC3"):
        return resid
    room = 1 - leverage(tangent)
    # A row that the fit must pass through has no residual, and takes the common variance.
    common = np.sqrt(resid @ resid / (tangent.problem.design.dimension - len(tangent.basis)))
    return np.where(room > _NO_ROOM, resid / room ** (0.5 if cov_type == "HC2" else 1), common)


def _sum_of_products(
    scores: Array, cov_type: str, kwds: Mapping[str, Any], corrects: bool | str
) -> Array:
    """The covariance of the sum of the rows of `scores`."""
    arrays = (scores, np.eye(scores.shape[1]))
    if cov_type in HETEROSKEDASTIC:
        return scores.T @ scores
    if cov_type == "HAC":
        kernel = _KERNELS.get(kwds["kernel"], kwds["kernel"])
        return np.atleast_2d(sandwich.cov_hac_simple(arrays, kwds["maxlags"], kernel, corrects))
    if cov_type in PANEL:
        kernel = _KERNELS.get(kwds["kernel"], kwds["kernel"])
        weights = kernel(kwds["maxlags"])
        return panel_hac.covariance(scores, kwds.get("groups"), kwds["time"], weights, corrects)
    if kwds["groups"].ndim == 1:
        return np.atleast_2d(sandwich.cov_cluster(arrays, kwds["groups"], corrects))
    return np.atleast_2d(
        sandwich.cov_cluster_2groups(arrays, kwds["groups"], use_correction=corrects)[0]
    )


def robust_meat(tangent: Tangent, resid: Array, cov_type: str, kwds: Mapping[str, Any]) -> Array:
    """The covariance of the response's coordinates on the tangent's basis."""
    (count, nobs), groups = tangent.basis.shape, kwds.get("groups")
    scores = (tangent.basis * _adjusted_residuals(tangent, resid, cov_type, groups)).T
    corrects = kwds.get("use_correction", cov_type != "HAC")
    if cov_type == "cluster-crv3":
        factor = 1 - corrects / cluster_count(kwds["groups"])
        return factor * _sum_of_products(scores, cov_type, kwds, False)
    factor = nobs / (nobs - count) if cov_type == "HC1" else 1
    if cov_type == "HC1" or corrects and cov_type in DEPENDENT:  # the effects count as parameters
        factor *= (nobs - count) / (tangent.problem.design.dimension - count)
    return factor * _sum_of_products(scores, cov_type, kwds, corrects)


def adjusted_meat(
    tangent: Tangent, resid: Array, vectors: Array, cov_type: str, kwds: Mapping[str, Any]
) -> Array:
    """The covariance of the errors' coordinates on any vectors, from jackknife residuals.

    These keep a level better than the raw ones, whatever the fit's own correction is.
    """
    groups = kwds.get("groups")
    kind = "cluster-crv3" if groups is not None and groups.ndim == 1 else "HC3"
    scores = (vectors * _adjusted_residuals(tangent, resid, kind, groups)).T
    return _sum_of_products(scores, cov_type, kwds, False)
