"""Sites from OpenStreetMap extracts, and the `cdgeo osm` command."""

import bz2
import gzip
import json
import shlex

import geopandas as gpd
import pytest
from shapely import Point
from typer.testing import CliRunner

from cdgeo.cli import app
from cdgeo.site import read_site, site_from_osm
from cdgeo.site.osm.tags import parse_width_tag
from tests.site.osm_sample import (
    GATE,
    as_pbf,
    as_xml,
    make_elements,
    make_ring,
    to_lonlat,
    with_inline_geometry,
)
from tests.site.samples import expect_input_error, expect_warnings, get_role_frame, save_frame, to_sample_xy

SELECTORS = {"boundary": "way/1", "starts": GATE, "targets": ["way/3", "way/2"]}


def read_depot(path, **overrides):
    return site_from_osm(path, **{**SELECTORS, **overrides})


def measure_exclusion_areas(site):
    return dict(zip(site.exclusions["name"], to_sample_xy(site.exclusions).area, strict=True))


def find_element(osm_elements, kind, osm_id):
    return next(e for e in osm_elements if (e["type"], e["id"]) == (kind, osm_id))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("depot.osm", lambda: as_xml(make_elements()[::-1])),
        ("depot.osm.gz", lambda: gzip.compress(as_xml(make_elements()))),
        ("depot.OSM.BZ2", lambda: bz2.compress(as_xml(make_elements()))),
        ("depot.osm.pbf", lambda: as_pbf(make_elements())),
        ("depot.json", lambda: json.dumps({"elements": with_inline_geometry(make_elements())}).encode()),
    ],
)
def test_site_from_osm_reads_every_extract_format(extract, name, content):
    extract.with_name(name).write_bytes(content())
    site = read_depot(extract.with_name(name))
    assert (site.name, site.starts["name"][0]) == ("Dépôt Nord", "West Gate")
    assert site.targets["name"].tolist() == ["Hangar 2", "Hangar 1"]
    assert "OpenStreetMap contributors" in site.attribution
    assert site.roads.empty
    runway, taxiway, brook = 400 * 30.48, 400 * 23 + 3.1 * 11.5**2, (200 - 10) * 3
    expected = {"way/4": 400, "Runway": runway, "Taxiway": taxiway, "Brook": brook, "Lake": 100**2 - 20**2}
    assert measure_exclusion_areas(site) == pytest.approx(expected | {"Fence": 0}, rel=0.003)


def test_extract_keeps_new_and_skips_deleted_elements(extract):
    osm_elements = make_elements()
    find_element(osm_elements, "way", 4)["action"] = "delete"
    find_element(osm_elements, "way", 2)["id"] = -2
    extract.write_bytes(as_xml(osm_elements))
    site = read_depot(extract, targets="way/-2")
    assert site.targets["name"].tolist() == ["Hangar 1"]
    assert "way/4" not in measure_exclusion_areas(site)


def test_extract_keeps_building_that_is_relation_ring(extract):
    osm_elements = make_elements()
    members = [{"type": "way", "ref": 4, "role": "outer"}]
    osm_elements.append(
        {"type": "relation", "id": 2, "members": members, "tags": {"type": "multipolygon", "shop": "a"}}
    )
    extract.write_bytes(as_xml(osm_elements))
    assert "way/4" in measure_exclusion_areas(read_depot(extract))


def test_selectors_accept_name_tag_position_and_file(extract, tmp_path):
    lon, lat = to_lonlat(700, 700)
    file = save_frame(get_role_frame("target")[1:2], tmp_path / "more.gpkg")
    targets = [
        "hangar 2",
        "building=hangar",
        f"{lon},{lat}",
        str(file),
        "https://www.openstreetmap.org/way/4",
    ]
    site = read_depot(extract, boundary="depot nord", starts="west", targets=targets)
    assert site.targets["name"].tolist() == ["Hangar 2", "Hangar 1", "Target 3", "Dépôt", "way/4"]
    with expect_warnings("latitude, then longitude"):
        site = read_depot(extract, boundary=get_role_frame("boundary"), starts=f"{lat},{lon}")
    assert to_sample_xy(site.starts)[0].distance(Point(700, 700)) < 0.02


