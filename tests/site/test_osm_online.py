"""Sites from Nominatim and Overpass, mocked by a server on loopback."""

import json
import socket
import time

import osmnx
import pytest
from typer.testing import CliRunner

from cdgeo.cli import app
from cdgeo.site import read_site, site_from_osm
from tests.site.osm_sample import (
    GATE,
    as_xml,
    make_elements,
    make_nominatim_result,
    to_lonlat,
    with_inline_geometry,
)
from tests.site.samples import expect_input_error, expect_warnings

EXCLUSIONS = {"way/4", "Runway", "Taxiway", "Brook", "Lake", "Fence"}
FULL_RESPONSE = {"elements": make_elements()}


@pytest.fixture(autouse=True)
def sleep_durations(servers, monkeypatch):
    """Record the arguments of `time.sleep` instead of sleeping."""
    durations = []
    monkeypatch.setattr(time, "sleep", durations.append)
    return durations


def read_depot(place="way/1", **overrides):
    return site_from_osm(place, **{"starts": GATE, "targets": "building=hangar", **overrides})


def test_place_name_reports_geocoded_match(servers):
    with expect_warnings("way/1: Dépôt Nord, Nevada"):
        site = read_depot("Depot & Co")
    assert servers.requests[0]["q"] == "Depot & Co"
    assert (site.name, set(site.exclusions["name"])) == ("Dépôt Nord", EXCLUSIONS)
    assert site.targets["name"].tolist() == ["Hangar 1", "Hangar 2"]


def test_id_lookup_accepts_response_with_inline_geometry(servers):
    servers.overpass = [(200, {"elements": with_inline_geometry(make_elements())})]
    assert set(read_depot().exclusions["name"]) == EXCLUSIONS
    assert "way(1)" in servers.requests[0]["data"]


def test_osm_command_accepts_box_with_negative_longitude(servers, tmp_path):
    box = ",".join(map(str, [*to_lonlat(-100, -100), *to_lonlat(1100, 900)]))
    selectors = ["--boundary", "Dépôt Nord", "--start", GATE, "--target", "Hangar 1"]
    result = CliRunner().invoke(app, ["osm", box, *selectors, "-o", str(tmp_path / "site.geojson")])
    assert result.exit_code == 0, result.output
    assert read_site(tmp_path / "site.geojson").boundary.area[0] == pytest.approx(800_000, rel=0.002)


def test_repeated_query_uses_cache_and_restores_osmnx_settings(servers):
    settings, resolver = dict(vars(osmnx.settings)), socket.getaddrinfo
    read_depot()
    servers.stop()
    assert len(read_depot(targets="way/4", with_roads=True).roads) == 2
    assert (vars(osmnx.settings), socket.getaddrinfo) == (settings, resolver)


def test_unreachable_server_raises_input_error(servers):
    servers.stop()
    with expect_input_error("Cannot reach 127.0.0.1"):
        read_depot()


def test_busy_server_is_retried_at_most_twice(servers, sleep_durations):
    servers.overpass = [(429, b"Slow down"), (504, b"Busy")]
    with expect_input_error("busy.* 3 attempts"):
        read_depot()
    assert sum("data" in request for request in servers.requests) == 3
    # Overpass's operators ask for at least 30 s
    assert [delay for delay in sleep_durations if delay] == [30, 60]
    servers.overpass = [(429, b"Slow down"), (200, FULL_RESPONSE)]
    assert len(read_depot().targets) == 2


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ((200, {"elements": []}), "empty reply"),
        ((200, {**FULL_RESPONSE, "remark": "runtime error: Query timed out"}), "partial reply.*timed out"),
        ((200, {"elements": [], "remark": "runtime error: out of memory"}), "partial reply"),
        ((200, {"elements": make_elements()[5:]}), "partial reply.*lacks"),
        ((200, json.dumps(FULL_RESPONSE).encode()[:-99]), "partial reply.*truncated"),
        ((200, json.dumps(FULL_RESPONSE).encode()[:-99], 99), "partial reply.*truncated"),
        ((200, b"<html>Sign in to this network</html>"), "not map data"),
        ((403, b"No"), "refused.*403"),
    ],
)
def test_invalid_response_raises_and_is_not_cached(servers, tmp_path, response, message):
    servers.overpass = [(200, FULL_RESPONSE), response]
    with expect_input_error(message):
        read_depot()
    assert len(list((tmp_path / "cache").iterdir())) == 1  # only the boundary's response


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([], "finds nothing"),
        ([make_nominatim_result({"type": "Point", "coordinates": to_lonlat(0, 0)})], "only as a point"),
    ],
)
def test_place_without_polygon_is_rejected(servers, results, message):
    servers.nominatim = [(200, results)]
    with expect_input_error(f"{message}.*bounding box"):
        read_depot("Nowhere")


def test_oversized_place_is_rejected_before_download(servers):
    with expect_input_error("maximum is 200 km"):
        read_depot("-120,35,-114,42")
    assert not servers.requests


def test_id_lookup_rejects_json_list_and_does_not_cache_it(servers):
    servers.overpass = [(200, ["error"]), (200, FULL_RESPONSE)]
    with expect_input_error("not map data"):
        read_depot()
    assert len(read_depot().targets) == 2


@pytest.mark.parametrize("content", [b"{", b'{"name": "\xc3'])
def test_corrupt_cache_raises_input_error(servers, tmp_path, content):
    read_depot()
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(content)
    with expect_input_error("cache .* damaged"):
        read_depot()


def test_id_lookup_finds_unnamed_way_without_nominatim(servers):
    servers.nominatim = [(200, [])]
    site = read_depot(
        "way/10", starts="{},{}".format(*to_lonlat(510, 610)), targets="{},{}".format(*to_lonlat(590, 690))
    )
    assert site.boundary.area[0] == pytest.approx(10_000, rel=0.002)
    assert all("data" in request for request in servers.requests)
    servers.overpass = [(200, {"elements": []})]
    with expect_input_error("has no way/77"):
        read_depot("way/77")


@pytest.mark.parametrize("suffix", ["/api", "/api/interpreter", "/api/interpreter/"])
def test_overpass_url_accepts_interpreter_suffix(servers, monkeypatch, suffix):
    monkeypatch.setenv("CDGEO_OVERPASS_URL", servers.url + suffix)
    read_depot()
    assert set(servers.paths) == {"/api/interpreter"}


def test_closed_taxilane_is_line_online_and_in_extract(servers, tmp_path):
    osm_elements = make_elements()
    next(e for e in osm_elements if (e["type"], e["id"]) == ("way", 10))["tags"] = {"aeroway": "taxilane"}
    servers.overpass = [(200, {"elements": osm_elements})]
    (tmp_path / "depot.osm").write_bytes(as_xml(osm_elements))
    for site in (read_depot(), read_depot(tmp_path / "depot.osm", boundary="way/1")):
        assert site.exclusions.set_index("name").area["way/10"] == pytest.approx(400 * 15, rel=0.02)
