"""A retrofit preserves the site's connectivity, and reports its effect on trip lengths."""

import warnings
from itertools import permutations

import geopandas as gpd
import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import LineString, Point, box

import cdgeo
from cdgeo.errors import CdgeoWarning, InputError
from tests.network.sites import CRS, make_grid_site, make_named_layer, make_road_site

# A ring from the start, with a driveway to each target. Its far side is a link that lowers CD.
TRUNK, TO_A, TO_B = [(0, 0), (100, 0)], [(100, 0), (100, 300)], [(100, 0), (300, 0)]
LINK = [(100, 250), (250, 250), (250, 0)]
RING, A, B = [TRUNK, TO_A, TO_B, LINK], (100, 300), (300, 0)
NAMES = {"name": ["", "", "", "Link Road"]}
CLOSURES_ONLY = {"new_roads": False, "aim": "road", "secure": None, "out_crs": CRS}
NO_DETOUR = cdgeo.RoadRules(max_detour=1)


def build_road_graph(roads):
    graph = nx.MultiDiGraph()
    for road in roads.itertuples():
        ends = road.geometry.coords[0], road.geometry.coords[-1]
        graph.add_edges_from([ends, ends[::-1]][: 1 if road.oneway else 2], length=road.length_m)
    return graph


def compute_trip_lengths(plan, roads):
    """Return the length of each trip that `roads` allow between the starts, targets and places."""
    graph = build_road_graph(roads)
    stops = {
        row.name: row.geometry.coords[0] for row in [*plan.starts.itertuples(), *plan.targets.itertuples()]
    }
    for place in [] if plan.layers.places is None else plan.layers.places.itertuples():
        stops[place.name] = min(graph, key=lambda node: place.geometry.distance(Point(node)))
    lengths = {
        name: nx.shortest_path_length(graph, node, weight="length")
        for name, node in stops.items()
        if node in graph
    }
    return {
        (origin, destination): lengths[origin][stops[destination]]
        for origin, destination in permutations(lengths, 2)
        if stops[destination] in lengths[origin]
    }


def compute_trips_before_after(plan):
    existing, open_roads = plan.roads[plan.roads["status"] == "existing"], plan.roads[~plan.roads["closed"]]
    return compute_trip_lengths(plan, existing), compute_trip_lengths(plan, open_roads)


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), oneway_share=st.sampled_from([0.0, 0.6]))
def test_closures_on_street_grid_preserve_trips_and_report_max_increase(seed, oneway_share):
    plan = cdgeo.design(
        make_grid_site(seed, size=4, oneway_share=oneway_share, is_busy=True), **CLOSURES_ONLY
    )
    before, after = compute_trips_before_after(plan)
    assert after.keys() == before.keys()
    max_increase_m = max(after[trip] - before[trip] for trip in before)
    assert max_increase_m <= plan.closures["extra_m"].to_numpy().max(initial=0) + 1.1
    for place in ("Fire station", "Canteen"):
        existing_m, proposed_m = (
            min(length_m for (start, end), length_m in lengths.items() if end == place and "ate" in start)
            for lengths in (before, after)
        )
        assert proposed_m <= 2 * existing_m + 0.1


@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_new_roads_and_sweeps_preserve_trips(seed, low_effort):
    site = make_grid_site(seed, size=4, oneway_share=0.3, is_busy=True)
    if seed > 1:
        plan = cdgeo.design(site, aim="road", secure=None)
    else:
        (plan,) = cdgeo.sweep(site, budgets="2x").plans
    start_names = plan.starts["name"].tolist()
    before, after = compute_trips_before_after(plan)
    assert {trip for trip in before if set(trip) <= {*start_names, "Fire station", "Canteen"}} <= after.keys()
    assert {(start_name, name) for start_name in start_names for name in "ABC"} <= after.keys()


def test_two_starts_stay_connected_unless_may_split():
    street, driveways = [(0, 0), (400, 0)], [[(180, 0), (180, 40)], [(220, 0), (220, -40)]]
    site = make_road_site([street, *driveways], [(180, 40), (220, -40)], starts=[(0, 0), (400, 0)])
    connected, split = (
        cdgeo.design(site, may_split=may_split, **CLOSURES_ONLY) for may_split in (False, True)
    )
    assert connected.cd == pytest.approx(40) and connected.closures.empty
    assert connected.summary["settings"]["may_split"] is False
    assert split.cd == pytest.approx(220)
    assert split.closures["extra_m"].isna().all() and split.closures["trip"].notna().all()


