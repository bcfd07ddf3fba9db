import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sm_nlci import hinge
from sm_nlci.exceptions import DataError

from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, fit_expression, unwarned


def lines(figure):
    figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_fit_plot_shows_the_data_the_curve_both_bands_and_the_break(renal):
    figure, ax = pyplot.subplots()
    assert renal.plot(ax) is figure
    drawn = lines(figure)
    assert_allclose(drawn["fit"][:, 1], renal.predict({"x": drawn["fit"][:, 0]}))
    assert_allclose(drawn["95% set for the break"][:, 0], renal.conf_int().loc["theta"])
    points, pointwise, band = ax.collections
    assert_allclose(points.get_offsets(), renal.model.data.frame)
    at_one = [v[v[:, 0] == 1, 1] for v in (c.get_paths()[0].vertices for c in (pointwise, band))]
    assert_allclose(np.unique(at_one[0]), renal.get_prediction({"x": [1]}).conf_int()[0])
    assert_allclose(np.unique(at_one[1]), renal.conf_band({"x": [1]}).iloc[0, 1:], 1e-6)


def test_covariates_give_partial_residuals_and_labels_stay_text():
    data = broken_line().rename(columns={"x": "$a_$"})
    res = fit("y ~ z + hinge(Q('$a_$'), theta)", data)
    figure = res.plot(band=False)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$a_\$", "y (partial residuals)")
    expected = data.y - res.params["z"] * (data.z - data.z.mean())
    assert_allclose(ax.collections[0].get_offsets()[:, 1], expected)


@pytest.mark.parametrize(
    "formula, options, curves",
    [
        ("y ~ x", {}, 1),
        ("y ~ x * step(x, theta)", {}, 1),
        ("y ~ x + hinge(x, theta):C(g)", {"cov_type": "HC1"}, 3),
        ("y ~ x + hinge(x, a) + hinge(x, b)", {}, 1),
        ("y ~ x + hinge(np.log(x), theta)", {"norm": 1}, 1),
    ],
)
def test_other_models_plot(formula, options, curves):
    data = broken_line(40)
    with unwarned():
        res = fit(formula, data.assign(y=data.y - 2 * hinge(data.x, 3)), options)
    drawn = lines(res.plot())
    found = [points for label, points in drawn.items() if label == "fit" or "g = " in label]
    assert len(found) == curves and all(np.isfinite(points).all() for points in found)


def test_curve_plots(bod):
    curve = bod.confidence_curve("b")
    frame = curve.to_frame()
    assert_allclose(lines(curve.plot())["likelihood"], np.c_[frame.profile_t.abs(), frame.value])
    drawn = lines(curve.plot(kind="ssr"))
    at_end = np.interp(bod.conf_set("b").upper, *drawn["profile"].T)
    assert_allclose(drawn["95% cutoff"][:, 1], at_end)


def test_regions_overlay_methods_and_levels():
    region = fit(BROKEN_LINE, broken_line()).conf_region(["theta", HINGE])
    drawn = lines(region.plot(methods=["profile", "wald"], alphas=[0.05, 0.5]))
    assert {"95% Profile (AF)", "50% Profile (AF)", "95% Wald", "50% Wald"} <= set(drawn)
    assert_allclose(drawn["95% Profile (AF)"], region.boundary()[0])


def test_unbounded_region_runs_off_the_axes(bod):
    region = bod.conf_region(["a", "b"])
    top = region.plot().axes[0].get_ylim()[1]
    assert region.contains([15, 1e6]) and 2 < top < min(region.boundary()[0][:, 1].max(), 10)


