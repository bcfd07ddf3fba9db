"""Estimands made of others: weighted sums, and products, ratios and powers.

A combination may be simpler than its parts. A difference of two means of ``a + exp(-k * x)`` is
free of beta, as is a ratio of two of ``a * exp(-k * x)``; and a mean less itself is no estimand at
all. Such cancellation is found at probes that cover the whole range of theta, since a difference of
means that is zero at the estimated break need not be zero at another.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from ..design.space import Space
from ..formula import tree
from ..formula.operations import derivative
from ..formula.rows import Rows
from ..numerics.arrays import Array, evenly, just_above, just_below
from .estimands import FIRST, Estimands

# A sum this small beside its terms is zero but for rounding, as in 0.1 + 0.2 - 0.3.
CANCELLED = 1e-14
# A function is constant if its values at the probes differ by less than this share of their size.
_CONSTANT = 1e-12
# Each theta is probed at these shares of its range or, where that is unbounded, of a stretch around
# its estimate. They are irregular, so that a periodic term cannot hide between them.
_SHARES = np.array([0.0, 0.13, 0.37, 0.59, 0.83, 1.0])
# The most kinks of one theta that are probed, which limits the cost of a long sum; and the number
# of probes that move all thetas at once, for terms that need several to be in place.
_MOST_KINKS, _JOINT_PROBES = 20, 32


def _net(terms: Sequence[Array]) -> Array:
    """The sum of the terms, with exact zeros where they cancel."""
    stacked = np.array(np.broadcast_arrays(*terms))
    total = stacked.sum(axis=0)
    return np.where(np.abs(total) < CANCELLED * np.abs(stacked).sum(axis=0), 0.0, total)


class Combined(Estimands):
    """One function of several single estimands.

    `centre` is the estimate, and `space` the range of theta; they place the probes.

    Attributes
    ----------
    constant
        Its value if that is the same for all parameters, else None.
    """

    def __init__(
        self, parts: Sequence[Estimands], is_affine: bool, centre: Array, space: Space
    ) -> None:
        super().__init__(1, parts[0].n_linear)
        self.parts, self.is_affine, self._centre = parts, is_affine, centre
        self._kinks = [self._find_kinks(k) for k in range(len(centre) - self.n_linear)]
        probes = self._probes(space)
        self.uses_beta[0] = any(part.uses_beta[0] for part in parts) and self._needs_beta(probes)
        self.constant = self._constant_at(probes)

    def kinks(self, index: int, which: Array) -> Array:
        """All the parts' kinks, once for each entry of `which`.

        The local search reads a list as long as `which` as one kink a task. Repeating them keeps
        two kinks of one estimand from being taken for one each of two tasks.
        """
        return np.tile(self._kinks[index], np.size(which))

    def _find_kinks(self, index: int) -> Array:
        """The distinct kinks of those parts that involve this theta, and not another group's."""
        found = [np.zeros(0)]
        for part in self.parts:
            if len(kinks := part.kinks(index, FIRST)) and self._involves(part, index, kinks):
                found.append(kinks)
        return np.unique(np.concatenate(found))

    def _involves(self, part: Estimands, index: int, kinks: Array) -> bool:
        if not part.is_affine:
            return True
        places = np.r_[kinks, kinks - 1 - np.abs(kinks), kinks + 1 + np.abs(kinks)]
        theta = np.tile(self._centre[self.n_linear :], (len(places), 1))
        theta[:, index] = places
        return any(np.ptp(values, axis=0).any() for values in part.linear(theta, FIRST))

    def _places(self, index: int, space: Space) -> Array:
        """Values of one theta over its range, and on both sides of its kinks."""
        estimate, kinks = self._centre[self.n_linear + index], self._kinks[index]
        lower, upper, reach = space.lower[index], space.upper[index], abs(estimate) / 2 or 1.0
        low = lower if np.isfinite(lower) else estimate - reach
        high = upper if np.isfinite(upper) else estimate + reach
        kinks = kinks[evenly(len(kinks), _MOST_KINKS)]
        places = np.r_[low + _SHARES * (high - low), just_below(kinks), just_above(kinks)]
        return places.clip(lower, upper)

    def _probes(self, space: Space) -> Array:
        """Parameters with one theta moved at a time, and then all; beta differs at each."""
        m, centre, random = self.n_linear, self._centre, np.random.default_rng(0)
        found = [np.tile(centre, (_JOINT_PROBES, 1))]
        for k in range(len(centre) - m):
            places = self._places(k, space)
            found[0][1:, m + k] = random.choice(places, _JOINT_PROBES - 1)
            found.append(np.tile(centre, (len(places), 1)))
            found[-1][:, m + k] = places
        probes = np.concatenate(found)
        sizes = np.abs(centre[:m]) + (centre[:m] == 0)
        probes[1:, :m] += sizes * random.uniform(-0.5, 0.5, (len(probes) - 1, m))
        return probes

    def with_estimated_beta(self, theta: Array) -> Array:
        beta = np.broadcast_to(self._centre[: self.n_linear], (*theta.shape[:-1], self.n_linear))
        return np.concatenate([beta, theta], axis=-1)

    def _needs_beta(self, probes: Array) -> bool:
        theta = probes[:, self.n_linear :]
        if self.is_affine:
            return bool((np.abs(self.linear(theta, FIRST)[1]) > 0).any())
        moved, held = (self.value(at, FIRST) for at in (probes, self.with_estimated_beta(theta)))
        return not np.allclose(moved, held, rtol=_CONSTANT, atol=0, equal_nan=True)

    def _constant_at(self, probes: Array) -> float | None:
        if self.uses_beta[0]:
            return None
        values = self.value(probes, FIRST)
        values = values[np.isfinite(values)]
        is_constant = len(values) > 1 and np.ptp(values) <= _CONSTANT * np.abs(values).min()
        return float(values[0]) if is_constant else None


