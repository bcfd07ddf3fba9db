"""What every solver finds: the global minimum, and what is known about it."""

from __future__ import annotations

from functools import cached_property

from ..design.design import Design
from ..design.errors.estimated import EstimatedErrors
from ..inner.base import LinearFits, Surface
from ..inner.least_squares import LeastSquares
from ..inner.tangent import Tangent
from ..numerics.arrays import Array


class Optimum:
    """The estimates on a surface.

    Attributes
    ----------
    theta
        The global minimum.
    is_proven
        Whether it comes from an exhaustive calculation and not from a search.
    flat, at_infinity
        The thetas in which the minimum is not unique, and those in which it is never reached.
    is_better_beyond
        Whether some theta that leaves a coefficient unidentified would fit better.
    equivalents
        Other parameters that give the same curve, and would be read differently.
    errors
        The error model at its estimates, if the design has one.
    """

    theta: Array
    is_proven = is_better_beyond = False
    flat: tuple[int, ...] = ()
    at_infinity: tuple[int, ...] = ()
    equivalents: tuple[Array, ...] = ()
    errors: EstimatedErrors | None = None

    def __init__(self, surface: Surface) -> None:
        self.surface = surface

    @property
    def problem(self) -> LeastSquares:
        """The least squares that has the same covariance at the estimates."""
        return self.surface.problem

    @property
    def design(self) -> Design:
        return self.problem.design

    def fits(self, theta: Array) -> LinearFits:
        """The linear fit at each row of theta."""
        return self.surface.fits(theta)

    @cached_property
    def best(self) -> LinearFits:
        return self.fits(self.theta[None])

    @cached_property
    def params(self) -> Array:
        return self.best.params[0]

    @property
    def ssr(self) -> float:
        """The minimum, as this solver computes sums of squares: levels are counted from it."""
        return float(self.best.ssr[0])

    @cached_property
    def tangent(self) -> Tangent:
        return Tangent(self.problem, self.params)
