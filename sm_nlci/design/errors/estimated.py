"""An error model at its estimates."""

from __future__ import annotations

from dataclasses import dataclass

from ...numerics.arrays import Array
from .composite import Composite
from .random_effects import RandomEffects
from .variance import VarianceFunction
from .whitening import ErrorModel, Whitener


@dataclass(frozen=True)
class EstimatedErrors:
    """`model` is at the estimate of theta and, if its variance follows the mean, at that mean.

    Attributes
    ----------
    is_profiled
        Whether sets let any of psi move. A variance that follows the mean is held at its estimate.
    is_settled
        Whether such a variance and the mean came to agree.
    """

    model: ErrorModel
    psi: Array
    is_profiled: bool = True
    is_settled: bool = True

    @property
    def whitener(self) -> Whitener:
        return self.model.at(self.psi)

    @property
    def _parts(self) -> Composite:
        own = self.model.without_absorbed
        return own if isinstance(own, Composite) else Composite()

    @property
    def variance(self) -> VarianceFunction | None:
        return self._parts.variance

    @property
    def random(self) -> RandomEffects | None:
        return self._parts.random

    @property
    def variance_psi(self) -> Array:
        return self._parts.split(self.psi)[0]

    @property
    def random_psi(self) -> Array:
        return self._parts.split(self.psi)[2]

    @property
    def random_root(self) -> Array:
        """Of the random coefficients' covariance, in error variances."""
        assert self.random is not None
        return self.random.own_roots(self.random_psi)
