"""Everything that the plots of residuals show."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...design.new_rows import main_variable
from ...exceptions import NotApplicableError
from ...numerics.arrays import EPS, Array
from ..covariance import leverage
from ..fitted_model import FittedModel
from ..options import user_call
from ..prediction.axis_scale import choose_scale


class ResidualData(NamedTuple):
    """`resid` are standardised. Without a main variable, `x` counts the rows."""

    fitted: Array
    resid: Array
    leverage: Array
    cooks: Array
    labels: Any
    x: Array
    xlabel: str = "row"
    zone: str | None = None
    xscale: str | None = None


@user_call
def residual_data(fit: FittedModel, fitted: Array, along: str | None) -> ResidualData:
    setup = fit.setup
    hat = leverage(fit.tangent)
    room = np.maximum(1 - hat, EPS**0.5)
    resid = fit.resid / np.sqrt(fit.variance * room)
    cooks = fit.working_resid**2 / fit.dispersion * hat / room**2 / len(fit.params)
    found = ResidualData(fitted, resid, hat, cooks, setup.table.index, np.arange(len(hat)))
    with suppress(*[NotApplicableError] * (along is None)):
        name = main_variable(setup, along)
        scale = choose_scale(setup, name, None, "linear")
        x = setup.table.columns[name]
        return found._replace(x=x, xlabel=name, zone=setup.spec.zones.get(name), xscale=scale)
    return found
