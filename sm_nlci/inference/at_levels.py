"""Means in a model with absorbed effects.

A mean holds the effects of its row's levels, and its interval their error. So those few levels get
their dummies back, while the rest stay absorbed. That is the same fit, in which the mean is an
ordinary target, and so every method gives what it would give with all the dummies.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..design.assembly import set_up
from ..design.new_rows import read_rows, typical_values
from ..exceptions import NotApplicableError
from ..formula.specification import Specification
from ..numerics.arrays import Array
from ..profile.solver import solve
from .arithmetic import Combination, MeanAt
from .fitted_model import FittedModel, kept_with_fit
from .options import user_call

# Beyond so many dummies, one request would cost what `absorb` is there to save.
_MOST_LEVELS = 300


@kept_with_fit(key=lambda spec: tuple(spec.names), most=1)
def _refitted(fit: FittedModel, spec: Specification) -> FittedModel:
    """Only the last such fit is kept, since each holds its own copy of the columns."""
    setup = set_up(replace(fit.setup.inputs, spec=spec))
    design = replace(setup.design, space=replace(setup.design.space, start=fit.optimum.theta))
    profile = solve(design, spec.working_names, check=False)
    return FittedModel(replace(setup, design=design), profile, fit.options)


def with_dummies(fit: FittedModel, codes: Sequence[Array]) -> FittedModel:
    """The same fit with a column for each of these levels of each factor."""
    levels, whitener = fit.setup.absorbed
    dummies, unabsorbed = {}, {}
    for (name, labels), own, is_free in zip(levels.labels.items(), codes, whitener.effects.is_free):
        wanted = np.isin(np.arange(len(labels)), own)
        # A redundant level has no effect, and must not take over that of a level with a dummy.
        dummies[name], unabsorbed[name] = labels[wanted & is_free], labels[wanted | ~is_free]
    if (count := sum(map(len, dummies.values()))) > _MOST_LEVELS:
        raise NotApplicableError(
            f"This involves the effects of {count} absorbed levels at once, and at most "
            f"{_MOST_LEVELS} are offered. Ask for fewer, or use get_prediction."
        )
    return _refitted(fit, fit.setup.spec.with_dummies(dummies, unabsorbed))


def _codes(fit: FittedModel, data: Any) -> list[Array]:
    levels, whitener = fit.setup.absorbed
    return levels.codes_of(read_rows(fit.setup, data).table, whitener)


def _points(given: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(given, MeanAt):
        yield given.point
    elif isinstance(given, (Combination, list, tuple)):
        for part in given.operands if isinstance(given, Combination) else given:
            yield from _points(part)


@user_call
def for_targets(fit: FittedModel, given: Any) -> FittedModel:
    """The fit in which a target, or a list of them, can be read."""
    if not fit.setup.spec.absorbed or not (points := list(_points(given))):
        return fit
    each = [_codes(fit, {name: [value] for name, value in point.items()}) for point in points]
    return with_dummies(fit, [np.concatenate(factor) for factor in zip(*each)])


@user_call
def for_rows(fit: FittedModel, exog: Any) -> FittedModel:
    """The fit that can predict at these rows, or with None at its own."""
    return with_dummies(fit, _codes(fit, exog)) if fit.setup.spec.absorbed else fit


@user_call
def for_typical_row(fit: FittedModel, at: Mapping[str, Any] | None = None) -> FittedModel:
    """The fit that can predict at the levels in `at`, and otherwise at the commonest."""
    if not (spec := fit.setup.spec).absorbed:
        return fit
    none: dict[str, Any] = dict.fromkeys(spec.absorbed, ())
    setup = replace(fit.setup, inputs=replace(fit.setup.inputs, spec=spec.with_dummies(none, none)))
    levels, whitener = fit.setup.absorbed
    table = replace(setup.table.take(np.arange(1)), columns=typical_values(setup, at))
    return with_dummies(fit, levels.codes_of(table, whitener))


@user_call
def at_mean_effect(fit: FittedModel) -> FittedModel:
    """The same fit with an intercept, which is the weighted mean of the effects over the rows."""
    return _refitted(fit, fit.setup.spec.with_constant()) if fit.setup.spec.absorbed else fit
