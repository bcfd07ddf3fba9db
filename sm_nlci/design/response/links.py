"""Links, with the derivatives that Newton's method needs and with accurate tails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...numerics.arrays import Array

# A mean is followed to within about exp(-70) = 4e-31 of an end that it never reaches.
_FAR = 70.0


class Inverse(NamedTuple):
    """The mean, one less the mean, and the mean's first two derivatives by the predictor."""

    mean: Any
    complement: Any
    slope: Any
    bend: Any


def _logit(eta: Array, _: float) -> Inverse:
    mean, rest = special.expit(eta), special.expit(-eta)
    return Inverse(mean, rest, mean * rest, mean * rest * (rest - mean))


def _probit(eta: Array, _: float) -> Inverse:
    density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
    return Inverse(special.ndtr(eta), special.ndtr(-eta), density, -eta * density)


def _cloglog(eta: Array, _: float) -> Inverse:
    rate = np.exp(eta)
    slope = np.exp(eta - rate)
    return Inverse(-np.expm1(-rate), np.exp(-rate), slope, slope * (1 - rate))


def _loglog(eta: Array, _: float) -> Inverse:
    rest, mean, slope, bend = _cloglog(-eta, 0)
    return Inverse(mean, rest, slope, -bend)


def _cauchy(eta: Array, _: float) -> Inverse:
    slope = 1 / (np.pi * (1 + eta**2))
    mean, rest = np.arctan2(1, -eta) / np.pi, np.arctan2(1, eta) / np.pi
    return Inverse(mean, rest, slope, -2 * np.pi * eta * slope**2)


def _log(eta: Array, _: float) -> Inverse:
    mean = np.exp(eta)
    return Inverse(mean, -np.expm1(eta), mean, mean)


def _logc(eta: Array, _: float) -> Inverse:
    rest = np.exp(eta)
    return Inverse(-np.expm1(eta), rest, -rest, -rest)


def _identity(eta: Array, _: float) -> Inverse:
    return Inverse(eta, 1 - eta, np.ones(np.shape(eta)), 0.0)


def _power(eta: Array, power: float) -> Inverse:
    mean = eta ** (1 / power)
    slope = mean / (power * eta)
    return Inverse(mean, 1 - mean, slope, slope * (1 / power - 1) / eta)


def _nbinom(eta: Array, alpha: float) -> Inverse:
    mean = 1 / (alpha * np.expm1(np.abs(eta)))
    slope = mean * (1 + alpha * mean)
    return Inverse(mean, 1 - mean, slope, slope * (1 + 2 * alpha * mean))


class _Kind(NamedTuple):
    """`means` is the link's range of means. `reach` is that of the predictor, where it is known."""

    forward: Callable[[Array, float], Array]
    inverse: Callable[[Array, float], Inverse]
    means: tuple[float, float] = (0.0, 1.0)
    reach: tuple[float, float] | None = None


_KINDS = {
    "logit": _Kind(lambda mu, _: special.logit(mu), _logit, reach=(-_FAR, _FAR)),
    "probit": _Kind(lambda mu, _: special.ndtri(mu), _probit, reach=(-11.5, 11.5)),
    "cloglog": _Kind(lambda mu, _: np.log(-np.log1p(-mu)), _cloglog, reach=(-_FAR, np.log(_FAR))),
    "loglog": _Kind(lambda mu, _: -np.log(-np.log(mu)), _loglog, reach=(-np.log(_FAR), _FAR)),
    "cauchy": _Kind(
        lambda mu, _: np.where(mu < 0.5, -1, 1) / np.tan(np.pi * np.minimum(mu, 1 - mu)),
        _cauchy,
        reach=(-1e30, 1e30),
    ),
    "logc": _Kind(lambda mu, _: np.log1p(-mu), _logc, (-np.inf, 1.0), (-_FAR, _FAR)),
    "log": _Kind(lambda mu, _: np.log(mu), _log, (0.0, np.inf)),
    "identity": _Kind(lambda mu, _: mu, _identity, (-np.inf, np.inf), (-np.inf, np.inf)),
    "power": _Kind(np.power, _power, (0.0, np.inf)),
    "nbinom": _Kind(lambda mu, alpha: -np.log1p(1 / (alpha * mu)), _nbinom, (0.0, np.inf)),
}


@dataclass(frozen=True)
class Link:
    """`parameter` is the exponent of a "power" link, or the alpha of "nbinom"."""

    name: str = "identity"
    parameter: float = 0.0

    def __call__(self, mean: Any) -> Array:
        return _KINDS[self.name].forward(np.asarray(mean, dtype=float), self.parameter)

    def inverse(self, eta: Any) -> Inverse:
        return _KINDS[self.name].inverse(np.asarray(eta, dtype=float), self.parameter)

    @property
    def means(self) -> tuple[float, float]:
        return _KINDS[self.name].means

    @property
    def label(self) -> str:
        return f"power {self.parameter:g}" if self.name == "power" else self.name

    @property
    def has_unit_scale(self) -> bool:
        """Whether a change of one in the predictor means the same whatever the response's unit."""
        return self.name not in ("identity", "power", "nbinom")

    def reach(self, size: float) -> Array:
        """The predictors within which all is computed safely, for a response of about this size."""
        known = _KINDS[self.name].reach
        return np.array(known) if known else np.sort(self(size * np.exp([-_FAR, _FAR])))
