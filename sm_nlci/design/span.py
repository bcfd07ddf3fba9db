"""What the columns of a model can span, whichever way they were written.

``a + b * minimum(x, k)`` has the columns 1 and ``x - hinge(x, k)``. Dropping the one that holds k
would leave a constant, but with k at the last x the curve is a straight line, and has no break. So
the model without the break has the columns 1 and x.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..formula import tree
from ..formula.breaks import locations
from ..formula.piecewise.branches import without_break
from ..formula.tree import ONE, Node
from ..numerics.arrays import Array, just_below
from ..numerics.linalg import orthonormalise
from .design import Design

# A column adds to the span if more than this share of it is new. Rounding stays far below.
_NEW = 1e-8
# Places among the distinct x at which no column is degenerate, as shares of their number.
_INTERIOR = (0.45, 0.7)


def interior_theta(
    design: Design, theta: Array, which: Iterable[int], share: float = _INTERIOR[0]
) -> Array:
    """`theta` with some breaks moved well inside the data, and between two data points."""
    theta = theta.copy()
    for k in design.space.axes.keys() & set(which):
        knots = design.space.axes[k].knots
        below = min(int(share * len(knots)), len(knots) - 2)
        theta[k] = (1 - share) * knots[below] + share * knots[below + 1]
    return theta


def adding_to(
    design: Design, known: Sequence[Node], new: Sequence[Node], theta: Array
) -> list[Node]:
    """Those of the `new` columns that widen the span of the `known` ones, and of each other."""
    new = [node for node in dict.fromkeys(new) if node not in known]
    if not new:
        return []
    vectors = design.vectors([*known, *new], theta)
    is_collinear = orthonormalise(vectors, vectors[:0], _NEW).collinear[len(known) :]
    return [node for node, is_old in zip(new, is_collinear) if not is_old]


def unbroken_columns(design: Design, which: Collection[int]) -> list[Node]:
    """What the columns that hold some breaks can be when these lie at the edge of the data.

    A column in which such a theta is no break, or a hyperbola, which has no straight part, gives
    nothing.
    """
    names, found = design.mean.theta_names, []
    for j in design.columns_with(list(which)):
        for place in locations([design.mean.columns[j]]):
            k = names.index(place.name)
            is_wanted = (k in which or place.rows != ONE) and k in design.space.axes
            if is_wanted and place.op != "hyperbola" and not tree.parameters(place.x):
                knots = design.space.axes[k].knots
                first = just_below(knots[0]) if design.space.jumps[k] else knots[0]
                found += without_break(design.mean.columns[j], place, (float(first), knots[-1]))
    tested = {names[k] for k in which}
    return [node for node in found if not tree.parameters(node) & tested]


def with_fewest_moving(design: Design) -> Design:
    """A design with the same span at every value of its one theta, in fewer moving columns if any.

    The columns 1, ``hinge_left`` and ``hinge`` span what 1, x and ``hinge`` do. The coefficients
    differ in a way that depends on theta, so only inference on theta carries over.
    """
    columns, moving = design.mean.columns, design.columns_with([0])
    if len(moving) < 2 or not (candidates := unbroken_columns(design, [0])):
        return design
    points = [interior_theta(design, np.zeros(1), [0], share) for share in _INTERIOR]
    always = [c for c in candidates if not any(adding_to(design, columns, [c], t) for t in points)]
    fixed = [node for j, node in enumerate(columns) if j not in moving]
    fixed += adding_to(design, fixed, always, points[0])
    rest = adding_to(design, fixed, [columns[j] for j in moving], points[0])
    if len(rest) == len(moving) or len(fixed) + len(rest) != len(columns):
        return design
    return replace(design, mean=replace(design.mean, columns=(*fixed, *rest), bounds=None))
