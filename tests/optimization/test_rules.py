import pickle

import pytest

from cdgeo import InputError, RoadRules
from cdgeo.optimization.rules import compute_default_separation, is_default, replace_rules


def test_road_rules_parse_units_and_disabled_values():
    rules = RoadRules(
        width="20ft", separation="None", min_radius=0, max_detour="1.5x", standoff=40, max_grade="8%"
    )
    assert list(rules.summary().values()) == [pytest.approx(6.096), None, None, 1.5, 40, 0.08, 60, 30, 1.3]


def test_rule_set_to_default_value_counts_as_explicit():
    rules = pickle.loads(pickle.dumps(replace_rules(RoadRules(min_radius=12), separation=35)))
    assert not is_default(rules, "min_radius")
    assert is_default(rules, "separation")
    assert rules.separation == 35


@pytest.mark.parametrize(
    "arguments",
    [
        {"width": -1},
        {"max_detour": 0.9},
        {"separation": "far"},
        {"max_grade": 0},
        {"junction_angle": 130},
        {"junction_angle": "wide"},
        {"junction_spacing": -1},
    ],
)
def test_road_rules_reject_invalid_value_and_name_rule(arguments):
    with pytest.raises(InputError, match=next(iter(arguments)).replace("_", " ")):
        RoadRules(**arguments)


@pytest.mark.parametrize(("distance", "expected"), [(100, 20), (2000, 60), (2090, 65)])
def test_default_separation_is_three_percent_rounded_to_five_metres(distance, expected):
    assert compute_default_separation(distance) == expected
