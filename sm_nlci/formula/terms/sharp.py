"""Kinks and jumps."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tree import ONE, call, sub
from .base import BREAK, Term, by_distance


def hinge(x: Any, theta: Any) -> Any:
    """Zero up to `theta` and ``x - theta`` beyond it: a change of slope.

    Parameters
    ----------
    x : array_like
        The variable in which the line breaks.
    theta : float
        The place of the break.

    Returns
    -------
    ndarray
        The term's value at each x.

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

    Returns
    -------
    ndarray
        The term's value at each x.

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

    Returns
    -------
    ndarray
        The term's value at each x.

    Examples
    --------
    >>> from sm_nlci import step
    >>> step([1, 2, 3, 4], 2)
    array([0., 0., 1., 1.])
    """
    return np.heaviside(np.subtract(x, theta), 0.0)


TERMS = (
    Term(hinge, lambda f, x, t: by_distance(call("step", x, t)), (BREAK,)),
    Term(hinge_left, lambda f, x, t: by_distance(sub(call("step", x, t), ONE)), (BREAK,)),
    Term(step, None, (BREAK,)),
)
