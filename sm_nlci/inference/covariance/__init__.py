"""The covariance of the estimates.

`reading` checks a user's `cov_type` and keywords. `meat` turns residuals into the middle of the
sandwich, with `panel_hac` for errors that are correlated over time in a panel, and
`prewhitening` for a single series. A quantile's sandwich needs `densities`. `small_sample` allows
for a sandwich's own bias and noise.
"""

from .meat import adjusted_meat, leverage, robust_meat
from .reading import (
    CLUSTERED,
    DEPENDENT,
    HETEROSKEDASTIC,
    PANEL,
    cluster_count,
    independent_count,
    read_covariance,
)

__all__ = [
    "CLUSTERED",
    "DEPENDENT",
    "HETEROSKEDASTIC",
    "PANEL",
    "adjusted_meat",
    "cluster_count",
    "independent_count",
    "leverage",
    "read_covariance",
    "robust_meat",
]
