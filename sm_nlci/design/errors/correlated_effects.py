"""Absorbed effects beside correlated errors.

Whitening mixes the rows, so the dummies of one factor are no longer orthogonal. All the effects are
then solved for together, from their normal equations. While the errors' parameters psi are unknown
that is done at each psi, on inner products alone: with D the dummies, two vectors u and v have the
product ``u'v - u'D inv(D'D) D'v`` off the effects, all of it whitened.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...formula.tree import Node
from ...numerics.arrays import Array, batches
from ...numerics.linalg import transpose
from .effects import Absorbing, Effects
from .serial import SerialErrors
from .whitening import ErrorModel, Mixing, Products, Whitener

# Every step of every fit solves for all the effects, at a cost that is cubic in their number.
MOST_LEVELS = 200
# Other errors than AR(1) whiten every dummy at each of about so many values of psi.
_POINTS = 5


class _WhitenedEffects(Effects):
    """The same free levels as under independent errors. None counts as `major`."""

    def __init__(self, codes: Sequence[Array], root: Array, errors: Whitener) -> None:
        super().__init__(codes, root)
        self._errors = errors
        self._minor = self._dummies = sparse.csr_matrix(errors(self.dummies / root))
        self.major = self._dummies[:0]
        self._cross = (self._minor @ self.major.T).tocsc()
        self._triangle = linalg.cholesky((self._minor @ self._minor.T).toarray())

    def whiten(self, values: Array) -> Array:
        return self._errors(values)


@dataclass(frozen=True, kw_only=True)
class CorrelatedAbsorbing(Absorbing):
    """Whitening by `errors`, which hold the weights too, then the projection off the effects."""

    errors: Whitener

    is_correlated = True

    @cached_property
    def effects(self) -> Effects:
        ones = np.ones(len(self.codes[0]))
        return _WhitenedEffects(self.codes, self._weighted(ones), self.errors)

    @property
    def without_effects(self) -> Whitener:
        return self.errors

    def undo(self, values: Array) -> Array:
        return self.errors.undo(values)

    def take(self, index: Array) -> Whitener:
        errors = self.errors.take(index)
        codes = tuple(one[index] for one in self.codes)
        return replace(self, root=errors.root, codes=codes, errors=errors)

    @property
    def log_determinant(self) -> float:
        return self.errors.log_determinant

    @property
    def row_weights(self) -> None:
        return None

    def mixing(self) -> Iterator[Mixing]:
        yield from self.errors.mixing()
        yield from (Mixing(-1, self.errors.transposed(part)) for part in self.effects.minor_basis())
        if self.keeps_constant:
            yield Mixing(1, self.errors.transposed(self._constant)[None])


@dataclass(frozen=True, kw_only=True)
class AbsorbingModel(ErrorModel, Absorbing):
    """An error `model` whose effects are profiled out at each psi."""

    model: ErrorModel

    @property
    def is_correlated(self) -> bool:  # type: ignore[override]
        return self.model.is_correlated

    def around(self, errors: Whitener) -> Absorbing:
        """The same effects beside other errors."""
        own: dict[str, Any] = {"codes": self.codes, "keeps_constant": self.keeps_constant}
        if isinstance(errors, ErrorModel):
            twin = AbsorbingModel(errors.root, model=errors, **own)
            if errors.root is self.root:
                vars(twin)["effects"] = self.effects
            return twin
        if errors.is_correlated:
            return CorrelatedAbsorbing(errors.root, errors=errors, **own)
        return Absorbing(errors.root, **own)

    @property
    def without_absorbed(self) -> ErrorModel:
        return self.model

    @property
    def independent(self) -> Whitener:
        return self.around(self.model.independent)

    @property
    def first_serial(self) -> int | None:
        return self.model.first_serial

    @property
    def holds_theta(self) -> bool:
        return self.model.holds_theta

    @property
    def theta_steps(self) -> Array:
        return self.model.theta_steps

    @property
    def follows_mean(self) -> bool:
        return self.model.follows_mean

    def at_theta(self, theta: Array, step: Array | None = None) -> Any:
        return self.around(self.model.at_theta(theta, step)) if self.holds_theta else self

    def with_thetas(self, names: Collection[str], instead: Sequence[Node]) -> Whitener:
        return self.around(self.model.with_thetas(names, instead))

    def with_mean(self, fitted: Array) -> Any:
        return self.around(self.model.with_mean(fitted))

    def with_known_variance(self, psi: Array) -> Whitener:
        return self.around(self.model.with_known_variance(psi))

    def named(self, psi: Array, deviation: Any, index: Any = 0) -> dict[str, Array]:
        return self.model.named(psi, deviation, index)

    @property
    def limits(self) -> Array:
        return self.model.limits

    @property
    def trials(self) -> Array:
        return self.model.trials

    @property
    def known_part(self) -> Whitener:
        """A constant beside the effects is their mean at each psi, so nothing may be taken out."""
        return (
            Whitener(self.root) if self.keeps_constant else Absorbing(self.root, codes=self.codes)
        )

    def at(self, psi: Array) -> Whitener:
        return self.around(self.model.at(psi))

    def take(self, index: Array) -> AbsorbingModel:
        model = self.model.take(index)
        codes = tuple(one[index] for one in self.codes)
        return replace(self, root=model.root, codes=codes, model=model)

    @cached_property
    def _spans(self) -> list[tuple[int, Array, Products]]:
        """What is taken out (-1) and put back (1): its vectors, and their own products."""
        spans = [(-1, self.effects.dummies[None]), (1, self._constant[None, None])]
        return [(s, v, self.model.products(v, v)) for s, v in spans[: 1 + self.keeps_constant]]

    def products(self, left: Array, right: Array) -> Products:
        assert left is right
        whole = self.model.products(left, left)
        spans = [(sign, self.model.products(left, v), own) for sign, v, own in self._spans]

        rank = self.effects.rank
        each = rank**2 if isinstance(self.model, SerialErrors) else rank * left.shape[-1] * _POINTS

        def at(psi: Array, index: Array) -> tuple[Array, Array]:
            found, logs = whole(psi, index)
            for part in batches(len(index), each):
                some = psi[..., part, :], index[part]
                for sign, mixed, own in spans:
                    cross = mixed(*some)[0]
                    solved = np.linalg.solve(own(*some)[0], transpose(cross))
                    found[..., part, :, :] += sign * cross @ solved
            return found, logs

        return at
