"""Choose the number of breaks."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .data.table import as_frame, no_such_column
from .display.notes import fit_warnings
from .exceptions import DataError, FitWarning, FormulaError, IdentificationError, warn
from .inference.diagnostics.checks import check_fit
from .inference.options import check_alpha, check_choice, check_count, user_call
from .model import SemilinearModel, _calling_scope


@dataclass(frozen=True, repr=False, eq=False)
class BreakSelection:
    """What `select_breaks` compared, and what it chose.

    Attributes
    ----------
    table : DataFrame
        By number of breaks: ``ssr``, ``df_resid``, ``aic``, ``bic``, ``is_proven`` and, for
        sequential tests, the ``pvalue`` against one break fewer.
    n_breaks : int
    results : SemilinearResults
        The fit with that many breaks.

    Examples
    --------
    >>> from sm_nlci import datasets, select_breaks
    >>> select_breaks("y ~ x", datasets.load("renal_b"), "x", max_breaks=1).table.shape
    (2, 5)
    """

    table: pd.DataFrame
    n_breaks: int
    results: Any

    def __repr__(self) -> str:
        is_last = self.n_breaks == self.table.index[-1]
        return f"{self.table}\n\nChosen: {self.n_breaks}" + ", the most that were tried" * is_last


def select_breaks(
    formula: str,
    data: Any,
    along: str,
    max_breaks: int = 5,
    criterion: str = "bic",
    *,
    term: str = "hinge",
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
    term : {"hinge", "step"}
    cov_type, cov_kwds
        As for `SemilinearModel.fit`. With a robust one, the tests use the wild bootstrap.
    **options
        As for `SemilinearModel.from_formula`, such as `trim` and `weights`.

    Examples
    --------
    >>> from sm_nlci import datasets, select_breaks
    >>> select_breaks("y ~ x", datasets.load("renal_a"), "x", criterion="sequential").n_breaks
    1
    """
    check_choice(criterion, ("bic", "aic", "sequential"), "criterion")
    check_choice(term, ("hinge", "step"), "term")
    alpha, frame, scope = check_alpha(alpha), as_frame(data), _calling_scope(eval_env)
    if along not in frame.columns:
        raise DataError(f"`along`: {no_such_column(along, frame.columns)}")
    column = along if along.isidentifier() else f"Q({along!r})"
    stem = "theta"
    while stem + "1" in formula or any(str(name).startswith(stem) for name in frame.columns):
        stem += "_"
    fits: list[Any] = []
    rows = []
    for count in range(check_count(max_breaks, "max_breaks", 0) + 1):
        text = " + ".join([formula, *(f"{term}({column}, {stem}{i + 1})" for i in range(count))])
        own = {k: v for k, v in options.items() if count or k not in ("trim", "min_obs")}
        if not count and frame[along].isna().any():  # every model must have the same rows
            text += f" + offset(0 * step({column}, 0))"
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                res = SemilinearModel.from_formula(text, frame, eval_env=scope, **own).fit(
                    cov_type, cov_kwds
                )
        except (DataError, FormulaError, IdentificationError):
            if count < 2:
                raise
            break
        # With almost no residual left, any criterion would choose the largest model.
        if count > 1 and res.df_resid < max(3, res.nobs / 3):
            break
        fits.append(res)
        rows.append(
            {name: getattr(res, name) for name in ("ssr", "df_resid", "aic", "bic", "is_proven")}
        )
        if res._fit.is_known:  # the results' own criteria estimate the variance, as OLS's do
            misfit, size = res.ssr / res._fit.variance, len(res.params)
            rows[-1] |= {"aic": misfit + 2 * size, "bic": misfit + np.log(res.nobs) * size}
        if criterion == "sequential":
            rows[-1]["pvalue"] = _one_more(res, f"{stem}{count}", term) if count else np.nan
        if rows[-1].get("pvalue", 0) > alpha or res._fit.is_exact:
            break
    table = pd.DataFrame(rows).rename_axis("n_breaks")
    if criterion == "sequential":
        chosen = len(table) - 1 - bool(table["pvalue"].iloc[-1] > alpha)
    else:
        chosen = int(table[criterion].idxmin())
    for message in fit_warnings(fit := fits[chosen]._fit, user_call(check_fit)(fit)):
        warn(message, FitWarning)
    return BreakSelection(table, chosen, fits[chosen])


def _one_more(res: Any, name: str, term: str) -> float:
    if res._fit.is_robust:
        return res.test_term(name, "bootstrap").pvalue
    return (
        res.test_term(name) if term == "hinge" else res.test_term(name, "exact", reps=1999)
    ).pvalue
