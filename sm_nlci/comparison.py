"""Fits side by side, for a paper."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .data.formats import format_interval, format_value
from .data.table import suggestion
from .display.paper import ResultsTable
from .display.text import STARRED
from .inference.options import check_alpha, check_choice, check_count
from .results import SemilinearResults


class _Column(NamedTuple):
    """Each parameter has two cells: its estimate, and below it an error or an interval."""

    coefficients: dict[str, tuple[str, str]]
    nonlinear: dict[str, tuple[str, str]]
    statistics: dict[str, str]
    method: str = "wald"


def _number(value: float, digits: int) -> str:
    is_plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if is_plain else f"{value:.{digits}g}"


def _coefficient(
    value: float, pvalue: float, spread: Sequence[float], digits: int
) -> tuple[str, str]:
    """`spread` is a standard error, or the two ends of an interval."""
    text = ", ".join(_number(one, digits) for one in spread)
    stars = "*" * sum(pvalue < level for level in STARRED)
    return _number(value, digits) + stars, f"({text})" if len(spread) == 1 else f"[{text}]"


def _shared_statistics(res: Any, digits: int) -> dict[str, str]:
    found = {"Response": str(res.model.endog_names)}
    groups = (getattr(res, "cov_kwds", None) or {}).get("groups")
    if groups is not None and str(res.cov_type).startswith("cluster"):
        columns = np.reshape(np.asarray(groups), (len(groups), -1)).T
        found["Clusters"] = ", ".join(str(len(set(column.tolist()))) for column in columns)
    found["n"] = f"{int(res.nobs):,}"
    for label, name in (("R²", "rsquared"), ("Within R²", "rsquared_within")):
        if np.isfinite(value := getattr(res, name, np.nan)):
            found[label] = f"{value:.{digits}f}"
    return found


def _foreign_column(res: Any, alpha: float, digits: int, by_interval: bool) -> _Column:
    if not all(hasattr(res, name) for name in ("params", "bse", "pvalues", "conf_int", "nobs")):
        raise ValueError(f"results_table takes fitted results; got {type(res).__name__}.")
    if np.ndim(res.params) != 1:
        raise ValueError("results_table takes fits of one equation each.")
    names = list(getattr(res.params, "index", res.model.exog_names))
    spreads = np.asarray(res.conf_int(alpha) if by_interval else np.c_[res.bse])
    rows = zip(names, np.asarray(res.params), np.asarray(res.pvalues), spreads)
    cells = {str(name): _coefficient(*own, digits) for name, *own in rows}  # type: ignore[call-arg]
    family = getattr(res.model, "family", res.model)
    kind = {"Model": type(family).__name__}
    return _Column(cells, {}, kind | _shared_statistics(res, digits))


def _own_column(res: SemilinearResults, alpha: float, digits: int, by_interval: bool) -> _Column:
    content = res._content(alpha, None, {})
    report, estimates = content.report, content.estimates
    coefficients = {}
    for name, ends in report.coefficients.items():
        value, error, _, wald = estimates.loc[name]
        pvalue = (report.pvalues or {}).get(name, wald)
        others = np.ravel(report.other_pieces.get(name, []))
        cells = _coefficient(value, pvalue, ends if by_interval else [error], digits)
        if by_interval and len(others):
            beyond = _coefficient(value, pvalue, [others.min(), others.max()], digits)[1]
            cells = cells[0], f"{cells[1]} or {beyond}"
        coefficients[name] = cells
    nonlinear = {}
    for name, sets in report.nonlinear.items():
        value, zone = estimates.params[name], report.zones.get(name)
        method = report.method if report.method in sets else next(iter(sets), "")
        low, high = sets.get(method, (np.nan, np.nan))
        width = high - low if high > low else np.inf
        open_ends = report.open_ends.get(name, {}).get(method, ())
        below = format_interval(low, high, zone, width, open_ends) if method else "n/a"
        nonlinear[name] = format_value(value, zone, width), below
    options = res._options
    kind = options.family[0] if options.family else str(content.left["Method"])
    kind = "Cox" if options.ties else kind
    statistics = {"Model": "Control Function" if res._estimates.first_stage else kind}
    for name, (_, _, pvalue) in report.tests.items():
        least = 10.0**-digits
        shown = f"< {least:.{digits}f}" if pvalue < least else f"{pvalue:.{digits}f}"
        statistics[f"Test for a break ({', '.join(report.alike.get(name, [name]))}), p"] = shown
    if absorbed := res.model._spec.absorbed:
        statistics["Absorbed effects"] = ", ".join(absorbed)
    if res.cov_type.startswith("cluster") and "groups" not in res.cov_kwds:  # its data were removed
        statistics["Clusters"] = str(res.df_resid_inference + 1)
    return _Column(
        coefficients, nonlinear, statistics | _shared_statistics(res, digits), report.method
    )


def _chosen(names: list[str], keep: Any, drop: Any, rename: Mapping[str, str]) -> list[str]:
    keep, drop = ([own] if isinstance(own, str) else own for own in (keep, drop))
    for name in (name for name in [*(keep or ()), *(drop or ()), *rename] if name not in names):
        match = suggestion(str(name), names)
        hint = f"Did you mean {match!r}?" if match else f"They have {names}."
        raise ValueError(f"No fit has a parameter {name!r}. {hint}")
    return [name for name in (names if keep is None else keep) if name not in (drop or ())]


def results_table(
    fits: Mapping[str, Any] | Iterable[Any],
    *,
    rename: Mapping[str, str] | None = None,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    below: str = "interval",
    alpha: float = 0.05,
    digits: int = 3,
) -> ResultsTable:
    """Fits side by side, as text, LaTeX or HTML.

    Parameters
    ----------
    fits : list of results, or a mapping from headings to them
        Results of statsmodels, such as those of OLS and GLM, may be among them.
    rename : mapping, optional
        Labels for some parameters. Those of different fits that get one label share a row.
    keep, drop : list of str, optional
        The only parameters to show, in that order; or those to leave out.
    below : {"interval", "se"}
        What stands below a coefficient. A nonlinear parameter always shows its interval.
    alpha : float
        One less the confidence level.
    digits : int
        The decimals of coefficients and statistics.

    Returns
    -------
    ResultsTable

    Notes
    -----
    Stars and intervals are those of each fit's summary. A nonlinear parameter gets no stars, since
    zero is seldom a value of interest. Its interval holds the outer ends of its set.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, datasets, results_table
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> "7.450***" in str(results_table({"Kink": res}, rename={"theta": "Break"}))
    True
    """
    if hasattr(fits, "params"):
        fits = [fits]
    named = fits if isinstance(fits, Mapping) else {f"({j})": f for j, f in enumerate(fits, 1)}
    if not named:
        raise ValueError("results_table needs at least one fit.")
    by_interval = check_choice(below, ("interval", "se"), "below") == "interval"
    options = check_alpha(alpha), check_count(digits, "digits"), by_interval
    columns = []
    for res in named.values():
        own: Any = getattr(res, "_results", res)
        is_own = isinstance(own, SemilinearResults)
        columns.append(_own_column(own, *options) if is_own else _foreign_column(res, *options))
    labels = dict(rename or {})
    names = [name for part in (0, 1) for column in columns for name in column[part]]
    rows: dict[str, list[tuple[str, str]]] = {}
    for name in _chosen(list(dict.fromkeys(names)), keep, drop, labels):
        row = rows.setdefault(label := str(labels.get(name, name)), [("", "")] * len(columns))
        for j, column in enumerate(columns):
            if cells := column.coefficients.get(name) or column.nonlinear.get(name):
                if row[j][0]:
                    raise ValueError(
                        f"`rename` gives two parameters of one fit the label {label!r}."
                    )
                row[j] = cells
    body = []
    for label, row in rows.items():
        body += [[label, *(cells[0] for cells in row)], ["", *(cells[1] for cells in row)]]
    last = ["Response", "Model", "Absorbed effects", "Clusters", "n", "R²", "Within R²"]
    kinds = dict.fromkeys(name for column in columns for name in column.statistics)
    order = sorted(kinds, key=lambda name: last.index(name) if name in last else -1)
    foot = [[name, *(column.statistics.get(name, "") for column in columns)] for name in order]
    foot.append(["Inference", *(column.method.replace("wald", "Wald") for column in columns)])
    note = f"{100 * (1 - alpha):g}% intervals in brackets" + "; standard errors in parentheses" * (
        not by_interval
    )
    stars = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(STARRED, 1))
    return ResultsTable(["", *map(str, named)], body, foot, f"{note}. {stars}.")
