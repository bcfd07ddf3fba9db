"""Named curves of the laboratory: lopsided and hormetic dose-responses, peaks, rhythms and decays.

As in `curves`, each is short for an expression. Its parameters are those that people report, and a
peak has the height one, so that its coefficient is its height.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..tree import ONE, Node, add, call, const, div, mul, neg, power, sub

_LOG_2 = float(np.log(2))


def log_logistic5(x: Any, ed50: Any, slope: Any, asymmetry: Any) -> Any:
    """``1 - (1 + (2**(1 / asymmetry) - 1) * (x / ed50)**slope)**-asymmetry``: a lopsided S.

    This is the five-parameter logistic curve of immunoassays, once it has its two coefficients.

    Parameters
    ----------
    x : array_like
        The dose. It may be zero, but not negative.
    ed50 : float
        The dose that gives half of the effect, whatever the asymmetry. It is positive.
    slope : float
        The steepness. It is positive, and the curve rises from 0 to 1. With
        ``bounds={"slope": (None, 0)}`` it falls, and is lopsided the other way.
    asymmetry : float
        It is positive, and 1 gives `log_logistic`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import log_logistic5
    >>> log_logistic5([0, 1, 3, 9], 3, 2, 0.5).round(3)
    array([0.   , 0.134, 0.5  , 0.811])
    """
    exponent = _LOG_2 / asymmetry
    with np.errstate(divide="ignore"):
        odds = slope * np.log(np.divide(x, ed50)) + exponent + np.log(-np.expm1(-exponent))
    return -np.expm1(asymmetry * special.log_expit(-odds))


def _log_logistic5(x: Node, ed50: Node, slope: Node, asymmetry: Node) -> Node:
    exponent = div(const(_LOG_2), asymmetry)
    shift = add(exponent, call("log", neg(call("expm1", neg(exponent)))))  # this cannot overflow
    odds = add(mul(slope, call("log", div(x, ed50))), shift)
    return neg(call("expm1", mul(asymmetry, call("log_expit", neg(odds)))))


def hormesis(x: Any, ed50: Any, slope: Any, stimulation: Any) -> Any:
    """``(1 + s * r) / (1 + (1 + 2 * s) * r**slope)`` with ``r = x / ed50``: from 1, up, then to 0.

    This is Brain and Cousens' curve, with the ED50 as a parameter.

    Parameters
    ----------
    x : array_like
        The dose. It may be zero, but not negative.
    ed50 : float
        The dose at which the curve is one half. It is positive.
    slope : float
        The steepness of the fall. The curve falls to zero if it is above 1.
    stimulation : float
        The s above: the curve's first slope, per ED50. At 0 there is no hormesis.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import hormesis
    >>> hormesis([0, 1, 4, 40], 4, 3, 2).round(3)
    array([1.   , 1.391, 0.5  , 0.004])
    """
    ratio = np.divide(x, ed50)
    return (1 + stimulation * ratio) / (1 + (1 + 2 * stimulation) * ratio**slope)


def _hormesis(x: Node, ed50: Node, slope: Node, stimulation: Node) -> Node:
    ratio = div(x, ed50)
    fall = mul(add(ONE, mul(const(2), stimulation)), power(ratio, slope))
    return div(add(ONE, mul(stimulation, ratio)), add(ONE, fall))


def gaussian_peak(x: Any, centre: Any, fwhm: Any) -> Any:
    """``2**(-4 * ((x - centre) / fwhm)**2)``: a peak of height 1, whose area is ``1.0645 * fwhm``.

    Parameters
    ----------
    x : array_like
        The variable.
    centre : float
        The place of the peak.
    fwhm : float
        Its full width at half its height: 2.3548 standard deviations. It is positive.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import gaussian_peak
    >>> gaussian_peak([5, 6, 7], 5, 2)
    array([1.    , 0.5   , 0.0625])
    """
    return np.exp2(-4 * (np.subtract(x, centre) / fwhm) ** 2)


def _squared_distance(x: Node, centre: Node, fwhm: Node) -> Node:
    return power(div(sub(x, centre), fwhm), const(2))


def _gaussian_peak(*args: Node) -> Node:
    return call("exp", mul(const(-4 * _LOG_2), _squared_distance(*args)))


def lorentzian_peak(x: Any, centre: Any, fwhm: Any) -> Any:
    """``1 / (1 + 4 * ((x - centre) / fwhm)**2)``: a peak of height 1 and area ``pi / 2 * fwhm``.

    Parameters
    ----------
    x : array_like
        The variable.
    centre : float
        The place of the peak.
    fwhm : float
        Its full width at half its height. It is positive.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import lorentzian_peak
    >>> lorentzian_peak([5, 6, 7], 5, 2)
    array([1. , 0.5, 0.2])
    """
    return 1 / (1 + 4 * (np.subtract(x, centre) / fwhm) ** 2)


def _lorentzian_peak(*args: Node) -> Node:
    return div(ONE, add(ONE, mul(const(4), _squared_distance(*args))))


def voigt_peak(x: Any, centre: Any, gaussian_fwhm: Any, lorentzian_fwhm: Any) -> Any:
    """A Gaussian peak convolved with a Lorentzian one, and scaled to the height 1.

    Parameters
    ----------
    x : array_like
        The variable.
    centre : float
        The place of the peak.
    gaussian_fwhm, lorentzian_fwhm : float
        The full widths of the two at half their heights. They are positive.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import voigt_peak
    >>> voigt_peak([5, 6, 7], 5, 2, 1).round(3)
    array([1.   , 0.654, 0.226])
    """
    widths = gaussian_fwhm / np.sqrt(8 * _LOG_2), lorentzian_fwhm / 2
    return special.voigt_profile(np.subtract(x, centre), *widths) / special.voigt_profile(
        0, *widths
    )


def _voigt_peak(x: Node, centre: Node, gaussian: Node, lorentzian: Node) -> Node:
    distance = mul(const(2 * _LOG_2**0.5), div(sub(x, centre), gaussian))
    widths = call("in_unit", lorentzian, x, ONE), lorentzian  # the mark gives it the unit of x
    marked, plain = (mul(const(_LOG_2**0.5), div(width, gaussian)) for width in widths)
    return div(call("voigt", distance, marked), call("voigt", const(0), plain))


def cosinor(x: Any, acrophase: Any, period: Any) -> Any:
    """``cos(2 * pi * (x - acrophase) / period)``: a rhythm, whose coefficient is its amplitude.

    Parameters
    ----------
    x : array_like
        The time. If the period is estimated, count it from the start of the data.
    acrophase : float
        The time of a peak. The fit reports the one within a period after zero.
    period : float
        Often a known number, such as 24. It is positive.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import cosinor
    >>> cosinor([3, 7, 15], 3, 24).round(3)
    array([ 1. ,  0.5, -1. ])
    """
    return np.cos(2 * np.pi * np.subtract(x, acrophase) / period)


def _cosinor(x: Node, acrophase: Node, period: Node) -> Node:
    return call("cos", mul(const(2 * np.pi), div(sub(x, acrophase), period)))


def exponential_decay(x: Any, rate: Any) -> Any:
    """``exp(-rate * x)``: from 1 to 0. Two such terms are a biexponential, slower rate first.

    Parameters
    ----------
    x : array_like
        The time since the start.
    rate : float
        The rate constant, per unit of x. It is positive. The half-life is ``log(2) / rate``.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from sm_nlci import exponential_decay
    >>> exponential_decay([0, 1, 2], 0.5).round(3)
    array([1.   , 0.607, 0.368])
    """
    return np.exp(-np.multiply(rate, x))


def _exponential_decay(x: Node, rate: Node) -> Node:
    return call("exp", neg(mul(rate, x)))


# Each function with its tree, its positive arguments, and whether x is a dose.
SHAPES = (
    (log_logistic5, _log_logistic5, ("ed50", "slope", "asymmetry"), True),
    (hormesis, _hormesis, ("ed50", "slope"), True),
    (gaussian_peak, _gaussian_peak, ("fwhm",), False),
    (lorentzian_peak, _lorentzian_peak, ("fwhm",), False),
    (voigt_peak, _voigt_peak, ("gaussian_fwhm", "lorentzian_fwhm"), False),
    (cosinor, _cosinor, ("period",), False),
    (exponential_decay, _exponential_decay, ("rate",), False),
)
