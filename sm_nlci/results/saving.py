"""The saved form of models and results: builtin types and NumPy arrays, under a version.

Nothing of pandas, patsy or this package's classes is stored, so that their changes cannot
break a saved file. A change to this layout raises `FORMAT` and converts the older states.
"""

from __future__ import annotations

import datetime
import importlib
import importlib.util
import pickle
import re
from dataclasses import asdict
from types import ModuleType
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from statsmodels.iolib.openfile import get_file_obj

from ..data.dates import standard_zone
from ..data.table import Table
from ..design.assembly import Inputs
from ..design.errors.reading import Structure, interpret_variance
from ..design.limits import Limits
from ..design.reading import describe_basis
from ..display.notes import Report
from ..exceptions import FormulaError
from ..formula.coding import Coding
from ..formula.evaluator import Evaluator
from ..formula.names import find_function
from ..formula.specification import GLMForm, Specification, split_formula
from ..formula.terms import TERMS
from ..inference.estimates import Estimates
from ..inference.fitted_model import FitOptions
from ..numerics.arrays import Array

FORMAT = 5
_TAG = "sm_nlci"
# The units of periods that pandas 2.2 renamed. Every version reads the new names.
_RENAMED_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def _is_builtin(name: str, value: Any) -> bool:
    try:
        return name in TERMS or callable(value) and find_function(name, {}) is value
    except FormulaError:
        return False


def _pack(value: Any) -> Any:
    """Replace pandas' objects, wherever they are, by tagged tuples of plain ones."""
    if isinstance(value, dict):
        return {key: _pack(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_pack, value))
    if isinstance(value, ModuleType):
        return (_TAG, "module", value.__name__)
    if isinstance(value, pd.Categorical):
        return (_TAG, "categories", value.codes, _pack(list(value.categories)), value.ordered)
    if isinstance(value, pd.Interval):
        return (_TAG, "interval", _pack(value.left), _pack(value.right), value.closed)
    if isinstance(value, pd.Timestamp):
        value = value.tz_convert(standard_zone(value.tz)) if value.tz else value
        return value.to_pydatetime(warn=False)
    if isinstance(value, pd.Timedelta):
        return value.to_pytimedelta()
    if isinstance(value, pd.Period):
        return (_TAG, "period", value.ordinal, value.freqstr)
    if isinstance(value, pd.RangeIndex):
        return (_TAG, "range", value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.MultiIndex):
        return (_TAG, "levels", [_pack(value.get_level_values(i)) for i in range(value.nlevels)])
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return (_TAG, "zoned", _pack(value.tz_convert(None)), standard_zone(value.tz))
    if isinstance(value, pd.Index):
        is_plain = isinstance(value.dtype, np.dtype) and value.dtype != object
        labels = (
            value.to_numpy()
            if is_plain
            else _pack([None if v is pd.NA or v is pd.NaT else v for v in value])
        )
        return (_TAG, "index", labels, value.name)
    return value


def _period(ordinal: int, freq: str) -> pd.Period:
    count, unit, anchor = re.split("([A-Za-z]+)", freq, maxsplit=1)
    return pd.Period(ordinal=ordinal, freq=count + _RENAMED_UNITS.get(unit, unit) + anchor)


_UNPACKERS: dict[str, Any] = {
    "module": importlib.import_module,
    "categories": pd.Categorical.from_codes,
    "interval": pd.Interval,
    "period": _period,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": pd.MultiIndex.from_arrays,
    "zoned": lambda index, zone: index.tz_localize("UTC").tz_convert(zone),
    "index": lambda labels, name: pd.Index(labels, name=name, tupleize_cols=False),
}


def _unpack(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unpack(item) for key, item in value.items()}
    is_labelled = isinstance(value, tuple) and len(value) > 2 and isinstance(value[0], str)
    if is_labelled and value[0] == _TAG:
        return _UNPACKERS[value[1]](*map(_unpack, value[2:]))
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_unpack, value))
    return value


def _spec_state(spec: Specification) -> dict[str, Any]:
    scope = spec.evaluator.scope
    return {
        "kind": spec.kind,
        "formula": spec.formula,
        "parameters": spec.parameters,
        "columns": list(spec.evaluator.columns),
        "builtins": [name for name, value in scope.items() if _is_builtin(name, value)],
        "scope": {name: value for name, value in scope.items() if not _is_builtin(name, value)},
        "memory": spec.evaluator.memory,
        "zones": spec.zones,
        "profiled": spec.profiled,
        "levels": spec.levels,
        "coding": spec.coding and vars(spec.coding),
        "fixed": spec.fixed,
        "absorbed": spec.absorbed,
        "glm": spec.glm and tuple(spec.glm),
        "arrays": (spec.response, spec.variables, spec.basis_width)
        if spec.kind == "basis"
        else None,
    }


