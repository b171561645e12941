"""Reading rasters in any CRS into a site's terrain."""

import shutil

import numpy as np
import pytest
import rasterio
import shapely
from pyproj import Transformer
from rasterio.transform import Affine
from shapely import LineString, Point, box

from cdgeo.site import Site
from cdgeo.site.terrain import window
from cdgeo.site.terrain.rasters import read_terrain
from tests.site.samples import (
    ORIGIN,
    UTM,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    make_sample_frame,
)

SITE = Site(**get_inputs_except(""))


def to_site_crs(geometry):
    return make_sample_frame([("", "", geometry)], SITE.crs).geometry[0]


def write_raster(path, value, *, crs=UTM, cells=130, extent=(-150, -250, 1150, 1050), unit=None, **profile):
    """Write `value(x, y)`, with x and y in metres from ORIGIN, to `path` as a raster in `crs`."""
    west, south, east, north = make_sample_frame([("", "", box(*extent))], crs or UTM).total_bounds
    dx, dy = (east - west) / cells, (north - south) / cells
    centres = np.meshgrid(west + dx * (np.arange(cells) + 0.5), north - dy * (np.arange(cells) + 0.5))
    x, y = Transformer.from_crs(crs or UTM, UTM, always_xy=True).transform(*centres)
    values = (value(x - ORIGIN[0], y - ORIGIN[1]) + 0 * x).astype(profile.pop("dtype", "float32"))
    grid = {"width": cells, "height": cells, "transform": Affine(dx, 0, west, 0, -dy, north)}
    with rasterio.open(path, "w", count=1, dtype=values.dtype, crs=crs, **grid, **profile) as dataset:
        dataset.write(values, 1)
        if unit:
            dataset.units = [unit]
    return path


def sample_raster(raster, x, y):
    return raster.sample(shapely.get_coordinates(to_site_crs(Point(x, y))))[0]


def test_read_terrain_without_rasters_returns_default():
    terrain = read_terrain(SITE)
    assert (terrain.elevation, terrain.factor, terrain.blocked.is_empty) == (None, None, True)


@pytest.mark.parametrize(("crs", "cells"), [(UTM, 20), ("EPSG:4326", 130), ("EPSG:3857", 600)])
def test_slope_is_independent_of_crs_and_resolution(tmp_path, crs, cells):
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: 1600 + 0.08 * x + 0.02 * y, crs=crs, cells=cells)
    terrain = read_terrain(SITE, dem=dem)
    assert terrain.elevation.step_m >= 5
    assert terrain.blocked.intersection(SITE.boundary.geometry[0]).is_empty
    assert sample_raster(terrain.elevation, 300, 600) == pytest.approx(1636, abs=0.05)
    transect = np.array([to_site_crs(LineString([(0, 300), (1000, 300)]))])
    assert terrain.measure_lines(transect).grade[0] == pytest.approx(0.08, abs=0.004)


def test_resampling_averages_fine_noise(tmp_path):
    noise = np.random.default_rng(0).normal(100, 0.3, (1300, 1300))
    terrain = read_terrain(SITE, dem=write_raster(tmp_path / "dem.tif", lambda x, y: noise, cells=1300))
    assert terrain.elevation.values.std() < 0.08


def test_dem_in_feet_is_converted_or_warns(tmp_path):
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: 10_000, unit="ft")
    assert sample_raster(read_terrain(SITE, dem=dem).elevation, 5, 5) == pytest.approx(3048)
    with expect_warnings("mapped in feet"):
        read_terrain(SITE, dem=write_raster(tmp_path / "plane.tif", lambda x, y: 5000, crs="EPSG:3422"))


@pytest.mark.parametrize(("missing", "declared"), [(-1, -1), (np.nan, None), (-9999, None)])
def test_nodata_area_is_blocked_and_reported(tmp_path, missing, declared):
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: np.where(x > 900, missing, 50), nodata=declared)
    with expect_warnings("10.1% of the site"):
        terrain = read_terrain(SITE, dem=dem)
    assert terrain.blocked.contains(to_site_crs(Point(901, 400)))
    assert not terrain.blocked.intersects(to_site_crs(Point(899, 400)))
    assert terrain.elevation.values == pytest.approx(50)


