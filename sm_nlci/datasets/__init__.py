"""The tables printed in the papers behind the package, one of counts, and one that is simulated."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.table import suggestion

__all__ = ["load", "names"]

_SIEGMUND_ZHANG = "Siegmund and Zhang (1994), Confidence regions in broken line regression"
_RENAL = f"{_SIEGMUND_ZHANG}, Table 3, read off Figure 1 of Smith and Cook (1980)"

# name: (x, y, source)
_TABLES = {
    "renal_a": (
        range(1, 9),
        [47.5, 57.0, 61.0, 71.0, 67.2, 54.4, 48.3, 43.2],
        f"Patient A. {_RENAL}",
    ),
    "renal_b": (
        range(1, 11),
        [36.0, 45.5, 50.0, 60.0, 73.3, 71.0, 66.7, 60.0, 30.5, 18.3],
        f"Patient B. {_RENAL}",
    ),
    "bod": (
        [1, 2, 3, 4, 5, 7],
        [8.3, 10.3, 19.0, 16.0, 15.6, 19.8],
        "Kahng (2013), Accuracy of linear approximation for fitted values in nonlinear "
        "regression, Table 4.1, from Bates and Watts (1988)",
    ),
    "siegmund_zhang_errors": (
        range(1, 16),
        [
            *(-0.56340998, 1.32382202, -0.87364787, -1.70070076, -1.42179060),
            *(0.79639786, -0.24871901, -0.82794911, 0.74958265, 1.09769726),
            *(-2.23353744, 0.06592534, -0.31559977, -1.24223769, -0.96793693),
        ],
        f"{_SIEGMUND_ZHANG}, Table 7, read row by row",
    ),
}
# Concentrations in mg/l, and the beetles that died and that survived at each.
_BEETLES = {
    "dose": [49.06, 52.99, 56.91, 60.84, 64.76, 68.69, 72.61, 76.54],
    "dead": [6, 13, 18, 28, 52, 53, 61, 60],
    "alive": [53, 47, 44, 28, 11, 6, 1, 0],
}
_BLISS = "Bliss (1935), The calculation of the dosage-mortality curve"


def _patients() -> pd.DataFrame:
    random = np.random.RandomState(0)  # its stream never changes
    age = random.normal(60, 10, 400).round()
    marker = random.uniform(0, 10, 400).round(2)
    hazard = 0.06 * np.exp(0.03 * (age - 60) + 0.5 * np.maximum(marker - 5, 0))
    death = random.exponential(1 / hazard)
    last_seen = random.uniform(2, 12, 400)
    years = np.minimum(death, last_seen).round(2)
    return pd.DataFrame(
        {"years": years, "died": (death < last_seen) * 1, "age": age, "marker": marker}
    )


def names() -> list[str]:
    """The names that `load` takes.

    Returns
    -------
    list of str

    Examples
    --------
    >>> from sm_nlci import datasets
    >>> datasets.names()
    ['renal_a', 'renal_b', 'bod', 'siegmund_zhang_errors', 'beetles', 'patients']
    """
    return [*_TABLES, "beetles", "patients"]


def load(name: str) -> pd.DataFrame:
    """A data set, with its source in ``attrs["source"]``.

    Parameters
    ----------
    name : str
        ``"renal_a"`` or ``"renal_b"``: kidney function over time after a transplant, which
        turns down at rejection. ``"bod"``: biochemical oxygen demand over time.
        ``"siegmund_zhang_errors"``: 15 standard normal errors, as ``y``. These have the columns
        ``x`` and ``y``. ``"beetles"``: the numbers ``dead`` and ``alive`` at each ``dose`` of a
        fumigant. ``"patients"``: simulated ``years`` until each patient ``died`` or was last seen.
        The hazard rises with ``age``, and with a ``marker`` above 5.

    Returns
    -------
    DataFrame
        A new copy.

    Examples
    --------
    >>> from sm_nlci import datasets
    >>> datasets.load("bod").head(2)
         x     y
    0  1.0   8.3
    1  2.0  10.3
    """
    if name not in names():
        match = suggestion(str(name), names())
        hint = f" Did you mean {match!r}?" if match else ""
        raise ValueError(f"There is no data set {name!r}; the names are {names()}.{hint}")
    if name == "beetles":
        frame, source = pd.DataFrame(_BEETLES), _BLISS
    elif name == "patients":
        frame, source = _patients(), "Simulated"
    else:
        x, y, source = _TABLES[name]
        frame = pd.DataFrame({"x": list(x), "y": y}, dtype=float)
    frame.attrs["source"] = source
    return frame
