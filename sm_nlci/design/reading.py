"""Read the arguments of the model's constructors into `Inputs`."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..data import dates
from ..data.table import (
    Table,
    align,
    as_frame,
    no_such_column,
    read_table,
    subset_mask,
    warn_of_twin_labels,
)
from ..exceptions import DataError, FormulaError, SpecificationWarning, TooFewRowsError, warn
from ..formula import tree
from ..formula.evaluator import CONTROLS, PERIODS, Evaluator
from ..formula.gaps import optional_columns
from ..formula.names import Names, callee, classify, name_of, parse_code, spelling_hint
from ..formula.probing.bars import explain_bar, refuse_bars
from ..formula.specification import Specification, split_formula
from ..formula.terms.lags import LAGS, MOST_DECAY, adstock
from ..numerics.arrays import Array
from .assembly import Inputs, set_up
from .errors.levels import numbered, read_factors
from .errors.reading import (
    Errors,
    Structure,
    periods_of,
    random_names,
    variance_names,
    variance_spec,
    with_periods,
)
from .errors.variance import FITTED
from .instruments import (
    control_name,
    control_term,
    first_stage,
    read_instruments,
    warn_if_only_transformed,
)
from .limits import Limits

# A category with more levels than this is better absorbed: the cost of dummies grows with the
# square of their number, and a summary prints each.
_MANY_LEVELS = 200


def read_formula(
    kind: str,
    formula: str,
    frame: pd.DataFrame,
    subset: Any,
    scope: Mapping[str, Any],
    limits: Limits,
    errors: Errors,
    missing: str,
    offset: Array | None = None,
) -> Inputs:
    """`kind` is "formula" or "expression". A GLM's `offset` follows the rows of the frame."""
    if errors.instruments is None:
        return _read_text(kind, formula, frame, subset, scope, limits, errors, missing, offset)
    errors = errors._replace(instruments=read_instruments(errors.instruments, frame))
    rest = subset, scope, limits, errors, missing, offset
    # The model without its controls shows the rows and the columns of the first stage.
    setup = set_up(_read_text(kind, formula, frame, *rest))
    stage = first_stage(setup, errors.instruments)
    warn_if_only_transformed(setup, errors.instruments)
    values = np.full((len(stage.resid), len(frame)), np.nan)
    values[:, setup.table.positions] = setup.design.whitener.without_effects.undo(stage.resid)
    controls = dict(zip(map(control_name, errors.instruments), values))
    terms = map(control_term, errors.instruments)
    inputs = _read_text(kind, " + ".join([formula, *terms]), frame.assign(**controls), *rest)
    inputs.spec.evaluator.memory[CONTROLS] = list(controls)
    return inputs


