"""The wording of the limiting constraint, for users of cdgeo and for readers of the map and the report."""

import json
import math
import re
from pathlib import Path

import pytest

from cdgeo.model.advice import BindingConstraint, format_plain_advice
from cdgeo.optimization.rules import RULE_OPTIONS, format_rule_flag

TESTS_DIRECTORY = Path(__file__).parents[1]
NEXT_PLAN = BindingConstraint("budget", evidence="next_plan", next_secured_s=9.99, next_total_cost=1200.2)
# Each constraint, with text that is expected in the wording for users and in the wording for readers.
CASES = [
    (BindingConstraint("budget"), "The budget is the limiting constraint.", "is the limiting constraint."),
    (
        BindingConstraint("budget", None, "trial", {"budget": 2600.0}, 0.114, 0.03),
        "--budget 2600m gave 11% more warning time. If barrier lines stop shortcuts, try --aim road",
        "a budget of 2,600 m of road gave 11% more warning time. If barrier lines stop shortcuts, the roads",
    ),
    (
        BindingConstraint("detour", "Lab", "trial", {"budget": 900.0, "max_detour": 2.6}, 0.2),
        "In a trial, --budget 900m --max-detour 2.6 gave",
        "In a trial, a budget of 900 m of road and a detour limit of 2.6 times gave",
    ),
    (
        BindingConstraint("junctions", "Lab", "trial", {"junction_angle": 30, "junction_spacing": 15}, 0.2),
        "--junction-angle 30 --junction-spacing 15m",
        "a junction angle of 30° and a junction spacing of 15 m",
    ),
    (BindingConstraint("grade", "Lab", "trial", {"max_grade": 0.15}, 0.2), "grade 15%", "limit of 15%"),
    (BindingConstraint("winding", "Lab", "trial", {"max_winding": 1.95}, 0.2), "ing 1.95", "of 1.95 times"),
    (BindingConstraint("radius", "Lab", "trial", {"min_radius": 6.0}, 0.2), "radius 6m", "radius of 6 m"),
    (BindingConstraint("target", "Lab", "trial", {"standoff": 60.0}, 0.2), "off 60m", "standoff of 60 m"),
    (BindingConstraint("target", "Lab", "trial", {"separation": 10.0}, 0.2), "ion 10m", "separation of 10 m"),
    (
        BindingConstraint("offroad", None, None, {"aim": "road"}, 0.25, 0.25),
        "--aim road: a trial gave 25% more",
        "nearer to other targets: a trial gave 25% more",
    ),
    (BindingConstraint("offroad", aim_road_gain=0.03), "--aim road", "a trial gave 3% more"),
    (
        BindingConstraint("search", None, "control_trial", {"restarts": 32}, 0.1),
        "10% more warning time. Try --restarts 32.",
        "10% more warning time. Try a longer search.",
    ),
    (
        BindingConstraint("detour", None, "closures_trial", {"max_detour": 4.0}, 0.5),
        "With --max-detour 4, more closures",
        "With a detour limit of 4 times, more closures",
    ),
    (BindingConstraint("detour", "Lab", "detour_bound"), "larger --max-detour", "only longer detours"),
    (BindingConstraint("budget", None, "budget_bound"), "a larger --budget", "a larger budget"),
    (BindingConstraint("budget", None, "baseline_method"), "--method auto", "The default method"),
    (BindingConstraint("target", "Lab", "baseline_method"), "--method auto", "The default method"),
    (BindingConstraint("target", "Lab", "no_closure"), "Omit --no-new-roads", "A new road might."),
    (BindingConstraint("target", "Lab", "no_closure_or_road"), "nor any new road", "nor any new road"),
    (BindingConstraint("target", "Lab", "no_better_closures"), "without new roads", "without new roads"),
    (BindingConstraint("target", "Lab", "no_better_plan"), "within the rules", "within the rules"),
    (NEXT_PLAN, "A plan that secures", "A plan that secures"),
    (BindingConstraint("none", "Lab"), "No single limiting constraint", "No single limiting constraint"),
    (BindingConstraint("none", "Lab", "trials_stopped"), "in the time allowed", "in the time allowed"),
]
CONSTRAINTS = [constraint for constraint, *_ in CASES]


def round_trip_json(constraint):
    return json.loads(json.dumps(constraint.to_dict(), allow_nan=False))


@pytest.mark.parametrize(("constraint", "expected", "expected_plain"), CASES)
def test_constraint_is_worded_with_flags_for_users_and_without_for_readers(
    constraint, expected, expected_plain
):
    limit = round_trip_json(constraint)
    plain_advice = format_plain_advice(limit)
    assert expected in constraint.advice and limit["advice"] == constraint.advice
    assert expected_plain in plain_advice
    assert not re.search(r"--|cdgeo|None|[{}]", plain_advice)


@pytest.mark.parametrize("key", ["cause", "evidence"])
def test_cases_cover_exactly_the_documented_values(key):
    manual = (TESTS_DIRECTORY.parent / "docs" / "road-rules.md").read_text("utf-8")
    table = re.search(rf"\n\n\| `{key}` \|.*?\n(.*?)\n\n", manual, re.DOTALL)[1]
    documented = {name for row in table.splitlines() for name in re.findall(r"`(\w+)`", row.split("|")[1])}
    assert {getattr(constraint, key) for constraint in CONSTRAINTS} - {None} == documented


@pytest.mark.parametrize(
    "name", ["--budget", "--budget 900m", "{0}", "{target}", "x. a b", 'O\'Neil "A" \\1']
)
def test_target_name_is_never_altered(name):
    for constraint in (constraint for constraint in CONSTRAINTS if constraint.target):
        renamed = constraint._replace(target=name)
        for advice, renamed_advice in [
            (constraint.advice, renamed.advice),
            (format_plain_advice(constraint.to_dict()), format_plain_advice(round_trip_json(renamed))),
        ]:
            assert "'Lab'" in advice
            assert renamed_advice == advice.replace("Lab", name)


@pytest.mark.parametrize("rule", sorted(RULE_OPTIONS.keys() - {"width"}))
@pytest.mark.parametrize("value", [0.075, 1.95, 120.0])
def test_options_match_the_flag_of_each_relaxable_rule(rule, value):
    assert BindingConstraint("target", trial_values={rule: value}).options == format_rule_flag(rule, value)


def test_next_plan_time_is_rounded_down_and_cost_is_rounded_up():
    assert NEXT_PLAN.advice.endswith("secures 9.9 s was found for 1,201 m of road.")
    limit = round_trip_json(NEXT_PLAN._replace(next_price=300_050.2, currency="EUR"))
    assert format_plain_advice(limit).endswith("secures 9.9 s was found for 300,051 EUR.")
    assert (limit["next_secured_s"], limit["next_price"]) == (9.99, 300_050.2)


def test_to_dict_has_null_for_absent_options_and_non_finite_numbers():
    limit = round_trip_json(BindingConstraint("none", "Lab", gain=math.inf))
    assert [limit[key] for key in ("cause", "target", "options", "gain")] == ["none", "Lab", None, None]


def test_plain_advice_is_empty_without_limit():
    assert format_plain_advice(None) == ""


@pytest.mark.parametrize("release", ["7519cc7", "3753981", "bdbc175"])
def test_plain_advice_states_cause_stored_by_earlier_release(release):
    summary = json.loads((TESTS_DIRECTORY / "released" / release / "design/summary.json").read_text("utf-8"))
    assert format_plain_advice(summary["limit"]) == "The budget is the limiting constraint."
