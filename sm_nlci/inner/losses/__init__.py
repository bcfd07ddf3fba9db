"""The losses: each is an inner fit, and the scale on which its objective rises.

`base` has the interface and least squares. `lp`, `quantile` and `deviance` have the others.
"""

from __future__ import annotations

from ...design.response.family import Family
from .base import Loss, SquaredLoss
from .deviance import DevianceLoss
from .lp import LpLoss
from .quantile import QuantileLoss

__all__ = ["Loss", "SquaredLoss", "loss_for"]


def loss_for(
    norm: float = 2,
    quantile: float | None = None,
    family: Family | None = None,
    by_deviance: bool = False,
) -> Loss:
    if family is not None and not family.is_least_squares:
        return DevianceLoss(family, by_deviance)
    if quantile is not None:
        return QuantileLoss(quantile)
    return SquaredLoss() if norm == 2 else LpLoss(norm)
