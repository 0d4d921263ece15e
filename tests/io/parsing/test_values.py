import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import muf
from muf.io.parsing import values


@pytest.mark.parametrize(
    ("text", "unit", "value", "u"),
    [
        (2, "m", 2, 0),
        ("200 um", "m", 200e-6, 0),
        ("200µm", "m", 200e-6, 0),
        ("200 UM", "m", 200e-6, 0),
        ("13,004 ± 0,003 MM", "m", 13.004e-3, 3e-6),
        ("1,5 GHZ", "Hz", 1.5e9, 0),
        ("5 mhz", "Hz", 5e6, 0),
        ("2 PF", "F", 2e-12, 0),
        ("2 PH", "H", 2e-12, 0),
        ("2 mohm", "ohm", 2e-3, 0),
        ("2 Mohm", "ohm", 2e6, 0),
        ("2 mW", "W", 2e-3, 0),
        ("0.5 @ 90 DEG", "", 0.5j, 0),
        ({"Value": 1, "U": "2 PPM", "DISTRIBUTION": "Normal"}, "", 1, 2e-6),
        ("-10 mil", "m", -254e-6, 0),
        ("1.5 GHz", "Hz", 1.5e9, 0),
        ("13.004 ± 0.003 mm", "m", 13.004e-3, 3e-6),
        ("13.004 +/- 0.003 mm", "m", 13.004e-3, 3e-6),
        ("(13.004 ± 0.003) mm", "m", 13.004e-3, 3e-6),
        ("13.004 mm ± 3 um", "m", 13.004e-3, 3e-6),
        ("13.004(3) mm", "m", 13.004e-3, 3e-6),
        ("13.004(0) mm", "m", 13.004e-3, 0),
        ("1.30(12)e-2", "m", 13e-3, 1.2e-3),
        ("5 mm ± 1%", "m", 5e-3, 5e-5),
        ("5 mm ± 200 ppm", "m", 5e-3, 1e-6),
        ("1 ± 0.02", "", 1, 0.02),
        ("2 ± 1 %", "", 2, 0.02),
        ("2 ± 200 ppm", "", 2, 4e-4),
        ("(98 ± 2) %", "", 0.98, 0.02),
        ("0.1+0.2j", "", 0.1 + 0.2j, 0),
        ("(0.1+0.2j)", "", 0.1 + 0.2j, 0),
        ("-1e-1 - 2e-1j ± 0.01", "", -0.1 - 0.2j, 0.01),
        ("-2j", "", -2j, 0),
        ("0.5 @ 30 deg", "", 0.25 * math.sqrt(3) + 0.25j, 0),
        ("0.5 @ -90° ± 0.01", "", -0.5j, 0.01),
        ({"value": "5 mm"}, "m", 5e-3, 0),
        ({"value": "5 mm", "u": "3 um"}, "m", 5e-3, 3e-6),
        ({"value": "5 mm", "u": "100 ppm"}, "m", 5e-3, 5e-7),
        ({"value": "5(1) mm", "dof": 3}, "m", 5e-3, 1e-3),
        ({"value": 2, "half_width": "3%"}, "", 2, 0.06 / math.sqrt(3)),
        ({"value": 1, "half_width": 1, "distribution": "triangular"}, "", 1, 1 / math.sqrt(6)),
        ({"value": 1, "half_width": 1, "distribution": "arcsine"}, "", 1, 1 / math.sqrt(2)),
        ({"value": 1, "u": 1, "distribution": "rectangular"}, "", 1, 1),
    ],
)
def test_forms(text, unit, value, u):
    parsed = values.parse(text, unit, allow_complex=True)
    assert (parsed.value, parsed.u) == pytest.approx((value, u), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("1,500 mm", "m", "could mark thousands or decimals"),
        ("1,5,0 mm", "m", "cannot read .1,5,0 mm.; expected a value such as"),
        ("5 Mm", "m", "milli or mega"),
        ("5 mHz", "Hz", "milli or mega"),
        ("1(1) ± 1", "", "cannot read"),
        ("1 ± -1", "", "cannot read"),
        ("0.5 @ 30", "", "cannot read"),
        ("5 GHz", "m", "unit 'GHz'; expected one that converts to m"),
        ("5 ½", "m", "unit '½'"),
        ("1 rad/s", "Hz", "unit 'rad/s'"),
        ("1 ± 0.1 dB", "", "unit 'dB'"),
        ("1+1j", "m", "expected a real value"),
        (True, "", "expected a number"),
        (math.nan, "", "finite"),
        pytest.param(10**400, "", "finite", id="huge"),
        ("1(1)e999", "", "finite"),
        ("1 @ 1e999 deg", "", "finite"),
        ({"u": 1}, "", "needs a `value`"),
        ({"value": 1, "halfwidth": 1}, "", "did you mean 'half_width'"),
        ({"value": 1, "u": 1, "half_width": 1}, "", "exactly one"),
        ({"value": "1(1)", "u": 1}, "", "exactly one"),
        ({"value": 1, "dof": 3}, "", "exactly one"),
        ({"value": 1, "u": -1}, "", "zero or more"),
        ({"value": 1, "u": "1 ± 1"}, "", "takes no uncertainty"),
        ({"value": 1, "u": 1, "distribution": "rectangle"}, "", "did you mean 'rectangular'"),
        ({"value": 1, "half_width": 1, "distribution": "normal"}, "", "no half_width"),
        ({"value": 1, "u": 1, "dof": 0}, "", "dof is 0"),
        ({"value": 1, "u": 1, "id": 7}, "", "id is 7; expected text"),
    ],
)
def test_faults_are_named(text, unit, message):
    with pytest.raises(muf.InputError, match=message):
        values.parse(text, unit)


def test_the_table_form_reaches_the_mechanism():
    table = {"value": 1, "half_width": 0.3, "dof": 4, "origin": "certificate", "id": "meter 7"}
    (mechanism,) = values.parse(table, "").quantity("name", "origin", "key", "content").mechanisms
    assert (mechanism.id, mechanism.origin, mechanism.distribution, mechanism.dof) == (
        "meter 7",
        "certificate",
        "rectangular",
        4,
    )


def test_a_complex_key_is_uncertain_in_both_parts_though_written_as_real():
    gamma = values.parse_complex("-1 ± 0.002").quantity("name", "origin", "key", "content")
    np.testing.assert_allclose(muf.covariance(gamma), 0.002**2 * np.eye(2))


WORDS = ["1", "0", ".5", "e999", "e-3", "-", "+", "j", " ", "\t", "(", ")", "(2)", "±", "@", "deg", "mm", "%", "²", "/"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(WORDS), max_size=6).map("".join) | st.text(max_size=4), st.sampled_from(["", "m"]))
def test_any_text_gives_a_finite_value_or_an_input_error(text, unit):
    with contextlib.suppress(muf.InputError):
        parsed = values.parse_complex(f"1{text}", unit)
        assert np.isfinite([parsed.value, parsed.u]).all()
