"""Reading Overture Maps data in each of its download formats."""

import json
import sys

import pytest
from shapely import LineString, Point, box

from cdgeo.site import Site, read_site
from tests.site.samples import (
    FEATURES,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    make_sample_frame,
)

BENT_LINE = LineString([(100, 100), (400, 100), (400, 200)])
DENY_BACKWARD = {"access_type": "denied", "when": {"heading": "backward"}}


@pytest.fixture(params=["geojson", "parquet", "gpkg"])
def download(request, tmp_path):
    def write_features(shapes, **columns):
        path = tmp_path / f"download.{request.param}"
        features = make_sample_frame([("", "", shape) for shape in shapes], "EPSG:4326")[["geometry"]]
        if request.param == "gpkg":  # as ogr2ogr converts them
            columns = {
                name: [json.dumps(cell) if isinstance(cell, list | dict) else cell for cell in cells]
                for name, cells in columns.items()
            }
        features = features.assign(**columns)
        if request.param == "geojson":
            path.write_text(features.to_json())
        elif request.param == "parquet":
            pytest.importorskip("pyarrow")
            features.to_parquet(path)
        else:
            features.to_file(path)
        return path

    return write_features


def read_segment(download, **rules):
    columns = {"subtype": "road", "class": "service", "names": {"primary": "Mill Lane"}} | rules
    path = download([BENT_LINE], **{key: [cell] for key, cell in columns.items()})
    return Site(**get_inputs_except("road"), roads=path).roads


@pytest.mark.parametrize(
    ("rules", "is_oneway"),
    [
        ([DENY_BACKWARD], True),
        ([DENY_BACKWARD, {"access_type": "allowed", "when": {"recognized": ["as_private"]}}], True),
        ([{"access_type": "denied", "when": {"heading": "backward", "mode": ["motor_vehicle"]}}], True),
        ([{"access_type": "denied", "when": {"heading": "backward", "mode": ["bicycle"]}}], False),
        ([{"access_type": "denied", "when": {"heading": "backward", "during": "Mo 08:00-09:00"}}], False),
        ([{"access_type": "denied"}], False),
    ],
)
def test_segment_is_oneway_only_if_direction_is_denied_to_all_cars(download, rules, is_oneway):
    roads = read_segment(download, access_restrictions=rules)
    assert (roads["oneway"].tolist(), roads["name"].tolist()) == ([is_oneway], ["Mill Lane"])


def test_segment_is_split_at_rule_boundaries_by_metric_length(download):
    roads = read_segment(
        download,
        road_flags=[{"values": ["is_tunnel"], "between": [0.25, 0.5]}],
        access_restrictions=[{"access_type": "denied", "when": {"heading": "forward"}, "between": [0.75, 1]}],
    )
    assert roads.length.tolist() == pytest.approx([100] * 4, rel=0.01)
    assert roads["separated"].tolist() == [False, True, False, False]
    assert roads["oneway"].tolist() == [False, False, False, True]
    assert roads.geometry[3].coords[0][1] > roads.geometry[3].coords[-1][1]


def test_rails_connectors_and_footways_are_skipped(download):
    columns = {"subtype": ["road", "rail", None, "road"], "class": ["unknown", "unknown", None, "footway"]}
    path = download([BENT_LINE, BENT_LINE, Point(100, 100), BENT_LINE], type=["segment"] * 4, **columns)
    with expect_warnings("not roads: connector, rail", "footway"):
        assert len(Site(**get_inputs_except("road"), roads=path).roads) == 1


def test_buildings_keep_name_and_attribution_and_underground_ones_are_skipped(download):
    path = download(
        [box(200, 600, 260, 640), box(500, 600, 520, 620)],
        names=[{"primary": "Hall"}, None],
        is_underground=[False, True],
        sources=[[{"dataset": "OpenStreetMap"}]] * 2,
    )
    with expect_warnings("underground"):
        site = Site(**get_inputs_except("exclusion"), exclusions=path)
    assert site.exclusions["name"].tolist() == ["Hall"]
    assert "OpenStreetMap contributors" in site.attribution


def test_truncated_rules_are_rejected(download):
    with expect_input_error("number 1 .* do not match Overture's schema"):
        read_segment(download, access_restrictions=json.dumps([DENY_BACKWARD])[:30])


def test_parquet_is_read_or_error_names_missing_extra(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    make_sample_frame(FEATURES).to_parquet(tmp_path / "site.parquet")
    assert_matches_sample(read_site(tmp_path / "site.parquet"))
    make_sample_frame(FEATURES, "EPSG:4326").to_wkb().to_parquet(tmp_path / "plain.parquet")
    assert_matches_sample(read_site(tmp_path / "plain.parquet"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with expect_input_error(r"cdgeo\[parquet\]"):
        read_site(tmp_path / "site.parquet")


def test_csv_segments_with_altered_headings_and_no_crs_are_split(tmp_path):
    table = make_sample_frame([("", "", BENT_LINE)], "EPSG:4326")[["geometry"]].to_wkt()
    table["ROAD_FLAGS"] = json.dumps([{"values": ["is_bridge"], "between": [0.875, 1]}])
    table["access_res"] = json.dumps([DENY_BACKWARD])
    table.to_csv(tmp_path / "segments.csv", index=False)
    roads = Site(**get_inputs_except("road"), roads=tmp_path / "segments.csv").roads
    assert roads.length.tolist() == pytest.approx([350, 50], rel=0.01) and roads["oneway"].all()
