"""The likelihoods of `likelihood_oracle`, and responses drawn from them.

Nothing here comes from the library. Every method takes many fits at once: `eta` holds one linear
predictor a row, and `basis` one matrix of orthonormal columns for each.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal as filters
from scipy import special

from . import region_designs
from .region_designs import NOISE, ROWS

TRIALS = 6  # of each row of a binomial response
BINARY_ROWS = (50, 140)  # with fewer, nearly every design separates
# A step may move a predictor by this much, and by a share of its size more, so that a Newton step
# from a flat part of the loss does not overflow and a separated row can still run far.
LONGEST_MOVE = 1.5
MOVE_SHARE = 0.4
# The negative binomial's alpha lies on this lattice, which starts at the Poisson limit. Its spacing
# costs under 1e-3 of -2 log L.
ALPHAS = 0.01 * np.sinh(np.linspace(1e-7, 9, 3001))
FIRST_ALPHA = 1100  # the index of an alpha near 0.14, in the middle of those that are drawn
ALPHA_PROBE = 10  # lattice points to each side of a difference quotient
ALPHA_STRIDE = 400  # lattice points in the longest step, which triples alpha
SMOOTHING_DECAY = 0.6  # each step shrinks the rounded corner of the check loss by this factor
GREATEST_DUAL = 0.999  # keeps the curvature of the smoothed check loss positive
GREATEST_RHO = 1 - 1e-9  # keeps the log determinant finite


class Parabola(NamedTuple):
    """Near `eta` the objective after a step d is `objective - 2 pull @ d + d @ hessian @ d`."""

    objective: np.ndarray  # evaluated plainly, with no smoothing
    pull: np.ndarray
    hessian: np.ndarray
    state: object = None  # what the next step starts from


def _parabola(basis, objective, score, weight, state=None):
    across = basis.swapaxes(1, 2)
    pull = (across @ score[:, :, None])[:, :, 0]
    return Parabola(objective, pull, (across * weight[:, None]) @ basis, state)


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _rescaled(signal, has_constant, centre, width):
    """The signal with a range of `width`, moved to `centre` if the model can follow it there."""
    scaled = signal * width / np.ptp(signal)
    return scaled + has_constant * (centre - (scaled.max() + scaled.min()) / 2)


class Likelihood:
    """`rough_steps` of Newton's method rank a theta, and `exact_steps` solve it."""

    sizes = ROWS
    rough_steps = 4
    exact_steps = 9

    def __init__(self, y):
        self.y = y

    @classmethod
    def case(cls, family, seed):
        return region_designs.case(family, seed, cls.respond, cls.sizes)

    def pilot(self):
        """A predictor near the data, whose projection is the first fit."""
        return self.y

    def step_share(self, eta, move):
        """The share of a step that is safe to take."""
        return np.ones(len(eta))

    def information(self, eta, parabola):
        """The curvature that holds across a whole confidence set."""
        return parabola.hessian


class _Deviance(Likelihood):
    def step_share(self, eta, move):
        excess = np.abs(move) / (LONGEST_MOVE + MOVE_SHARE * np.abs(eta))
        return 1 / np.maximum(excess.max(axis=1), 1)


class Poisson(_Deviance):
    @staticmethod
    def respond(rng, signal, has_constant):
        eta = _rescaled(signal, has_constant, rng.uniform(1.5, 3), _log_uniform(rng, 0.7, 3.5))
        return rng.poisson(np.exp(eta)).astype(float)

    def pilot(self):
        return np.log(self.y + 0.5)

    def parabola(self, basis, eta, state):
        y = self.y
        mean = np.exp(eta)
        deviance = 2 * (np.sum(special.xlogy(y, y) - y) + mean.sum(axis=1) - eta @ y)
        return _parabola(basis, deviance, y - mean, mean)