class WeightedSum(Combined):
    """``sum of weights[j] * parts[j]``, which is affine if the parts are."""

    def __init__(
        self, parts: Sequence[Estimands], weights: Sequence[float], centre: Array, space: Space
    ) -> None:
        self.weights = weights
        super().__init__(parts, all(part.is_affine for part in parts), centre, space)

    def _total(self, values: Sequence[Array]) -> Array:
        return _net([weight * value for weight, value in zip(self.weights, values)])

    def value(self, params: Array, which: Array) -> Array:
        if self.is_affine:  # so that what cancels, such as a large intercept, leaves no rounding
            constant, loadings = self.linear(params[..., self.n_linear :], which)
            terms = np.where(loadings == 0, 0.0, loadings * params[..., : self.n_linear])
            return constant + terms.sum(axis=-1)
        return self._total([part.value(params, which) for part in self.parts])

    def gradient(self, params: Array, which: Array) -> Array:
        return self._total([part.gradient(params, which) for part in self.parts])

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        constants, loadings = zip(*(part.linear(theta, which) for part in self.parts))
        constant = self._total(constants)
        return constant, self._total(loadings) + np.zeros((*constant.shape, 1))

    def key(self, index: int) -> Hashable:
        return "sum", frozenset(zip(self.weights, (part.key(0) for part in self.parts)))


class Composition(Combined):
    """A tree whose parameters are the named parts.

    It is affine if they are, and it is linear in those that use beta: as a mean over a theta.
    """

    def __init__(
        self, root: tree.Node, parts: dict[str, Estimands], centre: Array, space: Space
    ) -> None:
        self.root, self.names = root, list(parts)
        self.partials = [derivative(root, name) for name in parts]
        on_beta = [name for name, part in parts.items() if part.uses_beta[0]]
        is_affine = all(part.is_affine for part in parts.values())
        is_affine &= tree.linear_form(root, on_beta) is not None
        super().__init__(list(parts.values()), is_affine, centre, space)

    def _at(self, nodes: Sequence[tree.Node], values: Sequence[Array]) -> list[Array]:
        found = Rows(1, {}).evaluate(nodes, dict(zip(self.names, values)))
        return [one + np.zeros(np.broadcast(*values).shape) for one in found]

    def _chain(self, values: Sequence[Array], inner: Sequence[Array]) -> Array:
        """The chain rule, from the parts' values and their own derivatives."""
        outer = self._at(self.partials, values)
        return _net([np.where(b == 0, 0.0, a[..., None] * b) for a, b in zip(outer, inner)])

    def value(self, params: Array, which: Array) -> Array:
        return self._at([self.root], [part.value(params, which) for part in self.parts])[0]

    def gradient(self, params: Array, which: Array) -> Array:
        values = [part.value(params, which) for part in self.parts]
        return self._chain(values, [part.gradient(params, which) for part in self.parts])

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        constants, loadings = zip(*(part.linear(theta, which) for part in self.parts))
        return self._at([self.root], constants)[0], self._chain(constants, loadings)

    def key(self, index: int) -> Hashable:
        return self.root, tuple(part.key(0) for part in self.parts)


class FreeOfBeta(Estimands):
    """A combination that is not affine as written, but from which beta cancels.

    No beta can then meet a hypothesis about it, so the solvers must see a function of theta.
    """

    def __init__(self, whole: Combined) -> None:
        super().__init__(1, whole.n_linear)
        self.whole, self.uses_beta[0] = whole, False

    def value(self, params: Array, which: Array) -> Array:
        return self.linear(params[..., self.n_linear :], which)[0]

    def gradient(self, params: Array, which: Array) -> Array:
        params = self.whole.with_estimated_beta(params[..., self.n_linear :])
        is_theta = np.arange(params.shape[-1]) >= self.n_linear
        return np.where(is_theta, self.whole.gradient(params, which), 0.0)

    def linear(self, theta: Array, which: Array) -> tuple[Array, Array]:
        constant = self.whole.value(self.whole.with_estimated_beta(theta), which)
        return constant, np.zeros((*constant.shape, self.n_linear))

    def kinks(self, index: int, which: Array) -> Array:
        return self.whole.kinks(index, which)

    def key(self, index: int) -> Hashable:
        return self.whole.key(index)