@pytest.mark.parametrize(
    ("fields", "is_closed"),
    [
        ({"highway": "residential"}, True),
        ({"highway": "tertiary"}, False),
        ({"fclass": "primary_link"}, False),
        ({"highway": "primary", "keep_open": "no"}, True),
    ],
)
def test_public_road_stays_open_unless_keep_open_is_false(fields, is_closed):
    columns = {
        key: ["service" if key != "keep_open" else None] * 3 + [value] for key, value in fields.items()
    }
    plan = cdgeo.design(make_road_site(RING, [A, B], **columns, **NAMES), rules=NO_DETOUR, **CLOSURES_ONLY)
    (link,) = plan.roads[plan.roads["name"] == "Link Road"].to_dict("records")
    assert (link["closed"], link["class"]) == (is_closed, next(iter(fields.values())))


def test_roundabout_is_public_if_connected_to_public_road():
    circle = [(300, 0), (320, 20), (340, 0), (320, -20), (300, 0)]
    for road_class, expected in [("secondary", True), ("service", False)]:
        fields = {"highway": [road_class, "service"], "junction": [None, "roundabout"]}
        site = make_road_site([[(0, 0), (300, 0)], circle], [(340, 0)], **fields)
        assert site.roads["keep_open"][1] == expected


def test_road_to_place_is_excluded_from_dedicated_approach():
    roads, canteen = [TRUNK, TO_A, TO_B, [(100, 220), (40, 220)]], make_named_layer([(40, 220)], ["Canteen"])
    assert cdgeo.evaluate(make_road_site(roads, [A, B])).targets["unique_m"][0] == pytest.approx(300)
    plan = cdgeo.evaluate(make_road_site(roads, [A, B], site_kwargs={"places": canteen}))
    assert plan.targets["unique_m"].tolist() == pytest.approx([80, 200])
    assert plan.layers.places["route_m"].tolist() == pytest.approx([380])


@pytest.mark.parametrize(("responder", "expected_kind"), [(True, "gate"), (False, "fixed")])
def test_closure_on_responder_route_is_gate(responder, expected_kind):
    station = make_named_layer([(60, 0)], ["Station"]).assign(responder=responder)
    short_route = [(80, 0), (80, 280), (100, 280)]
    long_route = [(100, 0), (200, 0), (200, 290), (100, 290), (100, 280), (100, 270)]
    roads = [TRUNK, short_route, long_route, [(100, 0), (100, -400)]]
    site = make_road_site(roads, [(100, 270), (100, -400)], site_kwargs={"places": station})
    (closure,) = cdgeo.design(site, **CLOSURES_ONLY).closures.itertuples()
    assert closure.kind == expected_kind


def test_closure_reports_lengthened_trip_between_targets():
    site = make_road_site([TRUNK, TO_A, TO_B, [(100, 250), (250, 0)]], [A, B])
    (closure,) = cdgeo.design(site, rules=NO_DETOUR, **CLOSURES_ONLY).closures.itertuples()
    assert closure.trip in ("A to B", "B to A")
    assert closure.extra_m == pytest.approx(400 - (150**2 + 250**2) ** 0.5)


def test_dedicated_approach_lists_other_buildings_served():
    sheds = [box(110, 100, 130, 120), box(110, 200, 130, 220), box(70, 150, 90, 170), box(20, 10, 40, 30)]
    others = {"exclusions": make_named_layer(sheds, ["Laundry", "", "way/12", "Gatehouse"])}
    plan = cdgeo.evaluate(make_road_site(RING[:3], [A, B], site_kwargs=others), secure=None)
    assert plan.targets["also_serves"].tolist() == ["Laundry, 2 unnamed buildings", ""]


def test_design_minimises_and_counts_footpath_crossings(low_effort):
    paths = make_named_layer([box(100, -200, 103, 200), box(200, -30, 203, 30)], "PQ").assign(
        footpath="yes", factor=30
    )
    site = cdgeo.Site(
        boundary=box(-20, -200, 400, 200), starts=Point(0, 0), targets=Point(350, 0), costly=paths, crs=CRS
    )
    assert cdgeo.design(site, budget="1x").summary["paths_crossed"] == 1


HALL = box(300, -40, 360, 40)


def make_roadless_site(**roles):
    return cdgeo.Site(
        boundary=box(-20, -200, 500, 200),
        starts=Point(0, 0),
        targets=make_named_layer([HALL, (200, 150)], ["Hall", "Mast"]),
        crs=CRS,
        **roles,
    )


