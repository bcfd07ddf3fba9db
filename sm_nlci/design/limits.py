"""From `bounds`, `start`, `trim` and `min_obs`, and the data, to a `Space`."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.formats import as_number
from ..exceptions import DataError, FormulaError, SpecificationWarning, warn
from ..formula import tree
from ..formula.breaks import Location, locations
from ..formula.names import no_such_parameter
from ..formula.specification import Specification
from ..formula.terms import BREAK_TERMS, BUILT_IN
from ..formula.tree import ONE, ZERO, Node
from ..numerics.arrays import Array, just_below
from .coordinates import Coordinates
from .design import Design
from .space import Axis, BetaBounds, Chain, Space

# A column jumps if a step of `_NUDGE` gaps over a data point changes it by `_JUMP` of what a whole
# gap does. Meanwhile the other thetas take a value that is special to no function, nor overflows.
_NUDGE, _JUMP, _GENERIC = 1e-9, 0.05, 0.37
# Data that start this many ranges from zero, with ten e-folds over their range, give 1 - 2e-9.
_FAR = 2


@dataclass(frozen=True)
class Limits:
    """The user's options on where the parameters may lie."""

    bounds: Mapping[str, Any] = field(default_factory=dict)
    start: Mapping[str, Any] = field(default_factory=dict)
    trim: float | None = None
    min_obs: int | None = None
    fixed: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def checked(cls, bounds: Any, start: Any, trim: Any, min_obs: Any, fixed: Any) -> Limits:
        mappings = (("bounds", bounds, "(0, 10)"), ("start", start, "0.5"), ("fixed", fixed, "5"))
        for option, value, example in mappings:
            if value is not None and not hasattr(value, "items"):
                raise FormulaError(
                    f"`{option}` must map parameter names to values, such as "
                    f"{{'theta': {example}}}; got {value!r}."
                )
        if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= float(trim) < 0.5):
            raise FormulaError(f"`trim` is a share from 0 up to 0.5, such as 0.15; got {trim!r}.")
        if min_obs is not None and not (isinstance(min_obs, (int, np.integer)) and min_obs >= 1):
            raise FormulaError(f"`min_obs` must be a whole number, at least 1; got {min_obs!r}.")
        bounds, start, fixed = ({} if m is None else dict(m.items()) for _, m, _ in mappings)
        share, count = None if trim is None else float(trim), int(min_obs or 0) or None
        # A known value needs no range and no start, so that one call can serve with and without.
        bounds, start = ({k: v for k, v in m.items() if k not in fixed} for m in (bounds, start))
        return cls(bounds, start, share, count, {str(name): v for name, v in fixed.items()})

    @property
    def declared(self) -> set[str]:
        return {str(name).partition("[")[0] for name in (*self.bounds, *self.start, *self.fixed)}


def date_zones(spec: Specification) -> dict[str, str]:
    """The parameters that are places on an axis of dates, with its time zone."""
    zones = {}
    for place in locations(spec.trees):
        if place.x.op == "data" and place.x.key[0] in spec.zones:
            zones[place.name] = spec.zones[place.x.key[0]]
    for node in (part for root in spec.trees for part in tree.walk(root) if part.op == "add"):
        x, origin = node.args[0], tree.neg(node.args[1])
        x, origin = (origin, x) if x.op == "param" else (x, origin)
        if x.op == "data" and x.key[0] in spec.zones and origin.op == "param":
            zones[origin.key] = spec.zones[x.key[0]]
    return zones


def _given(option: Mapping[str, Any], name: str) -> Any:
    return option.get(name, option.get(name.partition("[")[0]))


def _check_names(limits: Limits, spec: Specification) -> None:
    everything = {"".join(name.split()) for name in (*spec.names, *spec.parameters)}
    for option, given in (("bounds", limits.bounds), ("start", limits.start)):
        for name in given:
            if "".join(str(name).split()) not in everything:
                raise FormulaError(no_such_parameter(option, name, spec.names))


