"""Named curves: short for expressions that a user could write out.

A call is replaced by its expression when the formula is read. ``logistic(x, mid, scale)`` becomes
``expit((x - mid) / scale)``, and ``linear_plateau(x, join)`` becomes ``-hinge_left(x, join)``. So a
curve needs no derivatives or trial values of its own, and a plateau is a break like any other.

Each sigmoid or saturating curve runs from 0 to 1. Its height and baseline are then coefficients,
which are solved for exactly.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...exceptions import DataError
from ...numerics.arrays import Array
from ..tree import Node, add, call, const, div, mul, neg, parameters, power, sub
from .shapes import SHAPES
from .sharp import hinge_left


def logistic(x: Any, mid: Any, scale: Any) -> Any:
    """``1 / (1 + exp((mid - x) / scale))``: a symmetric S from 0 to 1.

    Parameters
    ----------
    x : array_like
        The variable, which may be a date.
    mid : float
        The x at which the curve is half way.
    scale : float
        The distance from `mid` to where the curve reaches 73%: the inverse of the growth rate.
        If it is negative, the curve falls.

    Returns
    -------
    ndarray
        The share of the rise at each x.

    Examples
    --------
    >>> from sm_nlci import logistic
    >>> logistic([3, 5, 7], 5, 2).round(3)
    array([0.269, 0.5  , 0.731])
    """
    return special.expit(np.subtract(x, mid) / scale)


def log_logistic(x: Any, ed50: Any, slope: Any) -> Any:
    """``x**slope / (ed50**slope + x**slope)``: Hill's dose-response curve, from 0 to 1.

    Parameters
    ----------
    x : array_like
        The dose itself, not its logarithm. It may be zero, but not negative.
    ed50 : float
        The dose that gives half of the effect: the ED50, EC50 or IC50. It is positive.
    slope : float
        Hill's coefficient. If it is negative, the curve falls from 1 to 0.

    Returns
    -------
    ndarray
        The share of the effect at each dose.

    Examples
    --------
    >>> from sm_nlci import log_logistic
    >>> log_logistic([0, 1, 3, 9], 3, 2)
    array([0. , 0.1, 0.5, 0.9])
    """
    with np.errstate(divide="ignore"):  # log(0) is -inf, which gives the curve's limit
        return special.expit(slope * np.log(np.divide(x, ed50)))


def gompertz(x: Any, inflection: Any, rate: Any) -> Any:
    """``exp(-exp(-rate * (x - inflection)))``: an S from 0 to 1 that levels off slowly.

    Parameters
    ----------
    x : array_like
        The variable, which may be a date.
    inflection : float
        The x of the fastest growth, at which the curve is at 37%.
    rate : float
        The growth rate, per unit of x. The greatest slope is ``rate / e``. It is positive;
        ``bounds={"rate": (None, 0)}`` gives the mirror image.

    Returns
    -------
    ndarray
        The share of the rise at each x.

    Examples
    --------
    >>> from sm_nlci import gompertz
    >>> gompertz([3, 5, 7], 5, 0.5).round(3)
    array([0.066, 0.368, 0.692])
    """
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(-rate * np.subtract(x, inflection)))


def weibull(x: Any, scale: Any, shape: Any) -> Any:
    """``1 - exp(-(x / scale)**shape)``: an asymmetric curve from 0 to 1.

    Parameters
    ----------
    x : array_like
        A dose or a time. It may be zero, but not negative.
    scale : float
        The x at which the curve reaches 63%. It is positive. The curve is half way at
        ``scale * log(2)**(1 / shape)``.
    shape : float
        The steepness. It is positive; ``bounds={"shape": (None, 0)}`` gives the other type of
        Weibull curve, which falls from 1 and has the opposite asymmetry.

    Returns
    -------
    ndarray
        The share of the effect at each x.

    Examples
    --------
    >>> from sm_nlci import weibull
    >>> weibull([0, 2, 4], 2, 1.5).round(3)
    array([0.   , 0.632, 0.941])
    """
    with np.errstate(divide="ignore", over="ignore"):
        return -np.expm1(-(np.divide(x, scale) ** shape))


def michaelis_menten(x: Any, km: Any) -> Any:
    """``x / (km + x)``: saturation from 0 to 1. Its coefficient is the greatest rate.

    Parameters
    ----------
    x : array_like
        The concentration. It may be zero, but not negative.
    km : float
        The concentration that gives half of the greatest rate. It is positive.

    Returns
    -------
    ndarray
        The share of the greatest rate at each concentration.

    Examples
    --------
    >>> from sm_nlci import michaelis_menten
    >>> michaelis_menten([0, 2, 6], 2)
    array([0.  , 0.5 , 0.75])
    """
    return np.divide(x, np.add(km, x))


def asymptotic(x: Any, rate: Any) -> Any:
    """``1 - exp(-rate * x)``: growth from 0 towards 1, fastest at the start.

    This is the monomolecular or Mitscherlich curve. ``asymptotic(age - t0, k)`` is von
    Bertalanffy's.

    Parameters
    ----------
    x : array_like
        The time or the amount since the start.
    rate : float
        The rate constant, per unit of x. It is positive. The half-life is ``log(2) / rate``.

    Returns
    -------
    ndarray
        The share of the rise at each x.

    Examples
    --------
    >>> from sm_nlci import asymptotic
    >>> asymptotic([0, 1, 2], 0.5).round(3)
    array([0.   , 0.393, 0.632])
    """
    return -np.expm1(-np.multiply(rate, x))


def linear_plateau(x: Any, join: Any) -> Any:
    """``min(x - join, 0)``: a line that meets a plateau.

    The model's intercept is the level of the plateau, and the coefficient is the line's slope.

    Parameters
    ----------
    x : array_like
        The variable, which may be a date.
    join : float
        Where the plateau starts. It is a break, and lies within the data.

    Returns
    -------
    ndarray
        Negative up to `join`, and zero beyond it.

    Examples
    --------
    >>> from sm_nlci import linear_plateau
    >>> linear_plateau([1, 2, 3, 4], 2.5)
    array([-1.5, -0.5,  0. ,  0. ])
    """
    return np.minimum(np.subtract(x, join), 0.0)


def quadratic_plateau(x: Any, join: Any) -> Any:
    """``min(x - join, 0)**2``: a parabola that meets a plateau at its vertex.

    The model's intercept is the level of the plateau, and the coefficient is that of ``x**2``.

    Parameters
    ----------
    x : array_like
        The variable, which may be a date.
    join : float
        Where the plateau starts. It is a break, and lies within the data.

    Returns
    -------
    ndarray
        Positive up to `join`, and zero beyond it.

    Examples
    --------
    >>> from sm_nlci import quadratic_plateau
    >>> quadratic_plateau([1, 2, 3, 4], 3)
    array([4., 1., 0., 0.])
    """
    return hinge_left(x, join) ** 2


def box_cox(x: Any, lam: Any) -> Any:
    """``(x**lam - 1) / lam``, and ``log(x)`` at ``lam = 0``: a power that the data choose.

    Parameters
    ----------
    x : array_like
        The variable. It is positive; where it is zero, `lam` must be positive.
    lam : float
        The power: 1 gives a line, 0 the logarithm and -1 the reciprocal.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import box_cox
    >>> box_cox([1, 4, 9], 0.5)
    array([0., 2., 4.])
    """
    return special.boxcox(x, lam)


@dataclass(frozen=True)
class Curve:
    """A function of numbers, and `expand`, which builds the same function of trees.

    `positive` names the arguments that are kept above zero unless `bounds` say otherwise. With
    `is_dose`, the curve is defined only where x is not negative. With `needs_origin`, it rounds to
    one, whatever its parameters, where x is far from zero.
    """

    function: Callable[..., Any]
    expand: Callable[..., Node]
    positive: tuple[str, ...] = ()
    is_dose: bool = False
    needs_origin: bool = False


class CurveCall(NamedTuple):
    """A curve as a formula uses it, with the tree of each argument."""

    curve: Curve
    args: tuple[Node, ...]

    @property
    def positive(self) -> list[str]:
        """The parameters that stand alone, or one for each group, as a positive argument."""
        named = zip(inspect.signature(self.curve.function).parameters, self.args)
        args = (arg for label, arg in named if label in self.curve.positive)
        return [name for arg in args if arg.op in ("param", "pick") for name in parameters(arg)]

    @property
    def is_transition(self) -> bool:
        """Whether it is a logistic curve in a variable, with a midpoint to estimate."""
        x, mid = self.args[:2]
        return self.curve.function is logistic and x.op == "data" and mid.op == "param"

    @property
    def dose(self) -> str | None:
        """The code of an x that must not be negative, unless it holds a parameter."""
        x = self.args[0]
        return x.key[0] if self.curve.is_dose and x.op == "data" else None

    def values(self, leaves: Mapping[Any, Array]) -> Array:
        """The x on some rows, checked; none if it holds a parameter."""
        x = self.args[0]
        values = leaves[x.key] if x.op == "data" and x.key in leaves else np.zeros(0)
        if self.dose and (values < 0).any():
            raise DataError(
                f"{self.curve.function.__name__}() needs an x that is not negative, but "
                f"{self.dose!r} goes down to {values.min():g}."
                + " Give the dose itself; for its logarithm, use logistic() or gompertz()."
                * (self.curve.function is not box_cox)
            )
        return values


def _saturating(exponent: Node) -> Node:
    """``1 - exp(-exponent)``, which keeps its digits where the exponent is small."""
    return neg(call("expm1", neg(exponent)))


CURVES: dict[str, Curve] = {
    curve.function.__name__: curve
    for curve in (
        Curve(logistic, lambda x, mid, scale: call("expit", div(sub(x, mid), scale))),
        Curve(
            log_logistic,
            lambda x, ed50, slope: call("expit", mul(slope, call("log", div(x, ed50)))),
            positive=("ed50",),
            is_dose=True,
        ),
        Curve(
            gompertz,
            lambda x, at, rate: call("exp", neg(call("exp", neg(mul(rate, sub(x, at)))))),
            positive=("rate",),
        ),
        Curve(
            weibull,
            lambda x, scale, shape: _saturating(power(div(x, scale), shape)),
            positive=("scale", "shape"),
            is_dose=True,
        ),
        Curve(michaelis_menten, lambda x, km: div(x, add(km, x)), positive=("km",), is_dose=True),
        Curve(
            asymptotic,
            lambda x, rate: _saturating(mul(rate, x)),
            positive=("rate",),
            needs_origin=True,
        ),
        Curve(
            box_cox, lambda x, lam: div(call("expm1", mul(lam, call("log", x))), lam), is_dose=True
        ),
        Curve(linear_plateau, lambda x, join: neg(call("hinge_left", x, join))),
        Curve(quadratic_plateau, lambda x, join: power(call("hinge_left", x, join), const(2))),
        *(Curve(*shape) for shape in SHAPES),
    )
}


def curve_of(function: Any) -> Curve | None:
    """The curve whose function this is. A user's own function of the same name is none."""
    return next((curve for curve in CURVES.values() if curve.function is function), None)
