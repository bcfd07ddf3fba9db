"""Rerun the simulation study of Davies, Withers and Nadarajah (2011), with every method.

    python docs/davies_study.py [--draws 4000] [--jobs -1] [--out docs]

It rewrites the tables of study.md and the figures beside it.
"""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

from sm_nlci import SemilinearModel, coverage_study, hinge
from sm_nlci.exceptions import SemilinearWarning

CHANGES = [0, 0.2, 0.5, 1, 2, 5]
SIZES = [15, 21, 41, 81]
PLACES = [-10, -5, -2, 0, 2, 5, 10, 20]
ERRORS = {
    "t, 1 df": ("t", 1),
    "t, 10 df": ("t", 10),
    "t, 20 df": ("t", 20),
    **{name: (name, 5) for name in ("Laplace", "logistic", "uniform", "Gumbel", "skew normal")},
}
SLOPE_CHANGE = "hinge(x, theta)"
COSTLY = ["clr", "clr-exact", "bayes", "lack-of-fit", "jackknife", "linear-jackknife"]
RESAMPLES = {"bootstrap": {"reps": 199}, "clr-exact": {"reps": 399}}


def study(change, targets, methods, n=21, **options):
    """Coverage on the paper's design. A number among the targets is the mean at that x."""
    x = np.arange(n) - (n - 1) / 2
    data = pd.DataFrame({"x": x, "y": hinge(x, 0) + np.sin(x)})  # only x matters
    res = SemilinearModel.from_formula(
        "y ~ x + hinge(x, theta)", data, bounds={"theta": (x[1], x[-2])}
    ).fit()
    targets = [t if isinstance(t, str) else res.mean_at({"x": t}) for t in targets]
    options |= {"targets": targets, "methods": methods, "method_options": RESAMPLES}
    return coverage_study(res, [0, 0, change, 0], scale=1, **options).assign(c=change, n=n)


def simulate(draws, jobs):
    many, some, few = ({"reps": max(draws // k, 2), "n_jobs": jobs} for k in (1, 2, 4))
    main = []
    for c in CHANGES:
        main += [
            study(c, ["theta", SLOPE_CHANGE, *PLACES], ["profile", "wald"], **many),
            study(c, ["theta"], COSTLY, **few),
            study(c, ["theta", SLOPE_CHANGE, 0], ["bootstrap"], **few),
        ]
    sizes = [
        study(c, [0, 2, 20] if c == 0.5 else [0], ["profile"], n, **some)
        for c in CHANGES
        for n in SIZES
    ]
    errors = [
        study(c, ["theta", 0], ["profile"], errors=kind, shape=shape, **some).assign(errors=name)
        for name, (kind, shape) in ERRORS.items()
        for c in (0.5, 2)
    ]
    return [pd.concat(parts, ignore_index=True) for parts in (main, sizes, errors)]


def markdown(frame, rows, columns, values="coverage", digits=3):
    """A table with the rows in their order of appearance."""
    frame = frame.assign(
        row=frame[rows].astype(str).agg(", ".join, axis=1),
        column=[
            ", ".join(f"{name} = {row[name]:g}" for name in columns) for _, row in frame.iterrows()
        ],
    )
    table = frame.pivot(index="row", columns="column", values=values)
    table = table.loc[frame["row"].unique(), frame["column"].unique()]
    lines = [[", ".join(rows), *table.columns], ["---"] * (1 + table.shape[1])]
    lines += [[label, *(f"{v:.{digits}f}" for v in row)] for label, *row in table.itertuples()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(main, sizes, errors):
    theta = main[main.target == "theta"]
    shown = [SLOPE_CHANGE, *(f"mean at x = {x}" for x in (0, 2, 20))]
    others = pd.concat(main[main.target == target] for target in shown)
    power = theta[theta.method == "profile"].assign(test="Davies' bound")
    return {
        "theta": markdown(theta, ["method"], ["c"]),
        "length": markdown(theta, ["method"], ["c"], "median_length", 1),
        "others": markdown(others, ["target", "method"], ["c"]),
        "power": markdown(power, ["test"], ["c"], "power"),
        "sizes": markdown(sizes.assign(c=sizes.c.map("{:g}".format)), ["c", "target"], ["n"]),
        "errors": markdown(
            errors.sort_values("target", kind="stable"), ["target", "errors"], ["c"]
        ),
    }


def draw_by_change(main):
    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    theta = main[main.target == "theta"]
    for method in ("wald", "profile", "clr", "bootstrap"):
        rows = theta[theta.method == method]
        for ax, column in zip(axes, ("coverage", "median_length")):
            ax.plot(rows[column].to_numpy(), marker="o", markersize=4, label=method)
    axes[2].plot(theta[theta.method == "profile"].power.to_numpy(), "o-", color="0.2", markersize=4)
    labels = ("coverage of θ", "median length of the set for θ", "power of Davies' test")
    for ax, label in zip(axes, labels):
        ax.set_xticks(range(len(CHANGES)), CHANGES)
        ax.set(xlabel="change of slope, c", ylabel=label)
    axes[0].axhline(0.95, color="0.5", linestyle=":")
    axes[0].legend(frameon=False)
    return figure


def draw_means(main):
    figure, axes = pyplot.subplots(
        2, 3, figsize=(11, 5), sharex=True, sharey=True, layout="constrained"
    )
    means = main[main.target.str.startswith("mean")]
    for ax, c in zip(axes.flat, CHANGES):
        for method in ("wald", "profile"):
            rows = means[(means.c == c) & (means.method == method)]
            ax.plot(PLACES, rows.coverage, marker="o", markersize=4, label=method)
        ax.axhline(0.95, color="0.5", linestyle=":")
        ax.set_title(f"c = {c}", fontsize="medium")
    figure.supxlabel("x", fontsize="medium")
    figure.supylabel("coverage of the mean at x", fontsize="medium")
    axes[0, 0].legend(frameon=False)
    return figure


def draw_by_size(sizes):
    figure, ax = pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")
    for (c, target), rows in sizes.groupby(["c", "target"]):
        ax.plot(rows.n, rows.coverage, marker="o", markersize=4, label=f"c = {c:g}, {target}")
    ax.axhline(0.95, color="0.5", linestyle=":")
    ax.set(xlabel="n", ylabel="coverage of the profile interval", xticks=SIZES)
    figure.legend(frameon=False, fontsize="small", loc="outside right center")
    return figure


def write(out, main, sizes, errors):
    (out / "figures").mkdir(parents=True, exist_ok=True)
    figures = {
        "theta": draw_by_change(main),
        "means": draw_means(main),
        "sizes": draw_by_size(sizes),
    }
    for name, figure in figures.items():
        figure.savefig(out / "figures" / f"study_{name}.png", dpi=100)
    page = Path(__file__).with_name("study.md").read_text(encoding="utf-8")
    for name, table in tables(main, sizes, errors).items():
        page = re.sub(rf"(?<=<!-- {name} -->\n)(\|.*\n)*", table, page)
    (out / "study.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", SemilinearWarning)
    write(arguments.out, *simulate(arguments.draws, arguments.jobs))
