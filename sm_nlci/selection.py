"""Choose the number of breaks."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .data import dates
from .data.table import as_frame, no_such_column, suggestion
from .display.notes import fit_warnings
from .exceptions import (
    DataError,
    FitWarning,
    FormulaError,
    IdentificationError,
    NotApplicableError,
    muted,
    warn,
)
from .formula.names import callee, parse_code
from .formula.specification import split_formula
from .inference.diagnostics.checks import check_fit
from .inference.existence import one_more
from .inference.options import check_alpha, check_choice, check_count, user_call
from .inference.outcomes import HypothesisTest
from .inner.least_squares import LeastSquares
from .model import _calling_scope
from .optimize.breaks.partition import exact_steps
from .profile.region.steps import StepProfile
from .survival import model_class

# What a model raises if its rows leave no room for so many breaks.
_NO_ROOM = (DataError, FormulaError, IdentificationError)
# With almost no residual left, any criterion would choose the largest model. So a model with
# several breaks must leave this many degrees of freedom, and this share of the rows.
_LEAST_DF, _LEAST_DF_SHARE = 3, 1 / 3
# Draws for the test of a step: enough for an error of 0.005 at 5%.
_REPS = 1999
# The options that go to `fit`, and not to the constructor.
_FIT_OPTIONS = ("norm", "quantile", "M", "scale", "inference")


def _pvalue_text(pvalue: float) -> str:
    return "< 0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"


@dataclass(frozen=True, repr=False, eq=False)
class BreakSelection:
    """What `select_breaks` compared, and what it chose.

    Attributes
    ----------
    table : DataFrame
        By number of breaks: ``ssr``, ``df_resid``, ``aic``, ``bic`` and ``is_proven``. With
        `switching`, or for sequential tests, also the ``pvalue`` against one break fewer.
    n_breaks : int
    results : SemilinearResults
        The fit with that many breaks.
    breaks : DataFrame
        By number of breaks, their places; as dates if they lie in a column of dates. A step's place
        is the last value before the change.
    udmax : HypothesisTest or None
        With `switching`, in least squares with independent errors: Bai and Perron's test of no
        break against any number up to the most that were tried. Its p-value compares the data and
        the draws at 60 places, so in a long series it may miss a very short regime.

    Examples
    --------
    >>> from sm_nlci import datasets, select_breaks
    >>> select_breaks("y ~ x", datasets.load("renal_b"), "x", max_breaks=1).table.shape
    (2, 5)
    """

    table: pd.DataFrame
    n_breaks: int
    results: Any
    breaks: pd.DataFrame = field(default_factory=pd.DataFrame)
    _structural: Sequence[Any] = ()

    @cached_property
    def udmax(self) -> HypothesisTest | None:
        return one_more.udmax([res._fit for res in self._structural]) if self._structural else None

    def _shown(self, form: str) -> tuple[list[str], list[str]]:
        """The tables, by the method of a DataFrame that `form` names, and the lines below them."""
        tables = [getattr(self.table, form)(formatters={"pvalue": _pvalue_text}, na_rep="")]
        if len(places := getattr(self, "breaks", pd.DataFrame())):  # older pickles have none
            tables.append(getattr(places, form)(na_rep="").replace("NaT", "   "))
        lines = []
        if test := self.udmax:
            lines.append(f"UDmax: {test.statistic:.4g}, p-value {_pvalue_text(test.pvalue)}")
        is_last = self.n_breaks == self.table.index[-1]
        lines.append(f"Chosen: {self.n_breaks}" + ", the most that were tried" * is_last)
        return tables, lines

    def __repr__(self) -> str:
        tables, lines = self._shown("to_string")
        return "\n\n".join(tables + lines)

    def _repr_html_(self) -> str:
        tables, lines = self._shown("to_html")
        return "\n".join(tables + [f"<p>{html.escape(line)}</p>" for line in lines])


def _switching_terms(formula: str, switching: Any) -> list[list[str]]:
    """The factors of each term that switches. The intercept has none."""
    terms = [
        term
        for term in split_formula(formula, "formula")[1]
        if not any(callee(parse_code(code)) == "offset" for code in term)
    ]
    given = [switching] if isinstance(switching, str) else switching
    if not pd.api.types.is_list_like(given) or not len(given := list(given)) or not terms:
        raise FormulaError(
            f"`switching` must be 'all', or list some of the formula's terms; got {switching!r}."
        )
    if isinstance(switching, str) and switching == "all":
        return terms
    known, chosen = {frozenset(term): term for term in terms}, set()
    for name in map(str, given):
        text = "1" if name in ("Intercept", "const") and frozenset([name]) not in known else name
        own = split_formula(f"y ~ 0 + {text}", "formula")[1] if text.strip() else []
        if not own or not known.keys() >= set(map(frozenset, own)):
            names = [":".join(term) or "Intercept" for term in terms]
            match = suggestion(name, [*names, "all"])
            raise FormulaError(
                f"`switching` names {name!r}, which is not among the formula's terms {names}."
                + (f" Did you mean {match!r}?" if match else "")
            )
        chosen |= set(map(frozenset, own))
    return [term for term in terms if frozenset(term) in chosen]


class _Candidates:
    """The models with 0, 1, 2, ... breaks. Each break multiplies each of `terms`."""

    def __init__(
        self, formula: str, frame: pd.DataFrame, along: str, term: str, terms: list[list[str]]
    ) -> None:
        self.formula, self.frame, self.along = formula, frame, along
        self.term, self.terms, self.stem = term, terms, "theta"
        while self.stem + "1" in formula or any(
            str(c).startswith(self.stem) for c in frame.columns
        ):
            self.stem += "_"

    def names(self, count: int) -> list[str]:
        return [f"{self.stem}{i + 1}" for i in range(count)]

    def _text(self, count: int) -> str:
        column = self.along if self.along.isidentifier() else f"Q({self.along!r})"
        breaks = [f"{self.term}({column}, {name})" for name in self.names(count)]
        parts = [self.formula, *(":".join([*term, one]) for one in breaks for term in self.terms)]
        if not count and self.frame[self.along].isna().any():  # every model must have the same rows
            parts.append(f"offset(0 * step({column}, 0))")
        return " + ".join(parts)

    def models(self, most: int, options: Mapping[str, Any]) -> Iterator[Any]:
        """As many as the rows have room for."""
        kind = model_class(options)
        for count in range(most + 1):
            own = {k: v for k, v in options.items() if count or k not in ("trim", "min_obs")}
            for key in (key for key in ("bounds", "start") if hasattr(own.get(key), "items")):
                absent = set(self.names(most)[count:])
                own[key] = {name: v for name, v in own[key].items() if name not in absent}
            if isinstance(
                own.get("random"), (list, tuple)
            ):  # a break's term, once the model has it
                later = re.compile(rf"\b({'|'.join(self.names(most + 1)[count:])})\b")
                own["random"] = [name for name in own["random"] if not later.search(str(name))]
            try:
                model = kind.from_formula(self._text(count), self.frame, **own)
            except _NO_ROOM:
                if count < 2:
                    raise
                return
            if count > 1 and model.df_resid < max(_LEAST_DF, _LEAST_DF_SHARE * model.nobs):
                return
            yield model


@user_call
def _solve_together(models: Sequence[Any]) -> None:
    """Give the models of several steps their minima from one pass, if they can be had so."""
    plain = [model for model in models if not model._setup.design.whitener.has_unknown_psi]
    if several := [model for model in plain if model._setup.design.n_theta > 1]:
        problems = [LeastSquares(model._setup.design) for model in several]
        for model, steps in zip(several, exact_steps(problems)):
            if steps is not None:
                model._profile = model._pilot = StepProfile(steps)


def _criteria(res: Any) -> dict[str, Any]:
    name = next((name for name in ("deviance", "llnull") if hasattr(res, name)), "ssr")
    name = name.replace("llnull", "llf")
    misfit, size = -2 * res.llf, res._count
    if name == "ssr" and res._fit.is_known:  # `llf` estimates the variance, as OLS's does
        misfit, size = res.ssr / res._fit.variance, len(res.params)
    return {
        name: getattr(res, name),
        "df_resid": res.df_resid,
        "aic": misfit + 2 * size,
        "bic": misfit + np.log(res._sample_size) * size,
        "is_proven": res.is_proven,
    }


def _at_one_scale(table: pd.DataFrame, largest: Any) -> None:
    """A quasi-likelihood compares only at a common scale, which is that of the largest model."""
    if not largest._fit.is_known and not largest._fit.is_exact:
        misfit, size = table["deviance"] / largest.scale, largest.nobs - table["df_resid"]
        table["aic"], table["bic"] = misfit + 2 * size, misfit + np.log(largest.nobs) * size


def _pvalue(smaller: Any, larger: Any, name: str, is_structural: bool) -> float:
    """Of the test that the larger fit's last break is not needed."""
    if is_structural and one_more.applies(larger._fit):
        return one_more.one_more_step(smaller._fit, larger._fit).pvalue
    if larger._fit.is_robust:
        return larger.test_term(name, "bootstrap").pvalue
    is_step = larger._fit.design.space.jumps[-1]
    return larger.test_term(name, **({"reps": _REPS} if is_step else {})).pvalue


