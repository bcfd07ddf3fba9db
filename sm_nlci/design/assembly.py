"""Check a specification against its data, and assemble the `Design`."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from ..data.table import Table
from ..exceptions import DataError, NotApplicableError, SpecificationWarning, TooFewRowsError, warn
from ..formula import tree
from ..formula.breaks import locations
from ..formula.gaps import looks_across_rows
from ..formula.names import parse_code
from ..formula.rows import Rows
from ..formula.specification import Specification
from ..numerics.arrays import Array
from .coordinates import Coordinates, centre
from .design import Design
from .errors.building import error_model
from .errors.correlated_effects import MOST_LEVELS, AbsorbingModel
from .errors.effects import Absorbing
from .errors.levels import Levels, numbered
from .errors.reading import Structure
from .errors.whitening import Correlated, ErrorModel, Whitener
from .limits import Limits, beta_bounds, build_space, date_zones
from .response.deviance import Deviance
from .response.effects import informative_rows
from .response.family import Family
from .response.rows import Response
from .response.survival import ENTRY, POISSON, STATUS, STRATA, Survival, check_survival
from .space import Space


@dataclass(frozen=True)
class Inputs:
    """Everything that defines a model. `weights`, `sigma` and `periods` follow the rows of `table`.

    `periods` are the rows' places in time, if the errors are autoregressive. A GLM's `offset`
    includes the logarithm of its exposure.
    """

    spec: Specification
    table: Table
    limits: Limits
    weights: Array | None = None
    sigma: Array | None = None
    missing: str = "drop"
    periods: Array | None = None
    offset: Array | None = None
    structure: Structure = field(default_factory=Structure)


@dataclass(frozen=True)
class Setup:
    """A design, with what is needed to speak to users about it. `table` has its rows.

    In a GLM, so many levels of each absorbed factor are `uninformative`, and are left out.
    """

    inputs: Inputs
    design: Design
    coordinates: Coordinates
    table: Table
    levels: Levels | None = None
    uninformative: tuple[int, ...] = ()

    @property
    def spec(self) -> Specification:
        return self.inputs.spec

    @property
    def absorbed(self) -> tuple[Levels, Absorbing]:
        """The levels and their projection, for a model that absorbs effects."""
        assert self.levels is not None and isinstance(self.design.whitener, Absorbing)
        return self.levels, self.design.whitener

    def predicted(self, rows: Rows, table: Table, params: Array, whitener: Whitener) -> Array:
        """The mean on some rows, with the absorbed effects that go with these parameters.

        `whitener` is that at the estimates of the errors' own parameters.
        """
        design = self.design
        values = design.mean.value(rows, params) + np.zeros(rows.size)
        if self.levels is None:
            return values
        rest = design.fitted(params)
        whole = design.with_best_effects(rest) if design.response else design.y
        return values + self.levels.effects_at(table, cast(Absorbing, whitener), whole - rest)

    @cached_property
    def date_zones(self) -> dict[str, str]:
        return date_zones(self.spec)

    def rows(self, table: Table) -> Rows:
        return self.spec.rows(table, self.design.mean.trees)


def set_up(inputs: Inputs) -> Setup:
    spec, table = inputs.spec, inputs.table
    example = table.columns[spec.response][0] if spec.response in table.columns else None
    if spec.glm and not spec.glm.ties and isinstance(example, str):
        raise DataError(
            f"The response {spec.response!r} holds labels. Say which is a success, as in "
            f"I({spec.response} == {example!r}); or convert it with pd.to_numeric."
        )
    is_categorical = isinstance(table.columns.get(spec.response), pd.Categorical)
    if is_categorical or spec.response.startswith("C("):
        raise DataError(
            f"The response {spec.response!r} is categorical, and must be numbers or booleans. For "
            f"two outcomes, say which is a success, as in I(y == 'yes')."
        )
    y = spec.evaluator.numbers(spec.response, table)
    rows = spec.rows(table, spec.trees)
    kept = _usable_rows(inputs, y, rows)
    uninformative: tuple[int, ...] = ()
    if spec.glm and spec.absorbed:
        kept, uninformative = _informative(inputs, y, kept)
    if kept is not None:
        rows, y = rows.take(kept), y[kept]
    is_survival = bool(spec.glm and spec.glm.ties)
    if not (spec.names or is_survival):
        raise DataError("The model has no parameter to estimate.")
    count = len(spec.names) + inputs.structure.size
    if len(y) <= count:
        dropped = len(table.source_index) - len(y)
        raise TooFewRowsError(
            f"There are too few rows: {len(y)}, for {count} parameters. The model "
            f"needs at least {count + 1}."
            + (f" {dropped} rows were missing or outside `subset`." if dropped else "")
        )
    mean, coordinates = centre(spec, rows)
    if mean.trees != spec.trees:
        rows = spec.rows(table, mean.trees)
        rows = rows if kept is None else rows.take(kept)
    none = np.zeros(0)
    table = _fitted_table(spec, table, kept)
    whitener = _whitener(inputs, kept)
    whitener = error_model(
        inputs.structure, whitener, _periods(inputs, kept), spec, table, mean, rows, coordinates
    )
    if levels := Levels.of(table, spec.absorbed) if spec.absorbed else None:
        whitener = _with_effects(levels.whitener(spec, whitener.root), whitener)
        if len(y) <= len(spec.names) + whitener.absorbed:
            raise DataError(
                f"There are too few rows: {len(y)}, for {len(spec.names)} parameters and the "
                f"{whitener.absorbed} effects of {spec.absorbed}. Absorb only factors whose levels "
                f"recur."
            )
    design = Design(mean, rows, y, whitener, Space(none, none, none, none))
    if is_survival:
        survival = _survival(inputs, table, y, kept)
        design = replace(design, whitener=Absorbing(codes=(survival.strata,)))
        design = design.with_glm_response(survival)
    elif spec.glm:
        design = design.with_glm_response(_response(inputs, y, kept))
    origins = coordinates.shift[[spec.names.index(name) for name in spec.theta_names]]
    space = build_space(design, spec, inputs.limits, origins)
    mean = replace(mean, bounds=beta_bounds(spec, inputs.limits, coordinates))
    design = replace(design, mean=mean, space=space)
    return Setup(inputs, design, coordinates, table, levels, uninformative)


def _informative(
    inputs: Inputs, y: Array, kept: Array | None
) -> tuple[Array | None, tuple[int, ...]]:
    """The rows of a GLM whose absorbed effects are finite, and each factor's levels that go."""
    spec = inputs.spec
    index = np.arange(len(y)) if kept is None else kept
    response = _response(inputs, y[index], kept)
    family = response.family
    if family.has_unknown_alpha:
        raise NotApplicableError(
            "`absorb` does not go with an estimated alpha, which so many effects would bias. Fit "
            "Poisson's family with cov_type='cluster': it needs only the mean to be right."
        )
    if np.isfinite(family.edges).any() or not Deviance(response).is_convex:
        raise NotApplicableError(
            f"`absorb` needs a link under which any effect gives a mean, and one fits best: the "
            f"log for counts and amounts, or logit, probit or cloglog. Write the effects as C(...) "
            f"for a {family.name} model with the {family.link.label} link."
        )
    codes = Levels.of(inputs.table.take(index), spec.absorbed).codes
    is_kept = informative_rows(family, y[index], codes)
    if not is_kept.any():
        raise DataError(
            f"{spec.response!r} does not vary within the levels of {spec.absorbed}, so their "
            f"effects fit it perfectly."
        )
    lost = tuple(int(own.max()) + 1 - len(np.unique(own[is_kept])) for own in codes)
    return (kept, ()) if is_kept.all() else (index[is_kept], lost)


