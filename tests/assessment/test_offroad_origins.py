"""Analytic tests of off-road warning time with starts, bridges, tunnels and disconnected roads."""

import pandas as pd
import pytest
from shapely import LineString, box

import cdgeo
from tests import tiny
from tests.assessment.test_offroad import HOOK, SPEEDS, STREET, A, B
from tests.network.sites import CRS, make_named_layer, make_road_site

pytestmark = pytest.mark.usefixtures("short_runs")

BOUNDARY = box(-600, -600, 600, 600)


def make_site(*roads, targets=(A, B), starts=((-500, 0),), walls=(), **options):
    base_site = make_road_site([HOOK, STREET, *roads], targets, starts, boundary=BOUNDARY, **options)
    layers = pd.concat([base_site.roads.assign(role="road"), base_site.closures.assign(role="closure")])
    exclusions = make_named_layer(walls, "VWXYZ") if walls else None
    return cdgeo.Site(
        boundary=base_site.boundary,
        exclusions=exclusions,
        starts=base_site.starts,
        targets=base_site.targets,
        roads=layers,
    )


def measure_time_to_a(site):
    return cdgeo.evaluate(site, secure="none", **SPEEDS).targets["offroad_s"][0]


def test_start_without_road_is_offroad_origin():
    with pytest.warns(cdgeo.CdgeoWarning, match="is skipped"):
        assert measure_time_to_a(make_site(starts=[(-500, 0), (60, 100)])) == pytest.approx(60 / 5, rel=0.01)


def test_disconnected_road_is_drivable_outside_boundary():
    roads = [[(-500, 0), (-500, 300), (0, 300), A], [(700, 100), (30, 100)]]
    disconnected_site = make_road_site(roads, [A], [(-500, 0), (700, 100)], boundary=BOUNDARY)
    assert measure_time_to_a(disconnected_site) == pytest.approx(670 / 10 + 30 / 5, rel=0.01)


WALL = LineString([(-380, 50), (600, 50)])


@pytest.mark.parametrize("kind", ["bridge", "tunnel"])
def test_vehicle_crosses_wall_on_disconnected_bridge_or_tunnel(kind):
    crossing = make_site([(0, 20), (0, 80)], walls=[WALL], **{kind: ["no", "no", "yes"]})
    assert measure_time_to_a(crossing) == pytest.approx(20 / 5 + 60 / 10 + 20 / 5, rel=0.01)


def test_vehicle_cannot_join_bridge_between_endpoints():
    # The bridge passes over the street, and its far end is 500 m away.
    crossing = make_site([(0, -500), (0, 80)], walls=[WALL], bridge=["no", "no", "yes"])
    assert measure_time_to_a(crossing) == pytest.approx(measure_time_to_a(make_site(walls=[WALL])), rel=0.01)


def test_tunnel_below_target_is_not_arrival():
    building, tunnel_line = box(-20, 100, 20, 140), [(500, 0), (-300, 192)]
    site = make_site(tunnel_line, targets=(building, B), tunnel=["no", "no", "yes"])
    assert measure_time_to_a(site) == pytest.approx(99 / 5, rel=0.01)


def test_evaluate_warns_about_entry_point_with_bypassable_closure():
    closed_site = make_site([(700, 100), A], closures=[(40, 100)])
    message = r"another entry point, .* reaches 'A' in 5\.\d s, not 20\.0 s"
    with pytest.warns(cdgeo.CdgeoWarning, match=message):
        assert measure_time_to_a(closed_site) == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("aim", ["both", "offroad"])
def test_design_closes_disconnected_entry_road_near_target(aim):
    site = make_site([(700, 100), (30, 100)])
    plan = cdgeo.design(site, new_roads=False, aim=aim, secure="none", out_crs=CRS, **SPEEDS)
    assert plan.offroad == pytest.approx(20, rel=0.01)
    assert plan.closures.geometry.x.tolist() == pytest.approx([600], abs=0.1)


def test_offroad_upper_bound_holds_with_thin_wall():
    narrow_site = cdgeo.Site(
        boundary=make_named_layer([box(0, 0, 600, 100)], "F"),
        exclusions=make_named_layer([box(50, 49.7, 600, 50)], "W"),
        starts=make_named_layer([(0, 50)], "G"),
        targets=make_named_layer([box(400, 50, 440, 70), (580, 25)], "AB"),
    )
    summary = cdgeo.design(narrow_site, secure="none", **tiny.QUICK).summary
    assert summary["offroad_ceiling_s"] >= summary["offroad_s"] > 20
