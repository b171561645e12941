"""Convert the values of an elevation raster to metres, and validate them."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import ndimage

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.model import Site
from cdgeo.site.readers.layer import split_heading
from cdgeo.site.terrain.model import Raster
from cdgeo.site.terrain.window import BandMetadata, Cells, RasterWindow

_ELEVATION_RANGE_M = (-500, 9000)  # values outside are undeclared nodata
_METRES_PER_UNIT = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters", "metro", "metros", "masl", "mamsl"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet", "ftus", "usft", "sft"], 0.3048),  # the survey foot is 2 ppm longer
    **dict.fromkeys(["dm", "decimetre", "decimetres", "decimeter", "decimeters"], 0.1),
    **dict.fromkeys(["cm", "centimetre", "centimetres", "centimeter", "centimeters"], 0.01),
    **dict.fromkeys(["mm", "millimetre", "millimetres", "millimeter", "millimeters"], 0.001),
}
_CLIFF_GRADE = 0.5  # rise over run; real terrain at sea level is seldom this steep on all sides
_MIN_CLIFF_HEIGHT_M = 5.0
_MAX_ROAD_GRADE = 0.45  # the steepest streets in the world are near 35%
_STOREY_HEIGHT_M = 2.5
_MAX_BUILDING_AREA_M2 = 50_000


def to_elevations(cells: Cells, band: BandMetadata) -> Cells:
    """Convert `cells` to metres. Raise InputError if `band` has an unknown unit or is a colour image."""
    if band.image_type in ("RGB", "palette"):
        raise InputError(
            f"{band.source} is an image in {band.image_type} colours, such as a photograph, a coloured "
            "relief or Terrain-RGB tiles, and not a grid of heights. Use a GeoTIFF with one band of heights."
        )
    factors = {_METRES_PER_UNIT[word] for word in split_heading(band.unit) if word in _METRES_PER_UNIT}
    if band.unit and (len(factors) != 1 or any(symbol in band.unit for symbol in "/*^")):
        raise InputError(
            f"{band.source} gives the unit of its heights as {band.unit!r}, not as m, dm, cm, mm or ft. "
            "If it holds heights, mark them with `gdal_edit -units m FILE`."
        )
    elevations = cells * np.float32(factors.pop() if factors else 1)
    min_m, max_m = _ELEVATION_RANGE_M
    return np.where((elevations >= min_m) & (elevations <= max_m), elevations, np.nan)


def check_bare_earth(elevation: Raster, site: Site, source: str) -> None:
    """Warn if `elevation` looks like a surface model: implausible road grades, or raised buildings."""
    evidence = []
    roads = site.roads[~site.roads["separated"]].intersection(site.boundary.union_all())
    roads = shapely.get_parts(roads[roads.length > elevation.step_m].geometry.array)
    xy, road = shapely.get_coordinates(shapely.segmentize(roads, elevation.step_m), return_index=True)
    run = np.hypot(*np.diff(xy, axis=0).T)
    is_step = (np.diff(road) == 0) & (run > elevation.step_m / 2)
    grades = np.abs(np.diff(elevation.sample(xy)))[is_step] / run[is_step]
    if grades.max(initial=0) > _MAX_ROAD_GRADE:
        evidence.append(f"makes an existing road as steep as {grades.max():.0%}, which no road is")
    if count := _count_raised_buildings(elevation, site):
        evidence.append(f"rises steeply at the walls of {count:,} of the buildings")
    if evidence:
        emit_warning(
            f"{source} {', and '.join(evidence)}. It may be a surface model, which holds trees and roofs. "
            "Use a model of the bare ground (a DTM), and mark any bridges."
        )


def _count_raised_buildings(elevation: Raster, site: Site) -> int:
    """Count the buildings whose centre is a storey above their surroundings; 0 unless most are."""
    geometries = np.append(site.targets.geometry.array, site.exclusions.geometry.array)
    areas = shapely.area(geometries)
    is_building = (areas > (2 * elevation.step_m) ** 2) & (areas < _MAX_BUILDING_AREA_M2)
    geometries = geometries[is_building & shapely.within(geometries, site.boundary.union_all())]
    centre_heights = elevation.sample(shapely.get_coordinates(shapely.point_on_surface(geometries)))
    rings = shapely.buffer(geometries, 2 * elevation.step_m, quad_segs=1)
    ground_heights = [np.quantile(elevation.sample(shapely.get_coordinates(ring)), 0.75) for ring in rings]
    count = int((centre_heights > np.add(ground_heights, _STOREY_HEIGHT_M)).sum())
    return count if 2 * count > len(geometries) else 0


def validate_elevation_tile(tile: RasterWindow) -> RasterWindow:
    """Warn if the unit of `tile` is uncertain, and treat zeros below a cliff edge as nodata."""
    if tile.band.image_type == "grey" and not tile.band.unit:
        emit_warning(
            f"{tile.band.source} has only the values 0 to 255, like an image or a hillshade. They were "
            "read as heights in metres. If they are not, use a GeoTIFF of heights."
        )
    if not tile.band.unit and "foot" in tile.crs.axis_info[0].unit_name.lower():
        emit_warning(
            f"{tile.band.source} is mapped in feet, but does not give the unit of its heights, so they "
            "were read as metres. If they are feet, mark them with `gdal_edit -units ft FILE`."
        )
    if not (zeros := tile.values == 0).any():
        return tile
    # The border is two cells wide, as the first cell may be interpolated between zero and the terrain.
    patches, count = ndimage.label(ndimage.binary_dilation(zeros, iterations=2))
    border = (patches > 0) & ~zeros & ~np.isnan(tile.values)
    if not border.any():
        return tile
    bordered = np.unique(patches[border])
    steps = np.zeros(count + 1)
    steps[bordered] = ndimage.median(np.abs(tile.values[border]), patches[border], bordered)
    cliff_height_m = max(_MIN_CLIFF_HEIGHT_M, 2 * _CLIFF_GRADE * tile.measure_cell_size())
    is_nodata = zeros & (steps[patches] > cliff_height_m)
    if not is_nodata.any():
        return tile
    emit_warning(
        f"{tile.band.source} drops from about {steps.max():,.0f} m to an edge of zeros, which looks like "
        "nodata and was read as that. To say so, use `gdal_edit -a_nodata 0 FILE`."
    )
    if tile.is_downsampled:
        is_nodata = ndimage.binary_dilation(is_nodata)
    values = np.where(is_nodata, np.nan, tile.values)
    return replace(tile, values=values, missing=np.where(is_nodata, 1, tile.missing))
