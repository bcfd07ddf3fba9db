"""What a method of inference declares about itself."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...inner.estimands import Estimands
from ...numerics.arrays import Array
from ..fitted_model import FittedModel
from ..needs import Need, first_unmet
from ..outcomes import SetResult, TestResults
from ..targets import Target


@dataclass(frozen=True)
class Method:
    """A test, and the confidence set that goes with it. Values are in working coordinates.

    Attributes
    ----------
    name, aliases, label
        What users call it, and its heading in tables; by default the name.
    needs
        What it needs of the fit and the targets; see `inference.needs`.
    test
        ``test(fit, targets, values, **options)``, for each row of `values`. Its keyword-only
        arguments are the method's options.
    confidence_set
        ``confidence_set(fit, target, alpha, **options)``.
    outer_ends
        If it offers them: the ends for many affine estimands at once, at a cutoff.
    tails
        If it offers them: the p-values of many estimands' rises.
    delegate
        For a method that chooses among others: the one to use, or None for itself.
    is_elliptic
        Its joint regions are ellipses, and do not follow the profile.
    has_closed_sets
        Every end belongs to its set, so the test need not be asked.
    fails_at_kinks
        It warns there on every call, and is compared with others only on request.
    has_interval_slices
        At each theta, its region for a linear target is one interval.
    accepts_poor_fits
        Its sets may hold a theta far above the profile's cutoff.
    is_dear
        Each null value costs a simulation, so outlines are traced on coarser grids.
    tolerance
        How closely an outline is traced: no closer than its p-values are accurate.
    """

    name: str
    needs: Sequence[Need]
    test: Callable[..., TestResults]
    confidence_set: Callable[..., SetResult]
    aliases: Sequence[str] = ()
    label: str = ""
    outer_ends: Callable[[FittedModel, Estimands, float], Array] | None = None
    tails: Callable[[FittedModel, Estimands, Array], Array] | None = None
    delegate: Callable[[FittedModel, Sequence[Target]], Method | None] | None = None
    is_elliptic: bool = False
    has_closed_sets: bool = False
    fails_at_kinks: bool = False
    has_interval_slices: bool = True
    accepts_poor_fits: bool = False
    is_dear: bool = False
    tolerance: float = 1e-7

    def refusal(self, fit: FittedModel, targets: Sequence[Target]) -> str | None:
        """Why it does not apply; None if it does."""
        return first_unmet(self.needs, fit, targets)

    @property
    def options(self) -> list[str]:
        arguments = inspect.signature(self.test).parameters.values()
        return [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]

    def in_effect(self, fit: FittedModel, targets: Sequence[Target], has_options: bool) -> Method:
        """Its delegate, which passes over the options that it does not take; or itself."""
        other = self.delegate and self.delegate(fit, targets)
        if other is None or not has_options:
            return other or self

        def lenient(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda *args, **options: function(
                *args, **{name: options[name] for name in options.keys() & other.options}
            )

        return replace(
            other, test=lenient(other.test), confidence_set=lenient(other.confidence_set)
        )
