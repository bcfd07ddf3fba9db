"""The built-in terms. A new one is a module with a tuple `TERMS`, and a line in `_MODULES`.

`curves.py` holds the named curves, which stand for expressions and are no operations of a tree.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .base import Term
from .bends import bent_cable, hyperbola
from .sharp import hinge, hinge_left, step

__all__ = ["bent_cable", "hinge", "hinge_left", "hyperbola", "offset", "step"]

_MODULES = (
    "sharp",
    "bends",
)


def offset(expr: Any) -> Any:
    """In a formula, a term whose coefficient is fixed at 1.

    Parameters
    ----------
    expr : array_like or float
        The value to add to the mean.

    Returns
    -------
    array_like or float
        `expr` itself.

    Examples
    --------
    >>> from sm_nlci import offset
    >>> offset(6)
    6
    """
    return expr


BUILT_IN: dict[str, Term] = {
    term.function.__name__: term
    for module in _MODULES
    for term in import_module(f".{module}", __name__).TERMS
}
# By name: the terms with parameters, those of them with a break, and all that a formula may call.
PARAMETRIC_TERMS = {name: term.function for name, term in BUILT_IN.items() if term.public}
BREAK_TERMS = {name: term.function for name, term in BUILT_IN.items() if term.has_break}
TERMS: dict[str, Any] = {**PARAMETRIC_TERMS, "offset": offset}
