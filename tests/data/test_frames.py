"""Frames as people have them give the fit of the plain frame."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

from sm_nlci.exceptions import DataError, FormulaError

from ..helpers import BROKEN_LINE, broken_line, fit, fit_expression

FORMULA = "y ~ x + hinge(x, theta) + g + flag + count"
# Multiples of 1/64 are the same numbers in every dtype.
DATA = broken_line(50).assign(
    x=lambda d: (64 * d.x).round() / 64,
    y=lambda d: (64 * d.y).round() / 64,
    flag=lambda d: d.z > 0,
    count=np.arange(50) % 7,
)


def with_gaps(frame):
    """Three more rows, each with one missing value."""
    more = pd.concat([frame, frame.head(3)], ignore_index=True)
    for row, name in enumerate(["x", "g", "flag"]):
        more[name] = more[name].mask(more.index == 50 + row)
    return more


FORMS = {
    "nullable": lambda d: with_gaps(d.convert_dtypes()),
    "arrow dtypes": lambda d: with_gaps(d.convert_dtypes(dtype_backend="pyarrow")),
    "objects": lambda d: with_gaps(d.astype(object)),
    "arrow table": pyarrow.Table.from_pandas,
    "polars": lambda d: polars.from_pandas(with_gaps(d.convert_dtypes())),
    "lazy polars": lambda d: polars.from_pandas(d).lazy(),
    "dict of lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_records(),
    "float32": lambda d: d.astype({"x": "float32", "y": "float32", "count": "uint8"}),
    "decimals": lambda d: d.assign(y=d.y.map(Decimal)),
    "sparse": lambda d: d.astype({"count": pd.SparseDtype(int)}),
    "unused category": lambda d: d.assign(g=pd.Categorical(d.g, ["none", "a", "b", "c"])),
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "two-level index": lambda d: d.set_index([d.index % 5, d.index // 5]),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_changes_nothing(form):
    data = FORMS[form](DATA)
    ours, plain = fit(FORMULA, data, weights="w"), fit(FORMULA, DATA, weights="w")
    pd.testing.assert_frame_equal(ours.conf_int(), plain.conf_int(), rtol=1e-9)
    assert_allclose(ours.predict(data).dropna(), plain.fittedvalues)


def test_boolean_response_and_integer_powers():
    assert_allclose(
        fit("flag ~ hinge(z, theta)", DATA).params,
        fit("flag ~ hinge(z, theta)", DATA.astype({"flag": float})).params,
    )
    data = DATA.assign(count=(DATA["count"] * 18).astype("int8"))
    formula = "y ~ I(count**2) + hinge(x, theta)"
    assert_allclose(fit(formula, data).params, fit(formula, data.astype({"count": float})).params)


def test_weights_and_subset_align_by_index():
    data = DATA.set_axis([f"row {i}" for i in range(50)])
    shuffled = data.sample(frac=1, random_state=0)
    ours = fit(BROKEN_LINE, data, weights=shuffled.w, subset=shuffled.z < 1)
    assert_allclose(ours.params, fit(BROKEN_LINE, data[data.z < 1], weights="w").params)
    assert ours.resid.index.equals(data.index[data.z < 1])
    with pytest.raises(DataError, match="duplicates"):
        fit(BROKEN_LINE, DATA.set_axis(DATA.index // 2), weights=DATA.w)


def test_awkward_names():
    data = DATA.rename(columns={"x": "âge (années)", "y": "net pay", "z": "µ"})
    res = fit('Q("net pay") ~ Q("âge (années)") + hinge(Q("âge (années)"), θ) + µ', data)
    plain = fit("y ~ x + hinge(x, theta) + z", DATA)
    assert_allclose(res.conf_int(), plain.conf_int())
    slope = res.conf_set("Q('âge (années)') + hinge(Q('âge (années)'),θ)")
    assert_allclose(slope.intervals, plain.conf_set("x + hinge(x, theta)").intervals)
    assert_allclose(res.segments(), plain.segments())
    assert_allclose(res.predict(data.head()), plain.predict(DATA.head()))
    written_out = fit_expression("Q('net pay') ~ a * exp(k * Q('âge (années)'))", data)
    assert_allclose(written_out.params, fit_expression("y ~ a * exp(k * x)", DATA).params)


CSV = DATA[["x", "y"]].to_csv(index=False, lineterminator="\n")
ROWS = CSV.partition("\n")[2]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CSV.replace("\n", "\r\n"),
        CSV + ",\n,\n\n",
        CSV.replace("\n", ",,\n"),
        CSV + "3,#N/A\n",
        "x,y\n" + ROWS.replace(",", ", "),
        '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    ],
)
def test_spreadsheet_files_that_give_the_same_fit(text):
    data = pd.read_csv(io.BytesIO(text.encode()))
    assert_allclose(fit(BROKEN_LINE, data).params, fit(BROKEN_LINE, DATA).params)


@pytest.mark.parametrize(
    "text, options, message",
    [
        (CSV.replace(",", ";"), {}, "`sep`"),
        (CSV.replace(",", "\t"), {}, "`sep`"),
        (CSV.replace(",", ";").replace(".", ","), {"sep": ";"}, "decimal=','"),
        ("Survey of 2020,\n" + CSV, {}, "`skiprows`"),
        ("x, y\n" + ROWS, {}, "Did you mean ' y'"),
        (CSV + "Total,123\n", {}, "such as 'Total'"),
        (CSV + "3,#DIV/0!\n", {}, "such as '#DIV/0!'"),
        ("x,y\n" + ROWS.replace("\n", "%\n"), {}, "stored as text"),
    ],
)
def test_spreadsheet_files_that_name_the_cause(text, options, message):
    with pytest.raises((DataError, FormulaError), match=message):
        fit(BROKEN_LINE, pd.read_csv(io.StringIO(text), **options))
