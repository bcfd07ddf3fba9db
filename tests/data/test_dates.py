"""Dates count as days since 1970, and are shown as dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

from sm_nlci.exceptions import SpecificationWarning

from ..helpers import BROKEN_LINE, HINGE, assert_printed, broken_line, ends, fit, shared

START = pd.Timestamp("2021-03-01")
ORIGIN = (START - pd.Timestamp(0)).days
DATA = broken_line(80).assign(x=lambda d: (30 * d.x).round())


def as_dates(days):
    return START + pd.to_timedelta(days, unit="D")


DATED = DATA.assign(x=as_dates(DATA.x))
FORMS = {
    **{unit: lambda x, u=unit: x.astype(f"datetime64[{u}]") for unit in ("s", "ms", "us", "ns")},
    "utc": lambda x: x.dt.tz_localize("UTC"),
    "zoned": lambda x: x.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
    "periods": lambda x: x.dt.to_period("D"),
    "date objects": lambda x: x.dt.date,
    "arrow dates": lambda x: x.dt.date.astype("date32[pyarrow]"),
    "arrow stamps": lambda x: x.astype("timestamp[ms][pyarrow]"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_changes_nothing(form):
    data = DATED.assign(x=FORMS[form](DATED.x))
    data = pd.concat([data, data.head(1).assign(x=data.x.head(1).mask([True]))])
    res, plain = fit(BROKEN_LINE, data), fit(BROKEN_LINE, DATA)
    assert_allclose(res.conf_int().loc["theta"] - ORIGIN, plain.conf_int().loc["theta"])
    assert_allclose(res.conf_int().loc[["x", HINGE]], plain.conf_int().loc[["x", HINGE]])
    assert_allclose(res.predict(data.head()), plain.predict(DATA.head()))
    assert isinstance(res.segments()["end"][0], pd.Timestamp)


def test_smooth_decay_as_numbers_dates_and_epoch_nanoseconds():
    data = shared("cases/smooth_decay")
    stamps = as_dates(data.x).astype("datetime64[ns]")
    for x, origin, unit in [
        (data.x, 0, 1),
        (stamps, ORIGIN, 1),
        (stamps.astype("int64"), START.value, 86_400e9),
    ]:
        res = fit(BROKEN_LINE, data.assign(x=x))
        found = (np.array([res.params["theta"], *ends(res.conf_set("theta"))]) - origin) / unit
        assert_printed([*found, res.ssr], "175.756438 148.389886 190.631117 81.031331")
    text = str(fit(BROKEN_LINE, data.assign(x=stamps)).summary())
    assert "2021-08-24" in text and "[2021-07-27, 2021-09-08]" in text


def test_dates_go_in_and_come_out():
    bounds = {"theta": ("2021-05-01", datetime.date(2021, 8, 30))}
    res = fit(BROKEN_LINE, DATED, bounds=bounds)
    plain = fit(BROKEN_LINE, DATA, bounds={"theta": (61, 182)})
    found, expected = res.conf_set("theta"), plain.conf_set("theta")
    assert found.upper_status == "bound" and "2021-08-30" in repr(found)
    low, high = found.as_dates()[0]
    assert high == pd.Timestamp("2021-08-30")
    assert abs(low - as_dates(expected.lower)) < pd.Timedelta("1s")
    assert pd.Timestamp("2021-08-29") in found and "2021-05-02" not in found
    assert_allclose(
        res.test_value("theta", "2021-08-20").pvalue, plain.test_value("theta", 172).pvalue
    )
    assert_allclose(
        res.conf_set(res.mean_at({"x": "2021-03-11"})).intervals,
        plain.conf_set(plain.mean_at({"x": 10})).intervals,
    )
    assert_allclose(
        np.subtract(res.inverse_prediction(9, "x").intervals, ORIGIN),
        plain.inverse_prediction(9, "x").intervals,
    )
    assert_allclose(res.conf_band(DATED.head(5)), plain.conf_band(DATA.head(5)), 1e-5)
    with pytest.raises(ValueError, match="not a date"):
        res.conf_set("x").as_dates()


def test_break_at_a_given_date():
    res = fit("y ~ x + hinge(x, '2021-08-28')", DATED)
    assert_allclose(res.ssr, fit("y ~ x + hinge(x, 180)", DATA).ssr)
    assert res.segments()["end"][0] == pd.Timestamp("2021-08-28")


@pytest.mark.parametrize(
    "term",
    [
        "I(x > '2021-08-28')",
        "I(pd.Timestamp('2021-08-28') < x)",
        "step(x, datetime.date(2021, 8, 28))",
    ],
)
def test_dates_in_a_formula(term):
    assert_allclose(fit(f"y ~ {term}", DATED).ssr, fit("y ~ step(x, 180)", DATA).ssr)


def test_years_are_not_taken_for_days_in_silence():
    with pytest.warns(UserWarning, match="If they are years"):
        fit(BROKEN_LINE, DATED).predict({"x": [2021]})
    with pytest.raises(ValueError, match="give bounds as dates"):
        fit(BROKEN_LINE, DATED, bounds={"theta": (2021, 2022)})


def test_a_zone_is_kept_and_read_into_dates_without_one():
    data = DATED.assign(x=DATED.x.dt.tz_localize("Asia/Tokyo"))
    res = fit("y ~ step(x, theta)", data, bounds={"theta": (None, "2021-12-01")})
    assert res.segments()["end"][0] in set(data.x)
    assert str(res.conf_set("theta").as_dates()[0][0].tz) == "Asia/Tokyo"
    assert_allclose(res.predict(DATED), res.fittedvalues)


def test_plots_have_an_axis_of_dates():
    res = fit(BROKEN_LINE, DATED)
    axes = res.plot().axes[0]
    axes.figure.canvas.draw()
    assert "Jul" in [label.get_text() for label in axes.get_xticklabels()]
    assert res.confidence_curve("theta").plot().axes[0].lines[0].get_ydata().dtype.kind == "M"


def dated(zone=None, unit="D"):
    steps = np.arange(40)
    y = np.maximum(steps - 25, 0) + np.cos(steps**2)
    return pd.DataFrame(
        {"x": pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(100 * steps, unit), "y": y}
    )


@pytest.mark.parametrize(
    "zone, name", [(tz.gettz("Asia/Tokyo"), "Asia/Tokyo"), (tz.tzoffset(None, 32400), "Etc/GMT-9")]
)
def test_time_zones_of_dateutil(zone, name):
    try:
        dated(zone)
    except AttributeError:
        pytest.skip("this old pandas cannot itself make dates in dateutil's zone")
    ours, expected = (fit("y ~ x + x.dt.day + hinge(x, theta)", dated(z)) for z in (zone, name))
    assert_allclose(ours.params, expected.params)
    assert repr(ours.conf_set("theta")) == repr(expected.conf_set("theta"))
    assert ours.test_value("theta", "2026-11-01") == expected.test_value("theta", "2026-11-01")
    assert ours.conf_set("theta").as_dates()[0][0].utcoffset() == pd.Timedelta(hours=9)


def test_stamps_too_close_for_days_are_refused_with_a_cure():
    data = dated(unit="ns")
    with pytest.raises(ValueError, match="too close together.*total_seconds"):
        fit("y ~ x + hinge(x, theta)", data)
    seconds = data.assign(x=(data.x - data.x.min()).astype("int64"))
    assert abs(fit("y ~ x + hinge(x, theta)", seconds).params["theta"] - 2500) < 100
    assert fit("y ~ x + hinge(x, theta)", dated(unit="ms")).rsquared > 0.9


def test_a_bare_year_is_no_date():
    with pytest.warns(SpecificationWarning, match="If they are years"):
        fit("y ~ x + hinge(x, theta)", dated()).test_value("theta", 2026)