def user_bounds(limits: Limits, name: str, zone: str | None) -> tuple[float, float]:
    pair = _given(limits.bounds, name)
    if pair is None:
        return -math.inf, math.inf
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise FormulaError(f"The bounds of {name!r} must be a pair (low, high); got {pair!r}.")
    low, high = (
        default if end is None else as_number(end, f"A bound of {name!r}", zone)
        for end, default in zip(pair, (-math.inf, math.inf))
    )
    if not low < high:
        raise FormulaError(
            f"The bounds {tuple(pair)} of {name!r} are "
            + ("reversed. Put the lower first." if low > high else "empty.")
            + (f" To fix it, pass fixed={{{name!r}: {pair[0]!r}}}." if low == high else "")
        )
    return low, high


def beta_bounds(spec: Specification, limits: Limits, coordinates: Coordinates) -> BetaBounds | None:
    """The user's bounds on linear coefficients, in working coordinates; None if there are none."""
    given = replace(limits, bounds={"".join(str(k).split()): v for k, v in limits.bounds.items()})
    rows, ends = [], []
    for name in spec.columns if limits.bounds else ():
        row = coordinates.matrix[spec.names.index(name), : len(spec.columns)]
        for sign, end in zip((-1, 1), user_bounds(given, "".join(name.split()), None)):
            if math.isfinite(end):
                rows.append(sign * row)
                ends.append(sign * end)
    return BetaBounds(np.array(rows), np.array(ends)) if rows else None


def build_space(design: Design, spec: Specification, limits: Limits, origins: Array) -> Space:
    """Bounds and order of the thetas, in working coordinates."""
    _check_names(limits, spec)
    zones = date_zones(spec) if spec.zones else {}
    space = _users_space(design.mean.theta_names, limits, zones, origins)
    places = locations(design.mean.trees)
    if not places and (limits.trim or limits.min_obs):
        _trim_transitions(design, spec, limits, space, origins)
    least = {}
    for k, name in enumerate(design.mean.theta_names):
        if own := _mark_break(design, space, k, [place for place in places if place.name == name]):
            least[k] = _least_rows(limits, len(space.axes[k].values))
        if own and (space.jumps[k] or any(place.op in BREAK_TERMS for place in own)):
            label = repr(spec.describe(own[0].x.key[0]) if own[0].x.op == "data" else "x")
            label += " (in days since 1970; give bounds as dates)" * (name in zones)
            space.lower[k], space.upper[k] = _break_range(
                design, space, k, label, least[k], origins[k]
            )
    _bound_widths(design, space.lower, space.upper)
    _bound_curves(design, spec, space)
    orders = [[design.mean.theta_names.index(name) for name in order] for order in spec.orders]
    return replace(space, chains=_chains(design, space, least, orders))


def _trim_transitions(
    design: Design, spec: Specification, limits: Limits, space: Space, origins: Array
) -> None:
    """In a model without breaks, keep some rows on each side of a logistic curve's midpoint."""
    transitions = [call.args for call in spec.curves if call.is_transition]
    if not transitions and not limits.fixed:
        raise FormulaError(
            "`trim` and `min_obs` apply to breaks and to logistic(), and this model has neither."
        )
    for x, mid, _ in transitions:
        if mid.key not in design.mean.theta_names:  # it is fixed
            continue
        k = design.mean.theta_names.index(mid.key)
        key = next(key for key in design.rows.leaves if key[0] == x.key[0])
        values = np.sort(design.rows.leaves[key]) + (key[1] - origins[k])
        least = min(_least_rows(limits, len(values)), len(values))
        space.lower[k] = max(space.lower[k], values[least - 1])
        space.upper[k] = min(space.upper[k], values[-least])
        if not space.lower[k] < space.upper[k]:
            raise FormulaError(
                f"No place for {mid.key!r} within its bounds leaves {least} of the {len(values)} "
                f"rows on each side. Widen `bounds`, or lower `trim` or `min_obs`."
            )


def _users_space(
    names: Sequence[str], limits: Limits, zones: Mapping[str, str], origins: Array
) -> Space:
    given = np.array([user_bounds(limits, name, zones.get(name)) for name in names]).reshape(-1, 2)
    start = np.full(len(names), np.nan)
    for k, name in enumerate(names):
        if (hint := _given(limits.start, name)) is not None:
            start[k] = as_number(hint, f"The start of {name!r}", zones.get(name))
    lower, upper = given.T - origins
    return Space(lower, upper, start - origins, np.zeros(len(names), dtype=bool))


