"""Fences, high-cost areas, car parks and entry points from OpenStreetMap tags."""

from xml.etree.ElementTree import Element, ElementTree, SubElement

import pytest
import shapely
from pyproj import Transformer

import cdgeo
from cdgeo.site.terrain.rasters import read_terrain
from tests.local_sites import CRS, build_local_site

TO_DEGREES = Transformer.from_crs(CRS, 4326, always_xy=True)


def make_ring(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


GROUNDS = make_ring(-300, -200, 300, 200), {"amenity": "hospital"}
WARD = make_ring(200, 100, 240, 140), {"building": "yes", "name": "Mercy Hospital"}
DRIVE = [(-350, 0), (0, 0), (220, 0), (220, 90)], {"highway": "service"}


@pytest.fixture
def site_factory(tmp_path):
    def build_site(*ways, nodes=(), **options):
        root, node_ids = Element("osm", version="0.6"), {}
        for point in dict.fromkeys(point for line, _ in (GROUNDS, WARD, *ways) for point in line):
            node_ids[point], (lon, lat) = len(node_ids) + 1, TO_DEGREES.transform(*point)
            node = SubElement(root, "node", id=str(node_ids[point]), lon=f"{lon:.9f}", lat=f"{lat:.9f}")
            node.extend(Element("tag", k=k, v=v) for k, v in dict(nodes).get(point, {}).items())
        for way_id, (line, tags) in enumerate((GROUNDS, WARD, *ways), start=1):
            way = SubElement(root, "way", id=str(way_id))
            way.extend(Element("nd", ref=str(node_ids[point])) for point in line)
            way.extend(Element("tag", k=k, v=v) for k, v in tags.items())
        ElementTree(root).write(tmp_path / "site.osm")
        selectors = {"boundary": "way/1", "starts": "all", "targets": "way/2"} | options
        return cdgeo.site_from_osm(tmp_path / "site.osm", **selectors)

    return build_site


def is_blocked(site, *point):
    return bool(site.exclusions.dwithin(shapely.Point(point), 0.5).any())


def test_fence_and_railway_block_except_at_gates_and_crossings(site_factory):
    fence = [(100, -200), (100, -100), (100, 200)], {"barrier": "hedge"}
    rails = [(-100, -200), (-100, 200)], {"railway": "rail"}
    site = site_factory(DRIVE, fence, rails, nodes={(100, -100): {"barrier": "gate"}})
    assert [is_blocked(site, 100, y) for y in (-100, -50, 0, 50)] == [False, True, False, True]
    assert [is_blocked(site, -100, y) for y in (0, 50)] == [False, True]


def test_pitch_is_drivable_cemetery_blocks_and_wood_is_costly(site_factory):
    tag_sets = [
        {"leisure": "pitch"},
        {"landuse": "cemetery"},
        {"leisure": "pitch", "barrier": "fence"},
        {"natural": "wood"},
    ]
    site = site_factory(
        DRIVE,
        *((make_ring(100 * k - 250, -150, 100 * k - 200, -100), tags) for k, tags in enumerate(tag_sets)),
    )
    exclusions = site.exclusions.sort_values("name", kind="stable")
    assert exclusions["drivable"].tolist() == [True, False, True, False]
    assert exclusions.area.round(-2).tolist() == [2500, 2500, 2500, 0]  # the last is the pitch's fence
    assert (site.costly["factor"].tolist(), site.costly.area.sum()) == ([3], pytest.approx(2500, rel=1e-3))


def test_aisles_and_roads_inside_car_park_are_flagged(site_factory):
    through = [(0, 0), (0, 50), (0, 100)], {"highway": "service"}
    aisle = [(0, 100), (80, 100)], {"highway": "service", "service": "parking_aisle"}
    roads = site_factory(
        DRIVE, through, aisle, (make_ring(-20, 50, 20, 110), {"amenity": "parking"}), with_roads=True
    ).roads
    assert sorted(roads.length[roads["car_park"]].round()) == [50, 80]


def test_start_all_selects_entry_points_and_skips_exits(site_factory):
    along = [(0, 0), (0, 201), (100, 201), (100, 260)], {"highway": "service"}
    leaving = [(220, 0), (350, 0)], {"highway": "service", "oneway": "yes"}
    clipping = [(290, -250), (330, -190)], {"highway": "residential"}
    starts = site_factory(DRIVE, along, leaving, clipping).starts
    assert sorted(map(tuple, starts.get_coordinates().round().to_numpy())) == [(-300, 0), (100, 203)]


def test_boundary_named_by_building_expands_to_grounds(site_factory):
    with pytest.warns(cdgeo.CdgeoWarning, match="is a building, so the boundary is its grounds, way/1"):
        site = site_factory(DRIVE, boundary="Mercy Hospital")
    assert site.boundary.area.sum() == pytest.approx(240_000, rel=1e-3)


def test_error_for_fenced_target_suggests_drop_tag(site_factory):
    compound = make_ring(160, 60, 280, 180), {"barrier": "fence", "landuse": "industrial"}
    lane = DRIVE[0][:2], DRIVE[1]
    with pytest.raises(cdgeo.InputError, match="--drop-tag barrier=fence"):
        cdgeo.design(site_factory(lane, compound), method="reattachment", cell=30)
    assert site_factory(lane, compound, drop_tags=["barrier=fence"]).exclusions.empty


def test_road_cost_uses_maximum_factor_of_overlapping_areas():
    base_site = build_local_site(shapely.box(-500, -400, 500, 400), [(-400, 0)], [(400, 0)])
    areas = base_site.boundary.iloc[[0, 0]].set_geometry(
        [shapely.box(0, -99, 100.7, 99), shapely.box(80, -9, 90, 9)], crs=base_site.crs
    )
    site = cdgeo.Site(
        boundary=base_site.boundary,
        starts=base_site.starts,
        targets=base_site.targets,
        costly=areas.assign(factor=[None, 5]),
    )
    cost = read_terrain(site).measure_lines([shapely.LineString([(-400, 0), (400, 0)])]).cost[0]
    assert cost == pytest.approx(800 + 2 * 100.7 + 2 * 10, abs=1.5)
    with pytest.raises(cdgeo.InputError, match=r"factor of costly number 1 .* above 0"):
        cdgeo.Site(starts=base_site.starts, targets=base_site.targets, costly=areas.assign(factor=-1))


@pytest.mark.parametrize(
    ("tags", "is_drivable"),
    [
        ({"railway": "rail"}, False),
        ({"railway": "rail", "bridge": "viaduct"}, True),
        ({"railway": "rail", "layer": "1"}, True),
        ({"railway": "rail", "layer": "1", "embankment": "yes"}, False),
        ({"railway": "tram"}, True),
        ({"highway": "primary"}, True),
        ({"waterway": "stream"}, False),
        ({"waterway": "stream", "intermittent": "yes"}, True),
        ({"waterway": "canal", "bridge": "aqueduct"}, True),
        ({"barrier": "wall", "layer": "1"}, False),
    ],
)
def test_overhead_paved_or_dry_exclusions_are_drivable(site_factory, tags, is_drivable):
    site = site_factory(([(-100, -190), (-100, 190)], tags), DRIVE)
    crossing = site.exclusions[site.exclusions.dwithin(shapely.Point(-100, 150), 0.5)]
    assert crossing["drivable"].tolist() == [is_drivable]


def test_places_responders_and_doors_accept_selectors(site_factory):
    station = make_ring(-200, 50, -170, 80), {"amenity": "fire_station", "building": "yes", "name": "Station"}
    parking = make_ring(0, 20, 60, 60), {"amenity": "parking"}
    nodes = {(200, 100): {"entrance": "main"}, (-200, 50): {"entrance": "main"}}
    selectors = {"places": ["amenity=parking", "Station"], "doors": "entrance=main"}
    site = site_factory(DRIVE, station, parking, nodes=nodes, with_roads=True, **selectors)
    assert site.places["responder"].tolist() == [False, True]
    assert (site.doors["target"].tolist(), site.roads["class"].tolist()) == (["Mercy Hospital"], ["service"])


def test_footways_and_squares_are_costly_unless_overhead(site_factory):
    path = [(0, 50), (0, 150)], {"highway": "footway"}
    square = make_ring(50, 50, 90, 90), {"highway": "pedestrian", "area": "yes"}
    walkway = [(-50, 50), (-50, 150)], {"highway": "footway", "bridge": "yes"}
    costly = site_factory(DRIVE, path, square, walkway).costly
    assert costly["footpath"].all() and sorted(costly.area) == pytest.approx([200, 1600], rel=0.02)


def test_through_tunnel_and_bridge_are_not_entry_points(site_factory):
    tunnel = [(-100, -400), (-100, 400)], {"highway": "primary", "tunnel": "yes"}
    viaduct = [(100, -400), (100, 400)], {"highway": "primary", "bridge": "yes"}
    assert len(site_factory(DRIVE, tunnel, viaduct).starts) == 1


LANE = [(0, 0), (0, 50), (0, 100)]
SERVICE = {"highway": "service"}


def select_lane(site):
    return site.roads[site.roads.intersects(shapely.Point(0, 75).buffer(0.1))]


@pytest.mark.parametrize(
    ("tags", "is_closed"),
    [
        ({"barrier": "block"}, True),
        ({"barrier": "yes"}, True),
        ({"barrier": "block", "access": "no"}, True),
        ({"barrier": "block", "access": "delivery"}, False),
        ({"barrier": "block", "access": "yes", "vehicle": "no"}, True),
        ({"barrier": "block", "vehicle": "no", "motorcar": "permit"}, False),
        ({"barrier": "block", "motor_vehicle:forward": "yes"}, False),
        ({"barrier": "bollard", "access": "no", "motor_vehicle:conditional": "yes @ (06:00-10:00)"}, False),
        ({"barrier": "cattle_grid"}, False),
        ({"barrier": "gate", "access": "no"}, False),
        ({"barrier": "gate", "motor_vehicle": "no"}, True),
    ],
)
def test_access_tags_override_barrier_default(site_factory, tags, is_closed):
    site = site_factory(DRIVE, (LANE, SERVICE), nodes={(0, 50): tags}, with_roads=True)
    assert len(site.closures) == is_closed


@pytest.mark.parametrize(
    ("tags", "is_northbound"),
    [
        ({"access": "no"}, None),
        ({"motor_vehicle": "no", "emergency": "yes"}, None),
        ({"highway": "pedestrian", "motor_vehicle": "destination"}, None),
        ({"oneway": "yes", "oneway:motor_vehicle": "no"}, None),
        ({"oneway": "yes", "motorcar:backward": "private"}, None),
        ({"vehicle:backward": "no", "motorcar": "yes"}, None),
        ({"oneway": "yes", "motor_vehicle": "yes"}, True),
        ({"oneway:motorcar": "yes"}, True),
        ({"motor_vehicle:backward": "no"}, True),
        ({"access:forward": "no"}, False),
    ],
)
def test_road_direction_follows_most_specific_tag(site_factory, tags, is_northbound):
    (lane,) = select_lane(site_factory(DRIVE, (LANE, SERVICE | tags), with_roads=True)).itertuples()
    assert (lane.geometry.coords[0][1] < 50 if lane.oneway else None) == is_northbound


def test_restricted_way_is_skipped_unless_tag_is_dropped(site_factory):
    path = LANE, {"highway": "path", "access": "yes"}
    assert select_lane(site_factory(DRIVE, path, with_roads=True)).empty
    restricted = LANE, SERVICE | {"vehicle": "no"}
    with pytest.warns(cdgeo.CdgeoWarning, match="close them to cars: way/4"):
        assert select_lane(site_factory(DRIVE, restricted, with_roads=True)).empty
    assert len(select_lane(site_factory(DRIVE, restricted, with_roads=True, drop_tags="vehicle=no"))) == 1


@pytest.mark.parametrize(
    ("line", "nodes", "is_closed"),
    [
        ([(-20, 50), (0, 50), (20, 50)], {}, True),
        ([(-20, 50), (0, 50), (20, 50)], {(0, 50): {"barrier": "lift_gate"}}, False),
        ([(-20, 50), (20, 50)], {}, False),
        ([(-20, 50), (0, 50)], {}, False),
    ],
)
def test_bollard_line_closes_road_at_shared_node(site_factory, line, nodes, is_closed):
    site = site_factory(DRIVE, (LANE, SERVICE), (line, {"barrier": "bollard"}), nodes=nodes, with_roads=True)
    assert len(site.closures) == is_blocked(site, 0, 50) == is_closed
    assert is_blocked(site, -15, 50)


@pytest.mark.parametrize(
    "tags",
    [
        {"landuse": "basin", "barrier": "wall"},
        {"man_made": "silo"},
        {"power": "substation", "barrier": "fence"},
        {"leisure": "swimming_pool"},
    ],
)
def test_structures_and_fenced_water_exclude_whole_area(site_factory, tags):
    site = site_factory(DRIVE, (make_ring(-100, 50, -60, 90), tags), nodes={(0, 0): {"man_made": "tower"}})
    assert site.exclusions.area.tolist() == [pytest.approx(1600, rel=1e-3)]
    assert not site.exclusions["drivable"].any()


def test_fenced_car_park_yields_costly_area_and_fence(site_factory):
    site = site_factory(DRIVE, (make_ring(-100, 50, -60, 90), {"amenity": "parking", "barrier": "fence"}))
    assert site.costly.area.sum() == pytest.approx(1600, rel=1e-3)
    assert (is_blocked(site, -100, 70), is_blocked(site, -80, 70)) == (True, False)


def test_route_crosses_paved_area_in_straight_line(site_factory):
    yard = [(0, 0), (40, 50), (0, 100), (-40, 50), (0, 0)], SERVICE | {"area": "yes"}
    ways = ([(-350, 0), (0, 0)], SERVICE), yard, ([(0, 100), (0, 120), (199, 120)], SERVICE)
    plan = cdgeo.evaluate(site_factory(*ways, with_roads=True), secure="none")
    assert plan.targets["route_m"].tolist() == [pytest.approx(300 + 100 + 20 + 199, abs=2)]