def test_start_selector_accepts_untagged_node(extract):
    assert to_sample_xy(read_depot(extract, starts="n101").starts)[0].distance(Point(0, 0)) < 0.02


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"targets": "Hangar"}, "several.*way/2 'Hangar 1', way/3 'Hangar 2'"),
        ({"targets": "Hanger 1"}, "nearest names are 'Hangar 1'"),
        ({"targets": "way/99"}, "has no way/99"),
        ({"targets": "building=castle"}, "Nothing at the site has the tag"),
        ({"targets": "10,20"}, "outside the boundary"),
        ({"targets": None}, "no target.*way/3 'Hangar 2'"),
        ({"boundary": "way/7"}, "does not close"),
        ({"boundary": "3,2,1,4"}, "WEST,SOUTH,EAST,NORTH"),
        ({"boundary": "1,2,1.01,2.01"}, "nothing inside the boundary"),
        ({"add_tags": ["a b"]}, "not an OpenStreetMap tag"),
    ],
)
def test_site_from_osm_rejects_invalid_selectors(extract, overrides, message):
    with expect_input_error(message):
        read_depot(extract, **overrides)


def test_add_tags_and_drop_tags_change_exclusions(extract):
    site = read_depot(extract, add_tags=["barrier=fence"], drop_tags=["aeroway", "natural=water"])
    assert set(measure_exclusion_areas(site)) == {"way/4", "Brook", "Fence"}
    assert to_sample_xy(site.exclusions).distance(Point(0, 400)).min() == pytest.approx(5, abs=0.05)
    with expect_warnings("--add-tag barrier=fense matches nothing"):
        read_depot(extract, add_tags=["barrier=fense"])


def test_roads_are_clipped_to_boundary_and_keep_direction(extract):
    roads = read_depot(extract, with_roads=True).roads
    assert (roads["oneway"].tolist(), roads["separated"].tolist()) == ([True, False], [False, True])
    assert [round(x) for x, _ in to_sample_xy(roads)[0].coords] == [750, 0, -3]


def test_outside_street_is_kept_only_where_it_connects_target(extract):
    osm_elements = make_elements()
    corners = [(0, 400), (-20, 400), (-20, 620), (790, 620), (-20, 780)]
    for osm_id, corner in enumerate(corners[1:], start=501):
        osm_elements.append(
            {"type": "node", "id": osm_id, **dict(zip(("lon", "lat"), to_lonlat(*corner), strict=True))}
        )
    for osm_id, nodes in enumerate([[100, 501], [501, 502, 504], [502, 503]], start=20):
        osm_elements.append({"type": "way", "id": osm_id, "nodes": nodes, "tags": {"highway": "residential"}})
    extract.write_bytes(as_xml(osm_elements))
    with expect_warnings("Kept 254 m of street"):
        roads = to_sample_xy(read_depot(extract, targets="way/3", with_roads=True).roads)
    assert roads.distance(Point(-20, 500)).min() < 0.02
    assert roads.distance(Point(-20, 700)).min() > 79


def test_boundary_defaults_to_extent_of_small_extract(extract):
    with expect_warnings("whole extent", "way/1 'Dépôt Nord'"):
        assert read_depot(extract, boundary=None).name == "depot"
    extract.write_bytes(
        as_xml(make_elements(), '<bounds minlon="-117" minlat="37" maxlon="-116" maxlat="38"/>')
    )
    with expect_input_error("more than one site.*way/1 'Dépôt Nord'"):
        read_depot(extract, boundary=None)


