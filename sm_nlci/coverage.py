"""Can an interval be trusted on this design? Simulate, refit and count."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .design.assembly import Setup
from .design.design import Design
from .exceptions import (
    IdentificationError,
    InferenceWarning,
    NotApplicableError,
    SemilinearWarning,
    muted,
    warn,
)
from .inference.existence.term_tests import methods_for, test_term
from .inference.fitted_model import FitOptions, FittedModel
from .inference.methods import REGISTRY
from .inference.options import check_alpha, check_choice, user_call
from .inference.requests import choose, conf_set, method_named
from .inference.simulation.workers import Simulation, on_rows, run
from .inference.targets import read_target
from .inner.estimands import FIRST
from .model import FormulaModel
from .numerics.arrays import Array
from .profile.solver import solve

_BLOCK = 20
# So many draws give an error's quantile to about a thousandth of its standard deviation.
_QUANTILE_DRAWS = 2_000_000


def _student(random: np.random.Generator, size: int, df: float) -> Array:
    return random.standard_t(df, size) * (np.sqrt(1 - 2 / df) if df > 2 else 1.0)


def _skew_normal(random: np.random.Generator, size: int, shape: float) -> Array:
    tilt = shape / np.hypot(1, shape)
    values = tilt * np.abs(random.standard_normal(size)) + np.sqrt(
        1 - tilt**2
    ) * random.standard_normal(size)
    mean = tilt * np.sqrt(2 / np.pi)
    return (values - mean) / np.sqrt(1 - mean**2)


# Each has mean 0 and variance 1, and takes a generator, a size and a shape.
_ERRORS: dict[str, Callable[[np.random.Generator, int, float], Array]] = {
    "normal": lambda random, size, _: random.standard_normal(size),
    "t": _student,
    "laplace": lambda random, size, _: random.laplace(0, 0.5**0.5, size),
    "logistic": lambda random, size, _: random.logistic(0, 3**0.5 / np.pi, size),
    "uniform": lambda random, size, _: random.uniform(-(3**0.5), 3**0.5, size),
    "gumbel": lambda random, size, _: (random.gumbel(size=size) - np.euler_gamma) * 6**0.5 / np.pi,
    "skew-normal": _skew_normal,
}


def _centre(errors: Any, shape: float, quantile: float | None) -> float:
    """What to take from the named errors, so that the true curve is the quantile that is fitted."""
    if quantile is None or callable(errors):
        return 0.0
    sample = _ERRORS[errors](np.random.default_rng(0), _QUANTILE_DRAWS, shape)
    return float(np.quantile(sample, quantile))


@dataclass(frozen=True)
class _Study:
    setup: Setup
    fitted: Design  # with the errors' own parameters at their estimates
    options: FitOptions
    truth: Array
    deviation: float
    errors: Any
    shape: float
    cases: list[tuple[str, Any, float, dict[str, Any]]]
    breaks: list[str]
    alpha: float
    simulation: Simulation
    centre: float

    def draw(self, random: np.random.Generator) -> FittedModel:
        design = self._drawn(random)
        profile = solve(design, self.setup.spec.working_names, check=False)
        return FittedModel(replace(self.setup, design=design), profile, self.options)

    def _drawn(self, random: np.random.Generator) -> Design:
        design = self.setup.design
        if response := design.response:
            mean = response.family.mean(design.predictor(self.truth))
            assert self.fitted.response is not None
            y = self.fitted.response.family.draw(random, mean, response.weights, self.deviation**2)
            return design.with_glm_response(replace(response, y=y))
        if callable(self.errors):
            noise = np.asarray(self.errors(random, design.nobs), dtype=float)
            if noise.shape != (design.nobs,) or not np.isfinite(noise).all():
                raise ValueError(f"`errors(rng, size)` must return {design.nobs} finite numbers.")
        else:
            noise = on_rows(design, _ERRORS[self.errors](random, design.nobs, self.shape)[None])[0]
        return design.with_response(
            design.fitted(self.truth)
            + self.deviation * self.fitted.whitener.undo(noise - self.centre)
        )

    def _case(
        self, fit: FittedModel, seed: int, method: str, target: Any, value: float, options: Any
    ) -> list[float]:
        known = REGISTRY[method].options
        own = {k: v for k, v in {"rng": seed, "n_jobs": 1, "progress": False}.items() if k in known}
        try:
            found = conf_set(fit, target, self.alpha, method, **(own | options))
        except (NotApplicableError, IdentificationError):
            return [np.nan, np.nan]
        return [value in found, found.length]

    def _rejects(self, fit: FittedModel, name: str, seed: int) -> float:
        try:
            method = methods_for(fit, name)[0]
        except (NotApplicableError, IndexError):
            return np.nan
        options = (
            {} if method == "davies" else {"reps": 399, "rng": seed, "n_jobs": 1, "progress": False}
        )
        return test_term(fit, name, method, **options).pvalue <= self.alpha

    @user_call
    def __call__(self, first: int) -> Array:
        """For a block of draws: each case's hit and length, and whether a break was found."""
        rows = []
        with muted(SemilinearWarning):
            for number in range(first, min(first + _BLOCK, self.simulation.reps)):
                random = self.simulation.generator(number)
                fit, seed = self.draw(random), int(random.integers(2**32))
                found = [x for case in self.cases for x in self._case(fit, seed, *case)]
                rows.append(found + [self._rejects(fit, name, seed) for name in self.breaks])
        return np.array(rows, dtype=float)


