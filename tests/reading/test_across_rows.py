"""Factors whose rows depend on other rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, stats

from sm_nlci import SemilinearModel
from sm_nlci.exceptions import NotApplicableError, SemilinearWarning, SpecificationWarning

from ..helpers import broken_line, fit, fit_expression, shared, unwarned


def carried(x, decay=0.6):
    return signal.lfilter([1], [1, -decay], x)


def powers(x):
    return np.linalg.qr(np.vander(x, 3, increasing=True))[0][:, 1:]


def decayed(t, a, k):
    return integrate.odeint(lambda y, _: -k * y, a, t)[:, 0]


FACTORS = [
    "z.shift(1)",
    "np.log(w).diff()",
    "z.groupby(g).shift(1)",
    "z.rolling(3, center=True).mean()",
    "z.cumsum()",
    "carried(z)",
    "carried(z, decay)",
    "z.ewm(alpha=decay).mean()",
    "stats.zscore(z)",
    "z.rank()",
    "powers(z)",
    "I(z - z.iloc[0])",
    "C(pd.qcut(z, 3, labels=False))",
    "hinge(z.shift(2), 0.1)",
]
_fits = {}


def fitted(factor):
    if factor not in _fits:
        data = broken_line(40)
        data["y"] += carried(data.z)
        with unwarned():
            scope = {"stats": stats, "pd": pd, "carried": carried, "powers": powers}
            bounds = {"decay": (0.05, 0.95)} if "decay" in factor else None
            formula = f"y ~ x + hinge(x, theta) + {factor}"
            model = SemilinearModel.from_formula(formula, data, eval_env=scope, bounds=bounds)
            _fits[factor] = data, model.fit()
    return _fits[factor]


@pytest.mark.parametrize("factor", FACTORS)
@settings(max_examples=8)
@given(rows=st.lists(st.integers(0, 39), min_size=1, max_size=30, unique=True), reset=st.booleans())
def test_predictions_on_any_rows_are_the_fitted_values(factor, rows, reset):
    data, res = fitted(factor)
    new = data.iloc[rows].reset_index(drop=True) if reset else data.iloc[rows]
    expected = res.fittedvalues.reindex(data.index).iloc[rows]
    np.testing.assert_allclose(res.predict(new), expected, rtol=1e-9)


@pytest.mark.parametrize("factor", ["poly(z, 2)", "center(z)", "scale(z)"])
def test_formulaics_transforms_keep_their_state(factor):
    transforms = pytest.importorskip("formulaic.transforms")
    data = broken_line()
    formula = f"y ~ x + hinge(x, theta) + {factor}"
    res = SemilinearModel.from_formula(
        formula, data, eval_env=vars(transforms) | transforms.TRANSFORMS
    ).fit()
    plain = fit("y ~ x + hinge(x, theta) + z" + " + I(z**2)" * ("poly" in factor), data)
    new = {"x": [1, 8], "z": [0.3, -2]}
    np.testing.assert_allclose(res.predict(new), plain.predict(new), rtol=1e-8)


def test_other_rows_are_right_or_say_why_not():
    later = broken_line(5, seed=1).set_axis(range(40, 45))
    for factor in ("z.shift(1)", "carried(z)", "carried(z, decay)"):
        data, res = fitted(factor)
        whole = pd.concat([data, later])
        found = res.predict(whole)
        np.testing.assert_allclose(found[res.fittedvalues.index], res.fittedvalues)
        if factor == "z.shift(1)":
            np.testing.assert_allclose(res.predict(later), [np.nan, *found[-4:]])
            given = later.assign(**{factor: whole.z.shift(1)}).drop(columns="z")
            np.testing.assert_allclose(res.predict(given), found[-5:])
        else:
            with pytest.warns(SpecificationWarning, match=r"carried\(z(, decay)?\) depends on all"):
                res.predict(later)
    for factor in ("stats.zscore(z)", "powers(z)"):
        with pytest.raises(NotApplicableError, match="all the rows at once"):
            fitted(factor)[1].predict(later)


def test_the_refusal_outlives_the_data():
    data, res = fitted("z.rank()")
    res = pickle.loads(pickle.dumps(res))
    res.remove_data()
    with pytest.raises(NotApplicableError, match="all the rows at once"):
        pickle.loads(pickle.dumps(res)).predict(data.tail(3))


def test_a_threshold_autoregression_equals_that_in_lagged_columns():
    data = shared("published/lynx").assign(y=lambda d: np.log10(d.trapped))
    res = fit("y ~ (y.shift(1) + y.shift(2)) * step(y.shift(2), theta)", data, min_obs=17)
    columns = data.assign(one=data.y.shift(1), two=data.y.shift(2))
    plain = fit("y ~ (one + two) * step(two, theta)", columns, min_obs=17)
    found = res.regimes(method="profile")
    assert found.term.tolist() == ["Intercept", "y.shift(1)", "y.shift(2)"] * 2
    expected = [0.588437, 1.264279, -0.428429, 1.165692, 1.599254, -1.011575]
    np.testing.assert_allclose(found.coef, expected, atol=1e-6)
    pd.testing.assert_frame_equal(
        found.drop(columns="term"), plain.regimes(method="profile").drop(columns="term")
    )
    assert res.regimes(along="y", method="profile").equals(found)
    drawn, wanted = (one.plot(method="profile") for one in (res, plain))
    axes = [getattr(one, "axes", one) for one in (drawn, wanted)]
    axes = [one[0] if isinstance(one, list) else one for one in axes]
    assert axes[0].get_xlabel() == "y.shift(2)"
    for own, other in zip(axes[0].lines, axes[1].lines, strict=True):
        np.testing.assert_allclose(own.get_xydata(), other.get_xydata())


def test_a_lag_is_held_along_another_variable():
    data = broken_line()
    res = fit("y ~ x + hinge(x, theta) + y.shift(1) + np.exp(x.shift(1) / 9)", data)
    plain = fit(
        "y ~ x + hinge(x, theta) + u + np.exp(v / 9)",
        data.assign(u=data.y.shift(1), v=data.x.shift(1)),
    )
    pd.testing.assert_frame_equal(res.segments(), plain.segments())
    np.testing.assert_allclose(ends_of(res), ends_of(plain))
    with pytest.raises(NotApplicableError, match=r"x.diff\(\) depends on other rows"):
        fit("y ~ x + hinge(x, theta) + x.diff()", data).plot()


def ends_of(res):
    with warnings.catch_warnings():
        warnings.simplefilter("error", SemilinearWarning)
        return res.inverse_prediction(6, "x", method="profile").intervals


def test_a_parameter_in_a_method_of_a_column():
    data = broken_line(80)
    data["y"] = 3 * data.z.ewm(alpha=0.3).mean() + np.random.default_rng(0).normal(0, 0.1, 80)
    res = fit("y ~ z.ewm(alpha=a).mean()", data)
    grid = np.linspace(0.25, 0.35, 201)
    ssr = [np.polyfit(data.z.ewm(alpha=a).mean(), data.y, 1, full=True)[1][0] for a in grid]
    assert res.params["a"] == pytest.approx(grid[np.argmin(ssr)], abs=5e-4)
    assert res.ssr == pytest.approx(min(ssr), rel=1e-4)


def test_an_ode_starts_from_the_first_fitted_time():
    t = np.linspace(0, 5, 12)
    data = pd.DataFrame({"t": t, "y": 3 * np.exp(-0.5 * t) + 0.05 * np.cos(7 * t)})
    with unwarned():
        res = fit_expression("y ~ decayed(t, 3, k)", data, bounds={"k": (0.1, 2)})
    new = np.array([2.2, 4.1])
    np.testing.assert_allclose(
        res.predict({"t": new}), 3 * np.exp(-res.params["k"] * new), rtol=1e-5
    )