def test_incomplete_extract_emits_warnings(extract):
    (west, south), (east, north) = to_lonlat(-50, -50), to_lonlat(500, 850)
    bounds = f'<bounds minlon="{west}" minlat="{south}" maxlon="{east}" maxlat="{north}"/>'
    extract.write_bytes(as_xml([e for e in make_elements() if (e["type"], e["id"]) != ("way", 10)], bounds))
    with expect_warnings("50% of the site lies outside", "only part of relation/1"):
        read_depot(extract)


@pytest.mark.parametrize(
    "content",
    [
        lambda: as_xml(make_elements())[:-300],
        lambda: gzip.compress(as_xml(make_elements()))[:-50],
        lambda: as_pbf(make_elements())[:-50],
        lambda: as_xml(make_elements(), "<remark>runtime error: Query timed out</remark>"),
        lambda: as_xml([]),
        lambda: b'{"type": "FeatureCollection"}',
    ],
)
def test_site_from_osm_rejects_corrupt_extract(extract, content):
    extract.write_bytes(content())
    with expect_input_error("depot.osm .*(truncated|partial|no OpenStreetMap data)"):
        read_depot(extract)


def test_missing_extract_raises_without_network_request(extract):
    with expect_input_error("no file"):
        read_depot(str(extract.with_name("typo.osm.pbf")))


@pytest.mark.parametrize(
    ("text", "expected_m"),
    [("45", 45), ("7,5 m", 7.5), ("10'6\"", 3.2004), ("4;6", 4), ("wide", None), ("-1", None)],
)
def test_parse_width_tag_returns_metres(text, expected_m):
    assert parse_width_tag({"width": text}) == pytest.approx(expected_m)


@pytest.mark.parametrize("name", ["my site.geojson", "site.gpkg"])
def test_osm_command_lists_candidates_and_suggests_valid_command(extract, name):
    output_path = extract.with_name(name)
    first = CliRunner().invoke(
        app, ["osm", str(extract), "--boundary", "way/1", "--with-roads", "-o", str(output_path)]
    )
    assert first.exit_code == 0, first.output
    assert f"{GATE}  West Gate" in first.stdout
    assert {"West Gate", "Hangar 1"} <= set(gpd.read_file(output_path)["name"])
    with expect_input_error("has no start"):
        read_site(output_path)

    second = CliRunner().invoke(app, shlex.split(first.stdout.splitlines()[-1])[1:])
    assert shlex.split(second.stdout.splitlines()[-1]) == ["cdgeo", "design", str(output_path)]
    site = read_site(output_path)
    assert site.targets["name"].tolist() == ["Hangar 2", "Hangar 1", "way/4"]
    assert site.roads["oneway"].tolist() == [True, False]
    assert "OpenStreetMap" in site.attribution


def test_osm_command_preserves_existing_file_and_escapes_names(extract):
    osm_elements, output_path = make_elements(), extract.with_name("site.geojson")
    find_element(osm_elements, "way", 2)["tags"]["name"] = "[red]x\x9b2J"
    extract.write_bytes(as_xml(osm_elements))
    output_path.write_text("mine")
    command = ["osm", str(extract), "--boundary", "way/1", "-o", str(output_path)]
    for arguments in (command, [*command, "--overwrite", "--target", "way/99"]):
        assert CliRunner().invoke(app, arguments).exit_code == 2
        assert output_path.read_text() == "mine"
    assert "[red]x\\x9b2J" in CliRunner().invoke(app, [*command, "--overwrite"]).stdout


def test_design_from_extract_includes_attribution(extract):
    output_path = extract.with_name("results")
    selectors = shlex.split(f"--boundary way/1 --start {GATE} --target building=hangar --drop-tag waterway")
    fast_options = ["--method", "reattachment", "--cell", "40m"]
    result = CliRunner().invoke(
        app, ["design", "--osm", str(extract), *selectors, *fast_options, "-o", str(output_path)]
    )
    assert result.exit_code == 0, result.output
    assert "OpenStreetMap contributors" in (output_path / "map.html").read_text("utf-8")
    site = read_site(output_path)
    assert "OpenStreetMap contributors" in site.attribution
    assert "Brook" not in measure_exclusion_areas(site)