@user_call
def coverage_study(
    model: Any,
    params: Any = None,
    *,
    scale: float | None = None,
    targets: Sequence[Any] | None = None,
    methods: Sequence[str] | None = None,
    alpha: float = 0.05,
    errors: Any = "normal",
    shape: float = 5.0,
    reps: int = 1000,
    rng: Any = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    method_options: dict[str, dict[str, Any]] | None = None,
) -> pd.DataFrame:
    """The coverage and length of confidence sets, by simulation on a model's own design.

    Parameters
    ----------
    model : results, SemilinearModel or SemilinearGLM
        Results also give the true parameters, the variance, and how each draw is fitted.
    params : mapping or array_like, optional
        The true parameters; needed with a model.
    scale : float, optional
        The true error variance. By default that of the results, or 1 for a model. A variance
        that the fit takes as known stays as it was given.
    targets : list, optional
        By default every parameter.
    methods : list of str, optional
        By default profile and Wald. Each is run for the targets that it applies to.
    alpha : float
        One less the nominal level.
    errors : str or callable
        ``"normal"``, ``"t"``, ``"laplace"``, ``"logistic"``, ``"uniform"``, ``"gumbel"`` or
        ``"skew-normal"``, each with mean 0 and variance 1 where these exist; or
        ``errors(rng, size)``. They are multiplied by the root of `scale`. The named errors are
        independent whatever the `cov_type`; for clusters or serial correlation, give a function.
        With ``ar=1`` they are the innovations, and the true rho is the fitted one. After a
        quantile fit the named errors are shifted to have that quantile at zero. A GLM's response is
        drawn from its family.
    shape : float
        The degrees of freedom of t, or the slant of the skew normal.
    reps, rng, n_jobs, progress
        The number of draws, their seed, joblib's workers, and whether long work shows a bar.
        The answer is the same for any number of workers.
    method_options : mapping, optional
        Keywords by method, such as ``{"bootstrap": {"reps": 199}}``.

    Returns
    -------
    DataFrame
        A row for each ``method`` and ``target``: ``truth``, ``coverage``, its
        ``simulation_error``, ``mean_length``, ``median_length``, the share of sets that are
        ``unbounded``, the ``reps`` that gave a set and, if the model has a break, the ``power``
        of the test for it (the target's own break, else the first).

    Notes
    -----
    The model is taken as true, and x as fixed. So the study shows how a method behaves on this
    design at these parameters, not whether the model is right. A fitted break tends to look
    stronger than it is: try weaker `params` too.

    References
    ----------
    Davies, Withers and Nadarajah (2011). Confidence intervals in a regression with both linear and
    non-linear terms. Electronic Journal of Statistics 5, 603-618. Section 3 is such a study.

    Examples
    --------
    >>> from sm_nlci import SemilinearModel, coverage_study, datasets
    >>> data = datasets.load("renal_a")
    >>> res = SemilinearModel.from_formula("y ~ x + hinge(x, theta)", data).fit()
    >>> study = coverage_study(res, targets=["theta"], reps=50)
    >>> study[["method", "target", "reps"]]
        method target  reps
    0  profile  theta    50
    1     wald  theta    50
    """
    results = None if isinstance(model, FormulaModel) else model
    model = model if results is None else results.model
    if not isinstance(model, FormulaModel) or results is None and params is None:
        raise ValueError("Give fitted results, or a SemilinearModel and its true `params`.")
    scale = (results._fit.variance if results else 1.0) if scale is None else scale
    if not (0 < scale < np.inf and (shape > 0 or errors != "t")):
        raise ValueError(
            f"`scale`, and `shape` for t errors, must be positive; got {scale} and {shape}."
        )
    if not callable(errors):
        errors = check_choice(
            str(errors).lower().replace(" ", "-").replace("_", "-"), _ERRORS, "errors"
        )
    setup, options = model._setup, results._options if results else model._default_options()
    if options.ties:
        raise NotApplicableError(
            "Cox's model says nothing of the censoring, so it cannot be drawn."
        )
    if options.huber:  # each draw estimates its own scale
        options = replace(options, huber=(options.huber[0], np.nan))
    if setup.inputs.structure.instruments:
        raise NotApplicableError("The study holds x fixed, and so cannot make it endogenous.")
    if setup.spec.glm and errors != "normal":
        raise ValueError("A GLM's response is drawn from its family. Leave `errors` out.")
    if options.estimates_alpha and setup.inputs.weights is not None:
        raise NotApplicableError(
            "With an estimated alpha, `weights` count repeated rows. Repeat them, so that each "
            "can be drawn."
        )
    truth = (
        results._fit.params if results is not None and params is None else model._working(params)
    )
    if not np.isfinite(setup.design.fitted(truth)).all():
        raise ValueError("The model is undefined at the true `params`.")
    design, simulation = setup.design, Simulation.checked(reps, rng, n_jobs, progress)
    if (design.space.in_order(theta := truth[design.n_linear :]) != theta).any():
        raise ValueError("Give the true breaks in ascending order, as every fit reports them.")
    breaks = [design.mean.theta_names[k] for k in design.space.axes]
    study = _Study(
        setup,
        design
        if design.response and not options.estimates_alpha
        else _with_true_errors(model, truth),
        options,
        truth,
        np.sqrt(scale),
        errors,
        shape,
        [],
        breaks,
        check_alpha(alpha),
        simulation,
        _centre(errors, shape, options.quantile),
    )
    labels = _add_cases(study, targets, methods, method_options or {})
    blocks = run(study, range(0, simulation.reps, _BLOCK), n_jobs, progress, "processes")
    return _tabulate(study, labels, np.concatenate(list(blocks)))


