"""Trial values of the thetas, on scales that the data and the form of the model suggest.

Take ``exp(-k * x)``, with x spread evenly from 0 to 100.

1. `scale_hints` walks up the formula from `k`, and finds that it is a rate with the factor ``-x``.
2. The factor's spread, from its 5% to its 95% point, is 90. So at ``k = 1 / 90`` the exponential
   changes by one e-fold over the bulk of the data.
3. Most draws give it between ``10**-0.5`` and ``10**1.6`` e-folds, evenly in the logarithm: `k`
   runs from 0.0035 to 0.44, with either sign. The rest cover a wider range.

Since only the data set the sizes, the draws follow a change of units: with x in thousandths,
every `k` is a thousand times smaller. The uniform numbers behind them are a Sobol sequence.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...formula import tree
from ...numerics.arrays import Array, sobol
from ..design import Design
from .scale_hints import Kind, ScaleHint, scale_hints

# Only rough quantiles of a factor are needed, so a subsample of rows will do.
_ROWS = 100
# A spread leaves out this share at each end, so that an outlier does not set the scale.
_TRIM = 0.05

# Ranges of sizes, as powers of ten. A wider range misses less, and is covered more thinly.
_RATE = (-0.5, 1.6)  # e-folds over the data: from nearly straight to nearly a step
_SLOWEST_RATE, _FOLDS_PER_ROW = -1.5, 30  # the wide range, up to a step between neighbouring rows
_POWER = (-1, 1.2)  # exponents from 0.1 to 16
_FEWEST_CYCLES = -0.7  # a fifth of a cycle over the data; the most is one for every two rows
_WIDTH = (-2.3, 0)  # of a bend, in spreads of its variable
_BEYOND = (-2, 1.5)  # the distance of a zero from the data, in spreads
_ALIKE = (-2.5, 2)  # the ratio of a term to the rest of its sum
_RESPONSE = (-1, 1)  # the ratio of an offset to y
_MODERATE, _ANY_SIZE = (-2, 2), (-10, 10)  # with nothing to go by

# Mixtures. A draw takes the first alternative whose bound is above its uniform `mode`.
_USUAL_RATE = 0.625  # otherwise the wide range
_LOG_CYCLES = 0.5  # otherwise evenly spaced frequencies, as in a periodogram
_ZERO_WITHIN, _ZERO_BEYOND = 0.375, 0.625  # otherwise a term of like size
_SIGN_OF_RESPONSE = 0.8  # otherwise the opposite sign
_BLIND_MODERATE, _BLIND_ANY, _BLIND_SPREAD, _BLIND_INVERSE = 0.3, 0.6, 0.75, 0.9  # or a place
# The sign is read from the later binary digits of `mode`, so each alternative gets both signs.
_SIGN_PERIODS, _POSITIVE_SHARE = 16, 0.6
# Between finite bounds, this share of the hinted draws is kept; the rest cover the range evenly.
_HINTED_SHARE = 0.7


class _Uniforms(NamedTuple):
    """Three uniform numbers for each draw. They choose an alternative, a size, and a row."""

    mode: Array
    size: Array
    row: Array

    @property
    def sign(self) -> Array:
        return np.where((self.mode * _SIGN_PERIODS) % 1 < _POSITIVE_SHARE, 1.0, -1.0)

    def decades(self, low: float, high: float) -> Array:
        """Sizes from ``10**low`` to ``10**high``, even in the logarithm."""
        return 10 ** (low + (high - low) * self.size)


class _Quantiles:
    """Quantiles of the finite values over the rows, at a different share for each draw.

    `np.nanquantile` would take every share of every draw's values: the square of the work.
    """

    def __init__(self, values: Array | float, count: int) -> None:
        values = np.atleast_2d(values)
        self.sorted = np.sort(np.where(np.isfinite(values), values, np.nan), axis=1)
        self.last = np.maximum(np.isfinite(self.sorted).sum(axis=1) - 1, 0)
        self.rows = np.arange(count) % len(values)

    def __call__(self, share: Array | float) -> Array:
        last = self.last[self.rows]
        position = share * last
        below = np.floor(position).astype(int)
        low = self.sorted[self.rows, below]
        high = self.sorted[self.rows, np.minimum(below + 1, last)]
        return low + (position - below) * (high - low)

    def spread(self) -> Array:
        """The trimmed range; failing that the whole range, or the size of a constant."""
        inner, whole = self(1 - _TRIM) - self(_TRIM), self(1.0) - self(0.0)
        return np.where(inner > 0, inner, np.where(whole > 0, whole, np.abs(self(0.5))))


class _Scale(NamedTuple):
    """A `ScaleHint` evaluated on the rows of `design`, for each of the draws."""

    factor: Array
    reference: Array
    exponent: float
    design: Design
    n_draws: int

    def quantiles(self, values: Array) -> _Quantiles:
        return _Quantiles(values, self.n_draws)

    def factor_spread(self) -> Array:
        spread = self.quantiles(self.factor).spread()
        return np.where(spread > 0, spread, 1.0)

    def zeros(self) -> _Quantiles:
        """The values of ``theta**exponent`` that cancel the reference at some row."""
        return self.quantiles(-self.reference / self.factor)

    def root(self, values: Array) -> Array:
        """Theta, from values of ``theta**exponent``."""
        return np.sign(values) * np.abs(values) ** (1 / self.exponent)


def _place(scale: _Scale, u: _Uniforms) -> Array:
    return scale.root(scale.zeros()(u.size))


def _balance(scale: _Scale, u: _Uniforms) -> Array:
    """A sum that is zero within the data, or some way beyond them, or has terms of like size."""
    zeros, sign = scale.zeros(), u.sign
    least, greatest = zeros(0.0), zeros(1.0)
    distance = zeros.spread() * u.decades(*_BEYOND)
    beyond = np.where(sign > 0, greatest + distance, least - distance)
    # Rows where the reference is zero become NaN, and so are left out.
    sizes = np.abs(scale.reference / scale.factor) / (scale.reference != 0)
    alike = sign * scale.quantiles(sizes)(u.row) * u.decades(*_ALIKE)
    near_zero = np.where(u.mode < _ZERO_WITHIN, zeros(u.size), beyond)
    return scale.root(np.where((u.mode < _ZERO_BEYOND) & (greatest > least), near_zero, alike))


def _width(scale: _Scale, u: _Uniforms) -> Array:
    width = scale.quantiles(scale.reference).spread() * u.decades(*_WIDTH)
    return width ** (1 / abs(scale.exponent))


def _response(scale: _Scale, u: _Uniforms) -> Array:
    ratio = scale.quantiles(scale.design.y / scale.factor)(u.row)
    return scale.root(np.where(u.mode < _SIGN_OF_RESPONSE, 1, -1) * ratio * u.decades(*_RESPONSE))


def _cycles(scale: _Scale, u: _Uniforms) -> Array:
    """A frequency if the factor varies over the rows; otherwise a phase."""
    if np.ndim(scale.factor) and np.shape(scale.factor)[-1] > 1:
        most = np.log10(scale.design.nobs / 2)
        cycles = np.where(u.mode < _LOG_CYCLES, u.decades(_FEWEST_CYCLES, most), u.size * 10**most)
    else:
        cycles = u.size - 0.5
    return scale.root(2 * np.pi * cycles / scale.factor_spread())


def _power(scale: _Scale, u: _Uniforms) -> Array:
    return scale.root(u.sign * u.decades(*_POWER) / scale.factor_spread())


def _rate(scale: _Scale, u: _Uniforms) -> Array:
    """Usually a few e-folds over the data; at times a few between close neighbours."""
    degree = max(1.0, abs(scale.exponent))  # so that taking the root does not narrow the range
    usual = u.decades(*_RATE)
    wide = u.decades(_SLOWEST_RATE, np.log10(_FOLDS_PER_ROW * scale.design.nobs))
    folds = np.where(u.mode < _USUAL_RATE, usual, wide) ** degree
    return scale.root(u.sign * folds / scale.factor_spread())


def _any(scale: _Scale, u: _Uniforms) -> Array:
    """With no hint: any size, the spread of a variable or its inverse, or one of its values."""
    sign, moderate = u.sign, u.decades(*_MODERATE)
    anything = sign * np.where(u.mode < _BLIND_MODERATE, moderate, u.decades(*_ANY_SIZE))
    variables = [values for values in scale.design.rows.leaves.values() if np.ptp(values) > 0]
    if not variables:
        return anything
    chosen = scale.quantiles(np.stack(variables)[(u.row * len(variables)).astype(int)])
    scaled = sign * chosen.spread() ** np.where(u.mode < _BLIND_SPREAD, 1, -1) * moderate
    from_data = np.where(u.mode < _BLIND_INVERSE, scaled, chosen(u.size))
    return np.where(u.mode < _BLIND_ANY, anything, from_data)


_DRAWS: dict[Kind, Callable[[_Scale, _Uniforms], Array]] = {
    "place": _place,
    "balance": _balance,
    "width": _width,
    "response": _response,
    "cycles": _cycles,
    "power": _power,
    "rate": _rate,
    "any": _any,
}


def _within(values: Array, low: float, high: float, u: _Uniforms) -> Array:
    """Reflect draws at a single bound; cover a finite range evenly as well."""
    if np.isfinite(low) and np.isfinite(high):
        keep = (values >= low) & (values <= high) & (u.row < _HINTED_SHARE)
        return np.where(keep, values, low + (high - low) * u.size)
    values = np.where(values < low, 2 * low - values, values)
    return np.where(values > high, 2 * high - values, values)


def _draw(design: Design, subsample: Design, hint: ScaleHint, theta: Array, u: _Uniforms) -> Array:
    """Values of one parameter, given those in `theta` that were drawn before it."""
    nodes = [hint.factor, hint.reference]
    factor, reference = design.mean.evaluate(nodes, subsample.rows, theta[:, None])
    # The highest frequency depends on the number of all the rows.
    source = design if hint.kind == "cycles" else subsample
    return _DRAWS[hint.kind](_Scale(factor, reference, hint.exponent, source, len(theta)), u)


def trial_values(design: Design, count: int, seed: int = 0) -> Array:
    """`count` values of theta within the bounds. Some may leave the model undefined."""
    space, subsample = design.space, design.subsample(_ROWS)
    # Sizes matter most, so they take the sequence's first dimensions, which are the most even.
    size, mode, row = sobol(count, 3 * design.n_theta, seed).reshape(count, 3, -1).swapaxes(0, 1)
    theta = np.ones((count, design.n_theta))
    for k, hint in scale_hints(design.mean).items():
        u = _Uniforms(mode[:, k], size[:, k], row[:, k])
        if k in space.axes and hint.kind == "place":
            values = _Quantiles(space.axes[k].sorted, count)(u.size)
        else:
            values = _draw(design, subsample, hint, theta, u)
        values = np.where(np.isfinite(values), values, u.decades(*_MODERATE))
        theta[:, k] = _within(values, space.lower[k], space.upper[k], u)
    return space.repair(space.in_order(theta))


def places_on_rows(design: Design) -> dict[int, Array]:
    """For each smooth theta that is a place along the data, the values that put it on some row."""
    found = {}
    for k, hint in scale_hints(design.mean).items():
        nodes = [hint.reference, hint.factor]
        is_place = hint.kind in ("place", "balance") and hint.exponent == 1
        is_known = tree.has_data(hint.reference) and not any(map(tree.parameters, nodes))
        if is_place and is_known and k not in design.space.axes:
            reference, factor = design.rows.evaluate(nodes, {})
            zeros = np.unique(-reference / factor)
            found[k] = zeros[np.isfinite(zeros)]
    return {k: zeros for k, zeros in found.items() if len(zeros)}
