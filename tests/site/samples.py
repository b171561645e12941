"""A sample site and assertion helpers for the round-trip tests of each input format."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import geopandas as gpd
import pytest
import shapely
from shapely import LineString, Point, box

from cdgeo.errors import CdgeoWarning, InputError
from cdgeo.site import Site

UTM = "EPSG:32611"
ORIGIN = (520_000, 4_183_000)  # in Nevada
TARGETS = ["Café", "Dépôt", "Hangar 7"]
FEATURES = [
    ("boundary", "Base", box(0, 0, 1000, 800).difference(box(100, 100, 200, 200))),
    ("exclusion", "Office", box(400, 300, 460, 340)),
    ("exclusion", "Fence", LineString([(600, 0), (600, 250)])),
    ("start", "Entrée", Point(10, 400)),
    ("target", TARGETS[0], Point(800, 150)),
    ("target", TARGETS[1], Point(900, 420)),
    ("target", TARGETS[2], Point(750, 700)),
]


def make_sample_frame(features=FEATURES, crs=UTM, **columns) -> gpd.GeoDataFrame:
    """Return (role, name, geometry) rows, given in metres from ORIGIN, as a GeoDataFrame in `crs`."""
    roles, names, geometries = zip(*features, strict=True)
    translated = gpd.GeoSeries(geometries, crs=UTM).translate(*ORIGIN)
    return gpd.GeoDataFrame({"role": roles, "name": names, **columns}, geometry=translated).to_crs(crs)


@cache
def get_role_frame(role: str, crs=UTM) -> gpd.GeoDataFrame:
    return make_sample_frame([row for row in FEATURES if row[0] == role], crs).drop(columns="role")


def get_inputs_except(role: str) -> dict[str, gpd.GeoDataFrame]:
    """Return the `Site` keyword arguments for every role except `role`."""
    keywords = {"boundary": "boundary", "exclusion": "exclusions", "start": "starts", "target": "targets"}
    return {keyword: get_role_frame(other) for other, keyword in keywords.items() if other != role}


def save_frame(features: gpd.GeoDataFrame, path: Path, **options) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        features.to_file(path, **options)
    return path


def to_sample_xy(layer: gpd.GeoDataFrame) -> gpd.GeoSeries:
    """Return the geometries of `layer` in metres from ORIGIN."""
    return gpd.GeoSeries(shapely.transform(layer.geometry.to_crs(UTM).to_numpy(), lambda xy: xy - ORIGIN))


def assert_matches_sample(site: Site, *, names=TARGETS, tolerance_m=0.02) -> None:
    """Assert that `site` equals the sample to within `tolerance_m`, with the target `names`."""
    layers = {"boundary": site.boundary, "exclusion": site.exclusions, "start": site.starts}
    for role, layer in {**layers, "target": site.targets}.items():
        expected = [geometry for other, _, geometry in FEATURES if other == role]
        assert sorted(layer.geom_type) == sorted(geometry.geom_type for geometry in expected)
        distances = shapely.hausdorff_distance(to_sample_xy(layer).to_numpy()[:, None], expected)
        assert distances.min(axis=0).max() < tolerance_m
        assert not layer.has_z.any()
    assert site.targets["name"].tolist() == names


def expect_input_error(pattern: str):
    return pytest.raises(InputError, match=pattern)


@contextmanager
def expect_warnings(*patterns: str) -> Iterator[None]:
    """Assert that each of `patterns` is a substring of an emitted CdgeoWarning."""
    with pytest.warns(CdgeoWarning) as caught:
        yield
    for pattern in patterns:
        assert any(pattern in str(warning.message) for warning in caught), [str(w.message) for w in caught]
