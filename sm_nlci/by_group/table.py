"""The table of many fits, from which any one of them can be had in full."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..display import plots
from ..exceptions import SemilinearWarning, muted
from ..inference.at_levels import at_mean_effect
from ..inference.options import check_count
from ..inference.prediction.plot_data import NO_BAND, plot_data
from ..numerics.arrays import Array
from .jobs import Recipe


class Source(NamedTuple):
    """`groups` numbers each row of the frame by its place among the `keys`."""

    recipe: Recipe
    frame: pd.DataFrame
    keys: pd.Index
    groups: Array


class GroupFits(pd.DataFrame):
    """The frame that `fit_by` returns, with a row for each group.

    A selection of its rows keeps its two methods. It is pickled as a plain frame, without the data.

    Examples
    --------
    >>> from statsmodels.datasets import grunfeld
    >>> from sm_nlci import fit_by
    >>> firms = grunfeld.load_pandas().data
    >>> table = fit_by("invest ~ year + hinge(year, theta)", firms, "firm")
    >>> int(table.loc["IBM", "nobs"])
    20
    """

    _metadata = ["_source"]  # noqa: RUF012
    _source: Source | None = None

    @property
    def _constructor(self) -> type[GroupFits]:
        return GroupFits

    def __reduce__(self) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)

    def _rows(self, group: Any) -> tuple[Recipe, pd.DataFrame]:
        source = self._source
        if source is None:
            raise ValueError("This table has lost its data. Use the one that fit_by returned.")
        if group not in source.keys or not np.isscalar(place := source.keys.get_loc(group)):
            raise KeyError(f"There is no group {group!r}. The first is {source.keys[0]!r}.")
        return source.recipe, source.frame[source.groups == place]

    def results(self, group: Any) -> Any:
        """One group's full results, from a fit of its own.

        Parameters
        ----------
        group : label
            From the table's index.

        Returns
        -------
        SemilinearResults

        Examples
        --------
        >>> from statsmodels.datasets import grunfeld
        >>> from sm_nlci import fit_by
        >>> firms = grunfeld.load_pandas().data
        >>> table = fit_by("invest ~ year + hinge(year, theta)", firms, "firm")
        >>> table.results("IBM").nobs
        20.0
        """
        recipe, rows = self._rows(group)
        return recipe.results(rows)

    def plot_fits(self, page: int = 1, per_page: int = 16) -> Any:
        """Draw some groups' data and curves, each with its status. It needs matplotlib.

        Parameters
        ----------
        page : int
            Counted from 1, in the order of the table's rows.
        per_page : int
            The number of panels.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from statsmodels.datasets import grunfeld
        >>> from sm_nlci import fit_by
        >>> firms = grunfeld.load_pandas().data
        >>> table = fit_by("invest ~ year + hinge(year, theta)", firms, "firm")
        >>> figure = table.plot_fits(per_page=4)
        """
        per_page = check_count(per_page, "per_page")
        shown = self.iloc[(check_count(page, "page") - 1) * per_page :][:per_page]
        if not len(shown):
            raise ValueError(f"The table has {-(-len(self) // per_page)} pages; got page {page}.")
        panels = []
        for group, status in zip(shown.index, shown.get("status", [""] * len(shown))):
            name = ", ".join(map(str, group)) if isinstance(group, tuple) else str(group)
            recipe, rows = self._rows(group)
            try:
                with muted(SemilinearWarning):
                    fit = at_mean_effect(recipe.results(rows)._fit)
                    picture = plot_data(fit, None, recipe.alpha, False, NO_BAND)
            except ValueError:
                picture = None
            panels.append((name, status, picture))
        return plots.plot_page(panels)
