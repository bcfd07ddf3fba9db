"""Breaks that are kept in order, though exchanging them would give another model.

Two hinges in x can be exchanged, so keeping them in order loses nothing. But with a < b the middle
of ``hinge_left(x, a) + hinge(x, b)`` is flat, and with a > b both slopes act there. The order of
the terms chooses, and the other order is fitted only to say whether it is better.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...design.limits import build_space
from ...exceptions import DataError, IdentificationError
from ...numerics.arrays import Array
from ...profile.solver import profile_under, solve
from ..fitted_model import FittedModel, kept_with_fit

# Fits that differ by less than this many error variances are the same.
_SAME = 1e-6


class Order(NamedTuple):
    """`first` is kept below `second`. `better` has their places, if the other order wins."""

    first: str
    second: str
    better: tuple[float, float] | None = None
    gain: float = 0.0


def _other_order(fit: FittedModel, members: list[int], place: int) -> tuple[Array, float] | None:
    """The thetas and the objective with two neighbours exchanged; None if that has no fit."""
    setup = fit.setup
    spec = copy.copy(setup.spec)
    names = [spec.theta_names[k] for k in members]
    names[place : place + 2] = names[place + 1], names[place]
    spec.orders = [*spec.orders, names]
    origins = setup.coordinates.shift[[spec.names.index(name) for name in spec.theta_names]]
    try:
        space = build_space(setup.design, spec, setup.inputs.limits, origins)
        design = replace(setup.design, space=space)
        pilot = solve(design, spec.working_names, check=False)
        found = profile_under(fit.loss, design, pilot)
    except (DataError, IdentificationError):
        return None
    return found.theta + origins, found.ssr


@kept_with_fit()
def orders_kept(fit: FittedModel) -> list[Order]:
    spec = fit.setup.spec
    nested = {name for order in spec.orders for name in order}  # the formula itself says so
    found = []
    for chain in fit.setup.design.space.chains:
        for place, pair in enumerate(zip(chain.members, chain.members[1:])):
            first, second = (spec.theta_names[k] for k in pair)
            both = np.tile(fit.optimum.theta, (2, 1))
            both[1, pair] = both[0, pair[::-1]]
            own, exchanged = fit.optimum.problem.fits(both).ssr
            if first in nested or not abs(exchanged - own) > _SAME * fit.variance + fit.noise:
                continue
            if (other := _other_order(fit, chain.members, place)) is None:
                continue
            theta, objective = other
            gain = float(fit.profile.surface.rise(objective, fit.unit, fit.profile.ssr))
            better = (theta[pair[0]], theta[pair[1]]) if gain > _SAME else None
            found.append(Order(first, second, better, gain))
    return found
