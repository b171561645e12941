"""CRS inference: a site gets the correct location and true metres from any input coordinates."""

import json

import geopandas as gpd
import pytest
import shapely
from pyproj import CRS, Geod
from shapely import Point, box

from cdgeo.site import Site, read_site
from tests.site.samples import (
    FEATURES,
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    get_role_frame,
    make_sample_frame,
    save_frame,
)

STATE_PLANE_FEET = "EPSG:3422"  # Nevada Central


def swap_axes(features):
    return features.set_geometry(features.geometry.transform(lambda xy: xy[:, ::-1]))


def make_sample_at(lon, lat, features=FEATURES):
    """Return the sample `features` centred on `lon` and `lat`."""
    centred_crs = f"+proj=aeqd +lon_0={lon:f} +lat_0={lat:f} +x_0=520500 +y_0=4183400 +datum=WGS84"
    return make_sample_frame(features).set_crs(centred_crs, allow_override=True).to_crs(4326)


def read_by_role(features, **options):
    roles = {"boundary": "boundary", "exclusions": "exclusion", "starts": "start", "targets": "target"}
    return read_site(**{key: features[features["role"] == role] for key, role in roles.items()}, **options)


@pytest.mark.parametrize(
    ("crs", "expected_crs"),
    [(4326, UTM), (3857, UTM), (STATE_PLANE_FEET, STATE_PLANE_FEET), ("EPSG:32611+5703", UTM)],
)
def test_read_site_uses_metres_and_keeps_local_output_crs(tmp_path, crs, expected_crs):
    site = read_site(save_frame(make_sample_frame(crs=crs), tmp_path / "site.gpkg"))
    assert_matches_sample(site)
    assert site.exclusions.length[1] == pytest.approx(250 / 0.9996, abs=0.01)
    assert site.output_crs == CRS(expected_crs)


def test_output_crs_is_utm_for_web_mercator_at_equator():
    assert read_by_role(make_sample_at(-78.5, -0.2).to_crs(3857)).output_crs == CRS(32717)


def test_site_accepts_layers_with_different_crs():
    site = Site(
        boundary=get_role_frame("boundary", 3857),
        exclusions=get_role_frame("exclusion", STATE_PLANE_FEET),
        starts=get_role_frame("start", 4326),
        targets=get_role_frame("target"),
    )
    assert_matches_sample(site)


@pytest.mark.parametrize(("lon", "lat"), [(180, -17), (-179.998, 71), (0, 0), (25, 82), (-60, 89.999)])
def test_site_distances_are_geodesic_at_any_location(lon, lat):
    features = make_sample_at(lon, lat)
    site = read_by_role(features)
    gate, target = features.geometry[3], features.geometry[4]
    geodesic = Geod(ellps="WGS84").inv(gate.x, gate.y, target.x, target.y)[2]
    assert site.starts.distance(site.targets.geometry[0])[0] == pytest.approx(geodesic, abs=0.001)
    assert site.boundary.area.sum() == pytest.approx(790_000, rel=1e-5)
    assert site.boundary.to_crs(site.output_crs).area.sum() == pytest.approx(790_000, rel=0.015)


def test_site_merges_boundary_split_at_antimeridian():
    halves = shapely.MultiPolygon([box(179.99, -17, 180, -16.99), box(-180, -17, -179.99, -16.99)])
    site = Site(boundary=halves, starts=Point(179.995, -16.995), targets=Point(-179.995, -16.995))
    assert site.boundary.geom_type.tolist() == ["Polygon"]


def test_read_site_requires_crs_for_projected_geojson(tmp_path):
    collection = json.loads(make_sample_frame().to_json())
    del collection["crs"]
    (tmp_path / "site.geojson").write_text(json.dumps(collection))
    with expect_input_error("projected coordinates.*--crs"):
        read_site(tmp_path / "site.geojson")
    assert_matches_sample(read_site(tmp_path / "site.geojson", crs=UTM))


def test_read_site_swaps_axes_when_latitude_is_out_of_range(tmp_path):
    path = save_frame(swap_axes(make_sample_frame(crs=4326)), tmp_path / "site.geojson")
    with expect_warnings("swapped"):
        assert_matches_sample(read_site(path))


@pytest.mark.parametrize("crs", [4326, 32632])
def test_read_site_corrects_single_swapped_layer(crs):
    features = make_sample_at(9, 48).to_crs(crs)
    with expect_warnings("swapped"):
        site = read_site(boundary=features[:1], starts=features[3:4], targets=swap_axes(features[4:]))
    assert site.targets.geom_equals_exact(read_by_role(features).targets, 0.001).all()