class Binomial(_Deviance):
    """y counts the successes."""

    trials = TRIALS

    @classmethod
    def respond(cls, rng, signal, has_constant):
        eta = _rescaled(signal, has_constant, rng.uniform(-0.5, 0.5), rng.uniform(1.5, 4.5))
        return rng.binomial(cls.trials, special.expit(eta)).astype(float)

    def pilot(self):
        return special.logit((self.y + 0.5) / (self.trials + 1))

    def parabola(self, basis, eta, state):
        y = self.y
        trials = self.trials
        saturated = np.sum(special.xlogy(y, y / trials) + special.xlogy(trials - y, 1 - y / trials))
        odds = np.exp(-np.abs(eta))
        rarer = odds / (1 + odds)
        is_high = eta > 0
        # Each term is positive, so a separated row with a huge predictor loses no digits.
        against = np.where(is_high, trials - y, y)
        cost = np.sum(trials * np.log1p(odds) + against * np.abs(eta), axis=1)
        score = np.copysign(1, eta) * (trials * rarer - against)
        score = np.where(eta == 0, y - trials / 2, score)
        return _parabola(basis, 2 * (saturated + cost), score, trials * rarer * (1 - rarer))


class Binary(Binomial):
    trials = 1
    sizes = BINARY_ROWS


class Gamma(_Deviance):
    @staticmethod
    def respond(rng, signal, has_constant):
        eta = _rescaled(signal, has_constant, 1, _log_uniform(rng, 0.7, 3.5))
        shape = _log_uniform(rng, 3, 100)
        return rng.gamma(shape, np.exp(eta) / shape)

    def pilot(self):
        return np.log(self.y)

    def parabola(self, basis, eta, state):
        resid = np.log(self.y) - eta
        ratio = np.exp(resid)
        return _parabola(basis, 2 * np.sum(ratio - 1 - resid, axis=1), ratio - 1, ratio)


class NegativeBinomial(_Deviance):
    """The objective is -2 log L. The state is the index of alpha, which each step improves."""

    rough_steps = 5

    def __init__(self, y):
        super().__init__(y)
        counts = np.arange(y.max())
        # The ratio of gamma functions is a product, which stays exact as alpha goes to zero.
        rising = np.log1p(ALPHAS[:, None] * counts) @ np.sum(y[:, None] > counts, axis=0)
        self.constants = rising - special.gammaln(y + 1).sum()

    @staticmethod
    def respond(rng, signal, has_constant):
        eta = _rescaled(signal, has_constant, rng.uniform(2, 3.5), _log_uniform(rng, 1, 4))
        shape = 1 / _log_uniform(rng, 0.05, 0.6)
        return rng.poisson(rng.gamma(shape, np.exp(eta) / shape)).astype(float)

    def pilot(self):
        return np.log(self.y + 0.5)

    def _cost(self, mean, index):
        """The part of -2 log L that depends on alpha."""
        alpha = ALPHAS[index]
        logs = np.log1p(alpha[:, None] * mean)
        return 2 * (logs @ self.y + logs.sum(axis=1) / alpha - self.constants[index])

    def _better_alpha(self, mean, index):
        index = np.clip(index, ALPHA_PROBE, len(ALPHAS) - 1 - ALPHA_PROBE)
        below, at, above = (self._cost(mean, index + k * ALPHA_PROBE) for k in (-1, 0, 1))
        step = ALPHA_PROBE * (below - above) / (2 * np.maximum(below + above - 2 * at, 1e-12))
        step = np.nan_to_num(step).clip(-ALPHA_STRIDE, ALPHA_STRIDE).round().astype(int)
        return np.clip(index + step, 0, len(ALPHAS) - 1)

    def parabola(self, basis, eta, state):
        mean = np.exp(eta)
        index = self._better_alpha(mean, np.full(len(eta), FIRST_ALPHA) if state is None else state)
        alpha = ALPHAS[index, None]
        damping = 1 / (1 + alpha * mean)
        objective = self._cost(mean, index) - 2 * eta @ self.y
        weight = mean * (1 + alpha * self.y) * damping**2
        return _parabola(basis, objective, (self.y - mean) * damping, weight, index)


class _Additive(Likelihood):
    """The objective is a sum over rows that grows as the residuals to this `power`."""

    @staticmethod
    def respond(rng, signal, has_constant):
        return signal + _log_uniform(rng, *NOISE) * rng.standard_t(5, len(signal))

    def information(self, eta, parabola):
        # The curvature at the fit itself is that of a few rows with residuals near zero.
        size = self.power / 2 * parabola.objective / np.sum((self.y - eta) ** 2, axis=1)
        return size[:, None, None] * np.eye(parabola.pull.shape[1])


