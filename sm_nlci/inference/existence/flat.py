"""The test of a curve against a constant, allowing for the search.

The null model keeps a constant, and the columns that do not use the curve's variables. The
statistic is the greatest share of its sum of squares that the other columns explain, over some
trial values of theta. Data and draws are fitted at the same values, so under normal errors the test
is exact. Its law depends only on x, and groups with the same doses share it.

Under another likelihood it is the score test, from the null fit's working residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...design.design import Design
from ...design.trials.values import trial_values
from ...formula import tree
from ...formula.specification import Specification
from ...numerics.arrays import Array
from ...numerics.linalg import dot, orthonormalise
from ...profile.cutoffs import f_tail
from ...profile.solver import solve
from ..errors.reml import with_known_errors
from ..fitted_model import FittedModel, labels_of
from ..simulation.resampling import Resampler
from ..simulation.workers import Simulation, on_rows

# The trial values, for each theta.
_TRIALS = 48
# A first few draws settle a p-value that is plainly large. Any other gets an error of 0.005 at 5%.
_PILOT_REPS = 199
_PLAINLY_LARGE = 0.25
_REPS = 1999
# The draws are kept for a few sizes of group, up to so many rows.
_MOST_KEPT_ROWS = 500
# A sum of squares within this share of the response's own is rounding.
_ROUNDING = 1e-26


def split_columns(spec: Specification, design: Design) -> tuple[list[tree.Node], list[tree.Node]]:
    """The columns of the null model, and the curve's own. An offset with a theta is one of
    those.
    """
    variables = set().union(*map(spec.variables_in, spec.nonlinear_codes())) or set(spec.variables)

    def is_curve(root: tree.Node) -> bool:
        used = set().union(*map(spec.variables_in, spec.codes_in([root])))
        return bool(used & variables or tree.parameters(root) and used)

    mean = design.mean
    others = [root for root in mean.columns if tree.has_data(root) and not is_curve(root)]
    null = [tree.ONE] * (not spec.has_baseline) + others
    terms = [root for root in mean.columns if is_curve(root)]
    return null, terms + [mean.offset] * bool(tree.parameters(mean.offset))


@lru_cache(maxsize=8)
def _kept_normals(count: int, size: int) -> Array:
    return _normals(count, size)


def _normals(count: int, size: int) -> Array:
    return np.random.default_rng(size).standard_normal((count, size), dtype=np.float32)


class FlatTest:
    """For any responses on the rows of one design."""

    def __init__(
        self, design: Design, null: list[tree.Node], terms: list[tree.Node], theta: Array
    ) -> None:
        self.design = design
        none = np.empty((0, design.nobs))
        factors = orthonormalise(design.vectors(null, theta[0]), none)
        self.null = factors.basis[~factors.collinear]
        self.directions = orthonormalise(design.vectors(terms, theta), self.null).basis
        self.width = max(int(self.directions.any(axis=2).sum(axis=1).max(initial=0)), 1)
        self.df = design.dimension - len(self.null) - self.width
        self._laws: dict[int, Array] = {}

    @staticmethod
    def count(design: Design) -> int:
        """Of the trial values that it should be given."""
        return _TRIALS * design.n_theta

    def _statistic(self, errors: Array, variance: float | None) -> Array:
        """The greatest F, for each row of whitened errors."""
        kind = errors.dtype
        errors = errors - errors @ self.null.T.astype(kind) @ self.null.astype(kind)
        gains = np.zeros((len(self.directions), len(errors)), dtype=kind)
        for directions in self.directions.swapaxes(0, 1):
            gains += np.square(directions.astype(kind) @ errors.T)
        gain = gains.max(axis=0)
        own = np.maximum(dot(errors, errors) - gain, 0) / self.df
        return gain / self.width / (own if variance is None else variance)

    def _normal_law(self, reps: int, variance: float | None) -> Array:
        if reps not in self._laws:
            design = self.design
            draws = (_kept_normals if design.nobs <= _MOST_KEPT_ROWS else _normals)(
                reps, design.nobs
            )
            draws = design.whitener.within(on_rows(design, draws))
            self._laws[reps] = self._statistic(draws, variance and 1.0)
        return self._laws[reps]

    def pvalue(
        self, y: Array, variance: float | None = None, wild: Callable[[int], Array] | None = None
    ) -> float:
        """`y` is whitened. `variance` is given if it is known, and `wild` draws robust errors."""
        resid = y - y @ self.null.T @ self.null
        if resid @ resid <= _ROUNDING * (y @ y) or self.df < 1:
            return 1.0
        observed = self._statistic(resid[None], variance)[0]
        df = self.df if variance is None else np.inf
        bound = len(self.directions) * float(f_tail(observed, self.width, df))
        if wild is None and bound < 1 / (_REPS + 1):  # Bonferroni's is less than draws could show
            return bound
        for reps in (_PILOT_REPS, _REPS):
            law = (
                self._statistic(wild(reps), variance) if wild else self._normal_law(reps, variance)
            )
            if (pvalue := (1 + np.sum(law >= observed)) / (1 + reps)) > _PLAINLY_LARGE:
                break
        return float(pvalue)


def flat_pvalue(fit: FittedModel) -> float:
    """For a fit of any kind."""
    design = fit.setup.design
    null, terms = split_columns(fit.setup.spec, design)
    known = tree.ZERO if tree.parameters(design.mean.offset) else design.mean.offset
    theta = trial_values(design, FlatTest.count(design)) if design.n_theta else np.zeros((1, 0))
    if fit.loss.has_normal_theory and not (fit.is_robust or fit.errors):
        y = design.whitener(design.y - design.raw([known], theta[0])[0])
        return FlatTest(design, null, terms, theta).pvalue(
            y, fit.variance if fit.is_known else None
        )
    mean = replace(design.mean, columns=tuple(null), offset=known, theta_names=(), bounds=None)
    errors = with_known_errors(fit).design.whitener if fit.errors else design.whitener
    plain = replace(design, mean=mean, space=design.space.part([]), whitener=errors)
    pilot = solve(plain, labels_of(plain), check=False)
    working = FittedModel(replace(fit.setup, design=plain), pilot, fit.options).working

    def wild(reps: int) -> Array:
        resampler = Resampler(working, "wild", Simulation.checked(reps, 0, 1, False))
        return resampler.errors(working.resid, working.df_resid, 0, reps)

    test = FlatTest(replace(design, whitener=working.design.whitener), null, terms, theta)
    variance = working.variance if fit.is_known else None
    return test.pvalue(working.resid, variance, wild if fit.is_robust else None)
