"""The tests on residuals that the summary of OLS prints, from one set of moments.

The omnibus statistic adds the squares of two approximately normal scores: D'Agostino's for the
skew, and Anscombe and Glynn's for the kurtosis. It and Jarque and Bera's are chi-square with two
degrees of freedom. SciPy has them all, but its wrappers take longer than a small fit.
"""

from __future__ import annotations

import math

import numpy as np

from ..fitted_model import FittedModel

# The score for the skew is undefined for fewer rows.
_LEAST_FOR_OMNIBUS = 8


def _skew_score(skew: float, n: float) -> float:
    scaled = skew * math.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3)
    kurtosis /= (n - 2) * (n + 5) * (n + 7) * (n + 9)
    w2 = math.sqrt(2 * (kurtosis - 1)) - 1
    return math.asinh(scaled * math.sqrt((w2 - 1) / 2)) / math.sqrt(math.log(w2) / 2)


def _kurtosis_score(kurtosis: float, n: float) -> float:
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    scaled = (kurtosis - 3 * (n - 1) / (n + 1)) / math.sqrt(variance)
    skew = 6 * (n**2 - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    root = np.cbrt(np.divide(1 - 2 / a, 1 + scaled * math.sqrt(2 / (a - 4))))
    return float(1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a))


def residual_tests(fit: FittedModel) -> dict[str, float]:
    """Statistics of the whitened residuals, by name. Those that are undefined are left out."""
    if fit.is_exact:  # the residuals are rounding errors
        return {}
    n = float(len(fit.resid))
    work = np.diff(fit.resid)
    found = {"durbin_watson": float(work @ work) / fit.ssr}
    centred = fit.resid - fit.resid.mean()
    if (spread := float(centred @ centred)) <= 100 * fit.noise:
        return found
    centred /= math.sqrt(spread / n)  # first, so that fourth powers cannot overflow
    work = centred * centred
    skew, kurtosis = float(work @ centred) / n, float(work @ work) / n
    tests = {"jarque_bera": n / 6 * (skew**2 + (kurtosis - 3) ** 2 / 4)}
    if n >= _LEAST_FOR_OMNIBUS:
        tests["omnibus"] = _skew_score(skew, n) ** 2 + _kurtosis_score(kurtosis, n) ** 2
    pvalues = {f"{name}_pvalue": math.exp(-value / 2) for name, value in tests.items()}
    return found | {"skew": skew, "kurtosis": kurtosis} | tests | pvalues