class ThreeHalves(_Additive):
    power = 1.5
    rough_steps = 3

    def parabola(self, basis, eta, state):
        resid = self.y - eta
        root = np.sqrt(np.abs(resid))
        objective = np.sum(np.abs(resid) * root, axis=1)
        # Newton's weight is 0.375 over the root, and cycles. That of reweighting is 0.75, and slow.
        weight = 0.5 / (root + 1e-3 * root.mean(axis=1, keepdims=True))
        return _parabola(basis, objective, 0.75 * np.copysign(root, resid), weight)


class _Smoothing(NamedTuple):
    corner: np.ndarray
    resid: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class Median(_Additive):
    """The objective is twice the check loss.

    Steps are primal-dual Newton steps on `hypot(resid, corner)`, with a corner that shrinks. The
    dual is the slope that the last step predicted for each row, and it spares a line search.
    """

    power = 1
    quantile = 0.5
    rough_steps = 7
    exact_steps = 16

    def parabola(self, basis, eta, state):
        resid = self.y - eta
        tilt = 2 * self.quantile - 1
        if state is None:
            corner = np.abs(resid).mean(axis=1, keepdims=True) / 2
            dual = 0
        else:
            corner = SMOOTHING_DECAY * state.corner
            dual = state.slope + state.curvature * (resid - state.resid)
            dual = dual.clip(-GREATEST_DUAL, GREATEST_DUAL)
        size = np.sqrt(resid**2 + corner**2)
        slope = resid / size
        curvature = (1 - dual * slope) / size
        objective = np.sum(np.abs(resid) + tilt * resid, axis=1)
        state = _Smoothing(corner, resid, slope, curvature)
        return _parabola(basis, objective, (slope + tilt) / 2, curvature / 2, state)


class UpperQuantile(Median):
    quantile = 0.8


class Autoregressive(Likelihood):
    """The objective is -2 log L of stationary AR(1) errors, at the best rho and variance."""

    exact_steps = 12

    @staticmethod
    def respond(rng, signal, has_constant):
        rho = rng.uniform(-0.2, 0.8)
        shocks = rng.normal(0, _log_uniform(rng, *NOISE), len(signal))
        shocks[1:] *= np.sqrt(1 - rho**2)
        return signal + filters.lfilter([1], [1, -rho], shocks)

    @staticmethod
    def _best_rho(resid):
        """The middle root of the cubic that sets the derivative of -2 log L to zero."""
        n = resid.shape[1]
        inner = np.sum(resid[:, 1:-1] ** 2, axis=1)
        lagged = np.sum(resid[:, 1:] * resid[:, :-1], axis=1) / ((n - 1) * inner)
        a = -(n - 2) * lagged
        b = -(n + np.sum(resid**2, axis=1) / inner) / (n - 1)
        p = b - a**2 / 3
        q = n * lagged - a * b / 3 + 2 * a**3 / 27
        angle = np.arccos(np.clip(q * np.sqrt(27) / (2 * p * np.sqrt(-p)), -1, 1))
        rho = -2 * np.sqrt(-p / 3) * np.cos((angle + np.pi) / 3) - a / 3
        return rho.clip(-GREATEST_RHO, GREATEST_RHO)

    def parabola(self, basis, eta, state):
        resid = self.y - eta
        n = len(self.y)
        rho = self._best_rho(resid)[:, None, None]
        both = np.concatenate([basis.swapaxes(1, 2), resid[:, None]], axis=1)
        both[:, :, 1:] -= rho * both[:, :, :-1]
        both[:, :, :1] *= np.sqrt(1 - rho**2)
        products = both @ both.swapaxes(1, 2)
        variance = products[:, -1, -1] / n
        objective = n * (np.log(2 * np.pi * variance) + 1) - np.log1p(-(rho[:, 0, 0] ** 2))
        products /= variance[:, None, None]
        return Parabola(objective, products[:, -1, :-1], products[:, :-1, :-1])


LIKELIHOODS = {
    "poisson": Poisson,
    "binomial": Binomial,
    "binary": Binary,
    "gamma": Gamma,
    "negativebinomial": NegativeBinomial,
    "norm1.5": ThreeHalves,
    "median": Median,
    "quantile0.8": UpperQuantile,
    "ar1": Autoregressive,
}
