"""The errors and warnings that users can cause."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class DataError(ValueError):
    """The data cannot be used as they are."""


class TooFewRowsError(DataError):
    """There are no more rows than parameters."""


class FormulaError(ValueError):
    """The formula, an option of the model or a target is at fault."""


class IdentificationError(ValueError):
    """The data cannot tell some parameters apart."""


class SearchError(ValueError):
    """The search found no usable fit, though one may exist."""


class NotApplicableError(ValueError):
    """A method of inference does not apply to this model or target."""


class SemilinearWarning(UserWarning):
    """Base class of every warning of the package."""


class SpecificationWarning(SemilinearWarning):
    """The model may not be the one that was meant."""


class FitWarning(SemilinearWarning):
    """The fit is exact, not unique, or lies at infinity."""


class InferenceWarning(SemilinearWarning):
    """An interval or test rests on an assumption that is doubtful here."""


_LIBRARIES = ("sm_nlci", "statsmodels", "functools")
_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


@contextmanager
def muted(category: type[SemilinearWarning]) -> Iterator[None]:
    """Drop some of the package's warnings, in this thread alone.

    `warnings.catch_warnings` changes filters that all threads share, and can leave them changed.
    """
    token = _MUTED.set((*_MUTED.get(), category))
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str, category: type[SemilinearWarning]) -> None:
    """Issue a warning that points at the first line outside the library."""
    if issubclass(category, _MUTED.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
