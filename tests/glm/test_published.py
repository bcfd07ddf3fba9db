"""Published data. The values and their sources are in the README beside the files."""

import numpy as np
import pytest

from sm_nlci import SemilinearGLM
from sm_nlci.exceptions import FitWarning

from ..helpers import assert_printed, ends, fit, shared
from .designs import family, fit_glm


def described(res):
    return [res.params["theta"], res.deviance, *ends(res.conf_set("theta", method="profile"))]


def test_down():
    data, formula = shared("published/down"), "cases + I(births - cases) ~ age + hinge(age, theta)"
    res = fit_glm(formula, data, "Binomial")
    assert_printed(described(res), "31.081151 43.938675 29.454040 33.421570")
    assert_printed(res.bse["theta"], "0.724207")
    assert "scale='X2'" in str(res.summary())
    quasi = res.model.fit(scale="X2")
    assert_printed([quasi.scale, *ends(quasi.conf_set("theta"))], "1.726775 28.932442 34.311638")
    alone = fit_glm("I(cases / births) ~ hinge(age, theta)", data, "Binomial", weights="births")
    assert_printed(described(alone), "31.637607 44.448924 30.271907 32.945122")
    rate = fit_glm("cases ~ age + hinge(age, theta)", data, "Poisson", exposure="births")
    assert_printed(described(rate), "31.047464 43.685632 29.413161 33.330635")


def test_mtct():
    data, formula = shared("published/mtct"), "y ~ birth + hinge(NAb_SF162LS, theta)"
    res = fit_glm(formula, data, "Binomial")
    assert_printed(described(res), "7.335634 288.542221 4.508567 9.326266")
    res = fit_glm(f"{formula} + NAb_SF162LS", data, "Binomial")
    first, second = res.conf_set("theta", method="profile").intervals
    assert_printed(
        [*described(res)[:2], first[1], *second], "6.089045 286.478358 7.864625 11.450162 11.59"
    )
    assert first[0] == data.NAb_SF162LS.min()
    assert "The data separate at some values in the set for theta" in str(res.summary())
    fit_glm(f"{formula} + NAb_SF162LS", data, "Binomial", fixed={"theta": 11.46})
    with pytest.warns(FitWarning, match="separate"):
        fit_glm(f"{formula} + NAb_SF162LS", data, "Binomial", fixed={"theta": 11.48})


def test_coal():
    res = fit_glm("disasters ~ step(year, theta)", shared("published/coal"), "Poisson")
    assert_printed(described(res), "1891.000000 129.182613 1885.000000 1897.000000")
    assert 1885 in (found := res.conf_set("theta")) and 1897 not in found


def test_earthworms():
    res = SemilinearGLM.from_expression(
        "number / total ~ d / (1 + (dose / e)**b)",
        shared("published/earthworms"),
        weights="total",
        family=family("Binomial", "Identity"),
    ).fit()
    assert_printed(
        [*res.params[["b", "d", "e"]], res.deviance], "1.505573 0.604904 0.292435 28.517433"
    )
    found = res.conf_int(method="profile").loc[["b", "d", "e"]]
    assert_printed(found, "0.934635 2.340554 0.440359 0.762733 0.153454 0.510788")


@pytest.mark.parametrize(
    ("quantile", "expected"), [(0.5, "3.192248 21.093444"), (0.9, "3.169661 6.922935")]
)
def test_mammals(quantile, expected):
    data = shared("published/mammals").assign(x=lambda d: np.log(d.weight))
    res = fit("np.log(speed) ~ x + hinge(x, theta)", data, {"quantile": quantile})
    assert_printed([res.params["theta"], res.check_loss], expected)
