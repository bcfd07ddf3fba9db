"""The built-in terms, as plain functions."""

from __future__ import annotations

from typing import Any

import numpy as np


def hinge(x: Any, theta: Any) -> Any:
    """Zero up to `theta` and ``x - theta`` beyond it: a change of slope.

    Parameters
    ----------
    x : array_like
        The variable in which the line breaks.
    theta : float
        The place of the break.

    Examples
    --------
    >>> from sm_nlci import hinge
    >>> hinge([1, 2, 3, 4], 2.5)
    array([0. , 0. , 0.5, 1.5])
    """
    return np.maximum(np.subtract(x, theta), 0.0)


def hinge_left(x: Any, theta: Any) -> Any:
    """``theta - x`` up to `theta` and zero beyond it: a slope, then a plateau.

    Parameters
    ----------
    x : array_like
        The variable in which the line breaks.
    theta : float
        The start of the plateau.

    Examples
    --------
    >>> from sm_nlci import hinge_left
    >>> hinge_left([1, 2, 3, 4], 2.5)
    array([1.5, 0.5, 0. , 0. ])
    """
    return np.maximum(np.subtract(theta, x), 0.0)


def step(x: Any, theta: Any) -> Any:
    """One where ``x > theta`` and zero elsewhere: a jump.

    Parameters
    ----------
    x : array_like
        The threshold variable.
    theta : float
        The greatest value of the lower regime.

    Examples
    --------
    >>> from sm_nlci import step
    >>> step([1, 2, 3, 4], 2)
    array([0., 0., 1., 1.])
    """
    return np.heaviside(np.subtract(x, theta), 0.0)


def bend_share(x: Any, theta: Any, delta: Any) -> Any:
    """How far through the bend of a bent cable each x lies, from 0 to 1."""
    width = np.maximum(np.multiply(2.0, delta), np.finfo(float).tiny)
    return np.clip(np.subtract(x, theta) + delta, 0.0, width) / width


def bent_cable(x: Any, theta: Any, delta: Any) -> Any:
    """A hinge whose corner is rounded by a parabola (Tishler and Zang, 1981).

    Parameters
    ----------
    x : array_like
        The variable in which the line bends.
    theta : float
        The middle of the bend.
    delta : float
        Half the width of the bend. At zero the term is `hinge`.

    Examples
    --------
    >>> from sm_nlci import bent_cable
    >>> bent_cable([0, 1, 2, 3, 4], 2, 1)
    array([0.  , 0.  , 0.25, 1.  , 2.  ])
    """
    return delta * bend_share(x, theta, delta) ** 2 + hinge(x, np.add(theta, delta))


def hyperbola(x: Any, theta: Any, delta: Any) -> Any:
    """``sqrt((x - theta)**2 + delta)``: a smooth bend (Griffiths and Miller, 1973).

    Parameters
    ----------
    x : array_like
        The variable in which the line bends.
    theta : float
        Where the two asymptotes meet.
    delta : float
        The smoothness of the bend, in squared units of `x`.

    Examples
    --------
    >>> from sm_nlci import hyperbola
    >>> hyperbola([2, 6], 2, 9)
    array([3., 5.])
    """
    return np.sqrt(np.subtract(x, theta) ** 2 + delta)


def offset(expr: Any) -> Any:
    """In a formula, a term whose coefficient is fixed at 1.

    Parameters
    ----------
    expr : array_like or float
        The value to add to the mean.

    Examples
    --------
    >>> from sm_nlci import offset
    >>> offset(6)
    6
    """
    return expr


# Terms whose first argument is the variable, and whose second is the place of a break in it.
BREAK_TERMS = {term.__name__: term for term in (hinge, hinge_left, step, bent_cable, hyperbola)}
TERMS: dict[str, Any] = {**BREAK_TERMS, "offset": offset}