@pytest.mark.parametrize("crs", [4326, 32632])
def test_read_site_corrects_swapped_boundary_by_majority(crs):
    features = make_sample_at(9, 48)
    with expect_warnings("the given boundary has latitude before longitude"):
        rest = features.to_crs(crs)
        site = read_site(boundary=swap_axes(features[:1]), starts=rest[3:4], targets=rest[4:])
    assert site.crs == read_by_role(features).crs


@pytest.mark.parametrize(("lon", "lat", "evidence"), [(9, 48, "square corners"), (-78.5, -0.2, "Antarctica")])
def test_read_site_warns_of_valid_but_likely_swapped_axes(tmp_path, lon, lat, evidence):
    rotated = [(role, name, shapely.affinity.rotate(shape, 30, (0, 0))) for role, name, shape in FEATURES]
    features = make_sample_at(lon, lat, rotated if evidence != "Antarctica" else FEATURES)
    path = save_frame(swap_axes(features), tmp_path / "site.geojson")
    with expect_warnings(evidence, "--swap-xy"):
        read_site(path)
    assert read_site(path, swap_xy=True).crs == read_by_role(features).crs


def test_read_site_detects_degrees_labelled_as_projected(tmp_path):
    mislabelled = make_sample_frame(crs=4326).set_crs(UTM, allow_override=True)
    with expect_warnings("holds degrees"):
        assert_matches_sample(read_site(save_frame(mislabelled, tmp_path / "site.gpkg")))
    with expect_warnings("holds degrees"):
        assert_matches_sample(read_site(starts=mislabelled[3:4], **get_inputs_except("start")))


def test_site_reads_small_projected_coordinates_as_metres():
    site = Site(boundary=box(0, 0, 300, 80), starts=Point(10, 20), targets=Point(50, 20), crs=32631)
    assert site.starts.distance(site.targets)[0] == pytest.approx(40, rel=0.01)


def test_site_requires_crs_for_geometry_not_in_degrees():
    with expect_input_error("--crs"):
        Site(boundary=box(0, 0, 300, 80), starts=Point(10, 20), targets=Point(50, 20))
    site = Site(boundary=box(9, 48, 9.01, 48.01), starts="9.001, 48.001", targets=Point(9.009, 48.009))
    assert site.output_crs == CRS(32632)


def test_read_site_reports_distant_or_unknown_crs():
    with expect_warnings("far outside the region"):
        read_by_role(make_sample_frame().set_crs(None, allow_override=True), crs="EPSG:27700")
    with expect_input_error("not a known coordinate system"):
        read_by_role(make_sample_frame(), crs="UTM eleven")


def test_read_site_rejects_extent_over_200_km_and_names_outlier():
    with expect_input_error("km across.*target 'Stray'"):
        read_by_role(make_sample_frame([*FEATURES, ("target", "Stray", Point(250_000, 0))]))


def test_site_reports_distant_exclusions():
    distant = gpd.GeoSeries([box(2, 41, 2.001, 41.001)], crs=4326)
    with expect_input_error("200 km from the site"):
        Site(exclusions=distant, **get_inputs_except("exclusion"))
    with expect_warnings("reaches the site's boundary"):
        Site(exclusions=get_role_frame("exclusion").translate(5000, 0), **get_inputs_except("exclusion"))
    with expect_warnings("exclusion 'Stray'"):
        assert_matches_sample(
            read_by_role(make_sample_frame([*FEATURES, ("exclusion", "Stray", Point(900_000, 0))]))
        )


def test_read_site_suggests_swap_xy_for_northing_first():
    features = make_sample_at(5.1, 52.1).to_crs(28992)
    with expect_warnings("inside with x and y swapped", "--swap-xy"):
        read_by_role(swap_axes(features))
    assert read_by_role(swap_axes(features), swap_xy=True).crs == read_by_role(features).crs


@pytest.mark.parametrize(
    ("crs", "lon", "lat", "message"),
    [
        (3828, 121, 24, "TWD67 to WGS 84 is a ballpark estimate"),
        (26711, -117, 38, "NAD27 to WGS 84 is accurate only to about"),
    ],
)
def test_read_site_warns_of_inexact_datum_shift(crs, lon, lat, message):
    with expect_warnings(message):
        read_by_role(make_sample_at(lon, lat).to_crs(crs))