def _fitted_table(spec: Specification, table: Table, kept: Array | None) -> Table:
    """The rows that are fitted, with the derived variables. Code still sees the other rows."""
    if spec.evaluator.across_rows:
        derived = {code: spec.evaluator.numbers(code, table) for code in spec.evaluator.derived}
        table = replace(table, columns=table.columns | derived, whole=table.whole or table)
    return table if kept is None else table.take(kept)


def _with_effects(effects: Absorbing, errors: Whitener) -> Absorbing:
    if not isinstance(errors, ErrorModel):
        return effects
    if effects.absorbed > MOST_LEVELS and errors.limits.size:
        raise NotApplicableError(
            f"With `ar`, `random` or `variance`, `absorb` takes up to {MOST_LEVELS} levels, and "
            f"these are {effects.absorbed}. In a panel, leave those out and cluster by unit."
        )
    return AbsorbingModel(
        effects.root, codes=effects.codes, keeps_constant=effects.keeps_constant, model=errors
    )


def _response(inputs: Inputs, y: Array, kept: Array | None) -> Response:
    spec, table, rows = inputs.spec, inputs.table, slice(None) if kept is None else kept
    assert spec.glm is not None
    family, ones = Family.from_plain(*spec.glm.family), np.ones(table.size)
    counts = [spec.evaluator.numbers(code, table)[rows] for code in spec.glm.counts]
    for code, values in zip(spec.glm.counts, counts):
        if (values < 0).any():
            where = table.index[rows][values.argmin()]
            raise DataError(f"The count {code!r} is negative: {values.min():g} at index {where}.")
    family.check(y, spec.response, table.index[rows])
    if family.has_unknown_alpha and inputs.weights is not None and (y % 1).any():
        raise DataError(
            f"With an estimated alpha, `weights` count repeated rows, so {spec.response!r} must "
            f"hold whole counts. For rates or averages, give the totals and an `exposure`."
        )
    trials = np.add(*counts) if counts else ones[rows]
    weights, offset = (
        (default if given is None else given)[rows]
        for given, default in ((inputs.weights, ones), (inputs.offset, 0 * ones))
    )
    return Response(family, y, weights * trials, offset, trials)


