"""`fit_by`: read the arguments, divide the groups into jobs, and gather their rows."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.table import align, as_frame, no_such_column, subset_mask
from ..design.assembly import Inputs, Setup
from ..design.errors.reading import Errors
from ..design.limits import Limits
from ..design.reading import read_formula, with_spelling_hints
from ..exceptions import DataError, FormulaError, IdentificationError, SemilinearWarning, muted
from ..inference.options import check_alpha, user_call
from ..inference.simulation.workers import run
from ..inference.targets import read_target
from ..model import _calling_scope
from ..numerics.arrays import Array
from ..survival import model_class
from .jobs import Job, Recipe, rows_of
from .stacked import MOST_ROWS, template_of
from .table import GroupFits, Source

# With no other options than these, the formula is read once for all the groups.
_SHARED_OPTIONS = {"bounds", "start", "fixed", "trim", "min_obs", "weights", "eval_env"}
# What the evaluator may remember of code that works row by row.
_ROW_BY_ROW = ("#type", "#removable", "#roles")
# The options that may hold a value for each row.
_BY_ROW = (
    "weights",
    "sigma",
    "exposure",
    "offset",
    "absorb",
    "groups",
    "time",
    "status",
    "entry",
    "strata",
)
# The groups in one job. Stacked, they share NumPy's overhead; alone, they only share a worker's.
_STACKED_PER_JOB = 500
_ALONE_PER_JOB = 20
# The template is the clearest of so many groups, and the call is tried on the second number.
_CANDIDATES = 200
_TRIED = 5
_RESERVED = ("ssr", "nobs", "pvalue", "status")


def _with_columns(frame: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    """Options that hold a value for each row become columns, so that groups can take theirs."""
    for name in _BY_ROW:
        value: Any = options.get(name)
        is_names = isinstance(value, (list, tuple)) and all(isinstance(v, str) for v in value)
        if np.ndim(value) == 1 and not (is_names and len(value) != len(frame)):
            options[name] = f"{name} (given)"
            frame = frame.assign(**{options[name]: align(value, frame.index, name)})
    return frame


def _read_once(recipe: Recipe, frame: pd.DataFrame) -> Inputs | None:
    """The model on all the rows, if each group's rows alone would give the same."""
    options = recipe.options
    if recipe.fitting or not options.keys() <= _SHARED_OPTIONS:
        return None
    limits = Limits.checked(*map(options.get, ("bounds", "start", "trim", "min_obs", "fixed")))
    kind = "expression" if recipe.is_expression else "formula"
    errors = Errors(options.get("weights"))
    try:
        with with_spelling_hints(recipe.formula, frame):
            inputs = read_formula(
                kind, recipe.formula, frame, None, options["eval_env"], limits, errors, "drop"
            )
    except DataError:  # it may be that of one group
        return None
    spec = inputs.spec
    has_levels = spec.levels or spec.coding and spec.coding.levels
    is_row_by_row = all(key.startswith(_ROW_BY_ROW) for key in spec.evaluator.memory)
    return inputs if is_row_by_row and not has_levels else None


def _template(inputs: Inputs, each: Sequence[Array], targets: Sequence[str] | None) -> Setup | None:
    """From the group whose response changes most smoothly along the first variable."""
    spec = inputs.spec
    if not spec.variables or not inputs.table.is_numeric(spec.variables[0]):
        return None
    x = inputs.table.columns[spec.variables[0]]
    y = spec.evaluator.numbers(spec.response, inputs.table)
    usable = [rows for rows in each[:_CANDIDATES] if len(spec.names) + 1 < len(rows) <= MOST_ROWS]
    roughness = [np.diff(y[r][np.lexsort([y[r], x[r]])]).var() / y[r].var() for r in usable]
    for best in np.argsort(roughness)[:_TRIED]:
        try:
            return template_of(rows_of(inputs, usable[best]), targets or ())
        except (DataError, IdentificationError):
            continue
    return None


def _check_call(recipe: Recipe, frame: pd.DataFrame, each: Sequence[Array]) -> None:
    """A fault of the formula, an option or a target is raised, and not put on every row."""
    faults = []
    for rows in sorted(each[:_CANDIDATES], key=len, reverse=True)[:_TRIED]:
        try:
            model = recipe.model(frame.iloc[rows])
            if clash := set(_RESERVED) & set(model.exog_names):
                raise FormulaError(f"The table has its own column {clash.pop()!r}. Rename it.")
            if recipe.fitting or not set(recipe.targets or ()) <= set(model.exog_names):
                fit = model.fit(**recipe.fitting)._fit
                for target in recipe.targets or ():
                    read_target(fit, target)
        except (DataError, IdentificationError):
            continue
        except ValueError as error:
            faults.append(error)
        else:
            return
    if faults:
        raise faults[0]


def _members(groups: Array, count: int) -> list[Array]:
    rows = np.flatnonzero(groups >= 0)
    ends = np.bincount(groups[rows], minlength=count).cumsum()
    return np.split(rows[np.argsort(groups[rows], kind="stable")], ends[:-1])