def test_area_outside_raster_is_nodata(tmp_path):
    cost = write_raster(tmp_path / "cost.tif", lambda x, y: 3, extent=(-300, -550, 1000, 750))
    with expect_warnings("6.3% of the site"):
        terrain = read_terrain(SITE, cost_raster=cost)
    assert terrain.blocked.contains(to_site_crs(box(0, 751, 999, 800)))
    assert sample_raster(terrain.factor, 700, 400) == pytest.approx(3)


@pytest.mark.parametrize("nodata", [None, 0, 255])
def test_downsampling_preserves_thin_mask_strip(tmp_path, monkeypatch, nodata):
    monkeypatch.setattr(window, "_MAX_WINDOW_SIDE", 100)
    monkeypatch.setattr(window, "_CELLS_PER_READ", 20_000)
    mask = write_raster(
        tmp_path / "m.tif", lambda x, y: abs(x - 501) < 1, cells=650, dtype="uint8", nodata=nodata
    )
    blocked = read_terrain(SITE, mask=mask).blocked
    assert blocked.contains(to_site_crs(LineString([(501, 0), (501, 800)])))
    assert to_site_crs(box(480, -99, 520, 900)).contains(blocked)


def test_speckled_mask_is_coarsened_and_still_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(window, "_MAX_OUTLINE_SIDES", 1000)
    mask = write_raster(tmp_path / "m.tif", lambda x, y: (x < 300) & ((x + y) % 20 < 10))
    with expect_warnings("speckled"):
        blocked = read_terrain(SITE, mask=mask).blocked
    assert blocked.contains(to_site_crs(box(0, 0, 280, 800)))
    assert blocked.disjoint(to_site_crs(Point(400, 400)))


def test_read_terrain_accepts_raster_across_antimeridian(tmp_path):
    site = Site(boundary=box(179.99, -17, 180.01, -16.99), starts="179.995,-17", targets="-179.995,-17")
    grid = {"width": 40, "height": 40, "transform": Affine(0.001, 0, 179.98, 0, -0.001, -16.98)}
    with rasterio.open(tmp_path / "dem.tif", "w", count=1, dtype="float32", crs=4326, **grid) as dataset:
        dataset.write(np.tile(np.arange(40, dtype="float32") + 0.5, (40, 1)), 1)
    elevation = read_terrain(site, dem=tmp_path / "dem.tif").elevation
    endpoints = shapely.get_coordinates([site.starts.geometry[0], site.targets.geometry[0]])
    assert elevation.sample(endpoints) == pytest.approx([15, 25], abs=0.05)


@pytest.mark.parametrize(
    ("kind", "value", "options", "message"),
    [
        ("dem", 5, {"crs": None}, "no CRS"),
        ("dem", 5, {"extent": (5000, 0, 6000, 1000)}, "does not overlap the site"),
        ("dem", 5, {"nodata": 5}, "only nodata"),
        ("cost_raster", 0, {}, "must be above 0"),
        ("mask", 1, {}, "blocks the whole site"),
    ],
)
def test_read_terrain_rejects_invalid_rasters(tmp_path, kind, value, options, message):
    with expect_input_error(f"bad.tif.*{message}"):
        read_terrain(SITE, **{kind: write_raster(tmp_path / "bad.tif", lambda x, y: value, **options)})


def test_read_terrain_rejects_missing_and_corrupt_files(tmp_path):
    with expect_input_error("does not exist"):
        read_terrain(SITE, dem=tmp_path / "dem.tif")
    path = write_raster(tmp_path / "dem.tif", lambda x, y: x)
    path.write_bytes(path.read_bytes()[:20_000])
    with expect_input_error("cannot be read as a raster"):
        read_terrain(SITE, dem=path)


