"""Bartlett's correction for the test of a break in a GLM.

Near an end of the data a break's column rests on a few rows. If those hold few counts, the fall in
the deviance exceeds chi-square: its mean is about ``1 + (5 s**2 - 3 k) / 12``, where s and k are
the skewness and the excess kurtosis of the column's score. Much of the search for a break goes over
such places, however many rows there are. So the statistic is divided by the average of that mean
over the places.

For example, a column that rests on one Poisson count of mean 2 has ``s**2 = k = 1 / 2``, and the
mean 1.083. The formula is exact to first order for one coefficient under a canonical link.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import batches, thin
from ...profile.grid import vertices
from ...profile.one_theta import OneThetaProfile
from ..fitted_model import FittedModel

# The places, which are evenly spread along the curve of the column's directions.
_PLACES = 40
# The expansion fails for very small expected counts, whose deviance is below chi-square again.
_MOST_EXCESS = 0.5


def bartlett_factor(fit: FittedModel, path: OneThetaProfile) -> float:
    """`path` is the working least squares of the GLM `fit`, with the break in it."""
    family, response = fit.family, fit.design.response
    if family is None or response is None or not (family.has_known_scale and fit.is_known):
        return 1.0
    eta = (fit.design.fitted(fit.params) + response.offset).clip(*response.limits())
    at = family.link.inverse(eta)
    # These variances are mean + bend * mean**2, which gives the cumulants.
    bend = {"Binomial": -1.0, "Poisson": 0.0}.get(family.name, family.parameter)
    variance, slope = family.variance(at), 1 + 2 * bend * at.mean
    skewness = slope / np.sqrt(variance * response.weights)
    kurtosis = skewness**2 + 2 * bend / response.weights
    t = vertices(path, 2 * path.problem.null_ssr + fit.variance, _PLACES)
    t = t[thin(len(t), _PLACES)] if path.scan.jumps or len(t) > 4 * _PLACES else t
    excess = []
    for part in batches(len(t), len(eta)):
        unit = path.scan.directions(t[part])
        square = unit * unit
        excess.append((5 * (square * unit @ skewness) ** 2 - 3 * square**2 @ kurtosis) / 12)
    return 1 + float(np.nan_to_num(np.concatenate(excess)).clip(0, _MOST_EXCESS).mean())