def _read_text(
    kind: str,
    formula: str,
    frame: pd.DataFrame,
    subset: Any,
    scope: Mapping[str, Any],
    limits: Limits,
    errors: Errors,
    missing: str,
    offset: Array | None = None,
) -> Inputs:
    _check_missing(missing)
    errors.check()
    response, terms = split_formula(formula, kind)
    factors = [parse_code(code) for code in (response, *(c for term in terms for c in term))]
    names = classify(factors, frame, scope, limits.declared, is_expression=kind == "expression")
    keep = subset_mask(subset, frame.index)
    variance, is_weights = _read_variance(errors.weights, errors.sigma, frame, keep)
    is_dropped = variance is not None and variance.ndim == 1 and missing == "drop"
    usable: Any = ~np.isnan(variance) if variance is not None and is_dropped else True
    if offset is not None and missing == "drop":
        usable = usable & ~np.isnan(offset)
    absorbed = read_factors(errors.absorb, frame)
    structure, labels = errors.columns(frame)
    labels |= absorbed | (errors.carried or {})
    of_variance = None if errors.variance is None else variance_names(errors.variance, frame, scope)
    covariates = [name for name in of_variance[1].columns if name != FITTED] if of_variance else []
    covariates += [name for own in (errors.instruments or {}).values() for name in own]
    arrays = names.arrays | (of_variance[1].arrays if of_variance else {})
    has_lags = any(value is own for value in names.scope.values() for own in LAGS.values())
    is_timed = structure.groups is not None or structure.time is not None
    if has_lags and absorbed and not is_timed:
        raise FormulaError(
            "With `absorb`, lags need `groups` to name the units, or `time` for a single series."
        )
    if has_lags and keep is not None:  # a lag reaches back to rows outside the subset
        usable = usable & keep
    table = read_table(
        frame,
        dict.fromkeys([*names.columns, *labels, *covariates]),
        subset=None if has_lags else keep,
        usable=usable,
        optional=set(optional_columns(factors, names.columns)) - {*labels, *covariates},
        missing=missing,
        extra={k: align(value, frame.index, k) for k, value in arrays.items()} | labels,
    )
    if all(isinstance(factor, ast.Name) for factor in factors) and not of_variance:
        table = replace(table, whole=None)  # no code, so nothing looks at the dropped rows
    for name in table.zones.keys() & set(frame.columns):
        dates.check_resolution(frame[name].iloc[table.positions], table.columns[name])
    _check_rows(table, frame)
    evaluator = Evaluator(names.scope, names.columns)
    evaluator.note_types(frame)
    if has_lags and is_timed:
        table = with_periods(structure, table)
        evaluator.memory[PERIODS] = True
    limits = replace(limits, bounds=_decay_bounds(factors, names, limits) | dict(limits.bounds))
    profiled = [name for name, pair in limits.bounds.items() if pair is not None]
    spec = Specification(
        kind, formula, names.parameters, evaluator, table.zones, profiled, fixed=dict(limits.fixed)
    )
    spec.absorbed = list(absorbed)
    spec.glm = errors.form
    refuse_bars([code for term in terms for code in term], spec, table)
    spec.interpret(response, terms, table)
    _point_to_absorb(spec)
    _check_labels(spec, table)
    _check_parameters(spec, frame)
    inputs = _with_variance(spec, table, limits, variance, is_weights, missing)
    offset = None if offset is None else offset[table.positions]
    structure = replace(
        structure,
        instruments=errors.instruments,
        random=random_names(errors, spec),
        variance=of_variance and variance_spec(*of_variance, table),
    )
    if structure.groups is not None and not table.is_numeric(structure.groups):
        warn_of_twin_labels("`groups`", table.columns[structure.groups])
    periods = periods_of(structure, table, labels.get(structure.groups or ""), keep)
    return replace(inputs, periods=periods, offset=offset, structure=structure)


def _decay_bounds(factors: list[ast.expr], names: Names, limits: Limits) -> dict[str, Any]:
    calls = (node for factor in factors for node in ast.walk(factor) if isinstance(node, ast.Call))
    found = {}
    for call in (call for call in calls if names.scope.get(callee(call) or "") is adstock):
        for decay in [*call.args[1:], *(k.value for k in call.keywords if k.arg == "decay")]:
            if (name := name_of(decay)) in names.parameters and name not in limits.fixed:
                found[str(name)] = (0.0, MOST_DECAY)
    return found


def _point_to_absorb(spec: Specification) -> None:
    for code, levels in spec.coding.levels.items() if spec.coding else ():
        is_effect = spec.coding is not None and spec.coding.terms.count(code) > _MANY_LEVELS
        if is_effect and len(columns := spec.variables_in(code)) == 1:
            warn(
                f"{code} has {len(levels)} levels, whose dummies take much time and memory. If "
                f"they are fixed effects, leave the term out and pass absorb={columns.pop()!r}.",
                SpecificationWarning,
            )


def _check_labels(spec: Specification, table: Table) -> None:
    """Of the levels themselves, since the formula may clean them."""
    levels = {**(spec.coding.levels if spec.coding else {}), **spec.levels}
    levels |= {name: table.columns[name] for name in spec.absorbed if not table.is_numeric(name)}
    for code, labels in levels.items():
        warn_of_twin_labels(repr(code), labels)


def _check_rows(table: Table, frame: pd.DataFrame) -> None:
    if not table.size:
        empty = [name for name in table.columns if name in frame and frame[name].isna().all()]
        raise TooFewRowsError(
            "There are no rows to fit"
            + (f": column {empty[0]!r} is all missing." if empty and len(frame) else ".")
        )


def _check_parameters(spec: Specification, frame: pd.DataFrame) -> None:
    if spec.kind == "expression" and not spec.variables and len(spec.names) > 1:
        raise FormulaError(
            f"The right side uses no column: all of {spec.names} were read as parameters. "
            f"The columns are {list(frame.columns)}."
        )
    if spec.scope_numbers and not spec.theta_names:
        listed = ", ".join(f"{name} = {value:g}" for name, value in spec.scope_numbers.items())
        warn(
            f"The formula takes {listed} from the calling scope, which leaves the model no "
            f"nonlinear parameter. To estimate one, name it in `start` or `bounds`.",
            SpecificationWarning,
        )