def _with_true_errors(model: FormulaModel, truth: Array) -> Design:
    """The design with the errors' own parameters at their estimates, and the true mean in them."""
    design = model._design
    if not model._setup.design.whitener.has_unknown_psi:
        return design
    errors = model._profile.errors
    assert errors is not None
    own = errors.model.at_theta(truth[None, design.n_linear :])
    if own.follows_mean and not model._spec.absorbed:
        own = own.with_mean(np.array(design.fitted(truth)))
    return replace(design, whitener=own.at(errors.psi))


def _add_cases(study: _Study, targets: Any, methods: Any, options: dict[str, Any]) -> list[str]:
    """Pair each method with the targets that it applies to, and return their labels."""
    # Some refusals depend on the data, so one trial draw would not do.
    trial = cache(lambda number: study.draw(study.simulation.generator(number)))

    def applies(name: str, given: Any) -> bool:
        refusal = REGISTRY[name].refusal
        return any(refusal(fit, [read_target(fit, given)]) is None for fit in map(trial, range(8)))

    targets = study.setup.spec.names if targets is None else targets
    targets = list(targets) if isinstance(targets, (list, tuple, pd.Index)) else [targets]
    if not targets:
        raise ValueError("`targets` is empty. Leave it out to study every parameter.")
    if methods is None:
        usual = ["profile", "wald"]
        methods = [m for m in usual if any(applies(m, given) for given in targets)] or usual
    labels = []
    for method in [methods] if isinstance(methods, str) else methods:
        name = method_named(trial(0), method).name
        usable = [given for given in targets if applies(name, given)]
        if not usable:
            choose(trial(0), name, [read_target(trial(0), targets[0])], {})
        for given in usable:
            target = read_target(trial(0), given)
            value = float(target.function.value(study.truth, FIRST)) + target.shift
            study.cases.append((name, given, value, options.get(method, options.get(name, {}))))
            labels.append(target.label)
    return labels


def _tabulate(study: _Study, labels: list[str], draws: Array) -> pd.DataFrame:
    rows, power = [], dict(zip(study.breaks, draws[:, 2 * len(labels) :].mean(axis=0)))
    for i, (label, (method, _, value, _)) in enumerate(zip(labels, study.cases)):
        hits, lengths = draws[~np.isnan(draws[:, 2 * i]), 2 * i : 2 * i + 2].T
        if len(hits) < len(draws):
            warn(
                f"{method!r} gave no set for {label!r} in {len(draws) - len(hits)} draws, "
                "which are left out.",
                InferenceWarning,
            )
        if len(hits):
            coverage = hits.mean()
            rows.append(
                {
                    "method": method,
                    "target": label,
                    "truth": value,
                    "coverage": coverage,
                    "simulation_error": np.sqrt(coverage * (1 - coverage) / len(hits)),
                    "mean_length": lengths.mean(),
                    "median_length": np.median(lengths),
                    "unbounded": np.isinf(lengths).mean(),
                    "reps": len(hits),
                }
                | ({"power": power.get(label, power[study.breaks[0]])} if power else {})
            )
    return pd.DataFrame(rows)
