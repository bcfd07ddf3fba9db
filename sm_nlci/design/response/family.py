"""A family with its link: the deviance of a row, and the range of its mean."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ...exceptions import DataError, FormulaError, NotApplicableError
from ...numerics.arrays import Array
from .links import Inverse, Link

# The variance of these families is the mean to a power.
_POWERS = {"Gaussian": 0.0, "Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
# The `family` that asks for the negative binomial's alpha to be estimated.
ESTIMATED_ALPHA = "negativebinomial"
# Below this alpha, a negative binomial's formulas have fewer digits than Poisson's are wrong by.
_LEAST_ALPHA = 1e-12
_NAMES = (*_POWERS, "Binomial", "NegativeBinomial", "Tweedie")
_LINKS = {
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchy": "Cauchy",
    "logc": "LogC",
    "log": "Log",
    "identity": "Identity",
    "power": "Power",
    "nbinom": "NegativeBinomial",
}
_DISTRIBUTIONS = {"norm": "probit", "cauchy": "cauchy", "logistic": "logit"}


class RowLoss(NamedTuple):
    """Half the unit deviance, minus its derivative, and its second derivative."""

    value: Array
    score: Array
    curvature: Array


def _statsmodels_class(given: Any, module: Any, known: Any) -> str | None:
    """The nearest known class, unless a class of the user's own may have changed its meaning."""
    if type(given).__module__.startswith("statsmodels."):
        for parent in type(given).__mro__:
            if parent.__name__ in known and parent is getattr(module, parent.__name__):
                return parent.__name__
    return None


def _read_link(given: Any) -> Link:
    names = {value: key for key, value in _LINKS.items()}
    name = names.get(_statsmodels_class(given, links, names) or "")
    if type(given) is links.CDFLink:
        name = _DISTRIBUTIONS.get(getattr(given.dbn, "name", ""))
    if name is None:
        raise FormulaError(
            f"The link {type(given).__name__} is not supported. Use one of statsmodels' "
            f"{', '.join(_LINKS.values())}; or write its inverse into an expression, with Identity."
        )
    if name == "power":
        power = float(given.power)
        return Link("log") if power == 0 else Link() if power == 1 else Link(name, power)
    return Link(name, float(given.alpha) if name == "nbinom" else 0.0)


