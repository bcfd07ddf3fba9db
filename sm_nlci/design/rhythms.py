"""Keep a cosinor's acrophase to the time of a peak.

Half a period later the same curve has the opposite amplitude, and a whole period later the same.
So a first fit of 3 hours with a negative amplitude stands for 15 hours, in a period of 24. The
acrophase is then kept to within a quarter of a period of that, where every curve occurs once.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..formula import tree
from ..formula.terms.shapes import cosinor
from ..numerics.arrays import Array
from .assembly import Setup


def around_peaks(setup: Setup, params: Array) -> Setup:
    """With each acrophase that has no bounds or start kept near the first peak of this fit."""
    spec = setup.spec
    space = setup.design.space
    lower = space.lower.copy()
    upper = space.upper.copy()
    public = dict(zip(spec.names, setup.coordinates.to_public(params)))
    for call in (call for call in spec.curves if call.curve.function is cosinor):
        _, acrophase, period = call.args
        rows = spec.rows(setup.table, [period])
        length = float(np.median(rows.evaluate([period], public)[0]))
        for name in tree.parameters(acrophase) if acrophase.op in ("param", "pick") else ():
            if name not in spec.theta_names:  # it is fixed
                continue
            k = spec.theta_names.index(name)
            if np.isfinite([lower[k], upper[k], space.start[k]]).any():
                continue
            # Whatever the coefficients are called, the mean bends down at a peak.
            design = setup.design
            bends = design.mean.combine(design.mean.derivative_trees(k, k), design.rows, params)
            wave = call.curve.expand(*call.args)
            own = spec.rows(setup.table, [wave]).evaluate([wave], public)[0]
            peak = (public[name] + length / 2 * (np.sum(bends * own) > 0)) % length
            lower[k] = peak - length / 4
            upper[k] = peak + length / 4
    if (lower == space.lower).all():
        return setup
    return replace(
        setup, design=replace(setup.design, space=replace(space, lower=lower, upper=upper))
    )
