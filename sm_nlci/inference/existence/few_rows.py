"""Corrections to the law of a break's statistic, for the places at which it rests on few rows.

Under a loss other than least squares, that law is taken from least squares. This holds where many
rows lie on each side of the break. But much of the search goes over places near the ends of the
data, however many rows there are. So the statistic is divided by a factor.

In a GLM it is Bartlett's. The fall in the deviance has about the mean ``1 + (5 s**2 - 3 k) / 12``,
where s and k are the skewness and the excess kurtosis of the column's score, and that is averaged
over the places. A column that rests on one Poisson count of mean 2 has ``s**2 = k = 1 / 2``, and
the mean 1.083. The formula is exact to first order for one coefficient under a canonical link.

For a quantile, the gain from a few rows grows with their errors and not with their squares. So it
is less than chi-square under normal errors, and more if there are outliers. The factor is the ratio
of the upper quantiles of two laws on the same places: that of the statistic, simulated with errors
like the residuals and with the sparsity estimated in each draw, and that of least squares.
"""

from __future__ import annotations

import numpy as np

from ...inner.losses.lp import sparsity_window
from ...numerics.arrays import Array, batches, evenly, thin
from ...numerics.linalg import dot
from ...profile.grid import Grid, vertices
from ...profile.one_theta import OneThetaProfile
from ..fitted_model import FittedModel
from ..simulation.draws import Draws, normal_coordinates, simulate
from ..simulation.workers import Simulation

# The places, which are evenly spread along the curve of the column's directions.
_PLACES = 40
# The expansion fails for very small expected counts, whose deviance is below chi-square again.
_MOST_EXCESS = 0.5
# For a quantile the places are fewer, since each costs a pass over all the draws.
_QUANTILE_PLACES = 16
# So many draws give a quantile's factor to about 3%.
_DRAWS = 1000
# With many rows the draws are fewer, so that the time stays that of so many errors.
_MOST_ERRORS = 800_000
# The laws are compared where tests and sets use them.
_UPPER = np.linspace(0.9, 0.975, 7)
# Beyond so many rows the simulation would cost more than the fit, and the factor is taken as one.
_MOST_ROWS = 3000


def _places(path: OneThetaProfile, count: int) -> Array:
    t = vertices(path, 2 * path.problem.null_ssr + path.problem.noise, count)
    return t[thin(len(t), count)] if path.scan.jumps or len(t) > 4 * count else t


def _bartlett_factor(fit: FittedModel, path: OneThetaProfile) -> float:
    family, response = fit.family, fit.design.response
    if family is None or response is None or not (family.has_known_scale and fit.is_known):
        return 1.0
    eta = fit.predictor.clip(*response.limits())
    at = family.link.inverse(eta)
    # These variances are mean + bend * mean**2, which gives the cumulants.
    bend = {"Binomial": -1.0, "Poisson": 0.0}.get(family.name, family.parameter)
    variance, slope = family.variance(at), 1 + 2 * bend * at.mean
    skewness = slope / np.sqrt(variance * response.weights)
    kurtosis = skewness**2 + 2 * bend / response.weights
    t, excess = _places(path, _PLACES), []
    for part in batches(len(t), len(eta)):
        unit = path.scan.directions(t[part])
        square = unit * unit
        excess.append((5 * (square * unit @ skewness) ** 2 - 3 * square**2 @ kurtosis) / 12)
    return 1 + float(np.nan_to_num(np.concatenate(excess)).clip(0, _MOST_EXCESS).mean())