@pytest.mark.filterwarnings("ignore:A road at")
@pytest.mark.parametrize("method", ["auto", "reattachment"])
def test_design_ends_road_at_door_and_connects_place(method, low_effort, tmp_path):
    doors = make_named_layer([(360, 0), (330, -41)], ["East", "South"])
    canteen = make_named_layer([(100, -150)], ["Canteen"])
    plan = cdgeo.design(make_roadless_site(doors=doors, places=canteen), method=method, out_crs=CRS)
    assert doors.distance(plan.targets.geometry[0]).min() < 4.5
    assert plan.roads.distance(canteen.geometry[0]).min() < 0.1
    assert plan.targets["name"].tolist() == ["Hall", "Mast"]
    plan.save(tmp_path)
    reloaded = cdgeo.read_site(tmp_path / "design.gpkg")
    assert reloaded.places["name"].tolist() == ["Canteen"]
    assert reloaded.doors["target"].tolist() == ["Hall"] * 2
    assert cdgeo.evaluate(reloaded).cd == pytest.approx(plan.cd, abs=0.01)
    assert "Canteen" in (tmp_path / "map.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        (
            {"doors": make_named_layer([(280, 0)], ["Porch"])},
            "door 'Porch'.* 20.0 m from the outline .* 'Hall'",
        ),
        ({"places": make_named_layer([(330, 0)], ["Canteen"])}, "place 'Canteen'.* part of target 'Hall'"),
        (
            {"places": make_named_layer([LineString([(0, 9), (9, 9)])], ["Path"])},
            "place must be a point .* 'Path'",
        ),
        ({"places": make_named_layer([(2000, 0)], ["Depot"])}, "Place 'Depot'"),
        (
            {"doors": make_named_layer([(360, 0)], ["Hatch"]), "exclusions": box(360, -30, 400, 30)},
            "reach the door 'Hatch' of 'Hall'",
        ),
        (
            {"places": make_named_layer([(100, 100)], ["Pen"]), "exclusions": box(70, 70, 130, 130).exterior},
            "Place 'Pen' is cut off",
        ),
    ],
)
def test_invalid_place_or_door_is_named_in_error(roles, message):
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="ignore"):
        cdgeo.design(make_roadless_site(**roles), cell=20, restarts=1)


def test_read_site_reads_doors_places_and_responders_from_one_file(tmp_path):
    rows = [
        ("boundary", "", None, box(-20, -200, 500, 200)),
        ("start", "Gate", "yes", Point(0, 0)),
        ("target", "Hall", None, HALL),
        ("Doors", "", None, Point(300, 0)),
        ("place", "Canteen", None, box(50, 50, 70, 70)),
        ("responder", "Police", None, Point(90, -90)),
    ]
    frame = gpd.GeoDataFrame(rows, columns=["role", "name", "responder", "geometry"], crs=CRS)
    frame.to_file(tmp_path / "site.gpkg")
    site = cdgeo.read_site(tmp_path / "site.gpkg")
    assert site.places[["name", "responder"]].to_numpy().tolist() == [["Canteen", False], ["Police", True]]
    assert (site.starts["responder"].tolist(), site.doors["target"].tolist()) == ([True], ["Hall"])


def test_baseline_uses_same_entry_points_as_plan():
    lane, boundary = [(250, 400), (250, 0)], box(0, -50, 350, 350)
    site = make_road_site([*RING[:3], lane], [A, B], boundary=boundary, keep_open=[0, 0, 0, 1])
    plan = cdgeo.design(site, **CLOSURES_ONLY)
    assert plan.closures.empty
    assert plan.summary["before"]["unique_m"] == pytest.approx(plan.targets["unique_m"].tolist())
    assert (plan.cd, plan.summary["before"]["cd_from_starts_m"]) == pytest.approx((50, 200))


def test_design_warns_if_existing_roads_violate_standoff():
    site = make_road_site([TRUNK, TO_A, TO_B, [(200, 0), (200, 8)]], [A, B, (200, 8)])
    with pytest.warns(CdgeoWarning, match=r"standoff of 25 m applies only to new roads.* 'C' at 8.0 m"):
        cdgeo.design(site, rules=cdgeo.RoadRules(standoff=25), **CLOSURES_ONLY)


@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
@pytest.mark.parametrize("seed", range(4))
def test_reevaluated_retrofit_reproduces_metrics(seed, tmp_path):
    grid = make_grid_site(seed, size=4, is_busy=True)
    # The targets are large enough that streets pass their walls.
    buildings = grid.targets.set_geometry(grid.targets.buffer(22, cap_style="square"))
    parts = {"boundary": grid.boundary, "starts": grid.starts, "targets": buildings, "places": grid.places}
    plan = cdgeo.design(cdgeo.Site(roads=grid.roads, **parts), new_roads=False, secure=None)
    plan.save(tmp_path)
    reevaluated = cdgeo.evaluate(cdgeo.Site(roads=tmp_path / "design.gpkg", **parts), secure=None)
    assert reevaluated.targets["unique_m"].tolist() == pytest.approx(
        plan.targets["unique_m"].tolist(), abs=0.01
    )