@contextmanager
def with_spelling_hints(formula: Any, frame: pd.DataFrame) -> Iterator[None]:
    """Add the cure to an error in a formula that spells a column as Python cannot read it."""
    try:
        yield
    except (FormulaError, patsy.PatsyError) as error:
        if isinstance(formula, str) and (meaning := explain_bar(formula, error)):
            raise FormulaError(meaning) from None
        hint = isinstance(formula, str) and spelling_hint(formula, frame.columns)
        if not hint and "intercept term cannot interact" in str(error):
            hint = (
                "This looks like a curve that is written out. Give it to from_expression, or to "
                "fit_by with expression=True."
            )
        if not hint or "Did you mean" in str(error) and "case" in hint:
            raise
        raise FormulaError(f"{hint} As it stands: {error}") from None


def _check_missing(missing: str) -> None:
    if missing not in ("drop", "raise", "none"):
        raise FormulaError(f"`missing` must be 'drop', 'raise' or 'none'; got {missing!r}.")


def read_vector(values: Any, frame: pd.DataFrame, what: str, keep: Array | None = None) -> Array:
    """Floats for each row, from a column's name, a number, a Series or an array.

    They may be given for the subset `keep` alone, and the other rows then get ones.
    """
    if keep is not None and np.shape(values) == (keep.sum(),):
        vector = np.ones(len(frame))
        vector[keep] = read_vector(values, frame[keep], what)
        return vector
    if isinstance(values, str):
        if values not in frame.columns:
            raise DataError(f"`{what}`: {no_such_column(values, frame.columns)}")
        values = frame[values]
    elif np.ndim(values) == 0:
        values = np.full(len(frame), values)
    series = align(values, frame.index, what)
    try:
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise DataError(f"`{what}` must hold numbers; convert it with pd.to_numeric.") from None


def check_positive(values: Array, index: pd.Index, what: str) -> None:
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        value = values[bad][0]
        found = "zero" if value == 0 else "negative" if value < 0 else "missing or infinite"
        raise DataError(
            f"`{what}` must be positive and finite, but is {found} at index "
            f"{index[bad.argmax()]} ({bad.sum()} such rows). Leave rows out with `subset`."
        )


def _read_variance(
    weights: Any, sigma: Any, frame: pd.DataFrame, keep: Array | None
) -> tuple[Array | None, bool]:
    """Weights or sigma on the rows of the frame, and whether they are weights."""
    given, what = (sigma, "sigma") if weights is None else (weights, "weights")
    if given is None:
        return None, False
    size = len(frame)
    chosen = np.arange(size) if keep is None else np.flatnonzero(keep)
    if what == "sigma" and np.ndim(given) == 2:
        if isinstance(given, pd.DataFrame) and frame.index.is_unique:
            labelled = given.index.equals(given.columns) and frame.index.isin(given.index).all()
            given = given.loc[frame.index, frame.index] if labelled else given
        matrix = np.asarray(given, dtype=float)
        if matrix.shape == (size, size):
            return matrix, False
        if matrix.shape != (len(chosen),) * 2:
            raise DataError(f"`sigma` must be {size} by {size}; its shape is {matrix.shape}.")
        whole = np.eye(size)
        whole[np.ix_(chosen, chosen)] = matrix
        return whole, False
    return read_vector(given, frame, what, keep), what == "weights"


def _with_variance(
    spec: Specification,
    table: Table,
    limits: Limits,
    variance: Array | None,
    is_weights: bool,
    missing: str,
) -> Inputs:
    if variance is not None and variance.ndim == 2:
        variance = variance[np.ix_(table.positions, table.positions)]
    elif variance is not None:
        variance = variance[table.positions]
        check_positive(variance, table.index, "weights" if is_weights else "sigma")
    weights, sigma = (variance, None) if is_weights else (None, variance)
    return Inputs(spec, table, limits, weights, sigma, missing)


