"""From `bounds`, `start`, `trim` and `min_obs`, and the data, to a `Space`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..data.formats import as_number
from ..data.table import suggestion
from ..exceptions import DataError, FormulaError
from ..formula import tree
from ..formula.breaks import Location, locations
from ..formula.specification import Specification
from ..formula.terms import BREAK_TERMS
from ..formula.tree import ONE, ZERO, Node
from ..numerics.arrays import Array, just_below
from .design import Design
from .space import Axis, Chain, Space


@dataclass(frozen=True)
class Limits:
    """The user's options on where the nonlinear parameters may lie."""

    bounds: Mapping[str, Any] = field(default_factory=dict)
    start: Mapping[str, Any] = field(default_factory=dict)
    trim: float | None = None
    min_obs: int | None = None

    @classmethod
    def checked(cls, bounds: Any, start: Any, trim: Any, min_obs: Any) -> Limits:
        for option, value, example in (("bounds", bounds, "(0, 10)"), ("start", start, "0.5")):
            if value is not None and not hasattr(value, "items"):
                raise FormulaError(
                    f"`{option}` must map parameter names to values, such as "
                    f"{{'theta': {example}}}; got {value!r}."
                )
        if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= float(trim) < 0.5):
            raise FormulaError(f"`trim` is a share from 0 up to 0.5, such as 0.15; got {trim!r}.")
        if min_obs is not None and not (isinstance(min_obs, (int, np.integer)) and min_obs >= 1):
            raise FormulaError(f"`min_obs` must be a whole number, at least 1; got {min_obs!r}.")
        as_dict = [{} if given is None else dict(given.items()) for given in (bounds, start)]
        share, count = None if trim is None else float(trim), int(min_obs or 0) or None
        return cls(as_dict[0], as_dict[1], share, count)

    @property
    def declared(self) -> set[str]:
        return {str(name).partition("[")[0] for name in (*self.bounds, *self.start)}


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
    thetas = {*spec.theta_names, *(name.partition("[")[0] for name in spec.theta_names)}
    everything = {"".join(name.split()) for name in (*spec.names, *spec.parameters)}
    for option, given in (("bounds", limits.bounds), ("start", limits.start)):
        for name in given:
            if "".join(str(name).split()) not in everything:
                match = suggestion(str(name), spec.names)
                raise FormulaError(
                    f"`{option}` names {name!r}, which is not a parameter of the model. "
                    + (f"Did you mean {match!r}?" if match else f"These are {spec.names}.")
                )
            if option == "bounds" and name not in thetas:
                raise FormulaError(
                    f"`bounds` names the linear coefficient {name!r}. To bound a coefficient, "
                    f"write it out with from_expression."
                )


def _user_bounds(limits: Limits, name: str, zone: str | None) -> tuple[float, float]:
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
            + (" To fix it, write the number in its place." if low == high else "")
        )
    return low, high