def compute_ramp_height(x, y):
    return 1600 + 0.08 * x


@pytest.mark.parametrize(
    ("unit", "unit_m"), [("US survey feet", 0.3048), ("cm", 0.01), ("Meters (m a.s.l.)", 1)]
)
def test_dem_units_are_converted_to_metres(tmp_path, unit, unit_m):
    dem = write_raster(tmp_path / "dem.tif", lambda x, y: 1200 / unit_m, unit=unit)
    assert sample_raster(read_terrain(SITE, dem=dem).elevation, 5, 5) == pytest.approx(1200)


@pytest.mark.parametrize("unit", ["fathom", "degrees", "m/s"])
def test_dem_with_unknown_unit_is_rejected(tmp_path, unit):
    with expect_input_error(f"heights as '{unit}'"):
        read_terrain(SITE, dem=write_raster(tmp_path / "dem.tif", compute_ramp_height, unit=unit))


def write_tiles(directory, value, **east_options):
    west = write_raster(directory / "west.tif", value, extent=(-800, -250, 500, 1050))
    east = write_raster(directory / "east.tif", value, extent=(500, -250, 1800, 1050), **east_options)
    return [west, east]


@pytest.mark.parametrize(("east_options", "max_side"), [({}, 3000), ({}, 17), ({"crs": "EPSG:4326"}, 3000)])
def test_tiles_merge_without_seam(tmp_path, monkeypatch, east_options, max_side):
    monkeypatch.setattr(window, "_MAX_WINDOW_SIDE", max_side)
    terrain = read_terrain(SITE, dem=write_tiles(tmp_path, compute_ramp_height, **east_options))
    assert terrain.blocked.intersection(SITE.boundary.geometry[0]).is_empty
    transect = np.array([to_site_crs(LineString([(100, 300), (900, 300)]))])
    assert terrain.measure_lines(transect).grade[0] == pytest.approx(0.08, abs=0.004)
    assert sample_raster(terrain.elevation, 700, 400) == pytest.approx(1656, abs=0.05)


def test_multiple_masks_block_union_of_masked_cells(tmp_path):
    pond = write_raster(tmp_path / "pond.tif", lambda x, y: 1, cells=10, extent=(200, 600, 300, 700))
    masks = [*write_tiles(tmp_path, lambda x, y: abs(y - 50) < 20), pond]
    blocked = read_terrain(SITE, mask=masks).blocked.intersection(SITE.boundary.geometry[0])
    assert blocked.area == pytest.approx(40 * 1000 + 100 * 100, rel=0.002)


def test_read_terrain_finds_tiles_in_archive_or_directory(tmp_path):
    (directory := tmp_path / "tiles").mkdir()
    write_tiles(directory, compute_ramp_height)
    write_raster(directory / "far.tif", compute_ramp_height, extent=(5000, 0, 6000, 1000))
    (directory / "licence.txt").write_text("Free to use")
    for dem in (shutil.make_archive(tmp_path / "dem", "zip", directory), directory):
        with expect_warnings("not rasters: licence.txt", "far.tif"):
            elevation = read_terrain(SITE, dem=dem).elevation
        assert sample_raster(elevation, 700, 400) == pytest.approx(1656, abs=0.05)


def test_read_terrain_selects_geopackage_table(tmp_path):
    write_raster(tmp_path / "a.gpkg", lambda x, y: 7, driver="GPKG", RASTER_TABLE="old")
    write_raster(
        tmp_path / "a.gpkg", compute_ramp_height, driver="GPKG", RASTER_TABLE="new", APPEND_SUBDATASET="YES"
    )
    elevation = read_terrain(SITE, dem=f"GPKG:{tmp_path}/a.gpkg:new").elevation
    assert sample_raster(elevation, 0, 0) == pytest.approx(1600, abs=0.05)
    with expect_input_error("several rasters.*a.gpkg:new"):
        read_terrain(SITE, dem=tmp_path / "a.gpkg")


