"""Modules that pickles from earlier releases may name, and where their contents are now."""

import sys
from importlib import import_module

_MOVED = {
    "design.terms": "formula.terms",
    "inference.curves": "inference.regions.confidence_curve",
    "saving": "results.saving",
    "views": "results.objects",
}


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = import_module(f".{new}", __package__)
