"""The notes on what the intervals assume of the errors. Each names the argument that cures it."""

from __future__ import annotations

from collections.abc import Iterator

from ..inference.diagnostics.assumptions import (
    AlikeWithinGroups,
    NotNormal,
    UnevenSpread,
    first_fault,
)
from ..inference.diagnostics.serial import SerialCorrelation, may_be_random_walk, rho_beyond_lags
from ..inference.fitted_model import FittedModel


def _takes_error_model(fit: FittedModel) -> bool:
    has_formula = fit.setup.spec.kind != "basis"
    return (
        fit.loss.takes_projections
        and not fit.design.response
        and has_formula
        and not fit.instruments
    )


def _takes_sandwich(fit: FittedModel) -> bool:
    return fit.loss.has_sandwich and not (fit.errors and fit.errors.is_profiled)


def _cures(fit: FittedModel, model: str, cov_type: str) -> str:
    """Those of an error model and a robust covariance that this fit can take."""
    cures = [model] * _takes_error_model(fit) + [f"cov_type={cov_type!r}"] * _takes_sandwich(fit)
    in_place = ", in place of the known scale" * fit.is_known
    return (" or ".join(cures) or f"least squares and {model}") + in_place


def _serial_note(fit: FittedModel, found: SerialCorrelation) -> str:
    order = fit.setup.inputs.structure.order
    is_by_unit = found.is_panel or fit.loss.quantile is not None
    cure = _cures(fit, f"ar={order + 1}", "cluster" if is_by_unit else "HAC")
    if found.is_panel and not fit.setup.inputs.structure.groups:
        cure = "cov_type='cluster'"
    elif not found.is_panel and fit.loss.quantile is not None:
        cure += ", with stretches of time as the groups"
    elif found.order == "row order" and not found.is_panel and _takes_sandwich(fit):
        cure += "; or 'cluster', if neighbouring rows belong to one unit"
    if not found.is_in_order:
        cure += ", after sorting the rows or with `time`"
    return (
        f"The residuals are correlated in {found.order} ({found.value:.2f} between neighbours), "
        f"and the intervals take them as independent, so they are too short. Either the curve "
        f"misses a feature, or the fit needs {cure}."
    )


def _spread_note(fit: FittedModel, found: UnevenSpread) -> str:
    given = fit.errors and fit.errors.variance
    formula = f"~ {found.term}" if found.term else "power"
    cure = _cures(fit, f"variance={formula!r}", "HC1" if fit.loss.quantile else "HC3")
    if given:
        cure = f"a `variance` formula that follows {found.term or 'the fitted mean'} more closely"
    return (
        f"The spread of the residuals changes with {found.term or 'the fitted mean'} "
        f"(p = {found.pvalue:.2g}), so some intervals are too short and others too long. "
        f"Fit with {cure}."
    )


def assumption_notes(fit: FittedModel) -> Iterator[str]:
    found = first_fault(fit)
    if isinstance(found, SerialCorrelation):
        yield _serial_note(fit, found)
    elif isinstance(found, AlikeWithinGroups):
        cure = _cures(fit, "random=['Intercept']", "cluster")
        yield (
            f"The residuals are alike within {fit.setup.inputs.structure.groups} (a correlation of "
            f"{found.correlation:.2f}), and the intervals do not allow for that. Fit with {cure}."
        )
    elif isinstance(found, UnevenSpread):
        yield _spread_note(fit, found)
    elif isinstance(found, NotNormal):
        cure = "method='bootstrap' with resampling='residual', or fit with M=HuberT()"
        if fit.errors:
            cure = "a transformation of the response, such as its log"
        elif fit.setup.levels:
            cure = cure.partition(", or")[0]
        yield (
            f"The residuals are skewed or hold outliers (skew {found.skew:.2g}, kurtosis "
            f"{found.kurtosis:.2g}), and with so few rows the intervals may be too short. "
            f"Use {cure}."
        )
    is_whitened = fit.options.cov_kwds.get("prewhite")
    if (rho := rho_beyond_lags(fit)) and (fit.design.space.axes or not is_whitened):
        faults = ["the standard errors are too small"] * (not is_whitened)
        faults += ["a break's set may be too short"] * bool(fit.design.space.axes)
        cure = "ar=1 in place of HAC" if _takes_error_model(fit) else "more lags"
        yield (
            f"The errors' correlation ({rho:.2f} between neighbours) reaches beyond the kernel's "
            f"lags, so {' and '.join(faults)}. Fit with {cure}."
        )
    if may_be_random_walk(fit):
        yield (
            "The errors' serial correlation may be as high as one: the data do not rule out a "
            "random walk. The intervals allow for a correlation that is uncertain, but a trend in "
            "such errors is hard to tell from chance. Consider a model of the differences."
        )
    if fit.options.is_selected:
        yield (
            "select_breaks chose the number of breaks from these data, and the intervals take it "
            "as known. They are too short if a break was missed, most of all for the last slope."
        )