def test_without_matplotlib_only_plots_fail():
    code = (
        "import sys; sys.modules['matplotlib'] = None; from sm_nlci import *;"
        "res = SemilinearModel.from_formula('y ~ x + hinge(x, t)', datasets.load('renal_a')).fit();"
        "print(res.summary()); res.plot()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Test for a break" in done.stdout and "the extra [plot]" in done.stderr


def doses(low=0.01, zeros=0):
    x = np.r_[np.zeros(zeros), np.geomspace(low, 30, 20)]
    noise = np.random.default_rng(0).normal(0, 0.2, len(x))
    return pd.DataFrame({"x": x, "y": 10 / (1 + x / 3) + noise})


@pytest.mark.parametrize(
    "formula, low, xscale, expected",
    [
        ("y ~ a + b * log(x)", 0.01, None, "log"),
        ("y ~ a + b * hinge(log10(x / 2), k)", 0.01, None, "log"),
        ("y ~ a / (1 + (x / 3)**b)", 0.01, None, "log"),
        ("y ~ a / (1 + exp(log(x / e)))", 0.01, None, "log"),
        ("y ~ a + b * log(x)", 2, None, "linear"),
        ("y ~ a + b * x**2", 0.01, None, "linear"),
        ("y ~ a + b * log(1 + exp(x))", 0.01, None, "linear"),
        ("y ~ a * b**x", 0.01, None, "linear"),
        ("y ~ a + b * log(x)", 0.01, "linear", "linear"),
        ("y ~ a + b * x", 2, "log", "log"),
    ],
)
def test_scale_of_the_axis_and_of_the_grid(formula, low, xscale, expected):
    res = fit_expression(formula, doses(low), **({"start": {"e": 3}} if "/ e" in formula else {}))
    ax = res.plot(xscale=xscale, band=False, method="delta").axes[0]
    grid = ax.lines[0].get_xdata()
    steps = np.diff(np.log(grid) if expected == "log" else grid)
    assert ax.get_xscale() == expected and steps.max() == pytest.approx(np.median(steps))


def test_given_log_axes_and_scales_that_cannot_be(renal):
    ax = pyplot.subplots(subplot_kw={"xscale": "log"})[1]
    assert_allclose(lines(renal.plot(ax))["fit"][:3, 0], np.geomspace(1, 8, 200)[:3])
    with pytest.raises(ValueError, match="`xscale` must be one of"):
        renal.plot(xscale="symlog")
    with pytest.raises(DataError, match="negative values"):
        fit("y ~ z", broken_line()).plot(xscale="log")


def test_zero_dose_is_set_off_at_the_left():
    res = fit_expression("y ~ a / (1 + (x / 3)**b)", doses(zeros=2))
    figure = res.plot()
    ax, curve = figure.axes[0], lines(figure)["fit"]
    zero, least = ax.collections[0].get_offsets()[[0, 2], 0]
    assert ax.get_xlim()[0] < curve[0, 0] < zero < curve[1, 0] < least / 2 and least == 0.01
    assert_allclose(curve[:3, 1], [res.params["a"]] * 2 + [np.nan])
    assert_allclose(curve[3:, 1], res.predict({"x": curve[3:, 0]}))
    assert [t.get_text() for t in ax.get_xticklabels()] == ["0", "0.01", "0.1", "1", "10"]
    assert ax.get_xticks()[0] == zero and ax.get_xticks(minor=True).min() > np.sqrt(zero * least)
    fit("y ~ x", doses(0.1, 1)).plot(ax, band=False)
    assert ax.collections[-2].get_offsets()[0, 0] == zero == ax.get_xticks()[0]


def test_many_groups_get_a_panel_each():
    data = broken_line().assign(g=list("abcde") * 12)
    res = fit("y ~ C(g) * x", data)
    figure = res.plot(band=False)
    assert [ax.get_title() for ax in figure.axes] == [f"g = {g}" for g in "abcde"]
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in figure.axes}) == 1
    assert len(figure.legends) == 1 and not any(ax.get_legend() for ax in figure.axes)
    for ax, (_, own) in zip(figure.axes, data.groupby("g")):
        assert_allclose(ax.collections[0].get_offsets(), own[["x", "y"]])
    assert len(res.plot(pyplot.subplots()[1], band=False).axes) == 1
    assert len(fit("y ~ C(g) * x", data[data.g != "e"]).plot(band=False).axes) == 1


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize("slope", [0, 1])
def test_legend_goes_outside_where_it_would_cover_data(slope, is_given):
    data = broken_line(400).assign(y=lambda d: slope * d.x + d.w)
    figure = fit("y ~ x", data).plot(pyplot.subplots()[1] if is_given else None, band=False)
    figure.canvas.draw()
    ax = figure.axes[0]
    box = ax.get_legend().get_window_extent()
    assert not box.count_contains(ax.transData.transform(data[["x", "y"]]))
    assert (box.x0 > ax.bbox.x1) == (slope == 0) and box.x1 < figure.bbox.x1


def test_a_thresholds_curve_is_drawn_as_steps(renal):
    data = broken_line(30)
    curve = fit("y ~ step(x, theta)", data).confidence_curve("theta", values=np.sort(data.x)[5:25])
    for kind, order in (("ssr", [0, 1]), (None, [1, 0])):
        line = (curve.plot(kind=kind) if kind else curve.plot()).axes[0].lines[0]
        value, height = line.get_path().vertices[:, order].T
        assert (np.diff(height)[::2] == 0).all() and (np.diff(value)[1::2] == 0).all()
    assert renal.confidence_curve("theta").plot().axes[0].lines[0].get_drawstyle() == "default"