def _survival(inputs: Inputs, table: Table, time: Array, kept: Array | None) -> Survival:
    spec = inputs.spec
    assert spec.glm is not None and spec.glm.ties is not None
    if spec.response in table.zones:
        raise DataError(f"{spec.response!r} holds dates. Give the time since each row's origin.")
    status, entry = (table.columns[name].astype(float) for name in (STATUS, ENTRY))
    check_survival(time, status, entry, spec.response, table.index)
    ones = np.ones(len(time))
    rows = slice(None) if kept is None else kept
    weights = ones if inputs.weights is None else inputs.weights[rows]
    offset = 0 * ones if inputs.offset is None else inputs.offset[rows]
    strata = numbered(table.columns.get(STRATA, ones))[0]
    if len(time) <= len(spec.names) + strata.max() + 1:
        raise TooFewRowsError(
            f"There are too few rows: {len(time)}, for {len(spec.names)} parameters in "
            f"{strata.max() + 1} strata."
        )
    ties = spec.glm.ties
    return Survival(POISSON, status, weights, offset, ones, time, entry, strata, ties, offset)


def _usable_rows(inputs: Inputs, y: Array, rows: Rows) -> Array | None:
    """The rows on which every transform is defined, or None for all. Infinities are refused."""
    spec, table = inputs.spec, inputs.table
    for name, values in table.columns.items():
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            _refuse_infinities(f"Column {name!r}", values, table.index)
    # log(0) is fine inside a dose-response curve, but not as a column or as the x of a break.
    direct = [part for root in spec.trees for part in tree.operands(root, "mul")]
    direct += [place.x for place in locations(spec.trees)]
    undefined = np.zeros(table.size, dtype=bool)
    for key, values in [((spec.response, None), y), *rows.leaves.items()]:
        if key[0] in table.columns and spec.kind != "basis" or key[0] in spec.dummies:
            continue
        label, absent = spec.describe(key[0]), np.isnan(values)
        if key[1] is None or tree.data(*key) in direct:
            _refuse_infinities(repr(label), values, table.index)
        if (absent & ~undefined).any():
            message = (
                f"{label!r} is undefined in {absent.sum()} rows, first at index "
                f"{table.index[absent.argmax()]}."
            )
            if inputs.missing != "drop":
                raise DataError(f"{message} Remove them, or pass missing='drop'.")
            if spec.kind != "basis" and not _is_lagged(spec, key[0]):
                warn(f"{message} They are left out.", SpecificationWarning)
        undefined |= absent
    return np.flatnonzero(~undefined) if undefined.any() else None


def _is_lagged(spec: Specification, code: str) -> bool:
    """Whether a leaf may be missing in some rows by its nature."""
    known, scope = spec.evaluator.columns, spec.evaluator.scope
    return any(looks_across_rows(parse_code(part), known, scope) for part in spec.factors_in(code))


def _refuse_infinities(label: str, values: Array, index: pd.Index) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{label} is infinite in {infinite.sum()} rows, first at index "
            f"{index[infinite.argmax()]}. Remove those rows, or replace the values by NaN."
        )


def _periods(inputs: Inputs, kept: Array | None) -> Array | None:
    return inputs.periods if kept is None or inputs.periods is None else inputs.periods[kept]


def _whitener(inputs: Inputs, kept: Array | None) -> Whitener:
    whitener = Whitener()
    if inputs.weights is not None:
        whitener = Whitener(np.sqrt(inputs.weights))
    elif inputs.sigma is not None:
        sigma = inputs.sigma
        whitener = Whitener(sigma**-0.5) if sigma.ndim == 1 else Correlated.from_covariance(sigma)
    return whitener if kept is None else whitener.take(kept)
