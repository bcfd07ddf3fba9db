"""Targets as users write them: the mean at a point, and arithmetic on targets.

These objects only record what was asked. `targets.read_target` gives them a meaning in a fit.
"""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass, field
from typing import Any

from ..exceptions import FormulaError

# How tightly each form binds, which decides the brackets in a label.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# The label of a longer sum, such as an average over rows, shows only its first and last terms.
_MOST_TERMS_SHOWN = 6


class Arithmetic:
    """A target that combines with numbers and other targets by ``+ - * / **``.

    `source` tells apart the fits that targets were made by.
    """

    source: bytes | None

    def __add__(self, other: Any) -> Combination:
        return _combine("+", self, other)

    def __radd__(self, other: Any) -> Arithmetic:
        is_start_of_sum = isinstance(other, numbers.Real) and other == 0
        return self if is_start_of_sum else _combine("+", other, self)

    def __sub__(self, other: Any) -> Combination:
        return _combine("-", self, other)

    def __rsub__(self, other: Any) -> Combination:
        return _combine("-", other, self)

    def __mul__(self, other: Any) -> Combination:
        return _combine("*", self, other)

    def __rmul__(self, other: Any) -> Combination:
        return _combine("*", other, self)

    def __truediv__(self, other: Any) -> Combination:
        return _combine("/", self, other)

    def __rtruediv__(self, other: Any) -> Combination:
        return _combine("/", other, self)

    def __pow__(self, other: Any) -> Combination:
        return _combine("**", self, other)

    def __rpow__(self, other: Any) -> Combination:
        return _combine("**", other, self)

    def __neg__(self) -> Combination:
        return Combination("+", (self,), (-1,), self.source)

    def __pos__(self) -> Arithmetic:
        return self


@dataclass(frozen=True)
class MeanAt(Arithmetic):
    """The mean response at one point, as a target. Made by ``results.mean_at``."""

    point: dict[str, Any]
    source: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def place(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.point.items())

    def __str__(self) -> str:
        return f"mean at {self.place}"


@dataclass(frozen=True, repr=False)
class Combination(Arithmetic):
    """A sum of `operands` with `signs`, or the product, ratio or power of two.

    Sums are kept flat, so that one of many terms is not deeply nested.
    """

    operator: str
    operands: tuple[Any, ...]
    signs: tuple[int, ...] = ()
    source: bytes | None = field(default=None, compare=False)

    def __str__(self) -> str:
        if self.operator == "+":
            return self._sum_text()
        least = {"*": (_PRODUCT, _PRODUCT), "/": (_PRODUCT, _POWER), "**": (_ATOM, _ATOM)}
        return f" {self.operator} ".join(map(_bracketed, self.operands, least[self.operator]))

    def __repr__(self) -> str:
        return f"<target {self}>"

    def _sum_text(self) -> str:
        terms = [
            ("+ " if sign > 0 else "- ") + _bracketed(operand, _PRODUCT)
            for sign, operand in zip(self.signs, self.operands)
        ]
        if len(terms) > _MOST_TERMS_SHOWN:
            terms = [*terms[:2], f"+ ... ({len(terms) - 3} more)", terms[-1]]
        return "-" * (self.signs[0] < 0) + " ".join(terms)[2:]


def name_of_function(function: Any) -> str:
    return getattr(function, "__name__", "<lambda>").replace("<lambda>", "target")


def _combine(operator: str, left: Any, right: Any) -> Combination:
    if any(getattr(operand, "ndim", 0) for operand in (left, right)):
        return NotImplemented  # an array then combines with the target element by element
    left, right = _checked(left), _checked(right)
    sources = {one.source for one in (left, right) if isinstance(one, Arithmetic)} - {None}
    if len(sources) > 1:
        raise FormulaError(
            f"The targets {str(left)!r} and {str(right)!r} come from different fits. To compare "
            f"groups, fit them in one model."
        )
    source = next(iter(sources), None)
    if operator not in ("+", "-"):
        return Combination(operator, (left, right), (), source)
    is_sum = isinstance(left, Combination) and left.operator == "+"
    operands, signs = (left.operands, left.signs) if is_sum else ((left,), (1,))
    return Combination("+", (*operands, right), (*signs, 1 if operator == "+" else -1), source)


def _checked(operand: Any) -> Any:
    if isinstance(operand, numbers.Real) and math.isfinite(operand):
        return float(operand)
    if isinstance(operand, (str, Arithmetic)) or callable(operand):
        return operand
    raise FormulaError(
        f"A target combines only with another target or a finite number; got {operand!r}."
    )


def _bracketed(operand: Any, least: int) -> str:
    """An operand's label, in brackets if it binds less tightly than `least`."""
    text, binding = _label(operand)
    return text if binding >= least else f"({text})"


def _label(operand: Any) -> tuple[str, int]:
    if isinstance(operand, Combination):
        return str(operand), {"+": _SUM, "**": _POWER}.get(operand.operator, _PRODUCT)
    if isinstance(operand, MeanAt):
        return f"mean({operand.place})", _ATOM
    if isinstance(operand, float):
        return f"{operand:.10g}", _SUM if operand < 0 else _ATOM
    if not isinstance(operand, str):
        return name_of_function(operand), _ATOM
    outer, count = operand, 1
    while count:
        outer, count = re.subn(r"\([^()]*\)|\[[^\[\]]*\]", "", outer)
    return operand.strip(), _SUM if re.search(r"[-+*/%<>]", outer) else _ATOM