def best_multiples(unit: Array, errors: Array, quantile: float) -> tuple[Array, Array]:
    """For each row of errors, the greatest fall in the check loss along a column, and its multiple.

    The loss falls at the rate of the score, less the entry of each row that the fit has crossed.
    With a score of 0.5, and entries of 0.3 crossed at the multiples 1 and 3, it falls by
    ``0.5 * 1 + 0.2 * 2``. A score of z standard errors lasts for about ``z * sqrt(n) / 2``
    crossings, so only those for a z of 6 are sorted.
    """
    count = min(len(unit), int(3 * len(unit) ** 0.5))
    score = (quantile * unit.sum() - (errors < 0) @ unit)[:, None]
    # Positive floats sort as their bits do. The last bits carry the row, which saves an argsort.
    last = (1 << len(unit).bit_length()) - 1
    keys = (unit / errors * np.sign(score)).astype(np.float32, copy=False).view(np.int32) & ~last
    keys |= np.arange(len(unit), dtype=np.int32)
    keys = np.sort(np.partition(keys, -count)[:, -count:])[:, ::-1]
    crossings = 1 / (keys & ~last).view(np.float32)
    sizes = np.abs(unit)[keys & last]
    rates = np.maximum(np.abs(score) - np.cumsum(sizes, axis=1) + sizes, 0)
    steps = np.where((rates > 0) & (keys > last), np.diff(crossings, prepend=np.float32(0)), 0)
    return dot(steps, rates), np.sign(score[:, 0]) * steps.sum(axis=1)


def _quantile_factor(fit: FittedModel, path: OneThetaProfile, quantile: float) -> float:
    nobs = fit.design.nobs
    if nobs > _MOST_ROWS or fit.is_exact or fit.df_resid < 2:
        return 1.0
    rest, window, ends = sparsity_window(fit.resid, len(fit.params), quantile)
    # The errors' quantile function is that of the residuals, but straight across the window.
    shares = np.linspace(0, 1, len(rest))
    below = shares < window[0]
    above = shares > window[1]
    knots = np.r_[shares[below], window, shares[above]]
    values = np.r_[rest[below], ends, rest[above]]
    # One seed for all data would make its error a bias of the level. This one, the place of the
    # largest residual, depends neither on the units nor on the order of the rows.
    sizes = np.abs(fit.resid[fit.design.canonical_order])
    seed = int(np.isclose(sizes / sizes.max(), 1).argmax())
    simulation = Simulation(min(_DRAWS, _MOST_ERRORS // nobs), seed, 1, False)
    random = simulation.generator(0)
    # A Latin hypercube gives each row its fair share of outliers, on which the law's tail rests.
    strata = (np.arange(simulation.reps) + random.random((nobs, 1))) / simulation.reps
    errors = np.interp(strata, knots, (values - np.interp(quantile, knots, values)) / np.ptp(ends))
    errors = random.permuted(errors, axis=1, out=errors).T.astype(np.float32, "C")
    t = _places(path, _QUANTILE_PLACES)
    grid = Grid.of(path, path.scan.thetas(t[evenly(len(t), _QUANTILE_PLACES)]))
    columns = grid.directions(slice(None))[:, fit.design.canonical_order].astype(np.float32, "C")

    def statistic(errors: Array) -> Array:
        falls, multiples = np.stack([best_multiples(one, errors, quantile) for one in columns], 1)
        best = falls.argmax(axis=0)
        resid = errors - multiples[best, np.arange(len(best)), None] * columns[best]
        spread = np.ptp(np.quantile(np.sort(resid), window, axis=1), axis=0)
        sparsity = spread / np.ptp(window) * (nobs + 1) / (nobs - 1)
        return 2 * falls.max(axis=0) / (quantile * (1 - quantile) * sparsity)

    own = simulate(statistic, Draws.of(simulation, errors))
    normal = normal_coordinates(
        grid, Simulation(10 * _DRAWS, seed + 1, 1, False)
    )  # these are cheap
    usual = simulate(lambda block: (block.moving**2).max(axis=(0, 1)), normal)
    return float(np.quantile(own, _UPPER).sum() / np.quantile(usual, _UPPER).sum())


def few_rows_factor(without: FittedModel, full: FittedModel, path: OneThetaProfile) -> float:
    """`path` is the working least squares of the fit `without` the break, with the break in it."""
    if (quantile := full.loss.quantile) is None:
        return _bartlett_factor(without, path)
    return _quantile_factor(full, path, quantile)