class _Jobs(Sequence[Job]):
    """Made when they are asked for, so that only a few hold copies of their rows."""

    def __init__(self, source: Source) -> None:
        recipe, frame, keys, groups = source
        self.recipe = recipe
        self.frame = frame
        self.each = _members(groups, len(keys))
        _check_call(recipe, frame, self.each)
        self.inputs = _read_once(recipe, frame)
        self.template = None
        if self.inputs is not None:
            self.each = _members(groups[self.inputs.table.positions], len(keys))
            self.template = _template(self.inputs, self.each, recipe.targets)
        # Groups of like sizes need little padding.
        self.order = np.argsort(list(map(len, self.each)), kind="stable")
        self.size = _ALONE_PER_JOB if self.template is None else _STACKED_PER_JOB

    def __len__(self) -> int:
        return -(-len(self.order) // self.size)

    def __iter__(self) -> Iterator[Job]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: Any) -> Any:
        each = [self.each[group] for group in self.order[number * self.size :][: self.size]]
        rows = np.concatenate(each)
        data = self.frame.iloc[rows] if self.inputs is None else rows_of(self.inputs, rows)
        return Job(self.recipe, data, np.array(list(map(len, each))), self.template)


def _recipe(
    formula: str, expression: bool, targets: Any, alpha: float, options: dict[str, Any]
) -> Recipe:
    kind = model_class(options)
    fitting = {n: options.pop(n) for n in inspect.signature(kind.fit).parameters if n in options}
    targets = [targets] if isinstance(targets, str) else targets
    if targets is not None and not all(isinstance(target, str) for target in targets):
        raise FormulaError("`targets` lists names of parameters, or expressions in them.")
    targets = None if targets is None else list(targets)
    return Recipe(formula, bool(expression), options, fitting, targets, check_alpha(alpha))


@user_call
def _table(source: Source, *, n_jobs: int | None, progress: bool) -> GroupFits:
    with muted(SemilinearWarning):
        jobs = _Jobs(source)
    parts = (pd.DataFrame(rows) for rows in run(Job.run, jobs, n_jobs, progress, "processes"))
    found = pd.concat(parts).iloc[np.argsort(jobs.order)].set_axis(source.keys)
    names = [name for name in found.columns if name not in _RESERVED]
    table = GroupFits(found.reindex(columns=[*names, *_RESERVED]))
    table._source = source
    return table


def fit_by(
    formula: str,
    data: Any,
    by: str | Sequence[str],
    *,
    expression: bool = False,
    targets: Sequence[str] | str | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
    subset: Any = None,
    eval_env: Any = 0,
    **options: Any,
) -> GroupFits:
    """Fit one model to each group, into one table. A group that fails never stops the rest.

    A formula is code, and is run as such: never take one from an untrusted source.

    Parameters
    ----------
    formula : str
        As for `SemilinearModel.from_formula`.
    data : frame
    by : column name, or a list of them
        Rows in which one of these is missing are left out.
    expression : bool
        Whether the model is written out, as for `SemilinearModel.from_expression`.
    targets : list of str, optional
        The parameters, or expressions in them, that get intervals. By default the nonlinear ones.
    alpha : float
        One less the confidence level, and the level of the test behind ``"no effect"``.
    n_jobs : int, optional
        joblib's workers, on any of its backends. The table is the same for any number.
    progress : bool
        Whether long work shows a bar.
    subset, eval_env, **options
        As for the model's constructor and for its `fit`. With a `family` the model is a GLM, and
        with a `status` Cox's.

    Returns
    -------
    GroupFits
        A frame indexed by `by`: each parameter, ``<target>_lower`` and ``<target>_upper``, ``ssr``,
        ``nobs``, ``pvalue`` and ``status``. Under another loss, ``ssr`` is the deviance or that
        loss. Its methods give any group's full results, and a page of plots.

    Notes
    -----
    The ends are the outer ends of each group's `conf_set`. ``pvalue`` tests the curve against a
    constant, beside any covariates, and allows for the search. It is not corrected for the number
    of groups. ``status`` is the first of these that holds:

    - ``"too few rows"``, or the message of the group's error;
    - ``"no effect"``: the p-value is above `alpha`;
    - ``"estimate outside the doses"``: the curve is half way between its limits outside the data;
    - ``"no plateau"``: at the highest dose it has gone less than 90% of its way;
    - ``"fine"``.

    Smooth curves by least squares are searched all at once, if the targets are nonlinear
    parameters. That is some fifty times as fast as single fits.

    Examples
    --------
    >>> from statsmodels.datasets import grunfeld
    >>> from sm_nlci import fit_by
    >>> firms = grunfeld.load_pandas().data
    >>> table = fit_by("invest ~ year + hinge(year, theta)", firms, "firm")
    >>> table.loc["IBM", ["theta", "theta_lower", "theta_upper"]].astype(int).tolist()
    [1946, 1944, 1948]
    """
    frame = as_frame(data)
    names = [by] if isinstance(by, str) or not pd.api.types.is_list_like(by) else list(by)
    for name in (name for name in names if name not in frame.columns):
        raise DataError(f"`by`: {no_such_column(str(name), frame.columns)}")
    scope: Mapping[str, Any] = _calling_scope(eval_env)
    words = re.findall(r"\w+", f"{formula} {options.get('variance')}")
    options["eval_env"] = {name: scope[name] for name in words if name in scope}
    frame = _with_columns(frame.copy(), options)
    if (keep := subset_mask(subset, frame.index)) is not None:
        frame = frame[keep]
    grouped = frame.groupby(names, observed=True)
    if not grouped.ngroups:
        raise DataError("There are no rows to fit.")
    groups = grouped.ngroup().fillna(-1).to_numpy(dtype=int)
    recipe = _recipe(formula, expression, targets, alpha, options)
    return _table(
        Source(recipe, frame, grouped.size().index, groups), n_jobs=n_jobs, progress=progress
    )
