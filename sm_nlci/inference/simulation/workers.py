"""Seeds, workers and progress bars. The answers never depend on the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ...design.design import Design
from ...numerics.arrays import Array
from ...numerics.progress import counted
from ..options import check_count

_Result = TypeVar("_Result")


def run(
    function: Callable[..., _Result],
    tasks: Sequence[Any],
    n_jobs: int | None,
    progress: bool,
    prefer: str = "threads",
) -> Iterator[_Result]:
    """The function's value for each task, in order."""
    if len(tasks) == 1:
        return iter([function(tasks[0])])
    import joblib  # imported late: most fits never need it

    def quiet(task: Any) -> _Result:
        with np.errstate(all="ignore"):  # this setting does not pass to other threads
            return function(task)

    # The multiprocessing backend can neither send a closure nor return results as they come.
    # Loky, which also runs processes, stands in for it.
    backend = joblib.parallel.get_active_backend()[0]
    stand_in = None if getattr(backend, "supports_return_generator", True) else "loky"
    n_jobs = joblib.effective_n_jobs(n_jobs)  # else threads would ignore `parallel_config`
    workers = joblib.Parallel(n_jobs, backend=stand_in, return_as="generator", prefer=prefer)
    results = workers(joblib.delayed(quiet)(task) for task in tasks)
    return counted(results, len(tasks)) if progress else results


@dataclass(frozen=True)
class Simulation:
    """`reps` draws in blocks, each with its own stream, which can be replayed.

    Two are equal if they give the same draws.
    """

    reps: int
    entropy: int
    n_jobs: int | None = field(compare=False)
    progress: bool = field(compare=False)

    @classmethod
    def checked(cls, reps: Any, rng: Any, n_jobs: int | None, progress: bool) -> Simulation:
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31)
        try:
            entropy = int(np.random.default_rng(rng).integers(2**63))
        except (TypeError, ValueError):
            raise ValueError(f"`rng` must be a seed or a NumPy Generator; got {rng!r}.") from None
        return cls(check_count(reps, "reps"), entropy, n_jobs, progress)

    def blocks(self, elements_each: int) -> list[tuple[int, int]]:
        """The number and size of each block of draws."""
        size = max(8, 1_000_000 // elements_each)
        return [
            (i, min(size, self.reps - start)) for i, start in enumerate(range(0, self.reps, size))
        ]

    def generator(self, block: int) -> np.random.Generator:
        return np.random.default_rng([self.entropy, block])

    def pvalue(self, simulated: Array, observed: Array) -> Array:
        """For draws along the last axis; the data count as one of them."""
        return (1 + (simulated >= observed[..., None] * (1 - 1e-9)).sum(axis=-1)) / (1 + self.reps)

    def excess(self, simulated: Array, observed: Array, alpha: float) -> Array:
        """Not positive just where `pvalue` exceeds alpha, and continuous in the null value."""
        rank = int(np.floor(alpha * (self.reps + 1) + 1e-9))
        if rank < 1:
            raise ValueError(
                f"alpha={alpha:g} needs `reps` of at least {int(np.ceil(1 / alpha)) - 1}."
            )
        critical = np.partition(simulated, -rank, axis=-1)[..., -rank]
        ratio = np.where(observed <= 0, 0.0, observed / np.maximum(critical, 1e-300))
        return np.where(np.isinf(observed), np.inf, np.minimum(np.sqrt(ratio) - 1, 20))


def on_rows(design: Design, draws: Array) -> Array:
    """Hand draws to the rows in an order that does not depend on the one they came in."""
    if design.whitener.is_correlated:
        return draws
    placed = np.empty_like(draws)
    placed[:, design.canonical_order] = draws
    return placed
