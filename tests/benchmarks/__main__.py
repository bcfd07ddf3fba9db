"""Time the package beside its peers, and print the table of docs/performance.md.

Run ``python -m tests.benchmarks``, with words to choose rows by, or ``--memory``. A row is run if
its task or its peer holds every word. ``--memory`` takes words too, for the table of wide models.
"""

import gc
import sys
import time
import tracemalloc
import warnings

import numpy as np

from . import (
    cases,
    error_models,
    laboratory,
    likelihoods,
    other_models,
    structural_breaks,
    survival,
)
from .cases import SEVERAL, hinge_data, hinge_fit, look_at

CASES = [
    *cases.CASES,
    *other_models.CASES,
    *structural_breaks.CASES,
    *likelihoods.CASES,
    *error_models.CASES,
    *laboratory.CASES,
    *survival.CASES,
]


def seconds(*functions):
    """The best time of each, with the runs interleaved so that all meet the same machine."""
    best, spent = np.full(len(functions), np.inf), np.zeros(len(functions))
    for turn in range(60):
        for i, function in enumerate(functions):
            if spent[i] < 1.5 or turn < 2 and spent[i] < 10:
                start = time.perf_counter()
                function()
                taken = time.perf_counter() - start
                best[i], spent[i] = min(best[i], taken), spent[i] + taken
    return best


def show(duration):
    return f"{duration:.3g} s" if duration >= 1 else f"{1000 * duration:.3g} ms"


def speed(words):
    print("| Task | n | Time | Peer | Peer's time | Ratio | Aim |\n|---|---|---|---|---|---|---|")
    for task, peer, build, aims in CASES:
        for n, aim in aims.items() if all(word in f"{task} {peer}" for word in words) else ():
            ours, theirs = seconds(*build(n))
            cells = [
                task,
                f"{n:,}",
                show(ours),
                peer,
                show(theirs),
                f"{ours / theirs:.2g}" if ours < 99 * theirs else round(ours / theirs),
                aim or "",
            ]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def wide_memory(words):
    print("| Model | n | Peak memory of `summary()` | Aim |\n|---|---|---|---|")
    for task, n, fit, aim in likelihoods.WIDE:
        if all(word in task for word in words):
            res = fit(n)
            tracemalloc.start()
            res.summary()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"| {task} | {n:,} | {peak:,.0f} MB | {aim:,} MB |", flush=True)


def memory():
    print("| n | Fit and `conf_int()` | Peak memory | With the CLR set |\n|---|---|---|---|")
    for n in (10**5, 10**6, 10**7):
        data, peaks = hinge_data(n), []
        (taken,) = seconds(lambda data=data: hinge_fit(data).conf_int())
        tracemalloc.start()
        res = hinge_fit(data)
        for method in ("profile", "clr"):
            res.conf_int(method=method)
            peaks.append(f"{tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
        tracemalloc.stop()
        print(f"| {n:,} | {show(taken)} | {' | '.join(peaks)} |", flush=True)
        del res
    data = other_models.panel(200_000)
    tracemalloc.start()
    other_models.absorbed(data)
    print(f"\n20,000 absorbed levels: {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
    data = other_models.counts(100_000)
    gc.collect()
    tracemalloc.reset_peak()
    other_models.absorbed_counts(data)
    print(f"Counts in 10,000 levels: {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
    data = error_models.subjects(100_000)
    gc.collect()
    tracemalloc.reset_peak()
    error_models.mixed(data)
    print(f"10,000 subjects: {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB")
    tracemalloc.stop()
    print("\n| Model, n = 100,000 | Fit, `summary()`, `plot()` | Peak memory |\n|---|---|---|")
    for name in ("Three hinges", "Logistic", "Five logistic curves"):
        fit = SEVERAL[name][0](100_000)[1]
        (taken,) = seconds(lambda fit=fit: look_at(fit()))
        tracemalloc.start()
        look_at(fit())
        print(f"| {name} | {show(taken)} | {tracemalloc.get_traced_memory()[1] / 1e6:,.0f} MB |")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [word for word in sys.argv[1:] if word != "--memory"]
    if "--memory" not in sys.argv:
        speed(chosen)
    elif chosen:
        wide_memory(chosen)
    else:
        memory()
        print()
        wide_memory(chosen)