def _mark_break(design: Design, space: Space, k: int, places: list[Location]) -> list[Location]:
    """Enter a theta's axis in `space`, and whether the mean jumps there.

    Returns its places on an axis that no parameter moves.
    """
    form, names = design.break_forms.get(k), design.mean.theta_names
    space.jumps[k] |= form is not None and any(p.step != ZERO for p in form.columns.values())
    for place in places:
        if place.op == "step" and (movers := tree.parameters(place.x)):
            space.jumps[[name in {*movers, place.name} for name in names]] = True
    if places := [place for place in places if not tree.parameters(place.x)]:
        space.axes[k] = Axis(_axis_values(design, places, k))
        if form is None:
            space.jumps[k] = _is_discontinuous(design, k, space.axes[k])
    return places


def _least_rows(limits: Limits, size: int) -> int:
    return max(limits.min_obs or 0, math.ceil((limits.trim or 0) * size - 1e-9))


def _axis_values(design: Design, places: list[Location], k: int) -> Array:
    """The x of the rows on which a break acts."""
    form = design.break_forms.get(k)
    multipliers = [part for p in form.columns.values() for part in p[1:]] if form else [ONE]
    pairs = dict.fromkeys((place.x, place.rows) for place in places)
    parts = []
    for x, rows in pairs:
        values, used = design.rows.evaluate([x, rows], {})
        if ONE not in multipliers and not any(map(tree.parameters, multipliers)):
            used = used * sum(np.abs(part) for part in design.rows.evaluate(multipliers, {}))
        parts.append(values if np.ndim(used) == 0 else values[used != 0])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _is_discontinuous(design: Design, k: int, axis: Axis) -> bool:
    """Whether some column jumps as theta passes a data point, whatever the other thetas are."""
    if len(axis.knots) < 3:
        return False
    middle = len(axis.knots) // 2
    knot, gap = axis.knots[middle], np.diff(axis.knots[middle - 1 : middle + 2]).min()
    theta = np.full((4, design.n_theta), _GENERIC / np.abs(axis.knots).max())
    nudge = max(_NUDGE * gap, 4 * np.spacing(abs(knot)))
    theta[:, k] = knot + np.array([-gap / 2, -nudge, nudge, gap / 2])
    with np.errstate(all="ignore"):
        values = design.raw(design.mean.trees, theta)
        near, far = np.abs(values[2] - values[1]), np.abs(values[3] - values[0])
        return bool((near > _JUMP * far + _NUDGE * np.abs(values[1])).any())


def _break_range(
    design: Design, space: Space, k: int, label: str, least: int, origin: float
) -> tuple[float, float]:
    """The users' bounds of a break, within the data and with `least` rows on each side."""
    name, axis, jumps = design.mean.theta_names[k], space.axes[k], space.jumps[k]
    bounds = (space.lower[k], space.upper[k])
    several = k in design.break_forms and len(design.break_forms) > 1
    values = axis.values
    if not len(values) or values.min() == values.max():
        raise DataError(f"{label} is constant, so it can have no break {name!r}.")
    first, last = values.min(), values.max()
    low = bounds[0] if np.isfinite(bounds[0]) else first
    high = bounds[1] if np.isfinite(bounds[1]) else last
    if low >= last or high <= first:
        raise FormulaError(
            f"The bounds of {name!r} lie outside the data: {label} runs from "
            f"{first + origin:.10g} to {last + origin:.10g}."
        )
    if jumps:
        least = max(least, 1)
    elif several and len(axis.knots) > 2:
        low, high = max(low, axis.knots[1]), min(high, axis.knots[-2])
    if least:
        enough = 2 * least <= len(values) + 1
        low = max(low, axis.sorted[least - 1]) if enough else np.inf
        edge = axis.sorted[-least] if enough else last
        high = min(high, float(just_below(edge)) if jumps else edge)
    if not low <= high:
        raise FormulaError(
            f"No place for {name!r} within its bounds leaves {max(least, 2)} of the "
            f"{len(values)} rows on each side. Widen `bounds`, or lower `trim` or `min_obs`."
        )
    return low, high


