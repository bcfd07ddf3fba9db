"""Bates and Watts' curvatures, and Cook and Goldberg's for single parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import FormulaError, NotApplicableError
from ...inner.estimands import FIRST
from ...numerics.arrays import Array, sobol
from ...numerics.linalg import dot
from ...profile.cutoffs import f_quantile
from .. import needs
from ..fitted_model import FittedModel
from ..options import check_alpha, user_call
from ..targets import Target, read_target


@dataclass(frozen=True)
class CurvatureMeasures:
    parameter_effects: float
    intrinsic: float
    rms_parameter_effects: float
    rms_intrinsic: float
    guide: float
    axis_ratios: Array
    subset: pd.DataFrame
    subset_guide: float
    alpha: float


def _greatest(faces: Array) -> float:
    """The most that ``|d' faces d|`` reaches over unit vectors d, by a shifted power method."""
    count = faces.shape[-1]
    size = np.sqrt((faces**2).sum())
    if not size:
        return 0.0
    faces, d = faces / size, np.r_[np.eye(count), sobol(32 * count, count) - 0.5]
    for _ in range(3000):
        d = d / np.linalg.norm(d, axis=1, keepdims=True)
        pulled = np.einsum("fij,bj->bfi", faces, d)
        acceleration = dot(pulled, d[:, None])
        length = np.linalg.norm(acceleration, axis=1, keepdims=True)
        local = np.einsum("bf,bfi->bi", acceleration / (length + 1e-300), pulled)
        if np.abs(local - length * d)[length.argmax()].max() < 1e-9:
            break
        d = d + local
    return float(size * length.max())


def _root_mean_square(faces: Array) -> float:
    count = faces.shape[-1]
    total = 2 * (faces**2).sum() + (np.einsum("fii->f", faces) ** 2).sum()
    return float(np.sqrt(total / (count * (count + 2))))


def _hessian(fit: FittedModel, target: Target, root: Array) -> Array:
    """In the tangent's coordinates, by differences of the gradient over 1e-4 standard errors."""
    step = 1e-4 * np.sqrt(fit.variance)
    up, down = (target.function.gradient(fit.params + s * root.T, FIRST) for s in (step, -step))
    hessian = (up - down) @ root / (2 * step)
    return (hessian + hessian.T) / 2


def _check(fit: FittedModel) -> None:
    if fit.design.break_forms or fit.design.space.jumps.any():
        raise NotApplicableError(
            "Curvature says nothing about a hinge or a step. Between data points the model is "
            "flat, so its intrinsic curvature is zero, and on them it has no derivative: all the "
            "nonlinearity sits in kinks, which a local measure cannot see. Compare the profile "
            "and Wald intervals with compare_intervals or confidence_curve instead."
        )
    if len(fit.tangent.null):
        raise NotApplicableError(
            "Curvature is infinite here: the Jacobian is singular at the estimate."
        )
    if (reason := needs.quadratic_loss(fit)) is not None:
        raise NotApplicableError(f"Curvature does not apply: {reason}.")


@user_call
def measure_curvature(
    fit: FittedModel, alpha: float, transform: Mapping[str, Any] | None
) -> CurvatureMeasures:
    alpha, names, count = check_alpha(alpha), fit.setup.spec.names, len(fit.params)
    _check(fit)
    given = {name: name for name in names} if transform is None else dict(transform)
    targets = [read_target(fit, target) for target in given.values()]
    root, basis = fit.tangent.root, fit.tangent.basis
    jacobian = np.array([target.gradient for target in targets]).reshape(-1, count) @ root
    units = jacobian / np.linalg.norm(jacobian, axis=1, keepdims=True)
    if (
        len(targets) != count
        or transform
        and np.linalg.matrix_rank(np.nan_to_num(units), 1e-10) < count
    ):
        raise FormulaError(
            f"`transform` must map {count} new names to targets that together determine all "
            f"of {names}. Map a parameter that stays to its own name."
        )
    second = np.einsum(
        "ia,jb,ijn->abn", root, root, fit.design.second_derivatives(fit.params), optimize=True
    )
    tangential = np.einsum("fn,abn->fab", basis, second)
    normal = (second - np.einsum("fab,fn->abn", tangential, basis)).reshape(count**2, -1)
    residual_bend = (normal @ fit.resid).reshape(count, count)
    normal = np.reshape(np.linalg.qr(normal.T, mode="r"), (-1, count, count))
    if transform is not None:
        hessians = np.array([_hessian(fit, target, root) for target in targets])
        tangential = tangential - np.linalg.solve(jacobian, hessians.reshape(count, -1)).reshape(
            hessians.shape
        )
    spread, radius = fit.variance**0.5, (fit.variance * count) ** 0.5
    # With a parameter ordered last, the last axis of the tangent plane is its own direction.
    pulls = np.einsum("pf,fab,pb->pa", units, tangential, units)
    own = dot(pulls, units)
    subset = {
        "parameter_effects": spread * np.abs(own),
        "intrinsic": 2 * spread * np.linalg.norm(pulls - own[:, None] * units, axis=1),
    }
    df = np.inf if fit.is_known else fit.df_resid
    return CurvatureMeasures(
        radius * _greatest(tangential),
        radius * _greatest(normal),
        radius * _root_mean_square(tangential),
        radius * _root_mean_square(normal),
        f_quantile(alpha, count, df) ** -0.5,
        np.maximum(1 - np.linalg.eigvalsh(residual_bend), 0) ** -0.5,
        pd.DataFrame(subset, index=list(given)),
        f_quantile(alpha, 1, df) ** -0.5 / 2,
        alpha,
    )