def _bare_spec(state: dict[str, Any]) -> Specification:
    scope = {name: find_function(name, {}) for name in state["builtins"]} | state["scope"]
    return Specification(
        state["kind"],
        state["formula"],
        state["parameters"],
        Evaluator(scope, state["columns"], state["memory"]),
        state["zones"],
        state["profiled"],
        state["levels"],
        state["coding"] and Coding(**state["coding"]),
        state["fixed"],
        state.get("absorbed", []),
        GLMForm(*state["glm"]) if state.get("glm") else None,
    )


def _read_spec(state: dict[str, Any], table: Table | None = None) -> Specification:
    spec = _bare_spec(state)
    if spec.kind == "basis":
        describe_basis(spec, *state["arrays"])
        return spec
    return spec.interpret(*split_formula(spec.formula, spec.kind), table)


def without_data(spec: Specification) -> Specification:
    """A copy that holds no rows, as a basis function does."""
    return _read_spec(_spec_state(spec) | {"scope": {}}) if spec.kind == "basis" else spec


def model_state(spec: Specification, inputs: Inputs | None) -> dict[str, Any]:
    data = inputs and {
        "table": vars(inputs.table) | {"whole": inputs.table.whole and vars(inputs.table.whole)},
        "limits": vars(inputs.limits),
        "weights": inputs.weights,
        "sigma": inputs.sigma,
        "missing": inputs.missing,
        "periods": inputs.periods,
        "offset": inputs.offset,
        "structure": vars(structure := inputs.structure)
        | {"variance": structure.variance and _spec_state(structure.variance)},
    }
    return _pack({"format": FORMAT, "spec": _spec_state(spec), "data": data})


def results_state(
    spec: Specification,
    inputs: Inputs | None,
    estimates: Estimates,
    options: FitOptions,
    kept: tuple[Report, Array] | None,
) -> dict[str, Any]:
    return model_state(spec, inputs) | {
        "estimates": asdict(estimates) | {"errors": _pack(estimates.errors)},
        "options": asdict(options),
        "kept": kept and (asdict(kept[0]), kept[1]),
    }


def read_model(state: dict[str, Any]) -> tuple[Specification, Inputs | None]:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This was saved in format {state['format']}, and this release of sm_nlci reads up "
            f"to format {FORMAT}. Upgrade sm_nlci."
        )
    # Format 1 has no fixed values, and no rows beside the complete ones.
    described = {"fixed": {}} | _unpack(state["spec"])
    if (data := _unpack(state["data"])) is None:
        return _read_spec(described), None
    whole = data["table"].pop("whole", None)
    table, limits = Table(**data["table"], whole=whole and Table(**whole)), Limits(**data["limits"])
    spec = _read_spec(described, table)
    errors = data["weights"], data["sigma"], data["missing"], data.get("periods")
    # Before format 5, periods stood for AR(1).
    structure = data.get("structure", {"order": int(errors[-1] is not None)})
    if structure.get("variance"):
        structure["variance"] = interpret_variance(_bare_spec(structure["variance"]))
    return spec, Inputs(spec, table, limits, *errors, data.get("offset"), Structure(**structure))


def read_results(
    state: dict[str, Any],
) -> tuple[Estimates, FitOptions, tuple[Report, Array] | None]:
    kept = state["kept"] and (Report(**state["kept"][0]), state["kept"][1])
    return Estimates(**_unpack(state["estimates"])), FitOptions(**state["options"]), kept


# pandas 2 kept time zones as objects of pytz, which pandas 3 does not install.
_FOR_PYTZ = {
    "_p": lambda name, *offsets: ZoneInfo(name),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Unpickler(pickle.Unpickler):
    """Opens files that name modules which the reader's NumPy and pandas no longer have."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _FOR_PYTZ and not importlib.util.find_spec("pytz"):
            return _FOR_PYTZ[name]
        if module.startswith("numpy.core.") and np.lib.NumpyVersion(np.__version__) >= "2.0.0":
            module = module.replace("core", "_core", 1)
        return super().find_class(module, name)


def load(file: Any) -> Any:
    """From a path, or a file that is open for reading bytes."""
    with get_file_obj(file, "rb") as stream:
        return _Unpickler(stream).load()
