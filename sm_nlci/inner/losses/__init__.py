"""The losses: each gives a likelihood to minimise, and the scale on which its objective rises.

`base` has the interface and least squares. Each other module has one more; `normal` is least
squares under an error model.
"""

from __future__ import annotations

from ...design.response.family import Family
from .base import Loss, SquaredLoss
from .cox import CoxLoss
from .deviance import DevianceLoss
from .huber import HuberLoss
from .lp import LpLoss
from .negative_binomial import NegativeBinomialLoss
from .quantile import QuantileLoss

__all__ = ["Loss", "SquaredLoss", "loss_for"]


def loss_for(
    norm: float = 2,
    quantile: float | None = None,
    family: Family | None = None,
    by_deviance: bool = False,
    huber: tuple[float, float] | None = None,
    ties: str | None = None,
) -> Loss:
    if ties is not None:
        return CoxLoss(ties)
    if huber is not None:
        return HuberLoss(*huber)
    if family is not None and family.has_unknown_alpha:
        return NegativeBinomialLoss(family)
    if family is not None and not family.is_least_squares:
        return DevianceLoss(family, by_deviance)
    if quantile is not None:
        return QuantileLoss(quantile)
    return SquaredLoss() if norm == 2 else LpLoss(norm)
