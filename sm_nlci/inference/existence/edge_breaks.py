"""A break that rests on a few rows, under a loss that gains much by fitting one row exactly.

Huber's loss bounds a row's pull, but not that gain: an outlier of 20 scales gives about 50 error
variances. In Cox's model an early event gives twice the logarithm of the number at risk. A break
beside the last rows can fit one of them exactly, and every other place then seems to fit badly. So
where the estimate is such a break, sets and tests rest on the best fit that keeps more rows in each
segment.
"""

from __future__ import annotations

from dataclasses import replace

from ...design.space import Space
from ...numerics.arrays import just_below
from ...profile.solver import solve
from ..fitted_model import FittedModel, kept_with_fit, labels_of

# A line through ten rows gives its last row a leverage of a third, so the others outvote it.
LEAST_ROWS = 10
# In a small sample, the segments that must be so kept hold at most this share of the rows.
_MOST_SHARE = 0.4


def _with_rows_kept(space: Space) -> Space:
    def least(count: int) -> int:
        return max(min(LEAST_ROWS, int(_MOST_SHARE * count / (len(space.axes) + 1))), 1)

    lower = space.lower.copy()
    upper = space.upper.copy()
    for k, axis in space.axes.items():
        rows = least(len(axis.sorted))
        last = just_below(axis.sorted[-rows]) if space.jumps[k] else axis.sorted[-rows]
        low = max(lower[k], axis.sorted[rows - 1])
        high = min(upper[k], last)
        if low < high:  # else the user's bounds ask for a break at the edge
            lower[k] = low
            upper[k] = high
    chains = [replace(c, least=max(c.least, least(len(c.axis.sorted)))) for c in space.chains]
    return replace(space, lower=lower, upper=upper, chains=chains)


@kept_with_fit()
def away_from_edges(fit: FittedModel) -> FittedModel | None:
    """That best fit, at the same scale if the loss has one; None if no segment is that short."""
    design = fit.setup.design
    if not fit.loss.rewards_isolated_rows or fit.is_exact or design.space.is_local:
        return None
    theta = fit.optimum.theta
    space = _with_rows_kept(design.space)
    if space.allows(theta) or not space.allows(space.repair(theta)):
        return None
    design = replace(design, space=space)
    pilot = solve(design, labels_of(design), check=False, thorough=False)
    return FittedModel(replace(fit.setup, design=design), pilot, fit.options)
