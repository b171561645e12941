"""Optimising the off-road warning time: each `aim`, alone and with other options."""

import numpy as np
import pytest
from shapely import box

import cdgeo
from tests import tiny
from tests.local_sites import build_local_site
from tests.network.sites import make_road_site

pytestmark = pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")

# The cheapest route to the far targets passes close to the near target.
COLLINEAR_SITE = build_local_site(
    box(-500, -400, 700, 400), [(-450, 0)], [box(-20, -20, 20, 20), (500, 60), (500, -200)]
)
QUICK = {"cell": 20, "restarts": 2}


@pytest.fixture(scope="module")
def plans():
    return {
        aim: cdgeo.design(COLLINEAR_SITE, budget="1.5x", aim=aim, **QUICK)
        for aim in ("road", "both", "offroad")
    }


def test_each_objective_maximises_its_own_metric(plans):
    road, both, offroad = plans.values()
    assert road.cd > 0.99 * both.cd > 0.99 * offroad.cd
    assert offroad.offroad > 0.99 * both.offroad > 1.5 * road.offroad
    assert both.cd * both.offroad**0.25 > 0.99 * max(p.cd * p.offroad**0.25 for p in plans.values())
    assert [plan.summary["aim"] for plan in plans.values()] == list(plans)


def test_offroad_objective_is_reported_as_binding_constraint(plans):
    assert plans["offroad"].summary["limit"]["cause"] == "offroad"
    assert plans["offroad"].summary["limit"]["trial_values"] == {"aim": "road"}
    assert "--aim road" in plans["offroad"].summary["limit"]["advice"]
    assert plans["road"].summary["limit"]["cause"] != "offroad"


def test_both_objective_improves_offroad_time_within_three_percent_cost():
    road, both = (cdgeo.design(COLLINEAR_SITE, warning="25s", aim=aim, **QUICK) for aim in ("road", "both"))
    assert both.summary["warning_s"] >= 25
    assert road.cost < both.cost <= 1.03 * road.cost * (1 + 1e-9)
    assert both.offroad > 1.2 * road.offroad


def test_offroad_objective_applies_warning_to_offroad_time():
    assert 20 <= cdgeo.design(COLLINEAR_SITE, warning="20s", aim="offroad", **QUICK).offroad < 22
    with pytest.raises(cdgeo.NoLayoutError, match="requested off-road warning time"):
        cdgeo.design(COLLINEAR_SITE, warning="5min", aim="offroad", **QUICK)


def test_response_times_weight_offroad_time(short_runs):
    site, rules = tiny.build_site(response_s=[10, 30, 10]), cdgeo.RoadRules(max_winding=None)
    offroad_s = cdgeo.design(site, aim="offroad", rules=rules, **QUICK).targets["offroad_s"]
    assert offroad_s[1] > 1.5 * min(offroad_s[0], offroad_s[2])


@pytest.mark.parametrize("aim", ["both", "offroad"])
def test_sweep_cd_and_objective_value_are_monotonic(aim, short_runs):
    table = cdgeo.sweep(COLLINEAR_SITE, budgets=list(np.linspace(1500, 2400, 5)), aim=aim, **tiny.QUICK).table
    objective_value = (
        table.cd_m * table.offroad_s**0.25 if aim == "both" else table.offroad_s * table.cd_m**0.05
    )
    assert table.cd_m.is_monotonic_increasing
    assert (objective_value.diff()[1:] > -1e-3 * objective_value.max()).all()


def test_both_objective_places_closures_farther_from_targets():
    trunk, to_a, to_b = [(0, 0), (100, 0)], [(100, 0), (100, 300)], [(100, 0), (400, 0)]
    site = make_road_site(
        [trunk, to_a, to_b, [(100, 280), (300, 280), (300, 500), (0, 500), (0, 0)]], [(100, 300), (400, 0)]
    )
    road, both = (cdgeo.design(site, new_roads=False, aim=aim) for aim in ("road", "both"))
    assert both.cd == road.cd and both.offroad > 1.2 * road.offroad


def test_paper_method_reports_offroad_time_and_warns_aim_is_ignored():
    with pytest.warns(cdgeo.CdgeoWarning, match="ignores --aim"):
        plan = cdgeo.design(tiny.build_site(), method="reattachment", aim="both", cell=20)
    assert plan.summary["aim"] == "road" and 0 < plan.offroad <= plan.summary["warning_s"]


def test_design_rejects_unknown_aim_before_search():
    with pytest.raises(cdgeo.InputError, match="both, road, offroad"):
        cdgeo.design(COLLINEAR_SITE, aim="desert", progress=pytest.fail)


def test_saved_design_preserves_buildings_and_offroad_time(plans, tmp_path):
    plans["both"].save(tmp_path)
    reevaluated = cdgeo.evaluate(cdgeo.read_site(tmp_path / "design.gpkg"))
    assert reevaluated.targets["offroad_s"].tolist() == pytest.approx(
        plans["both"].targets["offroad_s"].tolist(), rel=0.01
    )
