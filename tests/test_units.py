"""Tests of quantity parsing: valid formats, and errors that name the option."""

import doctest
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdgeo import InputError, units


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (units.parse_length, "800m", 800),
        (units.parse_length, " 12 KM ", 12_000),
        (units.parse_length, "2500ft", 762),
        (units.parse_length, "1mi", 1609.344),
        (units.parse_length, "1e3", 1000),
        (units.parse_length, np.int64(7), 7),
        (units.parse_duration, "90s", 90),
        (units.parse_duration, "1.5 min", 90),
        (units.parse_speed, "30mph", 13.4112),
        (units.parse_speed, 90, 25),
        (units.parse_speed, "14m/s", 14),
        (units.parse_grade, "150%", 1.5),
        (units.parse_grade, 0.08, 0.08),
        (units.parse_multiple, "1.5×", 1.5),
    ],
)
def test_parsers_convert_to_si_units(parse, text, expected):
    assert parse(text) == pytest.approx(expected)


@pytest.mark.parametrize("value", ["", "m", "90s", "1,5km", "-3m", "1e999", math.nan, math.inf, True, None])
def test_parse_length_rejects_invalid_value_and_names_option(value):
    with pytest.raises(InputError, match="standoff"):
        units.parse_length(value, name="standoff")


def test_parse_grade_rejects_unitless_value_above_one():
    with pytest.raises(InputError, match="write 10%"):
        units.parse_grade("10")


def test_parse_speed_rejects_zero():
    with pytest.raises(InputError, match="more than zero"):
        units.parse_speed("0mph")


def test_is_duration_and_is_multiple_require_unit():
    values = ["90", 90, "90m", "90min", "2x"]
    assert [units.is_duration(value) for value in values] == [False, False, False, True, False]
    assert [units.is_multiple(value) for value in values] == [False, False, False, False, True]


@given(st.floats(min_value=0, allow_infinity=False))
def test_parse_length_round_trips_repr(length_m):
    assert units.parse_length(f"{length_m!r}m") == length_m


def test_units_doctests_pass():
    failed, attempted = doctest.testmod(units)
    assert attempted and not failed