def _places(fits: Sequence[Any], names: Sequence[str]) -> pd.DataFrame:
    rows = [res.params[names[:count]] for count, res in enumerate(fits) if count]
    frame = pd.DataFrame(rows, pd.RangeIndex(1, len(fits), name="n_breaks"))
    for name, zone in fits[-1]._fit.setup.date_zones.items():
        if name in frame:
            frame[name] = dates.to_dates(frame[name], zone)
    return frame


def select_breaks(
    formula: str,
    data: Any,
    along: str,
    max_breaks: int = 5,
    criterion: str = "bic",
    *,
    term: str | None = None,
    switching: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    cov_type: str = "nonrobust",
    cov_kwds: Mapping[str, Any] | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> BreakSelection:
    """Add breaks ``theta1``, ``theta2``, ... to a formula, and choose how many to keep.

    Intervals from the chosen fit take its number of breaks as known.

    Parameters
    ----------
    formula : str
        The model without breaks, such as ``"y ~ x + z"``.
    data : frame
    along : str
        The column in which the breaks lie.
    max_breaks : int
        Fewer are tried if the rows leave no room, or no error to judge by.
    criterion : {"bic", "aic", "sequential"}
        ``"sequential"`` adds breaks while the test for one more rejects at `alpha`.
    term : {"hinge", "step"}, optional
        By default ``"hinge"``, or with `switching` ``"step"``.
    switching : "all" or list of str, optional
        The terms whose coefficients change at each step, such as ``["Intercept", "x"]``. The table
        then has every number of breaks and its test, whatever the criterion. Without it, a step
        shifts only the level.
    alpha : float
        The level of the sequential tests.
    cov_type, cov_kwds
        As for `SemilinearModel.fit`. With a robust one, the tests use the wild bootstrap.
    eval_env : int or mapping
        As for `SemilinearModel.from_formula`.
    **options
        As for `SemilinearModel.from_formula`, such as `trim` and `weights`. Bai and Perron's usual
        choice is ``trim=0.15``; by default a regime needs only as many rows as it has coefficients.
        With a `family` the models are a `SemilinearGLM`'s, and take its `exposure`, `offset` and
        `scale`; an estimated scale is that of the largest model. An estimated alpha is each
        model's own, so compare their criteria and not their deviances. With a `status` they are
        Cox's. Otherwise `norm`, `quantile` or `M` choose the loss. `inference` goes to each fit.

    Returns
    -------
    BreakSelection

    Notes
    -----
    If every coefficient switches and the errors are independent, one pass of a dynamic program
    gives the best steps for every number of them, and ``is_proven`` is true. Otherwise more than
    two steps are found by a search.

    With `switching`, the test of k steps against k + 1 keeps the k where they are, and takes the
    greatest F over the places left for one more. Its law is simulated on the model's own columns.
    A p-value below 0.0005 is Bonferroni's bound.

    References
    ----------
    The manual of the R package mbreaks, "Sequential Sup F tests". It describes the test of Bai and
    Perron (1998).

    The manual of the R package strucchange, "Dating Breaks". It describes the dynamic program of
    Bai and Perron (2003).

    Examples
    --------
    >>> from sm_nlci import datasets, select_breaks
    >>> select_breaks("y ~ x", datasets.load("renal_a"), "x", criterion="sequential").n_breaks
    1
    >>> from statsmodels.datasets import nile
    >>> flow = nile.load_pandas().data
    >>> found = select_breaks("volume ~ 1", flow, "year", switching="all", trim=0.15)
    >>> found.n_breaks, found.breaks.loc[2].dropna().tolist()
    (1, [1898.0, 1953.0])
    """
    check_choice(criterion, ("bic", "aic", "sequential"), "criterion")
    fitting = {name: options.pop(name) for name in _FIT_OPTIONS if name in options}
    for name in fitting.keys() & ({"norm", "quantile", "M"} if "family" in options else {"scale"}):
        raise NotApplicableError(f"`{name}` goes only with{'out' * (name != 'scale')} a `family`.")
    is_structural = switching is not None
    term = ("step" if is_structural else "hinge") if term is None else term
    if check_choice(term, ("hinge", "step"), "term") == "hinge" and is_structural:
        raise ValueError(
            "`switching` needs term='step': a hinge changes only the slope in `along`."
        )
    alpha, frame, scope = check_alpha(alpha), as_frame(data), _calling_scope(eval_env)
    if along not in frame.columns:
        raise DataError(f"`along`: {no_such_column(along, frame.columns)}")
    terms = _switching_terms(formula, switching) if is_structural else [[]]
    candidates, most = (
        _Candidates(formula, frame, along, term, terms),
        check_count(max_breaks, "max_breaks", 0),
    )
    models: Any = candidates.models(most, options | {"eval_env": scope})
    if is_structural or term == "step" and criterion != "sequential":
        _solve_together(models := list(models))
    fits: list[Any] = []
    rows = []
    for count, model in enumerate(models):
        try:
            with muted(FitWarning):  # only the chosen fit's faults concern the user
                fits.append(res := model.fit(cov_type=cov_type, cov_kwds=cov_kwds, **fitting))
        except _NO_ROOM:
            if count < 2:
                raise
            break
        rows.append(row := _criteria(res))
        if is_structural or criterion == "sequential":
            name = f"{candidates.stem}{count}"
            row["pvalue"] = _pvalue(fits[-2], res, name, is_structural) if count else np.nan
        if res._fit.is_exact or not is_structural and row.get("pvalue", 0) > alpha:
            break
    table = pd.DataFrame(rows).rename_axis("n_breaks")
    if "deviance" in table:
        _at_one_scale(table, fits[-1])
    if criterion == "sequential":
        chosen = int(np.argmax(np.r_[table["pvalue"].iloc[1:] > alpha, True]))
    else:
        chosen = int(table[criterion].idxmin())
    for message in fit_warnings(fit := fits[chosen]._fit, user_call(check_fit)(fit)):
        warn(message, FitWarning)
    fits[chosen]._results._options = fit.options = replace(fit.options, is_selected=True)
    places = _places(fits, candidates.names(len(fits)))
    return BreakSelection(table, chosen, fits[chosen], places, fits if is_structural else ())
