"""Values that are kept with a fit."""

import gc
import weakref

from sm_nlci.inference.fitted_model import kept_with_fit

from ..helpers import BROKEN_LINE, broken_line, fit


def new_fit():
    return fit(BROKEN_LINE, broken_line())._fit


def test_a_value_belongs_to_one_function_fit_and_key():
    first, second = (kept_with_fit()(lambda fit, number: [number]) for _ in range(2))
    one = new_fit()
    assert first(one, 1) is first(one, 1) and first(one, 2) == [2]
    assert first(one, 1) is not second(one, 1) and first(one, 1) is not first(new_fit(), 1)


def test_the_oldest_value_is_dropped():
    kept, one = kept_with_fit(key=abs, most=2)(lambda fit, number: [number]), new_fit()
    assert [kept(one, number)[0] for number in (1, -1, 2, 3, -2, -1)] == [1, 1, 2, 3, 2, -1]


def test_a_copy_for_drawing_never_computes_a_kept_value():
    kept, one = kept_with_fit()(lambda fit: fit), new_fit()
    assert kept(one.for_drawing().for_drawing()) is one


def test_values_die_with_their_fit():
    kept, one = kept_with_fit()(lambda fit: [fit]), new_fit()
    alive = weakref.ref(kept(one)[0])
    del one
    gc.collect()
    assert alive() is None
