"""Check the arguments that several calls share."""

from __future__ import annotations

import numbers
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ..data.table import suggestion
from ..exceptions import DataError, FormulaError
from ..numerics import progress

_Function = TypeVar("_Function", bound=Callable[..., Any])


# The most draws or points. Each null value keeps a float for each draw: 80 MB at this count.
MOST_COUNT = 10_000_000
# The modules that follow a formula's nesting, one call for each level.
_READERS = ("sm_nlci.formula", "sm_nlci.design", "patsy", "ast", "copy")


def _is_formulas_depth(error: RecursionError) -> bool:
    """Whether reading the formula used up the stack, and not the caller or a function of theirs."""
    if sum(1 for _ in traceback.walk_stack(sys._getframe())) > sys.getrecursionlimit() / 2:
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    # In a tie the innermost call counts: compiled code recurses without leaving frames.
    calls = Counter((f.f_globals.get("__name__", ""), f.f_code) for f in reversed(frames))
    (module, _), _ = calls.most_common(1)[0]
    return any(f"{module}.".startswith(f"{reader}.") for reader in _READERS)


def user_call(function: _Function) -> _Function:
    """Run as a user's call: without NumPy's floating-point warnings, since overflow at a trial
    value means "not here", and with a progress bar if it takes long.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"), progress.watch(kwargs.get("progress", True)):
            try:
                return function(*args, **kwargs)
            except MemoryError as error:
                raise DataError(
                    f"This needs more memory than there is ({error or 'allocation failed'}). The "
                    f"usual causes are a category with very many levels, and a large `reps`."
                ) from None
            except RecursionError as error:
                if not _is_formulas_depth(error):
                    raise
                raise FormulaError(
                    "The formula is too long or too deeply nested; about 300 terms can be read. "
                    "Give many columns as one term: a category, C(g), or a matrix."
                ) from None

    return cast(_Function, wrapper)


def check_alpha(alpha: Any) -> float:
    if isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1:
        return float(alpha)
    hint = ""
    if isinstance(alpha, numbers.Real) and 50 <= float(alpha) < 100:
        hint = f" For {alpha}% confidence, pass alpha={1 - float(alpha) / 100:.6g}."
    raise ValueError(
        f"`alpha` is the error rate, between 0 and 1, such as 0.05; got {alpha!r}.{hint}"
    )


def check_choice(value: Any, choices: Collection[str], what: str) -> str:
    if isinstance(value, str) and value in choices:
        return value
    match = suggestion(str(value), choices)
    hint = f" Did you mean {match!r}?" if match and match != f"non{value}" else ""
    raise ValueError(
        f"`{what}` must be one of {', '.join(map(repr, choices))}; got {value!r}.{hint}"
    )


def check_inference(value: Any) -> str | None:
    methods = ("calibrated", "profile", "wald")
    return None if value is None else check_choice(value, methods, "inference")


def check_count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, numbers.Real) and float(value) > MOST_COUNT:
        raise ValueError(
            f"`{what}` can be at most {MOST_COUNT:,}; got {value!r}."
            + " That many draws already give a p-value to three decimals." * (what == "reps")
        )
    if isinstance(value, numbers.Real) and float(value) % 1 == 0 and float(value) >= least:
        return int(float(value))
    raise ValueError(f"`{what}` must be a whole number, at least {least}; got {value!r}.")
