"""Each mistake gets an error that names its cause, and leaves the user's frame as it was."""

import numpy as np
import pandas as pd
import pytest
from patsy import PatsyError

from sm_nlci import SemilinearModel, datasets
from sm_nlci.exceptions import SpecificationWarning

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression

DATA = broken_line(30)


def changed(column, row, value):
    values = DATA[column].astype(object if isinstance(value, str) else float)
    return DATA.assign(**{column: values.mask(values.index == row, value)})


def refused(formula, data, message, **options):
    before = data.copy(deep=True)
    with pytest.raises((ValueError, PatsyError), match=message):
        fit(formula, data, **options)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "data, message",
    [
        (DATA.rename(columns={"x": "X"}), "no column 'x'.*Did you mean 'X'"),
        (DATA.rename(columns={"y": " y"}), "no column 'y'.*Did you mean ' y'"),
        (DATA.assign(x=DATA.x.astype(str)), "'x' holds numbers stored as text.*to_numeric"),
        (DATA.assign(y=DATA.y.astype(str)), "'y' holds numbers stored as text"),
        (DATA.assign(x=DATA.x.astype(str).str.replace(".", ",")), "'x'.*decimal=','"),
        (changed("x", 3, "n.d."), "'x' holds numbers stored as text, such as 'n.d.'"),
        (DATA.assign(x=DATA.g), "'x' holds text or categories"),
        (DATA.assign(y=DATA.g), "'y' holds text or categories"),
        (DATA.assign(x=[f"2020-01-{day + 1:02}" for day in range(30)]), "pd.to_datetime"),
        (DATA.assign(x=DATA.x * 1j), "'x' is complex"),
        (changed("x", 4, np.inf), "'x' is infinite in 1 rows, first at index 4"),
        (changed("y", 5, -np.inf), "'y' is infinite"),
        (DATA.head(4), "too few rows: 4, for 4 parameters"),
        (DATA.set_index("x"), "'x' is in the index.*reset_index"),
        (DATA.head(0), "no rows"),
        (DATA.assign(y=np.nan), "'y' is all missing"),
        (DATA.assign(x=2.0), "'x' is constant"),
        (DATA.assign(x=np.arange(30) % 2), "too few distinct x"),
        (DATA.assign(x=np.arange(30) % 3), "too few distinct x"),
        (pd.concat([DATA, DATA.x], axis=1), "Several columns are named 'x'"),
        (pd.DataFrame({"x;y": ["1;2"] * 9}), "right `sep`"),
    ],
)
def test_bad_data(data, message):
    refused(BROKEN_LINE, data, message)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x + hinge(dosage, theta)", "no column 'dosage'"),
        ("y ~ x + hinge(x, theta) + zz", "no column 'zz'.*Did you mean 'z'"),
        ("y ~ x + I(2 * x) + hinge(x, theta)", r"'I\(2 \* x\)' is collinear with 'x'"),
        ("y ~ x + hinge(x, theta) + hinge_left(x, theta)", "collinear"),
        ("y ~ x^2 + hinge(x, theta)", r"exclusive or.*I\(x\*\*2\)"),
        ("y ~ x**2 + hinge(x, theta)", r"Write I\(x\*\*2\)"),
        ("y ~ x + center(hinge(x, theta))", "stateful transform"),
        ("y ~ bs(x, knots=[theta])", "stateful transform"),
        ("y ~ x + hinge(x)", r"Write hinge\(x, theta\)|hinge\(x\)"),
        ("y ~ x + hinge(theta, x)", "column must come first"),
        ("y ~ x + hnge(x, theta)", "'hnge', which is not defined"),
        ("y ~ a * x + b", "from_expression"),
        ("x + hinge(x, theta)", "of the form 'y ~ ...'"),
        ("y + z ~ hinge(x, theta)", "one response"),
        ("I(y**p) ~ x", "cannot hold a parameter"),
        ("y ~ hinge(x, theta[group])", "group"),
        ("y ~ offset(x):z + hinge(x, theta)", "cannot be part of an interaction"),
        ("y ~ bent_cable(x, theta, -1)", "cannot be negative"),
        ("y ~ x + hinge(x, theta", "unclosed bracket"),
        ("y ~ 0", "no parameter"),
    ],
)
def test_bad_formula(formula, message):
    refused(formula, DATA, message)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"bounds": {"theta": (8, 2)}}, "reversed"),
        ({"bounds": {"theta": (3, 3)}}, "empty"),
        ({"bounds": {"theta": (20, 30)}}, "outside the data"),
        ({"bounds": {"theta": 3}}, "must be a pair"),
        ({"bounds": {"theta": (np.nan, 3)}}, "must be a number"),
        ({"bounds": {"thetta": (2, 8)}}, "Did you mean 'theta'"),
        ({"bounds": {"x": (1, 0)}}, "of 'x' are reversed"),
        ({"bounds": (2, 8)}, "must map parameter names"),
        ({"start": {"theta": "high"}}, "must be a number"),
        ({"weights": -DATA.w}, "`weights` must be positive.*negative"),
        ({"weights": DATA.w.mask(DATA.index == 2, 0)}, "zero at index 2"),
        ({"weights": np.ones(7)}, "one value for each of the 30 rows"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"weights": DATA.w.iloc[:20]}, "lacks 10"),
        ({"weights": "w", "sigma": DATA.w}, "not both"),
        ({"sigma": np.ones((30, 30))}, "positive definite"),
        ({"trim": 15}, "share from 0 up to 0.5"),
        ({"min_obs": 20}, "lower `trim` or `min_obs`"),
        ({"subset": "x > 2"}, "boolean mask"),
        ({"missing": "omit"}, "`missing` must be"),
        ({"fit_options": {"cov_type": "HC9"}}, "`cov_type` must be one of"),
        ({"fit_options": {"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}}, "maxlags"),
        ({"fit_options": {"cov_type": "cluster"}}, "groups"),
        ({"fit_options": {"norm": 0.5}}, "at least 1"),
    ],
)
def test_bad_options(options, message):
    refused(BROKEN_LINE, DATA, message, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda res: res.conf_int(95), "pass alpha=0.05"),
        (lambda res: res.summary(alpha=95), "pass alpha=0.05"),
        (lambda res: res.conf_set("theta", 0), "between 0 and 1"),
        (lambda res: res.conf_set("thetta"), "Did you mean 'theta'"),
        (lambda res: res.conf_set("theta^2"), r"`\*\*`"),
        (lambda res: res.conf_set(3), "A target is"),
        (lambda res: res.conf_set("log(-theta)"), "undefined at the estimates"),
        (lambda res: res.conf_set("theta", method="profil"), "Did you mean 'profile'"),
        (lambda res: res.conf_set("theta", reps=5), "no option 'reps'"),
        (lambda res: res.test_value(["theta", "x"], 1), "one value for each"),
        (lambda res: res.test_value("theta", np.nan), "must be a number"),
        (lambda res: res.test_term("x"), "takes a nonlinear parameter"),
        (lambda res: res.predict({"z": [1]}), "no column 'x'"),
        (lambda res: res.predict({"x": ["1,5"]}), "decimal"),
        (lambda res: res.mean_at({"x": [1, 2]}), "one point"),
        (lambda res: datasets.load("renal"), "Did you mean"),
    ],
)
def test_bad_calls(renal, call, message):
    with pytest.raises(ValueError, match=message):
        call(renal)


