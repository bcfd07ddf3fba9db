"""Compare fits by information criteria, and average their predictions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .exceptions import NotApplicableError
from .inference.options import check_choice
from .results.semilinear import SemilinearResults

_CRITERIA = ("aic", "aicc", "bic")


class ModelComparison(pd.DataFrame):
    """The frame that `compare_models` returns. It is pickled as a plain frame, without the fits.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, compare_models, datasets
    >>> fit = SemilinearModel.from_formula("y ~ x", datasets.load("renal_b")).fit()
    >>> compare_models({"line": fit})["weight"].tolist()
    [1.0]
    """

    _metadata = ["_fits"]  # noqa: RUF012
    _fits: Mapping[Any, Any] | None = None

    @property
    def _constructor(self) -> type[ModelComparison]:
        return ModelComparison

    def __reduce__(self) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)

    def predict(self, exog: Any = None, **options: Any) -> pd.Series:
        """The models' predictions, averaged by the weights of the table's rows.

        Parameters
        ----------
        exog, **options
            As for each fit's ``predict``.

        Returns
        -------
        Series

        Examples
        --------
        >>> from sm_nlci import SemilinearModel, compare_models, datasets
        >>> data = datasets.load("bod")
        >>> make = SemilinearModel.from_formula
        >>> curves = ("asymptotic", "michaelis_menten")
        >>> fits = {c: make(f"y ~ 0 + {c}(x, k)", data).fit() for c in curves}
        >>> compare_models(fits).predict({"x": [10]}).round(1).tolist()
        [19.8]
        """
        if self._fits is None or "weight" not in self:
            raise ValueError(
                "This table has lost its fits. Use the one that compare_models returned."
            )
        weights = self["weight"] / self["weight"].sum()
        return sum(w * self._fits[name].predict(exog, **options) for name, w in weights.items())


def _kind(res: SemilinearResults) -> str:
    """Likelihoods compare only if they are densities, or probabilities, of the same events."""
    if res._options.quantile is not None:
        return f"the {res._options.quantile:g} quantile"
    return res._likelihood_kind


def _check_alike(fits: Mapping[Any, SemilinearResults]) -> None:
    (first_name, first), *others = fits.items()
    for name, res in fits.items():
        if res._estimates.first_stage is not None or res.model._inputs is None:
            reason = "has instruments" if res._estimates.first_stage else "has had its data removed"
            raise NotApplicableError(f"{name!r} {reason}, so its likelihood cannot be compared.")
    for name, res in others:
        labels, own = (pd.Index(one.model.data.row_labels) for one in (first, res))
        if len(labels) != len(own) or len(labels.symmetric_difference(own)):
            raise ValueError(
                f"{first_name!r} and {name!r} were fitted to different rows ({len(labels)} and "
                f"{len(own)}), so their criteria do not compare. Drop incomplete rows first."
            )
        if not np.allclose(np.sort(first.model.endog), np.sort(res.model.endog), 1e-12, 0):
            raise ValueError(
                f"{first_name!r} and {name!r} have different responses, so their criteria do not "
                f"compare. That holds for a transform of the response too."
            )
        if _kind(first) != _kind(res):
            raise ValueError(
                f"{first_name!r} is a likelihood of {_kind(first)}, and {name!r} one of "
                f"{_kind(res)}. They do not compare."
            )


def compare_models(fits: Mapping[Any, Any], criterion: str = "aicc") -> ModelComparison:
    """Information criteria and their weights, for fits of the same response on the same rows.

    Parameters
    ----------
    fits : mapping
        Results by name.
    criterion : {"aicc", "aic", "bic"}
        The one that gives the weights.

    Returns
    -------
    ModelComparison
        A frame indexed by name, in the given order, with ``aic``, ``aicc``, ``bic`` and ``weight``.
        Its method ``predict`` averages the fits' predictions.

    Notes
    -----
    A weight is proportional to ``exp(-criterion / 2)``. The criteria are those of `info_criteria`,
    and count each nonlinear parameter once. That is too little for a break that the data may not
    have; test it with `test_term`.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, compare_models, datasets
    >>> data = datasets.load("bod")
    >>> make = SemilinearModel.from_formula
    >>> curves = ("asymptotic", "michaelis_menten")
    >>> fits = {c: make(f"y ~ 0 + {c}(x, k)", data).fit() for c in curves}
    >>> compare_models(fits)["weight"].round(2).to_dict()
    {'asymptotic': 0.51, 'michaelis_menten': 0.49}
    """
    check_choice(criterion, _CRITERIA, "criterion")
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("Give the fits by name, as in {'line': first, 'curve': second}.")
    own = {name: getattr(res, "_results", res) for name, res in fits.items()}
    for name in (name for name, res in own.items() if not isinstance(res, SemilinearResults)):
        raise ValueError(f"{name!r} is no fit of this package. SemilinearModel fits a line too.")
    _check_alike(own)
    rows = [[res.info_criteria(one) for one in _CRITERIA] for res in own.values()]
    table = ModelComparison(
        rows, pd.Index(list(fits), name="model", tupleize_cols=False), _CRITERIA
    )
    if not np.isfinite(table[criterion]).any():
        raise ValueError("Every model has too many parameters for the AICc. Use criterion='aic'.")
    table["weight"] = special.softmax(-table[criterion].to_numpy() / 2)
    table._fits = dict(fits)
    return table
