import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from uncertainties import ufloat_fromstr

import muf
from muf.engine.presentation import rounding


def in_ascii(text):
    return text.replace("\N{MINUS SIGN}", "-")


@pytest.mark.parametrize(
    ("value", "u", "text"),
    [
        (13.004, 0.003, "13.0040(30)"),
        (-12.345, 1.23, "-12.3(1.2)"),
        (1.23456, 0.0996, "1.23(10)"),
        (12345.6, 123, "12350(120)"),
        (-0.00001, 0.02, "0.000(20)"),
        (1.2341e-7, 5.6e-9, "1.234(56)e-07"),
        (2.5, 0, "2.5"),
        (2.5, math.nan, "2.5"),
        (-math.inf, math.nan, "-∞"),
        (math.nan, 1, rounding.MISSING),
    ],
)
def test_a_value_ends_where_its_uncertainty_does(value, u, text):
    assert in_ascii(rounding.with_uncertainty(value, u)) == text


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-20, 20))
def test_another_library_reads_back_what_is_printed(ratio, digits, power):
    u = digits * 10.0**power
    read = ufloat_fromstr(in_ascii(rounding.with_uncertainty(ratio * u, u)))
    assert abs(read.nominal_value - ratio * u) <= 0.051 * u
    assert abs(read.std_dev - u) <= 0.051 * u


@given(st.floats(-1e6, 1e6), st.floats(1, 10), st.integers(-20, 20))
def test_python_prints_what_a_report_does_but_in_ascii(ratio, digits, power):
    u = digits * 10.0**power
    value = muf.normal("x", ratio * u, u)
    text = in_ascii(rounding.with_uncertainty(ratio * u, value.u().item()))
    assert text.isascii() and format(value) == text
    assert text in repr(value) and text in value._repr_html_()


@pytest.mark.parametrize(("value", "u"), [(-1e10 - 0.5, 1e-5), (2.5, math.inf), (2.5, math.nan), (math.nan, 0.1)])
def test_an_uncertainty_that_gives_no_place_to_round_at_is_still_printed(value, u):
    read = ufloat_fromstr(rounding.with_uncertainty_in_ascii(value, u))
    assert (read.nominal_value, read.std_dev) == pytest.approx((value, u), rel=1e-15, abs=0, nan_ok=True)


def test_an_interval_is_rounded_as_its_value_is():
    assert rounding.interval(12.99812, 13.00988, 0.003) == "12.9981 to 13.0099"
    assert rounding.interval(0.0, 0.004, 0.0) == "0.0000 to 0.0040"
    assert rounding.interval(1.0, 1.0, 0.0) == rounding.interval(math.nan, 1.0, 0.1) == ""


def test_a_long_tail_does_not_round_an_interval_away():
    assert in_ascii(rounding.interval(-11.66, 12.74, 2100.0)) == "-11.7 to 12.7"