def test_missing_values_raise_on_request():
    refused(BROKEN_LINE, changed("y", 6, np.nan), "'y' is missing.*index 6", missing="raise")


def test_undefined_rows_are_left_out_with_a_warning_at_the_callers_line():
    with pytest.warns(SpecificationWarning, match=r"log\(z\)' is undefined") as caught:
        model = SemilinearModel.from_formula("y ~ np.log(z) + hinge(x, theta)", DATA)
    assert caught[0].filename == __file__
    assert model.nobs == (DATA.z > 0).sum()


def test_misspelt_column_beside_a_real_one():
    data = DATA.rename(columns={"z": "weight"})
    refused("y ~ I(x * wieght)", data, "Did you mean 'weight'")
    with pytest.warns(SpecificationWarning, match="Did you mean 'weight'"):
        fit_expression("y ~ a + x * wieght", data)


def test_columns_of_another_frame():
    e = DATA  # noqa: F841
    assert fit("y ~ C(e.g) + hinge(x, theta)", DATA).nobs == 30
    with pytest.raises(ValueError, match="there are 29 rows"):
        fit("y ~ C(e.g) + hinge(x, theta)", changed("y", 0, np.nan))


def test_fit_and_frame_are_independent():
    data = DATA.copy()
    res = fit("y ~ x + C(g) + hinge(x, theta)", data, weights="w")
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[:, ["x", "y", "w"]] = 1.0
    expected = fit("y ~ x + C(g) + hinge(x, theta)", DATA, weights="w").conf_int()
    pd.testing.assert_frame_equal(res.conf_int(), expected)