def _bound_widths(design: Design, lower: Array, upper: Array) -> None:
    """A term's widths are not negative, and some are no wider than the data."""
    calls = (part for root in design.mean.trees for part in tree.walk(root) if part.op in BUILT_IN)
    for node in calls:
        term, x = BUILT_IN[node.op], node.args[0]
        for declared, width in term.widths(node):
            if width.op == "const" and width.key < 0:
                label = list(inspect.signature(term.function).parameters)[node.args.index(width, 1)]
                raise FormulaError(
                    f"The {label} of {node.op}() cannot be negative; got {width.key}."
                )
            for name in tree.parameters(width) if width.op in ("param", "pick") else ():
                k = design.mean.theta_names.index(name)
                lower[k] = max(lower[k], 0.0)
                if declared.within_range and np.isinf(upper[k]) and not tree.parameters(x):
                    upper[k] = np.ptp(design.rows.evaluate([x], {})[0]) ** declared.degree
                if lower[k] >= upper[k]:
                    raise FormulaError(f"The bounds of {name!r} leave it no positive value.")


def _bound_curves(design: Design, spec: Specification, space: Space) -> None:
    """Keep an ED50 and the like positive, unless `bounds` let it be negative."""
    for found in spec.curves:
        x = found.values(design.rows.leaves)
        if found.curve.needs_origin and len(x) and x.min() > _FAR * np.ptp(x) > 0:
            code = found.args[0].key[0]
            warn(
                f"{found.curve.function.__name__}() starts at zero, and {code!r} lies far from it, "
                f"where the curve may round to one and the fit may fail. Subtract an origin: write "
                f"({code} - {x.min():.6g}).",
                SpecificationWarning,
            )
        for k, name in enumerate(design.mean.theta_names):
            if name in found.positive and space.lower[k] == -np.inf and space.upper[k] > 0:
                space.lower[k] = 0.0


def _alike(design: Design, space: Space) -> list[list[int]]:
    """The sets of breaks that could be exchanged, each in the order in which it is kept."""

    def content(node: Node) -> Node | bytes:
        if tree.parameters(node):
            return node
        return np.abs(design.rows.evaluate([node], {})[0]).tobytes()

    groups: dict[Hashable, list[int]] = {}
    for k, form in design.break_forms.items():
        multipliers = {content(part) for p in form.columns.values() for part in p[1:]}
        if k in space.axes:
            groups.setdefault((form.x, space.jumps[k], frozenset(multipliers)), []).append(k)
    lower, upper = space.lower, space.upper
    for members in groups.values():
        # Order of appearance, unless the bounds leave only another.
        if any(lower[a] >= upper[b] for i, a in enumerate(members) for b in members[i + 1 :]):
            members.sort(key=lambda k: lower[k] + upper[k])
    return [members for members in groups.values() if len(members) > 1]


def _chains(
    design: Design, space: Space, least: dict[int, int], orders: list[list[int]]
) -> list[Chain]:
    """The breaks that stay in order, with their bounds narrowed to match.

    They are those in `orders`, which the formula nests, and those of one kind in one variable.
    """
    if len(space.axes) < 2:
        return []
    nested, chains = {k for order in orders for k in order}, []
    lower, upper, jumps = space.lower, space.upper, space.jumps
    for members in orders + [group for group in _alike(design, space) if not nested & set(group)]:
        first = members[0]
        chain = Chain(members, space.axes[first], least[first], bool(jumps[members].all()))
        alone = Space(lower, upper, lower, jumps, chains=[chain])
        lower[:] = replace(alone, upper=np.full_like(upper, np.inf)).repair(lower)
        upper[:] = replace(alone, lower=np.full_like(lower, -np.inf)).repair(upper, members[-1])
        if (lower > upper).any():
            names = [design.mean.theta_names[k] for k in members]
            raise DataError(
                f"There are too few distinct x for the breaks {names}. Use fewer breaks, "
                f"widen `bounds`, or lower `trim` or `min_obs`."
            )
        chains.append(chain)
    return chains
