import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sm_nlci import hinge

from ..helpers import BROKEN_LINE, HINGE, broken_line, fit, unwarned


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
