"""Lay out the summary of a fit, and that of its curvature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.formats import format_interval, format_value
from ..design.errors.variance import FITTED
from ..design.response.family import Family
from ..inference.diagnostics.curvature import CurvatureMeasures
from ..inference.summary import statistics_of
from .notes import Report
from .text import Block, Summary, Summary2, method_label

_TITLE = "Semilinear Regression Results"
_UNCENTRED = "R-squared (uncentered)"
_TEST_LABELS = {"davies": "Davies' bound", "exact": "simulated", "bootstrap": "bootstrap"}
# What a slim summary leaves out of its first table.
_DETAILS = {"Method", "Df Residuals", "Df Model", "Log-Likelihood", "AIC", "BIC"}
_RESIDUAL_ROWS = (
    {"Omnibus": "omnibus", "Durbin-Watson": "durbin_watson"},
    {"Prob(Omnibus)": "omnibus_pvalue", "Jarque-Bera (JB)": "jarque_bera"},
    {"Skew": "skew", "Prob(JB)": "jarque_bera_pvalue"},
    {"Kurtosis": "kurtosis"},
)


def _number(value: float, decimals: int = 4) -> str:
    if np.isnan(value):
        return "n/a"
    is_plain = value == 0 or 10.0 ** (2 - decimals) <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if is_plain else f"{value:.4g}"


def _goodness_of_fit(results: Any) -> dict[str, str]:
    if hasattr(results, "n_events"):
        return {
            "No. Events": f"{results.n_events:.7g}",
            "Null Log-Likelihood": f"{results.llnull:.5g}",
        }
    if results._options.huber:
        return {"Robust Scale": f"{results.scale:.5g}"}
    if hasattr(results, "deviance"):
        return {
            "Deviance": f"{results.deviance:.5g}",
            "Null Deviance": f"{results.null_deviance:.5g}",
            "Pearson chi2": f"{results.pearson_chi2:.5g}",
            "Scale": f"{results.scale:.5g}",
        }
    if hasattr(results, "check_loss"):
        return {"Check Loss": f"{results.check_loss:.5g}"}
    return {
        "R-squared" if results.k_constant else _UNCENTRED: f"{results.rsquared:.3f}",
        "Adj. R-squared": f"{results.rsquared_adj:.3f}",
        "Residual Std. Err.": f"{np.sqrt(results.mse_resid):.4g}",
    }


def _likelihood(results: Any) -> dict[str, str]:
    found = {"Log-Likelihood": results.llf}
    if not getattr(results, "_is_quasi", False):
        found |= {"AIC": results.aic, "BIC": results.bic}
    return {name: f"{value:.5g}" for name, value in found.items()}


class Content(NamedTuple):
    """`estimates` has the columns params, bse, tvalues and pvalues.

    `labels` holds what to print for each parameter's name.
    """

    formula: str
    left: Mapping[str, Any]
    right: Mapping[str, Any]
    estimates: pd.DataFrame
    use_t: bool
    report: Report
    labels: Mapping[str, str]
    title: str = _TITLE
    slim: bool = False
    errors: Mapping[str, float] = {}
    df: float = np.inf

    @classmethod
    def of(cls, results: Any, report: Report) -> Content:
        left = {
            "Dep. Variable": results.model.endog_names,
            "Model": "Semilinear",
            "Method": results._options.loss.label,
            "No. Observations": int(results.nobs),
            "Df Residuals": int(results.df_resid),
            "Df Model": int(results.df_model),
            "Covariance Type": results.cov_type,
        }
        right = _goodness_of_fit(results) | _likelihood(results)
        right["Optimum"] = "proven" if results.is_proven else "searched"
        if family := results._options.family:
            link = Family.from_plain(*family).link.label
            left = {**left, "Model": f"GLM, {family[0]}", "Link Function": link}
        if results._options.ties:
            left["Model"] = "Cox"
        if hasattr(results, "alpha"):
            right["Alpha"] = f"{results.alpha:.5g}"
        errors = results._errors
        if errors:
            is_pseudo = any(FITTED in name for name in errors.get("variance", ()))
            left["Method"] = "Pseudo-Likelihood" if is_pseudo else "Maximum Likelihood"
        if hasattr(results, "rho"):
            right["AR(1) rho"] = f"{results.rho:.4f}"
        if "units" in errors:
            left["No. Units"] = len(errors["units"])
        wald, pvalues = results._wald
        columns = {
            "params": results.params,
            "bse": results.bse,
            "tvalues": wald,
            "pvalues": pvalues,
        }
        table = pd.DataFrame(columns, index=results.model.exog_names)
        labels = {name: name for name in table.index}
        content = cls(
            results.model.formula or "", left, right, table, results.use_t, report, labels
        )
        df = results.df_resid_inference if results.use_t else np.inf
        return content._replace(errors=errors.get("params", {}), df=df)

    def styled(self, yname: Any, xname: Any, title: Any, slim: bool = False) -> Content:
        """With the options of statsmodels' summaries; None keeps the default."""
        labels = self.labels
        if xname is not None:
            given = [xname] if isinstance(xname, str) or not np.iterable(xname) else list(xname)
            if len(given) != len(labels):
                raise ValueError(
                    f"`xname` needs a name for each of the {len(labels)} parameters, "
                    f"{list(labels)}; got {len(given)}."
                )
            labels = dict(zip(labels, map(str, given)))
        left = self.left if yname is None else {**self.left, "Dep. Variable": yname}
        title = self.title if title is None else str(title)
        return self._replace(left=left, labels=labels, title=title, slim=slim)

    def header(self) -> Block:
        hidden = _DETAILS if self.slim else ()
        sides = (
            [[f"{key}:", str(value)] for key, value in side.items() if key not in hidden]
            for side in (self.left, self.right)
        )
        return Block([a + b for a, b in zip_longest(*sides, fillvalue=["", ""])], None, self.title)

    def residual_tests(self) -> Block | None:
        if (found := self.report.residual_tests) is None or self.slim:
            return None

        def pair(label: str, key: str) -> list[str]:
            form = ".3g" if key == "jarque_bera_pvalue" else ".3f"
            return [f"{label}:", format(found[key], form) if key in found else "n/a"]

        rows = [[cell for item in row.items() for cell in pair(*item)] for row in _RESIDUAL_ROWS]
        return Block([row + [""] * (len(rows[0]) - len(row)) for row in rows])

    def coefficients(self, headers: Sequence[str]) -> pd.DataFrame:
        alpha, ends = self.report.alpha, self.report.coefficients
        frame = self.estimates.loc[list(ends)].set_axis(list(headers), axis=1)
        if self.report.pvalues:
            frame[headers[-1]] = pd.Series(self.report.pvalues)
            coef, _, wald, pvalues = frame.to_numpy().T
            wald = np.copysign(np.nan_to_num(wald, posinf=np.inf, neginf=-np.inf), coef)
            frame[headers[-2]] = statistics_of(pvalues, wald, self.df)
        frame[[f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]] = np.reshape(list(ends.values()), (-1, 2))
        return frame.rename(index=self.labels)

    def nonlinear(self) -> Block | None:
        report = self.report
        methods = list(
            dict.fromkeys(method for ends in report.nonlinear.values() for method in ends)
        )
        rows = []
        for name, ends in report.nonlinear.items():
            estimate, error = self.estimates.loc[name, ["params", "bse"]]
            zone = report.zones.get(name)
            finite = [e for pair in ends.values() for e in pair if np.isfinite(e)]
            width = np.ptp(finite) if len(finite) > 1 else np.inf
            open_ends = report.open_ends.get(name, {})
            cells = [
                format_interval(ends[m][0], ends[m][1], zone, width, open_ends.get(m, ()))
                if m in ends
                else "n/a"
                for m in methods
            ]
            unit = " days" if zone is not None and np.isfinite(error) else ""
            spread = "n/a" if np.isnan(error) else f"{error:.4g}{unit}"
            value = format_value(estimate, zone, width)
            rows.append([self.labels[name], value, spread, *(" " + cell for cell in cells)])
        headers = ["estimate", "std err", *map(method_label, methods)]
        title = f"Nonlinear parameters, with {100 * (1 - report.alpha):g}% intervals"
        return Block(rows, headers, title) if rows else None

    def error_model(self) -> Block | None:
        """AR(1) alone has its rho in the first table."""
        if set(self.errors) <= {"rho", "sigma"}:
            return None
        rows = [[name, f"{value:.5g}"] for name, value in self.errors.items()]
        return Block(rows, ["estimate"], "Error model")

    def lines(self) -> list[str]:
        report, lines = self.report, [f"Formula: {self.formula}"] if self.formula else []
        for name, (method, statistic, pvalue) in report.tests.items():
            size = "max |t|" if method == "davies" else "root of max F"
            group = [self.labels[one] for one in report.alike.get(name, [name])]
            count = len(group)
            subject = f"{count} breaks against {count - 1}" if count > 1 else "a break"
            lines.append(
                f"Test for {subject} ({', '.join(group)}): {size} = {statistic:.4g}, "
                f"p = {pvalue:.3g} ({_TEST_LABELS[method]})"
            )
        notes = list(report.notes)
        if report.coefficients and report.pvalues is None:  # as saved in format 1
            notes.insert(0, f"The coefficients' intervals are {report.method} intervals.")
        if _UNCENTRED in self.right:
            notes.append(
                "This model cannot fit a constant, so R-squared compares it with zero, and not "
                "with the mean."
            )
        return (
            [*lines, "", "Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))]
            if notes
            else lines
        )

    def blocks(self) -> list[Block]:
        letter = "t" if self.use_t else "z"
        frame = self.coefficients(["coef", "std err", letter, f"P>|{letter}|"])
        rows = [
            [
                name,
                _number(coef),
                _number(error, 3),
                _number(t, 3) if abs(t) >= 1 else f"{t:.3f}",
                f"{p:.3f}",
                _number(low, 3),
                _number(high, 3),
            ]
            for name, coef, error, t, p, low, high in frame.itertuples()
        ]
        for place, name in reversed(list(enumerate(self.report.coefficients, 1))):
            rows[place:place] = [
                ["  or", "", "", "", "", _number(low, 3), _number(high, 3)]
                for low, high in self.report.other_pieces.get(name, ())
            ]
        blocks = [
            self.header(),
            Block(rows, list(frame.columns)) if rows else None,
            self.nonlinear(),
            self.error_model(),
            self.residual_tests(),
        ]
        return [block for block in blocks if block is not None]

    def summary(self) -> Summary:
        return Summary(self.blocks(), self.lines())

    def summary2(self, float_format: str) -> Summary2:
        letter = "t" if self.use_t else "z"
        frames = [self.coefficients(["Coef.", "Std.Err.", letter, f"P>|{letter}|"])]
        for block in filter(None, (self.nonlinear(), self.error_model())):
            frames.append(
                pd.DataFrame(
                    [row[1:] for row in block.rows], [row[0] for row in block.rows], block.headers
                )
            )
        return Summary2(self.blocks(), self.lines(), [f for f in frames if len(f)], float_format)


def curvature_summary(measures: CurvatureMeasures) -> Summary:
    def row(label: str, *values: float) -> list[str]:
        return [label, *(f"{value:.4f}" for value in values)]

    rows = [
        row("maximum", measures.parameter_effects, measures.intrinsic, measures.guide),
        row(
            "root mean square",
            measures.rms_parameter_effects,
            measures.rms_intrinsic,
            measures.guide,
        ),
        *(
            row(f"{name} alone", *values, measures.subset_guide)
            for name, *values in measures.subset.itertuples()
        ),
    ]
    ratios = measures.axis_ratios
    lines = [f"Axis ratios run from {ratios.min():.4f} to {ratios.max():.4f}."]
    if measures.parameter_effects > measures.guide:
        lines.append(
            "Parameter-effects curvature is above the guide: Wald intervals and regions are "
            "unreliable in these parameters. Use profile sets, or another parameterisation."
        )
    else:
        lines.append("Parameter-effects curvature is below the guide: a Wald region is adequate.")
    if measures.intrinsic > measures.guide:
        lines.append(
            "Intrinsic curvature is above the guide: no parameterisation helps, and profile sets "
            "may miss their level too. Check them with method='bootstrap'."
        )
    else:
        lines.append(
            "Intrinsic curvature is below the guide: profile sets should hold their level."
        )
    total = np.hypot(measures.subset["parameter_effects"], measures.subset["intrinsic"])
    if len(doubtful := total.index[total > measures.subset_guide]):
        lines.append(f"Wald intervals may mislead for {', '.join(doubtful)}.")
    title = f"Curvature, with guides for {100 * (1 - measures.alpha):g}% confidence"
    return Summary([Block(rows, ["parameter effects", "intrinsic", "guide"], title)], lines)
