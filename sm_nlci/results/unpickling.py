"""Open files that name modules which the reader's NumPy and pandas no longer have."""

from __future__ import annotations

import datetime
import importlib.util
import pickle
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

# pandas 2 kept time zones as objects of pytz, which pandas 3 does not install.
_FOR_PYTZ = {
    "_p": lambda name, *offsets: ZoneInfo(name),
    "_UTC": lambda: datetime.UTC,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Unpickler(pickle.Unpickler):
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
