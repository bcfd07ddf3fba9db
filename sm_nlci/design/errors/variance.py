"""A variance whose logarithm is linear in some covariates, of which one may be the fitted mean.

With ``variance="~ np.log(x)"`` and a coefficient of 2, the standard deviation is proportional to x.
The covariates are centred, so the weights have a geometric mean of one, and the error variance is
that of a typical row. They are scaled too, so that a change of one in a parameter is large.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.table import Table
from ...exceptions import DataError
from ...formula import tree
from ...formula.specification import Specification
from ...numerics.arrays import Array
from ..design import stack

FITTED = "fitted"
SHORTHANDS = {"power": f"~ np.log({FITTED})", "cv": f"~ offset(2 * np.log({FITTED}))"}
# For each standard deviation of a covariate, the log variance changes by no more than this.
_GREATEST = 12.0


@dataclass(frozen=True)
class VarianceFunction:
    """The formula `spec` on the fitted rows, `table`. If it uses the mean, that is `fitted`."""

    spec: Specification
    table: Table
    fitted: Array | None = None

    @property
    def follows_mean(self) -> bool:
        return FITTED in self.spec.variables

    @property
    def names(self) -> list[str]:
        return [name for name, node in self.spec.columns.items() if node != tree.ONE]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def limits(self) -> Array:
        return np.outer([-1, 1], [_GREATEST] * self.size)

    @property
    def trials(self) -> Array:
        return np.zeros((1, self.size))

    def take(self, index: Array) -> VarianceFunction:
        fitted = None if self.fitted is None else self.fitted[index]
        return replace(self, table=self.table.take(index), fitted=fitted)

    def covariates(self, table: Table, fitted: Array | None) -> Array:
        """A row for each, and last the offset. NaN or infinite where they have no value."""
        if self.follows_mean:
            table = replace(table, columns=table.columns | {FITTED: fitted}, whole=None)
        nodes = [*map(self.spec.columns.get, self.names), self.spec.offset]
        return stack(self.spec.rows(table, nodes).evaluate(nodes, {}), (table.size,))  # type: ignore[arg-type]

    def checked(self, table: Table, fitted: Array | None) -> Array:
        values = self.covariates(table, fitted)
        if not (is_bad := ~np.isfinite(values).all(axis=0)).any():
            return values
        where = f"on {is_bad.sum()} rows, first at index {table.index[is_bad.argmax()]}"
        if fitted is None or not (fitted[is_bad] <= 0).all():
            raise DataError(f"The variance formula {self.text!r} has no finite value {where}.")
        raise DataError(
            f"The fitted mean is {'zero' if fitted[is_bad][0] == 0 else 'negative'} {where}, so "
            f"the variance cannot be a power of it. Leave such rows out, or give the variance a "
            f"floor, as in variance='~ np.log(np.abs(fitted) + 0.1)', or use variance='~ fitted'."
        )

    @property
    def text(self) -> str:
        return self.spec.formula.removeprefix(FITTED).strip()

    @cached_property
    def _standard(self) -> tuple[Array, Array, Array]:
        """The covariates and the offset as they are used; and their means and divisors."""
        values = self.checked(self.table, self.fitted)
        means = values.mean(axis=1, keepdims=True)
        sizes = np.r_[values[:-1].std(axis=1), 1.0][:, None]
        sizes[sizes == 0] = np.inf  # a constant mean says nothing of its power
        return (values - means) / sizes, means, sizes

    def logs(self, psi: Array, covariates: Array | None = None) -> Array:
        """The log variance on the fitted rows, or on those with these covariates."""
        own, means, sizes = self._standard
        values = own if covariates is None else (covariates - means) / sizes
        return psi @ values[:-1] + values[-1]

    def named(self, psi: Array) -> dict[str, Array]:
        slopes = np.moveaxis(psi / self._standard[2][:-1, 0], -1, 0)
        return {f"variance[{name}]": slope for name, slope in zip(self.names, slopes)}