def read_arrays(
    endog: Any,
    exog: Any,
    basis: Callable[..., Any],
    limits: Limits,
    errors: Errors,
    missing: str,
) -> Inputs:
    """The array constructor: `exog` holds the fixed columns and `basis` gives the others."""
    _check_missing(missing)
    errors.check()
    if not callable(basis):
        raise FormulaError("`basis` must be a function of the nonlinear parameters.")
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.ravel(endog)
    if np.ndim(endog) != 1:
        raise DataError(f"`endog` must be one column; its shape is {np.shape(endog)}.")
    response = pd.Series(endog)
    frame = exog_frame(np.empty((len(response), 0)) if exog is None else exog)
    if len(frame) != len(response):
        raise DataError(f"`endog` has {len(response)} rows and `exog` has {len(frame)}.")
    if isinstance(endog, pd.Series):
        if isinstance(exog, (pd.Series, pd.DataFrame)) and not frame.index.equals(response.index):
            raise DataError("The indexes of `endog` and `exog` differ. Align them first.")
        frame = frame.set_axis(response.index)
    absorbed = read_factors(errors.absorb, frame)
    if absorbed:  # the effects take the place of a constant, and of their own columns
        frame = frame.loc[:, ~(frame == 1).all() & ~frame.columns.isin(list(absorbed))]
    fixed = list(frame.columns)
    name = "y" if response.name is None else str(response.name)
    frame = frame.assign(**{name: response.array})
    # Missing rows stay in the table, since the basis returns every row.
    columns = {column: read_vector(column, frame, column) for column in frame.columns}
    labels = {factor: numbered(values)[0] for factor, values in absorbed.items()}
    labels = {factor: np.where(codes < 0, np.nan, codes) for factor, codes in labels.items()}
    table = Table(columns | labels, frame.index, np.arange(len(frame)))
    thetas = _basis_parameters(basis, limits)
    width = _basis_width(basis, thetas, len(frame))
    spec = Specification(
        "basis",
        "",
        thetas,
        Evaluator({"basis": basis}, list(columns)),
        {},
        fixed=dict(limits.fixed),
        absorbed=list(absorbed),
    )
    describe_basis(spec, name, fixed, width)
    variance, is_weights = _read_variance(errors.weights, errors.sigma, frame, None)
    inputs = _with_variance(spec, table, limits, variance, is_weights, missing)
    structure = Structure(order=int(errors.ar or 0))
    return replace(inputs, periods=periods_of(structure, table, None, None), structure=structure)


def exog_frame(exog: Any) -> pd.DataFrame:
    """Columns named as statsmodels names them."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if hasattr(exog, "columns"):
        return as_frame(exog).rename(columns=str)
    array = np.asarray(exog)
    array = array[:, None] if array.ndim == 1 else array
    counter = iter(range(1, array.shape[1] + 1))
    names = ["const" if (column == 1).all() else f"x{next(counter)}" for column in array.T]
    return pd.DataFrame(array, columns=names)


def _basis_parameters(basis: Callable[..., Any], limits: Limits) -> list[str]:
    declared = list(dict.fromkeys([*limits.bounds, *limits.start, *limits.fixed]))
    arguments = inspect.signature(basis).parameters.values()
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        names = declared
    else:
        names = [a.name for a in arguments if a.default is a.empty or a.name in declared]
    if not names:
        raise FormulaError("Name the parameters of `basis` in its signature, `bounds` or `start`.")
    return names


def _basis_width(basis: Callable[..., Any], thetas: list[str], size: int) -> int:
    for trial in (1.0, 1e-3, -1.0, 1e3):
        try:
            with np.errstate(all="ignore"):
                shape = np.shape(basis(**dict.fromkeys(thetas, np.float64(trial))))
        except (ArithmeticError, ValueError) as error:
            failure = error
            continue
        if shape[:1] != (size,) or len(shape) > 2:
            raise DataError(f"`basis` must return {size} rows; it returned shape {shape}.")
        return shape[1] if len(shape) == 2 else 1
    raise FormulaError(f"`basis` cannot be evaluated: {failure}") from failure


def describe_basis(spec: Specification, response: str, fixed: list[str], width: int) -> None:
    """Fill in the trees of a model made from arrays."""
    arguments = ", ".join(f"{name}=_{i}" for i, name in enumerate(spec.parameters))
    whole = tree.Node("opaque", tuple(map(tree.param, spec.parameters)), f"basis({arguments})")
    moving = {f"basis[{j}]": tree.Node("column", (whole,), j) for j in range(width)}
    spec.response, spec.variables, spec.offset = response, fixed, tree.ZERO
    spec.columns = {name: tree.data(name) for name in fixed}
    spec.columns |= moving if width > 1 else {"basis": whole}
    spec.theta_names, spec.basis_width = spec.parameters, width
    spec.names = [*spec.columns, *spec.parameters]
    spec.hold_fixed()
