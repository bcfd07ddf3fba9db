"""The types of covariance, and their keywords checked and matched to the fitted rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats import sandwich_covariance as sandwich

from ...data.snapshot import Snapshot
from ...data.table import align, warn_of_twin_labels
from ...design.assembly import Setup
from ...design.errors.levels import numbered
from ...exceptions import DataError
from ...inner.losses import Loss
from ...numerics.arrays import Array
from ..options import check_choice, check_count
from . import panel_hac

HETEROSKEDASTIC = ("HC0", "HC1", "HC2", "HC3")
JACKKNIFED = ("cluster-crv3", "cluster-jk")
CLUSTERED = ("cluster", *JACKKNIFED)
PANEL = ("hac-panel", "hac-groupsum")
DEPENDENT = ("HAC", *CLUSTERED, *PANEL)
_LAGS = ("maxlags", "kernel", "weights_func", "use_correction")
_KEYWORDS: dict[str, tuple[str, ...]] = {
    "nonrobust": (),
    "fixed scale": ("scale",),
    **dict.fromkeys(HETEROSKEDASTIC, ()),
    "HAC": (*_LAGS, "prewhite"),
    "hac-panel": ("groups", "time", *_LAGS, "df_correction"),
    "hac-groupsum": ("time", *_LAGS, "df_correction"),
    **dict.fromkeys(CLUSTERED, ("groups", "use_correction", "df_correction")),
}
KERNELS = {"bartlett": sandwich.weights_bartlett, "uniform": sandwich.weights_uniform}


def read_covariance(
    cov_type: str, cov_kwds: Mapping[str, Any] | None, loss: Loss, setup: Setup, source: Snapshot
) -> tuple[str, dict[str, Any]]:
    """The type in its usual spelling, and its keywords checked and matched to the rows."""
    spellings = {name.lower().replace(" ", "_"): name for name in _KEYWORDS}
    cov_type = spellings.get(str(cov_type).lower().replace(" ", "_"), cov_type)
    check_choice(cov_type, _KEYWORDS, "cov_type")
    kwds, allowed = dict(cov_kwds or {}), _KEYWORDS[cov_type]
    structure = setup.inputs.structure
    for what, name in (("groups", structure.groups), ("time", structure.time)):
        if name is not None and what in allowed and kwds.get(what) is None:  # the model's own
            kwds[what] = np.asarray(setup.table.columns[name])
    if not loss.has_sandwich and cov_type != "nonrobust":
        raise ValueError(
            f"A fit with {loss.option} has no cov_type={cov_type!r}. That needs least squares, a "
            f"quantile, a GLM or Cox's model."
        )
    if loss.quantile is not None and cov_type not in ("nonrobust", *HETEROSKEDASTIC, *CLUSTERED):
        raise ValueError(
            f"A fit with {loss.option} takes cov_type='HC0' to 'HC3' or clusters, not "
            f"{cov_type!r}. "
            f"For a series, cluster by stretches of time."
        )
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
        if kwds.get("maxlags") is None and cov_type == "HAC":  # Newey and West's rule
            kwds["maxlags"] = int(4 * (setup.table.size / 100) ** (2 / 9))
            kwds.setdefault("prewhite", not structure.instruments)
        if kwds.get("prewhite") and structure.instruments:
            raise ValueError("`prewhite` does not go with `instruments`. Give more lags instead.")
        if kwds.get("prewhite") not in (None, True, False):
            raise ValueError(f"`prewhite` must be True or False; got {kwds['prewhite']!r}.")
        if kwds.get("maxlags") is None:
            raise ValueError(
                f"cov_type={cov_type!r} needs a number of lags: cov_kwds={{'maxlags': 4}}."
            )
        kwds["maxlags"] = check_count(kwds["maxlags"], "maxlags", 0)
        kwds["kernel"] = kwds.pop("weights_func", kwds.get("kernel", "bartlett"))
        if not callable(kwds["kernel"]):
            check_choice(kwds["kernel"], KERNELS, "kernel")
        if cov_type in PANEL:
            kwds |= _read_panel(cov_type, kwds, setup, source)
        elif structure.time is not None:  # each row's place in one series, unit after unit
            names = filter(None, (structure.time, structure.groups))
            keys = [numbered(pd.Series(setup.table.columns[name]))[0] for name in names]
            kwds["time"] = np.argsort(np.lexsort(keys))
    elif cov_type in CLUSTERED:
        if kwds.get("groups") is None:
            raise ValueError("Clustered errors need cov_kwds={'groups': a column or its name}.")
        kwds["groups"] = _read_groups(kwds["groups"], setup, source)
        if cov_type != "cluster" and kwds["groups"].ndim == 2:
            raise ValueError(f"cov_type={cov_type!r} takes one column of `groups`, not two.")
    return cov_type, kwds


def _read_panel(
    cov_type: str, kwds: Mapping[str, Any], setup: Setup, source: Snapshot
) -> dict[str, Any]:
    """Each row's period and, for "hac-panel", its unit; and the correction, by its name."""
    groups, time = (
        None if kwds.get(what) is None else _read_labels(kwds[what], setup, source, what)
        for what in ("groups", "time")
    )
    default = "hac" if cov_type == "hac-panel" else "cluster"
    correction = kwds.get("use_correction", default) or False
    if correction:  # True is refused, since statsmodels then makes no correction
        correction = "cluster" if correction in ("c", "clu") else correction
        check_choice(correction, ("hac", "cluster"), "use_correction")
    if cov_type == "hac-panel":
        groups, time = panel_hac.units_and_periods(groups, time)
        return {"groups": groups, "time": time, "use_correction": correction}
    if time is None:
        raise ValueError("cov_type='hac-groupsum' needs cov_kwds={'time': a column or its name}.")
    return {"time": time, "use_correction": correction}


def _read_groups(groups: Any, setup: Setup, source: Snapshot) -> Array:
    """Cluster numbers on the fitted rows: one column, or two."""
    if isinstance(groups, pd.DataFrame):
        groups = tuple(groups.iloc[:, j] for j in range(groups.shape[1]))
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = tuple(groups.T)
    if isinstance(groups, (tuple, list)) and len(groups) <= 2:
        both = np.column_stack([_read_groups(part, setup, source) for part in groups])
        return both if len(groups) == 2 else both[:, 0]
    return _read_labels(groups, setup, source, "groups")


def _read_labels(groups: Any, setup: Setup, source: Snapshot, what: str) -> Array:
    """The number of each fitted row's label, in the labels' own order."""
    table, kind = setup.table, "cluster" if what == "groups" else "period"
    if isinstance(groups, str):
        groups = source.column(groups, what)
    is_labelled = isinstance(groups, pd.Series)
    if groups.index.equals(table.source_index) if is_labelled else len(groups) != table.size:
        values = align(groups, table.source_index, what).iloc[table.positions]
    else:
        values = align(groups, table.index, what)
    codes, labels = numbered(values)
    warn_of_twin_labels(f"`{what}`", labels)
    is_ordered = getattr(values.dtype, "ordered", False)
    if what == "time" and pd.api.types.infer_dtype(labels) == "string" and not is_ordered:
        raise DataError(
            "`time` holds text, which does not say what follows what. Give numbers, dates or an "
            "ordered categorical."
        )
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
    corrects = kwds.get("df_correction") is None or kwds["df_correction"]
    return cluster_count(labels) if labels is not None and corrects else None