def test_default_crs_applies_to_raster_without_crs(tmp_path):
    site = Site(**{role: layer.to_crs(4326) for role, layer in get_inputs_except("").items()}, crs=UTM)
    terrain = read_terrain(site, dem=write_raster(tmp_path / "dem.tif", compute_ramp_height, crs=None))
    assert sample_raster(terrain.elevation, 700, 400) == pytest.approx(1656, abs=0.05)


def test_target_is_rejected_outside_data_but_accepted_in_small_void(tmp_path):
    dem = write_raster(tmp_path / "dem.tif", compute_ramp_height, extent=(-430, -250, 870, 1050))
    with expect_input_error("Target 'Dépôt' lies 30 m beyond the data of .*dem.tif"):
        read_terrain(SITE, dem=dem)
    void = write_raster(
        tmp_path / "void.tif", lambda x, y: np.where(np.hypot(x - 900, y - 420) < 30, np.nan, 5)
    )
    with expect_warnings("has no data for"):
        assert read_terrain(SITE, dem=void).blocked.contains(to_site_crs(Point(900, 420)))


def test_zeros_are_nodata_below_cliff_but_not_at_shore(tmp_path):
    cliff = write_raster(tmp_path / "a.tif", lambda x, y: np.where(y > 750, 0, compute_ramp_height(x, y)))
    with expect_warnings("edge of zeros, which looks like nodata", "6.3% of the site"):
        terrain = read_terrain(SITE, dem=cliff)
    assert terrain.elevation.values.min() > 1590
    shore = write_raster(tmp_path / "b.tif", lambda x, y: np.maximum(0.1 * (750 - y), 0))
    assert read_terrain(SITE, dem=shore).elevation.values.min() == 0


def test_surface_model_is_detected_from_trees_and_roofs(tmp_path):
    lane = make_sample_frame([("road", "", LineString([(100, 100), (900, 100)]))])
    trees = write_raster(tmp_path / "trees.tif", lambda x, y: 300 + 18 * (abs(x - 500) < 20))
    with expect_warnings("as steep as", "surface model"):
        read_terrain(Site(**get_inputs_except("road"), roads=lane), dem=trees)
    bridge_site = Site(**get_inputs_except("road"), roads=lane.assign(bridge="yes"))
    assert read_terrain(bridge_site, dem=trees).elevation

    hall = box(200, 600, 260, 640)
    built_site = Site(
        **get_inputs_except("exclusion"), exclusions=make_sample_frame([("exclusion", "", hall)])
    )
    roofs = write_raster(tmp_path / "roofs.tif", lambda x, y: 300 + 9 * shapely.contains_xy(hall, x, y))
    with expect_warnings("walls of 1 of the buildings"):
        read_terrain(built_site, dem=roofs)
    assert read_terrain(built_site, dem=write_raster(tmp_path / "hill.tif", lambda x, y: 0.2 * x)).elevation


def test_grey_image_dem_warns_and_rgb_image_is_rejected(tmp_path):
    grey = write_raster(tmp_path / "grey.tif", lambda x, y: 90 + x / 20, dtype="uint8")
    with expect_warnings("hillshade"):
        read_terrain(SITE, dem=grey)
    with (
        rasterio.open(grey) as single_band,
        rasterio.open(tmp_path / "rgb.tif", "w", **single_band.profile | {"count": 3}) as rgb,
    ):
        rgb.write(np.repeat(single_band.read(), 3, axis=0))
    with expect_input_error("Terrain-RGB"):
        read_terrain(SITE, dem=tmp_path / "rgb.tif")


@pytest.mark.parametrize("name", ["contours.gpkg", "contours.shp", "contours.geojson"])
def test_contour_file_is_reported_as_vector_data(tmp_path, name):
    make_sample_frame([("", "", LineString([(0, 0), (9, 9)]))]).to_file(tmp_path / name)
    with expect_input_error("is vector data, and not a raster"):
        read_terrain(SITE, dem=tmp_path / name)
