"""Exponentials of data that lie far from zero, such as calendar years.

With x near 2000, ``exp(-k * x)`` is below the smallest float once k passes 0.37. A search then sees
only the rates below that, and the coefficient could not be written down anyway. Dividing the column
by its value on one row changes no fit and removes the problem, so that model is fitted as a check.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..design.design import Design
from ..exceptions import DataError, FitWarning, warn
from ..formula import tree
from ..formula.tree import Node
from .base import Profile
from .solver import solve

# Floats end at exp(709), and a column needs some room below that to be multiplied and summed.
_LARGEST_EXPONENT = 600.0
# Data this many ranges from zero run out of floats at 60 e-folds over their range or fewer.
_FAR = 10.0
# A fit that is better by this share of the error variance is another fit, and not rounding.
_BETTER = 1e-3
# The sets of all usual levels lie within so many standard errors, where the fit is regular.
_REACH = 4.0


def _exponent(factor: Node) -> Node | None:
    if factor.op == "exp":
        return factor.args[0]
    if factor.op == "pow" and not tree.has_data(factor.args[0]):
        return tree.mul(factor.args[1], tree.call("log", factor.args[0]))
    return None


def _far_leaves(design: Design, exponent: Node) -> list[Node]:
    leaves = {
        part: design.rows.leaves[part.key] for part in tree.walk(exponent) if part.op == "data"
    }
    return [leaf for leaf, x in leaves.items() if np.abs(x).min() > _FAR * np.ptp(x) > 0]


def _rescaled(design: Design) -> tuple[Design, list[Node], list[Node]]:
    """The design with each such column divided by its value on one row; the exponents on that row;
    and the data that are far from zero.
    """
    columns, exponents = list(design.mean.columns), []
    far: list[Node] = []
    row = design.canonical_order[design.nobs // 2]

    values = {tree.data(*key): tree.const(x[row]) for key, x in design.rows.leaves.items()}
    for j in design.columns_with(range(design.n_theta)):
        factors = tree.operands(columns[j], "mul")
        for slot, exponent in enumerate(map(_exponent, factors)):
            if (
                exponent is not None
                and tree.parameters(exponent)
                and (own := _far_leaves(design, exponent))
            ):
                exponents.append(tree.rewrite(exponent, {leaf: values[leaf] for leaf in own}.get))
                factors[slot], far = tree.call("exp", tree.sub(exponent, exponents[-1])), far + own
                columns[j] = reduce(tree.mul, factors)
    return replace(design, mean=replace(design.mean, columns=tuple(columns))), exponents, far


def check_origin(profile: Profile, names: Sequence[str]) -> None:
    """Refuse a fit that underflow kept from the best rate, and warn of a set that it may cut."""
    design = profile.design
    factors = (f for column in design.mean.columns for f in tree.operands(column, "mul"))
    if not any(
        (u := _exponent(f)) and tree.parameters(u) and _far_leaves(design, u) for f in factors
    ):
        return
    other, exponents, far = _rescaled(design)
    free = solve(other, names, check=False)
    variance = free.ssr / (design.dimension - len(free.params))
    moves = _REACH * np.sqrt(variance) * free.tangent.root[design.n_linear :].T
    theta = design.space.repair(free.theta + np.r_[moves, -moves])
    if np.abs(design.raw(exponents, theta)).max() < _LARGEST_EXPONENT:
        return
    code, least = far[0].key[0], design.rows.leaves[far[0].key].min() + far[0].key[1]
    advice = (
        f"{code!r} lies so far from zero that its exponential leaves the range of floats at rates "
        f"that {{}}. Subtract an origin: write ({code} - {least:.6g}) in its place."
    )
    if profile.ssr - free.ssr > _BETTER * variance + profile.problem.noise:
        raise DataError(advice.replace("{}", "fit best"))
    warn(advice.replace("{}", "fit well, so confidence sets may be cut short"), FitWarning)