@dataclass(frozen=True)
class Family:
    """`parameter` is the negative binomial's alpha, or the power of the mean in the variance.

    An alpha of zero is one that is still to be estimated; until then the family is Poisson's.
    """

    name: str
    parameter: float
    link: Link

    @classmethod
    def read(cls, given: Any, link: Any = None) -> Family:
        """From statsmodels' family or its name; None is the Gaussian. No object is kept."""
        if link is not None:
            return cls.read(given)._with_link(link)
        if isinstance(given, str) and given.lower() == ESTIMATED_ALPHA:
            return cls("NegativeBinomial", 0.0, Link("log"))
        for known in (*_POWERS, "Binomial") if isinstance(given, str) else ():
            if given.lower() == known.lower():
                return cls.read(getattr(families, known)())
        given = families.Gaussian() if given is None else given
        if (name := _statsmodels_class(given, families, _NAMES)) is None:
            raise FormulaError(
                f"`family` must be an instance of one of statsmodels' {', '.join(_NAMES)}, such as "
                f"sm.families.Poisson(); a name such as 'binomial'; or {ESTIMATED_ALPHA!r} to "
                f"estimate its alpha; got "
                f"{given!r}."
            )
        parameter = _POWERS.get(name, getattr(given, "var_power", getattr(given, "alpha", 0.0)))
        if name == "NegativeBinomial" and not 0 < parameter < np.inf:
            raise FormulaError(f"The negative binomial's alpha must be positive; got {parameter}.")
        if name == "Tweedie" and not (parameter == 0 or 1 <= parameter <= 5):
            raise FormulaError(f"Tweedie's var_power must be 0, or from 1 to 5; got {parameter}.")
        family, means = cls(name, float(parameter), _read_link(given.link)), np.array([0.2, 0.7])
        usual = family.to_statsmodels().variance(means)
        if name != "Binomial" and not np.allclose(given.variance(means), usual):
            raise FormulaError(
                f"This {name} family has a variance function of its own, which is not supported. "
                f"For a power of the mean, use Tweedie(var_power=...)."
            )
        return family

    def _with_link(self, link: Any) -> Family:
        names = [name for name in _LINKS if name not in ("power", "nbinom")]
        if isinstance(link, str) and link.lower() not in names:
            raise FormulaError(f"`link` must be one of {names}, or statsmodels' own; got {link!r}.")
        own = Link(link.lower()) if isinstance(link, str) else _read_link(link)
        if self.has_unknown_alpha and own != self.link:
            raise NotApplicableError("With an estimated alpha, the link is the log.")
        return replace(self, link=own)

    @classmethod
    def from_plain(cls, name: str, parameter: float, *link: Any) -> Family:
        return cls(name, parameter, Link(*link))

    @property
    def plain(self) -> tuple[str, float, str, float]:
        """As builtin types, for saving."""
        return self.name, self.parameter, self.link.name, self.link.parameter

    def to_statsmodels(self) -> Any:
        if self.name == "NegativeBinomial" and self.parameter < _LEAST_ALPHA:
            return replace(self, name="Poisson").to_statsmodels()
        arguments = [self.link.parameter] * (self.link.name in ("power", "nbinom"))
        own = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}.get(self.name)
        link = getattr(links, _LINKS[self.link.name])(*arguments)
        more = {own: self.parameter} if own else {}
        return getattr(families, self.name)(link, **more, check_link=False)

    @property
    def has_known_scale(self) -> bool:
        return self.name in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def has_unknown_alpha(self) -> bool:
        return self.name == "NegativeBinomial" and self.parameter == 0

    @property
    def is_least_squares(self) -> bool:
        return self.name == "Gaussian" and self.link.name == "identity"

    @property
    def power(self) -> float | None:
        if self.name == "NegativeBinomial":
            return 1.0 if self.parameter < _LEAST_ALPHA else None
        return None if self.name == "Binomial" else self.parameter

    @cached_property
    def means(self) -> tuple[float, float]:
        """The range that both the family and the link allow."""
        low, high = self.link.means
        low = low if self.power == 0 else max(low, 0.0)
        return low, min(high, 1.0) if self.name == "Binomial" else high

    @cached_property
    def edges(self) -> Array:
        """The predictors at the ends of that range, in order. A finite one can be crossed."""
        with np.errstate(all="ignore"):
            return np.sort(self.link(self.means))

    def mean(self, eta: Any) -> Array:
        """A predictor beyond an edge gives the mean at that edge."""
        return self.link.inverse(np.clip(eta, *self.edges) + 0.0).mean

    def variance(self, at: Inverse) -> Array:
        if self.name == "Binomial":
            return at.mean * at.complement
        if self.power is None:
            return at.mean * (1 + self.parameter * at.mean)
        return at.mean**self.power

    def _by_mean(self, y: Array, at: Inverse) -> RowLoss:
        mu, rest, power = at.mean, at.complement, self.power
        if self.name == "Binomial":
            value = special.rel_entr(y, mu) + special.rel_entr(1 - y, rest)
            return RowLoss(value, y / mu - (1 - y) / rest, y / mu**2 + (1 - y) / rest**2)
        if power is None:
            size = 1 / self.parameter
            value = special.rel_entr(y, mu) - (y + size) * np.log1p((y - mu) / (mu + size))
            share = (y + size) / (mu + size)
            return RowLoss(value, y / mu - share, y / mu**2 - share / (mu + size))
        if power == 0:
            return RowLoss((y - mu) ** 2 / 2, y - mu, np.ones(np.shape(mu)))
        ratio, factor = y / mu, mu ** (1 - power)
        if power == 1:
            value = special.kl_div(y, mu)
        else:  # the Box-Cox form keeps its digits near y = mu, and holds at a power of 2 too
            value = factor * mu * (special.boxcox(ratio, 2 - power) - (ratio - 1)) / (1 - power)
        return RowLoss(value, factor * (ratio - 1), factor / mu * (power * ratio + 1 - power))

    def loss(self, y: Array, eta: Array) -> RowLoss:
        """With the derivatives by the predictor."""
        value, score, curvature = self._by_mean(y, at := self.link.inverse(eta))
        return RowLoss(value, score * at.slope, curvature * at.slope**2 - score * at.bend)

    def check(self, y: Array, label: str, index: Any) -> None:
        """Refuse a response that the family cannot have."""
        if self.name == "Binomial":
            bad, rule = (y < 0) | (y > 1), "lie between 0 and 1"
            cure = "For counts, write `successes + failures ~ ...`, or give shares and `weights`."
        elif self.power is not None and self.power >= 2:
            bad, rule = y <= 0, "be positive"
            cure = "Zeros need Tweedie's family, with a var_power between 1 and 2."
        else:
            bad, rule, cure = (y < 0) & (self.power != 0), "not be negative", ""
        if bad.any():
            raise DataError(
                f"A {self.name} response must {rule}, but {label!r} is {y[bad][0]:g} at index "
                f"{index[bad.argmax()]} ({bad.sum()} such rows). {cure}".strip()
            )
        low, high = self.means
        if y.max() <= low or y.min() >= high:
            cure = " This link keeps the mean positive; fit the negative of the response."
            raise DataError(
                f"{label!r} is at {'most' if y.max() <= low else 'least'} "
                f"{low if y.max() <= low else high:g} on every row, which leaves a {self.name} "
                f"model with the {self.link.label} link nothing to fit." + cure * bool(y.min() < 0)
            )

    def draw(self, random: np.random.Generator, mu: Array, weights: Array, scale: float) -> Array:
        """A response whose variance is ``scale * V(mu) / weights``."""
        power, spread = self.power, scale / weights
        if self.has_known_scale and (scale != 1 or power is None and (weights % 1).any()):
            raise NotApplicableError(
                f"No {self.name} distribution has a scale other than one, or fractional weights, "
                f"so there is nothing to simulate from."
            )
        if self.name == "Binomial":
            return random.binomial(weights.astype(int), mu) / weights
        if power is None:
            size = 1 / self.parameter
            return random.negative_binomial(weights * size, size / (size + mu)) / weights
        if power == 0:
            return random.normal(mu, np.sqrt(spread))
        if power == 1:
            return random.poisson(mu / spread) * spread
        if power < 2:  # a Poisson number of gamma variables
            count = random.poisson(mu ** (2 - power) / (spread * (2 - power)))
            shape = count * (2 - power) / (power - 1)
            return random.gamma(shape, spread * (power - 1) * mu ** (power - 1))
        if power not in (2, 3):
            raise NotApplicableError(f"Tweedie's law of power {power:g} cannot be simulated here.")
        return random.gamma(1 / spread, mu * spread) if power == 2 else random.wald(mu, 1 / spread)