def build_space(design: Design, spec: Specification, limits: Limits, origins: Array) -> Space:
    """Bounds and order of the thetas, in working coordinates."""
    _check_names(limits, spec)
    names, zones = design.mean.theta_names, date_zones(spec) if spec.zones else {}
    given = np.array([_user_bounds(limits, name, zones.get(name)) for name in names]).reshape(-1, 2)
    lower, upper = given[:, 0] - origins, given[:, 1] - origins
    start = np.full(len(names), np.nan)
    for k, name in enumerate(names):
        if (hint := _given(limits.start, name)) is not None:
            start[k] = as_number(hint, f"The start of {name!r}", zones.get(name)) - origins[k]

    places = locations(design.mean.trees)
    if not places and (limits.trim or limits.min_obs):
        raise FormulaError("`trim` and `min_obs` apply to breaks, and this model has none.")
    axes, jumps, least = {}, np.zeros(len(names), dtype=bool), {}
    for k, name in enumerate(names):
        own = [place for place in places if place.name == name]
        form = design.break_forms.get(k)
        jumps[k] = form is not None and any(p.step != ZERO for p in form.columns.values())
        if any(place.op == "step" and tree.parameters(place.x) for place in own):
            jumps[k] = True
            jumps[[n in tree.parameters(own[0].x) for n in names]] = True
        own = [place for place in own if not tree.parameters(place.x)]
        if not own:
            continue
        axes[k] = axis = Axis(_axis_values(design, own, k))
        if form is None:
            jumps[k] = _is_discontinuous(design, k, axis)
        least[k] = _least_rows(limits, len(axis.values))
        if jumps[k] or any(place.op in BREAK_TERMS for place in own):
            label = spec.describe(own[0].x.key[0]) if own[0].x.op == "data" else "x"
            label = repr(label) + " (in days since 1970; give bounds as dates)" * (name in zones)
            several = form is not None and len(design.break_forms) > 1
            lower[k], upper[k] = _break_range(
                name, label, axis, (lower[k], upper[k]), least[k], jumps[k], several, origins[k]
            )
    _bound_widths(design, lower, upper)
    chains = _chains(design, axes, jumps, least, lower, upper)
    return Space(lower, upper, start, jumps, axes, chains)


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
    theta = np.full((4, design.n_theta), 0.37 / np.abs(axis.knots).max())
    nudge = max(1e-9 * gap, 4 * np.spacing(abs(knot)))
    theta[:, k] = knot + np.array([-gap / 2, -nudge, nudge, gap / 2])
    with np.errstate(all="ignore"):
        values = design.raw(design.mean.trees, theta)
        near, far = np.abs(values[2] - values[1]), np.abs(values[3] - values[0])
        return bool((near > 0.05 * far + 1e-9 * np.abs(values[1])).any())


def _break_range(
    name: str,
    label: str,
    axis: Axis,
    bounds: tuple[float, float],
    least: int,
    jumps: bool,
    several: bool,
    origin: float,
) -> tuple[float, float]:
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
    """The delta of a bend is not negative, and a cable's bend is no wider than the data."""
    for node in (part for root in design.mean.trees for part in tree.walk(root)):
        if node.op not in ("bent_cable", "hyperbola"):
            continue
        x, _, width = node.args
        if width.op == "const" and width.key < 0:
            raise FormulaError(f"The delta of {node.op}() cannot be negative; got {width.key}.")
        for name in tree.parameters(width) if width.op in ("param", "pick") else ():
            k = design.mean.theta_names.index(name)
            lower[k] = max(lower[k], 0.0)
            if node.op == "bent_cable" and np.isinf(upper[k]) and not tree.parameters(x):
                upper[k] = np.ptp(design.rows.evaluate([x], {})[0])
            if lower[k] >= upper[k]:
                raise FormulaError(f"The bounds of {name!r} leave it no positive value.")


def _chains(
    design: Design,
    axes: dict[int, Axis],
    jumps: Array,
    least: dict[int, int],
    lower: Array,
    upper: Array,
) -> list[Chain]:
    """Group the breaks of one kind that act on the same variable, and narrow their bounds."""
    if len(axes) < 2:
        return []

    def content(node: Node) -> Any:
        if tree.parameters(node):
            return node
        return np.abs(design.rows.evaluate([node], {})[0]).tobytes()

    groups: dict[Any, list[int]] = {}
    for k, form in design.break_forms.items():
        multipliers = {content(part) for p in form.columns.values() for part in p[1:]}
        if k in axes:
            groups.setdefault((form.x, jumps[k], frozenset(multipliers)), []).append(k)
    chains = []
    for members in (members for members in groups.values() if len(members) > 1):
        # Order of appearance, unless the bounds leave only another.
        if any(lower[a] >= upper[b] for i, a in enumerate(members) for b in members[i + 1 :]):
            members.sort(key=lambda k: lower[k] + upper[k])
        first = members[0]
        chain = Chain(members, axes[first], least[first], bool(jumps[first]))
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