def with_way(osm_elements, osm_id, points, tags, node_tags=None):
    """Add a way with new nodes at `points` to `osm_elements`, and return them sorted."""
    refs = {point: 100 * osm_id + 1000 + index for index, point in enumerate(points)}
    for point, ref in refs.items():
        position = dict(zip(("lon", "lat"), to_lonlat(*point), strict=True))
        osm_elements.append({"type": "node", "id": ref, **position, "tags": (node_tags or {}).get(point, {})})
    osm_elements.append(
        {"type": "way", "id": osm_id, "nodes": [refs[point] for point in points], "tags": tags}
    )
    return sorted(osm_elements, key=lambda e: (["node", "way", "relation"].index(e["type"]), e["id"]))


@pytest.mark.parametrize("encode", [as_xml, as_pbf])
def test_way_is_split_at_missing_nodes(extract, encode):
    loop = [(900, 300), (950, 300), (1500, 400), (950, 500), (900, 500)]
    osm_elements = with_way(make_elements(), 30, loop, {"highway": "service", "name": "Loop"})
    extract.write_bytes(encode([e for e in osm_elements if (e["type"], e["id"]) != ("node", 4002)]))
    with expect_warnings("only part of way/30"):
        roads = read_depot(extract, with_roads=True).roads
    assert to_sample_xy(roads[roads["name"] == "Loop"]).length.tolist() == pytest.approx([50, 50], abs=0.05)


def test_ways_crossing_without_shared_node_are_separated(extract):
    tags = {"highway": "service", "layer": "-1", "name": "Below"}
    extract.write_bytes(as_xml(with_way(make_elements(), 30, [(700, 5), (700, 795)], tags)))
    assert read_depot(extract, with_roads=True).roads["separated"].tolist() == [False, True, True]


def test_car_barrier_becomes_closure(extract):
    barriers = {
        (900, 300): {"barrier": "block"},
        (900, 350): {"barrier": "lift_gate"},
        (900, 450): {"barrier": "bollard", "bollard": "rising"},
    }
    extract.write_bytes(
        as_xml(with_way(make_elements(), 30, [(900, 200), *barriers], {"highway": "service"}, barriers))
    )
    assert to_sample_xy(read_depot(extract, with_roads=True).closures).y.round().tolist() == [300]
    assert read_depot(extract, with_roads=True, drop_tags=["barrier=block"]).closures.empty


def test_exclusions_omit_canopy_and_interior_of_fenced_area(extract):
    osm_elements = with_way(make_elements(), 30, make_ring(650, 650, 680, 680), {"building": "roof"})
    yard = [*make_ring(700, 200, 900, 300)[:4], (700, 250), (700, 200)]
    fenced = {"barrier": "fence", "landuse": "depot", "name": "Yard"}
    extract.write_bytes(as_xml(with_way(osm_elements, 31, yard, fenced, {(700, 250): {"barrier": "gate"}})))
    site = read_depot(extract, add_tags=["barrier=fence"])
    assert "way/30" not in measure_exclusion_areas(site)
    fence = site.exclusions[site.exclusions["name"] == "Yard"]
    assert to_sample_xy(fence).length[0] == pytest.approx(590, abs=0.1)


def test_saved_response_accepts_values_invalid_in_xml(extract):
    osm_elements = make_elements()
    find_element(osm_elements, "way", 2)["tags"]["name"] = "A\x1bB"
    find_element(osm_elements, "way", 3)["tags"]["name"] = None
    extract.write_text(json.dumps({"elements": osm_elements}))
    assert read_depot(extract).targets["name"].tolist() == ["way/3", "A\ufffdB"]
